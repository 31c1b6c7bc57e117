"""The Stokes cavity, an integral constraint and total variation: counts, cost, and pyadjoint beside them."""

import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, median_of, ratio, run, run_peer
from benchmarks.processes import measure
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, OURS, PYADJOINT
from benchmarks.table import Row, Table

L2 = 1e-4
PEER_CUTOFF = 3.5  # pyadjoint stops at this multiple of our time
SOLVE = {"unknowns": "d", "status": "10", **COUNTS}
UNIT = {"unit": "6", "unit_seconds": ".2f", "Stokes_solves": ".1f"}


def flow(selection: Selection) -> None:
    """Stokes flow, constraints and nonsmooth terms. Tables: counts, cost, 3d, budget, variation."""
    for name, table in (
        ("counts", counts),
        ("cost", cost),
        ("3d", cube),
        ("budget", budget),
        ("variation", variation),
    ):
        if selection.wants_table(name):
            table(selection)


def counts(selection: Selection) -> None:
    title = (
        "The Stokes cavity on a hierarchy (growth: of Krylov per Newton, from the first row of its series)"
    )
    columns = SOLVE | {"krylov_per_newton": ".1f", "growth": ".2f", "seconds": ".1f"}
    table = Table(
        selection.results, "flow-counts", title, {"series": "6", "cells": "d", "l2": "5.0e"}, columns
    )
    weights = [1e-2, L2] if selection.quick else [1e-2, L2, 1e-6]
    series = {
        "mesh": [(cells, L2) for cells in selection.pick_cells([32, 64, 128, 256], quick=[16])],
        "weight": [(selection.pick_cells([64], quick=[16])[0], l2) for l2 in weights],
    }
    for name in selection.pick_cases(series):
        first = None
        for cells, l2 in series[name]:
            row = run(selection, "flow_runs.solve_cavity", cells=cells, l2=l2)
            row["krylov_per_newton"] = ratio(row.get("krylov"), row.get("newton"))
            first = first or row["krylov_per_newton"]
            row["growth"] = ratio(row["krylov_per_newton"], first)
            table.add({"series": name, "cells": cells, "l2": l2, **row})


def cost(selection: Selection) -> None:
    title = "Cost of the Stokes cavity (whole: with assembly; slowdown: of that, against ours)"
    columns = SOLVE | {"gradients": "d", "seconds": ".1f", **UNIT, "whole_seconds": ".1f", "slowdown": ".2f"}
    columns |= {"control_error": ".1e", "seconds_to_1e-4": ".1f", "peak_GB": ".2f"}
    table = Table(selection.results, "flow-cost", title, {"solver": "9", "cells": "d"}, columns)
    for cells in selection.pick_cells([256], quick=[16]):
        with tempfile.TemporaryDirectory() as directory:
            problem: Row = {"cells": cells, "l2": L2, "reference": str(Path(directory) / "control.npy")}
            ours = run(selection, "flow_runs.solve_cavity", repeat=selection.repeat, **problem)
            ours = in_units(selection, ours, cells, 2)
            table.add({"solver": OURS, "cells": cells, **ours})
            if selection.pick_solvers([PYADJOINT]) and "control_error" in ours:
                limit = PEER_CUTOFF * ours["whole_seconds"]
                row = run_peer(selection, "flow_peer.solve_cavity", ours, limit, **problem)
                table.add({"solver": PYADJOINT, "cells": cells, **row})


def cube(selection: Selection) -> None:
    columns = SOLVE | {"seconds": ".1f", **UNIT, "peak_GB": ".2f", "preconditioner": ""}
    table = Table(selection.results, "flow-3d", "The Stokes cavity in 3D", {"cells": "d"}, columns)
    for cells in selection.pick_cells([24], quick=[4]):
        row = run(
            selection, "flow_runs.solve_cavity", repeat=selection.repeat, cells=cells, l2=L2, dimension=3
        )
        table.add({"cells": cells, **in_units(selection, row, cells, 3)})


def in_units(selection: Selection, row: Row, cells: int, dimension: int) -> Row:
    """Add the cost in Stokes solves. MUMPS is stopped once it cannot be the faster."""
    timeout, units = (selection.limit or LIMIT_SECONDS) + GRACE_SECONDS, {}
    for method in "minres", "mumps":
        start = time.perf_counter()
        problem: Row = {"cells": cells, "dimension": dimension, "method": method}
        unit = median_of(partial(measure, "flow_runs.stokes_solve", timeout, **problem), selection.repeat)
        if unit["status"] == "OPTIMAL":
            units[method], timeout = unit["seconds"], 1.5 * (time.perf_counter() - start) / selection.repeat
    if not units:
        return row
    best = min(units, key=units.__getitem__)
    return row | {
        "unit": best,
        "unit_seconds": units[best],
        "Stokes_solves": ratio(row.get("seconds"), units[best]),
    }


def budget(selection: Selection) -> None:
    title = "The paper's case with an active bound on the integral of the control, and without"
    columns = SOLVE | {"multiplier": ".2e", "seconds": ".2f", "ratio": ".2f"}
    columns |= {"whole_seconds": ".2f", "whole_ratio": ".2f", "preconditioner": ""}
    table = Table(selection.results, "flow-budget", title, {"cells": "d", "constraints": "d"}, columns)
    for cells in selection.pick_cells([1024], quick=[32]):
        free, bound = (
            run(selection, "flow_runs.solve_budget", repeat=selection.repeat, cells=cells, bounded=b)
            for b in (False, True)
        )
        bound["ratio"] = ratio(bound.get("seconds"), free.get("seconds"))
        bound["whole_ratio"] = ratio(bound.get("whole_seconds"), free.get("whole_seconds"))
        table.add({"cells": cells, "constraints": 0, **free})
        table.add({"cells": cells, "constraints": 1, **bound})


def variation(selection: Selection) -> None:
    title = "Total variation of a DG0 control (growth: of the Newton steps, from the first row)"
    columns = SOLVE | {"growth": ".2f", "distinct_values": "d", "seconds": ".1f", "preconditioner": ""}
    table = Table(selection.results, "flow-variation", title, {"cells": "d"}, columns)
    first = None
    for cells in selection.pick_cells([64, 128, 256], quick=[16]):
        row = run(selection, "flow_runs.solve_variation", cells=cells)
        first = first or row.get("newton")
        table.add({"cells": cells, **row, "growth": ratio(row.get("newton"), first)})
