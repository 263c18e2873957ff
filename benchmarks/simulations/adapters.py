"""Models of CasADi, torch and OpenMDAO as simulations."""

from functools import cache

import numpy as np
import torch

from benchmarks.problem import Problem


def from_casadi(x, outputs):
    """A function that gives the values and the Jacobian of an expression in `x`."""
    import casadi

    @cache  # A large Jacobian takes seconds to build, and may never be asked for.
    def function():
        return casadi.Function("model", [x], [outputs, casadi.jacobian(outputs, x)])

    def simulate(point):
        values, jacobian = function()(point)
        return values.full().ravel(), np.ascontiguousarray(jacobian.full())

    return simulate


def symbolic(x, f, g=(), h=()):
    """The simulation of CasADi's objective, inequalities and equalities; and the last's number."""
    import casadi

    return from_casadi(x, casadi.vertcat(f, *g, *h)), casadi.vertcat(*h).numel()


def from_torch(model):
    """The same for a function that returns a list: the objective, and then inequalities."""

    def simulate(point):
        x = torch.tensor(point, dtype=torch.float64, requires_grad=True)
        with torch.enable_grad():
            rows = model(x)
            slopes = [torch.autograd.grad(row, x, retain_graph=True)[0].numpy() for row in rows]
        return np.array([row.item() for row in rows]), np.array(slopes)

    return simulate, 0


def bounded(x0, lower, upper, simulation, residuals=None):
    """The problem of such a pair. A bound may be one number for all variables."""
    x0 = np.asarray(x0, dtype=float)
    return Problem(x0, lower + 0 * x0, upper + 0 * x0, *simulation, residuals=residuals)


def from_openmdao(problem):
    """The problem as its driver sees it, scaled. A constraint is an upper limit or an equality."""
    problem.final_setup()
    driver = problem.driver
    variables, constraints = driver._designvars, driver._cons

    def scaled(meta, key):
        value = (meta[key] + (meta["total_adder"] or 0)) * (meta["total_scaler"] or 1)
        return value * np.ones(meta["size"])

    above = {k: scaled(m, "upper") for k, m in constraints.items() if m["equals"] is None}
    equal = {k: scaled(m, "equals") for k, m in constraints.items() if k not in above}
    limits, cuts = above | equal, np.cumsum([m["size"] for m in variables.values()])[:-1]

    def simulate(x):
        for (name, meta), part in zip(variables.items(), np.split(x, cuts), strict=True):
            problem.set_val(name, part / (meta["total_scaler"] or 1), units=meta["units"])
        problem.run_model()
        objective, values = driver.get_objective_values(), driver.get_constraint_values()
        jacobian = problem.compute_totals(
            [*objective, *limits], list(variables), return_format="array", driver_scaling=True
        )
        rows = [*objective.values(), *(values[name] - limit for name, limit in limits.items())]
        return np.concatenate(rows), jacobian.copy()

    lower, upper = (
        np.concatenate([scaled(meta, side) for meta in variables.values()])
        for side in ("lower", "upper")
    )
    x0 = np.concatenate(list(driver.get_design_var_values().values()))
    return Problem(x0, lower, upper, simulate, sum(map(len, equal.values())))
