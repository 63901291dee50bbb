"""Summing the amounts at sites into doses by cell and date."""

from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import scipy
import shapely
from geopandas import GeoDataFrame

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, warn
from geocausal.messages import keyword
from geocausal.study.geometry.partition import Partition
from geocausal.study.sites.layer import projected_sites, site_frame
from geocausal.study.tables.dates import date_text, in_order, read_dates
from geocausal.study.tables.doses import DoseReader
from geocausal.study.tables.headings import dates_in
from geocausal.study.tables.table import Table
from geocausal.study.time.clock import Clock
from geocausal.study.time.datetimes import date_of_number

#: Beyond this many lengths of decay, a site's weight is under 0.1%, and counts as zero.
_REACH = 7.0
_SITES_AT_ONCE = 500
#: A step between dates that is this many times the usual one suggests that a period is missing.
_LONG_STEP = 1.5


def sources_of(sites: GeoDataFrame, has_own_amounts: bool) -> GeoDataFrame:
    """Unite the rows that share a name, unless they have other amounts in their own columns."""
    sites = site_frame(sites)
    if not sites.index.has_duplicates:
        return sites
    dated = dates_in(sites.columns.drop(sites.geometry.name).tolist()) if has_own_amounts else {}
    rows = zip(sites.index, sites[list(dated)].to_numpy().tolist(), strict=True)
    source, _ = pd.factorize(pd.Series([repr(row) for row in rows]))
    names = sites.index[np.unique(source, return_index=True)[1]]
    if names.has_duplicates:
        repeated = listing(names[names.duplicated()].unique())
        warn(f"Sites {repeated} have several rows, whose amounts differ. They were added up.")
    return sites.dissolve(source).set_axis(names)


def own_amounts(sites: GeoDataFrame) -> tuple[Table, pd.DataFrame]:
    """Return a table of the sites' columns that are named after dates, and the sites it names."""
    dated = dates_in([column for column in sites.columns if column != sites.geometry.name])
    if not dated:
        raise InputError(
            "The sites have no columns that are named after dates, such as '2015-03'. Give a table "
            "of their amounts, with amounts=."
        )
    numbered = pd.DataFrame(index=pd.RangeIndex(len(sites), name="site"))
    rows = pd.DataFrame(sites[list(dated)]).set_axis(numbered.index).reset_index()
    return Table(rows, "the sites"), numbered


def read_amounts(table: Table, sites: pd.DataFrame, **columns: Any) -> pd.DataFrame:
    """Return a row for each site and a column for each date, with NaN where there is no amount."""
    if sites.index.name is None:
        is_said = table.find(None, "id", "site") is not None and "site" not in sites
        sites = sites.rename_axis("site") if is_said else sites
    if columns.get("column") is None and table.find(None, "column", "amount") is not None:
        columns["column"] = "amount"
    table = replace(table, noun="site")
    reader = DoseReader(table, sites, unknown="drop", repeats="sum", quantity="amount", **columns)
    amounts, _ = reader.read()
    return amounts


def summed_doses(
    cells: GeoDataFrame, sites: GeoDataFrame, amounts: pd.DataFrame, decay: Any, lag: Any
) -> pd.DataFrame:
    """Return `geocausal.dose_from_sites`, given the amounts in the order of the sites."""
    decay = _number(decay, "decay", "kilometres")
    lag = _number(lag, "lag", "days")
    values = _checked(amounts, sites.index)
    partition = Partition.from_frame(cells)
    shapes = projected_sites(sites, partition.plane, "cells")
    if (shapely.get_dimensions(shapes) == 2).any():
        raise InputError("The sites must be points or lines. For polygons, use their centroids.")
    weights = _decayed(partition, shapes, decay) if decay else _shares(partition, shapes)

    is_counted = weights.sum(axis=0) > 0
    if not is_counted.any():
        raise InputError(
            "No site lies in the cells. Check the CRS of both, and that longitude and latitude "
            "are not swapped."
        )
    if not is_counted.all():
        outside = ~is_counted & ~shapely.is_missing(shapes)
        share = 100 * values[~is_counted].sum() / max(values.sum(), np.finfo(float).tiny)
        which = ""
        if outside.any():
            which = f"Sites {listing(sites.index[outside])} lie outside the cells. "
        warn(f"{which}The sites that are left out have {share:.2g}% of the total amount.")

    dates = amounts.columns
    if lag:
        dates = _as_dates(dates)
        dates = dates + (pd.Timedelta(days=lag) if isinstance(dates[0], pd.Timestamp) else lag)
    return pd.DataFrame(partition.to_rows(weights @ values), cells.index, dates)


