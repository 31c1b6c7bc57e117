"""An exact solve of the Newton system on the few nodes around a contact set."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import BorderedFactor
from pmm_petsc.backend.factor import PDE_PIVOTING
from pmm_petsc.backend.matrix import Block, submatrix
from pmm_petsc.control.scaled import ScaledControl

_ROAMING = 0.25  # share of the patch's layers that the set may enter before it is laid out anew
_SHRUNK = 0.5  # so it is if the set falls to this share of its size, as it does early on a smoothed path
#: From a mask of states, that mask with none, one and more layers of neighbours. The last is the patch.
Growth: TypeAlias = Callable[[np.ndarray], list[np.ndarray]]
#: From a mask of unknowns, the rows beside the equation that go with them, and the unknowns in those rows.
RowsAt: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]


def neighbours(times: Callable[[np.ndarray], np.ndarray], mask: np.ndarray) -> np.ndarray:
    """Marks the rows of a matrix that meet the marked columns. With random weights no sum cancels."""
    return times(np.random.default_rng(mask.size).uniform(1, 2, mask.size) * mask) != 0


def without_controls(B: Block, states: np.ndarray) -> np.ndarray:
    """Marks those of the marked states on which no control acts."""
    return states & ~neighbours(B.times, np.ones(B.shape[1], bool))


class ContactPatch:
    """Keeps its nodes, and so the analysis of their factor, for as long as the set stays well inside."""

    def __init__(self, problem: ScaledControl, prefix: str, rows_at: RowsAt | None = None) -> None:
        self._problem, self._prefix, self._rows_at = problem, prefix + "factor_", rows_at
        #: Marks the rows beside the equation that it holds.
        self.rows = np.zeros(problem.m - problem.model.size, dtype=bool)
        self._factor: BorderedFactor | None = None
        self._states = self._inner = np.zeros(problem.model.size, dtype=bool)
        self._size = 0

    @property
    def is_in_use(self) -> bool:
        return self._factor is not None

    def holds(self, states: np.ndarray) -> bool:
        return self.is_in_use and not self._problem.count(states & ~self._states)

    def cover(self, contact: np.ndarray, diagonal: np.ndarray, grow: Growth) -> None:
        """Factorise the Newton matrix with this Σ, around the states that a mask marks."""
        problem = self._problem
        if not (size := problem.count(contact)):
            self.destroy()
            return
        if self._factor is None or size < _SHRUNK * self._size or problem.count(contact & ~self._inner):
            self._lay_out(grow(contact))
            self._size = size
        assert self._factor is not None
        self._diagonal = diagonal[self._entries]
        self._factor.factorise(*np.split(self._diagonal, [self._Q.shape[0]]))

    def _lay_out(self, layers: list[np.ndarray]) -> None:
        self.destroy()
        problem = self._problem
        self._states, self._inner = layers[-1], layers[int(_ROAMING * len(layers))]
        x = self._unknowns_at(self._states)
        if self._rows_at:
            self.rows, in_rows = self._rows_at(self._unknowns_at(self._inner))
            x[problem.controls] |= in_rows[problem.controls]  # slacks act on no state
        rows = np.concatenate([self._states, self.rows])
        self._entries = np.flatnonzero(np.concatenate([x, rows]))
        self._work = np.empty((2, self._entries.size))

        every_x, every_row = np.ones_like(x), np.ones_like(rows)
        self._Q = problem.scaled_part(problem.Q, problem.x, x, every_x)
        self._G = problem.scaled_part(problem.G, problem.rows, rows, every_x)
        self._G_columns = problem.scaled_part(problem.G, problem.rows, every_row, x)
        Q, G = (Block(submatrix(part.mat, np.ones(part.shape[0], bool), x)) for part in (self._Q, self._G))
        # A thin patch on a plane is laid out too often for a slow analysis to pay.
        is_busy = bool(self._rows_at) or not (problem.model.structure.steps or problem.factor_is_cheap())
        weights = np.zeros(G.shape[0])
        self._factor = BorderedFactor(Q, G, weights, rows[rows], self._prefix, PDE_PIVOTING, is_busy=is_busy)
        Q.destroy()
        G.destroy()

    def _unknowns_at(self, states: np.ndarray) -> np.ndarray:
        model, x = self._problem.model, np.empty(self._problem.n, dtype=bool)
        x[model.states], x[model.controls] = states, neighbours(model.B.transpose_times, states)
        return x

    def correct(self, rhs: np.ndarray, solution: np.ndarray) -> None:
        """Change a solution on the patch so that it leaves no residual there."""
        if self._factor is None:
            return
        x, y = solution[self._problem.x], solution[self._problem.rows]
        (values, work), unknowns, (top, bottom) = self._work, self._Q.shape[0], self._factor.rhs
        solution.take(self._entries, out=values, mode="clip")
        rhs.take(self._entries[:unknowns], out=top, mode="clip")
        rhs.take(self._entries[unknowns:], out=bottom, mode="clip")
        np.multiply(self._diagonal, values, out=work)
        top -= work[:unknowns]
        bottom -= work[unknowns:]
        top -= self._Q.times(x, work[:unknowns])
        top -= self._G_columns.transpose_times(y, work[:unknowns])
        bottom -= self._G.times(x, work[unknowns:])
        dx, dy = self._factor.solve()
        values[:unknowns] += dx
        values[unknowns:] += dy
        solution.put(self._entries, values)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """With a solution of zero off the patch."""
        self.correct(rhs, solution := np.zeros(rhs.size))
        return solution

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._factor is None:
            viewer.printfASCII("none\n")
        else:
            self._factor.view(viewer)

    def destroy(self) -> None:
        if self._factor is not None:
            for part in (self._factor, self._Q, self._G, self._G_columns):
                part.destroy()
        self._factor, self.rows[:] = None, False
