"""Block Gauss-Seidel over the parts of a mixed state, with an approximate Schur block for each multiplier.

A multiplier is a part without a diagonal, such as a pressure. For [A, B₁; B₂, 0] its Schur block is taken as

    S⁻¹  =  −diag(B₂ diag(A)⁻¹ B₁)⁻¹  −  (B₂ M B₁)⁻¹,

where the mobility M is the response of A to a uniform source, per unit of source. The first term is the
inverse mass that suits Stokes flow. The second suits Darcy flow, long channels and short time steps.
"""

from collections.abc import Sequence
from contextlib import closing
from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pmm_petsc.backend.hierarchy import Hierarchy
from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.backend.matrix import Block, submatrix, with_diagonal
from pmm_petsc.backend.reductions import anywhere, total, totals
from pmm_petsc.control.equation.null_space import MULTIPLIER_SHIFT, shift_off_constants, without_mean
from pmm_petsc.control.equation.state_solver import MatrixSolver
from pmm_petsc.problem.structure import Part, components

_FEW = 10  # unknowns of a multiplier, such as a mean value, whose Schur block is worth a sweep for each


class Splitting(NamedTuple):
    """The parts, with the multipliers last, and the weights of the states."""

    parts: Sequence[Part]
    multipliers: int
    weights: np.ndarray


def _is_nearly_free(block: Block, field: slice) -> bool:
    """Whether a constant costs no more than the slight shift of a free multiplier."""
    constant = np.zeros(block.shape[0])
    constant[field] = 1.0
    image, diagonal = np.abs(block.times(constant)[field]), np.abs(block.diagonal()[field])
    return not anywhere(block.mat.comm.tompi4py(), (image > 2 * MULTIPLIER_SHIFT * diagonal).any())


class _Cycle:
    """Multigrid on a diagonal block, which is shifted if it is singular. Frees the block."""

    def __init__(self, block: Block, part: Part, weights: np.ndarray, prefix: str) -> None:
        self.block, fields = block, components(part.block_size)
        self.destroy = block.destroy
        try:
            if anywhere(block.mat.comm.tompi4py(), not block.diagonal().all()):
                raise Breakdown("a part of the state has some zeros on its diagonal")
            if any(_is_nearly_free(block, field) for field in fields):
                shift_off_constants(block, fields, weights, prefix)
            with closing(Hierarchy(part.prolongations)) as hierarchy:
                solver = MatrixSolver(block, prefix, True, False, hierarchy)
            self.solve, self.destroy = solver.solve, solver.destroy
            solver.set_up()
        except Breakdown:
            self.destroy()
            raise


class _SchurCycle:
    def __init__(self, laplacian: _Cycle, diagonal: np.ndarray) -> None:
        self._laplacian, self._diagonal, self.destroy = laplacian, diagonal, laplacian.destroy
        self._work = np.empty(diagonal.size)

    def solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._laplacian.solve(b, out)
        out += np.divide(b, self._diagonal, out=self._work)
        return np.negative(out, out=out)


class _DenseSchur:
    def __init__(self, comm: MPI.Intracomm, own_rows: np.ndarray) -> None:
        self._comm, self._first = comm, comm.scan(len(own_rows)) - len(own_rows)
        self._inverse = np.linalg.pinv(np.vstack(comm.allgather(own_rows)))
        self._whole = np.empty(len(self._inverse))

    def solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        own = slice(self._first, self._first + b.size)
        self._whole[:] = 0.0
        self._whole[own] = b
        self._comm.Allreduce(MPI.IN_PLACE, self._whole)
        return np.matmul(self._inverse[own], self._whole, out=out)

    def destroy(self) -> None:
        pass


class _Stage(NamedTuple):
    entries: np.ndarray
    rows: Block | None  # of the operator, which couple this part to those before it
    solver: _Cycle | _SchurCycle | _DenseSchur
    work: np.ndarray


