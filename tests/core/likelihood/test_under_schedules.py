"""The likelihood and the simulator under roll-outs, against the model written out day by day."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import geocausal
from geocausal import Hawkes, Poisson

from studies import ROLL_OUT, SCHEDULES, SMALL, changing_doses, roll_out_cells

CELLS, DAYS = roll_out_cells(), np.arange(14)


def by_cell_and_day(schedule, values):
    """Return whether each cell is treated on each day, and its expected background events."""
    options = SCHEDULES[schedule][0]
    began, ended = CELLS.began.to_numpy()[:, None], CELLS.ended.to_numpy()[:, None]
    treated = (began <= DAYS) & ~((ended <= DAYS) & ("treatment_end" in options))
    dose = np.tile(CELLS.hours.to_numpy()[:, None], 14)
    if schedule == "everything":
        dose = changing_doses(CELLS).to_numpy()[:, (DAYS >= 8) * 1]
    centres = CELLS.centroid.get_coordinates().to_numpy()
    beside = np.abs(centres[:, None] - centres).sum(axis=2) == 10
    share = beside @ (treated * 1.0) / beside.sum(axis=1, keepdims=True)
    log_treated = values.get("arm_b", 0) * CELLS.kind.isin(["b"]).to_numpy()[:, None]
    log_treated = log_treated + values.get("dose", 0) * (dose - dose[treated].mean())
    control = values["mu_0"] * np.exp(values.get("displacement", 0) * share)
    return treated, np.where(treated, values["mu_1"] * np.exp(log_treated), control) / 9


@pytest.mark.parametrize(
    ("schedule", "cross"),
    [*((name, False) for name in SCHEDULES), ("everything", True), ("everything", "local")],
)
def test_the_likelihood_by_brute_force(schedule, cross):
    options, coefficients = SCHEDULES[schedule]
    v = SMALL | {"beta_0": 0.8, "beta_1": 1.3} | coefficients
    v |= {"K_00": 0.5, "K_01": 0.3, "K_10": 0.25} if cross else {}
    study = {**ROLL_OUT, **options, "params": v}
    study["model"] = Hawkes(cross=cross, max_lag=40, max_distance=20)
    events = geocausal.simulate(CELLS, **study)
    treated, background = by_cell_and_day(schedule, v)
    t, r, (x, y) = (
        events.time.to_numpy(),
        events.label.to_numpy(),
        events.get_coordinates().values.T,
    )
    cell, day = CELLS.index.get_indexer(events.cell), t.astype(int)
    alpha, beta = (np.where(r, v[f"{name}_1"], v[f"{name}_0"]) for name in ("alpha", "beta"))
    x0, y0, x1, y1 = CELLS.bounds.to_numpy().T

    total = -background.sum()
    for i in range(len(t)):
        status = treated[cell[i], day[i]]
        intensity = background[cell[i], day[i]] / 100 * (status == r[i])
        for j in range(i):
            if cross != "local" or r[i] in (r[j], status):
                decay = beta[j] * (t[i] - t[j]) + alpha[j] * (
                    (x[i] - x[j]) ** 2 + (y[i] - y[j]) ** 2
                )
                size = v.get(f"K_{r[i]}{r[j]}", 0) * beta[j] * alpha[j] / np.pi
                intensity += size * np.exp(-decay)
        z = np.sqrt(2 * alpha[i])
        across = ndtr(z * (x1 - x[i])) - ndtr(z * (x0 - x[i]))
        inside = across * (ndtr(z * (y1 - y[i])) - ndtr(z * (y0 - y[i])))
        lands = np.outer(inside, -np.diff(np.exp(-beta[i] * (np.arange(15) - t[i]).clip(0))))
        total += np.log(intensity)
        for k in (0, 1):
            allowed = treated == k if cross == "local" and k != r[i] else 4 * k <= DAYS
            total -= v.get(f"K_{k}{r[i]}", 0) * (lands * allowed).sum()

    found = events.ppcausal.log_likelihood(CELLS, **study, labels="label")
    assert found == pytest.approx(total, abs=2e-3)


@pytest.mark.parametrize("schedule", SCHEDULES)
def test_the_simulator_fills_each_cell_and_day_at_its_rate(schedule):
    options, coefficients = SCHEDULES[schedule]
    v = {"mu_0": 1500, "mu_1": 900} | coefficients
    events = geocausal.simulate(CELLS, **ROLL_OUT, **options, model=Poisson(), params=v)
    treated, expected = by_cell_and_day(schedule, v)
    cell, day = CELLS.index.get_indexer(events.cell), events.time.to_numpy().astype(int)
    counts = np.bincount(14 * cell + day, minlength=126).reshape(9, 14)
    assert stats.chi2.sf(((counts - expected) ** 2 / expected).sum(), 126) > 0.001
    assert (events.label == treated[cell, day]).all()
