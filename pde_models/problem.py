"""The statement of a control problem, and the checks that need no assembly."""

import warnings
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from enum import IntEnum
from numbers import Real
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from mpi4py import MPI
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from pde_models.forms.constraint import Constraint
from pde_models.forms.keys import check_value, key_name
from pde_models.forms.nonsmooth import bare_kinks
from pde_models.forms.parts import (
    aliases,
    data_in,
    holds_argument,
    integrals_in,
    is_among,
    is_uniform,
    operators_in,
    split_loads,
    split_sources,
    terminals,
)
from pde_models.forms.spaces import each, is_mixed, is_on_points, is_real, pieces
from pde_models.internals import boundary_value, parent_of
from pde_models.scenarios import Scenarios
from pmm_petsc.backend.memory import require_memory
from pmm_petsc.backend.reductions import anywhere
from pmm_petsc.backend.requirements import check_scalar_type

#: Data given at the nodes: a number, a Constant, a Function or a UFL expression.
Nodal = Any
# The least that a solve takes for each unknown, and for each stage whatever its size, as measured.
_BYTES_AN_UNKNOWN, _BYTES_A_STAGE = 380, 10_000


class Kind(IntEnum):
    """Of an unknown. Each stage has a state and controls of its own, and all have the `SHARED` controls."""

    STATE, CONTROL, SHARED = range(3)


class Role(NamedTuple):
    """What a Function in the forms of a stage stands for: an unknown of the stage `lag` before it."""

    kind: Kind
    lag: int = 0


class Control(NamedTuple):
    """One control, with what the problem says of it."""

    function: fd.Function
    l1: Nodal
    bounds: tuple[Nodal, Nodal]
    measure: ufl.Measure
    group_l1: Nodal = 0.0


