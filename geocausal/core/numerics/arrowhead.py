"""Symmetric matrices over a few shared terms and two terms for each cell, and their inverses.

Cells do not touch each other, so the work grows only in proportion to their number. The rows run
over the shared terms, then each cell's first term, and then each cell's second.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from geocausal.core.runtime import Array, compiled_in_place


class Arrowhead(NamedTuple):
    """The matrix ``[[shared, linkᵀ], [link, own]]``, where ``own`` is a 2 × 2 block a cell."""

    shared: Array
    link: Array
    #: By cell, as three rows: the block's first diagonal entry, its second, and the one between.
    own: Array

    @classmethod
    def from_sparse(cls, matrix: Any, shared: int) -> "Arrowhead":
        """Split a sparse matrix. Any entries between different cells are put on the diagonal."""
        cells = (matrix.shape[0] - shared) // 2
        top = matrix[:shared].toarray()
        corner = matrix[shared:, shared:].tocoo()
        block = np.where(corner.row // cells == corner.col // cells, corner.row // cells, 2)
        own = np.bincount(block * cells + corner.row % cells, corner.data, 3 * cells)
        return cls(top[:, :shared], top[:, shared:].T, own.reshape(3, cells) * [[1], [1], [0.5]])

    @classmethod
    def gram(cls, design: Any, weights: Array, shared: int) -> "Arrowhead":
        """Return ``Xᵀ diag(weights) X``, for a sparse X whose rows each touch one cell."""
        cells = (design.shape[1] - shared) // 2
        left = np.zeros((design.shape[1], shared))
        own = np.zeros((3, cells))
        assert design.has_sorted_indices
        _add_products(design.indptr, design.indices, design.data, weights, left, own)
        return cls(left[:shared] + np.tril(left[:shared], -1).T, left[shared:], own)

    def plus(self, shared: Array, diagonal: Array) -> "Arrowhead":
        """Add a matrix to the shared block, and a diagonal to the cells'."""
        own = self.own + np.vstack([diagonal.reshape(2, -1), np.zeros(self.own.shape[1])])
        return Arrowhead(self.shared + shared, self.link, own)

    def times(self, vector: Array) -> Array:
        """Multiply a vector."""
        shared, own = np.split(vector, [len(self.shared)])
        below = self.link @ shared + _blocks_times(self.own, own[:, None])[:, 0]
        return np.concatenate([self.shared @ shared + own @ self.link, below])

    def inverse(self) -> "tuple[Factorisation, float]":
        """Return the inverse and the log determinant. The matrix must be positive definite."""
        first, second, between = self.own
        determinant = first * second - between**2
        if not ((first > 0) & (determinant > 0)).all():
            raise np.linalg.LinAlgError("A cell's block is not positive definite.")
        own = np.array([second, first, -between]) / determinant

        whitened = np.empty_like(self.link, order="C")
        whitened = whitened[: _whiten(self.own, np.ascontiguousarray(self.link), whitened)]
        root = np.linalg.cholesky(self.shared - whitened.T @ whitened)
        log_determinant = np.log(determinant).sum() + 2 * np.log(np.diag(root)).sum()
        nothing = np.zeros((len(self.shared) + len(self.link), 0))
        return Factorisation(own, self.link, np.linalg.inv(root).T, nothing), float(log_determinant)


class Inverse:
    """A covariance: the cells' own blocks, plus ``basis · diag(sign) · basisᵀ``."""

    def __init__(self, own: Array, basis: Array, sign: Array) -> None:
        self.own = own
        self.basis = basis
        self.sign = sign

    @property
    def _shared(self) -> int:
        return len(self.basis) - 2 * self.own.shape[1]

    @property
    def shared_block(self) -> Array:
        """The covariance of the shared terms."""
        top = self.basis[: self._shared]
        return (top * self.sign) @ top.T

    @property
    def own_variances(self) -> Array:
        """The variance of the cells' terms."""
        below = self.basis[self._shared :]
        return self.own[:2].ravel() + np.einsum("ik,ik,k->i", below, below, self.sign)

    def __matmul__(self, right: Array) -> Array:
        columns = right.reshape(len(right), -1)
        product = self.basis @ (self.sign[:, None] * (self.basis.T @ columns))
        product[self._shared :] += _blocks_times(self.own, columns[self._shared :])
        return product.reshape(right.shape)

    def variances(self, design: Any, wanted: Array) -> Array:
        """Return the variance of the wanted rows of a sparse matrix, each of which has one cell."""
        found = np.zeros(design.shape[0])
        basis = np.ascontiguousarray(self.basis)
        rows = (design.indptr, design.indices, design.data)
        _variances(*rows, wanted, basis, self.sign, self.own, np.empty(len(self.sign)), found)
        return found

    def between(self, left: Any, right: Any) -> Array:
        """Return the covariance of each row of one sparse matrix with that row of another."""
        first = self._shared
        second = self._shared + self.own.shape[1]

        def parts(rows: Any) -> tuple[Array, Any, Any]:
            return rows @ self.basis, rows[:, first:second], rows[:, second:]

        x, a, b = parts(left)
        y, c, d = (x, a, b) if right is left else parts(right)
        own = (a * c) @ self.own[0] + (b * d) @ self.own[1] + (a * d + b * c) @ self.own[2]
        return (x * y) @ self.sign + own


