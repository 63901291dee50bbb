"""Regression to the mean: the part of the treated cells' history that was luck.

A fit takes the treated cells' earlier events for their lasting level. If the cells were chosen for
those events, some of them were chance, and would not have come again.

**How many.** Let ``g(x)`` be the probability that a cell with the history x is chosen. If x is a
Poisson count with the mean λ, the identity of Stein and Chen gives the excess that the choice
captures:

    E[(x − λ) · g(x)] = E[x · (g(x) − g(x − 1))].

The right side holds no λ, so its sum over the cells estimates the treated cells' excess b. It needs
no model of the cells' levels, and it extrapolates from no cell to another. It is small where counts
are large, since few cells then lie within chance of the threshold. For clustered events it is
multiplied by their dispersion. The other cells lack the same b events. So with ``X_1`` and ``X_0``
the earlier background events of the two sides, the log of the background that the treated cells
would have had without the policy moves by

    δ = log(1 − b / X_1) − log(1 + b / X_0).

Each cell's term of b is also its standard error, which gives δ a variance. No event was seen under
that background, so δ changes no other parameter.

**Which rule.** We do not know g. Each candidate is a probit in a statistic of the history,

    g = π · Φ((statistic − threshold) / s).

The threshold is such that the right number of cells is expected to be treated. A share π below 1
means that they were drawn by lot from a longer list. The statistic is the square root of a recent
count, or a recent rise, and its Poisson error is about a half. The blur s says how sharp the edge
is. Bayes's theorem weighs the rules by which cells were in fact treated.

A *sharp* rule, whose s is under a half, can only have used these very counts. A *blurred* rule may
as well have followed something lasting, such as the counts of other years, and δ is then 0. By
default we read blurred rules in that way. If the user says that counts decided, something else
must still have blurred the edge, and the two readings get equal weight. The fit takes the posterior
mean of δ, and its posterior variance.

References
----------
Chen (1975). Poisson approximation for dependent trials. Annals of Probability 3, 534-545.

Hauer (1980). Bias-by-selection: overestimation of the effectiveness of safety countermeasures
caused by the process of selection for treatment.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy

from geocausal.core.data.catalogue import Catalogue
from geocausal.core.runtime import Array
from geocausal.errors import InputError
from geocausal.messages import Message

#: Before the counts are seen, this is the probability that the rule is sharp.
_PRIOR = 0.25
#: If the user says that counts decided, this is the probability that a blurred rule has its δ.
_TRUST = 0.5
#: The history is cut into so many parts, and a rule looks at one of these numbers of the latest.
_PARTS = 6
_WINDOWS = (1, 2, 3, 4, 6)
#: The values of s. The largest is as good as a choice at random.
_SHARP_IN_COUNTS = (0.05, 0.2)
_SHARP_IN_RISES = (0.02, 0.15)
_BLURRED_IN_COUNTS = (0.5, 1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0)
_BLURRED_IN_RISES = (1.0, 2.0)
_POISSON_ERROR = 0.5
#: The values of π.
_LOTTERIES = (1.0, 0.5, 0.25)
#: With more start dates than this, neighbouring ones are taken together.
_MOST_COHORTS = 8
#: No more than this share of the treated cells' history is put down to luck, so δ stays finite.
_MOST_LUCK = 0.9
_BISECTIONS = 24


class Selection(NamedTuple):
    """What the fit makes of how the treated cells were chosen."""

    #: The probability of a choice by counts: as the data have it, and as it was used.
    evidence: float
    weight: float
    #: δ and its variance, as they were used.
    shift: float
    variance: float
    #: δ, if the cells were chosen for their counts.
    shift_if_counts: float


class _Rule(NamedTuple):
    """A way to choose cells."""

    #: The number of the history's latest parts that count as recent.
    window: int
    by_rise: bool
    blur: float

    @property
    def is_sharp(self) -> bool:
        return self.blur < _POISSON_ERROR


class _Reading(NamedTuple):
    """By rule and π: how well it explains a cohort, and the δ and the variance that it gives."""

    is_sharp: Array
    log_likelihood: Array
    shift: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Cohort:
    """The cells that were not yet treated at some date, of which some started then."""

    chosen: Array
    #: By cell and part of the time before that date: all events, and the background events.
    counts: Array
    background: Array
    #: About how many events the chosen cells would have had while they were treated.
    importance: float


def check_choice(catalogue: Catalogue, chosen_by: str | None) -> None:
    """Refuse ``chosen_by="counts"`` where there are no counts to have been chosen by."""
    if chosen_by != "counts":
        return
    if catalogue.setting.schedule.throughout or not catalogue.first_post:
        raise InputError(
            Message(
                "{chosen_by='counts'} looks at each cell's events before treatment, and this "
                "study has no period before treatment. Start it earlier, so that it holds the "
                "events for which the cells were chosen."
            )
        )
    if not any(True for _ in cohorts(catalogue, np.ones(len(catalogue)))):
        raise InputError(
            Message(
                "{chosen_by='counts'} compares the treated cells' earlier events with those of "
                "the cells that were left out, and one side has none. Widen the window, or start "
                "the study earlier."
            )
        )


def selection(catalogue: Catalogue, p_background: Array, chosen_by: str | None) -> Selection | None:
    """Weigh the rules of choice. Return None if no cohort has a history to be chosen by."""
    found = list(cohorts(catalogue, p_background))
    return selection_of(found, chosen_by) if found else None


def selection_of(found: list[Cohort], chosen_by: str | None) -> Selection:
    """Weigh the rules of choice. The cohorts have their own rules, but all sharp or all blurred."""
    readings = [_reading(cohort) for cohort in found]
    shares = np.array([cohort.importance for cohort in found])
    shares = shares / shares.sum()

    log_likelihood, shift, variance = np.zeros((3, 2))  # By whether the rules are sharp.
    for reading, share in zip(readings, shares, strict=True):
        for sharp in (0, 1):
            rules = reading.is_sharp == sharp
            logs = reading.log_likelihood[rules]
            log_likelihood[sharp] += scipy.special.logsumexp(logs) - np.log(len(logs))
            posterior = scipy.special.softmax(logs)
            own_shift, own_variance = _mixed(
                posterior, reading.shift[rules], reading.variance[rules]
            )
            shift[sharp] += share * own_shift
            variance[sharp] += share**2 * own_variance

    posterior = scipy.special.softmax(log_likelihood + np.log([1 - _PRIOR, _PRIOR]))
    evidence = float(posterior[1])
    # The three cases are a blurred rule without its δ, the same with it, and a sharp rule.
    cases = posterior[[0, 0, 1]] * [1 - _TRUST, _TRUST, 1]
    if_counts = _mixed(cases, np.append(0.0, shift), np.append(0.0, variance))
    if chosen_by == "counts":
        return Selection(evidence, 1.0, *if_counts, if_counts[0])
    if chosen_by is not None:
        return Selection(evidence, 0.0, 0.0, 0.0, if_counts[0])
    if_only_sharp = _mixed(posterior, shift * [0, 1], variance * [0, 1])
    return Selection(evidence, evidence, *if_only_sharp, if_counts[0])


def cohorts(catalogue: Catalogue, p_background: Array) -> Iterator[Cohort]:
    """Yield the cohorts that have earlier events, as have some of the cells that they left out."""
    z = catalogue.setting.schedule
    compared = catalogue.setting.compared
    dates = np.unique(z.start[z.treated])
    # Events that only excite have no probability, and count in full.
    p_background = np.where(np.arange(len(catalogue)) < catalogue.first_scored, 1.0, p_background)
    time_treated = z.time_due(np.array([0.0, catalogue.setting.end]), catalogue.setting.end)[:, 0]

    for group in np.array_split(dates, np.clip(len(dates), 1, _MOST_COHORTS)):
        if not len(group) or group[0] <= 0:
            continue
        start = group[0]
        chosen = z.treated & np.isin(z.start, group) & compared
        candidates = (~z.treated | (z.start >= start)) & compared

        earlier = catalogue.t <= start
        part = np.clip(catalogue.t[earlier] / start * _PARTS, 0, _PARTS - 1).astype(int)
        entry = catalogue.cell[earlier] * _PARTS + part
        size = catalogue.size[earlier]
        counts = np.rint(np.bincount(entry, size, len(z) * _PARTS)).astype(int).reshape(-1, _PARTS)
        background = np.bincount(entry, size * p_background[earlier], counts.size)
        background = background.reshape(-1, _PARTS)

        importance = float(background[chosen].sum(axis=1) @ time_treated[chosen] / start)
        if importance > 0 and background[candidates & ~chosen].any():
            yield Cohort(chosen[candidates], counts[candidates], background[candidates], importance)


def _rules() -> list[_Rule]:
    """List the candidate rules."""
    rules = [_Rule(_PARTS, False, blur) for blur in _BLURRED_IN_COUNTS]
    for window in _WINDOWS:
        rules += [_Rule(window, False, blur) for blur in _SHARP_IN_COUNTS]
        if window < _PARTS:
            rules += [_Rule(window, True, blur) for blur in _SHARP_IN_RISES + _BLURRED_IN_RISES]
    return rules


def _reading(cohort: Cohort) -> _Reading:
    """Try every rule, with every π, on one cohort."""
    n_chosen = np.count_nonzero(cohort.chosen)
    n_cells = len(cohort.chosen)
    # A list that holds most of the cells would make any lottery look like a choice by counts.
    lotteries = np.array([x for x in _LOTTERIES if x == 1 or n_chosen / x <= n_cells / 2])
    of_chosen = cohort.background[cohort.chosen].sum()
    of_others = cohort.background[~cohort.chosen].sum()
    dispersion = _dispersion(cohort)

    rows = []
    for rule in _rules():
        # With few periods, a part of the history may be empty. A rule that needs it ranks no cell.
        older, recent = np.hsplit(cohort.counts, [_PARTS - rule.window])
        if rule.window < _PARTS and not (recent.any() and older.any()):
            continue
        log_likelihood, excess, variance = _tried(rule, cohort, lotteries)
        excess = np.clip(dispersion * excess, -_MOST_LUCK * of_others, _MOST_LUCK * of_chosen)
        shift = np.log1p(-excess / of_chosen) - np.log1p(excess / of_others)
        variance = variance * (dispersion / (of_chosen - excess)) ** 2
        rows.append([np.full(len(lotteries), rule.is_sharp), log_likelihood, shift, variance])
    return _Reading(*np.hstack(rows))


def _tried(rule: _Rule, cohort: Cohort, lotteries: Array) -> tuple[Array, Array, Array]:
    """Return, for each π, a rule's log-likelihood, and b and its variance for Poisson counts."""
    # Cells with the same history are taken together.
    base = cohort.counts.sum(axis=1).max() + 1
    key = cohort.counts[:, -rule.window :].sum(axis=1) * base + cohort.counts.sum(axis=1)
    keys, position, cells = np.unique(key, return_inverse=True, return_counts=True)
    recent, total = np.divmod(keys, base)
    chosen = np.bincount(position, cohort.chosen)
    recent_share = (cells @ recent) / (cells @ total)

    def statistic(recent: Array, total: Array) -> Array:
        if rule.by_rise:
            return (recent - recent_share * total) / np.sqrt(np.maximum(total, 0) + 1)
        return np.sqrt(np.maximum(recent, 0))

    lottery = lotteries[:, None]
    values = statistic(recent, total)
    threshold = rule.blur * _thresholds(values / rule.blur, cells, chosen.sum() / lottery)

    def g(values: Array, blur: float) -> Array:
        return lottery * scipy.special.ndtr((values - threshold) / blur)

    probability = g(values, rule.blur).clip(1e-4 / cells.sum(), 1 - 1e-3)  # Rules have exceptions.
    log_likelihood = np.log(probability) @ chosen + np.log1p(-probability) @ (cells - chosen)

    # At a sharp edge, b would rest on the few cells that lie on it. So it takes in those nearby.
    blur = max(rule.blur, _POISSON_ERROR)
    without_a_recent_event = g(statistic(recent - 1, total - 1), blur)
    without_an_older_event = g(statistic(recent, total - 1), blur)
    excess = recent * (g(values, blur) - without_a_recent_event)
    excess += (total - recent) * (g(values, blur) - without_an_older_event)
    return log_likelihood, excess @ cells, excess**2 @ cells


