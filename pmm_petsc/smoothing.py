"""A start for PMM where its line search would find the active set one entry at a time, as on hard LPs.

Every break point is rounded off by a logarithmic barrier, which is then taken away by Mehrotra's
predictor-corrector steps. The Newton systems are the usual ones, with weights in place of an active set.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.linear.blocks import Breakdown
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.newton import Newton
from pmm_petsc.optimality import Assessment
from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import maxima, total
from pmm_petsc.scaled import ScaledProblem

_REGULARISATION = 1e-10  # raised whenever a factorisation breaks down


def follow_path(newton: Newton, near: Assessment, goal: float) -> tuple[Assessment | None, float]:
    """The best point seen along the path, and the ratio of the multipliers' size to the unknowns'."""
    path = SmoothedPath(newton.problem, newton.linear, near)
    best, error, least_barrier, idle = None, math.inf, math.inf, 0
    # The nearer the end, the fewer steps without progress it is worth waiting for.
    while error > goal and idle <= (0 if error <= newton.tolerance else 5 if error < 1e-4 else 20):
        if newton.deadline.has_passed():
            break
        newton.counts.newton += 1
        idle += 1
        try:
            with np.errstate(all="ignore"):  # without a solution the path overflows, and is given up
                now = newton.assess(path.step())
        except Breakdown:
            path.regularisation *= 10
            continue
        if now.error < 0.9 * error:
            best, error, idle = now, now.error, 0
        if error > 1e-4 and 1e-12 < path.barrier < least_barrier / 2:
            least_barrier, idle = path.barrier, 0
    return best, path.balance


class _Direction(NamedTuple):
    x: np.ndarray
    share: np.ndarray
    gap: np.ndarray
    room: np.ndarray


class SmoothedPath:
    """Each break point holds a `share` of its owner's multiplier, between the slopes on its two sides.

    Each side with a finite slope has a pair: the `gap` by which the owner lies on that side, and the `room`
    between the share and that slope. Their product is zero at a solution, and kept positive here.
    """

    def __init__(self, problem: ScaledProblem, linear: LinearSolver, near: Assessment) -> None:
        self.problem, self.linear = problem, linear
        terms = problem.terms
        breaks = self.breaks = terms.break_points
        has_left, has_right = np.isfinite(breaks.left), np.isfinite(breaks.right)
        self._break = np.concatenate([np.flatnonzero(has_left), np.flatnonzero(has_right)])
        self._sign = np.repeat([1.0, -1.0], [has_left.sum(), has_right.sum()])
        self._pairs = total(problem.comm, self._sign.size)
        self._base = np.where(np.isinf(terms.upper), terms.right, 0.0)
        self._base -= self._by_owner(np.where(has_right, breaks.right, 0.0))

        point = near.point
        self.x = point.value[problem.x].copy()
        arguments = np.concatenate([self.x, problem.products(self.x, np.zeros(problem.m)).Gx])
        primal, dual = np.maximum(maxima(problem.comm, np.abs(point.value), np.abs(point.multiplier)), 1.0)
        self.balance = float(dual / primal)
        self.gap = np.maximum(self._sign * (breaks.position - arguments[breaks.owner])[self._break], 0.0)
        slope = np.concatenate([breaks.left[has_left], breaks.right[has_right]])
        height = (breaks.right - breaks.left)[self._break]
        if problem.equation is None:
            self._start_far_inside(slope, height, primal, dual)
        else:
            self._start_beside(slope, height, point, near.distance / max(self._pairs, 1))
        self.regularisation = _REGULARISATION
        self.barrier = 1.0  # the mean product of gap and room, over its first value
        self._first_mean = self._mean_product(self.gap, self.room)

    def _start_far_inside(self, slope: np.ndarray, height: np.ndarray, primal: float, dual: float) -> None:
        """Take no more from the given point than the sizes of its values and multipliers."""
        self.gap += primal
        self.room = np.where(np.isfinite(height), height / 2, dual * primal / self.gap)
        self.share = np.zeros(self.breaks.owner.size)
        self.share[self._break] = slope + self._sign * self.room

    def _start_beside(self, slope: np.ndarray, height: np.ndarray, point: Point, product: float) -> None:
        """Move the given point just so far that each gap times its room is at least `product`."""
        breaks = self.breaks
        self.share = np.clip(point.multiplier[breaks.owner], breaks.left, breaks.right)
        room = self._sign * (self.share[self._break] - slope)
        least_room = product / np.maximum(self.gap, math.sqrt(product / self.balance))
        least_room = np.minimum(least_room, height / 2)
        self.share += self._by_break(self._sign * np.maximum(least_room - room, 0.0))
        self.room = np.maximum(self._sign * (self.share[self._break] - slope), least_room)
        self.gap = np.maximum(self.gap, product / self.room)

    def _by_owner(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.breaks.owner, values, self.problem.n + self.problem.m).astype(
            float, copy=False
        )

    def _by_break(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._break, values, self.share.size).astype(float, copy=False)

    def _mean_product(self, gap: np.ndarray, room: np.ndarray) -> float:
        return total(self.problem.comm, gap @ room) / max(self._pairs, 1)

    def step(self) -> Point:
        """Take one step along the path, and return the nearest point of the problem as it really is."""
        problem, breaks, gap, room = self.problem, self.breaks, self.gap, self.room
        multiplier = self._base + self._by_owner(self.share)
        Qx, Gty, Gx = problem.products(self.x, multiplier[problem.rows])
        gradient = problem.c + Qx + Gty + multiplier[problem.x]
        misfit = (
            np.concatenate([self.x, Gx])[breaks.owner] - breaks.position + self._by_break(self._sign * gap)
        )

        mean = self._mean_product(gap, room)
        self.barrier = mean / (self._first_mean or 1.0)
        stiffness = 1 / (self._by_break(gap / room) + self.regularisation / self.balance)
        weights = np.maximum(self._by_owner(stiffness), 1e-30)
        everything = np.ones(weights.size, dtype=bool)

        def direction(products: np.ndarray) -> _Direction:
            """The Newton step that changes gap·room by `products`."""
            pull = stiffness * (misfit + self._by_break(self._sign * products / room))
            on_owner = self._by_owner(pull)
            rhs = -np.concatenate([gradient + on_owner[problem.x], (on_owner / weights)[problem.rows]])
            change = self.linear.solve(
                self.regularisation * self.balance, weights, everything, rhs, Accuracy(1e-3, size=None)
            )
            change[problem.rows] = ((change - on_owner) / weights)[problem.rows]
            share = stiffness * change[breaks.owner] + pull
            room_change = self._sign * share[self._break]
            return _Direction(change[problem.x], share, (products - gap * room_change) / room, room_change)

        predictor = direction(-gap * room)
        primal, dual = self._longest(predictor, 1.0)
        predicted = self._mean_product(gap + primal * predictor.gap, room + dual * predictor.room)
        target = mean * min(1.0, predicted / (mean or 1.0)) ** 3
        corrector = direction(target - gap * room - predictor.gap * predictor.room)
        primal, dual = self._longest(corrector, 0.99)
        self.x += primal * corrector.x
        self.gap += primal * corrector.gap
        self.share += dual * corrector.share
        self.room += dual * corrector.room

        multiplier = self._base + self._by_owner(self.share)
        arguments = np.concatenate([self.x, problem.products(self.x, multiplier[problem.rows]).Gx])
        return problem.terms.project(arguments, multiplier, np.full(weights.size, self.balance))

    def _longest(self, direction: _Direction, fraction: float) -> tuple[float, float]:
        """The primal and dual step lengths that go this fraction of the way to a zero gap or room."""
        rates = maxima(self.problem.comm, -direction.gap / self.gap, -direction.room / self.room)
        primal, dual = fraction / np.maximum(rates, fraction)
        return float(primal), float(dual)
