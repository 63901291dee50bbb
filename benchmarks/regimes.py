"""Simulated studies in which triggering is real, and carries most of the effect.

The seeds step through 36 regimes: three paces, three reaches, light and heavy tails, and two
mechanisms. The simulator shares no code with geocausal. Run it through ``yardsticks.py``.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import shapely
from fake_policies import Trial

SIDE, ACROSS, START, END = 100.0, 8, 200.0, 400.0
#: The true effect is a mean over this many pairs of futures.
FUTURES = 300


class Regime(NamedTuple):
    """A kind of triggering, and what the policy does to it."""

    #: The mean lag as a share of the period, and the median distance as a share of the side.
    pace: float
    reach: float
    heavy_tails: bool
    #: If so, a treated cell stops 30% of its events. If not, its cascades breed a third as fast.
    prevention: bool


REGIMES = [
    Regime(*values)
    for values in product((0.003, 0.02, 0.07), (0.02, 0.08, 0.22), (False, True), (False, True))
]


@dataclass
class World:
    """One draw of a regime. Events are rows of time, x, y and label."""

    regime: Regime
    rng: np.random.Generator
    branching: float
    levels: np.ndarray
    phase: float

    def events(self, period: tuple, treated: np.ndarray, history: np.ndarray) -> np.ndarray:
        """Simulate a period, generation by generation."""
        first, last = period
        generation = np.vstack([self._background(first, last, treated), self._children(history)])
        generations = []
        while len(generation):
            t, xy = generation[:, 0], generation[:, 1:3]
            generation = generation[((xy > 0) & (xy < SIDE)).all(axis=1) & (t > first) & (t < last)]
            stopped = self.rng.random(len(generation)) < (0.3 if self.regime.prevention else 0.0)
            generation = generation[~(stopped & treated[cell_of(generation)])]
            generations.append(generation)
            generation = self._children(generation)
        return np.vstack(generations)

    def _background(self, first: float, last: float, treated: np.ndarray) -> np.ndarray:
        """Draw 3.5 events a day, in uneven cells and under a common wave, by thinning."""
        count = self.rng.poisson(1.3 * 3.5 * (last - first))
        cell = self.rng.choice(ACROSS**2, count, p=self.levels / self.levels.sum())
        t = self.rng.uniform(first, last, count)
        corner = np.column_stack(np.divmod(cell, ACROSS))
        xy = (corner + self.rng.random((count, 2))) * SIDE / ACROSS
        label = treated[cell] & (not self.regime.prevention)
        kept = self.rng.uniform(0, 1.3, count) < 1 + 0.3 * np.sin(t / 50 + self.phase)
        return np.column_stack([t, xy, label])[kept]

    def _children(self, parents: np.ndarray) -> np.ndarray:
        rng, mean = self.rng, np.where(parents[:, 3], self.branching / 3, self.branching)
        born = np.repeat(parents, rng.poisson(mean), axis=0)
        angle = rng.uniform(0, 2 * np.pi, len(born))
        if self.regime.heavy_tails:
            lag = rng.lognormal(-0.45, 0.95, len(born))
            distance = rng.lognormal(0, 0.9, len(born))
        else:
            lag = rng.exponential(1, len(born))
            distance = np.sqrt(rng.exponential(1, len(born)) / np.log(2))
        distance *= self.regime.reach * SIDE
        born[:, 0] += self.regime.pace * END * lag
        born[:, 1] += distance * np.cos(angle)
        born[:, 2] += distance * np.sin(angle)
        return born


def cell_of(events: np.ndarray) -> np.ndarray:
    """Return the square that holds each event."""
    column, row = (events[:, 1:3] * ACROSS // SIDE).T
    return (column * ACROSS + row).astype(int)


def trial(seed: int) -> Trial:
    """Simulate a study. Its errors are measured against the size of its true effect."""
    rng, regime = np.random.default_rng(seed), REGIMES[seed % len(REGIMES)]
    branching, levels = rng.uniform(0.55, 0.8), rng.lognormal(0, 0.4, ACROSS**2)
    treated = rng.permutation(ACROSS**2) < ACROSS**2 // 2
    world = World(regime, rng, branching, levels, rng.uniform(0, 2 * np.pi))

    nowhere = np.zeros_like(treated)
    history = world.events((0, START), nowhere, np.zeros((0, 4)))
    rows = np.vstack([history, world.events((START, END), treated, history)])
    counts = [
        [len(world.events((START, END), allocation, history)) for allocation in (treated, nowhere)]
        for _ in range(FUTURES)
    ]
    truth = -np.diff(counts).mean()

    events = gpd.GeoDataFrame(
        {"time": rows[:, 0], "area": cell_of(rows)}, geometry=shapely.points(rows[:, 1:3])
    )
    size = SIDE / ACROSS
    x, y = size * np.array(np.divmod(np.arange(ACROSS**2), ACROSS))
    cells = gpd.GeoDataFrame({"treated": treated}, geometry=shapely.box(x, y, x + size, y + size))
    choice = "prevention" if regime.prevention else "labels"
    return Trial(
        events, cells, {"start": 0, "treatment_time": START, "end": END}, choice, truth, -truth
    )
