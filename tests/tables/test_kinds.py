"""Each kind of mistake in a table or a layer, beyond the one file that showed it."""

import json
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal
from geocausal import GeocausalWarning, InputError
from geocausal.files.reading import read_polygons
from geocausal.results.arguments import allocation
from geocausal.study.design import Design
from geocausal.study.study import Study

pytestmark = pytest.mark.filterwarnings("error::geocausal.GeocausalWarning")

HARD = Path(__file__).parent / "hard_tables"
DAY = "2015-03-01"
PERIOD = {"start": "2014-01-01", "end": "2018-01-01"}


def notice(text):
    return pytest.warns(GeocausalWarning, match=text)


def doses(heading, names):
    return pd.DataFrame({heading: names, "date": DAY, "dose": [10, 20]})


@pytest.mark.parametrize("names", [["001", "007"], [1, 7]])
def test_names_under_another_heading_are_not_row_numbers(beats, schedule_of, names):
    with pytest.raises(InputError, match=r"set_index\('beat'\)"):
        schedule_of(beats, treatment_time=DAY, dose=doses("area", names))


def test_row_numbers_count_where_they_are_asked_for_or_nothing_else_fits(beats, schedule_of):
    expected = {2: f"{DAY} 10", 8: f"{DAY} 20"}
    assert schedule_of(beats, treatment_time=DAY, dose=doses("cell", [1, 7])) == expected
    bare = beats[["geometry"]]
    with notice("was read as their row numbers, from 0"):
        assert schedule_of(bare, treatment_time=DAY, dose=doses("area", [1, 7])) == expected
    with pytest.raises(InputError, match="have only row numbers"):
        schedule_of(bare, treatment_time=DAY, dose=doses("area", ["001", "007"]))


def test_two_shared_identifiers_must_agree(beats):
    table = pd.DataFrame({"beat": [1, 2], "name": ["b", "a"], "began": DAY})
    with pytest.raises(InputError, match="disagree"):
        geocausal.join_table(beats.assign(name=list("abcdefgh")), table)


def test_an_allocation_is_matched_as_the_fit_s_tables_are(beats, events):
    starts = pd.Series(DAY, pd.Index([1, 7], name="beat"), name="start")
    study = Study.build(events, beats, Design(treatment_time=starts), geocausal.Poisson(), 0)
    flags = pd.Series([True, *[False] * 5, True, False], pd.Index(range(1, 9), name="beat"))
    for z in (starts, starts.reset_index(), flags):
        treated = study.partition.to_rows(allocation(study, z).treated)
        assert beats["beat"][treated].tolist() == ["001", "007"]


@pytest.mark.parametrize("blank", ["N/A", "na", "-", "–", "#N/A", "NULL", "Not treated", " "])
def test_a_blank_is_no_arm(beats, schedule_of, blank):
    cells = beats.assign(kind=["a", "b", *[blank] * 6])
    assert schedule_of(cells, treatment_time=DAY, arm="kind") == {1: f"{DAY} a", 2: f"{DAY} b"}


def test_false_is_no_arm(beats, schedule_of):
    with notice("have arm False, and count as untreated"):
        found = schedule_of(
            beats.assign(kind=["a", "b", *[False] * 6]), treatment_time=DAY, arm="kind"
        )
    assert set(found) == {1, 2}


@pytest.mark.parametrize(
    "never",
    ["1900-01-01", "12/30/1899", "0000-00-00", -9999, 99991231, pd.Timestamp(0), -2209161600000],
)
def test_placeholders_mean_never(beats, schedule_of, never):
    cells = beats.assign(began=[DAY, *[never] * 7])
    with notice("was taken for a blank, which means never treated"):
        assert schedule_of(cells, treatment_time="began") == {1: DAY}


def test_a_day_zero_within_the_study_is_a_date(beats, schedule_of):
    cells = beats.assign(began=["1970-01-01", *[None] * 7])
    found = schedule_of(cells, "1965-01-01", "1975-01-01", treatment_time="began")
    assert found == {1: "1970-01-01"}


