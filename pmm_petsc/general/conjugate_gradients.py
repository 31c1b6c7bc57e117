"""Conjugate gradients on local arrays, for the small least-squares problems that set the units."""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.reductions import NEGLIGIBLE, total, totals

_MOST_ITERATIONS = 200  # about the cost of a few Newton steps
_ROUND_OFF = 1e-15  # of the right-hand side


def conjugate_gradients(
    comm: MPI.Intracomm,
    times: Callable[[np.ndarray], np.ndarray],
    diagonal: np.ndarray,
    rhs: np.ndarray,
    enough: float = 0.0,
) -> tuple[np.ndarray, bool]:
    """Solve a semidefinite system on the entries with a positive diagonal, and tell whether that worked.

    It stops at round-off, or where Σ residual²/diagonal ≤ enough². Jacobi's preconditioner makes each
    iterate independent of the units.
    """
    inverse = np.divide(1.0, diagonal, out=np.zeros(diagonal.size), where=diagonal > 0)
    solution, residual, direction = np.zeros(rhs.size), rhs.copy(), inverse * rhs
    energy = total(comm, residual @ direction)
    goal = max(enough**2, _ROUND_OFF**2 * energy)
    for _ in range(_MOST_ITERATIONS):
        if energy <= goal:
            break
        image = times(direction)
        curvature, length = totals(comm, direction @ image, direction @ (diagonal * direction))
        if not curvature > NEGLIGIBLE * length:
            break
        solution += energy / curvature * direction
        residual -= energy / curvature * image
        energy, before = total(comm, residual @ (inverse * residual)), energy
        direction = inverse * residual + energy / before * direction
    return solution, energy <= goal
