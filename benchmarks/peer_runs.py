"""What workers run for the `peers` suite."""

from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks import reduced
from benchmarks.control_cases import Case, Grid, Reference
from benchmarks.solvers import INTERIOR_POINT
from benchmarks.table import Row

METHODS: dict[str, Callable] = {"gradient": reduced.proximal_gradient, "tao": reduced.tao}


def solve_lifted(solver: str, case: Row, cells: int, reference: str, tolerance: float) -> Row:
    grid = Grid(Case(**case), cells)
    program = grid.program()
    x, row = INTERIOR_POINT[solver](program.lifted(), tolerance)
    y, u = np.split(x[: program.l1.size], [grid.interior.sum()])
    return row | Reference(grid, reference).errors(grid.state(y), u)


def solve_reduced(
    solver: str, case: Row, cells: int, reference: str, limit: float, settings: Row, aim: float = 1.0
) -> Row:
    grid = Grid(Case(**case), cells)
    options = dict(settings)
    problem = reduced.ReducedProblem(grid, options.pop("reduction"))
    judge = reduced.Judge(problem, Reference(grid, reference), limit, aim)
    METHODS[solver](problem, judge, **options)
    problem.destroy()
    return judge.row


def best_of(candidates: list[Row], limit: float, **problem: Any) -> Row:
    """The settings that finish first, or else those that come closest within the limit."""
    ranked = []
    for settings in candidates:
        row = solve_reduced(limit=limit, settings=settings, **problem)
        if row["status"] == "OPTIMAL":
            limit = row["seconds"]
        # A method that has stalled would get no further with more time.
        rank = (
            (0, row["seconds"])
            if row["status"] == "OPTIMAL"
            else (1 + (row["status"] == "STALLED"), row["excess"])
        )
        ranked.append((rank, settings))
    return {"settings": min(ranked, key=lambda entry: entry[0])[1]}
