"""Expected counts, as weighted sums of the flows that sample paths have tallied."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy

from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array

#: Independent repeats, whose spread gives the Monte Carlo error.
REPLICATES = 8


@dataclass(frozen=True, eq=False)
class Flows:
    """Expected events, none negative, by where they come from and where they land."""

    #: Whether it is there only if the source has ``label`` as its status. If not, the label is
    #: that of the background from which it descends.
    switches: Array
    label: Array
    #: A cell, or -1 for the events before treatment.
    source: Array
    target: Array
    #: How many of the target's cuts in time had passed when the events landed.
    phase: Array
    #: By flow and repeat; and by flow and free parameter.
    replicates: Array
    gradient: Array
    #: Each flow's log gradient in the random effects is the sparse row ``by_origin[origin]``.
    origin: Array | None = None
    by_origin: Any = None
    #: Whether paths were cut short, so that the flows are too low.
    cut: bool = False
    #: For the mean weights that `weighing` enters as flows: their log gradient in their own terms.
    weight_gradient: Array | None = None
    #: The kind of the events, if there are kinds.
    kind: Array | None = None

    def __len__(self) -> int:
        return len(self.source)

    def of_kind(self, kind: int | None) -> "Flows":
        """Return the flows of one kind of event, or all of them."""
        if kind is None:
            return self
        if kind not in self._by_kind:
            rows = np.flatnonzero(self.kind == kind)
            columns = {name: x for name, x in vars(self).items() if isinstance(x, np.ndarray)}
            selected: dict[str, Any] = {name: x[rows] for name, x in columns.items()}
            self._by_kind[kind] = replace(self, **selected)
        return self._by_kind[kind]

    @cached_property
    def _by_kind(self) -> dict[int, "Flows"]:
        return {}

    @cached_property
    def to_origins(self) -> Any:
        """The sparse matrix that puts each flow's value in the column of its origin."""
        assert self.origin is not None
        entries = (self.replicates.mean(axis=1), self.origin, np.arange(len(self) + 1))
        return scipy.sparse.csr_array(entries, shape=(len(self), self.by_origin.shape[0]))


@dataclass(frozen=True, eq=False)
class Quantity:
    """Some numbers, each a weighted sum of flows. Flows that two of them share cancel exactly."""

    #: For each set of flows, a sparse matrix of numbers by flows.
    weights: dict[Flows, Any]

    @classmethod
    def of(cls, flows: Flows, weight: Array, number: Array, size: int) -> "Quantity":
        """Add up weighted flows, each into one of ``size`` numbers."""
        return cls({flows: adder(number, size, weight)})

    @classmethod
    def stack(cls, quantities: Iterable["Quantity"]) -> "Quantity":
        """Put quantities end to end."""
        parts = list(quantities)
        sets = {flows: None for part in parts for flows in part.weights}
        return cls({f: scipy.sparse.vstack([p._on(f) for p in parts], format="csr") for f in sets})

    def __len__(self) -> int:
        return next(iter(self.weights.values())).shape[0]

    def __add__(self, other: "Quantity") -> "Quantity":
        return Quantity({f: self._on(f) + other._on(f) for f in self.weights | other.weights})

    def __sub__(self, other: "Quantity") -> "Quantity":
        return self + other * -1.0

    def __mul__(self, factor: Array | float) -> "Quantity":
        scale = scipy.sparse.diags_array(np.broadcast_to(factor, len(self)).astype(float))
        return self.through(scale.tocsr())

    def __getitem__(self, rows: Array | slice) -> "Quantity":
        return self._each(lambda weights: weights[rows])

    def through(self, matrix: Any) -> "Quantity":
        """Apply a sparse linear map."""
        return self._each(lambda weights: matrix @ weights)

    def total(self, weight: Array | float = 1.0) -> "Quantity":
        """Return the weighted sum of the numbers, as a quantity of one."""
        weights = np.broadcast_to(weight, len(self))
        return self.through(adder(np.zeros(len(self), np.int64), 1, weights))

    def signed(self) -> tuple["Quantity", "Quantity"]:
        """Split into what is added and what is taken away."""
        return self._each(lambda w: w.maximum(0)), self._each(lambda w: (-w).maximum(0))

    @cached_property
    def replicates(self) -> Array:
        """The numbers, by repeat."""
        return np.sum([w @ flows.replicates for flows, w in self.weights.items()], axis=0)

    @property
    def value(self) -> Array:
        """The numbers."""
        return self.replicates.mean(axis=1)

    @property
    def mc_variance(self) -> Array:
        """Their variance from the finite number of paths."""
        return self.replicates.var(axis=1, ddof=1) / REPLICATES

    @cached_property
    def gradient(self) -> Array:
        """Their gradient in the free parameters."""
        return np.sum([w @ flows.gradient for flows, w in self.weights.items()], axis=0)

    @cached_property
    def random_gradient(self) -> Any:
        """Their gradient in the random effects, as a sparse matrix."""
        parts = ((f, w) for f, w in self.weights.items() if f.weight_gradient is None)
        return sum(w @ flows.to_origins @ flows.by_origin for flows, w in parts)

    @cached_property
    def weight_gradient(self) -> Array | None:
        """Their gradient in the coefficients of the mean weight, if the events have weights."""
        parts = [
            w @ f.weight_gradient for f, w in self.weights.items() if f.weight_gradient is not None
        ]
        return np.sum(parts, axis=0) if parts else None

    def _on(self, flows: Flows) -> Any:
        if flows in self.weights:
            return self.weights[flows]
        return scipy.sparse.csr_array((len(self), len(flows)))

    def _each(self, change: Callable[[Any], Any]) -> "Quantity":
        return Quantity({flows: change(weights) for flows, weights in self.weights.items()})
