"""An exact solve of the Newton system on the few nodes around a contact set."""

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.bordered import BorderedFactor
from pmm_petsc.backend.factor import PDE_PIVOTING
from pmm_petsc.backend.matrix import Block, submatrix, zero_matrix
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.linear.system import NewtonSystem

# Of neighbours, by whether a factor of the whole is cheap, as on a plane. Many also cover what the coarser
# meshes miss of the set's edge. In a solid they save no iteration of Stadler's case, and double its time.
_LAYERS = {True: 16, False: 2}
_ROAMING = 0.25  # share of them that the set may enter before the patch is laid out anew


class ContactPatch:
    """Keeps its nodes, and so the analysis of their factor, for as long as the set stays well inside."""

    def __init__(self, system: NewtonSystem, problem: ScaledControl, prefix: str) -> None:
        self._system, self._problem, self._equation = system, problem, problem.model
        self._prefix = prefix + "factor_"
        self._factor: BorderedFactor | None = None
        self._inner = np.zeros(problem.model.size, dtype=bool)

    def cover(self, contact: np.ndarray) -> None:
        """Factorise the present system around the states that a mask marks, if that is cheap."""
        problem = self._problem
        size = problem.count(contact)
        if not size or not problem.factor_is_cheap(size):
            self.destroy()
            return
        if self._factor is None or problem.count(contact & ~self._inner):
            self._lay_out(contact)
        assert self._factor is not None
        self._diagonal = self._system.diagonal[self._entries]
        self._factor.factorise(*np.split(self._diagonal, [self._Q.shape[0]]))

    def _lay_out(self, contact: np.ndarray) -> None:
        self.destroy()
        problem, model = self._problem, self._equation
        # With random weights no sum over neighbours cancels.
        noise = np.random.default_rng(problem.comm.rank).uniform(1, 2, model.size)
        layers = [contact]
        for _ in range(_LAYERS[problem.factor_is_cheap()]):
            wider = layers[-1] | (model.K.times(noise * layers[-1]) != 0)
            if not problem.factor_is_cheap(problem.count(wider)):
                break
            layers.append(wider)
        rows, self._inner = layers[-1], layers[int(_ROAMING * len(layers))]
        x = np.zeros(problem.n, dtype=bool)
        x[model.states], x[model.controls] = rows, model.B.transpose_times(noise * rows) != 0
        rows = np.pad(rows, (0, problem.m - model.size))
        self._entries = np.flatnonzero(np.concatenate([x, rows]))
        self._work = np.empty((2, self._entries.size))

        every_x, every_row = np.ones_like(x), np.ones_like(rows)
        self._Q = self._scaled_part(problem.Q, problem.x, x, every_x)
        self._G = self._scaled_part(problem.G, problem.rows, rows, every_x)
        self._G_columns = self._scaled_part(problem.G, problem.rows, every_row, x)
        Q, G = (Block(submatrix(part.mat, np.ones(part.shape[0], bool), x)) for part in (self._Q, self._G))
        self._factor = BorderedFactor(Q, G, np.zeros(G.shape[0]), rows[rows], self._prefix, PDE_PIVOTING)
        Q.destroy()
        G.destroy()

    def _scaled_part(self, block: Block | None, place: slice, rows: np.ndarray, columns: np.ndarray) -> Block:
        """Rows and columns of Q or G, whose rows have the given place in the scaled problem."""
        problem = self._problem
        if block is None:
            return Block(zero_matrix(int(rows.sum()), problem.comm, int(columns.sum())))
        part = Block(submatrix(block.mat, rows, columns))
        scaled = part.scaled(problem.scale[place][rows], problem.scale[problem.x][columns])
        part.destroy()
        return Block(scaled)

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

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._factor is None:
            viewer.printfASCII("none\n")
        else:
            self._factor.view(viewer)

    def destroy(self) -> None:
        if self._factor is not None:
            for part in (self._factor, self._Q, self._G, self._G_columns):
                part.destroy()
        self._factor = None
