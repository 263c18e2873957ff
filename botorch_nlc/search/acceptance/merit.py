"""The merit function of a step: the exact penalty function `f + w1' |v| + |w2 v|`.

Here `v` holds the violations. Each step chooses the weights anew, so that its model predicts a
descent (Nocedal and Wright, section 18.3).
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.optim.sqp import MERIT_MARGIN
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.problem.evaluation import Functions
from botorch_nlc.problem.problem import Problem
from botorch_nlc.search.local_model import MET_FRACTION, LocalModel, Prediction

# The least l2 weight, which is all that a violation without a multiplier costs, over
# the objective's slope along the step.
_LEAST_PRICE = 0.1
# The same where feasibility must outweigh all else.
URGENT_PRICE = 10.0
# The price where the objective does not change at all, so that any would do.
_TOKEN_PRICE = 1e-8


@dataclass(frozen=True, kw_only=True)
class Merit:
    """The merit function of one step, and what the model predicts of that step.

    Attributes:
        l1_weights: `w1`.
        l2_weights: `w2`.
        slack: The violations that go unpunished, since the step was allowed them.
        predicted_reduction: In the merit.
        predicted_gain: The reduction in the objective.
        predicted_excess: The signed violation of each constraint at the step's end.
        multipliers: There, unless feasibility is more than the step away.
    """

    l1_weights: Array
    l2_weights: Array
    slack: Array
    predicted_reduction: float = 0.0
    predicted_gain: float = 0.0
    predicted_excess: Array | None = None
    multipliers: Array | None = None

    @classmethod
    def without_model(cls, problem: Problem, old: Functions, new: Functions) -> Merit:
        """Return a merit for two evaluations alone: a violation must buy a steep descent."""
        slopes = np.abs([problem.scaled(old.jacobian), problem.scaled(new.jacobian)]).max(axis=0)
        violations = np.abs([problem.excess(old.constraints), problem.excess(new.constraints)])
        scales = violation_scales(np.append(0.0, violations.max(axis=0)), slopes)
        none = np.zeros(problem.num_constraints)
        return cls(l1_weights=URGENT_PRICE * scales[0] / scales[1:], l2_weights=none, slack=none)

    @classmethod
    def for_step(
        cls,
        local: LocalModel,
        there: Prediction,
        slack: Array | None = None,
        urgent_price: float = URGENT_PRICE,
    ) -> Merit:
        """Choose weights under which a step is predicted to be a descent.

        The l1 weights follow the multipliers at its end. The l2 term is the measure that the inner
        optimizer reduces first, and gets just the weight that a descent needs: this is
        equation 18.36 of Nocedal and Wright. While feasibility is more than the step away, that
        weight is raised until the violation outweighs all else by `urgent_price`.
        """
        k = len(there.excess)
        slack = np.zeros(k) if slack is None else slack
        multipliers = local.multipliers(there)[:k]
        l1_weights = MERIT_MARGIN * np.abs(multipliers)
        gain = -float(there.change.objective)
        length = max(there.length, TINY)

        before = np.maximum(np.abs(local.here.excess) - slack, 0.0)
        after = np.maximum(np.abs(there.excess) - slack, 0.0)
        per_distance = 1 / np.maximum(local.violation_scales, slack)
        distance_left = float(np.linalg.norm(per_distance * after))
        distance_restored = float(np.linalg.norm(per_distance * before)) - distance_left
        reaches_feasibility = distance_left <= MET_FRACTION * max(distance_restored, length)

        price = _LEAST_PRICE * abs(gain) / length
        if distance_restored > 0:
            l1_reduction = gain + float(l1_weights @ (before - after))
            price = max(price, (0.5 * abs(gain) - l1_reduction) / distance_restored)
            if not reaches_feasibility:
                slope = float(np.linalg.norm(local.here.change.gradient))
                all_else = abs(gain) + abs(l1_reduction - gain) + slope * length
                price = max(price, urgent_price * all_else / distance_restored)
            price = price or _TOKEN_PRICE
        merit = cls(l1_weights=l1_weights, l2_weights=price * per_distance, slack=slack)
        return replace(
            merit,
            predicted_reduction=merit.reduction_in_model(local, there),
            predicted_gain=gain,
            predicted_excess=there.excess,
            multipliers=multipliers if reaches_feasibility else None,
        )

    @property
    def largest_weights(self) -> Array:
        """The most by which the merit changes with each constraint's value."""
        return self.l1_weights + self.l2_weights

    def penalty(self, excess: Array) -> float:
        """Return `w1' |v| + |w2 v|`, given the signed violations."""
        violations = np.maximum(np.abs(excess) - self.slack, 0.0)
        return float(self.l1_weights @ violations + np.linalg.norm(self.l2_weights * violations))

    def reduction_in_model(self, local: LocalModel, there: Prediction) -> float:
        """Return the reduction from a model's center to one of its predictions."""
        restored = self.penalty(local.here.excess) - self.penalty(there.excess)
        return restored - float(there.change.objective)

    def reduction(self, problem: Problem, old: Functions, new: Functions) -> float:
        """Return the actual reduction from one evaluation to another."""
        before = self.penalty(problem.excess(old.constraints))
        after = self.penalty(problem.excess(new.constraints))
        return float(old.objective - new.objective) + (before - after)


def outdoes(problem: Problem, functions: Functions, other: Functions) -> bool:
    """Return whether an evaluation has the lower objective, and the lower merit too."""
    reduction = Merit.without_model(problem, other, functions).reduction(problem, other, functions)
    return bool(functions.objective < other.objective and reduction > 0)
