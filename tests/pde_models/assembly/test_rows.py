"""Constraints and piecewise-linear terms, against Clarabel on matrices that are written down by hand."""

import clarabel
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    FacetNormal,
    Function,
    FunctionSpace,
    MeshHierarchy,
    SpatialCoordinate,
    TestFunction,
    TestFunctions,
    UnitSquareMesh,
    VectorFunctionSpace,
    VertexOnlyMesh,
    assemble,
    dS,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    interpolate,
    jump,
    max_value,
    min_value,
    norm,
    pi,
    sin,
    solve,
    split,
)
from scipy import sparse

from pde_models import Constraint, ControlConvergenceError, ControlProblem, ControlSolver, checkpoint
from pmm_petsc import Status

TOLERANCE = {"pmm_tol": 1e-8}
POINTS = [[0.31, 0.27], [0.62, 0.71], [0.23, 0.83], [0.8, 0.36]]


class Poisson:
    """−Δy = u with y = x₀/10 on the boundary, for y in CG1 and u in DG0, optionally in other units."""

    def __init__(self, mesh=None, l2=1e-3, state_unit=1.0, control_unit=1.0):
        self.mesh = mesh = mesh or UnitSquareMesh(6, 6)
        self.V, self.U = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0)
        self.y, self.u, self.v = Function(self.V, name="y"), Function(self.U, name="u"), TestFunction(self.V)
        self.x = x = SpatialCoordinate(mesh)
        self.target = Function(self.V).interpolate(sin(pi * x[0]) * (sin(2 * pi * x[1]) + x[1]))
        self.Y, self.W = self.y / Constant(state_unit), self.u / Constant(control_unit)
        self.F = (inner(grad(self.Y), grad(self.v)) - self.W * self.v) * dx
        self.cost = Constant(l2 / 2) * self.W**2 * dx(mesh)
        self.J = (self.Y - self.target) ** 2 / 2 * dx + self.cost
        self.bc = DirichletBC(self.V, Constant(state_unit / 10) * x[0], "on_boundary")

    def solver(self, J=None, *constraints, F=None, **keywords):
        J, F = J or self.J, F or self.F
        problem = ControlProblem(F, J, self.y, self.u, self.bc, constraints=constraints, **keywords)
        return ControlSolver(problem, solver_parameters=TOLERANCE)

    def solve(self, *arguments, **keywords):
        with self.solver(*arguments, **keywords) as solver:
            return solver.solve()


