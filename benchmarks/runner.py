"""Runs jobs in parallel and stores each result, so that a benchmark resumes where it stopped."""

import hashlib
import json
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict, dataclass, field
from multiprocessing import get_context
from pathlib import Path

import numpy as np
from tqdm import tqdm

from benchmarks.problems import load
from benchmarks.solvers import SOLVERS, Stop

RESULTS = Path(__file__).with_name("results")


@dataclass(frozen=True)
class Job:
    """One run.

    Attributes:
        options: More arguments for the solver.
        noise: Standard deviations added to the values and to the gradients.
        until_solved: Stop at the first solution.
        optimum: What counts as a solution, where the paper's test does not apply.
    """

    problem: str
    solver: str
    budget: int
    options: dict = field(default_factory=dict)
    noise: tuple = (0.0, 0.0)
    until_solved: bool = True
    optimum: float | None = None

    @property
    def path(self):
        digest = hashlib.sha256(json.dumps(asdict(self)).encode()).hexdigest()
        return RESULTS / f"{digest[:20]}.json"


def reaches(optimum, f, violation):
    """Whether a point is feasible to 1e-6, and within 1e-6 of this value or below it."""
    return violation <= 1e-6 and f <= optimum + 1e-6 * max(1, abs(optimum))


class Meter:
    """Counts one evaluation for each distinct point, values and gradients together."""

    def __init__(self, job):
        self.job, self.problem = job, load(job.problem)
        self.seen, self.seconds = {}, 0.0
        self.rng = np.random.default_rng(list(job.problem.encode()))
        self.run = {"f": [], "violation": [], "kkt": [], "solved": None, "second": False}

    def __call__(self, x):
        x = np.array(x, dtype=float).ravel()
        if x.tobytes() not in self.seen:
            if len(self.seen) >= self.job.budget or (self.run["solved"] and self.job.until_solved):
                raise Stop
            began = time.perf_counter()
            true = self.problem.simulate(x)
            self.seen[x.tobytes()] = [
                part + std * self.rng.normal(size=part.shape)
                for part, std in zip(true, self.job.noise, strict=True)
            ]
            self._score(x, *true)
            self.seconds += time.perf_counter() - began
        return [part.copy() for part in self.seen[x.tobytes()]]

    def _score(self, x, values, jacobian):
        problem, run = self.problem, self.run
        f, violation = float(values[0]), problem.violation(x, values)
        run["f"].append(f)
        run["violation"].append(violation)
        if ":" not in self.job.problem:
            if self.job.optimum is not None and reaches(self.job.optimum, f, violation):
                run["solved"] = run["solved"] or len(self.seen)
            return
        if not self.job.until_solved:
            run["kkt"].append(problem.kkt(x, values, jacobian))
        # The merit alone is hugely negative far from the product problem's solution.
        first = (
            violation < 1e-3 and abs(f) < 1e-2 and abs(problem.merit(x, values, jacobian)) < 1e-5
        )
        second = violation <= 1e-6 and abs(f - (problem.second_minimum or np.inf)) < 1e-5
        if (first or second) and not run["solved"]:
            run.update(solved=len(self.seen), second=bool(second))


def execute(job):
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        meter, x, status = Meter(job), None, None
        began = time.perf_counter()
        try:
            x, status = SOLVERS[job.solver](meter.problem, meter, job.budget, **job.options)
        except Stop:
            pass
        except Exception as error:
            status = type(error).__name__
        run = meter.run | {"status": status, "seconds": time.perf_counter() - began - meter.seconds}
        if run["kkt"]:
            # A peer that the budget cut short has no answer, so its last point stands in.
            answered = x is not None and (status or len(meter.seen) < job.budget)
            run["final_kkt"] = (
                meter.problem.kkt(x, *meter.problem.simulate(x)) if answered else run["kkt"][-1]
            )
        elif x is not None and not job.until_solved:
            values, jacobian = meter.problem.simulate(x)
            run["final_violation"] = meter.problem.violation(x, values)
            run["final_kkt"] = meter.problem.kkt(x, values, jacobian)
            run["final_slope"] = float(np.abs(jacobian[0]).max())
    partial = job.path.with_suffix(".part")
    partial.write_text(json.dumps(run))
    partial.replace(job.path)


def run_all(jobs, workers):
    """The stored result of each job, after running those that have none."""
    RESULTS.mkdir(exist_ok=True)
    missing = list({job.path: job for job in jobs if not job.path.exists()}.values())
    if missing:
        pool = ProcessPoolExecutor(workers, get_context("spawn"))
        try:
            futures = [pool.submit(execute, job) for job in missing]
            for future in tqdm(as_completed(futures), total=len(futures), disable=None):
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)
    return [json.loads(job.path.read_text()) for job in jobs]
