"""The control cases beside TAO, accelerated proximal gradient, PIQP and Clarabel."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

from benchmarks.control import GRACE_SECONDS, ratio, reference, solve
from benchmarks.control_cases import CASES, ERRORS, Case
from benchmarks.processes import measure
from benchmarks.selection import Selection
from benchmarks.solvers import INTERIOR_POINT, OURS
from benchmarks.table import Row, Table

# The settings of which each reduced method gets the best. `reduction` is that of the inner solves.
CANDIDATES: dict[str, list[Row]] = {
    "gradient": [
        {"reduction": reduction, "momentum": momentum}
        for reduction in (1, 0.03, 1e-3)
        for momentum in ("capped", "plain")
    ],
    "tao": [
        {"reduction": reduction, "tao_type": method}
        for reduction in (1, 0.03, 1e-3, 1e-5)
        for method in ("blmvm", "bqnls", "bncg")
    ],
}
SMALL_CELLS = {2: 64, 3: 12}  # by dimension: the largest size for the interior-point solvers
SMALL_LIMIT_SECONDS = 30
COLUMNS = {"status": "10", "seconds": "8.2f", "against_ours": ".1f", "solves": "d", **ERRORS, "settings": ""}


def peers(selection: Selection) -> None:
    """The same discrete problems by TAO, proximal gradient, PIQP and Clarabel. Tables: accurate, default."""
    titles = {
        "accurate": "Every method with the quickest settings that are accurate",
        "default": "The peers run to the errors that our default tolerance gives",
    }
    for name in filter(selection.wants_table, titles):
        title = f"{titles[name]}; they stop after {selection.cutoff:g} times our time (later if small)"
        keys = {"case": "13", "cells": "d", "solver": "8"}
        table = Table(selection.results, f"peers-{name}", title, keys, COLUMNS)
        for case_name in selection.pick_cases(CASES, quick=["paper"]):
            case, full, _ = CASES[case_name]
            small = SMALL_CELLS[case.dimension]
            # Only the interior-point solvers take state bounds, and they need the small size.
            sizes = [small, full] if case.state_upper is None else [small]
            for cells in selection.pick_cells(sizes, quick=[small // 4]):
                for row in compare(selection, case, cells, at_default=name == "default"):
                    table.add({"case": case_name, "cells": cells, **row})


def compare(selection: Selection, case: Case, cells: int, at_default: bool) -> Iterator[Row]:
    """Our row, and then a row for each peer."""
    ours = solve(selection, case, cells, errors=True) if at_default else run_loosely(selection, case, cells)
    yield {"solver": OURS, **ours}
    if ours["status"] != "OPTIMAL" or (solution := reference(selection, case, cells)) is None:
        return
    is_small = cells <= SMALL_CELLS[case.dimension]
    limit = max(selection.cutoff * ours["seconds"], SMALL_LIMIT_SECONDS if is_small else 0)
    aim = ours["excess"] if at_default else 1.0
    # Naming a solver lifts the limit on size.
    for solver in selection.pick_solvers(
        [*CANDIDATES, *(INTERIOR_POINT if is_small or selection.solvers else ())]
    ):
        row = run_peer(selection, solver, case, cells, solution, limit, aim)
        row["against_ours"] = ratio(row.get("seconds"), ours["seconds"])
        if row["status"] in ("TIME_LIMIT", "KILLED"):
            row |= {"seconds": f"> {limit:.1f}", "against_ours": f"> {limit / ours['seconds']:.1f}"}
        yield {"solver": solver, **row}


def run_loosely(selection: Selection, case: Case, cells: int) -> Row:
    """Our run with the loosest tolerance that is accurate, as the interior-point solvers get."""
    for tolerance in (1e-4, 1e-5, None):
        row = solve(
            selection, case, cells, options={"pmm_tol": tolerance} if tolerance else None, errors=True
        )
        if row.get("accurate"):
            break
    return row | {"settings": f"pmm_tol {tolerance or 'by default'}"}


def run_peer(
    selection: Selection, solver: str, case: Case, cells: int, solution: Path, limit: float, aim: float
) -> Row:
    problem: Row = {"solver": solver, "case": asdict(case), "cells": cells, "reference": solution}
    if solver in INTERIOR_POINT:
        return run_interior_point(problem, limit, aim)
    if case.state_upper is not None:
        return {"status": "UNSUITED", "settings": "takes bounds on the control only"}

    problem["aim"] = aim
    # The settings are chosen on a coarser mesh, in a time that is not counted.
    coarse = max(cells // 8, min(cells, SMALL_CELLS[case.dimension] // 2))
    tuning: Row = problem | {"cells": coarse, "reference": reference(selection, case, coarse)}
    if tuning["reference"] is None:
        return {"status": "NO_REFERENCE"}
    trial_limit = min(max(limit * (coarse / cells) ** case.dimension * 2, 1), 3)
    candidates = CANDIDATES[solver]
    timeout = trial_limit * len(candidates) + GRACE_SECONDS
    best = measure("peer_runs.best_of", timeout, candidates=candidates, limit=trial_limit, **tuning)
    if "settings" not in best:
        return best
    # The judge takes time too.
    row = measure("peer_runs.solve_reduced", 2 * limit + GRACE_SECONDS, limit=limit, **best, **problem)
    return row | {"settings": ", ".join(f"{name} {value}" for name, value in best["settings"].items())}


def run_interior_point(problem: Row, limit: float, aim: float) -> Row:
    """The run with the loosest tolerance that is accurate enough, or else the most accurate one."""
    rows = []
    for tolerance in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        row = measure("peer_runs.solve_lifted", limit + 5, tolerance=tolerance, **problem)
        rows.append(row | {"settings": f"tolerance {tolerance:g}"})
        if row["status"] != "OPTIMAL" or row["excess"] < aim:
            break
    return row if row["status"] == "KILLED" else min(rows, key=lambda row: row.get("excess", math.inf))
