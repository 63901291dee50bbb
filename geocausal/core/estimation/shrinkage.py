"""The levels and their prior variances, with the triggered intensity held as it is.

This is penalised quasi-likelihood. Around the current levels the likelihood is taken as Gaussian,
with information H and ``y = score + H b``. There the variances follow Fellner and Schall's fixed
point, and a term is kept only if it raises the marginal likelihood clearly.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy

from geocausal.core.background.levels import FREE, Levels
from geocausal.core.numerics.arrowhead import Arrowhead
from geocausal.core.runtime import Array

#: The gain in log marginal likelihood that keeps a term: a test of zero variance at 1%.
CLEAR_GAIN = 2.7
#: It takes this many even cells to show that the treated ones were no different.
_CELLS_TO_POOL = 10
_FIRST_VARIANCE, _NEGLIGIBLE = 0.05, 1e-4
_MOST_STEPS, _MOST_UPDATES = 30, 10


class Origins(NamedTuple):
    """What the likelihood of the levels is made of."""

    #: By possible origin of a scored event: the event, the spell, and the intensity at level zero.
    event: Array
    spell: Array
    intensity: Array
    #: By event.
    triggered: Array
    #: By spell: its cell, its row of the design, and its expected count at level zero.
    cell: Array
    design: Any
    expected: Array

    def log_likelihood(self, levels: Levels) -> float:
        """Return the penalised log-likelihood."""
        _, total, expected = self._at(levels)
        return float(np.log(total[total > 0]).sum() - expected.sum() + levels.log_prior)

    def gaussian(self, levels: Levels) -> tuple[Arrowhead, Array]:
        """Return H and y."""
        arriving, total, expected = self._at(levels)
        share = arriving / np.maximum(total, 1e-300)[self.event]
        sure = share * np.bincount(self.event, share, len(total))[self.event]
        # An event that may have been triggered tells less. That loss is pooled within each cell.
        cell, cells = self.cell[self.spell], self.cell[-1] + 1
        kept = np.bincount(cell, sure, cells) + (sure.sum() + 1) / (share.sum() + 1)
        weight = expected * (kept / (np.bincount(cell, share, cells) + 1))[self.cell]
        matrix = self.design.T @ (scipy.sparse.diags_array(weight) @ self.design)
        information = Arrowhead.from_sparse(matrix.tocsr(), levels.layout.shared)
        score = (np.bincount(self.spell, share, len(expected)) - expected) @ self.design
        return information, score + information.times(levels.coefficients)

    def _at(self, levels: Levels) -> tuple[Array, Array, Array]:
        multiplier = np.exp(self.design @ levels.coefficients)
        arriving = self.intensity * multiplier[self.spell]
        total = self.triggered + np.bincount(self.event, arriving, len(self.triggered))
        return arriving, total, self.expected * multiplier


def fit_levels(origins: Origins, levels: Levels) -> Levels:
    """Maximise the penalised likelihood, at given variances."""
    value = origins.log_likelihood(levels)
    for _ in range(_MOST_STEPS):
        information, y = origins.gaussian(levels)
        step = information.plus(*levels.precision).inverse()[0] @ y - levels.coefficients
        step = np.clip(step, -2.0, 2.0)
        for _ in range(12):
            trial = levels.at(levels.coefficients + step)
            if (gain := origins.log_likelihood(trial) - value) > 0:
                levels, value = trial, value + gain
                break
            step = step / 2
        if not gain > 0.05:
            break
    return levels


def shrink(origins: Origins, levels: Levels, floors: Mapping[str, float]) -> Levels:
    """Choose the variances of some terms, each given with its least, and fit the levels."""
    information, y = origins.gaussian(levels)
    layout = levels.layout

    def evidence(variances: Mapping[str, float]) -> float:
        trial = replace(levels, variances=variances)
        inverse, log_determinant = information.plus(*trial.precision).inverse()
        return float(y @ (inverse @ y) - log_determinant - np.log(trial.prior_variances).sum()) / 2

    learnt = [name for name in floors if name != "cohorts" and len(levels[name]) > 1]
    variances = {**levels.variances, **({"cohorts": FREE} if "cohorts" in floors else {})}
    variances |= {name: max(variances.get(name, _FIRST_VARIANCE), floors[name]) for name in learnt}
    for _ in range(_MOST_UPDATES):
        trial = replace(levels, variances=dict(variances))
        inverse = information.plus(*trial.precision).inverse()[0]
        mean, differences = inverse @ y, layout.differences
        mean[: layout.shared] = differences @ mean[: layout.shared]
        shared = np.diag(differences @ inverse.shared_block @ differences.T)
        learned = 1 - np.concatenate([shared, inverse.own_variances]) / trial.prior_variances
        for name in learnt:
            own = np.arange(len(layout))[layout.terms[name]]
            own = own[layout.scales[own] > 0]
            squares = np.sum(mean[own] ** 2 / layout.scales[own])
            least = max(floors[name], _NEGLIGIBLE)
            variances[name] = float(np.clip(squares / max(learned[own].sum(), 1e-3), least, FREE))
        if all(abs(np.log(variances[name] / trial.variances[name])) < 0.1 for name in learnt):
            break

    best = evidence(variances)
    for name in [name for name in learnt if not floors[name]] + ["cohorts"] * ("cohorts" in floors):
        if name == "cohorts" and ("cells" in variances or len(levels["cells"]) < _CELLS_TO_POOL):
            continue
        without = {other: variance for other, variance in variances.items() if other != name}
        if (rival := evidence(without)) > best - CLEAR_GAIN:
            variances, best = without, rival
    return fit_levels(origins, replace(levels, variances=variances))
