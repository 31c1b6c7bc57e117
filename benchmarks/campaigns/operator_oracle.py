"""The answer to a problem of `operators`, by means that share no code with the solver.

Firedrake assembles the matrices in plain units, on one rank. An interior-point method then closes the
duality gap, with iterates and residuals in extended precision. It keeps the state as an unknown: under a
weak Robin condition the reduced Hessian has a condition number of 1e19.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.campaigns.cases import Case, Errors
from benchmarks.campaigns.operators import Limits, Posed

LONG = np.longdouble
EPSILON = np.finfo(float).eps
ACCURACY = 1e-11  # of the control, at which the interior-point method stops
MAX_STEPS = 120


def inverse(matrix: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Solves by the LU factors of the equilibrated matrix, refined in extended precision."""
    entries = sp.coo_array(matrix)
    rows, columns, scale = entries.row, entries.col, np.ones(matrix.shape[0])
    values = entries.data.astype(float)
    for _ in range(6):
        largest = np.zeros_like(scale)
        np.maximum.at(largest, rows, abs(values) * scale[rows] * scale[columns])
        scale /= np.sqrt(largest)
    factors = splu(sp.csc_array((values * scale[rows] * scale[columns], (rows, columns)), matrix.shape))

    def solve(b: np.ndarray) -> np.ndarray:
        x = np.zeros(len(b), LONG)
        for _ in range(3):
            x += scale * factors.solve((scale * (b - matrix @ x)).astype(float))
        return x

    return solve


def norm(mass: Any, x: np.ndarray) -> float:
    return float(np.sqrt(x @ (mass @ x)))


