"""Conversion of users' arguments, and their distribution over the ranks."""

import copy
import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.matrix import as_aij
from pmm_petsc.backend.parallel import Handover, Layout, local_csr, mat_from_csr, require, shared_errors
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.requirements import check_index_range
from pmm_petsc.backend.tiles import from_nest, is_aij, tiles_of, tiling_of
from pmm_petsc.problem import checks
from pmm_petsc.problem.structure import Part, union
from pmm_petsc.problem.terms import Vector

SEQUENCES = ("terms", "prolongations", "state_solver", "steps")  # These stay as they are given.
INDEX_SETS = ("states", "controls")


class Argument(NamedTuple):
    """A named value, and the index set that each of its axes runs over, such as ("A", "x") for A."""

    name: str
    value: Any
    axes: tuple[str, ...]


def find_communicator(
    arguments: Sequence[Argument], comm: MPI.Intracomm | PETSc.Comm | None
) -> MPI.Intracomm:
    """Return `comm`, else the communicator of the first PETSc argument, else COMM_WORLD."""
    if comm is None:
        objects = (value for _, value, _ in arguments if isinstance(value, PETSc.Object) and value)
        comm = next((value.comm for value in objects), PETSc.COMM_WORLD).tompi4py()
        # PETSc frees its private duplicate of a communicator along with the last object on it.
        return MPI.COMM_WORLD if checks.same_ranks(comm, MPI.COMM_WORLD) else comm
    if isinstance(comm, PETSc.Comm) and comm:
        return comm.tompi4py()
    if not isinstance(comm, MPI.Intracomm) or comm == MPI.COMM_NULL:
        raise ValueError("comm must be an mpi4py or PETSc communicator that includes this rank")
    return comm


def convert(arguments: Sequence[Argument], comm: MPI.Intracomm) -> list[Argument]:
    """Turn each value into a PETSc object, a real array or a CSR array, which may share the user's memory."""
    with shared_errors(comm):
        converted = [argument._replace(value=_convert(argument, comm)) for argument in arguments]
    if comm.size > 1:
        mine = {name: _fingerprint(value) for name, value, _ in converted}
        first = comm.bcast(mine)
        differing = ", ".join(name for name in first | mine if first.get(name) != mine.get(name))
        advice = "give the whole array on every rank, or a distributed Vec or Mat"
        require(comm, not differing, f"{differing} must be the same on every rank: {advice}")
    return converted


def _convert(argument: Argument, comm: MPI.Intracomm) -> Any:
    name, value, axes = argument
    if name == "prolongations":
        for levels in value:
            checks.check_prolongations(levels, comm)
    if name in INDEX_SETS and isinstance(value, list | tuple) and any(isinstance(v, PETSc.IS) for v in value):
        for part in value:
            checks.check_petsc_object(name, part, PETSc.IS, comm)
        return tuple(value)
    if value is None or name in SEQUENCES or isinstance(value, Handover):
        return value
    if isinstance(value, PETSc.Object):
        expected = PETSc.IS if name in INDEX_SETS else (float, PETSc.Vec, PETSc.Mat)[len(axes)]
        checks.check_petsc_object(name, value, expected, comm)
        return value
    if sparse.issparse(value):
        check_index_range(name, *value.shape, value.nnz)
        if len(axes) == value.ndim == 2:
            return _csr(name, value)
        if sum(size != 1 for size in value.shape) > 1:
            raise ValueError(f"{name} must be a vector, but has shape {value.shape}")
        value = value.toarray()
    array = _real_array(name, value)
    if name in INDEX_SETS and (array.dtype != bool or array.ndim == 0):
        raise ValueError(f"{name} must be a PETSc IS or a boolean mask")
    if len(axes) == 2:
        if array.ndim != 2 and array.shape != (0,):
            raise ValueError(f"{name} must be a matrix, but has shape {array.shape}")
        return array
    if sum(size != 1 for size in array.shape) > len(axes):
        raise ValueError(f"{name} must be a {'vector' if axes else 'number'}, but has shape {array.shape}")
    return array.reshape(-1 if axes and array.ndim else ())


def _real_array(name: str, value: Any) -> np.ndarray:
    if np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    try:
        array = np.asarray(value)
        kinds = set(map(type, array.flat)) if array.dtype == object else None
        if kinds is not None and not any(
            issubclass(kind, str | bytes | np.complexfloating) for kind in kinds
        ):
            array = array.astype(float)
    except (TypeError, ValueError, OverflowError) as error:
        raise ValueError(f"{name} must be an array of real numbers: {error}") from error
    check_index_range(name, *array.shape, array.size)
    if array.dtype.kind not in "biuf":
        found = "text" if array.dtype.kind in "SUT" else array.dtype.name
        raise ValueError(f"{name} must hold real numbers, not {found}")
    return array


