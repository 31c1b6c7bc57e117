"""Where each unknown sits in x: the states of all stages, their controls, and those that they share."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import cycle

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
        own, count, steps = stage.fields, len(stages), stages.steps
        #: The local sizes of the columns of blocks.
        self.columns: list[int] = []
        self._first_columns: dict[Kind, int] = {}
        for slot in (slot for slot in own.slots if not slot.role.lag):
            self._first_columns[slot.role.kind] = len(self.columns)
            self.columns += lengths([slot.span]) * (count, steps, 1)[slot.role.kind]
        self._spans, self.size, size = spans(self.columns), sum(self.columns), self.columns[0]
        self.states, self.controls = slice(0, count * size), slice(count * size, None)
        self.shared = self._spans[-1] if Kind.SHARED in self._first_columns else slice(0)

        (states, controls), present = own.components, len(stages.order)
        self._varying = stages.problem.roles.count(Role(Kind.CONTROL))
        #: Of the states in x, and of the controls.
        self.components = (
            replace(states, repeated=len(states.sizes), stages=count),
            Layout(controls.sizes[:present], controls.block_sizes[:present], self._varying, steps),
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
        step = stage % self._stages.steps
        if role.lag > step and not self._stages.is_periodic:
            return None
        earlier = (step - role.lag) % self._stages.steps
        return self._first_columns[role.kind] + (stage - step + earlier, earlier, 0)[role.kind]

    def slopes(self, role: Role, stage: int) -> PETSc.Mat | None:
        """Of what a lag reaches before the first stage, by the shared controls. None for zero."""
        initial = self._stages.initials[stage // self._stages.steps]
        return initial.matrix or None if role.kind == Kind.STATE else None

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
        self.add_apart(whole[self.states], whole[self.controls], stage, own)

    def add_apart(self, states: np.ndarray, controls: np.ndarray, stage: int, own: np.ndarray) -> None:
        for slot in self._stage.fields.slots:
            part, column = own[slot.span], self.column(slot.role, stage)
            if column is None and (slopes := self.slopes(slot.role, stage)):
                with borrowed(slopes) as block:
                    part, column = block.transpose_times(part), -1
            if column is not None:
                span, first = self._spans[column], self.states.stop
                (states[span] if span.start < first else controls[span.start - first :][: part.size])[:] += (
                    part
                )

    def by_stage(self, on_states: np.ndarray) -> np.ndarray:
        """A view, with a row for each stage."""
        return on_states[self.states].reshape(len(self._stages), self.columns[0])

    def by_scenario(self, on_states: np.ndarray) -> np.ndarray:
        """A view, with an axis for the scenarios and one for the steps."""
        return self.by_stage(on_states).reshape(
            self._stages.numbers.size, self._stages.steps, self.columns[0]
        )

    def each_stage(self, x: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
        """Set the data of each stage in turn, and give its x."""
        for stage in range(len(self._stages)):
            self._stages.move_to(stage)
            yield stage, self.of_stage(x, stage)

    def visit(self, x: np.ndarray) -> Iterator[int]:
        """Put each stage in turn into the problem's own Functions."""
        for stage, own in self.each_stage(x):
            self._stage.fields.split(own, self._stages.problem.y, self._stages.problem.u)
            yield stage

    def dirichlet_values(self, x: np.ndarray) -> np.ndarray:
        if not (self._stages.is_single or self._stage.fields.conditions.slopes):
            return self.boundary_data  # which spares a pass through the stages
        return np.concatenate([self._stage.fields.dirichlet_values(own) for _, own in self.each_stage(x)])

    def point(self, scenarios: Sequence[Sequence[Trajectory]], rows: np.ndarray) -> PrimalDual:
        """From the first two, three or four fields of an `Iterate`: one for each scenario, or one for all."""
        stages, (_, controls, *_) = self._stages, scenarios[0]
        x, adjoint, z = np.empty(self.size), np.zeros(self.states.stop), np.zeros(self.size)
        for number, part, kept, count in self._each_control():
            x[self.controls][part] = controls.arrays[number][-count:, kept].ravel()
        x[self.controls] = stages.members.first(x[self.controls])
        for scenario, (state, _, *others) in zip(range(stages.numbers.size), cycle(scenarios), strict=False):
            for field, target in zip((state, *others), (x, adjoint, z), strict=False):
                self.by_scenario(target)[scenario] = field.arrays[0][-stages.steps :]
        adjoint /= stages.share
        z[self.states] *= self.weights[self.states] / stages.share
        return PrimalDual(x, adjoint, z, rows)

    def present_point(self) -> PrimalDual:
        """The controls as they stand at every stage, and likewise the state or else the initial one."""
        problem, x = self._stages.problem, np.zeros(self.size)
        own = self._stage.fields.join(nodal.values(problem.y), nodal.values(problem.u))
        for stage in range(len(self._stages)):
            for slot, span in self.places(stage):
                if not slot.role.lag:
                    x[span] = own[slot.span]
        x[self.controls] = self._stages.members.first(x[self.controls])
        for states, initial in zip(self.by_scenario(x), self._stages.initials, strict=False):
            states[:] = initial(x[self.shared])
        return PrimalDual(x, np.zeros(self.states.stop), np.zeros(self.size))

    def cleaned(self, point: PrimalDual) -> PrimalDual:
        """A copy of what an `Iterate` holds: finite even if `point` is not, and exact on Dirichlet nodes."""
        parts = point.x, point.adjoint, point.z[self.states]
        x, adjoint, on_states = (np.where(np.isfinite(array), array, 0.0) for array in parts)
        x[self.dirichlet] = self.dirichlet_values(x)
        adjoint[self.dirichlet] = on_states[self.fixed] = 0.0
        z, bound = np.zeros(self.size), np.flatnonzero(on_states)  # pages of zeros take no memory
        z[bound] = on_states[bound]
        return point._replace(x=x, adjoint=adjoint, z=z)

    def states_of(self, x: np.ndarray, scenario: int) -> np.ndarray:
        """With a row for each time."""
        states, stages = self.by_scenario(x)[scenario], self._stages
        if not stages.initials:
            return states
        return np.vstack(
            [states[-1] if stages.is_periodic else stages.initials[scenario](x[self.shared]), states]
        )

    def trajectories(self, point: PrimalDual, scenario: int = 0) -> Iterate:
        """Of a `cleaned` point, with which they may share arrays."""
        y, x, stages, controls = self._problem.y, point.x, self._stages, {}
        for number, part, kept, count in self._each_control():
            rows = x[self.controls][part].reshape(count, np.count_nonzero(kept))
            controls[number] = np.broadcast_to(scattered(rows, kept), (stages.steps, kept.size))
        adjoint, z, weights = (self.by_scenario(a)[scenario] for a in (point.adjoint, point.z, self.weights))
        if stages.share != 1:  # the scenario's part of the Lagrangian is its weight times J, less F(p)
            adjoint, z = stages.share * adjoint, stages.share * z
        ends = stages.times[-stages.steps :]
        return Iterate(
            Trajectory(y, [self.states_of(x, scenario)], stages.times, "state"),
            Trajectory(self._problem.u, [controls[number] for number in sorted(controls)], ends, "control"),
            Trajectory(y, [adjoint], ends, "adjoint"),
            Trajectory(y, [z / weights], ends, "state_multiplier"),
        )

    def _summed_weights(self) -> np.ndarray:
        whole = np.zeros(self.size)
        for stage in range(len(self._stages)):
            for slot, span in self.places(stage):
                whole[span] += (
                    self._stages.weight(stage) * self._stage.fields.weights[slot.span] * (not slot.role.lag)
                )
        return whole

    def _each_control(self) -> Iterator[tuple[int, slice | np.ndarray, np.ndarray, int]]:
        """Its number in the user's list, its entries among the controls, those kept, and its steps."""
        counts = (self._stages.steps if n < self._varying else 1 for n in range(len(self._stages.order)))
        return zip(
            self._stages.order, self.components[1].parts, self._stage.fields.kept, counts, strict=False
        )

    def _before(self, x: np.ndarray, role: Role, stage: int) -> np.ndarray:
        scenario, step = divmod(stage, self._stages.steps)
        initial = self._stages.initials[scenario]
        if role.kind == Kind.CONTROL:
            return initial.controls
        is_first = role.lag == step + 1 or not initial.older
        return initial(x[self.shared]) if is_first else initial.older[role.lag - step - 2]
