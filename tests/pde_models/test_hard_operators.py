"""Operators that are hard but ordinary get right answers, and error bounds that hold."""

import re

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.linalg import cg

from benchmarks.campaigns.cases import PLAIN, Case, Layout, Units
from benchmarks.campaigns.harness import answer, solve_case
from benchmarks.campaigns.operators import draw, draw_units, strip
from pde_models import ControlProblem, ControlSolver

SPARSE = {"l1": 0.1, "control_bound": 0.8}
LOAD_ON_TOP = Layout(2, "CG1", "top")


def assert_right(case, *all_units):
    """Solve in each of the units, and return the Newton steps."""
    right = answer(case, max(abs(units.offset) for units in all_units))
    assert right.uncertainty.control < 1e-4
    steps = []
    for units in all_units:
        row = solve_case(case, units, right, {"pmm_max_it": 60})
        assert row["status"] == "OPTIMAL" and not row["wrongly_optimal"], f"{units}: {row}"
        assert row["error"] <= 1e-4 + row["uncertainty"], f"{units}: {row}"
        assert not row["bound_too_low"] and np.isfinite(row["error_bound"]), f"{units}: {row}"
        steps.append(row["newton"])
    return steps


@pytest.mark.parallel([1, 3])
def test_a_silicon_chip_in_air():
    side, conductivity, transfer = 1e-3, 150, 10
    case = Case(1, "robin", {"robin": transfer * side / conductivity}, l2=2e-5, l1=1e-6, control_bound=0.8)
    per_area = conductivity / side**2
    assert_right(case, PLAIN, Units(F=per_area, length=side, control=(per_area, 1), offset=293.15))


@pytest.mark.parametrize(("contrast", "hierarchy"), [(1e7, True), (1e9, True), (1e9, False)])
@pytest.mark.parallel([1, 3])
def test_conducting_discs(contrast, hierarchy):
    assert_right(Case(2, "contrast", {"contrast": contrast}, cells=64, hierarchy=hierarchy, l2=1e-2), PLAIN)


@pytest.mark.parallel([1, 3])
def test_two_fields_in_unlike_units():
    units = [Units(state=(1, unit), control=(1, unit)) for unit in (1, 1e8, 1e-8, 1e-5)]
    assert_right(Case(3, "two-fields", cells=12, l2=1e-5, l1=0.05), *units)


@pytest.mark.parametrize("coefficient", [1e-6, 1e4, 1e9])
@pytest.mark.parallel([1, 3])
def test_boundary_control_through_a_robin_condition(coefficient):
    layout, numbers = Layout(1, "CG1", "boundary"), {"robin": coefficient, "source": 1.0}
    case = Case(4, "robin", numbers, layout, hierarchy=True, l2=1e-2, control_bound=0.9)
    (steps,) = assert_right(case, PLAIN)
    assert coefficient < 1 or steps <= 10


@pytest.mark.parallel([1, 3])
def test_a_modulus_on_the_equation_or_an_ambient_value():
    units = PLAIN, Units(offset=20), Units(F=1e6), Units(F=2e11)
    plain, *others = assert_right(Case(5, "laplace", **SPARSE), *units)
    assert max(others) <= plain + 2


@pytest.mark.parametrize(("penalty", "symmetry"), [(1e-6, -1.0), (20.0, 1.0), (1e9, 1.0)])
@pytest.mark.parallel([1, 3])
def test_nitsche_conditions(penalty, symmetry):
    assert_right(Case(6, "nitsche", {"penalty": penalty, "symmetry": symmetry}, **SPARSE), PLAIN)


@pytest.mark.parallel([1, 3])
def test_a_steel_strip():
    """1 m by 1 cm, with deflections of a millimetre."""
    shear_modulus, deflection, numbers = 8e10, 1e-3, strip(100.0)
    stiffness = shear_modulus / numbers["mu"]
    units = Units(F=stiffness, state=(deflection,) * 2, control=(stiffness * deflection,) * 2)
    assert_right(Case(7, "slender", numbers, LOAD_ON_TOP, l2=1e-2, control_bound=0.8), units)


