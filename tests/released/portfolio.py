"""Find the portfolio of least risk, from returns with one period a row and one asset a column.

Returns are fractions: 0.01 is 1 %. The weights sum to one, and none is negative. The risk is the conditional
value at risk (cvar) or the mean absolute semideviation (masd).
"""
# ruff: noqa: E402

import petsctools

petsctools.init()  # PETSc reads the command line only if this comes before its first import.

from pmm_petsc import command_line
from pmm_petsc.models import cvar_portfolio, masd_portfolio, scripts


def main() -> int:
    parser = scripts.parser(__doc__, "--index", "--target", target_help="the returns of an index to match")
    parser.add_argument("--risk", choices=("cvar", "masd"), default="cvar", help="the risk measure (cvar)")
    parser.add_argument("--alpha", type=float, help="the probability of the tail, for cvar (0.05)")
    parser.add_argument("--min-return", type=float, help="the least mean return (that of the index, if any)")
    parser.add_argument("--max-weight", type=float, default=1.0, help="the most in any one asset (1)")
    arguments = parser.parse()
    if arguments.risk == "masd" and arguments.alpha is not None:
        parser.error("--alpha applies only to --risk cvar")

    data = scripts.load(arguments, labels="optional")
    min_return = data.mean_target if arguments.min_return is None else arguments.min_return
    parameters = {"min_return": min_return, "max_weight": arguments.max_weight}
    if arguments.risk == "cvar":
        parameters["alpha"] = 0.05 if arguments.alpha is None else arguments.alpha
        problem, last_unknown = cvar_portfolio(data.X, **parameters), "value_at_risk"
    else:
        problem, last_unknown = masd_portfolio(data.X, **parameters), None
    return scripts.solve_and_report(problem, data, arguments, last_unknown, risk=arguments.risk, **parameters)


if __name__ == "__main__":
    command_line.run(main)
