"""A study in plain arrays: where and when it takes place, and its events.

Each kind of event gets a copy of the cells, its *layer*, and each event is put in its own kind's.
With C cells, cell c of kind k has the number ``k · C + c``. To the background, the schedule and the
intervals, that is a cell like any other. The layers lie on top of each other, so an event in one is
as near to its neighbours in the rest as it really is. `geocausal.core.models.kinds` says how
strongly it triggers them.

A study keeps its plain cells. The fit and the sample paths go into layers when they start.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.data.field import Field
from geocausal.core.data.schedule import Kinds, Schedule
from geocausal.core.data.shapes import Shapes
from geocausal.core.runtime import Array
from geocausal.messages import Message

#: As the start of the scored period, this lets an event at the very start be scored.
FROM_THE_START = -float(np.finfo(float).tiny)


class Marks(NamedTuple):
    """The law of the marks of future events, such as magnitudes above the threshold."""

    values: Array
    probabilities: Array

    @classmethod
    def observed(cls, marks: Array) -> "Marks":
        """Return the empirical law."""
        values, counts = np.unique(marks, return_counts=True)
        return cls(values, counts / counts.sum())

    def draw(self, uniform: Array) -> Array:
        """Turn uniform numbers into marks."""
        cumulative = np.cumsum(self.probabilities)
        return self.values[np.searchsorted(cumulative[:-1], uniform * cumulative[-1])]


class Blocks(NamedTuple):
    """The sets of cells within which cells are compared."""

    #: By cell: its block, as the user gave it, and the stratum that stands for that in the fit.
    #: The two differ only if there are so many blocks that like ones were pooled.
    block: Array
    stratum: Array


class Groups(NamedTuple):
    """The sets of cells by which the effect may differ."""

    #: By cell: its position among the names.
    group: Array
    names: tuple[Hashable, ...]
    #: By cell: a number in which the log of the effect is linear. The groups are then its ranges.
    values: Array | None = None


@dataclass(frozen=True, eq=False)
class Setting:
    """All of a study but its events. Time runs from zero."""

    window: Shapes
    field: Field
    #: The observed allocation.
    schedule: Schedule
    marks: Marks
    #: Events up to this time only excite later ones; the likelihood scores the rest.
    scored_from: float
    end: float
    #: Whether the background has its own level, ``mu_pre``, before treatment.
    own_rate: bool = False
    #: Events up to this time shaped the background, and must never be scored.
    trained_until: float = FROM_THE_START
    #: By cell: the group with which it shares its shocks, if the user named the groups.
    clusters: Array | None = None
    blocks: Blocks | None = None
    groups: Groups | None = None
    #: Whether the treated cells were drawn by lot, within the blocks if there are any.
    by_lot: bool = False
    #: By cell: the log density of its neighbours' events before the first start, less the mean.
    surroundings: Array | None = None
    kinds: Kinds | None = None

    @property
    def treated(self) -> Array:
        """Whether each cell is treated at any time."""
        return self.schedule.treated

    @property
    def treatment_time(self) -> float:
        """When the first treatment starts."""
        return self.schedule.first

    @property
    def compared(self) -> Array:
        """Whether each cell's block has a comparison. Without blocks, every cell counts."""
        if self.blocks is None:
            return np.ones(len(self.schedule), bool)
        return self.schedule.varies_within(self.blocks.block)


