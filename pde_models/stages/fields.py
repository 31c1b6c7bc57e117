"""Where each unknown sits in x: the states of all stages, their controls, and those that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.fields import Slot, scattered
from pde_models.assembly.layout import Layout
from pde_models.assembly.stage import Stage
from pde_models.forms.spaces import each, is_real
from pde_models.problem import ControlProblem, Kind, Role
from pde_models.result import Iterate
from pde_models.stages.schedule import Stages
from pde_models.stages.system import PrimalDual
from pde_models.stages.trajectory import Trajectory
from pmm_petsc.backend.matrix import borrowed
from pmm_petsc.backend.tiles import lengths, spans


class Fields:
    """Translates between the vectors of a stage, those of all stages, and trajectories."""

    def __init__(self, problem: ControlProblem, stages: Stages, stage: Stage) -> None:
        self._problem, self._stages, self._stage, self.comm = problem, stages, stage, problem.comm
        own, count = stage.fields, len(stages)
        #: The local sizes of the columns of blocks.
        self.columns: list[int] = []
        self._first_columns: dict[Kind, int] = {}
        for slot in (slot for slot in own.slots if not slot.role.lag):
            self._first_columns[slot.role.kind] = len(self.columns)
            self.columns += lengths([slot.span]) * (1 if slot.role.kind == Kind.SHARED else count)
        self._spans, self.size, size = spans(self.columns), sum(self.columns), self.columns[0]
        self.states, self.controls = slice(0, count * size), slice(count * size, None)
        self.shared = self._spans[-1] if Kind.SHARED in self._first_columns else slice(0)

        (states, controls), present = own.components, len(stages.order)
        self._varying = stages.problem.roles.count(Role(Kind.CONTROL))
        #: Of the states in x, and of the controls.
        self.components = (
            replace(states, repeated=len(states.sizes), stages=count),
            Layout(controls.sizes[:present], controls.block_sizes[:present], self._varying, count),
        )
        self.dirichlet, self.fixed, self.driven = (
            (size * np.arange(count)[:, None] + rows).ravel()
            for rows in (own.dirichlet, own.fixed, own.conditions.driven)
        )
        #: The Dirichlet values as they were last assembled.
        self.boundary_data = np.zeros(self.dirichlet.size)
        self._weights = None if stages.is_single else self._summed_weights()

    @property
    def weights(self) -> np.ndarray:
        return self._stage.fields.weights if self._weights is None else self._weights

    def column(self, role: Role, stage: int) -> int | None:
        """The column of blocks that a role has at a stage. None if its lag reaches before the first."""
        if role.lag > stage and not self._stages.is_periodic:
            return None
        return self._first_columns[role.kind] + (stage - role.lag) % len(self._stages) * (
            role.kind != Kind.SHARED
        )

    def slopes(self, role: Role, stage: int) -> PETSc.Mat | None:
        """Of what a lag reaches before the first stage, by the shared controls. None for zero."""
        initial = self._stages.initial
        return initial.matrix or None if initial and role == (Kind.STATE, stage + 1) else None

    def in_whole(self, entries: np.ndarray, stage: int) -> np.ndarray:
        """Where some entries of a stage's own unknowns are in the whole x."""
        found = entries.copy()
        for slot, span in self.places(stage):
            found[(slot.span.start <= entries) & (entries < slot.span.stop)] += span.start - slot.span.start
        return found

    def group_labels(self, over_time: np.ndarray) -> np.ndarray:
        """For each entry of x, the first of its node; or where marked, of its node at all steps."""
        labels, problem = np.arange(self.size), self._stages.problem
        for (_, part, _, count), u, width in zip(
            self._each_control(), each(problem.u), self.components[1].block_sizes, strict=False
        ):
            entries = labels[self.controls][part].reshape(count, -1, width).copy()
            first = entries[:1] if is_real(u.function_space()) else entries[:1, :, :1]
            labels[entries] = np.where(over_time[entries], first, entries[:, :, :1])
        return labels

    def places(self, stage: int) -> Iterator[tuple[Slot, slice]]:
        """Each slot of a stage that has entries in the whole x, with those."""
        for slot in self._stage.fields.slots:
            if (column := self.column(slot.role, stage)) is not None:
                yield slot, self._spans[column]

    def of_stage(self, x: np.ndarray, stage: int) -> np.ndarray:
        if self._stages.is_single:
            return x
        columns = ((slot.role, self.column(slot.role, stage)) for slot in self._stage.fields.slots)
        return np.concatenate(
            [self._before(x, role, stage) if j is None else x[self._spans[j]] for role, j in columns]
        )

    def add(self, whole: np.ndarray, stage: int, own: np.ndarray) -> None:
        """The transpose of `of_stage`, which carries gradients."""
        for slot in self._stage.fields.slots:
            if (column := self.column(slot.role, stage)) is not None:
                whole[self._spans[column]] += own[slot.span]
            elif slopes := self.slopes(slot.role, stage):
                with borrowed(slopes) as block:
                    whole[self.shared] += block.transpose_times(own[slot.span])

    def by_stage(self, on_states: np.ndarray) -> np.ndarray:
        """A view, with a row for each stage."""
        return on_states[self.states].reshape(len(self._stages), self.columns[0])

    def each_stage(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Set the data of each stage in turn, and give its x."""
        for stage in range(len(self._stages)):
            self._stages.move_to(stage)
            yield stage, self.of_stage(x, stage)

    def visit(self, x: np.ndarray) -> Iterator[float]:
        """Put each stage in turn into the problem's own Functions, and give its weight."""
        for stage, own in self.each_stage(x):
            self._stage.fields.split(own, self._stages.problem.y, self._stages.problem.u)
            yield float(self._stages.weights[stage])

    def dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        if not (self._stages.is_single or self._stage.fields.conditions.slopes):
            return self.boundary_data  # which spares a pass through the stages
        return np.concatenate([self._stage.fields.dirichlet_values(own) for _, own in self.each_stage(x)])

    def index_sets(self) -> Iterator[list[PETSc.IS]]:
        """New ones for the parts of the state, and then for the controls, with their block sizes."""
        first = self.comm.scan(self.size) - self.size
        for layout, start in zip(self.components, (first, first + self.states.stop), strict=True):
            sets = [
                PETSc.IS().createStride(part.stop - part.start, start + part.start, 1, comm=self.comm)
                if isinstance(part, slice)
                else PETSc.IS().createGeneral((start + part).astype(PETSc.IntType), comm=self.comm)
                for part in layout.parts
            ]
            for entries, block_size in zip(sets, layout.block_sizes, strict=True):
                entries.setBlockSize(block_size)
            yield sets

    def point(self, given: Sequence[Trajectory], rows: np.ndarray) -> PrimalDual:
        """From the first two, three or four fields of an `Iterate`."""
        (state,), controls, *others = (trajectory.arrays for trajectory in given)
        x, adjoint, z = np.empty(self.size), np.zeros(self.states.stop), np.zeros(self.size)
        self.by_stage(x)[:] = state[-len(self._stages) :]
        for number, part, kept, count in self._each_control():
            x[self.controls][part] = controls[number][-count:, kept].ravel()
        for (array,), target in zip(others, (adjoint, z), strict=False):
            self.by_stage(target)[:] = array
        z[self.states] *= self.weights[self.states]
        return PrimalDual(x, adjoint, z, rows)

    def present_point(self) -> PrimalDual:
        """The controls as they stand at every stage, and likewise the state or else the initial one."""
        problem, x = self._stages.problem, np.zeros(self.size)
        own = self._stage.fields.join(nodal.values(problem.y), nodal.values(problem.u))
        for stage in range(len(self._stages)):
            for slot, span in self.places(stage):
                if not slot.role.lag:
                    x[span] = own[slot.span]
        if self._stages.initial:
            self.by_stage(x)[:] = self._initial_state(x)
        return PrimalDual(x, np.zeros(self.states.stop), np.zeros(self.size))

    def cleaned(self, point: PrimalDual) -> PrimalDual:
        """A copy of what an `Iterate` holds: finite even if `point` is not, and exact on Dirichlet nodes."""
        parts = point.x, point.adjoint, point.z[self.states]
        x, adjoint, on_states = (np.where(np.isfinite(array), array, 0.0) for array in parts)
        x[self.dirichlet] = self.dirichlet_values(x)
        adjoint[self.dirichlet] = on_states[self.fixed] = 0.0
        z, bound = np.zeros(self.size), np.flatnonzero(on_states)  # pages of zeros take no memory
        z[bound] = on_states[bound]
        return PrimalDual(x, adjoint, z, point.rows)

    def trajectories(self, point: PrimalDual) -> Iterate:
        """Of a `cleaned` point, with which they share arrays."""
        y, x, stages, controls = self._problem.y, point.x, self._stages, {}
        for number, part, kept, count in self._each_control():
            rows = x[self.controls][part].reshape(count, np.count_nonzero(kept))
            controls[number] = np.broadcast_to(scattered(rows, kept), (len(stages), kept.size))
        states = self.by_stage(x)
        if stages.initial:
            states = np.vstack([states[-1] if stages.is_periodic else self._initial_state(x), states])
        ends, density = stages.times[-len(stages) :], self.by_stage(point.z) / self.by_stage(self.weights)
        return Iterate(
            Trajectory(y, [states], stages.times, "state"),
            Trajectory(self._problem.u, [controls[number] for number in sorted(controls)], ends, "control"),
            Trajectory(y, [self.by_stage(point.adjoint)], ends, "adjoint"),
            Trajectory(y, [density], ends, "state_multiplier"),
        )

    def _summed_weights(self) -> np.ndarray:
        whole = np.zeros(self.size)
        for stage, weight in enumerate(self._stages.weights):
            for slot, span in self.places(stage):
                whole[span] += weight * self._stage.fields.weights[slot.span] * (not slot.role.lag)
        return whole

    def _each_control(self) -> Iterator[tuple[int, slice | np.ndarray, np.ndarray, int]]:
        """Its number in the user's list, its entries among the controls, those kept, and its stages."""
        counts = (len(self._stages) if n < self._varying else 1 for n in range(len(self._stages.order)))
        return zip(
            self._stages.order, self.components[1].parts, self._stage.fields.kept, counts, strict=False
        )

    def _before(self, x: np.ndarray, role: Role, stage: int) -> np.ndarray:
        assert self._stages.initial is not None
        if role.kind == Kind.CONTROL:
            return self._stages.initial.controls
        return (
            self._initial_state(x)
            if role.lag == stage + 1
            else self._stages.initial.older[role.lag - stage - 2]
        )

    def _initial_state(self, x: np.ndarray) -> np.ndarray:
        assert self._stages.initial is not None
        return self._stages.initial(x[self.shared])
