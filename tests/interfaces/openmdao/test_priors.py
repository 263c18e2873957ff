"""An earlier run, and a second problem as the coarse model."""

import numpy as np
import openmdao.api as om
import pytest

from botorch_nlc.interfaces.openmdao import LocalOptimizerDriver
from botorch_nlc.interfaces.openmdao.coarse import CoarseProblem
from botorch_nlc.interfaces.openmdao.ranks import Ranks
from botorch_nlc.interfaces.openmdao.scaling import Scaling
from botorch_nlc.interfaces.openmdao.warm_start import rescaled_history
from tests.interfaces.openmdao.models import beam, model_of

VARIABLES = {"x": {"lower": -3, "upper": 3, "ref": 2.0}, "y": {"ref0": 1.0, "ref": 4.0}}
LIMITS = {"g": {"upper": 1.0, "scaler": 0.5}}


def valley(driver, shift=0.0, variables=VARIABLES, constraints=LIMITS):
    equations = [f"f = sum(w * cosh(x - y - {1 + shift})) + (y - 1)**4", "g = sum(x**2) + y**2"]
    declared = {"x": np.zeros(6), "w": np.geomspace(0.1, 10, 6), "y": 0.5}
    return model_of(driver, equations, variables, constraints, **declared)


def solved(problem):
    assert problem.run_driver().success
    return problem.driver.optimize_result


def test_a_coarse_problem_is_read_in_the_order_and_scaling_of_the_fine_one():
    fine = valley(LocalOptimizerDriver())
    history = solved(fine).history
    other = {"y": {"scaler": 7.0}, "x": {"adder": 1.0}}
    coarse = valley(om.ScipyOptimizeDriver(), 0.0, other, {"g": {"upper": 1.0, "ref0": -3.0}})
    function = CoarseProblem(coarse, Scaling(fine.driver), Ranks(fine.comm))
    values, jacobian = function(history.x[2])
    assert values == pytest.approx(history.values[2])
    assert jacobian == pytest.approx(history.jacobian[2])


@pytest.mark.parametrize("constraints", [LIMITS, {}])
def test_a_coarse_problem_saves_evaluations(constraints):
    usual = solved(valley(LocalOptimizerDriver()))
    coarse = valley(None, 0.05, constraints=constraints)
    result = solved(valley(LocalOptimizerDriver(coarse_model=coarse)))
    assert result.x == pytest.approx(usual.x, abs=1e-4)
    assert result.nfev <= 0.7 * usual.nfev and result.coarse_nfev > 0


def test_it_works_with_units_and_linear_constraints():
    usual = solved(beam(LocalOptimizerDriver())[0])
    result = solved(beam(LocalOptimizerDriver(coarse_model=beam(None)[0]))[0])
    assert result.fun == pytest.approx(usual.fun) and result.nfev <= usual.nfev


def test_an_earlier_run_saves_evaluations(tmp_path):
    earlier = solved(before := valley(LocalOptimizerDriver(journal=tmp_path / "a.jsonl"), 0.05))
    for given in (earlier, tmp_path / "a.jsonl"):
        problem = valley(LocalOptimizerDriver(warm_start=given))
        for name in VARIABLES:
            problem.set_val(name, before.get_val(name))
        assert solved(problem).nfev <= 0.6 * earlier.nfev


def test_another_shape_is_refused_before_the_model_runs():
    earlier = solved(valley(LocalOptimizerDriver()))
    for name, given in (("warm_start", earlier), ("coarse_model", valley(None))):
        problem, component = beam(LocalOptimizerDriver(**{name: given}))
        with pytest.raises(ValueError, match=name):
            problem.run_driver()
        assert not component.runs


CENTER = np.array([2.0, 1.0, -1.0])


def loaded(driver=None, units="m", load=1.0, **variable):
    """The optimum is `load * CENTER` metres. No design variable feeds the first component."""
    problem = om.Problem(driver=driver)
    metres = {"m": 1.0, "cm": 0.01, "kg": 1.0}[units]
    loads = om.ExecComp("c = load * a", c=np.ones(3), a=CENTER, load=load)
    x = {"val": np.array([0.1, 0.2, 0.3]) / metres, "units": units}
    bowl = om.ExecComp(f"f = sum(cosh({metres} * x - c))", x=x, c=np.ones(3))
    problem.model.add_subsystem("loads", loads, promotes=["*"])
    problem.model.add_subsystem("bowl", bowl, promotes=["*"])
    problem.model.add_design_var("x", **variable)
    problem.model.add_objective("f")
    problem.setup()
    return problem


@pytest.mark.parametrize(
    "declared",
    [{}, {"units": "cm"}, {"indices": [2, 0, 1]}, {"units": "cm", "indices": [-1, 1, 0], "ref": 9}],
)
def test_an_exact_coarse_problem_starts_the_run_at_the_optimum(declared):
    result = solved(loaded(LocalOptimizerDriver(coarse_model=loaded(**declared))))
    assert result.history.x[0] == pytest.approx(CENTER, abs=1e-2)


def test_a_coarse_problem_follows_set_val():
    coarse = loaded()
    coarse.run_model()
    coarse.set_val("load", 1.5)
    result = solved(loaded(LocalOptimizerDriver(coarse_model=coarse), load=1.5))
    assert result.history.x[0] == pytest.approx(1.5 * CENTER, abs=1e-2)


@pytest.mark.parametrize("declared", [{"units": "kg", "indices": [0, 1]}, {"indices": [0, 2]}])
def test_a_coarse_problem_of_other_quantities_is_refused(declared):
    problem = loaded(LocalOptimizerDriver(coarse_model=loaded(**declared)), indices=[0, 1])
    with pytest.raises(ValueError, match="coarse_model must have the design variables"):
        problem.run_driver()


@pytest.mark.parametrize("from_journal", [True, False])
def test_an_earlier_run_is_converted_to_the_present_scaling(from_journal, tmp_path):
    earlier = solved(loaded(LocalOptimizerDriver(journal=tmp_path / "run.jsonl")))
    present = loaded(indices=[2, 0, 1], ref=100.0, ref0=20.0)
    present.final_setup()
    given = tmp_path / "run.jsonl" if from_journal else earlier
    history = rescaled_history(given, None, Scaling(present.driver))
    assert history.x == pytest.approx((earlier.history.x[:, [2, 0, 1]] - 20) / 80)
    assert history.jacobian == pytest.approx(80 * earlier.history.jacobian[..., [2, 0, 1]])