@dataclass(frozen=True, eq=False)
class ControlProblem:
    """Minimise ``J + l1 * |u|_L1`` subject to ``F == 0``, ``bcs`` and bounds on ``y`` and ``u``.

    Parameters
    ----------
    F
        The state equation: a form with one test function, from the space of ``y``. Cofunctions may be added.
    J
        A convex functional of ``y`` and ``u``: smooth, but for ``abs`` and ``max_value`` of affine terms.
    y, u
        The state, which may be mixed, and the control or a list of controls. A solve fills them.
    bcs
        A ``DirichletBC`` on the state, or several. Its value may be affine in the controls.
    l1
        The weight of the L1 term.
    group_l1
        That of the Euclidean norm of each node's components, which switches them off together.
    control_bounds, state_bounds
        ``(lower, upper)``, with ``None`` for no bound.
    control_measure
        Where the control acts. Control unknowns outside it come back as zero.
    constraints
        A `Constraint`, or several.
    nullspace
        States that ``F`` does not see, beside a constant pressure: a Firedrake basis, or Functions.
    scenarios
        `Scenarios`, all of which the control is to serve.

    ``l1`` and the bounds are numbers, ``Constant``s, ``Function``s or UFL expressions. They are read at
    the nodes, and a scalar applies to each component of a vector. Where they jump, a bound takes its tighter
    side and ``l1`` is integrated. With a list of controls, a list for ``l1``, ``group_l1``,
    ``control_bounds`` or ``control_measure`` has an entry for each.
    """

    F: ufl.BaseForm
    J: ufl.Form
    y: fd.Function
    u: Any  # a Function, or a sequence of them
    bcs: Any = None
    _: KW_ONLY
    l1: Nodal = 0.0
    group_l1: Nodal = 0.0
    control_bounds: tuple[Nodal, Nodal] | list[Any] = (None, None)
    state_bounds: tuple[Nodal, Nodal] = (None, None)
    control_measure: ufl.Measure | list[ufl.Measure] = ufl.dx
    constraints: Sequence[Constraint] = ()
    nullspace: Any = None
    scenarios: Scenarios | None = None
    controls: tuple[Control, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        check_scalar_type()
        self._check_unknowns()
        several = isinstance(self.u, tuple)
        object.__setattr__(self, "bcs", self._conditions())
        object.__setattr__(self, "constraints", self._constraints())
        self._check_forms()
        self._check_nullspace()
        keywords = "l1", "control_bounds", "control_measure", "group_l1"
        controls = tuple(map(self._control, each(self.u), *map(self._for_each_control, keywords)))
        tidy: dict[str, Any] = {
            "controls": controls,
            "state_bounds": self._bounds("state_bounds", self.state_bounds, self.y),
        }
        for place, name in enumerate(keywords, start=1):
            tidy[name] = [control[place] for control in controls] if several else controls[0][place]
        for name, value in tidy.items():
            object.__setattr__(self, name, value)
        if self.scenarios is not None:
            self._check_scenarios(self.scenarios)

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh of the state."""
        return pieces(self.y)[0].function_space().mesh()

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator of the mesh."""
        return self.mesh.comm

    @property
    def world(self) -> MPI.Intracomm:
        """All ranks that take part in a solve."""
        ensemble = self.scenarios and self.scenarios.ensemble
        return ensemble.global_comm if ensemble and ensemble.ensemble_size > 1 else self.comm

    @property
    def unknowns(self) -> dict[str, fd.Function]:
        """The state and each control, by the names that messages give them."""
        if isinstance(self.u, tuple):
            return {"state y": self.y} | {f"control u[{i}]": u for i, u in enumerate(self.u)}
        return {"state y": self.y, "control u": self.u}

    @property
    def variables(self) -> dict[str, fd.Function]:
        """The unknowns, and the Functions that stand for those of earlier steps."""
        return self.unknowns

    @property
    def objectives(self) -> tuple[ufl.Form, ...]:
        return (self.J,)

    @property
    def outside_equation(self) -> tuple[fd.Function, ...]:
        """The controls that act on the state, though F does not hold them."""
        return ()

    @property
    def in_time(self) -> bool:
        return False

    @property
    def stand_ins(self) -> tuple[fd.Function, ...]:
        """The controls that stand for unknowns of earlier steps."""
        return ()

    @property
    def roles(self) -> tuple[Role, ...]:
        """One for each control. Equal ones are neighbours."""
        return (Role(Kind.CONTROL),) * len(self.controls)

    def name_of_bounds(self, control: int) -> str:
        names = list(self.unknowns)[1:]
        is_alone = sum(name.startswith("control") for name in names) == 1
        return (
            "control_bounds"
            if is_alone
            else f"the control_bounds of {names[control].removeprefix('control ')}"
        )

    def is_driven(self, bc: fd.DirichletBC) -> bool:
        """Whether a control stands in the value of a condition."""
        return any(self._drives(name, bc) for name in list(self.unknowns)[1:])

    def overlap(self, first: Any, second: Any) -> bool:
        """Whether two Functions share values. Collective."""
        return not isinstance(second, fd.Constant) and self._shares_values(first, second)

    def holds(self, value: Any, keys: Sequence[Any]) -> bool:
        """Whether setting one of the keys can change the value. Collective."""
        return any(leaf is key or self.overlap(leaf, key) for leaf in data_in(value) for key in keys)

    def require_memory(self, bytes_of_matrices: float = 0.0) -> None:
        """Raise ValueError unless a solve can fit, with so much more on all ranks together."""
        count, (steps, controls) = self.scenarios.count if self.scenarios else 1, self._horizon
        unknowns = count * steps * self.y.function_space().dim() + controls
        require_room(self.world, steps, unknowns, bytes_of_matrices, count if self.scenarios else None)

    @property
    def _horizon(self) -> tuple[int, int]:
        """The steps, and the controls of all of them."""
        return 1, sum(u.function_space().dim() for u in each(self.u))

    @property
    def _plain_data(self) -> list[Any]:
        return [
            *map(boundary_value, self.bcs),
            *(value for c in self.controls for value in (c.l1, c.group_l1, *c.bounds)),
            *self.state_bounds,
            *(side for constraint in self.constraints for side in (constraint.lower, constraint.upper)),
        ]

    @property
    def _all_data(self) -> list[Any]:
        return [self.F, *self.objectives, *(c.e for c in self.constraints), *self._plain_data]

    def _check_scenarios(self, scenarios: Scenarios) -> None:
        if not isinstance(scenarios, Scenarios):
            raise ValueError(f"scenarios must be a Scenarios, not {type(scenarios).__name__}")
        if scenarios.ensemble and self.comm.Compare(scenarios.ensemble.comm) not in (
            MPI.IDENT,
            MPI.CONGRUENT,
        ):
            raise ValueError("with an ensemble, the mesh must be made with comm=ensemble.comm")
        leaves = [leaf for part in (*self._all_data, *scenarios.values.values()) for leaf in data_in(part)]
        for key, values in scenarios.values.items():
            if any(self.overlap(key, f) for f in (*self.unknowns.values(), self.mesh.coordinates)):
                raise ValueError("scenarios cannot set the state, a control or the coordinates of the mesh")
            if not self.holds(leaves, [key]):
                name = key_name("scenarios", key, scenarios.values)
                raise ValueError(f"{name} changes nothing: its key does not stand in the problem")
            check_value("scenarios", scenarios.values, key, values, self.unknowns.values())
        self.require_memory()

    def _drives(self, name: str, bc: fd.DirichletBC) -> bool:
        return self._occurs("bcs", boundary_value(bc), name, self.unknowns[name])

    def _for_each_control(self, name: str) -> list[Any]:
        given = getattr(self, name)
        if not (isinstance(self.u, tuple) and isinstance(given, list)):
            return [given] * len(each(self.u))
        if len(given) != len(self.u):
            raise ValueError(f"{name} has {len(given)} entries for {len(self.u)} controls")
        return given

    def _control(
        self, u: fd.Function, l1: Nodal, bounds: Any, measure: ufl.Measure, group_l1: Nodal
    ) -> Control:
        if not isinstance(measure, ufl.Measure | ufl.measure.MeasureSum):
            raise ValueError("control_measure must be a measure, such as dx, dx(1) or ds(2)")
        self._check_operators("control_measure", fd.CellVolume(u.function_space().mesh()) * measure)
        weight = self._nodal("l1", 0.0 if l1 is None else l1, u)
        of_groups = self._nodal("group_l1", 0.0 if group_l1 is None else group_l1, u)
        return Control(u, weight, self._bounds("control_bounds", bounds, u), measure, of_groups)

    def _check_unknowns(self) -> None:
        if isinstance(self.u, list):
            object.__setattr__(self, "u", tuple(self.u))
        if not each(self.u):
            raise ValueError("the list of controls u is empty")
        for name, unknown in self.unknowns.items():
            if not isinstance(unknown, fd.Function):
                raise ValueError(f"the {name} must be a Function, not {type(unknown).__name__}")
        parts = [part.function_space() for part in pieces(self.y)]
        if all(map(is_real, parts)):
            raise ValueError("the state y is in the Real space, which can only be a part of a mixed state")
        if any(part.mesh() is not self.mesh for part in parts):
            raise ValueError("the parts of the state y must be on the same mesh")
        if is_mixed(self.y.function_space()) and any(part.boundary_set for part in parts):
            raise ValueError("a mixed state y cannot have restricted parts: use bcs alone")
        named = list(self.unknowns.items())
        for number, (name, unknown) in enumerate(named[1:], start=1):
            if is_mixed(unknown.function_space()):
                raise ValueError(f"the {name} is in a mixed space: give a list of controls")
            mesh = unknown.function_space().mesh()
            while mesh is not None and mesh is not self.mesh:
                mesh = parent_of(mesh)
            if mesh is None:
                raise ValueError(
                    f"the {name} must be on the same mesh as the state y, or on a Submesh "
                    "or a VertexOnlyMesh of it"
                )
            for other_name, other in named[:number]:
                if other is unknown or self._shares_values(other, unknown):
                    raise ValueError(f"the {other_name} and the {name} must be different Functions")
        if any(self._shares_values(self.mesh.coordinates, unknown) for _, unknown in named):
            raise ValueError("the coordinates of the mesh cannot be the state or the control")

    def _check_nullspace(self) -> None:
        given, V = self.nullspace, self.y.function_space()
        if isinstance(given, list | tuple):
            fits = all(isinstance(f, fd.Function) and f.function_space() == V for f in given)
        else:
            fits = given is None or isinstance(given, fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis)
        if not fits:
            raise ValueError("nullspace must be a Firedrake basis, or a list of Functions like the state y")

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
            if not is_uniform(factor) or self._occurs("F", factor, "state y", self.y):
                raise ValueError("the factor of a Cofunction in F must be made of numbers and Real controls")
        on_points, in_cells = split_loads(integrals)
        self._check_occurrence([expand_derivatives(in_cells), on_points, *(factor for _, factor in sources)])

    def _check_occurrence(self, F: list[Any]) -> None:
        """A slack or a peak need not act on the state, but some control must."""
        (state, y), *controls = self.unknowns.items()
        if not self._occurs("F", F, state, y):
            raise ValueError(f"F does not depend on the {state}")
        wholes = [*self.objectives, *(constraint.e for constraint in self.constraints)]
        own, acting = [(name, u) for name, u in controls if not is_among(u, self.stand_ins)], []
        for name, u in own:
            acts = [self._occurs("F", F, name, u), *(self._drives(name, bc) for bc in self.bcs)]
            acting.append(any(acts) or is_among(u, self.outside_equation))
            if not (self._occurs("J", wholes, name, u) or acting[-1]):
                raise ValueError(f"F does not depend on the {name}, nor does J or a constraint")
        if not any(acting):
            raise ValueError(f"F does not depend on the {own[0][0]}")
        is_bounded = isinstance(self.state_bounds, list | tuple) and any(
            b is not None for b in self.state_bounds
        )
        if not (self._occurs("J", wholes, state, y) or is_bounded):
            warnings.warn(
                "J does not depend on the state y: is it written in another Function?",
                stacklevel=5 + self.in_time,
            )

    def _constraints(self) -> tuple[Constraint, ...]:
        given = () if self.constraints is None else self.constraints
        constraints = tuple(given) if isinstance(given, list | tuple) else (given,)
        for number, constraint in enumerate(constraints):
            name = f"constraints[{number}]"
            if not isinstance(constraint, Constraint):
                raise ValueError(f"{name} must be a Constraint, not {type(constraint).__name__}")
            self._check_operators(name, constraint.e)
            if constraint.when != "each" and not self.in_time:
                raise ValueError(
                    f'{name} has when="{constraint.when}", which needs a TransientControlProblem'
                )
            if constraint.measure is not None and is_on_points(constraint.space):
                raise ValueError(f"{name} is on points, and so takes no measure")
            if not sum(self._occurs(name, constraint.e, *named) for named in self.variables.items()):
                raise ValueError(f"{name} depends on neither the state nor a control")
            for bound in constraint.lower, constraint.upper:
                self._check_is_data(f"the bounds of {name}", bound)
            if kinks := bare_kinks(constraint.e, list(self.unknowns.values())):
                raise ValueError(
                    f"{name} holds {kinks[0]}, which is not differentiable: bound its arguments instead"
                )
        return constraints

    def _check_operators(self, name: str, value: Any) -> None:
        # Firedrake applies it to all cell integrals of a form, so a form's parts would mean something else.
        if any(integral.subdomain_data() is not None for integral in integrals_in(value)):
            raise ValueError(
                f"{name} has a measure with subdomain_data, which is not supported: multiply by an indicator "
                "Function in DG0, or mark the cells with RelabeledMesh and write dx(1)"
            )
        nodes = (node for it in integrals_in(value) for node in unique_pre_traversal(it.integrand()))
        if any(type(node).__name__ == "TimeDerivative" for node in nodes):
            raise ValueError(
                f"{name} holds Irksome's Dt. Write one step: (y - y_old) / tau with previous=y_old, or "
                "for a Runge-Kutta scheme a mixed state of y and its stages, as docs/time.md shows"
            )
        for operator in operators_in(value):
            if not isinstance(operator, fd.Interpolate):
                kind = type(operator).__name__
                raise ValueError(f"{name} holds the external operator {kind}, which is not supported")
            is_load = name == "F" and operator.target_space.mesh().topological_dimension == 0
            if holds_argument(operator) and not is_load:
                raise ValueError(
                    f"{name} interpolates a test or trial function, which F may do only onto points: "
                    "assemble the source into a Cofunction, and add that"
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
        pairs = ((a.data_ro, b.data_ro) for a in leaf.dat for b in unknown.dat)
        return anywhere(self.comm, any(np.shares_memory(*pair) for pair in pairs))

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
            if not self.is_driven(bc):
                self._check_is_data("bcs", boundary_value(bc))
            else:
                self._check_driven(bc)
        return tuple(bcs)

    def _check_driven(self, bc: fd.DirichletBC) -> None:
        value = boundary_value(bc)
        if any(
            isinstance(leaf, ufl.Argument) or self._shares_values(leaf, self.y) for leaf in terminals(value)
        ):
            raise ValueError("bcs must not depend on the state or a test function")
        if operators_in(value):
            raise ValueError("a DirichletBC whose value holds a control cannot hold an interpolate too")
        driving = [u for name, u in list(self.unknowns.items())[1:] if self._drives(name, bc)]
        for space in (f.function_space() for f in pieces([self.y, *driving])):
            if space.boundary_set or space.mesh() is not self.mesh:
                raise ValueError("a control as a Dirichlet value needs one mesh, and no restricted spaces")

    def _bounds(self, name: str, pair: Any, unknown: fd.Function) -> tuple[Nodal, Nodal]:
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
            or any(self._shares_values(leaf, f) for f in self.unknowns.values())
            for leaf in terminals(value)
        ):
            raise ValueError(f"{name} must not depend on the state, the control or a test function")


def require_room(
    comm: MPI.Intracomm,
    steps: int,
    unknowns: int,
    bytes_of_matrices: float = 0.0,
    scenarios: int | None = None,
) -> None:
    needed = _BYTES_AN_UNKNOWN * unknowns + _BYTES_A_STAGE * steps * (scenarios or 1) * comm.size
    sizes = [f"{scenarios:,} scenarios"] if scenarios else []
    sizes += [f"{steps:,} steps"] * (steps > 1 or not scenarios)
    what = f"a solve of {' of '.join(sizes)}, with {unknowns:,} unknowns,"
    require_memory(comm, needed + bytes_of_matrices, what)
