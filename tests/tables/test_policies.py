"""One policy, however it is stated, gives one schedule: in a fit, and as an allocation."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal import GeocausalWarning, InputError
from geocausal.errors import silenced
from geocausal.results.arguments import allocation
from geocausal.study.design import Design
from geocausal.study.study import Study

pytestmark = pytest.mark.filterwarnings("error::geocausal.GeocausalWarning")

PERIOD = {"start": "2014-01-01", "end": "2018-01-01"}
MONTHS = pd.date_range("2014-01-01", periods=48, freq="MS")
SPELLS = pd.DataFrame(
    {
        "beat": ["001", "001", "007"],
        "start": pd.to_datetime(["2015-03-01", "2016-06-01", "2016-03-01"]),
        "end": pd.to_datetime(["2015-09-01", "2017-01-01", None]),
    }
)
BEATS = "--cells beats.geojson --cells-id beat "


def notice(text):
    return pytest.warns(GeocausalWarning, match=text)


@pytest.fixture
def study(beats, events):
    def study(cells=beats, **design):
        return Study.build(events, cells, Design(**PERIOD, **design), geocausal.Poisson(), 0)

    return study


def status(study, z=None):
    """Return whether each beat is treated in the middle of each month."""
    z = study.catalogue.setting.schedule if z is None else allocation(study, z)
    days = (MONTHS - MONTHS[0]).days.to_numpy() + 14.0
    return study.partition.to_rows(z.status(np.arange(8)[:, None], days))


def by_hand(spells):
    on = np.zeros((8, 48), bool)
    for beat, start, end in spells[["beat", "start", "end"]].itertuples(index=False):
        on[int(beat) - 1] |= (start <= MONTHS) & ~(end <= MONTHS)
    return on


def panel(on=None):
    rows = pd.MultiIndex.from_product([range(1, 9), MONTHS], names=["beat", "month"])
    on = by_hand(SPELLS) if on is None else on
    return rows.to_frame(index=False).assign(treated=on.ravel().astype(int))


WIDE = pd.DataFrame(
    [
        ["001", "2015-03-01", "2015-09-01", "2016-06-01", "2017-01-01"],
        ["007", "2016-03-01", None, None, None],
    ]
)
MONTH = panel()["month"].dt
STATEMENTS = {
    "own headings": SPELLS,
    "capitals": SPELLS.rename(columns=str.title),
    "from until": SPELLS.set_axis(["beat", "from", "until"], axis=1),
    "long headings": SPELLS.set_axis(["beat", "Date Installed", "DATE_REMOVED"], axis=1),
    "index": SPELLS.set_index("beat"),
    "numbered": WIDE.set_axis(["beat", "start", "end", "start_2", "end_2"], axis=1),
    "numbered from 1": WIDE.set_axis(["beat", "From1", "To1", "From2", "To2"], axis=1),
    "with a control": pd.concat([SPELLS, SPELLS[:1].assign(beat="002")]).assign(
        treated=[1, 1, 1, 0]
    ),
    "panel": panel().sample(frac=1, random_state=0),
    "panel by index": panel().set_index(["beat", "month"]),
    "on off": SPELLS.set_axis(["beat", "on", "off"], axis=1),
    "panel with both bounds": panel()
    .rename(columns={"month": "from"})
    .assign(to=panel()["month"] + pd.offsets.MonthEnd()),
    "panel of words": panel().replace({"treated": {0: "no", 1: "yes"}}),
    "panel by year and month": panel().assign(year=MONTH.year, month=MONTH.month),
}


@pytest.mark.parametrize("table", STATEMENTS.values(), ids=list(STATEMENTS))
def test_a_table_means_the_same_in_a_fit_and_as_an_allocation(study, table):
    np.testing.assert_array_equal(status(study(spells=table)), by_hand(SPELLS))
    other = study(treatment_time=pd.Series("2015-01-01", [3]))
    np.testing.assert_array_equal(status(other, table), by_hand(SPELLS))


@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 2**30), st.sampled_from(["spells", "treatment_time"]))
def test_any_panel_gives_back_its_noughts_and_ones(beats, events, seed, option):
    on = np.repeat(np.random.default_rng(seed).random((8, 12)) < 0.3, 4, axis=1)
    with silenced():
        design = Design(**PERIOD, **{option: panel(on)})
        study = Study.build(events, beats, design, geocausal.Poisson(), 0)
    np.testing.assert_array_equal(status(study), on)


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (SPELLS.assign(date="2014-02-11").rename(columns={"start": "from"}), "'date' .* not used"),
        (SPELLS.assign(group=["control", "pilot", "pilot"]), "'group' .* who was treated"),
        (panel().rename(columns={"treated": "D"}), "'D' .* was taken to say when"),
        (panel().assign(month=panel()["month"] + pd.offsets.MonthEnd()), "dated by its last day"),
    ],
)
def test_a_doubtful_column_is_named(study, table, words):
    with notice(words):
        np.testing.assert_array_equal(status(study(spells=table)), by_hand(SPELLS))


def test_unused_starts_and_control_zones_are_named(study, beats):
    cells = beats.assign(treated=beats.index < 2, installed=["2015-01-01", "2016-01-01"] * 4)
    with notice("'installed' of the cells looks like the start"):
        study(cells, treatment_time="2015-06-01")
    with notice("'treated' of the zones seems to say who was treated"):
        beats.ppcausal.assign_treatment(cells[:4])


@pytest.mark.parametrize("table", [panel(), SPELLS.assign(treated=1)], ids=["panel", "spells"])
def test_a_stray_status_is_refused(study, table):
    stray = table.assign(treated=["#REF!", *table["treated"][1:]])
    with pytest.raises(InputError, match="'#REF!' was found"):
        study(spells=stray)


def test_a_year_does_not_displace_the_dates(study):
    table = SPELLS.set_axis(["beat", "date_start", "date_end"], axis=1).assign(year=2015)
    np.testing.assert_array_equal(status(study(spells=table)), by_hand(SPELLS))


def test_later_spells_in_the_cells_columns(study, beats):
    cells = geocausal.join_table(beats, STATEMENTS["numbered"])
    found = study(cells, treatment_time="start", treatment_end="end")
    np.testing.assert_array_equal(status(found), by_hand(SPELLS))


FROM_2016 = np.isin(range(8), [0, 6])[:, None] & (MONTHS.year >= 2016)
GROUP = panel()["beat"].isin([1, 7]).astype(int)
PANELS = {
    "status": panel(FROM_2016),
    "first period": panel().drop(columns="treated").assign(first_treat=2016 * GROUP),
    "group and post": panel().assign(treated=GROUP, post=(MONTH.year >= 2016).astype(int)),
}


@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.parametrize("option", ["spells", "treatment_time"])
def test_panels_as_other_packages_keep_them(study, kind, option):
    with silenced():
        np.testing.assert_array_equal(status(study(**{option: PANELS[kind]})), FROM_2016)


@pytest.mark.parametrize("kind", PANELS)
@pytest.mark.parametrize("flag", ["--treatment-table", "--spells"])
def test_panels_on_the_command_line(command, tmp_path, kind, flag):
    PANELS[kind].to_csv(tmp_path / "panel.csv", index=False)
    understood = command(f"{BEATS} {flag} '{tmp_path / 'panel.csv'}'")
    assert understood.treated == {"001": "2016-01-01", "007": "2016-01-01"}, understood.said


@pytest.mark.parametrize("week", ["2015-09", "2015/9", 201509])
def test_a_start_in_weeks(beats, schedule_of, week):
    with notice("was read as 2015-W0?9"):
        found = schedule_of(
            beats.assign(start_week=[week, *[None] * 7]), treatment_time="start_week"
        )
    assert found == {1: "2015-02-23"}


def test_a_spell_may_start_at_zero(beats, schedule_of):
    spells = pd.DataFrame({"cell": [0, 1, 2], "start": [0, 0, 3], "end": [4, None, 5]})
    assert schedule_of(beats, 0, 9, spells=spells) == {1: "0 4", 2: "0", 3: "3 5"}


def test_a_new_arm_holds_in_every_spell(study):
    fitted = study(spells=SPELLS.assign(arm=list("aba")))
    z = allocation(fitted, pd.Series("a", [0, 6], name="arm"))
    assert not z.in_arm(1).treated.any()
    np.testing.assert_array_equal(status(fitted, z), by_hand(SPELLS))


@pytest.mark.parametrize("number", ["fid", "fid_", "OBJECTID", "ogc_fid", "Unnamed: 0", "id", "nr"])
@pytest.mark.parametrize("heading", ["beat", "precinct"])
@pytest.mark.parametrize("numeric", [False, True])
def test_rows_are_never_joined_by_their_numbers(beats, number, heading, numeric):
    names = [101, 102, 103, 104, 105, 106, 107, 108] if numeric else list("abcdefgh")
    cells = beats.assign(beat=names, **{number: range(1, 9)})
    table = pd.DataFrame({number: [1, 2, 3], heading: names[:4:-1], "began": "2015-03-01"})
    mistyped = table.replace({heading: {names[7]: 999 if numeric else "z"}})
    for frame in (cells.set_index("beat"), *[cells] * (heading == "beat")):
        with silenced():
            with pytest.raises(InputError, match=r"there is no cell '(z|999)'"):
                geocausal.join_table(frame, mistyped)
            try:
                joined = geocausal.join_table(frame, table)
            except InputError as error:  # Such a heading could be a true identifier.
                assert number in ("id", "nr") and f"id={heading!r}" in str(error)
            else:
                assert joined["began"].notna().tolist() == [False] * 5 + [True] * 3


def test_two_geopackages_as_qgis_exports_them(beats, command, tmp_path):
    dates = pd.DataFrame({"fid": [1, 2], "precinct": ["007", "003"], "began": "2015-03-01"})
    layers = {
        "cells": beats.assign(fid=range(1, 9)),
        "dates": gpd.GeoDataFrame(dates, geometry=[None] * 2, crs=4326),
    }
    for name, layer in layers.items():
        layer.to_file(tmp_path / f"{name}.gpkg", layer_options={"FID": "fid_"})
    flags = f"--cells '{tmp_path}/cells.gpkg' --treatment-table '{tmp_path}/dates.gpkg'"
    assert set(command(f"{flags} --cells-id beat").treated) == {"003", "007"}
