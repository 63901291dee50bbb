"""Tables of counts by cell and period."""

import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal import Flexible, GeocausalWarning, InputError, LogLinear, Poisson
from geocausal.cli import main

from studies import grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

MONTHS = pd.date_range("2020-01-01", periods=8, freq="MS")
NAMES = {"cell": "area", "time": "month", "treatment_time": MONTHS[4], "progress": False}


def panel(mean=30.0, cells=16, starts=MONTHS, seed=0):
    """Simulate counts, with a fall of 30% from the fifth period on."""
    rng = np.random.default_rng(seed)
    areas = pd.DataFrame({"treated": np.arange(cells) % 4 == 0}, [f"a{k}" for k in range(cells)])
    table = pd.MultiIndex.from_product([areas.index, starts], names=["area", "month"])
    table = table.to_frame(index=False)
    table["days"] = np.tile(np.diff([*starts, pd.Timestamp("2020-09-01")]), cells)
    table["days"] = pd.to_timedelta(table["days"]).dt.days
    table["people"] = rng.uniform(0.5, 1.5, len(table))
    table["rain"] = rng.normal(size=len(table))
    table["on"] = 1.0 * (table["area"].map(areas["treated"]) & (table["month"] >= starts[4]))
    level = rng.lognormal(0, 0.4, cells).repeat(len(starts))
    rate = level * table["people"] * np.exp(0.2 * table["rain"]) * 0.7 ** table["on"]
    table["cases"] = rng.poisson(mean * rate * table["days"] / 30)
    return table, areas


def fitted(table, areas, **options):
    return table.ppcausal.fit(areas, **{"count": "cases", "model": Poisson(), **NAMES, **options})


def regression(formula, table):
    offset = np.log(table["people"] * table["days"])
    return smf.glm(formula, table, family=sm.families.Poisson(), offset=offset).fit()


def log_ratio(fit):
    return np.log1p(fit.percent_change().value / 100)


@pytest.fixture(scope="module")
def without_a_map():
    table, areas = panel()
    with pytest.warns(GeocausalWarning, match="no map, so nothing is triggered"):
        return fitted(table, areas, model=None)


def test_a_log_linear_fit_is_the_poisson_regression():
    table, areas = panel()
    table = table.drop(index=[3, 20, 37])
    background = LogLinear(["rain"], exposure="people")
    fit = fitted(table, areas, background=background, intervals="model")
    peer = regression("cases ~ on + rain", table)
    assert log_ratio(fit) == pytest.approx(peer.params["on"], abs=1e-3)
    assert fit.params.loc["b_rain", "estimate"] == pytest.approx(peer.params["rain"], abs=1e-4)
    assert fit.params.loc["b_rain", "se"] == pytest.approx(peer.bse["rain"], rel=1e-2)
    change = fit.percent_change()
    assert change.se / (100 + change.value) == pytest.approx(peer.bse["on"], rel=1e-2)


def test_the_default_is_near_the_regression_on_cells_and_periods():
    table, areas = panel(mean=300.0, cells=40)
    table = table.drop(index=[3, 20, 37])
    fit = fitted(table, areas, background=Flexible(["rain"], exposure="people"))
    peer = regression("cases ~ on + rain + C(area) + C(month)", table)
    assert log_ratio(fit) == pytest.approx(peer.params["on"], abs=peer.bse["on"] / 4)
    assert fit.expected_count().value == pytest.approx(
        table["cases"][table["month"] >= MONTHS[4]].sum(), rel=2e-3
    )


@pytest.mark.parametrize("stated", [False, True])
def test_periods_may_be_uneven(stated):
    starts = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 9, 50, 71, 121, 130, 200], "D")
    table, areas = panel(starts=starts)
    options = {"end": "2020-09-01"}
    if stated:
        last_day = table["month"] + pd.to_timedelta(table["days"] - 1, "D")
        table = table.assign(start=table["month"], end=last_day).drop(columns="month")
        options = {"time": "start"}
    fit = fitted(table, areas, background=LogLinear(exposure="people"), **options)
    assert log_ratio(fit) == pytest.approx(regression("cases ~ on", table).params["on"], abs=1e-3)