def _thresholds(values: Array, cells: Array, listed: Array) -> Array:
    """Find by bisection the probit's thresholds at which some numbers of cells are listed."""
    values, position = np.unique(values, return_inverse=True)
    cells = np.bincount(position, cells)
    low = np.full_like(listed, values.min() - 6)
    high = np.full_like(listed, values.max() + 6)
    for _ in range(_BISECTIONS):
        threshold = (low + high) / 2
        lists_too_many = (scipy.special.ndtr(values - threshold) @ cells)[:, None] > listed
        low = np.where(lists_too_many, threshold, low)
        high = np.where(lists_too_many, high, threshold)
    return threshold


def _dispersion(cohort: Cohort) -> float:
    """Return the covariance of a count with its background events, over the count's mean.

    It is measured between the thirds of the history, about each cell's own level.
    """
    counts = cohort.counts.reshape(-1, 3, _PARTS // 3).sum(axis=2)
    background = cohort.background.reshape(-1, 3, _PARTS // 3).sum(axis=2)

    def independent(table: Array) -> Array:
        return np.outer(table.sum(axis=1), table.sum(axis=0)) / table.sum()

    covariance = np.sum((counts - independent(counts)) * (background - independent(background)))
    if_poisson = np.sum(independent(counts) * (1 - counts.sum(axis=0) / counts.sum()))
    return float(max(covariance, 0.0) / if_poisson) if if_poisson > 0 else 1.0


def _mixed(probabilities: Array, means: Array, variances: Array) -> tuple[float, float]:
    """Return the mean and the variance of a mixture."""
    mean = probabilities @ means
    return float(mean), float(probabilities @ (variances + (means - mean) ** 2))
