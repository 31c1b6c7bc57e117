"""What the mean and the CVaR of many scenarios cost, how that grows, and pyadjoint on a smoothed CVaR."""

import tempfile
from pathlib import Path

from benchmarks.campaigns import suites
from benchmarks.control import GRACE_SECONDS, LIMIT_SECONDS, measure_median, ratio, run
from benchmarks.processes import measure
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, OURS, PYADJOINT
from benchmarks.table import Row, Table

ALPHA = 0.1
#: Cells a side, and scenarios.
SIZE, QUICK, LARGEST, FOR_PEER = (128, 64), (4, 3), (256, 256), (64, 32)
GROWING = [(32, 16), (32, 128), (32, 1024), (64, 16), (128, 16), (256, 16)]
PEER_AIM, WIDTH = 1e-3, 2e-5  # of the smoothing: about the widest that lets the peer reach that error
KEYS = {"cells": "d", "count": "d", "alpha": "g"}
SOLVE = {"status": "10", **COUNTS, "seconds": ".1f", "assembly_seconds": ".1f", "peak_GB": ".2f"}


def scenarios(selection: Selection) -> None:
    """The mean and the CVaR of uncertain conductivities. Tables: cost, growth, members, largest, peer."""
    for table in cost, growth, members, largest, peer:
        if selection.wants_table(table.__name__):
            table(selection)


def risks(selection: Selection) -> None:
    """Random problems with scenarios. --case: seeds or families. --table plain: in plain units instead."""
    suites.run("risks", selection)


def _solve(
    selection: Selection, size: tuple[int, int], alpha: float, repeat: int = 1, **others: Row | int | str
) -> Row:
    problem: Row = dict(zip(("cells", "count"), QUICK if selection.quick else size, strict=True), alpha=alpha)
    return problem | run(selection, "risk_runs.solve", None, repeat, **problem, **others)


def cost(selection: Selection) -> None:
    title = "One control for all scenarios (a sampling is a Poisson solve for each, with its set-up)"
    table = Table(
        selection.results, "scenarios-cost", title, KEYS, SOLVE | {"samplings": ".1f", "means": ".2f"}
    )
    rows = [_solve(selection, SIZE, alpha, selection.repeat) for alpha in (1, ALPHA, 0)]
    size = {name: rows[0][name] for name in ("cells", "count")}
    unit = measure_median("risk_runs.sampling", LIMIT_SECONDS, selection.repeat, **size)
    for row in rows:
        samplings, means = (ratio(row.get("seconds"), other.get("seconds")) for other in (unit, rows[0]))
        table.add(row | {"samplings": samplings, "means": means})


def growth(selection: Selection) -> None:
    table = Table(selection.results, "scenarios-growth", "More scenarios, and finer meshes", KEYS, SOLVE)
    for alpha in 1, ALPHA:
        for size in GROWING[: 1 if selection.quick else None]:
            table.add(_solve(selection, size, alpha))


def members(selection: Selection) -> None:
    title = "Two members of one rank each (speed-up: over one member; whole: with assembly)"
    columns = SOLVE | {"speed_up": ".2f", "whole_speed_up": ".2f"}
    table = Table(selection.results, "scenarios-members", title, KEYS, columns)
    for alpha in 1, ALPHA:
        one = _solve(selection, SIZE, alpha, selection.repeat)
        two = _solve(selection, SIZE, alpha, selection.repeat, ranks=2)
        gains = (ratio(one.get(name), two.get(name)) for name in ("seconds", "whole_seconds"))
        table.add(two | dict(zip(("speed_up", "whole_speed_up"), gains, strict=True)))


def largest(selection: Selection) -> None:
    table = Table(selection.results, "scenarios-largest", "17 million states", KEYS, SOLVE)
    table.add(_solve(selection, LARGEST, ALPHA))


def peer(selection: Selection) -> None:
    title = "Beside pyadjoint with TAO on a smoothed CVaR (slowdown: with assembly, against ours)"
    columns = {
        "status": "10",
        "gradients": "d",
        "whole_seconds": ".1f",
        "slowdown": ".1f",
        "control_error": ".1e",
    }
    table = Table(selection.results, "scenarios-peer", title, {"solver": "9"} | KEYS, columns)
    with tempfile.TemporaryDirectory() as directory:
        path, limit = str(Path(directory) / "control.npy"), selection.limit or LIMIT_SECONDS
        ours = _solve(selection, FOR_PEER, ALPHA, selection.repeat, save=path)
        table.add({"solver": OURS, **ours})
        if selection.pick_solvers([PYADJOINT]) and ours["status"] == "OPTIMAL":
            problem = {name: ours[name] for name in KEYS}
            stop: Row = {"reference": path, "width": WIDTH, "aim": PEER_AIM, "limit": limit}
            row = measure("risk_peer.solve", 2 * limit + GRACE_SECONDS, **problem, **stop)
            row["slowdown"] = ratio(row.get("whole_seconds"), ours["whole_seconds"])
            table.add({"solver": PYADJOINT, **problem, **row})
