"""The parametric bootstrap.

Catalogues are simulated from the fit, and each is refitted. With Q an estimand and ``Q*`` its value
under a refit, the interval is

    Q + c · (the 2.5% and 97.5% quantiles of Q* − Q).

The catalogues follow the model exactly, so c is the width of the fit's robust interval over that of
its model-based one.

References
----------
Davison and Hinkley (1997). Bootstrap Methods and their Application. Cambridge University Press.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.data.schedule import Schedule
from geocausal.core.estimands.descent import Scope
from geocausal.core.estimands.measure import EVERYWHERE, MeanMeasure, contrast
from geocausal.core.estimation.solve import solve
from geocausal.core.inference.estimate import Estimates
from geocausal.core.models import Support
from geocausal.core.models.landing import SHIFT
from geocausal.core.runtime import Array, Stream, generator
from geocausal.core.theta import Theta
from geocausal.errors import BudgetError, GeocausalError, InputError, warn
from geocausal.messages import Message
from geocausal.results.arguments import Allocation
from geocausal.results.estimands import Estimands
from geocausal.results.refitting import Refitter
from geocausal.results.replicates import checkpoint_key, run_replicates
from geocausal.results.state import Comparison, FitState, Functional
from geocausal.results.tables import parameter_table
from geocausal.study.study import checked_seed

#: Replicates share their random numbers, so each needs only this share of the fit's lines.
_SHARE_OF_PATHS = 1 / 8
_MOST_CACHED_ENTRIES = 5e6


class _Refits:
    """Evaluates estimands on the replicates of a bootstrap."""

    def __init__(self, fit: FitState, replicates: list[dict[str, Any]]) -> None:
        self.fit = fit
        self.study = fit.study
        self._n = len(replicates)
        self.refits = {k: r for k, r in enumerate(replicates) if "failure" not in r}
        self.failures = Counter(r["failure"] for r in replicates if "failure" in r)
        self._cache: dict[int | None, MeanMeasure] = {}

    def estimates(self, functional: Functional) -> Estimates:
        centre = self.fit.estimates(functional)
        stretches = self.stretches(centre, self._model_based.estimates(functional))
        deviations = self._deviations(functional)
        return _spread_about(centre, *(deviations * stretch for stretch in stretches))

    def percent(self, comparison: Comparison) -> Estimates:
        centre = self.fit.percent(comparison)
        model_based = self._model_based.percent(comparison)
        with np.errstate(divide="ignore", invalid="ignore"):
            pairs = (comparison(self._measure(k)) for k in (None, *self.refits))
            logs = np.array([np.log(new.value / old.value) for new, old in pairs])
            stretches = self.stretches(centre, model_based, lambda change: np.log(100 + change))
            ratios = [np.expm1((logs[1:] - logs[0]) * stretch) for stretch in stretches]
            deviations = [(100 + centre.value) * ratio for ratio in ratios]
        return _spread_about(centre, *deviations)

    def values(self, functional: Functional) -> Array:
        return self.fit.values(functional)

    def obstacles(self, *schedules: Schedule, scope: Scope = EVERYWHERE) -> Iterator[str]:
        return self.fit.obstacles(*schedules, scope=scope)

    def draws(self, functional: Functional) -> Array:
        """Return each refit's value, spread about the fit's as far as its standard error is."""
        robust = self.fit.estimates(functional)
        stretch, _ = self.stretches(robust, self._model_based.estimates(functional))
        return self.values(functional) + self._deviations(functional) * stretch

    def _deviations(self, functional: Functional) -> Array:
        """Return each refit's value minus the fit's, with common random numbers."""
        values = np.array([functional(self._measure(k)).value for k in (None, *self.refits)])
        return values[1:] - values[0]

    def stretches(self, robust: Any, model_based: Any, scale: Any = np.asarray) -> list[Array]:
        """Return c for the standard errors, and for the intervals on some scale.

        The second also allows for the robust interval's degrees of freedom, except in a fit that
        was saved in format 2, which must give the percentiles that it gave.
        """
        for_errors = _ratio(robust.se, model_based.se)
        jackknife = self.fit.solution.robust
        if jackknife is not None and any(r.model_share == 0 for r in jackknife.replicate_sets):
            return [for_errors, for_errors]
        widths = (scale(found.upper) - scale(found.lower) for found in (robust, model_based))
        return [for_errors, _ratio(*widths)]

    @cached_property
    def _model_based(self) -> FitState:
        return self.fit.with_model_intervals()

    def _measure(self, replicate: int | None) -> MeanMeasure:
        if replicate in self._cache:
            return self._cache[replicate]
        descent = self.fit.measure.descent
        theta = descent.theta.frozen()
        support = descent.support
        if replicate is not None:
            refit = self.refits[replicate]
            effects = theta.random_effects and theta.random_effects.at(np.array(refit["levels"]))
            theta = Theta({**theta.values, **refit["values"]}, (), effects)
            support = Support(*refit["reach"])
        found = MeanMeasure(replace(descent, theta=theta, support=support)).rough(_SHARE_OF_PATHS)
        if len(self.study.partition) ** 2 * self._n < _MOST_CACHED_ENTRIES:
            self._cache[replicate] = found
        return found

    def headline(self) -> str:
        reasons = ", ".join(f"{count} {reason}" for reason, count in self.failures.items())
        failed = f"{self._n - len(self.refits)} of {self._n} refits failed"
        return f"Parametric bootstrap: {failed}" + (f" ({reasons})" if reasons else "")


def _ratio(robust: Array, model_based: Array) -> Array:
    return np.where(model_based > 0, robust / np.maximum(model_based, 1e-300), 1.0)


def _spread_about(centre: Estimates, for_errors: Array, for_intervals: Array) -> Estimates:
    """Take the standard errors from some deviations, and the percentiles from others."""
    lower, upper = centre.value + np.quantile(for_intervals, [0.025, 0.975], axis=0)
    return centre._replace(se=for_errors.std(axis=0, ddof=1), lower=lower, upper=upper)


class Bootstrap(Estimands):
    """Refits to catalogues that were simulated from a fit, from `Fit.bootstrap`.

    It has the estimands of a `Fit`, with the same values. Their standard errors are the spread
    of the refits, and their intervals its percentiles. ``cells.ppcausal.effects`` takes it too.
    """

    state: _Refits

    def __repr__(self) -> str:
        return f"{self.state.headline()}\n\n{self.params.to_string(float_format='{:.4g}'.format)}"

    @property
    def failures(self) -> dict[str, int]:
        """The number of refits that failed, by reason. They are left out of every result."""
        return dict(self.state.failures)

    @property
    def draws(self) -> pd.DataFrame:
        """The parameters of each refit that succeeded."""
        values = {k: refit["values"] for k, refit in self.state.refits.items()}
        return pd.DataFrame.from_dict(values, "index")[parameter_table(self.state.fit).index]

    @property
    def params(self) -> pd.DataFrame:
        """As `Fit.params`, with the refits' spread and percentiles.

        With robust intervals the spread is widened, as for the estimands. `draws` is not.
        """
        fit = self.state.fit
        theta = fit.solution.theta
        draws = self.draws
        table = parameter_table(fit)
        model_based = parameter_table(fit.with_model_intervals())
        for p, centre in zip(theta.free, theta.working, strict=True):
            if p.name not in draws:
                continue
            stretches: Any = [1.0, 1.0]
            if model_based.se[p.name] > 0:
                rows = table.loc[p.name], model_based.loc[p.name]
                stretches = self.state.stretches(*rows, p.to_working)
            deviations = draws[p.name].map(p.to_working) - centre
            for_errors, for_intervals = (
                (centre + deviations * stretch).map(p.from_working) for stretch in stretches
            )
            se = for_errors.std()
            ends = for_intervals.quantile([0.025, 0.975])
            table.loc[p.name, ["se", "lower", "upper"]] = [se, *ends]
        return table

    def daite_draws(self, a: Allocation = "observed", b: Allocation = "none") -> pd.Series:
        """Return the `daite` of each refit that succeeded."""
        pair = self._pair(a, b)
        draws = self.state.draws(lambda measure: contrast(measure, *pair).total())[:, 0]
        return pd.Series(draws, index=list(self.state.refits), name="daite")


def bootstrap(
    fit: FitState,
    n: int,
    seed: int | None,
    n_jobs: int | None,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
) -> Bootstrap:
    """Simulate and refit ``n`` times."""
    fit.study.require_no_kinds("A bootstrap")
    if n == 1:
        raise InputError("A bootstrap needs at least 2 replicates, and about 200 for an interval.")
    if fit.study.design.weight is not None:
        raise InputError(
            Message(
                "Simulated events have no weights, so a bootstrap would miss their part of the "
                "error. Use the fit's own intervals, or drop {weight=}."
            )
        )
    refitter = Refitter.of(fit)
    seed = checked_seed(seed)
    task = partial(_refit, refitter, seed, fit.labels is not None)
    key = checkpoint_key("bootstrap", fit, seed)
    replicates = run_replicates(
        task, n, n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=progress
    )
    result = _Refits(fit, replicates)
    if len(result.refits) < 2:
        raise GeocausalError(f"{result.headline()}. Try a simpler model, or a shorter period.")
    if result.failures:
        warn(f"{result.headline()}. They are left out, which can make intervals too narrow.")
    return Bootstrap(result)


def _refit(refitter: Refitter, seed: int, labelled: bool, replicate: int) -> dict[str, Any]:
    rng = generator(seed, Stream.BOOTSTRAP, replicate)
    try:
        catalogue, labels, _ = refitter.simulate(rng)
        if catalogue.first_post == len(catalogue):
            return {"failure": "had no events after treatment"}
        spec = replace(refitter.spec, seed=int(rng.integers(2**31)), intervals="model")
        # The simulated cells were not chosen for their counts, so the refit keeps the fit's shift.
        solution = solve(catalogue, replace(spec, chosen_by="other"), labels if labelled else None)
    except BudgetError:
        return {"failure": "grew too large"}
    except (InputError, np.linalg.LinAlgError):
        return {"failure": "could not be fitted"}
    if solution.optimum.failure:
        return {"failure": "did not converge"}
    random_effects = solution.theta.random_effects and solution.theta.random_effects.coefficients
    values = {name: value for name, value in solution.theta.values.items() if name != SHIFT}
    found = {"values": values, "reach": list(solution.support)}
    return found if random_effects is None else found | {"levels": random_effects}
