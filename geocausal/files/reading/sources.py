"""Find the files at a path, unpack them, tell their format and decode their text."""

import codecs
import glob
import gzip
import os
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from fnmatch import fnmatch
from pathlib import Path
from typing import NamedTuple

from geocausal.errors import FileError, InputError, listing, suggestion, warn
from geocausal.messages import Message

_FORMATS = {
    "text": ".csv .tsv .tab .txt .psv .dat",
    "excel": ".xlsx .xlsm .xls .ods",
    "parquet": ".parquet .geoparquet .pq",
    "stata": ".dta",
    "r": ".rds .rda .rdata",
    "json": ".geojson .json .topojson",
    "vector": ".gpkg .shp .fgb .kml .kmz .gml .sqlite .geojsonl .geojsons .dbf .mif .gpx .gdb",
}
_BY_SUFFIX = {suffix: name for name, suffixes in _FORMATS.items() for suffix in suffixes.split()}
#: Formats that only their own software reads, and how it writes a table.
_FOREIGN = {
    ".mat": ("MATLAB", "writetable or writematrix"),
    ".sav .zsav": ("SPSS", "File > Export > CSV Data"),
    ".sas7bdat": ("SAS", "PROC EXPORT"),
    ".pkl .pickle": ("Python's pickle", "DataFrame.to_csv"),
}
#: The data files of a folder or an archive. Where one is wanted, it is of the first rank present.
_RANKS = (
    ".shp .gpkg .geojson .topojson .fgb .parquet .geoparquet .pq .kml .gml",
    ".gdb",
    ".csv .tsv .psv .xlsx .xlsm .xls .ods .dta .rds .rda .rdata",
    ".json",
    ".txt",
    ".dat .tab .zmap .quakeml .geojsonl .sav .sas7bdat .mat",
    ".zip .kmz",
)
#: Among other files, these are often the metadata or the style of a layer.
_CATALOGUES = ".dat .zmap .xml .qml .quakeml .tab"
_DOCUMENTATION = re.compile(
    r"(?i)read.?me|metadata|dictionary|codebook|^(?:licen[cs]e|citation|terms(?:.of.use)?)$"
)
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
]


class NoRows(InputError):
    """A table that has a header and nothing else."""


class File(NamedTuple):
    """A file that is ready to be read."""

    path: Path
    #: Its name in messages: within a folder or an archive, its path from there.
    name: str
    #: The layer that is still to be chosen in it.
    layer: str | None
    rank: int = 0

    def is_called(self, pattern: str) -> bool:
        """Tell whether a name or a pattern stands for it."""
        names = (self.name, self.path.name, self.path.stem)
        return any(name == pattern or fnmatch(name, pattern) for name in names)


@contextmanager
def unpacked(path: str | os.PathLike[str], layer: str | None) -> Iterator[File]:
    """Give the one file to read, out of its folder or archive if it is in one."""
    with contents(path, layer) as files:
        files = [file for file in files if file.rank == files[0].rank]
        named = {file.path.stem: file for file in files}
        if len(named) < len(files):
            named = {file.name: file for file in files}
        yield named[choose_layer(list(named), layer, Path(path))] if len(files) > 1 else files[0]


@contextmanager
def contents(path: str | os.PathLike[str], layer: str | None) -> Iterator[list[File]]:
    """Give the data files at a path, by rank and name. A ``layer`` may be a pattern of names."""
    found = _existing(path)
    with tempfile.TemporaryDirectory() as scratch:
        files = sorted(_files(found, Path(scratch)), key=lambda file: (file.rank, file.name))
        if layer is not None and [file.path for file in files] != [found]:
            named = [file for file in files if file.is_called(layer)]
            best = [file._replace(layer=layer) for file in files if file.rank == files[0].rank]
            # A geodatabase is often named after one of its layers.
            files = best if not named or (len(files) == 1 and files[0].path.is_dir()) else named
        elif layer is not None:
            files = [files[0]._replace(layer=layer)]
        yield files


def matching(path: str | os.PathLike[str]) -> list[str | os.PathLike[str]]:
    """Expand a pattern such as ``crimes_*.csv``, as not every shell does."""
    if not isinstance(path, str | os.PathLike) or os.path.exists(os.path.expanduser(path)):
        return [path]
    return [*sorted(glob.glob(os.path.expanduser(path), recursive=True))] or [path]


