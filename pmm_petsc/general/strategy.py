"""The policy for quadratic and linear programs, risk and regression."""

import math
from collections.abc import Callable

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.reductions import maxima
from pmm_petsc.general.check import user_residuals
from pmm_petsc.general.choice import preconditioners
from pmm_petsc.general.definiteness import least_eigenvalue
from pmm_petsc.general.error_bound import error_bound
from pmm_petsc.general.origin import find_origin, moved
from pmm_petsc.general.penalties import GeneralPenalties
from pmm_petsc.general.presolve import Presolve
from pmm_petsc.general.stopping import FLOOR, EntrywiseTest
from pmm_petsc.general.units import equilibrated_units, with_objective_unit
from pmm_petsc.linear.solver import Accuracy, LinearSolver, PreconditionerKind
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.certificates import descent_ray, farkas_multiplier, without_objective
from pmm_petsc.pmm.loop import PATIENCE, ProximalMethod
from pmm_petsc.pmm.messages import infeasible
from pmm_petsc.pmm.newton import Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.pmm.strategy import STALL, Penalties, Progress, Strategy, Verdict
from pmm_petsc.pmm.subproblem import Subproblem
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.scaled import ScaledProblem, Units
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Counts, Residuals, Status
from pmm_petsc.settings import Settings

_POLISH, _MOST_POLISHES = 1e-5, 2  # a primal residual of this share of the tolerance is worth two iterations
_NEAR = 1e-3  # below this error Newton gets twice the patience, since it is often about to finish
_VIOLATED = 1e-5  # a primal residual that stalls above this suggests that there is no feasible point
# The Schur block has eigenvalues down to 1/β, so a linear solve's tolerance is 0.1/β, within these limits.
_LINEAR_ERROR, _LINEAR_TOLERANCES = 0.1, (1e-8, 1e-2)
_RETRIES = 3  # failed checks that more iterations may mend, before the units are blamed
_MOST_RESCALINGS = 4  # each gains four digits or more, and a double has sixteen
_OUTGROWN = 1e8  # an iterate of this size shows that the data misled the units
_ZOOM = 1e-4  # of the units, about an iterate that the loop takes for accurate


