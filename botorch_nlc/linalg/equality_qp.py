"""QPs with a given active set and a dense Hessian, solved for one set after another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas, lapack

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.linalg.products import Rows, cholesky

# The penalty on an active limit, beside a Hessian of order one. Each round gains about this factor,
# and it leaves nine of the sixteen digits to the Hessian.
_PENALTY = 1e7
# The limits that may change, for each variable, before factorizing anew is quicker than an update.
_MOST_CHANGES = 0.12
# An update whose scaled eigenvalues are nearer to zero than this is too inaccurate to be used.
_LEAST_EIGENVALUE = 1e-4
# Rounds of the method of multipliers. Only nearly dependent limits need more than three.
MAX_ROUNDS = 30
# A round that leaves more than this fraction of the error has met rounding, or a contradiction.
NO_PROGRESS = 0.9


class Solution(NamedTuple):
    """The minimum of a QP, with the multipliers of its rows and then of its bounds."""

    step: Array
    multipliers: Array


class _Inverse(NamedTuple):
    """The matrix `L^-T (I - W diag(weights) W') L^-1`: Woodbury's update of a Cholesky factor."""

    factor: Array
    update: Array
    weights: Array

    def times(self, vector: Array) -> Array:
        half = blas.dtrsv(self.factor, vector, lower=1)
        half -= self.update @ (half @ self.update * self.weights)
        return blas.dtrsv(self.factor, half, lower=1, trans=1)


class EqualityQP:
    """Minimizes `gradient' s + s' hessian s / 2` with some entries of `(rows @ s, s)` held fixed.

    It is the method of multipliers with a stiff penalty, so the active rows may be dependent. One
    factorization serves, through Woodbury's formula, for all active sets that are near its own.
    With the active rows `N`, their targets `b` and the penalty `p`, each round is

        s -= (H + p N' N)^-1 (g + H s + N' (y + p (N s - b))),      y += p (N s - b).
    """

    def __init__(self, hessian: Array, gradient: Array, rows: Array, tol: float) -> None:
        self._hessian = hessian
        self._gradient = gradient
        self._dense_rows = rows
        self._rows = Rows(rows)
        self._tol = tol
        # The active set that was factorized last, and its factor.
        self._factorized: tuple[Mask, Array] | None = None

    def values(self, step: Array) -> Array:
        """Return the values of the rows, then those of the variables."""
        return np.append(self._rows.times(step), step)

    def solve(self, active: Mask, targets: Array) -> Solution | None:
        """Return the minimum with the `active` entries at their `targets`.

        There is none if the Hessian is not definite along them.
        """
        inverse = self._updated_inverse(active) or self._new_inverse(active)
        if inverse is None:
            return None
        k = len(self._dense_rows)
        step = targets[k:].copy()
        multipliers = np.zeros(len(active))
        gap = (self.values(step) - targets) * active
        last_error = np.inf
        for round_ in range(MAX_ROUNDS):
            forces = multipliers + _PENALTY * gap
            constraint_term = self._rows.combined(forces[:k]) + forces[k:]
            step -= inverse.times(self._gradient + self._hessian @ step + constraint_term)
            gap = (self.values(step) - targets) * active
            multipliers += _PENALTY * gap
            error = float(np.abs(gap).max(initial=0.0))
            is_accurate = error <= self._tol / 10
            if round_ and (is_accurate or error > NO_PROGRESS * last_error):
                break
            last_error = error
        on_bound = active[k:] & (np.abs(gap[k:]) <= self._tol)
        return Solution(np.where(on_bound, targets[k:], step), multipliers)

    def _new_inverse(self, active: Mask) -> _Inverse | None:
        """Factorize `H + p N' N`, unless it is not definite."""
        k, d = self._dense_rows.shape
        matrix = self._hessian.copy()
        matrix.flat[:: d + 1] += _PENALTY * active[k:]
        self._rows.add_gram(matrix, np.where(active[:k], _PENALTY, 0.0))
        factor = cholesky(matrix, overwrite=True)
        if factor is None:
            return None
        self._factorized = (active, factor)
        return _Inverse(factor, update=np.zeros((d, 0)), weights=np.zeros(0))

    def _updated_inverse(self, active: Mask) -> _Inverse | None:
        """Update the last factorization, if few limits have changed and it stays definite."""
        if self._factorized is None:
            return None
        k, d = self._dense_rows.shape
        was_active, factor = self._factorized
        changed = np.flatnonzero(active != was_active)
        if len(changed) > _MOST_CHANGES * d:
            return None
        is_row = changed < k
        normals = np.zeros((len(changed), d))
        normals[is_row] = self._dense_rows[changed[is_row]]
        normals[~is_row, changed[~is_row] - k] = 1.0
        whitened = lapack.dtrtrs(factor, normals.T, lower=1, overwrite_b=1)[0]
        is_added = active[changed]
        capacitance = whitened.T @ whitened + np.diag(np.where(is_added, 1, -1) / _PENALTY)
        # Limits that are released leave entries as small as one over the penalty squared.
        scale = np.where(is_added, 1.0, _PENALTY)
        eigenvalues, eigenvectors = np.linalg.eigh(capacitance * scale * scale[:, None])
        # By Sylvester's law of inertia, each released limit must give one negative eigenvalue.
        is_definite = (eigenvalues < 0).sum() == (~is_added).sum()
        if not (is_definite and (np.abs(eigenvalues) > _LEAST_EIGENVALUE).all()):
            return None
        update = whitened @ (eigenvectors * scale[:, None])
        return _Inverse(factor, update, weights=1 / eigenvalues)
