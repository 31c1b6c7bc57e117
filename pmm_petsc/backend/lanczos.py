"""The low end of a symmetric matrix's spectrum, by the Lanczos method."""

from typing import NamedTuple

import numpy as np
from mpi4py import MPI
from scipy import linalg
from scipy.linalg.blas import daxpy

from pmm_petsc.backend.krylov import Action
from pmm_petsc.backend.reductions import NEGLIGIBLE, norms, total

_INVARIANT = 1e-8  # a Lanczos vector this short shows that the Krylov space is whole
# After k steps the least Ritz value is within about 2/k² of the spectrum's width from its end. It is trusted
# once that is a third of the value: after 7 to 11 steps for a mass matrix.
_RESOLUTION, _TRUSTED = 2.0, 1 / 3


class LeastEigenvalue(NamedTuple):
    at_most: float
    at_least: float  # 0 unless it is seen to be positive


def least_eigenvalue(
    comm: MPI.Intracomm, multiply: Action, start: np.ndarray, most_steps: int
) -> LeastEigenvalue:
    """For a matrix with entries of size one. Overwrites `start`."""
    previous, current, following = np.zeros_like(start), start, np.empty_like(start)
    current /= norms(comm, start)[0] or 1.0
    diagonal, off_diagonal = list[float](), [0.0]
    for steps in range(1, most_steps + 1):
        multiply(current, following)
        diagonal.append(total(comm, following @ current))
        if start.size:
            daxpy(previous, following, a=-off_diagonal[-1])
            daxpy(current, following, a=-diagonal[-1])
        values = linalg.eigvalsh_tridiagonal(diagonal, off_diagonal[1:])
        off_diagonal.append(norms(comm, following)[0])
        margin = 0.0 if off_diagonal[-1] < _INVARIANT else _RESOLUTION * values[-1] / steps**2
        if margin == 0 or 0 < margin <= _TRUSTED * values[0]:
            return LeastEigenvalue(values[0], values[0] - margin if values[0] > NEGLIGIBLE else 0.0)
        following /= off_diagonal[-1]
        previous, current, following = current, following, previous
    return LeastEigenvalue(values[0], 0.0)
