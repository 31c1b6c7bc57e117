"""Random systems, several controls, constraints and nonsmooth terms: `draw` turns a seed into plain numbers.

A family is written once, in plain units. All that varies is a Constant or a Function, so its forms are
compiled once. Firedrake starts MPI, so it is imported only where it is used.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import dot, ds, dx, inner

from benchmarks.random_controls import decades, pick, target_values
from benchmarks.table import Row

LEFT, RIGHT, BOTTOM, TOP = 1, 2, 3, 4


@dataclass(frozen=True)
class Case:
    """A problem on the unit square. Shares are of what the optimum would be without the limits."""

    seed: int
    family: str
    cells: int
    hierarchy: bool
    coefficient: float  # a reaction, a drag or a coupling
    source: float
    l2: float
    l1: float  # as a share of the least weight that makes the controls zero
    bound: float | None  # as a share of the peak of each control
    share: float  # of the way that a constrained or penalised quantity would go
    weight: float  # of a piecewise-linear term, as a share of one that balances the objective

    def described(self) -> Row:
        numbers = {name: getattr(self, name) for name in ("source", "l1", "bound")}
        words = [f"{self.cells} cells"] + ["hierarchy"] * self.hierarchy
        words += [f"{name} {value:.2g}" for name, value in numbers.items() if value]
        return {"family": self.family, "l2": self.l2, "problem": ", ".join(words)}


class Units(NamedTuple):
    """What the plain value 1 becomes, for each part of the state, each equation and each control."""

    states: Sequence[float]
    equations: Sequence[float]
    controls: Sequence[float]
    J: float
    length: float
    quantity: float  # that is constrained or penalised

    def __str__(self) -> str:
        spelled = ("/".join(f"{unit:.0e}" for unit in np.atleast_1d(units)) for units in self)
        return "y {} F {} u {} J {} x {} e {}".format(*spelled)


class Terms(NamedTuple):
    """What a family is written in: all in plain units, whatever those of the mesh and the unknowns."""

    y: Sequence[Any]
    v: Sequence[Any]
    u: Sequence[Any]
    length: Any
    coefficient: Any
    source: Any
    target: Any  # of the first part of the state
    shapes: Sequence[Any]  # of the actuators

    def grad(self, f: Any) -> Any:
        return self.length * ufl.grad(f)

    def div(self, f: Any) -> Any:
        return self.length * ufl.div(f)

    def integral(self, f: Any, measure: ufl.Measure = dx) -> ufl.Form:
        return f / self.length ** dimension(measure) * measure

    def diffusion(self, part: int = 0) -> Any:
        return inner(self.grad(self.y[part]), self.grad(self.v[part]))


def dimension(measure: ufl.Measure) -> int:
    return 2 if measure.integral_type() == "cell" else 1


def stokes(t: Terms) -> ufl.Form:
    (w, p), (v, q) = t.y, t.v
    force = t.u[0] + t.source * ufl.as_vector([t.shapes[0], 0]) - t.coefficient * w
    return t.integral(t.diffusion() - p * t.div(v) - q * t.div(w) - dot(force, v))


def darcy(t: Terms) -> ufl.Form:
    (p, flux), (q, v) = t.y, t.v
    return t.integral(t.coefficient * dot(flux, v) - p * t.div(v) + (t.u[0] + t.source - t.div(flux)) * q)


def coupled(t: Terms) -> ufl.Form:
    (a, b), (v, w) = t.y, t.v
    return t.integral(
        t.diffusion(0) + t.diffusion(1) - (9 * b + t.source) * v + (t.coefficient * a - t.u[0]) * w
    )


def floating(t: Terms) -> ufl.Form:
    (y, multiplier), (v, w) = t.y, t.v
    return t.integral(t.diffusion() + (multiplier - t.u[0] - t.source * t.shapes[0]) * v + y * w)


def heated(t: Terms, by: Any) -> ufl.Form:
    return t.integral(t.diffusion() + (t.coefficient * t.y[0] - by - t.source) * t.v[0])


def several(t: Terms) -> ufl.Form:
    return heated(t, t.u[0]) - t.integral(t.u[1] * t.v[0], ds(TOP))


def actuated(t: Terms) -> ufl.Form:
    return heated(t, 10 * sum(u * shape for u, shape in zip(t.u, t.shapes, strict=True)))


class Family(NamedTuple):
    """Spaces are named by family and degree, after a V for vectors. The state's first part is observed."""

    equation: Callable[[Terms], ufl.Form] = lambda t: heated(t, t.u[0])
    states: tuple[str, ...] = ("CG1",)
    controls: tuple[tuple[str, ufl.Measure], ...] = (("CG1", dx),)
    clamped: tuple[int, ...] = (LEFT, BOTTOM)  # the sides where the first part is zero
    driven: int | None = None  # the side where it equals the control
    #: What is done with `quantity`, which lies in `space`: mean, bounds, variation, misfit or soft.
    use: str | None = None
    quantity: Callable[[Terms], Any] = lambda t: t.y[0]
    space: str = "CG1"


