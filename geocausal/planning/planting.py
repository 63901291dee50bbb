"""Planting effects in real events, and searching for the smallest that a study finds.

A policy stops each *exposed* event, one in a treated cell after the date, with probability p. An
event survives if neither it nor any of its ancestors is stopped. If dᵢ of these are exposed, the
expected fall among the N exposed events is

    f(p) = 1 − (1 / N) Σᵢ (1 − p)^dᵢ,

which is solved for p. Who descends from whom is not observed, so the family tree is drawn from a
fit to the unaltered events: event j is the parent of event i with probability g(i, j) / λ(i).

A study finds a fall when the upper end of its interval is below zero. Write the size of a fall f
as x = −log(1 − f), and that upper end as a log ratio u(x). Larger effects remove the same events
and more, so u falls with x, and nearly as the line u(0) − x. The search plants the effect at which
that line meets zero. It goes on by the secant method, and by false position once the root is
bracketed, until a fit lies close to the root. It needs far fewer fits than a grid of sizes would.

References
----------
Zhuang, Ogata and Vere-Jones (2002). Stochastic declustering of space-time earthquake occurrences.
Journal of the American Statistical Association 97, 369-380.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.inference.estimate import Z_95
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array
from geocausal.results.state import FitState

NO_PARENT = -1
#: The largest fall that is planted, in per cent.
LARGEST_FALL = 90.0
_LARGEST = -np.log1p(-LARGEST_FALL / 100)
_MOST_FITS = 6
#: The root is taken from a line once a fit lies within this many standard errors of it.
_NEAR = 0.5
#: A larger standard error of the log ratio says little of where the root is.
_LARGEST_SE = 0.2

Outcome = Mapping[str, Any]


@dataclass(frozen=True)
class Planting:
    """The events that effects of any size remove. A larger one removes all that a smaller does."""

    #: By event: the least p at which it is removed, or infinity.
    removed_at: Array
    #: By exposed event: its dᵢ.
    depth: Array

    @classmethod
    def of(cls, parent: Array, exposed: Array, rng: np.random.Generator) -> "Planting":
        """Draw the fate of each event of a family tree, in which parents come first."""
        removed_at = np.where(exposed, rng.random(len(parent)), np.inf)
        depth = exposed.astype(np.int64)
        for child in np.flatnonzero(parent != NO_PARENT):
            removed_at[child] = min(removed_at[child], removed_at[parent[child]])
            depth[child] += depth[parent[child]]
        return cls(removed_at, depth[exposed])

    def survivors(self, fall: float) -> Array:
        """Mark the events that are left by an expected fall, as a share, in the exposed ones."""
        from scipy.optimize import brentq

        if not len(self.depth):
            return np.full(len(self.removed_at), True)
        stopped = brentq(lambda p: 1 - np.mean((1 - p) ** self.depth) - fall, 0.0, 1.0)
        return self.removed_at >= stopped


def family_tree(fit: FitState, rng: np.random.Generator) -> Array:
    """Draw the parent of each event after treatment, given the fit's last draw of the labels."""
    catalogue = fit.study.catalogue
    solution = fit.solution
    parent = np.full(len(catalogue), NO_PARENT)
    if not fit.model.channels:
        return parent
    likelihood = Likelihood(
        catalogue, fit.model, solution.support, max_pairs=np.inf, edge_correction=False
    )
    weights = likelihood.weights(solution.theta)
    labels = solution.optimum.labels.astype(np.intp)
    for child in range(catalogue.first_post, len(catalogue)):
        pairs = np.arange(weights.first[child], weights.first[child + 1])
        candidates = weights.parent[pairs]
        their_labels = labels[candidates]
        switching = weights.switch[pairs, their_labels] if fit.model.cross else 0.0
        is_alike = their_labels == labels[child]
        kernel = np.where(is_alike, weights.stay[pairs, their_labels], switching)
        cumulative = np.cumsum(np.append(kernel, weights.background[child, labels[child]]))
        drawn = np.searchsorted(cumulative, rng.random() * cumulative[-1], side="right")
        if drawn < len(candidates):
            parent[child] = candidates[drawn]
    return parent


class _Point(NamedTuple):
    size: float
    upper: float


def smallest_found(unaltered: Outcome, analyse: Callable[[float], Outcome]) -> float:
    """Return the smallest fall that is found, in per cent, or infinity if none is.

    ``analyse`` takes a fall as a share, plants it, and returns the outcome of the fit.
    """
    missed = _Point(0.0, _log_ratio(unaltered["pct_hi"]))
    found = None
    if np.isnan(missed.upper):
        return np.inf
    if missed.upper < 0:
        return 0.0
    se = np.fmin((missed.upper - _log_ratio(unaltered["pct"])) / Z_95, _LARGEST_SE)

    tried = [missed.size]
    size = missed.upper
    while min(abs(size - other) for other in tried) > _NEAR * se and len(tried) <= _MOST_FITS:
        if found is None and missed.size == _LARGEST:
            break
        is_last_chance = found is None and len(tried) == _MOST_FITS
        size = _LARGEST if is_last_chance else min(size, _LARGEST)
        tried.append(size)
        point = _Point(size, _log_ratio(analyse(-np.expm1(-size))["pct_hi"]))
        if point.upper < 0:
            found = point
            size = _root(missed, found)
        elif point.upper < missed.upper:
            size = _root(missed, point) if found is None else _root(point, found)
            missed = point
        else:  # The fit failed or came no nearer, so it gives no slope.
            missed = _Point(size, missed.upper)
            size = 2 * size if found is None else _root(missed, found)
    return float(-100 * np.expm1(-size)) if size <= _LARGEST else np.inf


def _root(first: _Point, second: _Point) -> float:
    """Return the size at which the line through two points meets zero."""
    share = first.upper / (first.upper - second.upper)
    return first.size + share * (second.size - first.size)


def _log_ratio(percent: float) -> float:
    return float(np.log(np.maximum(1 + percent / 100, 1e-12)))
