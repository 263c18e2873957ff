"""One run on SciPy's functions and constraints: what `minimize` and its relatives share."""

from __future__ import annotations

import contextlib
import inspect
import os
import time
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, starmap
from typing import Any

import numpy as np
import torch
from scipy.optimize import LinearConstraint, OptimizeResult

from botorch_nlc._arrays import Array, Indices, require_integer
from botorch_nlc.constraints import parse_limits
from botorch_nlc.errors import EvaluationError, FailedStartError
from botorch_nlc.formulas.base import Formula
from botorch_nlc.formulas.maximum import Maximum
from botorch_nlc.interfaces.scipy.arguments import (
    Constraint,
    Function,
    Step,
    parse_constraints,
    reusable,
    warn_of_unused,
)
from botorch_nlc.interfaces.scipy.simulation import (
    CoarseModel,
    Dispatched,
    Simulation,
    measure,
)
from botorch_nlc.linalg.products import stacked
from botorch_nlc.loop.optimizer import LocalOptimizer, check_limits, is_on_demand
from botorch_nlc.loop.session import Session
from botorch_nlc.loop.workers import Workers
from botorch_nlc.problem.differences import NoProbeError
from botorch_nlc.problem.inputs import indexed
from botorch_nlc.problem.log import Log
from botorch_nlc.problem.problem import Problem
from botorch_nlc.storage.journal import Journal
from botorch_nlc.termination.status import Status

_DIFFERENCED = 1e-5  # The residual that is acceptable with finite differences.


@dataclass(frozen=True)
class Form:
    """How an interface turns the user's `fun` into an objective, and describes the result.

    This base class serves `minimize`, where `fun` is the objective itself.

    Attributes:
        name: Of the interface, for messages.
        failed_start: Gives the result that takes the place of a `FailedStartError`, if any does.
    """

    name: str
    failed_start: Callable[[Problem, str], OptimizeResult] | None = None

    def outer(self, size: int) -> Formula | None:
        """Return the formula that makes an objective of the first `size` outputs.

        It must pass the other outputs on, which are the constraints.
        """
        return None

    def described(self, result: OptimizeResult, log: Log, multipliers: Array) -> OptimizeResult:
        """Return the interface's result, given that of `minimize` and the loop's multipliers."""
        return result


