"""The levels of a flexible background by cell, and its curve in time."""

from typing import Any

import numpy as np
import pandas as pd
import scipy

from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.messages import Message, phrase
from geocausal.results.state import FitState
from geocausal.results.uncertainty.intervals import Gradient, linear


def level_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.levels`."""
    layout = _random_effects(state).layout
    setting = state.study.catalogue.setting
    cells = len(layout.traits)
    terms = layout.terms
    shared = np.zeros((cells, layout.shared))
    shared[:, terms["rates"].start] = 1.0
    shared[:, terms["cohorts"]] = layout.traits
    if layout.strata.size:
        start, end = setting.treatment_time, setting.end
        time_after = (end - np.maximum(layout.epochs, start)) / (end - start)
        shared[:, terms["strata"]] = layout.strata
        shared[:, terms["changes"]] = np.kron(time_after, layout.strata)
    shared[:, terms["curve"]] = _shares(state, setting.treatment_time)
    rows = scipy.sparse.hstack([shared, scipy.sparse.eye_array(cells, 2 * cells)], format="csr")
    return state.study.by_cell(_multipliers(state, rows))


def curve_table(state: FitState) -> pd.DataFrame:
    """Return `Fit.curve`."""
    layout = _random_effects(state).layout
    edges = _edges(state)
    rows = np.zeros((len(edges) - 1, len(layout)))
    rows[:, layout.terms["curve"]] = np.eye(len(rows)) - _shares(state, edges[0])
    start, end = (state.study.clock.times(times) for times in (edges[:-1], edges[1:]))
    return pd.DataFrame({"start": start, "end": end} | _multipliers(state, rows))


def _random_effects(state: FitState) -> RandomEffects:
    state.study.require_no_kinds("A table of the background")
    if (random_effects := state.solution.theta.random_effects) is None:
        raise InputError(
            Message(
                "Only a flexible background has levels. Fit with {}.",
                phrase("background=Flexible()", "--background flexible"),
            )
        )
    return random_effects


def _edges(state: FitState) -> Array:
    setting = state.study.catalogue.setting
    return np.array(
        [max(setting.scored_from, 0.0), *_random_effects(state).layout.knots, setting.end]
    )


def _shares(state: FitState, start: float) -> Array:
    """Return each step's share of the time from a start on."""
    lengths = np.diff(np.maximum(_edges(state), start))
    return lengths / lengths.sum()


def _multipliers(state: FitState, rows: Any) -> dict[str, Array]:
    rows = scipy.sparse.csr_array(rows)
    solution = state.solution
    gradient = Gradient(np.zeros((rows.shape[0], len(solution.theta.free))), rows)
    logs = linear(rows @ _random_effects(state).coefficients, gradient, solution)
    return {"level": np.exp(logs.value), "lower": np.exp(logs.lower), "upper": np.exp(logs.upper)}
