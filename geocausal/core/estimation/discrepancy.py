"""The paper's discrepancy method: a search among the labellings.

The paper's discrepancy-guided proposals, and a search that picks among them.

A cell's discrepancy is ``D_j = N_j − C_j0``: its count, less the control process's prediction.
A proposal draws ``P± ~ Poisson(factor · Σ_j D_j±)`` flips, shares them among the cells in
proportion to ``D_j±``, and there turns control labels to treated (+) or treated to control (−).

The change in ℓ is exact. It touches only the flipped events and their candidate children.

The paper's stochastic EM: a discrepancy-guided search, and weighted labellings.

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
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.branching import draw_displacements, draw_offsets
from geocausal.core.estimation.newton import Maximum, maximise
from geocausal.core.estimation.spec import Options
from geocausal.core.inference.covariance import covariance
from geocausal.core.inference.solution import Optimum, Round
from geocausal.core.likelihood.complete import Likelihood
from geocausal.core.runtime import Array, Stream, compiled, compiled_in_place, generator
from geocausal.core.sampler import Weights
from geocausal.core.theta import Theta
from geocausal.errors import require_choice, require_count, require_within

_CHILDREN = 8  # Drawn for each event.
_IMMIGRANTS = 20_000


class Predicted(NamedTuple):
    """The terms of ``C_j0 = ∫ λ_0`` over cell j, for any labelling."""

    #: By cell.
    background: Array
    #: By event, its label and draw: the cell where a control child lands, or −1 if it is lost.
    landing: Array
    #: By event and its label: the expected children that each draw stands for.
    weight: Array

    @classmethod
    def draw(cls, likelihood: Likelihood, theta: Theta, rng: np.random.Generator) -> "Predicted":
        """Integrate over time exactly, and share the result among the cells by simulation."""
        catalogue = likelihood.catalogue
        model = likelihood.model
        support = likelihood.support
        setting = catalogue.setting
        theta = theta.frozen()
        t = catalogue.t
        landing = np.full((len(t), 2, _CHILDREN), -1)
        weight = np.zeros((len(t), 2))
        for label in (parent for child, parent in model.channels if child == 0):
            lags = (setting.treatment_time - t, setting.end - t)
            children = model.productivity(theta, 0, label, catalogue.mark).value
            children = children * model.share_of_lags(theta, support, label, *lags).value
            weight[:, label] = children / _CHILDREN
            rows = np.flatnonzero(children > 0)
            parent = np.repeat(rows, _CHILDREN)
            uniform = rng.random((len(parent), 3))
            step = draw_offsets(model, theta, support, label, catalogue.mark[parent], uniform)
            cell = _cell_of(likelihood, catalogue.xy[parent] + step.xy)
            if label and model.cross == "local":
                cell[setting.treated[cell]] = -1
            landing[rows, label] = cell.reshape(-1, _CHILDREN)
        return cls(_background(likelihood, theta, rng), landing, weight)

    def counts(self, labels: Array) -> Array:
        """Return ``C_j0`` by cell."""
        return _counts(self, labels)


@compiled
def _counts(predicted: Predicted, labels: Array) -> Array:
    counts = predicted.background.copy()
    for i in range(len(labels)):
        for cell in predicted.landing[i, labels[i]]:
            if cell >= 0:
                counts[cell] += predicted.weight[i, labels[i]]
    return counts


def _background(likelihood: Likelihood, theta: Theta, rng: np.random.Generator) -> Array:
    setting = likelihood.catalogue.setting
    model = likelihood.model
    field = setting.field
    cell = setting.field.cell
    timeline = likelihood.immigration.timeline(theta)
    counted = timeline.expected(theta) * (timeline.after & ~timeline.cell_periods.status)
    expected: Array = np.bincount(timeline.cell_periods.cell, counted)[cell] * field.within_cell(
        theta, 0
    )
    if model.disperses:
        each = _IMMIGRANTS // len(cell) + 1
        patch = np.repeat(np.arange(len(cell)), each)
        xy = field.scatter(patch, rng.random((len(patch), 3)), rng)
        xy += draw_displacements(model, theta, likelihood.support, rng.random((len(patch), 2))).xy
        cell = _cell_of(likelihood, xy)
        expected = expected[patch] / each
    return np.bincount(cell + 1, expected, len(setting.treated) + 1)[1:]


def _cell_of(likelihood: Likelihood, xy: Array) -> Array:
    field = likelihood.catalogue.setting.field
    patch = field.patches.locate(xy)
    return np.where(patch >= 0, field.cell[patch], -1)


#: Intensities are updated by subtraction, so this share of an event's greatest one counts as zero.
_ROUNDING = 1e-12


class Rules(NamedTuple):
    """How to propose, and how to choose."""

    proposals: int
    temperature: float
    least_factor: float
    most_factor: float
    most_flips: int
    #: Whether ``N_j`` counts all of a cell's events, or those labelled control.
    all_events: bool
    #: Whether each iteration replaces ``C_j0`` by a Poisson count of that mean.
    simulated: bool
    ranked: bool
    temporal_weight: float


class _Layout(NamedTuple):
    """What stays the same throughout a search."""

    cell: Array
    #: The events after treatment of cell j are ``member[first_member[j]:first_member[j + 1]]``.
    first_member: Array
    member: Array
    #: Likewise the pairs in which an event is the parent, and the child of each.
    first_pair: Array
    pair: Array
    child: Array
    #: By event: its preference under the temporal weight.
    recency: Array


class _State(NamedTuple):
    labels: Array
    #: ``λ_k(i)``, by event and label, and the least value of it that is not zero.
    intensity: Array
    floor: Array
    #: ``N_j`` and ``C_j0``, by cell.
    counted: Array
    expected: Array
    #: Scratch space for one proposal: whether an event flips, its change in λ, and a list of the
    #: events that are affected, with a mark on each.
    flipping: Array
    change: Array
    affected: Array
    listed: Array


class Search:
    """A labelling that climbs the complete-data likelihood, from the status of the cells."""

    def __init__(
        self,
        likelihood: Likelihood,
        rules: Rules,
        factor: float,
        temporal_scale: float,
        rng: np.random.Generator,
    ) -> None:
        catalogue = likelihood.catalogue
        pairs = likelihood.pairs
        n = len(catalogue)
        post = catalogue.first_post
        self.labels = catalogue.status.copy()
        self.factor = factor
        self._likelihood = likelihood
        self._rules = rules
        self._rng = rng
        member = post + np.argsort(catalogue.cell[post:], kind="stable")
        cells = np.arange(len(catalogue.setting.treated) + 1)
        since = np.maximum(catalogue.t - catalogue.setting.treatment_time, 0.0)
        first_pair, pair, child = _by_parent(pairs.first, pairs.parent, post)
        self._layout = _Layout(
            catalogue.cell.astype(np.int64),
            np.searchsorted(catalogue.cell[member], cells),
            member,
            first_pair,
            pair,
            child,
            np.exp(-np.minimum(since / temporal_scale, 600.0)),
        )
        self._scratch = (
            np.zeros(n, bool),
            np.zeros((n, 2)),
            np.zeros(n, np.int64),
            np.zeros(n, bool),
        )

    def aim(self, theta: Theta) -> None:
        """Evaluate the intensities and the discrepancies at new parameters."""
        catalogue = self._likelihood.catalogue
        labels = self.labels
        self._weights = weights = self._likelihood.weights(theta)
        self._predicted = Predicted.draw(self._likelihood, theta, self._rng)
        post = slice(catalogue.first_post, None)
        counted = (labels[post] == 0) | self._rules.all_events
        counts = np.bincount(catalogue.cell[post], counted, len(catalogue.setting.treated))
        greatest = weights.intensities(labels) + weights.intensities(1 - labels)
        self._state = _State(
            labels,
            weights.intensities(labels),
            _ROUNDING * greatest + 1e-300,
            counts.astype(float),
            self._predicted.counts(labels),
            *self._scratch,
        )

    @property
    def discrepancy(self) -> Array:
        """``D_j`` by cell, for the current labels."""
        return self._state.counted - self._state.expected

    def climb(self, iterations: int, enough: int) -> tuple[int, int]:
        """Iterate, but stop after ``enough`` accepted flips. Return the iterations and flips."""
        done, flips, self.factor = _climb(
            self._weights, self._predicted, self._layout, self._state, self._rules,
            self.factor, iterations, enough, self._rng,
        )  # fmt: skip
        return done, flips

    def neighbours(self, count: int) -> tuple[Array, Array]:
        """Return the current labelling and proposals from it, as columns, and their gains in ℓ."""
        return _neighbours(
            self._weights, self._layout, self._state, self._rules, self.factor, count, self._rng
        )


@compiled
def _by_parent(first: Array, parent: Array, first_post: int) -> tuple[Array, Array, Array]:
    """List the pairs by parent, for the parents that can change their label."""
    start = np.zeros(len(first), np.int64)
    for j in parent:
        start[j + 1] += j >= first_post
    start = np.cumsum(start)
    cursor = start.copy()
    pair = np.empty(start[-1], np.int64)
    child = np.empty(start[-1], np.int32)
    for i in range(len(first) - 1):
        for p in range(first[i], first[i + 1]):
            j = parent[p]
            if j >= first_post:
                pair[cursor[j]] = p
                child[cursor[j]] = i
                cursor[j] += 1
    return start, pair, child


@compiled
def _climb(
    weights: Weights,
    predicted: Predicted,
    layout: _Layout,
    state: _State,
    rules: Rules,
    factor: float,
    iterations: int,
    enough: int,
    rng: np.random.Generator,
) -> tuple[int, int, float]:
    """Move to one of the proposals, or stay, with probability ∝ exp(ℓ / temperature)."""
    flips = np.empty(rules.most_flips, np.int64)
    chosen = np.empty(rules.most_flips, np.int64)
    shares = np.empty((2, len(state.counted)))
    done = accepted = 0
    while done < iterations and accepted < enough:
        _accumulate(state, rules, shares, rng)
        # The greatest of ℓ plus Gumbel noise is such a draw.
        best = -rules.temperature * np.log(rng.standard_exponential())
        size = 0
        for _ in range(rules.proposals):
            count = _propose(layout, state, rules, shares, factor, flips, rng)
            gain = _gain(weights, layout, state, flips[:count], False)
            gain -= rules.temperature * np.log(rng.standard_exponential())
            if gain > best:
                best, size, flips, chosen = gain, count, chosen, flips
        _move_discrepancy(predicted, layout, state, rules, chosen[:size])
        _gain(weights, layout, state, chosen[:size], True)
        factor = min(2 * factor, rules.most_factor) if size else max(factor / 2, rules.least_factor)
        done = done + 1
        accepted = accepted + size
    return done, accepted, factor


@compiled
def _neighbours(
    weights: Weights,
    layout: _Layout,
    state: _State,
    rules: Rules,
    factor: float,
    count: int,
    rng: np.random.Generator,
) -> tuple[Array, Array]:
    labellings = np.empty((len(state.labels), count), np.uint8)
    gains = np.zeros(count)
    flips = np.empty(rules.most_flips, np.int64)
    shares = np.empty((2, len(state.counted)))
    _accumulate(state, rules, shares, rng)
    for m in range(count):
        size = _propose(layout, state, rules, shares, factor, flips, rng) if m else 0
        gains[m] = _gain(weights, layout, state, flips[:size], False)
        for i in range(len(state.labels)):
            labellings[i, m] = state.labels[i]
        for i in flips[:size]:
            labellings[i, m] = 1 - state.labels[i]
    return labellings, gains


@compiled
def _accumulate(state: _State, rules: Rules, shares: Array, rng: np.random.Generator) -> None:
    """Write the running sums of ``D+`` and ``D−``. The row is the label that they take away."""
    excess = deficit = 0.0
    for j in range(len(state.counted)):
        expected = max(state.expected[j], 0.0)
        gap = state.counted[j] - (rng.poisson(expected) if rules.simulated else expected)
        excess = excess + max(gap, 0.0)
        deficit = deficit + max(-gap, 0.0)
        shares[0, j] = excess
        shares[1, j] = deficit


@compiled
def _propose(
    layout: _Layout,
    state: _State,
    rules: Rules,
    shares: Array,
    factor: float,
    flips: Array,
    rng: np.random.Generator,
) -> int:
    """Write the events to flip, and return their number. A cell that runs out gives fewer."""
    # Two Poisson budgets are one, whose flips each take a direction at random.
    excess = shares[0, -1]
    total = shares[0, -1] + shares[1, -1]
    count = 0
    for _ in range(min(rng.poisson(factor * total), len(flips))):
        u = rng.random() * total
        label = int(u >= excess)
        cell = min(np.searchsorted(shares[label], u - label * excess, "right"), shares.shape[1] - 1)
        early = rules.temporal_weight > 0 and rng.random() < rules.temporal_weight
        i = _pick(layout, state, cell, label, rules.ranked, early, rng.random())
        if i >= 0:
            flips[count] = i
            state.flipping[i] = True
            count += 1
    for k in range(count):
        state.flipping[flips[k]] = False
    return count


@compiled_in_place
def _pick(
    layout: _Layout, state: _State, cell: int, label: int, ranked: bool, early: bool, u: float
) -> int:
    """Choose an event that has a label: by its score, by its recency, or uniformly. −1 is none."""
    members = range(layout.first_member[cell], layout.first_member[cell + 1])
    chosen = -1
    best = -np.inf
    total = 0.0
    for m in members:
        i = layout.member[m]
        if state.labels[i] == label and not state.flipping[i]:
            total += layout.recency[i] if early else 1.0
            if ranked:
                odds = state.intensity[i, 1 - label] / max(state.intensity[i, label], 1e-300)
                chosen, best = (i, odds) if odds > best else (chosen, best)
    if ranked:
        return chosen
    left = u * total
    for m in members:
        i = layout.member[m]
        if state.labels[i] == label and not state.flipping[i]:
            chosen = i
            left = left - (layout.recency[i] if early else 1.0)
            if left < 0:
                break
    return chosen


@compiled_in_place
def _gain(weights: Weights, layout: _Layout, state: _State, flips: Array, keep: bool) -> float:
    """Return the change in ℓ from some flips: −∞ if they leave an event with no origin."""
    labels = state.labels
    change = state.change
    affected = state.affected
    listed = state.listed
    gain = 0.0
    count = len(flips)
    for k, j in enumerate(flips):
        affected[k] = j
        listed[j] = True
        state.flipping[j] = True
    for j in flips:
        old = np.int64(labels[j])
        new = 1 - np.int64(labels[j])
        gain += weights.children[j, old] - weights.children[j, new]
        for q in range(layout.first_pair[j], layout.first_pair[j + 1]):
            p = layout.pair[q]
            i = layout.child[q]
            change[i, old] -= weights.stay[p, old]
            change[i, new] += weights.stay[p, new]
            if len(weights.switch):
                change[i, new] -= weights.switch[p, old]
                change[i, old] += weights.switch[p, new]
            if not listed[i]:
                affected[count] = i
                listed[i] = True
                count += 1

    ratio = 1.0  # One logarithm serves many events.
    for k in range(count):
        i = affected[k]
        old = np.int64(labels[i])
        new = 1 - old if state.flipping[i] else old
        after = state.intensity[i, new] + change[i, new]
        if after > state.floor[i, new]:
            ratio *= after / max(state.intensity[i, old], state.floor[i, old])
        else:
            gain = -np.inf
        if not 1e-8 < ratio < 1e8:
            gain = gain + np.log(ratio)
            ratio = 1.0
        if keep:
            labels[i] = new
            state.intensity[i, 0] += change[i, 0]
            state.intensity[i, 1] += change[i, 1]
        change[i, 0] = 0.0
        change[i, 1] = 0.0
        listed[i] = False
        state.flipping[i] = False
    return gain + np.log(ratio)


@compiled_in_place
def _move_discrepancy(
    predicted: Predicted, layout: _Layout, state: _State, rules: Rules, flips: Array
) -> None:
    """Update ``D`` for flips that are about to be made."""
    for i in flips:
        if not rules.all_events:
            state.counted[layout.cell[i]] += 1.0 if state.labels[i] else -1.0
        for label in range(2):
            weight = predicted.weight[i, label] * (1 if label == state.labels[i] else -1)
            for draw in range(predicted.landing.shape[2]):
                if predicted.landing[i, label, draw] >= 0:
                    state.expected[predicted.landing[i, label, draw]] -= weight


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
