"""The shape of the background, in space and time.

The window is cut into patches, each inside one cell, on which the exposure and the covariates
are constant. Within a patch the background is flat, plus Gaussian bumps if it was smoothed from
earlier events.

References
----------
Holford (1980). The analysis of rates and of survivorship using log-linear models. Biometrics 36,
299-305.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from geocausal.core.data.kde import GaussianMixture
from geocausal.core.data.shapes import Shapes
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Parameter, ParameterValues
from geocausal.core.runtime import Array, low_discrepancy


@dataclass(frozen=True, eq=False)
class Panel:
    """Periods ``(edges[k], edges[k + 1]]`` that all the cells share.

    Nothing is known of when an event fell within its period. So the background is constant there:
    the curve in time, the covariates and the treatment all step at the periods' edges. Without
    triggering, the likelihood of the events is then that of a Poisson regression of the counts,

        y_ck ~ Poisson(rate_ck · length_k · exposure_ck · exp(Σ_j b_j x_jck)),

    for cell c and period k. A period that was not observed in a cell has no exposure there.
    """

    edges: Array
    #: By cell and period, relative to the cell's own mean. None stands for 1 everywhere.
    exposure: Array | None = None
    #: By the name of their coefficient: values by cell and period, with a mean of zero.
    covariates: dict[str, Array] = field(default_factory=dict)

    @property
    def varies(self) -> bool:
        """Whether it changes the background of any cell."""
        return self.exposure is not None or bool(self.covariates)

    def period_of(self, t: Array) -> Array:
        """Return the period that holds each time, or else the nearest."""
        return np.searchsorted(self.edges[1:-1], t)

    def nearest_edge(self, t: Array) -> Array:
        """Move the times that lie within the table to the nearer edge of their period."""
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        return np.where(self._holds(t), self.edges[np.searchsorted(middles, t)], t)

    def middle(self, t: Array) -> Array:
        """Move the times that lie within the table to the middle of their period."""
        period = self.period_of(t)
        return np.where(self._holds(t), (self.edges[period] + self.edges[period + 1]) / 2, t)

    def factor(self, theta: ParameterValues, cell: Array, t: Array) -> Factor:
        """Return the multiplier of the background of some cells, at some times."""
        period = self.period_of(t)
        covariates = {name: values[cell, period] for name, values in self.covariates.items()}
        exposure = 1.0 if self.exposure is None else self.exposure[cell, period]
        return Factor.exp(theta, covariates) * exposure

    def parameters(self) -> list[Parameter]:
        """List the coefficients, each with the unit that its covariate's spread suggests."""
        units = {name: float(1 / values.std()) for name, values in self.covariates.items()}
        return [
            Parameter(
                name,
                f"log-linear coefficient of {name.removeprefix('b_')}",
                positive=False,
                low=-20 * unit,
                high=20 * unit,
                unit=unit,
            )
            for name, unit in units.items()
        ]

    def _holds(self, t: Array) -> Array:
        return (t >= self.edges[0]) & (t <= self.edges[-1])


_MOST_TRIES = 2000


@dataclass(frozen=True, eq=False)
class Covariate:
    """A term of the log-linear background that is constant on each patch."""

    name: str
    shared: bool
    values: Array

    def coefficient(self, label: int) -> str:
        """Name its coefficient in one component."""
        return f"b_{self.name}" if self.shared else f"b{label}_{self.name}"


@dataclass(frozen=True, eq=False)
class TimeCovariate(Covariate):
    """A term that depends on time alone.

    By kind, ``values`` holds: for "line" its zero; for "sine" its zero and its period; for
    "steps" the times at which it changes and its values from then on, as two rows.
    """

    kind: str

    def at(self, t: Array) -> Array:
        """Evaluate at some times."""
        if self.kind == "line":
            return t - self.values[0]
        if self.kind == "sine":
            return np.sin(2 * np.pi * (t - self.values[0]) / self.values[1])
        knots, levels = self.values
        return levels[np.maximum(np.searchsorted(knots, t, side="right") - 1, 0)]

    def breaks(self, start: float, end: float) -> Array:
        """Return times between which it is nearly a polynomial."""
        if self.kind == "steps":
            return np.clip(self.values[0], start, end)
        cycles = (end - start) / self.values[1] if self.kind == "sine" else 0
        return np.linspace(start, end, 32 + int(16 * cycles))

    def moments(self, start: float, end: float) -> tuple[float, float]:
        """Return its mean and its standard deviation over a period."""
        points, weights = quadrature_in_time(np.union1d(self.breaks(start, end), [start, end]))
        values = self.at(points)
        mean = np.average(values, weights=weights)
        spread = np.sqrt(np.average((values - mean) ** 2, weights=weights))
        return float(mean), float(spread) if np.ptp(values) else 0.0


