"""One interface for all benchmark problems, with measures written apart from the library's."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import LinearConstraint, lsq_linear


@dataclass
class Problem:
    """Minimize output 0, with the other outputs at most zero, and the last `equalities` zero.

    Attributes:
        simulate: Gives the values and the Jacobian of all outputs at a point.
        linear: `LinearConstraint`s: `A x <= b` first, then `A x = b`.
        residuals: Gives the residuals of a fit and their Jacobian at a point.
        equality: Which of the outputs after the objective are equalities.
    """

    x0: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    simulate: Callable
    equalities: int = 0
    linear: list = field(default_factory=list)
    second_minimum: float | None = None
    residuals: Callable | None = None
    equality: np.ndarray = field(init=False)

    def __post_init__(self):
        count = len(self.simulate(self.x0)[0]) - 1
        self.equality = np.arange(count) >= count - self.equalities

    @property
    def is_constrained(self):
        return bool(len(self.equality) or self.linear)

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
