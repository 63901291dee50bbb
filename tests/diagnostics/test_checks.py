"""The tables of ``fit.checks``."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
from scipy import stats

import geocausal
from geocausal.core.estimation.refit import BackgroundRefitter
from geocausal.core.likelihood.complete import Likelihood

from studies import PERIOD, SMALL, UNIFORM, grid

RATES = {"mu_0": 8.0, "mu_1": 3.0}


def poisson_fit(cells, period=PERIOD, **options):
    study = {"model": geocausal.Poisson(), **period}
    events = geocausal.simulate(cells, params=RATES, **study)
    return events.ppcausal.fit(cells, **study, **UNIFORM | options)


def test_the_trace_ends_near_the_estimate(small_fit):
    trace, params = small_fit.checks.trace(), small_fit.params
    assert list(trace) == ["log_likelihood", "flips", "sweeps", *params.index]
    assert (trace["flips"] > 0).all()
    assert ((trace.iloc[-1][params.index] - params["estimate"]).abs() < params["se"]).all()


def test_the_ks_statistic_is_scipys(small_fit):
    found = small_fit.checks.rescaled_times()
    reference = stats.kstest(found.uniform, "uniform")
    assert found.statistic == pytest.approx(reference.statistic)
    waits = -np.log1p(-found.uniform)
    lilliefors = stats.goodness_of_fit(
        stats.expon, waits, known_params={"loc": 0}, statistic="ks", n_mc_samples=1999, rng=0
    )
    assert found.pvalue == pytest.approx(lilliefors.pvalue, abs=0.06)


def test_moran_matches_its_definition_with_shuffled_rows_and_an_island():
    cells = grid(4)
    cells.loc["island"] = [False, shapely.box(50, 0, 60, 10)]
    cells = cells.sample(frac=1, random_state=0)
    found, shapes = poisson_fit(cells).checks.cell_residuals(), cells.geometry.to_numpy()
    assert found.table.index.equals(cells.index)
    rook = (shapely.length(shapely.intersection(shapes[:, None], shapes)) > 0) & ~np.eye(
        17, dtype=bool
    )
    weights = rook / np.maximum(rook.sum(axis=1, keepdims=True), 1)
    z = (found.table["residual"] - found.table["residual"].mean()).to_numpy()
    assert found.moran == pytest.approx(17 / weights.sum() * (z @ weights @ z) / (z @ z))


def test_super_thinned_points_have_the_cells_crs_and_the_users_times():
    cells = grid(4, 0.1).set_crs(4326)
    period = {"start": "2020-01-01", "treatment_time": "2020-02-01", "end": "2020-04-01"}
    fit = poisson_fit(cells, period)
    points, events = fit.checks.super_thinned().points, fit.state.study.events
    assert points.crs == cells.crs
    assert points["time"].is_monotonic_increasing
    assert abs(len(points) - len(events)) < 4 * np.sqrt(len(events))
    real = points[points["real"]].merge(events, on="time")
    assert len(real) == points["real"].sum()
    assert shapely.distance(real["geometry_x"].array, real["geometry_y"].array).max() < 1e-8
    added = points[~points["real"]].sjoin(cells)  # Only where the rate is below its mean.
    assert len(added) > 50
    assert added["treated"].all()
    assert (added["time"] > "2020-02-01").all()


def test_ambiguity_adds_up(small_fit, small_events, small_cells):
    checks = small_fit.checks
    ratios, whole = checks.log_ratios(), checks.ambiguity([0.5, 2])
    assert list(whole["ambiguous"]) == [(ratios.abs() <= b).sum() for b in (0.5, 2)]
    assert list(whole["treated"]) == [(ratios > b).sum() for b in (0.5, 2)]
    np.testing.assert_allclose(whole["mass"], whole["ambiguous"] / (1600 * 70))
    band = small_events[ratios.abs() <= 2]
    by_cell = checks.ambiguity(2, by="cell").loc[2.0, "ambiguous"]
    assert by_cell.index.equals(small_cells.index)
    assert by_cell[by_cell > 0].to_dict() == band["cell"].value_counts().to_dict()
    by_time = checks.ambiguity(2, by="time", blocks=2).loc[2.0, "ambiguous"]
    assert by_time.to_dict() == {30: (band["time"] <= 65).sum(), 65: (band["time"] > 65).sum()}


def test_scales_are_the_kernels_quantiles(small_events, small_cells):
    params = SMALL | {"alpha_1": 0.1, "beta_1": 3.0}
    checks = small_events.ppcausal.fit(small_cells, fixed=params, **PERIOD, **UNIFORM).checks
    depth = np.log([2, 10])
    expected = [[*np.sqrt(depth / 0.1), 10], [*depth / 3, 70]]
    np.testing.assert_allclose(checks.scales()[["median", "q90", "beside"]], expected, rtol=2e-3)
    np.testing.assert_allclose(checks.branching_matrix(), [[0.7, 0], [0, 0.3]])


def test_score_tests_agree_with_likelihood_ratios():
    """A covariate that is refitted in earnest gains about half the score statistic."""
    cells, model = grid(4), geocausal.Hawkes(max_lag=4, max_distance=12)
    study = {"model": model, **PERIOD}
    covariate = geocausal.LogLinear(["treated"])
    params = SMALL | {"mu_0": 12.0, "b_treated": 0.35}
    events = geocausal.simulate(cells, params=params, background=covariate, **study)
    fits = [
        events.ppcausal.fit(
            cells, method="oracle", labels="label", **study, **UNIFORM | {"background": b}
        )
        for b in (None, covariate)
    ]
    plain, wide = (fit.checks.trace()["log_likelihood"].iloc[-1] for fit in fits)
    row = fits[0].checks.departures().loc["baseline"]
    assert (row["df"], row["direction"]) == (1, 1)
    assert row["statistic"] == pytest.approx(2 * (wide - plain), rel=0.15)
    assert "baseline" not in fits[1].diagnose(placebos=False)


def test_score_tests_know_that_treatment_thins_the_children_in_a_roll_out():
    cells = grid(4).drop(columns="treated").assign(began=[30, 50, 70, np.nan] * 4)
    model = geocausal.Hawkes(triggering="thinned", max_lag=4, max_distance=12)
    study = PERIOD | {"model": model, "treatment_time": "began"}
    params = {"mu_0": 12.0, "rho": 0.3, "K_00": 0.7, "alpha_0": 0.1, "beta_0": 3.0}
    events = geocausal.simulate(cells, params=params, **study)
    assert (events.ppcausal.fit(cells, **study, **UNIFORM).checks.departures().pvalue > 0.01).all()


def test_score_tests_let_the_levels_follow():
    cells = grid(5).assign(x=np.linspace(-0.5, 0.5, 25))  # Alike on the two sides.
    study = {"model": geocausal.Poisson(), **PERIOD}
    params = {"mu_0": 30.0, "mu_1": 20.0, "b_x": 1.0, "b_treated": 0.3}
    truth = geocausal.LogLinear(["x", "treated"])
    events = geocausal.simulate(cells, params=params, background=truth, **study)
    fit = events.ppcausal.fit(cells, **study)
    assert "cells" in fit.state.solution.theta.random_effects.variances
    assert fit.checks.departures().loc["baseline", "df"] == 0
    assert fit.diagnose(placebos=False)["baseline"].ok

    # With the cohort's mean taken away, the cells' levels alone stand between the test and a fault.
    state, levels = fit.state, fit.state.solution.theta.random_effects
    refit = BackgroundRefitter(state.study.catalogue, state.spec, state.solution).refit
    held, free = (refit(levels.layout, {"cohorts": variance}) for variance in (0.0, 25.0))
    row = geocausal.Fit(replace(state, solution=held)).checks.departures().loc["baseline"]
    likelihood = Likelihood(state.study.catalogue, state.model, state.solution.support)
    low, high = (likelihood.evaluate(s.theta, s.optimum.labels).value[0] for s in (held, free))
    assert high - low > 1
    assert row["statistic"] == pytest.approx(2 * (high - low), rel=0.15)


def test_the_placebos_of_a_roll_out_equal_fits_by_hand():
    cells = grid(4).drop(columns="treated").assign(began=[40.0, 60.0, 70.0, 60.0] * 4)
    cells["stopped"] = cells["began"] + 20
    study = {"model": geocausal.Poisson(), "start": 0}
    study |= {"treatment_time": "began", "treatment_end": "stopped"}
    events = geocausal.simulate(cells, params={"mu_0": 20.0, "mu_1": 8.0}, end=100, **study)
    checks = events.ppcausal.fit(cells, end=100, **study).checks

    squeezed = cells.assign(**{c: 10 + (cells[c] - 40) / 2 for c in ("began", "stopped")})
    effect = events[events["time"] <= 40].ppcausal.fit(squeezed, end=40, **study).daite()
    placebo = checks.placebo_date(10).effect
    assert placebo.value == pytest.approx(effect.value, abs=0.05 * effect.se)
    assert placebo.se == pytest.approx(effect.se, rel=0.05)

    found = checks.placebo_allocations(1)
    began = found.allocations.loc[0]
    assert sorted(began) == sorted(cells["began"]) != list(began)
    dealt = cells.assign(began=began, stopped=began + 20)
    effect = events.ppcausal.fit(dealt, end=100, **study).daite()
    assert found.table["daite"][0] == pytest.approx(effect.value, abs=0.05 * effect.se)


def test_residuals_use_the_levels():
    cells = grid(4).assign(x=np.linspace(-1, 1, 16))
    study, wave = {"model": geocausal.Poisson(), **PERIOD}, geocausal.LogLinear(["x"], season=90)
    params = {"mu_0": 20.0, "mu_1": 10.0, "b_x": 1.0, "b_sin": 0.8, "b_cos": 0.0}
    events = geocausal.simulate(cells, params=params, background=wave, **study)
    for options, fits in (({}, True), (UNIFORM, False)):
        checks = events.ppcausal.fit(cells, **study, **options).checks
        by_cell = checks.cell_residuals()
        assert by_cell.table["expected"].sum() == pytest.approx(len(events), abs=1)
        pvalues = by_cell.dispersion_pvalue, checks.rescaled_times().pvalue
        assert [p > 0.01 for p in (*pvalues, checks.super_thinned().pvalue)] == [fits] * 3


def test_a_placebo_date_equals_a_fit_to_the_earlier_events():
    fit = poisson_fit(grid(4))
    events, cells = fit.state.study.events, fit.state.study.cells
    by_hand = events[events["time"] <= 30].ppcausal.fit(
        cells, model=geocausal.Poisson(), start=0, treatment_time=12, end=30, **UNIFORM
    )
    placebo, effect = fit.checks.placebo_date(12), by_hand.daite()
    assert placebo.date == 12
    assert placebo.effect.value == pytest.approx(effect.value, abs=0.05 * effect.se)
    assert placebo.effect.se == pytest.approx(effect.se, rel=0.02)
    assert fit.checks.placebo_date().date == 15


def test_a_fixed_effect_does_not_enter_the_placebo():
    free, held = (poisson_fit(grid(4), fixed=fixed) for fixed in (None, {"mu_1": 3.0}))
    expected = free.checks.placebo_date().effect
    assert held.checks.placebo_date().effect.value == pytest.approx(expected.value, abs=0.1)


def test_a_real_effect_stands_out_from_placebo_allocations_which_resume(tmp_path):
    cells, record = grid(4).iloc[::-1], tmp_path / "placebos.jsonl"
    checks = poisson_fit(cells).checks
    checks.placebo_allocations(4, checkpoint=record)
    found, fresh = checks.placebo_allocations(9, checkpoint=record), checks.placebo_allocations(9)
    pd.testing.assert_frame_equal(found.table, fresh.table)
    assert len(record.read_text().splitlines()) == 10
    assert found.z < -5
    assert found.pvalue == 0.1
    assert (found.allocations.sum(axis=1) == 8).all()
    by_hand = checks._study.events.ppcausal.fit(
        cells.assign(treated=found.allocations.loc[3]),
        model=geocausal.Poisson(),
        **PERIOD,
        **UNIFORM,
    )
    assert found.table["daite"][3] == pytest.approx(by_hand.daite().value, abs=1)
    with pytest.raises(geocausal.InputError, match="not a checkpoint of this work"):
        checks.placebo_allocations(9, period="before", checkpoint=record)
    assert checks.placebo_allocations(9, period="before").table["z"].abs().max() < 4


def test_screened_groups_have_standard_residuals():
    cells, study = grid(8), {"model": geocausal.Poisson(), **PERIOD}
    z = []
    for seed in range(10):
        events = geocausal.simulate(cells, params=RATES, **study, seed=seed)
        z.append(events.ppcausal.fit(cells, **study, **UNIFORM).checks.placebo_screen().z)
    assert np.mean(np.square(z)) == pytest.approx(1, abs=0.25)  # Three standard errors.


def test_starts_expose_a_fit_that_stopped_early(small_fit, small_events, small_cells):
    assert small_fit.checks.starts(1)["gap"].max() < 1
    with pytest.warns(geocausal.GeocausalWarning):
        stopped = small_events.ppcausal.fit(
            small_cells,
            initial=SMALL | {"mu_0": 0.01},
            options={"max_rounds": 1},
            **PERIOD,
            **UNIFORM,
        )
    assert stopped.diagnose(placebos=False)["convergence"].serious
    stuck = geocausal.Fit(replace(stopped.state, spec=small_fit.state.spec))
    assert stuck.diagnose()["starts"].status == "problem"


@pytest.mark.parametrize(
    ("method", "options", "cause"),
    [
        ("ambiguity", {"thresholds": -1}, "thresholds"),
        ("ambiguity", {"thresholds": "wide"}, "thresholds"),
        ("ambiguity", {"by": "cells"}, "Did you mean 'cell'"),
        ("ambiguity", {"by": "time", "blocks": 0}, "blocks"),
        ("cell_residuals", {"period": "pre"}, "period"),
        ("placebo_date", {"date": 50}, "must lie between 0 and"),
        ("placebo_date", {"date": 29.999}, "Only"),
        ("placebo_date", {"date": "2020-01-01"}, "numbers"),
        ("placebo_allocations", {"n": 0}, "whole number"),
        ("super_thinned", {"seed": -1}, "seed"),
        ("compare", {"other": None, "sweeps": 0}, "sweeps"),
    ],
)
def test_bad_options_are_refused(small_fit, method, options, cause):
    with pytest.raises(geocausal.InputError, match=cause):
        getattr(small_fit.checks, method)(**options)
