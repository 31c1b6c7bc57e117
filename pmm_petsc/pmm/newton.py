"""The inner loop: semismooth Newton on a PMM subproblem, with an exact line search."""

from dataclasses import dataclass
from typing import NamedTuple

from petsc4py import PETSc

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.linear.solver import Accuracy, LinearSolver
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.optimality import Assessment, Judge
from pmm_petsc.pmm.subproblem import Step, Subproblem
from pmm_petsc.result import Counts

INEXACTNESS = 0.1  # a subproblem's error, as a share of the distance from its centre
_DECAY = 0.7  # of that share in each PMM iteration: the errors must be summable for PMM to converge
_FULL_STEP = 1e-3  # a length this near to 1 is 1, but for the error of the linear solve


class Outcome(NamedTuple):
    reached: Assessment
    solved: bool


@dataclass
class Newton:
    linear: LinearSolver
    assess: Judge
    counts: Counts
    deadline: Deadline

    @PETSc.Log.EventDecorator("PMMNewton")
    def solve(self, subproblem: Subproblem, accuracy: Accuracy, most_steps: int) -> Outcome:
        """Damped steps, each of which lowers the proximal augmented Lagrangian."""
        inexactness = INEXACTNESS * _DECAY**self.counts.pmm
        point, solved = subproblem.first_point(), False
        for _ in range(most_steps):
            if solved or self.deadline.has_passed():
                break
            before = point
            point, length, decrement = subproblem.search(point, self.step(subproblem, point, accuracy))
            same_piece = not anywhere(subproblem.problem.comm, (point.active != before.active).any())
            at_minimum = same_piece and subproblem.problem.groups is None and abs(length - 1) < _FULL_STEP
            solved = at_minimum or decrement <= inexactness * subproblem.movement(point)
        return Outcome(self.assess(point), solved)

    def step(self, subproblem: Subproblem, point: Point, accuracy: Accuracy) -> Step:
        self.counts.newton += 1
        return subproblem.newton_step(point, self.linear, accuracy)