class Factorisation(Inverse):
    """The inverse of an `Arrowhead`, which multiplies by solving. A search seldom needs its basis.

    With D the cells' blocks, the Schur complement ``shared − linkᵀ D⁻¹ link`` has the inverse
    ``half · halfᵀ``. Any constraints take ``lost · lostᵀ`` from the whole.
    """

    def __init__(self, own: Array, link: Array, half: Array, lost: Array) -> None:
        self.own = own
        self.sign = np.repeat([1.0, -1.0], [len(half), lost.shape[1]])
        self._link = link
        self._half = half
        self._lost = lost

    @cached_property
    def basis(self) -> Array:  # type: ignore[override]
        """The columns that the covariance has beyond the cells' own blocks."""
        shared = len(self._half)
        linked = np.flatnonzero(self._link.any(axis=1))
        basis = np.zeros((len(self._lost), len(self.sign)))
        basis[shared + linked, :shared] = self._link[linked] @ -self._half
        _multiply_blocks(self.own, basis[shared:])
        basis[:shared, :shared] = self._half
        basis[:, shared:] = self._lost
        return basis

    def __matmul__(self, right: Array) -> Array:
        columns = right.reshape(len(right), -1)
        top, bottom = np.split(columns, [len(self._half)])
        top = top - self._link.T @ _blocks_times(self.own, bottom)
        top = self._half @ (self._half.T @ top)
        product = np.vstack([top, _blocks_times(self.own, bottom - self._link @ top)])
        product -= self._lost @ (self._lost.T @ columns)
        return product.reshape(right.shape)

    def given(self, constraints: Array) -> "Factorisation":
        """Return the covariance given some linear combinations, one in each column."""
        across = self @ constraints
        lost = across @ np.linalg.inv(np.linalg.cholesky(constraints.T @ across)).T
        return Factorisation(self.own, self._link, self._half, np.hstack([self._lost, lost]))


def _blocks_times(blocks: Array, columns: Array) -> Array:
    product = np.array(columns, order="C")
    _multiply_blocks(blocks, product)
    return product


@compiled_in_place
def _multiply_blocks(blocks: Array, columns: Array) -> None:
    """Multiply each cell's two rows by its block."""
    cells = blocks.shape[1]
    for cell in range(cells):
        first = blocks[0, cell]
        second = blocks[1, cell]
        between = blocks[2, cell]
        for k in range(columns.shape[1]):
            top = columns[cell, k]
            bottom = columns[cells + cell, k]
            columns[cell, k] = first * top + between * bottom
            columns[cells + cell, k] = between * top + second * bottom


@compiled_in_place
def _whiten(blocks: Array, link: Array, out: Array) -> int:
    """Divide each cell's two rows by its block's Cholesky factor. Return how many were written.

    Rows of zeros are left out. Most cells are never treated, and many have no events.
    """
    cells = blocks.shape[1]
    written = 0
    for cell in range(cells):
        slope = blocks[2, cell] / blocks[0, cell]
        for row, on_first in ((cell, 0.0), (cells + cell, slope)):
            variance = blocks[row // cells, cell] - on_first * blocks[2, cell]
            scale = 1 / np.sqrt(variance)
            size = 0.0
            for k in range(link.shape[1]):
                entry = scale * (link[row, k] - on_first * link[cell, k])
                out[written, k] = entry
                size += abs(entry)
            written += size != 0
    return written


@compiled_in_place
def _add_products(
    first: Array, column: Array, value: Array, weights: Array, left: Array, own: Array
) -> None:
    """Add each row's weighted products to the lower half of the shared columns, and to ``own``."""
    shared = left.shape[1]
    cells = own.shape[1]
    for row in range(len(weights)):
        for a in range(first[row], first[row + 1] if weights[row] else 0):
            i = np.uint64(column[a])
            weighted = weights[row] * value[a]
            for b in range(np.uint64(first[row]), np.uint64(a + 1)):
                if column[b] < shared:
                    left[i, np.uint64(column[b])] += weighted * value[b]
                elif column[b] < shared + cells:
                    own[0 if b == a else 2, column[b] - shared] += weighted * value[b]
                else:
                    own[1, column[b] - shared - cells] += weighted * value[b]


@compiled_in_place
def _variances(
    first: Array,
    column: Array,
    value: Array,
    wanted: Array,
    basis: Array,
    sign: Array,
    own: Array,
    projection: Array,
    found: Array,
) -> None:
    cells = own.shape[1]
    shared = len(basis) - 2 * cells
    for row in range(len(found)):
        if not wanted[row]:
            continue
        for k in range(len(sign)):
            projection[k] = 0.0
        for a in range(first[row], first[row + 1]):
            i = np.uint64(column[a])
            x = value[a]
            for k in range(len(sign)):
                projection[k] += x * basis[i, k]
            for b in range(first[row], first[row + 1] if column[a] >= shared else 0):
                if column[b] >= shared:
                    term, cell = divmod(column[a] - shared, cells)
                    found[row] += value[a] * value[b] * own[term if a == b else 2, cell]
        total = 0.0
        for k in range(len(sign)):
            total += sign[k] * projection[k] ** 2
        found[row] += total
