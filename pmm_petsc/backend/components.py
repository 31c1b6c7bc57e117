"""Connected components of a graph whose vertices and edges are spread over the ranks."""

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pmm_petsc.backend.parallel import vec_from
from pmm_petsc.backend.reductions import anywhere

ADD, MAX = PETSc.InsertMode.ADD_VALUES, PETSc.InsertMode.MAX_VALUES


class Remote:
    """Some entries of a distributed array of which this rank has `size`, by their global indices."""

    def __init__(self, indices: np.ndarray, size: int, comm: MPI.Intracomm) -> None:
        self._whole, self._part = vec_from(np.zeros(size), comm), vec_from(np.zeros(indices.size), comm)
        wanted = PETSc.IS().createGeneral(indices.astype(PETSc.IntType), comm=comm)
        self._scatter = PETSc.Scatter().create(self._whole, wanted, self._part, None)
        wanted.destroy()

    def read(self, whole: np.ndarray) -> np.ndarray:
        self._whole.array_w[:] = whole
        self._scatter.scatter(self._whole, self._part)
        return self._part.array_r.copy()

    def combined(self, whole: np.ndarray | float, part: np.ndarray, how: int) -> np.ndarray:
        """`whole`, with what all ranks give for its entries taken in by ADD or MAX."""
        self._whole.array_w[:], self._part.array_w[:] = whole, part
        self._scatter.scatter(self._part, self._whole, how, PETSc.ScatterMode.REVERSE)
        return self._whole.array_r.copy()

    def __enter__(self) -> "Remote":
        return self

    def __exit__(self, kind: type | None, *_: object) -> None:
        if kind is None:  # an error may have struck this rank alone
            for part in self._scatter, self._part, self._whole:
                part.destroy()


def component_labels(edges: np.ndarray, size: int, comm: MPI.Intracomm) -> np.ndarray:
    """For each of this rank's `size` vertices, the largest global index that the edges (pairs) join it to.

    Each rank contracts its own edges, so there are only as many rounds as a path crosses ranks.
    """
    vertices, ends = np.unique(edges.ravel(), return_inverse=True)
    graph = sparse.coo_array((np.ones(len(edges)), (ends[::2], ends[1::2])), shape=(vertices.size,) * 2)
    count, group = connected_components(graph, directed=False)
    labels = comm.scan(size) - size + np.arange(size, dtype=float)
    with Remote(vertices, size, comm) as touched:
        changed = True
        while changed:
            largest = np.zeros(count)
            np.maximum.at(largest, group, touched.read(labels))
            before, labels = labels, touched.combined(labels, largest[group], MAX)
            changed = anywhere(comm, (labels != before).any())
    return labels.astype(PETSc.IntType)
