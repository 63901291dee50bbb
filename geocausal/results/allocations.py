"""Sets of allocations, and the best allocation for a budget."""

from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd
from geopandas import GeoDataFrame

from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.runtime import Array
from geocausal.errors import InputError, listing, require_count, warn
from geocausal.results.arguments import per_cell
from geocausal.study.columns import require_column
from geocausal.study.study import Study, checked_seed

_MOST_SEARCHES = 8
_SOLVER_SECONDS = 120


def bernoulli_allocations(
    cells: GeoDataFrame, probability: float, *, n: int = 100, seed: int | None = 0
) -> pd.DataFrame:
    """Draw allocations that treat each cell independently.

    Parameters
    ----------
    cells : GeoDataFrame
        The cells; their index names them.
    probability : float
        The chance that a cell is treated.
    n : int, default 100
        The number of allocations.
    seed : int, default 0
        The same seed gives the same allocations, whatever the order of the rows.

    Returns
    -------
    DataFrame
        Booleans, with an allocation in each row and a cell in each column, for `Fit.taite`.
    """
    if not isinstance(probability, Real) or not 0 <= float(probability) <= 1:
        raise InputError(f"probability must be between 0 and 1, not {probability!r}.")
    return _lots(cells, n, seed) < probability


def fixed_count_allocations(
    cells: GeoDataFrame, count: int, *, n: int = 100, seed: int | None = 0
) -> pd.DataFrame:
    """Draw allocations that each treat the same number of cells, chosen at random.

    Parameters
    ----------
    cells : GeoDataFrame
        The cells; their index names them.
    count : int
        The number of cells to treat.
    n, seed : int
        As in `bernoulli_allocations`.

    Returns
    -------
    DataFrame
        Booleans, with an allocation in each row and a cell in each column.
    """
    if not isinstance(count, Integral) or not 0 <= count <= len(cells):
        raise InputError(f"count must be a whole number from 0 to {len(cells)}, not {count!r}.")
    return _lots(cells, n, seed).rank(axis=1) <= count


def best_allocation(study: Study, measure: MeanMeasure, budget: float, costs: Any) -> pd.Series:
    """Solve the knapsack problem on each cell's total effect, and again if effects interact."""
    if isinstance(budget, bool) or not isinstance(budget, Real) or not float(budget) >= 0:
        raise InputError(f"budget must be a number from 0 up, not {budget!r}.")
    price = _prices(study, costs)
    z = measure.observed
    # With all the others treated, a cell's effect leaves out the onset of the treated component.
    tried = [np.zeros(len(price), bool)]
    around = np.ones(len(price), bool)
    for _ in range(1 if measure.adds_up(z) else _MOST_SEARCHES):
        around = _knapsack(measure.total_change(z.treating(around)).value, price, float(budget))
        if any(np.array_equal(around, other) for other in tried):
            break
        tried.append(around)
    best = min(tried, key=lambda cells: measure.counts(z.treating(cells)).value.sum())
    return study.by_cell({"treated": best})["treated"]


def _lots(cells: GeoDataFrame, n: int, seed: int | None) -> pd.DataFrame:
    require_count("n", n)
    rank = np.argsort(np.argsort([str(name) for name in cells.index]))
    lots = np.random.default_rng(checked_seed(seed)).random((n, len(rank)))
    return pd.DataFrame(lots[:, rank], columns=cells.index)


def _prices(study: Study, costs: Any) -> Array:
    if costs is None:
        return np.ones(len(study.partition))
    if isinstance(costs, str):
        costs = require_column(study.cells, costs, "cells", "costs")
    by_cell = pd.to_numeric(per_cell(study, costs, "costs"), errors="coerce")
    price = by_cell.to_numpy(dtype=float, na_value=np.nan)
    if (wrong := ~(np.isfinite(price) & (price >= 0))).any():
        raise InputError(
            f"Costs must be numbers from 0 up. Correct {listing(by_cell.index[wrong])}."
        )
    return price


def _knapsack(effect: Array, price: Array, budget: float) -> Array:
    useful = np.flatnonzero((effect < 0) & (price <= budget))
    chosen = np.zeros(len(effect), bool)
    if price[useful].sum() <= budget:
        chosen[useful] = True
    elif np.ptp(price[useful]) == 0:
        count = int(budget / price[useful[0]] + 1e-9)
        chosen[useful[np.argsort(effect[useful], kind="stable")[:count]]] = True
    else:
        from scipy.optimize import LinearConstraint, milp

        scale = 1e4 / budget  # The solver's tolerances are absolute.
        result = milp(
            effect[useful] / -effect[useful].mean(),
            integrality=1,
            bounds=(0, 1),
            constraints=LinearConstraint(price[useful] * scale, ub=budget * scale),
            options={"mip_rel_gap": 0, "time_limit": _SOLVER_SECONDS},
        )
        if not result.success:
            warn(f"The allocation is within {result.mip_gap:.2g} of the best, as a share of it.")
        chosen[useful] = result.x > 0.5
    return chosen
