"""Find and read the columns of a table that give each row's place.

The columns are found by their names and their values. The shapes are then given their CRS, and
checked. Nothing is ever reprojected.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geocausal.errors import InputError, listing, require_choice, warn
from geocausal.files.reading import delimited, sources
from geocausal.files.reading.formats import read_file
from geocausal.messages import Message, phrase
from geocausal.study.columns import (
    SHAPE_NAME,
    angle_words,
    area_columns,
    column_named,
    coordinate_pairs,
    is_likely_place,
    name_rows,
    plain_axes,
    plain_name,
    quote,
    read_axis,
    words_of,
)
from geocausal.study.selection import stray_places
from geocausal.study.tables.values import is_nothing
from geocausal.study.time.parsing import as_text

_SUBDIVISIONS = (
    {"m", "min", "mins", "minute", "minutes"},
    {"s", "sec", "secs", "second", "seconds"},
)
_HEMISPHERES = (("east", "west"), ("north", "south"))
#: For each axis: how a column of hemispheres writes them, and what in it leaves a doubt.
_SIDES = ("(?i)(?:east|west|e|w)$", "(?i)(?:north|south|n|s)$")
_DOUBTFUL_SIDES = ("(?i)(?:w|west|o|[ns][wo])$", "(?i)(?:s|south|s[ew])$")
#: The words by which a heading says that its numbers count west or south, and that they do not.
_NEGATIVE = (
    {"west", "w", "degw", "oeste", "ouest", "ovest"},
    {"south", "s", "degs", "sur", "sud", "sul"},
)
_POSITIVE = ({"east", "e", "negative"}, {"north", "n", "negative"})
_LETTER = re.compile(r"[^\W\d]")
_NUMBER = r"[+-]?\d+[.,]\d+"
_POINTS = ["Point", "MultiPoint"]
_PAIR = (
    rf"(?s)^(?:.*[(\[])?\s*({_NUMBER})°?\s*[,;\s]\s*({_NUMBER})°?\s*"
    r"(?:,\s*-?[\d.]+\s*)?[)\]]?[\s}]*$"
)
#: The value of ``crs=`` that takes the numbers as given.
_NO_CRS = "none"
_TO_REPROJECT = phrase("To reproject, call .to_crs() on the result.", "To reproject, use a GIS.")
_SRID = r"(?i)^srid=(\d+);"
#: The ways to spell a shape, as they begin, each with its reader.
_SPELLINGS = {
    r"(?i)(?:(?:multi)?(?:point|linestring|polygon)|geometrycollection)": shapely.from_wkt,
    r"0[01][0-9a-fA-F]{40}": shapely.from_wkb,
    r'(?s)\{.*"(?:coordinates|geometries)"': shapely.from_geojson,
}


class Located(NamedTuple):
    """The shapes, and the table with its columns typed."""

    shapes: gpd.GeoSeries
    table: pd.DataFrame
    #: The columns that were read, and how in words.
    columns: list[str]
    account: str


@dataclass(frozen=True)
class PlaceReader:
    """Finds the places in a table, with the options of `read_events`."""

    x: str | None = None
    y: str | None = None
    crs: Any = None
    decimal: str | None = None
    encoding: str | None = None
    cell: str | None = None

    def __post_init__(self) -> None:
        if (self.x is None) != (self.y is None):
            raise InputError(Message("Give both {x=} and {y=}, or neither."))
        require_choice("decimal", self.decimal, [None, ".", ","])
        sources.check_encoding(self.encoding)
        object.__setattr__(self, "crs", parse_crs(self.crs))

    def read(self, file: sources.File) -> pd.DataFrame:
        """Read a file, whose header is the row that names the places."""
        return read_file(file, self.encoding, self.is_header)

    def is_header(self, row: Sequence[str]) -> bool:
        """Tell whether a row of a file could be the header."""
        if self.cell is not None:
            return plain_name(self.cell) in map(plain_name, row)
        if self.x is not None:
            cells = {cell.strip().lstrip("#% ").casefold() for cell in row}
            wanted = {str(name).strip().lstrip("#% ").casefold() for name in (self.x, self.y)}
            return wanted <= cells or {_indexed(name)[0] for name in wanted} <= cells
        return names_coordinates(row)

    def has_places(self, table: pd.DataFrame) -> bool:
        """Tell whether a table could be one of events: if it has points, or columns for them."""
        named = self.is_header(list(map(str, table.columns)))
        if self.cell is not None:
            return named
        if self._has_geometry(table):
            return bool(table.geom_type.isin(_POINTS).any())
        return named or any(_holds_points(values) for _, values in table.items())

    def _has_geometry(self, raw: pd.DataFrame) -> bool:
        return isinstance(raw, gpd.GeoDataFrame) and self.x is None and raw.geometry.notna().any()

    def locate(self, raw: pd.DataFrame, name: str) -> Located:
        """Give a file's shapes in their CRS. They are all missing if the rows name their cells."""
        if self.cell is not None:
            column = column_named(self.cell, raw.columns, "cell")
            table = delimited.plain_table(raw, self.decimal)
            return Located(gpd.GeoSeries([None] * len(table), table.index), table, [], repr(column))
        table = raw
        if isinstance(raw, gpd.GeoDataFrame):
            table = pd.DataFrame(raw.drop(columns=raw.geometry.name))
        if self._has_geometry(raw):
            located = Located(raw.geometry, table.copy(), [], "the layer's geometry")
        else:
            located = self.from_columns(table, name)
        located.table.attrs = {}
        return located._replace(shapes=with_crs(located.shapes, self.crs, name))

    def from_columns(self, raw: pd.DataFrame, name: str) -> Located:
        """Make shapes from a table's columns."""
        crs = self.crs
        is_crs = isinstance(crs, pyproj.CRS)
        order = None
        if self.x is not None and self.y is not None:
            names, order = _named_columns(raw, self.x, self.y)
        else:
            names = _find_columns(raw, projected=is_crs and not crs.is_geographic)
        axes = {axis.number for axis in map(read_axis, names) if axis and axis.degrees}
        named_degrees = axes == {0, 1}
        degrees = crs.is_geographic if is_crs else named_degrees
        table = raw.copy()
        if raw.attrs.get("is_text"):
            table = delimited.typed(raw, self.decimal, coordinates=names, degrees=degrees)
        if len(names) == 1:
            return _from_one_column(table, names[0], order, crs)

        used = []
        accounts = []
        for axis, (column, letters) in enumerate(zip(names, ("EW", "NS"), strict=True)):
            table[column] = delimited.coordinate(table[column], letters)
            parts = [column]
            unsigned = not (table[column] < 0).any()
            if degrees or named_degrees:
                table[column], parts = _whole_angle(table, raw, names, axis)
            used += parts
            accounts.append(" + ".join(map(repr, parts)))
            if unsigned and (table[column] < 0).any():
                accounts[axis] += f", {_HEMISPHERES[axis][1]} made negative"
        shapes = _from_xy(table[names[0]], table[names[1]])
        if named_degrees and crs is None:
            shapes = shapes.set_crs("EPSG:4326")
        elif named_degrees and not degrees and _could_be_degrees(shapes):
            raise InputError(
                f"{names[0]!r} and {names[1]!r} in {name} hold degrees, "
                + Message("but {crs=} names a projection. Leave {crs=} out. ")
                + _TO_REPROJECT
            )
        return Located(shapes, table, used, f"{accounts[0]} (x) and {accounts[1]} (y)")


