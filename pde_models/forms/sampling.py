"""The points at which an expression becomes rows: the nodes of a space, facets, or quadrature points.

Rows are linear forms whose test function picks out one point, so they are assembled as the equation is.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from finat.point_set import PointSet
from finat.quadrature import QuadratureRule
from firedrake.functionspaceimpl import WithGeometry
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.domain import extract_domains

_C = ufl.classes
_LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


class Sampling(NamedTuple):
    """`form(e)` over `form(1)` is e at each unknown of `space`, or the mean of the cells that disagree there."""

    space: WithGeometry
    measure: ufl.Measure

    def form(self, expression: Any, measure: ufl.Measure | None = None) -> ufl.Form:
        measure, test = measure or self.measure, fd.TestFunction(self.space)
        if not ufl.as_ufl(expression).ufl_shape and test.ufl_shape:
            expression = expression * ufl.as_tensor(np.ones(test.ufl_shape).tolist())
        on_both_sides = measure.integral_type().startswith("interior_facet")
        return ufl.inner(expression, ufl.avg(test) if on_both_sides else test) * measure


class _Factor(NamedTuple):
    """A scalar leaf of an expression, with the number of derivatives on it."""

    leaf: ufl.classes.Terminal
    element: Any  # of this component, for a Function
    derivatives: int

    def is_constant_on(self, mesh: fd.MeshGeometry) -> bool:
        """On each cell."""
        flat = mesh.is_piecewise_linear_simplex_domain()
        if self.element is None:
            return not isinstance(self.leaf, _C.SpatialCoordinate) and (flat or self.leaf.is_cellwise_constant())
        return bool(np.max(self.element.embedded_superdegree) <= self.derivatives * flat)

    @property
    def is_continuous(self) -> bool:
        if self.element is None:
            return isinstance(self.leaf, _C.SpatialCoordinate)
        return self.element.family() == "Real" or (not self.derivatives and self.element in ufl.H1)


def for_constraint(name: str, e: ufl.classes.Expr, space: WithGeometry | None) -> Sampling:
    if space is None:
        mesh, factors = _mesh_of(name, e), _factors(e)
        constant = all(factor.is_constant_on(mesh) for factor in factors)
        continuous = not constant and all(factor.is_continuous for factor in factors)
        space = _lagrange(mesh, 0 if constant else 1, continuous)
    if space.value_shape != e.ufl_shape:
        make = fd.VectorFunctionSpace if len(e.ufl_shape) == 1 else fd.TensorFunctionSpace
        shape = {"dim": e.ufl_shape[0]} if len(e.ufl_shape) == 1 else {"shape": e.ufl_shape}
        space = make(space.mesh(), space.ufl_element(), **shape)
    return _at_nodes(space, "everywhere")


def for_term(
    pieces: Sequence[ufl.classes.Expr], integral: ufl.Integral, unknowns: Sequence[fd.Function]
) -> Iterator[Sampling]:
    """First the nodes of the unknowns' space, which need positive weights, and then what always does."""
    mesh, kind, where = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
    factors = [factor for piece in pieces for factor in _factors(piece)]
    own = [f for f in factors if any(f.leaf is unknown for unknown in unknowns)]
    spaces = {_degree(f.element) if not f.derivatives else None for f in own if f.element.family() != "Real"}
    continuous = all(factor.is_continuous for factor in factors)
    measure = ufl.Measure(kind, mesh, where, integral.metadata())
    if kind == "cell" and mesh.topological_dimension == 0:
        yield Sampling(_lagrange(mesh, 0, False), measure)
        return
    if len(spaces) == 1 and (degree := spaces.pop()) is not None:
        if kind == "cell" and degree == 0:
            yield _at_nodes(_lagrange(mesh, 0, False), where)
        elif kind == "cell" or (continuous and not kind.startswith("interior")):
            if all(f.is_continuous for f in own):
                space = _lagrange(mesh, degree, continuous)
            else:
                space = fd.FunctionSpace(mesh, next(f.element for f in own if f.element.family() != "Real"))
            yield _at_nodes(space, where if kind == "cell" else "everywhere")
    constant = all(factor.is_constant_on(mesh) for factor in factors)
    if kind == "cell" and constant:
        yield Sampling(_lagrange(mesh, 0, False), measure)
    elif kind != "cell" and mesh.topological_dimension == 1:
        yield Sampling(_lagrange(mesh, 1, True), measure)
    elif kind != "cell" and constant:
        yield Sampling(fd.FunctionSpace(mesh, "HDiv Trace", (0, 0) if mesh.extruded else 0), measure)
    else:
        estimate = int(np.max(estimate_total_polynomial_degree(expand_derivatives(integral.integrand()))))
        degree = integral.metadata().get("quadrature_degree", estimate)
        family = "Quadrature" if kind == "cell" else "Boundary Quadrature"
        element = fd.FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme="default")
        yield Sampling(fd.FunctionSpace(mesh, element), ufl.Measure(kind, mesh, where, degree=degree))


