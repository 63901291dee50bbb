"""Two models on the same events."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.likelihood import Likelihood
from geocausal.core.marginal import marginal_likelihood
from geocausal.errors import InputError
from geocausal.results.fitted import Fitted


class Comparison(NamedTuple):
    """Marginal likelihoods, over the events that both fits score."""

    #: Rows "this" and "other": ``log_likelihood``, ``mc_error``, ``parameters`` and ``aic``.
    table: pd.DataFrame
    #: This fit's AIC minus the other's. Below zero, this fit is the better.
    difference: float
    mc_error: float
    events: int


def compare(fit: Fitted, other: Fitted, sweeps: int, rng: np.random.Generator) -> Comparison:
    """Sum out each fit's labels, at its own estimates."""
    _require_same_events(fit, other)
    fits = {"this": fit, "other": other}
    start = max(f._study.catalogue.setting.scored_from for f in fits.values())
    rows = {}
    for name, each in fits.items():
        catalogue, solution = each._study.catalogue, each._solution
        catalogue = catalogue.scoring_from(start)
        likelihood = Likelihood(catalogue, each.model, solution.reach, max_pairs=np.inf)
        value, error = marginal_likelihood(likelihood, solution.theta, rng, sweeps)
        free = len(solution.theta.free)
        rows[name] = (value, error, free, 2 * (free - value))
    columns = ["log_likelihood", "mc_error", "parameters", "aic"]
    table = pd.DataFrame.from_dict(rows, "index", columns=columns)
    difference, error = table["aic"]["this"] - table["aic"]["other"], np.hypot(*table["mc_error"])
    scored = len(catalogue) - catalogue.first_scored
    return Comparison(table, float(difference), float(2 * error), scored)


def _require_same_events(fit: Fitted, other: object) -> None:
    if not isinstance(other, Fitted):
        raise InputError(f"compare takes another fit, not a {type(other).__name__}.")
    a, b = fit._study.catalogue, other._study.catalogue
    period, other_period = [(c.setting.treatment_time, c.setting.end) for c in (a, b)]
    if len(a) != len(b):
        cause = f"one has {len(a):,} and the other {len(b):,}. Give both the same cells, period "
        cause += "and least magnitude"
    elif not np.allclose(period, other_period, rtol=1e-9, atol=0):
        cause = "their periods differ. Give both the same start, treatment_time and end"
    elif not np.isclose(a.setting.field.area.sum(), b.setting.field.area.sum(), rtol=1e-4, atol=0):
        cause = "their windows differ. Give both cells that cover the same ground"
    elif not np.allclose(a.t, b.t, rtol=1e-9, atol=0) or not np.allclose(
        a.xy, b.xy, rtol=0, atol=1e-6 * a.setting.window.diameter
    ):
        cause = "their times or places differ. Give both the same frames, and the same seed, "
        cause += "which spreads rounded times and places"
    else:
        return
    raise InputError(f"Likelihoods compare only on the same events, but {cause}.")
