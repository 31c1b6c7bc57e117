"""The paper's four applications on real data, beside PIQP and Clarabel."""

import csv
import statistics
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse as sp

from benchmarks import data_models
from benchmarks.processes import measure_all
from benchmarks.programs import HingeProgram
from benchmarks.selection import Selection
from benchmarks.solvers import COUNTS, INTERIOR_POINT, OURS, solve_with_pmm
from benchmarks.table import Row, Table

TOLERANCE = 1e-8
LIMIT_SECONDS = 60
GRACE_SECONDS = 10
OBJECTIVE_RULE, VIOLATION_RULE = 1e-6, 1e-6
NEARLY_ZERO = 1e-8  # a coefficient's effect on the rows, relative to the largest effect or datum


def applications(selection: Selection) -> None:
    """Portfolios, quantile regression and the SVM on real data: errors, exact zeros and times."""
    with open(selection.data / "applications.csv") as file:
        cases = {case_name(case): case for case in csv.DictReader(file)}
    limit = selection.limit or LIMIT_SECONDS
    solvers = selection.pick_solvers([OURS, *INTERIOR_POINT])
    parameters = {"pmm_tol": TOLERANCE, "pmm_max_time": limit, **selection.parameters}
    calls: list[Row] = [
        {"data": selection.data, "case": cases[name], "solver": solver, "parameters": parameters}
        for name in selection.pick_cases(cases, quick=["masd-DowJones", "svm-heart_scale-*-0.2-0.2"])
        for solver in solvers
    ]
    columns = {"status": "15", **COUNTS, "seconds": ".3f", "objective_error": ".1e"}
    columns |= {"zeros": "d", "nearly_zero": "d", "solved": ""}
    table = Table(selection.results, "applications", "Applications", {"case": "36", "solver": "8"}, columns)
    answers = measure_all("applications.solve_case", limit + GRACE_SECONDS, calls, selection.jobs)
    for call, row in zip(calls, answers, strict=True):
        row["solved"] = (
            row["status"] == "OPTIMAL"
            and row["objective_error"] <= OBJECTIVE_RULE
            and row["violation"] <= VIOLATION_RULE
        )
        table.add({"case": case_name(call["case"]), "solver": call["solver"], **row})

    title = "Applications: summary (a run that was cut off counts as the time limit)"
    columns = {"solved": "d", "of": "d", "geometric_mean_seconds": ".3f"}
    summary = Table(selection.results, "applications-summary", title, {"solver": "8"}, columns)
    for solver in solvers if calls else []:
        rows = [row for row in table.rows if row["solver"] == solver]
        mean = statistics.geometric_mean(row.get("seconds", limit) for row in rows)
        solved = sum(row["solved"] for row in rows)
        summary.add({"solver": solver, "solved": solved, "of": len(rows), "geometric_mean_seconds": mean})


def case_name(case: Row) -> str:
    values = [setting.partition("=")[2] for setting in case["parameters"].split()]
    return "-".join([case["model"], case["data"], *values])


def solve_case(data: str, case: Row, solver: str, parameters: Row) -> Row:
    """Solve a row of applications.csv, and judge the solution from x alone."""
    model, arguments = read_case(Path(data), case)
    program: HingeProgram = getattr(data_models, model)(**arguments)
    if solver == OURS:
        from pmm_petsc import models

        x, row = solve_with_pmm(lambda: getattr(models, model)(**arguments), parameters)
    else:
        scaled, units = rescaled(program) if model == "quantile_regression" else (program, 1.0)
        x, row = INTERIOR_POINT[solver](scaled.lifted(), TOLERANCE)
        x = units * x[: program.l1.size]

    coefficients = x[: arguments["X" if "X" in arguments else "returns"].shape[1]]
    effects = abs(coefficients) * column_sizes(program)[: coefficients.size]
    negligible = effects <= NEARLY_ZERO * max(effects.max(), abs(program.d).max())
    return row | {
        "objective_error": abs(program.objective(x) / float(case["optimum"]) - 1),
        "violation": program.smooth.violation(x),
        "zeros": np.sum(coefficients == 0),
        "nearly_zero": np.sum(negligible & (coefficients != 0)),
    }


def read_case(data: Path, case: Row) -> tuple[str, Row]:
    """The name of the model's function, and its arguments."""
    settings = {key: float(value) for key, value in (pair.split("=") for pair in case["parameters"].split())}
    if case["model"] in ("cvar", "masd"):
        file = scipy.io.loadmat(data / "portfolio" / f"{case['data']}.mat")
        arguments = {"returns": file["Assets_Returns"], "min_return": file["Index_Returns"].mean()}
        return f"{case['model']}_portfolio", arguments | settings

    from sklearn.datasets import load_svmlight_file  # slow to import

    weight = settings["lambda"]
    if case["model"] == "quantile":
        X, y = load_svmlight_file(data / "libsvm" / "regression" / case["data"])
        penalties = {"l1": weight * settings["tau"], "l2": weight * (1 - settings["tau"])}
        return "quantile_regression", {"X": X, "y": y, "quantile": settings["alpha"], **penalties}
    X, y = load_svmlight_file(data / "libsvm" / "binary" / case["data"])
    return "linear_svm", {"X": X, "y": y, "l1": weight * settings["tau1"], "l2": weight * settings["tau2"]}


def column_sizes(program: HingeProgram) -> np.ndarray:
    return abs(program.C).max(axis=0).toarray().ravel()


def rescaled(regression: HingeProgram) -> tuple[HingeProgram, np.ndarray]:
    """A regression with labels and columns of size one, and the units of its unknowns.

    The peers need this help: without it Clarabel calls cadata infeasible. Our solver gets the raw data.
    """
    smooth, label = regression.smooth, abs(regression.d).mean()
    units = label / column_sizes(regression)
    D = sp.diags_array(units)
    smooth = replace(smooth, c=units * smooth.c / label, Q=D @ smooth.Q @ D / label)
    C, d, l1 = regression.C @ D / label, regression.d / label, units * regression.l1 / label
    return HingeProgram(smooth, C, d, regression.weight, l1), units
