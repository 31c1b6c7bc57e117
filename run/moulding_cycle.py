"""Choose a few heaters for a steel mould's cycle, within a ramp limit and an energy budget. In SI units."""

from io import BytesIO
from pathlib import Path
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import dot, ds, dx, grad

from pde_models import Constraint, ControlSolver, TransientControlProblem
from pde_models.command_line import example_parser, run
from pde_models.report import Summary
from pmm_petsc.backend.files import write_bytes

WIDTH, HEIGHT, DEPTH = 0.24, 0.07, 0.2  # m: the cross-section, and the length of mould and heaters
CAVITY = 0.03, 0.21  # m, from and to
BACK, FACE = 3, 4
CONDUCTIVITY, CAPACITY = 35.0, 3.6e6  # W/(m K) and J/(m³ K)
TO_WATER, TO_AIR, AMBIENT = 500.0, 15.0, 293.0  # W/(m² K) at the back and on the face, and K
PERIOD, STEPS = 300.0, 20  # s, and the steps in it
SCHEDULE = [0, 90, 165, 300], [410, 440, 440, 410]  # s and K: heat, cure, cool for ejection
RATING, RAMP, BUDGET = 1500.0, 7.0, 6.2e5  # W and W/s for a heater, and J for all of them in a cycle
PRICE = 0.05  # of having a heater: the weight of the norm of its power over the cycle


def face(x: Any, exp: Any = np.exp) -> Any:
    """The height of the steel, under a part with a deep and a shallow bowl."""
    return HEIGHT - 0.028 * exp(-(((x - 0.08) / 0.028) ** 2)) - 0.014 * exp(-(((x - 0.17) / 0.022) ** 2))


GRID = np.mgrid[15:230:15, 10:60:10].reshape(2, -1).T / 1000
SITES = GRID[GRID[:, 1] < np.min([face(GRID[:, 0] + side) for side in (-0.008, 0, 0.008)], axis=0) - 0.011]


def in_cavity(mesh: fd.MeshGeometry) -> Any:
    x = fd.SpatialCoordinate(mesh)[0]
    return fd.conditional(fd.And(CAVITY[0] < x, x < CAVITY[1]), 1, 0)


def build(refinement: int) -> TransientControlProblem:
    mesh = fd.RectangleMesh(48 * 2**refinement, 12 * 2**refinement, WIDTH, 1)
    x, share = fd.SpatialCoordinate(mesh)
    shaped = fd.as_vector([x, share * face(x, fd.exp)])
    mesh.coordinates.assign(fd.assemble(fd.interpolate(shaped, mesh.coordinates.function_space())))
    sites = fd.VertexOnlyMesh(mesh, SITES)
    V, P = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(sites, "DG", 0)
    T, T_old, v = fd.Function(V, name="temperature"), fd.Function(V), fd.TestFunction(V)
    power, power_old = fd.Function(P, name="power"), fd.Function(P)
    times = np.linspace(0, PERIOD, STEPS + 1)
    tau, wanted = fd.Constant(times[1]), fd.Constant(0.0)

    F = (CAPACITY * (T - T_old) / tau * v + CONDUCTIVITY * dot(grad(T), grad(v))) * dx
    F += TO_WATER * (T - AMBIENT) * v * ds(BACK) + TO_AIR * (T - AMBIENT) * v * ds(FACE)
    F -= power / DEPTH * fd.interpolate(v, P) * dx(sites)  # an integral over points is their sum
    J = in_cavity(mesh) * (T - wanted) ** 2 / 2 * ds(FACE) + 1e-6 / 2 * power**2 * dx(sites)
    return TransientControlProblem(
        F,
        J,
        T,
        power,
        previous=T_old,
        previous_control=power_old,
        times=times,
        initial="periodic",
        series={wanted: np.interp(times[1:], *SCHEDULE)},
        group_l1=PRICE,
        control_bounds=(0, RATING),
        constraints=[
            Constraint((power - power_old) / tau, -RAMP, RAMP),
            Constraint(power * dx(sites), upper=BUDGET, when="total"),
        ],
    )


def chosen(problem: TransientControlProblem, result: Any) -> tuple[np.ndarray, np.ndarray]:
    """The places of the heaters that are ever on, from left to right, and their power at each step."""
    own = [problem.u.function_space().mesh().coordinates, *result.controls]
    rows = np.vstack(problem.comm.allgather(np.column_stack([f.dat.data_ro for f in own])))
    rows = rows[np.lexsort(rows[:, 1::-1].T)]
    places, powers = np.hsplit(rows[rows[:, 2:].any(axis=1)], [2])
    return places, powers


