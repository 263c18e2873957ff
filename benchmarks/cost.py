"""The optimizer's own time and memory, on one thread. Run it on an idle machine."""

import sys
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import torch
from gpytorch.kernels import RBFKernelGrad
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint

from benchmarks import tables
from benchmarks.problems import PAPER
from botorch_nlc import LocalOptimizer
from botorch_nlc.gp.kernels import Gaussian
from botorch_nlc.gp.likelihood import (
    Hyperparameters,
    KernelConfig,
    Observations,
    Process,
)
from botorch_nlc.test_functions import ConstrainedRosenbrock

POINTS = 20


def peak_memory():
    """The most memory that this process has held, in MB; NaN on Windows, which lacks `resource`."""
    if sys.platform == "win32":
        return np.nan
    import resource

    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 2**20


def _median_seconds(function, repeats):
    seconds = []
    for _ in range(repeats + 1):
        began = time.perf_counter()
        function()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds[1:]))


def likelihoods(dim):
    """Seconds for one likelihood and gradient: dense GPyTorch with autograd, and ours."""
    rng = np.random.default_rng(0)
    x, y = rng.uniform(size=(POINTS, dim)), rng.normal(size=(POINTS, dim + 1))
    kernel = RBFKernelGrad(ard_num_dims=dim).double()
    kernel.lengthscale = torch.full((dim,), dim**0.5, dtype=torch.double)
    X, Y = torch.tensor(x), torch.tensor(y).view(-1, 1)

    def baseline():
        factor = torch.linalg.cholesky(kernel(X).to_dense() + 1e-8 * torch.eye(len(Y)))
        misfit = (Y * torch.cholesky_solve(Y, factor)).sum()
        (misfit / 2 + factor.diagonal().log().sum()).backward()

    def ours():
        hyper = Hyperparameters(np.full(dim, dim**-0.5))
        Process(Observations(x, y), KernelConfig(Gaussian(), 1e10), hyper).gradient()

    return _median_seconds(baseline, 9 if dim < 50 else 3), _median_seconds(ours, 30)


def iteration(dim, constraints=1, history=0):
    """Mean seconds to tell and ask with a full data region, and the peak memory in MB.

    The problem is Rosenbrock's, inside `constraints` balls with different centers.
    """
    rng, rosenbrock = np.random.default_rng(0), ConstrainedRosenbrock(dim)
    centers = 0.1 * rng.normal(size=(constraints, dim)) * (constraints > 1)

    def simulate(x):
        values, jacobian = rosenbrock.simulate(x)
        balls = ((x - centers) ** 2).sum(1) - dim
        return np.append(values[0], balls), np.vstack([jacobian[0], 2 * (x - centers)])

    limits = dict.fromkeys(range(1, constraints + 1), (None, 0.0))
    x0 = rng.uniform(-10, 10, dim)
    optimizer = LocalOptimizer(x0, bounds=rosenbrock.bounds, constraints=limits)
    seconds, x = [], optimizer.ask()
    for step in range(POINTS + 20):
        evaluation = simulate(x)
        began = time.perf_counter()
        optimizer.tell(x, *evaluation)
        if step == 0:
            for far in rng.choice([-1, 1], (history, dim)) * rng.uniform(9, 10, (history, dim)):
                optimizer.tell(far, *simulate(far))
        x = optimizer.ask()
        seconds.append(time.perf_counter() - began)
    peak = peak_memory()
    return float(np.mean(seconds[POINTS:])), peak


