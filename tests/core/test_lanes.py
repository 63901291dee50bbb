"""Arithmetic in lanes, against NumPy's."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numba import njit

from geocausal.core.numerics import lanes
from geocausal.core.numerics.decay import Exponential, PowerLaw, height
from geocausal.core.numerics.derivatives import Factor
from geocausal.core.numerics.lanes import LANES, load, store, where


@njit
def functions(x, out):
    store(out, 0, lanes.exp(load(x, 0)))
    store(out, 1, lanes.log(load(out, 0)))
    return lanes.total(load(x, 0))


@njit
def arithmetic(a, b, out):
    x, y = load(a, 1), load(b, 1)
    x += 2
    store(out, 0, where((x > y) & (y <= 5), (1 - x) * y, where(x == y, 7, x / 0.5)))


@given(arrays(np.float32, LANES, elements=st.floats(-86, 86, width=32)))
def test_the_exponential_the_logarithm_and_the_sum(x):
    out = np.empty((2, LANES), np.float32)
    assert functions(x, out) == pytest.approx(x.sum(dtype=float), abs=1e-3)
    np.testing.assert_allclose(out[0], np.exp(x.astype(float)), rtol=1e-5)
    np.testing.assert_allclose(out[1], np.log(out[0].astype(float)), rtol=1e-6, atol=1e-6)


def test_the_exponential_neither_overflows_nor_vanishes():
    x, out = np.resize(np.float32([-np.inf, -1e6, 1e6, np.inf]), LANES), np.empty((2, LANES), "f")
    functions(x, out)
    np.testing.assert_allclose(out[1], np.sign(x) * lanes.LIMIT, rtol=1e-6)


def test_operators_and_rows_of_integers():
    rng, out = np.random.default_rng(0), np.empty(LANES, np.int32)
    a, b = rng.integers(-9, 9, (2, LANES), np.int32), rng.integers(0, 9, (2, LANES), np.uint8)
    a[1, 0], b[1, 0] = 198, 200
    arithmetic(a, b, out)
    x, y = a[1] + 2, b[1].astype(int)
    expected = np.where((x > y) & (y <= 5), (1 - x) * y, np.where(x == y, 7, 2 * x))
    np.testing.assert_array_equal(out, expected)


@given(st.integers(0, 3 * LANES), st.floats(0.01, 100))
def test_kernels_in_single_precision_match_double_at_any_length(count, rate):
    x = np.linspace(0, 2, count, dtype=np.float32)
    curves = Exponential(Factor(rate)), PowerLaw(Factor(0.1), Factor(1.5))
    found = height(*((curve, x) for curve in curves)).value
    exact = np.exp(-rate * x.astype(float)) * (1 + 10 * x.astype(float)) ** -1.5
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, exact, rtol=3e-5, atol=1e-37)
