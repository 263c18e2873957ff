"""Many starts: in turn, on a process pool, and on a local dask cluster."""

import os
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import pytest
from distributed import Client, LocalCluster

from botorch_nlc import minimize_multistart, read_journal

BOUNDS = [(-2, 2)] * 2
STARTS = [[1.5, 1.0], [-1.7, 0.5], [1.2, -1.0], [-0.9, -1.5]]
pool = partial(ProcessPoolExecutor, 2, get_context("spawn"))


def wells(x):
    """Two minima, the lower at negative x[0]."""
    a, b = x
    return (a**2 - 1) ** 2 + 0.2 * a + b**2, np.array([4 * a * (a**2 - 1) + 0.2, 2 * b])


@dataclass
class Billed:
    """Notes each finished evaluation in a file, and kills the worker that begins the fourth."""

    folder: Path

    def __call__(self, x):
        with open(self.folder / "paid", "ab") as paid:
            if paid.tell() >= 3:
                try:
                    (self.folder / "killed").touch(exist_ok=False)
                    os._exit(1)
                except FileExistsError:
                    pass
            paid.write(b"x")
        return wells(x)


def solve(fun=wells, starts=STARTS, **options):
    return minimize_multistart(fun, starts, jac=True, bounds=BOUNDS, **options)


@pytest.fixture(scope="module")
def serial():
    return solve()


def assert_same(found, serial):
    assert [optimum.starts for optimum in found] == [optimum.starts for optimum in serial]
    for run, expected in zip(found.runs, serial.runs, strict=True):
        assert np.array_equal(run.history.x, expected.history.x)


def assert_survived(found, serial, folder, in_flight):
    """Only an evaluation that was running, and so not journalled, may be paid for twice."""
    assert (folder / "killed").exists()
    assert_same(found, serial)
    stored = sum(len(read_journal(path)) for path in (folder / "journals").iterdir())
    assert stored == sum(run.nfev for run in serial.runs)
    assert stored <= (folder / "paid").stat().st_size <= stored + in_flight


def test_the_distinct_optima_come_best_first(serial):
    roots = np.sort(np.roots([4, 0, -4, 0.2]))[[0, 2]]
    np.testing.assert_allclose([optimum.x for optimum in serial], np.c_[roots, [0, 0]], atol=1e-6)
    assert sorted(i for optimum in serial for i in optimum.starts) == [0, 1, 2, 3]


def test_drawn_starts_are_a_seeded_latin_hypercube():
    first, again, other = (
        np.array([run.history.x[0] for run in solve(starts=4, seed=seed).runs])
        for seed in (1, 1, 2)
    )
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert (np.sort(np.floor(first), axis=0).T == [-2, -1, 0, 1]).all()


def test_a_start_that_fails_does_not_sink_the_rest():
    def fun(x):
        return 1 / 0 if x.tolist() == STARTS[2] else wells(x)

    with pytest.warns(RuntimeWarning, match="Start 2 ended with ZeroDivisionError"):
        found = solve(fun)
    assert len(found) == 2 and isinstance(found.runs[2], ZeroDivisionError)
    with pytest.raises(ZeroDivisionError):
        solve(fun, STARTS[2:3])


def test_a_start_that_did_not_converge_is_no_optimum():
    with pytest.warns(RuntimeWarning, match="No start converged"):
        found = solve(max_evals=2)
    assert not found and [run.nfev for run in found.runs] == [2] * 4


def test_threads(serial):
    with ThreadPoolExecutor(2) as executor:
        assert_same(solve(executor=executor), serial)


def test_a_process_pool_is_replaced_when_a_worker_is_killed(serial, tmp_path):
    found = solve(Billed(tmp_path), executor=pool, journal_dir=tmp_path / "journals")
    assert_survived(found, serial, tmp_path, in_flight=1)  # The pool ends its other worker.


def test_a_broken_process_pool_is_resumed_by_calling_again(serial, tmp_path):
    again = partial(solve, Billed(tmp_path), journal_dir=tmp_path / "journals")
    with ProcessPoolExecutor(1, get_context("spawn")) as executor, pytest.raises(BrokenExecutor):
        again(executor=executor)
    assert_survived(again(), serial, tmp_path, in_flight=0)


def test_a_dask_cluster_with_a_killed_worker(serial, tmp_path):
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **local) as cluster,
        Client(cluster) as client,
    ):
        executor = client.get_executor()
        found = solve(Billed(tmp_path), executor=executor, journal_dir=tmp_path / "journals")
    assert_survived(found, serial, tmp_path, in_flight=0)


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"starts": [1.0, 2.0]}, "shape k x d"),
        ({"starts": 0}, "starts"),
        ({"journal": "run.jsonl"}, "journal_dir"),
        ({"max_eval": 3}, "max_evals"),
        ({"executor": 4}, "executor"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_input_is_refused_before_any_evaluation(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        solve(lambda x: pytest.fail("an evaluation"), **options)


def test_drawing_starts_needs_bounds():
    with pytest.raises(ValueError, match="finite bounds"):
        minimize_multistart(wells, 3, jac=True, bounds=[(0, 1), (0, None)])
