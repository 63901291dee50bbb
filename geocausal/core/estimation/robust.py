"""Uncertainty that the cells themselves show, whether or not the model is right.

A cluster's score is that of the events in it and of the compensator over it, so offspring are
charged to where they land. Leaving it out drops those terms and keeps its events as parents. One
Newton step then gives the jackknife, which is the sandwich with a correction for leverage.
"""

from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimation.covariance import VAGUE
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.scoring import Evaluation
from geocausal.core.models.earlier import birth_periods
from geocausal.core.numerics.grouping import adder
from geocausal.core.numerics.parameters import Theta
from geocausal.core.numerics.quasirandom import low_discrepancy
from geocausal.core.runtime import Array
from geocausal.core.simulation.offspring import draw_offsets

#: With more cells than this, they are grouped: the treated and the others, each in so many.
_MOST_CLUSTERS, _GROUPS = 100, 32
#: With fewer clusters than this on one side, the jackknife cannot see how that side drifts.
FEW = 5
_LEAST_EVENTS, _LEAST_DF = 3.0, 3
_MOST_LEVERAGE = 0.8
_DRAWS_PER_CHILD, _LEAST_DRAWS, _MOST_DRAWS, _CHUNK = 16, 2**13, 2**21, 2**18


class Spread(NamedTuple):
    """Deviations of the estimates, one a row, whose squares sum to a covariance."""

    parameters: Array
    #: It has no columns if there are no levels.
    levels: Array
    #: Degrees of freedom.
    df: float


class Robust(NamedTuple):
    """What robust intervals are made from."""

    #: The clusters with events, treated and not.
    treated: int
    untreated: int
    #: None with fewer than three clusters.
    jackknife: Spread | None
    #: With `FEW` clusters on a side: their drift, judged by all the others, to add to the model's.
    drift: Spread | None


