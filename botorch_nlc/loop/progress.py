"""The progress display."""

from __future__ import annotations

import sys

from scipy.optimize import OptimizeResult
from tqdm import tqdm


class Progress:
    """One line on standard error. `disp=None` shows it on a terminal or in a notebook."""

    def __init__(self, disp: bool | None, done: int, budget: int) -> None:
        if disp is None:
            disp = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
        self.shown, self._bar = bool(disp), None
        if disp:  # Most runs end well within their budget, so there is no bar and no forecast.
            layout = "evaluation {n} of at most {total} [{elapsed}]{postfix}"
            self._bar = tqdm(total=budget, initial=done, bar_format=layout)

    def update(self, count: int, fun: float, violation: float, optimality: float) -> None:
        """Show the incumbent after `count` evaluations."""
        if self._bar is not None:
            self._bar.n = count
            self._bar.set_postfix_str(
                f"f = {fun:.9g}, violation = {violation:.1e}, optimality = {optimality:.1e}"
            )

    def close(self, result: OptimizeResult | None = None) -> None:
        """End the line, and say how the run ended."""
        if self._bar is not None:
            self._bar.close()
            if result is not None:
                print(result.message, file=sys.stderr)
