"""Rows E on the controls alone, such as jumps, rates and budgets, as a part of the control's block.

They need no state solve. With a mass lumped to L, the block [L + Σ, E'; E, −1/β] is a graph's for total
variation, and for budgets only its small Schur complement needs a factor.
"""

from typing import Any

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.agglomeration import joins_ranks
from pmm_petsc.backend.bordered import BorderedFactor, dense_rows, row_counts
from pmm_petsc.backend.dense_rows import columns_of, transposed
from pmm_petsc.backend.factor import Factor
from pmm_petsc.backend.ksp import BlockSolver
from pmm_petsc.backend.matrix import Block, with_diagonal, without_workspace
from pmm_petsc.backend.multigrid import BOOMERAMG
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, norms
from pmm_petsc.control.equation.hessian import BlockHessianSolver, HessianSolver, MassSolver
from pmm_petsc.control.preconditioners.control_block import on_controls
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.direct import DECOUPLED
from pmm_petsc.linear.system import NewtonSystem

_STIFFEST = 1e11  # β over the control's curvature, beyond which round-off drowns that
_LEFT = 1e-2  # of the right-hand side: the residual that multigrid may leave in the control's gradient
# On chains this is Thomas's algorithm for tridiagonal matrices: two passes, with no messages.
_ALONG_CHAINS = {
    "pc_type": "bjacobi",
    "sub_pc_type": "cholesky",
    "sub_pc_factor_mat_ordering_type": "natural",
}
_CG = {"ksp_type": "cg", "ksp_norm_type": "unpreconditioned", "ksp_max_it": 40, "ksp_rtol": 1e-14}


def _gram_plus_diagonal(E: Block, roots: np.ndarray, diagonal: np.ndarray) -> Block:
    """E' diag(roots²) E + diag(diagonal)."""
    root = E.scaled(roots, np.ones(diagonal.size))
    gram = Block(with_diagonal(without_workspace(root.transposeMatMult(root), root)))
    gram.set_diagonal(gram.diagonal() + diagonal)
    return gram


def _are_chains(E: Block) -> bool:
    """Whether the rows join each control to at most two others on its rank, as rates in time do."""
    with _gram_plus_diagonal(E, np.ones(E.shape[0]), np.ones(E.shape[1])) as gram:
        branches = (np.diff(local_csr(gram.mat).indptr) > 3).any()
        return not (anywhere(E.mat.comm.tompi4py(), branches) or joins_ranks(gram.mat))


class _Eliminated:
    """In place of a `BorderedFactor`, a solver for one Schur complement of [D, E'; E, −1/β]. Frees E."""

    def __init__(self, E: Block, prefix: str) -> None:
        self._E, self._prefix, self._solver = E, prefix, list[BlockSolver]()
        self.rhs = np.empty(E.shape[1]), np.empty(E.shape[0])
        self._u, self._rows = map(np.empty_like, self.rhs)

    def view(self, viewer: PETSc.Viewer) -> None:
        for solver in self._solver:
            solver.view(viewer)

    def _free(self) -> None:
        while self._solver:
            self._solver.pop().destroy()

    def destroy(self) -> None:
        self._free()
        self._E.destroy()


class _Laplacian(_Eliminated):
    """For differences: a solver with these options for D + E'βE, or with none its factor."""

    def __init__(self, E: Block, prefix: str, options: dict[str, Any]) -> None:
        super().__init__(E, prefix)
        self._source, self._options = np.empty_like(self._u), options

    def factorise(self, diagonal: np.ndarray, on_rows: np.ndarray) -> None:
        self._beta = -1 / on_rows
        A = _gram_plus_diagonal(self._E, np.sqrt(self._beta), diagonal)
        if self._solver:  # which keeps the analysis of the pattern
            A.mat.copy(self._solver[0].block.mat, PETSc.Mat.Structure.SAME)
            A.destroy()
        elif self._options:
            self._solver.append(BlockSolver(A, self._prefix + "hessian_", self._options))
        else:
            self._solver.append(Factor(A, self._prefix + "factor_", pivoting=0.0))
        self._solver[0].set_up()

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        (top, bottom), (solver,) = self.rhs, self._solver
        if "ksp_type" in self._options:
            solver.ksp.setTolerances(atol=_LEFT * np.hypot(*norms(self._E.mat.comm.tompi4py(), top, bottom)))
        self._E.transpose_times(np.multiply(self._beta, bottom, out=self._rows), self._source)
        solver.solve(np.add(self._source, top, out=self._source), self._u)
        np.subtract(self._E.times(self._u, self._rows), bottom, out=self._rows)
        return self._u, np.multiply(self._rows, self._beta, out=self._rows)