# Finding the columns.


def possible_names(row: Iterable[str]) -> list[str]:
    """Leave out the numbers and the long texts, of which a row of shapes has thousands."""
    return [cell for cell in row if len(cell) < 200 and _LETTER.search(cell)]


def names_coordinates(row: Sequence[str]) -> bool:
    """Tell whether a row of a file holds the headings of columns of coordinates."""
    names = possible_names(row)
    if any(all(plain_axes(names, degrees=degrees)) for degrees in (True, False)):
        return True
    if any(re.match(r"\W*\d", cell) for cell in row):
        return False
    shapes = any(SHAPE_NAME.fullmatch(plain_name(cell)) for cell in names)
    return shapes or any(coordinate_pairs(names, degrees=degrees) for degrees in (True, False))


def _named_columns(table: pd.DataFrame, x: str, y: str) -> tuple[list[str], int | None]:
    """Give the x and y columns; or the one with both, and the position of x in it if given."""
    column, order = _indexed(x)
    other, second = _indexed(y)
    if x not in table and column == other and {order, second} == {0, 1}:
        return [column_named(column, table, "x")], order
    names = list(dict.fromkeys([column_named(x, table, "x"), column_named(y, table, "y")]))
    if len(names) == 1 and not _holds_points(table[names[0]]):
        raise InputError(Message("{x=} and {y=} both name {!r}. Give two columns.", names[0]))
    return names, None


