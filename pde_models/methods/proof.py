"""How far a certificate of infeasibility says that the bounds and constraints must give way."""

import numpy as np

from pde_models.stages.members import Members
from pde_models.stages.system import System
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.reductions import total


class Proof:
    """For the certificate y, the rows put y'Ax above the most that the bounds on x allow, by a margin."""

    def __init__(self, system: System, certificate: np.ndarray, members: Members) -> None:
        comm = members.world
        sizes = np.cumsum([matrix.getLocalSize()[0] for matrix in system.row_matrices])
        on_equation, *on_constraints = np.split(certificate, sizes[:-1])
        with borrowed(system.A) as A:
            z, margin = A.transpose_times(on_equation.copy()), on_equation @ system.b
        for part, y in zip(system.constraints, on_constraints, strict=True):
            z += part.rows.transpose_times(y.copy())
            margin -= _support(-y, part.lower - part.rows.offset, part.upper - part.rows.offset)
        z[system.b.size :] = members.total(z[system.b.size :]) / members.size
        self._comm, self._margin = comm, total(comm, margin - _support(z, system.lower, system.upper))
        self._on_x, self._on_constraints = np.abs(z), [np.abs(y).sum() for y in on_constraints]

    def widening(self, of_bounds: np.ndarray, of_constraints: np.ndarray) -> float:
        """The multiple of these widenings, of each bound and each constraint, that uses up the margin."""
        rate = total(self._comm, self._on_x @ of_bounds + np.dot(self._on_constraints, of_constraints))
        return max(self._margin, 0.0) / rate if rate else 0.0


def _support(z: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The largest z'x between the bounds. Where there is no bound, z is round-off."""
    side = np.where(z > 0, upper, lower)
    return float(z @ np.where(np.isfinite(side), side, 0.0))
