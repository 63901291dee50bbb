"""Difference-in-differences on the counts, in a form that holds when starts are staggered.

Time is cut at every start and end. In each period, a cohort under treatment is set against the
cells whose treatment has not yet begun, and both against their own counts before the cohort's
first start. This is Callaway and Sant'Anna's comparison, with ratios in place of differences.
The pauses between a cell's spells count on neither side.

For cohort g and period t, let ``Y_gt`` be its events and ``C_gt`` those of the cells not yet
treated. Let ``Y_g0`` and ``C_g0`` be the same cells' events before the cohort's start. Then

    log ratio = log Σ_gt Y_gt − log Σ_gt Y_g0 · C_gt / C_g0,

with half an event added to each of the four totals. Its variance is the moderated cluster jackknife
of `geocausal.core.inference.drift`, and never less than Poisson's.

In a table of counts, the exposure may change, and some periods may be missing. Each event then
counts by the inverse of its cell's relative exposure, which compares rates in place of counts.
Weights are added up too, in units of ``Σ w² / Σ w``, in which a total varies as a count does.

With blocks, each has a table of those four counts for each cohort and period, with the total N. The
tables are pooled by Mantel and Haenszel's estimator,

    ratio = Σ Y_t C_0 / N  ÷  Σ Y_0 C_t / N.

Unlike a sum of the blocks' own estimates, this holds however few events each block has. The tables
share half an event for each of the four counts.

`balance_table` shows how alike the two sides were before treatment.

References
----------
Austin (2009). Balance diagnostics for comparing the distribution of baseline covariates between
treatment groups in propensity-score matched samples. Statistics in Medicine 28, 3083-3107.

Callaway and Sant'Anna (2021). Difference-in-differences with multiple time periods. Journal of
Econometrics 225, 200-230.

Mantel and Haenszel (1959). Statistical aspects of the analysis of data from retrospective studies
of disease. Journal of the National Cancer Institute 22, 719-748.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from geocausal.core.data.catalogue import Catalogue, Setting
from geocausal.core.data.schedule import Schedule
from geocausal.core.inference.cluster_sums import clusters
from geocausal.core.inference.drift import Changes, places_of
from geocausal.core.inference.estimate import Z_95, Estimate, Estimates
from geocausal.core.inference.intervals import as_percent
from geocausal.core.inference.solution import Solution
from geocausal.core.numerics.grouping import adder
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.results.state import FitState, once_per_fit
from geocausal.study.strata import covariates, history
from geocausal.study.study import Study

#: Added to each of the four totals, so that their log ratio is finite and nearly unbiased.
_HALF = 0.5
#: Clusters times cohorts times periods, past which neighbouring cells are left out together.
_MOST_WORK = 2e7


class DifferenceInDifferences(NamedTuple):
    """The model-free estimate."""

    #: In events, and in per cent of those that the treated cells would have had.
    effect: Estimate
    percent: Estimate
    #: Rows "treated" and "untreated", columns "before" and "after". A treated cell counts before
    #: its own start and while treated; one that never was, before and after the first start.
    counts: pd.DataFrame
    #: The events under treatment that have a comparison, and those expected without treatment.
    observed: float
    expected: float


@once_per_fit
def difference_in_differences(state: FitState) -> DifferenceInDifferences | None:
    """Return the estimate, or None if no cohort has earlier events and a comparison."""
    study = state.study
    catalogue = study.as_reported
    if catalogue.setting.blocks is not None:
        return _within_blocks(study, state.solution)
    seen = _counts(catalogue, study.amounts)
    worth = _per_exposure(catalogue) * study.weights / study.typical_weight
    amount = catalogue.size * worth
    cluster = _clusters(catalogue)
    (observed, expected, earlier), slopes = _totals(catalogue, amount, cluster)
    if not earlier[0]:
        return None

    counts = _counts(catalogue, amount)
    slopes_by_event = None if state.solution.earlier_rules else slopes * worth * catalogue.size**0.5
    poisson_variance = _poisson_variance(earlier[0], observed[0], counts, slopes_by_event)
    changes = _changes(catalogue, amount, cluster)
    with np.errstate(divide="ignore"):
        logs = np.log(observed + _HALF) - np.log(expected)
    n = len(logs) - 1
    jackknife_variance = (n - 1) / n * np.sum((logs[1:][expected[1:] > 0] - logs[0]) ** 2)
    log_ratio = _log_ratio(logs[0], jackknife_variance, poisson_variance, changes, state.solution)
    compared = observed[0] and observed[0] * (seen / counts).loc["treated", "after"]
    return _estimate(study, log_ratio, compared, seen)


def _within_blocks(study: Study, solution: Solution) -> DifferenceInDifferences | None:
    """Return the estimate of `pooled_ratio`, from the blocks that hold a comparison."""
    catalogue = study.as_reported
    setting = catalogue.setting
    assert setting.blocks is not None
    z = setting.schedule
    cluster = clusters(catalogue)
    is_compared = setting.compared[catalogue.cell]
    catalogue = catalogue.take(is_compared)
    if not len(catalogue):
        return None
    dates = z.dates[z.dates < setting.end]
    unit = study.typical_weight
    seen = study.amounts[is_compared] / unit
    amount = seen * _per_exposure(catalogue)
    # A factor that a whole block shares in a period cancels, so its total is kept as it was seen.
    block = setting.blocks.block
    entry = block[catalogue.cell] * (len(dates) + 1) + np.searchsorted(dates, catalogue.t)
    totals = np.maximum(np.bincount(entry, amount), 1e-300)
    amount = amount * (np.bincount(entry, seen * (amount > 0)) / totals)[entry]
    pooled = pooled_ratio(catalogue.counts_between(dates, amount), dates, z, block)
    if pooled is None:
        return None

    n = len(np.unique(cluster[catalogue.cell]))
    variance = n / max(n - 1, 1) * np.sum(np.bincount(cluster, pooled.influence) ** 2)
    labels = np.column_stack([cluster, setting.blocks.stratum])
    parts, part = np.unique(labels, axis=0, return_inverse=True)
    changes = _changes(catalogue, amount, part.ravel()[catalogue.cell])
    changes = changes._replace(block=np.repeat(parts[:, 1], 2)[: len(changes.score)])
    log_ratio = _log_ratio(pooled.log_ratio, variance, pooled.poisson_variance, changes, solution)
    return _estimate(study, log_ratio, unit * pooled.observed, _counts(catalogue, unit * seen))


def _estimate(
    study: Study, log_ratio: Estimates, observed: float, counts: pd.DataFrame
) -> DifferenceInDifferences:
    percent = as_percent(log_ratio).single(False)
    # Given the count Y that was observed, a log ratio r is an effect of Y − Y exp(−r) events.
    seen = observed or _HALF * study.typical_weight
    changes = (percent.value, percent.lower, percent.upper)
    value, lower, upper = (seen * change / (100 + change) for change in changes)
    se = float(seen * np.exp(-log_ratio.value[0]) * log_ratio.se[0])
    events = Estimate(value, se, lower, upper, 0.0, False)
    expected = observed - events.value
    if study.design.weight is None:
        counts = counts.round().astype(int)
        observed = round(observed)
    return DifferenceInDifferences(events, percent, counts, observed, expected)


def _per_exposure(catalogue: Catalogue) -> Array:
    """Return what each event counts for, given its cell's exposure between two dates of treatment.

    A cell that was not observed at all between two such dates is left out.
    """
    setting = catalogue.setting
    panel = setting.field.panel
    if panel is None or panel.exposure is None:
        return np.ones(len(catalogue))
    # A period that a cell lacks matters as much as the events that were usual in it.
    cells, periods = panel.exposure.shape
    of_cell = np.bincount(catalogue.cell, catalogue.size, cells)
    rate = of_cell / np.maximum(panel.exposure @ np.diff(panel.edges), 1e-300)
    of_period = np.bincount(panel.period_of(catalogue.t), catalogue.size, periods)
    usual = of_period / np.maximum(rate @ panel.exposure, 1e-300)

    dates = setting.schedule.dates
    stretch = np.searchsorted(dates, (panel.edges[1:] + panel.edges[:-1]) / 2)
    gathered = adder(stretch, len(dates) + 1, usual)
    whole = gathered.sum(axis=1)
    relative = (gathered @ panel.exposure.T).T / np.maximum(whole, 1e-300)
    is_compared = (relative[:, whole > 0] > 0).all(axis=1)
    own = relative[catalogue.cell, np.searchsorted(dates, catalogue.t)]
    return is_compared[catalogue.cell] / np.maximum(own, 1e-300)


def _poisson_variance(
    before: float, after: float, counts: pd.DataFrame, slopes: Array | None
) -> float:
    """Return the variance of the log ratio if the counts are Poisson.

    That is the sum of the squares of the events' ``slopes`` in the log ratio. Without them, as for
    a fit from an earlier release, it is taken as if there were one date. Either way, the half event
    of each of the four totals counts too.
    """
    treated = np.array([before, after])
    untreated = counts.loc["untreated"].to_numpy()
    if not untreated.any():  # Every cell is treated in the end, so the cohorts are the controls.
        untreated = treated
    totals = np.append(treated, untreated) + _HALF
    if slopes is None:
        return float(np.sum(1 / totals))
    return float(slopes @ slopes + np.sum(_HALF / totals**2))


def _log_ratio(
    value: float,
    jackknife_variance: float,
    poisson_variance: float,
    changes: Changes,
    solution: Solution,
) -> Estimates:
    """Return the log ratio with its interval."""
    moderated = solution.moderation(changes, jackknife_variance, poisson_variance)
    variance = moderated.variance(jackknife_variance, poisson_variance)

    se = np.sqrt(max(variance, poisson_variance))
    robust_margin = scipy.special.stdtrit(moderated.df, 0.975) * np.sqrt(variance)
    margin = max(robust_margin, Z_95 * np.sqrt(poisson_variance))
    return Estimates(*np.array([[value, se, value - margin, value + margin, 0.0]]).T)


def _clusters(catalogue: Catalogue) -> Array:
    """Return each event's cluster: the user's, or else its cell."""
    setting = catalogue.setting
    work = len(setting.treated) * len(setting.schedule.dates) ** 2
    by_cell = setting.clusters is None and work <= _MOST_WORK
    own = catalogue.cell if by_cell else clusters(catalogue)[catalogue.cell]
    return np.unique(own, return_inverse=True)[1]


def _cohorts(z: Schedule, dates: Array) -> tuple[Array, Array, Array]:
    """Return each cell's cohort, and by cohort its last untreated period and its treated ones.

    Period 0 lies before all the ``dates``.
    """
    switches = np.searchsorted(dates, np.where(z.treated[:, None], z.bounds, np.inf))
    bounds, cohort = np.unique(switches, axis=0, return_inverse=True)
    # The bounds are starts and ends by turns, so a treated period follows an odd number.
    passed = (bounds[:, :, None] < np.arange(len(dates) + 1)).sum(axis=1)
    return cohort.ravel(), bounds[:, 0], passed % 2 == 1


def _totals(catalogue: Catalogue, amount: Array, cluster: Array) -> tuple[Array, Array]:
    """Return the treated events that can be compared, those expected, and the earlier ones.

    The first column uses every cluster, and each of the others leaves one out. Also return
    each event's slope in the log ratio.
    """
    setting = catalogue.setting
    z = setting.schedule
    n = cluster.max() + 1
    dates = z.dates[z.dates < setting.end]
    lengths = np.diff([*dates, setting.end])
    periods = len(dates) + 1
    period = np.searchsorted(dates, catalogue.t)
    cohort, last, is_treated = _cohorts(z, dates)
    own_cohort = cohort[catalogue.cell]
    own_last = last[own_cohort]

    def tally(among: Array, column: Array) -> Array:
        """Count some events by ``column``: in all clusters, and then without each in turn."""
        table = np.bincount(cluster[among] * periods + column[among], amount[among], n * periods)
        table = table.reshape(n, periods)
        return table.sum(axis=0) - np.vstack([np.zeros(periods), table])

    untreated = tally(period <= own_last, period)
    observed, expected, earlier, halves, cohorts_compared = np.zeros((5, n + 1))
    half = _HALF / max(int(np.sum(last < len(dates))), 1)  # Of each cohort.
    # What one more event, by cohort and period, would add to the observed and the expected total.
    to_observed, to_expected = np.zeros((2, len(last), periods))
    is_untreated = np.arange(periods) <= last[:, None]
    for k, start in enumerate(last):
        during = np.flatnonzero(is_treated[k])
        own = tally(own_cohort == k, period)
        own_before = own[:, : start + 1].sum(axis=1)

        # A period's controls are the cells whose last untreated period is that one or a later one.
        by_last_period = tally(period <= start, own_last)
        controls_before = by_last_period[:, ::-1].cumsum(axis=1)[:, ::-1][:, during]
        share_of_time = lengths[during - 1] / lengths[during - 1].sum()
        controls_during = untreated[:, during] + _HALF * share_of_time
        usable = (controls_before > 0) & own[0].any()
        growth = np.where(usable, controls_during / (controls_before + _HALF), 0.0).sum(axis=1)

        is_compared = growth > 0
        observed += np.where(usable, own[:, during], 0.0).sum(axis=1)
        expected += own_before * growth
        earlier[is_compared] += own_before[is_compared]
        halves += _HALF * growth
        cohorts_compared[is_compared] += 1

        if own[0].any():
            per_control = usable[0] * (own_before[0] + half) / (controls_before[0] + _HALF)
            per_earlier_control = per_control * controls_during[0] / (controls_before[0] + _HALF)
            to_observed[k, during] = usable[0]
            to_expected[k, : start + 1] += growth[0]
            to_expected[:, during] += is_untreated[:, during] * per_control
            to_expected[:, : start + 1] -= (is_untreated[:, during] @ per_earlier_control)[:, None]
    expected += halves / np.maximum(cohorts_compared, 1)
    slopes = to_observed / (observed[0] + _HALF) - to_expected / max(expected[0], 1e-300)
    return np.array([observed, expected, earlier]), slopes[own_cohort, period]


def _counts(catalogue: Catalogue, amount: Array) -> pd.DataFrame:
    z = catalogue.setting.schedule
    treated = z.treated[catalogue.cell]
    before = catalogue.t <= np.where(treated, z.start[catalogue.cell], z.first)
    rows = [[treated & before, catalogue.status], [~treated & before, ~treated & ~before]]
    return pd.DataFrame(np.array(rows) @ amount, ["treated", "untreated"], ["before", "after"])


def _changes(catalogue: Catalogue, amount: Array, cluster: Array) -> Changes:
    """Judge the clusters by their change at the first start, each against its own side's."""
    setting = catalogue.setting
    # Cluster c has two rows: 2c for its untreated cells, and 2c + 1 for its treated ones.
    row = 2 * cluster + setting.treated[catalogue.cell]
    rows = 2 * (cluster.max() + 1)
    is_after = catalogue.t > setting.treatment_time
    seen = np.bincount(2 * row + is_after, amount, 2 * rows).reshape(rows, 2)
    treated = np.arange(rows) % 2 == 1
    of_side = np.where(treated[:, None], seen[treated].sum(axis=0), seen[~treated].sum(axis=0))
    place = places_of(row, setting.field.cell_points[catalogue.cell], rows)
    start = np.full(rows, np.inf)
    np.minimum.at(start, row, setting.schedule.start[catalogue.cell])
    changes = Changes.of_counts(seen, of_side + _HALF, treated, place)
    return changes._replace(cohort=np.where(treated, start, np.inf), by_lot=setting.by_lot)


