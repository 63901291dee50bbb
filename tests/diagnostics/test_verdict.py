"""The verdict warns of faults that move the effect, and the summary gives it with the answer."""

from html import escape

import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import KDE, Hawkes, LogLinear, Poisson
from geocausal.diagnostics import Diagnosis, Finding
from geocausal.diagnostics.did import difference_in_differences
from geocausal.diagnostics.verdict import verdict

from studies import PERIOD, SMALL, UNIFORM, grid, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")

POISSON = {"model": Poisson(), **PERIOD}
QUICK = UNIFORM | {"paths": 2**14}
NO_EFFECT = {"mu_0": 40.0, "mu_1": 40.0}


def finding(fit, name):
    return next(found for found in verdict(fit.state).findings if found.name == name)


def margin(fit):
    return (fit.daite().upper - fit.daite().lower) / 2


def test_the_summary_opens_with_the_verdict_that_ends_the_diagnosis(default_fit):
    diagnosis, text = default_fit.diagnose(placebos=False), " ".join(repr(default_fit).split())
    assert not diagnosis.verdict.warns
    assert f"Verdict: {diagnosis.verdict}" in text
    assert repr(diagnosis).endswith(f"Verdict: {diagnosis.verdict}")
    assert escape(diagnosis.verdict.text) in default_fit._repr_html_()
    assert f"{-default_fit.percent_change().value:.0f}% fewer" in text
    assert f"or {-default_fit.checks.did().value:.0f} fewer events" in text
    assert "Intervals robust" in " ".join(repr(default_fit.summary()).split())


@pytest.mark.parametrize(
    ("name", "truth", "params"),
    [
        ("baseline", LogLinear(["treated"]), {"b_treated": 0.25}),
        ("trend", LogLinear(trend=True), {"b_trend": 0.008}),
    ],
)
def test_the_impact_is_how_far_mending_the_fault_moves_the_effect(name, truth, params):
    cells = grid(4)
    events = geocausal.simulate(cells, params=NO_EFFECT | params, background=truth, **POISSON)
    lacking = events.ppcausal.fit(cells, **POISSON, **QUICK)
    mended = events.ppcausal.fit(cells, background=truth, **POISSON)
    moved = abs(lacking.daite().value - mended.daite().value) / margin(lacking)
    assert finding(lacking, name).impact == pytest.approx(moved, rel=0.3)
    assert verdict(lacking.state).warns
    assert "Flexible()" in finding(lacking, name).advice
    assert not verdict(events.ppcausal.fit(cells, **POISSON).state).warns


def test_a_clear_fault_that_cannot_move_the_effect_does_not_warn():
    cells, bump = grid(4), LogLinear({"x": pd.Series([0, 1, -1, 0], [0, 1, 15, 29])})
    events = geocausal.simulate(cells, params=NO_EFFECT | {"b_x": 0.25}, background=bump, **POISSON)
    fit = events.ppcausal.fit(cells, **POISSON, **QUICK)
    assert finding(fit, "trend").status == "problem"
    assert not finding(fit, "trend").serious


def test_trends_that_diverge_are_carried_forward():
    cells = grid(6)
    parts = [
        geocausal.simulate(
            side.assign(treated=False),
            params=NO_EFFECT | {"b_trend": slope},
            background=LogLinear(trend=True),
            seed=seed,
            **POISSON | {"treatment_time": 60},
        )
        for seed, (slope, (_, side)) in enumerate(
            zip((0, 0.01), cells.groupby("treated"), strict=True)
        )
    ]
    fit = pd.concat(parts, ignore_index=True).ppcausal.fit(
        cells, **POISSON | {"treatment_time": 60}
    )
    found = finding(fit, "earlier trends")
    assert found.serious
    assert "gaining" in found.message
    assert found.value == fit.event_study().attrs["pre_trend_p"]
    assert "Flexible" not in verdict(fit.state).text
    # The whole effect is false. The slope behind the impact has a standard error of a sixth.
    assert found.impact * margin(fit) == pytest.approx(fit.daite().value, rel=0.5)


def test_lasting_differences_that_pass_for_triggering_are_caught():
    cells = grid(4).assign(x=np.tile([1, 1, -1, -1], 4))
    params = {"mu_0": 4.0, "mu_1": 4.0, "b_x": 1.0}
    events = geocausal.simulate(cells, params=params, background=LogLinear(["x"]), **POISSON)
    model = Hawkes(max_lag=10, max_distance=5)
    fit = events.ppcausal.fit(cells, model=model, method="naive", **PERIOD, **QUICK)
    found = finding(fit, "levels")
    assert found.status == "problem"
    assert found.impact == pytest.approx(
        abs(fit.daite().value - fit.checks.did().value) / margin(fit)
    )


