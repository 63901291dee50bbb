"""Fitting the mean weight of an event, which `geocausal.core.estimands.mean_weight` defines.

The coefficients solve the quasi-Poisson equations ``Σ_i (w_i − m_i) x_i = 0``, with u at 1. Their
covariance is the sandwich in which a kind's weights have one coefficient of variation. Their
jackknife leaves out the same clusters as that of the counts, so the two may be correlated. Each
cell's own factor u is then a credibility estimate, and is taken as known.

References
----------
Wedderburn (1974). Quasi-likelihood functions, generalized linear models, and the Gauss-Newton
method. Biometrika 61, 439-447.

Bühlmann (1967). Experience rating and credibility. ASTIN Bulletin 4, 199-207.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from geocausal.core.background.random_effects import FREE
from geocausal.core.data.catalogue import Catalogue
from geocausal.core.estimands.mean_weight import MeanWeight, WeightTerms
from geocausal.core.inference.cluster_sums import clusters, in_clustered_layers
from geocausal.core.inference.drift import Changes, moderation, places_of
from geocausal.core.inference.jackknife import MOST_LEVERAGE, Replicates
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array

_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class WeightFit:
    """The fitted mean, and its uncertainty."""

    mean: MeanWeight
    covariance: Array
    #: By cluster: the change in the coefficients that leaving it out makes, up to its sign.
    steps: Array
    #: The combination of the coefficients that is the effect, and what clusters show of its drift.
    contrast: Array
    changes: Changes | None

    @classmethod
    def fit(cls, catalogue: Catalogue, weights: Array) -> "WeightFit":
        """Fit to the weight of each event of a catalogue."""
        catalogue = in_clustered_layers(catalogue)
        setting = catalogue.setting
        layer = setting.schedule.layer
        terms = WeightTerms.of(setting)
        scored = slice(catalogue.first_scored, None)
        events = catalogue.take(scored)
        size = events.size

        def by_kind(top: Array, bottom: Array) -> Array:
            """Return, by cell, the ratio of two sums over the events of its kind."""
            above, below = (
                np.bincount(layer[events.cell], size * x, layer[-1] + 1) for x in (top, bottom)
            )
            return (above / np.maximum(below, 1e-300))[layer]

        unit = by_kind(weights[scored], np.ones(len(events)))
        w = weights[scored] / np.maximum(unit[events.cell], 1e-300)
        treated = events.status == 1
        x = terms.design(setting.schedule, events.cell, events.t, treated)

        # This weak prior keeps the coefficients finite, even where all the weights are 0.
        prior = np.eye(x.shape[1]) / FREE**2
        coefficients = np.zeros(x.shape[1])
        for _ in range(_MOST_STEPS):
            mean = np.exp(x @ coefficients)
            information = _gram(x, size * mean) + prior
            step = np.linalg.solve(information, (size * (w - mean)) @ x - prior @ coefficients)
            coefficients = coefficients + step / max(np.abs(step).max(), 1.0)
            if np.abs(step).max() < 1e-9:
                break

        dispersion = float(size @ (w - mean) ** 2 / (size @ mean**2))
        inverse = np.linalg.inv(information)
        own_dispersion = by_kind((w - mean) ** 2, mean**2)[events.cell]
        covariance = inverse @ _gram(x, size * own_dispersion * mean**2) @ inverse

        cluster = clusters(catalogue)
        steps = _jackknife(x, size * (w - mean), size * mean, cluster, events.cell, information)
        contrast = np.eye(x.shape[1])[int(setting.schedule.throughout)]  # τ, or else the dose.
        seen, expected = (size * w, size * mean)
        changes = _changes(events, cluster, seen, expected, dispersion) if np.ptp(w) else None
        of_cell = unit * _credibility(events, seen, expected, dispersion)
        return cls(MeanWeight(terms, coefficients, of_cell), covariance, steps, contrast, changes)

    def joined(self, replicates: Replicates) -> Replicates:
        """Add to the counts' replicates, whose first rows are those of the clusters.

        The weights may drift where the counts do not. So further rows bring the variance of their
        effect up to what their own working model gives it: first the rest of their own jackknife,
        and then one row in the effect alone.
        """
        share = 1 - replicates.model_share
        shared = np.zeros((len(replicates.parameters), len(self.contrast)))
        shared[: len(self.steps)] = np.sqrt(share) * self.steps
        if self.changes is None:
            return replicates._replace(weights=shared)

        jackknife = float(np.sum((self.steps @ self.contrast) ** 2))
        model = float(self.contrast @ self.covariance @ self.contrast)
        own = moderation(self.changes, jackknife, model)
        own_t, counts_t = scipy.special.stdtrit([own.df, replicates.df], 0.975)
        needed = own.variance(jackknife, model) * (own_t / counts_t) ** 2
        lacking = max(needed - share * jackknife - replicates.model_share * model, 0.0)
        of_jackknife = min(lacking, replicates.model_share * jackknife)
        further = np.vstack(
            [
                np.sqrt(of_jackknife / max(jackknife, 1e-300)) * self.steps,
                np.sqrt(lacking - of_jackknife) * self.contrast,
            ]
        )
        padding = [(0, len(further)), (0, 0)]
        return replicates._replace(
            parameters=np.pad(replicates.parameters, padding),
            random_effects=np.pad(replicates.random_effects, padding),
            weights=np.vstack([shared, further]),
        )


def _gram(x: Any, weight: Array) -> Array:
    return (x.T @ scipy.sparse.diags_array(weight) @ x).toarray()


def _jackknife(
    x: Any, residual: Array, expected: Array, cluster: Array, cell: Array, information: Array
) -> Array:
    """Return ``(I − I_c)⁻¹ S_c`` by cluster, with the leverages capped as the counts' are."""
    of_event = cluster[cell]
    present = np.unique(of_event)
    scores = (adder(of_event, cluster.max() + 1, residual) @ x).toarray()
    steps = np.zeros_like(scores)
    for own in present:
        rows = np.flatnonzero(of_event == own)
        leverages, vectors = scipy.linalg.eigh(_gram(x[rows], expected[rows]), information)
        steps[own] = vectors @ (scores[own] @ vectors / (1 - leverages.clip(0, MOST_LEVERAGE)))
    return steps * np.sqrt(1 - 1 / len(present))


