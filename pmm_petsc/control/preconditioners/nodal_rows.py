"""Rows E that each hold one state, as those of a robust misfit or a soft bound do.

Eliminating them adds the diagonal E'βE to the state's block, so they act as bounds on the state do.
"""

import numpy as np

from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem


class NodalRows:
    """All in scaled units."""

    def __init__(self, problem: ScaledControl, system: NewtonSystem) -> None:
        self._problem, self._system, self._E = problem, system, problem.rows_on(problem.states)
        self._squares = self._E.mapped(np.square)
        self._on_rows, self._on_states = map(np.empty, self._E.shape)
        self._residual = np.empty(problem.scale.size)

    def refresh(self) -> np.ndarray:
        """The Newton matrix's diagonal after the elimination."""
        rows, diagonal = self._problem.further, self._system.diagonal.copy()
        self._beta = self._system.active[rows] / -diagonal[rows]
        diagonal[self._problem.states] += self._squares.transpose_times(self._beta)
        return diagonal

    def eliminated(self, residual: np.ndarray) -> np.ndarray:
        problem, self._residual[:] = self._problem, residual
        np.multiply(self._beta, residual[problem.further], out=self._on_rows)
        self._residual[problem.states] += self._E.transpose_times(self._on_rows, self._on_states)
        return self._residual

    def complete(self, residual: np.ndarray, solution: np.ndarray) -> None:
        """Give a solution the rows' multipliers."""
        problem, self._on_states[:] = self._problem, solution[self._problem.states]
        multipliers = self._E.times(self._on_states, solution[problem.further])
        multipliers -= residual[problem.further]
        multipliers *= self._beta

    def destroy(self) -> None:
        self._E.destroy()
        self._squares.destroy()
