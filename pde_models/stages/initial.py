"""What comes before the first step. The first state may be affine in the steady controls."""

from numbers import Real

import firedrake as fd
import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.chain import interpolation_matrix
from pde_models.assembly.dirichlet import affine_slopes
from pde_models.assembly.interpolation import interpolation
from pde_models.assembly.layout import merged
from pde_models.forms.parts import by_parts, renamed, unrestricted
from pde_models.forms.spaces import each, parts_of
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.matrix import submatrix, times


class InitialState:
    def __init__(self, problem: TransientControlProblem) -> None:
        self._problem, self.comm = problem, problem.comm
        steady = [control.function for control in problem.controls if problem.is_steady(control.function)]
        self._controls = [fd.Function(unrestricted(u.function_space())) for u in steady]
        self._given = (
            problem.earlier_states[0] if problem.initial is None or problem.is_periodic else problem.initial
        )
        self._is_controlled = bool(problem.initial_controls)
        if self._is_controlled:  # the private controls are zero
            self._given = renamed(self._given, dict(zip(steady, self._controls, strict=True)))
        self._offset = np.zeros(nodal.values(problem.y).size)
        #: Its derivative by the steady controls, if it has one.
        self.matrix = PETSc.Mat()

    def __call__(self, steady: np.ndarray) -> np.ndarray:
        return self._offset + times(self.matrix, steady) if self.matrix else self._offset

    def read(self, kept: np.ndarray, varying: np.ndarray) -> None:
        """From the data as they stand. The masks mark the steady and the other controls that are in x."""
        problem, self._offset = self._problem, self._values()
        older = problem.earlier_states[1:] if problem.initial is None else ()
        #: The states before the first, unless `initial` stands for them too. Then the controls before it.
        self.older = [self._as_it_stands("previous", state) for state in older]
        pairs = zip(each(problem.u), problem.earlier_controls, strict=True)
        controls = [
            np.zeros(nodal.values(u).size) if old is None else self._as_it_stands("previous_control", old)
            for u, old in pairs
            if not problem.is_steady(u)
        ]
        self.controls = np.concatenate([np.empty(0), *controls])[varying]
        if self._is_controlled:
            self.matrix.destroy()
            whole = self._derivative()
            self.matrix = submatrix(whole, np.ones(self._offset.size, bool), kept)
            whole.destroy()

    def _as_it_stands(self, name: str, function: fd.Function) -> np.ndarray:
        nodal.require_finite(name, values := nodal.values(function).copy(), function, self.comm)
        return values

    def _values(self) -> np.ndarray:
        """The state for zero controls."""
        given, V = self._given, unrestricted(self._problem.y.function_space())
        if isinstance(given, fd.Function) and unrestricted(given.function_space()) == V:
            values = nodal.values(given).copy()
        else:
            if isinstance(given, Real):
                given = fd.Constant(np.full(self._problem.y.ufl_shape, float(given)))
            values = interpolation("initial", given, V)()
        nodal.require_finite("the initial state", values, given, self.comm)
        return values

    def _derivative(self) -> PETSc.Mat:
        """The derivative by all unknowns of the steady controls' spaces, as a new matrix."""
        spaces, blocks, heights = [u.function_space() for u in self._controls], [], []
        whole = unrestricted(self._problem.y.function_space())
        for part, V in zip(by_parts(self._given, whole), parts_of(whole), strict=True):
            slopes = zip(affine_slopes("initial", part, self._controls), spaces, strict=True)
            try:
                blocks.append([None if e is None else interpolation_matrix(e, V, U, {}) for e, U in slopes])
            except ValueError as error:
                raise ValueError("a continuous state needs continuous controls in initial") from error
            heights.append(nodal.local_size(V))
        return merged(blocks, heights, list(map(nodal.local_size, spaces)), self.comm)
