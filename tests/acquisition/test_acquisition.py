"""Each formula against the paper's, written plainly in torch and differentiated by autograd."""

import numpy as np
import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from scipy.optimize import minimize
from torch.testing import assert_close

from botorch_nlc import acquisition as ours
from botorch_nlc.acquisition.base import Moments
from botorch_nlc.models import GradientGP
from botorch_nlc.models.surrogate import surrogate_of
from botorch_nlc.test_functions import ConstrainedRosenbrock
from tests.helpers import rand, tensor, wavy, wavy_model

MIXED = {1: (None, 0.6), 2: (0.2, 0.2)}
INEQUALITIES = {1: (None, 0.9), 2: (0.1, 0.8)}
BOUNDS = tensor([[0.0] * 3, [1.0] * 3])
LINEAR = {
    "inequality_constraints": [(torch.tensor([0, 1]), tensor([1.0, 1.0]), 1.0)],
    "equality_constraints": [(torch.tensor([2]), tensor([2.0]), 0.7)],
}
NORMAL = torch.distributions.Normal(tensor(0.0), tensor(1.0))


def moments(model, x):
    posterior = model.posterior(x[None])
    return posterior.mean[0], posterior.variance[0].sqrt()


def q_mu2(mu, sigma):
    return (mu[1] - 0.6).relu() ** 2 + (mu[2] - 0.2) ** 2


def q_exp(mu, sigma):
    return (mu[1] - 0.6 - sigma[1]).relu() ** 2 + ((mu[2] - 0.2).abs() - sigma[2]).relu() ** 2


def improvement(mu, sigma):
    z = (mu[0] - 2.0) / sigma[0]
    return sigma[0] * (z * NORMAL.cdf(z) + NORMAL.log_prob(z).exp())


def chance(mu, sigma):
    second = NORMAL.cdf((0.8 - mu[2]) / sigma[2]) - NORMAL.cdf((0.1 - mu[2]) / sigma[2])
    return NORMAL.cdf((0.9 - mu[1]) / sigma[1]) * second


def lagrangian_parts(model, x):
    mu, _ = moments(model, x)
    g = torch.cat([-x, x - 1, (1 - x[0] - x[1])[None], mu[1:2] - 0.6])
    g, h = g[g >= -0.1], torch.stack([2 * x[2] - 0.7, mu[2] - 0.2])
    c = torch.cat([g, h])
    rows = torch.stack([torch.autograd.grad(v, x, create_graph=True)[0] for v in (-mu[0], *c)])
    return -mu[0], rows[0], g, h, rows[1:]


def q_lagrangian(model, x, rho=10.0):
    f, df, g, h, J = lagrangian_parts(model, x)
    w, c = g.relu().square().sum() + h @ h, torch.cat([g, h])
    psi = -torch.linalg.solve(
        J @ J.T + torch.diag(100 * torch.cat([g**2, 0 * h]) + 100 * w), J @ df
    )
    psi = torch.cat([psi[: len(g)].relu(), psi[len(g) :]])
    slack = (psi[: len(g)] / (2 * rho) + g).clamp_max(0)
    return f + psi @ c + rho * (c @ c - slack @ slack) + 100 * q_exp(*moments(model, x))


def plain(formula):
    return lambda model, x: formula(*moments(model, x))


CASES = {
    "q_mu2": (ours.ConstraintPenalty, {}, plain(q_mu2)),
    "q_exp": (ours.ExplorationPenalty, {}, plain(q_exp)),
    "UC": (
        ours.PenalizedConfidenceBound,
        {"omega": 2.0, "maximize": False, "penalty_weight": 7.0},
        plain(lambda m, s: m[0] - 2 * s[0] + 7 * q_mu2(m, s) + 100 * q_exp(m, s)),
    ),
    "EI": (
        ours.PenalizedExpectedImprovement,
        {"best_f": 2.0},
        plain(lambda m, s: -improvement(m, s) + 100 * q_mu2(m, s) + 100 * q_exp(m, s)),
    ),
    "cEI": (
        ours.FeasibilityWeightedImprovement,
        {"best_f": 2.0, "constraints": INEQUALITIES},
        plain(lambda m, s: -improvement(m, s) * chance(m, s)),
    ),
    "cUC": (
        ours.FeasibilityWeightedConfidenceBound,
        {"omega": 1.0, "constraints": INEQUALITIES},
        plain(lambda m, s: (-m[0] - s[0]) * chance(m, s)),
    ),
    "q_L": (ours.ExactAugmentedLagrangian, {"bounds": BOUNDS, "rho": 10.0, **LINEAR}, q_lagrangian),
}


