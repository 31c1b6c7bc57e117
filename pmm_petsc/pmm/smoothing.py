"""A start for PMM where its line search would find the active set one entry at a time, as on hard LPs.

Every break point is rounded off by a logarithmic barrier, which is then taken away by Mehrotra's
predictor-corrector steps. The Newton systems are the usual ones, with weights in place of an active set.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.reductions import anywhere, maxima, total
from pmm_petsc.linear.solver import Accuracy
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.optimality import Assessment

_REGULARISATION, _RAISE = 1e-10, 10  # and its growth whenever a factorisation breaks down
_NEAR = 1e-4  # above this error a falling barrier counts as progress too
_IDLE_STEPS = {"far": 20, "near": 5, "within tolerance": 0}  # steps without progress worth waiting for
_FIRST_STEPS = 100  # from afar, the way to a solution of quite another size may show no progress for so long
_PROGRESS = 0.9  # of the error
_LEAST_BARRIER = 1e-12  # below it the barrier falls whether or not there is a solution
_LEAST_WEIGHT = 1e-30  # of an entry without a break point, whose reciprocal must stay finite
# Share of the longest step that keeps the slacks positive. A start beside a point is less well centred.
_TO_BOUNDARY = {"from afar": 0.99, "beside": 0.95}
# The next step corrects what a linear solve leaves, unless the path goes round in circles: then it tightens.
_FIRST_ACCURACY, _TIGHTENING, _BEST_ACCURACY = 1e-3, 30, 1e-7
# Gondzio's correctors aim at a longer step, by moving the products that stray from the target back within a
# factor of it. On a control problem up to three save a third of the steps, at no more set-ups.
_CORRECTORS, _LONG_STEP, _AMBITION, _LEAST_GAIN, _BAND, _LEAST_TARGET = 3, 0.85, 0.3, 0.02, 10, 0.03
_REACH = 1e4  # a bound this many times further out than the iterate would only bend the path


def _within_reach(f: Piecewise, reach: float) -> Piecewise:
    lower, upper = np.where(f.lower < -reach, -np.inf, f.lower), np.where(f.upper > reach, np.inf, f.upper)
    same = np.array_equal(lower, f.lower) and np.array_equal(upper, f.upper)
    return f if same else replace(f, lower=lower, upper=upper)


class _Direction(NamedTuple):
    x: np.ndarray
    multiplier: np.ndarray
    slack: np.ndarray
    dual_slack: np.ndarray


class SmoothedPath:
    """Each break point holds a part of its owner's multiplier, between the slopes on its two sides.

    Each side with a finite slope has a `slack`, by which the owner lies on that side, and a `dual_slack`,
    between the break point's multiplier and that slope. Their product, the complementarity, is zero at a
    solution and kept positive here. The path starts far inside the bounds, or else beside the given point.
    """

    def __init__(self, newton: Newton, near: Assessment, *, goal: float, from_afar: bool) -> None:
        self.newton, self.problem, self._goal = newton, newton.assess.problem, goal
        self._near, self._from_afar = near, from_afar
        self._start(_REACH if from_afar else math.inf)

    def _start(self, reach: float) -> None:
        """Leave out the bounds that are so many times further out than the given point."""
        problem, near, point = self.problem, self._near, self._near.point
        primal, dual = np.maximum(maxima(problem.comm, np.abs(point.value), np.abs(point.multiplier)), 1.0)
        f = _within_reach(problem.piecewise, reach * primal)
        left_out = anywhere(problem.comm, f is not problem.piecewise)
        self._reach = reach * primal if left_out else math.inf
        breaks = self.breaks = f.break_points
        has_left, has_right = np.isfinite(breaks.left), np.isfinite(breaks.right)
        self._break = np.concatenate([np.flatnonzero(has_left), np.flatnonzero(has_right)])
        self._sign = np.repeat([1.0, -1.0], [has_left.sum(), has_right.sum()])
        self._pairs = max(total(problem.comm, self._sign.size), 1)
        self._base = np.where(np.isinf(f.upper), f.right, 0.0)
        self._base -= self._by_owner(np.where(has_right, breaks.right, 0.0))

        self.x = point.value[problem.x].copy()
        arguments = np.concatenate([self.x, problem.products(self.x, np.zeros(problem.m)).Gx])
        #: The ratio of the multipliers' size to the unknowns'.
        self.balance = float(dual / primal)
        self.slack = np.maximum(self._sign * (breaks.position - arguments[breaks.owner])[self._break], 0.0)
        slope = np.concatenate([breaks.left[has_left], breaks.right[has_right]])
        height = (breaks.right - breaks.left)[self._break]
        if self._from_afar:
            self._start_far_inside(slope, height, primal, dual)
        else:
            self._start_beside(slope, height, point, near.distance / self._pairs)
        self._regularisation, self._accuracy = _REGULARISATION, _FIRST_ACCURACY
        self._barrier = 1.0  # the complementarity over its first value
        self._first_complementarity = self._complementarity(self.slack, self.dual_slack)

    def follow(self, tolerance: float) -> Assessment | None:
        """The best point seen along the path."""
        newton, best, error, least_barrier, idle = self.newton, None, math.inf, math.inf, 0
        last_dual = math.inf
        grace = newton.counts.newton + _FIRST_STEPS * self._from_afar
        while error > self._goal:
            stage = "within tolerance" if error <= tolerance else "near" if error < _NEAR else "far"
            on_the_way = stage == "far" and newton.counts.newton < grace and self._barrier > _LEAST_BARRIER
            if (idle > _IDLE_STEPS[stage] and not on_the_way) or newton.deadline.has_passed():
                break
            newton.counts.newton += 1
            idle += 1
            try:
                with np.errstate(all="ignore"):  # without a solution the path overflows, and is given up
                    now = newton.assess(self._step())
            except Breakdown:
                self._regularisation *= _RAISE
                continue
            if self._reach < math.inf and maxima(self.problem.comm, np.abs(now.point.value))[0] > self._reach:
                self._start(math.inf)  # the far bounds are needed after all
                return self.follow(tolerance)
            if now.residuals.dual > last_dual:
                self._accuracy = max(self._accuracy / _TIGHTENING, _BEST_ACCURACY)
            last_dual = now.residuals.dual
            if now.error < _PROGRESS * error:
                best, error, idle = now, now.error, 0
            if (error > _NEAR or not self._from_afar) and _LEAST_BARRIER < self._barrier < least_barrier / 2:
                least_barrier, idle = self._barrier, 0
        return best

    def _start_far_inside(self, slope: np.ndarray, height: np.ndarray, primal: float, dual: float) -> None:
        """Take no more from the given point than the sizes of its values and multipliers."""
        self.slack += primal
        self.dual_slack = np.where(np.isfinite(height), height / 2, dual * primal / self.slack)
        self.multiplier = np.zeros(self.breaks.owner.size)
        self.multiplier[self._break] = slope + self._sign * self.dual_slack

    def _start_beside(self, slope: np.ndarray, height: np.ndarray, point: Point, barrier: float) -> None:
        """Move the given point just so far that each slack times its dual slack is at least `barrier`."""
        breaks = self.breaks
        self.multiplier = np.clip(point.multiplier[breaks.owner], breaks.left, breaks.right)
        dual_slack = self._sign * (self.multiplier[self._break] - slope)
        least = np.minimum(barrier / np.maximum(self.slack, math.sqrt(barrier / self.balance)), height / 2)
        self.multiplier += self._by_break(self._sign * np.maximum(least - dual_slack, 0.0))
        self.dual_slack = np.maximum(self._sign * (self.multiplier[self._break] - slope), least)
        self.slack = np.maximum(self.slack, barrier / self.dual_slack)

    def _by_owner(self, values: np.ndarray) -> np.ndarray:
        size = self.problem.n + self.problem.m
        return np.bincount(self.breaks.owner, values, size).astype(float, copy=False)

    def _by_break(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self._break, values, self.multiplier.size).astype(float, copy=False)

    def _complementarity(self, slack: np.ndarray, dual_slack: np.ndarray) -> float:
        return total(self.problem.comm, slack @ dual_slack) / self._pairs

    def _step(self) -> Point:
        """Take one step along the path, and return the nearest point of the problem as it really is."""
        problem, breaks, slack, dual_slack = self.problem, self.breaks, self.slack, self.dual_slack
        multiplier = self._base + self._by_owner(self.multiplier)
        Qx, Gty, Gx = problem.products(self.x, multiplier[problem.rows])
        gradient = problem.c + Qx + Gty + multiplier[problem.x]
        arguments = np.concatenate([self.x, Gx])
        misfit = arguments[breaks.owner] - breaks.position + self._by_break(self._sign * slack)

        mean = self._complementarity(slack, dual_slack)
        self._barrier = mean / (self._first_complementarity or 1.0)
        stiffness = 1 / (self._by_break(slack / dual_slack) + self._regularisation / self.balance)
        weights = np.maximum(self._by_owner(stiffness), _LEAST_WEIGHT)
        everything, proximal = np.ones(weights.size, dtype=bool), self._regularisation * self.balance

        def direction(products: np.ndarray) -> _Direction:
            """The Newton step that changes slack·dual_slack by `products`."""
            force = stiffness * (misfit + self._by_break(self._sign * products / dual_slack))
            on_owner = self._by_owner(force)
            rhs = -np.concatenate([gradient + on_owner[problem.x], (on_owner / weights)[problem.rows]])
            change = self.newton.linear.solve(
                proximal, weights, everything, rhs, Accuracy(self._accuracy, None)
            )
            change[problem.rows] = ((change - on_owner) / weights)[problem.rows]
            d_multiplier = stiffness * change[breaks.owner] + force
            d_dual = self._sign * d_multiplier[self._break]
            return _Direction(
                change[problem.x], d_multiplier, (products - slack * d_dual) / dual_slack, d_dual
            )

        predictor = direction(-slack * dual_slack)
        primal, dual = self._longest(predictor, 1.0)
        predicted = self._complementarity(
            slack + primal * predictor.slack, dual_slack + dual * predictor.dual_slack
        )
        target = mean * min(1.0, predicted / (mean or 1.0)) ** 3  # Mehrotra's centring
        products = target - slack * dual_slack - predictor.slack * predictor.dual_slack
        corrector, primal, dual = self._centred(direction, products, max(target, _LEAST_TARGET * mean))
        self.x += primal * corrector.x
        self.slack += primal * corrector.slack
        self.multiplier += dual * corrector.multiplier
        self.dual_slack += dual * corrector.dual_slack

        multiplier = self._base + self._by_owner(self.multiplier)
        arguments = np.concatenate([self.x, problem.products(self.x, multiplier[problem.rows]).Gx])
        return problem.piecewise.project(arguments, multiplier, np.full(weights.size, self.balance))

    def _centred(
        self, direction: Callable[[np.ndarray], _Direction], products: np.ndarray, target: float
    ) -> tuple[_Direction, float, float]:
        """The direction for these changes of the products, after Gondzio's correctors, and its lengths."""
        fraction, best = _TO_BOUNDARY["from afar" if self._from_afar else "beside"], direction(products)
        primal, dual = self._longest(best, fraction)
        for _ in range(0 if self._from_afar else _CORRECTORS):
            if min(primal, dual) > _LONG_STEP:
                break
            trial = self.slack + min(primal + _AMBITION, 1) * best.slack
            trial *= self.dual_slack + min(dual + _AMBITION, 1) * best.dual_slack
            products = products + np.maximum(
                np.clip(trial, target / _BAND, _BAND * target) - trial, -_BAND * target
            )
            corrected = direction(products)
            lengths = self._longest(corrected, fraction)
            if sum(lengths) < primal + dual + _LEAST_GAIN:
                break
            best, (primal, dual) = corrected, lengths
        return best, primal, dual

    def _longest(self, direction: _Direction, fraction: float) -> tuple[float, float]:
        """The primal and dual step lengths that go this fraction of the way to a zero slack."""
        rates = -direction.slack / self.slack, -direction.dual_slack / self.dual_slack
        primal, dual = fraction / np.maximum(maxima(self.problem.comm, *rates), fraction)
        return float(primal), float(dual)
