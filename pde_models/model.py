"""The algebraic problem of one mesh, and its solver."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.blocks import times
from pde_models.clock import Clock
from pde_models.discretisation import Discretisation
from pde_models.forms import Blocks
from pde_models.layout import Point
from pde_models.options import Options
from pde_models.problem import ControlProblem
from pde_models.prolongation import find_prolongations
from pmm_petsc import Problem, Result, Solver
from pmm_petsc.convexity import NotConvexError
from pmm_petsc.exchange import WarmStart
from pmm_petsc.parallel import is_collective, vec_from


class Model:
    """The convex quadratic model of a control problem: the problem itself, if that is linear-quadratic.

    `Model(problem).update().algebraic` is the assembled `pmm_petsc.Problem`.
    """

    algebraic: Problem
    solver: Solver

    def __init__(
        self,
        problem: ControlProblem,
        options: Options | None = None,
        clock: Clock | None = None,
        prolongations: Sequence[PETSc.Mat] | None = None,
    ) -> None:
        self.problem, self.comm = problem, problem.comm
        self.options, self.clock = options or Options(None, None), clock or Clock(self.comm)
        with self.clock.assembling():
            self.discretisation = Discretisation(problem)
            self.is_exact = self.discretisation.forms.is_linear_quadratic
        self.prolongations = (
            find_prolongations(problem.y.function_space())
            if prolongations is None
            else [copy.copy(matrix) for matrix in prolongations]
        )
        # Assembled, but not yet accepted by the algebraic problem.
        self._pending: dict[str, Any] = {"prolongations": self.prolongations}

    def update(self, point: Point | None = None, hessian: Blocks | None = None) -> "Model":
        """Assemble what has changed, about `point` and with `hessian` in place of J's if they are given."""
        with self.clock.assembling():
            self._pending |= self.discretisation.assemble(point, hessian)
        try:
            self._load(self._pending)
        except NotConvexError as error:
            raise NotConvexError("J is not convex: its Hessian has a negative eigenvalue") from error
        self._pending = {}
        return self

    def solve(
        self,
        start: Point | None,
        callback: Callable[[Result], None] | None = None,
        *,
        max_it: int | None = None,
        **overrides: Any,
    ) -> Result:
        """Solve within the time that is left. With no start, go on from the last solution if there is one."""
        settings = self.options.settings
        overrides["_limits"] = {
            "max_time": max(settings.max_time - self.clock.times()["solve"], 0.0),
            "max_it": settings.max_it if max_it is None else max_it,
        }
        if start is None:
            return self.solver.solve(None, callback, **overrides)
        return self.solver.solve(self._completed(start), callback, **overrides)

    @contextmanager
    def bounded_by(self, lower: np.ndarray, upper: np.ndarray) -> Iterator[None]:
        """Put other bounds on x for a while."""
        box = self.algebraic.standard_form.variables
        self._load({"lower": lower, "upper": upper})
        yield
        self._load({"lower": box.lower, "upper": box.upper})

    @contextmanager
    def destroyed_after(self) -> Iterator[None]:
        """Destroy the model on leaving, unless an error struck this rank alone."""
        try:
            yield
        except Exception as error:
            if is_collective(error):
                self.destroy()
            raise
        self.destroy()

    def dirichlet_values(self) -> np.ndarray:
        """The Dirichlet data as they were assembled."""
        b = self.algebraic.standard_form.rows.lower
        return self.discretisation.dirichlet_sign * b[self.discretisation.layout.dirichlet]

    def l1_term(self, x: np.ndarray) -> float:
        return self.comm.allreduce(float(self.algebraic.standard_form.variables(x).sum()))

    def destroy(self) -> None:
        for name in "solver", "algebraic", "discretisation":
            if name in vars(self):
                vars(self).pop(name).destroy()
        while self.prolongations:
            self.prolongations.pop().destroy()

    def _load(self, arguments: dict[str, Any]) -> None:
        with ExitStack() as cleanup:
            data = {name: self._distributed(value, cleanup) for name, value in arguments.items()}
            if hasattr(self, "algebraic"):
                self.algebraic.update(**data)
            else:
                self.algebraic = Problem(**data, comm=self.comm)
                self.solver = Solver(self.algebraic, _settings=self.options.settings)

    def _completed(self, start: Point) -> WarmStart:
        """Fill in the Dirichlet rows, whose multipliers are no part of the adjoint."""
        form, dirichlet = self.algebraic.standard_form, self.discretisation.layout.dirichlet
        x, y, z = (array.copy() for array in start)
        x[dirichlet], z[dirichlet] = self.dirichlet_values(), 0.0
        y[dirichlet] = self.discretisation.dirichlet_sign * (form.c + times(form.Q, x))[dirichlet]
        return WarmStart(x, np.negative(y, out=y), z)

    def _distributed(self, value: Any, cleanup: ExitStack) -> Any:
        if isinstance(value, np.ndarray):
            value = vec_from(value, self.comm)
        if isinstance(value, PETSc.Vec | PETSc.IS):
            cleanup.callback(value.destroy)
        return value
