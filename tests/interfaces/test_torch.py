"""`from_torch`, and the modes and precisions in which torch users work."""

import pickle

import numpy as np
import pytest
import torch
from botorch.test_functions.synthetic import Branin, ConstrainedHartmann
from scipy.optimize import NonlinearConstraint

from botorch_nlc import LocalOptimizer, from_torch, minimize, minimize_multistart
from tests.helpers import CIRCLE_ANSWER, rand, tensor, wavy


def network(*layers):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return torch.nn.Sequential(
            torch.nn.Linear(3, 8), *layers, torch.nn.Tanh(), torch.nn.Linear(8, 2)
        )


def test_the_rows_are_those_of_autograd_in_the_order_asked_for():
    x = rand(4)
    values, rows = from_torch(wavy)(x.numpy())
    assert values == pytest.approx(wavy(x).numpy())
    assert rows([2, 0]) == pytest.approx(
        torch.autograd.functional.jacobian(wavy, x)[[2, 0]].numpy()
    )


def test_each_point_takes_one_forward_pass():
    calls = []

    def outputs(x):
        calls.append(x)
        return x.sum(), x @ x

    result = LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)}).run(from_torch(outputs))
    assert result.success and result.x == pytest.approx(CIRCLE_ANSWER, abs=1e-6)
    assert len(calls) == result.nfev


def test_a_float32_module_is_optimized_and_left_as_it_was():
    module = network()
    before = pickle.dumps(module.state_dict()["0.weight"].numpy())
    optimizer = LocalOptimizer(np.zeros(3), bounds=[(-1, 1)] * 3, maximize=True)
    result = optimizer.run(pickle.loads(pickle.dumps(from_torch(module))))
    with torch.no_grad():
        assert result.success and result.fun >= module(2 * rand(500, 3).float() - 1)[:, 0].max()
    optimizer.run(from_torch(module))
    assert module.training and all(p.grad is None for p in module.parameters())
    assert pickle.dumps(module.state_dict()["0.weight"].numpy()) == before


def test_a_module_that_needs_a_batch_gets_one():
    module = network(torch.nn.BatchNorm1d(8)).eval()
    values, _ = from_torch(module)(np.ones(3))
    assert values == pytest.approx(module(torch.ones(1, 3))[0].detach().numpy())


def test_a_function_that_refuses_float64_gets_float32():
    weights = torch.tensor([[1.0, 2.0], [0.0, 3.0]])
    values, rows = from_torch(lambda x: weights @ x)(np.ones(2))
    assert values == pytest.approx([3, 3]) and rows([0, 1]) == pytest.approx(weights.numpy())


def test_a_test_problem_gives_its_value_and_its_slacks():
    problem = ConstrainedHartmann(negate=True)
    start = [0.3, 0.2, 0.4, 0.3, 0.3, 0.5]
    options = {"bounds": problem.bounds, "constraints": {1: (0, None)}, "maximize": True}
    result = LocalOptimizer(start, **options).run(from_torch(problem))
    assert result.success and result.fun == pytest.approx(problem.optimal_value, abs=1e-4)


@pytest.mark.parametrize(
    ("module", "text"),
    [(3, "must be a function"), (lambda x: 1.0, "must return a"), (torch.detach, "no gradient")],
)
def test_what_autograd_cannot_follow_is_refused(module, text):
    with pytest.raises(TypeError, match=text):
        from_torch(module)(np.ones(2))


def bowl(x):
    return torch.cosh(x - tensor([2.0, 1.0, -1.0])).sum()


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_a_mode_without_gradients_changes_nothing(mode):
    with mode():
        assert minimize(bowl, torch.zeros(3)).success
        assert LocalOptimizer(np.zeros(3)).run(from_torch(bowl)).success
        assert not torch.is_grad_enabled()


@pytest.mark.parametrize("lower", [0.7, -np.inf])
@pytest.mark.parametrize("has_autograd", [True, False])
def test_a_float32_input_constraint_gives_the_answer_of_float64(lower, has_autograd):
    def solved(dtype):
        def size(x):
            value = (
                (tensor([1.0, 1.3, 0.8]).to(dtype) * torch.as_tensor(x).to(dtype)).square().sum()
            )
            return value if has_autograd else value.item()

        limit = NonlinearConstraint(size, lower, 0.7)
        return minimize(bowl, tensor([0.1, 0.2, 0.3]), input_constraints=limit)

    result = solved(torch.float32)
    assert result.success and result.fun == pytest.approx(solved(torch.double).fun, abs=1e-5)


def test_drawn_starts_are_tensors_if_the_bounds_are():
    optima = minimize_multistart(Branin(), 2, bounds=Branin().bounds)
    assert optima[0].fun == pytest.approx(Branin().optimal_value, abs=1e-5)
