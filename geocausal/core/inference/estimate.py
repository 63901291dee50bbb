"""A number with its uncertainty."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from geocausal.core.runtime import Array

Z_95 = 1.959963984540054


@dataclass(frozen=True, repr=False)
class Estimate:
    """An estimated number of events or, from ``percent_change``, a change in per cent.

    Attributes
    ----------
    value : float
        The estimate. For an effect, a negative value means fewer events.
    se : float
        Its standard error, from the uncertainty of the parameters.
    lower, upper : float
        A 95% interval, which allows for the Monte Carlo error too.
    mc_error : float
        The standard deviation of the value that comes of the sampler and of the sample paths.
    on_support : bool
        True if it rests on the observed allocation and period alone. False if it extrapolates
        through the model, as every contrast with another allocation does.
    not_identified : str
        Empty unless the data cannot tell the answer. It then gives the cause and a question that
        they can answer, and the numbers are NaN.
    """

    value: float
    se: float
    lower: float
    upper: float
    mc_error: float
    on_support: bool
    not_identified: str = ""

    def __float__(self) -> float:
        return self.value

    def __str__(self) -> str:
        if self.not_identified:
            return "not identified"
        value, lower, upper = (self.rounded(x) for x in (self.value, self.lower, self.upper))
        return f"{value} (95% interval {lower} to {upper})"

    def __repr__(self) -> str:
        if self.not_identified:
            return f"<Estimate not identified. {self.not_identified}>"
        basis = "rests on the observed allocation" if self.on_support else "extrapolates"
        errors = f"se {self.rounded(self.se)}, Monte Carlo error {self.mc_error:.2g}"
        return f"<Estimate {self}, {errors}; {basis}>"

    def rounded(self, number: float) -> str:
        """Write a number with as many digits as this estimate's precision warrants."""
        error = max(self.se, self.mc_error, abs(self.value) * 1e-6)
        if not np.isfinite(error) or abs(number) >= 1e12:
            return f"{number:.3g}"
        decimals = int(np.clip(1 - np.floor(np.log10(error)), 0, 8)) if error > 0 else 0
        return f"{number:z,.{decimals}f}"


class Estimates(NamedTuple):
    """The numbers of an `Estimate`, as arrays."""

    value: Array
    se: Array
    lower: Array
    upper: Array
    mc_error: Array

    def split(self, parts: int) -> "list[Estimates]":
        """Undo the stacking of so many quantities of one size."""
        return [Estimates(*part) for part in zip(*(np.split(x, parts) for x in self), strict=True)]

    def single(self, on_support: bool) -> Estimate:
        """Return the estimate, where there is only one."""
        value, se, lower, upper, mc_error = (number.item() for number in self)
        return Estimate(value, se, lower, upper, mc_error, on_support)
