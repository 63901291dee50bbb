"""The designs that a user wants to compare, and the policies that each invents in past events."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from itertools import product
from math import isfinite
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame

from geocausal.core.runtime import Array, Stream, generator
from geocausal.errors import (
    InputError,
    inform,
    require_choice,
    require_count,
    require_positive,
    suggestion,
)
from geocausal.messages import Message, keyword
from geocausal.results.refitting import LEAST_AFTER, LEAST_BEFORE, are_named_changes
from geocausal.results.replicates import fingerprint
from geocausal.study.columns import latest_name, require_column
from geocausal.study.design import Design
from geocausal.study.geometry.crs import point_coordinates
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import by_cell, one_date
from geocausal.study.selection import Selection, event_times, select_events
from geocausal.study.study import checked_model
from geocausal.study.tables.values import read_treatment
from geocausal.study.time.clock import Clock

#: The ways of choosing cells, with the words for each.
WAYS = {"lot": "by lot", "block": "as a block", "hot_spots": "as hot spots"}
_OWN = ("cells", "before", "after", "count", "choose")
#: The arguments that may be lists, with the words that name a design after one of their values.
_LISTS = {
    "treatment": "{}",
    "count": "{} treated",
    "choose": "{}",
    "before": "{} before",
    "after": "{} after",
}
_ONE_DATE = "An invented policy starts in all its cells at once, and lasts until the study ends."
_NOT_OPTIONS = {
    "treatment_end": _ONE_DATE,
    "spells": _ONE_DATE,
    "cell": "A plan plants its falls among single events, which need places of their own.",
    "weight": "A plan is for the number of events.",
    "kind": "A plan is for one outcome. Keep the events of the kind that matters.",
    "labels": "Events have no true labels under a policy that is invented.",
    "seed": "All designs share the one of power itself.",
    "progress": "All designs share the one of power itself.",
}
#: Which random stream chooses the cells. The diagnostics have the lower numbers.
_CELLS = 20
#: The columns that are added to the frames of an invented study.
_TIME, _TREATED = "geocausal_time", "geocausal_treated"
#: The options of ``fit`` that each invented policy sets for itself.
_PERIOD = ("time", "start", "end", "treatment_time")


@dataclass(frozen=True)
class StudyDesign:
    """One way in which the study might be done."""

    name: str
    cells: GeoDataFrame
    before: float
    after: float
    #: The cells' column of treatment. It is None if ``count`` cells are chosen for each policy.
    treatment: Hashable | None
    count: int | None
    choose: str | None
    #: The other arguments of ``fit``.
    options: dict[str, Any]


def read_designs(
    shared: Mapping[str, Any], designs: Any, options_of_fit: Collection[str]
) -> list[StudyDesign]:
    """Lay each design's changes over the shared arguments, and make a design of each list item."""
    designs = {"": {}} if designs is None else designs
    if not are_named_changes(designs):
        raise InputError(
            "designs must be a dict of changes to the arguments, by name, such as "
            "{'one year': {}, 'two years': {'after': 730}}."
        )
    found = []
    for name, changes in designs.items():
        arguments = dict(shared)
        if "treatment" in changes:  # A design's own way of picking cells replaces the shared one.
            arguments |= {"count": None, "choose": None}
        if changes.get("count") is not None:
            arguments.pop("treatment", None)
        arguments |= changes
        _check_names(arguments, options_of_fit)
        found += _expanded(str(name), arguments)
    names = pd.Index([design.name for design in found])
    if names.has_duplicates:
        repeated = names[names.duplicated()][0]
        raise InputError(f"The design {repeated!r} is given twice. Give each value once.")
    return found


def _check_names(arguments: Mapping[str, Any], options_of_fit: Collection[str]) -> None:
    known = sorted({*_OWN, *options_of_fit})
    for name, value in arguments.items():
        if name in _NOT_OPTIONS and value is not None:
            raise InputError(
                keyword(name, "=") + f" has no use in a design. {_NOT_OPTIONS[name]} Drop it."
            )
        if name not in known:
            raise InputError(
                keyword(name, "=")
                + f" is no argument of a design or of fit. {suggestion(name, known)}"
            )


