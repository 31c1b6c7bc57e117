"""The proximal map of the control's terms, in the metric of a cost on the control's rate.

That cost joins the values of a node at all steps into a chain. A guess entry by entry moves each switch of
the control by one step, whereas here each chain settles by itself, with no state solve and no message.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solveh_banded

from pmm_petsc.backend.matrix import Block, times
from pmm_petsc.backend.reductions import NEGLIGIBLE
from pmm_petsc.backend.tiles import tiles_of
from pmm_petsc.control.equation.hessian import is_rate
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point

# A guess is a proximal step of length 1/weight. A free entry gets a far longer one than its curvature asks,
# and so stops at the first break point that it passes: it could otherwise jump to and fro across zero.
FREE_WEIGHT = 0.05
MOMENTUM = 0.5  # suits a mass matrix, whose condition number beside its lumped form is 4 to 27
_STEPS = 3  # with 8 a cost on the moves of `orbit` takes a Newton step less, but more time
_MOST_GUESSES = 100  # a switch moves by a step in each, and the outer iteration mends what is left


@dataclass
class Chains:
    """The control's Hessian C, lumped in space: in this `order` it is a tridiagonal M-matrix T."""

    f: Piecewise
    hessian_times: Callable[[np.ndarray], np.ndarray]
    order: np.ndarray
    diagonal: np.ndarray
    link: np.ndarray  # −T[i, i − 1], which is zero at the start of a chain

    @classmethod
    def of(cls, f: Piecewise, C: Block, scale: np.ndarray, curvature: np.ndarray) -> Chains:
        """`curvature` has the sums of the sizes of each scaled row."""
        tiling, sums = tiles_of(C.mat), dict[int, np.ndarray]()
        first, (before, after) = np.arange(scale.size), np.zeros((2, scale.size))
        for tile in filter(lambda tile: is_rate(tiling, tile), tiling.tiles):
            own, earlier = tiling.rows[tile.row], tiling.rows[tile.column]
            if tile.mat.handle not in sums:
                sums[tile.mat.handle] = times(tile.mat, np.ones(earlier.stop - earlier.start))
            if first[own].size == first[earlier].size:
                link = np.maximum(-tile.factor * sums[tile.mat.handle], 0.0) * scale[own] * scale[earlier]
                first[own], before[own], after[earlier] = first[earlier], link, link
        order, links = np.argsort(first, kind="stable"), before + after
        diagonal = np.maximum(
            curvature - links, (1 + NEGLIGIBLE) * links
        )  # definite, whatever round-off does
        return cls(f, lambda u: scale * C.times(scale * u), order, diagonal[order], before[order])

    @cached_property
    def is_linked(self) -> np.ndarray:
        """Marks the controls whose chain is longer than themselves."""
        marks = np.empty(self.order.size, dtype=bool)
        marks[self.order] = (self.link > 0) | (np.roll(self.link, -1) > 0)
        return marks

    def settled(self, value: np.ndarray, multiplier: np.ndarray, added: float) -> Point:
        """Nearly the point on the graph of ∂f with the same (C + added)·value + multiplier.

        T exceeds C, so these are accelerated proximal gradient steps. After one alone, neighbours in space
        let each other go and hold each other again for ever.
        """
        now, last = self.project(value, multiplier, added), value
        for _ in range(_STEPS):
            ahead, last = now.value + MOMENTUM * (now.value - last), now.value.copy()
            move = ahead - value
            now = self.project(ahead, multiplier - self.hessian_times(move) - added * move, added, now)
        return now

    def project(
        self, value: np.ndarray, multiplier: np.ndarray, added: float, guess: Point | None = None
    ) -> Point:
        """The point on the graph of ∂f with the same (T + added)·value + multiplier. Overwrites the guess."""
        entries, diagonal, link, f = self.order, self.diagonal + added, self.link, self.f
        if guess is None:
            weights = np.empty(value.size)
            weights[entries] = diagonal
            guess = f.project(value, multiplier, weights)
        target = multiplier[entries] + _times(diagonal, link, value[entries])
        now = Point(*(part[entries] for part in guess))
        for _ in range(_MOST_GUESSES):
            free, terms = ~now.active, f[entries]
            bands = np.array([-link * (free & np.roll(free, 1)), diagonal])
            pull = (target - now.multiplier - _times(diagonal, link, now.value)) * free
            moved = now.value + _solved(bands, pull)
            slope = np.where(free, now.multiplier, target - _times(diagonal, link, moved))
            new = terms.project(moved, slope, np.where(free, FREE_WEIGHT, 1.0) * diagonal)
            guess.value[entries], guess.multiplier[entries], guess.active[entries] = new
            differs = np.where(free, new.multiplier != now.multiplier, new.value != now.value)
            chain = np.cumsum(link == 0)
            unsettled = (np.bincount(chain, differs) > 0)[chain]
            if not unsettled.any():
                break
            entries, diagonal, link, target = (part[unsettled] for part in (entries, diagonal, link, target))
            now = Point(*(part[unsettled] for part in new))
        return guess


def _times(diagonal: np.ndarray, link: np.ndarray, x: np.ndarray) -> np.ndarray:
    return diagonal * x - link * np.roll(x, 1) - np.roll(link * x, -1)


def _solved(bands: np.ndarray, rhs: np.ndarray) -> np.ndarray:
    return solveh_banded(bands, rhs, check_finite=False) if rhs.size > 1 else rhs / bands[1]
