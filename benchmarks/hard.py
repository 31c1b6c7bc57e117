"""What one added cap, term or budget costs beside the plain twin, and other codes on the same."""

import tempfile
from pathlib import Path
from typing import NamedTuple

from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, measure_median, ratio, run, run_peer
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, INTERIOR_POINT, OURS, PYADJOINT
from benchmarks.table import Row, Table


class Size(NamedTuple):
    cells: int
    dimension: int = 2
    steps: int = 0

    def __str__(self) -> str:
        return f"{self.cells}^{self.dimension}" + f" x {self.steps}" * bool(self.steps)


SIZES = {
    "cap": [Size(512), Size(64, 3)],
    "wide_cap": [Size(256), Size(48, 3)],
    "variation": [Size(256), Size(512), Size(64, 3)],
    "slope": [Size(256), Size(32, 3)],
    "robust": [Size(256), Size(32, 3)],
    "cap_in_time": [Size(64, 2, 64), Size(16, 3, 32)],
    "budget_in_time": [Size(64, 2, 64), Size(32, 2, 512)],
}
#: Sizes that the interior-point codes finish.
FOR_PEERS = {name: [Size(16, 2, 32)] if name.endswith("time") else [Size(128), Size(16, 3)] for name in SIZES}
PEER_AIM, PEER_LIMIT_SECONDS = 1e-3, 120  # TAO is stopped at this error of the control, or after this time
#: The cells across, in full and in a quick run.
SOLIDS = {"elasticity": (11, 2), "coil": (20, 6)}
QUICK = ["robust", "budget_in_time"]
KEYS = {"case": "14", "mesh": "10"}


def hard(selection: Selection) -> None:
    """Caps, total variation and budgets beside their plain twins. Tables: cost, flat, solid, peers."""
    for name in "cost", "flat":
        if selection.wants_table(name):
            cost(selection, hierarchy=name == "cost")
    if selection.wants_table("solid"):
        solid(selection)
    if selection.wants_table("peers"):
        peers(selection)


def _chosen(selection: Selection, sizes: dict[str, list[Size]]) -> list[tuple[str, Size]]:
    """`--cells` picks among the sizes if it names any of a case's, and else replaces the first one's."""
    found = []
    for name in selection.pick_cases(sizes, quick=QUICK):
        first = sizes[name][0]
        named = [size for size in sizes[name] if size.cells in selection.cells]
        given = [first._replace(cells=cells) for cells in selection.cells]
        tiny = [Size(8, 2, min(first.steps, 4))] * selection.quick
        found += [(name, size) for size in named or given or tiny or sizes[name]]
    return found


def cost(selection: Selection, hierarchy: bool) -> None:
    title = f"One thing added to a plain problem, {'with' if hierarchy else 'without'} a hierarchy"
    columns = {"status": "10", **COUNTS, "seconds": ".1f", "twins": ".1f", "Poisson_solves": ".0f"}
    columns |= {"error_bound": ".0e", "peak_GB": ".1f", "preconditioner": ""}
    table = Table(selection.results, "hard-cost" if hierarchy else "hard-flat", title, KEYS, columns)
    for name, size in _chosen(selection, SIZES):
        problem: Row = {"name": name, "hierarchy": hierarchy, **size._asdict()}
        row = run(selection, "hard_runs.solve_pair", repeat=selection.repeat, **problem)
        row["twins"] = ratio(row.get("seconds"), row.get("twin_seconds"))
        if not size.steps:
            mesh = {"cells": size.cells, "dimension": size.dimension}
            unit = measure_median("control_runs.poisson_solve", LIMIT_SECONDS, selection.repeat, **mesh)
            row["Poisson_solves"] = ratio(row.get("seconds"), unit.get("seconds"))
        table.add({"case": name, "mesh": str(size), **row})


def solid(selection: Selection) -> None:
    title = "Systems on tetrahedra, in forward solves by CG with GAMG (elasticity) or AMS (coil)"
    columns = {"unknowns": "d", "status": "10", **COUNTS, "seconds": ".1f", "unit_seconds": ".2f"}
    columns |= {"forward_solves": ".1f", "peak_GB": ".1f", "preconditioner": ""}
    table = Table(selection.results, "hard-solid", title, {"case": "10", "cells": "d"}, columns)
    for name in selection.pick_cases(SOLIDS):
        full, quick = SOLIDS[name]
        for cells in selection.pick_cells([full], quick=[quick]):
            row = run(selection, "hard_runs.solve_solid", repeat=selection.repeat, name=name, cells=cells)
            row["forward_solves"] = ratio(row.get("seconds"), row.get("unit_seconds"))
            table.add({"case": name, "cells": cells, **row})


def peers(selection: Selection) -> None:
    """pyadjoint assembles as it goes, so its time is set against ours with assembly."""
    title = (
        "Interior-point codes on the assembled problem, and TAO on a penalised one (slowdown: against ours)"
    )
    columns = {"status": "10", "newton": "d", "gradients": "d", "seconds": ".2f", "whole_seconds": ".2f"}
    columns |= {"slowdown": ".1f", "objective": ".8f", "control_error": ".1e"}
    table = Table(selection.results, "hard-peers", title, KEYS | {"solver": "9"}, columns)
    limit = selection.limit or PEER_LIMIT_SECONDS
    for name, size in _chosen(selection, FOR_PEERS):
        problem: Row = {"name": name, **size._asdict()}
        with tempfile.TemporaryDirectory() as directory:
            saved: Row = problem | {"reference": str(Path(directory) / "controls.npy")}
            ours = run(selection, "hard_runs.solve_pair", repeat=selection.repeat, hierarchy=True, **saved)
            table.add({"case": name, "mesh": str(size), "solver": OURS, **ours})
            for solver in selection.pick_solvers(
                [*INTERIOR_POINT, *[PYADJOINT] * (ours["status"] == "OPTIMAL")]
            ):
                if solver == PYADJOINT:
                    row = run_peer(
                        selection, "hard_peer.solve", ours | {"control_error": PEER_AIM}, limit, **saved
                    )
                else:
                    timeout = (selection.limit or LIMIT_SECONDS) + GRACE_SECONDS
                    row = measure_median(
                        "hard_runs.solve_by_peer", timeout, selection.repeat, solver=solver, **problem
                    )
                    row["slowdown"] = ratio(row.get("seconds"), ours.get("seconds"))
                table.add({"case": name, "mesh": str(size), "solver": solver, **row})
