"""What the preconditioners of control problems share: the blocks of the Newton matrix, in the user's units.

In those units K has the near null space that multigrid expects.
"""

from __future__ import annotations

import math

import numpy as np

from pmm_petsc.linear.blocks import Block
from pmm_petsc.linear.hessian import HessianSolver
from pmm_petsc.linear.system import NewtonSystem, Preconditioner
from pmm_petsc.scaled import ScaledProblem


def factor_is_cheap(problem: ScaledProblem, nodes: int | None = None) -> bool:
    """Whether factorising the Newton matrix costs less than some tens of iterations, as it does in 2D.

    With `nodes`, the question is about a compact part of the mesh that has so many.
    """
    states = problem.sizes[1]
    nodes_across = math.sqrt(7 * problem.stiffness)
    separator = 3 * states / nodes_across
    if nodes is not None and states > nodes_across > 1:
        separator *= (nodes / states) ** (1 - math.log(nodes_across, states))
    return bool(10 * separator**3 < 1e6 * states + 1e10)


class ControlPreconditioner(Preconditioner):
    """For [H + Σ, 0, K'; 0, C + Σ, B'; K, B, −Σ], where Σ is the diagonal that PMM and the active set add."""

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        assert self.problem.equation is not None
        self.equation = self.problem.equation
        self.control_solver: HessianSolver = self.keep(
            "control block", HessianSolver(self.equation.control_hessian(), prefix)
        )
        self.H: Block = self.keep("state Hessian", self.equation.state_hessian())
        self._residual = np.empty(system.diagonal.size)
        self._state_work = np.empty((3, self.problem.m))
        self._control_work = np.empty((2, self.problem.n - self.problem.m))

    @property
    def name(self) -> str:
        return f"{super().name} ({self.equation.inverse.name})"

    def _use_gmres(self) -> None:
        patience = 40 if factor_is_cheap(self.problem) else 600
        self.krylov = {"ksp_type": "gmres", "ksp_gmres_restart": min(patience, 100), "ksp_max_it": patience}

    def _parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of the states, the controls and the rows."""
        x = values[self.problem.x]
        return x[self.equation.states], x[self.equation.controls], values[self.problem.rows]

    def _added_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        added = np.square(self.problem.scale, out=self._residual)
        return self._parts(np.divide(self.system.diagonal, added, out=added))

    def _weigh_by_energy(self, on_rows: np.ndarray | float) -> None:
        """Give the system the norm in which the preconditioned matrix is near normal."""
        problem = self.problem
        energy = np.empty(problem.scale.size) if self.system.norm is None else self.system.norm
        energy[problem.x], energy[problem.rows] = problem.curvature, 1 + on_rows
        energy[problem.x][self.equation.states] = 1.0
        energy[problem.x] += self.system.diagonal[problem.x]
        self.system.norm = np.sqrt(energy, out=energy)

    def _split(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._parts(np.divide(residual, self.problem.scale, out=self._residual))

    def _join(self, state: np.ndarray, control: np.ndarray, adjoint: np.ndarray, out: np.ndarray) -> None:
        x = out[self.problem.x]
        x[self.equation.states], x[self.equation.controls], out[self.problem.rows] = state, control, adjoint
        out /= self.problem.scale
