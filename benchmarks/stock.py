"""BoTorch's own constrained test functions, and its usual global loop on them."""

from dataclasses import dataclass

import numpy as np
import torch
from botorch.acquisition.analytic import (
    LogConstrainedExpectedImprovement,
    LogProbabilityOfFeasibility,
)
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.test_functions import synthetic
from gpytorch.mlls import ExactMarginalLogLikelihood

from benchmarks.problem import Problem
from benchmarks.simulations.adapters import from_torch
from botorch_nlc.models import GradientGP

FIRST_POINTS = 8  # The start and a Sobol design, before the global loop has a model.


@dataclass(frozen=True)
class StockFunction:
    kind: type

    def problem(self, start):
        """It starts at a random point of its box."""
        function = self.kind()
        lower, upper = function.bounds.numpy()

        def outputs(x):
            return [function.evaluate_true(x), *-function.evaluate_slack_true(x)]

        x0 = np.random.default_rng(start).uniform(lower, upper)
        return Problem(x0, lower, upper, *from_torch(outputs))


STOCK_FUNCTIONS = {
    kind.__name__: StockFunction(kind)
    for kind in (
        synthetic.ConstrainedGramacy,
        synthetic.ConstrainedHartmannSmooth,
        synthetic.TensionCompressionString,
        synthetic.WeldedBeamSO,
        synthetic.SpeedReducer,
    )
}


def global_loop(meter, gradients):
    """Constrained LogEI in the unit cube, on a `SingleTaskGP`, or a `GradientGP`."""
    problem = meter.problem
    width, dim = problem.upper - problem.lower, len(problem.x0)
    cube = torch.tensor([[0.0] * dim, [1.0] * dim], dtype=torch.double)
    limits = dict.fromkeys(range(1, len(problem.equality) + 1), (None, 0.0))

    def next_point(X):
        points = problem.lower + width * X.numpy()
        Y = torch.tensor(np.array([meter.values(x) for x in points]))
        if gradients:
            dY = torch.tensor(np.array([meter.jacobian(x) * width for x in points]))
            model = GradientGP(X, Y, dY)
        else:
            model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        is_feasible = (Y[:, 1:] <= 0).all(dim=1)
        if is_feasible.any():
            best = Y[is_feasible, 0].min()
            acquisition = LogConstrainedExpectedImprovement(model, best, 0, limits, maximize=False)
        else:
            acquisition = LogProbabilityOfFeasibility(model, limits)
        return optimize_acqf(acquisition, cube, q=1, num_restarts=5, raw_samples=256)[0]

    with torch.random.fork_rng():
        torch.manual_seed(int(meter.job.problem.split("/")[1]))
        design = torch.quasirandom.SobolEngine(dim, scramble=True).draw(FIRST_POINTS - 1)
        X = torch.cat([torch.tensor((problem.x0 - problem.lower) / width)[None], design.double()])
        while len(X) < meter.job.budget:
            X = torch.cat([X, next_point(X)])
    meter.values(problem.lower + width * X[-1].numpy())
    return None, None
