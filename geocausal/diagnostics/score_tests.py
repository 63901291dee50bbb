"""Score tests for what a model may lack: a trend, a difference between cells, a kernel's shape.

The model is widened by coefficients that are zero at the fit, and evaluated once. Each test is
Neyman's C(α): the new coefficients' score, less its regression on the fitted parameters' score.
So it allows for the estimation, and needs no refit. The random effects of a flexible background
follow the new coefficients as far as their prior lets them. With S the score and I the information,
each split into the fitted parameters (1) and the new ones (2), the statistic is

    Uᵀ J⁻¹ U,      U = S₂ − I₂₁ I₁₁⁻¹ S₁,      J = I₂₂ − I₂₁ I₁₁⁻¹ I₁₂.

The tests of the background hold each event's triggered intensity at ``B (1 / p − 1)``, where B is
its background and p its probability of being a background event. So they need no pairs of events,
and every summary can afford them. The tests of the kernel use the fit's last draw of the labels.

The score tests of a fit, as a table.

References
----------
Neyman (1959). Optimal asymptotic tests of composite statistical hypotheses. In Probability and
Statistics: The Harald Cramér Volume, 213-234. Almqvist and Wiksell.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import scipy
from numpy.polynomial.chebyshev import chebvander

from geocausal.core.data.catalogue import in_layers
from geocausal.core.data.field import Covariate, TimeCovariate
from geocausal.core.inference.covariance import VAGUE
from geocausal.core.intensity import BackgroundTerms, DispersedImmigration, Immigration
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.likelihood.profile import HeldTriggering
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
#: The names of the added coefficients, by test.
_Groups: TypeAlias = dict[str, list[str]]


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

    solution = state.solution
    immigration = Immigration(catalogue)
    if state.model.disperses:
        immigration = DispersedImmigration(catalogue, state.model, solution.support, True)
    theta = solution.theta
    in_background = immigration.expected(_widened(theta, groups)).log_gradient
    wide = _widened(theta.freeing(p for p in theta.free if p.name in in_background), groups)
    terms = immigration.background_terms(wide.frozen())
    background = np.bincount(terms.event, terms.intensity.value, len(catalogue))
    triggered = background * np.maximum(1 / np.fmax(solution.optimum.p_background, 1e-9) - 1, 0)
    result = HeldTriggering(immigration, triggered).evaluate(wide, np.zeros(0))
    return _tested(immigration, terms, wide, result, groups)


@once_per_fit
def of_the_kernel(state: FitState) -> pd.DataFrame:
    """Return the rows "lag" and "distance" of `Checks.departures`."""
    if state.whole is not None:
        return of_the_kernel(state.whole)
    solution = state.solution
    groups = {"lag": _LAG, "distance": _DISTANCE}
    wide = _widened(solution.theta, groups)
    model = _with_bending_curves(state.model, solution.support)
    catalogue = in_layers(state.study.catalogue)
    likelihood = Likelihood(catalogue, model, solution.support, max_pairs=np.inf)
    is_flexible = wide.random_effects is not None
    result = likelihood.evaluate(wide, solution.optimum.labels, by_event=is_flexible)
    terms = likelihood.background_terms(wide.frozen())
    return _tested(likelihood.immigration, terms, wide, result, groups)


def _widened(theta: Theta, groups: _Groups) -> Theta:
    """Add some free coefficients at zero, after the fitted parameters."""
    added = [Parameter(name, "", positive=False) for names in groups.values() for name in names]
    return theta.updated({p.name: 0.0 for p in added}).freeing([*theta.free, *added])


def _tested(
    immigration: Immigration,
    terms: BackgroundTerms,
    wide: Theta,
    result: Evaluation,
    groups: _Groups,
) -> pd.DataFrame:
    """Test each group of the added coefficients, given the evaluation of the widened model."""
    old = slice(len(wide.free) - sum(map(len, groups.values())))
    information = result.outer + _through_the_random_effects(immigration, terms, wide, result)
    known = information[old, old] + np.diag(VAGUE / wide.units[old] ** 2)
    slopes = np.linalg.solve(known, information[old]).T
    score, information, contrasts = (
        part - slopes @ part[old]
        for part in (result.score[0], information, _contrasts(immigration, wide, result))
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
    immigration: Immigration, terms: BackgroundTerms, theta: Theta, result: Evaluation
) -> Array | float:
    """Return what the variance of the score gains when the random effects follow the parameters."""
    if result.profile is None or result.moments is None or theta.random_effects is None:
        return 0.0
    follows = result.profile.follows
    p_background = terms.probabilities(result.moments.inverse)

    # Through the random effects, each event's gradient gains this, and the penalty's changes too.
    by_cell_period = immigration.timeline(theta).design() @ follows
    to_events = adder(terms.event, len(immigration.catalogue), p_background)
    by_event = to_events @ by_cell_period[terms.cell_period]
    of_penalty = [theta.random_effects.at(column).penalty_gradient for column in follows.T]

    by_row = immigration.catalogue.size[:, None] * by_event
    across = result.moments.gradient.T @ by_row
    return across + across.T + by_event.T @ by_row + follows.T @ np.column_stack(of_penalty)


def _contrasts(immigration: Immigration, theta: Theta, result: Evaluation) -> Array:
    """Return each term's mean in the log control background where treated, less that elsewhere."""
    timeline = immigration.timeline(theta)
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