def test_zero_in_a_study_that_starts_at_zero(beats, schedule_of):
    with notice("0 was taken for a blank"):
        assert schedule_of(beats.assign(g=[3, *[0] * 7]), 0, 9, treatment_time="g") == {1: "3"}
    with notice("the 0 of 1 was read as a time"):
        found = schedule_of(beats.assign(g=[3, 0, *[np.nan] * 6]), 0, 9, treatment_time="g")
    assert found == {1: "3", 2: "0"}


@pytest.mark.parametrize("value", [20148, 2015.5, 7, "2014-15", "15-Mar", "unknown", 20151345])
def test_an_error_names_the_column_the_cell_and_the_value(beats, schedule_of, value):
    cells = beats.set_index("beat").assign(began=["3/15/2015", "6/1/2016", value, *[None] * 5])
    with pytest.raises(InputError, match=f"'began' has '?{value}'? for beat '003'"):
        schedule_of(cells, treatment_time="began")


@pytest.mark.parametrize("heading", ["end", "End Date", "ENDDATE", "valid_to", "closed"])
def test_a_column_that_looks_like_an_end(beats, schedule_of, heading):
    cells = beats.assign(began=[DAY, *[None] * 7], end_mile=3.5, **{heading: "2016-01-01"})
    with notice(f"'{heading}' of the cells looks like the end"):
        assert schedule_of(cells, treatment_time="began") == {1: DAY}


def test_a_treated_cell_without_a_date(beats, schedule_of):
    cells = beats.assign(began=[DAY, *[None] * 7], treated=[True, True, *[False] * 6])
    with notice("Cells 1 have no start, and count as untreated"):
        assert schedule_of(cells, treatment_time="began") == {1: DAY}


def test_several_rows_for_one_cell(beats, schedule_of):
    def joined(*dates):
        with notice("have several rows in the table"):
            return geocausal.join_table(beats, pd.DataFrame({"beat": 1, "began": dates}))

    assert schedule_of(joined(DAY, DAY), treatment_time="began") == {1: DAY}
    with notice("only some have a value"):
        assert schedule_of(joined("N/A", DAY), treatment_time="began") == {1: DAY}
    with pytest.raises(InputError, match="no second spell"):
        schedule_of(joined(DAY, "2017-03-01"), treatment_time="began")


def test_a_repeated_row_of_doses(beats):
    table = pd.DataFrame({"beat": [1, 1, 7], "date": DAY, "dose": [5, 5, 3]})
    with notice("repeats rows of cells 0, and each counts once"):
        assert geocausal.read_doses(beats, table).loc[0, DAY] == 5
    assert geocausal.read_doses(beats, table, repeats="sum").loc[0, DAY] == 10


def test_zones_that_follow_each_other_have_no_second_spell(beats):
    dates = {"from": [DAY, "2015-06-01"], "to": ["2015-05-31", "2015-09-01"]}
    zones = gpd.GeoDataFrame(dates, geometry=[beats.geometry[0]] * 2, crs=beats.crs)
    with notice("began on different dates"):
        cells = beats.ppcausal.assign_treatment(zones, start="from", end="to")
    assert cells.loc[0, "to"] == pd.Timestamp("2015-09-01")


