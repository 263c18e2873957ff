"""Ingredients can be added and dropped without a change to the iteration."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

from benchmarks.heuristics import OFF, with_changed
from botorch_nlc import LocalOptimizer, Settings, Status
from botorch_nlc.search.acceptance.verdict import REJECTED
from botorch_nlc.search.method import Method, Variant
from botorch_nlc.search.model import PlainModel
from botorch_nlc.search.safeguards.base import Safeguard
from botorch_nlc.search.state import Phase
from tests.helpers import CIRCLE_ANSWER, circle


def on_circle(edit, **options):
    settings = Variant(Settings(), edit)
    return LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)}, settings=settings, **options)


@pytest.mark.parametrize("name", OFF)
def test_each_ablation_changes_the_ingredients_and_still_solves(name):
    method = Method.of(Settings())
    assert OFF[name](method) != method
    result = on_circle(OFF[name]).run(circle)
    assert result.success and result.x == pytest.approx(CIRCLE_ANSWER, abs=1e-5)


def test_a_new_rule_of_acceptance_goes_before_the_others():
    def stay_right(comparison):
        return REJECTED if comparison.log.x(comparison.new)[0] < 0 else None

    def edit(method):
        return with_changed("acceptance", rules=(stay_right, *method.acceptance.rules))(method)

    optimizer = on_circle(edit)
    assert optimizer.run(circle, max_evals=12).history.x[:, 0].min() < 0
    session = optimizer._session
    assert session.state.center(session.log)[0] >= 0


@dataclass(frozen=True)
class Told:
    count: int


class EverShorter(Safeguard):
    """Divides the radius by the number of evaluations that it has seen."""

    memory = Told

    def learn(self, log, state, old, new, tol):
        return state.remember(Told((state.recall(Told) or Told(1)).count + 1))

    def restrict(self, log, state, region):
        return replace(region, radius=0.1 / (state.recall(Told) or Told(1)).count)


def test_a_new_safeguard_keeps_its_memory_across_a_resumption(tmp_path):
    def edit(method):
        return replace(method, safeguards=(*method.safeguards, EverShorter()))

    for budget in (3, 6):
        with on_circle(edit, journal=tmp_path / "run") as optimizer:
            resumed = optimizer.run(circle, max_evals=budget).history.x
    assert np.array_equal(resumed, on_circle(edit).run(circle, max_evals=6).history.x)
    lengths = np.linalg.norm(np.diff(resumed, axis=0) / [2, 1], axis=1)
    assert lengths[-1] < lengths[0] / 3


def test_a_run_passes_through_its_phases_in_order():
    optimizer = LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)}, gradient_noise=1e-6)
    phases = [optimizer._session.state.phase]
    while not optimizer.done:
        optimizer.tell(x := optimizer.ask(), *circle(x))
        phases.append(optimizer._session.state.phase)
    assert optimizer.result().status == Status.NOISE
    assert phases == sorted(phases) and set(phases) == {Phase.START, Phase.SEARCH, Phase.NOISE}


def kinked(x):
    return [abs(x[0] - 1) + np.cosh(x[1] - 2)], [[np.sign(x[0] - 1), np.sinh(x[1] - 2)]]


def singular(x):
    with np.errstate(divide="ignore"):
        return [np.sqrt(x[0]) + (x[1] - 1) ** 2], [[0.5 / np.sqrt(x[0]), 2 * (x[1] - 1)]]


@pytest.mark.parametrize(("simulate", "memory"), [(kinked, "Cuts"), (singular, "ProvenSingular")])
def test_what_the_safeguards_have_learned_outlasts_a_resumption(simulate, memory, tmp_path):
    def run(budget, **options):
        with LocalOptimizer([np.e, 3.0], bounds=[(0, 10), (-5, 5)], **options) as optimizer:
            return optimizer.run(simulate, max_evals=budget).history.x

    for budget in range(4, 26, 3):
        resumed = run(budget, journal=tmp_path / "run")
    assert memory in (tmp_path / "run").read_text("utf-8")
    assert np.array_equal(resumed, run(budget))


def test_other_gradients_at_the_incumbent_supersede_its_own():
    optimizer = LocalOptimizer([1.0, 1.0])
    optimizer.tell([1.0, 1.0], [2.0], [[0.1, -0.1]])
    optimizer.tell([1.0, 1.0], [2.0], [[2.0, 2.0]])
    assert optimizer.result().jac.tolist() == [2.0, 2.0] and (optimizer.ask() < 1).all()


def test_a_far_better_point_takes_a_run_up_again_that_had_ended_at_the_noise_level():
    def two_basins(x):
        left, right = (x[0] + 1) ** 2, 5 * (x[0] - 5) ** 2 - 50
        return ([left], [2 * (x + 1)]) if left < right else ([right], [10 * (x - 5)])

    optimizer = LocalOptimizer([-2.0], value_noise=1e-10, gradient_noise=1e-10)
    assert optimizer.run(two_basins).status == Status.NOISE
    optimizer.tell([4.0], *two_basins(np.array([4.0])))
    assert not optimizer.done and optimizer.run(two_basins).x == pytest.approx(5, abs=1e-3)


@pytest.mark.falls_back
def test_a_noisy_run_whose_fits_all_fail_gives_up(monkeypatch):
    monkeypatch.setattr(PlainModel, "fit", lambda *_: np.linalg.inv(np.zeros((1, 1))))
    result = LocalOptimizer([2.0, -0.5], constraints={1: (1, 1)}, value_noise="infer").run(circle)
    assert result.status == Status.STALLED and result.nfev < 25 and result.fallbacks >= 20


def test_the_order_within_the_first_round_does_not_sway_the_radius():
    def offset_bowl(x):
        return [1e6 + (x - 5) @ (x - 5)], [2 * (x - 5)]

    radii = []
    for order in (1, -1):
        optimizer = LocalOptimizer([1.0, 2.0])
        optimizer.tell(x := optimizer.ask(), *offset_bowl(x))
        for x in optimizer.ask(2)[::order]:
            optimizer.tell(x, *offset_bowl(x))
        radii.append(optimizer._session.state.size.radius)
    assert radii == pytest.approx([Settings().initial_radius] * 2, rel=0.5)
