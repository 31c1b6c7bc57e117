"""The policy for quadratic and linear programs, risk and regression."""

import numpy as np

from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.general.choice import preconditioners
from pmm_petsc.general.penalties import GeneralPenalties
from pmm_petsc.general.stopping import EntrywiseTest
from pmm_petsc.general.units import equilibrated_units
from pmm_petsc.linear.solver import Accuracy, PreconditionerKind
from pmm_petsc.linear.system import Preconditioner
from pmm_petsc.nonsmooth.piecewise import Point
from pmm_petsc.pmm.certificates import descent_ray, farkas_multiplier, without_objective
from pmm_petsc.pmm.loop import PATIENCE, ProximalMethod
from pmm_petsc.pmm.newton import Newton, Outcome
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.pmm.strategy import STALL, Penalties, Progress, Strategy, Verdict
from pmm_petsc.pmm.subproblem import Subproblem
from pmm_petsc.problem.scaled import ScaledProblem
from pmm_petsc.problem.standard_form import StandardForm
from pmm_petsc.result import Status
from pmm_petsc.settings import Settings

_POLISH, _MOST_POLISHES = 1e-5, 2  # a primal residual of this share of the tolerance is worth two iterations
_NEAR = 1e-3  # below this error Newton gets twice the patience, since it is often about to finish
_VIOLATED = 1e-5  # a primal residual that stalls above this suggests that there is no feasible point
# The Schur block has eigenvalues down to 1/β, so a linear solve's tolerance is 0.1/β, within these limits.
_LINEAR_ERROR, _LINEAR_TOLERANCES = 0.1, (1e-8, 1e-2)


class GeneralStrategy(Strategy):
    norms = "entry by entry"

    def __init__(
        self, form: StandardForm, settings: Settings, deadline: Deadline, *, tests_feasibility: bool = True
    ) -> None:
        super().__init__(settings, deadline)
        self.problem = ScaledProblem(form, equilibrated_units(form))
        self.assess = EntrywiseTest(self.problem)
        self._may_test_feasibility = tests_feasibility

    @staticmethod
    def check_options(settings: Settings) -> None:
        name = settings.preconditioner
        if name in ("triangular", "coupled") or settings.schur_type == "matching":
            option = "pmm_schur_type matching" if settings.schur_type else f"pmm_preconditioner {name}"
            raise ValueError(f"{option} needs a state equation: give the Problem its `states` and `weights`")

    def start_near(self, x: np.ndarray, multiplier: np.ndarray) -> Point:
        problem = self.problem
        value = np.concatenate([x, problem.products(x, multiplier[problem.rows]).Gx])
        return problem.piecewise.project(value, multiplier, np.broadcast_to(1.0, value.size))

    def preconditioners(self) -> list[PreconditionerKind]:
        return preconditioners(self.problem, self.settings.preconditioner)

    def penalties(self, start: Assessment, preconditioner: Preconditioner) -> Penalties:
        return GeneralPenalties(self.problem.n + self.problem.m, start, factorised=preconditioner.is_factor)

    def solve_subproblem(
        self, newton: Newton, centre: Assessment, penalties: Penalties, most_steps: int
    ) -> Outcome:
        subproblem = Subproblem(self.problem, centre.point, penalties.proximal, penalties.beta)
        relative = float(np.clip(_LINEAR_ERROR / subproblem.largest_beta(), *_LINEAR_TOLERANCES))
        return newton.solve(subproblem, Accuracy(relative, centre.size), most_steps)

    def can_smooth(self, progress: Progress, preconditioner: Preconditioner) -> bool:
        return preconditioner.is_factor

    def is_crawling(self, progress: Progress) -> bool:
        return progress.counts.newton >= (PATIENCE if progress.best.error > _NEAR else 2 * PATIENCE)

    def smoothed_path(self, newton: Newton, near: Assessment) -> SmoothedPath:
        return SmoothedPath(newton, near, goal=self.settings.tol * _POLISH, from_afar=True)

    def wants_polishing(self, progress: Progress) -> bool:
        rough = progress.best.residuals.primal > _POLISH * self.settings.tol
        return rough and progress.counts.pmm > 0 and progress.polished < _MOST_POLISHES

    def check(self, candidate: Assessment) -> Assessment:
        return candidate

    def recover(self, progress: Progress) -> Strategy | Verdict:
        return self

    def seek_certificate(self, progress: Progress, before: Assessment) -> Verdict:
        problem, now = self.problem, progress.now
        if now.residuals.primal > self.settings.tol:
            if (multiplier := farkas_multiplier(problem, before.point, now.point)) is not None:
                return Verdict(Status.INFEASIBLE, multiplier)
        ray = descent_ray(problem, before.point, now.point)
        stuck = progress.stalled >= STALL and now.residuals.primal > _VIOLATED
        if ray is None and not (stuck and self._may_test_feasibility):
            return Verdict(Status.ITERATING)
        # Far out along a ray every violation is relatively small, so feasibility needs a solve of its own.
        constraints = self._solve_constraints_alone(progress)
        if ray is None:
            return constraints if constraints.status == Status.INFEASIBLE else Verdict(Status.ITERATING)
        return Verdict(Status.UNBOUNDED, ray) if constraints.status == Status.OPTIMAL else constraints

    def _solve_constraints_alone(self, progress: Progress) -> Verdict:
        self._may_test_feasibility = False
        form = without_objective(self.problem.form)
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
