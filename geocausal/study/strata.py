"""The cells' blocks, within which they are compared, and their groups, by which effects differ.

Blocks may be made by matching each treated cell with untreated ones like it. A cell is described by
the square roots of its counts in each third of the time before treatment, and by any covariates.
Each is divided by its standard deviation, and the three counts together weigh as much as all the
covariates. The pairing with the least total squared distance is found exactly, and again among the
cells that are left for each further control.

References
----------
Rosenbaum (1989). Optimal matching for observational studies. Journal of the American Statistical
Association 84, 1024-1032.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from geopandas import GeoDataFrame

from geocausal.core.data.catalogue import Blocks, Catalogue, Groups, Setting
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_count, warn
from geocausal.messages import Message, keyword, phrase
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import by_cell

#: The fit's work grows with the cube of the number of strata, so more blocks than this are pooled.
MOST_STRATA = 64
#: In pooling, the blocks' shares of treated cells are put into at most so many classes.
_MOST_SHARES = 12
_MOST_GROUPS = 30
_THIRDS = 3
#: A column of integers with no more values than this is taken as names.
_MOST_CODES = 12
#: The group of the untreated cells that have none, or the kind of the events that have none.
BLANK = "(blank)"


def with_strata(
    catalogue: Catalogue,
    design: Design,
    cells: GeoDataFrame,
    partition: Partition,
    by_lot: bool,
    notes: list[str],
) -> Catalogue:
    """Give a catalogue's setting its blocks, its groups and its lot. Add notices to ``notes``."""
    setting = replace(catalogue.setting, by_lot=by_lot)
    for option in ("blocks", "match", "group"):
        if getattr(design, option) is not None and not setting.field.flexible:
            raise InputError(
                keyword(option, "=")
                + Message(
                    " needs a background with levels of its own. Use {}, which takes covariates "
                    "and an exposure too.",
                    phrase("background=Flexible()", "--background flexible"),
                )
            )
    if design.match is not None and by_lot:
        raise InputError(
            Message(
                "A lot is analysed in the blocks in which it was drawn, and {match=} would make "
                "others. Drop it, and name the trial's own with {blocks=}."
            )
        )
    if design.match is None and design.match_on is not None:
        raise InputError(Message("{match_on=} needs {match=}, the number of controls for a cell."))

    values = None
    if design.blocks is not None:
        values = _labels(design.blocks, cells, partition, setting, "blocks")
    if design.match is not None:
        traits = covariates(design.match_on, cells, partition)
        values = _matched_sets(catalogue, traits, values, design.match, partition, notes)
    if values is not None:
        setting = replace(setting, blocks=_blocks(values, catalogue, notes))
    if design.group is not None:
        values = _labels(design.group, cells, partition, setting, "group")
        setting = replace(setting, groups=_groups(values, setting, notes))
    return replace(catalogue, setting=setting)


def _matched_sets(
    catalogue: Catalogue,
    traits: pd.DataFrame,
    blocks: pd.Series | None,
    controls: int,
    partition: Partition,
    notes: list[str],
) -> pd.Series:
    """Match the cells, within any blocks. Name each set after a treated cell in it."""
    require_count("match", controls)
    by = ["their earlier events"] if catalogue.first_post else []
    by += [repr(name) for name in traits.columns]
    if blocks is not None:
        traits = traits.assign(geocausal_block=pd.Categorical(pd.factorize(blocks)[0]))
    match = _matched(catalogue, traits, controls)
    treated = catalogue.setting.treated
    notes.append(
        f"The {treated.sum():,} treated cells were matched with {np.sum(match[~treated] >= 0):,} "
        f"untreated ones, by {listing(by)}. Controls that match only because they were at a chance "
        "peak fall back by themselves, which makes the policy look worse."
    )
    names = np.array([str(name) for name in partition.names[treated]] + [None], object)
    return pd.Series(names[match])


def _blocks(values: pd.Series, catalogue: Catalogue, notes: list[str]) -> Blocks:
    setting = catalogue.setting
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
    notices = {
        True: "Blocks with only treated cells hold no comparison, and get the others' effect: {}.",
        False: "Blocks with only untreated cells hold no comparison: {}.",
    }
    for side, notice in notices.items():
        if (alone := (setting.treated == side) & ~compared & ~is_blank).any():
            notes.append(notice.format(listing(names[np.unique(block[alone])])))
            warn(notes[-1])
    if block.max() < MOST_STRATA:
        return Blocks(block, block)

    events = catalogue.counts_between(np.zeros(0))[:, 0]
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


