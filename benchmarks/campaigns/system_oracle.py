"""The answer to a system. Its limits are set from the optimum without them, so that they bind."""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from benchmarks.campaigns.cases import Case, Errors
from benchmarks.campaigns.draws import before, family_of
from benchmarks.campaigns.limits import JUMPING, Data, Levels, Limits, Span, jumping
from benchmarks.campaigns.operator_oracle import EPSILON, norm
from benchmarks.campaigns.quadratic import Affine, Conditions, Program, stacked
from benchmarks.campaigns.system_model import Model

LEAST_UNCERTAINTY = 1e-9
COSTLY = 100  # times l2


@dataclass
class Answer:
    model: Model
    limits: Limits
    x: np.ndarray
    objective: float
    size: float  # the norm of the controls or, if they are zero, of those without limits
    uncertainty: Errors  # the errors that may come from rounding the problem's data
    earlier: "Answer | None" = None  # to the problem that is solved first

    @property
    def u(self) -> np.ndarray:
        return self.x[self.model.u]

    def errors(self, y: np.ndarray, u: np.ndarray, objective: float) -> Errors:
        """Those of the values that `Posed` gives. A control must be zero outside its measure."""
        model, x = self.model, self.x.copy()
        x[model.observed.ravel()], x[model.u] = y, u[model.acts]
        control, state = self.relative(x - self.x)
        return Errors(
            np.inf if u[~model.acts].any() else control, state, 0, abs(objective / self.objective - 1)
        )

    def relative(self, change: np.ndarray) -> tuple[float, float]:
        """In the controls, and in the state beside its own size or that of the target."""
        model = self.model
        size = max(norm(model.state_mass, self.x), np.sqrt(2 * model.constant))
        return norm(model.M, change) / self.size, norm(model.state_mass, change) / size


def answer(case: Case, offset: float = 0.0) -> Answer:
    return replace(optimum(case, offset), earlier=optimum(before(case), offset) if case.again else None)


def optimum(case: Case, offset: float) -> Answer:
    model, family = Model(case), family_of(case)
    size, noise = len(model.slope.offset), EPSILON * (1 + abs(offset))
    free = Conditions(model.slope, model.equations).solve()[0][:size]
    start, l1 = (held if family.unstable else left_alone)(case, model, free)
    sizes, limits = np.ones(size), Limits([], [])
    for places in model.controls:
        sizes[places] = peak = abs(free[places]).max()
        levels, least = Levels(weight=jumping(case, case.l1 * l1)), abs(start[places]).max()
        if case.control_bound:
            bound = 1.01 * least + case.control_bound * max(peak - least, 0)
            levels = levels._replace(lower=jumping(case, -bound), upper=jumping(case, bound))
        limits.controls.append(levels)
    gain = norm(model.slope.matrix, free - start) ** 2 / size

    if family.limits:
        end = program(case, model, limits).minimise(sizes, gain, noise)[0]
        regions = model.regions[len(model.controls) :]
        for limit, rows, weights, masses in zip(
            family.limits, model.quantities, model.weights, regions, strict=True
        ):
            first, last, loose = (rows(x).reshape(weights.shape) for x in (start, end, free))
            term = or_else(np.sum(weights * abs(last)), np.sum(weights * abs(loose)))
            balance = norm(model.slope.matrix, end - start) ** 2 / term
            limits.quantities.append(limit.rule(Span(case, first, last, balance, masses > 0)))
    whole = program(case, model, limits)
    x, move = whole.minimise(sizes, gain, noise)
    scale = or_else(norm(model.M, x), norm(model.M, free))
    right = Answer(model, limits, x, model.constant + whole.value(x), scale, Errors(0, 0))
    right.uncertainty = Errors(*np.maximum(right.relative(move), LEAST_UNCERTAINTY).tolist())
    return right


def or_else(size: float, unlimited: float) -> float:
    """An L1 term may leave nothing to measure against."""
    return size if size > 1e-8 * unlimited else unlimited


def left_alone(case: Case, model: Model, free: np.ndarray) -> tuple[np.ndarray, float]:
    """The point without control, and the least L1 weight that makes it optimal."""
    size, count = len(free), model.acts.sum()
    at_zero = Affine(sp.eye_array(size, format="csr")[model.u], np.zeros(count))
    point = Conditions(model.slope, stacked([model.equations, at_zero], size)).solve()[0]
    point[model.u] = 0
    return point[:size], abs(point[-count:] / model.M.sum(axis=1)[model.u]).max()


def held(case: Case, model: Model, free: np.ndarray) -> tuple[np.ndarray, float]:
    """An unstable plant cannot be left alone: the optimum at a far higher cost, and the slope of the cost."""
    costly = Affine(model.slope.matrix + COSTLY * case.l2 * model.M, model.slope.offset)
    return Conditions(costly, model.equations).solve()[0][: len(free)], case.l2 * abs(free[model.u]).max()


def tightest(bound: Data | None, sign: int, regions: np.ndarray) -> np.ndarray | float:
    """At each node, the tighter of the regions that it touches. The sign is 1 for an upper bound."""
    if bound is None:
        return sign * np.inf
    if bound.space not in JUMPING:
        return bound.values
    return sign * np.where(regions > 0, sign * bound.values.T, np.inf).min(axis=0)


def mean_weight(weight: Data | None, regions: np.ndarray) -> np.ndarray | float:
    """Against each basis function."""
    if weight is None:
        return 0.0
    return weight.values @ regions / regions.sum(axis=0) if weight.space in JUMPING else weight.values


def program(case: Case, model: Model, limits: Limits) -> Program:
    size = len(model.slope.offset)
    identity = sp.eye_array(size, format="csr")
    equations, inequalities, hinges, weights = [model.equations], [], [], []

    def beyond(rows: Affine, sign: int, level: np.ndarray | float, chosen: np.ndarray) -> Affine:
        return Affine(sign * rows.matrix[chosen], sign * (rows.offset - level)[chosen])

    controls = [Affine(identity[places.ravel()], np.zeros(places.size)) for places in model.controls]
    uses = ["control"] * len(controls) + [limit.use for limit in family_of(case).limits]
    maps, all_masses = controls + model.quantities, model.lumped + model.weights
    parts = uses, maps, all_masses, model.regions, limits.controls + limits.quantities
    for use, rows, masses, regions, levels in zip(*parts, strict=False):
        lower, upper = (
            np.broadcast_to(tightest(data, sign, regions), masses.shape).ravel()
            for data, sign in ((levels.lower, -1), (levels.upper, 1))
        )
        if use not in ("abs", "max"):
            equations.append(beyond(rows, 1, upper, lower == upper))
            inequalities += [
                beyond(rows, s, b, np.isfinite(b) & (lower < upper)) for s, b in ((-1, lower), (1, upper))
            ]
        own = (masses * mean_weight(levels.weight, regions)).ravel()
        for sign, level in [(1, upper)] if use == "max" else [(1, 0.0), (-1, 0.0)]:
            hinges.append(beyond(rows, sign, level, own > 0))
            weights.append(own[own > 0])
    equal, at_most, kinks = (stacked(maps, size) for maps in (equations, inequalities, hinges))
    return Program(model.slope, equal, at_most, kinks, np.concatenate(weights))
