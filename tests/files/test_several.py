"""Several files as one study, the tables of Stata and R, and more ways to give a place."""

import gzip
import sys
import zipfile
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

from geocausal import FileError, GeocausalWarning, InputError, read_events
from geocausal.files.reading import read_polygons
from geocausal.study.geometry.partition import Partition

pytestmark = pytest.mark.filterwarnings("error::geocausal.errors.GeocausalWarning")
R_FILES = Path(__file__).with_name("r_files")
TABLE = pd.DataFrame(
    {
        "time": pd.date_range("2020-01-02 03:04", periods=9, freq="11D"),
        "lon": np.linspace(10, 10.5, 9),
        "lat": np.linspace(50, 51, 9),
        "ward": list("ABCABCABC"),
    }
)
FIRST, SECOND, THIRD = TABLE[:2], TABLE[2:5], TABLE[5:]


def as_points(table):
    return gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)


def assert_whole(events):
    assert events[events.attrs["geocausal_time"]].tolist() == TABLE["time"].tolist()
    np.testing.assert_allclose(events.get_coordinates(), TABLE[["lon", "lat"]])
    assert events["ward"].tolist() == TABLE["ward"].tolist()


@pytest.fixture
def folder(tmp_path):
    """Three files of events in folders of their own, whose first dates alone are ambiguous."""
    for number, part in enumerate([TABLE[:1], TABLE[1:5], THIRD]):
        (tmp_path / f"study/{number}").mkdir(parents=True)
        path = tmp_path / f"study/{number}/2020-0{number}-street.csv"
        part.to_csv(path, index=False, date_format="%d/%m/%Y %H:%M")
    (tmp_path / "study/README.txt").write_text("These events are invented.")
    return tmp_path / "study"


def zipped(folder):
    with zipfile.ZipFile(path := folder.with_suffix(".zip"), "w") as archive:
        for file in sorted(folder.rglob("*"), reverse=True):
            archive.write(file, file.relative_to(folder))
    return path


def test_a_folder_a_zip_a_list_and_a_pattern_are_one_study(folder):
    for path in (folder, zipped(folder), sorted(folder.rglob("*.csv")), f"{folder}/*/*.csv"):
        assert_whole(events := read_events(path))
        assert "the 3 files from" in events.attrs["geocausal_reading"]["file"]
    assert len(read_events(folder, layer="2020-02-street")) == 4


def test_files_may_differ_in_format_headings_and_crs(tmp_path):
    FIRST.to_csv(tmp_path / "a.csv.gz", index=False, sep=";", decimal=",")
    SECOND.rename(columns={"time": "Date", "ward": "WARD"}).to_excel(
        tmp_path / "b.xlsx", index=False
    )
    as_points(THIRD).to_crs(25832).to_file(tmp_path / "c.gpkg")
    assert_whole(read_events([tmp_path / name for name in ("a.csv.gz", "b.xlsx", "c.gpkg")]))


@pytest.mark.parametrize("suffix", ["txt", "dat", "tsv"])
def test_parts_of_one_size_and_any_name_are_all_read(tmp_path, suffix):
    TABLE[:4].to_csv(tmp_path / "citations_1.csv", index=False)
    TABLE[4:8].to_csv(tmp_path / f"citations_2.{suffix}", index=False, sep="\t")
    assert read_events(tmp_path)["time"].tolist() == TABLE["time"][:8].tolist()


def test_a_fault_is_traced_to_its_file(folder):
    (folder / "late.csv").write_text("time,lon,lat,ward\n20/05/2020 10:00,north,50,A\n")
    with pytest.raises(InputError, match=r"line 2 of late\.csv"):
        read_events(folder)
    (folder / "late.csv").write_text('time,lon,lat,ward\n"20/05/2020,10,50,A\n')
    with pytest.raises(InputError, match=r"late\.csv.*quotation"):
        read_events(folder)
    (folder / "late.csv").write_text("time,lon,lat,ward\n")
    with pytest.warns(GeocausalWarning, match=r"late\.csv has no rows"):
        assert_whole(read_events(folder))


def test_files_of_something_else_are_named_and_never_mixed_in(folder):
    (folder / "wards.csv").write_text("ward,population\nA,10\n")
    gpd.GeoDataFrame(geometry=[shapely.box(0, 0, 1, 1)], crs=4326).to_file(folder / "cells.gpkg")
    with pytest.warns(GeocausalWarning, match=r"'cells\.gpkg', 'wards\.csv' were not read"):
        assert_whole(read_events(folder))
    FIRST.rename(columns={"ward": "outcome"}).to_csv(folder / "outcomes.csv", index=False)
    with pytest.raises(InputError, match=r"not all alike.*layer='\*-street\.csv'"):
        read_events(folder)
    assert_whole(read_events(zipped(folder), layer="*-street.csv"))


def test_the_same_events_are_not_read_twice(folder):
    with pytest.warns(GeocausalWarning, match="given twice"):
        assert_whole(read_events([folder, folder]))
    as_points(TABLE).to_file(folder / "all.gpkg")
    with pytest.warns(GeocausalWarning, match="were not read"):
        assert_whole(read_events(folder))


