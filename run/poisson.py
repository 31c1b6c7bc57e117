"""Sparse optimal control of the Poisson equation on the unit square or cube.

    minimise  |y - target|^2 / 2 + l2 |u|^2 / 2 + l1 |u|_L1   subject to  -div grad y = u  and bounds on u

With no arguments it solves the paper's case on 1024 x 1024 cells, which is 2.1 million unknowns,
by MINRES with the block-diagonal active-set preconditioner.
The exit code is 0 if the solve is optimal, 1 if it is not, and 2 for bad input.
"""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from pde_models.command_line import Parser, number, run

if TYPE_CHECKING:
    from pde_models import ControlProblem, ControlResult, Iterate

# Firedrake takes seconds to import, so the functions import it once the arguments have been checked.

PARAMETERS = ("case", "dimension", "cells", "l1", "l2", "state_upper")


def make_parser() -> Parser:
    parser = Parser(__doc__)
    add = parser.add_argument
    add("--case", choices=["paper", "stadler"], help="the target, bounds and boundary value (default: paper)")
    add("--dimension", type=int, choices=[2, 3], help="square or cube (default: 2)")
    add("--cells", type=number(int, 1), metavar="N", help="cells along an edge (default: 1024, or 96 in 3D)")
    add("--l1", type=number(float, 0), help="weight of the L1 term (default: 1e-2, or 1e-3 for stadler)")
    add("--l2", type=number(float, 0), help="weight of the L2 term (default: 1e-2, or 1e-4 for stadler)")
    add("--state-upper", type=number(float), metavar="BOUND", help="upper bound on y (default: none)")
    schur = (
        "the solver of the Schur block of block-diagonal MINRES (default: multigrid, if MINRES is quickest)"
    )
    add("--schur", choices=["multigrid", "hypre", "mumps"], help=schur)
    parser.add_output("--json", "write the summary as JSON")
    parser.add_output("--output", "write the fields for ParaView (.pvd)", (".pvd",), needs="vtk")
    parser.add_output("--checkpoint", "save the iterate after each PMM iteration (HDF5)")
    parser.add_input("--restart", "go on from a checkpoint, with its parameters", writer="checkpoint")
    return parser


def pose(arguments: Namespace) -> "tuple[ControlProblem, Iterate | None, dict[str, Any]]":
    """The problem, where to start from, and the value of each parameter."""
    import numpy as np
    from firedrake import PETSc

    from pde_models import cases, checkpoint

    given = {name: value for name in PARAMETERS if (value := getattr(arguments, name)) is not None}
    if arguments.restart:
        mesh, start, saved = checkpoint.load(arguments.restart, expected=given)
        if set(saved) != set(PARAMETERS):
            raise ValueError(f"{arguments.restart} is a checkpoint of another script")
        weights = {name: saved[name] for name in ("l1", "l2", "state_upper")}
        return cases.poisson_control_on(mesh, saved["case"], **weights), start, saved

    case, dimension = given.get("case", "paper"), given.get("dimension", 2)
    *_, l1, l2 = cases.CASES[case]
    defaults = (case, dimension, 1024 if dimension == 2 else 96, l1, l2, None)
    parameters: dict[str, Any] = dict(zip(PARAMETERS, defaults, strict=True)) | given
    if 2 * (parameters["cells"] + 1) ** dimension > np.iinfo(PETSc.IntType).max:
        raise ValueError(f"argument --cells: {parameters['cells']} is too many for this PETSc's indices")
    if PETSc.Options().getBool("pmm_monitor", True):
        PETSc.Sys.Print("Building the mesh")
    return cases.poisson_control(**parameters), None, parameters


def main() -> None:
    arguments = make_parser().parse()

    import firedrake as fd

    from pde_models import ControlConvergenceError, ControlSolver, cases, checkpoint
    from pde_models.plotting import plot, write_paraview
    from pde_models.report import Summary

    def save(result: "ControlResult") -> None:
        checkpoint.save(arguments.checkpoint, result.iterate, parameters)

    problem, start, parameters = pose(arguments)
    settings = ", ".join(f"{name} {value}" for name, value in parameters.items() if value is not None)
    fd.PETSc.Sys.Print(f"{'Restarting' if start else 'Solving'} Poisson control: {settings}")
    options = {"pmm_monitor": None} | ({"pmm_schur_type": arguments.schur} if arguments.schur else {})
    solver = ControlSolver(problem, solver_parameters=options, options_prefix="")
    failure = None
    try:
        result = solver.solve(start, callback=save if arguments.checkpoint else None)
    except ControlConvergenceError as error:
        result, failure = error.result, error

    summary = Summary.of(problem, result)
    fd.PETSc.Sys.Print(summary)
    fields = {"target": cases.target_of(problem), "state": problem.y, "control": problem.u}
    if arguments.checkpoint:
        save(result)
    if arguments.json:
        summary.write_json(arguments.json, problem.comm, **parameters)
    if arguments.output:
        write_paraview(arguments.output, *fields.values(), result.adjoint)
    if arguments.plot:
        plot(arguments.plot, fields, height=0.25 if parameters["case"] == "stadler" else 0.5)
    if failure:
        raise failure


if __name__ == "__main__":
    run(main)
