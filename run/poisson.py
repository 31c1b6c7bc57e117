"""Sparse optimal control of the Poisson equation on the unit square or cube.

    minimise  |y - target|^2 / 2 + l2 |u|^2 / 2 + l1 |u|_L1   subject to  -div grad y = u  and bounds on u

With no arguments it solves the paper's case on 1024 x 1024 cells, which is 2.1 million unknowns,
by MINRES with the block-diagonal active-set preconditioner.
The exit code is 0 if the solve is optimal, 1 if it is not, and 2 for bad input, a full disk
or too little memory.
"""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from pde_models.command_line import Parser, number, run

if TYPE_CHECKING:
    from pde_models import ControlProblem, Iterate

# Firedrake takes seconds to import, so the functions import it once the arguments have been checked.

PARAMETERS = ("case", "dimension", "cells", "l1", "l2", "state_upper")
BYTES_AN_UNKNOWN = 250  # a quarter of what 1024² cells take, so that nothing that fits is refused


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
    parser.add_solve_files()
    return parser


def pose(arguments: Namespace) -> "tuple[ControlProblem, Iterate | None, dict[str, Any]]":
    """The problem, where to start from, and the value of each parameter."""
    from pde_models import cases, scripts

    if arguments.restart:
        mesh, start, saved = scripts.restart(arguments, PARAMETERS)
        weights = {name: saved[name] for name in ("l1", "l2", "state_upper")}
        return cases.poisson_control_on(mesh, saved["case"], **weights), start, saved

    given = scripts.given(arguments, PARAMETERS)
    case, dimension = given.get("case", "paper"), given.get("dimension", 2)
    *_, l1, l2 = cases.CASES[case]
    defaults = (case, dimension, 1024 if dimension == 2 else 96, l1, l2, None)
    parameters: dict[str, Any] = dict(zip(PARAMETERS, defaults, strict=True)) | given
    cells = parameters["cells"]
    complaint = f"argument --cells: {cells} is too many"
    scripts.announce_mesh(2 * (cells + 1) ** dimension, complaint, BYTES_AN_UNKNOWN)
    extruded = cases.columns_suffice(cells, dimension)
    return cases.poisson_control(**parameters, extruded=extruded), None, parameters


def main() -> None:
    arguments = make_parser().parse()

    from pde_models import cases, scripts
    from pde_models.options import Options

    options = {"pmm_schur_type": arguments.schur} if arguments.schur else {}
    Options(options, options_prefix="")  # a clash with the command line shows before the mesh is built
    problem, start, parameters = pose(arguments)
    result = scripts.solve("Poisson control", problem, start, parameters, arguments, options)
    fields = {"target": cases.target_of(problem), "state": problem.y, "control": problem.u}
    height = 0.25 if parameters["case"] == "stadler" else 0.5
    scripts.finish(result, fields, arguments, height)


if __name__ == "__main__":
    run(main)
