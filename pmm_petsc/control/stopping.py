"""Measures residuals by the errors of state, adjoint and reduced gradient that they stand for, in L².

The residuals' own L² norms grow like h⁻², and so would ask more of each finer mesh.
"""

import numpy as np

from pmm_petsc.backend.reductions import norms
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import FLOOR, Errors, StoppingTest
from pmm_petsc.problem.scaled import Products

# A state bound's multiplier is a measure: the control's error then goes with the root of the gap.
_STATE_BOUND_WEIGHT = 50


class ReducedTest(StoppingTest):
    problem: ScaledControl

    def _measure(self, point: Point, products: Products, primal: np.ndarray, dual: np.ndarray) -> Errors:
        """e = K⁻¹·primal, p = K'⁻¹(dual − Qe) on the states, and the reduced gradient is dual − Qe − B'p."""
        problem, equation = self.problem, self.problem.equation
        states, controls = problem.states, problem.controls
        scale_states, scale_controls, scale_rows = problem.parts(problem.scale)
        state_error = np.zeros(problem.n)
        state_error[states] = equation.solver.solve(primal[equation.rows] / scale_rows) / scale_states
        dual -= problem.hessian_times(state_error)
        adjoint_error = equation.solver.solve_transpose(dual[states] / scale_states)
        gradient_error = dual[controls] - scale_controls * equation.B.transpose_times(adjoint_error)
        state_norm, gradient_norm, adjoint_norm, state, adjoint, *gradient_terms = norms(
            problem.comm,
            state_error,
            gradient_error,
            adjoint_error / scale_rows,
            point.value[states],
            point.multiplier[problem.adjoints],
            *(term[controls] for term in (problem.c, products.Qx, products.Gty, point.multiplier)),
        )
        return Errors(
            primal=state_norm / max(state, FLOOR),
            dual=max(gradient_norm / max(*gradient_terms, FLOOR), adjoint_norm / max(adjoint, FLOOR)),
            primal_norm=state_norm,
            dual_norm=gradient_norm,
            dual_gap=point.value[controls] @ gradient_error,
            primal_weight=_STATE_BOUND_WEIGHT if problem.holds_a_state(point) else 1.0,
        )
