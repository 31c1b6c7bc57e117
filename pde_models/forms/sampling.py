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
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, expand_indices, extract_type
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.domain import extract_domains

from pde_models.forms.constraint import Constraint, with_shape
from pde_models.forms.parts import operators_in
from pde_models.forms.spaces import argument_space, is_real, spread

_C = ufl.classes
_LAGRANGE = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")


class Sampling(NamedTuple):
    """`form(e)` over `form(1)` is e at each unknown of `space`, or its mean where cells disagree."""

    space: WithGeometry
    measure: ufl.Measure
    #: The measure that gives the weights of the points, if they are nodes.
    lumping: ufl.Measure | None = None

    def form(self, expression: Any) -> ufl.Form:
        measure, test = self.measure, fd.TestFunction(argument_space(self.space))
        on_both_sides = measure.integral_type().startswith("interior_facet")
        return ufl.inner(spread(expression, self.space), ufl.avg(test) if on_both_sides else test) * measure


class _Factor(NamedTuple):
    """A scalar leaf of an expression, with the number of derivatives on it."""

    leaf: ufl.classes.Terminal
    element: Any  # of this component, for a Function
    derivatives: int

    def is_constant_on(self, mesh: fd.MeshGeometry) -> bool:
        """On each cell."""
        flat = mesh.is_piecewise_linear_simplex_domain()
        if self.element is None:
            return not isinstance(self.leaf, _C.SpatialCoordinate) and (
                flat or self.leaf.is_cellwise_constant()
            )
        return bool(np.max(self.element.embedded_superdegree) <= self.derivatives * flat)

    @property
    def is_uniform(self) -> bool:
        return self.element is not None and self.element.family() == "Real"

    @property
    def is_continuous(self) -> bool:
        if self.element is None:
            return isinstance(self.leaf, _C.SpatialCoordinate)
        return self.is_uniform or (not self.derivatives and self.element in ufl.H1)


def for_constraint(
    name: str, e: ufl.classes.Expr, constraint: Constraint, unknowns: Sequence[fd.Function]
) -> Sampling:
    mesh, factors, space = _mesh_of(name, e), _factors(e), constraint.space
    bounds = [side for side in (constraint.lower, constraint.upper) if isinstance(side, _C.Expr)]
    if space is None and all(f.is_uniform for part in (e, *bounds) for f in _factors(part)):
        space = fd.FunctionSpace(mesh, "R", 0)
    elif space is None:
        constant = all(factor.is_constant_on(mesh) for factor in factors)
        continuous = not constant and all(factor.is_continuous for factor in factors)
        space = _lagrange(mesh, 0 if constant else 1, continuous)
    elif not (is_real(space) or space.finat_element.is_dg()):
        # Data that jump are bounded from each side. Of unknowns that jump, this space asks for the mean.
        jumping = [factor.leaf for factor in factors if not factor.is_continuous]
        if jumping and not any(leaf is unknown for leaf in jumping for unknown in unknowns):
            space = space.broken_space()
    return Sampling(with_shape(space, e.ufl_shape), at_nodes(space, "everywhere"))


