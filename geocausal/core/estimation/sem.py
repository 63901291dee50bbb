"""Stochastic EM with the exact sampler, accelerated by Newton steps.

Each round draws labellings r at the current θ. With S and H the complete-data score and Hessian,

    marginal score       = E[S]                (Fisher's identity)
    observed information = E[−H] − Var[S]      (Louis's identity)

and θ takes a safeguarded Newton step. Rounds are short while the step is large beside its own
Monte Carlo error. The fit has converged when both are small beside the standard errors. The
priors are part of S and H, so the estimate is a posterior mode.

References
----------
Louis (1982). Finding the observed information matrix when using the EM algorithm. Journal of the
Royal Statistical Society B 44, 226-233.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from geocausal.core.estimation.newton import MAX_RADIUS, Curvature, newton_step
from geocausal.core.estimation.spec import Options
from geocausal.core.inference.covariance import VAGUE, covariance
from geocausal.core.inference.solution import Optimum, Round
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Profile
from geocausal.core.likelihood.profile import advanced
from geocausal.core.runtime import Array, Stream, generator, in_threads
from geocausal.core.sampler import CHAINS, Chains, Weights, autocorrelation_time
from geocausal.core.theta import Theta
from geocausal.errors import require_positive
from geocausal.messages import Message

_GROUPS = 2
_ALL_CHAINS = _GROUPS * CHAINS
_FIRST_DRAWS, _FINAL_DRAWS, _MOST_DRAWS = 2, 8, 128  # Per chain, as are all counts of draws here.
_MOST_THINNING = 32
_SMALL_STEP = 0.3  # Standard errors. The step is still taken, and leaves an error of second order.
_NEARBY = 0.6  # Standard errors, within which the draws of successive rounds are pooled.
_BATCH_BYTES = 4e8
#: A run may sweep each chain this often, or until it has read this many pairs, if that is later.
_LEAST_SWEEPS, _MOST_PAIRS_READ = 250, 6e8


@dataclass(frozen=True)
class _Sample:
    """What the draws at one θ say of the marginal likelihood."""

    theta: Theta
    #: By chain, draw and parameter.
    scores: Array
    hessian: Array
    outer: Array
    summary: Round
    profile: Profile | None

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
    def autocorr_time(self) -> Array:
        """The autocorrelation time of each parameter's Newton step."""
        steps = self.scores @ self.covariance
        varies = steps.var(axis=(0, 1)) > 1e-4 * np.diag(self.covariance)
        return np.where(varies, autocorrelation_time(steps), 1.0)

    @cached_property
    def mc_covariance(self) -> Array:
        spread = np.sqrt(self.autocorr_time / self.draws)
        return self.covariance @ self.missing @ self.covariance * np.outer(spread, spread)

    def pooled_with(self, earlier: "_Sample") -> "_Sample":
        """Add draws from a nearby θ, whose scores are carried here along the information."""
        weight = earlier.draws / (earlier.draws + self.draws)

        def mean(name: str) -> Array:
            return weight * getattr(earlier, name) + (1 - weight) * getattr(self, name)

        carried = earlier.scores - mean("information") @ (
            self.theta.working - earlier.theta.working
        )
        scores = np.concatenate([carried, self.scores], axis=1)
        profile = self.profile
        random_effects = self.theta.random_effects
        if profile is not None and random_effects is not None:
            aim = earlier.moved(self.theta.working - earlier.theta.working).random_effects
            assert aim is not None
            earlier_step = aim.coefficients - random_effects.coefficients
            step = weight * earlier_step + (1 - weight) * profile.step
            profile = replace(profile, step=step)
        hessian = mean("hessian")
        outer = mean("outer")
        return replace(self, scores=scores, profile=profile, hessian=hessian, outer=outer)

    def moved(self, step: Array) -> Theta:
        return advanced(self.theta, step, self.profile)

    @cached_property
    def remaining(self) -> float:
        """The step that is left, in standard errors. The random effects count by their mean."""
        in_random_effects = 0.0
        if self.profile is not None:
            in_random_effects = np.sqrt(2 * max(self.profile.gain, 0) / len(self.profile.step))
        return max(self.in_standard_errors(self.full_step), 3 * in_random_effects)

    @cached_property
    def full_step(self) -> Array:
        return self.step(MAX_RADIUS)

    def step(self, radius: float) -> Array:
        noise = self.missing * np.sqrt(2 * self.autocorr_time.mean() / self.draws)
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
            step @ s.missing @ step * s.autocorr_time.max() / s.draws for s in (self, earlier)
        )
        return bool(step @ (self.score + earlier.score) < -2 * np.sqrt(abs(variance)) - 0.1)


