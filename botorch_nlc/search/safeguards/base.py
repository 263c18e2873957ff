"""What a safeguard may do. It overrides the methods that it needs, and the rest do nothing."""

from __future__ import annotations

from typing import ClassVar, NamedTuple

from botorch_nlc._arrays import Array
from botorch_nlc.optim.region import StepRegion
from botorch_nlc.search.acceptance.comparison import Comparison
from botorch_nlc.search.acceptance.verdict import Verdict
from botorch_nlc.search.state import State
from botorch_nlc.search.task import Task
from botorch_nlc.termination.assessed_log import AssessedLog


class Probe(NamedTuple):
    """A call for another point in the trial point's place, at this length from the incumbent.

    It lies at random, unless it has a `direction`: a step of length one, in the user's units.
    """

    state: State
    length: float
    direction: Array | None = None


class Safeguard:
    """An optional ingredient. Its methods stand in the order in which an iteration calls them.

    It has no state of its own, but may keep one dataclass in the run's `State`, by `remember`.

    Attributes:
        memory: The class of that, if it keeps any, so that a journal can read it back.
        works_under_noise: Whether it stays in use once noise matters.
        works_on_estimates: Whether it does while the gradients are inferred.
    """

    memory: ClassVar[type | None] = None
    works_under_noise: ClassVar[bool] = True
    works_on_estimates: ClassVar[bool] = True

    def begin(self, log: AssessedLog, state: State) -> State:
        """Prepare for a run that has just got its first incumbent."""
        return state

    # Choosing a step.

    def restrict(self, log: AssessedLog, state: State, region: StepRegion) -> StepRegion:
        """Alter where the next step may go."""
        return region

    def excludes(self, log: AssessedLog, state: State, region: StepRegion, i: int) -> bool:
        """Return whether evaluation `i` would mislead a model of that region."""
        return False

    def num_starts(self, state: State) -> int:
        """Return the fewest starts that the inner solver should make."""
        return 1

    def slack(self, task: Task, x: Array) -> Array | None:
        """Return how far each constraint should give way, given the best step within them."""
        return None

    def reconsider(self, state: State, task: Task, x: Array) -> StepRegion | None:
        """Return a region in which to solve the subproblem again, if its point `x` will not do."""
        return None

    def adjust(self, task: Task, x: Array) -> Array:
        """Move the point that the strategy has chosen."""
        return x

    def probe(self, log: AssessedLog, state: State) -> Probe | None:
        """Call for a point that would teach more than the trial point, if there is one."""
        return None

    # Judging it.

    def excuse(self, log: AssessedLog, state: State, new: int) -> State | None:
        """Take the blame for the trial point's evaluation `new`, which then is not judged.

        Returns:
            A state in which the same cannot happen again, or None if it takes no blame.
        """
        return None

    def overrule(self, state: State, comparison: Comparison, verdict: Verdict) -> Verdict:
        """Change the verdict that the rules of acceptance have reached.

        Under noise the trial points are judged on the means, and do not come here.
        """
        return verdict

    def resize(
        self, log: AssessedLog, state: State, trial: int, verdict: Verdict, length: float
    ) -> State:
        """Change the radius after the verdict on evaluation `trial`, a step of this length."""
        return state

    def learn(self, log: AssessedLog, state: State, old: int, new: int, tol: float) -> State:
        """Take in the complete evaluation `new`, before which the incumbent was `old`.

        `tol` is the run's.
        """
        return state
