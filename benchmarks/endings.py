"""Runs that are left to stop by themselves: how deep they get, how they end, and under noise."""

from collections import Counter

import numpy as np

from benchmarks.problems import DIMENSIONS, PAPER, SETS, starts
from benchmarks.tables import grid, median, show


def depth(workers):
    """Evaluations until the KKT residual first meets `tol`, and until the run stops by itself."""
    problems, rows = [n for d in DIMENSIONS[:3] for kind in PAPER for n in starts(kind, d)], []
    for tol in (1e-6, 1e-10):
        job = {"options": {"tol": tol}, "until_solved": False}
        (runs,) = grid(problems, ["strong"], workers, 1000, **job).values()
        ended = [r for r in runs.values() if r["status"] == "CONVERGED" and r["solved"]]
        good = [r for r in ended if r["final_kkt"] <= tol]
        # The product's flat faces are KKT points too, so count from the solution on.
        first = [
            r["solved"] + np.argmax(np.array(r["kkt"])[r["solved"] - 1 :] <= tol) for r in good
        ]
        stop = np.array([len(r["f"]) for r in good])
        counts = [median(r["solved"] for r in good), median(first), median(stop)]
        rows.append([f"{tol:g}", f"{len(good)} of {len(runs)}", *counts, (stop - first).max()])
    medians = ["Median to the paper's test", "to `tol`", "to stop", "Most spent after `tol`"]
    show(["`tol`", "Converged within it", *medians], rows)


def ends(workers):
    """How the runs on `cutest` end at the default `tol`, checked apart from the library."""
    names, rows = SETS["cutest"], []
    (runs,) = grid(
        names, ["strong"], workers, 300, options={"tol": None}, until_solved=False
    ).values()
    for status, count in Counter(run["status"] for run in runs.values()).most_common():
        group = {name: run for name, run in runs.items() if run["status"] == status}
        row = [status, count if count > 9 else ", ".join(group)]
        rows.append([*row, median(len(run["f"]) for run in group.values())])
    show(["Status", "Problems", "Median evaluations"], rows)
    good = [run for run in runs.values() if run["status"] == "CONVERGED"]
    violation = max(run["final_violation"] for run in good)
    residual = max(run["final_kkt"] / max(run["final_slope"], 1) for run in good)
    print(
        f"Among the converged, the largest violation is {violation:.1e}, and the largest KKT\n"
        f"residual is {residual:.1e}, relative to the objective's gradient if that is over one.\n"
    )


def noise(workers):
    """The true KKT residual under Gaussian noise of 1e-2, at d = 5: two starts, 200 points."""
    problems, rows = [name for kind in PAPER for name in starts(kind, 5)[:2]], []
    for label, std in (("gradients", (0.0, 1e-2)), ("values and gradients", (1e-2, 1e-2))):
        known = {"value_noise": std[0] ** 2, "gradient_noise": std[1] ** 2}
        inferred = {name: "infer" for name, variance in known.items() if variance}
        for name, solver, options in (
            ("strong, noise known", "strong", known),
            ("strong, noise inferred", "strong", inferred),
            *((peer, peer, {}) for peer in ("SLSQP", "IPOPT")),
        ):
            job = {"options": options, "noise": std, "until_solved": False}
            runs = list(grid(problems, [solver], workers, 200, **job)[solver].values())
            final = np.array([run["final_kkt"] for run in runs])
            figures = np.median(final), final.max(), np.median([min(run["kkt"]) for run in runs])
            spent = median(len(run["f"]) for run in runs)
            rows.append([label, name, *(f"{value:.1e}" for value in figures), spent])
    columns = ["Median", "Worst", "Median of the best point visited", "Evaluations"]
    show(["Noise on", "Solver", *columns], rows)
