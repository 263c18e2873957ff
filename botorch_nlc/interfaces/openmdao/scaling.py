"""An OpenMDAO problem's variables and responses as flat arrays, in the driver's scaled units.

OpenMDAO's releases differ in how they scale, and only this file knows how. Up to 3.43 the units
are part of each `total_scaler`, and the limits are stored scaled. Later an autoscaler does the
scaling, and the units are converted apart from it.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from openmdao.utils.units import unit_conversion

from botorch_nlc._arrays import Array, Indices, Mask
from botorch_nlc.problem.inputs import indexed

_NO_BOUND = 1e20  # Scripts write this, or 1e30, for "none".
_SIDES = ("lower", "upper", "equals")


def size_of(meta: dict[str, Any]) -> int:
    """The number of entries of a variable or response, over all ranks."""
    return int(meta["global_size"] if meta["distributed"] else meta["size"])


def _flat(parts: list[Any], sizes: list[int]) -> Array:
    blocks = (np.broadcast_to(np.ravel(part), n) for part, n in zip(parts, sizes, strict=True))
    return np.concatenate([np.zeros(0), *blocks])


class Source(NamedTuple):
    """What a design variable or a response takes from an output of the model.

    Attributes:
        units: In which the driver sees it: those declared for it, or else the model's.
        models_units: Those of the output.
        indices: Its flat indices in the output.
        size: Of the whole output.
    """

    units: str | None
    models_units: str | None
    indices: Indices
    size: int


@dataclass(frozen=True)
class Quantities:
    """Design variables or responses, with `n` entries in all.

    Attributes:
        metas: OpenMDAO's description of each, by name.
        sources: Where each comes from, by name.
        conversion: `n` factors, from the model's units to those that the driver was given.
        scaling: `2 x n`, what 0 and 1 in those units become when they are scaled.
        limits: `2 x n`, the scaled `lower` and `upper`.
    """

    metas: dict[str, dict[str, Any]]
    sources: dict[str, Source]
    conversion: Array
    scaling: Array
    limits: Array

    def __len__(self) -> int:
        return len(self.conversion)

    @property
    def sizes(self) -> list[int]:
        """The number of entries of each."""
        return [size_of(meta) for meta in self.metas.values()]

    def flat(self, by_name: dict[str, Any]) -> Array:
        """The `n` entries, from an array or a number for each name."""
        return _flat([by_name[name] for name in self.metas], self.sizes)

    def split(self, entries: Any) -> dict[str, Any]:
        """The inverse of `flat`."""
        return dict(zip(self.metas, np.split(entries, np.cumsum(self.sizes)), strict=False))

    def named(self, chosen: Mask) -> str:
        """The names of the chosen entries, for a message."""
        return ", ".join(
            repr(name) + ("" if part.all() else f" (entries {np.flatnonzero(part).tolist()})")
            for name, part in self.split(chosen).items()
            if part.any()
        )


class Scaling:
    """What a driver that has been set up optimizes.

    Attributes:
        variables: The design variables.
        outputs: The objective, and then the nonlinear constraints.
        linear: The constraints that are marked linear.
        declared: The name, size, units, scaler and adder of each of these, in OpenMDAO's order.
    """

    def __init__(self, driver: Any) -> None:
        self._driver, self._autoscaler = driver, getattr(driver, "_autoscaler", None)
        variables = self._describe("design_var", driver._designvars)
        responses = self._describe("objective", driver._objs)
        responses |= self._describe("constraint", driver._cons)
        metas = driver._objs | driver._cons
        linear = {name: meta for name, meta in driver._cons.items() if meta["linear"]}
        self.variables = self._gather(driver._designvars, variables)
        self.outputs = self._gather({n: m for n, m in metas.items() if n not in linear}, responses)
        self.linear = self._gather(linear, responses)
        self.declared = [
            [name, size_of(meta), meta["units"], *self._scaler_and_adder(meta)]
            for name, meta in [*driver._designvars.items(), *metas.items()]
        ]

    def names(self) -> list[str]:
        """Those of the entries of the nonlinear and linear constraints, and of the variables."""
        return [
            entry
            for group in (self.outputs, self.linear, self.variables)
            for name, size in zip(group.metas, group.sizes, strict=True)
            for entry in indexed(name, size)
        ][1:]

    def _gather(self, metas: dict[str, Any], described: dict[str, Array]) -> Quantities:
        table = np.concatenate([np.zeros((5, 0)), *(described[name] for name in metas)], axis=1)
        conversion, scaling, limits = np.split(table, [1, 3])
        sources = {name: self._source(meta) for name, meta in metas.items()}
        return Quantities(metas, sources, conversion[0], scaling, limits)

    def _source(self, meta: dict[str, Any]) -> Source:
        output = self._driver._problem().model._var_allprocs_abs2meta["output"].get(meta["source"])
        size = size_of(meta) if output is None else int(output["global_size"])
        models_units = None if output is None else output["units"]
        indices = np.arange(size_of(meta))
        if meta["indices"] is not None:
            indices = meta["indices"].shaped_array().ravel()
        return Source(meta["units"] or models_units, models_units, indices, size)

    def _describe(self, kind: str, metas: dict[str, Any]) -> dict[str, Array]:
        """For each name, the rows of `conversion`, `scaling` and `limits`."""
        zero, one = (self._scaled(kind, metas, value) for value in (0.0, 1.0))
        described = {}
        for name, meta in metas.items():
            lower, upper, equals = self._sides(kind, name, meta)
            if meta.get("equals") is not None:
                lower = upper = equals
            sides = -np.inf if lower is None else lower, np.inf if upper is None else upper
            limits = [np.where(np.abs(s) < _NO_BOUND, s, np.copysign(np.inf, s)) for s in sides]
            rows = [self._conversion(meta), zero[name], one[name], *limits]
            described[name] = _flat(rows, [size_of(meta)] * len(rows)).reshape(len(rows), -1)
        return described

    def _scaler_and_adder(self, meta: dict[str, Any]) -> tuple[Any, Any]:
        prefix = "" if self._autoscaler is None else "total_"
        return meta[f"{prefix}scaler"], meta[f"{prefix}adder"]

    def _scaled(self, kind: str, metas: dict[str, Any], value: float) -> dict[str, Any]:
        """What `value` becomes in each entry. An autoscaler may ignore the declared scaling."""
        if self._autoscaler is None:
            declared = {name: self._scaler_and_adder(meta) for name, meta in metas.items()}
            return {
                name: (value + (0 if adder is None else adder)) * (1 if scaler is None else scaler)
                for name, (scaler, adder) in declared.items()
            }
        vector = self._driver._vectors[kind]
        vector.set_data(np.full(vector.asarray().size, value), driver_scaling=False)
        getattr(self._autoscaler, f"apply_{kind}_scaling")(vector)
        return {name: vector[name].copy() for name in metas}

    def _sides(self, kind: str, name: str, meta: dict[str, Any]) -> list[Any]:
        if self._autoscaler is None or kind == "objective":
            return [meta.get(side) for side in _SIDES]
        scaled = self._autoscaler.get_bounds_scaling(kind)
        if isinstance(scaled, tuple):  # Before 3.45.1.
            return [None if side is None else side[name] for side in scaled]
        return [getattr(scaled[name], side) for side in _SIDES]

    def _conversion(self, meta: dict[str, Any]) -> float:
        source = self._driver._problem().model._var_allprocs_abs2meta["output"].get(meta["source"])
        if meta["units"] is None or source is None:
            return 1.0
        return float(unit_conversion(source["units"], meta["units"])[0])

    def check_limits(self) -> None:
        """Refuse limits that cross, and point out those that a negative scaler has turned round."""
        for group in (self.variables, self.outputs, self.linear):
            lower, upper = group.limits
            if (crossed := ~(lower <= upper)).any():
                raise ValueError(
                    f"The lower limit of {group.named(crossed)} is not below the upper one, once "
                    "they are scaled. Check both, and the sign of scaler or of ref - ref0."
                )
            limited = np.isfinite(group.limits).any(axis=0) & (lower < upper)
            if (turned := limited & (group.scaling[1] < group.scaling[0])).any():
                warnings.warn(
                    f"The scaler of {group.named(turned)} is negative, so OpenMDAO treats its "
                    "lower limit as an upper one, and its upper limit as a lower one.",
                    stacklevel=2,
                )

    def set_design(self, x: Array) -> None:
        """Put the scaled design `x` into the model."""
        if self._autoscaler is None:
            for name, part in self.variables.split(x).items():
                self._driver.set_design_var(name, part)
            return
        vector = self._driver._vectors["design_var"]
        vector.set_data(x.copy(), driver_scaling=True)
        self._autoscaler.apply_design_var_unscaling(vector)
        for name in self.variables.metas:  # In 3.44, `_set_design_vars` converts the units twice.
            self._driver._set_design_var(name, vector[name])

    def converted(self, jacobian: Array, totals: Any) -> Array:
        """A copy of the Jacobian that `totals` has computed, with any units that it left out.

        With an autoscaler, OpenMDAO converts none once a linear constraint is among the rows.
        """
        if self._autoscaler is None:
            return jacobian.copy()

        def lacking(group: Quantities, applied: dict[str, float]) -> Array:
            return group.conversion / group.flat({n: applied.get(n) or 1.0 for n in group.metas})

        rows = [lacking(group, totals._resp_unit_scalers) for group in (self.outputs, self.linear)]
        columns = lacking(self.variables, totals._desvar_unit_scalers)
        return jacobian * np.concatenate(rows)[: len(jacobian), None] / columns
