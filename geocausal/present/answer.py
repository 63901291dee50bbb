"""The answer in plain sentences, which leads the summary and the report.

The functions at the end write estimates as they stand in a sentence or in a table.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.estimands.measure import MeanMeasure, headline, while_treated
from geocausal.core.inference.estimate import Estimate
from geocausal.diagnostics.did import DifferenceInDifferences, difference_in_differences
from geocausal.diagnostics.explanation import explanation
from geocausal.diagnostics.findings import SLIGHT
from geocausal.diagnostics.randomisation import randomisation_test
from geocausal.diagnostics.verdict import verdict
from geocausal.errors import InputError, silenced
from geocausal.present.document import Block, Paragraph, Table
from geocausal.results.assumptions import assumptions
from geocausal.results.description import TENTH_LESS, doubts, question
from geocausal.results.estimands import Estimands
from geocausal.results.refitting import Trial
from geocausal.results.state import FitState
from geocausal.study.rings import has_rings, ring_numbers

_PARALLEL_TRENDS = (
    "The estimate assumes that, without the policy, the treated cells would have kept pace with "
    "the others. Anything else that changed in those cells alone is counted as the policy's effect."
)
_FAIR_LOT = (
    "The estimate assumes that the lot was fair and was kept to, and that events were recorded "
    "alike in treated and untreated cells."
)
#: The headers of a change in per cent, and of one in events.
IN_PER_CENT, IN_EVENTS = "Change (95% interval)", "Events (95% interval)"


class Answer:
    """What a fit found, claiming no more than it bears. Each figure is computed once.

    The headline is the change in the treated cells. Around sites with rings it is the change in
    their zones, and with a dose throughout, that for a tenth less.
    """

    def __init__(self, state: FitState) -> None:
        self.state = state
        self.study = state.study
        self.setting = state.study.catalogue.setting
        self.schedule = self.setting.schedule
        self.estimands = Estimands(state)
        self.question = question(state.study)
        with silenced():  # The answer itself gives the cause of whatever is not identified.
            #: In events, in all the cells.
            self.effect = self.estimands.daite(*self.question.pair)
            #: In per cent, where the headline is.
            self.percent = self.estimands.percent_change(*self.question.pair)
        self.identified = not self.effect.not_identified
        self._counted = state.study.counted
        where = "" if self.schedule.throughout else " in the treated cells"
        if self.rings is not None:
            self.percent = _percent_of(next(self.rings.itertuples()))
            where = " in the sites' zones"
        #: What the headline counts, and where.
        self._counted_in = self._counted + where

    @cached_property
    def rings(self) -> pd.DataFrame | None:
        """The effects by distance, if the headline is that of the sites' zones."""
        if not self.identified or self.schedule.throughout or not has_rings(self.study.cells):
            return None
        table = self.estimands.ring_effects()
        return table if 0 in table.index else None

    @cached_property
    def did(self) -> DifferenceInDifferences | None:
        """Difference-in-differences, for the same cells as the headline."""
        if self.rings is None:
            return difference_in_differences(self.state)
        study = self.study
        # The rings may be affected, so their events count on neither side.
        ring = ring_numbers(study.cells.iloc[study.partition.rows])
        in_a_ring = self.schedule.treated & (ring > 0)
        trial = Trial(study, self.state.spec).keeping(~in_a_ring[study.event_cell[study.rows]])
        zones = trial.under(self.schedule.treating(self.schedule.treated & ~in_a_ring))
        return difference_in_differences(replace(self.state, study=zones.study))

    @cached_property
    def parts(self) -> pd.DataFrame:
        """The direct effect, the spillover, and any further parts."""
        return self.estimands.decompose()

    @cached_property
    def has_effects_against_none(self) -> bool:
        """Whether the data can say what would have happened with no treatment at all."""
        return not any(self.state.obstacles(self.schedule, self.schedule.treating(False)))

    @property
    def doubted(self) -> bool:
        """Whether a check or the method gives a serious reason to doubt the answer."""
        return verdict(self.state).warns or bool(doubts(self.state))

    @property
    def claim(self) -> str:
        """Whether the policy worked."""
        if not self.identified:
            return "The data cannot tell the effect: it is not identified."
        main = self.percent if np.isfinite(self.percent.value) else self.effect
        holds_in_all = _is_clear(self.effect) and self.effect.value * main.value > 0
        is_local = self.rings is not None or (_is_clear(main) and not holds_in_all)
        events = self._counted_in if is_local else self._counted
        subject = self.question.subject
        return claim_of(main, subject, events, converged=self.state.converged, doubted=self.doubted)

    @property
    def size(self) -> str:
        """By how much, in per cent. If the effect is not identified, the cause."""
        if not np.isfinite(self.percent.value):
            return self.effect.not_identified
        return f"The estimate is {stated(self.percent, self._counted_in, '%')}."

    @property
    def total(self) -> str:
        """The count in all the cells, after that in the treated ones if the two differ."""
        if not self.identified:
            return ""
        effect = self.effect
        new, old = while_treated(self.state.measure, *headline(self.schedule))
        within = change(effect, float((new - old).value.sum()))
        if self.rings is not None:
            text = f"Zones, rings and all other cells together had {stated(effect, self._counted)}"
        elif within == change(effect, effect.value):
            text = f"That is {stated(effect, f'{self._counted} in all')}"
        else:
            text = (
                f"That is {within} {self._counted} in those cells while they were treated, and "
                + stated(effect, "in all the cells together")
            )
        if _is_clear(effect) or not _is_clear(self.percent):
            return f"{text}."
        return f"{text}, so the total may not have changed."

    @property
    def risk(self) -> str:
        """A flaw of the method, a failed check, a gap in the design, or else parallel trends.

        It is empty if the verdict warns, and so says it.
        """
        judged = verdict(self.state)
        if found := doubts(self.state):
            return " ".join(found)
        if judged.warns:
            return ""
        for finding in judged.findings:
            is_notable = finding.status == "problem" and (finding.impact or 0.0) >= SLIGHT
            if is_notable and finding.message not in judged.text:
                return finding.message
        usual = _FAIR_LOT if self.setting.by_lot else _PARALLEL_TRENDS
        return next(iter(assumptions(self.state)), usual)

    @property
    def comparison(self) -> str:
        """What was compared."""
        clock = self.study.clock
        setting = self.setting
        start = ("" if clock.dated else "time ") + clock.text(setting.treatment_time)
        period = f"from {start} to {clock.text(setting.end)}"
        cells = f"{len(setting.treated):,} areas, called cells"
        if self.schedule.throughout:
            return (
                "The study compares a tenth less of every dose with the doses that were given in "
                f"{cells}, {period}."
            )
        return (
            f"The policy applied in {setting.treated.sum():,} of {cells}. The study compares their "
            f"events {period} with those that the model expects without the policy."
        )

    def beside_it(self) -> list[Block]:
        """Return what stands beside the headline: the rings, DiD, the verdict and the main risk."""
        # If the effect is not identified, the verdict would only repeat the cause.
        judged = verdict(self.state).text if self.identified else ""
        return [
            Paragraph(self._of_the_weights(), "Weights:"),
            *self._ring_table(),
            Paragraph(self._tenth_less(), "With a tenth less dose:"),
            Paragraph(self._of_did(), "Difference-in-differences:", "beside"),
            Paragraph(self._of_the_lot(), "Redrawing the lot:", "beside"),
            Paragraph(judged, "Verdict:", "verdict"),
            Paragraph(self.risk, "Main risk:", "verdict"),
        ]

    def _of_the_weights(self) -> str:
        """Name the unit, and split the change into that in the number and in the mean weight."""
        if (weight := self.study.design.weight) is None:
            return ""
        text = f"Each event counts by its {weight!r}, so the figures are in that unit."
        if not self.identified:
            return text
        unweighted = MeanMeasure(replace(self.state.measure.descent, weights=None))
        pair = headline(self.schedule)
        (total, other_total), (number, other_number) = (
            [counts.value.sum() for counts in while_treated(measure, *pair)]
            for measure in (self.state.measure, unweighted)
        )
        in_number = number / other_number
        return (
            f"{text} Where the policy applied, the number of events changed by "
            f"{in_number - 1:+z.0%}, and their mean weight by "
            f"{total / other_total / in_number - 1:+z.0%}."
        )

    def _ring_table(self) -> list[Table]:
        if self.rings is None:
            return []
        unit = " km" if self.study.partition.plane.wkt else ""

        def name(ring: Any) -> list[str]:
            kind = "Ring" if ring.Index else "Zone"
            return [f"{kind}, {ring.ring_from:g} to {ring.ring_to:g}{unit}"]

        return [effect_rows("", self.rings, ["By distance from the sites"], name)]

    def _tenth_less(self) -> str:
        """Answer the question about doses that the data can, when they cannot tell the effect."""
        if self.identified or self.schedule.doses is None:
            return ""
        with silenced():
            effect = self.estimands.daite(*TENTH_LESS.pair)
            percent = self.estimands.percent_change(*TENTH_LESS.pair)
        if effect.not_identified:
            return ""
        in_the_cells = stated(percent, "events in the treated cells", "%")
        return f"{in_the_cells}, and {stated(effect, 'in all')}."

    def _of_the_lot(self) -> str:
        try:
            test = randomisation_test(self.study)
        except InputError:  # There was no lot.
            return ""
        text = f"p = {test.p_value:.2g} for no effect in any cell"
        if np.isinf(test.upper):
            return f"{text}. The lot alone puts no upper limit on the change."
        # An end that is near zero keeps a decimal, or it would seem to contradict the p-value.
        ends = (f"{end:+.{int(abs(end) < 1)}f}%" for end in (test.lower, test.upper))
        return f"{text} (95% interval {' to '.join(ends)})."

    def _of_did(self) -> str:
        if (did := self.did) is None:
            return ""
        # It is rounded as the answer is, here and in the steps that lead from one to the other.
        events = change(self.effect if self.identified else did.effect, did.effect.value)
        text = f"{stated(did.percent, self._counted_in, '%')}, or {events} {self._counted}."
        if not self.identified:
            return text
        why = explanation(self.state).attrs["sentence"]
        if self.rings is not None:
            why = f"With the zones and rings taken together, {why[0].lower()}{why[1:]}"
        return f"{text} {why}"


