import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc import FailedStartError, minimize
from tests.helpers import HS71_OPTIMUM, Counted, hs71

pytestmark = pytest.mark.filterwarnings("ignore:No gradient is given")

BOWL = {"fun": lambda x: ((x - 2) ** 2).sum(), "x0": [0.5, 0.25], "jac": lambda x: 2 * (x - 2)}


def solve(**changes):
    return scipy.optimize.minimize(**BOWL | changes, method=minimize)


@pytest.mark.parametrize(
    "bounds",
    [[(None, 1)], [(np.zeros((1, 1)), np.ones(1)), (None, 1)], zip([0, 0], [1, 1], strict=True)],
)
def test_forms_of_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, 1)


@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda x, a, b: a + b - x.sum(), np.ones(2)),
        (lambda x, a, b: 1 + a + b - x.sum(), range(2)),
        (lambda x, a: a[0] - x.sum(), np.array([2.0])),
        (lambda x, a: a - x.sum(), np.array([2.0])),
        (lambda x, a: a.sum() - x.sum(), np.ones(2)),
        (lambda x, a: a - x.sum(), 2),
        (lambda x, a: a["most"] - x.sum(), {"most": 2}),
        (lambda x: 1 - np.outer(x, x), ()),
    ],
)
def test_forms_of_constraints(fun, args):
    result = solve(constraints={"type": "ineq", "fun": fun, "args": args})
    np.testing.assert_allclose(result.x, 1, atol=1e-5)


def test_args_that_fit_both_ways_stay_whole_with_a_warning():
    limit = {"type": "ineq", "fun": lambda x, a, b=0: a.sum() + b - x.sum(), "args": np.ones(2)}
    with pytest.warns(scipy.optimize.OptimizeWarning, match="passed as one argument"):
        np.testing.assert_allclose(solve(constraints=limit).x, 1, atol=1e-5)


@pytest.mark.parametrize("sparse", [scipy.sparse.csr_matrix, scipy.sparse.coo_array])
def test_sparse_matrices(sparse):
    first = LinearConstraint(sparse([[1, 0]]), ub=1)
    both = NonlinearConstraint(np.square, -np.inf, [4, 1], jac=lambda x: sparse(np.diag(2 * x)))
    np.testing.assert_allclose(solve(constraints=[first, both]).x, 1, atol=1e-5)


def test_a_constraint_may_have_no_entries():
    result = solve(constraints={"type": "ineq", "fun": lambda x: np.zeros(0)})
    assert result.success and result.x == pytest.approx(2, abs=1e-5)


def test_a_label_on_a_constraint_is_named_and_a_misspelt_key_refused():
    limit = {"type": "ineq", "fun": lambda x: 1 - x, "jac": lambda x: -np.eye(2)}
    with pytest.warns(RuntimeWarning, match=r"constraints\[0\]\['name'\]"):
        assert solve(constraints=limit | {"name": "stress"}).x == pytest.approx(1, abs=1e-5)
    for key in ("arg", "Jac", "gradient", "lb"):
        with pytest.raises(ValueError, match=key):
            solve(constraints=limit | {key: 1})


def test_maxiter_need_not_be_whole():
    assert minimize(**hs71(), maxiter=1.9).nit == 1
    assert solve(options={"maxiter": np.inf}).success


@pytest.mark.parametrize("name", ["ftol", "gtol"])
def test_a_tolerance_is_pursued_but_need_not_be_met(name):
    loose, tight, hopeless = (minimize(**hs71(), **{name: tol}) for tol in (0.1, 1e-10, 1e-30))
    assert loose.success and tight.success and hopeless.success
    assert loose.nfev < tight.nfev <= hopeless.nfev < 25
    assert tight.fun == pytest.approx(HS71_OPTIMUM, abs=1e-7) and tight.constr_violation < 1e-9


def test_steps_are_the_users():
    for options, step in (({"eps": 1e-7}, 1e-7), ({"finite_diff_rel_step": 1e-3}, 4e-3)):
        result = solve(fun=(fun := Counted(BOWL["fun"])), x0=[4.0], jac=None, options=options)
        assert result.success and fun.points[1] - 4 == pytest.approx(step)
    limit = NonlinearConstraint(Counted(np.sum), -np.inf, 1, finite_diff_rel_step=1e-4)
    assert solve(x0=[4.0], jac=None, constraints=limit).x == pytest.approx(1)
    assert np.isclose(np.array(limit.fun.points) - 4, 4e-4).any()


def test_unused_options_are_named_once_and_misspelt_ones_refused():
    with pytest.warns(RuntimeWarning, match="hess, xtol, barrier_tol") as caught:
        assert solve(hess="2-point", options={"xtol": 1e-9, "barrier_tol": 1e-9}).success
    assert len(caught) == 1
    with pytest.raises(TypeError, match="Did you mean 'barrier_tol'"):
        solve(options={"barier_tol": 1e-9})


@pytest.mark.parametrize(
    ("options", "shown"),
    [({"verbose": 1}, True), ({"disp": True, "iprint": 0}, False), ({"iprint": 2}, True)],
)
def test_levels_of_output(options, shown, capsys):
    solve(options=options)
    assert bool(capsys.readouterr().err) == shown


def test_the_result_has_the_fields_of_trust_constr():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 2, jac=lambda x: 2 * x)
    more = {"constraints": [LinearConstraint([1, -1], 0.5, 3), disc], "bounds": [(-3, 3)] * 2}
    ours, theirs = solve(**more), scipy.optimize.minimize(**BOWL, **more, method="trust-constr")
    for name in ("v", "constr", "grad", "lagrangian_grad"):
        for mine, other in zip(ours[name], theirs[name], strict=True):
            np.testing.assert_allclose(mine, other, atol=2e-3)


def holed(x):
    return np.nan if x[0] < 0 else (x[0] - 0.2) ** 2


def test_global_methods_survive_a_failed_start():
    local = {"method": minimize, "jac": lambda x: 2 * (x - 0.2)}
    hopped = scipy.optimize.basinhopping(holed, [-0.1], niter=4, seed=0, minimizer_kwargs=local)
    assert hopped.minimization_failures and hopped.x == pytest.approx(0.2, abs=1e-5)

    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 1

    local["jac"] = lambda x: np.where(x < 0, np.nan, 4 * x * (x**2 - 1))
    found = scipy.optimize.shgo(
        wells, [(-2, 2.3)], n=8, sampling_method="sobol", minimizer_kwargs=local
    )
    assert found.x == pytest.approx(1, abs=1e-5) and np.isinf(found.funl[-1])
    local["jac"] = lambda x: np.full(1, np.nan)
    annealed = scipy.optimize.dual_annealing(
        wells, [(-2, 2)], maxiter=5, seed=0, minimizer_kwargs=local
    )
    assert np.isfinite(annealed.fun)


def test_the_users_own_call_still_raises():
    def nested(x):
        return solve(fun=holed, x0=[-1.0]).fun

    with pytest.raises(FailedStartError):
        solve(fun=holed, x0=[-1.0])
    with pytest.raises(FailedStartError):
        scipy.optimize.basinhopping(nested, [0.0], niter=1, minimizer_kwargs={"method": minimize})
