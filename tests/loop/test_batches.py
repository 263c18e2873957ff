"""`ask(n)`, results in any order, and values without gradients."""

import itertools
import json
import shutil

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

from benchmarks.meter import Job
from benchmarks.runner import measure
from botorch_nlc import FailedStartError, LocalOptimizer, Status, read_journal
from tests.helpers import HS71_OPTIMUM, Counted, hs71_outputs
from tests.storage.test_journal import FIXTURE, PROBLEM


def hs71(**options):
    return LocalOptimizer([1, 5, 5, 1], **PROBLEM | options)


def tell(optimizer, points):
    for x in points:
        optimizer.tell(x, *hs71_outputs(x))


def assert_solved(result):
    assert result.success and result.fun == pytest.approx(HS71_OPTIMUM)
    assert len(np.unique(result.history.x, axis=0)) == result.nfev


def companions_of(optimizer):
    return [evaluation.companion for evaluation in optimizer._session.log.evaluations]


@pytest.mark.parametrize("dim", [1, 2, 5])
def test_points_are_distinct_and_meet_the_bounds_and_linear_constraints(dim):
    rows = np.array([np.ones(dim + 2), np.arange(dim + 2.0)])
    linear = LinearConstraint(rows, [1, -np.inf], [1, 1.5])
    bounds = [(0, 1)] * (dim + 1) + [(0, 0)]
    optimizer = LocalOptimizer(np.eye(dim + 2)[0], bounds=bounds, linear_constraints=linear)
    seen = []
    for _ in range(2):
        batch = [*optimizer.ask(4), *optimizer.ask(1), *optimizer.ask(3)]
        seen += batch
        for x in batch[:6]:
            optimizer.tell(x, [np.cosh(x - 0.4).sum()], [np.sinh(x - 0.4)])
    X = np.array(seen)
    assert np.unique(X, axis=0).shape == (16, dim + 2)
    assert (X >= 0).all() and (X <= 1).all() and not X[:, -1].any()
    assert np.allclose(X.sum(1), 1, atol=1e-12) and (X @ rows[1] <= 1.5 + 1e-12).all()


def test_there_are_fewer_points_where_there_is_no_room():
    optimizer = LocalOptimizer([1.0], bounds=[(1, 1)])
    assert optimizer.ask(3).shape == (1, 1) and optimizer.ask(3).shape == (0, 1)
    assert optimizer.run(lambda x: (x, [1.0]), batch_size=3).nfev == 1


def test_a_plain_ask_stays_the_same_and_counts_as_pending():
    optimizer = hs71()
    for _ in range(2):
        x, others = optimizer.ask(), optimizer.ask(3)
        assert np.array_equal(optimizer.ask(), x) and not (others == x).all(1).any()
        tell(optimizer, [*others, x])
    assert companions_of(optimizer) == [True, True, True, False] * 2


@pytest.mark.parametrize("noise", [None, 1e-6])
def test_batches_of_one_are_the_plain_run(noise):
    optimizer = hs71(value_noise=noise)
    plain = hs71(value_noise=noise).run(hs71_outputs, max_evals=6).history.x
    for x in plain:
        assert not optimizer.done and np.array_equal(optimizer.ask(1), [x])
        tell(optimizer, [x])


@pytest.mark.parametrize("n", [0, -1, 1.5, True, "4"])
def test_a_bad_count_is_refused(n):
    with pytest.raises(ValueError, match="n must be an integer"):
        hs71().ask(n)
    with pytest.raises(ValueError, match="batch_size must be an integer"):
        hs71().run(hs71_outputs, batch_size=n)


@pytest.mark.parametrize("seed", range(3))
def test_results_come_late_rounded_failed_without_gradients_or_never(seed):
    rng, optimizer = np.random.default_rng(seed), hs71()
    out = list(optimizer.ask(4))
    for count in range(150):
        x, fate = out.pop(rng.integers(4)).round(11), rng.integers(10) if count else 9
        if fate == 0:
            optimizer.tell_failure(x)
        elif fate == 1:
            optimizer.tell(x, hs71_outputs(x)[0], None)
        elif fate > 2:
            tell(optimizer, [x])
        if optimizer.done:
            break
        out += list(optimizer.ask(1))
        assert len(np.unique(out, axis=0)) == 4
    assert optimizer.result().success and optimizer.result().fun == pytest.approx(HS71_OPTIMUM)


