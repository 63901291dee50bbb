"""The shift for regression to the mean, against cells whose true levels are known."""

import numpy as np
import pytest

from geocausal.core.inference.selection import Cohort, selection_of


def chosen_by(score, counts, n=60):
    chosen = np.argsort(np.argsort(-score)) < n
    return Cohort(chosen, counts, counts.astype(float), 1.0)


def history(rng, mean):
    """Return 600 cells' levels, and their Poisson counts in six parts of time."""
    level = rng.gamma(2, mean / 2, 600)
    return level, rng.poisson(np.outer(level, np.full(6, 1 / 6)))


def true_shift(cohort, level):
    """Return the log of the treated side's share by its levels, over that by its counts."""
    sides = (cohort.chosen, ~cohort.chosen)
    return np.log([level[side].sum() / cohort.counts[side].sum() for side in sides]) @ [1, -1]


@pytest.mark.parametrize("parts", [2, 6])
def test_the_shift_has_no_bias_and_the_variance_that_it_states(parts):
    rng, errors, variances = np.random.default_rng(parts), [], []
    for _ in range(60):
        level, counts = history(rng, 4)
        cohort = chosen_by(counts[:, -parts:].sum(axis=1) + rng.random(600) / 2, counts)
        found = selection_of([cohort], None)
        assert found.evidence > 0.9
        errors.append(found.shift - true_shift(cohort, level))
        # The fit itself allows for chance in the two totals.
        chance = 1 / counts[cohort.chosen].sum() + 1 / counts[~cohort.chosen].sum()
        variances.append(found.variance + chance)
    assert np.mean(errors) == pytest.approx(0, abs=0.03)  # The shift itself is about -0.25.
    assert np.std(errors) == pytest.approx(np.mean(variances) ** 0.5, rel=0.3)


def test_the_shift_is_small_where_chance_is_a_small_part_of_the_counts():
    _level, counts = history(np.random.default_rng(0), 400)
    found = selection_of([chosen_by(counts.sum(axis=1), counts)], "counts")
    assert -0.01 < found.shift < 0
    assert found.variance < 0.01**2


def test_a_choice_by_lasting_levels_gets_no_shift():
    level, counts = history(np.random.default_rng(1), 4)
    found = selection_of([chosen_by(level, counts)], None)
    assert found.evidence < 0.01
    assert found.shift == pytest.approx(0, abs=0.003)


def test_cells_that_do_not_stand_out_get_next_to_no_shift_whatever_is_stated():
    rng = np.random.default_rng(2)
    _level, counts = history(rng, 0.5)
    found = selection_of([chosen_by(rng.random(600), counts)], "counts")
    assert abs(found.shift) < found.variance**0.5 + 0.05
