"""The paper's theory as measurements: how well labels can be told apart, and at what scales.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from geocausal.core.likelihood.conditional import Conditional
from geocausal.core.runtime import Array
from geocausal.errors import InputError, require_choice, require_count
from geocausal.study.study import Study

_QUANTILES = {"median": 0.5, "q90": 0.9}
_MARK_LEVELS = 2000


def log_ratios(conditional: Conditional) -> Array:
    """Return ``log λ_1 / λ_0`` at each event after treatment."""
    catalogue = conditional.catalogue
    control, treated = conditional.at_events[catalogue.first_post - catalogue.first_scored :].T
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(control == treated, 0.0, np.log(treated) - np.log(control))


def ambiguity(
    study: Study, conditional: Conditional, thresholds: Any, by: str | None, blocks: int
) -> pd.DataFrame:
    """Count the events in the two decisive sets and in the band between them."""
    require_choice("by", by, (None, "time", "cell"))
    levels = _checked_thresholds(thresholds)
    require_count("blocks", blocks)
    catalogue = study.catalogue
    setting = study.catalogue.setting
    study.require_single_events("Counting the ambiguous labels")
    ratio = log_ratios(conditional)
    post = slice(catalogue.first_post, None)
    horizon = setting.end - setting.treatment_time
    areas = study.partition.areas
    group = np.zeros(len(ratio), int)
    volume = np.array([areas.sum() * horizon])
    names = pd.Index([0], name="all")
    if by == "time":
        starts = setting.treatment_time + horizon * np.arange(blocks) / blocks
        group = np.searchsorted(starts, catalogue.t[post]) - 1
        volume = volume.repeat(blocks) / blocks
        names = study.clock.times(starts).rename("start")
    elif by == "cell":
        group = study.partition.rows[catalogue.cell[post]]
        volume = study.partition.to_rows(areas)
        volume = volume * horizon
        names = study.cells.index

    def table(level: float) -> pd.DataFrame:
        sets = {
            "control": ratio < -level,
            "ambiguous": abs(ratio) <= level,
            "treated": ratio > level,
        }
        counts = pd.DataFrame(
            {
                name: np.bincount(group[inside], minlength=len(names))
                for name, inside in sets.items()
            },
            index=names,
        )
        band = counts["ambiguous"]
        return counts.assign(share=band / counts.sum(axis=1), mass=band / volume)

    result = pd.concat([table(level) for level in levels], keys=levels, names=["threshold"])
    return result.droplevel("all") if by is None else result


def scales(study: Study, conditional: Conditional) -> pd.DataFrame:
    """Set the kernels' quantiles beside the cell size and the horizon."""
    model = conditional.model
    theta = conditional.theta
    support = conditional.support
    setting = study.catalogue.setting
    rows = {}
    if model.channels:
        marks, weights = _parents(conditional)
        labels = [label for label in (0, 1) if len(weights[label])]
        in_space = [(model.in_space(theta, k, marks[k]), weights[k]) for k in labels]
        rows["range"] = np.sqrt(_quantiles(in_space, support.distance**2))
        in_time = [(model.in_time(theta, k), weights[k]) for k in labels]
        rows["memory"] = _quantiles(in_time, support.lag)
    elif (displacement := model.displacement(theta)) is not None:
        rows["range"] = np.sqrt(_quantiles([(displacement, np.ones(1))], support.distance**2))
    table = pd.DataFrame(list(rows.values()), list(rows), list(_QUANTILES), dtype=float)
    cell_size = np.sqrt(study.partition.areas.mean())
    horizon = setting.end - setting.treatment_time
    unit = "km" if study.partition.plane.wkt else "distance units"
    table["beside"] = pd.Series({"range": cell_size, "memory": horizon})[table.index]
    table["ratio"] = table["median"] / table["beside"]
    table["unit"] = pd.Series({"range": unit, "memory": study.clock.unit})[table.index]
    return table


def _parents(conditional: Conditional) -> tuple[list[Array], list[Array]]:
    """Return, by label, the marks of an even sample of parents, and the children they stand for."""
    marks = []
    weights = []
    for label in (0, 1):
        own = conditional.labels == label
        values, level = np.unique(conditional.catalogue.mark[own], return_inverse=True)
        step = len(values) // _MARK_LEVELS + 1
        marks.append(values[::step])
        weights.append(np.bincount(level // step, conditional.children[own] + 1e-300))
    return marks, weights


def _quantiles(mixture: list[tuple[Any, Array]], limit: float) -> Array:
    """Return quantiles of a weighted mixture of curves, each cut at a limit."""
    from scipy.optimize import brentq

    def excess(share: float) -> Callable[[float], float]:
        return lambda log_x: (
            sum(
                np.sum(
                    w * (curve.integral(np.exp(log_x)).value / curve.integral(limit).value - share)
                )
                for curve, w in mixture
            )
            / sum(w.sum() for _, w in mixture)
        )

    ends = np.log(limit) - 200, np.log(limit)
    return np.exp([brentq(excess(share), *ends) for share in _QUANTILES.values()])


def _checked_thresholds(thresholds: Any) -> list[float]:
    try:
        levels = np.asarray(thresholds, dtype=float).ravel()
    except (TypeError, ValueError):
        levels = np.empty(0)
    if not len(levels) or not (levels >= 0).all():
        raise InputError(f"thresholds must be numbers from 0 up, not {thresholds!r}.")
    return levels.tolist()
