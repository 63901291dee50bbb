"""How another program, such as the QGIS plugin, stops a command and leaves no file behind."""

import _thread
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from geocausal.files.atomic import confirming

_WATCH_SECONDS = 0.1


@contextmanager
def cancellable() -> Iterator[None]:
    """Let SIGTERM, or a request to cancel, unwind the stack and so remove scratch files.

    A request takes a moment to arrive, and the work may end within that moment. So the other
    program can also have the command wait for its leave before each file is put in place.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    ended = threading.Event()
    watcher = None
    allowed: set[Path] = set()

    def ask(target: Path) -> None:
        if target in allowed:
            return
        name = " ".join(target.name.splitlines())
        print(f"ready: {name}\n", end="", file=sys.stderr, flush=True)
        if sys.stdin.readline().strip() != "yes":
            ended.set()
            if watcher is not None:  # It must not interrupt the removal of the scratch files.
                watcher.join()
            sys.exit(128 + signal.SIGTERM)
        allowed.add(target)

    previous = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    with ExitStack() as stack:
        stack.callback(
            signal.signal, signal.SIGTERM, signal.SIG_DFL if previous is None else previous
        )
        stack.callback(ended.set)
        if path := os.environ.get("GEOCAUSAL_CANCEL_FILE"):
            watcher = threading.Thread(target=_watch_for, args=(path, ended), daemon=True)
            watcher.start()
        if os.environ.get("GEOCAUSAL_ASK_TO_WRITE"):
            stack.enter_context(confirming(ask))
        yield


def _watch_for(path: str, ended: threading.Event) -> None:
    """Act as on SIGTERM once a file exists. Windows has no signal that a process can catch."""
    while not ended.wait(_WATCH_SECONDS):
        if os.path.exists(path):
            _thread.interrupt_main(signal.SIGTERM)
            return
