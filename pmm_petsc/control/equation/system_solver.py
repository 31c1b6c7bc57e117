"""Solvers of a state operator that iterate: GMRES around a sweep over a mixed state, or the user's own KSP.

A Krylov method takes them for linear maps, so they solve to far less than it asks of them in one step.
"""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.krylov import Krylov
from pmm_petsc.backend.ksp import inner_options
from pmm_petsc.backend.matrix import Block, plus_diagonal, selection
from pmm_petsc.backend.parallel import apply_in_place
from pmm_petsc.backend.requirements import check_packages
from pmm_petsc.control.equation.sweep import Splitting, Sweep
from pmm_petsc.problem.structure import Part, StateSolverFactory

_TOLERANCE = 1e-3  # of the error, which is a tenth of what a Newton step leaves
_MOST_ITERATIONS = 120  # Stokes flow takes about 15, and convection a few times that
_USER_TOLERANCE = 1e-6  # tighter, since nothing is known of the norm


class _Iteration:
    """GMRES in one direction. Preconditioned from the left, its residual is about the error."""

    def __init__(self, K: Block, splitting: Splitting, prefix: str) -> None:
        with ExitStack() as on_failure:
            on_failure.callback(K.destroy)
            self.K, self.sweep = K, Sweep(K, splitting, prefix)
            on_failure.pop_all()
        norm = self.sweep.norm
        options = {
            "ksp_type": "gmres",
            "ksp_gmres_restart": _MOST_ITERATIONS // 2,
            "ksp_max_it": _MOST_ITERATIONS,
        }
        self.krylov = Krylov(
            K.mat.comm.tompi4py(),
            norm.size,
            lambda x, out: K.times(np.divide(x, norm, out=x), out),
            lambda b, out: np.multiply(self.sweep.solve(b, out), norm, out=out),
            prefix + "schur_system_",
            options,
        )
        self.converged = True

    def solve(self, b: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        out = np.empty_like(b) if out is None else out
        self.converged &= self.krylov.solve(b, out, _TOLERANCE).converged
        return np.divide(out, self.sweep.norm, out=out)

    def destroy(self) -> None:
        self.krylov.destroy()
        self.sweep.destroy()
        self.K.destroy()


class SystemSolver:
    """Frees the operator's block."""

    is_factor, name = False, "GMRES with multigrid on each part"

    def __init__(self, operator: Block, prefix: str, symmetric: bool, splitting: Splitting) -> None:
        self.operator, self._prefix, self._symmetric, self._splitting = operator, prefix, symmetric, splitting
        self._directions: list[_Iteration] = []

    def set_up(self) -> SystemSolver:
        self._directions.append(
            _Iteration(Block(self.operator.mat, owned=False), self._splitting, self._prefix)
        )
        if not self._symmetric:
            transpose = Block(self.operator.mat.transpose(PETSc.Mat()))
            self._directions.append(_Iteration(transpose, self._splitting, self._prefix))
        return self

    @property
    def has_converged(self) -> bool:
        return all(direction.converged for direction in self._directions)

    @property
    def row_unit(self) -> np.ndarray:
        """For each row, the root of the size of its operator."""
        return self._directions[0].sweep.norm / np.sqrt(self._splitting.weights)

    def like(self, operator: Block) -> SystemSolver:
        return SystemSolver(operator, self._prefix, self._symmetric, self._splitting)

    def shifted(self, diagonal: np.ndarray) -> SystemSolver:
        return self.like(plus_diagonal(self.operator, diagonal))

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._directions[0].solve(b, out)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._directions[-1].solve(b, out)

    def view(self, viewer: PETSc.Viewer) -> None:
        parts, multipliers, _ = self._splitting
        viewer.printfASCII(f"block Gauss-Seidel over {len(parts)} parts, {multipliers} with a Schur block\n")
        self._directions[0].krylov.ksp.view(viewer)

    def destroy(self) -> None:
        for direction in self._directions:
            direction.destroy()
        self.operator.destroy()


class UserSolver:
    """A KSP from `Problem(state_solver=)`, or from the options below pmm_state_. Frees the block.

    It takes no shift, since its preconditioner may hold more of the equation than the matrix.
    """

    is_factor, name = False, "the user's state solver"

    def __init__(
        self,
        operator: Block,
        prefix: str,
        symmetric: bool,
        factory: StateSolverFactory | None,
        parts: Sequence[Part],
    ) -> None:
        self.operator, self._prefix, self._parts = operator, prefix + "state_", parts
        self._make, self._symmetric = factory or self._from_options, symmetric
        self._ksps: list[PETSc.KSP] = []

    def _from_options(self, K: PETSc.Mat, transposed: bool) -> PETSc.KSP:
        options = inner_options({"ksp_rtol": _USER_TOLERANCE}, self._prefix)
        check_packages(options.parameters, self._prefix)
        operator, ksp = K.transpose(PETSc.Mat()) if transposed else K, PETSc.KSP().create(K.comm)
        ksp.setOperators(operator)
        if options.parameters.get("pc_type") == "fieldsplit" and len(self._parts) > 1:
            ksp.setOptionsPrefix(self._prefix)
            ksp.getPC().setType(PETSc.PC.Type.FIELDSPLIT)
            for number, part in enumerate(self._parts):
                entries = selection(part.mask, K.getOwnershipRange()[0], K.comm)
                entries.setBlockSize(part.block_size)
                ksp.getPC().setFieldSplitIS((str(number), entries))
                entries.destroy()
        options.set_from_options(ksp)
        if transposed:
            operator.destroy()  # the KSP keeps it
        return ksp

    def set_up(self) -> UserSolver:
        for transposed in [False] if self._symmetric else [False, True]:
            self._ksps.append(self._make(self.operator.mat, transposed))
        return self

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._apply(self._ksps[0], b, out)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._apply(self._ksps[-1], b, out)

    def _apply(self, ksp: PETSc.KSP, b: np.ndarray, out: np.ndarray | None) -> np.ndarray:
        out = np.empty_like(b) if out is None else out
        return apply_in_place(ksp.solve, self.operator.row_vec, b, self.operator.column_vec, out)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._ksps[0].view(viewer)

    def destroy(self) -> None:
        for part in (*self._ksps, self.operator):
            part.destroy()
