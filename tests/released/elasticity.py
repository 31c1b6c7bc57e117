"""Find a sparse body force that keeps a clamped beam from sagging under its own weight."""

import firedrake as fd
from firedrake import div, dx, grad, inner, sym

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(fd.RectangleMesh(24, 8, 3.0, 1.0, diagonal="crossed"), refinement + 1)[-1]
    V = fd.VectorFunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="displacement"), fd.Function(V, name="force"), fd.TestFunction(V)

    shear, lame, gravity = fd.Constant(1.0), fd.Constant(1.5), fd.Constant((0.0, -1.0))
    F = (2 * shear * inner(sym(grad(y)), sym(grad(v))) + lame * div(y) * div(v) - inner(gravity + u, v)) * dx
    J = inner(y, y) / 2 * dx + fd.Constant(1e-2) / 2 * inner(u, u) * dx
    clamped = fd.DirichletBC(V, 0, 1)
    return ControlProblem(F, J, y, u, clamped, l1=0.1, control_bounds=(-3, 3))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"displacement": problem.y, "force": problem.u})


if __name__ == "__main__":
    run(main)