def for_term(
    name: str,
    weight: ufl.classes.Expr,
    pieces: Sequence[ufl.classes.Expr],
    integral: ufl.Integral,
    unknowns: Sequence[fd.Function],
) -> Iterator[Sampling]:
    """First the nodes of the unknowns' space, which need positive weights, and then what always does."""
    mesh, kind, where = integral.ufl_domain(), integral.integral_type(), integral.subdomain_id()
    if any(other is not mesh for part in (weight, *pieces) for other in extract_domains(part)):
        remedy = "interpolate it, or name its mesh in the measure, as in dx(sensors)"
        raise ValueError(f"{name} holds a Function from another mesh than its measure: {remedy}")
    factors = [factor for piece in pieces for factor in _factors(piece)]
    own = [f for f in factors if not f.is_uniform and any(f.leaf is unknown for unknown in unknowns)]
    degrees = {None if f.derivatives else _degree(f.element) for f in own}
    measure = ufl.Measure(kind, mesh, where, integral.metadata())
    if mesh.topological_dimension == 0:
        yield Sampling(_lagrange(mesh, 0, False), measure)
    elif all(factor.is_uniform for factor in factors):
        yield Sampling(fd.FunctionSpace(mesh, "R", 0), measure)
    elif len(degrees) == 1 and (degree := degrees.pop()) is not None:
        continuous, exact = all(f.is_continuous for f in factors), ufl.Measure(kind, mesh, where)
        if kind == "cell":
            broken = next((f.element for f in own if not f.is_continuous), None)
            space = fd.FunctionSpace(mesh, broken) if broken else _lagrange(mesh, degree, continuous)
            yield Sampling(space, at_nodes(space, where), exact)
        elif continuous and all(f.is_continuous for f in _factors(weight)):
            space = _lagrange(mesh, degree, True)
            on_cells = not any(extract_type(part, _C.Restricted) for part in (weight, *pieces))
            yield from [Sampling(space, at_nodes(space, "everywhere"), exact)] * on_cells
    constant = all(factor.is_constant_on(mesh) for factor in factors)
    if kind == "cell" and constant:
        yield Sampling(_lagrange(mesh, 0, False), measure)
    elif kind != "cell" and mesh.topological_dimension == 1:
        yield Sampling(_lagrange(mesh, 1, True), measure)
    elif kind != "cell" and constant:
        yield Sampling(fd.FunctionSpace(mesh, "HDiv Trace", (0, 0) if mesh.extruded else 0), measure)
    elif kind != "cell" and (mesh.extruded or mesh.ufl_cell().cellname == "hexahedron"):
        raise ValueError(f"{name} varies on facets, where Firedrake has no quadrature space for this mesh")
    else:
        estimates = (estimate_total_polynomial_degree(expand_derivatives(e)) for e in (weight, *pieces))
        of_weight, *of_pieces = (int(np.max(estimate)) for estimate in estimates)
        degree = int(np.max(integral.metadata().get("quadrature_degree", of_weight + max(of_pieces))))
        family = "Quadrature" if kind == "cell" else "Boundary Quadrature"
        space = fd.FunctionSpace(
            mesh, fd.FiniteElement(family, mesh.ufl_cell(), degree, quad_scheme="default")
        )
        yield Sampling(space, ufl.Measure(kind, mesh, where, {"quadrature_degree": degree}))


def differs_by_cell(e: ufl.classes.Expr) -> bool:
    """Whether two cells may give it different values at a point that they share."""
    operators = {operator: fd.Function(operator.target_space) for operator in operators_in(e)}
    return not all(f.is_continuous for f in _factors(ufl.replace(e, operators) if operators else e))


def is_constant_on_cells(function: fd.Function) -> bool:
    return all(factor.is_constant_on(function.function_space().mesh()) for factor in _factors(function))


def _lagrange(mesh: fd.MeshGeometry, degree: int, continuous: bool) -> WithGeometry:
    if continuous or not degree:
        return fd.FunctionSpace(mesh, "CG" if continuous else "DG", degree)
    return fd.FunctionSpace(mesh, "DG", degree, variant="equispaced")  # its nodes include the vertices


def at_nodes(space: WithGeometry, where: Any) -> ufl.Measure:
    mesh, element = space.mesh(), space.finat_element
    if mesh.topological_dimension == 0 or is_real(space):
        return ufl.dx(where, domain=mesh)
    points = np.asarray(getattr(element, "base_element", element).dual_basis[1].points)
    rule = QuadratureRule(PointSet(points), np.full(len(points), element.cell.volume() / len(points)))
    rule.ufl_signature = repr(rule)
    return ufl.dx(where, domain=mesh, scheme=rule, degree=1)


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
        index, derivatives = tuple[int, ...](), 0
        while isinstance(leaf, _C.Indexed | _C.Grad | _C.Restricted):
            index = tuple(map(int, leaf.ufl_operands[1])) if isinstance(leaf, _C.Indexed) else index
            leaf, derivatives = leaf.ufl_operands[0], derivatives + isinstance(leaf, _C.Grad)
        if isinstance(leaf, fd.Function):
            factors.append(_Factor(leaf, _component(leaf, index), derivatives))
        elif isinstance(leaf, _C.GeometricQuantity):
            factors.append(_Factor(leaf, None, derivatives))
        else:
            pending += node.ufl_operands
    return factors


def _component(function: fd.Function, index: tuple[int, ...]) -> Any:
    """The scalar element, or the vector-valued one such as Raviart-Thomas, that a component belongs to."""
    V, element = function.function_space(), function.ufl_element()
    if len(V) > 1:
        ends = np.cumsum([part.value_size for part in V])
        element = V[int(np.searchsorted(ends, index[0], side="right"))].ufl_element()
    return element.sub_elements[0] if isinstance(element, fd.MixedElement) else element
