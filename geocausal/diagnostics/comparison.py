"""Comparing two models on the same events, by Akaike's information criterion.

    AIC = 2 · (parameters + the background's effective degrees of freedom − log-likelihood)

The log-likelihood is the marginal one, in which the labels are summed out.

References
----------
Akaike (1974). A new look at the statistical model identification. IEEE Transactions on Automatic
Control 19, 716-723.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.background.layout import LOOSE_TERMS
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.inference.solution import Solution
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.marginal import marginal_likelihood
from geocausal.errors import InputError
from geocausal.messages import Message
from geocausal.results.state import FitState
from geocausal.study.study import Study

#: A component of a mixture counts as a whole parameter from this share on.
_SMALL_SHARE = 0.05
#: A weekly rhythm's hours and days. What it fits beyond their product is shrunk, and not counted.
_WEEK_DF = 23 + 6


class Comparison(NamedTuple):
    """Marginal likelihoods, over the events that both fits score."""

    #: Rows "this" and "other": ``log_likelihood``, ``mc_error``, ``parameters``, ``aic`` and, for
    #: what a flexible background adds to the parameters, ``background_df``.
    table: pd.DataFrame
    #: This fit's AIC minus the other's. Below zero, this fit is the better.
    difference: float
    mc_error: float
    events: int


def compare(fit: FitState, other: FitState, sweeps: int, rng: np.random.Generator) -> Comparison:
    """Sum out each fit's labels, at its own estimates.

    A fit that drew its coarse times is favoured by them. The differences on the two fits' draws
    bound the true one in expectation, so their mean is taken, and their gap counts as error.
    """
    _require_same_events(fit, other)
    fits = {"this": fit, "other": other}
    start = max(f.study.catalogue.setting.scored_from for f in fits.values())
    redrawn = any(f.study.uniform_t is not None for f in fits.values())
    rows = {}
    values = []
    for name, each in fits.items():
        solution = each.solution
        results = []
        for timer in fits.values() if redrawn else [each]:
            catalogue = _with_times_of(each.study, timer.study, start)
            likelihood = Likelihood(catalogue, each.model, solution.support, max_pairs=np.inf)
            results.append(marginal_likelihood(likelihood, solution.theta, rng, sweeps))
        value, error = np.transpose(results)
        values.append(value)
        free = len(solution.theta.free)
        rows[name] = (value.mean(), np.linalg.norm(error / len(error)), free)
    table = pd.DataFrame.from_dict(
        rows, "index", columns=["log_likelihood", "mc_error", "parameters"]
    )
    extra = [background_df(each.solution) for each in fits.values()]
    table["aic"] = 2 * (table["parameters"] + extra - table["log_likelihood"])
    table["background_df"] = extra
    between = np.ptp(values[0] - values[1]) / np.sqrt(12)  # The spread of a uniform law.
    return Comparison(
        table,
        float(table["aic"]["this"] - table["aic"]["other"]),
        float(2 * np.linalg.norm([*table["mc_error"], between])),
        catalogue.total(slice(catalogue.first_scored, None)),
    )


def background_df(solution: Solution) -> float:
    """Return the effective degrees of freedom of a flexible background, beyond its rates.

    Each coefficient counts by the share of its prior variance that the data removed. A term's
    variance counts as one more, or as little as the term itself does. Hot spots and shocks never
    see the event being scored, so only their shares count, and those near zero hardly at all.
    """
    random_effects = solution.theta.random_effects
    profile = solution.optimum.profile
    if random_effects is None or profile is None:
        return 0.0
    layout = random_effects.layout
    removed = 1 - layout.independent_variances(profile.covariance) / random_effects.prior_variances
    removed[layout.terms["rates"]] = 0.0
    given = ("cohorts", *LOOSE_TERMS)
    learnt = [removed[layout.terms[term]] for term in random_effects.variances if term not in given]
    total = removed.sum() + sum(min(term.sum(), 1.0) for term in learnt)
    for mixture in (random_effects.hot_spots, random_effects.shocks):
        if mixture is not None:
            total += np.minimum(mixture.shares / _SMALL_SHARE, 1.0).sum()
    if random_effects.week is not None:  # By chance alone, each degree of freedom adds 1 to this.
        total += min(len(solution.optimum.labels) * random_effects.week.var(), _WEEK_DF)
    return float(max(total, 0.0))


def _before_any_model(study: Study) -> Catalogue:
    """Return the catalogue as it was before a model drew its coarse times again."""
    if study.uniform_t is None:
        return study.catalogue
    return study.catalogue.at_times(study.uniform_t)


def _with_times_of(study: Study, other: Study, start: float) -> Catalogue:
    """Return one study's catalogue, scored from ``start``, at the times that another drew."""
    catalogue = _before_any_model(study)
    order = slice(None) if other.uniform_t is None else np.argsort(other.uniform_t, kind="stable")
    t = other.catalogue.t[order]
    crossed = (t > start) != (catalogue.t > start)  # These would change who is scored.
    return catalogue.at_times(np.where(crossed, catalogue.t, t)).scoring_from(start)


def _require_same_events(fit: FitState, other: FitState) -> None:
    a = _before_any_model(fit.study)
    b = _before_any_model(other.study)
    period, other_period = [(c.setting.treatment_time, c.setting.end) for c in (a, b)]
    if len(a) != len(b):
        cause = f"one has {len(a):,} and the other {len(b):,}. Give both the same cells, period "
        cause += "and least magnitude"
    elif not np.allclose(period, other_period, rtol=1e-9, atol=0):
        cause = Message("their periods differ. Give both the same start, {treatment_time} and end")
    elif not np.isclose(a.setting.field.area.sum(), b.setting.field.area.sum(), rtol=1e-4, atol=0):
        cause = "their windows differ. Give both cells that cover the same ground"
    elif not np.allclose(a.t, b.t, rtol=1e-9, atol=0) or not np.allclose(
        a.xy, b.xy, rtol=0, atol=1e-6 * a.setting.window.diameter
    ):
        cause = "their times or places differ. Give both the same frames, and the same seed, "
        cause += "which spreads rounded times and places"
    else:
        return
    raise InputError(Message("Likelihoods compare only on the same events, but {}.", cause))
