"""`minimize`, with the arguments of `scipy.optimize.minimize`."""

from __future__ import annotations

import contextlib
import difflib
import inspect
import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, OptimizeResult

from botorch_nlc._arrays import Indices, require_integer
from botorch_nlc.constraints import parse_limits
from botorch_nlc.errors import EvaluationError, FailedStartError
from botorch_nlc.interfaces.scipy_functions import Function, Simulation, parse_constraints
from botorch_nlc.loop.optimizer import LocalOptimizer, check_limits
from botorch_nlc.problem.settings import Settings
from botorch_nlc.storage.journal import Journal


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    strategy: str = "strong",
    settings: Settings | None = None,
    max_evals: int | None = None,
    maxiter: int | None = None,
    max_time: float | None = None,
    x_scale: Any = None,
    value_noise: Any = None,
    gradient_noise: Any = None,
    journal: str | os.PathLike[str] | None = None,
    seed: int = 0,
    disp: bool | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize an expensive function with gradients, under constraints.

    Call it directly, or as `scipy.optimize.minimize(..., method=botorch_nlc.minimize)` with the
    arguments from `strategy` on in `options`. Each callable runs once at each point. An
    `EvaluationError`, NaN or infinity is a failed evaluation. Any other exception reaches the
    caller, with the result so far as its `partial_result` attribute.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start. If it is a tensor, the callables get float64 tensors, missing gradients
            come from autograd, and the result's `x` is a tensor.
        args: More arguments for `fun` and `jac`.
        jac: The gradient, or True if `fun` returns it too. Otherwise finite differences are
            used: forward, or central for "3-point" and "cs".
        hess: Not used; giving it warns.
        hessp: Likewise.
        bounds: `Bounds`, or a `(lower, upper)` pair for each variable, with None for no bound.
        constraints: Dicts (`"ineq"` means >= 0), `LinearConstraint`s and `NonlinearConstraint`s.
        tol: The violation and first-order residual that count as converged; by default 1e-6.
        callback: `callback(intermediate_result)`, `callback(x)` or `callback(x, result)`, after
            each evaluation. It stops the run by raising `StopIteration`, or in the last form by
            returning True.
        strategy: See `LocalOptimizer`, as for `settings`, `x_scale`, `journal` and `seed`.
        settings: The algorithm's constants.
        max_evals: The most that `nfev` may reach; by default enough for `200 + 10 d` points.
        maxiter: The most points to evaluate after the start.
        max_time: Seconds after which no evaluation is begun.
        x_scale: A typical change in each variable.
        value_noise: Noise variances, or "infer". The outputs are the objective, then each entry
            of each nonlinear constraint.
        gradient_noise: Likewise.
        journal: A file that stores every evaluation, and from which the run resumes.
        seed: Equal seeds give equal runs.
        disp: Show progress. By default it shows on a terminal and in a notebook.
        **unknown: Refused.

    Returns:
        An `OptimizeResult`. Its `multipliers` follow the entries of `constraints` in order, and
        then the variables' bounds, signed so that `grad f + sum(multiplier * grad c) = 0`.
    """
    began = time.monotonic()
    refuse_unknown(unknown)
    if hess is not None or hessp is not None:
        warnings.warn("hess and hessp are not used.", RuntimeWarning, stacklevel=2)
    parsed = parse_constraints(constraints)
    objective = Function("fun", fun, jac, args if isinstance(args, tuple) else (args,))
    functions = [objective, *(c for c in parsed if isinstance(c, Function))]
    build = partial(
        LocalOptimizer,
        x0,
        bounds=bounds,
        linear_constraints=[c for c in parsed if isinstance(c, LinearConstraint)],
        strategy=strategy,
        settings=settings,
        tol=1e-6 if tol is None else tol,
        x_scale=x_scale,
        value_noise=value_noise,
        gradient_noise=gradient_noise,
        seed=seed,
    )
    # Only an evaluation tells how many entries a constraint has, so check all else first.
    problem = build(constraints=_limits(functions, None))._log.problem
    device = x0.device if isinstance(x0, torch.Tensor) else None
    simulation = Simulation(functions, problem, device)
    budget, seconds = check_limits(len(problem.x0), max_evals, max_time, callback)
    budget = _points_allowed(budget, max_evals, maxiter, simulation.extra_calls)
    simulation.warn_of_differences()

    def translate(result: OptimizeResult) -> OptimizeResult:
        blocks = [
            (False, sizes[functions.index(c)]) if isinstance(c, Function) else (True, c.A.shape[0])
            for c in parsed
        ]
        result.multipliers = result.multipliers[multiplier_order(blocks, len(result.x))]
        result.nfev = len({*simulation.probes, *(x.tobytes() for x in result.history.x)})
        if device is not None:
            result.x = torch.tensor(result.x, device=device)
        return result

    with contextlib.ExitStack() as stack:
        store = (
            None if journal is None else stack.enter_context(contextlib.closing(Journal(journal)))
        )
        sizes = _sizes(simulation, len(functions), store, problem.start)
        optimizer = build(constraints=_limits(functions, sizes), journal=store)
        left = max(seconds - (time.monotonic() - began), 1e-9)
        report = None if callback is None else _adapted(callback, translate)
        try:
            return translate(
                optimizer.run(
                    simulation, max_evals=budget, max_time=left, callback=report, disp=disp
                )
            )
        except BaseException as error:
            with contextlib.suppress(Exception):
                error.partial_result = translate(optimizer.result())  # type: ignore[attr-defined]
            raise


def refuse_unknown(options: dict[str, Any]) -> None:
    """Name the first option that `minimize` does not have."""
    known = list(inspect.signature(minimize).parameters)[2:-1]
    name = next((key for key in options if key not in known), None)
    if name is None:
        return
    close = difflib.get_close_matches(name, known, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(known)}."
    raise TypeError(f"botorch_nlc.minimize has no option {name!r}. {hint}")


def _points_allowed(default: int, max_evals: int | None, maxiter: int | None, extra: int) -> int:
    """The number of points, each with its gradients, that the limits allow."""
    limits = [] if maxiter is None else [require_integer(maxiter, "maxiter", 0) + 1]
    if max_evals is not None:
        if max_evals <= extra:
            raise ValueError(
                f"max_evals is {max_evals}, but a point with finite differences takes {extra + 1}."
            )
        limits.append(int(max_evals) // (extra + 1))
    return min(limits, default=default)


def _sizes(simulation: Simulation, count: int, journal: Journal | None, start: Any) -> list[int]:
    """The number of entries of each function: from the journal, or else from the start."""
    if journal is not None:
        simulation.store_probes_in(journal)
    if journal is not None and journal.header is not None:
        layout = journal.header.get("layout") or {}
        sizes = layout.get("sizes") or [1] * count
        if len(sizes) != count:
            raise journal.of_another_problem("the number of constraints")
        simulation.sizes = sizes
        return sizes
    try:
        sizes = simulation.measure(start)
    except EvaluationError as error:
        raise FailedStartError.because(str(error)) from error
    if journal is not None:
        journal.layout = {"sizes": sizes}
    return sizes


def _limits(functions: list[Function], sizes: list[int] | None) -> dict[int, tuple[float, float]]:
    pairs: list[tuple[float, float]] = []
    for i, function in enumerate(functions[1:], start=1):
        size = None if sizes is None else sizes[i]
        pairs.extend(
            zip(*parse_limits(function.lower, function.upper, function.name, size), strict=True)
        )
    return dict(enumerate(pairs, start=1))


def multiplier_order(blocks: list[tuple[bool, int]], dim: int) -> Indices:
    """The loop lists nonlinear constraints before linear ones; the user may have mixed them.

    `blocks` tells for each of the user's constraints whether it is linear, and its size.
    """
    linear = [bool(is_linear) for is_linear, size in blocks for _ in range(size)]
    return np.argsort(np.argsort(linear + [True] * dim, kind="stable"))


def _adapted(
    callback: Callable[..., Any], translate: Callable[[OptimizeResult], OptimizeResult]
) -> Callable[[OptimizeResult], None]:
    """Call `callback` in whichever of SciPy's three forms its signature asks for."""
    try:
        parameters = inspect.signature(callback).parameters
    except ValueError:
        parameters = {}  # type: ignore[assignment]
    required = [
        p for p in parameters.values() if p.default is p.empty and p.kind <= p.POSITIONAL_OR_KEYWORD
    ]

    def report(result: OptimizeResult) -> None:
        result = translate(result)
        if set(parameters) == {"intermediate_result"}:
            callback(intermediate_result=result)
        elif len(required) < 2:
            callback(result.x)
        elif callback(result.x, result):
            raise StopIteration

    return report
