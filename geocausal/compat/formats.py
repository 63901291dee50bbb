"""What the saved fits and study files of earlier formats meant, so that they keep their numbers.

An option that a record lacks gets its default, and needs nothing here until that default changes.
"""

from typing import Any, TypeAlias

import numpy as np

from geocausal.errors import warn

Record: TypeAlias = dict[str, Any]

#: The defaults of `Priors` up to format 3, which stored priors only if the user gave them.
_FORMAT_3_PRIORS = {
    "lag": None,
    "distance": None,
    "branching": 0.3,
    "lag_spread": 1.5,
    "distance_spread": 1.5,
    "branching_spread": 1.5,
    "shape_spread": 1.0,
    "treated_branching_spread": 0.7,
    "treated_kernel_spread": 0.7,
    "productivity_spread": 0.3,
    "reach_weight": 1.0,
}


def upgraded(record: Record, version: int) -> Record:
    """Return a record of any format as one of the latest."""
    for step in (_from_format_1, _from_format_2, _from_format_3)[version - 1 :]:
        step(record)
    return record


def _from_format_1(record: Record) -> None:
    """Format 1 had one date, no levels, and the model's intervals."""
    study = record["study"]
    spec = record["recipe"]
    solution = record["solution"]
    setting = study["setting"]
    partition = study["partition"]
    cells = len(setting["treated"])
    setting["schedule"] = {
        "treated": setting["treated"],
        "start": np.full(cells, float(setting["treatment_time"])),
        "end": np.full(cells, np.inf),
        "arm": np.zeros(cells, np.int64),
        "arms": (),
    }
    setting |= dict.fromkeys(["doses", "neighbours", "clusters"])
    setting["field"] |= {"flexible": False, "in_days": False}
    # Only its notes said so, and their wording is therefore part of that format.
    partition.setdefault("mended", any(note[:6] == "Sliver" for note in partition["notes"]))
    spec["intervals"] = "model"
    solution |= dict.fromkeys(["labellings", "levels", "profile", "robust"])
    for parameter in solution["free"]:
        parameter |= dict.fromkeys(["prior_sd", "prior_centre"])


def _from_format_2(record: Record) -> None:
    """Format 2 had one family of kernels and no shocks, and its robust intervals had two parts."""
    study = record["study"]
    spec = record["recipe"]
    solution = record["solution"]
    study["setting"]["schedule"]["throughout"] = False
    study["setting"]["pauses"] = None
    record["calibrates"] = False
    spec["max_pairs_is_chosen"] = spec["max_pairs"] != 100_000_000
    solution["places"] = None
    if levels := solution["levels"]:
        levels |= {"estimated": {}, "shocks": None, "reach_weight": 0.0, "hot_spot_evidence": 0.0}
    if robust := solution["robust"]:
        parts = (robust["jackknife"], 0.0), (robust["drift"], 1.0)
        robust["spreads"] = [part | {"model_share": share} for part, share in parts if part]


def _from_format_3(record: Record) -> None:
    """Format 3 had other intervals and one class of hot spots, and stored no default priors.

    It also sampled even the background's own events.
    """
    record["economical"] = False
    record["recipe"]["default_priors"] = dict(_FORMAT_3_PRIORS)
    solution = record["solution"]
    if solution["levels"]:  # Each of these terms came with the least that its variance might be.
        solution["levels"]["estimated"] = tuple(solution["levels"]["estimated"])
    if spots := solution["levels"] and solution["levels"]["hot_spots"]:
        spots["size_class"] = np.zeros(len(spots["cell"]), np.int64)
        spots["widths"] = np.atleast_2d(spots["widths"])
        spots["shares"] = np.atleast_2d(spots["shares"])

    places = solution.pop("places")
    solution["imputed_covariance"] = None
    solution["earlier_rules"] = {
        "added_variance": places["variance"] if places else 0.0,
        "most_leverage": 0.8,
    }
    solution["selection"] = None
    shift = solution["values"].get("counterfactual_shift")
    if places and shift is not None:
        # The shift's variance is among the jackknife's rows.
        solution["selection"] = {
            "evidence": places["evidence"],
            "weight": places["weight"],
            "shift": shift,
            "variance": 0.0,
            "shift_if_counts": shift / places["weight"],
        }


#: The defaults of format 1, each with its words for the notice.
_FORMAT_1 = {
    "background.name": ("uniform", "its uniform background"),
    "fit.intervals": ("model", "intervals that trust the model"),
}


def as_format_1(file: str, values: dict[str, Any], latest: int) -> dict[str, Any]:
    """Fill in the defaults of format 1, so that a study keeps its numbers."""
    if values.get("background.name") == "flexible":
        return values
    earlier = {name: value for name, (value, _) in _FORMAT_1.items() if name not in values}
    if "fit.cluster" in values:
        earlier.pop("fit.intervals", None)
    if earlier:
        kept = " and ".join(_FORMAT_1[name][1] for name in earlier)
        warn(
            f"{file} has format 1, as does any study file that names none, so it keeps "
            f"{kept}. On real events that can show effects that are not there. For today's "
            f"defaults, write format = {latest} at its top."
        )
    return earlier | values
