"""What all tables share: the stored runs of some solvers on some problems, and Markdown."""

import numpy as np

from benchmarks.meter import Job
from benchmarks.problems import BUDGETS, DIMENSIONS, SETS, starts
from benchmarks.runner import run_all
from benchmarks.specialists import OTHERS

__all__ = ["DIMENSIONS", "best_of", "grid", "median", "on_set", "ratio", "show", "solved", "starts"]


def show(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def grid(problems, solvers, workers, budget, **job):
    """`{solver: {problem: run}}`."""
    jobs = [Job(problem, solver, budget, **job) for solver in solvers for problem in problems]
    runs = iter(run_all(jobs, workers))
    return {solver: {problem: next(runs) for problem in problems} for solver in solvers}


def on_set(name, solvers, workers, problems=None):
    """The same on a set or some of its problems, within the set's budget."""
    return grid(problems or SETS[name], solvers, workers, BUDGETS[name])


def best_of(runs):
    """For each problem, the fewest evaluations and the fewest calls of any peer."""
    theirs = [runs[solver] for solver in runs if solver in OTHERS]
    return {
        name: {
            key: min(filter(None, (peer[name][key] for peer in theirs)), default=None)
            for key in ("solved", "calls")
        }
        for name in theirs[0]
    }


def solved(runs):
    return sum(bool(run["solved"]) for run in runs.values())


def median(counts):
    counts = [count for count in counts if count]
    return f"{np.median(counts):.0f}" if counts else "-"


def ratio(mine, theirs, key="solved"):
    """The geometric mean of one solver's counts over another's, where both solved."""
    pairs = [(run[key], theirs[name][key]) for name, run in mine.items()]
    logs = [np.log(a / b) for a, b in pairs if a and b]
    return f"{np.exp(np.mean(logs)):.2f}" if logs else "-"
