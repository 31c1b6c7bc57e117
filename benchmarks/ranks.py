"""Communication and memory on 1 to 8 ranks. Counts, unlike times, do not need a core for each rank."""

from dataclasses import asdict

from benchmarks.control import run
from benchmarks.control_cases import CASES
from benchmarks.selection import Selection
from benchmarks.table import Table

# Ranks and cells a side: a fixed problem, and with (4, 256) a series of about 35,000 unknowns a rank.
RUNS = [(1, 256), (2, 256), (4, 256), (8, 256), (1, 128), (2, 192), (8, 384)]


def ranks(selection: Selection) -> None:
    """Reductions, messages and the largest rank's memory, on a fully partitioned hierarchy."""
    title = "The busiest rank, over all levels (PETSc's log sees neither hypre's calls to MPI nor mpi4py's)"
    columns = {"local_unknowns": "d", "status": "8", "newton": "d", "krylov": "d", "coarse_krylov": "d"}
    columns |= {"reductions": ".0f", "messages": ".0f", "kB_sent": ".0f"}
    columns |= {"reductions_per_krylov": ".1f", "messages_per_krylov": ".1f"}
    columns |= {"MB_by_iteration": "", "peak_GB": ".2f", "solver_bytes_per_unknown": ".0f"}
    table = Table(selection.results, "ranks", title, {"case": "7", "ranks": "d", "cells": "d"}, columns)
    runs = [(2, 24)] if selection.quick else RUNS
    if selection.cells:
        runs = [(count, cells) for cells in selection.cells for count in dict(runs)]
    for name in selection.pick_cases(["paper"]):
        for count, cells in runs:
            case = asdict(CASES[name][0])
            row = run(selection, "control_runs.log_case", ranks=count, case=case, cells=cells)
            table.add({"case": name, "ranks": count, "cells": cells, **row})
