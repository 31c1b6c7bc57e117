"""Measures residuals by the errors of state, adjoint and control that they stand for.

The residuals' own L² norms grow like h⁻², and so would ask more of each finer mesh. One cycle each for the
state and the adjoint gives an estimate that steers the solve. The last check does not rely on it.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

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
from pmm_petsc.result import Residuals

_CONTACT_CYCLES = 3  # the largest violation of a state bound is a small difference, which one would blur
_NEARLY = 10  # times the tolerance
#: Improves a solution with the scaled K, or with K' if the flag is set, and returns the norm of its residual.
Improve: TypeAlias = Callable[[np.ndarray, np.ndarray, bool], float]


class Evaluation(NamedTuple):
    """What the test has found at a point. The next Newton step, or else the last check, goes on from it."""

    point: Point
    Qx: np.ndarray
    primal: np.ndarray
    dual: np.ndarray
    corrections: Corrections


class ReducedTest:
    def __init__(self, problem: ScaledControl) -> None:
        self.problem, self.repair = problem, RowRepair(problem)
        self._last: Evaluation | None = None

    @PETSc.Log.EventDecorator("PMMResiduals")
    def __call__(self, point: Point) -> Assessment:
        self._last = None
        self._last = found = self.evaluate(point)
        errors = control_errors(self.problem, point, found.corrections, self.repair)
        sizes = point_sizes(self.problem, point, found.Qx, found.corrections)
        return self.assessment(point, self.objective(found), errors, sizes)

    def evaluate(self, point: Point) -> Evaluation:
        Qx, primal, dual = self.problem.residuals(point)
        return Evaluation(point, Qx, primal, dual, self.corrections(primal, dual))

    def take(self, point: Point) -> Evaluation | None:
        """The last one, if it is of this point. It is let go in any case, being as large as two points."""
        last, self._last = self._last, None
        return last if last is not None and last.point is point else None

    def nearly_passes(self, found: Evaluation, tolerance: float) -> bool:
        """As an earlier answer does, whose state the last check has corrected."""
        problem, point, corrections = self.problem, found.point, found.corrections
        sizes = point_sizes(problem, point, found.Qx, corrections)
        if relative(norms(problem.comm, corrections.state)[0], sizes.state) > tolerance:
            return False  # the usual case, which needs no bound
        errors = control_errors(problem, point, corrections, self.repair)
        return self.assessment(point, self.objective(found), errors, sizes).error <= _NEARLY * tolerance

    def corrections(
        self, primal: np.ndarray, dual: np.ndarray, rough: tuple[Corrections, Improve] | None = None
    ) -> Corrections:
        """ε = −K⁻¹·primal, and the adjoint that clears dual + θQε off the states.

        Each takes one cycle, unless `rough` ones are to be improved. Those are overwritten.
        """
        problem, model, doubt = self.problem, self.problem.model, [0.0, 0.0]
        rhs, rows, gradient = -primal[model.rows], primal[model.size :], dual[problem.controls]
        if rough:
            doubt[0] = rough[1](rhs, state := rough[0].state, False)
        else:
            state = self._state_error(rhs)
        hessian_state = problem.block_times(model.H, problem.states, state)
        if model.facts.has_cross_terms or problem.further_rows:
            whole = np.zeros(problem.n)
            whole[problem.states] = state
            rows = rows + problem.further_values(whole)
            if model.facts.has_cross_terms:
                gradient = gradient + problem.feedback * problem.hessian_times(whole)[problem.controls]
        np.multiply(hessian_state, -problem.feedback, out=rhs)
        rhs -= dual[problem.states]
        if rough:
            doubt[1] = rough[1](rhs, adjoint := rough[0].adjoint, True)
        else:
            adjoint = problem.adjoint_cycle(rhs)
        pull = problem.pull(adjoint)
        return Corrections(
            state, hessian_state, adjoint, np.add(pull, gradient, out=pull), rows, (doubt[0], doubt[1])
        )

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

    def objective(self, found: Evaluation) -> float:
        problem, value = self.problem, found.point.value
        x, on_rows = value[problem.x], value[problem.further] + found.primal[problem.model.size :]
        terms = sum(f.total(x[part]) for part, f in problem.nonsmooth_chunks()) + problem.further_terms.total(
            on_rows
        )
        return total(problem.comm, problem.c @ x + x @ found.Qx / 2 + terms)

    def assessment(self, point: Point, objective: float, errors: ControlErrors, sizes: Sizes) -> Assessment:
        # A control that is still zero is judged by the step that its gradient asks for.
        step = errors.gradient / (1 + self.problem.largest_curvature)
        decrease = float(max(sizes.decrease, step * errors.gradient, np.finfo(float).tiny))
        residuals = (
            relative(errors.state, sizes.state),
            max(relative(errors.least_gradient, sizes.gradient), relative(errors.adjoint, sizes.adjoint)),
            errors.gap and float(errors.gap) / decrease,  # which may overflow, and NumPy would warn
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
