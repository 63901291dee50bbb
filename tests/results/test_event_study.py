"""The event study and the background's tables, on Poisson counts with known rates."""

import geopandas as gpd
import numpy as np
import pytest

import geocausal

CELLS = geocausal.cells_from_grid((0, 0, 40, 40), size=10)
CELLS["began"] = [40, np.nan, 60, np.nan] * 4
LEVEL = np.exp(np.linspace(-1, 1, 16))


def fitted(change, cells=CELLS):
    """Thin even events, by a level, a common wave, and a change in the days since the start."""
    rng = np.random.default_rng(0)
    t, cell = 100 * rng.random(60_000), rng.integers(16, size=60_000)
    since = t - cells.began.to_numpy()[cell]
    chance = LEVEL[cell] * (1 + np.sin(t / 16) / 2) * np.where(np.isnan(since), 1, change(since))
    kept = 6 * rng.random(len(t)) < chance
    xy = cells.bounds.to_numpy()[cell, :2] + 10 * rng.random((len(t), 2))
    events = gpd.GeoDataFrame({"time": t}, geometry=gpd.points_from_xy(*xy.T))[kept]
    period = {"start": 0, "treatment_time": "began", "end": 100}
    return events.ppcausal.fit(cells, **period, model=geocausal.Poisson(), paths=20_000)


def errors(table, log_truth):
    """In standard errors, which the interval on the log scale gives."""
    value, lower, upper = (np.log1p(table[name] / 100) for name in ("pct", "pct_lo", "pct_hi"))
    return abs(value - log_truth) / (upper - lower) * 3.92


@pytest.fixture(scope="module")
def growing():
    return fitted(lambda since: np.exp(-since.clip(0) / 50))


def test_steps_follow_an_effect_that_grows(growing):
    table = growing.event_study()
    assert errors(table, -(table.start + table.end).clip(0) / 100).max() < 3.5
    assert table.pct_hi.iloc[-1] < table.pct_lo[table.start == 0].item()
    assert table.effect[table.end <= 0].isna().all()
    assert table.attrs["pre_trend_p"] > 0.001


def test_cohorts_and_periods_add_up_to_the_total(growing):
    cohorts, total = growing.event_study("cohort"), growing.daite()
    assert cohorts.start.tolist() == [40, 60]
    assert cohorts.pct[0] < cohorts.pct[1] < 0
    for table in (cohorts, growing.event_study("period")):
        assert table.effect.sum() == pytest.approx(total.value, abs=total.se)


def test_an_earlier_trend_is_found():
    table = fitted(lambda since: np.exp(since.clip(max=0) / 50)).event_study()
    assert table.attrs["pre_trend_p"] < 0.001
    assert table.pct.iloc[0] < 0 < table.pct[table.end == 0].item()


def test_nothing_is_tested_where_every_cell_starts_at_once():
    table = fitted(lambda since: np.where(since > 0, 0.5, 1), CELLS.assign(began=50)).event_study()
    assert np.isnan(table.attrs["pre_trend_p"]) and table.start.min() == 0


def test_levels_and_curve_are_the_true_ones(growing):
    np.testing.assert_allclose(growing.levels.level, LEVEL / LEVEL.mean(), rtol=0.25)
    curve = growing.curve
    wave = np.log(1 + np.sin((curve.start + curve.end) / 32) / 2)
    assert abs(np.log(curve.level) - wave + wave.mean()).mean() < 0.06
