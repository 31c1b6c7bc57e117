"""A start for a few controls: the answer of the small dense problem in them alone.

Its Newton steps need no state solves, so the search for the active set costs next to nothing.
"""

from contextlib import ExitStack

import numpy as np
from mpi4py import MPI
from scipy import sparse

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.parallel import mat_from_csr, shared_errors
from pmm_petsc.control.condensation import TOLERANCE, Condensation
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.start.warm import nearest_point
from pmm_petsc.general.strategy import GeneralStrategy
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Status
from pmm_petsc.settings import Settings

_MOST_ITERATIONS = 50  # of PMM, which takes about ten


def condensed_start(
    problem: ScaledControl, dense: Condensation, start: Point, seconds: float
) -> Point | None:
    """None if the dense problem has no solution."""
    comm, controls, own = problem.comm, problem.controls, dense.own
    x, multiplier = start.value[problem.x].copy(), start.multiplier.copy()
    multiplier[problem.further] = 0.0
    _complete(problem, x, multiplier)

    def whole(part: np.ndarray) -> np.ndarray:
        return np.concatenate(comm.allgather(part))

    u, gradient, values = map(whole, (x[controls], -multiplier[controls], problem.further_values(x)))
    box, rows = (Piecewise(*map(whole, f.arrays)) for f in (problem.control_terms, problem.further_terms))
    rows, answer = rows.in_units(values - dense.slopes @ u, np.ones(1), 1.0), None
    limits = {"pmm_tol": TOLERANCE, "pmm_max_it": _MOST_ITERATIONS, "pmm_max_time": max(seconds, 0.0)}
    settings = Settings.read(limits, problem.model.prefix + "dense_")
    with shared_errors(comm):
        if comm.rank == 0:
            answer = _solved(dense, gradient - dense.hessian @ u, box, rows, settings)
    first_row = comm.exscan(own_rows := problem.further_terms.kink.size) or 0
    if (answer := comm.bcast(answer)) is None:
        return None
    x[controls], multiplier[problem.further] = answer.x[own], answer.y[first_row : first_row + own_rows]
    _complete(problem, x, multiplier)
    return nearest_point(problem, x, multiplier)


def _complete(problem: ScaledControl, x: np.ndarray, multiplier: np.ndarray) -> None:
    """Fill in the state and the multipliers that go with the controls and the rows' multipliers."""
    state, adjoint = x[problem.states].copy(), multiplier[problem.adjoints].copy()
    source = problem.terms_of_rows(problem.model.rows).lower - problem.source(x[problem.controls])
    problem.improve(source, state, TOLERANCE, adjoint=False)
    x[problem.states], multiplier[problem.adjoints] = state, 0.0
    Qx, pull, _ = problem.products(x, multiplier[problem.rows])
    gradient = problem.c + Qx + pull
    problem.improve(-gradient[problem.states], adjoint, TOLERANCE, adjoint=True)
    multiplier[problem.adjoints] = adjoint
    multiplier[problem.controls] = -gradient[problem.controls] - problem.pull(adjoint)


def _solved(
    dense: Condensation, c: np.ndarray, box: Piecewise, rows: Piecewise, settings: Settings
) -> Estimate | None:
    comm, count = MPI.COMM_SELF, len(dense.slopes)
    with ExitStack() as cleanup:
        Q, G = (mat_from_csr(sparse.csr_array(part), c.size, comm) for part in (dense.hessian, dense.slopes))
        cleanup.callback(Q.destroy)
        cleanup.callback(G.destroy)
        form = StandardForm(
            comm, c, 0.0, Q, 0.0, G, box, rows, (slice(count), slice(count, count)), None, None
        )
        method = ProximalMethod(GeneralStrategy(form, settings, Deadline(comm, settings.max_time)), None)
        cleanup.callback(method.destroy)
        for _ in method.iterate():
            pass
        if method.verdict.status in (Status.INFEASIBLE, Status.UNBOUNDED):
            return None
        return method.strategy.estimate(method.progress.best.point)
