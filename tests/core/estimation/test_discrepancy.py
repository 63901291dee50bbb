"""The discrepancy-guided search, against the likelihood, the simulator and the paper's recipe."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.core import branching
from geocausal.core.estimation.discrepancy import (
    Predicted,
    Rules,
    Search,
    _weighted,
    louis_information,
)
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.theta import Theta
from geocausal.errors import ConvergenceWarning, InputError

from studies import PERIOD, SMALL, SMALL_ETAS, fit_uniform

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.errors.GeocausalWarning")

CROSS = SMALL | {"K_00": 0.5, "K_01": 0.25, "K_10": 0.1}
MODELS = {
    "hawkes": (geocausal.Hawkes(), SMALL),
    "cross": (geocausal.Hawkes(cross=True), CROSS),
    "local": (geocausal.Hawkes(cross="local"), CROSS),
    "etas": (geocausal.ETAS(max_lag=3, max_distance=10), SMALL_ETAS),
    "dispersal": (geocausal.Poisson(dispersal=2.0), {"mu_0": 5.0, "mu_1": 2.0}),
}
RULES = Rules(
    proposals=10,
    temperature=0.0,
    least_factor=0.01,
    most_factor=0.05,
    most_flips=1000,
    all_events=False,
    simulated=False,
    ranked=False,
    temporal_weight=0.0,
)


def fit(events, cells, **arguments):
    return fit_uniform(events, cells, **(PERIOD | {"method": "discrepancy"} | arguments))


@pytest.fixture(scope="module")
def naive(small_events, small_cells):
    return fit(small_events, small_cells, method="naive")


@pytest.fixture(scope="module")
def searched(small_events, small_cells):
    return fit(small_events, small_cells)


@pytest.fixture(scope="module")
def cases(naive):
    """By model: the likelihood of simulated events, and the true parameters and labels."""
    found = {}
    for name, (model, params) in MODELS.items():
        setting = replace(naive.state.study.catalogue.setting, marks=model.mark_law(None))
        theta, rng = Theta(params), np.random.default_rng(0)
        support = model.support(theta, 1e-4)
        catalogue, labels, _ = branching.simulate(setting, model, theta, support, rng)
        found[name] = Likelihood(catalogue, model, support), theta, labels
    return found


def search_of(case, factor=0.02, seed=0, **rules):
    likelihood, theta, _ = case
    search = Search(likelihood, RULES._replace(**rules), factor, 5.0, np.random.default_rng(seed))
    search.aim(theta)
    return search


def flips_of(search, proposals):
    """Return which events each proposal flips."""
    return search.neighbours(proposals + 1)[0][:, 1:] != search.labels[:, None]


@settings(max_examples=25)
@given(st.sampled_from(list(MODELS)), st.integers(0, 10**6), st.booleans())
def test_gains_are_differences_of_the_likelihood(cases, name, seed, ranked):
    likelihood, theta, _ = cases[name]
    search = search_of(cases[name], seed=seed, ranked=ranked, temperature=1.0)
    search.climb(100, 10**6)
    labellings, gains = search.neighbours(30)
    with np.errstate(divide="ignore"):
        values = likelihood.evaluate(theta, labellings).value
    assert np.isfinite(values[0])
    np.testing.assert_allclose(gains, values - values[0], atol=1e-3)


@pytest.mark.parametrize("name", MODELS)
def test_predicted_counts_match_simulated_control_events(cases, name):
    """A count less its compensator has mean zero, and the compensator as its variance."""
    likelihood, theta, _ = cases[name]
    setting, rng = likelihood.catalogue.setting, np.random.default_rng(1)
    busy = theta.updated({"mu_0": 300.0, "mu_1": 300.0})
    events, labels, _ = branching.simulate(setting, likelihood.model, busy, likelihood.support, rng)
    stand_in = object.__new__(Likelihood)  # The pairs are not needed, and would be many.
    vars(stand_in).update(vars(likelihood), catalogue=events)
    expected = Predicted.draw(stand_in, busy, rng).counts(labels)
    seen = np.bincount(events.cell, (labels == 0) & (events.t > 30), 16)
    assert np.abs((seen - expected) / np.sqrt(expected)).max() < 4
    for cells in (setting.treated, ~setting.treated):
        assert abs((seen - expected)[cells].sum()) < 4 * np.sqrt(expected[cells].sum())


@pytest.mark.parametrize("all_events", [False, True])
def test_the_discrepancy_follows_the_labels(cases, all_events):
    catalogue = cases["cross"][0].catalogue
    search = search_of(cases["cross"], all_events=all_events)
    assert search.climb(100, 10**6)[1] > 0
    counted = (catalogue.t > 30) & ((search.labels == 0) | all_events)
    expected = np.bincount(catalogue.cell, counted) - search._predicted.counts(search.labels)
    np.testing.assert_allclose(search.discrepancy, expected, atol=1e-9)


def test_each_cell_gets_a_poisson_number_of_flips(cases):
    catalogue, proposals, factor = cases["hawkes"][0].catalogue, 2000, 0.05
    search = search_of(cases["hawkes"], factor)
    flips = flips_of(search, proposals)
    assert not flips[: catalogue.first_post].any()
    for cell, gap in enumerate(search.discrepancy):
        giving = (catalogue.cell == cell) & (catalogue.t > 30) & (search.labels == (gap < 0))
        assert not flips[(catalogue.cell == cell) & ~giving].any()
        mean = factor * abs(gap) * giving.any()
        counts = flips[giving].sum(axis=0)
        assert abs(counts.mean() - mean) <= 4 * np.sqrt(mean / proposals)
        assert abs(counts.var() - mean) <= 4 * np.sqrt((mean + 2 * mean**2) / proposals)


def test_ranking_flips_the_most_doubtful_events(cases):
    likelihood, theta, _ = cases["cross"]
    catalogue, search = likelihood.catalogue, search_of(cases["cross"], 0.2, ranked=True)
    intensities = likelihood.weights(theta).intensities(search.labels)
    own, other = np.where(search.labels, intensities.T[::-1], intensities.T)
    flipped, post = flips_of(search, 1)[:, 0], catalogue.t > 30
    assert flipped.sum() > 10
    for i in np.flatnonzero(flipped):
        left = post & ~flipped & (catalogue.cell == catalogue.cell[i])
        assert other[i] / own[i] >= (other[left] / own[left]).max(initial=0)


def test_the_temporal_weight_and_the_step_limit(cases):
    t = cases["hawkes"][0].catalogue.t
    uniform, early = (
        flips_of(search_of(cases["hawkes"], temporal_weight=weight), 200).sum(axis=1)
        for weight in (0.0, 1.0)
    )
    assert np.average(t, weights=early) < 45 < 55 < np.average(t, weights=uniform)
    assert flips_of(search_of(cases["hawkes"], 1.0, most_flips=3), 50).sum(axis=0).max() == 3


def test_a_cold_search_only_climbs(cases):
    likelihood, theta, _ = cases["hawkes"]
    search, values = search_of(cases["hawkes"]), []
    for _ in range(20):
        values.append(likelihood.evaluate(theta, search.labels).value[0])
        search.climb(3, 10**6)
    assert np.diff(values).min() > -1e-4
    assert values[-1] > values[0] + 10


def test_labellings_are_weighted_by_their_likelihood():
    labellings = np.array([[0, 1, 0, 1], [0, 0, 0, 1]], np.uint8)
    kept, weights = _weighted(labellings, np.array([0, np.log(6), 0, -np.inf]))
    assert kept.tolist() == [[0, 1], [0, 0]]
    np.testing.assert_allclose(weights, [0.25, 0.75])


def test_the_information_is_that_of_the_summed_likelihood(cases, naive):
    likelihood, truth, _ = cases["hawkes"]
    theta, search = truth.freeing(naive.state.solution.theta.free), search_of(cases["hawkes"])
    search.climb(200, 10**6)
    labellings, weights = _weighted(*search.neighbours(40))
    step = np.random.default_rng(0).normal(size=8) * 1e-3
    low, middle, high = (
        likelihood.evaluate(theta.moved(k * step), labellings).value for k in (-1, 0, 1)
    )
    curvature = sum(np.log(weights @ np.exp(value - middle)) for value in (low, high))
    assert len(weights) > 1
    information = louis_information(likelihood, theta, labellings, weights)
    assert step @ information @ step == pytest.approx(-curvature, rel=1e-5)


def test_it_improves_on_the_naive_labels(searched, naive, small_events):
    def right(fitted):
        return np.mean(small_events.ppcausal.relabel(fitted)["label"] == small_events.label)

    rounds = searched.state.solution.optimum.rounds
    assert searched.converged
    assert right(searched) > right(naive)
    assert rounds[-1].log_likelihood > naive.state.solution.optimum.rounds[-1].log_likelihood + 10
    assert rounds[0].flips > rounds[-1].flips


def test_the_seed_alone_decides(searched, small_events, small_cells):
    again = fit(small_events.sample(frac=1, random_state=0), small_cells)
    other = fit(small_events, small_cells, seed=1)
    assert again.params.equals(searched.params)
    assert not other.params.equals(searched.params)


@pytest.mark.parametrize("name", ["local", "etas", "dispersal"])
def test_every_model_gets_possible_labels(small_cells, name):
    model, params = MODELS[name]
    events = geocausal.simulate(small_cells, model=model, params=params, **PERIOD, seed=0)
    background = geocausal.LogLinear(trend=True, kde=geocausal.KDE(5) if name == "etas" else None)
    options = {"iterations": 100, "max_rounds": 4}
    fitted = fit(events, small_cells, model=model, background=background, options=options)
    assert np.isfinite(
        [entry.log_likelihood for entry in fitted.state.solution.optimum.rounds]
    ).all()
    assert events.ppcausal.relabel(fitted)["p_treated"].between(0, 1).all()


def test_without_spillover_it_is_the_naive_fit(small_events, small_cells):
    ours, naive = (
        fit(small_events, small_cells, model=geocausal.Poisson(), method=method).params
        for method in ("discrepancy", "naive")
    )
    assert ((ours.estimate - naive.estimate).abs() < 0.1 * naive.se).all()


@pytest.mark.parametrize(("rounds", "message"), [(2, "takes 3 rounds"), (3, "had moved by")])
def test_a_search_cut_short_says_so(small_events, small_cells, rounds, message):
    options = {"rounds": 1, "max_rounds": rounds, "iterations": 20}
    with pytest.warns(ConvergenceWarning, match=message):
        assert not fit(small_events, small_cells, options=options).converged


def test_ctrl_c_stops_an_endless_round(naive):
    def interrupt(steps, stage):
        if stage == "proposing labels":
            raise KeyboardInterrupt

    spec = Spec(naive.model, "discrepancy", options={"iterations": 10**12, "refit_after": 1})
    with pytest.raises(KeyboardInterrupt):
        solve(naive.state.study.catalogue, spec, progress=interrupt)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"temprature": 1}, "Did you mean 'temperature'"),
        ({"proposals": 0}, "whole number"),
        ({"max_step": 5}, "at most 1"),
        ({"temperature": "hot"}, "must be a number"),
        ({"counts": "treated"}, "not known"),
        ({"ranked": "yes"}, "not known"),
    ],
)
def test_bad_options(small_events, small_cells, options, message):
    with pytest.raises(InputError, match=message):
        fit(small_events, small_cells, options=options)
