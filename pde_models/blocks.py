"""An AIJ matrix made of blocks of forms, of which only the changed ones are assembled again."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.changes import Changes
from pde_models.forms import Blocks


class BlockMatrix:
    """Holds the merged matrix alone: an unchanged block is cut out of it when another one changes.

    `assemble(form, i, j)` makes block (i, j), which goes to the positions `rows[i]` and `columns[j]`.
    """

    def __init__(
        self,
        rows: Sequence[PETSc.IS],
        columns: Sequence[PETSc.IS],
        assemble: Callable[[ufl.Form, int, int], PETSc.Mat],
    ) -> None:
        self._rows, self._columns, self._assemble = rows, columns, assemble
        self._forms: Blocks = [[None] * len(columns) for _ in rows]
        self.mat = PETSc.Mat()

    def update(self, forms: Blocks, changes: Changes) -> bool:
        """Bring `mat` up to date, and say whether that made it a new matrix."""
        stale = {
            (i, j)
            for i, row in enumerate(forms)
            for j, form in enumerate(row)
            if form is not self._forms[i][j] or (form is not None and changes.affect(form))
        }
        if self.mat and not stale:
            return False
        with ExitStack() as cleanup:

            def block(i: int, j: int) -> PETSc.Mat | None:
                if forms[i][j] is None:
                    return None
                if (i, j) in stale:
                    mat = self._assemble(forms[i][j], i, j)
                else:
                    mat = self.mat.createSubMatrix(self._rows[i], self._columns[j])
                cleanup.callback(mat.destroy)
                return mat

            blocks = [[block(i, j) for j in range(len(self._columns))] for i in range(len(self._rows))]
            nest = PETSc.Mat().createNest(blocks, self._rows, self._columns, comm=self._rows[0].comm)
            cleanup.callback(nest.destroy)
            self.mat.destroy()
            self.mat = nest.convert(PETSc.Mat.Type.AIJ, PETSc.Mat())
        self._forms = forms
        return True


def times(mat: PETSc.Mat, x: np.ndarray) -> np.ndarray:
    """The product of a matrix and a vector, each rank giving and getting its own entries."""
    factor, product = mat.createVecs()
    factor.array_w[:] = x
    mat.mult(factor, product)
    result = product.array_r.copy()
    factor.destroy()
    product.destroy()
    return result
