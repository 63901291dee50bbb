"""The sampler and the marginal derivatives, against enumeration of every labelling."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from geocausal import ETAS, Hawkes
from geocausal.core.estimation.sem import _Sampler
from geocausal.core.estimation.spec import Options
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.sampler import CHAINS, Chains, Weights, autocorrelation_time
from geocausal.core.theta import Theta
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import grid, points

VALUES = {
    **{"mu_0": 1.0, "mu_1": 2.0, "K_00": 0.9, "K_11": 0.5, "K_01": 0.3, "K_10": 0.2},
    **{"alpha_0": 0.03, "alpha_1": 0.06, "beta_0": 1.0, "beta_1": 2.0},
    **{"A_00": 0.6, "A_11": 0.3, "A_01": 0.2, "A_10": 0.1, "alpha_m": 0.8},
    **{"c": 0.3, "p": 0.9, "D": 9.0, "gamma": 0.4, "q": 1.6, "displacement": 0.8},
}
MODELS = [
    Hawkes(),
    Hawkes(cross=True),
    Hawkes(cross="local"),
    ETAS(m0=0, max_lag=2, max_distance=12),
    ETAS(m0=0, max_lag=2, max_distance=12, cross=True),
]


def tiny(model, roll_out=False):
    """Two events before treatment and nine after, with every labelling of them."""
    rng = np.random.default_rng(0)
    t = np.concatenate([[0.4, 0.8], rng.uniform(1, 3, 9)])
    events = points(t, *rng.uniform(4, 16, (2, 11)), mag=rng.exponential(0.5, 11))
    design = Design(start=0, treatment_time=1, end=3)
    cells = grid(2).assign(began=[1, 2, np.nan, 1.5], ended=[2.2, np.nan, np.nan, np.nan])
    if roll_out:
        design = replace(design, treatment_time="began", treatment_end="ended", displacement=True)
    catalogue = Study.build(events, cells, design, model, 0).catalogue
    theta = Theta(VALUES, tuple(all_parameters(model, catalogue.setting)))
    labellings = np.array([(0, 0, *r) for r in itertools.product((0, 1), repeat=9)], np.uint8)
    return Likelihood(catalogue, model, model.support(theta, 1e-9)), theta, labellings


def joint(likelihood, theta, labellings):
    return np.exp([likelihood.evaluate(theta.frozen(), r).value[0] for r in labellings])


@pytest.mark.parametrize(
    ("model", "roll_out"),
    [*((m, False) for m in MODELS), *((m, True) for m in MODELS[:3])],
    ids=repr,
)
def test_draws_follow_the_enumerated_posterior(model, roll_out):
    likelihood, theta, labellings = tiny(model, roll_out)
    posterior = joint(likelihood, theta, labellings)
    posterior /= posterior.sum()
    weights = likelihood.weights(theta)
    rng, last, probabilities = np.random.default_rng(1), [], []
    for _ in range(40_000 // CHAINS):
        chains = Chains(11, 2, rng)
        for sweep in range(24):
            if sweep == 20:
                chains.forget()
            chains.sweep(weights)
        last.append(chains.labels)
        probabilities.append(chains.probabilities)

    # The chains are independent, so their last states are a multinomial sample.
    counts = np.bincount(2 ** np.arange(8, -1, -1) @ np.hstack(last)[2:], minlength=512)
    expected = 40_000 * posterior
    common = expected > 5
    assert common.sum() > 20
    assert not counts[posterior == 0].any()
    chi_square = np.sum((counts - expected)[common] ** 2 / expected[common])
    assert chi_square < common.sum() + 4 * np.sqrt(2 * common.sum())

    p_treated, p_background = np.mean(probabilities, axis=0)
    np.testing.assert_allclose(p_treated, posterior @ labellings, atol=0.005)
    rows, possible = np.arange(11), posterior > 0
    orphan = [
        (weights.background / (weights.intensities(r) + 1e-300))[rows, r]
        for r in labellings[possible]
    ]
    np.testing.assert_allclose(p_background[2:], (posterior[possible] @ orphan)[2:], atol=0.005)


@pytest.mark.parametrize("model", [Hawkes(), Hawkes(cross=True)], ids=repr)
def test_fisher_and_louis_identities_match_the_enumerated_likelihood(model):
    likelihood, theta, labellings = tiny(model)
    theta = theta.freeing(p for p in theta.free if p.name in ("K_00", "K_11", "alpha_1"))
    sample = _Sampler(likelihood, Options()).sample(theta, 1200, 2, 10, afresh=True)

    def marginal(step):
        at = theta.moved(step).frozen()
        values = [likelihood.evaluate(at, part.T).value for part in np.split(labellings, 8)]
        return np.log(np.exp(values).sum())

    steps = 1e-3 * np.eye(3)
    score = [(marginal(a) - marginal(-a)) / 2e-3 for a in steps]
    hessian = [
        [
            (marginal(a + b) - marginal(a - b) - marginal(b - a) + marginal(-a - b)) / 4e-6
            for a in steps
        ]
        for b in steps
    ]
    np.testing.assert_allclose(sample.score, score, atol=0.02)
    np.testing.assert_allclose(sample.information, -np.array(hessian), atol=0.05)


@pytest.mark.parametrize("model", MODELS[:3], ids=repr)
def test_resumed_chains_keep_their_labels_where_those_are_possible(model):
    likelihood, theta, labellings = tiny(model)
    weights, rng = likelihood.weights(theta), np.random.default_rng(0)
    possible = joint(likelihood, theta, labellings) > 0
    chains, wanted = Chains(11, 2, rng), rng.choice(labellings[possible], CHAINS).T
    chains.resume(weights, wanted)
    np.testing.assert_array_equal(chains.labels, wanted)
    chains.resume(weights, rng.choice(labellings, CHAINS).T)
    assert possible[2 ** np.arange(8, -1, -1) @ chains.labels[2:]].all()


def test_a_family_whose_odds_pass_the_range_of_floats():
    # A root with 2,000 children, half of which favour each label by e², and expected counts
    # that differ by 1,000. Exactly, its odds are exp(-1000) · exp(2·1250) · exp(-2·750) = 1.
    n, ratio = 2001, np.float32(np.exp(2))
    stay = np.ones((n - 1, 2), np.float32)
    stay[:1250, 1] = stay[1250:, 0] = ratio
    background, children = np.zeros((n, 2)), np.zeros((n, 2))
    background[0], children[0, 1] = 1.0, 500 * np.log(float(ratio))
    first, parent = np.concatenate([[0], np.arange(n)]), np.zeros(n - 1, np.int32)
    weights = Weights(first, parent, background, children, stay, stay[:0])
    chains = Chains(n, 0, np.random.default_rng(0))
    chains.sweep(weights)
    chains.forget()
    chains.sweep(weights)
    assert chains.probabilities[0, 0] == pytest.approx(0.5, abs=1e-3)
    assert (chains.labels == chains.labels[0]).all()


def test_autocorrelation_time_of_an_autoregression():
    from scipy.signal import lfilter

    noise = np.random.default_rng(0).normal(size=(64, 2000, 1))
    series = lfilter([1], [1, -0.8], noise, axis=1)
    assert autocorrelation_time(series)[0] == pytest.approx(1.8 / 0.2, rel=0.1)
    stuck = noise + 3 * np.arange(64)[:, None, None]
    assert autocorrelation_time(stuck)[0] > 1000
