"""What is wrong with a fit, as far as can be seen at no cost."""

from geocausal.messages import Message, phrase
from geocausal.results.state import FitState

_FAR = 4.0  # Standard deviations. This is a coarse guard; `diagnose` has the proper test.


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
    share = (
        setting.field.share(solution.theta.frozen(), 0)
        .value[setting.treated[setting.field.cell]]
        .sum()
    )
    seen = background[setting.treated[catalogue.cell[before]]].sum()
    expected = share * background.sum()
    is_far = (seen - expected) ** 2 > _FAR**2 * max(expected * (1 - share), 1.0)
    return float(seen / expected) if is_far and expected > 0 else None
