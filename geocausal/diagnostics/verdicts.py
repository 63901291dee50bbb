"""From measurements to findings: the thresholds, and the words."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from geocausal.diagnostics.checks import Checks
from geocausal.diagnostics.findings import Diagnosis, Finding
from geocausal.errors import GeocausalError, InputError, listing
from geocausal.study.study import checked_seed

if TYPE_CHECKING:
    from geocausal.fit import Fit

#: The false-alarm rate of each finding that is a test. There are at most eight.
LEVEL = 0.01
_LEAST_DRAWS = 100
_MOST_GAP = 2.0  # Standard errors. A refit's own Monte Carlo error is a tenth of this.
_BAND, _MOST_AMBIGUOUS = 1.0, 0.5
_MOST_RANGE, _SHORT_RANGE = 2.0, 0.1  # Cell sizes.

_UNEVEN = "Use background=KDE(), or give LogLinear() covariates or an exposure"
_ASSUMED = "The answer assumes that the treated cells were no different. Judge that yourself."
_EARLIER = "Start the study earlier, and let the events before treatment be scored."

#: Whether all is well, the number, the message, and the advice if it is not.
_Verdict = tuple[bool, float, str, str]


def diagnose(fit: Fit, *, placebos: bool = True, seed: int | None = 0) -> Diagnosis:
    """Run the checks that apply to a fit. See `Fit.diagnose`."""
    judge, model = _Judge(fit, checked_seed(seed)), fit.model
    triggers, spreads = bool(model.channels), bool(model.channels) or model.disperses
    plan: list[tuple[str, Callable[[], _Verdict], bool, str]] = [
        ("convergence", judge.convergence, True, ""),
        ("starts", judge.starts, placebos, ""),
        ("identification", judge.identification, True, ""),
        ("stability", judge.stability, triggers, ""),
        ("placebo date", judge.placebo_date, placebos, _EARLIER),
        ("placebo allocations", judge.placebo_allocations, True, "Add untreated cells."),
        ("trend", judge.trend, True, "Lengthen the study, or add untreated cells."),
        ("baseline", judge.baseline, not _has_own_baseline(fit), _ASSUMED),
        ("cells", judge.cells, True, ""),
        ("kernel", judge.kernel, spreads, ""),
        ("times", judge.times, True, ""),
        ("thinning", judge.thinning, True, ""),
        ("ambiguity", judge.ambiguity, spreads, ""),
        ("range", judge.range, spreads, ""),
        ("memory", judge.memory, triggers, ""),
    ]
    return Diagnosis(_finding(name, run, remedy) for name, run, applies, remedy in plan if applies)


def _finding(name: str, run: Callable[[], _Verdict], remedy: str) -> Finding:
    try:
        ok, value, message, advice = run()
    except (GeocausalError, np.linalg.LinAlgError) as error:
        return Finding(name, False, np.nan, f"This could not be checked. {error}", remedy)
    return Finding(name, bool(ok), float(value), message, "" if ok else advice)


def _has_own_baseline(fit: Fit) -> bool:
    """Whether the scored events before treatment set the treated cells' level, by covariates."""
    catalogue, free = fit.state.study.catalogue, fit.state.solution.theta.names
    field, treated = catalogue.setting.field, catalogue.setting.treated
    if treated.all() or catalogue.first_scored == catalogue.first_post:
        return False
    status = treated[field.cell].astype(float)
    covariates = [c.values / np.ptp(c.values) for c in field.spatial if c.coefficient(0) in free]
    design = np.column_stack([np.ones(len(status)), *covariates])
    return np.allclose(design @ np.linalg.lstsq(design, status, rcond=None)[0], status, atol=1e-6)


def _p(pvalue: float) -> str:
    return "p <= 0.001" if pvalue <= 0.001 else f"p = {pvalue:.2g}"


def _test(pvalue: float, passed: str, failed: str, advice: str) -> _Verdict:
    ok = pvalue > LEVEL
    return ok, pvalue, f"{passed if ok else failed} ({_p(pvalue)}).", advice


def _least(pvalues: list[float], otherwise: str) -> float:
    """Combine tests by Bonferroni's rule, leaving out those that could not be made."""
    made = [pvalue for pvalue in pvalues if not np.isnan(pvalue)]
    if not made:
        raise InputError(otherwise)
    return min(len(made) * min(made), 1.0)


