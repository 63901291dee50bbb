"""Find the columns that give each row's place, make shapes of them, and check those."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from geocausal.errors import InputError, listing, warn
from geocausal.files.reading import numbers
from geocausal.messages import Message, phrase
from geocausal.study.columns import (
    SHAPE_NAME,
    Standing,
    angle_words,
    area_columns,
    column_named,
    coordinate_pairs,
    name_rows,
    plain_axes,
    plain_name,
    read_axis,
    words_of,
)
from geocausal.study.selection import stray_places
from geocausal.study.tables.values import is_nothing
from geocausal.study.time.joining import as_text
from geocausal.study.time.parsing import where

_SUBDIVISIONS = (
    ("m", "min", "mins", "minute", "minutes"),
    ("s", "sec", "secs", "second", "seconds"),
)
_HEMISPHERES = (("east", "west"), ("north", "south"))
_ELSEWHERE = (("oeste", "ouest", "ovest"), ("sur", "sud", "sul"))
_LETTER = re.compile(r"[^\W\d]")
_NUMBER = r"[+-]?\d+[.,]\d+"
_PAIR = (
    rf"(?s)^(?:.*[(\[])?\s*({_NUMBER})°?\s*[,;\s]\s*({_NUMBER})°?\s*"
    r"(?:,\s*-?[\d.]+\s*)?[)\]]?[\s}]*$"
)


class Located(NamedTuple):
    """The shapes, and the table with its columns typed."""

    shapes: gpd.GeoSeries
    table: pd.DataFrame
    #: The columns that were read, and how in words.
    columns: list[str]
    account: str


def names_coordinates(row: Sequence[str], x: str | None, y: str | None) -> bool:
    """Tell whether a row of a file could be the header."""
    if x is not None and y is not None:
        cells = {cell.strip().lstrip("#% ").casefold() for cell in row}
        wanted = {str(name).strip().lstrip("#% ").casefold() for name in (x, y)}
        return wanted <= cells or {_indexed(name)[0] for name in wanted} <= cells
    names = possible_names(row)
    if any(all(plain_axes(names, degrees=degrees)) for degrees in (True, False)):
        return True
    if any(re.match(r"\W*\d", cell) for cell in row):
        return False
    shapes = any(SHAPE_NAME.fullmatch(plain_name(cell)) for cell in names)
    return shapes or any(coordinate_pairs(names, degrees=degrees) for degrees in (True, False))


def possible_names(row: Sequence[str]) -> list[str]:
    """Leave out the numbers and the long texts, of which a row of shapes has thousands."""
    return [cell for cell in row if len(cell) < 200 and _LETTER.search(cell)]


def has_places(table: pd.DataFrame, x: str | None, y: str | None) -> bool:
    """Tell whether a table could be one of events: whether it has points, or columns for them."""
    if isinstance(table, gpd.GeoDataFrame) and x is None and table.geometry.notna().any():
        return bool(table.geom_type.isin(["Point", "MultiPoint"]).any())
    named = names_coordinates(list(map(str, table.columns)), x, y)
    return named or any(_holds_points(values) for _, values in table.items())


def locate(
    raw: pd.DataFrame,
    *,
    x: str | None,
    y: str | None,
    crs: pyproj.CRS | str | None,
    decimal: str | None,
    name: str,
) -> Located:
    """Make shapes from a table's columns."""
    names, order = _find(raw, x, y, crs)
    named_degrees = _in_degrees(names)
    degrees = crs.is_geographic if isinstance(crs, pyproj.CRS) else named_degrees
    table = raw.copy()
    if raw.attrs.get("is_text"):
        table = numbers.typed(raw, coordinates=names, degrees=degrees, decimal=decimal)
    if len(names) == 1:
        return _from_one_column(table, names[0], order, crs)

    used = []
    accounts = []
    for axis, (column, letters) in enumerate(zip(names, ("EW", "NS"), strict=True)):
        table[column] = numbers.coordinate(table[column], letters)
        parts = [column]
        unsigned = not (table[column] < 0).any()
        if degrees or named_degrees:
            table[column], parts = _whole_angle(table, raw, names, axis)
        used += parts
        account = " + ".join(map(repr, parts))
        if unsigned and (table[column] < 0).any():
            account += f", {_HEMISPHERES[axis][1]} made negative"
        accounts.append(account)
    shapes = from_xy(table[names[0]], table[names[1]])
    if named_degrees and crs is None:
        shapes = shapes.set_crs("EPSG:4326")
    elif named_degrees and not degrees and crs != NO_CRS and could_be_degrees(shapes):
        raise InputError(
            f"{names[0]!r} and {names[1]!r} in {name} hold degrees, "
            + Message("but {crs=} names a projection. Leave {crs=} out. ")
            + TO_REPROJECT
        )
    return Located(shapes, table, used, f"{accounts[0]} (x) and {accounts[1]} (y)")


