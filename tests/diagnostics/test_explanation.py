"""The steps from difference-in-differences to the effect, on simulated events."""

import numpy as np
import pytest

import geocausal
from geocausal import Poisson

from studies import PERIOD, SMALL, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def test_the_steps_lead_from_did_to_the_effect(default_fit):
    table = default_fit.explain()
    for row, estimate in ((0, default_fit.checks.did()), (-1, default_fit.daite())):
        found = table.iloc[row][["effect", "lower", "upper"]].tolist()
        assert found == pytest.approx([estimate.value, estimate.lower, estimate.upper])
    assert table["effect"].iloc[0] + table["change"].sum() == pytest.approx(
        table["effect"].iloc[-1]
    )
    assert (table["lower"] < table["effect"]).all() and (table["effect"] < table["upper"]).all()
    assert sum(table.attrs["width"].values()) == pytest.approx(1)
    assert table.attrs["width"]["the triggering"] > 0.05


def test_spillover_explains_why_did_finds_less():
    cells = grid(6)
    wide = SMALL | {"mu_0": 20.0, "mu_1": 20.0, "K_11": 0.1, "alpha_0": 0.02, "alpha_1": 0.02}
    fit = geocausal.simulate(cells, params=wide, **PERIOD, seed=0).ppcausal.fit(cells, **PERIOD)
    table = fit.explain()
    corrected, fitted = table.loc[["carry-over", "the fitted model"], "effect"]
    assert table["effect"].iloc[0] > 0.7 * fitted
    assert corrected == pytest.approx(fitted, rel=0.25)
    assert "differs" in table.attrs["sentence"]


def test_without_triggering_the_effect_is_that_of_did():
    cells = grid(4)
    study = PERIOD | {"model": Poisson()}
    events = geocausal.simulate(cells, params={"mu_0": 20, "mu_1": 14}, **study, seed=0)
    table = events.ppcausal.fit(cells, chosen_by="other", **study).explain()
    assert "carry-over" not in table.index
    np.testing.assert_allclose(table["effect"], table["effect"].iloc[0], rtol=0.05)
    assert table.attrs["sentence"] == "The effect agrees with difference-in-differences."
    assert table.attrs["width"]["chance in the counts"] > 0.7


def test_a_study_with_no_comparison_says_so(small_events, small_cells):
    fit = small_events.ppcausal.fit(small_cells.assign(treated=True), model=Poisson(), **PERIOD)
    assert "cannot be made" in fit.explain().attrs["sentence"]


def test_in_a_roll_out_the_poisson_model_is_the_imputation_estimator():
    cells = grid(4).drop(columns="treated").assign(began=[30, 50, 70, np.nan] * 4)
    study = PERIOD | {"model": Poisson(), "treatment_time": "began"}
    events = geocausal.simulate(cells, params={"mu_0": 40, "mu_1": 28}, **study, seed=0)
    effects = events.ppcausal.fit(cells, chosen_by="other", **study).explain()["effect"]
    assert effects["all untreated periods"] == pytest.approx(effects["the fitted model"], rel=0.05)
