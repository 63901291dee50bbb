"""The compiled loops over events and their candidate parents, which give ``Σ_i log λ_{r_i}(i)``.

`score_exactly` takes one labelling, in double precision. `score_in_lanes` takes a sampler's many,
in single precision, whose errors vanish beside the Monte Carlo error. Both give the score by
parameter, with the value in a last row; and the lower half of ``Σ_i ∇log λ ∇log λᵀ``.
"""

from typing import Any, NamedTuple

import numpy as np

from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.lanes import LANES, TINY, full, load, log, store, total, where
from geocausal.core.runtime import Array, compiled_in_place, compiled_inline

#: Hessians vary little between a sampler's labellings, and are averaged over the first so many.
HESSIAN_DRAWS = 2 * LANES


class Draws(NamedTuple):
    """Labellings."""

    #: By event and labelling.
    labels: Array
    #: Each event's mean label: over all the labellings, and over those that give the Hessian.
    share: Array
    early_share: Array
    in_lanes: bool

    @classmethod
    def of(cls, labels: Array, sampled: bool) -> "Draws":
        """Take one labelling, or several as columns."""
        labels = np.ascontiguousarray(labels.reshape(len(labels), -1), dtype=np.uint8)
        in_lanes = sampled and labels.shape[1] % LANES == 0
        few = min(labels.shape[1], HESSIAN_DRAWS) if in_lanes else labels.shape[1]
        share, early = shares = np.empty((2, len(labels)))
        _mean_labels(labels, few, shares)
        return cls(labels, share, early, in_lanes)

    def take(self, rows: slice) -> "Draws":
        """Select events."""
        return Draws(self.labels[rows], self.share[rows], self.early_share[rows], self.in_lanes)


class Rows(NamedTuple):
    """Event ``event[row]`` has the candidate parents ``parent[first[row]:first[row + 1]]``."""

    event: Array
    #: The rows before this one are not scored.
    skip: int
    first: Array
    parent: Array


class Moments(NamedTuple):
    """Means over the labellings, by event. ``1_k`` is its having label k, and λ its intensity."""

    #: ``1_k / λ`` by label, over all the labellings.
    inverse: Array
    #: The rest are over those that give the Hessian. ``1_k / λ`` again, and ``1_k / λ²``, which
    #: is of use only where label k has a background.
    inverse_again: Array
    inverse_square: Array
    #: ``∇log λ``, and by label ``1_k ∇log λ / λ``.
    gradient: Array
    weighted_gradient: Array

    @classmethod
    def zeros(cls, events: int, parameters: int) -> "Moments":
        """Make room."""
        shapes = [(2,), (2,), (2,), (parameters,), (2, parameters)]
        return cls(*(np.zeros((events, *shape)) for shape in shapes))


class Terms(NamedTuple):
    """Factors over the same rows, stacked."""

    value: Array  # By factor and row.
    log_gradient: Array  # By factor, slot and row.
    parameter: Array  # By factor and slot; -1 in unused slots.
    #: By factor: its first so many slots hold the slopes that differ from row to row.
    varying: Array
    #: Output: the mean over labellings of (whether the term is part of λ) / λ.
    weight: Array

    @classmethod
    def stack(cls, factors: list[Factor], names: list[str], rows: int, real: Any) -> "Terms":
        """Stack in some precision."""
        slots = max((len(factor.log_gradient) for factor in factors), default=0)
        value = np.empty((len(factors), rows), real)
        slope = np.empty((len(factors), slots, rows), real)
        parameter = np.full((len(factors), slots), -1)
        varying = np.zeros(len(factors), np.int64)
        for position, factor in enumerate(factors):
            value[position] = factor.value
            slopes = sorted(factor.log_gradient.items(), key=lambda item: -np.ndim(item[1]))
            for slot, (name, d) in enumerate(slopes):
                slope[position, slot] = d
                parameter[position, slot] = names.index(name)
                varying[position] += np.ndim(d)
        return cls(value, slope, parameter, varying, np.zeros_like(value))


