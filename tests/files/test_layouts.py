"""Known events, written as many providers write them and among decoys, come back or are refused."""

import warnings

import numpy as np
import pandas as pd
import pytest

from geocausal import read_events
from geocausal.errors import InputError

YMD = {"year": "%Y", "month": "%m", "day": "%d"}
# Each column's strftime layout. A # drops the zeros in front.
TIMES = {
    "usgs": ("s", {"time": "%Y-%m-%dT%H:%M:%SZ"}),
    "acled": ("D", {"event_date": "%d %B %Y", "year": "%Y"}),
    "chicago": ("s", {"Date": "%m/%d/%Y %I:%M:%S %p", "Year": "%Y"}),
    "nypd": ("s", {"OCCUR_DATE": "%m/%d/%Y", "OCCUR_TIME": "%H:%M:%S"}),
    "nypd complaints": ("s", {"CMPLNT_FR_DT": "%m/%d/%Y", "CMPLNT_FR_TM": "%H:%M:%S"}),
    "crashes": ("min", {"CRASH DATE": "%m/%d/%Y", "CRASH TIME": "#%H:%M"}),
    "lapd": ("min", {"DATE OCC": "%m/%d/%Y 12:00:00 AM", "TIME OCC": "#%H%M"}),
    "firms": ("min", {"acq_date": "%Y-%m-%d", "acq_time": "%H%M"}),
    "knmi": ("s", {"YYMMDD": "%Y%m%d", "TIME": "%H%M%S.00"}),
    "police.uk": ("M", {"Month": "%Y-%m"}),
    "mexico": ("s", {"FechaHecho": "%d/%m/%Y", "HoraHecho": "%H:%M:%S"}),
    "glued": ("min", {"occurdate": "%Y/%m/%d", "occurtime": "%I:%M %p"}),
    "half": ("min", {"Date": "%d-%b-%Y", "Time": "%I:%M", "AM/PM": "%p"}),
    "noon": ("min", {"Incident Date": "%Y-%m-%d 12:00", "Incident Time": "%Hh%M"}),
    "dummy day": ("s", {"Date": "%Y-%m-%d", "Time": "1900-01-01 %H:%M:%S"}),
    "toronto": (
        "h",
        {
            "OCC_DATE": "%Y-%m-%d",
            "OCC_YEAR": "%Y",
            "OCC_MONTH": "%B",
            "OCC_DAY": "#%d",
            "OCC_DOY": "#%j",
            "OCC_DOW": "%A",
            "OCC_HOUR": "#%H",
        },
    ),
    "san francisco": (
        "min",
        {
            "Incident Datetime": "%Y/%m/%d %I:%M:00 %p",
            "Incident Date": "%Y/%m/%d",
            "Incident Time": "%H:%M",
            "Incident Day of Week": "%A",
        },
    ),
    "storms": ("min", {"BEGIN_YEARMONTH": "%Y%m", "BEGIN_DAY": "#%d", "BEGIN_TIME": "#%H%M"}),
    "gtd": ("D", {"iyear": "%Y", "imonth": "#%m", "iday": "#%d"}),
    "horus": (
        "s",
        {"Year": "%Y", "Mo": "#%m", "Da": "#%d", "Ho": "#%H", "Mi": "#%M", "Se": "%S.0"},
    ),
    "letters": ("s", {"YYYY": "%Y", "MM": "%m", "DD": "%d", "hh": "%H", "mm": "%M", "ss": "%S"}),
    "short": ("s", {"yr": "%Y", "mon": "%b", "dy": "%d", "hr": "%H", "mn": "%M", "sec": "%S"}),
    "ordinal": ("min", {"year": "%Y", "day_of_year": "#%j", "hour": "%H", "mins": "%M"}),
    "parts and clock": ("min", {**YMD, "hhmm": "%H%M"}),
    "italian": ("min", {"Anno": "%Y", "Mese": "%m", "Giorno": "%d", "Ora": "%H", "Minuti": "%M"}),
    "date and parts": ("s", {"date": "%d.%m.%Y", "h": "#%H", "min": "#%M", "s": "#%S"}),
    "date and stamp": ("s", {"date": "%Y-%m-%d", "timestamp": "%s"}),
    "months": ("M", {"year": "%Y", "month": "#%m"}),
}


