"""Rules that turn the shares of a case into bounds and weights that bind, and leave a feasible point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.campaigns.cases import Case, direction

JUMPING = "DG0", "conditional"


class Data(NamedTuple):
    values: np.ndarray  # by step and node; an axis of length one stands for all
    space: str = "R0"  # or CG1; data that are JUMPING have one value inside the region and one outside


def number(value: float) -> Data:
    return Data(np.full((1, 1), value))


def jumping(case: Case, value: float) -> Data:
    """A bound or a weight that is lower inside the case's region, if it has one."""
    return Data(np.array([[case.contrast * value, value]]), case.jump) if case.jump else number(value)


def box(case: Case) -> np.ndarray:
    """The corners of the region of a conditional. Its sides are lines of the mesh, so nodes lie on them."""
    rng = np.random.default_rng([case.seed, 6])
    first, last = rng.integers(0, case.cells // 2, 2), rng.integers(case.cells // 2, case.cells, 2)
    # A side on the boundary would give the nodes there a value that no cell has.
    return np.array([np.where(first, first, -1), last]) / case.cells


def inside(case: Case, centroids: np.ndarray) -> np.ndarray:
    """Which cells are in the region. That of DG0 data has ragged edges."""
    if case.jump == "DG0":
        return np.sin(9 * (centroids - 0.37) @ direction(np.random.default_rng([case.seed, 6]))) > 0.2
    first, last = box(case)
    return np.all((first < centroids) & (centroids < last), axis=1)


class Levels(NamedTuple):
    """The bounds of a quantity and the weight of its term, in plain units."""

    lower: Data | None = None
    upper: Data | None = None
    weight: Data | None = None


class Limits(NamedTuple):
    controls: list[Levels]  # whose weight is l1
    quantities: list[Levels]


class Span(NamedTuple):
    """The way of a quantity, by step and node."""

    case: Case
    start: np.ndarray  # at a point that must stay feasible
    end: np.ndarray  # at the optimum without this limit
    balance: float  # the weight at which its term would be as large as the gain of the objective
    regions: np.ndarray  # which nodes touch a cell inside the region, and which one outside

    @property
    def anchor(self) -> np.ndarray:
        """At a point that all rules leave feasible, so that they can be combined."""
        return self.start + self.case.share * (self.end - self.start)


Rule = Callable[[Span], Levels]


def one_side(s: Span) -> Levels:
    level = number(s.anchor.item())
    return Levels(upper=level) if s.end.item() > s.start.item() else Levels(lower=level)


def reach(s: Span, nodes: np.ndarray | slice = slice(None)) -> float:
    first, last = float(abs(s.start[:, nodes]).max()), float(abs(s.end[:, nodes]).max())
    return 1.01 * first + s.case.share * max(last - first, 0)


def both_sides(s: Span) -> Levels:
    return Levels(number(-reach(s)), number(reach(s)))


def by_region(s: Span) -> Levels:
    levels = np.array([[reach(s, nodes) for nodes in s.regions]])
    return Levels(Data(-levels, str(s.case.jump)), Data(levels, str(s.case.jump)))


def band(s: Span) -> Levels:
    """About the anchor, at each step and node. Without a width it is an equality."""
    anchor, space = s.anchor, "R0" if s.anchor.shape[1] == 1 else "CG1"
    anchor[abs(anchor) < 1e-14 * abs(anchor).max()] = 0  # Dirichlet values must be met exactly
    half = (s.case.width or 0) * abs(s.end - s.start).max()
    return Levels(Data(anchor - half, space), Data(anchor + half, space))


def penalty(s: Span) -> Levels:
    return Levels(upper=number(s.case.share * s.end.max()), weight=number(s.case.weight * s.balance))


def penalty_by_region(s: Span) -> Levels:
    return penalty(s)._replace(weight=jumping(s.case, s.case.weight * s.balance))
