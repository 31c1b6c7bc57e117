"""Semismooth Newton on a PMM subproblem: a line search, and for control problems bolder steps first."""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.deadline import Deadline
from pmm_petsc.line_search import step_length
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.optimality import Assessment, Optimality
from pmm_petsc.penalties import P
from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import total, totals
from pmm_petsc.result import Counts
from pmm_petsc.subproblem import Step, Subproblem

TRACE = os.environ.get("TRACE")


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
            if outcome.solved or subproblem.proximal < P["lsfrom"]:
                return outcome
        return self._with_line_search(subproblem, start, most_steps)

    def _with_guesses(self, subproblem: Subproblem, start: Assessment) -> Outcome:
        """Full steps, each followed by a fresh guess at the active set, for as long as they make progress."""
        now = closest = start
        least_mismatch, setbacks = math.inf, 0
        while setbacks <= P["setbacks"] and not self.deadline.has_passed():
            k = self.counts.krylov
            before = now
            step = self._step(subproblem, before.point, closest, P["forcing"])
            point, mismatch = subproblem.guess(before.point, step, self.tolerance / 2)
            now = self.assess(point)
            if TRACE:
                print(f"      guess mis {mismatch**.5:.1e} move {subproblem.movement(point)**.5:.1e} its {self.counts.krylov-k} changed {(before.point.active!=point.active).sum()} res", *(f"{r:.1e}" for r in now.residuals), self._caution)
            if now.error <= self.tolerance:
                return Outcome(now, True)
            if mismatch <= P["sigma"] ** 2 * subproblem.movement(point):
                if now.size <= max(10 * subproblem.pull(point), 0.5 * before.size):
                    return Outcome(now, True)
                self._caution = max(self._caution / 10, 1e-6)
            closest = min(closest, now, key=lambda assessment: assessment.size)
            setbacks += not mismatch < 0.8 * least_mismatch
            least_mismatch = min(least_mismatch, mismatch)
        return Outcome(start, False)

    def _with_line_search(self, subproblem: Subproblem, start: Assessment, most_steps: int) -> Outcome:
        """Damped steps, each of which lowers the proximal augmented Lagrangian."""
        problem, beta = self.problem, subproblem.beta
        point, solved = subproblem.first_point(), False
        for _ in range(most_steps):
            if solved or self.deadline.has_passed():
                break
            step = self._step(subproblem, point, start, P["lsforcing"])
            curvature = step.dx @ (problem.hessian_times(step.dx) + subproblem.proximal * step.dx)
            length = step_length(problem.comm, problem.terms, beta, point, step.value + step.multiplier / beta, curvature)
            before = point
            point = problem.terms.project(
                point.value + length * step.value, point.multiplier + length * step.multiplier, beta
            )
            decrement, changed = totals(
                problem.comm, curvature + step.multiplier @ (step.multiplier / beta), (point.active != before.active).sum()
            )
            move = subproblem.movement(point)
            if TRACE:
                print(f"      ls t {length:.1e} dec {decrement**.5:.1e} move {move**.5:.1e} changed {changed} active {point.active.sum()}")
            solved = (not changed and abs(length - 1) < 1e-3) or decrement <= (P["sigma"] * P["sdec"] ** self.counts.pmm) ** 2 * move
        return Outcome(self.assess(point), solved)

    def _step(self, subproblem: Subproblem, point: Point, closest: Assessment, forcing: float) -> Step:
        self.counts.newton += 1
        if self.problem.equation is None:
            return subproblem.newton_step(point, self.linear, float(np.clip(1e-3 / subproblem.beta.max(initial=1.0), 1e-10, 1e-4)), np.inf)
        error = min(closest.error, 1.0)
        rtol = self._caution * min(max(P["last"] * self.tolerance / error, min(forcing, error**0.5)), 0.1)
        if "minres" in self.linear.preconditioner.krylov["ksp_type"]:
            return subproblem.newton_step(point, self.linear, min(rtol, forcing) * P["mr"], np.inf)
        return subproblem.newton_step(point, self.linear, rtol, P["abs"] * rtol * closest.size)
