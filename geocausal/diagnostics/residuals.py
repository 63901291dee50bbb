"""Residuals of the conditional intensity: in time, by cell, and as a point pattern.

Under the model, the integrals Λ of the intensity between successive events are independent unit
exponentials, so ``1 − exp(−Λ)`` is uniform. Super-thinning keeps each event with probability
``min(k / λ, 1)`` and adds points at the rate ``max(k − λ, 0)``, which leaves a Poisson process of
rate k.

The placebo screen judges random groups of untreated cells by their residuals, with no refit.

References
----------
Clements, Schoenberg and Veen (2012). Evaluation of space-time point process models using
super-thinning. Environmetrics 23, 606-616.

Ogata (1988). Statistical models for earthquake occurrences and residual analysis for point
processes. Journal of the American Statistical Association 83, 9-27.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy
import shapely
from geopandas import GeoDataFrame

from geocausal.core.inference.estimate import Z_95
from geocausal.core.likelihood.conditional import Conditional
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.study.study import Study

#: Simulations behind a p-value, which is therefore at least 0.0005.
_DRAWS = 1999
_AT_ONCE = 2_000_000
_LEAST_EVENTS = 10
_LARGE_SAMPLE = 1000
_PER_BLOCK = 10
_MOST_BLOCKS = 1000
_ALLOCATIONS = 200
_LEAST_CELLS = 4


class RescaledTimes(NamedTuple):
    """The waits between events, on the clock of the fitted intensity."""

    #: One for each scored event, in order of time. Under the model they are independent U(0, 1).
    uniform: Array
    #: Their Kolmogorov-Smirnov distance from that law.
    statistic: float
    pvalue: float


class CellResiduals(NamedTuple):
    """Observed against expected counts."""

    #: By cell: ``observed``, ``expected``, and the deviance ``residual``, which is near N(0, 1).
    table: pd.DataFrame
    #: Moran's I of the residuals, and its one-sided p-value. NaN if no cells are neighbours.
    moran: float
    pvalue: float
    #: The mean squared residual, and its one-sided p-value.
    dispersion: float
    dispersion_pvalue: float


class SuperThinned(NamedTuple):
    """A pattern that is homogeneous Poisson under the model."""

    #: In the cells' CRS, with ``time``, and ``real``: True if it was kept, False if it was added.
    points: GeoDataFrame
    #: Of the test that the counts are even, in blocks of space and time.
    pvalue: float


class PlaceboScreen(NamedTuple):
    """How often cells that were never treated seem to have been."""

    #: By placebo allocation: its cells' count after treatment against the expected, near N(0, 1).
    z: Array
    #: The share of those that are significant at 5%.
    share: float
    #: The chance that the groups' mean deviance is as high.
    pvalue: float


def rescaled_times(conditional: Conditional, rng: np.random.Generator) -> RescaledTimes:
    """Rescale, and test as Lilliefors does, since the fit has matched the mean wait."""
    gaps = conditional.gaps()
    n = len(gaps)
    _require_events(n, "Rescaling the times")

    def distance(gaps: Array) -> Array:
        """Return the statistic in Stephens's form, whose law hardly depends on the size."""
        size = gaps.shape[-1]
        return (_ks(_to_uniform(gaps)) - 0.2 / size) * (size**0.5 + 0.26 + 0.5 / size**0.5)

    null = distance(rng.exponential(size=(_DRAWS, min(n, _LARGE_SAMPLE))))
    uniform = _to_uniform(gaps)
    return RescaledTimes(uniform, float(_ks(uniform)), _monte_carlo_pvalue(distance(gaps), null))


