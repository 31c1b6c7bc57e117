"""What `pde_models` itself decides does not depend on units."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, dx, grad, inner

from pde_models import ControlProblem, ControlSolver
from pde_models.assembly import nodal
from pde_models.assembly.bounds import bounds
from pde_models.assembly.weights import l1_weight
from pde_models.methods.model import Model
from pmm_petsc.backend.matrix import times


@pytest.mark.parallel([1, 3])
def test_a_factor_on_an_equation_scales_all_its_rows():
    W = fd.VectorFunctionSpace(fd.UnitSquareMesh(3, 3), "CG", 1)
    y, u, v, factors = Function(W), Function(W), fd.TestFunction(W), Constant([1.0, 1.0])
    w = fd.elem_mult(factors, v)
    F, J = (inner(grad(y), grad(w)) - inner(u, w)) * dx, (y**2 + u**2) * dx
    model = Model(ControlProblem(F, J, y, u, DirichletBC(W, Constant([1, 2]), 1))).update()
    x = np.random.default_rng(0).normal(size=model.system.c.size)
    plain = times(model.system.A, x) - model.system.b
    factors.assign([1e12, -1e-12])
    scaled = times(model.update().system.A, x) - model.system.b
    np.testing.assert_allclose(scaled.reshape(-1, 2) / [1e12, -1e-12], plain.reshape(-1, 2), atol=1e-12)


@pytest.mark.parallel([1, 3])
def test_bounds_are_judged_by_component_and_may_be_huge():
    mesh = fd.UnitSquareMesh(3, 3)
    W, x = fd.VectorFunctionSpace(mesh, "CG", 1), fd.SpatialCoordinate(mesh)
    assert np.all(bounds("b", (1e20, 2e20), W, slice(None))[1] == 2e20)
    partly = [fd.conditional(x[0] < 0.5, near, far) for near, far in ((2, -1e20), (1, 1e20))]
    for pair in (Constant([-1e8, 2e-8]), Constant([1e8, 1e-8])), partly:
        with pytest.raises(ValueError, match="crossed"):
            bounds("b", pair, W, slice(None))
    with pytest.raises(ValueError, match="negative"):
        l1_weight(Constant([1e8, -1e-8]), W, slice(None))


def test_tiny_cells_keep_their_controls():
    mesh = fd.UnitSquareMesh(4, 4)
    mesh.coordinates.dat.data[:] **= 24
    assert nodal.control_weights(fd.FunctionSpace(mesh, "DG", 0), dx)[0].all()


@pytest.mark.parallel([1, 3])
@pytest.mark.slow(from_ranks=3)
def test_sqp_takes_the_same_steps():
    def run(on_F=1.0, on_J=1.0, offset=0.0, length=1.0):
        V = fd.FunctionSpace(fd.SquareMesh(6, 6, length), "CG", 1)
        y, u, v, level = Function(V).assign(offset), Function(V), fd.TestFunction(V), Constant(offset)
        F = (
            Constant(on_F)
            * (Constant(length**2) * inner(grad(y), grad(v)) + (5 * (y - level) ** 3 - u) * v)
            * dx
        )
        J = Constant(on_J) * ((y - level - 3) ** 2 + 1e-4 * u**2) * dx
        result = ControlSolver(ControlProblem(F, J, y, u, DirichletBC(V, level, "on_boundary"))).solve()
        return len(result.history), fd.norm(u) / length

    steps, size = run()
    for change in {"on_F": 1e12, "on_J": 1e-12}, {"offset": 1e5}, {"length": 1e-6}, {"length": 1e6}:
        other_steps, other_size = run(**change)
        assert abs(other_steps - steps) <= 1 and other_size == pytest.approx(size, rel=1e-4), change
