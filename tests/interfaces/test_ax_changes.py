"""Experiments that change, break down, or are stored and analysed on the way."""

import logging
from dataclasses import asdict

import numpy as np
import pytest
from ax.api.client import Client
from ax.api.configs import DerivedParameterConfig, StorageConfig
from ax.exceptions.core import OptimizationComplete

from botorch_nlc import FailedStartError, Settings
from botorch_nlc.interfaces.ax import best_trial, node, use_local_optimizer, with_gradients
from botorch_nlc.storage import records
from tests.helpers import HS71_OPTIMUM
from tests.interfaces.test_ax import START, configured, hs71_client, hs71_data, ranged, run

pytestmark = pytest.mark.filterwarnings("ignore:Trial .* lacks")


def plane(*more, **options):
    client = configured([ranged("x", -3, 3), ranged("y", -3, 3), *more], "-f")
    use_local_optimizer(client, **options)
    return client


def bowl(p):
    x, y = p["x"], p["y"]
    values = {"f": (x - 2) ** 2 + (y - 2) ** 2, "g": x * x + y * y}
    slopes = {"f": {"x": 2 * x - 4, "y": 2 * y - 4}, "g": {"x": 2 * x, "y": 2 * y}}
    return with_gradients(values, slopes)


def without(data, *texts):
    return lambda p: {k: v for k, v in data(p).items() if not any(text in k for text in texts)}


@pytest.mark.parametrize("whole", [0, 1])
def test_the_best_trial_may_lack_a_derivative(whole):
    client = plane()
    run(client, bowl, whole)
    run(client, without(bowl, "d(f)/d(x)"), 1)
    best = best_trial(client)
    assert best.trial_index == whole and np.isnan(best.optimality) and not best.success


@pytest.mark.parametrize("lacking", [["g"], ["d(g)"], []])
def test_a_constraint_can_be_added_after_some_trials(lacking):
    client = plane()
    run(client, without(bowl, *lacking), 2)
    client.configure_optimization(objective="-f", outcome_constraints=["g <= 2"])
    run(client, bowl)
    best = best_trial(client)
    assert best.success and best.parameters == pytest.approx({"x": 1, "y": 1}, abs=1e-5)


def test_a_given_start_is_tried_once_beside_attached_trials():
    start, far = {"x": 1.5, "y": 1.0}, {"x": -3.0, "y": -3.0}
    client = plane(x0=start)
    client.complete_trial(client.attach_trial(far), raw_data=bowl(far))
    asked = run(client, bowl)
    assert asked[0] == start and start not in asked[1:] and best_trial(client).success


def with_derived(p, total=False):
    x, y, z = p["x"], p["y"], p["z"]
    slopes = {"x": 2 * (x - 1), "y": 2 * (y - 1), "z": 2 * z}
    if total:
        slopes = {"x": slopes["x"] + 2 * z, "y": slopes["y"] + 4 * z}
    return with_gradients({"f": (x - 1) ** 2 + (y - 1) ** 2 + z * z}, {"f": slopes})


def derived():
    return plane(DerivedParameterConfig(name="z", expression_str="x + 2*y", parameter_type="float"))


@pytest.mark.parametrize("total", [False, True])
def test_a_derivative_by_a_derived_parameter_goes_through_the_chain_rule(total):
    run(client := derived(), lambda p: with_derived(p, total))
    best = best_trial(client)
    assert best.success and best.parameters == pytest.approx({"x": 0.5, "y": 0, "z": 0.5}, abs=1e-5)


def test_a_derivative_by_a_derived_parameter_is_not_dropped_in_silence():
    run(client := derived(), with_derived, 1)
    with pytest.warns(match=r"lacks \['d\(f\)/d\(z\)"):
        run(client, without(with_derived, "d(z)"), 2)
    assert np.isnan(best_trial(client).history.jacobian[1:]).all()


def fail(client):
    (index,) = client.get_next_trials(1)
    client.mark_trial_failed(index)


def test_a_run_goes_on_after_an_outage(tmp_path):
    client, path = hs71_client(), str(tmp_path / "client.json")
    run(client, trials=2)
    with pytest.raises(OptimizationComplete, match="evaluations failed"):
        for _ in range(40):
            fail(client)
    client.save_to_json_file(path)
    for again in (client, Client.load_from_json_file(path)):
        assert len(run(again)) <= 10
        best = best_trial(again)
        assert best.success and best.metrics["cost"] == pytest.approx(HS71_OPTIMUM)


def test_a_failed_start_is_reported_and_then_tried_again():
    fail(client := hs71_client())
    with pytest.raises(FailedStartError):
        client.get_next_trials(1)
    assert run(client)[0] == START and best_trial(client).success


def test_the_analyses_log_no_error(caplog, monkeypatch):
    run(client := hs71_client())
    monkeypatch.setattr(logging.getLogger("ax"), "propagate", True)
    cards = client.compute_analyses(display=False)[0].flatten()
    assert not [record for record in caplog.records if record.levelno >= logging.ERROR]
    assert not [card.name for card in cards if type(card).__name__ == "ErrorAnalysisCard"]


def test_a_client_in_sqlite_goes_on_exactly(tmp_path, monkeypatch):
    db = pytest.importorskip("ax.storage.sqa_store.db")  # SQLAlchemy is an extra of Ax.
    monkeypatch.setattr(db, "SESSION_FACTORY", None)
    storage = StorageConfig(url=f"sqlite:///{tmp_path / 'ax.db'}")
    db.init_engine_and_session_factory(url=storage.url)
    db.create_all_tables(db.get_engine())
    client = Client(storage_config=storage)
    client.configure_experiment(parameters=[ranged(name, 1, 5) for name in START], name="hs71")
    client.configure_optimization(objective="-cost", outcome_constraints=["volume >= 25"])
    use_local_optimizer(client, x0=START, equalities={"norm": 40})
    asked = [*run(client, trials=3), client.get_next_trials(1)[3]]
    client = Client.load_from_database("hs71", storage_config=storage)
    client.complete_trial(3, raw_data=hs71_data(asked[-1]))
    assert asked + run(client, hs71_data) == run(hs71_client())


def test_a_setting_newer_than_the_save_comes_from_the_saved_preset():
    for preset in (Settings(region_size=9), Settings.paper()):
        stored = records.plain(asdict(preset))
        del stored["patience"]
        assert node._settings(stored) == preset


@pytest.mark.parametrize("reload", [False, True])
def test_final_data_replace_intermediate_ones_however_small(reload, tmp_path):
    client = plane()
    ((index, parameters),) = client.get_next_trials(1).items()
    final = {key: 1e-12 * value for key, value in without(bowl, "g")(parameters).items()}
    client.attach_data(index, {key: 3 * value for key, value in final.items()}, progression=1)
    client.save_to_json_file(path := str(tmp_path / "client.json"))
    client = Client.load_from_json_file(path) if reload else client
    client.complete_trial(index, final, progression=2)
    client.save_to_json_file(path)
    for each in (client, Client.load_from_json_file(path)):
        assert best_trial(each).metrics["f"] == final["f"]


@pytest.mark.filterwarnings("ignore:Trial .* is of another search space")
def test_a_disabled_parameter_stays_at_its_default():
    client = plane()
    run(client, bowl, 2)
    client._experiment.disable_parameters_in_search_space({"y": 0.5})
    with pytest.raises(OptimizationComplete):
        while True:
            ((index, parameters),) = client.get_next_trials(1).items()
            assert parameters["y"] == 0.5
            client.complete_trial(index, bowl(parameters))
    assert best_trial(client).parameters == pytest.approx({"x": 2, "y": 0.5})
