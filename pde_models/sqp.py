"""Sequential quadratic programming, for problems that are not linear-quadratic."""

from collections import Counter, deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pde_models import nodal
from pde_models.blocks import times
from pde_models.layout import Point
from pde_models.model import Model
from pmm_petsc import Result, Status
from pmm_petsc.convexity import NotConvexError
from pmm_petsc.result import Counts, Iteration

_LOOSEST_TOLERANCE = 1e-4
_SUFFICIENT_DECREASE = 1e-4
_SHORTEST_STEP = 2.0**-30
# A step is taken whole, unchecked, if it is this small beside the iterate and beside the smallest so far.
_NEAR, _CONTRACTION = 0.25, 0.9
_ANDERSON_DEPTH = 4
_SETTLED = 1e-3  # the relative Newton step at which the state equation counts as solved


class SQP:
    """One solve. Each step solves the convex model about the iterate, started from the iterate."""

    def __init__(self, model: Model, quiet: bool) -> None:
        self.model, self.comm, self.quiet = model, model.comm, quiet
        self.discretisation, self.settings = model.discretisation, model.options.settings
        self.counts, self.history = Counts(), list[Iteration]()
        #: How many steps each Hessian gave.
        self.steps: Counter[str] = Counter()
        self._penalty, self._smallest_step = 0.0, np.inf
        self._tolerance = _LOOSEST_TOLERANCE
        #: The solutions of the last models, and the steps to them, while those are taken whole.
        self._recent: deque[tuple[Point, np.ndarray]] = deque(maxlen=_ANDERSON_DEPTH)

    def solve(self, point: Point, callback: Callable[[Result], None] | None = None) -> Result:
        point = self._within_bounds(point)
        while True:
            hessian = self._linearise(point)
            # About its own centre the model has the residuals of the problem itself.
            result = self._record(self.model.solve(point, max_it=0, quiet=True))
            if callback is not None and self.steps:
                copies = {
                    name: vec.copy() for name, vec in vars(result).items() if isinstance(vec, PETSc.Vec)
                }
                callback(replace(result, status=Status.ITERATING, **copies))
            self._tighten(max(result.residuals))
            outcome = self._verdict(result) or self._step(point, hessian)
            if isinstance(outcome, Status):
                return self._conclude(result, outcome)
            result.destroy()
            point = outcome

    def _linearise(self, point: Point, after: str | None = None) -> str:
        """Build the model with the first Hessian, past `after`, that is convex, and return its name."""
        with self.model.clock.assembling():
            hessians = self.discretisation.forms.hessians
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
        tolerance = max(min(min(error, 1.0) ** 2 / 10, _LOOSEST_TOLERANCE), tol / 5)
        self._tolerance = max(min(tolerance, self._tolerance / 5), tol / 1000) if self._recent else tolerance

    def _step(self, point: Point, hessian: str) -> Point | Status:
        """The next iterate, or the reason why there is none."""
        target = self._solve_model(point)
        if target is Status.INFEASIBLE:
            return self._restore(point)
        if isinstance(target, Point) and (following := self._advance(point, target, hessian)):
            self.steps[hessian] += 1
            return following
        if target is not Status.TIME_LIMIT and hessian != "Gauss-Newton":
            # The test of convexity can miss slight negative curvature.
            return self._step(point, self._linearise(point, after=hessian))
        return target if isinstance(target, Status) and target != Status.UNBOUNDED else Status.NUMERICAL_ERROR

    def _solve_model(self, point: Point) -> Point | Status:
        tol, tolerance = self.settings.tol, self._tolerance
        result = self.model.solve(point, tolerance=tolerance, quiet=True)
        self.counts += result.counts
        outcome = Point.of(result) if max(result.residuals) <= max(tol, tolerance) else result.status
        result.destroy()
        return outcome

    def _advance(self, point: Point, target: Point, hessian: str) -> Point | None:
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

    def _line_search(self, point: Point, target: Point) -> Point | None:
        """Backtrack on the exact penalty function J + l1 |u| + penalty |F|, in the norms of L1."""
        model, discretisation, direction = self.model, self.discretisation, target.x - point.x
        adjoint = np.delete(target.y, discretisation.layout.dirichlet)
        self._penalty = max(self._penalty, 1.5 * nodal.largest(adjoint, self.comm))
        merit = self._merit_of(point.x, discretisation.objective, discretisation.residual)
        predicted = self._merit_of(
            target.x,
            discretisation.objective + self.comm.allreduce(discretisation.gradient @ direction),
            discretisation.residual + times(model.algebraic.standard_form.G, direction),
        )
        # What the model's solve leaves undone can outweigh a tiny step; that step must do no worse.
        length, change = 1.0, predicted - merit
        slope = _SUFFICIENT_DECREASE * change if change < 0 else 2 * change
        while length >= _SHORTEST_STEP:
            trial = (
                target
                if length == 1
                else Point(*(a + length * (b - a) for a, b in zip(point, target, strict=True)))
            )
            if self._merit(trial) <= merit + length * slope:
                return trial
            length /= 2
        return None

    def _accelerated(self) -> Point:
        """Anderson's extrapolation of the recent steps, which makes up for the curvature left out."""
        *earlier, (target, step) = self._recent
        if not earlier:
            return target
        differences = np.array([step - other for _, other in earlier])
        gram, projection = (self.comm.allreduce(differences @ a) for a in (differences.T, step))
        shares = self.comm.bcast(np.linalg.lstsq(gram, projection, rcond=1e-10)[0])
        parts = (part - shares @ [part - other[i] for other, _ in earlier] for i, part in enumerate(target))
        return self._within_bounds(Point(*parts))

    def _restore(self, point: Point) -> Point | Status:
        """A step for when the model cannot meet the state bounds, which proves nothing far from its centre.

        First solve the state equation at this control. Then ask for a part of the violation to go.
        """
        box, states = self.model.algebraic.standard_form.variables, self.discretisation.layout.states
        is_state = np.arange(point.x.size) < states.stop
        with self.model.bounded_by(np.where(is_state, -np.inf, point.x), np.where(is_state, np.inf, point.x)):
            target = self._solve_model(point)
        if isinstance(target, Point) and self._norm(self._relative_step(point, target)) < _SETTLED:
            violation = nodal.largest(point.x - np.clip(point.x, box.lower, box.upper), self.comm)
            for share in 0.5, 0.9:
                slack = share * violation * is_state
                with self.model.bounded_by(box.lower - slack, box.upper + slack):
                    target = self._solve_model(point)
                if target is not Status.INFEASIBLE:
                    break
        if isinstance(target, Status):
            return target
        self.steps["restoration"] += 1
        return self._line_search(point, target) or Status.NUMERICAL_ERROR

    def _merit(self, point: Point) -> float:
        with self.model.clock.assembling():
            objective, residual = self.discretisation.evaluate(point)
        return self._merit_of(point.x, objective, residual)

    def _merit_of(self, x: np.ndarray, objective: float, residual: np.ndarray) -> float:
        return (
            objective
            + self.model.l1_term(x)
            + self._penalty * self.comm.allreduce(float(abs(residual).sum()))
        )

    def _relative_step(self, point: Point, target: Point) -> np.ndarray:
        """The step, scaled so that its Euclidean norm is the relative change of state and control in L2."""
        layout = self.discretisation.layout
        step = (target.x - point.x) * np.sqrt(layout.weights)
        for part in layout.states, layout.controls:
            size = max(self.comm.allreduce(layout.weights[part] @ p.x[part] ** 2) for p in (point, target))
            step[part] /= np.sqrt(size) or 1.0
        return step

    def _norm(self, array: np.ndarray) -> float:
        return float(np.sqrt(self.comm.allreduce(array @ array)))

    def _within_bounds(self, point: Point) -> Point:
        form, dirichlet = self.model.algebraic.standard_form, self.discretisation.layout.dirichlet
        x = np.clip(point.x, form.variables.lower, form.variables.upper)
        x[dirichlet] = self.model.dirichlet_values()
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
        return replace(result, counts=self.counts, history=list(self.history))

    def _conclude(self, result: Result, status: Status) -> Result:
        if self.settings.converged_reason and not self.quiet:
            verdict = {
                Status.OPTIMAL: "converged to a local optimum",
                Status.INFEASIBLE: "is locally infeasible",
            }
            outcome = verdict.get(status, "did not converge")
            self._print(f"SQP solve {outcome}: {status.name} after {self.steps.total()} steps")
        return replace(result, status=status, counts=self.counts)

    def _print(self, line: str) -> None:
        PETSc.Sys.Print(line, comm=self.comm)
