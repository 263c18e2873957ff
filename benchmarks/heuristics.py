"""The heuristics of the search: the edit that leaves each out, and the problems that need it."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from botorch_nlc.models import AnchoredGP
from botorch_nlc.models.anchored.grouping import Grouping
from botorch_nlc.search.acceptance import rules
from botorch_nlc.search.safeguards.degenerate_limits import DegenerateLimits
from botorch_nlc.search.safeguards.flat_start import FlatStart
from botorch_nlc.search.safeguards.funnel import Funnel
from botorch_nlc.search.safeguards.kinks import Kinks
from botorch_nlc.search.safeguards.overshoots import Overshoots
from botorch_nlc.search.safeguards.retreat import Retreat
from botorch_nlc.search.safeguards.runaway import Runaway
from botorch_nlc.search.safeguards.short_first_step import ShortFirstStep
from botorch_nlc.search.safeguards.singular_bounds import SingularBounds
from botorch_nlc.search.safeguards.symmetry import Symmetry
from botorch_nlc.search.safeguards.violation_saddles import ViolationSaddles
from botorch_nlc.search.scaling import Scaling


def without_safeguards(*kinds):
    def edit(method):
        kept = [each for each in method.safeguards if not isinstance(each, kinds)]
        return replace(method, safeguards=tuple(kept))

    return edit


def without_rule(rule):
    def edit(method):
        kept = [each for each in method.acceptance.rules if each is not rule]
        return with_changed("acceptance", rules=tuple(kept))(method)

    return edit


def with_changed(ingredient, **fields):
    def edit(method):
        return replace(method, **{ingredient: replace(getattr(method, ingredient), **fields)})

    return edit


class FunnelWithFreeGrowth(Funnel):
    def max_growth(self, bound, comparison):
        return np.inf


def with_free_growth(method):
    others = without_safeguards(Funnel)(method).safeguards
    return replace(method, safeguards=(*others, FunnelWithFreeGrowth()))


class UnblendedGrouping(Grouping):
    def blended_share(self, width):
        return 0.0


class UnblendedGP(AnchoredGP):
    """An output that has a kernel of its own is never blended with quasi-Newton."""

    _grouping = UnblendedGrouping()


class Heuristic(NamedTuple):
    """`off` edits a run's ingredients. `faults` are names in `faults.py`, or of other problems."""

    off: Callable
    faults: list[str]


HEURISTICS = {
    "the learned metric": Heuristic(
        lambda method: replace(method, scaling=Scaling()), ["mixed units"]
    ),
    "the short first step": Heuristic(
        without_safeguards(ShortFirstStep, FlatStart), ["start near the answer on a limit"]
    ),
    "the probe of a flat start": Heuristic(without_safeguards(FlatStart), ["start at the answer"]),
    "fourfold growth": Heuristic(with_changed("radius_rule", accurate_growth=2.0), ["far answer"]),
    "the funnel": Heuristic(without_safeguards(Funnel), ["HS111", "SPINOP", "TENBARS1"]),
    "the funnel's limit on growth": Heuristic(
        with_free_growth, ["S365", "aircraft-17-3000", "rocket-40"]
    ),
    "the retreat to a feasible point": Heuristic(without_safeguards(Retreat), ["wall"]),
    "probes of a saddle in the violation": Heuristic(
        without_safeguards(ViolationSaddles), ["saddle of a limit"]
    ),
    "the urgent weight": Heuristic(
        with_changed("acceptance", urgent_price=0.0), ["far from feasible"]
    ),
    "acceptance on the Lagrangian": Heuristic(
        without_rule(rules.lagrangian_decrease), ["Maratos circle", "Maratos box"]
    ),
    "the plateau rule": Heuristic(without_rule(rules.no_step_onto_plateau), ["narrow peak"]),
    "backing off from overshoots": Heuristic(
        without_safeguards(Overshoots), ["date", "narrow peak"]
    ),
    "leaps along a tail": Heuristic(without_safeguards(Runaway), ["separable classes"]),
    "the blend in few variables": Heuristic(
        with_changed("model", anchored_gp=UnblendedGP), ["oblique valley"]
    ),
    "singular bounds": Heuristic(without_safeguards(SingularBounds), ["entropy"]),
    "cuts at kinks": Heuristic(without_safeguards(Kinks), ["kink", "oblique kink"]),
    "relaxing degenerate limits": Heuristic(
        without_safeguards(DegenerateLimits), ["complementarity", "squared equality"]
    ),
    "leaving planes of symmetry": Heuristic(
        without_safeguards(Symmetry), ["mirror", "mirrored limit"]
    ),
}
OFF = {name: heuristic.off for name, heuristic in HEURISTICS.items()}
