"""Categories in space, and brief or fast covariates in time."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geocausal
from geocausal import KDE, Flexible, GeocausalWarning, InputError, LogLinear, Poisson

from studies import PERIOD, SMALL, fit_uniform, grid

CELLS = grid(4)
QUICK = {"model": Poisson(), "paths": 2000}


def fit(events, values, background=LogLinear):
    cells = CELLS.assign(w=values)
    return fit_uniform(events, cells, **PERIOD, **QUICK, background=background(["w"]))


@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_districts_written_as_numbers_each_get_a_level(small_events, kind):
    district = pd.Series(np.repeat(["7", "11", "25", "7"], 4), CELLS.index).astype(kind)
    with pytest.warns(GeocausalWarning, match="Each is taken for a category"):
        found = fit(small_events, district).params
    named = fit(small_events, "d" + district.astype(str)).params
    assert list(found.index[2:]) == ["b_w_25", "b_w_7"]
    np.testing.assert_allclose(found, named)


def test_each_level_is_its_categorys_log_ratio(small_events):
    names = pd.Series(np.repeat(["east", "north", "west", "east"], 4), CELLS.index)
    rate = names[small_events.cell].value_counts() / names.value_counts()
    cells = CELLS.assign(w=names, treated=True)
    found = fit_uniform(small_events, cells, **PERIOD, **QUICK, background=LogLinear(["w"]))
    exact = np.log(rate[["north", "west"]] / rate["east"])
    np.testing.assert_allclose(found.params.estimate[["b_w_north", "b_w_west"]], exact, atol=1e-3)


@pytest.mark.parametrize("amounts", [np.arange(16) / 4 - 1, 40 * np.arange(16) ** 2])
def test_amounts_stored_as_text_keep_their_slope(small_events, amounts):
    with pytest.warns(GeocausalWarning, match="taken for amounts"):
        found = fit(small_events, amounts.astype(str))
    pd.testing.assert_frame_equal(found.params, fit(small_events, amounts).params)


def test_a_word_among_amounts_is_refused(small_events):
    with pytest.raises(InputError, match="mixes numbers and text"):
        fit(small_events, ["unknown", *(np.arange(15) / 4).astype(str)])


def test_a_flexible_background_takes_a_categorical_of_numbers(small_events):
    with warnings.catch_warnings(action="ignore"):
        found = fit(small_events, pd.Categorical(np.repeat([7, 11, 25, 7], 4)), Flexible)
    assert list(found.params.index[2:]) == ["b_w_11", "b_w_25"]


@pytest.mark.parametrize("background", [LogLinear, Flexible])
def test_a_daily_cycle_over_500_days(background):
    study = {"start": 0, "treatment_time": 200, "end": 500, "model": Poisson()}
    truth = {"mu_0": 6, "mu_1": 4, "b_sin": 0.5, "b_cos": -0.3}
    events = geocausal.simulate(CELLS, **study, params=truth, background=LogLinear(season=1))
    found = fit_uniform(events, CELLS, **study, background=background(season=1), paths=2000).params
    kappa, peak, _ = stats.vonmises.fit(2 * np.pi * (events.time % 1), fscale=1)
    exact = kappa * np.array([np.sin(peak), np.cos(peak)])
    np.testing.assert_allclose(found.estimate[["b_sin", "b_cos"]], exact, atol=1e-3)
    assert (found.se[["b_sin", "b_cos"]] < 0.04).all()


def test_an_indicator_of_one_day_in_2000():
    background = LogLinear({"riot": pd.Series([0.0, 1, 0], [0, 100.5, 101.5])})
    study = {"start": 0, "treatment_time": 1000, "end": 2000, "model": Poisson()}
    cells, truth = CELLS.assign(treated=True), {"mu_0": 1, "mu_1": 1, "b_riot": 4}
    events = geocausal.simulate(cells, **study, params=truth, background=background)
    found = fit_uniform(events, cells, **study, background=background, paths=2000).params
    during, before = events.time.between(100.5, 101.5).sum(), (events.time < 1000).sum()
    exact = np.log(during / ((before - during) / 999))
    assert found.estimate["b_riot"] == pytest.approx(exact, abs=1e-3)


def test_training_points_are_ordered_by_a_date_and_a_clock_in_two_columns(small_events):
    times = (pd.Timestamp("2021-01-01") + pd.to_timedelta(small_events.time, "D")).dt.round("s")
    places = small_events[["geometry"]]
    apart = places.assign(date=times.dt.strftime("%Y-%m-%d"), time=times.dt.strftime("%H:%M:%S"))
    first, second, unordered = (
        small_events.ppcausal.log_likelihood(
            CELLS, **PERIOD, params=SMALL, background=KDE(points=p)
        )
        for p in (places.assign(time=times), apart, places)
    )
    assert first == second != unordered
