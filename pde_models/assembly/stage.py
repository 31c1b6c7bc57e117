"""From the forms of one stage to matrices and arrays. A steady problem is one stage."""

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from petsc4py import PETSc

from pde_models.assembly import nodal
from pde_models.assembly.blocks import BlockAssembler, Blocks, Mass, Term, TermGrid, mass_of
from pde_models.assembly.bounds import bounds, state_bounds
from pde_models.assembly.chain import Chain
from pde_models.assembly.changes import Changes
from pde_models.assembly.dirichlet import decouple, global_rows
from pde_models.assembly.fields import Slot, StageFields
from pde_models.assembly.layout import joined
from pde_models.assembly.roots import factored
from pde_models.assembly.row_groups import Context
from pde_models.assembly.rows import StageRows
from pde_models.assembly.sources import assembler_of
from pde_models.assembly.weights import l1_weight
from pde_models.forms.derivatives import Derivatives, FormGrid
from pde_models.forms.spaces import argument_space, is_real
from pde_models.internals import boundary_value
from pde_models.problem import ControlProblem
from pmm_petsc.backend.matrix import borrowed, submatrix, times, with_diagonal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE


class Expansion(NamedTuple):
    """J and F about x, apart from the matrices: of one stage, or the weighted sum over all."""

    x: np.ndarray
    objective: float
    gradient: np.ndarray
    residual: np.ndarray
    l1: np.ndarray
    #: What terms such as abs(u) add to `l1`, if there are any.
    l1_of_terms: np.ndarray | None
    lower: np.ndarray
    upper: np.ndarray
    #: The entries in the Dirichlet rows of the state operator.
    dirichlet_diagonal: np.ndarray
    #: The weights of `group_l1`, and those of terms such as sqrt(inner(u, u)) on each node's first component.
    group_l1: np.ndarray | None = None
    norms: np.ndarray | None = None


