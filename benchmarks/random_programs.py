"""Random small programs in random units: is OPTIMAL true, and does `error_bound` hold?

Each is built around a known solution. Its data and units are short binary fractions, so no rounding moves
that solution, and errors can be measured down to the last digit. Clarabel confirms it in plain units.
"""

import math
import statistics
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from benchmarks.processes import measure_all
from benchmarks.programs import HingeProgram, QuadraticProgram
from benchmarks.selection import Selection
from benchmarks.solvers import solve_with_clarabel
from benchmarks.table import Row, Table

COUNT, QUICK_COUNT, BATCH = 2000, 20, 25
HESSIANS = ("full", "diagonal", "deficient", "absent")  # the first two are positive definite
LIMIT_SECONDS = 60
RULE = 1e-4  # for the errors in plain units: a hundred times the default tolerance
ROW_BITS, COLUMN_BITS = 40, 27  # units range over 1e±12 and 1e±8


def programs(selection: Selection) -> None:
    """Random small QPs and LPs in random units: wrong answers, failures, and the quality of the bound."""
    run(selection, "programs", "Random programs", QUICK_COUNT if selection.quick else COUNT)


def run(selection: Selection, suite: str, subject: str, problems: int) -> None:
    """Workers call `solve_batch` of the suite's own module."""
    count = problems // len(HESSIANS)
    columns = {"problems": "d", "unsolved": "", "optimal_but_wrong": "", "bound_below_error": ""}
    columns |= {"not_zero": ""} if suite == "groups" else {}
    columns |= {"bound_infinite": "d", "median_bound_over_error": ".1f", "other_steps": "d", "newton": ".1f"}
    title = f"{subject} in random units (failures are listed by their seeds)"
    table = Table(selection.results, suite, title, {"hessian": "9"}, columns)
    for hessian in selection.pick_cases(HESSIANS):
        batches = [list(range(first, min(first + BATCH, count))) for first in range(0, count, BATCH)]
        calls = [
            {"hessian": hessian, "seeds": seeds, "parameters": selection.parameters} for seeds in batches
        ]
        limit = selection.limit or LIMIT_SECONDS
        rows: list[Row] = []
        answers = measure_all(f"random_{suite}.solve_batch", limit, calls, selection.jobs, selection.ranks)
        for seeds, answer in zip(batches, answers, strict=True):
            rows += answer.get("rows") or [{"seed": seed, **answer} for seed in seeds]
        table.add({"hessian": hessian, **summarise(rows)})


def summarise(rows: list[Row]) -> Row:
    def listed(rows: list[Row]) -> str:
        return f"{len(rows)}: {', '.join(str(row['seed']) for row in rows)}" if rows else "0"

    solved = [row for row in rows if row["status"] == "OPTIMAL"]
    bounded = [row for row in solved if math.isfinite(row["bound"])]
    ratios = [row["bound"] / max(row["error"], np.finfo(float).eps / 2) for row in bounded]
    return {
        "problems": len(rows),
        "unsolved": listed([row for row in rows if row["status"] != "OPTIMAL"]),
        "optimal_but_wrong": listed([row for row in solved if not row["plain_error"] <= RULE]),
        "bound_below_error": listed([row for row in bounded if row["bound"] < row["error"]]),
        "not_zero": listed([row for row in solved if row.get("not_zero")]),
        "bound_infinite": len(solved) - len(bounded),
        "median_bound_over_error": statistics.median(ratios) if ratios else None,
        "other_steps": sum(abs(row["newton"] - row["plain"]) > max(2, row["plain"] / 5) for row in solved),
        "newton": statistics.mean(row["newton"] for row in solved) if solved else None,
    }


def solve_batch(hessian: str, seeds: list[int], parameters: Row) -> Row:
    return {"rows": [solve_case(hessian, seed, parameters) for seed in seeds]}


def solve_case(hessian: str, seed: int, parameters: Row) -> Row:
    random = np.random.default_rng([seed, HESSIANS.index(hessian)])
    program, solution = random_program(hessian, random)
    optimum = program.objective(solution)
    reference = solve_with_clarabel(program.lifted(), 1e-9)[0][: solution.size]
    assert abs(program.objective(reference) - optimum) <= RULE * (1 + abs(optimum)), seed

    restated, units = in_random_units(program, random)
    x, row = solve_program(restated, parameters)
    errors = [abs(program.objective(units * x) - optimum) / (1 + abs(optimum))]
    errors.append(program.smooth.violation(units * x))
    if hessian in HESSIANS[:2]:
        errors.append(np.linalg.norm(units * x - solution) / (1 + np.linalg.norm(solution)))
    error = np.linalg.norm(x - solution / units) / (np.linalg.norm(solution / units) or 1.0)
    plain = solve_program(program, parameters)[1]["newton"]
    return row | {"seed": seed, "plain_error": max(errors), "error": error, "plain": plain}


