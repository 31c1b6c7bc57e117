"""Random control problems: `draw` turns a seed into plain numbers, and `Posed` states them in any units.

All that varies is a Constant or a Function, so forms are compiled once for each operator and layout.
Firedrake starts MPI, so it is imported only where a problem is posed.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import ds, dx, inner

Random = np.random.Generator
Numbers = dict[str, Any]
PATCH, TOP, LEFT = 7, 4, 1  # markers: of the cells where a subdomain control acts, and of two sides


class Layout(NamedTuple):
    degree: int  # of the state
    control: str  # CG1 or DG0
    acts: str  # domain, patch, boundary or top


@dataclass(frozen=True)
class Case:
    """A problem in plain units, on [0, 1] × [0, 1 / slenderness]. The seed gives its target and regions."""

    seed: int
    family: str
    coefficients: Numbers = field(default_factory=dict)  # those that differ from DEFAULTS
    layout: Layout = Layout(1, "CG1", "domain")
    cells: int = 16  # a side, a multiple of 4; a strip has twice as many along it, and 4 across
    hierarchy: bool = False
    observed: str = "all"  # a key of REGIONS
    l2: float = 1e-4
    l1: float = 0.0  # as a share of the least weight that makes the control zero
    control_bound: float | None = None  # as a quantile of the free control; above 1, a multiple of its peak
    one_sided: bool = False  # the control has only an upper bound
    state_bound: float | None = None  # as a share of the way that the state would go without it

    def coefficient(self, name: str) -> Any:
        return (DEFAULTS | self.coefficients)[name]


@dataclass(frozen=True)
class Units:
    """What the plain value 1 becomes. Pairs are for the components; a scalar field takes the first."""

    F: float = 1.0
    J: float = 1.0
    length: float = 1.0
    state: tuple[float, float] = (1.0, 1.0)
    control: tuple[float, float] = (1.0, 1.0)
    offset: float = 0.0  # of the state, in plain units
    symmetric: bool = False  # an equation has the inverse of its field's unit, rather than that unit

    def __str__(self) -> str:
        pairs = ("/".join(f"{unit:.0e}" for unit in pair) for pair in (self.state, self.control))
        factors = f"F {self.F:.0e} J {self.J:.0e} x {self.length:.0e}"
        return "{} y {} u {} + {:.0e}".format(factors, *pairs, self.offset)


PLAIN = Units()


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


def decades(rng: Random, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def pick(rng: Random, choices: Any) -> Any:
    return choices[rng.integers(len(choices))]


def direction(rng: Random) -> np.ndarray:
    angle = rng.uniform(0, 2 * np.pi)
    return np.array([np.cos(angle), np.sin(angle)])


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


class Family(NamedTuple):
    operator: Callable[[Terms], ufl.Form]
    coefficients: Callable[[Random], Numbers]
    layouts: tuple[Layout, ...]
    clamped: str | int | None = None  # where the Dirichlet condition holds
    components: int = 1


WHOLE = Layout(1, "CG1", "domain"), Layout(2, "DG0", "domain")
INSIDE = *WHOLE, Layout(1, "DG0", "patch"), Layout(2, "CG1", "patch")
ANYWHERE = *INSIDE, Layout(1, "CG1", "boundary"), Layout(2, "CG1", "boundary")
LOADS = Layout(1, "CG1", "domain"), Layout(2, "CG1", "top")
FAMILIES = {
    "laplace": Family(transport, lambda rng: {}, INSIDE, "on_boundary"),
    "reaction": Family(transport, lambda rng: {"reaction": decades(rng, -3, 2)}, ANYWHERE),
    "robin": Family(transport, lambda rng: {"robin": decades(rng, -6, 9)}, ANYWHERE),
    "nitsche": Family(nitsche, draw_nitsche, WHOLE),
    "contrast": Family(
        transport,
        lambda rng: {
            "contrast": decades(rng, 1, 9),
            "inclusions": pick(rng, ["discs", "layers", "checkers"]),
        },
        INSIDE,
        "on_boundary",
    ),
    "convection": Family(
        transport, lambda rng: {"wind": decades(rng, 0, 2) * direction(rng)}, INSIDE, "on_boundary"
    ),
    "anisotropy": Family(transport, draw_anisotropy, INSIDE, "on_boundary"),
    "time-step": Family(
        transport, lambda rng: {"diffusion": decades(rng, -8, -2) * np.eye(2), "reaction": 1.0}, INSIDE
    ),
    "elasticity": Family(elasticity, lambda rng: {"lambda": decades(rng, -1, 1)}, LOADS, LEFT, 2),
    "incompressible": Family(elasticity, lambda rng: {"lambda": decades(rng, 2, 6)}, LOADS, LEFT, 2),
    "slender": Family(elasticity, lambda rng: strip(decades(rng, 1, 2)), LOADS, LEFT, 2),
    "two-fields": Family(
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
    """The units of a seed. Each is plain a third of the time, so that failures point at their cause."""
    rng = np.random.default_rng([seed, 1])

    def unit(reach: float) -> float:
        return pick(rng, [1.0, decades(rng, -reach, reach), decades(rng, -reach, reach)])

    offset = pick(rng, [0.0, 0.0, decades(rng, 0, 5), -decades(rng, 0, 5)])
    fields = (unit(8), unit(8)), (unit(8), unit(8))
    return Units(unit(12), unit(12), unit(6), *fields, offset, pick(rng, [False, True]))


class Nodes:
    """The nodes of a space in an order that depends on neither the units nor the ranks."""

    def __init__(self, space: Any, extent: np.ndarray, cells: int):
        import firedrake as fd

        mesh, element = space.mesh(), space.ufl_element()
        vectors = fd.VectorFunctionSpace(mesh, element.family(), element.degree())
        points = fd.Function(vectors).interpolate(ufl.SpatialCoordinate(mesh)).dat.data_ro
        lattice = 12 * cells  # holds all vertices, midpoints and centroids
        #: This rank's nodes, by coordinate, in the unit square.
        self.x = np.rint(points / extent * lattice).T / lattice
        self.comm = mesh.comm
        parts = self.comm.allgather(self.x)
        #: The global numbers of the nodes, in order.
        self.order = np.lexsort(np.hstack(parts))
        first = sum(part.shape[1] for part in parts[: self.comm.rank])
        self.own = np.argsort(self.order)[first : first + self.x.shape[1]]

    def gather(self, function: Any) -> np.ndarray:
        """All values, by node and component, on every rank."""
        return np.concatenate(self.comm.allgather(function.dat.data_ro))[self.order].reshape(
            len(self.order), -1
        )


def make_mesh(case: Case, extent: np.ndarray, comm: Any) -> Any:
    import firedrake as fd

    slender = case.coefficient("slenderness") > 1
    cells = np.array([2 * case.cells, 4] if slender else [case.cells, case.cells])
    levels = 0 if not case.hierarchy else 1 + (case.cells >= 16) + (case.cells >= 64)
    mesh = fd.RectangleMesh(*(cells // 2**levels).tolist(), *extent.tolist(), comm=comm)
    if case.layout.acts == "patch":
        patch = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
        x, y = Nodes(patch.function_space(), extent, case.cells).x
        patch.dat.data_wo[:] = (0.21 < x) & (x < 0.79) & (y < 0.72)
        mesh = fd.RelabeledMesh(mesh, [patch], [PATCH])
    return fd.MeshHierarchy(mesh, levels)[-1] if levels else mesh


def target_values(seed: int, x: np.ndarray, components: int) -> np.ndarray:
    """A few waves of size one, sometimes with a step, by node and component."""
    rng = np.random.default_rng([seed, 2])
    columns = []
    for _ in range(components):
        waves = np.sin(rng.uniform(-8, 8, (3, 2)) @ x + rng.uniform(0, 2 * np.pi, (3, 1)))
        step = pick(rng, [0, 0, 1]) * (direction(rng) @ (x - 0.47) > 0)
        columns.append(rng.uniform(0.2, 0.7, 3) @ waves + step)
    return np.column_stack(columns)


class Posed:
    """The forms of a case in the given units, on a new mesh of the communicator. Collective."""

    def __init__(self, case: Case, units: Units = PLAIN, comm: Any = None):
        import firedrake as fd

        family, (degree, control, acts) = FAMILIES[case.family], case.layout
        self.case, self.units, self.components = case, units, family.components
        extent = units.length * np.array([1, 1 / case.coefficient("slenderness")])
        mesh = make_mesh(case, extent, fd.COMM_WORLD if comm is None else comm)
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
        inclusions = REGIONS[case.coefficient("inclusions")](*cells.x)
        material.dat.data_wo[:] = np.where(inclusions, case.coefficient("contrast"), 1)
        observed.dat.data_wo[:] = REGIONS[case.observed](*cells.x)

        self.measure = {"domain": dx, "patch": dx(PATCH), "boundary": ds, "top": ds(TOP)}[acts]
        on_boundary = self.measure.integral_type() != "cell"
        self.thickness = units.length if on_boundary else 1.0  # makes the control's measure match dx
        # A stiff Robin condition takes the control as its outer value, and a weak one as a flux.
        gain = max(1.0, case.coefficient("robin")) if on_boundary else 1.0
        # The source leaves the uncontrolled state of size one, also where the operator is nearly singular.
        losses = case.coefficient("robin") + case.coefficient("reaction")
        source = case.coefficient("source") * (min(1.0, losses) if losses else 1.0)

        length = fd.Constant(units.length)
        y = self._times(1 / self.state_unit, self.y - self._constant(self.offset))
        u = self._times(1 / self.control_unit, self.u)
        v = self._times(units.F * self.state_unit ** (-1 if units.symmetric else 1), fd.TestFunction(V))
        terms = Terms(
            y, v, lambda f: length * ufl.grad(f), length, material, lambda n: fd.Constant(case.coefficient(n))
        )
        self.F = family.operator(terms) - inner(self._constant(np.full(self.components, source)), v) * dx
        self.F -= fd.Constant(gain * self.thickness) * inner(u, v) * self.measure
        misfit = self._times(1 / self.state_unit, self.y - self.target)
        self.J = fd.Constant(units.J / 2) * observed * inner(misfit, misfit) * dx
        self.J += fd.Constant(units.J * self.thickness * case.l2 / 2) * inner(u, u) * self.measure
        clamped = family.clamped
        self.bcs = [] if clamped is None else [fd.DirichletBC(V, self._constant(self.offset), clamped)]

    def keywords(self, limits: Limits) -> Numbers:
        """The keywords of a ControlProblem, in these units."""
        own = self.state_nodes.own
        return {
            "l1": self._constant(limits.l1 * self.units.J * self.thickness / self.control_unit),
            "control_bounds": [
                b if b is None else self._constant(b * self.control_unit) for b in limits.control
            ],
            "state_bounds": [b if b is None else self._state_function(b[own]) for b in limits.state],
            "control_measure": self.measure,
        }

    def plain_values(self) -> tuple[np.ndarray, np.ndarray]:
        """The values of y and u in plain units, in the order of `Nodes`."""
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
