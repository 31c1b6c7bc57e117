"""The stopping test: the residuals, as a strategy measures them, and the duality gap."""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple, Protocol

import numpy as np
from petsc4py import PETSc

from pmm_petsc.backend.reductions import totals
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.problem.scaled import Products, ScaledProblem
from pmm_petsc.result import Residuals

FLOOR = 1e-4  # in scaled units the data are of size one; terms far below that count as zero
CANCELLATION = 1e-2  # a sum counts as no smaller than this share of its terms
_MOST_NOISE = 1e-6  # the largest relative gap that is put down to round-off in its own terms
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


class Errors(NamedTuple):
    primal: float  # these two are relative
    dual: float
    primal_norm: float
    dual_norm: float
    dual_gap: float  # this rank's share of x'(dual residual)
    noise: float = 0.0  # round-off in the gap
    primal_weight: float = 1.0  # of the primal residual's share of the gap


class StoppingTest(ABC):
    """The multipliers are subgradients at a point's values, so only the linear equations can fail."""

    def __init__(self, problem: ScaledProblem) -> None:
        self.problem = problem

    @abstractmethod
    def _measure(self, point: Point, products: Products, primal: np.ndarray, dual: np.ndarray) -> Errors:
        """The sizes of the residuals primal = Gx − s and dual = c + Qx + G'y + z. May overwrite `dual`."""

    @PETSc.Log.EventDecorator("PMMResiduals")
    def __call__(self, point: Point) -> Assessment:
        problem, f = self.problem, self.problem.piecewise
        x, s = point.value[problem.x], point.value[problem.rows]
        z, y = point.multiplier[problem.x], point.multiplier[problem.rows]
        products = problem.products(x, y)
        primal = products.Gx - s
        dual = problem.c + products.Qx
        dual += products.Gty
        dual += z
        errors = self._measure(point, products, primal, dual)

        # objective − dual objective = x'dual + f(Gx) − f(s) − y'primal
        nonsmooth, sloped = slice(problem.first_nonsmooth, problem.n), problem.sloped_rows
        losses = f[problem.rows][sloped](products.Gx[sloped])
        linear, quadratic, l1, loss, dual_gap, primal_gap = totals(
            problem.comm,
            problem.c @ x,
            x @ products.Qx / 2,
            f[nonsmooth](x[nonsmooth]).sum(),
            losses.sum(),
            errors.dual_gap,
            (losses - f[problem.rows][sloped](s[sloped])).sum() - y @ primal,
        )
        objective = linear + quadratic + l1 + loss
        with_constant = problem.user_objective(objective) / problem.objective_unit
        largest_term = max(abs(linear), quadratic, l1, loss)
        size = max(min(abs(objective), abs(with_constant)), CANCELLATION * largest_term, FLOOR)
        gap = abs(dual_gap) + abs(errors.primal_weight * primal_gap) - min(errors.noise, _MOST_NOISE * size)
        relative = errors.primal, errors.dual, max(gap, 0.0) / size
        finite = (float(error) if math.isfinite(error + objective) else math.inf for error in relative)
        return Assessment(
            point, Residuals(*finite), float(objective), float(errors.primal_norm), float(errors.dual_norm)
        )

    def destroy(self) -> None:  # noqa: B027
        """Free what the test has made."""
