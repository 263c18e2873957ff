"""Each solver, as a function of a problem and the counted simulation that it must call."""

from functools import partial

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

import botorch_nlc


class Stop(BaseException):
    """Ends a run from inside the simulation. No solver takes it for a failed evaluation."""


def _scipy(problem, simulate, method, options):
    constraints = [
        NonlinearConstraint(
            lambda x, rows=rows: simulate(x)[0][1:][rows],
            lower,
            0,
            jac=lambda x, rows=rows: simulate(x)[1][1:][rows],
        )
        for rows, lower in ((~problem.equality, -np.inf), (problem.equality, 0))
        if rows.any()
    ]
    result = minimize(
        lambda x: float(simulate(x)[0][0]),
        problem.x0,
        jac=lambda x: simulate(x)[1][0],
        method=method,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=constraints + problem.linear,
        options=options,
    )
    return result.x, result.status.name if method is botorch_nlc.minimize else None


def slsqp(problem, simulate, budget):
    return _scipy(problem, simulate, "SLSQP", {"ftol": 1e-16, "maxiter": budget})


def trust_constr(problem, simulate, budget):
    options = {"xtol": 1e-16, "gtol": 1e-16, "maxiter": 3 * budget}
    return _scipy(problem, simulate, "trust-constr", options)


def ipopt(problem, simulate, budget):
    """IPOPT with L-BFGS and a history of 20, through CasADi."""
    import casadi

    d = len(problem.x0)
    rows = np.vstack([np.zeros((0, d)), *(c.A for c in problem.linear)])
    m = 1 + len(problem.equality) + len(rows)

    def outputs(x):
        x = x.full().ravel()
        try:
            values, jacobian = simulate(x)
        except Stop:  # An exception cannot cross IPOPT, but an apparent optimum ends it.
            return np.zeros(m), np.zeros((m, d))
        return np.append(values, rows @ x), np.vstack([jacobian, rows])

    class Jacobian(casadi.Callback):
        def get_n_in(self):
            return 2

        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense((d, m)[i], 1)

        def get_sparsity_out(self, i):
            return casadi.Sparsity.dense(m, d)

        def eval(self, arguments):
            return [outputs(arguments[0])[1]]

    class Values(casadi.Callback):
        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense(d, 1)

        def get_sparsity_out(self, i):
            return casadi.Sparsity.dense(m, 1)

        def eval(self, arguments):
            return [outputs(arguments[0])[0]]

        def has_jacobian(self):
            return True

        def get_jacobian(self, name, inputs, results, options):
            self.derivative = Jacobian()
            self.derivative.construct(name, options)
            return self.derivative

    function, x = Values(), casadi.MX.sym("x", d)
    function.construct("values", {})
    y = function(x)
    options = {
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": 20,
        "tol": 1e-12,
        "max_iter": budget,
        "bound_relax_factor": 0,
        "print_level": 0,
        "sb": "yes",
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = casadi.nlpsol(
        "nlp", "ipopt", {"x": x, "f": y[0], "g": y[1:]}, {"ipopt": options, **quiet}
    )
    lower = np.concatenate(
        [np.where(problem.equality, 0, -np.inf), *(c.lb for c in problem.linear)]
    )
    upper = np.concatenate([0.0 * problem.equality, *(c.ub for c in problem.linear)])
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=lower, ubg=upper)
    return found["x"].full().ravel(), None


def ours(problem, simulate, budget, **options):
    options = {"tol": 1e-10, "max_evals": budget, "disp": False} | options
    return _scipy(problem, simulate, botorch_nlc.minimize, options)


SOLVERS = {"SLSQP": slsqp, "IPOPT": ipopt, "trust-constr": trust_constr}
PEERS = list(SOLVERS)
for _strategy in ("strong", "lagrangian", "penalty", "cei", "cuc"):
    SOLVERS[_strategy] = partial(ours, strategy=_strategy)
    SOLVERS[f"paper {_strategy}"] = partial(
        ours, strategy=_strategy, settings=botorch_nlc.Settings.paper()
    )
