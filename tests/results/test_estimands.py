"""Estimands, against exact values, whole simulated catalogues and finite differences."""

import itertools
import warnings
from dataclasses import replace
from functools import cache

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal
from geocausal import ETAS, KDE, Hawkes, InputError, LogLinear, Poisson
from geocausal.core import branching
from geocausal.core.estimands.descent import Scope, Zones
from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.models.parameter_list import all_parameters

from studies import PAPER, PAPER_PERIOD, SMALL, SMALL_ETAS, fit_uniform, grid, paper_frames

PERIOD = {"start": 0, "treatment_time": 4, "end": 10}
CELLS = grid(2).assign(w=[0.0, 1, 3, 2], people=[1.0, 2, 1, 3])
HOT_SPOT = gpd.GeoDataFrame(
    geometry=gpd.points_from_xy(*np.random.default_rng(0).normal(9, 1.5, (2, 30)))
)
RICH = LogLinear(
    ["w"], exposure="people", trend=True, shared=["trend"], kde=KDE(2, points=HOT_SPOT)
)
BUSY = {"mu_0": 60.0, "mu_1": 40.0}
COEFFICIENTS = {"b0_w": 0.3, "b1_w": -0.2, "b_trend": 0.1}
CROSSED = SMALL | BUSY | {"K_00": 0.5, "K_01": 0.4, "K_10": 0.3, "alpha_0": 0.03, "beta_0": 1.0}
QUAKES = ETAS(m0=2, m_max=5, b_value=1, magnitudes="gutenberg-richter", max_lag=8, max_distance=15)
CASES = {
    "etas": (QUAKES, None, SMALL_ETAS | BUSY | {"p": 0.9, "D": 3.0}),
    "etas-cross": (
        replace(QUAKES, cross=True),
        None,
        SMALL_ETAS | BUSY | {"A_01": 0.15, "A_10": 0.1},
    ),
    "cross": (Hawkes(cross=True), None, CROSSED),
    "wide": (Hawkes(), None, SMALL | BUSY | {"K_00": 2000, "alpha_0": 1e-4, "beta_0": 0.003}),
    "local": (Hawkes(cross="local"), None, CROSSED),
    "covariates": (Hawkes(), RICH, SMALL | BUSY | COEFFICIENTS),
    "dispersal": (Poisson(dispersal=True), RICH, BUSY | COEFFICIENTS | {"sigma": 3.0}),
}


@cache
def known(case, paths=400_000):
    """Return a fit whose parameters are all fixed at the truth."""
    model, background, params = CASES[case]
    study = {**PERIOD, "model": model, "background": background}
    events = geocausal.simulate(CELLS, params=params, **study)
    with warnings.catch_warnings(action="ignore", category=geocausal.GeocausalWarning):
        return fit_uniform(events, CELLS, **study, fixed=params, method="naive", paths=paths)


def treating(fit, cells):
    return fit.state.measure.observed.treating(np.array(cells, bool))


def simulated_counts(fit, z, runs, end=10.0):
    """Count the events of whole catalogues after treatment, by run and cell in the core's order."""
    catalogue, solution = fit.state.study.catalogue, fit.state.solution
    setting = replace(catalogue.setting, schedule=z, scored_from=4.0, end=end)
    history, rng = catalogue.take(slice(catalogue.first_post)), np.random.default_rng(5)
    counts = []
    for _ in range(runs):
        events = branching.simulate(
            setting, fit.model, solution.theta, solution.support, rng, history=history
        )[0]
        counts.append(np.bincount(events.cell[len(history) :], minlength=4))
    return np.array(counts)


def test_exact_expectations_of_the_papers_design(shared):
    events, cells = paper_frames(1)
    fit = fit_uniform(events, cells, **PAPER_PERIOD, pre_period="history", fixed=PAPER)
    carried = fit.carry_over().value
    assert fit.expected_count("none").value - carried == pytest.approx(6102.9, rel=0.001)
    assert fit.expected_count("all").value - carried == pytest.approx(1948.7, rel=0.001)
    assert fit.daite("all", "none").value == pytest.approx(-4154.2, rel=0.002)
    assert fit.aite().value == pytest.approx(-5.279, rel=0.005)
    ite = fit.ite()["ite"]
    np.testing.assert_allclose(ite[[0, 9, 90, 99]], -3.827, rtol=0.02)
    np.testing.assert_allclose(ite[[44, 45, 54, 55]], -5.853, rtol=0.02)


@pytest.mark.parametrize("case", CASES)
def test_expected_counts_are_the_means_of_simulations(case):
    fit = known(case)
    for z in ([0, 0, 0, 0], [1, 0, 1, 1]):
        counts = simulated_counts(fit, treating(fit, z), 100)
        expected = fit.state.measure.counts(treating(fit, z)).value
        assert (np.abs(counts.mean(axis=0) - expected) < 4 * counts.std(axis=0) / 10).all()


