"""What the control cases cost, in Poisson solves, time and memory."""

import json
import os
import subprocess
import tempfile
import time
from dataclasses import asdict
from functools import partial
from pathlib import Path

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, median_of, ratio, run, solve_in_units
from benchmarks.control_cases import CASES, ERRORS
from benchmarks.processes import CHECKOUT, python_command
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, OURS
from benchmarks.table import Row, Table

SOLVE = {"status": "8", **COUNTS, "seconds": ".2f", "unit_seconds": ".3f", "Poisson_solves": ".1f"}
MEMORY = {"peak_GB": ".2f", "solver_bytes_per_unknown": ".0f"}
SCHUR_OPTIONS: dict[str, Row] = {
    OURS: {},
    "hypre": {"pmm_schur_type": "hypre"},
    "triangular": {"pmm_preconditioner": "triangular"},
    "coupled": {"pmm_preconditioner": "coupled"},
    "diagonal": {"pmm_preconditioner": "diagonal"},
    "cholesky": {"pmm_schur_type": "cholesky"},
}


def cost(selection: Selection) -> None:
    """In Poisson solves. Tables: hierarchy, flat, choice, refinement, growth, speedup, study, command."""
    for table in (hierarchy, flat, choice, refinement, growth, speedup, study, command):
        if selection.wants_table(table.__name__):
            table(selection)


def hierarchy(selection: Selection) -> None:
    full_sizes(selection, "cost-hierarchy", "Cost on a mesh hierarchy", hierarchy=True)


def flat(selection: Selection) -> None:
    full_sizes(selection, "cost-flat", "Cost on a mesh without a hierarchy", hierarchy=False)


def full_sizes(selection: Selection, name: str, title: str, hierarchy: bool) -> None:
    columns = {"unknowns": "d", **SOLVE, "aim": "g", **ERRORS, **MEMORY}
    columns |= {"mesh_seconds": ".1f", "assembly_seconds": ".1f"}
    table = Table(selection.results, name, title, {"case": "13", "cells": "d"}, columns)
    for case_name in selection.pick_cases(CASES, quick=["paper"]):
        case, full, aim = CASES[case_name]
        for cells in selection.pick_cells([full], quick=[32 if case.dimension == 2 else 12]):
            # Under a state bound the tight solve that errors need takes many times as long.
            row = solve_in_units(selection, case, cells, hierarchy=hierarchy, errors=case.state_upper is None)
            row["aim"] = aim[not hierarchy] if cells == full else None
            table.add({"case": case_name, "cells": cells, **row})


def choice(selection: Selection) -> None:
    """What `auto` rests on."""
    keys = {"case": "13", "solver": "10", "hierarchy": "", "cells": "d"}
    table = Table(selection.results, "cost-choice", "Each preconditioner", keys, SOLVE | {"peak_GB": ".2f"})
    for name in selection.pick_cases(["paper", "stadler", "stadler-1e-6"], quick=["paper"]):
        for solver in selection.pick_solvers(["diagonal", "hypre", "triangular", "coupled"]):
            for cells in selection.pick_cells([512], quick=[32]):
                for nested in (True,) if selection.quick else (True, False):
                    options = SCHUR_OPTIONS[solver]
                    row = solve_in_units(selection, CASES[name][0], cells, options=options, hierarchy=nested)
                    table.add({"case": name, "solver": solver, "hierarchy": nested, "cells": cells, **row})


def refinement(selection: Selection) -> None:
    """Counts from a cold start, with BoomerAMG: a hierarchy would hide most steps on its coarse meshes."""
    keys = {"case": "7", "solver": "8", "cells": "d"}
    title = "Counts and errors under refinement, without a hierarchy: the default and the paper's form"
    columns = {**SOLVE, "krylov_per_newton": ".1f", **ERRORS, "peak_GB": ".2f"}
    table = Table(selection.results, "cost-refinement", title, keys, columns)
    for name in selection.pick_cases(["paper", "stadler"], quick=["paper"]):
        for solver in selection.pick_solvers([OURS, "cholesky"]):
            for cells in selection.pick_cells([64, 256, 1024], quick=[32]):
                options = SCHUR_OPTIONS[solver]
                row = solve_in_units(
                    selection, CASES[name][0], cells, options=options, hierarchy=False, errors=True
                )
                row["krylov_per_newton"] = ratio(row.get("krylov"), row.get("newton"))
                table.add({"case": name, "solver": solver, "cells": cells, **row})


