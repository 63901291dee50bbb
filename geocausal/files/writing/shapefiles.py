"""A set of shapefiles, with tables and a key as CSV, that loses no value."""

import csv
import struct
from collections.abc import Iterable, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files import atomic
from geocausal.files.writing import styles
from geocausal.files.writing.layers import Layer, field_names, write_layer

_MOST_TEXT = 254  # Bytes.
_MOST_INTEGER = 10**17  # Wider fields are read as floats.
_MOST_FIELDS = 255
_PARTS = (".shp", ".shx", ".dbf", ".prj", ".cpg", ".qpj", ".qix", ".sbn", ".sbx", ".shp.xml")
_KEY = ["layer", "field", "column", "note"]
_FULL_TEXT = ["layer", "row", "field", "value"]
_LAYERS = ("events", "flows")
_TABLES = ("parameters", "estimands", "settings", "key", "text")


def write_shapefiles(path: str | PathLike[str], layers: list[Layer]) -> None:
    """Write the first layer under the name that was given, and the rest beside it."""
    with atomic.beside(path) as (target, scratch):
        scratch = scratch.with_suffix(".shp")
        key: list[Sequence[Any]] = []
        full_text: list[Sequence[Any]] = []
        for layer in layers:
            if layer.geometry is None:
                names, values, _ = zip(*layer.columns, strict=True)
                _write_csv(_sibling(scratch, layer.name, ".csv"), names, zip(*values, strict=True))
            else:
                file = scratch if layer is layers[0] else _sibling(scratch, layer.name, ".shp")
                _write_shapefile(file, layer, key, full_text)
        _write_csv(_sibling(scratch, "key", ".csv"), _KEY, key)
        if full_text:
            _write_csv(_sibling(scratch, "text", ".csv"), _FULL_TEXT, full_text)
            warn(
                f"A shapefile cannot hold {len(full_text):,} of the texts as they are: it cuts "
                f"them at {_MOST_TEXT} bytes, and trims spaces. They stand in full in "
                f"{_sibling(scratch, 'text', '.csv').name}. A .gpkg would hold them."
            )
        scratch = scratch.rename(scratch.with_suffix(target.suffix))
        _move_in(scratch, target)


def _sibling(main: Path, name: str, suffix: str) -> Path:
    return main.with_name(f"{main.stem}_{name}{suffix}")


def companions(main: Path) -> list[Path]:
    """List the other shapefiles and the tables that are written beside a main one."""
    shapefiles = [_sibling(main, name, ".shp") for name in _LAYERS]
    return shapefiles + [_sibling(main, name, ".csv") for name in _TABLES]


def _move_in(scratch: Path, target: Path) -> None:
    """Replace an earlier set of ours, but none of the user's other files or styles."""
    old = [target.with_name(target.stem + part) for part in _PARTS]
    siblings = [_sibling(target, name, part) for name in _LAYERS for part in _PARTS]
    siblings += [_sibling(target, name, ".csv") for name in _TABLES]
    files = [scratch, *sorted(set(scratch.parent.iterdir()) - {scratch})]
    if (listed := _listed_layers(_sibling(target, "key", ".csv"))) is not None:
        absent = {_sibling(target, name, part) for name in set(_LAYERS) - listed for part in _PARTS}
        old += [file for file in siblings if file not in absent]
    names = {file.name for file in files}
    if theirs := [f.name for f in siblings if f.name in names and f.exists() and f not in old]:
        raise FileError(
            f"Writing {target.name} would also replace {listing(theirs)}, which geocausal did not "
            "write. Choose another name, or move them."
        )
    for style in [target.with_suffix(".qml"), *(_sibling(target, n, ".qml") for n in _LAYERS)]:
        if style.exists() and styles.MARK.encode() not in style.read_bytes():
            files = [file for file in files if file.name != style.name]
        else:
            old.append(style)
    atomic.replace_set(files, target.parent, old)


