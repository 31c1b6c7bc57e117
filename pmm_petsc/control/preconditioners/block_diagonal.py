"""The block-diagonal active-set preconditioner for MINRES, which needs one cycle a block.

After Schöberl and Zulehner, with s the root of the control's curvature over the state's:

    P = diag( H + sK,  C,  K/s + D ),

where D is the lumped B C⁻¹ B' of the free controls. The last block is the Schur complement for the first.
"""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import anywhere, norms, typical
from pmm_petsc.control.equation.hessian import HessianSolver, MassSolver
from pmm_petsc.control.equation.state_solver import StateSolver
from pmm_petsc.control.preconditioners.base import ControlPreconditioner
from pmm_petsc.control.preconditioners.control_block import ControlBlock
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.diagonal import MINRES
from pmm_petsc.linear.system import NewtonSystem

CHEAP_FOR_MINRES = 1e-2  # the control's curvature below which Stadler's case takes 3 × coupled's iterations
_STALE = 0.2  # relative change of a block's diagonal term at which its cycle is set up again
_PATIENCE = 150  # iterations; a solve takes 5 to 40 where the blocks fit the problem
_MISMATCH = 30  # between the two outer blocks, at which the iterations have about doubled
# A diagonal term below this many times K's least eigenvalue changes only a few modes. MINRES finds those in
# less time than a set-up takes.
_SLIGHT = 3.0


def applies_to(problem: ScaledControl) -> bool:
    """MINRES needs definite blocks, and lumping needs Hessians that are like masses."""
    model = problem.model
    if not (K := model.elliptic) or model.has_actuators:
        return False
    if not (K.symmetric and K.is_definite and model.facts.control_is_like_a_mass):
        return False
    if not model.facts.state_is_like_a_mass:
        return False
    # The first block must also cover the cost of the control that a state takes. It does not where the
    # control sets the state directly, as through a stiff Robin condition: there sD outweighs K + H/s.
    _, controls, rows = problem.parts(problem.scale)
    s = math.sqrt(typical(problem.comm, problem.curvature[problem.controls]))
    BBt = rows**2 * np.abs(model.B.times(controls**2 * model.column_sums))
    first = s * np.abs(problem.operator_diagonal()) + problem.curvature[problem.states]
    return not anywhere(problem.comm, (BBt > _MISMATCH * np.maximum(first, 1.0)).any())


class BlockDiagonal(ControlPreconditioner):
    description = "diagonal: H + sK, the control's Hessian, and the Schur block K/s + D of the free controls"
    norm_per_error = 3.0  # MINRES's norm counts the gradients of the errors too

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        problem, model = self.problem, self.model
        assert model.elliptic is not None
        self._sign = model.elliptic.sign
        states, _, rows = problem.parts(problem.scale)
        self._curvature = typical(problem.comm, problem.curvature[problem.controls])
        # The scaled K is this multiple of the user's, in the scaling of the states.
        self._ratio = typical(problem.comm, rows / states)
        self.krylov = MINRES | {"ksp_max_it": _PATIENCE}
        is_costly = problem.least_control_curvature >= CHEAP_FOR_MINRES and problem.groups is None
        solver = (
            MassSolver(model.C, model.lumped[problem.controls], prefix)
            if is_costly
            else HessianSolver(model.C, prefix)
        )
        self._on_controls = self.keep("control block", ControlBlock(problem, system, solver))
        self._shifts: dict[str, np.ndarray] = {}
        self._solvers: dict[str, StateSolver] = {}

    def _refresh(self) -> bool:
        first = not self._solvers
        on_states, on_controls, on_rows = self._added_diagonal()
        self._on_controls.shift(on_controls)
        D = np.abs(self.model.B.times(self.model.column_sums / self._on_controls.lumped)) - on_rows
        s = math.sqrt(self._curvature + self.system.proximal)
        s = self._s = self._ratio * s
        rebuilt = self._follow("state block", (self.model.lumped[self.problem.states] + on_states) / s)
        return self._follow("Schur block", s * D) | rebuilt | first

    def _follow(self, name: str, shift: np.ndarray) -> bool:
        """Have a solver of K + diag(shift) under this name, and say whether that took a set-up."""
        problem, model = self.problem, self.model
        states, _, rows = problem.parts(problem.scale)
        scaled = shift * states * rows
        if not problem.count(scaled > _SLIGHT):
            self.drop(name)
            self._solvers[name] = model.solver
            return False
        # What counts is the change beside K + shift, whose least eigenvalue is one in scaled units.
        measure = np.log1p(scaled)
        if name in self.parts:
            change, size = norms(problem.comm, measure - self._shifts[name], measure)
            if change <= _STALE * size:
                return False
        self.drop(name)
        self._solvers[name] = self.keep(name, model.operator.shifted_solver(self._sign * shift)).set_up()
        self._shifts[name] = measure
        return True

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        for_state, for_control, for_rows = self._split(residual)
        state, adjoint, _ = self._state_work
        self._solvers["state block"].solve(for_state, state)
        state *= self._sign / self._s
        self._solvers["Schur block"].solve(for_rows, adjoint)
        adjoint *= self._sign * self._s
        self._join(state, self._on_controls.solve(for_control, self._control_work[0]), adjoint, out)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        super().view(pc, viewer)
        if plain := [name for name in self._solvers if name not in self.parts]:
            viewer.printfASCII(f"{' and '.join(plain)} (K alone, which outweighs the rest):\n")
            viewer.pushASCIITab()
            self.model.solver.view(viewer)
            viewer.popASCIITab()
