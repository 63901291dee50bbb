"""A fit in words: its question, its title, the facts of its study and its model, and its notes.

Pictures and saved fits show these too, so they lie below both.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Setting
from geocausal.core.likelihood.reach_priors import reach_costs
from geocausal.core.models import Hawkes
from geocausal.core.models.base import UNLIMITED
from geocausal.core.models.kinds import as_one_kind
from geocausal.core.models.landing import EARLIER, SITE
from geocausal.core.runtime import Array
from geocausal.messages import Message, phrase
from geocausal.results.assumptions import assumptions, cautions, choice_of_cells
from geocausal.results.state import FitState
from geocausal.study.selection import describe_left_out
from geocausal.study.study import Study

_MECHANISMS = {
    "separate": "",
    "shared": "; the same with and without treatment",
    "thinned": "; a treated cell stops a share of all its events, and their descendants with them",
}
_FLAWS = {
    "naive": "The naive method ignores that events spill over borders, which biases the estimate.",
    "hard": "The method takes the labels that it assigns as known, so intervals are too narrow.",
    "discrepancy": "The method is no exact sampler, so estimates and intervals are approximate.",
}
#: A prior against far or slow triggering is mentioned once it costs this much log-likelihood.
_NOTICEABLE_PRIOR = 4.0
_FAR_TRIGGERING = Message(
    "Far triggering looks much like shocks that whole regions share, such as weather. The fit "
    "leans against it, and may count too little spillover. If events do trigger others from far "
    "away, say so with {} or {max_distance=}.",
    phrase("Hawkes(distance=)", "--distance"),
)
_SLOW_TRIGGERING = Message(
    "Slow triggering looks much like hot spots that last. The fit leans against it, and may count "
    "too little spillover. If events do trigger others long after, say so with {} or {max_lag=}.",
    phrase("Hawkes(lag=)", "--lag"),
)


class Question(NamedTuple):
    """What the main result compares, and the words for it."""

    #: The allocations: the effect is the count under the first, less that under the second.
    pair: tuple[str, str]
    #: What has the effect, and how things would otherwise have been.
    subject: str
    otherwise: str


POLICY = Question(("observed", "none"), "the policy", "without the policy")
TENTH_LESS = Question(("a tenth less", "observed"), "a tenth less dose", "with a tenth less dose")


def question(study: Study) -> Question:
    """Ask what the policy did or, if every cell has a dose throughout, what less would do."""
    return TENTH_LESS if study.catalogue.setting.schedule.throughout else POLICY


def title(state: FitState) -> str:
    """Name the model and the method, and say whether the fit converged."""
    cross = {False: "", True: " with cross-excitation", "local": " with local cross-excitation"}
    outcome = "converged" if state.converged else "DID NOT CONVERGE"
    model = f"{type(state.model).__name__} model{cross[state.model.cross]}"
    if (kinds := state.study.catalogue.setting.kinds) is not None and state.kind is not None:
        model += f", events of kind {kinds.names[state.kind]}"
    return f"{model}, method {state.spec.method}: {outcome}"


def facts(state: FitState) -> dict[str, str]:
    """Describe the fit, the study and the model."""
    study = state.study
    setting = study.catalogue.setting
    rows = {
        "Fit": title(state),
        **extent(study),
        **_roll_out(study),
        **_design(setting),
        "Space": study.partition.plane.description,
        "Background": study.background_text,
        "Intervals": _intervals(state),
    }
    if setting.kinds is not None:
        shares = zip(*setting.kinds, strict=True)
        rows["Kinds"] = ", ".join(f"{name} ({share:.1%})" for name, share in shares)
        if state.kind is not None:
            rows["Kinds"] += f"; only {setting.kinds.names[state.kind]} is counted here"
    if state.model.channels:
        rows |= _triggering(state)
    if study.m0 is not None:
        rows["Magnitudes"] = f"from {study.m0:g} up"
    return rows


def extent(study: Study) -> dict[str, str]:
    """Describe a study's events, cells and period."""
    catalogue = study.catalogue
    setting = catalogue.setting
    clock = study.clock
    events = f"{catalogue.total():,}"
    cells = f"{len(setting.treated):,}"
    since = "with a dose throughout"
    if not setting.schedule.throughout:
        before = catalogue.total(slice(catalogue.first_post))
        after = catalogue.total(slice(catalogue.first_post, None))
        events = f"{after:,} after treatment, {before:,} before"
        if catalogue.first_scored:
            events += f" ({catalogue.total(slice(catalogue.first_scored)):,} of them only excite)"
        cells = f"{setting.treated.sum():,} treated of {cells}"
        since = f"treated from {clock.text(setting.treatment_time)}"
    zone = "numbers taken as given"
    if isinstance(clock.origin, pd.Timestamp):
        zone = f"in days, {clock.origin.tz or 'no time zone'}"
    return {
        "Events": events,
        "Left out": describe_left_out(study.left_out) or "none",
        "Cells": cells,
        "Period": f"{clock.text(0)} to {clock.text(setting.end)}, {since} ({zone})",
    }


