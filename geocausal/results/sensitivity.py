"""The same question, asked under other choices."""

from collections.abc import Mapping
from dataclasses import fields, replace
from functools import partial
from os import PathLike
from typing import Any

import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.recipe import Recipe
from geocausal.errors import GeocausalError, InputError, listing, suggestion, warn
from geocausal.results.fitted import Fitted
from geocausal.results.fitting import fit_study
from geocausal.results.refitting import Refitter
from geocausal.results.replicates import fingerprint, run_replicates
from geocausal.study.design import Design
from geocausal.study.study import checked_model, checked_seed

_REFERENCE = "as fitted"
_COLUMNS = [
    "daite", "se", "lower", "upper", "e_obs", "e_none", "n_obs", "radius", "converged",
    "unidentified", "error",
]  # fmt: skip


def sensitivity(
    fit: Fitted,
    variants: Mapping[str, Mapping[str, Any]],
    n_jobs: int | None,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
) -> pd.DataFrame:
    """Refit under each variant, and tabulate the effect."""
    is_nested = isinstance(variants, Mapping) and all(
        isinstance(v, Mapping) for v in variants.values()
    )
    if not is_nested or not variants or _REFERENCE in variants:
        raise InputError(
            "variants must be a dict of changes to fit's arguments, by name, such as "
            f"{{'narrow': {{'background': KDE(2)}}}}. The name {_REFERENCE!r} is taken."
        )
    task = partial(_refit, fit._study.events, [_arguments(fit, v) for v in variants.values()])
    key = fingerprint("sensitivity", Refitter.of(fit).key, dict(variants))
    rows = run_replicates(
        task, len(variants), n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=progress
    )
    table = pd.DataFrame([_row(fit), *rows], index=[_REFERENCE, *variants], columns=_COLUMNS)
    if not table["converged"].all():
        failed = listing(table.index[~table["converged"]])
        warn(f"These variants failed or did not converge: {failed}. See the column 'error'.")
    return table


def _arguments(fit: Fitted, changes: Mapping[str, Any]) -> dict[str, Any]:
    """Return the arguments of `fit_study` after some changes."""
    own = {"cells": fit._study.cells, "labels": fit._labels, "paths": fit._paths}
    of_design, of_recipe = ({field.name for field in fields(kind)} for kind in (Design, Recipe))
    for name in changes:
        if name not in (known := sorted({*own, *of_design, *of_recipe})):
            raise InputError(f"{name!r} is no argument of fit. {suggestion(name, known)}")

    def among(names: Any) -> dict[str, Any]:
        return {name: value for name, value in changes.items() if name in names}

    recipe = fit._recipe
    if changes.get("method", recipe.method) != recipe.method:
        recipe, own["labels"] = replace(recipe, options={}), None
    unset = [name for name in ("fixed", "initial", "options") if changes.get(name, 0) is None]
    changes = {**changes, **{name: {} for name in unset}}
    recipe = replace(recipe, **among(of_recipe))
    recipe = replace(recipe, model=checked_model(recipe.model), seed=checked_seed(recipe.seed))
    design = replace(fit._study.design, **among(of_design))
    return own | among(own) | {"design": design, "recipe": recipe}


def _refit(events: GeoDataFrame, arguments: list[dict[str, Any]], index: int) -> dict[str, Any]:
    try:
        return _row(fit_study(events, **arguments[index], progress=False))
    except GeocausalError as error:
        return {"converged": False, "unidentified": "", "error": str(error)}


def _row(fit: Fitted) -> dict[str, Any]:
    effect = fit.daite()
    return {
        "daite": effect.value,
        "se": effect.se,
        "lower": effect.lower,
        "upper": effect.upper,
        "e_obs": fit.expected_count("observed").value,
        "e_none": fit.expected_count("none").value,
        "n_obs": int(fit._study.observed_counts.sum()),
        "radius": fit.spectral_radius,
        "converged": fit.converged,
        "unidentified": ", ".join(fit.unidentified),
        "error": fit._solution.optimum.failure,
    }
