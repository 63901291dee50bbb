"""The list of checks of a fit. The verdict rests on the quick ones, and `diagnose` runs them all.

A quick check asks two things: whether a fault is beyond chance, and how far mending it could move
the effect. With many events the first is nearly always so, and with few the second, so it takes
both to warn. The other checks take longer, or bear less on the effect.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from geocausal.core.estimands.measure import headline
from geocausal.core.inference.estimate import Z_95, Estimate
from geocausal.core.models.kinds import children_by_entry
from geocausal.diagnostics import trends
from geocausal.diagnostics.checks import Checks
from geocausal.diagnostics.did import difference_in_differences
from geocausal.diagnostics.explanation import MODEL, REGRESSION, explanation
from geocausal.diagnostics.findings import (
    SERIOUS,
    SLIGHT,
    Diagnosis,
    Finding,
    Verdict,
    margin,
    number_text,
    p_text,
    two_sided,
)
from geocausal.diagnostics.score_tests import of_the_background, of_the_kernel
from geocausal.errors import GeocausalError, InputError, listing
from geocausal.messages import Message, in_python, joined, phrase
from geocausal.results.assumptions import both_readings
from geocausal.results.estimands import Estimands
from geocausal.results.state import FitState, once_per_fit
from geocausal.study.study import checked_seed

#: The false-alarm rate of each finding that is a test.
_LEVEL = 0.01
_LEAST_DRAWS = 100
#: In the noise of the total, no cascade counts as larger than this.
_LARGEST_CASCADE = 5.0
#: The width of the branching ratio's interval from which triggering counts as undecided.
_UNDECIDED = 0.4
#: From this probability on, a choice by counts is taken as possible.
_POSSIBLE = 0.05
_MOST_GAP = 2.0  # Standard errors. A refit's own Monte Carlo error is a tenth of this.
_BAND = 1.0
_MOST_AMBIGUOUS = 0.5
_MOST_RANGE, _SHORT_RANGE = 2.0, 0.1  # Cell sizes.
_ASSUMED = "The answer assumes that the treated cells were no different. Judge that yourself."
_UNCHECKED = (
    "This effect rests on what the fit assumes. No check found a serious fault, but the ones that "
    "matter most need untreated cells and a period before treatment, and this study lacks one."
)
_USE_FLEXIBLE = Message(
    "Refit with {}, which gives each cell its own level and follows the changes that all cells "
    "share.",
    phrase("background=Flexible()", "--background flexible"),
)
_KEEP_THE_ALIKE = Message(
    "Look at {}, and keep only untreated cells that are like the treated.",
    in_python("fit.event_study()"),
)


@once_per_fit
def verdict(state: FitState) -> Verdict:
    """Say whether the effect of the observed allocation can be relied on."""
    pair = headline(state.study.catalogue.setting.schedule)
    if cause := next(filter(None, state.obstacles(*pair)), ""):
        message = "The effect is not identified."
        finding = Finding("identification", False, 0.0, message, cause, np.inf)
        return Verdict(True, joined([message, cause]), (finding,))

    judge = _Judge(state, seed=0)
    found = Verdict.of(check.run() for check in judge.checks() if check.applies and check.quick)
    if not found.warns and judge.plain is None and judge.may_differ:
        found = found._replace(text=_UNCHECKED)
    for finding in found.findings:
        # These two bear on how the answer is read, even where they are not serious.
        is_notable = finding.name in ("triggering", REGRESSION) and finding.status == "problem"
        if is_notable and finding.message not in found.text:
            found = found._replace(text=joined([found.text, finding.message, finding.advice]))
    return found


def diagnose(
    state: FitState, *, placebos: bool = True, starts: bool = True, seed: int | None = 0
) -> Diagnosis:
    """Run the checks that apply to a fit. See `Fit.diagnose`.

    Without ``starts``, the placebos leave out the refit from other starting values.
    """
    judge = _Judge(state, checked_seed(seed))
    decided = verdict(state)
    made = {finding.name for finding in decided.findings}
    checks = judge.checks(placebos, starts)
    others = [c.run() for c in checks if c.applies and not c.quick and c.name not in made]
    return Diagnosis([*decided.findings, *others], decided)


class _Outcome(NamedTuple):
    """A finding without its name, and with the advice that it would give if it failed."""

    ok: bool
    value: float
    message: str
    advice: str = ""
    impact: float | None = None


class _Check(NamedTuple):
    name: str
    #: If the check cannot be made, this raises an error that says why.
    judge: Callable[[], _Outcome]
    applies: bool = True
    #: What to advise if the check cannot be made.
    remedy: str = ""
    #: Whether the verdict rests on it.
    quick: bool = False

    def run(self) -> Finding:
        try:
            ok, value, message, advice, impact = self.judge()
        except (GeocausalError, np.linalg.LinAlgError) as error:
            message = Message("This could not be checked. {}", error)
            return Finding(self.name, False, np.nan, message, self.remedy)
        return Finding(self.name, bool(ok), float(value), message, "" if ok else advice, impact)


class _Judge:
    """The list of checks, then one method for each, and then the advice that several share."""

    def __init__(self, state: FitState, seed: int) -> None:
        self._state = state
        self._seed = seed
        self._setting = state.study.catalogue.setting
        self._measured = Checks(state)
        self._estimands = Estimands(state)
        self._is_flexible = state.solution.theta.random_effects is not None
        self.plain = difference_in_differences(state)
        # After a lot, the two sides can have differed beforehand only by chance.
        self.may_differ = not (self._setting.schedule.throughout or self._setting.by_lot)

    def checks(self, placebos: bool = True, starts: bool = True) -> list[_Check]:
        state = self._state
        triggers = bool(state.model.channels)
        spreads = triggers or state.model.disperses
        absorbs = triggers and not self._is_flexible
        is_learnt = any(parameter.may_vanish for parameter in state.solution.theta.free)
        has_events = state.study.catalogue.counts is None
        has_did = self.plain is not None and not self._setting.schedule.throughout
        chosen = state.solution.selection
        may_be_chosen = chosen is not None and max(chosen.weight, chosen.evidence) > _POSSIBLE
        # Cells that were chosen for their counts are expected to have risen before the start.
        may_diverge = self.may_differ and not (chosen is not None and chosen.weight > 0.5)
        lacks_baseline = self.may_differ and not _has_own_baseline(state)
        quick = partial(_Check, quick=True)
        return [
            quick("convergence", self.convergence),
            quick("stability", self.stability, triggers),
            quick("total", self.total),
            quick("did", self.did, self.may_differ or has_did, _ASSUMED),
            quick("earlier trends", self.earlier_trends, may_diverge, _ASSUMED),
            quick("trend", self.trend, remedy="Lengthen the study, or add untreated cells."),
            quick("baseline", self.baseline, lacks_baseline, _ASSUMED),
            quick("levels", self.levels, absorbs),
            _Check("starts", self.starts, placebos and starts),
            _Check("identification", self.identification),
            _Check("placebo date", self.placebo_date, placebos, self._for_more_history()),
            _Check(
                "placebo allocations",
                self.placebo_allocations,
                remedy="Add untreated cells.",
                quick=state.solution.robust is None,
            ),
            quick("triggering", self.triggering, is_learnt and not absorbs),
            quick(REGRESSION, self.regression_to_the_mean, may_be_chosen),
            quick("jump", self.jump, state.model.cross is True),
            _Check("cells", self.cells),
            _Check("kernel", self.kernel, spreads),
            _Check("times", self.times, has_events),
            _Check("thinning", self.thinning, has_events),
            _Check("ambiguity", self.ambiguity, spreads),
            _Check("range", self.range, spreads),
            _Check("memory", self.memory, triggers),
        ]

    @cached_property
    def _effect(self) -> Estimate:
        return self._estimands.daite(*self._state.headline)

    def _impact(self, shift: float) -> float:
        """Express a number of events in half-widths of the interval, of one event at least."""
        return float(abs(shift) / max((self._effect.upper - self._effect.lower) / 2, 1.0))

    def _shift(self, log_ratio: float) -> float:
        """Turn a change in the log of the treated cells' untreated count into events."""
        return self._state.untreated_count() * float(np.expm1(min(log_ratio, 5.0)))

    def _test(
        self, pvalue: float, passed: str, failed: str, remedy: str, shift: float | None = None
    ) -> _Outcome:
        """Judge a p-value. Mending the fault could move the effect by ``shift`` events."""
        ok = pvalue > _LEVEL
        message = f"{passed if ok else failed} ({p_text(pvalue)})."
        if shift is None:
            return _Outcome(ok, pvalue, message, remedy)
        impact = self._impact(shift)
        if not ok and impact < SLIGHT:
            message += " That hardly moves the effect."
        elif not ok:
            counted = self._state.study.counted
            message += f" That could move the effect by about {abs(shift):,.0f} {counted}."
        return _Outcome(ok, pvalue, message, remedy, impact)

    def convergence(self) -> _Outcome:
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
                remedy += " " + self._for_triggering()
            failure = Message("The fit did not converge: {}.", optimum.failure)
            return _Outcome(False, value, failure, remedy, np.inf)
        message = f"The fit converged in {rounds} {'round' if rounds == 1 else 'rounds'}"
        if draws is None:
            return _Outcome(True, value, f"{message}.")
        message += (
            f", with an effective sample size of {draws:,.0f} from {optimum.draws:,} labellings."
        )
        remedy = Message("Use {method='sem'}")
        if self._state.spec.method == "sem":
            remedy = Message("Set a lower mc_error in {options=}")
        remedy = Message("That is few. {}, or compare fits with other seeds.", remedy)
        impact = self._impact(self._effect.mc_error)
        return _Outcome(draws >= _LEAST_DRAWS, value, message, remedy, impact)

    def stability(self) -> _Outcome:
        radius = self._state.spectral_radius
        fate = "die out" if radius < 1 else "need not die out"
        message = (
            f"Each generation of events is {radius:.2f} times the last (the spectral radius), so "
            f"cascades {fate}."
        )
        remedy = "Expected counts then grow fast with the horizon. " + self._for_triggering()
        return _Outcome(radius < 1, radius, message, remedy, 0.0 if radius < 1 else np.inf)

    def total(self) -> _Outcome:
        """Compare the totals. Scaling the answer to the one that was seen moves its interval."""
        study = self._state.study
        expected = self._estimands.expected_count().value
        background = self._state.solution.optimum.p_background[study.catalogue.first_post :]
        seen = study.observed_counts.sum()
        cascade = 1 / max(background.mean(), 1 / _LARGEST_CASCADE)
        found = (
            f"The fit expects {expected:,.0f} {study.counted} after treatment, where {seen:,.0f} "
            "were seen"
        )
        reach = max(abs(self._effect.lower), abs(self._effect.upper))
        shift = reach * (1 - seen / max(expected, 1.0))
        error = cascade * np.sqrt(study.typical_weight * max(expected, seen))
        pvalue = two_sided(expected - seen, error)
        return self._test(pvalue, found, found, self._for_triggering(), shift)

    def did(self) -> _Outcome:
        if self.plain is None:
            raise InputError("No untreated cells and earlier events give a comparison.")
        plain = self.plain.effect
        # What the step to the model adds, apart from the time that has no comparison.
        step = explanation(self._state).loc[MODEL]
        compared = (self.plain.observed + 1) / (self.plain.counts.loc["treated", "after"] + 1)
        rest = step["change"] - step["effect"] * (1 - compared)
        error = np.hypot(margin(plain, rest), margin(self._effect, -rest)) / Z_95
        counted = self._state.study.counted
        found = f"Difference-in-differences gives {plain.rounded(plain.value)} {counted}"
        return self._test(
            two_sided(rest, error),
            f"{found}, which agrees with the fit, given spillover and carry-over",
            f"{found}, and spillover and carry-over do not explain the gap to the fit",
            self._for_triggering(),
            rest,
        )

    def earlier_trends(self) -> _Outcome:
        found = trends.earlier_trends(self._state)
        way = "gaining on" if found.size > 0 else "falling behind"
        return self._test(
            found.pvalue,
            "Before their start, the treated cells kept pace with the others",
            f"Before their start, the treated cells' events were already {way} the others'",
            _KEEP_THE_ALIKE,
            self._shift(found.size),
        )

    def trend(self) -> _Outcome:
        row = of_the_background(self._state).loc["trend"]
        if self._is_flexible and not row["df"]:
            return _Outcome(True, 1.0, "The background's curve takes up any common trend.", "", 0.0)
        if not row["df"]:
            raise InputError("The events cannot tell a trend from the rest of the model.")
        has_season = getattr(self._state.study.design.background, "season", None)
        season = "" if has_season else "a season, or "
        remedy = f"Give the background {season}a covariate in time that follows the change."
        return self._test(
            row["pvalue"],
            "The background shows no drift over time that the model lacks",
            "The background drifts over time in a way that the model lacks",
            self._flexible_or(remedy),
            self._shift(row["size"]),
        )

    def baseline(self) -> _Outcome:
        row = of_the_background(self._state).loc["baseline"]
        catalogue = self._state.study.catalogue
        if not row["df"]:
            if self._setting.schedule.is_all_at_once:
                raise InputError(
                    "Every cell is treated, so there are no others to compare them with."
                )
            if catalogue.first_post <= catalogue.first_scored:
                raise InputError(
                    "No scored events before treatment compare the treated cells with the others."
                )
            if not self._is_flexible:
                raise InputError(
                    "The events before treatment cannot tell it from the rest of the model."
                )
            message = "The treated cells have their own level, set before their treatment."
            return _Outcome(True, 1.0, message, "", 0.0)
        side = "more" if row["direction"] > 0 else "fewer"
        return self._test(
            row["pvalue"],
            "Before treatment, the treated cells had the background that the model gives them",
            f"Before treatment, the treated cells already had {side} background events than the "
            "model gives them",
            self._flexible_or(_KEEP_THE_ALIKE),
            self._shift(row["size"]),
        )

    def levels(self) -> _Outcome:
        """Lasting differences do not fool difference-in-differences, so the effect may go there."""
        plain = self.plain.effect.value if self.plain else 0.0
        return self._test(
            trends.lasting_differences(self._state),
            "The cells show no lasting differences that the background lacks",
            "The cells have lasting differences that the background lacks, and those pass for "
            "triggering",
            self._for_space(),
            self._effect.value - plain,
        )

    def placebo_allocations(self) -> _Outcome:
        """Judge the placebo screen. Its impact is how much wider the interval should be."""
        screen = self._measured.placebo_screen(seed=self._seed)
        found = f"Of random groups of untreated cells, {screen.share:.0%} seem to show an effect"
        remedy = "The robust intervals allow for that."
        impact = None
        if self._state.solution.robust is None:
            remedy = Message('The intervals are too narrow. Refit with {intervals="robust"}.')
            impact = max(float(np.sqrt(np.mean(screen.z**2))) - 1, 0.0)
        return self._test(
            screen.pvalue,
            f"{found}, which is not clearly beyond chance",
            f"{found}, where 5% should",
            "Cells change for reasons that the model lacks. " + remedy,
        )._replace(impact=impact)

    def triggering(self) -> _Outcome:
        """Ask whether the events tell triggering from background, by the branching ratio."""
        solution = self._state.solution
        ratio = self._state.spectral_radius
        theta = solution.theta
        productivities = [a for a, parameter in enumerate(theta.free) if parameter.may_vanish]
        position = max(productivities, key=lambda a: theta[theta.names[a]])
        slopes = np.eye(len(theta.free))[position]
        if self._setting.kinds is not None:
            children = children_by_entry(theta, self._setting).through(np.sum)
            ratio = float(children.value)
            slopes = children.log_gradients(theta.names, 1)[:, 0]
        spread = np.exp(Z_95 * min(np.sqrt(slopes @ solution.covariance @ slopes), 5.0))
        low, high = ratio / spread, ratio * spread
        found = f"An event triggers from {low:.2g} to {high:.2g} others"
        if high - low < _UNDECIDED:
            return _Outcome(True, high - low, f"{found}, so the events tell that from background.")
        message = (
            f"The events can hardly tell triggering from changes in the background. {found}, and "
            "the spillover rests on that number. The interval is wide for this reason."
        )
        remedy = Message(
            "If you know how soon and how far events spread, give {}.",
            phrase("Hawkes(lag=, distance=)", "--lag and --distance"),
        )
        return _Outcome(False, high - low, message, remedy)

    def regression_to_the_mean(self) -> _Outcome:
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
            return _Outcome(False, selection.evidence, message + both, remedy, impact)
        if stated == "lot":
            if selection.evidence < 1 - _POSSIBLE:
                message = "A lot brings no regression to the mean."
                return _Outcome(True, selection.evidence, message, "", 0.0)
            message = (
                "The treated cells are said to have been drawn by lot, but their earlier counts "
                "part them from the others more sharply than a lot would."
            )
            remedy = Message(
                "If the lot was drawn among some of the cells only, name those with {blocks=}."
            )
            return _Outcome(False, selection.evidence, message, remedy, np.inf)
        if stated not in (None, "counts") and selection.evidence > 0.5:
            message = (
                "The treated cells were probably chosen at a peak, and such counts fall back by "
                f"themselves. That regression to the mean passes for about {abs(at_stake):,.0f} "
                "events."
            )
            remedy = Message(
                "Unless they were chosen without these events, refit with {chosen_by='counts'}."
            )
            return _Outcome(False, selection.evidence, message, remedy, impact)
        if readings["counts"] * readings["other"] < 0 and impact >= SLIGHT:
            # The interval allows for this as far as the choice is in doubt, so it is not serious.
            message = "The sign of the effect depends on why the treated cells were chosen. "
            return _Outcome(False, selection.evidence, message + both, remedy)
        message = "The effect allows for regression to the mean, as far as the choice calls for it."
        return _Outcome(True, selection.weight, message, "", 0.0)

    def jump(self) -> _Outcome:
        jump = float(self._estimands.decompose().loc["jump", "value"])
        message = Message(
            "Under {cross=True}, {:,.0f} events of the effect are a jump that treating any cell "
            "would bring, however small.",
            jump,
        )
        remedy = Message('Refit with {cross="local"}, which has no such jump.')
        return _Outcome(self._impact(jump) < SERIOUS, jump, message, remedy, self._impact(jump))

    def starts(self) -> _Outcome:
        table = self._measured.starts(1, seed=self._seed, n_jobs=1)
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
        return _Outcome(gap <= _MOST_GAP, gap, message, remedy)

    def identification(self) -> _Outcome:
        flags = self._state.solution.flags
        named = ", ".join(f"{name} ({flag})" for name, flag in flags.items())
        message = f"do not pin down {named}" if flags else "pin down every free parameter"
        remedy = Message(
            "Do not interpret these. {}, or hold them with {fixed=}.",
            self._simpler(),
        )
        return _Outcome(not flags, len(flags), f"The data {message}.", remedy)

    def placebo_date(self) -> _Outcome:
        placebo = self._measured.placebo_date(seed=self._seed)
        clock = self._state.study.clock
        if not placebo.converged or np.isnan(placebo.pvalue):
            raise InputError("The refit to the events before treatment gave no usable answer.")
        pretended = f"A treatment pretended at {clock.text(clock.read(placebo.date, 'date'))}"
        return self._test(
            placebo.pvalue,
            f"{pretended} shows no clear effect: {placebo.effect} events",
            f"{pretended}, when nothing happened, shows an effect of {placebo.effect} events",
            "The real estimate may be as spurious. " + self._flexible_or(_KEEP_THE_ALIKE),
        )

    def cells(self) -> _Outcome:
        found = self._measured.cell_residuals(seed=self._seed)
        pvalue = _bonferroni([found.pvalue, found.dispersion_pvalue], "There is only one cell.")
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
        return self._test(
            pvalue,
            f"The cells' counts match the model: {numbers}",
            f"The cells' counts do not match the model: {numbers}. {fault}",
            Message("Map {}. ", in_python("fit.checks.cell_residuals()")) + self._for_space(),
        )

    def kernel(self) -> _Outcome:
        pvalues = of_the_kernel(self._state)["pvalue"]
        pvalue = _bonferroni(
            list(pvalues), "Too few events are triggered or displaced to show a shape."
        )
        wrong = " and ".join(pvalues.index[pvalues * pvalues.count() <= _LEVEL])
        return self._test(
            pvalue,
            f"The events agree with the kernel's shape in {' and '.join(pvalues.dropna().index)}",
            f"The kernel has the wrong shape in {wrong}",
            Message(
                "Spillover and carry-over rest on it. If the background passes its checks, try "
                "another model, {max_lag} or {max_distance}, and choose with {}.",
                in_python("fit.checks.compare()"),
            ),
        )

    def times(self) -> _Outcome:
        found = self._measured.rescaled_times(seed=self._seed)
        distance = f"Kolmogorov-Smirnov distance {found.statistic:.3f}"
        return self._test(
            found.pvalue,
            f"The waits between events match the model: {distance}",
            f"The waits between events do not match the model: {distance}",
            "Look for duplicates, rounded times, gaps in the record or a daily cycle, and try "
            "another model of triggering.",
        )

    def thinning(self) -> _Outcome:
        return self._test(
            self._measured.super_thinned(seed=self._seed).pvalue,
            "The super-thinned residuals are spread evenly in space and time",
            "The super-thinned residuals have clumps or holes",
            Message(
                "Map {}: clumps show where the model expects too few events, and holes too many. ",
                in_python("fit.checks.super_thinned()"),
            )
            + self._for_space(),
        )

    def ambiguity(self) -> _Outcome:
        share = self._measured.ambiguity(_BAND)["share"].iloc[0]
        message = (
            f"For {share:.0%} of the events after treatment, the past leaves the label in doubt "
            f"(odds below {np.exp(_BAND):.1f} to 1)."
        )
        remedy = Message(
            "The split into control and treated rests on the model more than on the data. See "
            "where with {}, and prefer totals to single cells.",
            in_python("fit.checks.ambiguity(by='cell')"),
        )
        return _Outcome(share <= _MOST_AMBIGUOUS, share, message, remedy)

    def range(self) -> _Outcome:
        row = self._measured.scales().loc["range"]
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
        return _Outcome(row["ratio"] <= _MOST_RANGE, row["ratio"], message, remedy)

    def memory(self) -> _Outcome:
        row = self._measured.scales().loc["memory"]
        ratio = row["q90"] / row["beside"]
        lag = f"{number_text(row['q90'])} {row['unit']}"
        period = f"{number_text(row['beside'])} {row['unit']}"
        message = (
            f"Nine in ten triggered events follow within {lag}, which is "
            f"{number_text(ratio, 2)} times the {period} after treatment."
        )
        remedy = "Much of the effect falls after the study's end. Follow the events for longer."
        return _Outcome(ratio <= 1, ratio, message, remedy)

    def _flexible_or(self, advice: str) -> str:
        """Advise a flexible background first, unless the fit has one."""
        return advice if self._is_flexible else _USE_FLEXIBLE

    def _for_space(self) -> str:
        """Advise on a background that is wrong from place to place."""
        if self._setting.field.spatial:
            return self._flexible_or("Try smaller cells, or other covariates.")
        return self._flexible_or(
            "Try smaller cells, or give the background covariates that vary within them."
        )

    def _for_triggering(self) -> str:
        """Advise on triggering that may stand for something else."""
        advice = "Free any parameters that are fixed, or try a model with triggering."
        if self._state.model.channels:
            advice = self._simpler()
            advice += ", or shorten the reach of triggering, and see if the effect survives."
        return self._flexible_or(advice)

    def _for_more_history(self) -> str:
        """Advise on a study with too few scored events before treatment."""
        study = self._state.study
        if study.design.pre_period == "history" and study.catalogue.first_post:
            return Message("Let the events before treatment be scored, with {pre_period='shared'}.")
        return "Start the study earlier."

    def _simpler(self) -> str:
        """Name a simpler model, without a full stop."""
        model = self._state.model
        if model.cross:
            return Message("Try {cross=False}")
        if model.channels and model.mechanism.has_two_kernels:
            return Message('Try {triggering="shared"}')
        return "Simplify the model"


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


def _bonferroni(pvalues: Iterable[float], otherwise: str) -> float:
    """Combine tests by Bonferroni's rule, leaving out those that could not be made."""
    made = [pvalue for pvalue in pvalues if not np.isnan(pvalue)]
    if not made:
        raise InputError(otherwise)
    return min(len(made) * min(made), 1.0)
