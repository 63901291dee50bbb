"""The exceptions and warnings of geocausal."""

import difflib
import inspect
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class GeocausalError(Exception):
    """Base class of the errors that geocausal raises on purpose."""


class InputError(GeocausalError, ValueError):
    """Data or options that cannot be used. The message names the cause and the remedy."""


class FileError(GeocausalError, OSError):
    """A file that cannot be found, read, written or downloaded."""


class BudgetError(InputError):
    """Work that was refused because it would not fit in memory."""


class GeocausalWarning(UserWarning):
    """Something was repaired, left out or assumed, or a result needs care."""


class ConvergenceWarning(GeocausalWarning):
    """A fit stopped before it converged."""


def warn(message: str, category: type[Warning] = GeocausalWarning) -> None:
    """Issue a warning that points at the caller's line, outside the package."""
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[object], most: int = 8) -> str:
    """Quote the first few items for a message, and count the rest."""
    names = [repr(item) if isinstance(item, str) else str(item) for item in items]
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest


def suggestion(name: object, choices: Iterable[object]) -> str:
    """Say which of the choices a mistyped name resembles, or else list them."""
    by_lower_case = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(name).lower(), by_lower_case, n=1)
    if close:
        return f"Did you mean {by_lower_case[close[0]]!r}?"
    return f"Choose from {listing(by_lower_case.values(), most=20)}."


def require_choice(option: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not among an option's choices."""
    choices = list(choices)
    if not isinstance(value, str | int | None) or value not in choices:
        raise InputError(f"{option}={value!r} is not known. {suggestion(value, choices)}")
