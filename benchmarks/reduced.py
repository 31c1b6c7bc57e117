"""Peers that work on the control alone: accelerated proximal gradient, and PETSc's TAO.

Both measure the control in the lumped L² norm, set our geometric multigrid up once, and start each state or
adjoint solve from the last. They need no stopping test: a judge who knows the solution stops them, in its own
time.
"""

import math
import time

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from petsctools import OptionsManager

from benchmarks.control_cases import Grid, Reference
from benchmarks.table import Row
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.multigrid import GALERKIN, Multigrid


class ReducedProblem:
    """The smooth objective as a function of the control.

    A solve cuts its first residual by `reduction` with CG or, if that is 1, is a single cycle.
    """

    def __init__(self, grid: Grid, reduction: float):
        self.grid, self.reduction, self.solves = grid, reduction, 0
        self.mass = grid.mass()
        self.stiffness = to_petsc(grid.stiffness()[grid.interior][:, grid.interior])
        self.residual, self.correction = self.stiffness.createVecs()
        self.prolongations = [to_petsc(matrix) for matrix in grid.prolongations()]
        options = {"ksp_type": "cg", **GALERKIN, "pc_mg_galerkin": "both"}
        self.multigrid = Multigrid(Block(self.stiffness), "reduced_", self.prolongations, options, ())

    def defect(self, source: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The residual of −Δy = source at the interior nodes, in `self.residual`. y[0] is on the boundary."""
        inner = self.grid.interior
        self.correction.array[:] = y[inner] - y[0]
        self.stiffness.mult(self.correction, self.residual)
        self.residual.array[:] = (self.mass @ source)[inner] - self.residual.array_r
        return self.residual.array_r

    def solve(self, source: np.ndarray, guess: np.ndarray, reduction: float | None = None) -> np.ndarray:
        """The solution of −Δy = source that has the boundary values of `guess`, a constant."""
        self.defect(source, guess)
        ksp = self.multigrid.ksp
        if not self.solves:
            self.multigrid.set_up()
        if (reduction or self.reduction) == 1:
            ksp.getPC().apply(self.residual, self.correction)
        else:
            ksp.setTolerances(rtol=reduction or self.reduction)
            ksp.solve(self.residual, self.correction)
        self.solves += reduction is None
        solution = guess.copy()
        solution[self.grid.interior] += self.correction.array_r
        return solution

    def destroy(self) -> None:
        for part in (self.multigrid, *self.prolongations, self.residual, self.correction):
            part.destroy()


class Judge:
    """Times a method, and stops it once the excess of its errors is below `aim`, or its time is up."""

    def __init__(self, problem: ReducedProblem, reference: Reference, limit: float, aim: float):
        self.problem, self.reference, self.limit, self.aim = problem, reference, limit, aim
        self.row: Row = {"status": "STALLED", "seconds": 0.0, "excess": math.inf}
        self.resumed = time.perf_counter()

    def stops(self, y: np.ndarray, u: np.ndarray) -> bool:
        self.row["seconds"] += time.perf_counter() - self.resumed
        errors = self.reference.errors(y, u)
        late = self.row["seconds"] > self.limit
        if errors["excess"] < self.aim or late:  # y may be too loose a solution to judge by
            errors = self.reference.errors(self.problem.solve(u, y, reduction=1e-6), u)
        self.row |= errors | {"solves": self.problem.solves}
        finished = errors["excess"] < self.aim or late
        if finished:
            self.row["status"] = "TIME_LIMIT" if late else "OPTIMAL"
        self.resumed = time.perf_counter()
        return finished


def proximal_gradient(problem: ReducedProblem, judge: Judge, momentum: str) -> None:
    """FISTA with adaptive restarts. Momentum "capped" also uses the strong convexity that l2 gives."""
    grid, case = problem.grid, problem.grid.case
    # The inverse Laplacian's norm is at most 1 / (dimension π²), and lumping only adds mass.
    lipschitz = case.l2 + (case.dimension * np.pi**2) ** -2
    root = math.sqrt(case.l2 / lipschitz)
    cap = (1 - root) / (1 + root) if momentum == "capped" else 1
    threshold = case.l1 / lipschitz

    u, p = np.zeros((2, grid.target.size))
    y = u + grid.boundary_value
    u_ahead, y_ahead, steps = u, y, 0
    while True:
        p = problem.solve(y_ahead - grid.target, p)
        trial = u_ahead - problem.mass @ (p + case.l2 * u_ahead) / (lipschitz * grid.lumped_mass)
        u_next = np.clip(trial - np.clip(trial, -threshold, threshold), *grid.bounds)
        y_next = problem.solve(u_next, y_ahead)
        if judge.stops(y_next, u_next):
            return
        uphill = (u_ahead - u_next) @ (grid.lumped_mass * (u_next - u)) > 0
        steps = 0 if uphill else steps + 1
        weight = min(cap, max(0, steps - 1) / (steps + 2))
        u_ahead, y_ahead = u_next + weight * (u_next - u), y_next + weight * (y_next - y)
        u, y = u_next, y_next


def tao(problem: ReducedProblem, judge: Judge, **options: str | int) -> None:
    """A bound-constrained TAO method on the positive and negative parts of the control."""
    grid, case = problem.grid, problem.grid.case
    root = np.sqrt(grid.lumped_mass)
    p = np.zeros(root.size)
    y = p + grid.boundary_value

    def control(parts: PETSc.Vec) -> np.ndarray:
        positive, negative = parts.array_r.reshape(2, -1)
        return (positive - negative) / root

    def objective_and_gradient(_: PETSc.TAO, parts: PETSc.Vec, gradient: PETSc.Vec) -> float:
        nonlocal y, p
        u = control(parts)
        y = problem.solve(u, y)
        misfit = y - grid.target
        p = problem.solve(misfit, p)
        slope = problem.mass @ (p + case.l2 * u) / root
        gradient.array[:] = np.concatenate([case.l1 * root + slope, case.l1 * root - slope])
        smooth = misfit @ (problem.mass @ misfit) + case.l2 * u @ (problem.mass @ u)
        # The adjoint removes the first-order error of a loose state, which would defeat the line search.
        correction = p[grid.interior] @ problem.defect(u, y)
        return smooth / 2 + correction + case.l1 * (parts.array_r.reshape(2, -1) @ root).sum()

    def test(solver: PETSc.TAO) -> None:
        if judge.stops(y, control(solver.getSolution())):
            solver.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    upper = PETSc.Vec().createWithArray(
        np.outer([grid.bounds[1], -grid.bounds[0]], root), comm=PETSc.COMM_SELF
    )
    lower, parts = upper.duplicate(), upper.duplicate()
    solver = PETSc.TAO().create(PETSc.COMM_SELF)
    solver.setObjectiveGradient(objective_and_gradient)
    solver.setVariableBounds((lower, upper))
    solver.setSolution(parts)
    no_limits = {"tao_gatol": 0, "tao_grtol": 0, "tao_max_it": 10**8, "tao_max_funcs": 10**8}
    OptionsManager(no_limits | options, None).set_from_options(solver)
    solver.setConvergenceTest(test)
    solver.solve()
    for part in (solver, lower, upper, parts):
        part.destroy()


def to_petsc(matrix: sp.csr_array) -> PETSc.Mat:
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr, comm=PETSc.COMM_SELF)