@dataclass(frozen=True, eq=False)
class Catalogue:
    """Events in order of time, in their setting."""

    setting: Setting
    t: Array
    xy: Array
    mark: Array
    patch: Array
    #: In a table of counts, the number of events that each row stands for. Such rows lie at the
    #: middle of their period and of their cell, so nothing may be triggered or dispersed.
    counts: Array | None = None
    #: Each event's position among the setting's kinds, if it has any.
    kind: Array | None = None

    def __len__(self) -> int:
        return len(self.t)

    @cached_property
    def size(self) -> Array:
        """The number of events in each row."""
        return np.ones(len(self)) if self.counts is None else self.counts

    def total(self, rows: Array | slice = slice(None)) -> int:
        """Return the number of events in some rows, or in all."""
        return round(self.size[rows].sum())

    @cached_property
    def first_scored(self) -> int:
        """The position of the first event that enters the likelihood."""
        return int(np.searchsorted(self.t, self.setting.scored_from, side="right"))

    @cached_property
    def first_post(self) -> int:
        """The position of the first event after treatment."""
        return int(np.searchsorted(self.t, self.setting.treatment_time, side="right"))

    @cached_property
    def cell(self) -> Array:
        """The cell of each event."""
        return self.setting.field.cell[self.patch]

    @cached_property
    def status(self) -> Array:
        """Whether each event's cell was treated at its time. These are the naive labels."""
        return self.setting.schedule.status(self.cell, self.t).astype(np.uint8)

    def counts_between(self, dates: Array, amount: Array | None = None) -> Array:
        """Sum the events, or an amount, by cell and period. Period 0 ends at the first date."""
        amount = self.size if amount is None else amount
        shape = (len(self.setting.treated), len(dates) + 1)
        entry = self.cell * shape[1] + np.searchsorted(dates, self.t)
        return np.bincount(entry, amount, shape[0] * shape[1]).reshape(shape)

    def take(self, rows: Array | slice) -> "Catalogue":
        """Select events."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)[1:]}
        return replace(self, **{name: x[rows] for name, x in columns.items() if x is not None})

    def at_times(self, t: Array) -> "Catalogue":
        """Return the same events at other times, and in their order."""
        return replace(self, t=t).take(np.argsort(t, kind="stable"))

    def until(self, end: float) -> "Catalogue":
        """Return the study as it stood at an earlier time."""
        known = self.take(slice(int(np.searchsorted(self.t, end, side="right"))))
        schedule = replace(
            self.setting.schedule, start=np.minimum(self.setting.schedule.start, end)
        )
        return replace(known, setting=replace(self.setting, end=end, schedule=schedule))

    def scoring_from(self, time: float) -> "Catalogue":
        """Return the same events with another start of the scored period."""
        return replace(self, setting=replace(self.setting, scored_from=time))

    def under(self, schedule: Schedule) -> "Catalogue":
        """Return the same events with another allocation taken as the observed one."""
        return replace(self, setting=replace(self.setting, schedule=schedule))


def in_layers(catalogue: Catalogue) -> Catalogue:
    """Put each event in the layer of its kind. Without kinds, nothing changes."""
    setting = catalogue.setting
    if setting.kinds is None or setting.schedule.kinds is not None:
        return catalogue
    assert catalogue.kind is not None
    patch = catalogue.patch + catalogue.kind * len(setting.field.cell)
    return replace(catalogue, setting=_setting_in_layers(setting, setting.kinds), patch=patch)


def schedule_in_layers(schedule: Schedule, kinds: Kinds) -> Schedule:
    """Give every layer the same treatment."""
    cell = np.tile(np.arange(len(schedule)), len(kinds.names))
    return replace(schedule.shuffled(cell), kinds=kinds)


def not_with_kinds(what: str) -> str:
    """Say that something cannot be had with kinds."""
    return Message(
        "{} is not available for a fit with {kind=}. Fit without it, to all the events or to those "
        "of one kind.",
        what,
    )


def _setting_in_layers(setting: Setting, kinds: Kinds) -> Setting:
    layers = len(kinds.names)

    def copied(by_cell: Array | None) -> Array | None:
        return None if by_cell is None else np.tile(by_cell, layers)

    return replace(
        setting,
        field=_field_in_layers(setting.field, kinds),
        schedule=schedule_in_layers(setting.schedule, kinds),
        clusters=copied(setting.clusters),
        surroundings=copied(setting.surroundings),
        blocks=setting.blocks and Blocks(*(np.tile(column, layers) for column in setting.blocks)),
    )


def _field_in_layers(field: Field, kinds: Kinds) -> Field:
    """Copy the patches. A layer starts with its kind's share of the background."""
    layers = len(kinds.names)
    panel = field.panel
    if panel is not None:
        panel = replace(
            panel,
            exposure=None if panel.exposure is None else np.tile(panel.exposure, (layers, 1)),
            covariates={name: np.tile(x, (layers, 1)) for name, x in panel.covariates.items()},
        )
    return replace(
        field,
        patches=field.patches.copied(layers),
        cell=np.add.outer(np.arange(layers) * len(field.cell_areas), field.cell).ravel(),
        area=np.tile(field.area, layers),
        anchor=np.tile(field.anchor, (layers, 1)),
        level=np.outer(kinds.shares, field.level).ravel(),
        spatial=tuple(replace(c, values=np.tile(c.values, layers)) for c in field.spatial),
        panel=panel,
    )
