"""The inverse of a block lower triangular operator, by a sweep through its steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.tiles import Tile, Tiling
from pmm_petsc.control.equation.state_solver import StateSolver


class Step(NamedTuple):
    """How to solve one step: W V W stands for the inverse of its matrix plus a shift, with V the solver."""

    solver: StateSolver
    shift: np.ndarray | None = None
    damping: np.ndarray | None = None  # W
    is_borrowed: bool = False  # whether the solver is that of another matrix

    @property
    def is_exact(self) -> bool:
        return self.solver.is_factor and self.damping is None and not self.is_borrowed


class TimeSweep:
    """One cycle a step, forwards for the state and backwards for the adjoint.

    Each cycle starts from the step before, so its error is a share of the change in one step. From zero it
    would be a share of the whole state, and would add up over the steps.
    """

    def __init__(self, K: Tiling, steps: Sequence[Step], own: Sequence[StateSolver] = ()) -> None:
        """It sets up and frees its `own` solvers."""
        self._K, self._steps, self._own = K, steps, own
        self._diagonal = [tile for tile in K.tiles if tile.row == tile.column]
        self._earlier, self._later = ([list[Tile]() for _ in steps] for _ in range(2))
        for tile in K.tiles:
            if tile.row != tile.column:
                self._earlier[tile.row].append(tile)
                self._later[tile.column].append(tile)
        self._work = np.empty((2, K.rows[0].stop))
        self.is_factor = all(step.is_exact for step in steps)
        self.name = "time steps by " + " and ".join(dict.fromkeys(step.solver.name for step in steps))

    def set_up(self) -> TimeSweep:
        for solver in self._own:
            solver.set_up()
        return self

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._sweep(b, np.empty_like(b) if out is None else out, transpose=False)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._sweep(b, np.empty_like(b) if out is None else out, transpose=True)

    def _sweep(self, b: np.ndarray, out: np.ndarray, transpose: bool) -> np.ndarray:
        K, (residual, work), last = self._K, self._work, None
        for diagonal in self._diagonal[:: -1 if transpose else 1]:
            number = diagonal.row
            (solver, shift, damping, _), solution = self._steps[number], out[K.rows[number]]
            residual[:] = b[K.rows[number]]
            for tile in (self._later if transpose else self._earlier)[number]:
                K.add_product(
                    tile, -1.0, out[K.rows[tile.row if transpose else tile.column]], residual, transpose
                )
            guess = None if self._steps[number].is_exact else last
            if guess is not None:
                K.add_product(diagonal, -1.0, guess, residual, transpose)
                if shift is not None:
                    residual -= np.multiply(shift, guess, out=work)
            residual /= diagonal.factor
            if damping is not None:
                residual *= damping
            (solver.solve_transpose if transpose else solver.solve)(residual, solution)
            if damping is not None:
                solution *= damping
            if guess is not None:
                solution += guess
            last = solution
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        count = len({id(step.solver) for step in self._steps})
        viewer.printfASCII(f"sweeps over {len(self._steps)} time steps with {count} set-ups. The first:\n")
        self._steps[0].solver.view(viewer)

    def destroy(self) -> None:
        for solver in self._own:
            solver.destroy()
