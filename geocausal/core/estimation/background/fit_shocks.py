"""Fitting the shares of the background's shocks, against the triggering.

`geocausal.core.background.shocks` defines the shocks ``R_k``. Let ``B_i`` be the background at
event i without them, and ``T_i`` the triggered intensity. Factors that are not negative maximise

    Σ_i log(a T_i + u₀ B_i + Σ_k u_k B_i R_k(i)) − a N_T − N_B (u₀ + Σ_k u_k),

where ``N_T`` and ``N_B`` are the compensators of the two parts. So the shocks compete with the
triggering, whose productivity is then multiplied by a. This is a problem in mixture weights, which
`geocausal.core.numerics.mixtures` solves.
"""

from dataclasses import replace

import numpy as np

from geocausal.core.background.layout import RATES
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.background.shocks import Shocks
from geocausal.core.background.week import week_between
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.intensity.immigration import Immigration
from geocausal.core.numerics.mixtures import mixture_weights
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

_MOST_EVENTS = 20_000  # The shares are fitted on an even sample of about so many events.
#: The productivity is cut to no less than this share at once, since the kernel is held meanwhile.
_LEAST_KEPT = 0.25


def with_shocks(immigration: Immigration, theta: Theta, triggered: Array) -> Theta:
    """Fit the shocks' shares, together with a factor on the triggered intensity.

    At the first call, the gain in log-likelihood is kept, as the rate of the prior against far
    triggering. The triggering should by then have been fitted alone.
    """
    assert theta.random_effects is not None
    catalogue = immigration.catalogue
    shocks = _laid_out(catalogue, theta.frozen(), theta.random_effects)
    stride = (len(catalogue) - catalogue.first_scored) // _MOST_EVENTS + 1
    rows = np.arange(catalogue.first_scored, len(catalogue), stride)
    without_shocks = theta.frozen().with_background(shocks=None)
    current = immigration.background_terms(theta.frozen()).intensity.value[rows]
    plain = immigration.background_terms(without_shocks).intensity.value[rows]
    triggered = triggered[rows] + 1e-300

    components = shocks.components(catalogue.t[rows], catalogue.cell[rows])
    kinds = components.shape[1]
    parts = np.column_stack([triggered, plain, plain[:, None] * components])
    # At the fit's optimum, a part's compensator is the number of events that it explains.
    explained = np.sum(current / (current + triggered))
    compensators = np.array([len(rows) - explained, *[explained] * (1 + kinds)]) + 1e-9
    start = np.array([1.0, 0.5, *[0.5 / kinds] * kinds])
    factors = mixture_weights(parts, compensators, 0.0, start)

    if theta.random_effects.shocks is None:
        gain = stride * np.log(parts @ factors / (current + triggered) + 1e-300).sum()
        evidence = max(float(gain), 0.0)
    else:
        evidence = theta.random_effects.shocks.evidence
    on_triggering = max(float(factors[0]), _LEAST_KEPT)
    on_background = float(factors[1:].sum())
    shocks = replace(shocks, shares=factors[2:] / max(on_background, 1e-300), evidence=evidence)

    step = np.zeros(len(theta.free))
    for position, parameter in enumerate(theta.free):
        is_ratio = parameter.treated and catalogue.setting.kinds is not None
        if parameter.may_vanish and not is_ratio:
            step[position] = np.log(on_triggering)
        elif parameter.name in RATES:
            step[position] = np.log(max(on_background, _LEAST_KEPT))
    return theta.moved(step).with_background(shocks=shocks)


def _laid_out(catalogue: Catalogue, theta: Theta, random_effects: RandomEffects) -> Shocks:
    """Set the shocks' clock by the week and by any covariates in time."""
    setting = catalogue.setting
    knots = random_effects.layout.knots
    start = max(setting.scored_from, 0.0)
    steps = np.array([start, *knots[(knots > start) & (knots < setting.end)], setting.end])
    times = np.union1d(steps, catalogue.t[catalogue.first_scored :])
    lengths = np.diff(setting.field.elapsed(theta, 0, times).value)
    clock = np.append(0.0, np.cumsum(lengths * week_between(random_effects.week, times)))
    return Shocks.around(catalogue, times, clock, steps)