def rival_places(table: pd.DataFrame, shapes: gpd.GeoSeries, used: Sequence[str]) -> list[str]:
    """Point out other longitudes and latitudes, if they put the events somewhere else."""
    if shapes.crs is None or not shapes.crs.is_geographic or not shapes.geom_type.eq("Point").any():
        return []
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
            return [
                f"{pair[0]!r} and {pair[1]!r} give other places, and were not used. "
                + Message("To take them, give {x=}, {y=}.", x=pair[0], y=pair[1])
            ]
    return []


def _in_degrees(names: Sequence[str]) -> bool:
    """Tell whether two columns are named as longitude and latitude, in either order."""
    axes = [axis for axis in map(read_axis, names) if axis and axis.degrees]
    return {axis.number for axis in axes} == {0, 1}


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
        return bool(shapes.geom_type.isin(["Point", "MultiPoint"]).all())
    return _share(values, _PAIR) > 0.5


def _find(
    table: pd.DataFrame, x: str | None, y: str | None, crs: pyproj.CRS | str | None
) -> tuple[list[str], int | None]:
    """Name the x and y columns; or the one with both, and the position of x in it if given."""
    if x is not None and y is not None:
        (column, order) = _indexed(x)
        (other, second) = _indexed(y)
        if x not in table and column == other and {order, second} == {0, 1}:
            return [column_named(column, table, "x")], order
        names = [column_named(x, table, "x"), column_named(y, table, "y")]
        if names[0] != names[1]:
            return names, None
        if not _holds_points(table[names[0]]):
            raise InputError(Message("{x=} and {y=} both name {!r}. Give two columns.", names[0]))
        return names[:1], None
    projected = isinstance(crs, pyproj.CRS) and not crs.is_geographic
    on_grid = coordinate_pairs(table.columns, degrees=False)
    for degrees in (False, True) if projected else (True, False):
        xs, ys = (_without_parts(table, names) for names in plain_axes(table, degrees=degrees))
        if len(xs) == len(ys) == 1:
            return xs + ys, None
        if xs and ys:
            raise _several([xs[0], ys[0]], xs + ys)
        if projected and len(on_grid) == 1:
            return on_grid[0], None
    for column, values in table.items():
        if SHAPE_NAME.fullmatch(plain_name(column)) and values.dtype.kind == "O":
            return [column], None
    pairs = coordinate_pairs(table.columns, degrees=True)
    pairs = on_grid if projected and on_grid else pairs
    whole = [[column] for column, values in table.items() if _holds_points(values)]
    whole = [[c] for (c,) in whole if not 0 < _share(table[c], _PAIR) <= 0.8]
    likely = [pair for pair in pairs if _standing(pair[0]) >= Standing.LIKELY]
    options = likely or [*pairs, *whole] or on_grid
    if len(options) == 1:
        if len(found := options[0]) == 2 and _standing(found[0]) < Standing.LIKELY:
            warn(
                f"The places were taken from {listing(found)}, for want of other columns. "
                + Message("Confirm that with {x=}, {y=}.", x=found[0], y=found[1])
            )
        return options[0], None
    if options:
        raise _several(options[0], [column for option in options for column in option])
    areas = area_columns(table)
    by_area = Message("If a column names each event's cell, give it as {cell=}.")
    if areas:
        by_area = Message("If {!r} names each event's cell, give {cell=}.", areas[0], cell=areas[0])
    raise InputError(
        f"Found no coordinates among the columns {listing(table.columns, most=20)}. "
        + Message("Name them with {x=} and {y=}, and check that the file has a header. ")
        + by_area
    )


def _standing(x: str) -> Standing:
    axis = read_axis(x)
    return axis.standing if axis else Standing.UNKNOWN


