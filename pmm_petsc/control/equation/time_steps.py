"""A state operator that is block lower triangular, but for the corner of a cycle."""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from itertools import compress, groupby

import numpy as np

from pmm_petsc.backend.matrix import Block, as_aij, borrowed, submatrix
from pmm_petsc.backend.reductions import maxima
from pmm_petsc.backend.tiles import Tile, block_matrix, lengths, tiles_of
from pmm_petsc.control.equation.growth import MILD_GROWTH, growth
from pmm_petsc.control.equation.operator import Operator, StateOperator, StateSpace, smooth_probe
from pmm_petsc.control.equation.state_solver import StateSolver, converges
from pmm_petsc.control.equation.time_sweep import CyclicSweep, Step, TimeSweep
from pmm_petsc.problem.structure import Entries, fields_of

_MILD = 1.0  # of a shift over a step's operator, up to which the unshifted cycle will do
_SMALL_SYSTEM = 10_000  # unknowns of a mixed step, whose one factor then serves far quicker than GMRES
_FEW_MATRICES = 16  # of steps, up to which each gets a set-up of its own
_MOST_DISCOUNTS = 8  # each takes away the growth by up to 1e100, or one more burst of it
_COSTLY_SHIFT = 100  # `least_useful_shift` where each step would need a set-up of its own


