"""The iterate of the smoothed path: a slack and a dual slack on each side of each break point."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.reductions import chunks, maxima, total, totals
from pmm_petsc.nonsmooth.groups import Grouped
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.pmm.cones import Cones, Pair


class Direction(NamedTuple):
    x: np.ndarray
    multiplier: np.ndarray
    slack: np.ndarray
    dual_slack: np.ndarray
    cones: tuple[Pair, Pair] | None = None


class Lengths(NamedTuple):
    primal: float
    dual: float


class Barrier:
    """Each break point holds a part of its owner's multiplier, between the slopes on its two sides.

    Each side with a finite slope has a `slack`, by which the owner lies on that side, and a `dual_slack`,
    between the break point's multiplier and that slope. Their product, the complementarity, is zero at a
    solution and kept positive here.
    """

    def __init__(self, comm: MPI.Intracomm, f: Piecewise, arguments: np.ndarray, shares: np.ndarray) -> None:
        """Along the path each product is in proportion to its owner's share. Call one of the starts next."""
        self._comm, self._owners = comm, arguments.size
        breaks = self.breaks = f.break_points
        has_left, has_right = np.isfinite(breaks.left), np.isfinite(breaks.right)
        self._break = np.concatenate([np.flatnonzero(has_left), np.flatnonzero(has_right)])
        self._lefts = int(has_left.sum())
        self._sign = np.repeat([1.0, -1.0], [self._lefts, has_right.sum()])
        self.shares = shares[breaks.owner[self._break]]
        self._f, self.cones = f, Cones(f.groups, arguments, shares) if isinstance(f, Grouped) else None
        every = np.concatenate([self.shares, self.cones.shares]) if self.cones else self.shares
        self._pairs, self._all_shares = np.maximum(totals(comm, every.size, every.sum()), [1, 0])
        self._base = np.where(np.isinf(f.upper), f.right, 0.0)
        self._base -= self.by_owner(np.where(has_right, breaks.right, 0.0))
        self.slack = np.maximum(self._sign * (breaks.position - arguments[breaks.owner])[self._break], 0.0)

    def start_far_inside(self, primal: float, dual: float) -> None:
        """Take no more from the given point than the sizes of its values and multipliers."""
        slope, height = self._slopes()
        self.slack += primal
        if self.cones:
            self.cones.start_far_inside(primal)
        self.dual_slack = np.where(np.isfinite(height), height / 2, dual * primal / self.slack)
        self.multiplier = np.zeros(self.breaks.owner.size)
        self.multiplier[self._break] = slope + self._sign * self.dual_slack

    def start_beside(self, point: Point, gap: float, balance: float) -> None:
        """Move the given point just so far that each product is at least its share of `gap`."""
        breaks, (slope, height) = self.breaks, self._slopes()
        level, multiplier = gap / (self._all_shares or 1.0), point.multiplier.copy()
        if self.cones and isinstance(self._f, Grouped):
            self.cones.start_beside(own := self._f.of_groups(point.value, multiplier)[0], level, balance)
            multiplier[self.cones.groups.entries] -= own
        share = self.shares * level
        self.multiplier = np.clip(multiplier[breaks.owner], breaks.left, breaks.right)
        dual_slack = self._sign * (self.multiplier[self._break] - slope)
        least = np.minimum(share / np.maximum(self.slack, np.sqrt(share / balance)), height / 2)
        self.multiplier += self.by_break(self._sign * np.maximum(least - dual_slack, 0.0))
        self.dual_slack = np.maximum(self._sign * (self.multiplier[self._break] - slope), least)
        self.slack = np.maximum(self.slack, share / self.dual_slack)

    def _slopes(self) -> tuple[np.ndarray, np.ndarray]:
        """The slope on each side, and the jump to that on the other."""
        breaks, (on_left, on_right) = self.breaks, np.split(self._break, [self._lefts])
        slope = np.concatenate([breaks.left[on_left], breaks.right[on_right]])
        return slope, (breaks.right - breaks.left)[self._break]

    def by_owner(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.breaks.owner, values, self._owners).astype(float, copy=False)

    def by_break(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._break, values, self.multiplier.size).astype(float, copy=False)

    def owners_multipliers(self) -> np.ndarray:
        multiplier = self._base + self.by_owner(self.multiplier)
        if self.cones:
            multiplier[self.cones.groups.entries] += self.cones.multiplier
        return multiplier

    def misfit(self, arguments: np.ndarray) -> np.ndarray:
        """By how much each owner is not where the slacks of a break point put it."""
        return arguments[self.breaks.owner] - self.breaks.position + self.by_break(self._sign * self.slack)

    def pull(self, change: np.ndarray) -> np.ndarray:
        """How far each break point's slacks move, if their products change so with the multiplier held."""
        moves = change / self.dual_slack
        np.negative(moves[self._lefts :], out=moves[self._lefts :])
        return self.by_break(moves)

    def direction(self, dx: np.ndarray, d_multiplier: np.ndarray, change: np.ndarray) -> Direction:
        """With the slacks that go with a change of the multipliers and of the products."""
        d_dual = d_multiplier.take(self._break)
        np.negative(d_dual[self._lefts :], out=d_dual[self._lefts :])
        d_slack = np.multiply(self.slack, d_dual)
        np.subtract(change, d_slack, out=d_slack)
        d_slack /= self.dual_slack
        return Direction(dx, d_multiplier, d_slack, d_dual, self.cones.direction(dx) if self.cones else None)

    def complementarity(self, direction: Direction | None = None, lengths: Lengths | None = None) -> float:
        """The mean of the products over their shares, now or after a step."""
        slack, dual_slack = self.slack, self.dual_slack
        if direction is not None and lengths is not None:
            slack = slack + lengths.primal * direction.slack
            dual_slack = dual_slack + lengths.dual * direction.dual_slack
        own = slack @ (dual_slack / self.shares)
        if cones := self.cones:
            own += (cones.products(*self._cones_after(direction, lengths)) / cones.shares).sum()
        return total(self._comm, own) / self._pairs

    def _cones_after(self, direction: Direction | None, lengths: Lengths | None) -> tuple[Pair, Pair]:
        assert self.cones is not None
        slack, dual_slack = self.cones.slack, self.cones.dual_slack
        if direction is None or direction.cones is None or lengths is None:
            return slack, dual_slack
        return slack.plus(lengths.primal, direction.cones[0]), dual_slack.plus(
            lengths.dual, direction.cones[1]
        )

    def longest(self, direction: Direction, fraction: float) -> Lengths:
        """The step lengths, of at most 1, that go this fraction of the way to a zero slack."""
        pairs = (direction.slack, self.slack), (direction.dual_slack, self.dual_slack)
        rates = [np.array([-(d[part] / s[part]).min() for part in chunks(s.size)]) for d, s in pairs]
        if (cones := self.cones) and direction.cones:
            on_cones = map(cones.rate, (cones.slack, cones.dual_slack), direction.cones)
            rates = list(map(np.append, rates, on_cones))
        return Lengths(*(fraction / np.maximum(maxima(self._comm, *rates), fraction)).tolist())

    def strays(self, direction: Direction, lengths: Lengths, least: float, most: float) -> np.ndarray:
        """The change that brings the products after a step within a band, and lowers none by far more."""
        change = np.empty(self.slack.size)
        for part in chunks(change.size):
            products = self.slack[part] + lengths.primal * direction.slack[part]
            products *= self.dual_slack[part] + lengths.dual * direction.dual_slack[part]
            products /= self.shares[part]
            change[part] = self.shares[part] * np.maximum(np.clip(products, least, most) - products, -most)
        return change

    def move(self, direction: Direction, lengths: Lengths) -> None:
        self.slack += lengths.primal * direction.slack
        self.multiplier += lengths.dual * direction.multiplier
        self.dual_slack += lengths.dual * direction.dual_slack
        if self.cones:
            self.cones.slack, self.cones.dual_slack = self._cones_after(direction, lengths)
            self.cones.keep_inside(self.complementarity())
