"""The one verdict on a fit, from the findings that can be turned into a shift of the effect.

Each asks two things: whether a fault is beyond chance, and how far mending it could move the
effect. With many events the first is nearly always so, and with few the second, so it takes both
to warn. Nothing here refits the model.

All the findings: those of the verdict, and those that take longer or bear less on the effect.
"""

from __future__ import annotations

from functools import cached_property
from math import erfc
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from geocausal.core.estimands.measure import headline
from geocausal.core.inference.estimate import Z_95, Estimate
from geocausal.core.models.kinds import children_by_entry
from geocausal.diagnostics import advice
from geocausal.diagnostics.checks import Checks
from geocausal.diagnostics.did import difference_in_differences
from geocausal.diagnostics.explanation import MODEL, REGRESSION, explanation
from geocausal.diagnostics.findings import (
    LEVEL,
    SERIOUS,
    SLIGHT,
    Diagnosis,
    Finding,
    Outcome,
    PlannedCheck,
    Verdict,
    bonferroni,
    number_text,
    run_checks,
)
from geocausal.diagnostics.residuals import PlaceboScreen, conditional_of, placebo_screen
from geocausal.diagnostics.score_tests import departure_table
from geocausal.diagnostics.trends import BackgroundCounts
from geocausal.errors import InputError, listing
from geocausal.messages import Message, in_python, joined, phrase
from geocausal.results.assumptions import both_readings
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState
from geocausal.study.study import checked_seed

_LEAST_DRAWS = 100
#: In the noise of the total, no cascade counts as larger than this.
_LARGEST_CASCADE = 5.0
#: The width of the branching ratio's interval from which triggering counts as undecided.
_UNDECIDED = 0.4
#: From this probability on, a choice by counts is taken as possible.
_POSSIBLE = 0.05
_ASSUMED = "The answer assumes that the treated cells were no different. Judge that yourself."
_UNCHECKED = (
    "This effect rests on what the fit assumes. No check found a serious fault, but the ones that "
    "matter most need untreated cells and a period before treatment, and this study lacks one."
)
_VERDICTS: WeakKeyDictionary[FitState, Verdict] = WeakKeyDictionary()


def verdict(state: FitState) -> Verdict:
    """Say whether the effect of the observed allocation can be relied on."""
    if state not in _VERDICTS:
        _VERDICTS[state] = _not_identified(state) or _judged(state)
    return _VERDICTS[state]


def _not_identified(state: FitState) -> Verdict | None:
    """Return the verdict on a fit whose headline has no number."""
    cause = next(
        filter(None, state.obstacles(*headline(state.study.catalogue.setting.schedule))), ""
    )
    if not cause:
        return None
    finding = Finding("identification", False, 0.0, "The effect is not identified.", cause, np.inf)
    return Verdict(True, joined([finding.message, cause]), (finding,))


def _judged(state: FitState) -> Verdict:
    judge = _Judge(state)
    model = state.model
    solution = state.solution
    absorbs = bool(model.channels) and solution.theta.random_effects is None
    has_start = not state.study.catalogue.setting.schedule.throughout
    selection = solution.selection
    may_be_chosen = selection is not None and max(selection.weight, selection.evidence) > _POSSIBLE
    # Cells that were chosen for their counts are expected to have risen before the start.
    at_a_peak = selection is not None and selection.weight > 0.5
    is_learnt = any(parameter.may_vanish for parameter in solution.theta.free)
    is_model_based = solution.robust is None
    # After a lot, the two sides can have differed beforehand only by chance.
    may_differ = has_start and not state.study.catalogue.setting.by_lot
    plan = [
        PlannedCheck("convergence", judge.convergence),
        PlannedCheck("stability", judge.stability, applies=bool(model.channels)),
        PlannedCheck("total", judge.total),
        PlannedCheck(
            "did",
            judge.did,
            applies=may_differ or (has_start and judge.plain is not None),
            remedy=_ASSUMED,
        ),
        PlannedCheck(
            "earlier trends",
            judge.earlier_trends,
            applies=may_differ and not at_a_peak,
            remedy=_ASSUMED,
        ),
        PlannedCheck("trend", judge.trend, remedy="Lengthen the study, or add untreated cells."),
        PlannedCheck(
            "baseline",
            judge.baseline,
            applies=may_differ and not _has_own_baseline(state),
            remedy=_ASSUMED,
        ),
        PlannedCheck("levels", judge.levels, applies=absorbs),
        PlannedCheck(
            "placebo allocations",
            judge.placebo_allocations,
            applies=is_model_based,
            remedy="Add untreated cells.",
        ),
        PlannedCheck("triggering", judge.triggering, applies=is_learnt and not absorbs),
        PlannedCheck(REGRESSION, judge.regression_to_the_mean, applies=may_be_chosen),
        PlannedCheck("jump", judge.jump, applies=model.cross is True),
    ]
    found = Verdict.of(run_checks(plan))
    if not found.warns and judge.plain is None and may_differ:
        found = found._replace(text=_UNCHECKED)
    for finding in found.findings:
        # These two bear on how the answer is read, even where they are not serious.
        is_notable = finding.name in ("triggering", REGRESSION) and finding.status == "problem"
        if is_notable and finding.message not in found.text:
            found = found._replace(text=joined([found.text, finding.message, finding.advice]))
    return found


