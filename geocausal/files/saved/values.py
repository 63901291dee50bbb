"""Python values and arrays as strict JSON, with compressed blobs beside it.

What JSON lacks is written as an object with a single key, ``{"$tag": content}``. The tags are a
closed list: a file cannot name a class or a function.
"""

import datetime as dt
import json
import math
import re
import zlib
from collections.abc import Callable, Mapping
from decimal import Decimal
from pathlib import Path, PurePath
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely

from geocausal.errors import warn

#: Booleans, numbers and times, in little-endian order. Never objects.
PLAIN_DTYPE = re.compile(r"[<|][biufc]\d+|<[Mm]8(\[\w+\])?")


class ValuePacker:
    """Turns values into what JSON can hold, and gathers the blobs that they refer to."""

    def __init__(self) -> None:
        self.blobs: list[bytes] = []
        #: The types that had no form here, and became text.
        self.as_text: set[str] = set()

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
                return "datetime", [
                    value.replace(tzinfo=None).isoformat(),
                    value.tzinfo,
                    value.fold,
                ]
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
        if not PLAIN_DTYPE.fullmatch(dtype.str):
            items = json.dumps(self.pack(list(array.ravel())), allow_nan=False)
            return "objects", {"shape": list(array.shape), "blob": self._blob(items.encode())}
        # The order in memory decides the order of sums, and so their last digits.
        order: Any = "F" if np.isfortran(array) else "C"
        blob = self._blob(array.astype(dtype, copy=False).tobytes(order))
        return "array", {
            "dtype": dtype.str,
            "shape": list(array.shape),
            "order": order,
            "blob": blob,
        }

    def _blob(self, data: bytes) -> int:
        self.blobs.append(zlib.compress(data, 1))
        return len(self.blobs) - 1


class ValueUnpacker:
    """Undoes `ValuePacker`."""

    def __init__(self, blobs: list[bytes]) -> None:
        self._blobs = blobs
        self._readers: dict[str, Callable[[Any], Any]] = {
            "$array": self._array,
            "$objects": self._objects,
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
            "$timestamp": lambda time: in_zone(pd.Timestamp(time[0]), time[1]),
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
        # The copy can be written to, which compiled code expects.
        return flat.astype(flat.dtype.newbyteorder("=")).reshape(
            array["shape"], order=array["order"]
        )

    def _objects(self, array: dict[str, Any]) -> np.ndarray:
        items = self.unpack(json.loads(zlib.decompress(self._blobs[array["blob"]])))
        return np.fromiter(items, object, len(items)).reshape(array["shape"])


def in_zone(times: Any, zone: dt.tzinfo | None) -> Any:
    """Give times in UTC their zone, if they had one."""
    return times if zone is None else times.tz_localize("UTC").tz_convert(zone)


def _dtype(name: str) -> np.dtype:
    if not PLAIN_DTYPE.fullmatch(name):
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
