import dymos as dm
import openmdao.api as om
import pytest
from dymos.examples.brachistochrone.brachistochrone_ode import BrachistochroneODE

from botorch_nlc.interfaces.openmdao import LocalOptimizerDriver


def test_the_brachistochrone(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    problem = om.Problem(reports=False, driver=LocalOptimizerDriver())
    phase = dm.Phase(ode_class=BrachistochroneODE, transcription=dm.Radau(num_segments=4))
    problem.model.add_subsystem("path", dm.Trajectory()).add_phase("fall", phase)
    phase.set_time_options(fix_initial=True, duration_bounds=(0.5, 10))
    ends = {"x": [0, 10], "y": [10, 5], "v": [0, 9.9]}
    for state in ends:
        phase.add_state(state, fix_initial=True, fix_final=state != "v")
    phase.add_control("theta", units="deg", lower=0.01, upper=179.9)
    phase.add_parameter("g", units="m/s**2", val=9.80665)
    phase.add_objective("time", loc="final")
    problem.setup()
    phase.set_time_val(initial=0, duration=2.0)
    for state, values in ends.items():
        phase.set_state_val(state, values)
    phase.set_control_val("theta", [5, 100])
    result = problem.run_driver()
    assert result.success and result.model_evals <= 20
    cycloid = 1.8016
    assert problem.get_val("path.fall.timeseries.time")[-1] == pytest.approx(cycloid, abs=1e-3)
