"""The Hawkes model: a kernel that is the product of a law in time and a law in space."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Marks
from geocausal.core.models.base import COMPONENTS, UNLIMITED, Scales, Support, TriggeringModel
from geocausal.core.numerics.decay import (
    Decay,
    Exponential,
    LogNormal,
    PowerLaw,
    Tabulated,
    draw_between,
)
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.theta import Theta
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


#: A heavy tail may lose this many times the children that a light one does to its truncation.
#: Otherwise nearly every pair of events would have to be kept.
_HEAVY_TAIL_LOSS = 20


@dataclass(frozen=True, kw_only=True)
class Hawkes(TriggeringModel):
    r"""Events trigger others nearby and soon after.

    By default a parent with label *l* adds to the intensity of label *k*, at lag *t* and
    distance *r*,

    .. math:: K_{kl} \, \beta_l e^{-\beta_l t} \, \frac{\alpha_l}{\pi} e^{-\alpha_l r^2}.

    The parameters are then ``mu_0, mu_1, K_00, K_11, alpha_0, alpha_1, beta_0, beta_1``, and with
    cross-excitation ``K_01, K_10``.

    Parameters
    ----------
    cross : bool or "local", default False
        With False, children keep their parent's label. With True, either label can beget the
        other. With "local", a child can differ from its parent only by taking the status of
        the cell where it lands.
    max_lag, max_distance : float, optional
        Where the kernel is cut, in days and kilometres. By default it is cut where that
        changes nothing that matters, and the cut follows the estimates.
    triggering : {"separate", "shared", "thinned"}, default "separate"
        What treatment does. With "separate", cascades that begin in a treated cell have a
        background and a kernel of their own. With "shared", treatment changes the background
        alone. With "thinned", a treated cell lets through only a share ``rho`` of whatever would
        happen in it, and the descendants of the rest are lost too. ``rho`` then replaces ``mu_1``.
    lag : {"exponential", "lognormal", "power-law"} or distribution, default "exponential"
        The law of the time from a parent to its child. "lognormal" has the median ``1 / beta``,
        and its logarithm the standard deviation ``sigma_lag``. "power-law" falls as
        :math:`(1 + \beta t)^{-p}`. A frozen distribution of `scipy.stats`, in days, is taken as
        known, and has no parameter.
    distance : {"gaussian", "lognormal", "power-law"} or distribution, default "gaussian"
        The law of the distance, likewise. "lognormal" has the median ``1 / sqrt(alpha)`` and the
        spread ``sigma_distance``. "power-law" falls as :math:`(1 + \alpha r^2)^{-q}`. A frozen
        distribution is that of the distance itself, in kilometres, and all directions are alike.

    References
    ----------
    Hawkes (1971). Spectra of some self-exciting and mutually exciting point processes.
    Biometrika 58, 83-90.
    """

    lag: Any = "exponential"
    distance: Any = "gaussian"
    one_scale: ClassVar[bool] = True

    def __post_init__(self) -> None:
        super().__post_init__()
        for axis in (LAG, DISTANCE):
            law = checked_law(self._law(axis), axis)
            require_within_reach(law, axis, getattr(self, f"max_{axis.option}"))
            object.__setattr__(self, axis.option, law)

    def parameters(self) -> list[Parameter]:
        """List the parameters, other than those of the background."""
        return self._productivities("K") + self._parameters_of(DISTANCE) + self._parameters_of(LAG)

    def initial(self, scales: Scales, marks: Marks) -> dict[str, float]:
        """Suggest starting values."""
        values = self._initial_productivities("K", scales.branching)
        for axis, rate in ((DISTANCE, 2 / scales.distance**2), (LAG, 2 / scales.lag)):
            shapes = {f"sigma_{axis.option}": 1.0, axis.power: 2.5}
            values |= {p.name: shapes.get(p.name, rate) for p in self._parameters_of(axis)}
        return values

    def support(self, theta: Theta, tail: float) -> Support:
        """Return the truncation at which an event loses at most about ``tail`` children."""
        theta = theta.frozen()
        lags = []
        distances = []
        for parent in {0, self._own(1)}:
            children = sum(theta[f"K_{k}{label}"] for k, label in self.channels if label == parent)
            lost = tail / max(children, tail)
            lags.append(self._reach(LAG, theta, parent, lost))
            distances.append(self._reach(DISTANCE, theta, parent, lost))
        return self._support(max(lags), max(distances))

    def is_open_ended(self, option: str) -> bool:
        """Tell whether the kernel's reach in "lag" or in "distance" is left wholly to the fit."""
        is_known = isinstance(getattr(self, option), KnownLaw)
        return not is_known and getattr(self, f"max_{option}") is None

    def productivity(self, theta: Theta, child: int, parent: int, marks: Any) -> Factor:
        """Return the mean number of children."""
        return Factor.parameter(theta, f"K_{self._own(child)}{self._own(parent)}")

    def in_time(self, theta: Theta, parent: int) -> Decay:
        """Return the decay in the lag."""
        return self._curve(LAG, theta, parent)

    def in_space(self, theta: Theta, parent: int, marks: Any) -> Decay:
        """Return the decay in the squared distance."""
        return self._curve(DISTANCE, theta, parent)

    def _law(self, axis: Axis) -> str | KnownLaw:
        return getattr(self, axis.option)

    def _parameters_of(self, axis: Axis) -> list[Parameter]:
        """List a rate for each label, and any shape, which both labels share."""
        law = self._law(axis)
        if isinstance(law, KnownLaw):
            return []
        argument = "time" if axis is LAG else "squared distance"
        parameters = [
            Parameter(
                f"{axis.rate}_{label}",
                f"decay of {COMPONENTS[label]} triggering with {argument}",
                treated=bool(label),
                counterpart=f"{axis.rate}_0" if label else None,
            )
            for label in sorted({0, self._own(1)})
        ]
        if law == "lognormal":
            meaning = f"standard deviation of the log of the {axis.option}"
            parameters.append(Parameter(f"sigma_{axis.option}", meaning, low=0.05, high=4.0))
        if law == "power-law":
            meaning = f"power of the decay with {argument}"
            parameters.append(Parameter(axis.power, meaning, low=1.1, high=100.0))
        return parameters

    def _curve(self, axis: Axis, theta: Theta, parent: int) -> Decay:
        law = self._law(axis)
        if isinstance(law, KnownLaw):
            return law.curves[axis.exponent]
        rate = Factor.parameter(theta, f"{axis.rate}_{self._own(parent)}")
        if law == "lognormal":
            spread = Factor.parameter(theta, f"sigma_{axis.option}")
            return LogNormal(rate, spread * float(axis.exponent))
        if law == "power-law":
            return PowerLaw(Factor(1.0) / rate, Factor.parameter(theta, axis.power))
        return Exponential(rate)

    def _reach(self, axis: Axis, theta: Theta, parent: int, lost: float) -> float:
        """Return the lag or the distance that only a share of the children pass."""
        curve = self._curve(axis, theta, parent)
        if isinstance(curve, Exponential):
            reach = max(-np.log(lost), 1.0) / curve.rate.value
        else:
            kept = 1 - min(_HEAVY_TAIL_LOSS * lost, 1 / np.e)
            reach = draw_between(curve, 0.0, UNLIMITED, kept)
        return float(reach ** (1 / axis.exponent))
