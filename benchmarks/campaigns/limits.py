"""Rules that turn the shares of a case into bounds and weights that bind, and leave a feasible point."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.campaigns.cases import Case


class Data(NamedTuple):
    values: np.ndarray  # by step and node; an axis of length one stands for all
    space: str = "R0"


def number(value: float) -> Data:
    return Data(np.full((1, 1), value))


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


Rule = Callable[[Span], Levels]


def one_side(s: Span) -> Levels:
    start, end = s.start.item(), s.end.item()
    level = number(start + s.case.share * (end - start))
    return Levels(upper=level) if end > start else Levels(lower=level)


def both_sides(s: Span) -> Levels:
    first, last = float(abs(s.start).max()), float(abs(s.end).max())
    level = 1.01 * first + s.case.share * max(last - first, 0)
    return Levels(number(-level), number(level))


def penalty(s: Span) -> Levels:
    return Levels(upper=number(s.case.share * s.end.max()), weight=number(s.case.weight * s.balance))
