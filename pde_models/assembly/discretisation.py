"""From forms to the arguments of a `pmm_petsc.Problem`."""

from collections.abc import Callable
from contextlib import closing
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.blocks import BlockAssembler, Blocks, Mass, Term, TermGrid, TiledMatrix, mass_of
from pde_models.assembly.bounds import bounds, state_bounds
from pde_models.assembly.chain import Chain
from pde_models.assembly.changes import Changes
from pde_models.assembly.fields import Fields, PrimalDual, field_sets
from pde_models.assembly.layout import joined
from pde_models.assembly.roots import factored
from pde_models.assembly.rows import Rows
from pde_models.assembly.sources import assembler_of
from pde_models.assembly.system import System, decouple, global_rows
from pde_models.assembly.weights import l1_weight
from pde_models.forms.derivatives import Derivatives, FormGrid
from pde_models.forms.spaces import argument_space, is_real
from pde_models.internals import boundary_value
from pde_models.problem import Control, ControlProblem
from pmm_petsc.backend.matrix import borrowed, submatrix, times, with_diagonal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE


class Discretisation:
    """Assembles the quadratic model of a control problem about a point."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.fields = Fields(problem)
        self.rows = rows = Rows(problem)
        self.forms = forms = Derivatives(problem.F, rows.smooth, problem.y, problem.u, rows.expressions)
        rows.pose(forms)
        # The nodes that a restricted control space leaves out are held, by their bounds, at the values in u.
        held = [c.function for c in problem.controls if c.function.function_space().boundary_set]
        self._bound_data = [*(b for c in problem.controls for b in c.bounds), *problem.state_bounds, *held]
        self._l1 = [control.l1 for control in problem.controls]
        watched = [forms.residual, forms.objective, *self._l1, *self._bound_data, *forms.states]
        watched += [*map(boundary_value, problem.bcs), *(o.operand for o in forms.observations)]
        watched += rows.watched
        self._check_derivatives()
        self._changes = Changes(problem.mesh, watched + [forms.adjoint] * (not forms.is_linear_quadratic))
        self._compiler_parameters = dict(fd.parameters["form_compiler"])
        self._assembled: dict[int, Any] = {}
        self._assemblers: dict[int, Callable[[], Any]] = {}
        self._dirichlet_values = self._dirichlet_diagonal = np.empty(0)
        #: The arguments as they were last assembled.
        self.data: dict[str, Any] = {}

        self._assembler, self._chain = BlockAssembler(), Chain(forms)
        self.jacobian, self.hessian = Blocks(), Blocks()
        self._Q, self._A = TiledMatrix(self.comm), TiledMatrix(self.comm)

    @property
    def step(self) -> "Discretisation":
        """A steady problem is its own one step."""
        return self

    @property
    def system(self) -> System:
        """What was last assembled."""
        fields, dirichlet_rows = self.fields, (self._dirichlet_values, self._dirichlet_diagonal)
        return System(
            self.comm,
            self.data,
            fields.components,
            fields.kept,
            fields.dirichlet,
            *dirichlet_rows,
            self.rows.linear,
            fields.conditions.driven,
        )

    @property
    def is_outdated(self) -> bool:
        """Whether Firedrake's parameters have changed, and with them perhaps the quadrature."""
        return self._compiler_parameters != dict(fd.parameters["form_compiler"])

    @property
    def is_as_before(self) -> bool:
        """Whether the last assembly had the data and the point of the one before it."""
        return not self._changes.found_any

    def mesh_has_moved(self) -> bool:
        """Since the last assembly."""
        return self._changes.would_find_mesh_moved()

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
                self.hessian.destroy()
            data |= {
                "weights": self.fields.weights,
                **field_sets(self.fields.components, self.comm),
            }
        if changes.affect(*self._l1):
            data["l1"] = self._l1_weights()
        if changes.affect(*self._bound_data, *forms.states):
            data["lower"], data["upper"] = self._bounds(x)

        self.residual = self._on_free_rows(self._value("F", forms.residual))
        objective = self._value("J", forms.objective)
        gradient = [
            np.zeros(nodal.local_size(argument_space(variable.function_space())))
            if form is None
            else self._value("the gradient of J", form)
            for form, variable in zip(forms.gradient, forms.variables, strict=True)
        ]
        self._chain.update(changes)
        self.objective, self.gradient = objective, self.fields.join(*self._chain.gradient(gradient))
        with closing(self._assembler):
            self.jacobian.update(self._jacobian_terms(), self._has_changed, self._jacobian_block)
            terms = self._chain.terms(hessian or forms.hessian)
            self.hessian.update(terms, self._has_changed, self._hessian_block, self._as_mass)
            new_rows, new_terms = self.rows.update(x, self.fields, changes, self._chain, self._assembler)
        if self._A.update(self.jacobian.tiles, self.fields.sizes[:1], self.fields.sizes):
            data["A"] = self._A.mat
        if self._Q.update(self.hessian.tiles, self.fields.sizes, self.fields.sizes):
            data["Q"] = self._Q.mat
        # `LinearRows.merged` puts the rows under these names.
        data |= ({"A": self._A.mat} if new_rows else {}) | ({"terms": ()} if new_terms else {})

        Qx = times(self._Q.mat, x)
        data["b"] = times(self._A.mat, x) - self.residual
        # An entry of a matrix that is not finite shows in every product, even with zero.
        nodal.require_finite("the derivative of F", data["b"], forms.residual, self.comm)
        nodal.require_finite("the second derivative of J, F or a constraint", Qx, forms.objective, self.comm)
        data["c"] = self.gradient - Qx
        data["constant"] = objective + self.comm.allreduce(x @ (Qx / 2 - self.gradient))
        self.data |= data
        return data

    def evaluate(self, point: PrimalDual) -> tuple[float, np.ndarray]:
        """J and F at a point, finite or not."""
        self._move_to(point)
        objective, residual = map(self._assemble, (self.forms.objective, self.forms.residual))
        return objective, self._on_free_rows(nodal.values(residual))

    def destroy(self) -> None:
        for part in (self._Q.mat, self._A.mat, self._chain, self.rows, self.jacobian, self.hessian):
            part.destroy()

    def _move_to(self, point: PrimalDual | None) -> np.ndarray:
        """Set the point of the forms, with the Dirichlet data in place, and return its x."""
        forms, fields = self.forms, self.fields
        x = np.zeros(fields.weights.size) if point is None else point.x.copy()
        x[fields.dirichlet] = fields.dirichlet_values(x)
        nodal.require_finite(
            "bcs", x[fields.dirichlet], list(map(boundary_value, self.problem.bcs)), self.comm
        )
        fields.split(x, forms.state, forms.controls)
        self._chain.observe()
        if point is not None:
            nodal.fill(forms.adjoint, self._on_free_rows(point.adjoint))
            self.rows.set_multipliers(point.rows)
        return x

    def _assemble(self, form: ufl.BaseForm) -> Any:
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = assembler_of(form)
        return self._assemblers[id(form)]()

    def _value(self, name: str, form: ufl.Form) -> Any:
        """The number or the local array that a form assembles to."""
        if self._changes.affect(form):
            value = self._assemble(form)
            self._assembled[id(form)] = value = nodal.values(value) if form.arguments() else float(value)
            nodal.require_finite(name, value, form, self.comm)
        return self._assembled[id(form)]

    def _on_free_rows(self, array: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[self.fields.dirichlet] = 0.0
        return array

    def _check_derivatives(self) -> None:
        forms, slopes = self.forms, self.fields.conditions.slopes.values()
        seen = {
            n
            for row in forms.jacobian
            for f, r in zip(row, forms.reach, strict=True)
            if f is not None
            for n in r
        }
        seen |= {
            n for row in slopes for n, slope in zip(forms.groups[1], row, strict=True) if slope is not None
        }
        state, *controls = self.problem.unknowns
        parts = [state] if len(forms.states) == 1 else [f"part {i} of the {state}" for i in forms.groups[0]]
        pairs = zip(forms.groups[1], self.problem.controls, strict=True)
        seen |= {n for n, c in pairs if any(c.function is u for u in self.problem.outside_equation)}
        for number, name in enumerate(parts + controls):
            if number not in seen:
                raise ValueError(f"F does not depend on the {name}: its derivative is zero")
        for name, row in zip(parts, forms.jacobian, strict=True):
            if all(form is None for form in row):
                raise ValueError(f"F has no equation for the {name}: its test function is not used")

    def _each_control(self) -> list[tuple[Control, np.ndarray]]:
        """With the marks of its unknowns inside the measure."""
        pairs = zip(self.problem.controls, self.fields.every_control.parts, strict=True)
        return [(control, self.fields.kept[part]) for control, part in pairs]

    def _l1_weights(self) -> np.ndarray:
        weights = [
            l1_weight(control.l1, control.function.function_space(), kept, is_lumped, control.measure)
            for (control, kept), is_lumped in zip(self._each_control(), self.fields.is_lumped, strict=True)
        ]
        return np.concatenate([np.zeros(self.fields.states.stop), *weights]) * self.fields.weights

    def _bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        problem, fixed, layout = self.problem, self.fields.fixed, self.fields.components[0]
        pairs = [state_bounds(problem.state_bounds, problem.y.function_space())]
        # A bound that the Dirichlet data meet is redundant. One that they miss makes the problem infeasible.
        for given, bound, sign in zip(problem.state_bounds, pairs[0], (-1, 1), strict=True):
            if given is not None:
                data = np.zeros(bound.size)
                data[fixed] = x[fixed]
                sizes = np.maximum(
                    nodal.size_of_bound(bound, layout, self.comm),
                    nodal.largest_of_each(data, layout, self.comm),
                )
                slack = NEGLIGIBLE * nodal.at_each_node(sizes, layout)[fixed]
                bound[fixed[sign * (x[fixed] - bound[fixed]) <= slack]] = sign * np.inf
        for number, (control, kept) in enumerate(self._each_control()):
            U = control.function.function_space()
            lower, upper = bounds(problem.name_of_bounds(number), control.bounds, U, kept, control.measure)
            if U.boundary_set:
                held = nodal.restricted_nodes(U)[kept]
                lower[held] = upper[held] = nodal.values(control.function)[kept][held]
            pairs.append((lower, upper))
        return joined([lower for lower, _ in pairs]), joined([upper for _, upper in pairs])

    def _jacobian_terms(self) -> TermGrid:
        ((on_states, on_controls),) = self._chain.terms(self.forms.jacobian, rows=1)
        if self.fields.conditions.slopes:  # a Dirichlet value acts through the state operator
            on_controls += [term for term in on_states if all(term is not other for other in on_controls)]
        return [[on_states, on_controls]]

    def _has_changed(self, term: Term) -> bool:
        slopes = [slope for row in self.fields.conditions.slopes.values() for slope in row]
        return self._changes.affect(term.form, *slopes) or self._chain.affects(term)

    def _as_mass(self, terms: list[Term], i: int, j: int) -> Mass | None:
        """If the block is the matrix of one form, and that a multiple of a mass."""
        forms, numbers = self.forms, [*self.forms.groups[i], *self.forms.groups[j]]
        if len(terms) != 1 or list(terms[0][1:]) != numbers:
            return None
        if any(is_real(forms.variables[k].function_space()) for k in numbers):
            return None
        mass = mass_of(terms[0].form)
        return mass and ((mass[0], self.fields.drops_controls and (i, j)), mass[1])

    def _hessian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        is_one_form = (
            i == j == 0 and len(terms) == len(self.forms.states) == 1 and not self.forms.observations
        )
        if is_one_form and (matrix := factored(terms[0].form)) is not None:
            return matrix
        return self._selected(self._chain.block(terms, i, j, self._assembler), i, j)

    def _jacobian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        mat, dirichlet = self._chain.block(terms, i, j, self._assembler), self.fields.dirichlet
        if j == 0:
            if self.forms.observations or len(self.forms.states) > 1:
                with_diagonal(mat)
            self._dirichlet_diagonal = decouple(mat, dirichlet, self.fields.components[0])
            return mat
        mat.zeroRows(global_rows(mat, dirichlet), 0.0)
        if self.fields.conditions.slopes:
            self._add_dirichlet_controls(mat, self._chain.block(terms, 0, 0, self._assembler))
        self._check_controls_in_use(mat)
        return self._selected(mat, i, j)

    def _add_dirichlet_controls(self, B: PETSc.Mat, K: PETSc.Mat) -> None:
        """With y = G u on Dirichlet nodes, the columns that `decouple` takes from K act on u. Frees K."""
        dirichlet, G = self.fields.dirichlet, self.fields.conditions.matrix()
        with_diagonal(K).zeroRows(global_rows(K, dirichlet), 1.0)
        with borrowed(K) as block:
            diagonal = block.diagonal()
            diagonal[dirichlet] = -self._dirichlet_diagonal
            block.set_diagonal(diagonal)
        product = K.matMult(G)
        B.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT)
        for mat in product, G, K:
            mat.destroy()

    def _check_controls_in_use(self, B: PETSc.Mat) -> None:
        if not self.fields.drops_controls:
            return
        kept, equations = self.fields.kept, self.fields.components[0]
        message = (
            "F uses control unknowns outside control_measure: give the measure on which the control acts"
        )
        for field in self.fields.every_control.fields:
            probe = np.zeros(kept.size)
            probe[field] = np.random.default_rng(self.comm.rank).uniform(1, 2, probe[field].size)
            outside, inside = (
                nodal.largest_of_each(times(B, probe * mask), equations, self.comm) for mask in (~kept, kept)
            )
            require(self.comm, not np.any(outside > NEGLIGIBLE * inside), message)

    def _selected(self, mat: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        """Drop from block (i, j) the controls outside the measure."""
        if not self.fields.drops_controls or i == j == 0:
            return mat
        selections = np.ones(self.fields.states.stop, bool), self.fields.kept
        selected = submatrix(mat, selections[i], selections[j])
        mat.destroy()
        return selected
