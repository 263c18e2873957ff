import subprocess
import sys

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from botorch_nlc import Status, minimize
from tests.helpers import CIRCLE_ANSWER, HS71_OPTIMUM, Counted, circle_problem, hs71

# min |x - TARGET|^2 with 1 <= |x|^2 <= 2, x0 + x1 + x2 = 1, x2 >= 0.
TARGET = np.array([3.0, -1.0, -2.0])
ANSWER = np.array([1 + 3**0.5, 1 - 3**0.5, 0]) / 2


def distance(x, target=TARGET):
    return ((x - target) ** 2).sum()


def slope(x, target=TARGET):
    return 2 * (x - target)


BALL = NonlinearConstraint(lambda x: x @ x, 1, 2, jac=lambda x: 2 * x)
PLANE = LinearConstraint(np.ones(3), 1, 1)
PAIRS = [(None, None), (None, None), (0, None)]
FORMS = {
    "objects": {},
    "Bounds": {"bounds": Bounds([-np.inf, -np.inf, 0], np.inf)},
    "array of pairs": {"bounds": np.array(PAIRS)},
    "jac=True": {"fun": lambda x: (distance(x), slope(x)), "jac": True},
    "args": {
        "fun": lambda x, t: distance(x, t),
        "jac": lambda x, t: slope(x, t),
        "args": (TARGET,),
    },
    "dicts": {
        "constraints": (
            {
                "type": "ineq",
                "fun": lambda x, r: r - x @ x,
                "jac": lambda x, r: -2 * x,
                "args": (2,),
            },
            {"type": "ineq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x},
            {"type": "eq", "fun": lambda x: x.sum() - 1, "jac": lambda x: np.ones(3)},
        )
    },
    "one vector": {
        "bounds": None,
        "constraints": NonlinearConstraint(
            lambda x: [x @ x, x.sum(), x[2], x[0] ** 3],
            [1, 1, 0, -np.inf],
            [2, 1, np.inf, np.inf],
            jac=lambda x: [2 * x, np.ones(3), [0, 0, 1], [3 * x[0] ** 2, 0, 0]],
        ),
    },
    "sparse": {
        "bounds": None,
        "constraints": [
            LinearConstraint(sparse.csr_array([[1, 1, 1], [0, 0, 1]]), [1, 0], [1, np.inf]),
            NonlinearConstraint(lambda x: x @ x, 1, 2, jac=lambda x: sparse.csr_matrix(2 * x)),
        ],
    },
    "columns and lists": {
        "fun": lambda x: [[distance(x)]],
        "jac": lambda x: slope(x)[:, None],
        "x0": [1, 1, -5],
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_one_answer(form):
    problem = {"fun": distance, "x0": np.ones(3), "jac": slope, "bounds": PAIRS}
    problem |= {"constraints": [BALL, PLANE]} | FORMS[form]
    for result in (minimize(**problem), scipy.optimize.minimize(**problem, method=minimize)):
        assert result.success and result.optimality <= 1e-6 and result.constr_violation <= 1e-6
        np.testing.assert_allclose(result.x, ANSWER, atol=1e-5)


@pytest.mark.parametrize("strategy", ["strong", "lagrangian"])
def test_hock_schittkowski_71(strategy):
    problem = hs71()
    constraint = problem["constraints"]
    callables = [
        Counted(f) for f in (problem["fun"], problem["jac"], constraint.fun, constraint.jac)
    ]
    problem["fun"], problem["jac"], constraint.fun, constraint.jac = callables
    result = scipy.optimize.minimize(
        **problem, method=minimize, tol=1e-8, options={"strategy": strategy}
    )
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-7)
    assert result.nit == result.nfev - 1 < 12
    for counted in callables:
        assert np.array_equal(counted.points, result.history.x)


def test_multipliers_follow_the_users_order_and_sign():
    result = minimize(distance, np.ones(3), jac=slope, bounds=PAIRS, constraints=[PLANE, BALL])
    plane, ball, *bounds = result.multipliers
    np.testing.assert_allclose(slope(result.x) + plane + 2 * ball * result.x + bounds, 0, atol=1e-6)
    assert ball > 0 and bounds[2] < 0 and bounds[:2] == [0, 0]


@pytest.mark.parametrize(
    "x0", [[2, -1], np.float32([2, -0.5]), np.array([[2.0], [-0.5]]), [50, -50]]
)
def test_forms_of_x0(x0):
    result = minimize(**circle_problem() | {"x0": x0}, bounds=[(None, 3), (-3, None)])
    assert result.success and result.history.x[:, 0].max() <= 3
    np.testing.assert_allclose(result.x, CIRCLE_ANSWER, atol=1e-6)


def test_one_variable():
    assert minimize(lambda x: (np.cosh(x - 1), np.sinh(x - 1)), 3.0, jac=True).x == pytest.approx(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_tensors_get_autograd(dtype):
    x0, circle = (
        torch.tensor([2.0, -0.5], dtype=dtype),
        {"type": "eq", "fun": lambda x: [x @ x - 1]},
    )
    with torch.no_grad():
        result = minimize(torch.sum, x0, constraints=circle)
    assert result.success and result.nfev == len(result.history) and not x0.requires_grad
    torch.testing.assert_close(result.x, torch.tensor(CIRCLE_ANSWER), atol=1e-6, rtol=0)
    with pytest.raises(TypeError, match="autograd cannot"):
        minimize(lambda x: x.sum().item(), x0)


@pytest.mark.parametrize(("scheme", "cost"), [("2-point", 5), ("3-point", 9)])
def test_finite_differences_are_counted_and_warn_once(scheme, cost):
    problem = hs71()
    problem |= {"fun": (fun := Counted(problem["fun"])), "jac": scheme}
    with pytest.warns(RuntimeWarning, match="No gradient is given for fun") as caught:
        result = minimize(**problem)
    assert len(caught) == 1 and result.success and result.fun == pytest.approx(HS71_OPTIMUM)
    assert result.nfev == len(fun.points) == cost * len(result.history)
    assert np.min(fun.points) >= 1 and np.max(fun.points) <= 5
    with pytest.warns(RuntimeWarning):
        assert minimize(**problem, max_evals=3 * cost - 1).nfev == 2 * cost


def test_callbacks_and_maxiter():
    def new_style(intermediate_result):
        if intermediate_result.nfev == 3:
            raise StopIteration

    seen = []
    assert minimize(**circle_problem(), callback=seen.append, maxiter=2).status == Status.BUDGET
    assert np.shape(seen) == (3, 2)
    for callback in (new_style, lambda x, state: state.nfev == 3):
        result = scipy.optimize.minimize(**circle_problem(), method=minimize, callback=callback)
        assert (result.status, result.nfev) == (Status.STOPPED, 3)


def test_a_base_exception_reaches_the_caller():
    class Enough(BaseException):
        pass

    def fun(x):
        if len(counted.points) == 3:
            raise Enough
        return x.sum()

    with pytest.raises(Enough):
        minimize(**circle_problem() | {"fun": (counted := Counted(fun))})


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"x0": [np.nan, 0]}, r"x0\[0\] is nan"),
        ({"x0": np.ones((2, 2))}, "x0 must be a vector"),
        ({"x0": ["a", "b"]}, "x0 must hold real numbers"),
        ({"bounds": [(1, 0), (0, 1)]}, "bounds: entry 0 has lower 1.0 and upper 0.0"),
        ({"bounds": [(0, 1)] * 3}, "3 pairs for 2 variables"),
        ({"constraints": LinearConstraint([[1, 1], [1, 1]], [0, 2], [1, 3])}, "contradict"),
        ({"constraints": LinearConstraint([1, 1], 5, 6), "bounds": Bounds(0, 1)}, "contradict"),
        ({"constraints": LinearConstraint([1, 1, 1], 0, 1)}, "3 columns for 2 variables"),
        ({"constraints": {"type": "le", "fun": sum}}, "'eq' or 'ineq'"),
        ({"constraints": {"type": "eq", "fun": sum, "jacobian": sum}}, "jacobian"),
        ({"constraints": NonlinearConstraint(sum, 1, 0)}, r"constraints\[0\]"),
        ({"max_eval": 5}, "no option 'max_eval'. Did you mean 'max_evals'"),
        ({"max_evals": 0}, "max_evals"),
        ({"strategy": "cuc"}, "equality"),
        ({"jac": "exact"}, "jac of fun"),
        ({"callback": 3}, "callback"),
        ({"journal": 3}, "journal must be a path"),
    ],
)
def test_bad_input_is_named_before_any_evaluation(change, text):
    with pytest.raises((ValueError, TypeError), match=text):
        minimize(**circle_problem() | {"fun": lambda x: pytest.fail("an evaluation")} | change)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"fun": lambda x: x}, "value of fun must be a vector of length 1"),
        ({"fun": lambda x: None}, "value of fun must hold real numbers"),
        ({"jac": lambda x: np.ones(3)}, r"jac of fun must have shape \(1, 2\)"),
        ({"jac": True}, r"must return \(value, gradient\)"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] > 0, "jac": sum}}, "Boolean"),
        ({"constraints": NonlinearConstraint(np.sin, [0] * 3, 1, jac=np.diag)}, "needs 2 lower"),
    ],
)
def test_bad_answers_are_named(change, text):
    with pytest.raises((ValueError, TypeError), match=text):
        minimize(**circle_problem() | change)


