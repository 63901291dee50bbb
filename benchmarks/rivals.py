"""The simple methods that an analyst would use in place of geocausal. They see counts alone.

Each returns the effect in events, and the ends of its 95% interval.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from fake_policies import Trial
from scipy import linalg, optimize, spatial, stats

Interval = tuple[float, float, float]


def in_events(seen: float, log_ratio: float, margin: float) -> Interval:
    """Turn a log ratio into events, given the count that was seen under treatment."""
    value, lower, upper = seen * (1 - np.exp(-log_ratio + margin * np.array([0, 1, -1])))
    return value, lower, upper


def jackknife(seen: float, log_ratio: Callable[[np.ndarray], float], group: np.ndarray) -> Interval:
    """Leave out each group of cells in turn."""
    whole = log_ratio(np.ones(len(group), bool))
    groups = np.unique(group)
    squares = sum((log_ratio(group != left_out) - whole) ** 2 for left_out in groups)
    se = np.sqrt((1 - 1 / len(groups)) * squares)
    return in_events(seen, whole, stats.t.ppf(0.975, len(groups) - 1) * se)


def share(case: Trial, time: Any) -> Any:
    """Express times as shares of the study's period."""
    start = case.arguments["start"]
    return (time - start) / (case.arguments["end"] - start)


def table(case: Trial, edges: Any) -> np.ndarray:
    """Count the events by cell and period. The inner edges are shares of the study's period."""
    period = np.searchsorted(edges, share(case, case.events.time), side="right")
    counts = np.zeros((len(case.cells), len(edges) + 1))
    np.add.at(counts, (case.events["area"], period), 1)
    return counts


def centres(case: Trial) -> np.ndarray:
    """Return the cells' centroids on a plane."""
    cells = case.cells.to_crs(case.cells.estimate_utm_crs()) if case.cells.crs else case.cells
    return cells.centroid.get_coordinates().to_numpy()


def two_way(counts: np.ndarray, untreated: np.ndarray) -> np.ndarray:
    """Fit cell and period effects to the untreated counts, and return all the fitted counts."""
    pace = np.ones(counts.shape[1])
    for _ in range(50):
        level = (counts * untreated).sum(axis=1) / (untreated @ pace)
        pace = (counts * untreated).sum(axis=0) / (level @ untreated)
    return np.outer(level, pace)


def did(case: Trial) -> Interval:
    """Poisson difference-in-differences for one date, with a jackknife over the cells."""
    counts = table(case, [share(case, case.arguments["treatment_time"])])
    has_events = counts.any(axis=1)
    counts = counts[has_events]
    z = case.cells.treated.to_numpy()[has_events]

    def log_ratio(keep: np.ndarray) -> float:
        treated, control = (np.log(counts[keep & side].sum(axis=0) + 0.5) for side in (z, ~z))
        return treated[1] - treated[0] - control[1] + control[0]

    return jackknife(counts[z, 1].sum(), log_ratio, np.arange(len(z)))


def staggered_did(case: Trial) -> Interval:
    """Impute the treated counts of a roll-out from the cells that are not yet treated."""
    began = share(case, case.cells.began).to_numpy(float)
    dates = np.unique(began[~np.isnan(began)])
    counts = table(case, dates)
    treated = began[:, None] <= np.append(0, dates)

    def log_ratio(keep: np.ndarray) -> float:
        y, z = counts[keep], treated[keep]
        return np.log(y[z].sum() / two_way(y, ~z)[z].sum())

    return jackknife(counts[treated].sum(), log_ratio, np.arange(len(counts)))


def paired(case: Trial) -> Interval:
    """Compare the later counts of the two arms of a trial, with a jackknife over its pairs."""
    later = table(case, [share(case, case.arguments["treatment_time"])])[:, 1]
    z = case.cells.treated.to_numpy()

    def log_ratio(keep: np.ndarray) -> float:
        return np.log(later[keep & z].sum() / later[keep & ~z].sum())

    return jackknife(later[z].sum(), log_ratio, case.cells.pair.to_numpy())


