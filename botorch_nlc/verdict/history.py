"""Every evaluation of a run."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from botorch_nlc._arrays import EPS, Array, Indices, Mask
from botorch_nlc.problem.problem import Problem
from botorch_nlc.verdict.optimality import Assessment, assess, is_warm
from botorch_nlc.verdict.packed import Jacobians, Packed, pack
from botorch_nlc.verdict.roughness import estimate_roughness
from botorch_nlc.verdict.standing import forgivable
from botorch_nlc.verdict.surroundings import survey

_AT_ONCE = 10**6  # Entries, up to which a history's `jacobian` is built with it.
_UNPACKED = 4  # Evaluations that the log keeps at hand.


@dataclass(frozen=True)
class History:
    """The `n` evaluations of a run, in order. What one did not give is NaN.

    Attributes:
        x: `n x d` points.
        values: `n x m` outputs.
        jacobian: `n x m x d` gradients. A large array is built when it is first read.
        failed: Which evaluations failed.
        constr_violation: The largest violation at each point.
        optimality: The first-order residual at each point that has its gradients.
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

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"jacobian": self.jacobian}  # A pickle holds only plain arrays.


def _built(history: History) -> Array:
    if isinstance(found := vars(history)["jacobian"], Jacobians):
        found = vars(history)["jacobian"] = np.asarray(found)
    return found


def _keep(history: History, jacobian: Array | Jacobians) -> None:
    vars(history)["jacobian"] = jacobian


# Set here, since within the class it would be taken for the field's default.
History.jacobian = property(_built, _keep)  # type: ignore[assignment]


def jacobian_at(history: History, i: int) -> Array:
    """`history.jacobian[i]`, without building the others."""
    return vars(history)["jacobian"][i]


class Evaluation(NamedTuple):
    """One evaluation.

    Attributes:
        x: The point.
        stored: All `m x (1 + d)` values and gradients, or None if it gave none.
        reason: Why it gave none.
        missing: The outputs whose gradients were not given. Those are NaN, and no failure.
        companion: Whether it was asked for beside a step, and not as one.
    """

    x: Array
    stored: Array | Packed | None
    reason: str = ""
    missing: tuple[int, ...] = ()
    companion: bool = False

    @property
    def raw(self) -> Array | None:
        """`stored`, as an array."""
        return None if self.stored is None else np.asarray(self.stored)

    @property
    def key(self) -> bytes:
        """Equal for equal evaluations."""
        return self.x.tobytes() + (b"" if self.failed else np.asarray(self.stored).tobytes())

    @property
    def failed(self) -> bool:
        """Whether it gave nothing, or anything NaN or infinite."""
        if self.stored is None:
            return True
        finite = np.isfinite(self.stored)
        finite[list(self.missing), 1:] = True
        return not finite.all()


