"""The rows K·state + B·control = b of a control problem, in the user's units, with an inverse of K."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pmm_petsc.linear.blocks import Block, Breakdown, shared_submatrix, writable_copy, zero_matrix
from pmm_petsc.linear.inverse import OperatorInverse
from pmm_petsc.reductions import anywhere, norms, total, totals
from pmm_petsc.standard_form import StandardForm


def _indexer(mask: np.ndarray) -> slice | np.ndarray:
    """A slice where the entries are contiguous, since that gives views rather than copies."""
    index = np.flatnonzero(mask)
    if index.size == 0:
        return slice(0, 0)
    return slice(int(index[0]), int(index[-1]) + 1) if index[-1] - index[0] + 1 == index.size else index


class StateEquation:
    """Depends on the matrices alone, so it lasts from one solve to the next."""

    @PETSc.Log.EventDecorator("PMMStateSetUp")
    def __init__(self, form: StandardForm, prefix: str) -> None:
        assert form.states is not None and form.weights is not None
        self.comm, self.prefix = form.comm, prefix
        self._form, self._is_state = form, form.states
        self.states, self.controls = _indexer(form.states), _indexer(~form.states)
        self._weights = form.weights[self.states]
        self._every_row = np.ones(self._weights.size, dtype=bool)
        self._random = np.random.default_rng(form.comm.rank)

        self.B = Block(shared_submatrix(form.G, self._every_row, ~form.states))
        K = Block(shared_submatrix(form.G, self._every_row, form.states, form.state_block_size))
        probe = self._random.standard_normal(self._weights.size)
        product = K.times(probe)
        size, skew = norms(self.comm, product, product - K.transpose_times(probe))
        self.symmetric = bool(skew <= 1e-12 * size)
        self.K = K
        if self._annihilates_a_constant():
            self._shift_off_null_space()

        # The response to a smooth control gives the sizes by which the problem is scaled.
        control = self._random.uniform(0.9, 1.1, self.B.shape[1])
        source = self.B.times(control)
        if total(self.comm, source @ source) == 0:
            source = self._weights.copy()
        self.inverse, response = self._invert(source)
        state_size, control_size, energy = totals(
            self.comm,
            self._weights @ response**2,
            form.weights[self.controls] @ control**2,
            abs(response @ source),
        )
        self.response = response
        self.control_gain = float(np.sqrt(state_size / (control_size or 1.0)))  # about ‖K⁻¹B‖
        self.source_gain = float(state_size / energy) if energy else 1.0  # about ‖K⁻¹‖

    def _invert(self, source: np.ndarray) -> tuple[OperatorInverse, np.ndarray]:
        """An inverse that is seen to work on a source, and its solution for that source."""
        if found := self._tested_inverse(source):
            return found
        self._shift_off_null_space()
        if found := self._tested_inverse(source):
            return found
        self.K.destroy()
        self.B.destroy()
        raise ValueError(
            "the state operator, A[:, states], yields neither to multigrid nor to a factorisation"
        )

    def _tested_inverse(self, source: np.ndarray) -> tuple[OperatorInverse, np.ndarray] | None:
        """Try geometric multigrid on K as it is now, then algebraic multigrid, and then a factorisation."""
        cycles = [(self._form.prolongations, False)] if self._form.prolongations else []
        cycles.append(((), False))
        if anywhere(self.comm, not self.K.diagonal().all()):
            cycles.clear()  # a sweep would raise on one rank alone, and hypre's error flag would stay set
        for prolongations, exact in (*cycles, ((), True)):
            with suppress(Breakdown):
                block = Block(self.K.mat, owned=False)
                inverse = OperatorInverse(
                    block, self.prefix, symmetric=self.symmetric, exact=exact, prolongations=prolongations
                )
                solution = inverse.tested_solve(source, np.sqrt(self._weights))
                if solution is not None:
                    return inverse, solution
                inverse.destroy()
        return None

    def _annihilates_a_constant(self) -> bool:
        size = self._form.state_block_size
        diagonal = self.K.diagonal()
        for component in range(size):
            constant = (np.arange(diagonal.size) % size == component).astype(float)
            image, reference = norms(self.comm, self.K.times(constant), diagonal)
            if image <= 1e-13 * reference:
                return True
        return False

    def _shift_off_null_space(self) -> None:
        """Add a multiple of the lumped mass to K, near its least eigenvalue that is not zero."""
        shared, self.K = self.K, Block(writable_copy(self.K.mat))
        shared.destroy()
        diagonal, weights = self.K.diagonal(), self._weights
        stiffness, volume, signed = totals(self.comm, np.abs(diagonal).sum(), weights.sum(), diagonal.sum())
        sign = -1.0 if signed < 0 else 1.0
        least_shift = 1e-9 * (stiffness or 1.0) / volume
        self.K.set_diagonal(diagonal + sign * least_shift * weights)
        inverse = OperatorInverse(Block(self.K.mat, owned=False), self.prefix, symmetric=True, exact=False)
        mode = self._random.standard_normal(weights.size)
        for _ in range(2):
            mode = self._without_mean(inverse.solve(weights * self._without_mean(mode)))
        inverse.destroy()
        energy, size = totals(self.comm, mode @ self.K.times(mode), weights @ mode**2)
        shift = abs(energy) / size / 2 if 0 < size < np.inf else 0.0
        self.K.set_diagonal(diagonal + sign * max(shift, 100 * least_shift) * weights)

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        size = self._form.state_block_size
        nodal, weights = values.reshape(-1, size), self._weights.reshape(-1, size)
        sums = totals(self.comm, *(weights * nodal).sum(axis=0), *weights.sum(axis=0))
        return (nodal - sums[:size] / sums[size:]).ravel()

    def _hessian_block(self, mask: np.ndarray) -> Block:
        Q = self._form.Q
        return Block(
            zero_matrix(int(mask.sum()), self.comm) if Q is None else shared_submatrix(Q, mask, mask)
        )

    def state_hessian(self) -> Block:
        return self._hessian_block(self._is_state)

    def control_hessian(self) -> Block:
        return self._hessian_block(~self._is_state)

    @cached_property
    def control_is_like_a_mass(self) -> bool:
        hessian = self.control_hessian()
        answer = hessian.is_like_a_mass(hessian.times(np.ones(hessian.shape[0])))
        hessian.destroy()
        return answer

    @cached_property
    def B_squared(self) -> Block:
        return self.B.mapped(np.square)

    def destroy(self) -> None:
        self.inverse.destroy()
        self.K.destroy()
        self.B.destroy()
        if "B_squared" in vars(self):
            self.B_squared.destroy()
