"""`GradientGP` as the model of Ax's modular generator."""

import numpy as np
import pytest
import torch
from ax.adapter.cross_validation import cross_validate
from ax.adapter.registry import Generators
from ax.api.client import Client
from ax.generation_strategy.generation_node import GenerationNode
from ax.generation_strategy.generation_strategy import GenerationStrategy
from ax.generation_strategy.generator_spec import GeneratorSpec
from ax.generators.torch.botorch_modular.surrogate import ModelConfig, SurrogateSpec

from botorch_nlc.interfaces.ax import with_gradients
from botorch_nlc.models import GradientGP
from tests.interfaces.test_ax import configured, ranged

POINTS = [(-1.0, 0.02), (0.2, 0.9), (1.7, 0.1), (2.6, 6.0), (0.9, 0.03), (-0.4, 3.0), (1.3, 1.5)]


def measured(a, b):
    """The least cost is at a = 1 and b = 1, where the load is within its limit."""
    values = {"cost": 50 + 10 * (a - 1) ** 2 + np.log(b) ** 2, "load": a + 0.1 * np.log(b)}
    slopes = {"cost": {"a": 20 * (a - 1), "b": 2 * np.log(b) / b}, "load": {"a": 1, "b": 0.1 / b}}
    return with_gradients(values, slopes)


def client_with(model_class, data=measured):
    parameters = [ranged("a", -2, 3), ranged("b", 0.01, 10, scaling="log")]
    client = configured(parameters, "-cost", ["load <= 2"])
    for a, b in POINTS:
        client.complete_trial(client.attach_trial({"a": a, "b": b}), raw_data=data(a, b))
    model = SurrogateSpec(model_configs=[ModelConfig(botorch_model_class=model_class)])
    quick = {"model_gen_options": {"optimizer_kwargs": {"num_restarts": 2, "raw_samples": 64}}}
    spec = GeneratorSpec(
        Generators.BOTORCH_MODULAR,
        generator_kwargs={"surrogate_spec": model},
        generator_gen_kwargs=quick,
    )
    client.set_generation_strategy(GenerationStrategy(nodes=[GenerationNode("gp", [spec])]))
    return client


def ask(client):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        (parameters,) = client.get_next_trials(1).values()
    return parameters


def test_the_predictions_have_the_given_slopes_through_all_of_axs_transforms():
    ask(client := client_with(GradientGP))
    for a, b in POINTS[:4]:
        given = measured(a, b)
        for name, step in (("a", 1e-3), ("b", 1e-3 * b)):
            here = {"a": a, "b": b}
            above, below = client.predict([here | {name: here[name] + s} for s in (step, -step)])
            assert set(above) == {"cost", "load"}
            for metric in above:
                slope = (above[metric][0] - below[metric][0]) / (2 * step)
                assert slope == pytest.approx(given[f"d({metric})/d({name})"], rel=0.02)


def test_a_saved_client_proposes_a_point_near_the_optimum(tmp_path):
    client_with(GradientGP).save_to_json_file(path := str(tmp_path / "client.json"))
    parameters = ask(Client.load_from_json_file(path))
    assert measured(**parameters)["cost"] < 50.3


def test_trials_without_derivatives_are_used_for_their_values():
    def some(a, b):
        return {name: value for name, value in measured(a, b).items() if a < 1 or "(" not in name}

    ask(client := client_with(GradientGP, some))
    (prediction,) = client.predict([{"a": 2.6, "b": 6.0}])
    assert prediction["cost"][0] == pytest.approx(measured(2.6, 6.0)["cost"], abs=0.05)


def test_cross_validation_is_better_than_that_of_a_stock_gp():
    def error(model_class):
        ask(client := client_with(model_class))
        folds = cross_validate(client._generation_strategy.adapter)
        return np.mean(
            [
                abs(f.predicted.means_dict["cost"] - f.observed.data.means_dict["cost"])
                for f in folds
            ]
        )

    assert error(GradientGP) < 0.5 * error(None)
