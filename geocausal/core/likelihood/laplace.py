"""The objective of the default fit, with the background's random effects integrated out.

The flexible background is a Poisson mixed model. Its log rate in each cell-period, which is one
cell during one interval of time, includes a row of ``X b``. Here X is a sparse design matrix, and
the random effects b have the Gaussian prior ``N(0, Q⁻¹)``. They come in terms, such as the cells'
levels or the steps of the common curve, and Q depends on one standard deviation σ for each term.

Let θ be the other parameters, and ℓ the log-likelihood. The integral of the likelihood over b has
no closed form. Laplace's method replaces the integrand by a Gaussian about its mode, which gives

    F(θ, b, σ) = ℓ(θ, b) − ½ bᵀQb − ½ log |I + Q⁻¹ XᵀWX| + log p(θ) + log p(σ).

The fit maximises F over θ, b and σ together, so b is near the integrand's mode, and not exactly on
it. ``XᵀWX`` approximates the information about b by the outer products of the events' scores. So W
is diagonal, and its entry for a cell-period is ``Σ p_i²`` over the events there, where ``p_i`` is
the probability that event i is a background event.

The determinant is what sets this apart from a penalised likelihood. Without it, a fit could call
triggered events background, which would make the cells' levels more alike and lower their penalty.
That raises the events' ``p_i``, and the determinant charges for it.

`profile` puts F together. This module computes the determinant, and estimates each σ_k.

Let ``Q_k`` be term k's part of the prior precision, and ``df_k`` the term's effective degrees of
freedom. At the mode of the random effects b, the score is

    ∂F / ∂ log σ_k = bᵀ Q_k b − df_k + ∂ log p(σ) / ∂ log σ_k.

So a term's variance grows while its effects are larger than its degrees of freedom would lead one
to expect, and a term that the events do not need shrinks toward zero. The prior p(σ) is lognormal.

Newton's method needs a curvature. With C the posterior covariance of b, we use twice

    A_kl = 1{k = l} · bᵀ Q_k b − (Q_k b)ᵀ C (Q_l b),

which is the average of the observed and the expected information, and needs no traces.

References
----------
Breslow and Clayton (1993). Approximate inference in generalized linear mixed models. Journal of
the American Statistical Association 88, 9-25.

Gilmour, Thompson and Cullis (1995). Average information REML: an efficient algorithm for variance
parameter estimation in linear mixed models. Biometrics 51, 1440-1450.
"""

from typing import Any, NamedTuple

import numpy as np

from geocausal.core.background.random_effects import RandomEffects
from geocausal.core.numerics.arrowhead import Arrowhead, Inverse
from geocausal.core.runtime import Array


class Determinant(NamedTuple):
    """The term ``−½ log |I + Q⁻¹ XᵀWX|``, and what its derivatives are made from."""

    value: float
    #: By cell-period: the posterior variance of its row of ``X b``, or zero if it has no events.
    #: The term's slope in that cell-period's entry of W is minus half of this.
    cell_period_variances: Array
    #: By random effect, or by increment of a random walk: the share of its prior variance that the
    #: data remove. These sum to the effective degrees of freedom.
    degrees_of_freedom: Array


def determinant(random_effects: RandomEffects, design: Any, weights: Array) -> Determinant:
    """Evaluate the determinant, given X as ``design`` and the diagonal of W as ``weights``.

    It is computed as ``|Q + XᵀWX| / |Q|``. Coefficients without a penalty are not integrated:
    ``random_variances`` holds them fixed, by giving them a variance of almost zero.
    """
    layout = random_effects.layout
    prior_variances = random_effects.random_variances
    information = Arrowhead.gram(design, weights, layout.shared)
    posterior_precision = information.plus(*layout.precision(prior_variances))
    covariance, log_determinant = posterior_precision.inverse()

    value = -(log_determinant + np.log(prior_variances).sum()) / 2
    cell_period_variances = covariance.variances(design, weights > 0)
    degrees_of_freedom = 1 - layout.independent_variances(covariance) / prior_variances
    return Determinant(float(value), cell_period_variances, degrees_of_freedom)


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
