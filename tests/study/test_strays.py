"""Stray dates, gaps and far places are found, and chance alone seldom looks like them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal
from geocausal.errors import GeocausalWarning
from geocausal.study.selection import long_gaps, stray_places, stray_times

CELLS = gpd.GeoDataFrame(
    {"treated": [0, 1]}, geometry=[shapely.box(0, 0, 1, 1), shapely.box(1, 0, 900, 1)]
)


def fit(t, far_place=False, **period):
    xy = np.random.default_rng(0).uniform(0, [2, 1], (len(t), 2))
    xy[-1, 0] += 800 * far_place
    times = pd.Timestamp("2020-01-01") + pd.to_timedelta(t, unit="D")
    events = gpd.GeoDataFrame({"time": times}, geometry=shapely.points(xy))
    return events.ppcausal.fit(
        CELLS, treatment_time="2020-06-01", model=geocausal.Poisson(), **period
    )


@pytest.fixture
def year():
    return np.random.default_rng(1).uniform(0, 365, 300)


@pytest.mark.parametrize(
    "far",
    [
        [-43_000],
        [-400],
        [30_000],
        [-43_000, -18_000, 900],
        [-18_262] * 90,
        np.arange(20) / 24 - 43_000,
    ],
)
def test_strays_at_either_end(year, far):
    early, late = stray_times(np.concatenate([year, far, [np.nan]]))
    assert np.flatnonzero(early | late).tolist() == list(range(300, 300 + len(far)))


def test_chance_alone_gives_few_alarms():
    rng, alarms = np.random.default_rng(2), 0
    for count in [12, 50, 500] * 100:
        t, xy = rng.uniform(0, 1, count), rng.normal(size=(count, 2))
        alarms += np.any(stray_times(t)) or len(long_gaps(t)) > 0 or stray_places(xy).any()
    assert alarms <= 3


def test_a_late_stray_does_not_set_the_end(year):
    with pytest.warns(GeocausalWarning, match="far after.*row 300.*end="):
        fitted = fit([*year, 30_000])
    pd.testing.assert_frame_equal(fitted.params, fit(year).params)


def test_a_period_that_is_given_keeps_the_stray_and_names_the_gap(year):
    with pytest.warns(GeocausalWarning, match="no events in the 10 years from 2010"):
        assert not fit([*year, -3650], start="2010-01-01").state.study.left_out


def test_a_gap_and_a_far_place_are_pointed_out(year):
    with pytest.warns(
        GeocausalWarning, match="no events in the .* from 2020-0[23].* to 2020-0[45]"
    ):
        fit(year[(year < 60) | (year > 120)])
    with pytest.warns(GeocausalWarning, match="far from all the others.*row 299"):
        fit(year, far_place=True)
