"""Fitting the share of each width in the mixture of hot spots.

`geocausal.core.background.hot_spots` defines the densities. Let ``B_ik`` be the background
intensity at event i if its cell had density k alone, where k = 0 is the even one. With the
triggered intensity ``T_i`` held, the shares s of a class of
cells maximise

    Σ_i log(Σ_k s_k B_ik + T_i) − N · Σ_k s_k,      s_k ≥ 0,

where N is the number of background events. No event counts in its own density, so this is a
cross-validated likelihood, and a width that only fits noise gets no share.

With kinds of event, a kind's densities count the other kinds' events too, at a weight that the same
likelihood chooses. A rare kind that shares the others' hot spots would else seem to be their child.

References
----------
Smyth and Wolpert (1999). Linearly combining density estimators via stacking. Machine Learning 36,
59-83.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.intensity.immigration import Immigration
from geocausal.core.numerics.mixtures import mixture_weights
from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: The shares are chosen on about this many events, in whole cells.
_SAMPLE = 30_000
#: The weights that the events of other kinds may have in a kind's hot spots.
_BORROWED = np.array([0.0, 0.25, 1.0])


class FittedHotSpots(NamedTuple):
    """The hot spots, or None if the cells are even, and what they gain in log-likelihood."""

    hot_spots: HotSpots | None
    gain: float


class HotSpotFitter:
    """Fits the hot spots of one catalogue, and keeps what does not change between fits."""

    def __init__(self, catalogue: Catalogue) -> None:
        self._catalogue = catalogue
        self._scored = np.arange(catalogue.first_scored, len(catalogue))
        #: By kind: its choice among those weights, which the first fit makes.
        self._borrowed = np.zeros(1) if catalogue.kind is None else None

    def fit(
        self,
        immigration: Immigration,
        theta: Theta,
        p_background: Array,
        triggered: Array,
        leave_out: float,
    ) -> FittedHotSpots:
        """Find the shares. Each event's density leaves out those within ``leave_out`` in time."""
        rows, spots, centres = self._sample
        spots = replace(spots, leave_out=leave_out)

        def mixture(borrowed: Array) -> tuple[Array, Array]:
            weighted = replace(spots, weight=self._weights(spots, centres, p_background, borrowed))
            intensities = self._intensities(immigration, theta.frozen(), weighted, rows)
            return self._mixture(spots, intensities, p_background[rows], triggered[rows])

        if self._borrowed is None:
            schedule = self._catalogue.setting.schedule
            kind = schedule.layer[self._catalogue.cell[rows]]
            tried = (mixture(np.full(schedule.layers, weight))[1] for weight in _BORROWED)
            by_kind = [np.bincount(kind, gains, schedule.layers) for gains in tried]
            self._borrowed = _BORROWED[np.argmax(by_kind, axis=0)]
        shares, gains = mixture(self._borrowed)
        if not shares[:, 1:].any():
            return FittedHotSpots(None, 0.0)

        whole, centres = self._whole
        weight = self._weights(whole, centres, p_background, self._borrowed)
        whole = replace(whole, weight=weight, shares=shares[:, 1:], leave_out=leave_out)
        return FittedHotSpots(whole, float(max(gains.mean(), 0.0) * len(self._scored)))

    def _weights(
        self, spots: HotSpots, centres: Array, p_background: Array, borrowed: Array
    ) -> Array:
        """Return each bump's weight, given that of the other kinds' events in each kind's layer."""
        layer = self._catalogue.setting.schedule.layer[spots.cell]
        is_own = self._catalogue.cell[centres] == spots.cell
        return p_background[centres] * np.where(is_own, 1.0, borrowed[layer])

    def _mixture(
        self, spots: HotSpots, intensities: Array, p_background: Array, triggered: Array
    ) -> tuple[Array, Array]:
        """Return the shares by class, and what they add to each sampled event's log-likelihood."""
        size_class = spots.class_of(self._catalogue.cell[self._sample[0]])
        densities = intensities.shape[1]
        equal_shares = np.full(densities, 1 / densities)
        shares = np.zeros((len(spots.widths), densities))
        for own in np.unique(size_class):
            among = size_class == own
            compensators = np.full(densities, p_background[among].sum() + 1e-9)
            found = mixture_weights(
                intensities[among], compensators, triggered[among], equal_shares
            )
            shares[own] = found / max(found.sum(), 1e-300)

        with_spots = (intensities * shares[size_class]).sum(axis=1) + triggered + 1e-300
        without = intensities[:, 0] + triggered + 1e-300
        return shares, np.log(with_spots / without)

    def _intensities(
        self, immigration: Immigration, theta: Theta, spots: HotSpots, rows: Array
    ) -> Array:
        """Return ``B_ik`` for some events."""
        field = immigration.field
        events = self._catalogue.take(rows)
        bare = theta.with_background(hot_spots=None)
        plain = immigration.background_terms(bare).intensity.value[rows]
        share_of_cell = field.within_cell(theta, 0)[events.patch]
        plain_density = share_of_cell * field.density_within(events.xy, events.patch)
        even, bumps = spots.components(events.t, events.xy, events.cell)
        ratios = even[:, None] + bumps / plain_density[:, None]
        return np.column_stack([np.ones(len(rows)), ratios]) * plain[:, None]

    @cached_property
    def _sample(self) -> tuple[Array, HotSpots, Array]:
        """The events to score, the hot spots of their cells, and the event under each bump."""
        rows = self._scored
        place = self._catalogue.cell[rows] % self._catalogue.setting.schedule.places
        _, cell_rank = np.unique(place, return_inverse=True)
        rows = rows[cell_rank % (len(rows) // _SAMPLE + 1) == 0]
        spots, centres = HotSpots.around(self._catalogue, rows)
        stride = len(rows) // (2 * _SAMPLE) + 1  # A single cell may hold too many.
        return rows[::stride], spots, centres

    @cached_property
    def _whole(self) -> tuple[HotSpots, Array]:
        """The hot spots of all the cells, and the event under each bump."""
        _, spots, centres = self._sample
        if len(self._scored) < _SAMPLE:
            return spots, centres
        return HotSpots.around(self._catalogue, self._scored)
