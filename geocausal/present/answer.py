"""The answer in plain sentences, which leads the summary and the report."""

from contextlib import suppress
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
from geocausal.diagnostics.randomisation import RandomisationTest, randomisation_test
from geocausal.diagnostics.verdict import verdict
from geocausal.errors import InputError, silenced
from geocausal.present import numbers
from geocausal.present.document import Block, Paragraph, Table
from geocausal.results.assumptions import assumptions
from geocausal.results.description import doubts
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


class Answer:
    """What a fit found, claiming no more than it bears. Each figure is computed once.

    The headline is the change in the treated cells. Around sites with rings it is the change in
    their zones, and with a dose throughout, that for a tenth less.
    """

    def __init__(self, state: FitState) -> None:
        self.state = state
        self.estimands = Estimands(state)
        self.counted = state.study.counted
        self.schedule = state.study.catalogue.setting.schedule
        pair = ("a tenth less", "observed") if self.schedule.throughout else ("observed", "none")
        with silenced():  # The answer itself gives the cause of whatever is not identified.
            #: In events, in all the cells.
            self.effect = self.estimands.daite(*pair)
            #: In per cent, where the headline is.
            self.percent = self.estimands.percent_change(*pair)
        self.where = "" if self.schedule.throughout else " in the treated cells"
        if self.rings is not None:
            _, self.percent = numbers.of_row(next(self.rings.itertuples()))
            self.where = " in the sites' zones"

    @cached_property
    def rings(self) -> pd.DataFrame | None:
        """The effects by distance, if the headline is that of the sites' zones."""
        if self.effect.not_identified or self.schedule.throughout:
            return None
        if not has_rings(self.state.study.cells):
            return None
        table = self.estimands.ring_effects()
        return table if 0 in table.index else None

    @cached_property
    def did(self) -> DifferenceInDifferences | None:
        """Difference-in-differences, for the same cells as the headline."""
        if self.rings is None:
            return difference_in_differences(self.state)
        study = self.state.study
        # The rings may be affected, so their events count on neither side.
        ring = ring_numbers(study.cells.iloc[study.partition.rows])
        in_a_ring = self.schedule.treated & (ring > 0)
        trial = Trial(study, self.state.spec).keeping(~in_a_ring[study.event_cell[study.rows]])
        zones = trial.under(self.schedule.treating(self.schedule.treated & ~in_a_ring))
        return difference_in_differences(replace(self.state, study=zones.study))

    @property
    def doubted(self) -> bool:
        """Whether a check or the method gives a serious reason to doubt the answer."""
        return verdict(self.state).warns or bool(doubts(self.state))

    @property
    def claim(self) -> str:
        """Whether the policy worked."""
        if self.effect.not_identified:
            return "The data cannot tell the effect: it is not identified."
        subject = "a tenth less dose" if self.schedule.throughout else "the policy"
        main = self.percent if np.isfinite(self.percent.value) else self.effect
        holds_in_all = _is_clear(self.effect) and self.effect.value * main.value > 0
        is_local = self.rings is not None or (_is_clear(main) and not holds_in_all)
        events = self.counted + (self.where if is_local else "")
        return claim_of(main, subject, events, converged=self.state.converged, doubted=self.doubted)

    @property
    def size(self) -> str:
        """By how much, in per cent. If the effect is not identified, the cause."""
        percent = self.percent
        if not np.isfinite(percent.value):
            return self.effect.not_identified
        amount = numbers.change(percent, percent.value, "%")
        interval = numbers.interval(percent, "%")
        return f"The estimate is {amount} {self.counted}{self.where} ({interval})."

    @property
    def total(self) -> str:
        """The count in all the cells, after that in the treated ones if the two differ."""
        effect = self.effect
        if effect.not_identified:
            return ""
        total = numbers.change(effect, effect.value)
        interval = numbers.interval(effect)
        new, old = while_treated(self.state.measure, *headline(self.schedule))
        within = numbers.change(effect, float((new - old).value.sum()))
        if self.rings is not None:
            text = (
                f"Zones, rings and all other cells together had {total} {self.counted} ({interval})"
            )
        elif within == total:
            text = f"That is {total} {self.counted} in all ({interval})"
        else:
            text = (
                f"That is {within} {self.counted} in those cells while they were treated, and "
                f"{total} in all the cells together ({interval})"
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
        by_lot = self.state.study.catalogue.setting.by_lot
        return next(iter(assumptions(self.state)), _FAIR_LOT if by_lot else _PARALLEL_TRENDS)

    @cached_property
    def randomisation(self) -> RandomisationTest | None:
        """The randomisation test, if there was a lot."""
        with suppress(InputError):
            return randomisation_test(self.state.study)
        return None

    @property
    def comparison(self) -> str:
        """What was compared."""
        study = self.state.study
        setting = study.catalogue.setting
        start = ("" if study.clock.dated else "time ") + study.clock.text(setting.treatment_time)
        period = f"from {start} to {study.clock.text(setting.end)}"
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
        blocks: list[Block] = []
        if self.state.study.design.weight is not None:
            blocks.append(Paragraph(self._of_the_weights(), "Weights:"))
        if self.rings is not None:
            blocks.append(self._ring_table(self.rings))
        if self.schedule.doses is not None and self.effect.not_identified:
            blocks.append(Paragraph(self._tenth_less(), "With a tenth less dose:"))
        blocks.append(Paragraph(self._did_text(), "Difference-in-differences:", "beside"))
        blocks.append(Paragraph(self._randomisation_text(), "Redrawing the lot:", "beside"))
        if not self.effect.not_identified:  # Otherwise the verdict would only repeat the cause.
            blocks.append(Paragraph(verdict(self.state).text, "Verdict:", "verdict"))
        blocks.append(Paragraph(self.risk, "Main risk:", "verdict"))
        return blocks

    def _of_the_weights(self) -> str:
        """Name the unit, and split the change into that in the number and in the mean weight."""
        study = self.state.study
        text = f"Each event counts by its {study.design.weight!r}, so the figures are in that unit."
        if self.effect.not_identified:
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

    def _ring_table(self, rings: pd.DataFrame) -> Table:
        unit = " km" if self.state.study.partition.plane.wkt else ""

        def name(ring: Any) -> str:
            kind = "Ring" if ring.Index else "Zone"
            return f"{kind}, {ring.ring_from:g} to {ring.ring_to:g}{unit}"

        rows = [[name(ring), *numbers.row_texts(ring)] for ring in rings.itertuples()]
        header = ["By distance from the sites", "Change (95% interval)", "Events (95% interval)"]
        return Table("", header, rows)

    def _tenth_less(self) -> str:
        """Answer the question about doses that the data can, when they cannot tell the effect."""
        with silenced():
            effect = self.estimands.daite("a tenth less", "observed")
            percent = self.estimands.percent_change("a tenth less", "observed")
        if effect.not_identified:
            return ""
        return (
            f"{numbers.change(percent, percent.value, '%')} events in the treated cells "
            f"({numbers.interval(percent, '%')}), and {numbers.change(effect, effect.value)} in "
            f"all ({numbers.interval(effect)})."
        )

    def _randomisation_text(self) -> str:
        if (test := self.randomisation) is None:
            return ""
        text = f"p = {test.p_value:.2g} for no effect in any cell"
        if np.isinf(test.upper):
            return f"{text}. The lot alone puts no upper limit on the change."
        return f"{text} (95% interval {test.lower:+z.0f}% to {test.upper:+z.0f}%)."

    def _did_text(self) -> str:
        if (did := self.did) is None:
            return ""
        percent = numbers.change(did.percent, did.percent.value, "%")
        # It is rounded as the answer is, here and in the steps that lead from one to the other.
        rounding = did.effect if self.effect.not_identified else self.effect
        events = numbers.change(rounding, did.effect.value)
        interval = numbers.interval(did.percent, "%")
        text = f"{percent} {self.counted}{self.where} ({interval}), or {events} {self.counted}."
        if self.effect.not_identified:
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