class Log:
    """The evaluations as the algorithm uses them, with running summaries.

    Attributes:
        good: The indices of the evaluations that have every value and gradient. Only these are
            assessed, so only these can show convergence.
        partial: The indices of those that have every value, but lack a gradient.
        steepest: The largest scaled gradient entry of each output.
        forgiven: The most rounding error that each constraint is excused.
        pairs: For the step to each point from its nearest forerunner, and each output: the change
            in value, that predicted by either end's gradient, the size of the values, the step's
            length, and the standard deviation of the change that declared noise accounts for.
        roughness: The standard deviation of each output's values about a smooth function, in the
            user's units: as declared, or as the steps show it. Zero for a smooth output.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.evaluations: list[Evaluation] = []
        self.assessments: dict[int, Assessment] = {}
        self.good: list[int] = []
        self.partial: list[int] = []
        self.num_outputs: int | None = None
        m, d = len(problem.outputs), len(problem.x0)
        self.steepest, self.forgiven = np.zeros(m), np.zeros(m - 1)
        self.pairs: list[Array] = []
        self.roughness = np.sqrt(problem.noise.known[:, 0])
        self._values: list[Array] = []
        self._unpacked: dict[int, Array] = {}  # The last one to be used comes last.
        self._points = np.empty((16, d))  # Those of `good`, with room to grow.
        self._seen: set[bytes] = set()

    def __len__(self) -> int:
        return len(self.evaluations)

    def __contains__(self, x: Array) -> bool:
        return (x + 0.0).tobytes() in self._seen  # Adding zero turns -0.0 into 0.0.

    def x(self, i: int) -> Array:
        """The point of evaluation `i`."""
        return self.evaluations[i].x

    def raw(self, i: int) -> Array:
        """All outputs of evaluation `i`, with their gradients."""
        raw = self._unpacked.pop(i) if i in self._unpacked else self.evaluations[i].raw
        assert raw is not None
        self._unpacked = dict([*self._unpacked.items(), (i, raw)][-_UNPACKED:])
        return raw

    def values(self, i: int) -> Array:
        """The first column of `raw`, which takes no unpacking."""
        stored = self.evaluations[i].stored
        assert stored is not None
        return stored.first_column if isinstance(stored, Packed) else stored[:, 0]

    def y(self, i: int) -> Array:
        """The objective and constraints of evaluation `i`, with their gradients."""
        raw, outputs = self.raw(i), self.problem.outputs
        whole = np.array_equal(outputs, np.arange(len(raw)))
        view = raw.view() if whole else raw[outputs]
        view.flags.writeable = False
        return view

    def violation(self, i: int) -> float:
        """The largest violation at evaluation `i`, which needs no gradient."""
        values = self.values(i)[self.problem.outputs]
        excess = np.abs(self.problem.excess(values)).max(initial=0.0)
        return max(float(excess), self.problem.polytope.violation(self.x(i)))

    def append(self, evaluation: Evaluation) -> None:
        """Add an evaluation, and assess it."""
        i, x, raw = len(self), evaluation.x, evaluation.raw
        self.evaluations.append(evaluation._replace(stored=None if raw is None else pack(raw)))
        self._seen.add((x + 0.0).tobytes())
        if raw is None or evaluation.failed:
            return
        self.num_outputs, y = len(raw), self.y(i)
        if np.isin(self.problem.outputs, evaluation.missing).any():
            self.partial.append(i)
            return
        slopes = self.problem.slopes(y)
        self.steepest = np.maximum(self.steepest, np.abs(slopes).max(axis=1, initial=0.0))
        if self.good:
            order, distances = self.nearest(x, self.problem.unit, 1)
            old, step = self.y(order[0]), x - self.x(order[0])
            size = np.abs(y[:, 0]) + np.abs(y[:, 1:]) @ np.abs(x)
            changes = y[:, 0] - old[:, 0], old[:, 1:] @ step, y[:, 1:] @ step
            length, blur = np.full(len(y), distances[0]), self.problem.noise.blur(step)
            self.pairs.append(np.array([*changes, size, length, blur]))
            declared = np.sqrt(self.problem.noise.known[:, 0])
            self.roughness = np.maximum(declared, estimate_roughness(self.pairs))
        else:
            self.forgiven = forgivable(self.problem, x, y)
        self.assessments[i] = self.assess(x, y)
        if len(self.good) == len(self._points):
            self._points = np.concatenate([self._points, self._points])
        self._points[len(self.good)] = x
        self.good.append(i)
        self._values.append(y[:, 0].copy())

    def _jacobian(self, place: int) -> Array:
        return self.y(self.good[place])[:, 1:]

    def assess(
        self, x: Array, y: Array, spread: Array | None = None, *, lenient: bool = False
    ) -> Assessment:
        """The KKT conditions for `y` at `x`, in the light of all evaluations so far.

        `spread` defaults to the declared noise. `lenient` is for a run that can get no further:
        it takes `x` and the gradients to have only about eight digits.
        """
        problem, points = self.problem, self._points[: len(self.good)]
        if spread is None and problem.noise.known.any():
            spread = np.sqrt(problem.noise.known)
        values, least = np.array(self._values), 1e-3 * lenient
        warm = bool(self.good) and is_warm(problem, self.assessments[self.good[0]])
        around = survey(x, y, points, values, self._jacobian, problem.unit, least=least, warm=warm)
        precision = 1e-8 if lenient else 16 * EPS
        return assess(problem, x, around, self.steepest, self.forgiven, spread, precision)

    def nearest(self, x: Array, unit: Array, count: int) -> tuple[Indices, Array]:
        """The `count` good evaluations nearest to `x`, nearest first, and their distances."""
        distances = np.linalg.norm((self._points[: len(self.good)] - x) / unit, axis=1)
        order = np.argsort(distances, kind="stable")[:count]
        return np.array([self.good[j] for j in order.tolist()]), distances[order]

    def history(self) -> History:
        """A copy for the user."""
        n, d = len(self), len(self.problem.x0)
        m = self.num_outputs or int(self.problem.outputs.max()) + 1
        values, kkt = np.full((n, m), np.nan), np.full((2, n), np.nan)
        stored: list[Array | Packed | None] = [None] * n
        for i, evaluation in enumerate(self.evaluations):
            if evaluation.stored is not None and len(evaluation.stored) == m:
                stored[i], values[i] = evaluation.stored, self.values(i)
            if i in self.assessments:
                kkt[:, i] = self.assessments[i].violation, self.assessments[i].optimality
        x = np.array([e.x for e in self.evaluations]).reshape(n, d)
        kkt[0, self.partial] = [self.violation(i) for i in self.partial]
        failed = ~np.isin(np.arange(n), self.good + self.partial)
        later: Any = Jacobians(stored, (n, m, d))
        jacobian = np.asarray(later) if n * m * d <= _AT_ONCE else later
        return History(x, values, jacobian, failed, *kkt)
