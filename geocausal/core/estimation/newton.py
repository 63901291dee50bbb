"""Safeguarded Newton steps, and the maximum of the likelihood when the labels are known.

With S the score and I the information, a step is ``(I + λ)⁻¹ S``, on the working scale. The
eigenvalues of I are first made positive, and λ grows until the step lies within a trust region.
"""

from typing import NamedTuple, Protocol

import numpy as np

from geocausal.core.inference.covariance import at_bounds
from geocausal.core.likelihood.evaluation import Evaluation, Profile
from geocausal.core.likelihood.profile import advanced
from geocausal.core.runtime import Array, Progress, silent
from geocausal.core.theta import Theta

MAX_RADIUS = 1.0
_MAX_STEPS = 200


class Objective(Protocol):
    """What `maximise` needs of a likelihood."""

    def evaluate(self, theta: Theta, labels: Array) -> Evaluation:
        """Return the value and its derivatives."""


class Curvature(NamedTuple):
    """What is known of minus the Hessian."""

    information: Array
    #: A positive stand-in, which sets the scale against which the information is small.
    metric: Array
    #: The Monte Carlo error of the information along a direction v is about ``vᵀ noise v``.
    noise: Array | None = None


class Maximum(NamedTuple):
    """Where `maximise` stopped."""

    theta: Theta
    value: float
    information: Array
    converged: bool
    #: The parameters and the value after each step.
    path: list[tuple[Theta, float]]
    profile: Profile | None = None


def newton_step(
    theta: Theta, score: Array, curvature: Curvature, radius: float, damping: float
) -> Array:
    """Return a step uphill, of at most ``radius`` units in any parameter, within the bounds.

    Directions of negative curvature count by its size, and none counts as flatter than its
    Monte Carlo error. ``damping`` is a precision added to every direction.
    """
    low, high = at_bounds(theta)
    moving = np.flatnonzero(~((low & (score <= 0)) | (high & (score >= 0))))
    step = np.zeros(len(score))
    units = theta.units[moving]

    def scaled(matrix: Array) -> Array:
        return matrix[np.ix_(moving, moving)] * np.outer(units, units)

    identity = np.eye(len(moving))
    root = np.linalg.cholesky(scaled(curvature.metric) * (1 + 1e-9 * identity) + damping * identity)
    inverse_root = np.linalg.inv(root)
    information = scaled(curvature.information) + damping * identity
    values, vectors = np.linalg.eigh(inverse_root @ information @ inverse_root.T)
    values = np.maximum(np.abs(values), 1e-6)
    if curvature.noise is not None:
        directions = inverse_root.T @ vectors
        errors = np.einsum("ak,ab,bk->k", directions, scaled(curvature.noise), directions)
        values = np.maximum(values, errors)
    values, vectors = np.linalg.eigh(root @ (vectors * values) @ vectors.T @ root.T)

    rotated_score = vectors.T @ (score[moving] * units)
    ridge = 0.0
    move = vectors @ (rotated_score / np.abs(values))
    while np.abs(move).max(initial=0) > radius:
        ridge = 1.5 * ridge + damping
        move = vectors @ (rotated_score / (np.abs(values) + ridge))
    step[moving] = move * units
    return theta.moved(step).working - theta.working


def maximise(
    likelihood: Objective,
    theta: Theta,
    labels: Array,
    *,
    weights: Array | None = None,
    tolerance: float = 1e-5,
    max_steps: int = _MAX_STEPS,
    progress: Progress = silent,
) -> Maximum:
    """Maximise ℓ for one labelling, or its mean over several, given as columns.

    It stops when a further step promises a gain below ``tolerance``; a gain of 0.005 is a tenth
    of a standard error. With ``weights``, the labellings' values and scores are weighted, and
    their Hessians, which only steer, are not.
    """

    def evaluate(at: Theta) -> tuple[float, Array, Curvature, Profile | None]:
        with np.errstate(all="ignore"):
            result = likelihood.evaluate(at, labels)
            value = float(np.average(result.value, weights=weights))
            score = np.average(result.score, axis=0, weights=weights) if at.free else np.zeros(0)
        finite = np.isfinite(result.hessian).all() and np.isfinite(value)
        curvature = Curvature(-result.hessian, result.outer)
        return value if finite else -np.inf, score, curvature, result.profile

    value, score, curvature, profile = evaluate(theta)
    path = [(theta, value)]
    radius = MAX_RADIUS
    converged = False
    share = 1.0  # Of the step in the random effects and their variances.
    if not np.isfinite(value):
        return Maximum(theta, value, curvature.information, False, path, profile)
    for _ in range(max_steps):
        step = newton_step(theta, score, curvature, MAX_RADIUS, 1e-4)
        promised_gain = score @ step / 2
        if profile is not None:
            promised_gain += profile.gain / 10
        converged = promised_gain < tolerance
        if radius < MAX_RADIUS:
            step = newton_step(theta, score, curvature, radius, 1e-4)
        if converged or (radius < 1e-9 and share < 1e-3) or progress(1, "maximising"):
            break
        moved = advanced(theta, step, profile, share)
        trial = evaluate(moved)
        if trial[0] >= value - 1e-12 * abs(value):
            theta = moved
            (value, score, curvature, profile) = trial
            radius = min(2 * radius, MAX_RADIUS)
            share = min(2 * share, 1.0)
            path.append((theta, value))
        else:
            radius = np.abs(step / theta.units).max(initial=0.0) / 4
            share = share / 4
    return Maximum(theta, value, curvature.information, bool(converged), path, profile)
