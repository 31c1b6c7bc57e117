"""Derivatives of the state equation and the objective."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import filterfalse, product
from typing import Any, NamedTuple, TypeAlias

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives, extract_type

from pde_models.forms.parts import (
    holds_argument,
    is_among,
    on_their_points,
    operators_in,
    split_loads,
    split_sources,
    terminals,
    unrestricted,
    with_aliases,
    with_sources,
)
from pde_models.forms.quadrature import with_fixed_quadrature
from pde_models.forms.spaces import argument_space, each, flattened, is_mixed, is_real, parts_of

#: A form, or None where it is structurally zero.
MaybeForm: TypeAlias = ufl.Form | None
FormGrid: TypeAlias = list[list[MaybeForm]]
LoadTerm: TypeAlias = tuple[ufl.BaseForm, int, int]


class Observation(NamedTuple):
    """An `interpolate` in F or J. UFL loses second derivatives through it, so a Function stands in for it."""

    value: fd.Function
    interpolation: fd.Interpolate
    #: The derivatives of the operand that are not zero, by the number of an earlier variable.
    slopes: dict[int, ufl.classes.Expr]

    @property
    def operand(self) -> ufl.classes.Expr:
        return self.interpolation.ufl_operands[0]


class Derivatives:
    """F, J and their derivatives, at a point that is held in private Functions of unrestricted spaces.

    The derivatives are by the variables: the unknowns, which are each part of the state and then each
    control, and the value of each observation. The Jacobian has a row for each part of the state.
    """

    def __init__(
        self,
        F: ufl.BaseForm,
        J: ufl.Form,
        y: fd.Function,
        u: fd.Function | Sequence[fd.Function],
        others: Sequence[Any] = (),
    ) -> None:
        self.state, *self.controls = (
            fd.Function(unrestricted(f.function_space()), name=f.name()) for f in (y, *each(u))
        )
        V = self.state.function_space()
        self.adjoint = fd.Function(V)
        #: The parts of `state`, which share its values.
        self.states = [self.state]
        if is_mixed(V):
            views = zip(parts_of(V), self.state.subfunctions, strict=True)
            self.states = [fd.Function(part, val=view.dat, name=y.name()) for part, view in views]
        self.unknowns = *self.states, *self.controls
        #: The numbers of the unknowns that make up the state, and of the controls.
        self.groups = range(len(self.states)), range(len(self.states), len(self.unknowns))
        self.variables, self.observations = list(self.unknowns), list[Observation]()
        #: For each variable, the numbers of the unknowns that it depends on.
        self.reach = [{number} for number in range(len(self.unknowns))]
        integrals, sources = split_sources(F)
        at_point: dict[Any, Any] = dict(zip(each(u), self.controls, strict=True))
        at_point[y] = flattened(self.states) if is_mixed(V) else self.state
        at_point = with_aliases(at_point, integrals, J, *others)
        for interpolation in filterfalse(holds_argument, operators_in(integrals, J, *others)):
            at_point[interpolation] = self._observe(interpolation, at_point)
        loads, integrals = split_loads(integrals)
        loads = ufl.replace(loads, at_point) if loads.integrals() else loads
        tested = list(map(self._observe_test, on_their_points(loads)))
        sources = [(source, ufl.replace(ufl.as_ufl(factor), at_point)) for source, factor in sources]
        #: The `others`, which are forms or expressions, at the point.
        self.others = [ufl.replace(other, at_point) for other in others]
        #: What the constraints that are not affine add to the Lagrangian.
        self.constraint_terms: MaybeForm = None
        self._integrals, self.objective = (
            with_fixed_quadrature(ufl.replace(f, at_point)) for f in (integrals, J)
        )
        self.residual = with_sources(self._integrals + loads if tested else self._integrals, sources)
        #: For each Real control in the factor of a Cofunction, the direction of that derivative.
        self.directions: dict[int, fd.Function] = {}
        #: The rest of the Jacobian: forms with the numbers of the variables of their rows and their columns.
        self.load_terms = [*self._load_terms(loads, tested), *self._source_terms(sources)]
        if V is not y.function_space():
            self._integrals = ufl.replace(self._integrals, {F.arguments()[0]: fd.TestFunction(V)})
        self.jacobian = [self.by_variables(row) for row in self._equations()]
        self.gradient = self.by_variables(self.objective)
        self.hessian = [self.by_variables(part) for part in self.gradient]

    @cached_property
    def state_operator(self) -> ufl.Form:
        """The derivative of F by the whole state, as Firedrake's own solvers would have it."""
        whole = dict(zip(self.states, ufl.split(self.state), strict=True)) if len(self.states) > 1 else {}
        return fd.derivative(ufl.replace(self._integrals, whole), self.state)

    def _observe_test(self, given: fd.Interpolate) -> int:
        """The number of the variable that is the same interpolation of the state."""
        (test,) = extract_type(given.ufl_operands[0], ufl.Argument)
        whole = flattened(self.states) if len(self.states) > 1 else self.state
        self._observe(given, {test: whole})
        return len(self.variables) - 1

    def _load_terms(self, loads: ufl.Form, rows: list[int]) -> Iterator[LoadTerm]:
        for form, row in zip(on_their_points(loads).values(), rows, strict=True):
            slopes = enumerate(self.by_variables(form))
            yield from ((slope, row, column) for column, slope in slopes if slope is not None)

    def _source_terms(self, sources: list[tuple[fd.Cofunction, Any]]) -> Iterator[LoadTerm]:
        for (source, factor), column in product(sources, self.groups[1]):
            if is_among(u := self.unknowns[column], terminals(factor)):
                direction = self.directions.setdefault(column, fd.Function(u.function_space()))
                slope = expand_derivatives(ufl.derivative(factor, u, direction))
                if not isinstance(slope, ufl.classes.Zero):
                    yield from ((ufl.FormSum((source, slope)), row, column) for row in self.groups[0])

    def _equations(self) -> list[MaybeForm]:
        """F with a test function from each part of the state's space in turn."""
        (test,) = self._integrals.arguments()
        if not is_mixed(test.function_space()):
            return [self._integrals]
        rows, zeros = [], [ufl.zero(*part.ufl_shape) for part in self.states]
        for i, part in enumerate(self.states):
            own = fd.TestFunction(argument_space(part.function_space()))
            row = ufl.replace(self._integrals, {test: flattened([*zeros[:i], own, *zeros[i + 1 :]])})
            row = ufl.Form([it for it in expand_derivatives(row).integrals() if _has_argument(it)])
            rows.append(None if row.empty() else row)
        return rows

    @cached_property
    def is_linear_quadratic(self) -> bool:
        """Whether F is affine and J quadratic, so that one convex problem gives the answer."""
        blocks = [block for row in self.jacobian + self.hessian for block in row]
        is_affine = self._observes_linearly and self.constraint_terms is None
        return is_affine and not self._vary(blocks, [self._integrals, *self.gradient])

    @cached_property
    def hessians(self) -> dict[str, FormGrid]:
        """The Hessian of the Lagrangian J - F(p), then stand-ins for it that are ever surer to be convex."""
        gradient = self.by_variables(-fd.action(self._integrals, self.adjoint))
        curvature = [self.by_variables(part) for part in gradient]
        bent = [self.by_variables(part) for part in self.by_variables(self.constraint_terms)]
        constrained = [list(map(_sum, *rows)) for rows in zip(self.hessian, bent, strict=True)]
        exact = [list(map(_sum, *rows)) for rows in zip(constrained, curvature, strict=True)]
        # The curvature of what is interpolated is left out.
        hessians = {"exact" if self._observes_linearly else "partial": exact}
        if curvature[0][0] is not None and self.state.ufl_shape == ():
            hessians["clipped"] = [[exact[0][0] + _negative_part(curvature[0][0]), *exact[0][1:]], *exact[1:]]
        if self.constraint_terms is not None and any(map(any, curvature)):
            hessians["Gauss-Newton with the constraints"] = constrained
        return hessians | {"Gauss-Newton": self.hessian}

    @property
    def moving(self) -> list[fd.Function]:
        """The variables that change with the unknowns."""
        return [variable for variable, reach in zip(self.variables, self.reach, strict=True) if reach]

    @property
    def _observes_linearly(self) -> bool:
        """Whether the observations and the loads on points are linear. The Hessians lack their curvature."""
        slopes = [slope for observation in self.observations for slope in observation.slopes.values()]
        slopes += [form for form, *_ in self.load_terms]
        return not self._vary(slopes, [observation.operand for observation in self.observations])

    def _vary(self, derivatives: list[Any], originals: list[Any]) -> bool:
        """Whether the derivatives change with the unknowns."""
        # A kink, as in abs(u), has no second derivative to show it, but leaves a condition in the first.
        kinks = [
            c for part in originals if part is not None for c in extract_type(part, ufl.classes.Condition)
        ]
        moving = set(map(id, self.moving))
        return any(id(leaf) in moving for part in derivatives + kinks for leaf in terminals(part))

    def _observe(self, given: fd.Interpolate, at_point: dict[Any, Any]) -> fd.Function:
        operand = ufl.replace(given.ufl_operands[0], at_point)
        leaves, slopes = list(terminals(operand)), {}
        for number, variable in enumerate(self.variables):
            if self.reach[number] and any(leaf is variable for leaf in leaves):
                direction = fd.TrialFunction(argument_space(variable.function_space()))
                slope = expand_derivatives(ufl.derivative(operand, variable, direction))
                if not isinstance(slope, ufl.classes.Zero):
                    slopes[number] = slope
        value = fd.Function(unrestricted(given.target_space), name="interpolate(...)")
        interpolation = fd.interpolate(operand, value.function_space(), **vars(given.options))
        self.observations.append(Observation(value, interpolation, slopes))
        self.variables.append(value)
        self.reach.append(set().union(*(self.reach[number] for number in slopes)))
        return value

    def by_variables(self, form: MaybeForm) -> list[MaybeForm]:
        pairs = zip(self.variables, self.reach, strict=True)
        return [derivative(form, variable) if reach else None for variable, reach in pairs]


def derivative(form: MaybeForm, unknown: fd.Function) -> MaybeForm:
    """Differentiate and simplify, so that the result names only the data that it depends on."""
    if form is None or unknown not in form.coefficients():
        return None
    if is_real(V := unknown.function_space()):
        change = ufl.derivative(form, unknown, fd.Argument(argument_space(V), len(form.arguments())))
    else:
        change = fd.derivative(form, unknown)
    result = expand_derivatives(change)
    return None if result.empty() else result


def _has_argument(integral: ufl.Integral) -> bool:
    return holds_argument(integral.integrand())


def _sum(first: MaybeForm, second: MaybeForm) -> MaybeForm:
    return second if first is None else first if second is None else first + second


def _negative_part(form: ufl.Form) -> ufl.Form:
    """For a bilinear form with a term a(x) * trial * test, the form of max(-a(x), 0) * trial * test."""
    test, trial = form.arguments()
    one = fd.Function(test.function_space()).assign(1)
    return ufl.Form(
        [
            it.reconstruct(
                ufl.max_value(-ufl.replace(it.integrand(), {test: one, trial: one}), 0) * trial * test
            )
            for it in form.integrals()
            if not it.integral_type().startswith("interior_facet")
        ]
    )
