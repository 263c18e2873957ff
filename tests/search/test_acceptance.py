"""Which points become the incumbent, and which one a run returns."""

import numpy as np
import pytest

from botorch_nlc import LocalOptimizer, LocalState
from tests.helpers import circle


def after_one_step(fall, violation):
    """Whether a step is accepted that was to lower `f = x0` by 0.7 and keep `x1 = 0`."""
    optimizer = LocalOptimizer([0.0, 0.0], constraints={1: (0, 0)})
    optimizer.tell(optimizer.ask(), [0, 0], np.eye(2))
    optimizer.tell(x := optimizer.ask(), [-fall, violation], np.eye(2))
    return np.array_equal(optimizer.result().x, x)


def test_no_fall_in_the_objective_buys_a_way_out_of_the_funnel():
    assert after_one_step(fall=1e9, violation=0.5)
    assert not after_one_step(fall=1e9, violation=5.0)


def test_the_funnel_closes_on_points_that_trade_objective_for_violation():
    """Each pair of points would pass a merit without memory, for ever."""
    state, accepted = LocalState([0.0, 0.0], constraints={1: (0, 0)}), []
    state.update([0.0, 0.0], [0.0, 0.0], np.eye(2))
    for i in range(1, 5):
        state.update([i, 0.9], [-1e3 * i, 0.9], np.eye(2))
        accepted.append(state.x_best[1].item() == 0.9)
        state.update([i, 0.0], [1 - 1e3 * i, 0.0], np.eye(2))
    assert accepted == [True, False, False, False]


@pytest.mark.parametrize("seed", range(10))
def test_a_run_that_is_cut_short_returns_no_dominated_point(seed):
    rng, marks = np.random.default_rng(seed), []
    optimizer = LocalOptimizer(rng.normal(size=2), constraints={1: (1, 1)})
    for i in range(10):
        x = optimizer.ask() if i % 3 == 0 else rng.normal(size=2)
        optimizer.tell(x, *circle(x))
        marks.append([x.sum(), abs(x @ x - 1)])
        result = optimizer.result()
        assert (
            not (np.array(marks) < [result.fun - 1e-12, result.constr_violation - 1e-12])
            .all(1)
            .any()
        )
        assert result.fun == result.x.sum()