def test_follow_up_that_differs_by_area_is_an_exposure():
    areas = pd.DataFrame({"treated": np.arange(10) % 2})
    years = np.r_[np.full(10, 3.0), np.where(areas["treated"], 8.0, 2.0)]
    table = pd.DataFrame({"area": np.tile(areas.index, 2), "month": np.repeat([0, 1], 10)})
    table = table.assign(years=years, cases=100 * years)
    background = Flexible(exposure="years")
    fit = fitted(table, areas, treatment_time=1, background=background, chosen_by="other")
    assert fit.percent_change().value == pytest.approx(0, abs=0.5)
    assert fit.checks.did().value == pytest.approx(0, abs=10)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.booleans())
def test_a_count_is_as_many_rows_in_any_order(seed, lists_zeros):
    table, areas = panel(mean=2.0, seed=seed)
    rows = table.loc[table.index.repeat(table["cases"]), ["area", "month"]]
    counts = table if lists_zeros else table[table["cases"] > 0]
    by_count = fitted(counts, areas).daite()
    by_row = fitted(rows.sample(frac=1, random_state=seed), areas[::-1], count=None).daite()
    assert (by_row.value, by_row.lower) == pytest.approx((by_count.value, by_count.lower), rel=1e-5)


def test_with_a_map_and_short_periods_counts_are_triggered_as_rows_are(small_events, small_cells):
    rows = pd.DataFrame({"area": small_events["cell"], "day": np.floor(small_events["time"])})
    table = rows.value_counts().rename("cases").reset_index()
    study = {"cell": "area", "time": "day", "treatment_time": 30, "method": "naive"}
    study |= {"background": None, "intervals": "model", "paths": 2000}
    by_row = rows.ppcausal.fit(small_cells, **study)
    by_count = table.ppcausal.fit(small_cells, count="cases", **study)
    assert by_count.spectral_radius > 0.1
    pd.testing.assert_frame_equal(by_count.params, by_row.params)


def test_long_periods_show_no_triggering():
    table, areas = panel()
    cells = grid(4).set_axis(areas.index).assign(treated=areas["treated"])
    with pytest.warns(GeocausalWarning, match="too long"):
        fit = fitted(table, cells, model=None)
    assert fit.model == Poisson()
    assert cells.ppcausal.effects(fit)["per_area"].notna().all()


def test_counts_at_points_are_their_repeated_rows(small_events, small_cells):
    events = small_events[["time", "geometry"]].assign(n=np.resize([1, 0, 3], len(small_events)))
    rows = events.loc[events.index.repeat(events["n"])].drop(columns="n")
    study = {"treatment_time": 30, "start": 0, "end": 100, "model": Poisson()}
    by_count = events.ppcausal.fit(small_cells, count="n", **study)
    assert by_count.daite() == rows.ppcausal.fit(small_cells, **study).daite()


def test_a_missing_period_is_not_a_zero():
    table, areas = panel()
    lost = (table["on"] == 1) & (table["month"] == MONTHS[6])
    with pytest.warns(GeocausalWarning, match="4 of 128 cell-periods .* as missing"):
        absent = fitted(table[~lost], areas)
    with pytest.warns(GeocausalWarning, match="blank in 4 row.*row 6, 38"):
        blank = fitted(table.assign(cases=table["cases"].mask(lost)), areas)
    zero = fitted(table.assign(cases=table["cases"].mask(lost, 0)), areas)
    whole = fitted(table, areas)
    assert blank.daite().value == pytest.approx(absent.daite().value)
    assert log_ratio(absent) == pytest.approx(log_ratio(whole), abs=0.08)
    assert log_ratio(zero) < log_ratio(whole) - 0.2
    effect = absent.daite()
    assert absent.checks.did().value == pytest.approx(effect.value, abs=effect.se / 10)


def test_a_sparse_table_with_no_zeros_is_said_to_omit_them():
    table, areas = panel(mean=1.0)
    with pytest.warns(GeocausalWarning, match="taken as zero"):
        fitted(table[table["cases"] > 0], areas)


