"""The policy for problems with a state equation."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.reductions import total
from pmm_petsc.control import policy
from pmm_petsc.control.active_set import ControlSubproblem, PrimalDualActiveSet
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.penalties import ControlPenalties
from pmm_petsc.control.plateaus import at_user_x, levelled
from pmm_petsc.control.preconditioners.condensed import FewControls
from pmm_petsc.control.preconditioners.coupled_rows import CoupledWithRows
from pmm_petsc.control.preconditioners.stepwise import Stepwise
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.start.condensed import condensed_start
from pmm_petsc.control.start.gradient import descended, is_worth_descending
from pmm_petsc.control.start.warm import nearest_point, refined
from pmm_petsc.control.stopping.certificates import infeasibility_proof
from pmm_petsc.control.stopping.check import Checked, last_check, with_bound
from pmm_petsc.control.stopping.correction import SAFETY, corrected, distance
from pmm_petsc.control.stopping.errors import BOUND_PER_TOLERANCE
from pmm_petsc.control.stopping.estimate import ReducedTest
from pmm_petsc.control.stopping.round_off import is_round_off
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.certificates import descent_ray
from pmm_petsc.pmm.messages import infeasible
from pmm_petsc.pmm.newton import Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.pmm.strategy import Penalties, Progress, Strategy, Verdict
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Counts, Status
from pmm_petsc.settings import Settings

_STRONG_PROXIMAL = 0.5  # below this, a failed subproblem is made easier rather than searched
_LOOSEST_FOR_SEARCH = 1e-4  # linear tolerance: the line search takes the direction to be Newton's
_SUSPICIOUS = 4  # iterations without progress after which the cycle itself is put to the check
_SECOND_CHANCES = 3  # for a point at round-off whose corrections are too large, as each is a sample of noise
_CYCLING = 3  # such iterations in which guesses go round, as between the sides of a narrow band
_RUNAWAY = 16  # such iterations on an unstable plant; one that can be held takes about six in all
_NEAR, _FAR = 1e-4, 0.1  # distances of a start that knows the contact set, and of one that does not
# 1/β of rows that hold the state where no control is free, as in a robust fit. Stiffer ones stall GMRES.
_SOFT_ROWS = 1e-7
_MOVING_CONTACT = 3  # Newton steps on a subproblem that show the contact set to move a layer at a time


class ControlStrategy(Strategy):
    problem: ScaledControl
    assess: ReducedTest
    norms = "L² norms, through the state equation"

    def __init__(
        self,
        form: StandardForm,
        model: ControlModel,
        settings: Settings,
        deadline: Deadline,
        start: Estimate | None,
    ) -> None:
        super().__init__(settings, deadline)
        self.problem = ScaledControl(form, model, start)
        self.assess = ReducedTest(self.problem)
        # Loose solves blur the multipliers of state bounds, however cheap the control is.
        curvature = math.inf if self.problem.has_state_bounds else self.problem.least_control_curvature
        self._active_set = PrimalDualActiveSet(settings.tol, curvature)
        self._checked: Checked | None = None
        self._levelled: np.ndarray | None = None
        self._passed: Point | None = None
        self._correction: float | None = None  # the size of the last, if the check has asked for any
        self._at_round_off = 0

    def start_near(self, x: np.ndarray, multiplier: np.ndarray) -> Point:
        return nearest_point(self.problem, x, multiplier)

    def refine(self, start: Point) -> Point:
        return refined(self.assess, start, self.settings.tol)

    def approach(
        self, start: Assessment, counts: Counts, preconditioner: Preconditioner
    ) -> Assessment | None:
        if isinstance(preconditioner, FewControls) and self.problem.groups is None:
            seconds = self.settings.max_time - self.deadline.elapsed()
            found = condensed_start(self.problem, preconditioner.condensation, start.point, seconds)
            nearer = found and self.assess(found)
            return nearer if nearer and nearer.error < start.error else None
        if not is_worth_descending(self.problem, start):
            return None
        point = descended(self.problem, start.point, self.deadline, counts)
        if not self.problem.is_clear_of_state_bounds(point.value[self.problem.states]):
            return None
        nearer = self.assess(self.refine(point))
        return nearer if nearer.size < start.size else None

    def preconditioners(self) -> list[PreconditionerKind]:
        self._rule = policy.chosen_rule(self.problem, self.settings)
        return list(self._rule.ladder)

    def view(self) -> list[str]:
        remedies = [f"   if {remedy.case}: {remedy.action}" for remedy in _REMEDIES]
        return [
            "preconditioners, by the first rule that holds (->); each takes over if the one before stalls:",
            *policy.view(self._rule),
            "remedies, should an answer fail its last check:",
            *remedies,
        ]

    def penalties(self, start: Assessment, preconditioner: Preconditioner) -> Penalties:
        return ControlPenalties(self.problem, start)

    def solve_subproblem(
        self, newton: Newton, progress: Progress, penalties: Penalties, most_steps: int
    ) -> Outcome:
        """By full steps and guesses. Where those fail, a line search is slower but sure."""
        centre = progress.now
        subproblem = ControlSubproblem(self.assess, centre.point, penalties.proximal, penalties.beta)
        if not (self.problem.further_rows and progress.smoothed and progress.stalled >= 2 * _CYCLING):
            outcome = self._active_set.solve(newton, subproblem, centre)
            if outcome.solved or subproblem.proximal < _STRONG_PROXIMAL:
                return outcome
        return newton.solve(subproblem, self._active_set.accuracy(centre, _LOOSEST_FOR_SEARCH), most_steps)

    def can_smooth(self, progress: Progress, preconditioner: PreconditionerKind) -> bool:
        problem = self.problem
        # A border takes any weights, but the sweeps inside it do not take those of a state bound.
        weighs_states = problem.has_state_bounds and problem.further_rows and problem.model.structure.steps
        if problem.has_contact(progress.now.point) or weighs_states:
            return preconditioner.is_factor or preconditioner.takes_weights
        # Under a cost on the rate, a guess moves each switch of the control by one time step.
        return preconditioner.is_factor or problem.further_rows > 0 or problem.model.slow_share < 1

    def struggles(self, progress: Progress) -> bool:
        return self.problem.model.crawls_below or super().struggles(progress)

    def is_crawling(self, progress: Progress) -> bool:
        """Newton moves a contact set by a layer of nodes a step, unless the start has it nearly right."""
        near = progress.now.distance <= _NEAR and progress.last_steps <= _MOVING_CONTACT
        has_found_it = progress.now.distance <= _FAR or progress.counts.pmm > 0
        # Many rows, as of total variation, change by the thousand, and no guess at them settles.
        moving = self.problem.has_many_rows or (has_found_it and self.problem.has_contact(progress.now.point))
        return progress.failures > 0 or progress.stalled >= _CYCLING or (moving and not near)

    def smoothed_path(self, newton: Newton, near: Assessment) -> SmoothedPath:
        """Each kind of entry gets an equal part of the barrier, or a boundary's few controls would jam it.

        Maurer and Mittelmann's Neumann control at 128² cells takes 36 steps without that, for about 20.
        """
        problem, shares = self.problem, np.ones(near.point.value.size)
        for kind in problem.states, problem.controls, problem.further:
            shares[kind] /= total(problem.comm, shares[kind].size) or 1.0
        return SmoothedPath(
            newton,
            near,
            goal=self.settings.tol,
            from_afar=False,
            shares=shares,
            softness=_SOFT_ROWS * isinstance(newton.linear.preconditioner, CoupledWithRows),
            refutes=lambda point: infeasibility_proof(problem, near.point, point) is not None,
            # Where bounds hold both states and controls, its diagonal cost-to-go hides errors from GMRES.
            is_suspect=lambda preconditioner: (
                isinstance(preconditioner, Stepwise) and self.factor_is_cheap and not problem.has_many_rows
            ),
        )

    def suspect(self, progress: Progress) -> Assessment | None:
        stalled, now, tolerance = progress.stalled, progress.now, self.settings.tol
        if stalled and stalled % _SUSPICIOUS == 0 and max(progress.best.residuals) <= tolerance:
            return progress.best
        at_fault = stalled == _SUSPICIOUS or (stalled and is_round_off(self.assess, now, tolerance))
        return now if at_fault or self._runs_away(progress) else None

    def _runs_away(self, progress: Progress) -> bool:
        """As an unstable plant does if the bounds are too tight to hold it."""
        return self.problem.model.operator.growth > 1 and progress.stalled >= _RUNAWAY

    def check(self, candidate: Assessment, newton: Callable[[], Newton], *, as_given: bool) -> Assessment:
        """Through the state equation if that gives a bound, and else by Newton corrections."""
        problem, tolerance = self.problem, self.settings.tol
        self._levelled = self._passed = self._correction = None
        if candidate.error <= tolerance:
            candidate = self._level(candidate)
        self._checked = checked = last_check(self.assess, candidate, tolerance)
        if checked.assessment.error <= tolerance:
            if not (problem.model.operator.is_shifted and problem.is_strongly_convex):
                self._passed = candidate.point
                return checked.assessment
        elif not (checked.at_round_off or candidate.error > tolerance >= max(checked.assessment.residuals)):
            return checked.assessment
        self._checked = checked._replace(assessment=self._by_correction(checked, newton(), as_given))
        return self._checked.assessment

    def _level(self, candidate: Assessment) -> Assessment:
        """The check judges the control that the user gets."""
        problem = self.problem
        self._levelled = levelled(problem, candidate.point) if problem.further_rows else None
        if self._levelled is None:
            return candidate
        return self.assess(at_user_x(problem, candidate.point, self._levelled))

    def _by_correction(self, checked: Checked, newton: Newton, as_given: bool) -> Assessment:
        problem, tolerance, answer = self.problem, self.settings.tol, checked.assessment
        point, last = corrected(
            newton, self.assess, answer.point, checked.state_size, BOUND_PER_TOLERANCE * tolerance
        )
        self._correction = max(last)
        if max(last) == math.inf:  # it may have passed in the norms of a shifted operator
            return answer if answer.error > tolerance else answer._replace(measured=2 * tolerance)
        if not as_given:
            answer = self._level(self.assess(point))
        control, state = SAFETY * np.array(last) + distance(problem, answer.point, point, checked.state_size)
        # Without strong convexity the control is not determined, so the objective must be.
        error = max(control, state) / BOUND_PER_TOLERANCE
        answer = answer._replace(
            measured=error if problem.is_strongly_convex else max(error, answer.residuals.gap)
        )
        bound = control if problem.is_strongly_convex else math.inf
        return with_bound(self.assess, answer, bound, checked.state_size, tolerance)

    def next_start(self, point: Point) -> Estimate:
        """The point as it passed the check, which has corrected its state since.

        The bound counts an error of the state once, but 1/√L times when that has passed into the adjoint.
        So the same control with its exact state may not pass.
        """
        passed, self._passed = self._passed, None
        is_checked = self._checked is not None and point is self._checked.assessment.point
        return self.estimate(passed if is_checked and passed is not None else point)

    def estimate(self, point: Point) -> Estimate:
        estimate, controls = super().estimate(point), self.problem.controls
        if self._levelled is not None and self._checked and point is self._checked.assessment.point:
            estimate.x[controls] = self._levelled[controls]  # scaling there and back has rounded them
        return estimate

    def recover(self, progress: Progress) -> Strategy | Verdict:
        assert self._checked is not None
        if self._correction is not None and (self._correction < math.inf or self._checked.at_round_off):
            self._at_round_off += 1
        if progress.rejections > 1:  # the estimate passes, so nothing else would ask more of the solves
            self._active_set.tighten()
        outcomes = (remedy.attempt(self, progress) for remedy in _REMEDIES)
        return next(filter(None, outcomes), self)

    def _is_stuck(self, progress: Progress) -> bool:
        return self._at_round_off > _SECOND_CHANCES or self._runs_away(progress)

    def _without_discount(self, progress: Progress) -> Strategy | None:
        if not (self._is_stuck(progress) and self.problem.model.operator.is_discounted):
            return None
        self.problem.model.discount(False)
        return type(self)(self.problem.form, self.problem.model, self.settings, self.deadline, None)

    def _with_sturdier_solver(self, progress: Progress) -> Strategy | None:
        assert self._checked is not None
        # The small errors of the steps' solves add up, where the scheme does not damp them.
        model = self.problem.model
        stalls = model.structure.steps and progress.stalled >= _SUSPICIOUS
        fault = (
            "the last check found it wrong"
            if self._checked.cycle_is_poor
            else "PMM stalled"
            if stalls
            else ""
        )
        if self._is_stuck(progress) or not (fault and model.take_sturdier_solver(fault)):
            return None
        return type(self)(
            self.problem.form, model, self.settings, self.deadline, self.estimate(progress.now.point)
        )

    def _give_up(self, progress: Progress) -> Verdict | None:
        model = self.problem.model
        if self._is_stuck(progress) and model.operator.growth > 1:
            cause = (
                f"the state grows by {model.operator.growth:.0e} without control, and no control was found"
            )
            cause += " that holds it: widen the bounds, control more of the domain, or shorten the horizon"
        elif self._is_stuck(progress):
            cause = f"round-off stops the solve at an error of {progress.best.error:.0e}"
            cause += ": raise pmm_tol above that, or give the control a larger cost"
        elif progress.now.error == math.inf:
            cause = f"the state equation cannot be solved accurately, even with {model.solver.name}"
            cause += ": check that it has one solution for each control"
        else:
            return None
        return Verdict(Status.NUMERICAL_ERROR, message=cause)

    def seek_certificate(self, progress: Progress, before: Assessment) -> Verdict:
        problem, now = self.problem, progress.now
        if (
            problem.has_state_bounds or problem.further_rows or problem.model.operator.is_singular
        ):  # else every control has a state
            if (multiplier := infeasibility_proof(problem, before.point, now.point)) is not None:
                return infeasible(problem.form, multiplier, problem.value_unit())
        if (
            problem.is_strongly_convex
            and not problem.model.operator.is_shifted
            or now.residuals.primal > self.settings.tol
        ):
            return Verdict(Status.ITERATING)
        ray = descent_ray(self.problem, before.point, progress.now.point)
        return Verdict(Status.ITERATING if ray is None else Status.UNBOUNDED, ray)

    @property
    def factor_is_cheap(self) -> bool:
        return self.problem.factor_is_cheap()


class _Remedy(NamedTuple):
    case: str
    action: str
    attempt: Callable[[ControlStrategy, Progress], Strategy | Verdict | None]


_REMEDIES = (
    _Remedy(
        "a growing state runs away",
        "start again without discounting the growth",
        ControlStrategy._without_discount,
    ),
    _Remedy(
        "the state solver is poor",
        "try multigrid, hypre and LU in turn",
        ControlStrategy._with_sturdier_solver,
    ),
    _Remedy("nothing is left to try", "end with NUMERICAL_ERROR", ControlStrategy._give_up),
)
