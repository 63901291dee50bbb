"""Fitting again: to simulated events, to an altered study, or with other arguments.

A *trial* is a study that has been altered: it has another date or other treated cells, or some of
its events have been removed to plant an effect. It is fitted by the recipe of the real study, and
its effect and interval come from the same estimands. The placebos and the analysis of power use it.

`sensitivity` asks the same question under other choices.
"""

import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core import branching
from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.estimation.imputation import ImputedTimes
from geocausal.core.estimation.methods import METHODS
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.estimate import Estimate
from geocausal.core.inference.selection import check_choice
from geocausal.core.inference.solution import Solution
from geocausal.core.models.base import MECHANISMS
from geocausal.core.runtime import Array
from geocausal.errors import GeocausalError, InputError, listing, silenced, suggestion, warn
from geocausal.messages import message_of
from geocausal.results.estimands import Estimands
from geocausal.results.pipeline import (
    background_choice,
    fit_study,
    pair_budget,
    with_background,
)
from geocausal.results.replicates import checkpoint_key, fingerprint, run_replicates
from geocausal.results.state import FitState
from geocausal.study.design import Design
from geocausal.study.study import Study, checked_model, checked_seed

#: A refit's Monte Carlo error, in standard errors. It widens the spread of refits by 2%.
_MC_ERROR = 0.2
_MOST_GROWTH = 20
#: The events that an invented policy needs before its date, and after it.
LEAST_BEFORE, LEAST_AFTER = 30, 10
#: What may end one trial without ending the others.
FAILURES = (GeocausalError, np.linalg.LinAlgError)
_PATHS_PER_EVENT = 24
_LEAST_PATHS = 2**14
_MOST_PATHS = 2**21
_REFERENCE = "as fitted"
_VARIANT_COLUMNS = [
    "daite", "se", "lower", "upper", "e_obs", "e_none", "n_obs", "radius", "converged",
    "unidentified", "error",
]  # fmt: skip


@dataclass(frozen=True)
class Refitter:
    """What a worker needs of a fit: arrays, and no frames."""

    catalogue: Catalogue
    #: The fit's recipe, started from its estimates, and with any ``lag_decay`` as a ``max_lag``.
    spec: Spec
    solution: Solution

    @classmethod
    def of(cls, fit: FitState) -> "Refitter":
        """Prepare to refit."""
        spec = fit.spec
        solution = fit.solution
        model: Any = spec.model
        if model.lag_decay is not None:
            model = replace(model, max_lag=solution.support.lag, lag_decay=None)
        initial = {n: solution.theta[n] for n in fit.free_names if n not in solution.flags}
        if not METHODS[spec.method].maximises:  # Its start is part of the estimator.
            initial = dict(spec.initial)
        options = {"mc_error": _MC_ERROR, **spec.options} if spec.method == "sem" else spec.options
        spec = replace(spec, model=model, initial=initial, options=options, max_seconds=None)
        return cls(fit.study.catalogue, spec, solution)

    def simulate(self, rng: np.random.Generator) -> branching.Simulation:
        """Simulate the scored period from the estimates, given the events that only excite."""
        catalogue = self.catalogue
        solution = self.solution
        if catalogue.counts is not None:
            history = catalogue.take(slice(catalogue.first_scored))
            return branching.simulate_counts(history, catalogue.setting, solution.theta, rng)
        if self.spec.control == "before":  # The first stage scores even a mere history.
            catalogue = catalogue.scoring_from(catalogue.setting.trained_until)
        simulation = branching.simulate(
            catalogue.setting,
            self.spec.model,
            solution.theta,
            solution.support,
            rng,
            history=catalogue.take(slice(catalogue.first_scored)),
            max_events=_MOST_GROWTH * len(catalogue) + 1000,
        )
        scored = simulation.catalogue.scoring_from(self.catalogue.setting.scored_from)
        return simulation._replace(catalogue=scored)


