"""Remedies, each chosen from what the fit does not use already."""

from geocausal.messages import Message, in_python, phrase
from geocausal.results.state import FitState
from geocausal.study.backgrounds import as_log_linear

_FLEXIBLE = Message(
    "Refit with {}, which gives each cell its own level and follows the changes that all cells "
    "share.",
    phrase("background=Flexible()", "--background flexible"),
)


def in_space(state: FitState) -> str:
    """Advise on a background that is wrong from place to place."""
    if not _is_flexible(state):
        return _FLEXIBLE
    if state.study.catalogue.setting.field.spatial:
        return "Try smaller cells, or other covariates."
    return "Try smaller cells, or give the background covariates that vary within them."


def in_time(state: FitState) -> str:
    """Advise on a background that is wrong from time to time."""
    if not _is_flexible(state):
        return _FLEXIBLE
    season = "" if as_log_linear(state.study.design.background).season else "a season, or "
    return f"Give the background {season}a covariate in time that follows the change."


def diverging(state: FitState) -> str:
    """Advise on treated cells that differ from the others without any treatment."""
    if not _is_flexible(state):
        return _FLEXIBLE
    return Message(
        "Look at {}, and keep only untreated cells that are like the treated.",
        in_python("fit.event_study()"),
    )


def triggering(state: FitState) -> str:
    """Advise on triggering that may stand for something else."""
    if not _is_flexible(state):
        return _FLEXIBLE
    if not state.model.channels:
        return "Free any parameters that are fixed, or try a model with triggering."
    return simpler(state) + ", or shorten the reach of triggering, and see if the effect survives."


def simpler(state: FitState) -> str:
    """Name a simpler model, without a full stop."""
    if state.model.cross:
        return Message("Try {cross=False}")
    if state.model.channels and state.model.mechanism.has_two_kernels:
        return Message('Try {triggering="shared"}')
    return "Simplify the model"


def earlier(state: FitState) -> str:
    """Advise on a study with too few scored events before treatment."""
    if state.study.design.pre_period == "history" and state.study.catalogue.first_post:
        return Message("Let the events before treatment be scored, with {pre_period='shared'}.")
    return "Start the study earlier."


def _is_flexible(state: FitState) -> bool:
    return state.solution.theta.random_effects is not None
