"""Placebo allocations without refits: groups of untreated cells, judged by their residuals."""

from typing import NamedTuple

import numpy as np

from geocausal.core.inference.estimate import Z_95
from geocausal.core.likelihood.conditional import Conditional
from geocausal.core.runtime import Array, Stream, generator
from geocausal.diagnostics.residuals import (
    cell_counts,
    deviance_residuals,
    monte_carlo_pvalue,
    simulated,
)
from geocausal.errors import InputError

_ALLOCATIONS = 200
_LEAST_CELLS = 4
_STREAM = 3


class PlaceboScreen(NamedTuple):
    """How often cells that were never treated seem to have been."""

    #: By placebo allocation: its cells' count after treatment against the expected, near N(0, 1).
    z: Array
    #: The share of those that are significant at 5%.
    share: float
    #: The chance that the groups' mean deviance is as high.
    pvalue: float


def placebo_screen(conditional: Conditional, seed: int) -> PlaceboScreen:
    """Draw allocations among the untreated cells, of the share that is really treated.

    Each is set against the other untreated cells: a change in all of them is a trend.
    """
    treated = conditional.catalogue.setting.treated
    observed = cell_counts(conditional)[1, ~treated]
    expected = conditional.by_cell[1, ~treated]
    if len(observed) < _LEAST_CELLS:
        raise InputError(
            f"Placebo allocations need {_LEAST_CELLS} untreated cells, and there are "
            f"{len(observed)}."
        )
    if not (observed.any() and expected.any()):
        raise InputError("Placebo allocations need events in the untreated cells after treatment.")
    expected = expected * observed.sum() / expected.sum()
    size = np.clip(round(treated.mean() * len(observed)), 1, len(observed) // 2)
    rng = generator(seed, Stream.DIAGNOSTICS, _STREAM)
    one = np.arange(len(observed)) < size
    groups = rng.permuted(np.tile(one, (_ALLOCATIONS, 1)), axis=1).T.astype(float)

    def deviance(counts: Array) -> Array:
        return np.mean(deviance_residuals(counts @ groups, expected @ groups) ** 2, axis=-1)

    pvalue = monte_carlo_pvalue(
        deviance(observed), simulated(deviance, observed.sum(), expected, rng)
    )
    inside, outside = (deviance_residuals(observed @ g, expected @ g) for g in (groups, 1 - groups))
    z = np.sign(inside) * np.hypot(inside, outside)  # Binomial, as the total is given.
    return PlaceboScreen(z, float(np.mean(np.abs(z) > Z_95)), pvalue)
