"""The rows K·state + B·control = b of a control problem, in the user's units, with a solver for K."""

from functools import cached_property

import numpy as np

from pmm_petsc.backend.bordered import column_counts, dense_count
from pmm_petsc.backend.matrix import Block, shared_submatrix, times, zero_matrix
from pmm_petsc.backend.reductions import anywhere, totals
from pmm_petsc.control.equation.operator import Operator, StateOperator
from pmm_petsc.control.equation.state_solver import StateSolver
from pmm_petsc.control.equation.time_steps import SteppedOperator
from pmm_petsc.problem.standard_form import StandardForm

_FEW_CONTROLS = 1000  # a field with no more unknowns than this may be one of actuators


class StateEquation:
    """Also holds the blocks of Q: H on the states and C on the controls."""

    def __init__(self, form: StandardForm, prefix: str, first_solver: str) -> None:
        assert form.structure is not None and form.weights is not None
        self.comm, self.prefix, self.Q, self.structure = form.comm, prefix, form.Q, form.structure
        self.is_state, self.rows = self.structure.is_state, self.structure.equation
        self.states, self.controls = self.structure.states, self.structure.controls
        self.weights, parts = form.weights, self.structure.parts

        in_equation = np.zeros(form.rows.kink.size, dtype=bool)
        in_equation[self.rows] = True
        block_size = parts[0].block_size if len(parts) == 1 else 1
        K = Block(shared_submatrix(form.G, in_equation, self.is_state, block_size))
        kind = StateOperator if self.structure.steps is None else SteppedOperator
        known = parts, form.weights[self.states], self.structure.state_solver, prefix, first_solver
        self.operator: Operator = kind(K, *known)
        self.size = self.operator.size
        self.B = Block(shared_submatrix(form.G, in_equation, ~self.is_state))
        self.H, self.C = self._hessian_block(self.is_state), self._hessian_block(~self.is_state)

    @property
    def K(self) -> Block:
        return self.operator.K

    @property
    def solver(self) -> StateSolver:
        return self.operator.solver

    @property
    def elliptic(self) -> StateOperator | None:
        """K, if it is one elliptic operator, whose matrix other multigrid cycles can be built from."""
        operator = self.operator
        return operator if isinstance(operator, StateOperator) and operator.is_single else None

    @cached_property
    def control_is_like_a_mass(self) -> bool:
        return self.C.is_like_a_mass(self.C.times(np.ones(self.C.shape[0])))

    @cached_property
    def has_actuators(self) -> bool:
        """Whether some controls act on much of the mesh at once, so that B C⁻¹ B' cannot be lumped."""
        sizes = totals(
            self.comm, *(self.weights[self.controls][f].size for f in self.structure.control_fields)
        )
        if sizes.min() > _FEW_CONTROLS:
            return False
        return anywhere(self.comm, (column_counts(self.B) > dense_count(self.K.mat.getSize()[0])).any())

    def _hessian_block(self, mask: np.ndarray) -> Block:
        Q = self.Q
        return Block(
            zero_matrix(int(mask.sum()), self.comm) if Q is None else shared_submatrix(Q, mask, mask)
        )

    @cached_property
    def has_cross_terms(self) -> bool:
        """Whether Q couples the states to the controls."""
        control = np.zeros(self.weights.size)
        control[self.controls] = self.operator.smooth_probe(self.C.shape[0])
        return self.Q is not None and anywhere(self.comm, times(self.Q, control)[self.states].any())

    def destroy(self) -> None:
        for part in (self.operator, self.B, self.H, self.C):
            part.destroy()
