"""The sets of problems, and how each problem is built from its name."""

import csv
from ast import literal_eval
from pathlib import Path

import numpy as np
from scipy.optimize import LinearConstraint, minimize
from scipy.stats import qmc

from benchmarks.problem import Problem
from benchmarks.simulations import KINDS

PAPER, DIMENSIONS, STARTS = ("quad", "prod", "rosen"), (2, 5, 10, 20, 30), 5
BUDGETS = {"paper": 1000, "cutest": 300, "design": 300, "applied": 400, "medium": 300}
BUDGETS["fields"] = 400


def starts(kind, dim):
    return [f"{kind}:{dim}:{start}:0" for start in range(STARTS)]


# An optimum is the best value, feasible to 1e-8, that any peer is known to have found.
_ROWS = list(csv.DictReader(Path(__file__).with_name("optima.csv").read_text("utf-8").splitlines()))
OPTIMA = {row["problem"]: float(row["optimum"]) for row in _ROWS}
SETS = {name: [row["problem"] for row in _ROWS if row["set"] == name] for name in BUDGETS}
SETS["paper"] = [name for d in DIMENSIONS for kind in PAPER for name in starts(kind, d)]


def reaches(name, f, violation):
    """Whether a point solves a problem that has an entry in `OPTIMA`.

    A value further below the optimum counts only if it is feasible to 1e-6.
    """
    optimum, relative = OPTIMA[name], name in SETS["fields"]
    tol = 1e-4 if relative or name in SETS["applied"] else 1e-6
    gap = tol * max(not relative, abs(optimum))
    return f <= optimum + gap and violation <= (tol if f >= optimum - gap else 1e-6)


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


def load(name, **options):
    """`rosen:20:3:0` (kind, d, start, seed), `truss-5-6.0` (kind, arguments) or a CUTEst name."""
    kind, *numbers = name.split(":")
    if numbers:
        return paper(kind, *map(int, numbers))
    kind, *numbers = name.split("-")
    return KINDS[kind](*map(literal_eval, numbers), **options) if numbers else cutest(name)
