"""The outer loop: the proximal method of multipliers."""

from collections.abc import Iterator
from dataclasses import replace

from pmm_petsc.backend.ksp import Breakdown
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.optimality import Assessment
from pmm_petsc.pmm.smoothing import SmoothedPath
from pmm_petsc.pmm.strategy import STALL, Progress, Strategy, Verdict
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.result import Counts, Iteration, Status

_MOST_STEPS = 200  # Newton steps on one subproblem, after which a new centre helps more
PATIENCE = 20  # Newton steps after which a smoothed path is likely to be the quicker way
_POLISHING_STEPS, _POLISHING_SHARE = 3, 50  # polishing may take 3 steps, or a 50th of those so far
_USABLE_ERROR = 1e-2  # a smoothed path that ends further off has failed
_MOST_BREAKDOWNS = 20  # each lowers β·ρ a hundredfold, so by now nothing is left of it


class ProximalMethod:
    """One solve. It frees its strategy, which it may replace by a sturdier one on the way."""

    def __init__(self, strategy: Strategy, start: Estimate | None) -> None:
        self.settings, self.deadline = strategy.settings, strategy.deadline
        point = strategy.start(start)
        first = strategy.assess(point if start is None else strategy.refine(point))
        self.progress, self._breakdown = Progress(first, first, Counts()), ""
        try:
            self._take_up(strategy)
        except ValueError:  # a preconditioner that is refused, on every rank
            strategy.destroy()
            raise
        self._decide(first)
        self.setup_seconds = self.deadline.elapsed()

    def _take_up(self, strategy: Strategy) -> None:
        self.strategy, counts = strategy, self.progress.counts
        self.linear = LinearSolver(strategy.problem, strategy.preconditioners(), self.settings.prefix, counts)
        self._path: SmoothedPath | None = None  # for one iteration after it has reached the tolerance
        self.newton = Newton(self.linear, strategy.assess, counts, self.deadline)
        self.penalties = strategy.penalties(self.progress.now, self.linear.preconditioner)

    def iterate(self) -> Iterator[None]:
        """Run to the end, pausing at the start and after each iteration."""
        yield
        while self.verdict.status == Status.ITERATING:
            centre, counts = self.progress.now, self.progress.counts
            if self._is_within_tolerance():
                self._path = None
            if self._path:  # its end has failed the last check, which one more of its steps may pass
                self._follow(self._path)
                self._path = None
            elif counts.pmm == 0 and (
                nearer := self.strategy.approach(centre, counts, self.linear.preconditioner)
            ):
                self.progress.now = nearer
                self.penalties = self.strategy.penalties(nearer, self.linear.preconditioner)
            elif self._can_smooth() and self.strategy.is_crawling(self.progress):
                if not self.strategy.can_smooth(self.progress, type(self.linear.preconditioner)):
                    self.linear.move_on("it cannot follow the smoothed path")
                self._restart_from_smoothed_path()
            else:
                self._solve_subproblem(centre)
            self._record()
            self._decide(centre)
            yield
        self._path = None

    def _solve_subproblem(self, centre: Assessment) -> None:
        """Solve the subproblem about the centre, move there, and update β and ρ."""
        progress, steps_before = self.progress, self.progress.counts.newton
        try:
            outcome = self.strategy.solve_subproblem(
                self.newton, progress, self.penalties, self._most_steps()
            )
        except Breakdown as cause:
            progress.breakdowns, self._breakdown = progress.breakdowns + 1, str(cause)
            self.penalties.back_off()
        else:
            progress.now, progress.last_steps = outcome.reached, progress.counts.newton - steps_before
            progress.failures += not outcome.solved
            self.penalties.update(centre, outcome, progress.last_steps)
        if progress.stalled == STALL and self.strategy.factor_is_cheap:
            self.linear.move_on("PMM stalled")

    def _restart_from_smoothed_path(self) -> None:
        progress = self.progress
        progress.smoothed = True
        path = self.strategy.smoothed_path(self.newton, progress.now)
        self._follow(path)
        self._path = path if progress.now.error <= self.settings.tol else None

    def _follow(self, path: SmoothedPath) -> None:
        end = path.follow(self.settings.tol)
        usable = min(max(_USABLE_ERROR, self.settings.tol), self.progress.now.error)
        if end is not None and (path.is_refuted or end.error < usable):
            self.progress.now = end
            self.penalties.restart(path.balance)

    def _record(self) -> None:
        progress, now, best = self.progress, self.progress.now, self.progress.best
        counts, objective = progress.counts, self.strategy.problem.user_objective(now.objective)
        counts.pmm += 1
        seconds = self.deadline.elapsed()
        progress.history.append(Iteration(counts.pmm, objective, now.residuals, replace(counts), seconds))
        progress.stalled = 0 if now.error < best.error / 2 else progress.stalled + 1
        progress.polished += self._is_within_tolerance()
        more_feasible = now.error <= self.settings.tol and now.residuals.primal < best.residuals.primal
        if more_feasible or now.error <= best.error:
            progress.best = now

    def _decide(self, before: Assessment) -> None:
        """Set the verdict. OPTIMAL needs the last check, and a point at a limit gets it for its bound."""
        progress, strategy, within = self.progress, self.strategy, self._is_within_tolerance()
        self.verdict = self._limit_reached()
        if not within and progress.now is not before:
            if (proven := strategy.seek_certificate(progress, before)).status != Status.ITERATING:
                self.verdict = proven
                return
        at_limit = self.verdict.status != Status.ITERATING
        if at_limit or within:
            candidate = progress.best if at_limit or not strategy.wants_polishing(progress) else None
        else:
            candidate = strategy.suspect(progress)
        if candidate is None:
            return
        self.linear.release()
        progress.now = strategy.check(candidate, lambda: self.newton, as_given=False)
        if candidate is progress.best or progress.now.error < progress.best.error:
            progress.best = progress.now
        if self._is_within_tolerance():
            self.verdict = Verdict(Status.OPTIMAL, message=progress.best.remark)
        elif not at_limit:
            self._recover()

    def _recover(self) -> None:
        progress = self.progress
        progress.rejections += 1
        progress.polished = 0
        remedy = self.strategy.recover(progress)
        if isinstance(remedy, Verdict):
            self.verdict = remedy
        elif remedy is not self.strategy:
            start = self.strategy.estimate(progress.now.point)
            self.destroy()
            first = remedy.assess(remedy.start(start))
            self.progress = Progress(first, first, progress.counts, progress.history)
            self.progress.rejections = progress.rejections
            self._take_up(remedy)

    def _is_within_tolerance(self) -> bool:
        return self.progress.best.error <= self.settings.tol

    def _can_smooth(self) -> bool:
        """With this preconditioner, or if it struggles, with a next one that is no factor of the whole."""
        if self.progress.smoothed or self._is_within_tolerance():
            return False
        struggles = self.strategy.struggles(self.progress)
        following = [kind for kind in self.linear.untried[:1] if kind.takes_weights and struggles]
        kinds = type(self.linear.preconditioner), *following
        return any(self.strategy.can_smooth(self.progress, kind) for kind in kinds)

    def _most_steps(self) -> int:
        if self._is_within_tolerance():
            return max(_POLISHING_STEPS, self.progress.counts.newton // _POLISHING_SHARE)
        return PATIENCE if self._can_smooth() else _MOST_STEPS

    def _limit_reached(self) -> Verdict:
        if self.progress.breakdowns > _MOST_BREAKDOWNS:
            cause = f"no Newton system can be solved ({self._breakdown}): try another pmm_preconditioner"
            return Verdict(Status.NUMERICAL_ERROR, message=cause)
        if self.progress.counts.pmm >= self.settings.max_it:
            return Verdict(Status.MAX_ITERATIONS)
        return Verdict(Status.TIME_LIMIT if self.deadline.has_passed() else Status.ITERATING)

    def destroy(self) -> None:
        self.linear.destroy()
        self.strategy.destroy()