def _several(example: list[str], columns: list[str]) -> InputError:
    return InputError(
        f"Several columns could hold the coordinates: {listing(columns)}. "
        + Message("Choose, as in {x=}, {y=}.", x=example[0], y=example[-1])
    )


def _without_parts(table: pd.DataFrame, names: list[str]) -> list[str]:
    """Leave out ``Lat (min)``, ``lat_s`` and a column of hemispheres, beside the degrees."""
    parts = {*_SUBDIVISIONS[0], *_SUBDIVISIONS[1]}
    whole = [
        name
        for name in names
        if not parts & {*(angle_words(name, 0) or ()), *(angle_words(name, 1) or ())}
        and _share(table[name], r"(?i)[a-z]+$") < 1
    ]
    return whole or names


def _from_one_column(
    table: pd.DataFrame, column: str, order: int | None, crs: pyproj.CRS | str | None
) -> Located:
    is_pair = _share(table[column], _PAIR) >= 0.5
    if not is_pair or _share(table[column], r"(?i)(?:srid=|point|multipoint)"):
        shapes = from_written(table[column])
        return Located(shapes, table.drop(columns=column), [column], f"the shapes in {column!r}")

    text = as_text(table[column].map(str, na_action="ignore")).rename(column)
    pair = text.astype(object).str.extract(_PAIR).replace(",", ".", regex=True).astype(float)
    if (wrong := (pair[0].isna() & text.str.contains(r"^[\s(\[+-]*\d+\.\d")).fillna(False)).any():
        raise InputError(
            f"Cannot read {where(text, int(wrong.argmax()))} as two coordinates. Correct it, or "
            "leave it blank."
        )
    sizes = pair.abs().median()
    projected = sizes.max() > 360 or crs == NO_CRS
    said = re.search("(lat).*(?:lon|lng)|(?:lon|lng).*lat|^xy$", "".join(words_of(column)))
    if order is None and said:
        order = int(bool(said[1]))
    elif order is None and text.str.contains('"coordinates"').any():  # GeoJSON
        order = 0
    elif order is None and not projected and (sizes > 90).sum() == 1:
        order = int(sizes.argmax())
    elif order is None:
        raise InputError(
            f"In {where(text, int(pair[0].notna().argmax()))}, either number could be the "
            "longitude or easting. "
            + Message(
                "If the latitude is first, give {x=}, {y=}. ", x=column + "[2]", y=column + "[1]"
            )
            + Message("If not, give {x=}, {y=}.", x=column + "[1]", y=column + "[2]")
        )
    shapes = from_xy(pair[order], pair[1 - order])
    if crs is None and not projected and plain_name(column) != "xy":
        shapes = shapes.set_crs("EPSG:4326")
    return Located(shapes, table, [column], f"{column!r} ({'y, x' if order else 'x, y'})")


def _whole_angle(
    table: pd.DataFrame, raw: pd.DataFrame, names: list[str], axis: int
) -> tuple[pd.Series, list[str]]:
    """Add to a coordinate its minutes, seconds and hemisphere. Give it with its columns."""
    column = names[axis]
    angle = table[column]
    used = [column]
    labels = list(table.columns)
    written = as_text(raw[column]).fillna("")
    negative = (angle < 0) | written.str.match("[-−]|[SWsw]|.*[SWsw]$").astype(bool)
    angle = angle.abs()

    def following() -> list[str]:
        return [c for c in labels[labels.index(used[-1]) + 1 :][:1] if c not in names]

    for words, size in zip(_SUBDIVISIONS, (60, 3600), strict=True):
        if (angle * size / 60).dropna().round(9).mod(1).any():
            break
        found = [
            c for c in labels if c not in used and set(angle_words(c, axis) or ()) & set(words)
        ]
        if any("max" in (angle_words(c, axis) or ()) for c in labels):  # Then "min" is the least.
            break
        found = found or [c for c in following() if set(words_of(c)[:1]) & set(words)]
        values = table[(found or following() or used)[0]]
        part = pd.to_numeric(values, errors="coerce").astype(float)
        fits = part.notna().any() and part[as_text(values).notna()].abs().le(60).all()
        if found and not fits:
            raise InputError(
                f"{found[0]!r} seems to subdivide {column!r}, but not all of it is numbers to 60. "
                "Correct it, or rename it."
            )
        if not found:
            if fits and size == 60 and following() and _interleaved(labels, names):
                warn(
                    f"{column!r} holds whole degrees. If {following()[0]!r} holds their minutes, "
                    f"rename it {('lon', 'lat')[axis]}_min: it was not used."
                )
            break
        negative |= (part < 0) & (angle == 0)
        part = part if size == 60 else part.fillna(0)  # Without its minutes, a place is unknown.
        angle = angle + part.abs() / size
        used = [*used, found[0]]

    stated, column_of_sides = _hemisphere(table, raw, names, axis, following())
    if stated is not None and negative.any():
        if column_of_sides and (negative & ~stated & table[column_of_sides].notna()).any():
            raise InputError(
                f"The signs in {column!r} contradict the hemispheres in {column_of_sides!r}. "
                "Correct one, or remove the other."
            )
        signed = column_of_sides or negative[angle > 0].mean() > 0.5
        if not column_of_sides:
            how = "as they are" if signed else "as the other hemisphere"
            warn(f"{column!r} names a hemisphere, yet has negative values. They were taken {how}.")
        negative = (negative | stated) if column_of_sides else negative if signed else ~negative
    elif stated is not None:
        negative = stated
    return angle.mask(negative, -angle), [*used, *filter(None, [column_of_sides])]


