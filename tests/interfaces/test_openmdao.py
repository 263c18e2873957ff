"""The driver, against real OpenMDAO and its own `ScipyOptimizeDriver`."""

import numpy as np
import openmdao.api as om
import pytest
from openmdao.test_suite.components.sellar import SellarDerivatives

from botorch_nlc import FailedStartError, JournalError, Status, read_journal
from botorch_nlc.interfaces.openmdao import LocalOptimizerDriver

SELLAR = 3.18339


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sellar(driver, **objective):
    model = SellarDerivatives()
    model.nonlinear_solver = om.NewtonSolver(solve_subsystems=False, atol=1e-13, iprint=-1)
    model.linear_solver = om.DirectSolver()
    model.add_design_var("z", lower=np.array([-10.0, 0.0]), upper=10.0)
    model.add_design_var("x", lower=0.0, upper=10.0)
    model.add_objective("obj", **objective)
    model.add_constraint("con1", upper=0.0)
    model.add_constraint("con2", upper=0.0)
    problem = om.Problem(model, driver)
    problem.setup()
    return problem


class Beam(om.ExplicitComponent):
    """Counts its calls, and fails at those that `trouble` lists."""

    TARGET = np.array([3.0, -1.0, 2.0, 5.0])

    def __init__(self, trouble=None):
        super().__init__()
        self.trouble, self.runs, self.solves = trouble or {}, [], []

    def setup(self):
        self.add_input("x", np.array([1.0, 0.5, 0.25, 1.0]), units="m")
        self.add_output("f")
        self.add_output("squares", np.zeros(4), units="m**2")
        self.add_output("norm")
        self.add_output("total", units="m")
        self.declare_partials("*", "x")

    def compute(self, inputs, outputs):
        x = inputs["x"]
        self.runs.append(x.copy())
        trouble = self.trouble.get(len(self.runs), 0.0)
        if isinstance(trouble, type):
            raise trouble("the mesh is tangled")
        outputs["f"] = ((x - self.TARGET) ** 2).sum() + trouble
        outputs["squares"], outputs["norm"], outputs["total"] = x**2, x @ x, x.sum() + 1

    def compute_partials(self, inputs, partials):
        x = inputs["x"]
        self.solves.append(x.copy())
        partials["f", "x"], partials["squares", "x"] = 2 * (x - self.TARGET), np.diag(2 * x)
        partials["norm", "x"], partials["total", "x"] = 2 * x, np.ones(4)


def beam(driver, trouble=None, most=4.0):
    """Every kind of design variable and constraint at once."""
    problem = om.Problem(driver=driver)
    model = problem.model
    component = model.add_subsystem("beam", Beam(trouble), promotes=["*"])
    model.add_design_var("x", indices=[0, 1, 3], units="cm", lower=-400, upper=400, ref=50, ref0=5)
    model.add_objective("f", scaler=0.1, adder=3.0)
    model.add_constraint("total", upper=100 * most, units="cm", ref=100, linear=True)
    model.add_constraint("squares", indices=[0, 3], lower=0.5, upper=[9.0, 4.0], ref=2.0)
    model.add_constraint("norm", equals=8.0, scaler=3.0)
    problem.setup()
    return problem, component


@pytest.mark.parametrize("strategy", ["strong", "lagrangian"])
def test_sellar(strategy):
    problem = sellar(LocalOptimizerDriver(strategy=strategy))
    result = problem.run_driver()
    assert result.success and result.exit_status == "SUCCESS"
    assert problem.get_val("obj").item() == pytest.approx(SELLAR, abs=1e-5)
    np.testing.assert_allclose(problem.get_val("z"), [1.97764, 0], atol=1e-5)
    assert result.deriv_evals == result.model_evals == problem.driver.optimize_result.nfev < 12


def test_indices_units_scaling_and_every_kind_of_constraint():
    reference, _ = beam(om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-13, disp=False))
    problem, component = beam(LocalOptimizerDriver())
    assert reference.run_driver().success and problem.run_driver().success
    np.testing.assert_allclose(problem.get_val("x"), reference.get_val("x"), atol=1e-5)
    assert all(x[2] == 0.25 and x.sum() + 1 <= 4 + 1e-9 for x in component.runs)
    assert np.array_equal(component.runs, component.solves)
    assert len(np.unique(component.runs, axis=0)) == len(component.runs)
    assert len(component.runs) == problem.driver.optimize_result.nfev


def test_a_start_that_violates_a_linear_constraint():
    reference, _ = beam(om.ScipyOptimizeDriver(optimizer="SLSQP", tol=1e-13, disp=False), most=3.5)
    problem, _ = beam(LocalOptimizerDriver(), most=3.5)
    assert reference.run_driver().success and problem.run_driver().success
    np.testing.assert_allclose(problem.get_val("x"), reference.get_val("x"), atol=1e-5)


def test_maximization_by_a_negative_scaler():
    problem = om.Problem(driver=LocalOptimizerDriver())
    problem.model.add_subsystem("c", om.ExecComp(["f = x + y", "g = x**2 + y**2"]), promotes=["*"])
    problem.model.add_design_var("x")
    problem.model.add_design_var("y", upper=0.6)
    problem.model.add_objective("f", scaler=-1)
    problem.model.add_constraint("g", upper=1.0)
    problem.setup()
    problem.set_val("y", 0.0)
    assert problem.run_driver().success
    assert problem.get_val("f").item() == pytest.approx(1.4)


def test_a_recorder_gets_every_point(tmp_path):
    problem = sellar(LocalOptimizerDriver())
    problem.driver.add_recorder(om.SqliteRecorder(tmp_path / "cases.sql"))
    problem.run_driver()
    problem.cleanup()
    cases = om.CaseReader(tmp_path / "cases.sql").get_cases("driver")
    recorded = [case.get_objectives()["obj"].item() for case in cases]
    np.testing.assert_allclose(recorded, problem.driver.optimize_result.history.fun)


def test_analysis_errors_and_nan_are_failed_evaluations():
    problem, _ = beam(LocalOptimizerDriver(), {2: om.AnalysisError, 4: np.nan})
    assert problem.run_driver().success
    assert np.flatnonzero(problem.driver.optimize_result.history.failed).tolist() == [1, 3]
    with pytest.raises(FailedStartError, match="tangled"):
        beam(LocalOptimizerDriver(), {1: om.AnalysisError})[0].run_driver()


def test_a_run_cut_short_says_so_and_leaves_the_model_at_the_best_point():
    problem, component = beam(LocalOptimizerDriver(maxiter=2), {3: om.AnalysisError})
    result = problem.run_driver()
    assert not result.success and result.exit_status == "BUDGET"
    assert problem.driver.optimize_result.status == Status.BUDGET
    assert np.array_equal(problem.get_val("x"), component.runs[1])
    assert problem.get_val("norm") == component.runs[1] @ component.runs[1]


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


def test_the_options_of_a_scipy_script_are_accepted_with_a_warning():
    problem = sellar(LocalOptimizerDriver(optimizer="SLSQP"))
    problem.driver.options["tol"] = 1e-8
    problem.driver.opt_settings["ftol"] = 1e-9
    with pytest.warns(UserWarning, match="does not use the options .'optimizer', 'ftol'"):
        assert problem.run_driver().success
