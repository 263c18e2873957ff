"""The GP that infers a gradient from values, against autograd and known functions."""

from math import factorial

import numpy as np
import pytest
import torch

from botorch_nlc.gp.taylor.fit import Design, Observations, TaylorFit
from botorch_nlc.gp.taylor.kernel import Coordinates, Functionals, Series
from botorch_nlc.gp.taylor.search import KernelSearch

D = 3
SERIES = Series(gamma=0.7, separable=10.0)


def plain(d=D):
    return Coordinates(rate=np.zeros(d), power=1.0, gains=np.ones(d))


def observations(function, steps, *, gradient=None, is_known=None, noise=0.0, at_origin=None):
    """Of one output. `at_origin` marks the derivatives there that are observed."""
    d = steps.shape[1]
    is_known = np.zeros(steps.shape, dtype=bool) if is_known is None else is_known
    at_origin = np.zeros(d, dtype=bool) if at_origin is None else at_origin
    slopes = np.array([gradient(step) for step in steps]) if gradient else np.zeros(steps.shape)
    origin = function(np.zeros(d))
    return Observations(
        steps=steps,
        changes=np.array([[function(step) - origin] for step in steps]),
        is_known=is_known,
        derivatives=slopes[is_known][:, None],
        gradient=(at_origin * (gradient(np.zeros(d)) if gradient else 0.0))[None],
        unknown=np.eye(d)[:, ~at_origin],
        least_noise=np.array([noise]),
        most_noise=np.array([np.inf]),
    )


def searched(data, rate=None):
    rate = np.zeros(data.steps.shape[1]) if rate is None else rate
    search = KernelSearch(data, rate=rate, importance=np.ones(1), mixing=None, own_gains={})
    return search.parts()[0].fit


def gradient_of(fit, d=D):
    """Its mean and its standard deviations."""
    mean = fit.derivatives(np.zeros((d, d)), np.arange(d), np.array([0]))[:, 0]
    return mean, np.sqrt(fit.variance[0] * (fit.gradient_root**2).sum(axis=1))


def wavy(s):
    return np.exp(s[0] - 0.5 * s[1]) + np.sin(s[1] + 2 * s[2])


def wavy_gradient(s):
    growth = np.exp(s[0] - 0.5 * s[1])
    wave = np.cos(s[1] + 2 * s[2])
    return np.array([growth, wave - 0.5 * growth, 2 * wave])


def test_the_covariances_of_slopes_are_the_derivatives_of_the_documented_kernel():
    rng = np.random.default_rng(0)
    gains, mixing = rng.uniform(0.5, 2, D), rng.normal(size=(D, D))
    z, w, u, v = 0.5 * rng.normal(size=(4, D))

    def kernel(s, t):
        left = torch.tensor(z) + s * torch.tensor(u)
        right = torch.tensor(w) + t * torch.tensor(v)
        a, b = left @ torch.tensor(mixing), right @ torch.tensor(mixing)
        products = left * right * torch.tensor(gains) ** 2
        total = SERIES.separable * (a @ a) * (b @ b) / 2
        for p in range(2, 7):
            terms = (a @ b) ** p + SERIES.separable * (products**p).sum()
            total = total + SERIES.gamma ** (p - 2) / factorial(p) * terms
        return total / (1 + SERIES.separable)

    s, t = (torch.zeros((), dtype=torch.double, requires_grad=True) for _ in range(2))
    value = kernel(s, t)
    by_s, by_t = torch.autograd.grad(value, (s, t), create_graph=True)
    (by_both,) = torch.autograd.grad(by_s, t)

    def value_and_slope(point, direction):
        slope = Functionals.slopes_at(point[None], direction[None])
        return Functionals.values_at(point[None]).followed_by(slope)

    coordinates = Coordinates(np.zeros(D), 1.0, gains, mixing)
    ours = SERIES.between(coordinates.terms(value_and_slope(z, u), value_and_slope(w, v)))
    np.testing.assert_allclose(ours.ravel(), [x.item() for x in (value, by_t, by_s, by_both)])


def test_the_posterior_is_that_of_a_dense_gp_with_a_wide_prior_on_the_gradient():
    steps = np.random.default_rng(1).uniform(-1, 1, size=(7, D))
    data = observations(wavy, steps)
    fit = TaylorFit(Design(data, plain()), SERIES, noise=0.0)
    values = Functionals.values_at(steps)
    wide = 1e6
    covariance = SERIES.within(plain().terms(values, values)) + wide * steps @ steps.T
    gain = wide * np.linalg.solve(covariance, steps).T
    np.testing.assert_allclose(gradient_of(fit)[0], gain @ data.changes[:, 0], rtol=1e-4)
    expected = wide * (np.eye(D) - gain @ steps)
    np.testing.assert_allclose(fit.gradient_root @ fit.gradient_root.T, expected, atol=1e-2)


@pytest.mark.parametrize("length", [1e-3, 1e-7])
def test_short_steps_along_the_axes_give_finite_differences(length):
    data = observations(wavy, length * np.eye(D))
    np.testing.assert_allclose(gradient_of(searched(data))[0], data.changes[:, 0] / length)


def test_enough_points_determine_a_quadratic():
    rng = np.random.default_rng(2)
    hessian, slope = rng.normal(size=(D, D)), rng.normal(size=D)
    data = observations(lambda s: slope @ s + s @ hessian @ s, rng.normal(size=(16, D)))
    np.testing.assert_allclose(gradient_of(searched(data))[0], slope, atol=2e-3)


def test_the_standard_deviations_have_the_size_of_the_errors():
    """With few points they are too small by about half, for which their users allow."""
    ratios = []
    for seed in range(20):
        steps = 0.3 * np.random.default_rng(seed).normal(size=(14, D))
        mean, stds = gradient_of(searched(observations(wavy, steps)))
        ratios.extend(np.abs(mean - wavy_gradient(np.zeros(D))) / stds)
    assert 0.3 < np.median(ratios) < 3 and np.quantile(ratios, 0.9) < 8


def test_derivatives_elsewhere_sharpen_the_gradient_and_observed_ones_stay():
    steps = 0.2 * np.random.default_rng(3).normal(size=(6, D))
    truth = wavy_gradient(np.zeros(D))
    alone = gradient_of(searched(observations(wavy, steps)))[0]
    data = observations(
        wavy,
        steps,
        gradient=wavy_gradient,
        is_known=np.ones(steps.shape, dtype=bool),
        at_origin=np.array([True, False, False]),
    )
    mean, stds = gradient_of(searched(data))
    assert np.abs(mean - truth).max() < 0.1 * np.abs(alone - truth).max()
    assert mean[0] == pytest.approx(truth[0]) and stds[0] == 0


def test_a_reciprocal_is_linear_in_the_warped_variables():
    steps = np.random.default_rng(4).uniform(-0.6, 1.5, size=(8, D))
    data = observations(lambda s: np.arange(1, 4) @ (1 / (1 + s)), steps)
    np.testing.assert_allclose(gradient_of(searched(data, np.ones(D)))[0], [-1, -2, -3], rtol=1e-5)


def test_undeclared_noise_is_found():
    rng = np.random.default_rng(5)
    steps = rng.normal(size=(40, D)) * np.geomspace(1e-6, 0.3, 40)[:, None]
    fit = searched(observations(lambda s: wavy(s) + 1e-4 * rng.normal(), steps))
    assert 3e-5 < np.sqrt(fit.noise * fit.variance[0]) < 3e-4
    np.testing.assert_allclose(gradient_of(fit)[0], wavy_gradient(np.zeros(D)), atol=0.03)
