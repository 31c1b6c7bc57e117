"""Matrices that interpolate functions of degree 1 from each mesh to the next, and then to degree 2.

Firedrake's `assemble_prolongation_aij` aborts on extruded meshes, and stores the zero weights too.
"""

import copy
from functools import reduce

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mg.utils import get_level
from mpi4py import MPI
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.nodal import is_nodal
from pde_models.forms.spaces import linear_space
from pde_models.hierarchy.ancestry import LOADED, weights_from
from pde_models.hierarchy.coarsening import coarser_mesh
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import for_each_field, local_csr, mat_from_csr
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, chunks


def find_prolongations(V: WithGeometry) -> list[PETSc.Mat]:
    """New matrices that lead to V, coarsest first: as many as the hierarchy and the element allow."""
    found: list[PETSc.Mat] = []
    if not is_nodal(V):
        return found
    mesh = V.mesh()
    if (ancestry := LOADED.get(mesh.topology)) is not None and is_of_degree_one(V):
        return [_for_components(*level, V.comm, V.block_size) for level in weights_from(ancestry, V.comm)]
    hierarchy, _ = get_level(mesh)
    if hierarchy is None or not hierarchy.nested or hierarchy.refinements_per_level != 1:
        return found
    if not (is_of_degree_one(V) and is_of_degree_one(mesh.coordinates.function_space())):
        return found
    while (coarse := coarser_mesh(mesh)) is not None:
        parents = hierarchy.fine_to_coarse_cells[get_level(mesh)[1]][:, 0]
        if (matrix := _prolongation(coarse, mesh, parents, V.block_size)) is None:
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
    return [
        *find_prolongations(linear_space(V)),
        _for_components(weights, linear.node_set.size, V.comm, V.block_size),
    ]


def is_of_degree_one(space: WithGeometry) -> bool:
    """Whether the nodes are the vertices, in the order that all such spaces on a mesh share."""
    if not is_nodal(space) or space.boundary_set:
        return False
    return (
        space.finat_element.entity_dofs()
        == fd.FunctionSpace(space.mesh(), "CG", 1).finat_element.entity_dofs()
    )


def _prolongation(
    coarse: fd.MeshGeometry, fine: fd.MeshGeometry, parents: np.ndarray, block_size: int
) -> PETSc.Mat | None:
    """`parents` are the coarse cells of the fine ones. An extruded mesh has columns of nodes."""
    if coarse.ufl_coordinate_element() != fine.ufl_coordinate_element() or fine.variable_layers:
        return None
    few, many = (mesh.layers if mesh.extruded else 1 for mesh in (coarse, fine))
    if (many - 1) % max(few - 1, 1):
        return None
    weights = _in_lowest_layer(coarse.coordinates, fine.coordinates, parents, few, many)
    counts = np.diff(weights.indptr)
    with Block(mat_from_csr(weights, coarse.coordinates.node_set.size // few, fine.comm)) as lowest:
        # Each coarse vertex must be one fine vertex, which fails if the coordinates were moved apart or bent.
        copies = lowest.transpose_times((counts == 1).astype(float))
        if anywhere(fine.comm, (copies != 1).any() or not counts.all()):
            return None
        if many == block_size == 1:
            return copy.copy(lowest.mat)
    weights = _extruded(weights, few, many) if many > 1 else weights
    return _for_components(weights, coarse.coordinates.node_set.size, fine.comm, block_size)


def _extruded(means: sparse.csr_array, few: int, many: int) -> sparse.csr_array:
    """The Kronecker product with linear interpolation along a column. SciPy's takes twice as long."""
    below, share = np.divmod(np.arange(many) * (few - 1) / (many - 1), 1)
    places = np.tile(np.arange(many), 2), np.minimum(np.r_[below, below + 1], few - 1).astype(int)
    along, counts = sparse.csr_array((np.r_[1 - share, share], places)), np.diff(means.indptr)
    along.eliminate_zeros()
    indices, values = np.empty((means.nnz, along.nnz), PETSc.IntType), np.empty((means.nnz, along.nnz))
    for count in np.unique(counts):  # means over so many nodes differ only in which those are
        pattern = sparse.hstack([along / count] * count, format="csr")
        node, level = np.divmod(pattern.indices.astype(PETSc.IntType).reshape(count, -1), few)
        entries = means.indptr[:-1][counts == count, None] + np.arange(count)
        indices[entries] = (few * means.indices[entries]).take(node, axis=1) + level
        values[entries] = pattern.data.reshape(count, -1)
    starts = _starts(np.outer(counts, np.diff(along.indptr).astype(PETSc.IntType)))
    shape = means.shape[0] * many, means.shape[1] * few
    return sparse.csr_array((values.ravel(), indices.ravel(), starts), shape=shape)


def _starts(counts: np.ndarray) -> np.ndarray:
    starts = np.zeros(counts.size + 1, PETSc.IntType)
    np.cumsum(counts, out=starts[1:])
    return starts


def _in_lowest_layer(
    corners: fd.Function, points: fd.Function, parents: np.ndarray, few: int, many: int
) -> sparse.csr_array:
    """Each fine vertex is the centre of a coarse vertex, edge, face or cell, and gets the mean over it.

    The nodes come in columns of `few` and of `many`. A vertex in no cell with a parent gets an empty row.
    """
    space, closures = corners.function_space(), corners.function_space().finat_element.entity_closure_dofs()
    lowest = closures[sorted(closures)[-2 if space.extruded else -1]][0]
    entities = [nodes for by_number in closures.values() for nodes in by_number.values()]
    on_entity = np.array([np.isin(lowest, nodes) for nodes in entities if set(nodes) <= set(lowest)])
    sizes = on_entity.sum(axis=1, dtype=PETSc.IntType)
    means, cells = (on_entity / sizes[:, None]).T, space.cell_node_map().values_with_halo[:, lowest] // few

    parent, children = np.full(points.node_set.total_size // many, -1), np.flatnonzero(parents >= 0)
    parent[points.cell_node_map().values.take(children, axis=0)[:, lowest] // many] = parents[children, None]
    parent = parent[: points.node_set.size // many]
    shape = parent.size, space.dim() // space.block_size // few
    if (parent < 0).any():
        return sparse.csr_array(shape)
    coarse = np.ascontiguousarray(np.atleast_2d(corners.dat.data_ro_with_halos[::few].T))
    fine = np.atleast_2d(points.dat.data_ro[::many].T)
    counts, columns = np.empty(parent.size, PETSc.IntType), [np.empty(0, PETSc.IntType)]
    for part in chunks(parent.size):
        cell = cells.take(parent[part], axis=0)
        offsets = (a.take(cell) @ means - b[part, None] for a, b in zip(coarse, fine, strict=True))
        entity = reduce(np.add, map(np.square, offsets)).argmin(axis=1)
        counts[part] = sizes.take(entity)
        columns.append(cell[on_entity.take(entity, axis=0)])
    numbers = (space.dof_dset.lgmap.block_indices[::few] // few).take(np.concatenate(columns))
    weights = sparse.csr_array((np.repeat(1 / counts, counts), numbers, _starts(counts)), shape=shape)
    weights.sort_indices()
    return weights


def _for_components(weights: sparse.csr_array, nodes: int, comm: MPI.Intracomm, block_size: int) -> PETSc.Mat:
    """From the weights of the coarse nodes, of which this rank owns so many."""
    weights = for_each_field(weights, block_size) if block_size > 1 else weights
    matrix = mat_from_csr(weights, nodes * block_size, comm)
    matrix.setBlockSize(block_size)
    return matrix
