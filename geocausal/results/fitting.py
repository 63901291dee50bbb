"""From frames and options to a fit, or to a log-likelihood."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

from geopandas import GeoDataFrame

from geocausal.core.estimators import METHODS
from geocausal.core.fitting import solve
from geocausal.core.layout import all_parameters, complete
from geocausal.core.likelihood import Likelihood
from geocausal.core.recipe import Recipe
from geocausal.core.retiming import Retiming, redraw_times
from geocausal.errors import ConvergenceWarning, InputError, require_choice, require_positive, warn
from geocausal.results.fitted import Fitted
from geocausal.results.progress import progress_bar
from geocausal.results.summary import cautions
from geocausal.study.design import Design
from geocausal.study.simulation import NEGLIGIBLE_TAIL
from geocausal.study.study import Study


def fit_study(
    events: GeoDataFrame,
    cells: GeoDataFrame,
    design: Design,
    recipe: Recipe,
    *,
    labels: Hashable | None = None,
    paths: int | None = None,
    progress: bool | None = None,
) -> Fitted:
    """Validate, fit, and warn of what the user must know."""
    require_choice("method", recipe.method, METHODS)
    require_choice("control", recipe.control, ("joint", "before"))
    require_positive("max_pairs", recipe.max_pairs)
    require_positive("paths", paths)
    if METHODS[recipe.method].labels == "required" and labels is None:
        raise InputError(f"method={recipe.method!r} needs the true labels: name them with labels=.")
    if METHODS[recipe.method].labels == "unused" and labels is not None:
        raise InputError(
            f"method={recipe.method!r} does not use the true labels. Drop labels=, or use "
            "method='oracle'."
        )
    study = Study.build(events, cells, design, recipe.model, recipe.seed)
    true_labels = None if labels is None else study.read_labels(labels)
    with progress_bar(progress, "Fitting") as advance:
        retiming = Retiming()
        if recipe.method == "sem" and recipe.model.channels and study.steps is not None:
            retiming = redraw_times(study.catalogue, study.steps, recipe, advance)
            study = study.retimed(retiming)
        solution = solve(study.catalogue, recipe, true_labels, advance, retiming.covariance)
    recipe = replace(recipe, fixed=_plain(recipe.fixed), initial=_plain(recipe.initial))
    fit = Fitted(study, recipe, solution, labels=labels, paths=paths)
    if not fit.converged:
        warn(f"The fit did not converge: {solution.optimum.failure}.", ConvergenceWarning)
    for caution in cautions(fit):
        warn(caution)
    return fit


def log_likelihood(
    events: GeoDataFrame,
    cells: GeoDataFrame,
    design: Design,
    recipe: Recipe,
    params: Mapping[str, float],
    labels: Hashable | None,
    edge_correction: bool,
) -> float:
    """Return the complete-data log-likelihood."""
    model = recipe.model
    if model.lag_decay is not None:
        raise InputError("log_likelihood fits nothing, so it needs max_lag in place of lag_decay.")
    study = Study.build(events, cells, design, model, recipe.seed)
    catalogue = study.catalogue
    theta = complete(params, all_parameters(model, catalogue.setting), "params")
    reach = model.reach(theta, NEGLIGIBLE_TAIL)
    likelihood = Likelihood(
        catalogue, model, reach, max_pairs=recipe.max_pairs, edge_correction=edge_correction
    )
    known = catalogue.status if labels is None else study.read_labels(labels)
    return float(likelihood.evaluate(theta, known).value[0])


def _plain(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items()}
