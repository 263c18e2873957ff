"""Constraints that need no simulation."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.spatial.distance import pdist

from botorch_nlc import JournalError, LocalOptimizer, Settings, minimize, read_journal
from botorch_nlc.acquisition import PenalizedConfidenceBound
from tests.helpers import HS71_OPTIMUM, Counted, hs71, hs71_outputs

FIXTURE = Path(__file__).parents[1] / "fixtures" / "journal_v1_inputs.jsonl"
DISCS = [0.3, 0.1, -0.4, 0.2, 0.0, -1.5]
START = [1.0, 5, 5, 1]
SPHERE = NonlinearConstraint(lambda x: x @ x, 40, 40, jac=lambda x: 2 * x)
VOLUME = NonlinearConstraint(np.prod, 25, np.inf, jac=lambda x: x.prod() / x)


def gaps(x):
    return pdist(np.reshape(x, (-1, 2))) ** 2


def bowl(x):
    return x @ x, 2 * x


def with_an_extra(x):
    """The objective and the volume of HS71, and an output that has no limits."""
    values, jacobian = hs71_outputs(x)
    return [*values[:2], x[0]], [*jacobian[:2], np.eye(4)[0]]


def on_the_sphere(**options):
    limits = {"bounds": [(1, 5)] * 4, "constraints": {1: (25, None)}}
    return LocalOptimizer(START, **limits, **{"input_constraints": SPHERE} | options)


@pytest.mark.parametrize("x0", [DISCS, np.zeros(6)])
@pytest.mark.parametrize(
    "options",
    [
        {"input_constraints": NonlinearConstraint(gaps, 1, np.inf)},
        {"input_constraints": [{"type": "ineq", "fun": lambda x, a: gaps(x) - a, "args": (1,)}]},
        {"constraints": NonlinearConstraint(gaps, 1, np.inf, keep_feasible=True)},
    ],
)
def test_three_discs_never_overlap(options, x0):
    result = minimize(fun := Counted(bowl), x0, jac=True, **options)
    assert result.success and result.fun == pytest.approx(1) and len(fun.points) == result.nfev <= 8
    assert min(gaps(x).min() for x in fun.points) >= 1
    assert result.multipliers[:3] == pytest.approx([-1 / 3] * 3, abs=1e-5)
    assert result.history.values.shape == (result.nfev, 1)


@pytest.mark.parametrize("seed", range(4))
def test_a_crowd_of_discs_in_a_box_reaches_a_kkt_point(seed):
    rng = np.random.default_rng(seed)
    x0, target, weights = rng.uniform(-1, 1, (3, 16))
    weights = np.exp(2 * weights)

    def fun(x):
        return weights @ np.cosh(x - target), weights * np.sinh(x - target)

    apart, box = NonlinearConstraint(gaps, 1, np.inf), [(-1.6, 1.6)] * 16
    result = minimize(fun, x0, jac=True, bounds=box, input_constraints=apart)
    assert result.success and min(gaps(x).min() for x in result.history.x) >= 1
    polished = scipy.optimize.minimize(fun, result.x, jac=True, bounds=box, constraints=apart)
    assert polished.fun == pytest.approx(result.fun, abs=1e-6)


def own_strategy(model, constraints):
    assert model.num_outputs == 3 and list(constraints) == [1]
    return PenalizedConfidenceBound(model, constraints=constraints, maximize=False)


@pytest.mark.parametrize(
    "options",
    [
        {"strategy": "lagrangian"},
        {"strategy": own_strategy},
        {"settings": Settings.paper()},
        {"value_noise": [1e-12] * 3},
        {"gradient_noise": "infer"},
        {"coarse_model": lambda x: with_an_extra(x + 0.02)},
        {"strategy": "penalty"},
        {"strategy": "cei"},
    ],
)
def test_they_hold_whatever_chooses_the_step(options):
    optimizer = on_the_sphere(**options)
    result = optimizer.run(with_an_extra, max_evals=16)
    assert (result.history.x**2).sum(1) == pytest.approx(40, abs=1e-8)
    if options.get("strategy") not in ("penalty", "cei"):
        assert result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-3)
    mean = optimizer.model.posterior(torch.tensor(result.x[None])).mean
    assert mean[0].tolist() == pytest.approx(with_an_extra(result.x)[0], abs=1e-3)


@pytest.mark.parametrize("inputs", [SPHERE, VOLUME])
def test_every_point_of_a_batch_meets_them(inputs):
    problem = hs71() | {"constraints": VOLUME if inputs is SPHERE else SPHERE}
    with ThreadPoolExecutor(4) as pool:
        result = minimize(**problem, input_constraints=inputs, batch_size=4, executor=pool)
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)
    values = np.array([inputs.fun(x) for x in result.history.x])
    assert (inputs.lb - 1e-9 <= values).all() and (values <= inputs.ub + 1e-9).all()
    assert len(np.unique(result.history.x, axis=0)) == result.nfev > 8


def test_multipliers_follow_the_order_given():
    usual = minimize(**hs71()).multipliers
    kept = NonlinearConstraint(counted := Counted(np.prod), 25, np.inf, keep_feasible=True)
    loose = LinearConstraint(np.ones(4), -np.inf, 100)
    result = minimize(**hs71() | {"constraints": [loose, kept, SPHERE]})
    assert result.multipliers == pytest.approx([0, *usual], abs=1e-5)
    assert np.concatenate(result.constr[1:3]) == pytest.approx([25, 40])
    assert result.lagrangian_grad == pytest.approx(np.zeros(4), abs=1e-5)
    assert result.constr_nfev == [0, len(counted.points), result.nfev, 0]
    result = on_the_sphere(linear_constraints=loose).run(with_an_extra)
    assert result.multipliers == pytest.approx([*usual[:2], 0, *usual[2:]], abs=1e-5)


@pytest.mark.parametrize("x0", [DISCS, torch.tensor(DISCS)])
@pytest.mark.parametrize("fun", [gaps, lambda x: torch.pdist(x.view(-1, 2)) ** 2])
def test_they_may_be_written_for_arrays_or_for_tensors(fun, x0):
    result = LocalOptimizer(x0, input_constraints=NonlinearConstraint(fun, 1, np.inf)).run(bowl)
    assert result.success and result.fun == pytest.approx(1)


def test_the_objective_may_be_differenced():
    with pytest.warns(RuntimeWarning, match="No gradient is given for fun"):
        result = minimize(
            lambda x: x @ x, DISCS, input_constraints=NonlinearConstraint(gaps, 1, np.inf)
        )
    assert result.success and result.fun == pytest.approx(1)


def test_they_are_called_within_the_bounds_and_may_be_undefined_in_places():
    def root(x):
        assert x.min() >= 0
        return np.sqrt(4 - x @ x)

    result = minimize(
        lambda x: (x[1] - x[0], np.array([-1.0, 1])),
        [0.5, 0.5],
        jac=True,
        bounds=[(0, 30)] * 2,
        input_constraints=NonlinearConstraint(root, 1, np.inf),
    )
    assert result.success and result.x == pytest.approx([3**0.5, 0])


def test_they_do_not_give_way_to_a_simulated_constraint_that_is_out_of_reach():
    disc = NonlinearConstraint(lambda x: x @ x, -np.inf, 1)
    optimizer = LocalOptimizer([0.1, 0.2], constraints={1: (3, None)}, input_constraints=disc)
    result = optimizer.run(lambda x: ([x[0], x.sum()], [[1, 0], [1, 1]]))
    assert result.status.name == "INFEASIBLE" and (result.history.x**2).sum(1).max() <= 1
    assert result.x == pytest.approx([0.5**0.5] * 2, abs=1e-3)


def test_a_point_that_was_told_in_spite_of_them_is_never_the_answer():
    optimizer = LocalOptimizer(DISCS, input_constraints=NonlinearConstraint(gaps, 1, np.inf))
    optimizer.tell(np.zeros(6), *bowl(np.zeros(6)))
    result = optimizer.run(bowl)
    assert result.success and result.fun == pytest.approx(1)
    assert result.history.constr_violation[0] == 1


def test_a_run_resumes_exactly_and_only_with_them(tmp_path):
    whole, path = on_the_sphere().run(with_an_extra), tmp_path / "run.jsonl"
    for most in (1, 2, 50):
        with on_the_sphere(journal=path) as optimizer:
            result = optimizer.run(with_an_extra, max_evals=most)
    assert np.array_equal(result.history.x, whole.history.x)
    assert np.array_equal(read_journal(path).values, whole.history.values)
    with pytest.raises(JournalError, match="differs in input_constraints"):
        on_the_sphere(journal=path, input_constraints=None)
    warm = on_the_sphere(warm_start=path).run(with_an_extra)
    assert warm.success and warm.nfev <= whole.nfev


def test_a_stored_journal_goes_on(tmp_path):
    (path := tmp_path / "run.jsonl").write_bytes(FIXTURE.read_bytes())
    assert len(first := read_journal(path)) == 2 and np.isnan(first.optimality).all()
    with on_the_sphere(journal=path) as optimizer:
        result = optimizer.run(with_an_extra)
    assert result.success and np.array_equal(result.history.x[:2], first.x)


def test_an_error_in_them_reaches_the_caller():
    def fun(x):
        if len(simulate.points) == 2:
            raise KeyError("cad")
        return gaps(x)

    simulate = Counted(lambda x: (np.cosh(x).sum(), np.sinh(x)))
    with pytest.raises(KeyError, match=r"input_constraints\[0\]") as caught:
        minimize(simulate, DISCS, jac=True, input_constraints=NonlinearConstraint(fun, 1, np.inf))
    assert caught.value.partial_result.nfev == 2


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (NonlinearConstraint(gaps, 100, np.inf), "No point near x0 .* input_constraints"),
        (NonlinearConstraint(lambda x: np.nan, 0, 1), "No point near x0"),
        (NonlinearConstraint(gaps, [1, 1], np.inf), r"input_constraints\[0\] needs 3"),
        (NonlinearConstraint(gaps, 1, 9, jac=np.sin), r"jac of input_constraints\[0\]"),
        (
            NonlinearConstraint(np.prod, -1, 1, jac=lambda x: x.prod() / x * (np.arange(6) != 3)),
            r"jac of input_constraints\[0\] is wrong: .* \[0, 3\] is -?0,",
        ),
        (gaps, r"input_constraints\[0\] must be"),
    ],
)
def test_bad_ones_are_refused_before_an_evaluation(given, message):
    options = {"bounds": [(-2, 2)] * 6, "input_constraints": given}
    with pytest.raises((TypeError, ValueError), match=message):
        minimize(pytest.fail, DISCS, jac=True, **options)
    with pytest.raises((TypeError, ValueError), match=message):
        LocalOptimizer(DISCS, **options)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (np.max, lambda x: np.eye(3)[x.argmax()]),  # The start is on its kink.
        (lambda x: np.float32(3 + np.sin(x).sum()), np.cos),
        (lambda x: x.sum() * 1e-14 + 1, lambda x: np.full(3, 1e-14)),
        (lambda x: np.sin(1e4 * x).sum(), lambda x: 1e4 * np.cos(1e4 * x)),
        (lambda x: np.exp(x).sum(), lambda x: 1.01 * np.exp(x)),
    ],
)
def test_a_jac_that_differences_cannot_fault_is_accepted(fun, jac):
    given = NonlinearConstraint(fun, -np.inf, 10, jac=jac)
    run = LocalOptimizer(np.zeros(3), bounds=[(-1, 1), (0, 1), (0, 0)], input_constraints=given)
    assert not run.ask().any()


@pytest.mark.parametrize("has_jac", [False, True])
@pytest.mark.parametrize(
    ("origin", "size"), [([4e5, 6e6], [1, 1]), ([0, 0], [1e-4, 1e4]), ([0, 0], [1e-8, 1e-8])]
)
def test_a_disc_holds_in_any_coordinates(origin, size, has_jac):
    def offset(x):
        return (x - origin) / size - [3, 2]

    def jac(x):
        return offset(x) / np.linalg.norm(offset(x)) / size

    disc = NonlinearConstraint(
        lambda x: np.linalg.norm(offset(x)), -np.inf, 1, **({"jac": jac} if has_jac else {})
    )
    x0 = origin + np.multiply(size, [1, -1])
    result = minimize(
        lambda x: (offset(x) @ [3, 4], np.divide([3, 4], size)),
        x0,
        jac=True,
        input_constraints=disc,
    )
    assert result.success
    np.testing.assert_allclose(offset(result.x), [-0.6, -0.8], atol=1e-4)
    assert len(LocalOptimizer(x0, input_constraints=disc).ask(3)) == 3


def test_a_large_pinned_variable_does_not_make_linear_constraints_contradict():
    c = np.full(3, 1e7)
    result = minimize(
        lambda x: ((x - c - 1) @ (x - c - 1), 2 * (x - c - 1)),
        c + np.array([2, 0.5, 0]),
        jac=True,
        bounds=[(1e7 - 3, 1e7 + 3)] * 2 + [(1e7, 1e7)],
        constraints=LinearConstraint(np.ones(3), -np.inf, 3e7),
    )
    assert result.success and np.abs(result.x - c).max() < 1e-5
