"""Random control problems in time: `draw` turns a seed into plain numbers.

As in `system_cases`, a family is written once in plain units, where time runs from 0 to 1, and all that
varies is a Constant or a Function.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import dot, ds, dx, inner

from benchmarks import system_cases
from benchmarks.random_controls import decades, pick, target_values
from benchmarks.system_cases import BOTTOM, LEFT, RIGHT, TOP, Terms
from benchmarks.table import Row


@dataclass(frozen=True)
class Case(system_cases.Case):
    """Its `coefficient` is a diffusion, a viscosity or the square of a wave speed."""

    times: tuple[float, ...]
    theta: float  # 1 for backward Euler, ½ for Crank–Nicolson
    start: float  # the height of the initial state
    listed: bool  # whether the target is given as a list, or else as an expression in time

    def described(self) -> Row:
        row, lengths = super().described(), np.diff(self.times)
        steps = f"{lengths.size} {'unequal ' * bool(np.ptp(lengths) > 1e-12)}steps"
        scheme = f"{steps}, theta {self.theta:g}, diffusion {self.coefficient:.2g}"
        return row | {"problem": f"{scheme}, {row['problem']}"}


class Units(NamedTuple):
    """Those of a steady problem, and more. An origin is what the plain value 0 becomes, in its own unit."""

    steady: system_cases.Units
    time: float
    time_origin: float
    state_origin: float  # of a scalar first part
    times_step: bool  # whether F is multiplied by the length of the step

    def __str__(self) -> str:
        origins = f"t {self.time:.0e} from {self.time_origin:.3g}, y from {self.state_origin:.3g}"
        return f"{self.steady} {origins}{', F by step' * self.times_step}"


class Step(NamedTuple):
    """What one step is written in, all in plain units."""

    t: Terms
    previous: Sequence[Any]
    time: Any
    tau: Any
    theta: Any

    def rate(self, part: int = 0) -> Any:
        return (self.t.y[part] - self.previous[part]) / self.tau

    def middle(self, part: int = 0) -> Any:
        return self.theta * self.t.y[part] + (1 - self.theta) * self.previous[part]

    def diffusion(self, v: Any) -> Any:
        return self.t.coefficient * inner(self.t.grad(self.middle()), self.t.grad(v))

    def source(self) -> Any:
        return self.t.source * ufl.cos(5 * self.time) * self.t.shapes[1]


def heated(s: Step, by: Any) -> ufl.Form:
    (v,) = s.t.v
    return s.t.integral((s.rate() - by - s.source()) * v + s.diffusion(v))


def blown(s: Step) -> ufl.Form:
    wind = ufl.as_vector([ufl.cos(4 * s.time), ufl.sin(4 * s.time) * (1 + s.t.shapes[0])])
    return heated(s, s.t.u[0] - dot(wind, s.t.grad(s.middle())))


def wave(s: Step) -> ufl.Form:
    v, w = s.t.v
    return s.t.integral(
        (s.rate(0) - s.middle(1)) * v + (s.rate(1) - s.t.u[0] - s.source()) * w + s.diffusion(w)
    )


def stokes(s: Step) -> ufl.Form:
    t = s.t
    (w, p), (v, q), force = t.y, t.v, t.u[0] + ufl.as_vector([s.source(), 0])
    return t.integral(dot(s.rate() - force, v) + s.diffusion(v) - p * t.div(v) - q * t.div(w))


def through_top(s: Step, by: Any) -> ufl.Form:
    return heated(s, by) - s.t.integral(s.t.u[-1] * s.t.v[0], ds(TOP))


def actuated(s: Step) -> ufl.Form:
    return heated(s, 10 * sum(u * shape for u, shape in zip(s.t.u, s.t.shapes, strict=True)))


class Family(NamedTuple):
    """Spaces are named as in `system_cases`. The state's first part is observed."""

    equation: Callable[[Step], ufl.Form] = lambda s: heated(s, s.t.u[0])
    states: tuple[str, ...] = ("CG1",)
    controls: tuple[tuple[str, ufl.Measure], ...] = (("CG1", dx),)
    clamped: tuple[int, ...] = (LEFT, BOTTOM)  # the sides where `clamped_parts` parts are zero
    clamped_parts: int = 1
    driven: int | None = None  # the side where the first part equals the control
    steady: tuple[int, ...] = ()  # the numbers of the controls that do not vary in time
    initial: bool = False  # whether the control is added to the initial state
    running: bool = True  # whether the misfit counts at each step
    terminal: bool = False  # whether it counts at the end
    #: What is bounded at each step: the "state" at the nodes, its "mean", or the control's, a "budget".
    bounded: str | None = None
    thetas: tuple[float, ...] = (1.0, 0.5)
    unequal: tuple[bool, ...] = (False, False, True)
    steps: tuple[int, ...] = (2, 3, 4, 5, 6, 8)  # the oracle is dense in the controls of all steps
    cells: tuple[int, ...] = (4, 4, 6)