class Sweep:
    """`norm` weighs the states so that the parts count alike, whatever their units."""

    def __init__(self, K: Block, splitting: Splitting, prefix: str) -> None:
        self._K, self._weights, self._prefix = K, splitting.weights, prefix
        self._comm, size = K.mat.comm.tompi4py(), K.shape[0]
        self._stages: list[_Stage] = []
        self._mobility, self._inverse_diagonal, self.norm = np.zeros((3, size))
        try:
            for number, part in enumerate(splitting.parts):
                self._add(part, is_multiplier=number >= len(splitting.parts) - splitting.multipliers)
        except Breakdown:
            self.destroy()
            raise

    def _add(self, part: Part, is_multiplier: bool) -> None:
        K, index, weights = self._K, np.flatnonzero(part.mask), self._weights[part.mask]
        solver: _Cycle | _SchurCycle | _DenseSchur
        if is_multiplier:
            few = total(self._comm, index.size) <= _FEW
            solver = self._dense_schur(index) if few else self._schur_cycle(part, weights)
        else:
            block = Block(with_diagonal(submatrix(K.mat, part.mask, part.mask, part.block_size)))
            solver = _Cycle(block, part, weights, self._prefix)
            inverse = self._inverse_diagonal[index] = 1 / block.diagonal()
            response = np.abs(solver.solve(weights.copy())) / weights
            self._mobility[index] = np.copysign(np.maximum(response, np.abs(inverse)), inverse)
        rows = Block(submatrix(K.mat, part.mask, np.ones_like(part.mask))) if self._stages else None
        self._stages.append(_Stage(index, rows, solver, np.empty((2, index.size))))

        # An error e of a part whose solver has the gain g has an energy of about ‖e‖²/g.
        ramp = self._comm.rank + np.linspace(0, 1, index.size)
        for field in components(part.block_size):
            probe = np.zeros(index.size)
            probe[field] = (
                without_mean(K, ramp, [field], weights)[field] if isinstance(solver, _SchurCycle) else 1.0
            )
            response = solver.solve(weights * probe, np.empty(index.size))[field]
            out, given = totals(self._comm, weights[field] @ response**2, weights @ probe**2)
            self.norm[index[field]] = np.sqrt(weights[field] * np.sqrt(given / out if out else 1.0))

    def _schur_cycle(self, part: Part, weights: np.ndarray) -> _SchurCycle:
        primal = self._mobility != 0
        with (
            Block(submatrix(self._K.mat, part.mask, primal)) as rows,
            Block(submatrix(self._K.mat, primal, part.mask)) as columns,
        ):

            def product(middle: np.ndarray) -> Block:
                with Block(rows.scaled(np.ones(rows.shape[0]), middle[primal])) as weighted:
                    return Block(with_diagonal(weighted.mat.matMult(columns.mat)))

            with product(self._inverse_diagonal) as simple:
                diagonal = simple.diagonal()
            laplacian = product(self._mobility)
        with Block(submatrix(self._K.mat, part.mask, part.mask)) as own:  # a shift, if there is any
            diagonal -= own.diagonal()
            laplacian.mat.axpy(-1.0, own.mat, PETSc.Mat.Structure.DIFFERENT)
        # A multiplier that only Dirichlet values meet, as in a corner, is free. It gets a typical entry.
        entries, missing = laplacian.diagonal(), diagonal == 0
        count, *sums = totals(self._comm, (~missing).sum(), diagonal.sum(), entries.sum())
        diagonal[missing], entries[missing] = np.divide(sums, count or 1.0)
        laplacian.set_diagonal(entries)
        return _SchurCycle(
            _Cycle(laplacian, part._replace(block_size=1, prolongations=()), weights, self._prefix), diagonal
        )

    def _dense_schur(self, index: np.ndarray) -> _DenseSchur:
        first, count = self._comm.scan(index.size) - index.size, int(total(self._comm, index.size))
        schur = np.empty((index.size, count))
        for column in range(count):
            unit = np.zeros(self._K.shape[0])
            unit[index[first + np.arange(index.size) == column]] = 1.0
            unit -= self.solve(self._K.times(unit), np.empty(unit.size))
            schur[:, column] = self._K.times(unit)[index]
        return _DenseSchur(self._comm, schur)

    def solve(self, b: np.ndarray, out: np.ndarray) -> np.ndarray:
        out[:] = 0.0
        for index, rows, solver, (rhs, solution) in self._stages:
            b.take(index, out=rhs, mode="clip")
            if rows is not None:
                rhs -= rows.times(out, solution)
            out[index] = solver.solve(rhs, solution)
        return out

    def destroy(self) -> None:
        for stage in self._stages:
            stage.solver.destroy()
            if stage.rows is not None:
                stage.rows.destroy()