@compiled_in_place
def score_exactly(
    labels: Array,
    column: int,
    sums: Array,
    outer: Array,
    gradient: Array,
    pairs: Rows,
    background: Terms,
    excitation: Terms,
    channels: Array,
    moments: Moments,
) -> None:
    """Add one labelling's part to the sums and the means. ``gradient`` is scratch space."""
    first = pairs.first
    parent = pairs.parent
    each = 1 / labels.shape[1]
    for row in range(pairs.skip, len(first) - 1):
        i = pairs.event[row]
        k = labels[i, column]
        intensity = background.value[k, row]
        for a in range(len(gradient)):
            gradient[a] = 0.0
        for slot in range(background.parameter.shape[1] if intensity > 0 else 0):
            a = background.parameter[k, slot]
            if a >= 0:
                gradient[a] += intensity * background.log_gradient[k, slot, row]
        low = np.uint64(first[row])
        high = np.uint64(first[row + 1])
        for c in range(len(channels)):
            if channels[c, 0] != k:
                continue
            for p in range(low, high):
                if labels[np.uint32(parent[p]), column] == channels[c, 1]:
                    g = excitation.value[c, p]
                    intensity += g
                    for slot in range(excitation.parameter.shape[1]):
                        a = excitation.parameter[c, slot]
                        if a >= 0:
                            gradient[np.uint64(a)] += g * excitation.log_gradient[c, slot, p]

        inverse = 1 / intensity if intensity > 0 else 0.0
        sums[-1, column] += np.log(intensity)
        for a in range(len(gradient)):
            gradient[a] *= inverse
            sums[a, column] += gradient[a]
            for b in range(a + 1):
                outer[a, b] += each * gradient[a] * gradient[b]
        background.weight[k, row] += each * inverse
        for c in range(len(channels)):
            if channels[c, 0] == k:
                for p in range(low, high):
                    counts = labels[np.uint32(parent[p]), column] == channels[c, 1]
                    excitation.weight[c, p] += each * inverse * counts
        if len(moments.inverse):
            moments.inverse[i, k] += each * inverse
            moments.inverse_again[i, k] += each * inverse
            moments.inverse_square[i, k] += each * inverse * inverse
            for a in range(len(gradient)):
                moments.gradient[i, a] += each * gradient[a]
                moments.weighted_gradient[i, k, a] += each * gradient[a] * inverse


