"""A start for PMM where its line search would find the active set one entry at a time, as on hard LPs.

Every break point is rounded off by a logarithmic barrier, which is then taken away by Mehrotra's
predictor-corrector steps. The Newton systems are the usual ones, with weights in place of an active set.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.reductions import anywhere, maxima
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.pmm.barrier import Barrier, Direction, Lengths
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.optimality import Assessment

_REGULARISATION, _RAISE = 1e-10, 10  # and its growth whenever a factorisation breaks down
# If the preconditioner allows, it falls with the barrier to this share. Else a state bound's multiplier
# creeps in the smallest cells of a graded mesh.
_LEAST_REGULARISED = 1e-3
_NEAR = 1e-4  # above this error a falling barrier counts as progress too
_IDLE_STEPS = {"far": 20, "near": 5, "within tolerance": 0}  # steps without progress worth waiting for
_FIRST_STEPS = 100  # from afar, the way to a solution of quite another size may show no progress for so long
_PROGRESS = 0.9  # of the error
_LEAST_BARRIER = 1e-12  # below it the barrier falls whether or not there is a solution
_LEAST_WEIGHT = 1e-30  # of an entry without a break point, whose reciprocal must stay finite
# The next step corrects what a linear solve leaves. They tighten when the dual residual rises by this factor.
_FIRST_ACCURACY, _SETBACK, _TIGHTENING, _BEST_ACCURACY = 0.1, 1.3, 30, 1e-7
# Of the barrier in a step, which then must lower the dual residual too. With `stepwise`, under a floor on the
# state that only controls at their bounds can keep, that residual stays level.
_LONG_FALL = 5
_LEFT_IN_STEP = 0.1  # share of the iterate's error that the direction which is taken may have
_TO_BOUNDARY = 0.99  # share of the longest step that keeps the slacks positive
# A start beside a point is less well centred, so until a step is long it keeps further from the boundary. Its
# predictors are short, and Mehrotra's rule would ask for less than the correctors make: this share a step.
_BESIDE_TO_BOUNDARY, _LARGEST_TARGET = 0.95, 0.15
# Gondzio's correctors aim at a longer step, by moving the products that stray from the target back within a
# factor of it. On a control problem they save half of the steps, at no more set-ups.
_CORRECTORS, _LONG_STEP, _AMBITION, _LEAST_GAIN, _BAND, _LEAST_TARGET = 6, 0.9, 0.3, 0.02, 10, 0.1
_REACH = 1e4  # a bound this many times further out than the iterate would only bend the path


def _within_reach(f: Piecewise, reach: float) -> Piecewise:
    lower, upper = np.where(f.lower < -reach, -np.inf, f.lower), np.where(f.upper > reach, np.inf, f.upper)
    same = np.array_equal(lower, f.lower) and np.array_equal(upper, f.upper)
    return f if same else replace(f, lower=lower, upper=upper)


class _NewtonSystem:
    """That of one step. Its directions differ only in what they ask of the products slack·dual_slack."""

    def __init__(
        self, linear: LinearSolver, barrier: Barrier, x: np.ndarray, proximal: float, softness: float
    ) -> None:
        problem, multiplier = linear.system.problem, barrier.owners_multipliers()
        self._linear, self._barrier, self._proximal = linear, barrier, proximal
        Qx, Gty, Gx = problem.products(x, multiplier[problem.rows])
        self._gradient = problem.c + Qx + Gty + multiplier[problem.x]
        self._misfit = barrier.misfit(np.concatenate([x, Gx]))
        self._stiffness = 1 / (barrier.by_break(barrier.slack / barrier.dual_slack) + softness)
        self._weights = np.maximum(barrier.by_owner(self._stiffness), _LEAST_WEIGHT)
        self._last: np.ndarray | None = None
        self._rhs = np.empty(0)
        self._curvature = barrier.cones.linearise() if barrier.cones else None
        self.aim_cones(0.0)

    def aim_cones(self, level: float, predictor: Direction | None = None, share: float = 0.0) -> None:
        """For the next directions. Gondzio's correctors leave the cones alone."""
        if cones := self._barrier.cones:
            self._on_cones = cones.aim(level, predictor.cones if predictor else None, share)

    def direction(
        self, change: np.ndarray, accuracy: Accuracy, is_trial: bool = True, is_local: bool = False
    ) -> Direction:
        """The Newton step that changes the products by so much. A local one is the last but for a few."""
        barrier, weights, problem = self._barrier, self._weights, self._linear.system.problem
        force = barrier.pull(change)
        force += self._misfit
        force *= self._stiffness
        on_owner = barrier.by_owner(force)
        rhs = np.negative(on_owner)
        rhs[problem.x] -= self._gradient
        if barrier.cones:
            rhs[barrier.cones.groups.entries] -= self._on_cones
        rhs[problem.rows] /= weights[problem.rows]
        if self._last is None:
            every = np.ones(rhs.size, bool)
            self._last = self._linear.solve(self._proximal, weights, every, rhs, accuracy, self._curvature)
        elif is_local and (nudge := self._linear.preconditioner.solve_locally(rhs - self._rhs)) is not None:
            self._last += nudge
        else:
            self._last = self._linear.solve_again(rhs, self._last, accuracy, is_trial)
        self._rhs = rhs
        moves = self._last.copy()
        moves[problem.rows] -= on_owner[problem.rows]
        moves[problem.rows] /= weights[problem.rows]
        d_multiplier = moves.take(barrier.breaks.owner)
        d_multiplier *= self._stiffness
        d_multiplier += force
        return barrier.direction(moves[problem.x], d_multiplier, change)


