"""`minimize`, with the arguments of `scipy.optimize.minimize`."""

from __future__ import annotations

import difflib
import inspect
import os
import sys
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc.interfaces.scipy.arguments import (
    UNUSED,
    Function,
    Step,
    shows_progress,
    tolerances,
)
from botorch_nlc.interfaces.scipy.run import Form, run
from botorch_nlc.interfaces.scipy.simulation import (
    unshared,
)
from botorch_nlc.problem.log import History
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.termination.status import Status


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
    gradients: str = "all",
    input_constraints: Any = None,
    coarse_model: Callable[..., tuple[Any, Any]] | None = None,
    warm_start: OptimizeResult | str | os.PathLike[str] | None = None,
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
    batch_size: int = 1,
    executor: Executor | Callable[[], Executor] | None = None,
    ftol: float | None = None,
    gtol: float | None = None,
    eps: Any = None,
    finite_diff_rel_step: Any = None,
    iprint: int | None = None,
    verbose: int | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """Minimize an expensive function, with or without gradients, under constraints.

    Call it directly, or as `scipy.optimize.minimize(..., method=botorch_nlc.minimize)` with the
    arguments from `gradients` on in `options`. Each callable runs once at each point. An
    `EvaluationError`, NaN or infinity is a failed evaluation. Any other exception reaches the
    caller, with the result so far as its `partial_result` attribute.

    Args:
        fun: The objective, `fun(x, *args)`.
        x0: The start. If it is a tensor, the callables get float64 tensors, missing gradients
            come from autograd, and the result's `x` is a tensor.
        args: More arguments for `fun` and `jac`.
        jac: The gradient, or True if `fun` returns it too. By default it is inferred from the
            values. "2-point" asks for forward differences, and "3-point" and "cs" for central ones.
        hess: Not used; giving it warns.
        hessp: Likewise.
        bounds: `Bounds`, or a `(lower, upper)` pair for each variable or one for all, with None
            for no bound.
        constraints: Dicts (`"ineq"` means >= 0), `LinearConstraint`s and `NonlinearConstraint`s.
            An inequality with `keep_feasible` is one of the `input_constraints`.
        tol: The violation and first-order residual that count as converged; by default 1e-6.
        callback: `callback(intermediate_result)`, `callback(x)` or `callback(x, result)`, after
            each evaluation. It stops the run by raising `StopIteration`, or in the last form by
            returning True.
        gradients: "on_demand" calls a constraint's `jac` only at points where one of its entries is
            active or may soon be. "all" calls it at every point.
        input_constraints: More constraints, which need no simulation. They are called freely, are
            not counted, and hold at every point of the run.
        coarse_model: A cheaper function that returns values and their Jacobian: the objective,
            then each entry of the nonlinear `constraints` that are not kept feasible.
        warm_start: The result, or the journal's path, of an earlier run of a similar problem.
        strategy: See `LocalOptimizer`, as for `settings`, `x_scale`, `journal` and `seed`.
        settings: The algorithm's constants.
        max_evals: The most that `nfev` may reach; by default enough for `200 + 10 d` rounds,
            or `1e8 / d` if that is fewer.
        maxiter: The most points to evaluate after the start, apart from probes and differences.
        max_time: Seconds after which no evaluation is begun.
        x_scale: A typical change in each variable.
        value_noise: Noise variances, or "infer". The outputs are the objective, then each entry
            of each nonlinear constraint.
        gradient_noise: Likewise.
        journal: A file that stores every evaluation, and from which the run resumes.
        seed: Equal seeds give equal runs.
        disp: Show progress. By default it shows on a terminal and in a notebook.
        batch_size: The most points that are evaluated at once.
        executor: A `concurrent.futures.Executor` to evaluate them on, or a function that makes
            one. By default they are evaluated here, in turn.
        ftol: Takes the place of `tol`. Below 1e-6 it is pursued only while the run gains on it.
        gtol: Likewise.
        eps: Asks for finite differences with this step. It grows where rounding would hide it.
        finite_diff_rel_step: The same, relative to each variable's size.
        iprint: 0 hides the progress, and 2 shows it.
        verbose: 1 shows the progress, and 2 a line for each evaluation in its place.
        **unknown: The other options of SLSQP and trust-constr are named in a warning. Any other
            is refused.

    Returns:
        An `OptimizeResult`. Its `multipliers` follow the entries of `constraints` and of
        `input_constraints` in order, and then the variables' bounds, signed so that
        `grad f + sum(multiplier * grad c) = 0`.
    """
    refuse_unknown(unknown)
    fun, jac = (fun, jac) if executor is None else unshared(fun, jac)
    arguments = args if isinstance(args, tuple) else (args,)
    hessians = [name for name, given in (("hess", hess), ("hessp", hessp)) if given is not None]
    return run(
        Function("fun", fun, jac, arguments, is_scalar=True),
        x0,
        Form("minimize", failed_start=_failed_start if _is_one_start_of_many() else None),
        bounds=bounds,
        constraints=constraints,
        gradients=gradients,
        input_constraints=input_constraints,
        tolerances=tolerances(tol, ftol, gtol),
        step_for=partial(Step.parse, eps, finite_diff_rel_step),
        unused=[*hessians, *unknown],
        callback=callback,
        coarse_model=coarse_model,
        max_evals=max_evals,
        maxiter=maxiter,
        max_time=max_time,
        value_noise=value_noise,
        journal=journal,
        disp=shows_progress(disp, iprint, verbose),
        verbose=verbose,
        batch_size=batch_size,
        executor=executor,
        warm_start=warm_start,
        strategy=strategy,
        settings=settings,
        x_scale=x_scale,
        gradient_noise=gradient_noise,
        seed=seed,
    )


# `shgo` looks its local method up by `method.lower()`, and has this entry for callables.
minimize.lower = lambda: "_custom"  # type: ignore[attr-defined]


def _is_one_start_of_many() -> bool:
    """Whether one of SciPy's global methods, and not the user, called SciPy's `minimize`.

    They catch no exception and pass nothing that tells, so only the stack can.
    """
    caller = sys._getframe(2)
    if caller.f_globals.get("__name__") != "scipy.optimize._minimize" or caller.f_back is None:
        return False
    return str(caller.f_back.f_globals.get("__name__")).startswith("scipy.optimize._")


def _failed_start(problem: Problem, message: str) -> OptimizeResult:
    """A result that loses every comparison."""
    nothing, x = np.full(1, np.nan), problem.start.copy()
    slopes = np.full((1, 1, len(x)), np.nan)
    return OptimizeResult(
        x=x,
        fun=np.inf,
        jac=slopes.ravel(),
        success=False,
        status=Status.STALLED,
        message=message,
        nfev=1,
        njev=0,
        gradient_rows=0,
        nhev=0,
        nit=0,
        fallbacks=0,
        constr_violation=np.nan,
        optimality=np.nan,
        history=History(x[None], nothing[None], slopes, np.ones(1, dtype=bool), nothing, nothing),
    )


def refuse_unknown(options: dict[str, Any]) -> None:
    """Name the first option that `minimize` does not have."""
    known = list(inspect.signature(minimize).parameters)[2:-1]
    name = next((key for key in options if key not in (*known, *UNUSED)), None)
    if name is None:
        return
    close = difflib.get_close_matches(name, [*known, *UNUSED], n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"The options are {', '.join(known)}."
    hint = "Give each option as a keyword." if name == "options" else hint
    raise TypeError(f"botorch_nlc.minimize has no option {name!r}. {hint}")