def score_in_lanes(
    draws: Draws, parameters: int, pairs: Rows, background: Terms, excitation: Terms, *rest: Any
) -> tuple[Array, Array]:
    """Score all the labellings."""
    count = draws.labels.shape[1]
    (channels, slots) = excitation.parameter.shape
    longest = int(np.diff(pairs.first).max(initial=0))
    room = _Room(
        np.zeros(((parameters + 1) * count // LANES, LANES), np.float32),
        np.zeros((parameters * parameters, LANES), np.float32),
        np.empty((parameters, LANES), np.float32),
        np.empty(channels, np.int64),
        np.empty((channels, longest, 2), np.int64),
        np.zeros((channels, longest + 1, slots + 3), np.float32),
    )
    _score_in_lanes(draws.labels, draws.share, room, pairs, background, excitation, *rest)
    outer = room.outer.sum(axis=1, dtype=float).reshape(parameters, parameters)
    return room.sums.reshape(-1, count).astype(float), outer / min(count, HESSIAN_DRAWS)


class _Room(NamedTuple):
    """What `_score_in_lanes` writes."""

    sums: Array
    outer: Array
    #: For one event: the gradient of λ, by parameter.
    gradient: Array
    #: By channel: the number of parents whose labels are in doubt; each one's pair and first row
    #: of labels; and its term of λ, and then the derivatives. A last row sums the other parents.
    doubtful: Array
    entries: Array
    terms: Array


@compiled_in_place
def _score_in_lanes(
    labels: Array,
    share: Array,
    room: _Room,
    pairs: Rows,
    background: Terms,
    excitation: Terms,
    channels: Array,
    moments: Moments,
) -> None:
    first = pairs.first
    parent = pairs.parent
    gradient = room.gradient
    terms = room.terms
    batches = labels.shape[1] // LANES
    parameters = len(gradient)
    sure = terms.shape[1] - 1
    few = min(labels.shape[1], HESSIAN_DRAWS)
    for row in range(pairs.skip, len(first) - 1):
        i = pairs.event[row]
        for c in range(len(channels)):
            room.doubtful[c] = 0
            for slot in range(terms.shape[2]):
                terms[c, sure, slot] = 0
            for p in range(first[row], first[row + 1] if share[i] != 1 - channels[c, 0] else 0):
                j = parent[p]
                g = excitation.value[c, p]
                n = room.doubtful[c]
                if share[j] == channels[c, 1]:
                    terms[c, sure, 0] += g
                    for slot in range(excitation.varying[c]):
                        terms[c, sure, slot + 1] += g * excitation.log_gradient[c, slot, p]
                elif share[j] != 1 - channels[c, 1]:
                    room.entries[c, n, 0] = p
                    room.entries[c, n, 1] = j * batches
                    room.doubtful[c] = n + 1
                    terms[c, n, 0] = g
                    for slot in range(excitation.varying[c]):
                        terms[c, n, slot + 1] = g * excitation.log_gradient[c, slot, p]

        for batch in range(batches):
            treated = load(labels, i * batches + batch)
            intensity = full(0)
            for a in range(parameters):
                store(gradient, a, full(0))
            for k in range(2):
                if background.value[k, row] > 0:
                    term = where(treated == k, background.value[k, row], 0)
                    intensity += term
                    for slot in range(background.parameter.shape[1]):
                        slope = background.log_gradient[k, slot, row]
                        _add(gradient, background.parameter[k, slot], term * slope)
            for c in range(len(channels) if first[row] < first[row + 1] else 0):
                if share[i] == 1 - channels[c, 0]:
                    continue
                has = where(treated == channels[c, 0], 1, 0)
                varying = excitation.varying[c]
                for at in range(0, varying + 1, 3):  # Three sums fit in the registers.
                    x = full(terms[c, sure, at])
                    y = full(terms[c, sure, at + 1])
                    z = full(terms[c, sure, at + 2])
                    column = np.uint64(at)
                    for n in range(np.uint64(room.doubtful[c])):
                        r = load(labels, room.entries[c, n, 1] + batch)
                        r = r if channels[c, 1] else 1 - r
                        x += r * terms[c, n, column]
                        y += r * terms[c, n, column + np.uint64(1)]
                        z += r * terms[c, n, column + np.uint64(2)]
                    if at:
                        _add(gradient, excitation.parameter[c, at - 1], has * x)
                    else:
                        intensity += has * x
                        for slot in range(varying, excitation.parameter.shape[1]):
                            slope = excitation.log_gradient[c, slot, 0]
                            _add(gradient, excitation.parameter[c, slot], has * x * slope)
                    _add(gradient, excitation.parameter[c, at] if at < varying else -1, has * y)
                    if at + 1 < varying:
                        _add(gradient, excitation.parameter[c, at + 1], has * z)

            inverse = where(intensity > TINY, 1 / intensity, 0)
            _add(room.sums, parameters * batches + batch, log(intensity + TINY))
            for a in range(parameters):
                slopes = load(gradient, a) * inverse
                store(gradient, a, slopes)
                _add(room.sums, a * batches + batch, slopes)
            for k in range(2 if len(moments.inverse) else 0):
                moments.inverse[i, k] += total(where(treated == k, inverse, 0)) / labels.shape[1]
            if batch * LANES >= few:
                continue

            for a in range(parameters):
                slopes = load(gradient, a)
                for b in range(a + 1):
                    _add(room.outer, a * parameters + b, slopes * load(gradient, b))
                if len(moments.inverse):
                    moments.gradient[i, a] += total(slopes) / few
            for k in range(2):
                if share[i] == 1 - k:
                    continue
                weight = where(treated == k, inverse * (1 / few), 0)
                background.weight[k, row] += total(weight)
                if len(moments.inverse):
                    scale = background.value[k, row]  # Alone, 1 / λ² could overflow.
                    squares = np.float64(total(weight * (scale * inverse)))
                    moments.inverse_square[i, k] += squares / scale if scale > 0 else 0.0
                    moments.inverse_again[i, k] = background.weight[k, row]
                    for a in range(parameters):
                        moments.weighted_gradient[i, k, a] += total(weight * load(gradient, a))
                for c in range(len(channels)):
                    for n in range(room.doubtful[c] if channels[c, 0] == k else 0):
                        r = load(labels, room.entries[c, n, 1] + batch)
                        part = total(where(r == channels[c, 1], weight, 0))
                        excitation.weight[c, room.entries[c, n, 0]] += part
        for c in range(len(channels)):
            for p in range(first[row], first[row + 1]):
                if share[parent[p]] == channels[c, 1]:
                    excitation.weight[c, p] = background.weight[channels[c, 0], row]


@compiled_inline
def _add(array: Array, row: int, lanes: Any) -> None:
    if row >= 0:
        store(array, row, load(array, row) + lanes)


def sum_over_label(terms: Array, label: int, draws: Draws) -> Array:
    """Add up the events' terms, given as rows, in each labelling that gives them a label."""
    if not draws.in_lanes:
        return np.einsum("ai,im->am", terms, (draws.labels == label).astype(float))
    sums = np.zeros((len(terms), draws.labels.shape[1]), np.float32)
    _sum_departures(terms, draws.labels, draws.share, sums)
    mean = np.einsum("ai,i->a", terms, draws.share if label else 1 - draws.share)[:, None]
    return mean + sums if label else mean - sums


@compiled_in_place
def _sum_departures(terms: Array, labels: Array, share: Array, sums: Array) -> None:
    batches = labels.shape[1] // LANES
    for i in range(len(share)):
        for batch in range(batches if 0 < share[i] < 1 else 0):
            departure = load(labels, i * batches + batch) - share[i]
            for a in range(len(terms)):
                _add(sums, a * batches + batch, departure * terms[a, i])


@compiled_in_place
def _mean_labels(labels: Array, few: int, shares: Array) -> None:
    for i in range(len(labels)):
        for k in range(2):
            columns = few if k else labels.shape[1]
            count = 0
            for m in range(columns):
                count += labels[i, m]
            shares[k, i] = count / columns
