"""The assembled problem of one mesh, and its Dirichlet rows."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.fields import PrimalDual
from pde_models.assembly.layout import Layout
from pde_models.assembly.linear_rows import LinearRows
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.reductions import NEGLIGIBLE, typical


@dataclass
class System:
    """A Dirichlet unknown stays in x, with its column moved to b and only a diagonal entry in its row."""

    comm: MPI.Intracomm
    #: The arguments of a `pmm_petsc.Problem`, with vectors as local arrays.
    data: dict[str, Any]
    #: Of the states in x, and of the controls.
    components: tuple[Layout, Layout]
    #: Marks the unknowns of the control's space that are in x.
    kept: np.ndarray
    #: The states with Dirichlet data, those data, and the entries in their rows.
    dirichlet: np.ndarray
    dirichlet_values: np.ndarray
    dirichlet_diagonal: np.ndarray
    #: What stands beside the equation, and is not in `data`.
    rows: LinearRows
    #: The states among them that follow a control. Their rows, and the columns that they had, are in B.
    driven: np.ndarray = field(default_factory=lambda: np.empty(0, int))

    @property
    def states(self) -> slice:
        return slice(0, self.data["b"].size)

    @property
    def controls(self) -> slice:
        return slice(self.data["b"].size, None)

    def completed(self, start: PrimalDual) -> PrimalDual:
        """Fill in the Dirichlet rows, whose multipliers are no part of the adjoint."""
        x, adjoint, z = (array.copy() for array in start[:3])
        x[self.dirichlet], z[self.dirichlet] = self.dirichlet_values, 0.0
        x[self.driven], z[self.driven] = start.x[self.driven], start.z[self.driven]
        gradient = (
            self.data["c"][self.dirichlet] + times(self.data["Q"], x)[self.dirichlet] + z[self.dirichlet]
        )
        if self.rows.blocks:
            gradient += self.rows.pull(start.rows)[self.dirichlet]
        if "steps" in self.data:  # the next step's equation holds them too
            adjoint[self.dirichlet] = 0.0
            with borrowed(self.data["A"]) as A:
                gradient -= A.transpose_times(adjoint)[self.dirichlet]
        adjoint[self.dirichlet] = gradient / self.dirichlet_diagonal
        return PrimalDual(x, adjoint, z, start.rows)


def decouple(K: PETSc.Mat, dirichlet: np.ndarray, components: Layout) -> np.ndarray:
    """Leave only the diagonal in the Dirichlet rows and columns of the state operator, and return it there.

    It keeps its size, so that a factor on an equation scales all its rows alike, and takes the sign of the
    other rows, which multigrid needs to stay definite.
    """
    comm = K.comm.tompi4py()
    if not comm.allreduce(dirichlet.size):
        return np.empty(0)
    with borrowed(K) as block:
        diagonal, component = (
            block.diagonal(),
            nodal.at_each_node(np.arange(len(components.fields)), components)[dirichlet],
        )
        entries = abs(diagonal[dirichlet])
        missing = entries <= NEGLIGIBLE * nodal.largest_of_each(diagonal, components, comm)[component]
        if comm.allreduce(bool(missing.any()), MPI.LOR):
            row_size = K.norm(PETSc.NormType.INFINITY) or 1.0
            usual = np.array([typical(comm, diagonal[part]) or row_size for part in components.fields])
            entries[missing] = usual[component[missing]]
        entries *= np.where(nodal.sum_of_each(diagonal, components, comm) < 0, -1.0, 1.0)[component]
        K.zeroRowsColumns(global_rows(K, dirichlet), 1.0)
        diagonal[dirichlet] = entries
        block.set_diagonal(diagonal)
    return entries


def global_rows(mat: PETSc.Mat, rows: np.ndarray) -> np.ndarray:
    return (rows + mat.getOwnershipRange()[0]).astype(PETSc.IntType)