def claim_of(
    estimate: Estimate, subject: str, events: str, *, converged: bool, doubted: bool
) -> str:
    """Say in one short sentence whether there was an effect. ``events`` may say where."""
    if not converged:
        return "There is no reliable answer, because the fit did not converge."
    if not _is_clear(estimate):
        doubt = ", and there are reasons to doubt the estimate" if doubted else ""
        return f"The data do not show whether {subject} changes the number of {events}{doubt}."
    way = "fewer" if estimate.value < 0 else "more"
    if doubted:
        return f"The model finds {way} {events} with {subject}, but there are reasons to doubt it."
    verb = "led" if subject == "the policy" else "would have led"
    return f"If the study's assumptions hold, {subject} {verb} to {way} {events}."


def _is_clear(estimate: Estimate) -> bool:
    return estimate.lower > 0 or estimate.upper < 0


def _figure(estimate: Estimate, number: float, unit: str = "") -> str:
    """Round a number to an estimate's precision, but never to zero if it is not."""
    text = estimate.rounded(number)
    if unit == "%":
        text = f"{number:z,.{0 if estimate.se >= 1 else 1}f}"
    if number and not text.strip("0."):
        text = f"{number:.1g}"
    return text + unit


def signed(estimate: Estimate, number: float, unit: str = "") -> str:
    """Write a change with its sign."""
    return ("+" if number > 0 else "") + _figure(estimate, number, unit)


