"""The solver that users call: options, starting points, output and the life of its PETSc objects."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

from petsc4py import PETSc

from pmm_petsc import monitor
from pmm_petsc.backend.deadline import Deadline
from pmm_petsc.backend.parallel import call_back
from pmm_petsc.control.levels import Level, coarse_start
from pmm_petsc.control.model import ControlModel
from pmm_petsc.control.simulation import Simulation
from pmm_petsc.control.strategy import ControlStrategy
from pmm_petsc.general.strategy import GeneralStrategy
from pmm_petsc.linear.solver import LinearSolver
from pmm_petsc.pmm.loop import ProximalMethod
from pmm_petsc.pmm.newton import Newton
from pmm_petsc.pmm.results import point_result, to_result
from pmm_petsc.pmm.strategy import Strategy, Verdict
from pmm_petsc.problem.estimate import Estimate
from pmm_petsc.problem.problem import Problem
from pmm_petsc.result import Counts, Result, Status
from pmm_petsc.settings import Settings


class Solver:
    """Solves a Problem, and solves it again from the last solution after `problem.update(...)`.

    `solver_parameters` holds PETSc options, or is a `Settings` that has read them. With an `options_prefix`,
    the command line overrides them.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        solver_parameters: Mapping[str, Any] | Settings | None = None,
        options_prefix: str | None = None,
    ) -> None:
        self.problem = problem
        given = solver_parameters
        if isinstance(given, Settings) and options_prefix is not None:
            raise ValueError("give options_prefix to Settings.read, which reads the command line")
        self._settings = given if isinstance(given, Settings) else Settings.read(given, options_prefix)
        self._kind()
        self._model: ControlModel | None = None
        self._operator_version = -1
        self._method: ProximalMethod | None = None
        self._method_model: ControlModel | None = None  # `view` needs it, even if the matrices have changed
        self._levels: list[Level] = []
        self._solving = False
        self._last: Estimate | None = None

    @property
    def tolerance(self) -> float:
        return self._settings.tol

    @PETSc.Log.EventDecorator("PMMSolve")
    def solve(
        self,
        start: Any = None,
        callback: Callable[[Result], Any] | None = None,
        *,
        tolerance: float | None = None,
        max_it: int | None = None,
        max_time: float | None = None,
        quiet: bool = False,
    ) -> Result:
        """Solve from `start` (a Result, a Start or an x), else from the last solution or coarser meshes.

        `callback` gets a Result after each PMM iteration. `tolerance`, `max_it` and `max_time` replace their
        options for this solve, and `quiet` turns off its monitor, converged reason and view.
        """
        form, settings = self.problem.standard_form, self._settings.limited(tolerance, max_it, max_time)
        first = self._last if start is None else Estimate.read(form, start)
        self._free_method()
        with settings.options.inserted_options(), self._running():
            deadline, self._levels = Deadline(form.comm, settings.max_time), []
            self._method_model = model = self._current_model()
            if first is None and model is not None and settings.coarse_start:
                announce = partial(monitor.announce, form.comm, settings.monitor and not quiet)
                with PETSc.Log.Event("ControlCoarse"):
                    first, self._levels = coarse_start(form, model, settings, deadline, announce)
            strategy = self._new_strategy(settings, deadline, first)
            method = self._method = ProximalMethod(strategy, first)
            del first, strategy  # as large as an iterate
            for _ in method.iterate():
                if settings.monitor and not quiet:
                    monitor.print_iteration(form.comm, method)
                if callback is not None and method.progress.counts.pmm > 0:
                    call_back(form.comm, callback, to_result(method, final=False))

        result = to_result(method, final=True)
        result.levels = [level.counts for level in self._levels if level.counts is not None]
        # Iterates that run off to infinity are no use to the next solve.
        resumable = result.status in (Status.OPTIMAL, Status.MAX_ITERATIONS, Status.TIME_LIMIT)
        self._last = method.strategy.next_start(method.progress.best.point) if resumable else None
        if settings.converged_reason and not quiet:
            monitor.print_reason(form.comm, result)
        if settings.view and not quiet:
            self.view()
        PETSc.garbage_cleanup(form.comm)
        return result

    def assess(self, start: Any) -> Result:
        """Judge a point by the last check of a solve: OPTIMAL, or else ITERATING."""
        point, settings = Estimate.read(self.problem.standard_form, start), self._settings
        with settings.options.inserted_options(), ExitStack() as cleanup:
            deadline = Deadline(self.problem.comm, settings.max_time)
            strategy, counts = self._new_strategy(settings, deadline, point), Counts()

            def newton() -> Newton:
                linear = LinearSolver(strategy.problem, strategy.preconditioners(), settings.prefix, counts)
                cleanup.callback(linear.destroy)
                return Newton(linear, strategy.assess, counts, strategy.deadline)

            assessment = strategy.check(strategy.assess(strategy.start(point)), newton, as_given=True)
        status = Status.OPTIMAL if assessment.error <= self.tolerance else Status.ITERATING
        result = point_result(strategy, assessment, Verdict(status, message=assessment.remark * (status > 0)))
        result.counts = counts
        strategy.destroy()
        return result

    def _kind(self) -> type[GeneralStrategy | ControlStrategy]:
        """The one fork between general and control problems."""
        if self.problem.standard_form.structure is not None:
            return ControlStrategy
        GeneralStrategy.check_options(self._settings)
        return GeneralStrategy

    def _current_model(self) -> ControlModel | None:
        """For the problem as it is now, with all that can be kept of the last one. None without states."""
        form = self.problem.standard_form
        if form.operator_version != self._operator_version:
            self._free_model()
        if self._kind() is ControlStrategy:
            self._model = self._model or ControlModel(form, self._settings)
            self._operator_version = form.operator_version
            if self._model.version != form.matrix_version:
                self._model.update(form)
            self._model.discount(True)  # the last solve may have had tighter bounds
        return self._model

    def _simulation(self) -> Simulation:
        """For the matrices as they are now. The next solve keeps the set-up."""
        with self._settings.options.inserted_options():
            model = self._current_model()
        assert model is not None
        return Simulation(model)

    def _new_strategy(self, settings: Settings, deadline: Deadline, start: Estimate | None) -> Strategy:
        form, model = self.problem.standard_form, self._current_model()
        if model is None:
            return GeneralStrategy(form, settings, deadline)
        return ControlStrategy(form, model, settings, deadline, start)

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the solver, and after a solve its Krylov method and preconditioner as they were built."""
        viewer = viewer or PETSc.Viewer.STDOUT(self.problem.comm)
        monitor.view_settings(viewer, self.problem.standard_form, self._settings, self._kind().norms)
        if self._method is not None:
            viewer.pushASCIITab()
            for line in self._method.strategy.view():
                viewer.printfASCII(line + "\n")
            for level in self._levels:
                viewer.printfASCII(f"coarse level, {level.note}\n")
            for failure in self._method_model.operator.failures if self._method_model else ():
                viewer.printfASCII(f"state solver: passed over {failure}\n")
            self._method.linear.view(viewer)
            viewer.popASCIITab()

    @contextmanager
    def _running(self) -> Iterator[None]:
        self._solving = True
        try:
            yield
        finally:
            self._solving = False

    def _free_method(self) -> None:
        if self._solving:
            raise ValueError("a callback cannot solve with its own solver, or destroy it")
        if self._method is not None:
            self._method.destroy()
        if self._method_model is not None and self._method_model is not self._model:
            self._method_model.destroy()
        self._method = self._method_model = None

    def _free_model(self) -> None:
        if self._model is not None and self._model is not self._method_model:
            self._model.destroy()
        self._model, self._operator_version = None, -1

    def destroy(self) -> None:
        """Free the solver's PETSc objects, on every rank together. A later solve builds them again."""
        self._free_method()
        self._free_model()

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, *_: object) -> None:
        self.destroy()


def solve(
    problem: Problem,
    *,
    solver_parameters: Mapping[str, Any] | None = None,
    options_prefix: str | None = None,
    start: Any = None,
    callback: Callable[[Result], Any] | None = None,
) -> Result:
    """Solve a Problem once."""
    with Solver(problem, solver_parameters=solver_parameters, options_prefix=options_prefix) as solver:
        return solver.solve(start, callback)
