"""What groups, totals, cycles and earlier steps cost beside plain `orbit`, and pyadjoint on the groups."""

import tempfile
from pathlib import Path

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, ratio, run
from benchmarks.processes import measure, measure_all
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, OURS, PYADJOINT
from benchmarks.table import Row, Table

#: The most that each case should cost, in solves of its plain twin.
AIMS = {"groups": 2, "total": 2, "periodic": 2, "bdf2": 2, "moves": 2, "ramp": 8, "switches": 8}
QUICK = ["groups", "ramp"]
COST_SIZE, QUICK_SIZE = 64, 4  # cells a side, and as many steps
REFINED_CELLS, REFINED_STEPS = [32, 64, 128], 32
PEER_CELLS, PEER_STEPS, PEER_LIMIT_SECONDS = 32, 16, 120
# The error at which the peer is stopped, and about the widest smoothing that lets it get there. A tenth of
# both takes it four times as many gradients.
PEER_AIM, WIDTH = 1e-2, 5e-2
SOLVE = {"status": "10", **COUNTS}
METHOD = {"factorised": "11", "preconditioner": ""}


def actuators(selection: Selection) -> None:
    """Groups, totals, cycles, BDF2 and rates beside the plain problem. Tables: cost, counts, peer."""
    for table in cost, counts, peer:
        if selection.wants_table(table.__name__):
            table(selection)


def cost(selection: Selection) -> None:
    title = "One thing added to `orbit` (twins: in solves of the plain problem; whole: with assembly)"
    columns = SOLVE | {"seconds": ".1f", "twin_seconds": ".1f", "twins": ".1f", "aim": "g"}
    columns |= {"whole_twins": ".1f", "binds": "", "error_bound": ".0e", **METHOD}
    table = Table(selection.results, "actuators-cost", title, {"case": "8", "cells": "d"}, columns)
    for name in selection.pick_cases(AIMS, quick=QUICK):
        for size in selection.pick_cells([COST_SIZE], quick=[QUICK_SIZE]):
            problem: Row = {"name": name, "cells": size, "steps": size}
            row = run(selection, "actuator_runs.solve_pair", repeats=selection.repeat, **problem)
            row["twins"] = ratio(row.get("seconds"), row.get("twin_seconds"))
            row["whole_twins"] = ratio(row.get("whole_seconds"), row.get("twin_whole_seconds"))
            table.add({"case": name, **problem, **row, "aim": AIMS[name] if size == COST_SIZE else None})


def counts(selection: Selection) -> None:
    steps = QUICK_SIZE if selection.quick else REFINED_STEPS
    title = f"The same under refinement, at {steps} steps (growth: of Newton steps, from the first row)"
    columns = SOLVE | {"growth": ".2f", "twin_newton": "d", **METHOD}
    table = Table(selection.results, "actuators-counts", title, {"case": "8", "cells": "d"}, columns)
    limit, first = selection.limit or LIMIT_SECONDS, dict[str, int | None]()
    common: Row = {"steps": steps, "parameters": {"pmm_max_time": limit} | selection.parameters}
    calls = [
        {"name": name, "cells": cells, **common}
        for name in selection.pick_cases(AIMS, quick=QUICK[:1])
        for cells in selection.pick_cells(REFINED_CELLS, quick=[QUICK_SIZE, 2 * QUICK_SIZE])
    ]
    rows = measure_all("actuator_runs.count_pair", limit + GRACE_SECONDS, calls, selection.jobs)
    for call, row in zip(calls, rows, strict=True):
        row["growth"] = ratio(row.get("newton"), first.setdefault(call["name"], row.get("newton")))
        table.add({"case": call["name"], "cells": call["cells"], **row})


def peer(selection: Selection) -> None:
    """The peer runs once. Its optimum is not ours, so it is stopped at a far larger error than we reach."""
    title = "Groups beside pyadjoint with TAO on the smoothed norm (slowdown: with assembly, against ours)"
    columns = {"status": "10", "width": ".0e", "gradients": "d", "whole_seconds": ".2f", "slowdown": ".1f"}
    columns |= {"control_error": ".1e", "nodes_on": "d", "nodes_not_faint": "d"}
    table = Table(
        selection.results, "actuators-peer", title, {"solver": "9", "cells": "d", "steps": "d"}, columns
    )
    limit, steps = selection.limit or PEER_LIMIT_SECONDS, QUICK_SIZE if selection.quick else PEER_STEPS
    for cells in selection.pick_cells([PEER_CELLS], quick=[QUICK_SIZE]):
        with tempfile.TemporaryDirectory() as directory:
            problem: Row = {"cells": cells, "reference": str(Path(directory) / "controls.npy")}
            ours = run(
                selection, "actuator_runs.solve_groups", None, selection.repeat, steps=steps, **problem
            )
            table.add({"solver": OURS, "cells": cells, "steps": steps, **ours})
            if selection.pick_solvers([PYADJOINT]) and "control_error" in ours:
                stop: Row = {"width": WIDTH, "aim": PEER_AIM, "limit": limit}
                row = measure("group_peer.solve_groups", 2 * limit + GRACE_SECONDS, **stop, **problem)
                row["slowdown"] = ratio(row.get("whole_seconds"), ours["whole_seconds"])
                table.add({"solver": PYADJOINT, "cells": cells, "steps": steps, **stop, **row})
