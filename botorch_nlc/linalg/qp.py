"""Quadratic programs, with a dense or a structured Hessian.

The active set of a large one is nearly known, and block exchanges find the rest of it. Where they
do not, DAQP solves a dense program, and PIQP a structured one.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import daqp
import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.linalg.equality_qp import EqualityQP, Solution
from botorch_nlc.linalg.hessian import Assembled, Dense, Structured
from botorch_nlc.linalg.interior import interior_solution
from botorch_nlc.linalg.limits import StepLimits
from botorch_nlc.linalg.products import FEW_VARIABLES, as_dense, cholesky, gram
from botorch_nlc.linalg.woodbury import StructuredQP

# Block exchanges settle within a few rounds or not at all, so these end the attempt: the number of
# working sets, and that of the setbacks among them.
_MAX_WORKING_SETS = 25
_MAX_SETBACKS = 3
# An exchange is a setback if it moves over this fraction of the fewest limits so far,
_SETBACK_FRACTION = 0.8
# unless it moves so few that their number falls only by chance.
_SMALL_EXCHANGE = 8
# Multipliers of this many times the longest step show limits that contradict each other.
_DIVERGED = 1e4

# Penalties on the guessed active set, tried in turn to make the Hessian definite.
_CONVEXIFYING_PENALTIES = (1.0, 30.0, 1e3)
# A smaller pivot leaves the Hessian so near to singular that the first penalty is added anyway.
_LEAST_PIVOT = 1e-3

# DAQP's tolerances are absolute, so each program is scaled for its own to be this one.
_DAQP_TOLERANCE = 1e-9
_DAQP_INFINITY = 1e30
# Degenerate programs can fail at the tolerance asked for. They are tried again at this multiple.
_LOOSER = 1e3
# DAQP squares its rows, and so may take them for dependent where a singular value is below this.
_NEARLY_DEPENDENT = 1e-4
# Below this one they are, as far as rounding lets anyone tell.
_DEPENDENT = 1e-11

# The violation that a projection may leave, as a fraction of the largest one before it.
_PROJECTION_TOLERANCE = 1e-10


class UnsettledError(np.linalg.LinAlgError):
    """The active set of a large program was not found quickly, and its step looks too long."""


@dataclass(frozen=True)
class QuadraticProgram:
    """Minimize `gradient' s + s' hessian s / 2` within some `limits`.

    Their rows have length one or zero, and the Hessian's entries are of order one at most. A
    working set is written as `sides`: 1 for an upper limit, -1 for a lower one, and 0 for neither.
    """

    hessian: Assembled
    gradient: Array
    limits: StepLimits

    def solve(self, guess: Array, tol: float, longest: float = np.inf) -> Solution | None:
        """Return the solution, with no limit missed by more than about `tol`; or None.

        Args:
            guess: Multipliers whose signs tell which limits are likely to be active. The Hessian
                need be definite only along those. If it is not so across them, a penalty holds the
                step near them, which vanishes where the guess is right.
            tol: The violation that counts as none.
            longest: A step beyond this length is not worth a slow search on a dense Hessian.

        Raises:
            LinAlgError: If the Hessian is not definite even along the guess; or, if it is
                structured and the guess leads nowhere, along the equalities.
            UnsettledError: In place of that slow search.
        """
        sides = self._working_set(guess)
        if isinstance(self.hessian, Structured):
            return self._solve_structured(self.hessian, sides, tol)
        assert isinstance(self.hessian, Dense)
        matrix = self.hessian.matrix
        if len(self.gradient) > FEW_VARIABLES:
            equality_qp = EqualityQP(matrix, self.gradient, as_dense(self.limits.rows), tol)
            solution, is_optimal = self._exchange_blocks(equality_qp, sides, tol)
            if is_optimal:
                return solution
            has_diverged = np.abs(solution.multipliers).max() > _DIVERGED * longest
            if has_diverged or np.linalg.norm(solution.step) > longest:
                raise UnsettledError
        convex = self._convexified(matrix, sides)
        found = self._by_daqp(*convex, tol) or self._by_daqp(*convex, _LOOSER * tol)
        return found or self._with_orthonormal_equalities(*convex, tol)

    def _solve_structured(self, hessian: Structured, sides: Array, tol: float) -> Solution | None:
        """Exchange blocks from the guess, or else from the active set of an interior point."""
        equality_qp = StructuredQP(hessian, self.gradient, self.limits.rows, tol)
        solution, is_optimal = self._exchange_blocks(equality_qp, sides, tol)
        if is_optimal:
            return solution
        # On a program that is not convex, an interior-point method wanders for all its iterations.
        if equality_qp.factorized(self.limits.lower == self.limits.upper) is None:
            raise np.linalg.LinAlgError("The Hessian is not definite along the equalities.")
        interior = interior_solution(hessian, self.gradient, self.limits)
        if interior is None:
            return None
        with suppress(np.linalg.LinAlgError):
            sides = self._working_set(interior.multipliers)
            solution, is_optimal = self._exchange_blocks(equality_qp, sides, tol)
        return solution if is_optimal else interior

    def _working_set(self, multipliers: Array) -> Array:
        """Return the equalities, and the limits that these multipliers hold."""
        sides = np.where(self.limits.lower == self.limits.upper, 1.0, np.sign(multipliers))
        sides[~np.isfinite(self._targets(sides))] = 0.0
        return sides

    def _targets(self, sides: Array) -> Array:
        """Return the limit that holds each entry of a working set, and zero for the others."""
        return np.where(sides > 0, self.limits.upper, np.where(sides < 0, self.limits.lower, 0.0))

    def _convexified(self, matrix: Array, sides: Array) -> tuple[Array, Array]:
        """Return a definite Hessian and its gradient, by a penalty on leaving a working set."""
        factor = cholesky(matrix)
        if factor is not None and factor.diagonal().min() > _LEAST_PIVOT:
            return matrix, self.gradient
        rows = self.limits.rows
        k, d = rows.shape
        active = sides != 0
        targets = self._targets(sides)
        normal_matrix = gram(rows[active[:k]])
        for penalty in _CONVEXIFYING_PENALTIES:
            hessian = matrix + penalty * normal_matrix
            hessian.flat[:: d + 1] += penalty * active[k:]
            if cholesky(hessian) is not None:
                gradient = self.gradient - penalty * (targets[:k] @ rows + targets[k:])
                return hessian, gradient
        raise np.linalg.LinAlgError("The Hessian is not definite along the constraints.")

    def _by_daqp(self, hessian: Array, gradient: Array, tol: float) -> Solution | None:
        """Solve a convex program by the dual active-set method of Arnström and others (2022)."""
        k, d = self.limits.rows.shape
        scale = tol * round(1 / _DAQP_TOLERANCE)
        bounds_first = np.append(np.arange(k, k + d), np.arange(k))

        def for_daqp(limits: Array) -> Array:
            return np.clip(limits[bounds_first] / scale, -_DAQP_INFINITY, _DAQP_INFINITY)

        # DAQP takes dependent equalities only if their two limits differ.
        widening = 0.1 * tol
        step, _, exit_flag, info = daqp.solve(
            np.ascontiguousarray(hessian),
            gradient / scale,
            np.ascontiguousarray(as_dense(self.limits.rows)),
            for_daqp(self.limits.upper + widening),
            for_daqp(self.limits.lower - widening),
            np.zeros(k + d, dtype=np.intc),
            primal_tol=_DAQP_TOLERANCE,
            eps_prox=0.0,
            zero_tol=1e-14,
            iter_limit=20 * (k + d) + 100,
        )
        if exit_flag <= 0 or not np.isfinite(step).all():
            return None
        multipliers = np.append(info["lam"][d:], info["lam"][:d])
        return Solution(step * scale, multipliers * scale)

    def _with_orthonormal_equalities(
        self, hessian: Array, gradient: Array, tol: float
    ) -> Solution | None:
        """Solve a convex program whose equalities are so nearly parallel that DAQP has failed.

        With `N = U diag(s) V'`, the equalities `N x = b` become `V' x = U' b / s`. A row whose
        limits nearly meet, as when it gives way to rounding, is held in their middle.
        """
        limits = self.limits
        k = limits.num_rows
        sizes = np.minimum(np.abs(limits.lower), np.abs(limits.upper))
        is_narrow = limits.upper - limits.lower <= tol + _NEARLY_DEPENDENT * sizes
        equalities = np.flatnonzero((is_narrow & np.isfinite(sizes))[:k])
        rows = as_dense(limits.rows).copy()
        if len(equalities) < 2 or not np.isfinite(rows).all():
            return None
        left, singular, _ = np.linalg.svd(rows[equalities], full_matrices=False)
        rank = int((singular > _DEPENDENT).sum())
        if not rank or singular[rank - 1] > _NEARLY_DEPENDENT:
            return None
        targets = (limits.lower[equalities] + limits.upper[equalities]) / 2
        if np.abs(targets - left[:, :rank] @ (targets @ left[:, :rank])).max() > _LOOSER * tol:
            return None
        mixing = np.zeros((len(equalities), len(equalities)))
        mixing[:rank] = (left[:, :rank] / singular[:rank]).T
        rows[equalities] = mixing @ rows[equalities]
        lower = limits.lower.copy()
        upper = limits.upper.copy()
        lower[equalities] = upper[equalities] = mixing @ targets
        mixed = replace(self, limits=StepLimits(rows, lower, upper))
        solution = mixed._by_daqp(hessian, gradient, tol)
        if solution is not None:
            solution.multipliers[equalities] = solution.multipliers[equalities] @ mixing
        return solution

    def _exchange_blocks(
        self, equality_qp: EqualityQP | StructuredQP, sides: Array, tol: float
    ) -> tuple[Solution, bool]:
        """Start from a working set, and at each round exchange all the limits that prove wrong.

        DAQP moves one limit at a time and factorizes without LAPACK, which at 1,000 variables takes
        a hundred times as long as one round here.

        Returns:
            The minimum on the last working set, and whether it solves the whole program.
        """
        limits = self.limits
        solution = equality_qp.solve(sides != 0, self._targets(sides))
        if solution is None:
            raise np.linalg.LinAlgError("The Hessian is not definite along the guess.")
        is_inequality = limits.lower != limits.upper
        tried = {sides.tobytes()}
        fewest_exchanges = np.inf
        setbacks = 0
        while True:
            values = equality_qp.values(solution.step)
            violated_side = (values > limits.upper + tol) * 1.0 - (values < limits.lower - tol)
            has_wrong_sign = (sides * solution.multipliers < 0) & is_inequality
            exchanges = int(np.count_nonzero(has_wrong_sign | (violated_side != 0)))
            if not exchanges:
                return solution, True
            setbacks += exchanges > max(_SETBACK_FRACTION * fewest_exchanges, _SMALL_EXCHANGE)
            fewest_exchanges = min(fewest_exchanges, exchanges)
            sides = np.where(sides != 0, sides, violated_side)
            sides = np.where(has_wrong_sign, 0.0, sides) + 0.0  # Adding zero turns -0.0 into 0.0.
            is_cycling = sides.tobytes() in tried
            if is_cycling or len(tried) == _MAX_WORKING_SETS or setbacks == _MAX_SETBACKS:
                return solution, False
            tried.add(sides.tobytes())
            next_solution = equality_qp.solve(sides != 0, self._targets(sides))
            if next_solution is None:
                return solution, False
            solution = next_solution


def shortest_step(limits: StepLimits, longest: float = np.inf) -> Array | None:
    """Return the shortest step within some limits: one Newton step of a projection onto them.

    Returns None if there is no such step, or if it seems to be longer than `longest`.
    """
    d = limits.rows.shape[1]
    norms = limits.norms
    norms[norms == 0] = 1.0
    distances = limits.divided_by(norms)
    furthest = float(np.maximum(distances.lower, -distances.upper).max(initial=0.0))
    if furthest == 0:
        return np.zeros(d)
    if not furthest < longest:
        return None
    scaled = StepLimits(distances.rows, distances.lower / furthest, distances.upper / furthest)
    violated_side = (distances.upper < 0) * 1.0 - (distances.lower > 0)
    identity = Structured.of_diagonal(np.ones(d)).assembled(scaled.rows)
    program = QuadraticProgram(identity, np.zeros(d), scaled)
    try:
        solution = program.solve(violated_side, _PROJECTION_TOLERANCE, longest / furthest)
    except UnsettledError:
        return None
    if solution is None:
        return None
    step = limits.clip(furthest * solution.step)
    return None if np.linalg.norm(step) > longest else step
