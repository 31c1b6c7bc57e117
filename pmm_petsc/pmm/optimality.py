"""What a stopping test says of a point."""

import math
from typing import NamedTuple, Protocol

from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.result import Residuals

_GAP_LEAD = 10  # one rough multiplier can inflate the gap, so it steers only this far beyond the residuals


class Assessment(NamedTuple):
    point: Point
    residuals: Residuals
    objective: float  # scaled
    primal_norm: float  # these two are absolute, and steer the penalties
    dual_norm: float
    error_bound: float = math.inf  # known only after the last check
    control_error: float = 0.0  # a further error that the tolerance bounds
    remark: str = ""  # of the last check, for the user

    #: The error as Newton corrections have measured it, on the scale of the tolerance. It overrules the rest.
    measured: float | None = None

    @property
    def error(self) -> float:
        return max(*self.residuals, self.control_error) if self.measured is None else self.measured

    @property
    def distance(self) -> float:
        """A guide to how far the solution is, in (0, 1]."""
        primal, dual, gap = self.residuals
        return min(max(primal, dual, min(gap, _GAP_LEAD * max(primal, dual)), 1e-16), 1.0)

    @property
    def size(self) -> float:
        return math.hypot(self.primal_norm, self.dual_norm)


class Judge(Protocol):
    """Any stopping test."""

    @property
    def problem(self) -> ScaledProblem: ...

    def __call__(self, point: Point) -> Assessment: ...

    def destroy(self) -> None: ...
