"""A smoothed CVaR by pyadjoint and TAO, on the same discrete problem.

max(J − t, 0) becomes width·log(1 + exp((J − t)/width)). The control is split by sign, which makes the L1 term
linear, and each scenario keeps the Cholesky factor of its matrix.
"""

import math

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import adjfloat

from benchmarks import adjoint_peer
from benchmarks.adjoint_peer import TAO, recording
from benchmarks.heat_peer import CHOLESKY
from benchmarks.risk_cases import uncertain
from benchmarks.table import Row
from pde_models import ControlProblem
from pde_models.cases import CASES

_, (LOWER, UPPER), L1, L2 = CASES["stadler"]


def solve(
    cells: int, count: int, alpha: float, reference: str, width: float, aim: float, limit: float
) -> Row:
    """Stop at the relative error `aim` from the saved control, or after `limit` seconds."""
    minimise(uncertain(4, 2, alpha), np.ones(25), width, 0, math.inf, TAO | {"tao_max_it": 1})  # compiles
    return minimise(uncertain(cells, count, alpha), np.load(reference), width, aim, limit, TAO)


def minimise(
    problem: ControlProblem, best: np.ndarray, width: float, aim: float, limit: float, options: Row
) -> Row:
    signs = fd.VectorFunctionSpace(problem.mesh, "CG", 1, dim=2)
    ceiling, masses = fd.Function(signs), fd.assemble(problem.F.arguments()[0] * fd.dx).dat.data_ro.copy()
    ceiling.dat.data_wo[:] = UPPER, -LOWER

    def error(x: np.ndarray) -> float:
        return math.sqrt(masses @ (x[:-1].reshape(-1, 2) @ [1, -1] - best) ** 2 / (masses @ best**2))

    bounds = [(0.0, ceiling), (None, None)]
    return adjoint_peer.minimise(lambda: risk(problem, signs, width), bounds, error, limit, aim, options)


def risk(
    problem: ControlProblem, signs: fd.functionspaceimpl.WithGeometry, width: float
) -> ReducedFunctional:
    assert problem.scenarios is not None
    (xi, amplitudes), (kappa, expression) = problem.scenarios.values.items()
    V, parts, level = (
        problem.y.function_space(),
        fd.Function(signs),
        fd.Function(fd.FunctionSpace(problem.mesh, "R", 0)),
    )
    fields, control = [], parts[0] - parts[1]
    for values in amplitudes:
        xi.assign(values)
        fields.append(fd.Function(V).interpolate(expression))
    # The objective's factor gives the control a Hessian near 1, and this unit gives the threshold one too.
    factor, first = V.dim() / L2, fd.assemble(problem.J)
    unit = math.sqrt(width / factor)
    with recording() as tape:
        t = first + unit * fd.assemble(level * fd.dx)
        total = t + fd.assemble(L1 * (parts[0] + parts[1]) * fd.dx)
        for field in fields:
            y, F = (
                fd.Function(V),
                ufl.replace(problem.F, {problem.y: fd.TrialFunction(V), problem.u: control, kappa: field}),
            )
            equation = fd.LinearVariationalProblem(*fd.system(F), y, problem.bcs, constant_jacobian=True)
            fd.LinearVariationalSolver(equation, solver_parameters=CHOLESKY).solve()
            excess = (fd.assemble(ufl.replace(problem.J, {problem.y: y, problem.u: control})) - t) / width
            positive = adjfloat.max(excess, 0.0)
            smoothed = positive + adjfloat.log(1 + adjfloat.exp(excess - 2 * positive))
            total += width * smoothed / (problem.scenarios.alpha * len(fields))
        controls = [Control(function, riesz_map="l2") for function in (parts, level)]
        return ReducedFunctional(factor * total, controls, tape=tape)
