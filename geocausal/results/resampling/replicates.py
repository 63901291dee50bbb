"""Many independent tasks, through joblib, with a record from which a run can resume."""

import hashlib
import json
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.errors import FileError, GeocausalWarning, InputError, require_count
from geocausal.results.progress import progress_bar

_FORMAT = 1


def run_replicates(
    task: Callable[[int], Any],
    n: int,
    *,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    key: str = "",
    progress: bool | None = None,
) -> list[Any]:
    """Return ``[task(0), ..., task(n - 1)]``, computed in parallel and resumably.

    Parameters
    ----------
    task : callable
        Takes the number of a replicate, which should also seed it. Returns numbers, text, lists
        or dicts: what JSON can hold. The warnings of geocausal are silenced while it runs.
    n : int
        The number of replicates.
    n_jobs : int, optional
        The number of processes; -1 uses every core. By default the active joblib backend
        decides, so that ``joblib.parallel_config(backend="dask")`` sends the work to a cluster.
    checkpoint : path, optional
        A file that records each replicate as it ends. Those already in it are not run again.
    key : str, optional
        Identifies the work. A checkpoint that was made under another key is refused.
    progress : bool, optional
        Whether to show a progress bar. By default, in terminals and notebooks.

    Returns
    -------
    list
    """
    from joblib import Parallel, delayed

    require_count("The number of replicates", n)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of processes, or -1 for all, not {n_jobs!r}.")
    with ExitStack() as stack:
        done, record = {}, None
        if checkpoint is not None:
            done = _resume(Path(checkpoint), key)
            record = stack.enter_context(Path(checkpoint).open("a", encoding="utf-8"))
        todo = [index for index in range(n) if index not in done]
        advance = stack.enter_context(
            progress_bar(progress, "Replicates", total=len(todo), unit="fits")
        )
        parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
        for line in parallel(delayed(_run)(task, index) for index in todo) if todo else ():
            done.update([json.loads(line)])
            if record is not None:
                print(line, file=record, flush=True)
            advance(1, "")
    return [done[index] for index in range(n)]


def fingerprint(*things: Any) -> str:
    """Digest arrays, frames, containers, dataclasses and plain values into a checkpoint's key."""
    digest = hashlib.sha256()

    def add(thing: Any) -> None:
        if isinstance(thing, GeoDataFrame):
            add((str(thing.crs), thing.to_wkb(hex=True)))
        elif isinstance(thing, pd.DataFrame | pd.Series):
            add(thing.to_csv())
        elif isinstance(thing, np.ndarray):
            digest.update(thing.tobytes())
        elif isinstance(thing, dict):
            add(list(thing.items()))
        elif isinstance(thing, list | tuple):
            for item in thing:
                add(item)
        elif hasattr(thing, "__dataclass_fields__"):
            add([type(thing).__name__, *(getattr(thing, f) for f in thing.__dataclass_fields__)])
        else:
            digest.update(f"{getattr(thing, '__qualname__', thing)};".encode())

    add(things)
    return digest.hexdigest()[:32]


def _run(task: Callable[[int], Any], index: int) -> str:
    """Run one task. Its result passes through JSON, so a resumed run equals a fresh one."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GeocausalWarning)
        return json.dumps([index, task(index)], default=lambda value: value.tolist())


def _resume(path: Path, key: str) -> dict[int, Any]:
    """Read the finished replicates, and leave the file ready for more."""
    header = json.dumps({"geocausal_checkpoint": _FORMAT, "key": key}).encode() + b"\n"
    try:
        content = path.read_bytes() if path.exists() else b""
        if header.startswith(content):
            path.write_bytes(header)
            return {}
        if not content.startswith(header):
            raise InputError(
                f"{path} is not a checkpoint of this work: the data, the options or the seed "
                "differ. Name another file, or delete this one to start again."
            )
        whole = content.rfind(b"\n") + 1  # An interrupted run can leave half a line.
        done = dict(json.loads(line) for line in content[len(header) : whole].splitlines())
        with path.open("r+b") as file:
            file.truncate(whole)
    except OSError as error:
        raise FileError(f"The checkpoint {path} cannot be used: {error.strerror}.") from error
    except (json.JSONDecodeError, UnicodeDecodeError, TypeError) as error:
        raise FileError(f"The checkpoint {path} is damaged. Delete it to start again.") from error
    return done
