"""Recognising multiples of a mass matrix, of which a control problem commonly has three."""

from collections.abc import Hashable

import firedrake as fd
import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

_C = ufl.classes
_ALGEBRA = (_C.Sum, _C.Product, _C.Division, _C.Power, _C.Indexed, _C.IndexSum, _C.ComponentTensor, _C.Conj)
_ALLOWED = (*_ALGEBRA, _C.ListTensor, _C.MultiIndex, _C.ConstantValue, _C.Argument, fd.Constant)


def mass_multiple(form: ufl.Form) -> tuple[Hashable, float] | None:
    """The measure and a, if the bilinear form is `a * inner(trial, test) * measure` for a number a ≠ 0."""
    test, trial = form.arguments()
    integrands = [it.integrand() for it in form.integrals()]
    measures = {
        (it.ufl_domain(), it.integral_type(), it.subdomain_id(), repr(it.metadata()))
        for it in form.integrals()
    }
    if len(measures) > 1 or test.ufl_shape != trial.ufl_shape or len(test.ufl_shape) > 1:
        return None
    if not all(isinstance(node, _ALLOWED) for part in integrands for node in unique_pre_traversal(part)):
        return None
    units = np.eye(*test.ufl_shape) if test.ufl_shape else np.ones(1)
    try:
        factors = np.array(
            [[sum(part((), {test: a, trial: b}) for part in integrands) for b in units] for a in units], float
        )
    except (ArithmeticError, TypeError, ValueError):
        return None  # such as a division by zero, which is reported once it has been assembled
    factor = float(factors[0, 0])
    is_multiple = factor != 0 and np.isfinite(factor) and np.array_equal(factors, factor * np.eye(len(units)))
    return (measures.pop(), factor) if is_multiple else None
