"""Bounds on evaluation counts, which guard the gains that docs/benchmarks.md reports."""

import numpy as np
import pytest

from benchmarks.meter import Job, Meter
from benchmarks.problems import PAPER
from benchmarks.runner import measure
from benchmarks.solvers import SOLVERS

# The most evaluations until the run stops by itself, at d = 2, 5 and 10.
LIMITS = {"quad": (11, 14, 24), "prod": (10, 16, 42), "rosen": (28, 58, 100)}


def solve(name, solver, **options):
    """The problem, the answer, its status, and the distinct points evaluated in order."""
    meter = Meter(Job(name, solver, 200, until_solved=False))
    return meter.problem, *SOLVERS[solver](meter, **options), meter.points


@pytest.mark.parametrize("strategy", ["strong", "lagrangian"])
@pytest.mark.parametrize("kind", PAPER)
@pytest.mark.parametrize("size", range(3), ids=["d=2", "d=5", "d=10"])
def test_the_papers_problems_to_full_depth(strategy, kind, size):
    problem, x, status, points = solve(f"{kind}:{(2, 5, 10)[size]}:0:0", strategy, tol=1e-10)
    values, jacobian = problem.simulate(x)
    assert status == "CONVERGED" and problem.kkt(x, values, jacobian) <= 1e-10
    assert min(abs(values[0]), abs(values[0] - (problem.second_minimum or 0))) < 1e-8
    assert len(points) <= LIMITS[kind][size]


@pytest.mark.parametrize("kind", PAPER)
def test_it_stops_soon_after_reaching_the_default_tolerance(kind):
    problem, _, status, points = solve(f"{kind}:5:1:0", "strong", tol=None)
    reached = np.flatnonzero([problem.kkt(x, *problem.simulate(x)) <= 1e-6 for x in points])
    assert status == "CONVERGED" and len(points) - (reached[0] + 1) <= 2


def test_more_variables_than_the_data_region_spans():
    problem, x, _, _ = solve("quad:50:0:0", "strong", tol=None, max_evals=110)
    values = problem.simulate(x)[0]
    assert abs(values[0]) < 1e-5 and problem.violation(x, values) < 1e-5


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    ("name", "optimum", "limit"),
    [
        ("HS100MOD", 678.67964, 18),
        ("HS75", 5174.4127, 13),
        ("HS114", -1768.80696, 12),
        ("HS72", 727.67936, 27),
        ("HS102", 911.88057, 45),
        ("SNAKE", 0.0, 20),
        ("airfoil-0.5-1e6", 44.8865, 55),
        ("wing-8-0.5", 159.38612, 28),
    ],
)
def test_problems_from_outside_the_paper(name, optimum, limit, tmp_path, monkeypatch):
    if name.startswith("airfoil"):
        pytest.importorskip("neuralfoil")
    monkeypatch.chdir(tmp_path)
    problem, x, status, points = solve(name, "strong", tol=None)
    values = problem.simulate(x)[0]
    assert status == "CONVERGED" and problem.violation(x, values) <= 1e-6
    assert values[0] == pytest.approx(optimum, 1e-6, 1e-6) and len(points) <= limit


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("truss-5-6.0", 21),
        ("beam-50-0.01", 6),
        ("oscillator-20-0.25", 32),
        ("orbit-20-3.32", 15),
        ("sheet-10-0.4", 15),
    ],
)
def test_simulations_with_many_variables_or_constraints(name, limit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = measure(Job(name, "strong", limit))
    assert run["solved"], (run["status"], run["f"][-1], run["violation"][-1])


def test_the_tutorials_loop_keeps_up_with_linear_constraints_of_both_kinds():
    own, ours = (measure(Job("HS114", solver, 30))["solved"] for solver in ("loop", "strong"))
    assert own <= 1.15 * ours + 1
