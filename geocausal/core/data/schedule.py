"""Which treatment each cell has at each time, and the cell-periods in which nothing changes."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array


class Neighbours(NamedTuple):
    """Pairs of cells, with weights that sum to 1 for each ``cell``."""

    cell: Array
    other: Array
    weight: Array


class Doses(NamedTuple):
    """The dose of each cell while it is treated."""

    #: By cell and step. Step k holds from ``changes[k - 1]`` on.
    values: Array
    changes: Array
    #: The mean and the standard deviation of the doses that were given.
    centre: float
    spread: float

    def at(self, cell: Array, t: Array) -> Array:
        """Return the doses at some times."""
        return self.values[cell, np.searchsorted(self.changes, t)]


class Pauses(NamedTuple):
    """Breaks in treatment, by cell and in order of time. Rows are filled up with infinity."""

    stop: Array
    resume: Array
    #: The arm with which treatment resumes. A pause of no length only changes the arm.
    arm: Array


class Kinds(NamedTuple):
    """The kinds of event, each of which has its own background and its own effect."""

    names: tuple[Hashable, ...]
    #: Each one's share of the events.
    shares: Array

    @property
    def effects(self) -> dict[str, int]:
        """Each kind's position, by the name of its effect. ``mu_1`` describes the commonest."""
        commonest = np.argmax(self.shares)
        return {f"kind_{name}": k for k, name in enumerate(self.names) if k != commonest}

    def parameters(self) -> list[Parameter]:
        """List the effects. Their prior matters only for a kind that has next to no events."""
        commonest = self.names[np.argmax(self.shares)]
        return [
            Parameter(
                name,
                f"log of the effect on kind {self.names[k]}, over that on kind {commonest}",
                positive=False,
                low=-20.0,
                high=20.0,
                treated=True,
                prior_sd=2.0,
                prior_centre=0.0,
            )
            for name, k in self.effects.items()
        ]


