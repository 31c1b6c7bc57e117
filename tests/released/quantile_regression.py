"""Fit a quantile of the target by a linear model with an elastic-net penalty.

    minimise  mean of max(quantile r, (quantile - 1) r) + l1 |beta|_1 + l2/2 |beta|^2

where r = y - X beta - intercept.
"""
# ruff: noqa: E402

import petsctools

petsctools.init()  # PETSc reads the command line only if this comes before its first import.

from pmm_petsc import command_line
from pmm_petsc.models import quantile_regression, scripts


def main() -> int:
    parser = scripts.parser(__doc__, "--target", target_help="y (default: the last column)")
    parser.add_argument("--quantile", type=float, default=0.5, help="between 0 and 1 (0.5, the median)")
    scripts.add_penalties(parser, default=5e-3)
    arguments = parser.parse()

    data = scripts.load(arguments, labels="numbers")
    parameters = {"quantile": arguments.quantile, "l1": arguments.l1, "l2": arguments.l2}
    problem = quantile_regression(data.X, data.y, **parameters)
    return scripts.solve_and_report(problem, data, arguments, "intercept", **parameters)


if __name__ == "__main__":
    command_line.run(main)