class PooledRatio(NamedTuple):
    """The estimate, and what its interval needs."""

    log_ratio: float
    #: The events under treatment that have a comparison in their block.
    observed: float
    poisson_variance: float
    #: By cell: what its events add to the log ratio, to first order.
    influence: Array


def pooled_ratio(counts: Array, dates: Array, z: Schedule, block: Array) -> PooledRatio | None:
    """Pool the blocks' tables. Return None if none has earlier events on both sides.

    ``counts`` is by cell and period. Period 0 lies before all the ``dates``.
    """
    cohort, last, is_treated = _cohorts(z, dates)
    is_before = np.arange(len(dates) + 1) <= last[:, None]
    is_untreated = is_before[cohort]
    by_block = adder(block, block.max() + 1)

    # For each cohort, the blocks and periods that have a table, and their Y_t, Y_0, C_t and C_0.
    parts = []
    for k, during in enumerate(is_treated):
        own = (cohort == k)[:, None] & during
        controls = is_untreated & during
        earlier = counts[:, is_before[k]].sum(axis=1, keepdims=True)
        table = np.array(
            [by_block @ (n * side) for side in (own, controls) for n in (counts, earlier)]
        )
        usable = (table[:2].sum(axis=0) > 0) & (table[2:].sum(axis=0) > 0)
        if usable.any():
            parts.append((k, usable, table[:, usable]))
    if not parts:
        return None
    y_t, y_0, c_t, c_0 = seen = np.hstack([table for *_, table in parts])
    if not (y_0.any() and c_0.any()):
        return None

    half = 0.5 / len(y_t)
    y_t, y_0, c_t, c_0 = seen + half
    total = y_t + y_0 + c_t + c_0
    above, below = np.sum(y_t * c_0 / total), np.sum(y_0 * c_t / total)
    slopes = np.array([c_0 / above, -c_t / below, -y_0 / below, y_t / above]) / total

    def by_event(slopes: Array) -> Array:
        """Give each cell and period the sum of the slopes of the counts that its events are in."""
        sums = np.zeros(counts.shape)
        first = 0
        for k, usable, table in parts:
            in_tables = np.zeros((4, *usable.shape))
            in_tables[:, usable] = slopes[:, first : first + table.shape[1]]
            first += table.shape[1]
            own = (cohort == k)[:, None] & is_treated[k]
            for side, (later, earlier) in ((own, in_tables[:2]), (is_untreated, in_tables[2:])):
                sums += side * later[block]
                sums[:, is_before[k]] += (side * earlier[block]).sum(axis=1, keepdims=True)
        return sums

    # Squared slopes count the chance in a product of two counts twice, so one share is taken off.
    twice = np.sum((seen[0] * seen[3] / above**2 + seen[1] * seen[2] / below**2) / total**2)
    variance = np.sum(counts * by_event(slopes) ** 2) + half * np.sum(slopes**2) - twice

    # An event also raises its table's total. Without that, a whole table would count twice.
    of_table = (y_t * c_0 / above - y_0 * c_t / below) / total
    influence = (counts * by_event(slopes - of_table / total)).sum(axis=1)
    return PooledRatio(float(np.log(above / below)), seen[0].sum(), float(variance), influence)


