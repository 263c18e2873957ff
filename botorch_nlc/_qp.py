"""Quadratic programs: DAQP, and a short cut for large ones whose active set is nearly known."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import daqp
import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from botorch_nlc._arrays import Array, Mask

_SMALL = 250  # Variables. Up to here DAQP takes less time than the short cut's overhead.
_EXCHANGES, _REFINEMENTS = 25, 30
_STIFF = 1e7  # The weight of the active rows in the short cut, beside a Hessian of size one.
_INFINITE = 1e30  # DAQP's.


class Solution(NamedTuple):
    """A minimum with its multipliers: of the rows, then the bounds; positive at upper limits."""

    step: Array
    multipliers: Array


def gram(rows: Array) -> Array:
    """`rows' rows`, which is quick where they are sparse."""
    if rows.shape[1] > _SMALL and np.count_nonzero(rows) < 0.03 * rows.size:
        sparse = csr_array(rows)
        return (sparse.T @ sparse).toarray()
    return rows.T @ rows


def _cholesky(matrix: Array) -> Array | None:
    factor, info = lapack.dpotrf(matrix.T, lower=1, clean=0)
    return None if info or not np.isfinite(factor.diagonal()).all() else factor


@dataclass(frozen=True)
class Program:
    """Minimize `gradient' s + s' hessian s / 2` subject to `lower <= (rows @ s, s) <= upper`.

    The rows have length one or zero, and the Hessian's entries are of order one at most.
    """

    hessian: Array
    gradient: Array
    rows: Array
    lower: Array
    upper: Array

    def solve(self, guess: Array, tol: float) -> Solution | None:
        """The solution, with no limit missed by more than about `tol`; None if there is none.

        Args:
            guess: Multipliers whose signs tell which limits are likely to be active. The Hessian
                need be definite only along those. If it is not so across them, a penalty holds the
                step near them, which vanishes where the guess is right.
            tol: The violation that counts as none.

        Raises:
            LinAlgError: If the Hessian is not definite even there.
        """
        sides = np.where(self.lower == self.upper, 1.0, np.sign(guess))
        sides[~np.isfinite(self._limits(sides))] = 0.0
        if len(self.gradient) > _SMALL and (found := self._exchange(sides, tol)) is not None:
            return found
        return self._dual_active_set(sides, tol)

    def _limits(self, sides: Array) -> Array:
        return np.where(sides > 0, self.upper, np.where(sides < 0, self.lower, 0.0))

    def _dual_active_set(self, sides: Array, tol: float) -> Solution | None:
        k, d = self.rows.shape
        hessian, gradient, active = self.hessian, self.gradient, sides != 0
        for weight in (1.0, 30.0, 1e3, None):
            factor = _cholesky(hessian)
            if factor is not None and (weight != 1 or factor.diagonal().min() > 1e-3):
                break
            if weight is None:
                raise np.linalg.LinAlgError("The Hessian is not definite along the constraints.")
            limits = self._limits(sides)
            hessian = self.hessian + weight * gram(self.rows[active[:k]])
            hessian.flat[:: d + 1] += weight * active[k:]
            gradient = self.gradient - weight * (limits[:k] @ self.rows + limits[k:])
        order = np.roll(np.arange(k + d), d)  # DAQP takes the bounds first.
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
                return Solution(step * unit, np.roll(info["lam"], k) * unit)
        return None

    def _exchange(self, sides: Array, tol: float) -> Solution | None:
        """Hold the guessed limits, then exchange all that prove wrong at once; None if that fails.

        DAQP moves one limit at a time and factorizes without LAPACK, which at 800 variables takes
        twenty times as long as one round here.
        """
        equal, tried = self.lower == self.upper, set()
        for turn in range(_EXCHANGES):
            tried.add(sides.tobytes())
            found = self._holding(sides != 0, self._limits(sides), tol)
            if found is None:
                if turn == 0:
                    raise np.linalg.LinAlgError("The Hessian is not definite along the guess.")
                return None
            values = np.append(self.rows @ found.step, found.step)
            outside = (values > self.upper + tol) * 1.0 - (values < self.lower - tol)
            wrong = (sides * found.multipliers < 0) & ~equal
            if not (outside.any() or wrong.any()):
                return found
            sides = np.where(wrong, 0.0, np.where(sides != 0, sides, outside)) + 0.0
            if sides.tobytes() in tried:
                break
        return None

    def _holding(self, active: Mask, limits: Array, tol: float) -> Solution | None:
        """The minimum on the active limits, by the method of multipliers with one factorization."""
        k = len(self.rows)
        free, rows, target = ~active[k:], self.rows[active[:k]], limits[:k][active[:k]]
        step, pulls = limits[k:].copy(), np.zeros(len(rows))
        gap = rows @ step - target
        if free.any():
            matrix = self.hessian if free.all() else self.hessian[free][:, free]
            factor = _cholesky(matrix + _STIFF * gram(rows[:, free]) if len(rows) else matrix)
            if factor is None:
                return None
            last = np.inf
            for turn in range(_REFINEMENTS):
                residual = self.gradient + self.hessian @ step + (pulls + _STIFF * gap) @ rows
                step[free] -= lapack.dpotrs(factor, residual[free], lower=1)[0]
                gap = rows @ step - target
                pulls += _STIFF * gap
                error = float(np.abs(gap).max(initial=0.0))
                if turn and (error <= 0.1 * tol or error > 0.9 * last):
                    break
                last = error
        multipliers = np.zeros(len(active))
        multipliers[:k][active[:k]] = pulls
        multipliers[k:] = -(self.gradient + self.hessian @ step + pulls @ rows) * ~free
        return Solution(step, multipliers)


def shortest_step(
    rows: Array, row_lower: Array, row_upper: Array, lower: Array, upper: Array
) -> Array | None:
    """Minimize `|s|` subject to `row_lower <= rows @ s <= row_upper`, `lower <= s <= upper`.

    Returns None if there is no such `s`.
    """
    d = rows.shape[1]
    norms = np.linalg.norm(rows, axis=1)
    norms[norms == 0] = 1.0
    low, high = np.append(row_lower / norms, lower), np.append(row_upper / norms, upper)
    size = float(np.maximum(low, -high).max(initial=0.0))
    if not 0 < size < np.inf:
        return np.zeros(d) if size == 0 else None
    program = Program(np.eye(d), np.zeros(d), rows / norms[:, None], low / size, high / size)
    found = program.solve((high < 0) * 1.0 - (low > 0), 1e-10)
    return None if found is None else np.clip(size * found.step, lower, upper)
