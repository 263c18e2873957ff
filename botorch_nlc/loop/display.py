"""What a run shows while it goes on: one line of progress, or one line for each evaluation."""

from __future__ import annotations

import logging
import sys
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from tqdm import tqdm

from botorch_nlc._arrays import require_integer
from botorch_nlc.search.state import State
from botorch_nlc.search.stepper import Stepper

logger = logging.getLogger("botorch_nlc")

_HEADED = 20  # Lines between two headers.
_WIDTHS = {"eval": 5, "objective": 16, "violation": 10, "optimality": 11, "step": 9, "radius": 9}


def displays(disp: bool | None, verbose: Any) -> tuple[bool | None, bool]:
    """Whether to show the line of progress, and whether the table in its place."""
    level = require_integer(verbose, "verbose", 0)
    return (level == 1 if level else disp), level > 1


class Progress:
    """One line on standard error. `disp=None` shows it on a terminal or in a notebook."""

    def __init__(self, disp: bool | None, done: int, budget: int) -> None:
        if disp is None:
            disp = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.shown, self._bar = bool(disp), None
        if disp:  # Most runs end well within their budget, so there is no bar and no forecast.
            layout = "evaluation {n} of at most {total}{desc} [{elapsed}]{postfix}"
            self._bar = tqdm(total=budget, initial=done, bar_format=layout)

    def update(self, count: int, fun: float, violation: float, optimality: float) -> None:
        """Show the incumbent after `count` evaluations."""
        if self._bar is not None:
            self._bar.n = count
            self._bar.set_postfix_str(
                f"f = {fun:.9g}, violation = {violation:.1e}, optimality = {optimality:.1e}"
            )

    def count_coarse(self, calls: int) -> None:
        """Show the calls of the coarse model."""
        if self._bar is not None:
            self._bar.set_description_str(f", {calls} coarse")

    def close(self, result: OptimizeResult | None = None) -> None:
        """End the line, and say how the run ended."""
        if self._bar is not None:
            self._bar.close()
            self._bar = None
            if result is not None:
                print(result.message, file=sys.stderr)


class Table:
    """One line for each evaluation, for the logger at INFO.

    Attributes:
        shown: Whether it goes to standard error too.
    """

    def __init__(self, stepper: Stepper) -> None:
        self._stepper, self._count, self.shown = stepper, 0, False

    def add(self, before: State, after: State) -> None:
        """Describe the latest evaluation, which has led from one state to the other."""
        if not (self.shown or logger.isEnabledFor(logging.INFO)):
            return
        stepper, log, new = self._stepper, self._stepper.log, len(self._stepper.log) - 1
        cells = dict.fromkeys(_WIDTHS, "-") | {"eval": str(new + 1)}
        if (kkt := log.assessments.get(new)) or new in log.partial:
            cells["objective"] = f"{log.problem.sign * log.objective(new):.8e}"
            cells["violation"] = f"{log.violation(new):.2e}"
            is_observed = kkt is not None and new not in log.estimated
            cells["optimality"] = f"{kkt.optimality:.2e}" if kkt and is_observed else "-"
        if before.incumbent is not None:
            with np.errstate(all="ignore"):
                cells["step"] = f"{stepper.length(before, log.x(new)):.2e}"
            cells["radius"] = f"{before.size.radius:.2e}"
        if (coarse := stepper.method.priors.coarse) is not None:
            cells["coarse"] = str(len(coarse.calls))
        if not self._count % _HEADED:
            self._write({name: name for name in cells}, "outcome")
        self._count += 1
        companion = ", companion" * log.evaluations[new].companion
        is_probe = log.is_probe(new) and bool(log.estimated)
        self._write(cells, "probe" if is_probe else self._outcome(before, after, new) + companion)

    def _outcome(self, before: State, after: State, new: int) -> str:
        log, best = self._stepper.log, after.incumbent
        if new not in log.assessments:
            return "no gradients" if new in log.partial else "failed"
        if best is not None and best.index == new:
            return "start" if before.incumbent is None else "accepted"
        return "left to the next fit" if best and best.challenger == new else "rejected"

    def _write(self, cells: dict[str, str], outcome: str) -> None:
        line = " ".join(text.rjust(_WIDTHS.get(name, 7)) for name, text in cells.items())
        logger.info("%s  %s", line, outcome)
        if self.shown:
            print(f"{line}  {outcome}", file=sys.stderr, flush=True)
