"""Fits, values alone and meshes beside their specialists, and all beside stock BoTorch."""

import numpy as np

from benchmarks.comparisons import overview, show_each
from benchmarks.specialists import FOR_FITS, FOR_MESHES, FOR_VALUES
from benchmarks.stock import STOCK_FUNCTIONS
from benchmarks.tables import grid, on_set, show

STOCK_BUDGET, STOCK_STARTS = 30, 3


def _compare(ours, specialists, sets, workers, least):
    """The overview of some sets, and then their problems at over `least` times the best."""
    runs = {name: on_set(name, [ours, *specialists], workers) for name in sets}
    overview(runs)
    for name, share in zip(sets, least, strict=True):
        show_each(runs[name], least=share)


def fits(workers):
    """`least_squares` on 18 calibrations and designs, and on 69 systems of equations."""
    _compare("least_squares", FOR_FITS, ["fits", "equations"], workers, least=[0, 2])


def blind(workers):
    """`minimize` without gradients on 56 small problems and 12 simulations."""
    _compare("inferred", FOR_VALUES, ["small", "simulations"], workers, least=[2, 0])


def large(workers):
    """Seven problems on meshes, at about 1,000 variables and at 5,000 to 10,000."""
    _compare("strong", FOR_MESHES, ["thousand", "large"], workers, least=[0, 0])


def _lowest(run):
    """The lowest value that is feasible to 1e-6."""
    return np.array(run["f"])[np.array(run["violation"]) <= 1e-6].min(initial=np.inf)


def botorch(workers):
    """Stock BoTorch on its own constrained test functions, with and without gradients."""
    solvers = {
        "stock": "`SingleTaskGP`",
        "inferred": "`minimize`, values alone",
        "stock with gradients": "`GradientGP`",
        "strong": "`minimize`",
    }
    rows = []
    for name, function in STOCK_FUNCTIONS.items():
        problems = [f"{name}/{start}" for start in range(STOCK_STARTS)]
        runs = grid(problems, solvers, workers, STOCK_BUDGET)
        lowest = [sorted(map(_lowest, mine.values())) for mine in runs.values()]
        # BoTorch's figures for the spring and the beam lie above their optima.
        optimum = min(function.kind().optimal_value, np.min(lowest))
        row = [name, *runs["strong"][problems[0]]["size"]]
        for values in lowest:
            row.append(" · ".join(_percent((value - optimum) / abs(optimum)) for value in values))
        rows.append(row)
    show(["Function", "Variables", "Constraints", *solvers.values()], rows)


def _percent(regret):
    return "-" if np.isinf(regret) else f"{100 * regret:.{0 if regret >= 0.1 else 1}f}"
