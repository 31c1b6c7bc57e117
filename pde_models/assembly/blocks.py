"""A matrix made of blocks of forms, of which only the changed ones are assembled again."""

import copy
from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly.sparsity import new_matrix
from pde_models.forms.mass import mass_multiple
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.tiles import Tile


class Term(NamedTuple):
    """A bilinear form, and the numbers of the variables that its test and trial functions belong to."""

    form: ufl.Form
    row: int
    column: int


#: The terms that add up to each block.
TermGrid: TypeAlias = list[list[list[Term]]]
#: What tells a mass matrix from others, and the factor by which a form is that matrix.
Mass: TypeAlias = tuple[Hashable, float]


class Blocks:
    """The tiles of one stage's Jacobian or Hessian. Multiples of one mass matrix share a stored one."""

    def __init__(self) -> None:
        self._tiles: dict[tuple[int, int], Tile] = {}
        self._forms: dict[tuple[int, int], list[ufl.Form]] = {}
        self._masses: dict[tuple[int, int], Mass] = {}  # of the stored matrices, without their tiles' factors

    @property
    def tiles(self) -> list[Tile]:
        return [self._tiles[place] for place in sorted(self._tiles)]

    def update(
        self,
        grid: TermGrid,
        has_changed: Callable[[Term], bool],
        assemble: Callable[[list[Term], int, int], PETSc.Mat],
        as_mass: Callable[[list[Term], int, int], Mass | None] = lambda *_: None,
    ) -> None:
        """The last two functions are given the terms of block (i, j)."""
        for i, j in np.ndindex(len(grid), len(grid[0])):
            terms, before = grid[i][j], self._forms.get((i, j), [])
            if [id(term.form) for term in terms] == list(map(id, before)) and not any(
                map(has_changed, terms)
            ):
                continue
            mass, old = as_mass(terms, i, j), self._tiles.get((i, j))
            alike = [place for place, held in self._masses.items() if mass and held[0] == mass[0]]
            if mass and alike:
                self._masses[i, j] = held = self._masses[alike[0]]
                self._tiles[i, j] = Tile(i, j, copy.copy(self._tiles[alike[0]].mat), mass[1] / held[1])
            else:
                self._masses.pop((i, j), None)
                self._tiles.pop((i, j), None)
                self._tiles |= {(i, j): Tile(i, j, assemble(terms, i, j))} if terms else {}
                self._masses |= {(i, j): mass} if mass else {}
            self._forms[i, j] = [term.form for term in terms]
            if old is not None:
                old.mat.destroy()

    def destroy(self) -> None:
        while self._tiles:
            self._tiles.popitem()[1].mat.destroy()
        self._forms, self._masses = {}, {}


def mass_of(form: ufl.Form) -> Mass | None:
    """On every rank, or on none."""
    spaces, mass = tuple(argument.function_space() for argument in form.arguments()), mass_multiple(form)
    return None if anywhere(spaces[0].comm, mass is None) or mass is None else ((spaces, mass[0]), mass[1])


class _Scratch(NamedTuple):
    matrix: fd.matrix.MatrixBase
    mass: Mass | None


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
        scratch, mass = self._scratch.get(pattern), mass_of(form)
        if scratch and scratch.mass and mass and scratch.mass[0] == mass[0]:
            mat = scratch.matrix.petscmat.duplicate(copy=True)
            mat.scale(mass[1] / scratch.mass[1])
            return mat
        matrix = fd.assemble(form, tensor=scratch.matrix if scratch else new_matrix(form), mat_type="aij")
        self._scratch[pattern] = _Scratch(matrix, mass)
        return matrix.petscmat.duplicate(copy=True)

    def forget_values(self) -> None:
        """The data have moved."""
        self._scratch = {pattern: scratch._replace(mass=None) for pattern, scratch in self._scratch.items()}

    def close(self) -> None:
        while self._scratch:
            self._scratch.popitem()[1].matrix.petscmat.destroy()
