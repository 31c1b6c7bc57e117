"""The families of the `systems` and `transients` suites, and the problem of each seed."""

from dataclasses import dataclass, replace

import numpy as np
import ufl
from ufl import dot, ds, dx

from benchmarks.campaigns.cases import BOTTOM, LEFT, RIGHT, TOP, Case, Units, decades, pick, unit
from benchmarks.campaigns.limits import one_side, penalty
from benchmarks.campaigns.systems import Family, Limit, Terms, heated

ROUNDS = 7  # the problems of each family in a campaign


def stokes(t: Terms) -> ufl.Form:
    (w, p), (v, q) = t.y, t.v
    if t.previous:
        momentum = dot(t.rate() - t.u[0] - ufl.as_vector([t.pulse(), 0]), v) + t.diffusion(v)
    else:
        force = t.u[0] + t.source * ufl.as_vector([t.shapes[0], 0]) - t.coefficient * w
        momentum = t.laplace(w, v) - dot(force, v)
    return t.integral(momentum - p * t.div(v) - q * t.div(w))


def darcy(t: Terms) -> ufl.Form:
    (p, flux), (q, v) = t.y, t.v
    return t.integral(t.coefficient * dot(flux, v) - p * t.div(v) + (t.u[0] + t.source - t.div(flux)) * q)


def coupled(t: Terms) -> ufl.Form:
    (a, b), (v, w) = t.y, t.v
    reactions = (t.coefficient * a - t.u[0]) * w - (9 * b + t.source) * v
    return t.integral(t.laplace(a, v) + t.laplace(b, w) + reactions)


def floating(t: Terms) -> ufl.Form:
    (y, multiplier), (v, w) = t.y, t.v
    return t.integral(t.laplace(y, v) + (multiplier - t.u[0] - t.source * t.shapes[0]) * v + y * w)


def through_top(t: Terms, by: ufl.core.expr.Expr) -> ufl.Form:
    return heated(t, by) - t.integral(t.u[-1] * t.v[0], ds(TOP))


def actuators(t: Terms) -> ufl.core.expr.Expr:
    return 10 * sum(u * shape for u, shape in zip(t.u, t.shapes, strict=True))


def blown(t: Terms) -> ufl.Form:
    wind = ufl.as_vector([ufl.cos(4 * t.time), ufl.sin(4 * t.time) * (1 + t.shapes[0])])
    return heated(t, t.u[0] - dot(wind, t.grad(t.middle())))


def wave(t: Terms) -> ufl.Form:
    v, w = t.v
    return t.integral((t.rate(0) - t.middle(1)) * v + (t.rate(1) - t.u[0] - t.pulse()) * w + t.diffusion(w))


_MANY = 1, 5, 8, 16, 24, 32
_INSIDE, _CELLWISE, _ON_TOP = ("CG1", dx), ("DG0", dx), ("CG1", ds(TOP))
_FLOW = Family(stokes, ("VCG2", "CG1"), (("VCG1", dx),), steps=(2, 3, 4, 6), cells=(4,))
_FLOWS = {
    "stokes-closed": _FLOW._replace(clamped=(LEFT, RIGHT, BOTTOM, TOP), free_pressure=True),
    "stokes-open": _FLOW._replace(clamped=(LEFT, BOTTOM, TOP)),
}
_ACTUATORS = Family(lambda t: heated(t, actuators(t)), controls=(("R0", dx),) * 3, steps=_MANY)
_DIRICHLET = Family(lambda t: heated(t, 0), controls=(_ON_TOP,), clamped=(BOTTOM,), driven=TOP, steps=_MANY)
_MEAN, _BUDGET = Limit("constraint", at="integral"), Limit("constraint", lambda t: t.u[0], "integral")
_GRADIENT = Limit("constraint", lambda t: t.grad(t.y[0])[0], "DG0")
_JOINT = Limit("constraint", lambda t: t.y[0] + t.u[0] / 20)
_VARIATION = Limit("abs", lambda t: t.u[0], "jumps", penalty)
_MISFIT, _SOFT = Limit("abs", lambda t: t.y[0] - t.target, rule=penalty), Limit("max", rule=penalty)
_STATE = Limit("state_bounds")

