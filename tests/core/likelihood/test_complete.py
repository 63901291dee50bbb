"""The complete-data likelihood, against published values, brute force and finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import geocausal
from geocausal import ETAS, KDE, Hawkes, LogLinear, Poisson
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.sampler import Chains
from geocausal.core.theta import Theta
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import PAPER, PAPER_PERIOD, SMALL, SMALL_ETAS, grid, paper_frames, points

PERIOD = {"start": 0, "treatment_time": 6, "end": 14}
EXTRA = {"K_01": 0.1, "K_10": 0.15, "A_01": 0.1, "A_10": 0.05, "mu_pre": 3.0, "sigma": 2.0}
RICH = LogLinear(
    {"w": "w", "rain": pd.Series([1.0, 3.0, 2.0], [0, 5, 9])},
    exposure="people",
    trend=True,
    season=5,
    shared=["trend", "sin"],
    kde=KDE(4),
)


@pytest.mark.parametrize(
    ("number", "plain", "corrected"),
    [(1, -24268.549, -24039.954), (2, -25836.784, -25613.054), (3, -23826.299, -23600.789)],
)
def test_reference_values(shared, number, plain, corrected):
    events, cells = paper_frames(number)
    study = {**PAPER_PERIOD, "params": PAPER, "labels": "process", "pre_period": "history"}
    value = events.ppcausal.log_likelihood(cells, **study, edge_correction=False)
    assert value == pytest.approx(plain, abs=0.005)
    assert events.ppcausal.log_likelihood(cells, **study) == pytest.approx(corrected, abs=0.005)


def test_etas_with_cross_excitation_by_brute_force():
    cells, model = grid(2), ETAS(m0=2, cross=True, max_lag=3, max_distance=6)
    v = {**SMALL_ETAS, "A_01": 0.1, "A_10": 0.05, "p": 0.8, "mu_pre": 2.0}
    events = geocausal.simulate(cells, model=model, params=v, **PERIOD, seed=1)
    t, m, r = events.time.to_numpy(), events.mag.to_numpy() - 2, events.label.to_numpy()
    x, y = events.geometry.x.to_numpy(), events.geometry.y.to_numpy()
    status = cells.treated[events.cell].to_numpy() & (t > 6)

    def omori(lag):
        return (1 + lag / v["c"]) ** -v["p"]

    def spread(radius, mark):
        return (1 + radius**2 / (v["D"] * np.exp(v["gamma"] * mark))) ** -v["q"]

    total = -6 * v["mu_pre"] - 8 * (v["mu_0"] + v["mu_1"]) / 2
    in_time = integrate.quad(omori, 0, 3)[0]
    in_space = [integrate.quad(lambda s, k=k: 2 * np.pi * s * spread(s, k), 0, 6)[0] for k in m]
    for i in range(len(t)):
        rate = v["mu_pre"] if t[i] <= 6 else v[f"mu_{r[i]}"]
        intensity = rate / 400 * (status[i] == r[i])
        for j in range(i):
            lag, radius = t[i] - t[j], np.hypot(x[i] - x[j], y[i] - y[j])
            if lag <= 3 and radius <= 6:
                size = v[f"A_{r[i]}{r[j]}"] * np.exp(v["alpha_m"] * m[j])
                intensity += size * omori(lag) / in_time * spread(radius, m[j]) / in_space[j]
        total += np.log(intensity)
        for k, start in enumerate((0, 6)):
            lags = np.clip([start - t[i], 14 - t[i]], 0, 3)
            share = integrate.quad(omori, *lags)[0] / in_time
            total -= v[f"A_{k}{r[i]}"] * np.exp(v["alpha_m"] * m[i]) * share

    value = events.ppcausal.log_likelihood(
        cells,
        **PERIOD,
        model=model,
        params=v,
        labels="label",
        pre_period="own_rate",
        edge_correction=False,
    )
    assert value == pytest.approx(total, abs=1e-6)


def test_dispersal_against_products_of_normal_integrals():
    cells, rng = grid(2), np.random.default_rng(0)
    events = points(
        rng.uniform(6, 14, 30), *rng.uniform(0, 20, (2, 30)), r=rng.integers(2, size=30)
    )
    mu, sigma = (3.0, 7.0), 4.0

    def between(at, low, high):
        return stats.norm.cdf(high, at, sigma) - stats.norm.cdf(low, at, sigma)

    arriving = np.zeros((2, 30))
    for treated, (west, south, east, north) in zip(
        cells.treated, cells.bounds.to_numpy(), strict=True
    ):
        mass = between(events.geometry.x, west, east) * between(events.geometry.y, south, north)
        arriving[int(treated)] += mu[treated] / 400 * mass
    retained = (integrate.quad(between, 0, 10, args=(0, 20))[0] / 10) ** 2
    expected = np.log(arriving[events.r, np.arange(30)]).sum() - 8 * np.mean(mu) * retained
    with pytest.warns(geocausal.GeocausalWarning, match="no events before"):
        value = events.ppcausal.log_likelihood(
            cells,
            **PERIOD,
            model=Poisson(dispersal=sigma),
            params={"mu_0": 3, "mu_1": 7},
            labels="r",
        )
    assert value == pytest.approx(expected, abs=0.01)


def test_tied_events_do_not_trigger_each_other():
    events, period = points([2.0, 7.0, 7.0], [35, 5, 5.1], [35, 15, 15]), PERIOD
    value = events.ppcausal.log_likelihood(grid(4), **period, params=SMALL, edge_correction=False)
    expected = 3 * np.log(5 / 1600) - 5 * 6 - 4.5 * 8 - 3 * 0.7
    assert value == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "background"),
    [
        (Hawkes(), None),
        (Hawkes(cross=True), RICH),
        (Hawkes(cross="local"), None),
        (ETAS(m0=0, max_lag=5, max_distance=15), KDE()),
        (ETAS(m0=0, max_lag=5, max_distance=15, cross="local", shared_alpha=False), None),
        (Poisson(), RICH),
        (Poisson(dispersal=True), RICH),
    ],
    ids=lambda thing: type(thing).__name__,
)
@pytest.mark.parametrize("p", [1.0, 1.3])
def test_derivatives_match_finite_differences(model, background, p):
    cells = grid(3).assign(w=np.arange(9.0), people=np.arange(9.0) % 4 + 1)
    events = geocausal.simulate(cells, model=ETAS(), params=SMALL_ETAS, **PERIOD)
    design = Design(**PERIOD, background=background, pre_period="own_rate")
    catalogue = Study.build(events, cells, design, model, 0).catalogue
    free = all_parameters(model, catalogue.setting)
    values = {parameter.name: 0.1 for parameter in free} | SMALL | SMALL_ETAS | EXTRA | {"p": p}
    theta = Theta(values, tuple(free))
    likelihood = Likelihood(catalogue, model, model.support(theta, 1e-6))
    labels = np.column_stack([catalogue.status] * 3)
    if model.cross is True or model.disperses:  # Other labellings are possible too.
        weights = likelihood.weights(theta)
        for column, rows in ((1, slice(-9, None, 2)), (2, slice(-20, None, 3))):
            either = (weights.intensities(catalogue.status) > 1e-4).all(axis=1)
            labels[rows, column] ^= either[rows]
        assert (labels != labels[:, :1]).any()

    at = likelihood.evaluate(theta, labels)
    for a, step in enumerate(1e-5 * np.eye(len(free))):
        up, down = (likelihood.evaluate(theta.moved(s), labels) for s in (step, -step))
        np.testing.assert_allclose(
            at.score[:, a], (up.value - down.value) / 2e-5, rtol=1e-5, atol=1e-5
        )
        change = (up.score - down.score).mean(axis=0) / 2e-5
        np.testing.assert_allclose(at.hessian[a], change, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("model", "background"),
    [(Hawkes(), None), (Hawkes(cross=True), RICH), (ETAS(m0=0, cross="local"), None)],
    ids=["Hawkes", "cross", "ETAS"],
)
@pytest.mark.parametrize("groups", [2, 3])
def test_labellings_in_lanes_equal_one_at_a_time(model, background, groups):
    cells = grid(3).assign(w=np.arange(9.0), people=np.arange(9.0) % 4 + 1)
    events = geocausal.simulate(cells, model=ETAS(), params=SMALL_ETAS, **PERIOD)
    design = Design(**PERIOD, background=background)
    catalogue = Study.build(events, cells, design, model, 0).catalogue
    free = all_parameters(model, catalogue.setting)
    theta = Theta({p.name: 0.1 for p in free} | SMALL | SMALL_ETAS | EXTRA, tuple(free))
    likelihood = Likelihood(catalogue, model, model.support(theta, 1e-6))
    chains, labels = Chains(len(catalogue), catalogue.first_post, np.random.default_rng(0)), []
    for _ in range(groups):
        chains.sweep(likelihood.weights(theta))
        labels.append(chains.labels.copy())

    fast, exact = (
        likelihood.evaluate(theta, np.hstack(labels), by_event=True, sampled=sampled)
        for sampled in (True, False)
    )
    np.testing.assert_allclose(fast.value, exact.value, rtol=1e-5)
    spread = np.sqrt(np.diag(exact.outer))
    np.testing.assert_allclose(fast.score / spread, exact.score / spread, atol=1e-3)
    np.testing.assert_allclose(fast.moments.inverse, exact.moments.inverse, rtol=1e-4)
    if groups == 2:  # Past that, the rest is of the first labellings only.
        scale = np.outer(spread, spread)
        for name in ("hessian", "outer"):
            ours, theirs = getattr(fast, name), getattr(exact, name)
            np.testing.assert_allclose(ours / scale, theirs / scale, atol=1e-4)
        own = np.arange(len(catalogue)), catalogue.status
        np.testing.assert_allclose(fast.moments.gradient, exact.moments.gradient, atol=1e-3)
        for name in ("inverse_again", "inverse_square", "weighted_gradient"):
            ours, theirs = (getattr(x.moments, name)[own] for x in (fast, exact))
            np.testing.assert_allclose(ours, theirs, rtol=1e-3, atol=1e-5 * np.abs(theirs).max())
