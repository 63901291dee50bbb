"""Layers as GIS formats hold them: any pandas column as a field, and no value lost.

A GeoPackage gets our layers, their styles and the saved fit, beside whatever else it holds. A set
of shapefiles gets its tables, and a key to its short names, as CSV.
"""

import csv
import re
import sqlite3
import struct
import warnings
from collections.abc import Hashable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import count
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from geopandas import GeoDataFrame, GeoSeries

from geocausal.errors import FileError, InputError, listing, warn
from geocausal.files import atomic, database, saved, styles
from geocausal.files.database import quoted
from geocausal.results.state import FitState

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


def _write_layer(path: Path, layer: Layer, fields: dict[str, pd.Series], **options: Any) -> None:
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


def _unused(name: str, taken: list[str]) -> str:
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


# GeoPackages

#: The description of our layers and styles. A layer that a user writes over one loses it.
_MARK = "Written by geocausal"
#: Lists the layers that we wrote, which tells them from copies that a user made of them.
_LEDGER = "gpkgext_geocausal_layers"
#: Later versions make QGIS 3.22 warn.
_VERSION = {"VERSION": "1.2"}
_REGISTERS = (
    "gpkg_metadata_reference", "gpkg_data_columns", "gpkg_extensions", "gpkg_ogr_contents",
    "gpkg_geometry_columns", "gpkg_contents",
)  # fmt: skip
_STYLES = """CREATE TABLE layer_styles (
    id INTEGER PRIMARY KEY AUTOINCREMENT NOT NULL, f_table_catalog TEXT(256),
    f_table_schema TEXT(256), f_table_name TEXT(256), f_geometry_column TEXT(256),
    styleName TEXT(30), styleQML TEXT, styleSLD TEXT, useAsDefault BOOLEAN, description TEXT,
    owner TEXT(30), ui TEXT(30),
    update_time DATETIME DEFAULT (strftime('%Y-%m-%dT%H:%M:%fZ', 'now')))"""


def write_geopackage(
    path: str | PathLike[str], layers: list[Layer], state: FitState | None
) -> None:
    """Replace all that we wrote to a GeoPackage before, and keep the rest."""
    with _working_copy(path) as (target, scratch):
        if scratch.exists():
            with _editing(scratch) as connection:
                _make_room(connection, target, [layer.name for layer in layers], state is not None)
        for layer in layers:
            _write(scratch, layer)
        with _editing(scratch) as connection:
            connection.execute(f"CREATE TABLE {_LEDGER} (name TEXT)")
            for layer in layers:
                connection.execute(f"INSERT INTO {_LEDGER} VALUES (?)", (layer.name,))
                if layer.style is not None:
                    _add_style(connection, layer)
            if state is not None:
                saved.store_fit(state, connection)


def check_room(target: Path, layers: Iterable[str], *, saving: bool) -> None:
    """Raise now what writing these layers would raise over a file that is in the way."""
    if not target.exists() or not target.stat().st_size:
        return
    try:  # Rehearse on a copy, which SQLite keeps in a temporary file.
        with closing(_open_geopackage(target)) as old, closing(sqlite3.connect("")) as copy:
            old.backup(copy)
            _make_room(copy, target, list(layers), saving)
    except sqlite3.Error as error:
        raise atomic.unwritable(target, error) from error