_STEADY = _FLOWS | {
    "darcy": Family(darcy, ("DG0", "RT1"), (_CELLWISE,), clamped=()),
    "coupled": Family(coupled, ("CG1", "CG1")),
    "multiplier": Family(floating, ("CG1", "R0"), clamped=()),
    "several": Family(lambda t: through_top(t, t.u[0]), controls=(_CELLWISE, _ON_TOP)),
    "actuators": _ACTUATORS,
    "dirichlet": _DIRICHLET,
    "budget": Family(limits=(_BUDGET._replace(rule=one_side),)),
    "mean": Family(limits=(_MEAN._replace(rule=one_side),)),
    "gradient": Family(limits=(_GRADIENT,)),
    "joint": Family(limits=(_JOINT,)),
    "variation": Family(controls=(_CELLWISE,), limits=(_VARIATION,)),
    "misfit": Family(limits=(_MISFIT,)),
    "soft": Family(limits=(_SOFT,)),
}
_IN_TIME = {
    "euler": Family(thetas=(1.0,), unequal=(False,)),
    "crank-nicolson": Family(thetas=(0.5,), unequal=(False,)),
    "unequal": Family(unequal=(True,), terminal=True),
    "wind": Family(blown),
    "wave": Family(wave, ("CG1", "CG1"), clamped_parts=2, terminal=True),
    **_FLOWS,
    "neumann": Family(lambda t: through_top(t, 0), controls=(_ON_TOP,), steps=_MANY),
    "dirichlet": _DIRICHLET,
    "actuators": _ACTUATORS,
    "steady": Family(steady=(0,), steps=_MANY),
    "partly-steady": Family(
        lambda t: through_top(t, t.u[0]), controls=(_INSIDE, _ON_TOP), steady=(0,), steps=_MANY[:4]
    ),
    "initial": Family(
        lambda t: heated(t, 0), steady=(0,), initial=True, running=False, terminal=True, steps=_MANY
    ),
    "state-bound": Family(limits=(_STATE,), cells=(4,)),
    "mean": Family(limits=(_MEAN,)),
    "budget": Family(limits=(_BUDGET,)),
}


@dataclass(frozen=True)
class Catalogue:
    in_time: bool
    families: dict[str, Family]  # which take turns

    @property
    def seeds(self) -> list[int]:
        return list(range(ROUNDS * len(self.families)))

    def draw(self, seed: int) -> Case:
        rng, name = np.random.default_rng([seed, 0]), list(self.families)[seed % len(self.families)]
        case = Case(
            seed,
            name,
            cells=pick(rng, [4, 6, 8]),
            hierarchy=pick(rng, [False, True]),
            coefficients={"coefficient": decades(rng, -1, 1), "source": pick(rng, [0.0, rng.uniform(-1, 1)])},
            l2=decades(rng, -6, -1),
            l1=pick(rng, [0.0, decades(rng, -3, -1), rng.uniform(0.1, 0.6)]),
            control_bound=pick(rng, [None, rng.uniform(0.3, 0.9)]),
            share=rng.uniform(0.2, 0.8),
            weight=decades(rng, -2, -0.3),
        )
        return with_times(case, self.families[name]) if self.in_time else case

    def draw_units(self, seed: int) -> Units:
        rng, family = np.random.default_rng([seed, 4 if self.in_time else 1]), family_of(self.draw(seed))
        counts = len(family.states), len(family.states), len(family.controls)
        state, equations, control = (tuple(unit(rng, 6) for _ in range(count)) for count in counts)
        units = Units(1.0, unit(rng, 10), unit(rng, 4), state, control, equations, quantity=unit(rng, 6))
        if not self.in_time:
            return units
        time = unit(rng, 9)
        # From a later origin, the round-off in the times would pose a problem that the judge can tell apart.
        time_offset = pick(rng, [0.0, -decades(rng, -1, 1), decades(rng, 0, 5)])
        offset = 0.0 if family.states[0].startswith("V") else pick(rng, [0.0, 293.0, decades(rng, 0, 3)])
        return replace(
            units, time=time, time_offset=time_offset, offset=offset, by_step=pick(rng, [False, True])
        )


def with_times(case: Case, family: Family) -> Case:
    rng = np.random.default_rng([case.seed, 3])
    cells, diffusion = pick(rng, family.cells), decades(rng, -2, 0.3)
    ends = np.cumsum(10 ** rng.uniform(0, 1.5 * pick(rng, family.unequal), pick(rng, family.steps)))
    return replace(
        case,
        cells=cells,
        coefficients=case.coefficients | {"coefficient": diffusion},
        times=(0.0, *(ends / ends[-1]).tolist()),
        theta=pick(rng, family.thetas),
        start=pick(rng, [0.0, rng.uniform(-0.3, 0.3)]),
        listed=pick(rng, [False, True]),
    )


STEADY, IN_TIME = Catalogue(False, _STEADY), Catalogue(True, _IN_TIME)


def family_of(case: Case) -> Family:
    return (IN_TIME if case.times else STEADY).families[case.family]
