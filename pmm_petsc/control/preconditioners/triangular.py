"""The default preconditioner where the control is expensive."""

import numpy as np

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

        for_rows -= B.times(self.control_solver.solve_for_source(for_control, control), work)
        if self.theta is not None:
            for_rows += np.multiply(self.theta, for_state, out=work)
        self.solver.solve(for_rows, state)
        for_state -= self._state_block_times(state, work, spare=for_rows)
        self.solver.solve_transpose(for_state, adjoint)
        if self.theta is not None:
            state += np.multiply(self.theta, adjoint, out=work)
        for_control -= B.transpose_times(adjoint, control_work)
        self._join(state, self.control_solver.solve(for_control, control), adjoint, out)
