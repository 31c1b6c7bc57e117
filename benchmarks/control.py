"""Our solves of the control cases, as the suites ask for them. Later tables reuse earlier solves."""

import functools
import json
import sys
from collections.abc import Callable
from dataclasses import asdict
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.control_cases import Case
from benchmarks.processes import measure
from benchmarks.selection import Selection
from benchmarks.table import Row

LIMIT_SECONDS = 600
GRACE_SECONDS = 120  # for Firedrake's meshes and compilation
REFERENCE_TOLERANCE = 1e-9
BOUND_REFERENCE_TOLERANCE = 1e-8  # under a state bound, round-off limits the bound to about this


def median_of(measurement: Callable[[], Row], repeat: int) -> Row:
    """The last run, with the median of each time. A run that does not end optimal is the last, as it is."""
    rows = []
    for _ in range(repeat):
        rows.append(row := measurement())
        if row["status"] != "OPTIMAL":
            return row
    times = [name for name in row if "seconds" in name and all(name in other for other in rows)]
    return row | {name: median(other[name] for other in rows) for name in times}


def measure_median(function: str, timeout: float, repeat: int, **arguments: Any) -> Row:
    """`repeat` calls, each in a fresh process."""
    return dict(measure_once(function, timeout, repeat, json.dumps(arguments, sort_keys=True)))


@functools.cache
def measure_once(function: str, timeout: float, repeat: int, arguments: str) -> Row:
    return median_of(lambda: measure(function, timeout, **json.loads(arguments)), repeat)


def run(
    selection: Selection, function: str, options: Row | None = None, repeat: int = 1, **arguments: Any
) -> Row:
    """Call a function that takes solver parameters, within the selection's time limit."""
    limit = selection.limit or LIMIT_SECONDS
    arguments["parameters"] = {"pmm_max_time": limit, **selection.parameters, **(options or {})}
    return measure_median(function, limit + GRACE_SECONDS, repeat, **arguments)


def run_peer(selection: Selection, function: str, ours: Row, limit: float, **problem: Any) -> Row:
    """Call a function that stops at our control error, or after `limit` seconds."""
    timeout, aim = 2 * limit + GRACE_SECONDS, ours["control_error"]
    row = measure_median(function, timeout, selection.repeat, limit=limit, aim=aim, **problem)
    return row | {"slowdown": ratio(row.get("whole_seconds"), ours["whole_seconds"])}


def solve(
    selection: Selection,
    case: Case,
    cells: int,
    *,
    options: Row | None = None,
    hierarchy: bool = True,
    ranks: int = 1,
    errors: bool = False,
    repeat: int = 1,
) -> Row:
    """Solve a case in a fresh process. The row has errors if asked, or if they come free."""
    path = reference(selection, case, cells) if errors else reference_path(selection, case, cells)
    return run(
        selection,
        "control_runs.solve_case",
        options,
        repeat,
        ranks=ranks,
        case=asdict(case),
        cells=cells,
        hierarchy=hierarchy,
        reference=str(path) if path and path.exists() else None,
    )


def solve_in_units(selection: Selection, case: Case, cells: int, *, ranks: int = 1, **keywords: Any) -> Row:
    """`solve`, with its cost in Poisson solves on the same mesh and ranks."""
    row = solve(selection, case, cells, ranks=ranks, repeat=selection.repeat, **keywords)
    mesh = {"cells": cells, "dimension": case.dimension, "ranks": ranks}
    unit = measure_median("control_runs.poisson_solve", LIMIT_SECONDS, selection.repeat, **mesh).get(
        "seconds"
    )
    return row | {"unit_seconds": unit, "Poisson_solves": ratio(row.get("seconds"), unit)}


def reference_path(selection: Selection, case: Case, cells: int) -> Path:
    return selection.results / "references" / f"{'_'.join(map(str, [*asdict(case).values(), cells]))}.npy"


def reference(selection: Selection, case: Case, cells: int) -> Path | None:
    """The file of a tight solution, which later runs use too. None if that solve fails."""
    path = reference_path(selection, case, cells)
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        arguments: Row = {"case": asdict(case), "cells": cells, "path": str(path)}
        tolerance = REFERENCE_TOLERANCE if case.state_upper is None else BOUND_REFERENCE_TOLERANCE
        row = run(selection, "control_runs.save_solution", {"pmm_tol": tolerance}, **arguments)
        if row["status"] != "OPTIMAL":
            print(
                f"No errors for {case} at {cells} cells: the tight solve ended {row['status']}",
                file=sys.stderr,
            )
            return None
    return path


def ratio(numerator: float | None, denominator: float | None) -> float | None:
    """The quotient of two measurements, if both were made."""
    return None if numerator is None or not denominator else numerator / denominator
