"""What the PMM loop leaves to the kind of problem, and what it tells a strategy of its progress."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.newton import Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment, Judge
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.result import Conflict, Counts, Iteration, Status
from pmm_petsc.settings import Settings

STALL = 8  # iterations that fail to halve the error, after which other means are tried
_LABOURED = 10  # Krylov iterations a Newton step: plain heat control takes 4, and under a cap 11 and rising


@dataclass
class Progress:
    now: Assessment
    best: Assessment  # the iterate with the least error
    counts: Counts
    history: list[Iteration] = field(default_factory=list)
    stalled: int = 0  # iterations since the error last halved
    polished: int = 0  # iterations since the tolerance was met
    failures: int = 0  # subproblems that were given up
    breakdowns: int = 0  # Newton systems that no preconditioner solved
    last_steps: int = 0  # Newton steps on the last subproblem
    rejections: int = 0  # points that failed the last check
    smoothed: bool = False  # whether the smoothed path has had its one turn


class Verdict(NamedTuple):
    status: Status
    certificate: np.ndarray | None = None  # in the user's units
    message: str = ""
    conflict: Conflict | None = None


class Penalties(Protocol):
    """β and 1/ρ in scaled units. A larger β or ρ makes PMM converge faster, and each subproblem harder."""

    proximal: float  # 1/ρ

    @property
    def beta(self) -> np.ndarray: ...

    def update(self, before: Assessment, outcome: Outcome, steps: int) -> None:
        """Follow a subproblem that took so many Newton steps."""

    def restart(self, balance: float) -> None:
        """Take up a point near the solution, whose multipliers are `balance` times its unknowns."""

    def back_off(self) -> None:
        """Answer a Newton matrix that was singular in floating point."""


class Strategy(ABC):
    """One solve's policy. It owns the scaled problem and the stopping test."""

    problem: ScaledProblem
    assess: Judge
    norms: str  # in which the tolerance holds

    def __init__(self, settings: Settings, deadline: Deadline) -> None:
        self.settings, self.deadline = settings, deadline

    def start(self, estimate: Estimate | None) -> Point:
        problem = self.problem
        if estimate is None:
            return problem.origin()
        root, scale = math.sqrt(problem.objective_unit), problem.scale
        x = estimate.x - (0.0 if problem.x_origin is None else problem.x_origin)
        x /= root * scale[problem.x]  # as the bounds are scaled, so that a value on one stays on it
        multiplier = np.empty(scale.size)
        np.multiply(estimate.z, scale[problem.x], out=multiplier[problem.x])
        np.divide(estimate.y, scale[problem.rows], out=multiplier[problem.rows])
        multiplier /= root
        return self.start_near(x, multiplier)

    def estimate(self, point: Point) -> Estimate:
        problem, multiplier = self.problem, point.multiplier * math.sqrt(self.problem.objective_unit)
        y, z = multiplier[problem.rows], multiplier[problem.x]
        y *= problem.scale[problem.rows]
        z /= problem.scale[problem.x]
        return Estimate(problem.user_x(point), y, z)

    def next_start(self, point: Point) -> Estimate:
        """Where a later solve sets out, if this one ends at the point."""
        return self.estimate(point)

    @abstractmethod
    def start_near(self, x: np.ndarray, multiplier: np.ndarray) -> Point:
        """A point whose multipliers are subgradients at its values, near a scaled estimate."""

    def refine(self, start: Point) -> Point:
        """Improve a warm start by means far cheaper than a Newton step. May overwrite it."""
        return start

    def approach(
        self, start: Assessment, counts: Counts, preconditioner: Preconditioner
    ) -> Assessment | None:
        """A point nearer to the solution, if there is a quicker way than Newton's for the first iteration."""
        return None

    @abstractmethod
    def preconditioners(self) -> list[PreconditionerKind]:
        """Each takes over when the one before it fails."""

    @abstractmethod
    def penalties(self, start: Assessment, preconditioner: Preconditioner) -> Penalties: ...

    @abstractmethod
    def solve_subproblem(
        self, newton: Newton, progress: Progress, penalties: Penalties, most_steps: int
    ) -> Outcome: ...

    @abstractmethod
    def can_smooth(self, progress: Progress, preconditioner: PreconditionerKind) -> bool:
        """Whether the preconditioner could solve the systems of the smoothed path."""

    def struggles(self, progress: Progress) -> bool:
        """Whether the path would be worth a change of preconditioner."""
        return progress.failures > 0 or progress.counts.krylov > _LABOURED * progress.counts.newton

    @abstractmethod
    def is_crawling(self, progress: Progress) -> bool:
        """Whether Newton finds the active set so slowly that the smoothed path would be quicker."""

    @abstractmethod
    def smoothed_path(self, newton: Newton, near: Assessment) -> SmoothedPath: ...

    @abstractmethod
    def seek_certificate(self, progress: Progress, before: Assessment) -> Verdict:
        """Try to prove from the last iteration that there is no solution. ITERATING if that fails."""

    @abstractmethod
    def check(self, candidate: Assessment, newton: Callable[[], Newton], *, as_given: bool) -> Assessment:
        """The last check: the point, with trustworthy residuals and a bound.

        `newton` gives the means for Newton steps. Unless `as_given`, the answer may be where those end.
        """

    @abstractmethod
    def recover(self, progress: Progress) -> Strategy | Verdict:
        """After `progress.now` has failed the check: this strategy, a sturdier one, or the end."""

    def suspect(self, progress: Progress) -> Assessment | None:
        """A point to check though it misses the tolerance, as the stopping test may be at fault."""
        return None

    @property
    def factor_is_cheap(self) -> bool:
        """Whether a stall is reason enough to factorise the Newton matrix."""
        return True

    def wants_polishing(self, progress: Progress) -> bool:
        """Whether a point that meets the tolerance is worth another iteration."""
        return False

    def view(self) -> list[str]:
        """Lines on its policy."""
        return []

    def destroy(self) -> None:
        self.assess.destroy()
        self.problem.destroy()
