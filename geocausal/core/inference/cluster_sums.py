"""The clusters of the jackknife, and each one's part of the score and of the information.

With λ the conditional intensity and ``A_c`` the area of cluster c, its part of the log-likelihood,
its score and its information are

    ℓ_c = Σ_{i in c} log λ(i) − ∫_{A_c} λ,      S_c = ∇ℓ_c,      I_c = Σ_{i in c} ∇log λ ∇log λᵀ.

So children are charged to the cluster where they land, wherever their parents are. Leaving a
cluster out drops ``ℓ_c``, and keeps its events as parents of others. If the model is right, the
scores of different clusters are martingales with no jumps in common, and so are uncorrelated.

References
----------
Ogata (1978). The asymptotic behaviour of maximum likelihood estimators for stationary point
processes. Annals of the Institute of Statistical Mathematics 30, 243-261.
"""

from dataclasses import replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import scipy

from geocausal.core.branching import draw_offsets
from geocausal.core.data.catalogue import Catalogue, in_layers
from geocausal.core.inference.covariance import VAGUE
from geocausal.core.inference.drift import Changes, dispersion_of, places_of
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.likelihood.evaluation import Evaluation
from geocausal.core.models import kinds, landing
from geocausal.core.numerics.grouping import adder, groups_by_place
from geocausal.core.runtime import Array, low_discrepancy
from geocausal.core.theta import Theta

FEWEST_CLUSTERS = 3
#: If more cells than this have events, neighbouring cells are grouped into clusters.
_MOST_CLUSTERS = 100
#: The number of such groups among the treated cells, and again among the others.
_GROUPS = 32
#: Without a map, cells are grouped only to bound the work, on a side that has more than this.
_GROUPS_WITHOUT_A_MAP = 128
#: The size of the sample of children that tells in which cells they land.
_DRAWS_PER_CHILD, _LEAST_DRAWS, _MOST_DRAWS = 16, 2**13, 2**21
_DRAWS_AT_ONCE = 2**18


def clusters(catalogue: Catalogue) -> Array:
    """Return each cell's cluster: the user's, or else its block if blocks are many and small."""
    setting = catalogue.setting
    if setting.clusters is not None:
        return setting.clusters
    cluster = _clusters_by_place(catalogue)
    if setting.blocks is None:
        return cluster
    compared = setting.compared
    n_blocks = len(np.unique(setting.blocks.block[compared]))
    cells_per_block = np.count_nonzero(compared) / max(n_blocks, 1)
    if n_blocks < max(min(cells_per_block, _GROUPS), FEWEST_CLUSTERS):
        return cluster
    cluster = np.where(compared, cluster.max() + 1 + setting.blocks.stratum, cluster)
    return np.unique(cluster, return_inverse=True)[1]


def in_clustered_layers(catalogue: Catalogue) -> Catalogue:
    """Give each kind of event its layer of cells. The layers of a cell share its cluster."""
    if catalogue.kind is None:
        return catalogue
    setting = replace(catalogue.setting, clusters=clusters(catalogue))
    return in_layers(replace(catalogue, setting=setting))


def _clusters_by_place(catalogue: Catalogue) -> Array:
    """Let each cell stand alone. But small cells share their shocks, so many are grouped."""
    setting = catalogue.setting
    events = np.bincount(catalogue.cell, catalogue.size, len(setting.treated))
    if not setting.field.has_map:
        return _dealt(events, setting.treated)
    if np.count_nonzero(events) <= _MOST_CLUSTERS:
        return np.arange(len(events))
    place = setting.field.cell_points
    cluster = np.empty(len(events), np.int64)
    for first, cells in ((0, setting.treated), (_GROUPS, ~setting.treated)):
        cluster[cells] = first + groups_by_place(place[cells], events[cells], _GROUPS)
    return np.unique(cluster, return_inverse=True)[1]


def _dealt(events: Array, treated: Array) -> Array:
    """Deal each side's cells into groups, in order of size. Independent cells stay independent."""
    cluster = np.empty(len(events), np.int64)
    for first, cells in ((0, treated), (_GROUPS_WITHOUT_A_MAP, ~treated)):
        rank = np.argsort(np.argsort(events[cells], kind="stable"))
        cluster[cells] = first + rank % _GROUPS_WITHOUT_A_MAP
    return np.unique(cluster, return_inverse=True)[1]


