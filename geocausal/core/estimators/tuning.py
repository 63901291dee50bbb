"""Checks on the values of an estimator's options."""

from numbers import Integral, Real

from geocausal.errors import InputError


def require_count(option: str, value: object) -> None:
    """Refuse anything but a whole number from 1 up."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise InputError(f"{option} must be a whole number from 1 up, not {value!r}.")


def require_within(
    option: str, value: object, low: float, high: float, *, above: bool = False
) -> None:
    """Refuse anything but a number in a range. With ``above``, ``low`` itself is refused."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else None
    if number is None or not low <= number <= high or (above and number == low):
        least = f"above {low:g}" if above else f"of at least {low:g}"
        most = f" and at most {high:g}" if high < float("inf") else ""
        raise InputError(f"{option} must be a number {least}{most}, not {value!r}.")
