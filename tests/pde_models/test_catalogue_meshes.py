"""Every kind of mesh, against Clarabel or an exact answer."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pde_models.cases import poisson_control_on, target_of, unit_mesh


def reaction_diffusion(mesh, l1=0.5, l2=1.0, **bounds):
    """-div grad y + y = u with natural boundary conditions, and its target."""
    V = fd.FunctionSpace(mesh, "CG", 1)
    y, u, target, v = fd.Function(V), fd.Function(V), fd.Function(V).assign(2.0), fd.TestFunction(V)
    F = inner(grad(y), grad(v)) * dx + y * v * dx - u * v * dx
    J = (y - target) ** 2 / 2 * dx + fd.Constant(l2) / 2 * u**2 * dx
    return ControlProblem(F, J, y, u, l1=l1, **bounds), target


def assert_agrees_with_clarabel(oracle, mesh):
    problem, target = reaction_diffusion(mesh, l1=0.05, l2=0.02, control_bounds=(-3, 1.5))
    space = oracle.Space(problem.y.function_space())
    x = space.nodes[0]
    wanted = 2 * np.cos(np.pi * (x - x.min()) / np.ptp(x))
    oracle.fill(target, wanted)
    M = space.mass()
    answer = oracle.clarabel(space.stiffness() + M, M, M, wanted, M, l1=0.05, l2=0.02, control=(-3, 1.5))
    oracle.assert_solves_to(problem, answer)


def graded_square(comm=fd.COMM_WORLD):
    """Cells from 1e-4 to 0.3 wide, so up to 3000 times as long as wide."""
    mesh = fd.UnitSquareMesh(10, 10, comm=comm)
    mesh.coordinates.dat.data[:] **= 4
    return mesh


SIMPLEX_MESHES = {
    "intervals": lambda: fd.UnitIntervalMesh(40),
    "triangles": lambda: fd.UnitSquareMesh(10, 7),
    "tetrahedra": lambda: fd.UnitCubeMesh(7, 3, 3),
    "graded": graded_square,
}


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("name", SIMPLEX_MESHES)
def test_simplices(oracle, name):
    assert_agrees_with_clarabel(oracle, SIMPLEX_MESHES[name]())


@pytest.mark.parametrize(
    "name", ["named_mesh", "square", "unit_circle", "mesh3", "circle_in_square", "stokes-control"]
)
def test_gmsh_simplices(oracle, data_dir, name):
    assert_agrees_with_clarabel(oracle, fd.Mesh(str(data_dir / "gmsh" / f"{name}.msh")))


@pytest.mark.parallel(3)
def test_sub_communicators(oracle):
    comm = fd.COMM_WORLD.Split(fd.COMM_WORLD.rank % 2)
    assert_agrees_with_clarabel(
        oracle, graded_square(comm) if comm.size == 1 else fd.UnitSquareMesh(8, 5, comm=comm)
    )


def assert_poisson_agrees_with_clarabel(oracle, mesh, boundary):
    problem = poisson_control_on(mesh, "stadler", l1=2e-3, l2=1e-4)
    space = oracle.Space(problem.y.function_space())
    x = space.nodes[0]
    wanted = np.cos(np.pi * (x - x.min()) / np.ptp(x)) * np.ptp(x) ** 2
    oracle.fill(target_of(problem), wanted)
    M = space.mass()
    answer = oracle.clarabel(
        space.stiffness(), M, M, wanted, M, l1=2e-3, l2=1e-4, fixed=boundary(space), control=(-30, 30)
    )
    oracle.assert_solves_to(problem, answer)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize(
    ("dimension", "extruded"),
    [(2, False), (2, True), (3, True), pytest.param(3, False, marks=pytest.mark.slow)],
    ids=["quadrilaterals", "extruded intervals", "extruded hexahedra", "hexahedra"],
)
def test_boxes(oracle, dimension, extruded):
    mesh = unit_mesh(10 if dimension == 2 else 6, dimension=dimension, extruded=extruded)
    assert_poisson_agrees_with_clarabel(oracle, mesh, oracle.Space.box_boundary)


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(
    ("keywords", "value", "objective"),
    [
        ({}, 0.75, 1.4375),
        ({"control_bounds": (None, 0.5)}, 0.5, 1.5),
        ({"state_bounds": (None, 0.5)}, 0.5, 1.5),
        pytest.param({"l1": 2.0}, 0.0, 2.0, marks=pytest.mark.slow(from_ranks=3)),
        ({"l1": 3.0}, 0.0, 2.0),
    ],
    ids=["free", "control bound", "state bound", "l1 at the threshold", "l1 above it"],
)
@pytest.mark.parametrize(
    ("make_mesh", "volume"),
    [
        (lambda: fd.IntervalMesh(1, 3.0), 3.0),
        (graded_square, 1.0),
        (lambda: fd.BoxMesh(2, 2, 2, 1, 2, 3), 6.0),
    ],
    ids=["one cell, so that ranks own nothing", "graded", "tetrahedra"],
)
def test_exact_on_any_mesh(make_mesh, volume, keywords, value, objective):
    problem, _ = reaction_diffusion(make_mesh(), **keywords)
    result = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-9, "pmm_monitor": None}).solve()
    assert result.objective == pytest.approx(objective * volume, rel=1e-8)
    np.testing.assert_allclose(problem.y.dat.data_ro, value, atol=1e-6)
    exactly = "l1" in keywords or "control_bounds" in keywords
    np.testing.assert_allclose(problem.u.dat.data_ro, value, rtol=0, atol=0 if exactly else 1e-5)


@pytest.mark.parametrize("name", ["square_binary", "p3d", pytest.param("t11_quad", marks=pytest.mark.slow)])
def test_exact_on_binary_periodic_and_quadrilateral_gmsh_files(data_dir, name):
    problem, _ = reaction_diffusion(fd.Mesh(str(data_dir / "gmsh" / f"{name}.msh")))
    ControlSolver(problem, solver_parameters={"pmm_tol": 1e-9}).solve()
    np.testing.assert_allclose([problem.y.dat.data_ro, problem.u.dat.data_ro], 0.75, atol=1e-6)
