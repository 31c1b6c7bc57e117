"""The Stokes cavity by pyadjoint and TAO, on the same discrete problem.

The control is split by sign, which makes the L1 term linear. MUMPS factorises three times in all: for the
tape, for the states and for the adjoints.
"""

import math

import firedrake as fd
import numpy as np
from firedrake.adjoint import Control, ReducedFunctional

from benchmarks import adjoint_peer
from benchmarks.adjoint_peer import TAO, recording
from benchmarks.flow_cases import Cavity
from benchmarks.flow_runs import MUMPS
from benchmarks.table import Row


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
    with recording() as tape:
        equation = fd.LinearVariationalProblem(
            operator, cavity.load(u), y, cavity.bcs, constant_jacobian=True
        )
        fd.LinearVariationalSolver(equation, solver_parameters=parameters).solve()
        J = cavity.objective(y, u, l2) + cavity.L1 * sum(parts[0] + parts[1]) * fd.dx
        # With this factor a unit step along the Euclidean gradient is about right on any mesh.
        value = cavity.controls.node_count / l2 * fd.assemble(J)
        controls = [Control(part, riesz_map="l2") for part in parts]
        return ReducedFunctional(value, controls, tape=tape)


def minimise(cavity: Cavity, l2: float, best: fd.Function, limit: float, aim: float, options: Row) -> Row:
    u, size = fd.Function(cavity.controls), fd.norm(best)

    def error_of(x: np.ndarray) -> float:
        positive, negative = x.reshape(2, *u.dat.data_ro.shape)
        u.dat.data_wo[:] = positive - negative
        return fd.norm(u - best) / size

    bounds = [(0.0, cavity.BOUND)] * 2
    return adjoint_peer.minimise(
        lambda: reduced_functional(cavity, l2), bounds, error_of, limit, aim, options
    )
