"""With few events, intervals agree with the exact conditional ones."""

import numpy as np
import pytest
from scipy import stats

from geocausal import Hawkes, Poisson

from studies import grid, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

CELLS = grid(4).assign(treated=np.arange(16) < 3)
STUDY = {"start": 0, "treatment_time": 50, "end": 100, "paths": 2**14}


def simulated(before, after):
    """Give the treated cells so many events, and the others 300 in each period."""
    rng = np.random.default_rng(0)
    cell = np.append(np.arange(before + after) % 3, rng.integers(3, 16, 600))
    period = np.repeat([0, 1, 0, 1], [before, after, 300, 300])
    xy = CELLS.bounds.to_numpy()[cell, :2] + rng.uniform(0, 10, (len(cell), 2))
    return points(50 * (period + rng.random(len(cell))), *xy.T)


def exact_ratios(before, after):
    limits = np.array(stats.binomtest(after, before + after).proportion_ci())
    return limits / (1 - limits)


@pytest.mark.parametrize(("before", "after"), [(7, 1), (7, 0), (24, 8), (3, 9)])
def test_the_poisson_model_gives_the_exact_conditional_interval(before, after):
    fit = simulated(before, after).ppcausal.fit(CELLS, model=Poisson(), intervals="model", **STUDY)
    change = fit.percent_change()
    found = 1 + np.array([change.lower, change.upper]) / 100
    np.testing.assert_allclose(found, exact_ratios(before, after), rtol=0.15, atol=0.02)


@pytest.mark.parametrize("model", [Poisson(), Hawkes(), Hawkes(triggering="thinned")])
def test_the_default_interval_is_little_wider(model):
    change = simulated(7, 1).ppcausal.fit(CELLS, model=model, **STUDY).percent_change()
    assert 0.9 < (1 + change.upper / 100) / exact_ratios(7, 1)[1] < 1.5


@pytest.mark.parametrize("model", [Poisson(), Hawkes(), Hawkes(triggering="thinned")])
def test_seeing_none_where_two_were_expected_is_no_fall(model):
    assert exact_ratios(2, 0)[1] > 1
    fit = simulated(2, 0).ppcausal.fit(CELLS, model=model, **STUDY)
    assert fit.percent_change().upper > 0
    assert fit.daite().upper > 0
