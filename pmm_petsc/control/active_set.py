"""The primal-dual active-set method: full Newton steps, each followed by a new guess at the active set.

It needs about as many steps on any mesh, where a line search needs more on each finer one.
"""

import math

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import norms, total
from pmm_petsc.control.chains import FREE_WEIGHT
from pmm_petsc.control.scaled import COSTLY, ScaledControl
from pmm_petsc.control.start.warm import relaxed
from pmm_petsc.control.stopping.estimate import ReducedTest
from pmm_petsc.linear.solver import Accuracy
from pmm_petsc.nonsmooth.groups import Grouped
from pmm_petsc.nonsmooth.piecewise import Piecewise, Point
from pmm_petsc.pmm.newton import INEXACTNESS, Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.subproblem import Step, Subproblem

_LEAST_ACTIVE_WEIGHT = 1e-3  # in a guess, so that an entry without curvature is let go only a finite way
_LEAST_TIE = 1e-9  # of the L1 weight: a control below it changes the objective by less than round-off
_PROGRESS, _SETBACKS = 0.9, 2  # a guess must cut the mismatch to this share, and may fail to so often
_LONGEST_MOVE = 0.5  # the data have size one, so a longer move is multipliers blowing up
_PROXIMAL_RESIDUALS = 10  # residuals within this many times those of the proximal terms are no fault
# The loosest linear tolerance, and the power of the error that it falls with, from a scaled curvature of the
# control up. The cheaper the control, the less a step gains before the active set changes again.
_FORCING = {COSTLY: (1e-2, 1 / 2), 1e-2: (0.1, 1 / 2), -math.inf: (0.1, 1 / 3)}
_LAST_STEP = 0.3  # the last step aims at this share of the tolerance
_STRETCH = 10  # a solve goes so much further than it must, if that may make it the last
# By this the linear solves tighten once they are seen to be too loose. Without it the problems of the
# campaigns that meet it take three times the steps.
_CAUTION, _MOST_CAUTION = 10, 1e-6


def is_tied(f: Piecewise, value: np.ndarray, curvature: np.ndarray, share: float = _LEAST_TIE) -> np.ndarray:
    """Marks the entries that are so small beside their L1 weight that they are zero."""
    return (np.abs(value) * np.maximum(curvature, 1.0) < share * f.right) & (f.lower <= 0) & (f.upper >= 0)


