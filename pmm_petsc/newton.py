"""Semismooth Newton on a PMM subproblem: bold primal-dual steps first, a line search as the guarantee."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.line_search import step_length
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.optimality import Assessment, Optimality
from pmm_petsc.penalties import P
from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import anywhere, total, totals
from pmm_petsc.result import Counts
from pmm_petsc.subproblem import Step, Subproblem

TRACE = os.environ.get("TRACE")


class Outcome(NamedTuple):
    reached: Assessment
    solved: bool


class Newton:
    def __init__(
        self, linear: LinearSolver, assess: Optimality, tolerance: float, counts: Counts, out_of_time: Callable[[], bool]
    ) -> None:
        self.linear, self.assess, self.tolerance = linear, assess, tolerance
        self.counts, self.out_of_time = counts, out_of_time
        self.problem = assess.problem

    @PETSc.Log.EventDecorator("PMMNewton")
    def solve(self, subproblem: Subproblem, start: Assessment, most_steps: int) -> Outcome:
        if self.problem.equation is not None:
            outcome = self._with_guesses(subproblem, start)
            if outcome is not None:
                return outcome
            if subproblem.proximal < 0.01:
                return Outcome(start, False)
        return self._with_line_search(subproblem, start, most_steps)

    def _with_guesses(self, subproblem: Subproblem, now: Assessment) -> Outcome | None:
        """Full steps, each followed by a fresh guess at the active set. None if they stop making progress."""
        weights = np.concatenate([self.problem.curvature + subproblem.proximal, np.ones(self.problem.m)])
        releasing = np.maximum(weights, P["rel"])
        states = self.problem.equation.states
        releasing[self.problem.x][states] = subproblem.beta[self.problem.x][states]
        point, least, setbacks = subproblem.centre, math.inf, 0
        while not self.out_of_time():
            k = self.counts.krylov
            step = self._step(subproblem, point, subproblem.residual(point), now, P["forcing"])
            value, multiplier = point.value + step.value, point.multiplier + step.multiplier
            old = point
            point = self.problem.terms.project(value, multiplier, np.where(point.active, releasing, P["catch"] * weights))
            now = self.assess(point)
            mismatch = total(self.problem.comm, np.maximum(weights * (point.value - value) ** 2, (point.multiplier - multiplier) ** 2 / weights).sum())
            if TRACE:
                print(f"      guess mis {mismatch**.5:.1e} move {subproblem.movement(point)**.5:.1e} its {self.counts.krylov-k} changed {(old.active!=point.active).sum()} res", *(f"{r:.1e}" for r in now.residuals))
            if now.error <= self.tolerance or mismatch <= P["sigma"] ** 2 * subproblem.movement(point):
                return Outcome(now, True)
            setbacks += not mismatch < 0.8 * least
            least = min(least, mismatch)
            if setbacks > P["setbacks"]:
                break
        return None

    def _with_line_search(self, subproblem: Subproblem, start: Assessment, most_steps: int) -> Outcome:
        """Damped steps, each of which lowers the proximal augmented Lagrangian."""
        problem, beta, centre = self.problem, subproblem.beta, subproblem.centre
        point = centre
        if problem.equation is None:
            value = centre.value.copy()
            value[problem.rows] += subproblem.residual(centre)[problem.rows]
            point = problem.terms.project(value, centre.multiplier, beta)
        solved = False
        for _ in range(most_steps):
            if solved or self.out_of_time():
                break
            step = self._step(subproblem, point, subproblem.residual(point), start, P["lsforcing"])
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
            solved = (not changed and abs(length - 1) < 1e-3) or decrement <= P["sigma"] ** 2 * move
        return Outcome(self.assess(point), solved)

    def _step(self, subproblem: Subproblem, point: Point, residual: np.ndarray, now: Assessment, forcing: float) -> Step:
        self.counts.newton += 1
        error = min(now.error, 1.0)
        rtol = min(max(0.3 * self.tolerance / error, min(forcing, error**0.5)), 0.1)
        if "minres" in self.linear.preconditioner.krylov["ksp_type"]:
            return subproblem.newton_step(point, residual, self.linear, rtol * 1e-2, np.inf)
        return subproblem.newton_step(point, residual, self.linear, rtol, P["abs"] * rtol * math.hypot(now.primal_norm, now.dual_norm))
