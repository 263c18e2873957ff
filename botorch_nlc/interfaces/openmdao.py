"""An OpenMDAO driver. Needs the extra `openmdao`."""

from __future__ import annotations

import contextlib
import os
import warnings
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, OptimizeResult

from botorch_nlc._arrays import Array
from botorch_nlc._extras import extra
from botorch_nlc.errors import EvaluationError, FailedStartError
from botorch_nlc.interfaces.scipy import multiplier_order
from botorch_nlc.loop.optimizer import LocalOptimizer, check_limits
from botorch_nlc.problem.settings import Settings
from botorch_nlc.search.strategies import STRATEGIES
from botorch_nlc.storage.journal import Journal
from botorch_nlc.storage.records import floats, plain

with extra("openmdao", "openmdao"):
    from openmdao.core.analysis_error import AnalysisError
    from openmdao.core.driver import Driver, RecordingDebugging

__all__ = ["LocalOptimizerDriver"]

_PASSED_ON = ("strategy", "settings", "tol", "value_noise", "gradient_noise", "seed")
_SCIPY_ONLY = ("optimizer", "singular_jac_behavior", "singular_jac_tol")
_NO_BOUND = 1e20  # Scripts write this, or 1e30, for "none".


class LocalOptimizerDriver(Driver):
    """Takes the place of `ScipyOptimizeDriver`.

    Each point costs one model run and one solve for total derivatives. An `AnalysisError` is a
    failed evaluation. The model is left at the best point, which takes one more run if that
    was not the last.

    Attributes:
        optimize_result: The full result of the last run, in the driver's scaled units.
        opt_settings: Accepted for scripts written for SciPy; only `maxiter` is used.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        for feature in ("optimization", "gradients", "simultaneous_derivatives"):
            self.supports[feature] = True
        for kind in ("inequality", "equality", "two_sided", "linear"):
            self.supports[f"{kind}_constraints"] = True
        for feature in ("multiple_objectives", "integer_design_vars", "distributed_design_vars"):
            self.supports[feature] = False
        self.supports._read_only = True
        self.opt_settings: dict[str, Any] = {}
        self.optimize_result: OptimizeResult | None = None
        self.fail = False
        self._at: Array | None = None  # The point that the model stands at, solved.
        self._solved: Array | None = None
        self._held: tuple[Array, Array] | None = None

    def _declare_options(self) -> None:
        declare = self.options.declare
        declare("strategy", "strong", values=list(STRATEGIES), desc="See LocalOptimizer.")
        declare("settings", None, types=Settings, allow_none=True, desc="Algorithm constants.")
        declare("tol", 1e-6, desc="The violation and residual that count as converged.")
        declare("maxiter", 200, lower=0, desc="The most points to evaluate after the start.")
        declare("max_time", None, desc="Seconds after which no evaluation is begun.")
        declare("journal", None, types=(str, os.PathLike), allow_none=True, desc="Stores the run.")
        declare("value_noise", None, desc="Variances of the scaled responses, or 'infer'.")
        declare("gradient_noise", None, desc="Variances of the scaled derivatives, or 'infer'.")
        declare("seed", 0, desc="Equal seeds give equal runs.")
        declare("disp", None, desc="Show progress; by default on a terminal or in a notebook.")
        for name in _SCIPY_ONLY:
            declare(name, None, desc="An option of ScipyOptimizeDriver, which is not used.")

    def _get_name(self) -> str:
        return "LocalOptimizer"

    def _setup_driver(self, problem: Any) -> None:
        super()._setup_driver(problem)
        if sum(meta["size"] for meta in self._objs.values()) > 1:
            raise RuntimeError(
                f"{self.msginfo} takes one scalar objective, got {list(self._objs)}."
            )
        if problem.comm.size > 1:
            raise RuntimeError(f"{self.msginfo} does not run under MPI.")

    def get_exit_status(self) -> str:
        """ "SUCCESS", or the name of the `Status` that the run ended with."""
        result = self.optimize_result
        return "FAIL" if result is None else "SUCCESS" if result.success else result.status.name

    def run(self) -> bool:
        """Optimize; return True if the run did not converge, as OpenMDAO expects."""
        self.result.reset()
        self.iter_count, self.optimize_result, self.fail = 0, None, True
        self._total_jac = self._total_jac_linear = self._at = self._solved = self._held = None
        self._check_for_missing_objective()
        self._check_for_invalid_desvar_values()
        if not self._designvars:
            raise RuntimeError("The problem has no design variables.")
        unused = [name for name in _SCIPY_ONLY if self.options[name] is not None]
        if unused := unused + [name for name in self.opt_settings if name != "maxiter"]:
            warnings.warn(f"{self.msginfo} does not use the options {unused}.", stacklevel=2)
        budget = self.opt_settings.get("maxiter", self.options["maxiter"]) + 1
        check_limits(0, budget, self.options["max_time"], None)

        with contextlib.ExitStack() as stack:
            path = self.options["journal"]
            journal = (
                None if path is None else stack.enter_context(contextlib.closing(Journal(path)))
            )
            result = self._optimizer(journal).run(
                self._simulate,
                max_evals=budget,
                max_time=self.options["max_time"],
                disp=self.options["disp"],
            )
        blocks = [(meta["linear"], meta["size"]) for meta in self._cons.values()]
        result.multipliers = result.multipliers[multiplier_order(blocks, len(result.x))]
        if not np.array_equal(self._at, result.x):  # type: ignore[arg-type]
            self._run_model(result.x)
        self.optimize_result, self.fail = result, not result.success
        return self.fail

    def _constraints(self, linear: bool) -> list[str]:
        return [name for name, meta in self._cons.items() if bool(meta["linear"]) == linear]

    def _limits(self, kind: str, names: list[str]) -> Array:
        """The scaled lower and upper limits of design variables or constraints, as `2 x size`."""
        scaled, blocks = self._autoscaler.get_bounds_scaling(kind), [np.zeros((2, 0))]
        for name in names:
            meta = (self._cons if kind == "constraint" else self._designvars)[name]
            sides = scaled[name].lower, scaled[name].upper
            if meta.get("equals") is not None:
                sides = scaled[name].equals, scaled[name].equals
            block = np.full((2, meta["size"]), [[-np.inf], [np.inf]])
            for row, side in zip(block, sides, strict=True):
                if side is not None:
                    row[:] = np.where(
                        np.abs(side) < _NO_BOUND, side, np.copysign(np.inf, side)
                    ).ravel()
            blocks.append(block)
        return np.concatenate(blocks, axis=1)

    def _optimizer(self, journal: Journal | None) -> LocalOptimizer:
        x0 = np.concatenate([np.ravel(v) for v in self.get_design_var_values().values()])
        limits = self._limits("constraint", self._constraints(linear=False)).T
        arguments = {name: self.options[name] for name in _PASSED_ON}
        arguments["bounds"] = self._limits("design_var", list(self._designvars)).T
        arguments["constraints"] = dict(enumerate(map(tuple, limits), start=1))
        start = LocalOptimizer(x0, **arguments).ask()  # This checks all before the model runs.
        layout: dict[str, Any] = {
            "names": plain(
                [
                    [name, meta["size"], meta["units"], meta["total_scaler"], meta["total_adder"]]
                    for group in (self._designvars, self._objs, self._cons)
                    for name, meta in group.items()
                ]
            )
        }
        if journal is not None and journal.header is not None:
            if (journal.header["layout"] or {}).get("names") != layout["names"]:
                raise journal.of_another_problem("its variables, responses or their scaling")
            layout = journal.header["layout"]
            if any(
                np.allclose(floats(r["x"]), x0, rtol=1e-12, atol=1e-14) for r in journal.records
            ):
                x0 = floats(journal.header["problem"]["x0"])  # An earlier run left the model here.
        else:
            layout["linear"] = self._first_evaluation(start)
        if journal is not None:
            journal.layout = layout
        linear = floats(layout["linear"]).reshape(-1, len(x0) + 1)
        sides = self._limits("constraint", self._constraints(linear=True)) - linear[:, 0]
        rows = [LinearConstraint(linear[:, 1:], *sides)] if len(linear) else []
        return LocalOptimizer(x0, linear_constraints=rows, journal=journal, **arguments)

    def _first_evaluation(self, x: Array) -> Array:
        """Only the model can tell its linear constraints: return each as its offset and row."""
        linear = self._constraints(linear=True)
        if not linear:
            return np.zeros(0)
        try:
            y = self._evaluate(x, linear)
        except EvaluationError as error:
            raise FailedStartError.because(str(error)) from error
        count = sum(self._cons[name]["size"] for name in linear)
        if not np.isfinite(y[-count:]).all():
            raise FailedStartError.because("NaN or infinity")
        self._held = x, y[:-count]
        y[-count:, 0] -= y[-count:, 1:] @ x
        return y[-count:]

    def _simulate(self, x: Array) -> tuple[Array, Array]:
        held, self._held = self._held, None
        y = held[1] if held is not None and np.array_equal(held[0], x) else self._evaluate(x, [])
        return y[:, 0], y[:, 1:]

    def _evaluate(self, x: Array, more: list[str]) -> Array:
        names = [*self._constraints(linear=False), *more]
        try:
            self._run_model(x)
            constraints = self.get_constraint_values()
            parts = [*self.get_objective_values().values(), *(constraints[name] for name in names)]
            values = np.concatenate([np.ravel(part) for part in parts])
            if not np.isfinite(values).all():
                raise EvaluationError("NaN or infinity")
            if self._solved is None:
                self._problem().get_total_coloring(self._coloring_info, run_model=False)
            jacobian = self._compute_totals(
                of=[*self._objs, *names], wrt=list(self._designvars), return_format="array"
            )
        except AnalysisError as error:
            self._at = None
            self._problem().model._clear_iprint()
            raise EvaluationError(str(error)) from error
        self._solved = self._problem().model._outputs.asarray(copy=True)
        return np.column_stack([values, jacobian])

    def _run_model(self, x: Array) -> None:
        model = self._problem().model
        outputs = model._outputs
        if self._solved is not None and (
            self._at is None or not np.isfinite(outputs.asarray()).all()
        ):
            outputs.set_val(self._solved)  # Do not start the solvers from a failed run's states.
        self._at = None
        self._vectors["design_var"].set_data(x.copy(), driver_scaling=True)
        self._set_design_vars(driver_scaling=True)
        with RecordingDebugging(self._get_name(), self.iter_count, self):
            self.iter_count += 1
            with model._relevance.nonlinear_active("iter"):
                self._run_solve_nonlinear()
        self._at = x.copy()
