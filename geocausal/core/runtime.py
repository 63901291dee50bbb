"""How the core runs: compilation, threads, random and quasi-random numbers, and progress."""

import hashlib
import os
import shutil
import uuid
from collections import deque
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import suppress
from enum import IntEnum
from functools import cache, wraps
from pathlib import Path
from typing import Any, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numba import njit
from numba.core import config
from numpy.typing import NDArray
from platformdirs import user_cache_path

Array: TypeAlias = NDArray[Any]
#: Told how many steps were just done, and at what stage. It returns True once time has run out.
Progress: TypeAlias = Callable[[int, str], bool | None]

_P = ParamSpec("_P")
_T = TypeVar("_T")
_R = TypeVar("_R")
_CORE = Path(__file__).resolve().parent


def source_digest() -> str:
    """Digest the source of the core, where all compiled code lives."""
    digest = hashlib.sha256()
    for file in sorted(_CORE.rglob("[!.]*.py")):
        digest.update(file.relative_to(_CORE).as_posix().encode() + b"\0" + file.read_bytes())
    return digest.hexdigest()[:12]  # Short, as Windows limits the length of a path.


@cache
def _cache_folder() -> Path | None:
    """Return a writable folder for the code that is compiled from this very source.

    numba notices a change only in a function's own file. It would keep the old machine code of a
    callee from another file, and after an upgrade give wrong numbers.
    """
    installation = "geocausal-" + hashlib.sha256(bytes(_CORE)).hexdigest()[:8]
    homes = [_CORE / "__pycache__", user_cache_path("numba", appauthor=False) / installation]
    if chosen := getattr(config, "CACHE_DIR", ""):
        homes.insert(0, Path(chosen).absolute() / installation)
    name = f"nb-{source_digest()}"
    for folder in (home / name for home in homes):
        with suppress(OSError):
            is_new = not folder.is_dir()
            folder.mkdir(parents=True, exist_ok=True)
            # numba probes with tempfile, which on Windows retries a refusal almost for ever.
            probe = folder / uuid.uuid4().hex
            probe.open("x").close()
            probe.unlink()
            if is_new:
                _remove_older_caches(folder)
            return folder
    return None


def has_empty_cache() -> bool:
    """Tell whether compiled code can be kept on disk, and none has been yet."""
    folder = _cache_folder()
    return folder is not None and not any(folder.rglob("*.nbi"))


def _remove_older_caches(current: Path) -> None:
    for folder in set(current.parent.glob("nb-*")) - {current}:
        shutil.rmtree(folder, ignore_errors=True)
    for file in _CORE.glob("**/__pycache__/*.nb[ci]"):  # Where numba puts them by itself.
        with suppress(OSError):
            file.unlink()


def compiled(function: Callable[..., Any], **hints: Any) -> Any:
    """Compile on first use, without the GIL, and cache on disk where a folder is writable."""
    options = _options(function, hints)
    if folder := _cache_folder():
        settings: Any = config
        theirs = settings.CACHE_DIR
        settings.CACHE_DIR = str(folder)
        try:
            with suppress(RuntimeError, AttributeError):
                cached: Any = njit(cache=True, **options)(function)
                if Path(cached.stats.cache_path).is_relative_to(folder):
                    # A full disk or too long a path then costs only the time to compile.
                    cached._cache._guard_against_spurious_io_errors = lambda: suppress(OSError)
                    return cached
        finally:
            settings.CACHE_DIR = theirs
    return njit(**options)(function)


