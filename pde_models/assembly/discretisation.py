"""From forms to the arguments of a `pmm_petsc.Problem`."""

from contextlib import closing
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.blocks import BlockAssembler, BlockMatrix, Term
from pde_models.assembly.chain import Chain
from pde_models.assembly.changes import Changes
from pde_models.assembly.fields import Fields, PrimalDual, consecutive, field_sets
from pde_models.assembly.system import System, decouple, global_rows
from pde_models.forms.derivatives import Derivatives, FormGrid
from pde_models.internals import boundary_value
from pde_models.problem import ControlProblem
from pmm_petsc.backend.matrix import times, with_diagonal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE


class Discretisation:
    """Assembles the quadratic model of a control problem about a point."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.fields = Fields(problem)
        self.forms = forms = Derivatives(problem.F, problem.J, problem.y, problem.u)
        # The nodes that a restricted control space leaves out are held, by their bounds, at the values in u.
        held = [problem.u] if problem.u.function_space().boundary_set else []
        self._bound_data = [*problem.control_bounds, *problem.state_bounds, *held]
        watched = [forms.residual, forms.objective, problem.l1, *self._bound_data]
        watched += [*map(boundary_value, problem.bcs), *(o.operand for o in forms.observations)]
        for name, number in ("state y", 0), ("control u", 1):
            if not any(
                f is not None and number in r for f, r in zip(forms.jacobian[0], forms.reach, strict=True)
            ):
                raise ValueError(f"F does not depend on the {name}: its derivative is zero")
        self._changes = Changes(problem.mesh, watched + [forms.adjoint] * (not forms.is_linear_quadratic))
        self._compiler_parameters = dict(fd.parameters["form_compiler"])
        self._assembled: dict[int, Any] = {}
        self._dirichlet_values = self._dirichlet_diagonal = np.empty(0)
        #: The arguments as they were last assembled.
        self.data: dict[str, Any] = {}

        self._parts = consecutive(self.fields.sizes, self.comm)
        self._rows = consecutive([self.fields.states.stop], self.comm)
        self._kept = self.fields.kept_controls()
        self._assembler, self._chain = BlockAssembler(), Chain(forms)
        self._Q = BlockMatrix(self._parts, self._parts)
        self._A = BlockMatrix(self._rows, self._parts)

    @property
    def system(self) -> System:
        """What was last assembled."""
        fields, dirichlet_rows = self.fields, (self._dirichlet_values, self._dirichlet_diagonal)
        return System(self.comm, self.data, fields.components, fields.kept, fields.dirichlet, *dirichlet_rows)

    @property
    def is_outdated(self) -> bool:
        """Whether Firedrake's parameters have changed, and with them perhaps the quadrature."""
        return self._compiler_parameters != dict(fd.parameters["form_compiler"])

    def assemble(self, point: PrimalDual | None = None, hessian: FormGrid | None = None) -> dict[str, Any]:
        """Return the arguments that may have changed since the last call, with vectors as local arrays.

        The default point is zero, and the default Hessian that of J. After an error the object is of no use.
        """
        problem, forms, changes = self.problem, self.forms, self._changes
        changes.refresh_halos()
        x = self._move_to(point)
        self._dirichlet_values = x[self.fields.dirichlet]
        changes.look()
        data: dict[str, Any] = {}
        if changes.mesh_moved:
            if self._A.mat:
                self.fields = Fields(problem)
            data |= {
                "weights": self.fields.weights,
                **field_sets(self.fields.sizes, self.fields.components, self.comm),
            }
        if changes.affect(problem.l1):
            weight = nodal.l1_weight(problem.l1, problem.u.function_space(), self.fields.kept)
            data["l1"] = np.concatenate([np.zeros(self.fields.states.stop), weight]) * self.fields.weights
        if changes.affect(*self._bound_data, forms.state):
            data["lower"], data["upper"] = self._bounds(x)

        self.residual = self._on_free_rows(self._value("F", forms.residual))
        objective = self._value("J", forms.objective)
        gradient = [
            np.zeros(nodal.values(variable).size) if form is None else self._value("the gradient of J", form)
            for form, variable in zip(forms.gradient, forms.variables, strict=True)
        ]
        self._chain.update(changes)
        self.objective, self.gradient = objective, self.fields.join(*self._chain.gradient(gradient))
        with closing(self._assembler):
            if self._A.update(self._chain.terms(forms.jacobian), self._has_changed, self._jacobian_block):
                data["A"] = self._A.mat
            if self._Q.update(
                self._chain.terms(hessian or forms.hessian), self._has_changed, self._hessian_block
            ):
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
        for part in (self._Q.mat, self._A.mat, self._chain, *self._parts, *self._rows, self._kept):
            part.destroy()

    def _move_to(self, point: PrimalDual | None) -> np.ndarray:
        """Set the point of the forms, with the Dirichlet data in place, and return its x."""
        forms, fields = self.forms, self.fields
        x = np.zeros(fields.weights.size) if point is None else point.x.copy()
        x[fields.dirichlet] = fields.dirichlet_values()
        nodal.require_finite("bcs", x[fields.dirichlet], None, self.comm)
        fields.split(x, forms.state, forms.control)
        self._chain.observe()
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
        if U.boundary_set:
            held = nodal.restricted_nodes(U)[self.fields.kept]
            control_lower[held] = control_upper[held] = nodal.values(problem.u)[self.fields.kept][held]
        lower, upper = nodal.bounds("state_bounds", problem.state_bounds, V, slice(None))
        # A bound that the Dirichlet data meet is redundant. One that they miss makes the problem infeasible.
        for given, bound, sign in zip(problem.state_bounds, (lower, upper), (-1, 1), strict=True):
            if given is not None:
                data = np.zeros(bound.size)
                data[dirichlet] = x[dirichlet]
                sizes = np.maximum(
                    nodal.size_of_bound(bound, V.block_size, self.comm),
                    nodal.largest_of_each(data, V.block_size, self.comm),
                )
                slack = NEGLIGIBLE * sizes[dirichlet % V.block_size]
                bound[dirichlet[sign * (x[dirichlet] - bound[dirichlet]) <= slack]] = sign * np.inf
        return np.concatenate([lower, control_lower]), np.concatenate([upper, control_upper])

    def _has_changed(self, term: Term) -> bool:
        return self._changes.affect(term.form) or self._chain.affects(term)

    def _hessian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        return self._selected(self._chain.block(terms, i, j, self._assembler), i, j)

    def _jacobian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        mat, dirichlet = self._chain.block(terms, i, j, self._assembler), self.fields.dirichlet
        if j == 0:
            if self.forms.observations:
                with_diagonal(mat)
            self._dirichlet_diagonal = decouple(mat, dirichlet, self.fields.components[0])
            return mat
        mat.zeroRows(global_rows(mat, dirichlet), 0.0)
        self._check_controls_in_use(mat)
        return self._selected(mat, i, j)

    def _check_controls_in_use(self, B: PETSc.Mat) -> None:
        if not self.fields.drops_controls:
            return
        kept, (equations, controls) = self.fields.kept, self.fields.components
        message = (
            "F uses control unknowns outside control_measure: give the measure on which the control acts"
        )
        for component in range(controls):
            probe = np.zeros(kept.size)
            probe[component::controls] = np.random.default_rng(self.comm.rank).uniform(
                1, 2, kept.size // controls
            )
            outside, inside = (
                nodal.largest_of_each(times(B, probe * mask), equations, self.comm) for mask in (~kept, kept)
            )
            require(self.comm, not np.any(outside > NEGLIGIBLE * inside), message)

    def _selected(self, mat: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        """Drop from block (i, j) the controls outside the measure."""
        if not self.fields.drops_controls or i == j == 0:
            return mat
        selections = self._rows[0], self._kept
        selected = mat.createSubMatrix(selections[i], selections[j])
        mat.destroy()
        return selected
