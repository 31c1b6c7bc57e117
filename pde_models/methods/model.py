"""The algebraic problem of one mesh, and its solver."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from operator import is_
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.layout import joined
from pde_models.forms.derivatives import FormGrid
from pde_models.hierarchy.auxiliary import find_auxiliary
from pde_models.hierarchy.prolongation import degree_prolongations, is_of_degree_one
from pde_models.methods.clock import Clock
from pde_models.methods.free_modes import FreeModes
from pde_models.methods.proof import Proof
from pde_models.methods.state_solver import new_ksp
from pde_models.options import Options
from pde_models.problem import ControlProblem
from pde_models.stages.discretisation import Discretisation
from pde_models.stages.system import PrimalDual, System
from pmm_petsc import Absolute, Maximum, NotConvexError, Problem, Result, Solver, Start, Status
from pmm_petsc.backend.auxiliary import Auxiliary
from pmm_petsc.backend.matrix import stacked
from pmm_petsc.backend.parallel import Handover, Layout, is_collective, vec_from
from pmm_petsc.backend.reductions import anywhere, total
from pmm_petsc.backend.tiles import tiles_of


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
        self._built: tuple[Problem, Solver] | None = None
        self._loaded: System | None = None  # the last that the algebraic problem has accepted
        #: Where the next solve starts. It is as large as the problem, so `take_start` lets go of it.
        self.start: PrimalDual | None = None
        #: Whether the solver holds a solution for the data as they are.
        self.is_solved = False

    @property
    def algebraic(self) -> Problem:
        assert self._built is not None
        return self._built[0]

    @property
    def solver(self) -> Solver:
        assert self._built is not None
        return self._built[1]

    @property
    def system(self) -> System:
        return self.discretisation.system

    def update(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> "Model":
        """Assemble what has changed, about `point` and with `hessian` in place of J's if they are given."""
        with self.clock.assembling():
            self.discretisation.assemble(point, hessian)
            self.is_solved &= self.discretisation.is_as_before
            self._describe_equation()
        try:
            self._load(self.system)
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
        result = self.solver.solve(first, callback, max_time=self.time_left(), **overrides)
        self.is_solved = result.status == Status.OPTIMAL
        return result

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
        return self.solver.assess(self._as_start(point))

    @contextmanager
    def bounded_by(
        self, lower: np.ndarray, upper: np.ndarray, slack: np.ndarray | float = 0.0
    ) -> Iterator[None]:
        """Put other bounds on x for a while, and widen each constraint by its slack."""
        rows = self.system.constraints
        pairs = zip(rows, np.broadcast_to(slack, len(rows)), strict=True)
        wider = [part._replace(lower=part.lower - room, upper=part.upper + room) for part, room in pairs]
        self._load(replace(self.system, lower=lower, upper=upper, constraints=wider))
        yield
        self._load(self.system)

    def point(self, result: Result, *, cleaned: bool = False) -> PrimalDual:
        """A copy of a result's: whole, or only what `Fields.cleaned` keeps."""
        x, y, z, *shares = (vec.array_r for vec in (result.x, result.y, result.z, *result.y_terms))
        adjoint, further = np.split(y, [self.fields.states.stop])
        view = PrimalDual(x, adjoint, z, np.concatenate([further, *shares]))
        return self.fields.cleaned(view) if cleaned else PrimalDual(*(array.copy() for array in view))

    def proof(self, result: Result) -> Proof | None:
        """That of an INFEASIBLE result, for the bounds as they are loaded."""
        assert self._loaded is not None
        return result.certificate and Proof(self._loaded, result.certificate.array_r, self.comm)

    def l1_term(self, x: np.ndarray) -> float:
        """With the piecewise-linear terms of J."""
        return total(self.comm, self.system.nonsmooth_cost(x))

    def destroy(self) -> None:
        for part in (*reversed(self._built or ()), self.discretisation):
            part.destroy()
        self._built = None
        for matrices in self._levels:
            while matrices:
                matrices.pop().destroy()

    def _load(self, system: System) -> None:
        """Hand over the vectors without copies, and only those matrices that are new."""
        old, comm, vector = self._loaded, self.comm, partial(Handover, comm=self.comm)
        given: dict[str, Any] = dict(constant=system.constant, c=vector(system.c), l1=vector(system.l1))
        given |= dict(lower=vector(system.lower), upper=vector(system.upper))
        if system.groups is not None:
            labels = system.groups.labels + Layout.from_local_size(system.c.size, comm).start
            labels = np.where(system.groups.weights > 0, labels, -1.0)
            given |= dict(groups=vector(labels), group_l1=vector(system.groups.weights))
        if constraints := system.constraints:
            b_lower = np.concatenate([system.b, *(part.lower - part.rows.offset for part in constraints)])
            b_upper = np.concatenate([system.b, *(part.upper - part.rows.offset for part in constraints)])
            given |= dict(b_lower=vector(b_lower), b_upper=vector(b_upper))
        else:
            given |= dict(b=vector(system.b))
        with ExitStack() as cleanup:

            def temporary(made: Any) -> Any:
                cleanup.callback(made.destroy)
                return made

            if old is None or old.Q is not system.Q:
                given |= dict(Q=system.Q)
            if old is None or not all(map(is_, old.row_matrices, system.row_matrices)):
                given |= dict(A=temporary(stacked(*system.row_matrices)) if constraints else system.A)
                if self.options.settings.has_state_options and self._free_modes:
                    known = self.discretisation, self.options, self._free_modes
                    given |= dict(state_solver=partial(new_ksp, *known))
            if old is None or old.weights is not system.weights:
                states, controls = (list(map(temporary, sets)) for sets in self.fields.index_sets())
                given |= dict(weights=vector(system.weights), states=states, controls=controls)
            pairs = zip(old.pieces, system.pieces, strict=True) if old else ()
            differ = any(a.matrix is not b.matrix or not np.array_equal(a.offset, b.offset) for a, b in pairs)
            if system.terms and anywhere(comm, differ or old is None):
                terms = [[(M, temporary(vec_from(d, comm))) for M, d in term] for term in system.terms]
                given |= dict(
                    terms=[Absolute(*t[0]) if len(t) == 1 else Maximum(*t[0], *t[1]) for t in terms]
                )
            if self._built is not None:
                self.algebraic.update(**given)
            else:
                steps = None if self.stages.is_single else len(self.stages)
                problem = Problem(**given, prolongations=self._levels, steps=steps, comm=comm)
                self._built = problem, Solver(problem, solver_parameters=self.options.settings)
        self._loaded = system

    def _as_start(self, point: PrimalDual) -> Start:
        x, adjoint, z, rows = self.discretisation.completed(point)
        shares, count = self.rows.split(rows), len(self.rows.constraints)
        parts = x, joined([adjoint, *shares[:count]]), z, *shares[count:]
        vecs = [Handover(part, self.comm) for part in parts]
        return Start(vecs[0], vecs[1], vecs[2], y_terms=vecs[3:])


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
