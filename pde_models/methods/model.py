"""The algebraic problem of one mesh, and its solver."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.forms.derivatives import FormGrid
from pde_models.hierarchy.auxiliary import find_auxiliary
from pde_models.hierarchy.prolongation import degree_prolongations, is_of_degree_one
from pde_models.methods.algebraic import Algebraic, view_of
from pde_models.methods.clock import Clock
from pde_models.methods.free_modes import FreeModes
from pde_models.methods.proof import Proof
from pde_models.methods.state_solver import new_ksp
from pde_models.options import Options
from pde_models.problem import ControlProblem
from pde_models.stages.discretisation import Discretisation
from pde_models.stages.system import PrimalDual, System
from pmm_petsc import NotConvexError, Problem, Result, Solver, Start, Status
from pmm_petsc.backend.auxiliary import Auxiliary
from pmm_petsc.backend.parallel import is_collective
from pmm_petsc.backend.reductions import total
from pmm_petsc.backend.tiles import tiles_of
from pmm_petsc.result import Counts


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
        self.problem, self.comm, self.world = problem, problem.comm, problem.world
        self.options, self.clock = options or Options(None, None), clock or Clock(self.world)
        with self.clock.assembling():
            self.discretisation = own = Discretisation(problem)
            self.is_linear_quadratic = own.forms.is_linear_quadratic
        self.stages, self.stage, self.fields, self.rows = own.stages, own.stage, own.fields, own.rows
        spaces = [part.function_space() for part in own.forms.states]
        if prolongations:
            self._levels = [[copy.copy(matrix) for matrix in prolongations]]
        else:
            self._levels = [degree_prolongations(V) for V in spaces]
        #: Those from each mesh to the next, if the state is one part of degree 1.
        self.prolongations = self._levels[0] if len(spaces) == 1 and is_of_degree_one(spaces[0]) else []
        self._free_modes: FreeModes | None = None
        stages, settings = None if self.stages.is_single else len(self.stages), self.options.settings
        self._algebraic = Algebraic(
            self.fields.components, stages, self._levels, settings, self.stages.members
        )
        self._loaded: System | None = None  # the last that the algebraic problem has accepted
        #: Where the next solve starts. It is as large as the problem, so `take_start` lets go of it.
        self.start: PrimalDual | None = None
        #: Whether the solver holds a solution for the data as they are.
        self.is_solved = False

    @property
    def algebraic(self) -> Problem:
        return self._algebraic.problem

    @property
    def solver(self) -> Solver:
        return self._algebraic.solver

    @property
    def is_one_model(self) -> bool:
        """Whether the first model is the problem itself, so that no SQP is needed."""
        return self.is_linear_quadratic

    @property
    def hessians(self) -> dict[str, FormGrid | None]:
        """By name, each surer to be convex than the one before."""
        with self.clock.assembling():
            return {"exact": None} if self.is_linear_quadratic else dict(self.stage.forms.hessians)

    @property
    def system(self) -> System:
        return self.discretisation.system

    def read_data(self) -> None:
        with self.clock.assembling(), self.stages.members.together():
            self.stages.read_data(self.stage)

    def update(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> "Model":
        """Assemble what has changed, about `point` and with `hessian` in place of J's if they are given."""
        with self.clock.assembling(), self.stages.members.together():
            self.discretisation.assemble(point, hessian)
            self.is_solved &= self.discretisation.is_as_before
            self._describe_equation()
        self.discretisation.agree()
        try:
            self._algebraic.load(self.system, self._state_solver)
            self._loaded = self.system
        except NotConvexError as error:
            cause = "J is not convex: its Hessian has a negative eigenvalue"
            raise NotConvexError("; ".join(filter(None, (cause, self.stage.rows.remark)))) from error
        return self

    def _describe_equation(self) -> None:
        """A single state's free constant is an unknown like any other, unless the user's solver must know."""
        problem, forms = self.problem, self.discretisation.forms
        has_solver = self.options.settings.has_state_options
        if len(forms.states) > 1 or problem.nullspace is not None or has_solver:
            self._free_modes = FreeModes(self.discretisation)
        for tile in tiles_of(self.system.A).tiles:
            if tile.row == tile.column and self._auxiliary:
                self._auxiliary.attach(tile.mat)
        if self.is_linear_quadratic:
            self.discretisation.release_expansion()
        observed = any(form is not None for row in forms.jacobian for form in row[len(forms.unknowns) :])
        if has_solver and self.stages.members.are_several:
            raise ValueError("pmm_state cannot be used with an ensemble of several members")
        if has_solver and (observed or nodal.is_restricted(problem.y.function_space())):
            raise ValueError("pmm_state takes no restricted state, and no interpolate of an unknown in F")

    @cached_property
    def _auxiliary(self) -> Auxiliary | None:
        (state, *others), first = self.discretisation.forms.states, tiles_of(self.system.A).at(0, 0)
        return (
            None if others or not first else find_auxiliary(state.function_space(), first.mat, self.system.Q)
        )

    def remove_free_modes(self, result: Result) -> None:
        if self._free_modes is not None:
            for pair in zip(*(self.fields.by_stage(vec.array) for vec in (result.x, result.y)), strict=True):
                self._free_modes.remove(*pair)

    def solve(
        self, start: PrimalDual | None, callback: Callable[[Result], None] | None = None, **overrides: Any
    ) -> Result:
        """Solve within the time that is left. With no start, go on from the last solution if there is one."""
        first = start and self._as_start(start)
        del start
        result = self._algebraic.solve(first, callback, max_time=self.time_left(), **overrides)
        self.is_solved = result.status == Status.OPTIMAL
        return result

    def begin(self) -> tuple[PrimalDual, Counts, list[Counts]] | Result:
        """The first iterate of SQP, with the work that it took here and on coarse meshes. Or else the end."""
        return self.take_start(), Counts(), []

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """The smooth part of the objective, and F, finite or not."""
        costs, residual = self._by_forms(x)
        return self.risk(self.stages.of_all(costs)), residual

    def risk(self, costs: np.ndarray) -> float:
        """Of the costs of all scenarios."""
        return float(self.problem.scenarios.chances @ costs if self.problem.scenarios else costs[0])

    def linearised(self, direction: np.ndarray) -> float:
        """The same, with each J linearised about the centre of the model."""
        centre = self.discretisation.expansion
        return float(
            self.stages.members.total(centre.objective + self.comm.allreduce(centre.gradient @ direction))
        )

    def weights(self, point: PrimalDual) -> np.ndarray:
        """Of all scenarios."""
        return self.stages.of_all(self.stages.chances)

    def view(self, viewer: PETSc.Viewer) -> None:
        self.solver.view(viewer)

    def first_point(self) -> PrimalDual:
        """With no start, the state and the controls as they stand."""
        point = self.start or self.fields.present_point()
        return point._replace(rows=self.rows.fitted(point.rows))

    def take_start(self) -> PrimalDual:
        point, self.start = self.first_point(), None
        return point

    def time_left(self) -> float:
        return max(self.options.settings.max_time - self.clock.times()["solve"], 0.0)

    def assess(self, point: PrimalDual) -> Result:
        return self._algebraic.assess(self._as_start(point))

    @contextmanager
    def bounded_by(
        self, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray | float = 0.0
    ) -> Iterator[None]:
        """Put other bounds on x for a while, and widen each constraint by its slack."""
        rows = self.system.constraints
        pairs = zip(rows, np.broadcast_to(slack, len(rows)), strict=True)
        wider = [part._replace(lower=part.lower - room, upper=part.upper + room) for part, room in pairs]
        self._pose(replace(self.system, lower=lower, upper=upper, constraints=wider))
        yield
        self._pose(self.system)

    def point(self, result: Result, *, cleaned: bool = False) -> PrimalDual:
        """A copy of a result's: whole, or only what `Fields.cleaned` keeps."""
        view = view_of(result, self.fields.states.stop)
        return self.fields.cleaned(view) if cleaned else PrimalDual(*(array.copy() for array in view))

    def proof(self, result: Result) -> Proof | None:
        """That of an INFEASIBLE result, for the bounds as they are loaded."""
        assert self._loaded is not None
        return result.certificate and Proof(self._loaded, result.certificate.array_r, self.stages.members)

    def l1_term(self, x: np.ndarray) -> float:
        """With the piecewise-linear terms of J."""
        return total(self.world, self.system.nonsmooth_cost(x))

    def destroy(self) -> None:
        self._algebraic.destroy()
        self.discretisation.destroy()
        for matrices in self._levels:
            while matrices:
                matrices.pop().destroy()

    def _pose(self, system: System) -> None:
        """For the next solve."""
        self._algebraic.load(system, self._state_solver)
        self._loaded = system

    @property
    def _state_solver(self) -> Callable[..., PETSc.KSP] | None:
        if not (self.options.settings.has_state_options and self._free_modes):
            return None
        return partial(new_ksp, self.discretisation, self.options, self._free_modes)

    def _as_start(self, point: PrimalDual) -> Start:
        return self._algebraic.as_start(self.discretisation.completed(point))

    def _by_forms(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        with self.clock.assembling(), self.stages.members.together():
            return self.discretisation.evaluate(x)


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
