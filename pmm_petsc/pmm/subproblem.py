"""One PMM subproblem, and its Newton step.

For the centre (x_k, m_k) it is: find x and multipliers m = (z, y) with

    c + Qx + (x − x_k)/ρ + G'y + z = 0,   m ∈ ∂f(s)  at  s = [x; Gx] − (m − m_k)/β.

An iterate is a `Point` (s, m) that meets the second condition. The Newton step solves the linear
equations while each entry stays on its present piece: s is fixed on a break point, and m between two.
"""

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.reductions import maxima, norms, total, totals
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.nonsmooth.line_search import curved_step_length, step_length
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.problem.scaled import ScaledProblem


class Step(NamedTuple):
    dx: np.ndarray
    value: np.ndarray  # these two are changes, of which one is zero for each entry outside a group
    multiplier: np.ndarray


class Subproblem:
    def __init__(self, problem: ScaledProblem, centre: Point, proximal: float, beta: np.ndarray) -> None:
        self.problem, self.centre, self.proximal, self.beta = problem, centre, proximal, beta

    def residual(self, point: Point) -> np.ndarray:
        """Of the linear equations: the gradient, and then Gx − (y − y_k)/β − s."""
        problem, centre = self.problem, self.centre
        x, rows = problem.x, problem.rows
        moved = point.multiplier - centre.multiplier
        moved /= self.beta
        moved += point.value
        vector, residual = moved.copy(), np.empty(moved.size)
        vector[rows] = point.multiplier[rows]
        problem.multiply(vector, residual)
        residual[rows] -= moved[rows]
        moved[x] -= centre.value[x]
        moved[x] *= self.proximal
        for term in problem.c, point.multiplier[x], moved[x]:
            residual[x] += term
        return residual

    def newton_step(self, point: Point, linear: LinearSolver, accuracy: Accuracy) -> Step:
        """Solve [Q + 1/ρ + β·active, G'; G, −1/β]·[dx; dy] = −residual on the active rows."""
        problem, active = self.problem, point.active
        x, rows = problem.x, problem.rows
        rhs = self.residual(point)
        np.negative(rhs, out=rhs)
        inactive = problem.n + np.flatnonzero(~active[rows])
        unmet, rhs[inactive] = rhs[inactive], 0.0
        curvature = problem.curvature_of_groups(point, self.beta)
        solution = linear.solve(self.proximal, self.beta, active, rhs, accuracy, curvature)
        rhs[inactive] = unmet
        d_value, d_multiplier = self._changes(solution, rhs)
        d_value *= ~active
        d_multiplier *= active
        if curvature is not None:
            bending = curvature.times(solution[x])
            d_multiplier[x] += bending
            d_value[x] -= bending / self.beta[x]
        return Step(solution[x], d_value, d_multiplier)

    def _changes(self, solution: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the values and of the multipliers, from [gradient; ds] = [Q, G'; G, 0]·[dx; dy] − rhs.

        dz = −gradient − dx/ρ equals β·dx, which would magnify the linear solve's error by β.
        """
        x, rows, d_value = self.problem.x, self.problem.rows, np.empty(rhs.size)
        self.problem.multiply(solution, out=d_value)
        d_value -= rhs
        rhs[x], rhs[rows] = -d_value[x] - self.proximal * solution[x], solution[rows]
        d_value[x] = solution[x]
        return d_value, rhs

    def first_point(self) -> Point:
        """The centre's x, with the multipliers that the augmented Lagrangian has there."""
        problem, centre = self.problem, self.centre
        value = centre.value.copy()
        value[problem.rows] += self.residual(centre)[problem.rows]
        return problem.piecewise.project(value, centre.multiplier, self.beta)

    def search(self, point: Point, step: Step) -> tuple[Point, float, float]:
        """The best point along a step, the length that reaches it, and the Newton decrement."""
        problem, beta = self.problem, self.beta
        curvature = step.dx @ (problem.hessian_times(step.dx) + self.proximal * step.dx)
        speed = step.value + step.multiplier / beta
        smooth, energy = totals(problem.comm, curvature, curvature + step.multiplier @ speed)

        def at(length: float) -> Point:
            value, multiplier = point.value + length * step.value, point.multiplier + length * step.multiplier
            return problem.piecewise.project(value, multiplier, beta)

        def slope(length: float) -> float:
            return (
                smooth * length
                - energy
                + total(problem.comm, (at(length).multiplier - point.multiplier) @ speed)
            )

        if problem.groups is None:
            length = step_length(problem.comm, problem.piecewise, beta, point, speed, curvature)
        else:
            length = curved_step_length(slope, -energy)
        return at(length), length, math.sqrt(abs(energy))

    def proximal_residual(self, point: Point) -> float:
        """The size of the residuals that the proximal terms leave even when the subproblem is solved."""
        dx = (point.value - self.centre.value)[self.problem.x]
        shift = (point.multiplier - self.centre.multiplier) / self.beta
        return float(norms(self.problem.comm, self.proximal * dx, shift).sum())

    def movement(self, point: Point) -> float:
        """The distance from the centre in the proximal norm, which sets how well to solve."""
        dx = (point.value - self.centre.value)[self.problem.x]
        dm = point.multiplier - self.centre.multiplier
        return math.sqrt(total(self.problem.comm, self.proximal * (dx @ dx) + dm @ (dm / self.beta)))

    def largest_beta(self) -> float:
        return float(maxima(self.problem.comm, self.beta)[0])
