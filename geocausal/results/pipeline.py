"""From frames and options to a fit, or to a log-likelihood."""

import time
from collections.abc import Hashable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.estimation.imputation import ImputedTimes, redraw_times
from geocausal.core.estimation.methods import method_of
from geocausal.core.estimation.priors import Priors
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.inference.selection import check_choice
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.pairs import MAX_PAIRS
from geocausal.core.models import Hawkes, Poisson
from geocausal.core.models.parameter_list import complete
from geocausal.errors import ConvergenceWarning, InputError, warn
from geocausal.messages import Message, argument, in_python, keyword
from geocausal.options import Option, check_options, declared, kinds
from geocausal.results.assumptions import cautions
from geocausal.results.progress import progress_bar
from geocausal.results.state import FitState
from geocausal.study.backgrounds import Flexible
from geocausal.study.design import Design
from geocausal.study.simulation import NEGLIGIBLE_TAIL
from geocausal.study.study import Study, checked_model, checked_seed

#: A fit's state holds these two by themselves, since neither the study nor the estimator has them.
_LABELS = Option(
    "fit.labels", "--labels", kinds.EVENT_COLUMN, "true_label",
    "The events' column of true labels.", needs=("fit.method", "oracle", "hard"),
)  # fmt: skip
_PATHS = Option(
    "fit.paths", "--paths", kinds.INTEGER, 200_000,
    "The number of sample paths behind each estimand. By default, enough.", limit="positive",
)  # fmt: skip
FIT_OPTIONS = (*declared(Spec), *declared(Design), _LABELS, _PATHS)


