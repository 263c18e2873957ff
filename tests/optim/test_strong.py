import numpy as np
import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from gpytorch.mlls import SumMarginalLogLikelihood
from torch.testing import assert_close

from botorch_nlc.acquisition import ExactAugmentedLagrangian, PenalizedConfidenceBound
from botorch_nlc.models import GradientGP
from botorch_nlc.optim import Enforcement, TrustRegion, optimize_acqf_strong
from tests.helpers import fitted, rand, tensor, wavy_model, with_gradients

# A schedule leaves some violation by design. test_drop_in.py checks that it is reported.
pytestmark = pytest.mark.filterwarnings("ignore:A candidate does not meet the constraints")
BOUNDS = tensor([[-2.0, -2.0], [2.0, 2.0]])
CIRCLE = {1: (1.0, 1.0)}
NOW = Enforcement.immediate()


def outputs(X):
    return torch.stack([X.sum(-1), X.square().sum(-1)], -1)


@pytest.fixture(scope="module")
def model():
    return fitted(GradientGP(*with_gradients(outputs, 4 * rand(12, 2) - 2)), starts=5)


def best(model, x_best, constraints=CIRCLE, **options):
    """Maximize the objective's mean alone, so that only the enforcement holds it back."""
    acquisition = PenalizedConfidenceBound(model)
    X, value = optimize_acqf_strong(
        acquisition, BOUNDS, constraints=constraints, x_best=tensor(x_best), **options
    )
    assert X.shape == (1, 2)
    assert_close(value, acquisition(X[None])[0], atol=1e-5, rtol=0)
    return X[0]


def violation(model, x):
    return model.posterior(torch.as_tensor(x, dtype=torch.double)[None]).mean[0, 1].item() - 1


def zeta(z):
    return 10 * z / (10 * z + 1)


def test_stage_one_ignores_the_constraints(model):
    assert_close(best(model, [0.0, 0.0], enforcement=Enforcement(min_points=13)), BOUNDS[1])


def test_stage_two_shrinks_the_penalty(model):
    start = violation(model, [1.5, -1.0]) ** 2
    assert start > 1
    assert violation(model, best(model, [1.5, -1.0])) ** 2 == pytest.approx(zeta(start) * start)


@pytest.mark.parametrize("x_best", [[1.1, 0.2], [0.5, 0.5]])
def test_stage_three_shrinks_each_violation(model, x_best):
    start = abs(violation(model, x_best))
    assert violation(model, best(model, x_best)) == pytest.approx(zeta(start) * start, rel=1e-5)


def test_a_true_equality_from_an_infeasible_start(model):
    x = best(model, [-1.9, 0.3], enforcement=NOW)
    assert abs(violation(model, x)) < 1e-7
    assert_close(x, tensor([0.5, 0.5]).sqrt(), atol=1e-3, rtol=0)


@pytest.mark.parametrize("x_best", [[1.8, 0.0], [1.2, 0.0]])
def test_a_limit_out_of_reach_is_relaxed_to_the_least_violation(model, x_best):
    x = best(model, x_best, trust_region=TrustRegion(1e-3))
    assert_close(x, tensor([x_best[0] - 1e-3, 0.0]), atol=2e-6, rtol=0)


@pytest.mark.parametrize("radius", [1e-1, 1e-4, 1e-8])
def test_a_small_radius(model, radius):
    level = violation(model, [1.0, 0.0]) + 1
    x = best(model, [1.0, 0.0], {1: (level, level)}, trust_region=TrustRegion(radius))
    step = (x - tensor([1.0, 0.0])) / radius
    assert step.norm().item() == pytest.approx(1, abs=1e-6)
    # The mean itself is rounded at about 1e-10.
    crossing = tensor([-radius / 2, (1 - radius**2 / 4) ** 0.5])  # Of the two circles.
    assert_close(step, crossing, atol=1e-3 + 1e-10 / radius, rtol=0)


def test_the_variance_trust_region():
    model, bounds = wavy_model(), tensor([[-1.0] * 3, [2.0] * 3])
    acquisition = PenalizedConfidenceBound(model, omega=100.0)
    region = TrustRegion(5.0, max_relative_variance=0.04)
    X, _ = optimize_acqf_strong(acquisition, bounds, x_best=rand(6, 3)[0], trust_region=region)
    assert (model.posterior(X).variance[0, 0] / 2.0).item() == pytest.approx(0.04, rel=1e-5)


