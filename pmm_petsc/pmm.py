"""The outer loop: the proximal method of multipliers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmm_petsc.certificates import descent_ray, farkas_multiplier, without_objective
from pmm_petsc.deadline import Deadline
from pmm_petsc.linear.blocks import Breakdown
from pmm_petsc.linear.control import factor_is_cheap
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.newton import Newton
from pmm_petsc.optimality import Assessment, Optimality
from pmm_petsc.penalties import ControlPenalties, Penalties
from pmm_petsc.piecewise import Point
from pmm_petsc.result import Counts, Iteration, Status
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.settings import Settings
from pmm_petsc.smoothing import follow_path
from pmm_petsc.subproblem import Subproblem

_MOST_STEPS = 200  # Newton steps on one subproblem
_PATIENCE = 20  # Newton steps after which a smoothed path is likely to be the quicker way
_STALL = 8  # iterations without a better point
_MOST_BREAKDOWNS = 20
_POLISH = 1e-5  # share of the tolerance that is still worth a few more Newton steps


class ProximalMethod:
    """One solve of a scaled problem. `now` is the last iterate, and `best` the one with the least error."""

    def __init__(self, problem: ScaledProblem, settings: Settings, start: Point, deadline: Deadline) -> None:
        self.problem, self.settings, self.deadline = problem, settings, deadline
        self.counts = Counts()
        self.history: list[Iteration] = []
        self.certificate: np.ndarray | None = None  # in the user's units
        self.assess = Optimality(problem)
        self.linear = LinearSolver(problem, settings, self.counts)
        self.newton = Newton(self.linear, self.assess, settings.tol, self.counts, deadline)
        self.now = self.best = self.assess(start)
        general = problem.equation is None
        self.penalties = (
            Penalties(problem, self.now, factorised=self.linear.preconditioner.exact)
            if general
            else ControlPenalties(problem, self.now)
        )
        self._may_smooth = True
        self._may_test_feasibility = general
        self._polishes = 2 if general and self.now.error > settings.tol else 0
        self._breakdowns = self._failures = self._stalled = self._last_steps = 0
        self.status = self._verdict(self.now)
        self.setup_seconds = deadline.elapsed()

    def iterate(self) -> Iterator[None]:
        """Run to the end, pausing at the start and after each iteration."""
        yield
        while self.status == Status.ITERATING:
            before = self.now
            if self._is_crawling():
                self._restart_from_smoothed_path()
            else:
                self._solve_subproblem()
            self._record()
            self.status = self._verdict(before)
            yield

    def _solve_subproblem(self) -> None:
        before, steps_before = self.now, self.counts.newton
        subproblem = Subproblem(self.problem, before.point, self.penalties.proximal, self.penalties.beta)
        try:
            self.now, solved = self.newton.solve(subproblem, before, self._most_steps())
        except Breakdown:
            self._breakdowns += 1
            self.penalties.back_off()
        else:
            self._failures += not solved
            self._last_steps = self.counts.newton - steps_before
            self.penalties.update(before, self.now, self._last_steps, solved)
        if self._stalled == _STALL and (self.problem.equation is None or factor_is_cheap(self.problem)):
            self.linear.move_on("PMM stalled")

    def _most_steps(self) -> int:
        if self.best.error <= self.settings.tol:
            return max(3, self.counts.newton // 50)  # polishing is worth a small share of the work so far
        return _PATIENCE if self._can_smooth() else _MOST_STEPS

    def _can_smooth(self) -> bool:
        preconditioner = self.linear.preconditioner
        return self._may_smooth and (
            preconditioner.exact
            or (preconditioner.takes_weights and self.problem.holds_a_state(self.now.point))
        )

    def _is_crawling(self) -> bool:
        if not self._can_smooth() or self.best.error <= self.settings.tol:
            return False
        if self.problem.equation is not None:
            under_state_bounds = self._last_steps > 3 and self.problem.holds_a_state(self.now.point)
            return self._failures > 0 or under_state_bounds
        return self.counts.newton >= (_PATIENCE if self.best.error > 1e-3 else 2 * _PATIENCE)

    def _restart_from_smoothed_path(self) -> None:
        self._may_smooth = False
        goal = self.settings.tol * (_POLISH if self._polishes else 1)
        end, balance = follow_path(self.newton, self.now, goal)
        if end is not None and end.error < min(1e-2, self.now.error):
            self.now = end
            self.penalties.restart(balance)

    def _record(self) -> None:
        self.counts.pmm += 1
        now, seconds = self.now, self.deadline.elapsed()
        objective = self.problem.user_objective(now.objective)
        self.history.append(
            Iteration(self.counts.pmm, objective, now.residuals, replace(self.counts), seconds)
        )
        self._stalled = 0 if now.error < self.best.error / 2 else self._stalled + 1
        polished = now.error <= self.settings.tol and now.residuals.primal < self.best.residuals.primal
        if polished or now.error <= self.best.error:
            self.best = now

    def _verdict(self, before: Assessment) -> Status:
        limit, tolerance = self._limit_reached(), self.settings.tol
        if self.best.error <= tolerance:
            self._polishes -= 1
            finished = self._polishes < 0 or self.best.residuals.primal <= _POLISH * tolerance or limit
            return Status.OPTIMAL if finished else Status.ITERATING
        return limit if self.now is before else self._proven_by_drift(before) or limit

    def _proven_by_drift(self, before: Assessment) -> Status:
        """INFEASIBLE or UNBOUNDED, with the certificate set, or else ITERATING."""
        problem, now = self.problem, self.now
        feasible = now.residuals.primal <= self.settings.tol
        if not feasible:
            self.certificate = farkas_multiplier(problem, before.point, now.point)
            if self.certificate is not None:
                return Status.INFEASIBLE
        ray = descent_ray(problem, before.point, now.point)
        if problem.equation is None:
            # An objective clouds the question: far out along a ray, every violation is relatively small.
            stuck = self._stalled >= _STALL and now.residuals.primal > 1e-5
            if ray is None and not (stuck and self._may_test_feasibility):
                return Status.ITERATING
            if (status := self._test_feasibility()) != Status.OPTIMAL:
                return status if ray is not None or status == Status.INFEASIBLE else Status.ITERATING
            feasible = True
        if ray is not None and feasible:
            self.certificate = ray
            return Status.UNBOUNDED
        return Status.ITERATING

    def _test_feasibility(self) -> Status:
        """Solve the constraints alone, and take over the certificate if there is one."""
        self._may_test_feasibility = False
        problem = ScaledProblem(without_objective(self.problem.form), None)
        test = ProximalMethod(problem, self.settings, problem.origin(), self.deadline)
        test._may_test_feasibility = False
        for _ in test.iterate():
            pass
        self.counts.newton += test.counts.newton
        self.counts.krylov += test.counts.krylov
        self.counts.setups += test.counts.setups
        self.certificate = test.certificate
        test.destroy()
        return test.status

    def _limit_reached(self) -> Status:
        if self._breakdowns > _MOST_BREAKDOWNS:
            return Status.NUMERICAL_ERROR
        if self.counts.pmm >= self.settings.max_it:
            return Status.MAX_ITERATIONS
        return Status.TIME_LIMIT if self.deadline.has_passed() else Status.ITERATING

    def destroy(self) -> None:
        self.linear.destroy()
        self.assess.destroy()
        self.problem.destroy()
