"""Matrices that interpolate degree-1 functions from each mesh of a hierarchy to the next.

Firedrake's `assemble_prolongation_aij` aborts on extruded meshes, and stores the zero weights too.
"""

from functools import reduce

import firedrake as fd
import numpy as np
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import fine_node_to_coarse_node_map, get_level
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.nodal import is_nodal
from pde_models.hierarchy.coarsening import coarser_mesh
from pmm_petsc.backend.parallel import for_each_field, mat_from_csr
from pmm_petsc.backend.reductions import chunks


def find_prolongations(V: WithGeometry) -> list[PETSc.Mat]:
    """New matrices that lead to V, coarsest first: as many as the hierarchy and the element allow."""
    found: list[PETSc.Mat] = []
    mesh = V.mesh()
    hierarchy, _ = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return found
    if not (_is_of_degree_one(V) and _is_of_degree_one(mesh.coordinates.function_space())):
        return found
    while (coarse := coarser_mesh(mesh)) is not None:
        if coarse.ufl_coordinate_element() != mesh.ufl_coordinate_element():
            break
        if (matrix := _prolongation(coarse.coordinates, mesh.coordinates, V.block_size)) is None:
            break
        found.insert(0, matrix)
        mesh = coarse
    return found


def _is_of_degree_one(space: WithGeometry) -> bool:
    """Whether the nodes are the vertices, in the order that all such spaces on a mesh share."""
    vertices = fd.FunctionSpace(space.mesh(), "CG", 1).finat_element.entity_dofs()
    return is_nodal(space) and not space.boundary_set and space.finat_element.entity_dofs() == vertices


def _prolongation(corners: fd.Function, points: fd.Function, block_size: int) -> PETSc.Mat | None:
    """Each fine vertex is the centre of a coarse vertex, edge, face or cell, and gets the mean over it."""
    coarse, comm = corners.function_space(), points.comm
    parents = fine_node_to_coarse_node_map(points.function_space(), coarse).values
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
    # The meshes' coordinates may have been changed apart.
    if comm.allreduce(np.count_nonzero(counts == 1) - coarse.node_set.size, MPI.SUM):
        return None
    numbers = coarse.dof_dset.lgmap.block_indices.take(np.concatenate(columns))
    starts = np.zeros(len(parents) + 1, PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    shape = len(parents), coarse.dim() // coarse.block_size
    weights = sparse.csr_array((np.repeat(1 / counts, counts), numbers, starts), shape=shape)
    if block_size > 1:
        weights = for_each_field(weights, block_size)
    matrix = mat_from_csr(weights, coarse.node_set.size * block_size, comm)
    matrix.setBlockSize(block_size)
    return matrix


def _nodes_on_entities(space: WithGeometry) -> np.ndarray:
    """A row for each entity of the reference cell, which marks the nodes in its closure."""
    closures = space.finat_element.entity_closure_dofs().values()
    nodes = np.arange(space.cell_node_map().arity)
    return np.array([np.isin(nodes, closure) for by_entity in closures for closure in by_entity.values()])
