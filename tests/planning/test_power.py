"""Planning a study, through the accessor."""

import json

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import geocausal
from geocausal import InputError
from geocausal.planning.analysis import Planting
from geocausal.planning.designs import History, read_designs
from geocausal.results.refitting import Trial, outcome

from studies import grid

#: The quickest fit that still compares the treated cells with the others.
QUICK = {
    "model": geocausal.Poisson(),
    "background": None,
    "pre_period": "history",
    "intervals": "model",
    "method": "naive",
    "paths": 2000,
    "n_jobs": 1,
}
STUDY = {"before": 5, "after": 10, "start": 0, "end": 150, "n": 4, **QUICK}


def poisson_events(rate, end):
    rng = np.random.default_rng(0)
    t, x, y = rng.uniform(0, [[end], [40], [40]], (3, rng.poisson(rate * end)))
    return gpd.GeoDataFrame({"time": t}, geometry=gpd.points_from_xy(x, y))


@pytest.fixture(scope="module")
def events():
    return poisson_events(40, 150)


@pytest.fixture(scope="module")
def cells():
    return grid(4)


def test_power_on_independent_events_has_the_closed_form(cells):
    n = 40
    study = STUDY | {"n": n, "end": 15 * n}
    power = poisson_events(40, 15 * n).ppcausal.power(cells, **study)
    left = 1 - power.table["fall"] / 100
    # Wald's test of the ratio of two Poisson counts, each of mean 200 with no fall.
    expected = stats.norm.cdf(-np.log(left) / np.sqrt(1 / 200 + 1 / (200 * left)) - 1.96)
    assert stats.kstwo.sf(np.abs(power.table["power"] - expected).max(), n) > 0.01
    design = power.designs.iloc[0]
    assert design["detectable_lo"] < np.interp(0.8, expected, 100 * (1 - left))
    assert design["detectable_hi"] > np.interp(0.8, expected, 100 * (1 - left))
    assert design["independent"] == pytest.approx(n) and "overlap" not in repr(power)
    assert power.false_alarms == power.table["power"].iloc[0]


def test_default_fits_of_clustered_events_at_dates(cells):
    params = {"mu_0": 4, "rho": 1, "K_00": 0.5, "alpha_0": 1, "beta_0": 2}
    period = {"start": "2020-01-01", "treatment_time": "2020-05-01", "end": "2020-06-01"}
    model = geocausal.Hawkes(triggering="thinned")
    events = geocausal.simulate(cells, params=params, model=model, **period)
    power = events.ppcausal.power(cells, before=50, after=50, n=2, n_jobs=1, **period)
    # The last study ends as the real policy begins.
    assert list(power.policies["date"]) == list(pd.to_datetime(["2020-02-20", "2020-03-12"]))
    dates = {"start": "2020-01-01", "treatment_time": "2020-02-20", "end": "2020-04-10"}
    change = events.ppcausal.fit(cells, **dates, progress=False).percent_change()
    assert power.policies["pct_hi"][0] == pytest.approx(change.upper, abs=0.2 * change.se)
    assert 0 < power.detectable < 90
    assert "one separate period" in repr(power) and "overlap" in repr(power)
    assert (power.table["upper"] - power.table["lower"]).min() > 0.7


def test_planted_effects_are_analysed_as_a_real_study_is(events, cells):
    cells = cells.assign(treated=cells.index.isin(["c0", "c1", "c4"]))
    options = {"model": geocausal.Poisson(), "chosen_by": "counts", "progress": False}
    options |= {"start": 0, "treatment_time": 10, "end": 20, "paths": 20_000}
    state = events.ppcausal.fit(cells, **options).state
    catalogue = state.study.catalogue
    kept = Planting.of(
        np.full(len(catalogue), -1), catalogue.status == 1, np.random.default_rng(0)
    ).survivors(0.4)
    planted = outcome(Trial(state.study, state.spec, state.paths).keeping(kept).fit)
    real = events.iloc[state.study.rows[kept]].ppcausal.fit(cells, **options).percent_change()
    assert (planted["pct"], planted["pct_hi"]) == pytest.approx((real.value, real.upper))


def test_false_alarms_lead_the_result(events, cells):
    quieter = events.within(cells[cells["treated"]].union_all()) & (events.index % 2 == 0)
    power = events[~quieter].ppcausal.power(cells, **STUDY)
    assert power.false_alarms == 1
    assert repr(power).startswith("Warning: false alarms are too common")
    assert np.isnan(power.detectable) and "nearly always found" in str(power.detectable)
    busier = events[~quieter].ppcausal.power(cells.assign(treated=~cells["treated"]), **STUDY)
    assert busier.false_alarms == 0 and "a rise" in repr(busier).partition("\n\n")[0]


