"""The marginal likelihood, in which the labels are summed out, by path sampling.

In a *reference* model each event is excited as if its parents' labels were their posterior
means. Its labels are independent, so its sum is a product. Along the straight line of weights
from the model (ε = 0) to the reference (ε = 1),

    log Z(0) = log Z(1) − ∫ E_ε[∂ℓ/∂ε] dε,

and the exact sampler gives the expectation. The chains walk the line both ways. They lag in
opposite directions, so the gap between the two answers counts as error.

References
----------
Gelman and Meng (1998). Simulating normalizing constants: from importance sampling to bridge
sampling to path sampling. Statistical Science 13, 163-185.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array
from geocausal.core.sampler import CHAINS, Chains, Weights
from geocausal.core.theta import Theta

_NODES = 24
_WARM_UP = 20
#: With ε = s ** _POWER the nodes crowd towards the model, where the integrand changes fastest.
_POWER = 4
_DECISIVE = 5.0  # Log odds, beyond which the reference need not match the posterior.


class Marginal(NamedTuple):
    """A log-likelihood, and its Monte Carlo error."""

    value: float
    mc_error: float


def marginal_likelihood(
    likelihood: Likelihood, theta: Theta, rng: np.random.Generator, sweeps: int = 3
) -> Marginal:
    """Estimate it, with some sweeps at each node of the path."""
    catalogue = likelihood.catalogue
    if catalogue.counts is not None:  # No label is hidden.
        background, _ = likelihood.event_terms(theta)
        scored = slice(catalogue.first_scored, None)
        of_events = catalogue.counts[scored] @ np.log(background[scored].sum(axis=1))
        return Marginal(float(of_events - likelihood.immigration.compensator(theta).value), 0.0)
    weights = likelihood.weights(theta)
    first_post = catalogue.first_post
    control = weights.intensities(np.zeros(len(catalogue), np.uint8))[:, 0]
    known = (
        np.log(control[catalogue.first_scored : first_post]).sum()
        - weights.children[:first_post, 0].sum()
        - likelihood.immigration.compensator(theta.frozen()).value
    )
    if not len(weights.parent):  # No event excites another, so the labels are independent.
        terms = weights.background * np.exp(-weights.children)
        return Marginal(float(known + np.log(terms[first_post:].sum(axis=1)).sum()), 0.0)

    chains = Chains(len(catalogue), first_post, rng)
    for _ in range(2):
        chains.forget()
        for _ in range(_WARM_UP):
            chains.sweep(weights)
    path = _Path(weights, first_post, chains.probabilities[0])
    nodes, widths = np.polynomial.legendre.leggauss(_NODES)
    s = (nodes + 1) / 2
    stops = list(zip(s**_POWER, widths / 2 * _POWER * s ** (_POWER - 1), strict=True))
    integrals = np.zeros((2, CHAINS))
    for integral, way in zip(integrals, (stops, stops[::-1]), strict=True):
        for epsilon, width in way:
            between = path.weights(epsilon)
            chains.sweep(between)
            for _ in range(sweeps):
                chains.sweep(between)
                integral += width / sweeps * path.slope(epsilon, chains.labels)
    out, back = integrals.mean(axis=1)
    noise = integrals.mean(axis=0).var(ddof=1) / CHAINS
    value = known + path.reference_value - (out + back) / 2
    return Marginal(float(value), float(np.sqrt(max(noise, (out - back) ** 2 / 4))))


class _Path:
    """The line from a model's weights to those of its reference."""

    def __init__(self, weights: Weights, first_post: int, p_treated: Array) -> None:
        n = len(p_treated)
        self._post = slice(first_post, None)
        switch = weights.switch if len(weights.switch) else np.zeros_like(weights.stay)
        self._model = weights._replace(switch=switch)
        kernels = {(k, k): weights.stay[:, k] for k in (0, 1)}
        if len(weights.switch):
            kernels |= {(1 - k, k): switch[:, k] for k in (0, 1)}
        first = weights.first[first_post:]
        skipped = weights.first[first_post]
        self._kernels = {
            channel: scipy.sparse.csr_array(
                (g[skipped:], weights.parent[skipped:], first - skipped), shape=(n - first_post, n)
            )
            for channel, g in kernels.items()
        }

        p_treated = np.where(np.arange(n) < first_post, 0.0, np.clip(p_treated, 1e-3, 1 - 1e-3))
        p = p_treated[weights.parent].astype(np.float32)
        stay = weights.stay
        self._mean = np.column_stack(
            [(1 - p) * stay[:, 0] + p * switch[:, 1], p * stay[:, 1] + (1 - p) * switch[:, 0]]
        )
        self._intensity = self._intensities(p_treated[:, None])[..., 0]
        with np.errstate(divide="ignore"):
            prior = np.log(self._intensity[1]) - np.log(self._intensity[0])
        posterior = np.log(p_treated[first_post:] / (1 - p_treated[first_post:]))
        tilt = np.clip(posterior, -_DECISIVE, _DECISIVE) - np.clip(prior, -_DECISIVE, _DECISIVE)
        #: Takes the place of the expected children, and gives each label its posterior odds.
        self._cost = np.zeros((n, 2))
        self._cost[first_post:, 1] = -tilt
        self.reference_value = np.log(self._intensity[0] + self._intensity[1] * np.exp(tilt)).sum()

    def weights(self, epsilon: float) -> Weights:
        model = self._model
        kept = np.float32(1 - epsilon)
        moved = np.float32(epsilon)
        return model._replace(
            children=(1 - epsilon) * model.children + epsilon * self._cost,
            stay=kept * model.stay + moved * self._mean,
            switch=kept * model.switch + moved * self._mean[:, ::-1],
        )

    def slope(self, epsilon: float, labels: Array) -> Array:
        """Return ``∂ℓ/∂ε`` in each chain."""
        treated = labels[self._post] == 1

        def own(by_label: Array) -> Array:
            return np.where(treated, by_label[1], by_label[0])

        model = own(self._intensities(labels))
        reference = own(self._intensity[..., None])
        cost = own((self._cost - self._model.children)[self._post].T[..., None])
        between = (1 - epsilon) * model + epsilon * reference
        return ((reference - model) / between - cost).sum(axis=0)

    def _intensities(self, labels: Array) -> Array:
        """Return the model's intensity by label, event after treatment and column of labels."""
        treated = labels.astype(np.float32)
        total = np.repeat(self._model.background[self._post].T[..., None], labels.shape[1], axis=2)
        for (child, parent), kernel in self._kernels.items():
            total[child] += kernel @ (treated if parent else 1 - treated)
        return total
