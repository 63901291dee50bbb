"""The picture of what would have happened agrees with the fit, the events and the truth."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import Hawkes, InputError, Poisson
from geocausal.plots.course import course

from studies import PERIOD, UNIFORM, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def waves():
    cells = grid(3).drop(columns="treated")
    cells["began"] = pd.Series({"c0": 30, "c4": 50, "c5": 50, "c8": 70})
    cells["ended"] = pd.Series({"c0": 80})
    design = {"start": 0, "end": 100, "treatment_time": "began", "treatment_end": "ended"}
    events = geocausal.simulate(cells, params={"mu_0": 36, "mu_1": 18}, model=Poisson(), **design)
    return events.ppcausal.fit(cells, model=Poisson(), **design, **UNIFORM)


def drawn(ax, label):
    (found,) = (line for line in ax.lines if label in (line.get_label(), line.get_gid()))
    return found.get_ydata()


def test_the_drawn_counterfactual_sums_to_the_effect_in_the_treated_cells(default_fit):
    upper = default_fit.plot.counterfactual()
    without = drawn(upper, "Without the policy")[1:-1]
    days = 70 / len(without)
    fitted, seen = (drawn(upper, name)[-len(without) :] for name in ("The model's fit", "Observed"))
    cells = default_fit.state.study.cells.ppcausal.effects(default_fit).query("treated")
    assert seen.sum() * days == pytest.approx(cells["n_obs"].sum())
    assert without.sum() * days == pytest.approx(cells["e_none"].sum())
    assert (fitted - without).sum() * days == pytest.approx(cells["effect"].sum())
    assert drawn(upper.figure.axes[1], "running total")[-1] == pytest.approx(cells["effect"].sum())

    # A region is counted by a pass of its own, to which the picture is not scaled.
    effect, running = (
        default_fit.daite(region=cells),
        course(default_fit.state, since=False).running,
    )
    ends = [running.value[-1], running.lower[-1], running.upper[-1]]
    assert ends == pytest.approx([effect.value, effect.lower, effect.upper], abs=0.2 * effect.se)


@pytest.mark.parametrize("since", [True, False])
def test_a_roll_out_has_the_poisson_rates_in_either_alignment(waves, since):
    found = course(waves.state, since=since)
    mu_0, mu_1 = waves.params["estimate"][["mu_0", "mu_1"]] / 9
    before, after = slice(found.before), slice(found.before, None)
    np.testing.assert_allclose(found.fitted[before], mu_0 * found.exposure[before], rtol=0.02)
    np.testing.assert_allclose(found.counterfactual.value, mu_0 * found.exposure[after], rtol=0.02)
    assert found.running.value[-1] == pytest.approx((mu_1 - mu_0) * (50 + 50 + 50 + 30), rel=0.002)

    events, cells = waves.state.study.events, waves.state.study.cells
    own = events.join(cells[["began", "ended"]], on="cell").dropna(subset="began")
    times = (own["time"] - own["began"])[~(own["time"] > own["ended"])] if since else own["time"]
    assert found.observed.tolist() == np.histogram(times, found.edges)[0].tolist()


def test_a_roll_out_is_aligned_by_the_start_unless_told_otherwise(waves):
    assert "since each cell's start" in waves.plot.counterfactual().figure.axes[1].get_xlabel()
    free_axes = plt.figure().add_axes((0.1, 0.2, 0.8, 0.7))
    assert waves.plot.counterfactual("calendar", ax=free_axes).figure.axes[1].get_xlabel() == "Time"
    with pytest.raises(InputError, match="calendar"):
        waves.plot.counterfactual("date")


def test_the_fit_before_the_start_has_the_earlier_productivity():
    cells, model = grid(2), Hawkes(triggering="shared")
    params = {"mu_0": 6.0, "mu_1": 6.0, "alpha_0": 200, "beta_0": 20}
    early, late = (
        geocausal.simulate(cells, params=params | {"K_00": k}, model=model, **PERIOD, seed=seed)
        for seed, k in enumerate((0.7, 0.2))
    )
    events = pd.concat([early.query("time <= 30"), late.query("time > 30")], ignore_index=True)
    priors = geocausal.Priors(productivity_spread=0.3)
    fit = events.ppcausal.fit(cells, model=model, priors=priors, **PERIOD)
    found = course(fit.state, since=False)
    fitted, seen = (x[: found.before].sum() for x in (found.fitted, found.observed))
    assert fitted == pytest.approx(seen, rel=0.25)  # The later productivity would give 0.4 of it.


def test_the_band_covers_the_true_counterfactual():
    """benchmarks/counterfactual.py does the same with triggering and the default settings."""
    cells, covered, study = grid(2), [], {"model": Poisson(), **PERIOD}
    for seed in range(40):
        events = geocausal.simulate(cells, params={"mu_0": 4, "mu_1": 3}, **study, seed=seed)
        fit = events.ppcausal.fit(cells, paths=2**13, **study, **UNIFORM)
        found = course(fit.state, since=False)
        truth = found.exposure[found.before :]  # Each cell has one event per unit of time.
        band = found.counterfactual
        covered.append(np.mean((band.lower < truth) & (truth < band.upper)))
        assert np.median(band.upper / band.lower) < 1.5
    # Under 34 of 40 has a chance of 0.3% at a coverage of 95%.
    assert np.mean(covered) >= 34 / 40
