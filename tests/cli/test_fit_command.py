"""``geocausal fit`` gives what the library gives, and refuses mistakes before the long work."""

import os
from dataclasses import asdict
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely

import geocausal


def test_a_study_file_gives_the_library_s_fit_from_any_folder(run, cli_fit, monkeypatch):
    with open("study.toml", "a") as file:
        file.write('[output]\nfile = "result.gpkg"\n')
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    outcome = run("fit ../study.toml --json --map map.png")
    record = outcome.json
    assert outcome.code == 0 and record["converged"]
    assert record["effect"] == pytest.approx(asdict(cli_fit.daite()))
    assert record["params"]["K_00"] == pytest.approx(cli_fit.params.loc["K_00"].to_dict())
    assert record["cells"] == {"total": 9, "treated": 5}
    assert record["percent_change"] == pytest.approx(asdict(cli_fit.percent_change()))
    assert set(record) == {
        *("summary", "explanation"),
        *["format", "converged", "model", "method", "events", "cells", "expected_observed"],
        *["expected_none", "effect", "params", "unidentified", "spectral_radius", "files"],
        *["notices", "background", "intervals", "percent_change", "parts", "did", "verdict"],
    }
    assert record["did"]["effect"] == pytest.approx(asdict(cli_fit.checks.did()))
    events, cells = cli_fit.state.study.events, cli_fit.state.study.cells
    inside = events.to_crs(cells.crs).within(cells[cells["treated"]].union_all())
    counts = pd.crosstab(inside, events["time"] > "2021-03-01")
    counts.index, counts.columns = ["untreated", "treated"], ["before", "after"]
    assert record["did"]["counts"] == counts.to_dict("index")
    assert record["verdict"]["warns"] == cli_fit.diagnose(placebos=False).verdict.warns
    assert Path(record["files"]["file"]).samefile("../result.gpkg")
    assert geocausal.load("../result.gpkg").daite().value == record["effect"]["value"]
    assert Path("map.png").read_bytes().startswith(b"\x89PNG")
    first = f"The first time is {cli_fit.state.study.events['time'].min():%Y-%m-%d %H:%M}"
    assert "Times were read from 'time'" in outcome.err and first in outcome.err
    assert "[3/6] Fitting the model\n" in outcome.err
    assert all(line.startswith(("[", "notice: ")) for line in outcome.err.splitlines())


def test_flags_alone_write_shapefiles_and_a_raster(run):
    rasterio = pytest.importorskip("rasterio")
    code, out, err = run(
        "fit --events events.csv --cells cells.gpkg --zone zone.geojson --model poisson --quiet "
        "--treatment-time 2021-03-01 --output r.shp --raster r.tif --raster-size 3"
    )
    assert code == 0 and "Poisson model" in out and "Wrote r.tif" in out and "[1/" not in err
    cells = gpd.read_file("r.shp")
    assert list(cells["treated"]) == [1] * 3 + [0] * 6
    with rasterio.open("r.tif") as raster:
        assert raster.read(1, masked=True).sum() == pytest.approx(cells["e_obs"].sum(), rel=0.02)


def test_a_fit_that_does_not_converge_is_written_and_flagged(run):
    flags = "--method sem --option max_rounds=1 --initial K_00=0.01 --output r.gpkg"
    outcome = run(f"fit study.toml {flags} --json")
    assert outcome.code == 3 and outcome.json["converged"] is False
    assert "notice: The fit did not converge" in outcome.err
    assert outcome.json["verdict"]["warns"] and "--option" in outcome.json["verdict"]["text"]
    again = run("evaluate r.gpkg --treat-all")
    assert again.code == 3 and "did not converge" in again.err


