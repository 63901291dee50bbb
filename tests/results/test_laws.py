"""Heavy-tailed and known laws of the lag and the distance, against scipy.stats."""

import numpy as np
import pytest
from scipy import stats

import geocausal
from geocausal import Hawkes, InputError, Priors
from geocausal.core.numerics.decay import LogNormal, height
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter
from geocausal.core.theta import Theta

from studies import PERIOD, fit_uniform, grid, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

RATES = {"mu_0": 8.0, "mu_1": 5.0, "K_00": 0.6}
LAG, DISTANCE = stats.lognorm(0.7, scale=0.5), stats.lognorm(0.6, scale=1.5)
LOGNORMAL = {"beta_0": 2.0, "sigma_lag": 0.7, "alpha_0": 1.5**-2, "sigma_distance": 0.6}
#: Each model, its parameters, and the laws that they stand for.
CASES = {
    "lognormal": ({"lag": "lognormal", "distance": "lognormal"}, LOGNORMAL, LAG, DISTANCE),
    "known": ({"lag": LAG, "distance": DISTANCE}, {}, LAG, DISTANCE),
    "power-law": (
        {"lag": "power-law", "distance": DISTANCE}, {"beta_0": 2.0, "p": 4.0},
        stats.lomax(3.0, scale=0.5), DISTANCE,
    ),
}  # fmt: skip


@pytest.mark.parametrize("case", CASES)
def test_the_likelihood_is_that_of_the_laws(case):
    options, params, lag_law, distance_law = CASES[case]
    rng = np.random.default_rng(0)
    t, (x, y) = np.sort(rng.uniform(0, 5, 40)), rng.uniform(3, 7, (2, 40))
    x = x + 10  # This is an untreated cell.
    model = Hawkes(triggering="shared", max_lag=1e3, max_distance=1e3, **options)
    found = points(t, x, y, label=0).ppcausal.log_likelihood(
        grid(3), params=RATES | {"mu_1": 8.0} | params, labels="label", model=model,
        edge_correction=False, start=0, treatment_time=2, end=6,
    )  # fmt: skip
    distance = np.hypot(x[:, None] - x, y[:, None] - y) + np.eye(40)
    kernel = lag_law.pdf(t[:, None] - t) * distance_law.pdf(distance) / (2 * np.pi * distance)
    intensity = 8 / 900 + 0.6 * np.tril(kernel, -1).sum(axis=1)
    expected = 8 * 6 + 0.6 * lag_law.cdf(6 - t).sum()
    assert found == pytest.approx(np.log(intensity).sum() - expected, abs=0.02)


@pytest.mark.parametrize("part", ["height", "integral"])
def test_the_lognormal_derivatives_match_finite_differences(part):
    x, names = np.array([0.1, 0.7, 4.0]), ["rate", "spread"]

    def at(step):
        theta = Theta({"rate": 1.3, "spread": 0.8}, tuple(Parameter(n, "") for n in names))
        curve = LogNormal(*(Factor.parameter(theta.moved(step), name) for name in names))
        return height((curve, x)) if part == "height" else curve.integral(x)

    centre = at(np.zeros(2))
    for name, step in zip(names, 1e-5 * np.eye(2), strict=True):
        up, down = at(step), at(-step)
        assert centre.log_gradient[name] == pytest.approx(np.log(up.value / down.value) / 2e-5)
        for other in names:
            bend = (up.log_gradient[other] - down.log_gradient[other]) / 2e-5
            assert centre.log_hessian[tuple(sorted((name, other)))] == pytest.approx(bend, abs=1e-6)


def test_a_heavy_tail_is_recovered_and_a_known_law_is_saved(tmp_path):
    cells, known = grid(3), Hawkes(triggering="shared", lag=LAG, distance=DISTANCE)
    events = geocausal.simulate(cells, model=known, params=RATES, seed=1, **PERIOD)
    model = Hawkes(triggering="shared", lag="lognormal", distance="lognormal")
    params = fit_uniform(events, cells, model=model, **PERIOD).params
    for name, value in (RATES | LOGNORMAL).items():
        assert params.estimate[name] == pytest.approx(value, abs=3.5 * params.se[name]), name

    fit = events.ppcausal.fit(cells, model=known, priors=Priors(branching=0.5), **PERIOD)
    fit.to_file(tmp_path / "fit.gpkg")
    loaded = geocausal.load(tmp_path / "fit.gpkg")
    assert (loaded.model, loaded.priors, loaded.daite()) == (known, fit.priors, fit.daite())
    assert "lognorm(0.7, scale=0.5)" in str(loaded.summary())


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.norm(5, 2), "negative support"),
        (stats.poisson(3), "is discrete"),
        (stats.gamma, "parameters filled in"),
        (stats.gamma(-1), "no single law"),
        ("lognormall", "Did you mean 'lognormal'"),
        ("gaussian", "no family that can be estimated"),
        (3.0, "name of a family"),
    ],
)
def test_impossible_laws_are_refused(law, message):
    with pytest.raises(InputError, match=message):
        Hawkes(lag=law)


@pytest.mark.parametrize("option", ["lag", "distance"])
def test_a_truncation_below_a_known_law_is_refused(option):
    with pytest.raises(InputError, match=f"max_{option}=3 cuts off all of the law"):
        Hawkes(**{option: stats.uniform(5, 2), f"max_{option}": 3})
