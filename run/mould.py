"""Heat the inner face of a curved steel mould from behind, without overheating the steel. In SI units."""

import firedrake as fd
from firedrake import dot, ds, dx, grad

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

INNER, OUTER, HEIGHT = 0.06, 0.12, 0.04  # m
FACE, ENDS = 1, (3, 4)
CONDUCTIVITY = 25.0  # W/(m K)
TO_WORKPIECE, TO_PRESS, TO_AIR = 150.0, 300.0, 10.0  # W/(m² K)
AIR, WANTED, CAP = 293.15, 470.0, 520.0  # K
STRONGEST = 1e7  # W/m³


def build(refinement: int) -> ControlProblem:
    cells = (count * 2**refinement for count in (6, 14, 3))
    mesh = fd.BoxMesh(*cells, OUTER - INNER, fd.pi / 2, HEIGHT)
    depth, angle, z = fd.SpatialCoordinate(mesh)
    behind = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(fd.conditional(depth > 0.03, 1, 0))
    bent = fd.as_vector([(INNER + depth) * fd.cos(angle), (INNER + depth) * fd.sin(angle), z])
    mesh.coordinates.assign(fd.assemble(fd.interpolate(bent, mesh.coordinates.function_space())))

    V = fd.FunctionSpace(mesh, "CG", 1)
    T, q, v = fd.Function(V, name="temperature"), fd.Function(V, name="heating"), fd.TestFunction(V)
    loss = (T - AIR) * v
    F = (CONDUCTIVITY * dot(grad(T), grad(v)) - behind * q * v) * dx
    F += TO_WORKPIECE * loss * ds(FACE) + TO_PRESS * loss * ds(ENDS) + TO_AIR * loss * ds((2, 5, 6))
    J = (T - WANTED) ** 2 / 2 * ds(FACE) + 1e-10 / 2 * q**2 * dx
    return ControlProblem(F, J, T, q, l1=1e-4, control_bounds=(0, STRONGEST), state_bounds=(None, CAP))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"temperature (K)": problem.y, "heating (W/m³)": problem.u})


if __name__ == "__main__":
    run(main)
