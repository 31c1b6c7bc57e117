"""What a result says of a status other than OPTIMAL, and what to do about it."""

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import maxima
from pmm_petsc.pmm.strategy import STALL, Verdict
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Conflict, Status

_LISTED = 5  # entries that a message names
_SLIGHT = 1e-6  # of the largest part of a proof: what an iteration leaves of entries that take no part


def message(form: StandardForm, verdict: Verdict, error: float, tolerance: float, stalled: int) -> str:
    """`stalled` counts the last iterations that have not halved the error."""
    if verdict.message or verdict.status == Status.OPTIMAL:
        return verdict.message
    if verdict.conflict is not None:
        names = "the rows {} of A", "the lower bounds of x{}", "the upper bounds of x{}"
        found = (_listed(form.comm, mask, name) for mask, name in zip(verdict.conflict, names, strict=True))
        return f"no x meets all of {' and '.join(filter(None, found))}: relax one of them"
    if verdict.certificate is not None:
        ray = np.abs(verdict.certificate)
        moving = _listed(form.comm, ray > _SLIGHT * maxima(form.comm, ray)[0], "x{}")
        return f"the objective falls without limit along a ray in {moving}: add a bound or a cost there"
    distance = f"the error is {error:.1e}, where pmm_tol is {tolerance:g}"
    if verdict.status == Status.ITERATING:
        return distance
    limit = "pmm_max_it" if verdict.status == Status.MAX_ITERATIONS else "pmm_max_time"
    if stalled < STALL:
        return f"{distance}: raise {limit}, or solve again to go on from here"
    return f"{distance}, and has not halved in {stalled} iterations before {limit}: raise pmm_tol"


def infeasible(form: StandardForm, certificate: np.ndarray, unit: np.ndarray) -> Verdict:
    """With the rows and bounds that the proof uses. `unit` is that of x, and then of all rows."""
    y, size = np.zeros(form.rows.kink.size), form.c.size
    y[form.blocks[0]] = certificate
    with borrowed(form.G) as G:
        force = G.transpose_times(y) * unit[:size]
    y = np.abs(y) * unit[size:]
    least = _SLIGHT * maxima(form.comm, y)[0]
    box = form.variables
    on_lower, on_upper = (force < -least) & np.isfinite(box.lower), (force > least) & np.isfinite(box.upper)
    conflict = Conflict((y > least)[form.blocks[0]], on_lower, on_upper)
    return Verdict(Status.INFEASIBLE, certificate, conflict=conflict)


def _listed(comm: MPI.Intracomm, mask: np.ndarray, name: str) -> str:
    """The name with the first global indices of a mask in it, or "" if there are none."""
    own = comm.scan(mask.size) - mask.size + np.flatnonzero(mask)
    first = comm.allreduce(own[:_LISTED].tolist(), lambda a, b: (a + b)[:_LISTED])
    more = comm.allreduce(own.size) - len(first)
    return name.format(f"[{', '.join(map(str, first))}{f' and {more} more' * bool(more)}]") if first else ""
