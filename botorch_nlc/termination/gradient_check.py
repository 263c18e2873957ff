"""Finding wrong gradients: from a run's own data, or on request by finite differences."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from botorch_nlc._arrays import (
    EPS,
    TINY,
    Array,
    as_matrix,
    as_vector,
    require_finite,
    require_number,
)
from botorch_nlc.errors import EvaluationError
from botorch_nlc.problem.differences import Differences, Site
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.uncertainty import CONTRADICTING_MISFIT, StepEvidence

# Rounding and noise are told from a wrong gradient on steps that differ by this factor.
_LENGTH_RATIO = 30
# `check_gradients` takes no relative step beyond this, whose truncation would pass for a mismatch.
_LONGEST_STEP = 0.01
# A mismatch was rounding if a longer step moves the difference by this fraction of it.
_MOVED_FRACTION = 0.1
# An entry is held to `rtol` of itself, and of this fraction of the largest entry in its row.
_ROW_FRACTION = 1e-3
# The relative error of values whose digits show none.
_UNSEEN_ROUNDING = 100 * EPS

# A step confirms a gradient if the trapezoid rule misses its change by less than this fraction.
_CONFIRMING_MISFIT = 0.1
# It is evidence only if its change is above this fraction of the function's terms,
_LEAST_CHANGE = 1e-6
# and above this many standard deviations of its noise.
_LEAST_CHANGE_STDS = 10
# A gradient must be wrong on half of the steps with the largest changes, of which this many count,
_LARGEST_STEPS = 6
# and on one of this many shortest steps.
_SHORTEST_STEPS = 2
# Misfits are noise if those of short steps keep this fraction of the size of the others.
_NOISE_PERSISTENCE = 0.2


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


def check_gradients(
    simulate: Callable[[Array], tuple[Any, Any]],
    x: Any,
    *,
    bounds: Any = None,
    step: float = 1e-5,
    rtol: float = 1e-3,
) -> GradientCheck:
    """Compare a simulation's gradients with second-order finite differences, in `2 d + 1` calls.

    It takes more calls, with longer steps, where rounding would hide a slope or might explain a
    mismatch.

    Args:
        simulate: Returns the `m` values and their `m x d` Jacobian, or one value and its gradient.
        x: Where to check. Avoid points where gradients vanish, since zero hides a wrong sign.
        bounds: No point outside them is evaluated.
        step: The shortest difference step, relative to each variable's size.
        rtol: The relative disagreement that counts as a mismatch.
    """
    problem = Problem.parse(require_finite(as_vector(x, "x"), "x"), bounds=bounds)
    point = problem.start
    rtol = require_number(rtol, "rtol")
    step = require_number(step, "step")
    given_values, given_jacobian = simulate(point.copy())
    values = as_vector(given_values, "values")
    jacobian = as_matrix(given_jacobian, "jacobian", len(values), len(point))
    site = Site(lambda x: as_vector(simulate(x)[0], "values", len(values)), point, values)

    differences, disagreement = _compare(problem, site, jacobian, step, rtol)
    # Rounding without a trace in the digits errs less on a longer step; a wrong gradient stays.
    for longer in (_LENGTH_RATIO * step, _LENGTH_RATIO**2 * step):
        errors = np.abs(differences - jacobian)
        may_be_rounding = (disagreement > 1) & (errors < np.abs(differences) / 2)
        if not may_be_rounding.any() or longer > _LONGEST_STEP:
            break
        try:
            new_differences, new_disagreement = _compare(problem, site, jacobian, longer, rtol)
        except EvaluationError:
            break
        has_moved = np.abs(new_differences - differences) > _MOVED_FRACTION * errors
        was_rounding = may_be_rounding & has_moved
        if not was_rounding.any():
            break
        differences = np.where(was_rounding, new_differences, differences)
        disagreement = np.where(was_rounding, new_disagreement, disagreement)
    worst_first = np.argsort(-disagreement, axis=None)[: int((disagreement > 1).sum())]
    return GradientCheck(jacobian, differences, [divmod(int(i), len(point)) for i in worst_first])


def _compare(
    problem: Problem, site: Site, jacobian: Array, step: float, rtol: float
) -> tuple[Array, Array]:
    """Return the differences at a site, and each entry's disagreement over what is allowed."""
    scale = np.maximum(np.abs(site.x), problem.x_scale)
    differences = Differences(
        problem,
        count=len(site.values),
        order=2,
        usual_lengths=lambda _: step * scale,
        accuracy=rtol / 10,
    )
    # A zero that the gradient claims too needs no second look, unless nothing else is seen.
    differences.is_flat[:] = (jacobian == 0) & jacobian.any(axis=1, keepdims=True)
    slopes = differences.at(site)
    lengths = slopes.stencil.lengths
    found = np.where(problem.free, slopes.jacobian, np.nan)

    size = np.maximum(np.abs(found), np.abs(jacobian))
    largest = np.nan_to_num(size * problem.x_scale).max(axis=1, keepdims=True) / problem.x_scale
    with np.errstate(divide="ignore", invalid="ignore"):
        unseen = _UNSEEN_ROUNDING * np.abs(site.values)[:, None] + TINY
        rounding = 4 * slopes.error + unseen / lengths
        truncation = ((lengths / scale) ** 2 - step**2) * slopes.size
        allowed = rtol * (size + _ROW_FRACTION * largest) + rounding + np.abs(truncation)
        disagreement = np.abs(found - jacobian) / allowed
    return found, np.where(problem.free, np.nan_to_num(disagreement, nan=np.inf), 0.0)


