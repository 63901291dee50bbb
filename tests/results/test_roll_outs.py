"""Estimands under schedules, against simulation, closed forms and finite differences."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import GeocausalWarning, Hawkes, InputError, Poisson
from geocausal.core import branching
from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.models.parameter_list import all_parameters
from geocausal.results.arguments import allocation

from studies import PERIOD, ROLL_OUT, SCHEDULES, SMALL, fit_uniform, roll_out_cells

CELLS = roll_out_cells()
BUSY = SMALL | {"mu_0": 150.0, "mu_1": 90.0, "K_00": 0.5, "beta_0": 1.0}
CROSS = {"K_01": 0.4, "K_10": 0.3}


def known(schedule, model, params, paths=100_000):
    """Return a fit whose parameters are all fixed at the truth."""
    options, coefficients = SCHEDULES[schedule]
    study, params = {**ROLL_OUT, **options, "model": model}, params | coefficients
    few = params | {"mu_0": 15.0, "mu_1": 15.0}
    events = geocausal.simulate(CELLS, **study, params=few)
    return fit_uniform(events, CELLS, **study, fixed=params, method="naive", paths=paths)


@pytest.fixture(scope="module")
def poisson():
    """With no triggering, each cell has 10 events a day, and 5 under arm a at the mean dose."""
    options = {"treatment_end": "ended", "arm": "kind", "dose": "hours"}
    study = {**ROLL_OUT, **options, "model": Poisson()}
    params = {"mu_0": 90.0, "mu_1": 45.0, "arm_b": np.log(0.4), "dose": -0.1}
    events = geocausal.simulate(CELLS, **study, params=params)
    return fit_uniform(events, CELLS, **study, fixed=params, paths=200_000)


def effect(cells):
    """Return the effect of treating some cells, in closed form."""
    days, observed = (c.ended.fillna(14) - c.began for c in (cells, CELLS))
    mean_dose = (CELLS.hours * observed).sum() / observed.sum()
    rate = 5 * np.where(cells.kind.isin(["b"]), 0.4, 1) * np.exp(-0.1 * (cells.hours - mean_dose))
    return ((rate - 10) * days).sum()


@pytest.mark.parametrize(
    ("given", "same_as"),
    [
        ("observed", CELLS),
        (["c0", "c5"], CELLS.loc[["c0", "c5"]]),
        (np.array(["c0", "c5"]), CELLS.loc[["c0", "c5"]]),
        ({"c2"}, CELLS.loc[["c2"]]),
        (CELLS.index[4:6], CELLS[4:6]),
        ([], CELLS[:0]),
        (CELLS.began - 3, CELLS.assign(began=CELLS.began - 3)),
        (CELLS.began[["c4", "c2"]] + 2, CELLS.assign(began=CELLS.began + 2).loc[["c2", "c4"]]),
        (CELLS.kind.replace("a", "b"), CELLS.assign(kind="b")),
        (CELLS.hours.clip(2, 4), CELLS.assign(hours=CELLS.hours.clip(2, 4))),
        (pd.DataFrame({"end": CELLS.began + 1}), CELLS.assign(ended=CELLS.began + 1)),
        (
            pd.DataFrame({"start": 2, "end": 9, "arm": "b", "dose": 2}, ["c1", "c0"]),
            CELLS[:2].assign(began=2, ended=9, kind="b", hours=2),
        ),
    ],
    ids=lambda value: type(value).__name__,
)
def test_allocations_as_names_series_and_tables(poisson, given, same_as):
    assert poisson.daite(given).value == pytest.approx(effect(same_as), rel=5e-3)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["c0", "c55"], "no such cells.*Did you mean 'c5'"),
        (CELLS.began - 5, "before the study does"),
        (CELLS.kind.replace("a", "z"), "nothing of arm .*z"),
        (pd.DataFrame({"start": [5], "end": [5]}, ["c0"]), "ends before it starts"),
        (pd.DataFrame({"start": [5]}, ["c9"]), "must name cells"),
        (CELLS[["began"]], "needs one of the columns"),
    ],
)
def test_bad_allocations(poisson, given, message):
    with pytest.raises(InputError, match=message):
        poisson.daite(given)


def test_cells_and_arms_that_are_named_by_numbers(poisson):
    cells = CELLS.reset_index(drop=True).assign(code=[1, 0, 2, 0, 2, 1, 0, 0, 1])
    study = {**ROLL_OUT, "model": Poisson(), "arm": "code", "paths": 2000}
    fit = fit_uniform(poisson.state.study.events, cells, **study)
    assert fit.daite(cells.code).value == fit.daite([0, 2, 4, 5, 8]).value == fit.daite().value
    assert fit.daite([0, 1]) == fit.daite([1, 1, 0, 0, 0, 0, 0, 0, 0])
    with pytest.raises(InputError, match="each of the 9 cells"):
        fit.daite([1, 0, 1])


def test_a_table_of_dates_is_one_allocation_and_late_dates_are_warned_of(poisson):
    table = pd.DataFrame({"start": CELLS.began + 1})
    assert poisson.taite(table) == poisson.aite(table) != poisson.aite()
    with pytest.warns(GeocausalWarning, match="starts after the study ends"):
        assert poisson.daite(CELLS.began.drop(["c0", "c5", "c8"]) + 20).value == 0


def test_arms_doses_and_per_cent_in_closed_form(poisson):
    arms, days = poisson.arm_effects(), CELLS.ended.fillna(14) - CELLS.began
    exact = pd.Series({arm: effect(CELLS[CELLS.kind.isin([arm])]) for arm in "ab"})
    np.testing.assert_allclose(arms.effect, exact, rtol=5e-3)
    np.testing.assert_allclose(arms.pct, 10 * exact / days.groupby(CELLS.kind).sum(), rtol=5e-3)
    curve = [effect(CELLS.assign(hours=dose)) for dose in (1, 5)]
    np.testing.assert_allclose(poisson.dose_response([1, 5]).effect, curve, rtol=5e-3)
    with pytest.warns(GeocausalWarning, match="run from 1 to 5"):
        poisson.dose_response([9])
    assert poisson.percent_change().value == pytest.approx(10 * exact.sum() / days.sum(), rel=5e-3)
    assert poisson.percent_change(where="all").value == pytest.approx(exact.sum() / 9, rel=5e-3)


@pytest.mark.parametrize(
    ("schedule", "cross"),
    [("ends", False), ("ends", True), ("everything", False), ("everything", "local")],
)
def test_expected_counts_are_the_means_of_simulations(schedule, cross):
    fit = known(schedule, Hawkes(cross=cross), BUSY | (CROSS if cross else {}))
    study, solution, rng = fit.state.study, fit.state.solution, np.random.default_rng(5)
    other = pd.DataFrame({"start": [2, 6, 8], "end": [5, None, 13]}, ["c1", "c3", "c4"])
    for given, origin in (("observed", 4.0), (other, 2.0)):
        z, history = allocation(study, given), study.catalogue.until(origin)
        setting = replace(study.catalogue.setting, schedule=z, scored_from=origin)
        process = (setting, fit.model, solution.theta, solution.support, rng)
        runs = [branching.simulate(*process, history=history).catalogue for _ in range(40)]
        counts = np.array([np.bincount(run.cell[len(history) :], minlength=9) for run in runs])
        expected = fit.state.measure.covering(z).counts(z).value
        assert (np.abs(counts.mean(axis=0) - expected) < 4 * counts.std(axis=0) / 40**0.5).all()
        totals = counts.sum(axis=1)
        assert abs(fit.expected_count(given).value - totals.mean()) < 4 * totals.std() / 40**0.5


def test_under_displacement_a_cells_effects_are_differences_of_counts():
    fit = known("displacement", Hawkes(), BUSY, paths=200_000)
    measure, z = fit.state.measure, fit.state.measure.observed
    ite, total = measure.ite(z).value, measure.total_change(z).value
    for cell in (0, 1, 4, 5):
        own = np.arange(9) == cell
        on, off = (measure.counts(z.treating(x)).value for x in (z.treated | own, z.treated & ~own))
        assert ite[cell] == pytest.approx((on - off)[cell], abs=2)
        assert total[cell] == pytest.approx((on - off).sum(), abs=4)
    parts = fit.decompose()["value"]
    assert parts[["direct", "displaced", "triggered"]].sum() == pytest.approx(fit.daite().value)
    assert parts["displaced"] > 0 > parts["triggered"]


def test_gradients_in_the_schedules_parameters():
    fit = known("everything", Hawkes(), BUSY, paths=50_000)
    descent, z = fit.state.measure.descent, fit.state.measure.observed
    parameters = all_parameters(fit.model, descent.catalogue.setting)
    theta = descent.theta.freeing(p for p in parameters if p.name in SCHEDULES["everything"][1])

    def counts(at):
        return MeanMeasure(replace(descent, theta=at)).counts(z)

    for found, step in zip(counts(theta).gradient.T, 0.05 * np.eye(3), strict=True):
        change = (counts(theta.moved(step)).value - counts(theta.moved(-step)).value) / 0.1
        np.testing.assert_allclose(found, change, atol=0.03 * np.abs(change).max())


@pytest.mark.parametrize("schedule", ["ends", "displacement"])
def test_best_allocation_against_every_pair_of_cells(schedule):
    fit = known(schedule, Poisson(), {"mu_0": 90.0, "mu_1": 9.0}, paths=2000)
    choices = [[], *map(list, itertools.combinations_with_replacement(CELLS.index, 2))]
    best = min(fit.expected_count(names).value for names in choices)
    assert fit.expected_count(fit.best_allocation(2)).value == pytest.approx(best, rel=2e-3)
    assert best < fit.expected_count("none").value - 50


@pytest.mark.parametrize("name", ["small_fit", "default_fit"])
def test_a_schedule_with_one_date_gives_that_dates_fit(name, request, small_events, small_cells):
    expected = request.getfixturevalue(name)
    cells = small_cells.assign(began=np.where(small_cells.treated, 30, np.nan))
    options = {"background": expected.state.study.design.background}
    options |= {"intervals": expected.state.spec.intervals, "treatment_time": "began"}
    fit = small_events.ppcausal.fit(cells.drop(columns="treated"), **PERIOD | options)
    pd.testing.assert_frame_equal(fit.params, expected.params, check_exact=True)
    assert fit.daite() == expected.daite()


@pytest.mark.parametrize("method", ["hard", "discrepancy"])
def test_the_papers_estimators_refuse_a_roll_out(poisson, method):
    with pytest.raises(InputError, match=f"{method}.*sem"):
        poisson.state.study.events.ppcausal.fit(CELLS, **ROLL_OUT, method=method)


def test_an_effect_that_is_mostly_displaced_has_an_interval_that_suits_its_error():
    cells = geocausal.cells_from_grid((0, 0, 8, 8), size=1)
    cells["treated"] = cells.index.isin([9, 13, 42, 46])
    study = {"start": 0, "treatment_time": 30, "end": 60, "displacement": True, "model": Poisson()}
    params = {"mu_0": 64.0, "mu_1": 50.0, "displacement": 0.6}
    events = geocausal.simulate(cells, params=params, **study)
    fit = events.ppcausal.fit(cells, **study, progress=False)
    effect = fit.daite()
    assert effect.value > 0
    margins = [effect.value - effect.lower, effect.upper - effect.value]
    assert margins == pytest.approx([2 * effect.se] * 2, rel=0.2)
