"""Regression to the mean, whole zones and hidden trends, on simulated events."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import geocausal
from geocausal import Estimate, InputError, Poisson
from geocausal.diagnostics.trends import Drift, bounds_table
from geocausal.diagnostics.verdict import verdict
from geocausal.results.assumptions import both_readings
from geocausal.results.estimands import Estimands

from studies import grid, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

PERIOD = {"start": 0, "treatment_time": 60, "end": 120}


def events_from(rng, expected):
    """Draw Poisson events on a square grid of side 10, given the mean by period and cell."""
    periods, cells = expected.shape
    period, cell = np.divmod(
        np.repeat(np.arange(expected.size), rng.poisson(expected).ravel()), cells
    )
    t, x, y = np.array([period, *np.divmod(cell, int(cells**0.5))]) + rng.random((3, len(cell)))
    return points(t * 120 / periods, 10 * x, 10 * y, area=cell)


@pytest.fixture(scope="module")
def city():
    """Return events that no policy touched, and each cell's lasting level."""
    rng = np.random.default_rng(0)
    level = rng.gamma(4, 1, 900)
    return events_from(rng, np.tile(level, (2, 1))), level


def chosen(score):
    return grid(30).assign(treated=score >= np.sort(score)[-80])


@pytest.fixture(scope="module")
def hot_spots(city):
    events, _ = city
    earlier = np.bincount(events["area"][events.time < 60], minlength=900)
    return events, chosen(earlier + np.linspace(0, 0.5, 900))


def test_hot_spots_that_fall_back_are_no_effect(hot_spots, tmp_path):
    events, cells = hot_spots
    fits = {
        choice: events.ppcausal.fit(cells, model=Poisson(), chosen_by=choice, paths=2**16, **PERIOD)
        for choice in ("counts", "other", None)
    }
    assert fits["other"].percent_change().upper < -15
    found = verdict(fits["other"].state)
    assert found.warns
    assert "regression to the mean" in found.text.lower()
    for fit in (fits["counts"], fits[None]):
        change = fit.percent_change()
        assert change.lower < 0 < change.upper
        assert change.upper - change.lower < 45
        assert "chosen_by='other'" in str(fit.summary())
        assert not verdict(fit.state).warns

    # The doubt over the shift belongs to the count that was not seen, whatever the intervals.
    counts, other = fits["counts"], fits["other"]
    assert counts.params.equals(other.params)
    assert counts.expected_count().se == pytest.approx(other.expected_count().se, rel=0.02)
    shifted, plain = (fit.state.with_model_intervals() for fit in (counts, other))
    variances = [
        (x.se / (100 + x.value)) ** 2
        for x in (Estimands(s).percent_change() for s in (shifted, plain))
    ]
    assert -np.diff(variances)[0] == pytest.approx(shifted.solution.selection.variance, rel=0.05)
    assert both_readings(other.state)["counts"] == pytest.approx(
        counts.percent_change().value, abs=0.5
    )
    assert counts.explain().loc["regression to the mean", "change"] > 100

    fits["counts"].to_file(tmp_path / "fit.gpkg")
    assert geocausal.load(tmp_path / "fit.gpkg").daite() == fits["counts"].daite()


def test_a_planted_effect_in_hot_spots_is_found(hot_spots):
    events, cells = hot_spots
    exposed = cells.treated.to_numpy()[events["area"]] & (events.time > 60)
    deleted = exposed & (np.random.default_rng(1).random(len(events)) < 0.4)
    fit = events[~deleted].ppcausal.fit(
        cells, model=Poisson(), chosen_by="counts", paths=2**16, **PERIOD
    )
    assert fit.daite().lower < -deleted.sum() < fit.daite().upper < 0
    draws = fit.bootstrap(4, n_jobs=1).daite_draws()
    assert draws.mean() == pytest.approx(fit.daite().value, abs=2 * fit.daite().se)


def test_cells_chosen_for_their_lasting_level_are_left_alone(city):
    events, level = city
    fit = events.ppcausal.fit(chosen(level), model=Poisson(), **PERIOD)
    assert fit.state.solution.selection.weight < 0.01
    assert fit.daite().lower < 0 < fit.daite().upper


