"""The factor by which triggering is multiplied, given the cell and the time where a child lands.

    m(c, t) = exp(productivity_pre · [t is before the start] + productivity_site · x_c) · ρ(c, t)

Events may come to trigger more others everywhere at once, and the treated cells may always have
had more triggering than the rest. Held to one productivity, a fit would take either for an effect.
Here ``x_c`` tells whether cell c is ever treated, less the share of the cells that are.

Under ``triggering="thinned"``, ρ is the share of the events that a treated cell lets through.
Otherwise it is 1.
"""

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.models.base import MU_1, Model
from geocausal.core.models.base import RHO as RHO
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

EARLIER = Parameter(
    "productivity_pre",
    "log of the productivity before treatment, over the control's after it",
    positive=False,
    low=-10.0,
    high=10.0,
)
SITE = Parameter(
    "productivity_site",
    "log of the productivity in the treated cells over the others', apart from the policy",
    positive=False,
    low=-10.0,
    high=10.0,
)
#: These two are nuisance terms, like the random effects, and are no rows of `Fit.params`.
BASELINE_NAMES = frozenset({EARLIER.name, SITE.name})
#: A model has at most one of these. It is the parameter that scales the treated cells' rate.
TREATED_RATES = (MU_1.name, RHO.name)
#: The name of the value by which regression to the mean moves the counterfactual background.
SHIFT = "counterfactual_shift"


def thins(theta: Theta) -> bool:
    """Tell whether these are the parameters of a model in which treatment thins the events."""
    return RHO.name in theta.values


def varies(theta: Theta) -> bool:
    """Tell whether m may differ from 1."""
    return thins(theta) or not BASELINE_NAMES.isdisjoint(theta.values)


def baseline(theta: Theta, setting: Setting, cell: Array, t: Array) -> Factor:
    """Return the part of m that would be there under any policy."""
    terms = {}
    if EARLIER.name in theta.values:
        terms[EARLIER.name] = (t <= setting.treatment_time).astype(float)
    if SITE.name in theta.values:
        terms[SITE.name] = setting.treated[cell] - setting.treated.mean()
    return Factor.exp(theta, terms) * np.ones(len(cell))


def retention(theta: Theta, schedule: Schedule, cell: Array, t: Array) -> Factor:
    """Return ρ, which is ``rho · exp(arm + dose)`` under treatment."""
    if not thins(theta):
        return Factor(1.0)
    treated = schedule.status(cell, t)
    plain = Factor.where(treated, Factor.parameter(theta, RHO.name), Factor(1.0))
    return plain * Factor.exp(theta, schedule.terms(cell, t, treated))


def multiplier(
    theta: Theta, setting: Setting, cell: Array, t: Array, schedule: Schedule | None = None
) -> Factor:
    """Return m, under the observed schedule or another."""
    schedule = schedule or setting.schedule
    return baseline(theta, setting, cell, t) * retention(theta, schedule, cell, t)


def admits(
    model: Model, schedule: Schedule, channel: tuple[int, int], cell: Array, t: Array
) -> Array:
    """Tell whether a parent with one label can have a child with another in some cells."""
    child, parent = channel
    if child != parent and model.cross == "local":
        return (schedule.status(cell, t) == child) & (t > schedule.first)
    return (t > schedule.first) | (child == 0)


def follows_the_schedule(model: Model) -> bool:
    """Tell whether a child's fate depends on the treatment of the cell where it lands."""
    return model.cross == "local" or model.thins
