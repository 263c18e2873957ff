"""The constants of the algorithm."""

from __future__ import annotations

from dataclasses import dataclass, field

from botorch_nlc._arrays import require_integer, require_number
from botorch_nlc.gp.kernels import kernel_named
from botorch_nlc.optim import Enforcement


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Algorithm constants. The defaults are meant for every problem.

    Change one with `Settings(kernel="matern52")`, or with `dataclasses.replace(Settings.paper(),
    ...)`. Later releases may tune the defaults; `Settings.paper()` stays as published.

    Attributes:
        kernel: "rq" (rational quadratic), "rbf" or "matern52".
        max_condition: The bound on the condition number of each covariance.
        region_size: The points nearest the incumbent that the GPs are fitted to. The last three
            evaluations are always among them. `AnchoredGP` in many variables uses more, and so
            do noisy runs.
        fit_starts: Candidates screened in each fit of a plain GP; zero is the warm start.
        fit_evals: Evaluations of the likelihood's gradient in each fit of a plain GP.
        shrinkage: Precision of the prior that draws a plain GP's log length scales together.
        anchor: Model the noise-free outputs by `AnchoredGP`, in place of plain GPs with a
            constant mean.
        scale: Scale variables and outputs, so that no constant below has units, and learn the
            scales of the variables from the gradients.
        merit: How a new point is compared with the incumbent: "adaptive" weighs violations by
            the multipliers and keeps them within a funnel, "lagrangian" is the paper's exact
            augmented Lagrangian.
        enforcement: The schedule of the "strong" strategy.
        restarts: Starts of each inner optimization.
        omega: The optimism of the confidence bound.
        penalty_weight: The weight of `q_mu2` in the "strong" strategy.
        exploration_weight: The weight of `q_exp` in the "strong" and "lagrangian" strategies.
        rho: The penalty weight of the "lagrangian" and "penalty" strategies, and of the
            "lagrangian" merit.
        initial_radius: The first radius of the trust region. With `scale`, a start that is nearly
            stationary gets a shorter one, and over 100 variables with two bounds a longer one.
        max_relative_variance: The first limit of the variance trust region, in force from ten
            points on and kept between a sixteenth and four times this. None turns it off.
        patience: Steps in a row without progress after which the trust regions shrink.
    """

    kernel: str = "rq"
    max_condition: float = 1e13
    region_size: int = 20
    fit_starts: int = 0
    fit_evals: int = 3
    shrinkage: float = 3.0
    anchor: bool = True
    scale: bool = True
    merit: str = "adaptive"
    enforcement: Enforcement = field(default_factory=Enforcement.immediate)
    restarts: int = 1
    omega: float = 0.0
    penalty_weight: float = 0.0
    exploration_weight: float = 0.0
    rho: float = 100.0
    initial_radius: float = 0.7
    max_relative_variance: float | None = None
    patience: int = 1

    def __post_init__(self) -> None:
        kernel_named(self.kernel)
        require_number(self.max_condition, "max_condition", 1)
        least_counts = {
            "region_size": 4,  # The incumbent and the last three evaluations.
            "fit_starts": 0,
            "fit_evals": 0,
            "restarts": 1,
            "patience": 1,
        }
        for name, least in least_counts.items():
            object.__setattr__(self, name, require_integer(getattr(self, name), name, least))
        for name in ("shrinkage", "omega", "penalty_weight", "exploration_weight"):
            require_number(getattr(self, name), name, or_equal=True)
        for name in ("rho", "initial_radius"):
            require_number(getattr(self, name), name)
        if self.max_relative_variance is not None:
            require_number(self.max_relative_variance, "max_relative_variance")
        for name, kind in (("anchor", bool), ("scale", bool), ("enforcement", Enforcement)):
            if not isinstance(getattr(self, name), kind):
                raise TypeError(f"{name} must be a {kind.__name__}, got {getattr(self, name)!r}.")
        if self.merit not in ("adaptive", "lagrangian"):
            raise ValueError(f"merit must be 'adaptive' or 'lagrangian', got {self.merit!r}.")

    @classmethod
    def paper(cls) -> Settings:
        """Return the algorithm of Marchildon and Zingg (2025): its constants, stages and merit.

        The paper leaves out the trust region constants and the length of a fit; those are ours.
        """
        return cls(
            kernel="rbf",
            max_condition=1e10,
            region_size=20,
            fit_starts=50,
            fit_evals=20,
            shrinkage=0.0,
            anchor=False,
            scale=False,
            merit="lagrangian",
            enforcement=Enforcement(),
            restarts=5,
            omega=0.0,
            penalty_weight=100.0,
            exploration_weight=100.0,
            rho=100.0,
            initial_radius=1.0,
            max_relative_variance=0.04,
            patience=2,
        )
