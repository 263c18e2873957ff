"""Quadratic programs: DAQP, and a short cut for large ones whose active set is nearly known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from botorch_nlc._arrays import Array, Mask, row_norms

SMALL = 250  # Variables. Up to here, dense products and DAQP take less than this module's overhead.
_SPARSE = 0.05  # The fraction of entries up to which a row counts as sparse.
_STIFF = 1e7  # The weight of an active limit, beside a Hessian of size one.
_UPDATED = 0.12  # Limits that may change, for each variable, before factorizing anew is quicker.
_REFINEMENTS = 30  # Rounds of the method of multipliers.
_EXCHANGES = 25  # Working sets that are tried.
_SETBACKS, _FEW = 3, 8  # Exchanges that may fail to get smaller; limits that are a small one.
_INFINITE = 1e30  # DAQP's.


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


class EqualityQP:
    """Minimizes `gradient' s + s' hessian s / 2` with an active set of `(rows @ s, s)` at limits.

    It is the method of multipliers with a stiff penalty, so the active rows may be dependent. One
    factorization serves, through Woodbury's formula, for all active sets that are near its own.
    With the active rows `N` and their limits `b`, each round is

        s -= (H + stiff N' N)^-1 (g + H s + N' (y + stiff (N s - b))),      y += stiff (N s - b).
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

    def _inverse(self, active: Mask) -> tuple[Array, Array, Array] | None:
        """`L`, `W` and `c` for the inverse `L^-T (I - W diag(c) W') L^-1`, if it is definite."""
        k, d = self._dense.shape
        if self._factorized is not None:
            base, factor = self._factorized
            if len(changed := np.flatnonzero(active != base)) <= _UPDATED * d:
                normals, general = np.zeros((len(changed), d)), changed < k
                normals[general] = self._dense[changed[general]]
                normals[~general, changed[~general] - k] = 1.0
                white = lapack.dtrtrs(factor, normals.T, lower=1, overwrite_b=1)[0]
                core = white.T @ white + np.diag(np.where(active[changed], 1, -1) / _STIFF)
                # Limits that are let go leave entries as small as one over the stiffness squared.
                scale = np.where(active[changed], 1.0, _STIFF)
                values, vectors = np.linalg.eigh(core * scale * scale[:, None])
                if (values < 0).sum() == base[changed].sum() and (np.abs(values) > 1e-4).all():
                    return factor, white @ (vectors * scale[:, None]), 1 / values
        matrix = self._hessian.copy()
        matrix.flat[:: d + 1] += _STIFF * active[k:]
        self._rows.add_gram(matrix, np.where(active[:k], _STIFF, 0.0))
        if (found := cholesky(matrix, overwrite=True)) is None:
            return None
        self._factorized = active, found
        return found, np.zeros((d, 0)), np.zeros(0)

    def __call__(self, active: Mask, limits: Array) -> Solution | None:
        """The minimum on the `active` limits; None if the Hessian is not definite along them."""
        if (inverse := self._inverse(active)) is None:
            return None
        (factor, white, weights), k = inverse, len(self._dense)
        step, multipliers, last = limits[k:].copy(), np.zeros(len(active)), np.inf
        gap = (self.values(step) - limits) * active
        for round_ in range(_REFINEMENTS):
            residual = (
                self._gradient + self._hessian @ step + self._combined(multipliers + _STIFF * gap)
            )
            half = blas.dtrsv(factor, residual, lower=1)
            half -= white @ (half @ white * weights)
            step -= blas.dtrsv(factor, half, lower=1, trans=1)
            gap = (self.values(step) - limits) * active
            multipliers += _STIFF * gap
            error = float(np.abs(gap).max(initial=0.0))
            if round_ and (error <= 0.1 * self._tol or error > 0.9 * last):
                break
            last = error
        close = active[k:] & (np.abs(gap[k:]) <= self._tol)
        return Solution(np.where(close, limits[k:], step), multipliers)


