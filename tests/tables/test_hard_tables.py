"""Small tables and layers in the form of real ones: each gives its right value, or a refusal."""

from pathlib import Path

import geopandas as gpd
import pandas as pd
import pytest

import geocausal
from geocausal import GeocausalWarning, InputError
from geocausal.cli.evaluate import read_allocation
from geocausal.study.time.clock import Clock

HARD = Path(__file__).parent / "hard_tables"
BEATS = "--cells beats.geojson --cells-id beat "
ONCE = "--treatment-time 2015-03-01 "
DOSE = BEATS + ONCE + "--dose-table "
SITES = BEATS + "--zone-rule intersects --treatment-time live --zone "
OPENED = BEATS + "--treatment-time opened --zone "
PILOT = BEATS + ONCE + "--zone pilot.json --zone-crs EPSG:4326 "
FIRST, SECOND = "2015-03-01", "2016-03-01"
WAVES = {"001": FIRST, "002": SECOND}
BOTH = {"001": FIRST, "002": FIRST}
APART = {"001": FIRST, "007": SECOND}
YEARS = {"001": "2015-01-01", "002": "2016-01-01"}
DOSES = {"001": f"{FIRST} 5 9", "007": f"{FIRST} 3 4"}


def own(file, column="began"):
    return f"--cells {file} --cells-id beat --treatment-time {column} "


def form(column):
    return own("r2_forms.geojson", column)


READ = [
    ("--cells beats.geojson " + ONCE + "--dose-table s1_doses.csv", DOSES, "4 of 4 rows matched 2"),
    (
        own("s2_arms.geojson", FIRST) + "--arm kind",
        {f"00{k}": f"{FIRST} {'patrol' if k % 2 else 'outreach'}" for k in range(1, 5)},
        "4 of 8 cells are treated: '001' from 2015-03-01, in arm 'patrol'; '002'",
    ),
    (
        DOSE + "s3_doses_with_ends.csv",
        {"001": f"{FIRST} 5 9", "007": f"{FIRST} 3"},
        "'end' of s3_doses_with_ends.csv looks like the end of treatment, but was not used",
    ),
    (
        DOSE + "s4_two_wells.csv --dose-table-repeats sum",
        {"001": f"{FIRST} 1000", "007": f"{FIRST} 300 400"},
        "",
    ),
    (
        OPENED + "s5_two_spells.geojson --treatment-end closed",
        {"001": f"{FIRST} 2017-06-01"},
        "no zone treats '001' from 2015-06-01 to 2017-03-01",
    ),
    (OPENED + "s5_two_spells.geojson", {"001": FIRST}, "give --treatment-end closed"),
    (OPENED + "s6_small_zone.geojson", {"001": FIRST}, "1 of 2 zones treat no cell: feature 2"),
    (BEATS + ONCE + "--zone s6_small_zone.geojson", {"001": FIRST}, "1 of 2 zones treat no cell"),
    (
        own("s7_fiscal.geojson") + "--start 2009-01-01",
        {"001": "2009-10-01", "002": "2010-11-01", "003": "2011-12-01"},
        "could be fiscal years",
    ),
    (PILOT + "--zone-layer pilot", BOTH, ""),
    (own("n2_placeholder.geojson"), WAVES, "'1899-12-30' was taken for a blank"),
    (OPENED + "c1_year_among_dates.geojson", {"001": FIRST, "002": "2016-01-01"}, "as years"),
    (OPENED + "c1_zero.geojson", {"001": FIRST}, "'0' was taken for a blank"),
    (OPENED + "c1_zones_of_time.geojson", WAVES, ""),
    (SITES + "r1_cameras.geojson", APART, ""),
    (SITES + "r1_streets.geojson", APART, ""),
    (SITES + "r1_cameras.csv", APART, ""),
    (form("year"), YEARS, "2015 is 2015-01-01"),
    (form("year_zero"), YEARS, "0 was taken for a blank"),
    (form("ymd_zero"), WAVES, "0 was taken for a blank"),
    (form("inf"), {"001": FIRST}, ""),
    (form("ms"), WAVES, "milliseconds since 1970"),
    (form("serial"), WAVES, "serial days"),
    (form("month"), WAVES, "Two-digit years"),
    (form("quarter"), {"001": "2015-01-01", "002": "2016-07-01"}, ""),
    (form("firsts") + "--no-treatment-dayfirst", {"001": FIRST, "002": "2016-06-01"}, ""),
    (form("firsts") + "--treatment-dayfirst", {"001": "2015-01-03", "002": "2016-01-06"}, ""),
    (form("began") + "--treatment-end present", WAVES | {"001": f"{FIRST} 2017-01-01"}, ""),
    (DOSE + "r3_wide_named.csv", DOSES, ""),
    (DOSE + "r3_year_month.csv", DOSES, ""),
    (
        DOSE + "r3_firsts.csv --no-dose-table-dayfirst",
        {"001": f"{FIRST} 5 9 3", "007": f"{FIRST} 3 4 1"},
        "",
    ),
    (DOSE + "r3_larger_region.csv --dose-table-unknown drop", DOSES, "no cell's: '099'"),
    (BEATS + "--treatment-time r4_dates.csv", APART, "2 of 2 rows matched 2 of 8 cells"),
    ("--cells beats.geojson --treatment-table r4_dates.csv", APART, "row 6 (beat 007) from"),
    (BEATS + "--treatment-table r4_dates.csv --treatment-time BEGAN", APART, ""),
    (own("r5_download.zip"), WAVES, ""),
    (own("r5_readme.gdb.zip"), WAVES, ""),
    (own("r5_beats.kml"), BOTH, ""),
    (own("r5_beats.kmz"), BOTH, ""),
    (own("r5_portal.csv") + "--cells-crs EPSG:4326", WAVES, ""),
    (BEATS + ONCE + "--zone r5_label.kml", {"001": FIRST}, ""),
]
REFUSED = [
    (DOSE + "s4_two_wells.csv", "'001' in s4_two_wells.csv, first on 2015-03-01. Keep one, or add"),
    (PILOT, "has 2 layers: 'beats', 'pilot'. Choose one, as in --zone-layer"),
    (own("n3_parts.geojson"), "'001' have several rows, which differ in column 'began'"),
    (form("firsts"), "--treatment-dayfirst or --no-treatment-dayfirst"),
    (form("tbd"), "Column 'tbd' has 'TBD' for beat '003'"),
    (DOSE + "r3_firsts.csv", "--dose-table-dayfirst or --no-dose-table-dayfirst"),
    (DOSE + "r3_larger_region.csv", "--dose-table-unknown drop"),
    (DOSE + "r3_merged.xlsx", "'2015  2016', seems to hold their years"),
    (BEATS + "--treatment-time live --zone r1_cameras.csv", "--zone-rule intersects"),
]


