"""Costs on the curl or the divergence alone, against dense least squares on those of the responses."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import lsq_linear
from scipy.sparse.linalg import splu

from benchmarks.hard_cases import coil
from pde_models import ControlProblem, ControlSolver, TransientControlProblem
from pmm_petsc.control.preconditioners import condensed


def whole(form):
    mat = fd.assemble(form, mat_type="aij").petscmat
    own = sp.csr_array(mat.getValuesCSR()[::-1], shape=(mat.getLocalSize()[0], mat.getSize()[1]))
    return sp.vstack(mat.comm.tompi4py().allgather(own), format="csr")


def seen_responses(oracle, F, y, u, bc, seen, cells):
    """For each control of size one, `seen` of its state in each cell. It must be constant there."""
    free = oracle.gather(fd.Function(y.function_space()).assign(1, subset=bc.node_set)) == 0
    K, B = whole(fd.derivative(F, y))[free][:, free], whole(fd.derivative(-F, u))[free]
    means = fd.inner(seen(fd.TrialFunction(y.function_space())), fd.TestFunction(cells)) * fd.dx
    return whole(means)[:, free] @ splu(K.tocsc()).solve(B.toarray())


def least_squares(A, b, l2, l1, limit):
    """The least |Au − b|²/2 + Σ l2·u²/2 + l1·|u| with |u| ≤ limit, and that u. It is split by sign."""
    root = np.sqrt(np.tile(l2, 2))
    stacked = np.vstack([np.hstack([A, -A]), np.diag(root)]) * limit
    wanted = np.append(b, -np.tile(l1, 2) / root)
    scale = np.linalg.norm(b)
    fit = lsq_linear(stacked / scale, wanted / scale, (0, 1), "bvls", tol=1e-15, max_iter=2000)
    assert fit.success
    u = limit * np.subtract(*np.split(fit.x, 2))
    return np.sum((A @ u - b) ** 2) / 2 + l2 @ u**2 / 2 + l1 @ abs(u), u


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize(("gauge", "cost"), [(1e-3, 1e-22), (1e-4, 1e-20)])
def test_a_coil_in_si_units(oracle, gauge, cost):
    """The current around the axis that makes 10 mT in the bore. A slight mass term gauges the potential."""
    mesh, limit, field = fd.BoxMesh(4, 4, 3, 0.36, 0.36, 0.36), 3e6, (0, 0, 0.01)
    x = fd.SpatialCoordinate(mesh) - fd.Constant((0.18, 0.18, 0.18))
    N, D = fd.FunctionSpace(mesh, "N1curl", 1), fd.FunctionSpace(mesh, "DG", 0)
    W, radius = fd.VectorFunctionSpace(mesh, "DG", 0), fd.max_value(abs(x[0]), abs(x[1]))
    level = fd.conditional(abs(x[2]) < 0.06, 1, 0)
    bore = fd.Function(D).interpolate(level * fd.conditional(radius < 0.09, 1, 0))
    around = fd.as_vector([-x[1], x[0], 0]) / fd.sqrt(x[0] ** 2 + x[1] ** 2)
    around = fd.Function(W).interpolate((level - bore) * around)
    A, j, v, nu = fd.Function(N), fd.Function(D), fd.TestFunction(N), 1 / (4e-7 * np.pi)
    F = (
        nu * fd.inner(fd.curl(A), fd.curl(v)) + fd.inner(fd.Constant(gauge * nu) * A - j * around, v)
    ) * fd.dx
    J = (bore * (fd.curl(A) - fd.Constant(field)) ** 2 + fd.Constant(cost) * j**2) / 2 * fd.dx
    wall = fd.DirichletBC(N, 0, "on_boundary")
    problem = ControlProblem(F, J, A, j, wall, l1=cost * 1e6, control_bounds=(-limit, limit))
    with ControlSolver(problem, solver_parameters={"pmm_max_it": 100}) as solver:
        result = solver.solve()

    volume = 0.36**3 / D.dim()
    inside, wound = np.repeat(oracle.gather(bore) > 0, 3), oracle.gather(around).any(axis=1)
    curls = seen_responses(oracle, F, A, j, wall, fd.curl, W)[inside][:, wound] / volume
    l2, target = np.full(wound.sum(), cost * volume), np.tile(field, D.dim())[inside]
    least, current = least_squares(curls * volume**0.5, target * volume**0.5, l2, 1e6 * l2, limit)
    found = oracle.gather(j)
    error = np.linalg.norm(found[wound] - current) / np.linalg.norm(current)
    assert result.objective == pytest.approx(least, rel=1e-6, abs=0)
    assert error <= result.error_bound <= 1e-4 and not found[~wound].any()
    assert result.preconditioner.startswith("condensed") and result.counts.krylov <= 200


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_probing_ends_when_the_modes_of_a_coil_are_found(monkeypatch):
    """That takes 168 probes. To go on after round-off takes 224 here, and 1,000 on the next mesh."""
    counts, add = {}, condensed.Condensed._add_probes

    def counted(self):
        counts[self] = counts.get(self, 0) + condensed._BATCH
        add(self)

    monkeypatch.setattr(condensed.Condensed, "_add_probes", counted)
    with ControlSolver(coil(9)) as solver:
        result = solver.solve()
    assert result.preconditioner.startswith("condensed") and max(counts.values()) <= 192


@pytest.mark.parallel([1, 3])
def test_a_cost_on_the_divergence_of_a_flux_that_mostly_circulates(oracle):
    mesh, cost, limit = fd.UnitSquareMesh(5, 5), 1e-6, 20.0
    x, V, D = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "RT", 1), fd.FunctionSpace(mesh, "DG", 0)
    q, u, v = fd.Function(V), fd.Function(D), fd.TestFunction(V)
    target = fd.Function(D).interpolate(fd.sin(3 * x[0] + 5 * x[1] ** 2))
    F = (fd.div(q) * fd.div(v) + fd.Constant(1e-5) * fd.inner(q, v) - u * v[0]) * fd.dx
    J = ((fd.div(q) - target) ** 2 + fd.Constant(cost) * u**2) / 2 * fd.dx
    wall = fd.DirichletBC(V, 0, 1)
    problem = ControlProblem(F, J, q, u, wall, l1=1e-3, control_bounds=(-limit, limit))
    with ControlSolver(problem, solver_parameters={"pmm_max_it": 100}) as solver:
        result = solver.solve()

    area = np.full(D.dim(), 1 / D.dim())
    sources = seen_responses(oracle, F, q, u, wall, fd.div, D) * D.dim() ** 0.5
    least, right = least_squares(sources, oracle.gather(target) * area**0.5, cost * area, 1e-3 * area, limit)
    error = np.linalg.norm(oracle.gather(u) - right) / np.linalg.norm(right)
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert error <= result.error_bound <= 1e-4 and result.preconditioner.startswith("condensed")


@pytest.mark.parallel([1, 3])
@pytest.mark.parametrize("preconditioner", ["auto", "condensed"])
def test_a_field_that_rises_against_eddy_currents_in_copper(oracle, preconditioner):
    """At a tesla a second, in steps of unlike lengths, and again with another weight."""
    mesh, times, cost, limit = fd.SquareMesh(5, 5, 0.3), 2e-3 * np.array([0, 1, 2, 4]), 1e-20, 1e6
    x, N, D = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "N1curl", 1), fd.FunctionSpace(mesh, "DG", 0)
    A, old, j, v, trial = (
        fd.Function(N),
        fd.Function(N),
        fd.Function(D),
        fd.TestFunction(N),
        fd.TrialFunction(N),
    )
    bore = fd.Function(D).interpolate(fd.conditional(x[0] < 0.12, 1, 0))
    sigma = fd.Function(D).interpolate(fd.conditional(x[1] < 0.06, 5.8e7, 1))
    t, tau, weight, wall = *map(fd.Constant, (0, 1, 1)), fd.DirichletBC(N, 0, "on_boundary")
    F = (sigma * fd.inner(A - old, v) / tau + fd.curl(A) * fd.curl(v) / (4e-7 * np.pi)) * fd.dx
    F -= (1 - bore) * j * v[1] * fd.dx
    J = (weight * bore * (fd.curl(A) - t) ** 2 + fd.Constant(cost) * j**2) / 2 * fd.dx

    free, inside = oracle.gather(fd.Function(N).assign(1, subset=wall.node_set)) == 0, oracle.gather(bore) > 0
    area, lengths = 0.3**2 / D.dim(), np.diff(times)
    curl = whole(fd.curl(trial) * fd.TestFunction(D) * fd.dx)[inside][:, free] / area
    potentials, fields = np.zeros((free.sum(), lengths.size * D.dim())), []
    for step, length in enumerate(lengths):
        tau.assign(length)
        K, M, B = (whole(fd.derivative(F, unknown)).toarray()[free] for unknown in (A, old, j))
        source = M[:, free] @ potentials + np.kron(np.eye(lengths.size)[step], B)
        potentials = -np.linalg.solve(K[:, free], source)
        fields.append(curl @ potentials)

    given = dict(previous=old, initial=fd.Function(N), times=times, time=t, time_step=tau)
    problem = TransientControlProblem(F, J, A, j, wall, control_bounds=(-limit, limit), **given)
    parameters = {"pmm_preconditioner": preconditioner, "pmm_max_it": 100}
    with ControlSolver(problem, solver_parameters=parameters) as solver:
        for factor in 1, 0.2:
            weight.assign(factor)
            result = solver.solve()
            root, l2 = np.repeat(factor * area * lengths, inside.sum()) ** 0.5, np.repeat(lengths, D.dim())
            fit = root[:, None] * np.vstack(fields), root * np.repeat(times[1:], inside.sum())
            least, right = least_squares(*fit, cost * area * l2, 0 * l2, limit)
            miss = np.concatenate([oracle.gather(current) for current in result.controls]) - right
            assert result.objective == pytest.approx(least, rel=1e-6, abs=0)
            assert np.sqrt(l2 @ miss**2 / (l2 @ right**2)) <= result.error_bound <= 1e-4
