"""A driver's journal: resumed for its own problem, and refused for any other."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from botorch_nlc import JournalError, read_journal
from botorch_nlc.interfaces.openmdao import LocalOptimizerDriver
from tests.interfaces.openmdao.models import SELLAR, ball, beam, plane, sellar

FIXTURES = Path(__file__).parents[2] / "fixtures"


def driver(**options):
    return LocalOptimizerDriver(journal="run.jsonl", **options)


def test_the_journal_resumes_after_a_crash(tmp_path):
    path = tmp_path / "run.jsonl"
    whole, uninterrupted = beam(LocalOptimizerDriver())
    whole.run_driver()
    with pytest.raises(ZeroDivisionError):
        beam(LocalOptimizerDriver(journal=path), {4: ZeroDivisionError})[0].run_driver()
    assert len(read_journal(path)) == 3
    problem, component = beam(LocalOptimizerDriver(journal=path))
    assert problem.run_driver().success
    assert np.array_equal(component.runs, uninterrupted.runs[3:])
    assert problem.run_driver().success  # Again, from where the model was left.
    assert np.array_equal(component.solves, uninterrupted.solves[3:])


def test_a_journal_with_other_scaling_is_refused(tmp_path):
    sellar(LocalOptimizerDriver(journal=tmp_path / "run.jsonl", maxiter=1)).run_driver()
    with pytest.raises(JournalError, match="scaling"):
        sellar(LocalOptimizerDriver(journal=tmp_path / "run.jsonl"), ref=10).run_driver()


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ({"variable": {"indices": [0, 1]}}, {"variable": {"indices": [1, 2]}}),
        ({"variable": {"indices": [0, 1]}}, {"variable": {"indices": [1, 0]}}),
        ({}, {"linear": True}),
        ({}, {"upper": 2}),
    ],
)
def test_a_journal_of_another_problem_is_refused_before_a_run(first, second):
    ball(driver(maxiter=0), **first).run_driver()
    stored, problem = Path("run.jsonl").read_bytes(), ball(driver(), **second)
    with pytest.raises(JournalError, match="another problem"):
        problem.run_driver()
    assert problem.driver.iter_count == 0 and Path("run.jsonl").read_bytes() == stored


def test_a_journal_with_another_autoscaling_is_refused():
    module = pytest.importorskip("openmdao.drivers.autoscalers.bounds_autoscaler")

    def run(width):  # Scaled, the bounds and the start are the same for any width.
        problem = ball(driver(maxiter=1), {"lower": -width, "upper": width})
        problem.driver.autoscaler = module.BoundsAutoscaler()
        problem.set_val("x", 0.0)
        problem.run_driver()
        return problem.driver.optimize_result.nfev

    assert run(3) == run(3) == 2
    with pytest.raises(JournalError, match="autoscaler"):
        run(6)


def test_the_same_entries_may_be_spelt_otherwise():
    ball(driver(maxiter=1), {"indices": [1, 2]}).run_driver()
    assert ball(driver(), {"indices": [-2, -1]}).run_driver().success


def stored(name):
    """Put a journal in place that the first release wrote; return its evaluations."""
    return read_journal(shutil.copy(FIXTURES / f"openmdao_{name}_v1.jsonl", "run.jsonl"))


def assert_kept(old, problem):
    for history in (problem.driver.optimize_result.history, read_journal("run.jsonl")):
        assert np.array_equal(history.x[: len(old)], old.x)
        assert np.array_equal(history.values[: len(old)], old.values)


def test_a_stored_journal_is_resumed():
    old, problem = stored("sellar"), sellar(driver())
    assert problem.run_driver().success
    assert problem.get_val("obj").item() == pytest.approx(SELLAR, abs=1e-5)
    assert problem.driver.iter_count <= problem.driver.optimize_result.nfev - len(old) + 1
    assert_kept(old, problem)


def test_a_stored_first_gradient_gets_the_units_that_it_lacks():
    old, (problem, _), (fresh, _) = stored("beam"), beam(driver()), beam(LocalOptimizerDriver())
    assert problem.run_driver().success and fresh.run_driver().success
    first, right = (p.driver.optimize_result.history.jacobian[0] for p in (problem, fresh))
    np.testing.assert_allclose(first, right, rtol=1e-12)
    np.testing.assert_allclose(problem.get_val("x"), fresh.get_val("x"), atol=1e-5)
    assert_kept(old, problem)


def test_a_stored_run_that_ended_beyond_its_linear_constraint_goes_on_to_the_optimum():
    old = stored("plane")
    assert old.x[-1].sum() == pytest.approx(7, abs=1e-4)
    with pytest.raises(JournalError, match="another problem"):
        plane(driver(), upper=300, units="cm").run_driver()
    for _ in range(2):
        problem = plane(driver(), upper=200, units="cm")
        assert problem.run_driver().success
        assert problem.get_val("x").item() == pytest.approx(0.5, abs=1e-5)
        assert_kept(old, problem)
    assert problem.driver.iter_count == 1