def test_it_says_when_no_fall_is_detectable(cells):
    study = STUDY | {"before": 20, "count": 1}
    power = poisson_events(3, 150).ppcausal.power(cells, **study)
    assert np.isnan(power.detectable)
    assert f"{power.detectable}".startswith("No fall is detectable: even one of 90%")
    assert power.table["fall"].max() == 90


def test_the_result_depends_on_the_seed_alone_and_resumes(events, cells, tmp_path):
    study, record = STUDY | {"count": 6}, tmp_path / "power.jsonl"
    first = events.ppcausal.power(cells, **study, checkpoint=record).policies
    header, *lines = record.read_text().splitlines()
    index, values = json.loads(lines[0])
    record.write_text(f"{header}\n{json.dumps([index, values | {'smallest': 77.0}])}\n")
    shuffled = events.sample(frac=1, random_state=0), cells.sample(frac=1, random_state=0)
    resumed = shuffled[0].ppcausal.power(shuffled[1], **study, checkpoint=record).policies
    assert resumed["smallest"][0] == 77
    pd.testing.assert_frame_equal(resumed[1:], first[1:])
    for other in ({"seed": 1}, {"after": 11}, {"intervals": "robust"}):
        with pytest.raises(InputError, match="not a checkpoint of this work"):
            events.ppcausal.power(cells, **study | other, checkpoint=record)


def test_designs_share_a_table_a_picture_and_a_page(events, cells, tmp_path):
    name = "_<b>$x^$"
    designs = {name: {"after": 5}, "long": {"after": [40, 100], "count": 8}}
    power = events.ppcausal.power(cells, **STUDY, designs=designs)
    names = [name, "long, 40 after", "long, 100 after"]
    assert list(power.detectable.index) == list(power.table["design"].unique()) == names
    assert power.detectable[name] > power.detectable["long, 100 after"]
    legend = power.plot(Figure().subplots()).get_legend()
    assert [text.get_text().rpartition(":")[0] for text in legend.get_texts()] == names
    power.report(tmp_path / "power.html", title="<i>")
    page = (tmp_path / "power.html").read_text("utf-8")
    assert "_&lt;b&gt;$x^$" in page and "<i>" not in page and "data:image/png" in page
    assert "_&lt;b&gt;" in power._repr_html_()


def test_the_ways_of_choosing_cells(events, cells):
    def treated(frame, count, choose):
        shared = {"cells": cells, "before": 50, "after": 10, "count": count, "choose": choose}
        return History(frame, *read_designs(shared, None, ()), 20, 0).treated

    lots, blocks = treated(events, 3, "lot"), treated(events, 3, "block")
    assert set(lots.sum(axis=1)) == set(blocks.sum(axis=1)) == {3}
    assert {cells[row].union_all().geom_type for row in blocks} == {"Polygon"}
    assert "MultiPolygon" in {cells[row].union_all().geom_type for row in lots}
    # One cell is hot at first, and another later.
    early = events.within(cells.geometry["c3"]) & (events["time"] < 50)
    late = events.within(cells.geometry["c9"]) & (events["time"] > 90)
    hot = treated(events[early | late | (events.index % 3 == 0)], 1, "hot_spots")
    assert list(cells.index[hot[[0, -1]].argmax(axis=1)]) == ["c3", "c9"]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"before": 100, "after": 60}, "history is too short.*150 time units.*needs 160"),
        ({"treatment_time": 12}, "history is too short"),
        ({"treatment": "none"}, "no treated cells"),
        ({"count": 0}, "no treated cells"),
        ({"treatment": "all"}, "no untreated cells"),
        ({"count": [2, 16]}, "design '16 treated'.*no untreated cells"),
        ({"before": 0.2}, "too few events"),
        ({"after": -1}, "after must be a positive number"),
        ({"after": None}, "after must be a positive number"),
        ({"after": []}, "empty list"),
        ({"after": [5, 5]}, "given twice"),
        ({"n": 0}, "number of invented policies"),
        ({"choose": "block"}, "needs count="),
        ({"count": 2, "choose": "hotspots"}, "Did you mean 'hot_spots'"),
        ({"count": 2, "treatment": "all"}, "Give one"),
        ({"modle": None}, "Did you mean 'model'"),
        ({"treatment_end": 5}, "no use in a design"),
        ({"treatment_time": "all"}, "starts in all its cells at once"),
        ({"designs": ["a"]}, "dict of changes"),
        ({"method": "sme"}, "No invented policy could be analysed.*'sem'"),
    ],
)
def test_mistakes_are_explained(events, cells, changes, message):
    with pytest.raises(InputError, match=message):
        events.ppcausal.power(cells.assign(none=False, all=True), **STUDY | changes)
