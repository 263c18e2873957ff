"""The tables of evaluation counts. Each function runs what it lacks and prints Markdown."""

from collections import Counter
from pathlib import Path

import numpy as np

from benchmarks.problems import PAPER, STARTS
from benchmarks.runner import Job, reaches, run_all
from benchmarks.solvers import PEERS

DIMENSIONS = (2, 5, 10, 20, 30)
OURS = ["strong", "lagrangian"]
PICTURE = Path(__file__).parents[1] / "docs" / "cutest_profile.png"
# Runs solved of five, for each dimension and problem, from the table in the paper.
PUBLISHED = {
    "published strong": ["555", "555", "525", "545", "505"],
    "published Lagrangian": ["555", "554", "523", "525", "124"],
    "published SLSQP": ["555", "555", "515", "504", "502"],
    "published trust-constr": ["553", "550", "510", "500", "500"],
}


def show(header, rows):
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(map(str, row)), "|")
    print()


def starts(kind, dim, seed=0):
    return [f"{kind}:{dim}:{start}:{seed}" for start in range(STARTS)]


def grid(problems, solvers, workers, budget, optima=None, **job):
    """`{solver: {problem: run}}`."""
    jobs = [
        Job(problem, solver, budget, optimum=optima and optima[problem], **job)
        for solver in solvers
        for problem in problems
    ]
    runs = iter(run_all(jobs, workers))
    return {solver: {problem: next(runs) for problem in problems} for solver in solvers}


def median(counts):
    counts = [count for count in counts if count]
    return f"{np.median(counts):.0f}" if counts else "-"


def summary(runs):
    """Runs solved, and the geometric mean of the counts over a peer's, where both solved."""
    rows = []
    for solver, mine in runs.items():
        row = [solver, f"{sum(bool(run['solved']) for run in mine.values())} of {len(mine)}"]
        for peer in PEERS[:2]:
            pairs = [(run["solved"], runs[peer][name]["solved"]) for name, run in mine.items()]
            ratios = [np.log(a / b) for a, b in pairs if a and b]
            row.append(f"{np.exp(np.mean(ratios)):.2f}" if ratios else "-")
        rows.append(row)
    show(["Solver", "Solved", "Evaluations / SLSQP's", "Evaluations / IPOPT's"], rows)


def _paper_tables(runs, seed):
    def cells(mine, measure):
        return [
            " · ".join(measure([mine[name] for name in starts(kind, d, seed)]) for kind in PAPER)
            for d in DIMENSIONS
        ]

    def solved(group):
        return str(sum(bool(run["solved"]) and not run["second"] for run in group))

    header = ["Solver", *(f"d = {d}" for d in DIMENSIONS)]
    rows = [
        [name, *cells(mine, solved), solved(mine.values()), sum(r["second"] for r in mine.values())]
        for name, mine in runs.items()
    ]
    for name, counts in PUBLISHED.items():
        rows.append([name, *(" · ".join(c) for c in counts), sum(map(int, "".join(counts))), "-"])
    summary(runs)
    show([*header, "Total", "At the second minimum"], rows)
    show(
        header,
        [
            [name, *cells(mine, lambda g: median(r["solved"] for r in g if not r["second"]))]
            for name, mine in runs.items()
        ],
    )


def _paper_problems(seed):
    return [name for d in DIMENSIONS for kind in PAPER for name in starts(kind, d, seed)]


def paper(workers):
    """The paper's three problems in five dimensions, with both settings, beside the peers."""
    runs = grid(_paper_problems(0), OURS, workers, 1000)
    runs |= grid(_paper_problems(0), [f"paper {name}" for name in OURS], workers, 300)
    _paper_tables(runs | grid(_paper_problems(0), PEERS, workers, 1000), 0)


def baselines(workers):
    """The paper's comparison with the penalty, cEI and cUC, at d = 5."""
    rows = []
    for strategy in (*OURS, "penalty", "cei", "cuc"):
        rows.append([strategy])
        for kind in PAPER:
            if kind == "prod" and strategy in ("cei", "cuc"):
                rows[-1].append("refused: an equality")
                continue
            (mine,) = grid(starts(kind, 5), [f"paper {strategy}"], workers, 300).values()
            counts = [run["solved"] for run in mine.values()]
            rows[-1].append(f"{sum(map(bool, counts))} solved, median {median(counts)}")
    show(["Strategy", "Quadratic", "Product", "Rosenbrock"], rows)


def _against_the_best(problems, solvers, workers):
    """The optimum of a problem is the best feasible value that a peer found."""
    peers, optima = grid(problems, PEERS, workers, 300), {}
    for name in problems:
        runs = [peers[peer][name] for peer in PEERS]
        traces = [list(zip(run["f"], run["violation"], strict=True)) for run in runs]
        feasible = [f for trace in traces for f, v in trace if v <= 1e-8 and np.isfinite(f)]
        optima[name] = min(feasible, default=np.inf)
        for run, trace in zip(runs, traces, strict=True):
            good = [reaches(optima[name], *point) for point in trace]
            run["solved"] = good.index(True) + 1 if any(good) else None
    return grid(problems, solvers, workers, 300, optima) | peers


