"""Python values, arrays and frames as strict JSON, with compressed blobs beside it.

What JSON lacks is written as an object with a single key, ``{"$tag": content}``. The tags are a
closed list: a file cannot name a class or a function. Frames, series and indexes are kept as typed
columns, with nothing rounded or renamed.
"""

import datetime as dt
import json
import math
import re
import zlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from itertools import pairwise
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame
from geopandas.array import GeometryDtype, from_shapely
from pyproj import CRS
from pyproj.exceptions import CRSError

from geocausal.core.runtime import in_threads
from geocausal.errors import warn

#: Booleans, numbers and times, in little-endian order. Never objects.
_PLAIN_DTYPE = re.compile(r"[<|][biufc]\d+|<[Mm]8(\[\w+\])?")
_MASKED = {
    "b": pd.arrays.BooleanArray,
    "i": pd.arrays.IntegerArray,
    "u": pd.arrays.IntegerArray,
    "f": pd.arrays.FloatingArray,
}


class Packer:
    """Turns values into what JSON can hold, and gathers the blobs that they refer to."""

    def __init__(self) -> None:
        self._buffers: list[Any] = []
        #: The types that had no form here, and became text.
        self.as_text: set[str] = set()

    def blobs(self) -> list[bytes]:
        """Compress the blobs of all that was packed."""
        return in_threads(lambda data: zlib.compress(data, 1), self._buffers)

    def pack(self, value: Any) -> Any:
        """Return a value in the types of JSON."""
        if isinstance(value, np.bool_ | np.number | np.str_) and value.dtype.kind != "m":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, bool | int | str):
            return value
        if isinstance(value, float):
            return value if math.isfinite(value) else {"$float": repr(value)}
        if isinstance(value, list):
            return [self.pack(item) for item in value]
        if isinstance(value, Mapping) and all(
            isinstance(key, str) and not key.startswith("$") for key in value
        ):
            return {key: self.pack(item) for key, item in value.items()}
        tag, content = self._tagged(value)
        return {f"${tag}": self.pack(content)}

    def _tagged(self, value: Any) -> tuple[str, Any]:
        """Return the tag and the content of a value that JSON lacks."""
        if value is pd.NA or value is pd.NaT:
            return "missing", "NA" if value is pd.NA else "NaT"
        match value:
            case np.ndarray():
                return self._array(value)
            case pd.DataFrame():
                data = [_column(column) for _, column in value.items()]
                frame = {"index": value.index, "columns": value.columns, "data": data}
                if isinstance(value, GeoDataFrame):
                    frame["geometry"] = value.active_geometry_name
                return "frame", frame
            case pd.Series():
                return "series", {"index": value.index, "name": value.name, "data": _column(value)}
            case pd.RangeIndex():
                return "range", {"range": [value.start, value.stop, value.step], "name": value.name}
            case pd.MultiIndex():
                levels = list(value.levels)
                codes = [np.asarray(code) for code in value.codes]
                return "multiindex", {"levels": levels, "codes": codes, "names": list(value.names)}
            case pd.Index():
                return "index", {"data": _column(value), "name": value.name}
            case tuple():
                return "tuple", list(value)
            case set() | frozenset():
                return "set" if isinstance(value, set) else "frozenset", sorted(value, key=repr)
            case Mapping():
                return "dict", [list(pair) for pair in value.items()]
            case bytes():
                return "bytes", value.hex()
            case complex():
                return "complex", [value.real, value.imag]
            case Decimal():
                return "decimal", str(value)
            case UUID():
                return "uuid", str(value)
            case PurePath():
                return "path", value.as_posix()
            case shapely.Geometry():
                return "geometry", shapely.to_wkb(value, hex=True, flavor="iso")
            case np.datetime64() | np.timedelta64():
                return "numpy_time", [value.dtype.newbyteorder("<").str, int(value.astype("i8"))]
            case pd.Timestamp():
                return "timestamp", [value.to_datetime64(), value.tz]
            case pd.Timedelta():
                return "timedelta", value.to_timedelta64()
            case pd.Period():
                return "period", [value.ordinal, value.freqstr]
            case pd.Interval():
                return "interval", [value.left, value.right, value.closed]
            case dt.datetime():
                wall = value.replace(tzinfo=None).isoformat()
                return "datetime", [wall, value.tzinfo, value.fold]
            case dt.date():
                return "date", value.isoformat()
            case dt.time():
                return "time", value.isoformat()
            case dt.timedelta():
                return "duration", [value.days, value.seconds, value.microseconds]
            case dt.tzinfo():
                return "zone", _zone(value)
        self.as_text.add(type(value).__name__)
        return "text", str(value)

    def _array(self, array: np.ndarray) -> tuple[str, Any]:
        dtype = array.dtype.newbyteorder("<")
        if not _PLAIN_DTYPE.fullmatch(dtype.str):
            items = json.dumps(self.pack(list(array.ravel())), allow_nan=False)
            return "objects", {"shape": list(array.shape), "blob": self._blob(items.encode())}
        # The order in memory decides the order of sums, and so their last digits.
        order: Any = "F" if np.isfortran(array) else "C"
        blob = self._blob(array.astype(dtype, copy=False).ravel(order).view(np.uint8))
        shape = list(array.shape)
        return "array", {"dtype": dtype.str, "shape": shape, "order": order, "blob": blob}

    def _blob(self, data: bytes | np.ndarray) -> int:
        self._buffers.append(data)
        return len(self._buffers) - 1


