"""The answers to the problems with scenarios, from dense matrices and Clarabel, and the judge of ours."""

import math
import time
import warnings
from dataclasses import asdict
from functools import cache
from typing import Any, NamedTuple

import cvxpy as cp
import firedrake as fd
import numpy as np
from firedrake import dx, grad, inner
from mpi4py import MPI
from scipy.spatial import KDTree

from benchmarks.campaigns import risks
from benchmarks.campaigns.risk_posing import new_mesh, nodes, pose
from benchmarks.campaigns.risks import Case, Units
from benchmarks.table import Row
from pde_models import ControlConvergenceError, ControlProblem, ControlSolver

ALLOWED = 1e-4  # the error that OPTIMAL allows
_POLISHING, _SURE = 4, 1e-7
_TIGHT = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), 1e-12) | {"max_iter": 300}


class Answer(NamedTuple):
    """Arrays run over the steps, and then over the nodes x."""

    x: np.ndarray
    masses: np.ndarray
    u: np.ndarray
    states: np.ndarray
    costs: np.ndarray
    objective: float
    uncertainty: float  # of u, relative


def _responses(case: Case, V: Any, M: np.ndarray, x: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each scenario, S and y₀ with y = Su + y₀."""
    kappa, data, found = fd.Function(V), case.data, []
    stiffness = kappa * inner(grad(fd.TrialFunction(V)), grad(fd.TestFunction(V))) * dx
    steps, rates = (3, 1 / np.diff(risks.TIMES)) if case.in_time else (1, np.zeros(1))
    difference = rates[:, None] * (np.eye(steps) - np.eye(steps, k=-1))
    difference[0, -1] -= rates[0] * (case.limit == "periodic")
    fixed, B = np.tile(x[:, 0] == 0, steps), np.kron(np.eye(steps), M)
    for s in range(case.count):
        kappa.dat.data_wo[:] = risks.conductivity(x, data["kappa"][s])
        K = np.kron(np.eye(steps), fd.assemble(stiffness).petscmat[:, :]) + np.kron(difference, M)
        first = np.eye(steps)[0] * rates[0] * data["initial"][s, 0] * (case.limit != "periodic")
        load = np.kron(data["source"][s, 0] + first, M.sum(axis=1))
        K[fixed], load[fixed] = np.eye(len(K))[fixed], data["boundary"][s, 0]
        found.append((np.linalg.solve(K, B * ~fixed[:, None]), np.linalg.solve(K, load)))
    return found


def risk_of(costs: np.ndarray, chances: np.ndarray, alpha: float, aversion: float) -> float:
    """By Rockafellar and Uryasev's formula, whose least value is at one of the costs."""
    excess = np.maximum(costs - costs[:, None], 0) @ chances
    tail = (costs + excess / alpha).min() if alpha else costs[chances > 0].max()
    return float((1 - aversion) * chances @ costs + aversion * tail)


@cache
def answer(case: Case) -> Answer:
    V = fd.FunctionSpace(new_mesh(case.mesh, MPI.COMM_SELF), "CG", 1)
    M, x, data = (
        fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * dx).petscmat[:, :],
        nodes(V.mesh()),
        case.data,
    )
    lengths, responses = np.diff(risks.TIMES) if case.in_time else np.ones(1), _responses(case, V, M, x)
    root, masses = np.kron(np.diag(lengths**0.5), np.linalg.cholesky(M).T), np.kron(lengths, M.sum(axis=1))
    u, chances, (alpha, aversion) = cp.Variable(masses.size), data["chances"], risks.RISKS[case.risk]
    states, integral = [S @ u + y0 for S, y0 in responses], np.kron(np.eye(lengths.size), M.sum(axis=1))
    wanted = np.outer(data["target"][:, 0], np.tile(risks.target(x), lengths.size))
    misfits = [cp.sum_squares(root @ (y - w)) / 2 for y, w in zip(states, wanted, strict=True)]
    effort, sparse = case.l2 / 2 * cp.sum_squares(root @ u), risks.L1 * masses @ cp.abs(u)
    if case.limit == "groups":
        by_step = np.diag(lengths**0.5) @ cp.reshape(u, (lengths.size, len(x)), order="C")
        sparse += risks.GROUP_L1 * M.sum(axis=1) @ cp.norm(by_step, axis=0)
    limited = {"budget": [integral @ u], "cap": states, "level": [integral @ y for y in states]}
    limits = [u >= risks.LOWER, u <= data["upper"][:, 0].min()]
    limits += [e <= case.level for e in limited.get(case.limit, [])]

    def solve(objective: Any, more: list[Any]) -> np.ndarray:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the polishing shows how far
            cp.Problem(cp.Minimize((objective + effort + sparse) / case.l2), limits + more).solve(
                "CLARABEL", **_TIGHT
            )
        return np.array(u.value)

    def risk(weights: np.ndarray, costs: list[Any]) -> tuple[np.ndarray, np.ndarray]:
        """Minimise the weighted misfits plus the CVaR of the costs. Also give the multipliers of that."""
        t, excess, possible = cp.Variable(), cp.Variable(case.count, nonneg=True), np.flatnonzero(chances)
        hinges = [costs[s] <= t + excess[s] * (alpha > 0) for s in possible]
        control = solve(
            sum(w * e for w, e in zip(weights, misfits, strict=True))
            + aversion * (t + chances @ excess / (alpha or 1)),
            hinges,
        )
        tail = np.bincount(possible, [np.sum(hinge.dual_value) for hinge in hinges], case.count).clip(min=0)
        return control, tail / tail.sum()

    # The cone program gives few digits of u. Quadratic programs with linearised hinges add the rest.
    best, tail = risk((1 - aversion) * chances, misfits)
    for _ in range(_POLISHING):
        residuals = [root @ (S @ best + y0 - w) for (S, y0), w in zip(responses, wanted, strict=True)]
        slopes = np.array([r @ root @ S for r, (S, _) in zip(residuals, responses, strict=True)])
        linear = [r @ r / 2 + g @ (u - best) for r, g in zip(residuals, slopes - tail @ slopes, strict=True)]
        before, (best, tail) = best, risk((1 - aversion) * chances + aversion * tail, linear)
        if (doubt := math.sqrt(masses @ (best - before) ** 2 / (masses @ best**2))) < _SURE:
            break
    costs = np.array([misfit.value for misfit in misfits]) + effort.value
    objective = risk_of(costs, chances, alpha, aversion) + sparse.value
    return Answer(x, masses, best, np.array([y.value for y in states]), costs, objective, max(doubt, _SURE))


