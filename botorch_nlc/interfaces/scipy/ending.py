"""How a run of `minimize` ends when its tolerance may be out of reach.

The loop takes gradients as exact and `tol` as binding. Finite differences are not exact, and
SciPy's `ftol` and `gtol` are not binding.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import TINY, Array
from botorch_nlc.errors import EvaluationError
from botorch_nlc.interfaces.scipy.simulation import Simulation
from botorch_nlc.loop.optimizer import LocalOptimizer
from botorch_nlc.loop.session import Session
from botorch_nlc.problem.differences import NoProbeError
from botorch_nlc.problem.log import jacobian_at
from botorch_nlc.termination.gradient_check import wrong_gradients
from botorch_nlc.termination.status import Status

_DIFFERENCED = 1e-5  # The residual, and the error in it, that is enough with finite differences.
_PATIENCE = 3  # Points in a row that do not halve a residual which is as small as can be expected.


class Ending:
    """Stops a run that has got as far as it can, and has the last word on its success.

    Args:
        session: The run.
        build: Makes another run of the same problem.
        simulation: What the run evaluates.
        aim: The run's `tol`.
        enough: The tolerance at which a run that cannot reach `aim` still succeeds.
        report: The user's callback.
    """

    def __init__(
        self,
        session: Session,
        build: Callable[..., Session],
        simulation: Simulation,
        aim: float,
        enough: float,
        report: Callable[[OptimizeResult], None] | None,
    ) -> None:
        self._session, self._build, self._simulation = session, build, simulation
        self._aim, self._report, self._gave_up = aim, report, False
        self._enough = max(enough, _DIFFERENCED) if simulation.extra_calls else enough

    @property
    def watch(self) -> Callable[[OptimizeResult], None] | None:
        """The run's callback."""
        return (
            self._watch
            if self._enough > self._aim or self._simulation.extra_calls
            else self._report
        )

    def _watch(self, result: OptimizeResult) -> None:
        if self._report is not None:
            self._report(OptimizeResult(result))
        if self.gives_up(result):
            raise StopIteration
        self._difference_again(result)

    def _difference_again(self, result: OptimizeResult) -> None:
        """Where steps keep failing, give the best point the differences that noise now calls for.

        That costs nothing unless their length has changed since.
        """
        history, x = result.history, result.x
        at = np.flatnonzero((history.x == x).all(axis=1) & ~history.failed)
        due = len(at) == 1 and len(history) - 1 - at[0] == _PATIENCE
        if due and x.tobytes() in self._simulation.slopes and result.status == Status.RUNNING:
            with contextlib.suppress(NoProbeError, EvaluationError):
                values, jacobian = self._simulation(x)
                if not np.array_equal(jacobian, jacobian_at(history, at[0])):
                    LocalOptimizer.of(self._session).tell(x, values, jacobian)

    def gives_up(self, result: OptimizeResult) -> bool:
        """Whether the run has stopped gaining, at a point as good as can be expected."""
        history = result.history
        errors = np.nan_to_num(np.maximum(history.optimality, history.constr_violation), nan=np.inf)
        if len(errors) > _PATIENCE and errors[-_PATIENCE:].min() >= errors[:-_PATIENCE].min() / 2:
            self._gave_up = self._second_opinion(result) is not None or self._is_at_rounding(result)
        return self._gave_up

    def _second_opinion(self, result: OptimizeResult) -> OptimizeResult | None:
        """The loop's own verdict on the same evaluations at the looser tolerance, if a success."""
        history = result.history
        if self._enough <= self._aim or not (history.optimality <= self._enough).any():
            return None
        judge = LocalOptimizer.of(self._build(tol=self._enough))
        for i, x in enumerate(history.x):
            if history.failed[i]:
                judge.tell_failure(x)
            else:
                judge.tell(x, history.values[i], jacobian_at(history, i))
            candidate = history.optimality[i] <= self._enough and np.array_equal(x, result.x)
            if candidate and judge.done and (verdict := judge.result()).success:
                return verdict
        verdict = judge.result()
        return verdict if verdict.success else None

    def _is_at_rounding(self, result: OptimizeResult) -> bool:
        """Whether the values' rounding accounts for what is left of the residual."""
        if not self._simulation.extra_calls or result.x.tobytes() not in self._simulation.slopes:
            return False
        slopes = self._simulation.accuracy(result.x)
        weights = self._weights(result)
        # A slope this small gains less than the values resolve, so no step can be seen to help.
        size, error = weights @ slopes.size, weights @ slopes.error
        scale = np.maximum(np.abs(result.x), self._session.log.problem.unit)
        unseen = np.maximum(2 * error, np.sqrt(2 * (weights @ slopes.spacing) * size / scale))
        return bool(
            (error > _DIFFERENCED / 10 * size).any()
            and result.optimality <= (unseen / np.clip(size, TINY, 1.0)).max()
            and result.constr_violation <= self._enough + 2 * slopes.spacing[1:].max(initial=0.0)
        )

    def _weights(self, result: OptimizeResult) -> Array:
        """How much each output counts in the Lagrangian."""
        return np.abs(np.append(1.0, result.multipliers[: len(self._simulation.differenced) - 1]))

    def conclude(self, result: OptimizeResult) -> OptimizeResult:
        """The result that the user gets."""
        if self._gave_up and result.status in (Status.STOPPED, Status.BUDGET):
            wrong = wrong_gradients(self._session.log, 2)
            _set(result, Status.BAD_GRADIENT if wrong else Status.STALLED)
        if self._simulation.extra_calls and not result.success:
            self._take_the_blame(result)
        may_succeed = result.status in (Status.STALLED, Status.BUDGET, Status.TIME)
        if may_succeed and (verdict := self._second_opinion(result)) is not None:
            verdict.update({name: result[name] for name in ("history", "nfev", "njev", "nit")})
            result = verdict
            result.message = (
                f"Converged: x is feasible and first-order optimal within {self._enough:.0e}, "
                f"though not within the {self._aim:.0e} that was aimed for."
            )
        if self._simulation.extra_calls and result.success:
            self._confirm(result)
        elif self._simulation.extra_calls and result.status in (Status.STALLED, Status.INFEASIBLE):
            if self._is_at_rounding(result):
                _set(result, Status.NOISE, self._rounding(result))
            else:
                result.message += f" Finite differences stood in for gradients. {_ADVICE}"
        return result

    def _take_the_blame(self, result: OptimizeResult) -> None:
        """A gradient that the user never gave is not the user's mistake."""
        suspects = wrong_gradients(self._session.log, 2)
        if suspects and self._simulation.differenced[suspects].all():
            _set(result, Status.STALLED if result.status == Status.BAD_GRADIENT else result.status)

    def _confirm(self, result: OptimizeResult) -> None:
        """Deny a success that rests on differences too coarse to show a slope."""
        weights, rows = self._weights(result), self._simulation.differenced
        history, x = result.history, result.x
        at = np.flatnonzero((history.x == x).all(axis=1) & ~history.failed)[-1]
        told = jacobian_at(history, at)
        try:
            slopes = self._simulation.accuracy(x, weights > 0)
        except NoProbeError:
            _set(result, Status.BUDGET)
            return
        except EvaluationError:
            _set(result, Status.STALLED, f"A finite difference beside x failed. {_ADVICE}")
            return
        used = rows & (weights > 0)
        error = weights[used] @ (slopes.error + np.abs(slopes.jacobian - told))[used]
        size = weights @ np.maximum(slopes.size, np.abs(told))
        held = np.abs(result.multipliers[-len(x) :]) / 2  # A bound that is pressed hard enough.
        if (error <= np.maximum(self._enough * size, held))[self._session.log.problem.free].all():
            return
        if len(self._simulation.probes) >= self._simulation.max_probes:
            _set(result, Status.BUDGET)
        else:
            _set(result, Status.NOISE, self._rounding(result, float(error.max())))

    def _rounding(self, result: OptimizeResult, error: float | None = None) -> str:
        slopes = self._simulation.accuracy(result.x)
        error = float((self._weights(result) @ slopes.error).max()) if error is None else error
        return (
            "Stopped at the precision of the values: their rounding or noise leaves the finite "
            f"differences uncertain by about {error:.0e}, so tol cannot be confirmed. {_ADVICE}"
        )


_ADVICE = (
    "To get closer, give jac, or return values with more digits and no large offset. A variable "
    "much smaller than one needs x_scale."
)


def _set(result: OptimizeResult, status: Status, message: str | None = None) -> None:
    result.update(status=status, success=False, message=message or status.message)
