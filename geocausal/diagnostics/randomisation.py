"""The randomisation test of a trial, and the interval that comes of inverting it.

Time is cut wherever treatment starts or ends. Let ``y_up`` be the events of unit u in period p, or
their weight, and ``z_up`` whether it was treated then. A unit is a cell, or a cluster if whole
clusters were drawn. Suppose that treatment multiplies a unit's own count by ψ. Then

    y_up / ψ^z_up

is the count that the unit would have had under any draw, had it been untreated. These counts are
regressed by least squares on the blocks, the units' earlier counts and their sizes, in each period.
The regression does not see z, so its residuals e are the same under every draw. The statistic is

    T = Σ_up z_up · e_up,

and the lot is redrawn by permuting the rows of z within the blocks. The p-value is the share of
draws, the real one among them, in which ``|T|`` is at least as large as it really was.

Each T is linear in ``1 / ψ``. So the p-value changes only where two such lines cross, and the range
of ψ that is not rejected at 5% is found exactly, from the same draws.

References
----------
Rosenbaum (2002). Covariance adjustment in randomized experiments and observational studies.
Statistical Science 17, 286-327.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.data.catalogue import Setting
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array, Stream, generator
from geocausal.errors import InputError, require_count
from geocausal.messages import Message
from geocausal.study.study import Study, checked_seed

_LEVEL = 0.05
#: Which of the diagnostics' random streams redraws the lot.
_STREAM = 30
#: Each covariate needs so many degrees of freedom. With fewer, it can mimic the lot itself.
_DF_PER_COVARIATE = 10
_ENTRIES_AT_ONCE = 2**21


class RandomisationTest(NamedTuple):
    """What redrawing a trial's lot shows.

    Attributes
    ----------
    p_value : float
        Of the null hypothesis that the policy changed no cell's count, directly or by spillover.
    value, lower, upper : float
        The change in the treated cells in per cent, and its 95% interval. They suppose one change
        in all the cells, and no spillover. With spillover, they set the treated cells against
        untreated ones that have their share of it. If the lot could fall in fewer than about 40
        ways, nothing can be rejected, and the interval runs from -100 to infinity.
    draws : int
        How often the lot was redrawn.
    """

    p_value: float
    value: float
    lower: float
    upper: float
    draws: int


def randomisation_test(study: Study, n: int = 2000, seed: int | None = 0) -> RandomisationTest:
    """Return `Fit.randomisation_test`."""
    require_count("n", n)
    setting = study.catalogue.setting
    z = setting.schedule
    if not setting.by_lot:
        raise InputError(
            Message(
                "A randomisation test redraws the lot that chose the treated cells. If there was "
                "one, say so with {chosen_by='lot'} in fit, and name any {blocks=}."
            )
        )
    dates = z.dates[z.dates < setting.end]
    middles = (dates + np.append(dates[1:], setting.end)) / 2
    status = z.status(np.arange(len(z))[:, None], middles)
    block = np.zeros(len(z), np.int64) if setting.blocks is None else setting.blocks.block
    unit = _units(setting, block)

    _, first = np.unique(unit, return_index=True)
    to_units = adder(unit, len(first))
    counts = to_units @ study.as_reported.counts_between(dates, study.amounts)
    sizes = to_units @ np.bincount(setting.field.cell, setting.field.mass)
    block, status = block[first], status[first]
    kinds, kind = np.unique(status, axis=0, return_inverse=True)
    kind = kind.ravel()
    # A block whose units are all treated alike is the same in every draw.
    pairs = np.unique(np.column_stack([block, kind]), axis=0)
    drawn = np.flatnonzero(np.bincount(pairs[:, 0])[block] > 1)
    if not len(drawn):
        raise InputError("Every cell is treated at the same times, so there is no lot to redraw.")
    drawn = drawn[np.argsort(block[drawn], kind="stable")]
    block, kind, status, counts = block[drawn], kind[drawn], status[drawn], counts[drawn]

    covariates = np.column_stack([counts[:, 0], sizes[drawn]])
    untreated, treated = (
        _residuals(counts[:, 1:] * side, block, covariates) @ kinds.T for side in (~status, status)
    )
    rng = generator(checked_seed(seed), Stream.DIAGNOSTICS, _STREAM)
    intercepts, slopes = _statistics(np.stack([untreated, treated]), kind, block, n, rng)
    return _inverted(intercepts, slopes)


def _units(setting: Setting, block: Array) -> Array:
    """Return each cell's unit: its cluster, if the cells of each cluster were treated alike."""
    clusters = setting.clusters
    if clusters is None or setting.schedule.varies_within(clusters).any():
        return np.arange(len(block))
    return np.unique(np.column_stack([block, clusters]), axis=0, return_inverse=True)[1].ravel()


def _residuals(counts: Array, block: Array, covariates: Array) -> Array:
    """Regress each column of counts on the blocks and on some covariates."""
    _, block, sizes = np.unique(block, return_inverse=True, return_counts=True)
    to_means = adder(block, len(sizes), 1 / sizes[block])
    scaled = covariates / np.maximum(covariates.max(axis=0), 1e-300)
    counts, scaled = (table - (to_means @ table)[block] for table in (counts, scaled))
    varying = scaled[:, np.abs(scaled).max(axis=0) > 1e-6]
    used = varying[:, : (len(block) - len(sizes)) // _DF_PER_COVARIATE]
    return counts - used @ np.linalg.lstsq(used, counts, rcond=1e-9)[0]


def _statistics(
    scores: Array, kind: Array, block: Array, n: int, rng: np.random.Generator
) -> Array:
    """Return the two parts of T for the real lot, and then for n others.

    ``scores`` holds what each unit would add to each part, under each kind of treatment. The units
    are in order of their blocks.
    """
    units = np.arange(len(kind))
    found = [scores[:, units, kind[None]].sum(axis=2)]
    at_once = max(_ENTRIES_AT_ONCE // len(units), 1)
    for done in range(0, n, at_once):
        order = np.argsort(block + rng.random((min(at_once, n - done), len(units))), axis=1)
        found.append(scores[:, units, kind[order]].sum(axis=2))
    return np.hstack(found)


def _inverted(intercepts: Array, slopes: Array) -> RandomisationTest:
    """Test ψ = 1, and find the ψ that are not rejected. Each T is ``intercept + slope / ψ``."""

    def p_value(inverse: float) -> float:
        sizes = np.abs(intercepts + slopes * inverse)
        return float(np.mean(sizes >= sizes[0] - 1e-9 * sizes.max()))

    signs = np.array([[1.0], [-1.0]])
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = -(intercepts + signs * intercepts[0]) / (slopes + signs * slopes[0])
        estimate = np.maximum(-slopes[0] / intercepts[0], 0.0) + 0.0
    edges = np.unique(np.append(crossings[(crossings > 0) & np.isfinite(crossings)], [0, np.inf]))
    inside = np.minimum((edges[:-1] + edges[1:]) / 2, 2 * edges[:-1] + 1)
    accepted = np.flatnonzero([p_value(inverse) > _LEVEL for inverse in inside])

    if len(accepted):
        with np.errstate(divide="ignore"):
            lower, upper = 1 / edges[[accepted[-1] + 1, accepted[0]]]
    else:  # One side has no events, so only the direction of the change can be told.
        lower, upper = (0.0, 1.0) if estimate < 1 else (1.0, np.inf)
    value, lower, upper = (float(100 * (ratio - 1)) for ratio in (estimate, lower, upper))
    return RandomisationTest(p_value(1.0), value, lower, upper, len(slopes) - 1)
