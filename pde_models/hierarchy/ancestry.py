"""A hierarchy as numbers at the vertices of its finest mesh, in which form a checkpoint can hold it.

Each vertex has its own number, the count of coarser meshes that have it too, and the numbers of the vertices
whose mean it is on the first mesh that lacks it. None of this depends on the partition.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pmm_petsc.backend.components import ADD, Remote
from pmm_petsc.backend.parallel import Layout, local_csr
from pmm_petsc.backend.reductions import maxima

#: Of the meshes that were loaded with one, by their topology.
LOADED: WeakKeyDictionary[Any, np.ndarray] = WeakKeyDictionary()


def ancestry_of(prolongations: Sequence[PETSc.Mat], comm: MPI.Intracomm) -> np.ndarray:
    """A row for each of this rank's vertices. Numbers count from 1, and 0 fills the rows up."""
    weights = list(map(local_csr, reversed(prolongations)))
    width = int(maxima(comm, *(np.diff(W.indptr) for W in weights)).max())
    numbers = 1.0 + np.arange(*prolongations[-1].getOwnershipRange())
    table = np.zeros((2 + width, size := numbers.size))
    table[0] = numbers
    for P, W in zip(reversed(prolongations), weights, strict=True):
        counts = np.diff(W.indptr)
        row, is_kept = np.repeat(np.arange(counts.size), counts), counts == 1
        with Remote(W.indices, P.getLocalSize()[1], comm) as below:
            coarse = below.combined(0.0, (numbers * is_kept)[row], ADD)
            parents = np.zeros((width, counts.size))
            parents[np.arange(row.size) - W.indptr[row], row] = below.read(coarse) * ~is_kept[row]
        with Remote(numbers - 1, size, comm) as finest:
            for line, added in zip(table[1:], (is_kept, *parents), strict=True):
                line[:] = finest.combined(line, added, ADD)
        numbers = coarse
    return table.T


def weights_from(ancestry: np.ndarray, comm: MPI.Intracomm) -> list[tuple[sparse.csr_array, int]]:
    """This rank's rows of each prolongation, coarsest first, and how many of the columns it owns."""
    numbers, depth, size = ancestry[:, 0], ancestry[:, 1], len(ancestry)
    found: list[tuple[sparse.csr_array, int]] = []
    for level in range(int(maxima(comm, depth)[0])):
        is_coarse = depth > level
        coarse = Layout.from_local_size(int(is_coarse.sum()), comm)
        with Remote(numbers - 1, size, comm) as saved:
            column = saved.combined(0.0, coarse.start + np.cumsum(is_coarse) - 1.0, ADD)
        parents = ancestry[depth >= level, 2:].copy()
        parents[is_coarse[depth >= level]] = 0.0
        parents[is_coarse[depth >= level], 0] = numbers[is_coarse]
        counts = np.count_nonzero(parents, axis=1)
        with Remote(parents[parents > 0] - 1, size, comm) as wanted:
            indices = wanted.read(column).astype(PETSc.IntType)
        entries = np.repeat(1 / counts, counts), indices, np.append(0, np.cumsum(counts))
        found.insert(0, (sparse.csr_array(entries, shape=(counts.size, coarse.size)), coarse.local_size))
    return found