def stock_model(kind):
    X = rand(12, 3)
    if kind == "single task":
        return SingleTaskGP(X, wavy(X)).eval()
    first = wavy_model().subset_output([0])
    return ModelListGP(first, *(SingleTaskGP(X, wavy(X)[:, [i]]) for i in (1, 2))).eval()


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("kind", ["rbf", "matern52", "single task", "list"])
def test_values_and_gradients(case, kind):
    build, options, reference = CASES[case]
    model = wavy_model(kernel=kind) if kind in ("rbf", "matern52") else stock_model(kind)
    acquisition = build(model, **{"constraints": MIXED} | options)
    X = torch.cat([rand(3, 1, 3, seed=4), tensor([[[0.02, 0.97, 0.36]]])]).requires_grad_()
    values = acquisition(X)
    values.sum().backward()
    with torch.no_grad():
        assert_close(acquisition(X.detach()), values)
    for point, value, slope in zip(X.detach()[:, 0], values, X.grad[:, 0], strict=True):
        x = point.clone().requires_grad_()
        q = reference(model, x)
        gradient = torch.autograd.grad(q, x)[0]
        assert_close((value, slope), (-q, -gradient))
        surrogate = surrogate_of(model, point.numpy() + 0.1, point)
        fast = acquisition._q_with_gradient(surrogate, np.full(3, -0.1))
        assert_close((tensor(fast[0]), tensor(fast[1])), (q, gradient))


def test_the_multipliers_minimize_psi():
    model, x = wavy_model(), tensor([0.02, 0.97, 0.36]).requires_grad_()
    _, df, g, h, J = (t.detach().numpy() for t in lagrangian_parts(model, x))
    w = (np.maximum(g, 0) ** 2).sum() + h @ h

    def psi_function(psi):
        complementarity = ((g * psi[: len(g)]) ** 2).sum()
        return ((df + psi @ J) ** 2).sum() + 100 * complementarity + 100 * w * psi @ psi

    expected = minimize(psi_function, np.zeros(len(J)), tol=1e-12).x
    formula = ours.ExactAugmentedLagrangian(
        model, constraints=MIXED, bounds=BOUNDS, **LINEAR
    )._lagrangian
    point = x.detach().numpy()
    mean, jacobian = surrogate_of(model, point, x).means(0 * point)
    found = formula.multipliers(formula.keep(Moments(point, mean, 0 * mean, jacobian)), df)[0]
    np.testing.assert_allclose(np.sort(found), np.sort(expected), atol=1e-6)


def test_a_negative_multiplier_makes_no_false_minimum():
    problem = ConstrainedRosenbrock(2)
    x = np.array([1.3896, -0.2633])  # On the constraint, where the multiplier is -453.
    values, jacobian = problem.simulate(x)
    model = GradientGP(tensor(x[None]), tensor(np.array([values])), tensor(jacobian[None]))
    acquisition = ours.ExactAugmentedLagrangian(
        model, bounds=problem.bounds, constraints=problem.constraints, maximize=False
    )
    assert -acquisition(tensor(x[None])).item() == pytest.approx(values[0], abs=1e-3)


def test_the_lagrangian_is_finite_with_dependent_constraints():
    model, X = wavy_model().subset_output([0, 1, 1]), tensor([[[0.3, 0.4, 0.5]]]).requires_grad_()
    mean = model.posterior(X).mean.detach().flatten()
    limits = {i: (mean[1].item(), mean[1].item()) for i in (1, 2)}
    twice = [(torch.tensor([0]), tensor([1.0]), 0.3)] * 2
    value = ours.ExactAugmentedLagrangian(
        model, constraints=limits, bounds=BOUNDS, equality_constraints=twice
    )(X)
    value.backward()
    assert value.item() == pytest.approx(mean[0].item())
    assert X.grad.isfinite().all()


@pytest.mark.parametrize("case", ["cEI", "cUC"])
def test_the_baselines_refuse_equalities(case):
    build, options, _ = CASES[case]
    with pytest.raises(UnsupportedError, match=r"equality constraints on outputs \[2\]"):
        build(wavy_model(), **options | {"constraints": MIXED})


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"constraints": {3: (0, 1)}}, "output 3"),
        ({"constraints": {1: (2, 1)}}, r"constraints\[1\]"),
        ({"objective_index": 5}, "objective_index"),
        ({"omega": -1}, "omega"),
    ],
)
def test_bad_input_is_named(options, text):
    with pytest.raises(ValueError, match=text):
        ours.PenalizedConfidenceBound(wavy_model(), **options)
