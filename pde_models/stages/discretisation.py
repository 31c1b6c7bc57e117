"""From the model of each stage to one `System`. The equation and J of a stage count with its weight."""

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.stage import Expansion, Stage
from pde_models.forms.derivatives import FormGrid
from pde_models.problem import ControlProblem, Kind
from pde_models.stages.fields import Fields
from pde_models.stages.matrices import StagedMatrix, Store
from pde_models.stages.rows import Rows
from pde_models.stages.schedule import stages_of
from pde_models.stages.system import Groups, PrimalDual, System
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.tiles import tiles_in


class Discretisation:
    """Assembles the quadratic model of a control problem about a point."""

    #: These two are of the last assembly.
    system: System
    expansion: Expansion

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.stages = stages = stages_of(problem)
        with stages.restored():
            stages.move_to(0)  # the sign of its weight decides how a term of J is solved
            self.stage = Stage(stages.problem)
        stages.check(self.stage)
        self.forms, self.fields = self.stage.forms, Fields(problem, stages, self.stage)
        self._store = Store(stages, self.stage, self.fields)
        self.rows = Rows(stages, self.stage, self._store)
        self._Q, self._A = StagedMatrix(self._store), StagedMatrix(self._store)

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
        multipliers, whole = rows.split(point.rows if point else x[:0]), None
        for number, own in fields.each_stage(x):
            weight = stages.weights[number]
            for group, values in zip(rows.groups, multipliers, strict=True):
                group.set_multiplier(values, number, weight)
            with stages.naming(number):
                part = stage.assemble(own, point and fields.by_stage(point.adjoint)[number], hessian)
            whole = part if stages.is_single else self._added(whole or self._zero(x, part), number, part)
            self._A.add(stage.jacobian.tiles, number, weight, row=number)
            self._Q.add(stage.hessian.tiles, number, weight)
            for group in rows.groups:
                group.add_stage(number, own)
            for limit in rows.limits:
                limit.add_stage(number)
        assert whole is not None
        self.expansion, self.system = whole, self._end_pass(whole)
        return self.system

    def release_expansion(self) -> None:
        """Let go of the arrays that only SQP needs, which are as large as the problem."""
        none = np.empty(0)
        self.expansion = self.expansion._replace(x=none, gradient=none, residual=none)

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """J and F, finite or not."""
        objective, residual, weights = 0.0, np.empty(self.fields.states.stop), self.stages.weights
        for number, own in self.fields.each_stage(x.copy()):
            value, rows = self.stage.evaluate(own)
            objective += weights[number] * value
            self.fields.by_stage(residual)[number] = weights[number] * rows
            for constraint in self.rows.constraints:
                constraint.note_violation(number)
        return objective, residual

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
        return PrimalDual(x, adjoint, z, start.rows)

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
        if self.stages.initial:
            self.stages.initial.matrix.destroy()

    def _zero(self, x: np.ndarray, part: Expansion) -> Expansion:
        """The sum over no stages."""
        gradient, l1, in_terms = (np.zeros(x.size) for _ in range(3))
        lower, upper = np.full(x.size, -np.inf), np.full(x.size, np.inf)
        residual, diagonal = np.empty(self.fields.states.stop), np.empty(self.fields.dirichlet.size)
        of_terms = None if part.l1_of_terms is None else in_terms
        groups = (None if own is None else np.zeros(x.size) for own in (part.group_l1, part.norms))
        return Expansion(x, 0.0, gradient, residual, l1, of_terms, lower, upper, diagonal, *groups)

    def _added(self, whole: Expansion, number: int, part: Expansion) -> Expansion:
        fields, weight, count = self.fields, self.stages.weights[number], part.dirichlet_diagonal.size
        fields.by_stage(whole.x)[number] = part.x[: fields.columns[0]]  # with its Dirichlet values
        fields.by_stage(whole.residual)[number] = weight * part.residual
        whole.dirichlet_diagonal[number * count : (number + 1) * count] = weight * part.dirichlet_diagonal
        fields.add(whole.gradient, number, weight * part.gradient)
        if whole.l1_of_terms is not None:
            fields.add(whole.l1_of_terms, number, weight * part.l1_of_terms)
        if whole.norms is not None and part.norms is not None:
            fields.add(whole.norms, number, weight * part.norms)
        for slot, span in fields.places(number):
            is_shared = slot.role.kind == Kind.SHARED
            share = weight / self.stages.weights.sum() if is_shared else weight  # a shared term counts once
            whole.l1[span] += share * part.l1[slot.span]
            if part.group_l1 is not None and whole.group_l1 is not None:
                whole.group_l1[span] += share * part.group_l1[slot.span] ** (1 if is_shared else 2)
            np.maximum(whole.lower[span], part.lower[slot.span], out=whole.lower[span])
            np.minimum(whole.upper[span], part.upper[slot.span], out=whole.upper[span])
        return whole._replace(objective=whole.objective + weight * part.objective)

    def _end_pass(self, whole: Expansion) -> System:
        fields, rows, x = self.fields, self.rows, whole.x
        is_met = bool(np.all(whole.lower[fields.shared] <= whole.upper[fields.shared]))
        require(
            self.comm, is_met, "the bounds of a steady control hold at every step, and no value meets them"
        )
        fields.boundary_data = x[fields.dirichlet]
        Q, A = self._Q.end_pass(fields.columns), self._A.end_pass(fields.columns[: len(self.stages)])
        for group in rows.groups:
            group.end_pass(x)
        self._store.end_pass()
        Qx, (lower, upper) = times(Q, x), self._limited(whole)
        return System(
            constant=whole.objective + self.comm.allreduce(x @ (Qx / 2 - whole.gradient)),
            c=whole.gradient - Qx,
            Q=Q,
            l1=whole.l1 if whole.l1_of_terms is None else whole.l1 + whole.l1_of_terms,
            terms=[term.linear for term in rows.terms],
            A=A,
            b=times(A, x) - whole.residual,
            constraints=[part.bounded for part in rows.constraints],
            lower=lower,
            upper=upper,
            weights=fields.weights,
            groups=self._groups(whole),
        )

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
        weights[over_time] **= 0.5
        if whole.norms is not None:
            of_terms = whole.norms[fields.group_labels(np.zeros_like(over_time))]
            overlap = "a control with group_l1 cannot have a norm such as sqrt(inner(u, u)) in J too, in time"
            require(self.comm, not of_terms[over_time].any(), overlap)
            weights += of_terms
        return Groups(fields.group_labels(over_time), weights)
