"""Sums by group, as sparse matrices."""

import numpy as np
import scipy

from geocausal.core.runtime import Array


def adder(group: Array, groups: int, weight: Array | None = None) -> "scipy.sparse.csr_array":
    """Return the matrix that adds up weighted rows by group."""
    weight = np.ones(len(group)) if weight is None else weight
    entries = np.flatnonzero(weight)
    values = weight[entries].astype(float)
    return scipy.sparse.csr_array((values, (group[entries], entries)), shape=(groups, len(group)))


def ranges(start: Array, stop: Array) -> tuple[Array, Array]:
    """List the integers of some ranges in turn. Return each one's range, and the integer itself."""
    counts = stop - start
    group = np.repeat(np.arange(len(counts)), counts)
    return group, np.arange(len(group)) + (stop - np.cumsum(counts))[group]
