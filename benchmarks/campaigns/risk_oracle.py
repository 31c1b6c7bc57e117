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
import scipy.sparse as sp
from firedrake import dx, grad, inner
from mpi4py import MPI
from scipy.spatial import KDTree

from benchmarks.campaigns import cones, risks
from benchmarks.campaigns.quadratic import Affine, Program, stacked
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
        free = ~fixed[:, None]  # the other rows would hold round-off, which a limit's scaling blows up
        found.append((free * np.linalg.solve(K, free * B), np.linalg.solve(K, load)))
    return found


def risk_of(costs: np.ndarray, chances: np.ndarray, alpha: float, aversion: float) -> float:
    """By Rockafellar and Uryasev's formula, whose least value is at one of the costs."""
    excess = np.maximum(costs - costs[:, None], 0) @ chances
    tail = (costs + excess / alpha).min() if alpha else costs[chances > 0].max()
    return float((1 - aversion) * chances @ costs + aversion * tail)


class Reduced(NamedTuple):
    """The problem in the control alone. A misfit is half the square of a residual."""

    residuals: list[Affine]
    effort: np.ndarray  # the Hessian of the control's cost
    l1: np.ndarray
    groups: list[np.ndarray]
    limits: Affine  # at most zero
    chances: np.ndarray
    alpha: float
    aversion: float

    def misfits(self, u: np.ndarray) -> np.ndarray:
        return np.array([r(u) @ r(u) / 2 for r in self.residuals])

    def norms(self, u: np.ndarray) -> float:
        return float(self.l1 @ abs(u) + sum(np.linalg.norm(G @ u) for G in self.groups))


def _cone_program(case: Case, own: Reduced) -> tuple[np.ndarray, np.ndarray]:
    """A few digits of the control, and of each scenario's share of the tail."""
    u, t, excess = cp.Variable(own.l1.size), cp.Variable(), cp.Variable(case.count, nonneg=True)
    misfits, possible = [cp.sum_squares(r(u)) / 2 for r in own.residuals], np.flatnonzero(own.chances)
    hinges = [misfits[s] <= t + excess[s] * (own.alpha > 0) for s in possible]
    risk = (1 - own.aversion) * own.chances @ cp.hstack(misfits)
    risk += own.aversion * (t + own.chances @ excess / (own.alpha or 1))
    cost = cp.quad_form(u, own.effort) / 2 + own.l1 @ cp.abs(u) + sum(cp.norm(G @ u) for G in own.groups)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Solution may be inaccurate")  # the polishing shows how far
        program = cp.Problem(cp.Minimize((risk + cost) / case.l2), [own.limits(u) <= 0, *hinges])
        program.solve("CLARABEL", **_TIGHT)
    tail = np.bincount(possible, [np.sum(hinge.dual_value) for hinge in hinges], case.count).clip(min=0)
    return np.array(u.value), tail / tail.sum()


def _polished(own: Reduced, u: np.ndarray, tail: np.ndarray) -> np.ndarray:
    """An SQP step in (u, t), solved to round-off. The tail gives curvature, and moves no fixed point."""
    size, possible = len(u), own.chances > 0
    slopes = np.array([r(u) @ r.matrix for r in own.residuals])
    weights = (1 - own.aversion) * own.chances + own.aversion * tail
    H = sum(w * r.matrix.T @ r.matrix for w, r in zip(weights, own.residuals, strict=True))
    g = (1 - own.aversion) * own.chances @ slopes - H @ u
    above_t = Affine(np.c_[slopes, -np.ones(len(slopes))][possible], (own.misfits(u) - slopes @ u)[possible])
    of_u = sp.eye_array(size, size + 1, format="csr")
    limits = [Affine(own.limits.matrix @ of_u, own.limits.offset)]
    hinges, prices = [Affine(sign * of_u, np.zeros(size)) for sign in (1, -1)], [own.l1, own.l1]
    if own.alpha:
        hinges.append(above_t)
        prices.append(own.aversion * own.chances[possible] / own.alpha)
    else:
        limits.append(above_t)
    slope = Affine(of_u.T @ sp.csr_array(H + own.effort) @ of_u, np.append(g, own.aversion))
    equations, inequalities, kinks = (stacked(maps, size + 1) for maps in ([], limits, hinges))
    program = Program(slope, equations, inequalities, kinks, np.concatenate(prices))
    gain, groups = own.misfits(u).max(), [sp.csr_array(G) @ of_u for G in own.groups]
    sizes = np.append(np.full(size, abs(u).max()), gain)
    found = cones.minimise(program, groups, sizes, gain / size, noise=0)
    return found.x[:size] + found.move[:size]  # NaN if the optimum was not confirmed


@cache
def answer(case: Case) -> Answer:
    V = fd.FunctionSpace(new_mesh(case.mesh, MPI.COMM_SELF), "CG", 1)
    M = fd.assemble(fd.TrialFunction(V) * fd.TestFunction(V) * dx).petscmat[:, :]
    x, data, lumped = nodes(V.mesh()), case.data, M.sum(axis=1)
    lengths, responses = np.diff(risks.TIMES) if case.in_time else np.ones(1), _responses(case, V, M, x)
    root, masses = np.kron(np.diag(lengths**0.5), np.linalg.cholesky(M).T), np.kron(lengths, lumped)
    wanted = np.outer(data["target"][:, 0], np.tile(risks.target(x), lengths.size))
    residuals = [Affine(root @ S, root @ (y0 - w)) for (S, y0), w in zip(responses, wanted, strict=True)]
    identity, integral = np.eye(masses.size), np.kron(np.eye(lengths.size), lumped)
    limited = {
        "budget": [(integral, np.zeros(lengths.size))],
        "cap": responses,
        "level": [(integral @ S, integral @ y0) for S, y0 in responses],
    }
    limits = [Affine(A, b - case.level) for A, b in limited.get(case.limit, [])]
    limits += [Affine(-identity, np.full(masses.size, risks.LOWER))]
    limits += [Affine(identity, np.full(masses.size, -data["upper"][:, 0].min()))]
    at_nodes = np.diag(risks.GROUP_L1 * lumped) if case.limit == "groups" else lumped[:0]
    groups = [np.kron(np.diag(lengths**0.5), row) for row in at_nodes]
    effort, chances, risk = case.l2 * root.T @ root, data["chances"], risks.RISKS[case.risk]
    own = Reduced(residuals, effort, risks.L1 * masses, groups, stacked(limits, masses.size), chances, *risk)

    u, tail = _cone_program(case, own)
    for _ in range(_POLISHING):
        before, u = u, _polished(own, u, tail)
        doubt = math.sqrt(masses @ (u - before) ** 2 / (masses @ u**2))
        if doubt < _SURE or math.isnan(doubt):
            break
    costs, states = own.misfits(u) + u @ effort @ u / 2, np.array([S @ u + y0 for S, y0 in responses])
    return Answer(
        x, masses, u, states, costs, risk_of(costs, chances, *risk) + own.norms(u), max(doubt, _SURE)
    )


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
        "oracle_unsure": not row["uncertainty"] <= ALLOWED,
        "ratio": result.error_bound / max(row["error"], row["uncertainty"]),
    }


def solve_seed(seed: int, parameters: Row, plain: bool = False, **_: Any) -> Row:
    """On several ranks, every other seed makes each rank a member."""
    units, ensemble = Units() if plain else risks.draw_units(seed), _members() if seed // 2 % 2 else None
    return solve_case(risks.draw(seed), units, parameters, ensemble)


@cache
def _members() -> fd.Ensemble:
    return fd.Ensemble(MPI.COMM_WORLD, 1)