def _csr(name: str, matrix: Any) -> sparse.csr_array:
    # SciPy's astype would add up duplicates in the user's matrix, and in a type that may overflow.
    if matrix.format != "csr":
        matrix = matrix.tocoo()
    values = _real_array(name, matrix.data)
    if values.dtype != bool:
        values = values.astype(float, copy=False)
    try:
        if matrix.format == "coo":
            return sparse.csr_array((values, (matrix.row, matrix.col)), shape=matrix.shape)
        csr = sparse.csr_array((values, matrix.indices, matrix.indptr), shape=matrix.shape)
        csr.check_format()
    except ValueError as error:
        raise ValueError(f"{name} is not a valid sparse matrix: {error}") from error
    if not csr.has_canonical_format:
        # Many of SciPy's operations sort the entries in place, and these arrays may be the user's.
        csr = csr.copy()
        csr.sum_duplicates()
    return csr


def _fingerprint(value: Any) -> Any:
    """Summarise a value for comparison between ranks; in single precision, as their round-off may differ."""
    if isinstance(value, int):  # The steps.
        return value
    if value is None or isinstance(value, PETSc.Object):
        return type(value).__name__
    if isinstance(value, tuple):  # The classes of the terms, or the prolongations.
        return repr([item if isinstance(item, type) else type(item) for item in value])
    if not hasattr(value, "shape"):
        return type(value).__name__
    if sparse.issparse(value):
        return value.shape, *map(_fingerprint, (value.indptr, value.indices, value.data))
    with np.errstate(over="ignore"):
        return value.shape, zlib.crc32(np.ascontiguousarray(value, dtype=np.float32).ravel().data)


def find_layouts(
    arguments: Sequence[Argument], known: dict[str, Layout], comm: MPI.Intracomm
) -> dict[str, Layout]:
    """Lay out each index set as in `known`, else like the PETSc arguments, else evenly."""
    sizes = {axis: (layout.size, "the problem") for axis, layout in known.items()}
    layouts = {axis: (layout, "the problem") for axis, layout in known.items()}
    with shared_errors(comm):
        for name, value, axes in arguments:
            units = ("rows", "columns") if len(axes) == 2 else ("entries",)
            for axis, unit, extent in zip(axes, units, _extents(value), strict=False):
                size = extent.size if isinstance(extent, Layout) else extent
                expected, source = sizes.setdefault(axis, (size, name))
                if size != expected:
                    raise ValueError(f"{name} has {size} {unit}, but {source} calls for {expected}")
                if isinstance(extent, Layout):
                    layout, source = layouts.setdefault(axis, (extent, name))
                    if extent.local_size != layout.local_size:
                        raise ValueError(
                            f"the layout of {name} differs from that of {source}: rank {comm.rank} "
                            f"owns {extent.local_size} of its {unit}, not {layout.local_size}"
                        )
    even = {axis: Layout.even(size, comm) for axis, (size, _) in sizes.items()}
    return even | {axis: layout for axis, (layout, _) in layouts.items()}


def _extents(value: Any) -> tuple[Layout | int, ...]:
    """The layout of each axis of a distributed value, or the size of each axis of a global one."""
    if isinstance(value, Handover):
        return (value.layout,)
    if isinstance(value, PETSc.Vec):
        return (Layout(value.getSize(), *value.getOwnershipRange()),)
    if isinstance(value, PETSc.Mat):
        rows, columns = value.getSize()
        return Layout(rows, *value.getOwnershipRange()), Layout(columns, *value.getOwnershipRangeColumn())
    return getattr(value, "shape", ())


def local_values(value: PETSc.Vec | Handover | np.ndarray, layout: Layout) -> np.ndarray:
    """Copy this rank's entries of a converted vector. A scalar stays a scalar."""
    if isinstance(value, Handover):
        return value.take()
    if isinstance(value, PETSc.Vec):
        return np.array(value.array_r, dtype=float)
    return np.array(value[layout.start : layout.stop] if value.ndim else value, dtype=float)


