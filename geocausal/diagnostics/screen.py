"""Placebo allocations without refits: groups of untreated cells, judged by their residuals."""

from typing import NamedTuple

import numpy as np

from geocausal.core.conditional import Conditional
from geocausal.core.runtime import Array
from geocausal.diagnostics.residuals import DRAWS, cell_counts, chance, deviance_residuals
from geocausal.errors import InputError
from geocausal.results.estimate import Z_95

_ALLOCATIONS = 200
_LEAST_CELLS = 4


class PlaceboScreen(NamedTuple):
    """How often cells that were never treated seem to have been."""

    #: By placebo allocation: its cells' count after treatment against the expected, near N(0, 1).
    z: Array
    #: The share of those that are significant at 5%.
    share: float
    #: The chance of a mean square of ``z`` as high.
    pvalue: float


def placebo_screen(conditional: Conditional, rng: np.random.Generator) -> PlaceboScreen:
    """Draw allocations among the untreated cells, of the share that is really treated."""
    treated = conditional.catalogue.setting.treated
    observed, expected = cell_counts(conditional)[1, ~treated], conditional.by_cell[1, ~treated]
    if len(observed) < _LEAST_CELLS:
        raise InputError(
            f"Placebo allocations need {_LEAST_CELLS} untreated cells, and there are "
            f"{len(observed)}."
        )
    size = np.clip(round(treated.mean() * len(observed)), 1, len(observed) // 2)
    one = np.arange(len(observed)) < size
    groups = rng.permuted(np.tile(one, (_ALLOCATIONS, 1)), axis=1).T.astype(float)

    def residuals(counts: Array) -> Array:
        return deviance_residuals(counts @ groups, expected @ groups)

    z = residuals(observed)
    null = [np.mean(residuals(rng.poisson(expected)) ** 2) for _ in range(DRAWS)]
    return PlaceboScreen(z, float(np.mean(np.abs(z) > Z_95)), chance(np.mean(z**2), np.array(null)))
