"""All the findings: those of the verdict, and those that take longer or bear less on the effect."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd

from geocausal.diagnostics import advice
from geocausal.diagnostics.checks import Checks
from geocausal.diagnostics.findings import (
    LEVEL,
    Diagnosis,
    Outcome,
    PlannedCheck,
    bonferroni,
    number_text,
    run_checks,
)
from geocausal.diagnostics.verdict import placebo_groups, verdict
from geocausal.errors import InputError, listing
from geocausal.messages import Message, in_python
from geocausal.results.state import FitState
from geocausal.study.study import checked_seed

_MOST_GAP = 2.0  # Standard errors. A refit's own Monte Carlo error is a tenth of this.
_BAND = 1.0
_MOST_AMBIGUOUS = 0.5
_MOST_RANGE, _SHORT_RANGE = 2.0, 0.1  # Cell sizes.


def diagnose(
    state: FitState, *, placebos: bool = True, starts: bool = True, seed: int | None = 0
) -> Diagnosis:
    """Run the checks that apply to a fit. See `Fit.diagnose`.

    Without ``starts``, the placebos leave out the refit from other starting values.
    """
    judge = _Judge(state, checked_seed(seed))
    triggers = bool(state.model.channels)
    spreads = triggers or state.model.disperses
    has_events = state.study.catalogue.counts is None
    plan = [
        PlannedCheck("starts", judge.starts, applies=placebos and starts),
        PlannedCheck("identification", judge.identification),
        PlannedCheck(
            "placebo date", judge.placebo_date, applies=placebos, remedy=advice.earlier(state)
        ),
        PlannedCheck(
            "placebo allocations", judge.placebo_allocations, remedy="Add untreated cells."
        ),
        PlannedCheck("cells", judge.cells),
        PlannedCheck("kernel", judge.kernel, applies=spreads),
        PlannedCheck("times", judge.times, applies=has_events),
        PlannedCheck("thinning", judge.thinning, applies=has_events),
        PlannedCheck("ambiguity", judge.ambiguity, applies=spreads),
        PlannedCheck("range", judge.range, applies=spreads),
        PlannedCheck("memory", judge.memory, applies=triggers),
    ]
    decided = verdict(state)
    made = {finding.name for finding in decided.findings}
    others = run_checks(check for check in plan if check.name not in made)
    return Diagnosis([*decided.findings, *others], decided)


class _Judge:
    """One method for each finding. One that cannot be made raises an error that says why."""

    def __init__(self, state: FitState, seed: int) -> None:
        self._state = state
        self._checks = Checks(state)
        self._seed = seed

    @cached_property
    def _scales(self) -> pd.DataFrame:
        return self._checks.scales()

    def starts(self) -> Outcome:
        table = self._checks.starts(1, seed=self._seed, n_jobs=1)
        other = table.iloc[1]
        if np.isnan(gap := other["gap"]) or (gap > _MOST_GAP and not other["converged"]):
            raise InputError(f"The refit did not converge. {other['error']}".strip())
        message = (
            f"From other starting values, the effect and the identified parameters end "
            f"{'within' if gap <= _MOST_GAP else 'up to'} {gap:.1f} standard errors "
            f"{'of' if gap <= _MOST_GAP else 'from'} the fit's."
        )
        remedy = Message(
            "The likelihood may have several peaks. Run {}, refit with each answer as {initial=}, "
            "and choose with {}.",
            in_python("fit.checks.starts()"),
            in_python("fit.checks.compare()"),
        )
        return Outcome(gap <= _MOST_GAP, gap, message, remedy)

    def identification(self) -> Outcome:
        flags = self._state.solution.flags
        named = ", ".join(f"{name} ({flag})" for name, flag in flags.items())
        message = f"do not pin down {named}" if flags else "pin down every free parameter"
        remedy = Message(
            "Do not interpret these. {}, or hold them with {fixed=}.",
            advice.simpler(self._state),
        )
        return Outcome(not flags, len(flags), f"The data {message}.", remedy)

    def placebo_date(self) -> Outcome:
        placebo = self._checks.placebo_date(seed=self._seed)
        clock = self._state.study.clock
        if not placebo.converged or np.isnan(placebo.pvalue):
            raise InputError("The refit to the events before treatment gave no usable answer.")
        pretended = f"A treatment pretended at {clock.text(clock.read(placebo.date, 'date'))}"
        return Outcome.of_test(
            placebo.pvalue,
            f"{pretended} shows no clear effect: {placebo.effect} events",
            f"{pretended}, when nothing happened, shows an effect of {placebo.effect} events",
            "The real estimate may be as spurious. " + advice.diverging(self._state),
        )

    def placebo_allocations(self) -> Outcome:
        return placebo_groups(self._state, self._checks.placebo_screen(seed=self._seed))

    def cells(self) -> Outcome:
        found = self._checks.cell_residuals(seed=self._seed)
        pvalue = bonferroni([found.pvalue, found.dispersion_pvalue], "There is only one cell.")
        worst = found.table.iloc[[found.table["residual"].abs().argmax()]]
        numbers = f"mean squared residual {found.dispersion:.2f}"
        if not np.isnan(found.moran):
            numbers += f", Moran's I {found.moran:.2f}"
        if found.pvalue < found.dispersion_pvalue:
            fault = "Neighbouring cells tend to differ from it in the same direction"
        else:
            fault = (
                f"The worst is cell {listing(worst.index)}, with {worst['observed'].iloc[0]:,} "
                f"events for {worst['expected'].iloc[0]:,.1f} expected"
            )
        return Outcome.of_test(
            pvalue,
            f"The cells' counts match the model: {numbers}",
            f"The cells' counts do not match the model: {numbers}. {fault}",
            Message("Map {}. ", in_python("fit.checks.cell_residuals()"))
            + advice.in_space(self._state),
        )

    def kernel(self) -> Outcome:
        pvalues = self._checks.departures()["pvalue"][["lag", "distance"]]
        pvalue = bonferroni(
            list(pvalues), "Too few events are triggered or displaced to show a shape."
        )
        wrong = " and ".join(pvalues.index[pvalues * pvalues.count() <= LEVEL])
        return Outcome.of_test(
            pvalue,
            f"The events agree with the kernel's shape in {' and '.join(pvalues.dropna().index)}",
            f"The kernel has the wrong shape in {wrong}",
            Message(
                "Spillover and carry-over rest on it. If the background passes its checks, try "
                "another model, {max_lag} or {max_distance}, and choose with {}.",
                in_python("fit.checks.compare()"),
            ),
        )

    def times(self) -> Outcome:
        found = self._checks.rescaled_times(seed=self._seed)
        distance = f"Kolmogorov-Smirnov distance {found.statistic:.3f}"
        return Outcome.of_test(
            found.pvalue,
            f"The waits between events match the model: {distance}",
            f"The waits between events do not match the model: {distance}",
            "Look for duplicates, rounded times, gaps in the record or a daily cycle, and try "
            "another model of triggering.",
        )

    def thinning(self) -> Outcome:
        return Outcome.of_test(
            self._checks.super_thinned(seed=self._seed).pvalue,
            "The super-thinned residuals are spread evenly in space and time",
            "The super-thinned residuals have clumps or holes",
            Message(
                "Map {}: clumps show where the model expects too few events, and holes too many. ",
                in_python("fit.checks.super_thinned()"),
            )
            + advice.in_space(self._state),
        )

    def ambiguity(self) -> Outcome:
        share = self._checks.ambiguity(_BAND)["share"].iloc[0]
        message = (
            f"For {share:.0%} of the events after treatment, the past leaves the label in doubt "
            f"(odds below {np.exp(_BAND):.1f} to 1)."
        )
        remedy = Message(
            "The split into control and treated rests on the model more than on the data. See "
            "where with {}, and prefer totals to single cells.",
            in_python("fit.checks.ambiguity(by='cell')"),
        )
        return Outcome(share <= _MOST_AMBIGUOUS, share, message, remedy)

    def range(self) -> Outcome:
        row = self._scales.loc["range"]
        median = f"{number_text(row['median'])} {row['unit']}"
        size = f"{number_text(row['beside'])} {row['unit']}"
        message = (
            f"Events land a median of {median} from their source, which is "
            f"{number_text(row['ratio'], 2)} times the cell size of {size}."
        )
        if row["ratio"] < _SHORT_RANGE:
            message += " Little crosses the borders."
        remedy = (
            "Each cell feels many others, so their effects are hard to separate. Use larger "
            "cells if the policy allows it, and prefer totals to single cells."
        )
        return Outcome(row["ratio"] <= _MOST_RANGE, row["ratio"], message, remedy)

    def memory(self) -> Outcome:
        row = self._scales.loc["memory"]
        ratio = row["q90"] / row["beside"]
        lag = f"{number_text(row['q90'])} {row['unit']}"
        period = f"{number_text(row['beside'])} {row['unit']}"
        message = (
            f"Nine in ten triggered events follow within {lag}, which is "
            f"{number_text(ratio, 2)} times the {period} after treatment."
        )
        remedy = "Much of the effect falls after the study's end. Follow the events for longer."
        return Outcome(ratio <= 1, ratio, message, remedy)
