"""`ProcessModel`: GPs that are fitted already, as a BoTorch model."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.models.belief_model import BeliefModel
from botorch_nlc.models.posterior import Belief, ProcessBelief
from botorch_nlc.models.process import Process
from botorch_nlc.models.surrogate import ClosedFormSurrogate


class ProcessModel(BeliefModel):
    """One `Process` for each output, with nothing left to train. It costs nothing to build.

    Args:
        processes: They may each be conditioned on only some of the points.
        x: All `n x d` points.
    """

    def __init__(self, processes: Sequence[Process], x: Array) -> None:
        super().__init__()
        self.processes, self.train_inputs = list(processes), (torch.tensor(x),)
        self._num_outputs, self._dim = len(processes), x.shape[1]

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        """Empty."""
        return torch.Size()

    def belief(self, output: int, like: Tensor) -> Belief:
        return ProcessBelief(self.processes[output], like)

    def usual_noise(self) -> Tensor:
        rows = [
            p.hyper.noise[0] + (0.0 if p.data.noise is None else p.data.noise[:, 0].mean())
            for p in self.processes
        ]
        return torch.tensor(rows, dtype=torch.double)

    def surrogate(self, center: Array) -> ClosedFormSurrogate:
        """The closed forms for the inner optimizer."""
        return ClosedFormSurrogate(self.processes, center)
