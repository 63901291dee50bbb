"""Read a file of any format as one table: text, a sheet, a layer, or a table of Stata or R."""

import contextlib
import io
import json
import re
import struct
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from geocausal.errors import FileError, InputError, warn
from geocausal.files.reading import delimited, sources
from geocausal.files.reading.earthquakes import read_quakeml
from geocausal.files.reading.sources import File, NoRows, choose_layer, read_text
from geocausal.messages import Message

_R_UNITS = {"secs": "s", "mins": "min", "hours": "h", "days": "D", "weeks": "W"}
#: The shapes of R's package sf, from their coordinates.
_SF_SHAPES = {
    "POINT": lambda xy, _: shapely.Point(xy[:2]) if np.isfinite(xy[:2]).all() else None,
    "MULTIPOINT": lambda xy, _: shapely.MultiPoint(np.asarray(xy)[:, :2]),
    "LINESTRING": lambda xy, _: shapely.LineString(np.asarray(xy)[:, :2]),
    "MULTILINESTRING": lambda lines, _: shapely.MultiLineString(_flat(lines)),
    "POLYGON": lambda rings, _: _polygon(rings),
    "MULTIPOLYGON": lambda parts, _: shapely.MultiPolygon([_polygon(rings) for rings in parts]),
    "GEOMETRYCOLLECTION": lambda shapes, _: shapely.GeometryCollection(list(shapes)),
}


def read_file(file: File, encoding: str | None, is_header: delimited.HeaderTest) -> pd.DataFrame:
    """Read a table, as a GeoDataFrame if it has geometry. Its index numbers the rows from 1.

    The values of text and of workbooks stay text, which ``attrs["is_text"]`` then says.
    """
    sources.check_encoding(encoding)
    kind = sources.format_of(file.path)
    if kind in ("text", "quakeml", "parquet", "stata") and file.layer is not None:
        raise InputError(f"{file.name} has no layers. " + Message("Leave {layer=} out."))
    if kind == "text":
        table = delimited.read_delimited(file.path, encoding, is_header)
    elif kind == "excel":
        table = delimited.read_sheet(file.path, file.layer, is_header)
    elif kind == "quakeml":
        table = read_quakeml(file.path, encoding)
    else:
        return _read_typed(file.path, kind, file.layer, encoding)
    table.attrs["is_text"] = True
    return table


