"""Moving data between PETSc and NumPy, and raising errors on every rank."""

import mmap
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.dense_rows import columns_of, stored, stored_like

INFINITE_BOUND = 1e19  # Files write infinity as 1e20, and not always exactly.
_HOLLOW = "pmm_row_vec", "pmm_column_vec"


class Layout(NamedTuple):
    """The entries from `start` up to `stop` that this rank owns, out of `size`."""

    size: int
    start: int
    stop: int

    @classmethod
    def even(cls, size: int, comm: MPI.Intracomm) -> "Layout":
        """Split `size` entries as PETSc does by default."""
        share, extra = divmod(size, comm.size)
        start = comm.rank * share + min(comm.rank, extra)
        return cls(size, start, start + share + (comm.rank < extra))

    @classmethod
    def from_local_size(cls, local_size: int, comm: MPI.Intracomm) -> "Layout":
        sizes = np.empty(comm.size, dtype=np.int64)  # as PETSc keeps them for each Vec
        comm.Allgather(np.array(local_size, dtype=np.int64), sizes)
        start = int(sizes[: comm.rank].sum())
        return cls(int(sizes.sum()), start, start + int(local_size))

    @property
    def local_size(self) -> int:
        return self.stop - self.start


class Handover:
    """This rank's entries of a vector, for a reader who takes them without a copy. Nobody may change them."""

    def __init__(self, values: np.ndarray, comm: MPI.Intracomm) -> None:
        self._values, self.layout = [values], Layout.from_local_size(values.size, comm)

    def take(self) -> np.ndarray:
        """Once only, so that the entries live no longer than the reader needs them."""
        return self._values.pop()


def _first_fault(comm: MPI.Intracomm, message: str | None) -> str | None:
    """The message of the first rank that has one."""
    first = np.array(comm.size if message is None else comm.rank)
    comm.Allreduce(MPI.IN_PLACE, first, MPI.MIN)
    return comm.bcast(message, root=int(first)) if first < comm.size else None


def require(comm: MPI.Intracomm, holds: bool, message: str) -> None:
    """Raise ValueError on every rank, with the message of the first rank on which `holds` is false."""
    if (fault := _first_fault(comm, None if holds else message)) is not None:
        raise ValueError(fault)


@contextmanager
def shared_errors(comm: MPI.Intracomm) -> Iterator[None]:
    """Raise on every rank a ValueError that the block raises on any. The block must not communicate."""
    message = None
    try:
        yield
    except ValueError as error:
        message = str(error)
    require(comm, message is None, message or "")


def is_collective(error: Exception) -> bool:
    """False for errors that can strike one rank alone, after which it must make no collective call."""
    return not isinstance(error, MemoryError | OSError | PETSc.Error)


def call_back(comm: MPI.Intracomm, callback: Callable[[Any], Any], argument: Any) -> None:
    """Run the user's code. If it raises on some ranks only, the others raise an error that quotes it."""
    try:
        callback(argument)
    except Exception as error:
        if is_collective(error):
            _first_fault(comm, f"on rank {comm.rank} the callback raised {error!r}")
        raise
    if fault := _first_fault(comm, None):
        raise RuntimeError(fault)


def with_infinities(bounds: np.ndarray) -> np.ndarray:
    return np.where(abs(bounds) >= INFINITE_BOUND, np.copysign(np.inf, bounds), bounds)


def to_numpy(vec: PETSc.Vec) -> np.ndarray:
    """Gather a distributed Vec into a new array on every rank. Collective."""
    whole = np.empty(vec.getSize())
    vec.comm.tompi4py().Allgatherv(vec.array_r, (whole, np.diff(vec.getOwnershipRanges())))
    return whole


def vec_from(local_array: np.ndarray, comm: MPI.Intracomm) -> PETSc.Vec:
    """Make a Vec from a copy of each rank's entries."""
    vec = PETSc.Vec().create(comm)
    vec.setSizes((len(local_array), PETSc.DETERMINE))
    vec.setType(PETSc.Vec.Type.STANDARD)
    vec.array_w[:] = local_array
    return vec


