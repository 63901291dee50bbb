"""Many independent tasks, through joblib, with a checkpoint from which a run can resume.

A checkpoint is known to belong to a piece of work by its key, a digest of all that decides it.
"""

import hashlib
import json
from collections.abc import Callable, Generator, Iterator, Mapping, Set
from contextlib import ExitStack, closing
from dataclasses import fields, is_dataclass
from functools import cached_property
from numbers import Integral
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.compat.checkpoints import ALWAYS_IN_KEYS, IN_THE_CATALOGUE, format_1_key
from geocausal.errors import FileError, InputError, require_count, silenced, warn
from geocausal.messages import Message
from geocausal.options import defaults
from geocausal.results.progress import progress_bar
from geocausal.results.state import FitState
from geocausal.study.study import Study

_FORMAT = 2
#: Where a backend returns all its results at once, each process gets this many at a time.
_ROUND = 4


class Key(NamedTuple):
    """What the header of a checkpoint must say, in the current format and in the first."""

    current: str
    format_1: str | None


def run_replicates(
    task: Callable[[int], Any],
    n: int,
    *,
    n_jobs: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    key: str | Key = "",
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
        Whether to show progress. By default long work does, as in ``fit``.

    Returns
    -------
    list

    Examples
    --------
    >>> geocausal.run_replicates(lambda k: k**2, 3, checkpoint="squares.jsonl")
    [0, 1, 4]

    Only what the checkpoint lacks is computed:

    >>> geocausal.run_replicates(lambda k: "new", 4, checkpoint="squares.jsonl")
    [0, 1, 4, 'new']
    """
    require_count("The number of replicates", n)
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(
            Message("{n_jobs} must be a number of processes, or -1 for all, not {!r}.", n_jobs)
        )
    with ExitStack() as stack:
        done = {}
        record = None
        if checkpoint is not None:
            done = _resume(Path(checkpoint), key if isinstance(key, Key) else Key(key, key))
            record = stack.enter_context(Path(checkpoint).open("a", encoding="utf-8"))
        todo = [index for index in range(n) if index not in done]
        advance = stack.enter_context(
            progress_bar(progress, "Replicates", total=len(todo), unit="fits")
        )
        for line in stack.enter_context(closing(_as_finished(task, todo, n_jobs))):
            done.update([json.loads(line)])
            if record is not None:
                print(line, file=record, flush=True)
            advance(1, "")
    return [done[index] for index in range(n)]


def _as_finished(
    task: Callable[[int], Any], todo: list[int], n_jobs: int | None
) -> Generator[str, None, None]:
    """Run tasks on the active joblib backend, and yield their results as they end."""
    from joblib import Parallel, delayed, effective_n_jobs
    from joblib.parallel import get_active_backend

    if not todo:
        return
    backend = get_active_backend()[0]
    if hasattr(backend, "client"):
        yield from _on_cluster(task, todo, backend)
    elif backend.supports_return_generator:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator_unordered", batch_size=1)
        yield from parallel(delayed(_run)(task, index) for index in todo)
    else:
        size = _ROUND * effective_n_jobs(n_jobs)
        with Parallel(n_jobs=n_jobs, batch_size=1) as parallel:
            for first in range(0, len(todo), size):
                yield from parallel(delayed(_run)(task, k) for k in todo[first : first + size])


def _on_cluster(task: Callable[[int], Any], todo: list[int], backend: Any) -> Iterator[str]:
    """Queue every task at Dask's scheduler, which hands them to workers whenever those join.

    joblib counts the workers once. With none it gives up, and with one it works on the client.
    """
    from distributed import as_completed

    client = backend.client
    options = backend.submit_kwargs | {"pure": False}
    if not client.nthreads():
        warn("The Dask cluster has no workers yet. The replicates will wait for them.")
    # One copy of the data travels. Unlike scattered data, it outlives the worker that holds it.
    shared = client.submit(_itself, task, **options)
    futures = client.map(_run, [shared] * len(todo), todo, **options)
    try:
        with backend.retrieval_context():
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
    finally:
        client.cancel([*futures, shared])


def _itself(task: Callable[[int], Any]) -> Callable[[int], Any]:
    return task


def _run(task: Callable[[int], Any], index: int) -> str:
    """Run one task. Its result passes through JSON, so a resumed run equals a fresh one."""
    with silenced():
        return json.dumps([index, task(index)], default=lambda value: value.tolist())


def _header(version: int, key: str | None) -> bytes:
    return json.dumps({"geocausal_checkpoint": version, "key": key}).encode() + b"\n"


def _resume(path: Path, key: Key) -> dict[int, Any]:
    """Read the finished replicates, and leave the file ready for more."""
    header = _header(_FORMAT, key.current)
    try:
        content = path.read_bytes() if path.exists() else b""
        if header.startswith(content):
            path.write_bytes(header)
            return {}
        if key.format_1 is not None and content.startswith(_header(1, key.format_1)):
            header = _header(1, key.format_1)
            warn(
                f"{path} was begun by an earlier release, and is resumed. Such a checkpoint does "
                "not record a study's background, period, magnitudes or true labels. If any of "
                "them has changed since, delete it and start again."
            )
        elif not content.startswith(header):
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


def checkpoint_key(work: str, fit: FitState, *choices: Any, inputs: Any = None) -> Key:
    """Identify some refits by all that decides them: the fit, choices, and any further inputs."""
    solution = fit.solution
    labels = None if fit.labels is None else fit.study.read_labels(fit.labels)
    estimate = (solution.theta.values, solution.support, list(solution.flags))
    parts = [work, fit.study.catalogue, fit.spec, labels, estimate, choices, inputs]
    if later := _later_design(fit.study):
        parts.append(later)
    fits_format_1 = not (later or _set_beyond(ALWAYS_IN_KEYS["Spec"], fit.spec))
    return Key(fingerprint(*parts), format_1_key(work, fit, *choices) if fits_format_1 else None)


def fingerprint(*things: Any) -> str:
    """Digest arrays, frames, containers, dataclasses and plain values, with all that they hold."""
    digest = hashlib.sha256()
    for piece in _pieces(things):
        content = piece.encode() if isinstance(piece, str) else piece
        digest.update(b"%d:%b" % (len(content), content))
    return digest.hexdigest()[:32]


def _pieces(thing: Any) -> Iterator[str | bytes]:
    if isinstance(thing, GeoDataFrame):
        yield from _pieces((str(thing.crs), thing.to_wkb(hex=True)))
    elif isinstance(thing, pd.DataFrame | pd.Series):
        yield thing.to_csv()
    elif isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        yield from (f"{thing.dtype}{thing.shape}", thing.tobytes())
    elif isinstance(thing, np.ndarray | np.generic | pd.Index):
        yield from _pieces(thing.tolist())
    elif hasattr(thing, "tocoo"):
        yield from _pieces((thing.shape, thing.tocoo().coords, thing.tocoo().data))
    elif isinstance(thing, Mapping):
        yield from _pieces(list(thing.items()))
    elif isinstance(thing, Set):
        yield from _pieces(sorted(map(fingerprint, thing)))
    elif isinstance(thing, list | tuple):
        yield f"[{len(thing)}"
        for item in thing:
            yield from _pieces(item)
    elif hasattr(thing, "__qualname__"):
        yield thing.__qualname__
    elif is_dataclass(thing):
        yield from _pieces([type(thing), *_field_values(thing)])
    elif type(thing).__repr__ is object.__repr__:
        kind = type(thing)
        held = getattr(thing, "__dict__", {})
        given = [n for n in held if not isinstance(getattr(kind, n, None), cached_property)]
        yield from _pieces([kind, {name: held[name] for name in given}])
    else:
        yield repr(int(thing) if isinstance(thing, float) and thing.is_integer() else thing)


def _field_values(thing: Any) -> Iterator[Any]:
    """Yield what a dataclass holds. A field that a released key lacks counts only if it is set."""
    always = ALWAYS_IN_KEYS.get(type(thing).__name__)
    later = {} if always is None else _set_beyond(always, thing)
    for field in fields(thing):
        if always is None or field.name in always:
            yield getattr(thing, field.name)
        elif field.name in later:
            yield field.name, later[field.name]


def _set_beyond(names: tuple[str, ...], thing: Any) -> dict[str, Any]:
    """Return the other fields of a dataclass that are not at their defaults."""
    unset = defaults(thing)
    others = (field.name for field in fields(thing) if field.compare and field.name not in names)
    values = {name: getattr(thing, name) for name in others}
    return {
        name: value
        for name, value in values.items()
        if name not in unset or fingerprint(value) != fingerprint(unset[name])
    }


def _later_design(study: Study) -> dict[str, Any]:
    """Return the options of a study that its catalogue may not show. A column counts by value."""
    later = _set_beyond(IN_THE_CATALOGUE, study.design)
    if not later:
        return later
    events = study.events.iloc[study.rows]
    cells = study.cells.iloc[study.partition.rows]
    columns = study.design.columns(events, cells)
    for name in later.keys() & columns.keys():
        if not isinstance(later[name], pd.Series):
            later[name] = columns[name].to_numpy()
    return later
