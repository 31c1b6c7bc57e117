"""The families of the `systems` and `transients` suites."""

import ufl
from ufl import dot, ds, dx

from benchmarks.campaigns.cases import BOTTOM, LEFT, PATCH, RIGHT, TOP
from benchmarks.campaigns.limits import band, by_region, one_side, penalty, penalty_by_region
from benchmarks.campaigns.systems import Family, Limit, Terms, heated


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


def on_patch(t: Terms) -> ufl.Form:
    return t.integral(t.u[0] * t.v[0], dx(PATCH))


def growing(t: Terms) -> ufl.Form:
    return heated(t, t.reaction * t.middle()) - on_patch(t)


def front(t: Terms) -> ufl.Form:
    """Fisher's equation about a travelling front: growth ahead of it, and decay behind."""
    x = ufl.SpatialCoordinate(ufl.domain.extract_unique_domain(t.target))[0] / t.length
    ahead = 8 * (x - 0.3 * t.time)
    return heated(t, t.reaction * ahead / ufl.sqrt(1 + ahead**2) * t.middle()) - on_patch(t)


def spiral(t: Terms) -> ufl.Form:
    """Two fields that turn into each other as they grow. Only the first is controlled and observed."""
    (a, b), (v, w) = (t.middle(0), t.middle(1)), t.v
    first = (t.rate(0) - t.reaction * (a - b / 4) - t.pulse()) * v + t.diffusion(v)
    second = (t.rate(1) - t.reaction * (b + a / 4)) * w + t.coefficient * t.laplace(b, w)
    return t.integral(first + second) - on_patch(t)


def with_pair(t: Terms) -> ufl.core.expr.Expr:
    """The first control, and the second as the amplitudes of two actuators."""
    return t.u[0] + 10 * dot(t.u[1], ufl.as_vector(t.shapes[:2]))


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

STEADY = _FLOWS | {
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
IN_TIME = {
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

_UNSTABLE = Family(
    growing,
    controls=(("CG1", dx(PATCH)),),
    clamped=(),
    cells=(4,),
    steps=(24, 40, 60, 60),
    unequal=(False,),
    unstable=True,
)
_PAIR = "VR0", dx
_CAP = _STATE._replace(rule=by_region)
_JUMPS = {
    "jump-controls": Family(jumps=True),
    "jump-state": Family(controls=(_CELLWISE,), limits=(_CAP,), jumps=True),
    "jump-constraint": Family(limits=(_JOINT._replace(rule=by_region),), jumps=True),
    "jump-terms": Family(
        limits=tuple(term._replace(rule=penalty_by_region) for term in (_MISFIT, _SOFT)), jumps=True
    ),
}
# The third integral is the sum of the first two, and the last is the first again.
_SUMS = _MEAN, _BUDGET, _JOINT._replace(at="integral"), _MEAN
_BANDS = tuple(limit._replace(rule=band) for limit in _SUMS)
_ON_PAIR = Limit("constraint", lambda t: t.u[1][0] + 2 * t.u[1][1], "R0", band)
_ROWS = {
    "dependent-bands": Family(limits=_BANDS, narrow=True),
    "dependent-bounds": Family(limits=(_STATE, Limit("constraint"), _MEAN)),
    "narrow-state": Family(limits=(_STATE._replace(rule=band),), narrow=True),
    "narrow-joint": Family(limits=(_JOINT._replace(rule=band),), narrow=True),
    "narrow-pair": Family(
        lambda t: heated(t, with_pair(t)), controls=(_INSIDE, _PAIR), limits=(_ON_PAIR,), narrow=True
    ),
}
_THREE_KINDS = Family(
    lambda t: through_top(t, with_pair(t)), controls=(_CELLWISE, _PAIR, _ON_TOP), narrow=True, again=True
)
_COMBINED = {
    "combined-controls": _THREE_KINDS._replace(limits=(_STATE, _BUDGET, _ON_PAIR)),
    "combined-terms": Family(
        lambda t: heated(t, t.u[1]),
        controls=(_ON_TOP, _CELLWISE),
        clamped=(BOTTOM,),
        driven=TOP,
        limits=(_VARIATION._replace(quantity=lambda t: t.u[1]), _SOFT, _BANDS[0]),
        narrow=True,
        again=True,
    ),
    "combined-jumps": Family(
        limits=(_CAP, _MISFIT._replace(rule=penalty_by_region), _BANDS[1]),
        narrow=True,
        jumps=True,
        again=True,
    ),
}

# These have a block of seeds each, in this order: add new ones at the end.
LATER_STEADY = (
    _JUMPS
    | _ROWS
    | _COMBINED
    | {
        "dependent-sides": Family(limits=tuple(limit._replace(rule=one_side) for limit in _SUMS)),
        "combined-fields": STEADY["coupled"]._replace(
            limits=(Limit("constraint", lambda t: t.y[1], rule=by_region), _GRADIENT, _SOFT),
            jumps=True,
            again=True,
        ),
    }
)
LATER_IN_TIME = (
    _JUMPS
    | _ROWS
    | _COMBINED
    | {
        "combined-controls": _COMBINED["combined-controls"]._replace(steady=(1,), terminal=True),
        "dependent-steps": _ROWS["narrow-pair"]._replace(steady=(1,)),
        "combined-rate": Family(
            blown, limits=(Limit("constraint", Terms.rate), _BUDGET), jumps=True, again=True
        ),
        "unstable-modes": _UNSTABLE,
        "unstable-front": _UNSTABLE._replace(equation=front, controls=(("DG0", dx(PATCH)),)),
        "unstable-boundary": _UNSTABLE._replace(
            equation=lambda t: through_top(t, t.reaction * t.middle()), controls=(_ON_TOP,), terminal=True
        ),
        "unstable-spiral": _UNSTABLE._replace(equation=spiral, states=("CG1", "CG1")),
        "combined-unstable": _UNSTABLE._replace(limits=(_BUDGET, _SOFT), terminal=True, again=True),
    }
)