def solve_program(program: HingeProgram, parameters: Row, **groups: np.ndarray) -> tuple[np.ndarray, Row]:
    from pmm_petsc import Problem, solve, to_numpy  # starts MPI, so only workers import it

    C, d = program.weight * program.C, program.weight * program.d
    problem = Problem(**vars(program.smooth), C=C, d=d, l1=program.l1, **groups)
    result = solve(problem, solver_parameters=parameters)
    x = to_numpy(result.x)
    row = {"status": result.status.name, "newton": result.counts.newton, "bound": result.error_bound}
    result.destroy()
    problem.destroy()
    return x, row


def random_program(
    hessian: str, random: np.random.Generator, solution: np.ndarray | None = None
) -> tuple[HingeProgram, np.ndarray]:
    """A program and its solution. A tenth of the active bounds have no multiplier, which is degenerate."""

    def normal(*shape: int, bits: int = 20) -> np.ndarray:
        return np.round(random.standard_normal(shape) * 2**bits) / 2**bits

    def matrix(rows: int) -> np.ndarray:
        return normal(rows, n, bits=8) * (random.random((rows, n)) < density)

    def box(values: np.ndarray, equal: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Bounds around the values, and multipliers for them."""
        size = values.size
        side = random.choice([-1, 0, 1, 2], size, p=[0.2, 0.6 - equal, 0.2, equal])
        room = np.where(random.random((2, size)) < 0.5, np.inf, 1 / 8 + abs(normal(2, size)))
        force = np.where(side == 2, normal(size), side * abs(normal(size))) * (random.random(size) < 0.9)
        lower = np.where((side == -1) | (side == 2), values, values - room[0])
        return lower, np.where(side >= 1, values, values + room[1]), force

    n = int(random.integers(2, 30)) if solution is None else solution.size
    density = random.choice([0.2, 0.5, 1.0])
    l1 = abs(normal(n)) * (random.random(n) < random.choice([0, 0.7]))
    x = normal(n) * ((l1 == 0) | (random.random(n) < 0.6)) if solution is None else solution
    root = matrix({"full": n, "deficient": n // 2}.get(hessian, 0))
    Q = root.T @ root + np.diag(2.0 ** random.integers(-7, 3, n) * (hessian in HESSIANS[:2]))
    A = matrix(int(random.integers(0, n + 5)))
    C = matrix(int(random.choice([0, int(random.integers(1, 2 * n))])))
    (lower, upper, z), (b_lower, b_upper, y) = box(x, 0.02), box(A @ x, 0.2)
    hinges, within = normal(len(C)) * (random.random(len(C)) < 0.8), np.clip(normal(n + len(C)) / 2, -1, 1)
    z += l1 * np.where(x == 0, within[:n], np.sign(x))
    c = -(Q @ x + A.T @ y + C.T @ np.where(hinges == 0, abs(within[n:]), hinges > 0) + z)
    smooth = QuadraticProgram(c, sp.csr_array(Q), sp.csr_array(A), b_lower, b_upper, lower, upper)
    return HingeProgram(smooth, sp.csr_array(C), hinges - C @ x, 1.0, l1), x


def in_random_units(program: HingeProgram, random: np.random.Generator) -> tuple[HingeProgram, np.ndarray]:
    """The program for x/units, and the units. Half of the programs get large numbers for absent bounds."""
    p = program.smooth
    columns = 2.0 ** random.integers(-COLUMN_BITS, COLUMN_BITS + 1, p.c.size)
    *rows, cost = 2.0 ** random.integers(-ROW_BITS, ROW_BITS + 1, p.b_lower.size + 1)
    huge = 10 ** random.uniform(6, 18) if random.random() < 0.5 else np.inf
    D, (lower, upper) = sp.diags_array(columns), np.clip([p.lower, p.upper], -huge, huge) / columns
    b_lower, b_upper = np.clip([p.b_lower, p.b_upper], -huge, huge) * rows
    A = sp.csr_array((p.A @ D).toarray() * np.reshape(rows, (-1, 1)))
    smooth = QuadraticProgram(cost * columns * p.c, cost * D @ p.Q @ D, A, b_lower, b_upper, lower, upper)
    return replace(
        program, smooth=smooth, C=program.C @ D, weight=cost, l1=cost * columns * program.l1
    ), columns
