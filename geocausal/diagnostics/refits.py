"""Checks that fit the model again: from other starts, and to treatments that never happened."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.inference.estimate import Z_95, Estimate
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.runtime import Array, Stream, generator
from geocausal.core.theta import Theta
from geocausal.diagnostics.findings import margin, two_sided
from geocausal.errors import InputError
from geocausal.results.refitting import (
    LEAST_AFTER,
    LEAST_BEFORE,
    Refitter,
    Trial,
    effects,
    outcome,
)
from geocausal.results.replicates import checkpoint_key, run_replicates
from geocausal.results.state import FitState
from geocausal.study.study import Study

Checkpoint = str | PathLike[str] | None

#: Which random stream each check draws from. The residuals have the first few.
_STARTS, _DATE, _ALLOCATIONS = 10, 11, 12


class PlaceboDate(NamedTuple):
    """The effect of a treatment that is pretended, on the events before the real one."""

    date: Any
    effect: Estimate
    #: The chance of an effect as far from zero, in standard errors, if the model is right.
    pvalue: float
    converged: bool


class PlaceboAllocations(NamedTuple):
    """The effects of treating cells that are chosen at random."""

    #: By replicate: ``daite``, ``se``, their ratio ``z``, ``converged``, and any ``error``.
    table: pd.DataFrame
    #: The cells that each replicate treats, one replicate a row. In a roll-out, their starts.
    allocations: pd.DataFrame
    #: The same ratio for the real allocation.
    z: float
    #: The share of allocations, the real one among them, whose ratio is as far from zero.
    pvalue: float


def starts(
    state: FitState, n: int, seed: int, n_jobs: int | None, checkpoint: Checkpoint
) -> pd.DataFrame:
    """Refit from scattered starting values, and measure how far the answers lie from the fit's."""
    solution = state.solution
    theta = solution.theta
    if not theta.free:
        raise InputError("Every parameter is fixed, so there is no other start to try.")
    labels = None if state.labels is None else state.study.read_labels(state.labels)
    key = checkpoint_key("starts", state, seed)
    spec = Refitter.of(state).spec
    if solution.selection is None:  # The fit made no allowance for a choice by counts.
        spec = replace(spec, chosen_by="other")
    trial = Trial(state.study, spec)
    task = partial(_restart, trial, theta, labels, seed)
    others = run_replicates(
        task, n, n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=None if n > 1 else False
    )
    own = outcome(lambda: replace(state, spec=spec, paths=None))
    rows = [{**row.pop("values", {}), **row} for row in (own, *others)]
    table = pd.DataFrame(rows, pd.Index(["fit", *range(n)], name="start"))
    spreads = dict(zip(theta.names, np.sqrt(np.diag(solution.covariance)), strict=True))
    names = state.free_names
    # Far from the optimum a standard error can be huge, and would hide any gap.
    gaps = {"daite": (table["daite"] - own["daite"]) / np.fmin(table["se"], own["se"])}
    for p in theta.free:
        if p.name in names and p.name not in solution.flags and spreads[p.name] > 0:
            working = table[p.name].map(p.to_working)
            gaps[p.name] = (working - working["fit"]) / spreads[p.name]
    table["gap"] = pd.DataFrame(gaps).abs().max(axis=1)
    return table[[*names, "daite", "gap", "converged", "error"]]


def placebo_date(state: FitState, date: Any, seed: int) -> PlaceboDate:
    """Drop the events after treatment, and pretend that it began earlier."""
    rng = generator(seed, Stream.DIAGNOSTICS, _DATE)
    trial = _placebo(state, _before_treatment(state, date), int(rng.integers(2**31)))
    placebo = trial.fit()
    effect, _ = effects(placebo)
    # The side of the interval that faces zero, so that the test and the interval agree.
    error = margin(effect, -effect.value) / Z_95
    pvalue = two_sided(effect.value, error) if error > 0 else np.nan
    when = state.study.clock.times(trial.study.catalogue.setting.treatment_time)[0]
    return PlaceboDate(when, effect, pvalue, not placebo.solution.optimum.failure)


def placebo_allocations(
    state: FitState,
    n: int,
    period: str,
    seed: int,
    n_jobs: int | None,
    checkpoint: Checkpoint,
    progress: bool | None,
) -> PlaceboAllocations:
    """Refit with the treatment shuffled among the cells."""
    study = state.study
    catalogue = _before_treatment(state, None) if period == "before" else study.catalogue
    schedule = catalogue.setting.schedule
    if schedule.gives_the_same_as(schedule.shuffled(np.roll(np.arange(len(schedule)), 1))):
        raise InputError("Every cell is treated alike, so there is no other allocation to try.")
    trial = _placebo(state, catalogue, seed)
    key = checkpoint_key("placebo allocations", state, period, seed)
    task = partial(_reallocate, trial)
    rows = run_replicates(task, n, n_jobs=n_jobs, checkpoint=checkpoint, key=key, progress=progress)
    table = pd.DataFrame(rows, columns=["daite", "se", "converged", "error"])
    table.insert(2, "z", table["daite"] / table["se"])
    # The real allocation is refitted as the others are, so that it is exchangeable with them.
    real = outcome(trial.fit)
    z = real["daite"] / real["se"]
    usable = table["z"].dropna()
    pvalue = (1 + (usable.abs() >= abs(z)).sum()) / (1 + len(usable))
    shuffles = [_as_allocation(study, _shuffled(catalogue.setting, seed, k)) for k in range(n)]
    allocations = pd.DataFrame(shuffles, columns=study.cells.index)
    return PlaceboAllocations(table, allocations, z, np.nan if np.isnan(z) else float(pvalue))


