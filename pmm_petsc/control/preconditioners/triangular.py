"""A state solve and an adjoint solve, which asks the least of the problem."""

import numpy as np

from pmm_petsc.control.preconditioners.control_rows import ControlRows
from pmm_petsc.control.preconditioners.matching import Matching
from pmm_petsc.linear.system import NewtonSystem


class Triangular(Matching):
    """A block factorisation with the matching Schur block: a state solve, then an adjoint solve, for GMRES.

    It never inverts H, which may be singular, and the errors of the two cycles add instead of multiplying.
    """

    description = "triangular: a state and an adjoint solve with the matching operator K + ΘH"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem, model = self.problem, self.model
        if model.structure.steps:  # `stepwise` is next, and is no better at steady controls
            self._use_gmres(next_is_cheap=problem.has_state_bounds or model.solver.is_factor)
        else:
            self._use_gmres(next_is_cheap=problem.factor_is_cheap())

    def _refresh(self) -> bool:
        rebuilt = super()._refresh()
        states, _, rows = self.problem.parts(self.problem.scale)
        self._weigh_by_energy(0.0 if self.theta is None else (self.theta * rows / states) ** 2)
        return rebuilt

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        for_state, for_control, for_rows = self._split(residual)
        state, adjoint, work = self._state_work
        control, control_work = self._control_work
        B = self.model.B

        for_rows -= B.times(self._control_for_source(residual, for_control, control), work)
        if self.theta is not None:
            for_rows += np.multiply(self.theta, for_state, out=work)
        self.solver.solve(for_rows, state)
        for_state -= self._state_block_times(state, work, spare=for_rows)
        self.solver.solve_transpose(for_state, adjoint)
        if self.theta is not None:
            state += np.multiply(self.theta, adjoint, out=work)
        for_control -= B.transpose_times(adjoint, control_work)
        self._finish(residual, for_control, (state, control, adjoint), out)

    def _control_for_source(self, residual: np.ndarray, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self.control_solver.solve_for_source(b, out)

    def _finish(
        self, residual: np.ndarray, b: np.ndarray, parts: tuple[np.ndarray, ...], out: np.ndarray
    ) -> None:
        state, control, adjoint = parts
        self._join(state, self.control_solver.solve(b, control), adjoint, out)


class TriangularWithRows(Triangular):
    description = "triangular: a state and an adjoint solve, with the rows in the control's block"
    takes_rows = takes_weights = True

    @classmethod
    def label(cls) -> str:
        return "triangular with rows"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._rows: ControlRows = self.keep(
            "rows", ControlRows(self.problem, system, self.control_solver.plain, prefix)
        )
        self._multipliers = np.empty(self.problem.m - self.model.size)

    def _refresh(self) -> bool:
        self._rows.refresh()
        super()._refresh()
        assert self.system.norm is not None
        self.system.norm[self.problem.further] = np.sqrt(self._rows.energy)
        return True

    def solve_locally(self, residual: np.ndarray) -> np.ndarray:
        """So rough a change of the control hardly moves the state."""
        problem, out = self.problem, np.zeros(residual.size)
        scale, (control, work) = problem.scale[problem.controls], self._control_work
        np.divide(residual[problem.controls], scale, out=work)
        out[problem.controls] = (
            self._rows.solve(work, residual[problem.further], control, self._multipliers) / scale
        )
        out[problem.further] = self._multipliers
        return out

    def _control_diagonal(self, added: np.ndarray) -> np.ndarray:
        return super()._control_diagonal(added) + self._rows.stiffness

    def _control_for_source(self, residual: np.ndarray, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._rows.solve(b, residual[self.problem.further], out, None)

    def _finish(
        self, residual: np.ndarray, b: np.ndarray, parts: tuple[np.ndarray, ...], out: np.ndarray
    ) -> None:
        (state, control, adjoint), rows = parts, self.problem.further
        self._join(state, self._rows.solve(b, residual[rows], control, self._multipliers), adjoint, out)
        out[rows] = self._multipliers
