"""Stochastic EM with the exact sampler, accelerated by Newton steps.

Each round draws labellings r at the current θ. With S and H the complete-data score and Hessian,

    marginal score       = E[S]                (Fisher's identity)
    observed information = E[−H] − Var[S]      (Louis's identity)

and θ takes a safeguarded Newton step. Rounds are short while the step is large beside its own
Monte Carlo error. The fit has converged when both are small beside the standard errors.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from geocausal.core.estimators.base import Optimum, Options, Round
from geocausal.core.estimators.labelled import background_probability
from geocausal.core.likelihood import Likelihood
from geocausal.core.mixing import autocorrelation_time
from geocausal.core.models.base import require_positive
from geocausal.core.newton import MAX_RADIUS, Curvature, newton_step
from geocausal.core.parameters import Theta
from geocausal.core.runtime import Array, Progress, Stream, generator, in_threads
from geocausal.core.sampler import Chain, Weights
from geocausal.core.uncertainty import VAGUE, covariance

_CHAINS = 2
_FIRST_DRAWS = 16  # Per chain, as are all counts of draws here.
_MOST_DRAWS = 4096
_MOST_THINNING = 32
_SMALL_STEP = 0.4  # Standard errors. The step is still taken, and leaves an error of second order.
_UNINTERRUPTED_WORK = 2e8  # Pairs and events visited between two chances for Ctrl-C.


@dataclass(frozen=True)
class _Sample:
    """What the draws at one θ say of the marginal likelihood."""

    theta: Theta
    #: By chain, draw and parameter.
    scores: Array
    hessian: Array
    outer: Array
    summary: Round

    @cached_property
    def score(self) -> Array:
        return self.scores.mean(axis=(0, 1))

    @cached_property
    def missing(self) -> Array:
        """The information that is lost with the labels: the variance of the score."""
        centred = self.scores - self.score
        return np.einsum("cma,cmb->ab", centred, centred) / (self.draws - 1)

    @property
    def draws(self) -> int:
        return self.scores.shape[0] * self.scores.shape[1]

    @cached_property
    def information(self) -> Array:
        return -self.hessian - self.missing

    @cached_property
    def covariance(self) -> Array:
        return covariance(self.theta, self.information)

    @cached_property
    def slowness(self) -> Array:
        """The autocorrelation time of each parameter's Newton step."""
        return autocorrelation_time(self.scores @ self.covariance)

    @cached_property
    def mc_covariance(self) -> Array:
        spread = np.sqrt(self.slowness / self.draws)
        return self.covariance @ self.missing @ self.covariance * np.outer(spread, spread)

    def step(self, radius: float) -> Array:
        noise = self.missing * np.sqrt(2 * self.slowness.mean() / self.draws)
        curvature = Curvature(self.information, self.outer, noise)
        return newton_step(self.theta, self.score, curvature, radius, VAGUE)

    def in_standard_errors(self, change: Array, among: Array | slice = slice(None)) -> float:
        """Return the largest of some changes in the parameters, each over its standard error."""
        errors = np.sqrt(np.diag(self.covariance))
        ratios = np.abs(change) / np.where(errors > 0, errors, self.theta.units)
        return float(ratios[among].max(initial=0.0))

    @property
    def noise(self) -> float:
        """The Monte Carlo error of the identified parameters, in standard errors."""
        identified = np.diag(self.covariance) <= self.theta.units**2
        return self.in_standard_errors(np.sqrt(np.abs(np.diag(self.mc_covariance))), identified)

    def is_worse_than(self, earlier: "_Sample") -> bool:
        """Whether the marginal likelihood has clearly fallen, by the trapezoid rule on scores."""
        step = self.theta.working - earlier.theta.working
        variance = sum(
            step @ s.missing @ step * s.slowness.max() / s.draws for s in (self, earlier)
        )
        return bool(step @ (self.score + earlier.score) < -2 * np.sqrt(abs(variance)) - 0.1)


