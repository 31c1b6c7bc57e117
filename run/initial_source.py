"""Find where a pollutant was released, from sensors downwind that are read five minutes later. SI units."""

import firedrake as fd
import numpy as np
from firedrake import dot, dx, grad

from pde_models import ControlSolver, TransientControlProblem
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

LENGTH, WIDTH = 1600.0, 800.0  # m
DURATION = 300.0  # s, from the release to the readings
DIFFUSIVITY = 35.0  # m²/s
RELEASES = {(250.0, 250.0): 40.0, (400.0, 500.0): 25.0, (600.0, 250.0): 30.0}  # kg, at places in m
RADIUS = 70.0  # m, of each release
SENSORS = np.mgrid[750:1600:100, 50:800:100].reshape(2, -1).T.astype(float)  # m
NOISE = 3e-6  # kg/m², about 1 % of the largest reading
INFLOW = 1


def true_release(V: fd.FunctionSpace) -> fd.Function:
    """In kg/m²."""
    release = fd.Function(V)
    for place, mass in RELEASES.items():
        offset = (fd.SpatialCoordinate(V.mesh()) - fd.Constant(place)) / RADIUS
        cloud = fd.Function(V).interpolate(fd.exp(-dot(offset, offset)))
        release += fd.Constant(mass / fd.assemble(cloud * dx)) * cloud
    return release


def at_sensors(state: fd.Function) -> fd.Function:
    """With noise that is the same on any number of ranks."""
    sensors = fd.VertexOnlyMesh(state.function_space().mesh(), SENSORS)
    noise = fd.Function(fd.FunctionSpace(sensors.input_ordering, "DG", 0))
    noise.dat.data_wo[:] = np.random.default_rng(0).normal(0, NOISE, noise.dat.data_ro.size)  # on rank 0
    S = fd.FunctionSpace(sensors, "DG", 0)
    return fd.Function(S).assign(fd.Function(S).interpolate(state) + fd.Function(S).interpolate(noise))


def build(refinement: int) -> TransientControlProblem:
    mesh = fd.MeshHierarchy(fd.RectangleMesh(32, 16, LENGTH, WIDTH, quadrilateral=True), refinement)[-1]
    V = fd.FunctionSpace(mesh, "CG", 1)
    c, previous, g = (fd.Function(V, name=name) for name in ("concentration", "previous", "release"))
    times = np.linspace(0, DURATION, 8 * 2**refinement + 1)
    v, tau = fd.TestFunction(V), fd.Constant(times[1])
    # Crank-Nicolson, with its halves, would leave a spike on a sensor undamped, and so fit the noise with it.
    mean = 0.65 * c + 0.35 * previous
    wind = fd.Constant((2.2, 0.3))  # m/s
    F = (((c - previous) / tau + dot(wind, grad(mean))) * v + DIFFUSIVITY * dot(grad(mean), grad(v))) * dx
    bcs = fd.DirichletBC(V, 0, INFLOW)

    previous.assign(true_release(V))
    step = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(F, c, bcs), solver_parameters={"snes_type": "ksponly"}
    )
    for _ in times[1:]:
        step.solve()
        previous.assign(c)
    readings = at_sensors(c)

    S = readings.function_space()
    misfit = (
        ((fd.interpolate(c, S) - readings) / NOISE) ** 2 / 2 * dx(domain=S.mesh())
    )  # a sum over the sensors
    return TransientControlProblem(
        F,
        None,
        c,
        g,
        bcs,
        previous=previous,
        times=times,
        initial=g,
        steady=[g],
        terminal=misfit + 1e3 / 2 * g**2 * dx,
        l1=3.0,
        control_bounds=(0, None),
    )


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    fd.PETSc.Sys.Print(
        f"Found {fd.assemble(problem.u * dx):.1f} kg, of {sum(RELEASES.values()):.1f} kg released"
    )
    if arguments.plot:
        fields = {
            "true release (kg/m²)": true_release(problem.u.function_space()),
            "recovered release (kg/m²)": problem.u,
            "plume (kg/m²)": result.iterate.state,
        }
        plot(arguments.plot, fields, times=[DURATION / 4, DURATION / 2, DURATION])


if __name__ == "__main__":
    run(main)