class _Budgets(_Eliminated):
    """For a few rows: a factor of E D⁻¹ E' + 1/β."""

    def __init__(self, E: Block, prefix: str) -> None:
        super().__init__(E, prefix)
        self._source, self._columns = np.empty_like(self._rows), Block(transposed(E.mat))

    def factorise(self, diagonal: np.ndarray, on_rows: np.ndarray) -> None:
        self._free()
        self._diagonal = diagonal
        schur = _gram_plus_diagonal(self._columns, diagonal**-0.5, -on_rows)
        self._solver.append(Factor(schur, self._prefix + "factor_", pivoting=0.0))
        self._solver[0].set_up()

    def solve(self) -> tuple[np.ndarray, np.ndarray]:
        (top, bottom), u = self.rhs, self._u
        self._E.times(np.divide(top, self._diagonal, out=u), self._source)
        self._solver[0].solve(np.subtract(self._source, bottom, out=self._source), self._rows)
        np.subtract(top, self._E.transpose_times(self._rows, u), out=u)
        return np.divide(u, self._diagonal, out=u), self._rows

    def destroy(self) -> None:
        super().destroy()
        self._columns.destroy()


class ControlRows:
    """`mass` solves with the control's own block, in the user's units."""

    def __init__(
        self,
        problem: ScaledControl,
        system: NewtonSystem,
        mass: HessianSolver | BlockHessianSolver | MassSolver,
        prefix: str,
    ) -> None:
        self._problem, self._system, self._mass, model = problem, system, mass, problem.model
        self._prefix = prefix
        self._scale, E = problem.scale[problem.controls], problem.rows_on(problem.controls)
        self._squares, self._is_sparse = E.mapped(np.square), ~dense_rows(E)
        self._is_lumped, self._work = model.facts.control_is_like_a_mass, np.empty((2, self._scale.size))
        is_diagonal = model.lumped[problem.controls] <= (1 + NEGLIGIBLE) * model.C.diagonal()
        self._is_exact = not (self._is_lumped and anywhere(problem.comm, not is_diagonal.all()))
        self._block: _Laplacian | _Budgets | BorderedFactor
        if self._is_lumped and not problem.groups and (columns_of(E.mat) or not problem.has_many_rows):
            self._block = _Budgets(E, prefix)
            return
        has_differences = self._is_lumped and not anywhere(problem.comm, (row_counts(E) > 2).any())
        if has_differences and not (model.structure.steps or problem.factor_is_cheap()):
            self._block = _Laplacian(E, prefix, BOOMERAMG | _CG)
        elif has_differences and not problem.groups:
            self._block = _Laplacian(E, prefix, _ALONG_CHAINS if _are_chains(E) else {})
        else:
            self._block = self._factor(E)

    def _factor(self, E: Block) -> BorderedFactor:
        """Frees E."""
        C = None if self._is_lumped else Block(self._problem.model.C.scaled(self._scale, self._scale))
        curvature, every = on_controls(self._problem, self._system), np.ones(E.shape[0], bool)
        less = curvature.rows(self._scale.size) if curvature else None
        factor = BorderedFactor(C, E, np.zeros(every.size), every, self._prefix + "factor_", 0.0, less)
        for block in filter(None, (C, E)):
            block.destroy()
        return factor

    def refresh(self) -> None:
        problem, system, controls = self._problem, self._system, self._problem.controls
        self._active, least = (
            system.active[problem.further],
            problem.least_control_curvature + system.proximal,
        )
        softness = np.maximum(-system.diagonal[problem.further], 1 / (_STIFFEST * least))
        self._diagonal = system.diagonal[controls] + self._is_lumped * problem.curvature[controls]
        if system.curvature and isinstance(self._block, BorderedFactor):
            self._block.destroy()
            self._block = self._factor(problem.rows_on(controls))
        self._block.factorise(self._diagonal, np.where(self._active, -softness, DECOUPLED))
        #: The diagonal of E'βE for the sparse rows, in the user's units, and the energy of a multiplier.
        self.stiffness = (
            self._squares.transpose_times(self._active * self._is_sparse / softness) / self._scale**2
        )
        self.energy = softness + 1 / (1 + problem.largest_curvature)

    def solve(
        self, b: np.ndarray, on_rows: np.ndarray, out: np.ndarray, multipliers: np.ndarray | None
    ) -> np.ndarray:
        """b and `out` are in the user's units. Without `multipliers` only the smooth part is right."""
        (top, bottom), (first, work) = self._block.rhs, self._work
        np.multiply(b, self._scale, out=top)
        np.multiply(on_rows, self._active, out=bottom)
        first[:], rows = self._block.solve()
        if multipliers is not None:
            np.multiply(rows, self._active, out=multipliers)
        if multipliers is not None and not self._is_exact:
            # Add (C⁻¹ − L⁻¹)L·first, less what the rows forbid.
            np.multiply(first, self._diagonal, out=work)
            self._mass.solve(np.divide(work, self._scale, out=work), out)
            np.subtract(np.divide(out, self._scale, out=out), first, out=top)
            top *= self._diagonal
            bottom[:] = 0.0
            second, rows = self._block.solve()
            first += second
            np.add(multipliers, rows, out=multipliers, where=self._active)
        return np.multiply(first, self._scale, out=out)

    def view(self, viewer: PETSc.Viewer) -> None:
        self._block.view(viewer)

    def destroy(self) -> None:
        self._block.destroy()
        self._squares.destroy()
