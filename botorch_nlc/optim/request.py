"""One optimization on a caller's behalf: its starts, its solves and the check of its result."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, OneShotAcquisitionFunction
from botorch.exceptions import CandidateGenerationError
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import OutputConstraints, Polytope, excess
from botorch_nlc.models.surrogate import differentiate
from botorch_nlc.optim.arguments import as_points
from botorch_nlc.optim.enforcement import Enforcement, Stage
from botorch_nlc.optim.inner import Inner, quietly
from botorch_nlc.optim.joint import Joint, KnownConstraint
from botorch_nlc.optim.solve import make_reachable, solve
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.optim.trust_region import TrustRegion

_HELD = 1e-6  # The distance to a constraint that is forgiven, as a share of the region searched.


class Outcome(NamedTuple):
    """What one start led to.

    Attributes:
        X: The points.
        value: The acquisition function there.
        broken: The names of the known constraints that do not hold.
        shortfall: How far the means are from the limits in force; zero if they meet them.
        miss: In words, the worst violation of the caller's own limits, if there is one.
    """

    X: Tensor
    value: Tensor
    broken: list[str]
    shortfall: float
    miss: str | None


def num_points(acquisition: AcquisitionFunction, q: int) -> int:
    """The points that are optimized to find `q` candidates."""
    one_shot = isinstance(acquisition, OneShotAcquisitionFunction)
    return acquisition.get_augmented_q_batch_size(q) if one_shot else q


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked arguments of `optimize_acqf_strong`.

    Attributes:
        like: Has the dtype and device that the model expects.
        given: The starts that count toward `restarts`, `k x size x d`.
        extra: Those that do not.
        taken: The `k x d` candidates of a batch that were chosen before.
        generate: Returns a number of starts for an acquisition function within some bounds.
            Without it they are random.
    """

    q: int
    like: Tensor
    polytope: Polytope
    known: Sequence[KnownConstraint]
    limits: OutputConstraints
    enforcement: Enforcement
    best: Array | None
    region: TrustRegion | None
    restarts: int
    given: Array
    extra: Array
    taken: Array
    generate: Callable[..., Tensor | None] | None
    post_process: Callable[[Tensor], Tensor] | None
    seconds: float

    def run(self, acquisition: AcquisitionFunction, seed: int) -> tuple[list[Outcome], Outcome]:
        """The outcome of each start, and the best of them.

        Raises:
            CandidateGenerationError: If none meets the known constraints.
        """
        deadline = time.monotonic() + self.seconds
        with quietly():
            inner, starts = self._starts(acquisition, seed)
            stage = inner.stage(self.limits, self.enforcement)
            outcomes = [
                self._judge(inner, stage, X) for X in self._solve(inner, stage, starts, deadline)
            ]
        valid = [outcome for outcome in outcomes if not outcome.broken]
        if not valid:
            raise CandidateGenerationError(
                f"No candidate was found that meets {outcomes[0].broken}."
            )
        least = min(outcome.shortfall for outcome in valid)
        closest = [outcome for outcome in valid if outcome.shortfall <= least + _HELD]
        return outcomes, max(closest, key=lambda o: float(o.value.nan_to_num(-torch.inf)))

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
        starts = np.concatenate([self.given, drawn, self.extra])
        if self.best is None:
            inner = Inner(acquisition, box, starts[0, 0], None, self.like)
        return inner, np.array([[inner.to_y(x) for x in start] for start in starts])

    def _solve(self, inner: Inner, stage: Stage, starts: Array, deadline: float) -> list[Array]:
        if not inner.free.any():
            return [np.tile(inner.center, (starts.shape[1], 1))]
        center = np.zeros(starts.shape[-1])
        others = [y for start in starts for y in start[: self.q] if y.any()]
        single, feasible = inner.subproblem(stage, self.enforcement.reach, [center, *others])
        starts[~starts.any(-1)] = feasible
        joint = Joint(inner, single, feasible, self.q, starts.shape[1], self.known)
        points = [joint.start(start) for start in starts]
        problem = joint.subproblem(points[0])
        if self.known:  # They come first: the limits on the means give way to them.
            count = self.q * len(single.lower)
            problem, points[0] = make_reachable(problem, count, 1.0, points)
        found = []
        for y in points:
            y = joint.spread(problem, solve(problem, problem.restore(y)), self.taken)
            found.append(joint.candidates(y))
            if time.monotonic() > deadline:
                break
        return found

    def _judge(self, inner: Inner, stage: Stage, points: Array) -> Outcome:
        """Evaluate the points just as they will be returned."""
        X = self.like.new_tensor(points[None])
        if self.post_process is not None:
            X = self.post_process(X)
        with torch.no_grad():
            value = inner.acquisition(X).reshape(())
        candidates = X[0, : self.q].detach().double().cpu().numpy()

        def distances(x: Array, c: Array, jacobian: Array, *limits: Array | float) -> Array:
            """To each constraint, to first order; zero where it holds."""
            gap = np.abs(excess(c, *map(np.asarray, limits)))
            slope = np.linalg.norm(jacobian * np.resize(inner.unit, x.size), axis=1)
            held = gap <= _HELD * slope + inner.rounding(x.ravel(), c, jacobian)
            return np.where(held, 0.0, np.nan_to_num(gap / slope, nan=np.inf, posinf=np.inf))

        broken = []
        for name, function, *ends in self.known:
            at = differentiate(lambda X, f=function: f(X[0]), candidates, self.like)  # type: ignore[misc]
            if distances(candidates, *at, *ends).any():
                broken.append(name)
        shortfall, worst, miss, limits = 0.0, 0.0, None, self.limits
        for x in candidates if len(limits.index) else ():
            mean, jacobian = inner.surrogate.means(x)
            c, rows = stage.measure(mean, jacobian)
            missed = distances(x, c, rows, stage.lower, stage.upper) > 0
            # All starts are measured on one scale: that of the gradients at the center.
            gap = excess(c, stage.lower, stage.upper)
            first, rows = stage.measure(*inner.surrogate.means(inner.center))
            scales = violation_scales(excess(first, stage.lower, stage.upper), rows * inner.unit)
            shortfall += float(np.linalg.norm(missed * gap / scales))
            far = distances(
                x, mean[limits.index], jacobian[limits.index], limits.lower, limits.upper
            )
            if far.max() > worst:
                worst, i = far.max(), far.argmax()
                miss = (
                    f"the mean of output {limits.index[i]} is {mean[limits.index[i]]:.6g}, "
                    f"outside [{limits.lower[i]:.6g}, {limits.upper[i]:.6g}]"
                )
        return Outcome(X[0], value, broken, shortfall, miss)