def _read_typed(path: Path, kind: str, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """Read one of the formats whose columns have types."""
    try:
        if kind == "parquet":
            frame = _parquet(path)
        elif kind == "stata":
            frame = _stata(path)
        else:
            frame = {"json": _json, "r": _r, "vector": _vector}[kind](path, layer, encoding)
    except (InputError, FileError):
        raise
    except UnicodeError:
        raise InputError(
            f"The text in {path.name} is not in the encoding that was expected. "
            + Message("Name it, as in {encoding='cp1252'}.")
        ) from None
    except (OSError, RuntimeError, ValueError) as error:
        cause = str(error).split("; It might help")[0]
        if path.suffix.lower() == ".shp":
            cause = f"A shapefile needs its .shx and .dbf beside it. {cause}"
        raise FileError(f"Cannot read {path.name}, which may be damaged. {cause}") from None
    if len(frame) == 0:
        raise NoRows(f"{path.name} has no rows. " + Message("Check the file and {layer=}."))
    unit = "row" if kind in ("stata", "r") else "feature"
    return frame.set_axis(pd.RangeIndex(1, len(frame) + 1, name=unit))


def layers_of(path: Path) -> list[str]:
    """List a GeoPackage's layers. Any other file has none."""
    import pyogrio

    try:
        return list(pyogrio.list_layers(path)[:, 0]) if path.suffix.lower() == ".gpkg" else []
    except RuntimeError:  # The reader will say what is wrong with the file.
        return []


def _parquet(path: Path) -> pd.DataFrame:
    import pyarrow.parquet

    spatial = b"geo" in (pyarrow.parquet.read_schema(path).metadata or {})
    frame = gpd.read_parquet(path) if spatial else pd.read_parquet(path)
    keys = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(keys) if keys else frame


def _stata(path: Path) -> pd.DataFrame:
    """Read a table of Stata, with its dates as dates and its labelled values as their labels."""
    try:
        with warnings.catch_warnings(action="ignore"), pd.io.stata.StataReader(path) as reader:
            frame = reader.read(convert_categoricals=False, preserve_dtypes=False)
        with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
            labelled = pd.read_stata(path, convert_dates=False)  # It refuses labels that repeat.
            for name, values in labelled.select_dtypes("category").items():
                # A label on a code such as 99 alone does not make a column of numbers text.
                if all(isinstance(label, str) for label in values.cat.categories):
                    frame[name] = values.astype(object)
    except (struct.error, LookupError, StopIteration) as error:
        raise ValueError(error) from None
    return frame.mask(frame.isin([""]))


def _r(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    """Read a data frame that R saved. The file is parsed as data, and none of its code is run."""
    try:
        import rdata
    except ImportError:
        raise FileError(
            f"{path.name} is in the format of R. To read it, pip install 'geocausal[r]'. Or export "
            "it with write.csv(events, 'events.csv'), or sf::st_write."
        ) from None

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **_SF_SHAPES,
        "Date": lambda days, _: pd.to_datetime(_floats(days), unit="D").as_unit("us").array,
        "POSIXct": _r_instants,
        "difftime": lambda x, attrs: pd.to_timedelta(_floats(x), _R_UNITS[attrs["units"][0]]).array,
        "integer64": lambda bits, _: np.asarray(bits).view("int64").astype(str),
        "sfc": _sf_column,
    }
    convert = partial(
        rdata.conversion.convert, constructor_dict=classes, default_encoding=encoding or "utf-8"
    )
    try:
        with warnings.catch_warnings(action="ignore"):  # Of each class that it takes as it is.
            node: Any = rdata.parser.parse_file(path, extension=".rds").object
            # A workspace is a linked list of named objects. A file of one object is that alone.
            saved = {} if node.info.type.name == "LIST" else {path.stem: node}
            while node.info.type.name == "LIST":
                saved[str(convert(node.tag))] = node.value[0]
                node = node.value[1]
            frames = {name: convert(x) for name, x in saved.items() if _is_r_frame(x, convert)}
    except Exception as error:  # It fails on a damaged file in many ways.
        raise ValueError(f"It was taken for a file of R: {error!r}") from None
    if not frames:
        raise InputError(
            f"{path.name} holds no data frame. In R, convert it with as.data.frame() or "
            "sf::st_as_sf(), and save it again."
        )
    frame = frames[choose_layer(list(frames), layer, path, "data frame")].rename(columns=str)
    for name, values in frame.items():  # The other readers give numpy's types.
        if values.dtype.kind in "iOb" and values.dtype.name != "geometry":
            missing = np.nan if values.dtype.kind == "i" else None
            frame[name] = values.astype(object).where(values.notna(), missing).infer_objects()
    shapes = frame.select_dtypes("geometry").columns
    return gpd.GeoDataFrame(frame, geometry=shapes[0]) if len(shapes) else frame


def _is_r_frame(node: Any, convert: Callable[[Any], Any]) -> bool:
    """Tell a data frame from the functions and models beside it, which need not be converted."""
    attribute = node.attributes
    while attribute is not None and attribute.info.type.name == "LIST":
        if convert(attribute.tag) == "class":
            return "data.frame" in convert(attribute.value[0])
        attribute = attribute.value[1]
    return False


def _floats(values: Any) -> np.ndarray:
    return np.ma.filled(np.ma.asarray(values).astype(float), np.nan)


def _r_instants(seconds: Any, attributes: Mapping[str, Any]) -> Any:
    """Convert R's date-times. Those with no zone of their own are known only in UTC."""
    microseconds = np.rint(_floats(seconds) * 1e6).astype("datetime64[us]")
    zone = str(next(iter(attributes.get("tzone", ())), ""))
    return pd.DatetimeIndex(microseconds, tz="UTC").tz_convert(zone or "UTC").array


def _sf_column(shapes: Any, attributes: Mapping[str, Any]) -> Any:
    crs = attributes.get("crs", {})
    written = (next(iter(crs.get(key, ())), None) for key in ("wkt", "proj4string"))
    return gpd.GeoSeries(list(shapes), crs=next(map(str, filter(None, written)), None)).array


def _flat(lines: Any) -> list[np.ndarray]:
    return [np.asarray(line)[:, :2] for line in lines]


def _polygon(rings: Any) -> shapely.Polygon:
    rings = _flat(rings)
    return shapely.Polygon(rings[0], rings[1:]) if rings else shapely.Polygon()


def _json(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    import pyogrio

    text = read_text(path, encoding)
    document = json.JSONDecoder(strict=False).raw_decode(text.lstrip())[0]
    if not isinstance(document, dict) or not {"type", "features"} & set(document):
        raise InputError(f"{path.name} is JSON, but not GeoJSON. Save it as GeoJSON or CSV.")
    data = text.encode()
    is_topology = document.get("type") == "Topology"
    if is_topology or layer not in (None, path.stem):
        names = list(pyogrio.list_layers(io.BytesIO(data))[:, 0])
        if not names:
            raise InputError(f"{path.name} has no objects.")
        is_alias = len(names) == 1 and layer in (path.stem, *document.get("objects", ()))
        layer = names[0] if is_alias else choose_layer(names, layer, path)
    else:
        layer = None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "driver .* does not support open option")
        # GDAL would cut times to milliseconds, and guess at their layout.
        frame = pyogrio.read_dataframe(io.BytesIO(data), layer=layer, DATE_AS_STRING="YES")
    features = document.get("features")
    if isinstance(features, list) and len(features) > len(frame):  # GDAL skips them in silence
        raise FileError(
            f"Only {len(frame):,} of the {len(features):,} features in {path.name} are valid "
            'GeoJSON. Each needs "type": "Feature", spelled just so.'
        )
    return frame


def _vector(path: Path, layer: str | None, encoding: str | None) -> pd.DataFrame:
    import pyogrio

    layers = dict(pyogrio.list_layers(path).tolist())
    if not layers:
        raise InputError(f"{path.name} has no vector layers.")
    spatial = [name for name, geometry in layers.items() if geometry is not None]
    layer = choose_layer(spatial if spatial and layer is None else list(layers), layer, path)
    info = pyogrio.read_info(path, layer=layer, encoding=encoding)
    frame = pyogrio.read_dataframe(path, layer=layer, encoding=encoding, fid_as_index=True)
    stamps = [f for f, kind in zip(info["fields"], info["dtypes"], strict=True) if "[ms]" in kind]
    if stamps:  # Where some times have a zone and others none, pyogrio takes the others for UTC.
        meta, *_, columns = pyogrio.raw.read(
            path, layer=layer, encoding=encoding, columns=stamps, read_geometry=False,
            datetime_as_string=True,
        )  # fmt: skip
        for name, column in zip(meta["fields"], columns, strict=True):
            text = pd.Series(column, frame.index, dtype=object)
            if text.dropna().str.contains(r"(?:Z|:\d\d[.\d]*[+-][\d:]+)$").nunique() > 1:
                frame[name] = text
    if info["driver"] == "KML":
        warn(
            f"This GDAL has no LIBKML driver, so only the names and the shapes in {path.name} were "
            "read, and no dates or other fields. If you need them, convert it to a GeoPackage."
        )
    if info["driver"] == "GPKG" and info["fid_column"] not in ("fid", "", *frame.columns):
        frame.insert(0, info["fid_column"], frame.index)
    if info["driver"] == "ESRI Shapefile" and encoding is None and path.is_file():
        sides = {side.suffix.lower() for side in path.parent.iterdir() if side.stem == path.stem}
        if ".dbf" not in sides:
            warn(f"{path.name} has no .dbf file beside it, so it has no columns.")
        elif ".cpg" not in sides:
            frame = _undeclared_text(frame, path)
    return frame


def _undeclared_text(frame: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Mend a shapefile in UTF-8 that does not say so, and report any other undeclared text."""
    columns = [name for name, kind in frame.dtypes.items() if kind.kind == "O"]
    values = {*frame.columns, *(v for name in columns for v in frame[name] if isinstance(v, str))}
    accented = sorted(value for value in values if re.search(r"[^\x00-\x7f]", value))
    try:
        mended = {value: value.encode("latin-1").decode("utf-8") for value in accented}
    except UnicodeError:
        warn(
            f"{path.name} has no .cpg file to name its encoding. "
            + Message("If {!r} reads wrongly, name it, as in {encoding='cp1251'}.", accented[0])
        )
        return frame
    for name in columns if mended else []:
        frame[name] = frame[name].map(lambda value: mended.get(value, value))
    return frame.rename(columns=mended)
