"""A matrix made of blocks of forms, of which only the changed ones are assembled again."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack

import firedrake as fd
import ufl
from petsc4py import PETSc

from pde_models.assembly.changes import Changes
from pde_models.assembly.sparsity import new_matrix
from pde_models.forms import FormGrid


class BlockMatrix:
    """A nest of AIJ blocks, which the solver reads without copying them."""

    def __init__(self, rows: Sequence[PETSc.IS], columns: Sequence[PETSc.IS]) -> None:
        self._rows, self._columns = rows, columns
        self._forms: FormGrid = [[None] * len(columns) for _ in rows]
        self.mat = PETSc.Mat()

    def update(
        self, forms: FormGrid, changes: Changes, assemble: Callable[[ufl.Form, int, int], PETSc.Mat]
    ) -> bool:
        """Bring `mat` up to date, and say whether it is new. `assemble(form, i, j)` makes block (i, j)."""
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
                    mat = assemble(forms[i][j], i, j)
                else:
                    mat = self.mat.getNestSubMatrix(i, j)
                cleanup.callback(mat.destroy)
                return mat

            blocks = [[block(i, j) for j in range(len(self._columns))] for i in range(len(self._rows))]
            nest = PETSc.Mat().createNest(blocks, self._rows, self._columns, comm=self._rows[0].comm)
            self.mat.destroy()
            self.mat = nest
        self._forms = forms
        return True


class BlockAssembler:
    """Assembles bilinear forms. Laying out a matrix costs more than filling it, so like forms share one."""

    def __init__(self) -> None:
        self._matrices: dict[tuple, fd.matrix.MatrixBase] = {}

    def __call__(self, form: ufl.Form) -> PETSc.Mat:
        """A new AIJ matrix."""
        spaces = tuple(argument.function_space() for argument in form.arguments())
        pattern = spaces, frozenset(integral.integral_type() for integral in form.integrals())
        tensor = self._matrices[pattern] if pattern in self._matrices else new_matrix(form)
        self._matrices[pattern] = matrix = fd.assemble(form, tensor=tensor, mat_type="aij")
        return matrix.petscmat.copy()

    def close(self) -> None:
        while self._matrices:
            self._matrices.popitem()[1].petscmat.destroy()