def _files(path: Path, scratch: Path) -> list[File]:
    """List the data files in a folder or an archive. Any other file stands for itself."""
    root = _unpack(path, scratch)
    if not root.is_dir() or _is_geodatabase(root):
        return [File(root, root.name, None)]
    everything = [
        member
        for member in sorted(root.rglob("*"))
        if not any(part.startswith((".", "__MACOSX")) for part in member.relative_to(root).parts)
        and (member.is_file() or _is_geodatabase(member))
    ]
    # MapInfo's .tab and .dat are no text.
    everything = [m for m in everything if not m.with_suffix(".map").exists()]
    members = [m for m in everything if not _DOCUMENTATION.search(m.stem)]
    for candidates in (members, everything):
        suffixes = {member: _suffix(member) for member in candidates}
        bare = set(suffixes.values()) <= set(_CATALOGUES.split())
        # One table may come in several formats, under one name.
        best: dict[Path, tuple[int, Path]] = {}
        for rank, listed in enumerate([_CATALOGUES] if bare else _RANKS):
            for member in candidates:
                if suffixes[member] in listed.split():
                    stem = Path(str(member).removesuffix(".gz")).with_suffix("")
                    best.setdefault(stem, (rank, member))
        if best:
            break
    else:
        return [File(path, path.name, None)]  # GDAL may know it.
    files = []
    for rank, member in best.values():
        name = member.relative_to(root).as_posix()
        inner = _files(member, scratch)
        names = [name] if len(inner) == 1 else [f"{name}/{file.name}" for file in inner]
        files += [File(f.path, n, None, rank) for f, n in zip(inner, names, strict=True)]
    return files


def _suffix(path: Path) -> str:
    return ".gdb" if path.is_dir() else Path(path.name.lower().removesuffix(".gz")).suffix


def _is_geodatabase(path: Path) -> bool:
    return path.is_dir() and any(member.suffix.lower() == ".gdbtable" for member in path.iterdir())


