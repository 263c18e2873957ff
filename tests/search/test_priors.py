"""`coarse_model` and `warm_start`."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc import (
    EvaluationError,
    JournalError,
    LocalOptimizer,
    Settings,
    Status,
    minimize,
    read_journal,
)
from tests.helpers import HS71_OPTIMUM, Counted, as_scipy, hs71, hs71_outputs

FIXTURES = Path(__file__).parents[1] / "fixtures"
D = 8
TURN = np.linalg.qr(np.random.default_rng(1).normal(size=(D, D)))[0] * np.geomspace(0.3, 3, D)


def valley(shift=0.0, gains=(1.0, 1.0)):
    def simulate(x):
        z = TURN.T @ (x - 0.6 - shift)
        y = np.array([[np.cosh(z).sum(), *TURN @ np.sinh(z)], [x @ x, *2 * x]])
        y *= np.array(gains)[:, None]
        return y[:, 0], y[:, 1:]

    return simulate


def optimizer(x0=(0.0,) * D, limit=1.5, **options):
    return LocalOptimizer(x0, constraints={1: (None, limit)}, **options)


def solve(simulate=None, max_evals=100, batch_size=1, **options):
    with optimizer(**options) as run:
        return run.run(simulate or valley(), max_evals=max_evals, batch_size=batch_size)


@pytest.fixture(scope="module")
def cold():
    return solve()


@pytest.fixture(scope="module")
def earlier():
    return solve(valley(0.05))


def assert_same_answer(result, cold, share):
    assert result.success and result.nfev <= share * cold.nfev
    np.testing.assert_allclose(result.x, cold.x, atol=1e-4)
    told = np.array([valley()(x)[0] for x in result.history.x])
    assert np.array_equal(result.history.values, told)


def silent(row):
    def coarse(x):
        values, jacobian = valley(0.03)(x)
        values[row] = np.nan
        return values, jacobian

    return coarse


def blind(x):
    seen = np.arange(D) < D // 2
    values, jacobian = valley()(x * seen)
    return values, jacobian * seen


def failing(x):
    if x @ x > 1.2:
        raise EvaluationError("no mesh")
    return valley(0.03)(x)


def always_failing(x):
    return np.nan, None


def misleading(x):
    return [np.sin(3 * x).sum(), -x[0]], [3 * np.cos(3 * x), -np.eye(D)[0]]


@pytest.mark.parametrize(
    ("coarse", "share"),
    [
        (valley(), 0.3),
        (valley(0.03, (1.1, 1.0)), 0.5),
        (valley(0.03, (1e3, 1.0)), 0.6),
        (valley(0.03, (1e-3, 0.9)), 0.6),
        (silent(0), 1.2),
        (silent(1), 0.7),
        (failing, 1.0),
        (blind, 1.3),
        (misleading, 1.4),
        (lambda x: ([-x.sum(), 0.0], [-np.ones(D), np.zeros(D)]), 1.3),  # It is unbounded.
        (always_failing, 1.2),
    ],
)
def test_a_coarse_model_saves_what_it_can_and_never_moves_the_answer(cold, coarse, share):
    result = solve(coarse_model=(counted := Counted(coarse)))
    assert_same_answer(result, cold, share)
    assert result.coarse_nfev == len(counted.points) == len({x.tobytes() for x in counted.points})
    assert "coarse_nfev" not in cold
    assert ("failed in all" in result.message) == (coarse is always_failing)


def test_the_start_gets_its_turn_if_the_coarse_optimum_is_worse():
    def wells(x, sign=1):
        return [sign * (x**4 - 2 * x**2).sum()], [sign * (4 * x**3 - 4 * x)]

    run = LocalOptimizer([1.1, 1.2], bounds=[(-3, 3)] * 2, coarse_model=lambda x: wells(x, -1))
    result = run.run(wells)
    assert np.array_equal(result.history.x[:2], [[3, 3], [1.1, 1.2]])
    assert result.success and result.x == pytest.approx([1, 1], abs=1e-5)


def test_the_start_follows_a_coarse_optimum_at_which_the_simulation_fails(cold):
    def simulate(x):
        if not calls:
            calls.append(x)
            raise EvaluationError("no licence")
        return valley()(x)

    calls = []
    result = solve(simulate, coarse_model=valley(0.03))
    assert calls[0].any() and not result.history.x[1].any()
    assert result.success and result.x == pytest.approx(cold.x, abs=1e-4)


@pytest.mark.parametrize("calls", [0, 5, -1])
def test_an_error_in_the_coarse_model_reaches_the_caller_and_loses_nothing(calls, tmp_path):
    def coarse(x):
        if len(seen.points) == calls % whole.coarse_nfev:
            raise KeyError("mesh")
        return seen(x)

    whole = solve(coarse_model=valley(0.03))
    seen, path = Counted(valley(0.03)), tmp_path / "run.jsonl"
    with pytest.raises(KeyError, match="coarse_model"):
        solve(coarse_model=coarse, journal=path)
    resumed = solve(coarse_model=seen, journal=path)
    assert np.array_equal(resumed.history.x, whole.history.x)
    assert len(seen.points) == resumed.coarse_nfev == whole.coarse_nfev


@pytest.mark.parametrize("batch_size", [1, 3])
@pytest.mark.parametrize("kinds", ["coarse_model", "warm_start", "coarse_model warm_start"])
def test_a_run_with_priors_resumes_exactly(kinds, batch_size, cold, earlier, tmp_path):
    given = {"coarse_model": valley(0.03), "warm_start": earlier}
    options = {name: given[name] for name in kinds.split()} | {"batch_size": batch_size}
    whole, path = solve(**options), tmp_path / "run.jsonl"
    assert_same_answer(whole, cold, 0.8 * batch_size)
    for rounds in (1, 2, 3, 30):
        resumed = solve(max_evals=rounds * batch_size, journal=path, **options)
    assert np.array_equal(resumed.history.x, whole.history.x)
    assert np.array_equal(read_journal(path).x, whole.history.x)


def test_the_coarse_model_is_called_at_five_earlier_points_for_each_variable():
    points = np.random.default_rng(0).uniform(-0.5, 0.5, size=(7 * D, D))
    long_run = optimizer()
    for x in points:
        long_run.tell(x, *valley(0.05)(x))
    coarse = Counted(valley(0.03))
    solve(max_evals=2, warm_start=long_run.result(), coarse_model=coarse)
    visited = {x.tobytes() for x in coarse.points}
    assert sum(x.tobytes() in visited for x in points) == 5 * D


def test_a_stored_journal_goes_on_with_or_without_its_coarse_model(tmp_path):
    stored = (FIXTURES / "journal_v1_coarse.jsonl").read_bytes()
    calls = sum("coarse" in json.loads(line) for line in stored.splitlines())
    for coarse in (None, Counted(lambda x: hs71_outputs(x + 0.02))):
        (path := tmp_path / "run.jsonl").write_bytes(stored)
        assert len(first := read_journal(path)) == 2
        result = minimize(**hs71(), journal=path, coarse_model=coarse)
        assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)
        assert np.array_equal(result.history.x[:2], first.x)
    assert result.coarse_nfev == calls + len(coarse.points) and calls > 2


def test_the_progress_counts_the_coarse_calls(capsys):
    result = optimizer(coarse_model=valley(0.03)).run(valley(), disp=True)
    assert f", {result.coarse_nfev} coarse [" in capsys.readouterr().err


def hs71_in_parts(*parts):
    """With scalar limits, from which the number of entries cannot be told."""

    def part(rows):
        return NonlinearConstraint(
            lambda x: (hs71_outputs(x)[0] - [0, 25, 40])[rows],
            0,
            0 if rows[0] == 2 else np.inf,
            jac=lambda x: hs71_outputs(x)[1][rows],
        )

    def coarse(x):
        values, jacobian = hs71_outputs(x + 0.02)
        return (values - [0, 25, 40])[order], jacobian[order]

    order = np.concatenate([[0], *parts])
    return hs71() | {"constraints": [part(rows) for rows in parts], "coarse_model": coarse}


@pytest.mark.parametrize(("parts", "start_first"), [([[1], [2]], False), ([[1, 1], [2]], True)])
def test_minimize_evaluates_the_start_only_to_learn_the_sizes(parts, start_first):
    problem = hs71_in_parts(*parts)
    problem["coarse_model"] = coarse = Counted(problem["coarse_model"])
    result = minimize(**problem)
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)
    assert np.array_equal(result.history.x[0], problem["x0"]) == start_first
    assert result.coarse_nfev == len(coarse.points)


def test_a_coarse_model_gets_tensors_if_the_start_is_one():
    def coarse(x):
        return (x - 0.1).cosh().sum(), (x - 0.1).sinh()

    result = minimize(lambda x: x.cosh().sum(), torch.tensor([2.0, -1.0]), coarse_model=coarse)
    assert result.success and result.nfev <= 5


@pytest.mark.parametrize("form", ["result", "history", "journal"])
def test_an_earlier_run_halves_the_evaluations(form, cold, tmp_path):
    earlier = solve(valley(0.05), journal=(path := tmp_path / "earlier.jsonl"))
    stored, given = path.read_bytes(), {"result": earlier, "history": earlier.history}
    assert_same_answer(solve(x0=earlier.x, warm_start=given.get(form, path)), cold, 0.5)
    assert path.read_bytes() == stored


@pytest.mark.parametrize(
    ("options", "share"),
    [
        ({"limit": 1.2}, 0.6),
        ({"limit": 1.8}, 0.6),
        ({"simulate": valley(0.0, (30.0, 1.0))}, 0.9),
        ({"bounds": [(0, 0.45)] * D}, 0.8),
        ({"bounds": [(0.3, 0.3)] + [(None, None)] * (D - 1)}, 0.8),
    ],
)
def test_the_problem_may_have_changed(options, share, earlier):
    result = solve(x0=earlier.x, warm_start=earlier, **options)
    usual = solve(**options)
    assert result.success and result.nfev <= share * usual.nfev
    np.testing.assert_allclose(result.x, usual.x, atol=1e-4)


def test_a_sweep_hands_on_what_its_first_run_has_learned(tmp_path):
    def again(before, shift, given, **options):
        return solve(valley(shift), x0=before.x, warm_start=given, **options)

    first = solve(valley(0.1))
    second = again(first, 0.05, first, max_evals=2, journal=(path := tmp_path / "second.jsonl"))
    # One count is chancy, so several third runs are summed.
    shifts = [0.0, -0.02, 0.02, 0.08, 0.12]
    alone = [again(second, shift, replace(second.history, _inherited=None)) for shift in shifts]
    thirds = [again(second, shift, pickle.loads(pickle.dumps(second))) for shift in shifts]
    assert all(run.success for run in thirds)
    assert sum(run.nfev for run in thirds) <= 0.7 * sum(run.nfev for run in alone)
    third = thirds[0]
    assert np.array_equal(again(second, 0.0, path).history.x, third.history.x)
    assert len(read_journal(path)) == len(second.history) == 2


def test_a_stored_journal_hands_on_its_own_warm_start(tmp_path):
    (path := tmp_path / "run.jsonl").write_bytes((FIXTURES / "journal_v1_warm.jsonl").read_bytes())
    assert len(stored := read_journal(path)) == 2 and len(stored._inherited[0]) > 2
    for options in ({"warm_start": path}, {"journal": path}):
        assert minimize(**hs71(), **options).fun == pytest.approx(HS71_OPTIMUM)


def test_an_unrelated_earlier_run_costs_little(cold):
    assert_same_answer(solve(warm_start=solve(misleading)), cold, 1.4)


def test_the_metric_carries_over():
    def stretched(shift):
        def simulate(x):
            values, jacobian = valley(shift)(x / unit)
            return values, jacobian / unit

        return simulate

    unit = np.geomspace(1e-3, 1e3, D)
    before = solve(stretched(0.05))
    result = solve(stretched(0.0), x0=before.x, warm_start=before)
    assert result.success and result.nfev <= 0.6 * solve(stretched(0.0), x0=before.x).nfev


@pytest.mark.parametrize("name", ["journal_v1.jsonl", "journal_v1_batches.jsonl"])
def test_a_journal_of_an_earlier_release_is_a_warm_start(name):
    result = minimize(**hs71(), warm_start=FIXTURES / name)
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)


@pytest.mark.parametrize("release", ["0.1.0", "b3a6c8e"])
def test_so_is_its_pickled_result(release):
    stored = pickle.loads((FIXTURES / f"result_and_settings_{release}.pickle").read_bytes())
    result = minimize(**hs71(), warm_start=stored["result"])
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)


def test_noise_is_averaged_as_without_priors(cold, earlier):
    def noisy(x):
        values, jacobian = valley()(x)
        return values, jacobian + 1e-3 * rng.normal(size=jacobian.shape)

    rng = np.random.default_rng(0)
    result = solve(noisy, 25, gradient_noise=1e-6, coarse_model=valley(0.03), warm_start=earlier)
    assert result.x == pytest.approx(cold.x, abs=5e-3)


def test_bad_priors_are_refused_by_name_before_an_evaluation(earlier, tmp_path):
    def refused(kind, match, **options):
        with pytest.raises(kind, match=match):
            solve(pytest.fail, **options)

    refused(TypeError, "coarse_model must be callable", coarse_model=3)
    refused(TypeError, "coarse_model must return", coarse_model=lambda x: 1.0)
    refused(ValueError, "coarse_model has 1 outputs", coarse_model=lambda x: (1.0, x))
    refused(ValueError, "jacobian of coarse_model", coarse_model=lambda x: ([1.0, 2.0], x))
    refused(ValueError, "coarse_model needs", coarse_model=valley(), settings=Settings.paper())
    refused(TypeError, "warm_start must be", warm_start=earlier.x)
    refused(JournalError, "warm_start cannot be read", warm_start=tmp_path / "none")
    refused(ValueError, "only read", warm_start=tmp_path / "a", journal=str(tmp_path / "a"))
    refused(ValueError, "warm_start is a run in 8 variables", x0=[0, 0], warm_start=earlier)
    for limits in ({}, {1: (0, 1), 2: (0, 1)}):
        with pytest.raises(ValueError, match="warm_start has 2 outputs"):
            LocalOptimizer(earlier.x, constraints=limits, warm_start=earlier)
    with pytest.raises(ValueError, match="warm_start has 2 outputs"):
        minimize(pytest.fail, earlier.x, jac=True, warm_start=earlier)
    with pytest.raises(ValueError, match="coarse_model has 2 rows"):
        minimize(pytest.fail, earlier.x, jac=True, coarse_model=valley())


@pytest.mark.parametrize("outputs", [2, 4])
def test_a_misfit_that_only_an_evaluation_shows_keeps_that_evaluation(outputs, tmp_path):
    three = as_scipy(hs71_outputs, [2.0, 4, 4, 2], 25, np.inf, (1, 5))
    ones = np.ones(outputs)
    other = LocalOptimizer([1.0, 5, 5, 1]).run(lambda x: (ones * (x @ x), np.outer(ones, 2 * x)))
    with pytest.raises(ValueError, match=f"warm_start has {outputs} outputs") as caught:
        minimize(**three, warm_start=other, journal=tmp_path / "run")
    assert caught.value.partial_result.nfev == len(read_journal(tmp_path / "run").x) == 1


def test_an_earlier_run_may_have_had_linear_constraints_and_an_output_without_limits():
    def simulate(x):
        values, jacobian = valley()(x)
        return np.append(values, x.sum()), np.vstack([jacobian, np.ones(D)])

    first = solve(simulate, linear_constraints=LinearConstraint(np.eye(D)[0], -np.inf, 5))
    assert solve(simulate, x0=first.x, limit=1.6, warm_start=first).success


def test_a_malformed_coarse_model_costs_no_evaluation_beside_an_earlier_run(earlier):
    calls = []
    with pytest.raises(TypeError, match="coarse_model"):
        solve(calls.append, warm_start=earlier, coarse_model=lambda x: x @ x)
    assert not calls


def test_time_that_runs_out_on_the_coarse_problem_simulates_nothing_and_resumes(tmp_path):
    options = {"coarse_model": valley(0.05), "journal": tmp_path / "run.jsonl"}
    with optimizer(**options) as run:
        cut = run.run(valley(), max_time=1e-9)
    assert cut.status == Status.TIME and cut.nfev == 0 and "TIME" in repr(cut)
    assert "Nothing was evaluated" not in cut.message  # That is for a journal which holds the run.
    whole = solve(coarse_model=valley(0.05))
    np.testing.assert_array_equal(solve(**options).history.x, whole.history.x)

    limit = NonlinearConstraint(lambda x: x @ x, -np.inf, 1.5, jac=lambda x: 2 * x)
    cut = minimize(
        np.sum,
        np.zeros(D),
        jac=np.ones_like,
        constraints=limit,
        coarse_model=valley(),
        max_time=1e-9,
    )
    assert cut.status == Status.TIME and cut.nfev == 0
