"""Sites, spells and amounts, from files to a fit and to another allocation."""

from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal

STUDY = (
    "fit --events events.csv --cells cells.gpkg --start 2021-02-01 --end 2021-04-10 "
    "--model poisson --paths 20000 --json"
)


@pytest.fixture
def sites(run):
    points = shapely.points([(508_000, 4_008_000), (521_000, 4_022_000)])
    columns = {"name": ["A", "B"], "live": ["2021-03-01", "2021-03-10"]}
    sites = gpd.GeoDataFrame(columns, geometry=points, crs=32614).to_crs(4326)
    sites.to_file("sites.geojson")
    return sites


def test_sites_with_rings_go_from_layers_to_a_report(run, sites):
    flags = "--sites sites.geojson --sites-id name --radius 3 --ring 6 --treatment-time live"
    outcome = run(f"{STUDY} {flags} --output out.gpkg --report out.html --no-placebos")
    assert outcome.code == 0, outcome.err
    rings, fit = pd.DataFrame(outcome.json["rings"]), geocausal.load("out.gpkg")
    assert rings[["ring_from", "ring_to", "cells"]].to_numpy().tolist() == [[0, 3, 2], [3, 6, 2]]
    # With no triggering, nothing happens beyond the rings.
    assert rings["effect"].sum() == pytest.approx(fit.daite().value)
    assert "By distance from the sites" in Path("out.html").read_text("utf-8")
    steps = fit.plot.rings().collections[0].get_segments()
    np.testing.assert_allclose([step[0, 1] for step in steps], rings["pct"])
    without = run("evaluate out.gpkg --json --remove", "site A", "site A, ring 1").json
    assert without["allocation"]["treated"] == ["site B", "site B, ring 1"]


def test_a_named_column_marks_the_control_sites(passed_on, sites):
    sites.assign(lit=["no", "yes"]).to_file("marked.geojson")
    flags = (
        "--sites marked.geojson --sites-id name --radius 3 --treatment-time live --treatment lit"
    )
    cells = passed_on(flags, study="--events events.csv --cells cells.gpkg")[1]
    assert cells.index[cells["treated"]].tolist() == ["site B"]


def test_amounts_become_doses(passed_on, sites):
    Path("amounts.csv").write_text("name,date,barrels\nA,2021-01-01,5\nB,2021-02-01,7\n")
    study = "--events events.csv --cells cells.gpkg"
    flags = "--sites sites.geojson --amounts amounts.csv --decay 4 --dose-lag 2"
    _, cells, keywords, _ = passed_on(flags, study=study)
    expected = geocausal.dose_from_sites(cells, sites, "amounts.csv", decay=4, lag=2)
    pd.testing.assert_frame_equal(keywords["dose"], expected)
    assert "treatment_time" not in keywords


def test_spells_are_fitted_and_others_are_evaluated(run):
    Path("spells.csv").write_text(
        "name;start;end;dose\nfid;20/02/2021;01/03/2021;1,5\nfid;15/03/2021;;2\n"
        "007;01/03/2021;20/03/2021;3\n"
    )
    outcome = run(f"{STUDY} --cells-id name --spells spells.csv --output out.gpkg")
    assert outcome.code == 0, outcome.err
    fit = geocausal.load("out.gpkg")
    for same in ("--spells out.gpkg", "--spells spells.csv", "--allocation out.gpkg"):
        assert run(f"evaluate out.gpkg {same} --json").json["change"]["value"] == 0

    spells = gpd.read_file("out.gpkg", layer="spells")
    spells[["start", "end"]] += pd.Timedelta(days=3)
    later = run("evaluate out.gpkg --shift 3 --json").json
    assert later["effect"]["value"] == pytest.approx(fit.daite(spells).value)
    Path("doses.csv").write_text("name,date,dose\n007,2021-03-10,2\n")
    less = run("evaluate out.gpkg --dose-table doses.csv --json").json
    assert less["allocation"]["rescheduled"] == ["007"]
    assert less["effect"]["value"] == pytest.approx(fit.daite(pd.read_csv("doses.csv")).value)
    alone = run("evaluate out.gpkg --remove fid 007 --dose-table doses.csv --json")
    assert alone.json["allocation"]["treated"] == ["007"]
    assert "Beyond them" not in alone.err


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--sites sites.geojson", "zones, with --radius"),
        ("--sites sites.geojson --radius 1", "Say when the policy began"),
        ("--sites sites.geojson --radius 300 --treatment-time live", "--radius 300"),
        ("--sites sites.geojson --ring 1", "has no use without --radius"),
        ("--cells sites.geojson --treatment-time live", "give them as --sites"),
        ("--spells spells.csv --treatment-time 2021-03-01", "exclude each other"),
    ],
)
def test_mistakes_name_the_flag(refused, sites, flags, words):
    assert words in refused(f"{STUDY.removesuffix('--json')} {flags}")
