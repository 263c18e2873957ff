"""`GradientGP` as a GPyTorch model: its modules, prior, likelihood and training."""

import pytest
import torch
from botorch.exceptions import ModelFittingError, UnsupportedError
from botorch.models.transforms import Standardize
from botorch.optim.fit import fit_gpytorch_mll_scipy
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import kernels, means
from gpytorch.constraints import Interval
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.priors import NormalPrior, UniformPrior
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from botorch_nlc.models import GradientGP
from tests.helpers import fitted, rand, tensor, wavy, with_gradients

X, Y, DY = DATA = with_gradients(wavy, rand(5, 2))
ONE = X, Y[:, :1], DY[:, :1]
TEST = rand(2, 5, 2, seed=1)
THREE = torch.Size([3])
STOCK = {"rbf": kernels.RBFKernelGrad, "matern52": kernels.Matern52KernelGrad}


def scaled(kind="rbf", batch=(), **options):
    batch = torch.Size(batch)
    base = STOCK[kind](ard_num_dims=2, batch_shape=batch, **options)
    return kernels.ScaleKernel(base, batch_shape=batch)


def likelihood_of(model):
    mll = ExactMarginalLogLikelihood(model.likelihood, model.train())
    return mll(model(*model.train_inputs), model.train_targets) * len(model.train_inputs[0])


def twins(kind, data=DATA, **options):
    """One model by the structured solver, and the same by GPyTorch's kernel and mean."""
    fast = GradientGP(*data, kernel=kind, **options)
    fast.lengthscale = 0.4 + rand(3, data[0].shape[-1], seed=2)
    base = STOCK[kind](ard_num_dims=data[0].shape[-1], batch_shape=THREE)
    general = GradientGP(
        *data,
        covar_module=kernels.ScaleKernel(base, batch_shape=THREE),
        mean_module=means.ConstantMeanGrad(batch_shape=THREE),
        **options,
    )
    fast.mean_constant = fast.mean_constant + 0.3
    for name in ("lengthscale", "outputscale", "mean_constant", "inferred_noise"):
        setattr(general, name, getattr(fast, name))
    return fast, general


@pytest.mark.parametrize("kind", STOCK)
@pytest.mark.parametrize("case", ["plain", "wide", "noisy"])
def test_the_structured_path_equals_the_general_one(kind, case):
    data, options = with_gradients(wavy, rand(5, 14 if case == "wide" else 2)), {}
    if case == "noisy":
        data[2][1, 0], options = torch.nan, {"train_Yvar": 0.01 * rand(5, 3), "infer_noise": True}
    results = []
    for model in twins(kind, data, max_condition=1e6, **options):  # The nugget matters here.
        points = torch.stack([data[0], rand(*data[0].shape, seed=1)]).requires_grad_()
        values, slopes = model.posterior(points), model.gradient_posterior(points, output_index=2)
        found = [values.mean, values.mvn.covariance_matrix, slopes.mean, slopes.variance]
        found += torch.autograd.grad(model.posterior(points[0]).mean.sum(), points)
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        found.append(model.fantasize(points[1:, :1], sampler).posterior(points[1]).mean)
        found.append(model.subset_output([2, 0]).subset_output([0]).posterior(points).mean)
        found.append(likelihood_of(model))
        found[-1].sum().backward()
        kernel = model.covar_module
        for part, name in ((kernel.base_kernel, "lengthscale"), (kernel, "outputscale")):
            raw = getattr(part, f"raw_{name}")
            found.append(raw.grad / torch.autograd.grad(getattr(part, name).sum(), raw)[0])
        (raw,) = model.mean_module.parameters()
        found.append(raw.grad / getattr(model.mean_module, "unit", 1.0))
        results.append([*found, model.likelihood.noise_covar.raw_change.grad])
    assert_close(*results, atol=1e-6, rtol=1e-5)


def test_the_prior_and_the_likelihood_equal_dense_ones():
    kernel = kernels.PolynomialKernelGrad(power=3) + scaled("matern52")
    model = GradientGP(
        *ONE, covar_module=kernel, mean_module=means.LinearMeanGrad(2), max_condition=1e15
    )
    K, mean = kernel(X).to_dense(), model.mean_module(X)
    prior = model.train()(X)
    assert_close((prior.mean, prior.covariance_matrix), (mean[:, 0], K[::3, ::3]))
    y = torch.cat([Y[:, :1], DY[:, 0]], -1)
    assert_close(likelihood_of(model), MultivariateNormal(mean.flatten(), K).log_prob(y.flatten()))
    gain = kernel(TEST[0], X).to_dense()[::3] @ torch.linalg.solve(K, (y - mean).flatten())
    assert_close(model.posterior(TEST).mean[0, :, 0], model.mean_module(TEST[0])[:, 0] + gain)


@pytest.mark.parametrize("data", [ONE, DATA], ids=["one", "three"])
def test_the_likelihood_adds_the_observation_noise(data):
    model = GradientGP(*data, train_Yvar=rand(*data[1].shape), infer_noise=True).eval()
    model.inferred_noise = tensor([0.2, 0.3])
    expected = model.posterior(TEST, observation_noise=True).mvn
    assert_close(model.likelihood(model(TEST)).covariance_matrix, expected.covariance_matrix)
    values = wavy(TEST[0])[:, : model.num_outputs]
    each = [model.posterior(TEST[0], [i], True).mvn.log_prob(y) for i, y in enumerate(values.T)]
    assert_close(model.likelihood(model(TEST[0])).log_prob(values.squeeze(-1)), sum(each))
    tiny = GradientGP(data[0], 1e-8 * data[1], 1e-8 * data[2]).eval()
    assert tiny.likelihood(tiny(TEST)).variance.max() < 1e-16