def _as_dates(dates: pd.Index) -> pd.Index:
    """Read numbers that stand for dates, such as years, since days cannot be added to them."""
    if isinstance(dates[0], pd.Timestamp) or not all(map(date_of_number, dates)):
        return dates
    any_calendar = Clock(pd.Timestamp(0))
    what = "the dates of the amounts"
    return pd.Index(read_dates(pd.Series(dates), what, role="step", clock=any_calendar).tolist())


def _number(value: Any, option: str, unit: str) -> float:
    if value is None:
        return 0.0
    if isinstance(value, pd.Timedelta) and option == "lag":
        value = value / pd.Timedelta(days=1)
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < np.inf:
        raise InputError(
            keyword(option, "=") + f" takes a number of {unit}, from 0 up, not {value!r}."
        )
    return float(value)


def _checked(amounts: pd.DataFrame, names: pd.Index) -> Array:
    """Refuse negative amounts, point out what is missing, and return zeros in its place."""
    values = amounts.to_numpy(dtype=float)
    if (negative := values < 0).any():
        first = amounts.columns[negative.any(axis=0).argmax()]
        raise InputError(
            f"Sites {listing(names[negative.any(axis=1)])} have negative amounts, first on "
            f"{date_text(first)}. Correct them. If they are codes for no value, leave them blank."
        )
    if (absent := np.isnan(values).all(axis=1)).any():
        warn(f"Sites {listing(names[absent])} have no amounts, and add nothing to the doses.")
    steps = np.diff(in_order(amounts.columns))
    if len(steps) and steps.max() > _LONG_STEP * np.median(steps):
        warn(
            f"The dates are unevenly spaced, and the amounts of "
            f"{date_text(amounts.columns[steps.argmax()])} hold for longest. Each holds until the "
            "next date, so for a period with no amount, give some site a 0."
        )
    return np.nan_to_num(values)


def _shares(partition: Partition, shapes: Array) -> Any:
    """Return the share of each site in each cell. A line's goes by its length."""
    lengths = np.nan_to_num(shapely.length(shapes))
    is_line = lengths > 0
    points = shapes.copy()
    lines = shapes.copy()
    points[is_line] = None
    lines[~is_line] = None
    xy, owner = shapely.get_coordinates(points, return_index=True)
    home = partition.locate(xy)
    point_share = 1 / np.bincount(owner)[owner]
    found = home >= 0

    site, cell = shapely.STRtree(partition.polygons).query(lines)
    inside = shapely.length(shapely.intersection(shapes[site], partition.polygons[cell]))
    # A line along a border lies in both cells, and must not count twice.
    line_share = inside / np.maximum(np.bincount(site, inside, len(shapes)), lengths)[site]

    places = (np.append(home[found], cell), np.append(owner[found], site))
    shares = np.append(point_share[found], line_share)
    return scipy.sparse.csr_array((shares, places), shape=(len(partition), len(shapes)))


def _decayed(partition: Partition, shapes: Array, decay: float) -> Any:
    """Return the weight of each site in each cell, which falls with the distance between them."""
    tree = shapely.STRtree(partition.polygons)
    reach = _REACH * decay
    blocks = []
    for first in range(0, len(shapes), _SITES_AT_ONCE):
        block = shapes[first : first + _SITES_AT_ONCE]
        boxes = shapely.box(*(shapely.bounds(block) + reach * np.array([-1, -1, 1, 1])).T)
        site, cell = tree.query(boxes)
        distance = shapely.distance(block[site], partition.polygons[cell])
        near = distance <= reach
        entries = (np.exp(-distance[near] / decay), (cell[near], site[near]))
        blocks.append(scipy.sparse.csc_array(entries, shape=(len(partition), len(block))))
    return scipy.sparse.hstack(blocks)
