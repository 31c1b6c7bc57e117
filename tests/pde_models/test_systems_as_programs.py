"""Free states, unusual controls, bounds and constraints, against Clarabel on Firedrake's own matrices."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import Constant, DirichletBC, Function, FunctionSpace, as_vector, div, dot, ds, dx, grad, inner

from pde_models import Constraint, ControlProblem, ControlSolver

clarabel = pytest.importorskip("clarabel")


def whole(function):
    with function.dat.vec_ro as vec:
        return np.concatenate(function.comm.allgather(vec.array_r))


def dense(form, *unknowns):
    """The derivative of a form by each of the unknowns in turn, whole on every rank."""
    for unknown in unknowns:
        form = fd.derivative(form, unknown)
    assembled = fd.assemble(form, mat_type="aij") if len(form.arguments()) == 2 else fd.assemble(form)
    if not form.arguments():
        return assembled
    if len(form.arguments()) == 1:
        return whole(assembled)
    mat = assembled.petscmat
    rows = sp.csr_array(mat.getValuesCSR()[::-1], shape=(mat.local_size[0], mat.size[1]))
    return np.vstack(mat.comm.tompi4py().allgather(rows.toarray()))


def nodes_of(bc, y):
    marks = Function(y.function_space())
    bc.set(marks, 1)
    return whole(marks) == 1


class Program:
    """The problem in the control alone, with y = S u + s. J must hold no product of y and u.

    The state and the control must be zero. `equation` may change K, B and f in Ky + Bu + f = 0.
    """

    def __init__(self, problem, equation=None):
        self.problem, F, J, y, u = problem, problem.F, problem.J, problem.y, problem.u
        K, f = dense(F, y), dense(F)
        B = dense(F, u) if u in F.coefficients() else np.zeros(K.shape)
        for bc in problem.bcs:
            nodes = nodes_of(bc, y)
            K[nodes], B[nodes], f[nodes] = np.eye(len(K))[nodes], 0, 0
            if bc.function_arg is u:
                B[nodes] = -K[nodes]
            else:
                bc.apply(values := Function(y.function_space()))
                f[nodes] = -whole(values)[nodes]
        K, B, f = equation(K, B, f) if equation else (K, B, f)
        self.S, self.s = (-np.linalg.solve(K, right)[: y.function_space().dim()] for right in (B, f))
        H, g = dense(J, y, y), dense(J, y)
        self.P, self.q = self.S.T @ H @ self.S + dense(J, u, u), self.S.T @ (H @ self.s + g) + dense(J, u)

    def assert_solved(self, rows=None, upper=None, parameters=None, **keywords):
        """With the bounds rows @ u <= upper. Returns the result, and the multipliers of those."""
        used = self.P.diagonal() > 0
        P, q = self.P[used][:, used], self.q[used]
        unit = abs(np.linalg.solve(P, q)).max()
        A, b = (np.zeros((0, q.size)), np.zeros(0)) if rows is None else (rows[:, used] * unit, upper)
        size, cost = np.linalg.norm(A, axis=1), unit * abs(q).max()
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, *[1e-12] * 3
        answer = clarabel.DefaultSolver(
            sp.csc_array(np.triu(P) * unit**2 / cost),
            q * unit / cost,
            sp.csc_array(A / size[:, None]),
            b / size,
            [clarabel.NonnegativeConeT(b.size)],
            settings,
        ).solve()
        u = np.zeros(used.size)
        u[used] = unit * np.array(answer.x)

        problem, parameters = self.problem, {"pmm_tol": 1e-8, **(parameters or {})}
        with ControlSolver(problem, solver_parameters=parameters, **keywords) as solver:
            result = solver.solve()
            assert not any("skipped" in note for note in solver._coarse.notes), solver._coarse.notes
            assert not solver._model.solver._model.operator.failures
            for ours, theirs in (problem.u, u), (problem.y, self.S @ u + self.s):
                assert abs(whole(ours) - theirs).max() <= 1e-5 * np.ptp(theirs)
            assert solver.solve().counts.newton == 0
        return result, np.array(answer.z) * cost / size


def orthogonal_to(C):
    """Border a singular equation by C y = 0."""
    n = len(C)
    return lambda K, B, f: (
        np.block([[K, C.T], [C, np.zeros((n, n))]]),
        np.pad(B, ((0, n), (0, 0))),
        np.pad(f, (0, n)),
    )


def square(side, cells=3):
    return fd.MeshHierarchy(fd.SquareMesh(cells, cells, side), 1)[-1]


def steel_plate():
    """With its edge forces as the control, and its rigid motions."""
    mesh = square(2.0)
    V, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    strain, wanted = fd.sym(grad(y)), Constant(1e-4) * fd.as_matrix([[x[1], 0], [0, -(x[0] ** 2)]])
    F = (1.6e11 * inner(strain, grad(v)) + 1.2e11 * div(y) * div(v)) * dx - dot(u, v) * ds
    J = (strain - wanted) ** 2 * dx + Constant(1e-24) * u**2 * ds
    motions = as_vector([1, 0]), as_vector([0, 1]), as_vector([-x[1], x[0]])
    return F, J, y, u, [Function(V).interpolate(motion) for motion in motions]


def stirred_water(mesh):
    W = fd.VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    y, u, x = Function(W), Function(fd.VectorFunctionSpace(mesh, "CG", 1)), fd.SpatialCoordinate(mesh)
    (w, p), (v, q) = fd.split(y), fd.TestFunctions(W)
    F = (1e-3 * inner(grad(w), grad(v)) - p * div(v) - q * div(w) - inner(u, v)) * dx
    J = ((w - as_vector([x[1] - 0.005, 0.005 - x[0]])) ** 2 + Constant(1e-8) * u**2) * dx
    return F, J, y, u


def basis_of(functions):
    basis = fd.VectorSpaceBasis([function.copy(deepcopy=True) for function in functions])
    basis.orthonormalize()
    return basis


GAMG = {"ksp_type": "cg", "pc_type": "gamg", "pc_gamg_coarse_eq_limit": 20}


@pytest.mark.parametrize("kind", ["list", "basis", "own solver"])
@pytest.mark.parallel([1, 3])
@pytest.mark.slow(from_ranks=3)
def test_rigid_motions_of_a_free_plate(kind):
    F, J, y, u, motions = steel_plate()
    nullspace = motions if kind == "list" else basis_of(motions)
    problem = ControlProblem(F, J, y, u, control_measure=ds, nullspace=nullspace)
    R, mass = np.array([whole(motion) for motion in motions]), dense((y[0] + y[1]) * dx, y)
    program = Program(problem, orthogonal_to(1e11 * R * mass))
    balance = R @ dense(F, u)  # the net force and moment
    own = {"pmm_state": GAMG | {"mg_coarse_pc_type": "svd"}}
    keywords = {"parameters": own, "near_nullspace": nullspace} if kind == "own solver" else {}
    program.assert_solved(np.vstack([balance, -balance]), np.zeros(6), **keywords)


@pytest.mark.parallel([1, 3])
def test_the_users_solver_for_an_insulated_plate():
    mesh = square(0.1)
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), fd.TestFunction(V)
    F = (50 * inner(grad(y), grad(v)) - u * v) * dx
    problem = ControlProblem(F, ((grad(y) - 1e3 * x) ** 2 + Constant(1e-8) * u**2) * dx, y, u)
    mass = dense(y * dx, y)
    program, balance = Program(problem, orthogonal_to(1e5 * mass[None])), np.array([mass, -mass])
    result, _ = program.assert_solved(
        balance, np.zeros(2), {"pmm_state": {"ksp_type": "cg", "pc_type": "jacobi"}}
    )
    assert "user" in result.preconditioner


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_two_closed_tanks_have_two_free_pressures():
    both = fd.RectangleMesh(7, 3, 0.07, 0.03)
    outside = fd.conditional(abs(fd.SpatialCoordinate(both)[0] - 0.035) > 0.005, 1, 0)
    marks = Function(FunctionSpace(both, "DG", 0)).interpolate(outside)
    mesh = fd.Submesh(fd.RelabeledMesh(both, [marks], [7]), 2, 7)
    F, J, y, u = stirred_water(mesh)
    W, x = y.function_space(), fd.SpatialCoordinate(mesh)
    levels = [Function(W), Function(W)]
    for level, is_inside in zip(levels, (x[0] < 0.035, x[0] > 0.035), strict=True):
        level.sub(1).interpolate(fd.conditional(is_inside, 1, 0))
    problem = ControlProblem(F, J, y, u, DirichletBC(W.sub(0), 0, "on_boundary"), nullspace=levels)
    means = np.array([whole(level) for level in levels]) * dense(y[2] * dx, y)
    Program(problem, orthogonal_to(means)).assert_solved()


@pytest.mark.parallel([1, 3])
def test_near_nullspace_reaches_the_users_multigrid(spy):
    F, J, y, u, motions = steel_plate()
    problem = ControlProblem(F, J, y, u, DirichletBC(y.function_space(), 0, 1), control_measure=ds)
    basis = basis_of(motions)
    asked = spy(basis, "nullspace")
    result, _ = Program(problem).assert_solved(parameters={"pmm_state": GAMG}, near_nullspace=basis)
    assert "user" in result.preconditioner and asked


@pytest.mark.parametrize("family", ["RT", pytest.param("N1curl", marks=pytest.mark.slow)])
@pytest.mark.parallel([1, 3])
def test_a_heat_flux_without_nodal_values_as_the_control(family):
    mesh = square(0.1)
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(FunctionSpace(mesh, family, 1)), fd.TestFunction(V)
    F = inner(50 * grad(y) - u, grad(v)) * dx
    J = ((y - 293 - 1e3 * x[0] * x[1]) ** 2 + Constant(1e-8) * u**2) * dx
    unknowns = F, J, y, u, DirichletBC(V, 293, 1)
    assert Program(ControlProblem(*unknowns)).assert_solved()[0].levels
    for keywords in {"l1": 1.0}, {"control_bounds": (0, None)}:
        with pytest.raises(ValueError, match="nodal"):
            ControlSolver(ControlProblem(*unknowns, **keywords)).solve()


@pytest.mark.parametrize(
    "part",
    [
        pytest.param("velocity", marks=pytest.mark.slow(from_ranks=3)),
        pytest.param("pressure", marks=pytest.mark.slow),
    ],
)
@pytest.mark.parallel([1, 3])
def test_a_bound_on_one_part_of_a_flow(part):
    F, J, y, u = stirred_water(square(0.01, 2))
    W = y.function_space()
    limits = [1e-3, np.inf, np.inf] if part == "velocity" else [np.inf, np.inf, 1e-3]
    bc = DirichletBC(W.sub(0), 0, (1, 3, 4))
    program = Program(ControlProblem(F, J, y, u, bc, state_bounds=(None, as_vector(limits))))
    marks = Function(W)
    (marks.sub(0).sub(0) if part == "velocity" else marks.sub(1)).assign(1)
    bounded = (whole(marks) == 1) & ~nodes_of(bc, y)
    result, prices = program.assert_solved(program.S[bounded], np.full(bounded.sum(), 1e-3))
    assert whole(y)[bounded].max() == 1e-3
    density = whole(result.iterate.state_multiplier)
    assert density.min() == 0 < density.max() and not density[~bounded].any()


@pytest.mark.parametrize("pointwise", [False, True])
@pytest.mark.parametrize("control", ["wall", "submesh"])
@pytest.mark.parallel([1, 3])
def test_constraints_beside_a_control_on_a_wall_or_a_submesh(control, pointwise):
    mesh = square(0.1) if control == "wall" else fd.SquareMesh(6, 6, 0.1)
    if control == "submesh":
        right = fd.conditional(fd.SpatialCoordinate(mesh)[0] > 0.05, 1, 0)
        mesh = fd.RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).interpolate(right)], [7])
    V, x = FunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    y, v = Function(V), fd.TestFunction(V)
    F, J = 50 * inner(grad(y), grad(v)) * dx(mesh), (y - 293 - 4e3 * x[0] * x[1]) ** 2 * dx(mesh)
    bcs = [DirichletBC(V, 293, 1)]
    if control == "wall":
        u, own, most = Function(V), ds(2), 30.5
        J += Constant(1e-2) * (u - 293) ** 2 * own
        bcs.append(DirichletBC(V, u, 2))
    else:
        part = fd.Submesh(mesh, 2, 7)
        u, own, most = Function(FunctionSpace(part, "CG", 1)), dx(part), 5e2
        F -= u * v * fd.Measure("dx", part, intersect_measures=[fd.Measure("dx", mesh)])
        J += Constant(1e-11) * u**2 * own
    top = y * ds(4, domain=mesh)
    constraints = [Constraint(u * own, upper=most), Constraint(top, upper=30.1)]
    peak = 318.0 if control == "wall" else 4e5
    constraints += [Constraint(u / peak, upper=1, space=u.function_space())] * pointwise
    problem = ControlProblem(F, J, y, u, bcs, control_measure=own, constraints=constraints)
    program, weights = Program(problem), dense(u * own, u)
    nodes = np.eye(weights.size)[(weights > 0) & pointwise]
    rows = np.vstack([weights, dense(top, y) @ program.S, nodes])
    upper = np.r_[most, 30.1 - dense(top, y) @ program.s, [peak] * len(nodes)]
    result, prices = program.assert_solved(rows, upper)
    assert result.constraint_multipliers[:2] == pytest.approx(prices[:2], rel=1e-4)
