"""What workers run for the `flow` suite, on one rank: our solves, and the Stokes solve that is their unit."""

import time
from dataclasses import asdict

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import flow_cases, memory
from benchmarks.control_runs import HMIS
from benchmarks.flow_cases import Cavity
from benchmarks.table import Row
from pde_models import ControlConvergenceError, ControlProblem, ControlResult, ControlSolver

REFERENCE_TOLERANCE = 1e-9
WARM_UP_CELLS = 32  # a solve of this size compiles the kernels, those of the coarse meshes too
MUMPS = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps", "mat_mumps_icntl_24": 1}
MINRES = {
    "ksp_type": "minres",
    "ksp_rtol": 1e-8,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "additive",
    "fieldsplit_0_pc_type": "hypre",
    "fieldsplit_1_pc_type": "sor",
}


def solve(
    problem: ControlProblem, parameters: Row, start: ControlResult | None = None
) -> tuple[Row, ControlResult]:
    """The counts are those of the finest mesh; the times include the coarse ones."""
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        try:
            result = solver.solve(start)
        except ControlConvergenceError as error:
            result = error.result
    row = {
        "status": result.status.name,
        "objective": result.objective,
        "error_bound": result.error_bound,
        "preconditioner": result.preconditioner,
        "unknowns": problem.y.function_space().dim() + problem.controls[0].function.function_space().dim(),
        **asdict(result.counts),
        "seconds": result.times["solve"],
        "assembly_seconds": result.times["assembly"],
        "whole_seconds": result.times["solve"] + result.times["assembly"],
        "peak_GB": memory.peak() / 1e9,
    }
    result.destroy()
    return row, result


def solve_cavity(
    cells: int, l2: float, parameters: Row, dimension: int = 2, reference: str | None = None
) -> Row:
    """With `reference`, save a tight solution's control there, and give the error of the first."""
    if reference:
        solve(Cavity(min(cells, WARM_UP_CELLS)).problem(l2), parameters)
    problem = Cavity(cells, dimension).problem(l2)
    row, result = solve(problem, parameters)
    if reference and row["status"] == "OPTIMAL":
        tight, u = (
            solve(problem, parameters | {"pmm_tol": REFERENCE_TOLERANCE}, result)[0],
            problem.controls[0].function,
        )
        if tight["status"] == "OPTIMAL":
            np.save(reference, u.dat.data_ro)
            row["control_error"] = fd.norm(result.iterate.control - u) / fd.norm(u)
    return row


def solve_budget(cells: int, bounded: bool, parameters: Row) -> Row:
    solve(flow_cases.budget(min(cells, WARM_UP_CELLS), bounded), parameters)
    row, result = solve(flow_cases.budget(cells, bounded), parameters)
    return row | ({"multiplier": result.constraint_multipliers[0]} if bounded else {})


def solve_variation(cells: int, parameters: Row) -> Row:
    problem = flow_cases.variation(cells)
    row = solve(problem, parameters)[0]
    return row | {"distinct_values": np.unique(problem.controls[0].function.dat.data_ro).size}


def stokes_solve(cells: int, dimension: int, method: str) -> Row:
    """The time of MUMPS, or of MINRES with BoomerAMG and the pressure mass to 1e-8, set-up included."""
    cavity = Cavity(cells, dimension)
    W, lifted = cavity.states, fd.Function(cavity.states)
    for bc in cavity.bcs:
        bc.apply(lifted)
    load = fd.assemble(-cavity.operator(lifted), bcs=cavity.bcs)
    matrix = fd.assemble(cavity.operator(fd.TrialFunction(W)), bcs=cavity.bcs, mat_type="aij").petscmat
    ksp = PETSc.KSP().create(matrix.comm)
    if method == "mumps":
        options = {"ksp_type": "preonly", **MUMPS}
        ksp.setOperators(matrix)
    else:
        options = MINRES | {f"fieldsplit_0_{name}": value for name, value in HMIS.items() if dimension == 3}
        (w, p), (v, q) = fd.TrialFunctions(W), fd.TestFunctions(W)
        norm = (fd.inner(fd.grad(w), fd.grad(v)) + p * q) * fd.dx
        blocks = fd.assemble(norm, bcs=cavity.bcs, mat_type="nest", sub_mat_type="aij").petscmat
        ksp.setOperators(matrix, blocks)
    manager, solution = OptionsManager(options, None), matrix.createVecRight()
    manager.set_from_options(ksp)
    if method == "minres":  # only now, so that the splits inherit the options' prefix
        ksp.getPC().setFieldSplitIS(*((str(i), part) for i, part in enumerate(W.dof_dset.field_ises)))
    with load.dat.vec_ro as b, manager.inserted_options():
        start = time.perf_counter()
        ksp.solve(b, solution)
        seconds = time.perf_counter() - start
        residual = (matrix @ solution - b).norm() / b.norm()
    status = "OPTIMAL" if ksp.getConvergedReason() > 0 and residual < 1e-6 else "DIVERGED"
    return {"status": status, "seconds": seconds, "krylov": ksp.getIterationNumber()}
