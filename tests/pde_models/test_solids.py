"""Elasticity, H(curl) and H(div) in 3D without a factor, against a direct solve of the optimality system."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import curl, div, dx, grad, inner, sym
from scipy.sparse.linalg import spsolve

from pde_models import ControlProblem, ControlSolver, TransientControlProblem
from pmm_petsc.backend import auxiliary, multigrid
from pmm_petsc.control.equation.auxiliary_solver import AuxiliarySolver

RIGID = "multigrid with a near null space"


@pytest.fixture
def degrees(monkeypatch):
    """Makes a small mesh count as a large one, and lists the cycles in a solve of each solver."""
    monkeypatch.setattr(auxiliary, "_BULK_PER_CYCLE", 1e-9)
    monkeypatch.setattr(multigrid, "_SMALL", 0)
    found, set_up = [], AuxiliarySolver.set_up
    monkeypatch.setattr(AuxiliarySolver, "set_up", lambda self: found.append(set_up(self).degree) or self)
    return found


def whole(form):
    mat = fd.assemble(form, mat_type="aij").petscmat
    own = sp.csr_array(mat.getValuesCSR()[::-1], shape=(mat.getLocalSize()[0], mat.getSize()[1]))
    return sp.vstack(mat.comm.tompi4py().allgather(own), format="csr")


def posed(family, degree, lame=1.5):
    """F, J, y, u and the condition, on a bar that is held at one end."""
    mesh = fd.BoxMesh(*((9, 3, 3) if degree == 1 else (6, 2, 2)), 3, 1, 1)
    V = (fd.VectorFunctionSpace if family == "CG" else fd.FunctionSpace)(mesh, family, degree)
    y, u, v = fd.Function(V), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    if family == "CG":
        energy = 2 * inner(sym(grad(y)), sym(grad(v))) + fd.Constant(lame) * div(y) * div(v)
    else:
        energy = inner(curl(y), curl(v)) + fd.Constant(0.01) * inner(y, v)
    x = fd.SpatialCoordinate(mesh)
    J = ((y - fd.as_vector([x[1] * x[0], x[2], x[0] ** 2])) ** 2 + fd.Constant(1e-1) * u**2) / 2 * dx
    return (energy - inner(u, v)) * dx, J, y, u, fd.DirichletBC(V, 0, 1)


def assert_solved(oracle, F, J, y, u, bc):
    free = oracle.gather(fd.Function(y.function_space()).assign(1, subset=bc.node_set)).ravel() == 0
    K, B = whole(fd.derivative(F, y))[free][:, free], whole(fd.derivative(F, u))[free]
    H, C = (whole(fd.derivative(fd.derivative(J, w), w)) for w in (y, u))
    pull = -oracle.gather(fd.assemble(fd.derivative(J, y))).ravel()[free]
    system = sp.block_array([[H[free][:, free], K], [K, -B @ sp.diags_array(1 / C.diagonal()) @ B.T]])
    adjoint = spsolve(system.tocsc(), np.append(pull, 0 * pull))[pull.size :]
    right = -(B.T @ adjoint) / C.diagonal()
    with ControlSolver(ControlProblem(F, J, y, u, bc)) as solver:
        result = solver.solve()
    error = np.linalg.norm(oracle.gather(u).ravel() - right) / np.linalg.norm(right)
    assert error <= result.error_bound <= 1e-4
    return result


@pytest.mark.parametrize(
    ("family", "degree", "name"),
    [pytest.param("CG", 1, RIGID, marks=pytest.mark.slow), ("CG", 2, RIGID), ("N1curl", 1, "AMS")],
)
@pytest.mark.parallel([1, 3])
def test_the_space_tells_multigrid_what_it_needs(oracle, degrees, family, degree, name):
    result = assert_solved(oracle, *posed(family, degree))
    assert result.preconditioner == f"triangular ({name})"
    assert result.counts.krylov <= 60 and len(degrees) > 1 and max(degrees) <= 4


@pytest.mark.parallel([1, 3])
def test_a_flux_in_si_units_far_from_the_origin(oracle, degrees):
    """Darcy's flow in a step of an hour, with the pressure eliminated, in a block of sand on a map's grid."""
    mesh, corner, speed = fd.BoxMesh(6, 4, 3, 30, 20, 12), (4e5, 5e6, -300), 1e-6
    mesh.coordinates.dat.data_with_halos[:] += corner
    V, x = fd.FunctionSpace(mesh, "RT", 1), (fd.SpatialCoordinate(mesh) - fd.Constant(corner)) / 30
    q, u, v = fd.Function(V), fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)), fd.TestFunction(V)
    stiffness, drag = fd.Constant(3600 / 1e-8), fd.Constant(1e-3 / 1e-11)
    F = (stiffness * div(q) * div(v) + inner(drag * q - u, v)) * dx
    wanted = fd.Constant(speed) * fd.as_vector([x[1] * x[0], x[2], x[0] ** 2])
    J = ((q - wanted) ** 2 + fd.Constant(1e-17) * u**2) / 2 * dx
    result = assert_solved(oracle, F, J, q, u, fd.DirichletBC(V, 0, 1))
    assert result.preconditioner == "triangular (ADS)"
    assert result.counts.krylov <= 12 and max(degrees) <= 3


@pytest.mark.parallel([1, 3])
def test_a_nearly_incompressible_solid_is_factorised(oracle, degrees):
    assert "LU" in assert_solved(oracle, *posed("CG", 2, lame=1e5)).preconditioner


@pytest.mark.slow
@pytest.mark.parallel([1, 3])
def test_eddy_currents_in_time(oracle, degrees, monkeypatch):
    F, J, y, u, bc = posed("N1curl", 1)
    old, results = fd.Function(y.function_space()), []
    F += fd.Constant(0.01) * inner(y - old, F.arguments()[0]) * dx
    for name in "AMS", "LU":
        given = dict(previous=old, initial=fd.Function(y.function_space()), times=np.linspace(0, 1, 3))
        with ControlSolver(
            TransientControlProblem(F, J, y, u, bc, control_bounds=(-1, 1), **given)
        ) as solver:
            results.append(solver.solve())
        assert name in results[-1].preconditioner
        monkeypatch.setattr(auxiliary, "_BULK_PER_CYCLE", np.inf)
    assert results[0].objective == pytest.approx(results[1].objective, rel=1e-7)


@pytest.mark.slow
def test_edge_elements_get_no_start_from_algebraic_levels(oracle, degrees, monkeypatch):
    monkeypatch.setattr("pmm_petsc.control.model._FEWEST_FOR_LEVELS", 0)
    F, J, y, u, bc = posed("N1curl", 1)
    result = assert_solved(oracle, F, J - fd.Constant(0.0495) * u**2 * dx, y, u, bc)
    assert not result.levels
