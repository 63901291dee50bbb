"""Arrowhead matrices, against dense algebra."""

import numpy as np
import pytest
from scipy import sparse

from geocausal.core.numerics.arrowhead import Arrowhead

SHARED, CELLS = 4, 6
SIZE = SHARED + 2 * CELLS


@pytest.fixture
def dense():
    """The information of a regression in which each row belongs to one cell."""
    rng = np.random.default_rng(0)
    own = np.tile(np.eye(CELLS)[np.arange(60) % CELLS], 2)
    design = rng.normal(size=(60, SIZE)) * np.hstack([np.ones((60, SHARED)), own])
    return design.T @ design


def split(dense):
    return Arrowhead.from_sparse(sparse.csr_array(dense), SHARED)


def test_sums_and_products(dense):
    rng = np.random.default_rng(1)
    block, diagonal, vector = np.cov(rng.random((SHARED, 9))), rng.random(12), rng.random(SIZE)
    total = dense + sparse.block_diag([block, np.diag(diagonal)]).toarray()
    np.testing.assert_allclose(split(dense).plus(block, diagonal).times(vector), total @ vector)


@pytest.mark.parametrize("constraints", [0, 2])
def test_the_inverse_with_and_without_constraints(dense, constraints):
    rng = np.random.default_rng(1)
    (found, log_determinant), exact = split(dense).inverse(), np.linalg.inv(dense)
    assert log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    if constraints:
        held = rng.normal(size=(SIZE, constraints))
        free = np.linalg.svd(held)[0][:, constraints:]
        found, exact = found.given(held), free @ np.linalg.inv(free.T @ dense @ free) @ free.T
    np.testing.assert_allclose(found @ np.eye(SIZE), exact, atol=1e-12)
    np.testing.assert_allclose(found @ np.ones(SIZE), exact.sum(axis=1))
    np.testing.assert_allclose(found.shared_block, exact[:SHARED, :SHARED])
    np.testing.assert_allclose(found.own_variances, np.diag(exact)[SHARED:])
    left, right = rng.normal(size=(2, 5, SIZE))
    between = found.between(sparse.csr_array(left), sparse.csr_array(right))
    np.testing.assert_allclose(between, np.diag(left @ exact @ right.T))


@pytest.mark.parametrize("row", [0, SHARED, SIZE - 1])
def test_an_indefinite_matrix_is_refused(dense, row):
    dense[row, row] = -1
    with pytest.raises(np.linalg.LinAlgError):
        split(dense).inverse()


def test_a_gram_matrix_in_which_some_terms_are_never_used():
    rng = np.random.default_rng(2)
    own = np.tile(np.eye(CELLS)[np.arange(60) % CELLS], 2)
    design = rng.normal(size=(60, SIZE)) * np.hstack([rng.random((60, SHARED)) < 0.7, own])
    design[:, [SHARED + 1, SHARED + CELLS + 1, SIZE - 1]] = 0.0
    weights = rng.random(60) * (np.arange(60) % CELLS != 2)
    rows = sparse.csr_array(design)
    matrix = Arrowhead.gram(rows, weights, SHARED).plus(np.eye(SHARED), np.ones(2 * CELLS))
    exact = np.linalg.inv(design.T * weights @ design + np.eye(SIZE))
    found, _ = matrix.inverse()
    np.testing.assert_allclose(found @ np.eye(SIZE), exact, atol=1e-12)
    variances = found.variances(rows, np.ones(60, bool))
    np.testing.assert_allclose(variances, np.diag(design @ exact @ design.T))
