"""Algorithm 1: its greedy rule, and that it never looks ahead."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import geocausal
from geocausal.core.estimation.hard import assign, decisive_side
from geocausal.core.estimation.solve import solve
from geocausal.core.estimation.spec import Spec
from geocausal.core.sampler import Weights
from geocausal.errors import InputError

from studies import PERIOD, SMALL, SMALL_ETAS, fit_uniform, points

pytestmark = pytest.mark.filterwarnings("ignore::geocausal.errors.GeocausalWarning")


def fit(events, cells, **arguments):
    return fit_uniform(events, cells, **(PERIOD | {"method": "hard"} | arguments))


def labels_of(events, fitted):
    return events.ppcausal.relabel(fitted)["label"].to_numpy(int)


def values_of(fitted):
    return [dict(entry.values) for entry in fitted.state.solution.optimum.rounds]


@pytest.fixture(scope="module")
def hard_fit(small_events, small_cells):
    return fit(small_events, small_cells)


@settings(max_examples=40)
@given(st.integers(0, 10**6), st.booleans(), st.sampled_from([0.0, 0.7, np.inf]))
def test_the_greedy_rule_is_the_papers(seed, cross, penalty):
    rng, n = np.random.default_rng(seed), 12
    child, parent = np.tril_indices(n, -1)
    status = rng.integers(0, 2, n).astype(np.uint8)
    background = np.eye(2)[status] * rng.random((n, 1))
    stay, switch = (rng.random((2, len(child), 2)) ** 4).astype(np.float32)
    first = np.searchsorted(child, np.arange(n + 1))
    weights = Weights(
        first, parent.astype(np.int32), background, 0 * background, stay, switch[: cross * n * n]
    )
    lean = rng.integers(-1, 2, n).astype(float)

    expected = status.copy()
    for i in range(2, n):
        objective = []
        for k in (0, 1):
            terms = [
                (stay if expected[j] == k else cross * switch)[first[i] + j, expected[j]]
                for j in range(i)
            ]
            intensity = background[i, k] + np.sum(terms, dtype=float)
            cost = min(penalty, 1e6) * (lean[i] == (1 if k == 0 else -1))
            objective.append(np.log(intensity) - cost if intensity else -np.inf)
        expected[i] = np.argmax(objective)
    labels = status.copy()
    assign(weights, labels, 2, lean, penalty)
    assert labels.tolist() == expected.tolist()


def test_decisive_sets():
    intensities = np.array([[1, 3], [3, 1], [1, 2], [0, 1], [1, 0], [0, 0.0]])
    assert decisive_side(intensities, 1.0).tolist() == [1, -1, 0, 1, -1, 0]


@pytest.mark.parametrize(
    "arguments",
    [
        {},
        {"labels": "label", "pre_period": "own_rate"},
        {"control": "before", "pre_period": "history"},
        {"background": geocausal.KDE(3), "model": geocausal.Hawkes(cross=True)},
        {"model": geocausal.ETAS(m0=0, max_lag=3, max_distance=10)},
        {"start": 30},
    ],
    ids=["plain", "oracle", "held", "kde", "etas", "nothing before"],
)
def test_later_events_change_no_earlier_label(small_events, small_cells, arguments):
    rng, cut = np.random.default_rng(1), 70  # Inside the third of four blocks.
    events = small_events[["time", "label", "geometry"]]
    events = events.assign(mag=rng.exponential(0.4, len(events)))
    earlier = events[events.time <= cut]
    # The other future is far denser, tighter and of greater magnitude.
    centres = np.repeat(rng.uniform([cut, 2, 2], [99, 38, 38], (60, 3)), 12, axis=0)
    t, x, y = (centres + rng.random(centres.shape) * [0.01, 0.3, 0.3]).T
    others = points(t, x, y, mag=rng.exponential(1.0, len(t)), label=0)
    altered = pd.concat([earlier, others], ignore_index=True)

    fits = [fit(e, small_cells, options={"blocks": 4}, **arguments) for e in (events, altered)]
    first, second = (
        e.ppcausal.relabel(f).query(f"30 < time <= {cut}")["label"].tolist()
        for e, f in zip((events, altered), fits, strict=True)
    )
    assert first == second
    assert values_of(fits[0])[:2] == values_of(fits[1])[:2]
    assert values_of(fits[0])[2] != values_of(fits[1])[2]
    assert sum(entry.flips for entry in fits[0].state.solution.optimum.rounds[:2]) > 0


def test_the_estimate_maximises_the_likelihood_of_its_labels(hard_fit, small_events, small_cells):
    labelled = small_events.assign(assigned=labels_of(small_events, hard_fit))
    oracle = fit(labelled, small_cells, method="oracle", labels="assigned")
    assert hard_fit.converged
    assert len(values_of(hard_fit)) == 10
    difference = (hard_fit.params.estimate - oracle.params.estimate) / oracle.params.se
    assert difference.abs().max() < 0.1


def test_true_labels_help_through_the_penalty_alone(hard_fit, small_events, small_cells):
    aided = fit(small_events, small_cells, labels="label")
    free = fit(small_events, small_cells, labels="label", options={"penalty": 0})
    naive = fit(small_events, small_cells, method="naive")
    right = [
        np.mean(labels_of(small_events, f) == small_events.label) for f in (naive, hard_fit, aided)
    ]
    assert right[0] < right[1] < right[2]
    assert values_of(free) == values_of(hard_fit)


def test_blocks_without_events_and_known_parameters(small_events, small_cells):
    events = small_events[~small_events.time.between(30, 45) & (small_events.time < 85)]
    assert fit(events, small_cells).converged
    assert fit(events, small_cells, fixed=SMALL).params.estimate.to_dict() == SMALL


@pytest.mark.parametrize(
    ("model", "params", "background"),
    [
        (geocausal.Poisson(), {"mu_0": 5, "mu_1": 2}, geocausal.LogLinear(trend=True)),
        (geocausal.Poisson(dispersal=1.0), {"mu_0": 5, "mu_1": 2}, None),
        (geocausal.Hawkes(cross="local"), SMALL | {"K_01": 0.1, "K_10": 0.1}, None),
        (geocausal.ETAS(max_lag=3, max_distance=10), SMALL_ETAS, geocausal.KDE(5)),
    ],
)
def test_every_model_gets_possible_labels(small_cells, model, params, background):
    events = geocausal.simulate(small_cells, model=model, params=params, **PERIOD, seed=0)
    fitted = fit(events, small_cells, model=model, background=background, options={"blocks": 3})
    assert fitted.converged
    assert np.isfinite(fitted.state.solution.optimum.rounds[-1].log_likelihood)
    assert np.mean(labels_of(events, fitted) == events.label) > 0.75


def test_an_unfinished_maximisation_is_reported(small_events, small_cells, monkeypatch):
    monkeypatch.setitem(geocausal.core.estimation.newton.maximise.__kwdefaults__, "max_steps", 1)
    with pytest.warns(geocausal.errors.ConvergenceWarning, match="block 1, 2"):
        assert not fit(small_events, small_cells, options={"blocks": 2}).converged


def test_ctrl_c_stops_it(hard_fit):
    def interrupt(steps, stage):
        if stage == "labelling":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        solve(hard_fit.state.study.catalogue, Spec(geocausal.Hawkes(), "hard"), progress=interrupt)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"block": 3}, "Did you mean 'blocks'"),
        ({"blocks": 2.5}, "whole number"),
        ({"threshold": 0}, "above 0"),
        ({"penalty": float("nan")}, "at least 0"),
    ],
)
def test_bad_options(small_events, small_cells, options, message):
    with pytest.raises(InputError, match=message):
        fit(small_events, small_cells, options=options)
