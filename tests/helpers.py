"""Problems and oracles that several test modules use."""

import os

import numpy as np
import pytest
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import Bounds, NonlinearConstraint

from botorch_nlc.models import GradientGP
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.reading import read_evaluation
from botorch_nlc.termination.assessed_log import AssessedLog

CIRCLE_ANSWER = -np.ones(2) / np.sqrt(2)
HS71_OPTIMUM = 17.0140173

needs_fork = pytest.mark.skipif(not hasattr(os, "fork"), reason="This platform has no fork.")


def tensor(value):
    return torch.tensor(value, dtype=torch.double)


def rand(*shape, seed=0):
    return torch.rand(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.double)


def wavy(X):
    """Three smooth outputs of any number of variables."""
    first, last = X[..., 0], X[..., -1]
    return torch.stack(
        [(3 * X).sin().sum(-1) + first * last, X.square().sum(-1), (2 * first - last).cos()], -1
    )


def with_gradients(function, X):
    return X, function(X), torch.stack([torch.autograd.functional.jacobian(function, x) for x in X])


def fitted(model, **options):
    mll = ExactMarginalLogLikelihood(model.likelihood, model)
    fit_gpytorch_mll(mll, optimizer_kwargs=options or None)
    return model


def wavy_model(n=6, d=3, **options):
    """A well-conditioned model that is visibly uncertain between its points."""
    model = GradientGP(*with_gradients(wavy, rand(n, d)), **options)
    model.lengthscale = 0.3 + 0.3 * rand(3, d, seed=1)
    model.outputscale = tensor([2.0, 1.0, 0.5])
    return model


def circle(x):
    """min x1 + x2 subject to |x|^2 = 1, for `LocalOptimizer` with `constraints={1: (1, 1)}`."""
    return [x.sum(), x @ x], [np.ones(2), 2 * x]


def circle_problem(f=1.0, c=1.0, unit=1.0, radius2=1.0):
    """The same for `minimize`, with the objective, constraint and variables rescaled."""
    return {
        "fun": lambda x: f * x.sum() / unit,
        "x0": np.array([2.0, -0.5]) * unit,
        "jac": lambda x: f * np.ones(2) / unit,
        "constraints": NonlinearConstraint(
            lambda x: c * (x @ x / unit**2 - radius2), 0, 0, jac=lambda x: c * 2 * x / unit**2
        ),
    }


def hs71_outputs(x):
    a, b, c, d = x
    jacobian = [[d * (2 * a + b + c), a * d, a * d + 1, a * (a + b + c)], x.prod() / x, 2 * x]
    norm = (x * x).sum()  # The fixtures are compared to the last bit, and `@` varies with the CPU.
    return np.array([a * d * (a + b + c) + c, x.prod(), norm]), np.array(jacobian)


def as_scipy(simulate, x0, lower, upper, bounds):
    """A simulation as the arguments of `minimize`."""
    return {
        "fun": lambda x: simulate(x)[0][0],
        "x0": x0,
        "jac": lambda x: simulate(x)[1][0],
        "bounds": Bounds(*bounds),
        "constraints": NonlinearConstraint(
            lambda x: simulate(x)[0][1:], lower, upper, jac=lambda x: simulate(x)[1][1:]
        ),
    }


def hs71():
    return as_scipy(hs71_outputs, np.array([1.0, 5, 5, 1]), [25, 40], [np.inf, 40], (1, 5))


def start_of(problem, seed=0):
    low, high = problem.bounds
    return (low + (high - low) * rand(problem.dim, seed=seed)).numpy()


def kkt_residual(problem, x):
    """The KKT residual of one of the paper's problems, away from its bounds."""
    (_, c), (df, dc) = problem.simulate(x)
    multiplier = -(df @ dc) / (dc @ dc)
    if problem.constraints[1][0] is None:
        multiplier = max(multiplier, 0.0)
        active = max(np.abs(df + multiplier * dc).max(), abs(multiplier * c))
        return max(min(active, np.abs(df).max()), c)
    return max(np.abs(df + multiplier * dc).max(), abs(c))


def log_of(simulate, points, **problem):
    """The log of a run that starts at the first of these points, and evaluates them all."""
    points = np.array(points, dtype=float)
    log = AssessedLog(Problem.parse(points[0], **problem))
    for x in points:
        log.append(read_evaluation(log, x, *simulate(x)))
    return log


class Counted:
    """A function that remembers where it was called."""

    def __init__(self, function):
        self.function, self.points = function, []

    def __call__(self, x, *args):
        self.points.append(np.array(x))
        return self.function(x, *args)
