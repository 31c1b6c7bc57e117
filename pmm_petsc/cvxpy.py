"""A CVXPY solver for linear and quadratic programs: `problem.solve(solver=PMM())`."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from cvxpy import settings as keys
from cvxpy.reductions.solution import Solution, failure_solution
from cvxpy.reductions.solvers.qp_solvers.qp_solver import QpSolver
from cvxpy.reductions.solvers.utilities import extract_dual_value, get_dual_values
from mpi4py import MPI
from scipy import sparse

from pmm_petsc.backend.parallel import to_numpy
from pmm_petsc.problem.problem import Problem
from pmm_petsc.result import Counts, Residuals, Start, Status
from pmm_petsc.solver import Solver

__all__ = ["PMM"]

_STATUSES = {
    Status.OPTIMAL: keys.OPTIMAL,
    Status.INFEASIBLE: keys.INFEASIBLE,
    Status.UNBOUNDED: keys.UNBOUNDED,
    Status.MAX_ITERATIONS: keys.USER_LIMIT,
    Status.TIME_LIMIT: keys.USER_LIMIT,
}
_CITATION = """@misc{pougkakiotis2024activeset,
  author = {Pougkakiotis, Spyridon and Gondzio, Jacek and Kalogerias, Dionysis},
  title = {An efficient active-set method with applications to sparse approximations and risk minimization},
  year = {2024},
  eprint = {2405.04172},
  archivePrefix = {arXiv},
  note = {The method that pmm-petsc implements}
}"""


@dataclass
class Outcome:
    """A `Result` without PETSc objects, which CVXPY may keep, copy and pickle as `extra_stats`."""

    status: Status
    objective: float
    x: np.ndarray
    y: np.ndarray  # the certificate, if the problem is infeasible
    residuals: Residuals
    counts: Counts
    times: dict[str, float]
    error_bound: float = math.inf
    message: str = ""


class PMM(QpSolver):
    """Options, such as `pmm_tol=1e-8`, are further keywords of CVXPY's `solve`.

    Each process solves its own problem, unless `comm` is given: then its ranks, which must all state the
    same problem, solve it together. With an `options_prefix`, PETSc's command line applies too.
    """

    MIP_CAPABLE = False
    BOUNDED_VARIABLES = True

    def __init__(self, *, comm: MPI.Intracomm = MPI.COMM_SELF, options_prefix: str | None = None) -> None:
        super().__init__()
        self.comm = comm
        self.options_prefix = options_prefix

    def name(self) -> str:
        return "PMM"

    def import_solver(self) -> None:
        """Importing this module has done it."""

    def cite(self, data: dict[str, Any]) -> str:
        return _CITATION

    # CVXPY keeps the compiled problem and the last solution only while the solver compares equal.
    def __eq__(self, other: object) -> bool:
        return isinstance(other, PMM) and vars(self) == vars(other)

    def __hash__(self) -> int:
        return hash(self.name())

    def solve_via_data(
        self,
        data: dict[str, Any],
        warm_start: bool,
        verbose: bool,
        solver_opts: dict[str, Any],
        solver_cache: dict[str, Outcome] | None = None,
    ) -> Outcome:
        cache = {} if solver_cache is None else solver_cache
        parameters = {"pmm_monitor": verbose, "pmm_converged_reason": verbose} | solver_opts
        parameters.pop("use_quad_obj", None)  # CVXPY's own
        last = cache.get(self.name()) if warm_start else None
        outcome = self._solve(data, parameters, Start(last.x, last.y) if last else None)
        if _STATUSES.get(outcome.status) in keys.SOLUTION_PRESENT:
            cache[self.name()] = outcome
        return outcome

    def _solve(self, data: dict[str, Any], parameters: dict[str, Any], start: Start | None) -> Outcome:
        """CVXPY's form is x'Px/2 + q'x subject to Ax = b, Fx <= g and bounds."""
        P = data[keys.P]
        problem = Problem(
            data[keys.Q],
            Q=(P + P.T) / 2,
            A=sparse.vstack([data[keys.A], data[keys.F]], format="csr"),
            b_lower=np.concatenate([data[keys.B], np.full(data["n_ineq"], -np.inf)]),
            b_upper=np.concatenate([data[keys.B], data[keys.G]]),
            lower=data.get(keys.LOWER_BOUNDS),
            upper=data.get(keys.UPPER_BOUNDS),
            constant=data[keys.OFFSET],
            comm=self.comm,
        )
        try:
            with Solver(problem, solver_parameters=parameters, options_prefix=self.options_prefix) as solver:
                result = solver.solve(start)
                x = to_numpy(result.x)
                y = to_numpy(result.certificate if result.status == Status.INFEASIBLE else result.y)
                result.destroy()
        finally:
            problem.destroy()
        details = result.residuals, result.counts, result.times, result.error_bound, result.message
        return Outcome(result.status, result.objective, x, y, *details)

    def apply(self, problem: Any) -> tuple[dict[str, Any], dict[str, Any]]:
        data, inverse_data = super().apply(problem)
        data[keys.OFFSET] = float(inverse_data[keys.OFFSET])  # The gap is relative to the whole objective.
        return data, inverse_data

    def invert(self, solution: Outcome, inverse_data: Any) -> Solution:
        status = _STATUSES.get(solution.status, keys.SOLVER_ERROR)
        statistics = {
            keys.SOLVE_TIME: solution.times["solve"],
            keys.NUM_ITERS: solution.counts.pmm,
            keys.EXTRA_STATS: solution,
        }
        # CVXPY's Lagrangian adds y'(Ax - b), and ours subtracts it.
        constraints = inverse_data[self.EQ_CONSTR] + inverse_data[self.NEQ_CONSTR]
        duals = get_dual_values(0.0 - solution.y, extract_dual_value, constraints)
        if status in keys.SOLUTION_PRESENT:
            return Solution(status, solution.objective, {self.VAR_ID: solution.x.copy()}, duals, statistics)
        return failure_solution(status, statistics, duals if status == keys.INFEASIBLE else None)
