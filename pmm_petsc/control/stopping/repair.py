"""A small move of the free controls after which a few rows beside the equation hold exactly.

An error in a row enters the bound on the control under a root, and so would ask for twice the digits. The
moved control has no such error, and is as far from the given one as the move is long.
"""

from functools import cached_property

import numpy as np
from mpi4py import MPI
from scipy import sparse

from pmm_petsc.backend.dense_rows import transposed
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.reductions import norms
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point

_TOLERANCE = 1e-4  # what is left stays in the bound
_DEPENDENT = 1e-10  # rows count as such on the free controls, where their Gram matrix falls off so far


class RowRepair:
    def __init__(self, problem: ScaledControl) -> None:
        self._problem, own = problem, problem.m - problem.model.size
        first = problem.comm.scan(own) - own
        self._own = slice(first, first + own)
        self.applies = 0 < problem.further_rows and not (
            problem.has_many_rows
            or problem.groups
            or problem.has_state_bounds
            or problem.model.operator.is_shifted
        )

    def __call__(self, point: Point, error: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """The move's norm, the rows' errors after it, and by how much those may be off."""
        problem, (slopes, doubts) = self._problem, self._slopes
        f, u = problem.control_terms, point.value[problem.controls]
        wanted = np.zeros((2, doubts.size))
        wanted[:, self._own] = point.active[problem.further], -error
        active, change = self._summed(wanted)
        free = slopes[active > 0] * ~point.active[problem.controls]
        gram = (free @ free.T).toarray(order="C") if sparse.issparse(free) else free @ free.T
        shares = np.linalg.lstsq(self._summed(gram), change[active > 0], rcond=_DEPENDENT)[0]
        move = shares @ free
        moved = u + move
        passes_kink = (f.left < f.right) & (np.sign(moved - f.kink) != np.sign(u - f.kink))
        move[passes_kink | (moved < f.lower) | (moved > f.upper)] = 0.0
        length = float(norms(problem.comm, move)[0])
        return length, error + self._summed(slopes @ move)[self._own], length * doubts[self._own]

    @cached_property
    def _slopes(self) -> tuple[np.ndarray | sparse.csr_array, np.ndarray]:
        """Each row's derivative by the controls, through the state, and the residual of that solve."""
        problem, model = self._problem, self._problem.model
        if model.has_rows_on_controls:  # sparse, or a budget at each step would be quadratic in the steps
            with problem.rows_on(problem.controls) as E, Block(transposed(E.mat)) as columns:
                return sparse.csr_array(local_csr(columns.mat).T), np.zeros(problem.further_rows)
        slopes, doubts = np.empty((problem.further_rows, model.B.shape[1])), np.zeros(problem.further_rows)
        unit = np.zeros(problem.m)
        for number, slope in enumerate(slopes):
            unit[model.size :] = np.arange(self._own.start, self._own.stop) == number
            row = problem.products(np.zeros(problem.n), unit).Gty
            slope[:] = row[problem.controls]
            if norms(problem.comm, row[problem.states])[0]:
                adjoint = np.zeros(model.size)
                doubts[number] = problem.improve(
                    row[problem.states], adjoint, _TOLERANCE, adjoint=True
                ).residual
                slope -= problem.pull(adjoint)
        return slopes, doubts

    def _summed(self, array: np.ndarray) -> np.ndarray:
        self._problem.comm.Allreduce(MPI.IN_PLACE, array)
        return array
