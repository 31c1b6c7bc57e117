"""Sequential quadratic programming, for problems that are not linear-quadratic."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.layout import Layout
from pde_models.methods.model import Model
from pde_models.methods.proof import Proof
from pde_models.stages.system import PrimalDual
from pmm_petsc import NotConvexError, Result, Status
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.parallel import call_back
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.result import Conflict, Counts, Iteration

_LOOSEST_TOLERANCE = 1e-4  # of a model's solve: looser ones leave the active set wrong
# One that only has to lower the violation is solved to this share of that. A fixed tolerance would accept
# no move at all where a bound is 2 % out of reach.
_RESTORING = 0.02
_FORCING = 0.1  # a model is solved to this share of the squared error, for quadratic convergence
_TIGHTENING, _TIGHTEST = 5, 1e-3  # near a solution, with each step; and its limit, as a share of pmm_tol
_PENALTY_MARGIN = 1.5  # over the largest adjoint, which makes the penalty function exact
_SUFFICIENT_DECREASE, _SHORTEST_STEP = 1e-4, 2.0**-30  # Armijo's rule
# A restoration step may leave at least and at most these shares of the violation. Between them it aims so far
# from what is proved impossible, towards no progress.
_LEAST_KEPT, _MOST_KEPT, _CLEARANCE = 0.5, 0.9, 0.25
_STATIONARY = 0.999  # where more must stay, as of ∫u² ≥ 1 at u = 0, one step follows J alone
# A step is taken whole, unchecked, if it is this small beside the iterate and beside the smallest so far.
_NEAR, _CONTRACTION = 0.25, 0.9
_ANDERSON_DEPTH, _ANDERSON_RANK = 4, 1e-10  # steps that are combined, and where they count as dependent
_SETTLED = 1e-3  # the relative Newton step at which the state equation counts as solved
_LEAST_VARIATION = 1e-6  # of a state, beside its size: a constant state has nothing else to measure a step by

_CAUSES = {
    Status.MAX_ITERATIONS: "SQP stopped after {steps} steps, at pmm_sqp_max_it or at pmm_max_it in a model"
    " ({message}): raise that limit, or start nearer to the answer",
    Status.TIME_LIMIT: "SQP stopped after {steps} steps ({message}): raise pmm_max_time",
    Status.INFEASIBLE: "after {steps} SQP steps, no step reduces the violation of the bounds and constraints",
    Status.NUMERICAL_ERROR: "after {steps} SQP steps, the model gave no step that improves the iterate"
    " ({message}): check that F and J are smooth, or raise pmm_tol",
}


class SQP:
    """One solve. Each step solves the convex model about the iterate, started from the iterate."""

    def __init__(self, model: Model, quiet: bool) -> None:
        self.model, self.comm, self.quiet = model, model.world, quiet
        self.fields, self._rows, self.settings = model.fields, model.rows, model.options.settings
        self.counts, self.history = Counts(), list[Iteration]()
        #: How many steps each Hessian gave.
        self.steps: Counter[str] = Counter()
        self._components = self.fields.components
        #: One for each equation, since each has its own unit.
        self._penalties = np.zeros(len(self._components[0].fields))
        self._row_penalties = np.zeros(len(self._rows.constraints))
        self._smallest_step = np.inf
        self._conflict: Conflict | None = None  # these two are of the last model
        self._proof: Proof | None = None
        self._must_keep = np.inf  # the share of the violation that the last restoration proved must stay
        self._is_restoring = False  # whether the last step was for the violation alone
        self._tolerance, self._linear_solver = _LOOSEST_TOLERANCE, ("", "")
        #: The solutions of the last models, and the steps to them, while those are taken whole.
        self._recent: deque[tuple[PrimalDual, np.ndarray]] = deque(maxlen=_ANDERSON_DEPTH)

    def solve(self, point: PrimalDual, callback: Callable[[Result], None] | None = None) -> Result:
        point = self._within_bounds(point)
        self._first_state = point.x[self.fields.states].copy()
        while True:
            hessian = self._linearise(point)
            # About its own centre the model has the residuals of the problem itself.
            result = self._record(self.model.assess(point))
            if callback is not None and self.steps:
                copies = {
                    name: vec.copy() for name, vec in vars(result).items() if isinstance(vec, PETSc.Vec)
                }
                y_terms = tuple(vec.copy() for vec in result.y_terms)
                now = replace(result, status=Status.ITERATING, y_terms=y_terms, **copies)
                call_back(self.comm, callback, now)
            self._tighten(max(result.residuals))
            outcome = self._verdict(result) or self._step(point, hessian)
            if isinstance(outcome, Status):
                return self._conclude(result, outcome)
            result.destroy()
            point = outcome

    def _linearise(self, point: PrimalDual, after: str | None = None) -> str:
        """Build the model with the first Hessian, past `after`, that is convex, and return its name."""
        hessians = self.model.hessians
        *optional, last = list(hessians)[0 if after is None else list(hessians).index(after) + 1 :]
        for name in optional:
            with suppress(NotConvexError):
                self.model.update(point, hessians[name])
                return name
        self.model.update(point, hessians[last])
        return last

    def _verdict(self, result: Result) -> Status | None:
        if result.status == Status.OPTIMAL:
            return Status.OPTIMAL
        if self.history[-1].seconds >= self.settings.max_time:
            return Status.TIME_LIMIT
        return Status.MAX_ITERATIONS if self.steps.total() >= self.model.options.sqp_max_it else None

    def _tighten(self, error: float) -> None:
        """Ask of the models what quadratic convergence needs, and near a solution more with every step."""
        tol = self.settings.tol
        tolerance = max(min(_FORCING * min(error, 1.0) ** 2, _LOOSEST_TOLERANCE), tol / _TIGHTENING)
        tighter = max(min(tolerance, self._tolerance / _TIGHTENING), _TIGHTEST * tol)
        self._tolerance = tighter if self._recent else tolerance

    def _step(self, point: PrimalDual, hessian: str) -> PrimalDual | Status:
        """The next iterate, or the reason why there is none."""
        if self._is_restoring and (settling := self._settle(point)):
            return settling
        target = self._solve_model(point)
        if target is Status.INFEASIBLE:
            return self._restore(point)
        self._is_restoring = False
        if isinstance(target, PrimalDual) and (following := self._advance(point, target, hessian)):
            self.steps[hessian] += 1
            return following
        if target is not Status.TIME_LIMIT and hessian != list(self.model.hessians)[-1]:
            # The test of convexity can miss slight negative curvature.
            return self._step(point, self._linearise(point, after=hessian))
        return target if isinstance(target, Status) and target != Status.UNBOUNDED else Status.NUMERICAL_ERROR

    def _solve_model(self, point: PrimalDual, loosest: float = 0.0) -> PrimalDual | Status:
        tol, tolerance = self.settings.tol, max(self._tolerance, loosest)
        result = self.model.solve(point, tolerance=tolerance, quiet=True)
        self.counts += result.counts
        self._linear_solver, self._conflict = (result.krylov_method, result.preconditioner), result.conflict
        self._proof = self.model.proof(result) if result.status == Status.INFEASIBLE else None
        is_of_use = result.status == Status.OPTIMAL or max(result.residuals) <= max(tol, tolerance)
        outcome = self.model.point(result) if is_of_use else result.status
        result.destroy()
        return outcome

    def _advance(self, point: PrimalDual, target: PrimalDual, hessian: str) -> PrimalDual | None:
        """Move towards the model's solution. Near a solution the merit function would refuse good steps."""
        step = self._relative_step(point, target)
        size = self._norm(step)
        if size <= min(_NEAR, _CONTRACTION * self._smallest_step):
            self._smallest_step = size
            self._recent.append((target, step))
            following = target if hessian == "exact" else self._accelerated()
            if np.isfinite(self._merit(following)):
                return following
        self._recent.clear()
        return self._line_search(point, target)

    def _line_search(self, point: PrimalDual, target: PrimalDual) -> PrimalDual | None:
        """Backtrack on the exact penalty function J + l1 |u| + penalty |F|, in the norms of L1."""
        centre, A, direction = self.model.discretisation.expansion, self.model.system.A, target.x - point.x
        adjoint = target.adjoint.copy()
        adjoint[self.fields.dirichlet] = 0.0
        largest = nodal.largest_of_each(adjoint, self._components[0], self.comm)
        self._penalties = np.maximum(self._penalties, _PENALTY_MARGIN * largest)
        on_rows = self._rows.largest(self._rows.split(target.rows))
        self._row_penalties = np.maximum(self._row_penalties, _PENALTY_MARGIN * on_rows)
        merit = self._merit_of(point.x, self.model.linearised(0 * direction), centre.residual)
        predicted = self._merit_of(
            target.x, self.model.linearised(direction), centre.residual + times(A, direction)
        )
        # What the model's solve leaves undone can outweigh a tiny step; that step must do no worse.
        length, change = 1.0, predicted - merit
        slope = _SUFFICIENT_DECREASE * change if change < 0 else 2 * change
        while length >= _SHORTEST_STEP:
            trial = (
                target
                if length == 1
                else PrimalDual(*(a + length * (b - a) for a, b in zip(point, target, strict=True)))
            )
            if self._merit(trial) <= merit + length * slope:
                return trial
            length /= 2
        return None

    def _accelerated(self) -> PrimalDual:
        """Anderson's extrapolation of the recent steps, which makes up for the curvature left out."""
        *earlier, (target, step) = self._recent
        if not earlier:
            return target
        differences = np.array([step - other for _, other in earlier])
        gram, projection = (self.comm.allreduce(differences @ a) for a in (differences.T, step))
        shares = self.comm.bcast(np.linalg.lstsq(gram, projection, rcond=_ANDERSON_RANK)[0])
        parts = (part - shares @ [part - other[i] for other, _ in earlier] for i, part in enumerate(target))
        return self._within_bounds(PrimalDual(*parts))

    def _restore(self, point: PrimalDual) -> PrimalDual | Status:
        """A step for when the model cannot meet the state bounds, which proves nothing far from its centre.

        First solve the state equation at this control. Then ask for a part of the violation to go.
        """
        proof, conflict = self._proof, self._conflict
        if not self._is_restoring and (settling := self._settle(point)):
            return settling
        self._conflict = conflict
        return self._towards(point, self._with_less_violation(point, proof))

    def _settle(self, point: PrimalDual) -> PrimalDual | Status | None:
        """A Newton step on the state equation, unless that is solved."""
        if not anywhere(self.comm, self.model.discretisation.expansion.residual.any()):
            return None  # a state of zero has no size that a step could be small beside
        is_state = np.arange(point.x.size) < self.fields.states.stop
        held = np.where(is_state, -np.inf, point.x), np.where(is_state, np.inf, point.x)
        with self.model.bounded_by(*held, np.inf):
            target = self._solve_model(point)
        if isinstance(target, PrimalDual) and self._norm(self._relative_step(point, target)) < _SETTLED:
            return None
        return self._towards(point, target)

    def _with_less_violation(self, point: PrimalDual, proof: Proof | None) -> PrimalDual | Status:
        """The model's solution with wider bounds. Each proof that they are too tight says by how much."""
        system, states, share = self.model.system, self.fields.states, 0.0
        lower, upper, violation = system.lower, system.upper, np.zeros(point.x.size)
        missed = self._rows.largest([part.violation(point.x) for part in system.constraints])
        excess = (point.x - np.clip(point.x, lower, upper))[states]
        largest = nodal.largest_of_each(excess, self._components[0], self.comm)
        violation[states] = nodal.at_each_node(largest, self._components[0])
        while share < 1:
            proven = share + (proof.widening(violation, missed) if proof else 0.0)
            # A model that can remove little may only be flat, as u³ is near zero. Then the next removes more.
            if proven >= max(_MOST_KEPT, self._must_keep):
                break
            share = proven + _CLEARANCE * (1 - proven)
            if proven < _MOST_KEPT:
                share = float(np.clip(share, _LEAST_KEPT, _MOST_KEPT))
            loosest = _RESTORING * self.history[-1].residuals.primal * min((1 - share) / (1 - _MOST_KEPT), 1)
            share = 1.0 if share > _STATIONARY else share
            with self.model.bounded_by(lower - share * violation, upper + share * violation, share * missed):
                target = self._solve_model(point, loosest)
            proof = self._proof
            if target is not Status.INFEASIBLE:
                self._must_keep = min(proven, _STATIONARY)
                return target
        return Status.INFEASIBLE

    def _towards(self, point: PrimalDual, target: PrimalDual | Status) -> PrimalDual | Status:
        if isinstance(target, Status):
            return target
        self.steps["restoration"] += 1
        self._is_restoring = True
        return self._line_search(point, target) or Status.NUMERICAL_ERROR

    def _merit(self, point: PrimalDual) -> float:
        return self._merit_of(point.x, *self.model.evaluate(point.x), exact=True)

    def _merit_of(self, x: np.ndarray, objective: float, residual: np.ndarray, exact: bool = False) -> float:
        """With the constraints as the model has them or, if the forms are at x, `exact`."""
        objective += float(self._row_penalties @ self._rows.violations(x, exact=exact))
        violations = nodal.sum_of_each(abs(residual), self._components[0], self.comm)
        return objective + self.model.l1_term(x) + float(self._penalties @ violations)

    def _relative_step(self, point: PrimalDual, target: PrimalDual) -> np.ndarray:
        """The step, scaled so that its Euclidean norm is the relative change of state and control in L2.

        An offset says nothing of how far a state may move, so it is measured about its mean or its start.
        """
        fields, comm = self.fields, self.comm
        step = (target.x - point.x) * np.sqrt(fields.weights)
        for part, components in zip((fields.states, fields.controls), self._components, strict=True):
            weights, ends = fields.weights[part], [point.x[part], target.x[part]]
            floors = []
            if part is fields.states:
                floors = [_LEAST_VARIATION * ends[1], *(end - self._first_state for end in ends)]
                ends = [nodal.centred(end, weights, components, comm) for end in ends]
            squares = np.max(
                [nodal.sum_of_each(weights * a**2, components, comm) for a in ends + floors], axis=0
            )
            shares = self._shares(target, part, np.max(np.abs(ends + floors), axis=0), components)
            step[part] *= nodal.at_each_node(
                np.sqrt(shares / np.where(squares > 0, squares, 1.0)), components
            )
        return step

    def _shares(self, target: PrimalDual, part: slice, sizes: np.ndarray, components: Layout) -> np.ndarray:
        """How much each component weighs in p'Ax, which has no units. One that is all noise gets no say."""
        if (count := len(components.fields)) == 1:
            return np.ones(1)
        with borrowed(self.model.system.A) as A:
            prices = A.transpose_times(target.adjoint)[part]
        work = nodal.sum_of_each(abs(prices) * sizes, components, self.comm)
        return work / work.sum() if work.any() else np.full(count, 1 / count)

    def _norm(self, array: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(array @ array)))

    def _within_bounds(self, point: PrimalDual) -> PrimalDual:
        x = np.clip(point.x, self.model.system.lower, self.model.system.upper)
        x[self.fields.dirichlet] = self.fields.dirichlet_values(x)
        return point._replace(x=x)

    def _record(self, result: Result) -> Result:
        number, seconds = self.steps.total(), self.model.clock.times()["solve"]
        self.history.append(Iteration(number, result.objective, result.residuals, self.counts, seconds))
        if self.settings.monitor and not self.quiet:
            primal, dual, gap = result.residuals
            self._print(
                f"{number:3d} SQP objective {result.objective:.9e}  primal {primal:.2e}  dual {dual:.2e}  "
                f"gap {gap:.2e}  Newton {self.counts.newton}  Krylov {self.counts.krylov}"
            )
        result.krylov_method, result.preconditioner = self._linear_solver
        return replace(result, counts=self.counts, history=list(self.history))

    def _conclude(self, result: Result, status: Status) -> Result:
        if self.settings.converged_reason and not self.quiet:
            verdict = {
                Status.OPTIMAL: "converged to a local optimum",
                Status.INFEASIBLE: "is locally infeasible",
            }
            if self.model.is_linear_quadratic:
                verdict = {Status.OPTIMAL: "converged", Status.INFEASIBLE: "is infeasible"}
            outcome = verdict.get(status, "did not converge")
            self._print(f"SQP solve {outcome}: {status.name} after {self.steps.total()} steps")
        cause = _CAUSES.get(status, "{message}").format(message=result.message, steps=self.steps.total())
        return replace(result, status=status, counts=self.counts, message=cause, conflict=self._conflict)

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(line, comm=self.comm)
