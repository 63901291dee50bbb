import datetime as dt
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from geocausal.errors import GeocausalWarning, InputError
from geocausal.study.time.finding import read_times
from geocausal.study.time.parsing import Reading, parse_times

pytestmark = pytest.mark.filterwarnings("error::geocausal.errors.GeocausalWarning")
CHICAGO = "America/Chicago"
T = pd.Timestamp


def parse(*values, **options):
    return parse_times(pd.Series(values), **options)


@pytest.mark.parametrize(
    "text",
    [
        "2015-03-18T14:30:00",
        " 2015/3/18 14:30 ",
        "18.03.2015 14:30",
        "18.03.2015 14.30.00",
        "03/18/2015 02:30:00 PM",
        "Wednesday, March 18th, 2015 at 2:30 p.m.",
        "18-MAR-2015 14:30:00,000",
        "18. März 2015 14:30 Uhr",
        "18. Ma\u0308rz 2015 14:30",
        "2015- 3-18 14:30: 0",
        "18 de marzo de 2015 14h30",
        "18MAR2015:14:30:00",
        "Wed Mar 18 14:30:00 2015",
        "2015年3月18日 14:30",
        "20150318T1430",
        "20150318143000",
        "2015-03-18 14:29:60",
        "3/18/2015 2:30\u202fPM",
    ],
)
def test_spellings(text):
    assert parse(text).tolist() == [T("2015-03-18 14:30")]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("2015-03-18 12:05 AM", "2015-03-18 00:05"),
        ("2015-03-18 12:05 PM", "2015-03-18 12:05"),
        ("March 18, 2015 2 PM", "2015-03-18 14:00"),
        ("2015-12-31 24:00", "2016-01-01"),
        ("2016-12-31 23:59:60.5", "2017-01-01 00:00:00.5"),
        ("1556/01/23", "1556-01-23"),
        ("2015-03", "2015-03-01"),
        ("03/2015", "2015-03-01"),
        ("2015M03", "2015-03-01"),
        ("3 février 2015", "2015-02-03"),
        ("20150318", "2015-03-18"),
        ("05/05/2015", "2015-05-05"),
    ],
)
def test_edges_of_the_calendar(text, expected):
    assert parse(text)[0] == T(expected)


def test_offsets_give_utc():
    times = parse("2015-03-18T14:30Z", "2015-03-18 20:00+05:30", "18 Mar 2015 09:30 GMT-0500")
    assert str(times.dt.tz) == "UTC"
    assert set(times) == {T("2015-03-18 14:30Z")}


def test_datetimes_keep_a_named_zone_only():
    named = T("2015-03-18", tz=CHICAGO)
    assert str(parse(named).dt.tz) == CHICAGO
    assert str(parse(T("2015-03-18 00:00-05:00")).dt.tz) == "UTC"
    assert parse(named, named.tz_convert("Asia/Tokyo"), None).tolist() == [named, named, pd.NaT]
    assert parse(named, timezone="Asia/Tokyo")[0] == named


@pytest.mark.parametrize("dtype", [object, "category", "date32[pyarrow]"])
def test_blanks_index_and_input_are_kept(dtype):
    values = pd.Series([dt.date(2015, 3, 18), None], index=["a", "a"], name="day", dtype=dtype)
    before = values.copy()
    times = parse_times(values)
    assert times.tolist() == [T("2015-03-18"), pd.NaT]
    assert (times.name, list(times.index)) == ("day", ["a", "a"])
    pd.testing.assert_series_equal(values, before)


def test_numbers_are_taken_as_given():
    assert parse(20150318, 2).dtype == "float64"
    np.testing.assert_array_equal(parse("1.5", " ", "2e3", "NA"), [1.5, np.nan, 2000, np.nan])


@pytest.mark.parametrize(
    ("value", "layout", "expected"),
    [
        (1426689000, "unix", "2015-03-18 14:30Z"),
        ("1426689000123", "unix_ms", "2015-03-18 14:30:00.123Z"),
        (42081.6041666667, "excel", "2015-03-18 14:30"),
        (2015077, "%Y%j", "2015-03-18"),
        ("01/02/2015 +0100", "%d/%m/%Y %z", "2015-01-31 23:00Z"),
    ],
)
def test_date_format(value, layout, expected):
    assert parse(value, date_format=layout)[0] == T(expected)


def test_date_format_leaves_real_dates_alone():
    times = parse(dt.datetime(2015, 1, 2), "03/04/2015", date_format="%d/%m/%Y")
    assert times.tolist() == [T("2015-01-02"), T("2015-04-03")]


def test_the_whole_column_settles_the_order():
    assert parse("01/02/2015", "13/02/2015")[0] == T("2015-02-01")
    assert parse("01/02/2015", "02/13/2015")[0] == T("2015-01-02")
    assert parse("01/02/2015", "2015-01-02", dayfirst=True).dt.month.tolist() == [2, 1]


