"""Singular bounds, and the first step."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq

from botorch_nlc import LocalOptimizer, Settings, minimize
from tests.helpers import CIRCLE_ANSWER, circle


@pytest.mark.parametrize(("energy", "least"), [([0, 1, 2, 6, 12], 0), ([0, 1, 2, 10, 20], 1e-20)])
def test_trace_species_in_a_mixture(energy, least):
    def free_energy(x):
        with np.errstate(all="ignore"):
            return x @ (energy + np.log(x)), energy + np.log(x) + 1

    whole, shares = LinearConstraint(np.ones(5), 1, 1), np.exp(-np.array(energy))
    result = minimize(
        free_energy, np.full(5, 0.2), jac=True, bounds=[(least, 1)] * 5, constraints=whole
    )
    assert result.nfev <= 60 and result.x == pytest.approx(shares / shares.sum(), abs=1e-4)
    # A step may try a bound of zero, but none creeps towards it. A positive one is never tried.
    x = result.history.x
    assert x[x > 0].min() > shares.min() / 1e3


@pytest.mark.parametrize("side", [1, -1], ids=["lower", "upper"])
@pytest.mark.parametrize("power", [0.5, 0.6])
def test_an_infinite_slope_on_the_bound_holds_no_other_variable_back(side, power):
    def fun(x):
        with np.errstate(all="ignore"):
            slope = side * power * (side * x[0]) ** (power - 1)
        return (side * x[0]) ** power + (x[1] - 1) ** 2, [slope, 2 * (x[1] - 1)]

    result = minimize(fun, [2 * side, 3], jac=True, bounds=[sorted([0, 10 * side]), (-5, 5)])
    assert result.nfev <= 100 and result.x == pytest.approx([0, 1], abs=1e-4)
    assert np.sum(result.history.x[:, 0] == 0) == 1


def test_an_ordinary_bound_is_reached_in_one_step():
    result = minimize(lambda x: (np.exp(x[0]), np.exp(x)), [0.3], jac=True, bounds=[(0, 10)])
    assert result.success and result.history.x[1, 0] == 0


def first_step(x0, **options):
    optimizer = LocalOptimizer(x0, constraints={1: (1, 1)}, **options)
    optimizer.tell(x := optimizer.ask(), *circle(x))
    return np.linalg.norm(optimizer.ask() - x)


@pytest.mark.parametrize("angle", [1e-3, 1e-2, 1e-1])
def test_the_first_step_is_about_as_long_as_the_way_that_is_left(angle):
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    assert angle / 3 < first_step(turn @ CIRCLE_ANSWER) < 3 * angle


def test_a_poor_start_gets_the_whole_first_radius():
    assert first_step([0.8, -0.6]) == pytest.approx(Settings().initial_radius, rel=1e-3)


def test_a_failed_step_for_feasibility_is_not_blamed_on_a_flat_objective():
    def well(x):
        return 1 - 0.5 * x - 30 * x**2 + 100 * x**4

    limit = NonlinearConstraint(well, -np.inf, 0, jac=lambda x: -0.5 - 60 * x + 400 * x**3)
    result = minimize(lambda x: (x @ x, 2 * x), [0.0], jac=True, constraints=limit)
    assert result.success and result.nfev <= 15
    assert result.x[0] == pytest.approx(brentq(well, 0, 0.3), abs=1e-6)


def test_no_step_is_tried_that_the_model_puts_outside_the_funnel():
    # The constraints are linear, so the model is exact. Measured by their slopes, the far one would
    # gain by violating the near one. Measured by the funnel, it does not.
    d = 40
    rows = np.array([np.append(-np.ones(d - 1), -2), np.ones(d)])
    optimizer = LocalOptimizer(np.zeros(d), constraints={1: (None, -3000), 2: (None, 3)})
    for count in range(30):
        x = optimizer.ask()
        optimizer.tell(x, [0, *rows @ x], [0 * x, *rows])
        assert optimizer._session.state.best.index == count  # No step is rejected.
        if optimizer.result().constr_violation < 1e-6:
            break
    assert count < 15
