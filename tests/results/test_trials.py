"""Blocks, lots, matching and the randomisation test, on simulated Poisson counts."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import geocausal
from geocausal import GeocausalWarning, InputError
from geocausal.core.data.schedule import Schedule
from geocausal.diagnostics.did import pooled_ratio
from geocausal.diagnostics.randomisation import randomisation_test
from geocausal.planning.designs import _by_turns
from geocausal.study.design import Design
from geocausal.study.strata import MOST_STRATA
from geocausal.study.study import Study

from studies import counted_events, grid

PERIOD = {"start": 0, "treatment_time": 1, "end": 2}


def fit(events, cells, **options):
    return events.ppcausal.fit(cells, model=geocausal.Poisson(), **PERIOD | options)


def study(events, cells, by_lot=True, **options):
    design = Design(**PERIOD | options, background=geocausal.Flexible())
    return Study.build(events, cells, design, geocausal.Poisson(), 0, by_lot=by_lot)


def paired(side, seed, ratio=0.7, before=4.0, after=40.0):
    """Return pairs that differ widely in level and in change, and their counts."""
    rng = np.random.default_rng(seed)
    pair = np.arange(side**2) // 2
    treated = (np.arange(side**2) + rng.integers(2, size=side**2)[pair]) % 2 == 1
    level, change = rng.lognormal(0, [[0.7], [0.4]], (2, side**2))[:, pair]
    counts = rng.poisson([before * level, after * level * change * np.where(treated, ratio, 1)]).T
    cells = grid(side).assign(treated=treated, pair=pair)
    return counted_events(cells, counts, rng), cells, counts


@pytest.fixture(scope="module")
def trial():
    events, cells, counts = paired(6, 0)
    return fit(events, cells, blocks="pair", chosen_by="lot"), events, cells, counts


def test_a_lot_in_like_pairs_is_as_precise_as_the_ratio_of_the_later_counts(trial):
    found, events, cells, counts = trial
    treated, untreated = (counts[side, 1].sum() for side in (cells.treated, ~cells.treated))
    change = found.percent_change()
    se = np.sqrt(1 / treated + 1 / untreated)
    assert np.log1p(change.value / 100) == pytest.approx(np.log(treated / untreated), abs=se / 2)
    assert se < change.se / (100 + change.value) < 1.5 * se
    assert fit(events, cells, blocks="pair").percent_change().se > 2 * change.se


def test_a_lot_needs_no_earlier_period(trial):
    found, events, cells, _ = trial
    with pytest.warns(GeocausalWarning, match="no events before treatment"):
        later = fit(events[events.time > 1], cells, blocks="pair", chosen_by="lot", start=1)
    expected = found.percent_change()
    assert later.percent_change().value == pytest.approx(expected.value, abs=expected.se / 2)
    assert "the lot was fair" in " ".join(str(later).split())


def test_a_trial_is_summarised_and_saved(trial, tmp_path):
    found = trial[0]
    text = " ".join(str(found.summary()).split())
    assert "Redrawing the lot: p =" in text
    assert "within 18 blocks" in text
    assert "Balance before treatment" in text
    assert "in their block" in found.explain()["meaning"].iloc[0]
    found.to_file(tmp_path / "trial.gpkg")
    loaded = geocausal.load(tmp_path / "trial.gpkg")
    assert loaded.percent_change() == found.percent_change()
    assert loaded.randomisation_test() == found.randomisation_test()
    assert loaded.checks.did() == found.checks.did()


def test_cells_are_compared_with_their_own_kind_of_place():
    rng = np.random.default_rng(1)
    junction = np.arange(36) < 12
    cells = grid(6).assign(treated=np.arange(36) < 6, kind=np.where(junction, "junction", "rest"))
    counts = rng.poisson([np.full(36, 60), np.where(junction, 30, 90)]).T
    with pytest.warns(GeocausalWarning, match="only untreated cells hold no comparison: 'rest'"):
        found = fit(counted_events(cells, counts, rng), cells, blocks="kind", chosen_by="other")
    (y0, y1), (c0, c1) = counts[:6].sum(axis=0) + 0.5, counts[6:12].sum(axis=0) + 0.5
    plain = (y1 - 0.5) * (1 - y0 * c1 / (y1 * c0))
    assert found.checks.did().value == pytest.approx(plain)
    assert found.daite().value == pytest.approx(plain, abs=found.daite().se / 4)
    assert found.plot.controls().get_title() == "The cells that are compared"


@pytest.mark.parametrize(("blocks", "mean"), [(200, 0.7), (3, 60.0)])
def test_the_pooled_ratio_is_unbiased_and_knows_its_variance(blocks, mean):
    rng = np.random.default_rng(2)
    block = np.repeat(np.arange(blocks), 3)
    z = Schedule.at_once(np.arange(3 * blocks) % 3 < 2, 1.0)
    z.start[1::3] = 2.0
    means = (
        mean * rng.lognormal(0, 0.5, (blocks, 3))[block] * rng.lognormal(0, 0.5, (3 * blocks, 1))
    )
    means *= np.where(z.treated[:, None] & (np.arange(3) >= z.start[:, None]), 0.6, 1.0)
    found = [pooled_ratio(rng.poisson(means), np.array([1.0, 2.0]), z, block) for _ in range(600)]
    logs = np.array([one.log_ratio for one in found])
    assert logs.mean() == pytest.approx(np.log(0.6), abs=logs.std() / 5)
    assert np.mean([one.poisson_variance for one in found]) == pytest.approx(logs.var(), rel=0.2)
    squares = [np.sum(np.bincount(block, one.influence) ** 2) for one in found]
    assert blocks / (blocks - 1) * np.mean(squares) == pytest.approx(logs.var(), rel=0.2)


def test_the_randomisation_test_agrees_with_listing_every_lot():
    events, cells, counts = paired(4, 3, before=0.0)
    events = events[events.time > 1]
    with pytest.warns(GeocausalWarning, match="no events before"):
        found = randomisation_test(study(events, cells, blocks="pair", start=1), 20_000)
    signs = np.array(list(product([1, -1], repeat=8)))

    def exact(percent):
        gaps = counts[cells.treated, 1] / (1 + percent / 100) - counts[~cells.treated, 1]
        return np.mean(np.abs(signs @ gaps) >= abs(gaps.sum()) - 1e-9)

    assert found.p_value == pytest.approx(exact(0), abs=0.005)
    assert exact(found.value) == 1
    assert exact(found.lower - 1) < 0.05 < exact(found.lower + 1)
    assert exact(found.upper + 1) < 0.05 < exact(found.upper - 1)


def test_the_randomisation_interval_holds_the_truth():
    found = [
        randomisation_test(study(*paired(4, seed, after=15.0)[:2], blocks="pair"), 200)
        for seed in range(40)
    ]
    assert sum(test.lower < -30 < test.upper for test in found) >= 35
    assert np.median([test.upper - test.lower for test in found]) < 60


def test_a_lot_of_few_clusters_can_show_nothing(trial):
    _, events, cells, _ = trial
    village = np.arange(36) // 9
    cells = cells.assign(village=village, treated=village % 2 == 0)
    found = randomisation_test(study(events, cells, cluster="village"))
    assert found.p_value > 0.3  # Of the six ways, the real one and its mirror image tie.
    assert (found.lower, found.upper) == (-100, np.inf)


def test_many_blocks_are_pooled_only_with_blocks_of_the_same_share():
    events, cells, _ = paired(20, 4, before=1.0, after=2.0)
    cells.loc[cells.pair < 60, "pair"] //= 3
    cells.loc[(cells.pair < 20) & (np.arange(400) % 6 < 2), "treated"] = False
    built = study(events, cells, blocks="pair")
    setting = built.catalogue.setting
    table = pd.DataFrame({"treated": setting.treated, **setting.blocks._asdict()})
    share = table.groupby("block").treated.transform("mean")
    assert table.stratum.nunique() <= MOST_STRATA
    assert (share.groupby(table.stratum).nunique() == 1).all()
    assert any("pools the 160 blocks" in note for note in built.notes)


def test_matching_finds_the_cells_that_are_alike():
    rng = np.random.default_rng(5)
    busy = np.arange(36) % 3 == 0
    cells = grid(6).assign(treated=busy & (np.arange(36) % 9 == 0), bank=np.arange(36) < 18)
    counts = rng.poisson([np.where(busy, 90, 10), np.where(busy, 45, 20)]).T
    found = fit(counted_events(cells, counts, rng), cells, match=2, match_on="bank")
    sets = cells.ppcausal.effects(found)
    assert ((sets["match"] > 0) == busy).all()
    assert (sets[busy].groupby("match").bank.agg(["size", "nunique"]) == [3, 1]).all(axis=None)
    balance = found.checks.balance()
    assert balance["treated"]["events before"] == pytest.approx(counts[cells.treated, 0].mean())
    assert balance["controls"]["events before"] == pytest.approx(
        counts[busy & ~cells.treated, 0].mean()
    )
    assert found.percent_change().lower < 0 < found.percent_change().upper


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"blocks": "treated"}, "no block holds a comparison"),
        ({"blocks": "gaps"}, "are blank in the column of blocks="),
        ({"blocks": "pair", "background": None}, "needs a background with levels"),
        ({"match": 1, "chosen_by": "lot"}, "the blocks in which it was drawn"),
        ({"match_on": "pair"}, "needs match="),
        ({"match": 1, "match_on": "gaps"}, "have no value in column 'gaps'"),
    ],
)
def test_blocks_that_cannot_be_used_are_refused(trial, options, message):
    _, events, cells, _ = trial
    with pytest.raises(InputError, match=message):
        fit(events, cells.assign(gaps=cells.pair.where(cells.pair > 0)), **options)


def test_a_block_of_treated_cells_is_named_and_a_test_needs_a_lot(trial):
    _, events, cells, _ = trial
    cells = cells.assign(treated=cells.treated | (cells.pair == 7))
    with pytest.warns(GeocausalWarning, match="only treated cells .*: 7"):
        built = study(events, cells, by_lot=False, blocks="pair")
    with pytest.raises(InputError, match="chosen_by='lot'"):
        randomisation_test(built)


def test_a_planned_lot_takes_a_like_share_of_each_block():
    rng = np.random.default_rng(6)
    block = rng.permutation(np.repeat([-1, 0, 1, 2], [5, 2, 4, 10]))
    for _ in range(20):
        assert np.bincount(block[_by_turns(block, rng)[:8]]).tolist() == [1, 2, 5]


def test_power_plans_a_trial(trial):
    _, events, cells, _ = trial
    power = events.ppcausal.power(
        cells, before=0.5, after=0.5, start=1, end=2, count=18, n=2, n_jobs=1, blocks="pair",
        chosen_by="lot", model=geocausal.Poisson(),
    )  # fmt: skip
    assert 0 < power.detectable < 60
