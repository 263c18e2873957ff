"""The results of `optimize_acqf_strong`, judged just as they will be returned."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import CandidateGenerationError, OptimizationWarning
from torch import Tensor

from botorch_nlc._arrays import Array
from botorch_nlc.errors import users_stack_level
from botorch_nlc.linalg.limits import excess
from botorch_nlc.models.surrogate import differentiate
from botorch_nlc.optim.driver import Request, quietly
from botorch_nlc.optim.enforcement import Stage
from botorch_nlc.optim.subproblem import violation_scales
from botorch_nlc.optim.translation import Translation

PostProcess: TypeAlias = Callable[[Tensor], Tensor] | None

# A constraint holds within this distance, as a fraction of the region searched. That is ten times
# what the inner solver accepts, to leave room for the rounding of the returned tensor.
_FEASIBLE_DISTANCE = 1e-6


class Candidate(NamedTuple):
    """What one start led to.

    Attributes:
        X: The points.
        value: The acquisition function there.
        broken: The names of the known constraints that do not hold.
        shortfall: How far the means are from the limits in force; zero if they meet them.
        miss: In words, the worst violation of the caller's own limits, if there is one.
    """

    X: Tensor
    value: Tensor
    broken: list[str]
    shortfall: float
    miss: str | None


def find_candidates(
    request: Request, acquisition: AcquisitionFunction, seed: int, post_process: PostProcess
) -> list[Candidate]:
    """Return what each start of a request leads to."""
    solved = request.solve(acquisition, seed)
    judge = _Judge(request, solved.translation, solved.stage)
    with quietly():
        return [judge.candidate(found.points, post_process) for found in solved.found]


def best_candidate(candidates: list[Candidate]) -> Candidate:
    """Return the most valuable of the candidates that come nearest to the limits on the means.

    Raises:
        CandidateGenerationError: If none meets the known constraints.
    """
    valid = [candidate for candidate in candidates if not candidate.broken]
    if not valid:
        raise CandidateGenerationError(f"No candidate was found that meets {candidates[0].broken}.")
    allowed = min(candidate.shortfall for candidate in valid) + _FEASIBLE_DISTANCE
    nearest = [candidate for candidate in valid if candidate.shortfall <= allowed]
    return max(nearest, key=lambda candidate: float(candidate.value.nan_to_num(-torch.inf)))


def candidates_in_turn(
    request: Request, turns: list[AcquisitionFunction], seed: int, post_process: PostProcess
) -> list[Candidate]:
    """Choose one point for each acquisition function, with the earlier ones pending."""
    chosen = [best_candidate(find_candidates(request, turns[0], seed, post_process))]
    for turn, acquisition in enumerate(turns[1:], start=1):
        earlier = torch.cat([candidate.X for candidate in chosen])
        pending = getattr(acquisition, "X_pending", None)
        acquisition.set_X_pending(earlier if pending is None else torch.cat([pending, earlier]))
        request = replace(request, taken=list(earlier.detach().double().cpu().numpy()))
        try:
            found = find_candidates(request, acquisition, seed + turn, post_process)
        finally:
            acquisition.set_X_pending(pending)
        chosen.append(best_candidate(found))
    return chosen


def warn_of_misses(candidates: list[Candidate], *, is_processed: bool) -> None:
    """Report the first of the results that misses a constraint."""
    for candidate in candidates:
        if candidate.broken:
            text = f"A candidate does not meet {candidate.broken}."
        elif candidate.miss is None:
            continue
        else:
            cause = _cause_of_miss(candidate, is_processed)
            text = f"A candidate does not meet the constraints: {candidate.miss}. {cause}"
        warnings.warn(text, OptimizationWarning, stacklevel=users_stack_level())
        return


def _cause_of_miss(candidate: Candidate, is_processed: bool) -> str:
    if not candidate.shortfall:
        return (
            "The enforcement imposes them by degrees; Enforcement.immediate() imposes them at once."
        )
    if is_processed:
        return "They are out of reach, or post_processing_func moved it off them."
    return "No point that meets them was found within reach, so it is the one of least violation."


@dataclass(frozen=True)
class _Judge:
    """Holds points against the constraints of a request, and the limits of the stage in force."""

    request: Request
    translation: Translation
    stage: Stage

    def candidate(self, points: Array, post_process: PostProcess) -> Candidate:
        X = self.request.like.new_tensor(points[None])
        if post_process is not None:
            X = post_process(X)
        with torch.no_grad():
            value = self.translation.acquisition(X).reshape(())
        returned = X[0, : self.request.q].detach().double().cpu().numpy()
        broken = self._broken(returned)
        if not len(self.request.limits.index):
            return Candidate(X[0], value, broken, shortfall=0.0, miss=None)
        shortfall = sum(self._shortfall(x) for x in returned)
        return Candidate(X[0], value, broken, shortfall, miss=self._worst_miss(returned))

    def _distances(self, x: Array, values: Array, jacobian: Array, gap: Array) -> Array:
        """Convert signed violations at `x` into distances, to first order. Zero means met."""
        semiaxes = np.resize(self.translation.coordinates.semiaxes, x.size)
        slopes = np.linalg.norm(jacobian * semiaxes, axis=1)
        rounding = self.translation.rounding(x.ravel(), values, jacobian)
        is_met = np.abs(gap) <= _FEASIBLE_DISTANCE * slopes + rounding
        return np.where(is_met, 0.0, np.nan_to_num(np.abs(gap) / slopes, nan=np.inf, posinf=np.inf))

    def _broken(self, points: Array) -> list[str]:
        """Return the names of the known constraints that `q x d` points do not meet."""
        names = []
        for constraint in self.request.known:
            function = partial(constraint.of_first, len(points))
            values, jacobian = differentiate(function, points, self.request.like)
            gap = excess(values, np.asarray(constraint.lower), np.asarray(constraint.upper))
            if self._distances(points, values, jacobian, gap).any():
                names.append(constraint.name)
        return names

    def _means(self, x: Array) -> tuple[Array, Array]:
        return self.translation.surrogate.means(x - self.translation.coordinates.center)

    @cached_property
    def _shortfall_scales(self) -> Array:
        """One scale for all starts: that of the gradients at the center."""
        coordinates = self.translation.coordinates
        values, jacobian = self.stage.measure(*self._means(coordinates.center))
        gap = excess(values, self.stage.lower, self.stage.upper)
        return violation_scales(gap, jacobian * coordinates.semiaxes)

    def _shortfall(self, x: Array) -> float:
        values, jacobian = self.stage.measure(*self._means(x))
        gap = excess(values, self.stage.lower, self.stage.upper)
        is_missed = self._distances(x, values, jacobian, gap) > 0
        return float(np.linalg.norm(is_missed * gap / self._shortfall_scales))

    def _worst_miss(self, points: Array) -> str | None:
        limits = self.request.limits
        furthest = 0.0
        words = None
        for x in points:
            means, jacobian = self._means(x)
            values = means[limits.index]
            distances = self._distances(x, values, jacobian[limits.index], limits.excess(means))
            if distances.max() > furthest:
                furthest = distances.max()
                i = distances.argmax()
                words = (
                    f"the mean of output {limits.index[i]} is {values[i]:.6g}, "
                    f"outside [{limits.lower[i]:.6g}, {limits.upper[i]:.6g}]"
                )
        return words