def _expanded(name: str, arguments: dict[str, Any]) -> list[StudyDesign]:
    """Return a design for each combination of the arguments that are lists."""
    lists = {}
    for key in _LISTS:
        if isinstance(arguments.get(key), list | tuple | range | np.ndarray):
            lists[key] = list(arguments[key])
            if not lists[key]:
                raise InputError(
                    keyword(key, "=") + " is an empty list. Give it at least one value."
                )
    designs = []
    for values in product(*lists.values()):
        chosen = dict(zip(lists, values, strict=True))
        words = [_label(key, value) for key, value in chosen.items() if len(lists[key]) > 1]
        full_name = ", ".join(filter(None, [name, *words])) or "as planned"
        designs.append(_checked(full_name, arguments | chosen))
    return designs


def _label(key: str, value: Any) -> str:
    if key == "choose":
        return WAYS.get(str(value), str(value))
    return _LISTS[key].format(f"{value:g}" if isinstance(value, float) else value)


def _checked(name: str, arguments: dict[str, Any]) -> StudyDesign:
    options = {key: value for key, value in arguments.items() if key not in _NOT_OPTIONS}
    cells, before, after, count, choose = (options.pop(key) for key in _OWN)
    before = _days("before", before)
    after = _days("after", after)
    treatment = options.pop("treatment", None)
    if count is None:
        if choose is not None:
            raise InputError(Message("{choose=} needs {count=}, the number of cells to choose."))
        treatment = "treated" if treatment is None else treatment
        return StudyDesign(name, cells, before, after, treatment, None, None, options)
    if treatment is not None:
        raise InputError(
            Message("{treatment=} and {count=} both say which cells are treated. Give one.")
        )
    if isinstance(count, int) and count == 0:
        raise InputError(
            Message("With {count=0} the design has no treated cells. Treat at least one.")
        )
    require_count("count", count)
    choose = "lot" if choose is None else choose
    require_choice("choose", choose, WAYS)
    return StudyDesign(name, cells, before, after, None, int(count), choose, options)


def _days(option: str, value: Any) -> float:
    if isinstance(value, timedelta | np.timedelta64):
        value = pd.Timedelta(value) / pd.Timedelta(days=1)
    require_positive(option, value, "days")
    if value is None or not isfinite(value):
        raise InputError(f"{option} must be a positive number of days, not {value!r}.")
    return float(value)


