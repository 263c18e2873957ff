"""The functions of `minimize`, evaluated on an executor."""

from __future__ import annotations

import copy
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from botorch_nlc._arrays import Array
from botorch_nlc.errors import EvaluationError
from botorch_nlc.interfaces.scipy_functions import Simulation
from botorch_nlc.loop.workers import Portable, Workers
from botorch_nlc.problem.differences import NoProbeError


def unshared(fun: Any, jac: Any) -> tuple[Any, Any]:
    """Undo the cache that SciPy makes of `jac=True`, in which threads would mix up gradients."""
    cached = type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun
    return (fun.fun, True) if cached else (fun, jac)


class _Report(NamedTuple):
    """A worker's values and Jacobian, or why it has none, and what its simulation has learnt."""

    answer: tuple[Array, Array] | Exception
    learnt: dict[str, Any]

    @property
    def succeeded(self) -> bool:
        return isinstance(self.answer, tuple) and bool(np.isfinite(self.answer[0]).all())


def _work(twin: Simulation, x: Array) -> _Report:
    answer: tuple[Array, Array] | Exception
    try:
        answer = twin(x)
    except EvaluationError as error:
        if not twin.probes:
            raise EvaluationError(str(error)) from None  # A subclass might not be picklable.
        answer = EvaluationError(str(error))
    except NoProbeError as error:
        answer = error
    return _Report(answer, {k: vars(twin)[k] for k in ("sizes", "probes", "slopes", "_groups")})


class Dispatched(Portable):
    """Each point, with its finite differences, is one job on a copy of the simulation."""

    def __init__(self, simulation: Simulation) -> None:
        self._simulation = simulation
        self._promised: dict[bytes, float] = {}  # The probes that each running job may spend.

    def job(self, x: Array, batch_size: int) -> Callable[[], _Report]:
        whole, twin = self._simulation, copy.copy(self._simulation)
        twin._journal, twin._groups, twin.slopes = None, copy.deepcopy(whole._groups), {}
        twin.probes = dict(whole.probes) if x.tobytes() in whole.probes else {}
        if np.isfinite(left := whole.max_probes - len(whole.probes)):
            share = max(left // batch_size, whole.extra_calls + 1)
            share = self._promised[x.tobytes()] = min(share, left - sum(self._promised.values()))
            twin.max_probes = len(twin.probes) + share
        return partial(_work, twin, x.copy())

    def finish(self, x: Array, answer: _Report) -> tuple[Array, Array]:
        whole, learnt = self._simulation, answer.learnt
        self._promised.pop(x.tobytes(), None)
        for key, values in learnt["probes"].items():
            if key not in whole.probes or whole.probes[key].ndim < values.ndim:
                whole._keep(np.frombuffer(key), values)
        whole.slopes |= learnt["slopes"]
        if answer.succeeded:
            whole._groups = learnt["_groups"]
        if isinstance(answer.answer, Exception):
            raise answer.answer
        return answer.answer


def measure(simulation: Simulation, workers: Workers, points: Array) -> list[int]:
    """Begin the first round, and learn `sizes` from the first of its points that succeeds.

    The outcomes stay with the workers, for the run to tell.
    """
    for x in points:
        workers.submit(x)
    while not (good := [o.answer for o in workers.finished if o.answer and o.answer.succeeded]):
        if len(workers.finished) == len(points):
            causes = [outcome.error or outcome.answer.answer for outcome in workers.finished]
            errors = [cause for cause in causes if isinstance(cause, BaseException)]
            errors.sort(key=lambda error: isinstance(error, EvaluationError))
            raise errors[0] if errors else EvaluationError("NaN or infinity")
        workers.wait()
    simulation.sizes = sizes = good[0].learnt["sizes"]
    return sizes
