"""The top of the report: the verdict, the effect, and the plain counts beside it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from geocausal.diagnostics.did import DifferenceInDifferences, difference_in_differences
from geocausal.diagnostics.findings import Verdict
from geocausal.diagnostics.gap import gap
from geocausal.report import wording
from geocausal.report.markup import Html, bullets, cards, section, table, tag

if TYPE_CHECKING:
    from geocausal.fit import Fit

_GAP = {
    "spillover": "Spillover: the effect on the cells that serve for comparison",
    "carry_over": "Carry-over: events set off before the policy, which it could not change",
    "uncompared": "Times at which no cell is left to compare with",
    "unexplained": "Chance, and whatever else the model does not explain",
}


def answer(fit: Fit, verdict: Verdict, placebos: bool) -> Html:
    """Give the verdict and the effect, and then difference-in-differences if there is one."""
    effect, change, did = fit.daite(), fit.percent_change(), difference_in_differences(fit.state)
    doubts = wording.doubts(fit)
    doubted = verdict.warns or bool(doubts)
    left_out = ["The checks that refit the model, such as a placebo date, were left out."]
    headline, *more = wording.answer(change, effect, converged=fit.converged, doubted=doubted)
    box = tag(
        "div",
        tag("p", tag("b", "Verdict: "), wording.unbroken(verdict.text), class_="verdict"),
        tag("p", headline, class_="headline"),
        *(tag("p", sentence) for sentence in more),
        bullets(doubts + left_out * (not placebos)),
        class_="answer doubted" if doubted else "answer",
    )
    estimates = [("Events, in all cells", effect, "")]
    if did is not None:
        estimates.insert(0, ("Difference-in-differences", did.percent, "%"))
    if np.isfinite(change.value):
        estimates.insert(0, ("Change in the treated cells", change, "%"))
    top = tag(
        "section",
        box,
        cards(
            (label, wording.signed(e, e.value, unit), f"95% interval: {wording.span(e, unit)}")
            for label, e, unit in estimates
        ),
        tag(
            "p",
            f"{wording.scope(fit)} A 95% interval is the range that the data leave plausible if "
            "the assumptions below hold. It does not allow for their being wrong.",
        ),
    )
    return top if did is None else Html(top + _plain_counts(fit, did))


def _plain_counts(fit: Fit, did: DifferenceInDifferences) -> Html:
    effect, found = fit.daite(), gap(fit.state, did)
    staggered = len(fit.state.study.catalogue.setting.schedule.dates) > 1
    names = {"treated": "Treated", "untreated": "Never treated" if staggered else "Untreated"}
    counts = (
        [names[side], f"{before:,}", f"{after:,}"]
        for side, before, after in did.counts.itertuples()
        if side == "treated" or before or after
    )
    how = (
        "Difference-in-differences uses no model. It supposes that, without the policy, the "
        "treated cells' count would have changed in the same proportion as that of the "
        + ("cells not yet or never treated. " if staggered else "others. ")
        + f"That makes {did.expected:,.0f} events, where {did.observed:,} were seen: "
        f"{wording.change(did.effect, did.effect.value)} ({wording.interval(did.effect)})."
    )
    periods = (
        "A treated cell is counted before its own start and while treated, and the others before "
        "and after the first start. The periods differ, so this table alone does not give the "
        "estimate."
    )

    def events(number: float) -> str:
        return wording.signed(effect, number) if abs(number) >= 0.05 else "0"

    parts = [
        [meaning, events(getattr(found, name))]
        for name, meaning in _GAP.items()
        if name != "uncompared" or found.uncompared
    ]
    steps = [
        ["Difference-in-differences", events(did.effect.value)],
        *parts,
        ["The model's effect, in all cells", events(effect.value)],
    ]
    return section(
        "Beside the plain counts",
        table("Events seen", ["Cells", "Before", "After"], counts, "numbers"),
        tag("p", tag("small", periods)) if staggered else Html(),
        tag("p", how),
        table("From that estimate to the model's", ["Part", "Events"], steps, "numbers sum"),
    )
