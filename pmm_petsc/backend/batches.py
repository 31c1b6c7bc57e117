"""Products of one sparse matrix with several vectors at once, which read the matrix half as often or less."""

from collections.abc import Sequence

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import anywhere

WIDTH = 8  # vectors at a time: wider is no quicker


class BatchedProduct:
    """With an AIJ matrix, or with a copy of its transpose."""

    def __init__(self, mat: PETSc.Mat, transpose: bool) -> None:
        self._mat, self._is_copy = mat.transpose(PETSc.Mat()) if transpose else mat, transpose
        self._given, self._state = mat, mat.stateGet()
        columns = self._mat.getSizes()[1]
        self._vectors = PETSc.Mat().createDense((columns, (None, WIDTH)), comm=mat.comm)
        self._vectors.setUp()
        self._vectors.assemble()
        self._images = self._mat.matMult(self._vectors)

    @property
    def is_stale(self) -> bool:
        """Whether the matrix has changed on any rank."""
        return anywhere(self._mat.comm.tompi4py(), self._given.stateGet() != self._state)

    def add(self, terms: Sequence[tuple[float, np.ndarray, np.ndarray]]) -> None:
        """out += factor · mat · x, for each of at most WIDTH terms (factor, x, out)."""
        vectors = self._vectors.getDenseArray()
        for number, (factor, x, _) in enumerate(terms):
            np.multiply(x, factor, out=vectors[:, number])
        images = self._mat.matMult(self._vectors, self._images).getDenseArray(readonly=True)
        for number, (*_, out) in enumerate(terms):
            out += images[:, number]

    def destroy(self) -> None:
        for part in self._images, self._vectors, *[self._mat] * self._is_copy:
            part.destroy()
