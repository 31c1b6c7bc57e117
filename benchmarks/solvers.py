"""One call for each solver: x, and a row with the status, the counts and the time, set-up included.

Reading files and converting a problem to the form that a peer wants are not timed.
"""

import time
from collections.abc import Callable
from dataclasses import asdict
from typing import Any

import clarabel
import numpy as np
import piqp
import scipy.sparse as sp

from benchmarks.programs import QuadraticProgram
from benchmarks.table import Row

OURS, PYADJOINT = "pmm", "pyadjoint"
COUNTS = {"pmm": "4d", "newton": "d", "krylov": "d", "setups": "d", "gradient": "d"}

# The peers' names for the statuses that we have too.
STATUSES = {
    "PIQP_SOLVED": "OPTIMAL",
    "PIQP_PRIMAL_INFEASIBLE": "INFEASIBLE",
    "PIQP_DUAL_INFEASIBLE": "UNBOUNDED",
    "PIQP_MAX_ITER_REACHED": "MAX_ITERATIONS",
    "Solved": "OPTIMAL",
    "PrimalInfeasible": "INFEASIBLE",
    "DualInfeasible": "UNBOUNDED",
    "MaxIterations": "MAX_ITERATIONS",
    "MaxTime": "TIME_LIMIT",
}


def solve_with_pmm(make_problem: Callable[[], Any], parameters: Row) -> tuple[np.ndarray, Row]:
    from pmm_petsc import solve, to_numpy  # starts MPI, so only workers import it

    start = time.perf_counter()
    problem = make_problem()
    result = solve(problem, solver_parameters=parameters)
    row = {"status": result.status.name, "seconds": time.perf_counter() - start, **asdict(result.counts)}
    x = to_numpy(result.x)
    result.destroy()
    problem.destroy()
    return x, row


def solve_with_piqp(program: QuadraticProgram, tolerance: float) -> tuple[np.ndarray, Row]:
    equal = program.b_lower == program.b_upper
    ranges = ~equal & (np.isfinite(program.b_lower) | np.isfinite(program.b_upper))
    Q, A, G = (sp.csc_matrix(matrix) for matrix in (program.Q, program.A[equal], program.A[ranges]))
    solver = piqp.SparseSolver()
    # PIQP's own defaults at a tolerance of 1e-8.
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = tolerance
    solver.settings.eps_rel = solver.settings.eps_duality_gap_rel = tolerance / 10
    row_bounds = program.b_lower[ranges], program.b_upper[ranges]

    start = time.perf_counter()
    solver.setup(Q, program.c, A, program.b_lower[equal], G, *row_bounds, program.lower, program.upper)
    status = solver.solve().name
    row = {"status": STATUSES.get(status, status), "seconds": time.perf_counter() - start}
    return np.array(solver.result.x), row | {"newton": solver.result.info.iter}


def solve_with_clarabel(program: QuadraticProgram, tolerance: float) -> tuple[np.ndarray, Row]:
    rows = sp.vstack([program.A, sp.eye_array(program.c.size)], format="csr")
    lower = np.concatenate([program.b_lower, program.lower])
    upper = np.concatenate([program.b_upper, program.upper])
    equal = lower == upper
    above, below = ~equal & np.isfinite(upper), ~equal & np.isfinite(lower)
    Q = sp.csc_matrix(sp.triu(program.Q))
    A = sp.csc_matrix(sp.vstack([rows[equal], rows[above], -rows[below]]))
    b = np.concatenate([upper[equal], upper[above], -lower[below]])
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance

    start = time.perf_counter()
    solution = clarabel.DefaultSolver(Q, program.c, A, b, cones, settings).solve()
    status = str(solution.status)
    row = {"status": STATUSES.get(status, status), "seconds": time.perf_counter() - start}
    return np.array(solution.x), row | {"newton": solution.iterations}


INTERIOR_POINT = {"piqp": solve_with_piqp, "clarabel": solve_with_clarabel}
