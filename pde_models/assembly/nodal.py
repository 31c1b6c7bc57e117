"""Values at the nodes, and quadrature weights.

Arrays hold a rank's own unknowns. Those of a restricted space are in the order of the whole space. Those
of a mixed space, or of several Functions, have one part after the other. Rank 0 owns the Real unknowns.
"""

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI

from pde_models.assembly.layout import Layout, joined
from pde_models.forms.parts import data_in, is_uniform, name_of, numbers_of, unrestricted
from pde_models.forms.spaces import argument_space, is_mixed, is_real, parts_of, pieces, spread
from pde_models.internals import unbroken
from pde_models.problem import Nodal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere, totals

_ZERO_WEIGHT = 1e-6  # a nodal weight that should be zero comes out as round-off, far below this share
_PLACEHOLDER = 1e6  # a bound this far above all its other values stands for "no limit"
_EXACT = {"quadrature_degree": "auto"}  # whatever degree the user has set for all forms
_ORDERS: WeakKeyDictionary[Any, np.ndarray] = WeakKeyDictionary()  # of restricted spaces, by their nodes


def values(function: fd.Function | fd.Cofunction | Sequence[fd.Function]) -> np.ndarray:
    """The unknowns of a Function, or of several, read-only."""
    return joined([_values(piece) for piece in pieces(function)])


def _values(function: fd.Function | fd.Cofunction) -> np.ndarray:
    V = function.function_space()
    return function.dat.data_ro[_order(V)].reshape(-1)[: local_size(V)]


def fill(function: fd.Function | Sequence[fd.Function], array: np.ndarray) -> None:
    """Collective if a part is Real."""
    first = 0
    for piece in pieces(function):
        V, data = piece.function_space(), piece.dat.data_wo
        own, first = array[first : first + local_size(V)], first + local_size(V)
        data[_order(V)] = (V.comm.bcast(own) if is_real(V) else own).reshape(data.shape)


def local_size(V: fd.functionspaceimpl.WithGeometry) -> int:
    return V.value_size * (V.comm.rank == 0) if is_real(V) else V.node_set.size * V.block_size


def layout_of(spaces: Sequence[fd.functionspaceimpl.WithGeometry]) -> Layout:
    block_sizes = (V.value_size if is_real(V) else V.block_size for V in spaces)
    return Layout(tuple(map(local_size, spaces)), tuple(block_sizes))


