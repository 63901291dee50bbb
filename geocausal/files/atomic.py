"""Writes that leave the old file whole if they are interrupted."""

import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path

from geocausal.errors import FileError, GeocausalError

_ASK: ContextVar[Callable[[Path], None] | None] = ContextVar("ask", default=None)


@contextmanager
def confirming(ask: Callable[[Path], None]) -> Iterator[None]:
    """Call a function before any finished file is put in place. It may raise to prevent that."""
    token = _ASK.set(ask)
    try:
        yield
    finally:
        _ASK.reset(token)


def confirm(target: Path) -> None:
    """Give the last chance to leave a file as it is."""
    if ask := _ASK.get():
        ask(target)


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same name, which takes the file's place if all goes well."""
    with beside(path) as (target, scratch):
        yield scratch
        replace(scratch, target)


@contextmanager
def beside(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield a file's full path, and one of the same name in a scratch folder next to it."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileError(
            f"The folder {target.parent} does not exist. Create it, or write elsewhere."
        )
    if target.is_dir():
        raise FileError(f"{target} is a folder. Name a file in it.")
    if target.exists() and not os.access(target, os.W_OK):
        raise FileError(f"{target} is read-only. Change its permissions, or write elsewhere.")
    try:
        with scratch_folder(target.parent) as folder:
            yield target, folder / target.name
    except GeocausalError:
        raise
    except OSError as error:
        raise unwritable(target, error.strerror or error) from error


@contextmanager
def scratch_folder(parent: Path) -> Iterator[Path]:
    """Yield a new folder, which is removed afterwards with all that it holds."""
    folder = _new_folder(parent)
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _new_folder(parent: Path) -> Path:
    """Make a folder, or fail at once.

    On Windows, `tempfile` retries a refusal almost for ever. It also admits the owner alone, and
    a file that is moved out of its folder keeps that restriction.
    """
    folder = parent / f".geocausal-{uuid.uuid4().hex[:12]}"
    # Elsewhere a move lifts it, so the copy of a private file can stay private meanwhile.
    folder.mkdir(0o777 if os.name == "nt" else 0o700)
    return folder


def unwritable(target: Path, cause: object) -> FileError:
    """Return the error for a write that failed."""
    return FileError(
        f"{target} could not be written: {cause}. Check the permissions and the free space, and "
        "close programs that have it open."
    )


def replace(scratch: Path, target: Path) -> None:
    """Put a finished file in another's place, in one step."""
    _settle(scratch, target)
    confirm(target)
    os.replace(scratch, target)


def replace_set(files: list[Path], folder: Path, stale: Iterable[Path]) -> None:
    """Move finished files into a folder and remove stale ones, or else change nothing.

    Several files cannot move in one step. So all the old ones leave before any new one comes,
    and the first of ``files`` leaves first and comes last: old and new are never mixed.
    """
    confirm(folder / files[0].name)
    aside = _new_folder(files[0].parent)
    for file in files:
        _settle(file, folder / file.name)
    old = dict.fromkeys([*(folder / file.name for file in files), *stale])
    moves = [(file, aside / file.name) for file in old if file.is_file()]
    moves += [(file, folder / file.name) for file in reversed(files)]
    begun = []
    try:
        for source, destination in moves:
            begun.append((source, destination))
            os.replace(source, destination)
    except BaseException:
        for source, destination in reversed(begun):
            if not source.exists():
                shutil.move(destination, source)
        raise


def _settle(scratch: Path, target: Path) -> None:
    """Flush a file to disk, and give it the permissions of the one that it will replace."""
    with scratch.open("r+b") as file:
        os.fsync(file.fileno())
    if target.is_file():
        shutil.copymode(target, scratch)
