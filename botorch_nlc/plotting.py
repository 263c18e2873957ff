"""Pictures of a run. Needs the extra `plot`."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from botorch.fit import fit_gpytorch_mll
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy.optimize import OptimizeResult

from botorch_nlc._arrays import Array, as_vector
from botorch_nlc.constraints import OutputConstraints, OutputLimits, Polytope
from botorch_nlc.errors import extra
from botorch_nlc.loop.result import read_journal
from botorch_nlc.models import GradientGP
from botorch_nlc.problem.log import History

with extra("plot", "matplotlib"):
    from matplotlib import pyplot
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

__all__ = ["plot_convergence", "plot_path"]

_FLOOR = 1e-16  # Where zeros are drawn on a logarithmic axis.
_GRID = 80


def _history(run: Any) -> History:
    if isinstance(run, OptimizeResult):
        run = run.get("history")
    if isinstance(run, str | os.PathLike):
        return read_journal(run)
    if not isinstance(run, History):
        raise TypeError(f"A run must be a botorch_nlc result, a history or a journal: {run!r:.80}.")
    return run


def _labelled(runs: Any) -> list[tuple[str, History]]:
    if isinstance(runs, Mapping) and not isinstance(runs, OptimizeResult):
        return [(str(label), _history(run)) for label, run in runs.items()]
    return [
        (Path(run).name if isinstance(run, str | os.PathLike) else f"run {i}", _history(run))
        for i, run in enumerate(runs if isinstance(runs, list | tuple) else [runs])
    ]


def plot_convergence(runs: Any, *, f_star: float | None = None) -> Figure:
    """Plot the objective, violation and optimality of each evaluation.

    Failed evaluations are crosses along the top. Zeros are drawn at 1e-16.

    Args:
        runs: A result, a history, or the path of a journal, even one that is still being
            written; or a list of those, or a dict of them by label.
        f_star: A known optimum. The distance from it is then drawn on a logarithmic axis.
    """
    labelled = _labelled(runs)
    if not labelled:
        raise ValueError("runs is empty.")
    figure, axes = pyplot.subplots(3, 1, sharex=True, figsize=(6.4, 6.4), layout="constrained")
    handles = []
    for i, (_, history) in enumerate(labelled):
        count, good, color = np.arange(1, len(history) + 1), ~history.failed, f"C{i}"
        fun = history.fun if f_star is None else np.maximum(np.abs(history.fun - f_star), _FLOOR)
        errors = np.maximum([history.constr_violation, history.optimality], _FLOOR)
        for ax, values in zip(axes, (fun, *errors), strict=True):
            (line,) = ax.plot(count[good], values[good], ".-", color=color)
        handles.append(line)
        top = axes[0].get_xaxis_transform()
        axes[0].plot(count[~good], np.full((~good).sum(), 0.96), "x", color=color, transform=top)
    names = ("objective" if f_star is None else "|objective - optimum|", "violation", "optimality")
    for ax, name in zip(axes, names, strict=True):
        ax.set(ylabel=name, yscale="linear" if name == "objective" else "log")
        ax.grid(alpha=0.3)
    axes[-1].set_xlabel("evaluation")
    axes[-1].xaxis.set_major_locator(MaxNLocator(integer=True))
    if len(labelled) > 1 or (isinstance(runs, Mapping) and not isinstance(runs, OptimizeResult)):
        # Before 3.10, `legend` drops a label that starts with an underscore.
        legend = axes[0].legend(handles, ["run"] * len(handles))
        for text, (label, _) in zip(legend.get_texts(), labelled, strict=True):
            text.set(text=label, parse_math=False)
    return figure


def _model_means(history: History, points: Array) -> Array:
    last = np.flatnonzero(~history.failed)[-60:]
    model = GradientGP(
        *(torch.tensor(a[last]) for a in (history.x, history.values, history.jacobian))
    )
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    return model.posterior(torch.tensor(points)[:, None]).mean[:, 0].numpy()


def plot_path(
    run: Any,
    *,
    function: Callable[[Array], Any] | None = None,
    constraints: OutputLimits | None = None,
    bounds: Any = None,
    ax: Axes | None = None,
) -> Figure:
    """Plot the evaluations of a problem in two variables, over contours of the objective.

    Args:
        run: A result, a history, or the path of a journal.
        function: Gives the outputs at a point, objective first, and is called 6,400 times.
            Without it the contours are those of a GP fitted to the run.
        constraints: `{output index: (lower, upper)}`; the limits are drawn in red.
        bounds: The window; by default it surrounds the path.
        ax: The axes to draw in.
    """
    history = _history(run)
    if history.x.shape[1] != 2 or history.failed.all():
        raise ValueError(
            f"run must have two variables and a successful evaluation, got {history.x.shape[1]} "
            f"variables and {(~history.failed).sum()} successful evaluations."
        )
    box, margin = Polytope.parse(bounds, None, 2), 0.15 * np.ptp(history.x, axis=0)
    margin[margin == 0] = margin.max() or 1.0
    ranged = box.lower < box.upper
    low = np.where(np.isfinite(box.lower) & ranged, box.lower, history.x.min(0) - margin)
    high = np.where(np.isfinite(box.upper) & ranged, box.upper, history.x.max(0) + margin)
    grid = np.meshgrid(*np.linspace(low, high, _GRID).T)
    points = np.stack(grid, -1).reshape(-1, 2)
    if function is None:
        outputs = _model_means(history, points)
    else:
        outputs = np.array([as_vector(function(point), "function(x)") for point in points])
    limits = OutputConstraints.parse(constraints, outputs.shape[1])
    surfaces = outputs.T.reshape(-1, _GRID, _GRID)

    ax = pyplot.subplots(figsize=(5.6, 5), layout="constrained")[1] if ax is None else ax
    levels = np.unique(np.nanquantile(surfaces[0], np.linspace(0.01, 0.97, 14)))
    ax.contour(*grid, surfaces[0], levels=levels, colors="0.7", linewidths=0.8, linestyles="solid")
    for output, pair in limits.as_dict().items():
        edges = np.unique([limit for limit in pair if np.isfinite(limit)])
        if len(edges):
            ax.contour(*grid, surfaces[output], levels=edges, colors="C3", linestyles="solid")
    path = history.x[~history.failed]
    ax.plot(*path.T, ".-", color="C0", label="evaluations")
    ax.plot(*path[0], "s", color="C0", label="start")
    if history.failed.any():
        ax.plot(*history.x[history.failed].T, "kx", label="failed")
    if isinstance(run, OptimizeResult):
        ax.plot(*as_vector(run.x, "x"), "*", color="C1", markersize=14, label="result")
    title = "Contours of a GP fitted to the run" if function is None else ""
    ax.set(xlabel="x[0]", ylabel="x[1]", title=title)
    ax.legend()
    return ax.figure.figure  # The whole figure, where `ax` lies in a subfigure.
