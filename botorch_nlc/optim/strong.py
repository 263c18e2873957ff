"""`optimize_acqf_strong`: `optimize_acqf` under constraints on the posterior means."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.exceptions import CandidateGenerationError, OptimizationWarning, UnsupportedError
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_nlc._arrays import Array, as_vector, require_finite, require_integer, require_number
from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope, SparseRows, excess
from botorch_nlc.models.surrogate import differentiate, input_like
from botorch_nlc.optim import arguments
from botorch_nlc.optim.driver import Request, num_points, quietly
from botorch_nlc.optim.enforcement import Enforcement, Stage
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.optim.translation import Inner, TrustRegion

PostProcess: TypeAlias = Callable[[Tensor], Tensor] | None

_FORGIVEN = 1e-6  # The distance to a constraint, as a fraction of the region searched.


class Candidate(NamedTuple):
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


def optimize_acqf_strong(
    acq_function: AcquisitionFunction | None,
    bounds: Tensor,
    q: int = 1,
    num_restarts: int = 5,
    raw_samples: int | None = None,
    options: Mapping[str, Any] | None = None,
    inequality_constraints: SparseRows | None = None,
    equality_constraints: SparseRows | None = None,
    nonlinear_inequality_constraints: arguments.NonlinearConstraints | None = None,
    fixed_features: Mapping[int, Any] | None = None,
    post_processing_func: Callable[[Tensor], Tensor] | None = None,
    batch_initial_conditions: Tensor | None = None,
    return_best_only: bool = True,
    gen_candidates: Callable[..., Any] | None = None,
    sequential: bool = False,
    acq_function_sequence: Sequence[AcquisitionFunction] | None = None,
    *,
    constraints: OutputLimits | None = None,
    x_best: Tensor | None = None,
    trust_region: TrustRegion | None = None,
    enforcement: Enforcement | None = None,
    extra_starts: Tensor | None = None,
    seed: int = 0,
    ic_generator: Callable[..., Tensor | None] | None = None,
    timeout_sec: float | None = None,
    return_acq_values: bool = True,
    return_full_tree: bool = False,
    retry_on_optimization_warning: bool = True,
    **ic_gen_kwargs: Any,
) -> tuple[Tensor, Any]:
    """Maximize an acquisition function subject to constraints on its model's posterior means.

    It takes the arguments of `botorch.optim.optimize_acqf`, in their order; those that are not
    listed below mean the same here. Bounds, constraints on the inputs and the trust region hold
    at each of the `q` points. So do `constraints`, or an `OptimizationWarning` says why not. No
    start needs to be feasible. Candidates that would coincide are set a little apart.

    Args:
        acq_function: Any acquisition function, on any model with a posterior mean.
        bounds: `2 x d`. Entries may be infinite if there is a trust region.
        num_restarts: Starts to make: `batch_initial_conditions`, `x_best`, then drawn ones.
        raw_samples: How many points the drawn starts are chosen from. Without it they are random.
        options: For the choice of starts. Those of SciPy's solvers, such as `maxiter`, are
            accepted and have no effect: the solver here scales itself and runs to convergence.
        gen_candidates: Only the default is accepted; no other would hold the constraints.
        constraints: `{output index: (lower, upper)}`. None is unbounded; equal limits are an
            equality. Leave it out for an acquisition function that handles them itself.
        x_best: The incumbent, `d` or `1 x d`: a start, and the trust region's center.
        trust_region: Where the candidates may lie.
        enforcement: How far the violation at `x_best`, or else at the first start, must shrink.
            By default `Enforcement.immediate()`, or with `x_best` the paper's stages 2 and 3,
            `Enforcement(min_points=0)`.
        extra_starts: `k x q x d` more starts.
        seed: For the drawn starts. The global random state is not used.
        timeout_sec: Seconds after which no further start is begun.
        retry_on_optimization_warning: Has no effect; no start ends worse than it began.

    Returns:
        The `q x d` candidates and their acquisition value, shaped as by `optimize_acqf`.

    Raises:
        CandidateGenerationError: If the constraints on the inputs could not be met.
    """
    for name, given, kind in (
        ("trust_region", trust_region, TrustRegion),
        ("enforcement", enforcement, Enforcement),
    ):
        if given is not None and not isinstance(given, kind):
            raise TypeError(f"{name} must be a {kind.__name__} or None, got {given!r}.")
    if gen_candidates not in (None, gen_candidates_scipy):
        raise UnsupportedError("gen_candidates cannot be replaced: it holds the constraints.")
    unknown = sorted(set(ic_gen_kwargs) - {"generator", "fixed_X_fantasies"})
    if unknown and ic_generator is None:
        raise TypeError(f"optimize_acqf_strong got unexpected arguments {unknown}.")
    q, seed = require_integer(q, "q", 1), require_integer(seed, "seed", 0)
    restarts = require_integer(num_restarts, "num_restarts", 1)
    if raw_samples is not None:
        raw_samples = require_integer(raw_samples, "raw_samples", 1)
    options = arguments.check_options(options)
    turns = _turns(acq_function, acq_function_sequence, q, sequential)
    first, each = turns[0], q // len(turns)
    size = num_points(first, each)

    rows = inequality_constraints, equality_constraints
    inequalities, equalities = map(arguments.within_points, rows)
    polytope = Polytope.from_botorch(bounds, inequalities, equalities, fixed_features)
    dim = len(polytope.lower)
    if trust_region is None and not np.isfinite([polytope.lower, polytope.upper]).all():
        raise ValueError("bounds must be finite unless there is a trust_region.")
    if trust_region is not None and x_best is None:
        raise ValueError("A trust_region needs x_best, its center.")
    if len(turns) > 1:
        between = any(np.ndim(row[0]) == 2 for given in rows for row in given or ())
        between |= any(not pair[1] for pair in nonlinear_inequality_constraints or ())
        if between or size > 1 or batch_initial_conditions is not None or not return_best_only:
            raise UnsupportedError(
                "sequential=True takes no constraints between points, one-shot acquisition "
                "function, batch_initial_conditions or return_best_only=False."
            )
    given_starts, extra = (
        np.zeros((0, size, dim)) if value is None else arguments.as_points(value, name, size, dim)
        for name, value in (
            ("batch_initial_conditions", batch_initial_conditions),
            ("extra_starts", extra_starts),
        )
    )
    draws = raw_samples is not None or ic_generator is not None
    if len(given_starts) and not draws:
        restarts = len(given_starts)

    def generate(acquisition: AcquisitionFunction, box: Tensor, count: int) -> Tensor | None:
        return (ic_generator or arguments.stock_generator(acquisition))(
            acq_function=acquisition,
            bounds=box,
            q=each,
            num_restarts=count,
            raw_samples=raw_samples,
            fixed_features={j % dim: v for j, v in (fixed_features or {}).items()} or None,
            options=options,
            inequality_constraints=arguments.cast(inequality_constraints, box),
            equality_constraints=arguments.cast(equality_constraints, box),
            **ic_gen_kwargs,
        )

    default = Enforcement.immediate() if x_best is None else Enforcement(min_points=0)
    seconds = np.inf if timeout_sec is None else timeout_sec
    if timeout_sec is not None:
        require_number(timeout_sec, "timeout_sec", or_equal=True)
    request = Request(
        q=each,
        like=input_like(getattr(first, "model", None), torch.as_tensor(bounds)),
        polytope=polytope,
        known=arguments.known_constraints(*rows, nonlinear_inequality_constraints, (each, dim)),
        limits=_limits(first, constraints),
        enforcement=enforcement or default,
        best=None if x_best is None else require_finite(as_vector(x_best, "x_best", dim), "x_best"),
        region=trust_region,
        restarts=restarts,
        given=list(given_starts),
        extra=list(extra),
        generate=generate if draws else None,
        seconds=seconds / len(turns),
    )
    if len(turns) > 1:
        outcomes = _in_turn(request, turns, seed, post_processing_func)
        X = torch.cat([outcome.X for outcome in outcomes])
    else:
        outcomes, best = _candidates(request, first, seed, post_processing_func)
        outcomes = [best] if return_best_only else outcomes
        X = best.X if return_best_only else torch.stack([outcome.X for outcome in outcomes])
    _warn(outcomes, post_processing_func is not None)
    if size > each and not return_full_tree:
        X = first.extract_candidates(X)
    values = torch.stack([outcome.value for outcome in outcomes])
    if return_best_only and len(turns) == 1:
        values = values[0]
    return X, values if return_acq_values else None


def _turns(
    single: AcquisitionFunction | None,
    sequence: Sequence[AcquisitionFunction] | None,
    q: int,
    sequential: bool,
) -> list[AcquisitionFunction]:
    """The acquisition function of each optimization that is to be made."""
    if sequence is not None:
        if not sequential or len(sequence) != q:
            raise ValueError("acq_function_sequence needs sequential=True, and a length of q.")
        return list(sequence)
    if single is None:
        raise ValueError("Give acq_function or acq_function_sequence.")
    if q > 1 and isinstance(single, MomentAcquisition) and single._is_formula:
        raise UnsupportedError(
            f"{type(single).__name__} values one point at a time, so q must be 1. For a batch, "
            "use a Monte Carlo acquisition function such as qLogExpectedImprovement."
        )
    return [single] * (q if sequential else 1)


def _limits(
    acquisition: AcquisitionFunction, constraints: OutputLimits | None
) -> OutputConstraints:
    limits = OutputConstraints.parse(constraints)
    if not len(limits.index):
        return limits
    if isinstance(acquisition, FixedFeatureAcquisitionFunction) or not hasattr(
        acquisition, "model"
    ):
        raise UnsupportedError(
            f"constraints are on the means of acq_function.model, and {type(acquisition).__name__} "
            "has no model of the same variables. To fix some, use fixed_features."
        )
    return OutputConstraints.parse(constraints, acquisition.model.num_outputs)


def _candidates(
    request: Request, acquisition: AcquisitionFunction, seed: int, post_process: PostProcess
) -> tuple[list[Candidate], Candidate]:
    """What each start led to, and the best of that.

    Raises:
        CandidateGenerationError: If none meets the known constraints.
    """
    inner, stage, points, _ = request.solve(acquisition, seed)
    with quietly():
        found = [_judge(request, inner, stage, X, post_process) for X in points]
    if not (valid := [candidate for candidate in found if not candidate.broken]):
        raise CandidateGenerationError(f"No candidate was found that meets {found[0].broken}.")
    least = min(candidate.shortfall for candidate in valid)
    closest = [candidate for candidate in valid if candidate.shortfall <= least + _FORGIVEN]
    return found, max(closest, key=lambda c: float(c.value.nan_to_num(-torch.inf)))


def _judge(
    request: Request, inner: Inner, stage: Stage, points: Array, post_process: PostProcess
) -> Candidate:
    """Evaluate the points just as they will be returned."""
    X = request.like.new_tensor(points[None])
    if post_process is not None:
        X = post_process(X)
    with torch.no_grad():
        value = inner.acquisition(X).reshape(())
    candidates = X[0, : request.q].detach().double().cpu().numpy()

    def distances(x: Array, c: Array, jacobian: Array, *limits: Array | float) -> Array:
        """To each constraint, to first order; zero where it holds."""
        gap = np.abs(excess(c, *map(np.asarray, limits)))
        slope = np.linalg.norm(jacobian * np.resize(inner.unit, x.size), axis=1)
        met = gap <= _FORGIVEN * slope + inner.rounding(x.ravel(), c, jacobian)
        return np.where(met, 0.0, np.nan_to_num(gap / slope, nan=np.inf, posinf=np.inf))

    broken = []
    for name, function, *ends in request.known:
        at = differentiate(lambda X, f=function: f(X[0]), candidates, request.like)  # type: ignore[misc]
        if distances(candidates, *at, *ends).any():
            broken.append(name)
    shortfall, worst, miss, limits = 0.0, 0.0, None, request.limits
    for x in candidates if len(limits.index) else ():
        mean, jacobian = inner.surrogate.means(x - inner.center)
        c, rows = stage.measure(mean, jacobian)
        missed = distances(x, c, rows, stage.lower, stage.upper) > 0
        # All starts are measured on one scale: that of the gradients at the center.
        gap = excess(c, stage.lower, stage.upper)
        first, rows = stage.measure(*inner.surrogate.means(0 * x))
        scales = violation_scales(excess(first, stage.lower, stage.upper), rows * inner.unit)
        shortfall += float(np.linalg.norm(missed * gap / scales))
        far = distances(x, mean[limits.index], jacobian[limits.index], limits.lower, limits.upper)
        if far.max() > worst:
            worst, i = far.max(), far.argmax()
            miss = (
                f"the mean of output {limits.index[i]} is {mean[limits.index[i]]:.6g}, "
                f"outside [{limits.lower[i]:.6g}, {limits.upper[i]:.6g}]"
            )
    return Candidate(X[0], value, broken, shortfall, miss)


def _in_turn(
    request: Request, turns: list[AcquisitionFunction], seed: int, post_process: PostProcess
) -> list[Candidate]:
    """Choose one point at a time, with the earlier ones pending."""
    outcomes = [_candidates(request, turns[0], seed, post_process)[1]]
    for i, acquisition in enumerate(turns[1:], 1):
        pending = getattr(acquisition, "X_pending", None)
        earlier = [outcome.X for outcome in outcomes]
        acquisition.set_X_pending(torch.cat(earlier if pending is None else [pending, *earlier]))
        request = replace(request, taken=list(torch.cat(earlier).detach().double().cpu().numpy()))
        try:
            outcomes.append(_candidates(request, acquisition, seed + i, post_process)[1])
        finally:
            acquisition.set_X_pending(pending)
    return outcomes


def _warn(outcomes: list[Candidate], processed: bool) -> None:
    """Report the first of the results that misses a constraint."""
    for outcome in outcomes:
        if outcome.broken:
            text = f"A candidate does not meet {outcome.broken}."
        elif outcome.miss is None:
            continue
        elif outcome.shortfall and processed:
            text = (
                f"A candidate does not meet the constraints: {outcome.miss}. They are out of "
                "reach, or post_processing_func moved it off them."
            )
        elif outcome.shortfall:
            text = (
                f"A candidate does not meet the constraints: {outcome.miss}. No point that meets "
                "them was found within reach, so it is the one of least violation."
            )
        else:
            text = (
                f"A candidate does not meet the constraints: {outcome.miss}. The enforcement "
                "imposes them by degrees; Enforcement.immediate() imposes them at once."
            )
        warnings.warn(text, OptimizationWarning, stacklevel=3)
        return
