"""Runs on threads, processes and a Dask cluster."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from types import ModuleType, SimpleNamespace

import numpy as np
import pytest
import scipy.optimize

from botorch_nlc import (
    EvaluationError,
    FailedStartError,
    LocalOptimizer,
    Status,
    minimize,
    read_journal,
)
from botorch_nlc.loop import workers
from botorch_nlc.storage.journal import Journal
from tests.helpers import CIRCLE_ANSWER, Counted, circle_problem, hs71_outputs, needs_fork
from tests.loop.test_batches import assert_solved, hs71

pytestmark = pytest.mark.filterwarnings("ignore:No gradient is given", "ignore:.*fork")
FORK = multiprocessing.get_context("fork") if hasattr(os, "fork") else None
processes = partial(ProcessPoolExecutor, 3, mp_context=FORK)


class Cluster:
    """An executor on a clock of its own, on which evaluation `i` takes `duration(i)` seconds."""

    def __init__(self, monkeypatch, duration):
        self.duration, self.now, self.begun, self.running = duration, 1.0, [], []
        monkeypatch.setattr(workers, "time", SimpleNamespace(monotonic=lambda: self.now))
        monkeypatch.setattr(workers.futures, "wait", self.wait)

    def submit(self, work):
        self.running.append((self.now + self.duration(len(self.begun)), future := Future(), work))
        self.begun.append(self.now)
        assert len(self.running) <= 4
        return future

    def wait(self, futures, timeout, when):
        first = min(self.running, key=lambda job: job[0])
        self.now = min(first[0], self.now + timeout)
        if self.now == first[0]:
            self.running.remove(first)
            first[1].set_result(first[2]())

    @property
    def rounds(self):
        return np.unique(self.begun, return_counts=True)[1].tolist()


def test_equally_slow_evaluations_stay_in_rounds(monkeypatch):
    rng = np.random.default_rng(0)
    cluster = Cluster(monkeypatch, lambda i: rng.uniform(55, 70))
    assert_solved(result := hs71().run(hs71_outputs, batch_size=4, executor=cluster))
    assert cluster.rounds == [4] * (result.nfev // 4)


@pytest.mark.parametrize("slow", [0, 4, 6])  # The start, a step, and a companion.
def test_one_slow_evaluation_leaves_no_worker_idle(monkeypatch, slow):
    cluster = Cluster(monkeypatch, lambda i: 1000 if i == slow else 10)
    assert_solved(result := hs71().run(hs71_outputs, batch_size=4, executor=cluster))
    gaps = np.diff(np.unique(cluster.begun))
    assert gaps.max() <= 15 and (gaps > 10).sum() == 1 and min(cluster.rounds) == 3
    assert result.nfev == len(cluster.begun)


def test_workers_fall_back_into_rounds(monkeypatch):
    cluster = Cluster(monkeypatch, lambda i: 17 if i == 1 else 10)
    hs71(tol=1e-300).run(hs71_outputs, batch_size=4, executor=cluster, max_evals=20)
    assert cluster.rounds[-2:] == [4, 4]


def test_a_finished_run_waits_for_a_straggler_only_until_max_time(monkeypatch, caplog):
    from botorch_nlc.loop import optimizer

    cluster = Cluster(monkeypatch, lambda i: np.inf if i == 1 else 1)
    monkeypatch.setattr(optimizer, "time", workers.time)
    assert_solved(hs71().run(hs71_outputs, batch_size=4, executor=cluster, max_time=99))
    assert "1 evaluations are given up" in caplog.text


@pytest.mark.parametrize("end", ["budget", "callback", "error"])
def test_what_is_running_when_a_run_ends_is_kept(end, tmp_path):
    def simulate(x):
        if end == "error" and np.array_equal(x, counted.points[4:5] and counted.points[4]):
            raise ZeroDivisionError
        time.sleep(0.02)
        return hs71_outputs(x)

    def callback(result):
        if end == "callback" and result.nfev == 5:
            raise StopIteration

    optimizer, counted = hs71(journal=tmp_path / "run"), Counted(simulate)
    with ThreadPoolExecutor(4) as pool:
        run = partial(optimizer.run, batch_size=4, executor=pool)
        if end == "error":
            with pytest.raises(ZeroDivisionError):
                run(counted)
        else:
            result = run(counted, callback=callback, max_evals=7 if end == "budget" else None)
            assert result.status == (Status.BUDGET if end == "budget" else Status.STOPPED)
        assert len(read_journal(tmp_path / "run")) == len(counted.points) - (end == "error")
        assert_solved(run(hs71_outputs))


def signalled(path, number):
    """Send a signal once six evaluations have finished and four others hang."""
    lock, calls, never = threading.Lock(), [], threading.Event()

    def simulate(x):
        with lock:
            calls.append(x)
            count = len(calls)
        if count == 10:
            np.save(path.with_suffix(".npy"), calls)
            os.kill(os.getpid(), number)
        if count > 6:
            never.wait(60)
        return hs71_outputs(x)

    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        hs71(journal=path).run(simulate, batch_size=4, executor=ThreadPoolExecutor(4))
    except KeyboardInterrupt:
        os._exit(7)


@pytest.mark.parametrize(("name", "code"), [("SIGKILL", -9), ("SIGINT", 7)])
@needs_fork
def test_a_signal_loses_only_what_is_in_flight(tmp_path, name, code):
    child = FORK.Process(target=signalled, args=(tmp_path / "run", getattr(signal, name)))
    child.start()
    child.join()
    calls = np.load(tmp_path / "run.npy").tolist()
    assert child.exitcode == code
    assert sorted(read_journal(tmp_path / "run").x.tolist()) == sorted(calls[:6])
    assert_solved(hs71(journal=tmp_path / "run").run(again := Counted(hs71_outputs), batch_size=4))
    assert sorted(np.array(again.points[:4]).tolist()) == sorted(calls[6:])


def test_ctrl_c_keeps_what_has_finished_but_was_not_yet_told(tmp_path):
    def callback(result):
        pool.shutdown()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt), ThreadPoolExecutor(4) as pool:
        optimizer = hs71(journal=tmp_path / "run")
        optimizer.run(hs71_outputs, batch_size=4, executor=pool, callback=callback)
    assert len(read_journal(tmp_path / "run")) == 4


def deadly(point, x):
    if np.array_equal(x, point):
        os._exit(1)
    return hs71_outputs(x)


@needs_fork
def test_a_broken_pool_is_reported_and_its_points_are_not_blamed():
    optimizer = hs71()
    with processes() as pool, pytest.raises(BrokenExecutor) as caught:
        optimizer.run(partial(deadly, hs71().ask(3)[2]), batch_size=3, executor=pool)
    assert "function that makes" in caught.value.__notes__[0]
    with processes() as pool:
        assert_solved(result := optimizer.run(hs71_outputs, batch_size=3, executor=pool))
    assert not result.history.failed.any()


@needs_fork
def test_a_pool_that_can_be_made_again_loses_only_the_point_that_kills():
    point = hs71().ask(3)[1]
    assert_solved(result := hs71().run(partial(deadly, point), batch_size=3, executor=processes))
    assert np.array_equal(result.history.x[result.history.failed], [point])


def test_a_dask_cluster_with_a_worker_that_dies():
    distributed = pytest.importorskip("distributed")
    point = hs71().ask(2)[1].tolist()

    def simulate(x):  # Sent whole, so that the workers need not import torch.
        if x.tolist() == point:
            os._exit(1)
        return [np.cosh(x - 2).sum(), 25.0, 40.0], [np.sinh(x - 2), 0 * x, 0 * x]

    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    scheduler = {"allowed_failures": 0, "dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=2, scheduler_kwargs=scheduler, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = hs71().run(simulate, batch_size=2, executor=client.get_executor())
        assert result.success and np.allclose(result.x, 2, atol=1e-4)
        assert point in result.history.x[result.history.failed].tolist()
        assert hs71().run(simulate, executor=client, max_evals=2).nfev == 2


def total(x):
    assert multiprocessing.parent_process() is not None
    return x.sum(), np.ones(2)


def square(x):
    return np.array([x @ x, x[0]])


def square_slopes(x):
    return np.array([2 * x, [1, 0]])


@needs_fork
def test_minimize_evaluates_in_other_processes_and_resumes(tmp_path):
    limits = scipy.optimize.NonlinearConstraint(square, [1, -5], [1, 5], jac=square_slopes)
    problem = {"jac": True, "constraints": limits, "batch_size": 3, "journal": tmp_path / "run"}
    with processes() as pool:
        assert minimize(total, [2, -0.5], executor=pool, max_evals=5, **problem).nfev == 5
        result = minimize(total, [2, -0.5], executor=pool, **problem)
    assert result.success and result.x == pytest.approx(CIRCLE_ANSWER, abs=1e-5)
    assert len(np.unique(read_journal(tmp_path / "run").x, axis=0)) == result.nfev


def test_threads_do_not_mix_up_the_gradients_that_scipy_caches():
    together = threading.Barrier(3, timeout=30)

    def fun(x):
        together.wait()  # So the first round is evaluated at once, too.
        return np.cosh(x).sum(), np.sinh(x)

    with ThreadPoolExecutor(3) as pool:
        options = {"batch_size": 3, "executor": pool, "max_evals": 3}
        result = scipy.optimize.minimize(fun, [2, -1], jac=True, method=minimize, options=options)
    assert np.array_equal(result.history.jacobian[:, 0], np.sinh(result.history.x))


@pytest.mark.parametrize("executor", [None, partial(ThreadPoolExecutor, 3)])
@pytest.mark.parametrize("budget", [13, None])
def test_finite_differences_are_counted_and_journalled_in_batches(executor, budget, tmp_path):
    problem = circle_problem() | {"fun": (fun := Counted(np.sum)), "jac": "2-point"}
    problem |= {"batch_size": 3, "executor": executor, "journal": tmp_path / "run"}
    result = minimize(**problem, max_evals=budget)
    assert result.nfev == len(fun.points) <= (budget or np.inf)
    assert (tmp_path / "run").read_text("utf-8").count('"probe"') == result.nfev
    result = minimize(**problem)
    assert result.success and result.x == pytest.approx(CIRCLE_ANSWER, abs=1e-4)


def test_minimize_reports_a_first_round_that_fails():
    def down(x):
        raise EvaluationError("no licence")

    with ThreadPoolExecutor(2) as pool:
        solve = partial(minimize, x0=[1.0], jac=True, batch_size=2, executor=pool)
        with pytest.raises(FailedStartError, match="no licence"):
            solve(down)
        with pytest.raises(ZeroDivisionError):
            solve(lambda x: 1 / 0)
        assert solve(lambda x: down(x) if x[0] == 1 else (x @ x, 2 * x)).success


@pytest.mark.parametrize("executor", [4, lambda: 4])
def test_what_is_no_executor_is_refused_before_an_evaluation(executor):
    with pytest.raises(TypeError, match="executor must"):
        minimize(pytest.fail, [1.0], jac=True, executor=executor)


class MeshError(EvaluationError):
    def __init__(self, cell, skew):  # So it does not unpickle.
        super().__init__(f"cell {cell} has skew {skew}")


class SolverError(Exception):
    def __init__(self, code, text):
        super().__init__(f"{text} ({code})")


def raising(kind, point, x):
    if np.array_equal(x, point):
        raise kind(3, 0.9)
    return hs71_outputs(x)


@needs_fork
def test_errors_that_do_not_unpickle_leave_a_process_pool_whole():
    point = hs71().ask(3)[1]
    with processes() as pool:
        with pytest.raises(Exception, match=r"0.9 \(3\)"):
            hs71().run(partial(raising, SolverError, point), batch_size=3, executor=pool)
        result = hs71().run(partial(raising, MeshError, point), batch_size=3, executor=pool)
    assert result.success and np.array_equal(result.history.x[result.history.failed], [point])


def dies_at_its_first_step(path, x):
    if abs(x[0] - 3) > 0.1 and not path.exists():
        path.write_text(repr(x), "utf-8")
    if path.exists() and path.read_text("utf-8") == repr(x):
        os._exit(1)
    return np.cosh(x).sum()


@needs_fork
def test_a_dead_worker_returns_its_share_of_the_finite_differences(tmp_path):
    fun = partial(dies_at_its_first_step, tmp_path / "point")
    result = minimize(fun, [3, 1], executor=processes, max_evals=500)
    assert result.success and result.history.failed.sum() == 1


@pytest.mark.parametrize("differenced", [False, True])
def test_a_full_disk_drops_no_result(differenced, tmp_path, monkeypatch):
    def write(journal, lines):
        if len(fun.points) > 4 * (1 + 2 * differenced) and b'"step"' not in lines:
            raise OSError("No space left on device")
        return real(journal, lines)

    real, fun = Journal._write, Counted(lambda x: np.cosh(x).sum())
    monkeypatch.setattr(Journal, "_write", write)
    options = {"jac": "2-point" if differenced else np.sinh, "journal": tmp_path / "run"}
    with ThreadPoolExecutor(4) as pool, pytest.raises(OSError, match="No space") as caught:
        minimize(fun, [3, 1], batch_size=4, executor=pool, **options)
    result = caught.value.partial_result
    assert len(result.history) == 8 and result.nfev == len(fun.points)


def test_a_simulation_that_exits_drops_no_other_result():
    def simulate(x):
        if np.array_equal(x, point):
            sys.exit("The solver gave up.")
        time.sleep(0.1)
        return hs71_outputs(x)

    optimizer, point = hs71(), hs71().ask(4)[2]
    with ThreadPoolExecutor(4) as pool, pytest.raises(SystemExit):
        optimizer.run(simulate, batch_size=4, executor=pool)
    assert optimizer.result().nfev == 3


def hangs(point, x):
    if np.array_equal(x, point):
        time.sleep(600)
    return [x @ x], [2 * x]


@needs_fork
def test_a_hung_worker_does_not_outlive_the_pool_that_the_run_made():
    before, optimizer = set(multiprocessing.active_children()), LocalOptimizer([1.0, 2.0])
    simulate = partial(hangs, LocalOptimizer([1.0, 2.0]).ask(3)[1])
    assert optimizer.run(simulate, batch_size=3, executor=processes, max_time=4).success
    for child in set(multiprocessing.active_children()) - before:
        assert multiprocessing.connection.wait([child.sentinel], 60)


def interruptible(point, x):
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    return deadly(point, x)


@needs_fork
def test_the_workers_of_a_replaced_pool_heed_ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        simulate = partial(interruptible, hs71().ask(3)[1])
        assert_solved(hs71().run(simulate, batch_size=3, executor=processes))
    finally:
        signal.signal(signal.SIGINT, previous)


def dask_client(**options):
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    return distributed.Client(n_workers=1, threads_per_worker=3, **local, **options)


def test_a_dask_cluster_without_workers_says_what_the_run_waits_for(monkeypatch, caplog):
    def add_a_worker_once_warned():
        for _ in range(600):
            if "has no workers" in caplog.text:
                break
            time.sleep(0.1)
        client.cluster.scale(1)

    monkeypatch.setattr(workers, "_CENSUS", 0.1)
    with dask_client(processes=False) as client:
        client.cluster.scale(0)
        while client.nthreads():
            time.sleep(0.05)
        (helper := threading.Thread(target=add_a_worker_once_warned)).start()
        result = LocalOptimizer([1.0]).run(lambda x: ([x @ x], [2 * x]), executor=client)
        helper.join()
    assert result.success and caplog.text.count("has no workers") == 1


@needs_fork
def test_a_function_that_workers_cannot_import_is_named_as_the_cause(monkeypatch):
    cell = ModuleType("cell")  # As a notebook's cell is to a spawned worker.
    exec("def fun(x):\n    return x @ x, 2 * x", vars(cell))
    monkeypatch.setitem(sys.modules, "cell", cell)
    pool = partial(ProcessPoolExecutor, 2, FORK, sys.modules.pop, ("cell",))
    with pytest.raises(pickle.UnpicklingError, match="module that the workers can import"):
        minimize(cell.fun, [1.0, 2.0], jac=True, batch_size=2, executor=pool)


def test_dask_does_not_answer_from_its_cache(tmp_path):
    def simulate(x):
        return [float((tmp_path / "input").read_text("utf-8")) + x @ x], [2 * x]

    with dask_client(processes=False) as client:
        run = partial(LocalOptimizer([1.0]).run, simulate, executor=client, max_evals=1)
        with pytest.raises(FileNotFoundError) as kept:  # The error keeps its task alive.
            run()
        (tmp_path / "input").write_text("2", "utf-8")
        assert run().fun == 3 and kept.value


def test_only_the_point_that_kills_a_shared_dask_worker_has_failed():
    point = hs71().ask(3)[1].tolist()

    def simulate(x):
        time.sleep(0.2 if x.tolist() == point else 0.5)
        if x.tolist() == point:
            os._exit(1)
        return [x @ x, 25.0, 40.0], [2 * x, 0 * x, 0 * x]

    pytest.importorskip("distributed")
    result = hs71().run(simulate, batch_size=3, executor=dask_client, max_evals=3)
    assert result.history.x[result.history.failed].tolist() == [point] and result.nfev == 3
