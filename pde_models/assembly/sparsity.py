"""Laying out the matrix of a form on cells.

PyOP2 finds the non-zeros by hashing those of every cell, which on a large mesh takes several times as long as
assembly. They are also those of a product of two sparse matrices.
"""

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from scipy import sparse

from pde_models.internals import bare_matrix


def new_matrix(form: ufl.Form) -> fd.matrix.MatrixBase | None:
    """The zero AIJ matrix that Firedrake would assemble a bilinear form into; None leaves it to Firedrake."""
    test, trial = (argument.function_space() for argument in form.arguments())
    on_cells = all(integral.integral_type() == "cell" for integral in form.integrals())
    plain = on_cells and all(_is_plain(space, form.ufl_domains()) for space in (test, trial))
    if not plain or (matrix := bare_matrix(form)) is None:
        return None
    rows = _incidence(test)
    columns = rows if trial == test else _incidence(trial)
    _lay_out(matrix.petscmat, rows.T.tocsr() @ columns)
    return matrix


def _is_plain(space: WithGeometry, meshes: tuple[fd.MeshGeometry, ...]) -> bool:
    """Whether the space has one unknown at each node, on the only mesh, with evenly numbered layers."""
    mesh = space.mesh()
    uneven = mesh.extruded and (mesh.variable_layers or mesh.extruded_periodic)
    return meshes == (mesh,) and space.block_size == 1 and not space.boundary_set and not uneven


def nodes_of_cells(space: WithGeometry) -> np.ndarray:
    """A row for each cell of this rank. Ghost nodes follow the rank's own."""
    cell_map = space.cell_node_map()
    nodes = cell_map.values
    if space.extruded:
        layers = np.arange(space.mesh().layers - 1, dtype=nodes.dtype)
        nodes = nodes[:, None] + layers[:, None] * cell_map.offset
    return nodes.reshape(-1, cell_map.arity)


def _incidence(space: WithGeometry) -> sparse.csr_array:
    nodes = nodes_of_cells(space)
    starts = np.arange(0, nodes.size + 1, nodes.shape[1], dtype=nodes.dtype)
    shape = len(nodes), space.node_set.total_size
    return sparse.csr_array((np.ones(nodes.size, bool), nodes.ravel(), starts), shape=shape)


def _lay_out(mat: PETSc.Mat, pattern: sparse.csr_array) -> None:
    """Store a zero at each entry of any rank's pattern, which is in the matrix's local numbering."""
    rows, columns = mat.getLocalSize()
    lengths = np.diff(pattern.indptr)
    in_ghost_columns = np.diff(pattern[:, columns:].indptr)[:rows]
    # What other ranks add to a row may fall into its diagonal block or outside it.
    added = mat.createVecLeft()
    added.setValuesLocal(np.arange(rows, lengths.size, dtype=PETSc.IntType), lengths[rows:], addv=True)
    added.assemble()
    inside = np.minimum(lengths[:rows] - in_ghost_columns + added.array_r, columns)
    outside = np.minimum(in_ghost_columns + added.array_r, mat.getSize()[1] - columns)
    added.destroy()

    mat.setPreallocationNNZ((inside.astype(PETSc.IntType), outside.astype(PETSc.IntType)))
    mat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)  # preallocation resets it in parallel
    mat.setOption(PETSc.Mat.Option.IGNORE_ZERO_ENTRIES, False)
    mat.setOption(PETSc.Mat.Option.UNUSED_NONZERO_LOCATION_ERR, False)
    pattern.sort_indices()  # quicker to insert
    mat.setValuesLocalCSR(pattern.indptr, pattern.indices, np.zeros(pattern.nnz))
    mat.assemble()
