"""Seeded families with known answers: each run must end there, soon, and say truly how."""

import shutil
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc import LocalOptimizer, LocalState, Status, minimize, read_journal
from botorch_nlc.problem.uncertainty import scatter

seeded = pytest.mark.parametrize("seed", range(20, 24))


def bowl(seed):
    """`w' cosh(x - c)`, and `c`."""
    rng = np.random.default_rng(seed)
    w, c = rng.uniform([[0.5], [0.5]], [[8], [1.5]], (2, rng.integers(2, 8)))
    return lambda x: (w @ np.cosh(x - c), w * np.sinh(x - c)), c


def nearest_to(c):
    return lambda x: (np.sum((x - c) ** 2), 2 * (x - c))


def assert_ends(result, status, answer, within, most, saying=""):
    assert result.status == status and saying in result.message, result.message
    assert np.abs(result.x - answer).max() < within and result.nfev <= most


@seeded
@pytest.mark.parametrize("limit", [0, 1e-8])
@pytest.mark.parametrize("pairs", [1, 3])
def test_either_or(seed, limit, pairs):
    c, x0 = np.random.default_rng(seed).uniform(1, 3, (2, 2 * pairs))
    products = NonlinearConstraint(
        lambda x: x[:pairs] * x[pairs:],
        -np.inf,
        limit,
        jac=lambda x: np.hstack([np.diag(x[pairs:]), np.diag(x[:pairs])]),
    )
    result = minimize(nearest_to(c), x0, jac=True, bounds=[(0, None)], constraints=products)
    larger = result.x > np.roll(result.x, pairs)  # Each choice of sides has its minimum.
    assert_ends(result, Status.CONVERGED, c * larger, 1e-5, 10 + 4 * pairs)


@seeded
@pytest.mark.parametrize("least", [0.0, -np.inf], ids=["excess", "residual"])
def test_a_squared_constraint_is_named_and_no_success(seed, least):
    rng = np.random.default_rng(seed)
    c, x0 = rng.uniform(1, 3, 3), rng.uniform(-1, 1, 3)
    squared = NonlinearConstraint(
        lambda x: max(x @ x - 1, least) ** 2,
        -np.inf,
        0,
        jac=lambda x: 4 * max(x @ x - 1, least) * x,
    )
    result = minimize(nearest_to(c), x0, jac=True, constraints=squared)
    assert_ends(result, Status.STALLED, c / np.linalg.norm(c), 1e-3, 120, "degenerate constraint")


def least_squares(seed, dtype=float):
    rng = np.random.default_rng(seed)
    a, b = rng.normal(size=(60, 5)).astype(dtype), (5 * rng.normal(size=60)).astype(dtype)
    a *= 10 ** rng.uniform(0, 1.5)

    def fun(x):
        residual = a @ x.astype(dtype) - b
        return float(residual @ residual), (2 * residual @ a).astype(float)

    return fun, np.linalg.lstsq(a.astype(float), b.astype(float), rcond=None)[0]


@seeded
@pytest.mark.parametrize("decimals", [3, 6, 9])
def test_a_warm_start_costs_no_more_than_a_cold_one(seed, decimals):
    fun, answer = least_squares(seed)
    cold = minimize(fun, np.ones(5), jac=True)
    warm = minimize(fun, answer.round(decimals), jac=True)
    assert_ends(warm, Status.CONVERGED, answer, 1e-7, cold.nfev)


@seeded
def test_a_restart_from_a_result_ends_at_once(seed):
    fun, c = bowl(seed)
    again = minimize(fun, minimize(fun, 0 * c, jac=True).x, jac=True)
    assert_ends(again, Status.CONVERGED, c, 1e-5, 4)


@seeded
def test_single_precision_converges_to_its_rounding(seed):
    fun, answer = least_squares(seed, np.float32)
    assert_ends(minimize(fun, np.ones(5), jac=True), Status.CONVERGED, answer, 1e-5, 22)


@seeded
@pytest.mark.parametrize("error", [1e-5, 1e-3])
def test_an_inexact_gradient_ends_at_its_accuracy(seed, error):
    fun, c = bowl(seed)
    rng = np.random.default_rng(seed)
    errors = defaultdict(lambda: rng.normal(0, error, len(c)))  # A point keeps its error.

    def inexact(x):
        value, gradient = fun(x)
        return value, gradient + errors[x.tobytes()]

    result = minimize(inexact, 0 * c, jac=True)
    assert_ends(result, Status.NOISE, c, 10 * error, 22, "precision of the values and gradients")


@seeded
@pytest.mark.parametrize("frequency", [15, 400])
def test_a_smooth_ripple_in_the_values_alone(seed, frequency):
    fun, c = bowl(seed)
    result = minimize(
        lambda x: fun(x)[0] + 1e-5 * np.sin(frequency * x).sum(), 0 * c, jac=lambda x: fun(x)[1]
    )
    assert_ends(result, Status.CONVERGED, c, 1e-5, 20)


