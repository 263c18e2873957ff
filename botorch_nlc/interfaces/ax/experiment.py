"""An Ax experiment, read as the vectors and matrices of `LocalOptimizer`."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from ax.core.experiment import Experiment
from ax.core.parameter import DerivedParameter, FixedParameter, ParameterType, RangeParameter
from ax.core.types import ComparisonOp
from ax.exceptions.core import UnsupportedError, UserInputError
from scipy.optimize import LinearConstraint, NonlinearConstraint

from botorch_nlc._arrays import Array, Mask, as_vector
from botorch_nlc.constraints import OutputConstraints


def gradient_name(metric: str, parameter: str) -> str:
    """The key in `raw_data` of a metric's derivative: `d(metric)/d(parameter)`."""
    return f"d({metric})/d({parameter})"


def as_number(value: Any, name: str) -> float:
    """Return one number of the user's as a float."""
    return float(as_vector(value, name, 1)[0])


def with_gradients(
    values: Mapping[str, Any], gradients: Mapping[str, Mapping[str, float]]
) -> dict[str, Any]:
    """The `raw_data` of a trial: `values`, and each derivative as `d(metric)/d(parameter)`.

    Args:
        values: `{metric: value}`.
        gradients: `{metric: {parameter: derivative}}`, with respect to the parameter itself
            even where its scale is log. One by a derived parameter is added to those of its
            sources through the chain rule.
    """
    data = {
        m: v if isinstance(v, tuple) else as_number(v, f"values[{m!r}]") for m, v in values.items()
    }
    for metric, derivatives in gradients.items():
        if metric not in values or not isinstance(derivatives, Mapping):
            raise UserInputError(
                f"gradients[{metric!r}] must be {{parameter: derivative}}, for a metric in values."
            )
        for parameter, derivative in derivatives.items():
            name = f"gradients[{metric!r}][{parameter!r}]"
            data[gradient_name(metric, parameter)] = as_number(derivative, name)
    return data


class Outcomes:
    """The outputs: the objective, signed to be minimized, the outcome constraints, the equalities.

    Attributes:
        metrics: The names of those that they rest on.
        weights: Of each metric in each output.
        constraints: The limits of each output but the first.
    """

    def __init__(self, experiment: Experiment, equalities: Mapping[str, float]) -> None:
        config = experiment.optimization_config
        if config is None:
            raise UserInputError("Call client.configure_optimization first.")
        if config.is_moo_problem:
            raise UnsupportedError(
                f"botorch_nlc optimizes one objective, not {config.objective.expression!r}. "
                "Weigh them into one, or make the others constraints."
            )
        sums = [{name: -weight for name, weight in _weights(config.objective).items()}]
        self.constraints: dict[int, tuple[float | None, float | None]] = {}
        for constraint in config.outcome_constraints:
            if constraint.relative:
                raise UnsupportedError(
                    f"The constraint {constraint.expression!r} is relative; give an absolute bound."
                )
            upper, bound = constraint.op == ComparisonOp.LEQ, constraint.bound
            self.constraints[len(sums)] = (None, bound) if upper else (bound, None)
            sums.append(_weights(constraint))
        for metric, target in equalities.items():
            self.constraints[len(sums)] = (target, target)
            sums.append({metric: 1.0})
        self.metrics = list(dict.fromkeys(name for terms in sums for name in terms))
        self.weights = np.array([[terms.get(m, 0.0) for m in self.metrics] for terms in sums])

    def violation(self, outputs: Array) -> float:
        """The largest violation of the limits."""
        excess = OutputConstraints.parse(self.constraints).excess(outputs)
        return float(np.abs(excess).max(initial=0.0))


