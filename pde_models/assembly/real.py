"""Matrices whose rows or columns belong to a Real space. Rank 0 owns its unknowns."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly import nodal
from pde_models.forms.parts import numbers_of
from pde_models.forms.spaces import is_real, pieces
from pmm_petsc.backend.parallel import mat_from_csr


def by_columns(direction: fd.Function, column: Callable[[], np.ndarray]) -> PETSc.Mat:
    """The matrix of `column()` as the Real `direction` takes each unit vector in turn."""
    comm, columns = direction.comm, []
    for unit in np.eye(direction.function_space().value_size):
        nodal.fill(direction, unit)
        columns.append(sparse.csc_array(column()[:, None]))
    return mat_from_csr(sparse.hstack(columns, format="csr"), nodal.values(direction).size, comm)


def of_source(slope: ufl.FormSum, part: int, direction: fd.Function) -> PETSc.Mat:
    """The matrix of one part of a Cofunction, times a factor that is linear in the direction."""
    (source,), (factor,) = slope.components(), slope.weights()
    return by_columns(direction, lambda: numbers_of(factor) * nodal.values(pieces(source)[part]))


def matrix(form: ufl.Form, rows: WithGeometry, columns: WithGeometry) -> PETSc.Mat:
    """Assemble a bilinear form in which a function of `argument_space` stands for a Real one."""
    if not is_real(columns):
        transpose = matrix(fd.adjoint(form), columns, rows)
        mat = transpose.transpose(PETSc.Mat())
        transpose.destroy()
        return mat
    direction = fd.Function(columns)
    linear = ufl.replace(form, {form.arguments()[1]: direction})
    return by_columns(direction, lambda: nodal.folded(nodal.values(fd.assemble(linear)), rows))
