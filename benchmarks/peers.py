"""The control cases beside TAO, accelerated proximal gradient, PIQP and Clarabel."""

import math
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
        for reduction in (0.5, 0.03, 1e-3)
        for momentum in ("capped", "plain")
    ],
    "tao": [
        {"reduction": reduction, "tao_type": method}
        for reduction in (0.03, 1e-3, 1e-5)
        for method in ("blmvm", "bqnls", "bncg")
    ],
}
SMALL_CELLS = {2: 64, 3: 12}  # by dimension: the largest size for the interior-point solvers
SMALL_LIMIT_SECONDS = 30


def peers(selection: Selection) -> None:
    """The same discrete problems, to the same accuracy, by TAO, proximal gradient, PIQP and Clarabel."""
    title = f"Beside the peers, which are stopped after {selection.cutoff:g} times our time (later if small)"
    columns = {
        "status": "10",
        "seconds": "8.2f",
        "against_ours": ".1f",
        "solves": "d",
        **ERRORS,
        "settings": "",
    }
    table = Table(selection.results, "peers", title, {"case": "13", "cells": "d", "solver": "8"}, columns)
    for name in selection.pick_cases(CASES, quick=["paper"]):
        case, full, _ = CASES[name]
        small = SMALL_CELLS[case.dimension]
        for cells in selection.pick_cells([small, full], quick=[small // 4]):
            ours = solve(selection, case, cells, errors=True)
            table.add({"case": name, "cells": cells, "solver": OURS, **ours})
            if ours["status"] != "OPTIMAL" or (solution := reference(selection, case, cells)) is None:
                continue
            limit = max(selection.cutoff * ours["seconds"], SMALL_LIMIT_SECONDS if cells <= small else 0)
            # Naming a solver lifts the limit on size.
            large_too = INTERIOR_POINT if cells <= small or selection.solvers else ()
            for solver in selection.pick_solvers([*CANDIDATES, *large_too]):
                row = run_peer(selection, solver, case, cells, solution, limit)
                row["against_ours"] = ratio(row.get("seconds"), ours["seconds"])
                if row["status"] in ("TIME_LIMIT", "KILLED"):
                    row |= {"seconds": f"> {limit:.1f}", "against_ours": f"> {limit / ours['seconds']:.1f}"}
                table.add({"case": name, "cells": cells, "solver": solver, **row})


def run_peer(selection: Selection, solver: str, case: Case, cells: int, solution: Path, limit: float) -> Row:
    problem: Row = {"solver": solver, "case": asdict(case), "cells": cells, "reference": solution}
    if solver in INTERIOR_POINT:
        return run_interior_point(problem, limit)
    if case.state_upper is not None:
        return {"status": "UNSUITED", "settings": "takes bounds on the control only"}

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


def run_interior_point(problem: Row, limit: float) -> Row:
    """The run with the loosest tolerance that is accurate enough, or else the most accurate one."""
    rows = []
    for tolerance in (1e-4, 1e-6, 1e-8, 1e-10, 1e-12):
        row = measure("peer_runs.solve_lifted", limit + 5, tolerance=tolerance, **problem)
        rows.append(row | {"settings": f"tolerance {tolerance:g}"})
        if row["status"] != "OPTIMAL" or row["accurate"]:
            break
    return row if row["status"] == "KILLED" else min(rows, key=lambda row: row.get("excess", math.inf))
