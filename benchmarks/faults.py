"""Small problems with one fault each: those for which the search has its safeguards.

Each is a formula in torch with a known optimum, and is run from `STARTS` starts that scatter around
its own. `heuristics.py` says which safeguard each one is for.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from benchmarks.problem import Problem
from benchmarks.simulations.adapters import from_torch

STARTS = 5


@dataclass(frozen=True)
class Fault:
    """Minimize the first of `outputs(x)`, with the others at most zero, or zero.

    Attributes:
        scatter: The standard deviation of the starts around `x0`: one, or one for each variable.
        equalities: How many of the last outputs must be zero.
    """

    outputs: Callable
    x0: list
    optimum: float
    scatter: float | list = 0.1
    equalities: int = 0
    lower: float | list = -np.inf
    upper: float | list = np.inf

    def problem(self, start):
        x0 = self.x0 + np.random.default_rng(start).normal(0, self.scatter, len(self.x0))
        simulate, _ = from_torch(self.outputs)
        lower, upper = (np.broadcast_to(end, x0.shape) + 0.0 for end in (self.lower, self.upper))
        return Problem(np.clip(x0, lower, upper), lower, upper, simulate, self.equalities)


def _bowl(x, center):
    """It is zero at the center, and has another curvature in each variable."""
    return (torch.arange(1, len(x) + 1) * (torch.cosh(x - center) - 1)).sum()


def _peak(x):
    """The misfit of a narrow peak, which is level wherever the peak lies off the data."""
    t = torch.linspace(30, 31, 80, dtype=torch.double)
    model, data = (torch.exp(-(((t - center) / 0.1) ** 2) / 2) for center in (x[0], 30.5))
    return [((model - data) ** 2).sum()]


def _wall(x):
    """The constraint holds up to 0.55. Beyond that, its violation has a shallow minimum near 3."""
    return [-x[0], torch.tanh(2 * x[0]) - 0.8 - 0.1 * torch.exp(-((x[0] - 3) ** 2))]


def _oblique_valley(x):
    """A bowl whose curvatures span a factor of 10,000, along random axes."""
    axes = np.linalg.qr(np.random.default_rng(0).normal(size=(len(x), len(x))))[0]
    curvatures = torch.logspace(0, 4, len(x), dtype=torch.double)
    return [curvatures @ (torch.cosh(torch.tensor(axes) @ (x - 1)) - 1)]


def _maratos(x, power):
    """The objective has the constraint in it, so a good step along the limit raises both."""
    limit = (x**power).sum() - 1
    return [10 * limit - x.sum(), limit]


def _separable(x):
    """The logistic loss of two classes that a plane separates."""
    return [torch.nn.functional.softplus(-x @ torch.tensor([[1, 2.0], [1, -0.5]]).double()).sum()]


FAULTS = {
    "mixed units": Fault(
        lambda x: [_bowl(x * torch.logspace(-2, 0, 8, dtype=torch.double), 1)], [0] * 8, 0
    ),
    "start at the answer": Fault(lambda x: [5 + _bowl(x, 1)], [1] * 4, 5, scatter=1e-5),
    "start near the answer on a limit": Fault(
        lambda x: [_bowl(x, 0.5) - x.sum(), x @ x - 1], [0.5] * 4, -2, scatter=1e-2
    ),
    "far answer": Fault(lambda x: [_bowl(x / 1e4, 1)], [0] * 3, 0),
    "wall": Fault(_wall, [-8], -0.5496, scatter=1, lower=-50, upper=50),
    "saddle of a limit": Fault(
        lambda x: [_bowl(x[2:], 1) + x[:2] @ x[:2], 1 - x[0] * x[1]],
        [0] * 3,
        2,
        scatter=[0, 0, 0.5],
    ),
    "far from feasible": Fault(
        lambda x: [_bowl(x / 10, 0), 1 - torch.exp((x[0] - 20) / 10)],
        [0.5] * 3,
        np.cosh(2) - 1,
        lower=-30,
        upper=30,
    ),
    "Maratos circle": Fault(lambda x: _maratos(x, 2), [-0.7, 0.7], -(2**0.5), equalities=1),
    "Maratos box": Fault(
        lambda x: _maratos(x, 4), [-0.7, 0.7, 0.7, -0.7], -(4**0.75), equalities=1
    ),
    "narrow peak": Fault(_peak, [30.25], 0, scatter=0.02),
    "date": Fault(lambda x: [((x[0] - 1e6 - 1) ** 2 + 1) ** 2 + x[1] ** 2], [1e6, 1], 1),
    "separable classes": Fault(_separable, [0, 0], 0),
    "oblique valley": Fault(_oblique_valley, [0] * 12, 0),
    "entropy": Fault(
        lambda x: [(x * (x / torch.tensor([1e-3, 1e-2, 1.0])).log() - x).sum()],
        [3] * 3,
        -1.011,
        lower=0,
        upper=10,
    ),
    "kink": Fault(lambda x: [(x[0] - 1).abs() + _bowl(x[1:], 2)], [3] * 3, 0),
    "oblique kink": Fault(lambda x: [3 * (x[0] - x[1]).abs() + _bowl(x, 2)], [3, 0, 1], 0),
    "complementarity": Fault(
        lambda x: [(x[0] - 2) ** 2 + (x[1] + 1) ** 2 + _bowl(x[2:], 1), x[0] * x[1]],
        [1] * 4,
        1,
        lower=0,
    ),
    "squared equality": Fault(
        lambda x: [_bowl(x, 0.5), (x @ x - 1) ** 2], [1, -1, 0.3, 1], 0, equalities=1
    ),
    "mirror": Fault(
        lambda x: [(x[0] - 1) ** 2 + (x[1] ** 2 - x[0]) ** 2], [3, 0], 0, scatter=[0.5, 0]
    ),
    "mirrored limit": Fault(
        lambda x: [x[0] ** 2 + 0.25 * x[1] ** 2, 1 - x @ x], [3, 0], 0.25, scatter=[0.5, 0]
    ),
}
