"""Raise the L1 weight step by step, and watch the control thin out. Each solve starts from the last."""

import firedrake as fd
from firedrake import PETSc

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import poisson_control
from pde_models.command_line import example_parser
from pde_models.plotting import plot
from pde_models.report import Summary

WEIGHTS = [0.0005 * step for step in range(1, 11)]


def build(refinement: int) -> ControlProblem:
    return poisson_control("stadler", 64 * 2**refinement, l1=fd.Constant(WEIGHTS[0]), l2=1e-4)


def main() -> None:
    with example_parser(__doc__).parsed() as arguments:
        problem = build(arguments.refinement)
        solver = ControlSolver(problem, options_prefix="")
        controls = {}
        PETSc.Sys.Print("    l1   objective  zero controls  Newton steps")
        for weight in WEIGHTS:
            problem.l1.assign(weight)
            summary = Summary.of(problem, solver.solve())
            PETSc.Sys.Print(
                f"{weight:6.4f}  {summary.objective:.8f}  {summary.zero_share:13.1%}  {summary.newton_steps:12d}"
            )
            controls[f"control, l1 = {weight:g}"] = problem.u.copy(deepcopy=True)
        if arguments.plot:
            plot(arguments.plot, dict(list(controls.items())[1::4]))


if __name__ == "__main__":
    main()
