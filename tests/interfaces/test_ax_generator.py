"""Our acquisition classes in Ax's `BoTorchGenerator`, with stock models."""

import re

import numpy as np
import pytest
import torch
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from botorch.acquisition.input_constructors import get_acqf_input_constructor
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.deterministic import GenericDeterministicModel

from botorch_nlc import acquisition
from botorch_nlc.models import GradientGP
from tests.interfaces.test_ax import ROOT, configured, ranged

MODEL = GenericDeterministicModel(lambda X: X, num_outputs=2)


def modular(kind, objective, **options):
    """Minimize `(x - 2)^2` with `x <= 1`, from five attached trials."""
    client = configured([ranged("x", -1, 3)], objective, ["a <= 1"])
    for x in np.linspace(-0.9, 2.9, 5).tolist():
        data = {"a": x, "f": (x - 2) ** 2 * (1 if objective == "-f" else -1)}
        client.complete_trial(client.attach_trial({"x": x}), raw_data=data)
    arguments = {"botorch_acqf_class": kind, "botorch_acqf_options": options}
    quick = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 32}}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR, generator_kwargs=arguments, generator_gen_kwargs=quick
    )
    node = GenerationNode(name="ours", generator_specs=[spec], should_deduplicate=False)
    client.set_generation_strategy(GenerationStrategy(nodes=[node]))
    return client


def ask(client):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return client.get_next_trials(1)[5]["x"]


@pytest.mark.parametrize(
    ("name", "objective", "lowest"),
    [
        ("PenalizedConfidenceBound", "-f", 0.8),
        ("PenalizedConfidenceBound", "f", 0.8),
        ("PenalizedExpectedImprovement", "-f", 0.5),
        ("ExactAugmentedLagrangian", "-f", 0.8),
        ("FeasibilityWeightedImprovement", "f", 0.5),
        ("FeasibilityWeightedConfidenceBound", "-f", 0.5),
        ("ConstraintPenalty", "-f", -1),
        ("ExplorationPenalty", "-f", -1),
    ],
)
def test_each_class_respects_the_objective_and_the_constraint(name, objective, lowest):
    assert lowest <= ask(modular(getattr(acquisition, name), objective)) < 1.2


def test_options_reach_the_class_and_survive_a_save(tmp_path):
    options, path = {"penalty_weight": 0.0, "exploration_weight": 0.0}, str(tmp_path / "c.json")
    modular(acquisition.PenalizedConfidenceBound, "-f", **options).save_to_json_file(path)
    assert ask(Client.load_from_json_file(path)) == pytest.approx(2, abs=0.2)


def test_the_example_in_the_docs():
    blocks = re.findall(
        r"^```py\n(.*?)^```", (ROOT / "docs" / "ax.md").read_text("utf-8"), re.M | re.S
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(blocks[-1], names := {})
    assert names["parameters"]["x"] == pytest.approx(1, abs=0.1)


def test_weights_become_indices_and_limits():
    inputs = get_acqf_input_constructor(acquisition.PenalizedExpectedImprovement)(
        model=MODEL,
        posterior_transform=ScalarizedPosteriorTransform(torch.tensor([0.0, -1.0])),
        constraints_tuple=(torch.tensor([[2.0, 0], [-1, 0]]), torch.tensor([[4.0], [1]])),
        X_baseline=torch.tensor([[0.0, 5], [1, 3], [3, 0]]),
    )
    expected = {"constraints": {0: (-1, 2)}, "objective_index": 1, "maximize": False, "best_f": 3}
    assert inputs == {"model": MODEL, **expected}


def test_a_weighted_objective_stays_a_transform():
    X = torch.tensor([[0.0, 5], [1, 3]]).double()
    model = GradientGP(X, X, torch.eye(2).double().expand(2, 2, 2))
    transform = ScalarizedPosteriorTransform(torch.tensor([1.0, 2.0]).double())
    inputs = get_acqf_input_constructor(acquisition.PenalizedExpectedImprovement)(
        model=model, posterior_transform=transform, X_baseline=X
    )
    assert inputs["posterior_transform"] is transform
    assert inputs["best_f"] == pytest.approx(10, abs=1e-3)


@pytest.mark.parametrize(
    ("given", "text"),
    [
        ({"constraints_tuple": (torch.ones(1, 2), torch.ones(1, 1))}, "one output"),
        ({"constraints": [lambda y: y[..., 0]]}, "callables"),
        ({"X_pending": torch.ones(1, 2)}, "X_pending"),
    ],
)
def test_what_the_classes_cannot_express_is_refused(given, text):
    with pytest.raises(UnsupportedError, match=text):
        get_acqf_input_constructor(acquisition.PenalizedConfidenceBound)(model=MODEL, **given)
