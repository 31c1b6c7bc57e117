"""Bounds at the nodes. Where one jumps, the tighter side holds."""

from collections.abc import Iterator
from itertools import product
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.functionspaceimpl import WithGeometry
from mpi4py import MPI

from pde_models.assembly import nodal
from pde_models.assembly.infinities import with_infinities, without_infinities
from pde_models.assembly.interpolation import ASKEW, gathered, is_broken, on_mesh_of
from pde_models.assembly.layout import joined
from pde_models.forms.jumps import by_sides, limit_in_cells
from pde_models.forms.parts import by_parts, is_uniform, numbers_of, unrestricted
from pde_models.forms.spaces import argument_space, is_real, parts_of, spread
from pde_models.problem import Nodal
from pmm_petsc.backend.parallel import require
from pmm_petsc.backend.reductions import NEGLIGIBLE, anywhere

_LARGEST = float(np.finfo(float).max)
SIGNS = -1.0, 1.0  # of a lower and of an upper bound


def bounds(
    name: str,
    pair: tuple[Nodal, Nodal],
    V: WithGeometry,
    where: np.ndarray | slice,
    measure: Any = ufl.dx,
) -> tuple[np.ndarray, np.ndarray]:
    """Lower and upper bounds on the unknowns `where`, which are those inside `measure`, checked."""
    lower, upper = (
        _tightest(name, bound, V, measure, sign)[where] for bound, sign in zip(pair, SIGNS, strict=True)
    )
    return checked(name, pair, lower, upper, V.value_size, V.comm)


def checked(
    name: str,
    pair: tuple[Nodal, Nodal],
    lower: np.ndarray,
    upper: np.ndarray,
    components: int,
    comm: MPI.Intracomm,
) -> tuple[np.ndarray, np.ndarray]:
    """Bounds that cross by round-off, as sin(pi) crosses zero, are taken to meet."""
    if anywhere(comm, not (np.all(lower < np.inf) and np.all(upper > -np.inf))):
        for given, bound in zip(pair, (lower, upper), strict=True):
            if anywhere(comm, np.isnan(bound).any()):
                raise nodal.NotFiniteError(f"{name} contain NaN", given, comm, infinite_is_bad=False)
        raise ValueError(
            f"{name} are crossed: no value is above a lower bound +inf or below an upper one -inf"
        )
    if anywhere(comm, np.any(lower > upper)):
        sizes = np.minimum(*(nodal.size_of_bound(bound, components, comm) for bound in (lower, upper)))
        in_order = np.all(lower <= upper + NEGLIGIBLE * nodal.at_each_node(sizes, lower.size))
        hint = (
            "" if all(map(is_uniform, pair)) else " (where they jump, a node gets the tighter side of each)"
        )
        require(comm, bool(in_order), f"{name} are crossed: the lower bound exceeds the upper bound{hint}")
        lower = np.minimum(lower, upper)
    return lower, upper


def state_bounds(pair: tuple[Nodal, Nodal], V: WithGeometry) -> tuple[np.ndarray, np.ndarray]:
    """The same as `bounds`, for a space that may be mixed."""
    sides = zip(*(on_parts(bound, V) for bound in pair), parts_of(V), strict=True)
    lower, upper = zip(*(bounds("state_bounds", (a, b), W, slice(None)) for a, b, W in sides), strict=True)
    return joined(lower), joined(upper)


def on_parts(bound: Nodal, V: WithGeometry) -> list[Nodal]:
    """A scalar holds for each part of V."""
    return by_parts(bound, V) if isinstance(bound, ufl.classes.Expr) and bound.ufl_shape else [bound] * len(V)


def readings(name: str, bound: ufl.classes.Expr, V: WithGeometry, measure: Any) -> Iterator[ufl.classes.Expr]:
    """Finite expressions on V's mesh. The bound is the tightest of them, over the `cells_that_count`."""
    mesh, bound = V.mesh(), without_infinities(bound)
    # A sensor on a jump has no cell, so look all around it.
    turns = product((1, -1), repeat=mesh.geometric_dimension * (mesh.topological_dimension == 0))
    for turn in turns:
        aside = [part * sign for part, sign in zip(ASKEW, turn, strict=False)] or ASKEW
        e, updates = on_mesh_of(name, bound, V.broken_space(), aside)
        for update in updates:
            update()
        e = spread(e, V)
        if is_broken(V):
            yield by_sides(e)
        elif _is_everywhere(measure, mesh):
            yield from dict.fromkeys([e, limit_in_cells(e, mesh)])
        else:
            element = V.ufl_element()
            own = by_sides(e, nodes=fd.FunctionSpace(mesh, (element.sub_elements or [element])[0]))
            # On facets, what holds inside the cells is of no account.
            on_cells = all(it.integral_type() == "cell" for it in nodal.integrals_of(measure, mesh))
            yield from dict.fromkeys([own, limit_in_cells(e, mesh) if on_cells else own])
        if not updates:
            return


def cells_that_count(V: WithGeometry, measure: Any) -> np.ndarray:
    """Marks the unknowns of V's broken space that `measure` sees."""
    if _is_everywhere(measure, V.mesh()):
        return np.ones(nodal.local_size(V.broken_space()), bool)
    return nodal.control_weights(V.broken_space(), measure)[0] > 0


def _is_everywhere(measure: Any, mesh: fd.MeshGeometry) -> bool:
    kinds = ((it.integral_type(), it.subdomain_id()) for it in nodal.integrals_of(measure, mesh))
    return measure is ufl.dx or ("cell", "everywhere") in kinds


def _tightest(name: str, bound: Nodal, V: WithGeometry, measure: Any, sign: float) -> np.ndarray:
    if bound is None:
        return np.full(nodal.local_size(V), sign * np.inf)
    is_own = isinstance(bound, fd.Function) and unrestricted(bound.function_space()) == unrestricted(V)
    if not (nodal.is_nodal(V) or is_real(V)):
        given = nodal.values(bound) if is_own else numbers_of(bound) if is_uniform(bound) else np.zeros(1)
        message = f"{name} need a space of nodal values, not {V.ufl_element().shortstr()}"
        require(V.comm, bool(np.all(given == sign * np.inf)), message)
        return np.full(nodal.local_size(V), sign * np.inf)
    if is_own or is_uniform(bound):
        return nodal.values(bound).copy() if is_own else nodal.interpolated(bound, V)
    W = argument_space(unrestricted(V))
    counts, scratch = cells_that_count(W, measure), fd.Function(W.broken_space())
    by_cell = np.full(counts.size, np.inf)
    for e in readings(name, bound, W, measure):
        np.minimum(by_cell, sign * nodal.values(scratch.interpolate(e)), out=by_cell, where=counts)
    if is_real(V):
        least = nodal.even(name, by_cell[counts], V)
    elif anywhere(V.comm, np.isnan(by_cell).any()):  # which a minimum in a kernel would lose
        least = np.full(nodal.local_size(V), np.nan)
    else:
        least = gathered(np.clip(by_cell, -_LARGEST, _LARGEST), W, fd.MIN, _LARGEST)
    return sign * (least if without_infinities(bound) is bound else with_infinities(least))
