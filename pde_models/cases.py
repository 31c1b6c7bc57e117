"""Sparse control of the Poisson equation on the unit square and cube: the standard test cases."""

import math

import firedrake as fd
import ufl
from mpi4py import MPI

from pde_models.problem import ControlProblem, Nodal

__all__ = ["CASES", "poisson_control", "poisson_control_on", "target_of", "unit_mesh"]

#: For each case: the state on the boundary, the control bounds, and the default l1 and l2.
CASES = {
    "paper": (1.0, (-2.0, 1.5), 1e-2, 1e-2),
    "stadler": (0.0, (-30.0, 30.0), 1e-3, 1e-4),
}

# The fewest cells along an edge of a hierarchy's coarsest mesh, by dimension.
_COARSEST = {2: 12, 3: 6}


def poisson_control(
    case: str,
    cells: int,
    *,
    l1: Nodal = None,
    l2: Nodal = None,
    dimension: int = 2,
    state_upper: Nodal = None,
    hierarchy: bool = True,
    extruded: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> ControlProblem:
    """Pose a case on a new `unit_mesh` with `cells` cells along each edge."""
    _check_case(case)
    mesh = unit_mesh(cells, dimension=dimension, hierarchy=hierarchy, extruded=extruded, comm=comm)
    return poisson_control_on(mesh, case, l1=l1, l2=l2, state_upper=state_upper)


def poisson_control_on(
    mesh: fd.MeshGeometry, case: str, *, l1: Nodal = None, l2: Nodal = None, state_upper: Nodal = None
) -> ControlProblem:
    """Minimise ``|y - target|^2 / 2 + l2 |u|^2 / 2 + l1 |u|_L1`` subject to ``-div grad y = u`` and bounds.

    `case` is "paper" (Pougkakiotis, Gondzio and Kalogerias) or "stadler" (Stadler, 2009, Example 1).
    `l1` and `l2` default to the case's own.
    """
    _check_case(case)
    boundary_value, bounds, default_l1, default_l2 = CASES[case]
    l1 = default_l1 if l1 is None else l1
    l2 = default_l2 if l2 is None else l2
    if not isinstance(l2, ufl.classes.Expr):
        l2 = fd.Constant(l2)  # so that every value shares one compiled form

    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="state"), fd.Function(V, name="control"), fd.TestFunction(V)
    target = fd.Function(V, name="target").interpolate(_target(case, fd.SpatialCoordinate(mesh)))
    F = fd.inner(fd.grad(y), fd.grad(v)) * fd.dx - u * v * fd.dx
    J = (y - target) ** 2 / 2 * fd.dx + l2 / 2 * u**2 * fd.dx
    sides = ["on_boundary", "top", "bottom"] if mesh.extruded else ["on_boundary"]
    bcs = [fd.DirichletBC(V, boundary_value, side) for side in sides]
    return ControlProblem(F, J, y, u, bcs, l1=l1, control_bounds=bounds, state_bounds=(None, state_upper))


def target_of(problem: ControlProblem) -> fd.Function:
    """The Function named "target" in the objective of one of these cases."""
    return next(f for f in problem.J.coefficients() if f.name() == "target")


def unit_mesh(
    cells: int,
    *,
    dimension: int = 2,
    hierarchy: bool = True,
    extruded: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """The unit square in quadrilaterals or the unit cube in hexahedra, named "mesh".

    With `hierarchy` it is the finest mesh of one, found by halving `cells` while that is even. An
    `extruded` mesh is far quicker to build, but is partitioned in whole columns.
    """
    if dimension not in _COARSEST:
        raise ValueError(f"dimension must be 2 or 3, not {dimension}")
    if cells < 1:
        raise ValueError(f"cells must be at least 1, not {cells}")
    refinements = 0
    while hierarchy and cells % 2 == 0 and cells // 2 >= _COARSEST[dimension]:
        cells, refinements = cells // 2, refinements + 1

    mesh = _unit_box(cells, dimension - 1 if extruded else dimension, comm)
    if refinements and extruded:
        mesh = fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(mesh, refinements), 1.0, base_layer=cells)[-1]
    elif refinements:
        mesh = fd.MeshHierarchy(mesh, refinements)[-1]
    elif extruded:
        mesh = fd.ExtrudedMesh(mesh, cells)
    mesh.name = "mesh"
    return mesh


def _unit_box(cells: int, dimension: int, comm: MPI.Intracomm) -> fd.MeshGeometry:
    if dimension == 1:
        return fd.UnitIntervalMesh(cells, comm=comm)
    if dimension == 2:
        return fd.UnitSquareMesh(cells, cells, quadrilateral=True, comm=comm)
    return fd.UnitCubeMesh(cells, cells, cells, hexahedral=True, comm=comm)


def _target(case: str, x: fd.SpatialCoordinate) -> ufl.classes.Expr:
    if case == "paper":
        return math.prod(fd.sin(fd.pi * coordinate) for coordinate in x)
    return math.prod(fd.sin(2 * fd.pi * coordinate) for coordinate in x) * fd.exp(2 * x[0]) / 6


def _check_case(case: str) -> None:
    if case not in CASES:
        raise ValueError(f"case must be one of {', '.join(CASES)}, not {case!r}")
