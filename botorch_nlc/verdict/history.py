"""Every evaluation of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from botorch_nlc._arrays import Array, Indices, Mask
from botorch_nlc.problem.problem import Problem
from botorch_nlc.verdict.optimality import Assessment, assess, forgivable

_SHORT, _NEAR = 1e-4, 0.1  # Distances in scaled variables.


@dataclass(frozen=True)
class History:
    """The `n` evaluations of a run, in order. What a failed one did not give is NaN.

    Attributes:
        x: `n x d` points.
        values: `n x m` outputs.
        jacobian: `n x m x d` gradients.
        failed: Which evaluations failed.
        constr_violation: The largest violation at each point.
        optimality: The first-order residual at each point.
    """

    x: Array
    values: Array
    jacobian: Array
    failed: Mask
    constr_violation: Array
    optimality: Array

    @property
    def fun(self) -> Array:
        """The objective at each point."""
        return self.values[:, 0]

    def __len__(self) -> int:
        return len(self.x)

    def __repr__(self) -> str:
        return f"History({len(self)} evaluations, {self.failed.sum()} failed)"


class Evaluation(NamedTuple):
    """One evaluation: `raw` is all `m x (1 + d)` values and gradients, or None if it gave none."""

    x: Array
    raw: Array | None
    reason: str = ""

    @property
    def key(self) -> bytes:
        """Equal for equal evaluations."""
        return self.x.tobytes() + (b"" if self.raw is None or self.failed else self.raw.tobytes())

    @property
    def failed(self) -> bool:
        """Whether anything is missing, NaN or infinite."""
        return self.raw is None or not np.isfinite(self.raw).all()


class Log:
    """The evaluations as the algorithm uses them, with running summaries.

    Attributes:
        good: The indices of the evaluations that did not fail.
        steepest: The largest scaled gradient entry of each output.
        forgiven: The most rounding error that each constraint is excused.
        nonlinear: For each output and variable, whether the derivative has ever changed.
        moved: Whether each variable has ever changed.
        pairs: For the step to each point from its nearest forerunner, and each output: the change
            in value, that predicted by either end's gradient, the size of the values, and the
            step's length.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations: list[Evaluation] = []
        self.assessments: dict[int, Assessment] = {}
        self.good: list[int] = []
        self.num_outputs: int | None = None
        m, d = len(problem.outputs), len(problem.x0)
        self.steepest, self.forgiven = np.zeros(m), np.zeros(m - 1)
        self.nonlinear, self.moved = np.zeros((m, d), dtype=bool), np.zeros(d, dtype=bool)
        self.pairs: list[Array] = []
        self._points = np.empty((16, d))  # Those of `good`, with room to grow.
        self._seen: set[bytes] = set()

    def __len__(self) -> int:
        return len(self.evaluations)

    def __contains__(self, x: Array) -> bool:
        return (x + 0.0).tobytes() in self._seen  # Adding zero turns -0.0 into 0.0.

    def x(self, i: int) -> Array:
        """The point of evaluation `i`."""
        return self.evaluations[i].x

    def y(self, i: int) -> Array:
        """The objective and constraints of evaluation `i`, with their gradients."""
        raw = self.evaluations[i].raw
        assert raw is not None
        return raw[self.problem.outputs]

    def append(self, evaluation: Evaluation) -> None:
        """Add an evaluation, and assess it."""
        i, x = len(self), evaluation.x
        self.evaluations.append(evaluation)
        self._seen.add((x + 0.0).tobytes())
        if evaluation.raw is None or evaluation.failed:
            return
        self.num_outputs, y = len(evaluation.raw), self.y(i)
        slopes = self.problem.slopes(y)
        self.steepest = np.maximum(self.steepest, np.abs(slopes).max(axis=1, initial=0.0))
        curvatures = 0.0, 0.0
        if self.good:
            first = self.y(self.good[0])[:, 1:]
            self.nonlinear |= np.abs(y[:, 1:] - first) > 1e-13 * np.abs(first)
            self.moved |= x != self._points[0]
            order, distances = self.nearest(x, self.problem.unit, 40)
            old, step = self.y(order[0]), x - self.x(order[0])
            size = np.abs(y[:, 0]) + np.abs(y[:, 1:]) @ np.abs(x)
            size += 1e7 * self.problem.noise.blur(step)
            changes = y[:, 0] - old[:, 0], old[:, 1:] @ step, y[:, 1:] @ step
            self.pairs.append(np.array([*changes, size, np.full(len(y), distances[0])]))
            # Over a very short step, a kink or noise would pass for a huge curvature.
            broad = min(int((distances < _SHORT).sum()), len(order) - 1)
            curvatures = (
                self._bend(y, order[0]) / distances[0] if 0 < distances[0] < _NEAR else 0.0,
                self._bend(y, order[broad]) / max(distances[broad], _SHORT),
            )
        else:
            self.forgiven = forgivable(self.problem, x, y)
        self.assessments[i] = assess(self.problem, x, y, self.steepest, self.forgiven, curvatures)
        if len(self.good) == len(self._points):
            self._points = np.concatenate([self._points, self._points])
        self._points[len(self.good)] = x
        self.good.append(i)

    def _bend(self, y: Array, other: int) -> float:
        return float(np.abs(self.problem.slopes(y[0] - self.y(other)[0])).max(initial=0.0))

    def nearest(self, x: Array, unit: Array, count: int) -> tuple[Indices, Array]:
        """The `count` good evaluations nearest to `x`, nearest first, and their distances."""
        distances = np.linalg.norm((self._points[: len(self.good)] - x) / unit, axis=1)
        order = np.argsort(distances, kind="stable")[:count]
        return np.array([self.good[j] for j in order.tolist()]), distances[order]

    def history(self) -> History:
        """A copy for the user."""
        n, d = len(self), len(self.problem.x0)
        m = self.num_outputs or int(self.problem.outputs.max()) + 1
        raw, kkt = np.full((n, m, d + 1), np.nan), np.full((2, n), np.nan)
        for i, evaluation in enumerate(self.evaluations):
            if evaluation.raw is not None and len(evaluation.raw) == m:
                raw[i] = evaluation.raw
            if i in self.assessments:
                kkt[:, i] = self.assessments[i].violation, self.assessments[i].optimality
        x = np.array([e.x for e in self.evaluations]).reshape(n, d)
        failed = np.array([i not in self.assessments for i in range(n)], dtype=bool)
        return History(x, raw[..., 0], raw[..., 1:], failed, *kkt)