_MANY = 1, 5, 8, 16, 24, 32
_ON_TOP = (("CG1", ds(TOP)),)
_FLOW = Family(stokes, ("VCG2", "CG1"), (("VCG1", dx),), steps=(2, 3, 4, 6), cells=(4,))
FAMILIES = {
    "euler": Family(thetas=(1.0,), unequal=(False,)),
    "crank-nicolson": Family(thetas=(0.5,), unequal=(False,)),
    "unequal": Family(unequal=(True,), terminal=True),
    "wind": Family(blown),
    "wave": Family(wave, ("CG1", "CG1"), clamped_parts=2, terminal=True),
    "stokes-closed": _FLOW._replace(clamped=(LEFT, RIGHT, BOTTOM, TOP)),
    "stokes-open": _FLOW._replace(clamped=(LEFT, BOTTOM, TOP)),
    "neumann": Family(lambda s: through_top(s, 0), controls=_ON_TOP, steps=_MANY),
    "dirichlet": Family(lambda s: heated(s, 0), controls=_ON_TOP, clamped=(BOTTOM,), driven=TOP, steps=_MANY),
    "actuators": Family(actuated, controls=(("R0", dx),) * 3, steps=_MANY),
    "steady": Family(steady=(0,), steps=_MANY),
    "partly-steady": Family(
        lambda s: through_top(s, s.t.u[0]), controls=(("CG1", dx), *_ON_TOP), steady=(0,), steps=_MANY[:4]
    ),
    "initial": Family(
        lambda s: heated(s, 0), steady=(0,), initial=True, running=False, terminal=True, steps=_MANY
    ),
    "state-bound": Family(bounded="state", cells=(4,)),
    "mean": Family(bounded="mean"),
    "budget": Family(bounded="budget"),
}


def draw(seed: int) -> Case:
    """The problem of a seed. The families take turns."""
    rng, name = np.random.default_rng([seed, 3]), list(FAMILIES)[seed % len(FAMILIES)]
    family = FAMILIES[name]
    cells, diffusion = pick(rng, family.cells), decades(rng, -2, 0.3)
    base = replace(system_cases.draw(seed), family=name, cells=cells, coefficient=diffusion)
    ends = np.cumsum(10 ** rng.uniform(0, 1.5 * pick(rng, family.unequal), pick(rng, family.steps)))
    return Case(
        **asdict(base),
        times=(0.0, *(ends / ends[-1]).tolist()),
        theta=pick(rng, family.thetas),
        start=pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        listed=pick(rng, [False, True]),
    )


def draw_units(seed: int, plain: bool = False) -> Units:
    """The units of a seed. Each is plain a third of the time, so that failures point at their cause."""
    rng, family = np.random.default_rng([seed, 4]), FAMILIES[draw(seed).family]
    steady = system_cases.random_units(rng, len(family.states), len(family.controls), plain)
    if plain:
        return Units(steady, 1.0, 0.0, 0.0, False)
    time = pick(rng, [1.0, decades(rng, -9, 9), decades(rng, -9, 9)])
    # From a later origin, the round-off in the times would pose a problem that the judge can tell apart.
    time_origin = pick(rng, [0.0, -decades(rng, -1, 1), decades(rng, 0, 5)])
    state_origin = 0.0 if family.states[0].startswith("V") else pick(rng, [0.0, 293.0, decades(rng, 0, 3)])
    return Units(steady, time, time_origin, state_origin, pick(rng, [False, True]))


def moving_target(case: Case, t: Terms, length: float, time: Any) -> Any:
    """An expression in the plain time, which turns from the values that `t.target` has now to others."""
    first, second = t.target.copy(deepcopy=True), t.target.copy(deepcopy=True)
    x = first.function_space().mesh().coordinates.dat.data_ro.T / length
    values = second.dat.data_wo.reshape(x.shape[1], -1)
    values[:] = target_values(case.seed + 10**6, x, values.shape[1])
    return ufl.cos(3 * time) * first + ufl.sin(3 * time) * second


def first_state(case: Case, t: Terms) -> Any:
    """The first part of the initial state, without the control. The other parts are zero."""
    import firedrake as fd

    bump = fd.Constant(case.start) * t.shapes[0]
    return ufl.as_vector([bump, 0]) if t.y[0].ufl_shape else bump


def bounded_integral(family: Family, t: Terms) -> ufl.Form:
    return t.integral(t.u[0] if family.bounded == "budget" else t.y[0])