def quadrature_in_time(edges: Array) -> tuple[Array, Array]:
    """Return three Gauss points between each pair of edges, and their weights."""
    points, weights = np.polynomial.legendre.leggauss(3)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + points)).ravel(), (half * weights).ravel()


@dataclass(frozen=True, eq=False)
class Field:
    """The background's shape. Over the whole window it integrates to 1 at any parameters."""

    patches: Shapes
    #: The cell of each patch, in increasing order.
    cell: Array
    area: Array
    #: A point inside each patch.
    anchor: Array
    #: The density on a patch, before covariates, is ``level · (floor + bumps)``.
    level: Array
    floor: float = 1.0
    mixture: GaussianMixture | None = None
    spatial: tuple[Covariate, ...] = ()
    temporal: tuple[TimeCovariate, ...] = ()
    #: Whether the fit adds levels for the cells, a curve in time and hot spots.
    flexible: bool = False
    #: Whether times are in days, so that a flexible background may follow the week.
    in_days: bool = False
    #: The periods, if the events were given as counts.
    panel: Panel | None = None
    #: Without a map, the patches are squares that stand in for the cells, and lie nowhere.
    has_map: bool = True

    @cached_property
    def first_patch(self) -> Array:
        """Cell ``c`` has the patches from ``first_patch[c]`` up to ``first_patch[c + 1]``."""
        return np.searchsorted(self.cell, np.arange(self.cell[-1] + 2))

    @cached_property
    def cell_points(self) -> Array:
        """A point inside each cell. Without a map, all are the same."""
        return self.anchor[self.first_patch[:-1]] * self.has_map

    @cached_property
    def cell_areas(self) -> Array:
        """The area of each cell."""
        return np.bincount(self.cell, self.area)

    @property
    def window_area(self) -> float:
        """The area of all the cells. Where they lie in layers, one layer counts."""
        return float(self.area.sum() / self.patches.copies)

    @cached_property
    def cells(self) -> Shapes:
        """The cells, as the rings of their patches."""
        if len(self.first_patch) > len(self.cell):
            return self.patches
        return replace(self.patches, first_ring=self.patches.first_ring[self.first_patch])

    @property
    def is_shared(self) -> bool:
        """Whether both components have the same shape."""
        return all(covariate.shared for covariate in self.spatial + self.temporal)

    @cached_property
    def mass(self) -> Array:
        """The integral of the density over each patch, before covariates."""
        mass = self.floor * self.area
        if self.mixture is not None:
            mass = mass + np.bincount(self.mixture.patch, self.mixture.mass, len(mass))
        return self.level * mass

    def parameters(self, start: float, end: float) -> list[Parameter]:
        """List the coefficients, each with the unit that its covariate's spread suggests."""
        spreads = [np.sqrt(np.cov(c.values, aweights=self.mass, ddof=0)) for c in self.spatial]
        spreads += [c.moments(start, end)[1] for c in self.temporal]
        coefficients = [
            Parameter(
                covariate.coefficient(label),
                f"log-linear coefficient of {covariate.name}",
                positive=False,
                low=-20 / spread,
                high=20 / spread,
                unit=float(1 / spread),
                treated=bool(label),
                counterpart=covariate.coefficient(0) if label else None,
            )
            for covariate, spread in zip(self.spatial + self.temporal, spreads, strict=True)
            for label in ((0,) if covariate.shared else (0, 1))
        ]
        return coefficients + (self.panel.parameters() if self.panel else [])

    def resolved(self, t: Array) -> Array:
        """Return the nearest times at which the events can be parted into earlier and later."""
        return t if self.panel is None else self.panel.nearest_edge(t)

    def share(self, theta: ParameterValues, label: int) -> Factor:
        """Return each patch's share of a component's background, were it active everywhere."""
        covariates = {c.coefficient(label): c.values - c.values.mean() for c in self.spatial}
        mass = Factor.exp(theta, covariates) * self.mass
        return mass / mass.through(np.sum)

    def cell_share(self, theta: ParameterValues, label: int) -> Factor:
        """Return the sum of `share` over each cell."""
        return self.share(theta, label).through(lambda share: np.bincount(self.cell, share))

    def within_cell(self, theta: ParameterValues, label: int) -> Array:
        """Return each patch's share of its cell's background."""
        share = self.share(theta.frozen(), label).value
        return share / np.maximum(np.bincount(self.cell, share), 1e-300)[self.cell]

    def time_factor(self, theta: ParameterValues, label: int, t: Array) -> Factor:
        """Return the multiplier of a component's background at some times."""
        if self.panel is not None and self.temporal:
            t = self.panel.middle(t)
        return Factor.exp(theta, {c.coefficient(label): c.at(t) for c in self.temporal})

    def elapsed(self, theta: ParameterValues, label: int, times: Array) -> Factor:
        """Integrate `time_factor` from the first of some increasing times up to each."""
        if not self.temporal:
            return Factor(times - times[0])
        edges = np.union1d(self._breaks(times[0], times[-1]), times)
        points, weights = quadrature_in_time(edges)
        ends = 3 * np.searchsorted(edges, times)
        return (self.time_factor(theta, label, points) * weights).through(
            lambda terms: np.concatenate([[0.0], np.cumsum(terms)])[ends]
        )

    def draw_times(
        self, theta: ParameterValues, label: int, low: Array, high: Array, uniform: Array
    ) -> Array:
        """Turn uniform numbers into times of background events, each after its ``low``."""
        if not self.temporal or not len(low):
            return high - uniform * (high - low)
        start, end = low.min(), high.max()
        edges = np.union1d(self._breaks(start, end), np.linspace(start, end, 20_000))
        middles = (edges[1:] + edges[:-1]) / 2
        mass = self.time_factor(theta.frozen(), label, middles).value * np.diff(edges)
        cumulative = np.concatenate([[0.0], np.cumsum(mass)])
        below, above = (np.interp(ends, edges, cumulative) for ends in (low, high))
        t = np.interp(above - uniform * (above - below), cumulative, edges)
        return np.clip(t, np.nextafter(low, np.inf), high)

    def density_within(self, xy: Array, patch: Array) -> Array:
        """Return the density at points, given that an event falls in their patch."""
        density = self.floor + (0.0 if self.mixture is None else self.mixture.density(xy))
        return self.level[patch] * density / np.maximum(self.mass[patch], 1e-300)

    def scatter(self, patch: Array, uniform: Array, rng: np.random.Generator) -> Array:
        """Draw one point in each listed patch, with three uniform numbers for the first try."""
        low, high = (corner.take(patch, axis=0) for corner in self.patches.boxes)
        bump = np.full(len(patch), -1)
        if self.mixture is not None:
            bump = self.mixture.choose(patch, uniform[:, 2], self.floor * self.area)

        def propose(rows: Array | slice, tries: Array) -> Array:
            points = low[rows] + tries * (high[rows] - low[rows])
            if self.mixture is not None:
                on = bump[rows] >= 0
                box = (low[rows][on], high[rows][on])
                points[on] = self.mixture.draw_in_box(bump[rows][on], *box, tries[on])
            return points

        xy = np.ascontiguousarray(propose(slice(None), uniform[:, :2]))
        todo = np.flatnonzero(~self.patches.holds(xy, patch))
        for _ in range(_MOST_TRIES):
            if not len(todo):
                break
            xy[todo] = propose(todo, rng.random((len(todo), 2)))
            todo = todo[~self.patches.holds(xy[todo], patch[todo])]
        xy[todo] = self.anchor[patch[todo]]  # What is left lies in slivers.
        return xy

    def quadrature(self, points: int) -> tuple[Array, Array, Array]:
        """Spread about so many fixed points. Return their patch, place and count by patch."""
        rng = np.random.default_rng(0)
        counts = np.maximum(np.ceil(points * self.mass / self.mass.sum()).astype(int), 1)
        patch = np.repeat(np.arange(len(counts)), counts)
        return patch, self.scatter(patch, low_discrepancy(len(patch), 3, rng), rng), counts

    def _breaks(self, start: float, end: float) -> Array:
        breaks = [np.array([start, end])] + [c.breaks(start, end) for c in self.temporal]
        if self.panel is not None:
            breaks.append(np.clip(self.panel.edges, start, end))
        return np.unique(np.concatenate(breaks))
