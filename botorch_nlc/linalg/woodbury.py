"""QPs with a given active set and a `Structured` Hessian, in a time that is linear in `d`.

The Hessian is `B + U' W U`, with a sparse `B`. With the active rows `N`, their targets `b` and
`E = I / penalty`, by which they give way, the minimum in the free variables solves

    B s + U' z + N' y = -g,      U s - W^-1 z = 0,      N s - E y = b.

The sparse rows of `N` are factorized with `B`. The dense ones are like more rows of `U`, and for
those `r` rows Woodbury's formula leaves the small capacitance matrix `C = W^-1 + U B^-1 U'`. This
is the compact form of L-BFGS-B (Byrd, Nocedal and Schnabel, 1994), with constraints.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.linalg.equality_qp import MAX_ROUNDS, NO_PROGRESS, Solution
from botorch_nlc.linalg.hessian import Structured, most_sparse_entries
from botorch_nlc.linalg.products import Matrix, Rows

# The penalty on an active row, beside a Hessian of order one. A chain of `n` sparse rows is
# dependent within about `1 / n`, and the rounds converge only if it is well above `n^2`.
_PENALTY = 1e10
# Once this fraction of the free variables has changed, `U B^-1 U'` is quicker to form anew.
_MOST_CHANGES = 0.5


class _Projected(NamedTuple):
    """`U B^-1 U'` over the `free` variables."""

    free: Mask
    matrix: Array


class SparseFactor:
    """The factor of `[[B, S'], [S, -E]]` in the free variables, for the sparse active rows `S`.

    Attributes:
        num_negative: The negative eigenvalues of `B + S' E^-1 S`.

    Raises:
        LinAlgError: If the matrix is singular.
    """

    def __init__(self, hessian: Structured, free: Mask, rows: csr_array) -> None:
        k = rows.shape[0]
        self._free = free
        self._factor = None
        pivots = hessian.diagonal[free]
        if k or (hessian.sparse is not None and free.any()):
            top = diags_array(pivots, format="csr")
            if hessian.sparse is not None:
                top += hessian.sparse[free][:, free]
            rows = rows[:, free]
            matrix = block_array([[top, rows.T], [rows, -eye_array(k) / _PENALTY]], format="csc")
            try:  # Pivots on the diagonal make this an `L D L'` factorization.
                self._factor = splu(
                    matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
                )
            except RuntimeError as error:
                raise np.linalg.LinAlgError(str(error)) from None
            pivots = self._factor.U.diagonal()
        elif pivots.all():
            self._inverse = np.divide(1.0, hessian.diagonal, out=np.zeros(len(free)), where=free)
        else:
            raise np.linalg.LinAlgError("The diagonal has a zero.")
        self.num_negative = int((pivots < 0).sum()) - k

    @property
    def is_diagonal(self) -> bool:
        """Whether the matrix is."""
        return self._factor is None

    def solve(self, by_variables: Array, by_rows: Array) -> tuple[Array, Array]:
        """Return the two parts of the solution, with zeros for the variables that are not free."""
        if self._factor is None:
            return by_variables * self._inverse, by_rows
        solution = self._factor.solve(np.append(by_variables[self._free], by_rows))
        step = np.zeros(len(by_variables))
        step[self._free], multipliers = np.split(solution, [len(solution) - len(by_rows)])
        return step, multipliers

    def projected(self, rows: Array) -> Array:
        """Return `U (B + S' E^-1 S)^-1 U'`, for the dense rows `U`."""
        if self._factor is None:
            return _signed_gram(rows, self._inverse)
        right_sides = np.zeros((len(rows), self._factor.shape[0]))
        right_sides[:, : self._free.sum()] = rows.compress(self._free, axis=1)
        return right_sides @ self._factor.solve(right_sides.T)


def _signed_gram(rows: Array, weights: Array) -> Array:
    """Return `rows diag(weights) rows'`. BLAS takes half the time for a product `A A'`."""
    matrix = np.zeros((len(rows), len(rows)))
    for sign in (1.0, -1.0):
        is_used = sign * weights > 0
        if is_used.all():
            root = rows * np.sqrt(sign * weights)
        else:
            root = rows.compress(is_used, axis=1)
            root *= np.sqrt(sign * weights[is_used])
        matrix += sign * (root @ root.T)
    return matrix


def count_positive(matrix: Array) -> int:
    """Return the number of positive eigenvalues, from the factorization of Bunch and Kaufman."""
    factor, pivots, _ = lapack.dsytrf(matrix, lower=1)
    # Each pivot of order two has one eigenvalue of either sign.
    return int((factor.diagonal()[pivots > 0] > 0).sum() + (pivots < 0).sum() // 2)


class StructuredQP:
    """Minimizes `gradient' s + s' hessian s / 2` with some entries of `(rows @ s, s)` held fixed.

    It stands in for `EqualityQP`, and like it lets the active rows be dependent.

    Attributes:
        rows: Those of the constraints.
        dense_rows: The Hessian's, and then the dense ones of the constraints.
    """

    def __init__(self, hessian: Structured, gradient: Array, rows: Matrix, tol: float) -> None:
        self.hessian = hessian
        self.rows = Rows(rows, most_sparse_entries(hessian.dim))
        self.dense_rows = np.vstack([hessian.rows, self.rows.dense])
        self._gradient = gradient
        self._tol = tol
        self._last: _Projected | None = None

    def values(self, step: Array) -> Array:
        """Return the values of the rows, then those of the variables."""
        return np.append(self.rows.times(step), step)

    def solve(self, active: Mask, targets: Array) -> Solution | None:
        """Return the minimum with the `active` entries at their `targets`.

        There is none if the Hessian is not definite along them.
        """
        system = self.factorized(active)
        return None if system is None else system.minimum(self._gradient, targets, self._tol)

    def factorized(self, active: Mask) -> System | None:
        """Return the equations of an active set, or None if the QP has no minimum on it.

        By Sylvester's law of inertia it has one if `C` has as many positive eigenvalues as `W`,
        less one for each negative eigenvalue of `B`.
        """
        rows = self.rows
        is_active, is_fixed = np.split(active, [len(rows.is_dense)])
        weights = np.append(self.hessian.weights, _PENALTY * is_active[rows.is_dense])
        sparse_rows = rows.sparse[is_active & ~rows.is_dense]
        try:
            base = SparseFactor(self.hessian, ~is_fixed, sparse_rows)
        except np.linalg.LinAlgError:
            return None
        if base.num_negative > (weights > 0).sum():
            return None
        # Scaling by the roots of the weights turns `W` into signs.
        roots = np.sqrt(np.abs(weights))
        signs = np.where(weights < 0, -1.0, 1.0)
        capacitance = self._projected(base, ~is_fixed) * roots * roots[:, None] + np.diag(signs)
        factor = None
        if len(weights):
            expected = (signs > 0).sum() - base.num_negative
            if not np.isfinite(capacitance).all() or count_positive(capacitance) != expected:
                return None
            factor = lapack.dgetrf(capacitance)[:2]
        return System(self, active, base, factor, roots, signs)

    def _projected(self, base: SparseFactor, free: Mask) -> Array:
        """Return `U B^-1 U'`, by updating the last one if only a few bounds have changed."""
        if not base.is_diagonal:
            return base.projected(self.dense_rows)
        last = self._last
        if last is None or (free != last.free).sum() > _MOST_CHANGES * free.sum():
            matrix = base.projected(self.dense_rows)
        else:
            changed = free != last.free
            weights = np.where(free, 1.0, -1.0)[changed] / self.hessian.diagonal[changed]
            matrix = last.matrix + _signed_gram(self.dense_rows.compress(changed, axis=1), weights)
        self._last = _Projected(free, matrix)
        return matrix


@dataclass(frozen=True)
class System:
    """The equations of one active set, factorized.

    Attributes:
        program: The QP.
        active: Its rows and bounds that are held.
        base: The factor of the sparse part.
        factor: LAPACK's of `C`, if there is any dense row.
        roots: Of the sizes of the dense rows' weights.
        signs: Of those weights.
    """

    program: StructuredQP
    active: Mask
    base: SparseFactor
    factor: tuple[Array, Array] | None
    roots: Array
    signs: Array

    def minimum(self, gradient: Array, targets: Array, tol: float) -> Solution:
        """Return the minimum with the active entries at their `targets`, within about `tol`.

        Each round solves for the errors of the last, among them how far the rows have given way.
        That makes it the method of multipliers.
        """
        hessian = self.program.hessian
        rows = self.program.rows
        rank = hessian.rank
        k = len(rows.is_dense)
        is_active, is_fixed = np.split(self.active, [k])
        is_sparse = is_active & ~rows.is_dense

        step = np.where(is_fixed, targets[k:], 0.0)
        multipliers = np.zeros(k)
        of_low_rank = np.zeros(rank)  # z, over the roots of the weights
        dense_force = np.zeros(len(step))  # U' z, with the like of the dense rows

        def lagrangian_gradient() -> Array:
            return gradient + hessian.sparse_times(step) + dense_force + rows.sparse.T @ multipliers

        def gaps() -> Array:
            return (rows.times(step) - targets[:k]) * is_active

        last_error = np.inf
        for round_ in range(MAX_ROUNDS):
            # The sparse part alone, and then what the dense rows add to that.
            change, of_sparse = self.base.solve(lagrangian_gradient(), gaps()[is_sparse])
            step -= change
            multipliers[is_sparse] -= of_sparse
            if self.factor is not None:
                errors = self.roots * np.append(hessian.rows @ step, gaps()[rows.is_dense])
                errors[:rank] -= self.signs[:rank] * of_low_rank
                of_dense = lapack.dgetrs(*self.factor, errors)[0]
                force = (self.roots * of_dense) @ self.program.dense_rows
                change, of_sparse = self.base.solve(force, np.zeros(len(of_sparse)))
                step -= change
                dense_force += force
                of_low_rank += of_dense[:rank]
                multipliers[is_sparse] -= of_sparse
                multipliers[rows.is_dense] += (self.roots * of_dense)[rank:]
            error = float(np.abs(gaps()).max(initial=0.0))
            if round_ and (error <= tol / 10 or error > NO_PROGRESS * last_error):
                break
            last_error = error
        of_bounds = np.where(is_fixed, -lagrangian_gradient(), 0.0)
        return Solution(step, np.append(multipliers, of_bounds))
