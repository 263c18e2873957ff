"""Our own work takes one BLAS thread, and the user's functions keep the user's setting."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint
from threadpoolctl import ThreadpoolController

from botorch_nlc import LocalOptimizer, minimize
from botorch_nlc._threads import one_thread, users_threads
from botorch_nlc.search.stepper import Stepper
from tests.helpers import circle

BLAS = ThreadpoolController().select(user_api="blas")


def threads():
    return max(library.num_threads for library in BLAS.lib_controllers)


@pytest.fixture(autouse=True)
def two_threads():
    with BLAS.limit(limits=2):
        if not BLAS.lib_controllers or threads() != 2:
            pytest.skip("The threads of this BLAS cannot be set.")
        yield
        assert threads() == 2


def noting(function, seen):
    def noted(*arguments, **options):
        seen.add(threads())
        return function(*arguments, **options)

    return noted


def test_a_fit_has_one_thread_and_every_function_of_the_user_has_two(monkeypatch):
    ours = set()
    users = {name: set() for name in ("fun", "jac", "coarse_model", "input", "callback")}
    monkeypatch.setattr(Stepper, "fit", noting(Stepper.fit, ours))
    result = minimize(
        noting(lambda x: np.cosh(x - 1).sum(), users["fun"]),
        np.zeros(3),
        jac=noting(lambda x: np.sinh(x - 1), users["jac"]),
        coarse_model=noting(lambda x: ([x @ x], [2 * x]), users["coarse_model"]),
        input_constraints=NonlinearConstraint(noting(lambda x: x @ x, users["input"]), 0, 2),
        callback=noting(lambda x: None, users["callback"]),
    )
    assert result.success and ours == {1}
    assert users == {name: {2} for name in users}


def test_a_simulation_on_a_thread_keeps_its_threads():
    seen = set()
    optimizer = LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)})
    with ThreadPoolExecutor(2) as pool:
        assert optimizer.run(noting(circle, seen), batch_size=2, executor=pool).success
    assert seen == {2}


def test_the_limit_waits_for_a_simulation_that_runs_beside_our_work():
    has_begun, may_end = threading.Event(), threading.Event()

    def simulate():
        with users_threads():
            has_begun.set()
            may_end.wait(60)

    (worker := threading.Thread(target=simulate)).start()
    has_begun.wait(60)
    with one_thread():
        beside = threads()
    may_end.set()
    worker.join()
    with one_thread():
        assert (beside, threads()) == (2, 1)


def test_a_run_on_another_thread_gives_the_threads_back():
    optimizer = LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)})
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(optimizer.run, circle).result().success
    assert threads() == 2


def test_an_error_gives_the_threads_back():
    with pytest.raises(ValueError, match="x0"):
        LocalOptimizer([np.nan])
    assert threads() == 2