def errors(case: Case, units: Units, problem: ControlProblem, result: Any) -> Row:
    """Relative to the answer, each in its own norm."""
    right = answer(case)
    places = KDTree(right.x).query(nodes(problem.mesh) / units.length)[1]

    def plain(items: Any) -> np.ndarray:
        whole = np.zeros((len(risks.TIMES) - 1 if case.in_time else 1, len(right.x)))
        whole[:, places] = [f.dat.data_ro for f in (items[-len(whole) :] if case.in_time else [items])]
        return problem.comm.allreduce(whole).ravel()

    def relative(found: np.ndarray, wanted: np.ndarray) -> float:
        return math.sqrt(np.sum((found - wanted) ** 2 @ right.masses) / np.sum(wanted**2 @ right.masses))

    states = np.array([(plain(y) - units.offset) / units.y for y in result.scenario_states])
    return {
        "error": relative(plain(result.iterate.control) / units.u, right.u),
        "state_error": relative(states, right.states),
        "cost_error": abs(result.scenario_costs / units.J / right.costs - 1).max(),
        "objective_error": abs(result.objective / units.J / right.objective - 1),
        "uncertainty": right.uncertainty,
    }


def solve_case(case: Case, units: Units, parameters: Row, ensemble: fd.Ensemble | None = None) -> Row:
    answer(case)
    start, problem = time.perf_counter(), pose(case, units, ensemble)
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        try:
            result = solver.solve()
        except ControlConvergenceError as error:
            result = error.result
    result.destroy()
    row: Row = {"status": result.status.name, **asdict(result.counts), "seconds": time.perf_counter() - start}
    row |= errors(case, units, problem, result) | {
        "error_bound": result.error_bound,
        "message": result.message,
    }
    # The weights must give the risk of the costs, or they do not show which scenarios decide.
    risk = risk_of(result.scenario_costs, case.data["chances"], *risks.RISKS[case.risk])
    row["weight_error"] = abs(result.scenario_weights @ result.scenario_costs / risk - 1)
    largest = max(value for name, value in row.items() if name.endswith("error"))
    optimal, doubt = row["status"] == "OPTIMAL", 2 * row["uncertainty"]
    return row | {
        "wrongly_optimal": optimal and not largest <= ALLOWED + doubt,
        "unsolved": not optimal,
        "bound_too_low": not row["error"] <= result.error_bound + doubt,
        "oracle_unsure": row["uncertainty"] > ALLOWED,
        "ratio": result.error_bound / max(row["error"], row["uncertainty"]),
    }


def solve_seed(seed: int, parameters: Row, plain: bool = False, **_: Any) -> Row:
    """On several ranks, every other seed makes each rank a member."""
    units, ensemble = Units() if plain else risks.draw_units(seed), _members() if seed // 2 % 2 else None
    return solve_case(risks.draw(seed), units, parameters, ensemble)


@cache
def _members() -> fd.Ensemble:
    return fd.Ensemble(MPI.COMM_WORLD, 1)
