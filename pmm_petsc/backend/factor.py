"""Sparse factorisations by MUMPS, which get more workspace when they run out."""

import os

from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.ksp import BlockSolver, Breakdown, OutOfMemory
from pmm_petsc.backend.matrix import Block

_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)  # values of INFOG(1) that a larger ICNTL(14) cures
_MEMORY_ERRORS = (-5, -7, -13, -19)
_MARGIN = "mat_mumps_icntl_14"  # per cent of workspace beyond the estimate
_LARGE = 200_000  # rows from which a factor may not fit the machine
_THIN = 12_000  # flops a row below which MUMPS spends more on its tree than on arithmetic
_PETSC_LDL = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "amd", "pc_factor_zeropivot": 1e-300}
_LEAST_RAISE, _LARGEST_MARGIN = 50, 10_000  # per cent; beyond that, workspace is not the trouble
_MEMORY_SHARE = 2 / 3  # of the machine's, which leaves room for the problem itself
PDE_PIVOTING = 1e-4  # threshold for Newton matrices with a state operator; a larger one delays many pivots


class Factor(BlockSolver):
    """LU, or LDL' of a symmetric block, with the given threshold for pivoting.

    On one rank, a thin factor that is computed again and again moves to PETSc's own LDL'.
    """

    def __init__(self, block: Block, prefix: str, *, symmetric: bool = True, pivoting: float = 0.01) -> None:
        comm, self._rows = block.mat.comm, block.mat.getSize()[0]
        defaults: dict[str, object] = {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": pivoting,
            # Only the matrices of PDEs are pivoted, and minimum fill halves their work. Others may have
            # dense rows, which this kind of minimum degree puts last.
            "mat_mumps_icntl_7": 2 if pivoting else 6,
        }
        if self._rows > _LARGE:
            # With a cap, too large a factor is an error that we can answer rather than a killed job.
            megabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20
            node = comm.tompi4py().Split_type(MPI.COMM_TYPE_SHARED)
            defaults["mat_mumps_icntl_23"] = int(_MEMORY_SHARE * megabytes / node.size)
            node.Free()
        if symmetric:
            block.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            defaults["mat_mumps_icntl_12"] = 1  # keep to the ordering: do not pair pivots in advance
        if comm.size > 1:
            defaults["mat_mumps_icntl_20"] = 0  # distributed right-hand sides fail on ranks without rows
        chosen_by_us = not PETSc.Options().hasName(prefix + "pc_factor_mat_solver_type")
        super().__init__(block, prefix, defaults)
        self._may_move = (
            chosen_by_us and comm.size == 1 and not pivoting and PETSc.Sys.hasExternalPackage("amd")
        )
        self._flops = self._rows**3 / 3

    def set_up(self) -> None:
        if self._may_move and self._flops < _THIN * self._rows:
            self._may_move = False
            self.ksp.destroy()
            self._create(self.options.options_prefix, _PETSC_LDL)
        pc = self.ksp.getPC()
        pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        super().set_up()
        by_mumps = pc.getFactorSolverType() == "mumps"
        while pc.getFailedReason():
            factor = pc.getFactorMatrix()
            error, margin = (factor.getMumpsInfog(1), factor.getMumpsIcntl(14)) if by_mumps else (0, 0)
            self.ksp.reset()  # PETSc silently skips every later factorisation once MUMPS has failed
            if error in _MEMORY_ERRORS or margin > _LARGEST_MARGIN:
                raise OutOfMemory(f"MUMPS ran out of memory, with error {error}")
            if error not in _WORKSPACE_ERRORS:
                raise Breakdown(f"MUMPS stopped with error {error}" if error else "zero pivot")
            self.options.set_default_parameter(_MARGIN, margin)
            self.options.parameters[_MARGIN] = 2 * max(margin, 0) + _LEAST_RAISE  # over the user's value too
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
            super().set_up()
        if by_mumps:
            self._flops = pc.getFactorMatrix().getMumpsRinfog(3)
