"""Finding wrong gradients by finite differences, on request."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nlc._arrays import EPS, Array, as_matrix, as_vector, require_finite, require_number
from botorch_nlc.problem.problem import Problem


@dataclass(frozen=True)
class GradientCheck:
    """The result of `check_gradients`. It is true if all entries agree, and prints a report.

    Attributes:
        jacobian: `m x d`, as the simulation gave it.
        differences: `m x d` finite differences; NaN for a variable that its bounds pin.
        mismatches: The `(output, variable)` pairs that disagree, worst first.
    """

    jacobian: Array
    differences: Array
    mismatches: list[tuple[int, int]]

    def __bool__(self) -> bool:
        return not self.mismatches

    def __str__(self) -> str:
        lines = [
            f"output {i}, variable {j}: the gradient is {self.jacobian[i, j]:.6g}, "
            f"but finite differences give {self.differences[i, j]:.6g}"
            for i, j in self.mismatches
        ]
        return "\n".join(lines) or "All gradients agree with finite differences."


def difference_steps(problem: Problem, x: Array, relative: float, order: int) -> Array:
    """`order x d` offsets for finite differences, within the bounds; central where they fit."""
    box = problem.polytope
    size = relative * np.maximum(np.abs(x), problem.unit)
    up, down = box.upper - x, x - box.lower
    one_sided = np.where(up >= down, 1.0, -1.0) * np.minimum(size, np.maximum(up, down) / order)
    steps = one_sided * np.arange(1, order + 1)[:, None]
    if order == 2:
        steps = np.where(np.minimum(up, down) >= size, [size, -size], steps)
    return np.clip(x + steps, box.lower, box.upper) - x


def differences(values_at: Callable[[Array], Array], x: Array, here: Array, steps: Array) -> Array:
    """The Jacobian from `difference_steps`, with zeros for pinned variables."""
    jacobian = np.zeros((len(here), len(x)))
    for j in np.flatnonzero(steps.all(axis=0)):
        slopes = []
        for step in steps[:, j]:
            point = x.copy()
            point[j] += step
            slopes.append((values_at(point) - here) / step)
        first, last = steps[0, j], steps[-1, j]
        jacobian[:, j] = slopes[0]
        if first != last:  # Extrapolate the two slopes to a step of zero.
            jacobian[:, j] += (slopes[0] - slopes[1]) * first / (last - first)
    return jacobian


def check_gradients(
    simulate: Callable[[Array], tuple[Any, Any]],
    x: Any,
    *,
    bounds: Any = None,
    step: float = 1e-5,
    rtol: float = 1e-3,
) -> GradientCheck:
    """Compare a simulation's gradients with second-order finite differences, in `2 d + 1` calls.

    Args:
        simulate: Returns the `m` values and their `m x d` Jacobian, or one value and its gradient.
        x: Where to check. Avoid points where gradients vanish, since zero hides a wrong sign.
        bounds: No point outside them is evaluated.
        step: The difference step, relative to each variable's size.
        rtol: The relative disagreement that counts as a mismatch.
    """
    problem = Problem.parse(require_finite(as_vector(x, "x"), "x"), bounds, None, None)
    point, rtol = problem.start, require_number(rtol, "rtol")
    steps = difference_steps(problem, point, require_number(step, "step"), 2)
    values, given = simulate(point.copy())
    here = as_vector(values, "values")
    jacobian = as_matrix(given, "jacobian", len(here), len(point))
    found = differences(
        lambda p: as_vector(simulate(p)[0], "values", len(here)), point, here, steps
    )
    found[:, ~problem.free] = np.nan

    size = np.maximum(np.abs(found), np.abs(jacobian))
    largest = np.nan_to_num(size * problem.unit).max(axis=1, keepdims=True) / problem.unit
    with np.errstate(divide="ignore", invalid="ignore"):
        rounding = (100 * EPS * np.abs(here)[:, None] + 1e-300) / np.abs(steps[0])
        excess = np.abs(found - jacobian) / (rtol * (size + 1e-3 * largest) + rounding)
    excess = np.where(problem.free, np.nan_to_num(excess, nan=np.inf), 0.0)
    worst = np.argsort(-excess, axis=None)[: int((excess > 1).sum())]
    return GradientCheck(jacobian, found, [divmod(int(i), len(point)) for i in worst])
