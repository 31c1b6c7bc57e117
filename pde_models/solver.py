"""The solver of a control problem."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import firedrake as fd
import numpy as np
from petsc4py import PETSc
from pyadjoint import annotate_tape, stop_annotating

from pde_models.forms.spaces import each
from pde_models.hierarchy.nesting import warn_of_idle_ranks
from pde_models.methods.agreement import disagreement, smooth_costs
from pde_models.methods.causes import cause
from pde_models.methods.clock import Clock
from pde_models.methods.coarse_start import CoarseLevels
from pde_models.methods.model import Model
from pde_models.methods.one_mesh import model_of, prepare, refined, solve_level
from pde_models.methods.outcome import fill_unknowns, in_functions, kinked_costs
from pde_models.options import Options
from pde_models.problem import ControlProblem
from pde_models.result import ControlConvergenceError, ControlResult, multipliers_of, tail_of
from pde_models.stages.result import checked_start
from pde_models.stages.system import PrimalDual
from pde_models.transient import TransientControlProblem
from pmm_petsc import Result, Status
from pmm_petsc.backend.parallel import is_collective


class ControlSolver:
    """Solves a `ControlProblem`, as often as its Constants and Functions change.

    Parameters
    ----------
    solver_parameters
        The options of `pmm_petsc.Solver`, with `pmm_sqp_max_it`.
    options_prefix
        If given, options with this prefix on the command line count too, and have priority.
    appctx, near_nullspace
        As for Firedrake's solvers. They go to the one that the options below `pmm_state` describe.
    """

    def __init__(
        self,
        problem: ControlProblem,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        appctx: Mapping[str, Any] | None = None,
        near_nullspace: Any = None,
    ) -> None:
        if not isinstance(problem, ControlProblem):
            raise ValueError(f"problem must be a ControlProblem, not {type(problem).__name__}")
        self.problem = problem
        self._options = Options(solver_parameters, options_prefix, appctx, near_nullspace)
        self._model: Model | None = None
        self._solution: PrimalDual | None = None  # where the next solve starts
        self._coarse, self._has_levels = CoarseLevels(), False
        self._sqp_steps: Counter[str] = Counter()

    @PETSc.Log.EventDecorator("ControlSolve")
    def solve(
        self,
        start: ControlResult | Sequence[fd.Function] | None = None,
        callback: Callable[[ControlResult], None] | None = None,
    ) -> ControlResult:
        """Fill the problem's state and control, or raise `ControlConvergenceError`. Collective.

        Parameters
        ----------
        start
            A result, an `Iterate`, or its first two, three or four Functions; in time, sequences of them.
            Without one the solve starts from the last solution, else from the coarse meshes of a hierarchy.
        callback
            Gets a result after each PMM iteration, or each SQP step, on the problem's own mesh.
        """
        problem, clock = self.problem, Clock(self.problem.world)
        # A tape gets no blocks, but must know that y and u have new values.
        with stop_annotating(modifies=tuple(problem.unknowns.values()) if annotate_tape() else None):
            self._coarse = CoarseLevels()
            if self._model is not None and self._model.discretisation.is_outdated:
                self._discard_model()
            given = None if start is None else checked_start(problem, start)
            model = self._take_model(clock)
            rows = model.rows.carried(multipliers_of(start))
            model.start = (
                self._solution
                if given is None
                else model.fields.point([given], rows)._replace(tail=tail_of(start))
            )
            del given  # as large as the problem
            result, point, fault = self._attempt(model, callback)
            if fault:  # such as data that changed unseen: assemble everything again
                self._discard_model()
                result.destroy()
                model, counts = self._take_model(clock), result.counts
                model.start = point
                result, point, fault = self._attempt(model, callback)
                result.counts = counts + result.counts
            if fault:
                result.status, result.message, result.error_bound = Status.NUMERICAL_ERROR, fault, math.inf
            self._finish(result, clock)
            if result.status in (Status.OPTIMAL, Status.MAX_ITERATIONS, Status.TIME_LIMIT):
                self._solution = point
        if result.status != Status.OPTIMAL:
            raise ControlConvergenceError(result)
        return result

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the problem, the last solve's coarse levels and SQP steps, and the algebraic solver."""
        viewer = viewer or PETSc.Viewer.STDOUT(self.problem.world)
        self._describe(viewer)
        if self._model is not None:
            self._model.view(viewer)

    def destroy(self) -> None:
        """Free the matrices and the last solution now, on every rank together. A later solve starts anew."""
        self._discard_model()
        self._solution = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()

    def _take_model(self, clock: Clock) -> Model:
        """An error can leave it half way through an update, so it is put back only if there is none."""
        if self._model is None:
            warn_of_idle_ranks(self.problem.mesh)
            self._options.announce("Compiling and assembling the forms", self.problem.world)
        model, self._model = self._model or model_of(self.problem, self._options, clock), None
        model.clock = clock
        return model

    def _attempt(
        self, model: Model, callback: Callable[[ControlResult], None] | None
    ) -> tuple[ControlResult, PrimalDual, str]:
        """Solve and fill y and u. Also say how the forms disagree with an optimal answer, if they do."""
        report = None if callback is None else lambda result: callback(self._in_functions(model, result)[0])
        with model.stages.restored():  # the next attempt, like the user, must find the data as they were
            try:
                prepare(model)
                if model.start is self._solution and model.is_one_model and model.is_solved:
                    model.start = None  # the solver has kept the point that passed its check
                elif model.start is None and self._options.settings.coarse_start:
                    model.start = self._coarse.start_for(model)
                algebraic, self._sqp_steps = solve_level(model, report)
                algebraic = refined(model, algebraic, report)
            except Exception as error:
                if is_collective(error):
                    model.destroy()
                raise
            self._model = model
            result, point = self._in_functions(model, algebraic)
            result.message = cause(model, result)
            with model.clock.assembling():
                return result, point, self._checked(model, result, point.x)

    def _checked(self, model: Model, result: ControlResult, x: np.ndarray) -> str:
        """Give the result the objective of the user's forms, and say how they differ from the model."""
        stages, fault = model.stages, ""
        with stages.members.together():
            costs = smooth_costs(model, x)
            if result.status == Status.OPTIMAL:
                fault = disagreement(model, x, costs)
        costs = stages.of_all(costs)
        result.objective = model.risk(costs) + model.l1_term(x)
        if self.problem.scenarios is not None:
            result.scenario_costs = costs + kinked_costs(model, x)
            fill_unknowns(model, result)
        return stages.members.any_of(fault)

    def _discard_model(self) -> None:
        if self._model is not None:
            self._model.destroy()
        self._model = None

    def _in_functions(self, model: Model, algebraic: Result) -> tuple[ControlResult, PrimalDual]:
        result, point = in_functions(model, algebraic)
        result.levels = self._coarse.counts + algebraic.levels
        self._has_levels = bool(result.levels)
        result.times = algebraic.times | model.clock.times()
        return result, point

    def _finish(self, result: ControlResult, clock: Clock) -> None:
        if self._options.settings.view:
            # After a linear-quadratic solve the algebraic solver has shown itself.
            (self.view if self._model and not self._model.is_one_model else self._describe)(
                PETSc.Viewer.STDOUT(self.problem.world)
            )
        PETSc.garbage_cleanup(self.problem.comm)
        result.times |= clock.times()

    def _describe(self, viewer: PETSc.Viewer) -> None:
        lines = [
            f"ControlSolver: {self.problem.world.size} MPI process{'es' * (self.problem.world.size > 1)}"
        ]
        for name, unknown in ("state", self.problem.y), *(("control", u) for u in each(self.problem.u)):
            lines.append(f"  {name}: {unknown.function_space().dim()} unknowns in {unknown.ufl_element()}")
        if isinstance(problem := self.problem, TransientControlProblem):
            lines.append(f"  time: {problem.steps} steps from {problem.times[0]:g} to {problem.times[-1]:g}")
        if scenarios := problem.scenarios:
            lines.append(
                f"  scenarios: {scenarios.count}, alpha {scenarios.alpha:g}, aversion {scenarios.aversion:g}"
            )
        if self._model is not None and not self._model.is_one_model:
            steps = ", ".join(f"{count} {name}" for name, count in self._sqp_steps.items())
            lines += ["  not linear-quadratic: solved by SQP, so an optimum is local"] * (
                not self._model.is_linear_quadratic
            )
            lines.append(f"  SQP steps, by Hessian: {steps or 'none'}")
        lines += [f"  coarse level, {note}" for note in self._coarse.notes]
        lines += ["  no coarse levels used"] * (not (self._coarse.notes or self._has_levels))
        for line in lines:
            viewer.printfASCII(line + "\n")
