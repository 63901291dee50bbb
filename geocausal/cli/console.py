"""What the command line prints, and how it ends."""

import datetime as dt
import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from geocausal.cli.options import OPTIONS, in_section
from geocausal.errors import GeocausalError, GeocausalWarning, informing
from geocausal.messages import Keyword, Message, Part, Phrase, parts_of
from geocausal.results.progress import logged


class Status(IntEnum):
    """How a command ended."""

    SUCCESS = 0
    FAILURE = 1
    MISTAKE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


def with_flags(said: str | Exception, flags: Mapping[str, str]) -> Message:
    """Word a message for the command line, given the flag of each keyword.

    A keyword that has no flag here stays a keyword, which a later call may have a flag for.
    """
    parts: list[Part] = []
    for part in parts_of(said):
        if isinstance(part, Phrase):
            parts.append(part.command_line)
        elif isinstance(part, Keyword) and part.name in flags:
            parts.append(_typed(flags[part.name], part.value))
        else:
            parts.append(part)
    return Message.of(parts)


def _typed(flag: str, value: object) -> str:
    """Write a flag with its value, as one would type it in a shell."""
    if value is None:
        return flag
    if isinstance(value, bool):
        if flag == OPTIONS["model.cross"].flag:  # It is no switch, as it has a third value.
            return f"{flag} yes" if value else f"{flag} no"
        return flag if value else f"--no-{flag.removeprefix('--')}"
    values = value if isinstance(value, list) else [value]
    return " ".join(f"{flag} {shlex.quote(str(one))}" for one in values)


JSON_FORMAT = 1


class Console:
    """The voice of one command."""

    def __init__(self, *, as_json: bool = False, quiet: bool = False) -> None:
        self.as_json = as_json
        self.quiet = quiet
        self.notices: list[str] = []
        self.has_study_file = False
        #: Holds the step that is under way, which says now and then that it still is.
        self.steps = ExitStack()
        self._done = self._total = 0
        self._flags: dict[str, str] = {}

    @property
    def progress(self) -> bool | None:
        """The library's ``progress=``: on long work, unless quiet."""
        return False if self.quiet else None

    def plan(self, steps: int) -> None:
        """Say how many steps there will be."""
        self._total = steps

    def step(self, text: str) -> None:
        """Announce a step. The QGIS plugin reads these lines."""
        self._done += 1
        self.steps.close()
        if not self.quiet:
            _say(line := f"[{self._done}/{self._total}] {text}")
            self.steps.enter_context(logged(line))

    def notice(self, said: str | Warning) -> None:
        """Report something that was assumed, repaired or left out, once."""
        text = self._explained(said)
        if text not in self.notices:
            self.notices.append(text)
            _say(f"notice: {text}")

    def error(self, said: str | Exception) -> None:
        """Report why the command stops."""
        text = self._explained(said)
        _say(f"error: {text}")
        if self.as_json:
            self.result("", {"error": text})

    def result(self, text: str, record: dict[str, Any]) -> None:
        """Print the outcome, for a reader or for a program."""
        self.steps.close()
        if self.as_json:
            record = {"format": JSON_FORMAT, **record, "notices": self.notices}
            text = json.dumps(_plain(record), indent=2, allow_nan=False)
        encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)

    @contextmanager
    def showing_warnings(self) -> Iterator[None]:
        """Turn warnings, and what the library says it understood, into notices."""
        with warnings.catch_warnings():
            warnings.simplefilter("always", GeocausalWarning)
            for category in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", category)  # These are for programmers.
            warnings.showwarning = lambda message, *_, **__: self.notice(message)
            with informing(self.notice):
                yield

    @contextmanager
    def about(self, *sections: str, **flags: str) -> Iterator[None]:
        """Say which flag each keyword in the library's messages stands for."""
        outer = self._flags
        self._flags = {o.key: o.flag for section in sections for o in in_section(section)} | flags
        try:
            yield
        except GeocausalError as error:
            raise type(error)(self.with_flags(error)) from error
        finally:
            self._flags = outer

    def with_flags(self, said: str | Exception) -> str:
        """Put flags in place of the Python in the library's text."""
        return with_flags(said, self._flags)

    def _explained(self, said: str | Exception) -> str:
        """Make one line, and add the key of each flag that it names if there is a study file."""
        text = re.sub(r"\s*[\r\n]\s*", " ", self.with_flags(said))
        named = re.findall(r"(?<!\S)--(?:no-)?([\w-]+)", text) if self.has_study_file else []
        options = [o for o in OPTIONS.values() if o.flag[2:] in named and str(o) not in text]
        keys = [f"{o.flag} is {o.key} under [{o.section}]" for o in options]
        return f"{text} In the study file, {'; '.join(keys)}." if keys else text


def written(files: dict[str, Path]) -> str:
    """List the files that a command wrote."""
    return "\n".join(f"Wrote {path}" for path in files.values())


def _say(line: str) -> None:
    print(f"{line}\n", end="", file=sys.stderr, flush=True)  # In one piece, beside other threads.


def _plain(value: Any) -> Any:
    """Convert to JSON's types. Numbers that are not finite become null."""
    if isinstance(value, dict):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, dt.datetime):
        return value.isoformat()
    return str(value.absolute()) if isinstance(value, Path) else value
