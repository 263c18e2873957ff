"""One optimization of an acquisition function, for `optimize_acqf_strong` and for the loop.

It draws the starts, joins several points into one `Subproblem`, and solves that from each start.
"""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from scipy.linalg import block_diag
from torch import Tensor

from botorch_nlc._arrays import EPS, Array
from botorch_nlc.constraints import OutputConstraints, Polytope
from botorch_nlc.models.surrogate import differentiate
from botorch_nlc.optim.arguments import KnownConstraint, as_points
from botorch_nlc.optim.enforcement import Enforcement, Stage
from botorch_nlc.optim.sqp import relax, solve
from botorch_nlc.optim.subproblem import Subproblem
from botorch_nlc.optim.translation import Inner, TrustRegion

_RETREATS = 6  # Halvings of the way to a feasible point, for a start that cannot be restored.
_APART = 1e-3  # Candidates closer than this fraction of the region searched count as the same.
_DIRECTIONS = 8  # Tried for each candidate that repeats another.


@dataclass(frozen=True)
class Joint:
    """The variables of `size` points, end to end.

    Attributes:
        inner: The coordinates of each point.
        single: The problem of one point.
        feasible: A feasible point of it.
        q: The number of candidates, each held to the constraints of `single`.
        size: At least `q`. The others are a one-shot acquisition function's own, and keep only to
            the polytope and the ball.
        known: Constraints on the candidates that need no model.
    """

    inner: Inner
    single: Subproblem
    feasible: Array
    q: int
    size: int
    known: Sequence[KnownConstraint]

    def to_x(self, y: Array) -> Array:
        """The `size x d` points."""
        return np.array([self.inner.to_x(part) for part in np.split(y, self.size)])

    def candidates(self, y: Array) -> Array:
        """`to_x`, with no rounding error left in the bounds and linear constraints."""
        return np.array([self.inner.candidate(part) for part in np.split(y, self.size)])

    def start(self, points: Array) -> Array:
        """Move `size` points, each in the coordinates of `single`, onto their constraints."""
        lengths = np.linalg.norm(points, axis=1, keepdims=True)
        points = self.single.clip(points / np.maximum(lengths / self.single.radius, 1.0))
        return np.concatenate([*map(self._restore, points[: self.q]), *points[self.q :]])

    def _restore(self, y: Array) -> Array:
        for fraction in 0.5 ** np.arange(_RETREATS):
            point = self.single.restore(self.feasible + fraction * (y - self.feasible))
            if np.array_equal(y, self.feasible) or self.single.is_feasible(point):
                break
        return point

    def spread(self, problem: Subproblem, y: Array, taken: Sequence[Array]) -> Array:
        """Move each candidate that repeats an earlier one, or one of `taken`, just off it.

        Where the posterior is tight, the smoothed maximum of a Monte Carlo acquisition function
        is highest if all points coincide, and evaluating one again would teach nothing. A
        candidate stays if the constraints leave it no other place.
        """
        rng, dim = np.random.default_rng(0), len(y) // self.size
        others = [self.inner.to_y(x) for x in taken]

        def is_new(y: Array, i: int) -> bool:
            *earlier, own = others + np.split(y, self.size)[: i + 1]
            return all(np.linalg.norm(own - point) >= _APART for point in earlier)

        for i in range(self.q):
            for attempt in range(0 if is_new(y, i) else _DIRECTIONS):
                step, direction = np.zeros((self.size, dim)), rng.normal(size=dim)
                step[i] = (2 + attempt) * _APART * direction / np.linalg.norm(direction)
                moved = problem.restore(problem.clip(y + step.ravel()))
                if is_new(moved, i) and problem.is_feasible(moved):
                    y = moved
                    break
        return y

    def _differentiate(self, function: Callable[[Tensor], Tensor], y: Array) -> tuple[Array, Array]:
        values, jacobian = differentiate(function, self.to_x(y), self.inner.like)
        jacobian = jacobian.reshape(len(values), self.size, -1) * self.inner.unit
        return values, jacobian[..., self.inner.free].reshape(len(values), -1)

    def _objective(self, y: Array) -> tuple[float, Array]:
        if self.size == 1:
            return self.single.objective(y)
        values, gradients = self._differentiate(self.inner.acquisition, y)
        return -values[0], -gradients[0]

    def _known(self, y: Array) -> list[tuple[Array, Array]]:
        return [
            self._differentiate(lambda X, f=c.function: f(X[0, : self.q]), y)  # type: ignore[misc]
            for c in self.known
        ]

    @property
    def _has_balls(self) -> bool:
        return self.size > 1 and self.inner.region is not None

    def _constraints(self, y: Array) -> tuple[Array, Array]:
        """Those of `single` at each candidate, the known ones, then each point's ball."""
        points, radius = np.split(y, self.size), self.single.radius
        values, blocks = zip(*map(self.single.constraints, points[: self.q]), strict=True)
        own = block_diag(*blocks)
        parts = [(np.concatenate(values), np.pad(own, [(0, 0), (0, len(y) - own.shape[1])]))]
        parts += self._known(y)
        if self._has_balls:
            squares = np.square(points).sum(1)
            parts.append(((squares / radius + radius) / 2, block_diag(*points) / radius))
        c, jacobian = map(np.concatenate, zip(*parts, strict=True))
        return c, jacobian

    def subproblem(self, start: Array) -> Subproblem:
        """The whole problem; `start` is any point at which it can be evaluated."""
        single, size = self.single, self.size
        if size == 1 and not self.known:
            return single
        table = [np.tile([single.lower, single.upper, single.rounding], self.q)]
        center = np.tile((self.inner.center / self.inner.unit)[self.inner.free], size)
        for c, at in zip(self.known, self._known(start), strict=True):
            table.append(
                np.array(np.broadcast_arrays(c.lower, c.upper, self.inner.rounding(center, *at)))
            )
        if self._has_balls:
            table.append(np.tile([[-np.inf], [single.radius], [0.0]], size))
        box = single.polytope
        polytope = Polytope(
            np.tile(box.lower, size),
            np.tile(box.upper, size),
            np.kron(np.eye(size), box.rows).astype(float),
            np.tile(box.row_lower, size),
            np.tile(box.row_upper, size),
        )
        lower, upper, rounding = np.concatenate(table, axis=1)
        # The one ball of a subproblem must not bind where the points have their own.
        radius = single.radius * (1.1 * np.sqrt(size) if size > 1 else 1.0)
        return Subproblem(
            self._objective, self._constraints, lower, upper, rounding, polytope, radius
        )