def test_numbers_without_a_crs(run, cli_study):
    events, cells, _ = cli_study
    events = events.to_crs(cells.crs)
    days = (events["time"] - pd.Timestamp("2021-03-01")) / pd.Timedelta(days=1)
    pd.DataFrame({"a": events.geometry.x, "b": events.geometry.y, "c": days}).to_csv("plain.csv")
    outcome = run(
        "fit study.toml --events plain.csv --x a --y b --time c --events-crs none --cells-crs none "
        "--start -28 --treatment-time 0 --end 40 --model poisson --fixed mu_1=3 --json"
    )
    assert outcome.json["events"] == {
        "before": (days <= 0).sum(),
        "after": (days > 0).sum(),
        "left_out": 0,
    }
    assert outcome.json["params"]["mu_1"] == {
        "estimate": 3,
        "se": None,
        "lower": None,
        "upper": None,
    }


def test_the_readers_options(passed_on):
    text = "Ort;Tag;Uhr;lon;lat\nКиев;01/02/2021;14:30;-98,125;36,250\n"
    Path("local.csv").write_bytes(text.encode("cp1251"))
    events, _, keywords, _ = passed_on(
        "--events local.csv --events-encoding cp1251 --time Tag --time Uhr --dayfirst --decimal , "
        "--timezone -06:00"
    )
    assert events[keywords["time"]][0] == pd.Timestamp("2021-02-01 20:30", tz="UTC")
    assert (events["Ort"][0], events.geometry[0].x) == ("Киев", -98.125)


def test_keeping_and_dropping_rows(passed_on, refused, cli_study):
    all_events = cli_study[0]
    assert "To drop them: --keep type=earthquake." in passed_on("")[3]
    events, _, _, err = passed_on("--keep TYPE=Earthquake --drop mag=2 --drop mag=2.50")
    wanted = all_events.query("type == 'earthquake' and mag not in [2, 2.5]")
    assert list(events.index) == list(wanted.index)
    assert f"Dropped {len(all_events) - len(wanted)} of" in err and "not earthquakes" not in err
    assert "Did you mean 'quarry blast'?" in passed_on("--drop type=quarryblast")[3]
    assert "leave none" in refused("fit study.toml --keep type=flood")


def test_models_backgrounds_and_options_arrive(passed_on):
    keywords = passed_on(
        "--model ETAS --m0 2 --cross local --no-shared-alpha --background kde --bandwidth 3 "
        "--covariate people --covariate-raster h=h.tif --exposure people --trend --no-shared "
        "--pre-period own_rate --fixed p=1.1 --fixed c=0.01 --max-pairs 1e6 --seed 4"
    )[2]
    assert keywords["model"] == geocausal.ETAS(m0=2, cross="local", shared_alpha=False)
    assert keywords["background"] == geocausal.LogLinear(
        {"people": "people", "h": Path("h.tif")},
        exposure="people",
        trend=True,
        shared=False,
        kde=geocausal.KDE(3),
    )
    expected = {"pre_period": "own_rate", "fixed": {"p": 1.1, "c": 0.01}, "max_pairs": 10**6}
    assert (expected | {"seed": 4}).items() <= keywords.items()
    assert passed_on("--background kde")[2]["background"] == geocausal.KDE()


FLAGS = "--events events.csv --cells cells.gpkg --treatment-time 2021-03-01"


@pytest.mark.parametrize(
    ("flags", "background"),
    [
        ("", geocausal.Flexible()),
        ("--background uniform", None),
        ("--fixed mu_0=1 --fixed mu_1=1", None),
        ("--trend", geocausal.LogLinear({}, trend=True)),
        (
            "--covariate people --season 7 --no-trend",
            geocausal.Flexible({"people": "people"}, season=7),
        ),
    ],
)
def test_the_background_is_flexible_unless_the_options_need_another(passed_on, flags, background):
    _, _, keywords, err = passed_on(f"{FLAGS} {flags}", study="")
    assert keywords["background"] == background and "intervals" not in keywords
    assert ("otherwise uniform" in err) == (flags == "--trend")


