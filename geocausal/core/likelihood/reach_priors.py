"""The priors against triggering that is so wide or so slow that it resembles the background.

Let ``n(x)`` be the mean number of children that an event has beyond the distance or the lag x.
Each prior is exponential in one such number, so together they subtract from the objective

    weight · Σ_k rate_k · n(limit_k).

A kernel that has died out by a limit pays nothing there. The weight is `Priors.reach_weight`.

============================  ====================================================================
Limit                         Rate, where "it" is the background
============================  ====================================================================
Half the window's diameter    The number of events
Half the period               The number of events
A tenth of the window's side  The log-likelihood that it gained from shocks and lasting hot spots
A tenth of the period         What it gained from those hot spots, and from the surroundings
============================  ====================================================================

The window's side is the square root of its area. A shock is a brief rise of the background over a
region, and a tenth of the side is the radius of the smallest that we model. A lasting hot spot is a
place within a cell that is busy at times far apart. The surroundings count against a slow kernel
alone, because real far triggering also makes neighbouring cells alike.

The first two settle what no events could. A kernel that is flat over the window is the same thing
as a shock to all cells, and one that is flat over the period is the same as a hot spot. At this
rate, each such child that the catalogue is expected to hold costs one unit of log-likelihood.

The last two allow for misfit. Where the events do show shocks or hot spots, our model of those is
not exact, and a wide or slow kernel would explain whatever it misses. The two gains, which the
code calls evidence, are measured once before the final fit. So these two are penalties that the
data set, and not priors in the strict sense. Without shocks or hot spots, they are near zero.

A user who cuts the kernel, or gives its law, has settled the question, and gets no such prior.
Otherwise the kernel is still cut, but automatically, and only where it has died out. The last
two priors count the children past that cut too. Their limits lie near it, so a kernel could
otherwise grow freely until the cut had followed it past a limit, and would then shrink back.

These priors are our own. An exponential prior on the distance from a simpler model is the device
of Simpson and others.

References
----------
Simpson, Rue, Riebler, Martins and Sørbye (2017). Penalising model component complexity: a
principled, practical approach to constructing priors. Statistical Science 32, 1-28.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.background.shocks import least_radius
from geocausal.core.data.catalogue import Catalogue, Marks
from geocausal.core.models import Model, Support
from geocausal.core.models.base import UNLIMITED
from geocausal.core.numerics.decay import Decay
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.theta import Theta

#: A lag competes with the hot spots from this share of the period on.
_SLOW = 0.1
#: The log-likelihood that a child of a flat kernel costs.
_COST_OF_A_FLAT_CHILD = 1.0


class Costs(NamedTuple):
    """Minus the log of the priors, with their derivatives in the parameters."""

    of_distance: Factor
    of_lag: Factor


class _Prior(NamedTuple):
    limit: float
    rate: float
    sees_past_the_cut: bool = False


def reach_costs(
    catalogue: Catalogue,
    model: Model,
    theta: Theta,
    support: Support,
    channels: list[tuple[int, int]],
) -> Costs:
    """Evaluate the priors, as a mean over the labels that a parent may have.

    ``channels`` lists the pairs of a child's label and its parent's.
    """
    background = theta.random_effects
    assert background is not None
    setting = catalogue.setting
    marks = setting.marks
    if_flat = _COST_OF_A_FLAT_CHILD * (len(catalogue) - catalogue.first_scored)

    in_space = []  # Its limits are squared distances.
    if model.is_open_ended("distance"):
        gain_from_shocks = background.shocks.evidence if background.shocks else 0.0
        in_space.append(_Prior((setting.window.diameter / 2) ** 2, if_flat))
        gain = gain_from_shocks + background.hot_spot_evidence
        in_space.append(_Prior(least_radius(setting) ** 2, gain, sees_past_the_cut=True))
    in_time = []
    if model.is_open_ended("lag"):
        in_time.append(_Prior(setting.end / 2, if_flat))
        gain = background.hot_spot_evidence + background.surroundings_evidence
        in_time.append(_Prior(_SLOW * setting.end, gain, sees_past_the_cut=True))

    parents_labels = {parent for _, parent in channels}
    weight = background.reach_weight / max(len(parents_labels), 1)
    of_distance = Factor(0.0)
    of_lag = Factor(0.0)
    for child, parent in channels:
        children = model.productivity(theta, child, parent, marks.values) * weight
        decay = model.in_space(theta, parent, marks.values)
        of_distance += _cost(children, decay, in_space, support.distance**2, marks)
        of_lag += _cost(children, model.in_time(theta, parent), in_time, support.lag, marks)
    return Costs(of_distance, of_lag)


def _cost(children: Factor, decay: Decay, priors: list[_Prior], cut: float, marks: Marks) -> Factor:
    """Return ``Σ_k rate_k · n(limit_k)``, as a mean over the marks."""
    priors = [p for p in priors if p.rate and (p.sees_past_the_cut or p.limit < cut)]
    if not priors:
        return Factor(0.0)
    limits, rates, sees_past_the_cut = np.transpose(priors)
    ends = np.where(sees_past_the_cut, UNLIMITED, cut)
    integrals = decay.integral(np.array([limits, ends])[..., None])
    tails = integrals.through(lambda between: rates @ (between[1] - between[0]))
    by_mark = children * tails / decay.integral(cut) * marks.probabilities
    return by_mark.through(np.sum)
