"""The control's block of the Newton matrix, with the rank ones that groups take from it."""

from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pmm_petsc.control.equation.hessian import BlockHessianSolver, HessianSolver, MassSolver
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem
from pmm_petsc.nonsmooth.groups import Curvature


def on_controls(problem: ScaledControl, system: NewtonSystem) -> Curvature | None:
    """The groups' curvature, for arrays of the controls alone."""
    if system.curvature is None or problem.control_groups is None:
        return None
    return replace(system.curvature, groups=problem.control_groups)


class ControlBlock:
    """In the user's units. The rank ones enter as if the mass were lumped. It frees the solver."""

    def __init__(
        self,
        problem: ScaledControl,
        system: NewtonSystem,
        plain: HessianSolver | BlockHessianSolver | MassSolver,
    ) -> None:
        self._problem, self._system, self.plain = problem, system, plain
        self._inverse: Curvature | None = None

    def shift(self, diagonal: np.ndarray) -> np.ndarray:
        """Set the added diagonal, and return the diagonal that the Schur block is to match."""
        whole, self._inverse = self.plain.shift(diagonal), None
        if curvature := on_controls(self._problem, self._system):
            scale = self._problem.scale[self._problem.controls][curvature.groups.entries]
            self._inverse = replace(curvature, vector=curvature.vector / scale).inverse(self.lumped)
        return whole

    @property
    def lumped(self) -> np.ndarray:
        return self.plain.lumped

    def solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        return self._with_groups(b, self.plain.solve(b, out))

    def solve_for_source(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        assert not isinstance(self.plain, MassSolver)
        return self._with_groups(b, self.plain.solve_for_source(b, out))

    def _with_groups(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        if self._inverse is not None:
            self._inverse.add_rank_ones(b, out, 1.0)
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        self.plain.view(viewer)

    def destroy(self) -> None:
        self.plain.destroy()