_FLOW = stokes, ("VCG2", "CG1"), (("VCG1", dx),)
_CELLWISE = (("DG0", dx),)
FAMILIES = {
    "stokes-closed": Family(*_FLOW, clamped=(LEFT, RIGHT, BOTTOM, TOP)),
    "stokes-open": Family(*_FLOW, clamped=(LEFT, BOTTOM, TOP)),
    "darcy": Family(darcy, ("DG0", "RT1"), _CELLWISE, clamped=()),
    "coupled": Family(coupled, ("CG1", "CG1")),
    "multiplier": Family(floating, ("CG1", "R0"), clamped=()),
    "several": Family(several, controls=(*_CELLWISE, ("CG1", ds(TOP)))),
    "actuators": Family(actuated, controls=(("R0", dx),) * 3),
    "dirichlet": Family(lambda t: heated(t, 0), controls=(("CG1", ds(TOP)),), clamped=(BOTTOM,), driven=TOP),
    "budget": Family(use="mean", quantity=lambda t: t.u[0]),
    "mean": Family(use="mean"),
    "gradient": Family(use="bounds", quantity=lambda t: t.grad(t.y[0])[0], space="DG0"),
    "joint": Family(use="bounds", quantity=lambda t: t.y[0] + t.u[0] / 20),
    "variation": Family(controls=_CELLWISE, use="variation", quantity=lambda t: t.u[0], space="DG0"),
    "misfit": Family(use="misfit", quantity=lambda t: t.y[0] - t.target),
    "soft": Family(use="soft"),
}


def draw(seed: int) -> Case:
    """The problem of a seed. The families take turns."""
    rng = np.random.default_rng([seed, 0])
    name = list(FAMILIES)[seed % len(FAMILIES)]
    return Case(
        seed,
        name,
        cells=pick(rng, [4, 6, 8]),
        hierarchy=pick(rng, [False, True]),
        coefficient=decades(rng, -1, 1),
        source=pick(rng, [0.0, rng.uniform(-1, 1)]),
        l2=decades(rng, -6, -1),
        l1=pick(rng, [0.0, decades(rng, -3, -1), rng.uniform(0.1, 0.6)]),
        bound=pick(rng, [None, rng.uniform(0.3, 0.9)]),
        share=rng.uniform(0.2, 0.8),
        weight=decades(rng, -2, -0.3),
    )


def draw_units(seed: int, plain: bool = False) -> Units:
    family = FAMILIES[draw(seed).family]
    return random_units(np.random.default_rng([seed, 1]), len(family.states), len(family.controls), plain)


def random_units(rng: np.random.Generator, states: int, controls: int, plain: bool) -> Units:
    """Each is plain a third of the time, so that failures point at their cause."""

    def unit(reach: float) -> float:
        return 1.0 if plain else pick(rng, [1.0, decades(rng, -reach, reach), decades(rng, -reach, reach)])

    y, F, u = ([unit(6) for _ in range(count)] for count in (states, states, controls))
    return Units(y, F, u, unit(10), unit(4), unit(6))


def make_mesh(case: Case, length: float = 1.0) -> Any:
    import firedrake as fd

    cells = case.cells // (1 + case.hierarchy)
    mesh = fd.SquareMesh(cells, cells, length, comm=fd.COMM_SELF)
    return fd.MeshHierarchy(mesh, 1)[-1] if case.hierarchy else mesh


def make_space(mesh: Any, name: str) -> Any:
    import firedrake as fd

    space = fd.VectorFunctionSpace if name.startswith("V") else fd.FunctionSpace
    return space(mesh, name.removeprefix("V")[:-1], int(name[-1]))


def make_terms(
    case: Case, mesh: Any, length: float, y: Sequence[Any], v: Sequence[Any], u: Sequence[Any]
) -> Terms:
    import firedrake as fd

    x = mesh.coordinates.dat.data_ro.T / length
    target = fd.Function(make_space(mesh, "VCG1" if y[0].ufl_shape else "CG1"))
    values = target.dat.data_wo.reshape(x.shape[1], -1)
    values[:] = target_values(case.seed, x, values.shape[1])
    shapes = [fd.Function(make_space(mesh, "CG1")) for _ in range(3)]
    for shape, centre in zip(shapes, [(0.3, 0.7), (0.7, 0.3), (0.8, 0.8)], strict=True):
        shape.dat.data_wo[:] = np.exp(-12 * ((x.T - centre) ** 2).sum(axis=1))
    length, coefficient, source = map(fd.Constant, (length, case.coefficient, case.source))
    return Terms(y, v, u, length, coefficient, source, target, shapes)


def smooth_objective(t: Terms, controls: Sequence[tuple[str, ufl.Measure]]) -> tuple[ufl.Form, ufl.Form]:
    """The misfit, and the cost of the controls for l2 = 1."""
    misfit = t.y[0] - t.target
    measures = (measure for _, measure in controls)
    costs = [t.integral(inner(u, u) / 2, measure) for u, measure in zip(t.u, measures, strict=True)]
    return t.integral(inner(misfit, misfit) / 2), sum(costs[1:], costs[0])
