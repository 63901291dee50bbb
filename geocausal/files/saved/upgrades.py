"""Bringing the record of an older format up to the present one, with the same numbers."""

import numpy as np

from geocausal.files.saved.keys import Record


def upgraded(record: Record, version: int) -> Record:
    """Return a record of any format as one of the latest."""
    for step in (_from_format_1,)[version - 1 :]:
        step(record)
    return record


def _from_format_1(record: Record) -> None:
    """Format 1 had one date, no levels, and the model's intervals."""
    study, spec, solution = record["study"], record["recipe"], record["solution"]
    setting, partition = study["setting"], study["partition"]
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
    study["design"] |= dict.fromkeys(["treatment_end", "arm", "dose", "displacement", "cluster"])
    spec |= {"intervals": "model", "max_seconds": None}
    spec["model"]["triggering"] = "separate"
    solution |= dict.fromkeys(["labellings", "levels", "profile", "robust"])
    for parameter in solution["free"]:
        parameter |= dict.fromkeys(["prior_sd", "prior_centre"])
