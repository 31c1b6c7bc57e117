"""Groups by pyadjoint and TAO, on the same discrete problem but for the norm, which must be smoothed.

The norm and its gradient are computed in NumPy, so that they cost the peer next to nothing.
"""

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat, Block

from benchmarks import adjoint_peer
from benchmarks.actuator_runs import grouped, nodes_on
from benchmarks.adjoint_peer import TAO, recording
from benchmarks.heat_peer import stepper
from benchmarks.heat_runs import relative_error
from benchmarks.table import Row
from pde_models import TransientControlProblem
from pde_models.cases import HEAT_CASES


class SmoothedNorm(Block):
    """The sum over the nodes of weight · (mean square over the equal steps of a unit of time + width²)^½."""

    def __init__(self, controls: list[fd.Function], weights: np.ndarray, width: float) -> None:
        super().__init__()
        self.weights, self.width = weights, width
        for control in controls:
            self.add_dependency(control)

    def norms(self, controls: list[fd.Function]) -> np.ndarray:
        return np.sqrt(np.mean([u.dat.data_ro**2 for u in controls], axis=0) + self.width**2)

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> AdjFloat:
        return AdjFloat(self.weights @ self.norms(inputs))

    def prepare_evaluate_adj(self, inputs: list[fd.Function], seeds: list[float], _: Any) -> np.ndarray:
        return seeds[0] * self.weights / self.norms(inputs) / len(inputs)

    def evaluate_adj_component(
        self, inputs: list[fd.Function], seeds: Any, variable: Any, number: int, factors: np.ndarray
    ) -> fd.Cofunction:
        u = inputs[number]
        return fd.Cofunction(u.function_space().dual(), val=factors * u.dat.data_ro)


def solve_groups(cells: int, reference: str, width: float, limit: float, aim: float) -> Row:
    """Stop at the relative error `aim` from the saved controls, or after `limit` seconds."""
    minimise(4, np.ones((2, 25)), width, math.inf, 0, TAO | {"tao_max_it": 1})  # compiles the kernels
    return minimise(cells, np.load(reference), width, limit, aim, TAO)


def minimise(cells: int, best: np.ndarray, width: float, limit: float, aim: float, options: Row) -> Row:
    problem, last = grouped(cells, len(best)), np.zeros_like(best)
    error = relative_error(problem, best)

    def error_of(x: np.ndarray) -> float:
        last[:] = x.reshape(best.shape)
        return error(last)

    bounds = [HEAT_CASES["orbit"][2]] * problem.steps
    row = adjoint_peer.minimise(
        lambda: reduced_functional(problem, width), bounds, error_of, limit, aim, options
    )
    return row | nodes_on(last)


def reduced_functional(problem: TransientControlProblem, width: float) -> ReducedFunctional:
    V, (target,) = problem.u.function_space(), problem.series
    controls = [fd.Function(V) for _ in range(problem.steps)]
    weights = problem.group_l1 * fd.assemble(fd.TestFunction(V) * fd.dx).dat.data_ro
    solver, targets = stepper(problem, problem.u)
    with recording() as tape:
        total = 0.0
        for control, values in zip(controls, targets, strict=True):
            problem.u.assign(control)
            solver.solve()
            total += fd.assemble(ufl.replace(problem.J, {target: values}))
            problem.previous.assign(problem.y)
        tape.add_block(block := SmoothedNorm(controls, weights, width))
        norm = block.recompute_component(controls)
        block.add_output(norm.block_variable)
        # As for `heat`, this factor gives a Hessian near 1.
        objective = V.dim() / HEAT_CASES["orbit"][4] * (total + problem.steps * norm)
        return ReducedFunctional(objective, [Control(u, riesz_map="l2") for u in controls], tape=tape)