def run(
    objective: Function,
    x0: Any,
    form: Form,
    *,
    bounds: Any,
    constraints: Any,
    input_constraints: Any,
    tolerances: tuple[float, float],
    step_for: Callable[[int], Step],
    unused: list[str],
    callback: Callable[..., Any] | None,
    coarse_model: Any,
    max_evals: int | None,
    maxiter: int | None,
    max_time: float | None,
    value_noise: Any,
    journal: str | os.PathLike[str] | None,
    disp: bool | None,
    verbose: int | None,
    batch_size: int,
    executor: Executor | Callable[[], Executor] | None,
    gradients: str = "all",
    **of_session: Any,
) -> OptimizeResult:
    """Check the arguments, which are those of `minimize`, and run to the end.

    `tolerances` are the residual to aim for and the one that is enough. `step_for` gives the step
    of the finite differences in so many variables. `unused` names what was given in vain.
    """
    began = time.monotonic()
    bounds, parsed = reusable(bounds), parse_constraints(constraints, "constraints")
    parsed += parse_constraints(input_constraints, "input_constraints")
    nonlinear = [c for c in parsed if isinstance(c, Function)]
    functions = [objective, *(f for f in nonlinear if not f.kept)]
    stated = [int(objective.is_scalar), *(f.stated_size for f in functions[1:])]
    coarse = CoarseModel(coarse_model, x0) if callable(coarse_model) else coarse_model
    aim, acceptable = tolerances
    build = partial(
        Session,
        x0,
        bounds=bounds,
        linear_constraints=[c for c in parsed if isinstance(c, LinearConstraint)],
        input_constraints=[f.as_input() for f in nonlinear if f.kept],
        coarse_model=coarse,
        outputs=(sum(stated) + stated.count(0), sum(stated) if all(stated) else np.inf),
        tol=aim,
        value_noise=value_noise,
        **of_session,
    )
    # Only an evaluation tells how many entries a constraint has, so check all else first.
    draft = build(**_stated(form, functions, None), start_first=True)
    problem = draft.log.problem
    device = x0.device if isinstance(x0, torch.Tensor) else None
    step = step_for(problem.dim)
    simulation = Simulation(functions, problem, device, step, on_demand=is_on_demand(gradients))
    default_budget, seconds = check_limits(problem.dim, max_evals, max_time, callback, batch_size)
    budget = _points_allowed(default_budget, max_evals, maxiter, simulation.extra_calls)
    simulation.value_noise = value_noise
    simulation.max_probes = np.inf if max_evals is None else max_evals
    work = simulation if executor is None else Dispatched(simulation)
    workers = Workers.of(work, batch_size, executor)
    warn_of_unused([*unused, *(name for f in nonlinear for name in f.unused)], form.name)

    def first_round() -> list[int]:
        if coarse is not None and (sizes := coarse.sizes(stated, problem.start)):
            simulation.sizes, simulation.sized_by = sizes, ", going by the rows of coarse_model,"
            return sizes
        if executor is None:
            return simulation.measure(problem.start)
        return measure(simulation, workers, draft.ask_batch(min(workers.size, budget))[0])

    def translate(result: OptimizeResult) -> OptimizeResult:
        only_probed = sum(np.frombuffer(key) not in session.log for key in simulation.probes)
        result.nfev = session.log.num_distinct + only_probed
        result.execution_time = time.monotonic() - began
        if not session.begun:  # The time was up before the first evaluation.
            return result
        in_loops_order = result.multipliers
        _describe_constraints(result, parsed, sizes, session.log, bounds is not None)
        if simulation.differenced[0]:  # No difference can be taken along a pinned variable.
            result.jac[~problem.free] = result.grad[~problem.free] = np.nan
        result = form.described(result, session.log, in_loops_order)
        if device is not None:
            result.x = torch.tensor(result.x, device=device)
        return result

    with contextlib.ExitStack() as stack:
        store = (
            None if journal is None else stack.enter_context(contextlib.closing(Journal(journal)))
        )
        stack.callback(workers.close)
        if store is not None:
            simulation.store_probes_in(store)
            budget = _points_allowed(default_budget, max_evals, maxiter, simulation.extra_calls)
        simulation.warn_of_differences()
        try:
            sizes = _sizes(simulation, len(functions), store, first_round)
        except FailedStartError as error:
            if isinstance(error.__cause__, EvaluationError) and form.failed_start:
                return form.failed_start(problem, str(error))
            raise
        if store is not None:
            simulation.recall(store)
        session = build(
            **_stated(form, functions, sizes),
            journal=store,
            start_first=not simulation.sized_by and (store is None or store.header is None),
            acceptable=max(acceptable, _DIFFERENCED if simulation.extra_calls else 0.0),
            differences=simulation.errors,
        )
        if problem.inputs is not None and session.log.problem.inputs is not None:
            for calls, earlier in zip(
                session.log.problem.inputs.calls, problem.inputs.calls, strict=True
            ):
                calls.update(earlier)
        session.names = _names(parsed, sizes, session.names, session.log.problem)
        session.max_points = budget
        if len(begun := draft.pending.points):
            session.hand_out(begun[0], begun[1:])
        left = max(seconds - (time.monotonic() - began), 1e-9)
        report = None if callback is None else _adapted(callback, translate)

        def watch(result: OptimizeResult) -> None:
            if report is not None:
                report(result)
            _difference_again(session, simulation)

        try:
            try:
                result = LocalOptimizer.of(session).run(
                    simulation,
                    max_evals=max_evals if simulation.leaves_gaps else budget,
                    max_time=left,
                    callback=watch if simulation.extra_calls else report,
                    disp=disp,
                    verbose=2 if verbose and verbose >= 2 else 0,
                    executor=workers,
                )
            except NoProbeError:
                session.limit = Status.BUDGET
                result = session.result()
            if simulation.extra_calls and result.success:
                losses = session.log.problem.num_losses
                session.limit = simulation.confirm(result.x, result.multipliers[losses:])
                result = session.result()
            return translate(result)
        except BaseException as error:
            own = isinstance(error, FailedStartError) and not session.log.complete
            if own and problem.start in session.log and form.failed_start:
                return form.failed_start(problem, str(error))
            with contextlib.suppress(Exception):
                error.partial_result = translate(session.result())  # type: ignore[attr-defined]
            raise


def _difference_again(session: Session, simulation: Simulation) -> None:
    """Give the incumbent new differences, once later points have shown its steps to be wrong."""
    simulation.reassess()
    log, best = session.log, session.state.best.index
    x = log.x(best)
    is_first_at_x = not any(np.array_equal(x, log.x(i)) for i in range(best))
    is_outdated = is_first_at_x and best < len(log) - 1 and simulation.is_outdated(x)
    if is_outdated and session.stepper.status(session.state) != Status.CONVERGED:
        with contextlib.suppress(NoProbeError, EvaluationError):
            values, jacobian = simulation(x)
            if not np.array_equal(jacobian, log.outputs(best).jacobian):
                LocalOptimizer.of(session).tell(x, values, jacobian)


