"""Data that jump: from cell to cell, or along the edge of a `conditional`."""

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.corealg.traversal import unique_pre_traversal
from ufl.domain import extract_domains

from pde_models.forms.parts import aliases, data_in, is_uniform, operators_in, terminals
from pde_models.forms.sampling import Sampling, at_nodes, differs_by_cell

_C = ufl.classes
#: The share of the way to the centre of a cell that is beyond round-off, and beneath what a mesh resolves.
INWARDS = 1e-6


def jumps(value: Any) -> bool:
    """Whether it may, by the way that it is written."""
    if is_uniform(value):
        return False
    return differs_by_cell(value) or not all(map(is_uniform, _comparisons(value)))


def step_inwards(mesh: fd.MeshGeometry) -> ufl.classes.Expr:
    """A very short vector from each point towards the centre of its cell."""
    centre = np.mean(mesh.coordinates.function_space().finat_element.cell.get_vertices(), axis=0)
    return INWARDS * ufl.dot(_C.Jacobian(mesh), ufl.as_vector(centre.tolist()) - _C.CellCoordinate(mesh))


def limit_in_cells(e: ufl.classes.Expr, mesh: fd.MeshGeometry) -> ufl.classes.Expr:
    """On the edge of a `conditional` of the coordinates, each cell gets the branch that holds inside it."""
    return _replaced(e, {edge: _moved(edge, mesh, 1.0) for edge in _edges(e, mesh)})


def by_sides(
    e: ufl.classes.Expr, unknowns: Sequence[fd.Function] = (), nodes: WithGeometry | None = None
) -> ufl.classes.Expr:
    """The same, but a node that a comparison singles out, as `x[0] <= 0` does, keeps its own branch.

    `nodes` is a continuous scalar space, by default that of the vertices.
    """
    if len(meshes := extract_domains(e)) != 1:
        return e
    (mesh,), moved = meshes, {}
    unknowns = [*unknowns, *(alias for unknown in unknowns for alias in aliases(unknown, e))]
    for edge in _edges(e, mesh):
        if any(leaf is unknown for leaf in terminals(edge) for unknown in unknowns):
            continue
        space = nodes or fd.FunctionSpace(mesh, "CG", 1)
        points = Sampling(space, at_nodes(space, "everywhere"))
        differs = abs(ufl.conditional(edge, 1.0, 0.0) - ufl.conditional(_moved(edge, mesh, 1.0), 1.0, 0.0))
        share = np.divide(*(fd.assemble(points.form(part)).dat.data_ro for part in (differs, 1.0)))
        # An edge that meets no node, and cannot move, leaves the expression continuous at the nodes.
        if data_in(edge) or mesh.comm.allreduce(int(np.any(share > INWARDS))):
            moves = fd.Function(space, name="side")
            moves.dat.data_wo[:] = share < 1 - INWARDS
            moved[edge] = _moved(edge, mesh, moves)
    return _replaced(e, moved)


def _comparisons(e: ufl.classes.Expr) -> list[ufl.classes.Condition]:
    kinds = _C.LT, _C.LE, _C.GT, _C.GE, _C.EQ, _C.NE
    return [node for node in unique_pre_traversal(e) if isinstance(node, kinds)]


def _edges(e: ufl.classes.Expr, mesh: fd.MeshGeometry) -> list[ufl.classes.Condition]:
    """The comparisons that hold the coordinates. What is interpolated is a Function like any other."""
    if mesh.topological_dimension == 0:
        return []
    inside = {edge for operator in operators_in(e) for edge in _comparisons(operator.ufl_operands[0])}
    coordinates = {ufl.SpatialCoordinate(mesh), mesh.coordinates}
    return [
        edge
        for edge in _comparisons(e)
        if edge not in inside and not operators_in(edge) and not coordinates.isdisjoint(terminals(edge))
    ]


def _moved(edge: ufl.classes.Condition, mesh: fd.MeshGeometry, factor: Any) -> ufl.classes.Condition:
    inside = ufl.SpatialCoordinate(mesh) + factor * step_inwards(mesh)
    return ufl.replace(edge, {ufl.SpatialCoordinate(mesh): inside, mesh.coordinates: inside})


def _replaced(e: ufl.classes.Expr, mapping: dict[Any, Any]) -> ufl.classes.Expr:
    return ufl.replace(e, mapping | {operator: operator for operator in operators_in(e)}) if mapping else e
