"""Answers that the data cannot give are withheld, with the cause."""

import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import GeocausalWarning, Hawkes, Poisson
from geocausal.core.inference.estimate import Estimates, at_most_seen
from geocausal.diagnostics.verdict import verdict
from geocausal.results.refitting import Trial

from studies import PERIOD, fit_uniform, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def test_a_dose_of_zero_that_no_busy_cell_had_is_not_identified():
    cells, rng = grid(3).drop(columns="treated"), np.random.default_rng(0)
    doses = pd.DataFrame(rng.uniform(5, 8, (9, 4)), cells.index, [0, 25, 50, 75])
    study = {"model": Poisson(), "dose": doses, "start": 0, "end": 100}
    events = geocausal.simulate(cells, params={"mu_0": 1.0, "dose": 0.4}, **study)
    fit = events.ppcausal.fit(cells, **study)
    with pytest.warns(GeocausalWarning, match="needs a dose of about 0"):
        effect = fit.daite()
    assert np.isnan(effect.value)
    assert "a tenth less" in effect.not_identified
    assert cells.ppcausal.effects(fit).e_none.isna().all()

    change = fit.percent_change("a tenth less", "observed")
    values = doses.to_numpy()
    assert (
        change.lower
        < 100 * (np.exp(0.36 * values).sum() / np.exp(0.4 * values).sum() - 1)
        < change.upper
    )
    assert "not identified" in str(fit.summary())


def test_a_counterfactual_that_explodes_is_not_identified():
    cells, period = (
        grid(3).assign(treated=np.arange(9) > 0),
        {"start": 0, "treatment_time": 1, "end": 60},
    )
    model = Hawkes(triggering="thinned")
    params = {"mu_0": 20, "rho": 0.3, "K_00": 1.4, "alpha_0": 0.02, "beta_0": 1.0}
    events = geocausal.simulate(cells, model=model, params=params, **period)
    fit = fit_uniform(events, cells, model=model, paths=2**14, **period)
    assert "grow without bound" in fit.daite().not_identified
    assert "not identified" in str(fit).splitlines()[0]
    assert fit.expected_count().value == pytest.approx(np.sum(events.time > 1), rel=0.2)
    assert fit.daite(period=(1, 4)).upper < 0
    assert fit.carry_over("none").not_identified
    assert fit.dtaite(["all"], ["none"]).not_identified
    assert fit.spillover()["effect"].isna().all()


def test_a_spectral_radius_of_one_or_more_gets_no_clean_verdict(small_events, small_cells):
    fit = fit_uniform(small_events, small_cells, **PERIOD, fixed={"K_11": 1.01}, paths=2**12)
    stability = next(f for f in verdict(fit.state).findings if f.name == "stability")
    assert stability.serious


def test_a_trial_keeps_the_error_of_imputed_times(small_events, small_cells):
    coarse = small_events.assign(time=np.floor(small_events["time"] * 2) / 2)
    state = fit_uniform(coarse, small_cells, **PERIOD, time_resolution=0.5).state
    imputed = state.solution.imputed_covariance
    kept, dropped = (
        Trial(state.study, state.spec, None, x).fit().solution for x in (imputed, None)
    )
    assert np.trace(imputed) > 0
    np.testing.assert_allclose(kept.covariance - dropped.covariance, imputed, atol=1e-12)


def test_a_policy_cannot_have_caused_more_events_than_were_seen():
    effects = Estimates(*np.array([[5.0, 5], [9, 2], [-20, 1], [432, 9], [0, 0]]))
    # Garwood's upper limit for a count of 11 is 19.68, in any table of the Poisson law.
    assert at_most_seen(effects, np.array([11, 11])).upper == pytest.approx([19.68, 9], abs=0.005)