def degrees(angle):
    return np.where(angle < 0, "-", "") + np.abs(angle).astype(int).astype(str)


def minutes(angle):
    return np.abs(angle) % 1 * 60


def sides(angle, letters):
    return np.where(angle < 0, letters[1], letters[0])


def joined(layout, a, b):
    return [layout.format(*pair) for pair in zip(a, b, strict=True)]


PLACES = {
    "plain": lambda x, y: {"Longitude": x, "Latitude": y},
    "qualified": lambda x, y: {"BEGIN_LAT": y, "BEGIN_LON": x},
    "minutes": lambda x, y: {
        "lat_deg": degrees(y),
        "lat_min": minutes(y),
        "lon_deg": degrees(x),
        "lon_min": minutes(x),
    },
    "brackets": lambda x, y: {
        "Lat (deg)": degrees(y),
        "Lat (min)": minutes(y),
        "Lon (deg)": degrees(x),
        "Lon (min)": minutes(x),
    },
    "seconds": lambda x, y: {
        "LatD": degrees(abs(y)),
        "LatM": minutes(y) // 1,
        "LatS": minutes(minutes(y)),
        "NS": sides(y, "NS"),
        "LonD": degrees(abs(x)),
        "LonM": minutes(x) // 1,
        "LonS": minutes(minutes(x)),
        "EW": sides(x, "EW"),
    },
    "hemispheres": lambda x, y: {
        "lat": abs(y),
        "lat_dir": sides(y, ["North", "South"]),
        "lon": abs(x),
        "lon_dir": sides(x, ["East", "West"]),
    },
    "suffixes": lambda x, y: {
        "lat": joined("{}{}", abs(y), sides(y, "NS")),
        "lon": joined("{}°{}", abs(x), sides(x, "EW")),
    },
    "header": lambda x, y: {
        f"Lat_{sides(y.mean(), 'NS')}": y * np.sign(y.mean()),
        f"Longitude (deg {sides(x.mean(), 'EW')})": x * np.sign(x.mean()),
    },
    "pair": lambda x, y: {"Location": joined("({:.7f}, {:.7f})", y, x)},
    "named pair": lambda x, y: {"lat_lng": joined("{:.7f},{:.7f}", y, x)},
    "address": lambda x, y: {"Location 1": joined("12 MAIN ST\n({:.7f}, {:.7f})", y, x)},
    "ewkt": lambda x, y: {"shape": joined("SRID=4326;POINT({} {})", x, y)},
}
CENTRES = [(-97.5, 35.5), (139.5, 35.5), (-70.6, -33.4), (151.2, -33.9), (-0.6, 51.5)]


def decoys(times, rng):
    count = len(times)
    later = times + pd.to_timedelta(rng.integers(2 * 86_400, 400 * 86_400, count), unit="s")
    return {
        "timestamp": [int(time.timestamp()) for time in later],
        "Timestamp": later.strftime("%Y-%m-%d %H:%M:%S"),
        "updated": later.strftime("%Y-%m-%dT%H:%M:%SZ"),
        "Date Rptd": later.strftime("%m/%d/%Y"),
        "report_time": later.strftime("%H:%M"),
        "end_date": later.strftime("%Y-%m-%d"),
        "court_date": later.strftime("%Y%m%d"),
        "birth_date": (times - pd.Timedelta(days=9000)).strftime("%Y-%m-%d"),
        "duration": later.strftime("00:%M:%S"),
        "response_time": rng.integers(100, 159, count),
        "time_precision": rng.integers(1, 4, count),
        "weekday": times.day_of_week + 1,
        "case_id": later.strftime("%Y%m%d"),
        "M": rng.uniform(2, 6, count).round(1),
        "H": rng.uniform(1, 20, count).round(1),
        "beat": [f"{code:04}" for code in rng.integers(111, 159, count)],
        "race": ["W"] * count,
        "lat_error": rng.uniform(0, 2, count),
        "station_lat": rng.uniform(30, 40, count),
        "station_lon": rng.uniform(30, 40, count),
    }


def written(times, layout):
    if layout == "%s":
        return [int(time.timestamp()) for time in times]
    text = times.strftime(layout.lstrip("#"))
    return text.str.replace(r"^0+(?=\d)", "", regex=True) if layout[0] == "#" else text