def test_a_lost_step_holds_nothing_up():
    optimizer = hs71()
    tell(optimizer, optimizer.ask(3)[1:])
    tell(optimizer, optimizer.ask(3)[1:])
    tell(optimizer, optimizer.ask(3))
    assert companions_of(optimizer) == [True] * 4 + [False, True, True]


def test_results_in_a_queue_leave_one_step_to_each_round():
    optimizer = hs71()
    out = list(optimizer.ask(4))
    for _ in range(12):
        tell(optimizer, [out.pop(0)])
        out += list(optimizer.ask(1))
    assert companions_of(optimizer) == [False, True, True, True] * 3


def test_the_order_within_a_round_does_not_sway_the_trust_region():
    ends = set()
    for order in itertools.permutations(range(3)):
        optimizer = hs71()
        tell(optimizer, optimizer.ask(1))
        tell(optimizer, optimizer.ask(3)[list(order)])
        ends.add((optimizer._session.state.size.radius, optimizer._session.state.counts.stalled))
    assert len(ends) == 1


def test_failed_companions_are_no_stall_even_after_a_resume(tmp_path):
    with hs71(journal=tmp_path / "run") as optimizer:
        tell(optimizer, optimizer.ask(1))
        step, *others = optimizer.ask(40)
    with hs71(journal=tmp_path / "run") as optimizer:
        for x in others:
            optimizer.tell_failure(x)
        tell(optimizer, [step])
    tell(plain := hs71(), plain.ask(1))
    tell(plain, plain.ask(1))
    for again in (optimizer, hs71(journal=tmp_path / "run")):
        assert (
            not again.done and again._session.state.size.radius == plain._session.state.size.radius
        )
        assert companions_of(again) == [False] + [True] * 39 + [False]


def test_a_process_for_each_result_asks_what_one_process_does(tmp_path):
    def script(reopen):
        optimizer = hs71(journal=tmp_path / str(reopen))
        rng, out = np.random.default_rng(0), list(optimizer.ask(4))
        for _ in range(10):
            optimizer = hs71(journal=tmp_path / str(reopen)) if reopen else optimizer
            tell(optimizer, [out.pop(rng.integers(4))])
            out += list(optimizer.ask(1))
        return (tmp_path / str(reopen)).read_bytes()

    assert script(True) == script(False)


def test_batches_in_turn_resume_exactly_from_any_line(tmp_path):
    path = tmp_path / "run"
    hs71(journal=path).run(hs71_outputs, batch_size=3, max_evals=9)
    lines = path.read_bytes().splitlines(keepends=True)
    for count in range(1, len(lines)):
        path.write_bytes(b"".join(lines[:count]))
        hs71(journal=path).run(hs71_outputs, batch_size=3, max_evals=9)
        assert path.read_bytes() == b"".join(lines)


@pytest.mark.parametrize("budget", [1, 6])
def test_a_batch_keeps_to_the_budget(budget):
    result = hs71().run(simulate := Counted(hs71_outputs), batch_size=4, max_evals=budget)
    assert result.status == Status.BUDGET and len(simulate.points) == result.nfev == budget


def test_the_default_budget_allows_as_many_rounds_as_without_batches():
    optimizer = LocalOptimizer([1.0])
    for x in np.linspace(2, 3, 210):
        optimizer.tell_failure([x])
    optimizer.tell([1.0], [1.0], [2.0])
    assert optimizer.run(lambda x: (x * x, 2 * x)).status == Status.BUDGET
    assert optimizer.run(lambda x: (x * x, 2 * x), batch_size=2).success


