"""A control problem in the solver's units, and what its policy needs to know of it."""

import math
from functools import cached_property

import numpy as np
from mpi4py import MPI

from pmm_petsc.backend.reductions import anywhere, typical
from pmm_petsc.control.state_equation import StateEquation
from pmm_petsc.control.units import pde_units
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.problem.standard_form import StandardForm

_STIFFNESS_PER_NODE = 1 / 7  # for the Laplacian, stiffness ≈ h⁻²/7
# Flops: a factor's are about 10 × separator³; tens of iterations take 1e6 a state, and 1e10 go unnoticed.
_FACTOR_FLOPS, _ITERATION_FLOPS, _FREE_FLOPS = 10, 1e6, 1e10


class ScaledControl(ScaledProblem):
    def __init__(self, form: StandardForm, equation: StateEquation) -> None:
        super().__init__(form, pde_units(form, equation))
        self.equation, self.states, self.controls = equation, equation.states, equation.controls
        #: Where the equation's rows, and so the adjoint, are in an array of unknowns and rows.
        self.adjoints = slice(self.n + equation.rows.start, self.n + equation.rows.stop)

    def parts(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The entries of the states, the controls and the equation."""
        return values[self.states], values[self.controls], values[self.adjoints]

    @cached_property
    def stiffness(self) -> float:
        """A typical diagonal entry of the state operator over its least eigenvalue."""
        scale = self.scale[self.adjoints] * self.scale[self.states]
        return typical(self.comm, self.equation.K.diagonal() * scale) or 1.0

    @cached_property
    def has_state_bounds(self) -> bool:
        box = self.piecewise[self.states]
        return anywhere(self.comm, np.isfinite(box.lower).any() or np.isfinite(box.upper).any())

    @cached_property
    def least_control_curvature(self) -> float:
        """In units in which the state's share of the reduced Hessian has norm one."""
        return self.comm.allreduce(float(self.curvature[self.controls].min(initial=np.inf)), MPI.MIN)

    def holds_a_state(self, point: Point) -> bool:
        """Whether a bound on a state is in force."""
        return anywhere(self.comm, point.multiplier[self.states].any())

    def factor_is_cheap(self, nodes: int | None = None) -> bool:
        """Whether factorising the Newton matrix costs less than some tens of iterations, as it does in 2D.

        Nested dissection cuts the mesh along separators of states/nodes_across nodes, with a state, a
        control and an adjoint at each. With `nodes`, the question is about a compact part of that size.
        """
        states = self.equation.K.mat.getSize()[0]
        nodes_across = math.sqrt(self.stiffness / _STIFFNESS_PER_NODE)
        separator = 3 * states / nodes_across
        if nodes is not None and states > nodes_across > 1:
            separator *= (nodes / states) ** (1 - math.log(nodes_across, states))
        return bool(_FACTOR_FLOPS * separator**3 < _ITERATION_FLOPS * states + _FREE_FLOPS)