def _triggering(state: FitState) -> dict[str, str]:
    """Describe the kernel, its truncation and its priors."""
    time_unit = state.study.clock.unit
    length_unit = _length_unit(state.study)
    lag, distance = (
        "no limit" if limit >= UNLIMITED else f"{limit:.4g} {unit}"
        for limit, unit in zip(state.solution.support, (time_unit, length_unit), strict=True)
    )
    truncation = f"truncated at {lag} and {distance}; spectral radius {state.spectral_radius:.2f}"
    rows = {"Triggering": truncation + _MECHANISMS[state.model.triggering]}
    if isinstance(state.model, Hawkes):
        rows["Kernel"] = f"lag {state.model.lag}, distance {state.model.distance}"
    if (priors := state.priors) is not None:
        rows["Priors"] = (
            f"centred on a lag of {priors.lag:.3g} {time_unit}, a distance of "
            f"{priors.distance:.3g} {length_unit} and {priors.branching:.3g} children per event"
        )
    return rows


def _design(setting: Setting) -> dict[str, str]:
    """Describe any lot and any blocks."""
    parts = ["the treated cells were drawn by lot"] if setting.by_lot else []
    if setting.blocks is not None:
        blocks = len(np.unique(setting.blocks.block[setting.compared]))
        parts.append(f"cells are compared within {_some(blocks, 'block')}")
    return {"Design": "; ".join(parts)} if parts else {}


def _roll_out(study: Study) -> dict[str, str]:
    """Describe what the treatment has beyond one date."""
    setting = study.catalogue.setting
    rows = {}
    z = setting.schedule

    def when(dates: Array) -> str:
        first, last = map(study.clock.text, (dates.min(), dates.max()))
        n = len(np.unique(dates))
        return f"at {first}" if n == 1 else f"at {n:,} dates from {first} to {last}"

    if np.ptp(starts := z.start[z.treated]):
        rows["Roll-out"] = f"cohorts start {when(starts)}"
    if z.pauses is not None:
        spells = np.count_nonzero(z.ends > z.starts, axis=1)[z.treated]
        rows["Spells"] = f"{spells.sum():,} in all, and up to {spells.max():,} in one cell"
    elif len(ends := z.end[z.treated & (z.end < setting.end)]):
        rows["Endings"] = f"treatment ends in {_some(len(ends))}, {when(ends)}"
    if z.arms:
        sizes = [z.in_arm(k).treated.sum() for k in range(len(z.arms))]
        rows["Arms"] = ", ".join(f"{a} ({_some(n)})" for a, n in zip(z.arms, sizes, strict=True))
    if z.doses is not None:
        given = z.doses.values[z.treated]
        rows["Dose"] = f"from {given.min():.4g} to {given.max():.4g}"
        if not z.throughout:
            rows["Dose"] += f", mean {z.doses.centre:.4g}"
        if np.diff(given).any():
            rows["Dose"] += "; it changes over time"
    if (links := z.neighbours) is not None:
        near = np.unique(links.cell[z.treated[links.other] & ~z.treated[links.cell]])
        rows["Displacement"] = f"to untreated neighbours ({_some(len(near))} never treated)"
    return rows


def _length_unit(study: Study) -> str:
    return "km" if study.partition.plane.wkt else "distance units"


def _some(n: int, noun: str = "cell") -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def _intervals(state: FitState) -> str:
    if (robust := state.solution.robust) is None:
        return "the model's, which hold only if it is right"
    return (
        f"robust, from {robust.treated:,} treated and {robust.untreated:,} untreated clusters of "
        "cells with events"
    )


def doubts(state: FitState) -> list[str]:
    """List the reasons to doubt the answer that lie in how it was made, and in no check."""
    found = []
    if state.spec.method in _FLAWS:
        found.append(_FLAWS[state.spec.method])
    if not state.solution.theta.free:
        found.append(
            "Every parameter was set by the analyst, so the data did not shape the answer."
        )
    return found


def notes(state: FitState) -> list[str]:
    """List all that a reader of the results should know."""
    failure = state.solution.optimum.failure
    assumed = assumptions(state)
    return [
        *([Message("The fit did not converge: {}.", failure)] if failure else []),
        *cautions(state),
        *assumed,
        *(note for note in choice_of_cells(state) if note not in assumed),
        *_of_the_triggering(state),
        *doubts(state),
        *state.study.notes,
    ]


def _of_the_triggering(state: FitState) -> list[str]:
    solution = state.solution
    found = []
    theta = solution.theta
    errors = np.sqrt(np.diag(solution.covariance))
    clear = {
        name for name, se in zip(theta.names, errors, strict=True) if abs(theta[name]) > 2 * se
    }
    if EARLIER.name in clear:
        found.append(
            f"Before treatment, events triggered {np.exp(theta[EARLIER.name]):.2g} times as many "
            "others as untreated events did after it. The fit allows for that: its effects and "
            "parameters are of the later time."
        )
    if SITE.name in clear:
        found.append(
            f"Apart from the policy, triggering was {np.exp(theta[SITE.name]):.2g} times as strong "
            "in the treated cells as in the others. The fit allows for that."
        )
    if theta.random_effects is not None and theta.random_effects.reach_weight:
        catalogue = state.study.catalogue
        model = state.model
        values = as_one_kind(theta.frozen(), catalogue.setting)
        costs = reach_costs(catalogue, model, values, solution.support, model.channels)
        if costs.of_distance.value > _NOTICEABLE_PRIOR:
            found.append(_FAR_TRIGGERING)
        if costs.of_lag.value > _NOTICEABLE_PRIOR:
            found.append(_SLOW_TRIGGERING)
    if address := state.model.address(theta):
        found.append(
            f"Many events repeat a place, such as an address. Those within {address:.2g} "
            f"{_length_unit(state.study)} of each other count as one hot spot, and not as "
            "triggering."
        )
    return found
