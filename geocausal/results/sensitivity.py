"""The same question, asked under other choices."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.estimation.spec import Spec
from geocausal.core.models.base import MECHANISMS
from geocausal.errors import GeocausalError, InputError, listing, silenced, suggestion, warn
from geocausal.results.estimands import Estimands
from geocausal.results.pipeline import (
    background_choice,
    fit_study,
    pair_budget,
    with_background,
)
from geocausal.results.refitting import are_named_changes
from geocausal.results.replicates import checkpoint_key, fingerprint, run_replicates
from geocausal.results.state import FitState
from geocausal.study.design import Design
from geocausal.study.study import Study, checked_model, checked_seed

_REFERENCE = "as fitted"
_COLUMNS = [
    "daite", "se", "lower", "upper", "e_obs", "e_none", "n_obs", "radius", "converged",
    "unidentified", "error",
]  # fmt: skip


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
    arguments = [_arguments(fit, changes) for changes in variants.values()]
    task = partial(_refit_variant, fit.study.events, arguments)
    inputs = [_inputs(fit.study.events, **a) for a in arguments if checkpoint is not None]
    key = checkpoint_key("sensitivity", fit, dict(variants), inputs=inputs)
    rows = run_replicates(
        task, len(variants), n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=progress
    )
    table = pd.DataFrame([_row(fit), *rows], index=[_REFERENCE, *variants], columns=_COLUMNS)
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


def _arguments(fit: FitState, changes: Mapping[str, Any]) -> dict[str, Any]:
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


def _inputs(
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
        return _row(fit_study(events, **arguments[index], progress=False))
    except GeocausalError as error:
        return {"converged": False, "unidentified": "", "error": str(error)}


def _row(fit: FitState) -> dict[str, Any]:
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
