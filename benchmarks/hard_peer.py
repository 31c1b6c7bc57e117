"""The hard cases by pyadjoint and TAO, on the same discrete problem but for a penalty or a smoothed |e|.

Each stage of the continuation starts where the last one ended. The added part is computed in NumPy, so that
it costs the peer next to nothing, and one Cholesky factor serves all solves.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import scipy.sparse as sp
import ufl
from firedrake.adjoint import Control, ReducedFunctional
from pyadjoint import AdjFloat, Block
from ufl.algorithms.analysis import has_type

from benchmarks import adjoint_peer, hard_cases
from benchmarks.adjoint_peer import TAO, recording
from benchmarks.hard_runs import posed
from benchmarks.heat_peer import CHOLESKY, stepper
from benchmarks.heat_runs import relative_error
from benchmarks.table import Row
from pde_models import ControlProblem, TransientControlProblem
from pde_models.cases import target_of, unit_mesh
from pmm_petsc.backend.parallel import local_csr

#: The width in the first stage: about the best power of ten for each case, at 48² cells or 16² × 32.
WIDTHS = {"cap": 1e-1, "wide_cap": 1e-1, "variation": 10.0, "slope": 1.0, "robust": 1e-3}
WIDTHS |= {"cap_in_time": 1e-1, "budget_in_time": 1e3}
# Each stage has twice the iterations of the last, as they grow with the root of the condition number.
# Narrowing by 2 or by 10 was slower in most of those cases, and by 3 about the same.
FIRST_ITERATIONS, NARROWING, MOST_STAGES = 10, 4, 16

#: The values and slopes of a function of e, for a width.
Shape = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray]]


def smoothed(e: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
    root = np.hypot(e, width)
    return root, e / root


def outside(lower: float | None, upper: float) -> Shape:
    """The penalty of Moreau and Yosida."""

    def shape(e: np.ndarray, width: float) -> tuple[np.ndarray, np.ndarray]:
        excess = e - e.clip(lower, upper)
        return excess**2 / (2 * width), excess / width

    return shape


class Added(NamedTuple):
    """Σ weights · shape(rows @ x − offset), where x is the state or the control."""

    is_on_state: bool
    rows: sp.csr_array
    weights: np.ndarray
    shape: Shape
    offset: np.ndarray | float = 0.0


class AddedBlock(Block):
    def __init__(self, function: fd.Function, added: Added, width: fd.Constant) -> None:
        super().__init__()
        self.added, self.width = added, width
        self.add_dependency(function)

    def at(self, x: fd.Function) -> tuple[np.ndarray, np.ndarray]:
        e = self.added.rows @ x.dat.data_ro.ravel() - self.added.offset
        return self.added.shape(e, float(self.width))

    def recompute_component(self, inputs: list[fd.Function], *_: Any) -> AdjFloat:
        return AdjFloat(self.added.weights @ self.at(*inputs)[0])

    def evaluate_adj_component(self, inputs: list[fd.Function], seeds: list[float], *_: Any) -> fd.Cofunction:
        gradient = seeds[0] * self.added.weights * self.at(*inputs)[1] @ self.added.rows
        return fd.Cofunction(inputs[0].function_space().dual(), val=gradient)


def added_to(name: str, problem: ControlProblem) -> Added:
    V, D = problem.y.function_space(), fd.FunctionSpace(problem.mesh, "DG", 0)
    masses, volumes = (fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro.copy() for space in (V, D))
    nodes = sp.eye_array(V.dim(), format="csr")
    if name == "robust":
        return Added(True, nodes, masses / 10, smoothed, target_of(problem).dat.data_ro)
    if name == "variation":
        facets = fd.dS_h + fd.dS_v if problem.mesh.extruded else fd.dS
        areas = sp.triu(_matrix(-fd.jump(fd.TrialFunction(D)) * fd.jump(fd.TestFunction(D)) * facets), 1)
        cells = sp.eye_array(D.dim(), format="csr")
        return Added(False, cells[areas.row] - cells[areas.col], hard_cases.VARIATION * areas.data, smoothed)
    if not problem.constraints:
        return Added(True, nodes, masses, outside(*problem.state_bounds))
    (constraint,) = problem.constraints
    shape = outside(constraint.lower, constraint.upper)
    if name == "budget_in_time":
        return Added(False, sp.csr_array(np.kron([masses], [1, -1])), np.ones(1), shape)
    slopes = _matrix(fd.TrialFunction(V).dx(0) * fd.TestFunction(D) * fd.dx)
    return Added(True, sp.csr_array(sp.diags_array(1 / volumes) @ slopes), volumes, shape)


def _matrix(form: ufl.Form) -> sp.csr_array:
    stored = fd.assemble(form, mat_type="aij").petscmat
    rows = local_csr(stored)
    stored.destroy()
    return rows


def reduced_functional(
    name: str, problem: ControlProblem, parts: Any, width: fd.Constant
) -> ReducedFunctional:
    """With an L1 term the control is split by sign, which makes that term linear."""
    added, now = added_to(name, problem), fd.Function(parts)
    smooth = ufl.Form(
        [integral for integral in problem.J.integrals() if not has_type(integral, ufl.classes.Abs)]
    )

    def whole(part: fd.Function) -> ufl.classes.Expr:
        return part[0] - part[1] if problem.l1 else part

    data: list[dict] = [{}]
    if isinstance(problem, TransientControlProblem):
        solver, targets = stepper(problem, whole(now))
        data = [dict.fromkeys(problem.series, values) for values in targets]
        problem.previous.zero()
    else:
        F = ufl.replace(
            problem.F, {problem.y: fd.TrialFunction(problem.y.function_space()), problem.u: whole(now)}
        )
        equation = fd.LinearVariationalProblem(*fd.system(F), problem.y, problem.bcs, constant_jacobian=True)
        solver = fd.LinearVariationalSolver(equation, solver_parameters=CHOLESKY)
    controls = [fd.Function(parts) for _ in data]
    with recording() as tape:
        total = 0.0
        for control, given in zip(controls, data, strict=True):
            now.assign(control)
            solver.solve()
            J = ufl.replace(smooth, {problem.u: whole(control), **given})
            total += fd.assemble(J + problem.l1 * (control[0] + control[1]) * fd.dx if problem.l1 else J)
            x = problem.y if added.is_on_state else control
            tape.add_block(block := AddedBlock(x, added, width))
            block.add_output((value := block.recompute_component([x])).block_variable)
            total += value
            if isinstance(problem, TransientControlProblem):
                problem.previous.assign(problem.y)
        # As for `heat`, this factor gives a Hessian near 1.
        objective = problem.u.function_space().dim() / hard_cases.L2 * total
        return ReducedFunctional(objective, [Control(u, riesz_map="l2") for u in controls], tape=tape)


def solve(name: str, cells: int, dimension: int, steps: int, reference: str, limit: float, aim: float) -> Row:
    """Stop at the relative error `aim` from the saved controls, or after `limit` seconds."""
    small = posed(name, unit_mesh(2, dimension=dimension), min(steps, 2), {})[1]
    minimise(name, small, np.ones((min(steps, 2) or 1, small.u.function_space().dim())), 0, 0)  # compiles
    problem = posed(name, unit_mesh(cells, dimension=dimension), steps, {})[1]
    return minimise(name, problem, np.load(reference), limit, aim)


def minimise(name: str, problem: Any, best: np.ndarray, limit: float, aim: float) -> Row:
    """The row has the least error of any iterate."""
    parts, bounds, signs = problem.u.function_space(), problem.control_bounds, [1]
    if problem.l1:
        parts, signs = fd.VectorFunctionSpace(problem.mesh, parts.ufl_element(), dim=2), [1, -1]
        ceiling = fd.Function(parts)
        ceiling.dat.data_wo[:] = bounds[1], -bounds[0]
        bounds = 0.0, ceiling
    error, width = relative_error(problem, best), fd.Constant(WIDTHS[name])
    row: Row = {"whole_seconds": 0.0, "gradients": 0, "control_error": math.inf}

    def error_of(x: np.ndarray) -> float:
        found = error(x.reshape(*best.shape, -1) @ signs)
        row["control_error"] = min(row["control_error"], found)
        return found

    record = functools.cache(lambda: reduced_functional(name, problem, parts, width))
    for stage in range(MOST_STAGES):
        width.assign(WIDTHS[name] / NARROWING**stage)
        options, left = TAO | {"tao_max_it": FIRST_ITERATIONS * 2**stage}, limit - row["whole_seconds"]
        last = adjoint_peer.minimise(record, [bounds] * len(best), error_of, left, aim, options)
        row |= {key: row[key] + last[key] for key in ("whole_seconds", "gradients")}
        if last["status"] != "STALLED":
            break
    return last | row | {"width": float(width)}