def placebo_groups(state: FitState, screen: PlaceboScreen) -> Outcome:
    """Judge the placebo screen. Its impact is how much wider the interval should be."""
    found = f"Of random groups of untreated cells, {screen.share:.0%} seem to show an effect"
    remedy = "The robust intervals allow for that."
    impact = None
    if state.solution.robust is None:
        remedy = Message('The intervals are too narrow. Refit with {intervals="robust"}.')
        impact = max(float(np.sqrt(np.mean(screen.z**2))) - 1, 0.0)
    return Outcome.of_test(
        screen.pvalue,
        f"{found}, which is not clearly beyond chance",
        f"{found}, where 5% should",
        "Cells change for reasons that the model lacks. " + remedy,
        impact,
    )


def _has_own_baseline(state: FitState) -> bool:
    """Whether the scored events before treatment set the treated cells' level, by covariates."""
    catalogue = state.study.catalogue
    free = state.solution.theta.names
    field = catalogue.setting.field
    treated = catalogue.setting.treated
    if treated.all() or catalogue.first_scored == catalogue.first_post:
        return False
    status = treated[field.cell].astype(float)
    covariates = [c.values / np.ptp(c.values) for c in field.spatial if c.coefficient(0) in free]
    design = np.column_stack([np.ones(len(status)), *covariates])
    return np.allclose(design @ np.linalg.lstsq(design, status, rcond=None)[0], status, atol=1e-6)


def _margin(estimate: Estimate, toward: float) -> float:
    """Return the side of an interval that lies in some direction from its value."""
    return abs((estimate.upper if toward > 0 else estimate.lower) - estimate.value)


def _two_sided(difference: float, error: float) -> float:
    return erfc(abs(difference) / max(error, 1e-9) / 2**0.5)