class Reference:
    """The same problem on 6² cells as rows over [y, u], from the geometry alone."""

    def __init__(self, p):
        def whole(function):
            return np.concatenate(p.mesh.comm.allgather(function.dat.data_ro))

        self.whole, self.p = whole, p
        self.nodes = whole(Function(VectorFunctionSpace(p.mesh, "CG", 1)).interpolate(p.x))
        self.centres = whole(Function(VectorFunctionSpace(p.mesh, "DG", 0)).interpolate(p.x))
        self.cells = np.argsort(abs(self.centres[:, None] - self.nodes).sum(2), axis=1)[:, :3]
        n, m = len(self.nodes), len(self.centres)
        self.y, self.u = np.split(np.eye(n + m), [n])
        self.area, corners = 1 / m, self.y[self.cells]
        self.basis = np.linalg.inv(np.dstack([self.nodes[self.cells], np.ones((m, 3))]))
        self.slopes = (self.basis @ corners)[:, :2]
        self.means, self.target = corners.mean(1), whole(p.target)
        self.lumped = self.area * self.means.sum(0)[:n]
        self.M = self.area / 12 * (np.einsum("cai,caj->ij", corners, corners) + 9 * self.means.T @ self.means)
        A = self.area * (np.einsum("cdi,cdj->ij", self.slopes, self.slopes) - self.means.T @ self.u)[:n]
        edge = (abs(self.nodes - 0.5) > 0.49).any(1)
        self.equation = np.where(edge[:, None], self.y, A), edge * self.nodes[:, 0] / 10

    def jumps(self):
        """Times the lengths of the facets."""
        shared = (self.means > 0) @ (1.0 * (self.means > 0)).T
        pairs = np.argwhere(np.triu(shared == 2))
        lengths = [np.linalg.norm(np.subtract(*self.nodes[np.intersect1d(*self.cells[p])])) for p in pairs]
        return (self.u[pairs[:, 0]] - self.u[pairs[:, 1]]) * np.c_[lengths]

    def at(self, points):
        shares = np.einsum("pd,cda->pca", np.c_[points, np.ones(len(points))], self.basis)
        return np.array([s[c] @ self.y[self.cells[c]] for s in shares for c in [s.min(1).argmax()]])

    def check(self, result, rows=(), maxima=(), tracking=1.0):
        """Rows are (E, lower, upper), and maxima (C1, d1, C2, d2). Returns the rows' multipliers."""
        target = self.target @ self.y
        Q, c = tracking * self.M + 1e-3 * self.area * self.u.T @ self.u, -tracking * self.M @ target
        extra = sum(len(C) for C, *_ in maxima)
        G = [self.equation[0], *(sign * E for E, *_ in rows for sign in (1, -1))]
        h = [self.equation[1], *(np.full(len(E), b) for E, low, high in rows for b in (high, -low))]
        G, first = [np.pad(part, ((0, 0), (0, extra))) for part in G], 0
        for C1, d1, C2, d2 in maxima:
            G += [np.hstack([C, -np.eye(len(C), extra, first)]) for C in (C1, C2)]
            h += [-d + np.zeros(len(C1)) for d in (d1, d2)]
            first += len(C1)
        sizes, G, h = np.cumsum([len(part) for part in h]), np.vstack(G), np.concatenate(h)
        G[np.isinf(h)], h[np.isinf(h)] = 0.0, 1.0
        cones = [clarabel.ZeroConeT(sizes[0]), clarabel.NonnegativeConeT(h.size - sizes[0])]
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
        settings.max_step_fraction = 0.9  # longer steps can stall so near the end
        P, q = sparse.csc_array(np.triu(np.pad(Q, (0, extra)))), np.append(c, np.ones(extra))
        exact = clarabel.DefaultSolver(1e3 * P, 1e3 * q, sparse.csc_array(G), h, cones, settings).solve()
        assert str(exact.status) in ("Solved", "AlmostSolved")
        self.control = self.u @ exact.x[: c.size]
        error = np.linalg.norm(self.whole(self.p.u) - self.control) / np.linalg.norm(self.control)
        assert error <= min(result.error_bound + 1e-7, 1e-5)  # with Clarabel's own error
        assert result.objective == pytest.approx(exact.obj_val / 1e3 - c @ target / 2, rel=1e-7)
        assert not result.local
        z = np.split(np.array(exact.z) / 1e3, sizes)[1:]
        return [z[2 * i] - z[2 * i + 1] for i in range(len(rows))]


def absolute(C, d=0.0):
    return C, d, -C, -d


@pytest.fixture
def p():
    return Poisson()


@pytest.fixture
def r(p):
    return Reference(p)


@pytest.mark.parallel([1, 3])
def test_integrals_and_a_warm_second_solve(p, r):
    budget = Constant(2.0)
    with p.solver(p.J, Constraint(p.u * dx, upper=budget), Constraint(p.y * dx, 0.2, 0.2)) as solver:
        for value in 2.0, 2.01:
            budget.assign(value)
            rows = [(r.area * r.u.sum(0)[None], -np.inf, value), (r.lumped[None] @ r.y, 0.2, 0.2)]
            result = solver.solve()
            assert result.constraint_multipliers == pytest.approx(np.ravel(r.check(result, rows)), rel=1e-5)
        assert result.constraint_multipliers[0] > 0 and result.counts.newton <= 5
        assert solver.solve().counts.newton == 0
    with p.solver(p.J, *solver.problem.constraints) as other:
        assert other.solve(result).counts.newton == 0


