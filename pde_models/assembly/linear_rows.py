"""The constraints and the piecewise-linear terms of one mesh, as matrices."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc import Absolute, Maximum
from pmm_petsc.backend.matrix import borrowed, stacked, times
from pmm_petsc.backend.parallel import mat_from_csr, vec_from
from pmm_petsc.backend.reductions import total


class Affine(NamedTuple):
    """matrix·x + offset. The Dirichlet data are in the offset."""

    matrix: PETSc.Mat
    offset: np.ndarray

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return times(self.matrix, x) + self.offset

    def transpose_times(self, values: np.ndarray) -> np.ndarray:
        with borrowed(self.matrix) as block:
            return block.transpose_times(values)


class Bounded(NamedTuple):
    rows: Affine
    lower: np.ndarray
    upper: np.ndarray

    def violation(self, x: np.ndarray) -> np.ndarray:
        values = self.rows(x)
        return abs(values - np.clip(values, self.lower, self.upper))


@dataclass
class LinearRows:
    """Their multipliers are kept in one array, with the solver's signs: the constraints', then the terms'."""

    comm: MPI.Intracomm
    constraints: list[Bounded] = field(default_factory=list)
    #: Sums of the absolute values of one piece, or of the larger of two.
    terms: list[tuple[Affine, ...]] = field(default_factory=list)
    #: What terms such as abs(u) add to the L1 weights.
    l1: np.ndarray | None = None

    @property
    def blocks(self) -> list[Affine]:
        """One for each part of the multipliers."""
        return [part.rows for part in self.constraints] + [pieces[0] for pieces in self.terms]

    @property
    def count(self) -> int:
        """On all ranks."""
        return sum(block.matrix.getSize()[0] for block in self.blocks)

    def split(self, multipliers: np.ndarray) -> list[np.ndarray]:
        """An empty array stands for zeros."""
        ends = np.cumsum([0, *(block.offset.size for block in self.blocks)])
        return np.split(multipliers if multipliers.size else np.zeros(ends[-1]), ends[1:])[:-1]

    def pull(self, multipliers: np.ndarray) -> np.ndarray:
        """What the rows add to the gradient of the Lagrangian."""
        shares = iter(self.split(multipliers))
        parts = [part.rows.transpose_times(-next(shares)) for part in self.constraints]
        for pieces, share in zip(self.terms, shares, strict=True):
            parts += [piece.transpose_times(w) for piece, w in zip(pieces, (share, 1 - share), strict=False)]
        return np.sum(parts, axis=0)

    def cost(self, x: np.ndarray) -> float:
        values = [[piece(x) for piece in pieces] for pieces in self.terms]
        own = sum((abs(v[0]) if len(v) == 1 else np.maximum(*v)).sum() for v in values)
        return total(self.comm, own + (0.0 if self.l1 is None else self.l1 @ abs(x)))

    def sides(self, b: np.ndarray, slack: np.ndarray | float = 0.0) -> dict[str, np.ndarray]:
        """Of the rows of A, with each constraint widened by its slack."""
        if not self.constraints:
            return {}
        pairs = list(zip(self.constraints, np.broadcast_to(slack, len(self.constraints)), strict=True))
        return {
            "b_lower": np.concatenate([b, *(c.lower - c.rows.offset - room for c, room in pairs)]),
            "b_upper": np.concatenate([b, *(c.upper - c.rows.offset + room for c, room in pairs)]),
        }

    def merged(self, new: dict[str, Any], data: dict[str, Any], cleanup: ExitStack) -> dict[str, Any]:
        """The arguments `new` of a `Problem`, out of all its `data`, with these rows among them.

        The keys "A" and "terms" say that those matrices are to be passed.
        """
        new = dict(new)
        if self.l1 is not None and "b" in new:
            new["l1"] = data["l1"] + self.l1
        if self.constraints and "b" in new:
            new |= self.sides(new.pop("b"))
        if self.constraints and "A" in new:
            new["A"] = stacked(data["A"], *(part.rows.matrix for part in self.constraints))
            cleanup.callback(new["A"].destroy)
        if "terms" in new:
            new["terms"] = []
            for pieces in self.terms:
                offsets = [vec_from(piece.offset, self.comm) for piece in pieces]
                for offset in offsets:
                    cleanup.callback(offset.destroy)
                parts = [part for p, d in zip(pieces, offsets, strict=True) for part in (p.matrix, d)]
                new["terms"].append((Absolute if len(pieces) == 1 else Maximum)(*parts))
        return new

    def restricted(self, restrict: Callable[[np.ndarray], np.ndarray]) -> "LinearRows":
        """The same few rows for coarse unknowns, given the transpose of their prolongation."""

        def coarse(fine: Affine) -> Affine:
            own = np.arange(*fine.matrix.getOwnershipRange())
            rows = (fine.transpose_times(1.0 * (own == row)) for row in range(fine.matrix.getSize()[0]))
            return Affine(from_dense_rows(list(map(restrict, rows)), own.size, self.comm), fine.offset)

        return LinearRows(
            self.comm,
            [part._replace(rows=coarse(part.rows)) for part in self.constraints],
            [tuple(map(coarse, pieces)) for pieces in self.terms],
            None if self.l1 is None else restrict(self.l1),
        )

    def destroy(self) -> None:
        for part in (
            *(part.rows for part in self.constraints),
            *(p for pieces in self.terms for p in pieces),
        ):
            part.matrix.destroy()


def from_dense_rows(rows: Sequence[np.ndarray], own: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """A matrix of which this rank has `own` rows, from its columns of all the rows."""
    transposed = mat_from_csr(sparse.csr_array(np.column_stack(rows)), own, comm)
    matrix = transposed.transpose(PETSc.Mat())
    transposed.destroy()
    return matrix
