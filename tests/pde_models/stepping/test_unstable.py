"""Plants that are unstable without control, against Riccati's recursion in dense matrices, and Clarabel."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from pde_models import ControlSolver, TransientControlProblem


class Reactor:
    """y' = Δy + rate·y + u where x < reach, with insulated walls, by the θ-method, about an offset."""

    def __init__(self, plate, *, rate, tau, steps, reach=1.0, theta=1.0, offset=0.0):
        self.plate, self.tau, self.steps, self.offset, self.l2 = plate, tau, steps, offset, float(plate.l2)
        M, K = plate.M.toarray(), plate.K.toarray()
        self.M, self.new, self.old = M, *(M + share * tau * (K - rate * M) for share in (theta, theta - 1))
        self.load = tau * plate.space.mass(plate.space.x[0] < reach).toarray()
        self.A, self.B = np.linalg.solve(self.new, self.old), np.linalg.solve(self.new, self.load)
        self.first = 1 + np.sin(3 * plate.nodes[0] + 5 * plate.nodes[1] ** 2)
        self.growths = abs(np.linalg.eigvals(self.A)) ** steps

        rate, reach, theta, offset = map(fd.Constant, (rate, reach, theta, offset))
        y, u, v = plate.y, plate.u, plate.v
        heated = fd.Function(fd.FunctionSpace(plate.mesh, "DG", 0))
        heated.interpolate(fd.conditional(plate.x[0] < reach, 1, 0))
        mean = theta * y + (1 - theta) * plate.old
        F = ((y - plate.old) / plate.tau - rate * (mean - offset) - heated * u) * v * fd.dx
        self.F = F + fd.inner(fd.grad(mean), fd.grad(v)) * fd.dx
        self.J = ((y - offset) ** 2 + plate.l2 * u**2) / 2 * fd.dx

    def solver(self, **more):
        plate, times = self.plate, self.tau * np.arange(self.steps + 1)
        given = dict(
            previous=plate.old, initial=plate.function(self.first + self.offset), time_step=plate.tau
        )
        problem = TransientControlProblem(self.F, self.J, plate.y, plate.u, times=times, **given, **more)
        return ControlSolver(problem, solver_parameters={"pmm_max_it": 100})

    def riccati(self):
        """The objective, the states and the controls."""
        A, B, Q, P, gains = self.A, self.B, self.tau * self.M, 0.0, []
        for _ in range(self.steps):
            gains.append(gain := np.linalg.solve(self.l2 * Q + B.T @ (P + Q) @ B, B.T @ (P + Q) @ A))
            P = (A - B @ gain).T @ (P + Q) @ (A - B @ gain) + self.l2 * gain.T @ Q @ gain
        y, u = [self.first], []
        for gain in reversed(gains):
            u.append(-gain @ y[-1])
            y.append(A @ y[-1] + B @ u[-1])
        return self.first @ P @ self.first / 2, np.array(y), np.array(u)

    def error(self, result, controls):
        miss = self.plate.values(result.controls) - controls
        return np.sqrt(np.vdot(miss @ self.M, miss) / np.vdot(controls @ self.M, controls))

    def assert_follows_riccati(self, result):
        objective, states, controls = self.riccati()
        assert result.objective == pytest.approx(objective, rel=1e-6)
        self.plate.assert_close(self.plate.values(result.states) - self.offset, states)
        assert self.error(result, controls) - 1e-11 <= result.error_bound <= 1e-4


SLOW = pytest.mark.slow(from_ranks=3)
PLANTS = {
    "doubling": (dict(rate=0.5, tau=1.0, steps=100), 1),
    "four modes": (dict(rate=30, tau=0.03, steps=31), 4),
    "on half of the domain": (dict(rate=30, tau=0.03, steps=31, reach=0.5), 4),
    "with an offset": (dict(rate=30, tau=0.03, steps=31, reach=0.5, offset=293.15), 4),
    "by Crank-Nicolson": (dict(rate=30, tau=0.05, steps=36, reach=0.5, theta=0.5), 4),
}


@pytest.mark.parametrize(
    "name", [n if n == "with an offset" else pytest.param(n, marks=SLOW) for n in PLANTS]
)
@pytest.mark.parallel([1, 3])
def test_a_plant_that_would_grow_by_1e30_is_held(plate, corrections, name):
    data, modes = PLANTS[name]
    reactor = Reactor(plate, **data)
    assert reactor.growths.max() > 1e30 and (reactor.growths > 1).sum() == modes
    with reactor.solver() as solver:
        result = solver.solve()
    reactor.assert_follows_riccati(result)
    assert result.preconditioner == "stepwise" and result.counts.krylov <= 16
    assert corrections() > 0


