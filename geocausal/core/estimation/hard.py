"""The paper's Algorithm 1: blockwise penalised hard EM, which never looks ahead.

With θ frozen, the events of a block take, in order of time, the label

    r_i = argmax_k  log λ_k(i) − penalty · 1{k is the minority label of i}

and keep it. An event has a minority label if its score ``s = log(λ_1 / λ_0)`` is decisive: 0 if
``s ≥ threshold``, and 1 if ``s ≤ −threshold``. Then θ is fitted to all the events so far.

References
----------
Kresin, Clark, Davis and Hazelton (2026). Causal inference for spatiotemporal point processes in the
presence of outcome spillover and carryover. arXiv:2604.12124.
"""

import numpy as np

from geocausal.core.estimation.newton import maximise
from geocausal.core.estimation.spec import Options
from geocausal.core.inference.solution import Optimum, Round
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array, compiled
from geocausal.core.sampler import Weights
from geocausal.core.theta import Theta
from geocausal.errors import listing, require_count, require_within


def hard(likelihood: Likelihood, theta: Theta, options: Options) -> Optimum:
    """Label each block with the fit of the blocks before it. ``theta`` is the warm start."""
    tuning = options.tuned("hard", blocks=10, threshold=1.0, penalty=np.inf)
    require_count("blocks", tuning["blocks"])
    require_within("threshold", tuning["threshold"], 0, np.inf, above=True)
    require_within("penalty", tuning["penalty"], 0, np.inf)
    catalogue = likelihood.catalogue
    setting = likelihood.catalogue.setting
    ends = np.linspace(setting.treatment_time, setting.end, tuning["blocks"] + 1)[1:]

    labels = catalogue.status.copy()
    done = catalogue.first_post
    rounds = []
    unfinished = []
    for block, end in enumerate(ends, start=1):
        known = catalogue.until(float(end))
        so_far = likelihood
        if block < len(ends):
            if len(known) == catalogue.first_post:
                continue
            so_far = Likelihood(known, likelihood.model, likelihood.support, max_pairs=np.inf)
        options.progress(1, "labelling")
        weights = so_far.weights(theta)
        n = len(known)
        # Decisive sets of the label-induced score would only penalise the label that loses anyway.
        lean = np.zeros(n)
        if options.labels is not None:
            lean = decisive_side(weights.intensities(options.labels[:n]), tuning["threshold"])
        assign(weights, labels[:n], done, lean, float(tuning["penalty"]))
        moved = np.count_nonzero(labels[done:n] != catalogue.status[done:n])

        maximum = maximise(so_far, _revived(theta), labels[:n], progress=options.progress)
        theta = maximum.theta
        done = n
        rounds.append(Round(theta.values, maximum.value, float(moved)))
        if not maximum.converged:
            unfinished.append(block)

    failure = (
        f"the likelihood was still rising at the last Newton step of block {listing(unfinished)}"
    )
    return Optimum(
        theta,
        maximum.information,
        labels.astype(float),
        likelihood.weights(theta).p_background(labels),
        labels,
        failure if unfinished else "",
        rounds,
    )


def decisive_side(intensities: Array, threshold: float) -> Array:
    """Return 1 where the score is decisive for treated, −1 for control, and 0 in between."""
    with np.errstate(divide="ignore", invalid="ignore"):
        score = np.log(intensities[:, 1]) - np.log(intensities[:, 0])
    return (score >= threshold).astype(float) - (score <= -threshold)


@compiled
def assign(weights: Weights, labels: Array, start: int, lean: Array, penalty: float) -> None:
    """Label the events from ``start`` on, in place. Undecided ties keep the label they have."""
    intensity = np.empty(2)
    for i in range(start, len(labels)):
        intensity[0] = weights.background[i, 0]
        intensity[1] = weights.background[i, 1]
        for p in range(weights.first[i], weights.first[i + 1]):
            label = labels[weights.parent[p]]
            intensity[label] += weights.stay[p, label]
            if len(weights.switch):
                intensity[1 - label] += weights.switch[p, label]
        score = np.log(intensity[1]) - np.log(intensity[0])
        if np.isfinite(score) and lean[i] != 0:  # No penalty forces an impossible label.
            score += lean[i] * penalty
        if score > 0 or score < 0:
            labels[i] = score > 0
        elif lean[i] != 0:
            labels[i] = lean[i] > 0


def _revived(theta: Theta) -> Theta:
    """Start the optimiser off zero, where steps on a productivity's logarithm see no slope."""
    lifted = {p.name: min(max(theta[p.name], 1e-3), p.high) for p in theta.free if p.may_vanish}
    return theta.updated(lifted)