@seeded
def test_a_norm_that_falls_to_zero(seed):
    c = bowl(seed)[1]
    result = minimize(
        lambda x: np.linalg.norm(x - c), 0 * c, jac=lambda x: (x - c) / np.linalg.norm(x - c)
    )
    assert_ends(result, Status.STALLED, c, 1e-5, 50, "kink")


@seeded
@pytest.mark.parametrize("oblique", [False, True])
def test_the_other_variables_go_on_along_a_kink(seed, oblique):
    (fun, c), rng = bowl(seed), np.random.default_rng(seed)
    a = rng.normal(size=len(c)) if oblique else np.eye(len(c))[1]

    def kinked(x):
        (value, gradient), slope = fun(x), 1.3 if a @ (x - c) > 0 else -0.7
        return value + slope * a @ (x - c), gradient + slope * a

    result = minimize(kinked, rng.normal(size=len(c)), jac=True)
    assert_ends(result, Status.STALLED, c, 1e-3, 75, "kink" if oblique else "in variable 1")


@pytest.mark.parametrize("width", [1e-2, 1e-4])
def test_a_rounded_kink_is_solved(width):
    def fun(x):
        hump = np.hypot(width, x[0] - 1)
        return hump + np.cosh(x[1] - x[0]), [(x[0] - 1) / hump, 0] + np.sinh(x[1] - x[0]) * side

    side = np.array([-1, 1])
    assert_ends(minimize(fun, [-2, 1], jac=True), Status.CONVERGED, 1, 1e-5, 50)


@pytest.mark.parametrize("rate", [1, 7])
def test_a_runaway_exponential_is_unbounded(rate):
    with np.errstate(over="ignore"):
        result = minimize(lambda x: (-np.exp(rate * x[0]), -rate * np.exp(rate * x)), 0, jac=True)
    assert result.status == Status.UNBOUNDED and result.nfev < 25


def test_scatter_is_that_of_noise_and_none_for_a_quadratic():
    rng = np.random.default_rng(0)
    steps, hessian = rng.normal(size=(4, 6)), np.cov(rng.normal(size=(6, 9)))
    noise = rng.normal(size=(4, 200, 6))
    assert not scatter(steps, (steps @ hessian)[:, None]).any()
    assert np.median(scatter(steps, noise)) == pytest.approx(1, rel=0.4)


ROUNDINGS = {
    "float32": lambda x: x.astype(np.float32).astype(float),
    "eight digits": lambda x: np.array([float(f"{v:.8g}") for v in x]),
    "four decimals": lambda x: x.round(4),
}
LIMITS = {
    "outside a bound": {"bounds": [(-1, 0.1 + 1 / 1.5e4), (-5, 5), (-5, 5)]},
    "inside a bound": {"bounds": [(-1, 0.7 + 1 / 3e4), (-5, 5), (-5, 5)]},
    "an equality": {"linear_constraints": LinearConstraint([1, 2, 3], 1, 1)},
}


def tilted(x):
    return [np.cosh(x - np.pi / 3).sum()], [np.sinh(x - np.pi / 3)]


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parametrize("rounding", ROUNDINGS)
def test_points_may_come_back_rounded(rounding, limits, tmp_path):
    exact, path = LocalOptimizer([-0.4, 0.5, 0.6], **LIMITS[limits]).run(tilted), tmp_path / "run"
    for _ in range(exact.nfev + 8):  # Each point resumes from the journal.
        with LocalOptimizer([-0.4, 0.5, 0.6], journal=path, **LIMITS[limits]) as optimizer:
            if done := optimizer.done:
                break
            optimizer.tell(x := ROUNDINGS[rounding](optimizer.ask()), *tilted(x))
    result = optimizer.result()
    assert done and np.abs(result.x - exact.x).max() < 2e-4
    assert result.success or (rounding == "four decimals" and "rounded" in result.message)
    assert np.array_equal(ROUNDINGS[rounding](result.x), result.x)
    assert np.array_equal(read_journal(path).optimality, result.history.optimality)


def test_a_stored_journal_of_rounded_points_opens_whole(tmp_path):
    path = shutil.copy(
        Path(__file__).parents[1] / "fixtures" / "journal_v1_rounded.jsonl", tmp_path
    )
    stored = read_journal(path)
    assert len(stored) == 3 and (np.abs(stored.x @ [1, 2, 3] - 1) > 1e-5).any()
    with LocalOptimizer([-0.4, 0.5, 0.6], journal=path, **LIMITS["an equality"]) as optimizer:
        assert optimizer.result().fun == stored.fun.min()
        assert optimizer.run(tilted).success


def test_a_local_state_takes_a_rounded_start():
    state = LocalState([0.1], bounds=[(0, 0.1)])
    state.update(x := state.start.float(), *tilted(x.numpy()))
    assert state.x_best == x and x.item() > 0.1
