"""Success must mean the answer, whatever the units."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc import LocalOptimizer, Status, minimize
from botorch_nlc._linalg import least_squares_multipliers
from botorch_nlc.test_functions import ConstrainedProduct
from tests.verdict.rescaled import solve_rescaled


@pytest.mark.parametrize("seed", range(12))
def test_success_implies_the_answer_in_any_units(seed):
    result, distance = solve_rescaled(seed, 30)
    assert distance < 1e-2 or not result.success
    assert result.status != Status.STALLED or "x_scale" in result.message


@pytest.mark.parametrize("size", [1e-8, 1e-11])
def test_a_tiny_variable_beside_its_bound(size):
    result = minimize(
        lambda x: ((x[0] / size - 2) ** 2, 2 * (x / size - 2) / size),
        [3 * size],
        jac=True,
        bounds=[(0, None)],
    )
    assert result.success and result.x[0] / size == pytest.approx(2, rel=1e-4)


def test_a_steep_slope_into_a_bound():
    result = minimize(
        lambda x: (1e10 * x[0] + (x[1] - 3) ** 2, [1e10, 2 * (x[1] - 3)]),
        [0, 0],
        jac=True,
        bounds=[(0, None), (None, None)],
    )
    assert result.success
    np.testing.assert_allclose(result.x, [0, 3], atol=1e-4)


@pytest.mark.parametrize(
    "limit",
    [LinearConstraint([1, 1], 0), NonlinearConstraint(np.sum, 0, np.inf, jac=np.ones_like)],
    ids=["linear", "nonlinear"],
)
def test_a_steep_slope_into_a_constraint_excuses_nothing_along_it(limit):
    def fun(x):
        along = x[0] - x[1] - 3
        return 1e10 * x.sum() + along**2, 1e10 + 2 * along * np.array([1, -1])

    result = minimize(fun, [0, 0], jac=True, constraints=limit, max_evals=25)
    assert not result.success or np.allclose(result.x, [1.5, -1.5], atol=1e-3)


def test_a_flat_face_is_no_answer():
    problem = ConstrainedProduct(3)
    optimizer = LocalOptimizer([1, 0, 0], bounds=problem.bounds, constraints=problem.constraints)
    result = optimizer.run(problem.simulate, max_evals=40)
    assert not result.success or abs(result.fun) < 1e-5


def test_a_start_at_the_answer_ends_soon():
    result = minimize(lambda x: ((x - 1) @ (x - 1), 2 * (x - 1)), [1, 1], jac=True)
    assert result.success and result.nfev <= 2


def test_many_multipliers_meet_the_conditions_of_least_squares():
    rng = np.random.default_rng(0)
    gradient, rows = rng.normal(size=150), rng.normal(size=(120, 150))
    rows[1] = rows[0]
    at_upper, at_lower = np.arange(270) < 120, np.arange(270) < 30
    multipliers, residual = least_squares_multipliers(gradient, rows, at_lower, at_upper)
    slopes, used = rows @ residual, multipliers[:120] != 0
    assert (multipliers[30:] >= 0).all() and used[:30].all()
    assert np.abs(slopes[used]).max() < 1e-9 and slopes[~used].min() > -1e-9
