"""One PMM subproblem, and its Newton step.

For the centre (x_k, m_k) it is: find x and multipliers m = (z, y) with

    c + Qx + (x − x_k)/ρ + G'y + z = 0,   m a subgradient of the terms at  s = [x; Gx] − (m − m_k)/β.

An iterate is a `Point` (s, m) that meets the second condition. The Newton step solves the linear
equations while each entry stays on its present piece: s is fixed on a break point, and m between two.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from pmm_petsc.line_search import step_length
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.piecewise import Point, chunks
from pmm_petsc.reductions import maxima, norms, total
from pmm_petsc.scaled import ScaledProblem


class Step(NamedTuple):
    dx: np.ndarray
    value: np.ndarray  # these two are changes, and for each entry one of them is zero
    multiplier: np.ndarray


class Subproblem:
    def __init__(self, problem: ScaledProblem, centre: Point, proximal: float, beta: np.ndarray) -> None:
        self.problem, self.centre, self.proximal, self.beta = problem, centre, proximal, beta

    def residual(self, point: Point) -> np.ndarray:
        """Of the linear equations: the gradient, and then Gx − (y − y_k)/β − s."""
        problem, centre = self.problem, self.centre
        slack = (point.multiplier - centre.multiplier) / self.beta
        x = point.value[problem.x] + slack[problem.x]
        Qx, Gty, Gx = problem.products(x, point.multiplier[problem.rows])
        gradient = (
            problem.c + Qx + Gty + point.multiplier[problem.x] + self.proximal * (x - centre.value[problem.x])
        )
        return np.concatenate([gradient, Gx - slack[problem.rows] - point.value[problem.rows]])

    def newton_step(self, point: Point, linear: LinearSolver, accuracy: Accuracy) -> Step:
        problem, active = self.problem, point.active
        x, rows = problem.x, problem.rows
        residual = self.residual(point)
        rhs = -residual
        rhs[rows] *= active[rows]
        solution = linear.solve(self.proximal, self.beta, active, rhs, accuracy)
        dx = solution[x]
        change = rhs  # these arrays are large, so each serves twice
        problem.multiply(solution, change)
        change += residual

        # z follows from the gradient, since β·dx would magnify the error of the linear solve by β.
        d_value, d_multiplier = change, residual
        d_multiplier[x], d_multiplier[rows] = -change[x] - self.proximal * dx, solution[rows]
        if problem.equation is not None:
            # A state's gradient holds K'y, which magnifies it by h⁻² instead.
            states = problem.equation.states
            d_multiplier[x][states] = self.beta[x][states] * dx[states]
        d_value[x] = dx
        d_value *= ~active
        d_multiplier *= active
        return Step(dx, d_value, d_multiplier)

    def first_point(self) -> Point:
        """The centre's x, with the multipliers that the augmented Lagrangian has there."""
        problem, centre = self.problem, self.centre
        if problem.equation is not None:
            return centre  # its rows hold as well as they were solved, and β would magnify what is left
        value = centre.value.copy()
        value[problem.rows] += self.residual(centre)[problem.rows]
        return problem.terms.project(value, centre.multiplier, self.beta)

    def search(self, point: Point, step: Step) -> tuple[Point, float, float]:
        """The best point along a step, the length that reaches it, and the Newton decrement."""
        problem, beta = self.problem, self.beta
        curvature = step.dx @ (problem.hessian_times(step.dx) + self.proximal * step.dx)
        length = step_length(
            problem.comm, problem.terms, beta, point, step.value + step.multiplier / beta, curvature
        )
        best = problem.terms.project(
            point.value + length * step.value, point.multiplier + length * step.multiplier, beta
        )
        energy = total(problem.comm, curvature + step.multiplier @ (step.multiplier / beta))
        return best, length, math.sqrt(abs(energy))

    def guess(self, point: Point, step: Step, tie: float) -> tuple[Point, float]:
        """The primal-dual guess after a full step, and its distance from where the step ended.

        It is a proximal step of length 1/curvature, but a free entry stops at the first break point that
        it passes: with a consistent mass matrix it could otherwise jump to and fro across zero for ever.
        """
        problem = self.problem
        assert problem.form.states is not None
        guess = Point(point.value + step.value, point.multiplier + step.multiplier, point.active.copy())
        mismatch = 0.0
        for part in chunks(problem.n, start=problem.first_nonsmooth):  # the rows are equations
            terms, steepness = problem.terms[part], problem.curvature[part] + self.proximal
            weight = np.where(point.active[part], np.maximum(steepness, 1e-3), 0.05 * steepness)
            np.copyto(weight, self.beta[part], where=problem.form.states[part])
            value, multiplier = guess.value[part], guess.multiplier[part]
            moved, slope, active = terms.project(value, multiplier, weight)
            # An entry that the tolerance cannot tell from zero is zero.
            tied = np.abs(moved) * np.maximum(steepness, 1.0) < tie * terms.right
            tied &= (terms.lower <= 0) & (terms.upper >= 0)
            moved[tied] = 0.0
            mismatch += np.maximum(
                steepness * (value - moved) ** 2, (multiplier - slope) ** 2 / steepness
            ).sum()
            guess.value[part], guess.multiplier[part], guess.active[part] = moved, slope, active | tied
        return guess, math.sqrt(total(problem.comm, mismatch))

    def pull(self, point: Point) -> float:
        """The size of the residuals that the proximal terms leave even when the subproblem is solved."""
        dx = (point.value - self.centre.value)[self.problem.x]
        slack = (point.multiplier - self.centre.multiplier) / self.beta
        return float(norms(self.problem.comm, self.proximal * dx, slack).sum())

    def movement(self, point: Point) -> float:
        """The distance from the centre in the proximal norm, which sets how well to solve."""
        dx = (point.value - self.centre.value)[self.problem.x]
        dm = point.multiplier - self.centre.multiplier
        return math.sqrt(total(self.problem.comm, self.proximal * (dx @ dx) + dm @ (dm / self.beta)))

    def largest_beta(self) -> float:
        return float(maxima(self.problem.comm, self.beta)[0])
