"""Piecewise-linear terms of the objective, for `Problem(terms=...)`."""

from dataclasses import dataclass
from typing import TypeAlias

from numpy.typing import ArrayLike
from petsc4py import PETSc
from scipy import sparse

Vector: TypeAlias = PETSc.Vec | ArrayLike
Matrix: TypeAlias = PETSc.Mat | sparse.sparray | sparse.spmatrix | ArrayLike


@dataclass(frozen=True, eq=False)
class Absolute:
    """The sum over the rows of |Cx + d|."""

    C: Matrix
    d: Vector = 0.0


@dataclass(frozen=True, eq=False)
class Maximum:
    """The sum over the rows of max(C1 x + d1, C2 x + d2)."""

    C1: Matrix
    d1: Vector
    C2: Matrix
    d2: Vector
