"""Weeks, months, quarters, and events that lie between two times."""

import datetime as dt
import warnings

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

from geocausal import InputError, Poisson, read_events
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.selection import select_events
from geocausal.study.time.parsing import parse_times

from studies import PERIOD, fit_uniform

N = 240
RANDOM = np.random.default_rng(0)
TIME = pd.Timestamp("2020-01-01") + pd.to_timedelta(np.sort(RANDOM.random(N)) * 1461, "D").round(
    "s"
)
DAY = TIME.normalize()
PLACE = {"lon": RANDOM.uniform(10, 10.2, N), "lat": RANDOM.uniform(50, 50.1, N)}
CELLS = Partition.from_frame(gpd.GeoDataFrame(geometry=[shapely.box(9, 49, 11, 51)], crs=4326))
ISO = TIME.isocalendar().reset_index(drop=True)
ONE_DAY = pd.Timedelta(days=1)


@pytest.fixture
def study(tmp_path):
    """Write columns to a file. Give each event's earliest and latest time, and the warnings."""

    def run(columns, step=None, rows=slice(None), **options):
        pd.DataFrame(PLACE | columns).iloc[rows].to_csv(tmp_path / "events.csv", index=False)
        with warnings.catch_warnings(record=True, action="always") as caught:
            events = read_events(tmp_path / "events.csv", **options)
            time = events.attrs["geocausal_time"]
            period = {"treatment_time": "2022-01-01", "end": "2024-06-01"}
            design = Design(time=time, time_resolution=step, **period)
            chosen = select_events(events, CELLS, design, Poisson(), 0, "2022-01-01")
        assert ((chosen.steps[:, 0] <= chosen.t) & (chosen.t <= chosen.steps[:, 1])).all()
        steps = chosen.steps[np.argsort(chosen.rows)]
        earliest, latest = (chosen.clock.times(bound).round("s") for bound in steps.T)
        return list(earliest), list(latest), " ".join(str(w.message) for w in caught)

    return run


def bounds(frequency):
    periods = TIME.to_period(frequency)
    return list(periods.start_time), list((periods + 1).start_time)


def last_days(frequency):
    return TIME.to_period(frequency).end_time.date