def hollow_vec(sizes: tuple[int, int | None], comm: PETSc.Comm) -> PETSc.Vec:
    """A Vec for `placeArray`. Its own array is a mapping that is never touched, and so takes no memory."""
    untouched = np.frombuffer(mmap.mmap(-1, 8 * sizes[0] + 8, mmap.MAP_PRIVATE), count=sizes[0])
    return PETSc.Vec().createWithArray(untouched, size=sizes, comm=comm)


def hollow_vecs(mat: PETSc.Mat) -> tuple[PETSc.Vec, PETSc.Vec]:
    """New references to such Vecs for the rows and the columns. The Mat keeps them: each costs a gather."""
    for name, sizes in zip(_HOLLOW, mat.getSizes(), strict=True):
        if not mat.query(name):
            mat.compose(name, vec := hollow_vec(sizes, mat.comm))
            vec.destroy()
    return mat.query(_HOLLOW[0]), mat.query(_HOLLOW[1])


def apply_in_place(
    action: Callable[[PETSc.Vec, PETSc.Vec], Any],
    source: PETSc.Vec,
    x: np.ndarray,
    target: PETSc.Vec,
    out: np.ndarray,
) -> np.ndarray:
    source.placeArray(x)
    target.placeArray(out)
    try:
        action(source, target)
    finally:
        source.resetArray()
        target.resetArray()
    return out


def column_shifts(widths: Sequence[int], comm: MPI.Intracomm) -> tuple[np.ndarray, np.ndarray, int]:
    """For blocks side by side, with these local widths. By rank and block: the first of the block's columns
    that the rank owns, and what to add to those for their numbers in the whole. Then the whole width.
    """
    every = np.array(comm.allgather(list(widths)), dtype=PETSc.IntType).reshape(comm.size, -1)
    in_whole, in_block = np.cumsum(every).reshape(every.shape) - every, np.cumsum(every, axis=0) - every
    return in_block, (in_whole - in_block).astype(PETSc.IntType), int(every.sum())


def local_csr(mat: PETSc.Mat) -> sparse.csr_array:
    """Copy this rank's rows of an AIJ or a block matrix, with global column numbers."""
    if mat.getType() == PETSc.Mat.Type.PYTHON:
        return mat.getPythonContext().local_csr()
    if columns := columns_of(mat):
        entries = local_csr(rows := columns.transpose(PETSc.Mat()))
        rows.destroy()
        return entries
    indptr, indices, values = mat.getValuesCSR()
    return sparse.csr_array((values, indices, indptr), shape=(len(indptr) - 1, mat.getSize()[1]))


def with_entries_mapped(mat: PETSc.Mat, function: Callable[[np.ndarray], np.ndarray]) -> PETSc.Mat:
    """A new matrix, stored as this one is."""
    entries = local_csr(own := stored(mat))
    entries.data = function(entries.data)
    return stored_like(mat, mat_from_csr(entries, own.getLocalSize()[1], mat.comm.tompi4py()))


def for_each_field(csr: sparse.csr_array, fields: int) -> sparse.csr_array:
    """The matrix that applies `csr` to each of so many interleaved fields. Quicker than SciPy's `kron`."""
    rows, columns = csr.shape
    repeated = csr[np.arange(rows).repeat(fields)]
    field = np.tile(np.arange(fields, dtype=PETSc.IntType), rows).repeat(np.diff(repeated.indptr))
    indices = fields * repeated.indices.astype(PETSc.IntType, copy=False) + field
    return sparse.csr_array(
        (repeated.data, indices, repeated.indptr), shape=(fields * rows, fields * columns)
    )


def mat_from_csr(csr: sparse.csr_array, local_columns: int, comm: MPI.Intracomm) -> PETSc.Mat:
    """Make an AIJ matrix from a copy of each rank's rows, which have global column numbers."""
    if not csr.has_canonical_format:
        csr = csr.copy()
        csr.sum_duplicates()
    rows, columns = csr.shape
    arrays = (
        csr.indptr.astype(PETSc.IntType, copy=False),
        csr.indices.astype(PETSc.IntType, copy=False),
        csr.data.astype(PETSc.ScalarType, copy=False),
    )
    sizes = (rows, PETSc.DETERMINE), (local_columns, columns)
    if comm.size > 1:
        return PETSc.Mat().createAIJ(sizes, csr=arrays, comm=comm)
    view = PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm)
    mat = view.duplicate(copy=True)  # Faster than inserting row by row.
    view.destroy()
    return mat
