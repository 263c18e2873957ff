"""`minimize` beside its peers. Each function runs what it lacks and prints Markdown."""

import numpy as np

from benchmarks import pictures
from benchmarks.peers import PEERS
from benchmarks.problems import BUDGETS, DIMENSIONS, GENERAL, OPTIMA, PAPER, SETS, starts
from benchmarks.tables import best_of, grid, median, on_set, ratio, show, solved

ALL = ["strong", *PEERS]


def peers(workers):
    """Run the peers alone on the sets of `summary`, and count what they solve."""
    rows = [[name, *map(solved, on_set(name, PEERS, workers).values())] for name in GENERAL]
    show(["Set", *PEERS], rows)


def step(run):
    """The solver's own time for each evaluation, in baselines."""
    return run["seconds"] / max(len(run["f"]), 1) / run["baseline"]


def overview(runs_of_sets):
    """A row for each set, from the runs of our solver and then of its peers."""
    rows = []
    for name, runs in runs_of_sets.items():
        our_name, *peer_names = runs
        ours, best = runs[our_name], best_of(runs)
        rows.append(
            [
                f"`{name}`",
                f"{solved(ours)} of {len(ours)}",
                *(f"{solved(runs[peer])} · {ratio(ours, runs[peer])}" for peer in peer_names),
                *(ratio(ours, best), ratio(ours, best, "calls")),
                f"{max(map(step, ours.values())):.1f}",
            ]
        )
    show(["Set", "We solve", *peer_names, "`best`", "`calls`", "Slowest step"], rows)
    print("Under a peer: the problems that it solves · our evaluations over its own.\n")


def summary(workers):
    """The headline: on each set, what every solver solves, and our evaluations over each peer's."""
    overview({name: on_set(name, ALL, workers) for name in GENERAL})


def _count(run):
    if run["solved"]:
        return run["solved"]
    return "time" if run["timed_out"] else "-" if run["status"] == "REFUSED" else "no"


def show_each(runs, least=0.0):
    """A row for each problem that we miss, or where we take over `least` times the best peer."""
    our_name, *peer_names = runs
    best, rows = best_of(runs), []
    for name, run in runs[our_name].items():
        if not run["solved"]:
            end = "time" if run["timed_out"] else run["status"] or "budget"
            cells = [f"**no: {end} after {len(run['f'])}**", "-"]
        elif not best[name]["solved"]:
            cells = None if least else [run["solved"], "-"]
        else:
            share = run["solved"] / best[name]["solved"]
            text = f"**{share:.2f}**" if share > 1 else f"{share:.2f}"
            cells = [run["solved"], text] if share > least else None
        if cells:
            theirs = [_count(runs[peer][name]) for peer in peer_names]
            plain = name.removesuffix("~").removesuffix("^2")
            rows.append([plain, *run["size"], cells[0], *theirs, cells[1], f"{step(run):.1f}"])
    show(["Problem", "Variables", "Constraints", "Ours", *peer_names, "`best`", "Step"], rows)


def applied(workers):
    """Each of the 18 simulations, then the airfoil and the wing of `design`. Losses are bold."""
    first, second = (on_set(name, ALL, workers) for name in ("applied", "design"))
    show_each({solver: first[solver] | second[solver] for solver in ALL})


def fields(workers):
    """Each of the 24 problems of twelve other fields, in their own units. Losses are bold."""
    show_each(on_set("fields", ALL, workers))


def units(workers):
    """Our runs in random units, beside the peers' and our own in the problems' units."""
    rows = []
    for name in ("cutest", "applied", "fields"):
        runs = on_set(name, ALL, workers)
        (mine,) = grid(
            SETS[name], ["rescaled"], workers, BUDGETS[name], options={"seed": 1}
        ).values()
        ratios = ratio(mine, runs["strong"]), ratio(mine, best_of(runs))
        rows.append([f"`{name}`", f"{solved(mine)} of {len(mine)}", *ratios])
    show(["Set", "We solve", "Evaluations / ours in its own units", "`best`"], rows)


def convergence(workers):
    """Draws every solver's progress on one problem, whose `best` is typical of `applied`."""
    name = "molecule-1-60"
    runs = on_set("applied", ALL, workers, [name])
    pictures.convergence({solver: mine[name] for solver, mine in runs.items()}, OPTIMA[name])


def medium(workers):
    """Each of the 21 larger CUTEst problems. Losses are bold."""
    show_each(on_set("medium", ALL, workers))


def cutest(workers):
    """The small CUTEst problems that we miss or lose by over half; draws the profile of all."""
    runs = on_set("cutest", ALL, workers)
    show_each(runs, least=1.5)
    pictures.profile(runs)


def by_size(runs, more_rows=()):
    """Runs on the paper's problems that reach the global minimum, then their median counts."""

    def cells(mine, measure):
        return [
            " · ".join(measure([mine[name] for name in starts(kind, d)]) for kind in PAPER)
            for d in DIMENSIONS
        ]

    def counts(group):
        return [run["solved"] for run in group if run["solved"] and not run["second"]]

    def total(group):
        return str(len(counts(group)))

    header, rows = ["Solver", *(f"d = {d}" for d in DIMENSIONS)], []
    for name, mine in runs.items():
        second = np.sum([run["second"] for run in mine.values()])
        rows.append([name, *cells(mine, total), total(mine.values()), second])
    show([*header, "Total", "At the second minimum"], [*rows, *more_rows])
    show(header, [[name, *cells(mine, lambda g: median(counts(g)))] for name, mine in runs.items()])


def paper(workers):
    """The paper's three problems at five sizes, as quadratic · product · Rosenbrock."""
    by_size(on_set("paper", ALL, workers))
