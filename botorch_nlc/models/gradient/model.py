"""`GradientGP`, the BoTorch model."""

from __future__ import annotations

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NoReturn

import gpytorch
import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, UnsupportedError
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from botorch.models.transforms.input import InputTransform
from botorch.models.transforms.outcome import OutcomeTransform
from botorch.sampling import MCSampler
from gpytorch.distributions import MultivariateNormal
from gpytorch.kernels import Kernel
from gpytorch.means import Mean
from gpytorch.mlls import MarginalLogLikelihood
from torch import Tensor

from botorch_nlc._arrays import Array, require_number
from botorch_nlc.models.base import GradientModel
from botorch_nlc.models.gradient import modules
from botorch_nlc.models.gradient.outputs import Output, StructuredOutput
from botorch_nlc.models.gradient.trainable import TrainableGP
from botorch_nlc.models.posterior import (
    ConditionedPosterior,
    OutputPosterior,
    Query,
    independent_posterior,
)
from botorch_nlc.models.surrogate import ProcessSurrogate
from botorch_nlc.models.training_data import TrainingData, length_units


class _Batched(BotorchTensorDimensionError, UnsupportedError):
    """Batched training data: a wrong shape, and a use that is not supported."""


class GradientGP(GradientModel, TrainableGP, GPyTorchModel, FantasizeMixin):
    """Independent GPs, one for each output, conditioned on values and gradients.

    The covariance is preconditioned and given the nugget of Marchildon and Zingg, so its
    condition number never exceeds `max_condition`, even for identical points. There is no other
    jitter and no floor on the variance. Fit it with `botorch.fit.fit_gpytorch_mll`, or train its
    parameters as those of any GPyTorch model.

    The hyperparameters can be read and assigned in the units of the data: `lengthscale` (`m x d`,
    as in GPyTorch's kernels), `outputscale` (`m` prior variances), `mean_constant` (`m`) and
    `inferred_noise` (`m x 2` variances, of values and of gradients).

    Args:
        train_X: `n x d` points.
        train_Y: `n x m` values.
        train_dY: `n x m x d` gradients, or `n x d` where `m = 1`. NaN marks a missing entry.
        train_Yvar: Known noise variances of `train_Y`. By default there is no noise.
        train_dYvar: Known noise variances of `train_dY`.
        infer_noise: Fit a noise variance for whichever of the two is not given.
        kernel: "rbf", "matern52" or "rq" (rational quadratic). Each has one length scale for
            each variable.
        covar_module: In place of `kernel`, any GPyTorch kernel of values and gradients, such as
            `ScaleKernel(Matern52KernelGrad())`, in the units of the data. The outputs share it
            unless its `batch_shape` is `(m,)`.
        mean_module: Likewise a mean, such as `LinearMeanGrad(d)`. The default is a constant.
        max_condition: The bound on the condition number.
        input_transform: A `Normalize`. Its ranges set the first length scales and the range
            of the search; the model needs no transform to be well scaled.
        outcome_transform: A `Standardize`, under which the posterior is invariant.
    """

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor | None = None,
        *,
        train_Yvar: Tensor | None = None,
        train_dYvar: Tensor | None = None,
        infer_noise: bool = False,
        kernel: str = "rbf",
        covar_module: Kernel | None = None,
        mean_module: Mean | None = None,
        max_condition: float = 1e10,
        input_transform: InputTransform | None = None,
        outcome_transform: OutcomeTransform | None = None,
    ) -> None:
        if train_dY is None:
            raise UnsupportedError(
                "GradientGP needs train_dY, so it cannot be built from values alone, as "
                "batch_cross_validation and construct_inputs would."
            )
        data = TrainingData.parse(train_X, train_Y, train_dY, train_Yvar, train_dYvar, "train_")
        if data.batch_shape or not train_X.numel() or not train_Y.numel():
            raise (_Batched if data.batch_shape else BotorchTensorDimensionError)(
                "train_X, train_Y and train_dY must be unbatched and not empty, got "
                f"{tuple(train_X.shape)}, {tuple(train_Y.shape)} and {tuple(train_dY.shape)}."
            )
        if covar_module is not None and kernel != "rbf":
            raise ValueError("Give kernel or covar_module, not both.")
        transformed = input_transform is not None or outcome_transform is not None
        if transformed and (covar_module is not None or mean_module is not None):
            raise UnsupportedError(
                "covar_module and mean_module see the data in their own units, so they cannot be "
                "combined with input_transform or outcome_transform. The fit needs neither."
            )
        super().__init__(
            TrainingData(data.X.detach(), data.Y.detach(), data.noise.detach()),
            length_units(data.X, input_transform, outcome_transform),
            (infer_noise and train_Yvar is None, infer_noise and train_dYvar is None),
            kernel,
            require_number(max_condition, "max_condition", 1),
        )
        self._fantasies: tuple[TrainingData, ...] = ()
        if covar_module is not None:
            self.covar_module, self.mean_constant = covar_module, self._typical().mean
        if mean_module is not None:
            self.mean_module = mean_module

    num_outputs = TrainableGP.num_outputs

    @property
    def _all_data(self) -> TrainingData:
        data = self._data
        for fantasy in self._fantasies:
            data = data.followed_by(fantasy)
        return data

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

    def set_train_data(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refused: it has no place for gradients."""
        raise UnsupportedError(
            "set_train_data takes no gradients. Use condition_on_observations, or build a new "
            "GradientGP and load this one's state_dict."
        )

    def load_state_dict(
        self,
        state_dict: Mapping[str, Any],
        strict: bool = True,
        assign: bool = False,
        keep_transforms: bool = True,
    ) -> Any:
        """Load hyperparameters, from a model of the same or of other data."""
        return torch.nn.Module.load_state_dict(self, state_dict, strict=strict, assign=assign)

    def _require_no_fantasies(self, action: str) -> None:
        if self._fantasies:
            raise UnsupportedError(f"A batched fantasy model cannot {action}.")

    def __call__(self, X: Tensor) -> MultivariateNormal:
        """In training, the prior at the training points; otherwise the posterior of the values."""
        if gpytorch.settings.prior_mode.on() or (self.training and self._is_training_input(X)):
            return super().__call__(X)
        if self._learning:
            self._require_no_fantasies("be trained; call eval() to predict")
            raise UnsupportedError(
                "In training mode the model takes all its training inputs, in order. Call eval() "
                "to predict, or forward(X) for the prior."
            )
        return self.posterior(X).distribution

    def forward(self, X: Tensor) -> MultivariateNormal:
        """The prior of the values at `batch x q x d` points; several outputs form a batch."""
        self._require_no_fantasies("be trained or cross-validated")
        return super().forward(self._query(X, gradients=False).X)

    def custom_fit(self, mll: MarginalLogLikelihood, *args: Any, **kwargs: Any) -> Any:
        """See `TrainableGP.custom_fit`; `fit_gpytorch_mll` calls this."""
        self._require_no_fantasies("be fitted")
        return super().custom_fit(mll, *args, **kwargs)

    def conditioned_outputs(self) -> tuple[Tensor, Tensor, list[Output]]:
        """The training points, their `n x m x (d + 1)` noise, and each output's posterior."""
        self._require_no_fantasies("give sample paths")
        outputs = self._posteriors()
        return self._data.X, self._data.noise + self._added_noise().detach(), outputs

    def surrogate(self, center: Array) -> ProcessSurrogate | None:
        """The closed forms for the inner optimizer, which a structured model of plain data has."""
        processes = [o.process for o in self._posteriors() if isinstance(o, StructuredOutput)]
        if self._fantasies or not processes:
            return None
        return ProcessSurrogate(processes, center, np.ones(self._dim, dtype=bool))

    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        return self.output_posteriors([output], like)[0]

    def output_posteriors(self, outputs: Sequence[int], like: Tensor) -> list[OutputPosterior]:
        posteriors = self._posteriors()
        return [self._with_fantasies(posteriors[i], i) for i in outputs]

    def _with_fantasies(self, base: Output, output: int) -> OutputPosterior:
        posterior: OutputPosterior = base
        for fantasy in self._fantasies:
            y = fantasy.Y[..., output, :]
            noise = fantasy.noise[..., output, :] + self._added_noise()[output].detach()
            noise, gradients = base.regularized(fantasy.X, noise), not y[..., 1:].isnan().all()
            y, noise = ((t if gradients else t[..., :1]).flatten(-2) for t in (y, noise))
            posterior = ConditionedPosterior(posterior, Query(fantasy.X, gradients), y, noise)
        return posterior

    def usual_noise(self) -> Tensor:
        self._settle()
        return self.likelihood.noise.detach().double().flatten()

    def _copy(self) -> GradientGP:
        """A model with modules of its own, which shares the data and their factorization."""
        self._settle()
        shared = self._data, self._fantasies, self._cache
        return copy.deepcopy(self, {id(part): part for part in shared} | {id(self._copies): {}})

    def subset_output(self, idcs: list[int]) -> GradientGP:
        """The model of some outputs."""
        outputs, posteriors = self._outputs(idcs, "idcs"), self._posteriors()
        model = self._copy()
        model._data = self._data.outputs(outputs)
        model._fantasies = tuple(fantasy.outputs(outputs) for fantasy in self._fantasies)
        modules.keep_outputs(model.covar_module, outputs)
        modules.keep_outputs(model.mean_module, outputs)
        model.likelihood.noise_covar.keep_outputs(outputs)
        model._cache = model._key(), [posteriors[i] for i in outputs]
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
        if self._fantasies or new.batch_shape or new.X.requires_grad or new.Y.requires_grad:
            self._posteriors()  # Factorize once for all the fantasies that will be made.
            model = self._copy()
            model._fantasies += (new,)
        else:
            model = self._copy()
            model._data, model._cache = self._data.followed_by(new), (None, [])
            model.likelihood.noise_covar.known = model._data.mean_noise()[:, 0]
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
        total = (noise + self._added_noise().detach()).transpose(-2, -3).flatten(-2)
        samples = sampler(independent_posterior(means, covariances + torch.diag_embed(total)))
        Y = samples.unflatten(-2, (q, -1)).mT
        return self.condition_on_observations(X, Y[..., 0], noise[..., 0], dY=Y[..., 1:], **kwargs)
