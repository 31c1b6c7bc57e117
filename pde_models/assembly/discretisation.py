"""From forms to the arguments of a `pmm_petsc.Problem`."""

from contextlib import closing
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.blocks import BlockAssembler, BlockMatrix
from pde_models.assembly.changes import Changes
from pde_models.assembly.fields import Fields, PrimalDual, consecutive
from pde_models.forms import Derivatives, FormGrid, MaybeForm
from pde_models.problem import ControlProblem
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE


class Discretisation:
    """Assembles the quadratic model of a control problem about a point.

    A Dirichlet unknown stays in x, with its column moved to b. Its row of A is that of the identity times
    `dirichlet_sign`, the sign of the state operator, which multigrid needs to stay definite.
    """

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.fields = Fields(problem)
        self.forms = forms = Derivatives(problem.F, problem.J, problem.y, problem.u)
        data = (problem.l1, *problem.control_bounds, *problem.state_bounds)
        self._changes = Changes(problem.mesh, (forms.residual, forms.objective, forms.adjoint, *data))
        self._assembled: dict[int, Any] = {}
        self.dirichlet_sign = 1.0
        #: The arguments as they were last assembled.
        self.data: dict[str, Any] = {}

        self._parts = self.fields.index_sets()
        self._rows = consecutive([self.fields.states.stop], self.comm)
        self._kept = self.fields.kept_controls()
        self._assembler = BlockAssembler()
        self._Q = BlockMatrix(self._parts, self._parts)
        self._A = BlockMatrix(self._rows, self._parts)

    def assemble(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> dict[str, Any]:
        """Return the arguments that may have changed since the last call, with vectors as local arrays.

        The default point is zero, and the default Hessian that of J. After an error the object is of no use.
        """
        problem, forms, changes = self.problem, self.forms, self._changes
        x = self._move_to(point)
        changes.look()
        data: dict[str, Any] = {}
        if changes.mesh_moved:
            if self._A.mat:
                self.fields = Fields(problem)
            data |= {"weights": self.fields.weights, "states": self.fields.state_set()}
        if changes.affect(problem.l1):
            weight = nodal.l1_weight(problem.l1, problem.u.function_space(), self.fields.kept)
            data["l1"] = np.concatenate([np.zeros(self.fields.states.stop), weight]) * self.fields.weights
        if changes.affect(*problem.control_bounds, *problem.state_bounds, forms.state):
            data["lower"], data["upper"] = self._bounds(x)

        self.residual = self._on_free_rows(self._value("F", forms.residual))
        objective = self._value("J", forms.objective)
        gradient = [
            np.zeros(nodal.values(unknown).size) if form is None else self._value("the gradient of J", form)
            for form, unknown in zip(forms.gradient, forms.unknowns, strict=True)
        ]
        self.objective, self.gradient = objective, self.fields.join(*gradient)
        with closing(self._assembler):
            if self._A.update(forms.jacobian, changes, self._jacobian_block):
                data["A"] = self._A.mat
            if self._Q.update(hessian or forms.hessian, changes, self._hessian_block):
                data["Q"] = self._Q.mat

        Qx = times(self._Q.mat, x)
        data["b"] = times(self._A.mat, x) - self.residual
        data["c"] = self.gradient - Qx
        data["constant"] = objective + self.comm.allreduce(x @ (Qx / 2 - self.gradient))
        self.data |= data
        return data

    def evaluate(self, point: PrimalDual) -> tuple[float, np.ndarray]:
        """J and F at a point, finite or not."""
        self._move_to(point)
        return fd.assemble(self.forms.objective), self._on_free_rows(
            nodal.values(fd.assemble(self.forms.residual))
        )

    def destroy(self) -> None:
        for part in (self._Q.mat, self._A.mat, *self._parts, *self._rows, self._kept):
            part.destroy()

    def _move_to(self, point: PrimalDual | None) -> np.ndarray:
        """Set the point of the forms, with the Dirichlet data in place, and return its x."""
        forms, fields = self.forms, self.fields
        x = np.zeros(fields.weights.size) if point is None else point.x.copy()
        x[fields.dirichlet] = fields.dirichlet_values()
        nodal.require_finite("bcs", x[fields.dirichlet], None, self.comm)
        fields.split(x, forms.state, forms.control)
        if point is not None:
            nodal.fill(forms.adjoint, self._on_free_rows(point.adjoint))
        return x

    def _value(self, name: str, form: ufl.Form) -> Any:
        """The number or the local array that a form assembles to."""
        if self._changes.affect(form):
            value = fd.assemble(form)
            self._assembled[id(form)] = value = nodal.values(value) if form.arguments() else float(value)
            nodal.require_finite(name, value, form, self.comm)
        return self._assembled[id(form)]

    def _on_free_rows(self, array: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[self.fields.dirichlet] = 0.0
        return array

    def _bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, dirichlet = self.problem, self.fields.dirichlet
        V, U = problem.y.function_space(), problem.u.function_space()
        control_lower, control_upper = nodal.bounds(
            "control_bounds", problem.control_bounds, U, self.fields.kept
        )
        lower, upper = nodal.bounds("state_bounds", problem.state_bounds, V, slice(None))
        # A bound that the Dirichlet data meet is redundant. One that they miss makes the problem infeasible.
        for bound, sign in (lower, -1), (upper, 1):
            slack = NEGLIGIBLE * max(nodal.largest(bound, self.comm), nodal.largest(x[dirichlet], self.comm))
            bound[dirichlet[sign * (x[dirichlet] - bound[dirichlet]) <= slack]] = sign * np.inf
        return np.concatenate([lower, control_lower]), np.concatenate([upper, control_upper])

    def _hessian_block(self, form: MaybeForm, i: int, j: int) -> PETSc.Mat:
        return self._selected(self._assembler(form), i, j)

    def _jacobian_block(self, form: MaybeForm, i: int, j: int) -> PETSc.Mat:
        mat = self._assembler(form)
        rows = (self.fields.dirichlet + mat.getOwnershipRange()[0]).astype(PETSc.IntType)
        if j == 0:
            diagonal = mat.getDiagonal()
            self.dirichlet_sign = -1.0 if diagonal.sum() < 0 else 1.0
            diagonal.destroy()
            mat.zeroRowsColumns(rows, self.dirichlet_sign)
            return mat
        mat.zeroRows(rows, 0.0)
        self._check_controls_in_use(mat)
        return self._selected(mat, i, j)

    def _check_controls_in_use(self, B: PETSc.Mat) -> None:
        if not self.fields.drops_controls:
            return
        probe = np.random.default_rng(self.comm.rank).uniform(1, 2, self.fields.kept.size)
        outside, inside = (
            nodal.largest(times(B, probe * (self.fields.kept == k)), self.comm) for k in (0, 1)
        )
        message = (
            "F uses control unknowns outside control_measure: give the measure on which the control acts"
        )
        require(self.comm, outside <= NEGLIGIBLE * inside, message)

    def _selected(self, mat: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        """Drop from block (i, j) the controls outside the measure."""
        if not self.fields.drops_controls or i == j == 0:
            return mat
        selections = self._rows[0], self._kept
        selected = mat.createSubMatrix(selections[i], selections[j])
        mat.destroy()
        return selected
