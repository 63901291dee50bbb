"""The pieces of the analysis of power, each against something independent."""

import numpy as np
import pytest
from scipy import stats

from geocausal.planning.analysis import NO_PARENT, Planting, family_tree, smallest_found
from geocausal.planning.result import Curve, independent_policies, is_too_often, wilson


def test_a_planted_fall_has_its_size_and_takes_descendants_with_it():
    rng, n = np.random.default_rng(0), 40_000
    parent = np.where(np.arange(n) % 4 == 0, NO_PARENT, np.arange(n) - 1)  # Chains of four.
    exposed = rng.random(n) < 0.5
    planting = Planting.of(parent, exposed, rng)
    small, large = planting.survivors(0.2), planting.survivors(0.5)
    assert 1 - small[exposed].mean() == pytest.approx(0.2, abs=0.015)
    assert 1 - large[exposed].mean() == pytest.approx(0.5, abs=0.015)
    assert not (large & ~small).any()
    has_parent = parent != NO_PARENT
    orphaned = has_parent & ~large[parent]
    assert not large[orphaned].any() and (orphaned & ~exposed).any()
    assert large[~exposed & ~orphaned].all()


def test_family_trees_agree_with_the_simulated_ones(small_fit, small_events):
    state, rng = small_fit.state, np.random.default_rng(0)
    later = slice(state.study.catalogue.first_post, None)
    trees = np.array([family_tree(state, rng)[later] for _ in range(10)])
    true = small_events["parent"].to_numpy()[state.study.rows][later]
    assert np.mean(trees == NO_PARENT) == pytest.approx(np.mean(true == NO_PARENT), abs=0.04)

    # The chance of each parent, from the model's formula on every pair of events.
    catalogue, theta, labels = (
        state.study.catalogue,
        state.solution.theta,
        state.solution.optimum.labels,
    )
    K, alpha, beta, mu = (
        np.where(labels, theta[treated], theta[control])
        for control, treated in (
            ("K_00", "K_11"),
            ("alpha_0", "alpha_1"),
            ("beta_0", "beta_1"),
            ("mu_0", "mu_1"),
        )
    )
    lag = catalogue.t[:, None] - catalogue.t
    distance2 = ((catalogue.xy[:, None] - catalogue.xy) ** 2).sum(axis=2)
    kernel = K * beta * np.exp(-beta * np.abs(lag)) * alpha / np.pi * np.exp(-alpha * distance2)
    kernel *= (lag > 0) & (labels[:, None] == labels)
    intensity = kernel.sum(axis=1) + mu / 40**2 * (labels == catalogue.status)
    chances = (kernel / intensity[:, None])[later]
    is_likeliest = trees == chances.argmax(axis=1)
    assert is_likeliest.mean() == pytest.approx(chances.max(axis=1).mean(), abs=0.015)


def wald(error, count):
    """Return a study whose log ratio has an error, and four counts of one size with no fall."""

    def analyse(fall):
        se = np.sqrt((3 + 1 / (1 - fall)) / count)
        value = error + np.log1p(-fall)
        return {"pct": 100 * np.expm1(value), "pct_hi": 100 * np.expm1(value + 1.96 * se)}

    return analyse


@pytest.mark.parametrize("count", [8, 30, 400, 100_000])
@pytest.mark.parametrize("z", [-3, -1.7, 0, 2])
def test_the_search_finds_what_a_fine_grid_does(count, z):
    se = np.sqrt(4 / count)
    analyse, falls = wald(z * se, count), np.linspace(0, 0.9, 9001)
    expected = falls[analyse(falls)["pct_hi"] < 0].min(initial=np.inf)
    found = smallest_found(analyse(0), analyse) / 100
    assert np.isinf(found) == np.isinf(expected)
    if np.isfinite(expected):
        assert np.log1p(-found) == pytest.approx(np.log1p(-expected), abs=0.1 * se)


def test_fits_that_fail_find_nothing():
    failure = {"pct": np.nan, "pct_hi": np.nan}
    assert smallest_found(failure, wald(0, 400)) == np.inf
    assert smallest_found(wald(0, 400)(0), lambda _: failure) == np.inf


def test_intervals_are_wilsons():
    for found in (0, 7, 20):
        expected = stats.binomtest(found, 20).proportion_ci(method="wilson")
        assert wilson(np.array(found / 20), 20) == pytest.approx(tuple(expected))
    assert [is_too_often(k / 40, 40) for k in (0, 3, 4)] == [False, False, True]


def test_overlapping_policies_count_for_less():
    same = np.tile([True, True, False, False], (4, 1))
    assert independent_policies(np.arange(4) * 10.0, 10, same) == pytest.approx(4)
    assert independent_policies(np.zeros(4), 10, same) == pytest.approx(1)
    assert independent_policies(np.array([0, 0, 10, 10]), 10, same) == pytest.approx(2)
    unrelated = np.array([[True, True, False, False], [True, False, True, False]])
    assert independent_policies(np.zeros(2), 10, unrelated) == pytest.approx(2)


def test_the_detectable_fall_is_found_by_four_new_studies_in_five():
    curves = [Curve(falls, 39) for falls in np.random.default_rng(0).uniform(0, 50, (500, 39))]
    assert np.mean([curve.detectable for curve in curves]) == pytest.approx(40, abs=0.5)
    ends = np.array([curve.detectable_interval for curve in curves])
    assert 0.92 < np.mean((ends[:, 0] <= 40) & (ends[:, 1] >= 40)) < 0.99
