"""The campaigns of control problems, and their loop and tables."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

from benchmarks.campaigns import operators, plants, risks
from benchmarks.campaigns.cases import PLAIN
from benchmarks.campaigns.draws import IN_TIME, STEADY
from benchmarks.processes import measure_all
from benchmarks.selection import Selection
from benchmarks.table import Row, Table

LIMIT_SECONDS, GRACE_SECONDS = 20, 120  # for a solve, and for the compiler and the oracle
FAULTS = ("wrongly_optimal", "unsolved", "bound_too_low", "oracle_unsure")


@dataclass(frozen=True)
class Campaign:
    subject: str  # of the titles of its tables
    seeds: Sequence[int]
    quick_seeds: Sequence[int]
    draw: Callable[[int], Any]
    draw_units: Callable[[int], Any]
    faults: tuple[str, ...] = FAULTS
    judge: str = "harness"  # the module whose `solve_seed` takes its seeds


CAMPAIGNS = {
    "campaign": Campaign(
        "Random control problems", range(500), (0, 1, 2, 4), operators.draw, operators.draw_units
    ),
    "systems": Campaign("Random systems", STEADY.seeds, (8, 23), STEADY.draw, STEADY.draw_units),
    "transients": Campaign(
        "Random problems in time",
        IN_TIME.seeds,
        (0, 1),
        IN_TIME.draw,
        IN_TIME.draw_units,
    ),
    "actuation": Campaign(
        "Random problems with groups, rates, totals and cycles",
        plants.SEEDS,
        (0, 700, 1000),
        plants.draw,
        plants.draw_units,
        (*FAULTS, "not_zero"),  # a group that is clearly off has come back as nearly zero
    ),
    "risks": Campaign(
        "Random problems with scenarios",
        risks.SEEDS,
        (1, 8),
        risks.draw,
        risks.draw_units,
        judge="risk_oracle",
    ),
}


def run(suite: str, selection: Selection) -> None:
    """List the problems that fail, then count them by family."""
    own, work = CAMPAIGNS[suite], selection.names_table("work")
    plain = selection.names_table("plain") and not work
    name, faults = suite + "-plain" * plain, own.faults + ("work_differs",) * work
    seeds = selection.pick_seeds(own.seeds, own.quick_seeds, lambda seed: own.draw(seed).family)
    limit = selection.limit or LIMIT_SECONDS
    arguments: Row = {"suite": suite, "parameters": {"pmm_max_time": limit} | selection.parameters}
    arguments |= {"plain": plain, "work": work, "cache": selection.results / "campaign-answers"}

    columns = {"faults": "15", "status": "15", "seconds": ".1f", "pmm": "d", "newton": "d", "krylov": "d"}
    columns |= {"plain_newton": "d"} if work else {}
    errors = "error", "error_bound", "uncertainty", "state_error", "excess", "objective_error"
    columns |= dict.fromkeys(errors, "8.1e") | {"l2": "5.0e", "problem": "100", "units": ""}
    table = partial(Table, selection.results)
    failures = table(name, f"{own.subject} that fail", {"seed": "d", "family": "18"}, columns)
    # The table is saved row by row, and must not keep the failures that have been mended.
    (selection.results / f"{name}.json").unlink(missing_ok=True)
    rows, calls = [], [{"seed": seed, **arguments} for seed in seeds]
    timeout = 2 * limit + GRACE_SECONDS  # a seed may be solved in plain units too
    answers = measure_all(
        f"campaigns.{own.judge}.solve_seed", timeout, calls, selection.jobs, selection.ranks
    )
    for seed, answer in zip(seeds, answers, strict=True):
        case, units = own.draw(seed), PLAIN if plain else own.draw_units(seed)
        row = {"seed": seed, "family": case.family, "l2": case.l2, "problem": str(case), "units": str(units)}
        row |= {"unsolved": answer["status"] != "OPTIMAL", **answer}
        row["faults"] = " ".join(fault for fault in faults if row.get(fault))
        rows.append(row)
        if row["faults"] or len(seeds) == 1:
            failures.add(row)

    title = f"{own.subject} by family (ratio: error_bound over the true error or its uncertainty)"
    columns = dict.fromkeys(["problems", *faults], "d") | {"median_ratio": ".3g", "largest_ratio": ".3g"}
    columns |= {"median_newton": "g", "seconds": ".1f"}
    summary = table(f"{name}-summary", title, {"family": "18"}, columns)
    for family in dict.fromkeys(row["family"] for row in rows):
        summary.add({"family": family} | summarise([row for row in rows if row["family"] == family], faults))
    if rows:
        summary.add({"family": "all"} | summarise(rows, faults))


def summarise(rows: list[Row], faults: Sequence[str]) -> Row:
    ratios, steps = ([row[name] for row in rows if name in row] for name in ("ratio", "newton"))
    summary: Row = {"problems": len(rows), "seconds": sum(row.get("seconds", 0) for row in rows)}
    summary |= {fault: sum(bool(row.get(fault)) for row in rows) for fault in faults}
    summary |= {"median_ratio": median(ratios), "largest_ratio": max(ratios)} if ratios else {}
    return summary | ({"median_newton": median(steps)} if steps else {})