def _changes(
    events: Catalogue, cluster: Array, seen: Array, expected: Array, dispersion: float
) -> Changes:
    """Return how each cluster's weights changed at the first start, beyond what was expected."""
    setting = events.setting
    row_of_cell = 2 * cluster + setting.treated
    rows = 2 * (cluster.max() + 1)
    entry = 2 * row_of_cell[events.cell] + (events.t > setting.treatment_time)
    seen, expected = (np.bincount(entry, x, 2 * rows).reshape(rows, 2) for x in (seen, expected))
    place = places_of(row_of_cell, setting.field.cell_points, rows)
    treated = np.arange(rows) % 2 == 1
    changes = Changes.of_counts(seen, expected, treated, place, max(dispersion, 1e-9))
    return changes._replace(by_lot=setting.by_lot)


def _credibility(events: Catalogue, seen: Array, expected: Array, dispersion: float) -> Array:
    """Return u: each cell's ratio of seen to expected weight, shrunk toward 1.

    The ratios' own variance is found by the method of moments. They are then scaled so that the
    treated cells, and the others, have the total weight that was seen since the first start.
    """
    treated = events.setting.treated
    total, usual = (np.bincount(events.cell, x, len(treated)) for x in (seen, expected))
    noise = dispersion * np.bincount(events.cell, expected**2 / events.size, len(treated))
    between = max(np.sum((total - usual) ** 2 - noise), 0.0) / np.sum(usual**2)
    ratio = 1 + between * usual * (total - usual) / np.maximum(between * usual**2 + noise, 1e-300)

    later = slice(events.first_post, None)
    cell = events.cell[later]
    side = 2 * events.setting.schedule.layer + treated
    plain = np.bincount(side[cell], expected[later], side.max() + 1)
    with_ratios = np.bincount(side[cell], expected[later] * ratio[cell], side.max() + 1)
    return ratio * ((plain + 1e-9) / (with_ratios + 1e-9))[side]