def cell_residuals(
    study: Study, conditional: Conditional, period: str, rng: np.random.Generator
) -> CellResiduals:
    """Compare the counts, and test against counts that are drawn from the expected ones."""
    rows = {"all": [0, 1], "before": [0], "after": [1]}[period]
    observed, expected = (
        x[rows].sum(axis=0) for x in (_cell_counts(conditional), conditional.by_cell)
    )
    _require_events(observed.sum(), "Comparing the cells' counts")
    # Moran's I takes the row-standardised graph of shared borders.
    cell, neighbour = study.partition.neighbours()
    share = 1 / np.bincount(cell, minlength=len(observed))[cell]
    weights = scipy.sparse.csr_array((share, (cell, neighbour)), shape=(len(observed),) * 2)

    def statistics(counts: Array) -> Array:
        residual = _deviance_residuals(counts, expected)
        centred = residual - residual.mean(axis=1, keepdims=True)
        with np.errstate(invalid="ignore", divide="ignore"):
            lagged = (centred * (weights @ centred.T).T).sum(axis=1) / weights.sum()
            return np.column_stack([lagged / centred.var(axis=1), (residual**2).mean(axis=1)])

    found = statistics(observed[None])[0]
    null = _simulated(statistics, max(round(expected.sum()), 1), expected, rng)
    residual = _deviance_residuals(observed, expected)
    table = study.by_cell({"observed": observed, "expected": expected, "residual": residual})
    moran, dispersion = (
        (float(found[k]), _monte_carlo_pvalue(found[k], null[:, k])) for k in (0, 1)
    )
    return CellResiduals(table, *moran, dispersion[0], dispersion[1] if len(table) > 1 else np.nan)


def super_thinned(study: Study, conditional: Conditional, rng: np.random.Generator) -> SuperThinned:
    """Thin the events where the intensity is above its mean, and add points where it is below."""
    catalogue = study.catalogue
    setting = catalogue.setting
    field = setting.field
    real = catalogue.take(slice(catalogue.first_scored, None))
    start = conditional.start
    _require_events(len(real), "Super-thinning")
    rate = len(real) / (field.area.sum() * (setting.end - start))
    kept = rng.random(len(real)) * conditional.at_events.sum(axis=1) < rate

    n = rng.poisson(len(real))
    t = np.sort(rng.uniform(start, setting.end, n))
    patch = rng.choice(len(field.area), n, p=field.area / field.area.sum())
    xy = replace(field, mixture=None).scatter(patch, rng.random((n, 3)), rng)
    added = rng.random(n) * rate > conditional.at(t, xy, patch).sum(axis=1)

    t = np.concatenate([real.t[kept], t[added]])
    xy = np.concatenate([real.xy[kept], xy[added]])
    order = np.argsort(t, kind="stable")
    places = study.partition.plane.unproject(shapely.points(xy[order]), study.cells.crs)
    columns = {"time": study.clock.times(t[order]), "real": order < kept.sum()}
    points = GeoDataFrame(columns, geometry=places.array, crs=study.cells.crs)
    elapsed = (t - start) / (setting.end - start)
    return SuperThinned(points, _evenness(study.partition.window, elapsed, xy, rng))


def placebo_screen(conditional: Conditional, rng: np.random.Generator) -> PlaceboScreen:
    """Draw allocations among the untreated cells, of the share that is really treated.

    Each is set against the other untreated cells: a change in all of them is a trend.
    """
    treated = conditional.catalogue.setting.treated
    observed = _cell_counts(conditional)[1, ~treated]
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
    one = np.arange(len(observed)) < size
    groups = rng.permuted(np.tile(one, (_ALLOCATIONS, 1)), axis=1).T.astype(float)

    def deviance(counts: Array) -> Array:
        return np.mean(_deviance_residuals(counts @ groups, expected @ groups) ** 2, axis=-1)

    null = _simulated(deviance, observed.sum(), expected, rng)
    pvalue = _monte_carlo_pvalue(deviance(observed), null)
    inside, outside = (
        _deviance_residuals(observed @ g, expected @ g) for g in (groups, 1 - groups)
    )
    z = np.sign(inside) * np.hypot(inside, outside)  # Binomial, as the total is given.
    return PlaceboScreen(z, float(np.mean(np.abs(z) > Z_95)), pvalue)


