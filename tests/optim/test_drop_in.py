"""`optimize_acqf_strong` in the place of `optimize_acqf`."""

import inspect
import warnings

import pytest
import torch
from botorch.acquisition import (
    AcquisitionFunction,
    PosteriorMean,
    qKnowledgeGradient,
    qUpperConfidenceBound,
)
from botorch.acquisition.objective import LinearMCObjective, ScalarizedPosteriorTransform
from botorch.exceptions import CandidateGenerationError, OptimizationWarning, UnsupportedError
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from botorch_nlc.acquisition import ExactAugmentedLagrangian, PenalizedConfidenceBound
from botorch_nlc.models import GradientGP
from botorch_nlc.optim import Enforcement, TrustRegion, optimize_acqf_strong
from tests.helpers import rand, tensor, with_gradients

pytestmark = pytest.mark.filterwarnings("error::botorch.exceptions.OptimizationWarning")
BOX = tensor([[0.0, 0.0], [1.0, 1.0]])
ARC = {1: (0.5, 0.5)}
FIRST = ScalarizedPosteriorTransform(tensor([1.0, 0.0]))


def outputs(X):
    return torch.stack([X.sum(-1), X.square().sum(-1)], -1)


DATA = with_gradients(outputs, rand(8, 2))


@pytest.fixture(scope="module")
def model():
    model = GradientGP(*DATA)
    model.lengthscale = tensor([[0.3, 0.3], [2.0, 2.0]])
    return model


def batch_acquisition(model):
    sampler = SobolQMCNormalSampler(torch.Size([32]), seed=0)
    return qUpperConfidenceBound(model, 4.0, sampler, LinearMCObjective(tensor([1.0, 0.0])))


def assert_on_arc(model, X, atol=1e-6):
    assert (model.posterior(X).mean[..., 1] - 0.5).abs().max() < atol


def test_the_signature_is_that_of_optimize_acqf():
    ours, stock = (inspect.signature(f).parameters for f in (optimize_acqf_strong, optimize_acqf))
    positional = [name for name, p in stock.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    assert list(ours)[: len(positional)] == positional and set(stock) <= set(ours)


def test_without_constraints_it_finds_what_optimize_acqf_does(model):
    call = PosteriorMean(model, FIRST), BOX, 1, 4, 32, {"seed": 0, "maxiter": 200}
    assert_close(optimize_acqf_strong(*call), optimize_acqf(*call), atol=1e-4, rtol=0)


@pytest.mark.parametrize("sequential", [False, True])
def test_each_point_of_a_batch_is_held(model, sequential):
    acquisition, state = batch_acquisition(model), torch.get_rng_state()
    X, value = optimize_acqf_strong(
        acquisition, BOX, 2, 2, 16, constraints=ARC, sequential=sequential
    )
    assert_on_arc(model, X)
    assert X.shape == (2, 2) and torch.pdist(X) > 1e-2
    assert value.shape == ((2,) if sequential else ())
    assert_close(value.flatten()[-1], acquisition(X)[0], atol=0.02, rtol=0)
    assert acquisition.X_pending is None and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("sequential", [False, True])
def test_no_candidate_repeats_another(model, sequential):
    class Sum(AcquisitionFunction):
        def forward(self, X):
            return X.sum((-1, -2))

    X, _ = optimize_acqf_strong(Sum(model), BOX, 3, 1, constraints=ARC, sequential=sequential)
    assert_on_arc(model, X)
    assert torch.pdist(X).min() > 1e-3 and (X - 0.5).abs().max() < 0.02


def test_each_point_keeps_to_the_trust_region_and_the_fixed_features(model):
    center = tensor([0.2, 0.3])
    X, _ = optimize_acqf_strong(
        batch_acquisition(model),
        BOX,
        2,
        2,
        8,
        fixed_features={-1: 0.3},
        x_best=center,
        trust_region=TrustRegion(0.05),
    )
    assert (X[:, 1] == 0.3).all() and (X - center).norm(dim=-1).max().item() == pytest.approx(0.05)


def test_constraints_on_the_inputs(model):
    apart = (torch.tensor([[0, 0], [1, 0]]), tensor([1.0, -1.0]), 0.3)
    X, _ = optimize_acqf_strong(
        batch_acquisition(model),
        BOX,
        q=2,
        num_restarts=1,
        equality_constraints=[apart],
        nonlinear_inequality_constraints=[(lambda x: 0.16 - x[0] ** 2, True)],
        constraints=ARC,
    )
    assert_on_arc(model, X)
    assert X[0, 0] <= 0.4 + 1e-6 and (X[0, 0] - X[1, 0]).item() == pytest.approx(0.3)
    never = [(lambda x: -1 - x[0], True)]
    with pytest.raises(CandidateGenerationError, match=r"nonlinear_inequality_constraints\[0\]"):
        optimize_acqf_strong(
            PosteriorMean(model, FIRST), BOX, 1, 1, nonlinear_inequality_constraints=never
        )


def test_given_starts_and_all_their_results(model):
    acquisition = PosteriorMean(model, FIRST)
    starts = {"batch_initial_conditions": rand(2, 1, 2), "constraints": ARC}
    X, values = optimize_acqf_strong(acquisition, BOX, 1, 2, return_best_only=False, **starts)
    assert X.shape == (2, 1, 2)
    assert_on_arc(model, X)
    assert_close(values, acquisition(X))
    starts |= {"return_best_only": False, "return_acq_values": False}
    X, values = optimize_acqf_strong(acquisition, BOX, timeout_sec=0, **starts)
    assert len(X) == 1 and values is None


def test_a_one_shot_acquisition_function(model):
    acquisition = qKnowledgeGradient(model, num_fantasies=2, posterior_transform=FIRST)
    X, _ = optimize_acqf_strong(acquisition, BOX, 1, 1, constraints=ARC)
    assert X.shape == (1, 2)
    assert_on_arc(model, X)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"constraints": {1: (9.0, None)}}, "within reach"),
        ({"x_best": BOX[0]}, "by degrees"),
        ({"x_best": BOX[0], "enforcement": Enforcement()}, "by degrees"),
        ({"post_processing_func": torch.round}, "post_processing_func"),
        ({"fixed_features": {0: 0.1, 1: 0.1}}, "within reach"),
    ],
)
def test_a_missed_constraint_is_reported(model, options, cause):
    with pytest.warns(OptimizationWarning, match=f"constraints.*output 1.*{cause}"):
        optimize_acqf_strong(PenalizedConfidenceBound(model), BOX, **{"constraints": ARC} | options)


