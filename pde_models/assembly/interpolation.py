"""Data at the nodes of a space, from any mesh, and the same on any number of ranks.

Firedrake gives a node the value from whichever of its cells comes last, which depends on the partition.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from firedrake.mesh import VertexOnlyMeshMissingPointsError
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from pde_models.assembly import nodal
from pde_models.assembly.infinities import suspects, with_infinities, without_infinities
from pde_models.assembly.layout import joined
from pde_models.forms.constraint import with_shape
from pde_models.forms.jumps import step_inwards
from pde_models.forms.parts import by_parts, is_uniform, operators_in, unrestricted
from pde_models.forms.sampling import differs_by_cell
from pde_models.forms.spaces import is_real, parts_of
from pde_models.internals import repeated_interpolation

_C = ufl.classes
#: A direction along which no edge of a mesh is likely to run.
ASKEW = 1.0, 0.6180339887, 0.4142135624
_ASIDE = 1e-11  # of the largest coordinate: beyond its round-off, and far less than a step inwards


def interpolation(
    name: str, value: ufl.classes.Expr, V: WithGeometry, measure: Any = ufl.dx
) -> Callable[[], np.ndarray]:
    """A function that gives the unknowns for the data as they then are. Where cells disagree, their mean."""
    V, leaves = unrestricted(V), suspects(value)

    @lru_cache(maxsize=1)
    def parts(e: ufl.classes.Expr) -> list[Callable[[], np.ndarray]]:
        return [_of_part(name, *pair, measure) for pair in zip(by_parts(e, V), parts_of(V), strict=True)]

    def values() -> np.ndarray:
        finite = without_infinities(value, leaves)
        found = joined([part() for part in parts(finite)])
        return found if finite is value else with_infinities(found)

    return values


def _of_part(name: str, value: ufl.classes.Expr, V: WithGeometry, measure: Any) -> Callable[[], np.ndarray]:
    if is_real(V) or (is_uniform(value) and nodal.is_nodal(V)):
        return partial(nodal.interpolated, value, V, name=name)
    if not has_dual_basis(V):
        return partial(_projected, name, value, V)
    is_shared = not is_broken(V) and differs_by_cell(value)
    target = fd.Function(V.broken_space() if is_shared else V)
    local, updates = on_mesh_of(name, value, target.function_space())
    updates.append(repeated_interpolation(local, target))
    mean = _mean_of_cells(V, measure) if is_shared else np.copy

    def values() -> np.ndarray:
        for update in updates:
            update()
        return mean(nodal.values(target))

    return values


def has_dual_basis(V: WithGeometry) -> bool:
    try:
        return V.finat_element.dual_basis is not None
    except NotImplementedError:
        return False


def _projected(name: str, value: ufl.classes.Expr, V: WithGeometry) -> np.ndarray:
    """As Firedrake treats a Dirichlet value in a space that it cannot interpolate into."""
    if any(mesh is not V.mesh() for mesh in extract_domains(value)):
        raise ValueError(f"{name} is on another mesh, and {V.ufl_element().shortstr()} has no interpolation")
    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    return nodal.values(fd.project(value, V, solver_parameters=direct)).copy()


def is_broken(V: WithGeometry) -> bool:
    """Whether each node belongs to one cell."""
    return V.finat_element.is_dg()


def _mean_of_cells(V: WithGeometry, measure: Any) -> Callable[[np.ndarray], np.ndarray]:
    """From the unknowns of V's broken space to those of V. Each cell counts with its share of `measure`."""
    weights = nodal.control_weights(V.broken_space(), measure)[0]
    total = gathered(weights, V, fd.INC, 0.0)
    total[total == 0] = 1.0
    return lambda values: gathered(weights * np.where(weights > 0, values, 0.0), V, fd.INC, 0.0) / total


