"""Mixed states and several controls, judged by differences of J under Firedrake's own solves."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, as_vector, div, dot, ds, dx, grad, inner

from pde_models import ControlProblem, ControlSolver, checkpoint, plotting
from pde_models.assembly import nodal
from pde_models.report import Summary

LU = {"mat_type": "aij", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def square(cells=3):
    return fd.MeshHierarchy(fd.UnitSquareMesh(cells, cells), 1)[-1]


def solved(problem, parameters=None, steps_again=0, **keywords):
    with ControlSolver(
        problem, solver_parameters={"pmm_tol": 1e-8, **(parameters or {})}, **keywords
    ) as solver:
        result = solver.solve()
        assert not any("skipped" in note for note in solver._coarse.notes), solver._coarse.notes
        assert not solver._model.solver._model.operator.failures
        assert solver.solve().counts.newton <= steps_again  # it starts from the answer
    return result


def assert_optimal(problem, parameters=LU, extra=0):
    """Firedrake's solve gives the same J, and J is level along each control's free entries.

    The L1 term is linear along them. Controls at zero or on a bound must not gain from a move inwards.
    """
    comm, y = problem.comm, problem.y
    solver = fd.NonlinearVariationalSolver(
        fd.NonlinearVariationalProblem(problem.F + extra, y, problem.bcs),
        solver_parameters={
            "snes_rtol": 1e-10,
            "snes_stol": 1e-10,
            "snes_convergence_test": "skip",
            "snes_max_it": 2,
            **parameters,
        },
    )
    objective, answer = fd.assemble(problem.J), y.copy(deepcopy=True)
    for u, l1, bounds, measure, _ in problem.controls:
        best, U = nodal.values(u).copy(), u.function_space()
        mass = nodal.control_weights(U, measure)[0]
        lower, upper = (sign * np.inf if b is None else b for b, sign in zip(bounds, (-1, 1), strict=True))
        assert np.all((lower <= best) & (best <= upper) | (mass == 0))

        def cost(values, u=u, l1=l1, mass=mass):
            nodal.fill(u, values)
            solver.solve()
            return fd.assemble(problem.J) + l1 * comm.allreduce(mass @ abs(values))

        least = cost(best)
        assert fd.assemble(problem.J) == pytest.approx(objective, rel=1e-6)
        step = 1e-3 * nodal.largest(best, comm) * np.random.default_rng(comm.rank).uniform(0.5, 1, best.size)
        assert nodal.largest(step, comm) > 0
        free = (mass > 0) & (best != 0) & (lower < best - step) & (best + step < upper)
        move = free * np.sign(best) * np.minimum(step, abs(best))
        ahead, behind = cost(best + move) - least, cost(best - move) - least
        assert abs(ahead - behind) <= 0.05 * (ahead + behind)  # the optimum is within 1e-5 of its size
        for sign in -1, 1:
            assert cost(np.where(mass > 0, np.clip(best + sign * step * ~free, lower, upper), 0)) >= least * (
                1 - 1e-12
            )
        nodal.fill(u, best)
    y.assign(answer)


def flow(mesh, viscosity=1.0, density=None):
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    y, u, source, target = Function(W), *(Function(fd.VectorFunctionSpace(mesh, "CG", 2)) for _ in range(3))
    (w, p), (v, q) = fd.split(y), fd.TestFunctions(W)
    F = (Constant(viscosity) * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u + source, v)) * dx
    if density is not None:
        F += Constant(density) * inner(grad(w) * w, v) * dx
    l2 = Constant(1e-3 / viscosity**2)
    return F, ((w - target) ** 2 + l2 * u**2) / 2 * dx, y, u, source, target


def cavity(viscosity=1.0, density=None, speed=1.0, sides="on_boundary"):
    mesh = square()
    F, J, y, u, *_ = flow(mesh, viscosity, density)
    x = fd.SpatialCoordinate(mesh)
    lid = as_vector([Constant(speed) * 4 * x[0] * (1 - x[0]) * x[1], 0])
    bound = 2 * speed * viscosity
    bc = DirichletBC(y.function_space().sub(0), lid, sides)
    return ControlProblem(F, J, y, u, bc, control_bounds=(-bound, bound))


@pytest.mark.parametrize(
    ("density", "sides"), [(None, "on_boundary"), (None, (1, 3, 4)), (1e3, "on_boundary")]
)
@pytest.mark.parallel([1, 3])
def test_water_in_a_cavity(density, sides):
    problem = cavity(1e-3, density, 2e-5, sides)
    result = solved(problem)
    assert len(result.levels) == 1
    assert nodal.largest(nodal.values(problem.u), problem.comm) == problem.control_bounds[1]
    if sides == "on_boundary":
        pressure = problem.y.subfunctions[1]
        assert abs(fd.assemble(pressure * dx)) < 1e-12 * fd.norm(pressure)
    # A factorisation needs the pressure's constant fixed. This changes the flow by 1e-9.
    assert_optimal(problem, extra=Constant(1e-6) * problem.y[2] * problem.F.arguments()[0][2] * dx)


@pytest.mark.parallel([1, 3])
def test_exact_stokes_solution_converges():
    errors = []
    for cells in 8, 16:
        mesh = fd.RectangleMesh(cells, cells, 1, 1, -1, -1)
        F, J, y, u, source, target = flow(mesh)
        a, b = fd.SpatialCoordinate(mesh)
        w = as_vector([a * b**3, (a**4 - b**4) / 4])
        psi = 2 * (a**2 - 1) * (b**2 - 1) * as_vector([b * (a**2 - 1), -a * (b**2 - 1)])
        exact = Function(u.function_space()).interpolate(psi)
        source.assign(-exact)
        target.interpolate(w + 1e-3 * (grad(4 * a * b) - div(grad(psi))))
        solved(ControlProblem(F, J, y, u, DirichletBC(y.function_space().sub(0), w, "on_boundary")))
        errors.append([fd.errornorm(exact, u), fd.errornorm(3 * a**2 * b - b**3, y.subfunctions[1])])
    assert np.all(np.log2(np.divide(*errors)) > [2.8, 1.9]), errors


@pytest.mark.parallel([1, 3])
def test_the_users_field_split():
    problem = cavity()
    expected = solved(problem).objective
    split = {
        "mat_type": "nest",
        "ksp_type": "fgmres",
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "hypre"},
        "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.MassInvPC"},
    }
    result = solved(problem, {"pmm_state": split, "pmm_coarse_start": False}, appctx={"mu": Constant(1.0)})
    assert "user" in result.preconditioner
    assert result.objective == pytest.approx(expected, rel=1e-7)


@pytest.mark.parallel([1, 3])
def test_a_free_pressure_must_not_be_seen():
    given = cavity()
    unknowns, p = (given.y, given.u, given.bcs), fd.split(given.y)[1]
    with pytest.raises(ValueError, match="free, but J depends on it"):
        solved(ControlProblem(given.F, given.J + p**2 * dx, *unknowns))
    with pytest.raises(ValueError, match="free, but state_bounds depends on it"):
        solved(
            ControlProblem(given.F, given.J, *unknowns, state_bounds=(as_vector([-np.inf, -np.inf, 0]), None))
        )
    with pytest.raises(ValueError, match="nullspace holds a state that changes F"):
        solved(
            ControlProblem(
                given.F, given.J, *unknowns, nullspace=[Function(given.y.function_space()).assign(1)]
            )
        )


@pytest.mark.parametrize("sides", [(1, 3), (1, 2, 3)], ids=["open", "closed"])
@pytest.mark.parallel([1, 3])
def test_velocity_on_a_wall_as_the_control(sides):
    mesh = square()
    F, _, y, _, source, target = flow(mesh)
    W, g, x = y.function_space(), Function(source.function_space()), fd.SpatialCoordinate(mesh)
    target.interpolate(as_vector([x[1] ** 2, 0 if 2 in sides else x[1]]))
    J = (fd.split(y)[0] - target) ** 2 * dx + Constant(1e-2) * g**2 * ds(4)
    bcs = [DirichletBC(W.sub(0), g, 4), DirichletBC(W.sub(0), 0, sides)]
    problem = ControlProblem(F, J, y, g, bcs, control_measure=ds(4))
    solved(problem, steps_again=int(2 not in sides))  # the open flow still takes one
    if 2 in sides:
        assert abs(fd.assemble(y[1] * ds(4))) < 1e-7 * fd.norm(y.subfunctions[0])
    else:
        assert_optimal(problem)


@pytest.mark.parallel([1, 3])
def test_darcy_flow_in_rock():
    mesh = square()
    W = FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)
    y, u, x = Function(W), Function(FunctionSpace(mesh, "DG", 0)), fd.SpatialCoordinate(mesh)
    (w, p), (v, q), ambient = fd.split(y), fd.TestFunctions(W), Constant(1e7)
    F = (Constant(1e9) * inner(w, v) - p * div(v) + q * div(w) - u * q) * dx
    F += ambient * dot(v, fd.FacetNormal(mesh)) * ds((1, 2))
    J = ((p - ambient - 1e5 * (x[0] - 0.4)) ** 2 + Constant(1e14) * u**2) * dx
    bc = DirichletBC(W.sub(0), 0, (3, 4))
    problem = ControlProblem(F, J, y, u, bc, l1=1e11, control_bounds=(None, 1.5e-3))
    assert solved(problem).levels
    assert 0 < problem.comm.allreduce(np.count_nonzero(nodal.values(u))) < u.function_space().dim()
    assert_optimal(problem)


@pytest.mark.parallel([1, 3])
def test_coupled_fields_with_a_real_multiplier():
    mesh = square()
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    W = V * V * FunctionSpace(mesh, "R", 0)
    y, u = Function(W), Function(V)
    (T, c, m), (s, d, n) = fd.split(y), fd.TestFunctions(W)
    F = (inner(grad(T), grad(s)) - u * s + inner(grad(c), grad(d)) - 1e-3 * (T - 293) * d) * dx
    F += (m * d + (c - 0.04) * n) * dx
    J = ((T - 293 - x[0]) ** 2 + 1e8 * (c - 0.04 - 1e-4 * x[1]) ** 2 + 1e-2 * u**2) * dx
    problem = ControlProblem(F, J, y, u, DirichletBC(W.sub(0), 293, 1), l1=1e-2)
    solved(problem)
    assert fd.assemble(c * dx) == pytest.approx(0.04, rel=1e-9)
    assert_optimal(
        problem, {"mat_type": "matfree", "pc_type": "none", "ksp_gmres_restart": 200, "ksp_rtol": 1e-8}
    )


@pytest.mark.parallel([1, 3])
def test_several_controls_and_their_output(tmp_path):
    mesh = square()
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, f, g, v = Function(V), Function(V), Function(V), fd.TestFunction(V)
    heaters, wall = (
        Function(fd.VectorFunctionSpace(mesh, "R", 0, dim=2)),
        Function(FunctionSpace(mesh, "R", 0)),
    )
    F = (50 * inner(grad(y), grad(v)) - f * v - dot(heaters, x) * v) * dx
    J = ((y - 293 - 9 * x[0] * x[1]) ** 2 + 1e-5 * (f**2 + heaters**2) + 1e-2 * wall**2) * dx
    J += 1e-2 * (g - 293) ** 2 * ds(2)
    problem = ControlProblem(
        F,
        J,
        y,
        [f, heaters, g, wall],
        [DirichletBC(V, 293 + wall * x[1], 1), DirichletBC(V, g, 2)],
        l1=[1e-4, 0, 0, 1e-3],
        control_bounds=[(None, None), (0, None), (293, 299), None],
        control_measure=[dx, dx, ds(2), dx],
    )
    result = solved(problem)
    assert result.levels
    assert nodal.largest(nodal.values(g), mesh.comm) == 299
    assert Summary.of(problem, result).unknowns == 2 * V.dim() + 2 + 7 + 1
    assert_optimal(problem)

    folder = mesh.comm.bcast(tmp_path)
    plotting.plot(folder / "all.png", {"control": result.iterate.control})
    plotting.write_paraview(folder / "all.pvd", *result.iterate)
    checkpoint.save(folder / "all.h5", result.iterate)
    loaded = checkpoint.load(folder / "all.h5").iterate
    for ours, theirs in zip(result.iterate.control, loaded.control, strict=True):
        assert fd.norm(theirs) == pytest.approx(fd.norm(ours))


@pytest.mark.parallel([1, 3])
@pytest.mark.slow(from_ranks=3)
def test_output_of_a_mixed_state(tmp_path):
    problem = cavity()
    iterate, folder = solved(problem).iterate, problem.comm.bcast(tmp_path)
    plotting.plot(folder / "flow.png", {"state": iterate.state})
    plotting.write_paraview(folder / "flow.pvd", *iterate)
    checkpoint.save(folder / "flow.h5", iterate)
    for ours, theirs in zip(iterate, checkpoint.load(folder / "flow.h5").iterate, strict=True):
        assert fd.norm(theirs) == pytest.approx(fd.norm(ours))


@pytest.mark.parallel([1, 3])
def test_control_on_a_submesh():
    mesh = fd.UnitSquareMesh(6, 6)
    V, cells, x = FunctionSpace(mesh, "CG", 1), FunctionSpace(mesh, "DG", 0), fd.SpatialCoordinate(mesh)
    mesh = fd.RelabeledMesh(mesh, [Function(cells).interpolate(fd.conditional(x[0] > 0.5, 1, 0))], [7])
    part, V, x = fd.Submesh(mesh, 2, 7), FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    both = fd.Measure("dx", part, intersect_measures=[fd.Measure("dx", mesh)])
    y, v, objectives = Function(V), fd.TestFunction(V), []
    for home, acting, own in (part, both, dx(part)), (mesh, dx(7), dx(7)):
        u = Function(FunctionSpace(home, "CG", 1))
        F = inner(grad(y), grad(v)) * dx(mesh) - u * v * acting
        J = (y - 293 - x[1]) ** 2 * dx(mesh) + 1e-3 * u**2 * own
        problem = ControlProblem(F, J, y, u, DirichletBC(V, 293, 1), l1=1e-2, control_measure=own)
        objectives.append(solved(problem).objective)
    assert objectives[0] == pytest.approx(objectives[1], rel=1e-7)
