"""The laws of the lag and of the distance from a parent to its child."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.numerics.decay import Tabulated
from geocausal.errors import InputError, suggestion
from geocausal.messages import Message, argument, keyword, phrase

_EXAMPLE = phrase("scipy.stats.gamma(2, scale=10)", "gamma(2, scale=10)")
#: A known law is kept as its quantiles at these probabilities, which crowd into both tails.
_PROBABILITIES = 1 / (1 + np.exp(-np.linspace(-16, 16, 2049)))


class Axis(NamedTuple):
    """What differs between the lag and the distance."""

    option: str
    unit: str
    #: The families that can be estimated. The first has a light tail.
    families: tuple[str, ...]
    #: The names of the parameters: the rate, and the power of the family "power-law".
    rate: str
    power: str
    #: The kernel's curve is in the lag, or in the distance to this power.
    exponent: int


LAG = Axis("lag", "days", ("exponential", "lognormal", "power-law"), "beta", "p", 1)
DISTANCE = Axis("distance", "kilometres", ("gaussian", "lognormal", "power-law"), "alpha", "q", 2)


@dataclass(frozen=True, repr=False)
class KnownLaw:
    """A law that the user gave, as numbers that a saved fit can hold."""

    name: str
    quantiles: tuple[float, ...]

    def __repr__(self) -> str:
        return self.name

    @cached_property
    def curves(self) -> dict[int, Tabulated]:
        """The law of the quantity itself and of its square, by exponent."""
        quantiles = np.array(self.quantiles)
        return {k: Tabulated.of(quantiles**k, _PROBABILITIES) for k in (1, 2)}


def checked_law(law: Any, axis: Axis) -> str | KnownLaw:
    """Accept the name of a family, or a frozen distribution of scipy.stats."""
    if isinstance(law, KnownLaw):
        return law
    if isinstance(law, str):
        name = law.strip().lower().replace("_", "-").replace(" ", "-")
        if name in axis.families:
            return name
        raise InputError(
            argument(axis.option, law)
            + f" is no family that can be estimated. {suggestion(name, axis.families)} For a law "
            "that you know, give "
            + Message(
                "{}, such as {}.", phrase("a frozen distribution", "it with its numbers"), _EXAMPLE
            )
        )
    return _tabulated(law, axis)


def require_within_reach(law: str | KnownLaw, axis: Axis, reach: float | None) -> None:
    """Refuse a truncation that leaves nothing of a known law."""
    if isinstance(law, KnownLaw) and reach is not None and reach <= law.quantiles[1]:
        raise InputError(
            argument(f"max_{axis.option}", reach)
            + f" cuts off all of the law {law.name}, which begins at {law.quantiles[0]:.3g} "
            f"{axis.unit}. Raise it, or leave it out."
        )


def _tabulated(law: Any, axis: Axis) -> KnownLaw:
    example = Message("such as {}, in {}", _EXAMPLE, axis.unit)
    quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
    if quantile is None or hasattr(law, "freeze"):
        raise InputError(
            keyword(axis.option, "=")
            + f" takes the name of a family ({', '.join(axis.families)}), or a distribution with "
            + Message("its parameters filled in, {}. It got {}.", example, type(law).__name__)
        )
    name = _name(law)
    given = argument(axis.option, name, "s")
    if not hasattr(law, "pdf") or hasattr(getattr(law, "dist", None), "pmf"):
        raise InputError(given + Message(" is discrete. Give a continuous law, {}.", example))
    lowest = law.support()[0]
    if np.ndim(lowest) or np.isnan(lowest):
        raise InputError(
            given
            + " has parameters that make no single law. "
            + Message("Give one valid number for each, {}.", example)
        )
    if lowest < 0:
        raise InputError(
            given
            + f" has negative support: it gives {float(law.cdf(0)):.2g} of its probability to "
            f"values below zero, and a {axis.option} cannot be negative. Truncate it at zero, as "
            + Message("scipy.stats.truncnorm does, or use a positive law, {}.", example)
        )
    quantiles = np.asarray(quantile(_PROBABILITIES), float)
    if not (np.isfinite(quantiles).all() and quantiles[0] < quantiles[-1]):
        raise InputError(given + Message(" has no finite spread. Give a law {}.", example))
    return KnownLaw(name, tuple(quantiles.tolist()))


def _name(law: Any) -> str:
    """Write a frozen distribution as it would be typed."""
    if not hasattr(law, "dist"):
        return str(law)

    def written(value: Any) -> str:
        return str(value) if np.ndim(value) else f"{value:.6g}"

    arguments = [written(value) for value in law.args]
    arguments += [f"{key}={written(value)}" for key, value in law.kwds.items()]
    return f"{law.dist.name}({', '.join(arguments)})"
