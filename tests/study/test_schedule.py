"""Dates, arms, doses and graphs, as people give them."""

import re

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import geocausal
from geocausal import GeocausalWarning, InputError, Poisson
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import ROLL_OUT, changing_doses, grid, roll_out_cells

CELLS, ORIGIN = roll_out_cells(), pd.Timestamp("2021-03-10")
DATED = {"start": "2021-03-10", "treatment_time": "began", "end": "2021-03-24"}


def as_dates(days):
    return ORIGIN + pd.to_timedelta(days, unit="D")


@pytest.fixture(scope="module")
def events():
    return geocausal.simulate(CELLS, **ROLL_OUT, model=Poisson(), params={"mu_0": 30, "mu_1": 20})


def read(events, cells=CELLS, **options):
    """Return a study, and its schedule as a table in the order of the cells."""
    study = Study.build(events, cells, Design(**ROLL_OUT | options), Poisson(), 0)
    z = study.catalogue.setting.schedule
    table = study.by_cell({"treated": z.treated, "start": z.start, "end": z.end, "arm": z.arm})
    return study, table


@pytest.mark.parametrize(
    "typed",
    [
        lambda dates: dates,
        lambda dates: dates.dt.date,
        lambda dates: dates.dt.tz_localize("UTC").dt.tz_convert("Asia/Tokyo"),
        lambda dates: dates.dt.strftime("%Y-%m-%d").fillna(""),
        lambda dates: dates.dt.strftime("%d/%m/%Y").fillna("never"),
        lambda dates: dates.dt.strftime("%m/%d/%Y").fillna("N/A"),
        lambda dates: dates.dt.strftime(" %B %d, %Y"),
        lambda dates: dates.dt.strftime("%Y-%m-%d").astype("category"),
        lambda dates: dates.dt.strftime("%Y-%m-%d").replace("2021-03-17", "17 Mar 2021"),
        lambda dates: dates.dt.strftime("%Y%m%d").astype(float),
    ],
)
@pytest.mark.parametrize("as_series", [False, True])
def test_dates_as_people_type_them(events, typed, as_series):
    began = typed(as_dates(CELLS.began))
    given = {"treatment_time": began.dropna()[::-1]} if as_series else {}
    dated = events.assign(time=as_dates(events.time).dt.tz_localize("UTC"))
    _, table = read(dated, CELLS.assign(began=began), **DATED | given)
    np.testing.assert_array_equal(table.start.where(table.treated), CELLS.began)


def test_ends_and_arms(events):
    study, table = read(events, treatment_end="ended", arm="kind")
    np.testing.assert_array_equal(table.end, CELLS.ended.fillna(np.inf))
    assert study.catalogue.setting.schedule.arms == ("a", "b")
    np.testing.assert_array_equal(table.arm, CELLS.kind.isin(["b"]))
    ordered = pd.Categorical(CELLS.kind, ["b", "a"])
    study, table = read(events, CELLS.assign(kind=ordered), arm="kind", treatment_time=5)
    assert study.catalogue.setting.schedule.arms == ("b", "a")
    np.testing.assert_array_equal(table.treated, CELLS.kind.notna())


def test_an_arm_of_zero_is_no_treatment_unless_the_cell_is_said_to_be_treated(events):
    cells = CELLS.assign(code=[1, 0, 2, 0, 2, 1, 0, 0, 1], treated=True)
    with pytest.warns(GeocausalWarning, match="arm 0, and count as untreated"):
        _, table = read(events, cells.drop(columns="treated"), arm="code", treatment_time=5)
    np.testing.assert_array_equal(table.treated, cells.code > 0)
    study, _ = read(events, cells, arm="code", treatment_time=5)
    assert study.catalogue.setting.schedule.arms == ("0", "1", "2")


def test_dates_that_contradict_the_column_of_treatment_are_noted(events):
    study, table = read(events, CELLS.assign(treated=CELLS.began < 9))
    assert table.treated["c5"] and any("'c5' have a date" in note for note in study.notes)


def long_doses():
    table = changing_doses(CELLS).dropna().stack().rename_axis(["cell", "date"])
    return table.rename("hours").reset_index().sample(frac=1, random_state=0)


@pytest.mark.parametrize(
    "dose",
    [
        changing_doses(CELLS),
        changing_doses(CELLS).T[::-1],
        long_doses(),
        long_doses()[["date", "cell", "hours"]],
        long_doses()[["cell", "hours", "date"]],
        long_doses().set_index(["cell", "date"]).hours,
    ],
    ids=["wide", "turned", "long", "date first", "date last", "series"],
)
def test_every_table_of_doses(events, dose):
    study, table = read(events, dose=dose)
    doses = study.catalogue.setting.schedule.doses
    found = study.by_cell({t: doses.at(np.arange(9), np.full(9, t + 0.5)) for t in (0, 8)})
    np.testing.assert_array_equal(found[table.treated], changing_doses(CELLS).dropna())


