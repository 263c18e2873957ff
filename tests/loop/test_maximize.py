"""`maximize=True` minimizes minus the objective, and reports the user's signs."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch

from botorch_nlc import JournalError, LocalOptimizer, LocalState, read_journal
from botorch_nlc.acquisition import PenalizedConfidenceBound
from botorch_nlc.models import AnchoredGP
from botorch_nlc.optim import Enforcement, optimize_acqf_strong
from tests.helpers import HS71_OPTIMUM, hs71_outputs, tensor

FIXTURE = Path(__file__).parents[1] / "fixtures" / "journal_v3_maximize.jsonl"
START = [1.0, 5, 5, 1]
PROBLEM = {"bounds": [(1, 5)] * 4, "constraints": {1: (25, None), 2: (40, 40)}}
SIGNS = np.array([-1.0, 1, 1])


def negated(x):
    values, jacobian = hs71_outputs(x)
    return SIGNS * values, SIGNS[:, None] * jacobian


def maximizer(**options):
    return LocalOptimizer(START, maximize=True, **PROBLEM | options)


@pytest.mark.parametrize("gradients", [True, False])
def test_it_finds_the_optimum_of_the_negated_problem(gradients):
    def given(simulate):
        return lambda x: (simulate(x)[0], simulate(x)[1] if gradients else None)

    usual = LocalOptimizer(START, **PROBLEM).run(given(hs71_outputs))
    result = maximizer().run(given(negated))
    assert result.success and result.fun == pytest.approx(-HS71_OPTIMUM)
    assert result.nfev <= 1.5 * usual.nfev
    assert result.jac == pytest.approx(-usual.jac, abs=1e-2)
    assert result.multipliers == pytest.approx(usual.multipliers, abs=1e-2)
    assert np.array_equal(result.history.values, [negated(x)[0] for x in result.history.x])
    assert np.array_equal(result.history.fun, result.history.values[:, 0])


def test_the_model_has_the_users_signs():
    optimizer = maximizer()
    result = optimizer.run(negated)
    mean = optimizer.model.posterior(tensor(result.x)[None]).mean[0]
    assert mean.numpy() == pytest.approx(negated(result.x)[0])


def hill(x):
    return [3 - np.cosh(x - 1).sum()], [-np.sinh(x - 1)]


def test_a_limit_on_the_objective_is_in_the_users_sign():
    result = LocalOptimizer([-1.0, 0.0], constraints={0: (None, 0.5)}, maximize=True).run(hill)
    assert result.fun == pytest.approx(0.5, abs=1e-6)


def test_the_first_entry_of_a_formula_is_maximized():
    optimizer = LocalOptimizer([0.0, 0.0], outer=lambda y, x: 2 * y - x[0] ** 2, maximize=True)
    result = optimizer.run(hill)
    assert result.success and result.x[1] == pytest.approx(1, abs=1e-5)
    assert np.sinh(1 - result.x[0]) == pytest.approx(result.x[0], abs=1e-5)
    assert result.fun == pytest.approx(2 * hill(result.x)[0][0] - result.x[0] ** 2)


def test_under_noise():
    rng = np.random.default_rng(0)

    def noisy(x):
        values, jacobian = hill(x)
        return values + 1e-3 * rng.normal(size=1), jacobian + 1e-3 * rng.normal(size=(1, 2))

    optimizer = LocalOptimizer([-1.0, 0.0], value_noise=1e-6, gradient_noise=1e-6, maximize=True)
    result = optimizer.run(noisy, max_evals=25)
    assert result.x == pytest.approx([1, 1], abs=0.02) and result.fun == pytest.approx(1, abs=0.01)


def test_a_coarse_model_and_an_earlier_run_have_the_users_signs():
    usual = maximizer().run(negated)
    helped = maximizer(coarse_model=negated, warm_start=None).run(negated)
    again = maximizer(warm_start=usual).run(negated)
    assert helped.success and helped.nfev < usual.nfev
    assert again.success and again.fun == pytest.approx(usual.fun)


def test_a_strategy_of_the_users_sees_the_users_signs():
    def strategy(model, constraints):
        return PenalizedConfidenceBound(model, constraints=constraints, maximize=True)

    assert maximizer(strategy=strategy).run(negated).fun == pytest.approx(-HS71_OPTIMUM)


def test_a_loop_of_ones_own():
    state = LocalState(START, maximize=True, **PROBLEM)
    x, limits = state.start, PROBLEM["constraints"]
    for _ in range(40):
        state.update(x, *negated(x.numpy()))
        if state.done:
            break
        model = AnchoredGP(*state.data, **state.model_options)
        candidate, _ = optimize_acqf_strong(
            PenalizedConfidenceBound(model, constraints=limits),
            torch.tensor(PROBLEM["bounds"], dtype=torch.double).T,
            num_restarts=1,
            constraints=limits,
            x_best=state.x_best,
            trust_region=state.trust_region,
            enforcement=Enforcement.immediate(),
        )
        x = state.propose(model, candidate)
    assert state.done and state.y_best[0].item() == pytest.approx(-HS71_OPTIMUM)


def test_a_stored_journal_opens_whole_and_only_for_maximizing(tmp_path):
    header = json.loads(FIXTURE.read_text("utf-8").splitlines()[0])
    assert header["version"] == 3 and header["problem"]["maximize"]
    stored = read_journal(FIXTURE)
    assert np.array_equal(stored.values, [negated(x)[0] for x in stored.x]) and len(stored) == 3
    path = shutil.copy(FIXTURE, tmp_path)
    with pytest.raises(JournalError, match="maximize"):
        LocalOptimizer(START, journal=path, **PROBLEM)
    with maximizer(journal=path) as optimizer:
        result = optimizer.run(negated)
    assert result.success and np.array_equal(result.history.x[:3], stored.x)
    assert read_journal(path).optimality == pytest.approx(result.history.optimality)


def test_it_must_be_a_truth_value():
    with pytest.raises(TypeError, match="maximize"):
        LocalOptimizer(START, maximize="no")