def test_a_total_that_is_far_off_warns(small_fit, small_events, small_cells):
    assert finding(small_fit, "total").ok
    fit = small_events.ppcausal.fit(small_cells, fixed=SMALL | {"K_00": 0.95}, **PERIOD, **QUICK)
    seen = (small_events["time"] > 30).sum()
    assert fit.expected_count().value > 2 * seen
    assert finding(fit, "total").serious
    assert f"where {seen} were seen" in finding(fit, "total").message


def test_advice_is_not_what_is_in_use(small_events, small_cells):
    fit = small_events.ppcausal.fit(small_cells, background=KDE(5), **POISSON)
    advice = " ".join(found.advice for found in fit.diagnose(placebos=False))
    assert "Flexible()" in advice
    assert "KDE" not in advice
    assert 'intervals="robust"' not in advice
    flexible = small_events.ppcausal.fit(small_cells, **POISSON).diagnose(placebos=False)
    assert flexible.problems
    assert not any("Flexible" in found.advice for found in flexible)


def test_the_jump_is_stated_and_warned_of(small_events, small_cells):
    speck = small_cells.assign(treated=np.arange(16) == 0)
    fixed = SMALL | {"K_00": 0.5, "K_01": 0.1, "K_10": 0.4}
    fit = small_events.ppcausal.fit(speck, model=Hawkes(cross=True), fixed=fixed, **PERIOD, **QUICK)
    assert finding(fit, "jump").serious
    assert finding(fit, "jump").value == fit.decompose().loc["jump", "value"]
    assert "Of the effect, a jump" in repr(fit.summary())


def test_spillover_explains_the_gap_to_difference_in_differences():
    """Events land far from where they arise, so both sides lose alike, and their ratio is kept."""
    cells, study = grid(4, 3.0), {"model": Poisson(dispersal=3.0), **PERIOD}
    params = {"mu_0": 100.0, "mu_1": 25.0}
    events = geocausal.simulate(cells, params=params, **study)
    fit = events.ppcausal.fit(cells, **study, **QUICK)
    did = difference_in_differences(fit.state)
    changes = fit.explain()["change"]
    assert abs(did.effect.value) < 0.1 * abs(fit.daite().value)
    assert changes.sum() == pytest.approx(fit.daite().value - did.effect.value)
    spillover = changes[["spillover into the comparison cells", "effect outside the treated cells"]]
    assert spillover.sum() == pytest.approx(changes.sum(), abs=3 * did.effect.se)
    assert "carry-over" not in changes
    assert not verdict(fit.state).warns


def test_carry_over_explains_the_gap_after_a_burst_in_the_treated_cells():
    cells = grid(2, 100.0)
    params = {"mu_0": 1.0, "mu_1": 1.0, "K_00": 0.5, "K_11": 0.5}
    params |= {"alpha_0": 10.0, "alpha_1": 10.0, "beta_0": 1.0, "beta_1": 1.0}
    events = geocausal.simulate(cells, params=params, **PERIOD)
    rng = np.random.default_rng(0)
    burst = points(rng.uniform(29.999, 30, 200), *rng.uniform(40, 60, (2, 200)))
    events = pd.concat([events, burst], ignore_index=True)
    fit = events.ppcausal.fit(cells, fixed=params, **PERIOD, **QUICK)
    # Each of the burst has 0.5 + 0.25 + ... = 1 descendant, which the model knows is no effect.
    earlier = difference_in_differences(fit.state).counts["before"]
    others = fit.carry_over().value - 200
    found = fit.explain().loc["carry-over", "change"]
    assert -200 * 1.02 - others < found < -200 * 0.98 + others * earlier.iloc[0] / earlier.iloc[1]


def test_problems_are_ranked_by_their_impact():
    impacts = {"slight": 0.01, "unknown": None, "grave": 3.0, "fair": 0.3, "bad": 0.6}
    problems = [Finding(name, False, 0.0, f"{name}.", "Mend.", x) for name, x in impacts.items()]
    diagnosis = Diagnosis([Finding("chance", True, 0.3, "Fine.", "", 9.0), *problems])
    assert [f.name for f in diagnosis] == ["grave", "bad", "fair", "unknown", "slight", "chance"]
    assert diagnosis.verdict.text.endswith("grave. Mend. Also serious: bad.")
    assert not Diagnosis(diagnosis[2:]).verdict.warns
