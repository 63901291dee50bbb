"""Findings fire on simulated studies that are broken, and seldom on sound ones."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from geopandas import GeoDataFrame
from scipy import stats

import geocausal
from geocausal import ETAS, KDE, Flexible, Hawkes, LogLinear, Poisson
from geocausal.diagnostics import Diagnosis, Finding
from geocausal.diagnostics.findings import number_text

from studies import PERIOD, SMALL, SMALL_ETAS, UNIFORM, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

BENCHMARK = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "diagnostics.py"))
RATES = {"mu_0": 8.0, "mu_1": 4.0}
#: Only events near a border show the shape of the dispersal, so its check needs many.
DISPERSED = {"mu_0": 40.0, "mu_1": 10.0, "sigma": 2.0}
DEFAULTS = {"background": Flexible(), "intervals": "robust"}
NO_COMPARISON = {"baseline", "did", "earlier trends"}


def fitted(cells, params, truth=None, period=PERIOD, **options):
    model = truth or options.get("model")
    events = geocausal.simulate(cells, params=params, model=model, **period)
    return events.ppcausal.fit(cells, **period, **UNIFORM | {"paths": 2**14} | options)


def statuses(diagnosis, status):
    return {finding.name for finding in diagnosis if finding.status == status}


@pytest.mark.parametrize(
    ("study", "names"),
    [
        ("trend", {"trend"}),
        ("hot spot", {"cells", "thinning"}),
        ("baseline", {"baseline"}),
        ("local shocks", {"placebo allocations"}),
        ("daily cycle", {"times"}),
        ("wrong kernel", {"kernel"}),
        ("long range", {"range"}),
    ],
)
def test_a_broken_study_is_caught(study, names):
    diagnosis = BENCHMARK["STUDIES"][study][0](0).diagnose(placebos=False)
    assert names <= statuses(diagnosis, "problem")
    assert all(finding.advice for finding in diagnosis.problems)
    assert list(diagnosis[: len(diagnosis.problems)]) == diagnosis.problems


def test_an_uneven_background_shows_at_a_placebo_date_and_its_remedy_works():
    cells, uneven = grid(4), LogLinear(["treated"])
    study = {"model": Poisson(), **PERIOD}
    params = {"mu_0": 30.0, "mu_1": 30.0, "b_treated": 1.0}
    events = geocausal.simulate(cells, params=params, background=uneven, **study)
    lacking = events.ppcausal.fit(cells, pre_period="history", **study, **UNIFORM)
    assert lacking.daite().lower > 0
    assert lacking.diagnose()["placebo date"].status == "problem"
    assert events.ppcausal.fit(cells, background=uneven, **study).diagnose()["placebo date"].ok


def test_the_theory_findings_fire():
    slow = SMALL | {"K_01": 0.5, "K_10": 0.6, "K_00": 0.6, "K_11": 0.5, "mu_0": 0.5, "mu_1": 0.5}
    slow |= {"beta_0": 0.1, "beta_1": 0.1}
    period = {"start": 0, "treatment_time": 80, "end": 100}
    fit = fitted(grid(4), slow, period=period, model=Hawkes(cross=True), fixed=slow)
    assert {"stability", "memory", "ambiguity"} <= statuses(fit.diagnose(placebos=False), "problem")


def test_p_values_are_about_uniform_on_sound_studies():
    cells, rows = BENCHMARK["board"](), []
    for seed in range(30):
        events = geocausal.simulate(cells, params=BENCHMARK["EFFECT"], **PERIOD, seed=seed)
        checks = events.ppcausal.fit(cells, options={"mc_error": 0.3}, **PERIOD, **UNIFORM).checks
        by_cell = checks.cell_residuals(seed=seed)
        others = (checks.rescaled_times, checks.super_thinned, checks.placebo_screen)
        pvalues = [by_cell.pvalue, by_cell.dispersion_pvalue, *checks.departures()["pvalue"]]
        rows.append(pvalues + [check(seed=seed).pvalue for check in others])
    for pvalues in np.transpose(rows):
        assert stats.kstest(pvalues, "uniform").pvalue > 1e-3
    assert np.mean(np.array(rows) <= 0.05) < 0.1


@pytest.mark.parametrize(
    ("params", "options"),
    [
        (SMALL_ETAS, {"model": ETAS(m0=0, max_lag=5, max_distance=10), "background": KDE(8)}),
        (SMALL | {"K_00": 0.5, "K_01": 0.1, "K_10": 0.1}, {"model": Hawkes(cross="local")}),
        (SMALL, {"method": "naive", "pre_period": "own_rate"}),
        (SMALL, {"method": "hard"}),
        (SMALL, {"method": "oracle", "labels": "label", "control": "before"}),
        (DISPERSED, {"model": Poisson(dispersal=True)}),
        (RATES, {"model": Poisson(), "background": LogLinear({"x": pd.Series([0, 1], [0, 60])})}),
        (SMALL_ETAS, {"model": ETAS(m0=0, max_lag=5, max_distance=10), **DEFAULTS}),
        (DISPERSED, {"model": Poisson(dispersal=True), **DEFAULTS}),
    ],
)
def test_every_check_runs_on_every_kind_of_fit(params, options):
    diagnosis = fitted(grid(4), params, **options).diagnose()
    assert not statuses(diagnosis, "not run")
    assert {"starts", "placebo date", "trend", "cells", "times"} <= {f.name for f in diagnosis}


def test_every_check_runs_on_a_roll_out_with_shared_triggering():
    cells = grid(4).drop(columns="treated").assign(began=[30, 45, 60, np.nan] * 4)
    cells = cells.assign(stopped=cells["began"] + 30, arm=list("aabb" * 4), dose=np.arange(16.0))
    period = PERIOD | {"treatment_time": "began", "treatment_end": "stopped"}
    period |= {"arm": "arm", "dose": "dose", "displacement": True}
    params = RATES | {"K_00": 0.4, "alpha_0": 0.2, "beta_0": 3.0}
    params |= {"arm_b": -0.2, "dose": 0.02, "displacement": 0.1}
    fit = fitted(cells, params, period=period, model=Hawkes(triggering="shared"), **DEFAULTS)
    diagnosis = fit.diagnose()
    assert not statuses(diagnosis, "not run")
    assert not any("shared" in finding.advice for finding in diagnosis)
    for described in ["3 dates from 30 to 60", "ends in 12 cells", "a (8 cells), b (4 cells)"]:
        assert described in repr(fit.summary())
    assert {"Dose", "Displacement"} <= set(geocausal.results.description.facts(fit.state))


def test_checks_that_cannot_run_say_so():
    at_once = {"start": 0, "treatment_time": 0, "end": 50}
    diagnosis = fitted(grid(4), RATES, period=at_once, model=Poisson()).diagnose()
    assert statuses(diagnosis, "not run") == {"placebo date", *NO_COMPARISON}
    assert not diagnosis["placebo date"].ok
    assert "before treatment" in diagnosis["placebo date"].message

    whole = GeoDataFrame({"treated": [True]}, geometry=[shapely.box(0, 0, 40, 40)])
    fit = fitted(whole, RATES, model=Poisson())
    assert statuses(fit.diagnose(), "not run") == {"placebo allocations", "cells", *NO_COMPARISON}
    with pytest.raises(geocausal.InputError, match="Every cell is treated"):
        fit.checks.placebo_allocations(3)


def test_the_seed_decides_and_the_order_of_rows_does_not(small_fit, small_events, small_cells):
    shuffled = small_events.sample(frac=1, random_state=0).ppcausal.fit(
        small_cells.sample(frac=1, random_state=0), **PERIOD, **UNIFORM
    )
    first = small_fit.diagnose()
    assert list(first) == list(shuffled.diagnose())
    assert first["thinning"] != small_fit.diagnose(placebos=False, seed=1)["thinning"]
    pd.testing.assert_series_equal(
        small_fit.checks.log_ratios(), shuffled.checks.log_ratios().sort_index()
    )


def test_a_diagnosis_reads_well_and_escapes_its_text():
    diagnosis = Diagnosis(
        [
            Finding("fine", True, 0.5, "All is well.", ""),
            Finding("skipped", False, np.nan, "No events.", "Add some."),
            Finding("<b>", False, 0.0, "Cell '<script>' is off.", "Mend & refit."),
        ]
    )
    assert list(diagnosis.to_frame()["status"]) == ["problem", "not run", "ok"]
    headline = "1 problem in 2 checks, none known to be serious; 1 more could not run."
    assert repr(diagnosis).startswith(headline)
    html = diagnosis._repr_html_()
    assert "<script>" not in html
    assert "<b>" not in html
    assert "Mend &amp; refit." in html
    with pytest.raises(KeyError, match="Did you mean 'fine'"):
        diagnosis["fin"]


def test_a_restored_fit_has_the_same_diagnosis(tmp_path):
    cells = grid(4, 10_000).set_crs(5070)
    fit = fitted(cells, SMALL, method="oracle", labels="label", background=KDE(8))
    fit.to_file(tmp_path / "fit.gpkg")
    assert list(geocausal.load(tmp_path / "fit.gpkg").diagnose()) == list(fit.diagnose())


@pytest.mark.parametrize(
    ("number", "text"),
    [(4172.3, "4,170"), (999.7, "1,000"), (365.0, "365"), (6.341, "6.34"), (2e-5, "0.00002")],
)
def test_findings_write_numbers_without_an_exponent(number, text):
    assert number_text(number) == text