@pytest.mark.parallel([1, 3])
def test_a_gradient_and_state_and_control_together(p, r):
    result = p.solve(p.J, Constraint(grad(p.y), -0.8, 0.8), Constraint(p.y + p.u / 50, upper=0.45))
    together = (r.y[r.cells] + r.u[:, None] / 50).reshape(-1, r.y.shape[1])
    _, exact = r.check(result, [(r.slopes.reshape(-1, r.y.shape[1]), -0.8, 0.8), (together, -np.inf, 0.45)])
    on_slopes, on_sums = result.constraint_multipliers
    assert on_slopes.ufl_shape == (2,) and norm(on_slopes) > 0
    assert assemble(on_sums * dx) == pytest.approx(exact.sum(), rel=1e-5) and exact.sum() > 1e-3


@pytest.mark.parallel([1, 3])
def test_a_constraint_on_the_state_is_a_state_bound(p):
    # The boundary data touch the lower bound.
    result = p.solve(p.J, Constraint(p.y, 0.0, 0.4))
    bounded = p.solve(state_bounds=(0.0, 0.4))
    assert errornorm(bounded.iterate.control, result.iterate.control) < 1e-5 * norm(p.u)
    multiplier = bounded.iterate.state_multiplier
    assert errornorm(multiplier, result.constraint_multipliers[0]) < 1e-4 * norm(multiplier)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("in_a_solid", [False, True], ids=["factor", "multigrid"])
def test_total_variation_is_exactly_piecewise_constant(p, r, in_a_solid, monkeypatch):
    monkeypatch.setattr("pmm_petsc.control.scaled.ScaledControl.factor_is_cheap", lambda *_: not in_a_solid)
    weight = Constant(1.0)
    with p.solver(p.J + weight * 3e-4 * abs(jump(p.u)) * dS, l1=5e-3, control_bounds=(None, 7.3)) as solver:
        for value in 1.0, 1.5:
            weight.assign(value)
            maxima = [absolute(value * 3e-4 * r.jumps()), absolute(5e-3 * r.area * r.u)]
            r.check(result := solver.solve(), [(r.u, -np.inf, 7.3)], maxima)
            assert result.preconditioner == "triangular (hypre)"
            u, jumps = r.whole(p.u), np.sign(r.jumps() @ r.u.T)
            assert np.array_equal(jumps @ u == 0, abs(jumps @ r.control) < 1e-7)
            for level in 0.0, 7.3:
                assert np.array_equal(u == level, abs(r.control - level) < 1e-7) and level in u


@pytest.mark.parallel([1, 3])
def test_the_absolute_value_of_the_control_is_the_l1_term(p):
    result, plain = p.solve(p.J + Constant(4e-3) * abs(2 * p.u) * dx), p.solve(l1=8e-3)
    assert result.objective == pytest.approx(plain.objective, rel=1e-10) and not result.y_terms
    assert np.array_equal(result.iterate.control.dat.data_ro == 0, p.u.dat.data_ro == 0)


@pytest.mark.parallel([1, 3])
def test_a_misfit_and_soft_bounds_in_one_integrand(p, r):
    J = (abs(p.y - p.target) + (max_value(p.y - 0.3, 0) - min_value(p.y, 2 * p.y)) / 2) * dx + p.cost
    Y = r.lumped[:, None] * r.y
    maxima = [absolute(Y, -r.lumped * r.target), (Y / 2, -0.15 * r.lumped, 0 * Y, 0), (-Y / 2, 0, -Y, 0)]
    r.check(p.solve(J), maxima=maxima, tracking=0.0)


@pytest.mark.parallel([1, 3])
def test_a_misfit_and_a_bound_at_sensors(p, r):
    sensors = VertexOnlyMesh(p.mesh, POINTS)
    P = FunctionSpace(sensors, "DG", 0)
    J = abs(interpolate(p.y, P) - SpatialCoordinate(sensors)[1]) / 10 * dx(sensors) + p.cost
    result, C = p.solve(J, Constraint(p.y, upper=0.6, space=P)), r.at(POINTS)
    r.check(result, [(C, -np.inf, 0.6)], [absolute(C / 10, -np.array(POINTS)[:, 1] / 10)], tracking=0.0)


