"""What workers run for the `heat` suite, on one rank: our solves, and the simulation that is their unit."""

import time
from collections.abc import Callable
from typing import Any

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import memory
from benchmarks.flow_runs import REFERENCE_TOLERANCE, solve
from benchmarks.table import Row
from pde_models import TransientControlProblem
from pde_models.cases import heat_control

WARM_UP = 32, 8  # the cells and steps of a solve that compiles the kernels, those of the coarse meshes too


def solve_heat(case: str, cells: int, steps: int, parameters: Row, reference: str | None = None) -> Row:
    """With `reference`, save a tight solution's controls there, and give the error of the first."""
    solve(heat_control(case, *map(min, (cells, steps), WARM_UP)), parameters)
    before = memory.reset_peak()
    row = solve_and_save(heat_control(case, cells, steps), parameters, reference)[0]
    return row | {"unknowns": steps * row["unknowns"], "added_GB": row["peak_GB"] - before / 1e9}


def solve_and_save(
    problem: TransientControlProblem, parameters: Row, reference: str | None
) -> tuple[Row, Any]:
    row, result = solve(problem, parameters)
    if reference and row["status"] == "OPTIMAL":
        tight, best = solve(problem, parameters | {"pmm_tol": REFERENCE_TOLERANCE}, result)
        if tight["status"] == "OPTIMAL":
            np.save(reference, controls_of(best))
            row["control_error"] = relative_error(problem, controls_of(best))(controls_of(result))
    return row, result


def controls_of(result: Any) -> np.ndarray:
    return np.array([u.dat.data_ro for u in result.controls])


def relative_error(problem: TransientControlProblem, best: np.ndarray) -> Callable[[np.ndarray], float]:
    """In L² over space and time, of controls with a row for each of the equal steps."""
    V = problem.u.function_space()
    matrix = fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * fd.dx).petscmat
    mass = sp.csr_array(matrix.getValuesCSR()[::-1], matrix.getSize())

    def norm(u: np.ndarray) -> float:
        return float(np.sqrt(np.sum(u @ mass * u)))

    size = norm(best)
    return lambda u: norm(u - best) / size


def simulation(case: str, cells: int, steps: int) -> Row:
    """The time of the steps' solves, each from zero by CG with BoomerAMG to 1e-8, and of one set-up.

    The target serves as the heat source. Assembly is not timed.
    """
    problem = heat_control(case, cells, steps, hierarchy=False)
    (source,) = problem.series.values()
    problem.time_step.assign(problem.lengths[0])
    matrix = fd.assemble(fd.derivative(problem.F, problem.y), bcs=problem.bcs).petscmat
    ksp, minus_F = PETSc.KSP().create(matrix.comm), -problem.F
    ksp.setOperators(matrix)
    OptionsManager({"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "hypre"}, None).set_from_options(ksp)
    row: Row = {"status": "OPTIMAL", "seconds": 0.0, "krylov": 0}
    for end in problem.times[1:]:
        problem.time.assign(end)
        problem.u.interpolate(source)
        load = fd.assemble(minus_F, bcs=problem.bcs)  # y stays zero
        with load.dat.vec_ro as b, problem.previous.dat.vec_wo as state:
            start = time.perf_counter()
            ksp.solve(b, state)
            row["seconds"] += time.perf_counter() - start
        if ksp.getConvergedReason() < 0:
            return {"status": "DIVERGED"}
        row["krylov"] += ksp.getIterationNumber()
    return row