def test_what_forward_returns_is_optimized(model):
    class Pulled(PenalizedConfidenceBound):
        def forward(self, X):
            return 0 * super().forward(X) - (X[..., 0, :] - 0.2).square().sum(-1)

    hooked = PenalizedConfidenceBound(model)
    hooked.register_forward_hook(lambda _, X, value: Pulled(model)(*X))
    for acquisition in (Pulled(model), hooked):
        X, _ = optimize_acqf_strong(acquisition, BOX, num_restarts=1)
        assert_close(X, tensor([[0.2, 0.2]]), atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", ["float32", "mixed", "ensemble"])
def test_other_models(kind):
    X, Y, dY = DATA if kind == "ensemble" else (t.float() for t in DATA)
    with warnings.catch_warnings(), torch.random.fork_rng():
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        first = GradientGP(X, Y[:, :1], dY[:, :1])
        if kind == "ensemble":
            second = EnsembleMapSaasSingleTaskGP(X, Y[:, 1:], num_taus=3)
        else:
            second = SingleTaskGP(X, Y[:, 1:])
    model = ModelListGP(SingleTaskGP(X, Y[:, :1]) if kind == "float32" else first, second)
    acquisition = PenalizedConfidenceBound(model, constraints=ARC)
    found, value = optimize_acqf_strong(acquisition, BOX.to(X), num_restarts=1, constraints=ARC)
    assert found.dtype == X.dtype and value == acquisition(found)
    assert second.posterior(found).mean.mean().item() == pytest.approx(0.5, abs=1e-4)
    lagrangian = ExactAugmentedLagrangian(model, constraints=ARC, bounds=BOX)
    assert lagrangian(X[:5, None]).shape == (5,)


def test_refusals(model):
    acquisition = PenalizedConfidenceBound(model)
    for optimize in (optimize_acqf, optimize_acqf_strong):
        with pytest.raises(UnsupportedError):
            optimize(acquisition, BOX, 2, 1, 4, sequential=True)
    for error, options in (
        (ValueError, {"options": {"maxitr": 5}}),
        (ValueError, {"trust_region": TrustRegion(0.1)}),
        (ValueError, {"batch_initial_conditions": rand(2, 3, 2)}),
        (TypeError, {"constraint": ARC}),
        (UnsupportedError, {"gen_candidates": print}),
    ):
        with pytest.raises(error, match=next(iter(options))):
            optimize_acqf_strong(acquisition, BOX, **options)
