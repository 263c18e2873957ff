"""Matrices of constraint gradients, which are dense arrays unless they are large and sparse."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array, hstack, vstack

from botorch_nlc._arrays import Array, Mask, row_norms

# Products, `abs`, `.shape` and the choice of rows work alike on both. The rest is in this file.
Matrix: TypeAlias = Array | csr_array

# Up to this many variables, dense methods take less time than setting up the sparse ones.
FEW_VARIABLES = 250
# Beyond this many, nothing in a default step may take a time that grows faster than their number.
MANY_VARIABLES = 500
# Up to this fraction of nonzero entries, sparse products are faster than BLAS.
SPARSE_DENSITY = 0.05
# A matrix of up to this many entries, zeros included, is quicker to hold densely.
_MOST_DENSE_ENTRIES = 500_000


def stacked(*blocks: Matrix) -> Matrix:
    """Return some rows below each other. They are sparse if any of them are."""
    if all(isinstance(block, np.ndarray) for block in blocks):
        return np.concatenate(blocks)
    return csr_array(vstack([csr_array(block) for block in blocks], format="csr"))


def with_columns(rows: Matrix, columns: Matrix) -> Matrix:
    """Return the rows with more columns on their right. They stay as sparse or dense as before."""
    if isinstance(rows, np.ndarray):
        return np.hstack([rows, as_dense(columns)])
    return csr_array(hstack([rows, csr_array(columns)], format="csr"))


def as_dense(rows: Matrix) -> Array:
    """Return the rows as an array, which may be the same one."""
    return rows if isinstance(rows, np.ndarray) else rows.toarray()


def compacted(rows: Matrix) -> Matrix:
    """Return the rows as a sparse matrix if they are many and mostly zero, and else as an array."""
    k, d = rows.shape
    is_sparse = k * d > _MOST_DENSE_ENTRIES and count_entries(rows).sum() <= SPARSE_DENSITY * k * d
    return csr_array(rows) if is_sparse else as_dense(rows)


def _with_entries(rows: csr_array, entries: Array) -> csr_array:
    return csr_array((entries, rows.indices, rows.indptr), shape=rows.shape)


def times_columns(rows: Matrix, factors: Array | Mask | float) -> Matrix:
    """Return `rows @ diag(factors)`."""
    if isinstance(rows, np.ndarray) or not isinstance(factors, np.ndarray):
        return rows * factors
    return _with_entries(rows, rows.data * factors[rows.indices])


def over_rows(rows: Matrix, divisors: Array) -> Matrix:
    """Return each row over its divisor."""
    if isinstance(rows, np.ndarray):
        return rows / divisors[:, None]
    return _with_entries(rows, rows.data / divisors.repeat(np.diff(rows.indptr)))


def norms_of(rows: Matrix) -> Array:
    """Return the length of each row."""
    if isinstance(rows, np.ndarray):
        return row_norms(rows)
    return np.sqrt(_with_entries(rows, rows.data**2) @ np.ones(rows.shape[1]))


def largest_entries(rows: Matrix, axis: int) -> Array:
    """Return the largest size in each row (axis 1) or column (axis 0), or zero if there is none."""
    if isinstance(rows, np.ndarray):
        return np.abs(rows).max(axis=axis, initial=0.0)
    entries = rows.tocoo()
    largest = np.zeros(rows.shape[1 - axis])
    np.maximum.at(largest, entries.coords[1 - axis], np.abs(entries.data))
    return largest


def count_entries(rows: Matrix) -> Array:
    """Return the number of nonzero entries in each row."""
    return np.count_nonzero(rows, axis=1) if isinstance(rows, np.ndarray) else np.diff(rows.indptr)


class Rows:
    """A matrix that is split into its sparse rows and its dense ones, for quick products.

    Args:
        rows: The `k x d` matrix.
        most_entries: Of a sparse row; by default as `SPARSE_DENSITY` has it.

    Attributes:
        is_dense: Which rows are.
        dense: Those rows.
        sparse: The whole matrix, with zeros in their place.
    """

    def __init__(self, rows: Matrix, most_entries: float | None = None) -> None:
        k, d = rows.shape
        most_entries = SPARSE_DENSITY * d if most_entries is None else most_entries
        counts = count_entries(rows)
        self.is_dense = counts > most_entries
        self.dense = as_dense(rows[self.is_dense])
        row_starts = np.append(0, np.cumsum(counts * ~self.is_dense))
        others = rows[~self.is_dense]
        if isinstance(others, np.ndarray):
            places = np.flatnonzero(others)
            entries = (others.ravel()[places], places % d, row_starts)
        else:
            entries = (others.data, others.indices, row_starts)
        self.sparse = csr_array(entries, shape=(k, d))
        self._transposed = self.sparse.T

    def times(self, vector: Array) -> Array:
        """Return `rows @ vector`."""
        product = self.sparse @ vector
        product[self.is_dense] = self.dense @ vector
        return product

    def combined(self, weights: Array) -> Array:
        """Return `weights @ rows`."""
        return self._transposed @ weights + weights[self.is_dense] @ self.dense

    def sparse_gram(self, weights: Array) -> csr_array:
        """Return the part of `rows' diag(weights) rows` that comes from the sparse rows."""
        entries = self.sparse.data * weights.repeat(np.diff(self.sparse.indptr))
        return csr_array(self._transposed @ _with_entries(self.sparse, entries))

    def add_gram(self, matrix: Array, weights: Array) -> None:
        """Add `rows' diag(weights) rows` to a C-contiguous matrix."""
        if weights[~self.is_dense].any():
            product = self.sparse_gram(weights).tocoo()
            matrix[product.row, product.col] += product.data
        dense_weights = weights[self.is_dense]
        if dense_weights.any():
            used = dense_weights != 0
            columns = self.dense[used].T
            weighted = columns * dense_weights[used]
            blas.dgemm(1.0, weighted, columns, beta=1.0, c=matrix.T, trans_b=1, overwrite_c=1)


def add_gram(matrix: Array, rows: Matrix, weights: Array) -> Array:
    """Return `matrix + rows' diag(weights) rows`. This may overwrite `matrix`."""
    if len(matrix) <= FEW_VARIABLES:
        rows = as_dense(rows)
        return matrix + rows.T * weights @ rows
    matrix = np.ascontiguousarray(matrix)
    Rows(rows).add_gram(matrix, weights)
    return matrix


def gram(rows: Matrix) -> Array:
    """Return `rows' rows`."""
    k, d = rows.shape
    return add_gram(np.zeros((d, d)), rows, np.ones(k))


def cholesky(matrix: Array, overwrite: bool = False) -> Array | None:
    """Return the lower factor, or None if the matrix is not positive definite.

    The entries above the diagonal are left as they were, and are not zero.
    """
    factor, info = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=overwrite)
    return None if info or not np.isfinite(factor.diagonal()).all() else factor
