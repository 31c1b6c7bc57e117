"""A state operator that is block lower triangular: its inverse is a sweep through time."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from contextlib import ExitStack
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.reductions import anywhere, maxima
from pmm_petsc.backend.tiles import Tile, Tiling, block_matrix, lengths, tiles_of
from pmm_petsc.control.equation.growth import MILD_GROWTH, growth
from pmm_petsc.control.equation.operator import Operator, StateOperator, StateSpace, smooth_probe
from pmm_petsc.control.equation.state_solver import StateSolver, converges
from pmm_petsc.problem.structure import Entries, fields_of

_MILD = 1.0  # of a shift over a step's operator, up to which the unshifted cycle will do
_SMALL_SYSTEM = 10_000  # unknowns of a mixed step, whose one factor then serves far quicker than GMRES
_MOST_DISCOUNTS = 8  # each takes away the growth by up to 1e100, or one more burst of it
_COSTLY_SHIFT = 100  # `least_useful_shift` where each step would need a set-up of its own


class Step(NamedTuple):
    """How to solve one step: W V W stands for the inverse of its matrix plus a shift, with V the solver."""

    solver: StateSolver
    shift: np.ndarray | None = None
    damping: np.ndarray | None = None  # W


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
        self.is_factor = all(step.solver.is_factor and step.damping is None for step in steps)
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
            (solver, shift, damping), solution = self._steps[number], out[K.rows[number]]
            residual[:] = b[K.rows[number]]
            for tile in (self._later if transpose else self._earlier)[number]:
                K.add_product(
                    tile, -1.0, out[K.rows[tile.row if transpose else tile.column]], residual, transpose
                )
            guess = None if solver.is_factor and damping is None else last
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


class SteppedOperator(Operator):
    """Steps with the same matrix share one `StateOperator`, and so its analysis and its set-up."""

    symmetric = False
    _steps: list[StateOperator]

    def __init__(self, K: Block, space: StateSpace, finer: SteppedOperator | None = None) -> None:
        tiling, distinct = tiles_of(K.mat), dict[int, StateOperator]()
        diagonal, first = [tile for tile in tiling.tiles if tile.row == tile.column], tiling.rows[0]
        parts, weights = [part._replace(mask=part.mask[first]) for part in space.parts], space.weights
        if len(parts) > 1 and space.first_solver != "user" and diagonal[0].mat.getSize()[0] <= _SMALL_SYSTEM:
            space = space._replace(first_solver="mumps")
        with K, ExitStack() as on_failure:
            on_failure.callback(K.destroy)
            for step, _, mat, _ in diagonal:
                if mat.handle not in distinct:
                    own = space._replace(parts=parts, weights=weights[tiling.rows[step]])
                    distinct[mat.handle] = StateOperator(
                        Block(copy.copy(mat)), own, finer._steps[step] if finer else None
                    )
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

        self.isolated = np.concatenate([step.isolated for step in self._steps])
        self._is_mixed, self._plain_tiles, self._discounts = (
            len(parts) > 1,
            tiles_of(self.K.mat).tiles,
            np.ones(1),
        )
        self._follow_steps()
        if finer is not None:
            return
        probe = self._random.standard_normal(self.size)
        self.isolated &= np.isclose(self.K.times(probe), self.K.diagonal() * probe, atol=0, rtol=1e-14)
        self._find_discounts(fields_of(parts), weights[first])
        if not self._sweep_converges():
            self.take_sturdier_solver("its sweep through time does not converge")

    @property
    def is_multilevel(self) -> bool:
        return self.growth == 1 and all(step.is_multilevel for step in self._operators)

    def _find_discounts(self, fields: Sequence[Entries], weights: np.ndarray) -> None:
        """Take away the growth of an unstable plant, twice over, so that it decays as fast as it grew."""
        first = self._steps[0]
        probe = first.compatible(smooth_probe(self.comm, weights.size)) * ~first.isolated
        steps = [(step.solver, factor) for step, factor, _ in self._each_step()]
        for _ in range(_MOST_DISCOUNTS):
            grown = growth(self.comm, self.solver, steps, fields, probe)
            if grown[-1] <= MILD_GROWTH:
                return
            self.growth, self.is_discounted = self.growth * float(grown[-1]), False
            self._discounts = self._discounts * np.append(1.0, grown[:-1] / grown[1:]) ** 2
            self.discount(True)

    def discount(self, wanted: bool) -> bool:
        if self.growth == 1 or wanted == self.is_discounted:
            return False
        old, sizes, self.is_discounted = self.K, lengths(self._spans), wanted
        tiles = [
            t._replace(
                mat=now.mat, factor=t.factor * self._discounts[t.column + 1 : t.row + 1].prod() ** wanted
            )
            for t, now in zip(self._plain_tiles, tiles_of(old.mat).tiles, strict=True)
        ]
        self.K = Block(block_matrix(tiles, sizes, sizes, self.comm))
        old.destroy()
        self._follow_steps()
        return True

    def _follow_steps(self) -> None:
        self.is_shifted = self.is_discounted or any(step.is_shifted for step in self._operators)
        self.solver = TimeSweep(tiles_of(self.K.mat), [Step(step.solver) for step in self._steps])
        self.failures = list(dict.fromkeys(cause for step in self._operators for cause in step.failures))

    @property
    def least_useful_shift(self) -> float:
        return max(_COSTLY_SHIFT * self._is_mixed, *(step.least_useful_shift for step in self._operators))

    def shifted_solver(self, shift: np.ndarray) -> TimeSweep:
        """For K + diag(shift). In a short step the mass outweighs the shift S, so it needs no new set-up.

        There g = K⁻¹S·1 is small, and W = (1 + g)^(-1/2) makes the step's own cycle right for smooth errors.
        """
        steps, own = [], []
        for operator, factor, span in self._each_step():
            if not anywhere(self.comm, shift[span].any()):
                steps.append(Step(operator.solver))
                continue
            if not self._is_mixed:
                gain = np.abs(operator.solver.solve(shift[span] / factor))
                if maxima(self.comm, gain)[0] <= _MILD:
                    steps.append(Step(operator.solver, shift[span], ((1 + gain) ** -0.5).astype(np.float32)))
                    continue
            own.append(operator.shifted_solver(shift[span] / factor))
            steps.append(Step(own[-1], shift[span]))
        return TimeSweep(tiles_of(self.K.mat), steps, own)

    def _sweep_converges(self) -> bool:
        """A cycle that suits each step may not suit the sweep, where the scheme damps no errors."""
        if self.solver.is_factor:
            return True
        units = {step: step.row_unit(step.solver) for step in self._operators}
        row_unit = np.concatenate([np.sqrt(abs(a)) * units[step] for step, a, _ in self._each_step()])
        source = self.compatible(smooth_probe(self.comm, self.size)) * row_unit * ~self.isolated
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
