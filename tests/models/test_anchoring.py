"""The anchored GP that the loop uses, against the functions it is fitted to and autograd."""

import numpy as np
import pytest
import torch
from torch.autograd.functional import jacobian

from botorch_nlc.models.anchoring import fit_anchored, stiffened
from botorch_nlc.models.data import Hyperparameters, Prior
from botorch_nlc.models.kernels import kernel_named
from botorch_nlc.models.process import Process
from botorch_nlc.models.process_model import ProcessModel
from botorch_nlc.models.surrogate import AutogradSurrogate, ClosedFormSurrogate
from tests.helpers import rand, tensor, wavy, with_gradients


def anchored(function, X, kernel="rq", nonlinear=None, max_condition=1e6):
    _, Y, dY = with_gradients(function, X)
    x, y = X.numpy(), np.column_stack([Y, dY])
    nonlinear = np.ones(x.shape[1], dtype=bool) if nonlinear is None else np.array(nonlinear)
    prior, hyper = Prior(kernel_named(kernel), max_condition), np.ones(nonlinear.sum())
    process = fit_anchored(
        x, y, nonlinear, lambda data, trend, _: Process(data, prior, Hyperparameters(hyper), trend)
    )
    return process, x, y


def bent(X):
    """Nonlinear in all variables but the last."""
    return wavy(X[..., :-1])[..., 0] + 2 * X[..., -1]


@pytest.mark.parametrize("kernel", ["rbf", "matern52", "rq"])
def test_the_closed_forms_equal_autograd_through_the_posterior(kernel):
    process, x, _ = anchored(bent, rand(6, 4), kernel, [True, True, True, False])
    assert process.trend.stretch is not None and process.trend.curvature.any()
    model, point = ProcessModel([process], x), rand(4, seed=5)

    def moments(point):
        posterior = model.posterior(point[None])
        return torch.cat([posterior.mean[0], posterior.variance[0] / process.variance])

    expected = np.column_stack([moments(point), jacobian(moments, point)])
    np.testing.assert_allclose(process.mean(point.numpy()), expected[0], rtol=1e-7)
    variance = np.append(*process.relative_variance(point.numpy()))
    np.testing.assert_allclose(variance, expected[1], rtol=1e-6, atol=1e-10)


def test_a_large_nugget_does_not_blur_the_center():
    process, x, y = anchored(bent, rand(6, 4), max_condition=100.0)
    np.testing.assert_allclose(process.mean(x[0] + 1e-12), y[0], atol=1e-9)
    assert np.abs(process.mean(x[1]) - y[1]).max() > 1e-4


def test_a_separable_quadratic_is_known_off_the_span_of_the_data():
    curvature = tensor([1.0, 2, 3, 5, 8, 13, 21, 34])
    process, _, _ = anchored(lambda X: X.square() @ curvature / 2, rand(3, 8), max_condition=1e10)
    point = rand(8, seed=3)
    gradient = process.mean(point.numpy())[1:]
    np.testing.assert_allclose(gradient, curvature * point, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("sign", [1, -1])
def test_curvature_off_the_span_of_the_steps_spares_the_data_and_the_linear_variables(sign):
    mix = rand(44, 44, seed=1) - 0.5

    def coupled(X):
        return sign * (X[..., :-1] @ mix).square().sum(-1) + 2 * X[..., -1]

    plain, x, y = anchored(coupled, rand(6, 45), nonlinear=[True] * 44 + [False])
    trend, point = stiffened(plain.anchor, x, y), rand(45, seed=5).numpy()
    np.testing.assert_allclose(trend.at(x), plain.anchor.at(x), atol=1e-10)
    added = (trend.at(point[None]) - plain.anchor.at(point[None]))[0]
    assert sign * added[0] > 0.1 and abs(added[-1]) < 1e-12

    processes = [plain, Process(trend.remainder(x, y), plain.prior, plain.hyper, trend)]
    model = ProcessModel(processes, x)
    closed, automatic = ClosedFormSurrogate(processes, x[0]), AutogradSurrogate(model, x[0], mix)
    for ours, expected in zip(closed.means(point), automatic.means(point), strict=True):
        np.testing.assert_allclose(ours, expected, rtol=1e-7, atol=1e-9)
    vectors = rand(2, 45, seed=6).numpy()
    np.testing.assert_allclose(
        closed.hessian_product(point, vectors), automatic.hessian_product(point, vectors), atol=1e-8
    )
