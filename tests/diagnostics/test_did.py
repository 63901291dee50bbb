"""Difference-in-differences, against sums that are made by hand."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import geocausal
from geocausal.core.inference.drift import Changes, moderation
from geocausal.diagnostics.did import difference_in_differences

from studies import UNIFORM, grid, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


def times_and_cells(n, rate, rng):
    """Draw Poisson events in steps of 10, at a rate by cell and the step's middle."""
    step, cell = np.divmod(np.arange(10 * n), n)
    counts = rng.poisson(10 * rate(cell, 10 * step + 5))
    t = 10 * (np.repeat(step, counts) + rng.random(counts.sum()))
    return np.sort(t), np.repeat(cell, counts)[np.argsort(t)]


def drawn(cells, rate, rng):
    t, cell = times_and_cells(len(cells), rate, rng)
    xy = cells.bounds.to_numpy()[cell, :2] + rng.uniform(0.1, 9.9, (len(cell), 2))
    return points(t, *xy.T)


def quick_fit(events, cells, **study):
    options = {"model": geocausal.Poisson(), "method": "naive", "start": 0, "end": 100}
    options["paths"] = 2**12
    return events.ppcausal.fit(cells, **options | UNIFORM | study)


@pytest.mark.parametrize("cluster", [None, "block"])
def test_one_date_gives_the_ratio_of_ratios_and_its_jackknife(small_events, small_cells, cluster):
    cells = small_cells.assign(block=np.arange(16) // 2).sample(frac=1, random_state=0)
    fit = quick_fit(small_events, cells, treatment_time=30, cluster=cluster, intervals="robust")
    treated = small_events["cell"].map(cells["treated"])
    unit = small_events["cell"] if cluster is None else small_events["cell"].map(cells[cluster])

    def log_ratio(keep):
        logs = np.log(pd.crosstab(treated[keep], small_events["time"] > 30).to_numpy() + 0.5)
        return logs[1, 1] - logs[1, 0] - logs[0, 1] + logs[0, 0]

    b, n = log_ratio(unit.notna()), unit.nunique()
    variance = (n - 1) / n * sum((log_ratio(unit != u) - b) ** 2 for u in unit.unique())
    table = pd.crosstab(treated, small_events["time"] > 30).to_numpy()[::-1]

    # Each side's clusters are judged against that side's own change.
    counts = pd.crosstab([treated, unit], small_events["time"] > 30)
    sides = counts.index.get_level_values(0).to_numpy(bool)
    centres = cells.centroid.get_coordinates().loc[small_events["cell"]].set_index(unit.index)
    place = centres.groupby([treated, unit]).mean().to_numpy()
    changes = Changes.of_counts(counts.to_numpy(), table[1 - sides] + 0.5, sides, place)
    poisson = np.sum(1 / (table + 0.5))
    moderated = moderation(changes, variance, poisson)
    variance = moderated.weight * variance + (1 - moderated.weight) * poisson + moderated.drift
    ends = b + np.array([0, -1, 1]) * stats.t.ppf(0.975, moderated.df) * np.sqrt(variance)
    effect, found = fit.checks.did(), difference_in_differences(fit.state)
    np.testing.assert_array_equal(found.counts, table)
    expected = table[0, 1] * (1 - np.exp(-ends))
    assert [effect.value, effect.lower, effect.upper] == pytest.approx(expected)
    assert found.percent.upper == pytest.approx(100 * np.expm1(ends[2]))


@pytest.mark.parametrize(
    ("starts", "lasting"),
    [([30, 50, 70, np.inf], np.inf), ([30, 50, 70, np.inf], 20), ([30, 40, 60, 80], np.inf)],
)
def test_staggered_growing_effects_under_a_wave_are_unbiased_and_covered(starts, lasting):
    began = np.repeat(starts, 9).astype(float)
    dates = {"began": began, "stopped": began + lasting}
    cells = grid(6).drop(columns="treated").assign(**dates).replace(np.inf, np.nan)
    level = np.repeat([4.0, 2.0, 1.0, 1.5], 9)  # The busiest come first.

    def untreated(cell, t):
        return level[cell] * np.exp(0.5 * np.sin(t / 15))

    def rate(cell, t):
        since = t - began[cell]
        return untreated(cell, t) * np.exp(
            -0.01 * np.where((since > 0) & (since < lasting), since, 0)
        )

    cell, t = np.repeat(np.arange(36), 10), np.tile(np.arange(5, 100, 10), 36)
    truth = 10 * (rate(cell, t) - untreated(cell, t))[t < max(starts)].sum()
    rng, found = np.random.default_rng(0), []
    events = drawn(cells, rate, rng)
    fit = quick_fit(events, cells, treatment_time="began", treatment_end="stopped")
    study, catalogue = fit.state.study, fit.state.study.catalogue
    own = np.argsort(study.partition.rows)
    for _ in range(200):  # Only times and cells matter, so no study is built again.
        t, cell = times_and_cells(36, rate, rng)
        other = replace(
            study,
            catalogue=replace(catalogue, t=t),
            event_cell=own[cell],
            rows=np.arange(len(t)),
        )
        effect = difference_in_differences(replace(fit.state, study=other)).effect
        found.append([effect.value, effect.lower < truth < effect.upper])
    value, covered = np.transpose(found)
    assert value.mean() == pytest.approx(truth, abs=3 * value.std() / np.sqrt(200))
    assert 0.9 <= covered.mean() <= 0.99


def test_one_treated_cell_is_allowed_to_drift_as_the_others_do():
    cells, rng, covered = grid(4).assign(treated=np.arange(16) == 5), np.random.default_rng(0), []
    for _ in range(25):
        shift = rng.lognormal(0, 0.4, 16)
        events = drawn(cells, lambda cell, t, s=shift: 2 * np.where(t > 50, s[cell], 1), rng)
        effect = quick_fit(events, cells, treatment_time=50).checks.did()
        covered.append(effect.lower < 0 < effect.upper)
    assert sum(covered) >= 21  # A Poisson interval would cover about 13.


def test_no_events_under_treatment_leave_room_for_a_few(small_events, small_cells):
    gone = (small_events["time"] > 30) & small_events["cell"].map(small_cells["treated"])
    fit = quick_fit(small_events[~gone], small_cells, treatment_time=30)
    found = difference_in_differences(fit.state)
    assert found.effect.value == pytest.approx(-found.expected)
    assert found.expected * (1 + found.percent.upper / 100) > 3  # The rule of three.


@pytest.mark.parametrize(("treated", "date"), [(True, 30), (np.arange(16) < 8, 0)])
def test_a_study_without_a_comparison_says_so(treated, date):
    cells = grid(4).assign(treated=treated)
    events = drawn(cells, lambda cell, t: np.full(len(t), 0.5), np.random.default_rng(0))
    fit = quick_fit(events, cells, treatment_time=date)
    with pytest.raises(geocausal.InputError, match="needs events before treatment"):
        fit.checks.did()
    assert "\nVerdict: This effect rests on what the fit assumes." in repr(fit)
    assert "Difference-in-differences" not in repr(fit)