class Unpacker:
    """Undoes `Packer`."""

    def __init__(self, blobs: list[bytes]) -> None:
        self._blobs = blobs
        self._readers: dict[str, Callable[[Any], Any]] = {
            "$array": self._array,
            "$objects": self._objects,
            "$frame": _frame,
            "$series": lambda s: _series(s["data"]).set_axis(s["index"]).rename(s["name"]),
            "$range": lambda index: pd.RangeIndex(*index["range"], name=index["name"]),
            "$multiindex": lambda i: pd.MultiIndex(i["levels"], i["codes"], names=i["names"]),
            "$index": _index,
            "$float": float,
            "$missing": {"NA": pd.NA, "NaT": pd.NaT}.__getitem__,
            "$tuple": tuple,
            "$set": set,
            "$frozenset": frozenset,
            "$dict": dict,
            "$bytes": bytes.fromhex,
            "$complex": lambda parts: complex(*parts),
            "$decimal": Decimal,
            "$uuid": UUID,
            "$path": Path,
            "$geometry": shapely.from_wkb,
            "$numpy_time": lambda time: np.array(time[1], "<i8").view(_dtype(time[0]))[()],
            "$timestamp": lambda time: _in_zone(pd.Timestamp(time[0]), time[1]),
            "$timedelta": pd.Timedelta,
            "$period": lambda period: pd.Period(ordinal=period[0], freq=period[1]),
            "$interval": lambda interval: pd.Interval(*interval),
            "$datetime": lambda t: dt.datetime.fromisoformat(t[0]).replace(tzinfo=t[1], fold=t[2]),
            "$date": dt.date.fromisoformat,
            "$time": dt.time.fromisoformat,
            "$duration": lambda parts: dt.timedelta(*parts),
            "$zone": _tzinfo,
            "$text": str,
        }

    def unpack(self, packed: Any) -> Any:
        """Return the value that was packed."""
        if isinstance(packed, list):
            return [self.unpack(item) for item in packed]
        if not isinstance(packed, dict):
            return packed
        content = {key: self.unpack(item) for key, item in packed.items()}
        tag = next(iter(content), "")
        return self._readers[tag](content[tag]) if tag.startswith("$") else content

    def _array(self, array: dict[str, Any]) -> np.ndarray:
        flat = np.frombuffer(zlib.decompress(self._blobs[array["blob"]]), _dtype(array["dtype"]))
        flat = flat.astype(flat.dtype.newbyteorder("="))  # Compiled code expects a writable copy.
        return flat.reshape(array["shape"], order=array["order"])

    def _objects(self, array: dict[str, Any]) -> np.ndarray:
        items = self.unpack(json.loads(zlib.decompress(self._blobs[array["blob"]])))
        return np.fromiter(items, object, len(items)).reshape(array["shape"])


def _in_zone(times: Any, zone: dt.tzinfo | None) -> Any:
    """Give times in UTC their zone, if they had one."""
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _dtype(name: str) -> np.dtype:
    if not _PLAIN_DTYPE.fullmatch(name):
        raise ValueError(f"{name!r} is no type of array")
    return np.dtype(name)


def _zone(zone: dt.tzinfo) -> str | float:
    """Return a zone's IANA name, or else its offset in seconds."""
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):  # zoneinfo, pytz
        return name
    if name := re.search(r"(?:zoneinfo/|tzfile\(')([\w+-]+(?:/[\w+-]+)*)'", repr(zone)):  # dateutil
        return name[1]
    offset = zone.utcoffset(None)
    if offset is None:
        warn(f"The time zone {zone!r} has no IANA name, so its times will be loaded in UTC.")
    return offset.total_seconds() if offset else 0


