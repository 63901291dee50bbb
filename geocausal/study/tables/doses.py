"""Doses by cell and date, from a table or from the amounts at sites.

A *long* table has a row for each cell and date. A *wide* one has a row for each cell and a column
for each date, and a *turned* one the reverse. All become the same records, which are checked once.
A table of the amounts at sites is read in the same way, and then summed into the cells.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import scipy
import shapely
from geopandas import GeoDataFrame

from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.messages import Message, keyword
from geocausal.study.geometry.partition import Partition
from geocausal.study.sites import projected_sites, site_frame
from geocausal.study.tables.table import (
    OWN_HEADING,
    Table,
    Unknown,
    identifier_columns,
    match_cells,
    same_heading,
    share_found,
)
from geocausal.study.tables.values import (
    DOSE_HEADINGS,
    as_words,
    date_text,
    dates_in,
    holds_dates,
    in_order,
    is_nothing,
    looks_like_end,
    read_dates,
    report_unused_ends,
)
from geocausal.study.time.clock import Clock
from geocausal.study.time.parsing import date_of_number

#: What to do with a cell's several doses on one date.
Repeats = Literal["refuse", "once", "sum"]
#: Beyond this many lengths of decay, a site's weight is under 0.1%, and counts as zero.
_REACH = 7.0
_SITES_AT_ONCE = 500
#: A step between dates that is this many times the usual one suggests that a period is missing.
_LONG_STEP = 1.5


@dataclass(frozen=True)
class DoseReader:
    """Reads one table of doses. The fields are the options of `geocausal.read_doses`."""

    table: Table
    cells: pd.DataFrame
    id: str | None = None
    time: str | None = None
    column: str | None = None
    unknown: Unknown = "refuse"
    repeats: Repeats = "refuse"
    clock: Clock | None = None
    #: What the table's numbers are, for messages: "dose" or "amount".
    quantity: str = "dose"

    def read(self, *, report_blanks: bool = False) -> tuple[pd.DataFrame, str]:
        """Return a row for each cell and a column for each date, and an account of the match."""
        require_choice("repeats", self.repeats, ["refuse", "once", "sum"])
        if (time := self._turned_by()) is not None:
            records, account = self._turned(time)
        elif dated := self._dated_headings():
            records, account = self._wide(dated)
        else:
            records, account = self._long()
        records = records[records["cell"] >= 0]
        if records["dose"].isna().all():
            raise InputError(
                f"There is no {self.quantity} in {self.table.name}. Check its columns."
            )
        order = in_order(records["date"])
        steps, first, step = np.unique(order, return_index=True, return_inverse=True)
        records = records.assign(step=step)
        dates = pd.Index(records["date"].iloc[first].tolist())
        if report_blanks:
            self._report_blanks(records)
        records = self._without_repeats(records.dropna(subset="dose"))
        doses = np.full((len(self.cells), len(steps)), np.nan)
        doses[records["cell"], records["step"]] = records["dose"]
        return pd.DataFrame(doses, self.cells.index, dates), account

    def _turned_by(self) -> Any:
        """Return the column of dates, if the other headings are the names of cells."""
        table = self.table
        if self.column or self.id or table.shared_identifier(self.cells) is not None:
            return None
        named = table.date_column(self.time)
        time = table.others()[0] if named is None else named
        identifiers = [OWN_HEADING, self.cells.index.name, *identifier_columns(self.cells)]
        if any(same_heading(table.rows.columns.name, heading) for heading in identifiers):
            return time  # A pivot leaves the name of the cells' column on its header.
        known = [self.cells.index, *identifier_columns(self.cells).values()]
        across = max(share_found(table.others(time), names) for names in known)
        down = max(share_found(table.rows[time], names) for names in known)
        return time if across > (down if named is None else 0.5) else None

    def _dated_headings(self) -> dict[Hashable, Hashable]:
        """Return the headings that are dates, if the table is wide."""
        if self.time or self.column:
            return {}
        dated = dates_in(self.table.others(self.table.find(self.id, "id")))
        return dated if len(dated) > 1 or self.table.date_column(None) is None else {}

    def _turned(self, time: Hashable) -> tuple[pd.DataFrame, str]:
        table = self.table
        headings = self.table.others(time)
        names = pd.Series(headings, name=table.rows.columns.name)
        match = match_cells(
            names, self.cells, f"the header of {table.name}", self.unknown, table.noun
        )
        kept = [heading for heading, found in zip(headings, match.kept, strict=True) if found]
        dates = table.dates(time, self.clock)
        records = {
            "cell": np.tile(match.positions[match.kept], len(dates)),
            "date": np.repeat(dates.to_numpy(), len(kept)),
            "dose": table.numbers(*kept).to_numpy().ravel(),
        }
        return pd.DataFrame(records).assign(rest=""), match.account

    def _wide(self, dated: dict[Hashable, Hashable]) -> tuple[pd.DataFrame, str]:
        table = self.table
        names = table.id_column(self.id, self.cells, *dated)
        match = table.match(names, self.cells, self.unknown)
        written = pd.Series(list(dated.values()), pd.Index(list(dated), name="column"), object)
        dates = read_dates(
            written,
            f"the header of {table.name}",
            role="step",
            clock=self.clock,
            dayfirst=table.dayfirst,
        )
        if dates.isna().any():
            raise InputError(
                f"Some {self.quantity}s have no date. Give each the date from which it holds."
            )
        rest = self._unused(table.rows[table.others(names, *dated)], match.positions)
        records = {
            "cell": np.repeat(match.positions, len(dated)),
            "date": np.tile(dates.to_numpy(), len(match.positions)),
            "dose": table.numbers(*dated).to_numpy().ravel(),
            "rest": np.repeat(rest, len(dated)),
        }
        return pd.DataFrame(records), match.account

    def _long(self) -> tuple[pd.DataFrame, str]:
        table = self.table if self.time else self.table.with_whole_dates(self.clock)
        names, time, amount = self._long_columns(table)
        # A row that has neither a date nor a dose only lists a cell that was never treated.
        dates = table.rows[time]
        undated = (as_words(dates) == "never").to_numpy() | is_nothing(dates)
        empty = undated & (table.numbers(amount)[amount].fillna(0) == 0).to_numpy()
        table = table.keeping(~empty)
        match = table.match(names, self.cells, self.unknown)
        rest = self._unused(table.rows[table.others(names, time, amount)], match.positions)
        records = {
            "cell": match.positions,
            "date": table.dates(time, self.clock).to_numpy(),
            "dose": table.numbers(amount)[amount].to_numpy(),
            "rest": rest,
        }
        return pd.DataFrame(records), match.account

    def _long_columns(self, table: Table) -> tuple[Any, Any, Any]:
        """Return the columns of the cell, the date and the dose."""
        time = table.date_column(self.time)
        amount = table.find(self.column, "column", *DOSE_HEADINGS)
        ends = [c for c in table.others(time, amount) if looks_like_end(c, table.rows[c])]
        if len(table.others(*ends)) < 3:
            raise InputError(
                f"A table of {self.quantity}s needs a column each for the {table.noun}, the date "
                f"and the {self.quantity}, but {table.name} has {listing(table.others(), 20)}."
            )
        if time is None:
            dated = [c for c in table.others(amount, *ends) if holds_dates(table.rows[c])]
            time = dated[0] if len(dated) == 1 else None
        names = self._long_names(table, time, amount, *ends)
        rest = table.others(names, time, amount, *ends)
        if time is None and len(rest) == 1 + (amount is None):
            time = rest.pop(0)
        if amount is None and len(rest) > 1:
            rest = [column for column in rest if _holds_numbers(table.rows[column])]
        if time is None or (amount is None and len(rest) != 1):
            raise InputError(
                Message("Say with {id=}, {time=} and {column=} which columns of {} ", table.name)
                + f"hold the {table.noun}, the date and the {self.quantity}. "
                f"It has {listing(table.others(), 20)}.{_above_header(table)}"
            )
        return names, time, rest[0] if amount is None else amount

    def _long_names(self, table: Table, *taken: Hashable) -> Any:
        """Return the column of cells. If its heading and its values leave a doubt, it is first."""
        try:
            return table.id_column(self.id, self.cells, *taken)
        except InputError:
            first, *others = table.others()
            if self.id or len(others) != 2 or first in taken:
                raise
            if table.shared_identifier(self.cells, *taken) is not None:
                raise
        warn(
            f"The first column of {table.name}, {first!r}, was taken to name the {table.noun}s. "
            f"To confirm that, give it the heading {table.noun!r}."
        )
        return first

    def _unused(self, rows: pd.DataFrame, positions: Array) -> Array:
        """Point out the other columns that would change the doses, had they been read.

        Return what they say in each row, by which a repeated row is known.
        """
        table = self.table
        one = "a dose" if self.quantity == "dose" else "an amount"
        remedy = (
            f"Each {self.quantity} holds until the {table.noun}'s next. "
            f"To stop one, give {one} of 0 at its end."
        )
        report_unused_ends(rows, table.name, remedy)
        for heading, values in rows.items():
            varies = (as_words(values).groupby(positions).nunique() > 1).any()
            if looks_like_end(heading, values) or self.repeats == "sum":
                continue
            if varies and not _holds_numbers(values):
                warn(
                    f"Column {heading!r} of {table.name} differs between the rows of a cell, and "
                    "was not used. Each row replaces the cell's dose before it. "
                    + Message(
                        "If the rows are separate sources, give each a row on every date, and "
                        "{repeats='sum'}."
                    )
                )
            elif varies or _holds_numbers(values):
                warn(f"Column {heading!r} of {table.name} holds numbers, and was not used.")
        if rows.empty:
            return np.full(len(rows), "")
        return np.array([str(list(row)) for row in rows.to_numpy(dtype=object)], dtype=object)

    def _report_blanks(self, records: pd.DataFrame) -> None:
        first = records["step"].where(records["dose"].notna()).groupby(records["cell"])
        gaps = records[records["dose"].isna() & (records["step"] > first.transform("min"))]
        if len(gaps):
            warn(
                f"{self.table.name} leaves doses of cells {self._named(gaps)} blank, so the ones "
                "before them hold. For no dose, write 0."
            )

    def _without_repeats(self, records: pd.DataFrame) -> pd.DataFrame:
        if self.repeats == "sum":
            ordered = records.sort_values("dose")  # The sum must not depend on the rows' order.
            return ordered.groupby(["cell", "step"], as_index=False)["dose"].sum()
        copies = records.duplicated(["cell", "step", "dose", "rest"]) & (self.repeats == "once")
        repeated = records[copies]
        records = records[~copies]
        twice = records[records.duplicated(["cell", "step"])].sort_values(["step", "cell"])
        if len(twice):
            raise InputError(
                f"There are two doses on one date for cells {self._named(twice)} in "
                f"{self.table.name}, first on {date_text(twice['date'].iloc[0])}. "
                + Message("Keep one, or add them up with {repeats='sum'}.")
            )
        if len(repeated):
            warn(
                f"{self.table.name} repeats rows of cells {self._named(repeated)}, and each "
                "counts once. " + Message("To add them up, give {repeats='sum'}.")
            )
        return records

    def _named(self, records: pd.DataFrame) -> str:
        return listing(self.cells.index[np.unique(records["cell"])])


def _holds_numbers(values: pd.Series) -> bool:
    words = as_words(values)[~is_nothing(values)]
    return len(words) > 0 and bool(words.str.fullmatch(r"[+-]?[\d.,' ]+(?:e[+-]?\d+)?").all())


def _above_header(table: Table) -> str:
    """Point at the years that a header of two rows keeps in its upper one."""
    title = table.rows.attrs.get("title", "")
    if not any(word.isdigit() for word in title.replace(",", " ").replace(";", " ").split()):
        return ""
    return (
        f" The row that was skipped above the header, {title[:60]!r}, seems to hold their years. "
        "Write each column's whole date in one row, as in '2015-03'."
    )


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