class SmoothedPath:
    """It starts far inside the bounds, or else beside the given point."""

    def __init__(
        self,
        newton: Newton,
        near: Assessment,
        *,
        goal: float,
        from_afar: bool,
        shares: np.ndarray | float = 1.0,
        softness: float = 0.0,
        refutes: Callable[[Point], bool] = lambda _: False,
        is_suspect: Callable[[Preconditioner], bool] = lambda _: False,
    ) -> None:
        """`softness` is the least 1/β, and `refutes` tells if a point proves that there is no solution.

        A preconditioner that `is_suspect` gives way to the next at the second setback.
        """
        self._is_suspect = is_suspect
        self._softness, self._refutes, self.is_refuted = softness, refutes, False
        self.newton, self.problem, self._goal = newton, newton.assess.problem, goal
        self._near, self._from_afar = near, from_afar
        self._shares = np.broadcast_to(shares, near.point.value.size)  # of the barrier
        self._start(_REACH if from_afar else math.inf)

    def _start(self, reach: float) -> None:
        """Leave out the bounds that are so many times further out than the given point."""
        problem, near, point = self.problem, self._near, self._near.point
        primal, dual = np.maximum(maxima(problem.comm, np.abs(point.value), np.abs(point.multiplier)), 1.0)
        f = _within_reach(problem.piecewise, reach * primal)
        left_out = anywhere(problem.comm, f is not problem.piecewise)
        self._reach = reach * primal if left_out else math.inf
        self.x = point.value[problem.x].copy()
        #: The ratio of the multipliers' size to the unknowns'.
        self.balance = float(dual / primal)
        self._barrier = Barrier(problem.comm, f, self._arguments(), self._shares)
        if self._from_afar:
            self._barrier.start_far_inside(primal, dual)
        else:
            self._barrier.start_beside(point, near.distance, self.balance)
        self._regularisation, self._accuracy = _REGULARISATION, _FIRST_ACCURACY
        self._to_boundary = _BESIDE_TO_BOUNDARY
        self._size = near.size  # the least error so far
        self._remaining = 1.0  # the complementarity over its first value
        self._complementarity = self._first_complementarity = self._barrier.complementarity()

    def follow(self, tolerance: float) -> Assessment | None:
        """The best point seen along the path, or the one at which it `is_refuted`."""
        newton, best, error, least_barrier, idle = self.newton, None, math.inf, math.inf, 0
        last_dual, fall = math.inf, 1.0
        grace = newton.counts.newton + _FIRST_STEPS * self._from_afar
        while error > self._goal:
            stage = "within tolerance" if error <= tolerance else "near" if error < _NEAR else "far"
            on_the_way = stage == "far" and newton.counts.newton < grace and self._remaining > _LEAST_BARRIER
            if (idle > _IDLE_STEPS[stage] and not on_the_way) or newton.deadline.has_passed():
                break
            newton.counts.newton += 1
            idle += 1
            before = self._complementarity
            try:
                with np.errstate(all="ignore"):  # without a solution the path overflows, and is given up
                    now = newton.assess(self._step())
            except Breakdown:
                self._regularisation *= _RAISE
                continue
            if self._reach < math.inf and maxima(self.problem.comm, np.abs(now.point.value))[0] > self._reach:
                self._start(math.inf)  # the far bounds are needed after all
                return self.follow(tolerance)
            # Without a solution the multipliers drive the barrier up.
            if self._complementarity > before and self._refutes(now.point):
                self.is_refuted = True
                return now
            is_suspect = self._is_suspect(newton.linear.preconditioner)
            fall *= before / (self._complementarity or math.inf)
            if now.residuals.dual > (_PROGRESS if fall > _LONG_FALL else _SETBACK) * last_dual:
                if self._accuracy < _FIRST_ACCURACY and is_suspect:
                    newton.linear.move_on("tighter solves did not help the smoothed path")
                    self._start(math.inf)  # the barrier has fallen too far for the errors that are left
                    return self.follow(tolerance)
                self._accuracy = max(self._accuracy / _TIGHTENING, _BEST_ACCURACY)
            if not is_suspect or fall > _LONG_FALL or now.residuals.dual < _PROGRESS * last_dual:
                fall = 1.0  # else it adds up over the steps that leave that residual level
            last_dual, self._size = now.residuals.dual, min(now.size, self._size)
            if now.error < _PROGRESS * error:
                best, error, idle = now, now.error, 0
            has_halved = _LEAST_BARRIER < self._remaining < least_barrier / 2
            if has_halved and (error > _NEAR or not self._from_afar):
                least_barrier, idle = self._remaining, 0
        return best

    def _arguments(self) -> np.ndarray:
        return np.concatenate([self.x, self.problem.row_values(self.x)])

    def _step(self) -> Point:
        """Take one step along the path, and return the nearest point of the problem as it really is."""
        barrier, balance, small = self._barrier, self.balance, self._regularisation
        mean, products = self._complementarity, barrier.slack * barrier.dual_slack
        self._remaining = mean / (self._first_complementarity or 1.0)
        if most := self.newton.linear.preconditioner.light_regularisation:
            small *= min(max(self._remaining / _REGULARISATION, _LEAST_REGULARISED), most)
        accuracy, softness = Accuracy(self._accuracy, None), max(small, self._softness)
        system = _NewtonSystem(self.newton.linear, barrier, self.x, small * balance, softness / balance)

        predictor = system.direction(-products, accuracy)
        lengths = barrier.longest(predictor, 1.0)
        sigma = min(1.0, barrier.complementarity(predictor, lengths) / (mean or 1.0)) ** 3  # Mehrotra's
        second_order = predictor.slack * predictor.dual_slack
        if self._from_afar:
            system.aim_cones(mean * sigma, predictor, 1.0)
            step = system.direction(mean * sigma * barrier.shares - products - second_order, accuracy)
            lengths = barrier.longest(step, _TO_BOUNDARY)
        else:
            sigma = min(sigma, _LARGEST_TARGET)
            share = math.sqrt(
                lengths.primal * lengths.dual
            )  # the second order of a blocked predictor misleads
            second_order *= share
            system.aim_cones(mean * sigma, predictor, share)
            change = mean * sigma * barrier.shares - products - second_order
            step, lengths = self._centred(system, change, mean * max(sigma, _LEAST_TARGET), accuracy)
        self.x += lengths.primal * step.x
        barrier.move(step, lengths)
        self._complementarity = barrier.complementarity()

        multiplier = barrier.owners_multipliers()
        return self.problem.piecewise.project(
            self._arguments(), multiplier, np.full(multiplier.size, balance)
        )

    def _centred(
        self, system: _NewtonSystem, change: np.ndarray, target: float, accuracy: Accuracy
    ) -> tuple[Direction, Lengths]:
        """The direction for this change of the products, after Gondzio's correctors, and its lengths."""
        barrier, best = self._barrier, system.direction(change, accuracy)
        lengths = barrier.longest(best, self._to_boundary)
        for _ in range(_CORRECTORS):
            if min(lengths) > _LONG_STEP:
                break
            ambition = Lengths(*(min(length + _AMBITION, 1.0) for length in lengths))
            trial = change + barrier.strays(best, ambition, target / _BAND, target * _BAND)
            corrected = system.direction(trial, accuracy, is_local=True)
            longer = barrier.longest(corrected, self._to_boundary)
            if sum(longer) < sum(lengths) + _LEAST_GAIN:
                break
            best, lengths, change = corrected, longer, trial
        if not self.newton.linear.preconditioner.is_factor:
            # Where multipliers are not unique, a step is long beside the error that it is to remove.
            best = system.direction(change, Accuracy(_LEFT_IN_STEP, self._size), is_trial=False)
            lengths = barrier.longest(best, self._to_boundary)
        self._to_boundary = _TO_BOUNDARY if min(lengths) > _LONG_STEP else _BESIDE_TO_BOUNDARY
        return best, lengths
