"""Close the wake of a square bar in a channel of water, by a sparse body force. All is in SI units."""

import firedrake as fd
import numpy as np
from firedrake import div, dot, dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

DENSITY, VISCOSITY = 1e3, 1e-3  # kg/m³, Pa s
SPEED = 7.5e-3  # m/s, on the axis of the inlet
LENGTH, WIDTH, BAR = 48e-3, 16e-3, 4e-3  # m
FRONT = 12e-3  # m, from the inlet to the bar
INLET, OUTLET, WALLS = 1, 2, 3


def channel() -> fd.MeshGeometry:
    """Triangles of half the bar's size, without those in the bar."""
    h = BAR / 2
    along, across = round(LENGTH / h) + 1, round(WIDTH / h) + 1
    points = h * np.indices((along, across)).reshape(2, -1).T
    corners = np.arange(len(points)).reshape(along, across)[:-1, :-1].reshape(-1, 1, 1)
    # The diagonals mirror each other in the axis, so that the flow is symmetric.
    rising, falling = [[0, across, across + 1], [0, across + 1, 1]], [[0, across, 1], [across, across + 1, 1]]
    cells = (corners + np.where(points[corners, 1] > WIDTH / 2 - h / 2, rising, falling)).reshape(-1, 3)
    cells = cells[abs(points[cells].mean(axis=1) - (FRONT + BAR / 2, WIDTH / 2)).max(axis=1) > BAR / 2]
    used, numbers = np.unique(cells, return_inverse=True)
    plex = fd.mesh.plex_from_cell_list(2, numbers.reshape(-1, 3), points[used], fd.COMM_WORLD)
    plex.createLabel("Face Sets")
    for edge in range(*plex.getHeightStratum(1)):
        if plex.getSupportSize(edge) == 1:
            x = plex.computeCellGeometryFVM(edge)[1][0]
            plex.setLabelValue(
                "Face Sets", edge, INLET if x < h / 4 else OUTLET if x > LENGTH - h / 4 else WALLS
            )
    return fd.Mesh(plex)


def build(refinement: int) -> ControlProblem:
    mesh = fd.MeshHierarchy(channel(), refinement)[-1]
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "CG", 1)
    y, force = fd.Function(W, name="state"), fd.Function(fd.VectorFunctionSpace(mesh, "CG", 1), name="force")
    (w, p), (v, q), x = fd.split(y), fd.TestFunctions(W), fd.SpatialCoordinate(mesh)
    parabola = fd.as_vector([4 * SPEED * x[1] * (WIDTH - x[1]) / WIDTH**2, 0])
    behind = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(
        fd.conditional(x[0] > FRONT + BAR, 1, 0)
    )

    F = (VISCOSITY * inner(grad(w), grad(v)) - p * div(v) - q * div(w)) * dx
    F += dot(DENSITY * dot(grad(w), w) - force, v) * dx
    # The kinetic energy of the disturbance behind the bar, in J per metre of depth, and the force's cost.
    J = DENSITY / 2 * behind * dot(w - parabola, w - parabola) * dx + 1e-4 / 2 * dot(force, force) * dx
    bcs = [fd.DirichletBC(W.sub(0), parabola, INLET), fd.DirichletBC(W.sub(0), 0, WALLS)]
    return ControlProblem(F, J, y, force, bcs, l1=1e-3, control_bounds=(-15, 15))


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(arguments.plot, {"velocity (m/s)": problem.y.subfunctions[0], "force (N/m³)": problem.u})


if __name__ == "__main__":
    run(main)
