"""The inverse of a block lower triangular operator, by a sweep through its steps."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import norms
from pmm_petsc.backend.tiles import Tile, Tiling
from pmm_petsc.control.equation.state_solver import StateSolver

# Over a period a mode decays by exp(−x), so what is left of it comes back 1/(1 − exp(−x)) times in all. That
# is 1 + _MEAN_SHARE/x to within a fifth for any x > 0.
_MEAN_SHARE = 0.8
_FADED = 0.03  # of its first size: a transient that is less than the error of a cycle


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
            if tile.row > tile.column:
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

    def _sweep(
        self,
        b: np.ndarray,
        out: np.ndarray,
        transpose: bool,
        steps: slice = slice(None),
        last: np.ndarray | None = None,
    ) -> np.ndarray:
        """Forwards, or backwards for the transpose. `last` is a guess at where it begins."""
        K, (residual, work) = self._K, self._work
        for diagonal in self._diagonal[steps][:: -1 if transpose else 1]:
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
            # A step that nothing joins to the next, as among scenarios, is no guess at that.
            last = solution if (self._earlier if transpose else self._later)[number] else None
        return out

    def view(self, viewer: PETSc.Viewer) -> None:
        count = len({id(step.solver) for step in self._steps})
        viewer.printfASCII(f"sweeps over {len(self._steps)} time steps with {count} set-ups. The first:\n")
        self._steps[0].solver.view(viewer)

    def destroy(self) -> None:
        for solver in self._own:
            solver.destroy()


class CyclicSweep(TimeSweep):
    """For a periodic state: a sweep from rest, and a second one for what its end leaves at the start.

    Each scenario is a cycle. Its entry in `means` solves with the sum of its blocks, whose eigenvalues are
    the x above.
    """

    def __init__(
        self,
        K: Tiling,
        steps: Sequence[Step],
        own: Sequence[StateSolver],
        means: Sequence[StateSolver],
        reach: int,
    ) -> None:
        """The second sweep ends after `reach` steps."""
        super().__init__(K, steps, own)
        self.is_factor, self._means, self.reach = False, means, reach
        self._period, self._corners = len(steps) // len(means), [list[Tile]() for _ in means]
        for tile in (tile for tile in K.tiles if tile.row < tile.column):
            self._corners[tile.row // self._period].append(tile)
        self._source, self._transient = np.zeros((2, K.rows[-1].stop))
        self._level, self._start = np.empty((2, K.rows[0].stop))

    def solve(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._closed(super().solve(b, out), transpose=False)

    def solve_transpose(self, b: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return self._closed(super().solve_transpose(b, out), transpose=True)

    def fit_reach(self, probe: np.ndarray) -> None:
        """To the steps that the state from this source in the first of them takes to fade."""
        sources, self._source[:] = self._source.reshape(len(self._means), self._period, probe.size), 0.0
        sources[:, 0] = probe
        states = self._sweep(self._source, self._transient, False).reshape(len(self._steps), probe.size)
        sizes = norms(self._K.comm, *states).reshape(sources.shape[:2])
        lasting = np.flatnonzero((~(sizes < _FADED * sizes.max(axis=1, keepdims=True))).any(axis=0))
        self.reach = max(int(lasting.max(initial=0)) + 2, *(tile.row + 1 for tile in self._corners[0]))

    def _closed(self, out: np.ndarray, transpose: bool) -> np.ndarray:
        K, level, start, source = self._K, self._level, self._start, self._source
        reach, source[:] = min(self.reach, self._period), 0.0
        for number, (mean, corner) in enumerate(zip(self._means, self._corners, strict=True)):
            ends = [(t, K.rows[t.column], K.rows[t.row]) for t in corner]
            ends = [(t, b, a) for t, a, b in ends] if transpose else ends
            start[:], first, stop = 0.0, number * self._period, (number + 1) * self._period
            for tile, end, _ in ends:
                K.add_product(tile, -_MEAN_SHARE, out[end], start, transpose)
            (mean.solve_transpose if transpose else mean.solve)(start, level)
            for tile, end, beginning in ends:
                K.add_product(tile, -1.0, np.add(out[end], level, out=start), source[beginning], transpose)
            np.add(out[K.rows[first if transpose else stop - 1]], level, out=start)
            steps = slice(stop - reach, stop) if transpose else slice(first, first + reach)
            self._sweep(source, self._transient, transpose, steps, start)
            part = slice(steps.start * start.size, steps.stop * start.size)
            out[part] += self._transient[part]
        return out