@pytest.mark.parametrize("hierarchy", [False, True])
@pytest.mark.parallel([1, 3])
def test_nearly_incompressible_elasticity(hierarchy):
    case = Case(8, "incompressible", {"lambda": 1e5}, LOAD_ON_TOP, cells=8, hierarchy=hierarchy, **SPARSE)
    assert_right(case, PLAIN)


@pytest.mark.parametrize("step", [1e-4, 1e-8])
@pytest.mark.parallel([1, 3])
def test_a_short_time_step(step):
    numbers = {"diffusion": step * np.eye(2), "reaction": 1.0}
    # The equation is divided by the step, and the control is a rate.
    units = Units(F=1 / step, control=(1 / step, 1))
    assert_right(Case(9, "time-step", numbers, hierarchy=True, l2=1e-2, **SPARSE), units)


@pytest.mark.parallel([1, 3])
def test_a_mesh_on_which_the_mass_dominates_is_not_factorised_whole(oracle, tmp_path):
    step, l2 = 1e-5, 1e-2
    V = fd.FunctionSpace(fd.UnitCubeMesh(17, 17, 17), "CG", 1)
    y, u, v = fd.Function(V), fd.Function(V), fd.TestFunction(V)
    target = fd.Function(V).interpolate(fd.SpatialCoordinate(V.mesh())[0])
    F = (step * fd.inner(fd.grad(y), fd.grad(v)) + (y - u) * v) * fd.dx
    J = ((y - target) ** 2 + l2 * u**2) / 2 * fd.dx
    path = V.comm.bcast(tmp_path / "view.txt")
    with ControlSolver(ControlProblem(F, J, y, u)) as solver:
        result = solver.solve()
        viewer = PETSc.Viewer().createASCII(str(path), comm=V.comm)
        solver.view(viewer)
        viewer.destroy()
    view = V.comm.bcast(path.read_text() if V.comm.rank == 0 else None)

    M, A = (
        fd.assemble(form, mat_type="aij").petscmat for form in (fd.derivative(-F, u), fd.derivative(F, y))
    )
    M, K = (whole_matrix(mat) for mat in (M, A))

    def state(control):
        return cg(K, M @ control, rtol=1e-14)[0]

    # The map to the state is self-adjoint in L², and so near to the identity that this iteration contracts.
    right, data = np.zeros(V.dim()), oracle.gather(target)
    for _ in range(25):
        right -= (state(state(right) - data) + l2 * right) / (1 + l2)
    miss = oracle.gather(u) - right
    error = np.sqrt(miss @ M @ miss / (right @ M @ right))
    factors = re.findall(r"type: lu.*?rows=(\d+)", view, re.DOTALL)
    assert error <= 1e-4
    assert max(map(int, factors), default=0) <= 2 * 5000 < 2 * V.dim()
    assert error - 1e-12 <= result.error_bound <= 1e-4


def whole_matrix(mat):
    own = sp.csr_array(mat.getValuesCSR()[::-1], shape=(mat.getLocalSize()[0], mat.getSize()[1]))
    return sp.vstack(mat.comm.tompi4py().allgather(own), format="csr")


def test_a_slender_strip_far_from_its_origin():
    """Round-off in data that hold the offset would bend it by a thousandth."""
    case = Case(7, "slender", strip(75.0), cells=8, l2=2e-2, l1=0.05)
    row = solve_case(case, Units(offset=3e3), answer(case, 3e3), {})
    assert row["status"] == "OPTIMAL" and row["message"].startswith("round-off")
    assert max(row["error"], row["state_error"]) <= 1e-6


def test_a_state_far_smaller_than_the_misfit_is_right_beside_its_own_size():
    case = draw(124)
    assert case.family == "contrast" and case.l2 > 0.1
    assert_right(case, draw_units(124))


def test_a_cap_on_a_short_time_step_with_a_very_cheap_control():
    """The patch is the whole mesh, and its factor needs pivoting."""
    case, units = draw(79), draw_units(79)
    assert case.family == "time-step" and case.state_bound and case.l2 < 1e-6
    row = solve_case(case, units, answer(case, abs(units.offset)), {"pmm_max_it": 40})
    assert row["status"] == "OPTIMAL" and not (row["wrongly_optimal"] or row["bound_too_low"])
