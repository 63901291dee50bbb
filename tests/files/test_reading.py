import contextlib
import csv
import datetime as dt
import gzip
import io
import json
import warnings
import zipfile
from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geocausal.errors import FileError, GeocausalError, GeocausalWarning, InputError
from geocausal.files.reading import read_events, read_polygons

pytestmark = pytest.mark.filterwarnings("error::geocausal.errors.GeocausalWarning")
SHARED = Path(__file__).parents[3] / "shared"
T = pd.Timestamp
HEAD = "code,time,lon,lat,mag,place\n"
FIRST = "007,2015-03-18 14:30:05,-97.5,36.125,3.1,Peña\n"
CLEAN = HEAD + FIRST + "120,2015-04-02 01:05:00,-96.25,35.0,2.0,Jones\n"
TABLE = pd.DataFrame(
    {
        "code": ["007", "120"],
        "time": [T("2015-03-18 14:30:05"), T("2015-04-02 01:05")],
        "lon": [-97.5, -96.25],
        "lat": [36.125, 35.0],
        "mag": [3.1, 2.0],
        "place": ["Peña", "Jones"],
    }
)
POINTS = gpd.GeoDataFrame(TABLE, geometry=gpd.points_from_xy(TABLE.lon, TABLE.lat), crs=4326)
BOXES = gpd.GeoDataFrame({"name": ["a"]}, geometry=[shapely.box(0, 0, 1, 1)], crs=4269)


