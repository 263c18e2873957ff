"""Kernels, the nugget, both solvers and the likelihood, against GPyTorch and autograd."""

import numpy as np
import pytest
import torch
from gpytorch.kernels import Matern52KernelGrad, RBFKernelGrad, RQKernel
from torch.autograd.functional import hessian, jacobian

from botorch_nlc.gp import likelihood as likelihood_module
from botorch_nlc.gp.covariance import require_factorizable
from botorch_nlc.gp.kernels import Profile, gram, kernel_named
from botorch_nlc.gp.likelihood import (
    Hyperparameters,
    KernelConfig,
    Nugget,
    Observations,
    Process,
)
from botorch_nlc.models.posterior import Query, prior_covariance
from botorch_nlc.models.surrogate import ProcessSurrogate
from tests.helpers import rand, tensor, wavy, with_gradients

kernels = pytest.mark.parametrize("name", ["rbf", "matern52", "rq"])


def preconditioned(kernel, z):
    u = z[:, None] - z
    k = kernel.profile((u**2).sum(-1) / 2)
    return gram(u[None], Profile(*(part[None] for part in k)))[0], k


def observations(X, **options):
    _, Y, dY = with_gradients(wavy, X)
    return Observations(X.numpy(), np.column_stack([Y[:, 0], dY[:, 0]]), **options)


@pytest.mark.parametrize("name", ["rbf", "matern52"])
def test_kernels_equal_gpytorch(name):
    X, lengthscale, kernel = rand(5, 3), tensor([0.4, 1.0, 2.5]), kernel_named(name)
    oracle = {"rbf": RBFKernelGrad, "matern52": Matern52KernelGrad}[name](ard_num_dims=3).double()
    oracle.lengthscale = lengthscale
    expected = oracle(X).to_dense().detach()
    gamma = kernel.gamma_times_lengthscale / lengthscale
    units = np.tile(np.append(1.0, gamma), 5)
    ours = preconditioned(kernel, (X * gamma).numpy())[0] * np.outer(units, units)
    np.testing.assert_allclose(ours, expected, atol=1e-9)
    query = Query(X, gradients=True)
    np.testing.assert_allclose(prior_covariance(kernel, gamma, query, query), expected, atol=1e-9)


def test_the_rational_quadratic_equals_gpytorch_and_its_derivatives():
    oracle = RQKernel(ard_num_dims=3).double()
    oracle.lengthscale, oracle.alpha = tensor([1.0, 1.0, 1.0]), tensor(1.0)
    X = rand(2, 3)

    def k(both):
        return oracle.forward(both[None, :3], both[None, 3:]).squeeze()

    slope, bend = jacobian(k, X.flatten()), hessian(k, X.flatten())
    ours = preconditioned(kernel_named("rq"), X.numpy())[0][:4, 4:]
    np.testing.assert_allclose(ours[0], [k(X.flatten()).item(), *slope[3:]])
    np.testing.assert_allclose(ours[1:], np.column_stack([slope[:3], bend[:3, 3:]]))


@kernels
@pytest.mark.parametrize("delta", [-0.6, 1e-2, 3.0])
def test_increments_equal_differences_of_the_profile(name, delta):
    kernel, rho = kernel_named(name), np.array([0.7, 5.0])
    at, end = kernel.profile(rho), kernel.profile(rho + delta)
    rests = [end.k0 - at.k0 + at.k1 * delta, end.k1 - at.k1 + at.k2 * delta]
    expected = [*rests, end.k1 - at.k1, end.k2 - at.k2]
    np.testing.assert_allclose(kernel.increments(rho, at, np.full(2, delta)), expected)


@kernels
@pytest.mark.parametrize("seed", range(12))
def test_the_condition_number_is_bounded(name, seed):
    rng = np.random.default_rng(seed)
    n, d, bound = rng.integers(2, 12), rng.integers(1, 7), 10.0 ** rng.integers(2, 11)
    z = rng.normal(size=(n, d)) * [0.0, 1e-12, 1e-4, 1.0][seed % 4]
    matrix, k = preconditioned(kernel_named(name), z)
    eta = Nugget(z, k, bound).value
    assert eta == pytest.approx(np.abs(matrix).sum(1).max() / (bound - 1))
    noise = 10.0 ** rng.uniform(-12, 6, len(matrix)) * rng.integers(2, size=len(matrix))
    for relative in (0 * noise, noise):
        full = matrix + np.diag(relative + eta * (1 + relative))
        assert np.linalg.cond(full / np.sqrt(np.outer(1 + relative, 1 + relative))) <= bound * 1.001


