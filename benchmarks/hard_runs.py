"""What workers run for the `hard` suite, on one rank."""

import time
from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import hard_cases
from benchmarks.flow_runs import solve
from benchmarks.programs import HingeProgram, QuadraticProgram
from benchmarks.solvers import INTERIOR_POINT
from benchmarks.table import Row
from pde_models import ControlProblem
from pde_models.cases import unit_mesh
from pde_models.stages.discretisation import Discretisation
from pmm_petsc.backend.parallel import local_csr

PEER_TOLERANCE = 1e-8


def _posed(name: str, mesh: fd.MeshGeometry, steps: int, parameters: Row) -> tuple[Row, ControlProblem]:
    """The twin's row, from its second solve so that no kernel is compiled, and the hard problem."""
    for _ in range(2):
        pair = getattr(hard_cases, name)(mesh, steps)
        twin, result = solve(pair.twin, parameters)
    return twin, pair.hard(result)


def solve_pair(name: str, cells: int, dimension: int, steps: int, hierarchy: bool, parameters: Row) -> Row:
    twin, problem = _posed(
        name, unit_mesh(cells, dimension=dimension, hierarchy=hierarchy), steps, parameters
    )
    return solve(problem, parameters)[0] | {"twin_seconds": twin["seconds"]}


def solve_by_peer(solver: str, name: str, cells: int, dimension: int, steps: int) -> Row:
    program = as_program(_posed(name, unit_mesh(cells, dimension=dimension), steps, {})[1])
    x, row = INTERIOR_POINT[solver](program.lifted(), PEER_TOLERANCE)
    size = program.l1.size
    return row | {"objective": program.objective(x[:size]) / size}


def as_program(problem: ControlProblem) -> HingeProgram:
    """With rows of norm one, and the objective times the count of unknowns, which suits the peers."""
    discretisation = Discretisation(problem)
    system = discretisation.assemble()
    size, parts = system.c.size, system.constraints
    A = sp.vstack([local_csr(matrix) for matrix in system.row_matrices], format="csr")
    unit = 1 / np.sqrt(A.power(2).sum(axis=1))
    low, high = (
        unit * np.concatenate([system.b, *(getattr(part, side) - part.rows.offset for part in parts)])
        for side in ("lower", "upper")
    )
    Q, A = size * local_csr(system.Q), sp.csr_array(sp.diags_array(unit) @ A)
    smooth = QuadraticProgram(
        size * system.c, Q, A, low, high, system.lower, system.upper, size * system.constant
    )
    # These cases have only terms |e| = 2 max(e, 0) − e.
    C = size * sp.vstack([sp.csr_array((0, size)), *(local_csr(e.matrix) for (e,) in system.terms)], "csr")
    d = size * np.concatenate([[], *(e.offset for (e,) in system.terms)])
    smooth = replace(smooth, c=smooth.c - C.sum(axis=0), constant=smooth.constant - d.sum())
    program = HingeProgram(smooth, C, d, 2.0, size * system.l1)
    discretisation.destroy()
    return program


def solve_solid(cells: int, parameters: Row) -> Row:
    """With the time of one forward solve by CG and GAMG to 1e-8, set-up included."""
    problem = hard_cases.elasticity(cells)
    V = problem.y.function_space()
    x, axes = fd.SpatialCoordinate(V.mesh()), [fd.Constant(axis) for axis in np.eye(3)]
    motions = fd.VectorSpaceBasis([fd.Function(V).interpolate(m) for a in axes for m in (a, fd.cross(a, x))])
    motions.orthonormalize()
    matrix = fd.assemble(fd.derivative(problem.F, problem.y), bcs=problem.bcs, mat_type="aij").petscmat
    matrix.setNearNullSpace(motions.nullspace())
    ksp, state = PETSc.KSP().create(matrix.comm), matrix.createVecRight()
    ksp.setOperators(matrix)
    OptionsManager({"ksp_type": "cg", "ksp_rtol": 1e-8, "pc_type": "gamg"}, None).set_from_options(ksp)
    with fd.assemble(problem.F, bcs=problem.bcs).dat.vec_ro as load:
        start = time.perf_counter()
        ksp.solve(load, state)
        unit = {"unit_seconds": time.perf_counter() - start} if ksp.getConvergedReason() > 0 else {}
    for made in ksp, state, matrix:
        made.destroy()
    return solve(problem, parameters)[0] | unit
