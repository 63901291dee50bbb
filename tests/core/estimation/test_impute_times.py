"""Coarse times, drawn from the model."""

import numpy as np
import pytest

import geocausal
from geocausal import ETAS, KDE, GeocausalWarning, Hawkes, LogLinear, Poisson
from geocausal.core.estimation.imputation import Times
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.pairs import Pairs
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.theta import Theta
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import PERIOD, SMALL, SMALL_ETAS, fit_uniform, grid, points

VALUES = SMALL | SMALL_ETAS | {"mu_0": 0.5, "mu_1": 0.5, "K_01": 0.4, "K_10": 0.3, "c": 0.3}
VALUES |= {"beta_0": 2.0, "beta_1": 1.0, "D": 3.0}
NOTE = "drawn again from the fitted model"


@pytest.mark.parametrize("model", [Hawkes(cross="local"), ETAS(m0=0, max_lag=1.2)], ids=repr)
def test_draws_follow_the_likelihood(model):
    """The reference weights uniform draws by the likelihood of a catalogue made anew."""
    x = [8.0, 9.0, 11.0, 10.5, 9.5]
    events = points([0, 1, 1, 1, 2], x, np.full(5, 5.0), mag=[0, 1.5, 0, 0.5, 0])
    background = LogLinear(trend=True, shared=True)
    design = Design(start=0, treatment_time=1, end=3, time_resolution=1, background=background)
    study = Study.build(events, grid(2), design, model, 0)
    catalogue, steps, labels = study.catalogue, study.steps, study.catalogue.status
    parameters = all_parameters(model, catalogue.setting)
    theta = Theta({p.name: VALUES.get(p.name, 1.0) for p in parameters}, ())
    support, rng = model.support(theta, 1e-9), np.random.default_rng(0)

    def value(t):
        likelihood = Likelihood(catalogue.at_times(t), model, support)
        return likelihood.evaluate(theta, labels[np.argsort(t)]).value[0]

    uniform = rng.uniform(*steps.T, (1200, 5))
    weights = np.exp([value(t) for t in uniform])
    weights /= weights.sum()
    expected = weights @ uniform
    error = np.sqrt(weights**2 @ (uniform - expected) ** 2)
    assert np.abs(expected - steps.mean(axis=1)).max() > 0.1

    times, draws = Times(Likelihood(catalogue, model, support), steps), [catalogue.t]
    for _ in range(680):
        draws.append(times.moved(draws[-1], theta, labels, 3, rng))
    batches = np.reshape(draws[1:], (40, -1, 5)).mean(axis=1)
    error = np.hypot(error, batches.std(axis=0) / np.sqrt(40))
    assert (np.abs(batches.mean(axis=0) - expected) < 4 * error).all()