@pytest.mark.parallel([1, 3])
def test_terms_at_quadrature_points_are_those_of_assemble(p):
    J = p.J + (abs(p.y - p.u / 20) / 10 * dx(degree=2) + abs(p.y - p.u / 20) / 10 * ds(1, degree=2))
    J += abs(jump(grad(p.y), FacetNormal(p.mesh))) / 1e3 * dS
    result = p.solve(J)
    assert result.objective == pytest.approx(assemble(J), rel=1e-10)
    for change in -0.01, 0.01:
        p.u.interpolate(result.iterate.control + change * p.target)
        solve(p.F == 0, p.y, p.bc)
        assert assemble(J) > result.objective


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("kind", ["integral", "pointwise", "boundary", "nonlinear"])
def test_constraints_that_cannot_be_met(p, kind):
    constraint = {
        "integral": Constraint(p.y * dx, lower=5.0),
        "pointwise": Constraint(p.y.dx(0), lower=1.0),
        "boundary": Constraint(p.y, upper=0.05),
        "nonlinear": Constraint(p.u**2 * dx, upper=0.5),
    }[kind]
    with pytest.raises(ControlConvergenceError) as caught:
        p.solve(p.J, constraint, control_bounds=(1, 10))
    assert caught.value.result.status == Status.INFEASIBLE


@pytest.mark.parallel([1, 3])
def test_a_ball_acts_as_a_larger_cost(p):
    result = p.solve(p.J, Constraint(p.u**2 * dx, upper=4.0))
    assert result.local and assemble(p.u**2 * dx) == pytest.approx(4.0, rel=1e-7)
    same = p.solve(p.J + Constant(result.constraint_multipliers[0]) * p.u**2 * dx)
    assert errornorm(same.iterate.control, result.iterate.control) < 1e-5 * norm(p.u)


@pytest.mark.parallel([1, 3])
def test_a_nonlinear_pointwise_constraint(p):
    result, same = p.solve(p.J, Constraint(p.u**2, upper=25.0)), p.solve(control_bounds=(-5, 5))
    assert errornorm(same.iterate.control, result.iterate.control) < 1e-5 * norm(p.u)


@pytest.mark.parallel([1, 3])
@pytest.mark.slow(from_ranks=3)
def test_a_semilinear_equation_with_a_budget_and_total_variation(p):
    """The answer solves the problem with the equation linearised there, and the budget in the objective."""
    J = p.J + Constant(1.0) * 3e-4 * abs(jump(p.u)) * dS
    result = p.solve(J, Constraint(p.u * dx, upper=2.0), F=p.F + 30 * p.y**3 * p.v * dx)
    assert assemble(p.u * dx) == pytest.approx(2.0, rel=1e-7)
    assert len(set(np.concatenate(p.mesh.comm.allgather(p.u.dat.data_ro)))) < 40
    y, price = result.iterate.state, Constant(result.constraint_multipliers[0])
    p.solve(J + price * p.u * dx, F=p.F + 30 * y**2 * (3 * p.y - 2 * y) * p.v * dx)
    assert errornorm(p.u, result.iterate.control) < 1e-5 * norm(p.u)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("many", [False, True])
def test_coarse_starts_and_other_units(many):
    mesh, results = MeshHierarchy(UnitSquareMesh(3, 3), 2)[-1], []
    for state_unit, control_unit in (1.0, 1.0), (1e-7, 1e9):
        p = Poisson(mesh, state_unit=state_unit, control_unit=control_unit)
        J = p.J + 3e-4 * abs(jump(p.W)) * dS if many else p.J
        constraints = [Constraint(p.u * dx, upper=2 * control_unit)]
        constraints += [Constraint(p.y.dx(0), upper=Constant(state_unit))] * many
        with p.solver(J, *constraints) as solver:
            results.append(solver.solve())
            assert len(results[-1].levels) == 2
            cold = ControlSolver(solver.problem, solver_parameters=TOLERANCE | {"pmm_coarse_start": False})
            assert results[-1].objective == pytest.approx(cold.solve().objective, rel=1e-7)
    assert errornorm(p.W, results[0].iterate.control) < 1e-5 * norm(p.W)
    assert results[1].counts.newton <= results[0].counts.newton + 3


