"""The loop and the tables of a campaign: seeded control problems, each judged by an independent answer."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from statistics import median
from typing import Any

from benchmarks.processes import measure_all
from benchmarks.selection import Selection
from benchmarks.table import Row, Table

LIMIT_SECONDS, GRACE_SECONDS = 20, 120  # for a solve, and for the compiler and the oracle
DEFAULT_TOLERANCE = 1e-6
ALLOWANCE = 100  # the error that OPTIMAL allows, in units of pmm_tol
FAULTS = ("wrongly_optimal", "unsolved", "bound_too_low", "oracle_unsure")


def line(errors: Sequence[str], units_width: int) -> dict[str, str]:
    """The columns for a problem that fails, with these errors beside that of the control."""
    columns = {"faults": "15", "status": "15", "pmm": "d", "newton": "d", "krylov": "d"}
    columns |= dict.fromkeys(["error", "error_bound", "uncertainty", *errors], "8.1e")
    return columns | {"l2": "5.0e", "units": str(units_width), "problem": ""}


@dataclass(frozen=True, kw_only=True)
class Campaign:
    name: str  # of its tables
    subject: str  # of their titles
    families: Iterable[str]
    problems: int
    quick_seeds: Sequence[int]
    #: The family, l2, units and problem of a seed, as they are printed.
    describe: Callable[[int], Row]
    #: The "module.function" that solves and judges a seed in a worker.
    function: str
    columns: dict[str, str]
    faults: Sequence[str] = FAULTS
    ratios: Sequence[str] = ("median_ratio",)

    def run(self, selection: Selection, **arguments: Any) -> None:
        """List the problems that fail, then count them by family. The arguments go to `function`."""
        seeds = selection.pick_seeds(self.problems, self.quick_seeds, lambda s: self.describe(s)["family"])
        limit = selection.limit or LIMIT_SECONDS
        arguments["parameters"] = {"pmm_max_time": limit} | selection.parameters
        calls = [{"seed": seed, **arguments} for seed in seeds]
        keys = {"seed": "d", "family": "14"}
        failures = Table(selection.results, self.name, f"{self.subject} that fail", keys, self.columns)
        # The table is saved row by row, and must not keep the failures that have been mended.
        (selection.results / f"{self.name}.json").unlink(missing_ok=True)
        rows = []
        timeout = 2 * limit + GRACE_SECONDS  # a seed may be solved in plain units too
        answers = measure_all(self.function, timeout, calls, selection.jobs)
        for seed, answer in zip(seeds, answers, strict=True):
            row = {"seed": seed, **self.describe(seed), "unsolved": answer["status"] != "OPTIMAL", **answer}
            row["faults"] = " ".join(fault for fault in self.faults if row.get(fault))
            rows.append(row)
            if row["faults"] or len(seeds) == 1:
                failures.add(row)
        self._summarise(selection, rows)

    def _summarise(self, selection: Selection, rows: list[Row]) -> None:
        title = f"{self.subject} by family (ratio: error_bound over the true error or its uncertainty)"
        columns = dict.fromkeys(["problems", *self.faults], "d") | dict.fromkeys(self.ratios, ".3g")
        columns |= {"median_newton": "g", "seconds": ".1f"}
        table = Table(selection.results, f"{self.name}-summary", title, {"family": "14"}, columns)
        for family in (*self.families, "all"):
            if not (own := [row for row in rows if family in (row["family"], "all")]):
                continue
            ratios, steps = ([row[name] for row in own if name in row] for name in ("ratio", "newton"))
            summary: Row = {fault: sum(bool(row.get(fault)) for row in own) for fault in self.faults}
            summary |= {"median_ratio": median(ratios), "largest_ratio": max(ratios)} if ratios else {}
            summary |= {"median_newton": median(steps)} if steps else {}
            seconds = sum(row.get("seconds", 0) for row in own)
            table.add({"family": family, "problems": len(own), **summary, "seconds": seconds})
