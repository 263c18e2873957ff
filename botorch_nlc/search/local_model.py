"""A step's model and constraints, in coordinates centered on the incumbent."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from botorch.models.model import Model, ModelList

from botorch_nlc._arrays import Array
from botorch_nlc.constraints import OutputConstraints, Polytope
from botorch_nlc.models.base import Rescaled, Units
from botorch_nlc.models.surrogate import Surrogate
from botorch_nlc.problem.problem import Frame, Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.frame import frame_at
from botorch_nlc.search.state import State
from botorch_nlc.termination.kkt import AssessedLog


def _points(model: Model, center: Array) -> Array:
    """The training points of any model, or just `center` if it does not tell."""
    if isinstance(model, ModelList):
        return _points(model.models[0], center)
    inputs = getattr(model, "train_inputs", None)
    if not inputs:
        return center[None]
    if inputs[0].shape[-1] != len(center):
        raise ValueError(
            f"model must have the {len(center)} variables of x0, got {inputs[0].shape[-1]}."
        )
    return inputs[0].detach().double().cpu().numpy().reshape(-1, *inputs[0].shape[-2:])[0]


@dataclass(frozen=True)
class LocalModel:
    """The objective and the constrained outputs, with their limits, in the coordinates of `frame`.

    Attributes:
        source: The model of all outputs in the user's units.
        radius: That of the trust region, in these coordinates.
    """

    problem: Problem
    source: Model
    frame: Frame
    model: Rescaled
    surrogate: Surrogate
    limits: OutputConstraints
    polytope: Polytope
    radius: float

    @classmethod
    def of(cls, source: Model, log: AssessedLog, state: State, settings: Settings) -> LocalModel:
        """Look at a model from the incumbent."""
        assert state.best is not None
        problem, frame = log.problem, frame_at(log, state.best, state.radius, settings)
        free, zero = np.flatnonzero(frame.free), np.zeros(frame.free.sum())
        units = Units(
            center=zero,
            origin=frame.center,
            taken=np.arange(len(free)),
            into=free,
            factor=frame.unit[free],
            outputs=problem.outputs,
            offset=frame.offset,
            gain=1 / frame.scale,
            shift=0 * frame.scale,
        )
        model = Rescaled(source, units, frame.to_s(_points(source, frame.center)))
        ends = (
            np.array([problem.limits.lower, problem.limits.upper]) - frame.offset[1:]
        ) / frame.scale[1:]
        return cls(
            problem,
            source,
            frame,
            model,
            model.surrogate(zero),
            OutputConstraints(np.arange(1, len(frame.scale)), *ends),
            problem.polytope.around(frame.center, frame.unit),
            1.0 if settings.scale else state.radius,
        )

    @property
    def num_points(self) -> int:
        """How many evaluations the model is conditioned on."""
        return len(self.model.train_inputs[0])

    def predict(self, s: Array) -> Array:
        """The means and their gradients, laid out as an evaluation."""
        return np.column_stack(self.surrogate.means(s))

    def relative_variance(self, s: Array) -> float:
        """The objective's posterior variance, as a share of its prior variance."""
        variance = self.surrogate.variances(s, np.zeros(1, dtype=int))[0][0]
        return float(variance / self.surrogate.prior_variance(0))
