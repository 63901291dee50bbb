"""A productivity of its own before treatment, for a fit whose data call for one.

Events may come to trigger more or fewer others everywhere at once. Held to one control
productivity, a fit would take that change for an effect.
"""

from geocausal.core.data.catalogue import Setting
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter, Theta
from geocausal.core.runtime import Array

EARLIER = Parameter(
    "productivity_pre",
    "log of the productivity before treatment, over the control's after it",
    positive=False,
    low=-10.0,
    high=10.0,
    prior_sd=1.0,
    prior_centre=0.0,
)


def multiplier(theta: Theta, before: Array | bool) -> Factor:
    """Return the factor on the productivity, for children that are born before treatment or not."""
    if EARLIER.name not in theta.values:
        return Factor(1.0)
    return Factor.exp(theta, {EARLIER.name: 1.0 * before})


def birth_periods(
    setting: Setting, theta: Theta, child: int, start: float
) -> list[tuple[float, float, Factor]]:
    """List (from, until, `multiplier`) for children with a label, from ``start`` to the end."""
    change = setting.treatment_time
    if child:
        return [(max(start, change), setting.end, Factor(1.0))]
    if EARLIER.name not in theta.values or start >= change:
        return [(start, setting.end, Factor(1.0))]
    return [(start, change, multiplier(theta, True)), (change, setting.end, Factor(1.0))]
