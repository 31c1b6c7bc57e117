"""Heat control by pyadjoint and TAO, on the same discrete problem.

The control is split by sign, which makes the L1 term linear. Both signs of a step are in one Function, which
halves the tape's assemblies. One solver, with a constant matrix, takes all steps.
"""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import Control, ReducedFunctional

from benchmarks import adjoint_peer
from benchmarks.adjoint_peer import TAO, recording
from benchmarks.heat_runs import relative_error
from benchmarks.table import Row
from pde_models import TransientControlProblem
from pde_models.cases import HEAT_CASES, heat_control

CHOLESKY = {"mat_type": "aij", "ksp_type": "preonly", "pc_type": "cholesky"}
CHOLESKY |= {"pc_factor_mat_solver_type": "petsc", "pc_factor_mat_ordering_type": "nd"}


def solve_heat(case: str, cells: int, reference: str, limit: float, aim: float, options: Row = TAO) -> Row:
    """Stop at the relative error `aim` from the saved controls, or after `limit` seconds."""
    minimise(case, 4, np.ones((2, 25)), math.inf, 0, options | {"tao_max_it": 1})  # compiles the kernels
    return minimise(case, cells, np.load(reference), limit, aim, options)


def minimise(case: str, cells: int, best: np.ndarray, limit: float, aim: float, options: Row) -> Row:
    problem = heat_control(case, cells, len(best))
    (lower, upper), _, l2 = HEAT_CASES[case][2:]
    signs = fd.VectorFunctionSpace(problem.mesh, "CG", 1, dim=2)
    ceiling, error = fd.Function(signs), relative_error(problem, best)
    ceiling.dat.data_wo[:] = upper, -lower
    return adjoint_peer.minimise(
        lambda: reduced_functional(problem, signs, l2),
        [(0.0, ceiling)] * problem.steps,
        lambda x: error(x.reshape(*best.shape, 2) @ [1, -1]),
        limit,
        aim,
        options,
    )


def reduced_functional(
    problem: TransientControlProblem, signs: fd.functionspaceimpl.WithGeometry, l2: float
) -> ReducedFunctional:
    V, (target,) = problem.y.function_space(), problem.series
    parts, now = [fd.Function(signs) for _ in range(problem.steps)], fd.Function(signs)
    solver, targets = stepper(problem, now[0] - now[1])
    with recording() as tape:
        total = 0.0
        for part, values in zip(parts, targets, strict=True):
            now.assign(part)
            solver.solve()
            J = ufl.replace(problem.J, {problem.u: part[0] - part[1], target: values})
            total += fd.assemble(J + problem.l1 * (part[0] + part[1]) * fd.dx)
            problem.previous.assign(problem.y)
        controls = [Control(part, riesz_map="l2") for part in parts]
        # This factor in place of tau gives a Hessian near 1. With a tiny one, TAO stalls near the optimum.
        return ReducedFunctional(V.dim() / l2 * total, controls, tape=tape)


def stepper(
    problem: TransientControlProblem, control: ufl.classes.Expr
) -> tuple[fd.LinearVariationalSolver, list[fd.Function]]:
    """The solver of each of the equal steps under this control, and their targets."""
    V, (expression,), targets = problem.y.function_space(), problem.series.values(), []
    for end in problem.times[1:]:
        problem.time.assign(end)
        targets.append(fd.Function(V).interpolate(expression))
    problem.time_step.assign(problem.lengths[0])
    F = ufl.replace(problem.F, {problem.y: fd.TrialFunction(V), problem.u: control})
    step = fd.LinearVariationalProblem(*fd.system(F), problem.y, problem.bcs, constant_jacobian=True)
    return fd.LinearVariationalSolver(step, solver_parameters=CHOLESKY), targets
