"""The problems of the `hard` suite. Each is a plain twin, and that twin with one thing added."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
from firedrake import curl, div, dS, dx, grad, inner, sym

from pde_models import Constraint, ControlProblem
from pde_models.cases import heat_control_on, poisson_control_on, target_of

CAP, L2, VARIATION = 0.1, 1e-4, 1e-4


class Pair(NamedTuple):
    twin: ControlProblem
    #: From the twin's result.
    hard: Callable[[Any], ControlProblem]


def cap(mesh: fd.MeshGeometry, steps: int) -> Pair:
    twin = poisson_control_on(mesh, "stadler")
    return Pair(twin, lambda _: replace(twin, state_bounds=(None, CAP)))


def wide_cap(mesh: fd.MeshGeometry, steps: int) -> Pair:
    plain = poisson_control_on(mesh, "stadler")
    target_of(plain).assign(1)
    twin = replace(plain, F=plain.F - 5 * plain.F.arguments()[0] * dx)
    return Pair(twin, lambda _: replace(twin, state_bounds=(None, CAP)))


def variation(mesh: fd.MeshGeometry, steps: int) -> Pair:
    plain, u = poisson_control_on(mesh, "stadler"), fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    F, J = (fd.replace(form, {plain.u: u}) for form in (plain.F, plain.J))
    twin = replace(plain, F=F, J=J, u=u, l1=None)
    inner_facets = fd.dS_h + fd.dS_v if mesh.extruded else dS
    return Pair(twin, lambda _: replace(twin, J=J + VARIATION * abs(fd.jump(u)) * inner_facets))


def slope(mesh: fd.MeshGeometry, steps: int) -> Pair:
    twin = poisson_control_on(mesh, "stadler")
    in_cells = fd.FunctionSpace(mesh, "DG", 0)
    return Pair(twin, lambda _: replace(twin, constraints=[Constraint(twin.y.dx(0), -0.5, 0.5, in_cells)]))


def robust(mesh: fd.MeshGeometry, steps: int) -> Pair:
    twin = poisson_control_on(mesh, "stadler")
    J = abs(twin.y - target_of(twin)) / 10 * dx + fd.Constant(L2) / 2 * twin.u**2 * dx
    return Pair(twin, lambda _: replace(twin, J=J))


def cap_in_time(mesh: fd.MeshGeometry, steps: int) -> Pair:
    twin = heat_control_on(mesh, "orbit", steps)

    def hard(result: Any) -> ControlProblem:
        largest = max(y.dat.data_ro.max(initial=0) for y in result.states)
        return replace(twin, state_bounds=(None, max(mesh.comm.allgather(largest)) / 2))

    return Pair(twin, hard)


def budget_in_time(mesh: fd.MeshGeometry, steps: int) -> Pair:
    twin = heat_control_on(mesh, "orbit", steps)

    def hard(result: Any) -> ControlProblem:
        largest = max(fd.assemble(u * dx) for u in result.controls)
        return replace(twin, constraints=[Constraint(twin.u * dx, upper=largest / 2)])

    return Pair(twin, hard)


def elasticity(cells: int) -> ControlProblem:
    """The beam of run/elasticity.py as a solid, in quadratic tetrahedra, with so many cells across."""
    V = fd.VectorFunctionSpace(fd.BoxMesh(3 * cells, cells, cells, 3, 1, 1), "CG", 2)
    y, u, v = fd.Function(V), fd.Function(fd.VectorFunctionSpace(V.mesh(), "CG", 1)), fd.TestFunction(V)
    force = fd.Constant((0, -1, 0)) + u
    F = (2 * inner(sym(grad(y)), sym(grad(v))) + 1.5 * div(y) * div(v) - inner(force, v)) * dx
    J = (y**2 + 1e-2 * u**2) / 2 * dx
    return ControlProblem(F, J, y, u, fd.DirichletBC(V, 0, 1), l1=0.1, control_bounds=(-3, 3))


def coil(cells: int, gauge: float = 1e-3, l2: float = 1e-22) -> ControlProblem:
    """The current density around an axis that makes 10 mT in the bore, in SI units and edge elements.

    The box is 36 cm wide. Its middle third is the bore, and the winding reaches 6 cm beyond that. Both keep
    their faces on any mesh, since the cells between two faces are spread evenly.
    """
    if cells < 6:
        raise ValueError(f"the coil needs at least 6 cells across, not {cells}")
    mesh = fd.BoxMesh(cells, cells, cells, 0.36, 0.36, 0.36)
    faces, points = np.array([0, 1, 2, 4, 5, 6]), mesh.coordinates.dat.data_with_halos
    points[:] = np.interp(points, np.rint(faces * cells / 6) * 0.36 / cells, 0.06 * faces)
    x = fd.SpatialCoordinate(mesh) - fd.Constant((0.18, 0.18, 0.18))
    N, D = fd.FunctionSpace(mesh, "N1curl", 1), fd.FunctionSpace(mesh, "DG", 0)
    radius = fd.max_value(abs(x[0]), abs(x[1]))
    far = fd.max_value(radius, abs(x[2]))
    bore = fd.Function(D).interpolate(fd.conditional(far < 0.06, 1, 0))
    wound = fd.conditional(fd.And(far < 0.12, radius > 0.06), 1, 0)
    around = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
    around.interpolate(wound * fd.as_vector([-x[1], x[0], 0]) / fd.sqrt(x[0] ** 2 + x[1] ** 2))
    A, j, v, nu = fd.Function(N), fd.Function(D), fd.TestFunction(N), 1 / (4e-7 * fd.pi)
    F = (nu * inner(curl(A), curl(v)) + inner(fd.Constant(gauge * nu) * A - j * around, v)) * dx
    J = (bore * (curl(A) - fd.Constant((0, 0, 0.01))) ** 2 + fd.Constant(l2) * j**2) / 2 * dx
    return ControlProblem(
        F, J, A, j, fd.DirichletBC(N, 0, "on_boundary"), l1=1e6 * l2, control_bounds=(-3e6, 3e6)
    )
