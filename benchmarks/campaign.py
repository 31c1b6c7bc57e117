"""Random control problems in random units, each judged by an independent answer in plain units."""

import hashlib
import math
import pickle
import time
from dataclasses import asdict
from pathlib import Path
from statistics import median

from benchmarks import control_oracle, random_controls
from benchmarks.control_oracle import Answer
from benchmarks.processes import measure_all
from benchmarks.random_controls import FAMILIES, PLAIN, Case, Posed, Units, draw, draw_units
from benchmarks.selection import Selection
from benchmarks.table import Row, Table

PROBLEMS, QUICK_SEEDS = 500, (0, 1, 2, 4)
LIMIT_SECONDS, GRACE_SECONDS = 20, 120  # for a solve, and for the compiler and the oracle
DEFAULT_TOLERANCE = 1e-6
ALLOWANCE = 100  # the error that OPTIMAL allows, in units of pmm_tol

FAULTS = ["wrongly_optimal", "unsolved", "bound_too_low", "oracle_unsure"]
KEYS = {"seed": "d", "family": "14"}
LINE = {"faults": "15", "status": "15", "pmm": "d", "newton": "d", "krylov": "d"}
LINE |= dict.fromkeys(["error", "error_bound", "uncertainty", "state_error", "excess"], "8.1e")
LINE |= {"l2": "5.0e", "units": "62", "problem": ""}


def campaign(selection: Selection) -> None:
    """Random control problems in random units. --case: seeds or families. --table work: plain units too."""
    work = bool(selection.tables) and selection.wants_table("work")
    seeds = selection.pick_seeds(PROBLEMS, QUICK_SEEDS, lambda seed: draw(seed).family)
    limit = selection.limit or LIMIT_SECONDS
    common = {"parameters": {"pmm_max_time": limit} | selection.parameters, "work": work}
    calls = [{"seed": seed, "cache": selection.results / "campaign-answers", **common} for seed in seeds]
    columns = ({"plain_newton": "d"} if work else {}) | LINE
    failures = Table(selection.results, "campaign", "Random control problems that fail", KEYS, columns)
    # The table is saved row by row, and must not keep the failures that have been mended.
    (selection.results / "campaign.json").unlink(missing_ok=True)
    rows = []
    answers = measure_all("campaign.solve_seed", 2 * limit + GRACE_SECONDS, calls, selection.jobs)
    for seed, answer in zip(seeds, answers, strict=True):
        case = draw(seed)
        row = {"seed": seed, "family": case.family, "l2": case.l2, "units": str(draw_units(seed))}
        row |= {"problem": describe(case), "unsolved": answer["status"] != "OPTIMAL", **answer}
        row["faults"] = " ".join(fault for fault in (*FAULTS, "work_differs") if row.get(fault))
        rows.append(row)
        if row["faults"] or len(seeds) == 1:
            failures.add(row)
    summarise(selection, rows, [*FAULTS, "work_differs"] if work else FAULTS)


def describe(case: Case) -> str:
    words = ["CG{} {} {}".format(*case.layout), f"{case.cells} cells", f"observed {case.observed}"]
    words += ["hierarchy"] * case.hierarchy
    numbers = {name: getattr(case, name) for name in ("l1", "control_bound", "state_bound")}
    numbers |= case.coefficients
    words += [f"{name} {value:.2g}" for name, value in numbers.items() if isinstance(value, float) and value]
    return ", ".join(words)