def _find_columns(table: pd.DataFrame, *, projected: bool) -> list[str]:
    """Find the x and y columns, or the one with both. The plainest names are tried first."""

    def several(example: list[str], columns: list[str]) -> InputError:
        return InputError(
            f"Several columns could hold the coordinates: {listing(columns)}. "
            + Message("Choose, as in {x=}, {y=}.", x=example[0], y=example[-1])
        )

    on_grid = coordinate_pairs(table.columns, degrees=False)
    for degrees in (False, True) if projected else (True, False):
        xs, ys = (_without_parts(table, names) for names in plain_axes(table, degrees=degrees))
        if len(xs) == len(ys) == 1:
            return xs + ys
        if xs and ys:
            raise several([xs[0], ys[0]], xs + ys)
        if projected and len(on_grid) == 1:
            return on_grid[0]
    for column, values in table.items():
        if SHAPE_NAME.fullmatch(plain_name(column)) and values.dtype.kind == "O":
            return [column]

    pairs = on_grid if projected and on_grid else coordinate_pairs(table.columns, degrees=True)
    whole = [[c] for c, v in table.items() if _holds_points(v) and not 0 < _share(v, _PAIR) <= 0.8]
    likely = [pair for pair in pairs if is_likely_place(pair[0])]
    options = likely or [*pairs, *whole] or on_grid
    if len(options) > 1:
        raise several(options[0], [column for option in options for column in option])
    if not options:
        by_area = Message("If a column names each event's cell, give it as {cell=}.")
        if area := next(iter(area_columns(table)), None):
            by_area = Message("If {!r} names each event's cell, give {cell=}.", area, cell=area)
        raise InputError(
            f"Found no coordinates among the columns {listing(table.columns, most=20)}. "
            + Message("Name them with {x=} and {y=}, and check that the file has a header. ")
            + by_area
        )
    if len(found := options[0]) == 2 and not is_likely_place(found[0]):
        warn(
            f"The places were taken from {listing(found)}, for want of other columns. "
            + Message("Confirm that with {x=}, {y=}.", x=found[0], y=found[1])
        )
    return found


def _without_parts(table: pd.DataFrame, names: list[str]) -> list[str]:
    """Leave out ``Lat (min)``, ``lat_s`` and a column of hemispheres, beside the degrees."""
    parts = _SUBDIVISIONS[0] | _SUBDIVISIONS[1]
    whole = [
        name
        for name in names
        if not parts & {*(angle_words(name, 0) or ()), *(angle_words(name, 1) or ())}
        and _share(table[name], r"(?i)[a-z]+$") < 1
    ]
    return whole or names


def _indexed(name: str) -> tuple[str, int | None]:
    """Split ``Location[2]`` into the column and the position of a number in it."""
    match = re.fullmatch(r"(.*)\[([12])\]", str(name))
    return (match[1], int(match[2]) - 1) if match else (name, None)


def _share(values: pd.Series, pattern: str) -> float:
    if values.dtype.kind != "O":
        return 0.0
    text = as_text(values.dropna().head(200).map(str)).dropna()
    return float(text.astype(object).str.match(pattern).mean()) if len(text) else 0.0


def _holds_points(values: pd.Series) -> bool:
    """Tell whether a column spells out points, as shapes or as pairs of numbers."""
    shapes = first_shapes(values)
    if len(shapes):
        return bool(shapes.geom_type.isin(_POINTS).all())
    return _share(values, _PAIR) > 0.5