def _profile(runs):
    from matplotlib import pyplot

    counts = np.array([[r["solved"] or np.nan for r in mine.values()] for mine in runs.values()])
    ratios, factors = counts / np.nanmin(counts, axis=0), np.geomspace(1, 16, 400)
    figure, ax = pyplot.subplots(figsize=(6.4, 4), layout="constrained")
    for solver, row in zip(runs, ratios, strict=True):
        ax.step(factors, (row <= factors[:, None]).mean(1), where="post", label=solver)
    ax.set_xscale("log", base=2)
    ax.set_xticks([1, 2, 4, 8, 16], ["1", "2", "4", "8", "16"])
    ax.set(xlim=(1, 16), ylim=(0, 1), ylabel=f"share of {counts.shape[1]} problems solved")
    ax.set_xlabel("within this factor of the fewest evaluations")
    ax.grid(alpha=0.3)
    ax.legend(loc="lower right")
    figure.savefig(PICTURE, dpi=110)


def _listed(listing):
    return Path(__file__).with_name(listing).read_text().split()


def _cutest(listing, solvers, workers):
    runs, rows = _against_the_best(_listed(listing), solvers, workers), []
    summary(runs)
    for name, run in runs["strong"].items():
        peers = [runs[peer][name]["solved"] for peer in PEERS]
        if not run["solved"] or run["solved"] > 1.5 * min(p or np.inf for p in peers[:2]):
            end = f"no: {run['status']} after {len(run['f'])}"
            rows.append([name, run["solved"] or end, *(p or "no" for p in peers)])
    show(["Problem", "strong", *PEERS], rows)
    return runs


def cutest(workers):
    """109 CUTEst problems, with the performance profile and the losses."""
    _profile(_cutest("cutest.txt", OURS, workers))


def others(workers):
    """The other 118 CUTEst problems of that size."""
    _cutest("cutest_others.txt", ["strong"], workers)


def ends(workers):
    """How the CUTEst runs end at the default `tol`, checked apart from the library."""
    names, rows = _listed("cutest.txt") + _listed("cutest_others.txt"), []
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


def _counts(runs):
    names = list(runs["strong"])
    show(["Solver", *names], [[s, *(runs[s][n]["solved"] or "no" for n in names)] for s in runs])
    summary(runs)


def design(workers):
    """The NeuralFoil airfoil and the OpenAeroStruct wing."""
    _counts(_against_the_best(["airfoil-0.5-1e6", "wing-8-0.5"], OURS, workers))


def variations(workers):
    """Other starts for the paper's problems, and other flight conditions."""
    summary(grid(_paper_problems(1), ["strong", *PEERS[:2]], workers, 1000))
    names = ["airfoil-0.3-2e6", "airfoil-0.7-1e6", "airfoil-0.9-5e5", "wing-5-0.4", "wing-10-0.6"]
    _counts(_against_the_best(names, ["strong"], workers))


def large(workers):
    """The quadratic and Rosenbrock at d = 100."""
    rows = []
    for solver in ("strong", *PEERS[:2]):
        rows.append([solver])
        for kind in ("quad", "rosen"):
            (mine,) = grid(starts(kind, 100)[:3], [solver], workers, 1500).values()
            marks = [f"{r['solved'] or 'no'}{'*' * r['second']}" for r in mine.values()]
            rows[-1].append(", ".join(marks))
    show(["Solver", "Quadratic", "Rosenbrock"], rows)


def depth(workers):
    """Evaluations until the KKT residual first meets `tol`, and until the run stops by itself."""
    problems, rows = [n for d in DIMENSIONS[:3] for kind in PAPER for n in starts(kind, d)], []
    for tol in (1e-6, 1e-10):
        runs = grid(problems, OURS, workers, 1000, options={"tol": tol}, until_solved=False)
        for solver, mine in runs.items():
            good = [
                r for r in mine.values() if r["final_kkt"] <= tol and r["status"] == "CONVERGED"
            ]
            # The product's flat faces are KKT points too, so count from the solution on.
            first = [
                r["solved"] + np.argmax(np.array(r["kkt"])[r["solved"] - 1 :] <= tol) for r in good
            ]
            stop = np.array([len(r["f"]) for r in good])
            solved = median(r["solved"] for r in good)
            counts = [solved, median(first), median(stop), (stop - first).max()]
            rows.append([solver, f"{tol:g}", f"{len(good)} of {len(mine)}", *counts])
    medians = ["Median to the paper's test", "to `tol`", "to stop", "Most spent after `tol`"]
    show(["Strategy", "`tol`", "Converged within it", *medians], rows)


def noise(workers):
    """The true KKT residual under Gaussian noise of 1e-2, at d = 5 and 200 evaluations."""
    problems, rows = [name for kind in PAPER for name in starts(kind, 5)], []
    for label, std in (("gradients", (0.0, 1e-2)), ("values and gradients", (1e-2, 1e-2))):
        known = {"value_noise": std[0] ** 2, "gradient_noise": std[1] ** 2}
        inferred = {name: "infer" for name, variance in known.items() if variance}
        for name, solver, options in (
            ("strong, noise known", "strong", known),
            ("strong, noise inferred", "strong", inferred),
            *((peer, peer, {}) for peer in PEERS[:2]),
        ):
            job = {"options": options, "noise": std, "until_solved": False}
            runs = list(grid(problems, [solver], workers, 200, **job)[solver].values())
            final = np.array([run["final_kkt"] for run in runs])
            figures = [*np.median(final.reshape(len(PAPER), -1), axis=1), np.median(final)]
            figures.append(np.median([min(run["kkt"]) for run in runs]))
            spent = median(len(run["f"]) for run in runs)
            rows.append([label, name, *(f"{value:.1e}" for value in figures), spent])
    columns = [
        "Quadratic",
        "Product",
        "Rosenbrock",
        "All",
        "All, best point visited",
        "Evaluations",
    ]
    show(["Noise on", "Solver", *columns], rows)
