"""From the model of each stage to one `System`. The equation and J of a stage count with its weight."""

from dataclasses import replace
from typing import Any

import numpy as np
from mpi4py import MPI
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.stage import Expansion, Stage
from pde_models.forms.derivatives import FormGrid
from pde_models.problem import ControlProblem, Kind
from pde_models.stages.costs import Costs
from pde_models.stages.fields import Fields
from pde_models.stages.matrices import StagedMatrix, Store
from pde_models.stages.rows import Rows
from pde_models.stages.scenarios import stages_of
from pde_models.stages.system import Groups, PrimalDual, System
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.tiles import tiles_in

# The least factor of J in a stage that is not linear-quadratic, whose Hessian has the adjoint over it.
_LEAST_PRIORITY = 1e-14


class Discretisation:
    """Assembles the quadratic model of a control problem about a point."""

    #: These two are of the last assembly.
    system: System
    expansion: Expansion
    #: Likewise, if there is a risk to weigh.
    costs: Costs | None = None

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.stages = stages = stages_of(problem)
        with stages.members.together(), stages.restored():
            stages.move_to(0)  # the sign of its weight decides how a term of J is solved
            self.stage = Stage(stages.problem)
        stages.check(self.stage)
        self.forms, self.fields = self.stage.forms, Fields(problem, stages, self.stage)
        self._store = Store(stages, self.stage, self.fields)
        self.rows = Rows(stages, self.stage, self._store)
        self._is_averse = problem.scenarios is not None and problem.scenarios.is_averse
        self._Q, self._A = StagedMatrix(self.fields), StagedMatrix(self.fields)

    @property
    def is_outdated(self) -> bool:
        """Only a single stage's weights follow a mesh that has moved."""
        stage = self.stage
        return stage.is_outdated or (not self.stages.is_single and stage.changes.would_find_mesh_moved())

    @property
    def is_as_before(self) -> bool:
        """Whether the last assembly is known to have had the data and the point of the one before it."""
        return self.stages.is_single and not self.stage.changes.found_any

    def assemble(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> System:
        """The default point is zero, and the default Hessian that of J."""
        fields, stage, rows, stages = self.fields, self.stage, self.rows, self.stages
        x = np.zeros(fields.size) if point is None else point.x.copy()
        if stages.is_periodic:  # the first step needs those of the last
            x[fields.dirichlet] = np.ravel(
                [stage.fields.dirichlet_values(own) for _, own in fields.each_stage(x)]
            )
        multipliers, whole = rows.split(point.rows if point else x[:0]), None
        if not self.forms.is_linear_quadratic:
            stages.priorities = np.maximum(stages.priorities, _LEAST_PRIORITY)
        self.costs = costs = Costs.zero(fields, x, stages.numbers.size) if self._is_averse else None
        for number, own in fields.each_stage(x):
            weight, priority = stages.weight(number), stages.weight(number, stages.priorities)
            for group, values in zip(rows.groups, multipliers, strict=True):
                group.set_multiplier(values, number, priority)
            adjoint = point and fields.by_stage(point.adjoint)[number] * (weight / (priority or weight))
            with stages.naming(number):
                part = stage.assemble(own, adjoint, hessian)
            whole = part if stages.is_single else self._added(whole or self._zero(x, part), number, part)
            self._A.add(self._store.placed(stage.jacobian.tiles, number, row=number), weight)
            self._Q.add(curvature := self._store.placed(stage.hessian.tiles, number), priority)
            if costs is not None:
                scenario, length = number // stages.steps, stages.lengths[number % stages.steps]
                costs.values[scenario] += length * part.objective
                fields.add_apart(
                    costs.on_states.ravel(), costs.on_controls[scenario], number, length * part.gradient
                )
                costs.hessians[scenario].extend(t._replace(factor=length * t.factor) for t in curvature)
            for group in rows.groups:
                group.add_stage(number, own)
            for limit in rows.limits:
                limit.add_stage(number)
        assert whole is not None
        stage.end_pass()
        self.expansion, self.system = whole, self._end_pass(whole)
        return self.system

    def weigh(self, costs: Costs) -> None:
        """In place of `assemble` for a linear-quadratic problem whose priorities alone have changed."""
        weights, x, self.costs = self.stages.priorities, costs.x, costs
        for tiles, weight in zip(costs.hessians, weights, strict=True):
            self._Q.add(tiles, weight)
        objective, gradient = float(weights @ costs.values), costs.gradient(weights)
        self.expansion = self.expansion._replace(
            x=x, objective=objective, gradient=gradient, residual=self.linear_residual(x)
        )
        self.system = replace(self.system, **self._objective(self.expansion))

    def linear_residual(self, x: np.ndarray) -> np.ndarray:
        residual = times(self.system.A, x) - self.system.b
        residual[self.fields.dirichlet] = 0.0
        return residual

    def release_expansion(self) -> None:
        """Let go of the arrays that only SQP needs, which are as large as the problem."""
        none = np.empty(0)
        self.expansion = self.expansion._replace(x=none, gradient=none, residual=none)

    def evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each scenario's J, and F, finite or not."""
        stages, residual = self.stages, np.empty(self.fields.states.stop)
        values = np.empty(len(stages))
        for number, own in self.fields.each_stage(x.copy()):
            values[number], rows = self.stage.evaluate(own)
            self.fields.by_stage(residual)[number] = stages.weight(number) * rows
            for constraint in self.rows.constraints:
                constraint.note_violation(number)
        return values.reshape(-1, stages.steps) @ stages.lengths, residual

    def completed(self, start: PrimalDual) -> PrimalDual:
        """Fill in the Dirichlet rows, whose multipliers are no part of the adjoint."""
        system, dirichlet, fixed = self.system, self.fields.dirichlet, self.fields.fixed
        x, adjoint, z = (array.copy() for array in start[:3])
        x[dirichlet], z[fixed] = self.fields.boundary_data, 0.0
        x[self.fields.driven] = start.x[self.fields.driven]
        gradient = system.c[dirichlet] + times(system.Q, x)[dirichlet] + z[dirichlet]
        if self.rows.groups:
            gradient += self.rows.pull(start.rows)[dirichlet]
        if not self.stages.is_single:  # a later stage's equation holds them too
            adjoint[dirichlet] = 0.0
            with borrowed(system.A) as A:
                gradient -= A.transpose_times(adjoint)[dirichlet]
        adjoint[dirichlet] = gradient / self.expansion.dirichlet_diagonal
        return start._replace(x=x, adjoint=adjoint, z=z)

    def move_to_operator(self, K: PETSc.Mat) -> np.ndarray:
        """Set the forms to a stage with this operator, and return its diagonal on the Dirichlet rows."""
        if self.stages.is_single:
            return self.expansion.dirichlet_diagonal
        fields, diagonal = self.fields, [t for t in tiles_in(self._A.mat) if t.row == t.column]
        number = next((tile.row for tile in diagonal if tile.mat == K), None)
        if number is None:  # a singular operator comes as a copy with a slight shift
            probe = np.random.default_rng(self.comm.rank).uniform(-1, 1, fields.columns[0])
            image, steps = times(K, probe), {tile.mat.handle: tile for tile in diagonal}.values()
            number = min(steps, key=lambda t: nodal.largest(times(t.mat, probe) - image, self.comm)).row
        self.stages.move_to(number)
        if not self.forms.is_linear_quadratic:
            own = fields.of_stage(self.expansion.x, number)
            self.stage.fields.split(own, self.forms.state, self.forms.controls)
        with borrowed(K) as block:
            return block.diagonal()[self.stage.fields.dirichlet]

    def destroy(self) -> None:
        for part in self._Q.mat, self._A.mat, self.rows, self._store, self.stage:
            part.destroy()
        for initial in self.stages.initials:
            initial.matrix.destroy()

    def _zero(self, x: np.ndarray, part: Expansion) -> Expansion:
        """The sum over no stages."""
        gradient, l1, in_terms = (np.zeros(x.size) for _ in range(3))
        lower, upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        residual, diagonal = np.empty(self.fields.states.stop), np.empty(self.fields.dirichlet.size)
        of_terms = None if part.l1_of_terms is None else in_terms
        groups = (None if own is None else np.zeros(x.size) for own in (part.group_l1, part.norms))
        return Expansion(x, 0.0, gradient, residual, l1, of_terms, lower, upper, diagonal, *groups)

    def _added(self, whole: Expansion, number: int, part: Expansion) -> Expansion:
        fields, stages, count = self.fields, self.stages, part.dirichlet_diagonal.size
        weight, chance, priority = (
            stages.weight(number, w) for w in (None, stages.chances, stages.priorities)
        )
        fields.by_stage(whole.x)[number] = part.x[: fields.columns[0]]  # with its Dirichlet values
        fields.by_stage(whole.residual)[number] = weight * part.residual
        whole.dirichlet_diagonal[number * count : (number + 1) * count] = weight * part.dirichlet_diagonal
        fields.add(whole.gradient, number, priority * part.gradient)
        if whole.l1_of_terms is not None and part.l1_of_terms is not None:
            fields.add(whole.l1_of_terms, number, chance * part.l1_of_terms)
        if whole.norms is not None and part.norms is not None:
            fields.add(whole.norms, number, chance * part.norms)
        for slot, span in fields.places(number):
            is_shared = slot.role.kind == Kind.SHARED
            share = chance / stages.lengths.sum() if is_shared else chance  # a shared term counts once
            whole.l1[span] += share * part.l1[slot.span]
            if part.group_l1 is not None and whole.group_l1 is not None:
                root = 1.0 if is_shared else stages.lengths[number % stages.steps] ** 0.5  # of Σ τ|u|²
                whole.group_l1[span] += share / root * part.group_l1[slot.span]
            np.maximum(whole.lower[span], part.lower[slot.span], out=whole.lower[span])
            np.minimum(whole.upper[span], part.upper[slot.span], out=whole.upper[span])
        return whole._replace(objective=whole.objective + priority * part.objective)

    def _end_pass(self, whole: Expansion) -> System:
        fields, rows, x = self.fields, self.rows, whole.x
        self._require_controls_within(whole.lower, whole.upper)
        fields.boundary_data = x[fields.dirichlet]
        objective, A = self._objective(whole), self._A.end_pass(fields.columns[: len(self.stages)])
        for group in rows.groups:
            group.end_pass(x)
        self._store.end_pass()
        lower, upper = self._limited(whole)
        return System(
            **objective,
            l1=whole.l1 if whole.l1_of_terms is None else whole.l1 + whole.l1_of_terms,
            terms=[term.linear for term in rows.terms],
            A=A,
            b=times(A, x) - whole.residual,
            constraints=[part.bounded for part in rows.constraints],
            lower=lower,
            upper=upper,
            weights=fields.weights,
            groups=self._groups(whole),
            common=tuple(group.is_common for group in rows.groups),
        )

    def agree(self) -> None:
        """Give the members of an ensemble equal parts of the controls' terms, and the tightest bounds."""
        members, system, controls = self.stages.members, self.system, self.fields.controls
        if not members.are_several:
            return

        def agreed(values: np.ndarray, operation: MPI.Op) -> np.ndarray:
            common = members.total(values[controls], operation) / (
                members.size if operation == MPI.SUM else 1
            )
            return np.concatenate([values[self.fields.states], common])

        lower, upper = agreed(system.lower, MPI.MAX), agreed(system.upper, MPI.MIN)
        self._require_controls_within(lower, upper)
        groups = system.groups and system.groups._replace(weights=agreed(system.groups.weights, MPI.SUM))
        self.system = replace(system, l1=agreed(system.l1, MPI.SUM), lower=lower, upper=upper, groups=groups)

    def _objective(self, whole: Expansion) -> dict[str, Any]:
        Q, x = self._Q.end_pass(self.fields.columns), whole.x
        Qx = times(Q, x)
        constant = whole.objective + self.comm.allreduce(x @ (Qx / 2 - whole.gradient))
        return dict(constant=constant, c=whole.gradient - Qx, Q=Q)

    def _require_controls_within(self, lower: np.ndarray, upper: np.ndarray) -> None:
        is_met = bool(np.all(lower[self.fields.controls] <= upper[self.fields.controls]))
        held = (
            "a control hold in every scenario"
            if self.stages.count > 1
            else "a steady control hold at every step"
        )
        require(self.comm, is_met, f"the bounds of {held}, and no value meets them")

    def _limited(self, whole: Expansion) -> tuple[np.ndarray, np.ndarray]:
        lower, upper = (side.copy() if self.rows.limits else side for side in (whole.lower, whole.upper))
        for repeated in self.rows.limits:
            repeated.tighten(lower, upper)
            crossed = f"the bounds of {repeated.limit.name} cross the other bounds on the same unknown"
            require(self.comm, bool(np.all(lower <= upper)), crossed)
        return lower, upper

    def _groups(self, whole: Expansion) -> Groups | None:
        if whole.group_l1 is None and whole.norms is None:
            return None
        fields, weights = (
            self.fields,
            np.zeros(whole.l1.size) if whole.group_l1 is None else whole.group_l1.copy(),
        )
        over_time = (weights > 0) & self.stages.problem.in_time
        over_time[fields.shared] = False
        if whole.norms is not None:
            of_terms = whole.norms[fields.group_labels(np.zeros_like(over_time))]
            overlap = "a control with group_l1 cannot have a norm such as sqrt(inner(u, u)) in J too, in time"
            require(self.comm, not of_terms[over_time].any(), overlap)
            weights += of_terms
        return Groups(fields.group_labels(over_time), weights)
