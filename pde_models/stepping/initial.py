"""The first state, which may be affine in the steady controls."""

from numbers import Real

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.chain import interpolation_matrix
from pde_models.assembly.dirichlet import affine_slopes
from pde_models.assembly.interpolation import interpolation
from pde_models.assembly.layout import merged
from pde_models.forms.parts import aliases, by_parts, unrestricted
from pde_models.forms.spaces import parts_of
from pde_models.transient import TransientControlProblem


class InitialState:
    """It reads the data as they stand."""

    def __init__(self, problem: TransientControlProblem) -> None:
        self._problem, self.comm = problem, problem.comm
        steady = [control.function for control in problem.controls if problem.is_steady(control.function)]
        self._controls = [fd.Function(unrestricted(u.function_space())) for u in steady]
        self._given = problem.previous if problem.initial is None else problem.initial
        self.is_controlled = bool(problem.outside_equation)
        if self.is_controlled:  # the private controls are zero
            private = dict(zip(steady, self._controls, strict=True))
            private |= {
                a: ufl.replace(e, private) for u in steady for a, e in aliases(u, self._given).items()
            }
            self._given = ufl.replace(self._given, private)

    def offset(self) -> np.ndarray:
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

    def matrix(self) -> PETSc.Mat:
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
