"""The answer to a `Plant`. Its limits are set from the optimum without them, so that they bind."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from benchmarks.campaigns import cones
from benchmarks.campaigns.cases import Errors
from benchmarks.campaigns.operator_oracle import EPSILON, norm
from benchmarks.campaigns.plant_model import Model
from benchmarks.campaigns.plants import Plant
from benchmarks.campaigns.quadratic import Affine, Conditions, Program, stacked
from benchmarks.campaigns.system_oracle import LEAST_UNCERTAINTY, or_else

CLEARLY_OFF = 0.99  # the pull on a group, below which it must come back as exactly zero
ROOM = 0.01  # of a quantity's size, so that the limits leave an interior

Band = tuple[float | None, float | None]


@dataclass
class Numbers:
    """The weights and bounds of a case, in plain units."""

    l1: float = 0.0
    group: float = 0.0
    switches: float = 0.0
    bounds: Band = (None, None)
    bands: list[Band] = field(default_factory=list)  # for each of its limits
    cap: float | None = None  # that the state, less the slack, must meet
    linear: float = 0.0  # these two make the cost of the peak or the slack
    square: float = 0.0


@dataclass
class Answer:
    model: Model
    limits: Numbers
    x: np.ndarray
    objective: float
    size: float  # the norm of the control or, if that is zero, of the one without limits
    off: np.ndarray  # the entries of the control that are in groups which are clearly off
    uncertainty: Errors

    @property
    def u(self) -> np.ndarray:
        return self.x[self.model.controls]

    def errors(self, y: np.ndarray, u: np.ndarray, objective: float) -> Errors:
        """A peak or a slack follows from the rest, and shows in the objective."""
        control, state = self.relative(y - self.x[self.model.states], u - self.u)
        return Errors(control, state, 0, abs(objective / self.objective - 1))

    def relative(self, y: np.ndarray, u: np.ndarray) -> tuple[float, float]:
        model = self.model
        states = self.x[model.states], model.case.targets(model.space.x).ravel()
        return norm(model.Mu, u) / self.size, norm(model.My, y) / max(norm(model.My, own) for own in states)


def answer(case: Plant, corners: np.ndarray, offset: float) -> Answer:
    model, numbers, noise = Model(case, corners), Numbers(), EPSILON * (1 + abs(offset))
    size, controls, masses = model.size, model.controls, model.Mu.sum(axis=0)
    slope, groups = affine(hessian(model, numbers)[:-1]), model.groups() if case.group else []
    plant = [affine(model.equations), affine(model.further)]
    free = Conditions(slope, stacked(plant, size)).solve()[0][:size]
    rest = Conditions(slope, stacked([*plant, affine(model.u)], size)).solve()[0]
    start, pull, peak = rest[:size], np.zeros(size), abs(free[controls]).max()
    pull[controls], start[controls] = rest[-len(masses) :], 0
    if case.one_sided and pull.max() > 0:
        pull = pull.clip(min=0)

    numbers.l1 = case.l1 * abs(pull[controls] / masses).max()
    numbers.group = case.group * max((np.linalg.norm(pull[G.indices] / G.data) for G in groups), default=0)
    bound = case.control_bound and case.control_bound * peak
    numbers.bounds = 0.0 if case.one_sided else bound and -bound, bound
    groups, sizes = [numbers.group * G for G in groups], np.ones(size)
    sizes[controls] = peak
    gain = norm(slope.matrix, free - start) ** 2

    if case.has("switches"):
        numbers.switches = case.weight * gain / (masses @ abs(affine(model.rate)(free)))
    if case.limits or case.has("peak", "slack"):
        end = cones.minimise(program(model, numbers), groups, sizes, gain / size, noise).x
        quantities = map(affine, map(model.quantity, case.limits))
        numbers.bands = [band(case, e(start), e(end), e(free)) for e in quantities]
        if case.has("peak"):
            sizes[-1] = peak
        if case.has("slack"):
            numbers.cap = start[model.states].min() + case.share * np.ptp(end[model.states])
        if case.has("peak", "slack"):
            numbers.linear = case.weight * gain / sizes[-1]
            numbers.square = case.coefficients["curvature"] * numbers.linear / sizes[-1]

    whole = program(model, numbers)
    x, move, pulls = cones.minimise(whole, groups, sizes, gain / size, noise)
    objective = hessian(model, numbers)[-1, -1] / 2 + whole.value(x)
    off = np.zeros(size, bool)
    for G, own in zip(groups, pulls, strict=True):
        objective += np.linalg.norm(G @ x)
        off[G.indices] = own < CLEARLY_OFF
    scale = or_else(norm(model.Mu, x[controls]), norm(model.Mu, free[controls]))
    right = Answer(model, numbers, x, objective, scale, off[controls], Errors(0, 0))
    doubt = right.relative(move[model.states], move[controls])
    right.uncertainty = Errors(*np.maximum(doubt, LEAST_UNCERTAINTY).tolist())
    return right


def band(case: Plant, start: np.ndarray, end: np.ndarray, free: np.ndarray) -> Band:
    """Around one point of the way, which all limits therefore leave feasible."""
    anchor, room = start + case.share * (end - start), ROOM * abs(free - start).max()
    room = min(room, or_else(10 * ROOM * abs(end - start).max(), room))
    lower, upper = anchor.min() - room, anchor.max() + room
    if anchor.size > 1:
        return lower, upper
    return (None, upper) if end > start else (lower, None)


def affine(rows: sp.csr_array) -> Affine:
    rows = sp.csr_array(rows)
    return Affine(rows[:, :-1], rows[:, [-1]].toarray().ravel())


def hessian(model: Model, numbers: Numbers) -> sp.csr_array:
    """Of the smooth objective, in the unknowns and the 1 after them."""
    case, further = model.case, model.further
    H = model.misfit.T @ model.My @ model.misfit + case.l2 * model.u.T @ model.Mu @ model.u
    if case.has("moves"):
        H += case.l2 * case.coefficients["moves"] * model.rate.T @ model.Mu @ model.rate
    if further.shape[0]:
        M = model.My if case.has("slack") else sp.eye_array(1, format="csr")
        linear = numbers.linear * further.T @ model.constant(M.sum(axis=0))
        H += numbers.square * further.T @ M @ further + linear + linear.T
    return sp.csr_array(H)


def program(model: Model, numbers: Numbers) -> Program:
    """Until a peak or a slack has a cost, it is held at zero and limits nothing."""
    case, further, equations = model.case, model.further, [model.equations]
    limited = [(model.u, numbers.bounds), *zip(map(model.quantity, case.limits), numbers.bands, strict=False)]
    if not numbers.linear:
        equations.append(further)
    elif case.has("peak"):
        limited.append((model.u - further[np.zeros(model.u.shape[0], int)], (None, 0.0)))
    else:
        limited += [(model.y - further, (None, numbers.cap)), (further, (0.0, None))]
    inequalities = [
        sign * (rows - model.constant(np.full(rows.shape[0], side)))
        for rows, sides in limited
        for sign, side in zip((-1, 1), sides, strict=True)
        if side is not None
    ]
    terms = [(rows, w) for rows, w in ((model.u, numbers.l1), (model.rate, numbers.switches)) if w]
    hinges = [sign * rows for rows, _ in terms for sign in (-1, 1)]
    weights = np.concatenate([[], *(w * model.Mu.sum(axis=0) for _, w in terms for _ in range(2))])
    equal, at_most, kinks = (
        stacked([*map(affine, rows)], model.size) for rows in (equations, inequalities, hinges)
    )
    return Program(affine(hessian(model, numbers)[:-1]), equal, at_most, kinks, weights)