def test_importing_needs_no_extra_and_a_missing_extra_names_its_command():
    code = """
import importlib, sys
sys.modules.update(dict.fromkeys(["ax", "openmdao", "matplotlib"]))
import botorch_nlc
extras = {"interfaces.ax": "ax", "interfaces.openmdao": "openmdao", "plotting": "plot"}
for module, extra in extras.items():
    try:
        importlib.import_module("botorch_nlc." + module)
    except ImportError as error:
        print(f'pip install ".[{extra}]"' in str(error))
"""
    shown = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, encoding="utf-8", check=True
    )
    assert shown.stdout.split() == ["True"] * 3


@pytest.mark.filterwarnings("ignore:No gradient is given")
def test_a_newcomer_is_told_what_was_left_out():
    with pytest.raises(ValueError, match="give jac=True"):
        minimize(lambda x: (x @ x, 2 * x), [1.0, 2.0])
    with pytest.raises(TypeError, match="each option as a keyword"):
        minimize(pytest.fail, [1.0, 2.0], options={"maxiter": 5})


def test_a_complex_value_counts_as_real_only_if_its_imaginary_part_is_rounding():
    def run(imaginary):
        return minimize(lambda x: (x @ x + imaginary, 2 * x + imaginary), [1.0, 2.0], jac=True)

    assert run(1e-17j).success
    with pytest.raises(TypeError, match="must hold real numbers"):
        run(1e-6j)


@pytest.mark.parametrize("gap", [1e-3, 1e-5, 1e-7])
def test_nearly_parallel_equalities_are_no_contradiction(gap):
    rows = np.array([[1, 1, 1], [1, 1, 1 + gap]])
    both = scipy.optimize.LinearConstraint(rows, rows @ [1, 0, 2], rows @ [1, 0, 2])
    result = minimize(
        lambda x: (np.cosh(x).sum(), np.sinh(x)), np.zeros(3), jac=True, constraints=both
    )
    assert result.success and result.x == pytest.approx([0.5, 0.5, 2], abs=1e-4)


def test_a_warning_points_at_the_users_line():
    with pytest.warns(RuntimeWarning, match="No gradient") as caught:
        minimize(lambda x: x @ x, [1.0], max_evals=2)
    assert caught[0].filename == __file__
