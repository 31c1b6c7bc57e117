"""Data that jump, against answers whose bounds and weights are found cell by cell with SciPy."""

from types import SimpleNamespace

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, as_vector, conditional, div, dot, dx, grad

from pde_models import Constraint, ControlConvergenceError, ControlProblem, ControlSolver
from pde_models.assembly import bounds

SIDE, BODY = 0.1, 310.15  # metres and kelvin
MESHES = {
    "triangles": lambda: fd.SquareMesh(6, 6, SIDE),
    "hierarchy": lambda: fd.MeshHierarchy(fd.SquareMesh(3, 3, SIDE), 1)[-1],
    "tetrahedra": lambda: fd.CubeMesh(4, 2, 2, SIDE),
}


def tissue(oracle, mesh="triangles"):
    """Heating by Pennes' equation. The right half is a tumour."""
    mesh = MESHES[mesh]()
    V, D, x = fd.FunctionSpace(mesh, "CG", 1), fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    F = (0.5 * dot(grad(y), grad(v)) + 2000 * (y - BODY) * v - u * v) * dx
    J = ((y - BODY - 7) ** 2 + 1e-9 * u**2) / 2 * dx
    space, cells = oracle.Space(V), oracle.Space(D)
    M, shares, in_tumour = space.mass(), space.form(space.value, cells.value), cells.nodes[0] > SIDE / 2

    def problem(extra=0, **keywords):
        return ControlProblem(F, J + extra, y, u, DirichletBC(V, BODY, 1), **keywords)

    def by_region(healthy, tumour, how="DG0"):
        e = conditional(x[0] < SIDE / 2, Constant(healthy), Constant(tumour))
        if how == "another mesh":
            other = fd.RectangleMesh(2, 1, SIDE, SIDE)
            right = fd.SpatialCoordinate(other)[0] > SIDE / 2
            return Function(fd.FunctionSpace(other, "DG", 0)).interpolate(conditional(right, tumour, healthy))
        return oracle.fill(Function(D), np.where(in_tumour, tumour, healthy)) if how == "DG0" else e

    def least(healthy, tumour):
        return np.where(shares.toarray() > 0, np.where(in_tumour, tumour, healthy), np.inf).min(axis=1)

    def mean(healthy, tumour):
        return shares @ np.where(in_tumour, tumour, healthy) / M.sum(axis=1)

    def assert_gives(problem, l1=0.0, rise=np.inf, power=(-np.inf, np.inf)):
        """Clarabel gets the rise in temperature, and the power in units of 1e4."""
        K, target = 0.5 * space.stiffness() + 2000 * M, np.full(M.shape[0], 7.0)
        limits = {"state": (-np.inf, rise), "control": tuple(side / 1e4 for side in power)}
        scale, wall = 1 / K.max(), space.nodes[0] == 0
        answer = oracle.clarabel(
            scale * K, scale * 1e4 * M, M, target, M, l1=1e4 * l1, l2=0.1, fixed=wall, **limits
        )
        with ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8}) as solver:
            assert solver.solve().objective == pytest.approx(answer.objective, rel=1e-6)
            assert all("OPTIMAL" in note for note in solver._coarse.notes), solver._coarse.notes
        assert oracle.gather(y) - BODY == pytest.approx(answer.y, abs=1e-3)

    return SimpleNamespace(**locals())


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("mesh", "how"),
    [*((mesh, "DG0") for mesh in MESHES), ("triangles", "written"), ("triangles", "another mesh")],
)
def test_the_tighter_side_of_a_bound_holds_and_a_weight_is_integrated(oracle, mesh, how):
    t = tissue(oracle, mesh)
    problem = t.problem(
        state_bounds=(None, t.by_region(BODY + 2, BODY + 6, how)),
        control_bounds=(t.by_region(0.0, -1e3, how), t.by_region(2e4, 1.2e4, how)),
        l1=t.by_region(1e-5, 4e-4, how),
    )
    t.assert_gives(problem, t.mean(1e-5, 4e-4), t.least(2, 6), (-t.least(0, 1e3), t.least(2e4, 1.2e4)))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("how", ["DG0", "written"])
@pytest.mark.parametrize("mesh", ["triangles", "hierarchy"])
def test_constraints_and_terms_mean_the_same(oracle, mesh, how):
    t = tissue(oracle, mesh)
    cap, term = t.by_region(BODY + 2, BODY + 6, how), t.by_region(1e-5, 4e-4, how) * abs(t.u) * dx
    for constraint in Constraint(t.y, upper=cap), Constraint(t.y - cap, upper=0, space=t.V):
        t.assert_gives(t.problem(term, constraints=constraint), t.mean(1e-5, 4e-4), t.least(2, 6))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("how", ["DG0", "written"])
def test_a_region_may_have_no_bound(oracle, how):
    t = tissue(oracle, "hierarchy")
    t.assert_gives(
        t.problem(state_bounds=(None, t.by_region(BODY + 2, np.inf, how))), rise=t.least(2, np.inf)
    )


@pytest.mark.parallel([1, 3])
def test_a_dirichlet_value_that_jumps_on_an_interior_line(oracle):
    mesh = fd.UnitSquareMesh(4, 4)
    line = Function(fd.FunctionSpace(mesh, "HDiv Trace", 0))
    line.interpolate(conditional(abs(fd.SpatialCoordinate(mesh)[1] - 0.5) < 1e-9, 1, 0))
    mesh = fd.RelabeledMesh(mesh, [line], [7])
    V, x = fd.FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    right = Function(fd.FunctionSpace(mesh, "DG", 0)).interpolate(conditional(x[0] > 0.5, 1, 0))
    F, J = (dot(grad(y), grad(v)) - u * v) * dx, (y**2 + u**2) * dx
    ControlSolver(ControlProblem(F, J, y, u, DirichletBC(V, 2 * right, 7))).solve()
    x, height = oracle.Space(V).nodes
    assert oracle.gather(y)[height == 0.5] == pytest.approx(1 + np.sign(x[height == 0.5] - 0.5))