def test_a_graph_is_matched_by_name(events):
    graph = pytest.importorskip("libpysal.graph").Graph.build_contiguity(CELLS[::-1], rook=True)
    params = {"mu_0": 30, "mu_1": 20, "displacement": 1.0}
    own, given = (
        events.ppcausal.log_likelihood(
            CELLS, **ROLL_OUT, model=Poisson(), params=params, displacement=links
        )
        for links in (True, graph)
    )
    assert own == pytest.approx(given)
    other = type(graph).build_contiguity(grid(2), rook=True)
    with pytest.raises(InputError, match=r"over other cells: it lacks .*c4"):
        read(events, displacement=other)


def with_values(column, **values):
    own = CELLS[column].astype(object)
    own[list(values)] = list(values.values())
    return {"cells": CELLS.assign(**{column: own.infer_objects()})}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (with_values("ended", c2=6) | {"treatment_end": "ended"}, "end after it starts.*c2"),
        ({"treatment_end": 7}, "end after it starts.*c2"),
        (with_values("began", c2="soon"), "'soon' for .*c2"),
        (with_values("began", c2="2021-02-31"), "'2021-02-31' for .*c2"),
        (with_values("began", c2="2021-02-03"), "numbers"),
        ({"treatment_time": "begun"}, "Did you mean 'began'"),
        ({"treatment_time": CELLS.began.notna()}, "holds True and False"),
        ({"treatment_time": CELLS.began.reset_index(drop=True)}, "must name cells"),
        ({"treatment_time": list(CELLS.began)}, "not a list"),
        ({"treatment_time": CELLS.began * np.nan}, "No cell has a start"),
        ({"treatment_time": CELLS.began + 20}, "No cell has a start"),
        (with_values("kind", c2=None) | {"arm": "kind"}, "c2.* no arm"),
        ({"arm": "knd"}, "Did you mean 'kind'"),
        (with_values("hours", c2=np.nan) | {"dose": "hours"}, "dose is missing.*c2"),
        (with_values("hours", c2="high") | {"dose": "hours"}, "must be a number.*c2"),
        ({"dose": CELLS.hours * 0 + 3}, "dose is constant"),
        ({"dose": changing_doses(CELLS)[[8]]}, "dose is missing.*c0"),
        ({"dose": pd.concat([long_doses()] * 2)}, "two doses on one date"),
        ({"displacement": "queen"}, "True or a libpysal Graph"),
        ({"treatment_time": CELLS.began.fillna(4) * 0 + 4, "displacement": True}, "No untreated"),
        ({"cluster": "kind"}, "c1.* no value"),
    ],
)
@pytest.mark.filterwarnings("ignore:The treatment of cells")
def test_bad_schedules(events, options, message):
    with pytest.raises(InputError, match=message):
        read(events, **options)


@pytest.mark.parametrize(
    ("options", "message", "start"),
    [
        (with_values("kind", c2="B") | {"arm": "kind"}, "differ only in case", 7),
        (with_values("began", c2=20), "c2.* outside the study's period", np.nan),
        (with_values("began", c2=-3), "c2.* before the study's period", 0),
        (with_values("began", c2=np.nan) | {"treatment_end": CELLS.began + 3}, "no start", np.nan),
    ],
)
@pytest.mark.filterwarnings("ignore:There are no events before")
def test_a_study_that_is_still_valid_gets_a_notice(events, options, message, start):
    with pytest.warns(GeocausalWarning, match=message):
        study, table = read(events, **options)
    np.testing.assert_equal(table.start.where(table.treated)["c2"], start)
    assert any(re.search(message, note) for note in study.notes)


def test_an_arm_without_events(events):
    in_b = events.cell.isin(["c2", "c4"])
    with pytest.raises(InputError, match="arm 'b' have no events"):
        read(events[~in_b], arm="kind")
    with pytest.warns(GeocausalWarning, match="'b' has no events under treatment"):
        read(events[~in_b | (events.label == 0)], arm="kind")


def test_dated_zones_treat_a_cell_from_the_first_start_until_the_last_end():
    zones = gpd.GeoDataFrame(
        {
            "from": ["17 March 2021", "2021-03-14", "2021-03-19", ""],
            "to": ["2021-03-22", "2021-03-20", "ongoing", "2021-03-23"],
        },
        geometry=shapely.box(0, [0, 0, 20, 0], [20, 10, 10, 30], [10, 20, 30, 30]),
        index=[7, 7, 8, 9],
    )
    with pytest.warns(GeocausalWarning, match="have no start"):
        cells = grid(3).ppcausal.assign_treatment(zones, start="from", end="to")
    days = {name: cells[name].dropna().map(lambda d: d.day).to_dict() for name in ("from", "to")}
    assert days["from"] == {"c0": 14, "c1": 14, "c2": 19, "c3": 17}
    assert days["to"] == {"c0": 22, "c1": 20, "c3": 22}
    assert list(cells.index[cells.treated]) == list(days["from"])
    with pytest.raises(InputError, match="end= needs start="):
        grid(3).ppcausal.assign_treatment(zones, end="to")
