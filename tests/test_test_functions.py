import pytest
import torch
from torch.testing import assert_close

from botorch_nlc.test_functions import (
    ConstrainedProduct,
    ConstrainedQuadratic,
    ConstrainedRosenbrock,
)
from tests.helpers import kkt_residual, rand, with_gradients


@pytest.mark.parametrize("kind", [ConstrainedQuadratic, ConstrainedProduct, ConstrainedRosenbrock])
@pytest.mark.parametrize("dim", [2, 7])
def test_gradients_and_optima(kind, dim):
    problem = kind(dim, negate=True)
    X = rand(3, dim)
    X[0, 1] = 0.0
    _, Y, dY = with_gradients(lambda x: problem.evaluate_with_gradients(x)[0], X)
    assert_close(problem.evaluate_with_gradients(X)[1], dY)
    assert_close(problem(X), Y[:, 0])
    problem = kind(dim)
    for x in problem.optimizers:
        assert problem(x).item() == pytest.approx(problem.optimal_value, abs=1e-12)
        assert torch.all(problem.evaluate_slack(x) > -1e-12)
        assert kkt_residual(problem, x) < 1e-12