def _sparse_problem(kind, dim):
    """A simulation, a start, bounds and limits, with about `dim` constraints in few variables."""
    rng, i = np.random.default_rng(0), np.arange(dim)
    j, k, target = (i + 1) % dim, (i + 7) % dim, 0.8 * rng.normal(size=dim)
    mixing, load = rng.normal(size=(50, dim)) / dim**0.5, rng.uniform(0.5, 2, dim)

    def stacked(value, gradient, constraints, *entries):
        jacobian = np.vstack([gradient, np.zeros((dim, dim))])
        for columns, slopes in entries:
            jacobian[i + 1, columns] = slopes
        return np.append(value, constraints), jacobian

    def chain(x):
        off = x - np.sin(6 * i / dim) - 1
        links = x[j] - 0.5 * x - 0.3 * np.sin(x) + 0.1 * x[k] ** 2 - 0.3
        slopes = (i, -0.5 - 0.3 * np.cos(x)), (j, 1.0), (k, 0.2 * x[k])
        return [part[:-7] for part in stacked(off @ off / 2, off, links, *slopes)]

    def discs(x):
        off, z = x - target, mixing @ x - 1
        value = off @ off / 2 + 3 * np.log(np.cosh(z)).sum()
        gradient = off + 3 * np.tanh(z) @ mixing
        return stacked(value, gradient, x**2 + x[j] ** 2, (i, 2 * x), (j, 2 * x[j]))

    def sizing(x):
        area, weights = x + 0.5 * x[j] + 0.2 * x[k], 2 + np.tanh(target)
        slope = -load / area**2
        return stacked(
            weights @ x, weights, load / area, (i, slope), (j, slope / 2), (k, slope / 5)
        )

    simulate, start, ends, limits, count = {
        "Equalities in a chain": (chain, 0.0, (-5, 5), (0, 0), dim - 7),
        "Discs, dense objective": (discs, 0.1, (-5, 5), (None, 1), dim),
        "Sizing under stress limits": (sizing, 0.5, (0.1, 10), (None, 1), dim),
    }[kind]
    return simulate, np.full(dim, start), [ends] * dim, dict.fromkeys(range(1, count + 1), limits)


def sparse_run(kind, dim, history=0, most=60):
    """The status, the CPU seconds of each step, and the peak memory in MB.

    `history` far points are told after the first.
    """
    simulate, x, bounds, limits = _sparse_problem(kind, dim)
    optimizer, seconds = LocalOptimizer(x, bounds=bounds, constraints=limits), []
    optimizer.tell(x, *simulate(x))
    for far in np.random.default_rng(0).uniform(4, 5, (history, dim)):
        optimizer.tell(far, *simulate(far))
    while not optimizer.done and len(seconds) < most:
        began = time.process_time()
        x = optimizer.ask()
        optimizer.tell(x, *simulate(x))
        optimizer.result()
        seconds.append(time.process_time() - began)
    peak = peak_memory()
    return optimizer.result().status.name.lower(), seconds, peak


def size(workers):
    """Steps with as many sparse constraints as variables, and after short and long histories."""
    kinds = "Equalities in a chain", "Discs, dense objective", "Sizing under stress limits"
    calls = [(kind, dim, 0, 60) for kind in kinds for dim in (100, 1000)]
    rows = []
    for call in calls + [(kinds[1], 1000, history, 3) for history in (30, 300)]:
        status, seconds, peak = _fresh(sparse_run, *call)
        times = f"{np.mean(seconds):.2f}", f"{max(seconds):.2f}"
        rows.append([*call[:3], len(seconds), status, *times, f"{peak:.0f}"])
    heads = ["Problem", "d", "Told first", "Steps", "Status", "Mean, s", "Slowest, s", "Peak, MB"]
    tables.show(heads, rows)


