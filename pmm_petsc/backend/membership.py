"""Sums over groups of entries, which may lie on several ranks."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.components import MAX, Remote
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import Layout, mat_from_csr


class Membership:
    """Arrays have an entry for each member, or for each group. A group is on the rank of its last member."""

    def __init__(self, labels: np.ndarray, slots: int, comm: MPI.Intracomm) -> None:
        """The labels are indices into a distributed array, of which this rank has `slots` entries."""
        self.labels, self.slots, self.comm = labels, slots, comm
        own = Layout.from_local_size(labels.size, comm).start + np.arange(labels.size, dtype=float)
        with Remote(labels, slots, comm) as labelled:
            last = labelled.read(labelled.combined(-1.0, own, MAX))
        self._groups = Layout.from_local_size(int(np.count_nonzero(last == own)), comm)
        with Remote(last, labels.size, comm) as members:
            #: The number of each member's group, among those of all ranks.
            self.numbers = members.read(self._groups.start + np.cumsum(last == own) - 1.0).astype(
                PETSc.IntType
            )
        self._matrix = Block(self.columns(np.arange(labels.size), np.ones(labels.size), labels.size))

    def columns(self, rows: np.ndarray, values: np.ndarray, height: int) -> PETSc.Mat:
        """A new matrix with a column for each group, which has its members' values in these rows."""
        entries = sparse.csr_array((values, (rows, self.numbers)), shape=(height, self._groups.size))
        return mat_from_csr(entries, self._groups.local_size, self.comm)

    def sums(self, values: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._matrix.transpose_times(values, out)

    def norms(self, values: np.ndarray) -> np.ndarray:
        return np.sqrt(self.sums(values * values))

    def spread(self, by_group: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        """Each member gets its group's value."""
        return self._matrix.times(by_group.astype(float, copy=False), out)

    @property
    def size(self) -> int:
        """This rank's count of groups."""
        return self._groups.local_size

    def destroy(self) -> None:
        self._matrix.destroy()
