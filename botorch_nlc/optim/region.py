"""Where a step may go: the public `TrustRegion`, and all that a run adds to it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

import numpy as np

from botorch_nlc._arrays import Array, as_scales, require_number
from botorch_nlc.constraints import Polytope
from botorch_nlc.linalg.products import stacked


@dataclass(frozen=True)
class Cuts:
    """Cutting planes, which limit a step to `normals @ x <= limits`."""

    normals: Array
    limits: Array


@dataclass(frozen=True, kw_only=True)
class StepRegion:
    """A ball around the incumbent, with what else confines a step.

    Attributes:
        radius: Of the ball, in scaled variables.
        x_scale: The length of each variable.
        max_relative_variance: The limit on the objective's posterior variance over its prior's.
        bounds: `2 x d`: tighter ones than the problem's.
        cuts: More linear constraints than the problem has.
        violation_scales: By which to weigh the violations if the constraints are out of reach,
            each as a change over a scaled length of one. By default their slopes serve.
    """

    radius: float
    x_scale: Array
    max_relative_variance: float | None = None
    bounds: Array | None = None
    cuts: Cuts | None = None
    violation_scales: Array | None = None

    @property
    def semiaxes(self) -> Array:
        """How far the ball reaches along each variable."""
        return self.radius * self.x_scale

    @property
    def violation_scales_across(self) -> Array | None:
        """The `violation_scales`, as changes over the radius."""
        return None if self.violation_scales is None else self.violation_scales * self.radius

    def confine(self, polytope: Polytope) -> Polytope:
        """Return the part of a polytope within the bounds and the cuts."""
        if self.bounds is not None:
            lower, upper = polytope.clip(self.bounds)
            polytope = replace(polytope, lower=lower, upper=upper)
        if self.cuts is None:
            return polytope
        return replace(
            polytope,
            rows=stacked(polytope.rows, self.cuts.normals),
            row_lower=np.append(polytope.row_lower, np.full(len(self.cuts.limits), -np.inf)),
            row_upper=np.append(polytope.row_upper, self.cuts.limits),
        )


@dataclass(frozen=True)
class TrustRegion:
    """Where the model is trusted.

    Attributes:
        radius: The furthest that a candidate may lie from `x_best`, in the units of `X`.
        max_relative_variance: The most that the objective's posterior variance may be, as a
            fraction of its prior variance. None sets no limit.
        x_scale: The length of each variable in which `radius` is measured; by default one.
    """

    radius: float
    _: KW_ONLY
    max_relative_variance: float | None = None
    x_scale: Any = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "radius", require_number(self.radius, "radius"))
        if self.max_relative_variance is not None:
            require_number(self.max_relative_variance, "max_relative_variance")
        if self.x_scale is not None:
            object.__setattr__(self, "x_scale", tuple(as_scales(self.x_scale).tolist()))


@dataclass(frozen=True, kw_only=True)
class RunTrustRegion(TrustRegion):
    """The trust region that `LocalState` hands out, which carries what its run has `learned`."""

    learned: StepRegion = field(compare=False, repr=False)


def step_region(trust_region: TrustRegion, dim: int) -> StepRegion:
    """Read a caller's trust region for `dim` variables."""
    x_scale = np.array(trust_region.x_scale or [1.0])
    if len(x_scale) not in (1, dim):
        raise ValueError(f"The trust region's x_scale must have {dim} entries.")
    region = StepRegion(
        radius=trust_region.radius,
        x_scale=x_scale * np.ones(dim),
        max_relative_variance=trust_region.max_relative_variance,
    )
    if not isinstance(trust_region, RunTrustRegion):
        return region
    learned = trust_region.learned
    return replace(
        region, bounds=learned.bounds, cuts=learned.cuts, violation_scales=learned.violation_scales
    )
