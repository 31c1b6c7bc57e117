"""The kinds of function space, and the parts of a mixed one."""

from collections.abc import Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry


def each(given: fd.Function | Sequence[fd.Function]) -> tuple[fd.Function, ...]:
    """One control, or several, as a tuple."""
    return tuple(given) if isinstance(given, list | tuple) else (given,)


def is_mixed(V: WithGeometry) -> bool:
    return type(V.ufl_element()) is fd.MixedElement


def is_real(V: WithGeometry) -> bool:
    return not is_mixed(V) and V.ufl_element().family() == "Real"


def is_on_points(V: WithGeometry | None) -> bool:
    """Whether its mesh is a VertexOnlyMesh."""
    return V is not None and not is_mixed(V) and V.mesh().topological_dimension == 0


def parts_of(V: WithGeometry) -> list[WithGeometry]:
    """The parts of a mixed space as spaces of their own, or else the space itself."""
    return [fd.FunctionSpace(part.mesh(), part.ufl_element()) for part in V] if is_mixed(V) else [V]


def pieces(given: fd.Function | fd.Cofunction | Sequence[fd.Function]) -> list[fd.Function]:
    """The Functions, with each mixed one replaced by the views of its parts."""
    return [p for f in each(given) for p in (f.subfunctions if is_mixed(f.function_space()) else (f,))]


def linear_space(V: WithGeometry) -> WithGeometry:
    """Continuous functions of degree 1, with the shape of those in V."""
    if len(V.value_shape) == 1:
        return fd.VectorFunctionSpace(V.mesh(), "CG", 1, dim=V.value_shape[0])
    if V.value_shape:
        return fd.TensorFunctionSpace(V.mesh(), "CG", 1, shape=V.value_shape)
    return fd.FunctionSpace(V.mesh(), "CG", 1)


def argument_space(V: WithGeometry) -> WithGeometry:
    """Where the test and trial functions of V live.

    Firedrake has none for a Real vector, and no AIJ matrix for any Real space. So those of degree 1 stand
    in, which add up to a constant.
    """
    return linear_space(V) if is_real(V) else V


def spread(value: ufl.classes.Expr | float, V: WithGeometry) -> ufl.classes.Expr:
    """A scalar in each component of V, and anything else as it is."""
    value = ufl.as_ufl(value)
    return (
        ufl.as_tensor(np.ones(V.value_shape).tolist()) * value
        if V.value_shape and not value.ufl_shape
        else value
    )


def flattened(parts: Sequence[ufl.classes.Expr]) -> ufl.classes.Expr:
    """The value of a mixed function with these parts."""
    return ufl.as_vector([part[index] for part in parts for index in np.ndindex(part.ufl_shape)])
