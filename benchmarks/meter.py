"""The simulation as every solver sees it: counted, scored, and cut off."""

import time
import zlib
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.optimize import LinearConstraint

from benchmarks.problems import OPTIMA, load, reaches


class Stop(BaseException):
    """Ends a run from inside the simulation. No solver takes it for a failed evaluation."""


@dataclass(frozen=True)
class Job:
    """One run.

    Attributes:
        budget: The most evaluations.
        options: More arguments for the solver, or another start `x0`.
        noise: Standard deviations added to the values and to the gradients.
        until_solved: Stop at the first solution.
    """

    problem: str
    solver: str
    budget: int
    options: dict = field(default_factory=dict)
    noise: tuple = (0.0, 0.0)
    until_solved: bool = True


class Meter:
    """Counts one evaluation for each distinct point, within a job's budget and some CPU seconds.

    Attributes:
        run: The record. `solved` is the evaluations up to the first solution, and `calls` adds
            the points before it at which gradients were asked for.
        inside: The CPU seconds that the simulation and the scoring took.
    """

    def __init__(self, job, seconds=np.inf):
        self.job, self.problem, self.seconds = job, load(job.problem), seconds
        self.problem.x0 = np.array(job.options.get("x0", self.problem.x0))
        self.points, self.inside, self._seen, self._sloped = [], 0.0, {}, set()
        self._rng = np.random.default_rng(list(job.problem.encode()))
        self._deadline = time.process_time() + seconds
        self.run = {"f": [], "violation": [], "kkt": [], "solved": None, "calls": None}
        self.run |= {"second": False, "timed_out": False}

    def values(self, x):
        return self._evaluate(x)[0].copy()

    def jacobian(self, x):
        jacobian = self._evaluate(x)[1].copy()
        self._sloped.add(np.array(x, dtype=float).tobytes())
        return jacobian

    def simulate(self, x):
        return self.values(x), self.jacobian(x)

    def residuals(self, x):
        self.values(x)
        return self.problem.residuals(x)[0].copy()

    def residual_jacobian(self, x):
        self.jacobian(x)
        return self.problem.residuals(x)[1].copy()

    def _evaluate(self, x):
        x, job = np.array(x, dtype=float).ravel(), self.job
        if x.tobytes() not in self._seen:
            if len(self.points) >= job.budget or (self.run["solved"] and job.until_solved):
                raise Stop
            if (began := time.process_time()) > self._deadline:
                self.run["timed_out"] = True
                raise Stop
            true = self.problem.simulate(x)
            self._seen[x.tobytes()] = [
                part + std * self._rng.normal(size=part.shape) if any(job.noise) else part
                for part, std in zip(true, job.noise, strict=True)
            ]
            self.points.append(x)
            self._score(x, *true)
            self.inside += time.process_time() - began
        return self._seen[x.tobytes()]

    def _score(self, x, values, jacobian):
        problem, run, name = self.problem, self.run, self.job.problem
        f, violation = float(values[0]), problem.violation(x, values)
        run["f"].append(f)
        run["violation"].append(violation)
        second = violation <= 1e-6 and abs(f - (problem.second_minimum or np.inf)) < 1e-5
        if ":" in name:
            if not self.job.until_solved:
                run["kkt"].append(problem.kkt(x, values, jacobian))
            # The merit alone is hugely negative far from the product problem's solution.
            near = violation < 1e-3 and abs(f) < 1e-2
            solved = second or (near and abs(problem.merit(x, values, jacobian)) < 1e-5)
        else:
            solved = name in OPTIMA and reaches(name, f, violation)
        if solved and not run["solved"]:
            count = len(self.points)
            run.update(solved=count, calls=count + len(self._sloped), second=bool(second))


class Rescaled:
    """A meter in other units: each variable and output times a power of two, up to 1,024-fold."""

    def __init__(self, meter, seed):
        self._meter, self.job, self.run, problem = meter, meter.job, meter.run, meter.problem
        rng = np.random.default_rng([seed, zlib.crc32(self.job.problem.encode())])
        sizes = len(problem.x0), 1, (~problem.equality).sum(), problem.equalities
        unit, *gains = (2.0 ** rng.integers(-10, 11, size) for size in sizes)
        self.unit, self._gain = unit, np.concatenate(gains)
        self.problem = replace(
            problem, linear=[LinearConstraint(c.A / unit, c.lb, c.ub) for c in problem.linear]
        )
        for name in ("x0", "lower", "upper"):
            setattr(self.problem, name, unit * getattr(problem, name))

    def values(self, x):
        return self._gain * self._meter.values(x / self.unit)

    def jacobian(self, x):
        return self._gain[:, None] * self._meter.jacobian(x / self.unit) / self.unit
