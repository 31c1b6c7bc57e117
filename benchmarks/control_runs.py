"""What workers run with Firedrake: our control solves, and the Poisson solve that is their unit."""

import runpy
import time
from dataclasses import asdict
from pathlib import Path

import firedrake as fd
import numpy as np
from mpi4py import MPI
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import memory
from benchmarks.control import median_of
from benchmarks.control_cases import Case, Grid, Reference
from benchmarks.table import Row
from pde_models import ControlConvergenceError, ControlProblem, ControlSolver
from pde_models.assembly import nodal
from pde_models.cases import poisson_control, unit_mesh
from pde_models.stages.discretisation import Discretisation

WORLD = MPI.COMM_WORLD
_STUDY_SOLVES = 11
HMIS = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_strong_threshold": 0.5,
}


def poisson_solve(cells: int, dimension: int) -> Row:
    """The time of CG with BoomerAMG to a relative 1e-8, set-up included."""
    V = fd.FunctionSpace(unit_mesh(cells, dimension=dimension), "CG", 1)
    y, v = fd.TrialFunction(V), fd.TestFunction(V)
    bcs = [fd.DirichletBC(V, 0, side) for side in ("on_boundary", "top", "bottom")]
    matrix = fd.assemble(fd.inner(fd.grad(y), fd.grad(v)) * fd.dx, bcs=bcs)
    load = fd.assemble(v * fd.dx, bcs=bcs)

    times = []
    # The faster of two: the same options again in 2D, and others in 3D.
    for options in ({}, {} if dimension == 2 else HMIS):
        ksp, solution = PETSc.KSP().create(WORLD), matrix.petscmat.createVecRight()
        ksp.setOperators(matrix.petscmat)
        parameters = {"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "hypre", **options}
        OptionsManager(parameters, None).set_from_options(ksp)
        with load.dat.vec_ro as b:
            WORLD.barrier()
            start = time.perf_counter()
            ksp.solve(b, solution)
            times.append(WORLD.allreduce(time.perf_counter() - start, MPI.MAX))
        if ksp.getConvergedReason() < 0:
            return {"status": "DIVERGED"}
        ksp.destroy()
        solution.destroy()
    return {"status": "OPTIMAL", "seconds": min(times)}


def solve_case(case: Row, cells: int, parameters: Row, hierarchy: bool, reference: str | None) -> Row:
    start = time.perf_counter()
    problem = poisson_control(cells=cells, hierarchy=hierarchy, **case)
    row = {"mesh_seconds": time.perf_counter() - start} | solve_with_memory(problem, parameters)
    if reference:
        row |= Reference(Grid(Case(**case), cells), reference).errors(*on_grid(problem, cells))
    return row


def solve_often(case: Row, cells: int, parameters: Row) -> Row:
    problem = poisson_control(cells=cells, **case)
    return median_of(lambda: solve(problem, parameters), _STUDY_SOLVES)


def save_solution(case: Row, cells: int, parameters: Row, path: str) -> Row:
    """Save the state and the control, if they are optimal."""
    problem = poisson_control(cells=cells, **case)
    row = solve(problem, parameters)
    if row["status"] == "OPTIMAL":
        partial = Path(path).with_suffix(".partial.npy")
        np.save(partial, on_grid(problem, cells))
        partial.replace(path)
    return row


def solve_script(path: str, refinement: int, parameters: Row) -> Row:
    return solve(runpy.run_path(path)["build"](refinement), parameters)


def solve(problem: ControlProblem, parameters: Row) -> Row:
    """The counts are those of the finest mesh; the time includes the coarse ones."""
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        try:
            result = solver.solve()
        except ControlConvergenceError as error:
            result = error.result
    result.destroy()
    return {
        "status": result.status.name,
        "objective": result.objective,
        "error_bound": result.error_bound,
        "preconditioner": result.preconditioner,
        "unknowns": WORLD.allreduce(local_unknowns(problem)),
        **asdict(result.counts),
        "coarse_krylov": sum(level.krylov for level in result.levels),
        "seconds": result.times["solve"],
        "assembly_seconds": result.times["assembly"],
    }


def solve_with_memory(problem: ControlProblem, parameters: Row) -> Row:
    """The solver's memory is the peak of the solve, less what Firedrake and the assembled problem hold."""
    mesh_peak = memory.peak()
    memory.reset_peak()
    row = solve(problem, parameters)
    peak = memory.peak()

    discretisation = Discretisation(problem)
    assembled = discretisation.assemble()
    added = peak - memory.reset_peak()
    del assembled
    discretisation.destroy()
    return row | {
        "peak_GB": WORLD.allreduce(max(mesh_peak, peak), MPI.MAX) / 1e9,
        "solver_bytes_per_unknown": WORLD.allreduce(added / local_unknowns(problem), MPI.MAX),
    }


def local_unknowns(problem: ControlProblem) -> int:
    return nodal.values(list(problem.unknowns.values())).size


def on_grid(problem: ControlProblem, cells: int) -> np.ndarray:
    """The whole state and control, in lexicographic order of the nodes."""
    points = problem.mesh.coordinates.dat.data_ro  # in Q1 too, so numbered like the unknowns
    nodes = np.ravel_multi_index(np.rint(points.T * cells).astype(int), [cells + 1] * points.shape[1])
    values = np.zeros((2, problem.y.function_space().dim()))
    values[:, nodes] = problem.y.dat.data_ro, problem.u.dat.data_ro
    WORLD.Allreduce(MPI.IN_PLACE, values)
    return values