@pytest.mark.parametrize(("flags", "treated", "notice"), READ, ids=[case[0] for case in READ])
def test_the_command_line_reads(command, flags, treated, notice):
    understood = command(flags)
    assert understood.treated == treated, understood.said
    assert notice in understood.said


@pytest.mark.parametrize(("flags", "message"), REFUSED, ids=[case[0] for case in REFUSED])
def test_the_command_line_refuses(command, flags, message):
    understood = command(flags)
    assert understood.treated is None
    assert message in understood.said.splitlines()[-1]


def test_a_study_file_names_its_table_of_dates_from_its_own_folder(command, tmp_path):
    (tmp_path / "plan.csv").write_text("Beat;Start;Treated\n1;2015-03-01;yes\n7;2016-03-01;no\n")
    (tmp_path / "study.toml").write_text('format = 2\n[period]\ntreatment_time = "plan.csv"\n')
    understood = command(f"{BEATS} '{tmp_path / 'study.toml'}'")
    assert understood.treated == {"001": FIRST}


def test_a_plan_is_matched_by_the_column_that_the_cells_share(beats):
    plan = read_allocation(HARD / "s1_plan.csv", beats, Clock(pd.Timestamp("2014")))
    assert beats["beat"][plan.treated].tolist() == ["001", "003"]


def test_python_matches_by_the_heading_that_the_cells_share(beats, schedule_of):
    numbered, long = beats.assign(beat=range(1, 9)), pd.read_csv(HARD / "s1_doses.csv")
    dates = pd.Series(FIRST, pd.Index([1, 7], name="beat"))
    assert schedule_of(numbered, treatment_time=dates) == {1: FIRST, 7: FIRST}
    assert schedule_of(numbered, treatment_time=dates.reset_index()) == {1: FIRST, 7: FIRST}
    wide = pd.read_csv(HARD / "r3_wide_named.csv")
    for cells in (numbered, numbered.set_index("beat", drop=False)):
        for dose in (long, wide, wide.drop(columns="name")):
            found = schedule_of(cells, treatment_time=FIRST, dose=dose)
            assert found == {1: f"{FIRST} 5 9", 7: f"{FIRST} 3 4"}
        like_names = long[["hours", "date", "beat"]].assign(hours=[2, 4, 3, 5])
        found = schedule_of(cells, treatment_time=FIRST, dose=like_names)
        assert found == {1: f"{FIRST} 2 4", 7: f"{FIRST} 3 5"}


@pytest.mark.filterwarnings("ignore:In column 'g', 0 was taken for a blank")
@pytest.mark.parametrize("never", [0, float("inf")])
def test_never_where_times_are_years(beats, schedule_of, never):
    cells = beats.assign(g=[2015, 2016] + [never] * 6)
    assert schedule_of(cells, 2014, 2018, treatment_time="g") == {1: "2015", 2: "2016"}


@pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")
@pytest.mark.parametrize(
    ("name", "second"),
    [("year_among_dates", {2: "2016-01-01"}), ("zero", {}), ("zones_of_time", {2: SECOND})],
)
def test_zones_with_dates_of_several_kinds(beats, schedule_of, name, second):
    zones = gpd.read_file(HARD / f"c1_{name}.geojson", DATE_AS_STRING="YES")
    cells = beats.ppcausal.assign_treatment(zones, start="opened")
    assert schedule_of(cells, treatment_time="opened") == {1: FIRST} | second


@pytest.mark.filterwarnings("error")
def test_events_with_a_year_and_a_month():
    months = list(pd.date_range("2018-01-01", periods=3, freq="MS"))
    assert list(geocausal.read_events(HARD / "s8_year_month_hour.csv")["time"]) == months
    german = geocausal.read_events(HARD / "s8_german.csv", time=["UJAHR", "UMONAT"])
    assert list(german["time"]) == months
    with pytest.raises(InputError, match="'hour' is a part of the time of day"):
        geocausal.read_events(HARD / "s8_year_month_hour.csv", time=["year", "month", "hour"])


@pytest.mark.filterwarnings("error")
def test_events_with_misleading_columns():
    with pytest.warns(GeocausalWarning, match="1 event.* unknown time, as in '99'"):
        events = geocausal.read_events(HARD / "r6_unknown_hour.csv")
    (unknown,) = events["time"][events["HOUR"] == 99]
    assert len(events) == 120 and unknown == unknown.normalize()
    with pytest.raises(InputError, match=r"Found no coordinates .*'Enlem', 'Boylam'"):
        geocausal.read_events(HARD / "r6_place_names.csv")
    assert len(geocausal.read_events(HARD / "r6_second_road.csv")) == 3
