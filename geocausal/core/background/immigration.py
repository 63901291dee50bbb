"""The background's part of the likelihood: its intensity at the events, and its integral."""

import numpy as np

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.likelihood.edge_correction import EdgeTable
from geocausal.core.models import Model, Support
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.parameters import Theta
from geocausal.core.runtime import Array

_QUADRATURE_POINTS = 50_000


class Immigration:
    """Background events, seen where they arise."""

    def __init__(self, catalogue: Catalogue) -> None:
        self.catalogue = catalogue
        self.field = catalogue.setting.field
        self._density = self.field.density_within(catalogue.xy, catalogue.patch)

    def intensity(self, theta: Theta, label: int, rows: slice, t: Array) -> Factor:
        """Return the background intensity of one label at some events, whose times are ``t``."""
        setting = self.catalogue.setting
        rate = Factor.parameter(theta, f"mu_{label}")
        if setting.own_rate and label == 0:
            post = t > setting.treatment_time
            rate = rate * post + Factor.parameter(theta, "mu_pre") * ~post
        return rate * self.field.time_factor(theta, label, t) * self._in_space(theta, label, rows)

    def total(self, theta: Theta) -> Factor:
        """Return the expected number of background events in the scored period."""
        field, total = self.field, Factor(0.0)
        for rate, label, _, period, active in self.catalogue.setting.regimes:
            share = (field.share(theta, label) * self._retained(theta) * active).through(np.sum)
            total += Factor.parameter(theta, rate) * field.duration(theta, label, *period) * share
        return total

    def _in_space(self, theta: Theta, label: int, rows: slice) -> Factor:
        active = self.catalogue.status[rows] == label
        share = self.field.share(theta, label).take(self.catalogue.patch[rows])
        return share * (self._density[rows] * active)

    def _retained(self, theta: Theta) -> Factor:
        """Return the share of each patch's events that is seen in the window."""
        return Factor(1.0)


class DispersedImmigration(Immigration):
    """Background events that are displaced before they are seen. Patches must be flat."""

    def __init__(
        self, catalogue: Catalogue, model: Model, support: Support, edge_correction: bool
    ) -> None:
        super().__init__(catalogue)
        field, self._model, self._edge_correction = self.field, model, edge_correction
        self._event, self._patch = field.patches.near(catalogue.xy, support.distance)
        self._sources = EdgeTable.build(
            field.patches, catalogue.xy[self._event], support.distance, self._patch
        )
        patch, points, counts = field.quadrature(_QUADRATURE_POINTS)
        table = EdgeTable.build(catalogue.setting.window, points, support.distance)
        self._window = table.summed(patch, len(counts), 1 / counts[patch])

    def _in_space(self, theta: Theta, label: int, rows: slice) -> Factor:
        setting, field = self.catalogue.setting, self.field
        entries = slice(*np.searchsorted(self._event, [rows.start, rows.stop]))
        event, patch = self._event[entries], self._patch[entries]
        status = setting.treated[field.cell[patch]] & (event >= self.catalogue.first_post)
        density = field.share(theta, label).take(patch) * ((status == label) / field.area[patch])
        arriving = density * self._mass(self._sources.take(entries), theta)

        def by_event(values: Array) -> Array:
            return np.bincount(event - rows.start, values, rows.stop - rows.start)

        return arriving.through(by_event)

    def _retained(self, theta: Theta) -> Factor:
        return self._mass(self._window, theta) if self._edge_correction else Factor(1.0)

    def _mass(self, table: EdgeTable, theta: Theta) -> Factor:
        displacement = self._model.displacement(theta)
        assert displacement is not None
        return table.mass(displacement)