@pytest.mark.parallel([1, 3])
def test_bounds_and_an_l1_term_on_an_unstable_plant(plate):
    reactor, cp, l1, limit = Reactor(plate, rate=15, tau=0.05, steps=12, reach=0.75), plate.cp, 0.02, 40.0
    y, u = (cp.Variable((reactor.steps, plate.mass.size)) for _ in range(2))
    rows = [cp.vstack([reactor.first[None], y[:-1]]) @ reactor.old + u @ reactor.load == y @ reactor.new]
    root = np.linalg.cholesky(reactor.M)
    cost = (cp.sum_squares(y @ root) + reactor.l2 * cp.sum_squares(u @ root)) / 2
    least = plate.minimum(
        reactor.tau * (cost + l1 * cp.sum(cp.abs(u) @ plate.mass)), [*rows, cp.abs(u) <= limit]
    )
    with reactor.solver(l1=l1, control_bounds=(-limit, limit)) as solver:
        result = solver.solve()
    controls = plate.values(result.controls)
    assert reactor.growths.max() > 1e7 and (controls == 0).any() and (controls == -limit).any()
    assert result.objective == pytest.approx(least, rel=1e-6) and result.preconditioner == "stepwise"
    assert reactor.error(result, u.value) - 1e-7 <= result.error_bound <= 1e-4


@pytest.mark.parallel([1, 3])
@SLOW
@pytest.mark.parametrize("steps", [17, 20])
def test_bounds_too_tight_to_hold_the_plant_and_then_wide_ones(plate, steps):
    """The state runs away upwards, so each control does all that it can."""
    reactor, limit = Reactor(plate, rate=0.5, tau=1.0, steps=steps), fd.Constant(0.1)
    controls, y, objective = np.full((reactor.steps, plate.mass.size), -0.1), [reactor.first], 0.0
    for u in controls:
        y.append(reactor.A @ y[-1] + reactor.B @ u)
        objective += (y[-1] @ reactor.M @ y[-1] + reactor.l2 * u @ reactor.M @ u) / 2
    adjoint = np.zeros(plate.mass.size)
    for state, u in zip(y[:0:-1], controls, strict=True):
        adjoint = reactor.M @ state + reactor.A.T @ adjoint
        assert (reactor.B.T @ adjoint + reactor.l2 * reactor.M @ u > 0).all()
    assert reactor.growths.max() == pytest.approx(2**steps)

    with reactor.solver(control_bounds=(-limit, limit)) as solver:
        result = solver.solve()
        assert result.objective == pytest.approx(objective, rel=1e-4)
        assert reactor.error(result, controls) <= result.error_bound <= 1e-4
        plate.assert_close(result.states, y)
        limit.assign(100)
        reactor.assert_follows_riccati(solver.solve())


@pytest.mark.parallel([1, 3])
@SLOW
def test_a_bistable_reaction_is_held_at_its_unstable_state_by_sqp(plate):
    """Against Newton's method on the optimality system of all steps."""
    reactor, space, cubic = Reactor(plate, rate=15, tau=0.05, steps=8, reach=0.75), plate.space, 3.0
    reactor.F += cubic * plate.y**3 * plate.v * fd.dx
    with reactor.solver() as solver:
        result = solver.solve()

    tau, each, size = reactor.tau, sp.eye_array(reactor.steps), reactor.steps * plate.mass.size
    K = sp.kron(each, reactor.new) - sp.kron(sp.eye_array(reactor.steps, k=-1), reactor.old)
    M, B, value = (sp.kron(each, block) for block in (tau * plate.M, reactor.load, space.value))
    weights, source = np.tile(tau * cubic * space.dx, reactor.steps), np.zeros(size)
    source[: plate.mass.size], x = reactor.old @ reactor.first, np.zeros(3 * size)
    for _ in range(10):
        y, u, p = np.split(x, 3)
        at_points = value @ y
        slope = K + value.T @ sp.diags_array(3 * weights * at_points**2) @ value
        H = M + value.T @ sp.diags_array(6 * weights * at_points * (value @ p)) @ value
        equation = K @ y + value.T @ (weights * at_points**3) - B @ u - source
        residual = np.concatenate([M @ y + slope.T @ p, reactor.l2 * M @ u - B.T @ p, equation])
        matrix = sp.block_array([[H, None, slope.T], [None, reactor.l2 * M, -B.T], [slope, -B, None]])
        x = x - spsolve(matrix.tocsc(), residual)
    assert np.linalg.norm(residual) < 1e-13 and reactor.growths.max() > 1e4
    assert result.local and result.objective == pytest.approx(
        (y @ M @ y + reactor.l2 * u @ M @ u) / 2, rel=1e-6
    )
    assert reactor.error(result, u.reshape(reactor.steps, -1)) <= result.error_bound <= 1e-4
