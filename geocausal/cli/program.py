"""The program: its commands, how each way of ending is reported, and how QGIS cancels one."""

import _thread
import argparse
import os
import re
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NoReturn

import geocausal
from geocausal.cli import commands, evaluate, plugin, power
from geocausal.cli.console import Console, Status
from geocausal.cli.settings import repeating
from geocausal.errors import GeocausalError, InputError, suggestion
from geocausal.files.atomic import confirming

_COMMANDS = {
    "demo": commands.DEMO,
    "init": commands.INIT,
    "fit": commands.FIT,
    "summary": commands.SUMMARY,
    "evaluate": evaluate.EVALUATE,
    "bootstrap": commands.BOOTSTRAP,
    "diagnose": commands.DIAGNOSE,
    "report": commands.REPORT,
    "power": power.POWER,
    "qgis-plugin": plugin.PLUGIN,
}
_WATCH_SECONDS = 0.1
_EPILOG = """\
Start with 'geocausal demo'. 'geocausal COMMAND --help' describes a command.

exit codes:
  0    success
  1    a failure that is not the input's fault
  2    a mistake in the options or the files
  3    the fit did not converge (its results are still written)
  130  interrupted
"""


class _Parser(argparse.ArgumentParser):
    """A parser whose complaints are reported like any other mistake."""

    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would stop working when a flag is added.
        formatter = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=formatter, **options)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See '{self.prog} --help'.")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line.

    Parameters
    ----------
    argv : list of str, optional
        The arguments after ``geocausal``. By default, those of this process.

    Returns
    -------
    int
        The exit code.
    """
    words = [os.fspath(word) for word in (sys.argv[1:] if argv is None else argv)]
    console = Console(as_json="--json" in words, quiet="--quiet" in words)
    try:
        with console.showing_warnings(), console.steps, cancellable():
            arguments = _parse(words)
            return int(_COMMANDS[arguments.command].run(arguments, console))
    except SystemExit as stop:  # --help, --version or SIGTERM
        return int(stop.code or 0)
    except BrokenPipeError:  # The reader has gone. Keep Python from complaining as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return Status.FAILURE
    except (GeocausalError, OSError) as error:
        console.error(error)
        return Status.MISTAKE
    except MemoryError:
        console.error("There is not enough memory. Lower --max-lag or --max-distance.")
        return Status.FAILURE
    except KeyboardInterrupt:
        console.error("Interrupted. No file was left half written.")
        return Status.INTERRUPTED


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="geocausal",
        description="Estimate the effect of an area policy on events that trigger further events.",
        epilog=_EPILOG,
    )
    parser.add_argument("--version", action="version", version=f"geocausal {geocausal.__version__}")
    subparsers = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, (description, add_arguments, _) in _COMMANDS.items():
        summary = description.partition("\n")[0]
        command = subparsers.add_parser(name, help=summary, description=description)
        command.add_argument("--json", action="store_true", help="Print the result as JSON.")
        command.add_argument("--quiet", action="store_true", help="Show no progress.")
        add_arguments(command)
    if words and not words[0].startswith("-") and words[0] not in _COMMANDS:
        raise InputError(f"There is no command {words[0]!r}. {suggestion(words[0], _COMMANDS)}")

    arguments, unknown = parser.parse_known_args(_with_negatives_joined(words) or ["--help"])
    if unknown:
        command = subparsers.choices[arguments.command]
        flag = next((word.partition("=")[0] for word in unknown if word.startswith("-")), None)
        if flag is None:
            if advice := repeating(words, unknown[0]):
                raise InputError(f"{unknown[0]!r} was not expected. {advice}")
            command.error(f"{unknown[0]!r} was not expected. Quote values that have spaces")
        flags = re.findall(r"(?<=\s)--[a-z][\w-]*", command.format_help())
        hint = suggestion(flag, flags, f"See '{command.prog} --help'.")
        raise InputError(f"{command.prog} has no flag {flag}. {hint}")
    arguments.words = words
    return arguments


def _with_negatives_joined(words: list[str]) -> list[str]:
    """Keep argparse from taking the value in ``--timezone -06:00`` for a flag."""
    joined: list[str] = []
    for word in words:
        if joined and re.fullmatch(r"--[\w-]+", joined[-1]) and re.match(r"-\d.*[:e]", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return joined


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
