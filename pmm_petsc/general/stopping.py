"""Judges each row and each entry of the gradient by its own terms, so that no large one hides the rest."""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import maxima, norms, total, totals
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.result import Residuals

FLOOR = 1e-4  # in scaled units the data are of size one; terms far below that count as zero
CANCELLATION = 1e-2  # a sum counts as no smaller than this share of its terms
_MOST_NOISE = 1e-6  # the largest relative gap that is put down to round-off in its own terms


class EntrywiseTest:
    """The multipliers are subgradients at a point's values, so only the linear equations can fail."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem
        self._abs_G = problem.assembled_G.mapped(np.abs)
        self._abs_Q = None if problem.assembled_Q is None else problem.assembled_Q.mapped(np.abs)

    @PETSc.Log.EventDecorator("PMMResiduals")
    def __call__(self, point: Point) -> Assessment:
        problem, f = self.problem, self.problem.piecewise
        x, s = point.value[problem.x], point.value[problem.rows]
        y, (Qx, primal, dual) = point.multiplier[problem.rows], problem.residuals(point)
        errors, noise = self._relative_errors(point, primal, dual)

        # objective − dual objective = x'dual + f(Gx) − f(s) − y'primal
        nonsmooth, sloped = slice(problem.first_nonsmooth, problem.n), problem.sloped_rows
        losses = f[problem.rows][sloped]((s + primal)[sloped])
        linear, quadratic, l1, loss, dual_gap, primal_gap = totals(
            problem.comm,
            problem.c @ x,
            x @ Qx / 2,
            f[nonsmooth](x[nonsmooth]).sum() + (problem.groups.norms(x).sum() if problem.groups else 0.0),
            losses.sum(),
            x @ dual,
            (losses - f[problem.rows][sloped](s[sloped])).sum() - y @ primal,
        )
        objective = linear + quadratic + l1 + loss
        with_constant = problem.user_objective(objective) / problem.objective_unit
        largest_term = max(abs(linear), quadratic, l1, loss)
        size = max(min(abs(objective), abs(with_constant)), CANCELLATION * largest_term, FLOOR)
        gap = abs(dual_gap) + abs(primal_gap) - min(noise, _MOST_NOISE * size)
        relative = *errors, max(gap, 0.0) / size
        finite = (float(error) if math.isfinite(error + objective) else math.inf for error in relative)
        return Assessment(
            point, Residuals(*finite), float(objective), *norms(problem.comm, primal, dual).tolist()
        )

    def _relative_errors(
        self, point: Point, primal: np.ndarray, dual: np.ndarray
    ) -> tuple[np.ndarray, float]:
        """The primal and the dual one, and the round-off in the gap."""
        problem = self.problem
        value, multiplier = np.abs(point.value), np.abs(point.multiplier)
        row_terms = self._abs_G.times(value[problem.x])
        primal_terms = value[problem.rows] + CANCELLATION * row_terms
        dual_terms = (
            np.abs(problem.c) + multiplier[problem.x] + self._abs_G.transpose_times(multiplier[problem.rows])
        )
        if self._abs_Q is not None:
            dual_terms += self._abs_Q.times(value[problem.x])
        floors = np.clip(maxima(problem.comm, value, dual_terms), FLOOR, 1.0)
        errors = maxima(
            problem.comm,
            np.abs(primal) / (primal_terms + CANCELLATION * floors[0]),
            np.abs(dual) / (dual_terms + floors[1]),
        )
        gap_terms = total(problem.comm, multiplier[problem.rows] @ row_terms + value[problem.x] @ dual_terms)
        return errors, 2 * np.finfo(float).eps * gap_terms

    def terms(self, point: Point) -> np.ndarray:
        """The sums of magnitudes in each entry of the gradient and in each row, origin included."""
        problem, value, multiplier = self.problem, np.abs(point.value), np.abs(point.multiplier)
        x = value[problem.x]
        if problem.x_origin is not None:
            x = x + np.abs(problem.x_origin) / problem.value_unit()[problem.x]
        gradient = np.abs(problem.c) + multiplier[problem.x]
        gradient += self._abs_G.transpose_times(multiplier[problem.rows])
        if self._abs_Q is not None:
            gradient += self._abs_Q.times(x)
        return np.concatenate([gradient, value[problem.rows] + self._abs_G.times(x)])

    def destroy(self) -> None:
        self._abs_G.destroy()
        if self._abs_Q is not None:
            self._abs_Q.destroy()
