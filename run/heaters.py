"""Choose a few of twenty heaters under a plate, to warm two spots within a power budget. In SI units."""

import itertools

import firedrake as fd
from firedrake import dot, dx, grad

from pde_models import Constraint, ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

LENGTH, WIDTH = 0.5, 0.4  # m
AREA = LENGTH * WIDTH
CONDUCTANCE, TRANSFER = 0.1, 20.0  # W/K along the sheet, and W/(m² K) to the air
AIR = 293.0  # K
RATING, BUDGET = 15.0, 36.0  # W, of one heater and of all
SITES = list(itertools.product([0.05, 0.15, 0.25, 0.35, 0.45], [0.05, 0.15, 0.25, 0.35]))


def bump(mesh: fd.MeshGeometry, centre: tuple[float, float], radius: float) -> fd.Function:
    offset = (fd.SpatialCoordinate(mesh) - fd.Constant(centre)) / fd.Constant(radius)
    return fd.Function(fd.FunctionSpace(mesh, "CG", 1)).interpolate(fd.exp(-dot(offset, offset)))


def footprint(mesh: fd.MeshGeometry, site: tuple[float, float]) -> fd.Function:
    """The flux from one watt."""
    shape = bump(mesh, site, 0.025)
    return shape.assign(shape / fd.Constant(fd.assemble(shape * dx)))


def wanted(mesh: fd.MeshGeometry) -> fd.Function:
    first, second = bump(mesh, (0.14, 0.27), 0.1), bump(mesh, (0.38, 0.13), 0.09)
    return fd.Function(first.function_space(), name="target").assign(AIR + 60 * first + 45 * second)


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(fd.RectangleMesh(20, 16, LENGTH, WIDTH), refinement + 1)[-1]
    V, R = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "R", 0)
    T, v = fd.Function(V, name="temperature"), fd.TestFunction(V)
    powers = [fd.Function(R, name=f"heater at {site}") for site in SITES]
    flux = sum(power * footprint(mesh, site) for power, site in zip(powers, SITES, strict=True))

    F = (CONDUCTANCE * dot(grad(T), grad(v)) + (TRANSFER * (T - AIR) - flux) * v) * dx
    # A number in the Real space is a constant field, so its integral is the area times that number.
    J = ((T - wanted(mesh)) ** 2 + 1e-2 * sum(power**2 for power in powers)) / (2 * AREA) * dx
    budget = Constraint(sum(powers) / AREA * dx, upper=BUDGET)
    return ControlProblem(F, J, T, powers, control_bounds=(0, RATING), constraints=[budget])


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    flux = fd.Function(problem.y.function_space())
    for site, heater in zip(SITES, problem.u, strict=True):
        if power := float(heater):
            fd.PETSc.Sys.Print(f"{heater.name()}: {power:5.2f} W")
            flux += fd.Constant(power) * footprint(problem.mesh, site)
    fd.PETSc.Sys.Print(
        f"One more watt would lower the objective by {result.constraint_multipliers[0]:.3g} K²"
    )
    if arguments.plot:
        fields = {"target (K)": wanted(problem.mesh), "temperature (K)": problem.y, "heating (W/m²)": flux}
        plot(arguments.plot, fields)


if __name__ == "__main__":
    run(main)