def test_values_without_gradients_are_kept_but_show_no_success(tmp_path):
    optimizer = LocalOptimizer([1.0, 1.0], constraints={1: (None, 1)}, journal=tmp_path / "run")
    optimizer.tell([1, 1], [2, 2], [[2, 2], [1, 1]])
    optimizer.tell([0, 0], [0, 0], None)  # The optimum.
    optimizer.tell([2, 1], [5, 3], [[4, 2], None])
    optimizer.tell([3, 1], [10, 4], [[np.nan, np.nan], None])
    optimizer.tell([4, 1], [17, 5], np.full((2, 2), np.nan))
    optimizer.tell([5, 1], [np.nan, 6], None)
    assert not optimizer.done and optimizer.result().njev == 5
    for history in (optimizer.result().history, read_journal(tmp_path / "run")):
        assert history.failed.tolist() == [False] * 3 + [True] * 3
        assert history.constr_violation[:3].tolist() == [1, 0, 2]
        assert np.isnan(history.optimality[1:]).all()
        np.testing.assert_array_equal(history.jacobian[2], [[4, 2], [np.nan, np.nan]])
    result = optimizer.run(lambda x: ([x @ x, x.sum()], [2 * x, np.ones(2)]))
    assert result.success and np.isfinite(result.jac).all() and result.fun < 1e-10


def test_an_output_that_is_not_constrained_needs_no_gradient():
    assert LocalOptimizer([1.0]).run(lambda x: ([x @ x, 7], [2 * x, None])).success


@pytest.mark.parametrize("size", [1, 3])
def test_a_run_outlives_adjoints_that_fail_from_the_start(size):
    def simulate(x):
        values, jacobian = hs71_outputs(x)
        return values, None if len(counted.points) % 4 == 1 else jacobian

    assert_solved(hs71().run(counted := Counted(simulate), batch_size=size))


@pytest.mark.parametrize("size", [1, 4])
def test_a_budget_that_ends_before_the_first_gradient_gives_the_start(size):
    simulate = Counted(lambda x: (hs71_outputs(x)[0], None))
    result = hs71().run(simulate, batch_size=size, max_evals=2)
    assert result.status == Status.BUDGET and len(simulate.points) == result.nfev == 2
    assert result.x.tolist() == [1, 5, 5, 1] and np.isnan(result.jac).all()


def test_a_companion_stands_in_for_a_failed_start():
    def simulate(x):
        return hs71_outputs(x) if len(counted.points) > 1 else ([np.nan], None)

    assert_solved(hs71().run(counted := Counted(simulate), batch_size=2))
    with pytest.raises(FailedStartError, match="NaN"):
        hs71().run(lambda x: ([np.nan], None), batch_size=2)


def test_a_stored_journal_of_batches_opens_whole(tmp_path):
    path = shutil.copy(FIXTURE.with_name("journal_v1_batches.jsonl"), tmp_path)
    stored = FIXTURE.with_name("journal_v1_batches.jsonl").read_text("utf-8")
    lines = [json.loads(line) for line in stored.splitlines()]
    optimizer, simulate = hs71(journal=path), Counted(hs71_outputs)
    assert optimizer._session.log.partial == [1, 4] and read_journal(path).failed.sum() == 1
    assert companions_of(optimizer) == [False, True, True, True, True]
    assert_solved(optimizer.run(simulate, batch_size=3))
    assert simulate.points[0].tolist() == [line["x"] for line in lines if line.get("new")][-1]


def test_four_points_take_half_the_rounds_on_a_coupled_quadratic():
    index = np.arange(16)
    matrix = np.exp(-((index[:, None] - index) ** 2) / 2)

    def simulate(x):
        return [x @ matrix @ x, x @ x], [2 * matrix @ x, 2 * x]

    one, four = (
        LocalOptimizer(np.cos(index**2), constraints={1: (4, None)}).run(simulate, batch_size=n)
        for n in (1, 4)
    )
    assert four.success and four.fun == pytest.approx(4 * np.linalg.eigvalsh(matrix)[0])
    assert four.nfev / 4 <= 0.5 * one.nfev


@pytest.mark.parametrize(("name", "size"), [("prod:20:0:0", 4), ("prod:30:2:0", 4)])
def test_companions_do_not_lead_onto_a_plateau(name, size):
    """The product is flat where two variables are zero, and no higher than where one is."""
    assert measure(Job(name, "strong", 30 * size, {"batch_size": size}))["solved"]