def _interleaved(labels: list[str], names: list[str]) -> bool:
    """Tell whether the two coordinates have room between them for minutes and seconds."""
    return 1 < abs(labels.index(names[0]) - labels.index(names[1])) <= 4


def _hemisphere(
    table: pd.DataFrame,
    raw: pd.DataFrame,
    names: list[str],
    axis: int,
    following: list[str],
) -> tuple[pd.Series | None, str | None]:
    """Mark the rows that a header or a column puts west or south, and name that column."""
    plus, minus = _HEMISPHERES[axis]
    column = names[axis]
    labels = list(table.columns)
    sides = rf"(?i)(?:{plus}|{minus}|{plus[0]}|{minus[0]})$"
    titles = {plus[0] + minus[0], minus[0] + plus[0], plus + minus, "hemisphere", "hemi", "hem"}
    before = labels[: labels.index(column)][-1:]
    for other in labels:
        if other in names or not _share(table[other], r"(?i)[a-z]{1,5}$"):
            continue
        title = "".join(word for word in words_of(other) if not word.isdecimal())
        named = angle_words(other, axis) is not None or title in titles or "hemis" in title
        if _share(table[other], sides) < 1:
            doubtful = rf"(?i)(?:{minus[0]}|{minus}|{'o|[ns][wo]' if axis == 0 else 's[ew]'})$"
            if named and _share(table[other], doubtful) and not (table[column] < 0).any():
                raise InputError(
                    f"{other!r} seems to give the hemisphere of {column!r}, but not as "
                    f"{plus[0].upper()} or {minus[0].upper()} throughout. Correct it, or rename it."
                )
            continue
        beside = other in following + before and _beside_both(table, names, axis)
        marks = as_text(table[other]).str.lower().str.startswith(minus[0]).fillna(False)
        if named or beside:
            return marks.astype(bool), other
        if marks.any() and not (table[column] < 0).any():
            warn(
                f"{other!r} could give the hemisphere of {column!r}, but was not used. If it "
                f"does, rename it {plus[0].upper()}{minus[0].upper()}."
            )
    unit = raw.attrs.get("units", {}).get(column, "")
    # In lat_s and lon_s, the letter is no hemisphere.
    words = {*(angle_words(column, axis) or words_of(column)), *words_of(unit)}
    words -= set(angle_words(names[1 - axis], 1 - axis) or ())
    if axis == 0 and "o" in words and not (table[column] < 0).any():
        warn(f"{column!r} was read as degrees east. If its O means west, write W in its name.")
    if words & {minus, minus[0], f"deg{minus[0]}", *_ELSEWHERE[axis]} and not words & {
        plus,
        plus[0],
        "negative",
    }:
        return pd.Series(True, table.index), None
    return None, None


def _beside_both(table: pd.DataFrame, names: list[str], axis: int) -> bool:
    """Tell whether the other coordinate, too, has a column of hemispheres near it."""
    plus, minus = _HEMISPHERES[1 - axis]
    position = list(table.columns).index(names[1 - axis])
    near = table.columns[max(position - 1, 0) : position + 4]
    return any(
        _share(table[c], rf"(?i)(?:{plus}|{minus}|{plus[0]}|{minus[0]})$") == 1 for c in near
    )


