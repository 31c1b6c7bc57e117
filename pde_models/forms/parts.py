"""What a form is made of: integrals and sources, leaves, and operators such as `interpolate`."""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.base_form_operator import BaseFormOperator
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from pde_models.forms.spaces import is_mixed, is_real


def split_sources(F: ufl.BaseForm) -> tuple[ufl.Form, list[tuple[ufl.BaseForm, Any]]]:
    """The integrals of F, and its other terms, such as the Cofunction of a point source, with factors."""
    terms = list(zip(F.components(), F.weights(), strict=True)) if isinstance(F, ufl.FormSum) else [(F, 1)]
    integrals = [
        it for term, factor in terms if isinstance(term, ufl.Form) for it in (factor * term).integrals()
    ]
    return ufl.Form(integrals), [(term, factor) for term, factor in terms if not isinstance(term, ufl.Form)]


def split_loads(integrals: ufl.Form) -> tuple[ufl.Form, ufl.Form]:
    """Those that interpolate the test function, as the rates of wells do, and the others."""
    marked = [(it, any(map(holds_argument, operators_in(it.integrand())))) for it in integrals.integrals()]
    loads = ufl.Form([it for it, is_load in marked if is_load])
    return loads, ufl.Form([it for it, is_load in marked if not is_load]) if loads.integrals() else integrals


def on_their_points(loads: ufl.Form) -> dict[fd.Interpolate, ufl.Form]:
    """For each interpolation of the test function, its terms with a test function of its own in its place."""
    tested, forms = list(filter(holds_argument, operators_in(loads))), {}
    for given in tested:
        mapping = {other: ufl.zero(*other.ufl_shape) for other in tested}
        form = ufl.replace(loads, mapping | {given: fd.TestFunction(given.target_space)})
        forms[given] = ufl.Form([it for it in form.integrals() if holds_argument(it.integrand())])
    return forms


def holds_argument(value: Any) -> bool:
    return any(isinstance(leaf, ufl.Argument) for leaf in terminals(value))


def is_among(function: Any, others: Iterable[Any]) -> bool:
    """`in` would compare them as UFL does."""
    return any(function is other for other in others)


def with_sources(integrals: ufl.Form, sources: list[tuple[ufl.BaseForm, Any]]) -> ufl.BaseForm:
    return ufl.FormSum((integrals, 1), *sources) if sources else integrals


def data_in(value: Any) -> list[fd.Function | fd.Cofunction | fd.Constant]:
    """The leaves that hold numbers which the user can change."""
    return [leaf for leaf in terminals(value) if isinstance(leaf, fd.Function | fd.Cofunction | fd.Constant)]


def is_uniform(value: Any) -> bool:
    """Whether it is made of numbers, Constants and Real Functions, so that it does not vary in space."""
    plain = fd.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label
    return not isinstance(value, ufl.BaseForm) and all(
        isinstance(leaf, plain) or (isinstance(leaf, fd.Function) and is_real(leaf.function_space()))
        for leaf in terminals(value)
    )


def numbers_of(value: ufl.classes.Expr | float) -> np.ndarray:
    """The present value of an expression that `is_uniform`. NaN where it has none, as for sqrt(-1)."""
    if isinstance(value, Real | ufl.classes.ScalarValue):
        return np.array(float(value))
    if isinstance(value, fd.Constant | fd.Function):
        return value.dat.data_ro.reshape(value.ufl_shape).copy()
    reals = (leaf for leaf in data_in(value) if isinstance(leaf, fd.Function))
    value = ufl.replace(value, {f: fd.Constant(numbers_of(f)) for f in reals})
    return np.array([_number(entry) for entry in entries_of(value)]).reshape(value.ufl_shape)


def _number(entry: ufl.classes.Expr) -> float:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            number = complex(entry(()))
    except (ArithmeticError, ValueError):
        return np.nan
    return np.nan if number.imag else number.real


def entries_of(value: ufl.classes.Expr) -> list[ufl.classes.Expr]:
    """Its components, each without the data of the others. UFL evaluates only scalar conditionals."""
    if operators_in(value):  # which UFL cannot expand
        return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]
    value = expand_derivatives(value)
    return [expand_indices(value[index] if index else value) for index in np.ndindex(value.ufl_shape)]


def shaped(entries: Sequence[Any], shape: tuple[int, ...]) -> ufl.classes.Expr:
    if not shape:
        return ufl.as_ufl(entries[0])
    size = len(entries) // shape[0]
    return ufl.as_tensor([shaped(entries[i * size : (i + 1) * size], shape[1:]) for i in range(shape[0])])


