"""Measure fits with kinds of event: ``python benchmarks/kinds.py FOLDER [PART ...]``.

FOLDER holds the real catalogues. The simulator shares no code with geocausal. Scores are those of
``scoreboard.py``, and the rival is difference-in-differences (DiD) on each kind's events alone.
"""

import argparse
import time
import tracemalloc
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path

import fake_policies
import geopandas as gpd
import numpy as np
import pandas as pd
import rivals
import shapely
from fake_policies import Trial
from scoreboard import scored

import geocausal

SIDE, ACROSS, START, END = 60.0, 6, 200.0, 400.0
PERIOD = {"start": 0.0, "treatment_time": START, "end": END}
#: The true effect is a mean over this many pairs of futures.
FUTURES = 200


@dataclass
class World:
    """A Hawkes process with kinds. Events are rows of time, x, y and kind."""

    #: By kind: the background events in the whole period, and the share that the policy stops.
    background: list[float]
    stopped: list[float]
    #: By the parent's kind and the child's.
    matrix: np.ndarray
    #: If so, the policy stops triggered events as well as those of the background.
    prevention: bool = False
    lag: float = 2.0
    reach: float = 1.0

    def events(self, levels: np.ndarray, treated: np.ndarray, seed: list[int]) -> np.ndarray:
        """Simulate the whole period, generation by generation."""
        rng = np.random.default_rng(seed)
        counts = rng.poisson(np.array(self.background)[:, None] * levels)
        kind, cell = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), ACROSS**2)
        xy = (np.column_stack(np.divmod(cell, ACROSS)) + rng.random((len(cell), 2))) * SIDE / ACROSS
        generation = np.column_stack([rng.uniform(0, END, len(cell)), xy, kind])
        generations: list[np.ndarray] = []
        while len(generation):
            if self.prevention or not generations:
                chance = np.array(self.stopped)[generation[:, 3].astype(int)]
                is_stopped = rng.random(len(generation)) < chance
                generation = generation[~(is_stopped & is_exposed(generation, treated))]
            generations.append(generation)
            generation = self._children(generation, rng)
        return np.vstack(generations)

    def _children(self, parents: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        counts = rng.poisson(self.matrix[parents[:, 3].astype(int)])
        parent, kind = np.divmod(np.repeat(np.arange(counts.size), counts.ravel()), counts.shape[1])
        t = parents[parent, 0] + rng.exponential(self.lag, len(parent))
        xy = parents[parent, 1:3] + rng.normal(0, self.reach, (len(parent), 2))
        return np.column_stack([t, xy, kind])[(t < END) & ((xy > 0) & (xy < SIDE)).all(axis=1)]

    def trial(self, seed: int, futures: int = FUTURES) -> tuple[Trial, np.ndarray, np.ndarray]:
        """Return a study, and by kind its true effect and the events that were at stake."""
        rng = np.random.default_rng(seed)
        kinds = len(self.background)
        levels = rng.lognormal(0, 0.4, ACROSS**2) * rng.lognormal(0, 0.2, (kinds, ACROSS**2))
        levels /= levels.sum(axis=1, keepdims=True)
        treated = rng.permutation(ACROSS**2) < ACROSS**2 // 2

        effect, base = np.zeros((2, kinds))
        for future in range(futures):
            under, without = (
                self.events(levels, z, [seed, future, 1]) for z in (treated, treated & False)
            )
            for events, sign in ((under, 1), (without, -1)):
                effect += sign * by_kind(events[events[:, 0] > START], kinds) / futures
            base += by_kind(without[is_exposed(without, treated)], kinds) / futures

        t, x, y, kind = self.events(levels, treated, [seed]).T
        columns = {"time": t, "kind": np.array(list("ABCDEFGH"))[kind.astype(int)]}
        events = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(x, y))
        events["area"] = cell_of(x, y)
        low_x, low_y = np.array(np.divmod(np.arange(ACROSS**2), ACROSS)) * SIDE / ACROSS
        squares = shapely.box(low_x, low_y, low_x + SIDE / ACROSS, low_y + SIDE / ACROSS)
        cells = gpd.GeoDataFrame({"treated": treated}, geometry=squares)
        return Trial(events, cells, dict(PERIOD), "random"), effect, base


