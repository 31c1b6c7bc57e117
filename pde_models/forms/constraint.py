"""Bounds on an integral, or on an expression at the nodes of a space."""

import math
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import ufl
from firedrake.functionspaceimpl import WithGeometry
from ufl.domain import extract_domains

from pde_models.forms.parts import terminals


@dataclass(frozen=True, eq=False)
class Constraint:
    """``lower <= e <= upper``, for an integral or an expression ``e`` of the state and the controls.

    Parameters
    ----------
    e
        A form with no test function, or an expression, of which each component is bounded.
    lower, upper
        Numbers or ``Constant``s, with ``None`` for no bound. For an expression they may vary in space.
    space
        At whose nodes an expression is bounded. By default DG0 if it is constant on cells, CG1 if it is
        continuous, and else discontinuous of degree 1.
    when
        In time: at "each" step, at the "last", or as a "total" of each step's length times ``e``.
    measure
        The region or boundary on which an expression is bounded, such as ``dx(2)`` or ``ds(1)``.
    """

    e: Any
    lower: Any = None
    upper: Any = None
    space: WithGeometry | None = None
    _: KW_ONLY
    when: str = "each"
    measure: Any = None

    def __post_init__(self) -> None:
        if not (self.is_integral or (isinstance(self.e, ufl.classes.Expr) and not self.e.ufl_free_indices)):
            raise ValueError(f"a Constraint takes an integral or an expression, not {type(self.e).__name__}")
        if isinstance(self.e, ufl.classes.Condition):
            raise ValueError("a Constraint takes an expression and its bounds, not a comparison")
        if any(isinstance(leaf, ufl.Argument) for leaf in terminals(self.e)):
            raise ValueError("a Constraint must not hold a test or trial function")
        if self.lower is None and self.upper is None:
            raise ValueError("a Constraint needs a lower or an upper bound")
        for side in "lower", "upper":
            object.__setattr__(self, side, self._bound(getattr(self, side)))
        if isinstance(self.lower, float) and isinstance(self.upper, float) and self.lower > self.upper:
            raise ValueError("the bounds of a Constraint are crossed: the lower exceeds the upper")
        if not isinstance(self.when, str) or self.when not in ("each", "last", "total"):
            raise ValueError(f'when must be "each", "last" or "total", not {self.when!r}')
        if not isinstance(self.measure, ufl.Measure | ufl.measure.MeasureSum | None):
            raise ValueError("the measure of a Constraint must be one such as dx(1) or ds(2)")
        if self.is_integral and self.measure is not None:
            raise ValueError("a Constraint on an integral takes no measure: write it in the integral")
        if self.space is None:
            return
        if self.is_integral:
            raise ValueError("a Constraint on an integral takes no space")
        if not isinstance(self.space, WithGeometry) or len(self.space) > 1 or self.space.boundary_set:
            raise ValueError("the space of a Constraint must be a function space, not mixed or restricted")
        if self.space.value_shape not in ((), self.e.ufl_shape):
            shapes = f"{self.space.value_shape}, but its expression has {self.e.ufl_shape}"
            raise ValueError(f"the space of a Constraint has shape {shapes}")

    @property
    def is_integral(self) -> bool:
        return isinstance(self.e, ufl.Form)

    def at_its_mesh(self) -> Any:
        """The expression, interpolated if its space is on another mesh, such as one of points."""
        if self.space is None or self.space.mesh() in extract_domains(self.e):
            return self.e
        return fd.interpolate(self.e, with_shape(self.space, self.e.ufl_shape))

    def _bound(self, value: Any) -> Any:
        if value is None:
            return None
        if isinstance(value, Real):
            if math.isnan(value):
                raise ValueError("a bound of a Constraint is NaN")
            return float(value)
        if not isinstance(value, ufl.classes.Expr):
            kind = type(value).__name__
            raise ValueError(f"a bound of a Constraint is a number or a UFL expression, not {kind}")
        if value.ufl_shape not in ((), getattr(self.e, "ufl_shape", ())):
            raise ValueError(f"a bound of a Constraint has shape {value.ufl_shape}, unlike what it bounds")
        if self.is_integral and not is_number(value):
            raise ValueError("a bound on an integral must be made of numbers and Constants")
        return value


def with_shape(space: WithGeometry, shape: tuple[int, ...]) -> WithGeometry:
    """A scalar space for each component."""
    if space.value_shape == shape:
        return space
    if len(shape) == 1:
        return fd.VectorFunctionSpace(space.mesh(), space.ufl_element(), dim=shape[0])
    return fd.TensorFunctionSpace(space.mesh(), space.ufl_element(), shape=shape)


def is_number(value: ufl.classes.Expr) -> bool:
    """Whether `float` can evaluate it."""
    plain = fd.Constant, ufl.classes.ConstantValue, ufl.classes.MultiIndex, ufl.classes.Label
    return all(isinstance(leaf, plain) for leaf in terminals(value))
