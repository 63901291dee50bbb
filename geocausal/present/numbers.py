"""Estimates as they are written in a sentence or a table."""

from typing import Any

import numpy as np

from geocausal.core.inference.estimate import Estimate


def figure(estimate: Estimate, number: float, unit: str = "") -> str:
    """Round a number to an estimate's precision, but never to zero if it is not."""
    text = estimate.rounded(number)
    if unit == "%":
        text = f"{number:z,.{0 if estimate.se >= 1 else 1}f}"
    if number and not text.strip("0."):
        text = f"{number:.1g}"
    return text + unit


def signed(estimate: Estimate, number: float, unit: str = "") -> str:
    """Write a change with its sign."""
    sign = "+" if number > 0 else ""
    return sign + figure(estimate, number, unit)


def span(estimate: Estimate, unit: str = "") -> str:
    """Write the ends of a change's interval, with their signs."""
    if not np.isfinite([estimate.lower, estimate.upper]).all():
        return "unknown"
    return f"{signed(estimate, estimate.lower, unit)} to {signed(estimate, estimate.upper, unit)}"


def change(estimate: Estimate, number: float, unit: str = "") -> str:
    """Write a change as so many fewer or more."""
    if not number:
        return f"0{unit}"
    return f"{figure(estimate, abs(number), unit)} {'fewer' if number < 0 else 'more'}"


def interval(estimate: Estimate, unit: str = "") -> str:
    """Write the interval of a change."""
    lower, upper = estimate.lower, estimate.upper
    if not np.isfinite([lower, upper]).all():
        return "no interval could be computed"
    if lower <= 0 <= upper:
        return f"95% interval: {change(estimate, lower, unit)} to {change(estimate, upper, unit)}"
    near, far = sorted((lower, upper), key=abs)
    return f"95% interval: {figure(estimate, abs(near), unit)} to {change(estimate, far, unit)}"


def with_interval(estimate: Estimate, unit: str = "") -> str:
    """Write a change and its interval for a table."""
    if not np.isfinite(estimate.value):
        return ""
    return f"{signed(estimate, estimate.value, unit)} ({span(estimate, unit)})"


def of_row(row: Any) -> tuple[Estimate, Estimate]:
    """Return the effect and the change in per cent, from a row of a table of effects."""
    effect = Estimate(row.effect, row.se, row.lower, row.upper, 0, False)
    percent = Estimate(row.pct, (row.pct_hi - row.pct_lo) / 4, row.pct_lo, row.pct_hi, 0, False)
    return effect, percent


def row_texts(row: Any) -> list[str]:
    """Write a row of a table of effects: its change in per cent, and its effect."""
    effect, percent = of_row(row)
    return [with_interval(percent, "%"), with_interval(effect)]
