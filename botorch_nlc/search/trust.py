"""The GP's weight beside quasi-Newton, from how well each foretold the Lagrangian's gradient."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from botorch_nlc._arrays import TINY, Array, Mask
from botorch_nlc.linalg.qp import gram
from botorch_nlc.models import AnchoredGP
from botorch_nlc.search.local_model import LocalModel
from botorch_nlc.search.state import State

_DECAY = 0.6  # Of the weight of the earlier scores, at each new one.
_ACROSS = 1e-2  # How much an error across the active constraints counts, which fix the step there.


def _along(vector: Array, normals: Array, bounded: Mask) -> Array:
    """The part of a vector that lies along some constraints, and along the bounds in a mask."""
    normals = normals * ~bounded
    normals = normals / np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
    if len(normals):
        factor = cho_factor(gram(normals.T) + 1e-8 * np.eye(len(normals)), check_finite=False)
        vector = vector - cho_solve(factor, normals @ vector, check_finite=False) @ normals
    return vector * ~bounded


def with_forecast(state: State, local: LocalModel, multipliers: Array) -> State:
    """Note where the two models disagree at the proposal, given the local multipliers there.

    The score of its evaluation will be the trust that would have foretold the Lagrangian's gradient
    best. That is linear in the evaluation: `tested @ jacobian @ contrast + offset`.
    """
    model, x, frame = local.source, state.proposal, local.frame
    state = replace(state, tested=None, contrast=None)
    if not isinstance(model, AnchoredGP) or model.multipliers is None or x is None:
        return state
    secant, whole = (
        (model.multipliers @ model.trusted(trust).surrogate().means(x)[1] * frame.unit)[frame.free]
        for trust in (0.0, 1.0)
    )
    difference, count = whole - secant, len(multipliers) - len(secant)
    if not np.linalg.norm(difference) > 1e-13 * np.linalg.norm(whole):
        return state
    rows = np.concatenate([local.predict(frame.to_s(x))[1:, 1:], local.polytope.rows])
    along = _along(difference, rows[multipliers[:count] != 0], multipliers[count:] != 0)
    direction = (1 - _ACROSS) * along + _ACROSS * difference
    direction /= direction @ difference
    contrast = np.zeros(len(x))
    contrast[frame.free] = direction * frame.unit[frame.free]
    return replace(
        state, tested=model.multipliers, contrast=contrast, offset=float(-direction @ secant)
    )


def scored(state: State, raw: Array) -> State:
    """Update the trust with the evaluation of the proposal."""
    if state.tested is None or state.contrast is None:
        return state
    score = state.tested @ raw[:, 1:] @ state.contrast + state.offset
    if not np.isfinite(score):
        return state
    evidence = _DECAY * state.evidence + 1
    trust = state.trust + (float(np.clip(score, -0.5, 1.5)) - state.trust) / evidence
    return replace(state, trust=trust, evidence=evidence)