def _options(function: Callable[..., Any], hints: dict[str, Any]) -> dict[str, Any]:
    """Return numba's options. Hints are dropped if it no longer has them: they only save time."""
    known = getattr(getattr(njit(function), "targetdescr", None), "options", None)
    hints = {
        name: x for name, x in (hints | {"no_cfunc_wrapper": True}).items() if hasattr(known, name)
    }
    # Reassociation lets sums vectorise. The rest of fastmath would break infinities.
    return hints | {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled_in_place(function: Callable[..., Any]) -> Any:
    """Compile a function that makes no arrays, and so need not count references to them.

    The counts are atomic. In a function that is called once per event, they cost more than its
    own work, and make threads wait for each other.
    """
    return compiled(function, _nrt=False)


def compiled_inline(function: Callable[..., Any]) -> Any:
    """Compile a function in place, and into the loops that call it. Python must not call it."""
    hints = {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}
    return njit(**_options(function, hints))(function)


def threads() -> int:
    """Return the number of threads that ``NUMBA_NUM_THREADS`` allows."""
    return int(getattr(config, "NUMBA_NUM_THREADS", 1))


def in_threads(function: Callable[[_T], _R], items: Iterable[_T]) -> list[_R]:
    """Map over items on as many `threads` as are allowed.

    Callers cut their work in pieces that do not depend on the number of threads, so neither
    does the result. Pieces should be short: Ctrl-C waits for those that have started.
    """
    _keep_freed_memory()
    todo = deque(enumerate(items))
    found = {}

    def work() -> None:
        try:
            while True:
                try:
                    position, item = todo.popleft()
                except IndexError:
                    return
                found[position] = function(item)
        finally:
            todo.clear()  # After an error, the other threads stop too.

    # This thread works too, so nothing waits for a helper that other callers keep busy.
    helpers = [_helpers(os.getpid()).submit(work) for _ in range(min(len(todo), threads()) - 1)]
    try:
        work()
    finally:
        started = [helper for helper in helpers if not helper.cancel()]
        wait(started)
    for helper in started:
        helper.result()
    return [found[position] for position in range(len(found))]


@cache
def _helpers(process: int) -> ThreadPoolExecutor:
    """Return the threads of a process. A forked one cannot use its parent's."""
    return ThreadPoolExecutor(os.cpu_count(), "geocausal")


@cache
def _keep_freed_memory() -> None:
    """Spare NumPy's temporary arrays their page faults, which can take a third of a fit's time.

    glibc hands freed memory back to the system, until it has once freed a block as large as this.
    """
    np.empty(30 << 20, np.uint8)


def one_blas_thread(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Keep BLAS to one thread. Our matrices are small, and its sums depend on its threads."""

    @wraps(function)
    def limited(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        _keep_freed_memory()
        with _thread_pools().limit(limits=1, user_api="blas"):
            return function(*args, **kwargs)

    return limited


@cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class Stream(IntEnum):
    """The uses of one seed. Saved fits rely on these numbers: add, and never renumber."""

    JITTER = 0
    SAMPLER = 1
    DESCENT = 2
    SIMULATION = 3
    BOOTSTRAP = 4
    DIAGNOSTICS = 5
    JACKKNIFE = 6


def generator(seed: int, stream: Stream, *index: int) -> np.random.Generator:
    """Return a random generator that is independent of the seed's other uses."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(stream, *index)))


def silent(steps: int, stage: str) -> None:
    """Ignore progress."""


_PRIMES = [n for n in range(2, 200) if all(n % d for d in range(2, n))]
_STEPS = np.sqrt(_PRIMES) % 1


def low_discrepancy(
    index: int | Array, dimensions: int, rng: np.random.Generator, *, skip: int = 0
) -> Array:
    """Return points of a randomly shifted Kronecker sequence, each uniform on the unit cube.

    Any run of consecutive points is evenly spread. ``index`` is a count, or the positions
    wanted. Dimensions past the first ``skip`` are used, and are plain random when they run out.
    """
    index = np.arange(index) if isinstance(index, int) else index
    if skip + dimensions > len(_STEPS):
        return rng.random((len(index), dimensions))
    points = _STEPS[skip : skip + dimensions, None] * index + rng.random((dimensions, 1))
    return (points - np.floor(points)).T
