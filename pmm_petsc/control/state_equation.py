"""The rows K·state + B·control = b of a control problem, in the user's units, with an inverse of K."""

from functools import cached_property

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.matrix import Block, borrowed, shared_submatrix, writable_copy, zero_matrix
from pmm_petsc.backend.reductions import NEGLIGIBLE, norms, total, totals
from pmm_petsc.control.state_solver import MatrixSolver, StateSolver, working_solver
from pmm_petsc.problem.standard_form import StandardForm

_SMOOTH = 0.9, 1.1  # a smooth control, with enough noise that no response cancels
_SINGULAR = 1e-13  # the image of a null vector, beside K's diagonal, is no more than round-off
_TRIAL_SHIFT, _LEAST_SHIFT = 1e-9, 1e-7  # of K's diagonal: just enough for multigrid, and for a factor


class StateEquation:
    """Depends on the matrices alone, so it lasts from one solve to the next."""

    @PETSc.Log.EventDecorator("PMMStateSetUp")
    def __init__(self, form: StandardForm, prefix: str) -> None:
        assert form.structure is not None and form.weights is not None
        self.comm, self.prefix, self._Q, self.structure = form.comm, prefix, form.Q, form.structure
        self.is_state, self.rows = self.structure.is_state, self.structure.equation
        self.states, self.controls = self.structure.states, self.structure.controls
        self.weights, self._weights = form.weights, form.weights[self.states]
        self.size = self._weights.size
        self._random = np.random.default_rng(form.comm.rank)

        in_equation = np.zeros(form.rows.kink.size, dtype=bool)
        in_equation[self.rows] = True
        self.B = Block(shared_submatrix(form.G, in_equation, ~self.is_state))
        K = Block(shared_submatrix(form.G, in_equation, self.is_state, self.structure.block_size))
        probe = self._random.standard_normal(self._weights.size)
        product = K.times(probe)
        size, skew = norms(self.comm, product, product - K.transpose_times(probe))
        self.symmetric = bool(skew <= NEGLIGIBLE * size)
        self.K = K
        if self._annihilates_a_constant():
            self._shift_off_null_space()

        # The response to a smooth control gives the sizes by which the problem is scaled.
        control = self._random.uniform(*_SMOOTH, self.B.shape[1])
        source = self.B.times(control)
        if total(self.comm, source @ source) == 0:
            source = self._weights.copy()
        solver, response = self._invert(source)
        self.solver: StateSolver = solver
        #: Those that the solver's multigrid uses.
        self.prolongations = solver.prolongations
        state_size, control_size, energy = totals(
            self.comm,
            self._weights @ response**2,
            form.weights[self.controls] @ control**2,
            abs(response @ source),
        )
        self.response = response
        self.control_gain = float(np.sqrt(state_size / (control_size or 1.0)))  # about ‖K⁻¹B‖
        self.source_gain = float(state_size / energy) if energy else 1.0  # about ‖K⁻¹‖

    def _invert(self, source: np.ndarray) -> tuple[MatrixSolver, np.ndarray]:
        """A solver that is seen to work on a source, and its solution for that source."""
        arguments = self.prefix, self.symmetric, self.structure.prolongations, source, self._weights
        if found := working_solver(self.K, *arguments):
            return found
        self._shift_off_null_space()
        if found := working_solver(self.K, *arguments):
            return found
        self.K.destroy()
        self.B.destroy()
        raise ValueError("the state operator, A[:, states], yields neither to multigrid nor to LU")

    def _annihilates_a_constant(self) -> bool:
        diagonal = self.K.diagonal()
        for field in self.structure.state_fields:
            constant = np.zeros(self.size)
            constant[field] = 1.0
            image, reference = norms(self.comm, self.K.times(constant), diagonal)
            if image <= _SINGULAR * reference:
                return True
        return False

    def _shift_off_null_space(self) -> None:
        """Add a multiple of the lumped mass to K, near its least eigenvalue that is not zero."""
        shared, self.K = self.K, Block(writable_copy(self.K.mat))
        shared.destroy()
        diagonal, weights = self.K.diagonal(), self._weights
        stiffness, volume, signed = totals(self.comm, np.abs(diagonal).sum(), weights.sum(), diagonal.sum())
        sign = -1.0 if signed < 0 else 1.0
        unit = (stiffness or 1.0) / volume
        self.K.set_diagonal(diagonal + sign * _TRIAL_SHIFT * unit * weights)
        inverse = MatrixSolver(borrowed(self.K.mat), self.prefix, symmetric=True, is_factor=False)
        mode = self._random.standard_normal(weights.size)
        for _ in range(2):
            mode = self._without_mean(inverse.solve(weights * self._without_mean(mode)))
        inverse.destroy()
        energy, size = totals(self.comm, mode @ self.K.times(mode), weights @ mode**2)
        shift = abs(energy) / size / 2 if 0 < size < np.inf else 0.0
        self.K.set_diagonal(diagonal + sign * max(shift, _LEAST_SHIFT * unit) * weights)

    def _without_mean(self, values: np.ndarray) -> np.ndarray:
        centred = values.copy()
        for field in self.structure.state_fields:
            weights = self._weights[field]
            integral, volume = totals(self.comm, weights @ values[field], weights.sum())
            centred[field] -= integral / volume
        return centred

    def _hessian_block(self, mask: np.ndarray) -> Block:
        Q = self._Q
        return Block(
            zero_matrix(int(mask.sum()), self.comm) if Q is None else shared_submatrix(Q, mask, mask)
        )

    def state_hessian(self) -> Block:
        return self._hessian_block(self.is_state)

    def control_hessian(self) -> Block:
        return self._hessian_block(~self.is_state)

    @cached_property
    def control_is_like_a_mass(self) -> bool:
        hessian = self.control_hessian()
        answer = hessian.is_like_a_mass(hessian.times(np.ones(hessian.shape[0])))
        hessian.destroy()
        return answer

    def destroy(self) -> None:
        self.solver.destroy()
        self.K.destroy()
        self.B.destroy()
