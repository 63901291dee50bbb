"""The conditional intensity and its integrals, against formulas and against the likelihood."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ndtr

import geocausal
from geocausal.core.likelihood import conditional
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.numerics.decay import Exponential, PowerLaw
from geocausal.core.numerics.derivatives import Factor

from studies import PERIOD, SMALL, SMALL_ETAS, fit_uniform, grid

CELLS = grid(4).assign(height=np.linspace(-1, 1, 16))
CROSS = SMALL | {"K_00": 0.5, "K_01": 0.15, "K_10": 0.1}
VARYING = geocausal.LogLinear(["height"], trend=True, season=20)
SLOPES = {"b_height": 0.5, "b_trend": -0.01, "b_sin": 0.3, "b_cos": -0.2}
CASES = {
    "hawkes": (geocausal.Hawkes(), None, SMALL, {}),
    "cross": (geocausal.Hawkes(cross=True), None, CROSS, {"pre_period": "history"}),
    "local": (geocausal.Hawkes(cross="local"), VARYING, CROSS | SLOPES, {}),
    "etas": (geocausal.ETAS(m0=0, max_lag=10), None, SMALL_ETAS | {"mu_pre": 2.0}, {}),
    "poisson": (geocausal.Poisson(), VARYING, {"mu_0": 5, "mu_1": 2} | SLOPES, {}),
    "dispersal": (geocausal.Poisson(dispersal=3.0), None, {"mu_0": 5, "mu_1": 2}, {}),
}


def at_truth(name):
    """Return a fit that is held at the true parameters and labels."""
    model, background, params, options = CASES[name]
    study = {"model": model, "background": background, **PERIOD}
    events = geocausal.simulate(CELLS, params=params, **study, seed=1)
    options = {"pre_period": "own_rate"} if "mu_pre" in params else options
    return fit_uniform(
        events, CELLS, method="oracle", labels="label", fixed=params, **study, **options
    )


def compensator(found, end):
    """Return the likelihood's own integral of the intensity, up to a time."""
    catalogue = found.catalogue.until(end)
    likelihood = Likelihood(catalogue, found.model, found.support)
    children = likelihood.weights(found.theta).children
    own = children[np.arange(len(catalogue)), found.labels[: len(catalogue)]]
    return own.sum() + likelihood.immigration.compensator(found.theta).value


@pytest.mark.parametrize("name", CASES)
def test_integrals_agree_with_the_likelihood(name):
    found = at_truth(name).checks._conditional
    catalogue = found.catalogue
    tolerance = 1e-3 if name == "dispersal" else 1e-4  # Both sides use quadrature for dispersal.
    assert found.by_cell.sum() == pytest.approx(compensator(found, 100), rel=tolerance)
    assert found.by_cell[0].sum() == pytest.approx(compensator(found, 30), rel=tolerance, abs=1e-9)
    times, totals = catalogue.t[catalogue.first_scored :], np.cumsum(found.gaps())
    for k in (20, len(times) // 2, len(times) - 1):
        assert totals[k] == pytest.approx(compensator(found, times[k]), rel=tolerance)


@pytest.mark.parametrize("name", CASES)
def test_the_intensity_at_points_equals_that_at_events(name, monkeypatch):
    monkeypatch.setattr(conditional, "_POINTS_AT_ONCE", 300)
    found = at_truth(name).checks._conditional
    scored = found.catalogue.take(slice(found.catalogue.first_scored, None))
    np.testing.assert_allclose(found.at(scored.t, scored.xy, scored.patch), found.at_events, 1e-5)


def test_hawkes_residuals_match_the_formulas():
    fit = at_truth("hawkes")
    events, (x0, y0, x1, y1) = fit.state.study.events, CELLS.bounds.to_numpy().T
    t, x, y = (v.to_numpy()[:, None] for v in (events.time, events.geometry.x, events.geometry.y))
    label = events.label.to_numpy()[:, None]
    K, alpha, beta = (
        np.where(label, SMALL[one], SMALL[zero])
        for zero, one in (("K_00", "K_11"), ("alpha_0", "alpha_1"), ("beta_0", "beta_1"))
    )
    z = np.sqrt(2 * alpha)
    inside = (ndtr(z * (x1 - x)) - ndtr(z * (x0 - x))) * (ndtr(z * (y1 - y)) - ndtr(z * (y0 - y)))
    background = (5 * 30 + np.where(CELLS.treated, 4, 5) * 70) / 16
    expected = background + (K * -np.expm1(-beta * (100 - t)) * inside).sum(axis=0)
    table = fit.checks.cell_residuals().table
    np.testing.assert_allclose(table["expected"], expected, rtol=2e-4)
    assert table["observed"].to_dict() == events["cell"].value_counts().to_dict()

    lag = np.maximum(t.T - t, 0)
    total = (K * inside.sum(axis=1, keepdims=True) * -np.expm1(-beta * lag)).sum(axis=0)
    gaps = np.diff(total + 5 * t[:, 0] - 0.5 * np.maximum(t[:, 0] - 30, 0), prepend=0)
    uniform = 1 - np.exp(-gaps / gaps.mean())
    np.testing.assert_allclose(fit.checks.rescaled_times().uniform, uniform, atol=5e-4)

    distance2 = (x - x.T) ** 2 + (y - y.T) ** 2
    g = (lag > 0) * K * beta * alpha / np.pi * np.exp(-beta * lag - alpha * distance2)
    treated = CELLS.treated[events["cell"]].to_numpy()
    p_treated = ((g * label).sum(axis=0) + treated * 4 / 1600) / (
        g.sum(axis=0) + np.where(treated, 4, 5) / 1600
    )
    ratios, post = fit.checks.log_ratios(), t[:, 0] > 30
    assert ratios[~post].isna().all()
    np.testing.assert_allclose(1 / (1 + np.exp(-ratios[post])), p_treated[post], atol=5e-3)


def test_dispersed_counts_match_the_formula():
    def moved(low, high, to_low, to_high):
        """Return the share of a strip's events that land in another, when sigma is 3."""

        def ramp(d):
            return d * ndtr(d / 3) + 3 * np.exp(-(d**2) / 18) / np.sqrt(2 * np.pi)

        corners = ramp(to_high - low) - ramp(to_high - high) - ramp(to_low - low)
        return (corners + ramp(to_low - high)) / 10

    x0, y0, x1, y1 = CELLS.bounds.to_numpy().T
    share = moved(x0[:, None], x1[:, None], x0, x1) * moved(y0[:, None], y1[:, None], y0, y1)
    expected = np.where(CELLS.treated, 2, 5) * 70 / 16 @ share
    table = at_truth("dispersal").checks.cell_residuals(period="after").table
    np.testing.assert_allclose(table["expected"], expected, rtol=3e-3)


@settings(max_examples=15)
@given(
    seed=st.integers(0, 99),
    n=st.integers(1, 600),
    decay=st.sampled_from([Exponential(Factor(0.3)), PowerLaw(Factor(0.01), Factor(0.9))]),
)
def test_merging_early_parents_changes_little(seed, n, decay):
    rng = np.random.default_rng(seed)
    t, weight = np.cumsum(rng.gamma(0.5, 0.3, n)), rng.exponential(size=n)
    knots = np.unique([*t, t[-1] + 1])
    born = decay.integral(np.clip(knots[:, None] - t, 0, 500)).value @ weight
    exact = np.diff(born) / decay.integral(500.0).value
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conditional, "_EXACT_TERMS", 0)
        merged = conditional.lagged_sums(decay, 500.0, t, weight, knots)
    np.testing.assert_allclose(merged, exact, rtol=0.01, atol=1e-9)
