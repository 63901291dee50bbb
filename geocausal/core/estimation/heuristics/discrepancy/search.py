"""The paper's stochastic EM: a discrepancy-guided search, and weighted labellings.

Each round climbs by proposals, refitting θ whenever many labels have changed. It then draws
labellings around the one that it reached, weights them by ``exp ℓ``, and maximises their
weighted ℓ. As in the paper, the proposal's mass is not computed, so this is a hill climb and
not importance sampling.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

from math import ceil
from typing import Any

import numpy as np

from geocausal.core.estimation.estimator import Optimum, Options, Round
from geocausal.core.estimation.heuristics.discrepancy.proposals import Rules, Search
from geocausal.core.estimation.newton import Maximum, maximise
from geocausal.core.inference.covariance import covariance
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array, Stream, generator
from geocausal.core.theta import Theta
from geocausal.errors import require_choice, require_count, require_within

_DEFAULTS = {
    "rounds": 4,
    "max_rounds": 60,
    "iterations": 500,
    "proposals": 20,
    "labellings": 20,
    "temperature": 0.08,
    "change_factor": 0.01,
    "min_multiplier": 0.2,
    "max_multiplier": 2.0,
    "max_step": 0.05,
    "refit_after": 0.05,
    "temporal_weight": 0.0,
    "temporal_scale": 15.0,
    "ranked": False,
    "counts": "control",
    "simulated": True,
    "tolerance": 0.5,
}
_WATCHED = 3  # Rounds over which the estimates must have settled.
_GAIN = 0.005  # Each maximisation stops a tenth of a standard error short.
_STREAM = 2  # The exact sampler takes 0 and 1.


def discrepancy(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Search for labellings of high likelihood, and fit their weighted mean."""
    tuning = _checked(options.tuned("discrepancy", **_DEFAULTS))
    n = len(likelihood.catalogue) - likelihood.catalogue.first_post
    search = _search(likelihood, tuning, n, generator(options.seed, Stream.SAMPLER, _STREAM))
    refit_after = ceil(tuning["refit_after"] * n)
    # Iterations between chances to heed Ctrl-C, from a bound on the work of one proposal.
    work = min(tuning["change_factor"] * tuning["max_multiplier"], 1) * len(likelihood.pairs) + n
    at_once = max(int(5e7 / (work * tuning["proposals"])), 1)

    def refit(labels: Array, weights: Array | None = None) -> Maximum:
        return maximise(
            likelihood, theta, labels, weights=weights, tolerance=_GAIN, progress=options.progress
        )

    rounds: list[Round] = []
    path = [theta]
    while len(rounds) < max(tuning["rounds"], tuning["max_rounds"]):
        search.aim(theta)
        left = tuning["iterations"]
        flips = 0
        pending = 0
        while left:
            done, accepted = search.climb(min(left, at_once), refit_after - pending)
            left = left - done
            flips = flips + accepted
            pending = pending + accepted
            options.progress(done, "proposing labels")
            if pending >= refit_after:
                theta = refit(search.labels).theta
                pending = 0
                search.aim(theta)
        labellings, weights = _weighted(*search.neighbours(tuning["labellings"]))
        maximum = refit(labellings, weights)
        theta = maximum.theta
        path.append(theta)
        rounds.append(Round(theta.values, maximum.value, float(flips)))
        drift = _drift(path[-_WATCHED - 1 :], maximum.information)
        settled = len(rounds) >= _WATCHED and drift <= tuning["tolerance"]
        if (settled and len(rounds) >= tuning["rounds"]) or options.progress(0, "proposing labels"):
            break

    failure = ""
    if not maximum.converged:
        failure = "the likelihood was still rising at the last Newton step"
    elif len(rounds) < _WATCHED:
        failure = f"it takes {_WATCHED} rounds to tell whether the search has settled"
    elif not settled:
        failure = (
            f"after {len(rounds)} rounds, an estimate had moved by {drift:.2f} standard errors "
            f"over the last {_WATCHED}"
        )
    p_background = list(map(likelihood.weights(theta).p_background, labellings.T))
    return Optimum(
        theta,
        louis_information(likelihood, theta, labellings, weights),
        np.clip(np.average(labellings, axis=1, weights=weights), 0.0, 1.0),
        np.clip(np.average(p_background, axis=0, weights=weights), 0.0, 1.0),
        labellings[:, np.argmax(weights)].copy(),
        failure,
        rounds,
        effective_draws=float(1 / np.sum(weights**2)),
        draws=tuning["labellings"],
    )


def louis_information(
    likelihood: Likelihood, theta: Theta, labellings: Array, weights: Array
) -> Array:
    """Return ``E[−H] − Var[S]`` over weighted labellings."""
    parts = [likelihood.evaluate(theta, labels) for labels in labellings.T]
    scores = np.concatenate([part.score for part in parts])
    centred = scores - np.einsum("m,ma->a", weights, scores)
    hessian = np.einsum("m,mab->ab", weights, np.array([part.hessian for part in parts]))
    return -hessian - np.einsum("m,ma,mb->ab", weights, centred, centred)


def _weighted(labellings: Array, gains: Array) -> tuple[Array, Array]:
    """Weight by ``exp ℓ``. Repeats are merged, and labellings of next to no weight dropped."""
    weights = np.exp(gains - gains.max())
    first: dict[bytes, int] = {}
    same = [first.setdefault(labels.tobytes(), m) for m, labels in enumerate(labellings.T)]
    weights = np.bincount(same, weights, len(same))
    kept = weights > 1e-6
    return labellings[:, kept], weights[kept] / weights[kept].sum()


def _drift(path: list[Theta], information: Array) -> float:
    """Return the widest range that an identified parameter covered, in standard errors."""
    errors = np.sqrt(np.diag(covariance(path[-1], information)))
    identified = (errors > 0) & (errors <= path[-1].units)
    ranges = np.ptp([theta.working for theta in path], axis=0)
    return float((ranges[identified] / errors[identified]).max(initial=0.0))


def _search(
    likelihood: Likelihood, tuning: dict[str, Any], n: int, rng: np.random.Generator
) -> Search:
    factor = float(tuning["change_factor"])
    rules = Rules(
        int(tuning["proposals"]),
        float(tuning["temperature"]),
        factor * float(tuning["min_multiplier"]),
        factor * float(tuning["max_multiplier"]),
        ceil(tuning["max_step"] * n),
        tuning["counts"] == "all",
        bool(tuning["simulated"]),
        bool(tuning["ranked"]),
        float(tuning["temporal_weight"]),
    )
    return Search(likelihood, rules, factor, float(tuning["temporal_scale"]), rng)


def _checked(tuning: dict[str, Any]) -> dict[str, Any]:
    for name in ("rounds", "max_rounds", "iterations", "proposals", "labellings"):
        require_count(name, tuning[name])
    for name in ("change_factor", "min_multiplier", "max_step", "refit_after"):
        require_within(name, tuning[name], 0, 1, above=True)
    for name in ("temporal_scale", "tolerance"):
        require_within(name, tuning[name], 0, np.inf, above=True)
    require_within("max_multiplier", tuning["max_multiplier"], 1, 1000)
    require_within("temperature", tuning["temperature"], 0, 1000)
    require_within("temporal_weight", tuning["temporal_weight"], 0, 1)
    for name in ("ranked", "simulated"):
        require_choice(name, tuning[name], (False, True))
    require_choice("counts", tuning["counts"], ("control", "all"))
    return tuning
