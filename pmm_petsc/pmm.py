"""The outer loop: the proximal method of multipliers."""

from __future__ import annotations

import time
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmm_petsc.certificates import descent_ray, farkas_multiplier
from pmm_petsc.linear.blocks import Breakdown
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.newton import Newton, TRACE
from pmm_petsc.smoothing import SmoothedPath
from pmm_petsc.penalties import P
from pmm_petsc.optimality import Assessment, Optimality
from pmm_petsc.penalties import ControlPenalties, Penalties
from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import anywhere
from pmm_petsc.result import Counts, Iteration, Status
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.settings import Settings
from pmm_petsc.subproblem import Subproblem


class ProximalMethod:
    """One solve of a scaled problem."""

    def __init__(self, problem: ScaledProblem, settings: Settings, began: float) -> None:
        self.problem, self.settings, self.began = problem, settings, began
        self.status = Status.ITERATING
        self.counts = Counts()
        self.history: list[Iteration] = []
        self.certificate: np.ndarray | None = None
        self.assess = Optimality(problem)
        self.linear = LinearSolver(problem, settings, self.counts)
        self.setup_seconds = self.seconds()

    def iterate(self, start: Point) -> Iterator[None]:
        """Run to the end, pausing at the start and after each iteration."""
        newton = Newton(self.linear, self.assess, self.settings.tol, self.counts, self.out_of_time)
        self.point, self.assessment = self.answer = start, self.assess(start)
        self.penalties = (Penalties if self.problem.equation is None else ControlPenalties)(self.problem, self.assessment)
        self.status = self._verdict(start)
        yield
        may_smooth = self.problem.equation is None and self.linear.preconditioner.exact and P["patience"] > 0
        while self.status == Status.ITERATING:
            if may_smooth and self.counts.newton >= P["patience"] and (not solved or self.assessment.error > 1e-3 or self.counts.newton >= 2*P["patience"]):
                may_smooth = False
                self._smooth()
                self._record()
                self.status = self._verdict(self.point)
                yield
                continue
            newton.most_steps = int(P["patience"]) if may_smooth else 200
            centre, steps_before = self.point, self.counts.newton
            subproblem = Subproblem(self.problem, centre, self.penalties.proximal, self.penalties.beta)
            try:
                outcome = newton.solve(subproblem, self.assessment, self.penalties.guess_weights())
            except Breakdown:
                self.status = Status.NUMERICAL_ERROR
                return
            self.point, self.assessment, solved = outcome
            self._record()
            self.status = self._verdict(centre)
            yield
            self.penalties.update(self.assessment, self.counts.newton - steps_before, solved, self.point.multiplier - centre.multiplier)

    def _smooth(self) -> None:
        path = SmoothedPath(self.problem, self.linear, self.point)
        best, idle, least = None, 0, np.inf
        for _ in range(200):
            self.counts.newton += 1
            try:
                point = path.step()
            except Breakdown:
                break
            now = self.assess(point)
            if TRACE:
                print("      ip", path.info, *(f"{r:.1e}" for r in now.residuals), self.counts.krylov, type(self.linear.preconditioner).__name__)
            idle += 1
            if best is None or now.error < best[1].error:
                if best is None or now.error < 0.9 * best[1].error:
                    idle = 0
                best = point, now
            if now.error <= self.settings.tol or idle > (5 if best[1].error < 1e-4 else 40) or self.out_of_time():
                break
        if best is not None and best[1].error < min(1e-2, self.assessment.error):
            self.point, self.assessment = best
            self.penalties.restart(best[1], path.balance)

    def _verdict(self, centre: Point) -> Status:
        problem, point, tolerance = self.problem, self.point, self.settings.tol
        if self.assessment.error <= tolerance:
            return Status.OPTIMAL
        if point is not centre:
            if self.assessment.residuals.primal > tolerance:
                self.certificate = farkas_multiplier(problem, centre, point)
                if self.certificate is not None:
                    return Status.INFEASIBLE
            else:
                self.certificate = descent_ray(problem, centre, point)
                if self.certificate is not None:
                    return Status.UNBOUNDED
        if self.counts.pmm >= self.settings.max_it:
            return Status.MAX_ITERATIONS
        return Status.TIME_LIMIT if self.out_of_time() else Status.ITERATING

    def _record(self) -> None:
        self.counts.pmm += 1
        now = self.assessment
        objective = self.problem.user_objective(now.objective)
        self.history.append(Iteration(self.counts.pmm, objective, now.residuals, replace(self.counts), self.seconds()))
        if now.error <= self.answer[1].error:
            self.answer = self.point, now

    def seconds(self) -> float:
        return time.perf_counter() - self.began

    def out_of_time(self) -> bool:
        limit = self.settings.max_time
        return limit < np.inf and anywhere(self.problem.comm, self.seconds() >= limit)

    def destroy(self) -> None:
        self.linear.destroy()
        self.assess.destroy()
        self.problem.destroy()
