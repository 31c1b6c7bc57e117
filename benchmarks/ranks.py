"""Communication and memory on 1 to 8 ranks. Counts, unlike times, do not need a core for each rank."""

from dataclasses import asdict

from benchmarks.control import ratio, run
from benchmarks.control_cases import CASES
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS
from benchmarks.table import Table

# Ranks and cells a side: first a fixed problem, then about 33,000 unknowns a rank.
RUNS = [(1, 256), (2, 256), (4, 256), (8, 256), (1, 128), (2, 192), (8, 384)]


def ranks(selection: Selection) -> None:
    """Reductions, messages and the largest rank's memory, on a fully partitioned hierarchy."""
    title = (
        "The busiest rank in the solve on the finest mesh, for each Krylov iteration"
        " (from PETSc's log, which does not see inside hypre)"
    )
    columns = {
        "local_unknowns": "d",
        "status": "8",
        **COUNTS,
        "reductions": ".1f",
        "messages": ".1f",
        "kB_sent": ".1f",
    }
    columns |= {"resident_MB_by_iteration": "", "peak_GB": ".2f", "solver_bytes_per_unknown": ".0f"}
    table = Table(selection.results, "ranks", title, {"case": "7", "ranks": "d", "cells": "d"}, columns)
    runs = [(2, 24)] if selection.quick else RUNS
    if selection.cells:
        runs = [(count, cells) for cells in selection.cells for count in dict(runs)]
    for name in selection.pick_cases(["paper"]):
        for count, cells in runs:
            row = run(
                selection, "control_runs.log_case", ranks=count, case=asdict(CASES[name][0]), cells=cells
            )
            row |= {key: ratio(total, row["krylov"]) for key, total in row.get("totals", {}).items()}
            table.add({"case": name, "ranks": count, "cells": cells, **row})