# Making the shapes.


def _from_one_column(table: pd.DataFrame, column: str, order: int | None, crs: Any) -> Located:
    """Read shapes that are spelt out, or pairs of numbers in which x has the position ``order``."""
    is_pair = _share(table[column], _PAIR) >= 0.5
    if not is_pair or _share(table[column], r"(?i)(?:srid=|point|multipoint)"):
        shapes = from_written(table[column])
        return Located(shapes, table.drop(columns=column), [column], f"the shapes in {column!r}")

    text = as_text(table[column].map(str, na_action="ignore")).rename(column)
    pair = text.astype(object).str.extract(_PAIR).replace(",", ".", regex=True).astype(float)
    if (wrong := (pair[0].isna() & text.str.contains(r"^[\s(\[+-]*\d+\.\d")).fillna(False)).any():
        raise InputError(
            f"Cannot read {quote(text, wrong)} as two coordinates. Correct it, or leave it blank."
        )
    sizes = pair.abs().median()
    projected = sizes.max() > 360 or crs == _NO_CRS
    said = re.search("(lat).*(?:lon|lng)|(?:lon|lng).*lat|^xy$", "".join(words_of(column)))
    if order is None and said:
        order = int(bool(said[1]))
    elif order is None and text.str.contains('"coordinates"').any():  # GeoJSON
        order = 0
    elif order is None and not projected and (sizes > 90).sum() == 1:
        order = int(sizes.argmax())
    elif order is None:
        first, second = f"{column}[1]", f"{column}[2]"
        raise InputError(
            f"In {quote(text, pair[0].notna())}, either number could be the "
            "longitude or easting. "
            + Message("If the latitude is first, give {x=}, {y=}. ", x=second, y=first)
            + Message("If not, give {x=}, {y=}.", x=first, y=second)
        )
    shapes = _from_xy(pair[order], pair[1 - order])
    if crs is None and not projected and plain_name(column) != "xy":
        shapes = shapes.set_crs("EPSG:4326")
    return Located(shapes, table, [column], f"{column!r} ({'y, x' if order else 'x, y'})")


def _whole_angle(
    table: pd.DataFrame, raw: pd.DataFrame, names: list[str], axis: int
) -> tuple[pd.Series, list[str]]:
    """Add to a coordinate its minutes, seconds and hemisphere. Give it with its columns."""
    column = names[axis]
    used = [column]
    labels = list(table.columns)
    written = as_text(raw[column]).fillna("")
    negative = (table[column] < 0) | written.str.match("[-−]|[SWsw]|.*[SWsw]$").astype(bool)
    angle = table[column].abs()
    qualifiers = {label: set(angle_words(label, axis) or ()) for label in labels}
    is_bounded = any("max" in words for words in qualifiers.values())  # Then "min" is the least.
    is_interleaved = 1 < abs(labels.index(names[0]) - labels.index(names[1])) <= 4

    def following() -> list[str]:
        return [c for c in labels[labels.index(used[-1]) + 1 :][:1] if c not in names]

    for words, size in zip(_SUBDIVISIONS, (60, 3600), strict=True):
        if is_bounded or (angle * size / 60).dropna().round(9).mod(1).any():
            break
        found = [c for c in labels if c not in used and qualifiers[c] & words]
        found = found or [c for c in following() if set(words_of(c)[:1]) & words]
        values = table[(found or following() or used)[0]]
        part = pd.to_numeric(values, errors="coerce").astype(float)
        fits = part.notna().any() and part[as_text(values).notna()].abs().le(60).all()
        if not found:
            if fits and size == 60 and following() and is_interleaved:
                warn(
                    f"{column!r} holds whole degrees. If {following()[0]!r} holds their minutes, "
                    f"rename it {('lon', 'lat')[axis]}_min: it was not used."
                )
            break
        if not fits:
            raise InputError(
                f"{found[0]!r} seems to subdivide {column!r}, but not all of it is numbers to 60. "
                "Correct it, or rename it."
            )
        negative |= (part < 0) & (angle == 0)
        part = part if size == 60 else part.fillna(0)  # Without its minutes, a place is unknown.
        angle = angle + part.abs() / size
        used.append(found[0])

    if sides := _column_of_sides(table, names, axis, following()):
        stated = _is_west_or_south(table[sides], axis)
        if (negative & ~stated & table[sides].notna()).any():
            raise InputError(
                f"The signs in {column!r} contradict the hemispheres in {sides!r}. Correct one, "
                "or remove the other."
            )
        return angle.mask(negative | stated, -angle), [*used, sides]

    # In lat_s and lon_s, the letter is no hemisphere.
    unit = raw.attrs.get("units", {}).get(column, "")
    words = {*(angle_words(column, axis) or words_of(column)), *words_of(unit)}
    words -= set(angle_words(names[1 - axis], 1 - axis) or ())
    if axis == 0 and "o" in words and not (table[column] < 0).any():
        warn(f"{column!r} was read as degrees east. If its O means west, write W in its name.")
    if words & _NEGATIVE[axis] and not words & _POSITIVE[axis]:
        signed = negative[angle > 0].mean() > 0.5
        if negative.any():
            how = "as they are" if signed else "as the other hemisphere"
            warn(f"{column!r} names a hemisphere, yet has negative values. They were taken {how}.")
        negative = negative if signed else ~negative
    return angle.mask(negative, -angle), used


