"""`LocalState`: the incumbent, the trust region and the stopping test, for a loop of one's own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_nlc.constraints import OutputLimits
from botorch_nlc.errors import FailedStartError
from botorch_nlc.optim import TrustRegion
from botorch_nlc.problem.log import read_evaluation, read_point
from botorch_nlc.problem.problem import Problem
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.frame import step_unit
from botorch_nlc.search.model_choice import model_options, training_data
from botorch_nlc.search.proposal import BINDING, explored, planned
from botorch_nlc.search.stepper import Stepper
from botorch_nlc.search.stopping import status_of
from botorch_nlc.termination.status import Status


class LocalState:
    """What a local run carries from step to step, as `TurboState` does in BoTorch's tutorial.

    It minimizes output 0, and takes noise-free evaluations. The arguments are those of
    `LocalOptimizer`, which runs on one of these. Tensors come back in float64, on the CPU.
    """

    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: OutputLimits | None = None,
        linear_constraints: Any = None,
        settings: Settings | None = None,
        tol: float = 1e-6,
        x_scale: Any = None,
        seed: int = 0,
    ) -> None:
        problem = Problem.parse(x0, bounds, linear_constraints, constraints, x_scale)
        self._stepper = Stepper.parse(problem, settings, "strong", tol, seed)
        self.current = self._stepper.initial_state()

    @classmethod
    def of(cls, stepper: Stepper) -> LocalState:
        """The first state of a run that is set up already."""
        state = cls.__new__(cls)
        state._stepper, state.current = stepper, stepper.initial_state()
        return state

    @property
    def start(self) -> Tensor:
        """The first point to evaluate: `x0`, moved within the bounds and linear constraints."""
        return torch.tensor(self._stepper.log.problem.start)

    @property
    def _best(self) -> int:
        log = self._stepper.log
        if self.current.best is not None:
            return self.current.best
        if len(log):
            raise FailedStartError.because(
                "no point so far is within the bounds and has finite values and gradients"
            )
        raise RuntimeError("There is no incumbent yet: update the state with the start first.")

    @property
    def x_best(self) -> Tensor:
        """The incumbent."""
        return torch.tensor(self._stepper.log.x(self._best))

    @property
    def y_best(self) -> Tensor:
        """The values of all outputs there."""
        return torch.tensor(self._stepper.log.raw(self._best)[:, 0])

    @property
    def trust_region(self) -> TrustRegion:
        """Around `x_best`, for `optimize_acqf_strong`."""
        unit = step_unit(self._stepper.log, self._stepper.settings)
        return TrustRegion(self.current.radius, x_scale=unit)

    @property
    def data(self) -> tuple[Tensor, ...]:
        """`train_X`, `train_Y` and `train_dY`: the evaluations nearest to `x_best`."""
        arrays = training_data(self._stepper.log, self._best, self._stepper.settings)
        return tuple(map(torch.from_numpy, arrays))

    @property
    def model_options(self) -> dict[str, Any]:
        """The keywords of `AnchoredGP`, `x_best` among them."""
        state = replace(self.current, best=self._best)
        return model_options(self._stepper.log, state, self._stepper.settings)

    @property
    def status(self) -> Status:
        """`Status.CONVERGED` if `x_best` meets the KKT conditions, or how else the run stands."""
        return status_of(self._stepper.log, self.current, self._stepper.tol)

    @property
    def done(self) -> bool:
        """Whether the run has ended by itself."""
        return self.status != Status.RUNNING

    def propose(self, model: Model, candidate: Tensor) -> Tensor:
        """Note what `model` expects of a candidate, and return the point to evaluate.

        That sets the merit by which `update` judges it. The point is the candidate, moved within
        the bounds and linear constraints, unless that would teach nothing: it is known, stays on
        a plane of symmetry, or is one of several in a row that cannot reduce the violation.
        """
        stepper, log, state = (
            self._stepper,
            self._stepper.log,
            replace(self.current, best=self._best),
        )
        x = read_point(log, candidate, "candidate")
        if not isinstance(model, Model):
            raise TypeError(f"model must be a BoTorch Model, got {model!r:.80}.")
        if model.num_outputs != len(log.raw(self._best)):
            raise ValueError(
                f"model must have the {len(log.raw(self._best))} outputs of the evaluations, "
                f"got {model.num_outputs}."
            )
        with np.errstate(all="ignore"):
            state, task = stepper.task(state, model)
            state = planned(log, state, task, task.local.frame.to_s(x), stepper.tol)
        if x in log:  # The way through the local coordinates may have rounded it to a new point.
            state = replace(state, proposal=x)
        self.current = explored(log, state, stepper.settings, stepper.step_seed)
        return torch.tensor(self.current.proposal)

    def update(self, x: Any, values: Any, jacobian: Any) -> None:
        """Take in an evaluation, given as to `LocalOptimizer.tell`.

        It may become the incumbent. It adapts the trust region if it is the point that `propose`
        returned, or if there is none and it lies within the trust region.
        """
        stepper, log, state = self._stepper, self._stepper.log, self.current
        evaluation = read_evaluation(log, x, values, jacobian)
        if state.proposal is None and state.best is not None:
            step = (evaluation.x - log.x(state.best)) / step_unit(log, stepper.settings)
            if (share := float(np.linalg.norm(step)) / state.radius) < 1.01:
                state = replace(state, weights=None, contrast=None, expected=0.0)
                state = replace(state, proposal=evaluation.x, binding=share > BINDING)
        with np.errstate(all="ignore"):
            log.append(evaluation)
            self.current = stepper.learn(state, len(log) - 1)