def clusters(catalogue: Catalogue) -> Array:
    """Return each cell's cluster. Small cells share their shocks, so many are grouped by place."""
    setting, field = catalogue.setting, catalogue.setting.field
    if setting.clusters is not None:
        return setting.clusters
    events = np.bincount(catalogue.cell, minlength=len(setting.treated))
    if np.count_nonzero(events) <= _MOST_CLUSTERS:
        return np.arange(len(events))
    place, groups = field.anchor[field.first_patch[:-1]], []

    def split(cells: Array, parts: int) -> None:
        if parts == 1 or len(cells) < 2:
            groups.append(cells)
            return
        axis = np.argmax(np.ptp(place[cells], axis=0))
        cells = cells[np.lexsort((place[cells, 1 - axis], place[cells, axis]))]
        total = np.cumsum(events[cells] + 1e-3)
        half = np.clip(np.searchsorted(total, total[-1] / 2) + 1, 1, len(cells) - 1)
        split(cells[:half], parts // 2)
        split(cells[half:], parts // 2)

    for side in (setting.treated, ~setting.treated):
        split(np.flatnonzero(side), _GROUPS)
    cluster = np.empty(len(events), np.int64)
    for number, cells in enumerate(groups):
        cluster[cells] = number
    return np.unique(cluster, return_inverse=True)[1]


def robust(
    likelihood: Likelihood,
    theta: Theta,
    labellings: Array,
    evaluation: Evaluation,
    covariance: Array,
    rng: np.random.Generator,
) -> Robust:
    """Jackknife the clusters. ``evaluation`` is of these labellings at θ, with its moments."""
    catalogue, moments, names = likelihood.catalogue, evaluation.moments, theta.names
    assert moments is not None
    arrivals, timeline = likelihood.arrivals(theta), likelihood.immigration.timeline(theta)
    expected, spells, n = likelihood.immigration.expected(theta), timeline.spells, len(catalogue)
    cluster = clusters(catalogue)
    chance = arrivals.intensity.value * moments.inverse[arrivals.event, arrivals.label * 1]
    seen = np.bincount(arrivals.spell, chance, len(spells))

    count, of_spell, of_event = cluster.max() + 1, cluster[spells.cell], cluster[catalogue.cell]
    slopes = arrivals.intensity.log_gradients(names, len(chance)).T
    scores = adder(of_event, count) @ (moments.gradient - adder(arrivals.event, n, chance) @ slopes)
    scores += adder(of_spell[arrivals.spell], count, chance) @ slopes
    scores -= adder(of_spell, count, expected.value) @ expected.log_gradients(names, len(spells)).T
    scores -= adder(cluster, count) @ _offspring(likelihood, theta, labellings.mean(axis=1), rng)

    prior, shared = theta.prior()[2] + np.diag(VAGUE / theta.units**2), 0
    rows, own_prior = scipy.sparse.csr_array((n, 0)), np.full(len(cluster), np.inf)
    if theta.levels is not None:
        shared = theta.levels.layout.shared
        design, own_prior = timeline.design()[:, :shared], theta.levels.precision[1][: len(cluster)]
        residuals = adder(of_spell, count, seen - expected.value)
        scores = np.hstack([scores, (residuals @ design).toarray()])
        rows = adder(arrivals.event, n, chance) @ design[arrivals.spell]
        prior = scipy.linalg.block_diag(prior, theta.levels.precision[0] + 1e-4 * np.eye(shared))
    background, informations = np.bincount(arrivals.event, chance, n), []
    order = np.argsort(of_event, kind="stable")
    for own in np.split(order, np.searchsorted(of_event[order], np.arange(1, count))):
        x = np.hstack([moments.gradient[own], rows[own].toarray()])
        cells, cell = np.unique(catalogue.cell[own], return_inverse=True)
        link = adder(cell, len(cells), background[own]) @ x  # Each cell's level is profiled out.
        level = np.bincount(cell, background[own] ** 2, len(cells)) + own_prior[cells]
        informations.append(x.T @ x - link.T @ (link / level[:, None]))

    side = np.arange(2 * count) % 2 == 1  # A cluster may have a part on each side.
    entry = 2 * (2 * of_spell + catalogue.setting.treated[spells.cell]) + timeline.after
    table = np.array([np.bincount(entry, x, 4 * count) for x in (seen, expected.value)])
    table = table.reshape(2, 2 * count, 2)
    usable = table[0].sum(axis=1) >= _LEAST_EVENTS
    sizes = [int(np.count_nonzero(usable & (side == k))) for k in (True, False)]

    active = int(np.count_nonzero(np.bincount(of_event[catalogue.first_scored :])))
    # A side with few clusters sets the degrees of freedom, about as Satterthwaite's rule would.
    df = min([active - 1, *(max(size, _LEAST_DF) for size in sizes if 0 < size < FEW)])
    jackknife = None
    if active > 2 and scores.size:
        scores = _without_leverage(scores, np.array(informations), prior)
        scores, level_scores = np.split(scores * np.sqrt(1 - 1 / active), [len(names)], axis=1)
        jackknife = Spread(scores @ covariance, level_scores, df)
        if (profile := evaluation.profile) is not None:
            level_scores = np.pad(level_scores, [(0, 0), (0, len(profile.step) - shared)])
            steps = (scores + level_scores @ profile.follows) @ covariance
            levels = steps @ profile.follows.T + (profile.covariance @ level_scores.T).T
            jackknife = Spread(steps, levels, df)

    drift = None
    if min(sizes) < FEW and sum(sizes) > 3 and "mu_1" in names:
        size = _drift(table[0, usable], table[1, usable], side[usable])
        step = np.eye(len(names))[[names.index("mu_1")]] * size
        no_levels = np.zeros((1, len(theta.levels.layout) if theta.levels else 0))
        drift = Spread(step, no_levels, sum(sizes) - 2)
    return Robust(sizes[0], sizes[1], jackknife, drift)


def _without_leverage(scores: Array, informations: Array, prior: Array) -> Array:
    """Return each cluster's score at the estimate that leaves it out."""
    root = np.linalg.cholesky(informations.sum(axis=0) + prior)
    inverse = np.linalg.inv(root)
    shares, scores = inverse @ informations @ inverse.T, scores @ inverse.T
    scores = scores - shares @ scores.sum(axis=0)  # What the priors pull on is no cluster's doing.
    leverage, vectors = np.linalg.eigh(shares)
    along = np.einsum("cab,ca->cb", vectors, scores) / (1 - np.clip(leverage, 0, _MOST_LEVERAGE))
    return np.einsum("cab,cb->ca", vectors, along) @ root.T


def _drift(seen: Array, expected: Array, treated: Array) -> float:
    """Return how far the two sides' log levels may drift apart, as a standard deviation.

    Each cluster's change is set against its side's, as in DerSimonian and Laird's estimate.
    """
    periods = expected.sum(axis=0) > 0
    if periods.all():
        expected = expected * (seen.sum(axis=1) / expected.sum(axis=1))[:, None]
    change = np.log((seen + 0.5) / (expected + 0.5))[:, periods] @ np.array([-1, 1])[periods]
    precision = 1 / (1 / (expected[:, periods] + 0.5)).sum(axis=1)
    excess = scale = concentration = 0.0
    for side in (treated, ~treated):
        if side.any():
            weight, share = precision[side], expected[side, 1] / expected[side, 1].sum()
            gaps = change[side] - np.average(change[side], weights=weight)
            excess += weight @ gaps**2 - (len(gaps) - 1)
            scale += weight.sum() - weight @ weight / weight.sum()
            concentration += share @ share
    return float(np.sqrt(max(excess, 0.0) / max(scale, 1e-9) * concentration))


def _offspring(
    likelihood: Likelihood, theta: Theta, p_treated: Array, rng: np.random.Generator
) -> Array:
    """Return the gradient of the expected children that land in each cell, from an even sample."""
    catalogue, model, support = likelihood.catalogue, likelihood.model, likelihood.support
    setting, values, names = catalogue.setting, theta.frozen(), theta.names
    total = np.zeros((len(setting.treated), len(names)))
    births = (
        (child, label, *period)
        for child, label in model.channels
        for period in birth_periods(setting, theta, child, setting.scored_from)
    )
    for child, label, start, end, factor in births:
        low, high = start - catalogue.t, end - catalogue.t
        productivity = model.productivity(theta, child, label, catalogue.mark) * factor
        expected = productivity.value * model.share_of_lags(values, support, label, low, high).value
        expected = np.cumsum(expected * (p_treated if label else 1 - p_treated))
        draws = int(np.clip(_DRAWS_PER_CHILD * expected[-1], _LEAST_DRAWS, _MOST_DRAWS))
        for index in np.array_split(np.arange(draws), draws // _CHUNK + 1) if expected[-1] else ():
            parent = np.searchsorted(expected[:-1], (index + 0.5) / draws * expected[-1])
            uniform, limits = low_discrepancy(index, 3, rng), (low[parent], high[parent])
            step = draw_offsets(
                model, theta, support, label, catalogue.mark[parent], uniform, *limits
            )
            patch = setting.field.patches.locate(catalogue.xy[parent] + step.xy)
            cell, landed = setting.field.cell[patch], patch >= 0
            if child != label and model.cross == "local":
                landed &= setting.schedule.status(cell, catalogue.t[parent] + step.lag) == child
            slopes = (productivity.take(parent) * step.density).log_gradients(names, len(index))
            for a, slope in enumerate(slopes):
                total[:, a] += np.bincount(cell, slope * landed, len(total)) * expected[-1] / draws
    return total