class Solved(NamedTuple):
    """What a request's starts led to: for each, `size x d` points and their `Subproblem.rank`."""

    inner: Inner
    stage: Stage
    points: Sequence[Array]
    ranks: Sequence[tuple[float, float]]


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what the many trial points of an inner solver would set off."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # A stock model warns at each evaluation that falls close to its data.
        warnings.filterwarnings("ignore", "Negative variance values detected")
        yield


def num_points(acquisition: AcquisitionFunction, q: int) -> int:
    """The points that are optimized to find `q` candidates."""
    one_shot = isinstance(acquisition, OneShotAcquisitionFunction)
    return acquisition.get_augmented_q_batch_size(q) if one_shot else q


@dataclass(frozen=True, kw_only=True)
class Request:
    """What to search. The defaults ask for one point of a float64 model.

    Attributes:
        scales: The units in which `enforcement` measures the violations; by default one.
        like: Has the dtype and device that the model expects.
        given: The starts that count toward `restarts`, `k x size x d`.
        extra: Those that do not.
        taken: The `k x d` candidates of a batch that were chosen before.
        generate: Returns a number of starts for an acquisition function within some bounds.
            Without it they are random.
    """

    polytope: Polytope
    limits: OutputConstraints
    enforcement: Enforcement
    best: Array | None
    region: TrustRegion | None
    restarts: int
    scales: Array | None = None
    q: int = 1
    like: Tensor = field(default_factory=lambda: torch.zeros((), dtype=torch.double))
    known: Sequence[KnownConstraint] = ()
    given: Sequence[Array] = ()
    extra: Sequence[Array] = ()
    taken: Sequence[Array] = ()
    generate: Callable[..., Tensor | None] | None = None
    seconds: float = np.inf

    def solve(self, acquisition: AcquisitionFunction, seed: int) -> Solved:
        """Solve from each start, until the time is up."""
        deadline = time.monotonic() + self.seconds
        with quietly():
            inner, starts = self._starts(acquisition, seed)
            scales = np.ones(len(self.limits.index)) if self.scales is None else self.scales
            stage = inner.stage(self.limits, self.enforcement, scales)
            points, ranks = zip(*self._solve(inner, stage, starts, deadline), strict=True)
        return Solved(inner, stage, points, ranks)

    def best_point(self, acquisition: AcquisitionFunction, seed: int) -> Array:
        """The best first point, with no checks and no warnings."""
        _, _, points, ranks = self.solve(acquisition, seed)
        violation, value = min(ranks)
        # Where rounding hides the difference, an extra start is the better informed.
        if len(self.extra) and ranks[-1] <= (violation, value + 16 * EPS * abs(value)):
            return points[-1][0]
        return points[ranks.index((violation, value))][0]

    def _starts(self, acquisition: AcquisitionFunction, seed: int) -> tuple[Inner, Array]:
        """The coordinates, and in them the starts: given ones, `x_best`, drawn ones, extra ones."""
        box, size = self.polytope, num_points(acquisition, self.q)
        center = (box.lower + box.upper) / 2 if self.best is None else self.best
        inner = Inner(acquisition, box, center, self.region, self.like)
        count = max(self.restarts - len(self.given), 0)
        points = inner.starts(count * size + 1, np.random.default_rng(seed))
        points = points[1:] if self.best is None else points[:-1]
        drawn = np.reshape([inner.to_x(y) for y in points], (count, size, len(center)))
        kept = int(self.best is not None)
        if self.generate is not None and count > kept and inner.free.any():
            ends = np.clip(inner.center + np.outer([-1, 1], inner.unit), box.lower, box.upper)
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed)
                chosen = self.generate(acquisition, self.like.new_tensor(ends), count - kept)
            checked = as_points(chosen, "The result of ic_generator", size, len(center))
            drawn = np.concatenate([drawn[:kept], checked])
        starts = np.array([*self.given, *drawn, *self.extra])
        if self.best is None:
            inner = Inner(acquisition, box, starts[0, 0], None, self.like)
        return inner, np.array([[inner.to_y(x) for x in start] for start in starts])

    def _solve(
        self, inner: Inner, stage: Stage, starts: Array, deadline: float
    ) -> Iterator[tuple[Array, tuple[float, float]]]:
        if not inner.free.any():
            yield np.tile(inner.center, (starts.shape[1], 1)), (0.0, 0.0)
            return
        center = np.zeros(starts.shape[-1])
        others = [y for start in starts for y in start[: self.q] if y.any()]
        single, feasible = inner.subproblem(stage, self.enforcement.reach, [center, *others])
        starts[~starts.any(-1)] = feasible
        if single.relaxed and single.hessian is not None:
            # The starts have served to find the least violation, which leaves them no room.
            starts[: len(starts) - len(self.extra)] = feasible
        joint = Joint(inner, single, feasible, self.q, starts.shape[1], self.known)
        points = [joint.start(start) for start in starts]
        problem = joint.subproblem(points[0])
        if self.known:  # They come first: the limits on the means give way to them.
            problem, points[0] = relax(problem, self.q * len(single.lower), 1.0, points)
            points = [problem.restore(y) for y in points]
        solved: dict[bytes, Array] = {}
        for start in points:
            if (key := start.tobytes()) not in solved:
                solved[key] = joint.spread(problem, solve(problem, start), self.taken)
            yield joint.candidates(solved[key]), problem.rank(solved[key])
            if time.monotonic() > deadline:
                break