def _groups(values: pd.Series, setting: Setting, notes: list[str]) -> Groups:
    if setting.schedule.throughout:
        raise InputError(
            Message(
                "With a dose throughout, the effect cannot differ by {group=}. Fit each group's "
                "cells by themselves."
            )
        )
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
    values = in_one_spelling(values, "Groups", notes)
    try:
        group, found = pd.factorize(values, sort=True)
    except TypeError:  # Values of several types have no order.
        group, found = pd.factorize(values)
    names = found.tolist()
    if len(names) > _MOST_GROUPS:
        raise InputError(
            f"There are {len(names):,} groups, and the limit is {_MOST_GROUPS}: {listing(names)}. "
            + Message(
                "Merge the small ones. Each cell's own effect is in {}.",
                phrase("cells.ppcausal.effects(fit)", "the layer of cells"),
            )
        )
    if (is_blank := group < 0).any():
        group[is_blank] = len(names)
        names.append(BLANK)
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


def in_one_spelling(values: pd.Series, what: str, notes: list[str]) -> pd.Series:
    """Give names that differ only in case or in spaces the spelling that most of them have."""
    spellings: dict[str, list[str]] = {}
    for name in values.value_counts().sort_values(ascending=False, kind="stable").index:
        if isinstance(name, str):
            spellings.setdefault(" ".join(name.casefold().split()), []).append(name)
    merged = {other: names[0] for names in spellings.values() for other in names[1:]}
    if not merged:
        return values
    pairs = (f"{other!r} as {name!r}" for other, name in merged.items())
    notes.append(f"{what} that differ only in case or spaces are read as one: {listing(pairs)}.")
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
    thirds = np.quantile(given, [1 / 3, 2 / 3], method="lower")
    edges = np.unique(np.minimum(thirds, np.unique(given)[-2]))  # The last range is never empty.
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


def history(catalogue: Catalogue) -> Array:
    """Count each cell's events in each third of the time before the first start."""
    ends = np.linspace(0, catalogue.setting.treatment_time, _THIRDS + 1)[1:]
    return catalogue.counts_between(ends)[:, :_THIRDS]


def covariates(columns: Any, cells: GeoDataFrame, partition: Partition) -> pd.DataFrame:
    """Return some columns of the cells, in the partition's order. None may have a blank."""
    if not pd.api.types.is_list_like(columns):
        columns = [] if columns is None else [columns]
    table = pd.DataFrame(index=cells.index[partition.rows])
    for name in columns:
        values = by_cell(name, cells, partition, "match_on")
        if (blank := (values.isna() | values.isin([np.inf, -np.inf])).to_numpy()).any():
            raise InputError(
                f"Cells {listing(values.index[blank])} have no value in column {name!r}. Give "
                + Message("each one, or take that column out of {match_on=}.")
            )
        table[name] = values.array
    return table


def _matched(catalogue: Catalogue, traits: pd.DataFrame, controls: int) -> Array:
    """Return each cell's matched set, or -1. Traits that are not numbers must match exactly."""
    treated = catalogue.setting.treated
    if treated.all():
        raise InputError(
            Message("Every cell is treated, so there is none to match with. Drop {match=}.")
        )
    if not catalogue.first_post and traits.columns.empty:
        raise InputError(
            Message(
                "There are no events before treatment by which to match the cells. Start the "
                "study earlier, or name columns of the cells with {match_on=}."
            )
        )
    numbers = traits.select_dtypes("number")
    points = np.hstack([_scaled(np.sqrt(history(catalogue))), _scaled(numbers.to_numpy(float))])
    names = traits.drop(columns=numbers.columns)
    codes = [np.zeros(len(treated), np.int64), *(pd.factorize(c)[0] for _, c in names.items())]
    kind = np.unique(np.column_stack(codes), axis=0, return_inverse=True)[1].ravel()

    match = np.where(treated, np.cumsum(treated) - 1, -1)
    for one in np.unique(kind[treated]):
        own = np.flatnonzero(treated & (kind == one))
        others = np.flatnonzero(~treated & (kind == one))
        if len(others):
            _match(match, own, others, points, controls)
    return match


def _match(match: Array, own: Array, others: Array, points: Array, controls: int) -> None:
    """Put some untreated cells into the sets of some treated ones."""
    distances = scipy.spatial.distance.cdist(points[own], points[others], "sqeuclidean")
    for _ in range(min(controls, len(others))):
        left = np.flatnonzero(match[others] < 0)
        rows, columns = scipy.optimize.linear_sum_assignment(distances[:, left])
        match[others[left[columns]]] = match[own[rows]]
    # If the untreated cells are too few to go round, the other treated ones join their nearest.
    without = ~np.isin(match[own], match[others])
    match[own[without]] = match[others[distances[without].argmin(axis=1)]]


def _scaled(columns: Array) -> Array:
    """Scale the columns that vary, so that their variances are equal and sum to 1."""
    varying = columns[:, np.ptp(columns, axis=0) > 0]
    return varying / varying.std(axis=0) / np.sqrt(max(varying.shape[1], 1))
