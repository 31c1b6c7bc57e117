"""Place sources and sinks in a cube to make one warm spot and one cold one."""

import firedrake as fd
from firedrake import dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import target_of, unit_mesh
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary


def build(refinement: int) -> ControlProblem:
    mesh = unit_mesh(12 * 2**refinement, dimension=3)  # extruded hexahedra, with coarse levels
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="state"), fd.Function(V, name="control"), fd.TestFunction(V)
    x = fd.SpatialCoordinate(mesh)
    warm, cold = x - fd.as_vector((0.35, 0.35, 0.5)), x - fd.as_vector((0.7, 0.7, 0.5))
    target = fd.Function(V, name="target")
    target.interpolate(fd.exp(-20 * inner(warm, warm)) - fd.exp(-30 * inner(cold, cold)))

    F = inner(grad(y), grad(v)) * dx - u * v * dx
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-4) / 2 * u**2 * dx
    bcs = [fd.DirichletBC(V, 0, side) for side in ("on_boundary", "top", "bottom")]
    return ControlProblem(F, J, y, u, bcs, l1=1e-3, control_bounds=(-30, 30))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"target": target_of(problem), "state": problem.y, "control": problem.u})


if __name__ == "__main__":
    run(main)
