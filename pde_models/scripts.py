"""What run/poisson.py and run/heat.py do with the options of `Parser.add_solve_files`. All is collective."""

import sys
from argparse import Namespace
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

from pde_models import checkpoint
from pde_models.plotting import plot, write_paraview
from pde_models.problem import ControlProblem
from pde_models.report import Summary
from pde_models.result import ControlConvergenceError, ControlResult, Iterate
from pde_models.solver import ControlSolver
from pmm_petsc import Status
from pmm_petsc.backend.memory import require_memory
from pmm_petsc.backend.requirements import check_index_range
from pmm_petsc.command_line import BAD_INPUT, print_error


def given(arguments: Namespace, names: Sequence[str]) -> dict[str, Any]:
    """The parameters that the command line sets."""
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def restart(arguments: Namespace, names: Sequence[str]) -> checkpoint.Checkpoint:
    """The checkpoint of --restart, if it has these parameters and the command line agrees with them."""
    saved = checkpoint.load(arguments.restart, expected=given(arguments, names))
    if set(saved.parameters) != set(names):
        raise ValueError(f"{arguments.restart} is a checkpoint of another script")
    return saved


def announce_mesh(unknowns: int, complaint: str, bytes_each: float = 0) -> None:
    """Say that the mesh is being built, or refuse unknowns that PETSc cannot count or memory cannot hold."""
    try:
        check_index_range("its Newton system", 3 * unknowns // 2)  # an adjoint beside each state and control
    except ValueError as error:
        raise ValueError(f"{complaint} for this PETSc's indices: {error}") from None
    require_memory(MPI.COMM_WORLD, bytes_each * unknowns, f"a solve with {unknowns:,} unknowns")
    if _is_monitored():
        PETSc.Sys.Print("Building the mesh")


def solve(
    title: str,
    problem: ControlProblem,
    start: Iterate | None,
    parameters: Mapping[str, Any],
    arguments: Namespace,
    options: Mapping[str, Any] | None = None,
) -> ControlResult:
    """Solve, print the summary, and write --checkpoint and --json. The result need not be optimal.

    A file that cannot be written gets one line, and `finish` then exits with status 2.
    """

    def save(result: ControlResult) -> None:
        with _going_on(arguments, "checkpoint"):
            checkpoint.save(arguments.checkpoint, result.iterate, parameters)

    settings = ", ".join(f"{name} {value}" for name, value in parameters.items() if value is not None)
    PETSc.Sys.Print(f"{'Restarting' if start else 'Solving'} {title}: {settings}")
    monitored = {"pmm_monitor": None, **(options or {})}
    with ControlSolver(problem, solver_parameters=monitored, options_prefix="") as solver:
        try:
            result = solver.solve(start, callback=save if arguments.checkpoint else None)
        except ControlConvergenceError as error:
            result = error.result

    summary = Summary.of(problem, result)
    PETSc.Sys.Print(summary)
    if arguments.checkpoint:
        save(result)
    if arguments.json:
        with _going_on(arguments, "json"):
            summary.write_json(arguments.json, problem.comm, **parameters)
    return result


def finish(
    result: ControlResult, fields: Mapping[str, Any], arguments: Namespace, height: float = 0.5
) -> None:
    """Write --output and --plot. Then fail, unless the result is optimal and every file was written."""
    if arguments.output:
        with _going_on(arguments, "output"):
            write_paraview(arguments.output, *fields.values(), result.adjoint)
    if arguments.plot:
        with _going_on(arguments, "plot"):
            plot(arguments.plot, fields, height=height, progress=_is_monitored())
    if result.status != Status.OPTIMAL:
        failure = ControlConvergenceError(result)
        raise ValueError(failure) if arguments.unwritten else failure  # status 1 would promise the files
    if arguments.unwritten:
        sys.exit(BAD_INPUT)


@contextmanager
def _going_on(arguments: Namespace, option: str) -> Iterator[None]:
    """If the file of this option cannot be written, say so once and note it for `finish`."""
    try:
        yield
        arguments.unwritten.discard(option)
    except ValueError as error:
        if option not in arguments.unwritten and MPI.COMM_WORLD.rank == 0:
            print_error(str(error))
        arguments.unwritten.add(option)


def _is_monitored() -> bool:
    return PETSc.Options().getBool("pmm_monitor", True)
