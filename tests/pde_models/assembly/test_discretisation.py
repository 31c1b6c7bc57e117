"""The algebraic problem is the one that the forms state, and is assembled no more often than it must be."""

from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import firedrake
import numpy as np
import pytest
from firedrake import (
    Constant,
    DirichletBC,
    Function,
    FunctionSpace,
    SpatialCoordinate,
    TestFunction,
    UnitIntervalMesh,
    UnitSquareMesh,
    VectorFunctionSpace,
    assemble,
    conditional,
    ds,
    dx,
    exp,
    grad,
    inner,
    max_value,
)

from pde_models import ControlProblem
from pde_models.assembly import nodal, stage
from pde_models.cases import poisson_control
from pde_models.forms.derivatives import Derivatives
from pde_models.methods.model import Model
from pmm_petsc.backend.matrix import times
from pmm_petsc.backend.parallel import local_csr
from pmm_petsc.backend.tiles import tiles_in


@pytest.fixture
def case():
    """Boundary control, with a cross term and with data that no quadrature integrates exactly."""
    mesh = UnitSquareMesh(3, 3)
    x = SpatialCoordinate(mesh)
    V = FunctionSpace(mesh, "CG", 1)
    y, u, target, v = Function(V), Function(V), Function(V), TestFunction(V)
    l1, l2, boundary_value = Constant(0.1), Constant(2.0), Constant(0.5)
    jump = conditional(x[0] < 0.4, 1, 10)
    F = jump * inner(grad(y), grad(v)) * dx - exp(x[1]) * v * dx - u * v * ds(2)
    J = jump * (y - target) ** 2 * dx + (l2 * u**2 + u * y / 100) * ds(2)
    problem = ControlProblem(F, J, y, u, DirichletBC(V, boundary_value, 1), l1=l1, control_measure=ds(2))
    return SimpleNamespace(**locals())


def assert_matches_forms(model):
    problem, form, fields = model.problem, model.algebraic.standard_form, model.stage.fields
    y, u, comm = problem.y, problem.u, problem.comm
    fields.split(np.random.default_rng(comm.rank).normal(size=form.c.size), y, u)
    for bc in problem.bcs:
        bc.apply(y)
    x = fields.join(nodal.values(y), nodal.values(u))
    objective = form.constant + comm.allreduce(x @ (form.c + times(form.Q, x) / 2))
    residual = times(form.G, x) - form.rows.lower
    expected = nodal.values(assemble(problem.F, bcs=problem.bcs))
    assert objective == pytest.approx(assemble(problem.J), rel=1e-12)
    np.testing.assert_allclose(residual, expected, atol=1e-12)


@pytest.mark.parallel([1, 2, 3])
def test_algebra_follows_the_forms_through_changes(case):
    model = Model(case.problem).update()
    assert model.algebraic.standard_form.G.getSize() == (16, 16 + 4)
    assert_matches_forms(model)
    kept_view = case.target.dat.data
    for change in (
        lambda: case.l2.assign(3.0),
        lambda: case.boundary_value.assign(-1.0),
        lambda: case.mesh.coordinates.dat.data.__imul__(1.5),
    ):
        change()
        assert_matches_forms(model.update())
    assert model.l1_term(np.ones(model.algebraic.standard_form.c.size)) == pytest.approx(0.1 * 1.5)

    kept_view[: case.mesh.comm.rank == 0] = 7.0  # on one rank, and behind Firedrake's back
    case.target.dat.halo_valid = False
    assert_matches_forms(model.update())
    model.destroy()


def test_any_combination_of_changes_is_followed(case):
    random, model = np.random.default_rng(0), Model(case.problem)
    for _ in range(10):
        for datum in case.l2, case.boundary_value, case.target:
            if random.random() < 0.5:
                datum.assign(random.uniform(1, 2))
        assert_matches_forms(model.update())


