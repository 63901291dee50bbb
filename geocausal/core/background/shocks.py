"""Shocks to the background that many cells share, such as a day of dry wind.

A shock shows itself in the latest events of the region around a cell. So the background is
multiplied by a mixture

    M(t, c) = s_0 + Σ_k s_k R_k(t, c),      R_k ∝ (Σ_{t_j < t} exp(−(t − t_j) / τ − d_j² / 2h²))^p,

over several durations τ, radii h and powers p, where d_j is the distance from cell c to event j.
Each R_k averages 1 over each step of the common curve, so compensators and expected counts leave
M out.

Like triggering, M looks only at the past, so the likelihood can choose fairly between the two.
They differ in where the further events fall: a shock raises the cells in proportion to their own
background, and triggering spreads evenly around the parent. This is an observation-driven model
in the sense of Cox (1981).

References
----------
Cox (1981). Statistical analysis of time series: some recent developments. Scandinavian Journal of
Statistics 8, 93-115.
"""

from dataclasses import dataclass

import numpy as np

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.numerics.grouping import groups_by_place
from geocausal.core.runtime import Array, compiled_in_place

#: The cells are grouped in so many regions, between whose centres the distances are taken.
_REGIONS = 32
#: The durations, as shares of a step of the curve, and the radii, as shares of the window's side.
_DURATIONS, _RADII = 4.0 ** -np.arange(1, 5), np.array([np.inf, 0.25, 0.1])
_POWERS = 2
#: Where a region has seen hardly any event, this keeps R near 1.
_CALM = 1e-4


@dataclass(frozen=True, eq=False)
class Shocks:
    """The events from which the shocks are read, and the share of each kind of shock."""

    t: Array
    cell: Array
    #: By cell: its region. By radius and pair of regions: ``exp(−d² / 2h²)``.
    region: Array
    nearness: Array
    #: A clock that runs with the rest of the background: its readings at some times, and at the
    #: ends of the curve's steps.
    times: Array
    clock: Array
    steps: Array
    #: By kind. What is left is ``s_0``.
    shares: Array
    #: The log-likelihood that they gained over triggering alone. See `reach_priors`.
    evidence: float = 0.0

    @classmethod
    def around(cls, catalogue: Catalogue, times: Array, clock: Array, steps: Array) -> "Shocks":
        """Lay out the shocks of a catalogue, with no share yet."""
        field = catalogue.setting.field
        events = np.bincount(catalogue.cell, minlength=len(catalogue.setting.treated))
        place = field.cell_points
        region = np.unique(groups_by_place(place, events, _REGIONS), return_inverse=True)[1]
        totals = np.column_stack([np.bincount(region, x) for x in place.T])
        centres = totals / np.bincount(region)[:, None]
        distance2 = ((centres[:, None] - centres) ** 2).sum(axis=2) / field.window_area
        nearness = np.exp(-distance2 / (2 * _RADII[:, None, None] ** 2))
        shares = np.zeros(len(_DURATIONS) * len(_RADII) * _POWERS)
        return cls(catalogue.t, catalogue.cell, region, nearness, times, clock, steps, shares)

    def at(self, t: Array, cell: Array) -> Array:
        """Return M at some points."""
        return 1 - self.shares.sum() + self.components(t, cell) @ self.shares

    def components(self, t: Array, cell: Array) -> Array:
        """Return R by point and kind. Events at the very time of a point do not count."""
        readings = [np.interp(x, self.times, self.clock) for x in (t, self.steps[1:], self.t)]
        sizes = [len(part) for part in readings]
        # At one reading, the points come first, then the end of a step, and then the events.
        order = np.argsort(np.concatenate(readings), kind="stable")
        role = np.repeat([0, 1, 2], sizes)[order]
        clock = np.concatenate(readings)[order]
        region = self.region[np.concatenate([cell, np.zeros(sizes[1], np.int64), self.cell])][order]
        step = np.searchsorted(readings[1][:-1], readings[0])
        lengths = np.diff(readings[1], prepend=0.0)

        found = np.empty((len(_DURATIONS), _POWERS, len(_RADII), len(t)))
        regions = self.nearness.shape[1]
        nearness = np.ascontiguousarray(self.nearness.transpose(1, 0, 2).reshape(regions, -1))
        for k, duration in enumerate(_DURATIONS * np.median(lengths)):
            counts = np.empty((len(_RADII), len(t)))
            integrals = np.zeros((sizes[1] + 1, _POWERS, nearness.shape[1]))
            state = np.zeros(nearness.shape[1])
            _discount(clock, role, region, order, nearness, duration, state, counts, integrals)
            means = integrals[:-1] / np.maximum(lengths, 1e-300)[:, None, None]
            means = means.reshape(sizes[1], _POWERS, len(_RADII), regions)
            for power in range(_POWERS):
                mean = means[step, power, :, self.region[cell]].T
                found[k, power] = (_CALM + counts ** (power + 1)) / (_CALM + mean)
        return found.reshape(-1, len(t)).T


def least_radius(setting: Setting) -> float:
    """Return the radius of the smallest shocks."""
    return float(_RADII.min() * np.sqrt(setting.field.window_area))


@compiled_in_place
def _discount(
    clock: Array,
    role: Array,
    region: Array,
    row: Array,
    nearness: Array,
    duration: float,
    state: Array,
    counts: Array,
    integrals: Array,
) -> None:
    """Run through points, ends of steps and events, with a discounted count by radius and region.

    It writes the counts at the points, and the integrals of the count and its square by step.
    """
    step = 0
    now = 0.0
    for n in range(len(clock)):
        if role[n] == 0:
            fade = np.exp((now - clock[n]) / duration)
            for radius in range(len(counts)):
                counts[radius, row[n]] = fade * state[radius * len(nearness) + region[n]]
            continue
        fade = np.exp((now - clock[n]) / duration)
        now = clock[n]
        first = duration * (1 - fade)
        second = duration * (1 - fade * fade) / 2
        added = 1.0 if role[n] == 2 else 0.0
        for k in range(len(state)):
            integrals[step, 0, k] += first * state[k]
            integrals[step, 1, k] += second * state[k] * state[k]
            state[k] = fade * state[k] + added * nearness[region[n], k] + 1e-100
        step += role[n] == 1
