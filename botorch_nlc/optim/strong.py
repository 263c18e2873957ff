"""`optimize_acqf_strong`: `optimize_acqf` under constraints on the posterior means."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model, ModelList
from botorch.optim import optimize_acqf
from torch import Tensor

from botorch_nlc._arrays import EPS, Array, as_array, as_vector, require_finite, require_integer
from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope, SparseRows
from botorch_nlc.models.surrogate import differentiate, surrogate_of
from botorch_nlc.optim.enforcement import Enforcement
from botorch_nlc.optim.solve import make_reachable, rank, solve
from botorch_nlc.optim.subproblem import Subproblem
from botorch_nlc.optim.trust_region import TrustRegion


def optimize_acqf_strong(
    acq_function: AcquisitionFunction,
    bounds: Tensor,
    *,
    x_best: Tensor,
    constraints: OutputLimits | None = None,
    trust_region: TrustRegion | None = None,
    enforcement: Enforcement | None = None,
    inequality_constraints: SparseRows | None = None,
    equality_constraints: SparseRows | None = None,
    fixed_features: Mapping[int, float] | None = None,
    num_restarts: int = 5,
    extra_starts: Tensor | None = None,
    seed: int = 0,
) -> tuple[Tensor, Tensor]:
    """Maximize an acquisition function subject to constraints on its model's posterior means.

    Bounds, linear constraints and the trust region always hold at the result. `constraints` are
    imposed by degrees, as `enforcement` says. No start needs to be feasible.

    Args:
        acq_function: Any acquisition function of one point, on any model with a posterior mean.
        bounds: `2 x d`. Entries may be infinite if there is a trust region.
        x_best: The incumbent, `d` or `1 x d`: the first start, and the trust region's center.
        constraints: `{output index: (lower, upper)}`. None is unbounded; equal limits are an
            equality. Leave it out for an acquisition function that handles them itself.
        trust_region: Where the candidate may lie.
        enforcement: The schedule; by default the paper's, `Enforcement()`.
        inequality_constraints: Linear constraints, as `optimize_acqf` takes them.
        equality_constraints: Likewise.
        fixed_features: `{variable index: value}`.
        num_restarts: Starts to make: `x_best`, then random points near it.
        extra_starts: `k x d` more starts.
        seed: For the random starts. The global random state is not used.

    Returns:
        The `1 x d` candidate and its acquisition value.
    """
    for name, given, kind in (
        ("trust_region", trust_region, TrustRegion),
        ("enforcement", enforcement, Enforcement),
    ):
        if given is not None and not isinstance(given, kind):
            raise TypeError(f"{name} must be a {kind.__name__} or None, got {given!r}.")
    polytope = Polytope.from_botorch(
        bounds, inequality_constraints, equality_constraints, fixed_features
    )
    dim = len(polytope.lower)
    best = require_finite(as_vector(x_best, "x_best", dim), "x_best")
    rng = np.random.default_rng(require_integer(seed, "seed", 0))
    restarts = require_integer(num_restarts, "num_restarts", 1)
    limits = OutputConstraints.parse(constraints, acq_function.model.num_outputs)
    extra = np.zeros((0, dim)) if extra_starts is None else as_array(extra_starts, "extra_starts")
    if extra.shape[-1:] != (dim,):
        raise ValueError(f"extra_starts must have shape k x {dim}, got {extra.shape}.")

    with np.errstate(all="ignore"), warnings.catch_warnings():
        # A stock model warns at each of the many evaluations that fall close to its data.
        warnings.filterwarnings("ignore", "Negative variance values detected")
        inner = _Inner(acq_function, polytope, best, trust_region, torch.as_tensor(bounds))
        starts = inner.starts(restarts, rng)
        problem, first = inner.subproblem(limits, enforcement or Enforcement(), starts)
        starts = [first, *starts[1:restarts], *map(inner.to_y, extra.reshape(-1, dim))]
        found: list[Array] = []

        def gen_candidates(initial: Tensor, *_: Any, **__: Any) -> tuple[Tensor, Tensor]:
            # `starts` are these same points in the scaled coordinates, where no digit is lost.
            found.extend(solve(problem, problem.restore(problem.clip(y))) for y in starts)
            values = [-problem.objective(y)[0] for y in found]
            return initial.new_tensor(inner.candidates(found)), initial.new_tensor(values)

        if not len(first):  # Every variable is fixed.
            candidate = inner.like.new_tensor(inner.center[None])
            return candidate, acq_function(candidate[None]).detach().squeeze()
        # The hook holds all constraints itself, so the choice among restarts is made here.
        candidates, values = optimize_acqf(
            acq_function,
            inner.like.new_tensor(np.stack([polytope.lower, polytope.upper])),
            q=1,
            num_restarts=len(starts),
            batch_initial_conditions=inner.like.new_tensor(
                [[inner.to_x(y).tolist()] for y in starts]
            ),
            gen_candidates=gen_candidates,
            return_best_only=False,
        )
        assert values is not None
        chosen = min(range(len(found)), key=lambda i: rank(problem, found[i]))
    return candidates[chosen], values[chosen]


def _num_points(model: Model) -> float:
    if isinstance(model, ModelList):
        return min(_num_points(part) for part in model.models)
    inputs = getattr(model, "train_inputs", None)
    return np.inf if inputs is None else inputs[0].shape[-2]


class _Inner:
    """Translates between `x` and the subproblem's `y = (x - center) / unit`."""

    def __init__(
        self,
        acquisition: AcquisitionFunction,
        polytope: Polytope,
        best: Array,
        region: TrustRegion | None,
        bounds: Tensor,
    ) -> None:
        self.acquisition, self.polytope, self.region = acquisition, polytope, region
        data = next((t for t in acquisition.model.buffers() if t.is_floating_point()), bounds)
        self.like = data.new_zeros(()) if data.is_floating_point() else data.new_zeros(()).double()
        self.free = polytope.lower < polytope.upper
        if region is not None:
            self.unit = np.full(len(best), region.radius)
        else:  # A ball that holds the whole box.
            self.unit = np.where(self.free, polytope.upper - polytope.lower, 1.0)
            self.unit *= 1.01 * np.sqrt(len(best))
            if not np.isfinite(self.unit).all():
                raise ValueError("bounds must be finite unless there is a trust_region.")
        self.center = polytope.project(best, self.unit)
        self.surrogate = surrogate_of(acquisition.model, self.center, self.like)
        # The ball is centered on the projection of x_best. Where x_best lies outside the
        # polytope, shrinking it keeps it inside the trust region, if the two meet at all.
        moved = float(np.linalg.norm((self.center - best) / self.unit))
        self.radius = 1 - moved if region is not None and moved < 1 else 1.0

    def to_x(self, y: Array) -> Array:
        x = self.center.copy()
        x[self.free] += self.unit[self.free] * y
        return x

    def to_y(self, x: Array) -> Array:
        return ((x - self.center) / self.unit)[self.free]

    def candidates(self, found: list[Array]) -> Array:
        return np.array([[self.polytope.project(self.to_x(y), self.unit)] for y in found])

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
        x = self.to_x(y)
        if isinstance(self.acquisition, MomentAcquisition):
            value, gradient = self.acquisition._q_with_gradient(self.surrogate, x)
        else:
            values, gradients = differentiate(self.acquisition, x, self.like)
            value, gradient = -values[0], -gradients[0]
        return value, (gradient * self.unit)[self.free]

    def relative_variance(self, x: Array, prior: float) -> tuple[Array, Array]:
        output = np.array([getattr(self.acquisition, "objective_index", 0)])
        variance, jacobian = self.surrogate.variances(x, output)
        return variance / prior, jacobian / prior

    def subproblem(
        self, limits: OutputConstraints, enforcement: Enforcement, starts: list[Array]
    ) -> tuple[Subproblem, Array]:
        """The problem of the stage in force, and a feasible point of it."""
        model, surrogate = self.acquisition.model, self.surrogate
        mean = surrogate.means(self.center)[0] if len(limits.index) else np.zeros(0)
        stage = enforcement._stage(limits, mean, _num_points(model))
        lower, upper = stage.lower, stage.upper
        most = None if self.region is None else self.region.max_relative_variance
        if most is not None:
            prior = surrogate.prior_variance(getattr(self.acquisition, "objective_index", 0))
            least = 1.1 * self.relative_variance(self.center, prior)[0]  # Always admit the center.
            lower, upper = np.append(lower, -np.inf), np.append(upper, np.maximum(most, least))

        def constraints(y: Array) -> tuple[Array, Array]:
            x = self.to_x(y)
            c, jacobian = np.zeros(0), np.zeros((0, len(x)))
            if stage.number > 1:
                c, jacobian = stage.measure(*surrogate.means(x))
            if most is not None:
                variance, row = self.relative_variance(x, prior)
                c, jacobian = np.append(c, variance), np.concatenate([jacobian, row])
            return c, (jacobian * self.unit)[:, self.free]

        c, jacobian = constraints(starts[0])
        size = np.abs(c) + np.abs(jacobian) @ np.abs(self.center / self.unit)[self.free]
        rounding = 16 * max(EPS, torch.finfo(self.like.dtype).eps) * size
        polytope = self.polytope.around(self.center, self.unit)
        problem = Subproblem(
            self.objective, constraints, lower, upper, rounding, polytope, self.radius
        )
        if not self.free.any():
            return problem, starts[0]
        reach = 1.0 if self.region is None else enforcement.reach
        return make_reachable(problem, len(stage.lower), reach, starts)