def folded(array: np.ndarray, V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """A linear form on V, from its values on `argument_space(V)`."""
    return sum_of_each(array, V.value_size, V.comm)[: local_size(V)] if is_real(V) else array


def _fields(components: int | Layout) -> list[slice]:
    if isinstance(components, Layout):
        return components.fields
    return [slice(i, None, components) for i in range(components)]


def largest(array: np.ndarray, comm: MPI.Intracomm) -> float:
    """The largest finite magnitude on any rank."""
    return float(largest_of_each(array, 1, comm)[0])


def largest_of_each(array: np.ndarray, components: int | Layout, comm: MPI.Intracomm) -> np.ndarray:
    """The same for each of so many interleaved components, which may have unlike units."""
    parts = (array[field] for field in _fields(components))
    found = np.array([np.max(abs(part), where=np.isfinite(part), initial=0.0) for part in parts])
    comm.Allreduce(MPI.IN_PLACE, found, MPI.MAX)
    return found


def sum_of_each(array: np.ndarray, components: int | Layout, comm: MPI.Intracomm) -> np.ndarray:
    return totals(comm, *(array[field].sum() for field in _fields(components)))


def at_each_node(by_component: np.ndarray, size: int | Layout) -> np.ndarray:
    if not isinstance(size, Layout):
        return np.tile(by_component, size // by_component.size)
    array = np.empty(size.size, by_component.dtype)
    for field, value in zip(size.fields, by_component, strict=True):
        array[field] = value
    return array


def centred(
    array: np.ndarray, weights: np.ndarray, components: int | Layout, comm: MPI.Intracomm
) -> np.ndarray:
    """Less the mean of each component: what is left of a field when its offset is taken away."""
    means = sum_of_each(weights * array, components, comm) / sum_of_each(weights, components, comm)
    return array - at_each_node(means, components if isinstance(components, Layout) else array.size)


def size_of_bound(bound: np.ndarray, components: int | Layout, comm: MPI.Intracomm) -> np.ndarray:
    """For each component, the size of the numbers whose round-off the bound carries."""
    top = largest_of_each(bound, components, comm)
    below = abs(bound) < at_each_node(top, components if isinstance(components, Layout) else bound.size)
    rest = largest_of_each(np.where(below, bound, 0.0), components, comm)
    return np.where((sum_of_each(below, components, comm) > 0) & (rest < top / _PLACEHOLDER), rest, top)


def is_restricted(V: fd.functionspaceimpl.WithGeometry) -> bool:
    return not is_mixed(V) and bool(V.boundary_set)


def restricted_nodes(V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """Marks the unknowns that a RestrictedFunctionSpace leaves out."""
    if not is_restricted(V):
        return np.zeros(sum(map(local_size, parts_of(V))), dtype=bool)
    marks = np.zeros((V.node_set.total_size, V.block_size), dtype=bool)
    for boundary in sorted(V.boundary_set, key=str):
        marks[V.boundary_nodes(boundary)] = True
    return marks[: V.node_set.size][_order(V)].reshape(-1)


def _order(V: fd.functionspaceimpl.WithGeometry) -> np.ndarray | slice:
    """Where V keeps each node of the whole space."""
    if not V.boundary_set:
        return slice(None)
    if V.node_set not in _ORDERS:
        numbers = fd.Function(fd.RestrictedFunctionSpace(unrestricted(V), V.boundary_set))
        numbers.dat.data_wo.T[:] = np.arange(V.node_set.size)
        whole = fd.Function(unrestricted(V)).interpolate(numbers).dat.data_ro
        _ORDERS[V.node_set] = np.rint(whole.reshape(-1)[:: V.block_size]).astype(int)
    return _ORDERS[V.node_set]


def is_nodal(V: fd.functionspaceimpl.WithGeometry) -> bool:
    """Whether each unknown of V is the value of one component at a point."""
    element = V.ufl_element()
    if is_mixed(V) or element.mapping() != "identity" or V.block_size != V.value_size:
        return False
    scalar = unbroken(element.sub_elements[0] if V.value_shape else element)
    factors = getattr(scalar, "factor_elements", [scalar])
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart")
    return all(f.family() in families and "integral" not in (f.variant() or "") for f in factors)


def state_weights(V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """The lumped mass or, where that is not positive, the mass diagonal rescaled to the volume."""
    if is_real(V):
        return _lumped_mass(V, ufl.dx)
    if not is_nodal(V):
        return _mass_diagonal(V, ufl.dx)
    lumped = _lumped_mass(V, ufl.dx)
    if _is_plainly_positive(lumped, V.comm):
        return lumped
    diagonal = _mass_diagonal(V, ufl.dx)
    if V.comm.allreduce(_is_positive(lumped, diagonal), MPI.LAND):
        return lumped
    return diagonal * V.comm.allreduce(lumped.sum()) / V.comm.allreduce(diagonal.sum())


def control_weights(
    U: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure, name: str = "control_measure"
) -> tuple[np.ndarray, bool]:
    """The integral of each basis function over `measure`, exactly zero for those that vanish on it, and True.

    Unless those are not all positive: then the mass diagonal, rescaled as for a state, and False.
    """
    nothing = f"{name} covers no part of the mesh"
    try:
        lumped = _lumped_mass(U, measure) if is_nodal(U) or is_real(U) else None
        if lumped is not None and _is_plainly_positive(lumped, U.comm):
            return lumped, True
        if is_real(U):
            raise ValueError(nothing)
        diagonal = _mass_diagonal(U, measure)
    except LookupError as error:  # Firedrake's, for a marker that no facet has
        raise ValueError(f"{nothing}: {error}") from None
    # A basis function that vanishes on a facet can leave round-off. Cells, however small, leave none.
    on_cells = all(it.integral_type() == "cell" for it in integrals_of(measure, U.mesh()))
    inside = diagonal > (0.0 if on_cells else NEGLIGIBLE**2 * largest(diagonal, U.comm))
    if not U.comm.allreduce(bool(inside.any()), MPI.LOR):
        raise ValueError(nothing)
    if lumped is not None:
        if U.comm.allreduce(_is_positive(lumped[inside], diagonal[inside]), MPI.LAND):
            return np.where(inside, lumped, 0.0), True
        diagonal = diagonal * np.divide(*totals(U.comm, lumped.sum(), diagonal.sum()))
    return np.where(inside, diagonal, 0.0), False


def interpolated(value: Nodal, V: fd.functionspaceimpl.WithGeometry, name: str = "the value") -> np.ndarray:
    """`value` at each unknown of a nodal or Real space. It must be on V's mesh, and not jump at a node."""
    if is_uniform(value):
        shape = (local_size(V) // V.value_size, *V.value_shape)
        return np.full(shape, numbers_of(value)).reshape(-1)
    if is_real(V):
        return even(name, interpolated(value, argument_space(V).broken_space()), V)
    return values(fd.Function(V).interpolate(spread(value, V))).copy()


def even(name: str, at_nodes: np.ndarray, V: fd.functionspaceimpl.WithGeometry) -> np.ndarray:
    """The unknowns of a Real space, from values at nodes, which must be the same at each."""
    at_nodes = at_nodes.reshape(-1, V.value_size)
    first = V.comm.bcast(at_nodes[:1], V.comm.allreduce(V.comm.rank * bool(at_nodes.size), MPI.MAX))
    is_even = np.allclose(at_nodes, first, rtol=NEGLIGIBLE, atol=0, equal_nan=True)
    require(V.comm, is_even, f"{name} must not vary in space for a Real unknown")
    return first.reshape(-1)[: local_size(V)]


def require_finite(name: str, array: np.ndarray | float, source: Any, comm: MPI.Intracomm) -> None:
    """Raise on every rank unless `array` is finite, naming the data in the UFL `source` that are not."""
    if not comm.allreduce(bool(np.isfinite(array).all()), MPI.LAND):
        raise NotFiniteError(f"{name} has NaN or infinite values", source, comm)


class NotFiniteError(ValueError):
    """Its message goes on to name the `culprits`: the data in the UFL `source` with a bad value."""

    def __init__(self, message: str, source: Any, comm: MPI.Intracomm, infinite_is_bad: bool = True) -> None:
        def is_bad(values: np.ndarray) -> bool:
            return bool(np.isnan(values).any() or (infinite_is_bad and np.isinf(values).any()))

        leaves = {id(leaf): leaf for leaf in data_in(source)}.values()
        self.culprits = [f for f in leaves if anywhere(comm, any(is_bad(part.data_ro) for part in f.dat))]
        names = " and ".join(sorted(set(map(name_of, self.culprits))))
        super().__init__(f"{message}, from {names}" if names else message)


def _is_plainly_positive(lumped: np.ndarray, comm: MPI.Intracomm) -> bool:
    """Whether no weight is small enough to be round-off, which spares assembling the mass diagonal."""
    return comm.allreduce(bool(np.all(lumped > _ZERO_WEIGHT * largest(lumped, comm))), MPI.LAND)


def _is_positive(lumped: np.ndarray, diagonal: np.ndarray) -> bool:
    return bool(np.all(lumped > _ZERO_WEIGHT * diagonal))


def integrals_of(measure: ufl.Measure, mesh: fd.MeshGeometry) -> Sequence[ufl.Integral]:
    """One for each part of a measure, which may be a sum."""
    return (fd.CellVolume(mesh) * measure).integrals()


def moments(e: ufl.classes.Expr, V: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    """The integral of `e` times each basis function."""
    form = _integral(fd.inner(e, fd.TestFunction(argument_space(V))), measure)
    return folded(values(fd.assemble(form, form_compiler_parameters=_EXACT)), V)


def _lumped_mass(V: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    return moments(spread(1.0, V), V, measure)


def _mass_diagonal(V: fd.functionspaceimpl.WithGeometry, measure: ufl.Measure) -> np.ndarray:
    mass = _integral(fd.inner(fd.TrialFunction(V), fd.TestFunction(V)), measure)
    if any(it.integral_type().startswith("interior_facet") for it in mass.integrals()):
        # There Firedrake assembles no diagonal alone.
        diagonal, matrix = fd.Function(V), fd.assemble(mass, form_compiler_parameters=_EXACT).petscmat
        with diagonal.dat.vec_wo as entries:
            matrix.getDiagonal(entries)
        matrix.destroy()
        return values(diagonal)
    return values(fd.assemble(mass, diagonal=True, form_compiler_parameters=_EXACT))


def _integral(integrand: ufl.classes.Expr, measure: ufl.Measure) -> ufl.Form:
    """`integrand * measure`, with the mean of the two sides on interior facets."""
    return ufl.Form(
        [
            it.reconstruct(ufl.avg(it.integrand())) if it.integral_type().startswith("interior_facet") else it
            for it in (integrand * measure).integrals()
        ]
    )
