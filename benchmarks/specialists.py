"""The solvers that a specialist would pick for a fit, for values alone, or for a mesh.

Each is a function of a `Meter`, as in `peers.py`.
"""

from functools import partial

import numpy as np
from scipy import optimize

from benchmarks import peers
from benchmarks.peers import MEMORY, REFUSED, Stacked


def least_squares(meter, method, x_scale):
    """SciPy's, which takes no constraints but bounds, and with "lm" not even those."""
    problem = meter.problem
    is_bounded = np.isfinite([problem.lower, problem.upper]).any()
    if problem.is_constrained or (method == "lm" and is_bounded):
        return REFUSED
    result = optimize.least_squares(
        meter.residuals,
        problem.x0,
        meter.residual_jacobian,
        (problem.lower, problem.upper),
        method=method,
        x_scale=x_scale,
        max_nfev=10 * meter.job.budget,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    return result.x, None


def on_values(meter, method, **options):
    """A method of `scipy.optimize.minimize`, without gradients."""
    return peers.through_scipy(meter, method, options, gradients=False).x, None


def scaled_on_values(meter, method, **options):
    """The same with variables in fifths of their range, and each function over its first gradient.

    A user would guess the sizes of those gradients, so they are not counted.
    """
    problem, stack = meter.problem, Stacked(meter)
    x0, lower, upper = problem.x0, problem.lower, problem.upper
    width, size = upper - lower, np.maximum(abs(x0), 1)
    unit = np.where((width > 0) & (width < 1e3 * size), width / 5, np.where(lower > 0, x0, size))
    norm = np.linalg.norm(stack.jacobian(x0) * unit, axis=1)
    norm = np.where(norm > 1e-8, norm, 1)

    def values(z):
        x = np.clip(x0 + unit * z, lower, upper)
        meter.values(x)  # This ends the run, which `stack` would not.
        return stack.values(x) / norm

    limits = optimize.NonlinearConstraint(lambda z: values(z)[1:], stack.lower, 0)
    result = optimize.minimize(
        lambda z: values(z)[0],
        0 * x0,
        method=method,
        bounds=optimize.Bounds((lower - x0) / unit, (upper - x0) / unit),
        constraints=[limits] if problem.is_constrained else [],
        options=options,
    )
    return x0 + unit * result.x, None


def lbfgsb(meter):
    if meter.problem.is_constrained:
        return REFUSED
    return peers.through_scipy(meter, "L-BFGS-B", {"ftol": 0, "gtol": 0, "maxcor": MEMORY}).x, None


def svanberg(meter):
    """MMA as topology optimizers run it: one evaluation a step, within move limits."""
    from mmapy import mmasub

    problem = meter.problem
    if problem.equalities or not np.isfinite(problem.upper - problem.lower).all():
        return REFUSED
    count, dim = max(len(problem.equality), 1), len(problem.x0)
    box = problem.lower[:, None], problem.upper[:, None]
    # Svanberg's a0, a, c and d for a plain problem. He advises values from 1 to 100.
    weights = 1, np.zeros((count, 1)), np.full((count, 1), 1e3), np.ones((count, 1))
    x = older = oldest = low = high = problem.x0[:, None]
    for step in range(1, meter.job.budget + 1):
        values, jacobian = meter.simulate(x.ravel())
        if not problem.is_constrained:  # It needs one constraint, which may be slack.
            values, jacobian = np.append(values, -1), np.vstack([jacobian, np.zeros(dim)])
        values, jacobian = 100 * values[:, None], 100 * jacobian
        seen = values[0, 0], jacobian[:1].T, values[1:], jacobian[1:]
        new, *_, low, high = mmasub(
            count, dim, step, x, *box, older, oldest, *seen, low, high, *weights, move=0.2
        )
        x, older, oldest = new, x, older
    return x.ravel(), None


FOR_FITS = {
    "TRF": partial(least_squares, method="trf", x_scale=1.0),
    "scaled TRF": partial(least_squares, method="trf", x_scale="jac"),
    "LM": partial(least_squares, method="lm", x_scale="jac"),
    "dogbox": partial(least_squares, method="dogbox", x_scale="jac"),
    "Gauss-Newton Uno": partial(peers.uno, gauss_newton=True),
    "SLSQP": peers.slsqp,
}
FOR_VALUES = {
    "COBYQA": partial(on_values, method="COBYQA", final_tr_radius=1e-9),
    "scaled COBYQA": partial(scaled_on_values, method="COBYQA", final_tr_radius=1e-9),
    "COBYLA": partial(on_values, method="COBYLA", tol=1e-9),
    "differenced SLSQP": partial(on_values, method="SLSQP", ftol=1e-14, maxiter=500),
    "scaled differenced SLSQP": partial(scaled_on_values, method="SLSQP", ftol=1e-14, maxiter=500),
}
FOR_MESHES = {
    "L-BFGS-B": lbfgsb,
    "Svanberg's MMA": svanberg,
    "MMA": peers.mma,
    "IPOPT": peers.ipopt,
}
OTHERS = peers.PEERS | FOR_FITS | FOR_VALUES | FOR_MESHES
