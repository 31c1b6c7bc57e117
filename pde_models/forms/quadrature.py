"""One quadrature rule for a form and for its derivatives."""

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import compute_form_data

_ESTIMATE, _DEGREE, _RULE = "estimated_polynomial_degree", "quadrature_degree", "quadrature_rule"
_AUTOMATIC = ("auto", "default", None, -1, "-1")  # the form compiler's spellings of "estimate it"


def with_fixed_quadrature(form: ufl.Form) -> ufl.Form:
    """Write into each integral the rule that the form compiler would choose for it.

    Left alone, it chooses another for each derivative, which then differs from that of the assembled form.
    """
    if (degree := fd.parameters["form_compiler"].get(_DEGREE)) not in _AUTOMATIC:
        return ufl.Form(
            [it.reconstruct(metadata={_DEGREE: degree} | it.metadata()) for it in form.integrals()]
        )
    if all(_DEGREE in integral.metadata() for integral in form.integrals()):
        return form
    groups = compute_form_data(form, do_apply_integral_scaling=True).integral_data
    return ufl.Form([part for integral in form.integrals() for part in _fixed(integral, groups)])


def _fixed(integral: ufl.Integral, groups: list[Any]) -> Iterator[ufl.Integral]:
    """The compiler sums the integrands of each subdomain, and chooses a rule for the sum."""
    given = integral.metadata()
    rules = {
        subdomain: given | _rule(summed.metadata(), group)
        for group in groups
        if (group.domain, group.integral_type) == (integral.ufl_domain(), integral.integral_type())
        for summed in group.integrals
        if {key: value for key, value in summed.metadata().items() if key != _ESTIMATE} == given
        for subdomain in group.subdomain_id
    }
    where = integral.subdomain_id()
    if _DEGREE in given:
        yield integral
    elif where != "everywhere":
        for subdomain in where if isinstance(where, tuple) else (where,):
            yield integral.reconstruct(subdomain_id=subdomain, metadata=rules.get(subdomain, given))
    else:
        elsewhere = rules.pop("otherwise", given)
        yield integral.reconstruct(metadata=elsewhere)
        # UFL has no measure for the rest of the mesh, so a subdomain with its own rule takes that part back.
        for subdomain, rule in rules.items():
            if rule != elsewhere:
                yield integral.reconstruct(subdomain_id=subdomain, metadata=rule)
                yield (-integral).reconstruct(subdomain_id=subdomain, metadata=elsewhere)


def _rule(metadata: dict[str, Any], group: Any) -> dict[str, Any]:
    for coefficient in group.integral_coefficients:
        element = coefficient.ufl_element()
        for part in element.sub_elements or [element]:
            if part.family() in ("Quadrature", "Boundary Quadrature"):  # it has values at its own points only
                return {_DEGREE: part.degree(), _RULE: part.quadrature_scheme() or "default"}
    degree = np.asarray(metadata[_ESTIMATE])  # a pair on extruded cells
    limits = {**fd.parameters["form_compiler"], **metadata}
    degree = np.minimum(degree, limits.get("max_quadrature_degree", degree))
    return {_DEGREE: tuple(degree.tolist()) if degree.ndim else int(degree)}
