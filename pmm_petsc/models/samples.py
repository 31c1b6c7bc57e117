"""A data matrix with one sample a row, checked and split over the ranks."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.parallel import Layout, local_csr, mat_from_csr, require, shared_errors
from pmm_petsc.backend.requirements import check_index_range, check_scalar_type
from pmm_petsc.problem import inputs
from pmm_petsc.problem.inputs import Argument
from pmm_petsc.problem.terms import Matrix, Vector


@dataclass(frozen=True)
class Samples:
    """This rank's rows of the data. `values` may share the user's memory, so it is never changed."""

    values: np.ndarray | sparse.csr_array
    rows: Layout
    comm: MPI.Intracomm

    @classmethod
    def distribute(cls, name: str, matrix: Matrix, comm: MPI.Intracomm | PETSc.Comm | None) -> "Samples":
        """A Mat keeps its row layout; an array, the same on every rank, is split evenly."""
        check_scalar_type()
        arguments = [Argument(name, matrix, ("rows", "columns"))]
        comm = inputs.find_communicator(arguments, comm)
        arguments = inputs.convert(arguments, comm)
        layouts = inputs.find_layouts(arguments, {}, comm)
        if len(layouts) < 2 or not all(layout.size for layout in layouts.values()):
            raise ValueError(f"{name} must have at least one row and one column")
        rows, converted = layouts["rows"], arguments[0].value
        if isinstance(converted, PETSc.Mat):
            aij = inputs.stored_matrix(converted, rows, layouts["columns"], comm)
            values = local_csr(aij)
            aij.destroy()
        else:
            values = converted if comm.size == 1 else converted[rows.start : rows.stop]
        samples = cls(values, rows, comm)
        with shared_errors(comm):
            samples._check_finite(name)
        return samples

    @property
    def count(self) -> int:
        return self.rows.size

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def labels(self, y: Vector) -> np.ndarray:
        """This rank's part of `y`, which has one entry a sample."""
        arguments = inputs.convert([Argument("y", y, ("rows",))], self.comm)
        shape = getattr(arguments[0].value, "shape", ())
        size = arguments[0].value.getSize() if isinstance(y, PETSc.Vec) else shape[0] if shape else 0
        if size != self.count:
            raise ValueError(f"y must have one entry for each of the {self.count} rows of X, but has {size}")
        return inputs.local_part("y", y, self.rows.local_size, self.comm)

    def column_means(self) -> np.ndarray:
        return self.comm.allreduce(self.values.sum(axis=0, dtype=float)) / self.count

    def hinge_matrix(self, scale: float | np.ndarray, *, intercept: bool) -> PETSc.Mat:
        """diag(scale) X, or diag(scale) [X, 1] with an intercept. The caller destroys it."""
        width = self.width + intercept
        is_sparse = isinstance(self.values, sparse.csr_array)
        stored = self.values.size + intercept * self.rows.local_size
        with shared_errors(self.comm):
            check_index_range("the data", width, stored)
        csr = (_sparse_copy if is_sparse else _dense_copy)(self.values, width)
        csr.data *= np.repeat(scale, np.diff(csr.indptr)) if np.ndim(scale) else scale
        csr.sum_duplicates()
        csr.eliminate_zeros()
        return mat_from_csr(csr, Layout.even(width, self.comm).local_size, self.comm)

    def _check_finite(self, name: str) -> None:
        values = self.values
        finite = np.isfinite(values.data if isinstance(values, sparse.csr_array) else values)
        if finite.all():
            return
        first = np.argmin(finite)
        if isinstance(values, sparse.csr_array):
            row, column = np.searchsorted(values.indptr, first, side="right") - 1, values.indices[first]
        else:
            row, column = divmod(first, self.width)
        place = f"row {self.rows.start + row}, column {column}"
        raise ValueError(f"{name} must be finite, but {place} is {values[row, column]}")


def _sparse_copy(values: sparse.csr_array, width: int) -> sparse.csr_array:
    """A float copy, filled up to `width` with columns of ones."""
    ones = sparse.csr_array(np.ones((values.shape[0], width - values.shape[1])))
    return sparse.hstack([values, ones], format="csr", dtype=float)


def _dense_copy(values: np.ndarray, width: int) -> sparse.csr_array:
    """The same for an array, without the 64-bit coordinates that SciPy's conversion goes through."""
    padded = np.ones((len(values), width))
    padded[:, : values.shape[1]] = values
    indices = np.tile(np.arange(width, dtype=PETSc.IntType), len(values))
    indptr = np.arange(len(values) + 1, dtype=PETSc.IntType) * width
    return sparse.csr_array((padded.ravel(), indices, indptr), shape=padded.shape)


def check_number(name: str, value: float, interval: str, comm: MPI.Intracomm) -> None:
    """Require a number in an interval that is written as in mathematics, such as "(0, 1]"."""
    low, high = map(float, interval[1:-1].split(","))
    inside = isinstance(value, Real) and (
        low < value < high or (value, interval[0]) == (low, "[") or (value, interval[-1]) == (high, "]")
    )
    require(comm, inside, f"{name} must be a number in {interval}, not {value!r}")
