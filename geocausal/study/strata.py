"""The cells' blocks, within which they are compared, and their groups, by which effects differ."""

from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.data.catalogue import Blocks, Groups, Setting
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import Message, keyword, phrase
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import by_cell

#: The fit's work grows with the cube of the number of strata, so more blocks than this are pooled.
MOST_STRATA = 64
#: In pooling, the blocks' shares of treated cells are put into at most so many classes.
_MOST_SHARES = 12
MOST_GROUPS = 30
#: A column of integers with no more values than this is taken as names.
_MOST_CODES = 12
#: The group of the untreated cells that have none.
_BLANK = "(blank)"


def read_blocks(
    column: Any,
    cells: GeoDataFrame,
    partition: Partition,
    setting: Setting,
    events: Array,
    notes: list[str],
) -> Blocks | None:
    """Read ``blocks=``, given the number of events in each cell. Add any notices to ``notes``."""
    if column is None:
        return None
    values = _labels(column, cells, partition, setting, "blocks")
    block, names = pd.factorize(values)
    is_blank = block < 0
    block[is_blank] = len(names)
    compared = setting.schedule.varies_within(block)
    if not compared.any():
        raise InputError(
            Message(
                "The cells of each block are all treated alike, so no block holds a comparison. "
                "A block needs both treated and untreated cells. For cells that were treated "
                "together, or that share their shocks, use {cluster=} in place of {blocks=}."
            )
        )

    if is_blank.any():
        notes.append(f"{is_blank.sum():,} untreated cells are in no block, and so are no controls.")
    for side, word in ((setting.treated, "treated"), (~setting.treated, "untreated")):
        if len(alone := names[np.unique(block[side & ~compared & ~is_blank])]):
            notes.append(
                f"Blocks with only {word} cells hold no comparison: {listing(alone)}. "
                + ("They are given the other blocks' effect." if word == "treated" else "")
            )
            notes[-1] = notes[-1].strip()
            warn(notes[-1])
    if block.max() < MOST_STRATA:
        return Blocks(block, block)

    stratum = _pooled(block, setting.treated, events)[block]
    notes.append(
        f"The fit pools the {len(names):,} blocks into {stratum.max() + 1} strata, each of blocks "
        "with a like share of treated cells and a like number of events."
    )
    return Blocks(block, stratum)


def _pooled(block: Array, treated: Array, events: Array) -> Array:
    """Return each block's stratum.

    Blocks with the same share of treated cells can be pooled without confounding, because that
    share is their cells' propensity score. Sorting them by their events keeps most of the gain in
    precision. Neither depends on which of a block's cells are treated.
    """
    share = np.bincount(block, treated) / np.bincount(block)
    shares, share_class = np.unique(share, return_inverse=True)
    if len(shares) > _MOST_SHARES:
        edges = np.quantile(share, np.linspace(0, 1, _MOST_SHARES - 1)[1:-1])
        share_class = np.select([share == 0, share == 1], [-1, -2], np.searchsorted(edges, share))
    classes = np.unique(share_class)
    order = np.argsort(np.bincount(block, events) / np.bincount(block), kind="stable")

    stratum = np.empty(len(share), np.int64)
    first = 0
    for one in classes:
        members = order[share_class[order] == one]
        n_strata = 1 + (MOST_STRATA - len(classes)) * len(members) // len(share)
        stratum[members] = first + np.arange(len(members)) * n_strata // len(members)
        first += n_strata
    return stratum


def read_groups(
    column: Any, cells: GeoDataFrame, partition: Partition, setting: Setting, notes: list[str]
) -> Groups | None:
    """Read ``group=``. Add any notices to ``notes``."""
    if column is None:
        return None
    if setting.schedule.throughout:
        raise InputError(
            Message(
                "With a dose throughout, the effect cannot differ by {group=}. Fit each group's "
                "cells by themselves."
            )
        )
    values = _labels(column, cells, partition, setting, "group")
    if values[setting.treated].nunique() < 2:
        raise InputError(
            f"Every treated cell is in the group {values[setting.treated].tolist()[0]!r}, so "
            + Message("there are no groups to compare. Drop {group=}, or name another column.")
        )
    is_integer = pd.api.types.is_integer_dtype(values)
    if is_integer or pd.api.types.is_float_dtype(values):
        if values.nunique() > (_MOST_CODES if is_integer else 2):
            return _ranges(values, setting.treated, notes)
        if values.nunique() > 2:
            notes.append(
                "The groups' integers are taken as names. For a slope, store them as decimals."
            )
    return _named_groups(values, setting, notes)


