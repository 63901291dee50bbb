"""Bias and coverage of the default fit, on simulated events.

    python benchmarks/simulated_policies.py [--runs 200] [--output FOLDER] [DESIGN ...]

The events and the true effects come from the simulator in this file, which shares no code with
geocausal's. A run that is interrupted resumes from the same folder.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import scipy.optimize
import shapely

import geocausal

SIDE, TICKS = 10.0, 2200  # A cell's side; and the steps in time, on which backgrounds are constant.
PATHS = 40_000  # Enough for totals, which are all that is scored.


@dataclass(frozen=True)
class Design:
    """A square grid, a background, a schedule and what it does."""

    across: int
    end: float
    #: Background events per day, by cell; and the size of a wave in time that they all share.
    rate: np.ndarray
    wave: float
    start: np.ndarray
    #: Children per event of each label, their mean lag, and their standard deviation in space.
    children: tuple[float, float] = (0.4, 0.3)
    lag: float = 0.5
    spread: float = 3.0
    stop: float = np.inf
    #: The log of the treated background over the control's, from the days since each cell's start.
    effect: Callable[[np.ndarray], Any] = lambda since: -0.4
    displacement: float = 0.0
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    #: Whether to score treating all cells against none, as the paper does.
    all_or_nothing: bool = False

    @property
    def times(self) -> np.ndarray:
        """The middle of each tick."""
        return (np.arange(TICKS) + 0.5) * self.end / TICKS

    def background(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the expected background events and their label, by cell and tick."""
        since = self.times - self.start[:, None]
        treated = (since > 0) & (self.times < self.stop)
        row, column = np.divmod(np.arange(self.across**2), self.across)
        touch = np.maximum(abs(row - row[:, None]), abs(column - column[:, None])) == 1
        exposed = touch @ (1.0 * treated) / touch.sum(axis=1)[:, None]
        change = np.where(treated, self.effect(since.clip(0)), self.displacement * exposed)
        wave = 1 + self.wave * np.sin(2 * np.pi * self.times / 70)
        return self.rate[:, None] * wave * np.exp(change) * self.end / TICKS, treated

    def cascades(self, mean: np.ndarray, treated: np.ndarray, rng: Any) -> np.ndarray:
        """Return rows of (time, x, y, label). Events outside the window have no children."""
        cell, tick = np.divmod(np.repeat(np.arange(mean.size), rng.poisson(mean).ravel()), TICKS)
        corner = np.column_stack([tick, *np.divmod(cell, self.across)])
        place = (corner + rng.random(corner.shape)) * [self.end / TICKS, SIDE, SIDE]
        generations = [np.column_stack([place, treated[cell, tick]])]
        while len(parents := generations[-1]):
            counts = rng.poisson(np.take(self.children, parents[:, 3].astype(int)))
            born = np.repeat(parents, counts, axis=0)
            born[:, 0] += rng.exponential(self.lag, len(born))
            born[:, 1:3] += rng.normal(0, self.spread, (len(born), 2))
            inside = ((born[:, 1:3] > 0) & (born[:, 1:3] < self.across * SIDE)).all(axis=1)
            generations.append(born[inside & (born[:, 0] < self.end)])
        return np.concatenate(generations)

    def true_effect(self, repeats: int = 2000) -> float:
        """Simulate only the background events that the policy adds or removes, many times over."""
        start = np.full_like(self.start, self.start.min()) if self.all_or_nothing else self.start
        new, label = replace(self, start=start).background()
        old, none = replace(self, start=start + np.inf).background()
        common, rng = np.minimum(new, old) * ~label, np.random.default_rng(0)
        added, removed = (
            sum(len(self.cascades(100 * (mean - common), z, rng)) for _ in range(repeats // 100))
            for mean, z in ((new, label), (old, none))
        )
        return (added - removed) / repeats


def designs() -> dict[str, Design]:
    """Return the designs by name."""
    rng = np.random.default_rng(0)
    half = np.where(rng.permutation(100) < 50, 10.0, np.inf)
    paper = Design(10, 110, np.full(100, 0.16), 0, half, (0.8, 0.2), 0.1, 50**0.5)
    paper = replace(paper, effect=lambda since: 0.0, all_or_nothing=True)
    level = rng.lognormal(0, 0.7, 100)
    busiest = np.where(level > np.median(level), 10.0, np.inf)
    uneven = replace(paper, rate=16 * level / level.sum(), wave=0.4, start=busiest)

    level = rng.lognormal(0, 0.7, 49)
    rank = np.argsort(np.argsort(-level))
    starts = np.append(np.repeat([30.0, 50.0, 70.0], 7), np.full(28, np.inf))
    waves = Design(7, 100, 20 * level / level.sum(), 0.4, starts[rank])
    once = replace(waves, start=np.where(rng.permutation(49) < 24, 40.0, np.inf))
    arm, dose = rng.permutation(49) % 2, rng.uniform(0.5, 3, 49)
    moved = replace(once, start=np.where(rng.permutation(49) < 14, 40.0, np.inf))
    moved = replace(moved, children=(0.4, 0.4), effect=lambda since: -0.7)
    untreated = replace(moved, start=moved.start + np.inf).background()[0].sum()
    delta = scipy.optimize.brentq(
        lambda d: replace(moved, displacement=d).background()[0].sum() - untreated, 0, 5
    )
    return {
        "paper": paper,
        "uneven": uneven,
        "cohorts": waves,
        "growing": replace(waves, effect=lambda since: -since / 50),
        "ending": replace(once, stop=75.0),
        "arms": replace(
            once,
            effect=lambda since: np.where(arm, -0.7, -0.2)[:, None],
            columns={"arm": np.where(arm, "strong", "mild")},
        ),
        "dose": replace(once, effect=lambda since: -0.3 * dose[:, None], columns={"dose": dose}),
        "displacement": replace(moved, displacement=delta),
        "no-effect": replace(waves, children=(0.4, 0.4), effect=lambda since: 0.0),
    }


def two_way(design: Design, rows: np.ndarray) -> float:
    """Return the effect that a Poisson regression with cell and period effects finds."""
    cell = rows[:, 1] // SIDE * design.across + rows[:, 2] // SIDE
    edges = np.arange(0, design.end + 1, 5)
    counts = np.histogram2d(cell, rows[:, 0], [np.arange(design.across**2 + 1), edges])[0]
    on = (edges[:-1] >= design.start[:, None]) & (edges[1:] <= design.stop)
    fitted, ratio = np.ones_like(counts), 1.0
    for _ in range(500):  # Iterative proportional fitting.
        for axis in (0, 1):
            fitted *= counts.sum(axis, keepdims=True) / (fitted.sum(axis, keepdims=True) + 1e-12)
        step = counts[on].sum() / fitted[on].sum()
        fitted[on], ratio = fitted[on] * step, ratio * step
    return counts[on].sum() * (1 - 1 / ratio)


def replicate(name: str, seed: int) -> dict[str, Any]:
    """Simulate and fit once."""
    from libpysal.graph import Graph

    warnings.simplefilter("ignore")
    design = designs()[name]
    rows = design.cascades(*design.background(), np.random.default_rng([1, seed]))
    x, y = SIDE * np.array(np.divmod(np.arange(design.across**2), design.across))
    cells = gpd.GeoDataFrame(design.columns, geometry=shapely.box(x, y, x + SIDE, y + SIDE))
    cells["began"] = np.where(np.isfinite(design.start), design.start, np.nan)
    events = gpd.GeoDataFrame(
        {"time": rows[:, 0], "label": rows[:, 3] > 0}, geometry=shapely.points(rows[:, 1:3])
    )
    study: dict[str, Any] = {"start": 0, "treatment_time": "began", "end": design.end}
    study |= {column: column for column in design.columns} | {"seed": seed, "paths": PATHS}
    if np.isfinite(design.stop):
        study["treatment_end"] = design.stop
    if design.displacement:
        study["displacement"] = Graph.build_contiguity(cells, rook=False)
    began, z = time.process_time(), "all" if design.all_or_nothing else "observed"
    fit = events.ppcausal.fit(cells, **study, progress=False)
    effect = fit.daite(z)
    result = {"value": effect.value, "lower": effect.lower, "upper": effect.upper}
    result |= {"converged": fit.converged, "seconds": time.process_time() - began}
    if name == "paper":
        told = {"method": "oracle", "labels": "label", "background": None, "intervals": "model"}
        result["oracle"] = events.ppcausal.fit(cells, **study, **told).daite(z).value
    if name == "no-effect":
        result["pre_trend_p"] = fit.event_study().attrs["pre_trend_p"]
    return result if design.all_or_nothing else result | {"two_way": two_way(design, rows)}


def scores(name: str, runs: pd.DataFrame) -> dict[str, float]:
    """Summarise one design. Fits that did not converge are kept."""
    truth = designs()[name].true_effect()
    found = {"runs": len(runs), "truth": truth, "mean": runs.value.mean()}
    found["its se"] = runs.value.sem()
    found["RMSE"] = np.sqrt(np.mean((runs.value - truth) ** 2))
    found["covers %"] = 100 * ((runs.lower <= truth) & (truth <= runs.upper)).mean()
    found |= {"converged %": 100 * runs.converged.mean(), "CPU s": runs.seconds.median()}
    if "two_way" in runs:
        found["two-way"] = runs.two_way.mean()
    if "oracle" in runs:
        found["oracle RMSE"] = np.sqrt(np.mean((runs.oracle - truth) ** 2))
    if "pre_trend_p" in runs:
        found["trend test %"] = 100 * (runs.pre_trend_p < 0.05).mean()
    return found


def main() -> None:
    """Run the designs, and print a row for each."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("designs", nargs="*", metavar="DESIGN", help=", ".join(designs()))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--output", type=Path, default=Path("simulated-policies"))
    parser.add_argument("--n-jobs", type=int, help="processes; -1 uses every core")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    table = {}
    for name in options.designs or designs():
        runs = geocausal.run_replicates(
            partial(replicate, name),
            options.runs,
            n_jobs=options.n_jobs,
            checkpoint=options.output / f"{name}.jsonl",
            key=name,
        )
        table[name] = scores(name, pd.DataFrame(runs))
    print(pd.DataFrame(table).T.round(1).to_string(na_rep=""))


if __name__ == "__main__":
    main()
