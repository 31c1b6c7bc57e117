"""The UFL side: derivatives of the state equation and the objective."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import compute_form_data, expand_derivatives, extract_type
from ufl.algorithms.traversal import iter_expressions
from ufl.corealg.traversal import traverse_unique_terminals

#: A form, or None where it is structurally zero.
MaybeForm: TypeAlias = ufl.Form | None
FormGrid: TypeAlias = list[list[MaybeForm]]


class Derivatives:
    """F, J and their derivatives by (state, control), at a point that is held in private Functions."""

    def __init__(self, F: ufl.BaseForm, J: ufl.Form, y: fd.Function, u: fd.Function) -> None:
        self.state, self.control = (fd.Function(f.function_space(), name=f.name()) for f in (y, u))
        self.adjoint = fd.Function(y.function_space())
        self.unknowns = self.state, self.control
        at_point = {y: self.state, u: self.control}
        integrals, sources = split_sources(F)
        self._integrals = ufl.replace(with_fixed_quadrature(integrals), at_point)
        self.residual = with_sources(self._integrals, sources)
        self.objective = ufl.replace(with_fixed_quadrature(J), at_point)
        self.jacobian = [self._by_unknowns(self._integrals)]
        self.gradient = self._by_unknowns(self.objective)
        self.hessian = [self._by_unknowns(part) for part in self.gradient]

    @property
    def is_linear_quadratic(self) -> bool:
        """Whether F is affine and J quadratic, so that one convex problem gives the answer."""
        varying = [block for row in self.jacobian + self.hessian for block in row]
        # A kink, as in abs(u), has no second derivative to show it, but leaves a condition in the first.
        for form in filter(None, [self._integrals, *self.gradient]):
            varying += extract_type(form, ufl.classes.Condition)
        return not any(t is self.state or t is self.control for part in varying for t in terminals(part))

    @cached_property
    def hessians(self) -> dict[str, FormGrid]:
        """The Hessian of the Lagrangian J - F(p), then stand-ins for it that are ever surer to be convex."""
        gradient = self._by_unknowns(-fd.action(self._integrals, self.adjoint))
        curvature = [self._by_unknowns(part) for part in gradient]
        exact = [list(map(_sum, *rows)) for rows in zip(self.hessian, curvature, strict=True)]
        hessians = {"exact": exact}
        if curvature[0][0] is not None and self.state.ufl_shape == ():
            hessians["clipped"] = [[exact[0][0] + _negative_part(curvature[0][0]), exact[0][1]], exact[1]]
        return hessians | {"Gauss-Newton": self.hessian}

    def _by_unknowns(self, form: MaybeForm) -> list[MaybeForm]:
        return [derivative(form, unknown) for unknown in self.unknowns]


def split_sources(F: ufl.BaseForm) -> tuple[ufl.Form, list[tuple[ufl.BaseForm, Any]]]:
    """The integrals of F, and its other terms, such as the Cofunction of a point source, with factors."""
    terms = list(zip(F.components(), F.weights(), strict=True)) if isinstance(F, ufl.FormSum) else [(F, 1)]
    integrals = [
        it for term, factor in terms if isinstance(term, ufl.Form) for it in (factor * term).integrals()
    ]
    return ufl.Form(integrals), [(term, factor) for term, factor in terms if not isinstance(term, ufl.Form)]


def with_sources(integrals: ufl.Form, sources: list[tuple[ufl.BaseForm, Any]]) -> ufl.BaseForm:
    return ufl.FormSum((integrals, 1), *sources) if sources else integrals


def derivative(form: MaybeForm, unknown: fd.Function) -> MaybeForm:
    """Differentiate and simplify, so that the result names only the data that it depends on."""
    if form is None or unknown not in form.coefficients():
        return None
    result = expand_derivatives(fd.derivative(form, unknown))
    return None if result.empty() else result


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


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Write into each integral the quadrature degree that the form compiler would choose for it.

    Left alone, it chooses another for each derivative, which then differs from that of the assembled form.
    """
    if any("Quadrature" in f.ufl_element().family() for f in form.coefficients()):
        return form  # such a coefficient dictates the rule
    degrees: dict[str, Any] = {}
    for group in compute_form_data(form, do_apply_integral_scaling=True).integral_data:
        for metadata in (integral.metadata() for integral in group.integrals):
            if "quadrature_degree" not in metadata:
                degree = metadata["estimated_polynomial_degree"]
                degree = np.minimum(degree, metadata.get("max_quadrature_degree", degree))
                degrees[group.integral_type] = np.maximum(degree, degrees.get(group.integral_type, 0))

    def fixed(integral: ufl.Integral) -> ufl.Integral:
        if "quadrature_degree" in integral.metadata() or integral.integral_type() not in degrees:
            return integral
        degree = degrees[integral.integral_type()]  # a pair on extruded cells
        degree = tuple(degree.tolist()) if degree.ndim else int(degree)
        return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})

    return ufl.Form([fixed(integral) for integral in form.integrals()])


def data_in(value: Any) -> list[fd.Function | fd.Cofunction | fd.Constant]:
    """The leaves that hold numbers which the user can change."""
    return [leaf for leaf in terminals(value) if isinstance(leaf, fd.Function | fd.Cofunction | fd.Constant)]


def terminals(value: Any) -> Iterator[ufl.classes.Terminal]:
    """The leaves of a form or an expression. Numbers and None have none."""
    if isinstance(value, ufl.FormSum):
        for part in (*value.components(), *value.weights()):
            yield from terminals(part)
    elif isinstance(value, fd.Cofunction):
        yield value
    elif isinstance(value, ufl.Form | ufl.classes.Expr):
        for expression in iter_expressions(value):
            yield from traverse_unique_terminals(expression)
