"""pyadjoint with TAO as a peer. A judge who knows the solution stops TAO, in its own time."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
from firedrake.adjoint import ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from petsc4py import PETSc
from pyadjoint import MinimizationProblem, TAOSolver
from pyadjoint.optimization.tao_solver import TAOConvergenceError

from benchmarks import memory
from benchmarks.table import Row

TAO = {"tao_type": "blmvm"}  # level with bqnls or ahead; Newton's method (bnls) is far slower
NO_LIMITS = {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 10**8, "tao_max_funcs": 10**8}


@contextmanager
def recording() -> Iterator[Any]:
    """A new tape."""
    continue_annotation()
    try:
        with set_working_tape() as tape:
            yield tape
    finally:
        pause_annotation()


def minimise(
    record: Callable[[], ReducedFunctional],
    bounds: list[tuple[Any, Any]],
    error_of: Callable[[np.ndarray], float],
    limit: float,
    aim: float,
    options: Row,
) -> Row:
    """Stop when the error of TAO's vector is at most `aim`, or after `limit` seconds. Recording counts."""
    row: Row = {"status": "STALLED", "whole_seconds": 0.0, "gradients": 0}
    resumed = time.perf_counter()

    def count(_: object, gradient: list, __: object) -> list:
        row["gradients"] += 1
        return gradient

    def judge(tao: PETSc.TAO) -> None:
        nonlocal resumed
        row["whole_seconds"] += time.perf_counter() - resumed
        row["control_error"] = error = error_of(tao.getSolution().array_r)
        if error <= 1e-4:
            row.setdefault("seconds_to_1e-4", row["whole_seconds"])
        if error <= aim or row["whole_seconds"] > limit:
            row["status"] = "OPTIMAL" if error <= aim else "TIME_LIMIT"
        if row["status"] != "STALLED" or tao.getIterationNumber() >= tao.getMaximumIterations():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        resumed = time.perf_counter()

    functional = record()
    functional.derivative_cb_post = count
    # For blmvm pyadjoint would fix the initial Hessian. TAO's own estimate saves a fifth of the gradients.
    solver = TAOSolver(
        MinimizationProblem(functional, bounds=bounds), NO_LIMITS | options | {"tao_type": "bqnls"}
    )
    solver.tao.setType(options["tao_type"])
    solver.tao.setConvergenceTest(judge)
    with suppress(TAOConvergenceError):
        solver.solve()
    return row | {"peak_GB": memory.peak() / 1e9}