@dataclass(frozen=True)
class Trial:
    """A study that may be altered, and the recipe by which it is fitted."""

    study: Study
    spec: Spec
    #: The sample paths behind the effect. By default few, as only its total is needed.
    paths: int | None = None
    #: What imputing the study's coarse times added to the covariance. A trial keeps those times.
    imputed_covariance: Array | None = None

    def keeping(self, events: Array | slice) -> "Trial":
        """Return the trial with only some of the catalogue's events."""
        return replace(self, study=self.study.keeping(events))

    def within(self, setting: Setting) -> "Trial":
        """Return the trial of the same events in another setting."""
        catalogue = replace(self.study.catalogue, setting=setting)
        return replace(self, study=replace(self.study, catalogue=catalogue))

    def under(self, schedule: Schedule) -> "Trial":
        """Return the trial of the same events under another policy."""
        return self.within(replace(self.study.catalogue.setting, schedule=schedule))

    def fit(self, labels: Array | None = None) -> FitState:
        """Fit the trial's events."""
        catalogue = self.study.catalogue
        check_choice(catalogue, self.spec.chosen_by)
        deadline = time.monotonic() + (self.spec.max_seconds or np.inf)
        imputed_times = ImputedTimes(covariance=self.imputed_covariance)
        solution = solve(
            catalogue, self.spec, labels, lambda *_: time.monotonic() > deadline, imputed_times
        )
        return FitState(self.study, self.spec, solution, paths=self.paths)


def effects(fit: FitState) -> tuple[Estimate, Estimate]:
    """Return a policy's effect in events, and its change in the treated cells in per cent."""
    few = np.clip(_PATHS_PER_EVENT * len(fit.study.catalogue), _LEAST_PATHS, _MOST_PATHS)
    estimands = Estimands(replace(fit, paths=fit.paths or int(few)))
    with silenced():
        return estimands.daite(), estimands.percent_change()


def outcome(fit: Callable[[], FitState]) -> dict[str, Any]:
    """Run a fit, and return what it found as plain values. If it fails, they are NaN."""
    try:
        state = fit()
        effect, change = effects(state)
    except FAILURES as error:
        return failed(error)
    return {
        "values": dict(state.solution.theta.values),
        "daite": effect.value,
        "se": float(np.hypot(effect.se, effect.mc_error)) or np.nan,
        "pct": change.value,
        "pct_lo": change.lower,
        "pct_hi": change.upper,
        "converged": not state.solution.optimum.failure,
        "error": effect.not_identified,
    }


def failed(error: Exception) -> dict[str, Any]:
    """Return the outcome of a fit that ended in an error."""
    numbers = dict.fromkeys(("daite", "se", "pct", "pct_lo", "pct_hi"), np.nan)
    return {**numbers, "converged": False, "error": message_of(error)}


def are_named_changes(given: object) -> bool:
    """Tell whether something maps one or more names, each to a mapping of changed arguments."""
    changes = given.values() if isinstance(given, Mapping) else ()
    return bool(changes) and all(isinstance(change, Mapping) for change in changes)