def check_layout(path, provider, seed):
    """Return whether the file was read. If it was, the events are right."""
    rng = np.random.default_rng([seed, *provider.encode()])
    (step, layouts), count = TIMES[provider], rng.choice([6, 40])
    times = pd.Timestamp("2018-11-20") + pd.to_timedelta(rng.integers(0, 4e7, count), unit="s")
    times = times.to_period(step).to_timestamp()
    x, y = (centre + rng.uniform(-0.4, 0.4, count).round(5) for centre in rng.choice(CENTRES))
    place, spare = rng.choice(list(PLACES)), decoys(times, rng)
    blocks = [{name: written(times, layout) for name, layout in layouts.items()}]
    blocks.append(PLACES[place](x, y))
    for name in rng.choice(list(spare), rng.integers(5), replace=False):
        if name.lower() not in {taken.lower() for block in blocks for taken in block}:
            blocks.append({str(name): spare[name]})
    table = pd.concat([pd.DataFrame(blocks[i]) for i in rng.permutation(len(blocks))], axis=1)
    table.columns = map([str, str, str.upper, str.lower][rng.integers(4)], table.columns)
    table.to_csv(path, sep=rng.choice(list(",;\t")), index=False)
    try:
        with warnings.catch_warnings(action="ignore"):
            events = read_events(path)
    except InputError as error:
        assert "=" in str(error) and any(name in str(error) for name in table.columns), error
        return False
    found = events[events.attrs["geocausal_time"]].dt.tz_localize(None)
    assert found.tolist() == times.tolist(), list(table.columns)
    places = events.get_coordinates()
    np.testing.assert_allclose(places, np.column_stack([x, y]), atol=1e-6, err_msg=place)
    return True


@pytest.mark.parametrize("provider", TIMES)
def test_known_events_come_back(tmp_path, provider):
    assert any([check_layout(tmp_path / "events.csv", provider, seed) for seed in range(4)])  # noqa: C419


def read(tmp_path, text, **options):
    (tmp_path / "events.csv").write_text(text.replace(" / ", "\n"), "utf-8")
    with warnings.catch_warnings(record=True, action="always") as caught:
        events = read_events(tmp_path / "events.csv", **options)
    return events, " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        ("lon,lat,date,call_time / 1,2,2019-03-04,05:11", "time=['date', 'call_time']"),
        ("lon,lat,date,klo / 1,2,2019-03-04,0511", "'klo' could hold a part"),
        ("lon,lat,year,month,day,a,b / 1,2,2019,3,4,5,11", "'a', 'b' could hold a part"),
        ("lon,lat,year,month,day,h / 1,2,2019,3,4,5", "'h' could hold a part"),
        ("lon,lat,date,hour,perc / 1,2,2019-03-04,5,41", "'perc' could hold a part"),
        ("lon,lat,date,sec_of_day / 1,2,2019-03-04,18660", "'sec_of_day' could hold a part"),
        ("lon,lat,date,time,sec / 1,2,2019-03-04,05:11,2.5", "time=['date', 'time', 'sec']"),
        ("date,latitud,longitud (O) / 2019-03-04,35.5,97.5", "If its O means west"),
        ("lon,lat,time,timezone / 1,2,2019-03-04 05:11,CET", "'timezone' was not used"),
        ("lon,lat,updated / 1,2,2019-03-04 05:11", "for want of another"),
        ("date,lat,a,lon,b / 2019-03-04,35,31.2,139,30.6", "rename it lat_min"),
        ("date,lat,lon,n,side / 2019-03-04,35.5,97.5,1,W", "could give the hemisphere"),
        ("date,lat,lon (°W) / 2019-03-04,35.5,-97.5", "as they are"),
        ("date,lat,lon,end_lat,end_lon / 2019-03-04,1,2,3,4 / 2019-03-04,1,2,5,6", "x='end_lon'"),
    ],
)
def test_what_could_belong_to_the_time_or_place_is_pointed_out(tmp_path, text, notice):
    assert notice in read(tmp_path, text)[1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon,lat,time,event_date / 1,2,2021-04-15 15:20,2019-03-04", "disagree.*time="),
        ("lon,lat,timestamp,attack_date / 1,2,2021-04-15 15:20,2019-03-04", "disagree"),
        ("lon,lat,timestamp,date / 1,2,2018-04-15 15:20,2019-03-04", "disagree"),
        ("lon,lat,created,closed / 1,2,2019-03-04,2019-04-05", "disagree"),
        ("lon,lat,date,time,hora / 1,2,2019-03-04,05:11,07:30", "time of day: 'time' and 'hora'"),
        ("lon,lat,year,month,day,hour,minute / 1,2,2019,3,4,5,99", "'minute'"),
        ('date,Location / 2019-03-04,"(48.85, 2.35)"', r"x='Location\[2\]', y='Location\[1\]'"),
        ("date,lat,lat_min,lon / 2019-03-04,35,31.2,9 / 2019-03-04,35,ca. 3,9", "'lat_min'"),
        ("date,lat,lon,hemisphere / 2019-03-04,35.5,97.5,NW", "not as E or W"),
        ("date,lat,lon,EW / 2019-03-04,35.5,-97.5,E", "contradict"),
        ("date,lon,lat / 2019-03-04,41,-88 / 2019-03-04,42,-89 / 2019-03-04,41,-91", "swapped"),
    ],
)
def test_what_can_be_read_in_two_ways_is_refused(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, text)