def test_times_with_a_zone_are_not_joined_to_times_without(tmp_path):
    FIRST.to_csv(a := tmp_path / "a.csv", index=False)
    later = TABLE[2:].assign(time=TABLE["time"].dt.tz_localize("Asia/Tokyo"))
    later.to_parquet(b := tmp_path / "b.parquet")
    with pytest.raises(InputError, match=r"b\.parquet have a time zone.*timezone="):
        read_events([a, b])
    times = read_events([a, b], timezone="Asia/Tokyo")["time"]
    assert times.dt.tz_localize(None).tolist() == TABLE["time"].tolist()


def test_parquet_in_partitions_keeps_their_column(tmp_path):
    TABLE.to_parquet(tmp_path / "events.parquet", partition_cols=["ward"], index=False)
    assert_whole(read_events(tmp_path / "events.parquet").sort_values("time"))


def test_stata(tmp_path):
    labelled = TABLE.assign(ward=TABLE["ward"].astype("category"))
    labelled.to_stata(path := tmp_path / "events.dta", convert_dates={"time": "tc"}, version=118)
    assert_whole(read_events(path))
    TABLE.to_stata(path, convert_dates={"time": "tm"})
    assert read_events(path)["time"].tolist() == list(TABLE["time"].dt.to_period("M").dt.start_time)
    path.write_bytes(path.read_bytes()[:60])
    with pytest.raises(FileError, match="damaged"):
        read_events(path)


def test_r():
    pytest.importorskip("rdata")
    for name, layer in (("events.rds", None), ("study.RData", "points")):
        events = read_events(R_FILES / name, layer=layer, time="when")
        assert str(events["when"][0]) == "2015-03-18 14:30:05-05:00"
        assert events["reported"].tolist() == [pd.Timestamp("2015-03-20"), pd.NaT]
        assert events.crs == "EPSG:4326" and events.geometry[1].coords[0] == (-96.25, 35)
        assert events.loc[0, ["place", "code", "victims", "solved"]].tolist() == [
            "Peña",
            "007",
            2,
            True,
        ]
        assert events.loc[1, ["code", "victims"]].isna().all()
    cells = read_polygons(R_FILES / "study.RData", layer="cells")
    assert cells.crs == "EPSG:5070" and cells.area.tolist() == [15, 16]
    with pytest.raises(InputError, match="2 data frames: 'points', 'cells'"):
        read_events(R_FILES / "study.RData")


def test_r_without_its_library(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rdata", None)
    (tmp_path / "quakes.rda").write_bytes(gzip.compress(b"RDX3\nX\n\0\0\0\3"))
    with pytest.raises(FileError, match=r"format of R.*geocausal\[r\].*write\.csv"):
        read_events(tmp_path / "quakes.rda")


@pytest.mark.parametrize("name", ["geometry", "SHAPE"])
@pytest.mark.parametrize("as_text", [False, True])
def test_points_in_well_known_binary(tmp_path, name, as_text):
    points = shapely.set_srid(as_points(TABLE).geometry.to_numpy(), 4326)
    shapes = shapely.to_wkb(points, hex=as_text, include_srid=True)
    TABLE[["time", "ward"]].assign(**{name: shapes}).to_parquet(tmp_path / "events.parquet")
    assert_whole(read_events(tmp_path / "events.parquet"))


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ("X_COORD_CD", "Y_COORD_CD"),
        ("Grid Ref: Easting", "Grid Ref: Northing"),
        ("Location_Easting_OSGR", "Location_Northing_OSGR"),
        ("coordenada_x_utm", "coordenada_y_utm"),
        ("XKoordinate", "YKoordinate"),
        ("LINREFX", "LINREFY"),
        ("Rechtswert", "Hochwert"),
    ],
)
def test_the_usual_names_of_a_grids_columns(tmp_path, x, y):
    east, north = as_points(TABLE).to_crs(25832).get_coordinates().T.to_numpy()
    table = TABLE[["time", "ward"]].assign(**{"n_x": 1, "n_y": 2, y: north, x: east})
    table.to_csv(tmp_path / "events.csv", index=False)
    assert_whole(read_events(tmp_path / "events.csv", crs=25832).to_crs(4326))


def test_areas_without_coordinates_are_told_what_to_do(tmp_path):
    TABLE[["time", "ward"]].to_csv(tmp_path / "events.csv", index=False)
    with pytest.raises(InputError, match=r"'ward' names each event's cell, give cell='ward'"):
        read_events(tmp_path / "events.csv")


def test_a_northing_called_x_is_noticed_where_the_ranges_overlap():
    square = shapely.box(450_000, 470_000, 530_000, 550_000)
    cells = Partition.from_frame(gpd.GeoDataFrame(geometry=[square], crs=2180))
    east, north = np.random.default_rng(0).uniform(1, 79_999, (2, 100)) + np.c_[[450_000, 470_000]]
    cells.locate_events(gpd.GeoSeries.from_xy(east, north, crs=2180))
    with pytest.warns(GeocausalWarning, match="100 would with x and y exchanged"):
        cells.locate_events(gpd.GeoSeries.from_xy(north, east, crs=2180))
