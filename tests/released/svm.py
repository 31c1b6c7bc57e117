"""Train a linear support vector machine with an elastic-net penalty on two classes.

    minimise  mean of max(1 - s (X beta + intercept), 0) + l1 |beta|_1 + l2/2 |beta|^2

where s is 1 for the larger label and -1 for the smaller.
"""
# ruff: noqa: E402

import petsctools

petsctools.init()  # PETSc reads the command line only if this comes before its first import.

from pmm_petsc import command_line
from pmm_petsc.models import linear_svm, scripts


def main() -> int:
    parser = scripts.parser(__doc__, "--target", target_help="the labels (default: the last column)")
    scripts.add_penalties(parser, default=2e-3)
    arguments = parser.parse()

    data = scripts.load(arguments, labels="classes")
    penalties = {"l1": arguments.l1, "l2": arguments.l2}
    problem = linear_svm(data.X, data.y, **penalties)
    details = {"positive_class": data.largest_target, **penalties}
    return scripts.solve_and_report(problem, data, arguments, "intercept", **details)


if __name__ == "__main__":
    command_line.run(main)
