"""The working model of drift, against fields of known variance."""

import numpy as np
import pytest
from scipy import spatial, stats

from geocausal.core.inference.drift import Changes, field_variance, jackknife_df, moderation

PLACE = np.indices((8, 8)).reshape(2, -1).T.astype(float)
ALLOCATIONS = {
    "one cell": np.arange(64) == 27,
    "one zone": (PLACE < 4).all(axis=1),
    "a chessboard": PLACE.sum(axis=1) % 2 == 0,
}


def drawn(rng, covariance, treated, information=200.0):
    """Draw the change of each cluster: a Gaussian field, and chance."""
    drift = rng.multivariate_normal(np.zeros(64), covariance)
    score = information * drift + rng.normal(0, information**0.5, drift.shape)
    return Changes(score, np.full(drift.shape, information), treated, PLACE)


@pytest.mark.parametrize("allocation", ALLOCATIONS)
def test_the_variance_of_a_comparison_is_that_of_the_field(allocation):
    rng, treated = np.random.default_rng(0), ALLOCATIONS[allocation]
    nearness = np.exp(-spatial.distance_matrix(PLACE, PLACE) / 1.2)
    covariance = 0.3**2 * (0.4 * np.eye(64) + 0.6 * nearness)
    weights = np.where(treated, 1 / treated.sum(), -1 / (~treated).sum())
    found = [field_variance(drawn(rng, covariance, treated)) for _ in range(30)]
    whole = np.mean([x.own + x.shared for x in found])
    assert whole == pytest.approx(weights @ covariance @ weights, rel=0.25)


def test_one_treated_cluster_borrows_the_drift_of_the_others():
    rng, information = np.random.default_rng(0), np.full(101, 50.0)
    drifts = []
    for _ in range(20):
        score = information * rng.normal(0, 0.3, 101) + rng.normal(0, 50**0.5, 101)
        changes = Changes(score, information, np.arange(101) == 0, rng.random((101, 2)))
        found = moderation(changes, jackknife=0.0, model=1 / 50)
        assert found.weight == pytest.approx(0, abs=1e-9)
        drifts.append(found.drift)
    assert np.mean(drifts) == pytest.approx(0.3**2, rel=0.1)


def test_without_drift_the_interval_is_that_of_chance_alone():
    rng, treated = np.random.default_rng(1), ALLOCATIONS["a chessboard"]
    chance = 2 / (32 * 200)
    margins = []
    for _ in range(10):
        found = moderation(drawn(rng, np.zeros((64, 64)), treated), chance, chance)
        margins.append(stats.t.ppf(0.975, found.df) * found.variance(chance, chance) ** 0.5)
    assert np.mean(margins) == pytest.approx(1.96 * chance**0.5, rel=0.1)


def test_the_jackknife_has_welchs_degrees_of_freedom():
    treated = np.arange(13) < 3
    changes = Changes(np.zeros(13), np.full(13, 50.0), treated, PLACE[:13])
    samples = [stats.zscore(np.arange(n), ddof=1) for n in (3, 10)]
    welch = stats.ttest_ind(*samples, equal_var=False).df
    assert jackknife_df(changes, 0.1) == pytest.approx(welch)


def test_many_clusters_are_gathered_without_changing_the_variance():
    rng, information = np.random.default_rng(2), np.full(2048, 50.0)
    score = information * rng.normal(0, 0.3, 2048) + rng.normal(0, 50**0.5, 2048)
    found = field_variance(
        Changes(score, information, np.arange(2048) < 1024, rng.random((2048, 2)))
    )
    assert found.own + found.shared == pytest.approx(2 * 0.3**2 / 1024, rel=0.25)
