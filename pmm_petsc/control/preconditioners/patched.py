"""Sweeps through time that know nothing of the contact set, and an exact solve round that set.

A state on its bound has a weight without limit, by which a sweep would magnify its own error. So the sweeps
get no such weights. A head start on the patch leaves them no residual where the weights count, and a solve
there after each pair of sweeps puts the state back on its bound.
"""

import numpy as np

from pmm_petsc.backend.factor import bulk
from pmm_petsc.backend.ksp import Breakdown, OutOfMemory
from pmm_petsc.backend.matrix import Block
from pmm_petsc.backend.tiles import block_matrix, lengths, stored_entries, tiles_of
from pmm_petsc.control.preconditioners.patch import ContactPatch, neighbours, without_controls
from pmm_petsc.control.preconditioners.triangular import Triangular
from pmm_petsc.linear.system import NewtonSystem

# The cap on `orbit`, at 64² × 64 and 16³ × 32, set all of these.
_STIFF, _FELT = 4.0, 0.5  # Σ that puts a state in the patch, and the most that the sweeps get, where H is one
_LAYERS, _SHARE = 6, 0.07  # the most of neighbours; beyond the first, up to this share of the states
# Flops of a factor: over the square of the patch's states, and for a step over the cube of its separator.
_PATCH_FLOPS, _STEP_FLOPS = 20, 270
_OVERHEAD_FLOPS = 2e5  # what the many small factors of `stepwise` cost beyond those, for each state


class Patched(Triangular):
    description = "triangular: a state and an adjoint solve, and a factor round the contact set"
    takes_weights = True

    @classmethod
    def label(cls) -> str:
        return "triangular with a patch"

    def __init__(self, system: NewtonSystem, prefix: str) -> None:
        super().__init__(system, prefix)
        K, comm = tiles_of(self.model.K.mat), self.problem.comm
        own, sizes = [tile for tile in K.tiles if tile.row == tile.column], lengths(K.rows)
        self._within_steps: Block = self.keep("steps", Block(block_matrix(own, sizes, sizes, comm)))
        self._patch = self.keep("contact set", ContactPatch(self.problem, prefix))

    def _layers(self, contact: np.ndarray) -> list[np.ndarray]:
        """In space alone, as one step in time already reaches over many cells."""
        problem, K, B = self.problem, self._within_steps, self.model.B
        states, step = K.mat.getSize()[0], tiles_of(K.mat).tiles[0].mat
        layers = [contact, contact | neighbours(K.times, contact)]
        if self.model.has_actuators or problem.count(without_controls(B, contact)):
            raise Breakdown("the contact set has no controls of its own")
        by_steps = _STEP_FLOPS * bulk(step) * stored_entries(step) * len(tiles_of(K.mat).rows)
        if _PATCH_FLOPS * problem.count(layers[-1]) ** 2 > by_steps + _OVERHEAD_FLOPS * states:
            raise Breakdown("the contact set is so wide that a factor of each step is quicker")
        while len(layers) <= _LAYERS:
            if problem.count(wider := layers[-1] | neighbours(K.times, layers[-1])) > _SHARE * states:
                break
            layers.append(wider)
        return layers

    def _added_diagonal(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        on_states, on_controls, on_rows = super()._added_diagonal()
        most = (self.system.proximal + _FELT) / self.problem.scale[self.problem.states] ** 2
        return np.minimum(on_states, most, out=on_states), on_controls, on_rows

    def _refresh(self) -> bool:
        problem, is_stiff = self.problem, self._diagonal > self.system.proximal + _STIFF
        in_contact, steered = (
            is_stiff[problem.states],
            neighbours(self.model.B.times, ~is_stiff[problem.controls]),
        )
        # Then only earlier controls can move those states, and the patch does not reach back to them.
        if problem.count(in_contact & ~steered) > problem.count(in_contact & steered):
            raise Breakdown("the controls under most of the contact set are held")
        try:
            self._patch.cover(in_contact, self._diagonal, self._layers)
        except OutOfMemory as cause:  # the factors of single steps may still fit
            raise Breakdown(str(cause)) from cause
        return super()._refresh() or self._patch.is_in_use

    def solve_locally(self, residual: np.ndarray) -> np.ndarray | None:
        is_enough = self._patch.is_in_use and not self.problem.further_rows
        return self._near_the_residual(residual, self._patch) if is_enough else None

    def head_start(self, rhs: np.ndarray) -> np.ndarray | None:
        return self._patch.solve(rhs) if self._patch.is_in_use else None

    def _solve(self, residual: np.ndarray, out: np.ndarray) -> None:
        super()._solve(residual, out)
        self._patch.correct(residual, out)