def _column_of_sides(
    table: pd.DataFrame, names: list[str], axis: int, following: list[str]
) -> str | None:
    """Find the column that gives a coordinate's hemisphere: by its name, or by its position."""
    plus, minus = _HEMISPHERES[axis]
    column = names[axis]
    labels = list(table.columns)
    unsigned = not (table[column] < 0).any()
    titles = {plus[0] + minus[0], minus[0] + plus[0], plus + minus, "hemisphere", "hemi", "hem"}
    beside = following + labels[: labels.index(column)][-1:]
    # Position counts only if the other coordinate, too, has a column of hemispheres near it.
    position = labels.index(names[1 - axis])
    near = labels[max(position - 1, 0) : position + 4]
    is_paired = any(_share(table[label], _SIDES[1 - axis]) == 1 for label in near)
    for other in labels:
        if other in names or not _share(table[other], r"(?i)[a-z]{1,5}$"):
            continue
        title = "".join(word for word in words_of(other) if not word.isdecimal())
        named = angle_words(other, axis) is not None or title in titles or "hemis" in title
        if _share(table[other], _SIDES[axis]) < 1:
            if named and unsigned and _share(table[other], _DOUBTFUL_SIDES[axis]):
                raise InputError(
                    f"{other!r} seems to give the hemisphere of {column!r}, but not as "
                    f"{plus[0].upper()} or {minus[0].upper()} throughout. Correct it, or rename it."
                )
        elif named or (other in beside and is_paired):
            return other
        elif unsigned and _is_west_or_south(table[other], axis).any():
            warn(
                f"{other!r} could give the hemisphere of {column!r}, but was not used. If it "
                f"does, rename it {plus[0].upper()}{minus[0].upper()}."
            )
    return None


def _is_west_or_south(sides: pd.Series, axis: int) -> pd.Series:
    return as_text(sides).str.lower().str.startswith("ws"[axis]).fillna(False).astype(bool)


def parse_crs(crs: Any) -> pyproj.CRS | str | None:
    """Give a CRS, ``_NO_CRS``, or None if the caller named neither."""
    if crs is None:
        return None
    if isinstance(crs, str) and crs.lower() == _NO_CRS:
        return _NO_CRS
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            Message("{crs=} is not known. ", crs=crs)
            + "Give a code such as 'EPSG:4326', or 'none' to take the numbers as given."
        ) from None


def first_shapes(values: pd.Series) -> gpd.GeoSeries:
    """Give the shapes that a column's first values spell out, which for most columns is none."""
    if values.dtype.kind != "O":
        return gpd.GeoSeries()
    return _spelt(values.dropna().head(20))[0].dropna()


