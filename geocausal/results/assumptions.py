"""What a fit assumes where its design cannot show it, and the faults that can be seen at once."""

import numpy as np

from geocausal.core.estimands.measure import while_treated
from geocausal.messages import Message, phrase
from geocausal.results.state import FitState

#: With fewer clusters than this on one side, the intervals lean mostly on the working model.
_FEW = 5
#: Within this of 0 or 1, a probability is put into words as if it were certain.
_SURE = 0.05
_FAR = 4.0  # Standard deviations. This is a coarse guard; `diagnose` has the proper test.


def assumptions(state: FitState) -> list[str]:
    """List what is assumed beyond parallel trends, in plain words."""
    catalogue = state.study.catalogue
    setting = catalogue.setting
    z = catalogue.setting.schedule
    found = []
    if z.throughout:
        return [
            "Every cell has a dose throughout. The fit compares each cell's changes of dose with "
            "the other cells', and assumes that the doses did not follow the events. It takes the "
            "log of the rate to be a straight line in the dose.",
            *_of_the_intervals(state),
        ]
    if z.is_all_at_once:
        found.append(
            "Every cell is treated at once, so none shows what would have happened. The fit "
            "assumes that the background would not have jumped at the start: anything else that "
            "changed then counts as the effect."
        )
    elif z.treated.all() and z.start.max() < (first_end := min(z.ends.min(), setting.end)):
        since, until = (state.study.clock.text(float(t)) for t in (z.start.max(), first_end))
        found.append(
            f"From {since} to {until} every cell is treated, so that period has no comparison. "
            "Its effect is carried forward from the earlier ones."
        )
    if catalogue.first_post <= catalogue.first_scored and not (np.ptp(z.start) or setting.by_lot):
        found.append(
            "No period before treatment is used. The fit assumes that the treated cells would on "
            "average have had the others' background, given any exposure and covariates: any "
            "lasting difference counts as the effect."
        )
    selection = state.solution.selection
    if selection is not None and selection.weight >= _SURE:
        found += choice_of_cells(state)
    return found + _of_the_intervals(state)


def both_readings(state: FitState) -> dict[str, float]:
    """Return the change in the treated cells in per cent, by the value of ``chosen_by``."""
    selection = state.solution.selection
    assert selection is not None
    z = state.study.catalogue.setting.schedule
    treated = while_treated(state.measure, z, z.treating(False))[0].value.sum()
    shifts = {"counts": selection.shift_if_counts, "other": 0.0}
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            name: 100 * (treated / state.untreated_count(shift) - 1)
            for name, shift in shifts.items()
        }


def choice_of_cells(state: FitState) -> list[str]:
    """Say why the treated cells are taken to have been chosen, and what the other reading gives."""
    selection = state.solution.selection
    stated = state.spec.chosen_by
    if selection is None or stated == "lot" or np.isnan(selection.shift_if_counts):
        return []
    readings = both_readings(state)
    by_counts, otherwise = (f"{readings[name]:+z.0f}%" for name in ("counts", "other"))
    basis = "As stated" if stated else "Judging by the data"
    if selection.weight > 1 - _SURE:
        text = Message(
            "{}, the treated cells were chosen for their counts, which fall back by themselves. "
            "The effect leaves that fall out, and so differs from what the treated parameters "
            "suggest. If they were chosen for other reasons, the change in them is about {}: state "
            "that with {chosen_by='other'}.",
            basis,
            otherwise,
        )
    elif selection.weight < _SURE:
        text = Message(
            "{}, the treated cells were not chosen for their counts in this catalogue. If they "
            "were, the change in them is about {}: state that with {chosen_by='counts'}.",
            basis,
            by_counts,
        )
    else:
        text = Message(
            "The data cannot tell whether the treated cells were chosen for their counts (the "
            "probability is {:.0%}), so the interval allows for both. The change in them is about "
            "{} with {chosen_by='counts'}, and {} with {chosen_by='other'}.",
            selection.weight,
            by_counts,
            otherwise,
        )
    return [text]


def _of_the_intervals(state: FitState) -> list[str]:
    if (robust := state.solution.robust) is None:
        return []
    sides = {"treated": robust.treated, "untreated": robust.untreated}
    unit = "cells" if state.study.catalogue.setting.clusters is None else "clusters"
    few = " and ".join(f"{count} {side}" for side, count in sides.items() if 0 < count < _FEW)
    if not few:
        return []
    if not robust.replicate_sets or robust.treated + robust.untreated <= 3:
        return [
            f"The {unit} with events are too few ({few}) to show how far they drift apart by "
            "themselves. The intervals assume that they do not, and may be much too narrow."
        ]
    return [
        f"Few {unit} with events are on one side ({few}). The intervals assume that those drift "
        f"no more than the other {unit} do."
    ]


def cautions(state: FitState) -> list[str]:
    """List what is wrong with a fit, apart from its convergence."""
    found: list[str] = []
    if state.solution.ran_out_of_time:  # The rest would blame the data for the unfinished work.
        return found
    if state.solution.flags:
        named = ", ".join(f"{name} ({flag})" for name, flag in state.solution.flags.items())
        found.append(
            f"The data do not pin down {named}. "
            + Message("These get no standard error; consider a simpler model, or {fixed=}.")
        )
    if state.spectral_radius >= 1:
        found.append(
            f"The fitted process is supercritical (spectral radius {state.spectral_radius:.2f}): "
            "cascades need not die out, so expected counts grow fast with the horizon. "
            + (
                "A trend or an uneven background that the model lacks can cause this."
                if state.solution.theta.random_effects is None
                else Message("A shorter {max_lag} leaves more to the background.")
            )
        )
    if (ratio := _baseline_gap(state)) is not None:
        found.append(
            f"Before treatment, the treated cells already had {ratio:.2g} times the background "
            "events that the model gives them, and that will pass for an effect. "
            + Message(
                "Use {}, which gives each cell its own level.",
                phrase("background=Flexible()", "--background flexible"),
            )
        )
    if state.solution.cut_short:
        found.append(
            Message(
                "The fitted kernel reaches past its automatic truncation, which could not be "
                "widened further. Choose {max_lag} and {max_distance}, or raise {max_pairs}."
            )
        )
    return found


def _baseline_gap(state: FitState) -> float | None:
    """Return the treated cells' background before treatment over the model's, if it is far off."""
    catalogue = state.study.catalogue
    solution = state.solution
    setting = catalogue.setting
    panel = setting.field.panel
    if solution.theta.random_effects is not None or (panel is not None and panel.varies):
        return None
    before = slice(catalogue.first_scored, catalogue.first_post)
    background = (catalogue.size * solution.optimum.p_background)[before]
    shares = setting.field.share(solution.theta.frozen(), 0).value
    share = shares[setting.treated[setting.field.cell]].sum()
    seen = background[setting.treated[catalogue.cell[before]]].sum()
    expected = share * background.sum()
    is_far = (seen - expected) ** 2 > _FAR**2 * max(expected * (1 - share), 1.0)
    return float(seen / expected) if is_far and expected > 0 else None
