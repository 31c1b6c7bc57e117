"""The solver that users call: options, starting points, output and the life of its PETSc objects."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from types import TracebackType
from typing import Any

from petsc4py import PETSc

from pmm_petsc import monitor
from pmm_petsc.deadline import Deadline
from pmm_petsc.exchange import WarmStart, read_start, scaled_start, to_result, warm_start
from pmm_petsc.linear.choice import check_applicable
from pmm_petsc.pmm import ProximalMethod
from pmm_petsc.problem import Problem
from pmm_petsc.result import Result, Status
from pmm_petsc.scaled import ScaledProblem
from pmm_petsc.settings import Settings
from pmm_petsc.state_equation import StateEquation


class Solver:
    """Solves a Problem, and solves it again from the last solution after `problem.update(...)`.

    `solver_parameters` holds PETSc options. With an `options_prefix`, the command line overrides them.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        solver_parameters: Mapping[str, Any] | None = None,
        options_prefix: str | None = None,
        _settings: Settings | None = None,
    ) -> None:
        self.problem = problem
        self._settings = _settings or Settings.read(solver_parameters, options_prefix)
        check_applicable(problem.standard_form, self._settings)
        self._equation: StateEquation | None = None
        self._matrix_version = -1
        self._method: ProximalMethod | None = None
        self._last: WarmStart | None = None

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
        quiet: bool = False,
        _limits: Mapping[str, Any] | None = None,
    ) -> Result:
        """Solve from `start` (a Result, a Start or an x), else from the last solution.

        `callback` gets a Result after each PMM iteration. `tolerance` replaces pmm_tol for this solve, and
        `quiet` turns off its monitor, converged reason and view.
        """
        form, settings = self.problem.standard_form, replace(self._settings, **(_limits or {}))
        deadline = Deadline(form.comm, settings.max_time)
        if tolerance is not None and not 0 < tolerance < 1:
            raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}")
        settings = replace(settings, tol=tolerance or settings.tol)
        check_applicable(form, settings)
        first = self._last if start is None else read_start(form, start)

        with settings.options.inserted_options():
            scaled = self._scaled_problem()
            method = self._method = ProximalMethod(scaled, settings, scaled_start(scaled, first), deadline)
            del first  # as large as an iterate
            for _ in method.iterate():
                if settings.monitor and not quiet:
                    monitor.print_iteration(form.comm, method)
                if callback is not None and method.counts.pmm > 0:
                    callback(to_result(method, method.now, Status.ITERATING))

        result = to_result(method, method.best, method.status)
        # Iterates that run off to infinity are no use to the next solve.
        resumable = result.status in (Status.OPTIMAL, Status.MAX_ITERATIONS, Status.TIME_LIMIT)
        self._last = warm_start(scaled, method.best.point) if resumable else None
        if settings.converged_reason and not quiet:
            monitor.print_reason(form.comm, result)
        if settings.view and not quiet:
            self.view()
        PETSc.garbage_cleanup(form.comm)
        return result

    def _scaled_problem(self) -> ScaledProblem:
        form = self.problem.standard_form
        self._free_method()
        if form.matrix_version != self._matrix_version:
            self._free_equation()
            if form.states is not None:
                self._equation = StateEquation(form, self._settings.prefix)
            self._matrix_version = form.matrix_version
        return ScaledProblem(form, self._equation)

    def view(self, viewer: PETSc.Viewer | None = None) -> None:
        """Describe the solver, and after a solve its Krylov method and preconditioner as they were built."""
        viewer = viewer or PETSc.Viewer.STDOUT(self.problem.comm)
        monitor.view_settings(viewer, self.problem.standard_form, self._settings)
        if self._method is not None:
            viewer.pushASCIITab()
            self._method.linear.view(viewer)
            viewer.popASCIITab()

    def _free_method(self) -> None:
        if self._method is not None:
            self._method.destroy()
            self._method = None

    def _free_equation(self) -> None:
        if self._equation is not None:
            self._equation.destroy()
        self._equation, self._matrix_version = None, -1

    def destroy(self) -> None:
        """Free the solver's PETSc objects, on every rank together. A later solve builds them again."""
        self._free_method()
        self._free_equation()

    def __enter__(self) -> Solver:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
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
