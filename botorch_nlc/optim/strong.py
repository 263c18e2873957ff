"""`optimize_acqf_strong`: `optimize_acqf` under constraints on the posterior means."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, FixedFeatureAcquisitionFunction
from botorch.exceptions import UnsupportedError
from botorch.generation import gen_candidates_scipy
from torch import Tensor

from botorch_nlc._arrays import Array, as_vector, require_finite, require_integer, require_number
from botorch_nlc._threads import one_thread
from botorch_nlc.acquisition.base import MomentAcquisition
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope, SparseRows
from botorch_nlc.models.surrogate import input_like
from botorch_nlc.optim import arguments
from botorch_nlc.optim.candidates import (
    best_candidate,
    candidates_in_turn,
    find_candidates,
    warn_of_misses,
)
from botorch_nlc.optim.driver import Request, num_points
from botorch_nlc.optim.enforcement import Enforcement
from botorch_nlc.optim.region import StepRegion, TrustRegion, step_region


@one_thread()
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
    _require_type(trust_region, "trust_region", TrustRegion)
    _require_type(enforcement, "enforcement", Enforcement)
    if gen_candidates not in (None, gen_candidates_scipy):
        raise UnsupportedError("gen_candidates cannot be replaced: it holds the constraints.")
    unknown = sorted(set(ic_gen_kwargs) - {"generator", "fixed_X_fantasies"})
    if unknown and ic_generator is None:
        raise TypeError(f"optimize_acqf_strong got unexpected arguments {unknown}.")
    q = require_integer(q, "q", 1)
    seed = require_integer(seed, "seed", 0)
    num_restarts = require_integer(num_restarts, "num_restarts", 1)
    if raw_samples is not None:
        raw_samples = require_integer(raw_samples, "raw_samples", 1)
    if timeout_sec is not None:
        require_number(timeout_sec, "timeout_sec", or_equal=True)
    options = arguments.check_options(options)

    # The candidates are found all at once, or one at each turn.
    turns = _turns(acq_function, acq_function_sequence, q, sequential)
    first = turns[0]
    q_per_turn = q // len(turns)
    points_per_turn = num_points(first, q_per_turn)
    is_sequential = len(turns) > 1
    couples_points = arguments.couples_points(
        inequality_constraints, equality_constraints, nonlinear_inequality_constraints
    )
    needs_one_turn = (
        couples_points
        or points_per_turn > 1
        or batch_initial_conditions is not None
        or not return_best_only
    )
    if is_sequential and needs_one_turn:
        raise UnsupportedError(
            "sequential=True takes no constraints between points, one-shot acquisition "
            "function, batch_initial_conditions or return_best_only=False."
        )

    # Where to search.
    polytope = Polytope.from_botorch(
        bounds,
        inequality_constraints=arguments.within_points(inequality_constraints),
        equality_constraints=arguments.within_points(equality_constraints),
        fixed_features=fixed_features,
    )
    dim = len(polytope.lower)
    best, region = _incumbent_and_region(x_best, trust_region, polytope)
    if enforcement is None:
        enforcement = Enforcement.immediate() if x_best is None else Enforcement(min_points=0)

    # Where to start.
    given = arguments.as_starts(
        batch_initial_conditions, "batch_initial_conditions", points_per_turn, dim
    )
    extra = arguments.as_starts(extra_starts, "extra_starts", points_per_turn, dim)
    generates_starts = raw_samples is not None or ic_generator is not None

    def generate(acquisition: AcquisitionFunction, box: Tensor, count: int) -> Tensor | None:
        generator = ic_generator or arguments.stock_generator(acquisition)
        return generator(
            acq_function=acquisition,
            bounds=box,
            q=q_per_turn,
            num_restarts=count,
            raw_samples=raw_samples,
            fixed_features={j % dim: value for j, value in (fixed_features or {}).items()} or None,
            options=options,
            inequality_constraints=arguments.cast(inequality_constraints, box),
            equality_constraints=arguments.cast(equality_constraints, box),
            **ic_gen_kwargs,
        )

    request = Request(
        q=q_per_turn,
        like=input_like(getattr(first, "model", None), torch.as_tensor(bounds)),
        polytope=polytope,
        known=arguments.known_constraints(
            inequalities=inequality_constraints,
            equalities=equality_constraints,
            nonlinear=nonlinear_inequality_constraints,
            shape=(q_per_turn, dim),
        ),
        limits=_limits(first, constraints),
        enforcement=enforcement,
        best=best,
        region=region,
        restarts=len(given) if given and not generates_starts else num_restarts,
        given=given,
        extra=extra,
        generate=generate if generates_starts else None,
        seconds=np.inf if timeout_sec is None else timeout_sec / len(turns),
    )

    # Solve, and shape the results as `optimize_acqf` does.
    if is_sequential:
        returned = candidates_in_turn(request, turns, seed, post_processing_func)
        X = torch.cat([candidate.X for candidate in returned])
        values = torch.stack([candidate.value for candidate in returned])
    else:
        found = find_candidates(request, first, seed, post_processing_func)
        winner = best_candidate(found)
        returned = [winner] if return_best_only else found
        X = winner.X if return_best_only else torch.stack([each.X for each in found])
        values = winner.value if return_best_only else torch.stack([each.value for each in found])
    warn_of_misses(returned, is_processed=post_processing_func is not None)
    if points_per_turn > q_per_turn and not return_full_tree:
        X = first.extract_candidates(X)
    return X, values if return_acq_values else None


def _require_type(value: Any, name: str, kind: type) -> None:
    if value is not None and not isinstance(value, kind):
        raise TypeError(f"{name} must be a {kind.__name__} or None, got {value!r}.")


def _incumbent_and_region(
    x_best: Tensor | None, trust_region: TrustRegion | None, polytope: Polytope
) -> tuple[Array | None, StepRegion | None]:
    """Read both arguments, and refuse a search that has no finite extent or no center."""
    dim = len(polytope.lower)
    if trust_region is None and not np.isfinite([polytope.lower, polytope.upper]).all():
        raise ValueError("bounds must be finite unless there is a trust_region.")
    if trust_region is not None and x_best is None:
        raise ValueError("A trust_region needs x_best, its center.")
    best = None if x_best is None else require_finite(as_vector(x_best, "x_best", dim), "x_best")
    return best, None if trust_region is None else step_region(trust_region, dim)


def _turns(
    single: AcquisitionFunction | None,
    sequence: Sequence[AcquisitionFunction] | None,
    q: int,
    sequential: bool,
) -> list[AcquisitionFunction]:
    """Return the acquisition function of each optimization that is to be made."""
    if sequence is not None:
        if not sequential or len(sequence) != q:
            raise ValueError("acq_function_sequence needs sequential=True, and a length of q.")
        return list(sequence)
    if single is None:
        raise ValueError("Give acq_function or acq_function_sequence.")
    is_ours = isinstance(single, MomentAcquisition)
    if q > 1 and is_ours and (single._is_formula or single.posterior_transform is not None):
        raise UnsupportedError(
            f"{type(single).__name__} values one point at a time, so q must be 1. For a batch, "
            "use a Monte Carlo acquisition function such as qLogExpectedImprovement."
        )
    return [single] * (q if sequential else 1)


def _limits(
    acquisition: AcquisitionFunction, constraints: OutputLimits | None
) -> OutputConstraints:
    """Read the limits on the means, which need a model of the variables that are optimized."""
    limits = OutputConstraints.parse(constraints)
    if not len(limits.index):
        return limits
    has_fewer_variables = isinstance(acquisition, FixedFeatureAcquisitionFunction)
    if has_fewer_variables or not hasattr(acquisition, "model"):
        raise UnsupportedError(
            f"constraints are on the means of acq_function.model, and {type(acquisition).__name__} "
            "has no model of the same variables. To fix some, use fixed_features."
        )
    return OutputConstraints.parse(constraints, acquisition.model.num_outputs)
