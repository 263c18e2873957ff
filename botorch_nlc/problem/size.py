"""How large a problem may be. What is past a limit is refused by name, before it costs anything.

A default step is linear in the number of variables `d`. Some options still need `d x d` matrices.
"""

from __future__ import annotations

import warnings

from botorch_nlc._arrays import require_memory
from botorch_nlc.constraints import Polytope
from botorch_nlc.errors import users_stack_level
from botorch_nlc.linalg.hessian import count_dense

# The vectors of length `d` that a step holds at once: whatever the constraints,
_VECTORS_HELD = 1200
# for each output, which is a few copies of a data region of twenty,
_VECTORS_FOR_OUTPUT = 200
# and for each dense linear constraint.
_VECTORS_FOR_ROW = 30
# The matrices of order `m` that the multipliers and the QPs hold at once.
_SQUARES_HELD = 8
# The matrices of order `d` that a dense step holds at once.
_HESSIANS_HELD = 16
# Up to this many variables, a dense step takes less than a minute.
_MOST_QUICK_VARIABLES = 3000

# In more variables than this, no derivative is inferred from values.
MOST_INFERRED_VARIABLES = 1000
# In more than this, the differences of a cheap function would take minutes at every step.
MOST_DIFFERENCED_VARIABLES = 20_000


def require_room(polytope: Polytope, num_outputs: int) -> None:
    """Refuse a problem whose default step would outgrow the memory."""
    d = len(polytope.lower)
    num_dense = count_dense(polytope.rows)
    vectors = _VECTORS_HELD + _VECTORS_FOR_OUTPUT * num_outputs + _VECTORS_FOR_ROW * num_dense
    what = f"A problem of {d} variables in x0 and {num_outputs} outputs"
    if num_dense:
        what += f", with {num_dense} dense linear constraints,"
    advice = (
        "Each nonlinear constraint counts as a dense row. Aggregate them, give linear ones as a "
        "sparse LinearConstraint, or use a sparse solver such as IPOPT."
    )
    require_memory(vectors * d + _SQUARES_HELD * num_outputs**2, what, advice)


def require_room_for_dense(d: int, cause: str, advice: str, held: int = _HESSIANS_HELD) -> None:
    """Refuse an option whose `d x d` matrices would outgrow the memory, and warn of a slow one."""
    what = f"With {cause}, a step in the {d} free variables of x0"
    require_memory(held * (d + 1) ** 2, what, advice)
    if d > _MOST_QUICK_VARIABLES:
        warnings.warn(
            f"{what} may take minutes, since it works on matrices of that order. {advice}",
            RuntimeWarning,
            stacklevel=users_stack_level(),
        )