@dataclass(frozen=True, eq=False)
class Schedule:
    """An allocation in time. A cell that is ``treated`` is so after its start, until its end.

    A cell that is treated several times has `Pauses` between its first start and its last end.

    The other cells have a start, an arm and a dose too: those that treating them would mean.
    """

    treated: Array
    start: Array
    end: Array
    #: Each cell's position among ``arms``. The first arm is the one that ``mu_1`` describes.
    arm: Array
    arms: tuple[str, ...] = ()
    doses: Doses | None = None
    #: Given if treatment may displace events to these cells.
    neighbours: Neighbours | None = None
    #: Whether every cell has a dose throughout, so that no treatment means a dose of zero.
    throughout: bool = False
    pauses: Pauses | None = None
    #: Given if the cells lie in layers, with one for each kind of event.
    kinds: Kinds | None = None

    @classmethod
    def at_once(cls, treated: Array, time: float) -> "Schedule":
        """Treat some cells from one time on."""
        n = len(treated)
        return cls(treated, np.full(n, float(time)), np.full(n, np.inf), np.zeros(n, np.int64))

    def __len__(self) -> int:
        return len(self.treated)

    @property
    def layers(self) -> int:
        """The number of layers of cells."""
        return 1 if self.kinds is None else len(self.kinds.names)

    @property
    def places(self) -> int:
        """The number of cells in one layer."""
        return len(self) // self.layers

    @cached_property
    def layer(self) -> Array:
        """The layer of each cell."""
        return np.arange(len(self)) // self.places

    @cached_property
    def first(self) -> float:
        """The earliest start."""
        return float(self.start.min())

    @cached_property
    def onset(self) -> float:
        """When the treated process comes into being: the earliest start of a treated cell."""
        return float(self.start[self.treated].min(initial=np.inf))

    @cached_property
    def bounds(self) -> Array:
        """By cell: the times at which its treatment is switched on and off, in turn."""
        if self.pauses is None:
            return np.column_stack([self.start, self.end])
        inner = np.stack([self.pauses.stop, self.pauses.resume], axis=2).reshape(len(self), -1)
        inner = np.clip(inner, self.start[:, None], self.end[:, None])
        return np.column_stack([self.start, inner, self.end])

    @property
    def starts(self) -> Array:
        """By cell: the start of each of its spells of treatment. Spare ones have no length."""
        return self.bounds[:, 0::2]

    @property
    def ends(self) -> Array:
        """By cell: the end of each of its spells of treatment."""
        return self.bounds[:, 1::2]

    @property
    def spell_arms(self) -> Array:
        """By cell: the arm of each of its spells of treatment."""
        later = [] if self.pauses is None else [self.pauses.arm]
        return np.column_stack([self.arm, *later])

    @cached_property
    def dates(self) -> Array:
        """The times at which some cell's treatment starts or ends."""
        dates = np.unique(self.bounds[self.treated])
        return dates[np.isfinite(dates)]

    @property
    def is_simple(self) -> bool:
        """Whether there is one treatment, from one time on, that displaces nothing."""
        plain = self.doses is None and self.neighbours is None and len(self.arms) < 2
        plain = plain and self.pauses is None
        return plain and np.ptp(self.start) == 0 and bool(np.isinf(self.end).all())

    @property
    def is_all_at_once(self) -> bool:
        """Whether every cell is treated from one date, so that none is left to compare with."""
        return bool(self.treated.all() and (self.starts == self.starts[0]).all())

    def treating(self, treated: Array | bool) -> "Schedule":
        """Return the same dates, arms and doses, with other cells treated."""
        return replace(self, treated=np.broadcast_to(treated, len(self)).copy())

    def with_a_tenth_less(self) -> "Schedule":
        """Return the same schedule, with every dose cut by a tenth."""
        return self.with_doses_times(0.9)

    def with_doses_times(self, factor: float) -> "Schedule":
        """Return the same schedule, with every dose multiplied by a factor."""
        assert self.doses is not None
        return replace(self, doses=self.doses._replace(values=factor * self.doses.values))

    def in_arm(self, arm: int) -> "Schedule":
        """Return the schedule that keeps only the treatment in one arm."""
        kept = (self.spell_arms == arm) & (self.ends > self.starts) & self.treated[:, None]
        if self.pauses is None:
            return self.treating(kept[:, 0])
        has_any = kept.any(axis=1)
        kept |= ~has_any[:, None] & (self.ends > self.starts)  # The other cells keep their dates.
        cell = np.nonzero(kept)[0]
        spells = (self.starts[kept], self.ends[kept], self.spell_arms[kept])
        return self.with_spells(cell, *spells).treating(has_any)

    def with_spells(self, cell: Array, start: Array, end: Array, arm: Array) -> "Schedule":
        """Give some cells new spells of treatment, which are listed by cell and then by time.

        The other cells get one spell, from their start to their end.
        """
        counts = np.bincount(cell, minlength=len(self))
        turn = np.arange(len(cell)) - np.searchsorted(cell, cell)
        is_first = turn == 0
        is_last = turn == counts[cell] - 1
        first_start = self.start.copy()
        last_end = self.end.copy()
        first_arm = self.arm.copy()
        first_start[cell[is_first]] = start[is_first]
        first_arm[cell[is_first]] = arm[is_first]
        last_end[cell[is_last]] = end[is_last]

        pauses = None
        if not is_first.all():
            shape = (len(self), counts.max() - 1)
            pauses = Pauses(np.full(shape, np.inf), np.full(shape, np.inf), np.zeros(shape, int))
            place = (cell[~is_last], turn[~is_last])
            pauses.stop[place] = end[~is_last]
            pauses.resume[place] = start[~is_first]
            pauses.arm[place] = arm[~is_first]
        return replace(self, start=first_start, end=last_end, arm=first_arm, pauses=pauses)

    def retimed(self, moved: Callable[[Array], Array]) -> "Schedule":
        """Move every date, of the doses too, by an increasing function."""
        doses = self.doses and self.doses._replace(changes=moved(self.doses.changes))
        pauses = self.pauses and self.pauses._replace(
            stop=moved(self.pauses.stop), resume=moved(self.pauses.resume)
        )
        start, end = moved(self.start), moved(self.end)
        return replace(self, start=start, end=end, doses=doses, pauses=pauses)

    def gives_the_same_as(self, other: "Schedule") -> bool:
        """Tell whether two schedules treat the same cells in the same way."""
        return np.array_equal(self.treated, other.treated) and not self.differs_from(other).any()

    def differs_from(self, other: "Schedule") -> Array:
        """Mark the cells whose status, arm or dose is at some time not that of another schedule."""
        if not (self.treated & other.treated).any():
            return self.treated | other.treated
        # Nothing changes between these times, so it is enough to look just after each.
        times = [self.bounds, other.bounds]
        if self.doses is not None and other.doses is not None:
            times.append(
                np.tile(np.union1d(self.doses.changes, other.doses.changes), (len(self), 1))
            )
        cell = np.arange(len(self))[:, None]
        t = np.nextafter(np.hstack(times), np.inf)
        status = self.status(cell, t)
        unlike = self.arm_at(cell, t) != other.arm_at(cell, t)
        if self.doses is not None and other.doses is not None:
            unlike |= self.doses.at(cell, t) != other.doses.at(cell, t)
        return (((status != other.status(cell, t)) | (status & unlike)) & np.isfinite(t)).any(
            axis=1
        )

    def varies_within(self, label: Array) -> Array:
        """Mark the cells that share their label with a cell whose treatment is not the same."""
        _, first, label = np.unique(label, return_index=True, return_inverse=True)
        differs = self.differs_from(self.shuffled(first[label]))
        return np.bincount(label, differs)[label] > 0

    def shuffled(self, order: Array) -> "Schedule":
        """Give each cell the treatment of another."""
        doses = self.doses and self.doses._replace(values=self.doses.values[order])
        columns = (self.treated, self.start, self.end, self.arm)
        treated, start, end, arm = (column[order] for column in columns)
        pauses = self.pauses and Pauses(*(column[order] for column in self.pauses))
        return replace(
            self, treated=treated, start=start, end=end, arm=arm, doses=doses, pauses=pauses
        )

    def is_due(self, cell: Array, t: Array) -> Array:
        """Tell whether cells are between their start and their end, and not in a pause."""
        return (t > self.start[cell]) & (t <= self.end[cell]) & ~self.is_paused(cell, t)

    def is_paused(self, cell: Array, t: Array) -> Array:
        """Tell whether cells are in a pause."""
        paused = np.zeros(np.broadcast(cell, t).shape, bool)
        if self.pauses is not None:
            for stop, resume in zip(self.pauses.stop.T, self.pauses.resume.T, strict=True):
                paused |= (t > stop[cell]) & (t <= resume[cell])
        return paused

    def spell_at(self, cell: Array, t: Array) -> Array:
        """Return the number of the latest spell of treatment to have begun, or else 0."""
        number = np.zeros(np.broadcast(cell, t).shape, np.int64)
        if self.pauses is not None:
            for resume in self.pauses.resume.T:
                number += t > resume[cell]
        return number

    def arm_at(self, cell: Array, t: Array) -> Array:
        """Return the arm that cells have, or last had."""
        return self.spell_arms[cell, self.spell_at(cell, t)]

    def time_due(self, edges: Array, until: float) -> Array:
        """Return, by cell, how long it is due between each two of some times, up to a last one."""
        starts = np.minimum(self.starts, until)
        ends = np.minimum(self.ends, until)
        lengths = np.zeros((len(self), len(edges) - 1))
        for start, end in zip(starts.T, ends.T, strict=True):
            lengths += np.diff(np.clip(edges, start[:, None], end[:, None]), axis=1)
        return lengths

    def status(self, cell: Array, t: Array) -> Array:
        """Tell whether cells are under treatment."""
        return self.treated[cell] & self.is_due(cell, t)

    def terms(self, cell: Array, t: Array, treated: Array) -> dict[str, Array]:
        """Return the covariates of the arms, dose and kinds, which are zero unless ``treated``."""
        terms = {
            f"arm_{name}": np.where(treated & (self.arm_at(cell, t) == k), 1.0, 0.0)
            for k, name in enumerate(self.arms[1:], 1)
        }
        if self.doses is not None:
            terms["dose"] = treated * (self.doses.at(cell, t) - self.doses.centre)
        for name, k in self.kinds.effects.items() if self.kinds else ():
            terms[name] = np.where(treated & (self.layer[cell] == k), 1.0, 0.0)
        return terms

    def parameters(self) -> list[Parameter]:
        """List the coefficients of the arms, the dose and displacement."""
        terms = [
            (f"arm_{name}", f"log of arm {name}'s background over arm {self.arms[0]}'s", 1.0)
            for name in self.arms[1:]
        ]
        if self.doses is not None:
            meaning = "change in the log treated background per unit of dose"
            terms.append(("dose", meaning, 1 / self.doses.spread))
        if self.neighbours is not None:
            meaning = "change in an untreated cell's log background, with all neighbours treated"
            terms.append(("displacement", meaning, 1.0))
        return [
            Parameter(name, meaning, False, low=-20 * unit, high=20 * unit, unit=unit, treated=True)
            for name, meaning, unit in terms
        ]

    def cell_periods(self, common: Array, own: Array | None = None) -> "CellPeriods":
        """Cut the time between the first and the last of ``common`` wherever anything changes.

        It is also cut at the other ``common`` times, and at each cell's row of ``own`` times.
        """
        n = len(self)
        cells = np.arange(len(self))
        rows = [np.tile(common, (n, 1)), self.bounds]
        rows += [] if own is None else [own]
        table = np.hstack(rows)
        cell = [np.repeat(cells, table.shape[1])]
        time = [table.ravel()]
        if self.doses is not None:
            changed, step = np.nonzero(np.diff(self.doses.values, axis=1))
            cell = [*cell, changed]
            time = [*time, self.doses.changes[step]]
        if (links := self.neighbours) is not None:
            cell += [links.cell] * self.bounds.shape[1]
            time += list(self.bounds[links.other].T)
        clipped = np.clip(np.concatenate(time), common[0], common[-1])
        cuts = np.unique(clipped)
        keys = np.sort(np.concatenate(cell) * len(cuts) + np.searchsorted(cuts, clipped))
        owner, rank = np.divmod(keys[np.diff(keys, prepend=-1) > 0], len(cuts))
        within = np.diff(owner) == 0
        return CellPeriods(self, cuts, owner[1:][within], rank[:-1][within], rank[1:][within])


