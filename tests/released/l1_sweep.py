"""Raise the L1 weight step by step, and watch the control thin out. Each solve starts from the last."""

import firedrake as fd

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import poisson_control
from pde_models.command_line import example_parser, run
from pde_models.plotting import plot
from pde_models.report import Summary

WEIGHTS = [0.0005 * step for step in range(1, 11)]


def build(refinement: int) -> ControlProblem:
    return poisson_control("stadler", 64 * 2**refinement, l1=fd.Constant(WEIGHTS[0]), l2=1e-4)


def main() -> None:
    arguments = example_parser(__doc__).parse()
    problem = build(arguments.refinement)
    solver = ControlSolver(problem, options_prefix="")
    controls = {}
    fd.PETSc.Sys.Print("    l1   objective  zero controls  Newton steps")
    for weight in WEIGHTS:
        problem.l1.assign(weight)
        summary = Summary.of(problem, solver.solve())
        zeros, steps = summary.zero_share, summary.newton_steps
        fd.PETSc.Sys.Print(f"{weight:6.4f}  {summary.objective:.8f}  {zeros:13.1%}  {steps:12d}")
        controls[f"control, l1 = {weight:g}"] = problem.u.copy(deepcopy=True)
    if arguments.plot:
        plot(arguments.plot, dict(list(controls.items())[1::4]))


if __name__ == "__main__":
    run(main)
