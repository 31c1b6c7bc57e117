"""Rows E that each join a few neighbouring unknowns, as a bound on a gradient or on a mix of y and u does.

A row whose weight β stiffens the problem is solved for on a patch. The others are eliminated, and their small
share E'βE of the Newton matrix is left to GMRES.
"""

import math

import numpy as np

from pmm_petsc.backend.bordered import dense_rows
from pmm_petsc.control.preconditioners.patch import neighbours
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem

# A row is in the patch if β times its compliance exceeds one. Through the state only a few modes have that
# compliance, so it counts so many times less. The slope on Stadler's case set this.
_STIFF_ON_STATES = 4.0


class LocalRows:
    """All in scaled units, in which each row has length one."""

    def __init__(self, problem: ScaledControl, system: NewtonSystem) -> None:
        self._problem, self._system = problem, system
        self._E = E = problem.rows_on(slice(0, problem.n))
        self._squares, self._is_dense = E.mapped(np.square), dense_rows(E)
        self._on_rows, self._on_x = map(np.empty, E.shape)
        self._residual = np.empty(problem.scale.size)

        is_state = problem.model.is_state
        with E.mapped(np.abs) as sizes:
            level, whole = (rows.times(is_state / problem.scale[problem.x]) for rows in (E, sizes))
        # A state of frequency ω has the compliance 1/(1 + l2·ω⁴). A difference takes ω²/stiffness of that.
        of_differences = 1 / (1 + problem.stiffness * math.sqrt(problem.least_control_curvature))
        of_values = np.square(np.divide(level, whole, out=np.zeros(level.size), where=whole > 0))
        self._through_states = self._squares.times(1.0 * is_state) * (of_values + of_differences)

    def refresh(self) -> tuple[np.ndarray, np.ndarray]:
        """Marks the states in or under the stiff rows, and those in stiff rows that hold no control."""
        problem, system, controls = self._problem, self._system, self._problem.controls
        self._softness, self._active = -system.diagonal[problem.further], system.active[problem.further]
        compliance = np.zeros(problem.n)
        compliance[controls] = 1 / (problem.curvature[controls] + system.diagonal[controls])
        through_controls = self._squares.times(compliance)
        limit = self._through_states / _STIFF_ON_STATES + through_controls
        is_stiff = self._active & ~self._is_dense & (self._softness < limit)
        #: Of a unit of each multiplier. A dense row is of rank one, which costs GMRES one iteration.
        self.energy = self._softness + np.where(
            self._is_dense, 1 / (1 + problem.largest_curvature), self._through_states + through_controls
        )
        reached, held = (
            neighbours(self._squares.transpose_times, rows)
            for rows in (is_stiff, is_stiff & (through_controls == 0))
        )
        under = neighbours(problem.model.B.times, reached[controls])
        return reached[problem.states] | under, held[problem.states]

    def touching(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Marks the sparse rows that hold any of the marked unknowns, and all that those rows hold."""
        rows = neighbours(self._squares.times, x) & ~self._is_dense
        return rows, neighbours(self._squares.transpose_times, rows)

    def eliminate(self, kept: np.ndarray) -> None:
        """All but these."""
        self._is_given = ~(kept & self._active)
        self._beta = (self._active & ~kept) / np.where(self._is_dense, self.energy, self._softness)

    def eliminated(self, residual: np.ndarray) -> np.ndarray:
        problem, self._residual[:] = self._problem, residual
        np.multiply(self._beta, residual[problem.further], out=self._on_rows)
        self._residual[problem.x] += self._E.transpose_times(self._on_rows, self._on_x)
        return self._residual

    def complete(self, residual: np.ndarray, solution: np.ndarray) -> None:
        """Give a solution the multipliers of the rows that are eliminated, and zero for those not active."""
        problem, misfit = self._problem, self._E.times(solution[self._problem.x], self._on_rows)
        misfit -= residual[problem.further]
        misfit *= self._beta
        np.copyto(solution[problem.further], misfit, where=self._is_given)

    def destroy(self) -> None:
        self._E.destroy()
        self._squares.destroy()