@dataclass(frozen=True, eq=False)
class CellPeriods:
    """Periods ``(low, high]`` in which a cell's treatment stays the same, by cell and then time."""

    schedule: Schedule = field(repr=False)
    #: The times at which any of them begins or ends. ``opens`` and ``closes`` index these.
    cuts: Array
    cell: Array
    opens: Array
    closes: Array

    def __len__(self) -> int:
        return len(self.cell)

    def take(self, rows: Array) -> "CellPeriods":
        """Select some of the cell-periods."""
        return replace(self, cell=self.cell[rows], opens=self.opens[rows], closes=self.closes[rows])

    @cached_property
    def low(self) -> Array:
        """When each begins."""
        return self.cuts[self.opens]

    @cached_property
    def high(self) -> Array:
        """When each ends."""
        return self.cuts[self.closes]

    @cached_property
    def middle(self) -> Array:
        """A time inside each."""
        return np.maximum((self.low + self.high) / 2, np.nextafter(self.low, np.inf))

    @cached_property
    def status(self) -> Array:
        """Whether each is under treatment."""
        return self.schedule.status(self.cell, self.middle)

    @cached_property
    def dose(self) -> Array:
        """The dose that each has, or would have, less the mean dose."""
        doses = self.schedule.doses
        assert doses is not None
        return doses.at(self.cell, self.middle) - doses.centre

    @cached_property
    def treated_neighbours(self) -> Array:
        """The share of each one's neighbours that is under treatment."""
        schedule = self.schedule
        links = self.schedule.neighbours
        assert links is not None
        weight = links.weight * schedule.treated[links.other]
        change = np.zeros(len(self) + 1)
        for start, end in zip(schedule.starts.T, schedule.ends.T, strict=True):
            begin = self.following(links.cell, start[links.other])
            stop = self.following(links.cell, end[links.other])
            change += np.bincount(begin, weight, len(change))
            change -= np.bincount(stop, weight, len(change))
        return np.round(np.cumsum(change)[:-1], 9)

    def following(self, cell: Array, t: Array) -> Array:
        """Return the position of each cell's first cell-period that ends after a time."""
        rank = np.searchsorted(self.cuts, t, side="right")
        return np.searchsorted(self._keys, cell * len(self.cuts) + np.maximum(rank, 1))

    def find(self, cell: Array, t: Array) -> Array:
        """Return the cell-period that holds each time, or else the cell's nearest."""
        rank = np.clip(np.searchsorted(self.cuts, t), 1, len(self.cuts) - 1)
        return np.searchsorted(self._keys, cell * len(self.cuts) + rank)

    @cached_property
    def _keys(self) -> Array:
        return self.cell * len(self.cuts) + self.closes
