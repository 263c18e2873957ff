"""Runs on values alone, and on any pattern of derivatives. The oracle is SLSQP with all of them."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc import (
    EvaluationError,
    LocalOptimizer,
    Status,
    least_squares,
    minimax,
    minimize,
    read_journal,
)
from botorch_nlc.models import AnchoredGP
from tests.helpers import HS71_OPTIMUM, Counted, hs71, hs71_outputs
from tests.own_loop import own_loop

pytestmark = pytest.mark.filterwarnings("ignore:No gradient is given")

FIXTURES = Path(__file__).parents[1] / "fixtures"
START = [1, 5, 5, 1]
PROBLEM = {"bounds": [(1, 5)] * 4, "constraints": {1: (25, None), 2: (40, 40)}}
ANSWER = scipy.optimize.minimize(**hs71(), method="SLSQP", tol=1e-13).x


def values_alone(x):
    return hs71_outputs(x)[0], None


def without(is_missing):
    """The simulation, with None for the derivatives in a mask."""

    def simulate(x):
        values, jacobian = hs71_outputs(x)
        return values, np.where(is_missing, None, jacobian).tolist()

    return simulate


def solve(simulate, max_evals=None, batch_size=1, executor=None, **options):
    with LocalOptimizer(START, **PROBLEM | options) as optimizer:
        return optimizer.run(
            simulate, max_evals=max_evals, batch_size=batch_size, executor=executor
        )


def assert_solved(result, most):
    assert result.success and result.nfev <= most, (result.message, result.nfev)
    np.testing.assert_allclose(result.x, ANSWER, atol=1e-4)


def test_values_alone_reach_the_answer_with_its_gradient_and_multipliers():
    result, usual = solve(values_alone), solve(hs71_outputs)
    assert_solved(result, 32)
    assert result.njev == result.gradient_rows == 0
    assert np.isnan(result.history.jacobian).all() and not result.history.failed.any()
    np.testing.assert_allclose(result.jac, usual.jac, atol=1e-3)
    np.testing.assert_allclose(result.multipliers, usual.multipliers, atol=1e-3)
    assert result.fun == hs71_outputs(result.x)[0][0]


@pytest.mark.parametrize(
    ("is_missing", "most"),
    [
        ([[True], [False], [False]], 26),
        ([[False], [False], [True]], 26),
        ([False, False, True, False], 18),
        (np.eye(3, 4, 1, dtype=bool), 26),
    ],
    ids=["objective", "equality", "variable", "entries"],
)
def test_any_pattern(is_missing, most):
    result = solve(without(is_missing))
    assert_solved(result, most)
    assert (np.isnan(result.history.jacobian) == np.broadcast_to(is_missing, (3, 4))).all()


@pytest.mark.parametrize("period", [2, 3])
@pytest.mark.parametrize("first", [0, 1])
def test_an_adjoint_that_fails_now_and_then(period, first):
    def simulate(x):
        fails = len(counted.points) % period == first
        return values_alone(x) if fails else hs71_outputs(x)

    counted = Counted(simulate)
    assert_solved(solve(counted), 20)


def test_an_idle_constraint_needs_no_gradient_and_no_probe():
    def simulate(x):
        values, jacobian = hs71_outputs(x)
        return [*values, np.exp(x).sum()], [*jacobian, None]

    result = solve(simulate, constraints=PROBLEM["constraints"] | {3: (None, 1e4)})
    assert_solved(result, solve(hs71_outputs).nfev + 1)


def test_probes_keep_to_bounds_linear_and_input_constraints():
    def simulate(x):
        assert (x >= 0).all() and abs(x.sum() - 2) < 1e-9 and x @ x <= 1.5 + 1e-7
        return [np.sum((x - [2, 0.5, -1, 0.4]) ** 2)], None

    bounds = [(0, None)] * 4
    linear = LinearConstraint(np.ones(4), 2, 2)
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.5, jac=lambda x: 2 * x)
    start = np.array([0.0, 0.7, 0.7, 0.6])
    result = LocalOptimizer(
        start, bounds=bounds, linear_constraints=linear, input_constraints=ball
    ).run(simulate)
    oracle = scipy.optimize.minimize(
        lambda x: np.sum((x - [2, 0.5, -1, 0.4]) ** 2),
        start,
        bounds=bounds,
        constraints=[linear, ball],
        tol=1e-13,
    )
    assert result.success
    np.testing.assert_allclose(result.x, oracle.x, atol=1e-4)


@pytest.mark.parametrize("pooled", [False, True])
def test_probes_fill_a_batch(pooled):
    with ThreadPoolExecutor(5) as pool:
        result = solve(values_alone, batch_size=5, executor=pool if pooled else None)
    assert_solved(result, 120 if pooled else 50)


def test_declared_noise_is_averaged_out():
    errors = []
    for seed in range(3):
        rng = np.random.default_rng(seed)

        def noisy(x, rng=rng):
            return hs71_outputs(x)[0] + 1e-3 * rng.normal(size=3), None

        result = solve(noisy, max_evals=100, value_noise=1e-6)
        assert not result.success
        errors.append(np.abs(result.x - ANSWER).max())
    assert max(errors) < 0.03


def test_probes_that_fail_are_replaced():
    def simulate(x):
        if len(counted.points) in (2, 3, 9, 14):
            raise EvaluationError
        return values_alone(x)

    counted = Counted(simulate)
    assert_solved(solve(counted), 45)


@pytest.mark.parametrize(
    ("fun", "x0", "least"),
    [
        (lambda x: x[0] * x[1] + (x**4).sum() / 4, [0, 0], -0.5),
        (lambda x: 1 + x[0] * x[1] + (x**4).sum() / 4, [0, 0], 0.5),
        (lambda x: x[0] ** 2 - x[1] ** 2 + x[1] ** 4, [1, 0], -0.25),
        (lambda x: np.cos(x).sum(), [0, 0], -2),
        (lambda x: np.sum((x - [1, 2, 3]) ** 2), [1, 2, 3], 0),
        (lambda x: np.sum((x / 1e-12 - [3, 4]) ** 2), [1e-12, 1e-12], 0),
        (lambda x: np.cosh(x - [2460000.5, 2]).sum(), [2460002, 0], 2),
    ],
    ids=["saddle", "raised saddle", "ridge", "top", "answer", "picoamperes", "Julian date"],
)
def test_stationary_starts_and_bad_guesses_end_at_a_minimum(fun, x0, least):
    with np.errstate(over="ignore"):
        result = minimize(fun, x0)
    assert result.success and result.fun == pytest.approx(least, abs=1e-8)


@pytest.mark.parametrize("gain", [1.0, 3.0, 1e3])
def test_a_saddle_that_no_axis_shows_is_no_success(gain):
    """The probes of the slopes lie on the axes, along which this function only rises."""
    result = minimize(
        lambda x: gain * (x[0] * x[1] + x[2] ** 2 + (x**4).sum() / 4), [0, 0, 0], max_evals=40
    )
    assert not result.success or result.fun == pytest.approx(-gain / 2)


def test_a_small_value_beside_a_stationary_zero_is_no_outlier():
    optimizer = LocalOptimizer([0.0])
    for _ in range(4):
        x = optimizer.ask()
        optimizer.tell(x, x**4, None)
    assert optimizer.result().history.fun.max() > 0.01
    assert not optimizer._session.log.outliers


@pytest.mark.parametrize("d", [3, 5])
def test_a_narrow_tilted_valley_is_followed_to_its_end(d):
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(d, d)))[0]
    hessian = axes * np.geomspace(1, 1e6, d) @ axes.T
    answer = rng.normal(size=d)
    result = minimize(lambda x: (x - answer) @ hessian @ (x - answer), np.zeros(d), max_evals=400)
    assert result.success
    np.testing.assert_allclose(result.x, answer, atol=1e-3)


def test_a_step_down_the_mean_stops_at_limits_that_do_not_bind_yet():
    """In problem 34 of Hock and Schittkowski, the objective is linear and only limits stop it."""
    gaps = NonlinearConstraint(lambda x: x[1:] - np.exp(x[:2]), 0, np.inf)
    bounds = [(0, 100), (0, 100), (0, 10)]
    result = minimize(lambda x: -x[0], [0, 1.05, 2.9], bounds=bounds, constraints=gaps)
    assert result.success and result.fun == pytest.approx(-np.log(np.log(10)), abs=1e-5)
    assert result.history.constr_violation.max() < 20


def test_short_of_success_the_result_is_the_best_step_as_observed():
    result = minimize(lambda x: np.abs(x - [0.3, 0.7]).sum(), [1.0, 2.0], max_evals=50)
    assert not result.success and result.fun < 0.01


@pytest.mark.parametrize("simulate", [values_alone, without(np.eye(3, 4, 1, dtype=bool))])
@pytest.mark.parametrize("stop", [1, 3, 5, 8, 13])
def test_a_journal_resumes_exactly(simulate, stop, tmp_path):
    counted = Counted(simulate)
    solve(counted, max_evals=stop, journal=tmp_path / "run")
    resumed = solve(counted, journal=tmp_path / "run")
    np.testing.assert_array_equal(counted.points, solve(simulate).history.x)
    np.testing.assert_array_equal(read_journal(tmp_path / "run").jacobian, resumed.history.jacobian)


def test_the_stored_journal_of_single_missing_entries_opens_and_goes_on(tmp_path):
    is_missing = np.eye(3, 4, 1, dtype=bool)
    path = shutil.copy(FIXTURES / "journal_v1_entries.jsonl", tmp_path)
    history = read_journal(path)
    assert len(history) == 7 and not history.failed.any()
    for x, jacobian in zip(history.x, history.jacobian, strict=True):
        np.testing.assert_allclose(jacobian, np.where(is_missing, np.nan, hs71_outputs(x)[1]))
    assert_solved(solve(without(is_missing), journal=path), 35)


def test_the_stored_journal_of_differences_goes_on_with_them(tmp_path):
    """Release 0.2.0 wrote it, in a call without `jac`."""
    path = Path(shutil.copy(FIXTURES / "journal_v1_differences.jsonl", tmp_path))
    records = [json.loads(line) for line in path.read_text("utf-8").splitlines()[1:]]
    stored = {tuple(record["x"]) for record in records if record["type"] != "step"}
    fun = Counted(lambda x: hs71_outputs(x)[0][0])
    limits = NonlinearConstraint(lambda x: hs71_outputs(x)[0][1:], [25, 40], [np.inf, 40])
    result = minimize(fun, START, bounds=PROBLEM["bounds"], constraints=limits, journal=path)
    assert_solved(result, 60)
    assert result.nfev == len(stored) + len(fun.points)
    assert stored.isdisjoint(map(tuple, fun.points))
    assert np.isfinite(result.history.jacobian).all()


def test_an_earlier_run_on_values_is_a_warm_start():
    earlier = solve(values_alone)
    limits = {1: (25.5, None), 2: (40, 40)}
    with LocalOptimizer(earlier.x, **PROBLEM | {"constraints": limits}, warm_start=earlier) as warm:
        result = warm.run(values_alone)
    assert result.success and result.nfev < earlier.nfev
    np.testing.assert_allclose(result.x, solve(hs71_outputs, constraints=limits).x, atol=1e-4)


def test_a_coarse_model_with_gradients_guides_a_run_without():
    def coarse(x):
        values, jacobian = hs71_outputs(x)
        return values + 0.05 * x[1], jacobian + 0.05 * np.eye(4)[1]

    assert_solved(solve(values_alone, coarse_model=coarse), 32)


def test_a_loop_of_public_pieces_needs_no_gradients():
    box = torch.tensor(PROBLEM["bounds"]).double().T

    def make(state):
        return AnchoredGP(*state.data, **state.model_options)

    state, count = own_loop(values_alone, START, box, PROBLEM["constraints"], make)
    assert count <= 40
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(state.x_best, ANSWER, atol=1e-4)


def test_minimize_infers_by_default_and_differences_on_request():
    arguments = hs71()
    arguments["constraints"] = NonlinearConstraint(
        arguments["constraints"].fun, [25, 40], [np.inf, 40]
    )
    counts = {}
    for jac in (None, "2-point", "3-point"):
        fun = Counted(arguments["fun"])
        result = minimize(**arguments | {"fun": fun, "jac": jac})
        assert result.success and result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-5)
        assert result.nfev == len(fun.points)
        assert np.isnan(result.history.jacobian).all() == (jac is None)
        counts[jac] = result.nfev
    assert counts[None] < counts["2-point"] < counts["3-point"]


def test_a_fit_without_a_jacobian_has_scipys_answer_and_covariance():
    t = np.linspace(0, 3, 30)
    data = 2 * np.exp(-0.7 * t) + 0.4 + 0.01 * np.random.default_rng(0).normal(size=len(t))

    def model(t, height, rate, floor):
        return height * np.exp(-rate * t) + floor

    theirs = Counted(lambda p: model(t, *p) - data)
    scipy.optimize.least_squares(theirs, [1, 2, 0])
    parameters, covariance = scipy.optimize.curve_fit(model, t, data, [1, 2, 0])
    result = least_squares(theirs.function, [1, 2, 0])
    assert result.success and result.nfev <= len(theirs.points)
    np.testing.assert_allclose(result.x, parameters, atol=1e-5)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-2)


def test_a_fit_whose_residuals_vanish_exactly_still_has_a_jacobian():
    result = least_squares(lambda x: [x[0], 2 * x[1], x[0] + x[1]], [0.5, 0.5], bounds=(0, 1))
    assert result.success and result.cost == 0
    np.testing.assert_allclose(result.jac, [[1, 0], [0, 2], [1, 1]], atol=1e-4)
    assert not result.covariance.any()


def test_a_fit_that_starts_at_its_answer_claims_no_jacobian_and_no_errors():
    result = least_squares(lambda x: [x[0], 2 * x[1], x[0] + x[1]], [0.0, 0.0])
    assert result.success and result.nfev < 3
    assert np.isnan(result.jac).all() and np.isinf(result.covariance).all()


def test_a_worst_case_without_a_jacobian():
    corners = np.array([[0.0, 0], [2, 0], [1, 2], [1, 0.5]])
    result = minimax(lambda x: ((x - corners) ** 2).sum(axis=1), [3.0, 3.0])
    assert result.success and result.nfev < 30
    np.testing.assert_allclose(result.x, [1, 0.75], atol=1e-5)


@pytest.mark.parametrize(
    ("jacobian", "message"),
    [
        ([None, None], "jacobian must have 3 rows"),
        ([None, [1, None], None], r"jacobian\[1\]"),
        (lambda outputs: None, "only `simulate` may return"),
    ],
)
def test_a_malformed_pattern_is_refused_by_name(jacobian, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LocalOptimizer(START, **PROBLEM).tell(START, [1, 2, 3], jacobian)


@pytest.mark.parametrize("kind", ["linear", "input"])
def test_no_slope_is_invented_across_an_equality_that_no_point_leaves(kind):
    t = np.linspace(0, 60, 25)
    data = 70 * np.exp(-0.05 * t) + 20 + np.random.default_rng(1).normal(0, 0.5, 25)

    def residuals(p):
        return p[0] * np.exp(-p[1] * t) + p[2] - data

    # Each equality gives the first parameter from the others, which SciPy then fits.
    if kind == "linear":
        equality = {"constraints": LinearConstraint([[1, 0, 1]], 90, 90)}
        whole = lambda q: np.array([90 - q[1], *q])  # noqa: E731
    else:
        equality = {"input_constraints": NonlinearConstraint(lambda p: p[0] * p[1], 3.5, 3.5)}
        whole = lambda q: np.array([3.5 / q[0], *q])  # noqa: E731
    expected = scipy.optimize.least_squares(lambda q: residuals(whole(q)), [0.05, 20], gtol=1e-12)
    covariance = np.linalg.inv(expected.jac.T @ expected.jac) * 2 * expected.cost / 23

    result = least_squares(residuals, [50, 0.1, 10], max_evals=60, **equality)
    assert result.success
    np.testing.assert_allclose(result.x, whole(expected.x), rtol=1e-5)
    np.testing.assert_allclose(result.covariance[1:, 1:], covariance, rtol=1e-2)