@pytest.mark.parametrize("case", ["etas", "cross"])
def test_expected_count_is_the_mean_of_the_public_simulator(case):
    model, _, params = CASES[case]
    period = {"start": 0, "treatment_time": 0, "end": 6}
    runs = [
        geocausal.simulate(CELLS, model=model, params=params, **period, seed=k) for k in range(100)
    ]
    with pytest.warns(geocausal.GeocausalWarning, match="no events before"):
        fit = fit_uniform(runs[0], CELLS, **period, model=model, fixed=params, paths=200_000)
    sizes = np.array([len(run) for run in runs])
    assert abs(fit.expected_count().value - sizes.mean()) < 4 * sizes.std() / 10


@pytest.mark.parametrize("case", ["cross", "local", "etas"])
def test_ite_and_spillover_are_differences_of_counts(case):
    fit = known(case, paths=20_000)
    means, field = fit.state.measure, fit.state.study.catalogue.setting.field
    # Counted by zone, each allocation has a pass of its own.
    scope = Scope(Zones(field.patches, field.cell, 4))
    for z in (
        np.array([0, 0, 0, 0], bool),
        np.array([0, 1, 0, 0], bool),
        np.array([1, 0, 1, 1], bool),
    ):
        source, target, change = means.changes(treating(fit, z))
        for j in range(4):
            on, off = z | (np.arange(4) == j), z & (np.arange(4) != j)
            on, off = (means.counts(treating(fit, cells), scope).value for cells in (on, off))
            difference = on - off
            assert means.ite(treating(fit, z)).value[j] == pytest.approx(difference[j], abs=1e-4)
            assert means.total_change(treating(fit, z)).value[j] == pytest.approx(
                difference.sum(), abs=1e-4
            )
            np.testing.assert_allclose(
                change.value[source == j], difference[target[source == j]], atol=1e-4
            )
        if case == "etas":
            break


def test_local_cross_excitation_has_a_dtaite_that_simulation_confirms():
    model, params = (
        Hawkes(cross="local"),
        CROSSED | {"mu_0": 1500.0, "mu_1": 100.0, "K_10": 0.7, "K_01": 0.0, "K_11": 0.1},
    )
    events = geocausal.simulate(CELLS, model=model, params=params | BUSY, **PERIOD)
    fit = fit_uniform(
        events, CELLS, **PERIOD, model=model, fixed=params, method="naive", paths=2**20
    )
    value = variance = 0.0
    for j, others, own in itertools.product(range(4), (0, 1), (0, 1)):
        counts = simulated_counts(fit, treating(fit, np.where(np.arange(4) == j, own, others)), 20)[
            :, j
        ]
        value += (1 if others == own else -1) * counts.mean() / 4
        variance += counts.var(ddof=1) / 20 / 16
    estimate = fit.dtaite(["all"], ["none"])
    assert abs(estimate.value) > 10 * np.sqrt(variance)
    assert abs(estimate.value - value) < 4 * np.sqrt(variance)


@pytest.mark.parametrize("case", ["etas-cross", "local", "dispersal"])
def test_gradients_match_finite_differences(case):
    fit = known(case)
    descent, z = fit.state.measure.descent, treating(fit, [1, 0, 0, 1])
    theta = descent.theta.freeing(all_parameters(fit.model, descent.catalogue.setting))
    if case == "local":  # Its paths end where a need is unmet, which makes the differences noisy.
        descent = replace(descent, paths=3 * descent.paths)

    def count(at):
        return MeanMeasure(replace(descent, theta=at)).counts(z).total(z.treated)

    exact, telling = count(theta), set()
    for name, found, step in zip(
        theta.names, exact.gradient[0], 0.05 * np.eye(len(theta.free)), strict=True
    ):
        up, down = (count(theta.moved(s).frozen()).value[0] for s in (step, -step))
        change, margin = (up - down) / 0.1, 0.012 * exact.value[0]
        assert found == pytest.approx(change, rel=0.02, abs=margin)
        telling |= {name} if abs(change) > margin else set()
    # A gradient of zero must fail for every rate and productivity.
    assert telling >= {p.name for p in theta.free if p.may_vanish} | {"mu_0", "mu_1"}


def test_reported_monte_carlo_error_is_the_spread_between_seeds(small_fit):
    descent = replace(
        small_fit.state.measure.descent, theta=small_fit.state.solution.theta.frozen(), paths=8000
    )
    z = small_fit.state.measure.observed
    runs = [MeanMeasure(replace(descent, seed=seed)).ite(z) for seed in range(12)]
    spread = np.var([run.value for run in runs], axis=0, ddof=1).mean()
    assert np.mean([run.mc_variance for run in runs]) == pytest.approx(spread, rel=0.35)


def test_monte_carlo_error_is_small_by_default(small_fit):
    for estimate in (
        small_fit.daite(),
        small_fit.aite(),
        small_fit.expected_count("all"),
        small_fit.carry_over(),
    ):
        assert 0 < estimate.mc_error < estimate.se / 10