def _lagrange(mesh: fd.MeshGeometry, degree: int, continuous: bool) -> WithGeometry:
    if continuous or not degree:
        return fd.FunctionSpace(mesh, "CG" if continuous else "DG", degree)
    # With the nodes of the continuous space, which include the vertices.
    return fd.FunctionSpace(mesh, fd.BrokenElement(fd.FunctionSpace(mesh, "CG", degree).ufl_element()))


def _at_nodes(space: WithGeometry, where: Any) -> Sampling:
    mesh, element = space.mesh(), space.finat_element
    if mesh.topological_dimension == 0:
        return Sampling(space, ufl.dx(where, domain=mesh))
    points = np.asarray(getattr(element, "base_element", element).dual_basis[1].points)
    rule = QuadratureRule(PointSet(points), np.full(len(points), element.cell.volume() / len(points)))
    return Sampling(space, ufl.dx(where, domain=mesh, scheme=rule, degree=1))


def _degree(element: Any) -> int | None:
    """Of a Lagrange element."""
    factors = getattr(element, "factor_elements", [element])
    degrees = {factor.degree() if factor.family() in _LAGRANGE else None for factor in factors}
    return degrees.pop() if len(degrees) == 1 else None


def _mesh_of(name: str, e: ufl.classes.Expr) -> fd.MeshGeometry:
    meshes = extract_domains(e)
    if len(meshes) != 1:
        raise ValueError(f"{name} is written on several meshes: interpolate it onto one")
    return meshes[0]


def _factors(e: ufl.classes.Expr) -> list[_Factor]:
    e = expand_derivatives(apply_algebra_lowering(e))
    pending, factors = [expand_indices(e[index] if index else e) for index in np.ndindex(e.ufl_shape)], []
    while pending:
        node = leaf = pending.pop()
        index, derivatives = (), 0
        while isinstance(leaf, _C.Indexed | _C.Grad | _C.Restricted):
            index = tuple(map(int, leaf.ufl_operands[1])) if isinstance(leaf, _C.Indexed) else index
            leaf, derivatives = leaf.ufl_operands[0], derivatives + isinstance(leaf, _C.Grad)
        if isinstance(leaf, fd.Function):
            factors.append(_Factor(leaf, _component(leaf.ufl_element(), leaf, index), derivatives))
        elif isinstance(leaf, _C.GeometricQuantity):
            factors.append(_Factor(leaf, None, derivatives))
        else:
            pending += node.ufl_operands
    return factors


def _component(element: Any, function: fd.Function, index: tuple[int, ...]) -> Any:
    """The scalar element, or the vector-valued one such as Raviart-Thomas, that a component belongs to."""
    V = function.function_space()
    if len(V) > 1:
        ends = np.cumsum([part.value_size for part in V])
        element = V[int(np.searchsorted(ends, index[0], side="right"))].ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.MixedElement) else element