def grouped(arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Turn the arguments of ``fit`` into those of `fit_study`, each by the class that has it."""
    others = dict(arguments)
    of_design, of_spec = (
        {one.name: others.pop(one.name) for one in fields(holder) if one.compare}
        for holder in (Design, Spec)
    )
    of_design |= background_choice(of_design["background"])
    design = Design(**of_design)
    of_spec |= pair_budget(of_spec["max_pairs"])
    of_spec["model"] = checked_model(of_spec["model"])
    of_spec["seed"] = checked_seed(of_spec["seed"])
    of_spec["options"] = dict(of_spec["options"] or {})
    for name in ("fixed", "initial"):
        if of_spec[name] is None:
            of_spec[name] = {}
    return others | {"design": design, "spec": Spec(**of_spec)}


def background_choice(background: Any) -> dict[str, Any]:
    """Return the fields of a `Design` for the argument ``background``."""
    is_automatic = isinstance(background, str) and background == "auto"
    return {"background": None if is_automatic else background, "background_is_auto": is_automatic}


def with_background(design: Design, spec: Spec) -> Design:
    """Settle ``background="auto"``. Two fixed rates describe the whole background by themselves."""
    if not design.background_is_auto:
        return design
    fixed = set(spec.fixed.keys()) if hasattr(spec.fixed, "keys") else set()
    is_given = "mu_0" in fixed and not fixed.isdisjoint({"mu_1", "rho"})
    return replace(design, background=None if is_given else Flexible())


def pair_budget(max_pairs: float | None) -> dict[str, Any]:
    """Return the fields of a `Spec` for the argument ``max_pairs``."""
    is_chosen = max_pairs is not None
    return {"max_pairs": max_pairs if is_chosen else MAX_PAIRS, "max_pairs_is_chosen": is_chosen}


def fit_study(
    events: GeoDataFrame,
    cells: GeoDataFrame,
    design: Design,
    spec: Spec,
    *,
    labels: Hashable | None = None,
    paths: int | None = None,
    progress: bool | None = None,
) -> FitState:
    """Validate, fit, and warn of what the user must know."""
    check_options(spec)
    _PATHS.check(paths)
    if isinstance(cells, pd.DataFrame):  # Anything else is refused with the study.
        design.columns(events, cells)  # It refuses a column that is missing.
    if not isinstance(spec.priors, Priors | None):
        raise InputError(f"priors must be like geocausal.Priors(lag=25), not {spec.priors!r}.")
    design, spec = with_background(design, spec), _with_mechanism(design, spec)
    deadline = time.monotonic() + (spec.max_seconds or float("inf"))
    method = method_of(spec)
    if method.labels == "required" and labels is None:
        raise InputError(
            Message(
                "{method=} needs the true labels: name them with {labels=}.", method=spec.method
            )
        )
    if method.labels == "unused" and labels is not None:
        raise InputError(
            Message(
                "{} does not use the true labels. Drop {labels=}, or use {method='oracle'}.",
                argument("method", spec.method),
            )
        )
    announce = progress is not False
    by_lot = spec.chosen_by == "lot"
    study = Study.build(
        events, cells, design, spec.model, spec.seed, announce=announce, by_lot=by_lot
    )
    if study.catalogue.counts is not None:
        spec = _for_counts(spec)
    true_labels = None if labels is None else study.read_labels(labels)
    if not (method.maximises or study.catalogue.setting.schedule.is_simple):
        raise InputError(
            Message(
                "{} is the paper's, which has one treatment from one date on. For a roll-out, an "
                "end, arms, doses or displacement, use {method='sem'}.",
                argument("method", spec.method),
            )
        )
    _check_kinds(study, spec)
    check_choice(study.catalogue, spec.chosen_by)
    with progress_bar(progress, "Fitting") as show:

        def advance(steps: int, stage: str) -> bool:
            show(steps, stage)
            return time.monotonic() > deadline

        imputed_times = ImputedTimes()
        if spec.method == "sem" and spec.model.channels and study.steps is not None:
            imputed_times = redraw_times(study.catalogue, study.steps, spec, advance)
            study = study.retimed(imputed_times)
        solution = solve(study.catalogue, spec, true_labels, advance, imputed_times)
    spec = replace(spec, fixed=_plain(spec.fixed), initial=_plain(spec.initial))
    fit = FitState(study, spec, solution, labels=labels, paths=paths)
    if solution.optimum.failure:
        warn(Message("The fit did not converge: {}.", solution.optimum.failure), ConvergenceWarning)
    for caution in cautions(fit):
        warn(caution)
    return fit


def _for_counts(spec: Spec) -> Spec:
    """Return the recipe for counts that are not placed one by one. The study has said why."""
    if spec.method not in ("sem", "naive"):
        raise InputError(
            argument("method", spec.method)
            + Message(" labels single events, and these are counts. Drop {method=}.")
        )
    return replace(spec, model=Poisson())


def _check_kinds(study: Study, spec: Spec) -> None:
    """Refuse what cannot be fitted together with kinds of event."""
    setting = study.catalogue.setting
    if setting.kinds is None:
        return
    model = spec.model
    obstacles: list[tuple[object, str]] = [
        (spec.method != "sem", argument("method", spec.method)),
        (spec.control != "joint", argument("control", spec.control)),
        (not isinstance(model, Hawkes | Poisson), f"the {type(model).__name__} model"),
        (model.cross, argument("cross", model.cross)),
        (model.disperses, keyword("dispersal", "=")),
        (not setting.field.flexible, "a background that is not flexible"),
        (setting.field.mixture is not None, "a KDE"),
        (setting.groups is not None, keyword("group", "=")),
        (setting.schedule.neighbours is not None, keyword("displacement", "=")),
        (setting.schedule.throughout, "a dose throughout"),
    ]
    for applies, what in obstacles:
        if applies:
            raise InputError(
                Message(
                    "{kind=} cannot be combined with {}. Drop one of the two, or fit each kind's "
                    "events by themselves.",
                    what,
                )
            )


def _with_mechanism(design: Design, spec: Spec) -> Spec:
    """With a dose throughout, no event is untreated, so there can be no second kernel."""
    model: Any = spec.model
    if not (design.has_doses_throughout and model.channels and model.mechanism.has_two_kernels):
        return spec
    warn(
        Message(
            "With a dose throughout, there is no untreated triggering to compare with. The fit "
            "uses {triggering='shared'}, in which the dose changes the background alone. If it "
            "stops triggered events too, as a vaccine does, use {triggering='thinned'}."
        )
    )
    return replace(spec, model=replace(model, triggering="shared", cross=False))


def log_likelihood(
    events: GeoDataFrame,
    cells: GeoDataFrame,
    design: Design,
    spec: Spec,
    params: Mapping[str, float],
    labels: Hashable | None,
    edge_correction: bool,
) -> float:
    """Return the complete-data log-likelihood."""
    model = spec.model
    if model.lag_decay is not None:
        raise InputError(
            Message("log_likelihood fits nothing, so it needs {max_lag} in place of {lag_decay}.")
        )
    if isinstance(design.background, Flexible):
        raise InputError(
            Message(
                "log_likelihood fits nothing, and a Flexible background has levels to fit. Use "
                "LogLinear, or compare fits with {}.",
                in_python("fit.checks.compare()"),
            )
        )
    study = Study.build(events, cells, design, model, spec.seed)
    catalogue = study.catalogue
    if catalogue.counts is not None and model.channels:
        raise InputError("These counts cannot show triggering, so the model must be Poisson().")
    theta = complete(params, model, catalogue.setting, "params")
    support = model.support(theta, NEGLIGIBLE_TAIL)
    likelihood = Likelihood(
        catalogue, model, support, max_pairs=spec.max_pairs, edge_correction=edge_correction
    )
    if model.thins and labels is not None:
        raise InputError(
            Message("Under {triggering='thinned'} events have no labels. Drop {labels=}.")
        )
    known = catalogue.status if labels is None else study.read_labels(labels)
    known = np.minimum(known, model.mechanism.treated_label).astype(known.dtype)
    return float(likelihood.evaluate(theta, known).value[0])


def _plain(values: Mapping[str, float]) -> dict[str, float]:
    return {name: float(value) for name, value in values.items()}
