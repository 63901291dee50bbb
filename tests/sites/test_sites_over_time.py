"""Sites that are controls, come back, move or overlap: a place is treated while a site is on."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal import BudgetError, GeocausalWarning, cells_from_sites
from geocausal.errors import silenced
from geocausal.study.design import Design
from geocausal.study.geometry.partition import Partition
from geocausal.study.schedule import ScheduleReader
from geocausal.study.time.clock import Clock

pytestmark = pytest.mark.filterwarnings("error::geocausal.GeocausalWarning")

WINDOW = (0, 0, 12, 12)
DATED = {"treatment_time": "start", "treatment_end": "end"}
TIMES = np.arange(12) + 0.5


def layer(xy, index=None, **columns):
    return gpd.GeoDataFrame(columns, index, geometry=shapely.points(xy))


def treated(cells, xy, **design):
    """Tell whether each place is under treatment at each time."""
    partition = Partition.from_frame(cells)
    schedule = ScheduleReader(cells, Design(**design), partition, Clock(0.0), 12).read()
    return schedule.status(partition.locate(np.array(xy, float))[:, None], TIMES)


row = st.tuples(
    st.sampled_from("ABC"), *[st.integers(3, 5)] * 2, st.integers(1, 8), st.integers(1, 5)
)


@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.lists(row, min_size=1, max_size=6))
def test_a_place_is_treated_while_any_site_that_reaches_it_is_on(rows):
    name, x, y, start, length = map(np.array, zip(*rows, strict=True))
    sites = layer(np.column_stack([x, y]), name, start=start, end=start + length)
    xy = np.random.default_rng(0).uniform(1, 7, (200, 2))
    distance = np.hypot(xy[:, :1] - x, xy[:, 1:] - y)
    is_clear = (np.abs(distance - 1.3) > 0.02).all(axis=1)
    on = (start[:, None] < TIMES) & ((start + length)[:, None] > TIMES)
    with silenced():
        cells, backward = (cells_from_sites(s, WINDOW, 1.3) for s in (sites, sites[::-1]))
    found = treated(cells, xy, **DATED)
    np.testing.assert_array_equal(found[is_clear], ((distance < 1.3) @ on)[is_clear])
    pd.testing.assert_frame_equal(cells.drop(columns="geometry"), backward.drop(columns="geometry"))


@pytest.mark.parametrize(
    "marks", [{"treated": [1, 0]}, {"Treatment": ["yes", "no"]}, {"arm": ["treatment", "control"]}]
)
def test_a_control_site_has_a_comparison_zone(marks):
    cells = cells_from_sites(layer([(3, 3), (9, 9)], **marks), WINDOW, 1, rings=2, start=4)
    assert treated(cells, [(3, 3), (9, 9)], treatment_time="start")[:, -1].tolist() == [True, False]
    assert cells.area["site 1"] == pytest.approx(cells.area["site 0"])


@pytest.mark.parametrize(
    "column",
    [
        {"group": ["camera", "control"]},
        {"is_control": [0, 1]},
        {"installed": ["2020-01-01", "2020-05-01"]},
        {"has_camera": [1, 0]},
    ],
)
def test_an_unused_column_of_the_sites_is_named(column):
    with pytest.warns(GeocausalWarning, match=f"{next(iter(column))!r} of the sites"):
        cells_from_sites(layer([(3, 3), (9, 9)], **column), WINDOW, 1, start="2021-01-01")


@pytest.mark.parametrize("end", ["Kiln Rd", 3.5])
def test_a_street_s_end_is_no_date(end):
    cells = cells_from_sites(
        layer([(3, 3)], end=[end], since=["2021-01-01"]), WINDOW, 1, start="since"
    )
    assert "end" not in cells and cells.loc["site 0", "end_"] == end


@pytest.mark.parametrize("names", [{"cell": ["site K1"] * 2}, {"camera": ["k1", "K1"]}])
def test_rings_follow_the_spells_of_their_site(names):
    cells = cells_from_sites(layer([(3, 3), (9, 9)], ["K1", "K2"]), WINDOW, 1, rings=2)
    spells = pd.DataFrame(names | {"start": [2, 8], "end": [4, 9]})
    found = treated(cells, [(3, 3), (3, 4.5), (9, 9), (9, 7.5)], spells=spells)
    assert [np.flatnonzero(place).tolist() for place in found] == [[2, 3, 8], [2, 3, 8], [], []]


def test_zones_that_were_divided_before_their_spells_were_known():
    cells = cells_from_sites(layer([(3, 3), (4, 3)], ["K1", "K2"]), WINDOW, 1)
    spells = pd.DataFrame({"site": ["K1", "K2"], "start": [2, 8], "end": [4, 9]})
    with pytest.warns(GeocausalWarning, match="'K1', 'K2' overlap, and their spells differ"):
        treated(cells, [(3, 3)], spells=spells)


def test_a_crowd_of_sites_has_the_cells_that_all_crossings_give(monkeypatch):
    sites = layer(np.random.default_rng(0).normal(6, 0.5, (2, 40)).T, start=np.arange(40) + 1.0)
    quick = cells_from_sites(sites, WINDOW, 0.5, rings=[1, 1.5])
    monkeypatch.setattr("geocausal.study.sites._CROWD", 10_000)
    slow = cells_from_sites(sites, WINDOW, 0.5, rings=[1, 1.5])
    assert quick.index.equals(slow.index)
    assert quick.symmetric_difference(slow).area.max() < 1e-9


def test_too_many_overlaps_are_refused():
    sites = layer(np.random.default_rng(0).normal(6, 0.05, (2, 1200)).T)
    with pytest.raises(BudgetError, match="More than 5,000,000 pairs"):
        cells_from_sites(sites, WINDOW, 0.5, rings=[1, 1.5])


@pytest.mark.parametrize("dates", [[2015, 2016], [201501, 201601], [1420070400, 1451606400]])
def test_a_lag_is_in_days_however_the_dates_are_written(dates):
    cells = geocausal.cells_from_grid(WINDOW, 6)
    amounts = pd.DataFrame({"well": "A", "date": dates, "amount": [1, 2]})
    with pytest.warns(GeocausalWarning, match="were read as"):
        doses = geocausal.dose_from_sites(cells, layer([(3, 3)], well=["A"]), amounts, lag=7)
    assert [str(date.date()) for date in doses] == ["2015-01-08", "2016-01-08"]


def test_every_row_of_a_repeated_well_counts():
    wells = layer([(3, 3)] * 2, ["A", "A"], **{"2015-01": [1, 2], "2015-02": [10, 20]})
    with pytest.warns(GeocausalWarning, match="added up"):
        doses = geocausal.dose_from_sites(geocausal.cells_from_grid(WINDOW, 6), wells)
    assert doses.sum().tolist() == [3, 30]
