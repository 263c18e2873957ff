"""`minimize` from many starts, on any executor."""

from __future__ import annotations

import contextlib
import copy
import os
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import BrokenExecutor, Executor, Future, wait
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import torch
from scipy.optimize import Bounds, OptimizeResult
from scipy.stats import qmc

from botorch_nlc._arrays import (
    Array,
    as_array,
    as_vector,
    require_finite,
    require_integer,
    require_number,
)
from botorch_nlc.constraints import Polytope
from botorch_nlc.interfaces.scipy import minimize, refuse_unknown
from botorch_nlc.interfaces.scipy.arguments import reusable
from botorch_nlc.loop.workers import Census, killed, shut_down, submit
from botorch_nlc.problem.problem import guess_scale

Job: TypeAlias = Callable[[], OptimizeResult]
Ended: TypeAlias = OptimizeResult | BaseException

_POLL = 1.0  # Seconds between two looks at the starts that are running.


class Optima(list[OptimizeResult]):
    """The distinct converged results, best first. Each lists the `starts` that reached it.

    Attributes:
        runs: For every start, its result, converged or not, or the exception that ended it.
    """

    def __init__(self, optima: Iterable[OptimizeResult] = (), runs: Iterable[Ended] = ()) -> None:
        super().__init__(optima)
        self.runs = list(runs)


def minimize_multistart(
    fun: Callable[..., Any],
    starts: Any,
    *,
    bounds: Any = None,
    executor: Executor | Callable[[], Executor] | None = None,
    journal_dir: str | os.PathLike[str] | None = None,
    seed: int = 0,
    distinct: float = 1e-2,
    **options: Any,
) -> Optima:
    """Run `minimize` from several starts, and collect the distinct local optima.

    A start that raises is reported in a warning and in `runs`, and the others go on. If every
    start raises, the first exception is raised.

    Args:
        fun: The objective. The executor must be able to send it, and `options`, to its workers.
        starts: `k x d` points, or the number of Latin hypercube points to draw within `bounds`.
        bounds: As for `minimize`.
        executor: A `concurrent.futures.Executor`; by default the starts run here, in turn. A
            process pool is broken for good when a worker dies, so pass a function that makes
            one: it is then replaced, and the starts go on.
        journal_dir: A folder for one journal for each start. Calling again resumes them all.
        seed: Seeds the hypercube, and gives each start a seed of its own.
        distinct: Optima closer than this, in the scaled variables, are one.
        **options: Any other arguments of `minimize`; limits apply to each start.
    """
    if "journal" in options:
        raise TypeError("Each start needs its own journal: give journal_dir, not journal.")
    refuse_unknown(options)
    if not (executor is None or hasattr(executor, "submit") or callable(executor)):
        raise TypeError(f"executor must be an Executor or make one, got {executor!r}.")
    seed, distinct = require_integer(seed, "seed", 0), require_number(distinct, "distinct")
    bounds = reusable(bounds)
    for name in {"constraints", "input_constraints"} & set(options):
        options[name] = reusable(options[name])
    points = _points(starts, bounds, seed)
    box = Polytope.parse(bounds, None, points.shape[1])
    if isinstance(starts, Integral) and isinstance(bounds, torch.Tensor):
        starts = torch.tensor(points, device=bounds.device)  # Then `fun` is one of tensors.
    folder = None if journal_dir is None else Path(journal_dir).resolve()
    if executor is not None:
        options.setdefault("disp", False)
    jobs: list[Job] = [
        partial(
            minimize,
            fun,
            starts[i] if isinstance(starts, torch.Tensor) else x0,
            bounds=bounds,
            journal=None if folder is None else folder / f"start-{i:03}.jsonl",
            seed=int(np.random.SeedSequence([seed, i]).generate_state(1)[0]),
            **options,
        )
        for i, x0 in enumerate(points)
    ]
    runs = _run(jobs, executor)
    errors = {i: run for i, run in enumerate(runs) if isinstance(run, BaseException)}
    if len(errors) == len(runs):
        raise errors[0]
    for i, error in errors.items():
        warnings.warn(f"Start {i} ended with {error!r}.", RuntimeWarning, stacklevel=2)
    optima = _distinct(runs, box, options.get("x_scale"), distinct)
    if not optima:
        warnings.warn("No start converged; `runs` has their results.", RuntimeWarning, stacklevel=2)
    return Optima(optima, runs)


def _points(starts: Any, bounds: Any, seed: int) -> Array:
    if not isinstance(starts, Integral):
        points = require_finite(as_array(starts, "starts"), "starts")
        if points.ndim != 2 or not points.size:
            raise ValueError(f"starts must be a count or have shape k x d, got {points.shape}.")
        return points
    count = require_integer(starts, "starts", 1)
    if isinstance(bounds, Bounds):
        dim = len(bounds.lb)
    else:
        dim = 1 if bounds is None else len(bounds.T if isinstance(bounds, torch.Tensor) else bounds)
    box = Polytope.parse(bounds, None, dim)
    if not np.isfinite([box.lower, box.upper]).all():
        raise ValueError(
            "Drawing starts needs finite bounds on every variable; or give the points."
        )
    return box.lower + (box.upper - box.lower) * qmc.LatinHypercube(dim, seed=seed).random(count)


def _outcome(job: Callable[[], Any]) -> Any:
    try:
        return job()
    except Exception as error:
        return error


def _gather(jobs: list[Job], executor: Executor) -> list[Ended]:
    futures: list[Future[OptimizeResult]] = []
    try:
        futures.extend(submit(executor, job) for job in jobs)
        census = Census()
        while waiting := [future for future in futures if not future.done()]:
            wait(waiting, timeout=_POLL)
            census.take(executor, len(waiting))
        return [_outcome(future.exception) or future.result() for future in futures]
    except BaseException:  # Ctrl-C must not leave a queue of starts behind.
        for future in futures:
            with contextlib.suppress(Exception):
                future.cancel()
        raise


def _run(jobs: list[Job], executor: Any) -> list[Ended]:
    if executor is None:
        return [_outcome(job) for job in jobs]
    given = hasattr(executor, "submit") and not isinstance(executor, type)
    runs: dict[int, Ended] = {}
    left = list(range(len(jobs)))
    # A dead worker ends the starts beside it too. The last round isolates a start that kills.
    for alone in (False, False, True):
        for group in filter(None, [[i] for i in left] if alone else [left]):
            pool, busy = executor if given else executor(), True
            try:
                runs |= zip(group, _gather([jobs[i] for i in group], pool), strict=True)
                busy = False
            finally:
                if not given:
                    shut_down(pool, busy)
        left = [
            i
            for i in left
            if killed(runs[i]) or (isinstance(runs[i], BrokenExecutor) and not given)
        ]
    return list(runs.values())


def _distinct(
    runs: list[Ended], box: Polytope, x_scale: Any, within: float
) -> list[OptimizeResult]:
    converged = [(i, r) for i, r in enumerate(runs) if isinstance(r, OptimizeResult) and r.success]
    optima: list[OptimizeResult] = []
    for i, run in sorted(converged, key=lambda pair: pair[1].fun):
        x = as_vector(run.x, "x")
        reach = within * guess_scale(x, box, x_scale).x_scale
        same = next((o for o in optima if (np.abs(as_vector(o.x, "x") - x) <= reach).all()), None)
        if same is None:
            optima.append(optimum := copy.copy(run))
            optimum.starts = [i]
        else:
            same.starts = sorted([*same.starts, i])
    return optima
