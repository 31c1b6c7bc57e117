"""What a worker does with a seed of any campaign: ask the oracle, solve, and judge."""

import hashlib
import math
import pickle
import time
from dataclasses import asdict
from pathlib import Path
from typing import Any

from mpi4py import MPI

from benchmarks.campaigns import operator_oracle, operators, plant_oracle, plant_posing, posing, system_oracle
from benchmarks.campaigns.cases import PLAIN, Case, Errors, Units
from benchmarks.campaigns.draws import before
from benchmarks.campaigns.plants import Plant
from benchmarks.campaigns.suites import CAMPAIGNS, FAULTS
from benchmarks.table import Row
from pde_models import ControlConvergenceError, ControlSolver

DEFAULT_TOLERANCE = 1e-6
ALLOWANCE = 100  # the error that OPTIMAL allows, in units of pmm_tol

Answer = operator_oracle.Answer | system_oracle.Answer | plant_oracle.Answer


def solve_seed(
    suite: str, seed: int, parameters: Row, plain: bool = False, work: bool = False, cache: str | None = None
) -> Row:
    """With `work`, the solve is repeated in plain units, and must take about the same steps there."""
    case, units = CAMPAIGNS[suite].draw(seed), PLAIN if plain else CAMPAIGNS[suite].draw_units(seed)
    # The tetrahedra of a refined mesh may depend on the ranks, which would also race for the file.
    kept = cache if MPI.COMM_WORLD.size == 1 else None
    right = cached_answer(case, units.offset, Path(kept)) if kept else answer(case, units.offset)
    row = solve_case(case, units, right, parameters)
    if work:
        other = solve_case(case, PLAIN, right, parameters)
        row |= {f"plain_{name}": other.get(name) for name in ("status", "newton", "error", *FAULTS)}
        row["work_differs"] = not same_work(other, row)
    return row


def same_work(plain: Row, other: Row) -> bool:
    """Whether the status is the same, and the Newton steps are within 2 or a fifth."""
    steps, other_steps = plain.get("newton", 0), other.get("newton", 0)
    return plain["status"] == other["status"] and abs(other_steps - steps) <= max(2, steps / 5)


def answer(case: Case, offset: float = 0.0) -> Any:
    """The limits and the optimum. Round-off at the state's offset adds to the uncertainty."""
    if isinstance(case, Plant):
        return plant_oracle.answer(case, plant_posing.corners(case), offset)
    return (operator_oracle if case.family in operators.FAMILIES else system_oracle).answer(case, offset)


def cached_answer(case: Case, offset: float, directory: Path) -> Answer:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    key = hashlib.sha256(repr((case, offset)).encode()).hexdigest()[:12]
    path = directory / hashlib.sha256(sources).hexdigest()[:12] / f"{case.seed}-{key}.pickle"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        path.with_suffix(".partial").write_bytes(pickle.dumps(answer(case, offset)))
        path.with_suffix(".partial").replace(path)
    return pickle.loads(path.read_bytes())


def solve_case(case: Case, units: Units, right: Answer, parameters: Row) -> Row:
    """Solve in these units, and judge the result. An operator or a plant is solved on all ranks together."""
    start, tolerance = time.perf_counter(), float(parameters.get("pmm_tol", DEFAULT_TOLERANCE))
    pose: Any = operators.Posed if case.family in operators.FAMILIES else posing.Posed
    pose = plant_posing.Posed if isinstance(case, Plant) else pose
    earlier = right.earlier if isinstance(right, system_oracle.Answer) else None
    try:
        posed = pose(before(case), units, earlier.limits) if earlier else pose(case, units, right.limits)
        with ControlSolver(posed.problem(), solver_parameters=parameters) as solver:
            row = solve_and_judge(solver, posed, earlier or right, tolerance)
            if earlier and any(row[fault] for fault in FAULTS):
                row["status"] += " at first"
            elif earlier:
                posed.take_data(pose(case, units, right.limits))
                row = solve_and_judge(solver, posed, right, tolerance)
    except ValueError as error:
        row = {"status": f"REFUSED: {error}", "unsolved": True}
    return row | {"seconds": time.perf_counter() - start}


def solve_and_judge(solver: ControlSolver, posed: Any, right: Answer, tolerance: float) -> Row:
    try:
        result = solver.solve()
    except ControlConvergenceError as error:
        result = error.result
    result.destroy()
    y, u = posed.plain_values(result)
    errors, optimal = right.errors(y, u, result.objective / posed.units.J), result.status.name == "OPTIMAL"
    row: Row = {"status": result.status.name, **asdict(result.counts), "message": result.message}
    row |= judge(errors, right.uncertainty, optimal, result.error_bound, tolerance)
    if isinstance(right, plant_oracle.Answer):
        row["not_zero"] = optimal and bool(u[right.off].any())
    if optimal and right.u.any():
        row["ratio"] = result.error_bound / max(errors.control, right.uncertainty.control)
    return row


def judge(errors: Errors, doubt: Errors, optimal: bool, bound: float, tolerance: float) -> Row:
    """An error counts only as far as it exceeds the oracle's uncertainty."""
    control, state, excess, objective = (error - own for error, own in zip(errors, doubt, strict=True))
    allowed = ALLOWANCE * tolerance
    close = all(error <= allowed for error in (control, state, objective))
    is_known = not math.isnan(doubt.control)
    return {
        "error": errors.control,
        "state_error": errors.state,
        "excess": errors.excess,
        "objective_error": errors.objective,
        "error_bound": bound,
        "uncertainty": doubt.control,
        # A solver that cannot bound the control's error owes a small gap as well.
        "wrongly_optimal": optimal and is_known and not (close and (bound <= allowed or excess <= tolerance)),
        "unsolved": not optimal,
        "bound_too_low": math.isnan(bound) or control > bound,
        "oracle_unsure": not doubt.control <= allowed,
    }