class History:
    """The past events as one design sees them, with its invented policies."""

    def __init__(self, events: GeoDataFrame, design: StudyDesign, n: int, seed: int) -> None:
        """Read the events, invent ``n`` policies, and refuse a design that they cannot test."""
        partition = Partition.from_frame(design.cells)
        selected, self.length = _select(events, design, partition, seed)
        self.design = design
        self.clock = selected.clock
        #: The length of one study, and when each policy's study starts.
        self.span = design.before + design.after
        self.starts = _starts(design, self.clock, self.length, n)
        dates = self.starts + design.before
        earlier = _counts(selected, len(partition), self.starts, dates)
        later = _counts(selected, len(partition), dates, dates + design.after)
        treated = _treated(design, partition, earlier, seed)
        _require_events(earlier, later, treated)
        #: By policy and by row of the cells.
        self.treated = partition.to_rows(treated.T).T
        #: By policy: the events in its treated cells after its date.
        self.exposed = (later * treated).sum(axis=1)
        #: A digest of all that the results depend on, whatever the order of the rows.
        self.digest = fingerprint(
            (design.before, design.after, sorted(design.options.items())),
            (selected.clock, selected.t, selected.xy, selected.mark),
            (design.cells.iloc[partition.rows], self.starts, treated),
        )

        options = design.options
        times, _, latest, *_ = event_times(
            events, options.get("time"), options.get("time_resolution")
        )
        kept = events.assign(**{_TIME: times.array})
        if latest is not None:
            kept[latest_name(_TIME)] = latest.array
        kept = kept.iloc[selected.rows]
        # The events are kept as plain numbers, which travel to workers much faster than shapes do.
        self._xy = point_coordinates(kept.geometry, "events")
        self._crs = events.crs
        self._events = pd.DataFrame(kept.drop(columns=kept.geometry.name))
        self._steps = selected.steps

    def study(self, policy: int) -> tuple[GeoDataFrame, GeoDataFrame, dict[str, Any]]:
        """Return the events, the cells and the arguments of ``fit`` for one invented policy."""
        design = self.design
        start = self.starts[policy]
        within = (self._steps[:, 1] >= start) & (self._steps[:, 0] <= start + self.span)
        times = self.clock.times([start, start + design.before, start + self.span])
        arguments = {key: value for key, value in design.options.items() if key not in _PERIOD}
        arguments |= dict(zip(("start", "treatment_time", "end"), times, strict=True))
        arguments |= {"time": _TIME, "treatment": _TREATED}
        cells = design.cells.assign(**{_TREATED: self.treated[policy]})
        points = shapely.points(self._xy[within])
        return GeoDataFrame(self._events[within], geometry=points, crs=self._crs), cells, arguments


def _select(
    events: GeoDataFrame, design: StudyDesign, partition: Partition, seed: int
) -> tuple[Selection, float]:
    """Return the events as ``fit`` would read them, and the length of the untreated history."""
    options = design.options
    names = ("time", "start", "end", "time_resolution", "space_resolution")
    # The reader of events does not look at this date, but a `Design` must have one.
    reading = Design(treatment_time=0.0, **{key: options[key] for key in names if key in options})
    model = checked_model(options.get("model"))
    selected = select_events(events, partition, reading, model, seed, None)
    if options.get("treatment_time") is None:
        return selected, selected.end
    date = one_date(options["treatment_time"], design.cells, "treatment_time")
    if date is None:
        raise InputError(
            Message(
                "An invented policy starts in all its cells at once. Drop {treatment_time=}, and "
                "give the first real start as {end=}, so that the history holds no real policy."
            )
        )
    real = selected.clock.read(date, "treatment_time")
    if real < selected.end:
        inform(f"The history ends with the real policy, at {selected.clock.text(real)}.")
    return selected, max(min(real, selected.end), 0.0)


def _starts(design: StudyDesign, clock: Clock, length: float, n: int) -> Array:
    """Spread the studies evenly over the history, so that they overlap as little as they can."""
    span = design.before + design.after
    if length < span:
        raise InputError(
            f"The history is too short. It runs for {length:,.6g} {clock.unit}, from "
            f"{clock.text(0)} to {clock.text(length)}, and "
            + Message("{before=:g} with {after=:g}", before=design.before, after=design.after)
            + f" needs {span:,.6g}. Shorten those, or add earlier events. "
            + Message("If recording ran for longer than the events show, give {start=} and {end=}.")
        )
    starts = np.linspace(0, length - span, n)
    if length - span >= n:  # Whole days suit events that have only a date.
        return np.floor(starts)
    return starts


def _counts(selected: Selection, cells: int, starts: Array, ends: Array) -> Array:
    """Count the events by period and cell."""
    firsts, lasts = np.searchsorted(selected.t, [starts, ends], side="right")
    periods = (selected.cell[first:last] for first, last in zip(firsts, lasts, strict=True))
    return np.array([np.bincount(cell, minlength=cells) for cell in periods])