@pytest.mark.parallel([1, 3])
def test_a_part_of_a_mixed_state_and_real_controls(p):
    """The first part solves the equation of `p`, with a constant source added, and the second is twice it."""
    z, heat = Function(p.V * p.V), Function(FunctionSpace(p.mesh, "R", 0))
    (a, b), (v, w) = split(z), TestFunctions(z.function_space())
    F = (inner(grad(a), grad(v)) - (p.u + heat) * v + (b - 2 * a) * w) * dx
    J = ((a - p.target) ** 2 + 1e-3 * (p.u**2 + heat**2)) / 2 * dx + max_value(b - 0.6, 0) / 10 * dx
    constraints = [
        Constraint(b, upper=0.8),
        Constraint(2 * heat, 3, 3),
        Constraint((p.u + heat) * dx, upper=2.5),
    ]
    bc = DirichletBC(z.function_space().sub(0), p.x[0] / 10, "on_boundary")
    problem = ControlProblem(F, J + abs(heat) / 100 * dx, z, [p.u, heat], bc, constraints=constraints)
    result = ControlSolver(problem, solver_parameters=TOLERANCE).solve()
    assert float(heat) == 1.5
    J = p.J + max_value(p.y - 0.3, 0) / 5 * dx
    same = p.solve(J, Constraint(p.u * dx, upper=1.0), F=p.F - 1.5 * p.v * dx, state_bounds=(None, 0.4))
    assert errornorm(p.u, result.iterate.control[0]) < 1e-5 * norm(p.u)
    assert result.objective == pytest.approx(same.objective + 1.5**2 / 2e3 + 0.015, rel=1e-7)


@pytest.mark.parallel([1, 3])
def test_going_on_from_a_checkpoint(p, tmp_path):
    path = p.mesh.comm.bcast(tmp_path / "budget.h5")
    first = p.solve(p.J, Constraint(p.u * dx, upper=2.0))
    checkpoint.save(path, first.iterate)
    loaded = checkpoint.load(path)
    q = Poisson(loaded.mesh)
    with q.solver(q.J, Constraint(q.u * dx, upper=2.0)) as solver:
        assert solver.solve(loaded.iterate).objective == pytest.approx(first.objective, rel=1e-7)


def test_a_kink_that_is_never_met_is_left_to_sqp(p):
    result, same = p.solve(p.J - abs(p.y + 5) / 10 * dx), p.solve(p.J - (p.y + 5) / 10 * dx)
    assert result.local and result.objective == pytest.approx(same.objective, rel=1e-7)


@pytest.mark.parallel([1, 3])
def test_terms_that_cannot_be_taken_are_named(p):
    with pytest.raises((ValueError, ControlConvergenceError), match=r"\|.*y.*\| in J is no abs"):
        p.solve(p.J + abs(p.y**2 - 0.2) * dx)
    weight = Constant(1.0)
    with p.solver(p.J + weight * abs(p.y) * dx) as solver:
        solver.solve()
        weight.assign(-1.0)
        with pytest.raises(ValueError, match=r"\|y\|.* of J is not convex"):
            solver.solve()


@pytest.mark.parallel([1, 3])
def test_bad_constraints_are_refused(p):
    for message, make in {
        "needs a lower or an upper": lambda: Constraint(p.y),
        "crossed": lambda: Constraint(p.y * dx, Constant(1), 0),
        "are crossed": lambda: Constraint(p.y, p.x[0], 0.5),
        "not a comparison": lambda: Constraint(p.y < 1, 0),
        "test or trial": lambda: Constraint(p.v * dx, 0),
        "numbers and Constants": lambda: Constraint(p.y * dx, p.x[0]),
        "takes no space": lambda: Constraint(p.y * dx, 0, space=p.V),
        "must be a Constraint": lambda: p.y,
        "neither the state nor": lambda: Constraint(p.target, 0),
        "must not depend on the state": lambda: Constraint(p.y, p.u),
        "not differentiable": lambda: Constraint(abs(p.u) * dx, upper=1),
        "nodal values": lambda: Constraint(grad(p.y), 0, space=FunctionSpace(p.mesh, "RT", 1)),
        "NaN": lambda: Constraint(Constant(np.nan) * p.y * dx, 0),
    }.items():
        with pytest.raises(ValueError, match=message):
            p.solve(p.J, make())
