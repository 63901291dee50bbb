"""A fit's results by cell, by event and by parameter."""

import numpy as np
import pandas as pd

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.runtime import Array
from geocausal.results.estimate import Z_95
from geocausal.results.state import Evaluator, FitState


def cell_table(state: Evaluator) -> pd.DataFrame:
    """Return the columns of ``cells.ppcausal.effects``."""
    study = state.study
    z = study.catalogue.setting.treated

    def columns(measure: MeanMeasure) -> Array:
        observed, none = measure.counts(z), measure.counts(np.zeros_like(z))
        effect, ite = observed - none, measure.ite(z)
        spill_in, spill_out = effect - z[:, None] * ite, measure.total_change(z) - ite
        everywhere = measure.counts(np.ones_like(z))
        return np.array([observed, none, everywhere, effect, ite, spill_in, spill_out])

    estimates = state.estimates(columns)
    table = {"treated": z, "n_obs": study.observed_counts}
    names = ["e_obs", "e_none", "e_all", "effect", "ite", "spill_in", "spill_out"]
    for row, name in enumerate(names):
        table[name] = estimates.value[row]
        if name in ("effect", "ite"):
            table[f"{name}_se"] = estimates.se[row]
            table[f"{name}_lo"], table[f"{name}_hi"] = (
                estimates.lower[row],
                estimates.upper[row],
            )
    cell, neighbour = study.partition.neighbours()
    with np.errstate(invalid="ignore"):  # An island has no neighbours, and so no share.
        treated = np.bincount(cell, z[neighbour], len(z))
        table["exposure"] = treated / np.bincount(cell, minlength=len(z))
    return study.by_cell(table)


def event_table(state: FitState) -> pd.DataFrame:
    """Return the columns of ``events.ppcausal.relabel``."""
    study, optimum = state.study, state.solution.optimum
    scored = np.arange(len(study.catalogue)) >= study.catalogue.first_scored
    names = study.partition.names.to_flat_index()
    names = names.astype("Int64") if names.dtype.kind in "iu" else names
    columns = {
        "cell": names.array.take(study.event_cell, allow_fill=True),
        "label": pd.array(study.by_event(optimum.p_treated > 0.5), dtype="Int64"),
        "p_treated": study.by_event(optimum.p_treated),
        "p_backgr": study.by_event(np.where(scored, optimum.p_background, np.nan)),
    }
    return pd.DataFrame(columns, index=study.events.index)


def parameter_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.params`."""
    solution, theta = state.solution, state.solution.theta
    spreads = dict(zip(theta.names, np.sqrt(np.diag(solution.covariance)), strict=True))
    rows = {}
    for parameter in all_parameters(state.model, state.study.catalogue.setting):
        name, value = parameter.name, theta[parameter.name]
        rows[name] = [value, np.nan, np.nan, np.nan]
        if name in spreads and name not in solution.flags:
            centre, spread = parameter.to_working(value), spreads[name]
            ends = [parameter.from_working(centre + side * Z_95 * spread) for side in (-1, 1)]
            rows[name] = [value, spread * (value if parameter.positive else 1), *ends]
    return pd.DataFrame.from_dict(rows, "index", columns=["estimate", "se", "lower", "upper"])