class _Judge:
    """One method for each finding."""

    def __init__(self, state: FitState) -> None:
        self._state = state
        self._estimands = Estimands(state)
        self._levels = state.solution.theta.random_effects
        is_throughout = state.study.catalogue.setting.schedule.throughout
        self._effect = self._estimands.daite(
            *(("a tenth less", "observed") if is_throughout else ())
        )
        self.plain = difference_in_differences(state)

    @cached_property
    def _departures(self) -> pd.DataFrame:
        return departure_table(self._state)

    @cached_property
    def _background(self) -> BackgroundCounts:
        return BackgroundCounts(self._state.study.catalogue, self._state.solution)

    @cached_property
    def _untreated(self) -> float:
        """The events that the treated cells would have had, while they were treated."""
        return self._state.untreated_count()

    def _impact(self, shift: float) -> float:
        """Express a number of events in half-widths of the interval, of one event at least."""
        return float(abs(shift) / max((self._effect.upper - self._effect.lower) / 2, 1.0))

    def _test(self, pvalue: float, passed: str, failed: str, remedy: str, shift: float) -> Outcome:
        outcome = Outcome.of_test(pvalue, passed, failed, remedy, self._impact(shift))
        if outcome.ok:
            return outcome
        reach = (
            f"That could move the effect by about {abs(shift):,.0f} {self._state.study.counted}."
        )
        if self._impact(shift) < SLIGHT:
            reach = "That hardly moves the effect."
        return outcome._replace(message=f"{outcome.message} {reach}")

    def _shift(self, log_ratio: float) -> float:
        return self._untreated * float(np.expm1(min(log_ratio, 5.0)))

    def convergence(self) -> Outcome:
        spec = self._state.spec
        optimum = self._state.solution.optimum
        rounds = len(optimum.rounds)
        draws = optimum.effective_draws
        value = rounds if draws is None else draws
        if optimum.failure:
            remedy: str = Message(
                "Look at {}. Allow more rounds, as with {}.",
                in_python("fit.checks.trace()"),
                phrase("options={'max_rounds': 120}", "--option max_rounds=120"),
            )
            if self._state.solution.ran_out_of_time:
                remedy = Message("Raise {max_seconds}.")
            elif self._state.model.channels:
                remedy += " " + advice.triggering(self._state)
            failure = Message("The fit did not converge: {}.", optimum.failure)
            return Outcome(False, value, failure, remedy, np.inf)
        message = f"The fit converged in {rounds} {'round' if rounds == 1 else 'rounds'}"
        if draws is None:
            return Outcome(True, value, f"{message}.", "")
        message += (
            f", with an effective sample size of {draws:,.0f} from {optimum.draws:,} labellings."
        )
        remedy = Message("Use {method='sem'}")
        if spec.method == "sem":
            remedy = Message("Set a lower mc_error in {options=}")
        remedy = Message("That is few. {}, or compare fits with other seeds.", remedy)
        impact = self._impact(self._effect.mc_error)
        return Outcome(draws >= _LEAST_DRAWS, value, message, remedy, impact)

    def stability(self) -> Outcome:
        radius = self._state.spectral_radius
        fate = "die out" if radius < 1 else "need not die out"
        message = (
            f"Each generation of events is {radius:.2f} times the last (the spectral radius), so "
            f"cascades {fate}."
        )
        remedy = "Expected counts then grow fast with the horizon. " + advice.triggering(
            self._state
        )
        return Outcome(radius < 1, radius, message, remedy, 0.0 if radius < 1 else np.inf)

    def total(self) -> Outcome:
        """Compare the totals. Scaling the answer to the one that was seen moves its interval."""
        catalogue = self._state.study.catalogue
        expected = self._estimands.expected_count().value
        background = self._state.solution.optimum.p_background[catalogue.first_post :]
        study = self._state.study
        seen = study.observed_counts.sum()
        cascade = 1 / max(background.mean(), 1 / _LARGEST_CASCADE)
        found = (
            f"The fit expects {expected:,.0f} {study.counted} after treatment, where {seen:,.0f} "
            "were seen"
        )
        reach = max(abs(self._effect.lower), abs(self._effect.upper))
        return self._test(
            _two_sided(
                expected - seen, cascade * np.sqrt(study.typical_weight * max(expected, seen))
            ),
            found,
            found,
            advice.triggering(self._state),
            reach * (1 - seen / max(expected, 1.0)),
        )

    def did(self) -> Outcome:
        if self.plain is None:
            raise InputError("No untreated cells and earlier events give a comparison.")
        plain = self.plain.effect
        # What the step to the model adds, apart from the time that has no comparison.
        step = explanation(self._state).loc[MODEL]
        compared = (self.plain.observed + 1) / (self.plain.counts.loc["treated", "after"] + 1)
        rest = step["change"] - step["effect"] * (1 - compared)
        error = np.hypot(_margin(plain, rest), _margin(self._effect, -rest)) / Z_95
        counted = self._state.study.counted
        found = f"Difference-in-differences gives {plain.rounded(plain.value)} {counted}"
        return self._test(
            _two_sided(rest, error),
            f"{found}, which agrees with the fit, given spillover and carry-over",
            f"{found}, and spillover and carry-over do not explain the gap to the fit",
            advice.triggering(self._state),
            rest,
        )

    def earlier_trends(self) -> Outcome:
        found = self._background.earlier_trends()
        way = "gaining on" if found.size > 0 else "falling behind"
        return self._test(
            found.pvalue,
            "Before their start, the treated cells kept pace with the others",
            f"Before their start, the treated cells' events were already {way} the others'",
            Message(
                "Look at {}, and keep only untreated cells that are like the treated.",
                in_python("fit.event_study()"),
            ),
            self._shift(found.size),
        )

    def trend(self) -> Outcome:
        row = self._departures.loc["trend"]
        if self._levels is not None and not row["df"]:
            return Outcome(True, 1.0, "The background's curve takes up any common trend.", "", 0.0)
        return self._test(
            bonferroni(
                [row["pvalue"]], "The events cannot tell a trend from the rest of the model."
            ),
            "The background shows no drift over time that the model lacks",
            "The background drifts over time in a way that the model lacks",
            advice.in_time(self._state),
            self._shift(row["size"]),
        )

    def baseline(self) -> Outcome:
        row = self._departures.loc["baseline"]
        catalogue = self._state.study.catalogue
        schedule = catalogue.setting.schedule
        reason = "No scored events before treatment compare the treated cells with the others."
        if schedule.is_all_at_once:
            reason = "Every cell is treated, so there are no others to compare them with."
        elif catalogue.first_post > catalogue.first_scored:
            reason = "The events before treatment cannot tell it from the rest of the model."
            if self._levels is not None and not row["df"]:
                message = "The treated cells have their own level, set before their treatment."
                return Outcome(True, 1.0, message, "", 0.0)
        side = "more" if row["direction"] > 0 else "fewer"
        return self._test(
            bonferroni([row["pvalue"]], reason),
            "Before treatment, the treated cells had the background that the model gives them",
            f"Before treatment, the treated cells already had {side} background events than the "
            "model gives them",
            advice.diverging(self._state),
            self._shift(row["size"]),
        )

    def levels(self) -> Outcome:
        """Lasting differences do not fool difference-in-differences, so the effect may go there."""
        found = self._background.levels()
        plain = self.plain.effect.value if self.plain else 0.0
        return self._test(
            found.pvalue,
            "The cells show no lasting differences that the background lacks",
            "The cells have lasting differences that the background lacks, and those pass for "
            "triggering",
            advice.in_space(self._state),
            self._effect.value - plain,
        )

    def placebo_allocations(self) -> Outcome:
        return placebo_groups(self._state, placebo_screen(conditional_of(self._state), 0))

    def triggering(self) -> Outcome:
        """Ask whether the events tell triggering from background, by the branching ratio."""
        solution = self._state.solution
        ratio = self._state.spectral_radius
        theta = solution.theta
        productivities = [a for a, parameter in enumerate(theta.free) if parameter.may_vanish]
        position = max(productivities, key=lambda a: theta[theta.names[a]])
        slopes = np.eye(len(theta.free))[position]
        if (setting := self._state.study.catalogue.setting).kinds is not None:
            children = children_by_entry(theta, setting).through(np.sum)
            ratio = float(children.value)
            slopes = children.log_gradients(theta.names, 1)[:, 0]
        spread = np.exp(Z_95 * min(np.sqrt(slopes @ solution.covariance @ slopes), 5.0))
        low, high = ratio / spread, ratio * spread
        found = f"An event triggers from {low:.2g} to {high:.2g} others"
        if high - low < _UNDECIDED:
            return Outcome(
                True, high - low, f"{found}, so the events tell that from background.", ""
            )
        message = (
            f"The events can hardly tell triggering from changes in the background. {found}, and "
            "the spillover rests on that number. The interval is wide for this reason."
        )
        remedy = Message(
            "If you know how soon and how far events spread, give {}.",
            phrase("Hawkes(lag=, distance=)", "--lag and --distance"),
        )
        return Outcome(False, high - low, message, remedy)

    def regression_to_the_mean(self) -> Outcome:
        """Ask whether the data agree with ``chosen_by``, and whether the sign depends on it."""
        selection = self._state.solution.selection
        assert selection is not None
        stated = self._state.spec.chosen_by
        readings = both_readings(self._state)
        at_stake = self._state.untreated_count(0.0)
        at_stake -= self._state.untreated_count(selection.shift_if_counts)
        impact = self._impact(at_stake)
        both = Message(
            "The change in the treated cells is about {:+z.0f}% with {chosen_by='counts'}, and "
            "{:+z.0f}% with {chosen_by='other'}.",
            readings["counts"],
            readings["other"],
        )
        remedy = "Find out how the cells were chosen, and state that."

        if stated == "counts" and selection.evidence < _POSSIBLE:
            message = (
                "The treated cells are said to have been chosen for their counts, but no threshold "
                "in these counts parts them from the others. "
            )
            return Outcome(False, selection.evidence, message + both, remedy, impact)
        if stated == "lot":
            if selection.evidence < 1 - _POSSIBLE:
                return Outcome(
                    True, selection.evidence, "A lot brings no regression to the mean.", "", 0.0
                )
            message = (
                "The treated cells are said to have been drawn by lot, but their earlier counts "
                "part them from the others more sharply than a lot would."
            )
            remedy = Message(
                "If the lot was drawn among some of the cells only, name those with {blocks=}."
            )
            return Outcome(False, selection.evidence, message, remedy, np.inf)
        if stated not in (None, "counts") and selection.evidence > 0.5:
            message = (
                "The treated cells were probably chosen at a peak, and such counts fall back by "
                f"themselves. That regression to the mean passes for about {abs(at_stake):,.0f} "
                "events."
            )
            remedy = Message(
                "Unless they were chosen without these events, refit with {chosen_by='counts'}."
            )
            return Outcome(False, selection.evidence, message, remedy, impact)
        if readings["counts"] * readings["other"] < 0 and impact >= SLIGHT:
            # The interval allows for this as far as the choice is in doubt, so it is not serious.
            message = "The sign of the effect depends on why the treated cells were chosen. "
            return Outcome(False, selection.evidence, message + both, remedy)
        message = "The effect allows for regression to the mean, as far as the choice calls for it."
        return Outcome(True, selection.weight, message, "", 0.0)

    def jump(self) -> Outcome:
        jump = float(self._estimands.decompose().loc["jump", "value"])
        message = Message(
            "Under {cross=True}, {:,.0f} events of the effect are a jump that treating any cell "
            "would bring, however small.",
            jump,
        )
        remedy = Message('Refit with {cross="local"}, which has no such jump.')
        return Outcome(self._impact(jump) < SERIOUS, jump, message, remedy, self._impact(jump))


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
    judge = _SlowJudge(state, checked_seed(seed))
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


class _SlowJudge:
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