class ControlSubproblem(Subproblem):
    problem: ScaledControl

    def __init__(self, test: ReducedTest, centre: Point, proximal: float, beta: np.ndarray) -> None:
        super().__init__(test.problem, centre, proximal, beta)
        self._test = test

    def first_point(self) -> Point:
        return self.centre  # its rows hold as well as they were solved, and β would magnify what is left

    def relaxed(self, point: Point) -> Point:
        """Where Newton sets out. For a costly control the stopping test's corrections are a step."""
        problem = self.problem
        is_plain = not (problem.has_state_bounds or problem.further_rows or problem.model.operator.is_shifted)
        if not (is_plain and problem.least_control_curvature >= COSTLY and (found := self._test.take(point))):
            return point
        return relaxed(problem, Point(*(part.copy() for part in point)), found.corrections)

    def residual(self, point: Point) -> np.ndarray:
        if (found := self._test.take(point)) is not None and point is self.centre:
            return np.concatenate([found.dual, found.primal])
        del found
        return super().residual(point)

    def _changes(self, solution: np.ndarray, rhs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """On the states dz = β·dx, since their gradient holds K'dy, whose error is magnified by h⁻²."""
        problem, states, controls = self.problem, self.problem.states, self.problem.controls
        if problem.further_rows or problem.model.facts.has_cross_terms:
            d_value, rhs = super()._changes(solution, rhs)
        else:  # the equation's rows are active, so only the controls need products
            d_value, du = solution.copy(), solution[controls]
            gradient = problem.block_times(problem.model.C, controls, du)
            gradient += problem.pull(solution[problem.adjoints])
            gradient += self.proximal * du
            rhs[controls] -= gradient
            rhs[problem.rows] = solution[problem.rows]
        rhs[states] = self.beta[states] * solution[states]
        return d_value, rhs

    def guess(self, point: Point, step: Step, tolerance: float) -> tuple[Point, float]:
        """The point on the graph of ∂f after a full step, which it overwrites, and how far it had to move."""
        problem = self.problem
        guess = Point(step.value, step.multiplier, point.active.copy())
        guess.value[:] += point.value
        guess.multiplier[:] += point.multiplier
        # An entry that is tiny beside its L1 weight, and beside the other controls, is zero.
        size, slope = norms(problem.comm, guess.value[problem.controls], problem.control_terms.right)
        mismatch, tie = 0.0, min(tolerance / 2, max(tolerance * size / (slope or 1.0), _LEAST_TIE))
        controls, chains = problem.controls, problem.chains
        settled = chains and chains.settled(guess.value[controls], guess.multiplier[controls], self.proximal)
        for part, f in problem.nonsmooth_chunks():
            curvature = problem.curvature[part] + self.proximal
            held = np.maximum(curvature, _LEAST_ACTIVE_WEIGHT)
            weight = np.where(point.active[part], held, FREE_WEIGHT * curvature)
            if isinstance(f, Grouped):  # a long step would magnify the error of their linearisation
                weight[f.groups.entries] = held[f.groups.entries]
            np.copyto(weight, self.beta[part], where=problem.model.is_state[part])
            value, multiplier = guess.value[part], guess.multiplier[part]
            moved, slope, active = f.project(value, multiplier, weight)
            tied = is_tied(f, moved, curvature, tie)
            moved[tied] = 0.0
            mismatch += np.maximum(
                curvature * (value - moved) ** 2, (multiplier - slope) ** 2 / curvature
            ).sum()
            guess.value[part], guess.multiplier[part], guess.active[part] = moved, slope, active | tied
        if chains and settled:
            tied = is_tied(problem.control_terms, settled.value, problem.curvature[controls], tie)
            settled.value[tied], settled.active[tied] = 0.0, True
            for entries, own in zip(guess, settled, strict=True):
                entries[controls] = np.where(chains.is_linked, own, entries[controls])
        rows, beta = problem.further, self.beta[problem.further]
        if not problem.has_many_rows:  # held almost exactly, as the controls' terms are, and guessed likewise
            curvature = problem.largest_curvature + self.proximal
            beta = np.where(point.active[rows], 1 + curvature, FREE_WEIGHT * curvature)
        projected = problem.further_terms.project(guess.value[rows], guess.multiplier[rows], beta)
        mismatch += (
            (guess.value[rows] - projected.value) ** 2 + (guess.multiplier[rows] - projected.multiplier) ** 2
        ).sum()
        guess.value[rows], guess.multiplier[rows], guess.active[rows] = projected
        return guess, math.sqrt(total(problem.comm, mismatch))


class PrimalDualActiveSet:
    def __init__(self, tolerance: float, curvature: float) -> None:
        self._tolerance, self._caution = tolerance, 1.0
        self._loosest, self._power = next(rule for least, rule in _FORCING.items() if curvature >= least)

    @PETSc.Log.EventDecorator("PMMNewton")
    def solve(self, newton: Newton, subproblem: ControlSubproblem, start: Assessment) -> Outcome:
        """Step for as long as the guesses make progress. If they fail, the outcome is the start."""
        now = closest = start  # of the closest, only the errors are kept
        least_mismatch, setbacks = math.inf, 0
        while setbacks <= _SETBACKS and not newton.deadline.has_passed():
            size_before = now.size
            point = subproblem.relaxed(now.point)
            del now  # these are as large as the problem
            step = newton.step(subproblem, point, self.accuracy(closest, self._loosest))
            point, mismatch = subproblem.guess(point, step, self._tolerance)
            del step
            now = newton.assess(point)
            if now.error <= self._tolerance:
                return Outcome(now, True)
            if mismatch <= INEXACTNESS * min(subproblem.movement(point), _LONGEST_MOVE):
                expected = _PROXIMAL_RESIDUALS * subproblem.proximal_residual(point)
                if now.size <= max(expected, size_before / 2):
                    return Outcome(now, True)
                self.tighten()
            closest = now._replace(point=start.point) if now.size < closest.size else closest
            setbacks += not mismatch < _PROGRESS * least_mismatch
            least_mismatch = min(least_mismatch, mismatch)
        return Outcome(start, False)

    def tighten(self) -> None:
        self._caution = max(self._caution / _CAUTION, _MOST_CAUTION)

    def accuracy(self, closest: Assessment, loosest: float) -> Accuracy:
        """A root of the error, for superlinear convergence, or what the last step needs if in reach."""
        error = closest.distance
        last_step = _LAST_STEP * min(self._tolerance / closest.error, 1.0)
        forcing = min(loosest, error**self._power)
        return Accuracy(
            self._caution * (last_step if last_step > forcing / _STRETCH else forcing), closest.size
        )
