"""The Maros–Mészáros QPs and the Netlib LPs, beside PIQP and Clarabel."""

import csv
import math
from pathlib import Path

import highspy
import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks.processes import measure_all
from benchmarks.programs import QuadraticProgram
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, INTERIOR_POINT, OURS, solve_with_pmm
from benchmarks.table import Row, Table

TOLERANCE = 1e-8
LIMIT_SECONDS = 60
GRACE_SECONDS = 10  # for reading the problem, and for noticing the limit
OBJECTIVE_RULE, VIOLATION_RULE = 1e-5, 1e-6


def maros(selection: Selection) -> None:
    """The Maros–Mészáros QPs: how many each solver solves, and which it wrongly calls optimal."""
    directory = selection.data / "maros_meszaros"
    optima = read_optima(directory)
    files = {path.stem: path for path in sorted(directory.glob("mat/*.mat"))}
    names = selection.pick_cases(files, quick=["HS21", "QAFIRO"])
    compare(selection, "maros", "Maros–Mészáros", {files[name]: optima[name] for name in names})


def netlib(selection: Selection) -> None:
    """The Netlib LPs, feasible and infeasible."""
    directory = selection.data / "netlib"
    optima = read_optima(directory)
    files = {path.stem: path for path in sorted(directory.glob("*.mps"))}
    names = selection.pick_cases(files, quick=["afiro"])
    compare(selection, "netlib", "Netlib", {files[name]: optima[name] for name in names})

    files = {path.stem: path for path in sorted(directory.glob("infeasible/*.mps"))}
    names = selection.pick_cases(files, quick=["galenet"])
    compare(selection, "netlib-infeasible", "Netlib, infeasible", {files[name]: None for name in names})


def compare(selection: Selection, name: str, title: str, optima: dict[Path, float | None]) -> None:
    """Give each file to each solver. The optimum of an infeasible problem is None."""
    limit = selection.limit or LIMIT_SECONDS
    solvers = selection.pick_solvers([OURS, *INTERIOR_POINT])
    parameters = {"pmm_tol": TOLERANCE, "pmm_max_time": limit, **selection.parameters}
    calls: list[Row] = [
        {"path": path, "solver": solver, "optimum": optimum, "parameters": parameters}
        for path, optimum in optima.items()
        for solver in solvers
    ]
    columns = {"unknowns": "d", "rows": "6d", "status": "15", **COUNTS, "seconds": ".3f"}
    columns |= {"objective_error": ".1e", "violation": ".1e", "solved": ""}
    table = Table(selection.results, name, title, {"problem": "9", "solver": "8"}, columns)
    answers = measure_all("standard_sets.solve_file", limit + GRACE_SECONDS, calls, selection.jobs)
    for call, row in zip(calls, answers, strict=True):
        right = row["status"] == "INFEASIBLE" if call["optimum"] is None else meets_rule(row)
        row |= {"solved": right and row["seconds"] <= limit, "feasible": call["optimum"] is not None}
        table.add({"problem": call["path"].stem, "solver": call["solver"], **row})

    columns = {"solved": "d", "of": "d", "optimal_but_wrong": "", "called_infeasible_or_unbounded": ""}
    summary = Table(selection.results, f"{name}-summary", f"{title}: summary", {"solver": "8"}, columns)
    for solver in solvers if optima else []:
        summary.add({"solver": solver, **summarise([row for row in table.rows if row["solver"] == solver])})


def meets_rule(row: Row) -> bool:
    return (
        row["status"] == "OPTIMAL"
        and row.get("objective_error", math.inf) <= OBJECTIVE_RULE
        and row["violation"] <= VIOLATION_RULE
    )


def summarise(rows: list[Row]) -> Row:
    def listed(rows: list[Row]) -> str:
        return f"{len(rows)}: {', '.join(row['problem'] for row in rows)}" if rows else "0"

    wrong = [row for row in rows if row["status"] == "OPTIMAL" and not meets_rule(row)]
    refused = [row for row in rows if row["feasible"] and row["status"] in ("INFEASIBLE", "UNBOUNDED")]
    return {
        "solved": sum(row["solved"] for row in rows),
        "of": len(rows),
        "optimal_but_wrong": listed(wrong),
        "called_infeasible_or_unbounded": listed(refused),
    }


def solve_file(path: str, solver: str, optimum: float | None, parameters: Row) -> Row:
    """Solve a problem, and judge the solution from x alone."""
    program = read_mat(path) if path.endswith(".mat") else read_mps(path)
    if solver == OURS:
        from pmm_petsc import Problem

        x, row = solve_with_pmm(lambda: Problem(**vars(program)), parameters)
    else:
        x, row = INTERIOR_POINT[solver](program, TOLERANCE)
    row |= {"unknowns": program.c.size, "rows": program.A.shape[0], "violation": program.violation(x)}
    if optimum is not None:
        row["objective_error"] = abs(program.objective(x) - optimum) / (1 + abs(optimum))
    return row


def read_optima(directory: Path) -> dict[str, float]:
    with open(directory / "optima.csv") as file:
        return {row["name"]: float(row["optimum"]) for row in csv.DictReader(file)}


def read_mat(path: str) -> QuadraticProgram:
    """Read min ½ x'Px + q'x + r subject to l ≤ Ax ≤ u, where the last rows of A are the bounds on x."""
    file = scipy.io.loadmat(path)
    q, r, lower, upper = (file[name].astype(float).ravel() for name in "qrlu")
    # Infinity is stored as 1e20, not always exactly.
    lower[lower <= -1e19], upper[upper >= 1e19] = -np.inf, np.inf
    Q, A, rows = sp.csr_array(file["P"]), sp.csr_array(file["A"]), lower.size - q.size
    return QuadraticProgram(q, Q, A[:rows], lower[:rows], upper[:rows], lower[rows:], upper[rows:], r.item())


def read_mps(path: str) -> QuadraticProgram:
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("mps_parser_type_free", False)  # fixed columns: names may hold spaces
    if highs.readModel(path) == highspy.HighsStatus.kError:
        raise ValueError(f"HiGHS cannot read {path}")
    lp = highs.getLp()
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return QuadraticProgram(
        c=np.array(lp.col_cost_),
        Q=sp.csr_array((lp.num_col_, lp.num_col_)),
        A=sp.csc_array(entries, shape=(lp.num_row_, lp.num_col_)).tocsr(),
        b_lower=np.array(lp.row_lower_),
        b_upper=np.array(lp.row_upper_),
        lower=np.array(lp.col_lower_),
        upper=np.array(lp.col_upper_),
        constant=lp.offset_,
    )
