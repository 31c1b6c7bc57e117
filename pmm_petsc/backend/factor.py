"""Sparse factorisations by MUMPS, which get more workspace when they run out."""

import numpy as np
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from pmm_petsc.backend.ksp import BlockSolver, Breakdown, OutOfMemory
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.backend.reductions import maxima

_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)  # values of INFOG(1) that a larger ICNTL(14) cures
_MEMORY_ERRORS = (-5, -7, -13, -19)
_MARGIN = "mat_mumps_icntl_14"  # per cent of workspace beyond the estimate
_CAP = "mat_mumps_icntl_23"  # megabytes on each rank. MUMPS allocates all of them, needed or not.
_CAP_ERROR = -19  # INFOG(1) if the cap is too low
_SMALL = 2_000  # rows below which even a dense factor takes no memory to speak of
_FIRST_CAP, _CAP_PER_ENTRY = 128, 2e-4  # megabytes, and more for each entry: enough for a PDE in the plane
_CAP_GROWTH = 1.3  # over MUMPS's estimate, or over a cap that was too low
_THIN = 12_000  # flops a row below which MUMPS spends more on its tree than on arithmetic
_PETSC_LDL = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "amd", "pc_factor_zeropivot": 1e-300}
_LEAST_RAISE, _LARGEST_MARGIN = 50, 10_000  # per cent; beyond that, workspace is not the trouble
_MEMORY_SHARE = 0.8  # of what is free, which leaves room for the iteration's vectors
# The `bulk` from which METIS repays its slower analysis in a few factors. A Newton matrix has it on a cube
# of 10³ cells, and on no square below about 500².
_WORTH_DISSECTING = 200
_DENSE_ROW = 20  # times the mean count of entries: a border, which an ordering puts last
PDE_PIVOTING = 1e-4  # threshold for Newton matrices with a state operator; a larger one delays many pivots


class Factor(BlockSolver):
    """LU, or LDL' of a symmetric block, with the given threshold for pivoting.

    On one rank, a thin factor that is computed again and again moves to PETSc's own LDL'. One that
    `is_busy`, with tens of solves for each of several factorisations, repays nested dissection at any size.
    """

    def __init__(
        self,
        block: Block,
        prefix: str,
        *,
        symmetric: bool = True,
        pivoting: float = 0.01,
        is_busy: bool = False,
    ) -> None:
        comm, self._rows = block.mat.comm, block.mat.getSize()[0]
        defaults: dict[str, object] = {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": pivoting,
            # Only the matrices of PDEs are pivoted, and minimum fill halves their work. Others may have
            # dense rows, which this kind of minimum degree puts last.
            "mat_mumps_icntl_7": 2 if pivoting else 6,
        }
        may_dissect = pivoting and self._rows > _SMALL and PETSc.Sys.hasExternalPackage("metis")
        if may_dissect and (is_busy or bulk(block.mat) > _WORTH_DISSECTING):
            defaults["mat_mumps_icntl_7"] = 5
        # With a cap, too large a factor is an error that we can answer rather than a killed job.
        self._cap = 0
        if self._rows > _SMALL and not PETSc.Options().hasName(prefix + _CAP):
            free = _free_megabytes(comm)
            if 8e-6 * self._rows**2 > free:
                entries = block.mat.getInfo(PETSc.Mat.InfoType.GLOBAL_MAX)["nz_used"]
                defaults[_CAP] = self._cap = min(int(_FIRST_CAP + _CAP_PER_ENTRY * entries), free)
        if symmetric:
            block.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            defaults["mat_mumps_icntl_12"] = 1  # keep to the ordering: do not pair pivots in advance
        if comm.size > 1:  # MUMPS takes a distributed right-hand side only if every rank has a part of it
            defaults["mat_mumps_icntl_20"] = 10 if np.diff(block.mat.getOwnershipRanges()).all() else 0
        chosen_by_us = not PETSc.Options().hasName(prefix + "pc_factor_mat_solver_type")
        super().__init__(block, prefix, defaults)
        self._may_move = (
            chosen_by_us and comm.size == 1 and not pivoting and PETSc.Sys.hasExternalPackage("amd")
        )
        self._flops = self._rows**3 / 3

    def set_up(self) -> None:
        if self._may_move and self._flops < _THIN * self._rows:
            self._may_move = False
            self._free_ksp()
            self._create(self.options.options_prefix, _PETSC_LDL)
        pc = self.ksp.getPC()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        super().set_up()
        by_mumps = pc.getFactorSolverType() == "mumps"
        while pc.getFailedReason():
            factor = pc.getFactorMatrix()
            error, margin = (factor.getMumpsInfog(1), factor.getMumpsIcntl(14)) if by_mumps else (0, 0)
            estimate = factor.getMumpsInfog(16) if by_mumps else 0
            factor.destroy()
            self.ksp.reset()  # PETSc silently skips every later factorisation once MUMPS has failed
            raised = (error == _CAP_ERROR or error in _WORKSPACE_ERRORS) and self._raise_cap(estimate)
            if (error in _MEMORY_ERRORS and not raised) or margin > _LARGEST_MARGIN:
                raise OutOfMemory(f"MUMPS ran out of memory, with error {error}")
            if error in _WORKSPACE_ERRORS:
                self.options.set_default_parameter(_MARGIN, margin)
                self.options.parameters[_MARGIN] = 2 * max(margin, 0) + _LEAST_RAISE  # over the user's too
            elif not raised:
                raise Breakdown(f"MUMPS stopped with error {error}" if error else "zero pivot")
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            super().set_up()
        if by_mumps:
            self._flops = pc.getFactorMatrix().getMumpsRinfog(3)

    def _raise_cap(self, estimate: int) -> bool:
        """Allow MUMPS what its analysis asks for, if the cap is ours and that much is free."""
        if not self._cap:
            return False
        cap = min(int(_CAP_GROWTH * max(estimate, self._cap)), _free_megabytes(self.block.mat.comm))
        if cap <= self._cap:
            return False
        self.options.parameters[_CAP] = self._cap = cap
        return True


def bulk(mat: PETSc.Mat) -> float:
    """The cube of a separator over the count of entries, which grows as a factor's flops for each entry.

    The separator is the mean front of a breadth-first search. Each rank searches its own rows, and the whole
    is judged as if it were flat.
    """
    own = mat.getDiagonalBlock()
    starts, columns, values = own.getValuesCSR()
    own.destroy()
    counts, found = np.diff(starts), 0.0
    if columns.size:
        is_dense = counts > _DENSE_ROW * counts.mean()
        last = int(np.argmax(counts * ~is_dense))
        columns[np.repeat(is_dense, counts)] = last  # or they would join everything in two steps
        graph = sparse.csr_array((values, columns, starts), shape=(counts.size,) * 2)
        for _ in range(2):  # the second search starts at an end of the mesh
            order, parents = breadth_first_order(graph, last)
            last = order[-1]
        fronts = 0
        while last >= 0:
            last, fronts = parents[last], fronts + 1
        found = (order.size / fronts) ** 3 / columns.size
    return float(maxima(mat.comm.tompi4py(), np.array([found]))[0] * mat.comm.size**0.5)


def _free_megabytes(comm: PETSc.Comm) -> int:
    return max(int(_MEMORY_SHARE * free_bytes(comm.tompi4py()) / 1e6), 1)  # to MUMPS, 0 means no cap