@kernels
@pytest.mark.parametrize("layout", ["generic", "collinear", "duplicates", "identical", "missing"])
def test_the_subspace_solver_equals_the_dense_one(name, layout, monkeypatch):
    X = rand(6, 12)
    if layout == "collinear":
        X = X[0] + rand(6, 1, seed=2) * X[1]
    elif layout in ("duplicates", "identical"):
        X = X[[0, 1, 1, 2, 0, 3] if layout == "duplicates" else [0] * 6]
    data, config = observations(X), KernelConfig(kernel_named(name), 1e7)
    hyper, x = Hyperparameters(0.5 + rand(12, seed=1).numpy()), rand(12, seed=3).numpy()

    if layout == "missing":
        data.y[2, 1:] = np.nan

    def everything(split):
        process = Process(data, config, hyper)
        assert bool(process.covariance.points.across) == split
        surrogate = ProcessSurrogate([process], x, np.ones(12, dtype=bool))
        variance = np.array(np.append(*surrogate.variances(0 * x, np.arange(1)))) / process.variance
        return [process.loss, process.gradient().gamma, *surrogate.means(0 * x), variance]

    split = everything(True)
    monkeypatch.setattr(likelihood_module, "_SMALL", np.inf)
    for ours, dense in zip(split, everything(False), strict=True):
        np.testing.assert_allclose(ours, dense, rtol=1e-6, atol=1e-6)


def reference_loss(data, config, log_gamma, log_variance, log_noise):
    """The loss written the plain way, in the user's units, for autograd."""
    X, gamma = tensor(data.x), log_gamma.exp()
    n, d = X.shape
    K = prior_covariance(config.kernel, gamma, Query(X, True), Query(X, True))
    scale = K.diagonal().sqrt()
    eta = (K / scale / scale[:, None]).abs().sum(1).max() / (config.max_condition - 1)
    if log_variance is not None:
        noise = log_noise.exp()[[0] + [1] * d].repeat(n) + tensor(data.noise).flatten()
        K = K + torch.diag(noise / log_variance.exp())
    y = tensor(data.y).flatten()
    kept = ~y.isnan()
    K, y = (K + eta * K.diagonal().diag())[kept][:, kept], y[kept]
    ones = tensor([1.0] + [0.0] * d).repeat(n)[kept]
    solved = torch.linalg.solve(K, ones)
    residual = y - ones * (solved @ y) / (solved @ ones)
    variance = residual @ torch.linalg.solve(K, residual) / len(y)
    if log_variance is not None:
        variance = log_variance.exp()
    return -torch.distributions.MultivariateNormal(0 * y, variance * K).log_prob(residual)


@kernels
@pytest.mark.parametrize("case", ["dense", "subspace", "missing", "noisy", "value noise"])
@pytest.mark.parametrize("size", [0.3, 3.0])  # The largest row sum is a value's, or a gradient's.
def test_the_likelihood_and_its_gradient_equal_autograd(name, case, size):
    n, d = (6, 11) if case in ("subspace", "value noise") else (7, 3)
    noisy = "nois" in case
    noise = 0.01 * rand(n, d + 1, seed=4).numpy() if noisy else None
    log_noise = tensor([-5.0, -4.0 if case == "noisy" else -np.inf]).requires_grad_()
    if case == "value noise":
        noise[:, 1:] = 0
    data, config = observations(rand(n, d), noise=noise), KernelConfig(kernel_named(name), 1e3)
    if case == "missing":
        data.y[1, 1:] = data.y[3, 2] = np.nan
    log_gamma = (rand(d, seed=1) + np.log(size / d**0.5)).requires_grad_()
    log_variance = tensor(0.3).requires_grad_() if noisy else None
    expected = reference_loss(data, config, log_gamma, log_variance, log_noise)
    expected.backward()

    extras = (np.exp(0.3), None, tuple(log_noise.exp().tolist())) if noisy else ()
    ours = Process(data, config, Hyperparameters(log_gamma.detach().exp().numpy(), *extras))
    gradient = ours.gradient()
    assert ours.loss == pytest.approx(expected.item())
    np.testing.assert_allclose(gradient.gamma, log_gamma.grad, rtol=1e-6, atol=1e-7)
    if noisy:
        assert gradient.variance == pytest.approx(log_variance.grad.item())
        np.testing.assert_allclose(gradient.noise, log_noise.grad, rtol=1e-6)


def test_a_matrix_too_large_for_memory_is_refused():
    with pytest.raises(MemoryError, match="order 10000000"):
        require_factorizable(10**7)
