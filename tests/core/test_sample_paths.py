"""What spares sample paths, against closed forms and against the paths alone."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

import geocausal
from geocausal.core.background.layout import Layout
from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.estimands import descent
from geocausal.core.estimands.measure import MeanMeasure
from geocausal.core.estimands.quantity import Quantity
from geocausal.core.models.parameter_list import all_parameters
from geocausal.core.theta import Theta
from geocausal.study.design import Design
from geocausal.study.study import Study

from studies import PAPER, PAPER_PERIOD, grid

CELLS, MODEL = grid(15), geocausal.Hawkes()


def measure(cells, paths, roughness=0.0, **period):
    events = geocausal.simulate(CELLS, params=PAPER, **PAPER_PERIOD)
    design = Design(**PAPER_PERIOD | period, background=geocausal.Flexible())
    catalogue = Study.build(events, cells, design, MODEL, 0).catalogue
    layout = Layout.of(catalogue.setting)
    random_effects = RandomEffects(
        layout, np.random.default_rng(0).normal(0, roughness, len(layout)), {}
    )
    theta = Theta(PAPER, (), random_effects)
    return MeanMeasure(
        descent.Descent(catalogue, MODEL, theta, MODEL.support(theta, 1e-9), 0, paths)
    )


def test_an_inner_cell_has_the_sum_over_generations():
    # Generation n is Gaussian with variance 50 n, and lags n / 10 behind in a period of 100.
    n = np.arange(1, 200)
    u = 10 / np.sqrt(50 * n)
    stays = (2 * norm.cdf(u) - 1 - 2 * (norm.pdf(0) - norm.pdf(u)) / u) ** 2 * (1 - n / 1000)
    exact = 1600 / 225 * (0.2**n - 0.8**n) @ stays

    found = measure(CELLS, 2**17)
    ite = found.ite(found.observed)
    centre = found.descent.catalogue.setting.field.anchor
    inner = (np.abs(centre - centre.mean(axis=0)) < 30).all(axis=1)
    np.testing.assert_allclose(ite.value[inner], exact, rtol=0.02)
    np.testing.assert_allclose(ite.value[inner].mean(), exact, rtol=0.005)


def test_a_roll_out_on_rough_levels_agrees_with_many_lines_alone(monkeypatch):
    cells = CELLS.assign(
        began=np.resize([10, np.nan, 105, 60], 225), ended=np.resize([108, np.nan, 108, 80], 225)
    )
    found = measure(cells, 2**17, 0.3, treatment_time="began", treatment_end="ended")
    z = found.observed
    # Variances from eight repeats give heavy-tailed gaps, so those of four seeds are pooled.
    ites = [MeanMeasure(replace(found.descent, seed=seed)).ite(z) for seed in range(4)]
    monkeypatch.setattr(descent, "_MANY_CELLS", np.inf)
    few, many = (MeanMeasure(replace(found.descent, paths=n)).ite(z) for n in (2**17, 2**21))
    gaps = np.array(
        [(x.value - many.value) / np.sqrt(x.mc_variance + many.mc_variance) for x in ites]
    )
    assert abs(gaps.mean()) < 0.4 and gaps.std() < 1.4
    assert np.median(ites[0].mc_variance / few.mc_variance) < 0.2


def test_a_short_period_and_a_late_cohort_lose_nothing(monkeypatch):
    cells = CELLS.assign(began=np.resize([10, np.nan, 100, 109.5], 225))
    found = measure(cells, 20_000, treatment_time="began")
    z, late = found.observed, descent.Scope(period=(103.0, 110.0))

    def totals(m):
        cohorts = [m.ite(z).total(z.treated & (z.start == day)) for day in (100, 109.5)]
        return Quantity.stack([m.counts(z.treating(False), late).total(), *cohorts])

    ours = totals(found)
    monkeypatch.setattr(descent, "_MANY_CELLS", np.inf)
    plain = totals(MeanMeasure(replace(found.descent, paths=2**19)))
    assert (
        np.abs(ours.value - plain.value) < 4 * np.sqrt(ours.mc_variance + plain.mc_variance)
    ).all()


def test_calibrated_effects_agree_with_many_lines_alone_and_have_less_noise(monkeypatch):
    cells = CELLS.assign(began=np.resize([10, np.nan, 60, np.nan], 225))
    base = measure(cells, 2**16, 0.3, treatment_time="began").descent

    def effects(**changes):
        found = MeanMeasure(replace(base, **changes))
        return found.counts(found.observed) - found.counts(found.observed.treating(False))

    untreated = ~base.catalogue.setting.treated
    ours, plain = effects(paths_per_start=8), effects()
    # So few paths miss many cells, which must still get their share.
    sparse = effects(paths=2**10, paths_per_start=64).total(untreated)
    monkeypatch.setattr(descent, "_MANY_CELLS", np.inf)
    many = effects(paths=2**21)
    gaps = (ours.value - many.value) / np.sqrt(ours.mc_variance + many.mc_variance)
    assert abs(gaps.mean()) < 0.5 and gaps.std() < 1.4
    assert np.median(ours.mc_variance / plain.mc_variance) < 0.3
    exact = many.total(untreated)
    assert abs(sparse.value - exact.value) < 4 * np.sqrt(sparse.mc_variance + exact.mc_variance)


def uniform_measure(model, values, cells, paths):
    events = geocausal.simulate(cells, params=values, model=model, **PAPER_PERIOD)
    catalogue = Study.build(events, cells, Design(**PAPER_PERIOD, background=None), model, 0)
    catalogue = catalogue.catalogue
    theta = Theta(values, tuple(all_parameters(model, catalogue.setting)))
    support = model.support(theta, 1e-9)
    return MeanMeasure(descent.Descent(catalogue, model, theta, support, 0, paths))


def test_without_triggering_the_counts_and_their_gradients_are_exact():
    found = uniform_measure(geocausal.Poisson(), {"mu_0": 16.0, "mu_1": 4.0}, grid(4), paths=1)
    z = found.observed
    counts = found.counts(z, descent.Scope(period=(30.0, 130.0)))
    exact = np.where(z.treated, 4.0, 16.0) * 100 / 16
    np.testing.assert_allclose(counts.value, exact, rtol=1e-12)
    np.testing.assert_allclose(counts.gradient.T, [exact * ~z.treated, exact * z.treated])
    assert not counts.mc_variance.any()


@pytest.mark.parametrize("triggering", ["shared", "thinned"])
def test_weak_triggering_takes_few_starts_and_loses_nothing(triggering, monkeypatch):
    model = geocausal.Hawkes(triggering=triggering)
    values = {"mu_0": 16.0, model.mechanism.treated_rate.name: 0.5, "K_00": 0.01}
    values |= {"alpha_0": 0.01, "beta_0": 0.1}
    lean = uniform_measure(model, values, grid(4), paths=2**17)
    plain = MeanMeasure(replace(lean.descent, economical=False))
    starts = []
    tally = descent.Walker.tally

    def counting(walker, batch, *others):
        starts.append(len(batch.t))
        tally(walker, batch, *others)

    monkeypatch.setattr(descent.Walker, "tally", counting)
    ours = lean.counts(lean.observed)
    our_starts = sum(starts)
    theirs = plain.counts(plain.observed)
    assert our_starts < (sum(starts) - our_starts) / 20
    noise = np.sqrt(ours.mc_variance + theirs.mc_variance)
    assert (np.abs(ours.value - theirs.value) < 5 * noise).all()
    assert ours.mc_variance.sum() < 2 * theirs.mc_variance.sum()
    # The gradient in log K is about the number of children, which only the paths can give.
    k = lean.descent.theta.names.index("K_00")
    assert ours.total().gradient[0, k] == pytest.approx(theirs.total().gradient[0, k], rel=0.05)
