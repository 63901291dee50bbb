"""The jackknife, against leaving each cluster out and fitting again."""

import numpy as np
import pytest

from geocausal import Poisson

from studies import PERIOD, grid, points

CELLS = grid(6).assign(block=np.arange(36) // 6 * 2 + np.arange(36) % 2)
STUDY = {**PERIOD, "model": Poisson(), "paths": 2000}
pytestmark = pytest.mark.filterwarnings("ignore:Before treatment")


@pytest.fixture(scope="module")
def drifting():
    """Simulated events whose cells each change by their own factor, and their counts."""
    rng = np.random.default_rng(0)
    counts = rng.poisson([60, 140] * np.exp(rng.normal(0, 0.25, (36, 2))))
    cell, after = np.divmod(np.repeat(np.arange(72), counts.ravel()), 2)
    t = np.where(after, rng.uniform(30, 100, len(cell)), rng.uniform(0, 30, len(cell)))
    xy = CELLS.bounds.to_numpy()[cell, :2] + rng.uniform(0, 10, (len(cell), 2))
    return points(t, *xy.T), counts


def jackknife(estimate, groups):
    values = np.array([estimate(groups != group) for group in np.unique(groups)])
    return np.sqrt((len(values) - 1) * values.var(axis=0))


@pytest.mark.parametrize("cluster", [None, "block"])
def test_a_uniform_poisson_model(drifting, cluster):
    (events, counts), z = drifting, CELLS.treated.to_numpy()

    def log_rates(kept):
        control = counts[kept, 0].sum() + counts[kept & ~z, 1].sum()
        mu_0 = control / (30 * kept.sum() + 70 * (kept & ~z).sum())
        mu_1 = counts[kept & z, 1].mean() / 70
        return np.log([mu_0, mu_1, mu_1 / mu_0])

    exact = jackknife(log_rates, CELLS[cluster].to_numpy() if cluster else np.arange(36))
    fit = events.ppcausal.fit(CELLS, **STUDY, background=None, cluster=cluster)
    change = fit.percent_change()
    # The last row is the working model's drift. The others are the jackknife, times its weight.
    (replicates,) = fit.state.solution.robust.replicate_sets
    deviations = replicates.parameters[:-1] / np.sqrt(1 - replicates.model_share)
    found = np.linalg.norm(np.column_stack([deviations, np.diff(deviations)]), axis=0)
    np.testing.assert_allclose(found, exact, rtol=0.05)
    trusting = events.ppcausal.fit(CELLS, **STUDY, background=None, intervals="model")
    assert trusting.percent_change().value == pytest.approx(change.value)
    assert trusting.percent_change().se < change.se / 2


def test_a_flexible_poisson_model_is_a_difference_in_differences(drifting):
    (events, counts), z = drifting, CELLS.treated.to_numpy()

    def log_ratio(kept):
        return np.diff(np.log(counts[kept & z].sum(axis=0) / counts[kept & ~z].sum(axis=0)))[0]

    exact, se = log_ratio(np.full(36, True)), jackknife(log_ratio, np.arange(36))
    change = events.ppcausal.fit(CELLS, **STUDY).percent_change()
    assert np.log1p(change.value / 100) == pytest.approx(exact, abs=se / 2)
    assert change.se / (100 + change.value) == pytest.approx(se, rel=0.25)


def test_the_bootstrap_is_as_wide_as_the_jackknife(drifting):
    fit = drifting[0].ppcausal.fit(CELLS, **STUDY, background=None)
    bootstrap = fit.bootstrap(40)
    assert (bootstrap.draws.std() < 0.6 * fit.params.se).all()
    np.testing.assert_allclose(bootstrap.params.se, fit.params.se, rtol=0.35)
    assert bootstrap.daite().se == pytest.approx(fit.daite().se, rel=0.35)


def test_drift_is_doubt_about_the_count_that_was_not_seen():
    rng, z = np.random.default_rng(1), CELLS.treated.to_numpy()
    rates = [150, 350] * np.exp(rng.normal(0, 0.3, (36, 2)))
    rates[z, 1] *= 0.4
    counts = rng.poisson(rates)
    cell, after = np.divmod(np.repeat(np.arange(72), counts.ravel()), 2)
    t = np.where(after, rng.uniform(30, 100, len(cell)), rng.uniform(0, 30, len(cell)))
    xy = CELLS.bounds.to_numpy()[cell, :2] + rng.uniform(0, 10, (len(cell), 2))
    fit = points(t, *xy.T).ppcausal.fit(CELLS, **STUDY)

    # The treated cells' count is all but known, so the interval is that of the ratio, rescaled.
    effect, change, seen = fit.daite(), fit.percent_change(), counts[z, 1].sum()
    implied = [seen * (1 - 100 / (100 + x)) for x in (change.lower, change.upper)]
    np.testing.assert_allclose([effect.lower, effect.upper], implied, rtol=0.03)


@pytest.mark.parametrize(("treated", "df"), [(1, 0), (2, 1), (4, 3), (5, 4), (32, 3)])
def test_a_side_with_few_cells_sets_the_degrees_of_freedom(drifting, treated, df):
    """Welch's rule gives a little over the smaller side's size less 1."""
    fit = drifting[0].ppcausal.fit(CELLS.assign(treated=np.arange(36) < treated), **STUDY)
    (replicates,) = fit.state.solution.robust.replicate_sets
    assert df - 0.5 < (1 - replicates.model_share) * replicates.df < df + 1.5
    # Drift has the variance 0.125 and chance 0.024, so the working model has 4 / 0.84² or so.
    assert 4 < replicates.model_share * replicates.df < 8


def test_with_few_cells_the_bootstrap_keeps_the_degrees_of_freedom(drifting):
    fit = drifting[0].ppcausal.fit(
        CELLS.assign(treated=np.arange(36) < 3), **STUDY, background=None
    )
    own, resampled = fit.daite(), fit.bootstrap(60, n_jobs=1).daite()
    assert resampled.upper - resampled.lower == pytest.approx(own.upper - own.lower, rel=0.25)
