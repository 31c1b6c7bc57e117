"""What a space in 3D tells multigrid: its rigid motions, or the gradient and curl that lead to it."""

from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from petsc4py import PETSc
from scipy import sparse

from pde_models.assembly.nodal import is_nodal
from pmm_petsc.backend.auxiliary import FEWEST_CYCLES, Auxiliary, affordable_cycles
from pmm_petsc.backend.gram import is_gram
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.tiles import tiles_in

_ROUND_OFF = 1e-8  # in the discrete gradient and curl, whose other entries are near ±1 on any mesh
# The unknowns of a tetrahedron at the lowest order, which is all that AMS and ADS take.
_EDGES, _FACES = 6, 4


def find_auxiliary(V: WithGeometry, K: PETSc.Mat, Q: PETSc.Mat) -> Auxiliary | None:
    """For an operator K on V. None if the space has nothing to tell, or if a factor is quicker.

    A factor is quicker for a cost on the curl or the divergence alone, which takes thousands of exact solves.
    """
    mesh, element = V.mesh(), V.ufl_element()
    if V.value_shape != (3,) or mesh.topological_dimension != 3 or K.getSize() != (V.dim(),) * 2:
        return None
    is_displacement = is_nodal(V) and V.block_size == 3
    on_edges = element.sobolev_space == ufl.HCurl and V.finat_element.space_dimension() == _EDGES
    on_faces = element.sobolev_space == ufl.HDiv and V.finat_element.space_dimension() == _FACES
    if V.boundary_set or not (is_displacement or on_edges or on_faces):
        return None
    if any(is_gram(tile.mat) for tile in tiles_in(Q)) or affordable_cycles(K) < FEWEST_CYCLES:
        return None
    if is_displacement:
        x = _centred_nodes(V)
        motions = [np.broadcast_to(axis, x.shape) for axis in np.eye(3)] + [np.cross(a, x) for a in np.eye(3)]
        return Auxiliary(np.column_stack([motion.ravel() for motion in motions]))
    edges = V if on_edges else fd.FunctionSpace(mesh, "N1curl", 1)
    gradient = _discrete(fd.grad, fd.FunctionSpace(mesh, "CG", 1), edges)
    curl = _discrete(fd.curl, edges, V) if on_faces else None
    return Auxiliary(_centred_nodes(fd.VectorFunctionSpace(mesh, "CG", 1)), gradient, curl)


def _centred_nodes(V: WithGeometry) -> np.ndarray:
    """Far from the origin a rotation would be nearly a translation."""
    x = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())).dat.data_ro
    return x - V.comm.allreduce(x.sum(axis=0)) / V.comm.allreduce(len(x))


def _discrete(derivative: Callable, source: WithGeometry, V: WithGeometry) -> sparse.csr_array:
    stored = fd.assemble(fd.interpolate(derivative(fd.TrialFunction(source)), V), mat_type="aij").petscmat
    rows = local_csr(stored)
    stored.destroy()
    rows.data[abs(rows.data) < _ROUND_OFF] = 0.0
    rows.eliminate_zeros()
    return rows
