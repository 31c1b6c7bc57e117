"""Equations, objectives, bounds and weights, against Clarabel or a manufactured solution."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import div, dot, ds, dx, grad, inner, sym
from numpy import pi, sin

from pde_models import ControlProblem, ControlSolver

INF = np.inf


@pytest.fixture
def elliptic(oracle):
    """One set of forms for many problems, with the same data given to Firedrake and to Clarabel.

    -div(k grad y) + reaction y = u + source on the unit square, with Dirichlet data on the `sides` x = 0 (1)
    and y = 0 (3), k dy/dn + robin y = flux on x = 1, and no flux elsewhere. Callables take coordinates.
    """

    def pose(k=1.0, reaction=0.0, source=0.0, robin=0.0, flux=0.0, data=0.0, sides=(1, 3), h1=0.0, l2=1e-3):
        mesh = fd.UnitSquareMesh(12, 12)
        V, P0 = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0)
        space, cells = oracle.Space(V), oracle.Space(P0)

        def nodal(value, W=V, nodes=space.nodes):
            values = value(*nodes) if callable(value) else np.full(nodes.shape[1], value)
            return oracle.fill(fd.Function(W), values), values

        (k, k_), (source, source_), (data, data_) = nodal(k, P0, cells.nodes), nodal(source), nodal(data)
        target, target_ = nodal(lambda x, y: sin(2 * pi * x) * sin(pi * y) + y / 4)
        y, u, v, C = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant
        F = (k * dot(grad(y), grad(v)) + (C(reaction) * y - u - source) * v) * dx
        F += (C(robin) * y - C(flux)) * v * ds(2)
        J = ((y - target) ** 2 + C(h1) * dot(grad(y - target), grad(y - target)) + C(l2) * u**2) / 2 * dx
        bcs = [fd.DirichletBC(V, data, side) for side in sides]

        M, side = space.mass(), space.side_mass(0, 1.0)
        K = space.stiffness(cells.value @ k_) + reaction * M + robin * side
        fixed = ((1 in sides) & (space.nodes[0] == 0)) | ((3 in sides) & (space.nodes[1] == 0))
        given = {"f": M @ source_ + flux * side.sum(axis=1), "fixed": fixed, "data": data_, "l2": l2}
        return SimpleNamespace(
            problem=lambda **keywords: ControlProblem(F, J, y, u, bcs, **keywords),
            answer=lambda **keywords: oracle.clarabel(
                K, M, M + h1 * space.stiffness(), target_, M, **given, **keywords
            ),
            mesh=mesh,
            nodes=space.nodes,
            function=lambda value: nodal(value)[0],
        )

    return pose


EQUATIONS = {
    "variable coefficient": {"k": lambda x, y: 0.2 + x * y},
    "jump of 1e4": {"k": lambda x, y: np.where((abs(x - 0.75) < 1 / 6) & (abs(y - 0.5) < 0.25), 1e4, 1.0)},
    "reaction and source": {"reaction": 10.0, "source": lambda x, y: 8 * np.cos(3 * x + y)},
    "Dirichlet, Neumann": {"data": lambda x, y: 0.3 + x * x - y, "flux": -2.0},
    "Dirichlet, Robin": {"data": lambda x, y: y / 2, "sides": [1], "robin": 5.0, "flux": 1.0},
    "Robin alone": {"sides": [], "robin": 0.5, "flux": 1.0},
    "pure Neumann": {"sides": [], "flux": 0.5},
    "H1 objective": {"h1": 0.01},
    "bang-off-bang": {"l2": 0.0},
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", EQUATIONS)
def test_scalar_equations_and_objectives(oracle, elliptic, name):
    case = elliptic(**EQUATIONS[name])
    problem = case.problem(l1=3e-3, control_bounds=(-4, 6))
    oracle.assert_solves_to(problem, case.answer(l1=3e-3, control=(-4, 6)))


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("kind", ["number", "Constant", "Function", "expression"])
def test_bounds_and_weights_of_every_kind(oracle, elliptic, kind):
    case = elliptic()
    x = fd.SpatialCoordinate(case.mesh)
    slope = 0.0 if kind in ("number", "Constant") else 0.5
    given = {
        "number": float,
        "Constant": fd.Constant,
        "Function": lambda size: case.function(lambda x, y: size * (1 + slope * y)),
        "expression": lambda size: fd.Constant(size) * (1 + slope * x[1]),
    }[kind]
    profile = 1 + slope * case.nodes[1]
    problem = case.problem(
        l1=given(2e-3), control_bounds=(given(-2), given(3)), state_bounds=(given(-0.02), given(0.08))
    )
    state = (-0.02 * profile, 0.08 * profile)
    answer = case.answer(l1=2e-3 * profile, control=(-2 * profile, 3 * profile), state=state)
    assert all(np.isclose(answer.y, bound).any() for bound in state)
    oracle.assert_solves_to(problem, answer)


@pytest.mark.parametrize(
    ("control", "state"),
    [
        ((None, 4), (None, None)),
        ((-3, None), (None, 0.08)),
        ((None, None), (0, None)),
        ((None, None), (None, None)),
    ],
)
def test_one_sided_bounds(oracle, elliptic, control, state):
    def closed(lower, upper):
        return -INF if lower is None else lower, INF if upper is None else upper

    case = elliptic()
    answer = case.answer(l1=3e-3, control=closed(*control), state=closed(*state))
    assert all(np.isclose(answer.y[case.nodes.all(axis=0)], b).any() for b in state if b is not None)
    oracle.assert_solves_to(case.problem(l1=3e-3, control_bounds=control, state_bounds=state), answer)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("diffusion", [0.05, 1e-3])
def test_convection_diffusion_with_supg(oracle, diffusion):
    mesh = fd.UnitSquareMesh(16, 16)
    V = fd.FunctionSpace(mesh, "CG", 1)
    space = oracle.Space(V)
    wanted = np.exp(-64 * ((space.nodes - 0.5) ** 2).sum(axis=0))
    y, u, v, target = fd.Function(V), fd.Function(V), fd.TestFunction(V), oracle.fill(fd.Function(V), wanted)
    epsilon, wind, h = fd.Constant(diffusion), fd.Constant((0.8, 0.6)), fd.CellDiameter(mesh)
    supg = 1 / fd.sqrt(4 * dot(wind, wind) / h**2 + (12 * epsilon / h**2) ** 2)
    F = epsilon * dot(grad(y), grad(v)) * dx + (dot(wind, grad(y)) - u) * (v + supg * dot(wind, grad(v))) * dx
    J = (y - target) ** 2 / 2 * dx + fd.Constant(1e-3) / 2 * u**2 * dx
    bcs = fd.DirichletBC(V, 0, "on_boundary")
    problem = ControlProblem(F, J, y, u, bcs, l1=2e-3, control_bounds=(-2, 3), state_bounds=(None, 0.3))

    along = 0.8 * space.gradient[0] + 0.6 * space.gradient[1]
    tau = 1 / np.hypot(2 / space.diameter, 12 * diffusion / space.diameter**2)
    test = space.value + sp.diags_array(tau) @ along
    K, B, M = (
        space.stiffness(diffusion) + space.form(test, along),
        space.form(test, space.value),
        space.mass(),
    )
    answer = oracle.clarabel(
        K, B, M, wanted, M, l1=2e-3, l2=1e-3, fixed=space.box_boundary(), control=(-2, 3), state=(-INF, 0.3)
    )
    assert answer.y.max() == pytest.approx(0.3)
    oracle.assert_solves_to(problem, answer)


@pytest.mark.parallel([1, 3])
def test_elasticity(oracle):
    V = fd.VectorFunctionSpace(fd.RectangleMesh(12, 4, 3.0, 1.0), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    shear, lame, gravity = fd.Constant(1.0), fd.Constant(1.5), fd.Constant((0.5, -1.0))
    F = (2 * shear * inner(sym(grad(y)), sym(grad(v))) + lame * div(y) * div(v) - inner(gravity + u, v)) * dx
    J = inner(y, y) / 2 * dx + fd.Constant(1e-2) / 2 * inner(u, u) * dx
    bounds = (fd.Constant((-0.6, -2.0)), 1.2)
    problem = ControlProblem(F, J, y, u, fd.DirichletBC(V, 0, 1), l1=0.1, control_bounds=bounds)

    space = oracle.Space(V)
    n = space.nodes.shape[1]
    d = [[sp.kron(part, [row], format="csr") for part in space.gradient] for row in ([1, 0], [0, 1])]
    strains = [(d[0][0], 2.0), (d[1][1], 2.0), (d[0][1] + d[1][0], 1.0), (d[0][0] + d[1][1], 1.5)]
    K = sum(space.form(strain, strain, modulus) for strain, modulus in strains)
    M = sp.kron(space.mass(), np.eye(2), format="csr")
    given = {"f": M @ np.tile([0.5, -1.0], n), "fixed": np.repeat(space.nodes[0] == 0, 2)}
    answer = oracle.clarabel(
        K, M, M, np.zeros(2 * n), M, l1=0.1, l2=1e-2, control=(np.tile([-0.6, -2], n), 1.2), **given
    )
    oracle.assert_solves_to(problem, answer)


def manufactured_errors(oracle, cells, cubic):
    """The L2 errors of state, control and adjoint for -div grad y + cubic y^3 = u + source."""
    l1, l2, bounds = 0.02, 0.01, (-4, 5)

    def state(x, y):
        return 3 * sin(pi * x) * sin(pi * y)

    def adjoint(x, y):
        return 0.1 * sin(2 * pi * x) * sin(pi * y)

    def control(x, y):
        p = adjoint(x, y)
        return np.clip(-np.sign(p) * np.maximum(abs(p) - l1, 0) / l2, *bounds)

    V = fd.FunctionSpace(fd.UnitSquareMesh(cells, cells), "CG", 1)
    space = oracle.Space(V)
    y_, u_, p_ = (exact(*space.nodes) for exact in (state, control, adjoint))
    source = oracle.fill(fd.Function(V), 2 * pi**2 * y_ + cubic * y_**3 - u_)
    target = oracle.fill(fd.Function(V), y_ - (5 * pi**2 + 3 * cubic * y_**2) * p_)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    F = inner(grad(y), grad(v)) * dx - (u + source) * v * dx
    F += y**3 * v * dx if cubic else 0
    J = (y - target) ** 2 / 2 * dx + fd.Constant(l2) / 2 * u**2 * dx
    problem = ControlProblem(F, J, y, u, fd.DirichletBC(V, 0, "on_boundary"), l1=l1, control_bounds=bounds)
    result = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}).solve()
    assert result.local == bool(cubic)
    return [space.error(*pair) for pair in [(y, state), (u, control), (result.adjoint, adjoint)]]


@pytest.mark.parametrize("cubic", [0, 1], ids=["linear", "semilinear"])
def test_manufactured_solution_converges_at_the_expected_rate(oracle, cubic):
    """Second order for state and adjoint; 3/2 for the control, whose kinks cross the cells."""
    cells = np.array([16, 32, 64])
    errors = np.array([manufactured_errors(oracle, n, cubic) for n in cells])
    rates = -np.polyfit(np.log(cells), np.log(errors), 1)[0]
    assert np.all(rates > [1.9, 1.4, 1.9]), rates
    assert np.all(errors[-1] < [2e-3, 2e-2, 5e-3]), errors
