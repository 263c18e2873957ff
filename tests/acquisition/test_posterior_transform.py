"""An objective that a `posterior_transform` makes of several outputs."""

import pytest
import torch
from botorch.acquisition import ExpectedImprovement, PosteriorMean, UpperConfidenceBound
from botorch.acquisition.objective import ScalarizedPosteriorTransform

from botorch_nlc import acquisition
from botorch_nlc.optim import optimize_acqf_strong
from tests.helpers import rand, tensor, wavy_model

BOX = tensor([[0.0] * 3, [1.0] * 3])
MIXED = ScalarizedPosteriorTransform(tensor([1.0, -0.5, 2.0]), offset=0.3)
CLASSES = [
    ("PenalizedConfidenceBound", {"omega": 0.7}),
    ("PenalizedExpectedImprovement", {"best_f": 1.0}),
    ("ExactAugmentedLagrangian", {"bounds": BOX}),
    ("FeasibilityWeightedImprovement", {"best_f": 1.0}),
    ("FeasibilityWeightedConfidenceBound", {}),
]


def value_and_gradient(function):
    X = rand(5, 1, 3, seed=4).requires_grad_()
    value = function(X)
    return value.detach(), torch.autograd.grad(value.sum(), X)[0]


@pytest.mark.parametrize(("name", "options"), CLASSES)
def test_a_transform_that_picks_one_output_equals_its_index(name, options):
    options = {"model": wavy_model(), "constraints": {1: (None, 1.0)}, **options}
    transform = ScalarizedPosteriorTransform(tensor([0.0, 0.0, 1.0]))
    kind = getattr(acquisition, name)
    torch.testing.assert_close(
        value_and_gradient(kind(posterior_transform=transform, **options)),
        value_and_gradient(kind(objective_index=2, **options)),
    )


@pytest.mark.filterwarnings("ignore:ExpectedImprovement has known")
def test_without_constraints_they_are_botorchs():
    options = {"model": wavy_model(), "posterior_transform": MIXED}
    pairs = [
        (acquisition.PenalizedConfidenceBound, {"omega": 2.0}, UpperConfidenceBound, {"beta": 4.0}),
        (
            acquisition.PenalizedExpectedImprovement,
            {"best_f": 3.0},
            ExpectedImprovement,
            {"best_f": 3.0},
        ),
    ]
    for ours, our_options, stock, stock_options in pairs:
        torch.testing.assert_close(
            value_and_gradient(ours(**options, **our_options)),
            value_and_gradient(stock(**options, **stock_options)),
        )


def test_the_optimizer_maximizes_the_transformed_mean():
    model = wavy_model()
    ours = acquisition.PenalizedConfidenceBound(model, posterior_transform=MIXED)
    candidate, _ = optimize_acqf_strong(ours, BOX, num_restarts=4, raw_samples=64, seed=0)
    mean = PosteriorMean(model, posterior_transform=MIXED)
    assert mean(candidate) >= mean(rand(500, 1, 3)).max()


@pytest.mark.parametrize(
    ("options", "text"),
    [({"posterior_transform": sum}, "must be a"), ({"objective_index": 1}, "not both")],
)
def test_bad_input_is_refused(options, text):
    with pytest.raises((TypeError, ValueError), match=text):
        acquisition.PenalizedConfidenceBound(
            wavy_model(), **{"posterior_transform": MIXED} | options
        )