def entrywise(function: Callable[..., Any], *values: ufl.classes.Expr) -> ufl.classes.Expr:
    """A function of scalars, for each component of expressions of one shape."""
    shape = values[0].ufl_shape
    return shaped([function(*(e[i] if i else e for e in values)) for i in np.ndindex(shape)], shape)


def by_parts(value: ufl.classes.Expr, V: WithGeometry) -> list[ufl.classes.Expr]:
    """An expression with the shape of V, as one for each part of V."""
    if not is_mixed(V):
        return [value]
    if isinstance(value, fd.Function) and value.function_space() == V:
        return list(value.subfunctions)
    entries = iter(entries_of(value))
    return [shaped(list(islice(entries, part.value_size)), part.value_shape) for part in V]


def name_of(leaf: fd.Function | fd.Cofunction | fd.Constant) -> str:
    """For a message."""
    if not isinstance(leaf, fd.Constant):
        return f"the {type(leaf).__name__} {leaf.name()!r}"
    return "a Constant" if leaf.name == f"constant_{leaf.count()}" else f"the Constant {leaf.name!r}"


def terminals(value: Any) -> Iterator[ufl.classes.Terminal]:
    """The leaves of a form or an expression. Numbers and None have none."""
    for part in _expressions(value):
        yield from [part] if isinstance(part, fd.Cofunction) else traverse_unique_terminals(part)


def operators_in(*values: Any) -> list[BaseFormOperator]:
    """The interpolations and external operators in forms or expressions, each after those inside it."""
    parts = (part for value in values for part in _expressions(value) if not isinstance(part, fd.Cofunction))
    nodes = (node for part in parts for node in unique_post_traversal(part))
    return list(dict.fromkeys(node for node in nodes if isinstance(node, BaseFormOperator)))


def meshes_of(*values: Any) -> list[fd.MeshGeometry]:
    """The meshes that the forms among `values` integrate over."""
    return [it.ufl_domain() for value in values for it in integrals_in(value)]


def integrals_in(value: Any) -> Sequence[ufl.Integral]:
    return split_sources(value)[0].integrals() if isinstance(value, ufl.Form | ufl.FormSum) else ()


def aliases(unknown: fd.Function, *forms: ufl.BaseForm) -> dict[fd.Function, ufl.classes.Expr]:
    """The Functions in the forms that are `unknown`, or a part or a component of it, under another name."""
    V, found = unknown.function_space(), {}
    for leaf in (leaf for form in forms for leaf in data_in(form) if leaf is not unknown):
        if leaf.dat is unknown.dat and leaf.ufl_element() == V.ufl_element():
            found[leaf] = unknown
        elif is_mixed(V):
            for view, part in zip(unknown.subfunctions, ufl.split(unknown), strict=True):
                if leaf is view:
                    found[leaf] = part
                elif leaf.dat is view.dat or leaf in aliases(view, leaf):
                    found[leaf] = ufl.replace(aliases(view, leaf).get(leaf, view), {view: part})
        elif V.value_shape and V.block_size == V.value_size and not is_real(V):
            for i, index in enumerate(np.ndindex(V.value_shape)):
                if leaf is unknown.sub(i):
                    found[leaf] = unknown[index]
    return found


def with_aliases(mapping: dict[fd.Function, Any], *forms: Any) -> dict[Any, Any]:
    """For `ufl.replace`: with the `aliases` in the forms of the Functions that it maps."""
    return mapping | {a: ufl.replace(e, mapping) for f in mapping for a, e in aliases(f, *forms).items()}


def renamed(value: Any, functions: dict[fd.Function, Any]) -> Any:
    """With others in place of some Functions, by any name. The same object if it holds none of them."""
    mapping = with_aliases(functions, value)
    is_used = any(leaf is function for leaf in terminals(value) for function in mapping)
    return ufl.replace(value, mapping) if is_used else value


def unrestricted(V: WithGeometry) -> WithGeometry:
    """The whole space of a RestrictedFunctionSpace, and any other space itself."""
    return fd.FunctionSpace(V.mesh(), V.ufl_element()) if not is_mixed(V) and V.boundary_set else V


def _expressions(value: Any) -> Iterator[ufl.classes.Expr | fd.Cofunction]:
    if isinstance(value, ufl.FormSum):
        for part in (*value.components(), *value.weights()):
            yield from _expressions(part)
    elif isinstance(value, ufl.Form):
        yield from (integral.integrand() for integral in value.integrals())
    elif isinstance(value, ufl.classes.Expr | fd.Cofunction):
        yield value
    elif isinstance(value, list | tuple):
        for part in value:
            yield from _expressions(part)
