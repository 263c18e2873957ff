"""Runs of an OpenMDAO model, and solves for its total derivatives."""

from __future__ import annotations

import contextlib
import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from openmdao.core.analysis_error import AnalysisError
from openmdao.core.component import Component
from openmdao.core.driver import RecordingDebugging

from botorch_nlc._arrays import Array
from botorch_nlc.errors import EvaluationError
from botorch_nlc.interfaces.openmdao.ranks import Ranks
from botorch_nlc.interfaces.openmdao.scaling import Scaling

_RUN = {"_solve_nonlinear", "_apply_nonlinear"}
_DERIVE = {"_linearize", "_apply_linear", "_solve_linear"}


@contextlib.contextmanager
def _raising_at_the_end(model: Any, methods: set[str], *passing: type) -> Iterator[None]:
    """Under MPI, hold back what these methods of the components raise until the block is done.

    OpenMDAO tells the other ranks only of an `AnalysisError` in a run. After anything else they
    would wait for ever for this rank to take part. Errors of the `passing` types are left alone.
    """
    errors: list[Exception] = []

    def patient(method: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            try:
                return method(*arguments, **options)
            except Exception as error:
                if isinstance(error, passing):
                    raise
                errors.append(error)

        return call

    with contextlib.ExitStack() as stack:
        for component in model.system_iter(typ=Component) if model.comm.size > 1 else ():
            for name in methods - set(vars(component)):
                setattr(component, name, patient(getattr(component, name)))
                stack.callback(delattr, component, name)
        try:
            yield
        finally:
            if errors:  # Whatever else went wrong followed from it.
                raise errors[0]


class Model:
    """The model during one run of a driver. Under MPI, all ranks must make the same calls.

    Args:
        driver: The driver.
        scaling: Its variables and responses.
        ranks: Its processes.
        derived: Digests of the Jacobians that the driver has computed, in earlier runs too.
        is_prepared: Whether the components that no design variable feeds have been run, as OpenMDAO
            does for the problem that it optimizes. If not, the first run takes in all components.
    """

    def __init__(
        self,
        driver: Any,
        scaling: Scaling,
        ranks: Ranks,
        derived: set[bytes],
        *,
        is_prepared: bool = True,
    ) -> None:
        self._is_prepared = is_prepared
        self._driver, self._scaling, self._ranks, self._derived = driver, scaling, ranks, derived
        self._model = driver._problem().model
        self._at: tuple[Array, Array] | None = None  # The point that it is solved at; the values.
        self._states: Array | None = None  # All outputs, at the last point that had derivatives.
        self._inputs = b""  # A digest of all inputs, after the last run.
        self._totals: Any = None

    @contextlib.contextmanager
    def _attempt(self) -> Iterator[None]:
        """An `AnalysisError` in this block is a failed evaluation, on every rank."""
        try:
            with self._ranks.together():
                try:
                    yield
                except AnalysisError as error:
                    raise EvaluationError(str(error)) from error
        except BaseException:
            self._at = None
            self._model._clear_iprint()
            raise

    def values(self, x: Array) -> Array:
        """The outputs and then the linear constraints at `x`. The model is left there.

        Raises:
            EvaluationError: If the run fails, or a value is not finite.
        """
        if self._at is not None and np.array_equal(self._at[0], x):
            return self._at[1]
        driver, outputs = self._driver, self._model._outputs
        spoilt = self._ranks.any(self._at is None or not np.isfinite(outputs.asarray()).all())
        with self._attempt():
            if spoilt and self._states is not None:
                outputs.set_val(self._states)  # Do not start the solvers from a failed run.
            self._scaling.set_design(x)
        with self._attempt(), RecordingDebugging(driver._get_name(), driver.iter_count, driver):
            driver.iter_count += 1
            driver._failure = None
            try:
                self._at = x.copy(), self._solve()
            except BaseException as error:
                driver._failure = str(error) or repr(error)
                raise
        self._inputs = hashlib.sha256(self._model._inputs.asarray().tobytes()).digest()
        return self._at[1]

    def _solve(self) -> Array:
        driver, scaling = self._driver, self._scaling
        with (
            self._attempt(),
            _raising_at_the_end(self._model, _RUN, AnalysisError),
            self._model._relevance.nonlinear_active("iter", self._is_prepared),
        ):
            driver._run_solve_nonlinear()
        self._is_prepared = True
        with self._attempt():
            found = driver.get_objective_values() | driver.get_constraint_values()
            values = np.append(scaling.outputs.flat(found), scaling.linear.flat(found))
            if not np.isfinite(values).all():
                raise EvaluationError("NaN or infinity")
        return values

    def jacobian(self, with_linear: bool) -> Array:
        """The derivatives of the outputs, and perhaps the linear constraints, where it stands.

        Raises:
            EvaluationError: If the solve fails.
        """
        driver, scaling = self._driver, self._scaling
        linear = list(scaling.linear.metas) if with_linear else []
        with self._attempt(), _raising_at_the_end(self._model, _DERIVE):
            if self._states is None:
                driver._problem().get_total_coloring(driver._coloring_info, run_model=False)
            if linear:
                driver._total_jac = None  # OpenMDAO would reuse it, whichever rows are asked for.
            names = [*scaling.outputs.metas, *linear], list(scaling.variables.metas)
            found = driver._compute_totals(*names, return_format="array")
            # Where it drops a coloring of approximated totals, OpenMDAO's next Jacobian is zero.
            if (
                self._states is None
                and self._model._owns_approx_jac
                and not self._ranks.any(found.any())
            ):
                found = driver._compute_totals(*names, return_format="array")
            self._totals = driver._total_jac_linear if linear else driver._total_jac
            jacobian = scaling.converted(found, self._totals)
        finite = np.isfinite(jacobian).all()
        if self._ranks.any(not finite) and finite:
            jacobian[:] = np.nan
        self._note_derived(jacobian)
        return jacobian

    def some_rows(self, wanted: list[int]) -> list[Array | None]:
        """The gradient of each output, or None where leaving it out has saved a linear solve.

        A response is solved for whole, if any of its entries is `wanted`.

        Raises:
            EvaluationError: If the solve fails.
        """
        driver, scaling = self._driver, self._scaling
        outputs = scaling.outputs
        parts = outputs.split(np.isin(np.arange(len(outputs)), wanted))
        names = [name for name, part in parts.items() if part.any()]
        is_solved = outputs.flat({name: name in names for name in parts}) > 0
        if is_solved.sum() >= self._most_adjoints:
            return list(self.jacobian(with_linear=False))
        jacobian = np.full((len(outputs), len(scaling.variables)), np.nan)
        with self._attempt(), _raising_at_the_end(self._model, _DERIVE):
            driver._total_jac = None  # OpenMDAO would reuse it, whichever rows are asked for.
            try:
                variables = list(scaling.variables.metas)
                jacobian[is_solved] = driver._compute_totals(
                    names, variables, return_format="array"
                )
                jacobian = scaling.converted(jacobian, driver._total_jac)
            finally:
                driver._total_jac = None
        if self._ranks.any(not np.isfinite(jacobian[is_solved]).all()):
            jacobian[:] = np.nan
        self._note_derived(jacobian)
        return [row if solved else None for row, solved in zip(jacobian, is_solved, strict=True)]

    def _note_derived(self, jacobian: Array) -> None:
        self._states = self._model._outputs.asarray(copy=True)
        self._derived.add(self._digest(jacobian[: len(self._scaling.outputs)]))

    @property
    def _most_adjoints(self) -> int:
        """The rows from which the whole Jacobian takes no more solves, by its mode or coloring."""
        driver = self._driver
        mode = driver._problem()._orig_mode
        if self._states is None or self._model._owns_approx_jac or mode == "fwd":
            return 0
        if (coloring := driver._coloring_info.coloring) is not None:
            return int(coloring.total_solves())
        count = len(self._scaling.outputs)
        return count if mode == "rev" else min(count, len(self._scaling.variables))

    def has_derived(self, jacobian: Array) -> bool:
        """Whether this driver has computed `jacobian`, from the inputs that the model has now."""
        return not self._ranks.any(self._digest(jacobian) not in self._derived)

    def _digest(self, jacobian: Array) -> bytes:
        return hashlib.sha256(self._inputs + (jacobian + 0.0).tobytes()).digest()

    def point_out_zeros(self, fatal: bool, tol: float) -> None:
        """OpenMDAO's warning, or error, for zero rows and columns in the last Jacobian.

        One rank may call this alone.
        """
        self._totals.check_total_jac(raise_error=fatal, tol=tol)
