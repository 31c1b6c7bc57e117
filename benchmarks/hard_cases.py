"""The problems of the `hard` suite. Each is a plain twin, and that twin with one thing added."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
from firedrake import div, dS, dx, grad, inner, sym

from pde_models import Constraint, ControlProblem
from pde_models.cases import heat_control_on, poisson_control_on, target_of

CAP, L2 = 0.1, 1e-4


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
    return Pair(twin, lambda _: replace(twin, J=J + 1e-4 * abs(fd.jump(u)) * inner_facets))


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
