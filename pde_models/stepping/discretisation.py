"""From the model of each time step to the arguments of one `pmm_petsc.Problem`."""

from contextlib import ExitStack
from typing import Any

import numpy as np
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.discretisation import Discretisation
from pde_models.assembly.fields import PrimalDual
from pde_models.assembly.system import System
from pde_models.forms.derivatives import FormGrid
from pde_models.forms.parts import data_in
from pde_models.forms.spaces import is_real
from pde_models.stepping.fields import BEFORE, STATE, STEADY, TransientFields
from pde_models.stepping.matrices import CONTROLS, STATES, SteppedMatrix, Store
from pde_models.stepping.rows import TransientRows
from pde_models.stepping.schedule import Schedule, data_restored, naming_the_step
from pde_models.transient import TransientControlProblem
from pmm_petsc.backend.matrix import borrowed, times
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.tiles import tiles_of

# A step with an operator of its own stores it, its transpose and their multigrid: about so many bytes for
# each state, times the unknowns of a cell.
_OPERATOR_BYTES = 100


class TransientDiscretisation:
    """Has the interface of `Discretisation`. The equation and J of each step count with its length."""

    def __init__(self, problem: TransientControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        with data_restored(problem):
            Schedule(problem).move_to(0)  # the sign of its weight decides how a term of J is solved
            #: It assembles again only what has changed since the step before.
            self.step = Discretisation(problem.step)
        self.forms = self.step.forms
        with ExitStack() as on_failure:
            on_failure.callback(self.step.destroy)
            self._check_previous()
            self._check_memory()
            on_failure.pop_all()
        self.fields = TransientFields(problem, self.step.fields)
        self._store = Store(self.comm)
        self.rows = TransientRows(problem, self.step.rows, self.forms, self._store)
        self._Q, self._A = SteppedMatrix(self._store), SteppedMatrix(self._store)
        self._dirichlet_diagonal = np.empty(0)
        self._centre: np.ndarray | None = None
        self.data: dict[str, Any] = {}

    @property
    def system(self) -> System:
        fields = self.fields
        dirichlet = fields.dirichlet, fields.boundary_data, self._dirichlet_diagonal
        return System(
            self.comm,
            self.data,
            fields.components,
            fields.step.kept,
            *dirichlet,
            self.rows.linear,
            fields.driven,
        )

    @property
    def is_outdated(self) -> bool:
        return self.step.is_outdated or self.step.mesh_has_moved()

    def assemble(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> dict[str, Any]:
        fields, step, lengths = self.fields, self.step, self.problem.lengths
        x = np.zeros(fields.size) if point is None else point.x.copy()
        gradient, l1, residual = np.zeros(x.size), np.zeros(x.size), np.empty(fields.states.stop)
        lower, upper, in_terms = np.full(x.size, -np.inf), np.full(x.size, np.inf), None
        objective, diagonals = 0.0, []
        for number, own in fields.each_step(x):
            length = lengths[number]
            with naming_the_step(self.problem, number):
                step.assemble(self._point_of_step(point, number, own), hessian)
            own[step.fields.states] = fields.by_step(x)[number] = nodal.values(self.forms.state)
            objective += length * step.objective
            fields.by_step(residual)[number] = length * step.residual
            fields.add(gradient, number, length * step.gradient)
            shares = np.where(fields.kind == STEADY, length / lengths.sum(), length)
            fields.add(l1, number, shares * step.data["l1"], with_previous=False)
            if step.rows.linear.l1 is not None:
                in_terms = np.zeros(x.size) if in_terms is None else in_terms
                fields.add(in_terms, number, length * step.rows.linear.l1, with_previous=False)
            for _, entries, span in (place for place in fields.places(number) if place[0] != BEFORE):
                np.maximum(lower[span], step.data["lower"][entries], out=lower[span])
                np.minimum(upper[span], step.data["upper"][entries], out=upper[span])
            diagonals.append(length * step.system.dirichlet_diagonal)
            self._add_matrices(number, own)

        is_met = bool(np.all(lower <= upper))
        require(
            self.comm, is_met, "the bounds of a steady control hold at every step, and no value meets them"
        )
        fields.boundary_data, self._dirichlet_diagonal = x[fields.dirichlet], np.concatenate(diagonals)
        data = self._end_pass(x, in_terms) | {"l1": l1, "lower": lower, "upper": upper}
        Qx = times(self._Q.mat, x)
        data["b"], data["c"] = times(self._A.mat, x) - residual, gradient - Qx
        data["constant"] = objective + self.comm.allreduce(x @ (Qx / 2 - gradient))
        self.objective, self.gradient = objective, gradient
        if not self.forms.is_linear_quadratic:  # only SQP needs them, and they are large
            self.residual, self._centre = residual, x
        self.data |= data
        return data

    def evaluate(self, point: PrimalDual) -> tuple[float, np.ndarray]:
        """J and F at a point, finite or not."""
        objective, residual = 0.0, np.empty(self.fields.states.stop)
        for number, own in self.fields.each_step(point.x):
            value, rows = self.step.evaluate(self._point_of_step(point, number, own))
            objective += self.problem.lengths[number] * value
            self.fields.by_step(residual)[number] = self.problem.lengths[number] * rows
            for constraint in self.rows.constraints:
                constraint.note_violation(number)
        return objective, residual

    def move_to_operator(self, K: PETSc.Mat) -> np.ndarray:
        """Set the forms to a step with this operator, and return its diagonal on the Dirichlet rows."""
        fields, diagonal = self.fields, [t for t in tiles_of(self._A.mat).tiles if t.row == t.column]
        number = next((tile.row for tile in diagonal if tile.mat == K), None)
        if number is None:  # a singular operator comes as a copy with a slight shift
            probe = np.random.default_rng(self.comm.rank).uniform(-1, 1, fields.columns[0])
            image, steps = times(K, probe), {tile.mat.handle: tile for tile in diagonal}.values()
            number = min(steps, key=lambda t: nodal.largest(times(t.mat, probe) - image, self.comm)).row
        fields.schedule.move_to(number)
        if self._centre is not None:
            self.step.fields.split(
                fields.of_step(self._centre, number), self.forms.state, self.forms.controls
            )
        with borrowed(K) as block:
            return block.diagonal()[self.step.fields.dirichlet]

    def destroy(self) -> None:
        for part in self._Q, self._A, self.rows, self._store, self.fields, self.step:
            part.destroy()

    def _point_of_step(self, point: PrimalDual | None, number: int, x: np.ndarray) -> PrimalDual:
        if point is None:
            return PrimalDual(x, np.zeros(self.fields.columns[0]), x[:0])
        return PrimalDual(
            x, self.fields.by_step(point.adjoint)[number], x[:0], self.rows.of_step(point.rows, number)
        )

    def _add_matrices(self, number: int, x: np.ndarray) -> None:
        fields, length = self.fields, self.problem.lengths[number]
        axes = STATES, CONTROLS
        for _, j, mat, factor in self.step.jacobian.tiles:
            self._A.add(fields, number, mat, (None, axes[j]), length * factor, row=number)
        for i, j, mat, factor in self.step.hessian.tiles:
            self._Q.add(fields, number, mat, (axes[i], axes[j]), length * factor)
        for group in self.rows.groups:
            group.add_step(fields, number, x)

    def _end_pass(self, x: np.ndarray, in_terms: np.ndarray | None) -> dict[str, Any]:
        """The arguments among the matrices that are new."""
        fields, data = self.fields, dict[str, Any]()
        if not self.data:
            data |= {"weights": fields.weights, "steps": fields.steps, **fields.index_sets()}
        if self._Q.end_pass(fields, fields.columns):
            data["Q"] = self._Q.mat
        new_equation = self._A.end_pass(fields, fields.columns[: fields.steps])
        new_rows, new_terms = self.rows.end_pass(fields, x, in_terms)
        self._store.end_pass()
        data |= {"A": self._A.mat} if new_equation or new_rows else {}
        return data | ({"terms": ()} if new_terms else {})

    def _check_previous(self) -> None:
        forms = self.forms
        before = set(forms.groups[1][len(self.problem.controls) :])
        pairs = (pair for row in forms.jacobian for pair in zip(row, forms.reach, strict=True))
        if not any(form is not None and reach & before for form, reach in pairs):
            raise ValueError("F does not use previous: its derivative is zero")

    def _check_memory(self) -> None:
        problem, forms = self.problem, self.forms
        moving = [*forms.variables, *(key for key in problem.moving_data if key is not problem.time_step)]
        blocks = (row[part] for row in forms.jacobian for part in forms.groups[STATE])
        varies = any(leaf is other for block in blocks for leaf in data_in(block) for other in moving)
        operators = problem.steps if varies else np.unique(problem.lengths).size
        V = forms.state.function_space()
        in_a_cell = sum(1 if is_real(part) else part.finat_element.space_dimension() for part in V)
        size = _OPERATOR_BYTES * V.dim() * in_a_cell
        problem.require_memory(size * operators / problem.steps)
