"""What Ax's own models make of the derivative metrics: no outcomes, but data for a `GradientGP`.

Ax would fit one GP to every metric, and has no way to mark a metric as a derivative. So `install`
puts a subclass in the place of its `TorchAdapter`. On an experiment without derivative metrics that
subclass changes nothing.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from ax.adapter.data_utils import ExperimentData
from ax.adapter.registry import GENERATOR_KEY_TO_GENERATOR_SETUP
from ax.adapter.torch import TorchAdapter
from ax.exceptions.core import UnsupportedError
from ax.generators.torch.botorch_modular.surrogate import submodel_input_constructor
from ax.storage.botorch_modular_registry import register_model
from botorch.models.transforms.input import Normalize
from botorch.utils.datasets import SupervisedDataset

from botorch_nlc._arrays import Array
from botorch_nlc.interfaces.ax.experiment import gradient_name, is_continuous, total_derivatives
from botorch_nlc.models import GradientGP

# The step that differences Ax's transforms, as a fraction of a range or of a metric's spread.
_DIFFERENCE_STEP = 1e-6


class DerivativeAwareAdapter(TorchAdapter):
    """Keeps the derivative metrics out of the outcomes, and hands them on with each dataset."""

    def _set_and_filter_training_data(
        self, experiment_data: ExperimentData, search_space: Any
    ) -> ExperimentData:
        observations = experiment_data.observation_data
        self._derivatives = observations["mean"] if len(observations.columns) else observations
        metrics = experiment_data.metric_signatures
        derivatives = {gradient_name(m, p) for m in metrics for p in search_space.parameters}
        if self._optimization_config is not None:  # A slope may itself be what is optimized.
            derivatives -= set(self._optimization_config.metric_names)
        is_derivative = [column[-1] in derivatives for column in observations.columns]
        if any(is_derivative):
            outcomes = observations.loc[:, ~np.array(is_derivative)].copy()
            outcomes.columns = outcomes.columns.remove_unused_levels()
            experiment_data = replace(experiment_data, observation_data=outcomes)
        return super()._set_and_filter_training_data(experiment_data, search_space)

    def _convert_experiment_data(self, *arguments: Any, **options: Any) -> Any:
        converted = super()._convert_experiment_data(*arguments, **options)
        for dataset in converted[0]:
            dataset.gradients_at = self._gradients_at
        return converted

    def _gradients_at(self, outcome: str, X: Array) -> Array:
        """Return an outcome's gradients at some of the trials, as the model sees both; or NaN.

        Each of Ax's transforms acts on every parameter, or every metric, by itself. So two pairs of
        central differences give all their derivatives, for the chain rule.
        """
        data = self.get_training_data(filter_in_design=True)
        space = self._model_space
        variables = [p for p in space.parameters.values() if p.name in self.parameters]
        variables = [p for p in variables if is_continuous(p)]
        steps = {p.name: _step_of(p, data.arm_data[p.name]) for p in variables}
        rise = _DIFFERENCE_STEP * (data.observation_data["mean"][outcome].std(ddof=0) or 1.0)
        here, above, below = (self._shifted(data, outcome, steps, rise, by) for by in (0, 1, -1))
        rates = above - below
        given = total_derivatives(self._derivatives, outcome, space).reindex(here.index)
        gradients = pd.DataFrame(np.nan, index=here.index, columns=self.parameters)
        for name, step in steps.items():
            by_parameter = given[name] * rates["", "y"] / rise
            gradients[name] = by_parameter * step.reindex(here.index) / rates["x", name]
        points = here["x"][self.parameters].to_numpy(dtype=float)
        rows = [np.abs(points - x).sum(axis=1).argmin() for x in X]
        return np.nan_to_num(gradients.to_numpy()[rows], nan=np.nan, posinf=np.nan, neginf=np.nan)

    def _shifted(
        self, data: ExperimentData, outcome: str, steps: dict[str, Any], rise: float, by: int
    ) -> pd.DataFrame:
        """Return the transformed parameters and outcome, after moving each `by` so many steps."""
        arms = data.arm_data.copy()
        observations = data.observation_data.copy()
        for name, step in steps.items():
            arms[name] += by * step
        observations["mean", outcome] += by * rise
        data = replace(data, arm_data=arms, observation_data=observations)
        for transform in self.transforms.values():
            data = transform.transform_experiment_data(experiment_data=data)
        table = pd.concat({"x": data.arm_data[self.parameters].astype(float)}, axis=1)
        table["", "y"] = data.observation_data["mean", outcome].groupby(table.index.names).last()
        return table


def _step_of(parameter: Any, values: pd.Series) -> pd.Series:
    """Return a short step in a parameter at each trial, well within the domain of its scale."""
    room = pd.Series(parameter.upper - parameter.lower, index=values.index)
    if parameter.log_scale or parameter.logit_scale:
        room = np.minimum(room, values)
    if parameter.logit_scale:
        room = np.minimum(room, 1 - values)
    return _DIFFERENCE_STEP * room


def _gradient_gp_inputs(
    botorch_model_class: type[GradientGP],
    model_config: Any,
    dataset: SupervisedDataset,
    search_space_digest: Any,
    surrogate: Any,
) -> dict[str, Any]:
    """Return the arguments of a `GradientGP` of one outcome, for Ax's modular generator."""
    modules = ("covar_module_class", "likelihood_class", "outcome_transform_classes")
    if given := [name for name in modules if getattr(model_config, name)]:
        raise UnsupportedError(f"GradientGP takes no {given} from Ax. Use model_options.")
    # A fold of a cross-validation is a new dataset, and knows nothing of gradients.
    whole = next(
        (d for d in (dataset, *surrogate.training_data) if hasattr(d, "gradients_at")), None
    )
    if whole is None:
        raise UnsupportedError("GradientGP needs one of Ax's registered BoTorch generators.")
    X = dataset.X
    gradients = whole.gradients_at(dataset.outcome_names[0], X.cpu().numpy())
    return {
        "train_X": X,
        "train_Y": dataset.Y,
        "train_dY": X.new_tensor(gradients),
        "train_Yvar": dataset.Yvar,
        "input_transform": Normalize(X.shape[1], bounds=torch.tensor(search_space_digest.bounds).T),
        **model_config.model_options,
    }


def install() -> None:
    """Register the adapter and `GradientGP` with Ax."""
    for key, setup in GENERATOR_KEY_TO_GENERATOR_SETUP.items():
        if setup.adapter_class is TorchAdapter:
            ours = setup._replace(adapter_class=DerivativeAwareAdapter)
            GENERATOR_KEY_TO_GENERATOR_SETUP[key] = ours
    submodel_input_constructor.register(GradientGP)(_gradient_gp_inputs)
    register_model(GradientGP)
