"""The piecewise-linear terms of J, `w * abs(e)` and `w * max_value(e1, e2)`, apart from the smooth rest."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from pde_models.forms.constraint import is_number
from pde_models.forms.parts import aliases, data_in, is_among, numbers_of, operators_in, terminals
from pmm_petsc.backend.reductions import NEGLIGIBLE

_C = ufl.classes
_KINKS = _C.Abs, _C.MaxValue, _C.MinValue


class KinkedTerm(NamedTuple):
    """The integral of `weight` times the absolute value of one piece, or times the larger of two."""

    weight: ufl.classes.Expr
    pieces: tuple[ufl.classes.Expr, ...]
    integral: ufl.Integral  # as the user wrote it, with this term alone
    #: Whether it is the Euclidean norm of a control, for which the one piece, its first component, stands.
    is_norm: bool = False

    @property
    def name(self) -> str:
        return f"the term {_spelled(self.integral.integrand())} of J"


def split_objective(
    J: ufl.Form, unknowns: Sequence[fd.Function], controls: Sequence[fd.Function]
) -> tuple[ufl.Form, tuple[KinkedTerm, ...], tuple[str, ...]]:
    """The rest of J, its terms with affine pieces, and the names of the kinks that stay in the rest."""
    unknowns = [*unknowns, *(alias for unknown in unknowns for alias in aliases(unknown, J))]
    rest, terms, left = [], list[KinkedTerm](), []
    for integral in J.integrals():
        parts = list(_summands(integral.integrand(), ufl.as_ufl(1.0), unknowns))
        found = [_term(factor, part, integral, unknowns, controls) for factor, part in parts]
        others = [factor * part for (factor, part), term in zip(parts, found, strict=True) if term is None]
        terms += filter(None, found)
        left += [_spelled(part) for part in others if _has_kink(part, unknowns)]
        if not any(found):
            rest.append(integral)
        elif others:
            rest.append(integral.reconstruct(sum(others)))
    if not terms:
        return J, (), tuple(left)
    # A form needs an integral to be assembled.
    nothing = fd.Constant(0.0) * ufl.dx(domain=terms[0].integral.ufl_domain())
    return ufl.Form(rest) if rest else nothing, tuple(terms), tuple(left)


def depends_on(expression: ufl.classes.Expr, unknowns: Sequence[fd.Function]) -> bool:
    return any(leaf is unknown for leaf in terminals(expression) for unknown in unknowns)


def is_affine(expression: ufl.classes.Expr, unknowns: Sequence[fd.Function]) -> bool:
    """Whether it is so by the way that it is written."""
    for operator in operators_in(expression):
        if depends_on(operator, unknowns) and not is_affine(operator.ufl_operands[0], unknowns):
            return False
    stand_ins = {
        op: fd.Function(op.target_space) for op in operators_in(expression) if depends_on(op, unknowns)
    }
    unknowns = [*unknowns, *stand_ins.values()]
    expression = ufl.replace(expression, stand_ins)
    kinks = (node for node in unique_pre_traversal(expression) if isinstance(node, (*_KINKS, _C.Condition)))
    slopes = (
        expand_derivatives(ufl.derivative(expression, unknown, ufl.Coefficient(unknown.function_space())))
        for unknown in unknowns
        if depends_on(expression, [unknown])
    )
    return not any(depends_on(part, unknowns) for parts in (kinks, slopes) for part in parts)


def is_multiple_of(expression: ufl.classes.Expr, unknown: fd.Function) -> bool:
    """Whether an affine expression is the unknown, or one of its components, times numbers and Constants."""
    operands = expression.ufl_operands
    if isinstance(expression, _C.Product | _C.Division):
        return any(is_number(b) and is_multiple_of(a, unknown) for a, b in (operands, operands[::-1]))
    return (operands[0] if isinstance(expression, _C.Indexed) else expression) is unknown


def bare_kinks(value: ufl.Form | ufl.classes.Expr, unknowns: Sequence[fd.Function]) -> list[str]:
    """The names of the kinks that are summands, and so not smoothed by a power or the like."""
    unknowns = [*unknowns, *(alias for unknown in unknowns for alias in aliases(unknown, value))]
    wholes = [it.integrand() for it in value.integrals()] if isinstance(value, ufl.Form) else [value]
    parts = (part for whole in wholes for _, part in _summands(whole, ufl.as_ufl(1.0), unknowns))
    return [_spelled(part) for part in parts if isinstance(part, _KINKS) and depends_on(part, unknowns)]


def _has_kink(expression: ufl.classes.Expr, unknowns: Sequence[fd.Function]) -> bool:
    nodes = unique_pre_traversal(expression)
    return any(
        depends_on(node, unknowns) for node in nodes if isinstance(node, _KINKS) or _normed(node) is not None
    )


def _normed(node: ufl.classes.Expr) -> fd.Function | None:
    """The Function u, if this is sqrt(inner(u, u)), sqrt(dot(u, u)) or sqrt(u**2)."""

    def bare(e: ufl.classes.Expr) -> ufl.classes.Expr:
        return bare(e.ufl_operands[0]) if isinstance(e, _C.Conj) else e

    if not isinstance(node, _C.Sqrt):
        return None
    square = bare(node.ufl_operands[0])
    if not isinstance(square, _C.Inner | _C.Dot | _C.Product | _C.Power):
        return None
    first, second = map(bare, square.ufl_operands)
    is_square = second == ufl.as_ufl(2) if isinstance(square, _C.Power) else first is second
    return first if is_square and isinstance(first, fd.Function) else None


def _summands(
    expression: ufl.classes.Expr, factor: ufl.classes.Expr, unknowns: Sequence[fd.Function]
) -> Iterator[tuple[ufl.classes.Expr, ufl.classes.Expr]]:
    """Pairs of a factor of data and an expression, whose products add up to `factor * expression`."""
    operands = expression.ufl_operands
    if expression.ufl_free_indices or not _has_kink(expression, unknowns):
        yield factor, expression
    elif isinstance(expression, _C.Sum):
        for operand in operands:
            yield from _summands(operand, factor, unknowns)
    elif isinstance(expression, _C.Variable | _C.Conj | _C.Real):
        yield from _summands(operands[0], factor, unknowns)
    elif isinstance(expression, _C.Restricted):
        for inner, part in _summands(operands[0], ufl.as_ufl(1.0), unknowns):
            side = expression.side()
            restricted = (
                type(part)(*(e(side) for e in part.ufl_operands)) if type(part) in _KINKS else part(side)
            )
            yield factor * inner(side), restricted
    elif isinstance(expression, _C.Product | _C.Division) and not depends_on(operands[1], unknowns):
        scaled = factor * operands[1] if isinstance(expression, _C.Product) else factor / operands[1]
        yield from _summands(operands[0], scaled, unknowns)
    elif isinstance(expression, _C.Product) and not depends_on(operands[0], unknowns):
        yield from _summands(operands[1], factor * operands[0], unknowns)
    else:
        yield factor, expression


def _term(
    factor: ufl.classes.Expr,
    part: ufl.classes.Expr,
    integral: ufl.Integral,
    unknowns: Sequence[fd.Function],
    controls: Sequence[fd.Function],
) -> KinkedTerm | None:
    if is_among(u := _normed(part), controls) and u is not None:
        first = u[(0,) * len(u.ufl_shape)] if u.ufl_shape else u
        term = KinkedTerm(factor, (first,), integral.reconstruct(factor * part), is_norm=bool(u.ufl_shape))
        return None if _is_concave(term) else term
    if not (isinstance(part, _KINKS) and depends_on(part, unknowns)):
        return None
    if not all(is_affine(piece, unknowns) for piece in part.ufl_operands):
        return None
    written = integral.reconstruct(factor * part)
    sign = -1 if isinstance(part, _C.MinValue) else 1
    # UFL would drop the test function from a form of a plain zero.
    pieces = (fd.Constant(0.0) if isinstance(e, _C.Zero) else sign * e for e in part.ufl_operands)
    term = KinkedTerm(sign * factor, tuple(pieces), written)
    return None if _is_concave(term) else term


def _is_concave(term: KinkedTerm) -> bool:
    """Whether its weight is negative anywhere, as the data are now."""
    if is_number(term.weight):
        return bool(numbers_of(term.weight) < 0)
    margin = ufl.min_value(term.weight, 0) + NEGLIGIBLE * abs(term.weight)
    return bool(fd.assemble(ufl.Form([term.integral.reconstruct(margin)])) < 0)


def _spelled(expression: ufl.classes.Expr) -> str:
    """With the names of its Functions, and the values of its Constants."""
    text = str(expression)
    for leaf in sorted(data_in(expression), key=lambda leaf: -len(str(leaf))):
        is_scalar = isinstance(leaf, fd.Constant) and not leaf.ufl_shape
        if is_scalar or isinstance(leaf, fd.Function):
            text = text.replace(str(leaf), f"{float(leaf):g}" if is_scalar else leaf.name())
    return text