def test_intervals_triggering_and_time_limits_arrive(passed_on):
    keywords = passed_on("--intervals robust --cluster people --triggering shared --max-seconds 9")[
        2
    ]
    assert keywords["model"] == geocausal.Hawkes(triggering="shared")
    assert {
        "intervals": "robust",
        "cluster": "people",
        "max_seconds": 9,
    }.items() <= keywords.items()


def test_covariates_from_layers_and_in_time_give_the_library_s_fit(run, cli_study):
    events, cells, arguments = cli_study
    tracts = cells.dissolve(cells["people"] % 3).assign(Use=[30.0, 10, 20], homes=[5, 6, 9])
    tracts = tracts[["Use", "homes", "geometry"]].reset_index(drop=True)
    cells.to_file("city.gpkg", layer="other")
    tracts.to_file("city.gpkg", layer="tracts")
    Path("rain.csv").write_text("Rain;Day;Note\n0,5;20.01.2021;\n;14.02.2021;lost\n2;15.03.2021;\n")
    outcome = run(
        "fit study.toml --model poisson --background flexible --series rain.csv --json "
        "--covariate-layer use=city.gpkg --category use --exposure homes --exposure-layer city.gpkg"
    )
    sources = {
        "use": (tracts.assign(Use=pd.Categorical([30, 10, 20])), "Use"),
        "Rain": pd.Series([0.5, 2], pd.to_datetime(["2021-01-20", "2021-03-15"])),
    }
    background = geocausal.Flexible(sources, exposure=(tracts, "homes"))
    fit = events.ppcausal.fit(
        cells, **arguments | {"model": geocausal.Poisson(), "background": background}
    )
    found = {name: row["estimate"] for name, row in outcome.json["params"].items()}
    assert found == pytest.approx(fit.params["estimate"].to_dict(), rel=1e-5)
    assert {"b_use_20", "b_use_30", "b_Rain"} < set(found) and "line 3" in outcome.err


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,rain\n2021-01-01,1\n2021-01-01,2\n", "repeats a date in line 3"),
        ("date,rain\n2021-01-01,1\n,2\n", "no date in line 3"),
        ("date,rain\n2021-01-01,1\n2021-03-05,wet\n", "'wet' in line 3"),
        ("date;rain\n2021-01-01;1.234\n", "--series-decimal"),
        ("date,people\n2021-01-01,1\n", "names two covariates"),
    ],
)
def test_a_doubtful_series_is_refused(refused, text, message):
    Path("rain.csv").write_text(text)
    assert message in refused("fit study.toml --series rain.csv --covariate people")


def test_the_bootstrap_is_the_library_s_and_resumes(run):
    flags = "--bootstrap 4 --checkpoint refits.jsonl --json"
    found = run(f"fit study.toml --model poisson --output r.gpkg {flags}").json["bootstrap"]
    expected = geocausal.load("r.gpkg").bootstrap(4)
    assert found["n"] == 4 and found["effect"] == pytest.approx(asdict(expected.daite()))
    assert found["percent_change"] == pytest.approx(asdict(expected.percent_change()))
    assert (
        "0 of 5 refits failed"
        in run("bootstrap r.gpkg --bootstrap 5 --checkpoint refits.jsonl").out
    )
    assert len(Path("refits.jsonl").read_text().splitlines()) == 1 + 5