def draw(path: Path, problem: TransientControlProblem, result: Any) -> None:
    mesh, times, (places, powers) = problem.mesh, problem.times, chosen(problem, result)
    at, cells = len(times) // 2, problem.y.cell_node_map().values
    fields = [f.dat.data_ro_with_halos[cells] for f in (mesh.coordinates, result.states[at])]
    x, y, heat = np.concatenate(mesh.comm.allgather(np.dstack(fields))).reshape(-1, 3).T
    X = mesh.coordinates.dat.data_ro
    on_cavity = np.isclose(X[:, 1], face(X[:, 0])) & (CAVITY[0] <= X[:, 0]) & (X[:, 0] <= CAVITY[1])
    cavity = np.hstack(mesh.comm.allgather([T.dat.data_ro[on_cavity] for T in result.states]))

    def picture() -> bytes:
        from matplotlib.figure import Figure

        figure = Figure(figsize=(10, 6.2), dpi=90, layout="constrained")
        axes = figure.subplot_mosaic([["mould"] * 2, ["power", "face"]])
        mould, power, surface = axes.values()
        triangles = np.arange(x.size).reshape(-1, 3)
        colours = mould.tripcolor(x, y, heat, triangles=triangles, shading="gouraud", cmap="magma")
        figure.colorbar(colours, cax=mould.inset_axes((1.02, 0, 0.02, 1)), label="temperature (K)")
        mould.plot(*SITES.T, "o", color="white", markersize=3, markeredgecolor="0.3", markeredgewidth=0.4)
        along = np.linspace(*CAVITY, 200)
        mould.plot(along, face(along), color="black", linewidth=2.5)
        mould.annotate("cavity", (0.08, 0.055), ha="center")
        for number, ((a, b), curve) in enumerate(zip(places, powers, strict=True), start=1):
            cycle = np.append(curve[-1], curve)
            (line,) = power.plot(times, cycle, label=str(number), linewidth=1.2)
            for k in np.flatnonzero(abs(np.diff(cycle)) > 0.999 * RAMP * problem.lengths):
                power.plot(times[k : k + 2], cycle[k : k + 2], color=line.get_color(), linewidth=3.5)
            disc = {"boxstyle": "circle,pad=0.25", "facecolor": line.get_color(), "edgecolor": "white"}
            mould.text(a, b, str(number), color="white", weight="bold", ha="center", va="center", bbox=disc)
        title = f"{len(places)} heaters chosen from {len(SITES)} sites, and the steel at {times[at]:g} s"
        mould.set(title=title, xlabel="x (m), along the water-cooled back", ylabel="y (m)", aspect="equal")
        mould.set(xlim=(0, WIDTH), ylim=(0, HEIGHT))
        power.set(title=f"power (W): {BUDGET / 1e3:g} kJ in all, bold at ±{RAMP:g} W/s", ylim=0)
        power.legend(title="heater", frameon=False, ncols=2)
        surface.fill_between(times, cavity.min(axis=1), cavity.max(axis=1), color="0.85", label="range")
        surface.plot(times, cavity.mean(axis=1), color="black", label="mean")
        surface.plot(*SCHEDULE, "--", color="C3", label="wanted")
        surface.set(title="temperature of the cavity (K)")
        surface.legend(frameon=False, loc="lower center")
        for curves in power, surface:
            curves.set(xlabel="time (s)", xlim=(0, PERIOD))
        figure.savefig(file := BytesIO(), format=path.suffix[1:], bbox_inches="tight")
        return file.getvalue()

    write_bytes(path, picture, mesh.comm)


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    for (x, y), power in zip(*chosen(problem, result), strict=True):
        use = f"up to {power.max():4.0f} W, {problem.lengths @ power / 1e3:3.0f} kJ a cycle"
        fd.PETSc.Sys.Print(f"heater at ({x:.3f}, {y:.3f}) m: {use}")
    price = 1e3 * result.constraint_multipliers[1]
    fd.PETSc.Sys.Print(f"One more kilojoule would lower the objective by {price:.3g} K² m s")
    if arguments.plot:
        draw(arguments.plot, problem, result)


if __name__ == "__main__":
    run(main)
