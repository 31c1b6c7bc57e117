"""The statement of a control problem, and the checks that need no assembly."""

import warnings
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives

from pde_models.forms.parts import aliases, data_in, operators_in, split_sources, terminals
from pde_models.internals import boundary_value
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.requirements import check_scalar_type

#: Data given at the nodes: a number, a Constant, a Function or a UFL expression.
Nodal = Any


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise ``J + l1 * |u|_L1`` subject to ``F == 0``, ``bcs`` and bounds on ``y`` and ``u``.

    Parameters
    ----------
    F
        The state equation: a form with one test function, from the space of ``y``. Cofunctions may be added.
    J
        The smooth part of the objective: a convex functional of ``y`` and ``u``.
    y, u
        The state and the control. A solve fills them.
    bcs
        A ``DirichletBC`` on the state, or several.
    l1
        The weight of the L1 term.
    control_bounds, state_bounds
        ``(lower, upper)``, with ``None`` for no bound.
    control_measure
        Where the control acts. Control unknowns outside it come back as zero.

    ``l1`` and the bounds are numbers, ``Constant``s, ``Function``s or UFL expressions. They are
    interpolated at the nodes, and a scalar applies to each component of a vector.
    """

    F: ufl.BaseForm
    J: ufl.Form
    y: fd.Function
    u: fd.Function
    bcs: Any = None
    _: KW_ONLY
    l1: Nodal = 0.0
    control_bounds: tuple[Nodal, Nodal] = (None, None)
    state_bounds: tuple[Nodal, Nodal] = (None, None)
    control_measure: ufl.Measure = ufl.dx

    def __post_init__(self) -> None:
        check_scalar_type()
        self._check_unknowns()
        self._check_forms()
        tidy = {
            "bcs": self._conditions(),
            "l1": self._nodal("l1", 0.0 if self.l1 is None else self.l1, self.u),
            "control_bounds": self._bounds("control_bounds", self.u),
            "state_bounds": self._bounds("state_bounds", self.y),
        }
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if not isinstance(self.control_measure, ufl.Measure | ufl.measure.MeasureSum):
            raise ValueError("control_measure must be a measure, such as dx, dx(1) or ds(2)")

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the state and the control."""
        return self.y.function_space().mesh()

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.mesh.comm

    def _check_unknowns(self) -> None:
        for name, unknown in ("state y", self.y), ("control u", self.u):
            if not isinstance(unknown, fd.Function):
                raise ValueError(f"the {name} must be a Function, not {type(unknown).__name__}")
            if len(unknown.function_space()) > 1:
                raise ValueError(f"the {name} is in a mixed space, which is not supported")
            if unknown.ufl_element().family() == "Real":
                raise ValueError(f"the {name} is in the Real space, which is not supported")
        if self.u.function_space().mesh() is not self.mesh:
            raise ValueError("the state y and the control u must be on the same mesh")
        if self.y is self.u or self._shares_values(self.y, self.u):
            raise ValueError("the state y and the control u must be different Functions")
        if any(self._shares_values(self.mesh.coordinates, unknown) for unknown in (self.y, self.u)):
            raise ValueError("the coordinates of the mesh cannot be the state or the control")

    def _check_forms(self) -> None:
        for name, form, kinds in ("F", self.F, ufl.Form | ufl.FormSum), ("J", self.J, ufl.Form):
            if not isinstance(form, kinds):
                raise ValueError(f"{name} must be a form, made of integrals, not {type(form).__name__}")
            self._check_operators(name, form)
        if len(self.F.arguments()) != 1:
            raise ValueError("F must be a form with a test function and no trial function, as in F == 0")
        if self.F.arguments()[0].function_space() != self.y.function_space():
            raise ValueError("the test function of F must come from the space of the state y")
        if self.J.arguments():
            raise ValueError("J must be a form with no test or trial function, such as (y - target)**2 * dx")
        integrals, sources = split_sources(self.F)
        for source, factor in sources:
            if not isinstance(source, fd.Cofunction):
                raise ValueError(
                    f"F must be a sum of integrals and Cofunctions, not of {type(source).__name__}"
                )
            self._check_is_data("a Cofunction in F", source)
            self._check_is_data("the factor of a Cofunction in F", factor)
        integrals = expand_derivatives(integrals)
        for name, unknown in ("state y", self.y), ("control u", self.u):
            if not self._occurs("F", integrals, name, unknown):
                raise ValueError(f"F does not depend on the {name}")
        self._occurs("J", self.J, "control u", self.u)
        if not self._occurs("J", self.J, "state y", self.y):
            warnings.warn(
                "J does not depend on the state y: is it written in another Function?", stacklevel=4
            )

    def _check_operators(self, name: str, value: Any) -> None:
        for operator in operators_in(value):
            if not isinstance(operator, fd.Interpolate):
                kind = type(operator).__name__
                raise ValueError(f"{name} holds the external operator {kind}, which is not supported")
            if any(isinstance(leaf, ufl.Argument) for leaf in terminals(operator)):
                raise ValueError(
                    f"{name} interpolates a test or trial function, which is not supported: "
                    "assemble a point source into a Cofunction, and add that"
                )
            if operator.options.access not in (None, fd.WRITE):
                raise ValueError(f"{name} holds an interpolate with an access mode, which is not supported")
            space = operator.target_space
            if len(space) > 1 or space.ufl_element().family() == "Real":
                raise ValueError(f"{name} interpolates into a mixed or Real space, which is not supported")

    def _occurs(self, form_name: str, form: ufl.Form, name: str, unknown: fd.Function) -> bool:
        """Whether the unknown stands in the form. It must not hide in what passes for data."""
        known = {id(function) for function in (unknown, *aliases(unknown, form))}
        leaves = data_in(form)
        for leaf in leaves:
            if id(leaf) not in known and self._shares_values(leaf, unknown):
                raise ValueError(
                    f"the Function {leaf.name()!r} in {form_name} shares its values with the {name}: "
                    f"write {form_name} in the {name} itself"
                )
        return any(id(leaf) in known for leaf in leaves)

    def _shares_values(self, leaf: Any, unknown: fd.Function) -> bool:
        if not isinstance(leaf, fd.Function | fd.Cofunction):
            return False
        return anywhere(
            self.comm, any(np.shares_memory(part.data_ro, unknown.dat.data_ro) for part in leaf.dat)
        )

    def _conditions(self) -> tuple[fd.DirichletBC, ...]:
        bcs = () if self.bcs is None else self.bcs if isinstance(self.bcs, list | tuple) else (self.bcs,)
        for bc in bcs:
            if not isinstance(bc, fd.DirichletBC):
                raise ValueError(f"bcs must be DirichletBC objects, not {type(bc).__name__}")
            space = bc.function_space()
            while space.parent is not None:
                space = space.parent
            if space != self.y.function_space():
                raise ValueError("bcs must be on the space of the state y")
            self._check_is_data("bcs", boundary_value(bc))
        return tuple(bcs)

    def _bounds(self, name: str, unknown: fd.Function) -> tuple[Nodal, Nodal]:
        pair = getattr(self, name)
        if pair is None:
            return None, None
        if not isinstance(pair, list | tuple) or len(pair) != 2:
            raise ValueError(f"{name} must be a pair (lower, upper), with None for no bound")
        lower, upper = (None if bound is None else self._nodal(name, bound, unknown) for bound in pair)
        return lower, upper

    def _nodal(self, name: str, value: Nodal, unknown: fd.Function) -> Nodal:
        """Return `value` as a float or a UFL expression that fits `unknown`."""
        if isinstance(value, Real):
            return float(value)
        if not isinstance(value, ufl.classes.Expr):
            raise ValueError(
                f"{name} takes numbers, Constants, Functions and UFL expressions, not {type(value).__name__}"
            )
        if value.ufl_shape not in ((), unknown.ufl_shape):
            raise ValueError(f"{name} has shape {value.ufl_shape}, but its unknown has {unknown.ufl_shape}")
        self._check_is_data(name, value)
        return value

    def _check_is_data(self, name: str, value: Nodal) -> None:
        self._check_operators(name, value)
        if any(
            isinstance(leaf, ufl.Argument)
            or self._shares_values(leaf, self.y)
            or self._shares_values(leaf, self.u)
            for leaf in terminals(value)
        ):
            raise ValueError(f"{name} must not depend on the state, the control or a test function")
