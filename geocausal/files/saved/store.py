"""A fit in the private tables of a GeoPackage, with its version and its checksum."""

import hashlib
import json
import os
import sqlite3
import zlib
from collections import defaultdict
from contextlib import closing
from pathlib import Path

from geocausal.compat.saved_fits import upgraded
from geocausal.errors import FileError, listing, warn
from geocausal.files import database
from geocausal.files.saved.record import from_record, to_record
from geocausal.files.saved.values import Packer, Unpacker
from geocausal.messages import Message, in_python, phrase
from geocausal.results.state import FitState
from geocausal.version import __version__

#: Raise this whenever an older release would misread what is written.
FORMAT = 4
#: The prefix keeps them out of the lists of layers in GDAL and QGIS.
TABLES = _FIT, _BLOBS = ("gpkgext_geocausal_fit", "gpkgext_geocausal_blobs")

_PART = 2**26  # Bytes. SQLite refuses a value of more than a gigabyte.
_RESTORE = "Restore it from a copy, or fit again."


def store_fit(fit: FitState, connection: sqlite3.Connection) -> None:
    """Add the private tables to a database that lacks them."""
    packer = Packer()
    record = json.dumps(packer.pack(to_record(fit)), allow_nan=False)
    if packer.as_text:
        warn(
            f"Values of type {listing(sorted(packer.as_text))} cannot be saved as they are, and "
            "will be loaded as text. Convert them to numbers, dates or text before fitting."
        )
    connection.execute(
        f"CREATE TABLE {_FIT} (format INTEGER, written_by TEXT, record TEXT, sha256 TEXT)"
    )
    connection.execute(f"CREATE TABLE {_BLOBS} (number INTEGER, part INTEGER, data BLOB)")
    connection.execute(
        f"INSERT INTO {_FIT} VALUES (?, ?, ?, ?)",
        (FORMAT, __version__, record, _checksum(record, packer.blobs)),
    )
    connection.executemany(
        f"INSERT INTO {_BLOBS} VALUES (?, ?, ?)",
        (
            (number, start // _PART, memoryview(blob)[start : start + _PART])
            for number, blob in enumerate(packer.blobs)
            for start in range(0, len(blob), _PART)
        ),
    )


def read_fit(path: str | os.PathLike[str]) -> FitState:
    """Restore a fit from the private tables. The visible layers play no part."""
    source = Path(path).expanduser()
    try:
        _require_database(source)
        with closing(database.reading(source)) as connection:
            version, record, blobs = _fetch(connection, source)
    except sqlite3.Error as error:
        if database.is_busy(error):
            raise FileError(f"Another program is writing {source}. Try again.") from error
        raise FileError(f"{source} is damaged: {error}. {_RESTORE}") from error
    try:
        return from_record(upgraded(Unpacker(blobs).unpack(json.loads(record)), version))
    except (ValueError, TypeError, LookupError, AttributeError, RuntimeError, zlib.error) as error:
        raise FileError(
            f"The fit in {source} is damaged: its record cannot be understood ({error!r}). "
            f"{_RESTORE}"
        ) from error


def _require_database(source: Path) -> None:
    if not os.path.isfile(source):
        raise FileError(f"There is no file at {source}. Check the path.")
    if not os.access(source, os.R_OK):
        raise FileError(f"{source} cannot be read. Check its permissions.")
    if not database.is_sqlite(source):
        raise FileError(
            f"{source} is not a GeoPackage, or is damaged. "
            + Message(
                "Only a file that {} wrote can be loaded: shapefiles hold no saved fit.",
                in_python("fit.to_file('result.gpkg')"),
            )
        )


def _fetch(connection: sqlite3.Connection, source: Path) -> tuple[int, str, list[bytes]]:
    """Return the format, the record and its blobs, if they are as they were written."""
    connection.execute("BEGIN")  # Both tables must come from the same write.
    if not database.tables(connection) & set(TABLES):
        raise FileError(
            Message(
                "{} holds no saved fit. Load the file that {} wrote: a scenario, or a copy of its "
                "layers, does not carry the fit.",
                source,
                phrase("fit.to_file", "geocausal fit --output"),
            )
        )
    damaged = FileError(f"The fit in {source} is damaged: it fails its checksum. {_RESTORE}")
    rows = connection.execute(f"SELECT format, written_by FROM {_FIT}").fetchall()
    if len(rows) != 1 or not isinstance(rows[0][0], int) or rows[0][0] < 1:
        raise damaged
    version, written_by = rows[0]
    if version > FORMAT:
        raise FileError(
            f"{source} was saved by a newer geocausal ({written_by}), in format version "
            f"{version}. This one reads up to version {FORMAT}. Upgrade geocausal to open it."
        )
    record, checksum = connection.execute(f"SELECT record, sha256 FROM {_FIT}").fetchone()
    parts = defaultdict(list)
    for number, part, data in connection.execute(f"SELECT number, part, data FROM {_BLOBS}"):
        if not (isinstance(number, int) and isinstance(part, int) and isinstance(data, bytes)):
            raise damaged
        parts[number].append((part, data))
    blobs = [b"".join(data for _, data in sorted(parts.pop(number))) for number in sorted(parts)]
    if not isinstance(record, str) or checksum != _checksum(record, blobs):
        raise damaged
    return version, record, blobs


def _checksum(record: str, blobs: list[bytes]) -> str:
    digests = (hashlib.sha256(piece).digest() for piece in (record.encode(), *blobs))
    return hashlib.sha256(b"".join(digests)).hexdigest()
