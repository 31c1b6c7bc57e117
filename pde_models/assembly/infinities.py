"""Infinite data, which stand for no bound. A kernel cannot spell them, and times zero they give NaN."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl

from pde_models.assembly import nodal
from pde_models.forms.parts import data_in, entrywise, numbers_of, terminals
from pmm_petsc.backend.reductions import anywhere

_HUGE = 1e150  # stands in for an infinity
_INFINITE = 1e70  # whatever a factor, or even a root, leaves of it is larger than this
_TRACE = 1e-9  # a basis function below this is zero but for round-off


def with_infinities(values: np.ndarray) -> np.ndarray:
    """For the values of an expression from which `without_infinities` has taken some."""
    return np.where(abs(values) >= _INFINITE, np.copysign(np.inf, values), values)


def suspects(e: ufl.classes.Expr) -> list[Any]:
    """The leaves that are or may become infinite. Finding them takes longer than a small interpolation."""
    numbers = (leaf for leaf in terminals(e) if isinstance(leaf, ufl.classes.ScalarValue))
    return [*data_in(e), *(number for number in numbers if not np.isfinite(float(number)))]


def without_infinities(e: ufl.classes.Expr, leaves: list[Any] | None = None) -> ufl.classes.Expr:
    """For the data as they are now. The same object if it holds none. `leaves` are its `suspects`."""
    mapping = {}
    for leaf in suspects(e) if leaves is None else leaves:
        if isinstance(leaf, fd.Function):
            if anywhere(leaf.comm, np.isinf(nodal.values(leaf)).any()):
                mapping[leaf] = _with_flags(leaf)
        elif not np.isfinite(numbers := numbers_of(leaf)).all():  # nor can a kernel spell NaN
            mapping[leaf] = fd.Constant(np.nan_to_num(numbers, nan=np.nan, posinf=_HUGE, neginf=-_HUGE))
    return ufl.replace(e, mapping) if mapping else e


def _with_flags(function: fd.Function) -> ufl.classes.Expr:
    """Huge wherever the basis function of an infinite unknown is not zero, whatever its sign."""
    values = nodal.values(function)
    rest, above, below = (fd.Function(function.function_space()) for _ in range(3))
    nodal.fill(rest, np.where(np.isinf(values), 0.0, values))
    nodal.fill(above, values == np.inf)
    nodal.fill(below, values == -np.inf)

    def entry(rest: Any, above: Any, below: Any) -> ufl.classes.Expr:
        return ufl.conditional(abs(above) > _TRACE, _HUGE, ufl.conditional(abs(below) > _TRACE, -_HUGE, rest))

    return entrywise(entry, rest, above, below)
