"""What a command prints and writes, and how it ends. Its files are checked before the work."""

import datetime as dt
import json
import math
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum
from pathlib import Path
from typing import Any

import numpy as np

from geocausal.cli.options import OPTIONS, in_section
from geocausal.core.inference.estimate import Estimate
from geocausal.errors import FileError, GeocausalError, GeocausalWarning, InputError, informing
from geocausal.files.atomic import replacing, scratch_folder
from geocausal.files.layers import check_room, companions
from geocausal.messages import Keyword, Message, Part, Phrase, parts_of
from geocausal.present.document import Document, Table
from geocausal.results.progress import logged

JSON_FORMAT = 1
HTML = (".html", ".htm")
PICTURE = (".png", ".svg", ".pdf")
FIT_LAYERS = ("cells", "events", "flows", "parameters", "estimands", "settings")
SCENARIO_LAYERS = ("cells", "estimands", "settings")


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


def check_output(
    path: Path, flag: str, suffixes: Sequence[str], inputs: Iterable[Path] = ()
) -> None:
    """Refuse a path that cannot be written, or whose writing would replace an input."""
    for source in inputs:
        # Two paths may lead to one file through links, or in another letter case.
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{flag} would overwrite the input {source}. Choose another name.")
    if path.is_dir():
        raise FileError(f"{path} is a folder. Give {flag} a file, such as result{suffixes[0]}.")
    if path.suffix.lower() not in suffixes:
        raise InputError(f"{flag} must end in {' or '.join(suffixes)}, but is {path.name!r}.")
    folder = path.resolve().parent
    if not folder.is_dir():
        raise FileError(f"The folder {folder} does not exist. Create it, or change {flag}.")
    try:
        with scratch_folder(folder):
            pass
    except OSError as error:
        raise FileError(f"Cannot write in {folder}: {error.strerror}. Change {flag}.") from None


def check_layers(path: Path, flag: str, layers: Sequence[str], inputs: Sequence[Path]) -> None:
    """Check a GeoPackage or a set of shapefiles, and that nothing of the user's is in its way."""
    check_output(path, flag, (".gpkg", ".shp"), inputs)
    if path.suffix.lower() == ".shp":
        for sibling in companions(path):
            check_output(sibling, flag, (sibling.suffix,), inputs)
    else:
        check_room(path, layers, saving=layers == FIT_LAYERS)


def write_picture(
    plot: Callable[..., Any],
    path: Path,
    size: tuple[float, float],
    layout: Any,
    title: str | None = None,
) -> None:
    """Save what a method draws on some axes, without a window."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=size, layout=layout)
    ax = plot(ax=figure.add_subplot())
    if title:
        ax.set_title(title)
    with replacing(path) as scratch:
        figure.savefig(scratch, dpi=150, bbox_inches="tight")


def in_per_cent(change: Estimate) -> str:
    """Write a change in per cent, with its interval."""
    if change.not_identified:
        return str(change)
    value, lower, upper = (change.rounded(x) for x in (change.value, change.lower, change.upper))
    return f"{value}% (95% interval {lower}% to {upper}%)"


def aligned(rows: dict[str, Any]) -> str:
    """Set names and values in two columns."""
    texts = [(name, str(value)) for name, value in rows.items()]
    return repr(Document([Table("", [], texts, "facts")]))