def _treated(design: StudyDesign, partition: Partition, earlier: Array, seed: int) -> Array:
    """Return the treated cells by policy, in the partition's order."""
    if design.count is None:
        return np.tile(_marked(design)[partition.rows], (len(earlier), 1))
    if design.count >= len(partition):
        raise InputError(
            Message(
                "With {count=:d} the design has no untreated cells to compare with, as there are "
                "{} cells in all. Treat fewer, or add cells.",
                len(partition),
                count=design.count,
            )
        )
    centres = shapely.get_coordinates(shapely.centroid(partition.polygons))
    block = _blocks(design, partition)
    treated = np.zeros(earlier.shape, dtype=bool)
    for policy, counts in enumerate(earlier):
        # The random order is the lot, and breaks the ties of the other two ways.
        rng = generator(seed, Stream.DIAGNOSTICS, _CELLS, policy)
        order = rng.permutation(len(partition))
        if design.choose == "block":
            distances = np.hypot(*(centres[order] - centres[order[0]]).T)
            order = order[np.argsort(distances, kind="stable")]
        elif design.choose == "hot_spots":
            order = order[np.argsort(-counts[order], kind="stable")]
        elif block is not None:
            order = order[_by_turns(block[order], rng)]
        treated[policy, order[: design.count]] = True
    return treated


def _blocks(design: StudyDesign, partition: Partition) -> Array | None:
    """Return the block of each cell, within which a lot is drawn. A blank is -1."""
    if (column := design.options.get("blocks")) is None or design.choose != "lot":
        return None
    block = pd.factorize(by_cell(column, design.cells, partition, "blocks"))[0]
    most = np.sum(np.bincount(block[block >= 0]) - 1)
    if design.count is not None and design.count > most:
        raise InputError(
            Message(
                "With {count=:d} some blocks would have no untreated cell. Treat at most {}.",
                most,
                count=design.count,
            )
        )
    return block


def _by_turns(block: Array, rng: np.random.Generator) -> Array:
    """Order some shuffled cells so that the first few take a like share of every block.

    This is systematic sampling. Each block's last cell, and any cell in no block, come at the end.
    """
    sizes = np.bincount(block + 1)[block + 1]
    turn = pd.Series(block).groupby(block).cumcount().to_numpy()
    share = (turn + rng.random(block.max() + 2)[block + 1]) / sizes
    return np.argsort(np.where((block < 0) | (turn == sizes - 1), np.inf, share), kind="stable")


def _marked(design: StudyDesign) -> Array:
    """Read the column of treatment, which must leave cells on both sides."""
    column = design.treatment
    if column == "treated" and column not in design.cells:
        raise InputError(
            Message(
                "Say which cells the policy would treat. Mark them in a column 'treated', name "
                "another column with {treatment=}, or give a number of cells as {count=}."
            )
        )
    values = require_column(design.cells, column, "cells", "treatment")
    marked = read_treatment(values, f"column {column!r}")
    if not marked.any():
        raise InputError(
            f"The design has no treated cells: column {column!r} marks none. "
            + Message("Mark some, or give a number of cells as {count=}.")
        )
    if marked.all():
        raise InputError(
            f"The design has no untreated cells to compare with: column {column!r} marks all "
            f"{len(marked)}. Leave some untreated, or add cells around them."
        )
    return marked


def _require_events(earlier: Array, later: Array, treated: Array) -> None:
    """Refuse a design whose typical study has too few events to be fitted."""
    before = np.median(earlier.sum(axis=1))
    after = np.median(later.sum(axis=1))
    if before < LEAST_BEFORE or after < LEAST_AFTER:
        raise InputError(
            f"There are too few events. A typical invented study has {before:.0f} before its "
            f"policy and {after:.0f} after, and needs {LEAST_BEFORE} and {LEAST_AFTER}. "
            + Message("Lengthen {before=} and {after=}, or take a larger region.")
        )
    for side, cells in (("treated", treated), ("untreated", ~treated)):
        if np.median((later * cells).sum(axis=1)) == 0:
            raise InputError(
                f"There are too few events: in most invented studies the {side} cells have none "
                "after the policy's date. "
                + Message("Lengthen {after=}, or make other cells the {} ones.", side)
            )
