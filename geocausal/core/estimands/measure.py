"""Estimands as linear functionals of the mean measure, in the core's order of cells.

Everything here returns *quantities*, as `geocausal.core.estimands.descent` defines them.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy

from geocausal.core.estimands.descent import REPLICATES, Descent, Response, Zones
from geocausal.core.runtime import Array

#: The Monte Carlo error aimed at, in standard errors.
_TARGET = 0.08
_MOST_PATHS = 2**23
_NOISY = 0.1


class MeanMeasure:
    """Expected counts under any allocation, at one θ.

    Unless ``cross="local"``, the allocation enters through the background alone. Effects then
    add up, and one pass serves all allocations.
    """

    def __init__(self, descent: Descent) -> None:
        self.descent = descent
        self.observed = descent.catalogue.setting.treated
        self.additive = descent.model.cross != "local"
        #: Whether lines were cut short, and whether some total was mostly down to chance.
        self.cut = self.noisy = False
        self._passes: dict[bytes, Response] = {}

    @classmethod
    def precise(cls, descent: Descent, covariance: Array) -> "MeanMeasure":
        """Follow enough lines that the effects' Monte Carlo error is small, within a budget."""
        cells = len(descent.catalogue.setting.treated)
        most = max(_MOST_PATHS, 4096 * cells)
        paths = int(np.clip(12_000 * cells, 2**18, most))
        while True:
            measure = cls(replace(descent, paths=paths))
            z = measure.observed
            none = measure.counts(np.zeros_like(z))
            effect, everywhere = measure.counts(z) - none, measure.counts(np.ones_like(z)) - none
            checked = (effect.sum(axis=0), everywhere.sum(axis=0), effect, measure.ite(z))
            excess = max(_noise(quantity, covariance) for quantity in checked) / _TARGET
            if not excess > 1 or paths >= most or measure.cut:
                return measure
            paths = int(min(paths * max(1.2 * excess**2, 1.5), most))

    def counts(self, z: Array) -> Array:
        """Return the expected count of each cell."""
        if self._lacks_treated_component(z):
            return self._control_only.count
        response = self._response(z)
        if not self.additive:
            return response.count
        return response.count + self._summed(response, response.target, z[response.source])

    def counts_in(self, z: Array, zones: Zones | None, period: tuple[float, float] | None) -> Array:
        """Return expected counts in other zones, or in another period."""
        if zones is None and period is None:
            return self.counts(z)
        alone = self._lacks_treated_component(z)
        return self._noted(
            self.descent.run(z, control_only=alone, period=period, zones=zones)
        ).count

    def carried(self, z: Array) -> Array:
        """Return each cell's expected descendants of the events before treatment."""
        alone = self._lacks_treated_component(z)
        return (self._control_only if alone else self._response(z)).carried

    def changes(self, z: Array) -> tuple[Array, Array, Array]:
        """Return (source, target, change): what treating each cell does to each cell."""
        response = self._response(z)
        entries = [(response.source, response.target, response.change)]
        targets = np.arange(len(z))
        for cell in np.flatnonzero(self._is_first(z)):
            entries.append((np.full(len(z), cell), targets, self._onset))
        if len(entries) == 1:
            return entries[0]
        source, target, change = (np.concatenate(column) for column in zip(*entries, strict=True))
        keys, entry = np.unique(source * len(z) + target, return_inverse=True)
        return *np.divmod(keys, len(z)), _adder(entry, len(keys), np.ones(len(entry))) @ change

    def ite(self, z: Array) -> Array:
        """Return what treating each cell does to its own count."""
        response, first = self._response(z), self._is_first(z)
        own = self._summed(response, response.source, response.source == response.target)
        return own + first[:, None] * self._onset if first.any() else own

    def total_change(self, z: Array) -> Array:
        """Return what treating each cell does to the count of the whole window."""
        response, first = self._response(z), self._is_first(z)
        total = self._summed(response, response.source, np.ones(len(response.source)))
        return total + first[:, None] * self._onset.sum(axis=0) if first.any() else total

    def _lacks_treated_component(self, z: Array) -> bool:
        return self.descent.model.cross is True and not z.any()

    def _is_first(self, z: Array) -> Array:
        """Return the cells whose treatment brings component 1 into being, where that matters."""
        return (z.sum() - z == 0) & (self.descent.model.cross is True)

    @cached_property
    def _control_only(self) -> Response:
        return self._noted(self.descent.run(np.zeros_like(self.observed), control_only=True))

    @cached_property
    def _onset(self) -> Array:
        """What component 1 adds to each cell by cross-excitation alone."""
        return self._response(self.observed).count - self._control_only.count

    def _response(self, z: Array) -> Response:
        z = np.zeros_like(z) if self.additive else z
        key = z.tobytes()
        if key not in self._passes:
            if len(self._passes) > 4:
                self._passes.popitem()
            self._passes[key] = self._noted(self.descent.run(z, changes=True))
        return self._passes[key]

    def _noted(self, response: Response) -> Response:
        total = response.count.sum(axis=0)
        self.cut |= response.cut
        self.noisy |= bool(mc_variance(total) > (_NOISY * max(float(value(total)), 1.0)) ** 2)
        return response

    def _summed(self, response: Response, by: Array, weight: Array) -> Array:
        return _adder(by, len(self.observed), weight) @ response.change


def value(quantity: Array) -> Array:
    """Return the value of a quantity."""
    return quantity[..., :REPLICATES].mean(axis=-1)


def mc_variance(quantity: Array) -> Array:
    """Return the variance of that value from the finite number of lines."""
    return quantity[..., :REPLICATES].var(axis=-1, ddof=1) / REPLICATES


def delta_variance(quantity: Array, covariance: Array) -> Array:
    """Return the variance that a covariance of the parameters gives a quantity."""
    gradient = quantity[..., REPLICATES:]
    return np.maximum(np.einsum("...a,ab,...b->...", gradient, covariance, gradient), 0.0)


def _noise(quantity: Array, covariance: Array) -> float:
    variance = delta_variance(quantity, covariance).sum()
    return float(np.sqrt(mc_variance(quantity).sum() / (variance + 1e-18)))


def _adder(group: Array, groups: int, weight: Array) -> "scipy.sparse.csr_array":
    entries = np.flatnonzero(weight)
    values = weight[entries].astype(float)
    return scipy.sparse.csr_array((values, (group[entries], entries)), shape=(groups, len(group)))