PERIODS = [
    ("M", {"date": TIME.strftime("%Y-%m-01")}),
    ("M", {"date": last_days("M")}),
    ("M", {"date": TIME.to_period("M").end_time.floor("s")}),
    ("M", {"date": TIME.strftime("%Y-%m-15")}),
    ("M", {"date": TIME.strftime("%Y-%m-") + (TIME.days_in_month // 2).astype(str)}),
    ("M", {"Date": TIME.strftime("%Y%m")}),
    ("Q", {"date": last_days("Q")}),
    ("Q", {"date": TIME.to_period("Q").start_time + pd.DateOffset(months=1, days=14)}),
    ("Q", {"year": TIME.year, "quarter": TIME.quarter}),
    ("Q", {"Anno": TIME.year, "Trimestre": "T" + TIME.quarter.astype(str)}),
    ("Q", {"year_quarter": TIME.year * 10 + TIME.quarter}),
    ("Q", {"period": "Q" + TIME.quarter.astype(str) + TIME.strftime(" %Y")}),
    ("Q-JAN", {"date": last_days("Q-JAN")}),
    ("Y", {"date": last_days("Y")}),
    ("Y", {"date": TIME.strftime("%Y-07-01")}),
    ("Q", {"date": TIME.to_period("Q").asfreq("M", "end").start_time}),
    ("M", {"date": TIME.strftime("%Y-%m-01 12:00")}),
    ("M", {"date": TIME.to_period("M").start_time.tz_localize("CET").tz_convert(None)}),
    ("Y-MAR", {"date": last_days("Y-MAR")}),
    ("W-SAT", {"week_ending": last_days("W-SAT")}),
    ("W-FRI", {"WeekEndDate": last_days("W-FRI")}),
    ("W-SUN", {"W/E": last_days("W-SUN")}),
    ("W-SUN", {"mid_week": TIME.to_period("W").start_time + 3 * ONE_DAY}),
    ("W-SUN", {"year": ISO["year"], "week": ISO["week"]}),
    ("W-SUN", {"Jahr": ISO["year"], "KW": ISO["week"]}),
    ("W-SUN", {"week": TIME.strftime("%V/%G")}),
    ("W-SUN", {"week": TIME.strftime("%G-W%V")}),
    ("W-SUN", {"year_week": TIME.strftime("%G-%V")}),
    ("W-SUN", {"yearweek": TIME.strftime("%G%V")}),
    ("W-SUN", {"week_start": bounds("W")[0], "week_end": last_days("W")}),
    ("W-SUN", {"period": TIME.to_period("W").astype(str)}),
    ("h", {"date": TIME.date, "time": TIME.strftime("%H:00-%H:59")}),
    ("h", {"date": TIME.date, "Hour band": [f"{h}-{h + 1}" for h in TIME.hour]}),
    ("h", {"date": TIME.date, "time": [f"{h}:00 to {(h + 1) % 24}:00" for h in TIME.hour]}),
    ("h", {"when": TIME.strftime("%Y-%m-%d %H:00-%H:59")}),
]


@pytest.mark.parametrize(("frequency", "columns"), PERIODS)
def test_each_event_lies_in_its_own_period(study, frequency, columns):
    rows = slice(0, 180)  # The last year may run past the study's end.
    earliest, latest, _ = study(columns, rows=rows)
    assert (earliest, latest) == tuple(bound[rows] for bound in bounds(frequency))


def test_what_was_assumed_of_a_period_is_said(study):
    assert "a month, each dated by its last day" in study({"date": last_days("M")})[2]
    assert "Saturdays, and were read as the first days" in study({"date": last_days("W-SAT")})[2]
    assert not study({"date": bounds("M")[0]})[2]
    assert not study({"date": DAY, "week": TIME.strftime("%G-W%V"), "vehicles": TIME.quarter})[2]


def test_a_given_step_overrules_the_calendar_unless_it_agrees(study):
    assert study({"date": last_days("M")}, step=1)[0] == list(pd.to_datetime(last_days("M")))
    assert study({"date": last_days("M")}, step=30)[0] == bounds("M")[0]


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.dates(dt.date(1950, 1, 1), dt.date(2050, 1, 1)))
def test_numbered_weeks_hold_their_days(day):
    year, week, weekday = day.isocalendar()
    monday = pd.Timestamp(day) - (weekday - 1) * ONE_DAY
    assert parse_times(pd.Series([f"{year}-W{week:02}"]))[0] == monday
    assert parse_times(pd.Series([f"{year}-W{week:02}"]), date_format="%G-W%V")[0] == monday
    # An epidemiological week runs from Sunday, and belongs to the year of its Wednesday.
    sunday = pd.Timestamp(day) - weekday % 7 * ONE_DAY
    wednesday = sunday + 3 * ONE_DAY
    number = 100 * wednesday.year + (wednesday.day_of_year + 6) // 7
    assert parse_times(pd.Series([number], name="MMWR week"))[0] == sunday


def test_periods_that_cannot_be_told_are_refused(study):
    with pytest.raises(InputError, match="no week of that year"):
        study({"year": 2021, "week": np.resize([52, 53], N)})
    with pytest.raises(InputError, match="quarters or months"):
        study({"year": TIME.year, "period": TIME.quarter}, time=["year", "period"])


VAGUE = np.arange(N) % 4 == 0


@pytest.mark.parametrize(
    "columns",
    [
        {"date": np.where(VAGUE, TIME.strftime(layout), TIME.strftime("%Y-%m-%d"))}
        for layout in ("%Y-%m", "%B %Y", "%Y-%m-00")
    ]
    + [{"iyear": TIME.year, "imonth": TIME.month, "iday": np.where(VAGUE, 0, TIME.day)}],
)
def test_a_date_without_its_day_stands_for_its_month(study, columns):
    earliest, latest, said = study(columns)
    assert earliest == list(DAY.where(~VAGUE, bounds("M")[0]))
    assert latest == list((DAY + ONE_DAY).where(~VAGUE, bounds("M")[1]))
    assert "60 event(s) have no day" in said


def test_a_year_among_dates_and_a_date_among_times(study):
    years = {"date": np.where(VAGUE, TIME.strftime("%Y"), TIME.strftime("%Y-%m-%d"))}
    assert study(years, rows=slice(180))[1][::4] == bounds("Y")[1][:180:4]
    earliest, latest, _ = study({"time": TIME.where(~VAGUE, DAY)})
    assert earliest == list(TIME.where(~VAGUE, DAY))
    assert latest == list(TIME.where(~VAGUE, DAY + ONE_DAY))


def test_weeks_that_begin_on_a_sunday(study):
    sundays = bounds("W-SAT")[0]
    wednesdays = pd.DatetimeIndex(sundays) + 3 * ONE_DAY
    columns = {"year": wednesdays.year, "epi_week": (wednesdays.day_of_year + 6) // 7}
    assert study(columns) == (*bounds("W-SAT"), "")
    written = pd.Series(TIME.strftime("%Y-%U"))
    assert list(parse_times(written, date_format="%Y-%U"))[5:40] == sundays[5:40]


EARLY = TIME - pd.to_timedelta(RANDOM.integers(1, 4_000_000, N), "s")
LATE = TIME + pd.to_timedelta(RANDOM.integers(1, 4_000_000, N), "s")


@pytest.mark.parametrize(
    ("columns", "options"),
    [
        ({"occurred_from": EARLY, "occurred_to": LATE}, {}),
        ({"latest": LATE, "earliest": EARLY}, {}),
        ({"time_min": EARLY, "time_max": LATE}, {}),
        ({"OffenseStartDateTime": EARLY, "OffenseEndDateTime": LATE}, {}),
        ({"a": EARLY, "b": LATE}, {"time": ["a", "b"]}),
        (
            {"CMPLNT_FR_DT": EARLY.date, "CMPLNT_FR_TM": EARLY.time}
            | {"CMPLNT_TO_DT": LATE.date, "CMPLNT_TO_TM": LATE.time},
            {},
        ),
    ],
)
def test_an_event_between_two_times_is_placed_between_them(study, columns, options):
    earliest, latest, said = study(columns, **options)
    assert (earliest, latest) == (list(EARLY), list(LATE))
    across = ((EARLY < "2022-01-01") & (LATE > "2022-01-01")).sum()
    assert f"For {across}, that interval spans the start" in said


def test_two_times_that_may_be_a_duration_are_pointed_out(study):
    for columns, options in [
        ({"start_time": EARLY, "end_time": LATE}, {}),
        ({"date_from": EARLY, "date_to": LATE}, {"time": "date_from"}),
    ]:
        earliest, latest, said = study(columns, **options)
        assert earliest == latest == list(EARLY)
        assert f"time={list(columns)}" in said


def test_an_end_that_is_blank_or_too_early_leaves_the_time_exact(study):
    ends = pd.Series(LATE).mask(VAGUE)
    ends[1] = EARLY[1] - ONE_DAY
    _, latest, said = study({"date_from": EARLY, "date_to": ends})
    assert latest[:3] == [EARLY[0], EARLY[1], LATE[2]]
    assert "1 event(s) have 'date_to' before" in said
    _, latest, said = study({"date_from": EARLY, "date_to": ends.astype(object).fillna("soon")})
    assert latest == list(EARLY) and "latest times were not used" in said


@pytest.mark.parametrize("layout", ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y"])
def test_dates_that_are_bare_digits(study, layout):
    earliest, _, said = study({"Date": TIME.strftime(layout).astype(int)})
    assert earliest == list(DAY) and f"date_format={layout!r}" in said


@pytest.mark.parametrize("name", ["hora_numero", "hour_num", "Heure"])
def test_an_hour_is_added_to_its_date(study, name):
    assert study({"fecha": TIME.date, name: TIME.hour})[0] == list(TIME.floor("h"))


@pytest.mark.parametrize("times", [TIME, DAY, bounds("M")[0]])
def test_rows_that_repeat_an_incident_are_counted(study, times):
    rows = np.sort(np.r_[:N, 0:N:4])
    assert "60 events repeat both" in study({"time": times}, rows=rows)[2]
    numbered = {"time": times, "Accident_Index": np.arange(N)}
    assert "60 events repeat the 'Accident_Index'" in study(numbered, rows=rows)[2]


def test_coarse_values_that_coincide_by_chance_are_no_cause_for_a_warning(study):
    villages = {axis: np.resize(values[:7], N) for axis, values in PLACE.items()}
    villages["date"] = RANDOM.permutation(bounds("Q")[0])
    assert "repeat" not in study(villages)[2]


@pytest.mark.parametrize(
    ("name", "is_count"),
    [(name, True) for name in ("Number_of_cases", "n", "CrimeCount", "dengue cases", "Anzahl")]
    + [(name, False) for name in ("Case Number", "number_of_vehicles", "victim_count", "county")],
)
def test_a_column_of_counts_is_pointed_out(study, name, is_count):
    said = study({"time": TIME, name: np.resize([1, 0, 4], N)})[2]
    assert (f"{name!r} looks like a count of events, 400 in all" in said) == is_count


def test_times_between_two_others_are_drawn_from_the_model(small_events, small_cells):
    rng = np.random.default_rng(0)
    width = np.where(rng.random(len(small_events)) < 0.1, 20, 0.05)
    earliest = small_events["time"] - width * rng.random(len(width))
    vague = small_events.assign(time=earliest, time_latest=earliest + width)
    with warnings.catch_warnings(record=True, action="always") as caught:
        exact, fit = (
            fit_uniform(e, small_cells, **PERIOD, paths=1000) for e in (small_events, vague)
        )
    assert not any("barely show" in str(warning.message) for warning in caught)
    study = fit.state.study
    assert study.uniform_t is not None
    late = study.catalogue.t - earliest.to_numpy()[study.rows]
    assert ((late >= 0) & (late <= width[study.rows])).all()
    assert ((fit.params.estimate - exact.params.estimate).abs() < 2 * exact.params.se).all()
