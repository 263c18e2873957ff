"""The benchmarks measure what they say."""

import inspect
from pathlib import Path

import nbformat
import numpy as np
import pytest
import torch
from scipy.optimize import approx_fprime

from benchmarks import loop, runner, tables
from benchmarks.faults import FAULTS
from benchmarks.heuristics import HEURISTICS
from benchmarks.meter import Job, Meter, Rescaled, Stop
from benchmarks.problems import OPTIMA, PAPER, load, reaches
from benchmarks.solvers import secant_model
from botorch_nlc import test_functions


def test_the_loop_is_that_of_the_tutorial():
    notebook = nbformat.read(Path(__file__).parents[1] / "tutorials" / "2_botorch_loop.ipynb", 4)
    first = next(cell.source for cell in notebook.cells if cell.cell_type == "code")
    assert "def local_loop" in first and inspect.getsource(loop).strip().endswith(first.strip())


def test_the_papers_problems_are_the_librarys():
    for kind, name in zip(PAPER, ("Quadratic", "Product", "Rosenbrock"), strict=True):
        problem, function = load(f"{kind}:5:0:0"), getattr(test_functions, f"Constrained{name}")(5)
        for mine, theirs in zip(
            *(p.simulate(problem.x0) for p in (problem, function)), strict=True
        ):
            np.testing.assert_allclose(mine, theirs, rtol=1e-12)


def test_the_meter_counts_distinct_points_and_the_calls_for_gradients():
    meter = Meter(Job("rosen:2:0:0", "SLSQP", 9))
    for x in ([0, 0], [0, 0], [0, 1]):
        meter.values(x)
    meter.jacobian([0, 0])
    meter.simulate([1, 1])
    assert (meter.run["solved"], meter.run["calls"]) == (3, 4)
    with pytest.raises(Stop):
        meter.values([1, 0])


def test_random_units_change_only_what_the_solver_sees():
    seen = Rescaled(meter := Meter(Job("rosen:5:0:0", "rescaled", 99)), seed=1)
    x0 = seen.problem.x0
    differences = approx_fprime(x0, seen.values, 1e-7 * np.abs(x0))
    np.testing.assert_allclose(seen.jacobian(x0), differences, rtol=1e-4)
    assert np.array_equal(meter.points[0], meter.problem.x0) and (x0 != meter.points[0]).any()


def test_the_fields_are_solved_relative_to_their_optimum_however_small():
    name, optimum = "coils-3-2", OPTIMA["coils-3-2"]
    assert reaches(name, optimum * (1 + 9e-5), 0.0) and not reaches(name, optimum * 1.001, 0.0)


def test_a_run_is_cut_off_after_its_time():
    meter = Meter(Job("rosen:2:0:0", "SLSQP", 9), seconds=-1)
    with pytest.raises(Stop):
        meter.values([0, 0])
    assert meter.run["timed_out"]


def test_a_value_far_below_the_optimum_must_be_feasible_in_earnest():
    name, optimum = "truss-5-6.0", OPTIMA["truss-5-6.0"]
    assert reaches(name, optimum * (1 + 9e-5), 9e-5) and not reaches(name, optimum * 1.001, 0.0)
    assert reaches(name, 0.9 * optimum, 9e-7) and not reaches(name, 0.9 * optimum, 9e-5)


def test_a_ratio_is_the_geometric_mean_where_both_solved():
    mine, theirs = (
        {name: {"solved": count} for name, count in enumerate(counts)}
        for counts in ([1, 4, None, 7], [4, 4, 3, None])
    )
    assert tables.ratio(mine, theirs) == "0.50"


def test_the_peers_runs_are_stored_apart():
    folders = [runner.path_of(Job("HS6", solver, 9)).parent.name for solver in ("Uno", "loop")]
    assert folders == ["peers", "ours"]


def test_the_quasi_newton_model_has_no_gp_in_its_means():
    function, weights = test_functions.ConstrainedRosenbrock(3), torch.tensor([1.0, 0.5])
    X = torch.tensor(np.random.default_rng(0).uniform(size=(6, 3)))
    model = secant_model(X, *function.evaluate_with_gradients(X), x_best=X[-1], multipliers=weights)
    along = model.posterior(torch.stack([X[0].lerp(X[1], t / 3) for t in range(4)])).mean.detach()
    assert along[:, 0].diff(n=2).min() > 0
    np.testing.assert_allclose(along[:, 0].diff(n=3), 0, atol=1e-9)
    np.testing.assert_allclose(along[:, 1].diff(n=2), 0, atol=1e-9)


@pytest.mark.parametrize("name", ["pelts-0^2", "marine-15^2", "cooler-8-1", "heating-6-60"])
def test_a_simulation_has_the_derivatives_of_its_values(name):
    problem = load(name)
    rng = np.random.default_rng(0)
    x = problem.x0 + 0.01 * rng.uniform(size=len(problem.x0))
    step = 1e-6 * rng.normal(size=len(x))
    change = problem.simulate(x + step)[0] - problem.simulate(x - step)[0]
    np.testing.assert_allclose(2 * problem.simulate(x)[1] @ step, change, rtol=1e-4)


def test_a_system_of_equations_becomes_half_the_sum_of_its_squares():
    problem = load("CUBENE^2")
    residuals, _ = problem.residuals(problem.x0)
    assert not problem.is_constrained and residuals.any()
    assert problem.simulate(problem.x0)[0] == pytest.approx([residuals @ residuals / 2])


def test_each_heuristic_has_problems_and_each_fault_has_a_heuristic():
    named = {name for heuristic in HEURISTICS.values() for name in heuristic.faults}
    assert all(heuristic.faults for heuristic in HEURISTICS.values())
    assert set(FAULTS) <= named <= {*FAULTS, *OPTIMA}
