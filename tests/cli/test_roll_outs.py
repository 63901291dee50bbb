"""Roll-outs on the command line give what they give in Python."""

import json
from contextlib import redirect_stdout
from dataclasses import asdict
from io import StringIO
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal.cli import main
from geocausal.cli.policy import read_doses
from geocausal.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

BEGAN = ["2021-03-01", None, "2021-03-11", None, "2021-03-01", None, "2021-03-21", None, None]
FLAGS = "--treatment-time began --treatment-end ended --arm kind --dose hours --displacement"


@pytest.fixture(scope="module")
def cells(cli_study):
    return cli_study[1].assign(
        began=BEGAN,
        ended=["2021-03-31", *[None] * 8],
        kind=["patrol"] * 4 + ["lights"] * 5,
        hours=np.arange(1, 10) / 2,
    )


@pytest.fixture(scope="module")
def fit(cli_study, cells):
    events, _, arguments = cli_study
    schedule = {"treatment_time": "began", "treatment_end": "ended", "arm": "kind", "dose": "hours"}
    model = {"model": geocausal.Poisson(), "background": geocausal.Flexible(), "displacement": True}
    return events.ppcausal.fit(cells, **arguments | schedule | model)


@pytest.fixture(scope="module")
def result(cli_files, cells, tmp_path_factory):
    """The JSON and the file of the same fit, from the command line."""
    folder = tmp_path_factory.mktemp("roll-out")
    cells.to_file(folder / "cells.gpkg")
    files = [f"--cells={folder / 'cells.gpkg'}", f"--output={folder / 'r.gpkg'}"]
    flags = f"{FLAGS} --model poisson --background flexible --json".split()
    with redirect_stdout(StringIO()) as out:
        assert main(["fit", str(cli_files / "study.toml"), *files, *flags]) == 0
    return json.loads(out.getvalue()), str(folder / "r.gpkg")


def test_the_json_has_the_library_s_tables(result, fit):
    record = result[0]
    assert record["effect"] == pytest.approx(asdict(fit.daite()))
    assert record["parts"]["displaced"] == pytest.approx(fit.decompose().loc["displaced"].to_dict())
    assert record["pre_trend_p"] == pytest.approx(fit.event_study().attrs["pre_trend_p"])
    for name, table in {
        "event_study": fit.event_study(),
        "arms": fit.arm_effects().reset_index(),
        "dose_response": fit.dose_response().reset_index(),
    }.items():
        pd.testing.assert_frame_equal(pd.DataFrame(record[name]), table, check_dtype=False)


def test_the_layers_hold_the_schedule(result, cells, fit, tmp_path):
    fit.to_file(tmp_path / "r.shp")
    treated, effects = cells["began"].notna(), cells.ppcausal.effects(fit)
    for layer in (gpd.read_file(result[1], layer="cells"), gpd.read_file(tmp_path / "r.shp")):
        for ours, theirs in (("start", "began"), ("end", "ended")):
            assert list(pd.to_datetime(layer[ours])) == list(pd.to_datetime(cells[theirs]))
        assert list(layer["arm"].fillna("")) == list(cells["kind"].where(treated, ""))
        np.testing.assert_array_equal(layer["dose"], cells["hours"].where(treated))
        for column in ("pct", "pct_lo", "pct_hi"):
            np.testing.assert_allclose(layer[column], effects[column], rtol=1e-5)


def test_the_fit_s_own_layer_is_the_observed_roll_out(run, result):
    outcome = run("evaluate --json --allocation", result[1], result[1])
    assert "is the observed one" in outcome.err and outcome.json["change"]["value"] == 0


def test_an_earlier_roll_out_is_mapped(run, result, fit, cells):
    record = run("evaluate --shift -10 --output plan.gpkg --json", result[1]).json
    dates = cells[["began", "ended"]].apply(pd.to_datetime) - pd.Timedelta(days=10)
    z = dates.set_axis(["start", "end"], axis=1)
    assert record["change"] == pytest.approx(asdict(fit.daite(z, "observed")))
    assert record["allocation"]["rescheduled"] == list(cells.index[cells["began"].notna()])
    layer = gpd.read_file("plan.gpkg", layer="cells")
    totals = gpd.read_file("plan.gpkg", layer="estimands").set_index("name")["value"]
    assert list(layer["start"]) == list(z["start"])
    for name in ("e_new", "e_obs", "e_none", "effect", "change"):
        assert layer[name].sum() == pytest.approx(totals[name])
    assert totals["e_new"] - totals["e_obs"] == pytest.approx(record["change"]["value"])


def test_a_start_after_the_study_treats_nothing(run, result):
    outcome = run("evaluate --shift 25 --json", result[1])
    assert outcome.json["allocation"]["removed"] == ["a;b"] and "after the study's" in outcome.err


def test_a_raster_of_an_earlier_roll_out_sums_to_its_count(fit, cells, tmp_path):
    rasterio = pytest.importorskip("rasterio")
    z = pd.to_datetime(cells["began"]) - pd.Timedelta(days=10)
    fit.to_raster(tmp_path / "r.tif", z, size=5)
    with rasterio.open(tmp_path / "r.tif") as raster:
        total = raster.read(1, masked=True).sum()
    assert total == pytest.approx(fit.expected_count(z).value, rel=0.01)


