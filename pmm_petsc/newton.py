"""Semismooth Newton on a PMM subproblem: a line search, and for control problems bolder steps first."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.deadline import Deadline
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.optimality import Assessment, Optimality
from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import anywhere
from pmm_petsc.result import Counts
from pmm_petsc.subproblem import Step, Subproblem

_INEXACTNESS = 0.1  # a subproblem's error, as a share of the distance from its centre
_SETBACKS = 2  # guesses without progress that are forgiven
_STRONG_PROXIMAL = 1e-2  # below this, a failed subproblem is made easier rather than searched


class Outcome(NamedTuple):
    reached: Assessment
    solved: bool


class Newton:
    def __init__(
        self, linear: LinearSolver, assess: Optimality, tolerance: float, counts: Counts, deadline: Deadline
    ) -> None:
        self.linear, self.assess, self.tolerance = linear, assess, tolerance
        self.counts, self.deadline = counts, deadline
        self.problem = assess.problem
        self._caution = 1.0  # tightens the linear solves once they are seen to be too loose

    @PETSc.Log.EventDecorator("PMMNewton")
    def solve(self, subproblem: Subproblem, start: Assessment, most_steps: int) -> Outcome:
        if self.problem.equation is not None:
            outcome = self._with_guesses(subproblem, start)
            if outcome.solved or subproblem.proximal < _STRONG_PROXIMAL:
                return outcome
        return self._with_line_search(subproblem, start, most_steps)

    def _with_guesses(self, subproblem: Subproblem, start: Assessment) -> Outcome:
        """Full steps, each followed by a fresh guess at the active set, for as long as they make progress."""
        now = closest = start
        least_mismatch, setbacks = math.inf, 0
        while setbacks <= _SETBACKS and not self.deadline.has_passed():
            size_before = now.size
            accuracy = self._accuracy(closest, loosest=1e-2)
            point, mismatch = subproblem.guess(
                now.point, self._step(subproblem, now.point, accuracy), tie=self.tolerance / 2
            )
            now = self.assess(point)
            if now.error <= self.tolerance:
                return Outcome(now, True)
            # The data have size one: a longer move is multipliers blowing up, and excuses nothing.
            if mismatch <= _INEXACTNESS * min(subproblem.movement(point), 0.5):
                if now.size <= max(10 * subproblem.pull(point), size_before / 2):
                    return Outcome(now, True)
                self._caution = max(self._caution / 10, 1e-6)
            closest = now if now.size < closest.size else closest
            setbacks += not mismatch < 0.9 * least_mismatch
            least_mismatch = min(least_mismatch, mismatch)
        return Outcome(start, False)

    def _with_line_search(self, subproblem: Subproblem, start: Assessment, most_steps: int) -> Outcome:
        """Damped steps, each of which lowers the proximal augmented Lagrangian."""
        inexactness = _INEXACTNESS * 0.7**self.counts.pmm  # summable, as PMM's convergence needs
        if self.problem.equation is None:
            # The Schur block has eigenvalues down to 1/β, so a residual hides an error β times its size.
            accuracy = Accuracy(float(np.clip(0.1 / subproblem.largest_beta(), 1e-8, 1e-2)), start.size)
        else:
            accuracy = self._accuracy(start, loosest=1e-4)
        point, solved = subproblem.first_point(), False
        for _ in range(most_steps):
            if solved or self.deadline.has_passed():
                break
            before = point
            point, length, decrement = subproblem.search(point, self._step(subproblem, point, accuracy))
            settled = not anywhere(self.problem.comm, (point.active != before.active).any())
            exact = settled and abs(length - 1) < 1e-3
            solved = exact or decrement <= inexactness * subproblem.movement(point)
        return Outcome(self.assess(point), solved)

    def _accuracy(self, closest: Assessment, loosest: float) -> Accuracy:
        """Loose while the active set still moves, and no tighter than the last step needs."""
        error = closest.distance
        relative = max(min(loosest, math.sqrt(error)), min(0.1, 0.2 * self.tolerance / error))
        return Accuracy(self._caution * relative, closest.size)

    def _step(self, subproblem: Subproblem, point: Point, accuracy: Accuracy) -> Step:
        self.counts.newton += 1
        return subproblem.newton_step(point, self.linear, accuracy)
