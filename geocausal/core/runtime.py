"""How the core runs: compilation, threads, random streams and progress."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from enum import IntEnum
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numba import njit
from numba.core import config
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
#: Told how many steps were just done, and at what stage.
Progress: TypeAlias = Callable[[int, str], None]

_T = TypeVar("_T")
_R = TypeVar("_R")


def compiled(function: Callable[..., Any], **options: Any) -> Any:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    # Reassociation lets sums vectorise. The rest of fastmath would break infinities.
    options |= {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """Compile a function that makes no arrays, and so need not count references to them.

    The counts are atomic. In a function that is called once per event, they cost more than its
    own work, and make threads wait for each other.
    """
    return compiled(function, _nrt=False)


def compiled_inline(function: Callable[..., Any]) -> Any:
    """Compile a small function in place, and into the loops that call it."""
    return compiled(function, _nrt=False, forceinline=True)


def in_threads(function: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Map over items on as many threads as ``NUMBA_NUM_THREADS`` allows.

    Callers cut their work in pieces that do not depend on the number of threads, so neither
    does the result. Pieces should be short: Ctrl-C waits for those that have started.
    """
    items = list(items)
    threads = min(len(items), getattr(config, "NUMBA_NUM_THREADS", 1))
    if threads <= 1:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(threads)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)


class Stream(IntEnum):
    """The uses of one seed. Saved fits rely on these numbers: add, and never renumber."""

    JITTER = 0
    SAMPLER = 1
    DESCENT = 2
    SIMULATION = 3
    BOOTSTRAP = 4
    DIAGNOSTICS = 5


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """Return a random generator that is independent of the seed's other uses."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *index)))


def silent(steps: int, stage: str) -> None:
    """Ignore progress."""
