"""Invented files in the forms of real providers' exports, each of which invites a misreading."""

import re
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

import geocausal
from geocausal import read_events
from geocausal.cli.console import with_flags
from geocausal.errors import EventTypeWarning, FileError, GeocausalWarning, InputError

from studies import UNIFORM

FOLDER = Path(__file__).with_name("hard_files")
CHICAGO = "America/Chicago"
DAYS = ["2019-03-04", "2019-04-15", "2019-05-22"]
TRUE = ["2019-03-04 05:11", "2019-04-15 23:10", "2019-05-22 12:00"]
SECONDS = ["2019-03-04 05:11:02.5", "2019-04-15 23:10:00", "2019-05-22 12:00:01"]
ZMAP = ["2019-03-04 05:11:02.84", "2019-04-15 23:10:00.1", "2019-05-22 12:00:01"]
CARRIED = ["2019-03-04 05:11:02.5", "2019-04-16 00:00:03", "2019-05-22 12:01:01.5"]
IN_CHICAGO = ["2019-03-03 23:11-06:00", "2019-04-15 18:10-05:00", "2019-05-22 07:00-05:00"]
IN_TORONTO = [TRUE[0] + "-05:00", TRUE[1] + "-04:00", TRUE[2] + "-04:00"]
MIXED = [TRUE[0] + "-06:00", TRUE[1] + "-05:00", TRUE[2] + "-05:00"]
LAPD = ["2020-03-21 00:01", "2020-03-22 00:45", "2020-03-23 21:30"]
KNMI = ["2019-03-04 00:11:22.3", "2019-04-15 23:10:05", "2019-05-22 12:00:00.5"]
TORONTO = {"timezone": "America/Toronto"}

# The file, the options, the times, and a notice that must come. None means that none may.
CASES = [
    ("upload_timestamp_unix.csv", {}, DAYS, "not from 'timestamp'"),
    ("upload_timestamp_unix.csv", {"date_format": "unix"}, DAYS, "'unix' was not used"),
    ("upload_timestamp_text.csv", {}, DAYS, "not from 'timestamp'"),
    ("upload_timestamp_text.csv", {"time": "event_date"}, DAYS, None),
    ("day_is_weekday.csv", {}, ["2019-03-18", "2019-04-16", "2019-05-22"], "not from 'Year"),
    ("yymmdd_and_time.csv", {}, KNMI, "HHMMSS"),
    ("report_date_and_hhmm.csv", {}, TRUE, "HHMM"),
    ("fdsn.txt", {"timezone": CHICAGO}, IN_CHICAGO, None),
    ("utc_header.csv", {"timezone": CHICAGO}, IN_CHICAGO, None),
    ("mixed_zones.gpkg", {"timezone": CHICAGO}, MIXED, None),
    ("acq_date_time_shp.zip", {}, TRUE, "HHMM"),
    ("acq_date_time.csv", {}, TRUE, "HHMM"),
    ("date_and_time_occ.csv", {}, TRUE, "HHMM"),
    ("date_occ_time_occ.csv", {}, LAPD, "not from 'Date Rptd'"),
    ("parts_h_m_s.csv", {}, SECONDS, None),
    ("parts_hh_mm_ss.csv", {}, SECONDS, None),
    ("parts_minutes.csv", {}, SECONDS, None),
    ("degrees_and_minutes.csv", {}, DAYS, None),
    ("degrees_west_header.csv", {}, DAYS, None),
    ("hemisphere_columns.csv", {}, DAYS, None),
    ("wkt_in_location.csv", {"crs": 4326}, DAYS, None),
    ("lat_lon_in_one_column.csv", {}, DAYS, None),
    ("lat_lon_in_one_column.csv", {"x": "Location", "y": "Location"}, DAYS, None),
    ("zmap.dat", {}, ZMAP, None),
    ("zmap_with_header.csv", {}, ZMAP, None),
    ("parts_year_mo_da.csv", {}, CARRIED, None),
    ("parts_year_mo_da.csv", {"time": ["Year", "Mo", "Da", "Ho", "Mi", "Se"]}, CARRIED, None),
    ("space_padded_second.csv", {}, [TRUE[0] + ":02", TRUE[1] + ":30", TRUE[2] + ":01"], None),
    ("arcgis_local_midnight.csv", TORONTO, IN_TORONTO, "HHMM"),
    ("arcgis_local_midnight.csv", TORONTO | {"time": ["OCC_DATE", "OCC_TIME"]}, IN_TORONTO, "HHMM"),
    ("excel_day_fraction.xlsx", {}, TRUE, "fraction of the day"),
    ("one_swapped_row.csv", {}, [*DAYS, "2019-05-23"], "missing geometry: line 5"),
    ("parts_blank_second.csv", {}, [TRUE[0], None, SECONDS[2]], "without a time: line 3"),
    ("units_row.csv", {}, DAYS, "units"),
]
FIRST_PLACE = {"degrees_and_minutes.csv": (139.51, 35.52), "fdsn.txt": (-97.5, 35.5)}


