"""Effects in the unit of the events' weights."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal import InputError, Poisson

from studies import PERIOD, UNIFORM

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def crashes(milder=0.5, drift=0.0, seed=0, cells=60):
    """Simulate events whose number the policy leaves alone, with harm that differs by cell."""
    rng = np.random.default_rng(seed)
    areas = pd.DataFrame({"treated": np.arange(cells) % 3 == 0})
    table = pd.DataFrame({"area": np.repeat(areas.index, 2), "period": np.tile([0, 1], cells)})
    table["on"] = table["area"].map(areas["treated"]) * table["period"]
    usual = rng.lognormal(1, 0.3, cells).repeat(2) * 1.2 ** table["period"] * milder ** table["on"]
    table["usual"] = usual * rng.lognormal(0, drift, len(table))
    events = table.loc[table.index.repeat(rng.poisson(40, len(table)))].reset_index(drop=True)
    return events.assign(harm=rng.exponential(events["usual"])), areas


def fitted(events, areas, **options):
    study = {"cell": "area", "time": "period", "treatment_time": 1, "chosen_by": "other"}
    return events.ppcausal.fit(areas, **study | {"weight": "harm", "model": Poisson()} | options)


@pytest.fixture(scope="module")
def milder():
    return fitted(*crashes())


@pytest.fixture(scope="module")
def triggered(small_events, small_cells):
    """The same events as in ``small_fit``, which weigh a third as much under treatment."""
    is_treated = small_events["cell"].map(small_cells["treated"]) & (small_events["time"] > 30)
    events = small_events.assign(harm=np.where(is_treated, 1.0, 3.0))
    return events.ppcausal.fit(small_cells, weight="harm", **PERIOD, **UNIFORM)


def test_milder_events_are_an_effect(milder):
    change = milder.percent_change()
    assert change.lower < -50 < change.upper < 0
    assert fitted(*crashes(), weight=None).percent_change().upper > 0
    assert "'harm'" in repr(milder)


@pytest.mark.parametrize("drift", [0.0, 0.4])
def test_without_triggering_it_is_the_regression_of_the_summed_weights(drift):
    events, areas = crashes(drift=drift, cells=180)  # With few, the peer's own error is noisy.
    sums = events.groupby(["area", "period", "on"], as_index=False)["harm"].sum()
    model = smf.glm("harm ~ on + period + C(area)", sums, family=sm.families.Poisson())
    peer = model.fit(cov_type="cluster", cov_kwds={"groups": sums["area"], "use_correction": False})
    change = fitted(events, areas).percent_change()
    assert np.log1p(change.value / 100) == pytest.approx(peer.params["on"], abs=0.01)
    assert change.se / (100 + change.value) == pytest.approx(peer.bse["on"], rel=0.2)


def test_did_and_its_explanation_are_in_the_same_unit(milder):
    events, areas = crashes()
    sums = events.groupby([events["area"].map(areas["treated"]), "period"])["harm"].sum()
    by_hand = sums[True, 1] - sums[True, 0] * sums[False, 1] / sums[False, 0]
    assert milder.checks.did().value == pytest.approx(by_hand, rel=0.005)
    assert milder.explain()["effect"].to_numpy() == pytest.approx(by_hand, rel=0.01)
    assert not milder.diagnose(placebos=False).verdict.warns


@settings(max_examples=3)
@given(st.floats(0.001, 1000))
def test_equal_weights_only_change_the_unit(weight):
    events, areas = crashes(cells=12)
    plain = fitted(events, areas, weight=None).daite()
    scaled = fitted(events.assign(harm=weight), areas).daite()
    expected = weight * np.array([plain.value, plain.lower, plain.upper])
    assert [scaled.value, scaled.lower, scaled.upper] == pytest.approx(expected, rel=1e-4)


def test_a_weight_is_of_each_event_in_a_row():
    events, areas = crashes(cells=12)
    events["harm"] = np.ceil(events["harm"])
    table = events[["area", "period", "harm"]].value_counts().rename("n").reset_index()
    by_row = fitted(events, areas).daite()
    by_count = fitted(table, areas, count="n").daite()
    assert (by_count.value, by_count.lower) == pytest.approx((by_row.value, by_row.lower), rel=1e-5)


def test_weights_leave_the_triggering_alone(triggered, small_fit, small_cells):
    pd.testing.assert_frame_equal(triggered.params, small_fit.params)
    counts, totals = (small_cells.ppcausal.effects(fit) for fit in (small_fit, triggered))
    under_treatment = np.where(small_cells["treated"], 1, 3)
    assert totals["e_obs"].to_numpy() == pytest.approx(counts["e_obs"] * under_treatment, rel=0.02)
    assert totals["e_none"].to_numpy() == pytest.approx(counts["e_none"] * 3, rel=0.02)


@pytest.mark.parametrize("is_treated", [False, True])
def test_treating_one_cell_has_the_effects_that_its_two_allocations_show(
    triggered, small_cells, is_treated
):
    z = small_cells["treated"]
    cell = z.index[z == is_treated][0]
    on, off = z | (z.index == cell), z & (z.index != cell)
    row = small_cells.ppcausal.effects(triggered).loc[cell]
    assert row["ite"] + row["spill_out"] == pytest.approx(triggered.daite(on, off).value)


@pytest.mark.parametrize(("value", "fault"), [(-1.0, "negative"), (np.nan, "blank")])
def test_a_bad_weight_is_refused_by_its_row(value, fault):
    events, areas = crashes(cells=12)
    events.loc[5, "harm"] = value
    with pytest.raises(InputError, match=f"{fault} in row 5"):
        fitted(events, areas)


def test_a_weighted_fit_is_saved_and_reported(milder, tmp_path):
    milder.to_file(tmp_path / "fit.gpkg")
    assert geocausal.load(tmp_path / "fit.gpkg").daite() == milder.daite()
    milder.report(tmp_path / "report.html")
    assert "weighted events" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(InputError, match="no weights"):
        milder.bootstrap(2)
