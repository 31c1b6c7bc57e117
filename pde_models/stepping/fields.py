"""Where each unknown sits in x: the states of all steps, the controls of all steps, and the steady ones."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.fields import Fields, PrimalDual
from pde_models.assembly.layout import Layout
from pde_models.forms.spaces import each
from pde_models.result import Iterate
from pde_models.stepping.initial import InitialState
from pde_models.stepping.schedule import Schedule
from pde_models.stepping.trajectory import Trajectory
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.matrix import borrowed, submatrix, times
from pmm_petsc.backend.tiles import spans

#: The kinds of unknown in the x of one step.
STATE, VARYING, STEADY, BEFORE = range(4)


@dataclass(frozen=True)
class RepeatedLayout(Layout):
    """The first `repeated` parts come once for each step, and the others follow them."""

    repeated: int
    steps: int

    @cached_property
    def parts(self) -> list[Any]:
        own, period = spans(self.sizes), sum(self.sizes[: self.repeated])
        added, starts = (self.steps - 1) * period, period * np.arange(self.steps)[:, None]
        tail = [slice(part.start + added, part.stop + added) for part in own[self.repeated :]]
        if self.repeated == 1:
            return [slice(0, self.steps * period), *tail]
        return [(starts + np.arange(p.start, p.stop)).ravel() for p in own[: self.repeated]] + tail

    @cached_property
    def fields(self) -> list[Any]:
        return [
            slice(part.start + i, part.stop, count) if isinstance(part, slice) else part[i::count]
            for part, count in zip(self.parts, self.block_sizes, strict=True)
            for i in range(count)
        ]

    @property
    def size(self) -> int:
        return sum(self.sizes) + (self.steps - 1) * sum(self.sizes[: self.repeated])


class TransientFields:
    """Translates between the vectors of a step, those of all steps, and trajectories. Steps count from 0."""

    def __init__(self, problem: TransientControlProblem, step: Fields) -> None:
        self._problem, self.step, self.comm, self.steps = problem, step, problem.comm, problem.steps
        self.schedule, self._initial = Schedule(problem), InitialState(problem)
        self._kinds = [STEADY if problem.is_steady(u) else VARYING for u in each(problem.u)]
        states, controls = step.components
        kinds = [STATE, *self._kinds, *[BEFORE] * len(problem.step.before)]
        #: Of each unknown of a step.
        self.kind = np.repeat(kinds, [states.size, *controls.sizes])
        self._entries = [np.flatnonzero(self.kind == kind) for kind in (STATE, VARYING, STEADY, BEFORE)]
        size, varying, steady, _ = (entries.size for entries in self._entries)
        #: The local sizes of the columns of blocks.
        self.columns = [size] * self.steps + [varying] * self.steps * (VARYING in kinds)
        self.columns += [steady] * (STEADY in kinds)
        self._spans, self.size = spans(self.columns), sum(self.columns)
        self.states, self.controls = slice(0, self.steps * size), slice(self.steps * size, None)

        self._order = np.argsort(self._kinds, kind="stable").tolist()
        sizes, blocks = (tuple(v[i] for i in self._order) for v in (controls.sizes, controls.block_sizes))
        self.components = (
            RepeatedLayout(states.sizes, states.block_sizes, len(states.sizes), self.steps),
            RepeatedLayout(sizes, blocks, self._kinds.count(VARYING), self.steps),
        )
        self.dirichlet, self.fixed, self.driven = (
            (size * np.arange(self.steps)[:, None] + rows).ravel()
            for rows in (step.dirichlet, step.fixed, step.conditions.driven)
        )
        #: The Dirichlet values as they were last assembled.
        self.boundary_data = np.zeros(self.dirichlet.size)
        self.weights = np.zeros(self.size)
        for number, length in enumerate(problem.lengths):
            self.add(self.weights, number, length * step.weights, with_previous=False)
        #: The derivative of the initial state by the steady controls, if it has one.
        self.initial_matrix: PETSc.Mat | None = None
        self._initial_offset = np.zeros(size)

    def read_initial_state(self) -> None:
        self.schedule.move_to_start()
        self._initial_offset = self._initial.offset()
        if self._initial.is_controlled:
            self.destroy()
            whole, parts = self._initial.matrix(), self.step.every_control.parts
            kept = [
                self.step.kept[part] for part, kind in zip(parts, self._kinds, strict=False) if kind == STEADY
            ]
            self.initial_matrix = submatrix(whole, np.ones(self.columns[0], bool), np.concatenate(kept))
            whole.destroy()

    def column(self, kind: int, step: int) -> int | None:
        """The column of blocks that a kind of unknown has at a step, if there are any such unknowns."""
        if kind == BEFORE:
            return step - 1 if step else None
        if kind != STATE and kind not in self._kinds:
            return None
        return {STATE: step, VARYING: self.steps + step, STEADY: len(self.columns) - 1}[kind]

    def places(self, step: int) -> Iterator[tuple[int, np.ndarray, slice]]:
        """Each kind of unknown, with its entries in the x of a step and in the whole x."""
        for kind, entries in enumerate(self._entries):
            if (column := self.column(kind, step)) is not None:
                yield kind, entries, self._spans[column]

    def of_step(self, x: np.ndarray, step: int) -> np.ndarray:
        own = np.empty(self.kind.size)
        for _, entries, span in self.places(step):
            own[entries] = x[span]
        if step == 0:
            own[self._entries[BEFORE]] = self._first_state(x)
        return own

    def add(self, whole: np.ndarray, step: int, own: np.ndarray, with_previous: bool = True) -> None:
        """The transpose of `of_step`, which carries gradients."""
        for kind, entries, span in self.places(step):
            if with_previous or kind != BEFORE:
                whole[span] += own[entries]
        if with_previous and step == 0 and self.initial_matrix is not None:
            with borrowed(self.initial_matrix) as block:
                whole[self._spans[-1]] += block.transpose_times(own[self._entries[BEFORE]])

    def by_step(self, on_states: np.ndarray) -> np.ndarray:
        """A view, with a row for each step."""
        return on_states[self.states].reshape(self.steps, self.columns[0])

    def each_step(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Set the data of each step in turn, and give its x."""
        for step in range(self.steps):
            self.schedule.move_to(step)
            yield step, self.of_step(x, step)

    def visit(self, x: np.ndarray) -> Iterator[float]:
        """Put each step in turn into the problem's own Functions, and give its length."""
        problem = self._problem.step
        for step, own in self.each_step(x):
            self.step.split(own, problem.y, problem.u)
            yield float(self._problem.lengths[step])

    def dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        if not self.step.conditions.slopes:
            return self.boundary_data
        return np.concatenate([self.step.dirichlet_values(own) for _, own in self.each_step(x)])

    def index_sets(self) -> dict[str, list[PETSc.IS]]:
        """New ones, which tell a `Problem` where the parts are, and how many components each has."""
        first, found = self.comm.scan(self.size) - self.size, {}
        for name, layout, start in zip(
            ("states", "controls"), self.components, (0, self.states.stop), strict=True
        ):
            found[name] = [_index_set(part, first + start, self.comm) for part in layout.parts]
            for entries, block_size in zip(found[name], layout.block_sizes, strict=True):
                entries.setBlockSize(block_size)
        return found

    def x_of(self, iterate: Iterate) -> np.ndarray:
        x, step = np.empty(self.size), self.step
        self.by_step(x)[:] = iterate.state.arrays[0][-self.steps :]
        for number, part in zip(self._order, self.components[1].parts, strict=True):
            rows = iterate.control.arrays[number][-1 if self._kinds[number] == STEADY else slice(None)]
            x[self.controls][part] = rows[..., step.kept[step.every_control.parts[number]]].ravel()
        return x

    def primal_dual(self, iterate: Iterate) -> PrimalDual:
        z = np.zeros(self.size)
        self.by_step(z)[:] = iterate.state_multiplier.arrays[0] * self.by_step(self.weights)
        return PrimalDual(self.x_of(iterate), iterate.adjoint.arrays[0].flatten(), z)

    def present_point(self) -> PrimalDual:
        """The initial state, and the controls as they stand, at every step."""
        problem, x = self._problem.step, np.zeros(self.size)
        own = self.step.join(nodal.values(problem.y), nodal.values(problem.u))
        for step in range(self.steps):
            for kind, entries, span in self.places(step):
                x[span] = own[entries] if kind in (VARYING, STEADY) else 0.0
        self.by_step(x)[:] = self._first_state(x)
        return PrimalDual(x, np.zeros(self.states.stop), np.zeros(self.size))

    def iterate(self, point: PrimalDual) -> Iterate:
        """Trajectories, finite even if `point` is not, and exact on the Dirichlet boundary."""
        problem, step, ends = self._problem, self.step, self._problem.times[1:]
        x, adjoint, z = (np.where(np.isfinite(array), array, 0.0) for array in point[:3])
        x[self.dirichlet] = self.dirichlet_values(x)
        adjoint[self.dirichlet] = z[self.fixed] = 0.0
        controls = {}
        for number, part in zip(self._order, self.components[1].parts, strict=True):
            kept = step.kept[step.every_control.parts[number]]
            rows = np.zeros((1 if self._kinds[number] == STEADY else self.steps, kept.size))
            rows[:, kept] = x[self.controls][part].reshape(len(rows), np.count_nonzero(kept))
            controls[number] = np.broadcast_to(rows, (self.steps, kept.size))
        return Iterate(
            Trajectory(
                problem.y, [np.vstack([self._first_state(x), self.by_step(x)])], problem.times, "state"
            ),
            Trajectory(problem.u, [controls[number] for number in sorted(controls)], ends, "control"),
            Trajectory(problem.y, [self.by_step(adjoint)], ends, "adjoint"),
            Trajectory(problem.y, [self.by_step(z) / self.by_step(self.weights)], ends, "state_multiplier"),
        )

    def destroy(self) -> None:
        if self.initial_matrix is not None:
            self.initial_matrix.destroy()

    def _first_state(self, x: np.ndarray) -> np.ndarray:
        if self.initial_matrix is None:
            return self._initial_offset
        return self._initial_offset + times(self.initial_matrix, x[self._spans[-1]])


def _index_set(part: slice | np.ndarray, first: int, comm: Any) -> PETSc.IS:
    if isinstance(part, slice):
        return PETSc.IS().createStride(part.stop - part.start, first + part.start, 1, comm=comm)
    return PETSc.IS().createGeneral((first + part).astype(PETSc.IntType), comm=comm)