class ClusterSums:
    """Sums by cluster, at one θ.

    Scores and informations run over the free parameters, and then over the random effects that
    the cells share.
    """

    def __init__(self, likelihood: Likelihood, theta: Theta, evaluation: Evaluation) -> None:
        assert evaluation.moments is not None
        self._likelihood = likelihood
        self._theta = theta
        self._moments = evaluation.moments
        self._terms = likelihood.background_terms(theta)
        self._timeline = likelihood.immigration.timeline(theta)
        self._expected = likelihood.immigration.expected(theta)

        # The cluster of each cell, of each cell-period, and of each event.
        self._of_cell = clusters(likelihood.catalogue)
        self._of_period = self._of_cell[self._timeline.cell_periods.cell]
        self.of_event = self._of_cell[likelihood.catalogue.cell]
        self._count = int(self._of_cell.max()) + 1

        terms = self._terms
        #: By term of the background: the probability that it caused its event.
        self._p = terms.probabilities(self._moments.inverse)
        self._seen = np.bincount(terms.cell_period, terms.size * self._p, len(self._of_period))
        self.dispersion = dispersion_of(self._p) or 1.0

    def changes(self, cells: Array | None = None) -> tuple[Changes, Array]:
        """Return what the background events show of the drift, and their number in each row.

        A cluster has two rows: one for its untreated cells, and then one for its treated cells. One
        that spans several blocks or groups has two for each. Group g has the cohorts 2g and 2g + 1.
        The events are those of some ``cells``, or of all.
        """
        timeline = self._timeline
        setting = timeline.setting
        none = np.zeros_like(self._of_cell)
        stratum = none if setting.blocks is None else setting.blocks.stratum
        group = none if setting.groups is None else setting.groups.group
        labels = np.column_stack([self._of_cell, stratum, group])
        parts, part = np.unique(labels, axis=0, return_inverse=True)
        _, stratum_of_row, group_of_row = np.repeat(parts, 2, axis=0).T

        rows = 2 * len(parts)
        row_of_cell = 2 * part.ravel() + setting.treated
        entry = 2 * row_of_cell[timeline.cell_periods.cell] + timeline.after
        counted = 1.0 if cells is None else cells[timeline.cell_periods.cell]
        seen = np.bincount(entry, counted * self._seen, 2 * rows).reshape(rows, 2)
        expected = np.bincount(entry, counted * self._expected.value, 2 * rows).reshape(rows, 2)
        treated = np.arange(rows) % 2 == 1
        place = places_of(row_of_cell, setting.field.cell_points, rows)
        changes = Changes.of_counts(seen, expected, treated, place, self.dispersion)._replace(
            cohort=None if setting.groups is None else 2 * group_of_row + treated,
            block=None if setting.blocks is None else stratum_of_row,
            by_lot=setting.by_lot,
        )
        return changes, seen.sum(axis=1)

    def effect_contrast(self, cells: Array) -> Array:
        """Return the slope of the log of some treated cells' effect in the random effects."""
        timeline = self._timeline
        counted = timeline.is_treated() & cells[timeline.cell_periods.cell]
        weight = timeline.expected(self._theta, 0) * counted
        return weight @ (timeline.design(1) - timeline.design(0)) / max(weight.sum(), 1e-300)

    def scores(self, labellings: Array, rng: np.random.Generator) -> Array:
        """Return ``S_c`` for each cluster."""
        names = self._theta.names
        terms = self._terms
        expected = self._expected
        count = self._count

        # The events. The triggered part of each one's gradient counts where the event lies, and
        # each term of the background counts in the cell from which the event would have come.
        log_slopes = terms.intensity.log_gradients(names, len(self._p)).T
        of_background = adder(terms.event, len(self.of_event), self._p) @ log_slopes
        size = self._likelihood.catalogue.size
        scores = adder(self.of_event, count, size) @ (self._moments.gradient - of_background)
        source = self._of_period[terms.cell_period]
        scores += adder(source, count, terms.size * self._p) @ log_slopes

        # The compensator: first the background's, and then the triggering's.
        expected_log_slopes = expected.log_gradients(names, len(self._of_period)).T
        scores -= adder(self._of_period, count, expected.value) @ expected_log_slopes
        p_treated = labellings.mean(axis=1)
        children = _gradient_of_children(self._likelihood, self._theta, p_treated, rng)
        scores -= adder(self._of_cell, count) @ children

        residuals = adder(self._of_period, count, self._seen - expected.value)
        of_random_effects = (residuals @ self._design).toarray()
        return np.hstack([scores, of_random_effects])

    def informations(self) -> tuple[Array, Array]:
        """Return ``I_c`` for each cluster, and the precision of the priors.

        Each cell's own level is profiled out, since it leaves together with its cluster.
        """
        theta = self._theta
        terms = self._terms
        n_events = len(self.of_event)
        n_cells = len(self._of_cell)

        prior_precision = theta.prior()[2] + np.diag(VAGUE / theta.units**2)
        level_precision = np.full(n_cells, np.inf)
        if theta.random_effects is not None:
            shared, own = theta.random_effects.precision
            shared = shared + 1e-4 * np.eye(len(shared))
            prior_precision = scipy.linalg.block_diag(prior_precision, shared)
            level_precision = own[:n_cells]

        # Each event's ∇log λ is in two parts, of which the second is sparse.
        in_parameters = self._moments.gradient
        in_shared_effects = adder(terms.event, n_events, self._p) @ self._design[terms.cell_period]
        # A row of counts has the information of all its events.
        size = self._likelihood.catalogue.size

        cell = self._likelihood.catalogue.cell
        in_level = np.bincount(terms.event, self._p, n_events)
        level_information = np.bincount(cell, size * in_level**2, n_cells) + level_precision
        by_cell = adder(cell, n_cells, size * in_level / np.sqrt(level_information)[cell])
        explained = np.hstack([by_cell @ in_parameters, (by_cell @ in_shared_effects).toarray()])

        order = np.argsort(self.of_event, kind="stable")
        ends = np.searchsorted(self.of_event[order], np.arange(1, self._count))
        informations = []
        for cluster, events in enumerate(np.split(order, ends)):
            gradients = np.hstack([in_parameters[events], in_shared_effects[events].toarray()])
            gradients *= np.sqrt(size[events])[:, None]
            by_levels = explained[self._of_cell == cluster]
            informations.append(gradients.T @ gradients - by_levels.T @ by_levels)
        return np.array(informations), prior_precision

    @cached_property
    def _design(self) -> Any:
        """The design matrix of the random effects that the cells share."""
        if self._theta.random_effects is None:
            return scipy.sparse.csr_array((len(self._of_period), 0))
        return self._timeline.design()[:, : self._theta.random_effects.layout.shared]


