"""`LocalState`: the incumbent, the trust region and the stopping test, for a loop of one's own."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model
from torch import Tensor

from botorch_nlc._threads import one_thread
from botorch_nlc.constraints import OutputLimits
from botorch_nlc.errors import FailedStartError
from botorch_nlc.formulas.autograd import Outer
from botorch_nlc.models import CompositeModel
from botorch_nlc.models.surrogate import training_shape
from botorch_nlc.optim import TrustRegion
from botorch_nlc.optim.region import RunTrustRegion
from botorch_nlc.problem.reading import read_evaluation, read_point
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.arguments import build_stepper
from botorch_nlc.search.model import FitRequest
from botorch_nlc.search.radius import BINDING_FRACTION
from botorch_nlc.search.slope_probes import is_probing
from botorch_nlc.search.state import Phase, State
from botorch_nlc.search.task import Step
from botorch_nlc.termination.status import Status

# A point counts as within the trust region up to this multiple of its radius, for inexact solvers.
_WITHIN_RADIUS = 1.01


class LocalState:
    """What a local run carries from step to step, as `TurboState` does in BoTorch's tutorial.

    It optimizes output 0, and takes noise-free evaluations. The arguments are those of
    `LocalOptimizer`, which takes the same steps. Tensors come back in float64, on the CPU.

    With `outer`, the data are the simulation's outputs, and a step is taken on
    `CompositeModel(model, outer)`. That model has no share of quasi-Newton, so the steps may differ
    from those of `LocalOptimizer`.
    """

    @one_thread()
    def __init__(
        self,
        x0: Any,
        *,
        bounds: Any = None,
        constraints: OutputLimits | None = None,
        maximize: bool = False,
        linear_constraints: Any = None,
        outer: Outer | None = None,
        settings: Settings | None = None,
        tol: float = 1e-6,
        x_scale: Any = None,
        seed: int = 0,
    ) -> None:
        self._stepper = build_stepper(
            x0,
            bounds=bounds,
            constraints=constraints,
            maximize=maximize,
            linear_constraints=linear_constraints,
            outer=outer,
            settings=settings,
            tol=tol,
            x_scale=x_scale,
            seed=seed,
        )
        self._state = self._stepper.initial_state()

    @property
    def start(self) -> Tensor:
        """The first point to evaluate: `x0`, moved within the bounds and linear constraints."""
        return torch.tensor(self._stepper.log.problem.start)

    @property
    def _begun(self) -> State:
        """The state, which must have an incumbent."""
        if self._state.phase != Phase.START:
            return self._state
        if len(self._stepper.log):
            raise FailedStartError.because(
                "no point so far is within the bounds and has finite values"
            )
        raise RuntimeError("There is no incumbent yet: update the state with the start first.")

    @property
    def x_best(self) -> Tensor:
        """The incumbent."""
        return torch.tensor(self._stepper.log.x(self._begun.best.index))

    @property
    def y_best(self) -> Tensor:
        """The values of all the simulation's outputs there."""
        return torch.tensor(self._stepper.log.outputs(self._begun.best.index).values)

    @property
    def trust_region(self) -> TrustRegion:
        """The trust region around `x_best`, for `optimize_acqf_strong`."""
        region = self._stepper.region(self._state)
        return RunTrustRegion(region.radius, x_scale=region.x_scale, learned=region)

    @property
    def _fit_request(self) -> FitRequest:
        return self._stepper.fit_request(self._begun, self._stepper.method, all_outputs=True)

    @property
    def data(self) -> tuple[Tensor, ...]:
        """`train_X`, `train_Y` and `train_dY`: the evaluations nearest to `x_best`."""
        data = self._stepper.method.model.anchored_data(self._fit_request)
        return tuple(torch.tensor(part) for part in data)

    @property
    def model_options(self) -> dict[str, Any]:
        """The keywords of `AnchoredGP`, `x_best` among them."""
        options = self._stepper.method.model.anchored_options(self._fit_request)
        if self._stepper.log.problem.outer is not None:  # Output 0 is then no objective.
            options |= {"multipliers": None, "trust": 1.0}
        return options

    @property
    @one_thread()
    def status(self) -> Status:
        """`Status.CONVERGED` if `x_best` meets the KKT conditions, or how else the run stands."""
        return self._stepper.status(self._state)

    @property
    def done(self) -> bool:
        """Whether the run has ended by itself."""
        return self.status != Status.RUNNING

    @one_thread()
    def propose(self, model: Model, candidate: Tensor) -> Tensor:
        """Note what `model` expects of a candidate, and return the point to evaluate.

        That sets the merit by which `update` judges it. The point is the candidate, moved within
        the bounds and linear constraints, unless that would teach nothing: it is known, stays on
        a plane of symmetry, or is one of several in a row that cannot reduce the violation. Near
        the end, it may be a probe that the stopping test wants. Where derivatives are missing, it
        may be one that measures them.
        """
        stepper = self._stepper
        log = stepper.log
        state = self._begun
        x = read_point(log, candidate, "candidate")
        if not isinstance(model, Model):
            raise TypeError(f"model must be a BoTorch Model, got {model!r:.80}.")
        outer = log.problem.outer
        if outer is not None and isinstance(model, CompositeModel):
            model = model.model
        if model.num_outputs != log.num_outputs:
            raise ValueError(
                f"model must have the {log.num_outputs} outputs of the evaluations, "
                f"got {model.num_outputs}."
            )
        _, dim = training_shape(model)
        if dim not in (None, len(x)):
            raise ValueError(f"model must have the {len(x)} variables of x0, got {dim}.")
        with np.errstate(all="ignore"):
            probing = stepper.measuring(state) or stepper.confirming(state)
            if probing is None:
                formula = log.problem.formula(origin=state.center(log))
                whole = model if formula is None else CompositeModel(model, formula)
                task = stepper.task(state, whole)
                state = stepper.plan(state, task, Step(stepper.adjusted_point(state, task, x)))
            self._state = probing or stepper.probe_if_due(state)
        return torch.tensor(self._state.trial)

    @one_thread()
    def update(self, x: Any, values: Any, jacobian: Any) -> None:
        """Take in an evaluation, given as to `LocalOptimizer.tell`.

        It may become the incumbent. It adapts the trust region if it is the point that `propose`
        returned, or if there is none and it lies within the trust region.
        """
        stepper = self._stepper
        log = stepper.log
        state = self._state
        evaluation = read_evaluation(log, x, values, jacobian)
        asked = log.problem.start if state.phase == Phase.START else state.trial
        if asked is not None:
            evaluation = log.answering(asked, evaluation)
            is_asked = np.array_equal(evaluation.x, asked) or evaluation.asked is not None
            evaluation = replace(evaluation, companion=is_asked and is_probing(state))
        elif (radii := stepper.length(state, evaluation.x) / state.size.radius) < _WITHIN_RADIUS:
            state = state.with_unplanned_trial(evaluation.x, was_binding=radii > BINDING_FRACTION)
        self._state = stepper.tell(state, evaluation)
