"""The values of a flexible background: its random effects, their priors, and its other factors.

`layout` lists the terms of the random effects b. Term k has a variance σ_k², which is estimated.
The coefficients of most terms are independent, while those of a curve with n steps are a random
walk:

    b_j ~ N(0, σ_k²),      or      b_j − b_{j−1} ~ N(0, σ_k² / n).

So σ_k² is the variance of a curve's change from one end to the other, however many steps it has.
A coefficient that is *free* has a variance so large that the data alone decide it.

References
----------
Rue and Held (2005). Gaussian Markov Random Fields: Theory and Applications. Chapman and Hall.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from geocausal.core.background.hot_spots import HotSpots
from geocausal.core.background.layout import Layout
from geocausal.core.background.shocks import Shocks
from geocausal.core.runtime import Array

#: The prior variance of a coefficient that is free.
FREE = 25.0
#: That of a coefficient of a block or a group. It matters only where there are next to no events.
LOOSE = 4.0
#: That of a coefficient that is held at zero.
OFF = 1e-8
#: An estimated variance falls no lower than this.
_NEGLIGIBLE = 1e-6


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """The values of a flexible background."""

    layout: Layout
    coefficients: Array
    #: By term. One that is absent is held at zero.
    variances: Mapping[str, float]
    hot_spots: HotSpots | None = None
    #: A multiplier for each hour of the week, counted from time zero.
    week: Array | None = None
    shocks: Shocks | None = None
    #: The weight of the priors in `reach_priors`, and what lasting hot spots gained for them.
    reach_weight: float = 0.0
    hot_spot_evidence: float = 0.0
    #: What the slope of the levels in their surroundings gained.
    surroundings_evidence: float = 0.0
    #: The terms whose variance is being estimated.
    estimated: tuple[str, ...] = ()

    @classmethod
    def flat(cls, layout: Layout) -> "RandomEffects":
        """Return the uniform background."""
        return cls(layout, np.zeros(len(layout)), {})

    def __getitem__(self, term: str) -> Array:
        return self.coefficients[self.layout.terms[term]]

    def at(self, coefficients: Array) -> "RandomEffects":
        """Replace the coefficients."""
        return replace(self, coefficients=coefficients)

    def rescaled(self, step: Array) -> "RandomEffects":
        """Take a step in the log standard deviation of each term whose variance is estimated."""
        variances = dict(self.variances)
        for term, change in zip(self.estimated, step, strict=True):
            moved = variances[term] * np.exp(2 * change)
            variances[term] = float(np.clip(moved, _NEGLIGIBLE, FREE))
        return replace(self, variances=variances)

    @cached_property
    def prior_variances(self) -> Array:
        """The variance of each coefficient or, in a curve, of each difference."""
        variances = np.zeros(len(self.layout))
        for name, own in self.layout.terms.items():
            variances[own] = self.variances.get(name, 0.0)
        scales = self.layout.scales
        return np.where(scales > 0, np.maximum(variances * scales, OFF), FREE)

    @cached_property
    def random_variances(self) -> Array:
        """The same, but with the free coefficients held, for Laplace's determinant."""
        is_random = self.layout.scales > 0
        for term, variance in self.variances.items():
            if variance == FREE and term not in self.estimated:
                is_random[self.layout.terms[term]] = False
        return np.where(is_random, self.prior_variances, OFF)

    @cached_property
    def precision(self) -> tuple[Array, Array]:
        """The prior's precision: a matrix for the shared terms, and a diagonal for the cells'."""
        variances = self.prior_variances.copy()
        variances[self.layout.terms["rates"]] = 1e6  # The data alone decide these.
        return self.layout.precision(variances)

    @property
    def penalty_gradient(self) -> Array:
        """Minus the gradient of the log prior."""
        shared, own = np.split(self.coefficients, [self.layout.shared])
        return np.concatenate([self.precision[0] @ shared, self.precision[1] * own])

    @property
    def log_prior(self) -> float:
        """The log of the prior's density, up to a constant."""
        return float(-np.sum(self.coefficients * self.penalty_gradient) / 2)
