"""Coarse-to-fine starts."""

from dataclasses import replace

import pytest
from firedrake import (
    CellDiameter,
    DirichletBC,
    Function,
    FunctionSpace,
    MeshHierarchy,
    NonNestedHierarchy,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    as_vector,
    assemble,
    ds,
    dx,
    errornorm,
    grad,
    inner,
    norm,
)
from petsc4py import PETSc

from pde_models import ControlConvergenceError, ControlProblem, ControlSolver
from pde_models.assembly import nodal
from pde_models.cases import poisson_control, poisson_control_on, target_of, unit_mesh
from pde_models.hierarchy.coarsening import coarsened, coarser_mesh
from pmm_petsc import Status


def view_of(solver, tmp_path):
    viewer = PETSc.Viewer().createASCII(str(tmp_path / "view"))
    solver.view(viewer)
    viewer.destroy()
    return (tmp_path / "view").read_text()


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("state_upper, optimum", [(None, 0.02481559), (0.1, 0.02891271)])
def test_coarse_start_saves_newton_steps_and_changes_no_answer(state_upper, optimum):
    problem = poisson_control("stadler", 32, state_upper=state_upper)
    solver = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8})
    nested = solver.solve()
    cold = ControlSolver(problem, solver_parameters={"pmm_tol": 1e-8, "pmm_coarse_start": False}).solve()
    assert (len(nested.levels), cold.levels) == (1, [])
    assert nested.counts.newton < cold.counts.newton
    assert nested.objective == pytest.approx(optimum, rel=1e-6)
    assert errornorm(nested.iterate.control, cold.iterate.control) < 1e-5 * norm(problem.u)
    assert solver.solve().levels == []


@pytest.mark.parametrize(
    ("case", "choice", "shown", "iterations"),
    [
        ("paper", "auto", "diagonal:", 10),
        ("stadler", "auto", "diagonal:", 20),
        ("paper", "triangular", "triangular:", 6),
        ("stadler", "coupled", "coupled:", 6),
    ],
)
def test_the_finest_mesh_needs_two_newton_steps_at_most(case, choice, shown, iterations, tmp_path):
    with ControlSolver(
        poisson_control(case, 256), solver_parameters={"pmm_preconditioner": choice}
    ) as solver:
        counts = solver.solve().counts
        view = view_of(solver, tmp_path)
    assert counts.newton <= 2 and counts.krylov <= iterations
    assert shown in view and "type: mg" in view


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("case, optimum", [("paper", 0.21745971), ("stadler", 0.02481559)])
@pytest.mark.parametrize(
    "schur, solver", [("multigrid", "geometric multigrid"), ("hypre", "hypre"), ("mumps", "LU")]
)
def test_minres_with_each_solver_of_the_schur_block(schur, solver, case, optimum):
    result = ControlSolver(poisson_control(case, 32), solver_parameters={"pmm_schur_type": schur}).solve()
    assert (result.krylov_method, result.preconditioner) == ("minres", f"diagonal ({solver})")
    assert result.objective == pytest.approx(optimum, abs=1e-8)


@pytest.mark.parallel([1, 3])
def test_the_normal_equations_take_blocks():
    result = ControlSolver(
        poisson_control("paper", 16), solver_parameters={"pmm_preconditioner": "normal"}
    ).solve()
    assert result.objective == pytest.approx(0.21815851, abs=1e-8)


@pytest.mark.parallel([1, 2])
@pytest.mark.parametrize("cubic", [False, True], ids=["linear", "semilinear"])
def test_the_sign_of_the_state_equation_changes_nothing(cubic):
    mesh = MeshHierarchy(UnitSquareMesh(8, 8), 2)[-1]  # one for both: a second may be partitioned otherwise

    def solved(sign):
        given = poisson_control_on(mesh, "paper")
        F = given.F + given.y**3 * given.F.arguments()[0] * dx if cubic else given.F
        problem = ControlProblem(sign * F, given.J, given.y, given.u, given.bcs, l1=1e-2)
        return ControlSolver(problem).solve()

    plain, negated = solved(1), solved(-1)
    assert negated.objective == pytest.approx(plain.objective, rel=1e-9)
    assert nodal.values(negated.adjoint) == pytest.approx(-nodal.values(plain.adjoint), abs=1e-8)
    assert (negated.counts, negated.levels) == (plain.counts, plain.levels)


def test_a_hierarchy_need_not_be_nested():
    meshes = NonNestedHierarchy(UnitSquareMesh(7, 7), UnitSquareMesh(16, 16, quadrilateral=True))
    result = ControlSolver(poisson_control_on(meshes[1], "paper")).solve()
    assert result.objective == pytest.approx(0.21815851, rel=1e-6)


@pytest.mark.parallel([2, 3])
def test_coarse_start_in_parallel():
    result = ControlSolver(poisson_control("paper", 32)).solve()
    assert result.objective == pytest.approx(0.21745971, rel=1e-6)
    assert len(result.levels) == 1


def vector_problem(mesh):
    V = VectorFunctionSpace(mesh, "CG", 1, dim=2)
    (x,) = SpatialCoordinate(mesh)
    y, u, v = Function(V), Function(V), TestFunction(V)
    data = Function(V).interpolate(as_vector([1 + x, 2 - x]))
    F = CellDiameter(mesh) * inner(grad(y), grad(v)) * dx - inner(u, v) * ds(2)
    bcs = [DirichletBC(V.sub(0), data[1], 1), DirichletBC(V.sub(1), 3, 1)]
    J = inner(y - data, y - data) * dx
    return ControlProblem(
        F, J, y, u, bcs, l1=data, control_bounds=(-x, 2), control_measure=ds(2, domain=mesh)
    )


