"""What workers run for the `hard` suite, on one rank."""

import time
from collections.abc import Callable
from dataclasses import replace

import firedrake as fd
import numpy as np
import scipy.sparse as sp
from firedrake.functionspaceimpl import WithGeometry
from firedrake.preconditioners.hypre_ams import chop
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks import hard_cases
from benchmarks.flow_runs import solve
from benchmarks.heat_runs import controls_of
from benchmarks.programs import HingeProgram, QuadraticProgram
from benchmarks.solvers import INTERIOR_POINT
from benchmarks.table import Row
from pde_models import ControlProblem
from pde_models.cases import unit_mesh
from pde_models.stages.discretisation import Discretisation
from pmm_petsc.backend.parallel import local_csr

PEER_TOLERANCE = 1e-8


def posed(name: str, mesh: fd.MeshGeometry, steps: int, parameters: Row) -> tuple[Row, ControlProblem]:
    """The twin's row, from its second solve so that no kernel is compiled, and the hard problem."""
    for _ in range(2):
        pair = getattr(hard_cases, name)(mesh, steps)
        twin, result = solve(pair.twin, parameters)
    return twin, pair.hard(result)


def solve_pair(
    name: str,
    cells: int,
    dimension: int,
    steps: int,
    hierarchy: bool,
    parameters: Row,
    reference: str | None = None,
) -> Row:
    """With `reference`, save the controls there, a row for each step."""
    twin, problem = posed(name, unit_mesh(cells, dimension=dimension, hierarchy=hierarchy), steps, parameters)
    row, result = solve(problem, parameters)
    if reference:
        np.save(reference, controls_of(result) if steps else [problem.u.dat.data_ro])
    return row | {"twin_seconds": twin["seconds"]}


def solve_by_peer(solver: str, name: str, cells: int, dimension: int, steps: int) -> Row:
    program = as_program(posed(name, unit_mesh(cells, dimension=dimension), steps, {})[1])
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


def solve_solid(name: str, cells: int, parameters: Row) -> Row:
    """With the time of one forward solve."""
    pose, preconditioner = SOLIDS[name]
    problem = pose(cells)
    unit = _forward_solve(problem, preconditioner)
    return solve(problem, parameters)[0] | unit


def _forward_solve(problem: ControlProblem, preconditioner: Callable[[PETSc.PC, WithGeometry], None]) -> Row:
    """By CG to 1e-8 under a control of one. The set-up is timed, and assembly is not."""
    matrix = fd.assemble(fd.derivative(problem.F, problem.y), bcs=problem.bcs, mat_type="aij").petscmat
    ksp, state = PETSc.KSP().create(matrix.comm), matrix.createVecRight()
    ksp.setOperators(matrix)
    preconditioner(ksp.getPC(), problem.y.function_space())
    OptionsManager({"ksp_type": "cg", "ksp_rtol": 1e-8}, None).set_from_options(ksp)
    F = fd.replace(problem.F, {problem.u: fd.Function(problem.u.function_space()).assign(1)})
    with fd.assemble(F, bcs=problem.bcs).dat.vec_ro as load:
        start = time.perf_counter()
        ksp.solve(load, state)
        unit = {"unit_seconds": time.perf_counter() - start, "unit_krylov": ksp.getIterationNumber()}
    converged = ksp.getConvergedReason() > 0
    for made in ksp, state, matrix:
        made.destroy()
    return unit if converged else {}


def _gamg(pc: PETSc.PC, V: WithGeometry) -> None:
    x, axes = fd.SpatialCoordinate(V.mesh()), [fd.Constant(axis) for axis in np.eye(3)]
    motions = fd.VectorSpaceBasis([fd.Function(V).interpolate(m) for a in axes for m in (a, fd.cross(a, x))])
    motions.orthonormalize()
    pc.getOperators()[0].setNearNullSpace(motions.nullspace())
    pc.setType("gamg")


def _ams(pc: PETSc.PC, V: WithGeometry) -> None:
    hat = fd.TrialFunction(fd.FunctionSpace(V.mesh(), "CG", 1))
    gradient = chop(fd.assemble(fd.interpolate(fd.grad(hat), V)).petscmat)
    pc.setType("hypre")
    pc.setHYPREType("ams")
    pc.setHYPREDiscreteGradient(gradient)
    pc.setCoordinates(V.mesh().coordinates.dat.data_ro.copy())
    gradient.destroy()


SOLIDS = {"elasticity": (hard_cases.elasticity, _gamg), "coil": (hard_cases.coil, _ams)}
