"""Convex piecewise-linear functions of one number: every bound, L1 term and row is one of these."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.reductions import CHUNK, chunks


class Point(NamedTuple):
    """Arguments of piecewise-linear functions, with a subgradient at each."""

    value: np.ndarray
    multiplier: np.ndarray
    active: np.ndarray  # on a break point, where the value is fixed and the multiplier is free


class BreakPoints(NamedTuple):
    """One entry for each break point: whose it is, where it lies, and the slopes on its two sides."""

    owner: np.ndarray
    position: np.ndarray
    left: np.ndarray
    right: np.ndarray


@dataclass
class Piecewise:
    """f(s) = left·min(s − kink, 0) + right·max(s − kink, 0) on [lower, upper], entry by entry."""

    lower: np.ndarray
    upper: np.ndarray
    kink: np.ndarray
    left: np.ndarray
    right: np.ndarray

    @property
    def arrays(self) -> tuple[np.ndarray, ...]:
        return self.lower, self.upper, self.kink, self.left, self.right

    def __getitem__(self, index: slice | np.ndarray) -> Piecewise:
        return Piecewise(
            self.lower[index], self.upper[index], self.kink[index], self.left[index], self.right[index]
        )

    def parts(self) -> Iterator[tuple[slice, Piecewise]]:
        """A few entries at a time."""
        return ((part, self[part]) for part in chunks(self.kink.size))

    def __call__(self, value: np.ndarray) -> np.ndarray:
        """The finite part of f, which leaves the bounds out."""
        offset = value - self.kink
        return offset * np.where(offset < 0, self.left, self.right)

    def in_units(self, origin: np.ndarray | None, unit: np.ndarray, objective: float) -> Piecewise:
        """f(origin + unit·s)/objective. An array that stays all zero or infinite takes no memory."""

        def position(given: np.ndarray, shift: np.ndarray | None) -> np.ndarray:
            if given.size and (first := given[0]) in (0, -np.inf, np.inf) and (given == first).all():
                if first or shift is None or not shift.any():
                    return np.broadcast_to(first, given.shape)
            return (given if shift is None else given - shift) / unit

        slopes = [
            s * unit / objective if s.any() else np.broadcast_to(0.0, s.shape)
            for s in (self.left, self.right)
        ]
        kink = position(self.kink, origin if (self.left != self.right).any() else None)
        return Piecewise(position(self.lower, origin), position(self.upper, origin), kink, *slopes)

    def total(self, value: np.ndarray) -> float:
        """This rank's sum of the finite part."""
        offsets = ((part, value[part] - self.kink[part]) for part in chunks(value.size))
        return float(
            sum(self.left[i] @ np.minimum(s, 0.0) + self.right[i] @ np.maximum(s, 0.0) for i, s in offsets)
        )

    def project(self, value: np.ndarray, multiplier: np.ndarray, weight: np.ndarray) -> Point:
        """The point on the graph of ∂f with the same weight·value + multiplier: a proximal map of f."""
        if value.size <= CHUNK:
            return self._project(value, multiplier, weight)
        point = Point(np.empty(value.size), np.empty(value.size), np.empty(value.size, dtype=bool))
        for part in chunks(value.size):
            projected = self[part]._project(value[part], multiplier[part], weight[part])
            point.value[part], point.multiplier[part], point.active[part] = projected
        return point

    def _project(self, value: np.ndarray, multiplier: np.ndarray, weight: np.ndarray) -> Point:
        at_kink = multiplier + weight * (value - self.kink)
        slope = np.minimum(np.maximum(at_kink, self.left), self.right)
        active = (at_kink == slope) & (self.left < self.right)
        moved = np.where(active, self.kink, value + (multiplier - slope) / weight)
        # The bounds are tested on the multiplier, which a large weight does not round away.
        below = multiplier + weight * (value - self.lower) - slope
        above = multiplier + weight * (value - self.upper) - slope
        on_lower, on_upper = below <= 0, above >= 0
        np.copyto(moved, self.lower, where=on_lower | (moved < self.lower))
        np.copyto(moved, self.upper, where=on_upper | (moved > self.upper))
        slope += np.minimum(below, 0.0, out=below)
        slope += np.maximum(above, 0.0, out=above)
        return Point(moved, slope, active | on_lower | on_upper)

    def within_pieces(self, before: Point, after: Point) -> Point:
        """A step along the pieces of the graph of ∂f, with each entry stopped at the end of its piece."""
        low, high = self.subgradients(before.value)
        multiplier = np.clip(after.multiplier, low, high)
        has_kink = self.left < self.right
        least = np.where(has_kink & (before.multiplier >= self.right), self.kink, -np.inf)
        most = np.where(has_kink & (before.multiplier <= self.left), self.kink, np.inf)
        value = np.clip(np.clip(after.value, least, most), self.lower, self.upper)
        return Point(
            np.where(before.active, before.value, value),
            multiplier,
            np.where(before.active, multiplier == after.multiplier, value != after.value),
        )

    def subgradients(self, value: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The least and the largest."""
        low = np.where(value <= self.kink, self.left, self.right)
        high = np.where(value >= self.kink, self.right, self.left)
        np.copyto(low, -np.inf, where=value <= self.lower)
        np.copyto(high, np.inf, where=value >= self.upper)
        return low, high

    def nearest(self, value: np.ndarray, wanted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The subgradient that is nearest to a multiplier, and whether the value is on a break point."""
        multiplier, active = np.empty(value.size), np.empty(value.size, dtype=bool)
        for part in chunks(value.size):
            low, high = self[part].subgradients(value[part])
            multiplier[part], active[part] = np.clip(wanted[part], low, high), low < high
        return multiplier, active

    def margin(self, value: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """How far each entry of a multiplier may move and still be a subgradient."""
        margin = np.empty(value.size)
        for part in chunks(value.size):
            low, high = self[part].subgradients(value[part])
            margin[part] = np.minimum(wanted[part] - low, high - wanted[part])
        return margin

    @cached_property
    def break_points(self) -> BreakPoints:
        fixed = self.lower == self.upper
        above_lower = np.where(self.lower < self.kink, self.left, self.right)
        below_upper = np.where(self.upper > self.kink, self.right, self.left)
        infinity = np.broadcast_to(np.inf, fixed.shape)
        inside = (self.left < self.right) & (self.lower < self.kink) & (self.kink < self.upper)
        kinds = (
            (np.isfinite(self.lower), self.lower, -infinity, np.where(fixed, infinity, above_lower)),
            (inside, self.kink, self.left, self.right),
            (np.isfinite(self.upper) & ~fixed, self.upper, below_upper, infinity),
        )
        parts = [(np.flatnonzero(has), at[has], left[has], right[has]) for has, at, left, right in kinds]
        return BreakPoints(*(np.concatenate(column) for column in zip(*parts, strict=True)))

    def support(self, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The part of a direction in which the box is bounded, and the terms of its maximum over the box."""
        bound = np.where(direction > 0, self.upper, self.lower)
        bounded = np.isfinite(bound)
        return np.where(bounded, direction, 0.0), np.where(bounded, bound, 0.0) * direction

    def growth(self, direction: np.ndarray) -> np.ndarray:
        """The rate at which the finite part of f grows far out along a direction."""
        return direction * np.where(direction < 0, self.left, self.right)