def test_coarsened_problem_is_the_one_posed_on_the_coarse_mesh():
    coarse_mesh, mesh = MeshHierarchy(UnitIntervalMesh(3), 1)
    summaries = []
    for problem in coarsened(vector_problem(mesh), with_unknowns=False), vector_problem(coarse_mesh):
        V = problem.y.function_space()
        for bc in problem.bcs:
            bc.apply(problem.y)
        summaries.append(
            [
                assemble(problem.J),
                *nodal.values(assemble(problem.F)),
                *nodal.interpolated(problem.l1, V),
                *nodal.interpolated(problem.control_bounds[0], V),
                *nodal.control_weights(V, problem.control_measure)[0],
            ]
        )
    assert summaries[0] == pytest.approx(summaries[1])


def interval_problem(mesh, control="CG", **bounds):
    """With a control in DG1 the state is quadratic, and the coarse problems come from the forms."""
    V = FunctionSpace(mesh, "CG", 1 if control == "CG" else 2)
    y, u, v = Function(V), Function(FunctionSpace(mesh, control, 1)), TestFunction(V)
    F = inner(grad(y), grad(v)) * dx + y * v * dx - u * v * dx
    return ControlProblem(F, (y - 2) ** 2 / 2 * dx + u**2 / 2 * dx, y, u, l1=0.5, **bounds)


@pytest.mark.parametrize("control", ["CG", "DG"])
def test_cofunction_source_reaches_every_level_and_may_change(control):
    problem = interval_problem(MeshHierarchy(UnitIntervalMesh(2), 1)[-1], control)
    source = assemble(problem.F.arguments()[0] * dx)
    solver = ControlSolver(replace(problem, F=problem.F - source), solver_parameters={"pmm_tol": 1e-8})
    assert len(solver.solve().levels) == 1
    assert problem.y.dat.data_ro == pytest.approx(1.25)
    source.dat.data[:] *= 3
    solver.solve()
    assert problem.y.dat.data_ro == pytest.approx(2.75)


def test_level_with_moved_coordinates_is_skipped(tmp_path):
    mesh = MeshHierarchy(UnitIntervalMesh(32), 1)[-1]
    mesh.coordinates.dat.data[:] **= 3
    solver = ControlSolver(interval_problem(mesh, "DG"))
    assert solver.solve().objective == pytest.approx(1.4375)
    assert "skipped, as its cells do not cover" in view_of(solver, tmp_path)


def test_coarse_levels_that_fail_do_not_fail_the_solve(tmp_path):
    mesh = MeshHierarchy(UnitIntervalMesh(2), 2)[-1]
    h = CellDiameter(mesh)
    # y = u >= 0.75 misses the state bound on the middle mesh, and the coarsest has crossed bounds.
    problem = interval_problem(mesh, "DG", control_bounds=(0.75, 1.125 - h), state_bounds=(None, 1.5 - 4 * h))
    solver = ControlSolver(problem)
    assert solver.solve().objective == pytest.approx(1.4375)
    shown = view_of(solver, tmp_path)
    assert "5 states: skipped, as control_bounds are crossed" in shown
    assert "9 states: INFEASIBLE" in shown


@pytest.mark.parametrize(
    ("control", "step"),
    [("CG", "pmm_petsc.control.levels.Restriction"), ("DG", "pde_models.methods.coarse_start.coarsened")],
)
def test_an_error_that_may_strike_one_rank_alone_is_not_skipped(monkeypatch, control, step):
    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(step, exhausted)
    with pytest.raises(MemoryError):
        ControlSolver(interval_problem(MeshHierarchy(UnitIntervalMesh(2), 1)[-1], control)).solve()


@pytest.mark.parallel([1, 2])
def test_time_limit_covers_the_coarse_levels():
    solver = ControlSolver(poisson_control("paper", 24), solver_parameters={"pmm_max_time": 1e-9})
    with pytest.raises(ControlConvergenceError) as caught:
        solver.solve()
    result = caught.value.result
    assert result.status == Status.TIME_LIMIT
    assert [counts.newton for counts in (*result.levels, result.counts)] == [0, 0]


@pytest.mark.parametrize(
    ("cells", "dimension", "extruded", "levels"),
    [(7, 2, True, 1), (26, 2, False, 2), (48, 2, True, 3), (12, 3, True, 2)],
)
def test_unit_mesh_takes_any_cell_count(cells, dimension, extruded, levels):
    mesh = unit_mesh(cells, dimension=dimension, extruded=extruded)
    assert FunctionSpace(mesh, "CG", 1).dim() == (cells + 1) ** dimension
    meshes = [mesh]
    while (coarser := coarser_mesh(meshes[-1])) is not None:
        meshes.append(coarser)
    assert len(meshes) == levels


def test_a_case_can_be_posed_on_a_given_mesh():
    problem = poisson_control_on(unit_mesh(16), "paper")
    assert target_of(problem).dat.data_ro.max() == pytest.approx(1.0)
    assert ControlSolver(problem).solve().objective == pytest.approx(0.21815851, rel=1e-6)


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("cells", "dimension"), [(52, 2), (14, 3)])
def test_each_rank_gets_its_share_of_the_cells(cells, dimension):
    mesh = unit_mesh(cells, dimension=dimension)
    owned = mesh.comm.allgather(mesh.cell_set.size)
    assert max(owned) <= 1.2 * sum(owned) / 3