def cell_of(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the square that holds each point."""
    return (x * ACROSS // SIDE * ACROSS + y * ACROSS // SIDE).astype(int)


def is_exposed(events: np.ndarray, treated: np.ndarray) -> np.ndarray:
    """Mark the events in treated cells after the start."""
    return (events[:, 0] > START) & treated[cell_of(events[:, 1], events[:, 2])]


def by_kind(events: np.ndarray, kinds: int) -> np.ndarray:
    """Count events by kind."""
    return np.bincount(events[:, 3].astype(int), minlength=kinds)


def fitted(case: Trial, **options: object) -> geocausal.Fit:
    """Fit a trial."""
    return case.events.ppcausal.fit(case.cells, **case.arguments | options, progress=False)


def records(case: Trial, fit: geocausal.Fit, truth: np.ndarray, base: np.ndarray) -> Iterator[dict]:
    """Yield our interval and DiD's, for each kind."""
    table = fit.kind_effects()
    for k, (name, row) in enumerate(table.iterrows()):
        alone = replace(case, events=case.events[case.events["kind"] == name])
        intervals = {"geocausal": row[["effect", "lower", "upper"]], "DiD": rivals.did(alone)}
        for method, (value, lower, upper) in intervals.items():
            key = {"kind": name, "method": method, "truth": truth[k], "base": max(base[k], 1)}
            found = {"value": value, "lower": lower, "upper": upper}
            yield key | found | {"p_value": table.attrs["p_value"], "converged": fit.converged}


def show(title: str, found: list[dict], by: tuple[str, ...] = ("kind",)) -> None:
    """Print the mean scores."""
    groups = scored(pd.DataFrame(found)).groupby([*by, "method"])
    table = groups[["score", "error", "width", "miss", "found", "converged"]].mean()
    print(f"\n{title}\n{table.assign(trials=groups.size()).round(2)}", flush=True)


def through_another_kind(folder: Path, trials: int, sizes: tuple[int, ...] = (1, 3)) -> None:
    """Stop half of kind A, which triggers B. Most of the children cross their cell's border."""
    matrix = np.array([[0.1, 0.8], [0.0, 0.1]])
    for size, prevention in product(sizes, (False, True)):
        world = World([1500 * size, 300 * size], [0.5, 0.0], matrix, prevention, lag=1.0, reach=4.0)
        model = geocausal.Hawkes(triggering="thinned" if prevention else "separate")
        found = []
        matrices = []
        for seed in range(trials // (2 * size)):
            case, truth, base = world.trial(seed)
            fit = fitted(case, kind="kind", model=model)
            found += records(case, fit, truth, base)
            matrices.append(fit.kind_matrix().to_numpy())
        show(f"Simulated: A triggers B, in {len(case.events):,} events, {model.triggering}", found)
        mean, spread = (f(matrices, axis=0).round(3).tolist() for f in (np.mean, np.std))
        print(f"The matrix {matrix.tolist()} is estimated as {mean}, with the spread {spread}")


def apart(folder: Path, trials: int) -> None:
    """Stop 30% of each of three kinds, one of them rare, that do not trigger each other."""
    world = World([1200, 600, 40], [0.3] * 3, np.diag([0.2, 0.0, 0.0]), prevention=True)
    found = []
    for seed in range(trials):
        case, truth, base = world.trial(seed)
        found += records(case, fitted(case, kind="kind"), truth, base)
    show("Simulated: kinds that do not trigger each other", found)
    print(f"The test of equal effects rejects in {rejections(found[::6])}")


def planted(folder: Path, trials: int) -> None:
    """Delete 30% of New York's fatal shootings, or of the others, or of both or neither."""
    found = []
    for seed in range(trials):
        case = fake_policies.trial(folder, "new_york", 2 * seed)  # An even seed plants nothing.
        events = case.events.assign(kind=case.events["fatal"].astype(int))
        is_later = events["time"] >= case.arguments["treatment_time"]
        exposed = is_later & case.cells["treated"].to_numpy()[events["area"]]
        rng = np.random.default_rng(seed)
        falls = np.array([(0.0, 0.3), (0.0, 0.0), (0.3, 0.0), (0.3, 0.3)][(seed + seed // 4) % 4])
        deleted = exposed & (rng.random(len(events)) < falls[events["kind"]])
        truth, base = (np.bincount(events["kind"], x, 2) for x in (-1.0 * deleted, exposed))
        case = replace(case, events=events[~deleted])
        for record in records(case, fitted(case, kind="kind"), truth, base):
            found.append(record | {"fell": record["truth"] < 0, "equal": falls[0] == falls[1]})
    show("New York, with falls planted by kind", found, ("fell",))
    equal = [record for record in found[::4] if record["equal"]]
    print(f"The test of equal effects rejects, where they are equal, in {rejections(equal)}")


def rejections(found: list[dict]) -> str:
    """Count the trials in which the test of equal effects rejects."""
    return f"{sum(record['p_value'] < 0.05 for record in found)} of {len(found)} trials"


def cost(folder: Path, trials: int) -> None:
    """Time a fit and its effect, with five kinds and without, and trace the memory of each."""
    world = World([2400] * 5, [0.3] * 5, 0.04 + 0.2 * np.eye(5))
    case, *_ = world.trial(0, futures=0)
    fitted(replace(case, events=case.events[::20])).daite()  # This loads the compiled code.
    print(f"\nSimulated: the cost of {len(case.events):,} events")
    for kind in (None, "kind"):
        began = time.process_time()
        fitted(case, kind=kind).daite()
        seconds = time.process_time() - began
        tracemalloc.start()
        fitted(case, kind=kind).daite()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        print(f"kind={kind}: {seconds:.1f} s of CPU, and {peak / 1e6:.0f} MB at the peak")


PARTS = {part.__name__: part for part in (through_another_kind, apart, planted, cost)}


def main() -> None:
    """Run the parts that the command line names, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=", ".join(PARTS))
    parser.add_argument("--trials", type=int, default=32)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", geocausal.GeocausalWarning)
    for name in arguments.parts:
        began = time.process_time()
        PARTS[name](arguments.folder, arguments.trials)
        print(f"({time.process_time() - began:.0f} s of CPU)")


if __name__ == "__main__":
    main()
