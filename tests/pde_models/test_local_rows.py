"""Limits on a gradient, or on a mix of state and control, keep the multigrid. Clarabel is the judge."""

import firedrake as fd
import numpy as np
import pytest
import scipy.sparse as sp
from firedrake import dx, grad, inner

from benchmarks.programs import QuadraticProgram
from pde_models import Constraint, ControlProblem, ControlSolver
from pmm_petsc.control.preconditioners import coupled_rows

SIDE, CONDUCTIVITY, AMBIENT, RISE = 0.2, 15.0, 293.15, 80.0  # m, W/(m K), K, K
POWER = CONDUCTIVITY * RISE / SIDE**2  # W/m³
L2, STEEPEST, MIX, HOTTEST, BUDGET = 1e-4, 2.2, 0.01, 0.8, 9.0  # in those units
#: With the most Newton steps and Krylov iterations, on one rank or on three.
LIMITS = {
    "gradient": (15, 48),
    "mixed": (13, 41),
    "gradient cap": (15, 48),
    "gradient budget": (16, 100),
}


def by_clarabel(space, wanted, limits):
    """The control, with a rise of temperature, a power and a side of one."""
    from benchmarks.solvers import solve_with_clarabel

    M, K, fixed = space.mass() / SIDE**3, space.stiffness() / SIDE, space.box_boundary()
    n, cells = fixed.size, 6 * (round(fixed.size ** (1 / 3)) - 1) ** 3
    y, u = sp.eye_array(n, 2 * n, format="csr"), sp.eye_array(n, 2 * n, k=n, format="csr")
    kinds = {
        "gradient": (SIDE * space.gradient[0][:: space.dx.size // cells] @ y, -STEEPEST, STEEPEST),
        "mixed": (y + MIX * u, -np.inf, HOTTEST),
        "cap": (y, -np.inf, HOTTEST),
        "budget": (sp.csr_array(M.sum(axis=0)[None]) @ u, -np.inf, BUDGET),
    }
    rows = [(n * (K @ y - M @ u).tocsr()[~fixed], 0, 0), (y[fixed], 0, 0), *(kinds[name] for name in limits)]
    low, high = (np.concatenate([np.full(row[0].shape[0], float(row[i])) for row in rows]) for i in (1, 2))
    Q, c = n * (y.T @ M @ y + L2 * u.T @ M @ u), -n * y.T @ (M @ wanted)
    box = np.repeat([-np.inf, 0.0], n), np.repeat([np.inf, 40.0], n)
    program = QuadraticProgram(c, Q, sp.vstack([row[0] for row in rows], format="csr"), low, high, *box)
    x, outcome = solve_with_clarabel(program, 1e-12)
    assert outcome["status"] in ("OPTIMAL", "AlmostSolved")
    assert all((kinds[name][0] @ x).max() > kinds[name][2] - 1e-6 for name in limits)  # each is in force
    return u @ x, M


@pytest.mark.parametrize("limits", LIMITS)
@pytest.mark.parallel([1, 3])
def test_a_heated_block_in_si_units(oracle, limits, monkeypatch):
    monkeypatch.setattr(coupled_rows, "_MOST_HELD", 1.0)  # as on a mesh too fine for a factor of the whole
    V = fd.FunctionSpace(fd.CubeMesh(8, 8, 8, SIDE), "CG", 1)
    T, q, v, x = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh()) / SIDE
    target = fd.Function(V).interpolate(AMBIENT + RISE * (0.5 + x[0] + 0.3 * x[1]))
    F = (CONDUCTIVITY * inner(grad(T), grad(v)) - q * v) * dx
    J = ((T - target) ** 2 + L2 * (RISE / POWER * q) ** 2) / 2 * dx
    steepest, hottest, names = STEEPEST * RISE / SIDE, AMBIENT + HOTTEST * RISE, limits.split()
    constraints = {
        "gradient": Constraint(T.dx(0), -steepest, steepest),
        "mixed": Constraint(T + MIX * RISE / POWER * q, upper=hottest),
        "budget": Constraint(q * dx, upper=BUDGET * POWER * SIDE**3),
    }
    problem = ControlProblem(
        *(F, J, T, q, fd.DirichletBC(V, AMBIENT, "on_boundary")),
        control_bounds=(0, 40 * POWER),
        state_bounds=(None, hottest if "cap" in names else None),
        constraints=[constraints[name] for name in names if name != "cap"],
    )
    with ControlSolver(problem) as solver:
        result = solver.solve()

    right, M = by_clarabel(oracle.Space(V), (oracle.gather(target) - AMBIENT) / RISE, names)
    miss = oracle.gather(q) / POWER - right
    assert np.sqrt(miss @ M @ miss / (right @ M @ right)) - 1e-6 <= result.error_bound <= 1e-4
    assert result.preconditioner.startswith("coupled (")
    assert result.counts.newton <= LIMITS[limits][0] and result.counts.krylov <= LIMITS[limits][1]


@pytest.mark.parametrize("cause", ["a wide region", "no controls there", "a peak"])
@pytest.mark.parallel([1, 3])
def test_a_cheap_factor_takes_the_rows_that_a_patch_is_slow_on(cause):
    V = fd.FunctionSpace(fd.UnitSquareMesh(16, 16), "CG", 1)
    y, u, v, x = fd.Function(V), fd.Function(V), fd.TestFunction(V), fd.SpatialCoordinate(V.mesh())
    acts = fd.conditional(x[0] > 0.5, 1, 0) if cause == "no controls there" else 1
    F, J = (inner(grad(y), grad(v)) - acts * u * v) * dx, ((y - 1) ** 2 + L2 * u**2) / 2 * dx
    limit = Constraint(y.dx(0), upper=1.0) if cause == "no controls there" else Constraint(grad(y), -0.1, 0.1)
    if cause == "a peak":
        peak = fd.Function(fd.FunctionSpace(V.mesh(), "R", 0))
        J, u, limit = J + 0.05 * peak * dx, [u, peak], Constraint(y - peak, upper=0)
    result = ControlSolver(ControlProblem(F, J, y, u, fd.DirichletBC(V, 0, 1), constraints=[limit])).solve()
    assert result.preconditioner == "direct" and result.counts.newton <= 20