class _Sampler:
    """The chains, which carry on from one θ to the next."""

    def __init__(self, likelihood: Likelihood, options: Options) -> None:
        n = len(likelihood.catalogue)
        first_post = likelihood.catalogue.first_post
        self.groups = [
            Chains(n, first_post, generator(options.seed, Stream.SAMPLER, options.rough, group))
            for group in range(_GROUPS)
        ]
        self._likelihood = likelihood
        self.progress = options.progress
        self._resumed = options.labellings
        self._batch = int(np.clip(_BATCH_BYTES // (n * _ALL_CHAINS), 2, 12))
        self._at_once = max(int(2e7 // (len(likelihood.pairs) + 20 * n)), 1)

    def sample(self, theta: Theta, draws: int, thin: int, burn_in: int, afresh: bool) -> _Sample:
        """Let the chains settle at θ, and score ``draws`` labellings from each."""
        weights = self._likelihood.weights(theta)
        early = np.zeros(self._likelihood.catalogue.first_post, np.uint8)
        self.early_p_background = weights.p_background(early)
        if self._resumed is not None:
            for group, labels in zip(self.groups, np.hsplit(self._resumed, _GROUPS), strict=True):
                group.resume(weights, labels)
            self._resumed = None
            burn_in = burn_in // 3
        self._advance(weights, 1, burn_in)
        if afresh:
            for group in self.groups:
                group.forget()
        parts = []
        for batch in np.array_split(range(draws), -(-draws // self._batch)):
            previous = self.groups[0].labels[:, 0].copy()
            labels = self._advance(weights, len(batch), thin)
            flips = np.count_nonzero(labels[:, 0, 0] != previous)
            parts.append(self._likelihood.evaluate(theta, labels, sampled=True))
            del labels  # Two batches at once would set the peak of a large fit's memory.
        scores = np.concatenate([part.score for part in parts])
        value = float(np.concatenate([part.value for part in parts]).mean())
        profile = parts[0].profile
        if profile is not None:
            steps = [part.profile.step for part in parts if part.profile is not None]
            profile = replace(profile, step=np.mean(steps, axis=0))
        return _Sample(
            theta,
            scores.reshape(draws, _ALL_CHAINS, len(theta.free)).swapaxes(0, 1),
            np.mean([part.hessian for part in parts], axis=0),
            np.mean([part.outer for part in parts], axis=0),
            Round(theta.values, value, float(flips), _ALL_CHAINS * (burn_in + draws * thin)),
            profile,
        )

    def _advance(self, weights: Weights, draws: int, thin: int) -> Array:
        """Return labels by event, draw and chain. It pauses often enough to heed Ctrl-C."""
        labels = np.empty((len(weights.background), draws, _GROUPS, CHAINS), np.uint8)

        def advance(group: int, sweeps: range) -> None:
            for sweep in sweeps:
                self.groups[group].sweep(weights)
                if (sweep + 1) % thin == 0:
                    labels[:, sweep // thin, group] = self.groups[group].labels

        for start in range(0, draws * thin, self._at_once):
            sweeps = range(start, min(start + self._at_once, draws * thin))
            in_threads(partial(advance, sweeps=sweeps), range(_GROUPS))
            self.progress(len(sweeps), "sampling labels")
        return labels.reshape(len(labels), draws, _ALL_CHAINS)


def sem(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Maximise the priors times the marginal likelihood, in which the labels are summed out."""
    tuning = options.tuned("sem", mc_error=0.08, max_rounds=60, max_sweeps=_affordable(likelihood))
    for name, value in tuning.items():
        require_positive(name, value)
    sampler = _Sampler(likelihood, options)
    if theta.free:
        theta, sample, rounds, failure = _climb(sampler, theta, options.rough, **tuning)
    else:
        sample = sampler.sample(theta, _FIRST_DRAWS if options.rough else 32, 1, 20, afresh=True)
        rounds = [sample.summary]
        failure = ""
    p_treated, p_background = np.mean([group.probabilities for group in sampler.groups], axis=0)
    p_background[: likelihood.catalogue.first_post] = sampler.early_p_background
    return Optimum(
        theta,
        sample.information,
        p_treated,
        p_background,
        sampler.groups[0].labels[:, 0].copy(),
        failure,
        rounds,
        mc_covariance=sample.mc_covariance,
        effective_draws=float(sample.draws / sample.autocorr_time.max(initial=1.0)),
        draws=sample.draws,
        labellings=np.hstack([group.labels for group in sampler.groups]),
    )


def _affordable(likelihood: Likelihood) -> float:
    """Return the sweeps after which a run gives up. It is counted, so that a seed decides it."""
    first = likelihood.pairs.first
    post = likelihood.catalogue.first_post
    return max(
        _LEAST_SWEEPS, _MOST_PAIRS_READ / (first[-1] - first[post] + 10 * (len(first) - post))
    )


def _climb(
    sampler: _Sampler,
    theta: Theta,
    rough: bool,
    mc_error: float,
    max_rounds: int,
    max_sweeps: float,
) -> tuple[Theta, _Sample, list[Round], str]:
    """Return the estimate, the last sample, the trace, and the reason if it did not converge."""
    draws = _FIRST_DRAWS if rough else 2 * _FIRST_DRAWS
    thin = 1
    radius = MAX_RADIUS
    sample = sampler.sample(theta, draws, thin, 4 if rough else 10, afresh=True)
    rounds = [sample.summary]
    pooled_at = theta
    while True:
        remaining = sample.remaining
        noise = sample.noise
        theta = sample.moved(sample.step(radius) if radius < MAX_RADIUS else sample.full_step)
        near = remaining < max(3 * noise, 2.0)
        precise = noise < mc_error and sample.draws >= _FINAL_DRAWS * _ALL_CHAINS
        converged = precise and remaining < _SMALL_STEP
        is_good_enough = near if rough else converged
        if is_good_enough:
            return theta, sample, rounds, ""
        if len(rounds) >= max_rounds or sampler.progress(0, "sampling labels"):
            failure = (
                f"after {len(rounds)} rounds, the remaining step was {remaining:.2f} standard "
                f"errors and the Monte Carlo error {noise:.2f}"
            )
            return theta, sample, rounds, failure

        pooling = (
            not rough and sample.in_standard_errors(theta.working - pooled_at.working) < _NEARBY
        )
        if near:  # More draws now buy precision; before, they would be spent at the wrong θ.
            draws = _next_draws(sample, mc_error, pooling)
            if sample.autocorr_time.max() > 3.5 and thin < _MOST_THINNING:
                thin = 2 * thin
                draws = max(draws // 2, _FINAL_DRAWS)
                pooling = False
        burn_in = int(np.ceil((0.5 if pooling else 1.5) * thin * sample.autocorr_time.max()))
        spent = sum(done.sweeps for done in rounds) / _ALL_CHAINS
        if spent + burn_in + draws * thin > max_sweeps / (4 if rough else 1):
            failure = (
                f"the chains over the labels mix too slowly: after {spent:,.0f} sweeps of each, "
                f"the remaining step was {remaining:.2f} standard errors and the Monte Carlo "
                f"error {noise:.2f}. Long cascades do that, often because the background lacks "
                "hot spots or a trend. "
                + Message("Revise the model, or raise max_sweeps in {options=}")
            )
            return theta, sample, rounds, failure
        latest = sampler.sample(theta, draws, thin, burn_in, afresh=not pooling)
        rounds.append(latest.summary)
        if pooling:
            sample = latest.pooled_with(sample)
        elif radius > 0.01 and latest.is_worse_than(sample):
            radius = np.abs((theta.working - sample.theta.working) / theta.units).max() / 3
        else:
            sample = latest
            pooled_at = theta
            radius = min(2 * radius, MAX_RADIUS)


def _next_draws(sample: _Sample, mc_error: float, pooling: bool) -> int:
    """Return the draws per chain that should bring the Monte Carlo error down to ``mc_error``.

    The error is itself uncertain, so the sample grows by a limited factor in each round.
    """
    multiple = (sample.noise / (0.93 * mc_error)) ** 2
    if pooling:  # The present draws are kept, so only the rest are needed.
        multiple = min(multiple - 1, 1)
        fewest = _FINAL_DRAWS // 2
    else:
        is_still_moving = sample.remaining > 3 * sample.noise
        multiple = min(multiple, 2 if is_still_moving else 4)
        fewest = _FINAL_DRAWS
    wanted = sample.draws * multiple / _ALL_CHAINS
    return int(np.clip(np.ceil(wanted), fewest, _MOST_DRAWS))
