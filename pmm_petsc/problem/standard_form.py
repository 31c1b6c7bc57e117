"""The form that the solver reads: one matrix, and one kind of function for its rows and for the unknowns."""

from __future__ import annotations

from collections.abc import Sequence, Set
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.matrix import stacked, times
from pmm_petsc.backend.membership import Membership
from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr, shared_errors
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.requirements import check_index_range
from pmm_petsc.backend.tiles import block_matrix, lengths, spans, tiling_of
from pmm_petsc.nonsmooth.groups import Groups
from pmm_petsc.nonsmooth.piecewise import Piecewise
from pmm_petsc.problem.structure import Structure


@dataclass(frozen=True, eq=False)
class StandardForm:
    """minimise constant + c'x + x'Qx/2 + variables(x) + rows(Gx).

    Arrays hold this rank's entries and must not be changed. The matrices belong to the Problem, which
    frees them when an update replaces them.
    """

    comm: MPI.Intracomm
    c: np.ndarray
    constant: float
    Q: PETSc.Mat | None
    convexity: float  # Q is at least this share of its diagonal; 0 if no share is known.
    G: PETSc.Mat  # On each rank its rows of A, then of C, then of each term.
    variables: Piecewise
    rows: Piecewise
    blocks: tuple[slice, ...]  # Where A, C and each term are among this rank's rows of G.
    weights: np.ndarray | None
    structure: Structure | None  # Of a control problem.
    matrix_version: int = 0  # Changes with Q, G, the weights or the structure.
    operator_version: int = 0  # Changes with A, the states, or what solves for them.
    groups: Groups | None = None  # Their norms are added to the objective.

    @property
    def slopes(self) -> np.ndarray:
        """With which the terms of each unknown pull it to zero."""
        if self.groups is None:
            return self.variables.right
        return self.variables.right + np.bincount(self.groups.entries, self.groups.weights, self.c.size)

    def about(self, origin: np.ndarray) -> StandardForm:
        """For x − origin, but for the constant."""
        c, one = self.c if self.Q is None else self.c + times(self.Q, origin), np.ones(1)
        rows = self.rows.in_units(times(self.G, origin), one, 1.0)
        return replace(self, c=c, variables=self.variables.in_units(origin, one, 1.0), rows=rows)


@dataclass(frozen=True, eq=False)
class RowBlock:
    """A part of the objective: rows(matrix x) + linear'x + constant."""

    matrix: PETSc.Mat | None
    rows: Piecewise
    linear: np.ndarray | None = None
    constant: float = 0.0


def piecewise(
    size: int,
    *,
    lower: ArrayLike | None = None,
    upper: ArrayLike | None = None,
    kink: ArrayLike = 0.0,
    left: ArrayLike = 0.0,
    right: ArrayLike = 0.0,
) -> Piecewise:
    """Make a Piecewise of read-only views, in which scalars take no memory."""
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    return Piecewise(*(np.broadcast_to(values, size) for values in (lower, upper, kink, left, right)))


def absolute_block(C: PETSc.Mat, d: np.ndarray) -> RowBlock:
    return RowBlock(C, piecewise(C.getLocalSize()[0], kink=-d, left=-1.0, right=1.0))


def maximum_block(
    C1: PETSc.Mat, d1: np.ndarray, C2: PETSc.Mat, d2: np.ndarray, comm: MPI.Intracomm
) -> RowBlock:
    """Write max(s, t) as t + max(s - t, 0), with a new matrix."""
    local_rows = C1.getLocalSize()[0]
    column_sums, ones = C2.createVecs()
    ones.set(1.0)
    C2.multTranspose(ones, column_sums)
    linear = column_sums.array_r.copy()
    ones.destroy()
    column_sums.destroy()
    return RowBlock(
        _difference(C1, C2, comm),
        piecewise(local_rows, kink=d2 - d1, right=1.0),
        linear,
        comm.allreduce(float(np.broadcast_to(d2, local_rows).sum())),
    )


def _difference(C1: PETSc.Mat, C2: PETSc.Mat, comm: MPI.Intracomm) -> PETSc.Mat:
    first, second = tiling_of(C1), tiling_of(C2)
    if not (
        first and second and not anywhere(comm, (first.rows, first.columns) != (second.rows, second.columns))
    ):
        return mat_from_csr(local_csr(C1) - local_csr(C2), C1.getLocalSize()[1], comm)
    tiles = first.tiles + [tile._replace(factor=-tile.factor) for tile in second.tiles]
    return block_matrix(tiles, lengths(first.rows), lengths(first.columns), comm)