def test_poisson_in_closed_form(small_events, small_cells):
    fit = fit_uniform(
        small_events, small_cells, start=0, treatment_time=30, end=100, model=Poisson()
    )
    treated = int(
        (small_cells.treated[small_events.cell].to_numpy() & (small_events.time > 30)).sum()
    )
    control, exposure = len(small_events) - treated, 30 + 35
    effect = fit.daite()
    assert effect.value == pytest.approx(treated - 35 * control / exposure, rel=1e-3)
    assert effect.se == pytest.approx(np.sqrt(treated + control * (35 / exposure) ** 2), rel=5e-3)
    triangle = shapely.Polygon([(0, 0), (40, 0), (0, 40)])
    part = fit.expected_count("none", region=triangle, period=(50, 250))
    assert part.value == pytest.approx(control / exposure * 200 / 2, rel=5e-3)


def test_regions_and_periods_add_up(small_fit, small_cells):
    whole = small_fit.expected_count()
    early, late = (small_fit.expected_count(period=p) for p in ((None, 55), (55, None)))
    assert early.value + late.value == pytest.approx(whole.value, rel=0.01)
    by_cell = small_cells.ppcausal.effects(small_fit)
    assert small_fit.expected_count(region=small_cells[:5]).value == pytest.approx(
        by_cell.e_obs[:5].sum()
    )
    assert small_fit.daite(region=small_cells[:5]).value == pytest.approx(by_cell.effect[:5].sum())
    assert whole.on_support and early.on_support
    assert not small_fit.expected_count(period=(None, 150)).on_support
    assert not small_fit.daite().on_support


def test_a_horizon_past_the_end_matches_simulation():
    fit = known("covariates")
    totals = simulated_counts(fit, fit.state.measure.observed, 60, end=16.0).sum(axis=1)
    assert (
        abs(fit.expected_count(period=(None, 16)).value - totals.mean())
        < 4 * totals.std() / 60**0.5
    )


def test_the_table_the_totals_and_the_graph_agree(small_fit, small_cells):
    table, parts = small_cells.ppcausal.effects(small_fit), small_fit.decompose()["value"]
    flows, treated = small_fit.spillover(), table[table.treated]
    assert table.effect.sum() == pytest.approx(small_fit.daite().value) == parts["total"]
    assert treated.ite.sum() == pytest.approx(parts["direct"])
    assert treated.spill_out.sum() == pytest.approx(parts["spillover"]) == table.spill_in.sum()
    np.testing.assert_allclose(flows.groupby("source").effect.sum()[table.index], table.spill_out)
    np.testing.assert_allclose(
        flows[flows.treated].groupby("target").effect.sum()[table.index], table.spill_in
    )
    graph = small_fit.spillover_graph()
    assert list(graph.unique_ids) == list(table.index)
    np.testing.assert_allclose(graph.lag(np.ones(16)), table.spill_out)
    np.testing.assert_array_equal(table.exposure, ~table.treated)
    assert max(map(len, table.columns)) <= 10


def test_dtaite_is_zero_where_effects_add_up(small_fit, small_cells):
    few = geocausal.bernoulli_allocations(small_cells, 0.2, n=7)
    many = geocausal.fixed_count_allocations(small_cells, 12, n=3)
    assert (many.sum(axis=1) == 12).all()
    assert small_fit.dtaite(few, many).value == 0
    assert (
        small_fit.taite(few).value
        == small_fit.aite().value
        == pytest.approx(small_fit.ite().ite.mean())
    )
    shuffled = geocausal.bernoulli_allocations(small_cells[::-1], 0.2, n=7)
    pd.testing.assert_frame_equal(shuffled[few.columns], few)


@pytest.mark.parametrize("case", ["covariates", "cross", "local"])
def test_best_allocation_against_every_allocation(case):
    fit, costs = known(case, paths=20_000), np.array([2.0, 1.5, 3.0, 1.0])
    affordable = [z for z in itertools.product((False, True), repeat=4) if costs @ z <= 4.5]
    best = min(fit.expected_count(np.array(z)).value for z in affordable)
    assert fit.expected_count(fit.best_allocation(4.5, costs=costs)).value == pytest.approx(best)
    assert not fit.best_allocation(0).any()


def test_allocations_are_matched_by_name(small_fit, small_cells):
    z = pd.Series(np.arange(16) < 3, small_cells.index)
    assert (
        small_fit.daite(z[::-1])
        == small_fit.daite(z.to_numpy())
        == small_fit.daite(list(z.astype(int)))
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda f: f.daite("al"), "Did you mean 'all'"),
        (lambda f: f.daite([True, False]), "each of the 16"),
        (lambda f: f.daite(pd.Series(True, range(16))), "name each cell"),
        (lambda f: f.daite(np.full(16, 0.5)), "must be True/False"),
        (lambda f: f.taite([]), "empty"),
        (lambda f: f.expected_count(period=(10, 50)), "before treatment"),
        (lambda f: f.expected_count(period=("2020-01-01", None)), "are numbers"),
        (lambda f: f.expected_count(region=shapely.box(90, 90, 99, 99)), "outside the cells"),
        (lambda f: f.best_allocation(-1), "budget"),
        (lambda f: f.best_allocation(3, costs=-np.ones(16)), "Costs must"),
    ],
)
def test_bad_questions(small_fit, call, message):
    with pytest.raises(InputError, match=message):
        call(small_fit)