def test_one_cell_is_added_on_its_own_terms(run, result, fit, cells):
    flags = "--add fid --treatment-time 2021-03-15 --arm patrol --dose 2 --json"
    record = run("evaluate", result[1], *flags.split()).json
    z = cells[["began", "ended", "kind", "hours"]].set_axis(["start", "end", "arm", "dose"], axis=1)
    z.loc["fid"] = ["2021-03-15", None, "patrol", 2]
    assert record["change"] == pytest.approx(asdict(fit.daite(z, "observed")))
    assert (record["allocation"]["added"], record["allocation"]["rescheduled"]) == (["fid"], [])


def test_a_table_of_starts_needs_only_the_treated_cells(run, result, fit):
    Path("plan.csv").write_text(
        "Name;Start;Dose\nFID;15.03.2021;1,5\n東京;20.03.2021;2\n7;never;\n", "utf-8"
    )
    record = run("evaluate --allocation plan.csv --json", result[1]).json
    z = pd.DataFrame({"start": ["2021-03-15", "2021-03-20"], "dose": [1.5, 2]}, ["fid", "東京"])
    z["end"] = None
    assert record["effect"] == pytest.approx(asdict(fit.daite(z, "none")))
    assert record["percent_change"] == pytest.approx(asdict(fit.percent_change(z)))


def test_zones_give_the_cells_their_dates_arms_and_doses(passed_on, cells):
    cells.dropna(subset="began").to_crs(4326).to_file("zones.gpkg")
    _, found, keywords, _ = passed_on(f"--zone zones.gpkg {FLAGS}")
    treated = cells["began"].notna()
    assert (keywords["treatment_time"], keywords["displacement"]) == ("began", True)
    for column in ("began", "ended"):
        assert list(pd.to_datetime(found[column])) == list(pd.to_datetime(cells[column]))
    for column in ("kind", "hours"):
        assert found[column].dropna().to_dict() == cells[column][treated].to_dict()
    found = passed_on("--zone zones.gpkg --treatment-end ended")[1]
    assert found["treated"].equals(treated) and found["ended"].count() == 1


def test_the_cells_dates_count_only_where_they_are_chosen(passed_on, cells):
    cells.to_file("dated.gpkg")
    keywords = passed_on("--cells dated.gpkg --zone zone.geojson --treatment-time began")[2]
    assert list(keywords["treatment_time"].dropna().index) == list(cells.index[[0, 2]])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--treatment-time begun", "--treatment-time begun is neither a time nor a column"),
        ("--treatment-time ended --treatment-end began", "must end after it starts"),
        ("--treatment-time kind", "not a date"),
        ("--treatment-time began --dose kind", "For categories, use --arm."),
        ("--treatment-time began --dose events.csv", "use --dose-table"),
        ("--treatment-time began --arm knd", "which --arm asks for"),
        ("--treatment-time began --method discrepancy", "use --method sem"),
        ("--zone twice.gpkg --arm kind", "lie in zones that differ in 'kind'"),
    ],
)
def test_mistakes_name_flags(refused, cells, flags, message):
    cells.to_file("dated.gpkg")
    pd.concat([cells, cells.assign(kind="other")]).to_file("twice.gpkg")
    assert message in refused(f"fit study.toml --cells dated.gpkg {flags}")


WELLS = pd.Index(["007", "B", "idle"], name="well")


@pytest.mark.parametrize(
    "text",
    [
        "well,date,dose\n007,2021-03-01,1.5\n007,2021-04-15,2\nB,2021-03-01,3\n",
        "Barrels;Month;WELL\n3;01.03.2021;b\n2;15.04.2021;7\n1,5;01.03.2021;7\n",
        "a\tb\tc\n007\t2021-03-01\t1.5\n007\t2021-04-15\t2\nB\t2021-03-01\t3\n",
        "Injection\nwell,2021-04-15,2021-03-01\nB,,3\n007,2,1.5\n",
    ],
)
def test_tables_of_doses(tmp_path, text):
    (tmp_path / "doses.csv").write_text(text)
    doses = read_doses(WELLS, tmp_path / "doses.csv")
    assert list(doses.columns) == list(pd.to_datetime(["2021-03-01", "2021-04-15"]))
    np.testing.assert_array_equal(doses.loc[WELLS], [[1.5, 2], [3, np.nan], [np.nan, np.nan]])


def test_a_blank_after_a_dose_is_pointed_out(tmp_path):
    (tmp_path / "doses.csv").write_text("Area,2021-03-01,2021-04-15\nLe Flore,1,\nB,,2\n")
    with pytest.warns(match="doses of cells 'Le Flore' blank"):
        assert read_doses(pd.Index(["B", "Le Flore"]), tmp_path / "doses.csv").count().sum() == 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("well,date,dose\nB,2021-03-01,1\nb,2021-03-01,2\n", "two doses"),
        ("well,date,dose\nC,2021-03-01,1\n", "no cell 'C'"),
        ("well,date,dose\nB,01/02/2021,1\n", "without doubt"),
        ("well,date,oil,water\nB,2021-03-01,1,2\n", "which columns"),
        ("well,dose\nB,1\n", "needs a column each"),
    ],
)
def test_doubtful_tables_of_doses_are_refused(tmp_path, text, message):
    (tmp_path / "doses.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_doses(WELLS, tmp_path / "doses.csv")
