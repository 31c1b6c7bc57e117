"""What a run on many ranks needs, as far as a few can show it."""

from dataclasses import replace

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from mpi4py import MPI
from petsc4py import PETSc

from pde_models import Constraint, ControlSolver, TransientControlProblem, cases, checkpoint
from pde_models.methods.model import Model
from pmm_petsc.backend.dense_rows import stored
from pmm_petsc.backend.memory import free_bytes
from pmm_petsc.backend.tiles import tiles_in

WORLD = MPI.COMM_WORLD


@pytest.mark.parametrize(
    ("cells", "dimension", "ranks"), [(100, 2, 64), (128, 2, 3001), (24, 3, 1000), (9, 1, 7)]
)
def test_blocks_are_even_and_compact(cells, dimension, ranks):
    sizes, order = cases.blocks_of(cells, dimension, ranks)
    assert np.ptp(sizes) <= 1 and np.array_equal(np.sort(order), np.arange(cells**dimension))
    places = np.array(np.unravel_index(order, [cells] * dimension))
    widths = [np.ptp(block, axis=1).max() + 1 for block in np.split(places, np.cumsum(sizes)[:-1], axis=1)]
    assert max(widths) <= 2 * np.ceil(cells / ranks ** (1 / dimension))


@pytest.mark.parallel(3)
@pytest.mark.parametrize(("cells", "dimension"), [(4, 2), (52, 2), (14, 3)])
def test_the_scripts_give_each_rank_its_share(cells, dimension):
    mesh = cases.unit_mesh(cells, dimension=dimension, extruded=cases.columns_suffice(cells, dimension))
    assert mesh.cell_set.size <= 1.2 * WORLD.allreduce(mesh.cell_set.size) / WORLD.size


@pytest.mark.parallel(3)
def test_a_hierarchy_with_idle_ranks_gets_a_warning(recwarn):
    mesh = fd.MeshHierarchy(fd.UnitSquareMesh(1, 2, quadrilateral=True), 4)[-1]
    ControlSolver(cases.poisson_control_on(mesh, "paper")).solve()
    told = [str(warning.message) for warning in recwarn if "ranks have cells" in str(warning.message)]
    assert len(told) == (WORLD.rank == 0) and all("MeshHierarchy" in message for message in told)


@pytest.mark.parallel(3)
def test_solves_side_by_side_share_the_memory_of_their_node():
    assert free_bytes(MPI.COMM_SELF) < 1.5 * free_bytes(WORLD)


@pytest.mark.parallel(3)
def test_no_rank_holds_the_whole_row_of_an_integral():
    problem = cases.poisson_control("stadler", 24)
    model = Model(replace(problem, constraints=[Constraint((problem.u + problem.y) * dx, upper=-1)])).update()
    for tile in tiles_in(model.algebraic.standard_form.G):
        if tile.row == 1:
            entries = stored(tile.mat).getInfo(PETSc.Mat.InfoType.LOCAL)["nz_used"]
            assert 0 < entries <= problem.u.dat.data_ro.size
    model.destroy()


@pytest.mark.parallel(3)
def test_a_sweep_through_time_makes_no_reduction():
    with ControlSolver(cases.heat_control("orbit", 24, 6)) as solver:
        solver.solve()
        model = solver._model.solver._model
        PETSc.Log.begin()
        with PETSc.Log.Event("Sweep"):
            assert model.solver.solve_transpose(model.solver.solve(np.ones(model.size))).any()
        assert PETSc.Log.Event("Sweep").getPerfInfo()["numReductions"] == 0
        assert np.count_nonzero(np.diff(model.hierarchy.prolongations[0].getOwnershipRangesColumn())) == 1


@pytest.mark.parallel([1, 3])
def test_steps_with_operators_of_their_own_share_set_ups():
    """On a uniform rod each step is a number: (1 + τ a(t)) y = y_old + τ u."""
    V, steps = fd.FunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1), 24
    y, old, u, v, t = fd.Function(V), fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.Constant(0)
    F = ((steps * (y - old) + 5 * t * y - u) * v + inner(grad(y), grad(v))) * dx
    times = np.linspace(0, 1, steps + 1)
    problem = TransientControlProblem(
        F, ((y - 1) ** 2 + 1e-2 * u**2) * dx, y, u, previous=old, times=times, time=t
    )
    with ControlSolver(problem) as solver:
        result = solver.solve()
        assert len(solver._model.solver._model.operator._operators) <= 3
    S = np.linalg.inv(np.diag(steps + 5 * times[1:]) - steps * np.eye(steps, k=-1))
    exact = np.linalg.solve(S.T @ S + 1e-2 * np.eye(steps), S.sum(axis=0))
    np.testing.assert_allclose(result.controls.arrays[0] - exact[:, None], 0, atol=1e-4 * exact.max())


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("in_time", [False, True])
def test_a_restart_keeps_the_hierarchy_and_the_multipliers(tmp_path, in_time):
    def posed(mesh):
        plain = (
            cases.heat_control_on(mesh, "orbit", 3) if in_time else cases.poisson_control_on(mesh, "stadler")
        )
        limits = [Constraint(plain.u * dx, upper=-0.5), Constraint(plain.u + plain.y, lower=-9)]
        return replace(plain, constraints=limits)

    path = WORLD.bcast(tmp_path) / "run.h5"
    first = ControlSolver(posed(cases.unit_mesh(24)), solver_parameters={"pmm_tol": 1e-8}).solve()
    checkpoint.save(path, first.iterate)
    for comm in {WORLD.size: WORLD, 1: MPI.COMM_SELF}.values():
        mesh, start, _ = checkpoint.load(path, comm=comm)
        with ControlSolver(posed(mesh)) as solver:
            again = solver.solve(start)
            assert "geometric multigrid" in solver._model.solver._model.solver.name
        assert again.objective == pytest.approx(first.objective, rel=1e-7)
        assert again.counts.newton <= 1 < first.counts.newton
        assert np.any(first.constraint_multipliers[0])
