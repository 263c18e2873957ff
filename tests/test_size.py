import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from scipy.sparse import diags_array

from botorch_nlc import LocalOptimizer, minimize


def test_many_sparse_constraints_of_which_some_are_active():
    target = np.random.default_rng(0).uniform(-2, 2, 300)
    squares = NonlinearConstraint(np.square, -np.inf, 1, jac=lambda x: diags_array(2 * x))
    result = minimize(
        lambda x: ((x - target) @ (x - target), 2 * (x - target)),
        np.full(300, 0.1),
        jac=True,
        bounds=[(-5, 5)] * 300,
        constraints=squares,
    )
    assert result.success and result.nfev <= 15
    np.testing.assert_allclose(result.x, np.clip(target, -1, 1), atol=1e-5)


def test_what_is_too_large_is_named_before_an_evaluation():
    with pytest.raises(MemoryError, match="500000 free variables of x0"):
        minimize(pytest.fail, np.zeros(500_000), jac=True)
    with pytest.warns(RuntimeWarning, match="3001 free variables of x0 may take minutes"):
        LocalOptimizer(np.zeros(3001))