@pytest.mark.parallel([1, 3])
def test_a_dirichlet_value_that_jumps_gets_its_mean(oracle):
    t = tissue(oracle)
    ControlSolver(ControlProblem(t.F, t.J, t.y, t.u, DirichletBC(t.V, 300 + t.by_region(0, 20), 3))).solve()
    x, height = t.space.nodes
    assert oracle.gather(t.y)[height == 0] == pytest.approx(310 + 10 * np.sign(x[height == 0] - SIDE / 2))


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", ["state_bounds", "control_bounds", r"constraints\[0\]"])
def test_the_last_check_finds_a_bound_that_was_misread(oracle, monkeypatch, name):
    t, gathered = tissue(oracle), bounds.gathered
    monkeypatch.setattr(
        bounds, "gathered", lambda values, *rest: -gathered(-values, *rest)
    )  # the looser side
    cap = t.by_region(BODY + 2, BODY + 6)
    given = {"state_bounds": (None, cap), "control_bounds": (None, t.by_region(1e3, 1e4))}
    keywords = {name: given[name]} if name in given else {"constraints": Constraint(t.y, upper=cap)}
    with pytest.raises(ControlConvergenceError, match=f"NUMERICAL_ERROR.*{name} as given"):
        ControlSolver(t.problem(**keywords)).solve()


@pytest.mark.parallel([1, 3])
def test_bad_bounds_are_named_as_they_were_given(oracle):
    t = tissue(oracle)
    hole = t.by_region(1.0, np.nan)
    hole.rename("hole")
    for cause, keywords in [
        ("state_bounds contain NaN, from the Function 'hole'", {"state_bounds": (None, hole)}),
        ("l1 has NaN or infinite values, from the Function 'hole'", {"l1": hole}),
        ("control_bounds are crossed.*tighter", {"control_bounds": (t.by_region(0, 2), t.by_region(1, 3))}),
        (r"constraints\[0\] contain NaN", {"constraints": Constraint(t.u * dx, upper=fd.sqrt(Constant(-1)))}),
        (r"constraints\[0\] are crossed", {"constraints": Constraint(t.u * dx, upper=Constant(-np.inf))}),
    ]:
        with pytest.raises(ValueError, match=cause):
            ControlSolver(t.problem(**keywords)).solve()


@pytest.mark.parallel([1, 3])
def test_subdomain_data_is_refused(oracle):
    t = tissue(oracle)
    part = dx(subdomain_data=fd.SubDomainData(t.x[0] < SIDE / 2))
    for keywords in (
        {"extra": t.y**2 * part},
        {"control_measure": part},
        {"constraints": Constraint(t.u * part, 0)},
    ):
        with pytest.raises(ValueError, match=r"subdomain_data.*indicator"):
            t.problem(**keywords)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("how", ["Constants", "by region"])
def test_a_bound_on_the_pressure_alone(oracle, how):
    mesh = fd.UnitSquareMesh(3, 3)
    P, x = fd.FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
    y, u = Function(P * fd.FunctionSpace(mesh, "RT", 1)), Function(P)
    (p, w), (q, v) = fd.split(y), fd.TestFunctions(y.function_space())
    F, J = (dot(w, v) - p * div(v) + (div(w) - u) * q) * dx, (p - 1) ** 2 * dx + 1e-9 * u**2 * dx
    cap = 0.3 if how == "Constants" else Function(P).interpolate(conditional(x[0] < 1 / 3, 0.3, 0.6))
    upper = as_vector([cap, Constant(np.inf), Constant(np.inf)])
    result = ControlSolver(ControlProblem(F, J, y, u, state_bounds=(None, upper))).solve()
    # The control is nearly free and reaches every pressure, so that lies on its cap.
    wanted = np.where((oracle.Space(P).nodes[0] < 1 / 3) | (how == "Constants"), 0.3, 0.6)
    assert oracle.gather(y.subfunctions[0]) == pytest.approx(wanted, abs=1e-6)
    assert result.objective == pytest.approx(np.mean((1 - wanted) ** 2), rel=1e-4)


@pytest.mark.parallel([1, 3])
def test_which_sides_of_a_jump_count(oracle):
    t, half = tissue(oracle), SIDE / 2
    x, height = t.space.nodes

    def upper(bound, V=t.V, measure=dx):
        own = bounds.bounds("cap", (None, bound), V, slice(None), measure)[1]
        return np.concatenate(V.comm.allgather(own))

    # A comparison that holds on a line alone still bounds the nodes there.
    assert np.array_equal(upper(conditional(t.x[0] <= 0, 1, 2)), np.where(x == 0, 1, 2))
    # A control on a side does not see the cells' insides.
    assert np.all(upper(conditional(t.x[1] > 0, 1, 2), measure=fd.ds(3))[height == 0] == 2)
    sensors = fd.FunctionSpace(fd.VertexOnlyMesh(t.mesh, [[half, half]]), "DG", 0)
    assert [upper(t.by_region(*pair), sensors)[0] for pair in ((1, 2), (2, 1))] == [1, 1]
