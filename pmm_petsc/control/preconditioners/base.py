"""What the preconditioners of control problems share: the blocks of the Newton matrix, in the user's units.

In those units K has the near null space that multigrid expects.
"""

from abc import abstractmethod
from functools import cached_property

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.control.equation.hessian import hessian_solver
from pmm_petsc.control.preconditioners.border import Border
from pmm_petsc.control.preconditioners.control_block import ControlBlock
from pmm_petsc.control.preconditioners.patch import ContactPatch
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem, Preconditioner

# GMRES iterations after which the next preconditioner takes over, by whether that is cheap.
_PATIENCE = {True: 40, False: 600}
_RESTART = 100  # each vector of the basis is as large as the problem
# A basis of more bytes than this may take such a share of the free memory, but has at least so many vectors.
_SMALL_BASIS, _BASIS_SHARE, _LEAST_RESTART = 1e8, 0.1, 3
_REFINEMENT = (
    f"ksp_{'orthogonalization' if PETSc.Sys.getVersion() >= (3, 26) else 'gmres'}_cgs_refinement_type"
)


class ControlPreconditioner(Preconditioner):
    """For [H + Σ, 0, K'; 0, C + Σ, B'; K, B, −Σ], where Σ is the diagonal that PMM and the active set add."""

    problem: ScaledControl
    takes_rows = False  # whether `_solve` knows of the rows beside the equation; else a border adds them

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        self.model = self.problem.model
        self.H = self.model.H
        self._border: Border | None = None

    @property
    def _state_work(self) -> list[np.ndarray]:
        return self._work()[:3]

    @property
    def _control_work(self) -> list[np.ndarray]:
        return self._work()[3:]

    def _work(self) -> list[np.ndarray]:
        states = self.model.size
        return self.problem.scratch(*[states] * 3, *[self.problem.n - states] * 2)

    @cached_property
    def control_solver(self) -> ControlBlock:
        plain = hessian_solver(self.model.C, self.prefix)
        return self.keep("control block", ControlBlock(self.problem, self.system, plain))

    @property
    def name(self) -> str:
        return f"{super().name} ({self.model.solver.name})"

    @abstractmethod
    def _refresh(self) -> bool: ...

    @abstractmethod
    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        """With the equation as the only rows, unless it `takes_rows`."""

    def refresh(self) -> bool:
        rebuilt = self._refresh()
        if self.problem.further_rows and not self.takes_rows:
            self._border = Border(self.problem, self.system, self._solve, definite=self.system.norm is None)
            if self.system.norm is not None:
                self.system.norm[self.problem.further] = np.sqrt(
                    np.where(self._border.energy, self._border.energy, 1)
                )
        return rebuilt

    def solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        self._solve(residual, out)
        if self._border is not None:
            self._border.correct(residual, out)
        if self.system.norm is not None:
            out *= self.system.norm

    def _use_gmres(self, *, next_is_cheap: bool) -> None:
        self.norm_per_error = 1.0  # see _weigh_by_energy
        patience = _PATIENCE[next_is_cheap]
        restart, comm = min(patience, _RESTART), self.problem.comm
        if restart * (vector := comm.allreduce(self.system.work.nbytes, MPI.MAX)) > _SMALL_BASIS:
            restart = int(np.clip(_BASIS_SHARE * free_bytes(comm) / vector, _LEAST_RESTART, restart))
        self.krylov = {"ksp_type": "gmres", "ksp_gmres_restart": restart, "ksp_max_it": patience}
        if self.problem.further_rows:  # a border makes the basis so skew that one Gram-Schmidt pass stalls
            self.krylov[_REFINEMENT] = "refine_ifneeded"

    @property
    def _diagonal(self) -> np.ndarray:
        """Σ, in scaled units."""
        return self.system.diagonal

    def _added_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        added = np.square(self.problem.scale, out=self.system.work)
        return self.problem.parts(np.divide(self._diagonal, added, out=added))

    def _weigh_by_energy(self, on_rows: np.ndarray | float) -> None:
        """Give the system the norm in which the preconditioned matrix is near normal."""
        problem = self.problem
        energy = np.ones(problem.scale.size)
        energy[problem.x], energy[problem.adjoints] = problem.curvature, 1 + on_rows
        energy[problem.states] = 1.0
        energy[problem.x] += self._diagonal[problem.x]
        self.system.norm = np.sqrt(energy, out=energy).astype(np.float32)  # weights need few digits

    def _near_the_residual(self, residual: np.ndarray, patch: ContactPatch) -> np.ndarray:
        """For `solve_locally`. Off the patch, so rough a change of the control hardly moves the state."""
        controls, (control, work) = self.problem.controls, self._control_work
        scale, out = self.problem.scale[controls], np.zeros(residual.size)
        self.control_solver.solve(np.divide(residual[controls], scale, out=work), control)
        out[controls] = control / scale
        patch.correct(residual, out)
        return out

    def _split(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self.problem.parts(np.divide(residual, self.problem.scale, out=self.system.work))

    def _join(self, state: np.ndarray, control: np.ndarray, adjoint: np.ndarray, out: np.ndarray) -> None:
        problem = self.problem
        out[problem.states], out[problem.controls], out[problem.adjoints] = state, control, adjoint
        out[problem.further] = 0.0
        out /= self.problem.scale
