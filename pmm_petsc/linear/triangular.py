"""The default preconditioner for control problems."""

from __future__ import annotations

import math

import numpy as np

from pmm_petsc.linear.matching import Matching
from pmm_petsc.linear.system import NewtonSystem
from pmm_petsc.scaled import ScaledProblem


def factor_is_cheap(problem: ScaledProblem) -> bool:
    """Whether factorising the Newton matrix costs less than some tens of iterations, as it does in 2D."""
    states = problem.sizes[1]
    nodes_across = math.sqrt(7 * problem.stiffness)
    separator = 3 * states / nodes_across
    return bool(10 * separator**3 < 1e6 * states + 1e10)


class Triangular(Matching):
    """A block factorisation with the matching Schur block: a state solve, then an adjoint solve, for GMRES.

    It never inverts H, which may be singular, and the errors of the two cycles add instead of multiplying.
    """

    description = "triangular: a state and an adjoint solve with the matching operator K + W"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        patience = 40 if factor_is_cheap(self.problem) else 600
        self.krylov = {"ksp_type": "gmres", "ksp_gmres_restart": min(patience, 100), "ksp_max_it": patience}

    def refresh(self) -> bool:
        """Also weigh the unknowns by their energy, in which the preconditioned matrix is near normal."""
        rebuilt = super().refresh()
        problem, states = self.problem, self.equation.states
        energy = np.concatenate([problem.curvature, np.ones(problem.m)])
        energy[problem.x][states] = 1.0
        energy[problem.x] += self.system.diagonal[problem.x]
        if self.theta is not None:
            energy[problem.rows] += (
                self.theta * problem.scale[problem.rows] / problem.scale[problem.x][states]
            ) ** 2
        self.system.norm = np.sqrt(energy, out=energy)
        return rebuilt

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        for_state, for_control, for_rows = self._split(residual)
        state, adjoint, work = self._state_work
        control, control_work = self._control_work
        B = self.equation.B

        for_rows -= B.times(self.control_solver.solve(for_control, control), work)
        if self.theta is not None:
            for_rows += np.multiply(self.theta, for_state, out=work)
        self.inverse.solve(for_rows, state)
        for_state -= self.H.times(state, work)
        self.inverse.solve_transpose(for_state, adjoint)
        if self.theta is not None:
            state += np.multiply(self.theta, adjoint, out=work)
        for_control -= B.transpose_times(adjoint, control_work)
        self._join(state, self.control_solver.solve(for_control, control), adjoint, out)
        out *= self.system.norm