def _names(
    parsed: list[Constraint], sizes: list[int], usual: list[str], problem: Problem
) -> list[str]:
    """Those of the limits in the loop's order, by the places in which the user gave them."""
    simulated = [c for c in parsed if isinstance(c, Function) and not c.kept]
    dim = problem.dim
    first = [f"loss {i}" for i in range(problem.num_losses)]
    for function, size in zip(simulated, sizes[1:], strict=True):
        first += indexed(function.name, size)
    linear = [
        name
        for i, c in enumerate(parsed)
        if isinstance(c, LinearConstraint)
        for name in indexed(f"constraints[{i}]", c.A.shape[0])
    ]
    return [*first, *usual[len(first) : -dim - len(linear)], *linear, *usual[-dim:]]


def _describe_constraints(
    result: OptimizeResult,
    parsed: list[Constraint],
    sizes: list[int],
    log: Log,
    bounded: bool,
) -> None:
    """Put the multipliers in the user's order, and add the fields of trust-constr's results."""
    problem = log.problem
    x = result.x
    functions = log.functions(log.complete_at(x))
    rows = problem.polytope.rows
    values = np.concatenate([functions.constraints[problem.num_losses :], rows @ x, x])
    weights = result.multipliers[: -len(x)]
    balance = weights @ stacked(functions.constraint_jacobian, rows)
    result.lagrangian_grad = result.jac + balance + result.multipliers[-len(x) :]
    nonlinear = iter(sizes[1:]), iter(problem.inputs.sizes if problem.inputs else ())
    blocks = [
        (int(c.kept), next(nonlinear[c.kept])) if isinstance(c, Function) else (2, c.A.shape[0])
        for c in parsed
    ]
    order, ends = multiplier_order(blocks, len(x)), np.cumsum([n for _, n in blocks], dtype=int)
    result.multipliers = result.multipliers[problem.num_losses :][order]
    count = len(blocks) + bounded
    result.v = np.split(result.multipliers.copy(), ends)[:count]
    result.constr = np.split(values[order], ends)[:count]
    called = [int(not kind) for kind, _ in blocks] + [0] * bounded
    result.constr_nfev = [result.nfev * c for c in called]
    outputs = starmap(slice, pairwise(np.cumsum(sizes, dtype=int).tolist()))
    result.constr_njev = [log.times_given(next(outputs)) if c else 0 for c in called]
    kept = [place for place, (kind, _) in enumerate(blocks) if kind == 1]
    for place, calls in zip(kept, problem.inputs.calls if problem.inputs else (), strict=True):
        result.constr_nfev[place] = calls["fun"]
        result.constr_njev[place] = calls["jac"]
    result.update(grad=result.jac.copy(), niter=result.nit, nhev=0, constr_nhev=[0] * count)


def _points_allowed(default: int, max_evals: int | None, maxiter: int | None, extra: int) -> int:
    """The number of points, each with its gradients, that the limits allow."""
    if isinstance(maxiter, float | np.floating) and maxiter >= 0:
        maxiter = None if maxiter == np.inf else int(maxiter)
    limits = [] if maxiter is None else [require_integer(maxiter, "maxiter", 0) + 1]
    if max_evals is not None:
        if max_evals <= extra:
            raise ValueError(
                f"max_evals is {max_evals}, but a point with finite differences takes {extra + 1}."
            )
        limits.append(int(max_evals) // (extra + 1))
    return min(limits, default=default)


def _sizes(
    simulation: Simulation, count: int, journal: Journal | None, evaluate: Callable[[], list[int]]
) -> list[int]:
    """The number of entries of each function: from the journal, or else from the start."""
    if journal is not None and journal.header is not None:
        layout = journal.header.get("layout") or {}
        sizes = layout.get("sizes") or [1] * count
        if len(sizes) != count:
            raise journal.of_another_problem("the number of constraints")
        simulation.sizes = sizes
        return sizes
    try:
        sizes = evaluate()
    except EvaluationError as error:
        raise FailedStartError.because(str(error)) from error
    if journal is not None:
        journal.layout = {"sizes": sizes}
    return sizes


def _stated(form: Form, functions: list[Function], sizes: list[int] | None) -> dict[str, Any]:
    """Return the session's `outer` and `constraints`, for functions of these sizes if known."""
    outer = form.outer(1 if sizes is None else sizes[0])
    pairs = [(-np.inf, 0.0)] * (outer.num_losses if isinstance(outer, Maximum) else 0)
    for i, function in enumerate(functions[1:], start=1):
        size = None if sizes is None else sizes[i]
        pairs.extend(
            zip(*parse_limits(function.lower, function.upper, function.name, size), strict=True)
        )
    return {"outer": outer, "constraints": dict(enumerate(pairs, start=1))}


def multiplier_order(blocks: list[tuple[int, int]], dim: int) -> Indices:
    """The loop lists simulated, input and then linear constraints; the user may have mixed them.

    `blocks` gives for each of the user's constraints the place of its kind there, and its size.
    """
    kinds = [kind for kind, size in blocks for _ in range(size)]
    return np.argsort(np.argsort(kinds + [max(kinds, default=0)] * dim, kind="stable"))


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
