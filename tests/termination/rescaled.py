"""Problems with one known minimum, in random units and about random origins."""

import numpy as np
from scipy.optimize import rosen, rosen_der

from botorch_nlc import LocalOptimizer
from tests.helpers import CIRCLE_ANSWER, circle

FREE = [-np.inf, np.inf]


def bowl(z):
    hessian, s = np.array([[2, 0.5, 0], [0.5, 1, 0], [0, 0, 3]]), z - [1, -2, 0.5]
    return [s @ hessian @ s / 2], [hessian @ s]


def wall(z):
    return [np.sum(np.exp(z) - 2 * z)], [np.exp(z) - 2]


def valley(z):
    return [rosen(z)], [rosen_der(z)]


def ledge(z):
    return [1e6 * z[0] + (z[1] - 3) ** 2], [[1e6, 2 * (z[1] - 3)]]


def disc(z):
    return [np.sum((z - [2, 1]) ** 2), z @ z], [2 * (z - [2, 1]), 2 * z]


# The simulation, the start, the bounds, the constraint's limits and the answer.
PROBLEMS = [
    (bowl, [3, 1, 0], [FREE] * 3, None, [1, -2, 0.5]),
    (wall, [12, -1], [FREE, [-2, np.inf]], None, [np.log(2)] * 2),
    (valley, [-1.2, 1], [FREE] * 2, None, [1, 1]),
    (ledge, [0.5, 0], [[0, np.inf], FREE], None, [0, 3]),
    (disc, [0, 0], [[-3, 3]] * 2, [-np.inf, 1], np.array([2, 1]) / 5**0.5),
    (circle, [2, -0.5], [FREE] * 2, [1, 1], CIRCLE_ANSWER),
]


def solve_rescaled(seed, max_evals):
    """The result, and its distance from the answer in the problem's natural units."""
    rng = np.random.default_rng(seed)
    simulate, start, bounds, limits, answer = PROBLEMS[seed % len(PROBLEMS)]

    def draw(count):
        scale = 10 ** (rng.uniform(-12, 12, count) * (rng.uniform(size=count) < 0.6))
        offset = rng.normal(size=count) * 10 ** rng.uniform(0, 6, count)
        return scale, offset * (rng.uniform(size=count) < 0.4)

    (unit, origin), (factor, offset) = draw(len(start)), draw(1 + (limits is not None))

    def rescaled(x):
        with np.errstate(all="ignore"):
            values, jacobian = simulate(x / unit - origin)
            return factor * (values + offset), factor[:, None] * jacobian / unit

    result = LocalOptimizer(
        (start + origin) * unit,
        bounds=((np.transpose(bounds) + origin) * unit).T.tolist(),
        constraints=limits and {1: tuple(factor[1] * (limits + offset[1]))},
    ).run(rescaled, max_evals=max_evals)
    return result, np.abs(result.x / unit - origin - answer).max()
