"""The kinds and the weights of the events, from the columns that give them."""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.data.schedule import Kinds
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message
from geocausal.study.columns import name_rows, numbers_in, require_column
from geocausal.study.design import Design
from geocausal.study.strata import BLANK, in_one_spelling

#: The matrix of who triggers whom has the square of this many entries.
MOST_KINDS = 8


def tie_breaker(events: pd.DataFrame, design: Design) -> Array:
    """Return a key that orders rows which differ in their kind alone."""
    if design.kind is None:
        return np.zeros(len(events), np.int8)
    names = require_column(events, design.kind, "events", "kind").astype(str)
    return pd.factorize(names, sort=True)[0]


def with_kinds(
    catalogue: Catalogue, events: pd.DataFrame, rows: Array, design: Design, notes: list[str]
) -> Catalogue:
    """Give a catalogue its kinds. ``rows`` are its events' positions. Add notices to ``notes``."""
    if design.kind is None:
        return catalogue
    column = require_column(events, design.kind, "events", "kind")
    if design.count is not None and pd.to_numeric(events[design.count], "coerce").isna().any():
        raise InputError(
            Message(
                "With {kind=}, no count may be blank, since a cell is observed for all the kinds "
                "or for none. Drop every row of such a cell and period, or fit each kind by itself."
            )
        )
    values = column.iloc[rows].astype(object)
    is_empty = [isinstance(value, str) and not value.strip() for value in values]
    values = values.mask(np.array(is_empty, bool))
    values = in_one_spelling(values.reset_index(drop=True), "Kinds", notes)
    kind, found = pd.factorize(values)
    names = [name.item() if isinstance(name, np.generic) else name for name in found]
    names = [name if isinstance(name, str | int | float) else str(name) for name in names]
    order = sorted(range(len(names)), key=lambda k: (isinstance(names[k], str), names[k]))
    names = [names[k] for k in order]
    kind = np.append(np.argsort(order), len(names))[kind].astype(np.int64)
    if blanks := catalogue.total(kind == len(names)):
        names.append(BLANK)
        notes.append(
            f"{blanks:,} events are blank in {design.kind!r}, and are fitted as a kind of their "
            f"own, {BLANK!r}. To leave them out, drop their rows."
        )
        warn(notes[-1])
    _check_names(names, design)

    totals = np.bincount(kind, catalogue.size)
    later = slice(catalogue.first_post, None)
    is_missing = np.bincount(kind[later], minlength=len(names)) == 0
    if catalogue.first_post:
        is_missing |= np.bincount(kind[: later.start], minlength=len(names)) == 0
    if is_missing.any():
        notes.append(
            "These kinds occur on only one side of the start of treatment: "
            f"{listing(names[k] for k in np.flatnonzero(is_missing))}. If the way of recording "
            "them changed, their effects and those of the kinds that they replace mean little."
        )
        warn(notes[-1])
    setting = replace(catalogue.setting, kinds=Kinds(tuple(names), totals / totals.sum()))
    return replace(catalogue, setting=setting, kind=kind)


def _check_names(names: list[object], design: Design) -> None:
    if len(names) < 2:
        raise InputError(
            f"Every event in the study has the kind {names[0]!r}, so there are none to compare. "
            + Message("Drop {kind=}, or name another column.")
        )
    if len(names) > MOST_KINDS:
        raise InputError(
            f"{design.kind!r} has {len(names):,} kinds, and the limit is {MOST_KINDS}: "
            f"{listing(names)}. Merge the rare ones, as into 'other'."
        )
    if len({str(name) for name in names}) < len(names):
        raise InputError(
            f"{design.kind!r} has kinds that are written alike, as text and as numbers: "
            f"{listing(names)}. Store them all as text."
        )


def check_weights(events: pd.DataFrame, column: Hashable, rows: Array) -> str:
    """Refuse weights that cannot be used, given the rows in the study. Return a note on them."""
    weights = numbers_in(events, column, "weight")
    in_study = np.isin(np.arange(len(events)), rows)
    for fault, wrong in (("negative", weights < 0), ("blank", np.isnan(weights))):
        if (wrong := wrong & in_study).any():
            raise InputError(
                f"The weight {column!r} is {fault} in {name_rows(events, wrong)}. Give each event "
                "a weight of 0 or more, or drop those rows."
            )
    weights = weights[in_study]
    if not weights.any():
        raise InputError(f"The weight {column!r} is 0 for every event in the study.")
    return (
        f"The weights in {column!r} run from {weights.min():.4g} to {weights.max():.4g}. The "
        "parameters and the checks of the model count each event once."
    )
