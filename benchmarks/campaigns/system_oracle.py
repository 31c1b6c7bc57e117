"""The answer to a system. Its limits are set from the optimum without them, so that they bind."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from benchmarks.campaigns.cases import Case, Errors
from benchmarks.campaigns.families import family_of
from benchmarks.campaigns.limits import Data, Levels, Limits, Span, number
from benchmarks.campaigns.operator_oracle import EPSILON, norm
from benchmarks.campaigns.quadratic import Affine, Conditions, Program, stacked
from benchmarks.campaigns.system_model import Model

LEAST_UNCERTAINTY = 1e-9


@dataclass
class Answer:
    model: Model
    limits: Limits
    x: np.ndarray
    objective: float
    size: float  # the norm of the controls or, if they are zero, of those without limits
    uncertainty: Errors  # the errors that may come from rounding the problem's data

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
    model, family = Model(case), family_of(case)
    size, noise = len(model.slope.offset), EPSILON * (1 + abs(offset))
    free = Conditions(model.slope, model.equations).solve()[0][:size]
    at_zero = Affine(sp.eye_array(size, format="csr")[model.u], np.zeros(model.acts.sum()))
    point = Conditions(model.slope, stacked([model.equations, at_zero], size)).solve()[0]
    start, gradient = point[:size], point[-model.acts.sum() :]
    l1 = case.l1 * abs(gradient / model.M.sum(axis=1)[model.u]).max()

    sizes, limits = np.ones(size), Limits([], [])
    for places in model.controls:
        sizes[places] = peak = abs(free[places]).max()
        lower, upper = (
            number(s * case.control_bound * peak) if case.control_bound else None for s in (-1, 1)
        )
        limits.controls.append(Levels(lower, upper, number(l1)))
    gain = norm(model.slope.matrix, free - start) ** 2 / size

    if family.limits:
        end = program(case, model, limits).minimise(sizes, gain, noise)[0]
        for limit, quantity, weights in zip(family.limits, model.quantities, model.weights, strict=True):
            first, last = (quantity(x).reshape(weights.shape) for x in (start, end))
            balance = norm(model.slope.matrix, end - start) ** 2 / np.sum(weights * abs(last))
            limits.quantities.append(limit.rule(Span(case, first, last, balance)))
    whole = program(case, model, limits)
    x, move = whole.minimise(sizes, gain, noise)
    own, unlimited = norm(model.M, x), norm(model.M, free)
    scale = own if own > 1e-8 * unlimited else unlimited
    right = Answer(model, limits, x, model.constant + whole.value(x), scale, Errors(0, 0))
    right.uncertainty = Errors(*np.maximum(right.relative(move), LEAST_UNCERTAINTY).tolist())
    return right


def program(case: Case, model: Model, limits: Limits) -> Program:
    size = len(model.slope.offset)
    identity = sp.eye_array(size, format="csr")
    equations, inequalities, hinges, weights = [model.equations], [], [], []

    def beyond(rows: Affine, sign: int, level: np.ndarray | float, chosen: np.ndarray) -> Affine:
        return Affine(sign * rows.matrix[chosen], sign * (rows.offset - level)[chosen])

    def at_nodes(data: Data | None, absent: float, shape: tuple[int, ...]) -> np.ndarray:
        return np.broadcast_to(absent if data is None else data.values, shape).ravel()

    controls = [Affine(identity[places.ravel()], np.zeros(places.size)) for places in model.controls]
    uses = ["control"] * len(controls) + [limit.use for limit in family_of(case).limits]
    parts = (
        uses,
        controls + model.quantities,
        model.lumped + model.weights,
        limits.controls + limits.quantities,
    )
    for use, rows, masses, levels in zip(*parts, strict=False):
        lower, upper = (
            at_nodes(levels.lower, -np.inf, masses.shape),
            at_nodes(levels.upper, np.inf, masses.shape),
        )
        if use not in ("abs", "max"):
            equations.append(beyond(rows, 1, upper, lower == upper))
            inequalities += [
                beyond(rows, s, b, np.isfinite(b) & (lower < upper)) for s, b in ((-1, lower), (1, upper))
            ]
        own = masses.ravel() * at_nodes(levels.weight, 0, masses.shape)
        for sign, level in [(1, upper)] if use == "max" else [(1, 0.0), (-1, 0.0)]:
            hinges.append(beyond(rows, sign, level, own > 0))
            weights.append(own[own > 0])
    equal, at_most, kinks = (stacked(maps, size) for maps in (equations, inequalities, hinges))
    return Program(model.slope, equal, at_most, kinks, np.concatenate(weights))
