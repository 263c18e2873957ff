"""Values that are rounded or noisy, with gradients that are inferred and that are differenced."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint, rosen, rosen_der

import botorch_nlc
from botorch_nlc import EvaluationError, LocalOptimizer, Status, check_gradients
from botorch_nlc.problem.differences import Differences, Site
from tests.helpers import Counted

pytestmark = pytest.mark.filterwarnings("ignore:No gradient is given")

ANSWER, START = np.array([0.7, -1.3]), [2.0, 1.0]
ROUNDINGS = {
    "float32": lambda f: lambda x: np.float32(f(x)),
    "float32 throughout": lambda f: lambda x: float(np.float32(f(np.float32(x)))),
    "float32 in other units": lambda f: lambda x: float(np.float32(f(x) * np.e)) / np.e,
    "float32 inputs": lambda f: lambda x: f(np.float32(x).astype(float)),
    "printed inputs": lambda f: lambda x: f(np.round(x, 4)),
    "six digits": lambda f: lambda x: float(f"{f(x):.5e}"),
    "four decimals": lambda f: lambda x: float(f"{f(x):.4f}"),
    "cancelled offset": lambda f: lambda x: (1e9 + f(x)) - 1e9,
}
TRACELESS = {
    "printed, plus a penalty": lambda x: round(valley(x), 6) + 1e-3 * np.sum((x - 5) ** 2),
    "float32, plus a cost": lambda x: float(np.float32(100 + valley(x))) + 1e-3 * x.sum(),
    "ripple": lambda x: valley(x) + 1e-8 * np.sin(1e13 * x[0] + 3e12 * x[1]),
}


def valley(x):
    u, v = x - ANSWER
    return np.exp(u) - u + v**2 + 0.5 * u * v


def valley_slope(x):
    u, v = x - ANSWER
    return np.array([np.exp(u) - 1 + 0.5 * v, 2 * v + 0.5 * u])


@pytest.fixture(params=[None, "2-point"], ids=["inferred", "differenced"])
def minimize(request):
    return partial(botorch_nlc.minimize, jac=request.param)


def assert_near(result, answer):
    assert result.status in (Status.CONVERGED, Status.NOISE), result.message
    assert result.success or "precision of the values" in result.message
    np.testing.assert_allclose(result.x, answer, atol=1e-4 if result.success else 2e-2)


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_a_rounded_objective_gets_near_the_answer(minimize, rounding):
    result = minimize(fun := Counted(ROUNDINGS[rounding](valley)), START)
    assert_near(result, ANSWER)
    assert result.nfev == len(fun.points) < 200


@pytest.mark.parametrize("rounding", ["float32 in other units", "six digits", "cancelled offset"])
def test_a_rounded_constraint_gets_near_the_answer(rounding):
    disc = NonlinearConstraint(ROUNDINGS[rounding](lambda x: x @ x), -np.inf, 1)
    slope = np.array([3.0, 4.0])
    result = botorch_nlc.minimize(lambda x: (slope @ x, slope), START, jac=True, constraints=disc)
    assert_near(result, [-0.6, -0.8])


@pytest.mark.parametrize("offset", [0, 1e3, 1e6, 1e9, 1e12])
def test_an_offset(minimize, offset):
    result = minimize(lambda x: offset + valley(x), START)
    assert_near(result, ANSWER)
    assert result.success or offset > 1e6


@pytest.mark.parametrize("name", TRACELESS)
def test_noise_without_a_trace_in_the_digits_is_measured(minimize, name):
    result = minimize(TRACELESS[name], START)
    assert result.status in (Status.CONVERGED, Status.NOISE), result.message
    np.testing.assert_allclose(result.x, ANSWER, atol=2e-2)


@pytest.mark.parametrize("height", [1e-8, 3e-8, 1e-6])
def test_differences_from_before_the_noise_was_measured_are_no_kink_and_no_excuse(height):
    """A ripple that is found late has left wild slopes at the points before.

    The ripple turns on the last bits of `x`. About one run in a hundred stalls at the answer.
    """

    def rippled(x):
        return valley(x) + height * np.sin(1e13 * x[0] + 3e12 * x[1])

    shifts = 1e-11 * np.random.default_rng(0).normal(size=(8, 2))
    results = [botorch_nlc.minimize(rippled, START + shift, jac="2-point") for shift in shifts]
    assert sum(result.status in (Status.CONVERGED, Status.NOISE) for result in results) >= 7
    for result in results:
        np.testing.assert_allclose(result.x, ANSWER, atol=2e-2)


def test_noisy_slopes_are_seldom_taken_for_a_sharp_bend():
    """Shorter differences would make them noisier still. Nine probes can miss the noise."""
    rng = np.random.default_rng(0)
    problem = LocalOptimizer(START)._session.log.problem
    usual = np.full(2, 1e-8)

    def noisy(x):
        return np.array([valley(x) + 1e-6 * rng.normal()])

    def has_shrunk():
        differences = Differences(
            problem, count=1, order=1, usual_lengths=lambda x: usual, may_shrink=True
        )
        for x in START + 1e-5 * rng.normal(size=(3, 2)):
            slopes = differences.at(Site(noisy, x, noisy(x)))
        return (slopes.stencil.lengths < usual).any()

    assert sum(has_shrunk() for _ in range(40)) <= 6


def test_slopes_that_are_far_too_large_break_no_stopping_test():
    """Central differences reach a cliff of 1e130, and give two points the very same gradient."""
    result = botorch_nlc.minimize(
        lambda x: valley(np.clip(x / 1e-6, -300, 300)), 1e-6 * np.array(START), jac="2-point"
    )
    assert result.fun <= valley(START) + 1e-9
    assert not result.success or result.fun < 1 + 1e-6


@pytest.mark.parametrize("pooled", [False, True])
def test_declared_noise_sets_the_first_steps(pooled):
    rng = np.random.default_rng(0)
    with ThreadPoolExecutor(1) as pool:
        options = {"value_noise": 1e-12, "maxiter": 0, "executor": pool if pooled else None}
        result = botorch_nlc.minimize(
            lambda x: valley(x) + 1e-6 * rng.normal(), START, jac="2-point", **options
        )
    np.testing.assert_allclose(result.history.jacobian[0, 0], valley_slope(START), rtol=1e-2)


def test_steps_shrink_for_variables_far_from_zero(minimize):
    result = minimize(lambda x: np.sum(np.hypot(1, x - 1e6 - ANSWER)), np.add(START, 1e6))
    assert result.success
    np.testing.assert_allclose(result.x - 1e6, ANSWER, atol=1e-4)


def test_a_sharp_minimum_is_not_taken_for_rounding(minimize):
    result = minimize(rosen, [1.0, 2.0, 3.0], bounds=[(0, 10), (2, 2), (0, 10)])
    assert result.success and np.abs(rosen_der(result.x)[::2]).max() < 1e-4


def test_a_slope_that_was_not_measured_is_nan(minimize):
    result = minimize(valley, START, bounds=[(None, None), (-1, -1)])
    assert result.success and abs(result.jac[0]) < 1e-4 and np.isnan(result.jac[1])


def test_values_that_never_change_prove_nothing(minimize):
    result = minimize(lambda x: 1e20 + valley(x), START)
    assert result.status == Status.NOISE and "precision of the values" in result.message


@pytest.mark.parametrize(
    ("fun", "x0", "more", "least"),
    [
        (lambda x: 1 + x @ x, [0.0, 0.0], {}, 1),
        (lambda x: (x[0] - 1) ** 2, [3.0, 3.0], {}, 0),
        (lambda x: max(x[0], 0) ** 2 + (x[1] - 1) ** 2, [-0.01, 3.0], {}, 0),
        (lambda x: x[0] - x[1], [0.0, 0.0], {"bounds": [(-1, 1)]}, -2),
        (lambda x: 0, [3.0, 1.0], {"constraints": {"type": "eq", "fun": lambda x: x @ x - 1}}, 0),
        (valley, START, {"tol": 1e-12}, 1),
    ],
)
def test_true_zeros_and_round_numbers_still_succeed(minimize, fun, x0, more, least):
    result = minimize(fun, x0, **more)
    assert result.success and result.fun == pytest.approx(least, abs=1e-8)


def test_a_forward_difference_that_straddles_the_minimum_still_succeeds():
    def fun(x):
        return 1e4 * (x[0] - 2.0**-27) ** 2 + (x[1] - 1) ** 2

    result = botorch_nlc.minimize(fun, [0.0, 3.0], jac="2-point")
    assert result.success and result.fun == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("seed", range(4))
def test_an_overshoot_in_one_variable_leaves_another_the_way_that_it_has_come(seed):
    def fun(x):
        return 1e4 * (x[0] - 2.0**-27) ** 2 + (x[1] - 1) ** 2

    x0 = [0.0, 3.0 + 3e-12 * np.random.default_rng(seed).normal(size=2)[1]]
    with pytest.warns(RuntimeWarning, match="inferred"):
        result = botorch_nlc.minimize(fun, x0)
    assert result.success and result.fun < 1e-8 and result.nfev < 80


def test_a_long_probe_may_fail(minimize):
    def fun(x):
        if abs(x[1] - 3) > 0.1:
            raise EvaluationError
        return (x[0] - 1) ** 2

    assert minimize(fun, [3.0, 3.0]).x[0] == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("budget", [3, 4, 9, 20])
def test_longer_steps_keep_to_the_budget(minimize, budget):
    result = minimize(fun := Counted(ROUNDINGS["printed inputs"](valley)), START, max_evals=budget)
    assert result.status == Status.BUDGET and result.nfev == len(fun.points) <= budget


@pytest.mark.parametrize("rounding", ["float32", "printed inputs"])
def test_resuming_repeats_no_probe(minimize, rounding, tmp_path):
    def interrupted(x):
        if len(fun.points) in stops:
            stops.remove(len(fun.points))
            raise KeyboardInterrupt
        return fun(x)

    fun, stops = Counted(ROUNDINGS[rounding](valley)), [4, 23]
    while stops:
        with pytest.raises(KeyboardInterrupt):
            minimize(interrupted, START, journal=tmp_path / "run")
    result = minimize(fun, START, journal=tmp_path / "run")
    assert_near(result, ANSWER)
    again = minimize(fun, START, journal=tmp_path / "run")
    assert again.status == result.status
    assert len(np.unique(fun.points, axis=0)) == len(fun.points) == result.nfev


@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_check_gradients_sees_through_rounding(rounding):
    fun = ROUNDINGS[rounding](valley)
    assert check_gradients(lambda x: (fun(x), valley_slope(x)), START)
    wrong = check_gradients(lambda x: (fun(x), valley_slope(x) * [1, 1.1]), START)
    assert wrong.mismatches == [(0, 1)]
