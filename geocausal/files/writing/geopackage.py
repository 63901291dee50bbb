"""Our layers, their styles and the saved fit in a GeoPackage, beside whatever else it holds."""

from __future__ import annotations

import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path

import pandas as pd

from geocausal.errors import FileError, listing, warn
from geocausal.files import atomic, database, saved
from geocausal.files.database import quoted
from geocausal.files.writing.layers import Layer, field_names, unused, write_layer
from geocausal.results.state import FitState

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
                _make_room(connection, target, layers, state is not None)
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
            _make_room(copy, target, [Layer(name, []) for name in layers], saving)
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
    connection: sqlite3.Connection, target: Path, layers: list[Layer], saving: bool
) -> None:
    """Remove what we wrote before. Refuse if something of the user's is in the way."""
    present = database.tables(connection)
    ours = set()
    if _LEDGER in present:
        query = (
            f"SELECT name FROM {_LEDGER}, gpkg_contents WHERE name = table_name AND description = ?"
        )
        ours = {name for (name,) in connection.execute(query, (_MARK,))}
    if theirs := [layer.name for layer in layers if layer.name in present - ours]:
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
            [(name, _MARK) for name in ours | {layer.name for layer in layers}],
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
    options = {"FID": unused("fid", names), "DESCRIPTION": _MARK}
    if layer.geometry is not None:
        options["GEOMETRY_NAME"] = unused("geom", names)
    else:  # Otherwise GDAL leaves it unregistered, if the user has a table that is.
        options["ASPATIAL_VARIANT"] = "GPKG_ATTRIBUTES"
    write_layer(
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
