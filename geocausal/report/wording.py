"""The report's statements, in plain words."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from geocausal.diagnostics import Finding
from geocausal.results.estimate import Estimate

if TYPE_CHECKING:
    from geocausal.fit import Fit

_TOPICS = {
    "convergence": "Convergence of the fit",
    "starts": "Agreement between starting points",
    "identification": "Enough data for the model",
    "stability": "Whether chains of events die out",
    "placebo date": "A pretend start date",
    "placebo allocations": "Pretend treated cells",
    "trend": "Drift over time",
    "baseline": "Differences before the policy",
    "cells": "Counts by cell",
    "kernel": "How events spread",
    "times": "Waits between events",
    "thinning": "Unexplained clusters",
    "ambiguity": "Telling treated from untreated events",
    "range": "Size of the cells",
    "memory": "Length of the study",
}
_METHODS = {
    "naive": "The method used ignores that events spill over borders, which biases the estimate.",
    "hard": "The method used gives intervals that are too narrow.",
    "discrepancy": "The method used gives only approximate estimates and intervals.",
}


def figure(estimate: Estimate, number: float) -> str:
    """Round a number to an estimate's precision, but never to zero if it is not."""
    text = estimate.rounded(number)
    if number and not text.strip("0."):
        text = f"{number:.1g}"
    return text.replace("-", "−")


def change(estimate: Estimate, number: float) -> str:
    """Write a change as so many fewer or more."""
    return f"{figure(estimate, abs(number))} {'fewer' if number < 0 else 'more'}" if number else "0"


def interval(estimate: Estimate) -> str:
    """Write the interval of a change."""
    lower, upper = estimate.lower, estimate.upper
    if not np.isfinite([lower, upper]).all():
        return "no interval could be computed"
    if lower <= 0 <= upper:
        return f"95% interval: {change(estimate, lower)} to {change(estimate, upper)}"
    near, far = sorted((lower, upper), key=abs)
    return f"95% interval: {figure(estimate, abs(near))} to {change(estimate, far)}"


def answer(effect: Estimate, *, converged: bool, doubted: bool) -> str:
    """State the effect in one sentence, which claims no more than the fit can bear."""
    size = f"{change(effect, effect.value)} events ({interval(effect)})"
    if not converged:
        return (
            f"There is no reliable answer, because the fit did not converge: it stopped at {size}."
        )
    if not (effect.lower > 0 or effect.upper < 0):
        doubt = ", and there are reasons to doubt even that" if doubted else ""
        return (
            "The data do not show whether the policy changed the number of events: the estimate "
            f"is {size}{doubt}."
        )
    if doubted:
        return f"The model puts the policy's effect at {size}, but there are reasons to doubt it."
    return f"If the assumptions below hold, the policy led to {size}."


def topic(finding: Finding) -> str:
    """Name a check for a lay reader."""
    return _TOPICS.get(finding.name, finding.name.capitalize())


def gaps(findings: Sequence[Finding], *, placebos: bool) -> list[str]:
    """Say which checks were not made."""
    skipped = [finding for finding in findings if finding.status == "not run"]
    found = [f"Could not be checked: {_topics(skipped)}."] if skipped else []
    if not placebos:
        found.append("The checks that refit the model, such as a placebo date, were left out.")
    return found


def doubts(fit: Fit, findings: Sequence[Finding]) -> list[str]:
    """List the reasons to doubt the answer."""
    ran = [finding for finding in findings if finding.status != "not run"]
    failed, found = [finding for finding in ran if not finding.ok], []
    if failed:
        verb = "raises" if len(failed) == 1 else "raise"
        found.append(f"{len(failed)} of {len(ran)} checks {verb} a concern: {_topics(failed)}.")
    if fit.spectral_radius >= 1:
        found.append("In this model, chains of events need not die out, so counts can run away.")
    if fit.state.solution.cut_short:
        found.append("Events seem to trigger others further away, or later, than the model allows.")
    if fit.method in _METHODS:
        found.append(_METHODS[fit.method])
    if not fit.state.solution.theta.free:
        found.append(
            "Every parameter was set by the analyst, so the data did not shape the answer."
        )
    return found


