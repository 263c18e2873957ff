"""The other solvers, each as a function of a `Meter`, with tolerances that stop none early."""

from contextlib import suppress

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize

from benchmarks.meter import Stop

MEMORY = 20  # Of L-BFGS, wherever a solver uses it.
REFUSED = None, "REFUSED"  # The answer and the status of a solver that cannot take a problem.


def scipy_constraints(meter, gradients=True):
    """The inequalities, the equalities and the linear constraints, as SciPy takes them."""
    equality = meter.problem.equality

    def constraint(rows, lower):
        jac = (lambda x: meter.jacobian(x)[1:][rows]) if gradients else "2-point"
        return NonlinearConstraint(lambda x: meter.values(x)[1:][rows], lower, 0, jac=jac)

    kinds = (~equality, -np.inf), (equality, 0)
    return [constraint(rows, lower) for rows, lower in kinds if rows.any()] + meter.problem.linear


def through_scipy(meter, method, options, gradients=True):
    """The result of `scipy.optimize.minimize`."""
    problem = meter.problem
    return minimize(
        lambda x: float(meter.values(x)[0]),
        problem.x0,
        jac=(lambda x: meter.jacobian(x)[0]) if gradients else None,
        method=method,
        bounds=Bounds(problem.lower, problem.upper),
        constraints=scipy_constraints(meter, gradients),
        options=options,
    )


class Stacked:
    """The objective, every inequality (<= 0), then every equality, the linear ones included.

    Once the run has ended all is zero: an exception cannot cross a compiled solver, but an
    apparent optimum ends it.
    """

    def __init__(self, meter):
        self._meter, problem = meter, meter.problem
        linear = [c.lb == c.ub for c in problem.linear]
        equality = np.concatenate([[False], problem.equality, *linear])
        self._order = np.argsort(equality, kind="stable")
        self.m, self.d, self.equality = len(equality), len(problem.x0), equality[self._order][1:]
        self.lower = np.where(self.equality, 0.0, -np.inf)

    def values(self, x):
        x = np.array(x).ravel()
        try:
            values = self._meter.values(x)
        except Stop:
            return np.zeros(self.m)
        linear = [c.A @ x - c.ub for c in self._meter.problem.linear]
        return np.concatenate([values, *linear])[self._order]

    def jacobian(self, x):
        try:
            jacobian = self._meter.jacobian(np.array(x).ravel())
        except Stop:
            return np.zeros((self.m, self.d))
        return np.vstack([jacobian, *(c.A for c in self._meter.problem.linear)])[self._order]


def slsqp(meter):
    return through_scipy(meter, "SLSQP", {"ftol": 1e-16, "maxiter": meter.job.budget}).x, None


def scaled_slsqp(meter):
    """With variables in tenths of their range, and each function over its first gradient."""
    problem, stack = meter.problem, Stacked(meter)
    x0, width, size = problem.x0, problem.upper - problem.lower, np.maximum(abs(problem.x0), 1)
    unit = np.where((width > 0) & (width < 1e3 * size), width / 10, size)
    norm = np.linalg.norm(stack.jacobian(x0) * unit, axis=1)
    norm = np.where(norm > 1e-8, norm, 1)

    def rows(k, sign=1):
        return {
            "fun": lambda z: sign * (stack.values(x0 + unit * z) / norm)[k],
            "jac": lambda z: sign * (stack.jacobian(x0 + unit * z) * unit / norm[:, None])[k],
        }

    result = minimize(
        x0=0 * x0,
        **rows(0),
        method="SLSQP",
        bounds=Bounds((problem.lower - x0) / unit, (problem.upper - x0) / unit),
        constraints=[
            {"type": kind, **rows(1 + np.flatnonzero(mask), sign)}
            for kind, mask, sign in (("ineq", ~stack.equality, -1), ("eq", stack.equality, 1))
            if mask.any()
        ],
        options={"ftol": 1e-16, "maxiter": meter.job.budget},
    )
    return x0 + unit * result.x, None


