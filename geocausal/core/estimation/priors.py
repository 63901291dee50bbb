"""The priors of the triggering.

A positive control parameter θ₀ has a lognormal prior about a centre m. Its treated counterpart θ₁
has one about θ₀, which shrinks the effect on triggering toward zero:

    log θ₀ ~ N(log m, s₀²),      log θ₁ ~ N(log θ₀, s₁²).

`Priors` holds the centres and the spreads. `geocausal.core.likelihood.reach_priors` has the priors
against triggering that looks like the background.
"""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from numbers import Real

import numpy as np

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.models import Model, Scales, kinds
from geocausal.core.models.landing import EARLIER, SITE
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.theta import Theta
from geocausal.errors import InputError
from geocausal.messages import Message, argument, phrase

#: The default centres, as shares of the period and of the root of the window's area.
_SHARE_OF_PERIOD, _SHARE_OF_SIDE = 0.01, 0.02


@dataclass(frozen=True, kw_only=True)
class Priors:
    """What is believed of the triggering before the events are seen.

    Each prior is lognormal. It has a centre, which is its median, and a spread, which is the
    standard deviation of the logarithm. A spread of 1.5 puts 95% of the belief within a factor of
    19 of the centre. A spread of ``math.inf`` removes that prior.

    The priors decide only what the events cannot. Triggering that is both slow and far looks
    much like a change in the background, and the default centres lean away from it.

    Parameters
    ----------
    lag : float, optional
        The typical time from a parent to its child, in days. By default it is 1% of the period.
    distance : float, optional
        The typical distance from a parent to its child, in kilometres. By default it is 2% of
        the side of a square that has the window's area.
    branching : float, default 0.3
        The mean number of children of an event.
    lag_spread, distance_spread, branching_spread : float, default 1.5
        The spreads about those three centres.
    shape_spread : float, default 1.0
        The spread of a parameter that sets the weight of a kernel's tail.
    treated_branching_spread : float, default 0.7
        The spread of the treated events' productivity about the control's. It pulls toward no
        effect on triggering. The effect on the background has no prior.
    treated_kernel_spread : float, default 0.02
        The same for the rates at which their kernel decays. The default all but gives both kernels
        one shape, because a second shape would take up whatever the first one misses, and that
        would pass for an effect. Give 0.7 if the policy may change how soon or how far events
        spread.
    productivity_spread : float, default 0
        How far the productivity may differ between the treated cells and the others, and between
        the periods before and after the start, for reasons other than the policy. Give about 0.3
        if you suspect that it does, at the cost of a wider interval.
    reach_weight : float, default 1.0
        Triggering is doubted where it looks like the background: if it spans the whole window or
        period, if it reaches as far as regional shocks that the events do show, or if it is slow
        where they show lasting hot spots. This multiplies that doubt. Give 0 if such triggering is
        known to be real, as for an infection: the background then has no shocks and no hot spots,
        which would take some of it. A kernel with a known law, or with its own cut, is not doubted.

    Examples
    --------
    >>> geocausal.Priors(lag=25, lag_spread=0.5).lag
    25
    """

    lag: float | None = None
    distance: float | None = None
    branching: float = 0.3
    lag_spread: float = 1.5
    distance_spread: float = 1.5
    branching_spread: float = 1.5
    shape_spread: float = 1.0
    treated_branching_spread: float = 0.7
    treated_kernel_spread: float = 0.02
    productivity_spread: float = 0.0
    reach_weight: float = 1.0

    def __post_init__(self) -> None:
        for option in fields(self):
            value = getattr(self, option.name)
            if value is None and option.default is None:
                continue
            if option.name in ("reach_weight", "productivity_spread") and value == 0:
                continue
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            is_spread = option.name.endswith("_spread")
            if not (is_number and float(value) > 0 and (is_spread or np.isfinite(float(value)))):
                remedy = "positive"
                if is_spread:
                    remedy = Message(
                        "a positive number, or {} for no prior", phrase("math.inf", "none")
                    )
                raise InputError(
                    Message("Priors has {}. It must be {}.", argument(option.name, value), remedy)
                )


def centred(priors: Priors, setting: Setting) -> Priors:
    """Fill in the centres that depend on the size of the study."""
    side = float(np.sqrt(setting.field.window_area))
    return replace(
        priors,
        lag=priors.lag or _SHARE_OF_PERIOD * setting.end,
        distance=priors.distance or _SHARE_OF_SIDE * side,
    )


def with_priors(
    parameters: Iterable[Parameter], priors: Priors, model: Model, setting: Setting
) -> list[Parameter]:
    """Give each of the model's own parameters its prior, and leave the others as they are."""
    priors = centred(priors, setting)
    assert priors.lag is not None
    assert priors.distance is not None
    # The model's starting values take the extent of a cluster, which is about twice the typical.
    typical = Scales(2 * priors.lag, 2 * priors.distance, priors.branching)

    def values_at(scales: Scales) -> dict[str, float]:
        return kinds.shared_out(model.initial(scales, setting.marks), setting)

    centres = values_at(typical)
    spreads = (priors.lag_spread, priors.distance_spread, priors.branching_spread)

    def spread_of(name: str) -> float:
        """Carry over the spread of the scale on which a parameter depends, if it has one."""
        for scale, spread in zip(Scales._fields, spreads, strict=True):
            larger = typical._replace(**{scale: np.e * getattr(typical, scale)})
            power = np.log(values_at(larger)[name] / centres[name])
            if power:
                return float(abs(power) * spread)
        return priors.shape_spread

    def with_prior(parameter: Parameter) -> Parameter:
        if parameter.name not in centres:
            return parameter
        if parameter.counterpart is not None:
            is_productivity = parameter.may_vanish or not parameter.positive
            spread = (
                priors.treated_branching_spread if is_productivity else priors.treated_kernel_spread
            )
            return replace(parameter, prior_sd=spread)
        if not parameter.positive:
            return parameter
        centre = centres[parameter.name]
        return replace(parameter, prior_sd=spread_of(parameter.name), prior_centre=centre)

    return [with_prior(parameter) for parameter in parameters]


def with_baseline_productivity(theta: Theta, catalogue: Catalogue, priors: Priors) -> Theta:
    """Let the productivity differ before the start, and in the treated cells.

    Both need events from before the start, and cells that are never treated.
    """
    has_past = catalogue.first_scored < catalogue.first_post
    is_estimated = any(p.may_vanish and not p.treated for p in theta.free)
    if not priors.productivity_spread:
        return theta
    if not (has_past and is_estimated) or catalogue.setting.treated.all():
        return theta
    added = [
        replace(parameter, prior_sd=priors.productivity_spread, prior_centre=0.0)
        for parameter in (EARLIER, SITE)
        if parameter.name not in theta.values
    ]
    return theta.updated({p.name: 0.0 for p in added}).freeing([*theta.free, *added])
