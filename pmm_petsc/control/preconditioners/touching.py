"""For scenarios under state bounds, of which only the few most extreme touch them."""

import numpy as np

from pmm_petsc.backend.bordered import BorderedFactor
from pmm_petsc.backend.factor import PDE_PIVOTING
from pmm_petsc.backend.reductions import totals
from pmm_petsc.control.preconditioners.triangular import Triangular
from pmm_petsc.linear.system import NewtonSystem

# The mean of Σ over all states that the sweeps may leave to GMRES, in units in which H is one.
_LEFT = 3.0
_SHRUNK = 0.75  # share of its scenarios at which the factor is laid out anew for fewer


class Touching(Triangular):
    """The scenarios whose bounds stiffen the control join it in a factor. The others are swept."""

    description = "triangular: a state and an adjoint solve, and a factor for the scenarios in contact"
    takes_weights = True

    @classmethod
    def label(cls) -> str:
        return "triangular with contact"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._use_gmres(next_is_cheap=self.problem.factor_is_cheap())
        self._chosen = np.zeros(self.model.operator.scenarios, bool)

    def _refresh(self) -> bool:
        problem, chosen = self.problem, self._chosen
        rebuilt = super()._refresh()
        if not problem.has_state_bounds:
            return rebuilt
        added = self._diagonal[problem.states].reshape(chosen.size, self.model.size // chosen.size)
        stiffness = totals(problem.comm, *added.sum(axis=1)) / self.model.K.mat.getSize()[0]
        order, needed = np.argsort(stiffness), np.empty(chosen.size, bool)
        needed[order] = np.cumsum(stiffness[order]) > _LEFT
        if (needed & ~chosen).any() or needed.sum() < _SHRUNK * chosen.sum():
            self._lay_out(needed)
        if not self._chosen.any():
            return rebuilt
        self._factor.factorise(self._diagonal[problem.x][self._x], self._diagonal[problem.rows][self._rows])
        return True

    def _lay_out(self, chosen: np.ndarray) -> None:
        problem, self._chosen = self.problem, chosen
        self.drop("scenarios in contact")
        if not chosen.any():
            return
        self._is_held = chosen.repeat(self.model.size // chosen.size)
        self._x, self._rows = (
            np.ones(problem.n, bool),
            np.pad(self._is_held, (0, problem.m - self.model.size)),
        )
        self._x[problem.states] = self._is_held
        with (
            problem.scaled_part(problem.Q, problem.x, self._x, self._x) as Q,
            problem.scaled_part(problem.G, problem.rows, self._rows, self._x) as G,
        ):
            every = np.ones(G.shape[0], bool)
            factor = BorderedFactor(Q, G, np.zeros(every.size), every, self.prefix + "factor_", PDE_PIVOTING)
        self._factor: BorderedFactor = self.keep("scenarios in contact", factor)
        self._entries = np.flatnonzero(self._x), problem.n + np.flatnonzero(self._rows)

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        if not self._chosen.any():
            super()._solve(residual, out)
            return
        for_state, _, for_rows = self._split(residual)
        (state, adjoint, work), (control, pull), B = self._state_work, self._control_work, self.model.B
        scale = self.problem.scale[self.problem.controls]
        for part, entries in zip(self._factor.rhs, self._entries, strict=True):
            residual.take(entries, out=part, mode="clip")
        on_controls = slice(self._entries[0].size - scale.size, None)

        for_rows -= B.times(np.multiply(self._factor.solve()[0][on_controls], scale, out=control), work)
        self.solver.solve(for_rows, state)
        for_state -= self._state_block_times(state, work, spare=for_rows)
        np.copyto(for_state, 0.0, where=self._is_held)
        self.solver.solve_transpose(for_state, adjoint)
        self._factor.rhs[0][on_controls] -= np.multiply(B.transpose_times(adjoint, pull), scale, out=pull)
        self._join(state, control, adjoint, out)
        for part, entries in zip(self._factor.solve(), self._entries, strict=True):
            out.put(entries, part)
