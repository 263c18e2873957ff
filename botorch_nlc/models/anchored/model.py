"""`AnchoredGP`, the BoTorch model."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from typing import Any, ClassVar, NoReturn

import numpy as np
import torch
from botorch.exceptions import BotorchTensorDimensionError, ModelFittingError, UnsupportedError
from gpytorch.constraints import Positive
from gpytorch.likelihoods import GaussianLikelihood
from gpytorch.mlls import MarginalLogLikelihood
from gpytorch.models import GP
from torch import Tensor

from botorch_nlc._arrays import (
    Array,
    Indices,
    as_array,
    as_scales,
    as_vector,
    require_finite,
    require_integer,
    require_number,
)
from botorch_nlc._threads import one_thread
from botorch_nlc.constraints import Polytope
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.gp.likelihood import KernelConfig
from botorch_nlc.linalg.neighbours import data_region, distances_from
from botorch_nlc.linalg.products import MANY_VARIABLES
from botorch_nlc.models.anchored.data import AnchoredData
from botorch_nlc.models.anchored.expansion import Expansion, FitOptions
from botorch_nlc.models.anchored.grouping import Grouping
from botorch_nlc.models.anchored.posterior import AnchoredPosterior, AnchoredSurrogate
from botorch_nlc.models.anchored.prior import CheapFunction, InformedExpansion, PriorMean
from botorch_nlc.models.base import Fitted
from botorch_nlc.models.posterior import OutputPosterior

# Quasi-Newton remembers this many points for each variable, since a Hessian takes at least one,
_POINTS_PER_VARIABLE = 5
# but at most this multiple of `region_size`, which bounds the time to rebuild it at each step.
_MOST_REGIONS = 10
# In many variables it is this multiple, since each point adds two dense rows to every QP.
_LIMITED_REGIONS = 2
# The entries of all the Jacobians that a model holds: 160 MB.
_MOST_ENTRIES = 2e7
# However large the Jacobians are, it holds this many.
_FEWEST_POINTS = 8


def points_needed(outputs: int, variables: int, region_size: int) -> int:
    """Return the most points that an `AnchoredGP` uses."""
    regions = _LIMITED_REGIONS if variables > MANY_VARIABLES else _MOST_REGIONS
    wanted = np.clip(_POINTS_PER_VARIABLE * variables, region_size, regions * region_size)
    affordable = _MOST_ENTRIES / (outputs * max(variables, 1))
    return int(min(wanted, max(_FEWEST_POINTS, affordable)))


def _read(train_X: Any, train_Y: Any, train_dY: Any) -> tuple[Array, Array, Array]:
    """Check the training data, and return the points, the values and the Jacobians as arrays."""
    x = require_finite(as_array(train_X, "train_X"), "train_X")
    y = require_finite(as_array(train_Y, "train_Y"), "train_Y")
    jacobians = as_array(train_dY, "train_dY")
    if jacobians.ndim == 2 and y.shape[1:] == (1,):
        jacobians = jacobians[:, None]
    are_tables = x.ndim == y.ndim == 2 and len(x) == len(y) and x.size and y.size
    if not are_tables or jacobians.shape != (*y.shape, x.shape[1]):
        raise BotorchTensorDimensionError(
            "train_X, train_Y and train_dY must have shapes n x d, n x m and n x m x d, got "
            f"{x.shape}, {y.shape} and {jacobians.shape}."
        )
    if any(np.isinf(jacobian).any() for jacobian in jacobians):
        raise ValueError("train_dY must not be infinite; NaN marks a gradient that is missing.")
    return x, y, jacobians


def _distinct(x: Array, y: Array, jacobians: Array) -> Indices:
    """Return the last of each set of equal evaluations, which would pass for neighbours."""
    kept: dict[bytes, list[int]] = {}
    for i in reversed(range(len(x))):
        later = kept.setdefault(x[i].tobytes() + y[i].tobytes(), [])
        if not any(np.array_equal(jacobians[i], jacobians[j], equal_nan=True) for j in later):
            later.append(i)
    return np.sort([i for same_values in kept.values() for i in same_values])


def _rows_to_keep(
    x: Array, y: Array, jacobians: Array, *, x_best: Array, x_scale: Array, count: int
) -> tuple[Indices, int]:
    """Return up to `count` rows of the data in order of time, and the anchor's place among them."""
    rows = _distinct(x, y, jacobians)
    at_best = np.flatnonzero((x[rows] == x_best).all(axis=1))
    complete = [place for place in at_best.tolist() if not np.isnan(jacobians[rows[place]]).any()]
    if not complete:
        raise ValueError("x_best must be one of train_X, and all its gradients be known.")
    anchor = complete[-1]
    places = np.sort(data_region(distances_from(x_best, x[rows], x_scale), anchor, count))
    return rows[places], places.tolist().index(anchor)