class SteppedOperator(Operator):
    """Steps with the same matrix share one `StateOperator`, and so its analysis and its set-up.

    Where there are many matrices, a step borrows that of an earlier one which is near enough.
    """

    symmetric = False
    _steps: list[StateOperator]
    _lenders: list[int]

    def __init__(self, K: Block, space: StateSpace, finer: SteppedOperator | None = None) -> None:
        tiling = tiles_of(K.mat)
        self._diagonal, first = [tile for tile in tiling.tiles if tile.row == tile.column], tiling.rows[0]
        parts, weights = [part._replace(mask=part.mask[first]) for part in space.parts], space.weights
        size = self._diagonal[0].mat.getSize()[0]
        if len(parts) > 1 and space.first_solver != "user" and size <= _SMALL_SYSTEM:
            space = space._replace(first_solver="mumps")
        self._space, self._spans = space._replace(parts=parts), tiling.rows
        self._factors, self._operators = [tile.factor for tile in self._diagonal], list[StateOperator]()
        with K, ExitStack() as on_failure:
            on_failure.callback(K.destroy)
            on_failure.callback(self._free_steps)
            self._find_steps(finer)
            on_failure.pop_all()
            super().__init__(self._with_own_steps([t for t in tiling.tiles if t.row >= t.column]))
            corner = [t._replace(mat=copy.copy(t.mat)) for t in tiling.tiles if t.row < t.column]
        #: The sum of all blocks of each cycle, unless K leaves them open.
        self._means: list[StateOperator] = []
        # Each step but the first of a scenario is joined to an earlier one.
        self.scenarios = len(self._spans) - len(
            {t.row for t in tiles_of(self.K.mat).tiles if t.row > t.column}
        )
        self._is_open, self._reach = bool(corner), len(self._spans)
        self.isolated = np.concatenate([step.isolated for step in self._steps])
        self._is_mixed, self._plain_tiles, self._discounts = (
            len(parts) > 1,
            tiles_of(self.K.mat).tiles,
            np.ones(1),
        )
        self._follow_steps()
        if finer is not None:
            self._close(corner, finer)
            return
        probe = self._random.standard_normal(self.size)
        self.isolated &= np.isclose(self.K.times(probe), self.K.diagonal() * probe, atol=0, rtol=1e-14)
        self._find_discounts(fields_of(parts), weights[first])
        if not self._sweep_converges():
            self.take_sturdier_solver("its sweep through time does not converge")
        self._close(corner, None)

    def _close(self, corner: list[Tile], finer: SteppedOperator | None) -> None:
        """Take in a cycle's corner, which it frees, if the sweeps then converge.

        They do not where the state grows, resonates, or keeps any level. K then stays open, as if shifted.
        """
        if corner and not (self.is_discounted or any(step.is_shifted for step in self._operators)):
            opened, (size, *_) = self.K, lengths(self._spans)
            tiles = [*tiles_of(opened.mat).tiles, *corner]
            self._find_means(tiles, finer)
            if len(self._means) == self.scenarios and not any(mean.is_shifted for mean in self._means):
                self.K, self._is_open = self._with_own_steps(tiles), False
                self._follow_steps()
                assert isinstance(self.solver, CyclicSweep)
                first = self._means[0]
                self.solver.fit_reach(first.compatible(smooth_probe(self.comm, size)) * ~first.isolated)
                self._reach, self._is_open = self.solver.reach, not (finer or self._sweep_converges())
                self.K, opened = (opened, self.K) if self._is_open else (self.K, opened)
                opened.destroy()
                self._follow_steps()
        for tile in corner:
            tile.mat.destroy()

    def _find_means(self, tiles: list[Tile], finer: SteppedOperator | None) -> None:
        """Cycles with the same blocks share one."""
        size, period, known = (
            self._spans[0].stop,
            len(self._spans) // self.scenarios,
            dict[tuple, StateOperator](),
        )
        space = self._space._replace(weights=self._space.weights[self._spans[0]], factory=None)
        space = space._replace(first_solver=space.first_solver.replace("user", "multigrid"))
        with suppress(ValueError):  # on every rank, if one has no inverse
            for number, cycle in groupby(sorted(tiles, key=lambda t: t[:2]), lambda t: t.row // period):
                own = [tile._replace(row=0, column=0) for tile in cycle]
                if (key := tuple((tile.mat.handle, tile.factor) for tile in own)) not in known:
                    summed = Block(as_aij(block_matrix(own, [size], [size], self.comm)))
                    known[key] = StateOperator(summed, space, finer._means[number] if finer else None)
                self._means.append(known[key])

    def _sweep(self, steps: list[Step], own: list[StateSolver], shift: np.ndarray | None = None) -> TimeSweep:
        if not self._means or self._is_open:
            return TimeSweep(tiles_of(self.K.mat), steps, own)
        means = [mean.solver for mean in self._means]
        if shift is not None:
            sums = shift.reshape(len(means), len(steps) // len(means), self._spans[0].stop).sum(axis=1)
            means = list(map(StateOperator.shifted_solver, self._means, sums))
            own += means
        return CyclicSweep(tiles_of(self.K.mat), steps, own, means, self._reach)

    def _find_steps(self, finer: SteppedOperator | None) -> None:
        may_borrow = len({tile.mat.handle for tile in self._diagonal}) > _FEW_MATRICES
        self._steps, self._lenders, first_use = [], [], dict[int, int]()
        for step, _, mat, _ in self._diagonal:
            if mat.handle not in first_use:
                with borrowed(mat) as own:
                    borrows = not finer and may_borrow and step > 0 and self._steps[-1].serves(own)
                first_use[mat.handle] = (
                    finer._lenders[step] if finer else self._lenders[-1] if borrows else step
                )
            self._lenders.append(lender := first_use[mat.handle])
            self._steps.append(self._steps[lender] if lender < step else self._new_step(step, finer))

    def _new_step(self, step: int, finer: SteppedOperator | None = None) -> StateOperator:
        space = self._space._replace(weights=self._space.weights[self._spans[step]])
        K = Block(copy.copy(self._diagonal[step].mat))
        self._operators.append(StateOperator(K, space, finer._steps[step] if finer else None))
        return self._operators[-1]

    def _borrows(self, step: int) -> bool:
        return bool(self._diagonal[step].mat != self._diagonal[self._lenders[step]].mat)

    def _with_own_steps(self, tiles: Sequence[Tile]) -> Block:
        """A singular step has a copy with a shift."""
        own = (t.row == t.column and not self._borrows(t.row) for t in tiles)
        tiles = [
            t._replace(mat=self._steps[t.row].K.mat) if o else t for t, o in zip(tiles, own, strict=True)
        ]
        sizes = lengths(self._spans)
        return Block(block_matrix(tiles, sizes, sizes, tiles[0].mat.comm.tompi4py()))

    @property
    def is_multilevel(self) -> bool:
        operators = [*self._operators, *self._means]
        return self.growth == 1 and not self._is_open and all(step.is_multilevel for step in operators)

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
        self.is_shifted = (
            self.is_discounted or self._is_open or any(step.is_shifted for step in self._operators)
        )
        self.solver = self._sweep(self._plain_steps(), [])
        self.failures = list(dict.fromkeys(cause for step in self._operators for cause in step.failures))

    def _plain_steps(self) -> list[Step]:
        return [Step(step.solver, is_borrowed=self._borrows(k)) for k, step in enumerate(self._steps)]

    def part(self, steps: np.ndarray) -> tuple[Block, TimeSweep]:
        """A new block for the marked steps, which nothing joins to the others, and a sweep through them."""
        mask = steps.repeat(self._spans[0].stop)
        K = Block(submatrix(self.K.mat, mask, mask))
        chosen = list(compress(self._plain_steps(), steps))
        if not self._means or self._is_open:
            return K, TimeSweep(tiles_of(K.mat), chosen)
        means = [mean.solver for mean in compress(self._means, steps[:: steps.size // self.scenarios])]
        return K, CyclicSweep(tiles_of(K.mat), chosen, (), means, self._reach)

    @property
    def least_useful_shift(self) -> float:
        if self.scenarios > 1:  # the control joins them, which no diagonal can match
            return math.inf
        return max(_COSTLY_SHIFT * self._is_mixed, *(step.least_useful_shift for step in self._operators))

    def shifted_solver(self, shift: np.ndarray) -> TimeSweep:
        """For K + diag(shift). In a short step the mass outweighs the shift S, so it needs no new set-up.

        There g = K⁻¹S·1 is small, and W = (1 + g)^(-1/2) makes the step's own cycle right for smooth errors.
        """
        steps, own = self._plain_steps(), []
        sizes = maxima(self.comm, *(np.abs(shift[span]) for span in self._spans))
        shifted = [(k, *each) for k, each in enumerate(self._each_step()) if sizes[k]]
        gains = np.zeros(shift.size, np.float32)
        for _, operator, factor, span in shifted:
            gains[span] = np.inf if self._is_mixed else np.abs(operator.solver.solve(shift[span] / factor))
        largest = maxima(self.comm, *(gains[span] for span in self._spans))
        for k, operator, factor, span in shifted:
            if largest[k] <= _MILD:
                steps[k] = steps[k]._replace(shift=shift[span], damping=(1 + gains[span]) ** -0.5)
            else:
                own.append(operator.shifted_solver(shift[span] / factor))
                steps[k] = steps[k]._replace(solver=own[-1], shift=shift[span])
        return self._sweep(steps, own, shift)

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
        return self._is_open or any(step.is_singular for step in self._operators)

    def take_sturdier_solver(self, cause: str) -> bool:
        changed = False
        while self._stop_borrowing() or any([step.take_sturdier_solver(cause) for step in self._operators]):
            self._follow_steps()
            changed, cause = True, "its sweep through time does not converge"
            if self._sweep_converges():
                break
        return changed

    def _stop_borrowing(self) -> bool:
        borrowers = list(filter(self._borrows, range(len(self._steps))))
        for step in borrowers:
            self._steps[step], self._lenders[step] = self._new_step(step), step
        return bool(borrowers)

    def compatible(self, density: np.ndarray) -> np.ndarray:
        return np.concatenate([step.compatible(density[span]) for step, _, span in self._each_step()])

    def pivots(self) -> np.ndarray:
        pivots = {step: step.pivots() for step in self._operators}
        return np.concatenate([factor * pivots[step] for step, factor, _ in self._each_step()])

    def destroy(self) -> None:
        super().destroy()
        self._free_steps()
        for mean in dict.fromkeys(self._means):
            mean.destroy()

    def _free_steps(self) -> None:
        while self._operators:
            self._operators.pop().destroy()
