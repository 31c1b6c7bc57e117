"""Measures residuals by the errors of state, adjoint and control that they stand for.

The residuals' own L² norms grow like h⁻², and so would ask more of each finer mesh. One cycle each for the
state and the adjoint gives an estimate that steers the solve. The last check does not rely on it.
"""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import norms, total
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.stopping.errors import (
    BOUND_PER_TOLERANCE,
    ControlErrors,
    Corrections,
    Sizes,
    control_errors,
    point_sizes,
)
from pmm_petsc.control.stopping.repair import RowRepair
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.problem.scaled import Products
from pmm_petsc.result import Residuals

_CONTACT_CYCLES = 3  # the largest violation of a state bound is a small difference, which one would blur
_NEARLY = 10  # times the tolerance
#: Solves with the scaled K or K', and also returns the norm of the residual that it is seen to leave.
Solve: TypeAlias = Callable[[np.ndarray], tuple[np.ndarray, float]]


class ReducedTest:
    def __init__(self, problem: ScaledControl) -> None:
        self.problem, self.repair = problem, RowRepair(problem)

    @PETSc.Log.EventDecorator("PMMResiduals")
    def __call__(self, point: Point) -> Assessment:
        products, primal, dual = self.problem.residuals(point)
        corrections = self.corrections(primal, dual)
        errors = control_errors(self.problem, point, corrections, self.repair)
        sizes = point_sizes(self.problem, point, products, corrections)
        return self.assessment(point, self.objective(point, products), errors, sizes)

    def nearly_passes(
        self, point: Point, products: Products, corrections: Corrections, tolerance: float
    ) -> bool:
        """As an earlier answer does, whose state the last check has corrected."""
        sizes = point_sizes(self.problem, point, products, corrections)
        if relative(norms(self.problem.comm, corrections.state)[0], sizes.state) > tolerance:
            return False  # the usual case, which needs no bound
        errors = control_errors(self.problem, point, corrections, self.repair)
        return (
            self.assessment(point, self.objective(point, products), errors, sizes).error
            <= _NEARLY * tolerance
        )

    def corrections(
        self,
        primal: np.ndarray,
        dual: np.ndarray,
        state_solve: Solve | None = None,
        adjoint_solve: Solve | None = None,
    ) -> Corrections:
        """ε = −K⁻¹·primal, and the adjoint that clears dual + θQε off the states. Overwrites `dual`."""
        problem, model = self.problem, self.problem.model
        _, scale_controls, scale_rows = problem.parts(problem.scale)
        rhs = -primal[model.rows]
        state, state_doubt = state_solve(rhs) if state_solve else (self._state_error(rhs), 0.0)
        whole = np.zeros(problem.n)
        whole[problem.states] = state
        hessian_state = problem.hessian_times(whole)
        rows = primal[model.size :] + problem.further_values(whole)
        dual += np.multiply(hessian_state, problem.feedback, out=whole)
        rhs = -dual[problem.states]
        adjoint, adjoint_doubt = adjoint_solve(rhs) if adjoint_solve else (problem.adjoint_cycle(rhs), 0.0)
        gradient = model.B.transpose_times(scale_rows * adjoint)
        gradient *= scale_controls
        gradient += dual[problem.controls]
        return Corrections(state, hessian_state, adjoint, gradient, rows, (state_doubt, adjoint_doubt))

    def _state_error(self, rhs: np.ndarray) -> np.ndarray:
        problem = self.problem
        error = problem.state_cycle(rhs)
        for _ in range(
            _CONTACT_CYCLES - 1 if problem.has_state_bounds and not problem.model.solver.is_factor else 0
        ):
            residual = np.empty_like(error)
            problem.state_operator(error, residual)
            error += problem.state_cycle(np.subtract(rhs, residual, out=residual))
        return error

    def objective(self, point: Point, products: Products) -> float:
        problem, x = self.problem, point.value[self.problem.x]
        nonsmooth = slice(problem.first_nonsmooth, problem.n)
        l1 = problem.piecewise[nonsmooth](x[nonsmooth]).sum()
        losses = problem.piecewise[problem.further](products.Gx[problem.model.size :]).sum()
        return total(problem.comm, problem.c @ x + x @ products.Qx / 2 + l1 + losses)

    def assessment(self, point: Point, objective: float, errors: ControlErrors, sizes: Sizes) -> Assessment:
        # A control that is still zero is judged by the step that its gradient asks for.
        step = errors.gradient / (1 + self.problem.largest_curvature)
        residuals = (
            relative(errors.state, sizes.state),
            max(relative(errors.least_gradient, sizes.gradient), relative(errors.adjoint, sizes.adjoint)),
            errors.gap and errors.gap / max(sizes.decrease, step * errors.gradient, np.finfo(float).tiny),
        )
        control = 0.0
        if self.problem.is_strongly_convex and errors.bound > 0:
            least_size = step * math.sqrt(self.problem.weakest_curvature)
            control = (
                min(errors.bound, errors.energy / least_size) if sizes.control < least_size else errors.bound
            )
        if not math.isfinite(objective + errors.state + errors.adjoint + errors.gradient):
            residuals, control = (math.inf,) * 3, math.inf
        return Assessment(
            point,
            Residuals(*map(float, residuals)),
            objective,
            float(errors.state),
            float(errors.gradient),
            control_error=float(control) / BOUND_PER_TOLERANCE,
        )

    def destroy(self) -> None:
        pass


def relative(error: float, size: float) -> float:
    return error and error / max(size, error)
