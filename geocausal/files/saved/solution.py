"""The estimate in a saved fit: parameters, levels, and all that their intervals need."""

import numpy as np

from geocausal.compat.intervals import Format3Rules
from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.layout import Layout
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.background.shocks import Shocks
from geocausal.core.inference.jackknife import Replicates, Robust
from geocausal.core.inference.selection import Selection
from geocausal.core.inference.solution import Optimum, Round, Solution
from geocausal.core.likelihood.evaluation import Profile
from geocausal.core.models import Support
from geocausal.core.numerics.arrowhead import Inverse
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.theta import Theta
from geocausal.files.saved.keys import Record, keys, named, picked

_SOLUTION = keys("covariance", "flags", "imputed_covariance", cramped="cut_short")
_SUPPORT = keys("lag", "distance")
_OPTIMUM = keys(
    "information", "p_treated", "p_background", "labels", "failure", "mc_covariance",
    "effective_draws", "draws",
)  # fmt: skip
_ROUND = keys("values", "log_likelihood", "flips", "sweeps")
_PARAMETER = keys(
    "name", "meaning", "positive", "may_vanish", "low", "high", "unit", "treated", "prior_sd",
    "prior_centre", twin="counterpart",
)  # fmt: skip
_RANDOM_EFFECTS = keys(
    "coefficients",
    "variances",
    "week",
    "estimated",
    "reach_weight",
    "hot_spot_evidence",
    "surroundings_evidence",
)
_SHOCKS = keys("t", "cell", "region", "nearness", "times", "clock", "steps", "shares", "evidence")
_LAYOUT = keys(
    "traits", "knots", "jumps", "step", "since", "leads", "dose_knots", "strata", "waves", "epochs"
)
_HOT_SPOTS = keys(
    "cell", "t", "xy", "size_class", "inside", "widths", "weight", "shares", memory="leave_out"
)
_PROFILE = keys("step", "gain", "follows")
_INVERSE = keys("own", "basis", "sign")
_SELECTION = keys("evidence", "weight", "shift", "variance", "shift_if_counts")
_EARLIER_RULES = keys("added_variance", "most_leverage")
_CLUSTERS = keys("treated", "untreated")
_REPLICATES = keys("parameters", "df", "model_share", levels="random_effects")


def solution_record(solution: Solution) -> Record:
    """Return the fields of a solution."""
    optimum = solution.optimum
    random_effects = solution.theta.random_effects
    robust = solution.robust
    profile = optimum.profile
    labellings = optimum.labellings
    return named(solution, _SOLUTION) | {
        "reach": named(solution.support, _SUPPORT),
        "values": solution.theta.values,
        "free": [named(parameter, _PARAMETER) for parameter in solution.theta.free],
        "optimum": named(optimum, _OPTIMUM),
        "rounds": [named(step, _ROUND) for step in optimum.rounds],
        "labellings": None if labellings is None else np.packbits(labellings, axis=0),
        "levels": random_effects and _random_effects_record(random_effects),
        "profile": profile and named(profile, _PROFILE) | named(profile.covariance, _INVERSE),
        "robust": robust and _robust_record(robust),
        "selection": solution.selection and named(solution.selection, _SELECTION),
        "earlier_rules": solution.earlier_rules and named(solution.earlier_rules, _EARLIER_RULES),
    }


def solution_from(record: Record) -> Solution:
    """Undo `solution_record`."""
    free = tuple(Parameter(**picked(parameter, _PARAMETER)) for parameter in record["free"])
    profile = record["profile"]
    rules = record["earlier_rules"]
    bits = record["labellings"]
    events = len(record["optimum"]["labels"])
    optimum = Optimum(
        **picked(record["optimum"], _OPTIMUM),
        theta=Theta(record["values"], free, record["levels"] and _random_effects(record["levels"])),
        rounds=[Round(**picked(step, _ROUND)) for step in record["rounds"]],
        profile=profile
        and Profile(**picked(profile, _PROFILE), covariance=Inverse(**picked(profile, _INVERSE))),
        labellings=None if bits is None else np.unpackbits(bits, axis=0, count=events),
    )
    return Solution(
        **picked(record, _SOLUTION),
        optimum=optimum,
        support=Support(**picked(record["reach"], _SUPPORT)),
        robust=record["robust"] and _robust(record["robust"]),
        selection=record["selection"] and Selection(**picked(record["selection"], _SELECTION)),
        earlier_rules=rules and Format3Rules(**picked(rules, _EARLIER_RULES)),
    )


def _random_effects_record(random_effects: RandomEffects) -> Record:
    return named(random_effects, _RANDOM_EFFECTS) | {
        "layout": named(random_effects.layout, _LAYOUT),
        "hot_spots": random_effects.hot_spots and named(random_effects.hot_spots, _HOT_SPOTS),
        "shocks": random_effects.shocks and named(random_effects.shocks, _SHOCKS),
    }


def _random_effects(record: Record) -> RandomEffects:
    return RandomEffects(
        **picked(record, _RANDOM_EFFECTS),
        layout=Layout(**picked(record["layout"], _LAYOUT)),
        hot_spots=record["hot_spots"] and HotSpots(**picked(record["hot_spots"], _HOT_SPOTS)),
        shocks=record["shocks"] and Shocks(**picked(record["shocks"], _SHOCKS)),
    )


def _robust_record(robust: Robust) -> Record:
    replicate_sets = [named(replicates, _REPLICATES) for replicates in robust.replicate_sets]
    return named(robust, _CLUSTERS) | {"spreads": replicate_sets}


def _robust(record: Record) -> Robust:
    replicate_sets = tuple(
        Replicates(**picked(replicates, _REPLICATES)) for replicates in record["spreads"]
    )
    return Robust(**picked(record, _CLUSTERS), replicate_sets=replicate_sets)
