"""Evenly spread points, for integrals with less noise than random ones give."""

import numpy as np

from geocausal.core.runtime import Array

_PRIMES = [n for n in range(2, 200) if all(n % d for d in range(2, n))]
_STEPS = np.sqrt(_PRIMES) % 1


def low_discrepancy(
    index: int | Array, dimensions: int, rng: np.random.Generator, *, skip: int = 0
) -> Array:
    """Return points of a randomly shifted Kronecker sequence, each uniform on the unit cube.

    Any run of consecutive points is evenly spread. ``index`` is a count, or the positions
    wanted. Dimensions past the first ``skip`` are used, and are plain random when they run out.
    """
    index = np.arange(index) if isinstance(index, int) else index
    if skip + dimensions > len(_STEPS):
        return rng.random((len(index), dimensions))
    points = _STEPS[skip : skip + dimensions, None] * index + rng.random((dimensions, 1))
    return (points - np.floor(points)).T
