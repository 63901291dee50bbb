"""Score tests for what a model may lack: a trend, a difference between cells, a kernel's shape.

The model is widened by coefficients that are zero at the fit, and evaluated once. Each test is
Neyman's C(α): the new coefficients' score, less its regression on the fitted parameters' score.
So it allows for the estimation, and needs no refit. The random effects of a flexible background
follow the new coefficients as far as their prior lets them. With S the score and I the information,
each split into the fitted parameters (1) and the new ones (2), the statistic is

    Uᵀ J⁻¹ U,      U = S₂ − I₂₁ I₁₁⁻¹ S₁,      J = I₂₂ − I₂₁ I₁₁⁻¹ I₁₂.

The score tests of a fit, as a table.

References
----------
Neyman (1959). Optimal asymptotic tests of composite statistical hypotheses. In Probability and
Statistics: The Harald Cramér Volume, 213-234. Almqvist and Wiksell.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import scipy
from numpy.polynomial.chebyshev import chebvander

from geocausal.core.data.catalogue import Catalogue, in_layers
from geocausal.core.data.field import Covariate, TimeCovariate
from geocausal.core.inference.covariance import VAGUE
from geocausal.core.inference.solution import Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.models import Model, Support
from geocausal.core.numerics.decay import Decay
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import adder
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.results.state import FitState, once_per_fit

_LAG = [f"(lag {k})" for k in range(1, 5)]
_DISTANCE = [f"(distance {k})" for k in range(1, 5)]
#: A direction is tested only if it holds about as much information as this many events.
_LEAST_INFORMATION = 3.0
#: The variance is measured on the fitted events, and so runs low in small studies. This mends it.
_PADDING = 3.0


@once_per_fit
def of_the_background(state: FitState) -> pd.DataFrame:
    """Return the rows "trend" and "baseline" of `Checks.departures`."""
    if state.whole is not None:  # The kinds of event have one model, which is tested as a whole.
        return of_the_background(state.whole)
    catalogue = in_layers(state.study.catalogue)
    setting = catalogue.setting
    field = setting.field
    start = max(setting.scored_from, 0.0)
    span = setting.end - start
    step = np.array([[0.0, np.nextafter(setting.treatment_time, np.inf)], [-1.0, 1.0]])
    waves = [  # Half a cosine, a whole one, and a step in every cell when treatment begins.
        TimeCovariate("(rise)", True, np.array([start + span / 2, 2 * span]), "sine"),
        TimeCovariate("(bend)", True, np.array([start + span / 4, span]), "sine"),
        TimeCovariate("(step)", True, step, "steps"),
    ]
    duration = setting.treated * (setting.end - setting.schedule.start)  # Early cohorts count most.
    status = Covariate("(treated)", True, 2.0 * duration[field.cell] / duration.max())
    field = replace(field, spatial=(*field.spatial, status), temporal=(*field.temporal, *waves))
    catalogue = replace(catalogue, setting=replace(setting, field=field))
    groups = {"trend": [wave.coefficient(0) for wave in waves], "baseline": [status.coefficient(0)]}
    return _tested(catalogue, state.model, state.solution, groups)


@once_per_fit
def of_the_kernel(state: FitState) -> pd.DataFrame:
    """Return the rows "lag" and "distance" of `Checks.departures`."""
    if state.whole is not None:
        return of_the_kernel(state.whole)
    model = _with_bending_curves(state.model, state.solution.support)
    groups = {"lag": _LAG, "distance": _DISTANCE}
    return _tested(in_layers(state.study.catalogue), model, state.solution, groups)


def _tested(
    catalogue: Catalogue, model: Model, solution: Solution, groups: dict[str, list[str]]
) -> pd.DataFrame:
    """Test each group of the coefficients that have been added to a catalogue or a model."""
    theta = solution.theta
    added = [Parameter(name, "", positive=False) for names in groups.values() for name in names]
    wide = theta.updated({p.name: 0.0 for p in added}).freeing([*theta.free, *added])
    likelihood = Likelihood(catalogue, model, solution.support, max_pairs=np.inf)
    is_flexible = theta.random_effects is not None
    result = likelihood.evaluate(wide, solution.optimum.labels, by_event=is_flexible)

    old = slice(len(theta.free))
    information = result.outer + _through_the_random_effects(likelihood, wide, result)
    known = information[old, old] + np.diag(VAGUE / theta.units**2)
    slopes = np.linalg.solve(known, information[old]).T
    score, information, contrasts = (
        part - slopes @ part[old]
        for part in (result.score[0], information, _contrasts(likelihood, wide, result))
    )
    rows = []
    for names in groups.values():
        own = [wide.names.index(name) for name in names]
        values, vectors = np.linalg.eigh(information[np.ix_(own, own)])
        kept = values > _LEAST_INFORMATION
        step = vectors[:, kept] @ (score[own] @ vectors[:, kept] / (values[kept] + _PADDING))
        statistic = score[own] @ step
        df = int(kept.sum())
        pvalue = scipy.special.chdtrc(df, statistic) if df else np.nan
        rows.append((statistic, df, pvalue, int(np.sign(score[own[0]])), contrasts[own] @ step))
    return pd.DataFrame(rows, list(groups), ["statistic", "df", "pvalue", "direction", "size"])


def _through_the_random_effects(
    likelihood: Likelihood, theta: Theta, result: Evaluation
) -> Array | float:
    """Return what the variance of the score gains when the random effects follow the parameters."""
    if result.profile is None or result.moments is None or theta.random_effects is None:
        return 0.0
    follows = result.profile.follows
    terms = likelihood.background_terms(theta.frozen())
    p_background = terms.probabilities(result.moments.inverse)

    # Through the random effects, each event's gradient gains this, and the penalty's changes too.
    by_cell_period = likelihood.immigration.timeline(theta).design() @ follows
    to_events = adder(terms.event, len(likelihood.catalogue), p_background)
    by_event = to_events @ by_cell_period[terms.cell_period]
    of_penalty = [theta.random_effects.at(column).penalty_gradient for column in follows.T]

    by_row = likelihood.catalogue.size[:, None] * by_event
    across = result.moments.gradient.T @ by_row
    return across + across.T + by_event.T @ by_row + follows.T @ np.column_stack(of_penalty)


def _contrasts(likelihood: Likelihood, theta: Theta, result: Evaluation) -> Array:
    """Return each term's mean in the log control background where treated, less that elsewhere."""
    timeline = likelihood.immigration.timeline(theta)
    expected = timeline.rate(theta, 0) * timeline.exposure(theta, 0) * timeline.scored
    treated = timeline.cell_periods.status
    terms = expected.log_gradients(theta.names, len(treated)).T
    if result.profile is not None:
        terms = terms + timeline.design(0) @ result.profile.follows
    inside, outside = (expected.value * side + 1e-300 for side in (treated, ~treated))
    return (inside / inside.sum() - outside / outside.sum()) @ terms