def local_part(name: str, value: Vector, local_size: int, comm: MPI.Intracomm) -> np.ndarray:
    """Copy this rank's entries of a finite Vec, global array or scalar. Collective."""
    require(comm, value is not None, f"{name} must be a vector, not None")
    layout = Layout.from_local_size(local_size, comm)
    arguments = convert([Argument(name, value, (name,))], comm)
    find_layouts(arguments, {name: layout}, comm)
    values = local_values(arguments[0].value, layout)
    with shared_errors(comm):
        checks.check_finite(name, values, layout)
    return values if values.ndim else np.full(local_size, values)


def stored_matrix(
    value: Any,
    rows: Layout,
    columns: Layout,
    comm: MPI.Intracomm,
    keep_blocks: bool = False,
    is_square: bool = False,
) -> PETSc.Mat:
    """Return a converted matrix as an AIJ Mat, or a block matrix, that the caller must destroy."""
    if isinstance(value, PETSc.Mat):
        if is_aij(value):
            return copy.copy(value)  # One more reference to the same Mat, which outlives the user's.
        is_nest = value.getType() == PETSc.Mat.Type.NEST
        if blocks := from_nest(value) if is_nest else tiling_of(value) and copy.copy(value):
            is_skew = is_square and anywhere(comm, tiles_of(blocks).rows != tiles_of(blocks).columns)
            return blocks if keep_blocks and not is_skew else as_aij(blocks)
        try:
            aij = value.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        except PETSc.Error as error:  # it follows from the types, so every rank has it
            raise ValueError(
                f"PETSc cannot convert this {value.getType()} matrix: give AIJ blocks"
            ) from error
        csr = local_csr(aij)
        aij.destroy()
    elif sparse.issparse(value):
        csr = value[rows.start : rows.stop]
    else:
        csr = _dense_to_csr(value.reshape(rows.size, columns.size)[rows.start : rows.stop])
    return mat_from_csr(csr, columns.local_size, comm)


def stored_block_matrix(name: str, value: Any) -> PETSc.Mat:
    """One more reference to it."""
    if not (isinstance(value, PETSc.Mat) and tiling_of(value)):
        raise ValueError(f"with steps, {name} must be a block_matrix")
    return copy.copy(value)


def _dense_to_csr(dense: np.ndarray) -> sparse.csr_array:
    """Like csr_array(dense), without its two arrays of 64-bit coordinates."""
    stored = dense != 0
    indptr = np.zeros(len(dense) + 1, dtype=PETSc.IntType)
    np.cumsum(stored.sum(axis=1), out=indptr[1:])
    indices = np.broadcast_to(np.arange(dense.shape[1], dtype=PETSc.IntType), dense.shape)[stored]
    return sparse.csr_array((dense[stored].astype(float, copy=False), indices, indptr), shape=dense.shape)


def index_parts(name: str, given: Any, unknowns: Layout) -> tuple[Part, ...]:
    """From a mask, an index set, or several."""
    sets = given if isinstance(given, tuple) else (given,)
    sizes = (part.getBlockSize() if isinstance(part, PETSc.IS) else 1 for part in sets)
    return tuple(
        Part(_index_mask(name, part, unknowns), size) for part, size in zip(sets, sizes, strict=True)
    )


def _index_mask(name: str, given: PETSc.IS | np.ndarray, unknowns: Layout) -> np.ndarray:
    """Mark the states or the controls among this rank's unknowns."""
    if not isinstance(given, PETSc.IS):
        return given[unknowns.start : unknowns.stop].copy()
    indices = given.getIndices() - unknowns.start
    if np.any(np.diff(indices, prepend=-1, append=unknowns.local_size) <= 0):
        raise ValueError(f"{name} must give on each rank increasing indices of unknowns that the rank owns")
    mask = np.zeros(unknowns.local_size, dtype=bool)
    mask[indices] = True
    return mask


def align_rows_with_states(
    arguments: Sequence[Argument], layouts: dict[str, Layout], comm: MPI.Intracomm
) -> Layout:
    """Give the equation's rows to their states' ranks and the rest to the last, unless A has a layout."""
    states = next(value for name, value, _ in arguments if name == "states")
    if states is None or any(
        isinstance(value, PETSc.Object | Handover) and "A" in axes for _, value, axes in arguments
    ):
        return layouts["A"]
    with shared_errors(comm):
        count = int(np.count_nonzero(union(index_parts("states", states, layouts["x"]))))
    further = layouts["A"].size - comm.allreduce(count)
    return (
        Layout.from_local_size(count + further * (comm.rank == comm.size - 1), comm)
        if further >= 0
        else layouts["A"]
    )
