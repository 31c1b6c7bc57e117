"""Preconditioners for control problems, built on multigrid through Pearson and Wathen's matching strategy.

With the controls eliminated the Newton matrix is [H K'; K −D], and its Schur complement K H⁻¹ K' + D.
A diagonal Θ with ΘHΘ ≈ D turns that into (K + ΘH) H⁻¹ (K + ΘH)', whose factors multigrid can invert.
"""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import Block, borrowed, with_diagonal, zero_matrix
from pmm_petsc.backend.reductions import maxima, norms, total
from pmm_petsc.backend.tiles import block_matrix, lengths, tiling_of
from pmm_petsc.control.equation.state_solver import MatrixSolver, StateSolver
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.control.preconditioners.hessian import HessianSolver
from pmm_petsc.linear.diagonal import MINRES
from pmm_petsc.linear.system import NewtonSystem

_STALE = 0.1  # relative change of Θ at which the hierarchy is rebuilt
# With Θ each time step needs a matrix and a set-up of its own. Below this condition number of the reduced
# Hessian, those cost more than the iterations that they save.
_WEAK_IN_TIME = 100
_UNOBSERVED = 1e-2  # scaled curvature of a state below which Θ would only magnify the cycles' errors
_SLIGHT = 1.0  # a step whose scaled ΘH stays below this, K's least singular value, keeps the solver of K
_LARGEST_SHIFT = 10  # of ΘH over K's diagonal: beyond it ΘHΘ overshoots D around the edge of the free set
# In a product of two factors a cycle's error is magnified by K's condition number. One cycle will do up to
# this stiffness, and each further one gains this factor.
_ONE_CYCLE, _GAIN = 50, 6


def _matched(
    K: PETSc.Mat, H: PETSc.Mat | None, sign: np.ndarray, theta: np.ndarray, diagonal: np.ndarray
) -> PETSc.Mat:
    """A new matrix K ± √Θ H √Θ, with the given diagonal in place of that of the second term."""
    root, operator = np.sqrt(theta), K.duplicate(copy=True)
    if H is None:
        shift = Block(with_diagonal(zero_matrix(root.size, K.comm)))
    else:
        with borrowed(H) as block:
            shift = Block(with_diagonal(block.scaled(sign * root, root)))
    shift.set_diagonal(diagonal)
    operator.axpy(1.0, shift.mat, PETSc.Mat.Structure.UNKNOWN)
    shift.destroy()
    return operator


class Matching(ControlPreconditioner):
    """Keeps Θ and an inverse of K + ΘH."""

    needs_true_transpose = False

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self._own_diagonal = self.H.diagonal()
        self._pivots, self._sign = self.equation.operator.pivots(), np.empty(self.equation.size)
        for field in self.equation.structure.state_fields:  # each equation may have either sign
            self._sign[field] = math.copysign(1, total(self.problem.comm, np.sign(self._pivots[field]).sum()))
        self.solver: StateSolver = self.equation.solver
        self._operator = self.equation.K  # which the solver inverts
        self._B_squared = self.keep("squares of B", self.equation.B.mapped(np.square))
        self.theta: np.ndarray | None = None
        self._last: np.ndarray | None = None

    def _refresh(self) -> bool:
        problem, equation = self.problem, self.equation
        on_states, on_controls, on_rows = self._added_diagonal()
        self._state_shift = on_states.copy()
        state_diagonal = self._own_diagonal + on_states
        control_diagonal = self.control_solver.shift(on_controls)
        scale_states, scale_controls, _ = problem.parts(problem.scale)
        is_factor = equation.solver.is_factor or (
            self.needs_true_transpose and not equation.operator.symmetric
        )

        # In scaled units K⁻¹ and B have norm one, so a control with more curvature than that needs no Θ.
        observed = state_diagonal * scale_states**2
        strongest = maxima(problem.comm, observed, 1 / (control_diagonal * scale_controls**2)).prod()
        is_weak = strongest < (_WEAK_IN_TIME if equation.structure.steps else 1)
        if (is_weak and is_factor == equation.solver.is_factor) or not equation.solver.takes_shifts:
            first = self._last is None
            self.drop("Schur block")
            self.drop("matched operator")
            self.solver, self.theta, self._last = equation.solver, None, np.zeros(0)
            self._operator = equation.K
            return first

        theta = np.sqrt((self._B_squared.times(1 / control_diagonal) - on_rows) / state_diagonal)
        theta *= observed / (observed + _UNOBSERVED)
        with np.errstate(divide="ignore", invalid="ignore"):
            np.fmin(theta, _LARGEST_SHIFT * np.abs(self._pivots / self._own_diagonal), out=theta)
        measure = theta * observed
        if self.theta is not None and self._last is not None:
            change, size = norms(problem.comm, measure - self._last, measure)
            if change <= _STALE * size:
                return False
        self._last, self.theta = measure, self._sign * theta
        self.drop("Schur block")
        operator = self.keep("matched operator", self._matched_operator(theta))
        self._operator = borrowed(operator)
        if is_factor and not equation.solver.is_factor:
            solver: StateSolver = MatrixSolver(self._operator, equation.prefix, False, True)
        else:
            solver = equation.solver.like(self._operator)
        self.solver = self.keep("Schur block", solver).set_up()
        return True

    def _matched_operator(self, theta: np.ndarray) -> PETSc.Mat:
        K, diagonal = self.equation.K, self._sign * theta * (self._own_diagonal + self._state_shift)
        if (tiling := tiling_of(K.mat)) is None:
            return _matched(K.mat, self.H.mat, self._sign, theta, diagonal)
        states, _, rows = self.problem.parts(self.problem.scale)
        scaled, H = np.abs(diagonal) * states * rows, tiling_of(self.H.mat)
        largest = maxima(self.problem.comm, *(scaled[span] for span in tiling.rows))
        tiles, made = [], []
        for i, j, mat, factor in tiling.tiles:
            if i == j and largest[i] > _SLIGHT:
                span, own = tiling.rows[i], H and H.at(i, i)
                share = theta[span] * (own.factor / factor if own else 0.0)
                sign = self._sign[span] * np.sign(share)
                made.append(mat := _matched(mat, own and own.mat, sign, abs(share), diagonal[span] / factor))
            tiles.append((i, j, mat, factor))
        operator = block_matrix(tiles, lengths(tiling.rows), lengths(tiling.columns), tiling.comm)
        for mat in made:
            mat.destroy()
        return operator

    def _state_block_times(self, x: np.ndarray, out: np.ndarray, spare: np.ndarray) -> np.ndarray:
        self.H.times(x, out)
        out += np.multiply(self._state_shift, x, out=spare)
        return out

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        if self.solver is self.equation.solver:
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
        self._cycle_work = np.empty((2, self.equation.size))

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
