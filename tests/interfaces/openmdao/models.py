"""Small models. The stored journals are of `sellar`, `beam` and `plane`: keep those as they are."""

import numpy as np
import openmdao.api as om
from openmdao.test_suite.components.sellar import SellarDerivatives

SELLAR = 3.18339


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


def model_of(driver, equations, variables, constraints=None, **declared):
    """Minimizes `f`. `variables` and `constraints` map names to their keywords."""
    problem = om.Problem(driver=driver)
    component = om.ExecComp(equations, do_coloring=False, **declared)
    problem.model.add_subsystem("c", component, promotes=["*"])
    problem.model.add_objective("f")
    for name, keywords in variables.items():
        problem.model.add_design_var(name, **keywords)
    for name, keywords in (constraints or {}).items():
        problem.model.add_constraint(name, **keywords)
    problem.setup()
    return problem


def plane(driver, native="m", variable=None, **constraint):
    """The point nearest to (3, 4) under a limit on `s = x + y`; with s <= 2 it is (0.5, 1.5)."""
    equations = ["f = (x - 3)**2 + (y - 4)**2", "s = x + y"]
    variables = {"x": variable or {}, "y": {}}
    declared = {name: {"units": native, "val": 0.25} for name in "xys"}
    return model_of(driver, equations, variables, {"s": {"linear": True, **constraint}}, **declared)


def ball(driver, variable=None, **constraint):
    """The point of the unit ball nearest to `c`."""
    equations = ["f = sum((x - c)**2)", "g = sum(x**2)"]
    variables = {"x": {"lower": -3, "upper": 3, **(variable or {})}}
    declared = {"x": np.full(3, 0.1), "c": np.array([2.0, 1.0, -2.0])}
    return model_of(driver, equations, variables, {"g": {"upper": 1, **constraint}}, **declared)
