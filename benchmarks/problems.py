"""The sets of problems, and how each problem is built from its name."""

import csv
from ast import literal_eval
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.stats import qmc

from benchmarks.faults import FAULTS
from benchmarks.problem import Problem
from benchmarks.simulations import KINDS
from benchmarks.stock import STOCK_FUNCTIONS

PAPER, DIMENSIONS, STARTS = ("quad", "prod", "rosen"), (2, 5, 10, 20, 30), 5
# The sets that have one objective and every gradient, and the most evaluations of a run on each.
GENERAL = {
    "paper": 1000,
    "cutest": 300,
    "design": 300,
    "applied": 400,
    "medium": 300,
    "fields": 400,
}
BUDGETS = GENERAL | {"fits": 200, "equations": 200, "thousand": 400, "large": 200}
BUDGETS |= {"small": 1000, "simulations": 1000}


def starts(kind, dim):
    return [f"{kind}:{dim}:{start}:0" for start in range(STARTS)]


# An optimum is the best value, feasible to 1e-8, that any peer is known to have found. A solution
# is within the gap above it, and has at most the violation.
_ROWS = list(csv.DictReader(Path(__file__).with_name("optima.csv").read_text("utf-8").splitlines()))
OPTIMA = {row["problem"]: float(row["optimum"]) for row in _ROWS}
_TOLERANCES = {row["problem"]: (float(row["gap"]), float(row["violation"])) for row in _ROWS}
SETS = {name: [row["problem"] for row in _ROWS if row["set"] == name] for name in BUDGETS}
SETS["paper"] = [name for d in DIMENSIONS for kind in PAPER for name in starts(kind, d)]


def reaches(name, f, violation):
    """Whether a point solves a problem that has an entry in `OPTIMA`.

    A value further below the optimum counts only if it is feasible to 1e-6.
    """
    optimum = OPTIMA[name]
    gap, allowed = _TOLERANCES[name]
    return f <= optimum + gap and violation <= (allowed if f >= optimum - gap else 1e-6)


def paper(kind, dim, start, seed):
    """One of the paper's problems, from one of five Latin hypercube starts."""
    index = np.arange(dim)
    matrix = 0.1 * np.exp(-0.5 * (index[:, None] - index) ** 2)
    shift = 4 * np.linalg.eigvalsh(matrix)[0]

    def quad(x):
        return np.array([x @ matrix @ x - shift, 4 - x @ x]), np.array([2 * matrix @ x, -2 * x])

    def prod(x):
        y = np.sqrt(dim) * x
        others = np.r_[1, np.cumprod(y)[:-1]] * np.r_[np.cumprod(y[::-1])[-2::-1], 1]
        return np.array([1 - y.prod(), x @ x - 1]), np.array([-np.sqrt(dim) * others, 2 * x])

    def rosen(x):
        valley, rest = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        slope = np.r_[-400 * valley * x[:-1] - 2 * rest, 0] + np.r_[0, 200 * valley]
        values = np.array([100 * valley @ valley + np.sum(rest**2), x @ x - dim])
        return values, np.array([slope, 2 * x])

    simulate = {"quad": quad, "prod": prod, "rosen": rosen}[kind]
    lower, upper = (
        np.full(dim, side) for side in ((0.0, 1.0) if kind == "prod" else (-10.0, 10.0))
    )
    x0 = lower + (upper - lower) * qmc.LatinHypercube(dim, seed=seed).random(STARTS)[start]
    problem = Problem(x0, lower, upper, simulate, int(kind == "prod"))
    if kind == "rosen" and dim >= 4:
        problem.second_minimum = minimize(
            lambda x: [part[0] for part in rosen(x)],
            np.append(-1.0, np.ones(dim - 1)),
            jac=True,
            tol=1e-10,
        ).fun
    return problem


def cutest(name):
    """A CUTEst problem, from the S2MPJ translation that optiprofiler ships."""
    from optiprofiler.problem_libs.s2mpj.s2mpj_tools import s2mpj_load

    p = s2mpj_load(name)

    def simulate(x):
        rows = [np.reshape(part, (-1, p.n)) for part in (p.grad(x), p.jcub(x), p.jceq(x))]
        return np.concatenate([[p.fun(x)], p.cub(x), p.ceq(x)]), np.vstack(rows)

    x0 = np.clip(p.x0, p.xl, p.xu)
    linear = [LinearConstraint(p.aub, -np.inf, p.bub)] if len(p.bub) else []
    linear += [LinearConstraint(p.aeq, p.beq, p.beq)] if len(p.beq) else []
    return Problem(x0, p.xl, p.xu, simulate, len(p.ceq(x0)), linear)


def _as_residuals(system):
    """A system of equations, as a problem that has them as residuals, and no constraints."""

    def residuals(x):
        values, jacobian = system.simulate(x)
        linear = [c.A @ x - c.ub for c in system.linear]
        rows = [c.A for c in system.linear]
        return np.concatenate([values[1:], *linear]), np.vstack([jacobian[1:], *rows])

    def simulate(x):
        return np.zeros(1), np.zeros((1, len(x)))

    return Problem(system.x0, system.lower, system.upper, simulate, residuals=residuals)


def squares(problem):
    """The problem of half the sum of its squared residuals, under its own constraints."""
    if problem.residuals is None:
        problem = _as_residuals(problem)

    @lru_cache(8)
    def residuals_at(key):
        return problem.residuals(np.frombuffer(key).copy())

    def residuals(x):
        return residuals_at(np.asarray(x, dtype=float).tobytes())

    def simulate(x):
        r, slopes = residuals(x)
        values, jacobian = problem.simulate(x)
        return np.append(r @ r / 2, values[1:]), np.vstack([r @ slopes, jacobian[1:]])

    return replace(problem, simulate=simulate, residuals=residuals)


def load(name, **options):
    """`rosen:20:3:0` (kind, d, start, seed), `truss-5-6.0` (kind, arguments) or a CUTEst name.

    A name that ends in `^2` is that problem as a sum of `squares`. One that ends in `~` is the same
    problem, with the looser tolerances of a run without gradients. `kink/3` is a fault, or
    one of BoTorch's functions, and a start.
    """
    if name.endswith("^2"):
        return squares(load(name.removesuffix("^2")))
    if name.endswith("~"):
        return load(name.removesuffix("~"))
    if "/" in name:
        kind, start = name.split("/")
        return (FAULTS | STOCK_FUNCTIONS)[kind].problem(int(start))
    kind, *numbers = name.split(":")
    if numbers:
        return paper(kind, *map(int, numbers))
    kind, *numbers = name.split("-")
    return KINDS[kind](*map(literal_eval, numbers), **options) if numbers else cutest(name)
