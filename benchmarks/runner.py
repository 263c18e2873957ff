"""Runs jobs in parallel and stores each result, so that tables share runs and resume."""

import hashlib
import json
import re
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import asdict
from functools import cache
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import torch
from gpytorch.kernels import RBFKernelGrad
from tqdm import tqdm

from benchmarks.meter import Meter, Stop
from benchmarks.problems import SETS
from benchmarks.solvers import SOLVERS
from benchmarks.specialists import OTHERS

RESULTS = Path(__file__).with_name("results")


def seconds_for(job):
    """The CPU time after which a run is cut off, its simulations included."""
    if job.solver in OTHERS:
        return 30
    is_slow = job.solver.startswith(("paper", "inferred", "stock")) or job.problem in SETS["large"]
    return 300 if is_slow else 180 if "batch_size" in job.options else 90


def path_of(job):
    """The peers' runs have a folder of their own, since no change to the library outdates them."""
    digest = hashlib.sha256(json.dumps(asdict(job)).encode()).hexdigest()[:8]
    name = re.sub(r"[ :/]", "-", f"{job.solver}_{job.problem}_{digest}.json")
    return RESULTS / ("peers" if job.solver in OTHERS else "ours") / name


@cache
def baseline():
    """CPU seconds for one dense GPyTorch likelihood and its gradient: 20 points, 30 variables."""
    rng, kernel, seconds = np.random.default_rng(0), RBFKernelGrad(ard_num_dims=30).double(), []
    X, y = (
        torch.tensor(rng.normal(size=(20, 30)) / 30**0.5),
        torch.tensor(rng.normal(size=(620, 1))),
    )
    for _ in range(9):
        began = time.process_time()
        factor = torch.linalg.cholesky(kernel(X).to_dense() + 1e-6 * torch.eye(len(y)))
        (factor.diagonal().log().sum() + (y * torch.cholesky_solve(y, factor)).sum()).backward()
        seconds.append(time.process_time() - began)
    return float(np.median(seconds))


def measure(job):
    """The meter's record of a run, with its status, the solver's own seconds and its answer."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        meter = Meter(job, seconds_for(job))
        problem, run, x, status = meter.problem, meter.run, None, None
        began = time.process_time()
        try:
            options = {name: value for name, value in job.options.items() if name != "x0"}
            x, status = (OTHERS | SOLVERS)[job.solver](meter, **options)
        except Stop:
            pass
        except Exception as error:
            status = type(error).__name__
        run |= {"status": status, "seconds": time.process_time() - began - meter.inside}
        run |= {"simulating": meter.inside, "size": [len(problem.x0), len(problem.equality)]}
        if x is not None and not job.until_solved:
            values, jacobian = problem.simulate(x)
            run["final_value"] = float(values[0])
            run["final_violation"] = problem.violation(x, values)
            run["final_kkt"] = problem.kkt(x, values, jacobian)
            run["final_slope"], run["x"] = float(np.abs(jacobian[0]).max()), x.tolist()
        # A peer that the budget cut short has no answer, so its last point stands in.
        if run["kkt"] and (x is None or (not status and len(meter.points) >= job.budget)):
            run["final_kkt"] = run["kkt"][-1]
    return run


def _store(job):
    unit = {} if job.solver in OTHERS else {"baseline": baseline()}
    run, path = unit | measure(job), path_of(job)
    path.parent.mkdir(parents=True, exist_ok=True)
    path.with_suffix(".part").write_text(json.dumps(run), "utf-8")
    path.with_suffix(".part").replace(path)


def run_all(jobs, workers):
    """The stored result of each job, after running those that have none."""
    missing = [job for path, job in {path_of(j): j for j in jobs}.items() if not path.exists()]
    if missing:
        pool = ProcessPoolExecutor(workers, get_context("spawn"))
        try:
            futures = [pool.submit(_store, job) for job in missing]
            for future in tqdm(as_completed(futures), total=len(futures), disable=None):
                future.result()
        finally:
            pool.shutdown(cancel_futures=True)
    runs = [json.loads(path_of(job).read_text("utf-8")) for job in jobs]
    for job, run in zip(jobs, runs, strict=True):
        if run["timed_out"] and not run["solved"]:
            print(f"Out of time: {job.solver} on {job.problem}", job.options or "", file=sys.stderr)
    return runs