class _Judge:
    """One method for each finding. One that cannot be made raises an error that says why."""

    def __init__(self, fit: Fit, seed: int) -> None:
        self._fit, self._checks, self._seed = fit, Checks(fit), seed

    @cached_property
    def _departures(self) -> pd.DataFrame:
        return self._checks.departures()

    @cached_property
    def _scales(self) -> pd.DataFrame:
        return self._checks.scales()

    def convergence(self) -> _Verdict:
        optimum = self._fit.state.solution.optimum
        rounds, draws = len(optimum.rounds), optimum.effective_draws
        value = rounds if draws is None else draws
        advice = "Look at fit.checks.trace(). Allow more rounds in options=, or simplify the model."
        if optimum.failure:
            return False, value, f"The fit did not converge: {optimum.failure}.", advice
        message = f"The fit converged in {rounds} round{'s' * (rounds != 1)}"
        if draws is None:
            return True, value, f"{message}.", ""
        message += (
            f", with an effective sample size of {draws:,.0f} from {optimum.draws:,} labellings."
        )
        remedy = "Use method='sem'"
        if self._fit.method == "sem":
            remedy = "Set a lower mc_error in options="
        advice = f"That is few. {remedy}, or compare fits with other seeds."
        return draws >= _LEAST_DRAWS, value, message, advice

    def starts(self) -> _Verdict:
        table = self._checks.starts(1, seed=self._seed, n_jobs=1)
        other = table.iloc[1]
        if np.isnan(gap := other["gap"]) or (gap > _MOST_GAP and not other["converged"]):
            raise InputError(f"The refit did not converge. {other['error']}".strip())
        message = (
            f"From other starting values, the effect and the identified parameters end "
            f"{'within' if gap <= _MOST_GAP else 'up to'} {gap:.1f} standard errors "
            f"{'of' if gap <= _MOST_GAP else 'from'} the fit's."
        )
        advice = (
            "The likelihood may have several peaks. Run fit.checks.starts(), refit with each "
            "answer as initial=, and choose with fit.checks.compare()."
        )
        return gap <= _MOST_GAP, gap, message, advice

    def identification(self) -> _Verdict:
        flags = self._fit.unidentified
        named = ", ".join(f"{name} ({flag})" for name, flag in flags.items())
        message = f"do not pin down {named}" if flags else "pin down every free parameter"
        advice = "Do not interpret these. Simplify the model, or hold them with fixed=."
        return not flags, len(flags), f"The data {message}.", advice

    def stability(self) -> _Verdict:
        radius = self._fit.spectral_radius
        fate = "die out" if radius < 1 else "need not die out"
        message = (
            f"Each generation of events is {radius:.2f} times the last (the spectral radius), so "
            f"cascades {fate}."
        )
        advice = (
            "Expected counts grow fast with the horizon, so do not extrapolate. A trend or an "
            "uneven background that the model lacks often causes this."
        )
        return radius < 1, radius, message, advice

    def placebo_date(self) -> _Verdict:
        placebo, clock = self._checks.placebo_date(seed=self._seed), self._fit.state.study.clock
        if not placebo.converged or np.isnan(placebo.pvalue):
            raise InputError("The refit to the events before treatment gave no usable answer.")
        pretended = f"A treatment pretended at {clock.text(clock.read(placebo.date, 'date'))}"
        return _test(
            placebo.pvalue,
            f"{pretended} shows no clear effect: {placebo.effect} events",
            f"{pretended}, when nothing happened, shows an effect of {placebo.effect} events",
            "The real estimate may be as spurious. Let the background vary: try "
            "LogLinear(trend=True, kde=KDE()), or covariates that set the treated cells apart.",
        )

    def placebo_allocations(self) -> _Verdict:
        screen = self._checks.placebo_screen(seed=self._seed)
        found = f"Of random groups of untreated cells, {screen.share:.0%} seem to show an effect"
        return _test(
            screen.pvalue,
            f"{found}, which is not clearly beyond chance",
            f"{found}, where 5% should",
            "Cells change for reasons that the model lacks, so its intervals are too narrow. "
            "Judge the effect by fit.checks.placebo_allocations() instead.",
        )

    def trend(self) -> _Verdict:
        row = self._departures.loc["trend"]
        return _test(
            _least([row["pvalue"]], "The events cannot tell a trend from the rest of the model."),
            "The background shows no drift over time that the model lacks",
            "The background drifts over time in a way that the model lacks",
            "A trend can pass for an effect. Refit with background=LogLinear(trend=True), a "
            "season, a covariate in time or pre_period='own_rate', and see if the effect survives.",
        )

    def baseline(self) -> _Verdict:
        row = self._departures.loc["baseline"]
        treated = self._fit.state.study.catalogue.setting.treated
        reason = "No scored events before treatment compare the treated cells with the others."
        if treated.all():
            reason = "Every cell is treated, so there are no others to compare them with."
        elif (
            self._fit.state.study.catalogue.first_post
            > self._fit.state.study.catalogue.first_scored
        ):
            reason = "The events before treatment cannot tell it from the rest of the model."
        side = "more" if row["direction"] > 0 else "fewer"
        return _test(
            _least([row["pvalue"]], reason),
            "Before treatment, the treated cells had the background that the model gives them",
            f"Before treatment, the treated cells already had {side} background events than the "
            "model gives them",
            f"That difference passes for an effect. {_UNEVEN}; the column of treatment itself can "
            "be a covariate.",
        )

    def cells(self) -> _Verdict:
        found = self._checks.cell_residuals(seed=self._seed)
        pvalue = _least([found.pvalue, found.dispersion_pvalue], "There is only one cell.")
        worst = found.table.iloc[[found.table["residual"].abs().argmax()]]
        numbers = f"mean squared residual {found.dispersion:.2f}"
        if not np.isnan(found.moran):
            numbers += f", Moran's I {found.moran:.2f}"
        return _test(
            pvalue,
            f"The cells' counts match the model: {numbers}",
            f"The cells' counts do not match the model: {numbers}. The worst is cell "
            f"{listing(worst.index)}, with {worst['observed'].iloc[0]:,} events for "
            f"{worst['expected'].iloc[0]:,.1f} expected",
            f"Map fit.checks.cell_residuals(). {_UNEVEN}.",
        )

    def kernel(self) -> _Verdict:
        pvalues = self._departures["pvalue"][["lag", "distance"]]
        pvalue = _least(list(pvalues), "Too few events are triggered or displaced to show a shape.")
        wrong = " and ".join(pvalues.index[pvalues * pvalues.count() <= LEVEL])
        return _test(
            pvalue,
            f"The events agree with the kernel's shape in {' and '.join(pvalues.dropna().index)}",
            f"The kernel has the wrong shape in {wrong}",
            "Spillover and carry-over rest on it. If the background passes its checks, try another "
            "model, max_lag or max_distance, and choose with fit.checks.compare().",
        )

    def times(self) -> _Verdict:
        found = self._checks.rescaled_times(seed=self._seed)
        distance = f"Kolmogorov-Smirnov distance {found.statistic:.3f}"
        return _test(
            found.pvalue,
            f"The waits between events match the model: {distance}",
            f"The waits between events do not match the model: {distance}",
            "Look for duplicates, rounded times, gaps in the record or a daily cycle, and try "
            "another model of triggering.",
        )

    def thinning(self) -> _Verdict:
        return _test(
            self._checks.super_thinned(seed=self._seed).pvalue,
            "The super-thinned residuals are spread evenly in space and time",
            "The super-thinned residuals have clumps or holes",
            "Map fit.checks.super_thinned(): clumps show where the model expects too few events, "
            f"and holes too many. {_UNEVEN}.",
        )

    def ambiguity(self) -> _Verdict:
        share = self._checks.ambiguity(_BAND)["share"].iloc[0]
        message = (
            f"For {share:.0%} of the events after treatment, the past leaves the label in doubt "
            f"(odds below {np.exp(_BAND):.1f} to 1)."
        )
        advice = (
            "The split into control and treated rests on the model more than on the data. See "
            "where with fit.checks.ambiguity(by='cell'), and prefer totals to single cells."
        )
        return share <= _MOST_AMBIGUOUS, share, message, advice

    def range(self) -> _Verdict:
        row = self._scales.loc["range"]
        message = (
            f"Events land a median of {row['median']:.3g} {row['unit']} from their source, which "
            f"is {row['ratio']:.2g} times the cell size of {row['beside']:.3g} {row['unit']}."
        )
        if row["ratio"] < _SHORT_RANGE:
            message += " Little crosses the borders."
        advice = (
            "Each cell feels many others, so their effects are hard to separate. Use larger "
            "cells if the policy allows it, and prefer totals to single cells."
        )
        return row["ratio"] <= _MOST_RANGE, row["ratio"], message, advice

    def memory(self) -> _Verdict:
        row = self._scales.loc["memory"]
        ratio = row["q90"] / row["beside"]
        message = (
            f"Nine in ten triggered events follow within {row['q90']:.3g} {row['unit']}, which is "
            f"{ratio:.2g} times the {row['beside']:.3g} {row['unit']} after treatment."
        )
        advice = "Much of the effect falls after the study's end. Follow the events for longer."
        return ratio <= 1, ratio, message, advice