def test_a_start_within_a_period_is_noticed():
    with pytest.warns(GeocausalWarning, match="within the period of 4 row"):
        fitted(*panel(), treatment_time="2020-05-10")


@pytest.mark.parametrize(
    ("value", "words"), [(-1, "negative"), (2.5, "whole number"), ("<5", "must hold numbers")]
)
def test_a_bad_count_is_refused_by_its_row(value, words):
    table, areas = panel()
    table["cases"] = table["cases"].astype(object).mask(table.index == 17, value)
    with pytest.raises(InputError, match=f"{words}.* row 17"):
        fitted(table, areas)


def test_an_unknown_cell_is_named_with_its_row():
    table, areas = panel()
    table.loc[17, "area"] = "nowhere"
    with pytest.warns(GeocausalWarning, match="'nowhere', in row 17"):
        fit = fitted(table, areas.reset_index(names="id"))
    assert f"{table['cases'][17]} in no known cell" in repr(fit).replace("\n", " ")


def test_without_a_map_a_fit_is_saved_reported_and_checked(without_a_map, tmp_path):
    fit = without_a_map
    fit.to_file(tmp_path / "fit.gpkg")
    assert geocausal.load(tmp_path / "fit.gpkg").daite() == fit.daite()
    assert "geometry" not in gpd.read_file(tmp_path / "fit.gpkg", layer="cells")
    fit.report(tmp_path / "report.html")
    assert "no map" in (tmp_path / "report.html").read_text(encoding="utf-8")
    table, _ = panel()
    total = table["cases"].sum()
    before = table["cases"][table["month"] < MONTHS[4]].sum()
    assert f"{total - before:,} after treatment, {before:,} before" in " ".join(repr(fit).split())
    assert fit.simulate()["count"].sum() == pytest.approx(total, rel=0.05)
    effect = fit.daite()
    assert fit.explain()["effect"].iloc[0] == pytest.approx(effect.value, abs=effect.se / 10)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, path: fit.plot(),
        lambda fit, path: fit.to_file(path / "fit.shp"),
        lambda fit, path: fit.to_raster(path / "fit.tif"),
        lambda fit, path: fit.daite(region=grid(2)),
        lambda fit, path: fitted(*panel(), displacement=True),
        lambda fit, path: fitted(*panel(), background=geocausal.KDE()),
    ],
)
def test_what_needs_a_map_is_refused(without_a_map, tmp_path, call):
    with pytest.raises(InputError, match="needs a map"):
        call(without_a_map, tmp_path)


def test_the_command_line_takes_two_plain_tables(without_a_map, tmp_path, capsys):
    table, areas = panel()
    table.to_csv(tmp_path / "cases.csv", index=False)
    areas.rename_axis("area").to_csv(tmp_path / "areas.csv")
    files = [f"--events={tmp_path / 'cases.csv'}", f"--cells={tmp_path / 'areas.csv'}"]
    words = [
        "--count",
        "cases",
        "--cell",
        "area",
        "--time",
        "month",
        "--treatment-time",
        "2020-05-01",
    ]
    assert main(["fit", *files, *words, f"--output={tmp_path / 'fit.gpkg'}"]) == 0
    assert geocausal.load(tmp_path / "fit.gpkg").daite() == without_a_map.daite()
    assert main(["evaluate", str(tmp_path / "fit.gpkg"), "--add", "a1"]) == 0


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize("count", ["y", None])
def test_ends_are_called_unused_only_if_they_are(tmp_path, count, from_file):
    table, areas = panel()
    table = table.rename(columns={"month": "start", "cases": "y"})
    table["end"] = table["start"] + pd.offsets.MonthEnd()
    with warnings.catch_warnings(record=True, action="always") as caught:
        if from_file:
            table.to_csv(tmp_path / "counts.csv", index=False)
            table = geocausal.read_events(tmp_path / "counts.csv", cell="area")
        fit = fitted(table, areas, count=count, time="start")
    notes = " ".join(fit.state.study.notes)
    for said in (" ".join(str(warning.message) for warning in caught), notes):
        assert ("'end' was not used" in said) == (count is None)
    assert ("the end that the table gives" in notes) == (count is not None)