def test_the_verdict_says_when_the_data_contradict_a_stated_choice(city):
    events, level = city
    fit = events.ppcausal.fit(chosen(level), model=Poisson(), chosen_by="counts", **PERIOD)
    assert "no threshold in these counts" in verdict(fit.state).text


def test_cutting_a_zone_into_more_cells_does_not_narrow_its_interval():
    """The background drifts by a smooth field. The zone is cut into 4 cells, or into 36."""
    rng, widths, drifts = np.random.default_rng(2), {2: [], 6: []}, []
    for _ in range(4):
        field = gaussian_filter(rng.normal(size=(2, 24, 24)), (0, 3, 3), mode="wrap")
        field *= 0.3 / field.std()
        change = (field[1] - field[0]).reshape(4, 6, 4, 6).mean(axis=(1, 3))
        drifts.append(change.var())
        events = events_from(rng, 4 * np.exp(field.reshape(2, -1)))
        for parts, found in widths.items():
            cells = grid(4 * parts, 60 / parts)
            cells["treated"] = (cells.centroid.x // 60 == 1) & (cells.centroid.y // 60 == 1)
            fit = events.ppcausal.fit(cells, model=Poisson(), paths=2**15, **PERIOD)
            change = fit.percent_change()
            found.append(np.log((100 + change.upper) / (100 + change.lower)))
    coarse, fine = (np.mean(found) for found in widths.values())
    assert coarse / 1.3 < fine < coarse * 1.3
    assert 0.8 < fine / (2 * 1.96 * np.sqrt(np.mean(drifts))) < 1.5


def test_choices_that_cannot_be_used_are_refused(city):
    events, level = city
    cells = chosen(level)
    with pytest.raises(InputError, match="chosen_by='count' is not known"):
        events.ppcausal.fit(cells, chosen_by="count", **PERIOD)
    late = PERIOD | {"start": 60}
    with pytest.raises(InputError, match="no period before treatment"):
        events.ppcausal.fit(cells, chosen_by="counts", **late)
    with pytest.raises(InputError, match="period before treatment"):
        events.ppcausal.fit(cells, model=Poisson(), **late).trend_bounds()


def test_trend_bounds_agree_with_a_case_worked_by_hand():
    """100 events were seen, where 120 to 180 were expected, and the earlier drift was 10%."""
    effect, percent = Estimate(-50, 15, -80, -20, 0, False), Estimate(-33, 7, -44, -17, 0, False)
    table = bounds_table(effect, percent, 100.0, Drift(np.log(1.1), 0.0), [0, 1, 2])
    assert table.lower.tolist() == pytest.approx([-80, 100 - 198, 100 - 217.8])
    assert table.upper.tolist() == pytest.approx([-20, 100 - 120 / 1.1, 100 - 120 / 1.21])
    # An error in the drift that equals the half-width moves the ends out by √2 − 1 half-widths.
    half_width = np.log(83 / 56) / 2
    unsure = bounds_table(effect, percent, 100.0, Drift(0.0, half_width / 1.959964), [1])
    assert unsure.lower[1] == pytest.approx(100 - 180 * np.exp((2**0.5 - 1) * half_width))
    assert table.pct_hi[1] == pytest.approx(83 * 1.1 - 100)
    assert table.attrs["breakdown"] == pytest.approx(np.log(1.2) / np.log(1.1))


def test_trend_bounds_cover_under_a_trend_of_the_size_that_they_allow():
    cells, rng = grid(4), np.random.default_rng(3)
    trend = np.exp(np.outer(np.linspace(0.4, -0.4, 24), cells.treated))
    covered = []
    for _ in range(12):
        fit = events_from(rng, 12 * trend).ppcausal.fit(
            cells, model=Poisson(), paths=2**14, **PERIOD
        )
        table = fit.trend_bounds([0, 1])
        covered.append((table.lower < 0) & (table.upper > 0))
    without, within = np.sum(covered, axis=0)
    assert without == 0
    assert within >= 11
