"""Whether Firedrake can carry Functions between two meshes. Where it cannot, its kernels abort in C."""

import warnings

import firedrake as fd
import numpy as np
from firedrake.mg.utils import coarse_node_to_fine_node_map, fine_node_to_coarse_node_map, get_level
from mpi4py import MPI

from pde_models.internals import meshes_between
from pmm_petsc.backend.reductions import chunks, totals

_WORTH_A_RANK = 100  # cells, below which ParMETIS may leave ranks idle
_REACH = 0.75  # of a point from the centre of a cell's box, in widths of the box
_WIDEST = 2.0  # box, in reference lengths. That of a thin, curved cell is wider, and mostly outside the cell.


def check_nested(mesh: fd.MeshGeometry) -> None:
    """Raise ValueError on every rank unless the next coarser mesh has cells near all nodes of this one."""
    hierarchy, level = get_level(mesh)
    meshes = meshes_between(hierarchy, int(level))
    nested = meshes[-1] is mesh
    for coarse, fine in zip(meshes, meshes[1:], strict=False):
        pairs = [(fine.coordinates, coarse.coordinates, fine_node_to_coarse_node_map)]
        if not hierarchy.nested:
            pairs.append((coarse.coordinates, fine.coordinates, coarse_node_to_fine_node_map))
        for points, cells, find_cells in pairs:
            nested &= _are_near(
                points, cells, find_cells(points.function_space(), cells.function_space()).values
            )
    if not mesh.comm.allreduce(nested, MPI.LAND):
        raise ValueError("its cells do not cover those of the finer mesh")


def warn_of_idle_ranks(mesh: fd.MeshGeometry) -> None:
    """Refinement never moves a cell, so a hierarchy is as uneven as its coarsest mesh."""
    hierarchy, level = get_level(mesh)
    if hierarchy is None or not level or mesh.comm.size == 1:
        return
    own = mesh.cell_set.size * (mesh.layers - 1 if mesh.extruded and not mesh.variable_layers else 1)
    busy, cells = totals(mesh.comm, own > 0, own)
    if busy < mesh.comm.size and cells >= _WORTH_A_RANK * mesh.comm.size and mesh.comm.rank == 0:
        warnings.warn(
            f"only {busy:.0f} of {mesh.comm.size} ranks have cells, since refinement moves none: "
            f"start the MeshHierarchy from a mesh with {_WORTH_A_RANK} cells a rank or more",
            stacklevel=5,
        )


def _are_near(points: fd.Function, coordinates: fd.Function, candidates: np.ndarray) -> bool:
    """Whether each point is near one of its candidate cells, in that cell's own axes: cells may be thin."""
    slopes, dimension = _slopes_at_centre(coordinates), points.ufl_shape[0]
    positions = points.dat.data_ro.reshape(-1, 1, 1, dimension)
    nodes = coordinates.dat.data_ro_with_halos.reshape(-1, dimension)
    for part in chunks(len(candidates)):
        cells = candidates[part]
        offsets = nodes[cells.reshape(len(cells), -1, slopes.shape[1])] - positions[part]
        axes, targets = (slopes @ offsets).swapaxes(-1, -2), offsets.swapaxes(-1, -2)
        if len(slopes) < dimension:  # a surface, on which only the tangential part counts
            axes, targets = (axes.swapaxes(-1, -2) @ array for array in (axes, targets))
        try:
            local = np.linalg.solve(axes, targets)
        except np.linalg.LinAlgError:
            return False
        low, high = local.min(axis=-1), local.max(axis=-1)
        is_near = (abs(low + high) / 2 <= _REACH * (high - low)) & (high - low <= _WIDEST * len(slopes))
        if not is_near.all(axis=-1).any(axis=-1).all():
            return False
    return True


def _slopes_at_centre(coordinates: fd.Function) -> np.ndarray:
    """The reference gradient of each basis function, with a row for each direction."""
    element = coordinates.function_space().finat_element
    element = getattr(element, "base_element", element)
    centre = np.mean(element.cell.get_vertices(), axis=0)
    table = element.fiat_equivalent.tabulate(1, [tuple(centre)])
    return np.array([table[tuple(direction)].ravel() for direction in np.eye(centre.size, dtype=int)])