def test_linear_constraints_and_fixed_features(model):
    row = [(torch.tensor([0, 1]), tensor([-1.0, 1.0]), 1.0)]
    for kind in ("inequality_constraints", "equality_constraints"):
        x = best(model, [1.0, -1.0], enforcement=NOW, **{kind: row})
        assert x[1] - x[0] >= 1 - 1e-12
        assert_close(x, tensor([0.0, 1.0]), atol=1e-3, rtol=0)
    x = best(model, [0.0, -1.0], enforcement=NOW, fixed_features={0: 0.6})
    assert x[0] == 0.6 and x[1].item() == pytest.approx(0.8, abs=1e-3)
    assert best(model, [0.0, 0.0], fixed_features={0: 0.1, 1: 0.2}).tolist() == [0.1, 0.2]


def test_the_lagrangian_within_a_trust_region(model):
    acquisition = ExactAugmentedLagrangian(model, constraints=CIRCLE, bounds=BOUNDS)
    x_best = tensor([1.0, 0.0])
    X, _ = optimize_acqf_strong(acquisition, BOUNDS, x_best=x_best)
    assert_close(X[0], tensor([0.5, 0.5]).sqrt(), atol=1e-3, rtol=0)
    X, _ = optimize_acqf_strong(acquisition, BOUNDS, x_best=x_best, trust_region=TrustRegion(0.1))
    assert (X - x_best).norm().item() == pytest.approx(0.1) and X[0, 1] > 0.09


def test_a_stock_acquisition_function(model):
    first = ScalarizedPosteriorTransform(tensor([1.0, 0.0]))
    acquisition = UpperConfidenceBound(model, 0.1, posterior_transform=first)
    state = torch.get_rng_state()
    X, _ = optimize_acqf_strong(
        acquisition,
        BOUNDS,
        constraints=CIRCLE,
        x_best=tensor([1.0, 0.0]),
        enforcement=NOW,
        num_restarts=1,
    )
    assert_close(X[0], tensor([0.5, 0.5]).sqrt(), atol=1e-3, rtol=0)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("method", ["strong", "lagrangian"])
def test_a_loop_with_stock_gps_meets_a_black_box_equality(method):
    X, bounds, limits = rand(8, 2), tensor([[0, 0], [1, 1]]), {1: (0.5, 0.5)}
    for _ in range(7):
        Y = outputs(X)
        model = ModelListGP(*(SingleTaskGP(X, Y[:, [i]]) for i in range(2)))
        fit_gpytorch_mll(SumMarginalLogLikelihood(model.likelihood, model))
        x_best = X[(Y[:, 0] - 10 * (Y[:, 1] - 0.5).abs()).argmax()]
        if method == "strong":
            acquisition, given = PenalizedConfidenceBound(model, constraints=limits), limits
        else:
            acquisition, given = (
                ExactAugmentedLagrangian(model, constraints=limits, bounds=bounds),
                None,
            )
        new, _ = optimize_acqf_strong(
            acquisition, bounds, constraints=given, x_best=x_best, num_restarts=1
        )
        X = torch.cat([X, new])
    assert_close(outputs(X[-1]), tensor([1.0, 0.5]), atol=3e-3, rtol=0)


def test_many_variables_reach_a_kkt_point():
    d = 150
    X = 1 / np.sqrt(d) + 0.02 * (rand(4, d) - 0.5)
    model = fitted(GradientGP(*with_gradients(outputs, X)), starts=0, max_evals=0)
    bounds = torch.stack([X[0] - 1, X[0] + 1])
    bounds[1, :10] = X[0, :10]
    found, _ = optimize_acqf_strong(
        PenalizedConfidenceBound(model),
        bounds,
        constraints=CIRCLE,
        x_best=X[0],
        enforcement=NOW,
        trust_region=TrustRegion(0.03),
        num_restarts=1,
    )
    assert abs(violation(model, found[0])) < 1e-7 and (found <= bounds[1]).all()
    # The gradient lies in the span of the active normals: the circle's, the ball's, the bounds'.
    slope, normal = (model.gradient_posterior(found, output_index=i).mean[0, 10:] for i in (0, 1))
    normals = torch.stack([normal, (found - X[0])[0, 10:]], -1)
    residual = slope - normals @ torch.linalg.lstsq(normals, slope[:, None]).solution[:, 0]
    assert residual.norm() < 1e-3 * slope.norm()


def test_bad_input_is_named(model):
    with pytest.raises(ValueError, match="x_best must be a vector of length 2"):
        best(model, [0.0])
    with pytest.raises(ValueError, match="fixed_features"):
        best(model, [0.0, 0.0], fixed_features={0: 3.0})
    with pytest.raises(ValueError, match="contradict"):
        best(model, [0.0, 0.0], inequality_constraints=[(torch.tensor([0]), tensor([1.0]), 3.0)])
    with pytest.raises(ValueError, match="radius"):
        TrustRegion(0.0)
