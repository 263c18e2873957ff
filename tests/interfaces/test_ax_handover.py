"""From Ax's global search to the local one, and back."""

import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import ChoiceParameterConfig
from ax.exceptions.core import UserInputError
from scipy.optimize import NonlinearConstraint

from botorch_nlc.interfaces.ax import best_trial, node, use_local_optimizer, with_gradients
from tests.interfaces.test_ax import FIXTURE, configured, hs71_client, ranged, run

LEAST = -0.51475  # At x = -1.057. The other minimum is 0.483, at x = 0.930.
pytestmark = pytest.mark.filterwarnings("ignore:Trial . lacks")


def wells(parameters):
    x = parameters["x"]
    extra = (parameters.get("layers", 2) - 2) ** 2 + (parameters.get("alloy", "a") != "a")
    return {"f": (x * x - 1) ** 2 + 0.5 * x + extra, "g": x}


def with_slopes(parameters):
    x = parameters["x"]
    return with_gradients(wells(parameters), {"f": {"x": 4 * x * (x * x - 1) + 0.5}, "g": {"x": 1}})


def explored(*trials, outcomes=(), others=()):
    client = configured([ranged("x", -2, 3), *others], "-f", outcomes)
    for parameters in trials or [{"x": x} for x in (0.1, -1.0, 2.5, 1.2)]:
        client.complete_trial(client.attach_trial(parameters), raw_data=wells(parameters))
    return client


def mixed():
    alloy = ChoiceParameterConfig("alloy", ["a", "b", "c"], "str", is_ordered=False)
    rows = [(0.1, 1, "a"), (-0.9, 2, "a"), (1.0, 4, "b"), (-1.2, 2, "c")]
    trials = [dict(zip(("x", "layers", "alloy"), row, strict=True)) for row in rows]
    return explored(*trials, others=[ranged("layers", 1, 4, "int"), alloy])


@pytest.mark.parametrize("data", [wells, with_slopes])
def test_the_run_polishes_the_best_trial(data):
    use_local_optimizer(client := explored())
    asked = run(client, data)
    best = best_trial(client)
    assert asked[0]["x"] < 0
    assert best.success and best.metrics["f"] == pytest.approx(LEAST, abs=1e-4)


def test_it_is_the_best_feasible_one():
    use_local_optimizer(client := explored(outcomes=["g >= 0.5"]))
    run(client, with_slopes)
    assert best_trial(client).parameters["x"] == pytest.approx(0.930, abs=1e-3)


def test_a_worse_answer_than_a_given_trial_is_no_success():
    client = mixed()
    with pytest.warns(UserWarning, match="are held"):
        use_local_optimizer(client, x0={"x": 1.0, "layers": 4, "alloy": "b"})
    run(client, with_slopes)
    best = best_trial(client)
    assert best.trial_index == 1 and not best.success and "trial 1 is better" in best.message


def test_integers_and_choices_are_held_at_the_best_trial_across_a_save(tmp_path):
    def begun():
        with pytest.warns(UserWarning, match="are held: {'layers': 2, 'alloy': 'a'}"):
            use_local_optimizer(client := mixed())
        return client

    first = run(client := begun(), with_slopes, trials=2)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = Client.load_from_json_file(path)
    asked = first + run(client, with_slopes)
    assert asked == run(begun(), with_slopes)
    assert {(each["layers"], each["alloy"]) for each in asked} == {(2, "a")}
    best = best_trial(client)
    assert best.success and "were held" in best.message
    assert "status: 0 (CONVERGED)" in str(best) and f"trial_index: {best.trial_index}" in str(best)


def test_a_stored_client_keeps_the_trial_at_which_it_began():
    client = Client.load_from_json_file(str(FIXTURE.with_name("ax_client_v1_origin.json")))
    assert {(each["layers"], each["alloy"]) for each in run(client, with_slopes)} == {(2, "a")}
    assert best_trial(client).metrics["f"] == pytest.approx(LEAST, abs=1e-4)


def test_predictions_work_and_no_model_is_fitted_until_they_are_asked_for(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(node, "_predictor", lambda *_: pytest.fail("a fit"))
        use_local_optimizer(client := explored())
        run(client, with_slopes)
    (prediction,) = client.predict([{"x": -1.03}])
    assert prediction["f"][0] == pytest.approx(wells({"x": -1.03})["f"], abs=0.1)
    assert not any(name.startswith("d(") for name in prediction)
    cards = [card for group in client.compute_analyses(display=False) for card in group.flatten()]
    assert "CrossValidationPlot" in [card.name for card in cards]
    assert not [card.title for card in cards if type(card).__name__ == "ErrorAnalysisCard"]


def test_axs_own_generator_goes_on_without_modelling_the_derivatives():
    use_local_optimizer(client := explored())
    run(client, with_slopes, trials=4)
    client.configure_generation_strategy(initialization_budget=1, initialize_with_center=False)
    run(client, with_slopes, trials=2)
    assert set(client._generation_strategy.adapter.outcomes) <= {"f", "g"}


def test_axs_own_choice_of_the_best_warns_that_it_ignores_equalities():
    run(client := hs71_client(), trials=4)
    with pytest.warns(UserWarning, match="ignores the equalities"):
        client.get_best_parameterization(use_model_predictions=False)


def test_a_loaded_client_does_not_drop_its_input_constraints_in_silence(tmp_path):
    small = NonlinearConstraint(lambda p: p["x"] ** 2, -np.inf, 0.5)
    use_local_optimizer(client := explored(), input_constraints=small)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = Client.load_from_json_file(path)
    with pytest.raises(UserInputError, match="would drop"):
        use_local_optimizer(client, tol=1e-5)
    use_local_optimizer(client, input_constraints=None)
    assert run(client, with_slopes, trials=1)[0]["x"] < -0.9