def summarise(selection: Selection, rows: list[Row], faults: list[str]) -> None:
    title = "Random control problems by family (ratio: error_bound over the true error or its uncertainty)"
    columns = dict.fromkeys(["problems", *faults], "d") | {"median_ratio": ".3g", "largest_ratio": ".3g"}
    columns |= {"median_newton": "g", "seconds": ".1f"}
    table = Table(selection.results, "campaign-summary", title, {"family": "14"}, columns)
    for family in (*FAMILIES, "all"):
        if not (own := [row for row in rows if family in (row["family"], "all")]):
            continue
        ratios, steps = ([row[name] for row in own if name in row] for name in ("ratio", "newton"))
        summary: Row = {fault: sum(bool(row.get(fault)) for row in own) for fault in faults}
        summary |= {"median_ratio": median(ratios), "largest_ratio": max(ratios)} if ratios else {}
        summary |= {"median_newton": median(steps)} if steps else {}
        seconds = sum(row.get("seconds", 0) for row in own)
        table.add({"family": family, "problems": len(own), **summary, "seconds": seconds})


def solve_seed(seed: int, cache: str, parameters: Row, work: bool) -> Row:
    """Runs in a worker."""
    case, answer = draw(seed), cached_answer(seed, Path(cache))
    row = solve_case(case, draw_units(seed), answer, parameters)
    if work:
        plain = solve_case(case, PLAIN, answer, parameters)
        row |= {f"plain_{name}": plain.get(name) for name in ("status", "newton", "error", *FAULTS)}
        row["work_differs"] = not same_work(plain, row)
    return row


def same_work(plain: Row, other: Row) -> bool:
    """Whether the status is the same, and the Newton steps are within 2 or a fifth."""
    steps, other_steps = plain.get("newton", 0), other.get("newton", 0)
    return plain["status"] == other["status"] and abs(other_steps - steps) <= max(2, steps / 5)


def cached_answer(seed: int, directory: Path) -> Answer:
    sources = b"".join(
        Path(str(module.__file__)).read_bytes() for module in (random_controls, control_oracle)
    )
    path = directory / hashlib.sha256(sources).hexdigest()[:12] / f"{seed}.pickle"
    if not path.exists():
        answer = control_oracle.answer(draw(seed), draw_units(seed).offset)
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_bytes(pickle.dumps(answer))
        path.with_suffix(".partial").replace(path)
    return pickle.loads(path.read_bytes())


def solve_case(case: Case, units: Units, answer: Answer, parameters: Row) -> Row:
    """Solve in these units on all ranks, and judge the result."""
    from pde_models import ControlConvergenceError, ControlProblem, ControlSolver

    start = time.perf_counter()
    posed = Posed(case, units)
    problem = ControlProblem(posed.F, posed.J, posed.y, posed.u, posed.bcs, **posed.keywords(answer.limits))
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        try:
            result = solver.solve()
        except ControlConvergenceError as error:
            result = error.result
        except ValueError as error:
            return {"status": f"REFUSED: {error}", "unsolved": True}
    row: Row = {"status": result.status.name, **asdict(result.counts), "message": result.message}
    row["seconds"] = time.perf_counter() - start
    tolerance = float(parameters.get("pmm_tol", DEFAULT_TOLERANCE))
    row |= judge(posed, answer, row["status"] == "OPTIMAL", result.error_bound, tolerance)
    result.destroy()
    return row


def judge(posed: Posed, answer: Answer, optimal: bool, bound: float, tolerance: float) -> Row:
    """An error counts only as far as it exceeds the oracle's uncertainty."""
    errors, doubt = answer.errors(*posed.plain_values()), answer.uncertainty
    allowed, error = ALLOWANCE * tolerance, errors.control - doubt.control
    wrong = error > allowed if bound <= allowed else errors.excess - doubt.excess > tolerance
    row: Row = {"error": errors.control, "state_error": errors.state, "excess": errors.excess}
    row |= {"error_bound": bound, "uncertainty": doubt.control, "unsolved": not optimal}
    row["wrongly_optimal"] = optimal and (wrong or errors.state - doubt.state > allowed)
    row["bound_too_low"] = math.isnan(bound) or error > bound
    row["oracle_unsure"] = not doubt.control <= allowed
    if optimal and answer.u.any():
        row["ratio"] = bound / max(errors.control, doubt.control)
    return row
