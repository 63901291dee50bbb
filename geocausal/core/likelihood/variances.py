"""Estimating the standard deviation σ_k of each term of random effects.

The objective F is that of `laplace`. Let ``Q_k`` be term k's part of the prior precision, and
``df_k`` the term's effective degrees of freedom. At the mode of the random effects b, the score is

    ∂F / ∂ log σ_k = bᵀ Q_k b − df_k + ∂ log p(σ) / ∂ log σ_k.

So a term's variance grows while its effects are larger than its degrees of freedom would lead one
to expect, and a term that the events do not need shrinks toward zero. The prior p(σ) is lognormal.

Newton's method needs a curvature. With C the posterior covariance of b, we use twice

    A_kl = 1{k = l} · bᵀ Q_k b − (Q_k b)ᵀ C (Q_l b),

which is the average of the observed and the expected information, and needs no traces.

References
----------
Gilmour, Thompson and Cullis (1995). Average information REML: an efficient algorithm for variance
parameter estimation in linear mixed models. Biometrics 51, 1440-1450.
"""

import numpy as np

from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.likelihood.laplace import Determinant
from geocausal.core.numerics.arrowhead import Inverse
from geocausal.core.runtime import Array

#: The median of the prior of each σ.
TYPICAL_SD = 0.2
#: The standard deviation of ``log σ`` under that prior.
SPREAD_OF_LOG_SD = 1.5
#: One step changes no ``log σ`` by more than this.
_LONGEST_STEP = 1.0


def log_prior_of_variances(random_effects: RandomEffects) -> float:
    """Return ``log p(σ)``, up to a constant."""
    return float(-np.sum(_standardised(random_effects) ** 2) / 2)


def _standardised(random_effects: RandomEffects) -> Array:
    """Return each estimated ``log σ``, in standard deviations from the centre of its prior."""
    squares = np.array([random_effects.variances[term] for term in random_effects.estimated])
    return (np.log(squares) / 2 - np.log(TYPICAL_SD)) / SPREAD_OF_LOG_SD


class Variances:
    """The objective's slope and curvature in each ``log σ`` that is estimated.

    Attributes
    ----------
    score
        The slope, by term.
    mode_slopes
        By random effect and term: ``C Q_k b``, which is half the slope of the mode in ``log σ_k``.
    """

    def __init__(
        self, random_effects: RandomEffects, determinant: Determinant, covariance: Inverse
    ) -> None:
        """Take the random effects at their mode, and their posterior covariance C."""
        layout = random_effects.layout
        terms = list(random_effects.estimated)
        # A product with this matrix sums over the penalised effects of each term.
        in_term = np.zeros((len(layout), len(terms)))
        for column, term in enumerate(terms):
            in_term[layout.terms[term], column] = 1.0
        in_term[layout.scales == 0] = 0.0

        independent = layout.independent(random_effects.coefficients)
        scaled = independent / random_effects.prior_variances
        sums_of_squares = (independent * scaled) @ in_term
        df = determinant.degrees_of_freedom
        self.score = sums_of_squares - df @ in_term
        self.score -= _standardised(random_effects) / SPREAD_OF_LOG_SD

        # Column k is Q_k b, the gradient of term k's penalty.
        gradients = in_term * scaled[:, None]
        gradients[: layout.shared] = layout.differences.T @ gradients[: layout.shared]
        self._penalty_gradients = gradients
        self.mode_slopes = covariance @ gradients if terms else gradients

        explained = gradients.T @ self.mode_slopes
        values, vectors = np.linalg.eigh(np.diag(sums_of_squares) - explained)
        self._average_information = (vectors * values.clip(0)) @ vectors.T

        # Where a term has shrunk almost to nothing, A is too flat, and a step would overshoot.
        # The curvature that the determinant then adds is taken from its diagonal.
        excess = (df * (1 - df)) @ in_term - np.diag(explained)
        self._further_curvature = np.diag(2 * excess.clip(0))
        self._prior_precision = np.eye(len(terms)) / SPREAD_OF_LOG_SD**2

    def step(self) -> Array:
        """Return Newton's step in each ``log σ``."""
        curvature = 2 * self._average_information + self._further_curvature + self._prior_precision
        step = np.linalg.solve(curvature, self.score)
        return step / max(np.abs(step).max(initial=0.0) / _LONGEST_STEP, 1.0)

    def following(self, effects_follow: Array) -> Array:
        """Return the slope of each best ``log σ`` in each parameter, given that of the mode of b.

        This is a Gauss-Newton approximation. It steers the optimiser, and does not move its goal.
        """
        information = self._average_information + self._prior_precision
        return np.linalg.solve(information, self._penalty_gradients.T @ effects_follow)