def _unpack(path: Path, scratch: Path) -> Path:
    """Give the file or the folder that an archive holds. Any other path stands for itself."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    renamed = _is_geodatabase(path) and path.suffix.lower() != ".gdb"
    if suffix not in (".zip", ".kmz", ".gz") and not renamed:
        return path
    target = Path(tempfile.mkdtemp(dir=scratch), path.stem)
    try:
        if renamed:  # GDAL knows a geodatabase by the ending of its folder's name.
            return shutil.copytree(path, target.with_name(target.name + ".gdb"))
        if suffix == ".gz":
            with gzip.open(path) as source, target.open("wb") as copy:
                shutil.copyfileobj(source, copy)
            return target
        target.mkdir()
        with zipfile.ZipFile(path) as archive:
            archive.extractall(target)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise FileError(f"Cannot unpack {path}: {error}") from None
    return _unpack(target, scratch)


def format_of(path: Path) -> str:
    """Tell the format from the first bytes, since downloads are often misnamed, or the suffix."""
    if path.is_dir():
        return "vector"
    start = _bytes(path, 64)
    by_suffix = _BY_SUFFIX.get(path.suffix.lower(), "text")
    if not start:
        raise FileError(f"{path.name} is empty. Save or download it again.")
    if re.match(rb"RD[XAB][23]\n", start):
        return "r"
    for suffixes, (program, how) in _FOREIGN.items():
        if path.suffix.lower() in suffixes.split():
            raise FileError(
                f"{path.name} is in the format of {program}, which cannot be read. Export it from "
                f"there as CSV or GeoPackage, with {how}."
            )
    if re.search(rb"(?i)<(?:\w+:)?quakeml\b", _bytes(path, 4096).replace(b"\0", b"")):
        return "quakeml"
    if start.startswith(b"PAR1"):
        return "parquet"
    if start.startswith(b"SQLite format 3") or by_suffix == "vector" or path.suffix == ".zip":
        return "vector"
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return "excel"
    if re.match(rb'[\xef\xbb\xbf\s]*\{\s*"', start):
        return "json"
    return "text" if by_suffix == "excel" else by_suffix


def choose_layer(names: Sequence[str], layer: str | None, path: Path, what: str = "layer") -> str:
    """Take the named layer, or the only one."""
    if layer is None and len(names) == 1:
        return names[0]
    if layer is None:
        raise InputError(
            f"{path.name} has {len(names)} {what}s: {listing(names, most=20)}. "
            + Message("Choose one, as in {layer=}.", layer=names[0])
        )
    if layer not in names:
        raise InputError(f"{path.name} has no {what} {layer!r}. {suggestion(layer, names)}")
    return layer


def check_encoding(encoding: str | None) -> None:
    """Refuse the name of an encoding that Python does not know."""
    try:
        "a".encode(encoding or "utf-8")
    except LookupError:
        raise InputError(
            Message("{encoding=} is not known. ", encoding=encoding)
            + "Usual ones are 'utf-8', 'cp1252' and 'cp1251'."
        ) from None


def read_text(path: Path, encoding: str | None) -> str:
    """Decode a file by its byte-order mark, else as told, else as UTF-8 or Western Windows."""
    data = _bytes(path)
    marked = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    chosen = marked or encoding or _unmarked_utf16(data) or "utf-8"
    try:
        text = data.decode(chosen)
    except UnicodeError as error:
        if marked or encoding or chosen != "utf-8":
            raise InputError(
                f"{path.name} is not valid {chosen} ({error}). "
                + Message("Check {encoding=}, or save the file again as UTF-8.")
            ) from None
        text = _not_utf8(data, path)
    text = text.rstrip("\x00\x1a").lstrip("\ufeff")
    if "\x00" in text:
        line = text.count("\n", 0, text.index("\x00")) + 1
        raise FileError(
            f"{path.name} has a zero byte in line {line}, so it is damaged or is not text. "
            "Save it again as CSV or GeoPackage."
        )
    return text


def _existing(path: str | os.PathLike[str]) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"Expected the path of a file, not a {type(path).__name__}.")
    if "://" in str(path):
        raise FileError(f"{path} is an address. Download the file, and give its path.")
    file = Path(os.path.expanduser(path))
    if not os.path.exists(file):
        near = [other.name for other in file.parent.glob("*")]
        hint = suggestion(file.name, near, f"The working folder is {Path.cwd()}.")
        raise FileError(f"There is no file {file}. {hint}")
    return file


def _bytes(path: Path, size: int = -1) -> bytes:
    try:
        with path.open("rb") as file:
            return file.read(size)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from None


def _unmarked_utf16(data: bytes) -> str | None:
    even = data[:2000:2]
    odd = data[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 > odd.count(0) else None


def _not_utf8(data: bytes, path: Path) -> str:
    """Read damaged UTF-8 or Windows-1252 with a notice. Refuse what looks like another script."""
    text = data.decode("cp1252", errors="replace")
    if "\x00" in text:
        return text
    mixed = data.decode("utf-8", errors="replace")
    strays = mixed.count("\ufffd")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", mixed)) > strays:
        line = mixed.count("\n", 0, mixed.index("\ufffd")) + 1
        warn(
            f"{path.name} was read as UTF-8, but {strays:,} byte(s) are not, from line {line}. "
            "Each became '\ufffd'. "
            + Message("If the file has another encoding, name it with {encoding=}.")
        )
        return mixed
    foreign = re.search(r"\ufffd|[^\x00-\x7f]{4}", text)
    found = foreign or re.search(r"[^\x00-\x7f]", text)
    start = found.start() if found else 0
    line = text.count("\n", 0, start) + 1
    sample = text[max(start - 12, text.rfind("\n", 0, start) + 1) : start + 12].splitlines()[0]
    remedy = Message(
        "as in {encoding='cp1250'} (Central European), 'cp1251' (Cyrillic) or 'shift_jis'."
    )
    if foreign:
        raise InputError(
            f"{path.name} is neither UTF-8 nor Western European text: line {line} would read "
            f"{sample!r}. Name its encoding, " + remedy
        )
    warn(
        f"{path.name} is not UTF-8, and was read as cp1252 (Western European): line {line} has "
        f"{sample!r}. If that is wrong, name its encoding, " + remedy
    )
    return text
