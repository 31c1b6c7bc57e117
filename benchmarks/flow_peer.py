"""The Stokes cavity by pyadjoint and TAO, on the same discrete problem.

The control is split by sign, which makes the L1 term linear. MUMPS factorises three times in all: for the
tape, for the states and for the adjoints. A judge who knows the solution stops TAO, in its own time.
"""

import math
import time
from contextlib import suppress

import firedrake as fd
import numpy as np
from firedrake.adjoint import (
    Control,
    ReducedFunctional,
    continue_annotation,
    pause_annotation,
    set_working_tape,
)
from petsc4py import PETSc
from pyadjoint import MinimizationProblem, TAOSolver
from pyadjoint.optimization.tao_solver import TAOConvergenceError

from benchmarks import memory
from benchmarks.flow_cases import Cavity
from benchmarks.flow_runs import MUMPS
from benchmarks.table import Row

TAO = {"tao_type": "blmvm"}  # level with bqnls; Newton's method (bnls) is far slower
NO_LIMITS = {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 10**8, "tao_max_funcs": 10**8}


def solve_cavity(cells: int, l2: float, reference: str, limit: float, aim: float, options: Row = TAO) -> Row:
    """Stop at the relative error `aim` of the control, or after `limit` seconds."""
    small = Cavity(4)  # compiles the kernels
    minimise(small, l2, fd.Function(small.controls).assign(1), math.inf, 0, options | {"tao_max_it": 1})
    cavity = Cavity(cells)
    return minimise(cavity, l2, fd.Function(cavity.controls, val=np.load(reference)), limit, aim, options)


def reduced_functional(cavity: Cavity, l2: float) -> ReducedFunctional:
    y, parts = fd.Function(cavity.states), [fd.Function(cavity.controls) for _ in range(2)]
    u = parts[0] - parts[1]
    operator = cavity.operator(fd.TrialFunction(cavity.states))
    parameters = {"mat_type": "aij", "ksp_type": "preonly", **MUMPS}
    continue_annotation()
    with set_working_tape() as tape:
        equation = fd.LinearVariationalProblem(
            operator, cavity.load(u), y, cavity.bcs, constant_jacobian=True
        )
        fd.LinearVariationalSolver(equation, solver_parameters=parameters).solve()
        J = cavity.objective(y, u, l2) + cavity.L1 * sum(parts[0] + parts[1]) * fd.dx
        # With this factor a unit step along the Euclidean gradient is about right on any mesh.
        value = cavity.controls.node_count / l2 * fd.assemble(J)
        controls = [Control(part, riesz_map="l2") for part in parts]
        functional = ReducedFunctional(value, controls, tape=tape)
    pause_annotation()
    return functional


def minimise(cavity: Cavity, l2: float, best: fd.Function, limit: float, aim: float, options: Row) -> Row:
    row: Row = {"status": "STALLED", "whole_seconds": 0.0, "gradients": 0}
    u, size = fd.Function(cavity.controls), fd.norm(best)
    resumed = time.perf_counter()

    def count(_: object, gradient: list, __: object) -> list:
        row["gradients"] += 1
        return gradient

    def judge(tao: PETSc.TAO) -> None:
        nonlocal resumed
        row["whole_seconds"] += time.perf_counter() - resumed
        positive, negative = tao.getSolution().array_r.reshape(2, *u.dat.data_ro.shape)
        u.dat.data_wo[:] = positive - negative
        row["control_error"] = error = fd.norm(u - best) / size
        if error <= 1e-4:
            row.setdefault("seconds_to_1e-4", row["whole_seconds"])
        if error <= aim or row["whole_seconds"] > limit:
            row["status"] = "OPTIMAL" if error <= aim else "TIME_LIMIT"
        if row["status"] != "STALLED" or tao.getIterationNumber() >= tao.getMaximumIterations():
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)
        resumed = time.perf_counter()

    functional = reduced_functional(cavity, l2)
    functional.derivative_cb_post = count
    solver = TAOSolver(MinimizationProblem(functional, bounds=[(0.0, cavity.BOUND)] * 2), NO_LIMITS | options)
    solver.tao.setConvergenceTest(judge)
    with suppress(TAOConvergenceError):
        solver.solve()
    return row | {"peak_GB": memory.peak() / 1e9}
