"""Warm one end of a body from a Gmsh file and cool the other, through its boundary."""

from collections.abc import Sequence
from pathlib import Path

import firedrake as fd
from firedrake import dot, ds, dx, grad
from mpi4py import MPI

from pde_models import ControlProblem, ControlSolver
from pde_models.command_line import example_parser, run
from pde_models.plotting import Trace, plot
from pde_models.report import Summary

PLATE = Path(__file__).parent / "meshes" / "plate.msh"


def build(refinement: int, path: Path = PLATE, tags: Sequence[int] = ()) -> ControlProblem:
    if path.suffix != ".msh":
        raise ValueError(f"{path} must be a Gmsh file, and end in .msh")
    mesh = fd.MeshHierarchy(fd.Mesh(str(path)), refinement + 1)[-1]
    if missing := set(tags) - set(mesh.exterior_facets.unique_markers):
        raise ValueError(f"{path} has no boundary tagged {min(missing)}")
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, v = fd.Function(V, name="state"), fd.Function(V, name="control"), fd.TestFunction(V)
    x = mesh.coordinates.dat.data_ro[:, 0]
    left = mesh.comm.allreduce(x.min(initial=float("inf")), MPI.MIN)
    length = mesh.comm.allreduce(x.max(initial=left), MPI.MAX) - left
    target = fd.Function(V)
    target.dat.data_wo[:] = 1 - 2 * (x - left) / length

    # Robin's condition: heat passes to a fluid outside, whose temperature u is 0 unless it is controlled.
    controlled, transfer = ds(tuple(tags)) if tags else ds, fd.Constant(4 / length)
    F = dot(grad(y), grad(v)) * dx + transfer * y * v * ds - transfer * u * v * controlled
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-3 * length) / 2 * u**2 * controlled
    return ControlProblem(F, J, y, u, l1=5e-3 * length, control_bounds=(-2, 2), control_measure=controlled)


def main() -> None:
    parser = example_parser(__doc__)
    parser.add_input("--mesh", "a Gmsh .msh file (default: a plate with rim 1 and pipes 2)", default=PLATE)
    parser.add_argument(
        "--tags", type=int, nargs="+", default=(), help="boundaries to control (default: all)"
    )
    arguments = parser.parse()
    problem = build(arguments.refinement, arguments.mesh, arguments.tags)
    result = ControlSolver(problem, solver_parameters={"pmm_monitor": None}, options_prefix="").solve()
    fd.PETSc.Sys.Print(Summary.of(problem, result))
    if arguments.plot:
        plot(
            arguments.plot,
            {"state": problem.y, "control": Trace(problem.u, arguments.tags or "on_boundary")},
        )


if __name__ == "__main__":
    run(main)
