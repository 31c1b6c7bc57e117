"""Groups, regions, wells and slacks in steady problems, in SI units on tetrahedra."""

import warnings

import firedrake as fd
import numpy as np
import pytest
import ufl
from firedrake import ds, dx, grad, inner

from pde_models import Constraint, ControlProblem, ControlSolver
from pde_models.stages.result import checked_start

cp = pytest.importorskip("cvxpy")


class Block:
    """Steel, with one side held at 293 K. The oracle counts in kelvins above that, and in MW/m³."""

    def __init__(self, oracle):
        self.mesh = fd.BoxMesh(3, 2, 2, 0.3, 0.1, 0.1)
        self.V, self.R = fd.FunctionSpace(self.mesh, "CG", 1), fd.FunctionSpace(self.mesh, "R", 0)
        self.T, self.v, self.space = fd.Function(self.V), fd.TestFunction(self.V), oracle.Space(self.V)
        self.wanted = 20 * np.sin(15 * self.space.nodes[0]) + 100 * self.space.nodes[1]
        self.misfit = (self.T - oracle.fill(fd.Function(self.V), 293 + self.wanted)) ** 2 / 2 * dx
        self.flow, self.wall = 40 * inner(grad(self.T), grad(self.v)) * dx, fd.DirichletBC(self.V, 293, 1)
        self.M, self.rise = self.space.mass(), cp.Variable(self.wanted.size)

    def solve(self, F, J, u, **keywords):
        problem = ControlProblem(self.flow + F, self.misfit + J, self.T, u, self.wall, **keywords)
        return ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}).solve()

    def square(self, e):
        return cp.quad_form(e, cp.psd_wrap(self.M)) / 2

    def minimum(self, source, cost, rows=()):
        held = self.space.nodes[0] == 0
        equation = [(40 * self.space.stiffness() @ self.rise - source)[~held] == 0, self.rise[held] == 0]
        problem = cp.Problem(cp.Minimize(cost + self.square(self.rise - self.wanted)), [*equation, *rows])
        problem.solve("CLARABEL", tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert problem.status == "optimal"
        return problem.value


@pytest.fixture
def block(oracle):
    return Block(oracle)


@pytest.mark.parametrize("in_J", [False, True])
@pytest.mark.parallel([1, 3])
def test_whole_vectors_are_zero(block, oracle, in_J):
    q, x = fd.Function(fd.VectorFunctionSpace(block.mesh, "CG", 1, dim=2)), block.mesh.coordinates
    J = 1e-10 * q**2 / 2 * dx + (1e-4 * fd.sqrt(inner(q, q)) * dx if in_J else 0)
    result = block.solve(-(q[0] + 10 * x[1] * q[1]) * block.v * dx, J, q, group_l1=1e-4 * (not in_J))
    u = cp.Variable((block.wanted.size, 2))
    source = 1e6 * (block.M @ u[:, 0] + block.space.mass(10 * block.space.x[1]) @ u[:, 1])
    cost = 100 * (block.square(u[:, 0]) + block.square(u[:, 1]) + block.M.sum(axis=1) @ cp.norm(u, axis=1))
    assert result.objective == pytest.approx(block.minimum(source, cost), rel=1e-7) and not result.local
    is_off = ~oracle.gather(q).any(axis=1)
    assert np.array_equal(is_off, np.linalg.norm(u.value, axis=1) < 1e-5) and 5 < is_off.sum() < 30


@pytest.mark.parallel([1, 3])
def test_a_peak_and_a_bound_on_one_side(block):
    q, peak, u, top = (
        fd.Function(block.V),
        fd.Function(block.R),
        cp.Variable(block.wanted.size),
        cp.Variable(),
    )
    limits = [Constraint(q - peak, upper=0), Constraint(block.T, lower=290, measure=ds(2))]
    result = block.solve(
        -q * block.v * dx, (1e-10 * q**2 / 2 + 2e-5 * peak) * dx, [q, peak], constraints=limits
    )
    floor = block.rise[block.space.nodes[0] == 0.3] >= -3
    least = block.minimum(1e6 * block.M @ u, 100 * block.square(u) + 20 * 0.003 * top, [u <= top, floor])
    assert result.objective == pytest.approx(least, rel=1e-6) and float(peak) == pytest.approx(
        1e6 * top.value, rel=1e-3
    )
    price = -fd.assemble(result.constraint_multipliers[1] * ds(2))
    assert price == pytest.approx(floor.dual_value.sum(), rel=1e-3) and price > 0


@pytest.mark.parallel([1, 3])
def test_point_heaters_on_a_mesh_of_points_and_as_cofunctions(block):
    places = np.array([[0.1, 0.05, 0.05], [0.3, 0.0, 0.1]])
    points = fd.VertexOnlyMesh(block.mesh, places[:1])
    P, B = (
        fd.FunctionSpace(points, "DG", 0),
        np.all(block.space.nodes.T[:, None] == places, axis=2).astype(float),
    )
    first, second, u = fd.Function(P), fd.Function(block.R), cp.Variable(2)
    other = fd.FunctionSpace(fd.VertexOnlyMesh(block.mesh, places[1:]), "DG", 0)
    delta = fd.assemble(fd.interpolate(block.v, fd.assemble(fd.TestFunction(other) * dx)))
    F = -first * fd.interpolate(block.v, P) * dx(points) - 2 * second * delta
    result = block.solve(
        F, 1e-6 * first**2 * dx(points) + 1e-3 * second**2 * dx, [first, second], control_bounds=(-60, None)
    )
    least = block.minimum(B @ cp.multiply([1, 2], u), 1e-6 * (u[0] ** 2 + 3 * u[1] ** 2), [u >= -60])
    assert result.objective == pytest.approx(least, rel=1e-7) and float(second) == pytest.approx(
        u.value[1], rel=1e-5
    )


@pytest.mark.parallel([1, 3])
def test_a_start_may_be_on_another_mesh_of_the_same_points(block):
    places = np.random.default_rng(0).uniform(0, [0.3, 0.1, 0.1], (9, 3))

    def posed(places):
        points = fd.VertexOnlyMesh(block.mesh, places)
        power = fd.Function(P := fd.FunctionSpace(points, "DG", 0)).interpolate(points.coordinates[0])
        F = block.flow - power * fd.interpolate(block.v, P) * dx(points)
        return ControlProblem(F, block.misfit + 1e-6 * power**2 * dx(points), block.T, power, block.wall)

    start, problem = (block.T, posed(places).u), posed(places[::-1])
    assert np.array_equal(checked_start(problem, start)[1][0].dat.data_ro, problem.u.dat.data_ro)
    ControlSolver(problem).solve(start)
    with pytest.raises(ValueError, match="in the problem's space"):
        ControlSolver(posed(places / 2)).solve(start)


@pytest.mark.parametrize(("marker", "complaint"), [(7, "covers no part"), (1, "lies wholly outside")])
@pytest.mark.parallel([1, 3])
def test_a_region_that_bounds_nothing_is_refused(block, marker, complaint):
    q = fd.Function(block.V)
    limit = Constraint(q, lower=1, measure=ds(marker))
    with pytest.raises(ValueError, match=rf"the measure of constraints\[0\] {complaint}"):
        block.solve(-q * block.v * ds(2), q**2 * ds(2), q, control_measure=ds(2), constraints=limit)


@pytest.mark.parallel([1, 3])
def test_state_bounds_are_reason_enough_for_a_state(block):
    q = fd.Function(block.V)
    with warnings.catch_warnings(action="error"):
        ControlProblem(
            block.flow - q * block.v * dx, q**2 * dx, block.T, q, block.wall, state_bounds=(293, None)
        )
    with pytest.raises(ValueError, match="needs a TransientControlProblem"):
        ControlProblem(
            block.flow - q * block.v * dx, block.misfit, block.T, q, constraints=Constraint(q, 0, when="last")
        )


class TimeDerivative(ufl.classes.Conj):
    """Irksome's Dt is a node of this name. A new kind of node would upset UFL's tables for later tests."""


@pytest.mark.parallel([1, 3])
def test_irksome_s_dt_gets_advice(block):
    q = fd.Function(block.V)
    with pytest.raises(ValueError, match="Irksome's Dt.*stages"):
        ControlProblem(block.flow + (TimeDerivative(block.T) - q) * block.v * dx, block.misfit, block.T, q)
