"""`GradientGP` under BoTorch's own acquisition functions, optimizer and model list."""

import pytest
import torch
from botorch import acquisition as stock
from botorch.acquisition.joint_entropy_search import qJointEntropySearch
from botorch.acquisition.objective import GenericMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.predictive_entropy_search import qPredictiveEntropySearch
from botorch.acquisition.utils import get_optimal_samples
from botorch.cross_validation import batch_cross_validation, gen_loo_cv_folds, loo_cv
from botorch.exceptions import UnsupportedError
from botorch.fit import fit_gpytorch_mll
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from botorch.utils.evaluation import compute_in_sample_model_fit_metric
from gpytorch.mlls import (
    ExactMarginalLogLikelihood,
    LeaveOneOutPseudoLikelihood,
    SumMarginalLogLikelihood,
)
from torch.testing import assert_close

from botorch_nlc.models import GradientGP
from tests.helpers import rand, tensor, wavy, wavy_model, with_gradients

BOUNDS = tensor([[0, 0], [1, 1]])


def constrained_nei(model):
    return stock.qLogNoisyExpectedImprovement(
        model,
        rand(4, 2),
        objective=GenericMCObjective(lambda Z, X=None: Z[..., 0]),
        constraints=[lambda Z: Z[..., 1] - 0.9],
        sampler=SobolQMCNormalSampler(torch.Size([32]), seed=0),
    )


def assert_optimizes(acquisition, q=1):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        X, value = optimize_acqf(acquisition, BOUNDS, q, 2, 16, options={"maxiter": 15})
    size = getattr(acquisition, "get_augmented_q_batch_size", int)(q)
    assert X.shape == (q, 2)
    assert value > acquisition(rand(16, size, 2, seed=9)).median()


@pytest.mark.parametrize(
    ("build", "q"),
    [
        (lambda m: stock.LogExpectedImprovement(m.subset_output([0]), tensor(1.5)), 1),
        (lambda m: stock.UpperConfidenceBound(m.subset_output([0]), 2.0), 1),
        (lambda m: stock.qLogExpectedImprovement(m.subset_output([0]), tensor(1.5)), 2),
        (lambda m: stock.qKnowledgeGradient(m.subset_output([0]), num_fantasies=4), 2),
        (constrained_nei, 2),
    ],
    ids=["LogEI", "UCB", "qLogEI", "qKG", "qLogNEI"],
)
def test_stock_acquisition_functions(build, q):
    assert_optimizes(build(wavy_model(4, 2)), q)


def test_entropy_search_given_some_noise():
    X, Y, dY = with_gradients(wavy, rand(4, 2))
    model = GradientGP(X, Y[:, :1], dY[:, :1], train_Yvar=1e-4 + 0 * Y[:, :1])
    model.lengthscale, points = 0.3, rand(3, 1, 2, seed=4).requires_grad_()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        optima = get_optimal_samples(model, BOUNDS, 2, raw_samples=16, num_restarts=1)
        for acquisition in (
            qJointEntropySearch(model, *optima, estimation_type="MC"),
            qPredictiveEntropySearch(model, optima[0], max_ep_iterations=5),
        ):
            values = acquisition(points)
            assert torch.autograd.grad(values.sum(), points)[0].isfinite().all()
            assert values.max() > acquisition(X[:, None]).max()


def test_the_fit_metric_counts_the_gradients():
    X, Y, dY = with_gradients(wavy, rand(4, 2))
    right, wrong = GradientGP(X, Y, dY), GradientGP(X, Y, -dY)
    wrong.load_state_dict(right.state_dict())
    metrics = [compute_in_sample_model_fit_metric(model, "MLL") for model in (right, wrong)]
    assert metrics[0] > metrics[1] + 1


def test_what_would_ignore_the_gradients_is_refused():
    model, (X, Y, dY) = wavy_model(4, 2), with_gradients(wavy, rand(4, 2))
    folds = GradientGP, ExactMarginalLogLikelihood, gen_loo_cv_folds(X, Y)
    for call in (
        lambda: loo_cv(model),
        lambda: loo_cv(model.subset_output([0]), observation_noise=False),
        lambda: batch_cross_validation(*folds),
        lambda: batch_cross_validation(*folds, model_init_kwargs={"train_dY": dY[:3]}),
        lambda: fit_gpytorch_mll(LeaveOneOutPseudoLikelihood(model.likelihood, model)),
    ):
        with pytest.raises(UnsupportedError):
            call()


def test_a_float32_posterior_transform():
    model, X = wavy_model(4, 2), rand(3, 2, seed=1).float()
    transform = ScalarizedPosteriorTransform(torch.tensor([1.0, 0.5, 0.0]))
    found = model.posterior(X, posterior_transform=transform).mean[:, 0]
    assert_close(found, model.posterior(X).mean @ transform.weights.double())
    assert transform.weights.dtype == torch.float32


def test_a_posterior_transform():
    model, X, weights = wavy_model(4, 2), rand(5, 1, 2, seed=3), tensor([1.0, -2.0, 0.5])
    transform = ScalarizedPosteriorTransform(weights)
    whole, summed = model.posterior(X), model.posterior(X, posterior_transform=transform)
    assert_close(summed.mean[..., 0], whole.mean @ weights)
    assert_close(summed.variance[..., 0], whole.variance @ weights**2)
    assert_optimizes(stock.UpperConfidenceBound(model, 2.0, posterior_transform=transform))


def test_a_model_list_with_a_value_only_gp():
    X, Y, dY = with_gradients(wavy, rand(5, 2))
    models = ModelListGP(GradientGP(X, Y[:, :1], dY[:, 0]), SingleTaskGP(X, Y[:, 1:2]))
    before = models.models[0].lengthscale.clone()
    fit_gpytorch_mll(SumMarginalLogLikelihood(models.likelihood, models))
    assert not torch.equal(before, models.models[0].lengthscale)
    assert_close(models.posterior(X).mean[:, 0], Y[:, 0], atol=1e-4, rtol=0)
    assert_optimizes(constrained_nei(models))

    new = tensor([[0.05, 0.95]])
    conditioned = models.condition_on_observations([new, new], wavy(new)[:, :2])
    assert conditioned.posterior(new).mean[..., 0].item() == pytest.approx(
        wavy(new)[0, 0].item(), abs=1e-4
    )
    fantasy = models.fantasize(new, SobolQMCNormalSampler(torch.Size([3]), seed=0))
    assert fantasy.posterior(X).mean.shape == (3, 5, 2)

    fresh = ModelListGP(GradientGP(X, Y[:, :1], dY[:, 0]), SingleTaskGP(X, Y[:, 1:2]))
    fresh.load_state_dict(models.state_dict())
    assert_close(fresh.posterior(new).mean, models.posterior(new).mean)


def test_a_model_list_of_models_with_several_outputs():
    model, X = wavy_model(4, 2), rand(3, 2, 2, seed=1)
    joined = ModelListGP(model.subset_output([0, 1]), model.subset_output([2])).posterior(X)
    assert_close(joined.mean, model.posterior(X).mean)
    assert_close(joined.variance, model.posterior(X).variance)