def _gradient_of_children(
    likelihood: Likelihood, theta: Theta, p_treated: Array, rng: np.random.Generator
) -> Array:
    """Return the gradient of the number of children that are expected to land in each cell.

    Children are drawn evenly from the parents, and each adds the gradient of its log density.
    """
    catalogue = likelihood.catalogue
    model = likelihood.model
    support = likelihood.support
    setting = catalogue.setting
    total = np.zeros((len(setting.treated), len(theta.names)))
    places = setting.schedule.places
    for (child_label, parent_label), kind in product(
        model.channels, range(setting.schedule.layers)
    ):
        start = setting.scored_from
        if child_label == 1:  # Treated events exist only from the first start on.
            start = max(start, setting.treatment_time)
        least_lag = start - catalogue.t
        most_lag = setting.end - catalogue.t
        productivity = model.productivity(theta, child_label, parent_label, catalogue.mark)
        productivity *= kinds.between(theta, setting, kind, catalogue.kind)
        in_time = model.share_of_lags(theta.frozen(), support, parent_label, least_lag, most_lag)
        p_label = p_treated if parent_label == 1 else 1 - p_treated
        cumulative = np.cumsum(productivity.value * in_time.value * p_label)
        children = cumulative[-1]
        if children == 0:
            continue

        draws = int(np.clip(_DRAWS_PER_CHILD * children, _LEAST_DRAWS, _MOST_DRAWS))
        for index in np.array_split(np.arange(draws), draws // _DRAWS_AT_ONCE + 1):
            parent = np.searchsorted(cumulative[:-1], (index + 0.5) / draws * children)
            uniform = low_discrepancy(index, 3, rng)
            lags = (least_lag[parent], most_lag[parent])
            marks = catalogue.mark[parent]
            offset = draw_offsets(model, theta, support, parent_label, marks, uniform, *lags)

            patch = setting.field.patches.locate(catalogue.xy[parent] + offset.xy)
            cell = setting.field.cell[patch] % places + kind * places
            born = catalogue.t[parent] + offset.lag
            is_inside = patch >= 0
            channel = (child_label, parent_label)
            is_possible = landing.admits(model, setting.schedule, channel, cell, born)
            factor = landing.multiplier(theta, setting, cell, born) * (is_inside & is_possible)

            weight = factor.value * children / draws
            density = productivity.take(parent) * offset.density * factor
            for column, log_slope in enumerate(density.log_gradients(theta.names, len(index))):
                total[:, column] += np.bincount(cell, log_slope * weight, len(total))
    return total
