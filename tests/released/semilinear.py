"""Sparse control of -div grad y + y^3 = u, with a target high enough for the cubic term to dominate."""

import firedrake as fd
from firedrake import dx, grad, inner, pi, sin

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import target_of
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(16, 16), refinement + 1)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="state"), fd.Function(V, name="control"), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    target = fd.Function(V, name="target").interpolate(16 * x[0] * sin(2 * pi * x[0]) * sin(pi * x[1]))

    F = inner(grad(y), grad(v)) * dx + y**3 * v * dx - u * v * dx
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-5) / 2 * u**2 * dx
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    return ControlProblem(F, J, y, u, bcs, l1=1e-2, control_bounds=(-1000, 1000))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"target": target_of(problem), "state": problem.y, "control": problem.u})


if __name__ == "__main__":
    run(main)
