"""The shape within cells, against its formula, its integral and its draws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from geocausal import Poisson
from geocausal.core.background.hot_spots import HotSpots
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import grid, points

SIDE = 500


@pytest.fixture(scope="module")
def spots():
    """Bumps on 40 events, some of them at the corners of the cell from (0, 0) to (10, 10)."""
    rng = np.random.default_rng(0)
    xy = np.vstack([[[0.1, 0.1], [9.95, 5], [9.9, 9.9]], rng.uniform(0, 20, (37, 2))])
    events = points(rng.uniform(0, 10, 40), *xy.T)
    design = Design(start=0, treatment_time=5, end=10)
    catalogue = Study.build(events, grid(2), design, Poisson(), 0).catalogue
    found, _ = HotSpots.around(catalogue, np.arange(40))
    shares = np.array([[0.2, 0.15, 0.25, 0.1, 0.1]])
    found = replace(found, weight=rng.uniform(0.2, 1, 40), shares=shares)
    return found, catalogue.cell[catalogue.xy.sum(axis=1).argmin()], catalogue.setting.field


def on_a_grid(spots, cell, t):
    axis = (np.arange(SIDE) + 0.5) * 10 / SIDE
    xy = np.stack(np.meshgrid(axis, axis, indexing="ij"), axis=-1).reshape(-1, 2)
    even, bumps = spots.density(np.full(len(xy), t), xy, np.full(len(xy), cell))
    return xy, even / 100 + bumps


@pytest.mark.parametrize("leave_out", [0.0, 2.0, 20.0])
def test_the_density_integrates_to_one_in_its_cell(spots, leave_out):
    _, density = on_a_grid(replace(spots[0], leave_out=leave_out), spots[1], 4.0)
    assert density.mean() * 100 == pytest.approx(1, abs=2e-3)


def test_the_density_is_a_mixture_of_cut_normals_beyond_the_leave_out(spots):
    found, cell, _ = spots
    xy, density = (values[::97] for values in on_a_grid(replace(found, leave_out=2.0), cell, 4.0))
    kept = (found.cell == cell) & (np.abs(found.t - 4) > 2)
    exact, weight = (1 - found.shares.sum()) / 100, found.weight[kept]
    for share, width in zip(found.shares[0], found.widths[0], strict=True):
        normal = stats.norm(found.xy[kept, None], width)
        cut = (normal.pdf(xy) / (normal.cdf(10) - normal.cdf(0))).prod(axis=2)
        exact = exact + share * (weight @ cut + 1 / 100) / (weight.sum() + 1)
    np.testing.assert_allclose(density, exact, rtol=5e-3)


def test_draws_follow_the_density(spots):
    (found, cell, field), rng, n = spots, np.random.default_rng(1), 40_000
    drawn = found.relocate(rng.uniform(0, 10, (n, 2)), np.full(n, cell), field.cells, rng)
    counts = np.histogram2d(*drawn.T, 10, [(0, 10), (0, 10)])[0]
    expected = n * on_a_grid(found, cell, -1.0)[1].reshape(10, 50, 10, 50).mean(axis=(1, 3))
    assert counts.sum() == n
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), 99) > 0.001