def test_two_digit_years_are_reported():
    with pytest.warns(GeocausalWarning, match="1969 to 2068"):
        assert parse("3/18/15", "1/2/70").tolist() == [T("2015-03-18"), T("1970-01-02")]


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (["01/02/2015"], {}, "2 January 2015 or 1 February 2015.*dayfirst=True"),
        (["15/03/18"], {}, "15 March 2018"),
        (["13/02/2015", "02/13/2015"], {}, "month first, but '13/02/2015'"),
        (["13/02/2015"], {"dayfirst": False}, "dayfirst=False rules"),
        (["2015-01-01", "2015-02-30"], {}, r"'2015-02-30' \(row 1\).*date_format="),
        (["2015-01-01 25:00"], {}, "Cannot read"),
        (["2015-01-01 10:75"], {}, "Cannot read"),
        (["2015-01-01", "7"], {}, "Cannot read '7'"),
        (["now"], {}, "Cannot read"),
        (["14:30"], {}, "without a date"),
        (["2015-01-01T00:00Z", "2015-01-01T00:00"], {}, "has none.*timezone="),
        (["2015-01-01 10:00 CST"], {}, "'CST'.*timezone="),
        (["2015-01-01 10:00 EST"], {"timezone": CHICAGO}, "not used in"),
        (["2015-01-01"], {"timezone": "America/Chigaco"}, "Did you mean 'America/Chicago'"),
        (["2015-01-01"], {"date_format": "%d/%m/%Y"}, "does not fit"),
        (["2015-01-01"], {"date_format": "YYYY-MM-DD"}, "not a layout"),
        ([1426689000123], {"date_format": "unix"}, "does not fit"),
        ([True], {}, "bool"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(InputError, match=message):
        parse(*values, **options)


def test_daylight_saving():
    with pytest.warns(GeocausalWarning, match="skips"):
        assert parse("2021-03-14 02:30", timezone=CHICAGO)[0] == T("2021-03-14 08:30Z")
    with pytest.warns(GeocausalWarning, match="repeats"):
        assert parse("2021-11-07 01:30", timezone=CHICAGO)[0] == T("2021-11-07 06:30Z")
    labelled = parse("2021-11-07 01:30 CDT", "2021-11-07 01:30 CST", timezone=CHICAGO)
    assert labelled.tolist() == [T("2021-11-07 06:30Z"), T("2021-11-07 07:30Z")]
    assert parse("2021-03-14 02:30", timezone="-06:00")[0] == T("2021-03-14 08:30Z")


LAYOUTS = ["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S,%f", "%a, %d %b %Y %I:%M:%S.%f %p"]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.lists(st.datetimes(dt.datetime(1900, 1, 1), dt.datetime(2100, 1, 1)), min_size=1),
    st.sampled_from(LAYOUTS),
    st.sampled_from([CHICAGO, "Asia/Kathmandu", "Australia/Lord_Howe"]),
)
def test_written_instants_come_back(moments, layout, zone):
    instants = [moment.replace(tzinfo=dt.UTC) for moment in moments]
    local = [instant.astimezone(ZoneInfo(zone)) for instant in instants]
    local = [u if t.utcoffset().seconds % 60 else t for u, t in zip(instants, local, strict=True)]
    assert parse(*(t.strftime(layout + "%z") for t in local), dayfirst=True).tolist() == instants


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(st.lists(st.dates(dt.date(2020, 1, 1), dt.date(2020, 12, 31)), min_size=1), st.booleans())
def test_a_day_is_never_taken_for_a_month(days, dayfirst):
    text = [day.strftime("%d/%m/%Y" if dayfirst else "%m/%d/%Y") for day in days]
    if any(d.day > 12 for d in days) or all(d.day == d.month for d in days):
        assert parse(*text).dt.date.tolist() == days
    else:
        with pytest.raises(InputError, match="dayfirst"):
            parse(*text)


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"Origin Time": "2015-01-01", "updated": T("2016")}, "Origin Time"),
        ({"T": 1.0, "x": 2.0}, "T"),
        ({"when": T("2015"), "depth": 2.5}, "when"),
        ({"date": "2015-01-01", "time": "10:00", "datetime": T("2015-01-01 10:00")}, "datetime"),
    ],
)
def test_the_time_column_is_found(columns, expected):
    assert read_times(pd.DataFrame([columns]), None, Reading()).columns == [expected]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": 1}, "no time column"),
        ({"a": T("2015"), "b": T("2016")}, "Several"),
    ],
)
def test_the_time_column_is_not_guessed(columns, message):
    with pytest.raises(InputError, match=message):
        read_times(pd.DataFrame([columns]), None, Reading())


@pytest.mark.filterwarnings("error")
def test_an_infinite_number_beside_the_dates_raises_no_warning():
    table = pd.DataFrame({"date": ["2015-01-02", "2015-01-03"], "mag": [-np.inf, 2.0]})
    assert read_times(table, None, Reading()).columns == ["date"]
