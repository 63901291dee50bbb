"""A layer of sites: where each one is, and when it is on.

Rows that share a name are one site. It may come and go, have several parts, or move.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.core.runtime import Array
from geocausal.errors import InputError, inform, listing, suggestion, warn
from geocausal.messages import Message, argument, keyword
from geocausal.study.columns import require_column, words_of
from geocausal.study.geometry.crs import Plane
from geocausal.study.geometry.partition import active_geometry
from geocausal.study.tables import headings
from geocausal.study.tables.dates import in_order, means_never, read_dates
from geocausal.study.tables.joining import agreed_values
from geocausal.study.tables.policy import find_columns, spell_columns
from geocausal.study.tables.table import Table
from geocausal.study.tables.values import as_words, is_flag, read_treatment

#: When a site is on: pairs of a start and an end, in order. A site that is never on has none.
Spells = tuple[tuple[float, float], ...]
_LONGITUDE = {"lon", "lng", "longitude"}


@dataclass(frozen=True)
class Sites:
    """Sites with a name each, in a study's plane."""

    #: Their other columns, by name.
    table: pd.DataFrame
    shapes: Array
    spells: list[Spells]
    #: The date for which each number in the spells stands. Infinity stands for none.
    dates: dict[float, Any]

    def __getitem__(self, rows: Array) -> "Sites":
        spells = [self.spells[row] for row in rows]
        return Sites(self.table.iloc[rows], self.shapes[rows], spells, self.dates)

    def date_columns(self, spells: list[Spells]) -> pd.DataFrame:
        """Write spells as ``start``, ``end``, ``start_2`` and so on, if the sites have dates."""
        columns = {}
        for turn in range(max(map(len, spells))):
            for side, part in enumerate(("start", "end")):
                dates = [
                    self.dates.get(own[turn][side]) if turn < len(own) else None for own in spells
                ]
                if part in self.table:
                    columns[f"{part}_{turn + 1}" if turn else part] = dates
        return pd.DataFrame(columns, range(len(spells))).infer_objects()


def united(spells: Iterable[tuple[float, float]]) -> Spells:
    """Return the stretches of time in which any of some spells is on."""
    merged: list[tuple[float, float]] = []
    for start, end in sorted(spells):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return tuple(merged)


def site_frame(sites: GeoDataFrame | GeoSeries) -> GeoDataFrame:
    """Return the sites as a frame."""
    geometry = active_geometry(sites, "sites")
    return sites if isinstance(sites, GeoDataFrame) else GeoDataFrame(geometry=geometry)


def read_sites(
    frame: GeoDataFrame, shapes: Array, start: Any, end: Any, treatment: Any, dayfirst: bool | None
) -> Sites:
    """Read the sites' dates and status, given their shapes in the plane."""
    table = pd.DataFrame(frame.drop(columns=frame.geometry.name))
    if end is None and "end" in table and not _are_ends(table, start):
        inform("The sites' column 'end' holds no dates. It is now 'end_', and ends no treatment.")
        table = table.rename(columns={"end": "end_"})
    given = {"start": start, "end": end}
    given = {
        part: part if value is None and part in table else value for part, value in given.items()
    }
    if means_never(given["end"]) and given["end"] not in table:
        table = table.drop(columns="end", errors="ignore")
        given["end"] = None
    given = {part: value for part, value in given.items() if value is not None}
    is_treated, status = _status(table, treatment)

    are_columns = all(isinstance(value, str) and value in table for value in given.values())
    sources = spell_columns(table, given) if are_columns else [given]
    spells: list[list[tuple[float, float]]] = [[] for _ in range(len(table))]
    dates: dict[float, Any] = {}
    for source in sources:
        times = {"start": np.full(len(table), -np.inf), "end": np.full(len(table), np.inf)}
        for part, value in source.items():
            parsed = _dates(table, part, value, dayfirst)
            times[part] = np.nan_to_num(in_order(parsed), nan=np.inf)
            dates |= dict(zip(in_order(parsed.dropna()), parsed.dropna(), strict=True))
        is_on = is_treated & (times["start"] < np.inf)
        if (backward := is_on & (times["end"] <= times["start"])).any():
            raise InputError(
                f"Sites {listing(table.index[backward])} end before they start, or as they do. "
                "Correct the dates, or leave the end blank."
            )
        for row in np.flatnonzero(is_on):
            spells[row].append((times["start"][row], times["end"][row]))
    if (undated := is_treated & np.array([not own for own in spells])).any():
        warn(
            f"Sites {listing(table.index[undated])} have no date, so they count as never treated, "
            "and their zones are comparison cells. If they were treated, give their dates."
        )

    used = [value for source in sources for value in source.values() if isinstance(value, str)]
    _report_unused(table, [*used, status, "end_"], given, shapes)
    later = [column for source in sources[1:] for column in source.values()]
    table = table.drop(columns=later).assign(**dict.fromkeys(given))
    sites = Sites(table, shapes, [united(own) for own in spells], dates)
    return _merged(sites) if table.index.has_duplicates else sites


def _are_ends(table: pd.DataFrame, start: Any) -> bool:
    """Tell whether the column 'end' holds times like the starts, and not streets or mileposts."""
    ends = table["end"]
    if ends.isna().all() or ends.map(means_never).any() or headings.holds_dates(ends):
        return True
    starts = table[start] if isinstance(start, str) and start in table else pd.Series([start])
    if start is None or starts.name == "start":
        return True
    is_number = pd.to_numeric(ends, errors="coerce").notna().any()
    return headings.looks_like_end("end", ends) and not (is_number and headings.holds_dates(starts))


