"""Progress: a bar in terminals and notebooks, and a line now and then in scripts and logs."""

import os
import sys
import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

from geocausal.core.runtime import Progress, silent

_PATIENCE = 2.0  # Seconds of work before a bar appears unasked.
_FIRST_LINE = 10.0
#: Lines thin out as the work goes on: each waits for this share of the time so far.
_THINNING = 0.25
#: What each piece of work that is under way last said, from the outermost in.
_STAGES: ContextVar[list[str] | None] = ContextVar("stages", default=None)


def _is_watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def progress_bar(
    show: bool | None, title: str, *, total: int | None = None, unit: str = "steps"
) -> Iterator[Progress]:
    """Yield a callback that reports on stderr. With None, only once the work proves long."""
    if show is not None and not show:
        yield silent
    elif show or _is_watched():
        with _bar(title, total, unit, 0.0 if show else _PATIENCE) as advance:
            yield advance
    else:
        with logged(f"geocausal: {title}", total=total, unit=unit) as advance:
            yield advance


@contextmanager
def logged(title: str, *, total: int | None = None, unit: str = "") -> Iterator[Progress]:
    """Write a line now and then while work goes on, unless a person is watching.

    Work within other work adds its stage to the lines of the outer one.
    """
    outer = _STAGES.get()
    stages = [] if outer is None else outer
    depth = len(stages)
    done = 0

    def advance(steps: int, stage: str) -> None:
        nonlocal done
        done += steps
        stages[depth] = stage if total is None else f"{done} of {total} {unit}"

    stages.append("")
    advance(0, "")
    token = _STAGES.set(stages)
    ended = threading.Event()
    # A thread of its own also speaks while code is compiled, or is deep in one long step.
    speaker = threading.Thread(target=_speak, args=(title, stages, ended), daemon=True)
    if outer is None and not _is_watched():
        speaker.start()
    try:
        yield advance
    finally:
        ended.set()
        if speaker.is_alive():
            speaker.join()
        del stages[depth:]
        _STAGES.reset(token)


def _speak(title: str, stages: list[str], ended: threading.Event) -> None:
    began = time.monotonic()
    chosen = _chosen_interval()
    while not ended.wait(chosen or max(_FIRST_LINE, _THINNING * (time.monotonic() - began))):
        said = [*filter(None, stages), f"{time.monotonic() - began:.0f} s so far"]
        with suppress(AttributeError, OSError, ValueError):  # There is no stderr, or none now.
            sys.stderr.write(f"{title}: {', '.join(said)}\n")
            sys.stderr.flush()


def _chosen_interval() -> float | None:
    with suppress(ValueError):
        if (seconds := float(os.environ.get("GEOCAUSAL_PROGRESS_SECONDS", ""))) > 0:
            return min(seconds, threading.TIMEOUT_MAX)
    return None


@contextmanager
def _bar(title: str, total: int | None, unit: str, delay: float) -> Iterator[Progress]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without widgets, tqdm warns and falls back to text.
        from tqdm.auto import tqdm

    with tqdm(desc=title, total=total, unit=f" {unit}", delay=delay, leave=False) as bar:

        def advance(steps: int, stage: str) -> None:
            bar.set_postfix_str(stage, refresh=False)
            bar.update(steps)

        yield advance
