"""A campaign of random systems, constraints and nonsmooth terms, each judged by Clarabel in plain units."""

from statistics import median

from benchmarks.campaign import FAULTS, GRACE_SECONDS, KEYS, LIMIT_SECONDS
from benchmarks.processes import measure_all
from benchmarks.selection import Selection
from benchmarks.system_cases import FAMILIES, Case, draw, draw_units
from benchmarks.table import Row, Table

PROBLEMS, QUICK_SEEDS = 7 * len(FAMILIES), (8, 23)
LINE = {"faults": "15", "status": "15", "pmm": "d", "newton": "d", "krylov": "d"}
LINE |= dict.fromkeys(["error", "error_bound", "uncertainty", "excess"], "8.1e")
LINE |= {"l2": "5.0e", "units": "72", "problem": ""}


def systems(selection: Selection) -> None:
    """Random systems and constraints. --case: seeds or families. --table plain: in plain units instead."""
    plain = bool(selection.tables) and selection.wants_table("plain")
    name = "systems-plain" if plain else "systems"
    seeds = selection.pick_seeds(PROBLEMS, QUICK_SEEDS, lambda seed: draw(seed).family)
    limit = selection.limit or LIMIT_SECONDS
    parameters = {"pmm_max_time": limit} | selection.parameters
    calls = [{"seed": seed, "parameters": parameters, "plain": plain} for seed in seeds]
    failures = Table(selection.results, name, "Random systems that fail", KEYS, LINE)
    # The table is saved row by row, and must not keep the failures that have been mended.
    (selection.results / f"{name}.json").unlink(missing_ok=True)
    rows = []
    answers = measure_all("system_runs.solve_seed", limit + GRACE_SECONDS, calls, selection.jobs)
    for seed, answer in zip(seeds, answers, strict=True):
        case = draw(seed)
        row = {"seed": seed, "family": case.family, "l2": case.l2, "units": str(draw_units(seed, plain))}
        row |= {"problem": describe(case), "unsolved": answer["status"] != "OPTIMAL", **answer}
        row["faults"] = " ".join(fault for fault in FAULTS if row.get(fault))
        rows.append(row)
        if row["faults"] or len(seeds) == 1:
            failures.add(row)
    summarise(selection, f"{name}-summary", rows)


def describe(case: Case) -> str:
    numbers = {name: getattr(case, name) for name in ("source", "l1", "bound")}
    words = [f"{case.cells} cells"] + ["hierarchy"] * case.hierarchy
    return ", ".join(words + [f"{name} {value:.2g}" for name, value in numbers.items() if value])


def summarise(selection: Selection, name: str, rows: list[Row]) -> None:
    title = "Random systems by family (ratio: error_bound over the true error or its uncertainty)"
    columns = dict.fromkeys(["problems", *FAULTS], "d")
    columns |= {"median_ratio": ".3g", "median_newton": "g", "seconds": ".1f"}
    table = Table(selection.results, name, title, {"family": "14"}, columns)
    for family in (*FAMILIES, "all"):
        if not (own := [row for row in rows if family in (row["family"], "all")]):
            continue
        summary: Row = {fault: sum(bool(row.get(fault)) for row in own) for fault in FAULTS}
        for field in "ratio", "newton":
            values = [row[field] for row in own if field in row]
            summary[f"median_{field}"] = median(values) if values else None
        seconds = sum(row.get("seconds", 0) for row in own)
        table.add({"family": family, "problems": len(own), **summary, "seconds": seconds})
