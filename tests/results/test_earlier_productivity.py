"""Triggering that changes everywhere at the start of treatment is no effect of it."""

from dataclasses import replace

import numpy as np
import pytest

import geocausal
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.conditional import Conditional
from geocausal.core.models.landing import EARLIER
from geocausal.results.refitting import Refitter

from studies import grid, points

CELLS, STUDY = grid(6), {"start": 0, "treatment_time": 60, "end": 100, "paths": 20_000}


@pytest.fixture(scope="module")
def fit():
    """Simulated events that have 0.6 children before day 60 and 0.2 after it, in every cell."""
    rng = np.random.default_rng(0)
    generations = [rng.uniform(0, [100, 60, 60], (3000, 3))]
    while len(parents := generations[-1]):
        born = np.repeat(parents, rng.poisson(0.6, len(parents)), axis=0)
        born += np.column_stack(
            [rng.exponential(0.2, len(born)), rng.normal(0, 0.5, (len(born), 2))]
        )
        kept = ((born > 0) & (born < [100, 60, 60])).all(axis=1)
        generations.append(born[kept & ((born[:, 0] < 60) | (rng.random(len(born)) < 1 / 3))])
    priors = geocausal.Priors(productivity_spread=0.3)
    return points(*np.concatenate(generations).T).ppcausal.fit(CELLS, **STUDY, priors=priors)


def test_the_change_is_found_and_reported_and_is_no_effect(fit, default_fit):
    assert fit.state.solution.theta[EARLIER.name] == pytest.approx(np.log(3), abs=0.3)
    assert fit.params.lower["K_00"] < 0.2 < fit.params.upper["K_00"]
    assert fit.daite().lower < 0 < fit.daite().upper
    assert "Before treatment, events triggered" in str(fit.summary())
    assert "Before treatment, events triggered" not in str(default_fit.summary())
    assert list(fit.params.index) == list(default_fit.params.index)


def test_its_derivatives_and_its_compensator(fit):
    catalogue, solution = fit.state.study.catalogue, fit.state.solution
    theta, labels = solution.theta, solution.optimum.labels
    theta = replace(theta, random_effects=None).freeing(
        replace(p, prior_sd=None) for p in theta.free
    )
    likelihood = Likelihood(catalogue, fit.model, solution.support)
    at, step = likelihood.evaluate(theta, labels), 1e-5 * np.eye(len(theta.free))[-1]
    up, down = (likelihood.evaluate(theta.moved(s), labels) for s in (step, -step))
    np.testing.assert_allclose(at.score[0, -1], (up.value - down.value) / 2e-5, atol=1e-4)
    np.testing.assert_allclose(at.hessian[-1], (up.score - down.score)[0] / 2e-5, atol=1e-4)

    cells = catalogue.setting.field.cells
    given = Conditional(catalogue, fit.model, theta.frozen(), solution.support, labels, cells)
    logs = np.log(given.at_events[np.arange(len(labels)), labels]).sum()
    assert logs - given.by_cell.sum() == pytest.approx(at.value[0], abs=0.05)


def test_simulation_from_the_fit_keeps_the_change(fit):
    catalogue, _, parent = Refitter.of(fit.state).simulate(np.random.default_rng(0))
    before = catalogue.t < 60
    assert (parent[before] >= 0).mean() == pytest.approx(0.59, abs=0.05)
    assert (parent[~before] >= 0).mean() == pytest.approx(0.2, abs=0.05)


def test_refits_and_files_work_with_it(fit, tmp_path):
    names = list(fit.params.index)
    assert list(fit.bootstrap(2).params.index) == names
    assert list(fit.checks.trace().columns[3:]) == names
    assert fit.checks.starts(1).gap.max() < 1
    fit.to_file(tmp_path / "fit.gpkg")
    assert str(geocausal.load(tmp_path / "fit.gpkg").summary()) == str(fit.summary())
