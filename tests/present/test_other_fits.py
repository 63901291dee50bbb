"""Thinned fits, doses with no start and effects that are not identified read well everywhere."""

import sqlite3
from contextlib import closing

import geopandas as gpd
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import Hawkes, Poisson

from studies import PERIOD, UNIFORM, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

THINNED = Hawkes(triggering="thinned")


@pytest.fixture(autouse=True)
def small_pictures(monkeypatch):
    monkeypatch.setattr("geocausal.present.page._DPI", 30)
    yield
    plt.close("all")


def summary(fit):
    return " ".join(repr(fit.summary()).split())


def page(fit, folder):
    fit.report(folder / "report.html", placebos=False)
    return (folder / "report.html").read_text(encoding="utf-8")


def cell_styles(path):
    query = "SELECT styleQML FROM layer_styles WHERE f_table_name = 'cells'"
    with closing(sqlite3.connect(path)) as connection:
        return [style for (style,) in connection.execute(query)]


def test_a_thinned_fit_splits_its_effect():
    params = {"mu_0": 5, "rho": 0.5, "K_00": 0.6, "alpha_0": 0.3, "beta_0": 2}
    events = geocausal.simulate(grid(2), params=params, model=THINNED, **PERIOD)
    fit = events.ppcausal.fit(grid(2), model=THINNED, paths=2**13, **PERIOD, **UNIFORM)
    direct, triggered = -fit.decompose()["value"][["direct", "triggered"]]
    assert f"stopped by the treatment itself -{direct:.0f} (" in summary(fit)
    assert f"the events that those trigger, in any cell -{triggered:.0f} (" in summary(fit)
    assert f"rho alone would be a change of {fit.params.estimate['rho'] - 1:.0%}" in summary(fit)


def test_exploding_cascades_give_the_cause_in_place_of_each_number(tmp_path):
    cells = grid(2, 30).assign(treated=True)
    study = {"model": THINNED, "start": 0, "treatment_time": 1.5, "end": 30}
    params = {"mu_0": 20, "rho": 0.4, "K_00": 1.4, "alpha_0": 0.3, "beta_0": 2}
    events = geocausal.simulate(cells, params=params, **study)
    fit = events.ppcausal.fit(cells, paths=2**12, **study, **UNIFORM)
    cause = "grow without bound"
    assert cause in fit.daite().not_identified

    assert summary(fit).startswith("The data cannot tell the effect") and cause in summary(fit)
    assert "nan" not in summary(fit).split()
    html = page(fit, tmp_path)
    assert cause in html.split("<figure>")[0] and ">nan" not in html
    for name in ("counterfactual", "effects", "spillover", "event_study", "cumulative"):
        figure = getattr(fit.plot, name)().figure
        words = " ".join(text.get_text() for text in figure.findobj(plt.Text))
        assert cause in " ".join(words.split()), name

    fit.to_file(tmp_path / "fit.gpkg")
    assert all(cause in style for style in cell_styles(tmp_path / "fit.gpkg"))
    totals = gpd.read_file(tmp_path / "fit.gpkg", layer="estimands").set_index("name")
    assert totals["not_identified"][totals["value"].isna()].str.contains(cause).all()


def test_a_dose_with_no_start_leads_with_a_tenth_less(tmp_path):
    cells = grid(3).drop(columns="treated")
    doses = pd.DataFrame(
        np.random.default_rng(0).uniform(4, 6, (9, 4)), cells.index, range(0, 80, 20)
    )
    study = {"model": Poisson(), "dose": doses, "start": 0, "end": 80}
    events = geocausal.simulate(cells, params={"mu_0": 200, "dose": -0.5}, **study)
    fit = events.ppcausal.fit(cells, paths=2**14, **study, **UNIFORM)
    effect = fit.daite("a tenth less", "observed")
    assert fit.daite().not_identified

    for text in (summary(fit), page(fit, tmp_path)):
        assert "a tenth less dose would have led to more events" in text
        assert f"That is {effect.value:.0f} more events in all" in text
    assert "a tenth less dose" in fit.plot().get_title()
    (_, running) = fit.plot.counterfactual().figure.axes[1].lines
    assert running.get_ydata()[-1] == pytest.approx(effect.value)

    fit.to_file(tmp_path / "fit.gpkg")
    layer = gpd.read_file(tmp_path / "fit.gpkg", layer="cells")
    assert layer["effect"].sum() == pytest.approx(effect.value)
    np.testing.assert_allclose(layer["per_area"], layer["effect"] / 100)
    assert layer["e_none"].isna().all()


def test_the_gap_between_the_rates_and_the_effect_is_explained():
    cells = grid(3).drop(columns="treated")
    cells["began"] = pd.Series({"c0": 20, "c2": 80, "c4": 80, "c6": 80, "c8": 80})
    study = {"model": Poisson(), "start": 0, "end": 100, "treatment_time": "began"}
    rising = geocausal.LogLinear(trend=True)
    params = {"mu_0": 40, "mu_1": 30, "b_trend": 0.02}
    events = geocausal.simulate(cells, params=params, background=rising, **study)
    fit = events.ppcausal.fit(cells, **study)
    mu_0, mu_1 = fit.params["estimate"][["mu_0", "mu_1"]]
    assert f"From mu_0 to mu_1 is {mu_1 / mu_0 - 1:+.0%}, which is not the effect" in summary(fit)
    # Without triggering, the background's change in the treated cells is the whole effect.
    assert f"the background changed by {fit.percent_change().value:+.0f}%" in summary(fit)
