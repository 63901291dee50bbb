"""How alike the treated cells and their controls were before treatment.

References
----------
Austin (2009). Balance diagnostics for comparing the distribution of baseline covariates between
treatment groups in propensity-score matched samples. Statistics in Medicine 28, 3083-3107.
"""

from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.data.catalogue import Setting
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.study import matching
from geocausal.study.study import Study


def control_weights(setting: Setting) -> Array:
    """Return the number of treated cells for which each untreated cell stands."""
    treated = setting.treated
    block = np.zeros(len(treated), np.int64) if setting.blocks is None else setting.blocks.block
    per_control = np.bincount(block, treated) / np.maximum(np.bincount(block, ~treated), 1)
    return per_control[block] * ~treated


def balance_table(study: Study, columns: Any = None) -> pd.DataFrame:
    """Return `Checks.balance`."""
    setting = study.catalogue.setting
    treated = setting.treated
    weights = control_weights(setting)
    if not weights.any():
        raise InputError("There are no untreated cells to set beside the treated ones.")
    columns = study.design.match_on if columns is None else columns
    traits = matching.covariates(columns, study.cells, study.partition)
    if not traits.columns.empty:
        traits = pd.get_dummies(traits, prefix_sep=": ")
    if study.catalogue.first_post:
        thirds = matching.history(study.catalogue)
        earlier = pd.DataFrame({"events before": thirds.sum(axis=1)}, traits.index)
        if thirds.any(axis=0).all():  # A table of counts may have fewer periods than three.
            earlier["in the last third of that time"] = thirds[:, -1]
        traits = pd.concat([earlier, traits], axis=1)

    values = traits.to_numpy(float)
    means = {
        "treated": values[treated].mean(axis=0),
        "controls": weights @ values / weights.sum(),
        "untreated": values[~treated].mean(axis=0),
    }
    spread = np.sqrt((values[treated].var(axis=0) + values[~treated].var(axis=0)) / 2)
    table = pd.DataFrame(means, pd.Index(traits.columns, name="trait"))
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, side in (("gap", "controls"), ("gap_unmatched", "untreated")):
            difference = means["treated"] - means[side]
            table[name] = np.where(np.isclose(difference, 0), 0.0, difference / spread)
    return table
