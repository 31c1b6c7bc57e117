"""The language of the `systems` and `transients` suites.

A family is written once, in plain units, on the unit square. All that varies is a Constant or a Function, so
its forms are compiled once.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import dx, inner

from benchmarks.campaigns import cases
from benchmarks.campaigns.cases import BOTTOM, LEFT, PATCH, Case, target_values
from benchmarks.campaigns.limits import Rule, both_sides


class Terms(NamedTuple):
    """What a family is written in: all in plain units, whatever those of the mesh and the unknowns."""

    y: Sequence[Any]
    v: Sequence[Any]
    u: Sequence[Any]
    length: Any
    #: A reaction, a drag or a coupling; in time a diffusion, a viscosity or the square of a wave speed.
    coefficient: Any
    source: Any
    reaction: Any  # that makes a plant unstable
    start: Any
    theta: Any
    target: Any  # of the first part of the state
    targets: Sequence[Any]  # between which it turns in time
    shapes: Sequence[Any]  # of the actuators
    previous: Sequence[Any] = ()  # none if the problem is steady
    time: Any = None
    tau: Any = None

    def grad(self, f: Any) -> Any:
        return self.length * ufl.grad(f)

    def div(self, f: Any) -> Any:
        return self.length * ufl.div(f)

    def integral(self, f: Any, measure: ufl.Measure = dx) -> ufl.Form:
        return f / self.length ** dimension(measure) * measure

    def laplace(self, y: Any, v: Any) -> Any:
        return inner(self.grad(y), self.grad(v))

    def rate(self, part: int = 0) -> Any:
        return (self.y[part] - self.previous[part]) / self.tau

    def middle(self, part: int = 0) -> Any:
        return self.theta * self.y[part] + (1 - self.theta) * self.previous[part]

    def diffusion(self, v: Any) -> Any:
        return self.coefficient * self.laplace(self.middle(), v)

    def pulse(self) -> Any:
        return self.source * ufl.cos(5 * self.time) * self.shapes[1]

    def moving_target(self) -> Any:
        return ufl.cos(3 * self.time) * self.targets[0] + ufl.sin(3 * self.time) * self.targets[1]


def dimension(measure: ufl.Measure) -> int:
    return 2 if measure.integral_type() == "cell" else 1


def heated(t: Terms, by: Any) -> ufl.Form:
    (y,), (v,) = t.y, t.v
    if t.previous:
        return t.integral((t.rate() - by - t.pulse()) * v + t.diffusion(v))
    return t.integral(t.laplace(y, v) + (t.coefficient * y - by - t.source) * v)


class Limit(NamedTuple):
    """A quantity that is bounded or penalised, at each step."""

    use: str  # state_bounds, constraint, abs, or max for its excess over the upper level
    quantity: Callable[[Terms], Any] = lambda t: t.y[0]
    at: str = "CG1"  # this space's nodes (R0 for a number), its "integral", or a cellwise quantity's "jumps"
    rule: Rule = both_sides


class Family(NamedTuple):
    """Spaces are named by family and degree, after a V for vectors. The state's first part is observed."""

    equation: Callable[[Terms], ufl.Form] = lambda t: heated(t, t.u[0])
    states: tuple[str, ...] = ("CG1",)
    controls: tuple[tuple[str, ufl.Measure], ...] = (("CG1", dx),)
    clamped: tuple[int, ...] = (LEFT, BOTTOM)  # the sides where `clamped_parts` parts are zero
    clamped_parts: int = 1
    driven: int | None = None  # the side where the first part equals the first control
    free_pressure: bool = False  # whether F leaves a constant in the second part free
    limits: tuple[Limit, ...] = ()
    narrow: bool = False  # whether the cases need a width
    jumps: bool = False  # whether they need a region, across whose edge l1 and the controls' bounds jump
    again: bool = False
    cells: tuple[int, ...] = (4, 4, 6)  # this and the rest count only in time
    steps: tuple[int, ...] = (2, 3, 4, 5, 6, 8)
    unequal: tuple[bool, ...] = (False, False, True)
    thetas: tuple[float, ...] = (1.0, 0.5)
    steady: tuple[int, ...] = ()  # the numbers of the controls that do not vary
    initial: bool = False  # whether the control is added to the initial state
    running: bool = True  # whether the misfit counts at each step
    terminal: bool = False  # whether it counts at the end
    unstable: bool = False


def make_mesh(case: Case, family: Family, length: float = 1.0) -> Any:
    import firedrake as fd

    with_patch = any(measure == dx(PATCH) for _, measure in family.controls)
    return cases.make_mesh(case, np.full(2, length), fd.COMM_SELF, with_patch)


def make_space(mesh: Any, name: str) -> Any:
    import firedrake as fd

    space = fd.VectorFunctionSpace if name.startswith("V") else fd.FunctionSpace
    return space(mesh, name.removeprefix("V")[:-1], int(name[-1]))


def make_terms(
    case: Case, mesh: Any, length: float, y: Sequence[Any], v: Sequence[Any], u: Sequence[Any]
) -> Terms:
    import firedrake as fd

    x = mesh.coordinates.dat.data_ro.T / length
    target, *targets = (fd.Function(make_space(mesh, "VCG1" if y[0].ufl_shape else "CG1")) for _ in range(3))
    for function, seed in zip((target, *targets), (case.seed, case.seed, case.seed + 10**6), strict=True):
        values = function.dat.data_wo.reshape(x.shape[1], -1)
        values[:] = target_values(seed, x, values.shape[1])
    shapes = [fd.Function(make_space(mesh, "CG1")) for _ in range(3)]
    for shape, centre in zip(shapes, [(0.3, 0.7), (0.7, 0.3), (0.8, 0.8)], strict=True):
        shape.dat.data_wo[:] = np.exp(-12 * ((x.T - centre) ** 2).sum(axis=1))
    numbers = {
        "reaction": 0.0,
        "length": length,
        "theta": case.theta,
        "start": case.start,
    } | case.coefficients
    constants = {name: fd.Constant(value) for name, value in numbers.items()}
    return Terms(y, v, u, target=target, targets=targets, shapes=shapes, **constants)


def centroids(mesh: Any, length: float = 1.0) -> np.ndarray:
    """In the unit square, in the order of a DG0 space."""
    coordinates, order = mesh.coordinates, np.argsort(make_space(mesh, "DG0").cell_node_list[:, 0])
    return coordinates.dat.data_ro[coordinates.function_space().cell_node_list[order]].mean(axis=1) / length


def first_state(t: Terms) -> Any:
    """The first part of the initial state, without the control. The other parts are zero."""
    bump = t.start * t.shapes[0]
    return ufl.as_vector([bump, 0]) if t.y[0].ufl_shape else bump


def smooth_objective(t: Terms, family: Family) -> tuple[ufl.Form, ufl.Form]:
    """The misfit, and the cost of the controls for l2 = 1."""
    misfit = t.y[0] - t.target
    measures = (measure for _, measure in family.controls)
    costs = [t.integral(inner(u, u) / 2, measure) for u, measure in zip(t.u, measures, strict=True)]
    return t.integral(inner(misfit, misfit) / 2), sum(costs[1:], costs[0])
