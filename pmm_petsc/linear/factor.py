"""Sparse factorisations by MUMPS, which get more workspace when they run out."""

from __future__ import annotations

import os

from petsc4py import PETSc

from pmm_petsc.linear.blocks import Block, BlockSolver, Breakdown

_WORKSPACE_ERRORS = (-8, -9, -14, -15, -17, -20)  # values of INFOG(1) that a larger ICNTL(14) cures
_LARGE = 200_000  # rows from which a factor may not fit the machine


class Factor(BlockSolver):
    """LU, or LDL' of a symmetric block, with the given threshold for pivoting."""

    def __init__(self, block: Block, prefix: str, *, symmetric: bool = True, pivoting: float = 0.01) -> None:
        comm = block.mat.comm
        defaults: dict[str, object] = {
            "pc_type": "cholesky" if symmetric else "lu",
            "pc_factor_mat_solver_type": "mumps",
            "mat_mumps_cntl_1": pivoting,
        }
        if block.mat.getSize()[0] < _LARGE:
            defaults["mat_mumps_icntl_7"] = 6  # minimum degree, with dense rows put last
        else:
            # With a cap, too large a factor is an error that we can answer rather than a killed job.
            megabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**20
            defaults["mat_mumps_icntl_23"] = megabytes // 2
        if symmetric:
            block.mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            defaults["mat_mumps_icntl_12"] = 1  # keep to the ordering: do not pair pivots in advance
        if comm.size > 1:
            defaults["mat_mumps_icntl_20"] = 0  # distributed right-hand sides fail on ranks without rows
        super().__init__(block, prefix, defaults)

    def set_up(self) -> None:
        pc = self.ksp.getPC()
        for _ in range(10):
            super().set_up()
            if not pc.getFailedReason():
                return
            factor = pc.getFactorMatrix()
            error = factor.getMumpsInfog(1)
            if error not in _WORKSPACE_ERRORS:
                break
            factor.setMumpsIcntl(14, 2 * factor.getMumpsIcntl(14) + 50)
            self.block.mat.stateIncrease()
            pc.setFailedReason(PETSc.PC.FailedReason.NOERROR)
        raise Breakdown(f"MUMPS stopped with error {error}")