class _Sampler:
    """The chains, which carry on from one θ to the next."""

    def __init__(self, likelihood: Likelihood, seed: int, stage: int, progress: Progress) -> None:
        catalogue = likelihood.catalogue
        self.chains = [
            Chain(len(catalogue), catalogue.first_post, generator(seed, Stream.SAMPLER, stage, k))
            for k in range(_CHAINS)
        ]
        self._likelihood, self._progress = likelihood, progress
        self._work = len(likelihood.pairs) + 50 * len(catalogue)
        self._batch = int(np.clip(4e7 // len(catalogue), 8, 128))

    def sample(self, theta: Theta, draws: int, thin: int) -> _Sample:
        """Let the chains settle at θ, and score at least ``draws`` labellings from each."""
        weights = self._likelihood.weights(theta)
        self._advance(weights, 4 + draws // 32, thin)
        for chain in self.chains:
            chain.restart_totals()
        batches = -(-draws // self._batch)
        size = 4 * -(-draws // (4 * batches))
        parts, flips = [], 0.0
        for _ in range(batches):
            labels = self._advance(weights, size, thin)
            flips += np.count_nonzero(labels[:, -1] != labels[:, -2]) / _CHAINS / batches
            parts.append(self._likelihood.evaluate(theta, labels.reshape(_CHAINS * size, -1).T))
        scores = [part.score.reshape(_CHAINS, size, len(theta.free)) for part in parts]
        value = float(np.mean([part.value for part in parts]))
        return _Sample(
            theta,
            np.concatenate(scores, axis=1),
            np.mean([part.hessian for part in parts], axis=0),
            np.mean([part.outer for part in parts], axis=0),
            Round(theta.values, value, flips, _CHAINS * batches * size * thin),
        )

    def probabilities(self) -> Array:
        """Return P(treated) and P(background) from the last sample, as two rows."""
        totals = np.sum([chain.totals for chain in self.chains], axis=0)
        return np.clip(totals.T / sum(chain.sweeps for chain in self.chains), 0, 1)

    def _advance(self, weights: Weights, draws: int, thin: int) -> Array:
        at_once = max(int(_UNINTERRUPTED_WORK / (self._work * thin)), 1)
        labels = np.empty((_CHAINS, draws, len(weights.background)), np.uint8)
        for start in range(0, draws, at_once):
            count = min(at_once, draws - start)
            draw = partial(Chain.draw, weights=weights, draws=count, thin=thin)
            labels[:, start : start + count] = in_threads(draw, self.chains)
            self._progress(_CHAINS * count * thin, "sampling labels")
        return labels


def sem(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Maximise the marginal likelihood, in which the labels are summed out."""
    tuning = options.tuned("sem", mc_error=0.08, max_rounds=60)
    for name, value in tuning.items():
        require_positive(name, value)
    target = tuning["mc_error"]
    sampler = _Sampler(likelihood, options.seed, options.rough, options.progress)
    draws, thin, radius = _FIRST_DRAWS * (1 if options.rough else 4), 1, MAX_RADIUS
    rounds: list[Round] = []
    sample, done = None, False
    while not done and len(rounds) < tuning["max_rounds"]:
        latest = sampler.sample(theta, draws if theta.free else 500, thin)
        rounds.append(latest.summary)
        if not theta.free:
            sample, done, remaining = latest, True, 0.0
            break
        if sample is not None and latest.is_worse_than(sample):
            radius = np.abs((theta.working - sample.theta.working) / theta.units).max() / 3
            theta = sample.theta.moved(sample.step(radius))
            sample = None if radius < 0.01 else sample
            continue
        sample, radius = latest, min(2 * radius, MAX_RADIUS)
        remaining = sample.in_standard_errors(sample.step(MAX_RADIUS))
        theta = theta.moved(sample.step(radius))
        at_noise_level = remaining < max(3 * sample.noise, 2.0)
        done = (
            at_noise_level if options.rough else remaining < _SMALL_STEP and sample.noise < target
        )
        if at_noise_level and sample.noise > 0.9 * target:
            sweeps = draws * thin * min((sample.noise / (0.85 * target)) ** 2, 6)
            thin = int(np.clip(sample.slowness.max() * thin / 3, 1, _MOST_THINNING))
            draws = int(np.clip(sweeps / thin, _FIRST_DRAWS, _MOST_DRAWS))

    p_treated, p_background = sampler.probabilities()
    labels, before = sampler.chains[0].labels, slice(likelihood.catalogue.first_post)
    p_background[before] = background_probability(likelihood, theta, labels)[before]
    optimum = Optimum(theta, latest.information, p_treated, p_background, labels, "", rounds)
    if not theta.free:
        return optimum
    failure = (
        f"after {len(rounds)} rounds, the remaining step was {remaining:.2f} standard errors and "
        f"the Monte Carlo error {latest.noise:.2f}"
    )
    return replace(
        optimum,
        failure="" if done else failure,
        mc_covariance=latest.mc_covariance,
        effective_draws=float(latest.draws / latest.slowness.max()),
        draws=latest.draws,
    )