def ipopt(meter):
    """IPOPT with L-BFGS, through CasADi."""
    import casadi

    problem, stack = meter.problem, Stacked(meter)

    class Jacobian(casadi.Callback):
        def get_n_in(self):
            return 2

        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense((stack.d, stack.m)[i], 1)

        def get_sparsity_out(self, i):
            return casadi.Sparsity.dense(stack.m, stack.d)

        def eval(self, arguments):
            return [stack.jacobian(arguments[0])]

    class Values(casadi.Callback):
        def get_sparsity_in(self, i):
            return casadi.Sparsity.dense(stack.d, 1)

        def get_sparsity_out(self, i):
            return casadi.Sparsity.dense(stack.m, 1)

        def eval(self, arguments):
            return [stack.values(arguments[0])]

        def has_jacobian(self):
            return True

        def get_jacobian(self, name, inputs, results, options):
            self.derivative = Jacobian()
            self.derivative.construct(name, options)
            return self.derivative

    function, x = Values(), casadi.MX.sym("x", stack.d)
    function.construct("values", {})
    y = function(x)
    options = {
        "hessian_approximation": "limited-memory",
        "limited_memory_max_history": MEMORY,
        "tol": 1e-12,
        "max_iter": meter.job.budget,
        "bound_relax_factor": 0,
        "print_level": 0,
        "sb": "yes",
    }
    quiet = {"print_time": False, "show_eval_warnings": False, "calc_lam_p": False}
    solver = casadi.nlpsol(
        "nlp", "ipopt", {"x": x, "f": y[0], "g": y[1:]}, {"ipopt": options, **quiet}
    )
    found = solver(x0=problem.x0, lbx=problem.lower, ubx=problem.upper, lbg=stack.lower, ubg=0)
    return found["x"].full().ravel(), None


def uno(meter, gauss_newton=False):
    """Uno's trust-region filter SQP, with L-BFGS or with the Gauss-Newton Hessian of a fit."""
    import unopy

    problem, stack = meter.problem, Stacked(meter)
    model = unopy.Model(
        unopy.PROBLEM_NONLINEAR, stack.d, problem.lower, problem.upper, unopy.ZERO_BASED_INDEXING
    )
    model.set_objective(
        unopy.MINIMIZE,
        lambda x: stack.values(x)[0],
        lambda x, out: np.copyto(out, stack.jacobian(x)[0]),
    )
    if count := stack.m - 1:
        rows, columns = np.indices((count, stack.d)).reshape(2, -1).tolist()
        model.set_constraints(
            count,
            lambda x, out: np.copyto(out, stack.values(x)[1:]),
            *(stack.lower, np.zeros(count), len(rows), rows, columns),
            lambda x, out: np.copyto(out, stack.jacobian(x)[1:].ravel()),
        )
    if gauss_newton:
        triangle = np.tril_indices(stack.d)

        def hessian(x, weight, multipliers, out):
            with suppress(Stop):
                jacobian = meter.residual_jacobian(np.array(x))
                np.copyto(out, weight * (jacobian.T @ jacobian)[triangle])

        pattern = [index.tolist() for index in triangle]
        model.set_lagrangian_hessian(len(pattern[0]), unopy.LOWER_TRIANGLE, *pattern, hessian)
    model.set_initial_primal_iterate(problem.x0)
    solver = unopy.UnoSolver()
    solver.set_preset("filtersqp")
    for option in {
        "hessian_model": "exact" if gauss_newton else "LBFGS",
        "quasi_newton_memory_size": MEMORY,
        "primal_tolerance": 1e-12,
        "dual_tolerance": 1e-12,
        "max_iterations": meter.job.budget,
        "time_limit": 4.0 * meter.seconds,  # On the clock, in case it stops evaluating.
        "logger": "SILENT",
    }.items():
        solver.set_option(*option)
    solver.optimize(model)
    return None, None


def mma(meter):
    """NLopt's method of moving asymptotes, which takes no equalities."""
    import nlopt

    problem, stack = meter.problem, Stacked(meter)
    if stack.equality.any():
        return REFUSED

    def rows(k, x, slopes):
        if slopes.size:
            slopes[:] = stack.jacobian(x)[k]
        return stack.values(x)[k]

    solver = nlopt.opt(nlopt.LD_MMA, stack.d)
    solver.set_min_objective(lambda x, slopes: rows(0, x, slopes))
    if stack.m > 1:
        solver.add_inequality_mconstraint(
            lambda out, x, slopes: np.copyto(out, rows(slice(1, None), x, slopes)),
            np.zeros(stack.m - 1),
        )
    solver.set_lower_bounds(problem.lower)
    solver.set_upper_bounds(problem.upper)
    solver.set_maxeval(meter.job.budget)
    solver.set_maxtime(4.0 * meter.seconds)  # On the clock, as for Uno.
    return solver.optimize(problem.x0), None


PEERS = {"SLSQP": slsqp, "scaled SLSQP": scaled_slsqp, "IPOPT": ipopt, "Uno": uno, "MMA": mma}
