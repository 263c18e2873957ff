"""Which evaluations a model sees under noise."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der

from botorch_nlc import LocalOptimizer, Status
from botorch_nlc.gp.likelihood import Observations
from botorch_nlc.search.model import _without_steep_points

STD = 1e-2


@pytest.mark.parametrize("is_inferred", [False, True])
def test_noise_over_short_steps_does_not_excuse_a_steep_point(is_inferred):
    # On x^2 + x^4, the last point is 200 times as steep as the curvature near zero suggests.
    x = np.array([[0.0], [1e-6], [-2e-6], [0.1], [-0.2], [10.0]])
    errors = STD * np.array([[0.5], [-1.0], [1.5], [0.0], [0.0], [0.0]])
    y = np.hstack([x**2 + x**4, 2 * x + 4 * x**3 + errors])
    known = None if is_inferred else np.tile([0.0, STD**2], (len(x), 1))
    kept = _without_steep_points(
        Observations(x, y, known), np.ones(1), inferred_variance=STD**2 * is_inferred
    )
    assert np.array_equal(kept.x, x[:-1])


def test_the_steep_start_of_a_run_does_not_pass_for_noise_at_its_end():
    rng = np.random.default_rng(1)

    def simulate(x):
        return [rosen(x)], [rng.normal(rosen_der(x), STD)]

    optimizer = LocalOptimizer([-7.0, -7.0], bounds=[(-10, 10)] * 2, gradient_noise="infer")
    result = optimizer.run(simulate, max_evals=250)
    assert result.status == Status.NOISE
    assert np.abs(rosen_der(result.x)).max() < STD