def _listed_layers(key: Path) -> set[str] | None:
    """Return the layers in a key of ours, or None if there is no such key."""
    if not key.is_file():
        return None
    with key.open(encoding="utf-8-sig", errors="replace") as file:
        if file.readline().strip() != ",".join(_KEY):
            return None
        return {line.partition(",")[0] for line in file}


def _write_shapefile(
    path: Path, layer: Layer, key: list[Sequence[Any]], full_text: list[Sequence[Any]]
) -> None:
    """Write a layer and its style, and add its rows to the key and to the table of full texts."""
    if len(layer.columns) > _MOST_FIELDS:
        raise InputError(
            f"The {layer.name} have {len(layer.columns)} columns with their results, and a "
            f"shapefile holds {_MOST_FIELDS}. Write a .gpkg."
        )
    fields = {}
    floats = {}
    for position, name in enumerate(field_names(layer.columns, short=True)):
        column = layer.columns[position]
        values, note = _storable(column.values)
        if values.dtype.kind == "f":
            floats[position] = values.to_numpy()
            values = values.where(values.isna(), 0.0)
        elif values.dtype == object:
            held = pd.Series([text and _held(text) for text in values], dtype=object)
            changed = np.flatnonzero(held.to_numpy() != values.to_numpy())
            full_text += [(layer.name, row, name, values[row]) for row in changed]
            notes = {
                "some values are cut or trimmed: see the table of texts": len(changed),
                "empty text reads back as missing": (held == "").any(),
            }
            note = note or "; ".join(text for text, true in notes.items() if true)
            values = held
        fields[name] = values
        key.append((layer.name, name, column.name, note))
    write_layer(path, layer, fields, driver="ESRI Shapefile", encoding="UTF-8")
    _write_floats(path.with_suffix(".dbf"), floats)
    path.with_suffix(".qml").write_text(layer.style or "", encoding="utf-8")


def _storable(values: pd.Series) -> tuple[pd.Series, str]:
    """Convert what a shapefile has no type for, and say what was done."""
    kind = values.dtype.kind
    if kind == "b":
        return values.astype("Int32"), "true is 1 and false is 0"
    if kind == "M":
        texts = [None if time is pd.NaT else time.isoformat() for time in values]
        return pd.Series(texts, dtype=object), "times as ISO 8601 text"
    if kind == "i" and not values.between(-_MOST_INTEGER, _MOST_INTEGER, "neither").all():
        texts = [None if number is pd.NA else str(number) for number in values]
        return pd.Series(texts, dtype=object), "whole numbers as text, as they are too long"
    return values, ""


def _held(text: str) -> str:
    """Return what a shapefile gives back of a text."""
    return text.encode()[:_MOST_TEXT].decode(errors="ignore").strip(" ")


def _write_floats(dbf: Path, floats: dict[int, np.ndarray]) -> None:
    """Fill in fields of floats, by position, with all their digits.

    GDAL keeps 15 decimals, so that 1e-17 becomes 0. Its fields are 24 characters wide, which is
    enough for any float with an exponent.
    """
    with dbf.open("rb") as file:
        rows, start, length = struct.unpack("<4xIHH", file.read(12))
        file.seek(32)
        widths = list(file.read(start - 33)[16::32])
    if not rows:
        return
    records = np.memmap(dbf, np.uint8, "r+", start, (rows, length))
    for position, values in floats.items():
        left = 1 + sum(widths[:position])
        width = widths[position]
        known = ~np.isnan(values)
        texts = "".join([repr(value).rjust(width) for value in values[known].tolist()])
        records[known, left : left + width] = np.frombuffer(texts.encode(), np.uint8).reshape(
            -1, width
        )
    records.flush()


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark.
        csv.writer(file).writerows([header, *([_inert(value) for value in row] for row in rows)])


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@'")) else value
    return "" if pd.isna(value) else value