def _cell_counts(conditional: Conditional) -> Array:
    """Return the scored events of each cell, in two rows: before treatment and after it."""
    catalogue = conditional.catalogue
    periods = slice(catalogue.first_scored, catalogue.first_post), slice(catalogue.first_post, None)
    cells = len(conditional.cells)
    counts = [np.bincount(catalogue.cell[rows], catalogue.size[rows], cells) for rows in periods]
    return np.rint(counts).astype(np.int64)


def _deviance_residuals(observed: Array, expected: Array) -> Array:
    """Return the signed root of each count's Poisson deviance."""
    ratio = np.maximum(observed, 1) / np.maximum(expected, 1e-300)
    deviance = 2 * (observed * np.log(ratio) - (observed - expected))
    return np.sign(observed - expected) * np.sqrt(np.maximum(deviance, 0.0))


def _simulated(
    statistics: Callable[[Array], Array], total: int, shares: Array, rng: np.random.Generator
) -> Array:
    """Return statistics of simulated rows of counts, each a total that is shared out at random."""
    shares, batch = shares / shares.sum(), max(_AT_ONCE // len(shares), 1)
    sizes = (min(batch, _DRAWS - first) for first in range(0, _DRAWS, batch))
    return np.concatenate([statistics(rng.multinomial(total, shares, size)) for size in sizes])


def _monte_carlo_pvalue(value: Any, null: Array) -> float:
    """Return the Monte Carlo p-value of a statistic that is large when something is wrong."""
    if np.isnan(value):
        return np.nan
    return float(1 + np.count_nonzero(null >= value - 1e-12)) / (1 + len(null))


def _require_events(n: int, task: str) -> None:
    if n < _LEAST_EVENTS:
        raise InputError(f"{task} needs {_LEAST_EVENTS} scored events, and there are {n}.")


def _to_uniform(gaps: Array) -> Array:
    return -np.expm1(-gaps / gaps.mean(axis=-1, keepdims=True))


def _ks(uniform: Array) -> Array:
    n = uniform.shape[-1]
    return np.abs(np.sort(uniform) - (np.arange(n) + 0.5) / n).max(axis=-1) + 0.5 / n


def _evenness(window: shapely.Geometry, t: Array, xy: Array, rng: np.random.Generator) -> float:
    """Test counts in pixels, over the whole period and in quarters of it. Time runs from 0 to 1."""
    pixels = np.clip(len(t) / (4 * _PER_BLOCK), 4, _MOST_BLOCKS / 4)
    corner, far = np.reshape(window.bounds, (2, 2))
    size = max(np.sqrt(window.area / pixels), np.sqrt(np.prod(far - corner) / 20_000))
    shape = np.ceil((far - corner) / size).astype(int)
    step = (far - corner) / shape
    low = corner + step * np.column_stack(np.divmod(np.arange(shape.prod()), shape[1]))
    area = np.array([shapely.clip_by_rect(window, *at, *(at + step)).area for at in low])
    column, row = np.clip((xy - corner) // step, 0, shape - 1).astype(int).T
    block = 4 * (column * shape[1] + row) + np.minimum(4 * t, 3).astype(int)
    counts = np.bincount(block, minlength=4 * len(area)).reshape(-1, 4)[area > 0]
    expected = counts.sum() * area[area > 0] / area.sum()

    def deviances(counts: Array) -> Array:
        counts = counts.reshape(len(counts), -1, 4)
        whole = _deviance_residuals(counts.sum(axis=2), expected) ** 2
        quarters = _deviance_residuals(counts, expected[:, None] / 4) ** 2
        return np.column_stack([whole.sum(axis=1), quarters.sum(axis=(1, 2))])

    null = _simulated(deviances, counts.sum(), np.repeat(area[area > 0], 4), rng)
    both = np.vstack([deviances(counts[None]), null])
    worst = ((both - both.mean(axis=0)) / (both.std(axis=0) + 1e-300)).max(axis=1)
    return _monte_carlo_pvalue(worst[0], worst[1:])
