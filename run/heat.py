"""Sparse optimal control of the heat equation on the unit square, to follow a warm spot that circles.

    minimise  the integral over 0 < t <= 1 of  |y - target|^2 / 2 + l2 |u|^2 / 2 + l1 |u|_L1
    subject to  dy/dt - diffusion div grad y = u,  y = 0 at t = 0 and on the boundary,  and bounds on u

With no arguments it solves the case orbit on 128 x 128 cells with 128 steps, which is 4.3 million unknowns.
The exit code is 0 if the solve is optimal, 1 if it is not, and 2 for bad input, a full disk
or too little memory.
"""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from pde_models.command_line import Parser, number, run

if TYPE_CHECKING:
    from pde_models import Iterate, TransientControlProblem

# Firedrake takes seconds to import, so the functions import it once the arguments have been checked.

PARAMETERS = ("case", "cells", "steps", "l1", "l2")


def make_parser() -> Parser:
    parser = Parser(__doc__, in_time=True)
    add = parser.add_argument
    add("--case", choices=["orbit", "slow"], help="the diffusion, target and bounds (default: orbit)")
    add("--cells", type=number(int, 1), metavar="N", help="cells along an edge (default: 128)")
    add("--steps", type=number(int, 1), metavar="N", help="steps of backward Euler (default: 128)")
    add("--l1", type=number(float, 0), help="weight of the L1 term (default: 1e-3, or 4e-3 for slow)")
    add("--l2", type=number(float, 0), help="weight of the L2 term (default: 1e-4, or 2e-4 for slow)")
    parser.add_solve_files()
    return parser


def pose(arguments: Namespace) -> "tuple[TransientControlProblem, Iterate | None, dict[str, Any]]":
    """The problem, where to start from, and the value of each parameter."""
    from pde_models import cases, scripts

    if arguments.restart:
        mesh, start, saved = scripts.restart(arguments, PARAMETERS)
        problem = cases.heat_control_on(mesh, saved["case"], saved["steps"], l1=saved["l1"], l2=saved["l2"])
        return problem, start, saved

    given = scripts.given(arguments, PARAMETERS)
    case = given.get("case", "orbit")
    *_, l1, l2 = cases.HEAT_CASES[case]
    parameters: dict[str, Any] = dict(zip(PARAMETERS, (case, 128, 128, l1, l2), strict=True)) | given
    cells, steps = parameters["cells"], parameters["steps"]
    scripts.announce_mesh(2 * steps * (cells + 1) ** 2, f"--cells {cells} with --steps {steps} is too many")
    return cases.heat_control(**parameters, extruded=cases.columns_suffice(cells)), None, parameters


def main() -> None:
    arguments = make_parser().parse()

    from pde_models import cases, scripts

    problem, start, parameters = pose(arguments)
    result = scripts.solve("heat control", problem, start, parameters, arguments)
    fields = {"state": result.iterate.state, "control": result.iterate.control}
    if arguments.output or arguments.plot:  # the targets take as much memory as the states
        fields = {"target": cases.targets_of(problem), **fields}
    scripts.finish(result, fields, arguments)


if __name__ == "__main__":
    run(main)
