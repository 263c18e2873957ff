"""The minimum of a large quadratic with some limits held, and the sparse products that it needs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from botorch_nlc._arrays import Array, Mask

SMALL = 250  # Variables. Up to here, dense products and DAQP take less than this module's overhead.
_SPARSE = 0.05  # The share of entries up to which a row counts as sparse.
_STIFF = 1e7  # The weight of a held limit, beside a Hessian of size one.
_UPDATED = 0.12  # Limits that may change, for each variable, before factorizing anew is quicker.
_REFINEMENTS = 30


class Solution(NamedTuple):
    """A minimum with its multipliers: of the rows, then the bounds; positive at upper limits."""

    step: Array
    multipliers: Array


class Rows:
    """A matrix whose products are quick where most of its rows are sparse."""

    def __init__(self, rows: Array) -> None:
        filled, (k, d) = rows != 0, rows.shape
        self._wide = np.count_nonzero(filled, axis=1) > _SPARSE * d
        filled[self._wide] = False
        at = np.flatnonzero(filled)
        starts = np.searchsorted(at, d * np.arange(k + 1))
        self._sparse = csr_array((rows[at // d, at % d], at % d, starts), shape=(k, d))
        self._transposed, self._dense = self._sparse.T, rows[self._wide]

    def times(self, vector: Array) -> Array:
        """`rows @ vector`."""
        product = self._sparse @ vector
        product[self._wide] = self._dense @ vector
        return product

    def combined(self, weights: Array) -> Array:
        """`weights @ rows`."""
        return self._transposed @ weights + weights[self._wide] @ self._dense

    def add_gram(self, matrix: Array, weights: Array) -> None:
        """Add `rows' diag(weights) rows` to a C-contiguous matrix."""
        if weights[~self._wide].any():
            scaled = self._sparse.copy()
            scaled.data *= weights.repeat(np.diff(scaled.indptr))
            product = (self._transposed @ scaled).tocoo()
            matrix[product.row, product.col] += product.data
        if (used := weights[self._wide] != 0).any():
            rows = self._dense[used].T
            left = rows * weights[self._wide][used]
            blas.dgemm(1.0, left, rows, 1.0, matrix.T, trans_b=1, overwrite_c=1)


def add_gram(matrix: Array, rows: Array, weights: Array) -> Array:
    """`matrix + rows' diag(weights) rows`, which may overwrite `matrix`."""
    if len(matrix) <= SMALL:
        return matrix + rows.T * weights @ rows
    matrix = np.ascontiguousarray(matrix)
    Rows(rows).add_gram(matrix, weights)
    return matrix


def gram(rows: Array) -> Array:
    """`rows' rows`, which is quick where they are sparse."""
    return add_gram(np.zeros((rows.shape[1],) * 2), rows, np.ones(len(rows)))


def cholesky(matrix: Array, overwrite: bool = False) -> Array | None:
    """The lower factor, with no zeros above it; None if the matrix is not definite."""
    factor, info = lapack.dpotrf(matrix.T, lower=1, clean=0, overwrite_a=overwrite)
    return None if info or not np.isfinite(factor.diagonal()).all() else factor


class HeldMinimum:
    """Minimizes `gradient' s + s' hessian s / 2` with some of `(rows @ s, s)` held at limits.

    It is the method of multipliers with a stiff penalty, so the held rows may be dependent. One
    factorization serves, through Woodbury's formula, for all sets of limits that are near its own.
    """

    def __init__(self, hessian: Array, gradient: Array, rows: Array, tol: float) -> None:
        self._hessian, self._gradient, self._tol = hessian, gradient, tol
        self._dense, self._rows = rows, Rows(rows)
        self._factorized: tuple[Mask, Array] | None = None

    def values(self, step: Array) -> Array:
        """Those of the rows, then of the variables."""
        return np.append(self._rows.times(step), step)

    def _combined(self, weights: Array) -> Array:
        k = len(self._dense)
        return self._rows.combined(weights[:k]) + weights[k:]

    def _inverse(self, held: Mask) -> tuple[Array, Array, Array] | None:
        """`L`, `W` and `c` for the inverse `L^-T (I - W diag(c) W') L^-1`, if it is definite."""
        k, d = self._dense.shape
        if self._factorized is not None:
            base, factor = self._factorized
            if len(changed := np.flatnonzero(held != base)) <= _UPDATED * d:
                normals, general = np.zeros((len(changed), d)), changed < k
                normals[general] = self._dense[changed[general]]
                normals[~general, changed[~general] - k] = 1.0
                white = lapack.dtrtrs(factor, normals.T, lower=1, overwrite_b=1)[0]
                core = white.T @ white + np.diag(np.where(held[changed], 1, -1) / _STIFF)
                # Limits that are let go leave entries as small as one over the stiffness squared.
                scale = np.where(held[changed], 1.0, _STIFF)
                values, vectors = np.linalg.eigh(core * scale * scale[:, None])
                if (values < 0).sum() == base[changed].sum() and (np.abs(values) > 1e-4).all():
                    return factor, white @ (vectors * scale[:, None]), 1 / values
        matrix = self._hessian.copy()
        matrix.flat[:: d + 1] += _STIFF * held[k:]
        self._rows.add_gram(matrix, np.where(held[:k], _STIFF, 0.0))
        if (found := cholesky(matrix, overwrite=True)) is None:
            return None
        self._factorized = held, found
        return found, np.zeros((d, 0)), np.zeros(0)

    def __call__(self, held: Mask, limits: Array) -> Solution | None:
        """The minimum on the `held` limits; None if the Hessian is not definite along them."""
        if (inverse := self._inverse(held)) is None:
            return None
        (factor, white, weights), k = inverse, len(self._dense)
        step, pulls, last = limits[k:].copy(), np.zeros(len(held)), np.inf
        gap = (self.values(step) - limits) * held
        for turn in range(_REFINEMENTS):
            residual = self._gradient + self._hessian @ step + self._combined(pulls + _STIFF * gap)
            half = blas.dtrsv(factor, residual, lower=1)
            half -= white @ (half @ white * weights)
            step -= blas.dtrsv(factor, half, lower=1, trans=1)
            gap = (self.values(step) - limits) * held
            pulls += _STIFF * gap
            error = float(np.abs(gap).max(initial=0.0))
            if turn and (error <= 0.1 * self._tol or error > 0.9 * last):
                break
            last = error
        close = held[k:] & (np.abs(gap[k:]) <= self._tol)
        return Solution(np.where(close, limits[k:], step), pulls)
