"""The default fit's objective and its interval, against dense algebra and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

import geocausal
from geocausal.core.data.shapes import outlines
from geocausal.core.estimation.newton import maximise
from geocausal.core.estimation.refit import BackgroundRefitter
from geocausal.core.estimation.solve import solve
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.laplace import determinant

from studies import PERIOD, SMALL, grid

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.GeocausalWarning")


@pytest.fixture(scope="module")
def fitted():
    """Return a likelihood with levels, shocks, baseline productivities and thinning, and its θ."""
    cells, model = grid(4), geocausal.Hawkes(triggering="thinned", lag="lognormal")
    events = geocausal.simulate(cells, params=SMALL, seed=1, **PERIOD)
    state = events.ppcausal.fit(cells, model=model, **PERIOD).state
    theta = state.solution.theta
    random_effects = replace(
        theta.random_effects, shocks=replace(theta.random_effects.shocks, evidence=30.0)
    )
    likelihood = Likelihood(state.study.catalogue, model, state.solution.support)
    return likelihood, replace(theta, random_effects=random_effects)


def test_the_determinant_is_that_of_the_dense_matrix(fitted):
    likelihood, theta = fitted
    random_effects, design = theta.random_effects, likelihood.immigration.timeline(theta).design()
    weights = np.random.default_rng(0).poisson(1.0, design.shape[0]).astype(float)
    undone = np.eye(len(random_effects.layout))
    undone[: random_effects.layout.shared, : random_effects.layout.shared] = np.linalg.inv(
        random_effects.layout.differences
    )
    root = np.sqrt(weights)[:, None] * (design @ undone) * np.sqrt(random_effects.random_variances)
    dense = np.linalg.slogdet(np.eye(len(undone)) + root.T @ root)[1]
    assert determinant(random_effects, design, weights).value == pytest.approx(-dense / 2, abs=1e-4)


def test_the_score_is_the_slope_of_the_profiled_objective(fitted):
    likelihood, theta = fitted
    labels = np.zeros(len(likelihood.catalogue), np.uint8)
    rates = [p for p in theta.free if p.name == "mu_0"]

    def profile(at):
        """Maximise over the rate, the levels and their variances."""
        found = maximise(likelihood, at.freeing(rates), labels, tolerance=1e-9)
        return found.value + at.prior()[0], found.theta.freeing(theta.free)

    _, away = profile(theta.moved(np.full(len(theta.free), 0.1)))
    score = likelihood.evaluate(away, labels).score[0]
    for position in range(1, len(theta.free)):
        step = 1e-3 * np.eye(len(theta.free))[position]
        slope = (profile(away.moved(step))[0] - profile(away.moved(-step))[0]) / 2e-3
        assert score[position] == pytest.approx(slope, abs=0.03), theta.names[position]


@pytest.mark.parametrize("seed", range(5))
def test_outlines_hold_the_area_of_their_groups(fitted, seed):
    cells = fitted[0].catalogue.setting.field.cells
    group = np.random.default_rng(seed).integers(3, size=16)
    rings, owner = outlines(cells, group)
    areas = [
        np.sum(ring[:-1, 0] * ring[1:, 1] - ring[1:, 0] * ring[:-1, 1]) / 2
        for ring in np.split(rings.xy, rings.first_vertex[1:-1])
    ]
    assert np.bincount(owner, areas) == pytest.approx(100 * np.bincount(group))
    assert len(rings.xy) < len(cells.xy)


@pytest.fixture(scope="module")
def first_stage():
    events = geocausal.simulate(grid(4), params=SMALL, seed=1, **PERIOD)
    return events.ppcausal.fit(grid(4), control="before", **PERIOD).state


def test_a_deadline_that_passes_after_the_work_fails_nothing(first_stage):
    def late_at_the_end(steps, stage):
        return stage == "finishing"

    spec = replace(first_stage.spec, max_seconds=1.0)
    assert not solve(first_stage.study.catalogue, spec, progress=late_at_the_end).optimum.failure


def test_a_refit_of_the_levels_keeps_the_error_of_the_first_stage(first_stage):
    solution = first_stage.solution
    refitter = BackgroundRefitter(first_stage.study.catalogue, first_stage.spec, solution)
    refit = refitter.refit(solution.theta.random_effects.layout, {})
    held = solution.theta.names.index("K_00")
    assert refit.covariance[held, held] == pytest.approx(solution.covariance[held, held])
    (replicates,) = refit.robust.replicate_sets
    robust = replicates.model_share * refit.covariance[held, held] + np.sum(
        replicates.parameters[:, held] ** 2
    )
    assert robust == pytest.approx(solution.covariance[held, held])
    assert robust > 0
