"""From observed information to standard errors, and to the parameters that have none.

The covariance is the inverse of the observed information I, with its eigenvalues raised to at
least `VAGUE`. If some parameters were held at the estimates of a first stage, whose covariance is
V₁, then the others gain

    G V₁ Gᵀ,      G = −I₂₂⁻¹ I₂₁.

This is Murphy and Topel's correction, without their term for correlation between the stages.

References
----------
Murphy and Topel (1985). Estimation and inference in two-step econometric models. Journal of
Business and Economic Statistics 3, 370-379.
"""

from typing import NamedTuple

import numpy as np

from geocausal.core.runtime import Array
from geocausal.core.theta import Theta

#: Where the data say nothing, a direction gets this precision, in the parameters' own units: a
#: standard deviation of about 3. An estimand in proportion to it gets a wide interval.
VAGUE = 0.1

ON_BOUND = "on a bound"
NOT_IDENTIFIED = "not identified"


class Uncertainty(NamedTuple):
    """The covariance of the free parameters on the working scale, and the unidentified ones."""

    covariance: Array
    flags: dict[str, str]


def at_bounds(theta: Theta) -> tuple[Array, Array]:
    """Return which free parameters are on their lower bound, and which on their upper."""
    low, high = theta.bounds
    slack = 1e-9 * theta.units
    return theta.working <= low + slack, theta.working >= high - slack


def covariance(theta: Theta, information: Array) -> Array:
    """Invert the information. Parameters on a bound are taken as known."""
    inner = np.flatnonzero(~np.logical_or(*at_bounds(theta)))
    block = np.ix_(inner, inner)
    units = np.outer(theta.units[inner], theta.units[inner])
    precision, directions = np.linalg.eigh(information[block] * units)
    result = np.zeros_like(information)
    result[block] = (directions / np.maximum(precision, VAGUE)) @ directions.T * units
    return result


def assess(
    theta: Theta,
    information: Array,
    first_stage: tuple[Theta, Array] | None,
    imputed: Array | None = None,
) -> Uncertainty:
    """Compute the covariance, and flag the parameters that the data do not identify.

    Parameters held at estimates from a first stage keep that stage's covariance, and pass it on
    to the others through the slope ``−I₂₂⁻¹ I₂₁`` of the second stage's optimum. ``imputed`` is
    the covariance that comes of values in the data having been drawn.
    """
    result = covariance(theta, information)
    bound = np.logical_or(*at_bounds(theta))
    if first_stage is not None:
        earlier, earlier_information = first_stage
        held = [theta.names.index(name) for name in earlier.names]
        slope = (np.eye(len(result)) - result @ information)[:, held]
        result = result + slope @ covariance(earlier, earlier_information) @ slope.T
        bound[held] = np.logical_or(*at_bounds(earlier))
    if imputed is not None:
        result = result + imputed * np.outer(~bound, ~bound)
    flags = {}
    for parameter, variance, on_bound in zip(theta.free, np.diag(result), bound, strict=True):
        vague = variance > parameter.unit**2
        if on_bound or (vague and parameter.may_vanish and theta[parameter.name] < 1e-3):
            flags[parameter.name] = ON_BOUND
        elif vague:
            flags[parameter.name] = NOT_IDENTIFIED
    return Uncertainty(result, flags)