@pytest.mark.parallel([1, 2])
def test_only_what_changed_is_assembled(case, monkeypatch):
    ranks = []

    def counted(form, **options):
        ranks.append(len(form.arguments()))
        return assemble(form, **options)

    def assembled_after(change):
        ranks.clear()
        change()
        model.update()
        return sorted(ranks)

    monkeypatch.setattr(firedrake, "assemble", counted)
    monkeypatch.setattr(stage, "assembler_of", lambda form: partial(counted, form))
    model = Model(case.problem).update()
    assert assembled_after(lambda: None) == []
    assert assembled_after(lambda: case.l1.assign(0.2)) == []
    assert assembled_after(lambda: case.target.assign(1.0)) == [0, 1]
    assert assembled_after(lambda: case.l2.assign(5.0)) == [0, 1]  # only the factor of a tile is new
    model.destroy()


@pytest.mark.parallel([1, 2])
def test_multiples_of_a_mass_are_one_matrix_and_a_new_weight_keeps_the_equation(case):
    y, u, F = case.y, case.u, (inner(grad(case.y), grad(case.v)) + (case.y - case.u) * case.v) * dx
    model = Model(ControlProblem(F, (y**2 + case.l2 * u**2) * dx, y, u)).update()
    mass, A = tiles_in(model.system.Q)[0].mat.handle, model.system.A
    for l2 in 2.0, 1e-3:
        case.l2.assign(l2)
        assert_matches_forms(model.update())
        assert [(t.mat.handle, t.factor) for t in tiles_in(model.system.Q)] == [(mass, 1.0), (mass, l2)]
    assert model.system.A is A and model.algebraic.standard_form.operator_version == 0
    model.destroy()


def test_operator_stays_symmetric_and_zero_blocks_are_not_stored():
    model = Model(poisson_control("paper", 4)).update()
    form = model.algebraic.standard_form
    stiffness = local_csr(form.G).toarray()[:, :25]
    np.testing.assert_allclose(stiffness, stiffness.T, atol=1e-14)
    assert local_csr(form.Q).nnz == 2 * 13**2
    assert form.weights.sum() == pytest.approx(2.0)
    assert form.Q.getBlockSize() == form.G.getBlockSize() == 1


@pytest.mark.parametrize(("upper", "kept"), [(1.0, 12), (0.5 - 1e-16, 12), (0.499, 16)])
def test_state_bounds_that_the_dirichlet_data_meet_are_dropped(case, upper, kept):
    model = Model(replace(case.problem, state_bounds=(0.0, upper))).update()
    box = model.algebraic.standard_form.variables
    assert (np.isfinite(box.lower).sum(), np.isfinite(box.upper).sum()) == (12, kept)


@pytest.mark.parallel([1, 2])
def test_degree_two_weights_are_positive_and_sum_to_the_volume():
    V = VectorFunctionSpace(UnitSquareMesh(2, 2), "CG", 2)
    weights = nodal.state_weights(V)
    assert V.comm.allreduce(weights.sum()) == pytest.approx(2.0)
    assert np.all(weights > 1e-3)


@pytest.mark.parametrize(
    ("reaction", "cost", "expected"),
    [
        (lambda y, u: 2 * y, lambda y, u: (y - u) ** 2, True),
        (lambda y, u: y**3, lambda y, u: y**2, False),
        (lambda y, u: y * u, lambda y, u: y**2, False),
        (lambda y, u: max_value(y, 0), lambda y, u: y**2, False),
        (lambda y, u: y, lambda y, u: y**4, False),
        (lambda y, u: y, lambda y, u: y**2 + abs(u), False),
    ],
)
def test_linear_quadratic_problems_are_recognised(reaction, cost, expected):
    V = FunctionSpace(UnitIntervalMesh(2), "CG", 1)
    y, u, v = Function(V), Function(V), TestFunction(V)
    assert Derivatives((reaction(y, u) - u) * v * dx, cost(y, u) * dx, y, u).is_linear_quadratic == expected
