"""Running the command line in another Python. This module needs no QGIS."""

from __future__ import annotations

import json
import os
import re
import subprocess
import tempfile
import time
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

JSON_FORMAT = 1

# QGIS sets many variables that point at its own Python, GDAL, PROJ and Qt. Rather than chase
# them, pass on only those that say where the user's folders are, or that are meant for us.
_PASSED_ON = re.compile(
    r"HOME|USER|LOGNAME|TMPDIR|TZ|LANG|LC_\w+|XDG_(CACHE|CONFIG|DATA)_HOME"
    r"|SYSTEMROOT|SYSTEMDRIVE|WINDIR|COMSPEC|PATHEXT|TEMP|TMP|USERNAME|USERPROFILE|HOMEDRIVE"
    r"|HOMEPATH|APPDATA|LOCALAPPDATA|PROGRAMDATA|PROCESSOR_ARCHITECTURE|NUMBER_OF_PROCESSORS"
    r"|GEOCAUSAL_\w+|NUMBA_\w+|\w+_NUM_THREADS|VECLIB_MAXIMUM_THREADS",
    re.IGNORECASE,
)
_STEP = re.compile(r"\[(\d+)/(\d+)\] (.*)")
_COUNT = re.compile(r": (\d+) of (\d+) \w+, \d+ s so far$")
#: The number of reports after which a step of unknown length is shown as half done.
_HALF_WAY = 20
_TICK = re.compile(r"[:,] (\d+ of \d+ \w+, )?\d+ s so far$")
_POLL_SECONDS = 0.1
_GRACE_SECONDS = 3
_REMEDY = (
    "Choose the python program of an environment that has geocausal, in Settings > Options > "
    "Processing > Providers > geocausal."
)


class CommandError(Exception):
    """The command gave no result. The message is for the user."""


def clean_environment(python: Path, inherited: Mapping[str, str]) -> dict[str, str]:
    """Return an environment in which nothing of QGIS can be mistaken for the Python's own."""
    environment = {name: value for name, value in inherited.items() if _PASSED_ON.fullmatch(name)}
    folders = [str(python.parent), *os.defpath.split(os.pathsep)]
    if os.name == "nt":  # conda keeps its libraries in Library\bin.
        windows = Path(inherited.get("SYSTEMROOT", r"C:\Windows"))
        own = [python.parent, python.parent / "Library" / "bin", windows / "System32", windows]
        folders = [str(folder) for folder in own]
    # A conda environment sets these when it is activated, which it is not here.
    prefix = python.parent.parent if python.parent.name == "bin" else python.parent
    for share in (prefix / "share", prefix / "Library" / "share"):
        for name, folder in (("GDAL_DATA", "gdal"), ("PROJ_DATA", "proj")):
            if (prefix / "conda-meta").is_dir() and (share / folder).is_dir():
                environment[name] = str(share / folder)
    environment.update(PATH=os.pathsep.join(folders), PYTHONUTF8="1", PYTHONSAFEPATH="1")
    environment.setdefault("GEOCAUSAL_PROGRESS_SECONDS", "1")
    return environment


def run(python: Path, arguments: Sequence[str], folder: Path, feedback: Any) -> Any:
    """Run geocausal in a folder, and return its JSON, or None if the user cancelled.

    The command asks before it puts each file in place, so none appears after a cancellation.
    """
    if not python.is_file():
        raise CommandError(f"There is no Python at '{python}'. {_REMEDY}")
    with tempfile.TemporaryDirectory(prefix="geocausal-") as scratch:
        # Files, unlike pipes, can be read without blocking on every system.
        out = Path(scratch, "out")
        err = Path(scratch, "err")
        cancel = Path(scratch, "cancel")
        environment = clean_environment(python, os.environ)
        environment["GEOCAUSAL_CANCEL_FILE"] = str(cancel)
        environment["GEOCAUSAL_ASK_TO_WRITE"] = "1"
        with out.open("wb") as stdout, err.open("wb") as stderr:
            try:
                process = subprocess.Popen(
                    [str(python), "-m", "geocausal", *arguments, "--json"],
                    bufsize=0,
                    stdin=subprocess.PIPE,
                    stdout=stdout,
                    stderr=stderr,
                    cwd=str(folder),
                    env=environment,
                    creationflags=getattr(subprocess, "CREATE_NO_WINDOW", 0),
                )
            except OSError as error:
                raise CommandError(f"'{python}' cannot be run: {error}. {_REMEDY}") from None
        try:
            others = _follow(process, err, feedback)
        finally:
            _stop(process, cancel)
        if feedback.isCanceled():
            return None
        return _result(python, process.returncode, out.read_text("utf-8", "replace"), others)