@pytest.fixture
def read(tmp_path):
    def write_and_read(content, name="events.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return read_events(tmp_path / name, **options)

    return write_and_read


def notice(message):
    return pytest.warns(GeocausalWarning, match=message) if message else contextlib.nullcontext()


def assert_clean(events):
    assert events.crs == "EPSG:4326"
    assert events.to_dict("index") == POINTS.to_dict("index")


def zipped(folder, pattern):
    with zipfile.ZipFile(folder / "all.zip", "w") as archive:
        for file in folder.glob(pattern):
            archive.write(file, f"data/{file.name}")
            archive.writestr(f"__MACOSX/data/._{file.name}", b"\0")
    return folder / "all.zip"


FORMS = {
    "clean": (CLEAN, None),
    "tabs": (CLEAN.replace(",", "\t"), None),
    "pipes": (CLEAN.replace(",", "|"), None),
    "padded": (CLEAN.replace(",", " , "), None),
    "decimal commas": (CLEAN.replace(",", ";").replace(".", ","), None),
    "sep line": ("sep=;\n" + CLEAN.replace(",", ";"), None),
    "mark": (CLEAN.encode("utf-8-sig"), None),
    "utf-16": (CLEAN.encode("utf-16"), None),
    "utf-16 unmarked": (CLEAN.encode("utf-16-be"), None),
    "utf-32": (CLEAN.encode("utf-32"), None),
    "cp1252": (CLEAN.encode("cp1252"), "cp1252.*Peña.*encoding="),
    "windows lines": (CLEAN.replace("\n", "\r\n"), None),
    "mac lines": (CLEAN.replace("\n", "\r"), None),
    "empty rows": ("\n" + CLEAN.replace("\n", "\n\n,,,,,\n"), None),
    "trailing commas": (CLEAN.replace("\n", ",,\n"), None),
    "index": ("".join(map("{},{}\n".format, ["", 0, 1], CLEAN.splitlines())), None),
    "title": ('Events; by lat, "2015\nLatitude,33,Longitude,-97\n\n' + CLEAN, "2 line.s. above"),
    "comment": (CLEAN.replace(FIRST, FIRST + "# revised, 2016\n"), "line 3"),
    "header again": (CLEAN.replace(FIRST, FIRST + HEAD), "line 3"),
    "units": (CLEAN.replace(HEAD, HEAD + ",UTC,deg,deg,,\n"), "line 2"),
    "total": (CLEAN + "Total,,-193.75,71.125,5.1,\nSource: us\n", "line 4, 5"),
    "hemispheres": (CLEAN.replace("-97.5", "97°30'W").replace("36.125", "36 07 30 N"), None),
    "wide digits": (CLEAN.replace("3.1", "３．１").replace("-97", "−97"), None),
    "excel text": (CLEAN.replace("007", '="007"'), None),
}


@pytest.mark.parametrize("form", FORMS)
def test_text_as_people_save_it(read, form):
    content, message = FORMS[form]
    with notice(message):
        assert_clean(read(content))


@pytest.mark.parametrize("suffix", ["gpkg", "geojson", "shp", "zip", "parquet"])
def test_vector_formats(tmp_path, suffix):
    path = tmp_path / f"events.{suffix.replace('zip', 'shp')}"
    if suffix == "parquet":
        POINTS.set_index("code").to_parquet(path)
    else:
        (POINTS.astype({"time": str}) if path.suffix == ".shp" else POINTS).to_file(path)
    assert_clean(read_events(zipped(tmp_path, "events.*") if suffix == "zip" else path))


def test_tables_in_other_wrappers(tmp_path, read):
    assert_clean(read(gzip.compress(CLEAN.encode()), "events.csv.gz"))
    assert_clean(read(CLEAN, "misnamed.xls"))
    assert_clean(read(CLEAN))
    assert_clean(read_events(zipped(tmp_path, "*.csv")))
    TABLE.to_parquet(tmp_path / "plain.parquet")
    assert_clean(read_events(tmp_path / "plain.parquet"))


def test_shapefile_side_files(tmp_path):
    POINTS.astype({"time": str}).to_file(path := tmp_path / "events.shp")
    path.with_suffix(".cpg").unlink()
    assert_clean(read_events(path))
    path.with_suffix(".prj").unlink()
    with pytest.raises(InputError, match="crs='EPSG:4326'"):
        read_events(path)
    assert_clean(read_events(path, crs=4326))
    path.with_suffix(".shx").unlink()
    with pytest.raises(FileError, match=r"needs its \.shx"):
        read_events(path)


def test_excel_sheets(tmp_path):
    with pd.ExcelWriter(path := tmp_path / "events.xlsx") as book:
        pd.DataFrame({"About": ["text"]}).to_excel(book, sheet_name="Notes")
        TABLE.to_excel(book, sheet_name="Data", startrow=2, startcol=1, index=False)
        book.sheets["Data"]["A1"] = "Earthquakes"
    with notice("above the header"):
        assert_clean(read_events(path))
    with pytest.raises(InputError, match="Did you mean 'Data'"):
        read_events(path, layer="data1")


def test_excel_date_and_clock_cells(tmp_path):
    import openpyxl

    book = openpyxl.Workbook()
    book.active.append(["Date", "Time", "X", "Y"])
    book.active.append([dt.date(2015, 3, 18), dt.time(14, 30), 1.234, 5.678])
    book.save(tmp_path / "events.xlsx")
    events = read_events(tmp_path / "events.xlsx", crs="none")
    assert (events["datetime"][0], events["X"][0]) == (T("2015-03-18 14:30"), 1.234)


def test_fdsn_text(read):
    events = read(
        "#EventID | Time | Latitude | Longitude | Depth/km | Magnitude | EventLocationName\n"
        'a#1|2015-03-18T14:30:05.12|36.1|-97.5|5.0|3.1|"Old" Town, #2\n',
        "query",
    )
    assert events.loc[0, "EventID"] == "a#1"
    assert events.loc[0, "Time"] == T("2015-03-18 14:30:05.12Z")
    assert events.loc[0, "EventLocationName"] == '"Old" Town, #2'


def test_columns_aligned_with_spaces(read):
    events = read("year mo dy  lat   lon\n 1952 4  9  35.5 -97.9\n", "catalogue.txt")
    assert (events["time"][0], events.geometry.x[0]) == (T("1952-04-09"), -97.9)


def test_usgs_geojson_and_features_that_gdal_skips(read):
    feature = {
        "type": "Feature",
        "properties": {"mag": 3, "place": "", "time": 1426689000123, "updated": 0, "magType": "ml"},
        "geometry": {"type": "Point", "coordinates": [-97.5, 36.1, 5]},
    }
    feed = {"type": "FeatureCollection", "features": [feature]}
    assert read(json.dumps(feed).encode("utf-16"), "a.json").time[0] == T(
        "2015-03-18 14:30:00.123Z"
    )
    feed["features"].append({**feature, "type": "FEATURE"})
    with pytest.raises(FileError, match="1 of the 2"):
        read(json.dumps(feed), "a.json")


@pytest.mark.parametrize(
    ("header", "row", "options", "column"),
    [
        ("DATE;TIME", "18/03/2015;2:30 PM", {}, "datetime"),
        ("date;time", "2015-03-18;14:30:00.000000000", {}, "datetime"),
        ("Datum;Uhrzeit", "18.03.2015;14:30", {}, "time"),
        ("date;time", "03/18/2015 12:00:00 AM;14:30", {}, "datetime"),
        ("date;hour;minute", "20150318;14;30", {}, "time"),
        ("Year;Month;Day;Hour;Min;Sec", "2015;3;18;14;29;60,0", {}, "time"),
        ("year;month;day;time", "2015;Mar;18;14:30", {}, "datetime"),
        ("date;year;hour", "2015-03-18 14:30;2015;14", {}, "date"),
        ("a;b", "077 2015;14:30", {"time": ["A", "B"], "date_format": "%j %Y"}, "time"),
        ("a;b", "180315;1430", {"time": ["a", "b"], "date_format": "%d%m%y %H%M"}, "time"),
        ("time;seen", "2016-01-01;2015-03-18 14:30", {"time": "seen"}, "seen"),
        ("date", "42081,6041666667", {"date_format": "excel"}, "date"),
    ],
)
def test_time_columns(read, header, row, options, column):
    events = read(f"{header};LON;Lat\n{row};-97,5;36,1\n", **options)
    assert events.attrs["geocausal_time"] == column
    assert events[column].tolist() == [T("2015-03-18 14:30")]


def test_military_time(read):
    with notice("HHMM"):
        events = read("date,time,lon,lat\n2015-03-18,1430,1,2\n2015-03-18,5,1,2\n")
    assert events["datetime"].tolist() == [T("2015-03-18 14:30"), T("2015-03-18 00:05")]


@pytest.mark.parametrize(("name", "zone"), [("Time (UTC)", "UTC"), ("Time (UTC+2)", "None")])
def test_a_header_can_say_utc(read, name, zone):
    assert str(read(f"{name},lon,lat\n2015-03-18 14:30,1,2\n")[name].dt.tz) == zone


@pytest.mark.parametrize("step", [1, -1])
def test_sorted_rows_settle_the_repeated_hour(read, step):
    instants = pd.date_range("2021-11-07 05:10Z", periods=10, freq="25min")[::step]
    rows = instants.tz_convert("America/Chicago").strftime("%m/%d/%Y %I:%M:%S %p,-87.6,41.8\n")
    events = read("Date,lon,lat\n" + "".join(rows), timezone="America/Chicago", dayfirst=False)
    assert events["Date"].tolist() == instants.tolist()


@pytest.mark.parametrize(
    ("row", "message"), [(",", "no coordinates"), ("NA,36", "line 3"), ("999,999", "impossible")]
)
def test_rows_without_a_place_are_kept(read, row, message):
    with notice(message):
        events = read(f"time,lon,lat\n2015-01-01,1,2\n2015-01-02,{row}\n2015-01-03,1,2\n")
    assert events.geometry.isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2015-04-02 01:05:00", ""), "without a time: line 3"),
        (CLEAN.replace("-96.25,35.0", "0,0"), "0°, 0°"),
        (CLEAN.replace(",2.0,Jones", ""), "fewer fields"),
        (CLEAN.replace("place", "mag"), "'mag_2'"),
        (CLEAN.replace("place", "geometry"), "'geometry_2'"),
        (CLEAN + FIRST.replace("3.1", "about 3"), "'about 3'.*line 4"),
        (CLEAN.replace("Jones", "Éé").encode() + FIRST.encode("cp1252"), "UTF-8.*line 4"),
        ("time,lon,lat\n1426689000,1,2\n", "date_format='unix'"),
        ("t,x,y\n0.5,10,20\n", "taken as given"),
    ],
)
def test_notices(read, content, message):
    with notice(message):
        read(content)


