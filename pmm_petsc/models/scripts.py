"""The steps that run/portfolio.py, run/quantile_regression.py and run/svm.py have in common."""

import argparse
import csv
import io
import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Literal

import numpy as np
from mpi4py import MPI
from mpi4py.util import pkl5
from scipy import sparse

from pmm_petsc import command_line
from pmm_petsc.backend.parallel import Layout, mat_from_csr, shared_errors, to_numpy, vec_from
from pmm_petsc.command_line import user_path
from pmm_petsc.problem.problem import Problem
from pmm_petsc.readers import Dataset, ReadOptions, read_dataset
from pmm_petsc.readers.files import FORMATS
from pmm_petsc.result import Result, Status
from pmm_petsc.settings import Settings
from pmm_petsc.solver import solve

JSON_FORMAT = 1
SOLVER_PARAMETERS = {"pmm_monitor": None}
_FORMULA = re.compile(r"\s*[-+=@＝＋－＠]|[\t\r\n]")


@dataclass
class Data:
    """What every rank knows of a file, and the samples: arrays on one rank, a Mat and a Vec on several."""

    rows: int
    names: Sequence[str] | range
    notes: list[str]
    target: str | None
    mean_target: float | None = None
    largest_target: float | str | None = None
    X: Any = None
    y: Any = None

    @classmethod
    def describe(cls, dataset: Dataset) -> "Data":
        data = cls(dataset.X.shape[0], dataset.names, dataset.notes, dataset.target)
        if dataset.y is not None and dataset.y.size:
            data.mean_target = float(dataset.y.mean())
            data.largest_target = dataset.classes[-1] if dataset.classes else float(dataset.y.max())
        return data


def parser(description: str | None, *target_flags: str, target_help: str) -> command_line.Parser:
    parser = command_line.Parser(description)
    parser.add_argument("file", type=user_path, help="a LIBSVM, CSV or .mat file, compressed or not")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--output", type=user_path, metavar="FILE", help="write the solution as CSV, if optimal"
    )
    output.add_argument("--json", type=user_path, metavar="FILE", help="write the summary as JSON")
    add = parser.add_argument_group("reading the file (columns go by name, or by number from 1)").add_argument
    add(*target_flags, dest="target", metavar="NAME", help=f"the column or .mat variable with {target_help}")
    add("--ignore", action="append", default=[], metavar="NAME", help="leave a column out; may be repeated")
    add("--matrix", metavar="NAME", help="the .mat variable with one sample a row (default: the only matrix)")
    add("--header", type=int, metavar="LINE", help="the line with the column names, or 0 for none")
    add("--separator", metavar="CHARACTER", help="between cells; also 'tab' or 'space'")
    add("--decimal", metavar="MARK", help="the decimal mark: . or ,")
    add("--encoding", metavar="NAME", help="of a text file, such as cp1250")
    add("--format", choices=FORMATS, help="default: told from the name and the contents")
    return parser


def add_penalties(parser: argparse.ArgumentParser, default: float) -> None:
    for name, term in (("l1", "|beta|_1"), ("l2", "|beta|^2 / 2")):
        parser.add_argument(f"--{name}", type=float, default=default, help=f"weight of {term} ({default})")


def load(arguments: argparse.Namespace, labels: Literal["numbers", "classes", "optional"]) -> Data:
    """Check the options and output files, read the file on rank 0, and give each rank its rows."""
    comm = MPI.COMM_WORLD
    Settings.read(SOLVER_PARAMETERS, "")
    command_line.check_outputs([arguments.output, arguments.json], comm, inputs=[arguments.file])
    given: dict[str, Any] = {
        field.name: getattr(arguments, field.name, labels) for field in fields(ReadOptions)
    }
    X = y = data = None
    with shared_errors(comm):
        if comm.rank == 0:
            dataset = read_dataset(arguments.file, ReadOptions(**given))
            X, y, data = dataset.X, dataset.y, Data.describe(dataset)
    data = comm.bcast(data)

    target = "" if data.target is None else f", target {data.target!r}"
    command_line.say(f"{arguments.file}: {data.rows} x {len(data.names)} values{target}")
    for note in data.notes:
        command_line.say(f"  note: {note}")
    if comm.size == 1:
        return replace(data, X=X, y=y)
    columns = Layout.even(len(data.names), comm).local_size
    data.X = mat_from_csr(sparse.csr_array(_scatter(X, data.rows, comm)), columns, comm)
    data.y = None if data.target is None else vec_from(_scatter(y, data.rows, comm), comm)
    return data