def _named_groups(values: pd.Series, setting: Setting, notes: list[str]) -> Groups:
    values = _in_one_spelling(values, notes)
    try:
        group, found = pd.factorize(values, sort=True)
    except TypeError:  # Values of several types have no order.
        group, found = pd.factorize(values)
    names = found.tolist()
    if len(names) > MOST_GROUPS:
        raise InputError(
            f"There are {len(names):,} groups, and the limit is {MOST_GROUPS}: {listing(names)}. "
            + Message(
                "Merge the small ones. Each cell's own effect is in {}.",
                phrase("cells.ppcausal.effects(fit)", "the layer of cells"),
            )
        )
    if (is_blank := group < 0).any():
        group[is_blank] = len(names)
        names.append(_BLANK)
        notes.append(
            f"{is_blank.sum():,} untreated cells have no group. They are controls only for groups "
            "that have none of their own."
        )
        warn(notes[-1])
    alone = setting.treated & ~setting.schedule.varies_within(group)
    if alone.any() and not setting.treated.all():
        notes.append(
            "Groups with no untreated cells are compared with those of all the others: "
            f"{listing(names[k] for k in np.unique(group[alone]))}."
        )
    return Groups(group, tuple(names))


def _in_one_spelling(values: pd.Series, notes: list[str]) -> pd.Series:
    """Give names that differ only in case or in spaces the spelling that most of them have."""
    spellings: dict[str, list[str]] = {}
    for name in values.value_counts().sort_values(ascending=False, kind="stable").index:
        if isinstance(name, str):
            spellings.setdefault(" ".join(name.casefold().split()), []).append(name)
    merged = {other: names[0] for names in spellings.values() for other in names[1:]}
    if not merged:
        return values
    pairs = (f"{other!r} as {name!r}" for other, name in merged.items())
    notes.append(f"Groups that differ only in case or spaces are read as one: {listing(pairs)}.")
    warn(notes[-1])
    return values.astype(object).map(lambda name: merged.get(name, name))


def _ranges(values: pd.Series, treated: Array, notes: list[str]) -> Groups:
    """Keep the numbers for a slope, and cut them at the thirds of the treated cells' values."""
    numbers = values.to_numpy(float, na_value=np.nan)
    if (unknown := ~np.isfinite(numbers)).any():
        raise InputError(
            f"Cells {listing(values.index[unknown])} have no number in the column of "
            + Message("{group=}. A slope needs one for every cell, treated or not.")
        )
    given = numbers[treated]
    edges = np.unique(np.quantile(given, [1 / 3, 2 / 3], method="lower"))
    edges = (
        edges[edges < given.max()] if edges[0] < given.max() else [given[given < edges[0]].max()]
    )
    group = np.searchsorted(edges, numbers)
    ranges = (given[group[treated] == k] for k in range(len(edges) + 1))
    names = tuple(f"{inside.min():.6g} to {inside.max():.6g}" for inside in ranges)
    notes.append(
        "The groups are numbers, so the log of the effect is a straight line in them. If they are "
        "names, store them as text."
    )
    return Groups(group, names, numbers)


def _labels(
    column: Any, cells: GeoDataFrame, partition: Partition, setting: Setting, option: str
) -> pd.Series:
    """Return a column in the partition's order, with blanks as missing. Treated cells have none."""
    if not setting.field.flexible:
        raise InputError(
            keyword(option, "=")
            + Message(
                " needs a background with levels of its own. Use {}, which takes covariates and an "
                "exposure too.",
                phrase("background=Flexible()", "--background flexible"),
            )
        )
    values = by_cell(column, cells, partition, option)
    is_empty = [isinstance(value, str) and not value.strip() for value in values]
    values = values.mask(is_empty) if any(is_empty) else values
    if (is_lost := values.isna().to_numpy() & setting.treated).any():
        raise InputError(
            f"The treated cells {listing(values.index[is_lost])} are blank in the column of "
            + keyword(option, "=")
            + ". Give each a value, or drop those cells."
        )
    return values
