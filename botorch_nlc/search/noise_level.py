"""When a run turns from the step for exact data to the one that averages noise."""

from __future__ import annotations

from botorch_nlc.search.state import State
from botorch_nlc.termination.kkt import AssessedLog

_MARGIN = 30.0  # Noise matters once the residual is within this many times its uncertainty.
_MAX_MISSES, _MAX_IDLE = 5, 10


def noise_matters(log: AssessedLog, state: State) -> bool:
    """Whether declared noise rivals what is left to gain, or holds the run up. It then stays so."""
    noise = log.problem.noise
    if not noise or state.best is None:
        return False
    if any(noise.infer) or state.estimate is not None or state.unjudged is not None:
        return True
    kkt = log.assessments[state.best]
    struggling = state.misses >= _MAX_MISSES or state.idle >= _MAX_IDLE
    return struggling or kkt.error < _MARGIN * kkt.uncertainty