def from_written(values: pd.Series) -> gpd.GeoSeries:
    """Read well-known text, well-known binary or GeoJSON, with the CRS that it names, if any."""
    shapes, text = _spelt(values)
    wrong = (shapes.isna() & text.notna()).to_numpy(copy=True)
    wrong[wrong] = ~is_nothing(text[wrong])
    if wrong.any():
        raise InputError(
            f"Cannot read the shape in column {values.name!r}, {name_rows(values, wrong)}: "
            f"{text[wrong].iloc[0][:40]!r}. Write it like 'POINT (-97.5 35.5)'. A spreadsheet cuts "
            "long text short: if one has saved this file, download it again."
        )
    written = text.str.extract(_SRID, expand=False).dropna().unique()
    binary = np.unique(shapely.get_srid(shapes.array))
    codes = sorted(set(map(int, [*written, *binary])) - {0, -1})
    if len(codes) > 1:
        raise InputError(f"{values.name!r} mixes the CRSs {listing(codes)}. Convert it to one.")
    return shapes.set_crs(parse_crs(codes[0])) if codes else shapes


def _spelt(values: pd.Series) -> tuple[gpd.GeoSeries, pd.Series]:
    """Give the shapes, which are missing where a value is none, and the values as text."""
    text = values.astype(object).map(
        lambda value: value.hex() if isinstance(value, bytes) else str(value), na_action="ignore"
    )
    text = as_text(text)
    bare = text.fillna("").astype(object).str.replace(_SRID, "", regex=True)
    bare = bare.str.replace("\N{NO-BREAK SPACE}", " ")
    shapes = np.full(len(values), None)
    for start, read in _SPELLINGS.items():
        rows = bare.str.match(start).to_numpy(dtype=bool)
        shapes[rows] = read(bare[rows].to_numpy(dtype=object), on_invalid="ignore")
    return gpd.GeoSeries(shapes, values.index), text


def _from_xy(x: pd.Series, y: pd.Series) -> gpd.GeoSeries:
    """Make points, and leave them missing where either number is."""
    points = shapely.points(x.to_numpy(), y.to_numpy())
    return gpd.GeoSeries(np.where(np.isfinite(x) & np.isfinite(y), points, None), x.index)


# Checking them.


def _could_be_degrees(shapes: gpd.GeoSeries) -> bool:
    """Tell whether most of the shapes lie within the range of longitude and latitude."""
    x, y = np.abs(shapely.get_coordinates(shapes.array)).T
    return not len(x) or bool(np.mean((x <= 360) & (y <= 360)) > 0.5)


def with_crs(shapes: gpd.GeoSeries, crs: pyproj.CRS | str | None, name: str) -> gpd.GeoSeries:
    """Reconcile the file's own CRS with the caller's."""
    own = shapes.crs
    if own is not None and own.name.startswith("Undefined"):  # GeoPackage's way to say "none"
        own = None
    if own is not None and own.is_geographic and not _could_be_degrees(shapes):
        if crs is None:
            raise InputError(
                f"{name} should hold longitude and latitude, but its numbers are too large for "
                "degrees. "
                + Message("Name their projection, as in {crs='EPSG:32614'}, or give {crs='none'}.")
            )
        own = None
    if own is not None and isinstance(crs, pyproj.CRS):
        if not own.to_2d().equals(crs.to_2d(), ignore_axis_order=True):
            raise InputError(
                Message("{} is in {}, but {crs=} says {}. ", name, own.name, crs.name)
                + Message("Leave {crs=} out: it only describes numbers that lack a CRS. ")
                + _TO_REPROJECT
            )
    elif crs is not None:
        own = crs if isinstance(crs, pyproj.CRS) else None
    if own is not None and own.is_geographic and not _could_be_degrees(shapes):
        raise InputError(
            Message("{crs=} says {}, but the numbers in {} are not degrees.", own.name, name)
        )
    return shapes.set_crs(own, allow_override=True)