class Stage:
    """Assembles the quadratic model of a stage about a point, or what has changed of it since the last."""

    def __init__(self, problem: ControlProblem) -> None:
        self.problem, self.comm = problem, problem.comm
        self.fields = StageFields(problem)
        self.rows = rows = StageRows(problem)
        self.forms = forms = Derivatives(problem.F, rows.smooth, problem.y, problem.u, rows.expressions)
        rows.pose(forms)
        for limit in rows.limits:
            limit.place(self.fields)
        # The nodes that a restricted control space leaves out are held, by their bounds, at the values in u.
        held = [c.function for c in problem.controls if c.function.function_space().boundary_set]
        self._bound_data = [*(b for c in problem.controls for b in c.bounds), *problem.state_bounds, *held]
        self._l1 = [control.l1 for control in problem.controls]
        given = (control.group_l1 for control in problem.controls)
        self._group_l1 = [weight for weight in given if not (isinstance(weight, float) and weight == 0)]
        self._group_weights: np.ndarray | None = None
        watched = [
            forms.residual,
            forms.objective,
            *self._l1,
            *self._group_l1,
            *self._bound_data,
            *forms.states,
        ]
        watched += [*map(boundary_value, problem.bcs), *(o.operand for o in forms.observations)]
        watched += rows.watched
        self._check_derivatives()
        self.changes = Changes(problem.mesh, watched + [forms.adjoint] * (not forms.is_linear_quadratic))
        self._compiler_parameters = dict(fd.parameters["form_compiler"])
        self._assembled: dict[int, Any] = {}
        self._assemblers: dict[int, Callable[[], Any]] = {}
        self._dirichlet_diagonal = self._l1_weights = np.empty(0)
        self._bounds = np.empty(0), np.empty(0)
        self._assembler, self._chain = BlockAssembler(), Chain(forms, [s.unknowns for s in self.fields.slots])
        #: They have a column of blocks for each slot.
        self.jacobian, self.hessian = Blocks(), Blocks()

    @property
    def is_outdated(self) -> bool:
        """Whether Firedrake's parameters have changed, and with them perhaps the quadrature."""
        return self._compiler_parameters != dict(fd.parameters["form_compiler"])

    def assemble(self, x: np.ndarray, adjoint: np.ndarray | None, hessian: FormGrid | None) -> Expansion:
        """Put the Dirichlet values into x, and expand about it. The default Hessian is that of J.

        After an error the object is of no use.
        """
        forms, changes, is_first = self.forms, self.changes, not self._assembled
        changes.refresh_halos()
        self._move_to(x, adjoint)
        changes.look()
        if changes.mesh_moved and not is_first:
            self.fields = StageFields(self.problem)
            self.hessian.destroy()  # with its masses
        if changes.affect(*self._l1):
            self._l1_weights = self._read_weights("l1")
        if self._group_l1 and changes.affect(*self._group_l1):
            self._group_weights = self._read_weights("group_l1")
        if changes.affect(*self._bound_data, *forms.states):
            self._bounds = self._read_bounds(x)

        residual = self._on_free_rows(self._value("F", forms.residual))
        objective = self._value("J", forms.objective)
        slopes = [
            np.zeros(nodal.local_size(argument_space(variable.function_space())))
            if form is None
            else self._value("the gradient of J", form)
            for form, variable in zip(forms.gradient, forms.variables, strict=True)
        ]
        self._chain.update(changes)
        gradient = self.fields.join(*self._chain.gradient(slopes))
        self._assembler.forget_values()
        self.jacobian.update(self._jacobian_terms(), self._has_changed, self._jacobian_block)
        terms = self._chain.terms(hessian or forms.hessian)
        self.hessian.update(terms, self._has_changed, self._hessian_block, self._as_mass)
        in_terms, norms = self.rows.update(Context(x, self.fields, changes, self._chain, self._assembler))
        weights, diagonal = self._l1_weights, self._dirichlet_diagonal
        return Expansion(
            x,
            objective,
            gradient,
            residual,
            weights,
            in_terms,
            *self._bounds,
            diagonal,
            self._group_weights,
            norms,
        )

    def evaluate(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        """J and F, finite or not, once the Dirichlet values are put into x."""
        self._move_to(x)
        objective, residual = map(self._assemble, (self.forms.objective, self.forms.residual))
        return objective, self._on_free_rows(nodal.values(residual))

    def end_pass(self) -> None:
        """Free the layouts of the matrices, which served all stages."""
        self._assembler.close()

    def destroy(self) -> None:
        self.end_pass()
        for part in (self._chain, self.rows, self.jacobian, self.hessian):
            part.destroy()

    def _move_to(self, x: np.ndarray, adjoint: np.ndarray | None = None) -> None:
        forms, fields = self.forms, self.fields
        x[fields.dirichlet] = values = fields.dirichlet_values(x)
        nodal.require_finite("bcs", values, list(map(boundary_value, self.problem.bcs)), self.comm)
        fields.split(x, forms.state, forms.controls)
        self._chain.observe()
        if adjoint is not None:
            nodal.fill(forms.adjoint, self._on_free_rows(adjoint))

    def _assemble(self, form: ufl.BaseForm) -> Any:
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = assembler_of(form)
        return self._assemblers[id(form)]()

    def _value(self, name: str, form: ufl.Form) -> Any:
        """The number or the local array that a form assembles to."""
        if self.changes.affect(form):
            value = self._assemble(form)
            self._assembled[id(form)] = value = nodal.values(value) if form.arguments() else float(value)
            nodal.require_finite(name, value, form, self.comm)
        return self._assembled[id(form)]

    def _on_free_rows(self, array: np.ndarray) -> np.ndarray:
        array = array.copy()
        array[self.fields.dirichlet] = 0.0
        return array

    def _check_derivatives(self) -> None:
        forms = self.forms
        pairs = (pair for row in forms.jacobian for pair in zip(row, forms.reach, strict=True))
        #: The numbers of the unknowns that F depends on, and of the controls that a Dirichlet value does.
        self.in_equation = {number for form, reach in pairs if form is not None for number in reach}
        self.in_equation.update(*(forms.reach[column] for *_, column in forms.load_terms))
        slopes = self.fields.conditions.slopes.values()
        self._driving = {
            n for row in slopes for n, e in zip(forms.groups[1], row, strict=True) if e is not None
        }
        state, *controls = self.problem.unknowns
        parts = [state] if len(forms.states) == 1 else [f"part {i} of the {state}" for i in forms.groups[0]]
        acting = self.in_equation | self._driving
        for number, name in enumerate(parts):
            if number not in acting:
                raise ValueError(f"F does not depend on the {name}: its derivative is zero")
        own = (n for n, role in zip(forms.groups[1], self.problem.roles, strict=True) if not role.lag)
        if acting.isdisjoint(own) and not self.problem.outside_equation:
            raise ValueError(f"F does not depend on the {controls[0]}: its derivative is zero")
        for name, row in zip(parts, forms.jacobian, strict=True):
            if all(form is None for form in row):
                raise ValueError(f"F has no equation for the {name}: its test function is not used")

    def _read_weights(self, name: str) -> np.ndarray:
        """Of `l1` or `group_l1`, times the weights of the nodes."""
        fields, whole = self.fields, np.zeros(self.fields.weights.size)
        weights = [
            l1_weight(getattr(c, name), c.function.function_space(), kept, is_lumped, c.measure, name)
            for c, kept, is_lumped in zip(self.problem.controls, fields.kept, fields.is_lumped, strict=True)
        ]
        whole[fields.controls] = joined(weights) * fields.weights[fields.controls]
        return whole

    def _read_bounds(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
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
        for number, (control, kept) in enumerate(zip(problem.controls, self.fields.kept, strict=True)):
            U = control.function.function_space()
            lower, upper = bounds(problem.name_of_bounds(number), control.bounds, U, kept, control.measure)
            if U.boundary_set:
                held = nodal.restricted_nodes(U)[kept]
                lower[held] = upper[held] = nodal.values(control.function)[kept][held]
            pairs.append((lower, upper))
        return joined([lower for lower, _ in pairs]), joined([upper for _, upper in pairs])

    def _jacobian_terms(self) -> TermGrid:
        (row,) = self._chain.terms(self.forms.jacobian, rows=1)
        for terms, slot in zip(row, self.fields.slots, strict=True):
            if self._driving.intersection(slot.unknowns):  # a Dirichlet value acts through the state operator
                terms += [term for term in row[0] if all(term is not other for other in terms)]
        return [row]

    def _has_changed(self, term: Term) -> bool:
        slopes = [slope for row in self.fields.conditions.slopes.values() for slope in row]
        return self.changes.affect(term.form, *slopes) or self._chain.affects(term)

    def _as_mass(self, terms: list[Term], i: int, j: int) -> Mass | None:
        """If the block is the matrix of one form, and that a multiple of a mass."""
        forms, down, across = self.forms, self.fields.slots[i], self.fields.slots[j]
        numbers = [*down.unknowns, *across.unknowns]
        if len(terms) != 1 or list(terms[0][1:]) != numbers:
            return None
        if any(is_real(forms.variables[k].function_space()) for k in numbers):
            return None
        mass = mass_of(terms[0].form)
        return mass and ((mass[0], (down.drops or across.drops) and (i, j)), mass[1])

    def _hessian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        is_one_form = (
            i == j == 0 and len(terms) == len(self.forms.states) == 1 and not self.forms.observations
        )
        mat = factored(terms[0].form) if is_one_form else None
        mat = mat or self._selected(self._chain.block(terms, i, j, self._assembler), i, j)
        name = "the second derivative of J, F or a constraint"
        nodal.require_finite(name, mat.norm(), self.forms.objective, self.comm)
        return mat

    def _jacobian_block(self, terms: list[Term], i: int, j: int) -> PETSc.Mat:
        mat, dirichlet, slot = (
            self._chain.block(terms, i, j, self._assembler),
            self.fields.dirichlet,
            self.fields.slots[j],
        )
        if j == 0:
            if self.forms.observations or len(self.forms.states) > 1:
                with_diagonal(mat)
            self._dirichlet_diagonal = decouple(mat, dirichlet, slot.layout)
        else:
            mat.zeroRows(global_rows(mat, dirichlet), 0.0)
        if self._driving.intersection(slot.unknowns):
            self._add_dirichlet_controls(mat, self._chain.block(terms, 0, 0, self._assembler), slot)
        if slot.drops:
            self._check_controls_in_use(mat, slot)
        mat = self._selected(mat, i, j)
        nodal.require_finite("the derivative of F", mat.norm(), self.forms.residual, self.comm)
        return mat

    def _add_dirichlet_controls(self, B: PETSc.Mat, K: PETSc.Mat, slot: Slot) -> None:
        """With y = G u on Dirichlet nodes, the columns that `decouple` takes from K act on u. Frees K."""
        dirichlet = self.fields.dirichlet
        G = self.fields.conditions.matrix([number - len(self.forms.states) for number in slot.unknowns])
        with_diagonal(K).zeroRows(global_rows(K, dirichlet), 1.0)
        with borrowed(K) as block:
            diagonal = block.diagonal()
            diagonal[dirichlet] = -self._dirichlet_diagonal
            block.set_diagonal(diagonal)
        product = K.matMult(G)
        B.axpy(1.0, product, PETSc.Mat.Structure.DIFFERENT)
        for mat in product, G, K:
            mat.destroy()

    def _check_controls_in_use(self, B: PETSc.Mat, slot: Slot) -> None:
        kept, equations = slot.kept, self.fields.components[0]
        message = (
            "F uses control unknowns outside control_measure: give the measure on which the control acts"
        )
        for field in slot.layout.fields:
            probe = np.zeros(kept.size)
            probe[field] = np.random.default_rng(self.comm.rank).uniform(1, 2, probe[field].size)
            outside, inside = (
                nodal.largest_of_each(times(B, probe * mask), equations, self.comm) for mask in (~kept, kept)
            )
            require(self.comm, not np.any(outside > NEGLIGIBLE * inside), message)

    def _selected(self, mat: PETSc.Mat, i: int, j: int) -> PETSc.Mat:
        """Drop from block (i, j) the controls outside the measure."""
        down, across = self.fields.slots[i], self.fields.slots[j]
        if not (down.drops or across.drops):
            return mat
        selected = submatrix(mat, down.kept, across.kept)
        mat.destroy()
        return selected