def growth(selection: Selection) -> None:
    title = "Cost against size, on a hierarchy (growth: of the time, from the row above)"
    columns = {"unknowns": "d", **SOLVE, "growth": ".2f", **MEMORY}
    table = Table(selection.results, "cost-growth", title, {"case": "7", "cells": "d"}, columns)
    sizes = {"paper": [64, 128, 256, 512, 1024, 2048], "stadler": [64, 128, 256, 512, 1024]}
    for name in selection.pick_cases(sizes, quick=["paper"]):
        previous = None
        for cells in selection.pick_cells(sizes[name], quick=[16, 32]):
            row = solve_in_units(selection, CASES[name][0], cells)
            table.add({"case": name, "cells": cells, **row, "growth": ratio(row.get("seconds"), previous)})
            previous = row.get("seconds")


def speedup(selection: Selection) -> None:
    title = "Two ranks against one (share: our speed-up over that of the Poisson solve)"
    columns = {**SOLVE, "speedup": ".2f", "unit_speedup": ".2f", "share": ".0%"}
    table = Table(
        selection.results, "cost-speedup", title, {"case": "7", "cells": "d", "ranks": "d"}, columns
    )
    for name in selection.pick_cases(["paper"]):
        for cells in selection.pick_cells([1024], quick=[32]):
            one, two = (solve_in_units(selection, CASES[name][0], cells, ranks=ranks) for ranks in (1, 2))
            two["speedup"] = ratio(one.get("seconds"), two.get("seconds"))
            two["unit_speedup"] = ratio(one["unit_seconds"], two["unit_seconds"])
            two["share"] = ratio(two["speedup"], two["unit_speedup"])
            table.add({"case": name, "cells": cells, "ranks": 1, **one})
            table.add({"case": name, "cells": cells, "ranks": 2, **two})


def study(selection: Selection) -> None:
    title = "One of many small solves in a process, each with a new solver"
    columns = {"status": "8", **COUNTS, "seconds": ".3f", "assembly_seconds": ".3f"}
    table = Table(selection.results, "cost-study", title, {"case": "7", "cells": "d"}, columns)
    for name in selection.pick_cases(["paper", "stadler"], quick=["paper"]):
        for cells in selection.pick_cells([64], quick=[16]):
            row = run(selection, "control_runs.solve_often", case=asdict(CASES[name][0]), cells=cells)
            table.add({"case": name, "cells": cells, **row})


def command(selection: Selection) -> None:
    title = "The whole of run/poisson.py, with its forms already compiled"
    columns = {"status": "8", "command_seconds": ".1f", "solve_seconds": ".1f", "ratio": ".2f"}
    table = Table(selection.results, "cost-command", title, {"cells": "d"}, columns)
    for cells in selection.pick_cells([1024], quick=[32]):
        time_command(selection, min(cells, 32))
        row = median_of(partial(time_command, selection, cells), selection.repeat)
        table.add(
            {"cells": cells, **row, "ratio": ratio(row.get("command_seconds"), row.get("solve_seconds"))}
        )


def time_command(selection: Selection, cells: int) -> Row:
    options = [word for name, value in selection.parameters.items() for word in (f"-{name}", value) if word]
    with tempfile.TemporaryDirectory() as directory:
        summary = Path(directory) / "summary.json"
        script = python_command(
            1, str(CHECKOUT / "run" / "poisson.py"), f"--cells={cells}", f"--json={summary}"
        )
        timeout = (selection.limit or LIMIT_SECONDS) + GRACE_SECONDS
        start = time.perf_counter()
        try:
            subprocess.run([*script, *options], stdout=subprocess.DEVNULL, env=os.environ, timeout=timeout)
        except subprocess.TimeoutExpired:
            return {"status": "KILLED"}
        seconds = time.perf_counter() - start
        if not summary.exists():
            return {"status": "CRASHED"}
        saved = json.loads(summary.read_text())
    return {"status": saved["status"], "command_seconds": seconds, "solve_seconds": saved["solve_seconds"]}
