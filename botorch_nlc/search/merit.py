"""Merit functions, by which a new point is compared with the incumbent."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, TINY, Array
from botorch_nlc.acquisition.base import Moments
from botorch_nlc.acquisition.lagrangian import Lagrangian
from botorch_nlc.constraints import OutputConstraints
from botorch_nlc.linalg.multipliers import least_squares_multipliers
from botorch_nlc.optim.subproblem import NEAR, violation_scales
from botorch_nlc.problem.problem import Problem
from botorch_nlc.search.local_model import LocalModel

_MARGIN = 1.5  # The weights exceed the multipliers by this factor.


def penalty(weights: Array, gap: Array) -> float:
    """`sum(w1 |gap|) + |w2 gap|`, for the two rows of `weights`."""
    return float(weights[0] @ np.abs(gap) + np.linalg.norm(weights[1] * gap))


def decrease(problem: Problem, weights: Array, old: Array, new: Array) -> float:
    """The fall in the adaptive merit between two evaluations."""
    before, after = (penalty(weights, problem.excess(y[:, 0])) for y in (old, new))
    return float(old[0, 0] - new[0, 0]) + (before - after)


def rounding(weights: Array, x: Array, y: Array) -> float:
    """The rounding error to expect in the adaptive merit."""
    size = np.abs(y[:, 0]) + np.abs(y[:, 1:]) @ np.abs(x)
    return float(1e3 * EPS * (size[0] + weights.sum(0) @ size[1:]))


def sensitivity(problem: Problem, weights: Array, y: Array) -> float:
    """The change in the adaptive merit for an error of one in each active constraint."""
    slopes = np.abs(problem.slopes(y)).max(axis=1, initial=0.0)
    return float(weights[0] @ np.minimum(10 * slopes[1:], 1.0))


class Plan(NamedTuple):
    """What a model expects of a step.

    Attributes:
        weights: The merit's, in the user's units.
        expected: The fall in that merit.
        multipliers: At the step's end, in local units: of the outputs, the rows, then the bounds.
    """

    weights: Array
    expected: float
    multipliers: Array


def plan_step(local: LocalModel, center: Array, s: Array) -> Plan:
    """Weights under which the step from `center` to `s` is predicted to be a descent.

    The l1 weights follow the multipliers at `s`. The l2 term is the measure that the inner
    optimizer reduces first, and gets just the weight that a descent needs.
    """
    old, new = local.predict(center), local.predict(s)
    box, limits, k = local.polytope, local.limits, len(local.limits.index)
    rows = np.concatenate([new[1:, 1:], box.rows])
    values = np.concatenate([new[1:, 0], box.rows @ s, s])
    near = NEAR * local.radius * np.append(np.linalg.norm(rows, axis=1), np.ones(len(s)))
    at_lower = values - np.concatenate([limits.lower, box.row_lower, box.lower]) <= near
    at_upper = np.concatenate([limits.upper, box.row_upper, box.upper]) - values <= near
    # A penalty on the multipliers keeps them finite where gradients are nearly dependent.
    damping = 1e-4 * np.linalg.norm(rows, axis=1)
    multipliers = least_squares_multipliers(new[0, 1:], rows, at_lower, at_upper, damping)[0]
    exact, n = multipliers, len(rows)
    if np.linalg.norm(s - center) > 0.99 * local.radius:  # The trust region takes its share.
        sides = np.insert(at_lower, n, False), np.insert(at_upper, n, True)
        rows, damping = np.vstack([rows, s - center]), np.append(damping, 0.0)
        exact = np.delete(least_squares_multipliers(new[0, 1:], rows, *sides, damping)[0], n)

    before, after = limits.excess(old[:, 0]), limits.excess(new[:, 0])
    distances = 1 / violation_scales(before, old[1:, 1:])
    gain = float(old[0, 0] - new[0, 0])
    length = max(float(np.linalg.norm(s - center)), TINY)
    # A constraint without a multiplier must not be free to violate.
    floor = 0.1 * abs(gain) / length
    weights = np.array([_MARGIN * np.abs(multipliers[:k]), floor * distances])
    restored = float(np.linalg.norm(distances * before) - np.linalg.norm(distances * after))
    if restored > 0:
        linear = gain + weights[0] @ (np.abs(before) - np.abs(after))
        needed = (0.5 * abs(gain) - linear) / restored
        if np.linalg.norm(distances * after) > 1e-3 * max(restored, length):
            # Feasibility is more than a step away, so it outweighs all else.
            others = abs(gain) + abs(linear - gain) + np.linalg.norm(old[0, 1:]) * length
            needed = max(needed, 10 * others / restored)
        weights[1] = max(floor, needed, 1e-8 * (gain == 0)) * distances
    weights *= local.frame.scale[0] / local.frame.scale[1:]
    return Plan(weights, expected_decrease(local, weights, center, s), exact)


def expected_decrease(local: LocalModel, weights: Array, center: Array, s: Array) -> float:
    """The fall in the adaptive merit that the model predicts, in the user's units."""
    scale, (old, new) = local.frame.scale, (local.predict(point)[:, 0] for point in (center, s))
    before, after = (penalty(weights, local.limits.excess(y) * scale[1:]) for y in (old, new))
    return float((old[0] - new[0]) * scale[0] + (before - after))


def plain_weights(problem: Problem, old: Array, new: Array) -> Array:
    """Weights for comparing two points without a model: a violation must buy a steep fall."""
    slopes = np.maximum(np.abs(problem.slopes(old)), np.abs(problem.slopes(new)))
    gap = np.maximum(np.abs(problem.excess(old[:, 0])), np.abs(problem.excess(new[:, 0])))
    scales = violation_scales(np.append(0.0, gap), slopes)
    return np.array([10 * scales[0] / scales[1:], np.zeros(len(gap))])


def paper_merit(problem: Problem, x: Array, y: Array, rho: float) -> float:
    """The exact augmented Lagrangian of the values and gradients `y`."""
    limits = OutputConstraints(np.arange(1, len(y)), problem.limits.lower, problem.limits.upper)
    at = Moments(x, y[:, 0], np.zeros(len(y)), y[:, 1:])
    return float(Lagrangian(limits, problem.polytope, rho)(at, at.zeros()))
