"""A layer as GIS formats hold it: any pandas column as a field, its name, and the call to GDAL."""

import re
import warnings
from collections.abc import Hashable, Iterator
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

#: GDAL would end a text at a null, and cannot encode half of a surrogate pair.
_UNWRITABLE = re.compile("[\x00\ud800-\udfff]")
_INFERRED = {"boolean": "boolean", "integer": "Int64", "floating": "float64"}
_UTC = 100  # GDAL's flag for the zone.


class Column(NamedTuple):
    """Booleans, integers, floats, datetimes or text, with a name."""

    name: str
    values: pd.Series
    #: Whether it is a result. Those keep their names, which styles and scripts rely on.
    ours: bool


@dataclass(frozen=True, eq=False)
class Layer:
    """A map layer, or without geometry a table."""

    name: str
    columns: list[Column]
    geometry: GeoSeries | None = None
    #: As GDAL names it, without Z.
    geometry_type: str | None = None
    #: A QGIS style, in QML.
    style: str | None = None
    #: By name: further styles that a GeoPackage offers.
    other_styles: dict[str, str] = field(default_factory=dict)


def write_layer(path: Path, layer: Layer, fields: dict[str, pd.Series], **options: Any) -> None:
    """Write a layer's geometry with some fields. GDAL's errors are raised as `OSError`."""
    from pyogrio import errors, raw

    arrays = []
    masks = []
    zones = {}
    for name, values in fields.items():
        masked = values.dtype.kind in "bi"
        masks.append(values.isna().to_numpy() if masked else None)
        if masked:
            arrays.append(values.to_numpy(values.dtype.numpy_dtype, na_value=False))
        elif values.dtype.kind == "M":
            if values.dt.tz is not None:
                values, zones[name] = values.dt.tz_convert(None), np.full(len(values), _UTC)
            arrays.append(values.to_numpy().astype("M8[ms]"))
        else:
            arrays.append(values.to_numpy())

    wkb = None
    options["layer"] = layer.name
    if layer.geometry is not None:
        shapes = layer.geometry.to_numpy()
        crs = layer.geometry.crs
        has_z = bool(shapely.has_z(shapes).any())
        wkb = shapely.to_wkb(
            shapely.force_3d(shapes) if has_z else shapes, output_dimension=3 if has_z else 2
        )
        code = crs and crs.to_epsg(100)
        options |= {
            "geometry_type": f"{layer.geometry_type} Z" if has_z else f"{layer.geometry_type}",
            "promote_to_multi": layer.geometry_type == "MultiPolygon",
            "crs": f"EPSG:{code}" if code else crs and crs.to_wkt(),
        }
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "'crs' was not provided")
            raw.write(str(path), wkb, arrays, list(fields), masks, gdal_tz_offsets=zones, **options)
    except (errors.DataSourceError, errors.DataLayerError) as error:
        raise OSError(str(error)) from error


def own_columns(table: pd.DataFrame) -> list[Column]:
    """Return the columns of a table of results."""
    return [Column(str(name), _plain(values), True) for name, values in table.items()]


def with_users_columns(frame: GeoDataFrame, results: pd.DataFrame) -> list[Column]:
    """Return a frame's index and columns, then its results.

    A column that merely repeats the result of the same name is left out.
    """
    ours = {column.name: column for column in own_columns(results)}
    theirs = [
        Column(_name(name), _plain(values), False)
        for name, values in frame.items()
        if not (isinstance(frame, GeoDataFrame) and name == frame.active_geometry_name)
    ]
    index = frame.index
    for level, name in enumerate(index.names):
        column = Column(_name("index" if name is None else name), _level(index, level), False)
        if name is None:  # It may only number the rows, or be the cell's name.
            known = [pd.Series(range(len(index))), ours["cell"].values]
        else:
            known = [other.values for other in theirs if other.name == column.name]
        if not any(_same(column.values, values) for values in known):
            theirs.insert(level, column)
    kept = [c for c in theirs if c.name not in ours or not _same(c.values, ours[c.name].values)]
    return [*kept, *ours.values()]


def field_names(columns: list[Column], *, short: bool = False) -> list[str]:
    """Return names that differ in more than case. ``short`` ones fit a shapefile."""
    names: dict[int, str] = {}
    taken: set[str] = set()

    def turn(position: int) -> tuple[bool, bool]:
        column = columns[position]
        return not column.ours, next(_spellings(column.name, short)) != column.name

    for first_choice_only in (True, False):  # No stand-in may take another column's own name.
        for position in sorted(set(range(len(columns))) - set(names), key=turn):
            for name in _spellings(columns[position].name, short):
                if name.lower() not in taken:
                    names[position] = name
                    taken.add(name.lower())
                if first_choice_only or position in names:
                    break
    return [names[position] for position in range(len(columns))]


def unused(name: str, taken: list[str]) -> str:
    """Add underscores to a name until it is none of some others, in any case."""
    lower = {other.lower() for other in taken}
    return next(spelling for spelling in _spellings(name, False) if spelling not in lower)


def _spellings(name: str, short: bool) -> Iterator[str]:
    if not short:
        return ((name or "field") + "_" * n for n in count())
    stem = (re.sub(r"[\s:]", "_", name) or "field").encode()
    ends = (f"_{n}" if n else "" for n in count())
    return (stem[: 10 - len(end)].decode(errors="ignore") + end for end in ends)


def _name(name: Hashable) -> str:
    if isinstance(name, tuple):
        return "_".join(_text(part) for part in name if part != "")
    return _text(name)


def _text(value: Any) -> str:
    text = value.hex() if isinstance(value, bytes) else str(value)
    return _UNWRITABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def _level(index: pd.Index, level: int) -> pd.Series:
    return _plain(pd.Series(index.get_level_values(level) if index.nlevels > 1 else index))


def _plain(values: pd.Series) -> pd.Series:
    """Convert to a type that a field can have. Whatever has none becomes text."""
    values = pd.Series(values.array, dtype=values.dtype)
    if isinstance(values.dtype, pd.CategoricalDtype | pd.SparseDtype):
        values = values.astype(object)
    if values.dtype == object:
        inferred = pd.api.types.infer_dtype(values)
        if inferred == "integer" and not all(-(2**63) <= n < 2**63 for n in values.dropna()):
            inferred = "string"
        if inferred in _INFERRED:
            values = values.where(values.notna(), None).astype(_INFERRED[inferred])
    kind = values.dtype.kind
    if kind == "b":
        return values.astype("boolean")
    if kind == "i" or (kind == "u" and not (values >= 2**63).any()):
        return values.astype("Int64")
    if kind == "f":
        return pd.Series(values.to_numpy(float, na_value=np.nan))
    if kind == "M" and not isinstance(values.dtype, pd.ArrowDtype):
        return values
    items = zip(values.to_numpy(object), values.isna().to_numpy(), strict=True)
    return pd.Series([None if missing else _text(item) for item, missing in items], dtype=object)


def _same(left: pd.Series, right: pd.Series) -> bool:
    a, b = (values.to_numpy(dtype=object, na_value=None) for values in (left, right))
    return bool((a == b).all())