def sensitivity(
    fit: FitState,
    variants: Mapping[str, Mapping[str, Any]] | None,
    n_jobs: int | None,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Refit under each variant, and tabulate the effect."""
    variants = _other_mechanisms(fit) if variants is None else variants
    if not are_named_changes(variants) or _REFERENCE in variants:
        raise InputError(
            "variants must be a dict of changes to fit's arguments, by name, such as "
            f"{{'narrow': {{'background': KDE(2)}}}}. The name {_REFERENCE!r} is taken."
        )
    arguments = [_variant_arguments(fit, changes) for changes in variants.values()]
    task = partial(_refit_variant, fit.study.events, arguments)
    inputs = [_variant_inputs(fit.study.events, **a) for a in arguments if checkpoint is not None]
    key = checkpoint_key("sensitivity", fit, dict(variants), inputs=inputs)
    rows = run_replicates(
        task, len(variants), n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=progress
    )
    table = pd.DataFrame(
        [_variant_row(fit), *rows], index=[_REFERENCE, *variants], columns=_VARIANT_COLUMNS
    )
    if not table["converged"].all():
        failed = listing(table.index[~table["converged"]])
        warn(f"These variants failed or did not converge: {failed}. See the column 'error'.")
    return table


def _other_mechanisms(fit: FitState) -> dict[str, dict[str, Any]]:
    """Return a variant for each other thing that treatment may be taken to do."""
    model: Any = fit.model
    if not model.channels:
        raise InputError(
            "With no variants, sensitivity compares the mechanisms of triggering, and this model "
            "has none. Give variants, such as {'triggering': {'model': Hawkes()}}."
        )
    variants: dict[str, dict[str, Any]] = {}
    for mechanism in MECHANISMS:
        if mechanism != model.triggering:
            other = replace(model, triggering=mechanism, cross=False)
            names = {"mu_0", "mu_pre", *(parameter.name for parameter in other.parameters())}
            fixed = {name: value for name, value in fit.spec.fixed.items() if name in names}
            variants[mechanism] = {"model": other, "method": "sem", "fixed": fixed, "initial": None}
    return variants


def _variant_arguments(fit: FitState, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `fit_study` after some changes."""
    own = {"cells": fit.study.cells, "labels": fit.labels, "paths": fit.paths}
    of_design, of_spec = (
        {field.name for field in fields(kind) if field.compare} for kind in (Design, Spec)
    )
    for name in changes:
        if name not in (known := sorted({*own, *of_design, *of_spec})):
            raise InputError(f"{name!r} is no argument of fit. {suggestion(name, known)}")

    def among(names: Any) -> dict[str, Any]:
        return {name: value for name, value in changes.items() if name in names}

    spec = fit.spec
    if changes.get("method", spec.method) != spec.method:
        spec = replace(spec, options={})
        own["labels"] = None
    unset = [name for name in ("fixed", "initial", "options") if changes.get(name, 0) is None]
    changes = {**changes, **{name: {} for name in unset}}
    spec = replace(spec, **among(of_spec))
    if "max_pairs" in changes:
        spec = replace(spec, **pair_budget(changes["max_pairs"]))
    spec = replace(spec, model=checked_model(spec.model), seed=checked_seed(spec.seed))
    design = replace(fit.study.design, **among(of_design))
    if "background" in changes:
        design = replace(design, **background_choice(changes["background"]))
    return own | among(own) | {"design": design, "spec": spec}


def _variant_inputs(
    events: GeoDataFrame, cells: GeoDataFrame, design: Design, spec: Spec, labels: Any, paths: Any
) -> str:
    """Digest what a variant will read, which may be other rows, columns or files than the fit's."""
    try:
        with silenced():
            study = Study.build(events, cells, with_background(design, spec), spec.model, spec.seed)
            true_labels = None if labels is None else study.read_labels(labels)
    except GeocausalError as error:
        return type(error).__name__
    return fingerprint(study.catalogue, study.steps, true_labels, paths)


def _refit_variant(
    events: GeoDataFrame, arguments: list[dict[str, Any]], index: int
) -> dict[str, Any]:
    try:
        return _variant_row(fit_study(events, **arguments[index], progress=False))
    except GeocausalError as error:
        return {"converged": False, "unidentified": "", "error": str(error)}


def _variant_row(fit: FitState) -> dict[str, Any]:
    estimands = Estimands(fit)
    effect = estimands.daite(*fit.headline)
    return {
        "daite": effect.value,
        "se": effect.se,
        "lower": effect.lower,
        "upper": effect.upper,
        "e_obs": estimands.expected_count("observed").value,
        "e_none": estimands.expected_count("none").value,
        "n_obs": fit.study.observed_counts.sum().item(),
        "radius": fit.spectral_radius,
        "converged": not fit.solution.optimum.failure,
        "unidentified": ", ".join(fit.solution.flags),
        "error": fit.solution.optimum.failure,
    }