def gathered(by_cell: np.ndarray, V: WithGeometry, access: Any, first: float) -> np.ndarray:
    """The sum or the least, over the cells at each node of V, of the unknowns of its broken space."""
    own, shared = fd.Function(V.broken_space()), fd.Function(V)
    nodal.fill(own, by_cell)
    shared.dat.data_wo[...] = first
    loops = f"{{[i, j]: 0 <= i < own.dofs and 0 <= j < {V.block_size}}}"
    body = "shared[i, j] = own[i, j]" + " + shared[i, j]" * (access is fd.INC)
    fd.par_loop((loops, body), ufl.dx, {"shared": (shared, access), "own": (own, fd.READ)})
    return nodal.values(shared).copy()


def on_mesh_of(
    name: str, value: ufl.classes.Expr, V: WithGeometry, aside: Sequence[float] = ASKEW
) -> tuple[ufl.classes.Expr, list[Callable[[], Any]]]:
    """With stand-ins for what is interpolated or on another mesh, and the calls that give them their values.

    Those for another mesh are right where V reads them. On a jump there, they have the value just `aside`.
    """
    mesh, updates, mapping = V.mesh(), list[Callable[[], Any]](), dict[Any, Any]()
    for operator in operators_in(value):
        mapping[operator] = fd.Function(operator.target_space)
        updates.append(partial(_assign, mapping[operator], operator))
    value = ufl.replace(value, mapping) if mapping else value
    if not (others := [other for other in extract_domains(value) if other is not mesh]):
        return value, updates
    if any(other.geometric_dimension != mesh.geometric_dimension for other in others):
        raise ValueError(f"{name}: the data are on a mesh in a space of another dimension")
    value, mapping = expand_derivatives(value), {}
    for leaf in unique_pre_traversal(value):
        if isinstance(leaf, _C.SpatialCoordinate):
            mapping[leaf] = ufl.SpatialCoordinate(mesh)
        elif isinstance(leaf, _C.Terminal | _C.Grad) and set(extract_domains(leaf)) - {mesh}:
            mapping[leaf] = fd.Function(_points_of(V, leaf.ufl_shape))
            updates.append(_carrier(name, leaf, mapping[leaf], aside))
    return ufl.replace(value, mapping), updates


def _assign(function: fd.Function, operator: fd.Interpolate) -> None:
    function.assign(fd.assemble(operator))


def _points_of(V: WithGeometry, shape: tuple[int, ...]) -> WithGeometry:
    """A space of values at the points that an interpolation into V reads."""
    element = V.quadrature_space().ufl_element()
    return with_shape(fd.FunctionSpace(V.mesh(), (element.sub_elements or [element])[0]), shape)


def _carrier(
    name: str, leaf: ufl.classes.Expr, target: fd.Function, aside: Sequence[float]
) -> Callable[[], Any]:
    (source,), mesh = extract_domains(leaf), target.function_space().mesh()
    if source.topological_dimension == 0:  # such as measurements in their input ordering
        return partial(target.interpolate, leaf)
    x = ufl.SpatialCoordinate(mesh)
    if differs_by_cell(leaf):  # off the facets of the source, where the partition would pick the cell
        length = _ASIDE * nodal.largest(nodal.values(source.coordinates), mesh.comm)
        x = x + fd.Constant(length * np.array(aside[: len(x)]))
        x = x + step_inwards(mesh) if mesh.topological_dimension else x
    nodes = fd.Function(_points_of(target.function_space(), x.ufl_shape)).interpolate(x)
    try:
        points = fd.VertexOnlyMesh(source, nodes.dat.data_ro.reshape(-1, len(x)), redundant=False)
    except VertexOnlyMeshMissingPointsError:
        raise ValueError(f"{name}: the data are on another mesh, which does not cover this one") from None
    found, ordered = (
        fd.Function(with_shape(fd.FunctionSpace(cloud, "DG", 0), leaf.ufl_shape))
        for cloud in (points, points.input_ordering)
    )
    return lambda: nodal.fill(target, nodal.values(ordered.interpolate(found.interpolate(leaf))))
