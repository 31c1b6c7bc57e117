"""The penalties β and the proximal weight 1/ρ, in scaled units, and how they change.

A larger β and a smaller 1/ρ make PMM converge faster and each subproblem harder.
"""

from __future__ import annotations

import numpy as np

from pmm_petsc.optimality import Assessment
from pmm_petsc.scaled import ScaledProblem

_EASY, _HARD = 3, 30  # Newton steps on a subproblem


class Penalties:
    """One β for all bounds and rows. Each of β and ρ grows while its own residual falls slowly."""

    def __init__(self, problem: ScaledProblem, start: Assessment, *, factorised: bool) -> None:
        self._size = problem.n + problem.m
        distance = max(start.distance, 1e-4)
        self.proximal, self._penalty = 1e-2 * distance, 10 / distance
        if not factorised:
            # Without a factor there is no smoothed path to fall back on, and a softer start saves steps.
            self.proximal, self._penalty = self.proximal / 100, self._penalty / 10
        self._largest_ratio = 1e20  # of β to 1/ρ: the condition number of the Newton matrix

    @property
    def beta(self) -> np.ndarray:
        return np.broadcast_to(self._penalty, self._size)

    def restart(self, balance: float) -> None:
        """Take up a point near the solution, whose multipliers are `balance` times its unknowns."""
        self._penalty, self.proximal = 1e5 * balance, 1e-5 * balance

    def back_off(self) -> None:
        """Answer a Newton matrix that was singular in floating point."""
        self._penalty, self.proximal = self._penalty / 10, self.proximal * 10
        self._largest_ratio = 10 * self._penalty / self.proximal

    def update(self, before: Assessment, now: Assessment, steps: int, solved: bool) -> None:
        if not solved:
            return
        easy = steps <= _EASY
        growth = 10 if easy else 5 if steps <= _HARD else 2
        primal, dual, _ = now.residuals
        # A side far ahead of the other gains nothing from worse conditioning.
        primal_waits = primal <= 1e-4 * dual and self._penalty >= 1e6
        dual_waits = dual <= 1e-4 * primal and self.proximal <= 1e-6
        if (easy or now.primal_norm > before.primal_norm / 4) and not primal_waits:
            self._penalty = min(self._penalty * growth, 1e16)
        if (easy or now.dual_norm > before.dual_norm / 4) and not dual_waits:
            self.proximal = max(self.proximal / growth, 1e-14)
        if (excess := self._penalty / self.proximal / self._largest_ratio) > 1:
            if primal > dual:
                self.proximal *= excess
            else:
                self._penalty /= excess


class ControlPenalties(Penalties):
    """1/ρ follows the error, so that PMM keeps up with Newton and a warm start stays warm.

    The state equation and the controls' terms are held almost exactly. State bounds have a β of their own
    that grows slowly, since their multipliers are measures and their active set moves whenever it does.
    """

    _PER_ERROR = 0.04
    _LEAST = 1e-10

    def __init__(self, problem: ScaledProblem, start: Assessment) -> None:
        assert problem.equation is not None
        self._problem, self._states = problem, problem.equation.states
        # Without a cost on the control, a 1/ρ far below the reduced Hessian's least eigenvalue
        # gains little and spoils the preconditioner.
        least_useful = min(1e-3 / problem.stiffness**2, 1e-4)
        self._floor = least_useful if problem.least_control_curvature < least_useful else 0.0
        self.proximal = max(self._PER_ERROR * start.distance, self._floor, self._LEAST)
        self._state_penalty = (1 if start.distance > 0.1 else 30) / self.proximal

    @property
    def beta(self) -> np.ndarray:
        problem = self._problem
        beta = np.concatenate([1 + problem.curvature, np.full(problem.m, 1e4)]) / self.proximal
        beta[problem.x][self._states] = self._state_penalty
        return beta

    def restart(self, balance: float) -> None:
        self.proximal = max(self._floor, 1e-8)

    def back_off(self) -> None:
        self.proximal *= 4
        self._state_penalty /= 4

    def update(self, before: Assessment, now: Assessment, steps: int, solved: bool) -> None:
        if not solved:
            if self.proximal < 1:
                self.back_off()
            return
        wanted = self.proximal / (10 if steps < 10 else 2)
        if steps <= _EASY:
            wanted = np.clip(self._PER_ERROR * now.distance, wanted / 100, wanted)
        self.proximal = max(wanted, min(self._floor, self.proximal / 1.5), self._LEAST)
        self._state_penalty = min(5 * self._state_penalty, 1e13)