def _scatter(array: Any, rows: int, comm: MPI.Intracomm) -> Any:
    """Split the array of rank 0 by rows, in messages that may exceed 2 GB."""
    layouts = comm.gather(Layout.even(rows, comm))
    return pkl5.Intracomm(comm).scatter(layouts and [array[start:stop] for _, start, stop in layouts])


def solve_and_report(
    problem: Problem, data: Data, arguments: argparse.Namespace, last_unknown: str | None, **details: Any
) -> int:
    """Solve, print a summary with `details`, write the files asked for, and return the exit status."""
    comm, names = problem.comm, data.names
    data.X = data.y = None  # The problem has its own copy.
    result = solve(problem, solver_parameters=SOLVER_PARAMETERS, options_prefix="")
    x = to_numpy(result.x)
    optimal = result.status == Status.OPTIMAL
    if optimal:
        details["nonzeros"] = int(np.count_nonzero(x[: len(names)]))
        details |= {last_unknown: float(x[-1])} if last_unknown else {}
    _print_summary(result, details)
    if arguments.json:
        command_line.write_json(arguments.json, _record(result, data, comm) | details, comm)
    if arguments.output and optimal:
        labels = [*names, *filter(None, [last_unknown])] if comm.rank == 0 else []
        command_line.write_text(arguments.output, solution_csv(labels, x), comm)
    elif arguments.output:
        command_line.say(f"{arguments.output} was not written, as the solve was not optimal")
    result.destroy()
    problem.destroy()
    return 0 if optimal else 1


def solution_csv(names: Iterable[str | int], values: np.ndarray) -> str:
    """Names are quoted, and an apostrophe keeps a spreadsheet from running one as a formula."""
    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerow(["name", "value"])
    safe = (f"'{name}" if isinstance(name, str) and _FORMULA.match(name) else name for name in names)
    writer.writerows(zip(safe, (values + 0.0).tolist(), strict=False))  # Adding zero turns -0.0 into 0.0.
    text = buffer.getvalue()
    return text if text.isascii() else "\ufeff" + text  # Excel takes UTF-8 only with this mark.


def _record(result: Result, data: Data, comm: MPI.Intracomm) -> dict[str, Any]:
    return {
        "format_version": JSON_FORMAT,
        "status": result.status.name,
        "objective": result.objective,
        "residuals": result.residuals._asdict(),
        "error_bound": result.error_bound,
        "unknowns": result.x.getSize(),
        "samples": data.rows,
        "target": data.target,
        "notes": data.notes,
        "ranks": comm.size,
        "pmm_iterations": result.counts.pmm,
        "newton_steps": result.counts.newton,
        "krylov_iterations": result.counts.krylov,
        "krylov_method": result.krylov_method,
        "preconditioner": result.preconditioner,
        "solve_seconds": result.times["solve"],
    }


def _print_summary(result: Result, details: dict[str, Any]) -> None:
    counts = result.counts
    lines = {
        "status": result.status.name,
        "objective": result.objective,
        **details,
        "residuals": ", ".join(f"{name} {value:.1e}" for name, value in result.residuals._asdict().items()),
        "error bound": f"{result.error_bound:.1e}" if math.isfinite(result.error_bound) else "none",
        **({"message": result.message} if result.message else {}),
        "linear solver": f"{result.krylov_method.upper()}, preconditioner {result.preconditioner}",
        "iterations": f"{counts.pmm} PMM, {counts.newton} Newton, {counts.krylov} Krylov",
        "solve time": f"{result.times['solve']:.2f} s",
    }
    command_line.say()
    for name, value in lines.items():
        text = f"{value:.9g}" if isinstance(value, float) else str(value)
        command_line.say(f"{name.replace('_', ' '):<15}{text if text.isprintable() else repr(text)}")
