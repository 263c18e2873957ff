"""A second OpenMDAO problem as the coarse model of the first."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.interfaces.openmdao.matching import match
from botorch_nlc.interfaces.openmdao.model import Model
from botorch_nlc.interfaces.openmdao.ranks import Ranks
from botorch_nlc.interfaces.openmdao.scaling import Scaling


class CoarseProblem:
    """Evaluates a problem in the fine one's order and scaling. A response that it lacks is NaN.

    Raises:
        ValueError: If its design variables are others, or it has none of the responses.
    """

    def __init__(self, problem: Any, fine: Scaling, ranks: Ranks) -> None:
        if ranks.several:
            raise ValueError("coarse_model does not work on several MPI ranks.")
        problem.final_setup()
        own = Scaling(problem.driver)
        self._model = Model(problem.driver, own, ranks, set(), is_prepared=False)
        self._count = len(fine.outputs)
        self._inward = match(fine.variables, own.variables)
        if not len(self._inward.own) == len(fine.variables) == len(own.variables):
            is_unmatched = ~np.isin(np.arange(len(fine.variables)), self._inward.own)
            raise ValueError(
                f"coarse_model must have the design variables {list(fine.variables.metas)}, with "
                "the same entries, in units that convert, and no others. It has "
                f"{list(own.variables.metas)}, and nothing that fits "
                f"{fine.variables.named(is_unmatched) or 'the rest of its own'}."
            )
        self._outward = match(fine.outputs, own.outputs).reversed()
        if not len(self._outward.own):
            raise ValueError(f"coarse_model declares none of {list(fine.outputs.metas)}.")
        if len(self._outward.own) < len(own.outputs):
            unused = own.outputs.named(~np.isin(np.arange(len(own.outputs)), self._outward.own))
            warnings.warn(
                f"The responses {unused} of coarse_model are not used: the problem has no "
                "nonlinear one of the same name and entries, in units that convert.",
                stacklevel=2,
            )

    def __call__(self, x: Array) -> tuple[Array, Array]:
        _, columns, stretch, shift = self._inward
        rows, known, factor, offset = self._outward
        own_values = self._model.values((stretch * x + shift)[np.argsort(columns)])
        own_jacobian = self._model.jacobian(False)[np.ix_(rows, columns)]
        values = np.full(self._count, np.nan)
        jacobian = np.full((self._count, len(x)), np.nan)
        values[known] = factor * own_values[rows] + offset
        jacobian[known] = factor[:, None] * own_jacobian * stretch
        return values, jacobian