def test_python_says_what_it_understood_before_it_fits(beats, events, capsys, monkeypatch):
    def fail(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("geocausal.results.pipeline.solve", fail)
    cells = beats.set_index("beat").assign(began=[DAY] * 6 + ["2016-03-01", None], kind="patrol")
    options = PERIOD | {"treatment_time": "began", "arm": "kind", "model": geocausal.Poisson()}
    said = []
    for progress in (None, False):
        with pytest.raises(KeyboardInterrupt):
            events.ppcausal.fit(cells, progress=progress, **options)
        said.append(capsys.readouterr().err)
    assert "7 of 8 cells are treated: '001' from 2015-03-01, in arm 'patrol'; '002'" in said[0]
    assert "and 2 more, the last from 2016-03-01" in said[0] and said[1] == ""


@pytest.mark.parametrize(
    "written",
    [
        lambda shape: f"SRID=4326;{shapely.MultiPolygon([shape.segmentize(1e-4)]).wkt}",
        lambda shape: shapely.to_wkb(shapely.set_srid(shape, 4326), hex=True, include_srid=True),
        shapely.to_geojson,
    ],
    ids=["long text", "binary", "GeoJSON"],
)
def test_shapes_in_a_column(beats, tmp_path, written):
    table = pd.DataFrame({"beat": beats["beat"], "Geo Shape": list(map(written, beats.geometry))})
    table["middle"] = shapely.to_wkt(shapely.centroid(beats.geometry.to_numpy()))
    table.to_csv(tmp_path / "portal.csv", sep=";", index=False)
    found = read_polygons(tmp_path / "portal.csv", crs=4326)
    assert list(found["beat"]) == list(beats["beat"])
    np.testing.assert_allclose(found.bounds, beats.bounds)


def test_a_shape_that_was_cut_short(tmp_path):
    (tmp_path / "cut.csv").write_text((HARD / "r5_portal.csv").read_text().replace("))", "", 1))
    with pytest.raises(InputError, match="shape in column 'the_geom', line 2"):
        read_polygons(tmp_path / "cut.csv", crs=4326)


def test_layers_deep_in_an_archive(tmp_path):
    with (
        zipfile.ZipFile(HARD / "r5_download.zip") as old,
        zipfile.ZipFile(tmp_path / "a.zip", "w") as new,
    ):
        new.writestr("metadata.csv", "field,meaning\nbeat,its name\n")
        for name in old.namelist():
            new.writestr(f"data/2024/{name}", old.read(name))
    assert len(read_polygons(tmp_path / "a.zip")) == 8
    topology = json.loads((HARD / "pilot.json").read_text())
    with zipfile.ZipFile(tmp_path / "b.zip", "w") as archive:
        archive.writestr("city.topojson", json.dumps(topology))
    assert list(read_polygons(tmp_path / "b.zip", layer="pilot", crs=4326)["name"]) == ["pilot"]


def test_a_pivot_is_matched_by_the_name_of_its_header(beats, schedule_of):
    turned = doses("beat", [1, 7]).pivot(index="date", columns="beat", values="dose")
    for table in (turned, turned.T):
        found = schedule_of(beats.assign(beat=range(1, 9)), treatment_time=DAY, dose=table)
        assert found == {1: f"{DAY} 10", 7: f"{DAY} 20"}


@pytest.mark.parametrize(
    "index", [list("abcdefgh"), pd.MultiIndex.from_product([["x", "y"], range(4)])]
)
def test_tables_with_bare_labels_where_times_are_numbers(beats, schedule_of, index):
    cells = beats.set_axis(index)
    wide = pd.DataFrame([[1, 2], [3, 4]], cells.index[[0, 6]], [0, 5])
    for table in (wide, wide.T) if cells.index.nlevels == 1 else (wide,):
        assert schedule_of(cells, 0, 9, treatment_time=1, dose=table) == {1: "1 1 2", 7: "1 3 4"}


def test_a_count_that_the_cells_happen_to_share_does_not_name_them(beats):
    cells = beats.set_index("beat").assign(hours=range(1, 9))
    table = pd.DataFrame({"area": ["001", "007"], "date": DAY, "hours": [2, 30]})
    assert geocausal.read_doses(cells, table)[DAY].dropna().to_dict() == {"001": 2, "007": 30}


def test_one_year_for_all_cells(beats, schedule_of):
    with notice("treatment_time='2015' was read as 2015-01-01"):
        found = schedule_of(beats.assign(treated=beats.index == 0), treatment_time="2015")
    assert found == {1: "2015-01-01"}
