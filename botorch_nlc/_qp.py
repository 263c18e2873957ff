"""Quadratic programs: DAQP, and a short cut for large ones whose active set is nearly known."""

from __future__ import annotations

from dataclasses import dataclass

import daqp
import numpy as np

from botorch_nlc._arrays import Array, row_norms
from botorch_nlc._held import SMALL, HeldMinimum, Solution, cholesky, gram

_EXCHANGES = 25
_SETBACKS, _FEW = 3, 8  # Exchanges that may fail to get smaller; limits that are a small one.
_INFINITE = 1e30  # DAQP's.


class UnsettledError(np.linalg.LinAlgError):
    """The active set of a large program was not found quickly, and its step looks too long."""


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
        """Hold the guessed limits, then exchange all that prove wrong at once.

        DAQP moves one limit at a time and factorizes without LAPACK, which at 1,000 variables takes
        a hundred times as long as one round here.

        Returns:
            The last minimum on the held limits, and whether it is the solution.
        """
        equal, tried, fewest, setbacks = self.lower == self.upper, {sides.tobytes()}, np.inf, 0
        holding = HeldMinimum(self.hessian, self.gradient, self.rows, tol)
        if (found := holding(sides != 0, self._limits(sides))) is None:
            raise np.linalg.LinAlgError("The Hessian is not definite along the guess.")
        while True:
            values = holding.values(found.step)
            outside = (values > self.upper + tol) * 1.0 - (values < self.lower - tol)
            wrong = (sides * found.multipliers < 0) & ~equal
            if not (count := int(np.count_nonzero(wrong | (outside != 0)))):
                return found, True
            setbacks, fewest = setbacks + (count > max(0.8 * fewest, _FEW)), min(fewest, count)
            sides = np.where(wrong, 0.0, np.where(sides != 0, sides, outside)) + 0.0
            if sides.tobytes() in tried or len(tried) == _EXCHANGES or setbacks == _SETBACKS:
                return found, False
            tried.add(sides.tobytes())
            if (better := holding(sides != 0, self._limits(sides))) is None:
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
    program = Program(np.eye(d), np.zeros(d), rows / norms[:, None], low / size, high / size)
    try:
        found = program.solve((high < 0) * 1.0 - (low > 0), 1e-10, longest / size)
    except UnsettledError:
        return None
    step = None if found is None else np.clip(size * found.step, lower, upper)
    return None if step is None or np.linalg.norm(step) > longest else step
