"""A GeoPackage as the SQLite database that it is."""

import sqlite3
from pathlib import Path

#: Seconds to wait for another program's lock.
PATIENCE = 5.0


def is_sqlite(path: Path) -> bool:
    """Tell whether a file begins as an SQLite database does."""
    # Opening and closing the file by other means would drop this process's locks on it.
    try:
        connection = reading(path)
    except sqlite3.DatabaseError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_NOTADB:
            raise
        return False
    connection.close()
    return path.stat().st_size > 0


def side_files(path: Path) -> list[Path]:
    """List the journals beside a database. A program has it open, or died with it open."""
    found = (path.with_name(path.name + end) for end in ("-wal", "-shm", "-journal"))
    return [file for file in found if file.exists()]


def reading(path: Path) -> sqlite3.Connection:
    """Open a database to read it, with whatever its journals hold.

    It is opened for writing where that is allowed, as only then can SQLite undo an interrupted
    write, and tidy the journals away when it closes.
    """
    path = path.resolve()
    try:
        return _opened(path, "mode=rw")
    except sqlite3.OperationalError as error:
        if is_busy(error) or side_files(path):
            raise
        return _opened(path, "immutable=1")  # In WAL mode, in a folder that cannot be written.


def is_busy(error: sqlite3.Error) -> bool:
    """Tell whether an error comes from another program's lock."""
    code = getattr(error, "sqlite_errorcode", 0) & 0xFF
    return code in (sqlite3.SQLITE_BUSY, sqlite3.SQLITE_LOCKED)


def tables(connection: sqlite3.Connection) -> set[str]:
    """Return the names of the tables and views, in lower case, as SQLite compares them."""
    query = "SELECT lower(name) FROM sqlite_master WHERE type IN ('table', 'view')"
    return {name for (name,) in connection.execute(query)}


def quoted(name: str) -> str:
    """Write a name as an SQL identifier."""
    return '"' + name.replace('"', '""') + '"'


def _opened(path: Path, mode: str) -> sqlite3.Connection:
    # A host name has no place in SQLite's URIs, so a network share's goes into the path.
    uri = path.as_uri() if path.as_uri().startswith("file:///") else "file://" + path.as_uri()[5:]
    connection = sqlite3.connect(f"{uri}?{mode}", uri=True, timeout=PATIENCE)
    try:
        tables(connection)
    except sqlite3.Error:
        connection.close()
        raise
    return connection
