"""The stopping test: how far a point is from optimal, relative to the terms that each error is made of."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from pmm_petsc.piecewise import Point
from pmm_petsc.reductions import maxima, norms, total, totals
from pmm_petsc.result import Residuals
from pmm_petsc.scaled import Products, ScaledProblem

# In scaled units the data are of size one; terms far below that count as zero.
_FLOOR = 1e-4
_MOST_NOISE = 1e-6  # the largest relative gap that is put down to round-off in its own terms
# A state bound's multiplier is a measure: the control's error then goes with the root of the gap.
_STATE_BOUND_WEIGHT = 50


class Assessment(NamedTuple):
    point: Point
    residuals: Residuals
    objective: float  # scaled
    primal_norm: float  # these two are absolute, and steer the penalties
    dual_norm: float

    @property
    def error(self) -> float:
        return max(self.residuals)

    @property
    def distance(self) -> float:
        """A guide to how far the solution is, in (0, 1]. One rough multiplier can inflate the gap alone."""
        primal, dual, gap = self.residuals
        return min(max(primal, dual, min(gap, 10 * max(primal, dual)), 1e-16), 1.0)

    @property
    def size(self) -> float:
        return math.hypot(self.primal_norm, self.dual_norm)


class _Errors(NamedTuple):
    primal: float  # these two are relative
    dual: float
    primal_norm: float
    dual_norm: float
    dual_gap: float  # this rank's share of what the dual residual adds to the gap
    noise: float  # round-off in the gap


class Optimality:
    """Judges each row and each entry of the gradient by its own terms, so no large one hides the rest."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem
        if problem.equation is None:
            self._abs_G = problem.assembled_G.mapped(np.abs)
            self._abs_Q = None if problem.assembled_Q is None else problem.assembled_Q.mapped(np.abs)

    @PETSc.Log.EventDecorator("PMMResiduals")
    def __call__(self, point: Point) -> Assessment:
        """The multipliers are subgradients at the point's values, so only the linear equations can fail."""
        problem = self.problem
        x, rows = point.value[problem.x], point.value[problem.rows]
        z, y = point.multiplier[problem.x], point.multiplier[problem.rows]
        products = problem.products(x, y)
        primal = products.Gx - rows
        dual = problem.c + products.Qx
        dual += products.Gty
        dual += z
        measure = self._entrywise if problem.equation is None else self._through_the_state_equation
        errors = measure(point, products, primal, dual)

        nonsmooth = slice(problem.first_nonsmooth, problem.n)
        losses = excess = 0.0
        if problem.equation is None:
            row_terms = problem.terms[problem.rows]
            by_row = row_terms(products.Gx)
            losses, excess = by_row.sum(), (by_row - row_terms(rows)).sum()
        linear, quadratic, l1, loss, dual_gap, primal_gap = totals(
            problem.comm,
            problem.c @ x,
            x @ products.Qx / 2,
            problem.terms[nonsmooth](x[nonsmooth]).sum(),
            losses,
            errors.dual_gap,
            excess - y @ primal,
        )
        if problem.holds_a_state(point):
            primal_gap *= _STATE_BOUND_WEIGHT
        objective = linear + quadratic + l1 + loss
        with_constant = problem.user_objective(objective) / problem.objective_unit
        size = max(
            min(abs(objective), abs(with_constant)), 1e-2 * max(abs(linear), quadratic, l1, loss), _FLOOR
        )
        gap = max(abs(dual_gap) + abs(primal_gap) - min(errors.noise, _MOST_NOISE * size), 0.0) / size
        relative = errors.primal, errors.dual, gap
        finite = (float(error) if math.isfinite(error + objective) else math.inf for error in relative)
        return Assessment(
            point, Residuals(*finite), float(objective), float(errors.primal_norm), float(errors.dual_norm)
        )

    def _entrywise(self, point: Point, _: Products, primal: np.ndarray, dual: np.ndarray) -> _Errors:
        problem = self.problem
        value, multiplier = np.abs(point.value), np.abs(point.multiplier)
        row_terms = self._abs_G.times(value[problem.x])
        primal_terms = value[problem.rows] + 1e-2 * row_terms
        dual_terms = (
            np.abs(problem.c) + multiplier[problem.x] + self._abs_G.transpose_times(multiplier[problem.rows])
        )
        if self._abs_Q is not None:
            dual_terms += self._abs_Q.times(value[problem.x])
        floors = np.clip(maxima(problem.comm, value, dual_terms), _FLOOR, 1.0)
        errors = maxima(
            problem.comm,
            np.abs(primal) / (primal_terms + 1e-2 * floors[0]),
            np.abs(dual) / (dual_terms + floors[1]),
        )
        gap_terms = total(problem.comm, multiplier[problem.rows] @ row_terms + value[problem.x] @ dual_terms)
        primal_norm, dual_norm = norms(problem.comm, primal, dual)
        dual_gap, noise = point.value[problem.x] @ dual, 2 * np.finfo(float).eps * gap_terms
        return _Errors(errors[0], errors[1], primal_norm, dual_norm, dual_gap, noise)

    def _through_the_state_equation(
        self, point: Point, products: Products, primal: np.ndarray, dual: np.ndarray
    ) -> _Errors:
        """Measure the residuals by the errors of state and reduced gradient that they stand for, in L².

        Their own L² norms grow like h⁻², and so would ask more of each finer mesh. The gap is that to
        the corrected adjoint, which leaves no residual on the states.
        """
        problem, equation = self.problem, self.problem.equation
        assert equation is not None
        states, controls = equation.states, equation.controls
        scale_x, scale_rows = problem.scale[problem.x], problem.scale[problem.rows]
        state_error = np.zeros(problem.n)
        state_error[states] = equation.inverse.solve(primal / scale_rows) / scale_x[states]
        dual -= problem.hessian_times(state_error)
        adjoint_error = equation.inverse.solve_transpose(dual[states] / scale_x[states])
        gradient_error = dual[controls] - scale_x[controls] * equation.B.transpose_times(adjoint_error)
        state_norm, gradient_norm, adjoint_norm, state, adjoint, *gradient_terms = norms(
            problem.comm,
            state_error,
            gradient_error,
            adjoint_error / scale_rows,
            point.value[problem.x][states],
            point.multiplier[problem.rows],
            *(term[controls] for term in (problem.c, products.Qx, products.Gty, point.multiplier[problem.x])),
        )
        dual_error = max(gradient_norm / max(*gradient_terms, _FLOOR), adjoint_norm / max(adjoint, _FLOOR))
        dual_gap = point.value[problem.x][controls] @ gradient_error
        return _Errors(state_norm / max(state, _FLOOR), dual_error, state_norm, gradient_norm, dual_gap, 0.0)

    def destroy(self) -> None:
        if self.problem.equation is None:
            self._abs_G.destroy()
            if self._abs_Q is not None:
                self._abs_Q.destroy()
