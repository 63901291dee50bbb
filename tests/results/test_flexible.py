"""The flexible background, on simulated events whose levels, curve and effect are known."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import geocausal
from geocausal import ETAS, ConvergenceWarning, Flexible, Hawkes, LogLinear, Poisson
from geocausal.core.estimands.measure import MeanMeasure

from studies import OKLAHOMA, PERIOD, SMALL, SMALL_ETAS, UNIFORM, grid

#: The treated cells are the busier ones, and all cells share a wave.
CELLS = grid(4).assign(people=lambda c: (1 + np.arange(16) % 3) * (1 + c.treated))
CELLS["began"] = np.where(CELLS.treated, 30 + 20 * (np.arange(16) % 3), np.nan)
UNEVEN = LogLinear({"wave": lambda t: np.sin(np.asarray(t) / 15)}, exposure="people")
HALVED = SMALL | {"mu_0": 10.0, "mu_1": 5.0, "K_00": 0.4, "K_11": 0.4, "b_wave": 0.5}
HALVED |= {"alpha_0": 1.0, "alpha_1": 1.0, "beta_1": 3.0}
STAGGERED = PERIOD | {"treatment_time": "began"}
pytestmark = pytest.mark.filterwarnings(
    "ignore:The data do not pin down", "ignore:Before treatment", "ignore:Nearly all children"
)


def uneven(model=None, params=HALVED, period=PERIOD):
    return geocausal.simulate(CELLS, **period, model=model, params=params, background=UNEVEN)


def assert_finds_a_halving(fit):
    """The treated background is halved, and nearly all offspring stay in their cell."""
    change = fit.percent_change()
    spread = change.se / (100 + change.value)
    assert fit.converged and spread < 0.25
    assert abs(np.log(2 + change.value / 50)) < 3 * spread
    assert change.lower < change.value < change.upper < 0
    seen = fit.state.study.observed_counts.sum()
    assert fit.expected_count().value == pytest.approx(seen, rel=0.1)


@pytest.fixture(scope="module")
def events():
    return uneven()


@pytest.fixture(scope="module")
def fit(events):
    return events.ppcausal.fit(CELLS, **PERIOD)


@pytest.fixture(scope="module")
def roll_out():
    return uneven(period=STAGGERED).ppcausal.fit(CELLS, **STAGGERED, paths=40_000)


def test_the_effect_is_found_where_the_uniform_model_misses_it(events, fit, roll_out):
    assert_finds_a_halving(fit)
    assert_finds_a_halving(roll_out)
    uniform = events.ppcausal.fit(
        CELLS, **PERIOD, model=Poisson(), background=None, intervals="model", paths=2000
    )
    assert uniform.percent_change().lower > -50


def test_even_events_get_the_uniform_model_back(small_events, small_cells, small_fit):
    # These events have two shapes of kernel, so the priors leave all the triggering free.
    loose = geocausal.Priors(treated_kernel_spread=0.7, productivity_spread=0.3)
    fit = small_events.ppcausal.fit(small_cells, **PERIOD, priors=loose)
    levels = fit.state.solution.theta.random_effects
    assert levels.hot_spots is None or levels.hot_spots.address == 0
    steps = np.diff(levels["curve"]) * ~levels.layout.jumps  # The jump at the start is free.
    assert max(map(np.ptp, (levels["cells"], np.cumsum(steps), levels["effects"]))) < 0.25
    errors = (fit.params.estimate - small_fit.params.estimate) / fit.params.se
    # Here mu_0 is the rate after the start alone, so it also differs by its own sampling error.
    assert abs(errors.pop("mu_0")) < 2
    assert (errors.abs() < 1).all()
    effect = fit.daite()
    assert effect.value == pytest.approx(small_fit.daite().value, abs=effect.se)


def test_shuffled_rows_give_the_identical_fit(events, fit):
    cells, rows = CELLS.sample(frac=1, random_state=2), events.sample(frac=1, random_state=1)
    again = rows.ppcausal.fit(cells, **PERIOD)
    pd.testing.assert_frame_equal(again.params, fit.params, check_exact=True)
    for table in (cells.ppcausal.effects, rows.ppcausal.relabel):
        pd.testing.assert_frame_equal(table(again), table(fit), check_exact=True)


def test_robust_intervals_are_never_narrower_than_the_models(fit):
    trusting = geocausal.Fit(fit.state.with_model_intervals())
    for ask in (lambda f: f.params, lambda f: f.ite(), lambda f: f.decompose()):
        robust, model = ask(fit), ask(trusting)
        assert (robust.upper - robust.lower >= (model.upper - model.lower) * (1 - 1e-9)).all()


def test_a_fit_that_runs_out_of_time_is_returned_and_says_so(events, tmp_path):
    with pytest.warns(ConvergenceWarning, match="max_seconds") as caught:
        fit = events.ppcausal.fit(CELLS, **PERIOD, max_seconds=1e-3, paths=2000)
    assert not fit.converged and np.isfinite(fit.daite().value)
    assert len(caught) == 1 and "Raise max_seconds." in " ".join(str(fit).split())
    ax = fit.plot(ax=Figure().add_subplot())
    assert "DID NOT CONVERGE" in ax.get_legend().get_title().get_text()
    fit.to_file(tmp_path / "fit.gpkg")
    with pytest.warns(ConvergenceWarning, match="fit.gpkg did not converge"):
        geocausal.load(tmp_path / "fit.gpkg")


@pytest.mark.parametrize(
    "options",
    [
        {"method": "naive"},
        {"method": "oracle", "labels": "label"},
        {"method": "hard"},
        {"method": "discrepancy"},
        {"model": Poisson()},
        {"model": Poisson(dispersal=0.5)},
        {"model": Hawkes(cross="local")},
        {"model": Hawkes(cross=True), "fixed": {"K_01": 0.01, "K_10": 0.01}},
        {"control": "before"},
        {"pre_period": "own_rate"},
        {"background": Flexible(["people"], season=30)},
    ],
    ids=lambda options: str(next(iter(options.values())))[:22],
)
def test_every_model_and_method(events, options):
    assert_finds_a_halving(events.ppcausal.fit(CELLS, **PERIOD, **options, paths=10_000))


def test_etas():
    model = ETAS(m0=2, max_lag=10, max_distance=5)
    truth = SMALL_ETAS | {"mu_0": 10, "mu_1": 5, "A_00": 0.2, "D": 0.1, "b_wave": 0.5}
    fit = uneven(model, truth).ppcausal.fit(CELLS, **PERIOD, model=model, paths=10_000)
    assert_finds_a_halving(fit)


def test_shared_triggering_is_the_fit_of_unlabelled_events(events):
    study = {**PERIOD, "model": Hawkes(triggering="shared"), "paths": 10_000}
    fit = events.ppcausal.fit(CELLS, **study)
    assert_finds_a_halving(fit)
    assert list(fit.params.index) == ["mu_0", "mu_1", "K_00", "alpha_0", "beta_0"]
    kernel = fit.params[2:]
    assert ((kernel.estimate - pd.Series(HALVED)[kernel.index]).abs() < 3 * kernel.se).all()
    with pytest.raises(geocausal.InputError, match="Drop one of the two"):
        Hawkes(triggering="shared", cross=True)


def test_an_exposure_takes_the_place_of_the_levels(events, fit):
    known = events.ppcausal.fit(CELLS, **PERIOD, background=Flexible(exposure="people"), paths=9000)
    assert_finds_a_halving(known)
    with_it, without = (f.state.solution.theta.random_effects["cells"].std() for f in (known, fit))
    assert with_it < 0.1 and without > 0.25


def test_times_in_whole_days(events):
    fit = events.assign(time=events.time // 1).ppcausal.fit(CELLS, **PERIOD, paths=10_000)
    assert_finds_a_halving(fit)
    assert fit.params.estimate["K_00"] == pytest.approx(0.4, abs=3 * fit.params.se["K_00"])


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_the_kernel_does_not_collapse_onto_repeated_addresses():
    events = uneven(Poisson(), {"mu_0": 20, "mu_1": 10, "b_wave": 0.5})
    rng, cell = np.random.default_rng(0), CELLS.index.get_indexer(events.cell)
    addresses = CELLS.bounds.to_numpy()[:, None, :2] + rng.uniform(0, 10, (16, 6, 2))
    xy = addresses[cell, rng.integers(6, size=len(cell))]
    events = events.set_geometry(type(events.geometry).from_xy(*xy.T))
    fit = events.ppcausal.fit(CELLS, **PERIOD, paths=10_000)
    assert_finds_a_halving(fit)
    assert fit.state.solution.theta.random_effects.hot_spots.shares.sum() > 0.5
    assert fit.state.solution.support.distance > 1


@pytest.mark.parametrize("term", ["cohorts", "curve", "since", "cells", "effects"])
def test_an_effects_gradient_in_the_random_effects(roll_out, term):
    descent, z = roll_out.state.measure.descent, roll_out.state.measure.observed
    theta, levels = descent.theta.frozen(), descent.theta.random_effects
    step = np.zeros(len(levels.layout))
    step[levels.layout.terms[term]] = np.linspace(-0.2, 0.3, len(levels[term]))

    def effect(change):
        at = replace(theta, random_effects=levels.at(levels.coefficients + change))
        measure = MeanMeasure(replace(descent, theta=at, paths=150_000))
        return measure.counts(z) - measure.counts(z.treating(False))

    exact = (effect(step).value - effect(-step).value) / 2
    found = effect(0).random_gradient @ step
    np.testing.assert_allclose(found, exact, atol=0.1 * np.abs(exact).max())


def test_the_bootstrap_of_a_roll_out_carries_the_backgrounds_uncertainty():
    truth = {"mu_0": 20, "mu_1": 10, "b_wave": 0.5}
    events = uneven(Poisson(), truth, STAGGERED)
    fit = events.ppcausal.fit(CELLS, **STAGGERED, model=Poisson(), paths=4000)
    bootstrap = fit.bootstrap(30)
    assert not bootstrap.failures
    for ask in (lambda f: f.daite(), lambda f: f.percent_change()):
        assert ask(bootstrap).value == ask(fit).value
        assert ask(bootstrap).se == pytest.approx(ask(fit).se, rel=0.4)
        assert ask(bootstrap).lower < ask(fit).value < ask(bootstrap).upper
    np.testing.assert_allclose(bootstrap.params.se, fit.params.se, rtol=0.4)
    ours, delta = (CELLS.ppcausal.effects(source)[CELLS.treated] for source in (bootstrap, fit))
    assert (ours.ite_se / delta.ite_se).mean() == pytest.approx(1, abs=0.4)


def test_sensitivity_to_the_schedule_and_the_background(roll_out):
    plain = {"model": Poisson(), "paths": 2000}
    variants = {"later": {"treatment_time": CELLS.began + 5}, "even": {"background": None}}
    table = roll_out.sensitivity({name: plain | own for name, own in variants.items()})
    for name, own in variants.items():
        alone = roll_out.state.study.events.ppcausal.fit(CELLS, **STAGGERED | plain | own).daite()
        assert (table.daite[name], table.se[name]) == (alone.value, alone.se)


def test_the_best_allocation_goes_where_the_events_are(fit):
    chosen = fit.best_allocation(2)
    assert chosen.sum() == 2 and (CELLS.people[chosen] >= 4).all()
    singles = [fit.daite([name]).value for name in CELLS.index]
    assert fit.daite(chosen).value == pytest.approx(np.sort(singles)[:2].sum())


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
@pytest.mark.parametrize("factor", [1e9, 1e-13])
def test_extreme_units_of_length_give_the_same_effect(
    factor, default_fit, small_events, small_cells
):
    events, cells = (
        x.set_geometry(x.scale(factor, factor, origin=(0, 0))) for x in (small_events, small_cells)
    )
    effect, usual = events.ppcausal.fit(cells, **PERIOD).daite(), default_fit.daite()
    assert effect.value == pytest.approx(usual.value, abs=usual.se / 3)
    assert effect.se == pytest.approx(usual.se, rel=0.15)


def test_oklahoma_from_scattered_starts(oklahoma):
    events, cells = oklahoma
    study = {k: v for k, v in OKLAHOMA.items() if k not in UNIFORM}
    assert events.ppcausal.fit(cells, **study).checks.starts(1).gap.max() < 1
