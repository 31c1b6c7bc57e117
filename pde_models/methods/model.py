"""The algebraic problem of one mesh, and its solver."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.discretisation import Discretisation
from pde_models.assembly.fields import PrimalDual
from pde_models.assembly.system import System
from pde_models.forms.derivatives import FormGrid
from pde_models.hierarchy.prolongation import degree_prolongations, is_of_degree_one
from pde_models.methods.clock import Clock
from pde_models.methods.free_modes import FreeModes
from pde_models.methods.state_solver import new_ksp
from pde_models.options import Options
from pde_models.problem import ControlProblem
from pde_models.result import Iterate
from pde_models.stepping.discretisation import TransientDiscretisation
from pde_models.transient import TransientControlProblem
from pmm_petsc import NotConvexError, Problem, Result, Solver, Start, Status
from pmm_petsc.backend.parallel import Handover, is_collective
from pmm_petsc.backend.reductions import total


class Model:
    """The convex quadratic model of a control problem: the problem itself, if that is linear-quadratic.

    `Model(problem).update().algebraic` is the assembled `pmm_petsc.Problem`.
    """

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
            self.discretisation: Discretisation | TransientDiscretisation = (
                TransientDiscretisation(problem)
                if isinstance(problem, TransientControlProblem)
                else Discretisation(problem)
            )
            self.is_linear_quadratic = self.discretisation.forms.is_linear_quadratic
        spaces = [part.function_space() for part in self.discretisation.forms.states]
        if prolongations:
            self._levels = [[copy.copy(matrix) for matrix in prolongations]]
        else:
            self._levels = [degree_prolongations(V) for V in spaces]
        #: Those from each mesh to the next, if the state is one part of degree 1.
        self.prolongations = self._levels[0] if len(spaces) == 1 and is_of_degree_one(spaces[0]) else []
        self._free_modes: FreeModes | None = None
        self._built: tuple[Problem, Solver] | None = None
        #: Those of the constraints and terms, for a start that is given in Functions.
        self.multipliers = np.empty(0)
        #: Where the next solve starts. It is as large as the problem, so `take_start` lets go of it.
        self.start: Iterate | PrimalDual | None = None
        #: Whether the solver holds a solution for the data as they are.
        self.is_solved = False
        # Assembled, but not yet accepted by the algebraic problem.
        self._pending: dict[str, Any] = {"prolongations": self._levels}

    @property
    def algebraic(self) -> Problem:
        assert self._built is not None
        return self._built[0]

    @property
    def solver(self) -> Solver:
        assert self._built is not None
        return self._built[1]

    @property
    def data(self) -> dict[str, Any]:
        """The arguments of the algebraic problem, with vectors as local arrays."""
        return self.discretisation.data

    def update(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> "Model":
        """Assemble what has changed, about `point` and with `hessian` in place of J's if they are given."""
        with self.clock.assembling():
            self._pending |= self.discretisation.assemble(point, hessian)
            self.is_solved &= (
                isinstance(self.discretisation, Discretisation) and self.discretisation.is_as_before
            )
            self._describe_equation()
        try:
            self._load(self._pending)
        except NotConvexError as error:
            cause = "J is not convex: its Hessian has a negative eigenvalue"
            raise NotConvexError("; ".join(filter(None, (cause, self.discretisation.rows.remark)))) from error
        self._pending = {}
        return self

    def _describe_equation(self) -> None:
        """A single state's free constant is an unknown like any other, unless the user's solver must know."""
        problem, forms = self.problem, self.discretisation.forms
        has_solver = self.options.settings.has_state_options
        if len(forms.states) > 1 or problem.nullspace is not None or has_solver:
            self._free_modes = FreeModes(self.discretisation)
        if self.is_linear_quadratic:  # only SQP needs it from here on, and it is large
            self.discretisation.gradient = np.empty(0)
        if has_solver and self._free_modes and "A" in self._pending:
            observed = any(form is not None for row in forms.jacobian for form in row[len(forms.unknowns) :])
            if observed or nodal.is_restricted(problem.y.function_space()):
                raise ValueError("pmm_state takes no restricted state, and no interpolate of an unknown in F")
            known = self.discretisation, self.options, self._free_modes
            self._pending["state_solver"] = partial(new_ksp, *known)

    def remove_free_modes(self, result: Result) -> None:
        if self._free_modes is not None:
            states, steps = self.discretisation.fields.states, self.data.get("steps", 1)
            for pair in zip(
                *(np.split(vec.array[states], steps) for vec in (result.x, result.y)), strict=True
            ):
                self._free_modes.remove(*pair)

    def solve(
        self, start: PrimalDual | None, callback: Callable[[Result], None] | None = None, **overrides: Any
    ) -> Result:
        """Solve within the time that is left. With no start, go on from the last solution if there is one."""
        first = start and as_start(self.discretisation.system, start)
        del start
        result = self.solver.solve(first, callback, max_time=self.time_left(), **overrides)
        self.is_solved = result.status == Status.OPTIMAL
        return result

    def take_start(self) -> PrimalDual:
        """With no start, the state and the controls as they stand."""
        start, self.start, fields = self.start, None, self.discretisation.fields
        if isinstance(start, PrimalDual):
            return start
        point = fields.primal_dual(start) if start else fields.present_point()
        return point._replace(rows=self.discretisation.rows.filled(self.multipliers))

    def time_left(self) -> float:
        return max(self.options.settings.max_time - self.clock.times()["solve"], 0.0)

    def assess(self, point: PrimalDual) -> Result:
        return self.solver.assess(as_start(self.discretisation.system, point))

    @contextmanager
    def bounded_by(
        self, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray | float = 0.0
    ) -> Iterator[None]:
        """Put other bounds on x for a while, and widen each constraint by its slack."""
        rows, data = self.discretisation.rows.linear, self.data
        self._load({"lower": lower, "upper": upper} | rows.sides(data["b"], slack))
        yield
        self._load({"lower": data["lower"], "upper": data["upper"]} | rows.sides(data["b"]))

    def point(self, result: Result) -> PrimalDual:
        return PrimalDual.of(result, self.discretisation.fields.states.stop)

    def l1_term(self, x: np.ndarray) -> float:
        """With the piecewise-linear terms of J."""
        return total(self.comm, self.data["l1"] @ abs(x)) + self.discretisation.rows.linear.cost(x)

    def destroy(self) -> None:
        for part in (*reversed(self._built or ()), self.discretisation):
            part.destroy()
        self._built = None
        for matrices in self._levels:
            while matrices:
                matrices.pop().destroy()

    def _load(self, arguments: dict[str, Any]) -> None:
        with ExitStack() as cleanup:
            arguments = self.discretisation.rows.linear.merged(arguments, self.data, cleanup)
            data = {name: distributed(value, self.comm, cleanup) for name, value in arguments.items()}
            if self._built is not None:
                self.algebraic.update(**data)
            else:
                problem = Problem(**data, comm=self.comm)
                self._built = problem, Solver(problem, solver_parameters=self.options.settings)


@contextmanager
def freed_after(destroy: Callable[[], None]) -> Iterator[None]:
    """Call `destroy` on leaving, unless an error struck this rank alone."""
    try:
        yield
    except Exception as error:
        if is_collective(error):
            destroy()
        raise
    destroy()


def as_start(system: System, point: PrimalDual) -> Start:
    x, adjoint, z, rows = system.completed(point)
    shares, count = system.rows.split(rows), len(system.rows.constraints)
    parts = x, np.concatenate([adjoint, *shares[:count]]) if count else adjoint, z, *shares[count:]
    vecs = [Handover(part, system.comm) for part in parts]
    return Start(vecs[0], vecs[1], vecs[2], y_terms=vecs[3:])


def distributed(value: Any, comm: MPI.Intracomm, cleanup: ExitStack) -> Any:
    """An argument of a `Problem`. Arrays are shared with it, and index sets are freed by `cleanup`."""
    if isinstance(value, np.ndarray):
        return Handover(value, comm)
    for part in value if isinstance(value, list) else [value]:
        if isinstance(part, PETSc.IS):
            cleanup.callback(part.destroy)
    return value
