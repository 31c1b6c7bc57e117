"""Judges each row and each entry of the gradient by its own terms, so that no large one hides the rest."""

import numpy as np

from pmm_petsc.backend.reductions import maxima, norms, total
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import CANCELLATION, FLOOR, Errors, StoppingTest
from pmm_petsc.problem.scaled import Products, ScaledProblem


class EntrywiseTest(StoppingTest):
    def __init__(self, problem: ScaledProblem) -> None:
        super().__init__(problem)
        self._abs_G = problem.assembled_G.mapped(np.abs)
        self._abs_Q = None if problem.assembled_Q is None else problem.assembled_Q.mapped(np.abs)

    def _measure(self, point: Point, _: Products, primal: np.ndarray, dual: np.ndarray) -> Errors:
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
        primal_norm, dual_norm = norms(problem.comm, primal, dual)
        dual_gap, noise = point.value[problem.x] @ dual, 2 * np.finfo(float).eps * gap_terms
        return Errors(errors[0], errors[1], primal_norm, dual_norm, dual_gap, noise)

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
