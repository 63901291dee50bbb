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