def build_standard_form(
    data: dict[str, Any],
    changed: Set[str],
    previous: StandardForm | None,
    layouts: dict[str, Layout],
    comm: MPI.Intracomm,
) -> StandardForm:
    """Put together this rank's part of each argument, keeping the previous G if its blocks are unchanged."""
    size = layouts["x"].local_size
    d, l1, constant = (0.0 if data[name] is None else data[name] for name in ("d", "l1", "constant"))
    blocks = [
        RowBlock(data["A"], piecewise(layouts["A"].local_size, lower=data["b_lower"], upper=data["b_upper"])),
        RowBlock(data["C"], piecewise(layouts["C"].local_size, kink=-d, right=1.0)),
        *data["terms"],
    ]
    rows, slices = stack_rows(blocks)
    c = sum((block.linear for block in blocks if block.linear is not None), start=_full(data["c"], size))
    restack = changed & {"A", "C", "terms"}
    new_operator = changed & {"A", "states", "prolongations", "state_solver"}
    new_matrices = restack or new_operator or changed & {"Q", "weights", "controls"}
    return StandardForm(
        comm=comm,
        c=c,
        constant=comm.bcast(float(constant)) + sum(block.constant for block in blocks),
        Q=data["Q"],
        convexity=0.0 if data["Q"] is None else data["convexity"],
        G=previous.G if previous and not restack else stack_matrices(blocks, layouts["x"], comm),
        variables=piecewise(size, lower=data["lower"], upper=data["upper"], left=_negated(l1), right=l1),
        rows=rows,
        blocks=slices,
        weights=None if data["weights"] is None else _full(data["weights"], size),
        structure=previous.structure if previous and not new_matrices else Structure.of(data),
        matrix_version=previous.matrix_version + bool(new_matrices) if previous else 0,
        operator_version=previous.operator_version + bool(new_operator) if previous else 0,
        groups=previous.groups
        if previous and not changed & {"groups", "group_l1"}
        else _groups(data, size, comm),
    )


def _groups(data: dict[str, Any], size: int, comm: MPI.Intracomm) -> Groups | None:
    if data["groups"] is None or data["group_l1"] is None:
        return None
    labels, weights = _full(data["groups"], size), _full(data["group_l1"], size)
    entries = np.flatnonzero((labels >= 0) & (weights > 0))
    if not anywhere(comm, entries.size > 0):
        return None
    return Groups(Membership(labels[entries], size, comm), entries, weights[entries])


def _negated(values: np.ndarray | float) -> np.ndarray:
    """Pages of zeros that are never written take no memory."""
    return np.negative(values, out=np.zeros(np.shape(values)), where=np.not_equal(values, 0))


def _full(values: np.ndarray, size: int) -> np.ndarray:
    return values if values.ndim else np.full(size, values)


def stack_matrices(blocks: Sequence[RowBlock], unknowns: Layout, comm: MPI.Intracomm) -> PETSc.Mat:
    """Stack the blocks rank by rank, in a new matrix unless one block has all the rows."""
    matrices = [block.matrix for block in blocks if block.matrix is not None and block.matrix.getSize()[0]]
    if len(matrices) == 1:
        return matrices[0]
    if matrices and tiling_of(matrices[0]):
        return stacked(*matrices)
    parts = [local_csr(matrix) for matrix in matrices]
    with shared_errors(comm):
        rows, nonzeros = sum(matrix.getSize()[0] for matrix in matrices), sum(part.nnz for part in parts)
        check_index_range("the stack of A, C and terms", rows, nonzeros)
    stack = sparse.vstack(parts, format="csr") if parts else sparse.csr_array((0, unknowns.size))
    parts.clear()  # Make room for PETSc's copy.
    return mat_from_csr(stack, unknowns.local_size, comm)


def stack_rows(blocks: Sequence[RowBlock]) -> tuple[Piecewise, tuple[slice, ...]]:
    """Join the blocks' functions, and say where each is."""
    slices = tuple(spans(len(block.rows.kink) for block in blocks))
    parts = [block.rows for block in blocks if len(block.rows.kink)] or [blocks[0].rows]
    if len(parts) == 1:
        return parts[0], slices
    joined = (np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Piecewise))
    return Piecewise(*joined), slices
