"""The log of a run, with the KKT conditions at each of its evaluations."""

from __future__ import annotations

from typing import Any

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.linalg.secants import Secant
from botorch_nlc.problem.evaluation import Functions, Outputs, PackedOutputs
from botorch_nlc.problem.inference import Inference
from botorch_nlc.problem.log import Data, History, Jacobians, Log
from botorch_nlc.problem.problem import Problem
from botorch_nlc.termination.kkt import Assessment, Conditions

# The rounding of `x` excuses at most this fraction of a constraint's size at the start. Near a
# pole, the gradient there would excuse any violation at all.
_MOST_EXCUSED = 1e-6
# A history's array of up to this many entries is built with it, and a larger one when read.
_BUILT_AT_ONCE = 10**6


class AssessedLog(Log):
    """A log that assesses each complete evaluation as it arrives, in the light of those before.

    Attributes:
        assessments: By the index of the evaluation.
        inference: The latest posterior of the derivatives that were not observed, if there is any.
    """

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem)
        self.assessments: dict[int, Assessment] = {}
        self.inference: Inference | None = None
        self._rounding_cap = np.zeros(problem.num_constraints)

    def _enter(self, i: int) -> None:
        self._assess(i)
        super()._enter(i)

    def _remove_only_complete(self, i: int) -> None:
        self.assessments.clear()
        super()._remove_only_complete(i)

    def adopt(self, inference: Inference, also: list[int]) -> None:
        """Fill in the derivatives that a posterior gives near its center, and `also` at others."""
        center = inference.center
        for i, outputs in inference.estimates(also).items():
            self.estimate(i, outputs)
        self.inference = inference
        used = self.problem.used_outputs(len(inference.here))
        noise = Outputs.of(inference.noise_stds[used], np.zeros((len(used), self.problem.dim)))
        stds = self.problem.function_stds(self.outputs(center), noise, self.x(center))
        self.uncertainty.value_stds = stds.values
        self._assess(center)

    def _assess(self, i: int) -> None:
        problem = self.problem
        x = self.x(i)
        functions = self.functions(i)
        if self.complete[:1] in ([], [i]):
            sizes = functions.term_sizes(np.abs(x) + problem.x_scale)[1:]
            sizes += np.abs(problem.excess(functions.constraints))
            self._rounding_cap = _MOST_EXCUSED * np.maximum(sizes, 1.0)
        self.assessments[i] = self.conditions(x, functions).assessment()

    def can_be_incumbent(self, i: int) -> bool:
        """Return whether evaluation `i` is complete, and at a point that may be simulated."""
        return i in self.assessments and self.admits(self.x(i))

    def best_feasible(self, tol: float) -> int | None:
        """Return the complete evaluation with the least objective among those feasible to `tol`."""
        feasible = [i for i, kkt in self.assessments.items() if kkt.infeasibility <= tol]
        return min(feasible, key=self.objective, default=None)

    def lagrangian_secant(self, old: int, new: int) -> Secant:
        """Return the change in the Lagrangian of evaluation `old`, on the step to `new`."""
        problem = self.problem
        step = self.x(new) - self.x(old)
        multipliers, of_linear = np.split(
            self.assessments[old].multipliers, [problem.num_constraints]
        )
        linear = of_linear @ np.append(problem.polytope.rows @ step, step)
        before = self.functions(old)
        after = self.functions(new)
        return Secant(
            change=after.map(np.subtract, before).lagrangian(multipliers) + linear,
            start_slope=before.lagrangian_gradient(multipliers) @ step + linear,
            end_slope=after.lagrangian_gradient(multipliers) @ step + linear,
        )

    def conditions(
        self, x: Array, functions: Functions, stds: Functions | None = None
    ) -> Conditions:
        """Return the KKT conditions of these functions at `x`, by default under declared noise."""
        noise = self.uncertainty.noise
        if stds is None and noise.largest_variances.any():
            stds = noise.known_stds
        return Conditions(self, x, functions, stds, self._rounding_cap)

    def history(self, inherited: Data | None = None) -> History:
        """Return a copy for the user."""
        n = len(self)
        m = self.num_outputs or self.problem.fewest_outputs
        shape = (n, m, self.problem.dim)
        values = np.full((n, m), np.nan)
        stored: list[Outputs | PackedOutputs | None] = [None] * n
        for i, evaluation in enumerate(self.evaluations):
            if evaluation.stored is not None and len(evaluation.stored.values) == m:
                stored[i] = evaluation.stored
                values[i] = evaluation.stored.values
        violation = np.full(n, np.nan)
        optimality = np.full(n, np.nan)
        for i, assessment in self.assessments.items():
            if i not in self.estimated:
                violation[i] = assessment.violation
                optimality[i] = assessment.optimality
        unassessed = [*self.partial, *self.estimated, *self.outliers]
        violation[unassessed] = [self.violation(i) for i in unassessed]
        successful = self.complete + unassessed
        objective = np.full(n, np.nan)
        objective[successful] = [self.observed_entries(i)[0] for i in successful]
        jacobians: Any = Jacobians(stored, shape)
        points: Any = [evaluation.x for evaluation in self.evaluations]
        return History(
            x=self.points(range(n)) if n * self.problem.dim <= _BUILT_AT_ONCE else points,
            values=values,
            jacobian=np.asarray(jacobians) if np.prod(shape) <= _BUILT_AT_ONCE else jacobians,
            failed=~np.isin(np.arange(n), successful),
            constr_violation=violation,
            optimality=optimality,
            _inherited=inherited,
            _objective=None if self.problem.outer is None else self.problem.sign * objective,
            _uses_all_outputs=self.problem.outer is None and m == self.problem.fewest_outputs,
        )
