"""A few rows beside the state equation, such as a budget, as a border of another preconditioner.

For [P, E'; E, −1/β] the Schur block is S = E P⁻¹ E' + 1/β, which takes one application of P for each active
row. P itself never sees the rows, so however dense they are, they leave its multigrid alone.
"""

from collections.abc import Callable

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem

_DEPENDENT = 1e-13  # of its diagonal: the Schur block of dependent rows is singular in floating point


class Border:
    """With `definite` it is block diagonal, for MINRES, and else an exact block factorisation."""

    def __init__(
        self,
        problem: ScaledControl,
        system: NewtonSystem,
        solve: Callable[[np.ndarray, np.ndarray], None],
        definite: bool,
    ) -> None:
        self._problem, self._definite, comm = problem, definite, problem.comm
        self._own = problem.further.start + np.flatnonzero(system.active[problem.further])
        first, count = comm.scan(self._own.size) - self._own.size, comm.allreduce(self._own.size)
        self._place = slice(first, first + self._own.size)
        self._rows, self._solved = np.empty((count, problem.n)), np.zeros((count, problem.further.start))
        unit, out = np.zeros((2, problem.n + problem.m))
        for number in range(count):
            unit[:] = 0.0
            unit[self._own[first + np.arange(self._own.size) == number]] = 1.0
            self._rows[number] = problem.products(np.zeros(problem.n), unit[problem.rows]).Gty
            unit[problem.x], unit[problem.further] = self._rows[number], 0.0
            solve(unit, out)
            self._solved[number] = out[: problem.further.start]
        schur = self._rows @ self._solved[:, problem.x].T
        np.einsum("ii->i", schur)[self._place] -= system.diagonal[self._own]
        comm.Allreduce(MPI.IN_PLACE, schur)
        #: The energy of a unit of each of this rank's rows' multipliers.
        self.energy = np.zeros(problem.m - problem.model.size)
        self.energy[self._own - problem.further.start] = np.abs(schur.diagonal()[self._place])
        self._inverse = _inverse((schur + schur.T) / 2 if definite else schur)
        self._values, self._work = np.empty(count), np.empty(problem.further.start)

    def correct(self, residual: np.ndarray, out: np.ndarray) -> None:
        """Turn `out`, the solution without the rows, into that with them."""
        problem, values = self._problem, self._values
        out[problem.further] = 0.0
        if not values.size:
            return
        if self._definite:
            values[:] = 0.0
            values[self._place] = residual[self._own]
        else:
            np.matmul(self._rows, out[problem.x], out=values)
            values[self._place] -= residual[self._own]
        problem.comm.Allreduce(MPI.IN_PLACE, values)
        multipliers = self._inverse @ values
        out[self._own] = multipliers[self._place]
        if not self._definite:
            out[: problem.further.start] -= np.matmul(multipliers, self._solved, out=self._work)


def _inverse(schur: np.ndarray) -> np.ndarray:
    scale = 1 / np.sqrt(np.abs(schur.diagonal()))
    scaled = scale[:, None] * schur * scale
    if not np.isfinite(scaled).all():
        raise Breakdown("its border is not finite")
    return scale[:, None] * np.linalg.pinv(scaled + _DEPENDENT * np.eye(scale.size), rcond=0) * scale
