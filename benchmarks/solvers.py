"""Our solvers, each as a function of a `Meter` that returns its answer and its status."""

from functools import partial

import numpy as np
import torch
from scipy.optimize import Bounds

import botorch_nlc
from benchmarks.heuristics import OFF
from benchmarks.loop import local_loop
from benchmarks.meter import Job, Meter, Rescaled
from benchmarks.peers import scipy_constraints, through_scipy
from benchmarks.problems import load
from benchmarks.stock import global_loop
from botorch_nlc.models import AnchoredGP
from botorch_nlc.models.anchored.grouping import Grouping
from botorch_nlc.search.method import Variant

TOL = 1e-10  # So tight that no run stops before it has solved its problem.


def minimize(meter, **options):
    options = {"tol": TOL, "max_evals": meter.job.budget, "disp": False} | options
    result = through_scipy(meter, botorch_nlc.minimize, options)
    errors = np.maximum(result.history.optimality, result.history.constr_violation)
    meter.run["within_tol"] = np.flatnonzero(errors <= (options["tol"] or 1e-6)).tolist()
    return result.x, result.status.name


def ablated(meter, without=None, **options):
    """`minimize` without one heuristic."""
    settings = Variant(botorch_nlc.Settings(), OFF[without]) if without else None
    return minimize(meter, settings=settings, **options)


def rescaled(meter, seed, **options):
    """`minimize` in random units, with its answer in the problem's own."""
    x, status = minimize(seen := Rescaled(meter, seed), **options)
    return x / seen.unit, status


def on_values(meter, jac):
    """`minimize` without gradients: inferred for a `jac` of None, and else differenced."""
    problem = meter.problem
    result = botorch_nlc.minimize(
        lambda x: meter.values(x)[0],
        problem.x0,
        jac=jac,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=scipy_constraints(meter, gradients=False),
        tol=TOL,
        max_evals=meter.job.budget,
        disp=False,
    )
    return result.x, result.status.name


def least_squares(meter):
    problem = meter.problem
    result = botorch_nlc.least_squares(
        meter.residuals,
        problem.x0,
        meter.residual_jacobian,
        (problem.lower, problem.upper),
        constraints=scipy_constraints(meter),
        tol=TOL / 100,  # Where the residuals can vanish, a solution is within 1e-12 of zero.
        max_evals=meter.job.budget,
    )
    return result.x, result.ending.name


def counting_rows(meter, on_demand):
    """`LocalOptimizer`, with a count of the rows of the Jacobian that it takes."""
    problem = meter.problem
    meter.run["rows"] = 0

    def simulate(x):
        def adjoints(outputs):
            meter.run["rows"] += len(outputs)
            return meter.jacobian(x)[outputs]

        values = meter.values(x)
        return values, adjoints if on_demand else adjoints(list(range(len(values))))

    limits = {1 + i: (0 if is_equal else None, 0) for i, is_equal in enumerate(problem.equality)}
    result = botorch_nlc.LocalOptimizer(
        problem.x0,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=limits,
        linear_constraints=problem.linear,
        tol=TOL,
    ).run(simulate, max_evals=meter.job.budget, disp=False)
    return result.x, result.status.name


def solution(name, **options):
    """The result of `minimize` on a problem that is not scored."""
    meter = Meter(Job(name, "strong", 300, until_solved=False))
    meter.problem = load(name, **options)
    return through_scipy(meter, botorch_nlc.minimize, {"max_evals": 300, "disp": False})


def with_coarse_model(meter):
    """`minimize` with the problem's coarse model, whose calls go into the record."""
    coarse, meter.run["coarse_calls"] = load(meter.job.problem, coarse=True), 0

    def counted(x):
        meter.run["coarse_calls"] += 1
        return coarse.simulate(x)

    return minimize(meter, coarse_model=counted)


def with_warm_start(meter, earlier):
    """`minimize` with the run of the problem named `earlier`."""
    return minimize(meter, warm_start=solution(earlier))


def loop(meter, make_model=AnchoredGP):
    """The loop of tutorial 2, with the linear constraints in BoTorch's form."""
    problem = meter.problem
    bounds = torch.tensor(np.array([problem.lower, problem.upper]))
    limits = {i: (0.0 if equal else None, 0.0) for i, equal in enumerate(problem.equality, 1)}
    rows, every = {}, torch.arange(len(problem.x0))
    for c in problem.linear:
        key = "equality_constraints" if np.all(c.lb == c.ub) else "inequality_constraints"
        rows[key] = [(every, -torch.tensor(a), -float(b)) for a, b in zip(c.A, c.ub, strict=True)]
    state = botorch_nlc.LocalState(
        problem.x0, bounds=bounds, constraints=limits, linear_constraints=problem.linear, tol=TOL
    )
    local_loop(meter.simulate, state, bounds, limits, meter.job.budget, make_model, **rows)
    return state.x_best.numpy(), state.status.name


class SharedKernelGP(AnchoredGP):
    """No output has a GP of its own, which it would keep at `trust=0`."""

    _grouping = Grouping(few=0, sparse_fraction=0.0)


def secant_model(*data, **options):
    """Tangent planes, with the damped BFGS Hessian of the Lagrangian added to the objective."""
    return SharedKernelGP(*data, **options | {"trust": 0.0})


SOLVERS = {"ablated": ablated, "loop": loop, "quasi-Newton": partial(loop, make_model=secant_model)}
SOLVERS |= {"rescaled": rescaled, "coarse": with_coarse_model, "warm": with_warm_start}
SOLVERS["least_squares"] = least_squares
SOLVERS["stock"] = partial(global_loop, gradients=False)
SOLVERS["stock with gradients"] = partial(global_loop, gradients=True)
SOLVERS["inferred"] = partial(on_values, jac=None)
SOLVERS["differenced"] = partial(on_values, jac="2-point")
SOLVERS["on demand"] = partial(counting_rows, on_demand=True)
SOLVERS["every row"] = partial(counting_rows, on_demand=False)
for _strategy in ("strong", "lagrangian", "penalty", "cei", "cuc"):
    SOLVERS[_strategy] = partial(minimize, strategy=_strategy)
    SOLVERS[f"paper {_strategy}"] = partial(
        minimize, strategy=_strategy, settings=botorch_nlc.Settings.paper()
    )