def control_weights(setting: Setting) -> Array:
    """Return the number of treated cells for which each untreated cell stands."""
    treated = setting.treated
    block = np.zeros(len(treated), np.int64) if setting.blocks is None else setting.blocks.block
    per_control = np.bincount(block, treated) / np.maximum(np.bincount(block, ~treated), 1)
    return per_control[block] * ~treated


def balance_table(study: Study, columns: Any = None) -> pd.DataFrame:
    """Return `Checks.balance`."""
    setting = study.catalogue.setting
    treated = setting.treated
    weights = control_weights(setting)
    if not weights.any():
        raise InputError("There are no untreated cells to set beside the treated ones.")
    columns = study.design.match_on if columns is None else columns
    traits = covariates(columns, study.cells, study.partition)
    if not traits.columns.empty:
        traits = pd.get_dummies(traits, prefix_sep=": ")
    if study.catalogue.first_post:
        thirds = history(study.catalogue)
        earlier = pd.DataFrame({"events before": thirds.sum(axis=1)}, traits.index)
        if thirds.any(axis=0).all():  # A table of counts may have fewer periods than three.
            earlier["in the last third of that time"] = thirds[:, -1]
        traits = pd.concat([earlier, traits], axis=1)

    values = traits.to_numpy(float)
    means = {
        "treated": values[treated].mean(axis=0),
        "controls": weights @ values / weights.sum(),
        "untreated": values[~treated].mean(axis=0),
    }
    spread = np.sqrt((values[treated].var(axis=0) + values[~treated].var(axis=0)) / 2)
    table = pd.DataFrame(means, pd.Index(traits.columns, name="trait"))
    with np.errstate(divide="ignore", invalid="ignore"):
        for name, side in (("gap", "controls"), ("gap_unmatched", "untreated")):
            difference = means["treated"] - means[side]
            table[name] = np.where(np.isclose(difference, 0), 0.0, difference / spread)
    return table