def wrong_gradients(log: Log, least: int) -> list[int]:
    """Return the outputs whose gradients contradict their values on at least `least` steps."""
    uncertainty = log.uncertainty
    # A gradient that was never given is no user's mistake.
    is_differenced = np.zeros(1 + log.problem.num_constraints, dtype=bool)
    points = (log.x(i) for i in log.complete if uncertainty.differences)
    if stds := next(filter(None, map(uncertainty.of_differences, points)), None):
        is_differenced[:] = stds.table().any(axis=1)
    # The largest loss comes before the outputs, and is none of them.
    outputs = log.problem.function_rows - bool(log.problem.num_losses)
    return [
        int(outputs[row])
        for row in np.flatnonzero(~is_differenced).tolist()
        if _is_wrong(uncertainty.steps.of_function(row), uncertainty.value_stds[row], least)
    ]


def _is_wrong(steps: StepEvidence, roughness: float, least: int) -> bool:
    """Return whether one function's gradient contradicts its values.

    Along a step a function changes by about the mean of its two directional derivatives. A wiggle
    breaks that rule only on long steps and noise only on short ones, but a wrong gradient breaks
    it on both. Steps with much curvature, or with a change near rounding or roughness, are no
    evidence.
    """
    secant = steps.secant
    signal = np.maximum(np.abs(secant.change), np.abs(secant.integral))
    contradicts = secant.misfit > CONTRADICTING_MISFIT * signal + secant.bend
    confirms = secant.misfit < _CONFIRMING_MISFIT * signal
    least_signal = _LEAST_CHANGE * steps.size + _LEAST_CHANGE_STDS * (steps.std + roughness)
    is_evidence = (contradicts | confirms) & (signal > least_signal)
    against = contradicts & is_evidence
    if against.sum() < least or _is_noise(secant.misfit[against], steps.length[against]):
        return False
    verdicts = contradicts[is_evidence]
    on_largest = verdicts[np.argsort(-signal[is_evidence])][:_LARGEST_STEPS]
    on_shortest = verdicts[np.argsort(steps.length[is_evidence])][:_SHORTEST_STEPS]
    return bool(on_largest.mean() >= 0.5 and on_shortest.any())


def _is_noise(misfits: Array, lengths: Array) -> bool:
    """Return whether misfits keep their size as the steps shrink. A wrong gradient's shrink too."""
    is_short = lengths < lengths.max() / _LENGTH_RATIO
    if not is_short.any():
        return False
    return bool(np.median(misfits[is_short]) > _NOISE_PERSISTENCE * np.median(misfits[~is_short]))
