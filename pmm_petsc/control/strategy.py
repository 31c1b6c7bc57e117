"""The policy for problems with a state equation."""

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.control.active_set import ControlSubproblem, PrimalDualActiveSet
from pmm_petsc.control.penalties import ControlPenalties
from pmm_petsc.control.preconditioners.choice import preconditioners
from pmm_petsc.control.scaled import ScaledControl
from pmm_petsc.control.start import start_near
from pmm_petsc.control.state_equation import StateEquation
from pmm_petsc.control.stopping import ReducedTest
from pmm_petsc.linear.solver import PreconditionerKind
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.certificates import descent_ray, farkas_multiplier
from pmm_petsc.pmm.newton import Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.pmm.strategy import Penalties, Progress, Strategy, Verdict
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Status
from pmm_petsc.settings import Settings

_STRONG_PROXIMAL = 1e-2  # below this, a failed subproblem is made easier rather than searched
_LOOSEST_FOR_SEARCH = 1e-4  # linear tolerance: the line search takes the direction to be Newton's
_MOVING_CONTACT = 3  # Newton steps on a subproblem that show the contact set to move a layer at a time


class ControlStrategy(Strategy):
    problem: ScaledControl
    norms = "L² norms, through the state equation"

    def __init__(
        self, form: StandardForm, equation: StateEquation, settings: Settings, deadline: Deadline
    ) -> None:
        super().__init__(settings, deadline)
        self.problem = ScaledControl(form, equation)
        self.assess = ReducedTest(self.problem)
        self._active_set = PrimalDualActiveSet(settings.tol)

    def start_near(self, x: np.ndarray, multiplier: np.ndarray) -> Point:
        return start_near(self.problem, x, multiplier)

    def preconditioners(self) -> list[PreconditionerKind]:
        return preconditioners(self.problem, self.settings)

    def penalties(self, start: Assessment, preconditioner: Preconditioner) -> Penalties:
        return ControlPenalties(self.problem, start)

    def solve_subproblem(
        self, newton: Newton, centre: Assessment, penalties: Penalties, most_steps: int
    ) -> Outcome:
        subproblem = ControlSubproblem(self.problem, centre.point, penalties.proximal, penalties.beta)
        outcome = self._active_set.solve(newton, subproblem, centre)
        if outcome.solved or subproblem.proximal < _STRONG_PROXIMAL:
            return outcome
        return newton.solve(subproblem, self._active_set.accuracy(centre, _LOOSEST_FOR_SEARCH), most_steps)

    def can_smooth(self, progress: Progress, preconditioner: Preconditioner) -> bool:
        held = preconditioner.takes_weights and self.problem.holds_a_state(progress.now.point)
        return preconditioner.is_factor or held

    def is_crawling(self, progress: Progress) -> bool:
        moving = progress.last_steps > _MOVING_CONTACT and self.problem.holds_a_state(progress.now.point)
        return progress.failures > 0 or moving

    def smoothed_path(self, newton: Newton, near: Assessment) -> SmoothedPath:
        return SmoothedPath(newton, near, goal=self.settings.tol, from_afar=False)

    def check(self, candidate: Assessment) -> Assessment:
        return candidate

    def recover(self, progress: Progress) -> Strategy | Verdict:
        return self

    def seek_certificate(self, progress: Progress, before: Assessment) -> Verdict:
        if progress.now.residuals.primal > self.settings.tol:
            multiplier = farkas_multiplier(self.problem, before.point, progress.now.point, strict=False)
            return Verdict(Status.ITERATING if multiplier is None else Status.INFEASIBLE, multiplier)
        ray = descent_ray(self.problem, before.point, progress.now.point)
        return Verdict(Status.ITERATING if ray is None else Status.UNBOUNDED, ray)

    @property
    def factor_is_cheap(self) -> bool:
        return self.problem.factor_is_cheap()