def mesh_run(dim, kind, steps=30):
    """The mean CPU seconds of a step on a field between bounds, and the peak memory in MB."""
    place = np.linspace(0, 1, dim)
    target = 1.5 * np.sin(9 * place)
    centers = np.linspace(0, 1, 36 if kind == "36 dense" else 1)
    windows = np.exp(-(((place - centers[:, None]) * len(centers)) ** 2))
    windows /= windows.sum(axis=1, keepdims=True)

    def simulate(x):
        jumps = 10 * np.diff(x)
        value = np.cosh(x - target).sum() + jumps @ jumps
        gradient = np.sinh(x - target) - 20 * np.diff(jumps, prepend=0, append=0)
        return np.append(value, windows @ x**2), np.vstack([gradient, 2 * windows * x])

    mixtures = LinearConstraint(sparse.kron(sparse.eye_array(dim // 4), np.ones((1, 4))), 0, 2)
    optimizer = LocalOptimizer(
        np.full(dim, 0.3),
        bounds=Bounds(0, 1),
        constraints=dict.fromkeys(range(1, len(centers) + 1), (None, 0.25)),
        linear_constraints=mixtures if kind == "1 dense, d / 4 sparse" else None,
    )
    began = time.process_time()
    count = optimizer.run(simulate, max_evals=steps, disp=False).nfev
    peak = peak_memory()
    return (time.process_time() - began) / count, peak


def meshes(workers):
    """The cost of a step as a mesh is refined."""
    calls = [(dim, "1 dense") for dim in (1000, 10_000, 100_000)]
    calls += [
        (dim, kind) for kind in ("36 dense", "1 dense, d / 4 sparse") for dim in (1000, 10_000)
    ]
    rows = []
    for dim, kind in calls:
        seconds, peak = _fresh(mesh_run, dim, kind)
        rows.append([kind, f"{dim:,}", f"{seconds:.2f}", f"{peak:.0f}"])
    tables.show(["Constraints", "d", "A step, s", "Peak, MB"], rows)


def _fresh(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def cost(workers):
    """The cost ratios: the best of three rounds, measured in turn and never stored."""
    calls = [(likelihoods, 30), (likelihoods, 100), *((iteration, d) for d in (30, 100, 1000))]
    calls += [(iteration, 30, *sizes) for sizes in ((5, 0), (50, 0), (1, 100), (1, 1000))]
    best = np.min([[_fresh(*call) for call in calls] for _ in range(3)], axis=0)
    (base30, ours30), (base100, ours100), memory = best[0], best[1], best[4, 1]
    thirty, hundred, thousand, few, many, short, long = best[2:, 0]
    pairs = {
        "Baseline / our likelihood and gradient, d = 30": (base30, ours30),
        "Baseline / our likelihood and gradient, d = 100": (base100, ours100),
        "Iteration at d = 30 / baseline": (thirty, base30),
        "Iteration at d = 1,000 / at d = 100": (thousand, hundred),
        "Iteration with 50 constraints / with 5, d = 30": (many, few),
        "Iteration after 1,000 points / after 100, d = 30": (long, short),
    }
    rows = [
        [name, f"{1e3 * a:.1f} / {1e3 * b:.1f}", f"{a / b:.1f}"] for name, (a, b) in pairs.items()
    ]
    tables.show(["Measure", "ms", "Ratio"], rows)
    print(f"Peak memory of the process at d = 1,000: {memory:.0f} MB\n")


def clock(workers):
    """The evaluation time above which the saved evaluations pay for our overhead."""
    rows = []
    for dim in tables.DIMENSIONS:
        names = [name for kind in PAPER for name in tables.starts(kind, dim)]
        runs = tables.grid(names, ["strong", "SLSQP"], workers, 1000)
        pairs = [(runs["strong"][name], runs["SLSQP"][name]) for name in names]
        pairs = [(a, b) for a, b in pairs if a["solved"] and b["solved"]]
        saved = sum(b["solved"] - a["solved"] for a, b in pairs)
        overhead = sum(a["seconds"] - b["seconds"] for a, b in pairs)
        each = overhead / sum(a["solved"] for a, _ in pairs)
        rows.append([dim, f"{1e3 * each:.0f}", f"{1e3 * overhead / saved:.0f}"])
    tables.show(["d", "Our overhead, ms per evaluation", "Break-even evaluation time, ms"], rows)