@pytest.mark.parametrize("model", [Hawkes(cross="local"), ETAS(m0=0, max_lag=3)], ids=repr)
def test_a_likelihood_moved_to_other_times_is_the_one_made_anew(model):
    rng = np.random.default_rng(0)
    events = points(*rng.uniform(0, [[9], [20], [20]], (3, 80)), mag=rng.exponential(0.5, 80))
    design = Design(start=0, treatment_time=3, end=9, background=LogLinear(trend=True))
    catalogue = Study.build(events, grid(2), design, model, 0).catalogue
    parameters = all_parameters(model, catalogue.setting)
    theta = Theta({p.name: VALUES.get(p.name, 0.5) for p in parameters}, tuple(parameters))
    likelihood = Likelihood(catalogue, model, model.support(theta, 1e-4))
    likelihood.evaluate(theta, catalogue.status)  # This fills its caches.
    t = rng.permutation(catalogue.t)
    anew = Likelihood(catalogue.at_times(t), model, likelihood.support)
    a, b = (x.evaluate(theta, anew.catalogue.status) for x in (likelihood.at_times(t, theta), anew))
    np.testing.assert_allclose(a.value, b.value, rtol=1e-12)
    np.testing.assert_allclose(a.hessian, b.hessian, rtol=1e-9)


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_times_do_not_depend_on_threads_or_rows(small_events, small_cells, monkeypatch):
    events = small_events[small_events.time < 50].assign(time=lambda e: e.time * 4 // 1 / 4)
    study, found = {**PERIOD, "end": 50, "intervals": "model"}, []
    for threads, rows in ((2, events), (1, events[::-1])):
        monkeypatch.setattr("numba.core.config.NUMBA_NUM_THREADS", threads)
        found.append(rows.ppcausal.fit(small_cells, **study).state)
    assert found[0].study.uniform_t is not None
    np.testing.assert_array_equal(found[0].study.catalogue.t, found[1].study.catalogue.t)
    assert found[0].solution.theta.values == found[1].solution.theta.values


@pytest.fixture(scope="module")
def dated():
    """Simulated aftershocks, most within a day, with their fit from dates alone."""
    study = {**PERIOD, "model": ETAS(m0=2.5, max_lag=10, max_distance=10), "paths": 20_000}
    events = geocausal.simulate(grid(4), model=study["model"], params=SMALL_ETAS, **PERIOD)
    rounded = events.assign(time=events.time // 1)
    return events, rounded, study, fit_uniform(rounded, grid(4), **study)


def test_mainshocks_go_back_before_their_aftershocks(dated):
    events, rounded, study, fit = dated
    exact_fit = fit_uniform(events, grid(4), **study)
    exact = exact_fit.params.loc[["A_00", "A_11", "alpha_m"]]
    assert ((fit.params.estimate - exact.estimate).dropna().abs() < 1.5 * exact.se).all()
    assert fit.params.se["p"] > 1.1 * exact_fit.params.se["p"]
    assert NOTE in " ".join(repr(fit.summary()).split())
    times = fit.state.study.by_event(fit.state.study.catalogue.t)
    assert ((rounded.time < times) & (times <= rounded.time + 1)).all()


@pytest.mark.filterwarnings("ignore:The data do not pin down")
def test_no_event_crosses_a_bound_within_its_step(dated):
    _, rounded, study, _ = dated
    study = study | {"start": 0.5, "treatment_time": 30.5, "end": 50.5}
    study |= {"background": KDE(10)}
    a, b = (fit_uniform(rounded, grid(4), **study, method=m).state.study for m in ("sem", "naive"))
    assert a.uniform_t is not None and b.uniform_t is None
    assert a.catalogue.t[0] >= 0 and a.catalogue.t[-1] <= 50
    for count in (b.catalogue.first_scored, b.catalogue.first_post):
        assert set(a.rows[:count]) == set(b.rows[:count])


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_a_comparison_never_scores_the_events_that_trained_a_kde(small_events, small_cells):
    events = small_events[small_events.time < 50].assign(time=lambda e: e.time // 10 * 10)
    study = {**PERIOD, "end": 50, "paths": 2000, "model": Hawkes(max_distance=6)}
    a, b = (fit_uniform(events, small_cells, **study, background=k) for k in (KDE(10), None))
    assert a.state.study.uniform_t is not None and b.state.study.uniform_t is not None
    scored = len(events) - (events.time < 30).sum() // 2
    assert a.checks.compare(b, sweeps=1).events == b.checks.compare(a, sweeps=1).events == scored


def test_long_steps_and_a_small_budget_are_reported(small_events, small_cells):
    events = small_events[small_events.time < 50].assign(time=lambda e: e.time // 2 * 2)
    study = {**PERIOD, "end": 50, "paths": 2000, "model": Hawkes(max_lag=2, max_distance=8)}
    with pytest.warns(GeocausalWarning) as caught:
        fit = fit_uniform(events, small_cells, **study)
    assert any("barely show the decay in time" in str(w.message) for w in caught)
    uniform = fit_uniform(events, small_cells, **study, method="naive").state.study.catalogue
    budget = 1.2 * len(Pairs.find(uniform, fit.state.solution.support))
    with pytest.warns(GeocausalWarning, match="keep their uniform draws"):
        fit = fit_uniform(events, small_cells, **study, max_pairs=budget)
    assert NOTE not in " ".join(repr(fit.summary()).split())


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
def test_a_kernel_that_wanders_past_the_budget_does_not_end_the_fit(small_cells):
    period = {"start": 0, "treatment_time": 20, "end": 60}
    wide = {
        "K_00": 0.6,
        "K_11": 0.35,
        "alpha_0": 0.5,
        "alpha_1": 0.08,
        "beta_0": 1.5,
        "beta_1": 0.5,
    }
    events = geocausal.simulate(small_cells, params=SMALL | wide, seed=7, **period)
    fit = fit_uniform(events.assign(time=events.time // 1), small_cells, **period, max_pairs=8000)
    assert fit.state.study.uniform_t is not None and fit.state.solution.cut_short


def test_short_steps_keep_their_uniform_draws(small_events, small_cells):
    fit = fit_uniform(small_events, small_cells, **PERIOD, time_resolution=0.001, paths=2000)
    assert fit.state.study.uniform_t is None


def test_fits_with_their_own_times_can_be_compared_and_saved(dated, tmp_path):
    _, rounded, _, fit = dated
    fit.to_file(tmp_path / "fit.gpkg")
    plain = fit_uniform(rounded[::-1], grid(4), **PERIOD, model=Poisson(), paths=2000)
    found = fit.checks.compare(plain, sweeps=1)
    assert found.difference < -3 * found.mc_error < -20
    again = geocausal.load(tmp_path / "fit.gpkg").checks.compare(plain, sweeps=1)
    assert again.difference == found.difference
    same = fit.checks.compare(fit, sweeps=1)
    assert abs(same.difference) < 5 * same.mc_error
