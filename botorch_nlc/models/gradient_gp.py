"""`GradientGP`, the BoTorch model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, ModelFittingError, UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from botorch_nlc._arrays import Array, require_integer, require_number
from botorch_nlc.models.belief_model import BeliefModel
from botorch_nlc.models.data import Hyperparameters, Prior
from botorch_nlc.models.fit import Search, fit
from botorch_nlc.models.kernels import kernel_named
from botorch_nlc.models.posterior import (
    Belief,
    ConditionedBelief,
    ProcessBelief,
    Query,
    independent_posterior,
)
from botorch_nlc.models.process import Process
from botorch_nlc.models.surrogate import ClosedFormSurrogate
from botorch_nlc.models.training_data import TrainingData, length_units

_HYPERPARAMETERS = ("lengthscale", "outputscale", "mean_constant", "inferred_noise")


class GradientGP(BeliefModel, GP, GPyTorchModel, FantasizeMixin):
    """Independent GPs, one for each output, conditioned on values and gradients.

    The covariance is preconditioned and given the nugget of Marchildon and Zingg, so its
    condition number never exceeds `max_condition`, even for identical points. There is no other
    jitter and no floor on the variance. Fit it with `botorch.fit.fit_gpytorch_mll`.

    The hyperparameters are float64 buffers in the units of the data, and may be assigned:
    `lengthscale` (`m x d`, as in GPyTorch's kernels), `outputscale` (`m` prior variances),
    `mean_constant` (`m`) and `inferred_noise` (`m x 2` variances, of values and of gradients).

    Args:
        train_X: `n x d` points.
        train_Y: `n x m` values.
        train_dY: `n x m x d` gradients, or `n x d` where `m = 1`. NaN marks a missing entry.
        train_Yvar: Known noise variances of `train_Y`. By default there is no noise.
        train_dYvar: Known noise variances of `train_dY`.
        infer_noise: Fit a noise variance for whichever of the two is not given.
        kernel: "rbf", "matern52" or "rq" (rational quadratic). Each has one length scale for
            each variable.
        max_condition: The bound on the condition number.
        input_transform: A `Normalize`. Its ranges set the first length scales and the range
            of the search; the model needs no transform to be well scaled.
        outcome_transform: A `Standardize`, under which the posterior is invariant.
    """

    lengthscale: Tensor
    outputscale: Tensor
    mean_constant: Tensor
    inferred_noise: Tensor

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor,
        *,
        train_Yvar: Tensor | None = None,
        train_dYvar: Tensor | None = None,
        infer_noise: bool = False,
        kernel: str = "rbf",
        max_condition: float = 1e10,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        data = TrainingData.parse(train_X, train_Y, train_dY, train_Yvar, train_dYvar, "train_")
        if data.batch_shape or not train_X.numel() or not train_Y.numel():
            raise BotorchTensorDimensionError(
                "train_X, train_Y and train_dY must be unbatched and not empty, got "
                f"{tuple(train_X.shape)}, {tuple(train_Y.shape)} and {tuple(train_dY.shape)}."
            )
        data = TrainingData(data.X.detach(), data.Y.detach(), data.noise.detach())
        prior = Prior(kernel_named(kernel), require_number(max_condition, "max_condition", 1))
        unit = length_units(data.X, input_transform, outcome_transform)
        inferred = (infer_noise and train_Yvar is None, infer_noise and train_dYvar is None)
        self._assemble(data, prior, unit, inferred)
        guess = Hyperparameters(1 / unit)
        self._fit(Search(infer_noise=inferred), [guess] * self.num_outputs, None)

    def _assemble(
        self, data: TrainingData, prior: Prior, unit: Array, inferred: tuple[bool, bool]
    ) -> None:
        super().__init__()
        self._data, self._prior, self._unit, self._inferred = data, prior, unit, inferred
        self._fantasies: tuple[TrainingData, ...] = ()
        self._cache: tuple[bytes, list[Process]] = (b"", [])
        self._num_outputs, self._dim = data.Y.shape[-2], len(unit)
        # GPyTorch's marginal likelihood classes insist on this. The noise is kept elsewhere.
        self.likelihood = GaussianLikelihood().to(data.X).requires_grad_(False)

    def _derive(self, data: TrainingData, outputs: list[int]) -> GradientGP:
        """A model of other data with the hyperparameters of `outputs`."""
        model = type(self).__new__(type(self))
        model._assemble(data, self._prior, self._unit, self._inferred)
        for name in _HYPERPARAMETERS:
            model.register_buffer(name, getattr(self, name)[outputs])
        return model.train(self.training)

    def _adopt(self, processes: list[Process]) -> None:
        lengthscale = np.full((len(processes), len(self._unit)), np.inf)
        for row, process in zip(lengthscale, processes, strict=True):
            row[process.columns] = self._prior.kernel.gamma_times_lengthscale / process.hyper.gamma
        columns = zip(*((p.variance, p.hyper.mean, p.hyper.noise) for p in processes), strict=True)
        for name, value in zip(_HYPERPARAMETERS, (lengthscale, *columns), strict=True):
            self.register_buffer(name, self._data.X.new_tensor(value))
        self._cache = (self._table().tobytes(), processes)

    def _table(self) -> Array:
        """The hyperparameters of each output in a row."""
        parts = [getattr(self, name).reshape(self.num_outputs, -1) for name in _HYPERPARAMETERS]
        return torch.cat(parts, -1).detach().double().cpu().numpy()

    def _hyperparameters(self) -> list[Hyperparameters]:
        factor = self._prior.kernel.gamma_times_lengthscale
        return [
            Hyperparameters(factor / row[:-4], row[-4], row[-3], (row[-2], row[-1]))
            for row in self._table()
        ]

    @property
    def _processes(self) -> list[Process]:
        """The GPs of the unbatched data, factorized again if a hyperparameter has changed."""
        key = self._table().tobytes()
        if key != self._cache[0]:
            processes = [
                Process(self._data.observations(i), self._prior, hyper)
                for i, hyper in enumerate(self._hyperparameters())
            ]
            self._cache = (key, processes)
        return self._cache[1]

    def surrogate(self, center: Array) -> ClosedFormSurrogate | None:
        """The closed forms for the inner optimizer, unless fantasies come on top of the data."""
        return None if self._fantasies else ClosedFormSurrogate(self._processes, center)

    @property
    def _all_data(self) -> TrainingData:
        data = self._data
        for fantasy in self._fantasies:
            data = data.followed_by(fantasy)
        return data

    @property
    def num_outputs(self) -> int:
        """The number of outputs."""
        return self._num_outputs

    @property
    def batch_shape(self) -> torch.Size:
        """Empty, except for a fantasy model."""
        return torch.broadcast_shapes((), *(f.batch_shape for f in self._fantasies))

    @property
    def train_inputs(self) -> tuple[Tensor]:
        """The training points."""
        return (self._all_data.X,)

    @property
    def train_targets(self) -> Tensor:
        """The training values, `n`, or `m x n` for several outputs, as in `SingleTaskGP`."""
        return self._all_data.Y[..., 0].mT.squeeze(-2)

    def _fit(self, search: Search, starts: list[Hyperparameters], seed: int | None) -> None:
        processes = []
        for i, start in enumerate(starts):
            data = self._data.observations(i)
            try:
                hyper, likelihood = fit(
                    data, self._prior, search, start=start, unit=self._unit, seed=seed
                )
            except np.linalg.LinAlgError as error:
                raise ModelFittingError(f"Output {i} could not be fitted: {error}") from error
            processes.append(Process(data, self._prior, hyper, likelihood=likelihood))
        self._adopt(processes)  # Only now, so that a failed fit leaves the model as it was.

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """Maximize the marginal likelihood; `fit_gpytorch_mll` calls this.

        Args:
            mll: Returned in evaluation mode.
            optimizer_kwargs: Any of `starts` (50 candidates are screened; 0 is a cheap warm
                start from the present hyperparameters), `max_evals` (100 steps of L-BFGS-B)
                and `seed` (0).
            **kwargs: Options of the stock fit, which are refused unless they are None.
        """
        options = {"starts": 50, "max_evals": 100, "seed": 0}
        unknown = [key for key, value in kwargs.items() if value is not None]
        unknown += [key for key in optimizer_kwargs or () if key not in options]
        if unknown:
            raise UnsupportedError(
                f"GradientGP has its own fit, which does not take {unknown}. "
                f"Its optimizer_kwargs are {list(options)}."
            )
        if self._fantasies:
            raise UnsupportedError("A batched fantasy model cannot be fitted.")
        options.update(optimizer_kwargs or {})
        starts, max_evals, seed = (require_integer(v, key, 0) for key, v in options.items())
        self._fit(Search(starts, max_evals, 0.0, self._inferred), self._hyperparameters(), seed)
        return mll.eval()

    def load_state_dict(
        self, state_dict: Mapping[str, Any], strict: bool = True, assign: bool = False
    ) -> Any:
        """Load hyperparameters, from a model of the same or of other data."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def belief(self, output: int, like: Tensor) -> Belief:
        process = self._processes[output]
        belief: Belief = ProcessBelief(process, like)
        prior = like.new_tensor([1.0, *process.hyper.gamma]) ** 2 * process.variance
        inferred = self._inferred_noise()[output]
        for fantasy in self._fantasies:
            y, noise = fantasy.Y[..., output, :], fantasy.noise[..., output, :] + inferred
            noise = noise + process.nugget * (prior + noise)
            gradients = not y[..., 1:].isnan().all()
            y, noise = ((t if gradients else t[..., :1]).flatten(-2) for t in (y, noise))
            belief = ConditionedBelief(belief, Query(fantasy.X, gradients), y, noise)
        return belief

    def _inferred_noise(self) -> Tensor:
        return self.inferred_noise[:, [0] + [1] * len(self._unit)].double()

    def usual_noise(self) -> Tensor:
        return (self._data.mean_noise() + self._inferred_noise())[:, 0]

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The posterior distribution of the values at `X`."""
        return self.posterior(X).distribution

    def subset_output(self, idcs: list[int]) -> GradientGP:
        """The model of some outputs."""
        outputs = self._outputs(idcs, "idcs")
        model = self._derive(self._data.outputs(outputs), outputs)
        model._fantasies = tuple(fantasy.outputs(outputs) for fantasy in self._fantasies)
        model._cache = (model._table().tobytes(), [self._processes[i] for i in outputs])
        return model

    def condition_on_observations(
        self,
        X: Tensor,
        Y: Tensor,
        noise: Tensor | None = None,
        *,
        dY: Tensor | None = None,
        dYvar: Tensor | None = None,
    ) -> GradientGP:
        """A model of more data, with the same hyperparameters.

        Args:
            X: `batch x q x d` points.
            Y: `batch x q x m` values; the batch may have more leading axes than that of `X`.
            noise: Their known variances; by default the average of `train_Yvar`.
            dY: `batch x q x m x d` gradients, if there are any.
            dYvar: Their known variances; by default the average of `train_dYvar`.
        """
        self._query(X, gradients=False)
        if Y.shape[-1] != self.num_outputs:
            raise BotorchTensorDimensionError(
                f"Y must have {self.num_outputs} columns, got shape {tuple(Y.shape)}."
            )
        usual = self._data.mean_noise().expand(X.shape[-2], -1, -1)
        noise = usual[..., 0] if noise is None else noise
        new = TrainingData.parse(X, Y, dY, noise, usual[..., 1:] if dYvar is None else dYvar)
        everything = list(range(self.num_outputs))
        if not (self._fantasies or new.batch_shape or new.X.requires_grad or new.Y.requires_grad):
            return self._derive(self._data.followed_by(new), everything)
        model = self.subset_output(everything)
        model._fantasies += (new,)
        return model

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> GradientGP:
        """GPyTorch's form of `condition_on_observations`, which `ModelListGP` calls."""
        if self.num_outputs > 1:
            raise UnsupportedError(
                "ModelListGP can condition only models of one output; split this GradientGP "
                "with subset_output."
            )
        noise = None if noise is None else noise.unsqueeze(-1)
        return self.condition_on_observations(inputs, targets.unsqueeze(-1), noise)

    def fantasize(
        self,
        X: Tensor,
        sampler: MCSampler,
        observation_noise: Tensor | None = None,
        *,
        gradients: bool = False,
        **kwargs: Any,
    ) -> GradientGP:
        """Condition on samples of the values at `X`, and with `gradients` on those too."""
        if not gradients:
            return super().fantasize(X, sampler, observation_noise, **kwargs)
        kwargs.pop("propagate_grads", None)  # Gradients always flow to X.
        q, m = X.shape[-2], self.num_outputs
        noise = self._data.mean_noise().expand(q, -1, -1)
        if observation_noise is not None:
            shape = torch.broadcast_shapes(observation_noise.shape, (q, m))
            noise = noise.expand(*shape, -1).clone()
            noise[..., 0] = observation_noise
        means, covariances = self.moments(self._query(X, gradients=True), list(range(m)))
        total = (noise + self._inferred_noise()).transpose(-2, -3).flatten(-2)
        samples = sampler(independent_posterior(means, covariances + torch.diag_embed(total)))
        Y = samples.unflatten(-2, (q, -1)).mT
        return self.condition_on_observations(X, Y[..., 0], noise[..., 0], dY=Y[..., 1:], **kwargs)
