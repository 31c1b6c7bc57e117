"""Hold a bump of concentration in a cross-wind, without exceeding a cap anywhere."""

import firedrake as fd
from firedrake import dot, dx, grad

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(24, 24), refinement + 1)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="state"), fd.Function(V, name="control"), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    target = fd.Function(V).interpolate(fd.exp(-64 * ((x[0] - 0.5) ** 2 + (x[1] - 0.5) ** 2)))

    diffusion, wind, h = fd.Constant(0.05), fd.Constant((0.8, 0.6)), fd.CellDiameter(mesh)
    supg = 1 / fd.sqrt(4 * dot(wind, wind) / h**2 + (12 * diffusion / h**2) ** 2)
    F = (
        diffusion * dot(grad(y), grad(v)) * dx
        + (dot(wind, grad(y)) - u) * (v + supg * dot(wind, grad(v))) * dx
    )
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-3) / 2 * u**2 * dx
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    return ControlProblem(F, J, y, u, bcs, l1=2e-3, control_bounds=(-4, 6), state_bounds=(None, 0.5))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"state, at most 0.5": problem.y, "control": problem.u})


if __name__ == "__main__":
    run(main)