def forecast(case: Trial) -> Interval:
    """Regress the untreated cells' later counts on their history, and predict the treated cells."""
    counts = table(case, share(case, case.arguments["treatment_time"]) * np.array([2 / 3, 1]))
    z = case.cells.treated.to_numpy()
    later = counts[:, 2]
    history = counts[:, :2].sum(axis=1)
    xy = centres(case)
    near = spatial.KDTree(xy).query(xy, min(25, len(xy)))[1]
    rings = history[near[:, 1:9]].mean(axis=1), history[near[:, 9:]].mean(axis=1)
    terms = np.column_stack([np.ones(len(z)), counts[:, :2], *rings])

    def log_ratio(keep: np.ndarray) -> float:
        weights = optimize.nnls(terms[keep & ~z], later[keep & ~z])[0]
        predicted = terms[keep & z].sum(axis=0) @ weights
        return np.log((later[keep & z].sum() + 0.5) / (predicted + 0.5))

    # Each side has twenty groups, and every group has busy cells and quiet ones.
    group = np.empty(len(z), int)
    for offset, side in ((0, z), (20, ~z)):
        rows = np.flatnonzero(side)[np.argsort(-history[side], kind="stable")]
        group[rows] = offset + np.arange(len(rows)) % 20
    return jackknife(later[z].sum(), log_ratio, group)


def drift(case: Trial) -> Interval:
    """Predict the treated cells' later counts from a Gaussian model of how log rates drift.

    Around the two-way fit, a cell's relative residual has four parts: its own random walk, a walk
    that it shares with its neighbours, passing shocks that it shares with them, and noise in
    proportion to a Poisson count's. Their variances are fitted by REML, to the untreated counts.
    The prediction and its variance are those of universal kriging.
    """
    edges = np.append(np.linspace(0, share(case, case.arguments["treatment_time"]), 7), 1)
    counts = table(case, edges[1:-1])
    treated = case.cells.treated.to_numpy()[:, None] & (np.arange(7) == 6)
    busy = (counts * ~treated).sum(axis=1) > 0
    seen = counts[treated].sum()
    unexplained = counts[~busy][treated[~busy]].sum()
    counts = counts[busy]
    mean = two_way(counts, ~treated[busy]).ravel()
    known = ~treated[busy].ravel()
    n = len(counts)

    middle = (edges[1:] + edges[:-1]) / 2
    length = np.diff(edges)
    walk = np.minimum.outer(middle, middle) - np.diag(length) / 6
    distance = spatial.distance_matrix(centres(case)[busy], centres(case)[busy])
    near = np.exp(-distance / (2.5 * np.median(np.sort(distance)[:, 1])))
    parts = [np.kron(np.eye(n), walk), np.kron(near, walk), np.kron(near, np.diag(0.1 / length))]
    parts.append(np.diag(1 / mean))
    design = np.c_[np.kron(np.eye(n), np.ones((7, 1))), np.kron(np.ones((n, 1)), np.eye(7)[:, 1:])]
    residual = (counts.ravel() / mean - 1)[known]

    root = np.sqrt(mean[known])[:, None]
    contrasts = linalg.null_space((design[known] * root).T) * root
    projected = [contrasts.T @ part[np.ix_(known, known)] @ contrasts for part in parts]
    variances = _reml(contrasts.T @ residual, projected)
    covariance = sum(variance * part for variance, part in zip(variances, parts, strict=True))

    target = mean * ~known / mean[~known].sum()
    inner = covariance[np.ix_(known, known)]
    cross = covariance[known] @ target
    corner = np.zeros((design.shape[1], design.shape[1]))
    system = np.block([[inner, design[known]], [design[known].T, corner]])
    weights = np.linalg.solve(system, np.append(cross, design.T @ target))[: known.sum()]
    predicted = mean[~known].sum() * np.exp(weights @ residual) + unexplained
    variance = target @ covariance @ target - 2 * weights @ cross + weights @ inner @ weights
    return in_events(seen, np.log((seen + 0.5) / (predicted + 0.5)), 2.05 * np.sqrt(variance))


def _reml(data: np.ndarray, parts: list[np.ndarray]) -> np.ndarray:
    """Take average-information steps in the log variances, under weak lognormal priors."""
    centre = np.log([0.02, 0.02, 0.003, 1.0])
    spread = np.array([2.0, 2.0, 2.0, 1.0])
    logs = centre.copy()
    for _ in range(12):
        scaled = [np.exp(x) * part for x, part in zip(logs, parts, strict=True)]
        precision = linalg.inv(sum(scaled))
        solved = precision @ data
        moved = np.array([part @ solved for part in scaled])
        traces = np.array([(precision * part).sum() for part in scaled])
        score = (moved @ solved - traces) / 2 - (logs - centre) / spread**2
        step = np.linalg.solve(moved @ precision @ moved.T / 2 + np.diag(spread**-2), score)
        logs += np.clip(step, -1, 1)
        if np.abs(step).max() < 0.05:
            break
    return np.exp(logs)
