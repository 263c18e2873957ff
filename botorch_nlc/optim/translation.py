"""The search for one point, translated into a `Subproblem`."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model, ModelList
from torch import Tensor

from botorch_nlc._arrays import EPS, Array, Indices
from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope
from botorch_nlc.models.surrogate import Surrogate, differentiate, surrogate_of
from botorch_nlc.optim.enforcement import Enforcement, Stage
from botorch_nlc.optim.sqp import rank, relax, solve
from botorch_nlc.optim.subproblem import Subproblem
from botorch_nlc.optim.trust_region import TrustRegion


@contextmanager
def quietly() -> Iterator[None]:
    """Silence what the many trial points of an inner solver would set off."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        # A stock model warns at each evaluation that falls close to its data.
        warnings.filterwarnings("ignore", "Negative variance values detected")
        yield


def best_point(
    acquisition: AcquisitionFunction,
    polytope: Polytope,
    x_best: Array,
    region: TrustRegion,
    *,
    restarts: int,
    seed: int,
    constraints: OutputLimits | None = None,
    enforcement: Enforcement | None = None,
    extra_starts: Array | None = None,
) -> Array:
    """`optimize_acqf_strong` for one point of a float64 model, with no checks and no warnings."""
    with quietly():
        inner = Inner(acquisition, polytope, x_best, region, torch.zeros((), dtype=torch.double))
        if not inner.free.any():
            return inner.center
        starts = inner.starts(restarts, np.random.default_rng(seed))
        enforcement = enforcement or Enforcement()
        stage = inner.stage(OutputConstraints.parse(constraints), enforcement)
        problem, starts[0] = inner.subproblem(stage, enforcement.reach, starts)
        if problem.relaxed and problem.hessian is not None:
            del starts[1:]  # They have served to find the least violation, which leaves no room.
        if extra_starts is not None:
            starts += map(inner.to_y, np.atleast_2d(extra_starts))
        found = [solve(problem, problem.restore(problem.clip(y))) for y in starts]
        ranks = [rank(problem, y) for y in found]
        best = min(range(len(found)), key=ranks.__getitem__)
        # Where rounding hides the difference, the given start is the better informed.
        (gap, value), blur = ranks[best], 16 * EPS * abs(ranks[best][1])
        if extra_starts is not None and ranks[-1] <= (gap, value + blur):
            best = -1
        return inner.candidate(found[best])


def _num_points(model: Model) -> float:
    if isinstance(model, ModelList):
        return min(_num_points(part) for part in model.models)
    inputs = getattr(model, "train_inputs", None)
    return np.inf if inputs is None else inputs[0].shape[-2]