def _before_treatment(state: FitState, date: Any) -> Catalogue:
    """Return the study as it stood at treatment, with an earlier date taken for that."""
    catalogue = state.study.catalogue
    clock = state.study.clock
    real = catalogue.setting
    only_excite = real.scored_from >= real.treatment_time
    # A KDE may have been trained on the first half of the events, which are then not for scoring.
    first = catalogue.first_post // 2 if only_excite else catalogue.first_scored
    if (available := catalogue.total(slice(first, catalogue.first_post))) < LEAST_BEFORE:
        raise InputError(
            f"A placebo date needs {LEAST_BEFORE} events before treatment that can be scored, "
            f"and there are {available}."
        )
    earliest = float(catalogue.t[first - 1]) if only_excite else max(real.scored_from, 0.0)
    if date is None:
        when = earliest if only_excite else (earliest + real.treatment_time) / 2
    elif not earliest <= (when := clock.read(date, "date")) < real.treatment_time:
        raise InputError(
            f"The placebo date must lie between {clock.text(earliest)} and the treatment, on "
            f"{clock.text(real.treatment_time)}, not at {clock.text(when)}."
        )
    when = float(real.field.resolved(np.array(when)))
    if real.field.panel is not None and not 0 < when < real.treatment_time:
        raise InputError("A placebo date needs a period of counts before it, and another after it.")
    varying = tuple(c for c in real.field.temporal if c.moments(0.0, real.treatment_time)[1] > 0)
    # The schedule is squeezed into the time between the placebo date and its own first start.
    began = real.schedule.first
    squeezed = real.schedule.retimed(
        lambda t: when + (t - began) * (began - when) / (real.end - began)
    )
    setting = replace(
        real,
        field=replace(real.field, temporal=varying),
        scored_from=when if only_excite else real.scored_from,
        schedule=squeezed.retimed(real.field.resolved),
        end=real.treatment_time,
    )
    placebo = replace(catalogue.take(slice(catalogue.first_post)), setting=setting)
    if (after := placebo.total(slice(placebo.first_post, None))) < LEAST_AFTER:
        raise InputError(
            f"Only {after} events lie between the placebo date, {clock.text(when)}, and the "
            "treatment."
        )
    return placebo


def _as_allocation(study: Study, schedule: Schedule) -> Any:
    """Return who is treated or, where the starts differ, from when, in the user's order."""
    treated = study.partition.to_rows(schedule.treated)
    if np.ptp(schedule.start) == 0:
        return treated
    return list(study.clock.times(study.partition.to_rows(schedule.start)).where(treated))


def _placebo(state: FitState, catalogue: Catalogue, seed: int) -> Trial:
    """Return the trial of a catalogue that holds the fit's events, or the first of them.

    Its recipe is the fit's, with no effect built into its fixed or starting values.
    """
    spec = Refitter.of(state).spec
    theta = state.solution.theta
    fixed = {}
    initial = {}
    of_the_schedule = catalogue.setting.schedule.parameters()
    for p in all_parameters(spec.model, catalogue.setting):
        if p in of_the_schedule:
            continue
        source = p.counterpart or p.name
        is_known = source not in state.solution.flags and (p.counterpart or not p.treated)
        if source in spec.fixed and p.name in spec.fixed:
            fixed[p.name] = theta[source]
        elif is_known and theta[source]:
            initial[p.name] = theta[source]
    spec = replace(spec, fixed=fixed, initial=initial, seed=seed)
    if state.labels is not None:  # A treatment that never happened has no true labels.
        spec = replace(spec, method="sem", options={"mc_error": 0.2})
    return Trial(state.study, spec).keeping(slice(len(catalogue))).within(catalogue.setting)


def _shuffled(setting: Setting, seed: int, replicate: int) -> Schedule:
    """Shuffle the treatment among the cells, within any blocks."""
    rng = generator(seed, Stream.DIAGNOSTICS, _ALLOCATIONS, replicate)
    order = rng.permutation(len(setting.schedule))
    if setting.blocks is not None:
        block = setting.blocks.block
        order[np.argsort(block, kind="stable")] = order[np.argsort(block[order], kind="stable")]
    return setting.schedule.shuffled(order)


def _reallocate(trial: Trial, replicate: int) -> dict[str, Any]:
    schedule = _shuffled(trial.study.catalogue.setting, trial.spec.seed, replicate)
    return outcome(trial.under(schedule).fit)


def _restart(
    trial: Trial, theta: Theta, labels: Array | None, seed: int, start: int
) -> dict[str, Any]:
    """Start each parameter up to half a unit away, and the treated ones up to a whole unit."""
    rng = generator(seed, Stream.DIAGNOSTICS, _STARTS, start)
    sizes = np.array([p.unit if p.treated else p.unit / 2 for p in theta.free])
    moved = theta.moved(sizes * rng.uniform(-1, 1, len(sizes)))
    initial = {name: moved[name] for name in trial.spec.initial}
    spec = replace(trial.spec, initial=initial, seed=int(rng.integers(2**31)))
    return outcome(partial(replace(trial, spec=spec).fit, labels))