def _tzinfo(zone: str | float) -> dt.tzinfo:
    return ZoneInfo(zone) if isinstance(zone, str) else dt.timezone(dt.timedelta(seconds=zone))


def _column(column: pd.Series | pd.Index) -> dict[str, Any]:
    dtype: Any = column.dtype
    array: Any = column.array
    if isinstance(dtype, np.dtype):
        return {"kind": "plain", "values": column.to_numpy()}
    if isinstance(dtype, GeometryDtype):
        wkb = [item or b"" for item in shapely.to_wkb(np.asarray(array), flavor="iso")]
        return {
            "kind": "geometry",
            "wkb": np.frombuffer(b"".join(wkb), np.uint8),
            "sizes": np.fromiter(map(len, wkb), np.int64, len(wkb)),
            "crs": None if array.crs is None else _crs_fields(array.crs),
        }
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"kind": "zoned", "values": array.tz_convert(None).to_numpy(), "zone": dtype.tz}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "kind": "category",
            "codes": array.codes,
            "categories": dtype.categories,
            "ordered": bool(dtype.ordered),
        }
    if type(array) in _MASKED.values():
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return {"kind": "masked", "values": values, "missing": array.isna()}
    if isinstance(dtype, pd.StringDtype):
        values = array.to_numpy(object, na_value=None)
        return {"kind": "text", "values": values, "missing": dtype.na_value}
    values = np.fromiter(array, object, len(array))
    return {"kind": "other", "values": values, "dtype": str(dtype)}


def _series(column: dict[str, Any]) -> pd.Series:
    match column["kind"]:
        case "plain":
            return pd.Series(column["values"], dtype=column["values"].dtype, copy=False)
        case "geometry":
            wkb = column["wkb"].tobytes()
            ends = [0, *np.cumsum(column["sizes"]).tolist()]
            shapes = np.fromiter((wkb[a:b] or None for a, b in pairwise(ends)), object)
            crs = column["crs"] and _crs(column["crs"])
            return pd.Series(from_shapely(shapely.from_wkb(shapes), crs=crs))
        case "zoned":
            return pd.Series(_in_zone(pd.DatetimeIndex(column["values"]), column["zone"]))
        case "category":
            dtype = pd.CategoricalDtype(column["categories"], column["ordered"])
            return pd.Series(pd.Categorical.from_codes(column["codes"], dtype=dtype))
        case "masked":
            values = column["values"]
            return pd.Series(_MASKED[values.dtype.kind](values, column["missing"]))
        case "text":
            return pd.Series(column["values"], dtype=_text_dtype(column["missing"]))
        case "other":
            return _other(pd.Series(column["values"], dtype=object), column["dtype"])
    raise ValueError(f"{column['kind']!r} is no kind of column")


def _text_dtype(missing: Any) -> Any:
    if missing is pd.NA:
        return pd.StringDtype()
    try:
        return pd.StringDtype(na_value=np.nan)
    except TypeError:  # Before pandas 2.3.
        return object


def _other(values: pd.Series, dtype: str) -> pd.Series:
    """Restore a rarer dtype by its name. If pandas does not know it, the values stay objects."""
    with suppress(TypeError, ValueError, NotImplementedError):
        if dtype == "string[pyarrow]":  # By name, pandas would take it for its own strings.
            import pyarrow

            return values.astype(pd.ArrowDtype(pyarrow.string()))
        return values.astype(dtype)
    return values


def _index(index: dict[str, Any]) -> pd.Index:
    values = _series(index["data"])
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False).set_names([index["name"]])


def _frame(frame: dict[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(
        dict(enumerate(map(_series, frame["data"]))), pd.RangeIndex(len(frame["index"])), copy=False
    )
    table.index = frame["index"]
    table.columns = frame["columns"]
    if "geometry" not in frame:
        return table
    return GeoDataFrame(table, geometry=frame["geometry"])


def _crs_fields(crs: CRS) -> dict[str, Any]:
    return {"wkt": crs.to_wkt(), "code": crs.srs if _is_code(crs.srs) else None}


def _crs(fields: dict[str, Any]) -> CRS:
    """Return the CRS as it was defined, under its short code if that still means the same."""
    crs = CRS.from_wkt(fields["wkt"])
    with suppress(CRSError):
        if _is_code(fields["code"]) and (short := CRS(fields["code"])) == crs:
            return short
    return crs


def _is_code(text: str | None) -> bool:
    return bool(re.fullmatch(r"\w+:\w+", text or ""))