def test_adam_and_scipy_reach_the_fit_in_small_units():
    unit = 1e-7
    data = X / unit, unit * ONE[1], unit**2 * ONE[2]
    best = likelihood_of(fitted(GradientGP(*data, kernel="matern52"), starts=5))
    model = GradientGP(*data, kernel="matern52")
    adam = torch.optim.Adam(model.parameters(), 0.2)
    for _ in range(100):
        adam.zero_grad()
        (-likelihood_of(model)).backward()
        adam.step()
    assert best - 0.1 < likelihood_of(model) < best + 1e-3
    model = GradientGP(*data, kernel="matern52")
    fit_gpytorch_mll_scipy(ExactMarginalLogLikelihood(model.likelihood, model))
    assert_close(likelihood_of(model), best, atol=1e-2, rtol=0)


@pytest.mark.parametrize("unit", [1.0, 1e6])
def test_a_stock_kernel_is_fitted_as_well_as_ours_in_any_units(unit):
    data, state = (X / unit, unit * (ONE[1] + 50), unit**2 * ONE[2]), torch.get_rng_state()
    ours = fitted(GradientGP(*data), starts=5)
    stock = GradientGP(*data, covar_module=scaled(), mean_module=means.ConstantMeanGrad())
    assert not fitted(stock, starts=5).training and torch.equal(state, torch.get_rng_state())
    assert_close(likelihood_of(stock), likelihood_of(ours), atol=1e-2, rtol=0)


def test_adam_keeps_the_default_mean_near_the_data():
    model = GradientGP(3 * X, *with_gradients(wavy, 3 * X)[1:], covar_module=scaled())
    first, adam = model.mean_constant, torch.optim.Adam(model.parameters(), 0.1)
    (-likelihood_of(model).sum()).backward()
    adam.step()
    assert ((model.mean_constant - first).abs() < wavy(3 * X).std(0)).all()


def test_priors_bounds_and_frozen_parameters_count():
    model = GradientGP(*ONE)
    model.register_prior("short", NormalPrior(0.05, 1e-3), "lengthscale")
    assert_close(fitted(model, starts=3).lengthscale, tensor([[0.05, 0.05]]), atol=1e-3, rtol=0)
    longer = model.condition_on_observations(TEST[0, :1], wavy(TEST[0, :1])[:, :1])
    assert fitted(longer, starts=0, max_evals=5).lengthscale.max() < 0.06
    model = GradientGP(*ONE, covar_module=scaled(lengthscale_constraint=Interval(0.1, 0.2)))
    assert 0.19 < fitted(model, starts=0, max_evals=20).lengthscale.max() < 0.2001
    model = GradientGP(*ONE)
    before = model.lengthscale, model.outputscale
    model.covar_module.raw_outputscale.requires_grad_(False)
    fitted(model, starts=0, max_evals=3)
    assert (model.lengthscale != before[0]).all() and model.outputscale == before[1]


def test_a_failed_fit_changes_nothing():
    model = GradientGP(*ONE)
    model.register_prior("impossible", UniformPrior(-2.0, -1.0), "outputscale")
    before = {key: value.clone() for key, value in model.state_dict().items()}
    with pytest.raises(ModelFittingError):
        fitted(model, starts=2)
    assert_close(model.state_dict(), before)


@pytest.mark.parametrize("kind", STOCK)
def test_a_stock_kernel_takes_clustered_points(kind):
    data = with_gradients(wavy, 0.5 + 1e-9 * X)
    model = fitted(GradientGP(*data, covar_module=scaled(kind)), starts=3, max_evals=3)
    assert_close(model.posterior(data[0]).mean, data[1])
    assert_close(model.gradient_posterior(data[0]).mean, data[2][:, 0], atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"covar_module": kernels.ScaleKernel(kernels.RBFKernel())},
        {"covar_module": kernels.RBFKernelGrad() + kernels.RBFKernel()},
        {"covar_module": kernels.RBFKernelGrad() * kernels.RBFKernelGrad()},
        {"covar_module": kernels.RBFKernelGrad(active_dims=[0])},
        {"covar_module": kernels.RBFKernelGradGrad()},
        {"covar_module": scaled(batch=[2])},
        {"covar_module": scaled(), "outcome_transform": Standardize(3)},
        {"mean_module": means.ConstantMean()},
    ],
)
def test_modules_that_do_not_fit_are_refused(options):
    with pytest.raises(UnsupportedError, match=next(iter(options))):
        GradientGP(*DATA, **options)


def test_training_that_would_drop_the_gradients_is_refused():
    model = GradientGP(*ONE).train()
    for call in (
        lambda: model(X[:3]),
        lambda: ExactMarginalLogLikelihood(GaussianLikelihood(), model)(model(X), Y[:, 0]),
        lambda: model.set_train_data(X, Y[:, 0]),
    ):
        with pytest.raises(UnsupportedError):
            call()