def read(path, **options):
    """Return the events, their times, and all the notices as one text."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        events = read_events(FOLDER / path, **options)
    ours = [str(w.message) for w in caught if issubclass(w.category, GeocausalWarning)]
    return events, events[events.attrs["geocausal_time"]], "\n".join(ours)


def fit(events, **options):
    cells = gpd.read_file(FOLDER / "cells.geojson")
    options = {"treatment_time": "2020-03-01", "model": geocausal.Poisson(), **UNIFORM, **options}
    with warnings.catch_warnings(action="ignore"):
        return events.ppcausal.fit(cells, **options)


@pytest.mark.parametrize(("name", "options", "expected", "notice"), CASES)
def test_times_places_and_notices(name, options, expected, notice):
    events, times, notices = read(name, **options)
    assert [str(time) for time in times] == [str(pd.Timestamp(time)) for time in expected]
    place = FIRST_PLACE.get(name, (-97.51, 35.52))
    assert (events.geometry.x[0], events.geometry.y[0]) == pytest.approx(place, abs=1e-9)
    assert notice in notices if notice else not notices


def test_rows_and_types():
    assert read("one_swapped_row.csv")[0].geometry.isna().tolist() == [False] * 3 + [True]
    assert read("units_row.csv")[0]["depth"].tolist() == [4100, 3900, 5200]


def test_milliseconds_before_1970():
    assert "'unix_ms'" in read("epoch_ms_one_before_1970.geojson")[2]
    times = read("epoch_ms_one_before_1970.geojson", date_format="unix_ms")[1]
    assert (times[0].year, times[1]) == (1920, pd.Timestamp(TRUE[1], tz="UTC"))


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("mixed_zones.gpkg", {}, "has none.*timezone="),
        ("arcgis_local_midnight.csv", {}, "local midnights.*timezone="),
        ("local_clock.csv", {"timezone": "CST"}, "'America/Chicago'.*'-06:00'"),
        ("local_clock.csv", {"timezone": "Toronto"}, "'America/Toronto'"),
        ("acq_date_time.csv", {"time": "acq_date,acq_time"}, r"time=\['acq_date', 'acq_time'\]"),
    ],
)
def test_refusals(name, options, message):
    with pytest.raises(InputError, match=message):
        read(name, **options)


def test_a_stray_date_does_not_set_the_period():
    events, _, notices = read("one_stray_date.csv")
    assert re.search("120 years.*line 2.*start=", notices)
    with_it, without = fit(events), fit(events[1:])
    assert with_it.params.equals(without.params)
    assert re.search(r"row\s+0.*120\s+years.*start=", str(with_it.summary()), re.DOTALL)
    rate = fit(events, start="2020-01-01").params.loc["mu_0", "estimate"]
    assert rate == pytest.approx(0.08879, abs=1e-5)


def test_a_series_gives_each_cell_its_date():
    events = read("one_stray_date.csv")[0]
    dated = fit(events, treatment_time=pd.Series([None, "2020-03-01"], [1, 0]))
    assert dated.params.equals(fit(events).params)


@pytest.mark.parametrize("zone", ["-06:00", CHICAGO])
def test_the_period_is_in_the_events_zone(zone, tmp_path):
    events = read("local_clock.csv", timezone=zone)[0]
    fitted = fit(events, start="2020-02-01", end="2020-04-01", time_resolution=0)
    fitted.to_file(tmp_path / "fit.gpkg")
    for one in (fitted, geocausal.load(tmp_path / "fit.gpkg")):
        assert "2 after treatment, 1 before" in str(one.summary())
        assert "2020-02-01 to 2020-04-01" in str(one.summary())


def test_the_account_is_in_the_summary_the_saved_fit_and_the_report(tmp_path):
    fitted = fit(read("date_occ_time_occ.csv")[0], treatment_time="2020-03-22")
    fitted.to_file(tmp_path / "fit.gpkg")
    loaded = geocausal.load(tmp_path / "fit.gpkg")
    with warnings.catch_warnings(action="ignore"):
        loaded.report(tmp_path / "r.html", placebos=False)
    page = (tmp_path / "r.html").read_text("utf-8")
    for text in (str(fitted.summary()), str(loaded.summary()), page):
        text = " ".join(text.replace("&#x27;", "'").split())
        assert "read from 'DATE OCC' + 'TIME OCC'" in text and "'lon' (x) and 'lat' (y)" in text
        assert "first time is 2020-03-21 00:01, and the last 2020-03-23 21:30" in text


@pytest.mark.parametrize(
    ("name", "last"),
    [
        ("upload_timestamp_text.csv", "2019-05-22."),
        ("upload_timestamp_unix.csv", "2019-05-22."),
        ("date_and_time_occ.csv", "2019-05-22 12:00"),
        ("yymmdd_and_time.csv", "2019-05-22 12:00"),
        ("parts_h_m_s.csv", "2019-05-22 12:00"),
    ],
)
def test_fit_takes_the_same_care_with_a_frame(name, last):
    table = pd.read_csv(FOLDER / name)
    events = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.lon, table.lat), crs=4326)
    notes = fit(events, treatment_time="2019-04-01").state.study.notes
    assert any(f"the last {last}" in note for note in notes)


def test_numbers_and_a_dated_period_name_the_column():
    events = read("yymmdd_and_time.csv", time="TIME")[0]
    with pytest.raises(InputError, match=r"from the column 'TIME'.*time=\."):
        fit(events)


def test_the_formats_of_other_programs_are_named(tmp_path):
    (tmp_path / "quakes.sav").write_bytes(b"$FL2")
    with pytest.raises(FileError, match=r"format of SPSS.*Export"):
        read_events(tmp_path / "quakes.sav")


def origin(name, time, lon):
    return (
        f'<origin publicID="{name}"><time><value>{time}</value></time>'
        f"<latitude><value>35.52</value></latitude><longitude><value>{lon}</value></longitude>"
        "<depth><value>5200</value></depth><type>hypocenter</type></origin>"
    )


QUAKEML = f"""<?xml version="1.0" encoding="UTF-8"?>
<q:quakeml xmlns:q="http://quakeml.org/xmlns/quakeml/1.2" xmlns="http://quakeml.org/xmlns/bed/1.2">
<eventParameters publicID="smi:p">
<event publicID="smi:e1"><description><text>Peña &amp; Co</text><type>region name</type>
</description><creationInfo><creationTime>2021-01-01T00:00:00</creationTime></creationInfo>
{origin("smi:a", "2019-03-04T05:10:00Z", -97)}{origin("smi:b", "2019-03-04T05:11:00", -97.51)}
<magnitude publicID="smi:m"><mag><value>2.9</value></mag><type>mb</type></magnitude>
<magnitude publicID="smi:n"><mag><value>3.125</value></mag><type>Mw</type></magnitude>
<preferredOriginID> smi:b </preferredOriginID><preferredMagnitudeID>smi:n</preferredMagnitudeID>
<type>earthquake</type></event>
<event publicID="smi:e2">{origin("smi:c", "2019-04-15T23:10:00Z", -97.12)}
<type>quarry blast</type></event>
</eventParameters></q:quakeml>"""


def test_quakeml(tmp_path):
    with zipfile.ZipFile(tmp_path / "query.zip", "w") as archive:
        archive.writestr("query.xml", QUAKEML)
    (path := tmp_path / "query").write_text(QUAKEML, "utf-16")
    for file in (path, tmp_path / "query.zip"):
        events, times, notices = read(file, timezone=CHICAGO)
        assert times.tolist() == [pd.Timestamp(time) for time in IN_CHICAGO[:2]]
        first = events.loc[0, ["lon", "depth_km", "mag", "mag_type", "type", "place"]].tolist()
        assert first == [-97.51, 5.2, 3.125, "Mw", "earthquake", "Peña & Co"]
        assert pd.isna(events.loc[1, "mag"]) and "1 'quarry blast'" in notices
    path.write_text(QUAKEML.replace(" smi:b ", ""), "utf-8")
    assert "first was taken: 'smi:e1'" in read(path)[2]
    doctype = QUAKEML.replace("\n", '<!DOCTYPE q [<!ENTITY a "b">]>', 1)
    for text, message in [(QUAKEML[:-40], "not valid XML"), (doctype, "DOCTYPE")]:
        path.write_text(text, "utf-8")
        with pytest.raises(FileError, match=message):
            read_events(path)


def test_horus(tmp_path):
    rows = [
        [2019, 3, 4, 5, 11, 2.5, 42.8, 13.2, 10, 2.1, 0.2],
        [2019, 4, 15, 23, 60, 3, 43, 13, 9, 2, 0.2],
    ]
    text = "Year Mo Da Ho Mi Se Lat Lon Depth Mw sigMw Geo-Ita Geo-CPTI15 ".replace(" ", "\t")
    text += "Ev. type\tIside n.\t\n"
    for row, mark in zip(rows, " x", strict=True):
        text += "".join(f"{value:20.10f}\t" for value in row) + f"*\t*\t{mark}\t \t\n"
    (path := tmp_path / "HORUS_Ita_Catalog.txt").write_text(text)
    events, times, notices = read(path, timezone="Europe/Rome")
    assert times.tolist() == [pd.Timestamp(time, tz="UTC") for time in CARRIED[:2]]
    assert events.geometry.x.tolist() == [13.2, 13] and "1 event(s)" in notices


@pytest.mark.parametrize("mark", ["\t", ",", ";"])
def test_zmap_with_a_title_and_a_blank_field(tmp_path, mark):
    text = (FOLDER / "zmap.dat").read_text().replace("\t2.7\t", "\t\t").replace("\t", mark)
    (path := tmp_path / "zmap.dat").write_text(f"Spring of 2019\n{text}")
    events, times, notices = read(path)
    assert times.tolist() == [pd.Timestamp(time) for time in ZMAP]
    assert events["mag"].isna().tolist() == [False, True, False] and "Skipped 1" in notices


def test_a_decimal_year_that_rounds_up_to_new_year(tmp_path):
    (path := tmp_path / "zmap.txt").write_text(
        "% ZMAP\n13.2 42.8 2019.5 7 2 3.1 NaN 12 0 0\n13.2 42.8 2020.0000 12 31 3.1 5 23 59 1\n"
    )
    assert read(path)[1].tolist() == [
        pd.Timestamp("2019-07-02 12:00"),
        pd.Timestamp("2019-12-31 23:59:01"),
    ]


def test_only_events_that_are_not_seismic_are_pointed_out(tmp_path):
    path = tmp_path / "query.xml"
    for kind in ("induced or triggered event", "fluid injection", "not reported"):
        path.write_text(QUAKEML.replace("quarry blast", kind), "utf-8")
        assert "not earthquakes" not in read(path)[2]
    path.write_text(QUAKEML.replace("<type>earthquake", "<type>not existing"), "utf-8")
    with pytest.warns(EventTypeWarning) as caught:
        read_events(path)
    advice = with_flags(caught[0].message, {})
    assert "--drop 'type=not existing' --drop 'type=quarry blast'" in advice


def test_quakeml_follows_the_standard(tmp_path):
    path = tmp_path / "query.xml"
    local = "<description><text>23:11</text><type>local time</type></description>"
    foreign = '<x:event xmlns:x="urn:agency"/>'
    rejected = "<evaluationStatus>rejected</evaluationStatus></origin>\n<type>quarry"
    text = QUAKEML.replace("<description>", local + foreign + "<description>")
    path.write_text(text.replace("</origin>\n<type>quarry", rejected), "utf-8")
    events, _, notices = read(path)
    assert len(events) == 2 and events.loc[0, "place"] == "Peña & Co"
    assert "the agency rejected: 'smi:e2'" in notices and events.loc[1, "status"] == "rejected"
    path.write_text(re.sub("(?s)<origin .*?</origin>", "", QUAKEML), "utf-8")
    with pytest.raises(InputError, match="have no origins"):
        read_events(path)