class UnsettledError(np.linalg.LinAlgError):
    """The active set of a large program was not found quickly, and its step looks too long."""


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimize `gradient' s + s' hessian s / 2` subject to `lower <= (rows @ s, s) <= upper`.

    The rows have length one or zero, and the Hessian's entries are of order one at most.
    """

    hessian: Array
    gradient: Array
    rows: Array
    lower: Array
    upper: Array

    def solve(self, guess: Array, tol: float, longest: float = np.inf) -> Solution | None:
        """The solution, with no limit missed by more than about `tol`; None if there is none.

        Args:
            guess: Multipliers whose signs tell which limits are likely to be active. The Hessian
                need be definite only along those. If it is not so across them, a penalty holds the
                step near them, which vanishes where the guess is right.
            tol: The violation that counts as none.
            longest: A step beyond this length is not worth a slow search.

        Raises:
            LinAlgError: If the Hessian is not definite even there.
            UnsettledError: In place of that search.
        """
        sides = np.where(self.lower == self.upper, 1.0, np.sign(guess))
        sides[~np.isfinite(self._limits(sides))] = 0.0
        if len(self.gradient) > SMALL:
            last, settled = self._exchange(sides, tol)
            if settled:
                return last
            # Limits that contradict each other leave multipliers that grow without end.
            endless = np.abs(last.multipliers).max() > 1e4 * longest
            if endless or np.linalg.norm(last.step) > longest:
                raise UnsettledError
        return self._dual_active_set(sides, tol)

    def _limits(self, sides: Array) -> Array:
        return np.where(sides > 0, self.upper, np.where(sides < 0, self.lower, 0.0))

    def _dual_active_set(self, sides: Array, tol: float) -> Solution | None:
        k, d = self.rows.shape
        hessian, gradient, active = self.hessian, self.gradient, sides != 0
        for weight in (1.0, 30.0, 1e3, None):
            factor = cholesky(hessian)
            if factor is not None and (weight != 1 or factor.diagonal().min() > 1e-3):
                break
            if weight is None:
                raise np.linalg.LinAlgError("The Hessian is not definite along the constraints.")
            limits = self._limits(sides)
            hessian = self.hessian + weight * gram(self.rows[active[:k]])
            hessian.flat[:: d + 1] += weight * active[k:]
            gradient = self.gradient - weight * (limits[:k] @ self.rows + limits[k:])
        order = np.append(np.arange(k, k + d), np.arange(k))  # DAQP takes the bounds first.
        for slack in (tol, 1e3 * tol):
            # Its tolerances are absolute. Limits that differ let equalities be dependent.
            unit = slack * 1e9
            ends = np.array([self.upper + 1e-1 * slack, self.lower - 1e-1 * slack])[:, order] / unit
            step, _, flag, info = daqp.solve(
                np.ascontiguousarray(hessian),
                gradient / unit,
                np.ascontiguousarray(self.rows),
                *np.ascontiguousarray(np.clip(ends, -_INFINITE, _INFINITE)),
                np.zeros(k + d, dtype=np.intc),
                primal_tol=1e-9,
                eps_prox=0.0,
                zero_tol=1e-14,
                iter_limit=20 * (k + d) + 100,
            )
            if flag > 0 and np.isfinite(step).all():
                return Solution(step * unit, np.append(info["lam"][d:], info["lam"][:d]) * unit)
        return None

    def _exchange(self, sides: Array, tol: float) -> tuple[Solution, bool]:
        """Take the guess as the working set, then exchange all that prove wrong at once.

        DAQP moves one limit at a time and factorizes without LAPACK, which at 1,000 variables takes
        a hundred times as long as one round here.

        Returns:
            The last minimum on the active set, and whether it is the solution.
        """
        equal, tried, fewest, setbacks = self.lower == self.upper, {sides.tobytes()}, np.inf, 0
        equality_qp = EqualityQP(self.hessian, self.gradient, self.rows, tol)
        if (found := equality_qp(sides != 0, self._limits(sides))) is None:
            raise np.linalg.LinAlgError("The Hessian is not definite along the guess.")
        while True:
            values = equality_qp.values(found.step)
            outside = (values > self.upper + tol) * 1.0 - (values < self.lower - tol)
            wrong = (sides * found.multipliers < 0) & ~equal
            if not (count := int(np.count_nonzero(wrong | (outside != 0)))):
                return found, True
            setbacks, fewest = setbacks + (count > max(0.8 * fewest, _FEW)), min(fewest, count)
            sides = np.where(wrong, 0.0, np.where(sides != 0, sides, outside)) + 0.0
            if sides.tobytes() in tried or len(tried) == _EXCHANGES or setbacks == _SETBACKS:
                return found, False
            tried.add(sides.tobytes())
            if (better := equality_qp(sides != 0, self._limits(sides))) is None:
                return found, False
            found = better


def shortest_step(
    rows: Array,
    row_lower: Array,
    row_upper: Array,
    lower: Array,
    upper: Array,
    longest: float = np.inf,
) -> Array | None:
    """Minimize `|s|` subject to `row_lower <= rows @ s <= row_upper`, `lower <= s <= upper`.

    Returns None if there is no such `s`, or if it seems to be longer than `longest`.
    """
    d = rows.shape[1]
    norms = row_norms(rows)
    norms[norms == 0] = 1.0
    low, high = np.append(row_lower / norms, lower), np.append(row_upper / norms, upper)
    size = float(np.maximum(low, -high).max(initial=0.0))
    if not 0 < size < longest:
        return np.zeros(d) if size == 0 else None
    program = QuadraticProgram(
        np.eye(d), np.zeros(d), rows / norms[:, None], low / size, high / size
    )
    try:
        found = program.solve((high < 0) * 1.0 - (low > 0), 1e-10, longest / size)
    except UnsettledError:
        return None
    step = None if found is None else np.clip(size * found.step, lower, upper)
    return None if step is None or np.linalg.norm(step) > longest else step
