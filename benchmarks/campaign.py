"""Random control problems in random units, each judged by an independent answer in plain units."""

import hashlib
import math
import pickle
import time
from dataclasses import asdict
from pathlib import Path

from benchmarks import control_oracle, random_controls
from benchmarks.campaign_runner import ALLOWANCE, DEFAULT_TOLERANCE, FAULTS, Campaign, line
from benchmarks.control_oracle import Answer
from benchmarks.random_controls import FAMILIES, PLAIN, Case, Posed, Units, draw, draw_units
from benchmarks.selection import Selection
from benchmarks.table import Row


def campaign(selection: Selection) -> None:
    """Random control problems in random units. --case: seeds or families. --table work: plain units too."""
    work = selection.names_table("work")
    Campaign(
        name="campaign",
        subject="Random control problems",
        families=FAMILIES,
        problems=500,
        quick_seeds=(0, 1, 2, 4),
        describe=describe,
        function="campaign.solve_seed",
        columns=({"plain_newton": "d"} if work else {}) | line(["state_error", "excess"], units_width=62),
        faults=(*FAULTS, "work_differs") if work else FAULTS,
        ratios=("median_ratio", "largest_ratio"),
    ).run(selection, cache=selection.results / "campaign-answers", work=work)


def describe(seed: int) -> Row:
    case = draw(seed)
    words = ["CG{} {} {}".format(*case.layout), f"{case.cells} cells", f"observed {case.observed}"]
    words += ["hierarchy"] * case.hierarchy
    numbers = {name: getattr(case, name) for name in ("l1", "control_bound", "state_bound")}
    numbers |= case.coefficients
    words += [f"{name} {value:.2g}" for name, value in numbers.items() if isinstance(value, float) and value]
    return {"family": case.family, "l2": case.l2, "units": str(draw_units(seed)), "problem": ", ".join(words)}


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
