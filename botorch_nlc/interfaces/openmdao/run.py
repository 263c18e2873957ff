"""One run of the OpenMDAO driver, on the rank that leads it."""

from __future__ import annotations

import contextlib
import warnings
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import Array, Mask
from botorch_nlc.errors import EvaluationError, FailedStartError
from botorch_nlc.interfaces.openmdao.coarse import CoarseProblem
from botorch_nlc.interfaces.openmdao.journal import layout_of, limit_arguments, resume
from botorch_nlc.interfaces.openmdao.model import Model
from botorch_nlc.interfaces.openmdao.ranks import Ranks
from botorch_nlc.interfaces.openmdao.scaling import Scaling
from botorch_nlc.interfaces.openmdao.verdict import Incumbent, LinearConstraints, deny, reworded
from botorch_nlc.interfaces.openmdao.warm_start import note_layout, rescaled_history
from botorch_nlc.loop.display import Progress, displays
from botorch_nlc.loop.optimizer import LocalOptimizer, is_on_demand
from botorch_nlc.loop.session import Session
from botorch_nlc.storage.journal import Journal
from botorch_nlc.termination.status import Status

_PASSED_ON = ("strategy", "settings", "tol", "x_scale", "value_noise", "gradient_noise", "seed")


class Run:
    """Optimizes a model, and then lets the model confirm the result.

    Attributes:
        shown: Whether the progress was displayed.
    """

    def __init__(self, model: Model, scaling: Scaling, ranks: Ranks, options: Any) -> None:
        self._model, self._scaling, self._call, self._options = model, scaling, ranks.call, options
        self._ranks = ranks
        self._count = len(scaling.outputs)
        self._linear: LinearConstraints
        self._held: tuple[Array, Array] | None = None  # The start's point and evaluation.
        self._evaluated: set[bytes] = set()
        self._resumed = self.shown = False

    def optimize(self, x0: Array, budget: int) -> OptimizeResult:
        """The loop's result. It is not to be trusted before `confirm`."""
        with contextlib.ExitStack() as stack:
            journal, path = None, self._options["journal"]
            if path is not None:
                journal = stack.enter_context(contextlib.closing(Journal(path)))
            disp, table = displays(self._options["disp"], self._options["verbose"])
            session = self._session(x0, journal)
            session.names, session.table.shown = self._scaling.names(), table
            # The loop's own display would end with its message, before the model has had its say.
            progress = Progress(disp, 0, budget)
            stack.callback(progress.close)
            self.shown = progress.shown or table

            def show(r: OptimizeResult) -> None:
                if "coarse_nfev" in r:
                    progress.count_coarse(r.coarse_nfev)
                progress.update(r.nfev, r.fun, r.constr_violation, r.optimality)

            result = LocalOptimizer.of(session).run(
                self._simulate,
                max_evals=budget,
                max_time=self._options["max_time"],
                callback=show if progress.shown else None,
                disp=False,
            )
        result.message = reworded(result.message, self._scaling.outputs)
        note_layout(result, self._scaling)
        return result

    def _session(self, x0: Array, journal: Journal | None) -> Session:
        scaling, arguments = self._scaling, {name: self._options[name] for name in _PASSED_ON}
        arguments["outputs"] = (self._count, self._count)
        if (warm_start := self._options["warm_start"]) is not None:
            arguments["warm_start"] = rescaled_history(warm_start, journal, scaling)
        if (coarse := self._options["coarse_model"]) is not None:
            arguments["coarse_model"] = CoarseProblem(coarse, scaling, self._ranks)
        # This checks all before the model runs.
        start = Session(x0, **limit_arguments(scaling, None), **arguments).log.problem.start
        if journal is not None and journal.header is not None:
            x0, terms = resume(journal, scaling, x0)
            start, self._resumed = np.clip(x0, *scaling.variables.limits), True
        else:
            terms = self._learn_linear(start)
            if journal is not None:
                journal.layout = layout_of(scaling) | {"linear": terms}
        self._linear = LinearConstraints(scaling.linear, terms, start, self._options["tol"])
        arguments |= {"journal": journal, "start_first": self._held is not None}
        return Session(x0, **limit_arguments(scaling, terms), **arguments)

    def _learn_linear(self, x: Array) -> Array:
        """Only the model can tell its linear constraints: return each as its offset and row."""
        if not len(self._scaling.linear):
            return np.zeros((0, len(x) + 1))
        try:
            values = self._call(self._model.values, x)
            y = np.column_stack([values, self._jacobian(x, with_linear=True)])
        except EvaluationError as error:
            raise FailedStartError.because(str(error)) from error
        self._held, terms = (x, y[: self._count]), y[self._count :]
        if not np.isfinite(terms).all():
            raise FailedStartError.because("NaN or infinity")
        terms[:, 0] -= terms[:, 1:] @ x
        return terms

    def _simulate(self, x: Array) -> tuple[Array, Any]:
        held, self._held = self._held, None
        if held is not None and np.array_equal(held[0], x):
            return held[1][:, 0], held[1][:, 1:]
        values = self._call(self._model.values, x)
        self._observe(x, values)
        if is_on_demand(self._options["gradients"]) and self._evaluated:
            return values[: self._count], partial(self._some_rows, x)
        return values[: self._count], self._jacobian(x, with_linear=False)

    def _some_rows(self, x: Array, wanted: list[int]) -> list[Array | None]:
        rows = self._call(self._model.some_rows, wanted)
        self._evaluated.add(x.tobytes())
        return rows

    def _jacobian(self, x: Array, with_linear: bool) -> Array:
        jacobian = self._call(self._model.jacobian, with_linear)
        behavior = self._options["singular_jac_behavior"]
        first = not self._evaluated and not self._resumed
        if first and behavior != "ignore" and np.isfinite(jacobian).all():
            self._model.point_out_zeros(behavior == "error", self._options["singular_jac_tol"] or 0)
        self._evaluated.add(x.tobytes())
        return jacobian

    def _observe(self, x: Array, values: Array) -> None:
        if (bent := self._linear.observe(x, values[self._count :])).any():
            warnings.warn(self._linear.complaint(bent), stacklevel=2)

    def confirm(self, result: OptimizeResult) -> None:
        """Leave the model at `result.x`, and deny a success that it does not bear out."""
        incumbent, rows = Incumbent(result, self._scaling, self._options), self._linear.terms[:, 1:]
        watchful = self._options["singular_jac_behavior"] != "ignore"
        unfinished = not result.success
        try:
            self._compare(result, incumbent)
            if watchful and result.success and incumbent.untried(rows).any():
                self._try_moving(incumbent.untried(rows), result, incumbent)
                self._call(self._model.values, result.x)
        except BaseException as error:
            reason = str(error) or repr(error)
            deny(
                result,
                f"The closing run at the best point failed ({reason}), so the model "
                "has not confirmed it. That point is in the driver's optimize_result.",
            )
            if not isinstance(error, EvaluationError):
                raise
        idle = incumbent.idle(rows)
        if watchful and unfinished and idle.any() and result.nfev > 1:
            result.message += (
                f" Every derivative by {self._scaling.variables.named(idle)} was zero throughout; "
                "check that no partials are missing."
            )
        elif watchful and unfinished and incumbent.untried(rows).any() and result.nfev > 1:
            variables = self._scaling.variables.named(incumbent.untried(rows))
            result.message += (
                f" The objective's derivatives by {variables} were zero throughout; look for "
                "missing partials."
            )

    def _compare(self, result: OptimizeResult, incumbent: Incumbent) -> None:
        x, count, linear = result.x, self._count, self._linear
        values = self._call(self._model.values, x)
        self._observe(x, values)
        changed, what = incumbent.moved(values[:count]), "values"
        changed |= incumbent.worse(values[:count])
        if result.success and not changed.any() and self._needs_derivatives(x, incumbent):
            jacobian = self._call(self._model.jacobian, bool(linear.active(x).any()))
            changed, what = incumbent.other_slopes(jacobian[:count]), "derivatives"
            if len(jacobian) > count:
                linear.observe_rows(jacobian[count:])
        if changed.any():
            advice = "If the model is noisy, give value_noise or gradient_noise."
            if x.tobytes() not in self._evaluated:
                advice = "If the model or its inputs have changed, begin a new journal."
            deny(
                result,
                f"At the best point the model now gives other {what} of "
                f"{self._scaling.outputs.named(changed)} than the run was based on. {advice}",
            )
        linear.judge(result, values[count:])

    def _try_moving(self, chosen: Mask, result: OptimizeResult, incumbent: Incumbent) -> None:
        """Deny the success if these variables change an output whose derivatives say they don't."""
        limits = limit_arguments(self._scaling, self._linear.terms)
        x = LocalOptimizer(incumbent.nudged(chosen), **limits).ask()
        with contextlib.suppress(EvaluationError):  # That shows nothing either way.
            lacking = incumbent.moved(self._call(self._model.values, x)[: self._count])
            lacking &= ~incumbent.jacobian[:, chosen].any(axis=1)
            if lacking.any():
                lacking &= ~self._call(self._model.jacobian, False)[:, chosen].any(axis=1)
            if lacking.any():
                deny(
                    result,
                    f"The values of {self._scaling.outputs.named(lacking)} change with some of "
                    f"{self._scaling.variables.named(chosen)}, but their derivatives are zero. "
                    "Declare the missing partials, or call model.approx_totals().",
                    Status.BAD_GRADIENT,
                )

    def _needs_derivatives(self, x: Array, incumbent: Incumbent) -> bool:
        """Whether equal values leave a doubt about the derivatives that a success rests on."""
        if self._linear.unproven(x):
            return True
        fresh = x.tobytes() in self._evaluated
        return not fresh and not self._call(self._model.has_derived, incumbent.jacobian)