def test_crs_and_explicit_columns(read):
    both = "time,lon,lat,Easting,Northing\n2015-01-01,-97.5,36.1,635000,3996000\n"
    assert read(both).geometry.x[0] == -97.5
    assert read(both, crs=32614).geometry.x[0] == 635000
    events = read("t;e;n\n1;1.234,5;2\n", x="E", y="n", crs="none")
    assert (events.crs, events.geometry.x[0]) == (None, 1234.5)
    assert read("t,x,y\n1,1.234,2\n", crs="none").geometry.x[0] == 1.234
    assert read("t,WKT\n1,POINT (3 4)\n", crs=5070).geometry.y[0] == 4
    assert read("t;x;y\n1;1,234;2\n", crs="none", decimal=".").geometry.x[0] == 1234


def test_codes_stay_text_and_other_code_pages_can_be_named(read):
    text = "t,lon,lat,country,key,место\n1,1.5,2,NA,12345678901234567890,Москва\n"
    events = read(text.encode("cp1251"), encoding="cp1251")
    assert events.iloc[0, 3:6].tolist() == ["NA", "12345678901234567890", "Москва"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("time,x,y\n2015-01-01,635000,3996000", {}, "not degrees.*crs='EPSG:32614'.*crs='none'"),
        ("time,lon,lat\n2015-01-01,635000,3996000", {}, "too large.*crs="),
        ("time,x,y\n2015-01-01,635000,3996000", {"crs": 4326}, "not degrees"),
        ("time,lon,lat\n2015-01-01,36.1,-97.5", {}, "swapped"),
        ("time,lon,lat\n01/02/2015,1,2", {}, "dayfirst="),
        ("t;x;y\n1;1,234;2", {"crs": "none"}, "decimal=','"),
        ("date,time,lon,lat\n2015-01-01,3.5,1,2", {}, "Cannot tell"),
        ("t,lon,lat\n1,1,2", {"timezone": "UTC"}, "plain numbers"),
        ("t,lon,longitude,lat\n1,1,1,2", {}, "Several.*x="),
        ("t,a,b\n1,1,2", {}, "'t', 'a', 'b'.*x= and y="),
        ("lon,lat\n1,2", {}, "no time column"),
        (CLEAN, {"crs": 5070}, "to_crs"),
        (CLEAN, {"crs": "EPSG:0"}, "not known"),
        (CLEAN, {"time": "tiem"}, "Did you mean 'time'"),
        (CLEAN, {"x": "lon"}, "both x= and y="),
        (CLEAN, {"encoding": "klingon"}, "not known"),
        (CLEAN.replace("Jones", "Jones, OK"), {}, "Line 3.*7 fields"),
        (CLEAN.replace("Peña", '"Peña'), {}, "line 2.*quotation"),
        (CLEAN.replace("35.0", "north"), {}, "'north'.*line 3"),
        (CLEAN.replace("Peña", "Москва").encode("cp1251"), {}, "line 2.*encoding="),
        (HEAD, {}, "no rows"),
        ("", {}, "empty"),
        ("<!DOCTYPE html><p>Sign in", {}, "web page"),
        (b"PK\x03\x04broken", {}, "workbook"),
        (b"PAR1broken", {}, "damaged"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", {}, "not text"),
    ],
)
def test_refusals(read, content, options, message):
    with pytest.raises(GeocausalError, match=message):
        read(content, **options)


