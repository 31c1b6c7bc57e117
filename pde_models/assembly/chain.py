"""The chain rule through observations: from derivatives by the variables to those by state and control."""

from collections.abc import Callable, Iterable, Sequence

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.blocks import Term, TermGrid
from pde_models.assembly.changes import Changes
from pde_models.forms.derivatives import Derivatives, FormGrid, Observation
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.reductions import norms

_AGREEMENT = 1e-9  # of a matrix with the interpolation that it stands for; a true difference is of order 1


class Chain:
    """Holds the derivative of each observation by each unknown, as a matrix."""

    def __init__(self, forms: Derivatives) -> None:
        self._forms, self._unknowns = forms, len(forms.unknowns)
        self._matrices: dict[tuple[int, int], PETSc.Mat] = {}
        self._is_new = False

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
            for unknown in sorted(self._forms.reach[number]):
                self._matrices[number, unknown] = _sum(
                    self._times(_interpolation(observation, slope, self._forms.variables[k]), k, unknown)
                    for k, slope in observation.slopes.items()
                    if unknown in self._forms.reach[k]
                )

    def affects(self, term: Term) -> bool:
        """Whether the last update changed a factor of the term."""
        return self._is_new and max(term.row, term.column) >= self._unknowns

    def terms(self, forms: FormGrid) -> TermGrid:
        """Sort the forms of a Jacobian, which has one row, or of a Hessian into the blocks they add to."""
        reach = self._forms.reach
        given = [Term(f, k, m) for k, row in enumerate(forms) for m, f in enumerate(row) if f is not None]
        return [
            [[t for t in given if i in reach[t.row] and j in reach[t.column]] for j in range(self._unknowns)]
            for i in range(min(len(forms), self._unknowns))
        ]

    def block(
        self, terms: Sequence[Term], i: int, j: int, assemble: Callable[[ufl.Form], PETSc.Mat]
    ) -> PETSc.Mat:
        """Block (i, j), as a new matrix."""

        def matrix(term: Term) -> PETSc.Mat:
            right = self._times(assemble(term.form), term.column, j)
            return (
                right if term.row == i else _taken(self._matrices[term.row, i].transposeMatMult(right), right)
            )

        return _sum(map(matrix, terms))

    def gradient(self, by_variables: list[np.ndarray]) -> list[np.ndarray]:
        total = by_variables[: self._unknowns]
        for (number, unknown), matrix in self._matrices.items():
            with borrowed(matrix) as block:
                total[unknown] = total[unknown] + block.transpose_times(by_variables[number].copy())
        return total

    def destroy(self) -> None:
        while self._matrices:
            self._matrices.popitem()[1].destroy()

    def _times(self, mat: PETSc.Mat, variable: int, unknown: int) -> PETSc.Mat:
        """Replace a derivative by a variable with that by an unknown."""
        return mat if variable == unknown else _taken(mat.matMult(self._matrices[variable, unknown]), mat)


def _interpolation(observation: Observation, slope: ufl.classes.Expr, variable: fd.Function) -> PETSc.Mat:
    space, V = observation.value.function_space(), variable.function_space()
    options = vars(observation.interpolation.options) | {"default_missing_val": None}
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


def _taken(product: PETSc.Mat, factor: PETSc.Mat) -> PETSc.Mat:
    """A copy of a product, without the workspace and the factors that PETSc keeps in it. Frees both."""
    copy = product.duplicate(copy=True)
    product.destroy()
    factor.destroy()
    return copy


def _sum(matrices: Iterable[PETSc.Mat]) -> PETSc.Mat:
    """Add the others to the first, and free them."""
    total, *others = matrices
    for other in others:
        total.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT)
        other.destroy()
    return total