@contextmanager
def _working_copy(path: str | PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield the target, and a copy of it that takes its place if all goes well."""
    with atomic.beside(path) as (target, scratch):
        try:
            if not target.exists() or not target.stat().st_size:
                yield target, scratch
                atomic.confirm(target)
                for orphan in database.side_files(target):  # SQLite would apply it to the new file.
                    orphan.unlink()
                atomic.replace(scratch, target)
                return
            with closing(_open_geopackage(target)) as old:
                state = _state(old)
                _copy(old, scratch)
                yield target, scratch
                atomic.confirm(target)
                if _state(old) != state:
                    raise atomic.unwritable(target, "another program changed it meanwhile")
            if not database.side_files(target):
                with suppress(PermissionError):  # Windows does not replace a file that is open.
                    atomic.replace(scratch, target)
                    return
            # A program such as QGIS has it open. Its journal would corrupt a file that was swapped
            # in, so the new pages go through SQLite, in one transaction.
            with closing(sqlite3.connect(scratch)) as new:
                _copy(new, target)
        except sqlite3.Error as error:
            raise atomic.unwritable(target, error) from error


def _open_geopackage(target: Path) -> sqlite3.Connection:
    try:
        connection = database.reading(target)
        if "gpkg_contents" in database.tables(connection):
            return connection
        connection.close()
    except sqlite3.Error as error:
        if database.is_busy(error):
            raise
    raise FileError(
        f"{target} exists, but is damaged or not a GeoPackage, so it was left as it is. Delete "
        "it, or write to another file."
    )


def _state(connection: sqlite3.Connection) -> int:
    """Return a number that changes when another connection commits."""
    return connection.execute("PRAGMA data_version").fetchone()[0]


def _copy(source: sqlite3.Connection, destination: Path) -> None:
    def give_up_if_locked(status: int, remaining: int, total: int) -> None:
        if status in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED):
            raise sqlite3.OperationalError("another program is writing to it")

    with closing(sqlite3.connect(destination, timeout=database.PATIENCE)) as connection:
        source.backup(connection, progress=give_up_if_locked)


@contextmanager
def _editing(scratch: Path) -> Iterator[sqlite3.Connection]:
    with closing(sqlite3.connect(scratch)) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")  # All of it must be in the one file.
        connection.execute("PRAGMA secure_delete = ON")  # Old events must not linger in free pages.
        with connection:
            yield connection


def _make_room(
    connection: sqlite3.Connection, target: Path, names: list[str], saving: bool
) -> None:
    """Remove what we wrote before. Refuse if something of the user's is in the way."""
    present = database.tables(connection)
    ours = set()
    if _LEDGER in present:
        query = (
            f"SELECT name FROM {_LEDGER}, gpkg_contents WHERE name = table_name AND description = ?"
        )
        ours = {name for (name,) in connection.execute(query, (_MARK,))}
    if theirs := [name for name in names if name in present - ours]:
        raise FileError(
            f"{target} has layers named {listing(theirs)} that geocausal did not write, and they "
            "would be lost. Write to another file, or rename them first."
        )
    if not saving and present & set(saved.TABLES):
        raise FileError(f"{target} is a saved fit, which would be lost. Write to another file.")
    for name in ours:
        _drop_layer(connection, name, present)
    if "layer_styles" in present:
        connection.executemany(
            "DELETE FROM layer_styles WHERE f_table_name = ? AND description = ?",
            [(name, _MARK) for name in ours.union(names)],
        )
    for name in (_LEDGER, *saved.TABLES):
        connection.execute(f"DROP TABLE IF EXISTS {name}")


def _drop_layer(connection: sqlite3.Connection, name: str, present: set[str]) -> None:
    if (geometry := _geometry_column(connection, name)) is not None:
        connection.execute(f"DROP TABLE IF EXISTS {quoted(f'rtree_{name}_{geometry}')}")
    connection.execute(f"DROP TABLE IF EXISTS {quoted(name)}")
    for register in _REGISTERS:
        if register in present:
            connection.execute(f"DELETE FROM {register} WHERE table_name = ?", (name,))


def _geometry_column(connection: sqlite3.Connection, name: str) -> str | None:
    query = "SELECT column_name FROM gpkg_geometry_columns WHERE table_name = ?"
    return next((column for (column,) in connection.execute(query, (name,))), None)


def _write(scratch: Path, layer: Layer) -> None:
    names = field_names(layer.columns)
    pairs = list(zip(names, layer.columns, strict=True))
    results = {column.name for column in layer.columns if column.ours}
    # Giving way to a result of the very same name is the rule of `effects` and `relabel` too.
    if renamed := [
        f"{c.name!r} as {name!r}" for name, c in pairs if c.name not in {name, *results}
    ]:
        warn(
            f"Some columns of the {layer.name} are written under other names, as theirs are taken "
            f"and a GeoPackage ignores case: {', '.join(renamed)}."
        )
    fields: dict[str, pd.Series] = {name: column.values for name, column in pairs}
    options = {"FID": _unused("fid", names), "DESCRIPTION": _MARK}
    if layer.geometry is not None:
        options["GEOMETRY_NAME"] = _unused("geom", names)
    else:  # Otherwise GDAL leaves it unregistered, if the user has a table that is.
        options["ASPATIAL_VARIANT"] = "GPKG_ATTRIBUTES"
    _write_layer(
        scratch, layer, fields, driver="GPKG", layer_options=options,
        dataset_options=None if scratch.exists() else _VERSION,
    )  # fmt: skip


def _add_style(connection: sqlite3.Connection, layer: Layer) -> None:
    """Add our styles. The first is the default unless the user has saved a default of their own."""
    if "layer_styles" not in database.tables(connection):
        connection.execute(_STYLES)
        connection.execute(
            "INSERT INTO gpkg_contents (table_name, data_type, identifier, srs_id) "
            "VALUES ('layer_styles', 'attributes', 'layer_styles', 0)"
        )
    key = (layer.name, _geometry_column(connection, layer.name))
    query = "SELECT useAsDefault FROM layer_styles WHERE f_table_name = ? AND f_geometry_column = ?"
    has_default = any(default for (default,) in connection.execute(query, key))
    rows = [("geocausal", layer.style, not has_default)]
    rows += [(name, style, False) for name, style in layer.other_styles.items()]
    connection.executemany(
        "INSERT INTO layer_styles (f_table_catalog, f_table_schema, f_table_name, "
        "f_geometry_column, styleName, styleQML, styleSLD, useAsDefault, description, owner) "
        "VALUES ('', '', ?, ?, ?, ?, '', ?, ?, '')",
        [(*key, *row, _MARK) for row in rows],
    )


# Shapefiles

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
    _write_layer(path, layer, fields, driver="ESRI Shapefile", encoding="UTF-8")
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
        letters = np.frombuffer(texts.encode(), np.uint8)
        records[known, left : left + width] = letters.reshape(-1, width)
    records.flush()


def _write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    with path.open("w", encoding="utf-8-sig", newline="") as file:  # Excel needs the mark.
        csv.writer(file).writerows([header, *([_inert(value) for value in row] for row in rows)])


def _inert(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would take for a formula."""
    if isinstance(value, str):
        return f"'{value}" if value.lstrip().startswith(tuple("=+-@'")) else value
    return "" if pd.isna(value) else value