class GeneralStrategy(Strategy):
    norms = "entry by entry"
    assess: EntrywiseTest

    def __init__(
        self,
        form: StandardForm,
        settings: Settings,
        deadline: Deadline,
        *,
        tests_feasibility: bool = True,
        centred: bool = True,
        units: Units | None = None,
    ) -> None:
        super().__init__(settings, deadline)
        presolve = self._presolve = Presolve(form, centred=centred)
        origin = self._origin = find_origin(presolve.form, presolve.costs, presolve.intercept)
        self._user_origin = presolve.user_x(origin.x)
        self._units = units or equilibrated_units(presolve.form, origin)
        self.problem = ScaledProblem(presolve.form, self._units)
        self.assess = EntrywiseTest(self.problem)
        self._may_test_feasibility = tests_feasibility
        self._centred, self._needs_bounds = centred, False
        self._rescalings = self._retries = 0

        self._afresh = False  # whether the iterate of the strategy before is of no use

    @staticmethod
    def check_options(settings: Settings) -> None:
        name = settings.preconditioner
        if name in ("triangular", "coupled", "condensed", "stepwise") or settings.schur_type not in (
            None,
            "cholesky",
        ):
            option = (
                f"pmm_schur_type {settings.schur_type}"
                if settings.schur_type
                else f"pmm_preconditioner {name}"
            )
            raise ValueError(f"{option} needs a state equation: give the Problem its `states` and `weights`")

    def start(self, estimate: Estimate | None) -> Point:
        return super().start(None if estimate is None or self._afresh else self._presolve.from_user(estimate))

    def estimate(self, point: Point) -> Estimate:
        return self._presolve.to_user(super().estimate(point))

    def start_near(self, x: np.ndarray, multiplier: np.ndarray) -> Point:
        problem = self.problem
        value = np.concatenate([x, problem.products(x, multiplier[problem.rows]).Gx])
        return problem.piecewise.project(value, multiplier, np.broadcast_to(1.0, value.size))

    def preconditioners(self) -> list[PreconditionerKind]:
        return preconditioners(self.problem, self.settings.preconditioner)

    def penalties(self, start: Assessment, preconditioner: Preconditioner) -> Penalties:
        return GeneralPenalties(self.problem.n + self.problem.m, start, factorised=preconditioner.is_factor)

    def solve_subproblem(
        self, newton: Newton, progress: Progress, penalties: Penalties, most_steps: int
    ) -> Outcome:
        centre = progress.now
        subproblem = Subproblem(self.problem, centre.point, penalties.proximal, penalties.beta)
        relative = float(np.clip(_LINEAR_ERROR / subproblem.largest_beta(), *_LINEAR_TOLERANCES))
        return newton.solve(subproblem, Accuracy(relative, centre.size), most_steps)

    def can_smooth(self, progress: Progress, preconditioner: PreconditionerKind) -> bool:
        return preconditioner.is_factor

    def is_crawling(self, progress: Progress) -> bool:
        return progress.counts.newton >= (PATIENCE if progress.best.error > _NEAR else 2 * PATIENCE)

    def smoothed_path(self, newton: Newton, near: Assessment) -> SmoothedPath:
        return SmoothedPath(newton, near, goal=self.settings.tol * _POLISH, from_afar=True)

    def wants_polishing(self, progress: Progress) -> bool:
        rough = progress.best.residuals.primal > _POLISH * self.settings.tol
        return rough and progress.counts.pmm > 0 and progress.polished < _MOST_POLISHES

    def check(self, candidate: Assessment, newton: Callable[[], Newton], *, as_given: bool) -> Assessment:
        tolerance = self.settings.tol
        checked = self._without_faint_groups(candidate) or self._in_user_units(candidate)
        if candidate.error <= tolerance < checked.error:
            simpler = (self._in_user_units(self.assess(point)) for point in self._rounded(candidate.point))
            checked = next((other for other in simpler if other.error <= tolerance), checked)
        # A point that fails a check for which the loop has asked is not the answer yet.
        if checked.error > tolerance and (
            candidate.error <= tolerance or self._outgrown(candidate) or self._needs_bounds
        ):
            return checked
        return checked._replace(error_bound=self._error_bound(checked.point))

    def _in_user_units(self, candidate: Assessment) -> Assessment:
        presolve, answer = self._presolve, self.estimate(candidate.point)
        residuals = user_residuals(presolve.user, answer, self._user_origin, presolve.padded(self._units.x))
        return candidate._replace(residuals=Residuals(*map(max, residuals, candidate.residuals)))

    def _without_faint_groups(self, candidate: Assessment) -> Assessment | None:
        """If that passes the check. A group that rows hold at zero tends to it with their residuals."""
        groups, tolerance = self.problem.groups, self.settings.tol
        if groups is None or candidate.error > tolerance:
            return None
        point = groups.rounded(candidate.point, tolerance * self._size(candidate))
        checked = None if point is None else self._in_user_units(self.assess(point))
        return checked if checked is not None and checked.error <= tolerance else None

    def _rounded(self, point: Point) -> list[Point]:
        """A solution or a multiplier that is zero has no size to judge its error by: it must be exact."""
        zero = np.zeros(point.value.size)
        small = (
            maxima(self.problem.comm, np.abs(point.value[self.problem.x]), np.abs(point.multiplier)) < FLOOR
        )
        points = [self.start_near(zero[self.problem.x], point.multiplier)] if small[0] else []
        return points + [other._replace(multiplier=zero) for other in (*points, point) if small[1]]

    def _error_bound(self, point: Point) -> float:
        prefix = self.settings.prefix
        if not (eigenvalue := least_eigenvalue(self._presolve.user, prefix + "factor_")):
            return math.inf
        counts = Counts()
        linear = LinearSolver(self.problem, preconditioners(self.problem, "auto"), prefix, counts)
        bound = error_bound(
            Newton(linear, self.assess, counts, self.deadline), self.assess, point, eigenvalue
        )
        linear.destroy()
        return bound

    def _size(self, iterate: Assessment) -> float:
        return float(maxima(self.problem.comm, np.abs(iterate.point.value[self.problem.x]))[0])

    def _outgrown(self, iterate: Assessment) -> float:
        """The size of x if it has outgrown the first units, as when only round-off in b set those."""
        size = self._size(iterate)
        return size if not self._rescalings and _OUTGROWN < size < math.inf else 0.0

    def suspect(self, progress: Progress) -> Assessment | None:
        return progress.now if self._outgrown(progress.now) else progress.best if self._needs_bounds else None

    def recover(self, progress: Progress) -> Strategy | Verdict:
        """Iterate on; then take the units from the iterate, or if they were right, magnify about it."""
        form, units, size = self.problem.form, self._units, self._size(progress.best)
        if self._needs_bounds or self._presolve.breaks_bounds(self.problem.user_x(progress.best.point)):
            self._centred = False
            return self._in_units(None, afresh=True)
        if outgrown := self._outgrown(progress.now):
            return self._in_units(equilibrated_units(form, self._origin, outgrown), afresh=True)
        self._retries += 1
        if self._retries <= _RETRIES:
            return self
        if self._rescalings == _MOST_RESCALINGS:
            error, name = max(zip(progress.best.residuals, Residuals._fields, strict=True))
            message = f"round-off keeps the {name} residual at {error:.1e} in the given units: raise pmm_tol"
            return Verdict(Status.NUMERICAL_ERROR, message=message)
        if 0 < size < FLOOR:
            x = np.zeros(self.problem.n) if units.origin is None else units.origin
        else:
            x, size = self.problem.user_x(progress.best.point), _ZOOM * (size or 1.0)
        return self._in_units(with_objective_unit(form, moved(form, x), size * units.x, size * units.rows))

    def _in_units(self, units: Units | None, *, afresh: bool = False) -> Strategy:
        user, tests = self._presolve.user, self._may_test_feasibility
        rescaled = GeneralStrategy(
            user, self.settings, self.deadline, tests_feasibility=tests, centred=self._centred, units=units
        )
        rescaled._rescalings, rescaled._afresh = self._rescalings + (units is not None), afresh
        return rescaled

    def seek_certificate(self, progress: Progress, before: Assessment) -> Verdict:
        problem, now = self.problem, progress.now
        if now.residuals.primal > self.settings.tol:
            if (multiplier := farkas_multiplier(problem, before.point, now.point)) is not None:
                unit = np.concatenate([self._presolve.padded(self._units.x), self._units.rows])
                return infeasible(self._presolve.user, multiplier, unit)
        ray = descent_ray(problem, before.point, now.point)
        if ray is not None and self._presolve.drops_bounds:
            self._needs_bounds = True
            return Verdict(Status.ITERATING)
        stuck = progress.stalled >= STALL and now.residuals.primal > _VIOLATED
        if ray is None and not (stuck and self._may_test_feasibility):
            return Verdict(Status.ITERATING)
        # Far out along a ray every violation is relatively small, so feasibility needs a solve of its own.
        constraints = self._solve_constraints_alone(progress)
        if ray is None:
            return constraints if constraints.status == Status.INFEASIBLE else Verdict(Status.ITERATING)
        ray = self._presolve.user_x(ray)
        return Verdict(Status.UNBOUNDED, ray) if constraints.status == Status.OPTIMAL else constraints

    def _solve_constraints_alone(self, progress: Progress) -> Verdict:
        self._may_test_feasibility = False
        form = without_objective(self._presolve.user)
        strategy = GeneralStrategy(form, self.settings, self.deadline, tests_feasibility=False)
        method = ProximalMethod(strategy, None)
        for _ in method.iterate():
            pass
        counts, spent = progress.counts, method.progress.counts
        counts.newton += spent.newton
        counts.krylov += spent.krylov
        counts.setups += spent.setups
        method.destroy()
        return method.verdict

    def destroy(self) -> None:
        super().destroy()
        self._presolve.destroy()
