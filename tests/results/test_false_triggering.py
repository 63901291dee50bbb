"""Clusters that are no triggering, in simulated events: repeated addresses, and shared shocks."""

import geopandas as gpd
import numpy as np
import pytest
import shapely

import geocausal
from geocausal.core.likelihood.reach_priors import reach_costs
from geocausal.core.models import Support

from studies import grid, points

CELLS, STUDY = grid(6), {"start": 0, "treatment_time": 200, "end": 300, "paths": 20_000}


def test_addresses_that_come_and_go_are_no_triggering():
    # Half the events are geocoded, with a little jitter, to one of their cell's two addresses,
    # which are replaced every 60 days.
    rng = np.random.default_rng(0)
    t, xy = rng.uniform(0, 300, 3000), rng.uniform(0, 60, (3000, 2))
    corner, addresses = xy // 10, rng.uniform(1, 9, (6, 6, 5, 2, 2))
    own = addresses[*corner.T.astype(int), (t // 60).astype(int), rng.integers(2, size=3000)]
    xy[::2] = (10 * corner + own + rng.normal(0, 0.01, xy.shape))[::2]
    fit = points(t, *xy.T).ppcausal.fit(CELLS, **STUDY)
    assert "repeat a place" in str(fit.summary())
    assert fit.params.estimate[["K_00", "K_11"]].max() < 0.05
    assert fit.daite().lower < 0 < fit.daite().upper


def test_junctions_among_large_cells_show_no_triggering():
    # Half the events lie at 200 junctions, which are tiny cells. The rest are spread evenly.
    rng = np.random.default_rng(0)
    junctions = np.indices((20, 10)).reshape(2, -1).T * [3, 6] + 1.5
    zones = gpd.GeoSeries(shapely.box(*(junctions - 0.1).T, *(junctions + 0.1).T))
    shapes = [*zones, *CELLS.difference(zones.union_all())]
    cells = gpd.GeoDataFrame({"treated": np.arange(len(shapes)) < 40}, geometry=shapes)
    at_junctions = junctions[rng.integers(200, size=1000)] + rng.normal(0, 0.003, (1000, 2))
    xy = np.vstack([at_junctions, rng.uniform(0, 60, (1000, 2))])
    fit = points(rng.uniform(0, 300, 2000), *xy.T).ppcausal.fit(cells, **STUDY)
    assert fit.spectral_radius < 0.08


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_a_level_that_follows_its_surroundings_removes_most_false_triggering(monkeypatch):
    rng = np.random.default_rng(0)
    centres = rng.uniform(10, 50, (8, 2))
    xy = (centres[rng.integers(8, size=2000)] + rng.normal(0, 2.5, (2000, 2))).clip(0.01, 59.99)
    events, cells = points(rng.uniform(0, 300, 2000), *xy.T), grid(40, 1.5)
    found = events.ppcausal.fit(cells, **STUDY).spectral_radius
    monkeypatch.setattr("geocausal.study.study.surroundings", lambda *_: None)
    assert found < events.ppcausal.fit(cells, **STUDY).spectral_radius / 3


@pytest.fixture(scope="module")
def gusty():
    """Events whose rate changes from day to day, in all cells alike."""
    rng = np.random.default_rng(0)
    day = np.repeat(np.arange(300), rng.poisson(rng.gamma(0.7, 6 / 0.7, 300)))
    return points(day + rng.random(len(day)), *rng.uniform(0, 60, (2, len(day))))


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_shocks_that_all_cells_share_are_no_triggering(gusty):
    fit = gusty.ppcausal.fit(CELLS, **STUDY)
    assert fit.spectral_radius < 0.1
    effect, did = fit.daite(), fit.checks.did()
    assert effect.value == pytest.approx(did.value, abs=did.se / 2)
    assert effect.lower < 0 < effect.upper


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_a_chosen_max_distance_lifts_the_priors_on_the_reach(gusty):
    state = gusty.ppcausal.fit(CELLS, **STUDY).state
    wide = state.solution.theta.frozen().updated({"alpha_0": 1e-3, "K_00": 0.5})
    costs = [
        reach_costs(state.study.catalogue, model, wide, Support(10, 80), [(0, 0)]).of_distance.value
        for model in (geocausal.Hawkes(), geocausal.Hawkes(max_distance=80))
    ]
    assert costs[0] > 100
    assert costs[1] == 0


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_the_prior_against_slow_triggering_does_not_wait_for_the_cut(gusty):
    state = gusty.ppcausal.fit(CELLS, **STUDY).state
    catalogue = state.study.catalogue
    limit = catalogue.setting.end / 10
    theta = state.solution.theta.frozen().updated({"beta_0": 4 / limit, "K_00": 0.5})
    theta = theta.with_background(hot_spot_evidence=100.0, surroundings_evidence=0.0)
    for cut in (0.9 * limit, 3 * limit):
        costs = reach_costs(catalogue, geocausal.Hawkes(), theta, Support(cut, 80), [(0, 0)])
        beyond_the_limit = 0.5 * np.exp(-4) / -np.expm1(-4 * cut / limit)
        assert costs.of_lag.value == pytest.approx(100 * beyond_the_limit)
