"""Values at the nodes: quadrature weights, bounds and the L1 weight. Arrays hold a rank's own unknowns."""

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from pde_models.forms import data_in
from pde_models.problem import Nodal
from pmm_petsc.backend.parallel import require, with_infinities
from pmm_petsc.backend.reductions import NEGLIGIBLE

_ZERO_WEIGHT = 1e-6  # a nodal weight that should be zero comes out as round-off, far below this share


def values(function: fd.Function | fd.Cofunction) -> np.ndarray:
    """A read-only view of a Function's unknowns, in the order of its Vec."""
    return function.dat.data_ro.reshape(-1)


def fill(function: fd.Function, array: np.ndarray) -> None:
    function.dat.data_wo.reshape(-1)[:] = array


def largest(array: np.ndarray, comm: MPI.Intracomm) -> float:
    """The largest finite magnitude on any rank."""
    return comm.allreduce(float(np.max(abs(array), where=np.isfinite(array), initial=0.0)), MPI.MAX)


def is_nodal(V: fd.functionspaceimpl.WithGeometry) -> bool:
    """Whether each unknown of V is the value of one component at a point."""
    element = V.ufl_element()
    if element.mapping() != "identity" or V.block_size != V.value_size:
        return False
    scalar = element.sub_elements[0] if V.value_shape else element
    factors = getattr(scalar, "factor_elements", [scalar])
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart")
    return all(f.family() in families and "integral" not in (f.variant() or "") for f in factors)


def state_weights(V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """The lumped mass or, where that is not positive, the mass diagonal rescaled to the volume."""
    if not is_nodal(V):
        return _mass_diagonal(V, ufl.dx)
    lumped = _lumped_mass(V, ufl.dx)
    if _is_plainly_positive(lumped, V.comm):
        return lumped
    diagonal = _mass_diagonal(V, ufl.dx)
    if V.comm.allreduce(_is_positive(lumped, diagonal), MPI.LAND):
        return lumped
    return diagonal * V.comm.allreduce(lumped.sum()) / V.comm.allreduce(diagonal.sum())


def control_weights(U: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    """The integral of each basis function over `measure`; exactly zero for those that vanish on it."""
    refusal = (
        f"the control space {U.ufl_element().shortstr()} has no positive nodal weights, "
        "which the L1 term and the bounds need: use CG1 or DG0"
    )
    if not is_nodal(U):
        raise ValueError(refusal)
    lumped = _lumped_mass(U, measure)
    if _is_plainly_positive(lumped, U.comm):
        return lumped
    diagonal = _mass_diagonal(U, measure)
    inside = diagonal > NEGLIGIBLE**2 * largest(diagonal, U.comm)
    if not U.comm.allreduce(bool(inside.any()), MPI.LOR):
        raise ValueError("control_measure covers no part of the mesh")
    require(U.comm, _is_positive(lumped[inside], diagonal[inside]), refusal)
    return np.where(inside, lumped, 0.0)


def interpolated(value: Nodal, V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """`value` at each unknown of V."""
    shape = (V.node_set.size, *V.value_shape)
    if isinstance(value, float):
        return np.full(shape, value).reshape(-1)
    if isinstance(value, fd.Constant):
        return np.full(shape, value.values().reshape(value.ufl_shape)).reshape(-1)
    if isinstance(value, fd.Function) and value.function_space() == V:
        return values(value).copy()  # interpolation could turn an infinite bound into NaN
    return values(fd.Function(V).interpolate(_spread(value, V) if value.ufl_shape == () else value)).copy()


def bounds(
    name: str, pair: tuple[Nodal, Nodal], V: fd.functionspaceimpl.WithGeometry, where: np.ndarray | slice
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on the unknowns `where`, checked."""
    if any(bound is not None for bound in pair) and not is_nodal(V):
        raise ValueError(f"{name} need a space of nodal values, not {V.ufl_element().shortstr()}")
    lower = interpolated(-np.inf if pair[0] is None else pair[0], V)[where]
    upper = interpolated(np.inf if pair[1] is None else pair[1], V)[where]
    require(V.comm, not (np.isnan(lower).any() or np.isnan(upper).any()), f"{name} contain NaN")
    lower, upper = with_infinities(lower), with_infinities(upper)
    # Bounds that cross by round-off, as sin(pi) crosses zero, are taken to meet.
    slack = NEGLIGIBLE * min(largest(lower, V.comm), largest(upper, V.comm))
    in_order = (lower <= upper + slack) & (lower < np.inf) & (upper > -np.inf)
    require(V.comm, bool(in_order.all()), f"{name} are crossed: the lower bound exceeds the upper bound")
    return np.minimum(lower, upper), upper


def l1_weight(l1: Nodal, U: fd.functionspaceimpl.WithGeometry, where: np.ndarray) -> np.ndarray:
    """`l1` on the unknowns `where`, checked."""
    weight = interpolated(l1, U)[where]
    require_finite("l1", weight, l1, U.comm)
    require(U.comm, weight.min(initial=0) >= -NEGLIGIBLE * largest(weight, U.comm), "l1 must not be negative")
    return np.maximum(weight, 0.0)


def require_finite(name: str, array: np.ndarray | float, source: Any, comm: MPI.Intracomm) -> None:
    """Raise on every rank unless `array` is finite, naming the data in the UFL `source` that are not."""
    if comm.allreduce(bool(np.isfinite(array).all()), MPI.LAND):
        return
    culprits = {
        "a Constant" if isinstance(leaf, fd.Constant) else f"the Function {leaf.name()!r}"
        for leaf in data_in(source)
        if not all(np.isfinite(part.data_ro).all() for part in leaf.dat)
    }
    names = sorted(set().union(*comm.allgather(culprits)))
    raise ValueError(
        f"{name} has NaN or infinite values" + (f", from {' and '.join(names)}" if names else "")
    )


def _is_plainly_positive(lumped: np.ndarray, comm: MPI.Intracomm) -> bool:
    """Whether no weight is small enough to be round-off, which spares assembling the mass diagonal."""
    return comm.allreduce(bool(np.all(lumped > _ZERO_WEIGHT * largest(lumped, comm))), MPI.LAND)


def _is_positive(lumped: np.ndarray, diagonal: np.ndarray) -> bool:
    return bool(np.all(lumped > _ZERO_WEIGHT * diagonal))


def _spread(scalar: Any, V: fd.functionspaceimpl.WithGeometry) -> ufl.classes.Expr:
    """`scalar` in each component of V."""
    return ufl.as_tensor(np.ones(V.value_shape).tolist()) * scalar if V.value_shape else ufl.as_ufl(scalar)


def _lumped_mass(V: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    return values(fd.assemble(_integral(fd.inner(_spread(1.0, V), fd.TestFunction(V)), measure)))


def _mass_diagonal(V: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    mass = _integral(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)), measure)
    return values(fd.assemble(mass, diagonal=True))


def _integral(integrand: ufl.classes.Expr, measure: ufl.Measure) -> ufl.Form:
    """`integrand * measure`, with the mean of the two sides on interior facets."""
    return ufl.Form(
        [
            it.reconstruct(ufl.avg(it.integrand())) if it.integral_type().startswith("interior_facet") else it
            for it in (integrand * measure).integrals()
        ]
    )
