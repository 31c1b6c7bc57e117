"""Preconditioners for control problems, built on multigrid through Pearson and Wathen's matching strategy.

With the controls eliminated the Newton matrix is [H K'; K −D], and its Schur complement K H⁻¹ K' + D.
A diagonal Θ with ΘHΘ ≈ D turns that into (K + ΘH) H⁻¹ (K + ΘH)', whose factors multigrid can invert.
"""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import Block, borrowed, with_diagonal
from pmm_petsc.backend.reductions import maxima, norms, total
from pmm_petsc.control.equation.hessian import HessianSolver
from pmm_petsc.control.equation.state_solver import MatrixSolver, ShiftableSolver, StateSolver
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.linear.diagonal import MINRES
from pmm_petsc.linear.system import NewtonSystem

_STALE = 0.1  # relative change of Θ at which the hierarchy is rebuilt
_UNOBSERVED = 1e-2  # scaled curvature of a state below which Θ would only magnify the cycles' errors
_LARGEST_SHIFT = 10  # of ΘH over K's diagonal: beyond it ΘHΘ overshoots D around the edge of the free set
# In a product of two factors a cycle's error is magnified by K's condition number. One cycle will do up to
# this stiffness, and each further one gains this factor.
_ONE_CYCLE, _GAIN = 50, 6


class Matching(ControlPreconditioner):
    """Keeps Θ and an inverse of K + ΘH."""

    needs_true_transpose = False

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        pivots, self._sign = self.model.operator.pivots(), np.empty(self.model.size, dtype=np.int8)
        for field in self.model.structure.state_fields:  # each equation may have either sign
            self._sign[field] = math.copysign(1, total(self.problem.comm, np.sign(pivots[field]).sum()))
        self.solver: StateSolver = self.model.solver
        self._operator = self.model.K  # which the solver inverts
        self._B_squared = self.keep("squares of B", self.model.B.mapped(np.square))
        self.theta: np.ndarray | None = None
        self._last: np.ndarray | None = None

    def _refresh(self) -> bool:
        problem, model, operator = self.problem, self.model, self.model.operator
        on_states, on_controls, on_rows = self._added_diagonal()
        self._state_shift = on_states.copy()
        own_diagonal = self.H.diagonal()
        state_diagonal = own_diagonal + on_states
        control_diagonal = self._control_diagonal(on_controls)
        scale_states, scale_controls, _ = problem.parts(problem.scale)
        is_factor = model.solver.is_factor or (self.needs_true_transpose and not operator.symmetric)

        # In scaled units K⁻¹ and B have norm one, so a control with more curvature than that needs no Θ.
        observed = state_diagonal * scale_states**2
        strongest = maxima(problem.comm, observed, 1 / (control_diagonal * scale_controls**2)).prod()
        is_weak = strongest < operator.least_useful_shift and is_factor == model.solver.is_factor
        if is_weak or operator.least_useful_shift == math.inf:
            first = self._last is None
            self.drop("Schur block")
            self.drop("matched operator")
            self.solver, self.theta, self._last = model.solver, None, np.zeros(0)
            self._operator = model.K
            return first

        theta = np.sqrt((self._B_squared.times(1 / control_diagonal) - on_rows) / state_diagonal)
        theta *= observed / (observed + _UNOBSERVED)
        with np.errstate(divide="ignore", invalid="ignore"):
            np.fmin(theta, _LARGEST_SHIFT * np.abs(operator.pivots() / own_diagonal), out=theta)
        measure = theta * observed
        if self.theta is not None and self._last is not None:
            change, size = norms(problem.comm, measure - self._last, measure)
            if change <= _STALE * size:
                return False
        self._last, self.theta = measure.astype(np.float32), self._sign * theta
        self.drop("Schur block")
        if isinstance(model.solver, ShiftableSolver):
            self._operator = borrowed(self.keep("matched operator", self._matched_operator(theta)))
            if is_factor:
                solver: StateSolver = MatrixSolver(self._operator, model.prefix, operator.symmetric, True)
            else:
                solver = model.solver.like(self._operator)
        else:  # K is not one stored matrix, so H is lumped
            lumped = problem.curvature[problem.states] / scale_states**2 + on_states
            solver = operator.shifted_solver(self.theta * lumped)
        self.solver = self.keep("Schur block", solver).set_up()
        return True

    def _control_diagonal(self, added: np.ndarray) -> np.ndarray:
        return self.control_solver.shift(added)

    def _matched_operator(self, theta: np.ndarray) -> PETSc.Mat:
        root = np.sqrt(theta)
        shift = Block(with_diagonal(self.H.scaled(self._sign * root, root)))
        shift.set_diagonal(self._sign * theta * (self.H.diagonal() + self._state_shift))
        operator = self.model.K.mat.duplicate(copy=True)
        operator.axpy(1.0, shift.mat, PETSc.Mat.Structure.UNKNOWN)
        shift.destroy()
        return operator

    def _state_block_times(self, x: np.ndarray, out: np.ndarray, spare: np.ndarray) -> np.ndarray:
        self.H.times(x, out)
        out += np.multiply(self._state_shift, x, out=spare)
        return out

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        if self.solver is self.model.solver:
            viewer.printfASCII("Schur block (Θ = 0):\n")
            viewer.pushASCIITab()
            self.solver.view(viewer)
            viewer.popASCIITab()


class MatchingSchur(Matching):
    """Block-diagonal and positive definite, for MINRES."""

    description = "diagonal: Hessian blocks, and the Schur block by matching, (K + ΘH) H⁻¹ (K + ΘH)'"
    krylov = MINRES
    needs_true_transpose = True

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self.state_solver: HessianSolver = self.keep("state block", HessianSolver(self.H, prefix))
        self._cycles = max(1, math.ceil(math.log(self.problem.stiffness / _ONE_CYCLE, _GAIN)))
        self._cycle_work = np.empty((2, self.model.size))

    def _refresh(self) -> bool:
        rebuilt = super()._refresh()
        self.state_solver.shift(self._state_shift)
        return rebuilt

    def _factor_solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        solver, (residual, correction) = self.solver, self._cycle_work
        solver.solve(b, out)
        for _ in range(0 if solver.is_factor else self._cycles - 1):
            np.subtract(b, self._operator.times(out, residual), out=residual)
            out += solver.solve(residual, correction)
        return out

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        for_state, for_control, for_rows = self._split(residual)
        state, adjoint, work = self._state_work
        self._state_block_times(self._factor_solve(for_rows, adjoint), work, spare=state)
        if self.solver.is_factor:
            self.solver.solve_transpose(work, adjoint)
        else:
            self._factor_solve(work, adjoint)
        self.state_solver.solve(for_state, state)
        self._join(state, self.control_solver.solve(for_control, self._control_work[0]), adjoint, out)