#: The value of ``crs=`` that takes the numbers as given.
NO_CRS = "none"
TO_REPROJECT = phrase("To reproject, call .to_crs() on the result.", "To reproject, use a GIS.")
_SRID = r"(?i)^srid=(\d+);"
#: The ways to spell a shape, as they begin, each with its reader.
_SPELLINGS = {
    r"(?i)(?:(?:multi)?(?:point|linestring|polygon)|geometrycollection)": shapely.from_wkt,
    r"0[01][0-9a-fA-F]{40}": shapely.from_wkb,
    r'(?s)\{.*"(?:coordinates|geometries)"': shapely.from_geojson,
}


def parse_crs(crs: Any) -> pyproj.CRS | str | None:
    """Give a CRS, ``NO_CRS``, or None if the caller named neither."""
    if crs is None:
        return None
    if isinstance(crs, str) and crs.lower() == NO_CRS:
        return NO_CRS
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError:
        raise InputError(
            Message(
                "{crs=} is not known. Give a code such as 'EPSG:4326', or 'none' to take the "
                "numbers as given.",
                crs=crs,
            )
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
    codes = sorted(
        {*map(int, written), *map(int, np.unique(shapely.get_srid(shapes.array)))} - {0, -1}
    )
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


def from_xy(x: pd.Series, y: pd.Series) -> gpd.GeoSeries:
    """Make points, and leave them missing where either number is."""
    points = shapely.points(x.to_numpy(), y.to_numpy())
    return gpd.GeoSeries(np.where(np.isfinite(x) & np.isfinite(y), points, None), x.index)


def could_be_degrees(shapes: gpd.GeoSeries) -> bool:
    """Tell whether most of the shapes lie within the range of longitude and latitude."""
    x, y = np.abs(shapely.get_coordinates(shapes.array)).T
    return not len(x) or bool(np.mean((x <= 360) & (y <= 360)) > 0.5)


def with_crs(shapes: gpd.GeoSeries, crs: pyproj.CRS | str | None, name: str) -> gpd.GeoSeries:
    """Reconcile the file's own CRS with the caller's. Nothing is ever reprojected."""
    own = shapes.crs
    if own is not None and own.name.startswith("Undefined"):  # GeoPackage's way to say "none"
        own = None
    if own is not None and own.is_geographic and not could_be_degrees(shapes):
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
                + TO_REPROJECT
            )
    elif crs is not None:
        own = crs if isinstance(crs, pyproj.CRS) else None
    if own is not None and own.is_geographic and not could_be_degrees(shapes):
        raise InputError(
            Message("{crs=} says {}, but the numbers in {} are not degrees.", own.name, name)
        )
    return shapes.set_crs(own, allow_override=True)


def checked_points(shapes: gpd.GeoSeries, name: str) -> gpd.GeoSeries:
    """Make sure of one point a row, and report the rows whose place is missing or suspect."""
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
        warn(
            f"{blank.sum():,} event(s) in {name} have no coordinates, and are kept with a missing "
            f"geometry: {name_rows(shapes, blank)}."
        )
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
            message = (
                f"{impossible.sum():,} event(s) in {name} have impossible coordinates, and are "
                f"kept with a missing geometry: {name_rows(shapes, impossible)}."
            )
            if swapped.any():
                message += " Longitude and latitude may be swapped there."
            warn(message)
        if (zero := (x == 0) & (y == 0)).any():
            warn(
                f"{zero.sum():,} event(s) in {name} lie at 0°, 0°, which often stands for an "
                f"unknown place: {name_rows(shapes, zero)}."
            )
        blank |= impossible
        xy[blank | zero] = np.nan
        if len(known := xy[np.isfinite(xy[:, 0]), 0]):  # Keep both sides of 180° together.
            middle = np.quantile(known, 0.5, method="lower")
            xy[:, 0] = (xy[:, 0] - middle + 180) % 360
    if (far := stray_places(xy)).any():
        warn(
            f"{far.sum():,} event(s) in {name} lie far from all the others, as at "
            f"({points[far][0].x:.7g}, {points[far][0].y:.7g}), which may stand for an unknown "
            f"place: {name_rows(shapes, far)}. They are kept."
        )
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