@dataclass(frozen=True)
class _SmoothAlternative:
    """A curve times ``1 + Σ δ_k cos(kπu)``, with u its own distribution function, at δ = 0.

    This is Neyman's smooth alternative. Only first derivatives in δ are given.
    """

    curve: Decay
    #: The same curve without derivatives, and where it is cut.
    plain: Decay
    limit: float
    names: list[str]

    @property
    def varies(self) -> bool:
        return self.curve.varies

    def log_height(self, x: Any) -> tuple[Any, Factor]:
        # Chebyshev's polynomials give cos(kπu) from cos(πu), at far less cost than more cosines.
        table = chebvander(np.cos(np.pi * self._share(x)), len(self.names))
        _, *cosines = np.moveaxis(table, -1, 0)
        exponent, slopes = self.curve.log_height(x)
        return exponent, slopes * Factor(1.0, dict(zip(self.names, cosines, strict=True)))

    def integral(self, x: Any) -> Factor:
        share = self._share(x)
        slopes = {name: np.sinc(k * share) for k, name in enumerate(self.names, 1)}
        return self.curve.integral(x) * Factor(1.0, slopes)

    def invert(self, integral: Any) -> Array:
        return self.curve.invert(integral)

    def _share(self, x: Any) -> Any:
        return self.plain.integral(x).value / self.plain.integral(self.limit).value


def _with_bending_curves(model: Model, support: Support) -> Model:
    """Return a copy of any model, in which each curve is open to a `_SmoothAlternative`."""

    def bending(curve_at: Callable[..., Any], limit: float, names: list[str]) -> Callable[..., Any]:
        def alternative(theta: Theta, *arguments: Any) -> Decay | None:
            curve, plain = (curve_at(at, *arguments) for at in (theta, theta.frozen()))
            return curve and _SmoothAlternative(curve, plain, limit, names)

        return alternative

    widened = copy(model)
    vars(widened).update(
        in_time=bending(model.in_time, support.lag, _LAG),
        in_space=bending(model.in_space, support.distance**2, _DISTANCE),
        displacement=bending(model.displacement, support.distance**2, _DISTANCE),
    )
    return widened
