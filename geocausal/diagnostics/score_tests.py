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

from dataclasses import dataclass, replace
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Catalogue, Marks, in_layers
from geocausal.core.data.field import Covariate, TimeCovariate
from geocausal.core.inference.covariance import VAGUE
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.models import Model, Scales, Support
from geocausal.core.numerics.decay import Decay
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.grouping import adder
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta
from geocausal.results.state import FitState

_LAG = [f"(lag {k})" for k in range(1, 5)]
_DISTANCE = [f"(distance {k})" for k in range(1, 5)]
#: A direction is tested only if it holds about as much information as this many events.
_LEAST_INFORMATION = 3.0
#: The variance is measured on the fitted events, and so runs low in small studies. This mends it.
_PADDING = 3.0


class Departure(NamedTuple):
    """A test whose statistic is χ² under the model. With no degrees of freedom, there is none."""

    statistic: float
    df: int
    #: The sign of the first coefficient's score.
    direction: int
    #: About how far allowing for it would raise the log of the treated cells' untreated background.
    size: float


def departures(
    catalogue: Catalogue, model: Model, theta: Theta, support: Support, labels: Array
) -> dict[str, Departure]:
    """Test the "trend", the treated cells' "baseline", and the kernel in "lag" and "distance"."""
    setting = catalogue.setting
    field = catalogue.setting.field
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
    groups = {
        "trend": [wave.coefficient(0) for wave in waves],
        "baseline": [status.coefficient(0)],
        "lag": _LAG,
        "distance": _DISTANCE,
    }
    added = [Parameter(name, "", positive=False) for names in groups.values() for name in names]
    wide = theta.updated({p.name: 0.0 for p in added}).freeing([*theta.free, *added])
    catalogue = replace(catalogue, setting=replace(setting, field=field))
    likelihood = Likelihood(catalogue, _WidenedModel(model, support), support, max_pairs=np.inf)
    result = likelihood.evaluate(wide, labels, by_event=theta.random_effects is not None)

    score = result.score[0]
    old = slice(len(theta.free))
    information = result.outer + _through_the_random_effects(likelihood, wide, result)
    known = information[old, old] + np.diag(VAGUE / theta.units**2)
    slopes = np.linalg.solve(known, information[old]).T
    score = score - slopes @ score[old]
    information = information - slopes @ information[old]
    contrasts = _contrasts(likelihood, wide, result)
    found = {}
    contrasts = contrasts - slopes @ contrasts[old]
    for group, names in groups.items():
        own = [wide.names.index(name) for name in names]
        values, vectors = np.linalg.eigh(information[np.ix_(own, own)])
        kept = values > _LEAST_INFORMATION
        step = vectors[:, kept] @ (score[own] @ vectors[:, kept] / (values[kept] + _PADDING))
        statistic = float(score[own] @ step)
        size = float(contrasts[own] @ step)
        found[group] = Departure(statistic, int(kept.sum()), int(np.sign(score[own[0]])), size)
    return found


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
        angle = np.pi * self._share(x)
        (exponent, slopes) = self.curve.log_height(x)
        return exponent, slopes * Factor(1.0, {n: np.cos(k * angle) for k, n in self._terms})

    def integral(self, x: Any) -> Factor:
        share = self._share(x)
        return self.curve.integral(x) * Factor(1.0, {n: np.sinc(k * share) for k, n in self._terms})

    def invert(self, integral: Any) -> Array:
        return self.curve.invert(integral)

    @property
    def _terms(self) -> list[tuple[int, str]]:
        return list(enumerate(self.names, 1))

    def _share(self, x: Any) -> Any:
        return self.plain.integral(x).value / self.plain.integral(self.limit).value


class _WidenedModel(Model):
    """Any model, with its curves open to bending."""

    def __init__(self, model: Model, support: Support) -> None:
        self._model = model
        self._support = support
        self.cross = model.cross
        self.shared_decay, self.one_scale = model.shared_decay, model.one_scale  # type: ignore[misc]

    @property
    def channels(self) -> list[tuple[int, int]]:
        return self._model.channels

    @property
    def disperses(self) -> bool:
        return self._model.disperses

    def parameters(self) -> list[Parameter]:
        return self._model.parameters()

    def initial(self, scales: Scales, marks: Marks) -> dict[str, float]:
        return self._model.initial(scales, marks)

    def support(self, theta: Theta, tail: float) -> Support:
        return self._support

    def productivity(self, theta: Theta, child: int, parent: int, marks: Any) -> Factor:
        return self._model.productivity(theta, child, parent, marks)

    def in_time(self, theta: Theta, parent: int) -> Decay:
        curve, plain = (self._model.in_time(at, parent) for at in (theta, theta.frozen()))
        return _SmoothAlternative(curve, plain, self._support.lag, _LAG)

    def in_space(self, theta: Theta, parent: int, marks: Any) -> Decay:
        curve, plain = (self._model.in_space(at, parent, marks) for at in (theta, theta.frozen()))
        return _SmoothAlternative(curve, plain, self._support.distance**2, _DISTANCE)

    def displacement(self, theta: Theta) -> Decay | None:
        curve, plain = (self._model.displacement(at) for at in (theta, theta.frozen()))
        return (
            curve
            and plain
            and _SmoothAlternative(curve, plain, self._support.distance**2, _DISTANCE)
        )


_TABLES: "WeakKeyDictionary[FitState, pd.DataFrame]" = WeakKeyDictionary()


def departure_table(state: FitState) -> pd.DataFrame:
    """Return `Checks.departures`. It is computed once, since several findings read it."""
    state = state.whole or state  # The kinds of event have one model, which is tested as a whole.
    if state not in _TABLES:
        _TABLES[state] = _tested(state)
    return _TABLES[state].copy()


def _tested(state: FitState) -> pd.DataFrame:
    from scipy.special import chdtrc

    solution = state.solution
    catalogue = in_layers(state.study.catalogue)
    found = departures(
        catalogue, state.model, solution.theta, solution.support, solution.optimum.labels
    )
    table = pd.DataFrame(list(found.values()), list(found))
    table.insert(2, "pvalue", chdtrc(table["df"], table["statistic"]).where(table["df"] > 0))
    return table