def scope(fit: Fit, effect: Estimate, untreated: Estimate) -> str:
    """Say what the answer covers."""
    setting, clock = fit.state.study.catalogue.setting, fit.state.study.clock
    start = ("" if clock.dated else "time ") + clock.text(setting.treatment_time)
    text = (
        f"The policy applied in {setting.treated.sum():,} of {len(setting.treated):,} areas, "
        f"called cells here. The estimate covers all the cells, from {start} to "
        f"{clock.text(setting.end)}, and compares the policy with no policy."
    )
    if fit.converged and (effect.lower > 0 or effect.upper < 0) and untreated.value > 0:
        share = 100 * abs(effect.value) / untreated.value
        direction = "fall" if effect.value < 0 else "rise"
        text += f" It amounts to a {direction} of about {float(f'{share:.2g}'):,g}%."
    return text


def parts(fit: Fit) -> str:
    """Split the effect into the direct part and the spillover."""
    rows = fit.decompose()
    direct, spilled = (Estimate(**rows.loc[name]) for name in ("direct", "spillover"))
    if abs(spilled.value) <= 1e-9 * abs(direct.value):
        return "In this fit, treating a cell changes the count of no other: nothing spills over."
    return (
        "By the model, what treating each cell did to that same cell adds up to "
        f"{change(direct, direct.value)} events ({interval(direct)}). What it did to other cells, "
        f"the spillover, adds up to {change(spilled, spilled.value)} ({interval(spilled)})."
    )


def assumptions(fit: Fit) -> dict[str, str]:
    """List what must be true for the estimate to be the policy's effect."""
    setting, model = fit.state.study.catalogue.setting, fit.model
    field = setting.field
    if model.channels:
        process = "Some events arise on their own, and each event can trigger more nearby. "
        process += {
            False: "A chain of events stays treated or untreated, as it began, across any border.",
            True: "Treated and untreated events can each trigger the other kind.",
            "local": "A chain of events can take on the status of a cell that it enters.",
        }[model.cross]
    else:
        process = "Events arise independently, and none triggers another."
        process += " Each is seen some way from where it arose." * model.disperses
    in_time = "is steady over time"
    if field.temporal:
        names = dict.fromkeys("season" if c.kind == "sine" else c.name for c in field.temporal)
        in_time = f"changes over time only with these terms: {', '.join(names)}"
    if setting.own_rate:
        in_time += ", apart from one shift in all cells when the policy began"
    in_space = (
        "is the same everywhere" if is_even(fit) else "follows the pattern shown under Settings"
    )
    return {
        "The model describes the events.": f"{process} What would have happened without the "
        "policy was never seen, and is worked out from this model.",
        "Nothing else changed with the policy.": "Policy aside, the rate at which events arise on "
        f"their own {in_time}. Any other change that struck the treated cells is counted as the "
        "policy's effect.",
        "Treated and untreated cells are comparable.": f"Policy aside, that rate {in_space}. "
        "If cells were chosen for a reason that the model lacks, such as a passing surge, the "
        "estimate is biased.",
        "The policy began on time, and works alike everywhere.": "Nobody acted on it in advance, "
        "and it would work in the same way whichever cells were treated.",
        "Events were recorded alike throughout.": "A change in detection or reporting looks like "
        "a change in events. Events outside the cells play no part.",
        "The cells were drawn without regard to the events.": "Effects by cell depend on where "
        "the borders lie.",
    }


def is_even(fit: Fit) -> bool:
    """Tell whether the background is the same everywhere, but for the policy."""
    field = fit.state.study.catalogue.setting.field
    return field.mixture is None and not field.spatial and np.ptp(field.level) == 0


def _topics(findings: Sequence[Finding]) -> str:
    return "; ".join(topic(finding).lower() for finding in findings)
