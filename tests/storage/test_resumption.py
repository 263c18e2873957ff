"""Runs that go on although their file, their simulation or the library has changed."""

import json
import os
import shutil
import warnings

import numpy as np
import pytest

from botorch_nlc import (
    EvaluationError,
    FailedStartError,
    LocalOptimizer,
    Status,
    minimize,
    read_journal,
)
from tests.helpers import HS71_OPTIMUM, Counted, circle_problem, hs71_outputs
from tests.storage.test_journal import FIXTURE, PROBLEM, solve


@pytest.fixture
def path(tmp_path):
    (tmp_path / "runs").mkdir()
    return tmp_path / "runs" / "run.jsonl"


def replaced(path, data):
    path.with_suffix(".new").write_bytes(data)
    os.replace(path.with_suffix(".new"), path)


def respelt(data, number):
    """The same JSON, with sorted keys and every number passed through `number`."""
    lines = (json.loads(line, parse_int=number, parse_float=number) for line in data.splitlines())
    return "".join(json.dumps(line, sort_keys=True) + "\n" for line in lines).encode()


def shortest(text):
    return int(float(text)) if float(text).is_integer() else float(text)


def first_lines(path, count):
    return b"".join(path.read_bytes().splitlines(keepends=True)[:count])


DISTURBANCES = {
    "copied": (lambda path: replaced(path, path.read_bytes()), False),
    "respelt": (lambda path: path.write_bytes(respelt(path.read_bytes(), float)), False),
    "crlf": (lambda path: path.write_bytes(path.read_bytes().replace(b"\n", b"\r\n")[:-2]), False),
    "deleted": (lambda path: path.unlink(), True),
    "folder deleted": (lambda path: shutil.rmtree(path.parent), True),
    "moved": (lambda path: path.rename(path.with_suffix(".old")), True),
    "emptied": (lambda path: path.write_bytes(b""), True),
    "cut": (lambda path: os.truncate(path, path.stat().st_size - 30), True),
    "older": (lambda path: replaced(path, first_lines(path, 2)), True),
    "foreign": (lambda path: replaced(path, b"my thesis"), True),
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_a_file_that_is_disturbed_during_a_run_loses_nothing(path, name):
    disturb, warns = DISTURBANCES[name]

    def simulate(x):
        if len(counted.points) == 3:
            disturb(path)
        return hs71_outputs(x)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = solve(path, counted := Counted(simulate), max_evals=4)
    assert sum("during the run" in str(warning.message) for warning in caught) == warns
    assert np.array_equal(read_journal(path).jacobian, result.history.jacobian)
    aside = [other.read_bytes() for other in path.parent.glob("*.displaced-*")]
    assert aside == [b"my thesis"] * (name == "foreign")


def test_a_file_deleted_after_the_last_evaluation_comes_back(path):
    def stop(intermediate_result):
        path.unlink()
        raise StopIteration

    with pytest.warns(UserWarning, match="during the run"):
        minimize(**circle_problem(), journal=path, callback=stop)
    assert len(read_journal(path)) >= 1


def test_a_file_that_another_writer_has_taken_is_left_to_it(path):
    fcntl = pytest.importorskip("fcntl")
    with LocalOptimizer([1, 5, 5, 1], journal=path, **PROBLEM) as optimizer:
        optimizer.run(hs71_outputs, max_evals=2)
        replaced(path, b"")
        with path.open("rb") as other, pytest.warns(UserWarning, match="rescued-1"):
            fcntl.flock(other, fcntl.LOCK_EX)
            optimizer.run(hs71_outputs, max_evals=3)
    assert not path.read_bytes() and len(read_journal(f"{path}.rescued-1")) == 3


def test_deleting_a_journal_between_two_runs_begins_anew(path):
    old = LocalOptimizer([1, 5, 5, 1], journal=path, **PROBLEM)
    old.run(hs71_outputs, max_evals=3)
    path.unlink()
    assert solve(path, max_evals=1).nfev == len(read_journal(path)) == 1


@pytest.mark.parametrize("number", [float, shortest])
@pytest.mark.parametrize("noise", [None, 1e-6])
def test_the_spelling_of_numbers_and_the_order_of_keys_do_not_matter(path, number, noise):
    problem = circle_problem() | {"value_noise": noise}
    minimize(**problem, journal=path, max_evals=3)
    path.write_bytes(respelt(path.read_bytes(), number))
    assert len(read_journal(path)) == 3
    resumed = minimize(**problem, journal=path, max_evals=5)
    assert np.array_equal(resumed.history.x, minimize(**problem, max_evals=5).history.x)


@pytest.mark.parametrize("budget", [3, None])
def test_a_replay_says_that_nothing_was_evaluated(path, budget, caplog):
    assert "Nothing" not in solve(path, max_evals=budget).message + caplog.text
    again = solve(path, lambda x: pytest.fail("an evaluation"), max_evals=budget)
    for text in (again.message, caplog.text):
        assert "Nothing was evaluated" in text and str(path) in text


def down_after(count, nan=False):
    def simulate(x):
        if len(counted.points) <= count:
            return hs71_outputs(x)
        if nan:
            return np.full(3, np.nan), None
        raise EvaluationError("no licence")

    return (counted := Counted(simulate))


def assert_goes_on(result, before):
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)
    assert np.array_equal(result.history.x[: len(before)], before.x)
    assert len(np.unique(result.history.x, axis=0)) == result.nfev <= len(before) + 10


@pytest.mark.parametrize(("good", "budget", "nan"), [(1, None, 0), (3, None, 1), (2, 16, 0)])
def test_a_rerun_goes_on_after_an_outage(path, good, budget, nan):
    first = solve(path, down_after(good, nan), max_evals=budget)
    assert not first.success and ("NaN" if nan else "no licence") in first.message
    assert_goes_on(solve(path), first.history)


def test_a_run_outlives_two_outages_without_a_journal():
    optimizer = LocalOptimizer([1, 5, 5, 1], **PROBLEM)
    first, second = optimizer.run(down_after(2)), optimizer.run(down_after(0))
    assert second.status == Status.STALLED and second.nfev > first.nfev
    assert_goes_on(optimizer.run(hs71_outputs), second.history)


def test_a_rerun_tries_a_failed_start_once_more(path):
    for _ in range(2):
        with pytest.raises(FailedStartError):
            solve(path, down := down_after(0))
        assert len(down.points) == 1
    assert solve(path).success and solve(path, lambda x: pytest.fail("an evaluation")).success


@pytest.mark.parametrize("past", ["released", "outage", "finished"])
def test_evaluations_alone_suffice_when_the_stored_steps_are_of_another_release(path, past):
    if past == "released":
        shutil.copy(FIXTURE, path)
    else:
        solve(path, down_after(2) if past == "outage" else hs71_outputs)
    lines = [json.loads(line) for line in path.read_text("utf-8").splitlines()]
    other = {"digest": "other", "state": {"unknown": 1}}
    lines = [line | other if "state" in line else line for line in lines]
    path.write_text("".join(json.dumps(line) + "\n" for line in lines), "utf-8")
    before = read_journal(path)
    result = solve(path)
    assert_goes_on(result, before)
    assert past != "finished" or result.nfev == len(before)