def test_a_missing_file_suggests_its_neighbour(tmp_path):
    (tmp_path / "events.csv").touch()
    with pytest.raises(FileError, match=r"Did you mean 'events\.csv'"):
        read_events(tmp_path / "event.csv")


def test_layers(tmp_path):
    POINTS.to_file(path := tmp_path / "study.gpkg", layer="events")
    BOXES.to_file(path, layer="cells")
    assert_clean(read_events(path, layer="events"))
    assert read_polygons(path, layer="cells").equals(BOXES)
    for reader, options, message in [
        (read_polygons, {}, "2 layers.*layer="),
        (read_polygons, {"layer": "cell"}, "Did you mean 'cells'"),
        (read_polygons, {"layer": "events"}, "has a Point"),
        (read_polygons, {"layer": "cells", "crs": 5070}, "to_crs"),
    ]:
        with pytest.raises(InputError, match=message):
            reader(path, **options)
    POINTS.set_geometry([shapely.box(0, 0, 1, 1)] * 2, crs=4326).to_file(path, layer="boxes")
    with pytest.raises(InputError, match="has a Polygon"):
        read_events(path, layer="boxes")
    assert_clean(read_events(path, layer="boxes", x="lon", y="lat"))


def test_polygons_in_a_zip_and_without_a_crs(tmp_path):
    BOXES.to_file(tmp_path / "cells.shp")
    BOXES.to_file(tmp_path / "cells2.shp")
    with pytest.raises(InputError, match="2 layers"):
        read_polygons(zipped(tmp_path, "cells*"))
    assert read_polygons(tmp_path / "all.zip", layer="cells").crs == BOXES.crs
    BOXES.set_crs(None, allow_override=True).to_parquet(path := tmp_path / "cells.parquet")
    with notice("no CRS"):
        assert read_polygons(path).crs is None
    assert read_polygons(path, crs="none").crs is None
    assert read_polygons(path, crs=5070).crs == "EPSG:5070"


