"""Samples and paths have the posterior's moments."""

from functools import partial

import pytest
import torch
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.acquisition.thompson_sampling import PathwiseThompsonSampling
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from botorch.sampling import SobolQMCNormalSampler
from botorch.sampling.pathwise import (
    draw_kernel_feature_paths,
    draw_matheron_paths,
    gaussian_update,
    get_matheron_path_model,
)
from gpytorch.kernels import Matern52KernelGrad, PolynomialKernelGrad, RBFKernelGrad, ScaleKernel
from gpytorch.means import LinearMeanGrad
from torch.testing import assert_close

from botorch_nlc.models import GradientGP
from tests.helpers import rand, tensor, wavy, with_gradients

X, Y, DY = DATA = with_gradients(wavy, rand(8, 2))
MANY = torch.Size([400])


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


def assert_moments(samples, posterior):
    z = (samples - posterior.mean) / posterior.variance.sqrt()
    assert z.mean(0).abs().max() < 0.3 and z.std(0).min() > 0.6 and z.std(0).max() < 1.5


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_samples_in_any_units(unit):
    model, points = GradientGP(X, unit * Y, unit * DY), torch.cat([X, rand(100, 2, seed=1)])
    summed = ScalarizedPosteriorTransform(tensor([0.3, 1.0, 0.7]))
    values, slopes = model.posterior(points), model.gradient_posterior(points)
    listed = ModelListGP(*(model.subset_output([i]) for i in range(3))).posterior(points)
    for posterior, expected in ((values, values), (slopes, slopes), (listed, values)):
        assert_moments(posterior.rsample(MANY), expected)
        assert_moments(SobolQMCNormalSampler(MANY, seed=0)(posterior), expected)
    samples = model.posterior(points, posterior_transform=summed).rsample(MANY)
    ratio = samples.var(0)[:, 0] / (values.variance @ summed.weights**2)
    assert ratio.min() > 0.6 and ratio.max() < 1.5


@pytest.mark.parametrize("kind", ["rbf", "matern52", "rq", "noisy", "sum"])
def test_paths_have_the_posterior_moments(kind):
    options, dY = {"kernel": kind}, DY.clone()
    if kind == "noisy":
        options, dY[:3] = {"train_Yvar": 0.01 + 0 * Y, "train_dYvar": 0.1 + 0 * DY}, torch.nan
    elif kind == "sum":
        kernel = ScaleKernel(RBFKernelGrad()) + Matern52KernelGrad()
        options = {"covar_module": kernel, "mean_module": LinearMeanGrad(2)}
    model, points = GradientGP(X, Y, dY, **options), 1.4 * rand(10, 2, seed=1) - 0.2
    samples = draw_matheron_paths(model, MANY)(points)
    assert samples.shape == (400, 3, 10)
    assert_moments(samples.mT, model.posterior(points))


def test_paths_match_the_gradients_and_serve_thompson_sampling():
    model = GradientGP(*DATA)
    path, points = get_matheron_path_model(model), X.clone().requires_grad_()
    (slopes,) = torch.autograd.grad(path(points)[:, 2].sum(), points)
    assert_close(slopes, DY[:, 2], atol=1e-2, rtol=0)
    first = LinearMCObjective(tensor([1.0, 0.0, 0.0]))
    listed = ModelListGP(*(model.subset_output([i]) for i in range(3)))
    for acquisition in (
        PathwiseThompsonSampling(model, first),
        PathwiseThompsonSampling(listed, first),
        PathwiseThompsonSampling(model.subset_output([0])),
    ):
        assert_close(acquisition(X.view(4, 2, 2)), Y[:, 0].view(4, 2).sum(-1), atol=1e-2, rtol=0)


def test_prior_paths_and_refusals():
    model = GradientGP(X, Y[:, :1], DY[:, :1])
    fewer = partial(draw_kernel_feature_paths, num_features=256)
    samples = fewer(model, MANY)(X)
    assert_close(samples.var(0), model.forward(X).variance, rtol=0.3, atol=0)
    assert draw_matheron_paths(model, MANY, prior_sampler=fewer)(X).shape == (400, 8)
    for call in (
        lambda: draw_matheron_paths(model, MANY, update_strategy=print),
        lambda: gaussian_update(model, samples),
        lambda: draw_matheron_paths(model.fantasize(X[:1], SobolQMCNormalSampler(MANY)), MANY),
        lambda: draw_matheron_paths(GradientGP(*DATA, covar_module=PolynomialKernelGrad(2)), MANY),
    ):
        with pytest.raises(UnsupportedError):
            call()
