"""The chain rule through observations: from derivatives by the variables to those by state and control."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc

from pde_models.assembly import nodal, real
from pde_models.assembly.blocks import Term, TermGrid
from pde_models.assembly.changes import Changes
from pde_models.assembly.layout import joined, merged
from pde_models.forms.derivatives import Derivatives, FormGrid
from pde_models.forms.spaces import argument_space, is_real
from pmm_petsc.backend.matrix import borrowed, times, without_workspace
from pmm_petsc.backend.reductions import norms

_AGREEMENT = 1e-9  # of a matrix with the interpolation that it stands for; a true difference is of order 1


class Chain:
    """Holds the derivative of each observation by each unknown, as a matrix."""

    def __init__(self, forms: Derivatives, groups: Sequence[range]) -> None:
        """Each group of unknowns, of which the first is the state, makes a row and a column of blocks."""
        self._forms, self._groups, self._unknowns = forms, groups, len(forms.unknowns)
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}
        self._is_new = False
        self._spaces = [variable.function_space() for variable in forms.variables]

    def observe(self) -> None:
        """Give each observation its value at the point of the forms."""
        for observation in self._forms.observations:
            nodal.fill(observation.value, nodal.values(fd.assemble(observation.interpolation)))

    def update(self, changes: Changes) -> None:
        slopes = [slope for observation in self._forms.observations for slope in observation.slopes.values()]
        self._is_new = changes.affect(*slopes)
        if not self._is_new:
            return
        self.destroy()
        for number, observation in enumerate(self._forms.observations, start=self._unknowns):
            space, options = self._spaces[number], vars(observation.interpolation.options)
            for unknown in sorted(self._forms.reach[number]):
                self._matrices[number, unknown] = _sum(
                    self._times(interpolation_matrix(slope, space, self._spaces[k], options), k, unknown)
                    for k, slope in observation.slopes.items()
                    if unknown in self._forms.reach[k]
                )

    def is_new(self, variable: int) -> bool:
        """Whether the last update changed the derivative of a variable."""
        return self._is_new and variable >= self._unknowns

    def affects(self, term: Term) -> bool:
        """Whether the last update changed a factor of the term."""
        return self.is_new(max(term.row, term.column))

    def terms(self, forms: FormGrid, rows: int | None = None) -> TermGrid:
        """Sort forms into the blocks that they add to. A Jacobian has one row."""
        reach, groups = self._forms.reach, self._groups
        given = [Term(f, k, m) for k, row in enumerate(forms) for m, f in enumerate(row) if f is not None]
        given += [] if rows is None else map(Term._make, self._forms.load_terms)
        return [
            [
                [t for t in given if reach[t.row] & set(down) and reach[t.column] & set(across)]
                for across in groups
            ]
            for down in groups[:rows]
        ]

    def block(
        self, terms: Sequence[Term], i: int, j: int, assemble: Callable[[ufl.Form], PETSc.Mat]
    ) -> PETSc.Mat:
        """Block (i, j), as a new matrix."""
        reach, spaces = self._forms.reach, self._spaces

        def matrix(term: Term, a: int, b: int) -> PETSc.Mat:
            if isinstance(term.form, ufl.FormSum):
                return real.of_source(term.form, term.row, self._forms.directions[b])
            right = self._matrix(term.form, spaces[term.row], term.column, b, assemble)
            return (
                right
                if term.row == a
                else without_workspace(self._matrices[term.row, a].transposeMatMult(right), right)
            )

        def part(a: int, b: int) -> PETSc.Mat | None:
            own = [matrix(term, a, b) for term in terms if a in reach[term.row] and b in reach[term.column]]
            return _sum(own) if own else None

        down, across = self._groups[i], self._groups[j]
        return merged(
            [[part(a, b) for b in across] for a in down], self._sizes(i), self._sizes(j), spaces[0].comm
        )

    def rows(
        self,
        forms: Sequence[ufl.Form | None],
        space: WithGeometry,
        j: int,
        assemble: Callable[[ufl.Form], PETSc.Mat],
    ) -> PETSc.Mat:
        """The same for the derivatives, by each variable, of a form with a test function for `space`."""
        blocks = []
        for b in self._groups[j]:
            own = [(k, f) for k, f in enumerate(forms) if f is not None and b in self._forms.reach[k]]
            blocks.append(_sum(self._matrix(f, space, k, b, assemble) for k, f in own) if own else None)
        return merged([blocks], [nodal.local_size(space)], self._sizes(j), space.comm)

    def gradient(self, by_variables: list[np.ndarray]) -> list[np.ndarray]:
        """By the states and by the controls, from the assembled derivatives by the variables."""
        total = list(map(nodal.folded, by_variables[: self._unknowns], self._spaces))
        for (number, unknown), matrix in self._matrices.items():
            with borrowed(matrix) as block:
                total[unknown] = total[unknown] + block.transpose_times(by_variables[number].copy())
        return [joined([total[number] for number in group]) for group in self._forms.groups]

    def _sizes(self, group: int) -> list[int]:
        return [nodal.local_size(self._spaces[number]) for number in self._groups[group]]

    def _matrix(
        self,
        form: ufl.Form,
        rows: WithGeometry,
        variable: int,
        unknown: int,
        assemble: Callable[[ufl.Form], PETSc.Mat],
    ) -> PETSc.Mat:
        columns = self._spaces[variable]
        mat = real.matrix(form, rows, columns) if is_real(rows) or is_real(columns) else assemble(form)
        return self._times(mat, variable, unknown)

    def destroy(self) -> None:
        while self._matrices:
            self._matrices.popitem()[1].destroy()

    def _times(self, mat: PETSc.Mat, variable: int, unknown: int) -> PETSc.Mat:
        """Replace a derivative by a variable with that by an unknown."""
        return (
            mat
            if variable == unknown
            else without_workspace(mat.matMult(self._matrices[variable, unknown]), mat)
        )


def interpolation_matrix(
    slope: ufl.classes.Expr, space: WithGeometry, V: WithGeometry, options: Mapping[str, Any]
) -> PETSc.Mat:
    """The new matrix that interpolates an expression, which is linear in a trial function for V."""
    options = {**options, "default_missing_val": None}
    if is_real(V):
        direction = fd.Function(V)
        column = fd.interpolate(
            ufl.replace(slope, {fd.TrialFunction(argument_space(V)): direction}), space, **options
        )
        return real.by_columns(direction, lambda: nodal.values(fd.assemble(column)))
    mat = fd.assemble(fd.interpolate(slope, space, **options), mat_type="aij").petscmat
    if space.ufl_element().sobolev_space == ufl.L2:
        return mat
    # Where cells disagree on a node, the matrix gets entries from all of them, and the Function from one.
    probe = fd.Function(V)
    nodal.fill(probe, np.random.default_rng(V.comm.rank).uniform(size=nodal.values(probe).size))
    expected = fd.assemble(fd.interpolate(ufl.replace(slope, {fd.TrialFunction(V): probe}), space, **options))
    size, error = norms(
        V.comm, nodal.values(expected), nodal.values(expected) - times(mat, nodal.values(probe))
    )
    if error > _AGREEMENT * size:
        mat.destroy()
        raise ValueError(
            f"interpolate of a discontinuous expression into {space.ufl_element().shortstr()} has no "
            "derivative: interpolate it into a discontinuous space"
        )
    return mat


def _sum(matrices: Iterable[PETSc.Mat]) -> PETSc.Mat:
    """Add the others to the first, and free them."""
    total, *others = matrices
    for other in others:
        total.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT)
        other.destroy()
    return total