@pytest.mark.skipif(not SHARED.is_dir(), reason="the shared data are absent")
def test_real_files():
    path = SHARED / "oklahoma" / "comcat_export.csv"
    with notice("2 event.s. .* not earthquakes.*quarry blast"):
        events = read_events(path)
    expected = pd.read_csv(path, parse_dates=["time"])
    pd.testing.assert_frame_equal(events.drop(columns="geometry"), expected, check_dtype=False)
    simulated = read_events(SHARED / "hawkes_study" / "events_1.csv", crs="none")
    assert (simulated.crs, simulated["t"][0]) == (None, 0.039649)


ROWS = st.tuples(
    st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)),
    st.floats(-180, 180),
    st.floats(1, 90),
    st.text("ab,;|\t\n\"'#=<é地 ", max_size=8).map("x{}x".format),
)


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(
    rows=st.lists(ROWS, min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_any_dialect_gives_the_values(
    tmp_path_factory, rows, delimiter, mark, encoding, quoting, case
):
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerow(map(case, ["time", "longitude", "latitude", '=note "地"']))
    for time, x, y, note in rows:
        writer.writerow([time, repr(x).replace(".", mark), repr(y).replace(".", mark), note])
    path = tmp_path_factory.getbasetemp() / "dialect.csv"
    path.write_bytes(text.getvalue().encode(encoding))
    events = read_events(path)
    assert list(events.iloc[:, :4].itertuples(index=False, name=None)) == rows
    assert events.geometry.x.tolist() == [row[1] for row in rows]


@settings(derandomize=True, max_examples=100, deadline=None, database=None)
@given(
    start=st.integers(0, len(CLEAN)),
    length=st.integers(0, 12),
    junk=st.binary(max_size=3) | st.text(',;"\n#.-: 09e²٣', max_size=4).map(str.encode),
)
def test_damage_gives_events_or_a_clear_error(tmp_path_factory, start, length, junk):
    path = tmp_path_factory.getbasetemp() / "damaged.csv"
    path.write_bytes(CLEAN.encode()[:start] + junk + CLEAN.encode()[start + length :])
    with warnings.catch_warnings(action="ignore"):
        try:
            events = read_events(path)
        except GeocausalError as error:
            assert any(word in str(error) for word in ("damaged.csv", "line", "="))
        else:
            assert events[events.attrs["geocausal_time"]].dtype.kind in "Mf"
