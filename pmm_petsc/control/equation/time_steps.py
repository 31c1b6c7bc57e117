"""A state operator that is block lower triangular: its inverse is a sweep through time."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import Block, borrowed
from pmm_petsc.backend.tiles import Tile, Tiling, block_matrix, lengths, tiles_of
from pmm_petsc.control.equation.operator import Operator, StateOperator
from pmm_petsc.control.equation.state_solver import StateSolver, converges
from pmm_petsc.problem.structure import Part, StateSolverFactory


class TimeSweep:
    """One cycle a step, forwards for the state and backwards for the adjoint.

    Each cycle starts from the step before, so its error is a share of the change in one step. From zero it
    would be a share of the whole state, and would add up over the steps.
    """

    def __init__(self, K: Tiling, solvers: Sequence[StateSolver], own: Sequence[StateSolver] = ()) -> None:
        """With a solver for the matrix of each diagonal block. It sets up and frees its `own`."""
        self._K, self._solvers, self._own = K, solvers, own
        self._diagonal = [tile for tile in K.tiles if tile.row == tile.column]
        self._earlier, self._later = ([list[Tile]() for _ in solvers] for _ in range(2))
        for tile in K.tiles:
            if tile.row != tile.column:
                self._earlier[tile.row].append(tile)
                self._later[tile.column].append(tile)
        self._residual = np.empty(K.rows[0].stop)
        self.is_factor = all(solver.is_factor for solver in solvers)
        self.takes_shifts = all(solver.takes_shifts for solver in solvers)
        self.name = "time steps by " + " and ".join(dict.fromkeys(solver.name for solver in solvers))

    def set_up(self) -> TimeSweep:
        for solver in self._own:
            solver.set_up()
        return self

    def like(self, operator: Block) -> TimeSweep:
        """A step whose matrix is the same keeps its solver."""
        K, solvers, own = tiles_of(operator.mat), list(self._solvers), []
        operator.destroy()
        for step, _, mat, _ in (tile for tile in K.tiles if tile.row == tile.column):
            if mat != self._diagonal[step].mat:
                solvers[step] = solvers[step].like(borrowed(mat))
                own.append(solvers[step])
        return TimeSweep(K, solvers, own)

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._sweep(b, np.empty_like(b) if out is None else out, transpose=False)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._sweep(b, np.empty_like(b) if out is None else out, transpose=True)

    def _sweep(self, b: np.ndarray, out: np.ndarray, transpose: bool) -> np.ndarray:
        K, residual, last = self._K, self._residual, None
        for diagonal in self._diagonal[:: -1 if transpose else 1]:
            step = diagonal.row
            solver, solution = self._solvers[step], out[K.rows[step]]
            residual[:] = b[K.rows[step]]
            for tile in (self._later if transpose else self._earlier)[step]:
                K.add_product(
                    tile, -1.0, out[K.rows[tile.row if transpose else tile.column]], residual, transpose
                )
            guess = None if solver.is_factor else last
            if guess is not None:
                K.add_product(diagonal, -1.0, guess, residual, transpose)
            residual /= diagonal.factor
            (solver.solve_transpose if transpose else solver.solve)(residual, solution)
            if guess is not None:
                solution += guess
            last = solution
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        count = len(set(map(id, self._solvers)))
        viewer.printfASCII(f"sweeps over {len(self._solvers)} time steps with {count} set-ups. The first:\n")
        self._solvers[0].view(viewer)

    def destroy(self) -> None:
        for solver in self._own:
            solver.destroy()


class SteppedOperator(Operator):
    """Steps with the same matrix share one `StateOperator`, and so its analysis and its set-up."""

    symmetric = False

    def __init__(
        self,
        K: Block,
        parts: Sequence[Part],
        weights: np.ndarray,
        factory: StateSolverFactory | None,
        prefix: str,
        first_solver: str,
    ) -> None:
        tiling, distinct = tiles_of(K.mat), dict[int, StateOperator]()
        diagonal, first = [tile for tile in tiling.tiles if tile.row == tile.column], tiling.rows[0]
        parts = [part._replace(mask=part.mask[first]) for part in parts]
        with K, ExitStack() as on_failure:
            on_failure.callback(K.destroy)
            for step, _, mat, _ in diagonal:
                if mat.handle not in distinct:
                    known = parts, weights[tiling.rows[step]], factory, prefix, first_solver
                    distinct[mat.handle] = StateOperator(Block(copy.copy(mat)), *known)
                    on_failure.callback(distinct[mat.handle].destroy)
            on_failure.pop_all()
            self._operators, self._factors = list(distinct.values()), [tile.factor for tile in diagonal]
            self._steps = [distinct[tile.mat.handle] for tile in diagonal]
            # A singular step has a copy with a shift.
            tiles = [
                t._replace(mat=self._steps[t.row].K.mat) if t.row == t.column else t for t in tiling.tiles
            ]
            self._spans, sizes = tiling.rows, lengths(tiling.rows)
            super().__init__(Block(block_matrix(tiles, sizes, sizes, tiling.comm)))

        probe = self._random.standard_normal(self.size)
        self.isolated = np.concatenate([step.isolated for step in self._steps])
        self.isolated &= np.isclose(self.K.times(probe), self.K.diagonal() * probe, atol=0, rtol=1e-14)
        self.is_shifted = any(step.is_shifted for step in self._operators)
        self._follow_steps()
        if not self._sweep_converges():
            self.take_sturdier_solver("its sweep through time does not converge")

    def _follow_steps(self) -> None:
        self.solver = TimeSweep(tiles_of(self.K.mat), [step.solver for step in self._steps])
        self.failures = list(dict.fromkeys(cause for step in self._operators for cause in step.failures))

    def _sweep_converges(self) -> bool:
        """A cycle that suits each step may not suit the sweep, where the scheme damps no errors."""
        if self.solver.is_factor:
            return True
        units = {step: step.row_unit(step.solver) for step in self._operators}
        row_unit = np.concatenate([np.sqrt(abs(a)) * units[step] for step, a, _ in self._each_step()])
        source = self.compatible(self.smooth_probe(self.size)) * row_unit * ~self.isolated
        return converges(self.solver, self.K, False, source, row_unit)

    def _each_step(self) -> zip[tuple[StateOperator, float, slice]]:
        return zip(self._steps, self._factors, self._spans, strict=True)

    @property
    def is_singular(self) -> bool:
        return any(step.is_singular for step in self._operators)

    def take_sturdier_solver(self, cause: str) -> bool:
        changed = False
        while any([step.take_sturdier_solver(cause) for step in self._operators]):
            self._follow_steps()
            changed, cause = True, "its sweep through time does not converge"
            if self._sweep_converges():
                break
        return changed

    def compatible(self, density: np.ndarray) -> np.ndarray:
        return np.concatenate([step.compatible(density[span]) for step, _, span in self._each_step()])

    def pivots(self) -> np.ndarray:
        pivots = {step: step.pivots() for step in self._operators}
        return np.concatenate([factor * pivots[step] for step, factor, _ in self._each_step()])

    def destroy(self) -> None:
        super().destroy()
        for step in self._operators:
            step.destroy()