@dataclass
class Model:
    """Minimise y'Hy/2 − c'y + l2 u'Mu/2 + l1 Σ (M1)ᵢ|uᵢ| under Ky = Bu + f, without the fixed unknowns."""

    K: Any
    B: Any
    f: np.ndarray
    H: Any
    c: np.ndarray
    M: Any
    l2: float
    state_mass: Any
    states: np.ndarray  # which entries of the whole state are unknowns; the others are zero
    controls: np.ndarray  # likewise
    components: int

    @classmethod
    def of(cls, case: Case) -> "Model":
        import firedrake as fd

        posed = Posed(case, comm=fd.COMM_SELF)
        y, u, V, size = posed.y, posed.u, posed.y.function_space(), posed.components
        ys, us = (
            (size * nodes.order[:, None] + np.arange(size)).ravel()
            for nodes in (posed.state_nodes, posed.control_nodes)
        )

        def matrix(form: Any, rows: np.ndarray, columns: np.ndarray) -> Any:
            mat = fd.assemble(form, mat_type="aij").petscmat
            whole = sp.csr_array(mat.getValuesCSR()[::-1], shape=mat.getSize(), dtype=LONG)
            return whole[rows][:, columns]

        def mass(space: Any, measure: Any, numbers: np.ndarray) -> Any:
            return matrix(
                fd.inner(fd.TrialFunction(space), fd.TestFunction(space)) * measure, numbers, numbers
            )

        M = mass(u.function_space(), posed.measure, us)
        controls = M.diagonal() > 1e-10 * M.diagonal().max()
        fixed = np.concatenate([bc.nodes for bc in posed.bcs] or [[]])
        states = ~np.isin(ys // size, fixed)
        free = ys[states]
        H = matrix(fd.derivative(fd.derivative(posed.J, y), y), free, ys)
        return cls(
            K=matrix(fd.derivative(posed.F, y), free, free),
            B=-matrix(fd.derivative(posed.F, u), free, us[controls]),
            f=-fd.assemble(posed.F).dat.data_ro.ravel()[free].astype(LONG),
            H=H[:, states],
            c=H @ posed.target.dat.data_ro.ravel()[ys],
            M=M[controls][:, controls],
            l2=case.l2,
            state_mass=mass(V, fd.dx, free),
            states=states,
            controls=controls,
            components=size,
        )

    @property
    def weights(self) -> np.ndarray:
        return self.M.sum(axis=1)

    def state(self, u: np.ndarray) -> np.ndarray:
        return inverse(self.K)(self.B @ u + self.f)

    def rise(self, l1: float, start: np.ndarray, end: np.ndarray) -> float:
        """The change of the objective from one control to another, without the cancellation of two values."""
        solve, step = inverse(self.K), end - start
        y, moved = solve(self.B @ start + self.f), solve(self.B @ step)
        smooth = moved @ (self.H @ (y + moved / 2) - self.c) + self.l2 * step @ (self.M @ (start + step / 2))
        return float(smooth + l1 * self.weights @ (abs(end) - abs(start)))

    def optimality(self) -> tuple[Any, np.ndarray]:
        """The equations for the state, the control and the adjoint, without bounds or an L1 term."""
        blocks = [[self.H, None, self.K.T], [None, self.l2 * self.M, -self.B.T], [self.K, -self.B, None]]
        return sp.block_array(blocks, format="csr"), np.concatenate([self.c, 0 * self.weights, self.f])


class InteriorPoint:
    """Mehrotra's method on x = (y, u, adjoint), from the control zero, which must be strictly feasible.

    Slacks s and multipliers z are those of the bounds, then of u ≤ t, then of −u ≤ t, where t stands for |u|.
    """

    def __init__(self, model: Model, limits: Limits, size: float):
        self.model, (self.A, self.b) = model, model.optimality()
        n, m = model.B.shape
        self.y, self.u, self.p = slice(n), slice(n, n + m), slice(n + m, None)
        self.x = np.concatenate([model.state(np.zeros(m)), np.zeros(m + n)])
        bounds = np.full((2, len(self.x)), np.inf)
        for row, sign, state, control in zip(bounds, (-1, 1), limits.state, limits.control, strict=True):
            row[self.y] = np.inf if state is None else sign * state.ravel()[model.states]
            row[self.u] = np.inf if control is None else sign * control
        side, self.bounded = np.nonzero(np.isfinite(bounds))
        self.sign, self.bound = 2.0 * side - 1, bounds[side, self.bounded]
        self.kinks = np.arange(n, n + m) if limits.l1 else np.arange(0)
        self.cuts = [len(side), len(side) + len(self.kinks)]
        weights = limits.l1 * model.weights[self.kinks - n]
        slack = self.bound - self.sign * self.x[self.bounded]
        level = abs(model.c).mean() + (weights.mean() * size if limits.l1 else 0)
        self.s = np.concatenate([slack, level / weights, level / weights])
        self.z = np.concatenate([level / slack, weights / 2, weights / 2])

    def run(self, accuracy: float) -> float:
        """Return the relative error of the control that the gap and the last Newton step leave."""
        model, error = self.model, np.inf
        for _ in range(MAX_STEPS):
            newton = self._factorise()
            dx, ds, dz = newton(-self.s * self.z)
            gap, size = self.s @ self.z, norm(model.M, self.x[self.u])
            if size:
                last, error = error, (np.sqrt(2 * gap / model.l2) + norm(model.M, dx[self.u])) / size
                stalled = np.sqrt(2 * gap / model.l2) < accuracy * size and error > last / 2
                if error < accuracy or stalled:
                    break
            if gap:
                step = self._reach(ds, dz)
                centring = max(((self.s + step * ds) @ (self.z + step * dz) / gap) ** 3, 1e-3)
                dx, ds, dz = newton(centring * gap / len(self.s) - self.s * self.z - step * ds * dz)
            step = self._reach(ds / 0.99, dz / 0.99)
            self.x, self.s, self.z = self.x + step * dx, self.s + step * ds, self.z + step * dz
        return float(error)

    def responses(self, offset: float) -> list[np.ndarray]:
        """How x moves if the matrices are rounded otherwise, and if the target is rounded at the offset."""
        rng, moves = np.random.default_rng(0), []
        # On a uniform mesh all cells may round the same way.
        for signs in np.ones(self.A.nnz), rng.choice([-1, 1], self.A.nnz):
            change = sp.csr_array((abs(self.A.data) * signs, self.A.indices, self.A.indptr), self.A.shape)
            force = change @ self.x + abs(self.b) * rng.choice([-1, 1], len(self.b))
            force[self.y] += abs(offset) * (self.model.H @ rng.choice([-1, 1], len(self.model.c)))
            moves.append(self.solve(EPSILON * force))
        return moves

    def _reach(self, ds: np.ndarray, dz: np.ndarray) -> Any:
        return 1 / max(np.max(-ds / self.s, initial=1), np.max(-dz / self.z, initial=1))

    def _factorise(self) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The Newton step, as a function of the wanted change of the products s z."""
        (s, s1, s2), (z, z1, z2) = np.split(self.s, self.cuts), np.split(self.z, self.cuts)
        softness = s1 / z1 + s2 / z2

        def spread(on_bounds: np.ndarray, on_kinks: np.ndarray) -> np.ndarray:
            total = np.zeros_like(self.x)
            np.add.at(total, self.bounded, on_bounds)
            total[self.kinks] += on_kinks
            return total

        self.solve = inverse(self.A + sp.diags_array(spread(z / s, 4 / softness)))
        residual = self.b - self.A @ self.x - spread(self.sign * z, z1 - z2)
        room = self.bound - self.sign * self.x[self.bounded] - s
        mismatch = 2 * self.x[self.kinks] - s2 + s1

        def newton(change: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            c, c1, c2 = np.split(change, self.cuts)
            pull = mismatch + c1 / z1 - c2 / z2
            dx = self.solve(residual - spread(self.sign * (c - z * room) / s, 2 * pull / softness))
            ds, dz1 = room - self.sign * dx[self.bounded], (2 * dx[self.kinks] + pull) / softness
            slacks = np.concatenate([ds, (c1 - s1 * dz1) / z1, (c2 + s2 * dz1) / z2])
            return dx, slacks, np.concatenate([(c - z * ds) / s, dz1, -dz1])

        return newton


@dataclass
class Answer:
    model: Model
    limits: Limits
    y: np.ndarray
    u: np.ndarray
    size: float  # the norm of the control or, if that is zero, of the one without an L1 term or bounds
    decrease: float  # likewise
    uncertainty: Errors  # the errors that may be the oracle's, or come from rounding the problem's data

    def errors(self, y: np.ndarray, u: np.ndarray, objective: float) -> Errors:
        """Those of whole fields in plain units. A state is right if it is optimal, or that of its control."""
        model, limits = self.model, self.limits
        if not (np.isfinite(y).all() and np.isfinite(u).all()):
            return Errors(np.inf, np.inf, np.inf)
        # Values that should be fixed at zero, or within bounds, count by their largest miss.
        stray_y, stray_u = (abs(x).max(initial=0) for x in (y[~model.states], u[~model.controls]))
        for sign, state, control in zip((-1, 1), limits.state, limits.control, strict=True):
            stray_y = max(stray_y, 0 if state is None else np.max(sign * (y - state.ravel())))
            stray_u = max(stray_u, 0 if control is None else np.max(sign * (u - control)))
        y, u = y[model.states], u[model.controls].astype(LONG)
        distance = min(norm(model.state_mass, y - right) for right in (self.y, model.state(u)))
        area, extent = float(model.state_mass.sum()), float(model.weights.sum())
        state_size = norm(model.state_mass, self.y) or np.sqrt(area)
        return Errors(
            max(norm(model.M, u - self.u), stray_u * np.sqrt(extent)) / self.size,
            max(distance, stray_y * np.sqrt(area)) / state_size,
            model.rise(limits.l1, self.u, u) / self.decrease,
        )


def state_bounds(model: Model, start: np.ndarray, end: np.ndarray, share: float) -> tuple[Any, Any]:
    """A bound that the state `start` meets strictly and `end` does not: level if it can be."""
    whole = np.zeros((2, len(model.states)))
    whole[:, model.states] = start, end
    start, end = whole.reshape(2, -1, model.components)
    sign = 1 if (end - start).max() > (start - end).max() else -1
    start, end = sign * start, sign * end
    travel, gain = abs(end - start).max(axis=0), end.max(axis=0) - start.max(axis=0)
    bound = np.where(gain > 0.1 * travel, start.max(axis=0) + share * gain, start + share * travel)
    return (None, bound) if sign > 0 else (-bound, None)


def answer(case: Case, offset: float = 0.0) -> Answer:
    """Turn the case's shares into an L1 weight and bounds, and solve. The offset adds to the uncertainty."""
    model = Model.of(case)
    n, m = model.B.shape
    zero = np.zeros(m, LONG)
    A, b = model.optimality()
    free, uncontrolled = inverse(A)(b)[n : n + m], model.state(zero)
    gradient = model.B.T @ inverse(model.K.T)(model.H @ uncontrolled - model.c)
    limits, peak = Limits(float(case.l1 * abs(gradient / model.weights).max())), float(abs(free).max())
    if (share := case.control_bound) is not None:
        bound = share * peak if share > 1 else float(np.quantile(abs(free), share))
        # Far from an observed region the free control may vanish.
        bound = max(bound, 1e-3 * peak)
        limits = replace(limits, control=(None if case.one_sided else -0.8 * bound, bound))
    if case.l1 > 1:
        decrease = model.rise(0, free, zero)
        drift = inverse(model.K)(EPSILON * (abs(model.K) @ uncontrolled))
        doubt = norm(model.state_mass, drift) / (norm(model.state_mass, uncontrolled) or 1)
        return Answer(model, limits, uncontrolled, zero, norm(model.M, free), decrease, Errors(0, doubt, 0))
    if case.state_bound is not None:
        (rough := InteriorPoint(model, limits, peak)).run(1e-3)
        limits = replace(limits, state=state_bounds(model, uncontrolled, rough.x[:n], case.state_bound))

    method = InteriorPoint(model, limits, peak)
    error = method.run(ACCURACY)
    y, u = method.x[method.y], method.x[method.u]
    size, decrease = norm(model.M, u), model.rise(limits.l1, u, zero)
    state_size = norm(model.state_mass, y)
    rounding = EPSILON * abs(offset) * np.sqrt(float(model.state_mass.sum())) / state_size
    doubts = [
        (
            error + norm(model.M, move[method.u]) / size,
            error + rounding + norm(model.state_mass, move[method.y]) / state_size,
            abs(model.rise(limits.l1, u, u + move[method.u])) / decrease,
        )
        for move in method.responses(offset)
    ]
    return Answer(model, limits, y, u, size, decrease, Errors(*np.max(doubts, axis=0).tolist()))
