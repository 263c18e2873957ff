"""What a `GradientGP` stores, and the hyperparameters that it offers by name."""

import copy
import pickle
from pathlib import Path

import pytest
import torch
from botorch.exceptions import UnsupportedError
from botorch.models import ModelListGP
from gpytorch.kernels import Matern52KernelGrad, RBFKernelGrad, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from torch.testing import assert_close

from botorch_nlc.models import GradientGP
from tests.helpers import tensor

FIXTURES = Path(__file__).parents[1] / "fixtures"
OLD = torch.load(FIXTURES / "gradient_gp_v1.pt")
X, Y, DY, TEST = (OLD[key] for key in ("X", "Y", "dY", "test"))


def model_of(outputs=(0, 1, 2), **options):
    return GradientGP(X, Y[:, list(outputs)], DY[:, list(outputs)], **options)


def assert_same(first, second):
    a, b = (model.posterior(TEST, observation_noise=True) for model in (first, second))
    assert_close((a.mean, a.variance), (b.mean, b.variance))


@pytest.mark.parametrize("kind", ["plain", "mll", "noisy", "list"])
def test_format_1_loads(kind):
    if kind == "list":
        model = ModelListGP(model_of([0]), model_of([2]))
    else:
        model = model_of([0]) if kind == "noisy" else model_of(kernel="matern52")
    owner = ExactMarginalLogLikelihood(model.likelihood, model) if kind == "mll" else model
    state = OLD[kind]["state"]
    keys = list(state)
    owner.load_state_dict(state)
    posterior = model.posterior(TEST, observation_noise=True)
    assert_close((posterior.mean, posterior.variance), (OLD[kind]["mean"], OLD[kind]["variance"]))
    assert list(state) == keys
    if kind == "plain":
        assert torch.equal(model.lengthscale, state["lengthscale"])


@pytest.mark.parametrize("kind", ["own", "stock"])
def test_format_2_loads(kind):
    saved = torch.load(FIXTURES / "gradient_gp_v2.pt")[kind]
    model = model_of(covar_module=ScaleKernel(RBFKernelGrad()) if kind == "stock" else None)
    model.load_state_dict(saved["state"])
    posterior = model.posterior(TEST, observation_noise=True)
    assert_close((posterior.mean, posterior.variance), (saved["mean"], saved["variance"]))


def test_a_state_restores_the_kernel_the_bound_and_the_noise():
    saved, loaded = model_of(kernel="rq", max_condition=1e4, infer_noise=True), model_of()
    loaded.load_state_dict(saved.state_dict())
    assert_same(saved, loaded)
    assert_close(loaded.state_dict(), saved.state_dict(), rtol=0, atol=0)
    assert dict(saved.named_parameters()).keys() <= saved.state_dict().keys()
    loaded.load_state_dict(saved.state_dict() | {"outputscale": tensor([1.0, 2.0, 3.0])})
    assert_close(loaded.covar_module.outputscale, tensor([1.0, 2.0, 3.0]))


def test_a_state_of_another_model_is_refused():
    saved, same, other = (
        model_of(covar_module=ScaleKernel(kind()))
        for kind in (RBFKernelGrad, RBFKernelGrad, Matern52KernelGrad)
    )
    saved.lengthscale = 0.3
    same.load_state_dict(saved.state_dict())
    assert_same(saved, same)
    for model, state, text in (
        (other, saved.state_dict(), "RBFKernelGrad"),
        (model_of([0]), OLD["plain"]["state"], "size mismatch"),
        (model_of(), {"lengthscale": torch.ones(3, 2)}, "outputscale"),
    ):
        with pytest.raises(RuntimeError, match=text):
            model.load_state_dict(state)


def test_hyperparameters_are_plain_tensors_outside_training():
    model, other = model_of(), model_of()
    assert model.lengthscale.numpy().shape == (3, 2) and model.posterior(TEST).mean.numpy().any()
    model.lengthscale[0, 1] = 0.25
    model.outputscale.mul_(2)
    other.lengthscale, other.outputscale = model.lengthscale.clone(), 2 * other.outputscale
    assert_same(model, other)
    assert model.covar_module.base_kernel.lengthscale[0, 0, 1].item() == pytest.approx(0.25)
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert_same(model, twin)
    assert model.train().lengthscale.requires_grad and not model.eval().lengthscale.requires_grad


def test_bad_assignments_are_named():
    model = model_of(covar_module=RBFKernelGrad())
    for name, value, error in (
        ("lengthscale", -1.0, ValueError),
        ("lengthscale", torch.ones(5), ValueError),
        ("lengthscale", tensor([1.0, 2.0]), ValueError),
        ("outputscale", 1.0, UnsupportedError),
        ("likelihood", model_of().likelihood, UnsupportedError),
        ("input_transform", torch.nn.Identity(), UnsupportedError),
    ):
        with pytest.raises(error, match=name):
            setattr(model, name, value)
