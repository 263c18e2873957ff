"""A point of the inner solver, and the Hessian of the Lagrangian there."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.linalg.differences import difference_offsets, differenced_hessian
from botorch_nlc.linalg.hessian import Dense, Hessian, Structured
from botorch_nlc.linalg.products import Matrix
from botorch_nlc.optim.subproblem import Subproblem

# The step that differences a gradient, as a fraction of the radius.
_DIFFERENCE_STEP = 1e-5
# In more variables than this, a differenced Hessian costs more than it saves.
_MOST_DIFFERENCES = 100
# An SR1 update is skipped below this cosine: Nocedal and Wright, equation 6.26.
_SR1_COSINE = 1e-8


@dataclass(frozen=True)
class Iterate:
    """A subproblem's functions at `y`. `values` and `rows` are as from `Subproblem.rows`."""

    y: Array
    value: float
    gradient: Array
    values: Array
    rows: Matrix

    @classmethod
    def at(cls, problem: Subproblem, y: Array) -> Iterate:
        """Evaluate the functions at the nearest point within the bounds."""
        y = problem.polytope.clip(y)
        value, gradient = problem.objective(y)
        values, rows = problem.rows(y)
        return cls(y, value, gradient, values, rows)

    def lagrangian_gradient(self, multipliers: Array) -> Array:
        """Return `gradient + rows' multipliers`, for as many rows as there are multipliers."""
        return self.gradient + multipliers @ self.rows[: len(multipliers)]


class LagrangianHessian:
    """The Hessian of a subproblem's Lagrangian, less the ball's: in closed form, or else estimated.

    The estimate is by forward differences of the gradient, again after every `d / 2` iterations.
    In between it follows the symmetric rank-one update (Nocedal and Wright, equation 6.24),

        B + r r' / r' s,      r = (the gradient's change over the step s) - B s.
    """

    def __init__(self, problem: Subproblem) -> None:
        self._problem = problem
        self._last: tuple[Iterate, Array] | None = None
        self._uses = 0  # Of the estimate, since it was last differenced.

    def at(self, iterate: Iterate, multipliers: Array) -> Hessian:
        """Return the Hessian at the solver's next iterate, given the multipliers of `c`."""
        if self._problem.hessian is not None:
            return self._problem.hessian(iterate.y, 1.0, multipliers)
        d = len(iterate.y)
        is_due = d <= _MOST_DIFFERENCES and 2 * self._uses >= d
        if self._last is None or is_due:
            matrix = self._differenced(iterate, multipliers)
            self._uses = 0
        else:
            previous, matrix = self._last
            gradient = iterate.lagrangian_gradient(multipliers)
            change = gradient - previous.lagrangian_gradient(multipliers)
            matrix = _sr1_update(matrix, iterate.y - previous.y, change)
        self._last = (iterate, matrix)
        self._uses += 1
        return Dense(matrix)

    def _differenced(self, iterate: Iterate, multipliers: Array) -> Array:
        """Difference the gradient; in very many variables, along one direction for all."""
        problem = self._problem
        box = problem.polytope
        d = len(iterate.y)
        length = _DIFFERENCE_STEP * problem.radius

        def gradient(y: Array) -> Array:
            there = iterate if y is iterate.y else Iterate.at(problem, y)
            return there.lagrangian_gradient(multipliers)

        if d <= _MOST_DIFFERENCES:
            return differenced_hessian(gradient, iterate.y, length, box.lower, box.upper)
        (step,) = difference_offsets(iterate.y, np.full(d, length), 1, box.lower, box.upper)
        change = gradient(iterate.y + step) - gradient(iterate.y)
        change = np.nan_to_num(change, posinf=0.0, neginf=0.0)
        curvature = np.linalg.norm(change) / np.linalg.norm(step)
        return Structured.of_diagonal(np.full(d, curvature)).dense()


def _sr1_update(matrix: Array, step: Array, change: Array) -> Array:
    """Return the matrix that also maps `step` to `change`, unless that would be unstable."""
    error = change - matrix @ step
    if abs(error @ step) > _SR1_COSINE * np.linalg.norm(error) * np.linalg.norm(step):
        return matrix + np.outer(error, error / (error @ step))
    return matrix