class Translation:
    """The variables are the range parameters, or their logarithms where the scale is log.

    The parameters that have no gradient, such as integers, are constants with the values `held`.
    """

    def __init__(
        self, experiment: Experiment, equalities: Mapping[str, float], held: Mapping[str, Any]
    ) -> None:
        self._space = space = experiment.search_space
        self._fixed = {
            p.name: p.default_value if p.is_disabled else p.value
            for p in space.parameters.values()
            if p.is_disabled or isinstance(p, FixedParameter)
        }
        self.held = {name: _held_value(space[name], held) for name in discrete_names(space)}
        self._fixed |= self.held
        others = [p for p in space.parameters.values() if p.name not in self._fixed]
        self._ranges = [p for p in others if is_continuous(p)]
        self.names = [p.name for p in self._ranges]
        if not self.names:
            raise UserInputError("The experiment has no float range parameter to optimize.")
        self._log = np.array([p.log_scale for p in self._ranges])
        self._limits = np.array([[p.lower, p.upper] for p in self._ranges], dtype=float).T
        self.bounds = np.array([self._to_x(side) for side in self._limits]).T
        self.linear = [self._row(c) for c in space.parameter_constraints]

        self.outcomes = Outcomes(experiment, equalities)
        self.constraints = self.outcomes.constraints
        self.metrics = self.outcomes.metrics
        self.weights = self.outcomes.weights
        self.keys = [[m, *(gradient_name(m, p) for p in self.names)] for m in self.metrics]
        derived = [p for p in others if isinstance(p, DerivedParameter)]
        self.derived_keys = {
            gradient_name(m, p.name): (i, p) for i, m in enumerate(self.metrics) for p in derived
        }

    def _row(self, constraint: Any) -> LinearConstraint:
        row, bound = np.zeros(len(self.names)), constraint.bound
        for name, weight in constraint.constraint_dict.items():
            if name in self._fixed:
                bound -= weight * self._fixed[name]
            elif name not in self.names or self._log[self.names.index(name)]:
                raise UnsupportedError(
                    f"{constraint} is not linear in the log-scale or derived parameter {name!r}. "
                    "Report it as a metric with an outcome constraint."
                )
            else:
                row[self.names.index(name)] = weight
        return LinearConstraint(row, bound if constraint.is_equality else -np.inf, bound)

    def _to_x(self, values: Array) -> Array:
        return np.log(values, out=values.copy(), where=self._log)

    def to_x(self, parameters: Mapping[str, Any]) -> Array:
        """The variables of a parameterization."""
        return self._to_x(np.array([parameters[name] for name in self.names], dtype=float))

    def start(self, x0: Mapping[str, Any]) -> Array:
        """`x0`, with the middle of the range for what it leaves out."""
        if unknown := [name for name in x0 if name not in self._space.parameters]:
            raise UserInputError(f"x0 names {unknown}, but the parameters are {self.names}.")
        x = self.bounds.mean(axis=1)
        for j, name in enumerate(self.names):
            if name in x0:
                value = np.clip(as_vector(x0[name], f"x0[{name!r}]", 1)[0], *self._limits[:, j])
                x[j] = np.log(value) if self._log[j] else value
        return x

    def to_parameters(self, x: Array) -> dict[str, Any]:
        """The whole parameterization at `x`."""
        values = np.clip(np.exp(x, out=x.copy(), where=self._log), *self._limits)
        found: dict[str, Any] = dict(zip(self.names, values.tolist(), strict=True))
        found |= self._fixed
        found |= {n: p.compute(found) for n, p in self._space.parameters.items() if n not in found}
        return {name: found[name] for name in self._space.parameters}

    def of_variables(self, given: NonlinearConstraint) -> NonlinearConstraint:
        """A constraint on the parameterization, as one on the variables."""
        return NonlinearConstraint(lambda x: given.fun(self.to_parameters(x)), given.lb, given.ub)

    def holds_fixed(self, parameters: Mapping[str, Any]) -> bool:
        """Whether a trial has every variable, and today's fixed and disabled parameters."""
        given = all(parameters.get(name) is not None for name in self.names)
        return given and all(parameters.get(name) == v for name, v in self._fixed.items())

    def differs_only_in_held(self, parameters: Mapping[str, Any]) -> bool:
        """Whether a trial is of this search space, but has other values than those held."""
        is_complete = all(name in parameters for name in self.held)
        return is_complete and self.holds_fixed({**parameters, **self.held})

    def outputs(self, parameters: Mapping[str, Any], data: Mapping[str, float]) -> Array:
        """The outputs of a trial with their gradients, as `m x (1 + d)`.

        A derivative by a derived parameter is added through the chain rule.
        """
        table = np.array([[data[key] for key in row] for row in self.keys])
        for key, (i, derived) in self.derived_keys.items():
            weights = [derived.parameter_names_to_weights.get(name, 0.0) for name in self.names]
            if key in data and any(weights):
                table[i, 1:] += data[key] * np.array(weights)
        table[:, 1:] *= np.where(self._log, [parameters[name] for name in self.names], 1.0)
        return self.weights @ table

    def spoilt_by(self, missing: list[str]) -> Mask:
        """`m x d`: the derivatives of the outputs that need one of these derivatives of metrics."""
        is_missing = np.isin([row[1:] for row in self.keys], missing)
        for key in set(missing) & set(self.derived_keys):
            metric, derived = self.derived_keys[key]
            is_missing[metric] |= np.isin(self.names, list(derived.parameter_names_to_weights))
        return np.asarray((self.weights != 0) @ is_missing)


def _weights(expression: Any) -> dict[str, float]:
    weights = (weight for _, weight in expression.metric_weights)
    return dict(zip(expression.metric_names, weights, strict=True))


def is_continuous(parameter: Any) -> bool:
    """Whether a parameter is a range of floats that are not rounded."""
    is_unrounded = isinstance(parameter, RangeParameter) and parameter.digits is None
    return is_unrounded and parameter.parameter_type == ParameterType.FLOAT


def discrete_names(space: Any) -> list[str]:
    """The parameters that can be chosen but have no gradient: choices, integers, rounded ones."""
    return [
        p.name
        for p in space.parameters.values()
        if not (
            p.is_disabled or isinstance(p, FixedParameter | DerivedParameter) or is_continuous(p)
        )
    ]


def _held_value(parameter: Any, held: Mapping[str, Any]) -> Any:
    if parameter.name not in held:
        raise UnsupportedError(
            f"The parameter {parameter.name!r} is a choice, an integer or rounded, and has no "
            "gradient, so it must be held. Complete some trials first, or give its value in x0."
        )
    value = held[parameter.name]
    is_whole = isinstance(value, float) and value.is_integer()
    if is_whole and parameter.parameter_type == ParameterType.INT:
        value = int(value)
    if not parameter.validate(value):
        raise UserInputError(f"x0[{parameter.name!r}] is {value!r}, which {parameter} rules out.")
    return parameter.cast(value)


def total_derivatives(table: Any, metric: str, space: Any) -> Any:
    """A metric's derivatives by each parameter, from a table with a column for each metric.

    Those by derived parameters are added through the chain rule. What is missing is NaN.
    """
    table = table.groupby(["trial_index", "arm_name"]).last()
    names = {gradient_name(metric, name): name for name in space.parameters}
    derivatives = table.reindex(columns=list(names)).rename(columns=names)
    for p in space.parameters.values():
        if isinstance(p, DerivedParameter) and derivatives[p.name].notna().any():
            for source, weight in p.parameter_names_to_weights.items():
                derivatives[source] += weight * derivatives[p.name]
    return derivatives
