"""Recover a piecewise-constant source from noisy point sensors, of which some are broken."""

import firedrake as fd
import numpy as np
from firedrake import dS, dx, grad, inner, jump

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

SENSORS, BROKEN = 200, 10
NOISE = 1e-3  # about 1 % of the largest reading


def true_source(mesh: fd.MeshGeometry) -> fd.Function:
    x, y = fd.SpatialCoordinate(mesh)
    tall = fd.conditional(fd.And(abs(x - 0.25) < 0.125, abs(y - 0.625) < 0.25), 4, 0)
    square = fd.conditional(fd.And(abs(x - 0.6875) < 0.125, abs(y - 0.3125) < 0.125), 8, 0)
    return fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(tall + square)


def readings(state: fd.Function) -> fd.Function:
    """The state at random points, with noise. The same on any number of ranks."""
    rng = np.random.default_rng(0)
    sensors = fd.VertexOnlyMesh(state.function_space().mesh(), rng.uniform(0.05, 0.95, (SENSORS, 2)))
    errors = rng.normal(0, NOISE, SENSORS)
    errors[:BROKEN] = rng.uniform(-0.1, 0.1, BROKEN)
    in_order = fd.Function(fd.FunctionSpace(sensors.input_ordering, "DG", 0))
    in_order.dat.data_wo[:] = errors[: in_order.dat.data_ro.size]  # rank 0 holds them all
    S = fd.FunctionSpace(sensors, "DG", 0)
    return fd.Function(S).assign(fd.Function(S).interpolate(state) + fd.Function(S).interpolate(in_order))


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(16, 16, quadrilateral=True), refinement + 1)[-1]
    V, U = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
    y, u, v = fd.Function(V, name="state"), fd.Function(U, name="source"), fd.TestFunction(V)
    bcs, truth = fd.DirichletBC(V, 0, "on_boundary"), fd.Function(V)
    fd.solve(inner(grad(fd.TrialFunction(V)), grad(v)) * dx == true_source(mesh) * v * dx, truth, bcs)
    data = readings(truth)

    F = inner(grad(y), grad(v)) * dx - u * v * dx
    S = data.function_space()
    misfit = abs(fd.interpolate(y, S) - data) * dx(domain=S.mesh())  # a sum over the sensors
    J = misfit + 1e-2 * abs(jump(u)) * dS + 1e-3 / 2 * u**2 * dx
    return ControlProblem(F, J, y, u, bcs, control_bounds=(0, None))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        fields = {"true source": true_source(problem.mesh), "recovered source": problem.u, "state": problem.y}
        plot(arguments.plot, fields)


if __name__ == "__main__":
    run(main)
