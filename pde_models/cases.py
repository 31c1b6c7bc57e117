"""Sparse control of the Poisson and heat equations on the unit square and cube: the standard test cases."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.problem import ControlProblem, Nodal, require_room
from pde_models.stages.schedule import Schedule
from pde_models.stages.trajectory import Trajectory
from pde_models.transient import TransientControlProblem

__all__ = ["CASES", "HEAT_CASES", "columns_suffice", "heat_control", "heat_control_on"]
__all__ += ["poisson_control", "poisson_control_on", "target_of", "targets_of", "unit_mesh"]

#: For each case: the state on the boundary, the control bounds, and the default l1 and l2.
CASES = {
    "paper": (1.0, (-2.0, 1.5), 1e-2, 1e-2),
    "stadler": (0.0, (-30.0, 30.0), 1e-3, 1e-4),
}
#: For each case in time: the diffusion, the turns of the target, the control bounds, and l1 and l2.
HEAT_CASES = {
    "orbit": (1.0, 1.0, (-10.0, 30.0), 1e-3, 1e-4),
    "slow": (0.05, 1.5, (-6.0, 15.0), 4e-3, 2e-4),
}

# The fewest cells along an edge of a hierarchy's coarsest mesh, by dimension.
_COARSEST = {2: 12, 3: 6}
_IMBALANCE = 1.2  # the most cells of a rank, over its share
_MOST_SLABS = 32  # across an edge: more make each rank's halo over five times that of a block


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
    bcs = _on_all_sides(V, boundary_value)
    return ControlProblem(F, J, y, u, bcs, l1=l1, control_bounds=bounds, state_bounds=(None, state_upper))


def heat_control(
    case: str,
    cells: int,
    steps: int,
    *,
    l1: Nodal = None,
    l2: float | None = None,
    hierarchy: bool = True,
    extruded: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> TransientControlProblem:
    """Pose one of the `HEAT_CASES` on a new `unit_mesh`."""
    _check_case(case, HEAT_CASES)
    require_room(comm, steps, 2 * steps * (cells + 1) ** 2)  # before the mesh is built
    mesh = unit_mesh(cells, hierarchy=hierarchy, extruded=extruded, comm=comm)
    return heat_control_on(mesh, case, steps, l1=l1, l2=l2)


def heat_control_on(
    mesh: fd.MeshGeometry, case: str, steps: int, *, l1: Nodal = None, l2: float | None = None
) -> TransientControlProblem:
    """Follow a warm spot round the unit square or cube for a unit of time, by backward Euler from y = 0."""
    _check_case(case, HEAT_CASES)
    diffusion, turns, bounds, default_l1, default_l2 = HEAT_CASES[case]
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, previous, u, target = (
        fd.Function(V, name=name) for name in ("state", "previous", "control", "target")
    )
    t, tau, v = fd.Constant(0.0), fd.Constant(1.0), fd.TestFunction(V)
    angle = 2 * fd.pi * fd.Constant(turns) * t
    offset = x - fd.as_vector([0.5 + fd.cos(angle) / 4, 0.5 + fd.sin(angle) / 4, 0.5][: len(x)])
    F = (((y - previous) / tau - u) * v + fd.Constant(diffusion) * fd.inner(fd.grad(y), fd.grad(v))) * fd.dx
    J = ((y - target) ** 2 + fd.Constant(default_l2 if l2 is None else l2) * u**2) / 2 * fd.dx
    return TransientControlProblem(
        F,
        J,
        y,
        u,
        _on_all_sides(V, 0.0),
        previous=previous,
        times=np.linspace(0, 1, steps + 1),
        time=t,
        time_step=tau,
        series={target: fd.exp(-40 * fd.dot(offset, offset))},
        l1=default_l1 if l1 is None else l1,
        control_bounds=bounds,
    )


def _on_all_sides(V: fd.functionspaceimpl.WithGeometry, value: float) -> list[fd.DirichletBC]:
    sides = ["on_boundary", "top", "bottom"] if V.extruded else ["on_boundary"]
    return [fd.DirichletBC(V, value, side) for side in sides]


def target_of(problem: ControlProblem) -> fd.Function:
    """The Function named "target" in the objective of one of these cases."""
    return next(f for f in problem.J.coefficients() if f.name() == "target")


def targets_of(problem: TransientControlProblem) -> Trajectory:
    """The target of a case in time, at the end of each step."""
    target, schedule = target_of(problem), Schedule(problem)

    def at_each_step() -> Iterator[fd.Function]:
        for step in range(problem.steps):
            schedule.move_to(step)
            yield target

    with schedule.restored():
        return Trajectory.of(at_each_step(), target, problem.times[1:], "target")


def unit_mesh(
    cells: int,
    *,
    dimension: int = 2,
    hierarchy: bool = True,
    extruded: bool = True,
    comm: MPI.Intracomm = MPI.COMM_WORLD,
) -> fd.MeshGeometry:
    """The unit square in quadrilaterals or the unit cube in hexahedra, named "mesh".

    With `hierarchy` it is the finest mesh of one, found by halving `cells` while that is even and each
    rank keeps its share. An `extruded` mesh is far quicker to build, but is partitioned in whole columns.
    """
    if dimension not in _COARSEST:
        raise ValueError(f"dimension must be 2 or 3, not {dimension}")
    if cells < 1:
        raise ValueError(f"cells must be at least 1, not {cells}")
    refinements = 0
    base = dimension - 1 if extruded else dimension
    while hierarchy and cells % 2 == 0 and cells // 2 >= _COARSEST[dimension]:
        if not _is_even((cells // 2) ** base, comm.size):  # refinement never moves a cell to another rank
            break
        cells, refinements = cells // 2, refinements + 1

    mesh = _unit_box(cells, base, comm)
    if refinements and extruded:
        mesh = fd.ExtrudedMeshHierarchy(fd.MeshHierarchy(mesh, refinements), 1.0, base_layer=cells)[-1]
    elif refinements:
        mesh = fd.MeshHierarchy(mesh, refinements)[-1]
    elif extruded:
        mesh = fd.ExtrudedMesh(mesh, cells)
    mesh.name = "mesh"
    return mesh


def columns_suffice(cells: int, dimension: int = 2, comm: MPI.Intracomm = MPI.COMM_WORLD) -> bool:
    """Whether an extruded `unit_mesh` gives each rank its share, in pieces that are not mere slivers."""
    return _is_even(cells ** (dimension - 1), comm.size) and comm.size <= _MOST_SLABS ** (dimension - 1)


def _is_even(cells: int, ranks: int) -> bool:
    return math.ceil(cells / ranks) <= _IMBALANCE * cells / ranks


def _unit_box(cells: int, dimension: int, comm: MPI.Intracomm) -> fd.MeshGeometry:
    """Partitioned by `blocks_of`, since graph partitioners leave ranks idle where each gets few cells."""
    shares = blocks_of(cells, dimension, comm.size) if comm.rank == 0 else (None, None)
    given = {"comm": comm, "distribution_parameters": {"partition": shares} if comm.size > 1 else None}
    if dimension == 1:
        return fd.UnitIntervalMesh(cells, **given)
    if dimension == 2:
        return fd.UnitSquareMesh(cells, cells, quadrilateral=True, **given)
    return fd.UnitCubeMesh(cells, cells, cells, hexahedral=True, **given)


def blocks_of(cells: int, dimension: int, ranks: int) -> tuple[np.ndarray, np.ndarray]:
    """Each rank's count of cells, which differ by one at most, and the numbers of those cells.

    The box is cut into bars about as wide as a rank's block, and the ranks take equal runs along them.
    """
    count = cells**dimension
    *across, along = np.unravel_index(np.arange(count), [cells] * dimension)
    bars, bar = round(ranks ** (1 / dimension)), np.zeros(count, int)
    for index in across:
        place = index * bars // cells
        bar = bars * bar + np.where(bar % 2, bars - 1 - place, place)  # to and fro, so that runs stay whole
    order = np.lexsort((np.where(bar % 2, -along, along), bar))
    return np.diff(np.arange(ranks + 1) * count // ranks).astype(PETSc.IntType), order.astype(PETSc.IntType)


def _target(case: str, x: fd.SpatialCoordinate) -> ufl.classes.Expr:
    if case == "paper":
        return math.prod(fd.sin(fd.pi * coordinate) for coordinate in x)
    return math.prod(fd.sin(2 * fd.pi * coordinate) for coordinate in x) * fd.exp(2 * x[0]) / 6


def _check_case(case: str, cases: Mapping[str, Any] = CASES) -> None:
    if case not in cases:
        raise ValueError(f"case must be one of {', '.join(cases)}, not {case!r}")
