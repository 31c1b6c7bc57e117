"""Exact condensation onto a few actuators or coefficients, against Clarabel and against known answers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Function, dx, grad, inner

from pde_models import Constraint, ControlProblem, ControlSolver
from pmm_petsc.control import strategy
from pmm_petsc.control.condensation import Pulses

EQUAL, UNEQUAL = np.linspace(0, 1, 13), np.array([0, 0.2, 0.5, 1])
ROOM, WATTS = 293.15, 1e4


@pytest.fixture
def fine(plate):
    return type(plate)(plate.oracle, fd.UnitSquareMesh(8, 8))


def heaters(p, times):
    """Two in time and a steady one, with a cost on the state's rate, and a limit on its mean."""
    p.times, cp = times, p.cp
    p.targets = [np.sin(3 * p.nodes[0] + 4 * t) * (1 + p.nodes[1]) for t in times[1:]]
    power, base = Function(fd.VectorFunctionSpace(p.mesh, "R", 0, dim=2)), Function(p.R)
    F = (
        ((p.y - p.old) / p.tau - (inner(power, p.x) + base) / WATTS) * p.v
        + p.nu * inner(grad(p.y), grad(p.v))
    ) * dx
    J = ((p.y - ROOM - p.target) ** 2 + (p.y - p.old) ** 2 + 1e-6 * (power**2 + base**2) / WATTS**2) / 2 * dx
    problem = p.problem(
        F=F,
        J=J,
        u=[power, base],
        bcs=fd.DirichletBC(p.V, ROOM, 1),
        initial=ROOM,
        steady=[base],
        l1=[2e-3 / WATTS, 0],
        control_bounds=[(-4 * WATTS, 3 * WATTS), None],
        constraints=[Constraint(p.y * dx, upper=ROOM + 0.1)],
    )
    y, r, s, cost, rows = [0 * p.mass, *p.unknowns()], p.unknowns(2), cp.Variable(), 0, []
    for k, _, tau in p.steps():
        residual = p.M @ ((y[k + 1] - y[k]) / tau - r[k] @ p.nodes - s) + 0.2 * p.K @ y[k + 1]
        rows += [
            residual[~p.left] == 0,
            y[k + 1][p.left] == 0,
            r[k] >= -4,
            r[k] <= 3,
            p.mass @ y[k + 1] <= 0.1,
        ]
        squares = p.square(y[k + 1] - p.targets[k]) + p.square(y[k + 1] - y[k])
        cost += tau * (squares + 1e-6 * (cp.sum_squares(r[k]) + s**2) / 2 + 2e-3 * cp.norm1(r[k]))
    return problem, p.minimum(cost, rows), r


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("times", "simulations"), [(EQUAL, 3), (UNEQUAL, 7)], ids=["equal", "unequal"])
def test_actuators_cost_a_simulation_each(fine, spy, times, simulations):
    (problem, least, right), found = heaters(fine, times), spy(Pulses, "find")
    with ControlSolver(problem) as solver:
        result = solver.solve()
    power = np.array([step[0].dat.data_ro.ravel() for step in result.controls]) / WATTS
    assert result.preconditioner.startswith("condensed") and result.counts.newton <= 1
    assert len(set(found[-1].first)) == simulations
    assert result.objective == pytest.approx(least, rel=1e-6) and result.error_bound <= 1e-4
    fine.assert_close(power, right)
    assert 3 in power


@pytest.mark.parallel([1, 3])
def test_the_preconditioner_suits_every_active_set(fine, monkeypatch):
    monkeypatch.setattr(strategy, "condensed_start", lambda *_: None)
    problem, least, _ = heaters(fine, UNEQUAL)
    with ControlSolver(problem) as solver:
        result = solver.solve()
    assert result.preconditioner.startswith("condensed") and result.objective == pytest.approx(
        least, rel=1e-6
    )
    assert 0 < result.counts.krylov <= 3 * result.counts.newton


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("start", [0.01, 5.0])
def test_conductivities_two_decades_apart_are_found_from_afar(start):
    mesh, true = fd.UnitCubeMesh(4, 4, 4), np.array([2.0, 0.3, 0.02])
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, v, k = Function(V), fd.TestFunction(V), Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=3))
    conductivity = fd.conditional(x[0] < 0.5, k[0], fd.conditional(x[1] < 0.5, k[1], k[2]))
    F, walls = (conductivity * inner(grad(y), grad(v)) - v) * dx, fd.DirichletBC(V, ROOM, (5, 6))
    k.dat.data_wo[:] = true
    fd.solve(F == 0, y, walls)
    readings, k.dat.data_wo[:] = y.copy(deepcopy=True), start
    y.assign(ROOM)
    problem = ControlProblem(F, (y - readings) ** 2 * dx, y, k, walls, control_bounds=(1e-3, 10))
    with ControlSolver(problem) as solver:
        result = solver.solve()
    assert k.dat.data_ro.ravel() == pytest.approx(true, rel=1e-3)
    assert result.counts.krylov <= 100
