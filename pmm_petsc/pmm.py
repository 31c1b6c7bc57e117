"""The outer loop: the proximal method of multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmm_petsc.certificates import descent_ray, farkas_multiplier
from pmm_petsc.deadline import Deadline
from pmm_petsc.linear.blocks import Breakdown
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.newton import Newton
from pmm_petsc.optimality import Optimality
from pmm_petsc.penalties import ControlPenalties, Penalties
from pmm_petsc.piecewise import Point
from pmm_petsc.result import Counts, Iteration, Status
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.settings import Settings
from pmm_petsc.smoothing import follow_path
from pmm_petsc.subproblem import Subproblem

_MOST_BREAKDOWNS = 20
_PATIENCE = 20  # Newton steps after which a smoothed path is likely to be the quicker way
_POLISH = 1e-3  # share of the tolerance that is still worth a few more Newton steps


class ProximalMethod:
    """One solve of a scaled problem. `now` is the last iterate, and `best` the one with the least error."""

    def __init__(self, problem: ScaledProblem, settings: Settings, start: Point, deadline: Deadline) -> None:
        self.problem, self.settings, self.deadline = problem, settings, deadline
        self.counts = Counts()
        self.history: list[Iteration] = []
        self.certificate: np.ndarray | None = None
        self.assess = Optimality(problem)
        self.linear = LinearSolver(problem, settings, self.counts)
        self.newton = Newton(self.linear, self.assess, settings.tol, self.counts, deadline)
        self.now = self.best = self.assess(start)
        self.penalties = (Penalties if problem.equation is None else ControlPenalties)(problem, self.now)
        self._may_smooth = problem.equation is None and self.linear.preconditioner.exact
        self._breakdowns = 0
        self._polishes = 0 if problem.equation is not None or self.now.error <= settings.tol else 2
        self.status = self._verdict(start)
        self.setup_seconds = self.deadline.elapsed()

    def iterate(self) -> Iterator[None]:
        """Run to the end, pausing at the start and after each iteration."""
        yield
        while self.status == Status.ITERATING:
            centre = self.now.point
            if self._is_crawling():
                self._restart_from_smoothed_path()
            else:
                self._solve_subproblem()
            self._record()
            self.status = self._verdict(centre)
            yield

    def _solve_subproblem(self) -> None:
        before, steps_before = self.now, self.counts.newton
        subproblem = Subproblem(self.problem, before.point, self.penalties.proximal, self.penalties.beta)
        most_steps = 3 if self.best.error <= self.settings.tol else _PATIENCE if self._may_smooth else 200
        try:
            self.now, solved = self.newton.solve(subproblem, before, most_steps)
        except Breakdown:
            self._breakdowns += 1
            self.penalties.back_off()
        else:
            self.penalties.update(before, self.now, self.counts.newton - steps_before, solved)

    def _is_crawling(self) -> bool:
        patience = _PATIENCE * (1 if self.best.error > 1e-3 else 2)
        return self._may_smooth and self.counts.newton >= patience and self.best.error > self.settings.tol

    def _restart_from_smoothed_path(self) -> None:
        self._may_smooth = False
        end, balance = follow_path(self.newton, self.now.point, _POLISH * self.settings.tol)
        if end is not None and end.error < min(1e-2, self.now.error):
            self.now = end
            self.penalties.restart(balance)

    def _verdict(self, centre: Point) -> Status:
        problem, point, tolerance = self.problem, self.now.point, self.settings.tol
        limit = self._limit_reached()
        if self.best.error <= tolerance:
            self._polishes -= 1
            finished = self._polishes < 0 or self.best.residuals.primal <= _POLISH * tolerance or limit
            return Status.OPTIMAL if finished else Status.ITERATING
        if point is not centre and self.now.residuals.primal > tolerance:
            self.certificate = farkas_multiplier(problem, centre, point)
            return Status.INFEASIBLE if self.certificate is not None else limit
        if point is not centre:
            self.certificate = descent_ray(problem, centre, point)
        return Status.UNBOUNDED if self.certificate is not None else limit

    def _limit_reached(self) -> Status:
        if self._breakdowns > _MOST_BREAKDOWNS:
            return Status.NUMERICAL_ERROR
        if self.counts.pmm >= self.settings.max_it:
            return Status.MAX_ITERATIONS
        return Status.TIME_LIMIT if self.deadline.has_passed() else Status.ITERATING

    def _record(self) -> None:
        self.counts.pmm += 1
        now = self.now
        objective = self.problem.user_objective(now.objective)
        self.history.append(
            Iteration(
                self.counts.pmm, objective, now.residuals, replace(self.counts), self.deadline.elapsed()
            )
        )
        if now.error <= self.best.error:
            self.best = now

    def destroy(self) -> None:
        self.linear.destroy()
        self.assess.destroy()
        self.problem.destroy()