class _Bar:
    """Turns steps into per cent. Within a step it creeps on, ever more slowly, and never back."""

    def __init__(self) -> None:
        self._step = 0
        self._reports = 0
        self._share = 0.0
        self._said = ""

    def is_news(self, text: str) -> bool:
        """Tell whether a line is worth showing. QGIS also logs each, so a mere tick is not."""
        said = self._said
        self._said = _TICK.sub("", text)
        return said != self._said or self._reports % _HALF_WAY == 0

    def percent(self, step: int, steps: int, text: str) -> float:
        """Return how far the work is, by one more line."""
        if step != self._step:
            self._step = step
            self._reports = 0
            self._share = 0.0
        count = _COUNT.search(text)
        guess = self._reports / (self._reports + _HALF_WAY)
        self._share = max(self._share, int(count[1]) / max(int(count[2]), 1) if count else guess)
        self._reports += 1
        return 100 * (step - 1 + self._share) / steps


def _follow(process: subprocess.Popen, log: Path, feedback: Any) -> list[str]:
    """Pass on progress and notices until the end or a cancellation. Return the other lines."""
    others = []
    written = []
    pending = b""
    bar = _Bar()
    with log.open("rb", buffering=0) as file:
        while not feedback.isCanceled():
            finished = process.poll() is not None
            *lines, pending = (pending + file.read() + (b"\n" if finished else b"")).split(b"\n")
            for line in (raw.decode("utf-8", "replace").rstrip() for raw in lines):
                step = _STEP.fullmatch(line)
                if step:
                    feedback.setProgress(bar.percent(int(step[1]), int(step[2]), step[3]))
                    if bar.is_news(step[3]):
                        feedback.setProgressText(step[3])
                elif line.startswith("ready: "):
                    if not feedback.isCanceled():
                        _allow(process)
                        written.append(line.partition(" ")[2])
                elif line.startswith("notice: "):
                    feedback.pushWarning(line.partition(" ")[2])
                elif line:
                    others.append(line)
            if finished:
                break
            time.sleep(_POLL_SECONDS)
    if written and feedback.isCanceled():
        feedback.pushWarning(f"It was too late to stop the writing of {', '.join(written)}.")
    return others


def _allow(process: subprocess.Popen) -> None:
    """Let the command put a finished file in place."""
    assert process.stdin is not None
    with suppress(OSError):  # It has ended meanwhile.
        process.stdin.write(b"yes\n")


def _stop(process: subprocess.Popen, cancel: Path) -> None:
    """End the process if it still runs, leaving it a moment to remove its scratch files.

    It is asked through a file, because on Windows ``terminate`` kills at once.
    """
    assert process.stdin is not None
    process.stdin.close()  # This refuses any file that it asks to write.
    for ask in (cancel.touch, process.terminate):
        if process.poll() is None:
            with suppress(OSError, subprocess.TimeoutExpired):
                ask()
                process.wait(_GRACE_SECONDS)
    if process.poll() is None:
        process.kill()
        process.wait()


def _result(python: Path, code: int, output: str, others: list[str]) -> dict[str, Any]:
    try:
        record = json.loads(output)
    except ValueError:
        record = None
    if not isinstance(record, dict):
        if any("No module named" in line for line in others[-1:]):
            raise CommandError(f"'{python}' cannot load geocausal ({others[-1]}). {_REMEDY}")
        detail = "\n".join(others[-20:]) or f"It may have run out of memory. If not: {_REMEDY}"
        raise CommandError(f"geocausal stopped with code {code} and no result.\n{detail}")
    if record.get("format") != JSON_FORMAT:
        raise CommandError(
            "This plugin is older than geocausal. Write it again with 'geocausal qgis-plugin'."
        )
    if "error" in record:
        raise CommandError(record["error"])
    return record