def test_grids_seeds_and_windows(passed_on, cli_study):
    counties = cli_study[1]
    _, cells, _, err = passed_on("--grid-size 5 --zone zone.geojson --zone-rule overlap")
    assert cells[cells["treated"]].area.sum() == pytest.approx(3e8, rel=0.01)
    assert cells.area.max() == pytest.approx(25e6, rel=0.01) and "set aside" in err

    Path("wells.csv").write_text("well,x,y,on\nA,505000,4015000,yes\nB,525000,4015000,no\n")
    cells = passed_on("--seeds wells.csv --seeds-crs 32614 --seeds-id well --treatment on")[1]
    assert cells.area.to_dict() == pytest.approx({"A": 4.5e8, "B": 4.5e8}, rel=1e-4)

    corner = shapely.box(500_000, 4_000_000, 505_000, 4_015_000)
    gpd.GeoSeries([corner], crs=counties.crs).to_file("corner.gpkg")
    assert list(passed_on("--window corner.gpkg")[1].index) == list(counties.index[:2])


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--output cells.gpkg", "would overwrite the input"),
        ("--output link.gpkg", "would overwrite the input"),
        ("--events r_events.shp --output r.shp", "would overwrite the input"),
        ("--exposure-raster people.tif --raster people.tif", "would overwrite the input"),
        ("--output copy.gpkg", "layers named 'cells' that geocausal did not write"),
        ("--output r_events.gpkg", "not a GeoPackage"),
        ("--output nowhere/r.gpkg", "does not exist"),
        ("--output .", "is a folder"),
        ("--report r.pdf", "must end in .html"),
        ("--m0 2", "has no use without --model etas"),
        ("--model etas --m0 high", "--m0 must be a number"),
        ("--model hawks", "Did you mean 'hawkes'?"),
        ("--max-lag -1", "positive number"),
        ("--fixed K_00", "takes NAME=NUMBER"),
        ("--zone zone.geojson --treatment on", "exclude each other"),
        ("--max-lags 3", "Did you mean '--max-lag'?"),
        ("--out r.gpkg", "has no flag --out"),
        ("--start 2021-02-01 12:00", "Quote values"),
        ("--background flexible --trend", "--trend needs --background uniform or kde"),
        ("--category people", "no use without --background flexible"),
        ("--cluster people", "no use without --intervals robust"),
        ("--bootstrap 1", "at least 2 refits"),
        ("--bootstrap 9 --checkpoint events.csv", "would overwrite the input"),
        ("--covariate-layer a=copy.gpkg --output copy.gpkg", "would overwrite the input"),
        ("--dose people --dose-table events.csv", "exclude each other"),
        ("--seed", "expected one argument"),
    ],
)
def test_mistakes_are_refused_before_any_work(refused, flags, message):
    os.symlink("cells.gpkg", "link.gpkg")
    Path("copy.gpkg").write_bytes(Path("cells.gpkg").read_bytes())
    for name in ("r_events.shp", "r_events.gpkg", "people.tif"):
        Path(name).write_text("something of the user's")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    err = refused(f"fit study.toml {flags}")
    assert message in err and "[1/" not in err
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--events event.csv", "Did you mean 'events.csv'?"),
        ("--cells saved.gpkg", "as in --cells-layer cells. In the study file, --cells-layer is"),
        ("--exposure nope", "which --exposure asks for"),
        ("--covariate nope", "which --covariate asks for"),
        ("--cells-crs none", "as in --cells-crs EPSG:4326"),
        ("--time time mag", "repeat --time, as in --time time --time mag"),
        ("--time time,mag", "--time time --time mag"),
        ("--time-resolution -1", "--time-resolution must be"),
        ("--cells-id nme", "Did you mean 'name'?"),
        ("--treatment people", "must be True/False"),
        ("--grid-size 5", "Say which cells are treated"),
        ("--treatment-time 2030-01-01", "2030-01-01"),
        ("--fixed K_0=1", "K_00"),
        ("--max-seconds -1", "--max-seconds must be"),
        ("--covariate-layer nope=cells.gpkg", "--covariate-layer nope is not a column"),
        ("--covariate-layer cell=saved.gpkg", "finds 'cells', 'events'"),
    ],
)
def test_mistakes_in_the_data_are_explained(refused, flags, message):
    assert message in refused(f"fit study.toml {flags}")


def test_a_second_value_is_not_taken_for_the_study_file(refused):
    assert "--time day --time 'the hour'" in refused("fit --time day", "the hour")


def test_an_empty_title_is_no_title(run):
    with open("study.toml", "a") as file:
        file.write('[output]\ntitle = ""\n')
    assert run("fit study.toml --model poisson").code == 0