def test_a_layout_that_repeats_a_field_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot be used"):
        read(tmp_path, "lon,lat,date,time / 1,2,2019-03-04,05:11", date_format="%Y-%m-%d %H:%H")


@pytest.mark.parametrize(
    ("text", "column"),
    [
        ("lons,lats,t,dt,data / 1,2,0.5,9,a1b2", "t"),
        ("lon_s,lat_s,date,hours_worked,update / 1,2,2019-03-04,7,2020-01-01", "date"),
        ("lon,lat,lat_min,lat_max,time / 1.5,2,1,3,2019-03-04", "time"),
    ],
)
def test_names_that_only_look_like_a_part(tmp_path, text, column):
    events = read(tmp_path, text)[0]
    assert (events.attrs["geocausal_time"], events.geometry.y[0]) == (column, 2)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("sec_of_day", "20700"),
        ("minutes", "345"),
        ("hour", "5.75"),
        ("time,sec", "05:44,60"),
        ("hrmn,sec", "0545,0"),
    ],
)
def test_the_parts_that_a_notice_points_out_can_be_named(tmp_path, header, row):
    text = f"West Longitude,South Latitude,date,{header} / 1,2,2019-03-04,{row}"
    events = read(tmp_path, text, time=["date", *header.split(",")])[0]
    assert events[events.attrs["geocausal_time"]][0] == pd.Timestamp("2019-03-04 05:45")
    assert events.geometry[0].coords[0] == (-1, -2)


def test_the_order_of_a_pair_can_be_given(tmp_path):
    text = 'date,Location / 2019-03-04,"(48.85, 2.35)"'
    events = read(tmp_path, text, x="Location[2]", y="Location[1]")[0]
    assert events.geometry[0].coords[0] == (2.35, 48.85)


@pytest.mark.parametrize(
    "text",
    [
        "lon,lat,Time (UTC+2) / 1,2,2019-03-04 07:11",
        "lon,lat,date,time_gmt / 1,2,2019-03-04,05:11",
        "lon,lat,time,tz / 1,2,2019-03-04 05:11,UTC",
        "lon,lat,time / deg,deg,UTC / 1,2,2019-03-04 05:11",
        "lon,lat,acq_date,acq_time,frp / 1,2,2019-03-04,0511,3",
        "lon,lat,time_local,time_utc / 1,2,2019-03-03 23:11,2019-03-04 05:11",
    ],
)
def test_times_in_a_known_zone_are_converted(tmp_path, text):
    events = read(tmp_path, text, timezone="America/Chicago")[0]
    assert str(events[events.attrs["geocausal_time"]][0]) == "2019-03-03 23:11:00-06:00"


def test_a_placeholder_far_from_the_rest_is_pointed_out(tmp_path):
    rows = [f"2019-03-04,{179.7 + n / 10 - 360 * (n > 3):.1f},-17.{n}" for n in range(9)]
    text = " / ".join(["date,lon,lat", *rows])
    assert not read(tmp_path, text)[1]
    assert (
        "far from all the others, as at (-1, -1)" in read(tmp_path, f"{text} / 2019-03-04,-1,-1")[1]
    )
