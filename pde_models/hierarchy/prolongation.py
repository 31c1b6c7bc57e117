"""Matrices that interpolate degree-1 and cell-wise constant functions from each mesh to the next.

Firedrake's `assemble_prolongation_aij` aborts on extruded meshes, and stores the zero weights too.
"""

from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import fine_node_to_coarse_node_map, get_level
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.nodal import is_nodal
from pde_models.forms.spaces import linear_space
from pde_models.hierarchy.coarsening import coarser_mesh
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.parallel import for_each_field, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, chunks


def find_prolongations(V: WithGeometry) -> list[PETSc.Mat]:
    """New matrices that lead to V, coarsest first: as many as the hierarchy and the element allow."""
    found: list[PETSc.Mat] = []
    if not is_nodal(V):
        return found
    mesh = V.mesh()
    hierarchy, _ = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return found
    if not (is_of_degree_one(V) and is_of_degree_one(mesh.coordinates.function_space())):
        return found
    while (coarse := coarser_mesh(mesh)) is not None:
        if coarse.ufl_coordinate_element() != mesh.ufl_coordinate_element():
            break
        try:
            parents = fine_node_to_coarse_node_map(*(m.coordinates.function_space() for m in (mesh, coarse)))
        except (ValueError, NotImplementedError):  # as for uneven layers, and on every rank
            break
        if (
            matrix := _prolongation(coarse.coordinates, mesh.coordinates, parents.values, V.block_size)
        ) is None:
            break
        found.insert(0, matrix)
        mesh = coarse
    return found


def degree_prolongations(V: WithGeometry) -> list[PETSc.Mat]:
    """The same for any space. One of degree 2 is reached from degree 1 on its own mesh."""
    element = V.ufl_element()
    if not (is_nodal(V) and element.sobolev_space == ufl.H1 and np.all(np.equal(element.degree(), 2))):
        return find_prolongations(V)
    scalar = fd.FunctionSpace(V.mesh(), element.sub_elements[0] if V.value_shape else element)
    linear = fd.FunctionSpace(V.mesh(), "CG", 1)
    stored = fd.assemble(fd.interpolate(fd.TrialFunction(linear), scalar), mat_type="aij").petscmat
    weights = local_csr(stored)
    stored.destroy()
    weights.data[abs(weights.data) < NEGLIGIBLE] = 0.0  # they would widen the coarse operator
    weights.eliminate_zeros()
    finest = mat_from_csr(for_each_field(weights, V.block_size), linear.node_set.size * V.block_size, V.comm)
    finest.setBlockSize(V.block_size)
    return [*find_prolongations(linear_space(V)), finest]


def is_of_degree_one(space: WithGeometry) -> bool:
    """Whether the nodes are the vertices, in the order that all such spaces on a mesh share."""
    if not is_nodal(space) or space.boundary_set:
        return False
    return (
        space.finat_element.entity_dofs()
        == fd.FunctionSpace(space.mesh(), "CG", 1).finat_element.entity_dofs()
    )


def _prolongation(
    corners: fd.Function, points: fd.Function, parents: np.ndarray, block_size: int
) -> PETSc.Mat | None:
    """Each fine vertex is the centre of a coarse vertex, edge, face or cell, and gets the mean over it."""
    coarse, comm = corners.function_space(), points.comm
    on_entity = _nodes_on_entities(coarse)
    sizes = on_entity.sum(axis=1, dtype=PETSc.IntType)
    means = (on_entity / sizes[:, None]).T
    axes = [
        (np.ascontiguousarray(corner), point)
        for corner, point in zip(
            np.atleast_2d(corners.dat.data_ro_with_halos.T), np.atleast_2d(points.dat.data_ro.T), strict=True
        )
    ]
    counts, columns = np.empty(len(parents), PETSc.IntType), [np.empty(0, PETSc.IntType)]
    for part in chunks(len(parents)):
        cell = parents[part]
        offsets = (corner.take(cell) @ means - point[part, None] for corner, point in axes)
        entity = reduce(np.add, map(np.square, offsets)).argmin(axis=1)
        counts[part] = sizes.take(entity)
        columns.append(cell[on_entity.take(entity, axis=0)])
    matrix = _means(np.concatenate(columns), counts, coarse, block_size)
    # Each coarse vertex must be one fine vertex, which fails if the coordinates were moved apart or bent.
    with borrowed(matrix) as block:
        copies = block.transpose_times(np.repeat(counts == 1, block_size).astype(float))
    if comm.allreduce(bool(np.all(copies == 1)), MPI.LAND):
        return matrix
    matrix.destroy()
    return None


def _means(nodes: np.ndarray, counts: np.ndarray, coarse: WithGeometry, block_size: int) -> PETSc.Mat:
    """Row i takes the mean over the next `counts[i]` of the `nodes`, in the coarse space's local numbers."""
    numbers = coarse.dof_dset.lgmap.block_indices.take(nodes)
    starts = np.zeros(counts.size + 1, PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    shape = counts.size, coarse.dim() // coarse.block_size
    weights = sparse.csr_array((np.repeat(1 / counts, counts), numbers, starts), shape=shape)
    if block_size > 1:
        weights = for_each_field(weights, block_size)
    matrix = mat_from_csr(weights, coarse.node_set.size * block_size, coarse.comm)
    matrix.setBlockSize(block_size)
    return matrix


def _nodes_on_entities(space: WithGeometry) -> np.ndarray:
    """A row for each entity of the reference cell, which marks the nodes in its closure."""
    closures = space.finat_element.entity_closure_dofs().values()
    nodes = np.arange(space.cell_node_map().arity)
    return np.array([np.isin(nodes, closure) for by_entity in closures for closure in by_entity.values()])
