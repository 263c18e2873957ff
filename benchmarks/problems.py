"""The benchmark problems behind one interface, and what counts as solving each."""

from ast import literal_eval
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint, lsq_linear, minimize
from scipy.stats import qmc

from botorch_nlc import test_functions

PAPER = {
    "quad": test_functions.ConstrainedQuadratic,
    "prod": test_functions.ConstrainedProduct,
    "rosen": test_functions.ConstrainedRosenbrock,
}
STARTS = 5


@dataclass
class Problem:
    """Minimize output 0, with the other outputs at most zero, or zero where `equality` says."""

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    simulate: Callable
    equality: np.ndarray
    linear: list = field(default_factory=list)
    second_minimum: float | None = None

    def violation(self, x, values):
        parts = [
            self.lower - x,
            x - self.upper,
            np.where(self.equality, abs(values[1:]), values[1:]),
        ]
        parts += [np.maximum(c.lb - c.A @ x, c.A @ x - c.ub) for c in self.linear]
        return float(np.concatenate([[0.0], *parts]).max())

    def _near_active(self, x, values, jacobian, margin):
        linear = [LinearConstraint(np.eye(len(x)), self.lower, self.upper), *self.linear]
        sides = [side for c in linear for side in ((-c.A, -c.lb), (c.A, c.ub))]
        c = np.concatenate([*(rows @ x - limit for rows, limit in sides), values[1:]])
        equality = np.append(np.zeros(len(c) - len(self.equality), dtype=bool), self.equality)
        kept = equality | (c >= -margin)
        return (
            c[kept],
            np.vstack([*(rows for rows, _ in sides), jacobian[1:]])[kept],
            equality[kept],
        )

    def merit(self, x, values, jacobian, rho=100.0, alpha=100.0):
        """The paper's exact augmented Lagrangian, written apart from the library's."""
        c, rows, equality = self._near_active(x, values, jacobian, 0.1)
        w = np.sum(np.where(equality, c, np.maximum(c, 0)) ** 2)
        matrix = rows @ rows.T + alpha * np.diag(~equality * c**2 + w)
        psi = -np.linalg.lstsq(matrix, rows @ jacobian[0])[0] if len(c) else c
        slack = ~equality * np.minimum(0, psi / (2 * rho) + c)
        return float(values[0] + psi @ c + rho * (c @ c - slack @ slack))

    def kkt(self, x, values, jacobian):
        """The largest of violation, stationarity and complementarity, in the problem's units."""
        c, rows, equality = self._near_active(x, values, jacobian, 0.1)
        residual = jacobian[0]
        if len(c):
            matrix = np.vstack([rows.T, np.diag(~equality * np.minimum(c, 0))])
            signs = np.where(equality, -np.inf, 0.0), np.inf
            residual = lsq_linear(matrix, np.append(-residual, 0 * c), signs, method="bvls").fun
        return max(float(np.abs(residual).max()), self.violation(x, values))


def paper(kind, dim, start, seed):
    """One of the paper's problems, from one of five Latin hypercube starts."""
    function = PAPER[kind](dim)
    lower, upper = function.bounds.numpy()
    x0 = lower + (upper - lower) * qmc.LatinHypercube(dim, seed=seed).random(STARTS)[start]
    problem = Problem(x0, lower, upper, function.simulate, np.array([kind == "prod"]))
    if kind == "rosen" and dim >= 4:
        problem.second_minimum = minimize(
            lambda x: [part[0] for part in function.simulate(x)],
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
    equality = np.repeat([False, True], [len(p.cub(x0)), len(p.ceq(x0))])
    linear = [LinearConstraint(p.aub, -np.inf, p.bub)] if len(p.bub) else []
    linear += [LinearConstraint(p.aeq, p.beq, p.beq)] if len(p.beq) else []
    return Problem(x0, p.xl, p.xu, simulate, equality, linear)


def load(name):
    """`rosen:20:3:0` (kind, d, start, seed), `airfoil-LIFT-RE`, `wing-N-LIFT` or a CUTEst name."""
    kind, *numbers = name.split(":")
    if numbers:
        return paper(kind, *map(int, numbers))
    kind, *numbers = name.split("-")
    if numbers:
        from benchmarks import design

        return getattr(design, kind)(*map(literal_eval, numbers))
    return cutest(name)