class AnchoredGP(Fitted, GP):
    """The model that `minimize` steps on: noise-free outputs near one point, in any units.

    Each mean is the tangent plane at `x_best`, plus a fitted trend, plus a GP. It reproduces the
    value and gradient at `x_best` exactly. The fit is a function of the arguments alone, and is
    made by `fit_gpytorch_mll` or at the first prediction. There are no parameters to train.

    Args:
        train_X: `n x d` points, in order of time.
        train_Y: `n x m` values. Output 0 is the objective, where `multipliers` are given.
        train_dY: `n x m x d` gradients, or `n x d` where `m = 1`. NaN marks a missing one.
        x_best: One of the points, with all its gradients.
        prior_mean: A cheap function of one point, given as an array, that returns `m` values and
            their `m x d` Jacobian. Its departures from its tangent planes are added to the means,
            each with a fitted weight, and the GPs model the rest. NaN says nothing of an output.
        bounds: `2 x d`. Variables whose lower bound is positive may be modelled by powers.
        x_scale: A typical change in each variable; by default one.
        multipliers: The `m` weights of the outputs in a Lagrangian that is to be minimized: one,
            or -1 for an objective that is maximized, and then the constraints' multipliers. The
            shared kernel is fitted to that sum.
        trust: The GP's weight beside the model of quasi-Newton SQP, from zero to one. Below one,
            the means serve to choose a step, and no longer pass through the other points.
        kernel: "rq" (rational quadratic), "rbf" or "matern52".
        max_condition: About the largest condition number of a covariance.
        region_size: How many of the nearest points choose the hyperparameters. The GPs are
            conditioned on up to twice as many, the last three among them, and quasi-Newton
            remembers up to ten times as many. In over 500 variables, those are once and twice as
            many. The rest are ignored.
    """

    _grouping: ClassVar[Grouping] = Grouping()
    _has_objective: ClassVar[bool] = True
    _expects_minimum: ClassVar[bool] = True

    def __init__(
        self,
        train_X: Tensor,
        train_Y: Tensor,
        train_dY: Tensor,
        *,
        x_best: Tensor,
        prior_mean: CheapFunction | None = None,
        bounds: Tensor | None = None,
        x_scale: Tensor | None = None,
        multipliers: Tensor | None = None,
        trust: float = 1.0,
        kernel: str = "rq",
        max_condition: float = 1e13,
        region_size: int = 20,
    ) -> None:
        x, y, jacobians = _read(train_X, train_Y, train_dY)
        _, m, d = jacobians.shape
        best = as_vector(x_best, "x_best", d)
        lengths = as_scales(1.0 if x_scale is None else x_scale, d)
        weights = None
        if multipliers is not None:
            weights = require_finite(as_vector(multipliers, "multipliers", m), "multipliers")
        # The checked keywords, from which a model of more data is built.
        self._options: dict[str, Any] = {
            "x_best": best,
            "prior_mean": prior_mean,
            "bounds": None if bounds is None else torch.tensor(as_array(bounds, "bounds")),
            "x_scale": lengths,
            "multipliers": weights,
            "trust": require_number(trust, "trust", or_equal=True),
            "kernel": kernel,
            "max_condition": require_number(max_condition, "max_condition", 1),
            "region_size": require_integer(region_size, "region_size", 4),
        }
        if prior_mean is not None and not callable(prior_mean):
            raise TypeError(f"prior_mean must be callable, got {prior_mean!r:.80}.")
        if trust > 1 or (trust < 1 and multipliers is None):
            raise ValueError(
                f"trust must be one, or from zero to one with multipliers, got {trust}."
            )

        box = Polytope.parse(self._options["bounds"], None, d)
        count = points_needed(m, int(box.free.sum()), region_size)
        rows, anchor = _rows_to_keep(x, y, jacobians, x_best=best, x_scale=lengths, count=count)
        if len(rows) < len(x):  # Otherwise the Jacobians need no second copy.
            x = x[rows]
            y = y[rows]
            jacobians = jacobians[rows]
        self._data = AnchoredData(
            steps=(x - best) / lengths,
            values=y,
            jacobians=jacobians,
            x_scale=lengths,
            center=best,
            anchor=anchor,
            free=box.free,
        )
        self._prior = None if prior_mean is None else PriorMean(prior_mean, x, self._data, box)
        is_positive = box.free & (box.lower > 0) & (x > 0).all(axis=0)
        self._fit_options = FitOptions(
            rate=np.divide(lengths, best, out=np.zeros(d), where=is_positive),
            multipliers=weights,
            config=KernelConfig(kernel_named(kernel), max_condition),
            region_size=self._options["region_size"],
            grouping=self._grouping,
            has_objective=self._has_objective,
            expects_minimum=self._expects_minimum,
        )
        self._expansion: Expansion | None = None
        self._surrogate_at_best: AnchoredSurrogate | None = None
        device = train_X.device if isinstance(train_X, Tensor) else None
        super().__init__(torch.tensor(x, device=device), m)
        # GPyTorch's hook for loading parameters refers to the model, and would keep each fit in
        # memory until the garbage collector's next full pass. This model has none to load.
        self._load_state_dict_pre_hooks.clear()
        self.train_targets = torch.tensor(y.T, device=device).squeeze(0)
        # GPyTorch's marginal likelihood classes insist on this. It adds next to nothing.
        self.likelihood = _no_noise().to(self.train_targets)

    @property
    def trust(self) -> float:
        """The GP's weight beside the model of quasi-Newton SQP."""
        return self._options["trust"]

    @property
    def multipliers(self) -> Array | None:
        """The weights of the outputs in the Lagrangian."""
        return self._options["multipliers"]

    def trusted(self, trust: float = 1.0) -> AnchoredGP:
        """Return the same fit with another `trust`."""
        self._fitted()
        model = copy.copy(self)
        model._options = self._options | {"trust": trust}
        model._surrogate_at_best = None
        return model

    def _fitted(self) -> Expansion:
        """Return the fit, which is made at the first call."""
        if self._expansion is None:
            try:
                with np.errstate(all="ignore"), one_thread():
                    if self._prior is None:
                        self._expansion = Expansion(self._data, self._fit_options)
                    else:
                        self._expansion = InformedExpansion(self._prior, self._fit_options)
            except np.linalg.LinAlgError as error:
                raise ModelFittingError(f"The AnchoredGP could not be fitted: {error}") from error
        return self._expansion

    def surrogate(self, center: Array | None = None) -> AnchoredSurrogate:
        """Return the closed forms for the inner optimizer, by default around `x_best`."""
        if center is not None and not np.array_equal(center, self._data.center):
            return self._surrogate_around(center)
        if self._surrogate_at_best is None:
            self._surrogate_at_best = self._surrogate_around(self._data.center)
        return self._surrogate_at_best

    def _surrogate_around(self, center: Array) -> AnchoredSurrogate:
        return AnchoredSurrogate(
            self._fitted(),
            anchor=self._data.center,
            x_scale=self._data.x_scale,
            trust=self.trust,
            center=center,
        )

    def custom_fit(
        self,
        mll: MarginalLogLikelihood,
        optimizer_kwargs: Mapping[str, Any] | None = None,
        **kwargs: Any,
    ) -> MarginalLogLikelihood:
        """Fit the model; `fit_gpytorch_mll` calls this. The fit takes no options."""
        unknown = [key for key, value in kwargs.items() if value is not None]
        unknown += list(optimizer_kwargs or ())
        if unknown:
            raise UnsupportedError(f"AnchoredGP has its own fit, which does not take {unknown}.")
        self._fitted()
        return mll.eval()

    def output_posterior(self, output: int, like: Tensor) -> OutputPosterior:
        return AnchoredPosterior(self.surrogate(), output, like)

    def usual_noise(self) -> Tensor:
        return self.train_targets.new_zeros(self.num_outputs)

    def forward(self, *inputs: Any, **options: Any) -> NoReturn:
        """Refuse to stand in for a GPyTorch prior."""
        raise UnsupportedError(
            "AnchoredGP has no prior to train or to cross-validate: use posterior, or GradientGP."
        )

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, *, dY: Tensor | None = None, **kwargs: Any
    ) -> AnchoredGP:
        """Return the model of these unbatched data too, with the same `x_best`, fitted anew."""
        if X.dim() != 2 or Y.dim() != 2 or any(value is not None for value in kwargs.values()):
            raise UnsupportedError("AnchoredGP takes no batched or noisy data; use GradientGP.")
        if X.shape[1] != self._dim or Y.shape != (len(X), self.num_outputs):
            raise BotorchTensorDimensionError(
                f"X and Y must have shapes n x {self._dim} and n x {self.num_outputs}, "
                f"got {tuple(X.shape)} and {tuple(Y.shape)}."
            )
        missing = np.full((*Y.shape, X.shape[-1]), np.nan)
        x, y, jacobians = _read(X, Y, missing if dY is None else dY)
        tensor = self.train_targets.new_tensor
        return type(self)(
            train_X=tensor(np.concatenate([self.train_inputs[0].cpu().numpy(), x])),
            train_Y=tensor(np.concatenate([self._data.values, y])),
            train_dY=tensor(np.concatenate([self._data.jacobians, jacobians])),
            **self._options,
        )

    def fantasize(self, *arguments: Any, **options: Any) -> NoReturn:
        """Refuse: its trend and its metric would have to be fitted to each fantasy."""
        raise UnsupportedError("AnchoredGP cannot fantasize; use GradientGP.")

    def get_fantasy_model(
        self, inputs: Tensor, targets: Tensor, noise: Tensor | None = None
    ) -> AnchoredGP:
        """Condition on more data, in GPyTorch's form, which `ModelListGP` calls."""
        if self.num_outputs > 1:
            raise UnsupportedError("ModelListGP can condition only models of one output.")
        return self.condition_on_observations(inputs, targets.unsqueeze(-1), noise=noise)


class ArgumentsGP(AnchoredGP):
    """An `AnchoredGP` of the arguments of a formula. The formula's objective is not among them.

    The `multipliers` are the derivatives of the formula's Lagrangian by these outputs. The
    curvature that quasi-Newton infers from them is left for a `CompositeModel` to add.
    """

    _has_objective = False


class ResidualsGP(ArgumentsGP):
    """An `ArgumentsGP` of residuals. At no trust it gives the model of Gauss and Newton.

    The curvature of the residuals need not be definite at a minimum, so BFGS has no part in it.
    """

    _expects_minimum = False


def _no_noise() -> GaussianLikelihood:
    """Return a likelihood whose noise underflows to zero."""
    likelihood = GaussianLikelihood(noise_constraint=Positive()).double()
    likelihood.raw_noise.data.fill_(-1e3)
    return likelihood.requires_grad_(False)