class Inner:
    """Translates between `x` and the subproblem's `y = (x - center) / unit`.

    `like` has the dtype and device in which the acquisition function is evaluated.
    """

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        polytope: Polytope,
        best: Array,
        region: TrustRegion | None,
        like: Tensor,
    ) -> None:
        self.acquisition, self.polytope, self.region = acquisition, polytope, region
        self.like, self.free = like, polytope.lower < polytope.upper
        self._closed_form = isinstance(acquisition, MomentAcquisition) and acquisition._is_formula
        if region is not None:
            scale = np.array(region.x_scale or [1.0])
            if len(scale) not in (1, len(best)):
                raise ValueError(f"The trust region's x_scale must have {len(best)} entries.")
            self.unit = np.full(len(best), region.radius) * scale
        else:  # A ball that holds the whole box.
            self.unit = np.where(self.free, polytope.upper - polytope.lower, 1.0)
            self.unit *= 1.01 * np.sqrt(len(best))
        self.center = polytope.project(best, self.unit)
        # The ball is centered on the projection of x_best. Where x_best lies outside the
        # polytope, shrinking it keeps it inside the trust region, if the two meet at all.
        moved = float(np.linalg.norm((self.center - best) / self.unit))
        self.radius = 1 - moved if region is not None and moved < 1 else 1.0

    @cached_property
    def surrogate(self) -> Surrogate:
        """The model's predictions; an acquisition function needs no model until they are used."""
        return surrogate_of(self.acquisition.model, self.center, self.like)

    def to_x(self, y: Array) -> Array:
        """The point in the caller's units."""
        x = self.center.copy()
        x[self.free] += self.unit[self.free] * y
        return x

    def to_y(self, x: Array) -> Array:
        """The inverse of `to_x`."""
        return ((x - self.center) / self.unit)[self.free]

    def candidate(self, y: Array) -> Array:
        """`to_x`, with no rounding error left in the bounds and linear constraints."""
        return self.polytope.project(self.to_x(y), self.unit)

    def starts(self, count: int, rng: np.random.Generator) -> list[Array]:
        """The center, then points spread over the trust region or the box."""
        dim = int(self.free.sum())
        if self.region is None:
            ends = self.to_y(self.polytope.lower), self.to_y(self.polytope.upper)
            points = rng.uniform(*ends, size=(count - 1, dim))
        else:
            points = rng.normal(size=(count - 1, dim))
            lengths = self.radius * rng.uniform(size=(count - 1, 1))
            points *= lengths / np.linalg.norm(points, axis=1, keepdims=True)
        return [np.zeros(dim), *points]

    def objective(self, y: Array) -> tuple[float, Array]:
        """Minus the acquisition function, and its gradient."""
        x = self.to_x(y)
        if self._closed_form:
            value, gradient = self.acquisition._q_with_gradient(self.surrogate, x)
        else:
            values, gradients = differentiate(self.acquisition, x, self.like)
            value, gradient = -values[0], -gradients[0]
        return value, (gradient * self.unit)[self.free]

    def rounding(self, x: Array, values: Array, jacobian: Array) -> Array:
        """The error to expect in some functions at `x`, given their Jacobian there."""
        size = np.abs(values) + np.abs(jacobian) @ np.abs(x)
        return 16 * max(EPS, torch.finfo(self.like.dtype).eps) * size

    def _relative_variance(self, x: Array, prior: float) -> tuple[Array, Array]:
        output = np.array([getattr(self.acquisition, "objective_index", 0)])
        variance, jacobian = self.surrogate.variances(x, output)
        return variance / prior, jacobian / prior

    def stage(self, limits: OutputConstraints, enforcement: Enforcement) -> Stage:
        """The stage in force."""
        if not len(limits.index):
            return enforcement._stage(limits, np.zeros(0), 0)
        mean = self.surrogate.means(self.center)[0]
        return enforcement._stage(limits, mean, _num_points(self.acquisition.model))

    def _on_means(
        self, problem: Subproblem, index: Indices, output: int, sign: float
    ) -> Subproblem:
        """The same problem where all functions are means, with its Hessian.

        They are taken as changes from the center, which keep their digits however short the step.
        """
        unit, first = self.unit[self.free], self.surrogate.values(self.center)
        free = slice(None) if self.free.all() else np.flatnonzero(self.free)

        @lru_cache(maxsize=2)
        def changes(key: bytes) -> tuple[tuple[float, Array], tuple[Array, Array]]:
            step = np.zeros(len(self.center))
            step[free] = unit * np.frombuffer(key)
            values, jacobian = self.surrogate.changes(self.center, step)
            gradient, rows = sign * jacobian[output, free] * unit, jacobian[index][:, free]
            rows *= unit
            return (sign * values[output], gradient), (values[index], rows)

        def hessian(y: Array, weight: float, multipliers: Array) -> Array:
            weights = np.zeros(len(first))
            weights[index] = multipliers
            weights[output] += sign * weight
            return self.surrogate.hessian(self.to_x(y), weights, self.unit)[free][:, free]

        return replace(
            problem,
            objective=lambda y: changes(y.tobytes())[0],
            constraints=lambda y: changes(y.tobytes())[1],
            lower=problem.lower - first[index],
            upper=problem.upper - first[index],
            hessian=hessian,
        )

    def subproblem(
        self, stage: Stage, reach: float, starts: list[Array]
    ) -> tuple[Subproblem, Array]:
        """The problem of a stage, relaxed if it is out of reach, and a feasible point of it."""
        lower, upper = stage.lower, stage.upper
        most = None if self.region is None else self.region.max_relative_variance
        if most is not None:
            prior = self.surrogate.prior_variance(getattr(self.acquisition, "objective_index", 0))
            least = 1.1 * self._relative_variance(self.center, prior)[0]  # Always admit the center.
            lower, upper = np.append(lower, -np.inf), np.append(upper, np.maximum(most, least))

        def constraints(y: Array) -> tuple[Array, Array]:
            x = self.to_x(y)
            c, jacobian = np.zeros(0), np.zeros((0, len(x)))
            if stage.number > 1:
                c, jacobian = stage.measure(*self.surrogate.means(x))
            if most is not None:
                variance, row = self._relative_variance(x, prior)
                c, jacobian = np.append(c, variance), np.concatenate([jacobian, row])
            return c, (jacobian * self.unit)[:, self.free]

        rounding = self.rounding((self.center / self.unit)[self.free], *constraints(starts[0]))
        polytope = self.polytope.around(self.center, self.unit)
        problem = Subproblem(
            self.objective, constraints, lower, upper, rounding, polytope, self.radius
        )
        plain = self._closed_form and self.acquisition._mean_alone(stage.held)
        if plain and most is None and stage.number != 2 and self.surrogate.has_hessian:
            problem = self._on_means(problem, stage.constraints.index[: len(lower)], *plain)
        if not self.free.any():
            return problem, starts[0]
        reach = 1.0 if self.region is None else reach
        return relax(problem, len(stage.lower), reach, starts)