def checked_points(shapes: gpd.GeoSeries, name: str) -> gpd.GeoSeries:
    """Make sure of one point a row, and report the rows whose place is missing or suspect."""

    def report(rows: np.ndarray, fault: str, more: str = "") -> None:
        warn(f"{rows.sum():,} event(s) in {name} {fault}: {name_rows(shapes, rows)}.{more}")

    points = np.array(shapes.array, dtype=object)
    points[shapely.is_empty(points)] = None
    single = (shapely.get_type_id(points) == 4) & (shapely.get_num_geometries(points) == 1)
    points[single] = shapely.get_geometry(points[single], 0)
    if (other := shapely.get_type_id(points) > 0).any():
        raise InputError(
            f"Events must be single points, but {name} has a {points[other][0].geom_type} in "
            f"{name_rows(shapes, other)}. "
            + Message("Check the file and {layer=}, or name columns with {x=} and {y=}.")
        )
    xy = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    x, y = np.abs(xy).T
    blank = ~(np.isfinite(x) & np.isfinite(y))
    if blank.all():
        raise InputError(
            f"No event in {name} has coordinates. " + Message("Check {x=}, {y=} and {layer=}.")
        )
    if blank.any():
        report(blank, "have no coordinates, and are kept with a missing geometry")
    if shapes.crs is not None and shapes.crs.is_geographic:
        impossible = (x > 360) | (y > 90)
        swapped = (y > 90) & (y <= 360) & (x <= 90)
        if swapped.any() and not _are_slips(xy, swapped, ~blank & ~impossible):
            raise InputError(
                f"{name} has latitudes beyond 90° in {name_rows(shapes, swapped)}. "
                + Message(
                    "Longitude and latitude may be swapped: {x=} names the longitude, and {y=} "
                    "the latitude."
                )
            )
        if impossible.any():
            cause = " Longitude and latitude may be swapped there." if swapped.any() else ""
            report(
                impossible,
                "have impossible coordinates, and are kept with a missing geometry",
                cause,
            )
        if (zero := (x == 0) & (y == 0)).any():
            report(zero, "lie at 0°, 0°, which often stands for an unknown place")
        blank |= impossible
        xy[blank | zero] = np.nan
        if len(known := xy[np.isfinite(xy[:, 0]), 0]):  # Keep both sides of 180° together.
            middle = np.quantile(known, 0.5, method="lower")
            xy[:, 0] = (xy[:, 0] - middle + 180) % 360
    if (far := stray_places(xy)).any():
        example = f"as at ({points[far][0].x:.7g}, {points[far][0].y:.7g})"
        fault = f"lie far from all the others, {example}, which may stand for an unknown place"
        report(far, fault, " They are kept.")
    points[blank] = None
    return gpd.GeoSeries(points, shapes.index, crs=shapes.crs)


def _are_slips(xy: np.ndarray, swapped: np.ndarray, sound: np.ndarray) -> bool:
    """Tell whether a few rows are swapped, and not all: exchanged, they lie nearer the others."""
    if sound.sum() <= swapped.sum():
        return False
    middle = np.median(xy[sound], axis=0)
    suspects = xy[swapped]
    as_given, exchanged = (np.hypot(*(s - middle).T) for s in (suspects, suspects[:, ::-1]))
    return bool(np.mean(exchanged < as_given) > 0.5 and np.median(exchanged) < 30)


def rival_places(table: pd.DataFrame, shapes: gpd.GeoSeries, used: Sequence[str]) -> str:
    """Point out other longitudes and latitudes, if they put the events somewhere else."""
    if shapes.crs is None or not shapes.crs.is_geographic or not shapes.geom_type.eq("Point").any():
        return ""
    points = np.where(shapes.geom_type == "Point", shapes.array, None)
    ours = np.column_stack([shapely.get_x(points), shapely.get_y(points)])
    for pair in coordinate_pairs(table.columns, degrees=True):
        if set(pair) & set(used):
            continue
        theirs = table[pair].apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
        apart = np.abs(theirs - ours).max(axis=1)
        angles = np.isfinite(apart) & (np.abs(theirs) <= 360).all(axis=1)
        spread = len(np.unique(theirs[angles])) > 2 and np.abs(theirs[angles]).max() > 1
        if spread and np.mean(apart[angles] > 0.01) > 0.5:
            remedy = Message("To take them, give {x=}, {y=}.", x=pair[0], y=pair[1])
            return f"{pair[0]!r} and {pair[1]!r} give other places, and were not used. " + remedy
    return ""
