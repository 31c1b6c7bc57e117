"""The problems of the `flow` suite."""

import math
from dataclasses import replace

import firedrake as fd
import ufl
from firedrake import div, dx, grad, inner

from benchmarks import hard_cases
from pde_models import Constraint, ControlProblem
from pde_models.cases import poisson_control, unit_mesh

_COARSEST = {2: 8, 3: 3}  # the fewest cells a side, by dimension


class Cavity:
    """Stokes flow under a moving lid, in Taylor-Hood elements on simplices, to be stilled by a force."""

    L1, BOUND = 1e-4, 5.0

    def __init__(self, cells: int, dimension: int = 2):
        levels = 0
        while cells % 2 == 0 and cells // 2 >= _COARSEST[dimension]:
            cells, levels = cells // 2, levels + 1
        mesh = (fd.UnitSquareMesh if dimension == 2 else fd.UnitCubeMesh)(*[cells] * dimension)
        mesh = fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh
        self.states = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
        self.controls = fd.VectorFunctionSpace(mesh, "CG", 1)
        *along, _ = fd.SpatialCoordinate(mesh)
        lid = fd.as_vector([math.prod(4 * x * (1 - x) for x in along)] + [0] * len(along))
        velocities, top = self.states.sub(0), 2 * dimension
        self.bcs = [fd.DirichletBC(velocities, 0, tuple(range(1, top))), fd.DirichletBC(velocities, lid, top)]

    def operator(self, y: ufl.classes.Expr) -> ufl.Form:
        (w, p), (v, q) = fd.split(y), fd.TestFunctions(self.states)
        return (inner(grad(w), grad(v)) - p * div(v) - q * div(w)) * dx

    def load(self, u: ufl.classes.Expr) -> ufl.Form:
        return inner(u, fd.TestFunctions(self.states)[0]) * dx

    def objective(self, y: fd.Function, u: ufl.classes.Expr, l2: float) -> ufl.Form:
        w = fd.split(y)[0]
        return inner(w, w) / 2 * dx + fd.Constant(l2) / 2 * inner(u, u) * dx

    def problem(self, l2: float) -> ControlProblem:
        y, u = fd.Function(self.states), fd.Function(self.controls)
        F, J = self.operator(y) - self.load(u), self.objective(y, u, l2)
        return ControlProblem(F, J, y, u, self.bcs, l1=self.L1, control_bounds=(-self.BOUND, self.BOUND))


def budget(cells: int, bounded: bool) -> ControlProblem:
    """The paper's case. The bound allows about two thirds of the cooling that it would choose."""
    problem = poisson_control("paper", cells)
    return replace(problem, constraints=[Constraint(problem.u * dx, lower=-0.3)]) if bounded else problem


def variation(cells: int) -> ControlProblem:
    """Stadler's case with a DG0 control, and its total variation in place of the L1 term."""
    return hard_cases.variation(unit_mesh(cells, extruded=False), 0).hard(None)