def _status(table: pd.DataFrame, treatment: Any) -> tuple[Array, Any]:
    """Mark the sites that are not controls, and return the column that says so, if any."""
    if treatment is None:
        treatment = find_columns(Table(table, "the sites")).get("treated")
    if treatment is None:  # Whatever its heading, a column of "treated" and "control" is plain.
        flags = [heading for heading, values in table.items() if is_flag(values)]
        treatment = next((c for c in flags if as_words(table[c]).eq("control").any()), None)
    if treatment is None or not require_column(table, treatment, "sites", "treatment").count():
        return np.full(len(table), True), treatment
    is_treated = read_treatment(table[treatment], f"the sites' column {treatment!r}")
    if not is_treated.all():
        inform(
            f"Column {treatment!r} marks sites {listing(table.index[~is_treated])} as untreated, "
            "so their zones are comparison cells."
        )
    return is_treated, treatment


def _dates(table: pd.DataFrame, part: Any, given: Any, dayfirst: bool | None) -> pd.Series:
    """Read the sites' starts or ends, from a column or from one date for all."""
    if isinstance(given, str) and given in table:
        return read_dates(
            table[given], f"the sites' column {given!r}", role=part, dayfirst=dayfirst
        )
    if isinstance(given, str) and not any(letter.isdigit() for letter in given):
        raise InputError(
            argument(part, given) + " is neither a date nor a column of the sites. "
            f"{suggestion(given, table.columns)}"
        )
    values = pd.Series(given, table.index)
    return read_dates(values, keyword(part, "="), role=part, dayfirst=dayfirst)


def _report_unused(
    table: pd.DataFrame, used: list[Any], given: dict[str, Any], shapes: Array
) -> None:
    """Point out the sites' columns that look like their dates, their status or another end."""
    others = table.drop(columns=used, errors="ignore")
    if "end" not in given:
        remedy = "The sites stay on. To end their treatment, give "
        headings.report_unused_ends(others, "the sites", remedy, "end")
    if not isinstance(given.get("start"), str) or given["start"] not in table:
        headings.report_unused_starts(others, "the sites", "start")
    remedy = Message("To leave the controls untreated, name a column of 1 or 0 with {treatment=}.")
    headings.report_unused_controls(others, "the sites", remedy)
    longitudes = [heading for heading in others if not _LONGITUDE.isdisjoint(words_of(heading))]
    if len(longitudes) > 1 and not (shapely.get_dimensions(shapes) > 0).any():
        warn(
            f"Each site is one point, though columns {listing(longitudes)} all hold longitudes. "
            "For lines, give a layer of them, or a file with the columns 'start_lon', 'start_lat', "
            "'end_lon' and 'end_lat'."
        )


def _merged(rows: Sites) -> Sites:
    """Unite the spells of rows with one name and place, and the places with one name and spells."""
    name = pd.factorize(rows.table.index)[0]
    places = list(zip(name, shapely.to_wkb(shapely.normalize(rows.shapes)), strict=True))
    at_place: dict[Any, Spells] = {}
    for place, own in zip(places, rows.spells, strict=True):
        at_place[place] = united([*at_place.get(place, ()), *own])
    keys = [(place[0], at_place[place]) for place in places]
    distinct = sorted(set(keys), key=lambda key: (key[0], not key[1], key[1]))
    position = {key: site for site, key in enumerate(distinct)}
    site = np.array([position[key] for key in keys])

    shapes = GeoDataFrame(geometry=rows.shapes).dissolve(site).geometry.to_numpy()
    table, _ = agreed_values(rows.table, site, pd.RangeIndex(len(distinct)))
    if (moved := table.index.duplicated()).any():
        inform(
            f"Sites {listing(table.index[moved].unique())} have other dates at other places. Each "
            "place is a site of its own, and the later ones have a number after their name."
        )
        turns = table.groupby([key[0] for key in distinct]).cumcount() + 1
        names = zip(table.index, turns, strict=True)
        table.index = pd.Index([f"{own} ({turn})" if turn > 1 else str(own) for own, turn in names])
    shapes = np.where(shapely.is_empty(shapes), np.array(None), shapes)
    return Sites(table, shapes, [key[1] for key in distinct], rows.dates)


def projected_sites(sites: GeoDataFrame, plane: Plane, other: str) -> Array:
    """Return the sites in kilometres, with None for those that have no usable place."""
    geometry = sites.geometry
    if (geometry.crs is None) != (plane.wkt is None):
        raise InputError(
            f"The sites and the {other} must both have a CRS, but there is none on the "
            f"{'sites' if geometry.crs is None else other}. Declare it with set_crs()."
        )
    shapes = np.full(len(sites), None, dtype=object)
    is_present = ~(geometry.isna() | geometry.is_empty).to_numpy()
    is_point = is_present & (geometry.geom_type == "Point").to_numpy()
    if is_point.any():
        xy = plane.project_points(geometry[is_point], "sites")
        is_finite = np.isfinite(xy).all(axis=1)
        shapes[np.flatnonzero(is_point)[is_finite]] = shapely.points(xy[is_finite])
    if (is_other := is_present & ~is_point).any():
        shapes[is_other] = plane.project(geometry[is_other], "sites")
    if (lost := shapely.is_missing(shapes)).any():
        warn(f"Sites {listing(sites.index[lost])} have no usable coordinates, and are left out.")
    return shapes
