"""A matrix made of blocks of forms, of which only the changed ones are assembled again."""

from collections.abc import Callable, Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import firedrake as fd
import ufl
from petsc4py import PETSc

from pde_models.assembly.sparsity import new_matrix
from pde_models.forms.mass import mass_multiple
from pmm_petsc.backend.reductions import anywhere


class Term(NamedTuple):
    """A bilinear form, and the numbers of the variables that its test and trial functions belong to."""

    form: ufl.Form
    row: int
    column: int


#: The terms that add up to each block.
TermGrid: TypeAlias = list[list[list[Term]]]


class BlockMatrix:
    """A nest of AIJ blocks, which the solver reads without copying them."""

    def __init__(self, rows: Sequence[PETSc.IS], columns: Sequence[PETSc.IS]) -> None:
        self._rows, self._columns = rows, columns
        self._terms: TermGrid = [[[] for _ in columns] for _ in rows]
        self.mat = PETSc.Mat()

    def update(
        self,
        grid: TermGrid,
        has_changed: Callable[[Term], bool],
        assemble: Callable[[list[Term], int, int], PETSc.Mat],
    ) -> bool:
        """Bring `mat` up to date, and say whether it is new. `assemble(terms, i, j)` makes block (i, j)."""
        stale = {
            (i, j)
            for i, row in enumerate(grid)
            for j, terms in enumerate(row)
            if [id(term.form) for term in terms] != [id(term.form) for term in self._terms[i][j]]
            or any(map(has_changed, terms))
        }
        if self.mat and not stale:
            return False
        with ExitStack() as cleanup:

            def block(i: int, j: int) -> PETSc.Mat | None:
                if not grid[i][j]:
                    return None
                mat = assemble(grid[i][j], i, j) if (i, j) in stale else self.mat.getNestSubMatrix(i, j)
                cleanup.callback(mat.destroy)
                return mat

            blocks = [[block(i, j) for j in range(len(self._columns))] for i in range(len(self._rows))]
            nest = PETSc.Mat().createNest(blocks, self._rows, self._columns, comm=self._rows[0].comm)
            self.mat.destroy()
            self.mat = nest
        self._terms = grid
        return True


@dataclass
class _Scratch:
    matrix: fd.matrix.MatrixBase
    numbering: tuple[PETSc.LGMap, PETSc.LGMap]
    #: The measure and the factor, if it holds a multiple of a mass matrix.
    mass: tuple[Hashable, float] | None


class BlockAssembler:
    """Assembles bilinear forms, while their data stand still.

    Laying out a matrix costs more than filling it, so like forms share one. Multiples of a mass are copied.
    """

    def __init__(self) -> None:
        self._scratch: dict[Hashable, _Scratch] = {}

    def __call__(self, form: ufl.Form) -> PETSc.Mat:
        """A new AIJ matrix."""
        spaces = tuple(argument.function_space() for argument in form.arguments())
        on_one_mesh = form.ufl_domains() == (spaces[0].mesh(),)
        pattern = spaces, frozenset(it.integral_type() for it in form.integrals()) if on_one_mesh else form
        scratch, mass = self._scratch.get(pattern), mass_multiple(form)
        if anywhere(spaces[0].comm, mass is None):
            mass = None
        if scratch and scratch.mass and mass and scratch.mass[0] == mass[0]:
            mat = scratch.matrix.petscmat.duplicate(copy=True)
            mat.scale(mass[1] / scratch.mass[1])
            return mat
        if scratch:
            scratch.matrix.petscmat.setLGMap(*scratch.numbering)
        matrix = fd.assemble(form, tensor=scratch.matrix if scratch else new_matrix(form), mat_type="aij")
        self._scratch[pattern] = _Scratch(
            matrix, scratch.numbering if scratch else matrix.petscmat.getLGMap(), mass
        )
        # Copies share the local numbering, from which a nest would build its own, at the cost of an assembly.
        matrix.petscmat.setLGMap(PETSc.LGMap(), PETSc.LGMap())
        return matrix.petscmat.duplicate(copy=True)

    def close(self) -> None:
        while self._scratch:
            scratch = self._scratch.popitem()[1]
            for part in (scratch.matrix.petscmat, *scratch.numbering):
                part.destroy()
