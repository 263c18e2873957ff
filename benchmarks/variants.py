"""Our other loops, strategies, settings and batch sizes, mostly beside the default."""

import math
import statistics

from benchmarks import pictures
from benchmarks.comparisons import by_size
from benchmarks.faults import FAULTS, STARTS
from benchmarks.heuristics import HEURISTICS
from benchmarks.problems import BUDGETS, DIMENSIONS, OPTIMA, PAPER, SETS, starts
from benchmarks.tables import grid, median, on_set, ratio, show, solved

FAULT_BUDGET = 200

# Runs solved of five, for each dimension and problem, from the table in the paper.
PUBLISHED = {
    "published strong": ["555", "555", "525", "545", "505"],
    "published Lagrangian": ["555", "554", "523", "525", "124"],
    "published SLSQP": ["555", "555", "515", "504", "502"],
}


def _paper_starts(count, dimensions=DIMENSIONS):
    return [name for d in dimensions for kind in PAPER for name in starts(kind, d)[:count]]


def _beside_the_default(solver, sets, workers):
    """`sets` maps each set to the problems to take from it, or to None for all."""
    rows = []
    for name, problems in sets.items():
        mine, default = on_set(name, [solver, "strong"], workers, problems).values()
        counts = [len(mine), solved(mine), solved(default)]
        rows.append([f"`{name}`", *counts, ratio(mine, default), ratio(mine, default, "seconds")])
    header = ["Set", "Problems", f"{solver} solves", "The default solves"]
    show([*header, "Evaluations / the default's", "Own time / the default's"], rows)


def loop(workers):
    """The loop of tutorial 2, beside `minimize`."""
    _beside_the_default("loop", dict.fromkeys(["paper", "cutest", "design"]), workers)


def gain(workers):
    """What the GP gains: that loop with BFGS, on one start of `paper` and on half of `cutest`."""
    sets = {"paper": _paper_starts(1), "cutest": SETS["cutest"][::2]}
    sets |= dict.fromkeys(["design", "applied"])
    _beside_the_default("quasi-Newton", sets, workers)


def lagrangian(workers):
    """That strategy, on one start of the paper's problems, every fourth of `cutest`, `design`."""
    sets = {"paper": _paper_starts(1), "cutest": SETS["cutest"][::4], "design": None}
    _beside_the_default("lagrangian", sets, workers)


def _on_faults(faults, without, workers):
    """The runs that end at the optimum, and the mean evaluations of all until they end."""
    optima = {name: OPTIMA[name] for name in faults if name not in FAULTS}
    for name in filter(FAULTS.__contains__, faults):
        optima |= {f"{name}/{start}": FAULTS[name].optimum for start in range(STARTS)}
    job = {"options": {"without": without, "tol": None}, "until_solved": False}
    (runs,) = grid(optima, ["ablated"], workers, FAULT_BUDGET, **job).values()

    def ends_well(name):
        highest = optima[name] + 1e-4 * max(1, abs(optima[name]))
        run = runs[name]  # One that is out of time has no answer.
        return "x" in run and run["final_value"] <= highest and run["final_violation"] <= 1e-6

    mean = statistics.mean(len(run["f"]) for run in runs.values())
    return f"{sum(map(ends_well, runs))} of {len(runs)} · {mean:.1f}"


def ablation(workers):
    """Each heuristic switched off in turn: on its own problems, and on a sixth of `cutest`."""
    (usual,) = on_set("cutest", ["strong"], workers, others := SETS["cutest"][::6]).values()
    rows = []
    for name, heuristic in HEURISTICS.items():
        own = [_on_faults(heuristic.faults, without, workers) for without in (None, name)]
        options = {"without": name}
        (runs,) = grid(others, ["ablated"], workers, BUDGETS["cutest"], options=options).values()
        elsewhere = f"{solved(runs)} · {ratio(runs, usual)}"
        rows.append([name[0].upper() + name[1:], ", ".join(heuristic.faults), *own, elsewhere])
    header = ["Heuristic", "Its problems", "With it", "Without it", "Without it, on `cutest`"]
    show(header, rows)
    print(f"With every heuristic, {solved(usual)} of those {len(usual)} of `cutest` are solved.\n")


def published(workers):
    """`Settings.paper()` on the paper's problems, beside the published counts. It is slow."""
    rows = [
        [name, *(" · ".join(c) for c in counts), sum(map(int, "".join(counts))), "-"]
        for name, counts in PUBLISHED.items()
    ]
    runs = grid(SETS["paper"], ["paper strong", "paper lagrangian"], workers, 300)
    by_size({name.replace("paper", "our"): mine for name, mine in runs.items()}, rows)


def baselines(workers):
    """The paper's comparison with the penalty, cEI and cUC, at d = 5: three starts, 60 points."""
    rows = []
    for strategy in ("strong", "lagrangian", "penalty", "cei", "cuc"):
        rows.append([strategy])
        for kind in PAPER:
            if kind == "prod" and strategy in ("cei", "cuc"):
                rows[-1].append("refused: an equality")
                continue
            (mine,) = grid(starts(kind, 5)[:3], [f"paper {strategy}"], workers, 60).values()
            counts = [run["solved"] for run in mine.values()]
            rows[-1].append(f"{solved(mine)} solved, median {median(counts)}")
    show(["Strategy", "Quadratic", "Product", "Rosenbrock"], rows)


def _batched(name, problems, size, workers):
    """Runs with `size` points a round, and a budget of as many rounds as it had evaluations."""
    options = {"batch_size": size} if size > 1 else {}
    return grid(problems, ["strong"], workers, size * BUDGETS[name], options=options)["strong"]


def _rounds(runs, size):
    return {n: {"solved": r["solved"] and math.ceil(r["solved"] / size)} for n, r in runs.items()}


def batches(workers):
    """Rounds and evaluations with 1, 2, 4 and 8 points a round; draws the rounds."""
    rows, curves = [], {}
    for name in ("paper", "applied", "design"):
        for size in (1, 2, 4, 8):
            large = _paper_starts(5 if size in (1, 4) else 2, DIMENSIONS[2:])
            problems = large if name == "paper" else SETS[name]
            single, runs = (_batched(name, problems, k, workers) for k in (1, size))
            rounds = _rounds(runs, size)
            both = [n for n in problems if runs[n]["solved"] and single[n]["solved"]]
            shares = {n: rounds[n]["solved"] / single[n]["solved"] for n in both}
            worst = max(shares, key=shares.get, default=None)
            lost = [
                n + " (time)" * runs[n]["timed_out"]
                for n in problems
                if single[n]["solved"] and n not in both
            ]
            row = [f"`{name}`", size, f"{solved(runs)} of {len(runs)}", ratio(rounds, single)]
            row += [ratio(runs, single), f"{shares[worst]:.2f}, {worst}" if both else "-"]
            rows.append([*row, ", ".join(lost) or "-"] if size > 1 else [*row[:-1], "-", "-"])
            if both:
                curves.setdefault(name, {})[size] = float(ratio(rounds, single))
    header = ["Set", "Points", "Solved", "Rounds", "Evaluations", "Most rounds", "Lost"]
    show(header, rows)
    print("Rounds and evaluations are over the evaluations with one point a round.\n")
    pictures.rounds(curves)