def change(estimate: Estimate, number: float, unit: str = "") -> str:
    """Write a change as so many fewer or more."""
    if not number:
        return f"0{unit}"
    return f"{_figure(estimate, abs(number), unit)} {'fewer' if number < 0 else 'more'}"


def interval(estimate: Estimate, unit: str = "") -> str:
    """Write the interval of a change."""
    lower, upper = estimate.lower, estimate.upper
    if not np.isfinite([lower, upper]).all():
        return "no interval could be computed"
    if lower <= 0 <= upper:
        return f"95% interval: {change(estimate, lower, unit)} to {change(estimate, upper, unit)}"
    near, far = sorted((lower, upper), key=abs)
    return f"95% interval: {_figure(estimate, abs(near), unit)} to {change(estimate, far, unit)}"


def stated(estimate: Estimate, what: str, unit: str = "") -> str:
    """Write a change for a sentence, as in "5% fewer events (95% interval: 2% to 8% fewer)"."""
    return f"{change(estimate, estimate.value, unit)} {what} ({interval(estimate, unit)})"


def with_interval(estimate: Estimate, unit: str = "") -> str:
    """Write a change for a table, as in "-5% (-8% to -2%)"."""
    if not np.isfinite(estimate.value):
        return ""
    span = "unknown"
    if np.isfinite(ends := [estimate.lower, estimate.upper]).all():
        span = " to ".join(signed(estimate, end, unit) for end in ends)
    return f"{signed(estimate, estimate.value, unit)} ({span})"


def effect_rows(
    caption: str, table: pd.DataFrame, header: Sequence[str], name: Callable[[Any], list[str]]
) -> Table:
    """Write a table of effects. ``name`` gives a row's first cells, which ``header`` heads."""
    rows = []
    for row in table.itertuples():
        effect = Estimate(row.effect, row.se, row.lower, row.upper, 0, False)
        rows.append([*name(row), with_interval(_percent_of(row), "%"), with_interval(effect)])
    return Table(caption, [*header, IN_PER_CENT, IN_EVENTS], rows)


def _percent_of(row: Any) -> Estimate:
    return Estimate(row.pct, (row.pct_hi - row.pct_lo) / 4, row.pct_lo, row.pct_hi, 0, False)
