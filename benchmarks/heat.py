"""Control of the heat equation in time: cost in simulations, counts, memory, and pyadjoint beside them."""

import tempfile
from dataclasses import replace
from pathlib import Path

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, measure_median, ratio, run, run_peer
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, OURS, PYADJOINT
from benchmarks.table import Row, Table

AIMS = {"orbit": 12, "slow": 60}  # in simulations, at `COST_SIZE` cells a side and as many steps
COST_SIZE, QUICK_SIZE = 128, 8
PEER_CUTOFF = 12  # it stops at this multiple of our time
LARGE_LIMIT_SECONDS = 3600
SIZE = {"cells": "d", "steps": "d"}
SOLVE = {"unknowns": "d", "status": "10", **COUNTS}


def heat(selection: Selection) -> None:
    """Control in time, with as many steps as --cells. Tables: cost, counts, large, peer."""
    for table in cost, counts, large, peer:
        if selection.wants_table(table.__name__):
            table(selection)


def solve(selection: Selection, **problem: object) -> Row:
    return run(selection, "heat_runs.solve_heat", None, selection.repeat, **problem)


def cost(selection: Selection) -> None:
    columns = SOLVE | {"seconds": ".1f", "unit_seconds": ".2f", "simulations": ".1f", "aim": "g"}
    columns |= {"error_bound": ".1e", "peak_GB": ".2f", "assembly_seconds": ".1f"}
    title = "Cost of heat control, in simulations"
    table = Table(selection.results, "heat-cost", title, {"case": "5", **SIZE}, columns)
    for case in selection.pick_cases(AIMS, quick=["orbit"]):
        for size in selection.pick_cells([COST_SIZE], quick=[QUICK_SIZE]):
            problem: Row = {"case": case, "cells": size, "steps": size}
            row = solve(selection, **problem)
            unit = measure_median(
                "heat_runs.simulation", LIMIT_SECONDS + GRACE_SECONDS, selection.repeat, **problem
            )
            row["unit_seconds"] = unit.get("seconds")
            row["simulations"] = ratio(row.get("seconds"), row["unit_seconds"])
            table.add({**problem, **row, "aim": AIMS[case] if size == COST_SIZE else None})


def counts(selection: Selection) -> None:
    title = (
        "`orbit` under refinement (growth: of Krylov per Newton, from the first row of its series; "
        "of the time and of the memory added to the imports, from the row above)"
    )
    columns = SOLVE | {"krylov_per_newton": ".1f", "growth": ".2f", "seconds": ".1f", "time_growth": ".2f"}
    columns |= {"peak_GB": ".2f", "added_GB": ".3f", "memory_growth": ".2f"}
    table = Table(selection.results, "heat-counts", title, {"series": "6", **SIZE}, columns)
    sizes = selection.pick_cells([32, 64, 128, 256], quick=[QUICK_SIZE, 2 * QUICK_SIZE])
    series = {
        "steps": [(sizes[0], sizes[0] * 2**k) for k in range(2 if selection.quick else 5)],
        "mesh": [(cells, sizes[0]) for cells in sizes],
    }
    for name in selection.pick_cases(series):
        rows: list[Row] = []
        for cells, steps in series[name]:
            row = solve(selection, case="orbit", cells=cells, steps=steps)
            row["krylov_per_newton"] = ratio(row.get("krylov"), row.get("newton"))
            if rows:
                row["growth"] = ratio(row["krylov_per_newton"], rows[0]["krylov_per_newton"])
                row["time_growth"] = ratio(row.get("seconds"), rows[-1].get("seconds"))
                row["memory_growth"] = ratio(row.get("added_GB"), rows[-1].get("added_GB"))
            rows.append(row)
            table.add({"series": name, "cells": cells, "steps": steps, **row})


def large(selection: Selection) -> None:
    columns = SOLVE | {"seconds": ".0f", "assembly_seconds": ".0f", "error_bound": ".1e", "peak_GB": ".2f"}
    table = Table(selection.results, "heat-large", "`orbit` at a large size", SIZE, columns)
    patient = replace(selection, limit=selection.limit or LARGE_LIMIT_SECONDS, repeat=1)
    for size in selection.pick_cells([256], quick=[QUICK_SIZE]):
        table.add({"cells": size, "steps": size, **solve(patient, case="orbit", cells=size, steps=size)})


def peer(selection: Selection) -> None:
    """With --limit the peer has that long instead, to show when it finishes."""
    title = "`orbit` beside pyadjoint with TAO (whole: with assembly; slowdown: of that, against ours)"
    columns = SOLVE | {"gradients": "d", "whole_seconds": ".1f", "slowdown": ".1f", "control_error": ".1e"}
    columns |= {"seconds_to_1e-4": ".1f", "peak_GB": ".2f"}
    table = Table(selection.results, "heat-peer", title, {"solver": "9", **SIZE}, columns)
    for size in selection.pick_cells([32], quick=[QUICK_SIZE]):
        with tempfile.TemporaryDirectory() as directory:
            shape: Row = {"cells": size, "steps": size}
            problem: Row = {
                "case": "orbit",
                "cells": size,
                "reference": str(Path(directory) / "controls.npy"),
            }
            ours = solve(selection, steps=size, **problem)
            table.add({"solver": OURS, **shape, **ours})
            if selection.pick_solvers([PYADJOINT]) and "control_error" in ours:
                limit = selection.limit or PEER_CUTOFF * ours["whole_seconds"]
                row = run_peer(selection, "heat_peer.solve_heat", ours, limit, **problem)
                table.add({"solver": PYADJOINT, **shape, **row})
