"""The analysis of power: planting effects in real events, and finding the smallest that shows.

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

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any, NamedTuple

import numpy as np
import scipy
from geopandas import GeoDataFrame

from geocausal.core.inference.estimate import Z_95
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array, Stream, generator
from geocausal.errors import InputError, require_count, silenced
from geocausal.messages import Message
from geocausal.planning.designs import History, read_designs
from geocausal.planning.result import LARGEST_FALL, Power
from geocausal.results.refitting import FAILURES, Trial, failed, outcome
from geocausal.results.replicates import fingerprint, run_replicates
from geocausal.results.state import FitState
from geocausal.study.study import checked_seed

NO_PARENT = -1
_LARGEST = -np.log1p(-LARGEST_FALL / 100)
_MOST_FITS = 6
#: The root is taken from a line once a fit lies within this many standard errors of it.
_NEAR = 0.5
#: A larger standard error of the log ratio says little of where the root is.
_LARGEST_SE = 0.2
#: Which random stream a policy's fits and its planted effects draw from.
_POLICY = 21
_RECORDED = ("pct", "pct_lo", "pct_hi", "converged", "error")

Outcome = Mapping[str, Any]


def analyse_power(
    events: GeoDataFrame,
    shared: Mapping[str, Any],
    designs: Mapping[str, Mapping[str, Any]] | None,
    n: int,
    seed: int | None,
    n_jobs: int | None,
    checkpoint: str | PathLike[str] | None,
    progress: bool | None,
) -> Power:
    """Find the power of some designs. ``events.ppcausal.power`` describes the arguments."""
    require_count("n, the number of invented policies,", n)
    seed = checked_seed(seed)
    options_of_fit = inspect.signature(events.ppcausal.fit).parameters
    asked = read_designs(shared, designs, options_of_fit)
    histories = []
    for design in asked:
        try:
            histories.append(History(events, design, n, seed))
        except InputError as error:
            if len(asked) == 1:
                raise
            raise InputError(Message("In the design {!r}: {}", design.name, error)) from error

    records = run_replicates(
        partial(_replicate, histories, seed),
        n * len(histories),
        n_jobs=n_jobs,
        checkpoint=checkpoint,
        key=fingerprint("power", [history.digest for history in histories], seed),
        progress=progress,
    )
    by_design = [records[first : first + n] for first in range(0, len(records), n)]
    for k, (history, own) in enumerate(zip(histories, by_design, strict=True)):
        # The first error will be quoted. A record holds only its text, so it is raised again.
        policy = next((policy for policy, record in enumerate(own) if record["error"]), None)
        if policy is not None:
            with silenced():
                message = _replicate(histories, seed, k * n + policy)["error"]
            if message == own[policy]["error"]:
                own[policy]["error"] = message
        if all(record["error"] for record in own):
            which = f" of the design {history.design.name!r}" if len(asked) > 1 else ""
            raise InputError(f"No invented policy{which} could be analysed. " + own[0]["error"])
    return Power(histories, by_design, is_comparison=designs is not None or len(asked) > 1)


def _replicate(histories: list[History], seed: int, index: int) -> dict[str, Any]:
    """Analyse one policy with no effect, and then with planted ones."""
    design, policy = divmod(index, len(histories[0].starts))
    rng = generator(seed, Stream.DIAGNOSTICS, _POLICY, policy)
    events, cells, arguments = histories[design].study(policy)
    arguments |= {"seed": int(rng.integers(2**31)), "progress": False}
    try:
        fit = events.ppcausal.fit(cells, **arguments).state
    except FAILURES as error:
        return {"smallest": np.inf} | {name: failed(error)[name] for name in _RECORDED}
    unaltered = outcome(lambda: fit)

    exposed = fit.study.catalogue.status.astype(bool)
    planting = Planting.of(family_tree(fit, rng), exposed, rng)
    trial = Trial(fit.study, fit.spec, fit.paths, fit.solution.imputed_covariance)

    def analyse(fall: float) -> dict[str, Any]:
        return outcome(trial.keeping(planting.survivors(fall)).fit)

    smallest = smallest_found(unaltered, analyse)
    return {"smallest": smallest} | {name: unaltered[name] for name in _RECORDED}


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
        if not len(self.depth):
            return np.full(len(self.removed_at), True)
        stopped = scipy.optimize.brentq(lambda p: 1 - np.mean((1 - p) ** self.depth) - fall, 0, 1)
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
