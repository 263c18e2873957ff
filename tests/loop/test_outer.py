"""`outer=`: a known formula over what is simulated."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy.optimize import NonlinearConstraint, minimize

from botorch_nlc import JournalError, LocalOptimizer, LocalState, read_journal
from botorch_nlc.acquisition import PenalizedConfidenceBound
from botorch_nlc.models import AnchoredGP, CompositeModel
from botorch_nlc.optim import optimize_acqf_strong
from tests.helpers import Counted

T = np.linspace(0, 4, 12)
DATA = torch.tensor(2.5 * np.exp(-1.3 * T) + 0.5 + 0.02 * np.sin(9 * T))
X0, LIMITS = [1.0, 0.3, 1.0], {1: (None, 2.8)}
FIXTURE = Path(__file__).parents[1] / "fixtures" / "journal_v2_outer.jsonl"


def response(x, rate=1.0):
    decay = np.exp(-rate * x[1] * T)
    return x[0] * decay + x[2], np.column_stack([decay, -rate * T * x[0] * decay, T**0])


def outer(y, x):
    return torch.stack([(y - DATA).square().sum() + 0.01 * x[1] ** 2, (20 * y).logsumexp(0) / 20])


def flattened(x):
    def whole(x):
        return outer(x[0] * torch.exp(-x[1] * torch.tensor(T)) + x[2], x)

    x = torch.tensor(x)
    return whole(x).numpy(), torch.autograd.functional.jacobian(whole, x).numpy()


def optimum(*more):
    limit = {"type": "ineq", "fun": lambda x: 2.8 - flattened(x)[0][1]}
    found = minimize(
        lambda x: flattened(x)[0][0], X0, method="SLSQP", constraints=[limit, *more], tol=1e-13
    )
    return found.x


def run(simulate=response, most=60, batch_size=1, outer=outer, **options):
    with LocalOptimizer(X0, constraints=LIMITS, outer=outer, **options) as optimizer:
        return optimizer.run(simulate, max_evals=most, batch_size=batch_size)


def test_a_formula_saves_evaluations_and_the_result_is_that_of_its_entries():
    result, plain = run(), run(flattened, outer=None)
    assert result.success and result.nfev < plain.nfev
    np.testing.assert_allclose(result.x, optimum(), atol=1e-4)
    np.testing.assert_allclose(result.multipliers, plain.multipliers, atol=1e-4)
    np.testing.assert_allclose(result.history.values, [response(x)[0] for x in result.history.x])
    np.testing.assert_allclose(result.history.fun, [flattened(x)[0][0] for x in result.history.x])


@pytest.mark.parametrize(
    "options",
    [
        {"batch_size": 3},
        {"strategy": "lagrangian"},
        {"coarse_model": lambda x: response(x, 0.9)},
        {"warm_start": FIXTURE},
    ],
    ids=lambda options: next(iter(options)),
)
def test_it_works_with_the_other_options(options):
    result = run(**options)
    assert result.success
    np.testing.assert_allclose(result.x, optimum(), atol=1e-4)


def test_input_constraints_follow_the_formulas_entries():
    product = NonlinearConstraint(lambda x: x[0] * x[1], -np.inf, 2.0)
    result = run(input_constraints=product)
    assert result.success and (result.history.x[:, :2].prod(axis=1) < 2 + 1e-8).all()
    np.testing.assert_allclose(result.x, optimum(product), atol=1e-4)


def test_a_failure_of_the_simulation_or_of_the_formula_is_a_failed_evaluation():
    calls = Counted(response)

    def flaky(x):
        values, jacobian = calls(x)
        return values * {2: np.nan, 3: -100}.get(len(calls.points), 1), jacobian

    result = run(flaky, outer=lambda y, x: outer(y.sqrt().square(), x))
    assert result.success and result.history.failed[1:3].all()
    np.testing.assert_allclose(result.x, optimum(), atol=1e-4)


def test_declared_noise_is_that_of_the_outputs():
    rng = np.random.default_rng(0)

    def noisy(x):
        values, jacobian = response(x)
        return values + 1e-3 * rng.normal(size=len(T)), jacobian

    result = run(noisy, most=14, value_noise=1e-6)
    assert not result.success
    np.testing.assert_allclose(result.x, optimum(), atol=0.03)


def test_a_run_resumes_exactly_and_its_journal_opens_without_the_formula(tmp_path):
    path, whole = tmp_path / "run.jsonl", run()
    run(most=3, journal=path)
    np.testing.assert_array_equal(run(journal=path).history.x, whole.history.x)
    stored = read_journal(path)
    for name in ("values", "jacobian", "fun", "constr_violation", "optimality"):
        np.testing.assert_allclose(getattr(stored, name), getattr(whole.history, name), atol=1e-12)
    with pytest.raises(JournalError, match="outer"):
        run(flattened, outer=None, journal=path)


def test_a_stored_journal_of_version_2_resumes_even_under_another_formula(tmp_path):
    assert json.loads(FIXTURE.read_text("utf-8").splitlines()[0])["version"] == 2
    stored = read_journal(FIXTURE)
    np.testing.assert_allclose(stored.fun, [flattened(x)[0][0] for x in stored.x])
    simulate = Counted(response)
    path = shutil.copy(FIXTURE, tmp_path)
    result = run(simulate, outer=lambda y, x: outer(y, x) * torch.tensor([3, 1]), journal=path)
    assert result.success and len(simulate.points) == result.nfev - len(stored)
    np.testing.assert_allclose(result.history.fun[: len(stored)], 3 * stored.fun)


@pytest.mark.parametrize(
    ("faulty", "cause"),
    [
        (lambda y, x: y.sum(), "at least 2 entries"),
        (lambda y, x: y[:, None] * x, "shape"),
        (lambda y, x: outer(y, x).detach(), "no gradient"),
        (lambda y, x: [1.0, 2.0], "must return a tensor"),
    ],
)
def test_a_faulty_formula_is_refused_by_name_and_loses_nothing(faulty, cause, tmp_path):
    path = tmp_path / "run.jsonl"
    with pytest.raises((TypeError, ValueError), match=f"outer.*{cause}") as caught:
        run(outer=faulty, journal=path)
    np.testing.assert_array_equal(caught.value.evaluation[1], response(X0)[0])
    simulate = Counted(response)
    result = run(simulate, journal=path)
    assert result.success and len(simulate.points) == result.nfev - 1


def test_a_formula_that_is_no_function_is_refused_at_once():
    with pytest.raises(TypeError, match="outer must be a function"):
        LocalOptimizer(X0, outer=3)


def test_a_loop_of_ones_own():
    state = LocalState(X0, constraints=LIMITS, outer=outer)
    box = torch.tensor([[-10.0] * 3, [10.0] * 3], dtype=torch.double)
    x = state.start
    for _ in range(25):
        state.update(x, *response(np.ravel(x)))
        if state.done:
            break
        model = CompositeModel(AnchoredGP(*state.data, **state.model_options), outer)
        acquisition = PenalizedConfidenceBound(model, LIMITS, maximize=False)
        candidate, _ = optimize_acqf_strong(
            acquisition,
            box,
            1,
            1,
            4,
            constraints=LIMITS,
            x_best=state.x_best,
            trust_region=state.trust_region,
        )
        x = state.propose(model, candidate)
    np.testing.assert_allclose(np.ravel(state.x_best), optimum(), atol=1e-4)
