"""The `campaign` suite: hard operators on [0, 1] × [0, 1 / slenderness], with one control, `l1` and bounds.

All that varies is a Constant or a Function, so forms are compiled once for each operator and layout.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import ds, dx, inner

from benchmarks.campaigns.cases import (
    LEFT,
    PATCH,
    PLAIN,
    TOP,
    Case,
    Layout,
    Nodes,
    Numbers,
    Random,
    Units,
    decades,
    direction,
    make_mesh,
    pick,
    target_values,
    unit,
)


@dataclass(frozen=True)
class Limits:
    """The L1 weight and the bounds in plain units. State bounds are arrays by `Nodes`, then component."""

    l1: float = 0.0
    control: tuple[float | None, float | None] = (None, None)
    state: tuple[np.ndarray | None, np.ndarray | None] = (None, None)


class Terms(NamedTuple):
    """What an operator is written in: all in plain units, whatever those of the mesh and the unknowns."""

    y: Any
    v: Any
    grad: Callable[[Any], Any]
    length: Any  # the factor that makes ds match dx
    material: Any  # the contrast in the inclusions, and 1 elsewhere
    constant: Callable[[str], Any]  # a new Constant with the coefficient of this name


def transport(t: Terms) -> ufl.Form:
    flux = t.material * t.constant("diffusion") * t.grad(t.y)
    lower_order = inner(t.constant("wind"), t.grad(t.y)) + t.constant("reaction") * t.y
    exchange = t.length * t.constant("robin") * t.y * t.v * ds
    return (inner(flux, t.grad(t.v)) + lower_order * t.v) * dx + exchange


def nitsche(t: Terms) -> ufl.Form:
    mesh = ufl.domain.extract_unique_domain(t.material)
    n, h = ufl.FacetNormal(mesh), ufl.CellDiameter(mesh) / t.length
    fluxes = inner(t.grad(t.y), n) * t.v + t.constant("symmetry") * inner(t.grad(t.v), n) * t.y
    weak = t.length * (t.constant("penalty") / h * t.y * t.v - fluxes) * ds
    return inner(t.grad(t.y), t.grad(t.v)) * dx + weak


def elasticity(t: Terms) -> ufl.Form:
    strain, test = ufl.sym(t.grad(t.y)), ufl.sym(t.grad(t.v))
    shear, bulk = t.constant("mu"), t.constant("lambda")
    return (2 * shear * inner(strain, test) + bulk * ufl.tr(strain) * ufl.tr(test)) * dx


def two_fields(t: Terms) -> ufl.Form:
    return (inner(t.grad(t.y), t.grad(t.v)) + inner(t.constant("coupling") * t.y, t.v)) * dx


DEFAULTS: Numbers = {
    "diffusion": np.eye(2),
    "wind": (0.0, 0.0),
    "reaction": 0.0,
    "robin": 0.0,
    "contrast": 1.0,
    "inclusions": "discs",  # a key of REGIONS
    "symmetry": 1.0,
    "penalty": 100.0,
    "mu": 1.0,
    "lambda": 1.5,
    "slenderness": 1.0,
    "coupling": ((0.0, 0.0), (-1.0, 0.0)),
    "source": 0.0,
}
REGIONS: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "all": lambda x, y: x >= 0,
    "half": lambda x, y: x > 0.5,
    "window": lambda x, y: (abs(x - 0.6) < 0.27) & (abs(y - 0.45) < 0.31),
    "discs": lambda x, y: np.hypot(abs(x - 0.5) - 0.17, y - 0.5) < 0.15,
    "layers": lambda x, y: np.sin(17 * y + 2 * x) > 0.3,
    "checkers": lambda x, y: np.sin(10 * x) * np.sin(13 * y) > 0,
}


def draw_nitsche(rng: Random) -> Numbers:
    """The symmetric form is stable only with a large penalty, and the skew one with any."""
    penalty = decades(rng, -6, 9)
    return {"penalty": penalty, "symmetry": 1.0 if penalty > 50 else -1.0}


def draw_anisotropy(rng: Random) -> Numbers:
    weak = direction(rng) if rng.random() < 0.5 else np.array([0.0, 1.0])
    return {"diffusion": np.eye(2) - (1 - decades(rng, -6, -1)) * np.outer(weak, weak)}


def strip(slenderness: float) -> Numbers:
    """A cantilever whose moduli make its deflection comparable to its load."""
    return {"slenderness": slenderness, "mu": slenderness**2, "lambda": 1.5 * slenderness**2}


class Operator(NamedTuple):
    form: Callable[[Terms], ufl.Form]
    coefficients: Callable[[Random], Numbers]
    layouts: tuple[Layout, ...]
    clamped: str | int | None = None  # where the Dirichlet condition holds
    components: int = 1


WHOLE = Layout(1, "CG1", "domain"), Layout(2, "DG0", "domain")
INSIDE = *WHOLE, Layout(1, "DG0", "patch"), Layout(2, "CG1", "patch")
ANYWHERE = *INSIDE, Layout(1, "CG1", "boundary"), Layout(2, "CG1", "boundary")
LOADS = Layout(1, "CG1", "domain"), Layout(2, "CG1", "top")
FAMILIES = {
    "laplace": Operator(transport, lambda rng: {}, INSIDE, "on_boundary"),
    "reaction": Operator(transport, lambda rng: {"reaction": decades(rng, -3, 2)}, ANYWHERE),
    "robin": Operator(transport, lambda rng: {"robin": decades(rng, -6, 9)}, ANYWHERE),
    "nitsche": Operator(nitsche, draw_nitsche, WHOLE),
    "contrast": Operator(
        transport,
        lambda rng: {
            "contrast": decades(rng, 1, 9),
            "inclusions": pick(rng, ["discs", "layers", "checkers"]),
        },
        INSIDE,
        "on_boundary",
    ),
    "convection": Operator(
        transport, lambda rng: {"wind": decades(rng, 0, 2) * direction(rng)}, INSIDE, "on_boundary"
    ),
    "anisotropy": Operator(transport, draw_anisotropy, INSIDE, "on_boundary"),
    "time-step": Operator(
        transport, lambda rng: {"diffusion": decades(rng, -8, -2) * np.eye(2), "reaction": 1.0}, INSIDE
    ),
    "elasticity": Operator(elasticity, lambda rng: {"lambda": decades(rng, -1, 1)}, LOADS, LEFT, 2),
    "incompressible": Operator(elasticity, lambda rng: {"lambda": decades(rng, 2, 6)}, LOADS, LEFT, 2),
    "slender": Operator(elasticity, lambda rng: strip(decades(rng, 1, 2)), LOADS, LEFT, 2),
    "two-fields": Operator(
        two_fields,
        lambda rng: {"coupling": rng.uniform(-8, 8, (2, 2)) * [[1, rng.integers(2)], [1, 1]]},
        WHOLE[:1],
        "on_boundary",
        2,
    ),
}


def draw(seed: int) -> Case:
    """The problem of a seed. The families take turns."""
    rng = np.random.default_rng([seed, 0])
    name = list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]
    layout = pick(rng, family.layouts)
    small = layout.degree == 2 or family.components > 1
    return Case(
        seed,
        name,
        family.coefficients(rng) | {"source": pick(rng, [0.0, rng.uniform(-1, 1)])},
        layout,
        cells=pick(rng, [8, 8, 12, 16] if small else [12, 12, 16, 16, 16, 20, 24, 32]),
        hierarchy=pick(rng, [False, True]),
        observed=pick(rng, ["all", "all", "half", "window"]),
        l2=decades(rng, -8, 0),
        l1=pick(rng, 3 * [0.0] + 4 * [decades(rng, -4, -1)] + 4 * [rng.uniform(0.1, 0.9)] + [1.5]),
        control_bound=pick(rng, 2 * [None] + 3 * [rng.uniform(0.3, 0.98)] + [decades(rng, 3, 15)]),
        one_sided=bool(rng.random() < 0.2),
        state_bound=rng.uniform(0.4, 0.9) if rng.random() < 0.15 else None,
    )


def draw_units(seed: int) -> Units:
    rng = np.random.default_rng([seed, 1])
    offset = pick(rng, [0.0, 0.0, decades(rng, 0, 5), -decades(rng, 0, 5)])
    state, control = ((unit(rng, 8), unit(rng, 8)) for _ in range(2))
    F, J, length, symmetric = unit(rng, 12), unit(rng, 12), unit(rng, 6), pick(rng, [False, True])
    equations = tuple(np.reciprocal(state).tolist()) if symmetric else ()
    return Units(F, J, length, state, control, equations, offset=offset)


class Posed:
    """The forms of a case in the given units, on a new mesh of the communicator. Collective."""

    def __init__(self, case: Case, units: Units = PLAIN, limits: Limits | None = None, comm: Any = None):
        import firedrake as fd

        family, (degree, control, acts) = FAMILIES[case.family], case.layout
        self.units, self.limits, self.components = units, limits or Limits(), family.components
        coefficients = DEFAULTS | case.coefficients
        extent = units.length * np.array([1, 1 / coefficients["slenderness"]])
        mesh = make_mesh(case, extent, fd.COMM_WORLD if comm is None else comm, acts == "patch")
        space = fd.FunctionSpace if self.components == 1 else fd.VectorFunctionSpace
        V, U = space(mesh, "CG", degree), space(mesh, control[:2], int(control[2]))
        cellwise = fd.FunctionSpace(mesh, "DG", 0)
        self.state_nodes, self.control_nodes, cells = (Nodes(W, extent, case.cells) for W in (V, U, cellwise))
        self.state_unit = np.array(units.state[: self.components])
        self.control_unit = np.array(units.control[: self.components])
        self.offset = units.offset * self.state_unit

        self.y, self.u = fd.Function(V, name="state"), fd.Function(U, name="control")
        self.target = self._state_function(target_values(case.seed, self.state_nodes.x, self.components))
        material, observed = fd.Function(cellwise), fd.Function(cellwise)
        inclusions = REGIONS[coefficients["inclusions"]](*cells.x)
        material.dat.data_wo[:] = np.where(inclusions, coefficients["contrast"], 1)
        observed.dat.data_wo[:] = REGIONS[case.observed](*cells.x)

        self.measure = {"domain": dx, "patch": dx(PATCH), "boundary": ds, "top": ds(TOP)}[acts]
        on_boundary = self.measure.integral_type() != "cell"
        self.thickness = units.length if on_boundary else 1.0  # makes the control's measure match dx
        # A stiff Robin condition takes the control as its outer value, and a weak one as a flux.
        gain = max(1.0, coefficients["robin"]) if on_boundary else 1.0
        # The source leaves the uncontrolled state of size one, also where the operator is nearly singular.
        losses = coefficients["robin"] + coefficients["reaction"]
        source = coefficients["source"] * (min(1.0, losses) if losses else 1.0)

        length = fd.Constant(units.length)
        y = self._times(1 / self.state_unit, self.y - self._constant(self.offset))
        u = self._times(1 / self.control_unit, self.u)
        v = self._times(units.of_equations()[: self.components], fd.TestFunction(V))
        terms = Terms(
            y, v, lambda f: length * ufl.grad(f), length, material, lambda n: fd.Constant(coefficients[n])
        )
        self.F = family.form(terms) - inner(self._constant(np.full(self.components, source)), v) * dx
        self.F -= fd.Constant(gain * self.thickness) * inner(u, v) * self.measure
        misfit = self._times(1 / self.state_unit, self.y - self.target)
        self.J = fd.Constant(units.J / 2) * observed * inner(misfit, misfit) * dx
        self.J += fd.Constant(units.J * self.thickness * case.l2 / 2) * inner(u, u) * self.measure
        clamped = family.clamped
        self.bcs = [] if clamped is None else [fd.DirichletBC(V, self._constant(self.offset), clamped)]

    def problem(self) -> Any:
        from pde_models import ControlProblem

        limits, own = self.limits, self.state_nodes.own
        lower, upper = (b if b is None else self._state_function(b[own]) for b in limits.state)
        return ControlProblem(
            self.F,
            self.J,
            self.y,
            self.u,
            self.bcs,
            l1=self._constant(limits.l1 * self.units.J * self.thickness / self.control_unit),
            control_bounds=[
                b if b is None else self._constant(b * self.control_unit) for b in limits.control
            ],
            state_bounds=(lower, upper),
            control_measure=self.measure,
        )

    def plain_values(self, result: Any) -> tuple[np.ndarray, np.ndarray]:
        """The values that the solve has left in y and u, in plain units and the order of `Nodes`."""
        y = (self.state_nodes.gather(self.y) - self.offset) / self.state_unit
        return y.ravel(), (self.control_nodes.gather(self.u) / self.control_unit).ravel()

    def _state_function(self, plain: np.ndarray) -> Any:
        function = self.y.copy(deepcopy=True)
        function.dat.data_wo.reshape(-1)[:] = (self.offset + self.state_unit * plain).ravel()
        return function

    def _constant(self, values: np.ndarray) -> Any:
        import firedrake as fd

        return fd.Constant(values if self.components > 1 else values[0])

    def _times(self, factors: np.ndarray, value: Any) -> Any:
        constant = self._constant(factors)
        return ufl.elem_mult(constant, value) if self.components > 1 else constant * value
