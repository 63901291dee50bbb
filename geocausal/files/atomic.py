"""Writes that leave the old file whole if they are interrupted."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from geocausal.errors import FileError, GeocausalError


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path of the same name, which takes the file's place if all goes well."""
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileError(
            f"The folder {target.parent} does not exist. Create it, or write elsewhere."
        )
    if target.is_dir():
        raise FileError(f"{target} is a folder. Name a file in it.")
    try:
        with tempfile.TemporaryDirectory(prefix=".geocausal-", dir=target.parent) as folder:
            scratch = Path(folder) / target.name
            yield scratch
            with scratch.open("r+b") as file:
                os.fsync(file.fileno())
            if target.exists():
                shutil.copymode(target, scratch)
            os.replace(scratch, target)
    except GeocausalError:
        raise
    except OSError as error:
        raise FileError(
            f"{target} could not be written: {error.strerror or error}. Check the permissions and "
            "the free space, and close programs that have it open."
        ) from error
